"""Each route to a catalogue's fluxes, against plain integrals of the model's curves."""

import warnings

import astropy.units as u
import numpy as np
import pytest
from independent import magnitudes
from numpy.testing import assert_allclose, assert_array_equal
from synphot import ConstFlux1D, SourceSpectrum

import igmtrans as igm

preset = igm.IGMTransmission.preset
STARS = igm.bpass(100 * u.Myr)
GALAXY = igm.galaxy(STARS, ebv=0.15, f_esc=0.1)
BANDS = {
    "u": ([3100, 3400, 3900, 4000] * u.AA, [0, 0.8, 1, 0]),
    "hat": ([4500, 5100] * u.AA, [1, 1]),
}
HOST = igm.HostAbsorber(20.5, 0.5)
pytestmark = pytest.mark.filterwarnings("ignore:.*too narrow for a broadband")


def emitter(width):
    return igm.galaxy(STARS, ebv=0.15, f_esc=0.1, lya_ew=width * u.AA)


def plain_k(camera, z, transmission):
    """Return each band's k-correction, from sums on an observed grid of 0.02 Å."""
    wave = np.arange(2900.01, 5200, 0.02) * u.AA
    light = camera.spectrum(wave / (1 + z)).value
    weights = np.array([light * band(wave).value for band in camera.bands.values()])
    return -2.5 * np.log10(weights @ transmission(wave).value / weights.sum(axis=1))


def k_corrections(result):
    return np.transpose([result.k_correction(band).value for band in result.bands])


@pytest.mark.parametrize(
    ("name", "extra"),
    [
        ("harrison2011", igm.VoigtAbsorber(21)),
        ("calibrated2026", igm.VoigtAbsorber(17.5, doppler=10 * u.km / u.s)),
        ("inoue2014", igm.VoigtAbsorber(20.3, z=2.8)),
        ("harrison2011", HOST),
    ],
    ids=["host", "weak host", "foreground", "random host"],
)
def test_catalogues_and_their_means_behind_extra_terms(name, extra):
    model, z = preset(name, extra=[extra]), np.array([3.151, 3.1, 3.15])
    camera = igm.Photometer(emitter(50), BANDS, model=model)
    sightlines = model.sample(z, rng=1)
    drawn, mean = camera.simulate(z, rng=1), camera.observe_mean(z)
    assert_array_equal(magnitudes(camera.observe(sightlines)), magnitudes(drawn))
    for i in range(2):
        exact = plain_k(
            camera, z[i], lambda w, i=i: model.transmission(w, sightlines[i])
        )
        assert_allclose(k_corrections(drawn)[i], exact, rtol=0, atol=1e-3)
        exact = plain_k(camera, z[i], lambda w, i=i: model.mean_transmission(w, z[i]))
        assert_allclose(k_corrections(mean)[i], exact, rtol=0, atol=1e-3)
    assert_array_equal(magnitudes(camera.observe_mean(z[2:])), magnitudes(mean)[:, 2:])


@pytest.mark.parametrize(
    "model",
    [
        "calibrated2026",
        "inoue2014_resolved",
        preset("inoue2014", extra=[igm.VoigtAbsorber(20.5)]),
        igm.IGMTransmission(igm.FixedAbsorbers([3.2, 3.45], [1, 30])),
    ],
    ids=["calibrated", "resolved", "host", "fixed"],
)
def test_the_mean_of_a_catalogue_is_that_at_each_redshift(model):
    camera = igm.Photometer(emitter(100), BANDS, model=model)
    z = np.random.default_rng(1).uniform(3.46, 3.6, 12)
    together = camera.observe_mean(z)
    alone = [camera.observe_mean(source) for source in z]
    k = np.array([k_corrections(result) for result in alone])
    assert (k < 10).sum() >= z.size
    assert_allclose(k_corrections(together)[k < 10], k[k < 10], rtol=0, atol=1e-3)


def test_every_method_takes_random_terms(tmp_path):
    model = preset("inoue2014", extra=[HOST])
    camera = igm.Photometer(GALAXY, BANDS, model=model)
    whole = camera.simulate(3.1, 40, rng=1)
    assert whole.k_correction("hat").std() > 0.01 * u.mag
    assert "random terms" in whole.summary().meta["note"]
    assert set(model.references) <= set(whole.references)
    assert len(camera.simulate(3.1, 0)) == 0

    files = camera.simulate_to(tmp_path, 3.1, 40, rng=1, chunk_size=30, workers=2)
    files[1].unlink()
    camera.simulate_to(tmp_path, 3.1, 40)
    assert_array_equal(magnitudes(igm.Photometry.read(tmp_path)), magnitudes(whole))

    grid = igm.TemplateGrid({"galaxy": GALAXY}, BANDS, model=model)
    flux = grid.simulate(3.1, 40, rng=1)["galaxy"].flux("hat")
    assert_allclose(flux, whole.flux("hat"), rtol=1e-9)
    assert abs(grid.flux_cube(3.1)[0, 1] - flux.mean()) < 4 * flux.std() / 40**0.5
    with pytest.raises(ValueError, match="HostAbsorber has no formula"):
        grid.flux_covariance(3.1)


