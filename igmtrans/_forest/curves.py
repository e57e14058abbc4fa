"""The transmission of listed absorbers: their continua, and any Lyman lines.

An absorber's Lyman continuum has the optical depth tau (wavelength / edge)^p below its
edge, where tau is its depth at the Lyman limit and p is `Draw.continuum_power`. So
between two edges the continuum of a sightline is c * wavelength^p, where c sums
tau / edge^p over the redder edges.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._hydrogen import CONTINUUM_EDGE, LIMIT, raised
from .._layers.draw import DEEPEST, Draw, edges_of, running_sums, sums_onward
from .._numerics import Locator, blocks
from .voigt_mesh import ForestLines

# Values that are worked on at once, so that they stay in the processor's cache.
_BLOCK = 2**16
# Past this optical depth the transmission underflows, so lines can change nothing.
_UNDERFLOW = 708.0
# The edge of an absorber with less optical depth is moved to an interval's end.
_THIN = 2e-4
# A product with this is the next lower float.
_JUST_BELOW = 1 - 2.0**-53


class AbsorberCurves:
    """The transmission of drawn absorbers, at ascending observed `wave` in Å.

    If `averaged`, `wave` holds the edges of narrow intervals. The transmission is then
    the mean over each, in which an absorber's edge has its exact place.
    """

    def __init__(self, wave: np.ndarray, averaged: bool = False) -> None:
        self._bounds = wave if averaged else None
        self.wave = (wave[:-1] + wave[1:]) / 2 if averaged else wave
        self._kept: dict[float, np.ndarray] = {}

    def _falloff(self, draw: Draw) -> np.ndarray:
        """Return -wavelength^p, which times c is the logarithm of the transmission."""
        if (power := draw.continuum_power) not in self._kept:
            self._kept[power] = -(self.wave**power)
        return self._kept[power]

    @cached_property
    def _lines(self) -> ForestLines:
        return ForestLines(self.wave)

    @cached_property
    def _locate(self) -> Locator:
        return Locator(self.wave)

    def blocks(self, draw: Draw) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield slices of the sightlines, with their transmission by wavelength.

        The red wavelengths at which all of it is 1 may be left off.
        """
        if draw.column is None:
            return self._system_blocks(draw)
        return self._forest_blocks(draw)

    def _system_blocks(self, draw: Draw) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield `blocks` of Lyman limit systems, many sightlines at a time."""
        edges = edges_of(draw)
        sums = running_sums(draw, edges)
        if self._bounds is None:
            ends = np.searchsorted(self.wave, edges)
        else:
            ends = np.searchsorted(self._bounds[1:], edges, "right")
            inside = (edges > self._bounds[0]) & (ends < self.wave.size)
            terms = np.minimum(draw.tau, DEEPEST) / raised(edges, draw.continuum_power)
        size, falloff = self.wave.size, self._falloff(draw)
        width = min(ends.max(initial=0) + 1, size)

        # Each sightline is a run of pixels for each absorber, and one with none.
        tops = draw.offsets[1:]
        stops = np.insert(ends, tops, width)
        stops += width * np.repeat(np.arange(tops.size), draw.counts + 1)
        runs, levels = np.diff(stops, prepend=0), np.insert(sums, tops, 0)
        for rows in blocks(tops.size, _BLOCK / max(size, 1)):
            low, high = draw.offsets[rows.start], draw.offsets[rows.stop]
            part = slice(low + rows.start, high + rows.stop)
            shape = rows.stop - rows.start, width
            curves = levels[part].repeat(runs[part]).reshape(shape)
            curves *= falloff[:width]
            np.exp(curves, out=curves)
            if self._bounds is not None:
                own = low + np.flatnonzero(inside[low:high])
                pixel = draw.rows(rows).owner[own - low] * size + ends[own]
                steps = terms[own] * -falloff[ends[own]]
                pixel, through = self._through_edges(pixel, edges[own], steps)
                curves[np.divmod(pixel, size)] *= through
            yield rows, curves

    def _forest_blocks(self, draw: Draw) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield `blocks` of a resolved forest, one sightline at a time."""
        size = self.wave.size
        for rows in blocks(draw.counts.size, _BLOCK / max(size, 1)):
            curves = np.zeros((rows.stop - rows.start, size))
            for i, curve in enumerate(curves, rows.start):
                if size:
                    self._fill_forest(curve, draw.rows(slice(i, i + 1)))
            yield rows, curves

    def _fill_forest(self, curve: np.ndarray, sightline: Draw) -> None:
        """Write the transmission of one sightline into a `curve` of zeros."""
        assert sightline.column is not None
        assert sightline.doppler is not None
        tau = self._continuum(sightline)
        transmits = tau < _UNDERFLOW
        if not transmits.any():
            return
        pixels = slice(
            int(transmits.argmax()), transmits.size - int(transmits[::-1].argmax())
        )
        self._lines.add_depth(
            tau, pixels, sightline.z, sightline.column, sightline.doppler
        )
        tau = tau[pixels]
        # Exponentials that underflow are slow.
        transmits = tau < _UNDERFLOW
        tau *= transmits
        np.exp(np.negative(tau, out=tau), out=tau)
        np.multiply(tau, transmits, out=curve[pixels])

    def _continuum(self, sightline: Draw) -> np.ndarray:
        """Return a resolved sightline's continuum optical depth at each wavelength."""
        bluest = self.wave[0] if self._bounds is None else self._bounds[0]
        seen = np.searchsorted(sightline.z, (1 - 1e-12) * bluest / CONTINUUM_EDGE - 1)
        edges, depths = CONTINUUM_EDGE * (1 + sightline.z[seen:]), sightline.tau[seen:]
        tau = np.zeros(self.wave.size)
        if not edges.size:
            return tau
        limits = LIMIT * (1 + sightline.z[seen:])
        terms = np.minimum(depths, DEEPEST) / raised(limits, sightline.continuum_power)
        falloff = self._falloff(sightline)
        # An absorber dims the pixels before its end, which lie strictly below its edge.
        ends = self._locate(edges * _JUST_BELOW)
        if self._bounds is not None:
            thick = np.flatnonzero((depths > _THIN) & (edges > bluest))
            intervals = np.searchsorted(self._bounds[1:], edges[thick], "right")
            ends[thick] = intervals
        sums = np.bincount(ends, terms)[:0:-1].cumsum()[::-1]
        np.multiply(sums, -falloff[: sums.size], out=tau[: sums.size])
        if self._bounds is not None:
            inside = intervals < tau.size
            thick, intervals = thick[inside], intervals[inside]
            steps = terms[thick] * -falloff[intervals]
            pixels, through = self._through_edges(intervals, edges[thick], steps)
            tau[pixels] -= np.log(through)
        return tau

    def _through_edges(
        self, pixel: np.ndarray, edges: np.ndarray, steps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the pixels that hold edges, and those absorbers' transmission in each.

        Each absorber has an ascending `pixel`, which counts the intervals of one
        sightline after another. It adds the depth `steps` below its edge in Å.
        """
        assert self._bounds is not None
        pixels, row, counts = np.unique(pixel, return_inverse=True, return_counts=True)
        interval = pixel % self.wave.size
        low, high = self._bounds[interval], self._bounds[interval + 1]
        below = sums_onward(steps, counts)
        above = np.zeros(below.size)
        above[:-1] = below[1:] * (row[1:] == row[:-1])
        lost = (np.exp(-above) - np.exp(-below)) * (edges - low) / (high - low)
        return pixels, np.maximum(1 - np.bincount(row, lost), 1e-300)

    def full(self, draw: Draw) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield what `blocks` does, out to the last wavelength."""
        for rows, curves in self.blocks(draw):
            if (rest := self.wave.size - curves.shape[1]) > 0:
                curves = np.hstack([curves, np.ones((len(curves), rest))])
            yield rows, curves
