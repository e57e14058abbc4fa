"""The cells of about 1,000 km/s on which forests are tabulated.

Gas is placed by ln(1 + z) in cells. Light is placed by how many cells it lies
blueward of Ly-alpha, so gas d cells in front of a source sees the light at q as q - d.
"""

import threading
from collections.abc import Callable

import numpy as np

from .hydrogen import LIGHT_SPEED, WAVELENGTHS

LYMAN_ALPHA = float(WAVELENGTHS[0])
# With this step a cell ends at 910 Å, as the usual window on the Lyman continuum does,
# and Ly-beta, Ly-gamma and Ly-delta lie close to whole cells from Ly-alpha.
CELL = float(np.log(LYMAN_ALPHA / 910)) / 87
CELL_VELOCITY = CELL * LIGHT_SPEED
# A broadband sightline starts this many cells redward of the source's Ly-alpha.
RED_CELLS = 32


def position_of(z: np.ndarray | float) -> np.ndarray:
    """Return ln(1 + z) in cells."""
    return np.log1p(z) / CELL


def redshift_at(position: np.ndarray) -> np.ndarray:
    """Undo `position_of`."""
    return np.expm1(position * CELL)


def offset_of(wave: np.ndarray, z: float) -> np.ndarray:
    """Return how many cells `wave`, in Å, lies blueward of Ly-alpha at `z`."""
    return np.log(LYMAN_ALPHA * (1 + z) / wave) / CELL


def wavelength_at(offset: np.ndarray, z: float = 0.0) -> np.ndarray:
    """Undo `offset_of`."""
    return LYMAN_ALPHA * (1 + z) * np.exp(-offset * CELL)


class Rows:
    """A table with a row for each node of the lattice, made as far as it is needed.

    `make` takes node numbers. A row must not depend on which others are made with it.
    """

    def __init__(self, make: Callable[[np.ndarray], np.ndarray]) -> None:
        self._make = make
        self._table = np.empty(0)
        self._lock = threading.RLock()
        self.size = 0

    def first(self, count: int) -> np.ndarray:
        """Return the rows of the first `count` nodes."""
        with self._lock:
            while self.size < count:
                self._append(self._make(np.arange(self.size, count)[:64]))
            return self._table[:count]

    def _append(self, rows: np.ndarray) -> None:
        size = self.size + len(rows)
        if size > len(self._table):
            grown = np.empty((2 * size, *rows.shape[1:]), rows.dtype)
            if self.size:
                grown[: self.size] = self._table[: self.size]
            self._table = grown
        self._table[self.size : size] = rows
        self.size = size

    def at(self, nodes: np.ndarray) -> np.ndarray:
        """Return the rows of some `nodes`."""
        return self.first(int(nodes.max()) + 1)[nodes]
