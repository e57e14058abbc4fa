"""observe_catalog, and the general route that it shares with random terms."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import igmtrans as igm

pytestmark = pytest.mark.filterwarnings("ignore:.*resolved model")

PRESET = igm.IGMTransmission.preset
WAVE = np.geomspace(300, 5000, 1200)
TOP_HAT = [5000, 5000.01, 6000, 6000.01] * u.AA, [0, 1, 1, 0]
BANDS = {"u": "lsst_u", "i": "lsst_i", "hat": TOP_HAT}
Z = np.array([3.02, 3.0, 3.11, 3.05])


def spectra(n, wave=WAVE):
    """Noisy power laws, with lines one column wide on both sides of Ly-alpha."""
    rng = np.random.default_rng(1)
    flux = (wave / 1500) ** rng.uniform(-1, 2, (n, 1))
    flux *= rng.uniform(0.8, 1.2, flux.shape)
    for line in (880, 1035, 1216, 1490):
        flux[:, np.abs(wave - line).argmin()] *= 1 + rng.exponential(50, n)
    return flux


def magnitudes(result, kind="magnitude"):
    return np.array([getattr(result, kind)(band).value for band in result.bands])


def observe(flux, z=Z, bands=BANDS, wave=WAVE, **options):
    options = {"model": "harrison2011", "flux_unit": "Jy"} | options
    if not options.get("mean"):
        options.setdefault("rng", 1)
    return igm.observe_catalog((wave * u.AA, flux), z, bands, **options)


def assert_like_photometers(wave, flux, z, bands, model, mean=False):
    seed = {"mean": True} if mean else {"rng": 1}
    result = igm.observe_catalog((wave, flux), z, bands, model=model, **seed)
    for i, row in enumerate(flux):
        photometer = igm.Photometer((wave, row), bands, model=model)
        own = photometer.observe_mean(z) if mean else photometer.simulate(z, rng=1)
        seen = magnitudes(own, "k_correction")[:, i] < 10
        for kind in ("magnitude", "intrinsic_magnitude"):
            ours, theirs = (magnitudes(x, kind)[seen, i] for x in (result, own))
            assert_allclose(ours, theirs, rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("model", "mean"),
    [
        ("calibrated2026", False),
        ("calibrated2026", True),
        ("harrison2011", False),
        ("harrison2011", True),
        ("inoue2014_resolved", False),
        (igm.IGMTransmission(igm.FixedAbsorbers([2.7, 2.9], [1.0, 0.5])), True),
        (PRESET("inoue2014", extra=[igm.DampingWing(0.01, 2.9, 1 * u.Mpc)]), False),
    ],
    ids=str,
)
def test_each_row_is_a_photometer_of_its_spectrum(model, mean):
    flux = spectra(2) * u.Jy
    assert_like_photometers(WAVE * u.AA, flux, Z[:2], BANDS, model, mean)


def test_the_mean_resolves_the_high_lines_of_random_hosts():
    model = PRESET("inoue2014", extra=[igm.HostAbsorber(18, 0.7)])
    limit = 4.2 * np.array([911.99, 912, 920, 920.01]) * u.AA, [0, 1, 1, 0]
    bands, flux = {"u": "lsst_u", "limit": limit}, np.ones((1, WAVE.size)) * u.Jy
    assert_like_photometers(WAVE * u.AA, flux, np.array([3.2]), bands, model, True)


@pytest.mark.parametrize("unit", ["nJy", "erg/(s cm2 AA)", "Lsun/AA", "W/Hz"])
def test_units_float32_and_uneven_descending_wavelengths(unit):
    steps = np.random.default_rng(2).exponential(1, 800).cumsum()
    wave = (300 + 4700 * steps / steps[-1])[::-1]
    flux = u.Quantity(1e20 * spectra(2, wave), unit, dtype=np.float32)
    assert_like_photometers((wave * u.AA).to(u.um), flux, Z[:2], BANDS, "inoue2014")


def test_a_narrow_line_crosses_a_sharp_edge():
    # A triangle 0.2 Å wide, whose share inside the band has a closed form.
    wave = np.array([300, 1499.9, 1500, 1500.1, 5000])
    offset = np.linspace(-0.09, 0.09, 41)
    z = 6000.005 / (1500 + offset) - 1
    flux = np.tile([0.0, 0, 1, 0, 0], (z.size + 1, 1))
    options = {"flux_unit": "photlam", "cosmology": None, "mean": True}
    result = observe(flux, np.append(z, 2.7), [TOP_HAT], wave, **options)
    photons = result.flux(0).value / (1 + result.z)
    inside = 0.5 + offset / 0.1 - offset * abs(offset) / 0.02
    inside -= np.sign(offset.round(9)) * 0.025**2 / 24  # the edge is 0.0025 Å wide
    assert_allclose(photons[:-1] / photons[-1], inside, rtol=9e-4, atol=0)


class MovingEdge(igm.RandomTerm):
    n_uniform = 2

    def draw(self, uniform, z):
        return {"edge": 1150 + 300 * uniform[:, 0], "line": 1460 + 30 * uniform[:, 1]}

    def evaluate(self, wave, z, edge, line):
        rest = wave / (1 + z)
        return 8.0 * (rest < edge) + 3 * np.exp(-(((rest - line) / 0.4) ** 2))


class FixedLine(igm.MeanTerm):
    def evaluate(self, wave, z):
        return 4 * np.exp(-(((wave - 9990) / 5) ** 2)) + (wave < 9300)


NEAR = [igm.PatchyWing(0.6), igm.HostAbsorber(21, 0.7)]
BARE = {"forest": None, "diffuse": None}


@pytest.mark.parametrize(
    "model",
    [
        PRESET("calibrated2026", extra=NEAR),
        igm.IGMTransmission(None, **BARE, extra=[igm.PatchyWing(0.2)]),
        PRESET("harrison2011", extra=[MovingEdge(), igm.HostAbsorber(18, 2)]),
        PRESET("inoue2014", extra=[NEAR[1], FixedLine()]),
        PRESET("inoue2014", extra=[NEAR[1], igm.VoigtAbsorber(21, z=6.5)]),
    ],
    ids=["broadband", "islands", "moving edge", "user's mean term", "foreground"],
)
def test_terms_against_a_direct_integral(model):
    edges = np.geomspace(7000, 12000, 100_001)
    wave = (edges[:-1] + edges[1:]) / 2
    bands = [
        ([a, a + 100, b - 100, b] * u.AA, [0, 1, 0.8, 0])
        for a, b in ((7000, 9000), (8500, 10000), (9500, 12000))
    ]
    z, flux = np.array([6.9, 7.0, 7.05]), spectra(3)
    found = magnitudes(observe(flux, z, bands, model=model), "k_correction")
    responses = np.array([np.interp(wave, x.value, y) for x, y in bands])
    for i, sightline in enumerate(model.sample(z, rng=1)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", igm.IGMWarning)
            curve = model.transmission(wave * u.AA, sightline).value
        light = responses * wave * np.interp(wave / (1 + z[i]), WAVE, flux[i] / WAVE)
        share = light @ curve / light.sum(axis=1)
        assert_allclose(10 ** (-0.4 * found[:, i]), share, rtol=9e-4, atol=1e-7)


def test_the_mean_over_a_random_term():
    model = PRESET("inoue2014", extra=[igm.HostAbsorber(21, 0.7)])
    flux, bands = spectra(1) * u.Jy, [TOP_HAT]
    wave = np.arange(5000.01, 6000, 0.02)
    light = np.interp(wave / (1 + Z[0]), WAVE, flux.value[0] / WAVE)
    share = np.average(model.mean_transmission(wave * u.AA, Z[0]).value, weights=light)
    found = observe(flux, Z[:1], bands, model=model, mean=True).k_correction(0)
    assert found.value[0] == pytest.approx(-2.5 * np.log10(share), abs=1e-3)


def test_a_foreground_absorber_dims_only_the_sources_behind_it():
    model = PRESET("inoue2014", extra=[igm.VoigtAbsorber(21, z=3.04)])
    bare = magnitudes(observe(spectra(4), model="inoue2014"))
    assert (magnitudes(observe(spectra(4)[2:], Z[2:], model=model)) > bare[:, 2:]).all()
    with pytest.warns(igm.IGMWarning, match="lies behind"):
        found = magnitudes(observe(spectra(4), model=model))
    assert_allclose(found[:, :2], bare[:, :2], rtol=0, atol=1e-3)


def stored(kind, flux, folder):
    if kind == "memmap":
        np.save(folder / "flux.npy", flux)
        return np.load(folder / "flux.npy", mmap_mode="r")
    if kind == "dask":
        return pytest.importorskip("dask.array").from_array(flux, chunks=(7, 500))
    if kind == "zarr":
        return pytest.importorskip("zarr").array(flux, chunks=(7, 500))
    file = pytest.importorskip("h5py").File(folder / "flux.h5", "w")
    return file.create_dataset("flux", data=flux, chunks=(7, 500))


@pytest.fixture(scope="module")
def survey():
    z, flux = np.random.default_rng(3).uniform(3, 3.1, 40), spectra(40)
    model = PRESET("calibrated2026", extra=[igm.HostAbsorber(20, 1)])
    return flux, z, model, magnitudes(observe(flux, z, model=model))


@pytest.mark.parametrize("kind", ["memmap", "hdf5", "zarr", "dask"])
def test_stored_arrays_give_the_same_bits(survey, kind, tmp_path):
    flux, z, model, expected = survey
    size = {"memmap": 1, "hdf5": 13}.get(kind)
    found = observe(stored(kind, flux, tmp_path), z, model=model, chunk_size=size)
    assert_array_equal(magnitudes(found), expected)


def test_workers_give_the_same_bits(survey):
    flux, z, model, expected = survey
    threads = observe(flux, z, model=model, workers=2, chunk_size=9)
    assert_array_equal(magnitudes(threads), expected)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        found = observe(flux, z, model=model, executor=pool, chunk_size=17)
    assert_array_equal(magnitudes(found), expected)


def test_a_dask_cluster_gives_the_same_bits(survey):
    distributed = pytest.importorskip("distributed")
    flux, z, model, expected = survey
    options = {"processes": False, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(n_workers=2, protocol="tcp", **options) as client:
        found = observe(flux, z, model=model, executor=client, chunk_size=15)
    assert_array_equal(magnitudes(found), expected)


def test_flux_is_read_once_in_consecutive_blocks(capsys):
    class Logged:
        shape, dtype, reads = (4, WAVE.size), np.dtype(float), []

        def __getitem__(self, rows):
            self.reads.append(rows)
            return spectra(4)[rows]

    observe(Logged(), chunk_size=3, progress=True)
    assert Logged.reads == [slice(0, 3), slice(3, 4)]
    assert "4 of 4 sources" in capsys.readouterr().err


@pytest.mark.parametrize("model", ["harrison2011", "calibrated2026"])
def test_masked_redshifts_change_no_other_row(model):
    z = np.ma.array(Z, mask=[0, 1, 0, 0])
    result = observe(spectra(4), z, model=model, chunk_size=1)
    expected = magnitudes(observe(spectra(4), model=model))
    expected[:, 1] = np.nan
    assert_array_equal(magnitudes(result), expected)
    assert result.to_table()["mag_u"].mask.tolist() == z.mask.tolist()
    assert np.isnan(
        magnitudes(observe(spectra(4), np.ma.masked_all(4), model=model))
    ).all()
    assert not len(observe(spectra(0), [], model=model))


@pytest.mark.parametrize("masked", [False, True])
def test_missing_flux_spoils_only_the_bands_that_it_touches(masked):
    bands = {"hat": TOP_HAT, "red": ([6100, 6200, 7000] * u.AA, [0, 1, 0])}
    flux = spectra(4)
    expected = magnitudes(observe(flux, bands=bands))
    flux[0, WAVE.searchsorted(1400)] = np.nan
    flux[1, WAVE.searchsorted(1512)] = np.nan  # between the bands
    flux[2, WAVE.searchsorted(1600)] = np.inf
    expected[0, 0] = expected[1, 2] = np.nan
    flux = np.ma.array(np.nan_to_num(flux), mask=~np.isfinite(flux)) if masked else flux
    with pytest.warns(igm.IGMWarning, match="2 of 4 spectra.*row 0, in 'hat'") as seen:
        found = magnitudes(observe(flux, bands=bands, chunk_size=2))
    assert len(seen) == 1
    assert_allclose(found, expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"flux_unit": None}, u.UnitsError, "has no unit.*flux_unit="),
        ({"flux_unit": "km"}, u.UnitsError, "flux_unit must be"),
        ({"flux": spectra(4) * u.nJy}, u.UnitsError, "Leave flux_unit out"),
        ({"flux": spectra(4).T}, ValueError, "Give flux.T"),
        ({"flux": spectra(1)[0]}, ValueError, "use Photometer.simulate"),
        ({"z": Z[:3]}, ValueError, "each of the 4 rows"),
        ({"z": 3}, ValueError, "np.full"),
        ({"wave": WAVE / 3}, ValueError, "does not cover the band 'i'.*Extend"),
        ({"mean": True, "rng": 1}, ValueError, "leave rng out"),
    ],
)
def test_bad_input_is_refused(change, error, words):
    change = {"bands": {"i": "lsst_i"}, "flux": spectra(4)} | change
    with pytest.raises(error, match=words):
        observe(**change)


def test_a_narrow_band_warns_of_the_broadband_form():
    narrow = [4500, 4501, 4520, 4521] * u.AA, [0, 1, 1, 0]
    with pytest.warns(igm.IGMWarning, match="resolved model") as seen:
        observe(spectra(4), bands=[narrow], model="calibrated2026", chunk_size=1)
    assert len(seen) == 1


@pytest.mark.parametrize("name", ["mock.fits", "mock.ecsv"])
def test_the_result_is_saved_and_cited(name, tmp_path):
    result = observe(spectra(4), system="Vega", rng=7)
    result.write(tmp_path / name)
    again = igm.Photometry.read(tmp_path / name)
    assert_array_equal(magnitudes(again), magnitudes(result))
    assert again.seed == 7
    assert again.model == PRESET("harrison2011")
    assert set(again.references) > set(again.model.references)
    assert_allclose(again.flux("i"), observe(spectra(4), rng=7).flux("i"), rtol=1e-9)
