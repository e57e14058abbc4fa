"""A forest as a table of mean counts, by redshift and column density.

The table holds the *rate* n(x, N): the mean number of absorbers per bin of velocity, at
each node x of the lattice and in each *interval* of column density N. Between two
nodes every rate is linear. Resolved sightlines, the exact mean and the broadband form
all start from this one table, and so agree with each other.

A clustered forest also has clumps and patches; see `Clustering`. The manual's page
"How the forest is computed" derives the formulae, with the symbols used here.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from .._numerics import Locator, accumulate_rows, gauss
from .._random import random_bytes, substream, uniform
from .lattice import BIN_WIDTH, LazyTable, position_of, redshift_at

# d²n/dN dz in cm^2, of column densities in cm^-2 and redshifts of the same shape.
Density = Callable[[np.ndarray, np.ndarray], np.ndarray]
OfRedshift = Callable[[np.ndarray], np.ndarray]

# Absorbers below this column density, in cm^-2, are the thin gas. The others are the
# strong absorbers, most of which are still optically thin at the Lyman limit. Only thin
# gas forms clumps, and a broadband sightline lists only the strong absorbers.
STRONG_COLUMN = 1e16
# A clump's width is a whole number of these parts of a bin.
CLUMP_STEPS = 64
# Intervals of column density per decade. Their edges hold round values such as 17.2.
_INTERVALS_PER_DECADE = 40
INTERVAL_WIDTH = np.log(10) / _INTERVALS_PER_DECADE
# A source's own light does not ionise absorbers above this column density, in cm^-2.
SHIELDED_COLUMN = 1e19
# The check for a changed density looks at one interval in this many, at every node.
_CHECK_STRIDE = 16
# The check for fine structure in redshift samples each bin this often, sums over this
# many bins, and allows this fractional error. One step errs by at most 3% of the sum.
_SAMPLES_PER_BIN, _SUMMED_BINS, _COUNT_TOLERANCE = 8, 17, 0.05
# However few the intervals, the first check tries each of those places in a bin.
_FEWEST_TRIED = _SAMPLES_PER_BIN * _CHECK_STRIDE
# The stream of random numbers that patches use; `sampling` has the next ones.
_PATCH_STREAM = 0


class ForestTable:
    """The mean number of absorbers per bin, by node and interval of column density.

    Attributes
    ----------
    log_edges : ndarray, shape (intervals + 1,)
        ln(N / cm^-2) at the edges of the intervals. Within one, absorbers are uniform
        in ln N.
    columns : ndarray, shape (intervals,)
        The column density at the middle of each interval, in cm^-2.
    thin, strong : slice
        The intervals below and above `STRONG_COLUMN`.
    unshielded : int
        The number of intervals below `SHIELDED_COLUMN`.
    rates : LazyTable, shape (nodes, intervals)
        The rate n, in absorbers per bin, without circumgalactic gas.
    continuum_power : float
        The power of the wavelength in the Lyman continuum, of circumgalactic gas too.
    read_ahead : bool
        Whether nodes far beyond a source may be read. A user's density need not be
        defined there.
    """

    def __init__(
        self,
        density: Density,
        column_range: tuple[float, float],
        doppler: Doppler,
        clustering: Clustering | None = None,
        cgm: CircumgalacticGas | None = None,
        read_ahead: bool = False,
        continuum_power: float = 3.0,
    ) -> None:
        self.column_range, self.doppler = column_range, doppler
        self.clustering, self.cgm = clustering, cgm
        self.continuum_power = continuum_power
        self._density, self.read_ahead = density, read_ahead
        low, high = np.log10(column_range)
        per_decade = _INTERVALS_PER_DECADE
        inner = np.arange(np.ceil(low * per_decade + 1e-6), high * per_decade - 1e-6)
        inner /= per_decade
        self.log_edges = np.log(10) * np.concatenate([[low], inner, [high]])
        self.columns = np.exp((self.log_edges[:-1] + self.log_edges[1:]) / 2)
        self._locate = Locator(self.log_edges)
        self.thin = slice(0, int(np.searchsorted(self.columns, STRONG_COLUMN)))
        self.strong = slice(self.thin.stop, self.columns.size)
        self.unshielded = int(np.searchsorted(self.columns, SHIELDED_COLUMN))
        self.rates = LazyTable(self._rates)
        self._clustering_values = LazyTable(self._clustering_at)
        self._probes = LazyTable(self._probes_at)
        self._counts = LazyTable(self._counts_in)
        self._undersampled = cache(self._undersampled_in)

    def interval_of(self, column: np.ndarray) -> np.ndarray:
        """Return the index of the interval that holds each `column`, given in cm^-2."""
        return np.clip(self._locate(np.log(column)) - 1, 0, self.columns.size - 1)

    def per_redshift(self, z: np.ndarray, log_edges: np.ndarray) -> np.ndarray:
        """Return dn/dz between edges in ln(N / cm^-2), with shape (z, edges - 1)."""
        log_column, weights = gauss(log_edges, 2)
        column = np.exp(log_column)
        values = self._density(np.tile(column, z.size), np.repeat(z, column.size))
        values = values.reshape(z.size, -1) * (weights * column)
        return values[:, ::2] + values[:, 1::2]

    def _rates(self, nodes: np.ndarray) -> np.ndarray:
        """Return the rate n in absorbers per bin, with shape (nodes, intervals)."""
        # So that `is_current` covers these nodes, and every patch that reaches them.
        self._probes.at(nodes)
        if self.clustering is not None:
            self._clustering_values.first(nodes.max() + self.clustering.patch_bins // 2)
        z = redshift_at(nodes)
        return BIN_WIDTH * (1 + z[:, None]) * self.per_redshift(z, self.log_edges)

    def _clustering_at(self, nodes: np.ndarray) -> np.ndarray:
        """Return s, ν and σ_P of `Clustering`, with shape (nodes, 3)."""
        assert self.clustering is not None
        return self.clustering.parameters(redshift_at(nodes)).T

    def clump_share(self, nodes: np.ndarray) -> np.ndarray:
        """Return the fraction s of thin absorbers in clumps, with shape (nodes,)."""
        if self.clustering is None:
            return np.zeros(nodes.size)
        # A clump at z = 0 would reach to negative redshift.
        return self._clustering_values.at(nodes)[:, 0] * (nodes > 1)

    def clump_rate(self, nodes: np.ndarray) -> np.ndarray:
        """Return the mean number ν of clumps per bin, with shape (nodes,)."""
        if self.clustering is None:
            return np.zeros(nodes.size)
        return self._clustering_values.at(nodes)[:, 1]

    def split(self, nodes: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, ...]:
        """Divide `rates`, of shape (nodes, intervals), between clumps and the rest.

        Returns
        -------
        unclumped : ndarray, shape (nodes, intervals)
            The absorbers per bin outside clumps: (1 - s) n if thin, and n if strong.
        per_clump : ndarray, shape (nodes, intervals)
            The mean number of absorbers in one clump: m = s n / ν if thin, else 0.
        """
        clumped = np.zeros(rates.shape)
        if self.clustering is None:
            return rates, clumped
        clumped[:, self.thin] = rates[:, self.thin] * self.clump_share(nodes)[:, None]
        return rates - clumped, clumped / self.clump_rate(nodes)[:, None]

    def moved(self, interval: np.ndarray, shift: np.ndarray | int) -> np.ndarray:
        """Return where absorbers in each `interval` lie once a source has thinned them.

        They move `shift` intervals lower, and a negative result is out of the table.
        """
        moved = np.minimum(interval - shift, self.columns.size - 1)
        return np.where(interval < self.unshielded, moved, interval)

    def thinned(self, rates: np.ndarray, shifts: Sequence[int]) -> np.ndarray:
        """Return `rates` by interval, with the first rows `moved` by their `shifts`."""
        result, size = rates.copy(), self.columns.size
        for row, shift in zip(result, shifts, strict=False):
            moved = self.moved(np.arange(size), shift)
            row[:] = np.bincount(moved[moved >= 0], row[moved >= 0], size)
        return result

    def with_column_range(self, column_range: tuple[float, float]) -> ForestTable:
        """Return the same gas, tabulated over a range in cm^-2 at least as wide."""
        if column_range == self.column_range:
            return self
        least, most = self.column_range

        def density(column: np.ndarray, z: np.ndarray) -> np.ndarray:
            inside = np.clip(column, least, most)
            return np.where(inside == column, self._density(inside, z), 0)

        parts = self.doppler, self.clustering, self.cgm, self.read_ahead
        return ForestTable(density, column_range, *parts, self.continuum_power)

    def is_current(self) -> bool:
        """Tell whether a user's functions still give the rows computed from them."""
        return self._clustering_values.is_current() and self._probes.is_current()

    def _probes_at(self, nodes: np.ndarray) -> np.ndarray:
        """Return samples of the density in cm^2, with shape (nodes, samples).

        They are spread over the bin in front of each node. Each node tries other
        intervals than the last, so that a local change is seen too.
        """
        tried = np.arange(0, max(self.columns.size, _FEWEST_TRIED), _CHECK_STRIDE)
        column = self.columns.take(nodes[:, None] + tried, mode="wrap")
        steps = np.arange(_SAMPLES_PER_BIN) / _SAMPLES_PER_BIN
        z = redshift_at(np.maximum(nodes[:, None] - steps, 0))
        z = z.take(np.arange(tried.size), axis=1, mode="wrap")
        return self._density(column.ravel(), z.ravel()).reshape(z.shape)

    def _counts_in(self, bins: np.ndarray) -> np.ndarray:
        """Return (1 + z) times the density in cm^2, with shape (bins, 2, columns).

        The second axis holds its mean over each bin, and the error in that of linear
        interpolation between the nodes.
        """
        self._probes.first(bins.max() + 2)
        steps = np.arange(_SAMPLES_PER_BIN + 1) / _SAMPLES_PER_BIN
        z = redshift_at(bins[:, None] + steps)
        column = np.geomspace(*self.column_range, 13)[1:-1]
        values = self._density(np.tile(column, z.size), z.repeat(column.size))
        values = values.reshape(*z.shape, -1) * (1 + z[..., None])
        fine = (values[:, :-1] + values[:, 1:]).mean(axis=1) / 2
        return np.stack([fine, (values[:, 0] + values[:, -1]) / 2 - fine], axis=1)

    def undersampled_redshift(self, z: float) -> float | None:
        """Return a redshift up to `z` where the nodes miss a feature of the density.

        It is where the count by linear interpolation between nodes differs most from
        a finer sum. The result is None if they agree to 5% in every run of 17 bins.
        """
        return self._undersampled(int(position_of(z)) + 1)

    def _undersampled_in(self, bins: int) -> float | None:
        """Return `undersampled_redshift` for the first `bins` from z = 0."""
        fine, error = self._counts.first(bins).swapaxes(0, 1)
        span = _SUMMED_BINS
        running = np.pad([fine, error], ((0, 0), (span, 0), (0, 0))).cumsum(axis=1)
        count, wrong = np.abs(running[:, span:] - running[:, :-span])
        bad = (wrong > _COUNT_TOLERANCE * count.max(axis=0)).any(axis=0)
        if not bad.any():
            return None
        return float(redshift_at(np.abs(error[:, bad.argmax()]).argmax() + 0.5))


