"""Fluxes from a result, and the labels of its bands."""

from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.cosmology import Planck18
from numpy.testing import assert_allclose, assert_array_equal

import igmtrans as igm

SAVED = Path(__file__).parents[1] / "promises" / "saved"
BANDS = ["lsst_u", "lsst_i"]
GALAXY = igm.bpass(10 * u.Myr)
WAVE = np.geomspace(100, 20_000, 3000) * u.AA


def flat(level):
    return WAVE, np.broadcast_to(level, WAVE.shape) * u.Jy


@pytest.mark.parametrize("system", ["AB", "Vega"])
def test_the_flux_of_a_flat_spectrum_follows_the_inverse_square_law(system):
    seen = igm.Photometer(flat(1.0), BANDS, system=system).observe_intrinsic([0, 2])
    dimming = 3 * (10 * u.pc / Planck18.luminosity_distance(2)).to_value("") ** 2
    for band in BANDS:
        assert seen.flux(band).unit == u.nJy
        assert_allclose(seen.flux(band).value, [1e9, 1e9 * dimming], rtol=1e-5)


@pytest.mark.parametrize("suffix", ["ecsv", "fits"])
def test_vega_results_keep_their_fluxes_in_files(suffix, tmp_path):
    z = np.ma.masked_invalid([3, np.nan, 15])
    own = WAVE, np.linspace(1, 2, WAVE.size) * u.Jy
    ab = igm.Photometer(GALAXY, BANDS).simulate(z, rng=1)
    vega = igm.Photometer(GALAXY, BANDS, system="Vega", vega=own).simulate(z, rng=1)
    vega.write(tmp_path / f"vega.{suffix}")
    flux = igm.Photometry.read(tmp_path / f"vega.{suffix}").flux("lsst_u").value
    assert_allclose(flux, ab.flux("lsst_u").value, rtol=1e-12)
    assert flux[0] > 0
    assert vega.magnitude(0)[2] == np.inf * u.mag
    assert_array_equal(flux[1:], [np.nan, 0])


def test_a_negative_flux_is_kept_though_it_has_no_magnitude(tmp_path):
    level = np.where(WAVE.value < 1400, -1.0, 1.0)
    z = [0.5, 3, 0.2]
    band = [([3400, 4000] * u.AA, [1, 1])]
    camera = igm.Photometer(flat(level), band)
    with pytest.warns(igm.IGMWarning, match="negative"):
        camera.simulate_to(tmp_path, z, rng=1, chunk_size=1)
    with pytest.warns(igm.IGMWarning, match="negative"):
        one = camera.observe(camera.model.sample(z, rng=1)[1])
    seen = igm.Photometry.read(tmp_path)
    positive = igm.Photometer(flat(1.0), band).simulate(z, rng=1).flux(0)
    assert np.isnan(seen.magnitude(0)[1])
    assert_allclose(seen.flux(0), positive * [1, -1, 1], rtol=1e-3)
    assert_allclose(one.flux(0), seen.flux(0)[1], rtol=1e-3)


def test_released_vega_files_give_fluxes_in_bundled_bands():
    saved = igm.Photometry.read(SAVED / "0.2.0-mean-vega.ecsv")
    ab = igm.Photometer(GALAXY, saved.bands, model=saved.model).observe_mean(saved.z)
    assert_allclose(saved.flux("lsst_u"), ab.flux("lsst_u"), rtol=1e-3)

    saved = igm.Photometry.read(SAVED / "v1-photometry.fits")
    ab = igm.Photometer(GALAXY, ["sdss_g"], model=saved.model).simulate(3, 6, rng=1)
    assert_allclose(saved.flux("g"), ab.flux(0), rtol=1e-3)
    with pytest.raises(ValueError, match="without their zero points"):
        saved.flux(0)


def test_a_series_keeps_its_labels():
    pd = pytest.importorskip("pandas")
    bands = pd.Series({"i": "lsst_i", "u": "lsst_u"})
    old = igm.bpass(300 * u.Myr)
    spectra = pd.Series([old, GALAXY], index=["old", "young"], dtype=object)
    seen = igm.TemplateGrid(spectra, bands).observe_mean(3)
    assert list(seen) == ["old", "young"]
    assert seen["young"].bands == ("i", "u")
    alone = igm.Photometer(GALAXY, pd.Series(BANDS, index=[7, 3])).observe_mean(3)
    for name in ("u", "lsst_u"):
        assert_allclose(seen["young"].magnitude(name), alone.magnitude("lsst_u"))
    with pytest.raises(ValueError, match="Two bands have the label 'u'"):
        igm.Photometer(GALAXY, pd.Series(BANDS, index=["u", "u"]))


