"""The factor by which a proximity zone changes a forest's effective optical depth.

Gas d bins from the source has its columns divided by 1 + ω(d), and so has its own depth
per bin k (see `mean`). It is worked out at some distances, and is linear between them.
The integral over d is then taken twice, with the zone and without, and their ratio
multiplies the forest's own τ_eff. So the two agree exactly where ω has no effect.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array

from .._numerics import blocks
from .kernels import (
    FINE,
    FINE_START,
    FINE_STOP,
    REDDEST,
    ColumnBasis,
    kernels_of,
    moving_average,
    running_integral,
    tent_average,
)
from .lattice import RED_BINS, BoundedCache, redshift_at, shifted, wavelength_at
from .mean import mean_of
from .table import Doppler, ForestTable, clump_absorption, patch_depths, patch_reduction

# The distances from the source, in fine steps, at which a zone's ω is sampled. They
# reach any source, and are sparser where a zone seldom has structure.
_STEPS = np.concatenate(
    [
        np.arange(16 * FINE),
        np.arange(16 * FINE, 104 * FINE, FINE // 8),
        np.arange(104, 3000) * FINE,
    ]
)
# The wavelength bins that are integrated, to a rest 110 Å. The factor is level beyond.
_BINS = 768
# Among their whole offsets, those that have fine steps on both sides.
_INNER = slice(RED_BINS + FINE_START + 1, RED_BINS + FINE_STOP)
# The offsets of the factor: the fine steps' edges, and then the middles of bins.
_FINE_OFFSETS = np.arange(FINE_START * FINE, (FINE_STOP - 1) * FINE) / FINE
OFFSETS = np.append(_FINE_OFFSETS, np.arange(FINE_STOP - 1, _BINS - RED_BINS) + 0.5)
# The error allowed in k by linear interpolation, as a fraction of k and of its greatest
# value; and the distance in bins at which the first has doubled.
_RELATIVE_ERROR, _ABSOLUTE_ERROR, _LOOSENING = 4e-3, 1e-5, 50


def distances(node: int) -> np.ndarray:
    """Return where ω is sampled in front of a source on a node, in bins."""
    return _STEPS[: _STEPS.searchsorted(node * FINE, "right")] / FINE


def wide_range(table: ForestTable) -> tuple[float, float]:
    """Return column densities in cm^-2 that hold a table's gas in any zone."""
    low, high = table.column_range
    return min(low, 1e12), max(high, 1e21)


def _depth_factor(table: ForestTable, node: int, thinning: bytes) -> np.ndarray:
    """Return τ_eff with a zone over that without, at the OFFSETS.

    `thinning` holds ln(1 + ω) at the `distances` of the source's node.
    """
    log_factors, nodes = np.frombuffer(thinning), np.arange(node + 1)
    # A line's equivalent width grows about as this, in a mix of weak and saturated.
    strength = table.rates.first(node + 1) @ (table.columns / (table.columns + 1e14))
    plain = np.interp(node - (dense := distances(node)), nodes, strength)
    guides = np.array([plain, plain * np.exp(-0.75 * log_factors)])
    allowed = _RELATIVE_ERROR * (1 + (dense / _LOOSENING) ** 2) * guides
    chosen = _knots(dense, guides, allowed + _ABSOLUTE_ERROR * plain.max())
    with_zone, without = (
        _depth(table, node, _STEPS[chosen], np.exp(x * log_factors[chosen]))
        for x in (1, 0)
    )
    factor = (with_zone + 1e-12) / (without + 1e-12)
    if table.clustering is not None:
        # The forest's own mean is good to 1% where it is dark, because it interpolates
        # its patches. That error must not be carried to where the zone is bright.
        z = float(redshift_at(np.array(node)))
        own = mean_of(table, True).depth(wavelength_at(OFFSETS[::-1], z), z)[::-1]
        ratio = np.clip((without + 1e-12) / (own + 1e-12), 0.9, 1.1)
        factor *= ratio + (1 - ratio) * np.exp(np.minimum(with_zone - without, 0))
    return factor.astype(np.float32)


@lru_cache(maxsize=4)
def depth_factors_of(table: ForestTable) -> BoundedCache:
    """Return `_depth_factor` for one table; it keeps some 500 results."""
    return BoundedCache(lambda *key: _depth_factor(table, *key), 2**25)


