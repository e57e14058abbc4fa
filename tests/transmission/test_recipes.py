"""The manual's recipes, as printed, each in a process that it is free to patch."""

import os
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from textwrap import dedent

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose

import igmtrans as igm

PAGE = Path(__file__).resolve().parents[2] / "docs" / "recipes.rst"
MODEL = igm.IGMTransmission.preset("meiksin2006")


def run(package, job, folder):
    if find_spec(package) is None:
        pytest.skip(f"needs {package}")
    blocks = re.findall(
        r"code-block:: python\n((?:\n|   .*\n)+)", PAGE.read_text("utf-8")
    )
    (recipe,) = (block for block in blocks if f"import {package}" in block)
    path = os.fspath(folder / "result.npy")
    code = f"import numpy as np\n{dedent(recipe)}{dedent(job)}np.save({path!r}, result)"
    subprocess.run(
        [sys.executable, "-c", code], check=True, env=os.environ | {"MPLBACKEND": "agg"}
    )
    return np.load(path)


def test_eazy_finds_our_k_corrections(tmp_path):
    job = """
    from eazy.filters import FilterDefinition
    from eazy.templates import Template
    wave, observed = np.arange(500, 4000, 0.1), np.arange(3000, 4000, 0.5)
    template = Template(arrays=(wave, wave**-2.0), name="flat")
    band = FilterDefinition(wave=observed, throughput=np.sin((observed - 3000) / 319))
    result = [
        template.integrate_filter(band, z=z, include_igm=True)
        / template.integrate_filter(band, z=z, include_igm=False)
        for z in (2.0, 2.8, 3.2)
    ]
    """
    found = -2.5 * np.log10(run("eazy", job.rstrip(" "), tmp_path))
    wave = np.arange(3000, 4000, 0.5)
    band = {"u": (wave * u.AA, np.sin((wave - 3000) / 319))}
    ours = igm.Photometer(igm.power_law(), band, model=MODEL).observe_mean(
        [2, 2.8, 3.2]
    )
    assert_allclose(found, ours.k_correction("u").value, atol=1e-3)


def test_bagpipes_spectra_are_absorbed_by_our_curve(tmp_path):
    job = """
    parts = {"redshift": 3, "burst": {"age": 0.01, "metallicity": 0.2, "massformed": 8}}
    def spectrum():
        galaxy = bagpipes.model_galaxy(parts, spec_wavs=np.arange(3000.0, 6000, 5))
        return galaxy.wavelengths, galaxy.spectrum_full
    rest, absorbed = spectrum()
    model = igm.IGMTransmission(None, forest=None, diffuse=None)
    result = [rest, absorbed, spectrum()[1]]
    """
    rest, absorbed, clear = run("bagpipes", job.rstrip(" "), tmp_path)
    used = (rest > 700) & (rest < 1500) & (abs(rest - 1215.67) > 2)
    expected = MODEL.mean_transmission(4 * rest[used] * u.AA, 3)
    assert expected.min() < 0.2
    assert_allclose(absorbed[used] / clear[used], expected, rtol=1e-6)
