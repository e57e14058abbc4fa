"""Whether the damping-wing tutorial finds the neutral fraction of unexpected galaxies.

It runs the tutorial's own code on mock samples, which are drawn with other seeds and
differ from the tutorial's library in each of `CASES`. For tools/README.rst's table::

    python tests/modeling/wing_coverage.py [samples]
"""

import doctest
import io
import sys
from contextlib import redirect_stdout
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from astropy.modeling.models import Gaussian1D

import igmtrans as igm

PAGE = Path(__file__).parents[2] / "docs" / "tutorial_damping_wing.rst"
TRUTHS = 0.2, 0.5, 0.8
GALAXIES = 200
CASES = {
    "None": {},
    "Slope of −2.3": {"slope": -2.3},
    "3 Å of Lyα": {"lya_ew": 3},
    "Hosts' median of 20.5": {"median": 20.5},
    "Hosts' median of 21": {"median": 21},
    "Hosts' scatter of 0.7": {"scatter": 0.7},
    "Every z higher by 0.01": {"z_error": 0.01},
}
CASES["All, with a median of 21"] = {
    key: value for case in CASES.values() for key, value in case.items()
}


def run_tutorial():
    """Return the names that the tutorial defines before it plots, less its own mock."""
    examples = doctest.DocTestParser().get_examples(PAGE.read_text(encoding="utf-8"))
    skipped = ("data ", "joint ", "print(")
    code = "".join(x.source for x in examples if not x.source.startswith(skipped))
    names = {}
    with redirect_stdout(io.StringIO()):
        exec(code.partition("import matplotlib")[0], names)
    return SimpleNamespace(**names)


def mock_sample(
    tutorial, truth, seed, slope=-2, lya_ew=0, median=20.8, scatter=0.5, z_error=0
):
    """Return noisy spectra, by galaxy and pixel. `lya_ew` is after all absorption."""
    prism, z = tutorial.prism, tutorial.z + z_error
    extra = [igm.PatchyWing(truth), igm.HostAbsorber(median, scatter=scatter)]
    model = igm.IGMTransmission.preset("calibrated2027", extra=extra)
    transmission = model.transmission(prism.grid, model.sample(z, GALAXIES, rng=seed))
    flux = prism.observe((tutorial.wave / 13000) ** slope * transmission.value)
    # The line is 400 km/s to the red, where the one that is fitted is at 300 km/s.
    centre, sigma = 1217.3 * (1 + z), 6
    area = lya_ew * (1 + z) * (centre / 13000) ** slope
    line = Gaussian1D(area / (sigma * np.sqrt(2 * np.pi)), centre, sigma)
    flux += prism.fittable(line)(prism.wavelength)
    zero, rng = np.zeros(flux.shape[1]), np.random.default_rng(seed)
    return flux + rng.multivariate_normal(zero, tutorial.noise, GALAXIES)


def fits(tutorial, truth, samples, case):
    """Return each sample's median, 68% half-width, and CDF at the true fraction."""
    found = []
    for i in range(samples):
        seed = round(10_000 * truth) + i
        data = mock_sample(tutorial, truth, seed, **case)
        cdf = tutorial.posterior(data).sum(axis=1).cumsum()
        low, median, high = np.interp([0.16, 0.5, 0.84], cdf, tutorial.trials)
        found.append([median, (high - low) / 2, np.interp(truth, tutorial.trials, cdf)])
    return np.transpose(found)


def main(samples=30):
    tutorial = run_tutorial()
    for name, case in CASES.items():
        found = np.array([fits(tutorial, truth, samples, case) for truth in TRUTHS])
        cells = [f"{m:.2f} ± {error:.2f}" for m, error in found[:, :2].mean(axis=2)]
        cells += [f"{np.mean(abs(found[:, 2] - 0.5) < x):.0%}" for x in (0.34, 0.475)]
        print(f"{name:24}", *(f"{cell:11}" for cell in cells), sep="  ", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
