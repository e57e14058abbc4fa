"""The manual's recipes, as printed. tools/check_recipes.py also runs the heavy ones."""

import os
import re
import runpy
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest

import igmtrans as igm

SCRIPT = Path(__file__).resolve().parents[2] / "tools" / "check_recipes.py"
pytestmark = pytest.mark.skipif(not SCRIPT.exists(), reason="needs the source tree")

PAGE = SCRIPT.parents[1] / "docs" / "recipes.rst"
BANDS = ["lsst_g", "lsst_u"]


def test_the_packages_get_our_numbers(tmp_path):
    # These do not disturb each other, so one process pays for the imports.
    wanted = ["eazy", "bagpipes", "photerr"]
    packages = list(filter(find_spec, wanted))
    if packages:
        run = subprocess.run(
            [sys.executable, SCRIPT, "--here", *packages],
            capture_output=True,
            text=True,
            cwd=tmp_path,
            env=os.environ | {"MPLBACKEND": "agg"},
        )
        assert run.returncode == 0, run.stdout + run.stderr
        assert run.stdout.count(": passed") == len(packages)
    if packages != wanted:
        pytest.skip(f"needs {', '.join(set(wanted) - set(packages))}")


@pytest.fixture(scope="module")
def add_igm_scatter():
    run_recipe = runpy.run_path(str(SCRIPT))["run_recipe"]
    return run_recipe("A catalogue that exists already")["add_igm_scatter"]


GALAXIES = {
    "E(B−V) = 0.3": {"ebv": 0.3},
    "Lyα of 50 Å": {"lya_ew": 50 * u.AA},
    "Escape fraction 0": {"f_esc": 0},
}


def errors_and_scatters(add_igm_scatter, galaxy):
    """One row of the page's table, in magnitudes."""
    typical, z = igm.bpass(100 * u.Myr), np.repeat([3, 3.5], 300)
    spectrum = igm.galaxy(typical, **GALAXIES[galaxy])
    photometer = igm.Photometer(spectrum, BANDS, model="calibrated2027")
    mean = photometer.observe_mean(z)
    true = photometer.simulate(z, rng=1)
    catalogue = {band: mean.magnitude(band).value for band in BANDS}
    found = add_igm_scatter(catalogue, z, typical, rng=1)
    for band in BANDS:
        for rows in (z == 3, z == 3.5):
            expected = true.magnitude(band).value[rows]
            yield np.sqrt(np.mean((found[band][rows] - expected) ** 2)), expected.std()


@pytest.mark.parametrize("galaxy", GALAXIES)
def test_the_added_scatter_is_as_good_as_the_page_says(add_igm_scatter, galaxy):
    row = PAGE.read_text("utf-8").split(f"* - {galaxy}\n")[1]
    stated = np.array(re.findall(r"- (\S+) \((\S+)\)", row)[:4], float)
    found = np.array(list(errors_and_scatters(add_igm_scatter, galaxy)))
    # The page rounds to two figures, or to 0.001 mag.
    assert found == pytest.approx(stated, rel=0.05, abs=0.001)
    # In the forest, the recipe is much closer than adding no scatter at all.
    assert np.all(found[:2, 0] < 0.6 * found[:2, 1])
