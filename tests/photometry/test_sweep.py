"""Every route against the plain integral: a quick version of tools/sweep.py."""

import runpy
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest

import igmtrans as igm
from igmtrans._numerics import Curve
from igmtrans._photometry.plain import band_flux

SCRIPT = Path(__file__).parents[2] / "tools" / "sweep.py"
SWEEP = runpy.run_path(str(SCRIPT))
preset = igm.IGMTransmission.preset


def test_the_plain_integral_has_its_closed_form():
    # A flat f_nu of 1 Jy, of which a step at 4,400 Å removes all the bluer light.
    wave = np.geomspace(500, 3000, 20_000)
    spectrum = Curve("", wave, 1e-23 / 6.62607015e-27 / wave)
    band = Curve("", np.array([4000.0, 5000]), np.array([0.3, 0.3]))
    flux = band_flux(spectrum, band, 3, lambda x: x > 4400, np.array([4400]))
    assert flux == pytest.approx(
        4e-23 * np.log(5 / 4.4) / np.log(5 / 4), rel=1e-7, abs=0
    )


@pytest.mark.parametrize("model", SWEEP["MODELS"])
def test_every_route_equals_the_plain_integral(model):
    bands = SWEEP["SHARP_BANDS"]
    cases = (case for band in bands for case in SWEEP["cases"](model, band, 1, 1))
    found = SWEEP["worst"](cases)
    assert len(found) == 9
    assert {route: x for route, x in found.items() if not x[0] < 1} == {}


def flat(z, band, model, flux=1.0, wave=None):
    wave = np.geomspace(300, 3000, 500) if wave is None else wave
    spectra = wave * u.AA, np.ones((np.size(z), wave.size)) * flux * u.Jy
    result = igm.observe_catalog(spectra, np.ravel(z), [band], model=model, mean=True)
    return result.k_correction(0).value


def test_a_band_whose_edge_lies_on_lyman_alpha():
    band = (1215.67 * 7.3 + np.array([-100, -99, -0.5, 0.5])) * u.AA, [0, 1, 1, 0]
    assert flat(6.3, band, "calibrated2026") == pytest.approx(6.6663, abs=1e-3)


def test_a_lyman_limit_on_the_edge_of_a_band():
    galaxy = igm.galaxy(igm.bpass(100 * u.Myr), ebv=0.15, lya_ew=20 * u.AA, f_esc=0.3)
    z = np.random.default_rng(0).uniform(2.5, 4, 3000)
    z = np.ma.masked_where(np.arange(z.size) != 2989, z)
    result = igm.Photometer(galaxy, ["odin_n419"]).simulate(z, rng=1)
    assert result.k_correction(0).value[2989] == pytest.approx(8.0134, abs=1e-3)


class Above(igm.RandomTerm):
    def draw(self, uniform, z):
        return {"tau": -np.log(uniform[:, 0]) * (z > 3.05)}

    def evaluate(self, wave, z, tau):
        return np.where(wave < 1216 * (1 + z), tau, 0.0)


def test_the_mean_of_a_random_term_that_switches_on():
    model = igm.IGMTransmission(None, forest=None, diffuse=None, extra=Above())
    found = flat([3.0495, 3.0505], ([4000, 4500] * u.AA, [1, 1]), model)
    assert found == pytest.approx([0, 2.5 * np.log10(2)], abs=1e-3)


def test_a_source_just_in_front_of_a_patchy_wing_has_none():
    band = [8400, 8430, 8560, 8590] * u.AA, [0, 1, 1, 0]
    model = preset("inoue2014", extra=igm.PatchyWing(0.9, z_end=6))
    assert flat(5.998, band, model) == pytest.approx(
        flat(5.998, band, "inoue2014"), abs=1e-4
    )