@pytest.mark.parametrize(
    ("width", "band", "z"),
    [
        (100, "lsst_g", 3.1),
        (20, "odin_n501", 3.124),
        (20, ([8090, 8210] * u.AA, [1, 1]), 5.7),
    ],
)
def test_an_emission_line_is_too_narrow_for_a_broadband_model(width, band, z):
    spectra = [GALAXY, STARS, emitter(width)]
    camera = igm.Photometer(spectra[2], [band], model="calibrated2026")
    grid = igm.TemplateGrid(spectra, [band], model="calibrated2026")
    for call in (
        lambda: camera.simulate(z, 2),
        lambda: camera.simulate([1.0, z]),
        lambda: grid.flux_covariance([1.0, z]),
    ):
        with pytest.warns(igm.IGMWarning, match=f"z = {z} .* too narrow"):
            call()


def test_one_warning_names_every_band_that_is_too_narrow():
    bands = {"a": ([4400, 4420] * u.AA, [1, 1]), "b": ([4500, 4520] * u.AA, [1, 1])}
    photometer = igm.Photometer(GALAXY, bands, model="calibrated2026")
    with pytest.warns(igm.IGMWarning, match="'a' is too narrow.*'b' at z = 3") as found:
        photometer.simulate(3, 2)
    assert len(found) == 1


def test_the_resolved_scatter_of_an_emitter_bears_the_warning_out():
    spreads = []
    for model in ("calibrated2026", "calibrated2026_resolved"):
        band = [([4500, 5400] * u.AA, [1, 1])]
        result = igm.Photometer(emitter(100), band, model=model).simulate(3.1, 400, 1)
        spreads.append(np.ptp(np.percentile(result.k_correction(0), [16, 84])))
    # The ratio of two such ranges has a sampling error of 7%.
    assert spreads[1] > 1.25 * spreads[0]


def test_ordinary_bands_and_faint_tails_are_not_too_narrow():
    tail = [4000, 6540, 6550, 6580, 6590] * u.AA, [1e-6, 1e-6, 1, 1, 0]
    bands = [*(f"lsst_{x}" for x in "ugriz"), "sdss_u", "wfc3_f336w"]
    spectra = [GALAXY, igm.galaxy(STARS, f_esc=0), igm.bpass(10 * u.Myr)]
    with warnings.catch_warnings(action="error"):
        igm.Photometer(emitter(40), ["lsst_g"], model="calibrated2026").simulate(3.1, 2)
        igm.Photometer(GALAXY, [tail], model="calibrated2026").simulate(3, 2)
        for spectrum in spectra:
            camera = igm.Photometer(spectrum, bands, model="calibrated2026")
            camera._warn_if_unresolved(np.linspace(2, 6, 120))


def test_a_template_grid_that_looks_like_a_catalogue():
    wave = np.geomspace(100, 1e4, 200) * u.AA
    grid = igm.TemplateGrid((wave, np.ones((40, 200)) * u.Jy), ["sdss_i"])
    with pytest.warns(igm.IGMWarning, match="1,600 results.*observe_catalog"):
        grid.simulate(np.full(40, 2.0))
    with warnings.catch_warnings(action="error"):
        grid.simulate(2, 40)
    with pytest.raises(igm.LimitError, match="simulate_chunks") as caught:
        grid.simulate(2, 10**12)
    assert "simulate_to" not in str(caught.value)


def test_a_spectrum_that_is_absorbed_already():
    spectrum = SourceSpectrum(ConstFlux1D, amplitude=25 * u.ABmag)
    absorbed = preset("inoue2014").attenuate(spectrum, 3)
    for make in (igm.Photometer, lambda x, bands: igm.TemplateGrid([x], bands)):
        with pytest.warns(igm.IGMWarning, match="absorbed twice"):
            make(absorbed, ["sdss_g"])


@pytest.mark.parametrize(
    ("ends", "z_range"),
    [
        ((4000, 5500), (5, 5.04)),
        ((5500, 5800), (5.47, 5.5)),
        ((5500, 6850), (6.3, 6.4)),
    ],
)
def test_catalogues_in_a_band_that_has_only_the_light_near_the_limit(ends, z_range):
    band = {"hat": (ends * u.AA, [1, 1])}
    model, z = preset("calibrated2026"), np.linspace(*z_range, 40)
    camera = igm.Photometer(STARS, band, model=model)
    wave = np.arange(ends[0] + 0.005, ends[1], 0.01) * u.AA

    def exact(source, transmission):
        light = STARS(wave / (1 + source)).value
        return -2.5 * np.log10(np.average(transmission.value, weights=light) + 1e-30)

    own = [
        exact(x.z_source, model.transmission(wave, x)) for x in model.sample(z, rng=1)
    ]
    mean = [exact(source, model.mean_transmission(wave, source)) for source in z]
    rest = STARS.waveset[STARS.waveset < 1000 * u.AA]
    spectra = rest, STARS(rest, flux_unit="Jy") * np.ones((z.size, 1))
    for result, expected in [
        (camera.simulate(z, rng=1), own),
        (camera.observe_mean(z), mean),
        (igm.observe_catalog(spectra, z, band, rng=1), own),
        (igm.observe_catalog(spectra, z, band, mean=True), mean),
    ]:
        promised = np.less(expected, 10)
        assert promised.sum() >= 10
        error = k_corrections(result)[:, 0] - expected
        assert abs(error[promised]).max() < 1e-3
