"""The lattice of velocity bins, each about 1,000 km/s wide, that all forests share.

Both coordinates are measured in bins of width Δ = `BIN_WIDTH`:

- Gas at redshift z has the *position* x = ln(1 + z) / Δ. The whole values of x are the
  *nodes* at which tables are made, and bin i lies between nodes i and i + 1.
- Light has the *offset* q = ln[λ_α (1 + z) / λ] / Δ, which is how far blueward of
  Ly-alpha it lies in the frame of redshift z.

Light at offset q from a source is at offset q - d for gas d bins in front of it. So an
absorber has the same profile in q wherever it lies, and moving it is a shift of index.
"""

import threading
import weakref
from collections.abc import Callable, Hashable
from functools import cache, partial
from typing import Any

import numpy as np

from .._hydrogen import LIGHT_SPEED, WAVELENGTHS
from .._numerics import blocks

# In Å.
LYMAN_ALPHA = float(WAVELENGTHS[0])
# The width Δ of a bin in ln(1 + z), and in km/s. With this width a bin ends at 910 Å,
# as the usual window on the Lyman continuum does, and Ly-beta, Ly-gamma and Ly-delta
# lie close to whole offsets.
BIN_WIDTH = float(np.log(LYMAN_ALPHA / 910)) / 87
BIN_VELOCITY = BIN_WIDTH * LIGHT_SPEED
# A broadband sightline starts this many bins redward of the source's Ly-alpha, to hold
# the damping wings of absorbers near the source.
RED_BINS = 32
# The number of its bins. The last reaches from a rest wavelength of 3 Å to zero.
MOST_BINS = 1800
# A lazy table computes at most this many rows in one call, which bounds its memory.
_ROWS_AT_ONCE = 32
# The rounding error of a position, in bins, is below this.
_ROUNDING = 1e-10


def position_of(z: np.ndarray | float) -> np.ndarray:
    """Return the position x = ln(1 + z) / Δ of redshifts of any shape, in bins."""
    return np.log1p(z) / BIN_WIDTH


def redshift_at(position: np.ndarray) -> np.ndarray:
    """Return the redshift at positions x of any shape, given in bins."""
    return np.expm1(position * BIN_WIDTH)


def offset_of(wave: np.ndarray, z: float) -> np.ndarray:
    """Return the offset q in bins of observed wavelengths in Å, in the frame of `z`."""
    return np.log(LYMAN_ALPHA * (1 + z) / wave) / BIN_WIDTH


def wavelength_at(offset: np.ndarray, z: float = 0.0) -> np.ndarray:
    """Return the observed wavelength in Å of offsets q in bins, in the frame of `z`."""
    return LYMAN_ALPHA * (1 + z) * np.exp(-offset * BIN_WIDTH)


def node_of(z: np.ndarray | float) -> np.ndarray:
    """Return the node nearest to each source; R is drawn for a source at that node."""
    return np.rint(position_of(z))


def bin_edges(z: float) -> np.ndarray:
    """Return the observed wavelength in Å of each bin's red end, from red to blue."""
    return wavelength_at(np.arange(MOST_BINS) - RED_BINS, z)


def bin_of(wave: np.ndarray, z: float) -> np.ndarray:
    """Return the bin of each observed wavelength in Å; -1 is redward of all bins."""
    index = np.floor(offset_of(wave, z)) + RED_BINS
    return np.clip(index, -1, MOST_BINS - 1).astype(np.intp)


def shifted(values: np.ndarray, size: int) -> np.ndarray:
    """Turn `values` by gas bin and offset into shape (gas bins, size).

    Gas bin i absorbs i bins further to the blue, so row i moves i places.
    """
    count, width = len(values), size + len(values)
    # Rows that are written one longer than they are read each slip by one.
    padded = np.zeros((count, width + 1))
    padded[:, : values.shape[1]] = values
    return padded.ravel()[: count * width].reshape(count, width)[:, :size]


