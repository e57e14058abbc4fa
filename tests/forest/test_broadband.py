"""Broadband sightlines against resolved ones, closed forms and themselves."""

import importlib
import re
import warnings
from dataclasses import replace
from operator import attrgetter

import astropy.units as u
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from independent import Steepening, magnitudes, only
from numpy.testing import assert_allclose, assert_array_equal

import igmtrans as igm

GALAXY = igm.bpass(10 * u.Myr)
MODEL = igm.IGMTransmission.preset("calibrated2026")
NEAR = igm.PowerLaw(13, 21, 1.381, 6.716, 1)
FAR = [
    igm.PowerLaw(12, 15.2, 1.635, 9.305, 2.5),
    igm.PowerLaw(15.2, 21, 1.473, 7.542, 1),
]
MODELS = {
    "calibrated": MODEL,
    "calibrated, cgm": igm.IGMTransmission.preset("calibrated2026", cgm=True),
    "inoue2014": igm.IGMTransmission.preset("inoue2014_resolved").broadband(),
    "gas replaced near the source": only(igm.PowerLawForest(FAR, [NEAR])).broadband(),
}
# The window on the continuum, high lines, Ly-beta and Ly-alpha, and the red wings.
REST = np.array([800, 880, 910, 960, 1025, 1200, 1215.67, 1260])
# For tests of the integral over sharp features, in which the scatter plays no part.
NARROW_LIGHT = pytest.mark.filterwarnings("ignore:.*the light in the band.*too narrow")


def flux(result):
    return 10 ** (-0.4 * np.array([result.magnitude(b).value for b in result.bands]))


@pytest.mark.parametrize("z", [0.3, 2.5, 5.5])
@pytest.mark.parametrize("name", MODELS)
def test_the_sampled_mean_is_the_stated_mean(name, z):
    model, edges, n = MODELS[name], REST * (1 + z) * u.AA, 6000
    found = model.binned_transmission(edges, model.sample(z, n, rng=1)).value
    # Holding each curve to T <= 1 costs up to 0.002 where the forest is nearly clear.
    allowed = 4 * found.std(axis=0) / np.sqrt(n) + 0.002
    assert np.all(
        abs(found.mean(axis=0) - model.binned_transmission(edges, z)) < allowed
    )


@pytest.mark.parametrize(
    ("name", "z"), [("calibrated2026_resolved", 5), ("inoue2014_resolved", 3)]
)
def test_the_statistics_are_those_of_resolved_sightlines(name, z):
    """A quick form of tools/compare_broadband.py."""
    model, edges, n = igm.IGMTransmission.preset(name), REST[1:6] * (1 + z) * u.AA, 600
    slow = model.binned_transmission(edges, model.sample(z, n, rng=1)).value
    model = model.broadband()
    fast = model.binned_transmission(edges, model.sample(z, 20_000, rng=1)).value

    def statistics(sample):
        pairs = np.corrcoef(sample.T)[np.triu_indices(4, 1)]
        middle = -2.5 * np.log10(np.percentile(sample[:, 1:], [16, 50, 84], axis=0))
        return np.concatenate([np.log(sample.std(axis=0)), pairs, middle.ravel()])

    # Samples of the same size show how far the resolved one may stray by chance.
    errors = np.std([statistics(part) for part in np.split(fast[: 33 * n], 33)], axis=0)
    stated = np.repeat([0.1, 0.1, 0.02], [4, 6, 9])
    assert np.all(abs(statistics(fast) - statistics(slow)) < stated + 3 * errors)


def test_the_variance_of_weak_lines_is_shot_noise():
    """Each removes the width W, so a stretch L has the variance rate * W^2 / L."""
    forest = igm.PowerLawForest([igm.PowerLaw(11, 11.01, 0, -4.4, 0)])
    model, z = only(forest).broadband(), 3
    edges = np.array([1100, 1180]) * (1 + z) * u.AA
    found = model.binned_transmission(edges, model.sample(z, 20_000, rng=1)).value
    count = 10**-4.4 * (10**11.01 - 1e11) * 80 * (1 + z) / 1215.67
    depth = model.effective_optical_depth(edges.mean(), z).value
    assert -np.log(found).std() == pytest.approx(-depth / np.sqrt(count), rel=0.04)


@pytest.mark.parametrize("name", MODELS)
def test_the_covariance_is_that_of_the_sightlines(name):
    bands, z, n = ["sdss_u", "sdss_g", "sdss_r"], 3.9, 30_000
    grid = igm.TemplateGrid([GALAXY], bands, model=MODELS[name])
    found = grid.flux_covariance(z)[0].to_value(u.Jy**2)
    (result,) = grid.simulate(z, n, rng=1).values()
    sampled = np.cov(3630.78 * flux(result))
    scale = np.sqrt(np.outer(sampled.diagonal(), sampled.diagonal()))
    assert_allclose(found / scale, sampled / scale, atol=0.1)
    assert np.linalg.eigvalsh(found / scale).min() > 0