def test_rows_of_unknown_flux_are_left_out_of_statistics():
    wave, bands = np.geomspace(500, 5000, 300) * u.AA, ["sdss_g", "sdss_r"]
    flux = np.ones((4, wave.size)) * [[1], [2], [3], [4]] * u.Jy
    whole = igm.observe_catalog((wave, flux[:3]), [3] * 3, bands, rng=1)
    flux[3, 110:125] = np.nan
    with pytest.warns(igm.IGMWarning, match="NaN"):
        spoilt = igm.observe_catalog((wave, flux), [3] * 4, bands, rng=1)
    assert spoilt.mean_flux_magnitude(0) == whole.mean_flux_magnitude(0)
    assert spoilt.color_cdf(0, 1)[1][-1] == 1
    assert spoilt.summary()["n_opaque"].sum() == 0
    assert spoilt.summary().meta["n_masked"] == 1


@pytest.mark.parametrize("system", ["AB", "Vega"])
def test_a_negative_flux_counts_in_the_mean_and_is_not_opaque(system):
    def observe(*levels):
        spectra = WAVE, np.outer(levels, np.ones(WAVE.size)) * u.Jy
        z, options = [3] * len(levels), {"model": "inoue2014", "system": system}
        return igm.observe_catalog(spectra, z, BANDS, mean=True, **options)

    with pytest.warns(igm.IGMWarning, match="negative"):
        mixed = observe(1, 2, 0, -1)
    expected, table = observe(0.5).summary(), mixed.summary()
    assert_allclose(mixed.mean_flux_magnitude(0).value, expected["mean"][0])
    assert_allclose(table["of_mean_flux"], expected["of_mean_flux"], atol=1e-9)
    assert set(table["n_opaque"]) == set(table["n_negative"]) == {1}
    assert "n_negative" not in expected.colnames
    assert np.isnan(mixed[2:].mean_flux_magnitude(0))
    assert mixed[3].flux(0) == mixed.flux(0)[3] < 0


@pytest.mark.parametrize("z", [3, np.ma.masked_invalid([3, 2, np.nan, 4, 2.5])])
def test_rows_of_a_result_are_those_of_its_table(z, tmp_path):
    camera = igm.Photometer(GALAXY, BANDS)
    whole = camera.simulate(z, None if np.ndim(z) else 5, rng=1)
    table = whole.to_table(fluxes=True).filled(np.nan)
    assert_array_equal(table["flux_lsst_u"].quantity, whole.flux("lsst_u"))
    assert "flux_lsst_u" not in whole.to_table().colnames
    mask = np.arange(5) % 2 == 0
    for rows in slice(3, 0, -1), slice(0), mask, [4, 4, -5], np.array([1]), -2:
        whole[rows].write(tmp_path / "part.fits", overwrite=True)
        part = igm.Photometry.read(tmp_path / "part.fits")
        assert part.meta == whole.meta
        assert_array_equal(
            part.k_correction(0), whole.k_correction(0)[rows], strict=True
        )
        for column in part.to_table(fluxes=True).filled(np.nan).itercols():
            assert_array_equal(column, table[column.name][rows])
    for rows in 5, mask[:3], [[0, 1]], (0, 1), "lsst_u":
        with pytest.raises(IndexError):
            whole[rows]
    with pytest.raises(ValueError, match="masked"):
        whole[np.ma.array(mask, mask=mask)]
    with pytest.raises(TypeError, match="one source"):
        whole[0][0]
    assert np.array([whole, whole], dtype=object)[1] is whole


def test_a_grid_of_redshifts_takes_a_mask_of_its_shape():
    z = np.array([[2, 3], [4, 2.5]])
    whole = igm.Photometer(GALAXY, BANDS).observe_mean(z)
    assert_array_equal(whole[z > 2].magnitude(0), whole.magnitude(0)[z > 2])
    assert_array_equal(whole[1:].z, z[z > 2])
