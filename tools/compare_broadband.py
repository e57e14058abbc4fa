"""Compare broadband sightlines, and flux_covariance, with resolved sightlines.

Each difference is printed in units of its tolerance, after taking off twice the
sampling error of the resolved sightlines (from a bootstrap), so 1 is the limit. Bands
that the IGM changes by less than 0.001 mag, or dims by over 20 mag, are left out.
"""

import argparse
from typing import NamedTuple

import astropy.units as u
import numpy as np

import igmtrans as igm

BANDS = ["lsst_u", "lsst_g", "lsst_r", "lsst_i", "lsst_z"]
PERCENTILES = [16, 50, 84]
MEAN, SCATTER, PERCENTILE, OF_SCATTER, CORRELATION = 0.005, 0.1, 0.02, 0.1, 0.1
LEAST_SCATTER, DIMMEST = 1e-3, 20


class Statistics(NamedTuple):
    """Of the share of the light that gets through, by band."""

    mean: np.ndarray  # in magnitudes
    log_scatter: np.ndarray
    percentiles: np.ndarray  # in magnitudes
    correlation: np.ndarray

    @classmethod
    def of(cls, shares: np.ndarray) -> "Statistics":
        """Take a row for each band, and a column for each sightline."""
        dimming = -2.5 * np.log10(np.maximum(shares, 1e-30))
        return cls(
            -2.5 * np.log10(shares.mean(axis=1)),
            np.log(shares.std(axis=1)),
            np.percentile(dimming, PERCENTILES, axis=1),
            np.corrcoef(shares),
        )


def bands_for(z: float) -> dict[str, object]:
    """Return the broad bands, and the rest window 880 to 910 Å."""
    window = [880, 910] * u.AA * (1 + z), [1, 1]
    return {name: name for name in BANDS} | {"880-910": window}


def shares_of(result: igm.Photometry) -> np.ndarray:
    """Return the share of the light that gets through, by band and sightline."""
    return 10 ** (-0.4 * np.array([result.k_correction(b).value for b in result.bands]))


def compare(name: str, z: float, n: int, many: int = 100_000) -> dict[str, np.ndarray]:
    """Return differences over tolerances, by statistic and band, and the raw ratios."""
    model, galaxy = igm.IGMTransmission.preset(name), igm.bpass(10 * u.Myr)
    grid = igm.TemplateGrid([galaxy], bands_for(z), model=model.broadband())
    (result,) = grid.simulate(z, many, rng=1).values()
    fast = shares_of(result)
    mean = fast.mean(axis=1)
    kept = (fast.std(axis=1) > LEAST_SCATTER * mean) & (mean > 10 ** (-0.4 * DIMMEST))
    camera = igm.Photometer(galaxy, bands_for(z), model=model)
    slow = shares_of(camera.simulate(z, n, rng=2))[kept]
    ours, theirs = Statistics.of(fast[kept]), Statistics.of(slow)

    rng = np.random.default_rng(3)
    again = [Statistics.of(slow[:, rng.integers(n, size=n)]) for _ in range(200)]
    errors = Statistics(*(np.std(x, axis=0) for x in zip(*again, strict=True)))

    def excess(found: np.ndarray, i: int, tolerance: object) -> np.ndarray:
        return np.maximum(abs(found - theirs[i]) - 2 * errors[i], 0) / tolerance

    free = [result.intrinsic_magnitude(band)[0].value for band in result.bands]
    free = (np.array(free) * u.ABmag).to_value(u.Jy)
    covariance = grid.flux_covariance(z)[0].to_value(u.Jy**2) / np.outer(free, free)
    covariance = covariance[np.ix_(kept, kept)]
    sigma = np.sqrt(covariance.diagonal())
    spread = (theirs.percentiles[2] - theirs.percentiles[0]) / 2
    allowed = np.maximum(PERCENTILE, OF_SCATTER * spread)
    pairs = covariance / np.outer(sigma, sigma)
    return {
        "band": np.array(result.bands)[kept],
        "mean": excess(ours.mean, 0, MEAN),
        "scatter": excess(ours.log_scatter, 1, np.log1p(SCATTER)),
        "percentiles": excess(ours.percentiles, 2, allowed).max(axis=0),
        "correlation": excess(ours.correlation, 3, CORRELATION).max(axis=0),
        "cov. scatter": excess(np.log(sigma), 1, np.log1p(SCATTER)),
        "cov. corr.": excess(pairs, 3, CORRELATION).max(axis=0),
        "scatter ratio": np.exp(ours.log_scatter - theirs.log_scatter),
        "cov. ratio": sigma / np.exp(theirs.log_scatter),
        "ratio's error": errors.log_scatter,
        "median shift": (ours.percentiles - theirs.percentiles)[1],
        "spread": spread,
    }


def main() -> None:
    """Print a table for each model and redshift."""
    parser = argparse.ArgumentParser(description=__doc__)
    presets = ["calibrated2026_resolved", "inoue2014_resolved"]
    parser.add_argument("--models", nargs="+", default=presets)
    parser.add_argument("--z", nargs="+", type=float, default=[2.5, 3, 4, 5, 6])
    parser.add_argument("--n", type=int, default=4000, help="resolved sightlines")
    arguments = parser.parse_args()
    for name in arguments.models:
        for z in arguments.z:
            found = compare(name, z, arguments.n)
            print(f"\n{name}, z = {z:g}")
            print("".join(f"{key:>14}" for key in found))
            for band, *values in zip(*found.values(), strict=True):
                print(f"{band:>14}" + "".join(f"{x:14.3f}" for x in values), flush=True)


if __name__ == "__main__":
    main()