@NARROW_LIGHT
def test_fluxes_are_integrals_of_the_curves():
    galaxy = igm.galaxy(GALAXY, lya_ew=100 * u.AA)
    model = replace(MODEL, extra=[igm.VoigtAbsorber(18)])
    camera = igm.Photometer(galaxy, ["sdss_u", "sdss_g"], model=model)
    wave = np.arange(2900, 8000, 0.03)
    for z, n in ((3.1, 2), ([2.31, 3.456], None)):
        result = camera.simulate(z, n, rng=1)
        for i, sightline in enumerate(model.sample(z, n, rng=1)):
            light = galaxy(wave / (1 + sightline.z_source)).value
            with pytest.warns(igm.IGMWarning, match="too narrow"):
                curve = model.to_synphot(sightline)(wave).value
            for label, band in camera.bands.items():
                share = np.average(curve, weights=light * band(wave).value)
                k = result.k_correction(label)[i].value
                assert k == pytest.approx(-2.5 * np.log10(share), abs=1e-3)


@NARROW_LIGHT
def test_a_catalogue_is_each_source_on_its_own():
    notched = [4000, 4500, 4500.1, 4503, 4503.1, 5000] * u.AA, [1, 1, 0, 0, 1, 1]
    galaxy = igm.galaxy(GALAXY, lya_ew=300 * u.AA, lya_fwhm=20 * u.km / u.s)
    camera = igm.Photometer(galaxy, {"u": "lsst_u", "notched": notched}, model=MODEL)
    z = np.append(np.array([4499.9, 4501, 4503.2, 5000]) / 1215.67 - 1, [0, 0.001, 3.5])
    sightlines = MODEL.sample(z, rng=1)
    alone = np.transpose(
        [magnitudes(camera.observe(sightline)) for sightline in sightlines]
    )
    assert_allclose(magnitudes(camera.simulate(z, rng=1)), alone, atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*where helium absorbs")
def test_a_sightline_does_not_depend_on_the_bands_or_the_chunks():
    wide = igm.Photometer(GALAXY, ["sdss_g", "galex_nuv"], model=MODEL)
    narrow = igm.Photometer(GALAXY, ["sdss_g"], model=MODEL)
    whole = wide.simulate(3.5, 700, rng=1)
    assert_array_equal(
        whole.magnitude(0), narrow.simulate(3.5, 700, rng=1).magnitude(0)
    )
    cut = wide.simulate(3.5, 700, rng=1, workers=2, chunk_size=33)
    assert_array_equal(magnitudes(whole), magnitudes(cut))
    assert_array_equal(
        magnitudes(whole), magnitudes(wide.observe(MODEL.sample(3.5, 700, 1)))
    )


@settings(max_examples=15)
@given(z=st.floats(0, 7), seed=st.integers(0, 2**32))
def test_any_sightline_is_a_fraction(z, seed):
    sightlines = MODEL.sample(z, 20, rng=seed)
    assert np.all((sightlines.z >= 0) & (sightlines.z <= z))
    found = MODEL.transmission(np.geomspace(1, 2e4, 500) * u.AA, sightlines).value
    assert np.all((found >= 0) & (found <= 1))


def test_nothing_gets_through_beyond_reionisation():
    camera = igm.Photometer(GALAXY, ["lsst_i", "nircam_f200w"], model=MODEL)
    dark, bright = (camera.simulate(9, 20, rng=1).k_correction(i).value for i in (0, 1))
    assert np.all(dark > 10)
    assert_allclose(bright, 0, atol=1e-3)


@pytest.mark.parametrize("z", [3.5, np.linspace(3.5, 3.51, 300)])
def test_a_band_behind_a_damped_system_is_opaque(z):
    camera = igm.Photometer(GALAXY, [([3000, 3400] * u.AA, [1, 1])], model=MODEL)
    n = 300 if np.isscalar(z) else None
    k = camera.simulate(z, n, rng=1).k_correction(0).value
    sightlines = MODEL.sample(z, n, rng=1)
    walled = np.array(
        [
            np.any((sightline.tau > 1e3) & (sightline.z > 2.8))
            for sightline in sightlines
        ]
    )
    assert walled.sum() > 20
    assert np.isposinf(k[walled]).all()
    assert np.isfinite(k[~walled]).mean() > 0.5


def test_what_is_too_narrow_warns():
    sightlines = MODEL.sample(3, 2, rng=1)
    camera = igm.Photometer(GALAXY, [([4400, 4420] * u.AA, [1, 1])], model=MODEL)
    for call in (
        lambda: camera.observe(sightlines),
        lambda: MODEL.transmission([4400, 4401] * u.AA, sightlines),
        lambda: MODEL.binned_transmission([4400, 4420] * u.AA, sightlines),
        lambda: MODEL.smoothed_transmission(4400 * u.AA, sightlines, 1000),
        lambda: MODEL.window_transmission(sightlines, [900, 903] * u.AA),
    ):
        with pytest.warns(igm.IGMWarning, match="too narrow"):
            call()
    with pytest.warns(igm.IGMWarning, match="is under 1 km/s wide"):
        MODEL.transmission(4400 * u.AA, sightlines)
    with warnings.catch_warnings(action="error"):
        camera.observe_mean(3)
        camera.simulate(2, 2)
        MODEL.binned_transmission([4400, 4401] * u.AA, 3)


@pytest.mark.parametrize("name", ["calibrated2026", "calibrated2026_resolved"])
def test_the_covariance_of_a_narrow_band_warns(name):
    grid = igm.TemplateGrid([GALAXY], [([4400, 4420] * u.AA, [1, 1])], model=name)
    with pytest.warns(igm.IGMWarning, match="too narrow.*Draw sightlines") as caught:
        grid.flux_covariance([2, 3])
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        grid.flux_covariance(2)
        grid.flux_cube(3)


def test_a_catalogue_follows_a_bump_in_a_users_forest():
    class Cluster(Steepening):
        def density(self, column, z):
            bump = 10 * np.exp(-(((z - 3) / 0.02) ** 2) / 2)
            return super().density(column, z) * (1 + bump)

    model = only(Cluster()).broadband()
    camera = igm.Photometer(GALAXY, ["lsst_u", "lsst_g"], model=model)
    sightlines = model.sample([2.98, 3.013, 3.04], rng=1)
    alone = np.transpose(
        [magnitudes(camera.observe(sightline)) for sightline in sightlines]
    )
    assert_allclose(magnitudes(camera.observe(sightlines)), alone, atol=1e-3)


def test_sightlines_need_their_own_model():
    resolved = igm.IGMTransmission.preset("calibrated2026_resolved")
    assert resolved.broadband() == MODEL == MODEL.broadband()
    for model in (resolved, MODELS["inoue2014"], igm.IGMTransmission()):
        with pytest.raises(ValueError, match="model that drew them"):
            model.window_transmission(MODEL.sample(2, 1))
    with pytest.raises(ValueError, match="model that drew them"):
        MODEL.window_transmission(resolved.sample(2, 1))
    with pytest.raises(ValueError, match="Only a resolved forest"):
        igm.IGMTransmission().broadband()


@pytest.mark.parametrize("name", ["lines.ecsv", "lines.fits"])
def test_saved_and_regrouped_sightlines_replay(name, tmp_path):
    sightlines = MODEL.sample([0.01, 3, 3.2], rng=1)
    assert not sightlines.counts[0]
    sightlines.write(tmp_path / name)
    again = igm.Sightlines.read(tmp_path / name)
    expected = MODEL.window_transmission(sightlines)
    assert_array_equal(again.model.window_transmission(again), expected)
    mixed = igm.Sightlines([again[2], MODEL.sample(3, 1, rng=2)[0]])
    assert MODEL.window_transmission(mixed)[0] == expected[2]


def test_the_manuals_table_of_symbols_names_real_code(pytestconfig):
    page = pytestconfig.rootpath / "docs" / "project" / "forest.rst"
    table = page.read_text(encoding="utf-8").partition("From symbol to code")[2]
    names = re.findall(r"``(\w+)\.([\w.]+)``", table)
    assert len(names) > 20
    for module, name in names:
        assert attrgetter(name)(importlib.import_module(f"igmtrans._forest.{module}"))


def test_sources_at_many_nodes_get_what_each_would_alone():
    z = np.append(0, np.random.default_rng(1).uniform(0, 3, 20))
    lines, bins = MODEL.sample(z, rng=2), (30 + 60 * z).astype(int)
    found = MODEL.absorbers._relative_transmission(lines._draw, z, bins)
    assert np.isfinite(found).all()
    for i, source in enumerate(z):
        line = MODEL.sample(source, i + 1, rng=2)[i]
        assert line == lines[i]
        alone = MODEL.absorbers._relative_transmission(line._draw, line._z, 240)
        assert_array_equal(found[: bins[i], i], alone[: bins[i], 0])


@pytest.mark.parametrize("ends", [(1e12, 10**22.5), (3e12, 7e19), (1e17, 1.01e17)])
def test_a_column_is_put_in_the_interval_whose_edges_bound_it(ends):
    table = igm.Calibrated2026()._table().with_column_range(ends)
    columns = np.exp(np.random.default_rng(1).uniform(*np.log(ends), 10_000))
    columns = np.append(columns, ends)
    expected = table.log_edges[1:-1].searchsorted(np.log(columns))
    assert_array_equal(table.interval_of(columns), expected)
