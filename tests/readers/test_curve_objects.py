"""Curves in memory, and the habits of synphot that the loaders must undo."""

from types import SimpleNamespace

import astropy.units as u
import numpy as np
import pytest
from astropy.table import MaskedColumn, QTable, Table
from astropy.utils.masked import Masked
from synphot import (
    BlackBodyNorm1D,
    Box1D,
    Empirical1D,
    SourceSpectrum,
    SpectralElement,
)

import igmtrans as igm

FLAM = u.erg / u.s / u.cm**2 / u.AA
WAVE = np.linspace(1000, 9000, 801) * u.AA
FLAT = np.full(WAVE.size, 1e-17) * FLAM
EDGES = [4000, 5000] * u.AA


def ab(spectrum, band):
    """The AB magnitude by midpoint integration over the whole of WAVE."""
    wave = np.arange(1000.25, 9000, 0.5)
    weight = band(wave).value / wave
    jansky = np.average(spectrum(wave, flux_unit="Jy").value, weights=weight)
    return 8.9 - 2.5 * np.log10(jansky)


def synphot_top_hat():
    return SpectralElement(Empirical1D, points=EDGES, lookup_table=[1, 1])


@pytest.mark.parametrize(
    "make",
    [
        lambda: (EDGES, [1, 1]),
        lambda: ([4000, 5000] * u.AA, [100, 100] * u.percent),
        lambda: ([4000 * u.AA, 500 * u.nm], [1, 1]),
        lambda: (EDGES.to(u.Hz, u.spectral()), np.ones(2, int)),
        lambda: Table({"wavelength": EDGES.to(u.nm), "response": [1, 1]}),
        lambda: QTable({"T": [1, 1], "wave": EDGES}),
        synphot_top_hat,
        lambda: synphot_top_hat() * 0.5,
        lambda: synphot_top_hat() * synphot_top_hat(),
        lambda: SpectralElement(Box1D, amplitude=1, x_0=4500, width=1000),
    ],
)
def test_top_hat_counts_photons_and_does_not_leak(make):
    band = igm.load_filter(make())
    assert not band([100, 3999, 5001, 1e6]).value.any()
    assert ab(igm.load_spectrum((WAVE, FLAT)), band) == pytest.approx(21.830, abs=5e-4)


def test_spectrum_is_not_continued_past_its_table():
    short = SourceSpectrum(Empirical1D, points=WAVE[:351], lookup_table=FLAT[:351])
    for source in (short, (WAVE[:351], FLAT[:351])):
        spectrum = igm.load_spectrum(source)
        assert spectrum.waverange.value.tolist() == [1000, 4500]
        assert not spectrum([999, 4501]).value.any()


def test_f_lambda_f_nu_and_luminosity_are_one_spectrum():
    expected = (FLAT * WAVE / (1.98644586e-8 * u.erg * u.AA)).value
    f_nu = FLAT.to(u.Jy, u.spectral_density(WAVE))
    luminosity = FLAT * 4 * np.pi * (10 * u.pc) ** 2
    for flux in (FLAT, f_nu, f_nu.to(u.ABmag), u.Dex(FLAT), luminosity):
        spectrum = igm.load_spectrum((WAVE, flux))
        np.testing.assert_allclose(spectrum(WAVE).value, expected, 1e-8)


def test_callers_arrays_are_neither_changed_nor_shared():
    wave, values = np.array([4000.0, 4500, 4600]), np.array([-0.01, 1, 0.5])
    pair = (wave << u.AA, values)
    band, spectrum = igm.load_filter(pair), igm.load_spectrum(pair, flux_unit="photlam")
    assert values[0] == -0.01
    wave *= 2
    values[:] = 7
    assert band([4000, 4500]).value.tolist() == [0, 1]
    assert spectrum([4000, 4500]).value.tolist() == [-0.01, 1]


