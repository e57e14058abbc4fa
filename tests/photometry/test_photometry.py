import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.cosmology import WMAP9, Planck18
from hypothesis import given, settings
from hypothesis import strategies as st
from independent import (
    WFPC2,
    Bump,
    Grey,
    assert_accurate,
    assert_same,
    band_fluxes,
    magnitudes,
    only,
)
from numpy.testing import assert_allclose, assert_array_equal
from synphot import (
    BlackBodyNorm1D,
    Box1D,
    ConstFlux1D,
    Empirical1D,
    Gaussian1D,
    GaussianFlux1D,
    Observation,
    PowerLawFlux1D,
    SourceSpectrum,
    SpectralElement,
)
from synphot.units import FLAM, VEGAMAG

import igmtrans as igm

GALAXY = igm.bpass(10 * u.Myr)
CAMERA = igm.Photometer(GALAXY, WFPC2)
FLAT = SourceSpectrum(ConstFlux1D, amplitude=20 * u.ABmag)


def top_hat(blue, red):
    return igm.load_filter(([blue, red] * u.AA, [1, 1]))


@pytest.mark.parametrize(
    ("z", "bands", "absorbers"),
    [
        (3, WFPC2, igm.Meiksin2006()),
        (1.2, ["galex_fuv", "galex_nuv"], igm.Meiksin2006(n0=2, beta=3)),
        (4.2, ["cfht_u", "sdss_u", "lsst_g"], igm.InoueIwata2008()),
        (6, ["hsc_g", "hsc_r"], Bump()),
        (3, [top_hat(3500, 3520), top_hat(1000, 3600)], igm.Meiksin2006(n0=1, beta=4)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*where helium absorbs")
def test_magnitudes_match_direct_integration(z, bands, absorbers):
    camera = igm.Photometer(GALAXY, bands, model=igm.IGMTransmission(absorbers))
    lines = camera.model.sample(z, 25, rng=1)
    drawn, mean = camera.observe(lines), camera.observe_mean(z)
    for band in camera.bands:
        assert_accurate(
            drawn.k_correction(band), band_fluxes(camera, band, z, lines, 100_000)
        )
        assert_accurate(mean.k_correction(band), band_fluxes(camera, band, z))


@settings(max_examples=30)
@given(
    st.floats(2000, 3600),
    st.floats(5, 1000),
    st.lists(st.tuples(st.floats(-0.2, 1.05), st.floats(-1, 3)), max_size=4),
)
@pytest.mark.filterwarnings("ignore:.*where helium absorbs")
def test_drop_outs_behind_edges_anywhere_in_a_band(blue, width, absorbers):
    camera = igm.Photometer(GALAXY, {"x": top_hat(blue, blue + width)})
    place, depth = np.reshape(absorbers, (-1, 2)).T
    line = igm.Sightline(3, np.minimum((blue + place * width) / 912 - 1, 3), 10**depth)
    expected = band_fluxes(camera, "x", 3, [line], 40_000)
    assert_accurate(camera.observe(line).k_correction("x"), expected)


@pytest.mark.parametrize("system", ["AB", "Vega"])
def test_agrees_with_synphot_s_observation(system):
    camera = igm.Photometer(GALAXY, WFPC2, system=system)
    line = camera.model.sample(3, 1, rng=3)[0]
    wave = GALAXY.waveset
    dimming = ((10 * u.pc / Planck18.luminosity_distance(3)).decompose() ** 2).value
    source = SourceSpectrum(
        Empirical1D, points=wave * 4, lookup_table=GALAXY(wave) * dimming
    )
    for result, curve in ((camera.observe(line), line), (camera.observe_mean(3), 3)):
        for label, band in camera.bands.items():
            seen = Observation(source * camera.model.to_synphot(curve), band)
            unit = u.ABmag if system == "AB" else VEGAMAG
            expected = seen.effstim(unit, vegaspec=igm.vega()).value
            assert abs(result.magnitude(label).value - expected) < 1e-3


class TestClosedForms:
    @pytest.mark.parametrize(
        "band",
        [
            top_hat(4000, 5000),
            SpectralElement(Box1D, amplitude=1, x_0=4500, width=1000),
        ],
    )
    def test_bands_count_photons(self, band):
        spectrum = SourceSpectrum(ConstFlux1D, amplitude=1e-17 * FLAM)
        camera = igm.Photometer(spectrum, [band], model=only(igm.Meiksin2006()))
        f_nu = 1e-17 * (5000**2 - 4000**2) / 2 / np.log(1.25) / 2.99792458e18
        found = camera.observe_intrinsic(0).magnitude(0).value
        assert_allclose(found, [-2.5 * np.log10(f_nu) - 48.6] * 2, atol=1e-5)
        assert abs(found - 21.830) < 5e-4
        k = camera.observe(igm.Sightline(4, [4500 / 912 - 1], [1e9])).k_correction(0)
        assert abs(1 - 10 ** (-0.4 * k.value) - 0.4722) < 5e-5

    @pytest.mark.parametrize("cosmology", [Planck18, WMAP9, None])
    def test_redshift_and_distance(self, cosmology):
        z = np.array([0, 1e-6, 0.01, 0.5, 3, 20])
        expected = 20 - 2.5 * np.log10(1 + z)
        if cosmology is not None:
            expected[1:] += cosmology.distmod(z[1:]).value
        bands = [
            "sdss_g",
            SpectralElement(Gaussian1D, amplitude=1, mean=9000, stddev=50),
        ]
        result = igm.Photometer(FLAT, bands, cosmology=cosmology).observe_intrinsic(z)
        assert_allclose(magnitudes(result), [expected] * 2, rtol=0, atol=2e-5)

    def test_redshifting_does_not_depend_on_the_flux_unit(self):
        wave = np.geomspace(300, 4000, 500) * u.AA
        f_lambda = 1e-15 * (wave.value / 1500) ** -1.3 * FLAM
        f_nu = f_lambda.to(u.Jy, u.spectral_density(wave))
        law = SourceSpectrum(
            PowerLawFlux1D, amplitude=1e-15 * FLAM, x_0=1500, alpha=1.3
        )
        a, b, c = (
            magnitudes(igm.Photometer(source, WFPC2).simulate(3, 5, rng=1))
            for source in ((wave, f_lambda), (wave, f_nu), law)
        )
        assert_allclose(a, b, rtol=0, atol=1e-10)
        assert_allclose(a, c, rtol=0, atol=2e-5)

    def test_a_narrow_line_on_a_continuum(self):
        flux = 1e-12 * u.erg / u.s / u.cm**2
        line = SourceSpectrum(GaussianFlux1D, total_flux=flux, mean=4500, fwhm=0.05)
        camera = igm.Photometer(FLAT + line, [top_hat(4000, 5000)])
        f_nu = 10 ** (-0.4 * 68.6) + 1e-12 * 4500 / np.log(1.25) / 2.99792458e18
        found = camera.observe_intrinsic(0).magnitude(0).value
        assert abs(found + 2.5 * np.log10(f_nu) + 48.6) < 1e-4

    def test_a_black_body_is_not_cut_off(self):
        star = SourceSpectrum(BlackBodyNorm1D, temperature=20000)
        camera = igm.Photometer(star, ["galex_fuv", "nircam_f444w"])
        wave = np.geomspace(300, 60000, 40000) * u.AA
        table = igm.Photometer((wave, star(wave)), camera.bands)
        a, b = (magnitudes(c.observe_intrinsic([0, 2])) for c in (camera, table))
        assert_allclose(a, b, rtol=0, atol=1e-4)

    def test_vega_is_zero_in_every_band(self):
        camera = igm.Photometer(
            igm.vega(), igm.list_filters(bundled_only=True), system="vega"
        )
        assert_array_equal(magnitudes(camera.observe_intrinsic(0)), 0)
        assert_array_equal(magnitudes(camera.simulate(0, 2)), 0)


def test_a_redshifted_spectrum_is_not_shifted_twice():
    with pytest.warns(igm.IGMWarning, match="rest frame"):
        camera = igm.Photometer(SourceSpectrum(GALAXY.model, z=3), WFPC2)
    assert_allclose(
        camera.observe_mean(3).color(0, 1), CAMERA.observe_mean(3).color(0, 1)
    )


class TestCoverage:
    SHORT = ([3000, 4500] * u.AA, [1, 1] * FLAM)

    @pytest.mark.parametrize("scale", [None, 2])
    def test_the_band_and_missing_range_are_named(self, scale):
        spectrum = igm.load_spectrum(self.SHORT)
        camera = igm.Photometer(
            spectrum * scale if scale else spectrum, {"wide": top_hat(4000, 5000)}
        )
        for call in (camera.observe_mean, camera.observe_intrinsic, camera.simulate):
            with pytest.raises(ValueError, match=r"'wide'.* 4500 to 5000 Å"):
                call([0.2, 0])
        with pytest.raises(ValueError, match=r"'wide'.* 4000 to 4500 Å"):
            camera.observe(igm.Sightline(0.5))

    def test_a_product_with_a_transmission_curve_covers_no_more(self):
        spectrum = igm.load_spectrum(self.SHORT) * CAMERA.model.to_synphot(3)
        with pytest.raises(ValueError, match="does not cover"):
            igm.Photometer(spectrum, [top_hat(4000, 5000)]).observe_intrinsic(0)

    def test_a_spectrum_may_end_where_the_band_does(self):
        camera = igm.Photometer(self.SHORT, [top_hat(3000, 4500)])
        assert np.isfinite(camera.observe_intrinsic(0).magnitude(0))

    def test_vega_must_cover_the_band_too(self):
        with pytest.raises(ValueError, match="'Vega' does not cover"):
            igm.Photometer(GALAXY, [top_hat(500, 1000)], system="Vega")


def test_opaque_sightlines():
    lines = igm.Sightlines(
        [igm.Sightline(3), igm.Sightline(3, 2.99, 1e8), igm.Sightline(3, 2, 1)]
    )
    camera = igm.Photometer(
        GALAXY, {"a": top_hat(2500, 3000), "b": top_hat(3000, 3500), "c": "sdss_r"}
    )
    result = camera.observe(lines)
    assert result.magnitude("a")[1] == result.color("a", "c")[1] == np.inf * u.mag
    assert result.mean_magnitude("a") == np.inf * u.mag
    rows = {row["quantity"]: row for row in result.summary()}
    k = result.k_correction("a").value
    assert [rows[name]["n_opaque"] for name in ("k a", "color a - b", "mag c")] == [
        1,
        1,
        0,
    ]
    assert_allclose(rows["k a"]["mean"], k[[0, 2]].mean())
    assert (rows["k a"]["p50"], rows["k a"]["p84"]) == (k[2], np.inf)
    assert_allclose(
        rows["k a"]["of_mean_flux"], -2.5 * np.log10(np.mean(10 ** (-0.4 * k)))
    )
    assert_allclose(result.color_cdf("a", "b")[1], [1 / 3, 2 / 3])
    assert result.color_cdf("a", "c")[0][-1] == np.inf * u.mag


def test_negative_flux_is_not_turned_positive():
    spectrum = ([1000, 2000, 9000] * u.AA, [1, -1, -1] * FLAM)
    with pytest.warns(igm.IGMWarning, match="'sdss_g' is negative"):
        result = igm.Photometer(spectrum, ["sdss_g"]).observe_intrinsic(0)
    assert np.isnan(result.magnitude(0))


def test_extreme_redshifts():
    assert_array_equal(CAMERA.simulate(0, 3).k_correction(0), 0)
    camera = igm.Photometer(GALAXY, ["sdss_g", "nircam_f444w"])
    for result in (camera.simulate(20, 5, rng=1), camera.observe_mean(20)):
        assert np.all(result.k_correction(0) > 20 * u.mag)
        assert_array_equal(result.k_correction(1), 0)
        assert len(result.summary()) == 5


def test_the_mean_flux_converges_on_the_mean_igm_and_the_mean_magnitude_does_not():
    result = CAMERA.simulate(3, 200_000, rng=1)
    flux = 10 ** (-0.4 * result.magnitude(0).value)
    error = 1.086 * flux.std() / flux.mean() / np.sqrt(flux.size) * u.mag
    exact = CAMERA.observe_mean(3).magnitude(0)
    assert abs(result.mean_flux_magnitude(0) - exact) < 4 * error
    assert result.mean_magnitude(0) - exact > 50 * error


def test_simulate_is_observe_without_the_absorbers():
    for z, n in ((3, 30_000), (np.linspace(2.9, 3, 300), None), (3, 0), ([], None)):
        result = CAMERA.simulate(z, n, rng=1)
        assert_same(result, CAMERA.observe(CAMERA.model.sample(z, n, rng=1)))
    assert_array_equal(
        magnitudes(CAMERA.simulate(3, 10, 1)),
        magnitudes(CAMERA.simulate(3, 10_000, 1))[:, :10],
    )


@pytest.mark.parametrize("method", ["observe_mean", "observe_intrinsic"])
def test_an_array_of_redshifts_is_a_loop(method):
    z = np.array([[3, 4], [0, 3]])
    found = magnitudes(getattr(CAMERA, method)(z))
    loop = [magnitudes(getattr(CAMERA, method)(x)) for x in z.flat]
    assert_array_equal(found, np.transpose(loop).reshape(3, 2, 2))


@pytest.mark.parametrize(
    "changed",
    [
        igm.IGMTransmission(None),
        igm.IGMTransmission(extra=[igm.DampingWing(1, 2.5)]),
        igm.IGMTransmission(extra=[Grey()]),
    ],
)
def test_a_switch_reaches_every_path_but_the_intrinsic_one(changed):
    def paths(model):
        camera, wave = (
            igm.Photometer(GALAXY, ["sdss_u", "sdss_g"], model=model),
            np.arange(3000, 5000, 50) * u.AA,
        )
        lines = model.sample(3, 5, rng=1)
        results = (
            camera.observe(lines),
            camera.simulate(3, 5, 1),
            camera.simulate([3, 3], rng=1),
            camera.observe_mean(3),
        )
        curves = [
            model.transmission(wave, lines),
            model.mean_transmission(wave, 3),
            model.to_synphot(3)(wave),
            model.to_synphot(lines[int(lines.counts.argmax())])(wave),
            model.binned_transmission(wave, lines),
        ]
        return [*map(magnitudes, results), *curves], magnitudes(
            camera.observe_intrinsic(3)
        )

    (before, intrinsic), (after, still) = paths(CAMERA.model), paths(changed)
    assert not any(
        np.allclose(a, b, rtol=0, atol=1e-3) for a, b in zip(before, after, strict=True)
    )
    assert_array_equal(intrinsic, still)


@pytest.mark.parametrize("system", ["AB", "Vega"])
def test_scaling_to_a_magnitude(system):
    camera = igm.Photometer(GALAXY, WFPC2, system=system)
    scaled = camera.normalized(24.5, "wfpc2_f450w", z=3)
    assert_allclose(scaled.observe_intrinsic(3).magnitude(1).value, 24.5)
    assert_allclose(
        scaled.observe_mean(3).color(0, 2),
        camera.observe_mean(3).color(0, 2),
        atol=1e-5 * u.mag,
    )
    assert scaled.references == camera.references
    scaled = camera.normalized(25 * u.mag, "sdss_g", 3, through_igm=True)
    other = igm.Photometer(scaled.spectrum, ["sdss_g"], system=system)
    assert_allclose(other.observe_mean(3).magnitude(0).value, 25)


def test_labels(tmp_path):
    path = tmp_path / "mine.csv"
    path.write_text("wavelength_nm,response\n400,0\n450,1\n500,0\n")
    bands = ["SDSS_G", path, top_hat(4000, 5000), top_hat(5000, 6000), "SDSS_G"]
    result = igm.Photometer(GALAXY, bands).observe_mean(3)
    assert result.bands == ("sdss_g", "mine", "filter_1", "filter_2")
    assert result.color("SDSS_G", path) == result.color(0, "mine")
    with pytest.raises(ValueError, match="Did you mean 'mine'"):
        result.magnitude("mien")


def test_references_are_those_used():
    cited = " ".join(igm.Photometer(GALAXY, ["sdss_g"], model="madau1995").references)
    assert "Madau" in cited
    assert "Eldridge" in cited
    assert "Meiksin" not in cited
    assert "Bohlin" not in cited
    assert "Meiksin" not in " ".join(CAMERA.observe_intrinsic(3).references)
    lines = igm.Sightlines.sample(igm.InoueIwata2008(), 3, 1)
    assert "Iwata" in " ".join(CAMERA.observe(lines).references)
    camera = igm.Photometer(GALAXY, ["sdss_g"], model=only(igm.InoueIwata2008()))
    assert "Iwata" not in " ".join(camera.observe(igm.Sightline(3, 2, 1)).references)


def test_display_and_pickling():
    camera = pickle.loads(pickle.dumps(igm.Photometer(GALAXY, {"<b>": "sdss_u"})))
    for result in (camera.simulate(3, 5, rng=1), camera.observe_mean([2, 3])):
        assert "&lt;b&gt;" in result._repr_html_()
        assert "<b>" not in result._repr_html_()
        assert_same(pickle.loads(pickle.dumps(result)), result)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: igm.Photometer(GALAXY, ["wfpc2_f300"]), "wfpc2_f300w"),
        (lambda: igm.Photometer(GALAXY, []), "empty"),
        (lambda: igm.Photometer(GALAXY, WFPC2, system="ST"), "AB, Vega"),
        (lambda: igm.Photometer(GALAXY, WFPC2, vega=igm.vega()), "system='Vega'"),
        (
            lambda: igm.Photometer(GALAXY, WFPC2, model=igm.Meiksin2006()),
            "IGMTransmission",
        ),
        (lambda: igm.Photometer(GALAXY, WFPC2, cosmology=70), "cosmology"),
        (lambda: CAMERA.simulate(np.nan, 5), "redshift"),
        (lambda: CAMERA.observe_mean(-1), "redshift"),
        (lambda: CAMERA.observe(3), "Sightline"),
        (lambda: CAMERA.simulate(3, 10**12), "simulate_chunks"),
        (lambda: CAMERA.simulate(3, 5, workers=0), "workers"),
        (lambda: CAMERA.normalized(25 * u.STmag, "sdss_r", 3), "magnitude"),
    ],
)
def test_refusals(call, words):
    with pytest.raises((TypeError, ValueError, u.UnitsError), match=words):
        call()


