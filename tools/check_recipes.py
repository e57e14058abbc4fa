"""Run the code blocks of docs/recipes.rst inside the real packages, and check them.

    python tools/check_recipes.py [RECIPE ...]

By default it runs every recipe whose package is installed. These install them all:

    pip install eazy bagpipes cosmos-synthesizer astro-prospector lephare
    pip install pz-rail-astro-tools pyarrow jax photerr

Each recipe runs in its own process and folder, since some patch their package or write
files. Nothing is downloaded. The exit status is 1 if a result differs from igmtrans's.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from textwrap import dedent
from types import SimpleNamespace
from typing import Any

import astropy.units as u
import numpy as np

import igmtrans as igm

PAGE = Path(__file__).resolve().parents[1] / "docs" / "recipes.rst"
MODEL = igm.IGMTransmission.preset("calibrated2027")
TOLERANCE = 1e-3  # in transmission, or in magnitudes

# A check returns the package's results and igmtrans's, as two arrays of one shape.
Results = tuple[np.ndarray, np.ndarray]


def run_recipe(title: str) -> dict[str, Any]:
    """Execute the code block under a heading of the page, and return its variables."""
    section = PAGE.read_text("utf-8").split(f"\n{title}\n{'-' * len(title)}\n")[1]
    block = re.search(r"code-block:: python\n((?:\n|   .*\n)+)", section)[1]
    variables = {"__name__": "__main__"}
    exec(compile(dedent(block), f"<{title}>", "exec"), variables)
    return variables


def mean_transmission(rest: np.ndarray, z: float) -> np.ndarray:
    """Return igmtrans's mean transmission at rest wavelengths in Angstroms."""
    return MODEL.mean_transmission(rest * (1 + z) * u.AA, z).value


def k_corrections(band: object, z: list[float]) -> np.ndarray:
    """Return the magnitudes that the mean IGM takes from a spectrum flat in f_nu."""
    photometer = igm.Photometer(igm.power_law(), {"band": band}, model=MODEL)
    return photometer.observe_mean(z).k_correction("band").value


def check_eazy() -> Results:
    """Compare k-corrections in a filter, and the curve for several ``scale_tau``."""
    from eazy.filters import FilterDefinition
    from eazy.templates import Template

    run_recipe("eazy")
    rest, observed = np.arange(500, 4000, 0.1), np.arange(3000, 4000, 0.5)
    response = np.sin((observed - 3000) / 319)
    template = Template(arrays=(rest, rest**-2.0), name="flat")
    band = FilterDefinition(wave=observed, throughput=response)
    redshifts = [2.0, 2.8, 3.2]
    ratios = [
        template.integrate_filter(band, z=z, include_igm=True)
        / template.integrate_filter(band, z=z, include_igm=False)
        for z in redshifts
    ]
    found = [-2.5 * np.log10(ratios)]
    expected = [k_corrections((observed * u.AA, response), redshifts)]
    for scale in (0, 2):
        found.append(template.igm_absorption(3, scale_tau=scale))
        expected.append(mean_transmission(template.wave.astype(float), 3) ** scale)
    return np.concatenate(found), np.concatenate(expected)


def check_bagpipes() -> Results:
    """Compare a model galaxy's spectrum, over the same galaxy's with no IGM."""
    import bagpipes

    recipe = run_recipe("bagpipes")
    parts = {"redshift": 3, "burst": {"age": 0.01, "metallicity": 0.2, "massformed": 8}}
    pixels = np.arange(3000.0, 6000, 5)
    absorbed = bagpipes.model_galaxy(parts, spec_wavs=pixels)
    recipe["model"] = igm.IGMTransmission(None, forest=None, diffuse=None)
    intrinsic = bagpipes.model_galaxy(parts, spec_wavs=pixels)
    rest = absorbed.wavelengths
    used = (rest > 700) & (rest < 1500) & (abs(rest - 1215.67) > 2)
    found = absorbed.spectrum_full[used] / intrinsic.spectrum_full[used]
    return found, mean_transmission(rest[used], 3)


def check_synthesizer() -> Results:
    """Compare an Sed's observed spectrum, over the same spectrum with no IGM."""
    os.environ["SYNTHESIZER_DIR"] = os.getcwd()
    import unyt
    from astropy.cosmology import Planck18
    from synthesizer import Sed

    mean_igm = run_recipe("synthesizer")["MeanIGM"]
    rest = np.arange(700.0, 1500)
    sed = Sed(
        rest * unyt.angstrom, np.full(rest.size, 1e28) * unyt.erg / unyt.s / unyt.Hz
    )
    found = []
    for z in (2.0, 3.5, 5.5):
        intrinsic = np.array(sed.get_fnu(Planck18, z))
        found.append(np.array(sed.get_fnu(Planck18, z, igm=mean_igm)) / intrinsic)
    return np.array(found), np.array(
        [mean_transmission(rest, z) for z in (2, 3.5, 5.5)]
    )


