import tracemalloc

import astropy.units as u
import numpy as np
import pytest
from astropy import nddata
from astropy.modeling.models import Const1D, Gaussian1D
from astropy.table import Column, MaskedColumn
from astropy.utils.masked import Masked
from numpy.testing import assert_allclose, assert_array_equal
from synphot import BlackBodyNorm1D, Empirical1D, SourceSpectrum

import igmtrans as igm

MODEL = igm.IGMTransmission()
RESOLVED = igm.IGMTransmission.preset("inoue2014_resolved")
WAVE = np.arange(3400.0, 5400, 2) * u.AA
MEAN = MODEL.mean_transmission(WAVE, 3).value
FLUX = 2 + np.sin(WAVE.value / 50)


def prism(wavelength):
    return 30 * (wavelength / (0.35 * u.um)) ** 3


def direct(wave, product, centres, power):
    """Smooth by brute force on a fine, even grid."""
    found = []
    for centre, r in zip(centres, np.broadcast_to(power, len(centres)), strict=True):
        profile = 0.5 ** ((2 * r * np.log(wave / centre)) ** 2) / wave
        found.append(profile @ product / profile.sum())
    return found


@pytest.mark.parametrize(
    "flux",
    [
        FLUX,
        FLUX * u.uJy,
        np.outer([1, 2], FLUX) * u.Jy,
        np.ma.array(FLUX, mask=FLUX > 2.9),
        Masked(FLUX * u.Jy, mask=FLUX > 2.9),
        Column(FLUX, unit="Jy"),
        MaskedColumn(FLUX, unit="Jy", mask=FLUX > 2.9),
    ],
    ids=lambda flux: type(flux).__name__,
)
def test_a_pair_keeps_its_kind(flux):
    before = np.array(flux)
    wave, found = MODEL.attenuate((WAVE.to(u.um), flux), 3)
    assert (type(found), wave.unit) == (type(flux), u.um)
    for name in "unit", "mask":
        assert np.all(getattr(found, name, None) == getattr(flux, name, None))
    assert_allclose(np.asarray(found), before * MEAN, rtol=1e-9)
    assert_array_equal(np.asarray(flux), before)


def test_other_containers_keep_their_units_and_masks():
    rows = [MaskedColumn(FLUX, unit="Jy", mask=FLUX > 2.9), Column(FLUX, unit="mJy")]
    found = MODEL.attenuate((WAVE, rows), 3)[1]
    assert_array_equal(found.mask, [FLUX > 2.9, FLUX > 3])
    assert_allclose(found.unmasked[1], FLUX * MEAN / 1000 * u.Jy)
    xarray = pytest.importorskip("xarray")
    flux = xarray.DataArray(np.full(WAVE.size, 25), attrs={"units": "mag(AB)"})
    found = MODEL.attenuate((WAVE, flux), 3)[1]
    assert_allclose(found.to_value(u.ABmag), 25 - 2.5 * np.log10(MEAN))


@pytest.mark.parametrize("way", [1, -1])
def test_a_repeated_wavelength_is_a_step_or_changes_nothing(way):
    twice = np.insert(np.arange(WAVE.size), 900, 900)[::way]
    found = MODEL.attenuate((WAVE[twice], FLUX[twice]), 3, resolving_power=100)[1]
    once = MODEL.attenuate((WAVE, FLUX), 3, resolving_power=100)[1]
    assert_allclose(found, once[twice])
    step = (np.arange(twice.size) > 900)[::way].astype(float)
    found = MODEL.attenuate((WAVE[twice], step), 3, resolving_power=1000)[1]
    assert_allclose(found[twice == 900], 0.5, atol=1e-3)


@pytest.mark.parametrize("unit", [u.ABmag, u.mag(u.AB / u.arcsec**2)])
def test_magnitudes_grow_fainter(unit):
    found = MODEL.attenuate((WAVE, np.full(WAVE.size, 25) * unit), 3)[1]
    assert_allclose(found.to_value(unit), 25 - 2.5 * np.log10(MEAN))


