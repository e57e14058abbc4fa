"""Transmission curves: of a whole model, and of the absorbers that it draws.

An absorber's Lyman continuum has the optical depth tau (wavelength / edge)^p below its
edge, where tau is its depth at the Lyman limit and p is `Draw.continuum_power`. So
between two edges the continuum of a sightline is c * wavelength^p, where c sums
tau / edge^p over the redder edges.
"""

from collections.abc import Iterator
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from .. import _checks
from .._absorbers.base import ROUNDED_LIMIT, Kind
from .._absorbers.draw import Draw
from .._config import check_limit
from .._errors import Remedy
from .._forest.broadband import BroadbandCurves
from .._forest.voigt_mesh import ForestLines
from .._hydrogen import CONTINUUM_EDGE, LIMIT, raised
from .._numerics import Locator, blocks, groups, log_grid
from .._sightlines.containers import Sightline, SightlineBase
from .gas import Gas, refine

# Rest wavelengths in Å around the Lyman series, and a step that resolves its lines.
_BLUE, _RED, _LINE_STEP = 905.0, 1225.0, 2.0**-16
# Values that are worked on at once, so that they stay in the processor's cache.
_BLOCK = 2**16
# An optical depth that is opaque at any wavelength, yet far from overflow.
_OPAQUE = 1e200
# Past this optical depth the transmission underflows, so lines can change nothing.
_UNDERFLOW = 708.0
# The edge of an absorber with less optical depth is moved to an interval's end.
_THIN = 2e-4
# A product with this is the next lower float.
_JUST_BELOW = 1 - 2.0**-53


