import astropy.units as u
import numpy as np
import pytest
from independent import magnitudes
from numpy.testing import assert_allclose
from synphot.units import PHOTLAM

import igmtrans as igm
from igmtrans._errors import Argument

CALLS = {
    "intrinsic": lambda camera, z: camera.observe_intrinsic(z),
    "mean": lambda camera, z: camera.observe_mean(z),
    "sightlines": lambda camera, z: camera.simulate(z, 3, rng=1),
    "catalogue": lambda camera, z: camera.simulate([z, z], rng=1),
}
every_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


def flat(blue, red, gaps=()):
    wave = np.linspace(blue, red, 200)
    spectrum = igm.load_spectrum((wave * u.AA, np.ones(wave.size) * PHOTLAM))
    if gaps:
        spectrum.meta["igmtrans"]["gaps"] = gaps
    return spectrum


def leaky(level):
    """A band below the Lyman limit at z = 5, with a red leak."""
    return [3000, 3010, 3600, 3610, 11000] * u.AA, [0, 1, 1, level, level]


def test_a_composite_that_starts_at_800_angstroms():
    wave = np.geomspace(801, 9000, 120) * u.AA
    camera = igm.Photometer(
        (wave, np.full(120, 3631) * u.Jy), ["lsst_r"], cosmology=None
    )
    assert abs(camera.observe_intrinsic(3).magnitude(0).value + 1.505) < 1e-3


@every_call
@pytest.mark.parametrize(("blue", "red"), [(850, 4000), (100, 2300)])
def test_a_faint_tail_may_lie_outside_the_spectrum(call, blue, red):
    band = [3200, 5400, 5500, 7000, 7100, 11000] * u.AA, [1e-8, 1e-8, 1, 1, 1e-8, 1e-8]
    short, whole = (
        magnitudes(call(igm.Photometer(spectrum, [band]), 3))
        for spectrum in (flat(blue, red), flat(100, 4000))
    )
    assert_allclose(short, whole, rtol=0, atol=1e-5)


def test_a_drop_out_s_red_leak_counts():
    camera = igm.Photometer(flat(100, 1300), [leaky(1e-5)])
    camera.observe_intrinsic(5)
    grid = igm.TemplateGrid([camera.spectrum], camera.bands)
    for call in (camera.observe_mean, camera.simulate, grid.flux_cube):
        with pytest.raises(ValueError, match="7800 to 11000 Å") as caught:
            call([5])
        assert Argument("outside", "zero") in caught.value.parts


def test_the_worst_redshift_may_be_neither_the_lowest_nor_the_highest():
    camera = igm.Photometer(flat(100, 1300), [leaky(1e-5)])
    camera.observe_mean([1.8, 7.5])
    with pytest.raises(ValueError, match="At z = 5 "):
        camera.observe_mean([1.8, 5, 7.5])


def test_a_sightline_may_be_darker_than_the_mean():
    camera = igm.Photometer(flat(100, 2600), [leaky(3e-6)])
    camera.observe_mean(3)
    with pytest.raises(ValueError, match="does not cover"):
        camera.observe(igm.Sightline(3, [2.99], [1e9]))


@pytest.mark.filterwarnings("ignore:.*so coarse")
def test_a_tail_on_a_spectrum_that_rises_steeply_counts():
    red = [100, 900, 1000, 1300] * u.AA, [1, 1, 1e6, 1e6] * PHOTLAM
    band = [3000, 3600, 3610, 7790, 7800, 8e3] * u.AA, [1, 1, 0, 0, 1e-6, 1e-6]
    with pytest.raises(ValueError, match="does not cover"):
        igm.Photometer(red, [band]).observe_intrinsic(5)


@every_call
def test_bad_pixels_matter_only_where_a_band_has_weight(call):
    spectrum = flat(100, 4000, [[300, 320], [1500, 1500.2]])
    camera, clean = (igm.Photometer(s, ["lsst_r"]) for s in (spectrum, flat(100, 4000)))
    assert_allclose(magnitudes(call(camera, 1.2)), magnitudes(call(clean, 1.2)))
    with pytest.raises(ValueError, match=r"'lsst_r'.*1500 to 1500\.2 Å") as caught:
        call(camera, 3)
    assert Argument("bad", "interpolate") in caught.value.parts


def test_the_advice_of_a_refusal_works():
    wave = np.arange(1000.0, 2000) * u.AA
    pair = wave, np.where(wave.value == 1500, np.nan, 1) * PHOTLAM
    band = [1400, 2500] * u.AA, [1, 1]
    options = {}
    for _ in range(2):
        with pytest.raises(ValueError, match="load it with") as caught:
            igm.Photometer(igm.load_spectrum(pair, **options), [band]).observe_mean(0)
        options.update(p for p in caught.value.parts if isinstance(p, Argument))
    found = igm.Photometer(igm.load_spectrum(pair, **options), [band]).observe_mean(0)
    f_nu = 6.62607015e-27 * 599 / np.log(2500 / 1400)
    assert abs(found.magnitude(0).value + 2.5 * np.log10(f_nu) + 48.6) < 1e-3


def test_bad_pixels_are_found_at_any_redshift_of_any_template():
    spectra = {"good": flat(100, 4000), "bad": flat(100, 4000, [[1500, 1501]])}
    grid = igm.TemplateGrid(spectra, [([6000, 6010] * u.AA, [1, 1])])
    grid.flux_cube([2, 2.99, 3.01, 4])
    with pytest.raises(ValueError, match=r"At z = 3\.003 .*bad pixels"):
        grid.flux_cube([2, 2.99, 3.003, 3.01, 4])
