"""The exact integral of f T S over the few bins in which linear fits do not serve."""

from __future__ import annotations

import numpy as np

from .._layers.intervals import GAUSS_PLACES, ROOT_3
from .._numerics import groups, ranges
from .responses import Responses
from .row_transmission import RowTransmission
from .span import Span

# Intervals that are worked on at once. A host's lines give one bin hundreds.
_AT_ONCE = 2**12


class ExactBins:
    """Integrals over single bins of a `span`, for sources at `z`.

    The spectrum and the transmission are linear in each of a bin's fine intervals, and
    the response is integrated exactly against them.
    """

    def __init__(
        self,
        span: Span,
        responses: Responses,
        z: np.ndarray,
        transmission: RowTransmission,
    ) -> None:
        self._span, self._responses = span, responses
        self._stretch, self._transmission = 1 + z, transmission

    def integrals(
        self, band: np.ndarray, row: np.ndarray, bins: np.ndarray, spectra: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return ∫ f T S dλ and ∫ f S dλ over the listed `bins`, as (2, bands, rows).

        Each bin is listed with its `band` and `row`. Also return, by band and row, a
        bound on the error where a factor and the response both bend in one interval.
        """
        found = np.empty((3, bins.size))
        for _, some in groups(np.cumsum(np.diff(self._span.starts)[bins]) // _AT_ONCE):
            found[:, some] = self._of_each(band[some], row[some], bins[some], spectra)
        shape = len(self._responses), self._stretch.size
        entry = band * shape[1] + row
        sums = [np.bincount(entry, x, np.prod(shape)).reshape(shape) for x in found]
        return np.array(sums[:2]), sums[2]

    def _of_each(
        self, band: np.ndarray, row: np.ndarray, bins: np.ndarray, spectra: np.ndarray
    ) -> np.ndarray:
        """Return the two integrals and the bound of each listed bin, as (3, listed)."""
        span, found = self._span, np.zeros((3, bins.size))
        # From here on, the arrays have an entry for each part of those bins.
        counts = span.starts[bins + 1] - span.starts[bins]
        listed = np.arange(bins.size).repeat(counts)
        interval = ranges(span.starts[bins], counts)
        which, edges = self._split(row[listed], interval)
        listed, interval = listed[which], interval[which]
        band, row = band[listed], row[listed]

        # S gives the weights of two Gauss points, at which f and T are found.
        stretch, widths = self._stretch[row], edges[1] - edges[0]
        response = self._responses.integrals
        weights = response.weights(band, edges * stretch)[:, 0] / stretch
        points = edges[0] + GAUSS_PLACES[:, None] * widths
        photons = self._photons(spectra, row, interval, points)
        first = 2 * span.coarse_of[interval]
        fit = np.array([self._transmission.at(row, first + i) for i in (0, 1)])
        transmission = _line(span.coarse.points, first, fit, points)
        if self._transmission.pieces is not None:
            transmission *= self._transmission.pieces.at(row, points)
        unabsorbed = weights * photons
        for i, product in enumerate((unabsorbed * transmission, unabsorbed)):
            found[i] = np.bincount(listed, product[0] + product[1])

        if (whole := self._transmission.with_factor) is not None:
            # T departs from its fit by under a quarter of its range around the
            # interval.
            beside = (first + np.array([[-1], [2]])).clip(0, whole.shape[1] - 1)
            of_t = np.ptp([*fit, *whole[row, beside]], axis=0) / 4
            # S departs from its own fit most at the interval's ends.
            fitted = weights.sum(axis=0) + ROOT_3 * (weights - weights[::-1])
            of_s = abs(response.at(band, edges * stretch) * widths - fitted).max(axis=0)
            # The product of two straight lines bends too.
            both = abs((photons[1] - photons[0]) * (weights[1] - weights[0]))
            found[2] = np.bincount(listed, of_t * (abs(photons).max(0) * of_s + both))
        return found

    def _photons(
        self,
        spectra: np.ndarray,
        row: np.ndarray,
        interval: np.ndarray,
        points: np.ndarray,
    ) -> np.ndarray:
        """Return each row's f at two `points` in its fine `interval`, as (2, rows)."""
        # The matrix holds two nodes for each of an interval's two Gauss points.
        matrix, source = self._span.interpolation, np.minimum(row, spectra.shape[1] - 1)
        node = matrix.indices[4 * interval]
        weights = matrix.data.reshape(-1, 4).take(interval, axis=0).T
        fit = weights[::2] * spectra[node, source]
        fit += weights[1::2] * spectra[node + 1, source]
        return _line(self._span.fine.points, 2 * interval, fit, points)

    def _split(
        self, row: np.ndarray, interval: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Cut fine intervals at the bands' corners, and at the jumps of their rows.

        Return which of them each part came from, and the parts' edges as (2, parts).
        """
        edges = self._span.fine.edges[interval + np.arange(2)[:, None]]
        if self._transmission.with_factor is not None:  # its fit is for the whole
            return np.arange(row.size), edges
        corners, stretch = self._responses.corners, self._stretch[row]
        first, stop = corners.searchsorted(edges * stretch)
        cuts = corners[ranges(first, stop - first)] / stretch.repeat(stop - first)
        which, edges = _cut(edges, stop - first, cuts)
        if (pieces := self._transmission.pieces) is None or not pieces.jumps[0].size:
            return which, edges
        # The jumps are in order of row and then wavelength, as this key is.
        rows, rest, _ = pieces.jumps
        scale = 2 * max(rest.max(), self._span.bins.edges[-1])
        first, stop = (rows * scale + rest).searchsorted(row[which] * scale + edges)
        again, edges = _cut(edges, stop - first, rest[ranges(first, stop - first)])
        return which[again], edges


def _cut(
    edges: np.ndarray, counts: np.ndarray, cuts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Cut intervals, each at its `counts` of the `cuts`; return owners and edges."""
    which = np.arange(counts.size).repeat(counts + 1)
    edges = edges.take(which, axis=1)
    before = np.flatnonzero(which[:-1] == which[1:])
    edges[1, before] = edges[0, before + 1] = cuts
    return which, edges


def _line(
    gauss: np.ndarray, first: np.ndarray, values: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Return at `points` the lines with `values` at two `gauss` points from `first`."""
    start = gauss.take(first)
    gradient = (values[1] - values[0]) / (gauss.take(first + 1) - start)
    return values[0] + gradient * (points - start)
