"""A band's flux behind Lyman limit systems, at a cost that does not grow with pixels.

Let x be the wavelength over the source's Lyman limit, and W the flux per unit x through
the mean terms. Below an absorber's edge the transmission steps from exp(-c' x^3) to
exp(-c x^3), where c' and c sum over the redder absorbers without and with it. So it
changes the flux by the integral up to its edge of W times that difference.

For any c, exp(-c x^3) is close to a polynomial in ln x through a dozen Chebyshev nodes.
The running integrals of W times each Lagrange polynomial are tabulated once, and an
absorber then costs a dozen exponentials and one row of the table.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import bsr_array

from .._absorbers.base import Absorbers
from .._absorbers.draw import Draw
from .._numerics import Locator, blocks, offsets_of
from .._transmission.curves import running_sums
from .engine import Cells, total

# Errors allowed, against the flux below the limit and the flux that always survives.
_OF_CONTINUUM, _OF_REST = 1e-8, 1e-6
# What is left of the continuum below this fraction cannot be told from nothing.
FLOOR = 3e-8
_OPAQUE = 40.0
_BLOCK = 2**16


class Chain(NamedTuple):
    """Sightlines' absorbers, as their edges in x and the sums c that hold below."""

    offsets: np.ndarray
    edges: np.ndarray
    sums: np.ndarray

    @classmethod
    def of(cls, draw: Draw, z: np.ndarray) -> "Chain":
        """Take absorbers to the frame of their source, or sources."""
        edges = (1 + draw.z) / (np.repeat(1 + z, draw.counts) if z.ndim else 1 + z)
        return cls(draw.offsets, edges, running_sums(draw, edges))

    def rows(self, start: int, stop: int) -> "Chain":
        """Return a run of the sightlines."""
        part = slice(self.offsets[start], self.offsets[stop])
        offsets = self.offsets[start : stop + 1] - part.start
        return Chain(offsets, self.edges[part], self.sums[part])

    def keep(self, mask: np.ndarray) -> "Chain":
        """Return the same sightlines with only the absorbers in `mask`."""
        kept = np.flatnonzero(mask)
        offsets = offsets_of(mask).take(self.offsets)
        return Chain(offsets, self.edges.take(kept), self.sums.take(kept))


class BandTable:
    """The flux of each spectrum in one band, for a source at `z`."""

    def __init__(self, cells: Cells, z: float, positive: np.ndarray) -> None:
        self.intrinsic, self.clear = cells.intrinsic, total(cells.flux)
        # Absorbers with edges below this x do not matter.
        self.blue = np.inf
        limit = Absorbers._limit * (1 + z)
        stop = int(np.searchsorted(cells.edges[1:], limit, "right"))
        if not stop:
            return
        running = np.cumsum(np.abs(cells.flux[:stop]), axis=0)
        size, rest = running[-1], total(cells.flux[stop:])
        allowed = np.maximum(_OF_CONTINUUM * size, _OF_REST * rest * positive)
        # The ends of a band can be too faint for absorbers to matter there.
        start = int(np.count_nonzero((running <= allowed / 4).all(axis=1)))
        if start == stop:
            return
        self._x = cells.edges[start : stop + 1] / limit
        self.blue = self._x[0]
        self._locate = Locator(self._x[1:-1]) if stop > start + 1 else None
        self._per_width = 1 / np.diff(self._x)
        self._least = np.where(positive, rest, -np.inf)
        self._most = np.where(positive, self.clear, np.inf)
        self._floor = np.where(np.abs(rest) < FLOOR * size, FLOOR * size, 0)

        lit = size > 0
        nodes, basis = _lagrange(self._x, (allowed[lit] / size[lit]).min())
        flux, begin = cells.flux[start:stop], cells.start[start:stop]
        table = np.zeros((len(flux), nodes.size + 2, flux.shape[1]))
        np.cumsum(basis[:-1, :, None] * flux[:-1, None], axis=0, out=table[1:, :-2])
        # Up to a fraction f of a cell, its flux is begin * f + (flux - begin) * f^2.
        table[:, -2], table[:, -1] = begin, flux - begin
        self._table = table.reshape(-1, flux.shape[1])
        self._exponents = np.append(-(nodes**3), [0, 0])

    def flux(self, chain: Chain) -> np.ndarray:
        """Return a row for each sightline, or a single row if all are alike."""
        if self.blue == np.inf:
            return self.clear[None]
        matters = chain.edges > self.blue
        if self._x[-1] < 1:
            # Of the edges redward of the band, the lowest carries the sum of all.
            hidden = np.append(False, chain.edges[:-1] >= self._x[-1])
            hidden[chain.offsets[chain.offsets < hidden.size]] = False
            matters &= ~hidden
        if not matters.all():
            chain = chain.keep(matters)
        n = chain.offsets.size - 1
        flux = np.empty((n, self.clear.size))
        load = self._exponents.size * chain.edges.size / max(n, 1)
        for part in blocks(n, _BLOCK / max(load, 1)):
            flux[part] = self._change(chain.rows(part.start, part.stop))
        flux += self.clear
        if self._floor.any():
            np.copyto(flux, 0, where=np.abs(flux) < self._floor)
        return np.clip(flux, self._least, self._most, out=flux)

    def _change(self, chain: Chain) -> np.ndarray | float:
        if not chain.edges.size:
            return 0.0
        edges = np.minimum(chain.edges, self._x[-1])
        sums = np.minimum(chain.sums, _OPAQUE / self.blue**3)
        tops = chain.offsets[1:][chain.offsets[1:] > chain.offsets[:-1]] - 1
        above = np.append(sums[1:], 0)
        above[tops] = 0

        levels = np.einsum("i,j->ij", sums, self._exponents)
        np.exp(levels, out=levels)
        steps = np.empty_like(levels)
        np.subtract(levels[:-1], levels[1:], out=steps[:-1])
        steps[tops] = levels.take(tops, axis=0) - 1

        cell = self._locate(edges) if self._locate else np.zeros(edges.size, np.intp)
        fraction = (edges - self._x.take(cell)) * self._per_width.take(cell)
        cubes = -edges * edges * edges
        step = (np.exp(sums * cubes) - np.exp(above * cubes)) * fraction
        steps[:, -2], steps[:, -1] = step, step * fraction
        # scipy gathers, multiplies and sums each sightline in one pass, in one order.
        shape = chain.offsets.size - 1, len(self._table)
        return bsr_array((steps[:, None], cell, chain.offsets), shape) @ self._table


def _lagrange(x: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Return Chebyshev nodes over cells, and their polynomials in each cell."""
    half = max(np.log(x[-1] / x[0]) / 2, 1e-9)
    # exp(-c x^3) stays below 1 within pi/6 of the real axis in ln x, which sets the
    # rate of convergence for every c.
    count = max(int(np.ceil(-np.log(tolerance) / np.arcsinh(np.pi / 6 / half))), 2)
    angles = (np.arange(count) + 0.5) * np.pi / count
    position = np.log((x[:-1] + x[1:]) / (2 * x[0])) / half - 1
    gaps = position - np.cos(angles)[:, None]
    gaps[gaps == 0] = 1e-100
    basis = (np.sin(angles) * (-1) ** np.arange(count))[:, None] / gaps
    basis /= basis.sum(axis=0)
    return x[0] * np.exp(half * (1 + np.cos(angles))), basis.T