def between_nodes(
    at_node: Callable[[int], np.ndarray], positions: np.ndarray
) -> np.ndarray:
    """Interpolate linearly between the 1-D values `at_node`, with a row by position.

    A position that is on a node, but for rounding, needs that node alone.
    """
    at_node, rows = cache(at_node), []
    for position in positions.tolist():
        node = int(position + _ROUNDING)
        below, past = at_node(node), position - node
        is_between = past > _ROUNDING
        rows.append(below + past * (at_node(node + 1) - below) if is_between else below)
    return np.array(rows)


def weakly(method: Any) -> Callable[..., Any]:
    """Return a bound `method` for a table or cache that its own object holds.

    With no cycle of references, an object that a cache drops is freed at once. These
    take up to 100 MB each, and Python's collector of cycles may not run for a dozen.
    """
    return partial(method.__func__, weakref.proxy(method.__self__))


class LazyTable:
    """A table with a row for each node or bin, computed when it is first read.

    It is safe to share between threads.

    Parameters
    ----------
    compute : callable
        It takes indices of shape (n,) and returns their rows, of shape (n, ...). A row
        must not depend on which others are computed with it.
    batch : int
        Rows are computed in whole runs of this many, where that is quicker.
    """

    def __init__(
        self, compute: Callable[[np.ndarray], np.ndarray], batch: int = 1
    ) -> None:
        self._compute, self._batch = compute, batch
        self._rows, self._is_computed = np.empty(0), np.zeros(0, bool)
        self._lock = threading.RLock()

    @property
    def computed(self) -> np.ndarray:
        """The ascending indices of the rows that have been computed so far."""
        return np.flatnonzero(self._is_computed)

    def first(self, count: int) -> np.ndarray:
        """Return the first `count` rows, as a view that must not be changed."""
        return self.span(0, count)

    def span(self, start: int, stop: int) -> np.ndarray:
        """Return the rows from `start` to `stop`, as a view not to be changed."""
        return self._filled(np.arange(start, stop))[start:stop]

    def at(self, indices: np.ndarray) -> np.ndarray:
        """Return a copy of the rows at one or more `indices`, of shape (n,)."""
        return self._filled(indices)[indices]

    def is_current(self) -> bool:
        """Tell whether the rows computed so far would come out the same again."""
        if not (indices := self.computed).size:
            return True
        kept = self.at(indices)
        return bool((abs(self._compute(indices) - kept) <= 1e-12 * abs(kept)).all())

    def _filled(self, indices: np.ndarray) -> np.ndarray:
        """Return the whole array, after computing any of these rows that it lacks."""
        with self._lock:
            size = self._is_computed.size
            if (needed := indices.max() + self._batch) > size:
                self._is_computed = np.pad(self._is_computed, (0, 2 * needed - size))
            if not self._is_computed[indices].all():
                runs = np.unique(indices[~self._is_computed[indices]] // self._batch)
                missing = (self._batch * runs[:, None] + np.arange(self._batch)).ravel()
                for part in blocks(missing.size, _ROWS_AT_ONCE):
                    self._store(missing[part], self._compute(missing[part]))
            return self._rows

    def _store(self, indices: np.ndarray, rows: np.ndarray) -> None:
        """Keep new `rows`, in a longer array if they need one."""
        if len(self._rows) < self._is_computed.size:
            grown = np.empty((self._is_computed.size, *rows.shape[1:]), rows.dtype)
            if (computed := self.computed).size:
                grown[computed] = self._rows[computed]
            self._rows = grown
        self._rows[indices], self._is_computed[indices] = rows, True


class BoundedCache:
    """The results of `compute`, each with an ``nbytes``, up to `most_bytes` in all.

    The one that was used longest ago goes first. It is safe to share between threads.
    """

    def __init__(self, compute: Callable[..., Any], most_bytes: int) -> None:
        self._compute, self._free = compute, most_bytes
        self._kept: dict[Hashable, Any] = {}
        self._lock = threading.RLock()

    def __call__(self, *arguments: Hashable) -> Any:
        """Return ``compute(*arguments)``."""
        with self._lock:
            if (result := self._kept.pop(arguments, None)) is None:
                result = self._compute(*arguments)
                self._free -= result.nbytes
                while self._free < 0 and self._kept:
                    self._free += self._kept.pop(next(iter(self._kept))).nbytes
            self._kept[arguments] = result
            return result
