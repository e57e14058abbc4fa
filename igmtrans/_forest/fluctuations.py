"""The transmission of broadband sightlines relative to its mean, R = T / <T>.

In each bin of wavelength,

    R = exp(-δτ) / <exp(-δτ)>,    δτ = τ_strong + δτ_thin + δτ_patches + δτ_overlap.

τ_strong is the optical depth of the listed absorbers. δτ_thin is from the two gamma
variates of each bin of gas (see `thin_gas`), and δτ_patches from the patch factor on
that gas (see `table.Clustering`). δτ_overlap is one more variate, for the variance that
lines of different gas add by overlapping. The denominator has a closed form.

`RelativeTransmission.evaluate` is that formula. Arrays here run over two kinds of bin:

- *Gas bins* count from the source towards the observer.
- *Wavelength bins* count from red to blue. The first starts `RED_BINS` redward of the
  source's Ly-alpha, so the Ly-alpha of gas bin i is in wavelength bin RED_BINS + i.

What is found in a bin never depends on how many bins are asked for. The manual's page
"The broadband model" derives the formulae, with the symbols used here.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._absorbers.draw import Draw
from .._hydrogen import continuum_cross_section
from .._numerics import accumulate_rows
from .._random import random_bytes, substream
from . import thin_gas
from .kernels import (
    BLUEST,
    EDGE_OFFSET,
    FINE,
    FINE_START,
    LIMIT_OFFSET,
    OFFSETS,
    Kernels,
    kernels_of,
)
from .lattice import BIN_WIDTH, RED_BINS, LazyTable, position_of, wavelength_at
from .table import ForestTable, patch_correction, patch_depths, patch_factors
from .thin_gas import CONTINUUM_OFFSET, GROUP_OFFSETS, AbsorptionStatistics, Moments

# The stream of random numbers for the gamma variates, above those of the absorbers.
_STREAM = 16
# The index of the shape, k = 4, of the variate that stands for overlapping lines.
_OVERLAP_SHAPE = int(thin_gas.shape_for(np.array(2.0)))
# The first wavelength bin that lies wholly in the source's Lyman continuum.
_FIRST_CONTINUUM_BIN = RED_BINS + CONTINUUM_OFFSET
# |ln R| is kept below this, to stay within single precision.
_MOST_LOG_RATIO = 80.0

# A strong absorber is put at the middle of one of this many parts of its bin.
_SUB_BINS = 4
_SUB_BIN_MIDDLES = (np.arange(_SUB_BINS) + 0.5) / _SUB_BINS
# The offsets, from the start of its gas bin, at which a strong absorber is tabulated.
_OFFSETS = np.arange(-RED_BINS, BLUEST)
# An optical depth that is opaque in single precision, but whose sums do not overflow.
_OPAQUE = 1e4
# The most of a bin's light that lines can remove, given the kernels' accuracy.
_MOST_ABSORBED = 1 - 1e-4

# The log-variance L is capped at this, where next to no light gets through.
_MOST_LOG_VARIANCE = 200.0
# Terms of the series for the covariance of patches.
_PATCH_TERMS = 8
# The strong absorbers' rates keep the singular values above this part of the largest.
_RANK_TOLERANCE = 1e-4


class RelativeTransmission:
    """R in the first `size` wavelength bins, for sources at the `source_node`.

    It holds all that does not depend on the random numbers, and so serves any number
    of sightlines. All its arrays are pure numbers.
    """

    def __init__(self, forest: BinnedForest, source_node: int, size: int) -> None:
        self.size = size
        self._forest, self._source_node = forest, source_node
        self._clustering = forest.table.clustering
        self._gas = forest.foreground(source_node, min(source_node, size))
        # How many gas bins have their Ly-alpha, and their continuum, within `size`.
        self._line_bins = min(source_node, size - RED_BINS)
        self._continuum_bins = max(min(source_node, size - _FIRST_CONTINUUM_BIN), 0)
        # By how much the continuum's logarithm falls from bin to bin, and its ratio to
        # that at the limit in each wavelength bin of gas bin 0's continuum.
        self._slope = forest.table.continuum_power * BIN_WIDTH
        offsets = np.arange(CONTINUUM_OFFSET, size - RED_BINS)
        self._falloff = np.exp(-self._slope * (offsets - LIMIT_OFFSET))
        # The strong absorbers' effective optical depth, by gas bin and wavelength bin.
        self._tau_eff_strong = self._shifted(
            forest.tau_eff_strong(self._gas.strong, size)
        )
        self._thin_matrix = self._make_thin_matrix()
        self._overlap_amplitude = self._match_overlap()
        self._log_normalisation = self._log_mean()

    def evaluate(self, draw: Draw, z: np.ndarray) -> np.ndarray:
        """Return R in single precision, with shape (size, sightlines).

        `z` is the source's redshift, for all the sightlines or for each.
        """
        assert draw.keys is not None
        depth = np.ascontiguousarray(self._tau_strong(draw, z).T)
        depth[RED_BINS:] += self._delta_tau_thin(draw.keys)
        log_normalisation = self._log_normalisation.astype(np.float32)[:, None]
        log_ratio = np.subtract(-log_normalisation, depth, out=depth)
        # Numbers near underflow are slow, so the darkest bins are set to zero.
        has_light = log_ratio > -_MOST_LOG_RATIO
        np.clip(log_ratio, -_MOST_LOG_RATIO, _MOST_LOG_RATIO, out=log_ratio)
        ratio = np.exp(log_ratio, out=log_ratio)
        return np.multiply(ratio, has_light, out=ratio)

    def _tau_strong(self, draw: Draw, z: np.ndarray) -> np.ndarray:
        """Return τ_strong of the listed absorbers, with shape (sightlines, size)."""
        assert draw.column is not None
        source = position_of(z)
        if source.size > 1:
            source = source.repeat(draw.counts)
        distance = (_SUB_BINS * (source - position_of(draw.z))).astype(np.intp)
        gas_bin, sub_bin = np.divmod(distance, _SUB_BINS)
        shift = self.size - np.minimum(gas_bin, self.size)
        table = self._forest.table
        interval = np.maximum(table.interval_of(draw.column) - table.strong.start, 0)
        profiles = self._forest.shifted_profiles(self.size)
        # Add the nth absorber of every sightline at once. With the fullest sightlines
        # first, those that have an nth absorber are one slice.
        order = np.argsort(-draw.counts, kind="stable")
        nearest = draw.offsets[1:].take(order) - 1
        with_nth = np.cumsum(np.bincount(draw.counts)[::-1])[::-1][1:]
        depth = np.zeros((order.size, self.size), np.float32)
        for n, count in enumerate(with_nth.tolist()):
            nth = nearest[:count] - n
            depth[:count] += profiles[sub_bin[nth], interval[nth], shift[nth]]
        return depth.take(np.argsort(order), axis=0)

    def _delta_tau_thin(self, keys: np.ndarray) -> np.ndarray:
        """Return δτ_thin + δτ_patches + δτ_overlap, from each sightline's key.

        The shape is (size - RED_BINS, sightlines), since it starts at Ly-alpha.
        """
        size, bins = self.size - RED_BINS, self._line_bins
        # Bytes 0, 1 and 2 of each bin's hash pick the levels of G_1, G_2 and G_3.
        level = random_bytes(substream(keys, _STREAM), size)
        values = thin_gas.gamma_levels()
        variates = np.empty((self._thin_matrix.shape[1], keys.size), np.float32)
        by_bin = variates.reshape(bins, -1, keys.size)
        starts = thin_gas.LEVELS * self._gas.thin["shape"][:bins]
        for i in (0, 1):
            by_bin[:, i] = values.take(level[:bins, :, i] + starts[:, i, None])
        if self._clustering is not None:
            # The key gives the same P again that set the rate of the strong absorbers.
            by_bin[:, 2] = (
                patch_factors(self._clustering, self._source_node, keys, bins) - 1
            )

        product = self._thin_matrix @ variates
        depth, continuum = product[:size], product[size:]
        if count := self._continuum_bins:
            # A wavelength bin has the continuum of all the gas nearer the source than
            # that whose Lyman limit it holds, and the bluest have that of all the gas.
            accumulate_rows(continuum)
            falloff = self._falloff.astype(np.float32)[:, None]
            depth[CONTINUUM_OFFSET:][:count] += falloff[:count] * continuum
            depth[CONTINUUM_OFFSET + count :] += falloff[count:] * continuum[-1]

        overlap = values[_OVERLAP_SHAPE].take(level[..., 2])
        overlap *= self._overlap_amplitude[RED_BINS:, None].astype(np.float32)
        depth += overlap
        return depth

    def _make_thin_matrix(self) -> csr_array:
        """Return the matrix that turns the thin gas's variates into optical depths.

        Each gas bin has a column for G_1, for G_2 and, with patches, for P - 1. The
        first rows give the lines' depth in each wavelength bin from Ly-alpha on. The
        others give each gas bin's depth at the Lyman limit, divided by the falloff
        over its distance from the source, so that continua add as a running sum.
        """
        thin = self._gas.thin[: self._line_bins]
        size, count = self.size - RED_BINS, self._continuum_bins
        coefficients = [thin["amplitude"][:, 0], thin["amplitude"][:, 1]]
        if self._clustering is not None:
            coefficients.append(thin["depth"])
        # The axes are the variate, the gas bin and the channel.
        values = np.array(coefficients)
        values[:, :count, -1] *= np.exp(self._slope * np.arange(count))
        gas_bin = np.arange(len(thin))[:, None]
        rows = np.hstack([gas_bin + GROUP_OFFSETS, gas_bin + size])
        wanted = np.hstack([rows[:, :-1] < size, gas_bin < count])
        columns = gas_bin * len(values) + np.arange(len(values))[:, None, None]
        rows, columns, wanted = np.broadcast_arrays(rows, columns, wanted)
        entries = values[wanted].astype(np.float32), (rows[wanted], columns[wanted])
        return csr_array(entries, shape=(size + count, len(thin) * len(values)))

    def _match_overlap(self) -> np.ndarray:
        """Return the amplitude a_3 of the overlap variate, with shape (size,).

        The true log-variance is L = ln[1 + ∫ (exp(c) - 1) du], with c summed over all
        the lines in the bin. That exceeds the sum of their separate L, and this
        variate supplies the difference.
        """
        thin = self._gas.thin[: self._line_bins]
        c = np.minimum(self._sum_lines(thin["line_line"]), _MOST_LOG_RATIO)
        lag_step = self._forest.statistics.lag_step
        variance = lag_step * np.expm1(c).sum(axis=1, dtype=float)
        missing = np.log1p(variance) - self._sum_lines(thin["line_variance"])
        return thin_gas.amplitude_for(_OVERLAP_SHAPE, np.sqrt(np.maximum(missing, 0)))

    def _log_mean(self) -> np.ndarray:
        """Return ln <exp(-δτ)> over all sightlines, with shape (size,)."""
        log_mean = thin_gas.log_mean(_OVERLAP_SHAPE, self._overlap_amplitude)
        log_mean += self._sum_lines(self._gas.thin["log_mean"][: self._line_bins])
        log_mean[_FIRST_CONTINUUM_BIN:] += self._continuum_log_mean()
        log_mean -= self._tau_eff_strong.sum(axis=0)
        if self._forest.table.cgm is not None:
            near = self._forest.tau_eff_by_sub_bin(self._gas.near, self.size)
            log_mean -= self._shifted(near).sum(axis=0)
        if self._clustering is not None:
            depths = self._depths_in_patches()
            log_mean += patch_correction(self._clustering, self._source_node, depths)
        return log_mean

    def _continuum_log_mean(self) -> np.ndarray:
        """Return the thin continuum's part of `_log_mean`, in the continuum's bins.

        Its amplitudes are small, so a power series serves. The falloff factors out of
        each power, which leaves a running sum over gas bins.
        """
        thin, powers = self._gas.thin[: self._continuum_bins], np.arange(2, 6)
        growth = np.exp(self._slope * np.arange(len(thin)))
        amplitude = thin["amplitude"][..., -1] * growth[:, None]
        series = thin_gas.log_mean_series()[thin["shape"]]
        terms = np.zeros((self._falloff.size, powers.size))
        terms[: len(thin)] = (series * amplitude[..., None] ** powers).sum(axis=1)
        return (terms.cumsum(axis=0) * self._falloff[:, None] ** powers).sum(axis=1)

    def _depths_in_patches(self) -> np.ndarray:
        """Return the effective optical depth that P multiplies: (gas bins, size)."""
        return self._tau_eff_strong + self._shifted_channels(self._gas.thin["depth"])

    def covariance(self) -> np.ndarray:
        """Return the covariance of R between wavelength bins, with shape (size, size).

        Independent parts of δτ add in L = ln(1 + covariance). Each adds a Gram matrix,
        so the result is positive semi-definite.
        """
        total = self._strong_log_covariance()
        if self._clustering is not None:
            depths = self._depths_in_patches()
            y = np.maximum(patch_depths(self._clustering, self._source_node, depths), 0)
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
        for factors in np.sqrt(self._gas.thin["log_variance"]).transpose(1, 0, 2):
            by_wavelength = self._shifted_channels(factors)
            total += by_wavelength.T @ by_wavelength
        overlap = thin_gas.log_variance(_OVERLAP_SHAPE, self._overlap_amplitude)
        total[np.diag_indices_from(total)] += overlap
        most = _MOST_LOG_VARIANCE
        shrink = np.sqrt(most / np.maximum(total.diagonal(), most))
        return np.expm1(total * np.multiply.outer(shrink, shrink))

    def _strong_log_covariance(self) -> np.ndarray:
        """Return L of unclustered strong absorbers, with shape (size, size).

        It is the sum over absorbers of the rate times A A', the fractions of light
        that one removes from the two bins.
        """
        from scipy.linalg import toeplitz  # slow to import

        size, near = self.size, self._gas.near
        # A *type* of absorber is a sub-bin and an interval of column density.
        absorbed = -np.expm1(-self._forest.profiles[..., :size]).reshape(-1, size)
        rates = np.tile(self._gas.strong / _SUB_BINS, _SUB_BINS)
        rates[: near.shape[1]] += np.hstack(list(near))
        if not rates.any():
            return np.zeros((size, size))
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

    def _sum_lines(self, values: np.ndarray) -> np.ndarray:
        """Sum `values` of shape (gas bins, groups, ...) into shape (size, ...)."""
        total = np.zeros((self.size, *values.shape[2:]), values.dtype)
        for group, start in enumerate(RED_BINS + GROUP_OFFSETS):
            part = total[start : start + len(values)]
            part += values[: len(part), group]
        return total

    def _shifted(self, values: np.ndarray) -> np.ndarray:
        """Turn `values` by gas bin and offset into shape (gas bins, size).

        Gas bin i absorbs i bins further to the blue, so row i moves i places.
        """
        count, width = len(values), self.size + len(values)
        # Rows that are written one longer than they are read each slip by one.
        padded = np.zeros((count, width + 1))
        padded[:, : values.shape[1]] = values
        return padded.ravel()[: count * width].reshape(count, width)[:, : self.size]

    def _shifted_channels(self, values: np.ndarray) -> np.ndarray:
        """Turn `values` of shape (gas bins, channels) into shape (gas bins, size)."""
        by_offset = np.zeros((len(values), max(self.size, _FIRST_CONTINUUM_BIN)))
        by_offset[:, RED_BINS + GROUP_OFFSETS] = values[:, :-1]
        by_offset[:, _FIRST_CONTINUUM_BIN:] = values[:, -1:] * self._falloff
        return self._shifted(by_offset[:, : self.size])


cached_relative_transmission = lru_cache(maxsize=16)(RelativeTransmission)


class Foreground(NamedTuple):
    """The mean gas in front of one source, by gas bin."""

    # Shape (gas bins,): the thin gas, as records of `thin_gas.variates_dtype`.
    thin: np.ndarray
    # Shape (gas bins, strong intervals): the rate of strong absorbers, per bin.
    strong: np.ndarray
    # Shape (sub-bins, first gas bins, strong intervals): the mean count of the further
    # strong absorbers that circumgalactic gas brings. Patches do not act on them.
    near: np.ndarray


class BinnedForest:
    """A forest's gas averaged over bins, which serves sources at every redshift.

    Attributes
    ----------
    table : ForestTable
        The forest, over a range of column densities that holds any circumgalactic gas.
    statistics : AbsorptionStatistics
        The moments of its absorption.
    profiles : ndarray, shape (sub-bins, strong intervals, offsets)
        The optical depth that one strong absorber in gas bin 0 adds to each wavelength
        bin. In the lines it is -ln(1 - K), with K averaged over the wavelength bin.
    """

    def __init__(self, table: ForestTable) -> None:
        if table.cgm is not None:
            ends = np.array([table.column_range, table.cgm.table.column_range])
            column_range = ends.min(), ends.max()
            self._cgm_table = table.cgm.table.with_column_range(column_range)
            table = table.with_column_range(column_range)
        self.table = table
        self.statistics = AbsorptionStatistics(table)
        # A user's density is not called far beyond the source, where it may not hold.
        in_steps = table.clustering is not None and table.clustering.node_step > 1
        self._thin = LazyTable(self._thin_rows, batch=16 if in_steps else 1)

        power = table.continuum_power
        kernels = kernels_of(table.column_range, table.doppler, True, power)
        columns = table.columns[table.strong]
        self._to_basis = kernels.basis.weights(columns)
        # K, with shape (sub-bins, basis, offsets), and its mean over sub-bins.
        self._kernels = np.array([_bin_averages(kernels, x) for x in _SUB_BIN_MIDDLES])
        self._mean_kernels = self._kernels.mean(axis=0)
        self.profiles = np.empty((_SUB_BINS, columns.size, _OFFSETS.size))
        for i, distance in enumerate(_SUB_BIN_MIDDLES):
            absorbed = np.clip(self._to_basis @ self._kernels[i], 0, _MOST_ABSORBED)
            self.profiles[i] = -np.log1p(-absorbed)
            # The continuum is smooth, so there the depth is N σ, however large.
            in_continuum = _OFFSETS - distance > EDGE_OFFSET
            rest = wavelength_at(_OFFSETS[in_continuum] + 0.5 - distance)
            depth = np.outer(columns, continuum_cross_section(rest, power=power))
            self.profiles[i][:, in_continuum] = np.minimum(depth, _OPAQUE)
        self.shifted_profiles = lru_cache(maxsize=8)(self._shift_profiles)

    def foreground(self, source_node: int, count: int) -> Foreground:
        """Return the first `count` gas bins in front of a source on a node."""
        # The tables count bins from z = 0, not from the source.
        from_observer = source_node - 1 - np.arange(count)
        thin = self._thin.at(from_observer)
        rates = _bin_rates(self.table, from_observer)
        near = np.zeros((_SUB_BINS, 0, rates.shape[1]))
        if (cgm := self.table.cgm) is not None:
            near_bins = from_observer[: int(np.ceil(cgm.extent))]
            first = slice(near_bins.size)
            # The length of each sub-bin that holds circumgalactic gas, in bins.
            sub_bins = np.arange(_SUB_BINS)[:, None]
            starts = np.arange(near_bins.size) + sub_bins / _SUB_BINS
            filled = np.clip(cgm.extent - starts, 0, 1 / _SUB_BINS)
            near = filled[..., None] * _bin_rates(self._cgm_table, near_bins)
            # The fraction of each bin that still holds the forest.
            kept = 1 - filled.sum(axis=0) if cgm.replaces else np.ones(near_bins.size)
            of_forest = ((values.T * kept).T for values in self._moments(near_bins))
            of_cgm = self.statistics.of_absorbers(near.sum(axis=0))
            moments = Moments(*map(np.add, of_forest, of_cgm))
            all_rates = rates[first] * kept[:, None] + near.sum(axis=0)
            thin[first] = self._variates(moments, all_rates)
            if cgm.replaces:
                # The forest no longer fills these bins, so it too goes by sub-bin.
                near += (1 / _SUB_BINS - filled[..., None]) * rates[first]
                rates[first] = 0
            near[:, near_bins == 0] = 0
        # None is drawn in the bin next to the observer, which may reach below z = 0.
        rates[from_observer == 0] = 0
        return Foreground(
            thin, rates[:, self.table.strong], near[..., self.table.strong]
        )

    def tau_eff_strong(self, rates: np.ndarray, size: int) -> np.ndarray:
        """Return the effective optical depth Σ n K of `Foreground.strong`.

        The shape is (gas bins, size), and each row is by offset from its own gas bin.
        """
        kernels = np.ascontiguousarray(self._mean_kernels[:, :size])
        return csr_array(rates @ self._to_basis) @ kernels

    def tau_eff_by_sub_bin(self, counts: np.ndarray, size: int) -> np.ndarray:
        """Return `tau_eff_strong` for the mean counts of `Foreground.near`."""
        pairs = zip(counts, self._kernels[..., :size], strict=True)
        return np.sum([csr_array(n @ self._to_basis) @ k for n, k in pairs], axis=0)

    def _thin_rows(self, bins: np.ndarray) -> np.ndarray:
        """Return the variates' records for `bins` counted from z = 0."""
        return self._variates(self._moments(bins), _bin_rates(self.table, bins))

    def _moments(self, bins: np.ndarray) -> Moments:
        """Return the moments of all the thin gas in `bins` counted from z = 0."""
        unclumped = self.table.split(bins, _bin_rates(self.table, bins))[0]
        moments = self.statistics.of_absorbers(unclumped)
        if self.table.clustering is None:
            return moments
        return Moments(*map(np.add, moments, self.statistics.of_clumps(bins)))

    def _variates(self, moments: Moments, rates: np.ndarray) -> np.ndarray:
        """Return the records of bins with these thin `moments` and total `rates`."""
        narrow = self.statistics.of_narrow_strong_lines(rates)
        return thin_gas.match_variates(moments, narrow, self.statistics.lag_step)

    def _shift_profiles(self, size: int) -> np.ndarray:
        """Return a view of `profiles` for an absorber in any gas bin.

        The shape is (sub-bins, strong intervals, size + 1, size). The third index is
        `size` less the absorber's gas bin, and the last is the wavelength bin.
        """
        padded = np.zeros((*self.profiles.shape[:2], 2 * size), np.float32)
        padded[..., size:] = self.profiles[..., :size]
        return np.lib.stride_tricks.sliding_window_view(padded, size, axis=-1)


binned_forest_of = lru_cache(maxsize=4)(BinnedForest)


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
