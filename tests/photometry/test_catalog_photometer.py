"""CatalogPhotometer: its three methods, what it keeps, and the arrays that it takes."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Column, MaskedColumn
from independent import magnitudes
from numpy.testing import assert_allclose, assert_array_equal
from synphot import Observation

import igmtrans as igm

preset = igm.IGMTransmission.preset
WAVE = np.geomspace(500, 3200, 400)
BANDS = ["lsst_u", "lsst_g"]
FLUX = 1e28 * (WAVE / 1500) ** np.array([[0], [1], [-1]])
Z = np.array([3.2, 3.0, 3.1])
DEPTH = 0.1


def camera(model="inoue2014", wave=WAVE, bands=BANDS, **options):
    options.setdefault("flux_unit", "erg/s/Hz")
    return igm.CatalogPhotometer(wave * u.AA, bands, model=model, **options)


def fluxes(result):
    return np.transpose([result.flux(band).value for band in result.bands])


@pytest.fixture(scope="module")
def smooth():
    return camera()


@pytest.mark.parametrize(
    "model",
    [
        "calibrated2027",
        "harrison2011",
        preset("inoue2014", extra=igm.HostAbsorber(20, 1)),
    ],
    ids=["broadband", "systems", "host"],
)
def test_the_methods_agree_with_each_other_and_with_a_photometer(model):
    instrument = camera(model)
    one = igm.Photometer(
        (WAVE * u.AA, FLUX[0] * u.erg / u.s / u.Hz), BANDS, model=model
    )
    drawn, mean = fluxes(one.simulate(3.2, 5, rng=1)), fluxes(one.observe_mean(3.2))
    close = {"rtol": 5e-4, "atol": 1e-7}
    assert_allclose(fluxes(instrument.simulate(FLUX[0], 3.2, 5, rng=1)), drawn, **close)
    assert_allclose(instrument.matrix(3.2, n=5, rng=1) @ FLUX[0], drawn, **close)
    assert_allclose(fluxes(instrument.simulate(FLUX, Z, rng=1))[0], drawn[0], **close)
    assert_allclose(instrument.matrix(3.2) @ FLUX[0], mean, **close)
    assert_allclose(fluxes(instrument.observe_mean(FLUX[0], 3.2)), mean, **close)
    assert_allclose(fluxes(instrument.observe_mean(FLUX, Z))[0], mean, **close)
    assert instrument.matrix(3.2, n=0).shape == (0, 2, WAVE.size)


def test_a_matrix_has_the_closed_form_of_a_flat_spectrum():
    # With no cosmology, 1 Jy at 10 pc is (1 + z) Jy at any z that the IGM spares.
    instrument = camera(bands=["sdss_r"], flux_unit="Jy", cosmology=None)
    assert instrument.matrix(1.5).sum() == pytest.approx(2.5e9, rel=1e-5)


def test_calls_do_not_depend_on_earlier_ones_on_pickling_or_on_threads():
    instrument = camera("calibrated2026")
    first = magnitudes(instrument.simulate(FLUX, Z, rng=1))
    instrument.observe_mean(FLUX * u.Jy, Z + 0.01)
    copy = pickle.loads(pickle.dumps(instrument))
    assert len(pickle.dumps(instrument)) < 1.01 * len(pickle.dumps(copy))
    with ThreadPoolExecutor(3) as pool:
        runs = pool.map(lambda x: x.simulate(FLUX, Z, rng=1), [copy, copy, instrument])
        for result in runs:
            assert_array_equal(magnitudes(result), first)


class Screen(igm.MeanTerm):
    def evaluate(self, wave, z):
        return np.full(wave.shape, DEPTH)


class Systems(igm.LLSDistribution):
    def dn_dz(self, z):
        return DEPTH * (1 + z) ** 2


class Forest(igm.ResolvedForest):
    def density(self, column, z):
        return DEPTH * 2e-13 * (1 + z) ** 2.5 * (column / 1e14) ** -1.6


@pytest.mark.parametrize(
    "make",
    [
        lambda: preset("inoue2014", extra=Screen()),
        lambda: igm.IGMTransmission(Systems()),
        lambda: igm.IGMTransmission(Forest()).broadband(),
    ],
    ids=["term", "systems", "forest"],
)
def test_a_model_that_changes_through_a_global_is_noticed(make, monkeypatch):
    def both(instrument):
        rows = FLUX[:1], Z[:1]
        results = instrument.observe_mean(*rows), instrument.simulate(*rows, rng=1)
        return np.array([magnitudes(result) for result in results])

    instrument = camera(make())
    before = both(instrument)
    monkeypatch.setitem(globals(), "DEPTH", 0.5)
    after = both(instrument)
    assert (after[:, 0] > before[:, 0] + 0.01).all()
    assert_array_equal(after, both(camera(make())))


def test_repeated_and_shuffled_wavelengths(smooth):
    expected = smooth.matrix(3.2) @ FLUX[1]
    order = np.random.default_rng(1).permutation(WAVE.size)
    for columns in (np.r_[:200, 199:400], np.r_[order, 7], order):
        instrument, flux = camera(wave=WAVE[columns]), FLUX[1, columns]
        assert_allclose(instrument.matrix(3.2) @ flux, expected, rtol=1e-6)
        rows = instrument.observe_mean(flux[None], [3.2])
        assert_allclose(fluxes(rows)[0], expected, rtol=5e-4)
        pair = WAVE[columns] * u.AA, flux[None] * u.erg / u.s / u.Hz
        cube = igm.TemplateGrid(pair, BANDS, model="inoue2014").flux_cube(3.2)
        assert_allclose(cube.value[0], expected, rtol=1e-6)


def test_spectra_may_be_zero_outside_their_range():
    band, wave = [([4000, 6000] * u.AA, [1, 1])], np.geomspace(2500, 5000, 200)
    pair = wave * u.AA, np.ones((1, wave.size)) * u.Jy
    with pytest.raises(ValueError, match=r"does not cover.*outside='zero'"):
        igm.observe_catalog(pair, [1], band)
    options = {"outside": "zero", "cosmology": None, "model": "inoue2014"}
    expected = 2e9 * np.log(6 / 5) / np.log(6 / 4)
    found = igm.observe_catalog(pair, [1], band, **options).flux(0).value
    assert found == pytest.approx([expected], rel=1e-4)
    for spectra in (pair, [(pair[0], pair[1][0])]):
        cube = igm.TemplateGrid(spectra, band, **options).flux_cube([1, 3]).value
        assert cube.ravel() == pytest.approx([expected, 0], rel=1e-4)


def test_containers_keep_their_masks(smooth):
    da, pd = pytest.importorskip("dask.array"), pytest.importorskip("pandas")
    masked = np.ma.array(FLUX, mask=np.outer([0, 1, 0], (WAVE > 1100) & (WAVE < 1200)))
    expected = magnitudes(smooth.observe_mean(FLUX, Z))
    expected[:, 1] = np.nan
    for given in (
        list(masked),
        [MaskedColumn(row) for row in masked],
        da.from_array(masked, chunks=2),
        pd.DataFrame(masked.filled(np.nan)).astype("Float64"),
    ):
        with pytest.warns(igm.IGMWarning, match="1 of 3 spectra"):
            assert_allclose(magnitudes(smooth.observe_mean(given, Z)), expected)
    with pytest.warns(igm.IGMWarning, match="NaN, infinite or masked"):
        assert np.isnan(magnitudes(smooth.simulate(masked[1], 3, 2))).all()


def test_containers_keep_their_units_and_labels(smooth):
    unyt, xr = pytest.importorskip("unyt"), pytest.importorskip("xarray")
    pd = pytest.importorskip("pandas")
    expected = magnitudes(smooth.observe_mean(FLUX, Z))
    for given in (
        unyt.unyt_array(FLUX, "erg/s/Hz").to("Lsun/Hz"),
        xr.DataArray(FLUX / 1e7, attrs={"units": "W/Hz"}),
        [
            Column(FLUX[0], unit=u.erg / u.s / u.Hz),
            *(Column(x / 1e7, unit="W/Hz") for x in FLUX[1:]),
        ],
    ):
        found = smooth.observe_mean(given, Z, chunk_size=1)
        assert_allclose(magnitudes(found), expected, rtol=0, atol=1e-5)
    frame, z = pd.DataFrame(FLUX, index=[7, 2, 5]), pd.Series(Z, index=[7, 2, 5])
    assert_allclose(magnitudes(smooth.observe_mean(frame, z)), expected)
    with pytest.raises(ValueError, match="same labels in different orders"):
        smooth.observe_mean(frame, z.sort_index())


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda x: x.simulate(FLUX, 3.0, 5), "np.full.*n is for one spectrum"),
        (lambda x: x.simulate(FLUX[0], Z, 5), "leave n out"),
        (lambda x: x.simulate(FLUX[:, 1:], Z), "a column for each of the 400"),
        (lambda x: x.matrix(Z), "one redshift"),
        (lambda x: x.matrix(3, rng=1), "Give n"),
        (lambda x: x.matrix(9), "does not cover"),
        (lambda x: x.matrix(3, n=10**8), "Take fewer sightlines"),
        (lambda x: camera(flux_unit=None).matrix(3), "flux_unit="),
        (lambda x: camera(outside="hold"), "outside"),
    ],
)
def test_bad_input_is_refused(smooth, call, words):
    with pytest.raises((ValueError, u.UnitsError), match=words):
        call(smooth)


def test_light_below_the_edge_of_helium_gets_a_warning_without_it():
    wave, flux = np.geomspace(200, 2000, 100), np.ones((1, 100))
    grid = igm.TemplateGrid((wave * u.AA, flux * u.Jy), ["galex_fuv"])
    instrument = camera("harrison2011", wave, ["galex_fuv"])
    for call in (
        lambda: grid.simulate(3, 2),
        lambda: grid.flux_cube([1, 3]),
        lambda: instrument.matrix(3),
        lambda: instrument.observe_mean(flux, [3]),
    ):
        with pytest.warns(
            igm.IGMWarning, match=r"z = 3.*'galex_fuv' is below a rest 504"
        ):
            call()
    grid.observe_intrinsic(3)
    grid.observe_mean(1)
    camera("calibrated2027", wave, ["galex_fuv"]).matrix(3)


def test_only_the_row_whose_line_fills_a_band_is_too_narrow():
    wave = np.union1d(WAVE, [1215, 1216, 1217])
    instrument, flux = (
        camera("calibrated2026", wave, ["lsst_g"]),
        np.ones((3, wave.size)),
    )
    flux[:, wave == 1216] += [[40], [200], [200]]  # the rest equivalent widths in Å
    instrument.simulate(flux, [3.1, 1.9, 1.95], rng=1)
    with pytest.warns(igm.IGMWarning, match=r"z = 3.12 .*'lsst_g' is too narrow"):
        instrument.simulate(flux, [3.1, 1.9, 3.12], rng=1, chunk_size=2)


@pytest.mark.parametrize("model", ["calibrated2027_resolved", "harrison2011"])
def test_an_observation_of_the_observed_spectrum_has_the_photometers_magnitude(model):
    galaxy = igm.galaxy(igm.bpass(10 * u.Myr), lya_ew=30 * u.AA)
    photometer = igm.Photometer(galaxy, ["sdss_u", "sdss_g"], model=model)
    line = photometer.model.sample(3.2, 1, rng=1)[0]
    for source, result in ((3.2, photometer.observe_mean), (line, photometer.observe)):
        spectrum = photometer.observed_spectrum(source)
        for label, band in photometer.bands.items():
            found = Observation(spectrum, band).effstim(u.ABmag).value
            assert abs(found - result(source).magnitude(label).value) < 3e-3
    with pytest.warns(igm.IGMWarning, match="absorbed twice"):
        igm.Photometer(spectrum, ["sdss_g"])


def test_sightlines_cite_the_papers_of_a_proximity_zone():
    instrument = camera(preset("inoue2014_resolved", proximity=igm.ProximityZone(-27)))
    result = instrument.simulate(FLUX[0], 3, 1, rng=1)
    assert set(result.references) == set(instrument.references)


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is read from Linux")
def test_requests_that_cannot_fit_in_memory_are_refused_at_once():
    code = """if True:
        import resource, astropy.units as u, numpy as np, igmtrans as igm
        wave, bands = np.geomspace(500, 9000, 50) * u.AA, ["sdss_g", "sdss_r"]
        photometer = igm.Photometer((wave, np.ones(50) * u.Jy), bands)
        resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)
        calls = [lambda: photometer.simulate(3, 2e8)]
        for n in (10**8, 10**9):
            z, flux = np.broadcast_to(3.0, n), np.broadcast_to(1.0, (n, 50))
            calls += [
                lambda z=z: photometer.simulate(z),
                lambda z=z: photometer.observe_mean(z),
                lambda z=z, flux=flux: igm.observe_catalog(
                    (wave, flux), z, bands, flux_unit="Jy"
                ),
            ]
        for call in calls:
            try:
                call()
            except igm.LimitError:
                print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    """
    peaks = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert len(peaks) == 7
    assert peaks[0] == peaks[-1]  # nothing was copied
