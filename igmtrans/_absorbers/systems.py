"""The factor of Lyman limit systems, at a cost that does not grow with the pixels.

Let x be the rest wavelength over the source's Lyman limit. Below a system's limit the
transmission steps from exp(-c' x^p) to exp(-c x^p), where c' and c sum over the redder
systems without and with it, and p is the power of the continuum.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import bsr_array

from .._hydrogen import raised
from .._layers.draw import ROUNDED_LIMIT, Draw, running_sums
from .._layers.factor import BandFlux, BandSums, Factor
from .._layers.intervals import ROOT_3, Intervals, at_gauss_points, points_of
from .._layers.quadrature import STEP
from .._numerics import Locator, blocks, log_grid, offsets_of

# Errors allowed, as shares of the flux below the Lyman limit and of the flux above it.
_OF_CONTINUUM, _OF_REST = 1e-8, 1e-5
# A flux below this share of the Lyman continuum's cannot be told from zero.
_FLOOR = 3e-8
_BLOCK = 2**19


class SystemsFactor(Factor):
    """Lyman limit systems, whose optical depth goes as a `power` of the wavelength."""

    is_stepped = False

    def __init__(self, power: float) -> None:
        self._power = power

    def cuts(self, low: float, high: float, z: float) -> np.ndarray:
        """Return cuts in the Lyman continuum."""
        if low >= ROUNDED_LIMIT:
            return np.empty(0)
        return log_grid(low, min(high, ROUNDED_LIMIT), 4 * STEP)

    def z_min(self, blue: float) -> float:
        """Return the redshift whose Lyman limit is just below `blue` Å."""
        return 0.999 * blue / ROUNDED_LIMIT - 1

    def prepare(self, draw: Draw, z: np.ndarray, blue: float) -> Draw:
        """Return the systems with the power of their continuum."""
        return replace(draw, continuum_power=self._power)

    def pieces(self, z: np.ndarray, draw: Draw) -> LymanLimits:
        """Return the transmission as a step at each Lyman limit."""
        return LymanLimits.of(draw, z)

    def linear_fits(
        self, intervals: Intervals, z: np.ndarray, draw: Draw, others: np.ndarray
    ) -> np.ndarray:
        """Return its fits; an interval that holds a limit gets the step's own."""
        systems, fits = self.pieces(z, draw), np.ones(others.shape, others.dtype)
        values, edges = systems.at_points(intervals), intervals.edges
        fits[:, : values.shape[1]] = values
        row, limit, step = systems.jumps
        where = edges.searchsorted(limit) - 1
        seen = (where >= 0) & (where < edges.size - 1)
        where, limit = where[seen], limit[seen, None]
        part = (limit - edges[where, None]) / intervals.widths[where, None]
        columns = points_of(where)
        missed = at_gauss_points(part, -ROOT_3 * part * (1 - part))
        missed -= intervals.points[columns] < limit
        np.subtract.at(fits, (row[seen, None], columns), step[seen, None] * missed)
        return fits

    def band_sums(
        self,
        intervals: Intervals,
        z: float,
        bands: Sequence[BandFlux],
        others: np.ndarray,
    ) -> BandSums:
        """Return tables in which each system costs one row."""
        return _SystemSums(intervals, z, bands, self._power)