def test_sightlines_are_sampled_and_forests_averaged():
    line = MODEL.sample(3, 1, rng=1)[0]
    found = MODEL.attenuate((WAVE, FLUX), line)[1]
    assert_allclose(found, FLUX * MODEL.transmission(WAVE, line))
    line, wave = RESOLVED.sample(3, 1, rng=1)[0], WAVE[500:600]
    fine = wave[:, None] + np.linspace(-0.995, 0.995, 200) * u.AA
    expected = RESOLVED.transmission(fine, line).mean(axis=1)
    for power in None, 1e5:
        spectrum = wave[::-1], np.ones(100)
        found = RESOLVED.attenuate(spectrum, line, resolving_power=power)[1]
        assert_allclose(found[::-1], expected, atol=3e-3)


@pytest.mark.parametrize("power", [100, 2000, prism])
@pytest.mark.parametrize("source", ["mean", "forest"])
def test_the_product_is_smoothed(power, source):
    def flux(wave):
        return 1 + 30 * np.exp(-0.5 * ((wave - 4864) / 2) ** 2)

    wave, fine = np.arange(4300, 5400, 0.05), np.arange(4300.005, 5400, 0.01)
    if source == "mean":
        model, source, clear = MODEL, 3, MODEL.mean_transmission(fine * u.AA, 3)
    else:
        model, source = RESOLVED, RESOLVED.sample(3, 1, rng=2)[0]
        clear = model.transmission(fine * u.AA, source)
    found = model.attenuate((wave * u.AA, flux(wave)), source, resolving_power=power)[1]
    some = slice(9000, 13000, 50)
    r = prism(wave[some] * u.AA).to_value("") if power is prism else power
    expected = direct(fine, flux(fine) * clear.value, wave[some], r)
    assert_allclose(found[some], expected, rtol=1e-3, atol=5e-4)


def test_a_flat_spectrum_gives_the_smoothed_transmission_in_any_order():
    wave = np.random.default_rng(1).permutation(WAVE.value) * u.AA
    axis = wave.to(u.THz, u.spectral())
    found = MODEL.attenuate((axis, np.ones(wave.size)), 3, resolving_power=80)[1]
    assert_allclose(found, MODEL.smoothed_transmission(wave, 3, 80), atol=2e-4)


def test_bad_pixels_do_not_spread():
    flux = np.ma.array(np.ones(WAVE.size), mask=False)
    clean = MODEL.attenuate((WAVE, flux), 3, resolving_power=100)[1]
    flux[[100, 500]] = np.nan, 1e9
    flux.mask[500] = True
    found = MODEL.attenuate((WAVE, flux), 3, resolving_power=100)[1]
    clean[100] = np.nan
    assert_allclose(found.data, clean.data)
    assert found.mask[500]


@pytest.mark.parametrize("power", [None, 100])
@pytest.mark.parametrize(
    "kind",
    [nddata.StdDevUncertainty, nddata.VarianceUncertainty, nddata.InverseVariance],
)
def test_specutils_spectra(kind, power):
    specutils = pytest.importorskip("specutils")
    errors = nddata.StdDevUncertainty(0.1 * FLUX * u.uJy).represent_as(kind)
    spectrum = specutils.Spectrum(
        flux=FLUX * u.uJy,
        spectral_axis=WAVE.to(u.um),
        uncertainty=errors,
        mask=WAVE.value == 3400,
        meta={"target": ["a"]},
        redshift=3,
    )
    found = MODEL.attenuate(spectrum, 3, resolving_power=power)
    assert (type(found), type(found.uncertainty)) == (type(spectrum), kind)
    assert (found.meta, found.redshift) == (spectrum.meta, spectrum.redshift)
    assert_array_equal(found.spectral_axis, spectrum.spectral_axis)
    assert_array_equal(found.mask, spectrum.mask)
    pair = WAVE, Masked(FLUX * u.uJy, spectrum.mask)
    expected = MODEL.attenuate(pair, 3, resolving_power=power)[1].unmasked
    assert_allclose(found.flux, expected, rtol=1e-6)
    clear = MODEL.smoothed_transmission(WAVE, 3, power).value if power else MEAN
    sigma = found.uncertainty.represent_as(nddata.StdDevUncertainty).quantity
    assert_allclose(sigma, 0.1 * FLUX * clear * u.uJy, rtol=1e-3)
    assert_array_equal(spectrum.flux.value, FLUX)
    assert_array_equal(spectrum.uncertainty.array, errors.array)


