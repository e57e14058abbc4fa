"""Functions of wavelength as linear fits in intervals, and integrals of tables.

A *fit* is the first two terms of a function's Legendre series in an interval, whose
orthonormal coefficients are its *mean* and *slope*. It is held as its values at the two
Gauss points, mean - slope and mean + slope. So an axis of *points* is twice as long as
one of intervals. The integral of a product is the weighted sum of its fits' products,
apart from the product of their residuals. It is exact if either function is linear.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array

from .._numerics import Curve, Locator, offsets_of, ranges

ROOT_3 = 3**0.5
# The places of the two Gauss points across an interval, from 0 to 1.
GAUSS_PLACES = (1 + np.array([-1, 1]) / ROOT_3) / 2
# Past 10 mag of absorption, errors count against this share of the unabsorbed flux.
FAINT = 1e-4
# A transmission that no band can tell from zero.
NEGLIGIBLE = 1e-8
# Optical depths are capped at this, because exponentials that underflow are slow.
OPAQUE = 200.0


class Intervals:
    """The intervals between ascending `edges`, in Å.

    Attributes
    ----------
    points, weights : ndarray, shape (2 * intervals,)
        The Gauss points and their weights, in Å.
    tables : dict
        What each `Factor` has tabulated for these intervals.
    """

    def __init__(self, edges: np.ndarray) -> None:
        self.edges, self.widths = edges, edges[1:] - edges[:-1]
        self.points = np.empty(2 * self.widths.size)
        for i, place in enumerate(GAUSS_PLACES):
            np.add(edges[:-1], place * self.widths, out=self.points[i::2])
        self.tables: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return Intervals, (self.edges,)

    @property
    def weights(self) -> np.ndarray:
        """The weight in Å of each point."""
        return (self.widths / 2).repeat(2)

    def index_of(self, edges: np.ndarray) -> np.ndarray:
        """Return the index of each of `edges`, which are our own to within rounding."""
        return self.edges.searchsorted(edges * (1 - 2e-13))

    def interpolation(self, wave: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how a table with the nodes `wave`, which are edges, gives its values.

        That is the node below each interval, and the shares of that node and the next
        at each point, with the shape (2, points). Beyond the table they are 0.
        """
        node = wave.searchsorted(self.points[::2]) - 1
        inside = (node >= 0) & (node < wave.size - 1)
        np.minimum(np.maximum(node, 0, out=node), wave.size - 2, out=node)
        below = wave.take(node)
        shares = np.empty((2, self.points.size))
        np.subtract(self.points, below.repeat(2), out=shares[1])
        shares[1] *= (inside / (wave.take(node + 1) - below)).repeat(2)
        np.subtract(inside.repeat(2), shares[1], out=shares[0])
        return node, shares

    def interpolation_matrix(self, wave: np.ndarray, scale: np.ndarray) -> csr_array:
        """Return `interpolation` as a (points, nodes) matrix, with a `scale`."""
        node, shares = self.interpolation(wave)
        columns = (node.repeat(2)[:, None] + np.arange(2)).ravel()
        layout = columns, np.arange(0, columns.size + 1, 2)
        shape = self.points.size, wave.size
        return csr_array((shares.T.ravel() * scale[columns], *layout), shape)

    def _fit_weights(self, edges: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the first point after each of `edges`, which are some of our own.

        Also return each point's weight in the mean and the slope between them.
        """
        index = self.index_of(edges)
        starts, edges = 2 * index, self.edges[index]
        low, width = (x.repeat(np.diff(starts)) for x in (edges[:-1], np.diff(edges)))
        in_mean = self.weights / width
        return starts, in_mean, in_mean * ROOT_3 * (2 * (self.points - low) / width - 1)

    def fit(self, values: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the mean and slope of `values` in longer intervals, and the residual.

        `values` has the shape (..., points), and the `edges` are some of our own, with
        the first and the last. The residual is the largest in each interval.
        """
        starts, in_mean, in_slope = self._fit_weights(edges)
        mean = np.add.reduceat(values * in_mean, starts[:-1], axis=-1)
        slope = np.add.reduceat(values * in_slope, starts[:-1], axis=-1)
        counts = np.diff(starts)
        line = mean.repeat(counts, -1) + slope.repeat(counts, -1) * (in_slope / in_mean)
        return mean, slope, np.maximum.reduceat(abs(values - line), starts[:-1], -1)

    def fitting_matrix(self, edges: np.ndarray) -> csr_array:
        """Return the matrix from values at our points to their fits between `edges`."""
        starts, in_mean, in_slope = self._fit_weights(edges)
        counts = np.diff(starts).repeat(2)
        points = ranges(starts[:-1].repeat(2), counts)
        sign = np.tile([-1, 1], edges.size - 1).repeat(counts)
        weights = in_mean[points] + sign * in_slope[points]
        return csr_array((weights, points, offsets_of(counts)))

    def linear_edges(
        self,
        transmission: np.ndarray,
        edges: np.ndarray,
        floor: float,
        slack: float = 0,
    ) -> np.ndarray:
        """Return `edges` and more of our own, until each row is linear between them.

        That is to 0.2% of the `transmission`, by row and point, or of the `floor`. An
        interval also passes if its residual times its width in ln(wavelength) is below
        the `slack`.
        """
        while True:
            mean, _, residual = self.fit(transmission, edges)
            index = self.index_of(edges)
            allowed = 2e-3 * (mean + floor) + slack * edges[1:] / np.diff(edges)
            curved = (residual > allowed).any(axis=0)
            curved &= np.diff(index) > 1
            if not curved.any():
                return edges
            middles = (index[:-1] + index[1:])[curved] // 2
            edges = self.edges[np.union1d(index, middles)]


def at_gauss_points(mean: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Return fits of shape (..., n) at their Gauss points, with shape (..., 2 n)."""
    values = np.stack([mean - slope, mean + slope], axis=-1)
    return values.reshape(*mean.shape[:-1], 2 * mean.shape[-1])


def points_of(intervals: np.ndarray) -> np.ndarray:
    """Return the indices of the Gauss points of n intervals, with shape (n, 2)."""
    return 2 * intervals[:, None] + np.arange(2)


def higher_of_pairs(values: np.ndarray) -> np.ndarray:
    """Return the higher of each interval's two `values`, along the last axis."""
    return np.maximum(values[..., ::2], values[..., 1::2])


def parabola_weights(offset: np.ndarray) -> np.ndarray:
    """Return the weights of three even nodes, at each `offset` from the middle one.

    The shape is (offsets, 3). With this rounding they sum to exactly 1 in float32.
    """
    t = (np.rint(offset * 2**11) / 2**11).astype(np.float32)
    return np.column_stack([t * (t - 1) / 2, 1 - t * t, t * (t + 1) / 2])


class CurveIntegrals:
    """Curves that are nowhere negative, ready for exact integrals over any ranges."""

    def __init__(self, curves: Sequence[Curve]) -> None:
        tables: list[list[np.ndarray]] = []
        middles, wholes = [], []
        for _, wave, values, _ in curves:
            # The running integrals of S and of S (λ - λ_blue). From the middle on they
            # start at the red end, so that a faint tail is not lost in rounding.
            steps, past = np.diff(wave), wave - wave[0]
            areas = steps * (values[:-1] + values[1:]) / 2
            moments = areas * past[:-1] + steps**2 * (values[:-1] + 2 * values[1:]) / 6
            both = np.pad([areas, moments], [(0, 0), (1, 1)])
            sums, from_red = both[:, :-1].cumsum(1), both[:, :0:-1].cumsum(1)[:, ::-1]
            wholes.append(sums[:, -1].copy())
            middle = int(sums[0].searchsorted(sums[0, -1] / 2))
            sums[:, middle:] = -from_red[:, middle:]
            middles.append(sum(len(table[0]) for table in tables) + middle)
            tables.append([past, values, np.append(np.diff(values) / steps, 0), *sums])
        self._middle, self._whole = np.array(middles), np.transpose(wholes)
        self._table = np.ascontiguousarray(np.hstack(tables).T)
        self._blue, red = np.transpose([curve.ends for curve in curves])
        self._width = red - self._blue
        # The curves are laid end to end, so that one search serves them all.
        self._offsets = np.append(0, np.cumsum(1.01 * self._width[:-1]))
        laid = [table[0] + x for table, x in zip(tables, self._offsets, strict=True)]
        self._locate = Locator(np.concatenate(laid))

    def _place(self, which: Any, wave: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return λ - λ_blue, that within the curve's ends, and the node below it."""
        offset = wave - self._blue[which]
        past = np.minimum(np.maximum(offset, 0), self._width[which])
        node = self._locate((past + self._offsets[which]).ravel()).reshape(past.shape)
        node -= 1
        return offset, past, node

    def _rows(self, node: np.ndarray) -> np.ndarray:
        """Return the table's five columns at each node."""
        rows = self._table.take(node.ravel(), axis=0)
        return rows.T.reshape(5, *node.shape)

    def _between(self, which: Any, edges: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return λ - λ_blue at `edges`, and the two integrals between them."""
        offset, past, node = self._place(which, edges)
        start, value, rise, area, moment = self._rows(node)
        past -= start
        value, rise = value * past, rise * (past * past)
        added = value + 0.5 * rise
        area = area + added
        moment = moment + added * start + (0.5 * value + rise * (1 / 3)) * past
        area, moment = area[1:] - area[:-1], moment[1:] - moment[:-1]
        is_red = node >= self._middle[which]
        crossing = np.nonzero(is_red[1:] > is_red[:-1])
        whole = self._whole[:, self._middle.searchsorted(node[:-1][crossing], "right")]
        area[crossing] += whole[0]
        moment[crossing] += whole[1]
        return offset, np.maximum(area, 0, out=area), moment

    def weights(self, which: Any, edges: np.ndarray) -> np.ndarray:
        """Return the weights of two Gauss points in ∫ g S dλ, exact for a linear g.

        `edges` are in Å, and each range lies between two along their first axis. The
        curves `which` broadcast against them. The shape is (2, ranges, ...).
        """
        offset, area, moment = self._between(which, edges)
        # This is the mean place across the range, from 0 to 1, times the area. Rounding
        # would swamp it in a very short range.
        moment -= area * offset[:-1]
        moment /= np.maximum(offset[1:] - offset[:-1], 1e-100)
        np.minimum(np.maximum(moment, 0, out=moment), area, out=moment)
        weights = np.empty((2, *area.shape))
        np.multiply(moment - GAUSS_PLACES[0] * area, ROOT_3, out=weights[1])
        np.subtract(area, weights[1], out=weights[0])
        return weights

    def areas(self, which: Any, edges: np.ndarray) -> np.ndarray:
        """Return ∫ S dλ over the ranges of `weights`, with the shape (ranges, ...)."""
        return self._between(which, edges)[1]

    def at(self, which: Any, wave: np.ndarray) -> np.ndarray:
        """Return the curves `which` at wavelengths in Å."""
        offset, past, node = self._place(which, wave)
        start, value, rise, _, _ = self._rows(node)
        return (value + rise * (past - start)) * (offset == past)
