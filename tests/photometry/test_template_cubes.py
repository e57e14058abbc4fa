import pickle
from concurrent.futures import ThreadPoolExecutor

import astropy.units as u
import numpy as np
import pytest
from astropy.cosmology import Planck18
from hypothesis import given, settings
from hypothesis import strategies as st
from independent import Bump, Grey, magnitudes, only
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad
from synphot.units import FLAM, PHOTLAM

import igmtrans as igm
from igmtrans._transmission.gas import relative_covariance

GALAXY = igm.bpass(10 * u.Myr)
WAVE = GALAXY.waveset
FLUX = GALAXY(WAVE) * (WAVE.value / 1500) ** np.linspace(-1, 2, 6)[:, None]
BANDS = ["sdss_u", "lsst_g", "hsc_i"]
GRID = igm.TemplateGrid((WAVE, FLUX), BANDS)


def top_hat(blue, red):
    return [blue, red] * u.AA, [1, 1]


def nanojanskys(result):
    return 10 ** (-0.4 * (magnitudes(result) - 31.4))


def direct(wave, photons, band, model, z, points=300_000):
    """Return f_nu in nJy at 10 pc by the midpoint rule, with and without the IGM."""
    edges = np.linspace(*band.waverange.value, points + 1)
    at = (edges[1:] + edges[:-1]) / 2
    response = band(at).value
    light = np.array([np.interp(at / (1 + z), wave, row) for row in photons])
    light *= response * 6.62607015e-27 / (response / at).sum() / 1e-32
    return light @ model.mean_transmission(at * u.AA, z).value, light.sum(axis=1)


def assert_fluxes(found, through, intrinsic):
    assert np.all(abs(found - through) <= np.maximum(9e-4 * through, 1e-7 * intrinsic))


@pytest.mark.parametrize(
    "model",
    [
        "harrison2011",
        "inoue2014_resolved",
        igm.IGMTransmission(extra=[igm.DampingWing(0.5, 4), Grey()]),
    ],
)
def test_the_cube_matches_direct_integration_at_the_source_s_distance(model):
    grid, z = igm.TemplateGrid((WAVE, FLUX), BANDS, model=model), [5.1, 0.3, 3.3]
    cube = grid.flux_cube(z).to_value(u.nJy)
    for i, source in enumerate(z):
        dimming = 10 ** (-0.4 * Planck18.distmod(source).value)
        for j, band in enumerate(grid.bands.values()):
            expected = direct(WAVE.value, FLUX.value, band, grid.model, source, 10**5)
            assert_fluxes(cube[:, i, j] / dimming, *expected)


@pytest.mark.filterwarnings("ignore:.*so coarse")
@settings(max_examples=15)
@given(st.integers(0, 2**32), st.floats(0, 6))
def test_any_tables_are_integrated_exactly(seed, z):
    rng = np.random.default_rng(seed)
    wave = np.sort(np.append([300, 9000], rng.uniform(300, 9000, rng.integers(300))))
    photons = rng.random((5, wave.size)) ** 8
    rows = np.sort(rng.uniform(3000, 3000 + 10 ** rng.uniform(0, 3.7), 30))
    band = igm.load_filter((rows * u.AA, rng.random(30)))
    grid = igm.TemplateGrid((wave * u.AA, photons * PHOTLAM), [band], cosmology=None)
    expected = direct(wave, photons, band, grid.model, z, 100_000)
    assert_fluxes(grid.flux_cube(z).to_value(u.nJy)[:, 0], *expected)


def test_a_far_tail_is_not_lost_in_rounding():
    band = igm.load_filter(([3000, 3500, 4000, 9000] * u.AA, [0, 1, 1e-18, 1e-18]))
    wave, photons = np.array([1e3, 6e3, 6001, 1e4]), np.array([[0, 0, 1.0, 1]])
    grid = igm.TemplateGrid((wave * u.AA, photons * PHOTLAM), [band])
    expected = direct(wave, photons, band, grid.model, 0)
    assert_fluxes(grid.flux_cube(0).to_value(u.nJy)[:, 0], *expected)