class LymanLimits:
    """The `Pieces` of Lyman limit systems.

    `offsets` are where each sightline's systems start, and where the last one's end.
    Each system has its Lyman limit in x, and the sum c that holds just below it.
    """

    def __init__(
        self, offsets: np.ndarray, limits: np.ndarray, sums: np.ndarray, power: float
    ) -> None:
        self.offsets, self.limits, self.sums, self.power = offsets, limits, sums, power

    @classmethod
    def of(cls, draw: Draw, z: np.ndarray) -> LymanLimits:
        """Return those of a `draw`, in the frame of one source or of one for each."""
        limits = (1 + draw.z) / (np.repeat(1 + z, draw.counts) if z.ndim else 1 + z)
        sums = running_sums(draw, limits)
        return cls(draw.offsets, limits, sums, draw.continuum_power)

    def rows(self, rows: slice) -> LymanLimits:
        """Return a run of the sightlines."""
        part = slice(self.offsets[rows.start], self.offsets[rows.stop])
        offsets = self.offsets[rows.start : rows.stop + 1] - part.start
        return LymanLimits(offsets, self.limits[part], self.sums[part], self.power)

    def keep(self, mask: np.ndarray) -> LymanLimits:
        """Return the same sightlines with only the systems in `mask`."""
        kept, offsets = np.flatnonzero(mask), offsets_of(mask).take(self.offsets)
        limits, sums = self.limits.take(kept), self.sums.take(kept)
        return LymanLimits(offsets, limits, sums, self.power)

    @cached_property
    def reddest(self) -> np.ndarray:
        """The last system of each sightline that has any."""
        return self.offsets[1:][self.offsets[1:] > self.offsets[:-1]] - 1

    def steps(self, x: np.ndarray) -> np.ndarray:
        """Return how much each system lowers the transmission, at its own `x`."""
        above = np.append(self.sums, 0)[1:]
        above[self.reddest] = 0
        exponent = -raised(x, self.power)
        return np.exp(above * exponent) - np.exp(self.sums * exponent)

    @cached_property
    def jumps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row, rest wavelength in Å and size of each step."""
        rows = np.arange(self.offsets.size - 1).repeat(np.diff(self.offsets))
        return rows, ROUNDED_LIMIT * self.limits, self.steps(self.limits)

    @cached_property
    def _levels(self) -> tuple[np.ndarray, np.ndarray]:
        """The row plus half the x at which each level of c ends, and that c."""
        tops, row = self.offsets[1:], self.jumps[0]
        ends = np.insert(row + self.limits / 2, tops, np.arange(tops.size) + 1)
        return ends, np.insert(self.sums, tops, 0)

    def at_points(self, intervals: Intervals) -> np.ndarray:
        """Return the transmission by row and point, as far as the source's limit."""
        x = intervals.points[: 2 * intervals.edges.searchsorted(ROUNDED_LIMIT)]
        x, tops = x / ROUNDED_LIMIT, self.offsets[1:]
        stops = self.jumps[0] * x.size + x.searchsorted(self.limits)
        stops = np.insert(stops, tops, x.size * (1 + np.arange(tops.size)))
        levels = np.minimum(self._levels[1], 1e30).astype(np.float32)
        values = levels.repeat(np.diff(stops, prepend=0)).reshape(tops.size, x.size)
        values *= -raised(x, self.power).astype(np.float32)
        return np.exp(values, out=values)

    def at(self, rows: np.ndarray, rest: np.ndarray) -> np.ndarray:
        """Return the transmission of each of `rows`, at rest wavelengths in Å."""
        x, (ends, levels) = np.minimum(rest / ROUNDED_LIMIT, 1.5), self._levels
        return np.exp(-levels[ends.searchsorted(rows + x / 2)] * raised(x, self.power))


class _SystemSums:
    """The `BandSums` of Lyman limit systems: a `_BandTable` for each band."""

    most_at_once = np.inf

    def __init__(
        self, intervals: Intervals, z: float, bands: Sequence[BandFlux], power: float
    ) -> None:
        x = intervals.edges / ROUNDED_LIMIT
        self._z, self._tables = np.array(z), [_BandTable(x, b, power) for b in bands]
        self.blue = ROUNDED_LIMIT * min(table.blue for table in self._tables)

    def __call__(self, draw: Draw) -> np.ndarray:
        """Return f_nu in erg/s/cm^2/Hz at 10 pc, as (spectra, bands, sightlines)."""
        systems = LymanLimits.of(draw, self._z)
        flux = np.empty((self._tables[0].size, len(self._tables), draw.counts.size))
        for band, table in enumerate(self._tables):
            flux[:, band] = table.flux(systems).T
        return flux


