"""The factors of a forest's sightlines: resolved into lines, or in velocity bins."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from .._config import check_limit
from .._hydrogen import LIMIT
from .._layers.draw import Draw
from .._layers.factor import Factor
from .._layers.intervals import Intervals
from .._layers.quadrature import STEP
from .._numerics import log_grid
from .curves import AbsorberCurves
from .lattice import (
    BIN_WIDTH,
    LYMAN_ALPHA,
    MOST_BINS,
    RED_BINS,
    bin_of,
    offset_of,
    wavelength_at,
)

# The name under which a prepared `Draw` holds T / <T>, by sightline and bin.
_RATIOS = "relative transmission"
# Spare bins of gas that are drawn beyond the bluest that a band sees. They cover the
# rounding of the source to its node; RED_BINS already covers the damping wings.
_MARGIN = 14


class LinesFactor(Factor):
    """Absorbers with Voigt lines, averaged over each `step` in ln(wavelength).

    `as_seen` is their population's method of that name.
    """

    # The lines cost as much as a source's own weights.
    is_stepped = suits_spans = is_piecewise_smooth = False

    def __init__(
        self, step: float, as_seen: Callable[[Draw, np.ndarray], Draw]
    ) -> None:
        self._step, self._as_seen = step, as_seen

    def cuts(self, low: float, high: float, z: float) -> np.ndarray:
        """Return cuts that resolve the lines, and their wings and continua."""
        start, stop = max(low, 0.99 * LIMIT / (1 + z)), min(high, 1.02 * LYMAN_ALPHA)
        if start >= stop:
            return log_grid(low, high, STEP)
        size = np.log(stop / start) / self._step
        check_limit("max_grid_size", size, "intervals", "Use a narrower range")
        return log_grid(low, high, STEP, log_grid(start, stop, self._step))

    def z_min(self, blue: float) -> float:
        """Return 0, since a damping wing has no end."""
        return 0

    def prepare(self, draw: Draw, z: np.ndarray, blue: float) -> Draw:
        """Return the absorbers as they absorb these sources' light."""
        return self._as_seen(draw, z)

    def linear_fits(
        self, intervals: Intervals, z: np.ndarray, draw: Draw, others: np.ndarray
    ) -> np.ndarray:
        """Return its mean in each interval, for sightlines to one source."""
        parts = self.by_segment(intervals, z, draw, others)
        return np.vstack([values.T for _, values in parts]).repeat(2, axis=1)

    def segments(self, intervals: Intervals) -> np.ndarray:
        """Return the interval of each point."""
        return np.arange(intervals.widths.size).repeat(2)

    def by_segment(
        self, intervals: Intervals, z: np.ndarray, draw: Draw, others: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield slices of the sightlines, and their mean in each interval."""
        edges = intervals.edges * (1 + z)
        curves = self.table(intervals, partial(AbsorberCurves, edges, averaged=True))
        return ((rows, values.T) for rows, values in curves.full(draw))


class _Broadband(Protocol):
    def _relative_transmission(
        self, draw: Draw, z: np.ndarray, bins: np.ndarray
    ) -> np.ndarray: ...


class BinsFactor(Factor):
    """T / <T> of a broadband `forest`, which is constant in each velocity bin."""

    is_relative = is_drawn_by_redshift = True

    def __init__(self, forest: _Broadband) -> None:
        self._forest = forest

    def cuts(self, low: float, high: float, z: float) -> np.ndarray:
        """Return the edges of the bins."""
        first = min(offset_of(np.array(low), 0) // 1, MOST_BINS - RED_BINS - 1)
        return wavelength_at(np.arange(first, -RED_BINS - 1, -1))

    def z_min(self, blue: float) -> float:
        """Return a redshift whose damping wings end short of `blue` Å."""
        return blue / LYMAN_ALPHA * np.exp(-(RED_BINS + _MARGIN) * BIN_WIDTH) - 1

    def prepare(self, draw: Draw, z: np.ndarray, blue: float) -> Draw:
        """Return sightlines that hold their T / <T> in place of their absorbers."""
        if _RATIOS in draw.parameters:
            return draw
        # Two spare bins cover the rounding of a band's place.
        bins = np.minimum(bin_of(blue / (1 + z), 0) + 3, MOST_BINS)
        ratios = self._forest._relative_transmission(draw, z, bins)
        parameters = draw.parameters | {_RATIOS: ratios.T}
        return replace(Draw.empty(draw.counts.size), parameters=parameters)

    def pieces(self, z: np.ndarray, draw: Draw) -> _Bins:
        """Return it as a value in each bin."""
        return _Bins(draw.parameters[_RATIOS])

    def linear_fits(
        self, intervals: Intervals, z: np.ndarray, draw: Draw, others: np.ndarray
    ) -> np.ndarray:
        """Return its value at each point."""
        fits = np.ones(others.shape, others.dtype)
        values = self.pieces(z, draw).at_points(intervals)
        fits[:, : values.shape[1]] = values
        return fits

    def segments(self, intervals: Intervals) -> np.ndarray:
        """Return the bin of each point."""
        return bin_of(intervals.points[::2], 0).repeat(2)

    def by_segment(
        self, intervals: Intervals, z: np.ndarray, draw: Draw, others: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield all the sightlines, with their value in each bin."""
        yield slice(None), draw.parameters[_RATIOS].T


class _Bins:
    """The `Pieces` of T / <T>, given by row and bin from red to blue."""

    jumps = np.empty(0, np.intp), np.empty(0), np.empty(0)

    def __init__(self, ratios: np.ndarray) -> None:
        self._ratios = ratios

    def at_points(self, intervals: Intervals) -> np.ndarray:
        """Return it by row and point, as far as the reddest bin."""
        bins = bin_of(intervals.points[::2], 0)
        return self._ratios.take(bins[bins >= 0].repeat(2), axis=1, mode="clip")

    def at(self, rows: np.ndarray, rest: np.ndarray) -> np.ndarray:
        """Return it for each of `rows`, at pairs of rest wavelengths in one bin."""
        bins = np.minimum(bin_of(rest[0], 0), self._ratios.shape[1] - 1)
        return np.where(bins < 0, 1, self._ratios[rows, bins])
