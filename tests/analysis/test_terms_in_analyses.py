"""Selection and escape fractions see random terms, helium and a proximity zone."""

import astropy.units as u
import numpy as np
import pytest
from escape_cases import WINDOWS, assert_posterior
from scipy import stats

import igmtrans as igm

preset = igm.IGMTransmission.preset
F = np.linspace(0, 1, 2001)


def test_a_cut_on_the_hosts_wing_selects_the_normal_tail_of_its_column(tmp_path):
    bands = {"wing": ([9740, 9900] * u.AA, [1, 1]), "red": ([1.4, 1.6] * u.um, [1, 1])}

    def photometer(term):
        model = preset("inoue2014", extra=[term])
        return igm.Photometer(igm.power_law(), bands, model=model)

    # The colour rises with the column, so this cut takes the hosts above +1 sigma.
    limit = photometer(igm.VoigtAbsorber(21.5)).observe_mean(7).color(0, 1).value
    hosts = photometer(igm.HostAbsorber(21, scatter=0.5))
    result = igm.selection_fraction(
        hosts, lambda m: m["wing"] - m["red"] > limit, 7, 4000, rng=1
    )
    low, high = result.interval(0.9999)
    assert low < stats.norm.sf(1) < high
    result.write(tmp_path / "cut.ecsv")
    assert igm.Selection.read(tmp_path / "cut.ecsv").model == hosts.model


def test_a_random_term_that_misses_the_bands_gives_no_scatter_and_a_warning():
    model = preset("inoue2014", extra=[igm.PatchyWing(0.5)])
    photometer = igm.Photometer(igm.power_law(), ["lsst_u", "lsst_g"], model=model)
    with pytest.warns(igm.IGMWarning, match="all alike"):
        igm.selection_fraction(photometer, lambda m: m["lsst_u"] > 25, 3, 20, rng=1)


class Shutter(igm.RandomTerm):
    """Opaque to ionising light on 40% of the sightlines, and otherwise transparent."""

    def draw(self, uniform, z):
        return {"tau": 50.0 * (uniform[:, 0] < 0.4)}

    def evaluate(self, wave, z, tau):
        return tau * (wave < 1000 * (1 + z))


def test_an_escape_fraction_is_averaged_over_a_random_term():
    model = igm.IGMTransmission(None, forest=None, diffuse=None, extra=[Shutter()])
    options = WINDOWS | {"model": model, "n": 4000, "rng": 1, "stack": [1, 20]}
    table = igm.escape_fraction([0.1, 0.1], 0.05, 3, 1.0, **options).to_table()
    for row in table:
        count = np.arange(row["stack"] + 1)[:, None]
        likelihoods = stats.norm.pdf(0.1, F * count / row["stack"], 0.05)
        area = np.cumsum(stats.binom.pmf(count, row["stack"], 0.6).T @ likelihoods)
        found = np.interp(list(row["p16", "p50", "p84", "p95"]), F, area / area[-1])
        # The mean of a random term is good to 0.002, and this sum to a step of F.
        tolerance = 4 * row["sampling_error"] + 0.005
        assert abs(found - [0.16, 0.5, 0.84, 0.95]).max() < tolerance


def test_a_random_term_does_not_hide_that_the_igm_is_a_mean():
    model = preset("inoue2014", extra=[igm.HostAbsorber(16, scatter=0.3)])
    with pytest.warns(igm.IGMWarning, match="IGM is a mean only"):
        igm.escape_fraction(0.05, 0.2, 3, 0.3, model=model, n=200, rng=1, **WINDOWS)


def test_opaque_hosts_leave_the_prior_and_a_warning():
    model = preset("calibrated2026", extra=[igm.HostAbsorber(21, scatter=0.3)])
    options = WINDOWS | {"model": model, "n": 200, "rng": 1}
    with pytest.warns(igm.IGMWarning, match="only the prior"):
        result = igm.escape_fraction(0.01, 0.02, 3, 0.3, **options)
    assert result.quantile(0.3) == pytest.approx(0.3, abs=1e-4)


@pytest.mark.filterwarnings("ignore:With 200 sightlines")
@pytest.mark.parametrize(
    ("keywords", "window"),
    [({"proximity": igm.ProximityZone(-29)}, [880, 910]), ({}, [270, 290])],
    ids=["proximity", "helium"],
)
def test_the_whole_model_reaches_both_analyses(keywords, window, tmp_path):
    model, z, n = preset("calibrated2027", **keywords), 3, 200
    lines, window = model.sample(z, n, rng=1), window * u.AA
    lyc = model.window_transmission(lines, window).value
    forest = model.window_transmission(lines, [1173, 1213] * u.AA).value
    bare = igm.IGMTransmission(preset("calibrated2027").absorbers)
    ours, theirs = (x.mean_transmission(window.mean() * 4, z) for x in (model, bare))
    assert abs(ours / theirs - 1) > 0.1
    # Its photons are spread evenly in wavelength, as a window's mean is.
    spectrum = igm.power_law(-1)

    options = WINDOWS | {"lyc": window, "model": model, "n": n, "rng": 1}
    options["forest"] = [1173, 1213] * u.AA, forest.mean(), 0.05
    slope = lyc * (window.mean() / (1500 * u.AA)).value
    error = 0.3 * slope.max()
    result = igm.escape_fraction(0, error, z, spectrum, **options)
    weights = stats.norm.pdf(forest, forest.mean(), 0.05)
    assert_posterior(
        result, stats.norm.pdf(0, np.outer(F, slope), error) @ weights, 1e-3
    )
    result.write(tmp_path / "escape.ecsv")
    assert igm.EscapeFraction.read(tmp_path / "escape.ecsv").model == model

    camera = igm.Photometer(spectrum, {"lyc": (window * (1 + z), [1, 1])}, model=model)
    limit = 25 - 2.5 * np.log10(np.quantile(lyc, 0.9))
    found = igm.selection_fraction(
        camera, lambda m: m["lyc"] < limit, z, n, 1, magnitude=25, band="lyc"
    )
    assert found.counts == 0.1 * n


@pytest.mark.parametrize("lyc", [[250, 290] * u.AA, "galex_fuv"])
def test_light_that_helium_would_absorb_draws_a_warning_without_it(lyc):
    def fit(model):
        options = WINDOWS | {"lyc": lyc, "model": model, "n": 200, "rng": 1}
        return igm.escape_fraction(0, 0.2, 3, igm.bpass(10 * u.Myr), **options)

    with pytest.warns(igm.IGMWarning, match="504 Å, where helium absorbs"):
        fit(preset("calibrated2027", helium=False))
    fit("calibrated2027")


def test_a_selection_warns_of_helium_once():
    camera = igm.Photometer(igm.power_law(), ["galex_fuv"], model="harrison2011")
    with pytest.warns(igm.IGMWarning, match="helium absorbs") as caught:
        igm.selection_fraction(camera, lambda m: m["galex_fuv"] < 30, [2.8, 3], 5, 1)
    assert len(caught) == 1
