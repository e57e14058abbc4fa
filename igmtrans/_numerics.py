"""Small array routines for which scipy's equivalents are too slow to import or call."""

from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

# The ends of a table may be off by rounding, and by no more.
SLACK = 1e-7


class Curve(NamedTuple):
    """Values at ascending wavelengths in Å: linear between them, zero outside."""

    name: str
    wave: np.ndarray
    values: np.ndarray
    # Ranges of wavelength over which a spectrum only bridges bad pixels.
    gaps: tuple[tuple[float, float], ...] = ()

    @property
    def ends(self) -> tuple[float, float]:
        """The first and last wavelengths."""
        return self.wave[0], self.wave[-1]

    def at(self, wave: np.ndarray) -> np.ndarray:
        """Return the values at `wave`, whose ends may be off by rounding."""
        values = np.interp(wave, self.wave, self.values)
        ends = self.wave[0] * (1 - SLACK), self.wave[-1] * (1 + SLACK)
        start, stop = np.searchsorted(wave, ends)
        values[:start] = values[stop:] = 0
        return values


def cubic(table: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Interpolate along the last axis of an even `table`, at fractional indices."""
    first = np.minimum(np.maximum(position.astype(np.intp) - 1, 0), table.shape[-1] - 4)
    t = position - first
    a, b, c, d = (table.take(first + i, axis=-1) for i in range(4))
    third = (d - a + 3 * (b - c)) / 6
    return a + t * (b - a + (t - 1) * ((a + c) / 2 - b + (t - 2) * third))


@cache
def _legendre(order: int) -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(order)


def gauss(edges: np.ndarray, order: int = 8) -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss-Legendre nodes and weights over the panels between `edges`."""
    nodes, weights = _legendre(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def log_grid(low: float, high: float, step: float, *knots: np.ndarray) -> np.ndarray:
    """Return `low`, `high`, and between them the `knots` and powers of exp(step)."""
    even = np.exp(step * np.arange(np.log(low) // step, np.log(high) // step + 1))
    inside = [part[(part > low) & (part < high)] for part in (even, *knots)]
    # A stable sort merges the sorted runs in linear time.
    grid = np.sort(np.concatenate([[low], *inside, [high]]), kind="stable")
    return grid[np.append(True, grid[1:] > grid[:-1])]


def blocks(total: int, size: float) -> Iterator[slice]:
    """Cut ``range(total)`` into slices of `size` items, and at least one."""
    step = max(int(size), 1)
    return (slice(start, min(start + step, total)) for start in range(0, total, step))


def offsets_of(counts: np.ndarray) -> np.ndarray:
    """Return where each run of `counts` items starts, and where the last ends."""
    offsets = np.zeros(counts.size + 1, np.intp)
    np.cumsum(counts, out=offsets[1:])
    return offsets


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return runs of `counts` consecutive indices from `starts`, one after another."""
    offsets = offsets_of(counts)
    return (starts - offsets[:-1]).repeat(counts) + np.arange(offsets[-1])


def merged(*grids: np.ndarray | list[float]) -> np.ndarray:
    """Return the ascending wavelengths of the `grids`, less any that nearly repeat."""
    # A stable sort merges sorted runs in linear time.
    grid = np.sort(np.concatenate(grids), kind="stable")
    return grid[np.append(True, grid[1:] > grid[:-1] * (1 + 1e-13))]


def accumulate_rows(table: np.ndarray) -> None:
    """Turn the rows of a 2-D `table` into their running sums, in place."""
    if table.shape[1] < 256:
        np.cumsum(table, axis=0, out=table)
        return
    # Unlike cumsum, adding whole rows uses the processor's vector units.
    for above, row in pairwise(table):
        row += above


def groups(values: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """Yield each distinct value of a 1-D array with the positions that hold it."""
    order = np.argsort(values, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(values[order])) + 1):
        if rows.size:
            yield float(values[rows[0]]), rows


class Locator:
    """`numpy.searchsorted` from the right, several times faster for many keys."""

    def __init__(self, nodes: np.ndarray) -> None:
        self._nodes = np.append(nodes, np.inf)
        self._size = min(8 * nodes.size, 2**20)
        self._scale = self._size / max(nodes[-1] - nodes[0], 1e-100)
        # Nodes and keys share one rounding, so nodes of lower buckets are lower.
        filled = np.bincount(self._bucket(nodes), minlength=self._size + 1)
        self._below = offsets_of(filled)

    def _bucket(self, x: np.ndarray) -> np.ndarray:
        position = (x - self._nodes[0]) * self._scale
        return np.clip(position, 0, self._size, out=position).astype(np.intp)

    def __call__(self, keys: np.ndarray) -> np.ndarray:
        """Return how many nodes are at or below each of the finite `keys`."""
        index = self._below.take(self._bucket(keys))
        index += self._nodes.take(index) <= keys
        crowded = np.flatnonzero(self._nodes.take(index) <= keys)
        index[crowded] = np.searchsorted(self._nodes, keys[crowded], "right")
        return index
