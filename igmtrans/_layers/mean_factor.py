"""Gas that every sightline shares, but that may change quickly with the redshift."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._numerics import groups
from .draw import Draw
from .factor import Factor
from .intervals import (
    FAINT,
    NEGLIGIBLE,
    Intervals,
    higher_of_pairs,
    parabola_weights,
)
from .quadrature import declared_breaks, fit_transmission, sharp_cuts

# The largest third difference between nodes, as a share of the transmission. Across a
# jump or a kink, the error of a parabola is under half of it.
_THIRD_DIFFERENCE = 1.5e-3


class MeanFactor(Factor):
    """A layer's mean transmission, for many sources in their rest frames.

    It is interpolated between nodes in redshift, wherever the five nearest lie on a
    smooth curve. Elsewhere, as at an edge that stays at one observed wavelength or
    where the layer switches on, each source is integrated at its own redshift.

    Parameters
    ----------
    depth, breaks : callable
        The layer's `_mean_depth` and `_breaks`.
    anywhere : bool
        Whether it may have a narrow feature at any wavelength.
    step : float
        That between nodes in ln(1 + z); by default about 300 km/s.
    noise : float
        The error of the transmission with the other gas, which need not be followed.
    """

    is_stepped = is_piecewise_smooth = False

    def __init__(
        self,
        depth: Callable[[np.ndarray, float], np.ndarray],
        breaks: Callable[[float], np.ndarray],
        anywhere: bool,
        step: float = 2.0**-10,
        noise: float = 0,
    ) -> None:
        self._depth, self._breaks = depth, breaks
        self._anywhere, self._step, self._noise = anywhere, step, noise

    def cuts(self, low: float, high: float, z: float) -> np.ndarray:
        """Return cuts that keep its features apart from those of other gas."""
        return sharp_cuts(low, high, self._anywhere)

    def linear_fits(
        self, intervals: Intervals, z: np.ndarray, draw: Draw, others: np.ndarray
    ) -> np.ndarray:
        """Return its fits. The `others` must depend on the redshift alone."""
        z, first, which = np.unique(
            np.broadcast_to(z, len(others)), return_index=True, return_inverse=True
        )
        position = np.log1p(z) / self._step
        middle = np.maximum(np.rint(position), 1)
        weights = parabola_weights(position - middle)
        fits = np.empty((z.size, intervals.points.size))
        roughness = np.empty((z.size, intervals.widths.size))
        for node, rows in groups(middle):
            start = max(int(node) - 2, 0)
            table = np.array([self._at_node(intervals, start + i) for i in range(5)])
            near = table[int(node) - start - 1 :][:3]
            fits[rows] = sum(weights[rows, i, None] * near[i] for i in range(3))
            excess = abs(np.diff(table, 3, axis=0)).max(axis=0)
            excess -= _THIRD_DIFFERENCE * abs(table[2])
            roughness[rows] = higher_of_pairs(excess)
        seen = higher_of_pairs(others[first])
        rough = roughness * seen > _THIRD_DIFFERENCE * FAINT + 4 * self._noise
        rough = self._widened(intervals, rough) & (seen > NEGLIGIBLE)
        self._integrate(fits, intervals, z, rough, seen)
        return fits[which]

    def _at_node(self, intervals: Intervals, node: int) -> np.ndarray:
        """Return the fits for a source at a node, which are found once."""
        kept: dict[int, np.ndarray] = self.table(intervals, dict)
        if node not in kept:
            fits = np.empty((1, intervals.points.size))
            everywhere = np.ones((1, intervals.widths.size))
            z = np.expm1([node * self._step])
            self._integrate(fits, intervals, z, everywhere > 0, everywhere)
            kept[node] = fits[0].astype(np.float32)
        return kept[node]

    def _widened(self, intervals: Intervals, rough: np.ndarray) -> np.ndarray:
        """Mark too the intervals to which a `rough` feature moves between two nodes."""
        stretch = np.log(intervals.edges[:-1]) // self._step
        starts = np.flatnonzero(np.diff(stretch, prepend=-np.inf))
        marked = np.pad(np.logical_or.reduceat(rough, starts, axis=1), [(0, 0), (1, 1)])
        marked = marked[:, :-2] | marked[:, 1:-1] | marked[:, 2:]
        return marked.repeat(np.diff(starts, append=stretch.size), axis=1)

    def _integrate(
        self,
        out: np.ndarray,
        intervals: Intervals,
        z: np.ndarray,
        wanted: np.ndarray,
        others: np.ndarray,
    ) -> None:
        """Put the fits at each of `z` in `out`, in the `wanted` intervals."""

        def depth(rows: np.ndarray, rest: np.ndarray) -> np.ndarray:
            tau = np.empty(rest.shape)
            for row, own in groups(rows):
                source = float(z[int(row)])
                wave = np.maximum.accumulate(rest[own].ravel()) * (1 + source)
                tau[own] = self._depth(wave, source).reshape(own.size, -1)
            return tau

        if (rows := np.flatnonzero(wanted.any(axis=1))).size:
            row, rest = declared_breaks(self._breaks, z[rows])
            breaks = rows[row], rest
            fit_transmission(out, depth, intervals.edges, wanted, others, breaks)