@pytest.mark.parametrize(
    "other",
    [
        SpectralElement(Empirical1D, points=[3000, 11000], lookup_table=[0.8, 0.8]),
        SpectralElement(Box1D, amplitude=1, x_0=6000, width=8000, step=1),
    ],
)
def test_a_table_in_a_product_of_bands_does_not_leak(other):
    hat = SpectralElement(Empirical1D, points=[4000, 5000], lookup_table=[1, 1])
    spectrum = SourceSpectrum(ConstFlux1D, amplitude=1e-17 * FLAM)
    result = igm.Photometer(spectrum, [hat * other, other * hat]).observe_intrinsic(0)
    assert_allclose(magnitudes(result), 21.830, atol=5e-4)


def test_a_tapered_line_adds_to_a_continuum_however_it_is_written():
    line = SourceSpectrum(
        Empirical1D, points=[1210, 1216, 1222], lookup_table=[0, 5, 0] * GALAXY(1300)
    )
    found = [
        igm.Photometer(source, ["sdss_g"]).observe_intrinsic(3).magnitude(0).value
        for source in (
            GALAXY + line + line,
            GALAXY + 2 * line,
            (line + line) + GALAXY.taper(),
            GALAXY,
        )
    ]
    assert_allclose(found[:3], found[0], rtol=0, atol=1e-6)
    assert found[0] < found[3] - 0.01


