"""The benchmark of escape fractions."""

import warnings

import astropy.units as u
import numpy as np
from measure import at_most, forget_tables, race, within
from photometry import LOOP, _loop

import igmtrans as igm

WINDOWS = {"lyc": [880, 910] * u.AA, "uv": [1450, 1550] * u.AA}
MODEL, N, ERROR = "calibrated2027", 2000, 0.02
Z = np.linspace(2.8, 3.6, 30)


def _slopes(stars, z, seed):
    """Return the ratios with f = 1, from a photometer of its own for each redshift."""
    bands = {key: (ends * (1 + z), [1, 1]) for key, ends in WINDOWS.items()}
    result = igm.Photometer(stars, bands, model=MODEL).simulate(z, N, rng=seed)
    return 10 ** (-0.4 * result.color("lyc", "uv").value)


def _direct_cdf(stars, ratios, f):
    """Return the posterior's integral at the edges `f`, with no table or shortcut."""
    middles, density = (f[:-1] + f[1:])[:, None] / 2, 1
    for z, ratio in zip(Z, ratios, strict=True):
        excess = (ratio - middles * _slopes(stars, z, 1)) / ERROR
        density = density * np.exp(-(excess**2) / 2).mean(axis=1)
    return np.append(0, np.cumsum(density)) / density.sum()


def escape_fractions():
    stars = igm.bpass(10 * u.Myr)
    truth = [0.2 * _slopes(stars, z, 2)[i] for i, z in enumerate(Z)]
    ratios = np.random.default_rng(3).normal(truth, ERROR)

    def infer(shared):
        forget_tables()
        options = {"model": MODEL, "n": N, "rng": 1, "progress": False, **WINDOWS}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "With 2,000 sightlines")
            result = igm.escape_fraction(
                ratios, ERROR, Z, stars, flux="f_nu", shared=shared, **options
            )
        result.to_table()
        return result

    one, mean, loop = race(
        lambda: infer(True), lambda: infer(False), _loop(5000), rounds=3
    )
    f = np.linspace(0, 1, 2001)
    error = abs(infer(True).cdf(f) - _direct_cdf(stars, ratios, f)).max()
    note = f"; probabilities within {within(error, 1e-3, 'The posterior')}"
    job = "Escape fractions of 30 galaxies at 30 redshifts, 2,000 sightlines each"
    against = f"{LOOP} on 200,000 (timed on 5,000)"
    yield at_most(job, against, one, 40 * loop, 1, note)
    yield at_most("The same, with ``shared=False``", against, mean, 40 * loop, 1)
