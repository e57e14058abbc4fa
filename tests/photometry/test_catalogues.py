import astropy.units as u
import numpy as np
import pytest
from independent import WFPC2, assert_accurate, band_fluxes, magnitudes
from numpy.testing import assert_allclose, assert_array_equal

import igmtrans as igm

GALAXY = igm.bpass(10 * u.Myr)
HATS = {"wide": ([3700, 4300] * u.AA, [1, 1]), "narrow": ([3990, 4010] * u.AA, [1, 1])}
WING = igm.IGMTransmission(extra=[igm.DampingWing(0.5, 5.6, 0.5 * u.Mpc)])


@pytest.mark.parametrize(
    ("bands", "model", "z_range"),
    [
        (["cfht_u", "lsst_g", "wfc3_f336w"], "harrison2011", (3.5, 4.5)),
        (HATS, "harrison2011", (3.0, 3.7)),
        (HATS, "harrison2011", (2.0, 2.3)),
        (["galex_fuv"], igm.IGMTransmission(igm.Meiksin2006(n0=3)), (0, 0.8)),
        (["hsc_i", "hsc_z"], "asada2025", (5.97, 6.03)),
        (["hsc_i"], WING, (5.5, 6.2)),
    ],
)
def test_each_source_is_as_accurate_as_on_its_own(bands, model, z_range):
    camera = igm.Photometer(GALAXY, bands, model=model)
    lines = camera.model.sample(np.random.default_rng(1).uniform(*z_range, 100), rng=1)
    result, alone = camera.observe(lines), [camera.observe(line) for line in lines]
    for band in camera.bands:
        k = np.array([one.k_correction(band).value for one in alone])
        assert_accurate(result.k_correction(band), 10 ** (-0.4 * k))
        intrinsic = [one.intrinsic_magnitude(band).value for one in alone]
        assert_allclose(
            result.intrinsic_magnitude(band).value, intrinsic, rtol=0, atol=1e-3
        )
        direct = band_fluxes(camera, band, lines[0].z_source, [lines[0]], 100_000)
        assert_accurate(result.k_correction(band)[0], direct)


def test_a_source_does_not_depend_on_the_others():
    camera = igm.Photometer(GALAXY, {"u": "cfht_u"} | HATS)
    lines = camera.model.sample(np.random.default_rng(2).uniform(3.3, 3.4, 300), rng=1)
    whole = magnitudes(camera.observe(lines))
    assert_array_equal(magnitudes(camera.observe(lines[::-7])), whole[:, ::-7])


@pytest.mark.parametrize("model", ["harrison2011", "inoue2014_resolved"])
@pytest.mark.filterwarnings("ignore:.*so coarse")
def test_a_template_grid_is_a_photometer_for_each_spectrum(model):
    spectra = [igm.bpass(age * u.Myr) for age in np.geomspace(2, 900, 17)]
    spectra.append(([100, 912, 913, 9000] * u.AA, [0, 0, 1, 1] * u.Jy))
    options = {"model": model, "system": "Vega"}
    grid = igm.TemplateGrid(spectra, WFPC2[:2], **options)
    for call in (
        lambda x: x.simulate(3, 4, rng=1),
        lambda x: x.simulate([2.5, 3], rng=1),
        lambda x: x.observe_mean([3, 4]),
    ):
        results = call(grid)
        assert list(results) == list(grid.spectra)
        for label in list(results)[::-8]:
            alone = call(igm.Photometer(grid.spectra[label], WFPC2[:2], **options))
            assert_allclose(
                magnitudes(results[label]), magnitudes(alone), rtol=0, atol=2e-4
            )
            assert results[label].meta == alone.meta


@pytest.mark.filterwarnings("ignore:.*so coarse")
def test_a_spectrum_that_is_nearly_all_line():
    emitter = ([50, 1499.9, 1500, 1500.1, 2e4] * u.AA, [1, 1, 3e4, 1, 1] * u.Jy)
    camera = igm.Photometer(emitter, ["lsst_i", "decam_i"], model="inoue2014")
    z = np.array([4.1167, 3.81672, *np.linspace(4.05, 4.15, 40)])
    found, exact = camera.simulate(z), camera.observe_mean(z)
    assert_allclose(magnitudes(found), magnitudes(exact), rtol=0, atol=1e-3)


def test_a_spectrum_of_a_million_points():
    wave = np.geomspace(500, 2000, 1_000_000) * u.AA
    camera = igm.Photometer(
        (wave, np.ones(wave.size) * u.Jy), ["sdss_u"], model="inoue2014"
    )
    assert_allclose(
        magnitudes(camera.simulate([3])),
        magnitudes(camera.observe_mean([3])),
        atol=1e-4,
    )
