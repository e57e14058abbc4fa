"""The transmission of each row of a catalogue: its span's table, times its factor."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from .._layers.draw import Draw
from .._layers.factor import Factor
from .._layers.intervals import parabola_weights
from .span import NODES, Span


class RowTransmission:
    """That of sources at `z`, which lie at each `place` across a `span`, from 0 to 1.

    The `factor` is all the gas that the span does not tabulate, and `draw` is what it
    needs of the sources' sightlines.

    Attributes
    ----------
    nodes, weights : ndarray, shape (rows, 3)
        The span's redshift nodes between which each row is interpolated.
    pieces : Pieces or None
        The factor, if it is piecewise smooth. It is then applied after the spectrum is
        binned, which is far quicker.
    with_factor : ndarray, shape (rows, coarse points), or None
        The whole transmission, if the factor is not.
    """

    def __init__(
        self, span: Span, factor: Factor, z: np.ndarray, place: np.ndarray, draw: Draw
    ) -> None:
        self._table, position = span.transmission, place * (NODES - 1)
        middle = np.clip(np.rint(position), 1, NODES - 2).astype(np.int32)
        self.nodes = middle[:, None] + np.arange(-1, 2, dtype=np.int32)
        self.weights = parabola_weights(position - middle)
        self.pieces = self.with_factor = None
        if factor.is_piecewise_smooth:
            self.pieces = factor.pieces(z, draw)
        else:
            tabulated = interpolated(self._table, self.nodes, self.weights)
            tabulated *= factor.linear_fits(span.coarse, z, draw, tabulated)
            self.with_factor = tabulated

    def everywhere(self) -> np.ndarray:
        """Return it by row and coarse point, without the `pieces`."""
        if self.with_factor is not None:
            return self.with_factor
        return interpolated(self._table, self.nodes, self.weights)

    def at(self, row: np.ndarray, point: np.ndarray) -> np.ndarray:
        """Return it at a coarse `point` of each `row`, without the `pieces`."""
        if self.with_factor is not None:
            return self.with_factor[row, point]
        size = self._table.shape[1]
        first = self.nodes[:, 0].take(row) * size + point
        terms = self._table.take(first + size * np.arange(3)[:, None])
        terms *= self.weights.take(row, axis=0).T
        return terms[0] + terms[1] + terms[2]


def interpolated(
    table: np.ndarray, nodes: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return, for each row of `nodes` and `weights`, that sum of a `table`'s rows."""
    starts = np.arange(0, nodes.size + 1, nodes.shape[1], dtype=np.int32)
    layout = weights.ravel(), nodes.ravel(), starts
    return csr_array(layout, (len(nodes), len(table))) @ table