class FspsParameters(dict):
    """The parameters of `FlatPopulation`, with the attribute that prospector reads."""

    all_params = ("tage", "add_igm_absorption")


class FlatPopulation:
    """A stand-in for ``fsps.StellarPopulation``, whose data would need a download."""

    stellar_mass = 1.0
    emline_wavelengths, emline_luminosity = np.array([1215.67, 6564.6]), np.zeros(2)

    def __init__(self, **settings: object) -> None:
        self.params = FspsParameters(tage=1.0, add_igm_absorption=False)

    def get_spectrum(self, **settings: object) -> tuple[np.ndarray, np.ndarray]:
        """Return Angstroms and a flat f_nu, which is halved if FSPS's own IGM is on."""
        rest = np.arange(300, 8000, 0.1)
        return rest, np.full(rest.size, 0.5 if self.params["add_igm_absorption"] else 1)


def check_prospector() -> Results:
    """Compare the k-corrections of SpecModel's photometry."""
    sys.modules["fsps"] = SimpleNamespace(StellarPopulation=FlatPopulation)
    # SpecModel also reads FSPS's list of emission lines, so the stand-in has its own.
    os.environ["SPS_HOME"] = os.getcwd()
    os.mkdir("data")
    Path("data/emlines_info.dat").write_text("1215.67,Ly-alpha\n6564.6,H-alpha\n")
    from prospect.models import SpecModel
    from prospect.sources import CSPSpecBasis
    from sedpy.observate import Filter

    absorbed_basis = run_recipe("prospector")["AbsorbedBasis"]
    band = Filter("sdss_g0")
    observation = {"filters": [band], "wavelength": None, "spectrum": None}

    def flux(basis: type, z: float, fsps_igm: bool) -> float:
        values = {"zred": z, "mass": 1e9, "tage": 0.1, "add_igm_absorption": fsps_igm}
        model = SpecModel(
            {name: {"N": 1, "isfree": False, "init": x} for name, x in values.items()}
        )
        return model.predict(model.theta, obs=observation, sps=basis())[1][0]

    redshifts = [2.5, 3.5, 4.2]
    ratios = [
        flux(absorbed_basis, z, True) / flux(CSPSpecBasis, z, False) for z in redshifts
    ]
    return -2.5 * np.log10(ratios), k_corrections(band, redshifts)


def check_lephare() -> Results:
    """Compare a redshifted flat SED with the curve at the nearest file's redshift."""
    os.environ["LEPHAREDIR"] = os.environ["LEPHAREWORK"] = os.getcwd()
    os.mkdir("opa")
    run_recipe("LePhare")
    import lephare

    rest = np.arange(700.0, 1500)
    found, expected = [], []
    for z in (2.0, 3.47, 5.52):
        sed = lephare.GalSED("flat")
        sed.set_vector(rest, np.ones(rest.size))
        sed.generate_spectra(z, 1.0)
        observed, flux = sed.data()
        flux = np.interp(rest, observed / (1 + z), flux)
        found.append(flux / flux[-1])
        # LePhare absorbs nothing to the red of Ly-alpha.
        expected.append(
            np.where(rest < 1215.66, mean_transmission(rest, round(z, 1)), 1)
        )
    return np.array(found), np.array(expected)


def check_rail() -> Results:
    """Compare the k-corrections that the stage adds to flat spectra in u and g."""
    import pandas as pd

    stage = run_recipe("RAIL")["stage"]
    redshifts = [0.5, 1.83, 2.512, 3.047, 3.6]
    bands = stage.config.bands
    catalogue = pd.DataFrame({band: np.full(len(redshifts), 25.0) for band in bands})
    catalogue[stage.config.redshift_col] = redshifts
    result = stage(catalogue).data
    found = [result[band] - 25 for band in bands[:2]]
    curves = [(stage.wavelen * u.AA, stage.filters[band]) for band in bands[:2]]
    return np.array(found), np.array([k_corrections(x, redshifts) for x in curves])


