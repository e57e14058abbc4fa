"""The transmission of drawn absorbers, at points or averaged over cells.

Between two edges the continuum depth is c * wavelength**3, where c sums over the
absorbers whose edges lie to the red.
"""

from collections.abc import Iterator

import numpy as np

from .._absorbers.draw import Draw
from .._absorbers.hydrogen import LIMIT, LineGrid
from .._absorbers.population import Absorbers
from .._numerics import blocks

_BLOCK = 2**16
# Opaque at any wavelength, yet far from overflow.
_OPAQUE = 1e200


def edges_of(draw: Draw) -> np.ndarray:
    """Return the observed wavelengths, in Å, of the absorbers' Lyman limits."""
    return (Absorbers._limit if draw.column is None else LIMIT) * (1 + draw.z)


def running_sums(draw: Draw, edges: np.ndarray) -> np.ndarray:
    """Return the c that holds just below each of the absorbers' `edges`."""
    sums = np.minimum(draw.tau, _OPAQUE)
    sums /= edges * edges * edges
    redder = np.repeat(draw.offsets[1:], draw.counts) - np.arange(1, sums.size + 1)
    # A cumsum over all sightlines would lose thin absorbers beside a thick one.
    shift, most = 1, draw.counts.max(initial=0)
    while shift < most:
        sums[:-shift] += sums[shift:] * (redder[:-shift] >= shift)
        shift *= 2
    return sums


class Curves:
    """Ascending wavelengths in Å, on which sightlines' absorbers are laid.

    With `cells`, `wave` holds the edges of narrow cells. The curves are then means
    over each, in which an absorber's edge has its exact place.
    """

    def __init__(self, wave: np.ndarray, cells: bool = False) -> None:
        self._bounds = wave if cells else None
        self.wave = (wave[:-1] + wave[1:]) / 2 if cells else wave
        self._cubes = -(self.wave**3)
        self._lines: LineGrid | None = None

    def blocks(self, draw: Draw) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield some rows with their curves, which stop where the rest is 1."""
        edges = edges_of(draw)
        sums = running_sums(draw, edges)
        if self._bounds is None:
            ends = np.searchsorted(self.wave, edges)
        else:
            ends = np.searchsorted(self._bounds[1:], edges, "right")
        size = self.wave.size
        width = size if draw.column is not None else min(ends.max(initial=0) + 1, size)

        # Each sightline is a run of pixels for each absorber, and a clear one.
        tops = draw.offsets[1:]
        stops = np.insert(ends, tops, width)
        stops += width * np.repeat(np.arange(tops.size), draw.counts + 1)
        runs, levels = np.diff(stops, prepend=0), np.insert(sums, tops, 0)
        for rows in blocks(tops.size, _BLOCK / max(size, 1)):
            low, high = draw.offsets[rows.start], draw.offsets[rows.stop]
            part = slice(low + rows.start, high + rows.stop)
            shape = rows.stop - rows.start, width
            curves = levels[part].repeat(runs[part]).reshape(shape)
            curves *= self._cubes[:width]
            np.exp(curves, out=curves)
            if self._bounds is not None:
                own = slice(low, high)
                row = draw.rows(rows).owner
                above = levels[part][np.arange(high - low) + row + 1]
                self._place_edges(curves, row, ends[own], edges[own], sums[own], above)
            if draw.column is not None and size:
                for i, curve in enumerate(curves, rows.start):
                    curve *= np.exp(-self._line_depth(draw.rows(slice(i, i + 1))))
            yield rows, curves

    def _place_edges(
        self,
        curves: np.ndarray,
        row: np.ndarray,
        cell: np.ndarray,
        edges: np.ndarray,
        below: np.ndarray,
        above: np.ndarray,
    ) -> None:
        """Darken each cell that holds an edge, for the part of it below the edge."""
        assert self._bounds is not None
        inside = (edges > self._bounds[0]) & (cell < self.wave.size)
        cell = cell[inside]
        low, high = self._bounds[cell], self._bounds[cell + 1]
        cubes = self._cubes[cell]
        step = np.exp(below[inside] * cubes) - np.exp(above[inside] * cubes)
        where = row[inside], cell
        np.add.at(curves, where, step * (edges[inside] - low) / (high - low))
        curves[where] = np.maximum(curves[where], 0)

    def _line_depth(self, one: Draw) -> np.ndarray:
        assert one.column is not None
        assert one.doppler is not None
        if self._lines is None:
            self._lines = LineGrid(self.wave)
        return self._lines.depth(one.z, one.column, one.doppler)

    def full(self, draw: Draw) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield what `blocks` does, out to the last wavelength."""
        for rows, curves in self.blocks(draw):
            if (rest := self.wave.size - curves.shape[1]) > 0:
                curves = np.hstack([curves, np.ones((len(curves), rest))])
            yield rows, curves