class Doppler(NamedTuple):
    """The distribution of Doppler parameters.

    If `fixed`, every absorber has the value `b`, in km/s. Otherwise `b` is the scale
    b0 of the distribution p(b) = 4 b0^4 b^-5 exp[-(b0 / b)^4].
    """

    b: float
    fixed: bool

    def draw(self, counters: np.ndarray, ahead: int) -> np.ndarray:
        """Return a b in km/s for each counter, from the number `ahead` of it."""
        if self.fixed:
            return np.full(counters.size, self.b)
        return self.b * (-np.log(uniform(counters, ahead))) ** -0.25

    def quadrature(self, step: float) -> tuple[np.ndarray, np.ndarray]:
        """Return values of b in km/s, `step` apart in ln b, and weights of sum 1."""
        # The trapezium rule in ln b converges exponentially on this distribution.
        t = np.zeros(1) if self.fixed else np.arange(-0.75, 2.6, step)
        weights = np.exp(-4 * t - np.exp(-4 * t))
        return self.b * np.exp(t), weights / weights.sum()


class CircumgalacticGas(NamedTuple):
    """Unclustered absorbers that lie near the source, wherever that is.

    The exact mean requires their density to be one power law in 1 + z.
    """

    table: ForestTable
    # How far they reach in front of the source, in bins.
    extent: float
    # Whether they take the place of the forest there, or add to it.
    replaces: bool