def test_loading_again_changes_nothing():
    for load, name in ((igm.load_filter, "sdss_g"), (igm.load_spectrum, "vega")):
        first = load(name)
        second = load(first)
        assert second is not first
        assert second.meta["igmtrans"] == first.meta["igmtrans"]
        np.testing.assert_array_equal(second(WAVE), first(WAVE))


def test_modified_curve_is_not_recorded_as_the_original():
    record = igm.load_spectrum(igm.vega() * 2).meta["igmtrans"]
    assert record["name"] == "Vega (modified)"


@pytest.mark.parametrize("z_type", ["wavelength_only", "conserve_flux"])
def test_redshifted_spectrum_is_taken_back_to_rest(z_type):
    rest = SourceSpectrum(BlackBodyNorm1D, temperature=2e4)
    moved = SourceSpectrum(rest.model, z=3, z_type=z_type)
    with pytest.warns(igm.IGMWarning, match="z = 3 and was taken back"):
        spectrum = igm.load_spectrum(moved)
    assert (spectrum.z, moved.z) == (0, 3)
    np.testing.assert_allclose(spectrum(WAVE), rest(WAVE))


def test_redshift_hidden_in_a_product_is_refused():
    moved = SourceSpectrum(Empirical1D, points=WAVE, lookup_table=FLAT, z=3)
    with pytest.raises(ValueError, match="redshifted twice"):
        igm.load_spectrum(moved * 2)


@pytest.mark.parametrize(
    ("module", "attribute"),
    [("speclite.filters", "response"), ("sedpy.observate", "transmission")],
)
def test_filters_of_other_packages(module, attribute):
    content = {"name": "g", "wavelength": EDGES.value, attribute: np.array([0.5, 1])}
    band = igm.load_filter(type("Filter", (), content | {"__module__": module})())
    assert band(4500 * u.AA) == 0.75
    assert band.meta["igmtrans"]["name"] == "g"
    with pytest.raises(igm.FileFormatError, match="wavelength_unit="):
        igm.load_filter(SimpleNamespace(**content))


def test_spectrum_like_that_of_specutils():
    source = SimpleNamespace(spectral_axis=WAVE, flux=FLAT, mask=None, redshift=0)
    flux = igm.load_spectrum(source)(WAVE, flux_unit="flam").value
    np.testing.assert_allclose(flux, 1e-17)
    source.redshift = 3
    with pytest.warns(igm.IGMWarning, match="z = 3"):
        assert igm.load_spectrum(source).waverange.value.tolist() == [250, 2250]
    source.mask, source.redshift = WAVE[4] == WAVE, 0
    assert igm.load_spectrum(source).meta["igmtrans"]["gaps"] == [[1030, 1050]]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (([4000, 5000], [1, 1]), "wavelength_unit="),
        ((EDGES, [1, 1, 1]), r"shapes \(2,\) and \(3,\)"),
        ((EDGES, [1, np.nan]), "row 2"),
        ((EDGES, [1, [1, 2]]), "1-D arrays of numbers"),
        ((EDGES, np.ma.array([1, 1], mask=[0, 1])), "row 2"),
        ((Masked(EDGES, [False, True]), [1, 1]), "row 2"),
        (Table({"wave": EDGES, "T": MaskedColumn([1, 1], mask=[0, 1])}), "row 2"),
    ],
)
def test_bad_arrays(source, message):
    with pytest.raises(igm.FileFormatError, match=message):
        igm.load_filter(source)


def test_table_that_is_not_linear_is_refused():
    table = {"points": EDGES, "lookup_table": [1, 2], "method": "nearest"}
    with pytest.raises(igm.FileFormatError, match="method='nearest'"):
        igm.load_filter(SpectralElement(Empirical1D, **table))
    with pytest.raises(igm.FileFormatError, match="method='nearest'"):
        igm.load_spectrum(SourceSpectrum(Empirical1D, **table))


def test_wrong_kind_of_object():
    with pytest.raises(TypeError, match="filter from this SourceSpectrum"):
        igm.load_filter(igm.vega())
    with pytest.raises(TypeError, match="spectrum from this SpectralElement"):
        igm.load_spectrum(synphot_top_hat())
