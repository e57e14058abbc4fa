"""The thin gas of one velocity bin, reduced to two gamma variates.

Thin gas absorbs in *channels*: one for each *group* of Lyman lines that fall in the
same bin of wavelength, and a last one for the Lyman continuum. A broadband sightline
gives the gas of a bin this optical depth in each channel, about its mean:

    δτ = a_1 G_1 + a_2 G_2.

The G are independent gamma variates of mean 0 and variance 1. G_1 sets the gas's
Ly-alpha, and as much of the other channels as is correlated with that. G_2 sets the
rest of its continuum, and what is correlated with that. There are three steps:

1. `AbsorptionStatistics` sums the moments of the true absorption over a bin's gas.
2. `match_variates` chooses the amplitudes a and the shapes that reproduce them.
3. `gamma_levels` holds the values from which the variates are drawn.

Velocities are in bins unless a unit is given. The manual's page "How the forest is
computed" derives the formulae, with the symbols used here.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import gammainc, gammaincinv

from .._hydrogen import LIMIT_CROSS_SECTION, WAVELENGTHS, line_profiles
from .._numerics import groups
from .kernels import EDGE_OFFSET, ColumnBasis
from .lattice import BIN_VELOCITY, LazyTable, offset_of, weakly
from .table import ForestTable, clump_absorption

# The whole offset of each group of lines, from Ly-alpha on, and the group of each line.
GROUP_OFFSETS, _GROUP_OF_LINE = np.unique(
    offset_of(WAVELENGTHS, 0).round().astype(int), return_inverse=True
)
# The first offset whose bin lies wholly in the Lyman continuum. The last group of
# lines is in the bin before, and this fraction of that bin is continuum.
CONTINUUM_OFFSET = int(GROUP_OFFSETS[-1]) + 1
_CONTINUUM_FRACTION = CONTINUUM_OFFSET - 0.5 - EDGE_OFFSET
# Lines of greater column density than this, in cm^-2, are about as wide as a bin.
_NARROW_COLUMN = 1e19
# Thinned clumps are worked out at shifts that are multiples of this many intervals.
_SHIFT_STEP = 8

# A variate is drawn with one byte, so it has this many equally likely values.
LEVELS = 256
# The shapes k that a variate may have. One of shape k is never below -√k.
_SHAPES = 2.0 ** np.arange(-6, 8.5, 0.5)
# The amplitudes a at which the variance of exp(-a G) is tabulated.
_AMPLITUDES = np.geomspace(1e-4, 8, 256)
_TINY = 1e-300


class Moments(NamedTuple):
    """The first two moments of the absorption by each bin's gas; all are pure numbers.

    The second moments are c = ln[<T1 T2> / (<T1> <T2>)], for the transmission at two
    wavelengths. For a Poisson process, c is the rate times the integral over position
    of A1 A2, where A is the fraction of light that one absorber or clump removes. So
    the moments of independent kinds of gas add.
    """

    # Shape (bins, groups): the effective optical depth of each group of lines.
    line_depth: np.ndarray
    # Shape (bins, groups, lags): c of each group with itself, and with Ly-alpha, for
    # two wavelengths a lag u apart.
    line_line: np.ndarray
    line_alpha: np.ndarray
    # Shape (bins,): the effective optical depth at the Lyman limit, and c there.
    limit_depth: np.ndarray
    limit_limit: np.ndarray
    # Shape (bins, groups): c of each group with the Lyman limit.
    line_limit: np.ndarray


class AbsorptionStatistics:
    """Sums the `Moments` of a forest's gas from those of single absorbers.

    Single absorbers are worked out once, at the column densities of a `ColumnBasis`,
    and averaged over Doppler parameters. An argument `rates` is a mean count of
    absorbers, with shape (bins, intervals of column density).

    Attributes
    ----------
    lag_step : float
        The distance between neighbouring lags, in bins.
    """

    def __init__(self, table: ForestTable) -> None:
        self._table = table
        # Velocities in km/s that resolve a line, and span a bin and a clump.
        clump_width = table.clustering.clump_width if table.clustering else 0
        step = 0.6 * table.doppler.b
        reach = max(12 * table.doppler.b, 300) + (1 + clump_width) / 2 * BIN_VELOCITY
        velocity = step * np.arange(-(reach // step), reach // step + 1)
        self.lag_step, self._lags = step / BIN_VELOCITY, velocity / BIN_VELOCITY

        basis = ColumnBasis(table.column_range)
        self._to_basis = basis.weights(table.columns)
        self._is_narrow = table.columns < _NARROW_COLUMN

        b, weights = table.doppler.quadrature(0.35)
        absorbed = _absorbed_fractions(basis.columns, b, velocity)
        # The mean absorbed fraction K, with shape (basis, groups, velocities).
        self._profiles = np.einsum("b,bngv->ngv", weights, absorbed)
        # The integral of A(v) A(v + u) is a correlation, which is quickest by FFT.
        transforms = np.fft.rfft(absorbed, 2 * velocity.size)
        products = []
        for partner in (transforms, transforms[:, :, :1]):
            power = np.einsum("b,bngk->ngk", weights, transforms * partner.conj())
            by_lag = np.roll(np.fft.irfft(power), velocity.size // 2, axis=-1)
            products.append(self.lag_step * by_lag[..., : velocity.size])
        equivalent_width = self.lag_step * self._profiles.sum(axis=-1)
        at_limit = -np.expm1(-LIMIT_CROSS_SECTION * basis.columns)
        # The moments of one absorber per bin, with the basis as the first axis.
        self._single = Moments(
            line_depth=equivalent_width,
            line_line=np.ascontiguousarray(products[0]),
            line_alpha=np.ascontiguousarray(products[1]),
            limit_depth=at_limit,
            limit_limit=at_limit**2,
            line_limit=equivalent_width * at_limit[:, None],
        )
        clump_rows = weakly(self._clump_rows)
        self._clump_tables = cache(lambda k: LazyTable(partial(clump_rows, k)))

    def of_absorbers(self, rates: np.ndarray) -> Moments:
        """Return the moments of absorbers with these `rates`, if unclustered."""
        weights = self._on_basis(rates)
        return Moments(*(_weighted_sum(weights, values) for values in self._single))

    def of_clumps(self, bins: np.ndarray, shifts: Sequence[int] = ()) -> Moments:
        """Return the moments of the clumps in some `bins`, counted from z = 0.

        In the first of them, a source has thinned the gas by `shifts` intervals.
        """
        flat = self._clumps_in(bins, 0)
        for i, shift in enumerate(shifts):
            past = shift % _SHIFT_STEP
            flat[i] = self._clumps_in(bins[[i]], shift - past)
            if past:
                thinner = self._clumps_in(bins[[i]], shift - past + _SHIFT_STEP)[0]
                flat[i] += (thinner - flat[i]) * (past / _SHIFT_STEP)
        ends = np.cumsum([values[0].size for values in self._single])
        fields = zip(np.split(flat, ends[:-1], axis=1), self._single, strict=True)
        return Moments(*(x.reshape(bins.size, *like.shape[1:]) for x, like in fields))

    def _clumps_in(self, bins: np.ndarray, shift: int) -> np.ndarray:
        """Interpolate the `_clump_rows` of one `shift` to the middles of `bins`."""
        assert self._table.clustering is not None
        row, fraction = np.divmod((bins + 0.5) / self._table.clustering.node_step, 1)
        low, high = (self._clump_tables(shift).at(row.astype(int) + i) for i in (0, 1))
        return low + (high - low) * fraction[:, None]

    def of_narrow_strong_lines(self, rates: np.ndarray) -> np.ndarray:
        """Return `Moments.line_line` of listed absorbers that have narrow lines.

        A sightline lists these, but as bin averages, which do not overlap other lines.
        """
        weights = self._on_basis(rates * self._is_narrow)
        return _weighted_sum(weights, self._single.line_line)

    def _on_basis(self, rates: np.ndarray) -> csr_array:
        """Return `rates` as counts at the basis's columns, with shape (bins, basis)."""
        # Unlike BLAS, a sparse product adds in the same order for any number of rows.
        return csr_array(rates @ self._to_basis)

    def _clump_rows(self, shift: int, rows: np.ndarray) -> np.ndarray:
        """Return the clumps' moments at every `node_step`-th node, each as one row."""
        table = self._table
        assert table.clustering is not None
        nodes = table.clustering.node_step * rows
        per_clump = table.split(nodes, table.rates.at(nodes))[1]
        if shift:
            per_clump = table.thinned(per_clump, [shift] * rows.size)
        found = map(self._clump_moments, table.clump_rate(nodes), per_clump)
        return np.array([np.concatenate(moments, axis=None) for moments in found])

    def _clump_moments(self, rate: float, per_clump: np.ndarray) -> Moments:
        """Return the moments of `rate` clumps per bin, with no axis for the bin.

        `per_clump`, of shape (intervals,), is the mean count m of a clump's absorbers.
        A clump of effective optical depth t on average removes t / (1 + t). At two
        wavelengths, c is then the rate times the integral over the clump's position of

            t1 / (1 + t1) + t2 / (1 + t2) - t12 / (1 + t12),

        where t12 = t1 + t2 - m <A1 A2> is its effective optical depth for T1 T2.
        """
        assert self._table.clustering is not None
        width, size = self._table.clustering.clump_width, self._lags.size
        step = self.lag_step
        members = Moments(*(values[0] for values in self.of_absorbers(per_clump[None])))
        # t, with shape (groups, velocities), is m K averaged over the clump's width.
        top_hat = np.clip((width / 2 - abs(self._lags)) / step + 0.5, 0, 1) / width
        profiles = _weighted_sum(self._on_basis(per_clump[None]), self._profiles)[0]
        t = step * np.array([np.convolve(each, top_hat, "same") for each in profiles])
        lagged = np.lib.stride_tricks.sliding_window_view(
            np.pad(t, ((0, 0), (size // 2, size // 2))), size, axis=1
        )
        # t is smooth, so every other position of the clump is enough. The axes of t1
        # and t2 are the group, the lag and that position.
        t2, coarse, coarse_step = lagged[..., ::2], t[:, None, ::2], 2 * step
        line_moments = []
        pairs = (coarse, members.line_line), (coarse[:1], members.line_alpha)
        for t1, total in pairs:
            # m <A1 A2> has its exact `total` over positions, and the shape √(t1 t2).
            shared = np.sqrt(np.maximum(t1 * t2, 0))
            integral = coarse_step * shared.sum(axis=-1, keepdims=True)
            shared *= total[..., None] / np.maximum(integral, _TINY)
            separate = clump_absorption(t1) + clump_absorption(t2)
            excess = separate - clump_absorption(t1 + t2 - shared)
            line_moments.append(rate * coarse_step * excess.sum(axis=-1))

        t_limit = members.limit_depth
        t12_limit = 2 * t_limit - members.limit_limit
        limit_limit = 2 * clump_absorption(t_limit) - clump_absorption(t12_limit)
        # Thin gas has little continuum, so this is to first order in `t_limit`.
        slope = (1 + t) ** -2
        mean_slope = (slope * t).sum(axis=1) / np.maximum(t.sum(axis=1), _TINY)
        line_limit = t_limit * step * (1 - slope).sum(axis=1)
        line_limit += members.line_limit * mean_slope
        return Moments(
            line_depth=rate * step * clump_absorption(t).sum(axis=1),
            line_line=line_moments[0],
            line_alpha=line_moments[1],
            limit_depth=rate * clump_absorption(t_limit),
            limit_limit=rate * limit_limit,
            line_limit=rate * line_limit,
        )


def _absorbed_fractions(
    columns: np.ndarray, b: np.ndarray, velocity: np.ndarray
) -> np.ndarray:
    """Return A = 1 - exp(-N σ), with shape (b, columns, groups, velocities).

    `columns` are in cm^-2; `b` and the `velocity` from a group's centre are in km/s.
    """
    cross_sections = np.zeros((b.size, GROUP_OFFSETS.size, velocity.size))
    # The velocity of each line from the centre of its group.
    centres = (offset_of(WAVELENGTHS, 0) - GROUP_OFFSETS[_GROUP_OF_LINE]) * BIN_VELOCITY
    profiles = line_profiles(velocity[:, None] - centres, b[:, None, None])
    for line, group in enumerate(_GROUP_OF_LINE):
        cross_sections[:, group] += profiles[..., line]
    return -np.expm1(-columns[:, None, None] * cross_sections[:, None])


def _weighted_sum(weights: csr_array, values: np.ndarray) -> np.ndarray:
    """Multiply `weights`, of shape (bins, basis), by `values` of shape (basis, ...)."""
    total = weights @ values.reshape(len(values), -1)
    return total.reshape(len(total), *values.shape[1:])


def variates_dtype(lags: int) -> np.dtype:
    """Return the record that describes one bin's thin gas; all are pure numbers."""
    channels = GROUP_OFFSETS.size + 1
    return np.dtype(
        [
            # For G_1 and G_2, the index of the shape k, and a in each channel.
            ("shape", np.intp, 2),
            ("amplitude", float, (2, channels)),
            # ln <exp(-δτ)> for each group of lines, from both variates together.
            ("log_mean", float, GROUP_OFFSETS.size),
            # The log-variance L that each variate gives each channel.
            ("log_variance", float, (2, channels)),
            # The effective optical depth in each channel, which patches multiply.
            ("depth", float, channels),
            # c by group and lag, of the thin gas and the narrow strong lines together.
            ("line_line", np.float32, (GROUP_OFFSETS.size, lags)),
            # The L that those lines already have in a sightline, for each group.
            ("line_variance", float, GROUP_OFFSETS.size),
        ]
    )


def match_variates(moments: Moments, narrow: np.ndarray, lag_step: float) -> np.ndarray:
    """Return the two variates that reproduce each bin's `moments`.

    `narrow` is what `of_narrow_strong_lines` gives for the same bins. The result has
    shape (bins,), and the type `variates_dtype`.
    """
    factors, shapes = _cholesky_factors(moments, lag_step)
    depth = np.column_stack([moments.line_depth, moments.limit_depth])
    for values in (factors, depth):
        values[..., -2] += _CONTINUUM_FRACTION * values[..., -1]

    amplitudes = np.empty(factors.shape)
    for shape, rows in groups(shapes.ravel()):
        where = np.divmod(rows, 2)
        amplitudes[where] = amplitude_for(int(shape), factors[where])
    means = log_mean(shapes[..., None], amplitudes)
    mean_squares = log_mean(shapes[..., None], 2 * amplitudes)

    variates = np.zeros(len(narrow), variates_dtype(narrow.shape[-1]))
    variates["shape"], variates["amplitude"] = shapes, amplitudes
    variates["log_mean"] = means[..., :-1].sum(axis=1)
    variates["log_variance"] = np.maximum(mean_squares - 2 * means, 0)
    variates["depth"] = depth
    variates["line_line"] = moments.line_line + narrow
    variates["line_variance"] = variates["log_variance"][..., :-1].sum(axis=1)
    variates["line_variance"] += lag_step * narrow.sum(axis=-1)
    return variates


def _cholesky_factors(
    moments: Moments, lag_step: float
) -> tuple[np.ndarray, np.ndarray]:
    """Divide the variance of each channel between the two variates.

    The matrix of log-covariances L between channels is replaced by the first two
    columns of its Cholesky factor, with Ly-alpha and the Lyman limit as pivots.

    Returns
    -------
    factors : ndarray, shape (bins, 2, channels)
        Those columns, ℓ: the square root of the L that each variate is to give.
    shapes : ndarray, shape (bins, 2)
        The index of each variate's shape k.
    """
    # Averaged over a bin, two lines have L = ln[1 + ∫ (exp(c) - 1) du].
    line_line, line_alpha = (
        np.maximum(np.log1p(lag_step * np.expm1(c).sum(axis=-1)), 0)
        for c in (moments.line_line, moments.line_alpha)
    )
    limit_limit = np.maximum(moments.limit_limit[:, None], 0)

    # Each entry is capped, so that no channel gets more than its own variance.
    alpha = np.sqrt(line_line[:, :1]) + _TINY
    first_lines = np.minimum(line_alpha / alpha, np.sqrt(line_line))
    first_limit = np.clip(moments.line_limit[:, :1] / alpha, 0, np.sqrt(limit_limit))
    second_limit = np.sqrt(np.maximum(limit_limit - first_limit**2, 0)) + _TINY
    remaining = (moments.line_limit - first_lines * first_limit).clip(0)
    most = second_limit * np.sqrt((line_line - first_lines**2).clip(0))
    second_lines = np.minimum(remaining, most) / second_limit
    first = np.hstack([first_lines, first_limit])
    second = np.hstack([second_lines, second_limit])

    # Optical depths cannot be negative, which bounds how far below its mean, in
    # standard deviations, each variate may fall.
    first_bound = moments.line_depth[:, 0] / alpha[:, 0]
    limit_left = moments.limit_depth - first_bound * first_limit[:, 0]
    second_bound = np.minimum(limit_left / second_limit[:, 0], 1e3)
    shapes = shape_for(np.column_stack([first_bound, second_bound]))
    return np.stack([first, second], axis=1), shapes


@cache
def gamma_levels() -> np.ndarray:
    """Return the values of a variate G, with shape (shapes, `LEVELS`).

    A gamma distribution is cut into equally likely parts. The means of the parts are
    then shifted and scaled to mean 0 and variance 1. With so few values, the mean of
    exp(-a G) is a plain sum, and a sightline can be normalised exactly.
    """
    k = _SHAPES[:, None]
    edges = gammaincinv(k, np.arange(LEVELS + 1) / LEVELS)
    values = np.diff(gammainc(k + 1, edges))
    values -= values.mean(axis=1, keepdims=True)
    return (values / values.std(axis=1, keepdims=True)).astype(np.float32)


def shape_for(bound: np.ndarray) -> np.ndarray:
    """Return the index of the largest shape k that keeps G above each ``-bound``."""
    k = np.maximum(bound, 0) ** 2
    return np.maximum(np.searchsorted(_SHAPES, k, "right") - 1, 0)


def amplitude_for(shape: int, factor: np.ndarray) -> np.ndarray:
    """Return the amplitude a at which `log_variance` is ℓ², for each `factor` ℓ."""
    return np.interp(factor, np.append(0, _factors(shape)), np.append(0, _AMPLITUDES))


@cache
def _factors(shape: int) -> np.ndarray:
    """Return ℓ = √L at each of `_AMPLITUDES`, made monotonic for interpolation."""
    return np.maximum.accumulate(np.sqrt(log_variance(shape, _AMPLITUDES)))


def log_mean(shape: np.ndarray | int, amplitude: np.ndarray) -> np.ndarray:
    """Return ln <exp(-a G)> for each amplitude a, with which `shape` broadcasts."""
    return np.log(np.exp(-amplitude[..., None] * gamma_levels()[shape]).mean(axis=-1))


def log_variance(shape: np.ndarray | int, amplitude: np.ndarray) -> np.ndarray:
    """Return L = ln(1 + variance / mean²) of exp(-a G), for each amplitude a."""
    mean_square = log_mean(shape, 2 * amplitude)
    return np.maximum(mean_square - 2 * log_mean(shape, amplitude), 0)


@cache
def log_mean_series() -> np.ndarray:
    """Return the coefficients of a² to a⁵ in `log_mean`, with shape (shapes, 4)."""
    values = gamma_levels().astype(float)
    m3, m4, m5 = (np.mean(values**n, axis=1) for n in (3, 4, 5))
    terms = [np.full(m3.size, 1 / 2), -m3 / 6, (m4 - 3) / 24, (10 * m3 - m5) / 120]
    return np.transpose(terms)