def test_an_array_is_a_list_of_its_rows_in_any_unit_and_order():
    f_nu = FLUX.to(u.Jy, u.spectral_density(WAVE))
    z = np.array([[3, 2], [0, 3]])
    cube = GRID.flux_cube(z)
    assert cube.shape == (6, 2, 2, 3)
    luminosity = FLUX.to(FLAM, u.spectral_density(WAVE)) * 4 * np.pi * (10 * u.pc) ** 2
    with np.errstate(divide="ignore"):
        in_magnitudes = f_nu.to(u.ABmag)
    for spectra in (
        [(WAVE, row) for row in FLUX],
        (WAVE.to(u.Hz, u.spectral())[::-1], f_nu[:, ::-1]),
        (WAVE.to(u.nm), luminosity),
        (WAVE, in_magnitudes),
        (WAVE, list(FLUX)),
    ):
        other = igm.TemplateGrid(spectra, BANDS, system="Vega")
        assert list(other.spectra) == list(GRID.spectra)
        assert_allclose(other.flux_cube(z), cube, rtol=1e-8)
    alone = igm.Photometer(GRID.spectra["spectrum_3"], BANDS)
    for call in (lambda x: x.observe_mean(z), lambda x: x.simulate(3, 4, rng=1)):
        found, expected = call(GRID)["spectrum_3"], call(alone)
        assert_allclose(magnitudes(found), magnitudes(expected), rtol=0, atol=1e-4)
        assert found.meta == expected.meta
    mean = nanojanskys(alone.observe_mean(z))
    assert_allclose(cube[2].value, np.moveaxis(mean, 0, -1), rtol=1e-10)


def test_spectra_on_many_grids_are_done_in_stacks(monkeypatch):
    spectra = [(WAVE[i::3], row[i::3]) for i, row in enumerate(FLUX)]
    whole = igm.TemplateGrid(spectra, BANDS).flux_cube([3, 4])
    monkeypatch.setattr("igmtrans._photometry.mean_flux._STACK_SIZE", 7000)
    parts = igm.TemplateGrid(spectra, BANDS).flux_cube([3, 4])
    assert_allclose(parts, whole, rtol=1e-4)


@pytest.mark.parametrize("method", ["flux_cube", "flux_covariance"])
def test_workers_masks_and_progress(method, capsys):
    z = np.ma.masked_greater(np.append(99, np.linspace(3.5, 2, 40)), 20)
    call = getattr(pickle.loads(pickle.dumps(GRID)), method)
    alone = call(z)
    assert np.isnan(alone[:, 0]).all()
    assert_allclose(alone[:, 1], call(3.5), rtol=1e-10)
    assert_array_equal(call(z, workers=2, progress=True), alone)
    assert "41 of 41" in capsys.readouterr().err
    with ThreadPoolExecutor(2) as executor:
        assert_array_equal(call(z, executor=executor), alone)
    assert call([]).shape[:2] == (6, 0)


def test_a_coarse_array_draws_one_warning():
    with pytest.warns(igm.IGMWarning, match="Row 0 of flux.*so coarse") as caught:
        igm.TemplateGrid(([300, 2e4] * u.AA, np.ones((3, 2)) * u.uJy), BANDS)
    assert len(caught) == 1


def test_a_cube_too_large_is_refused_at_once():
    grid = igm.TemplateGrid(([10, 1e5] * u.AA, np.ones((1000, 2)) * PHOTLAM), BANDS)
    with pytest.raises(igm.LimitError, match="1,000 templates, 200,000 redshifts"):
        grid.flux_cube(np.linspace(0, 6, 200_000))
    with pytest.raises(igm.LimitError, match="fewer redshifts"):
        grid.flux_covariance(np.linspace(0, 6, 60_000))


@pytest.mark.parametrize(
    ("wave", "flux", "words"),
    [
        (WAVE, FLUX.T, r"flux\.T"),
        (WAVE, FLUX.value, "has no unit"),
        (WAVE, FLUX.value * u.m, "the unit m"),
        (WAVE.value, FLUX, "needs a unit"),
        (WAVE, FLUX[None], "a row for each template"),
        (WAVE, FLUX[:0], "a row for each template"),
        ([1, 2] * u.um, [[1, 1], [1, np.nan]] * u.Jy, "row 1 at 20000 Å"),
        ([1, 2] * u.um, np.ma.masked_equal([[1, 0]], 0), "masked"),
    ],
)
def test_bad_arrays(wave, flux, words):
    with pytest.raises((ValueError, TypeError, u.UnitsError), match=words):
        igm.TemplateGrid((wave, flux), BANDS)