def test_specutils_cubes_and_odd_uncertainties():
    specutils = pytest.importorskip("specutils")
    flux = np.outer(FLUX, [1, 2]) * u.Jy
    weights = nddata.InverseVariance(np.outer(FLUX, [0, 1]))
    cube = specutils.Spectrum(flux=flux, spectral_axis=WAVE, uncertainty=weights)
    dark = igm.IGMTransmission(extra=[igm.VoigtAbsorber(22)])
    found = dark.attenuate(cube, 3)
    assert_allclose(found.flux, flux * dark.mean_transmission(WAVE, 3)[:, None])
    assert_array_equal(found.uncertainty.array[0], [0, np.inf])
    cube.uncertainty = nddata.UnknownUncertainty(flux.value)
    with pytest.warns(igm.IGMWarning, match="not scaled"):
        MODEL.attenuate(cube, 3)


@pytest.mark.parametrize(
    "make",
    [
        lambda: igm.galaxy(igm.bpass(10 * u.Myr), lya_ew=50 * u.AA),
        lambda: igm.galaxy(igm.power_law(), lya_ew=50 * u.AA),
        lambda: SourceSpectrum(BlackBodyNorm1D, temperature=3e4),
    ],
)
def test_synphot_spectra(make):
    spectrum = make()
    spectrum.z, spectrum.meta["target"] = 3, "a"
    found = MODEL.attenuate(spectrum, 3)
    assert (type(found), found.meta["target"]) == (SourceSpectrum, "a")
    assert_allclose(found(WAVE), spectrum(WAVE) * MEAN, rtol=2e-4)
    fine = np.arange(4000.01, 5800, 0.02) * u.AA
    product = (spectrum(fine) * MODEL.mean_transmission(fine, 3)).value
    expected = direct(fine.value, product, WAVE.value[600:900:10], 100)
    found = MODEL.attenuate(spectrum, 3, resolving_power=100)
    assert_allclose(found(WAVE[600:900:10]).value, expected, rtol=2e-3)


@pytest.mark.parametrize(
    "make",
    [
        igm.quasar,
        igm.power_law,
        lambda: igm.galaxy((WAVE / 4, FLUX * u.Jy), f_esc=0.5),
        lambda: igm.load_spectrum((WAVE, FLUX * u.Jy), z=3),
    ],
)
def test_a_spectrum_in_another_frame_gives_a_warning(make):
    spectrum = make()
    with pytest.warns(igm.IGMWarning, match="rest frame.*spectrum.z = 3"):
        MODEL.attenuate(spectrum, 3)
    spectrum.z = 2
    for scaled in spectrum, spectrum * 2:
        with pytest.warns(igm.IGMWarning, match="at z = 2, but .* z = 3"):
            MODEL.attenuate(scaled, 3)
    spectrum.z = 3.001
    MODEL.attenuate(spectrum * 2, 3)


def test_absorbing_twice_gives_a_warning():
    specutils = pytest.importorskip("specutils")
    template = igm.quasar()
    template.z = 3
    observed = specutils.Spectrum(flux=FLUX * u.Jy, spectral_axis=WAVE, redshift=3)
    for spectrum in template, SourceSpectrum(Const1D), observed:
        absorbed = MODEL.attenuate(spectrum, 3)
        MODEL.attenuate(spectrum, 3)
        with pytest.warns(igm.IGMWarning, match="IGM already, from z = 3"):
            MODEL.attenuate(absorbed, 3)
    with pytest.warns(igm.IGMWarning, match="at z = 3, but .* z = 2"):
        MODEL.attenuate(observed, 2)


