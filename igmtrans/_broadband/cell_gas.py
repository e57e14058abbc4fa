"""A forest cut into cells: its thin gas in sum, and its thick absorbers' shapes."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._absorbers.forest_table import ForestTable
from .._absorbers.hydrogen import LIMIT_CROSS_SECTION
from .._absorbers.kernels import (
    BLUEST,
    EDGE_OFFSET,
    FINE,
    FINE_START,
    OFFSETS,
    Kernels,
    kernels_of,
)
from .._absorbers.lattice import CELL, RED_CELLS, Rows
from .line_statistics import LineStatistics, Moments
from .thin_cells import thin_cells

# A thick absorber is put at one of this many places in its cell.
PLACES = 4
_DISTANCES = (np.arange(PLACES) + 0.5) / PLACES
_OFFSETS = np.arange(-RED_CELLS, BLUEST)
# Far past the limit of single precision, yet sums of it do not overflow.
_OPAQUE = 1e4
# The most of a cell that lines can remove, given the kernels' accuracy.
_MOST_REMOVED = 1 - 1e-4


class Path(NamedTuple):
    """The gas in front of one source, with a row for each cell from the source."""

    # Records of `thin_cells`.
    thin: np.ndarray
    # Thick absorbers in each class, on which patches act.
    thick: np.ndarray
    # Those of the first cells that are not spread evenly, by place, cell and class.
    near: np.ndarray


class CellGas:
    """What all sources of a forest share. Offsets start at ``-RED_CELLS``."""

    def __init__(self, table: ForestTable) -> None:
        if table.near is not None:
            # One table whose bins hold both kinds of gas.
            ends = np.array([table.column_range, table.near.table.column_range])
            self.table = table.over((ends.min(), ends.max()))
            self._near = table.near.table.over(self.table.column_range)
        else:
            self.table = table
        table = self.table
        self.statistics = LineStatistics(table)
        # A user's density is not called far beyond the source, where it may not hold.
        self._thin = Rows(self._thin_rows, batch=16 if table.clustering else 1)
        self.log_edges = table.log_edges[table.thick.start :]

        kernels = kernels_of(table.column_range, table.doppler, True)
        columns = table.columns[table.thick]
        self._basis = kernels.basis.weights(columns)
        self._kernels = np.array([_placed(kernels, place) for place in _DISTANCES])
        self._mean_kernels = self._kernels.mean(axis=0)
        # The depth that an absorber adds, by place in its cell, class and offset.
        self.depths = np.empty((PLACES, columns.size, _OFFSETS.size))
        for i, distance in enumerate(_DISTANCES):
            removed = np.clip(self._basis @ self._kernels[i], 0, _MOST_REMOVED)
            self.depths[i] = -np.log1p(-removed)
            blue = _OFFSETS - distance > EDGE_OFFSET
            beyond = _OFFSETS[blue] + 0.5 - distance - EDGE_OFFSET
            section = LIMIT_CROSS_SECTION * np.exp(-3 * CELL * beyond)
            self.depths[i][:, blue] = np.minimum(np.outer(columns, section), _OPAQUE)
        self.windows = lru_cache(maxsize=8)(self._make_windows)

    def _rates(self, table: ForestTable, cells: np.ndarray) -> np.ndarray:
        return (table.rates.at(cells) + table.rates.at(cells + 1)) / 2

    def _moments(self, cells: np.ndarray) -> Moments:
        table = self.table
        lone = table.split(cells, self._rates(table, cells))[0]
        moments = self.statistics.lone(lone)
        if table.clustering is None:
            return moments
        return Moments(*map(np.add, moments, self.statistics.clumps(cells)))

    def _records(self, moments: Moments, rates: np.ndarray) -> np.ndarray:
        narrow = self.statistics.narrow_overlap(rates)
        return thin_cells(moments, narrow, self.statistics.step)

    def _thin_rows(self, cells: np.ndarray) -> np.ndarray:
        return self._records(self._moments(cells), self._rates(self.table, cells))

    def path(self, source: int, count: int) -> Path:
        """Return the first `count` cells in front of a source on a node."""
        cells = source - 1 - np.arange(count)
        thin, rates = self._thin.at(cells), self._rates(self.table, cells)
        near = np.zeros((PLACES, 0, rates.shape[1]))
        if (gas := self.table.near) is not None:
            own = cells[: int(np.ceil(gas.cells))]
            top = slice(own.size)
            starts = np.arange(own.size) + np.arange(PLACES)[:, None] / PLACES
            shares = np.clip(gas.cells - starts, 0, 1 / PLACES)
            near = shares[..., None] * self._rates(self._near, own)
            kept = 1 - shares.sum(axis=0) if gas.replaces else np.ones(own.size)
            far = ((values.T * kept).T for values in self._moments(own))
            added = self.statistics.lone(near.sum(axis=0))
            total = rates[top] * kept[:, None] + near.sum(axis=0)
            thin[top] = self._records(Moments(*map(np.add, far, added)), total)
            if gas.replaces:
                near += (1 / PLACES - shares[..., None]) * rates[top]
                rates[top] = 0
            near[:, own == 0] = 0
        # No absorber is drawn in the last cell, which may lie partly below z = 0.
        rates[cells == 0] = 0
        return Path(thin, rates[:, self.table.thick], near[..., self.table.thick])

    def removed(self, rates: np.ndarray, offsets: int) -> np.ndarray:
        """Return the effective depth of rows of thick absorbers, by offset."""
        kernels = np.ascontiguousarray(self._mean_kernels[:, :offsets])
        return csr_array(rates @ self._basis) @ kernels

    def removed_near(self, rates: np.ndarray, offsets: int) -> np.ndarray:
        """Return `removed` for rates that differ by place in the cell."""
        pairs = zip(rates, self._kernels[..., :offsets], strict=True)
        return np.sum([csr_array(a @ self._basis) @ b for a, b in pairs], axis=0)

    def _make_windows(self, size: int) -> np.ndarray:
        """Return `size` depths by place, class, and `size` less the absorber's cell."""
        padded = np.zeros((*self.depths.shape[:2], 2 * size), np.float32)
        padded[..., size:] = self.depths[..., :size]
        return np.lib.stride_tricks.sliding_window_view(padded, size, axis=-1)


def _placed(kernels: Kernels, distance: float) -> np.ndarray:
    """Return the fraction of each cell removed by absorbers this far into theirs."""
    middles = _OFFSETS + 0.5 - distance
    placed = np.array([np.interp(middles, OFFSETS, row) for row in kernels.coarse])
    shift = round((1 - distance) * FINE)
    cells = kernels.fine[:, shift : shift - FINE].reshape(len(placed), -1, FINE)
    first = RED_CELLS + FINE_START + 1
    placed[:, first : first + cells.shape[1]] = cells.mean(axis=-1)
    return placed


cell_gas_of = lru_cache(maxsize=4)(CellGas)