def _knots(x: np.ndarray, values: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Return indices between which each row of `values` is linear, as `allowed`."""
    knots = np.array([0, x.size - 1])
    while True:
        lines = np.array([np.interp(x, x[knots], row[knots]) for row in values])
        wrong = np.flatnonzero((abs(lines - values) > allowed).any(axis=0))
        if not wrong.size:
            return knots
        after = np.unique(knots.searchsorted(wrong))
        knots = np.insert(knots, after, (knots[after - 1] + knots[after]) // 2)


def _depth(
    table: ForestTable, node: int, steps: np.ndarray, factors: np.ndarray
) -> np.ndarray:
    """Return τ_eff at the OFFSETS, if 1 + ω is `factors` at these fine `steps`."""
    coarse = np.empty((steps.size, _BINS))
    # k is linear between the steps. So its integral over distance is the second
    # integral of its changes of slope, plus the first integral of its two end values.
    slopes = np.concatenate([[0], FINE / np.diff(steps), [0]])
    bends, ends = np.zeros((2, _FINE_OFFSETS.size - 1))
    for i, (k, coarse[i]) in enumerate(
        _depths_per_bin(table, node - steps / FINE, factors)
    ):
        k = k.astype(float)
        if i:
            _add_shifted(bends, k, steps[i - 1], slopes[i])
        if i + 1 < steps.size:
            _add_shifted(bends, k, steps[i + 1], slopes[i + 1])
        _add_shifted(bends, k, steps[i], -slopes[i] - slopes[i + 1])
        if i in (0, steps.size - 1):
            _add_shifted(ends, k, steps[i], -1 if i else 1)
    once = running_integral(bends)
    fine = running_integral(ends + (once[:-1] + once[1:]) / 2)

    # Each gas bin's part of the mean τ_eff in each wavelength bin.
    by_bin = shifted(_bin_weights(steps, min(node, _BINS)) @ coarse, _BINS)
    whole = by_bin.sum(axis=0)
    if table.clustering is not None:
        y = np.maximum(patch_depths(table.clustering, node, by_bin), 1e-30)
        correction = patch_reduction(y).sum(axis=0)
        # Within a wavelength bin, the patches act as if all had one typical y / τ.
        typical = (y * y).sum(axis=0) / y.sum(axis=0)
        own = RED_BINS + np.floor(_FINE_OFFSETS).astype(np.intp)
        scale = (typical / np.maximum(whole, 1e-30))[own]
        share = correction / np.maximum(patch_reduction(typical), 1e-300)
        fine -= share[own] * patch_reduction(scale * np.maximum(fine, 0))
        whole -= correction
    return np.maximum(np.append(fine, whole[RED_BINS + FINE_STOP - 1 :]), 0)


def _depths_per_bin(
    table: ForestTable, positions: np.ndarray, factors: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield k of the gas at each of `positions`, with columns divided by `factors`.

    It comes in the fine steps, and under a tent two bins wide at _BINS whole offsets.
    """
    basis, kernels = _kernels_of(
        wide_range(table), table.doppler, table.continuum_power
    )
    below, past = positions.astype(np.intp), positions[:, None] % 1
    at_nodes = []
    for nodes in (below, np.ceil(positions).astype(np.intp)):
        unclumped, per_clump = table.split(nodes, table.rates.at(nodes))
        rate = table.clump_rate(nodes)[:, None]
        at_nodes.append(np.broadcast_arrays(unclumped, per_clump, rate))
    *counts, rate = np.add(np.multiply(at_nodes[0], 1 - past), at_nodes[1] * past)
    columns = np.tile(table.columns, (positions.size, 1))
    columns[:, : table.unshielded] /= factors[:, None]
    unclumped, per_clump = basis.counts(columns, np.array(counts)).astype(np.float32)
    used = np.flatnonzero(per_clump.any(axis=0)).max(initial=0) + 1

    for part in blocks(positions.size, 8):
        fine, coarse = np.split(unclumped[part] @ kernels, [-_BINS], axis=1)
        if table.clustering is not None:
            clumps = rate[part, :1].astype(np.float32)
            width = round(table.clustering.clump_width * FINE)
            depth = per_clump[part, :used] @ kernels[:used]
            members, t = np.split(depth, [-_BINS], axis=1)
            # A clump's t / (1 + t) is shared among its absorbers, so that it has the ω
            # of the gas whose line is at each wavelength, not that of its own centre.
            members *= moving_average(1 / (1 + moving_average(members, width)), width)
            fine += clumps * members
            coarse += clumps * clump_absorption(t)
        coarse[:, _INNER] = tent_average(fine)
        yield from zip(fine, coarse, strict=True)


@lru_cache(maxsize=4)
def _kernels_of(
    column_range: tuple[float, float], doppler: Doppler, power: float
) -> tuple[ColumnBasis, np.ndarray]:
    """Return a basis, and its K in the fine steps and then at _BINS whole offsets."""
    kernels = kernels_of(column_range, doppler, True, power)
    coarse = kernels.coarse[:, -RED_BINS - REDDEST :][:, :_BINS]
    return kernels.basis, np.hstack([kernels.fine, coarse], dtype=np.float32)


def _add_shifted(total: np.ndarray, k: np.ndarray, steps: int, weight: float) -> None:
    """Add to `total` a multiple of `k`, moved to the blue by some fine `steps`."""
    total[steps:] += weight * k[: max(total.size - steps, 0)]


def _bin_weights(steps: np.ndarray, bins: int) -> csr_array:
    """Return the mean over each gas bin of linear interpolation between `steps`."""
    edges = np.union1d(steps[steps < bins * FINE], FINE * np.arange(bins + 1))
    middles, widths = (edges[:-1] + edges[1:]) / 2, np.diff(edges) / FINE
    below, past = np.divmod(np.interp(middles, steps, np.arange(steps.size)), 1)
    rows, columns = np.tile(middles // FINE, 2), np.append(below, below + 1)
    weights = np.append(widths * (1 - past), widths * past)
    return csr_array(
        (weights, (rows.astype(int), columns.astype(int))), (bins, steps.size)
    )