@pytest.mark.parametrize("ends", [0, 1e-7, 0.5])
def test_a_sum_covers_what_any_part_does(ends):
    table = {"points": [5490, 5500, 5510], "lookup_table": [ends, 5, ends]}
    line = SourceSpectrum(Empirical1D, **table, fill_value=0)
    model = igm.IGMTransmission.preset("inoue2014")
    found = model.attenuate(SourceSpectrum(Const1D) + line, 3, resolving_power=200)
    assert_allclose(found([4400, 6000]).value, [0.758, 1], atol=1e-3)
    # A product ends with its table, and is not dimmed by the dark beyond.
    found = model.attenuate(
        SourceSpectrum(Const1D(2) * line.model), 3, resolving_power=1e5
    )
    assert_allclose(found.waveset[[0, -1]].value, [5490, 5510])
    assert_allclose(found([5490.001, 5500]).value, [2 * ends, 10], atol=0.03)


@pytest.mark.parametrize("power", [None, 300])
@pytest.mark.parametrize(("sigma", "z"), [(1, 0), (0.01, 0), (0.01, 3)])
def test_a_narrow_line_keeps_its_flux(sigma, z, power):
    spectrum = SourceSpectrum(Gaussian1D(1, 5997 / (1 + z), sigma / (1 + z)), z=z)
    found = MODEL.attenuate(spectrum, 3, resolving_power=power)
    wave = found.waveset.value
    area = np.trapezoid(found(wave).value, wave)
    assert_allclose(area, sigma * np.sqrt(2 * np.pi), rtol=1e-3)


@pytest.mark.parametrize("power", [None, 1e5])
def test_pixels_keep_their_width_beside_a_gap(power):
    sightline, wave = RESOLVED.sample(3, 1, rng=1)[0], np.arange(4400, 5000) * u.AA
    kept = ((wave <= 4500 * u.AA) | (wave >= 4900 * u.AA)) & (wave != 4450 * u.AA)
    kept[250] = True
    whole, parts = (
        RESOLVED.attenuate((w, np.ones(w.size)), sightline, resolving_power=power)[1]
        for w in (wave, wave[kept])
    )
    assert_allclose(parts, whole[kept], atol=1e-3)


def test_a_specutils_spectrum_s_own_edges_are_used():
    specutils = pytest.importorskip("specutils")
    edges = [4400, 4401, 4410, 4411, 4450] * u.AA
    axis = specutils.SpectralAxis(edges, bin_specification="edges")
    spectrum = specutils.Spectrum(flux=np.ones(4) * u.Jy, spectral_axis=axis)
    sightline = RESOLVED.sample(3, 1, rng=1)[0]
    found = RESOLVED.attenuate(spectrum, sightline)
    assert_allclose(found.flux.value, RESOLVED.binned_transmission(edges, sightline))
    assert_array_equal(found.spectral_axis.bin_edges, edges)


@pytest.mark.parametrize("power", [None, 100])
def test_each_spectrum_of_a_collection_has_its_own_wavelengths(power):
    specutils = pytest.importorskip("specutils")
    errors = nddata.StdDevUncertainty(0.1 * FLUX)
    spectra = [
        specutils.Spectrum(
            FLUX * u.Jy, WAVE * stretch, uncertainty=errors, mask=FLUX > 2.9
        )
        for stretch in (1, 1.1)
    ]
    collection = specutils.SpectrumCollection.from_spectra(spectra)
    found = MODEL.attenuate(collection, 3, resolving_power=power)
    assert type(found) is specutils.SpectrumCollection
    for i, spectrum in enumerate(spectra):
        expected = MODEL.attenuate(spectrum, 3, resolving_power=power)
        assert_allclose(found[i].flux, expected.flux)
        assert_allclose(found[i].uncertainty.array, expected.uncertainty.array)
        assert_array_equal(collection[i].flux.value, FLUX)


def test_the_resolving_power_may_be_a_table():
    table = [0.6, 0.3] * u.um, [300, 150]
    expected = MODEL.attenuate(
        (WAVE, FLUX), 3, resolving_power=lambda w: w / (20 * u.AA)
    )
    found = MODEL.attenuate((WAVE, FLUX), 3, resolving_power=table)
    assert_allclose(found[1], expected[1], rtol=1e-6)
    found = MODEL.attenuate(SourceSpectrum(Const1D), 3, resolving_power=table)
    assert_allclose(found.waveset[[0, -1]].value, [3000, 6000])


