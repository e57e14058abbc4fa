"""What release 0.3.0 added: the draws of random terms, and new kinds of saved file.

``draws-0.3.0.json`` and ``saved/0.3.0-*`` were made by the functions below under that
release. They are never remade.
"""

import json
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

import igmtrans as igm

HERE = Path(__file__).parent
SEED = 2026
SUFFIXES = ["fits", "ecsv"]
preset = igm.IGMTransmission.preset

TERMS = {
    "patchy": lambda: [igm.PatchyWing(0.5)],
    "patchy_history": lambda: [
        igm.PatchyWing(([5.3, 7, 10], [0.05, 0.5, 0.95]), log_halo_mass=10.5)
    ],
    "patchy_neutral": lambda: [igm.PatchyWing(1, z_end=6)],
    "host": lambda: [igm.HostAbsorber(20.8, 0.6)],
    "two_hosts_and_patchy": lambda: [
        igm.HostAbsorber(20.8, 0.6),
        igm.PatchyWing(0.2),
        igm.HostAbsorber(19, 1),
    ],
}
REQUESTS = {"one source": (7.0, 3), "catalogue": ([6.5, 9.0, 8.0], None)}


def drawn(name, request):
    """Return what the terms drew, and the transmission that follows from it."""
    model = preset("inoue2014", extra=TERMS[name]())
    lines = model.sample(*REQUESTS[request], rng=SEED)
    found = {key: values.tolist() for key, values in lines.parameters.items()}
    rest = [1218, 1225, 1260] * u.AA
    curves = [model.transmission(rest * (1 + one.z_source), one) for one in lines]
    return found | {"transmission": u.Quantity(curves).value.tolist()}


def reionizing(base="calibrated2026"):
    return preset(base, extra=[igm.PatchyWing(0.5), igm.HostAbsorber(20.8, 0.6)])


def sightlines():
    return reionizing("inoue2014").sample([7.0, 8.0, 6.5], rng=SEED)


def random_terms():
    camera = igm.Photometer(igm.power_law(), ["lsst_z", "lsst_y"], model=reionizing())
    return camera.simulate(6.5, 4, rng=SEED)


def own_spectra(**options):
    wave = np.geomspace(500, 3100, 300)
    flux = 1e28 * (wave / 1500) ** np.array([[0], [0.5], [-0.5], [1]])
    z = np.ma.masked_invalid([2.8, 3.4, np.nan, 4.1])
    bands = ["lsst_u", "lsst_g"]
    return igm.observe_catalog(
        (wave * u.AA, flux), z, bands, flux_unit="erg/s/Hz", **options
    )


def stacks():
    return igm.escape_fraction(
        [0.05, 0.08],
        0.02,
        [3, 3.2],
        0.4,
        lyc=[880, 910] * u.AA,
        uv=[1450, 1550] * u.AA,
        flux="f_nu",
        stack=[4, 12],
        model="calibrated2026",
        rng=SEED,
    )


PHOTOMETRY = {
    "random-terms": random_terms,
    "own-spectra": lambda: own_spectra(rng=SEED),
    "own-spectra-mean": lambda: own_spectra(mean=True, system="Vega"),
}


def saved(name, suffix):
    return HERE / "saved" / f"0.3.0-{name}.{suffix}"


@pytest.mark.filterwarnings("ignore:HostAbsorber and HostAbsorber both include")
@pytest.mark.parametrize("request_name", REQUESTS)
@pytest.mark.parametrize("name", TERMS)
def test_a_seed_draws_the_released_random_terms(name, request_name):
    released = json.loads((HERE / "draws-0.3.0.json").read_text())[name][request_name]
    found = drawn(name, request_name)
    assert found.keys() == released.keys()
    for key, values in released.items():
        tolerance = 1e-6 if key == "transmission" else 1e-9
        assert_allclose(found[key], values, rtol=tolerance, atol=1e-12, err_msg=key)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_sightlines_with_random_terms_open_whole_and_replay(suffix):
    found, again = igm.Sightlines.read(saved("sightlines", suffix)), sightlines()
    assert found.meta["version"] == "0.3.0"
    assert found.model == again.model
    assert found.parameters.keys() == again.parameters.keys()
    for key, values in again.parameters.items():
        assert_allclose(found.parameters[key], values, rtol=1e-9)
    wave = [9750, 11000] * u.AA
    assert_allclose(*(found.model.transmission(wave, x) for x in (found, again)))


@pytest.mark.parametrize("name", PHOTOMETRY)
def test_photometry_opens_whole_and_replays(name):
    again = PHOTOMETRY[name]()
    for suffix in SUFFIXES:
        found = igm.Photometry.read(saved(name, suffix))
        assert found.meta["version"] == "0.3.0"
        assert found.model == again.model
        assert (found.seed, found.system) == (again.seed, again.system)
        table = Table.read(saved(name, suffix))
        for band in again.bands:
            written = np.ma.filled(table[f"mag_{band}"], np.nan)
            assert_array_equal(found.magnitude(band).value, written)
            assert_allclose(again.magnitude(band).value, written, rtol=0, atol=1e-3)


def test_an_escape_fraction_of_stacks_opens_whole_and_replays():
    again, f = stacks(), np.linspace(0, 1, 21)
    for suffix in SUFFIXES:
        found = igm.EscapeFraction.read(saved("stacks", suffix))
        assert found.meta["version"] == "0.3.0"
        assert_array_equal(found.to_table()["stack"], [4, 12])
        assert_allclose(found.cdf(f), again.cdf(f), atol=2e-3)
