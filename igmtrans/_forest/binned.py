"""A forest's gas averaged over velocity bins, and the part of it in front of a source.

Arrays here and in `fluctuations` run over two kinds of bin:

- *Gas bins* count from the source towards the observer, unless they are said to count
  from z = 0.
- *Wavelength bins* count from red to blue. The first starts `RED_BINS` redward of the
  source's Ly-alpha, so the Ly-alpha of gas bin i is in wavelength bin RED_BINS + i.

What is found in a bin never depends on how many bins are asked for.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._hydrogen import continuum_cross_section
from .._numerics import offsets_of
from . import thin_gas
from .kernels import (
    EDGE_OFFSET,
    FINE,
    FINE_START,
    LIMIT_OFFSET,
    OFFSETS,
    Kernels,
    kernels_of,
)
from .lattice import (
    BIN_WIDTH,
    MOST_BINS,
    RED_BINS,
    BoundedCache,
    LazyTable,
    shifted,
    wavelength_at,
    weakly,
)
from .table import ForestTable, patch_correction, patch_weights_of
from .thin_gas import CONTINUUM_OFFSET, GROUP_OFFSETS, AbsorptionStatistics, Moments

# The index of the shape, k = 4, of the variate that stands for overlapping lines.
OVERLAP_SHAPE = int(thin_gas.shape_for(np.array(2.0)))
# The first wavelength bin that lies wholly in the source's Lyman continuum.
FIRST_CONTINUUM_BIN = RED_BINS + CONTINUUM_OFFSET
# Logarithms are kept below this, to stay within single precision.
MOST_LOG = 80.0

# A strong absorber is put at the middle of one of this many parts of its bin.
SUB_BINS = 4
_SUB_BIN_MIDDLES = (np.arange(SUB_BINS) + 0.5) / SUB_BINS
# The offsets, from the start of its gas bin, at which a strong absorber is tabulated.
_OFFSETS = np.arange(MOST_BINS) - RED_BINS
# An optical depth that is opaque in single precision, but whose sums do not overflow.
_OPAQUE = 1e4
# The most of a bin's light that lines can remove, given the kernels' accuracy.
_MOST_ABSORBED = 1 - 1e-4
# The bytes of `SourceTables` that a forest keeps. Sources at every node from z = 0 to
# 12 take 30 MB, for bands from 3,000 Å.
_MOST_BYTES = 64 * 2**20


class BinnedForest:
    """A forest's gas averaged over bins, which serves sources at every redshift.

    Attributes
    ----------
    table : ForestTable
        The forest, over a range of column densities that holds any circumgalactic gas.
    statistics : AbsorptionStatistics
        The moments of its absorption.
    profiles : ndarray, shape (sub-bins, intervals, 2 MOST_BINS)
        The optical depth that one listed absorber in gas bin 0 adds to each wavelength
        bin, after MOST_BINS zeros. In the lines it is -ln(1 - K), with K averaged over
        the wavelength bin.
    slope : float
        By how much the logarithm of a continuum falls from bin to bin.
    falloff : ndarray
        Gas bin 0's continuum over that at its limit, from FIRST_CONTINUUM_BIN on.
    source_tables : callable
        It gives the `SourceTables` of a `Foreground` with the same arguments.
    """

    def __init__(self, table: ForestTable) -> None:
        if table.cgm is not None:
            ends = np.array([table.column_range, table.cgm.table.column_range])
            column_range = ends.min(), ends.max()
            self._cgm_table = table.cgm.table.with_column_range(column_range)
            table = table.with_column_range(column_range)
        self.table, power = table, table.continuum_power
        self.statistics = AbsorptionStatistics(table)
        self.slope = power * BIN_WIDTH
        offsets = _OFFSETS[FIRST_CONTINUUM_BIN:]
        self.falloff = np.exp(-self.slope * (offsets - LIMIT_OFFSET))
        self._is_strong = np.arange(table.columns.size) >= table.strong.start

        kernels = kernels_of(table.column_range, table.doppler, True, power)
        self._to_basis = kernels.basis.weights(table.columns)
        # K, with shape (sub-bins, basis, offsets), and its mean over sub-bins.
        self._kernels = np.array([_bin_averages(kernels, x) for x in _SUB_BIN_MIDDLES])
        self._mean_kernels = self._kernels.mean(axis=0)
        self.profiles = np.zeros((SUB_BINS, table.columns.size, 2 * MOST_BINS), "f4")
        for i, distance in enumerate(_SUB_BIN_MIDDLES):
            lined = np.count_nonzero(_OFFSETS - distance <= EDGE_OFFSET)
            lines, continuum = np.split(
                self.profiles[i, :, MOST_BINS:], [lined], axis=1
            )
            absorbed = self._to_basis @ self._kernels[i, :, :lined]
            lines[:] = -np.log1p(-np.clip(absorbed, 0, _MOST_ABSORBED))
            # The continuum is smooth, so there the depth is N σ, however large.
            rest = wavelength_at(_OFFSETS[lined:] + 0.5 - distance)
            depth = np.outer(table.columns, continuum_cross_section(rest, power=power))
            np.minimum(depth, _OPAQUE, out=continuum)

        # These have a row for each bin from z = 0. A user's density is not called far
        # beyond the source, where it may not hold.
        in_steps = table.clustering is not None and table.clustering.node_step > 1
        self.thin = LazyTable(weakly(self._thin_rows), batch=16 if in_steps else 1)
        self.strong_depth = LazyTable(weakly(self._strong_depth_rows))
        self.log_mean = LazyTable(weakly(self._log_mean_rows))
        self.source_tables = BoundedCache(weakly(self._source_tables), _MOST_BYTES)

    def strong_rates(self, bins: np.ndarray) -> np.ndarray:
        """Return the strong absorbers in `bins` from z = 0, by bin and interval."""
        # None is drawn in the bin next to the observer, which may reach below z = 0.
        return _bin_rates(self.table, bins) * self._is_strong * (bins > 0)[:, None]

    def depth_of(self, rates: np.ndarray, sub_bin: int | None = None) -> np.ndarray:
        """Return Σ n K of listed absorbers, by gas bin and offset from that bin.

        Their `rates`, by gas bin and interval, fill the bin or lie in one `sub_bin`.
        """
        kernels = self._mean_kernels if sub_bin is None else self._kernels[sub_bin]
        return csr_array(rates @ self._to_basis) @ kernels

    def by_offset(self, values: np.ndarray, size: int) -> np.ndarray:
        """Spread thin gas's `values`, by gas bin and channel, over `size` offsets."""
        spread = np.zeros((len(values), max(size, FIRST_CONTINUUM_BIN)))
        spread[:, RED_BINS + GROUP_OFFSETS] = values[:, :-1]
        continuum = spread[:, FIRST_CONTINUUM_BIN:]
        continuum[:] = values[:, -1:] * self.falloff[: continuum.shape[1]]
        return spread[:, :size]

    def thinned(
        self, bins: np.ndarray, shifts: Sequence[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the `thin` records and `strong_rates` of `bins` with `shifts`."""
        strong = self.table.thinned(self.strong_rates(bins), shifts)
        return self._variates(self._moments(bins, shifts), strong), strong

    def with_cgm(self, bins: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the fields of `Foreground` in the `bins` that a source's CGM fills."""
        cgm, rates = self.table.cgm, self.strong_rates(bins)
        assert cgm is not None
        # The length of each sub-bin that holds circumgalactic gas, in bins.
        starts = np.arange(bins.size) + np.arange(SUB_BINS)[:, None] / SUB_BINS
        filled = np.clip(cgm.extent - starts, 0, 1 / SUB_BINS)
        near = filled[..., None] * _bin_rates(self._cgm_table, bins)
        # The fraction of each bin that still holds the forest.
        kept = 1 - filled.sum(axis=0) if cgm.replaces else np.ones(bins.size)
        of_forest = ((values.T * kept).T for values in self._moments(bins))
        of_cgm = self.statistics.of_absorbers(near.sum(axis=0) * ~self._is_strong)
        moments = Moments(*map(np.add, of_forest, of_cgm))
        all_rates = _bin_rates(self.table, bins) * kept[:, None] + near.sum(axis=0)
        thin = self._variates(moments, all_rates * self._is_strong)
        if cgm.replaces:
            # The forest no longer fills these bins, so it too goes by sub-bin.
            near += (1 / SUB_BINS - filled[..., None]) * rates
            rates[:] = 0
        return thin, rates, near * self._is_strong * (bins > 0)[:, None]

    def _thin_rows(self, bins: np.ndarray) -> np.ndarray:
        """Return the variates' records for `bins` counted from z = 0."""
        strong = _bin_rates(self.table, bins) * self._is_strong
        return self._variates(self._moments(bins), strong)

    def _strong_depth_rows(self, bins: np.ndarray) -> np.ndarray:
        """Return `depth_of` the strong absorbers in `bins` counted from z = 0."""
        return self.depth_of(self.strong_rates(bins))

    def _moments(self, bins: np.ndarray, shifts: Sequence[int] = ()) -> Moments:
        """Return the moments of all the thin gas in `bins` counted from z = 0."""
        unclumped = self.table.split(bins, _bin_rates(self.table, bins))[0]
        thin = self.table.thinned(unclumped * ~self._is_strong, shifts)
        moments = self.statistics.of_absorbers(thin)
        if self.table.clustering is None:
            return moments
        return Moments(*map(np.add, moments, self.statistics.of_clumps(bins, shifts)))

    def _variates(self, moments: Moments, strong: np.ndarray) -> np.ndarray:
        """Return the records of bins with these thin `moments` and `strong` rates."""
        narrow = self.statistics.of_narrow_strong_lines(strong)
        return thin_gas.match_variates(moments, narrow, self.statistics.lag_step)

    def _log_mean_rows(self, bins: np.ndarray) -> np.ndarray:
        """Return what `bins` from z = 0 add to ln <exp(-δτ)>, by bin and offset.

        That is from a bin's strong absorbers, and from the patch that ends with it.
        """
        log_mean = -self.strong_depth.at(bins)
        if (clustering := self.table.clustering) is None:
            return log_mean
        patches = bins - np.arange(clustering.patch_bins)[:, None]
        needed, where = np.unique(np.maximum(patches, 0), return_inverse=True)
        depths = self.by_offset(self.thin.at(needed)["depth"], MOST_BINS)
        depths += self.strong_depth.at(needed)
        y = np.zeros(log_mean.shape)
        for i, rows in enumerate(where.reshape(patches.shape)):
            y[:, i:] += depths[rows, : MOST_BINS - i] * (bins >= i)[:, None]
        y *= patch_weights_of(clustering).at(bins)[:, None]
        return log_mean + y - np.log1p(y)

    def _source_tables(
        self, node: int, size: int, shifts: Sequence[int]
    ) -> SourceTables:
        """Return the tables of the `Foreground` with these arguments."""
        gas = Foreground(self, node, size, shifts)
        overlap = gas.overlap_amplitude()
        log_mean = gas.log_mean() + thin_gas.log_mean(OVERLAP_SHAPE, overlap)
        return SourceTables(
            gas.matrix(),
            (thin_gas.LEVELS * gas.thin["shape"][: gas.line_bins]).astype(np.uint16),
            overlap.astype(np.float32),
            log_mean.astype(np.float32),
            np.array(shifts[:size], np.intp),
        )


binned_forest_of = lru_cache(maxsize=4)(BinnedForest)


class Foreground:
    """The mean gas in front of a source on a `node`, as `size` wavelength bins see it.

    The source thins each of the first gas bins by its `shifts`: a whole number of
    intervals of column density.

    Attributes
    ----------
    bins : ndarray
        The gas bins, counted from z = 0.
    thin : ndarray, shape (gas bins,)
        The thin gas, as records of `thin_gas.variates_dtype`.
    strong : ndarray, shape (first gas bins, intervals)
        The rate of listed absorbers, in the bins that the source has changed.
    near : ndarray, shape (sub-bins, first gas bins, intervals)
        The mean count of the further listed absorbers that circumgalactic gas brings.
        Patches do not act on them.
    """

    def __init__(
        self, forest: BinnedForest, node: int, size: int, shifts: Sequence[int]
    ) -> None:
        self.forest, self.node, self.size = forest, node, size
        self.bins = node - 1 - np.arange(min(node, size))
        self.thin = forest.thin.span(self.bins[-1], node)[::-1]
        self.near = np.zeros((SUB_BINS, 0, forest.table.columns.size))
        first, self.strong = self.thin[:0], self.near[0]
        if (cgm := forest.table.cgm) is not None:
            filled = self.bins[: int(np.ceil(cgm.extent))]
            first, self.strong, self.near = forest.with_cgm(filled)
        elif shifts := shifts[: self.bins.size]:
            first, self.strong = forest.thinned(self.bins[: len(shifts)], shifts)
        if first.size:
            self.thin = np.concatenate([first, self.thin[first.size :]])
        # How many gas bins have their Ly-alpha, and their continuum, within `size`.
        self.line_bins = min(node, size - RED_BINS)
        self.continuum_bins = max(min(node, size - FIRST_CONTINUUM_BIN), 0)

    def matrix(self) -> csr_array:
        """Return the matrix that turns the thin gas's variates into optical depths.

        Each gas bin has a column for G_1, for G_2 and, with patches, for P - 1. The
        first rows give the lines' depth in each wavelength bin from Ly-alpha on. The
        others give each gas bin's depth at the Lyman limit, divided by the falloff
        over its distance from the source, so that continua add as a running sum.
        """
        thin = self.thin[: self.line_bins]
        size, count = self.size - RED_BINS, self.continuum_bins
        coefficients = [thin["amplitude"]]
        if self.forest.table.clustering is not None:
            coefficients.append(thin["depth"][:, None])
        # The axes are the gas bin, the variate and the channel.
        values = np.hstack(coefficients)
        values[:count, :, -1] *= np.exp(self.forest.slope * np.arange(count))[:, None]
        gas_bin = np.arange(len(thin))[:, None]
        rows = np.hstack([gas_bin + GROUP_OFFSETS, gas_bin + size])
        wanted = np.hstack([rows[:, :-1] < size, gas_bin < count])
        rows, wanted = (x.repeat(values.shape[1], axis=0) for x in (rows, wanted))
        entries = values.reshape(rows.shape)[wanted].astype(np.float32)
        indices = (
            x.astype(np.int32) for x in (rows[wanted], offsets_of(wanted.sum(1)))
        )
        return csr_array((entries, *indices), (len(rows), size + count)).T.tocsr()

    def overlap_amplitude(self) -> np.ndarray:
        """Return the amplitude a_3 of the overlap variate, with shape (size,).

        The true log-variance is L = ln[1 + ∫ (exp(c) - 1) du], with c summed over all
        the lines in the bin. That exceeds the sum of their separate L, and this
        variate supplies the difference.
        """
        thin = self.thin[: self.line_bins]
        c = np.minimum(self._sum_lines(thin["line_line"]), MOST_LOG)
        lag_step = self.forest.statistics.lag_step
        variance = lag_step * np.expm1(c).sum(axis=1, dtype=float)
        missing = np.log1p(variance) - self._sum_lines(thin["line_variance"])
        return thin_gas.amplitude_for(OVERLAP_SHAPE, np.sqrt(np.maximum(missing, 0)))

    def log_mean(self) -> np.ndarray:
        """Return ln <exp(-δτ)> over all sightlines, but for δτ_overlap: (size,)."""
        forest, changed = self.forest, len(self.strong)
        log_mean = self._sum_lines(self.thin["log_mean"][: self.line_bins])
        log_mean[FIRST_CONTINUUM_BIN:] += self._continuum_log_mean()
        by_bin = np.empty((self.bins.size, self.size))
        by_bin[:changed] = -self._strong_depth(changed)
        for sub_bin, counts in enumerate(self.near) if self.near.size else ():
            by_bin[:changed] -= forest.depth_of(counts, sub_bin)[:, : self.size]
        if changed < self.bins.size:
            usual = forest.log_mean.span(self.bins[-1], self.node - changed)
            by_bin[changed:] = usual[::-1, : self.size]
        log_mean += shifted(by_bin, self.size).sum(axis=0)
        if (clustering := forest.table.clustering) is not None:
            # These patches are cut short by the source, or hold gas that it changes.
            count = changed + clustering.patch_bins - 1
            depths = self.depths_in_patches(count)
            log_mean += patch_correction(clustering, self.node, depths, count)
        return log_mean

    def _continuum_log_mean(self) -> np.ndarray:
        """Return the thin continuum's part of `log_mean`, in the continuum's bins.

        Its amplitudes are small, so a power series serves. The falloff factors out of
        each power, which leaves a running sum over gas bins.
        """
        thin, powers = self.thin[: self.continuum_bins], np.arange(2, 6)
        falloff = self.forest.falloff[: max(self.size - FIRST_CONTINUUM_BIN, 0)]
        growth = np.exp(self.forest.slope * np.arange(len(thin)))
        amplitude = thin["amplitude"][..., -1] * growth[:, None]
        series = thin_gas.log_mean_series()[thin["shape"]]
        terms = np.zeros((falloff.size, powers.size))
        terms[: len(thin)] = (series * amplitude[..., None] ** powers).sum(axis=1)
        return (terms.cumsum(axis=0) * falloff[:, None] ** powers).sum(axis=1)

    def _strong_depth(self, count: int) -> np.ndarray:
        """Return Σ n K in the first `count` gas bins, by offset from each."""
        depth = np.empty((len(bins := self.bins[:count]), self.size))
        if changed := len(self.strong):
            depth[:changed] = self.forest.depth_of(self.strong)[:, : self.size]
        if changed < bins.size:
            depth[changed:] = self.forest.strong_depth.at(bins[changed:])[
                :, : self.size
            ]
        return depth

    def depths_in_patches(self, count: int) -> np.ndarray:
        """Return the depth that P multiplies in the first `count` gas bins, by size."""
        thin = self.forest.by_offset(self.thin["depth"][:count], self.size)
        return shifted(thin + self._strong_depth(count), self.size)

    def _sum_lines(self, values: np.ndarray) -> np.ndarray:
        """Sum `values` of shape (gas bins, groups, ...) into shape (size, ...)."""
        total = np.zeros((self.size, *values.shape[2:]), values.dtype)
        for group, start in enumerate(RED_BINS + GROUP_OFFSETS):
            part = total[start : start + len(values)]
            part += values[: len(part), group]
        return total


class SourceTables(NamedTuple):
    """All of a source's R that does not depend on the random numbers."""

    # `Foreground.matrix`.
    matrix: csr_array
    # Shape (gas bins, 2): where the values of G_1 and G_2 start in `gamma_levels`.
    starts: np.ndarray
    # Shape (size,): the amplitude of δτ_overlap, and ln <exp(-δτ)>.
    overlap: np.ndarray
    log_mean: np.ndarray
    # Shape (first gas bins,): as for `Foreground`.
    shifts: np.ndarray

    @property
    def nbytes(self) -> int:
        """The memory that they take."""
        matrix = self.matrix
        arrays = matrix.data, matrix.indices, matrix.indptr, *self[1:]
        return sum(array.nbytes for array in arrays)


def _bin_rates(table: ForestTable, bins: np.ndarray) -> np.ndarray:
    """Return the mean count in `bins` from z = 0, with shape (bins, intervals)."""
    return (table.rates.at(bins) + table.rates.at(bins + 1)) / 2


def _bin_averages(kernels: Kernels, distance: float) -> np.ndarray:
    """Return K averaged over each wavelength bin, with shape (basis, offsets).

    It is the fraction of the bin's light that an absorber removes, if that lies
    `distance` bins in front of the source.
    """
    # Away from the lines K is smooth, and its value at the middle of the bin serves.
    middles = _OFFSETS + 0.5 - distance
    averages = np.array([np.interp(middles, OFFSETS, row) for row in kernels.coarse])
    shift = round((1 - distance) * FINE)
    by_bin = kernels.fine[:, shift : shift - FINE].reshape(len(averages), -1, FINE)
    first = RED_BINS + FINE_START + 1
    averages[:, first : first + by_bin.shape[1]] = by_bin.mean(axis=-1)
    return averages
