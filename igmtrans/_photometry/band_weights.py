"""A band at one redshift, as weights on the rows of a spectrum's own table.

A spectrum is linear between its rows, so its flux in a band is a weighted sum of them.
The band is integrated exactly against those straight lines, however coarse either table
is; only the transmission is taken as constant, in cells that resolve it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._transmission.gas import Gas
from .linear_curves import Response

_NO_CUTS = np.empty(0)


class Pieces(NamedTuple):
    """A band in ascending cells, each of which lies between two rows of the table."""

    # Each cell's blue edge, as an observed wavelength in Å.
    start: np.ndarray
    # The row below it, and its weights on that row and on the next, with no gas.
    row: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    # The mean transmission in it.
    clear: np.ndarray

    def weights(self, through_gas: bool) -> np.ndarray:
        """Return the weights of the rows from ``row[0]`` on."""
        lower, upper = self.lower, self.upper
        if through_gas:
            lower, upper = lower * self.clear, upper * self.clear
        row = self.row - self.row[0]
        weights = np.bincount(row, lower, row[-1] + 2)
        weights[1:] += np.bincount(row, upper)
        return weights


class Weigher:
    """Bands and gas, ready to weigh the spectra that share the rest-frame `wave`."""

    def __init__(
        self, responses: Sequence[Response], gas: Gas, wave: np.ndarray
    ) -> None:
        self.responses, self.gas, self._wave = responses, gas, wave
        self.blue = min(response.ends[0] for response in responses)
        self._red = max(response.ends[1] for response in responses)
        fixed = [part for r in responses for part in (r.cuts, r.jumps)]
        self._fixed = np.unique(np.concatenate(fixed))

    def pieces(self, z: float, cuts: np.ndarray = _NO_CUTS) -> list[Pieces]:
        """Return each band's cells for a source at `z`; none straddles the `cuts`."""
        knots = self._wave * (1 + z)
        low, high = max(self.blue, knots[0]), min(self._red, knots[-1])
        edges = self.gas.grid(low, high, z, True, knots, self._fixed, cuts)
        clear = self.gas.clearness((edges[:-1] + edges[1:]) / 2, z, True)

        # Where the gas absorbs nothing, the table's own rows are all the edges needed.
        needed = np.concatenate([[True], clear[1:] != clear[:-1], [True]])
        for kept in (knots, cuts):
            inside = kept[slice(*kept.searchsorted([low, high]))]
            needed[edges.searchsorted(inside)] = True
        edges, clear = edges[needed], clear[needed[:-1]]
        row = knots.searchsorted(edges[:-1], "right") - 1
        below = knots.take(row)
        per_step = 1 / (knots.take(row + 1) - below)

        found = []
        for response in self.responses:
            blue, red = response.ends
            first = max(int(edges.searchsorted(blue, "right")) - 1, 0)
            own = slice(first, min(int(edges.searchsorted(red)), row.size))
            area, lever = response.moments(edges[first : own.stop + 1])
            upper = (lever - area * below[own]) * per_step[own]
            upper = np.minimum(np.maximum(upper, 0), area)
            found.append(Pieces(edges[own], row[own], area - upper, upper, clear[own]))
        return found