class Wavelengths:
    """A user's wavelengths, of any shape and order, and the transmission at them.

    Each result has the shape of the sources, followed by that of the wavelengths.
    """

    def __init__(self, wavelength: Any) -> None:
        wave = _checks.wavelengths(wavelength)
        self._shape, self._wave = wave.shape, wave.ravel()
        self._undo = None
        if (self._wave[1:] < self._wave[:-1]).any():
            self._wave, self._undo = np.unique(self._wave, return_inverse=True)

    def effective_depth(self, gas: Gas, z: Any) -> np.ndarray:
        """Return the effective optical depth for sources at `z`."""
        z = _checks.redshifts(z)
        self._check_size(z.size)
        gas.warn_if_invalid(z)
        return self._restore(gas.depth(self._wave, z.ravel(), mean=True), z.shape)

    def transmission(self, gas: Gas, sightlines: SightlineBase) -> np.ndarray:
        """Return the transmission of each sightline."""
        gas, draw, z = gas.along(sightlines), sightlines._draw, sightlines._z
        self._check_size(draw.counts.size)
        if gas.kind is Kind.BROADBAND:
            wave = np.unique(self._wave)
            # Each wavelength stands for a pixel that reaches to the next. One has none.
            widths = np.diff(np.log(wave)) if wave.size > 1 else np.zeros(wave.size)
            gas.warn_if_narrow("A pixel", wave[: widths.size], widths, z)
        shape = () if isinstance(sightlines, Sightline) else draw.counts.shape
        return self._restore(self._of_draw(gas, draw, z), shape)

    def sample_mean(self, gas: Gas, sightlines: SightlineBase) -> np.ndarray:
        """Return the mean of `transmission`, from a few sightlines at a time."""
        gas, draw, z = gas.along(sightlines), sightlines._draw, sightlines._z
        if not (n := draw.counts.size):
            raise ValueError("There are no sightlines to average.")
        total = np.zeros(self._wave.size)
        for rows in blocks(n, 2**22 / max(self._wave.size, 256)):
            total += self._of_draw(gas, draw.rows(rows), z[rows] if z.ndim else z).sum(
                axis=0
            )
        return self._restore(total / n, ())

    def _of_draw(self, gas: Gas, draw: Draw, z: np.ndarray) -> np.ndarray:
        """Return the transmission by sightline and sorted wavelength."""
        wave, n = self._wave, draw.counts.size
        result = np.empty((n, wave.size))
        # The terms come first, in a row for each sightline only if they differ.
        if z.ndim or gas.random_terms:
            for rows in blocks(n, 2**20 / max(wave.size, 1)):
                sources = z[rows] if z.ndim else z
                tau = gas.depth(wave, sources.reshape(-1), mean=False)
                if gas.random_terms:
                    tau = tau + gas.random_depth(wave, sources, draw.rows(rows))
                np.exp(-tau, out=result[rows])
            terms = result
        else:
            terms = np.broadcast_to(
                gas.transmission(wave, float(z), False), result.shape
            )

        if gas.absorbers is not None and gas.kind is Kind.BROADBAND:
            for source, members in groups(np.broadcast_to(z, n)):
                forest = BroadbandCurves(gas.absorbers, wave, source)
                for part, curves in forest.full(draw.rows(members)):
                    result[members[part]] = curves * terms[members[part]]
            return result
        for part, curves in AbsorberCurves(wave).blocks(gas.as_seen(draw, z)):
            width = curves.shape[1]
            np.multiply(curves, terms[part, :width], out=result[part, :width])
            result[part, width:] = terms[part, width:]
        return result

    def _check_size(self, rows: int) -> None:
        """Refuse a result of so many `rows` if it would be too large to hold."""
        advice = Remedy(
            "work_in_parts", "Work in parts, use sample_mean or a Photometer"
        )
        check_limit("max_array_size", rows * prod(self._shape), "values", advice)

    def _restore(self, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Give rows of `values` the user's order, and leading axes of a `shape`."""
        if self._undo is not None:
            values = values.take(self._undo, axis=-1)
        return values.reshape(shape + self._shape)


def tabulation(gas: Gas, source: Sightline | float) -> np.ndarray:
    """Return wavelengths in Å between which the transmission is linear.

    That holds to 1e-4, but only to a few per cent on the steep sides of resolved lines.
    """
    if isinstance(source, Sightline):
        gas, z = gas.along(source), float(source.z_source)
        jumps = np.append(gas.breaks(z, mean=False), edges_of(source._draw))
    else:
        z, jumps = source, gas.breaks(source, mean=True)
    fine = [gas.grid(450, 1600 * (1 + z), z, False)]
    if gas.random_terms and isinstance(source, Sightline):
        fine[0] = refine(
            fine[0], lambda x: gas.random_depth(x, source._z, source._draw)
        )
    if gas.kind is Kind.BROADBAND or gas.random_terms:
        # Their means have features as sharp as a line, at each line of z and of 0.
        # The saturated lines of a host have the steepest sides.
        step = _LINE_STEP / 2 if gas.random_terms else _LINE_STEP
        for stretch in (1, 1 + z):
            fine.append(log_grid(_BLUE * stretch, _RED * stretch, step))
    sides = np.sort(np.outer(jumps, [1 - 1e-9, 1 + 1e-9]), axis=None)
    return log_grid(1, 1e7 * (1 + z), 2.0**-7, *fine, sides)


def edges_of(draw: Draw) -> np.ndarray:
    """Return the observed wavelengths, in Å, at which the absorbers' continua start."""
    return (ROUNDED_LIMIT if draw.column is None else CONTINUUM_EDGE) * (1 + draw.z)


def running_sums(draw: Draw, edges: np.ndarray) -> np.ndarray:
    """Return c just below each of the absorbers' `edges`, in their unit to the -p."""
    sums = np.minimum(draw.tau, _OPAQUE)
    sums /= raised(edges, draw.continuum_power)
    return _sums_onward(sums, draw.counts)


def _sums_onward(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Add to each item, in place, those after it in its run; runs have `counts`."""
    redder = np.repeat(np.cumsum(counts), counts) - np.arange(1, sums.size + 1)
    # A cumsum over all sightlines would lose thin absorbers beside a thick one.
    shift, most = 1, counts.max(initial=0)
    while shift < most:
        sums[:-shift] += sums[shift:] * (redder[:-shift] >= shift)
        shift *= 2
    return sums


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
                own = slice(low, high)
                row = draw.rows(rows).owner
                above = levels[part][np.arange(high - low) + row + 1]
                self._place_edges(
                    curves, row, ends[own], edges[own], sums[own], above, falloff
                )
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
        terms = np.minimum(depths, _OPAQUE) / raised(limits, sightline.continuum_power)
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
            self._add_edges(tau, intervals, edges[thick], steps)
        return tau

    def _add_edges(
        self,
        tau: np.ndarray,
        interval: np.ndarray,
        edges: np.ndarray,
        steps: np.ndarray,
    ) -> None:
        """Add to `tau` the effective optical depth of edges that lie inside intervals.

        Each absorber has its `interval`, its edge in Å, and its depth there in `steps`.
        """
        assert self._bounds is not None
        if not interval.size:
            return
        intervals, row, counts = np.unique(
            interval, return_inverse=True, return_counts=True
        )
        low, high = self._bounds[interval], self._bounds[interval + 1]
        below = _sums_onward(steps, counts)
        above = np.append(below[1:], 0)
        above[np.cumsum(counts) - 1] = 0
        lost = (np.exp(-above) - np.exp(-below)) * (edges - low) / (high - low)
        tau[intervals] -= np.log(np.maximum(1 - np.bincount(row, lost), 1e-300))

    def _place_edges(
        self,
        curves: np.ndarray,
        row: np.ndarray,
        interval: np.ndarray,
        edges: np.ndarray,
        below: np.ndarray,
        above: np.ndarray,
        falloff: np.ndarray,
    ) -> None:
        """Lower the `curves` in each interval that holds an edge, for its bluer part.

        Each absorber has its `row` and `interval`, its edge in Å, and the values of c
        `below` and `above` that.
        """
        assert self._bounds is not None
        inside = (edges > self._bounds[0]) & (interval < self.wave.size)
        interval = interval[inside]
        low, high = self._bounds[interval], self._bounds[interval + 1]
        cubes = falloff[interval]
        step = np.exp(below[inside] * cubes) - np.exp(above[inside] * cubes)
        where = row[inside], interval
        np.add.at(curves, where, step * (edges[inside] - low) / (high - low))
        curves[where] = np.maximum(curves[where], 0)

    def full(self, draw: Draw) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield what `blocks` does, out to the last wavelength."""
        for rows, curves in self.blocks(draw):
            if (rest := self.wave.size - curves.shape[1]) > 0:
                curves = np.hstack([curves, np.ones((len(curves), rest))])
            yield rows, curves