class _BandTable:
    """The running integrals of one band, whose intervals have the edges `x`.

    A system changes the flux by the integral, up to its limit, of the flux per unit x
    times its step. For any c, exp(-c x^p) is close to a polynomial in ln x through a
    dozen Chebyshev nodes. The running integral for each Lagrange polynomial is
    tabulated once, and a system then costs a dozen exponentials and a row of the table.

    Attributes
    ----------
    size : int
        The number of spectra.
    blue : float
        The x below which a system's limit does not matter; infinite if none does.
    """

    def __init__(self, x: np.ndarray, band: BandFlux, power: float) -> None:
        self._no_systems, self.size = band.flux.sum(axis=1), len(band.flux)
        self.blue, positive = np.inf, band.most < np.inf
        x = x[band.start // 2 :][: band.flux.shape[1] // 2 + 1]
        if not (stop := int(np.searchsorted(x[1:], 1 + 1e-12))):
            return
        blue, red = band.flux[:, : 2 * stop : 2], band.flux[:, 1 : 2 * stop : 2]
        running = np.cumsum(abs(blue + red), axis=1)
        continuum, rest = running[:, -1], band.flux[:, 2 * stop :].sum(axis=1)
        allowed = np.maximum(_OF_CONTINUUM * continuum, _OF_REST * rest * positive)
        # The blue end of a band can be too faint for absorbers to matter there.
        start = int((running <= allowed[:, None] / 4).sum(axis=1).min())
        if start == stop:
            return
        self._x = x[start : stop + 1]
        self.blue = self._x[0]
        self._locate = Locator(self._x[:-1])
        self._per_width = 1 / np.maximum(np.diff(self._x), 1e-300)
        self._least = np.where(positive, rest, -np.inf)
        self._most = np.where(positive, self._no_systems, np.inf)
        self._floor = np.where(abs(rest) < _FLOOR * continuum, _FLOOR * continuum, 0)

        lit = continuum > 0
        tolerance = (allowed[lit] / continuum[lit]).min()
        nodes, basis = _lagrange(self._x, tolerance, power)
        self._exponents = np.append(-(nodes**power), [0, 0])
        flux, tilt = (blue + red)[:, start:].T, ROOT_3 * (red - blue)[:, start:].T
        table = np.zeros((len(flux), nodes.size + 2, self.size))
        np.cumsum(flux[:-1, None] * basis[:-1, :, None], axis=0, out=table[1:, :-2])
        # Up to a fraction f of an interval, its flux is (flux - tilt) f + tilt f^2.
        table[:, -2], table[:, -1] = flux - tilt, tilt
        self._table = table.reshape(-1, self.size)

    def flux(self, systems: LymanLimits) -> np.ndarray:
        """Return f_nu as (sightlines, spectra), or as one row if all are alike."""
        if self.blue == np.inf:
            return self._no_systems[None]
        matters = systems.limits > self.blue
        if self._x[-1] < 1:
            # Of the limits redward of the band, the lowest carries the sum of all.
            hidden = np.append(False, systems.limits[:-1] >= self._x[-1])
            hidden[systems.offsets[systems.offsets < hidden.size]] = False
            matters &= ~hidden
        if not matters.all():
            systems = systems.keep(matters)
        n = systems.offsets.size - 1
        flux = np.empty((n, self.size))
        per_sightline = self._exponents.size * systems.limits.size / max(n, 1)
        for part in blocks(n, _BLOCK / max(per_sightline, 1)):
            own = systems.rows(part)
            row, steps = self._steps(own)
            shape = own.offsets.size - 1, len(self._table)
            # scipy gathers, multiplies and sums a sightline in one pass and one order.
            matrix = bsr_array((steps[:, None], row, own.offsets), shape)
            flux[part] = matrix @ self._table
        flux += self._no_systems
        if self._floor.any():
            np.copyto(flux, 0, where=np.abs(flux) < self._floor)
        return np.clip(flux, self._least, self._most, out=flux)

    def _steps(self, systems: LymanLimits) -> tuple[np.ndarray, np.ndarray]:
        """Return the interval of each system's limit, and its step in transmission.

        The step has a row for each system: its values at the Chebyshev nodes, and then
        the two factors for the part of that interval below the limit.
        """
        # No light passes a depth of 40, and exponentials that underflow are slow.
        systems.sums = np.minimum(systems.sums, 40 / self.blue**systems.power)
        transmission = np.einsum("i,j->ij", systems.sums, self._exponents)
        np.exp(transmission, out=transmission)
        steps = np.empty_like(transmission)
        np.subtract(transmission[:-1], transmission[1:], out=steps[:-1])
        steps[systems.reddest] = transmission.take(systems.reddest, axis=0) - 1

        limits = np.minimum(systems.limits, self._x[-1])
        interval = self._locate(limits) - 1
        start = self._x.take(interval)
        fraction = (limits - start) * self._per_width.take(interval)
        step = systems.steps((start + limits) / 2) * -fraction
        steps[:, -2], steps[:, -1] = step, step * fraction
        return interval, steps


def _lagrange(
    x: np.ndarray, tolerance: float, power: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return Chebyshev nodes in ln x across the edges `x`, and their polynomials.

    Those are taken at the middle of each interval, with the shape (intervals, nodes).
    """
    half = max(np.log(x[-1] / x[0]) / 2, 1e-9)
    # exp(-c x^p) stays below 1 within pi / 2p of the real axis in ln x, which sets the
    # rate of convergence for every c.
    rate = np.arcsinh(np.pi / (2 * power * half))
    count = max(int(np.ceil(-np.log(tolerance) / rate)), 2)
    angles = (np.arange(count) + 0.5) * np.pi / count
    position = np.log((x[:-1] + x[1:]) / (2 * x[0])) / half - 1
    gaps = position - np.cos(angles)[:, None]
    gaps[gaps == 0] = 1e-100
    basis = (np.sin(angles) * (-1) ** np.arange(count))[:, None] / gaps
    basis /= basis.sum(axis=0)
    return x[0] * np.exp(half * (1 + np.cos(angles))), basis.T
