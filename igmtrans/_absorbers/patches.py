"""The large-scale factor on a clustered forest's rate, and its exact effect on T.

Cells count from the source. Number j of a sightline enters the cells j - M + 1 to j,
where M is `Clustering.patch_cells`.
"""

import numpy as np

from .._numerics import accumulate_rows
from .._random import random_bytes, substream
from .forest_table import Clustering
from .lattice import redshift_at

_STREAM = 0


def _shares(clustering: Clustering, source: float, count: int) -> np.ndarray:
    """Return the random share of each number, over M."""
    middles = source - (np.arange(count) + 1 - clustering.patch_cells / 2)
    z = redshift_at(np.maximum(middles, 0))
    return clustering.patch_share(z) / clustering.patch_cells


def patch_factors(
    clustering: Clustering, source: float, counters: np.ndarray, cells: int
) -> np.ndarray:
    """Return the factor in the first `cells`: a row for each, a column a sightline."""
    length = clustering.patch_cells
    count = cells + length - 1
    # Each hash gives two numbers of 32 bits.
    halves = random_bytes(substream(counters, _STREAM), (count + 1) // 2).view("<u4")
    excess = np.empty((len(halves), 2, counters.size), np.float32)
    excess[:, 0], excess[:, 1] = halves[..., 0], halves[..., 1]
    excess = excess.reshape(2 * len(halves), counters.size)[:count]
    excess += 0.5
    excess *= 2.0**-32
    np.log(excess, out=excess)
    excess += 1
    excess *= _shares(clustering, source, count).astype(np.float32)[:, None]
    factors = 1 - excess[:cells]
    for shift in range(1, length):
        factors -= excess[shift : shift + cells]
    return np.maximum(factors, 1e-6, out=factors)


def patch_loads(
    clustering: Clustering, source: float, depths: np.ndarray
) -> np.ndarray:
    """Return the depth that each exponential number multiplies.

    `depths` has a row for each cell: its effective depth where the factor is 1.
    """
    length = clustering.patch_cells
    running = np.zeros((len(depths) + 2 * length - 1, *depths.shape[1:]))
    running[length : length + len(depths)] = depths
    accumulate_rows(running)
    loads = running[length:] - running[:-length]
    loads *= _shares(clustering, source, len(loads))[:, None]
    return loads


def patch_relief(
    clustering: Clustering, source: float, depths: np.ndarray
) -> np.ndarray:
    """Return by how much patches lower the sum of `depths`, by letting light through.

    For an exponential number e, the mean of exp(-e t) is 1 / (1 + t).
    """
    loads = patch_loads(clustering, source, depths)
    return (loads - np.log1p(loads)).sum(axis=0)