def check_jax() -> Results:
    """Compare magnitudes at the table's nodes, and their mean between two nodes.

    Also require the scatter between nodes, and gradients that match differences.
    """
    import jax

    recipe = run_recipe("JAX")
    rest, bands, fluxes = recipe["rest"], recipe["bands"], recipe["fluxes"]
    spectrum = 1e-5 * (rest.value / 1500) ** 0.5
    photometer = igm.Photometer((rest, spectrum * u.Lsun / u.Hz), bands, model=MODEL)

    def simulated(z: float) -> np.ndarray:
        seen = photometer.simulate(z, 100, rng=1)
        return np.transpose([seen.flux(band).value for band in bands])

    found, expected = [], []
    redshifts = np.array([2.5, 3.0, 3.5, 2.75, 3.11])
    tabulated = np.array(jax.vmap(fluxes, (None, 0))(spectrum, redshifts))
    for z, ours in zip(redshifts[:3], tabulated, strict=False):
        found.append(ours)
        expected.append(simulated(z))
    for z, ours in zip(redshifts[3:], tabulated[3:], strict=True):
        found.append(ours.mean(axis=0, keepdims=True))
        expected.append(simulated(z).mean(axis=0, keepdims=True))
        assert np.allclose(ours.std(axis=0)[:2], simulated(z).std(axis=0)[:2], 0.01, 0)
    assert np.isnan(fluxes(spectrum, 3.51)).all()

    data = simulated(3.05)[0]

    def log_likelihood(scale: float, z: float) -> float:
        return recipe["log_likelihood"](scale * spectrum, z, data, 0.05 * data)

    point = np.array([1.05, 3.11])
    gradient = jax.grad(log_likelihood, (0, 1))(*point)
    for step, slope in zip(0.002 * np.eye(2), gradient, strict=True):
        rise = log_likelihood(*point + step) - log_likelihood(*point - step)
        assert np.isclose(slope, rise / 0.004, 0.01)
    return 2.5 * np.log10(np.vstack(found)), 2.5 * np.log10(np.vstack(expected))


def check_photerr() -> Results:
    """Compare magnitudes in a survey so long that its noise vanishes.

    At the real depth, also require the stated errors, and pure noise in opaque bands.
    """
    recipe = run_recipe("photerr")
    mock, observed, survey = recipe["mock"], recipe["observed"], recipe["survey"]
    deviates = (observed["i"] - mock.magnitude("i").value) / observed["i_err"]
    assert abs(deviates.std() - 1) < 4 / np.sqrt(2 * len(mock))

    wall = igm.IGMTransmission(igm.FixedAbsorbers([3.9], [1e9]))
    band = {"u": ([3300, 3900] * u.AA, [1, 1])}
    dark = igm.Photometer(igm.power_law(), band, model=wall).simulate(4, 1000, rng=1)
    assert np.isinf(dark.magnitude("u")).all()
    limit = survey.getLimitingMags(nSigma=1)["u"]
    # Noise alone lies below 1 sigma in 84% of cases.
    at_limit = np.isclose(recipe["add_noise"](dark, 1)["u"], limit).mean()
    assert abs(at_limit - 0.84) < 4 * np.sqrt(0.84 * 0.16 / len(dark))

    recipe["survey"] = type(survey)(nYrObs=1e12, sigmaSys=0)
    deep = recipe["add_noise"](mock, 1)[list("griz")]
    expected = [mock.flux(band).to_value(u.ABmag) for band in deep]
    return deep.to_numpy().T, np.array(expected)


# By recipe: the name of its package on PyPI, and its check.
CHECKS: dict[str, tuple[str, Callable[[], Results]]] = {
    "eazy": ("eazy", check_eazy),
    "bagpipes": ("bagpipes", check_bagpipes),
    "synthesizer": ("cosmos-synthesizer", check_synthesizer),
    "prospector": ("astro-prospector", check_prospector),
    "lephare": ("lephare", check_lephare),
    "rail": ("pz-rail-astro-tools", check_rail),
    "jax": ("jax", check_jax),
    "photerr": ("photerr", check_photerr),
}


def check(name: str) -> bool:
    """Run one recipe in this process, print the outcome, and tell whether it passed."""
    package, compare = CHECKS[name]
    found, expected = compare()
    difference = abs(found - expected).max()
    passed = bool(difference < TOLERANCE)
    outcome = f"differs by at most {difference:.1e}: {'passed' if passed else 'FAILED'}"
    print(f"{package} {metadata.version(package)} {outcome}")
    return passed


def is_installed(name: str) -> bool:
    """Tell whether a recipe's package is installed."""
    return any(metadata.distributions(name=CHECKS[name][0]))


def main() -> None:
    """Run the recipes that the command line asks for."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("recipes", nargs="*", help=f"any of {', '.join(CHECKS)}")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.recipes) - set(CHECKS):
        parser.error(f"no recipe is named {unknown.pop()}; choose from {[*CHECKS]}")
    if options.here:
        sys.exit(not all(map(check, options.recipes)))
    names = options.recipes or [name for name in CHECKS if is_installed(name)]
    if not names:
        parser.error("none of the packages is installed")
    if not options.recipes and len(names) < len(CHECKS):
        print(f"Not installed: {', '.join(x for x in CHECKS if x not in names)}")
    failed = False
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, Path(__file__).resolve(), "--here", name]
            environment = os.environ | {"MPLBACKEND": "agg"}
            failed |= (
                subprocess.run(command, cwd=folder, env=environment).returncode != 0
            )
    sys.exit(failed)


if __name__ == "__main__":
    main()