class Clustering(NamedTuple):
    """The clumps and patches of a clustered forest.

    *Clumps* fall at random, ν to a bin, and hold a fraction s of the thin absorbers.
    The mean count of each is exponentially distributed, and its absorbers are uniform
    over its width w.

    *Patches* multiply the rate of clumps, and of all other absorbers, by a factor P of
    mean 1 and standard deviation σ_P. In bin i, counted from the source,

        P_i = 1 + Σ_j (f_j / M) (ε_j - 1),  for j from i to i + M - 1,

    where the ε_j are independent exponential variates of mean 1, and f = σ_P √M. So P
    is a moving average, and is correlated over M bins.
    """

    # From redshifts of shape (n,) to s, ν and σ_P, with shape (3, n).
    parameters: OfRedshift
    # The width w in bins, a multiple of 1 / CLUMP_STEPS.
    clump_width: float
    # The number M of bins in a patch.
    patch_bins: int
    # The broadband form finds the variance of clumps at one node in this many.
    node_step: int = 1

    def clump_share(self, z: np.ndarray) -> np.ndarray:
        """Return the fraction s of thin absorbers that lie in clumps, at each `z`."""
        return self.parameters(z)[0]

    def clump_rate(self, z: np.ndarray) -> np.ndarray:
        """Return the mean number ν of clumps per bin, at each `z`."""
        return self.parameters(z)[1]

    def patch_share(self, z: np.ndarray) -> np.ndarray:
        """Return f = σ_P √M, the random fraction of the patch factor, at each `z`."""
        return self.parameters(z)[2] * np.sqrt(self.patch_bins)


