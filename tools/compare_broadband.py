"""Compare broadband sightlines, and flux_covariance, with resolved sightlines.

The sampling error is the range of 95% of many broadband samples, each as large as the
resolved one. What lies beyond it is printed as a share of its tolerance, so 1 is the
limit. Bands that scatter by under 0.1%, or are dimmed by over 20 mag, are left out.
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
SAMPLES = 60


class Statistics(NamedTuple):
    """Of the share of the light that gets through, with the band on the last axis."""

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


def covariance_of_shares(grid: igm.TemplateGrid, z: float) -> np.ndarray:
    """Return the stated covariance of `shares_of`."""
    (bare,) = grid.observe_intrinsic(z).values()
    free = [bare.magnitude(band).value for band in bare.bands]
    free = (np.array(free) * u.ABmag).to_value(u.Jy)
    return grid.flux_covariance(z)[0].to_value(u.Jy**2) / np.outer(free, free)


def compare(name: str, z: float, n: int, seed: int) -> dict[str, np.ndarray]:
    """Return differences over tolerances, by statistic and band."""
    model, galaxy = igm.IGMTransmission.preset(name), igm.bpass(10 * u.Myr)
    grid = igm.TemplateGrid([galaxy], bands_for(z), model=model.broadband())
    (result,) = grid.simulate(z, SAMPLES * n, rng=seed).values()
    fast = shares_of(result)
    mean = fast.mean(axis=1)
    kept = (fast.std(axis=1) > LEAST_SCATTER * mean) & (mean > 10 ** (-0.4 * DIMMEST))
    camera = igm.Photometer(galaxy, bands_for(z), model=model)
    slow = Statistics.of(shares_of(camera.simulate(z, n, rng=seed + 1))[kept])

    samples = map(Statistics.of, np.split(fast[kept], SAMPLES, axis=1))
    ranges = [
        np.percentile(x, [2.5, 50, 97.5], axis=0) for x in zip(*samples, strict=True)
    ]
    low, usual, high = (Statistics(*x) for x in zip(*ranges, strict=True))
    beyond = Statistics(*map(outside, slow, low, high))
    spread = (slow.percentiles[2] - slow.percentiles[0]) / 2
    allowed = np.maximum(PERCENTILE, OF_SCATTER * spread)

    covariance = covariance_of_shares(grid, z)[np.ix_(kept, kept)]
    sigma = np.sqrt(covariance.diagonal())
    stated = usual._replace(
        log_scatter=np.log(sigma), correlation=covariance / np.outer(sigma, sigma)
    )
    # The same sampling error, about the stated value.
    moved = [a - b + c for a, b, c in zip(slow, stated, usual, strict=True)]
    beyond_stated = Statistics(*map(outside, moved, low, high))
    # Where a few bright sightlines hold the variance, a sample cannot measure it.
    rare = abs(np.log(fast[kept].std(axis=1)) - usual.log_scatter) > np.log1p(SCATTER)
    measurable = np.where(rare, np.nan, 1)
    return {
        "band": np.array(result.bands)[kept],
        "mean": beyond.mean / MEAN,
        "scatter": beyond.log_scatter / np.log1p(SCATTER),
        "percentiles": (beyond.percentiles / allowed).max(axis=0),
        "correlation": beyond.correlation.max(axis=0) / CORRELATION,
        "cov. scatter": beyond_stated.log_scatter / np.log1p(SCATTER) * measurable,
        "cov. corr.": (
            beyond_stated.correlation[~rare].max(axis=0) / CORRELATION * measurable
        ),
    }


def outside(value: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return how far a value lies outside a range."""
    return abs(value - np.clip(value, low, high))


def main() -> None:
    """Print a table for each model and redshift."""
    parser = argparse.ArgumentParser(description=__doc__)
    presets = ["calibrated2026_resolved", "inoue2014_resolved"]
    parser.add_argument("--models", nargs="+", default=presets)
    parser.add_argument("--z", nargs="+", type=float, default=[2.5, 3, 4, 5, 6])
    parser.add_argument("--n", type=int, default=4000, help="resolved sightlines")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    for name in arguments.models:
        for z in arguments.z:
            found = compare(name, z, arguments.n, arguments.seed)
            print(f"\n{name}, z = {z:g}")
            print("".join(f"{key:>14}" for key in found))
            for band, *values in zip(*found.values(), strict=True):
                print(f"{band:>14}" + "".join(f"{x:14.2f}" for x in values), flush=True)


if __name__ == "__main__":
    main()
