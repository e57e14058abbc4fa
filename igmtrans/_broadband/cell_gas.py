"""A forest cut into cells: its thin gas in sum, and its thick absorbers' shapes."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._absorbers.forest_table import ForestTable
from .._absorbers.hydrogen import LIMIT_CROSS_SECTION
from .._absorbers.kernels import EDGE_OFFSET, OFFSETS, REDDEST, kernels_of
from .._absorbers.lattice import CELL, RED_CELLS, Rows
from .line_statistics import LineStatistics, Moments
from .thin_cells import CONTINUUM, thin_cells

# Far past the limit of single precision, yet sums of it do not overflow.
_OPAQUE = 1e4
# The most of a cell that lines can remove, given the kernels' accuracy.
_MOST_REMOVED = 1 - 1e-4


class Path(NamedTuple):
    """The gas in front of one source, with a row for each cell from the source."""

    # Records of `thin_cells`.
    thin: np.ndarray
    # Thick absorbers in each class: those that patches act on, and the rest.
    thick: np.ndarray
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
        self._thin = Rows(self._thin_rows)
        self.log_edges = table.log_edges[table.thick.start :]

        kernels = kernels_of(table.column_range, table.doppler, True)
        columns, start = table.columns[table.thick], -RED_CELLS - REDDEST
        self._basis = kernels.basis.weights(columns)
        self._kernels = np.ascontiguousarray(kernels.coarse[:, start:])
        removed = np.clip(self._basis @ self._kernels, 0, _MOST_REMOVED)
        # The depth that an absorber of each class adds, by offset.
        self.depths = -np.log1p(-removed)
        blue = CONTINUUM + RED_CELLS + 1
        falloff = np.exp(-3 * CELL * (OFFSETS[start + blue :] - EDGE_OFFSET))
        continuum = np.multiply.outer(LIMIT_CROSS_SECTION * columns, falloff)
        self.depths[:, blue:] = np.minimum(continuum, _OPAQUE)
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
        near = np.zeros(rates.shape)
        if (gas := self.table.near) is not None:
            own = cells[: int(np.ceil(gas.cells))]
            top = slice(own.size)
            share = np.minimum(gas.cells - np.arange(own.size), 1)
            kept = 1 - share if gas.replaces else np.ones(own.size)
            near[top] = self._rates(self._near, own) * share[:, None]
            rates[top] *= kept[:, None]
            far = ((values.T * kept).T for values in self._moments(own))
            moments = Moments(*map(np.add, far, self.statistics.lone(near[top])))
            thin[top] = self._records(moments, rates[top] + near[top])
        # No absorber is drawn in the last cell, which may lie partly below z = 0.
        rates[cells == 0] = near[cells == 0] = 0
        return Path(thin, rates[:, self.table.thick], near[:, self.table.thick])

    def removed(self, rates: np.ndarray, offsets: int) -> np.ndarray:
        """Return the effective depth of rows of thick absorbers, by offset."""
        kernels = np.ascontiguousarray(self._kernels[:, :offsets])
        return csr_array(rates @ self._basis) @ kernels

    def _make_windows(self, size: int) -> np.ndarray:
        """Return `size` depths by class and by `size` less the absorber's cell."""
        padded = np.zeros((len(self.depths), 2 * size), np.float32)
        kept = self.depths[:, :size]
        padded[:, size : size + kept.shape[1]] = kept
        return np.lib.stride_tricks.sliding_window_view(padded, size, axis=1)


cell_gas_of = lru_cache(maxsize=4)(CellGas)