def clump_absorption(t: np.ndarray) -> np.ndarray:
    """Return the mean fraction of light that a clump removes, t / (1 + t).

    Here t is the effective optical depth of a clump of the mean size, and the mean is
    of 1 - exp(-ε t) over the exponential variate ε that scales the clump.
    """
    return t / (1 + t)


def patch_factors(
    clustering: Clustering, source: float | np.ndarray, counters: np.ndarray, bins: int
) -> np.ndarray:
    """Draw the patch factor P in the first `bins` in front of a source's position.

    The result has shape (bins, sightlines), with a sightline for each counter. They
    share one `source`, or it is an array of whole nodes, one for all or one for each.
    """
    count = bins + clustering.patch_bins - 1
    # Each hash gives two uniform numbers of 32 bits.
    hashes = random_bytes(substream(counters, _PATCH_STREAM), (count + 1) // 2)
    halves = hashes.view("<u4")
    deficit = np.empty((len(halves), 2, counters.size), np.float32)
    deficit[:, 0], deficit[:, 1] = halves[..., 0], halves[..., 1]
    deficit = deficit.reshape(2 * len(halves), counters.size)[:count]
    # In place, this makes (f / M) (1 - ε), with ε = -ln(uniform).
    deficit += 0.5
    deficit *= 2.0**-32
    np.log(deficit, out=deficit)
    deficit += 1
    if isinstance(source, np.ndarray):
        farthest = source + (clustering.patch_bins - 2) - np.arange(count)[:, None]
        known = patch_weights_of(clustering).first(int(farthest.max(initial=0)) + 1)
        deficit *= known.astype(np.float32).take(farthest, mode="clip")
    else:
        deficit *= _patch_weights(clustering, source, count).astype(np.float32)[:, None]
    factors = 1 - deficit[:bins]
    for shift in range(1, clustering.patch_bins):
        factors -= deficit[shift : shift + bins]
    return np.maximum(factors, 1e-6, out=factors)


def patch_depths(
    clustering: Clustering, source: float, depths: np.ndarray
) -> np.ndarray:
    """Return y_j, the effective optical depth that the patch variate ε_j multiplies.

    `depths`, of shape (bins, wavelengths), is the effective optical depth τ_i where
    P = 1 of each bin i in front of the position `source`. Then y_j = (f_j / M) Σ τ_i,
    for i from j - M + 1 to j. The result has shape (bins + M - 1, wavelengths).
    """
    length = clustering.patch_bins
    running = np.zeros((len(depths) + 2 * length - 1, *depths.shape[1:]))
    running[length : length + len(depths)] = depths
    accumulate_rows(running)
    summed = running[length:] - running[:-length]
    summed *= _patch_weights(clustering, source, len(summed))[:, None]
    return summed


def patch_correction(
    clustering: Clustering,
    source: float,
    depths: np.ndarray,
    variates: int | None = None,
) -> np.ndarray:
    """Return by how much patches lower the effective optical depth, by wavelength.

    The arguments are those of `patch_depths`. The mean of exp(-ε y) is 1 / (1 + y),
    so each variate contributes ln(1 + y) in place of y, and the correction is
    Σ_j [y_j - ln(1 + y_j)], over all j or the first `variates`.
    """
    y = patch_depths(clustering, source, depths)[:variates]
    return patch_reduction(y).sum(axis=0)


def patch_reduction(y: np.ndarray) -> np.ndarray:
    """Return by how much one patch variate reduces the optical depth y."""
    return y - np.log1p(y)


@lru_cache(maxsize=16)
def patch_weights_of(clustering: Clustering) -> LazyTable:
    """Return f / M of each patch variate, by the farthest of its bins from z = 0."""

    def weights(farthest: np.ndarray) -> np.ndarray:
        z = redshift_at(np.maximum(farthest + 1 - clustering.patch_bins / 2, 0))
        return clustering.patch_share(z) / clustering.patch_bins

    return LazyTable(weights)


@lru_cache(maxsize=256)
def _patch_weights(clustering: Clustering, source: float, count: int) -> np.ndarray:
    """Return f_j / M of the first `count` variates, with f at each one's middle."""
    middles = source - (np.arange(count) + 1 - clustering.patch_bins / 2)
    z = redshift_at(np.maximum(middles, 0))
    return clustering.patch_share(z) / clustering.patch_bins