def test_many_spectra_and_high_resolving_powers_take_little_memory():
    flux = np.outer(np.arange(1, 301), FLUX)
    sightline = RESOLVED.sample(3, 1, rng=1)[0]
    tracemalloc.start()
    many = MODEL.attenuate((WAVE, flux), 3, resolving_power=3000)[1]
    sharp = MODEL.attenuate((WAVE, FLUX), 3, resolving_power=1e7)[1]
    RESOLVED.attenuate((WAVE, FLUX), sightline, resolving_power=4.5e5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    one = MODEL.attenuate((WAVE, FLUX), 3, resolving_power=3000)[1]
    assert_allclose(many, np.outer(np.arange(1, 301), one))
    assert_allclose(np.median(sharp / (FLUX * MEAN)), 1, rtol=1e-6)


def test_a_synphot_table_keeps_its_range():
    spectrum = igm.load_spectrum(([1000, 1300] * u.AA, [1, 1] * u.Jy))
    spectrum.z = 2.7
    for power in None, prism:
        found = MODEL.attenuate(spectrum, 2.7, resolving_power=power)
        assert_allclose(found.waveset[[0, -1]].value, [3700, 4810])
        assert np.all(found(found.waveset) > 0)
        assert set(MODEL.references) <= set(found.meta["igmtrans"]["references"])


@pytest.mark.parametrize(
    ("spectrum", "source", "power", "kind", "message"),
    [
        (FLUX, 3, None, TypeError, "spectrum must be"),
        ((WAVE.value, FLUX), 3, None, u.UnitTypeError, "needs a unit"),
        ((WAVE, FLUX[1:]), 3, None, ValueError, "shapes are"),
        ((WAVE, FLUX * u.mag), 3, None, u.UnitsError, "no zero point"),
        ((WAVE, ["a"] * WAVE.size), 3, None, TypeError, "number or numbers"),
        ((WAVE, FLUX), [3, 4], None, ValueError, "one redshift"),
        ((WAVE, FLUX), MODEL.sample(3, 2, rng=1), None, TypeError, "one sightline"),
        ((WAVE, FLUX), 3, 0, ValueError, "at least 1"),
        ((WAVE, FLUX), 3, lambda w: w, u.UnitsError, "plain number"),
        ((WAVE, FLUX), 3, lambda w: [1, 2], ValueError, "one value for each"),
        ((WAVE, FLUX), 3, lambda w: 4000 - w.value, ValueError, "is 0 at 4000 Å"),
        (SourceSpectrum(Const1D), 3, 4.5e5, igm.LimitError, "lower resolving power"),
        ((WAVE, FLUX * u.mag / u.arcsec**2), 3, None, u.UnitsError, "no zero point"),
        ((WAVE, FLUX * u.mmag), 3, 100, u.UnitsError, "no zero point"),
        ((WAVE, Column(FLUX, unit="AB mag")), 3, None, u.UnitsError, "no zero point"),
        ((WAVE[[0, 0]], FLUX[:2]), 3, 100, ValueError, "different wavelengths"),
    ],
)
def test_bad_input(spectrum, source, power, kind, message):
    with pytest.raises(kind, match=message):
        MODEL.attenuate(spectrum, source, resolving_power=power)


def test_broadband_sightlines_warn_only_of_narrow_pixels():
    model = RESOLVED.broadband()
    line, flat = model.sample(3, 1, rng=1)[0], (WAVE, np.ones(WAVE.size))
    found = model.attenuate(flat, line, resolving_power=50)[1]
    assert_allclose(found, model.smoothed_transmission(WAVE, line, 50), atol=5e-4)
    for power in None, 3000:
        with pytest.warns(igm.IGMWarning, match="km/s"):
            model.attenuate(flat, line, resolving_power=power)
        with pytest.warns(igm.IGMWarning, match="km/s") as caught:
            model.attenuate(SourceSpectrum(Const1D), line, resolving_power=power)
        assert len(caught) == 1