class OwnWing(igm.MeanTerm):
    def evaluate(self, wave, z):
        return 1e-8 / ((wave / (1 + z) / 1215.67 - 1) ** 2 + 1e-20)


@pytest.mark.parametrize(
    "term",
    [
        igm.DampingWing(0.01, 6),
        igm.DampingWing(0.1, 6, 0.1 * u.Mpc),
        igm.AsadaCGM(),
        OwnWing(),
    ],
    ids=repr,
)
def test_an_emission_line_under_a_damping_wing(term):
    emitter = ([100, 1214.67, 1215.67, 1216.67, 3000] * u.AA, [1, 1, 101, 1, 1] * FLAM)
    model = only(extra=[term])
    camera = igm.Photometer(emitter, ["hsc_y", top_hat(9680, 9780)], model=model)
    results = camera.observe_mean(7), camera.simulate(7, 1), camera.simulate([7])
    for band in camera.bands:
        expected = band_fluxes(camera, band, 7)
        for result in results:
            assert_accurate(result.k_correction(band), expected)
    wave = np.arange(9716.0001, 9736, 0.0002) * u.AA
    curve = model.mean_transmission(wave, 7)
    assert_allclose(model.to_synphot(7)(wave), curve, atol=2e-4)
    pixels = model.binned_transmission(np.arange(9716, 9737, 2) * u.AA, 7)
    assert_allclose(pixels, curve.reshape(10, -1).mean(axis=1), atol=2e-4)