class TwoDepths(Bump):
    def depth_quantile(self, p):
        return np.where(p < 0.7, 0.05, 3.0)


@pytest.mark.parametrize(
    ("absorbers", "z", "bands"),
    [
        (igm.Meiksin2006(), 3, ["lsst_u", "wfpc2_f300w", top_hat(3520, 3640)]),
        (igm.Meiksin2006(), 3, [top_hat(3645, 3647), top_hat(3000, 3005), "cfht_u"]),
        (igm.InoueIwata2008(), 4.5, ["sdss_u", "lsst_g", top_hat(4840, 5005)]),
        (igm.InoueIwata2008(), 6, ["hsc_r", top_hat(6160, 6370), top_hat(6e3, 6200)]),
        (igm.Meiksin2006(n0=2, beta=3), 0.8, ["galex_fuv", top_hat(600, 1000)]),
        (TwoDepths(), 3, ["sdss_u", "galex_nuv"]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*where helium absorbs")
def test_the_covariance_matches_drawn_sightlines(absorbers, z, bands):
    grid = igm.TemplateGrid((WAVE, FLUX[::5]), bands, model=only(absorbers))
    found = grid.flux_covariance(z).to_value(u.nJy**2)
    n = 100_000
    means = grid.flux_cube(z).to_value(u.nJy)
    results = grid.simulate(z, n, rng=1).values()
    for covariance, mean, result in zip(found, means, results, strict=True):
        flux = nanojanskys(result) - mean[:, None]
        products = flux[:, None] * flux
        error = products.std(axis=-1) / np.sqrt(n)
        scale = np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
        allowed = 4 * error + 0.03 * scale
        assert np.all(abs(covariance - products.mean(axis=-1)) <= allowed)
        # The sightlines are enough to tell.
        assert np.all(error < 0.15 * scale)


@pytest.mark.parametrize("z", [3, 7])
def test_the_exponent_matches_quadrature_where_no_sample_could(z):
    absorbers = igm.InoueIwata2008()
    edges, covariance = relative_covariance(absorbers, z, 2500)
    x = np.sqrt(edges[1:] * edges[:-1]) / 912

    def common(at, a, b):
        def each(t):
            depth = np.exp(t / 0.3) / (1 + at) ** 3
            return np.expm1(-depth * a**3) * np.expm1(-depth * b**3) * np.exp(-t)

        return absorbers.dn_dz(at) * quad(each, 0, 30, points=[1, 2])[0]

    for i, j in ((0, 0), (3, x.size // 2), (x.size - 9, x.size - 2)):
        expected = quad(common, x[j] - 1, z, (x[i], x[j]), epsrel=1e-5)[0]
        assert_allclose(np.log1p(covariance[i, j]), expected, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*where helium absorbs")
def test_the_covariance_is_positive_semi_definite_however_alike_the_bands():
    bands = [top_hat(blue, blue + 600) for blue in (500, 501, 3000, 3000.1, 3400)]
    flux = FLUX * np.where(np.arange(WAVE.size) % 50 < 25, 1, [[-1], [1]] * 3)
    model = igm.IGMTransmission(igm.InoueIwata2008())
    grid = igm.TemplateGrid((WAVE, flux), [*bands, "lsst_u"], model=model)
    covariance = grid.flux_covariance([0, 0.01, 1, 3, 5, 8, 12, 20]).value
    assert_array_equal(covariance, covariance.swapaxes(-1, -2))
    scatter = np.sqrt(np.einsum("...ii->...i", covariance))
    scatter[scatter < 1e-140] = 1
    correlation = covariance / scatter[..., None] / scatter[..., None, :]
    assert np.linalg.eigvalsh(correlation).min() > -1e-10


@pytest.mark.parametrize(
    "model", ["inoue2014", igm.IGMTransmission(igm.FixedAbsorbers([2.5], [2]))]
)
def test_sightlines_that_are_all_alike_have_no_covariance(model):
    covariance = igm.TemplateGrid((WAVE, FLUX), BANDS, model=model).flux_covariance([3])
    assert_array_equal(covariance, np.zeros((6, 1, 3, 3)) * u.nJy**2)
