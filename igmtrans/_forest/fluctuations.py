"""The transmission of broadband sightlines relative to its mean, R = T / <T>.

In each bin of wavelength,

    R = exp(-δτ) / <exp(-δτ)>,    δτ = τ_strong + δτ_thin + δτ_patches + δτ_overlap.

τ_strong is the optical depth of the listed absorbers. δτ_thin is from the two gamma
variates of each bin of gas (see `thin_gas`), and δτ_patches from the patch factor on
that gas (see `table.Clustering`). δτ_overlap is one more variate, for the variance that
lines of different gas add by overlapping. The denominator has a closed form.

`_evaluate` is that formula, for sightlines whose sources may all differ. `binned` holds
what does not depend on the random numbers, and defines the bins. The manual's page
"How the forest is computed" derives the formulae, with the symbols used here.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise

import numpy as np

from .._layers.draw import Draw, for_each
from .._numerics import accumulate_rows, blocks, offsets_of
from .._random import random_bytes, substream
from . import thin_gas
from .binned import (
    MOST_LOG,
    OVERLAP_SHAPE,
    SUB_BINS,
    BinnedForest,
    Foreground,
    SourceTables,
)
from .lattice import MOST_BINS, RED_BINS, node_of, position_of, shifted
from .table import patch_depths, patch_factors
from .thin_gas import CONTINUUM_OFFSET

# The stream of random numbers for the gamma variates, above those of the absorbers.
_STREAM = 16
# Numbers of bins are rounded up to a multiple of this, so that like requests share
# their tables.
_BINS_STEP = 8
# How many values of R are made at once, to stay in the processor's cache.
_RATIOS_AT_ONCE = 2**16

# The log-variance L is capped at this, where next to no light gets through.
_MOST_LOG_VARIANCE = 200.0
# Terms of the series for the covariance of patches.
_PATCH_TERMS = 8
# The strong absorbers' rates keep the singular values above this part of the largest.
_RANK_TOLERANCE = 1e-4


def relative_transmission(
    forest: BinnedForest,
    draw: Draw,
    z: np.ndarray,
    bins: np.ndarray | int,
    shifts_at: Callable[[int], tuple[int, ...]],
) -> np.ndarray:
    """Return R in single precision, with shape (the most `bins`, sightlines).

    The source's redshift `z`, and the number of `bins` needed, are each for all the
    sightlines or for each. Beyond a sightline's own bins, R is finite but meaningless.
    `shifts_at` gives the `shifts` of `Foreground` for a source's node.
    """
    n = draw.counts.size
    ratios = np.ones((int(np.max(bins, initial=0)), n), np.float32)
    nodes = np.broadcast_to(node_of(z).astype(np.intp), n)
    sizes = np.broadcast_to(_rounded_up(np.asarray(bins)), n)
    # Sightlines that share their tables are put side by side. At z = 0, R is 1.
    labels = nodes * (MOST_BINS + 1) + sizes
    order = np.argsort(labels, kind="stable")[np.count_nonzero(nodes == 0) :]
    is_sorted = np.array_equal(order, np.arange(n))
    for part in blocks(order.size, _RATIOS_AT_ONCE / sizes.max(initial=1)):
        rows = part if is_sorted else order[part]
        _, first, counts = np.unique(
            labels[rows], return_index=True, return_counts=True
        )
        sources = zip(
            nodes[rows][first].tolist(), sizes[rows][first].tolist(), strict=True
        )
        tables = [forest.source_tables(*key, shifts_at(key[0])) for key in sources]
        own_z = z[rows] if z.size > 1 else z.reshape(1)
        found = _evaluate(forest, tables, counts, draw.rows(rows), own_z)[: len(ratios)]
        ratios[: len(found), rows] = found
    return ratios


def _rounded_up(bins: np.ndarray) -> np.ndarray:
    """Return the size of the tables that cover these `bins`, and Ly-alpha."""
    return _BINS_STEP * -(-np.maximum(bins, RED_BINS + 1) // _BINS_STEP)


def _evaluate(
    forest: BinnedForest,
    tables: Sequence[SourceTables],
    counts: np.ndarray,
    draw: Draw,
    z: np.ndarray,
) -> np.ndarray:
    """Return R by bin and sightline. Each of `tables` serves its `counts` of them."""
    log_mean = _by_sightline((x.log_mean for x in tables), counts)
    shifts = _by_sightline((x.shifts for x in tables), counts)
    depth = np.ascontiguousarray(_tau_strong(forest, draw, z, shifts, len(log_mean)).T)
    depth[RED_BINS:] += _delta_tau_thin(forest, tables, counts, draw, z)
    log_ratio = np.subtract(-log_mean, depth, out=depth)
    # Numbers near underflow are slow, so the darkest bins are set to zero.
    has_light = log_ratio > -MOST_LOG
    np.clip(log_ratio, -MOST_LOG, MOST_LOG, out=log_ratio)
    ratio = np.exp(log_ratio, out=log_ratio)
    return np.multiply(ratio, has_light, out=ratio)


def _by_sightline(by_source: Iterable[np.ndarray], counts: np.ndarray) -> np.ndarray:
    """Pad each source's array with zeros, and repeat it `counts` times on a last axis.

    With one source, that axis has length 1.
    """
    arrays = list(by_source)
    shape = len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]
    padded = np.zeros(shape, arrays[0].dtype)
    for row, array in zip(padded, arrays, strict=True):
        row[: len(array)] = array
    return np.moveaxis(padded, 0, -1).repeat(counts if counts.size > 1 else 1, axis=-1)


def _tau_strong(
    forest: BinnedForest, draw: Draw, z: np.ndarray, shifts: np.ndarray, size: int
) -> np.ndarray:
    """Return τ_strong of the listed absorbers, with shape (sightlines, size)."""
    assert draw.column is not None
    table, source = forest.table, for_each(position_of(z), draw.counts)
    distance = (SUB_BINS * (source - position_of(draw.z))).astype(np.intp)
    gas_bin, sub_bin = np.divmod(distance, SUB_BINS)
    interval = np.maximum(table.interval_of(draw.column), table.strong.start)
    if shifts.size:
        near = np.flatnonzero(gas_bin < len(shifts))
        shift = shifts[gas_bin[near], draw.owner[near] % shifts.shape[1]]
        interval[near] = table.moved(interval[near], shift)
        gas_bin[interval < 0] = size
    # Each absorber's depths are a window on the profiles, moved by its gas bin.
    profile = sub_bin * table.columns.size + np.maximum(interval, 0)
    starts = (2 * profile + 1) * MOST_BINS - np.minimum(gas_bin, size)
    windows = np.lib.stride_tricks.sliding_window_view(forest.profiles.ravel(), size)
    # Add the nth absorber of every sightline at once. With the fullest sightlines
    # first, those that have an nth absorber are one slice.
    order = np.argsort(-draw.counts, kind="stable")
    nearest = draw.offsets[1:].take(order) - 1
    with_nth = np.cumsum(np.bincount(draw.counts)[::-1])[::-1][1:]
    depth = np.zeros((order.size, size), np.float32)
    for n, count in enumerate(with_nth.tolist()):
        depth[:count] += windows[starts.take(nearest[:count] - n)]
    return depth.take(np.argsort(order), axis=0)


def _delta_tau_thin(
    forest: BinnedForest,
    tables: Sequence[SourceTables],
    counts: np.ndarray,
    draw: Draw,
    z: np.ndarray,
) -> np.ndarray:
    """Return δτ_thin + δτ_patches + δτ_overlap, from each sightline's key.

    The shape is (size - RED_BINS, sightlines), since it starts at Ly-alpha.
    """
    keys, clustering = draw.keys, forest.table.clustering
    assert keys is not None
    starts = _by_sightline((x.starts for x in tables), counts)
    amplitude = _by_sightline((x.overlap[RED_BINS:] for x in tables), counts)
    bins, size = len(starts), len(amplitude)
    # Bytes 0, 1 and 2 of each bin's hash pick the levels of G_1, G_2 and G_3.
    level = random_bytes(substream(keys, _STREAM), size)
    values = thin_gas.gamma_levels()
    by_bin = np.empty((bins, 2 if clustering is None else 3, keys.size), np.float32)
    for i in (0, 1):
        by_bin[:, i] = values.take(level[:bins, :, i] + starts[:, i])
    if clustering is not None:
        # The key gives the same P again that set the rate of the strong absorbers.
        nodes = node_of(z[:1] if counts.size == 1 else z).astype(np.intp)
        by_bin[:, 2] = patch_factors(clustering, nodes, keys, bins) - 1

    variates = by_bin.reshape(-1, keys.size)
    depth = np.zeros((size, keys.size), np.float32)
    continuum = np.zeros((max(size - CONTINUUM_OFFSET, 0), keys.size), np.float32)
    for own, (start, stop) in zip(
        tables, pairwise(offsets_of(counts).tolist()), strict=True
    ):
        product = own.matrix @ variates[: own.matrix.shape[1], start:stop]
        lines = own.overlap.size - RED_BINS
        depth[:lines, start:stop] = product[:lines]
        continuum[: len(product) - lines, start:stop] = product[lines:]
    # A wavelength bin has the continuum of all the gas nearer the source than that
    # whose Lyman limit it holds.
    accumulate_rows(continuum)
    continuum *= forest.falloff[: len(continuum), None].astype(np.float32)
    depth[CONTINUUM_OFFSET:] += continuum

    overlap = values[OVERLAP_SHAPE].take(level[..., 2])
    overlap *= amplitude
    depth += overlap
    return depth


def covariance(
    forest: BinnedForest, node: int, bins: int, shifts: Sequence[int]
) -> np.ndarray:
    """Return the covariance of R for a source on a `node`, with shape (bins, bins).

    Independent parts of δτ add in L = ln(1 + covariance). Each adds a Gram matrix, so
    the result is positive semi-definite.
    """
    if not (node and bins):
        return np.zeros((bins, bins))
    gas = Foreground(forest, node, int(_rounded_up(np.array(bins))), shifts)
    total = _strong_log_covariance(gas)
    if (clustering := forest.table.clustering) is not None:
        depths = gas.depths_in_patches(gas.bins.size)
        y = np.maximum(patch_depths(clustering, node, depths), 0)
        r = y / (1 + y)
        # Light comes mostly through underdense patches, which hold fewer strong
        # absorbers. This is the mean of P, weighted by the transmission.
        whole_depth = np.maximum(depths.sum(axis=0), 1e-300)
        mean_factor = 1 - (y * r).sum(axis=0) / whole_depth
        total *= np.multiply.outer(mean_factor, mean_factor)
        # Each patch variate adds -ln(1 - r r'), here as its power series.
        for n in range(1, _PATCH_TERMS + 1):
            power = r**n
            total += power.T @ power / n
    for factors in np.sqrt(gas.thin["log_variance"]).transpose(1, 0, 2):
        by_wavelength = shifted(forest.by_offset(factors, gas.size), gas.size)
        total += by_wavelength.T @ by_wavelength
    overlap = thin_gas.log_variance(OVERLAP_SHAPE, gas.overlap_amplitude())
    total[np.diag_indices_from(total)] += overlap
    most = _MOST_LOG_VARIANCE
    shrink = np.sqrt(most / np.maximum(total.diagonal(), most))
    return np.expm1(total * np.multiply.outer(shrink, shrink))[:bins, :bins]


def _strong_log_covariance(gas: Foreground) -> np.ndarray:
    """Return L of unclustered strong absorbers, with shape (size, size).

    It is the sum over absorbers of the rate times A A', the fractions of light
    that one removes from the two bins.
    """
    from scipy.linalg import toeplitz  # slow to import

    size, near = gas.size, gas.near
    # A *type* of absorber is a sub-bin and an interval of column density.
    rates = gas.forest.strong_rates(gas.bins)
    rates[: len(gas.strong)] = gas.strong
    rates = np.tile(rates / SUB_BINS, SUB_BINS)
    rates[: near.shape[1]] += np.hstack(list(near))
    if not (present := rates.any(axis=0)).any():
        return np.zeros((size, size))
    profiles = gas.forest.profiles.reshape(present.size, -1)
    depths = profiles[present, MOST_BINS : MOST_BINS + size].astype(float)
    rates, absorbed = rates[:, present], -np.expm1(-depths)
    # The rates, of shape (gas bins, types), are nearly separable. So a few products
    # of a function of the gas bin and one of the type replace the full sum.
    normalised = rates / np.maximum(rates.sum(axis=0), 1e-300)
    eigenvalues, by_gas_bin = np.linalg.eigh(normalised @ normalised.T)
    row, column = np.triu_indices(size)
    # Entry (i, d) of `banded` is for the wavelength bins i and i + d.
    banded = np.zeros((size, size))
    for rank in np.flatnonzero(eigenvalues > _RANK_TOLERANCE**2 * eigenvalues[-1]):
        products = (absorbed.T * (by_gas_bin[:, rank] @ rates)) @ absorbed
        # Moving an absorber moves both bins, so the sum over gas is a convolution
        # along each diagonal.
        diagonals = np.zeros((size, size))
        diagonals[row, column - row] = products[row, column]
        weights = np.pad(by_gas_bin[:, rank], (0, size - len(rates)))
        banded += toeplitz(weights, np.zeros(size)) @ diagonals
    total = np.empty((size, size))
    total[row, column] = total[column, row] = banded[row, column - row]
    return total
