"""The route for one redshift: weights on a grid that is made for that source.

The grid's intervals end at the spectrum's nodes, at the gas's breaks and at the bands'
corners. Each band gives two Gauss points in each interval their exact weights, so that

    flux = Σ weight × N × T     over the points,

for the spectrum N and the transmission T. Fluxes are f_nu in erg/s/cm^2/Hz at 10 pc.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array, hstack

from .._config import check_limit
from .._layers.factor import BLOCK, BandFlux, BandSums
from .._layers.intervals import Intervals
from .._numerics import blocks, offsets_of, ranges
from .._sightlines.sampling import SightlineSource
from .._transmission.layers import Layers
from .responses import Responses


class BandWeights:
    """Bands and gas for a source at `z`, whose spectra have the rest nodes `wave` in Å.

    No interval straddles the further `cuts`, which are at rest too.

    Attributes
    ----------
    intervals : Intervals
        The grid, at rest.
    transmission : ndarray, shape (points,)
        That of the gas which all sightlines share.
    """

    def __init__(
        self,
        wave: np.ndarray,
        responses: Responses,
        layers: Layers,
        z: float,
        *cuts: np.ndarray,
    ) -> None:
        self._layers, self._z, self._size = layers, z, wave.size
        self._blue, stretch, factor = responses.blue, 1 + z, layers.factor
        ends = responses.ends / stretch
        low, high = responses.blue / stretch, responses.red / stretch
        own = factor.cuts(low, high, z)
        cuts += wave, responses.corners / stretch, own
        if own.size and not factor.is_stepped:
            # Among its cuts a sightline may jump anywhere, so S must be linear there.
            nodes = responses.nodes / stretch
            cuts += (nodes[: nodes.searchsorted(own.max())],)
        if own.size and not factor.is_piecewise_smooth:
            cuts += (_around_sharp(wave, responses.corners / stretch, low, own.max()),)
        edges = _within(ends, layers.shared.edges(low, high, z, *cuts))
        self.intervals = Intervals(edges)
        self.transmission = np.exp(-layers.shared.depth(self.intervals.points, z))
        self._node, self._shares = self.intervals.interpolation(wave)

        # The bands' intervals are listed band by band, with a spare after each band.
        self._first, stop = self.intervals.index_of(ends)
        self._counts = stop - self._first
        self._listed = ranges(self._first, self._counts + 1)
        bands = np.arange(len(responses)).repeat(self._counts + 1)
        self._weights = responses.integrals.weights(
            bands, (edges * stretch).take(self._listed)
        )
        self._weights[:, offsets_of(self._counts + 1)[1:-1] - 1] = 0

    def _bands(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield each band's Gauss points, and their weights."""
        starts = offsets_of(self._counts + 1)[:-1].tolist()
        for first, count, i in zip(self._first, self._counts, starts, strict=True):
            points = slice(2 * first, 2 * (first + count))
            yield points, self._weights[:, i : i + count].T.ravel()

    def on_nodes(self, through_gas: bool = True) -> list[tuple[int, np.ndarray]]:
        """Return each band's first node, and its f_nu per unit photon flux from there.

        That is through the shared gas, or with no gas.
        """
        shares = self._shares * self.transmission if through_gas else self._shares
        interval = np.minimum(self._listed[:-1], self._node.size - 1)
        first = self._node[self._first]
        sizes = self._node[np.minimum(self._first + self._counts, self._node.size - 1)]
        starts = offsets_of(sizes - first + 2)
        place = (starts[:-1] - first).repeat(self._counts + 1)[:-1]
        place += self._node.take(interval)
        total = np.zeros(starts[-1] + 1)
        for i, share in enumerate(shares):
            blue, red = share.reshape(-1, 2).take(interval, axis=0).T
            own = self._weights[0] * blue
            own += self._weights[1] * red
            total[i:][: starts[-1]] += np.bincount(place, own, starts[-1])
        np.maximum(total, 0, out=total)
        bounds = zip(first.tolist(), starts.tolist(), starts[1:].tolist(), strict=False)
        return [(node, total[start:stop]) for node, start, stop in bounds]

    def matrix(self) -> np.ndarray:
        """Return `on_nodes` as one array, with the shape (bands, nodes)."""
        matrix = np.zeros((self._first.size, self._size))
        for row, (first, weights) in zip(matrix, self.on_nodes(), strict=True):
            row[first : first + weights.size] = weights
        return matrix

    def by_segment(self, segments: np.ndarray, count: int) -> list[csr_array]:
        """Return each band's `on_nodes` as (segments, nodes), given each point's."""
        found, node = [], self._node.repeat(2)
        for points, weights in self._bands():
            weights = self._shares[:, points] * (weights * self.transmission[points])
            where = (
                np.tile(segments[points], 2),
                np.append(node[points], node[points] + 1),
            )
            found.append(csr_array((weights.ravel(), where), (count, self._size)))
        return found

    def matrices(self, sightlines: SightlineSource, scale: np.ndarray) -> np.ndarray:
        """Return `matrix` behind each sightline, as (sightlines, bands, nodes).

        Each node's weights are multiplied by its `scale`.
        """
        factor, intervals = self._layers.factor, self.intervals
        # The segment -1, in which the factor is 1, becomes the first.
        segments = factor.segments(intervals) + 1
        count = int(segments.max()) + 1
        matrix = hstack(self.by_segment(segments, count), "csr").T.tocsr()
        matrix.data *= np.tile(scale, self._first.size).repeat(np.diff(matrix.indptr))
        result = np.empty((len(sightlines), matrix.shape[0]))
        for part in blocks(len(sightlines), 8 * BLOCK / (1000 + sightlines.mean_count)):
            draw = self._layers.draw(sightlines.rows(part), self._blue)
            found = factor.by_segment(intervals, sightlines.z, draw, self.transmission)
            for rows, values in found:
                values = np.vstack([np.ones(values.shape[1]), values[: count - 1]])
                result[part][rows] = (matrix @ values).T
        return result.reshape(-1, self._first.size, self._size)

    def _band_fluxes(self, photons: np.ndarray) -> tuple[list[BandFlux], np.ndarray]:
        """Return each band's flux by point, and the whole with no gas."""
        size = 16 * self._listed.size * len(photons)
        check_limit("max_array_size", size, "table entries", "Use fewer spectra")
        node = self._node.repeat(2)
        light = photons.take(node, axis=1) * self._shares[0]
        light += photons.take(node + 1, axis=1) * self._shares[1]
        is_positive = photons.min(axis=1) >= 0
        bands, intrinsic = [], []
        for points, weights in self._bands():
            flux = light[:, points] * weights
            intrinsic.append(flux.sum(axis=1))
            flux *= self.transmission[points]
            most = np.where(is_positive, intrinsic[-1], np.inf)
            bands.append(BandFlux(points.start, flux, most))
        return bands, np.transpose(intrinsic)

    def fluxes(self, photons: np.ndarray) -> np.ndarray:
        """Return fluxes through the shared gas and with none, as (2, spectra, bands).

        `photons` are in photons/s/cm^2/Å, with the shape (spectra, nodes).
        """
        bands, intrinsic = self._band_fluxes(photons)
        flux = np.transpose([band.flux.sum(axis=1) for band in bands])
        least = np.where(photons.min(axis=1, keepdims=True) < 0, -np.inf, 0)
        return np.maximum([flux, intrinsic], least)

    def band_sums(self, photons: np.ndarray) -> tuple[BandSums, np.ndarray]:
        """Return what gives `fluxes` behind sightlines, and the fluxes with no gas."""
        bands, intrinsic = self._band_fluxes(photons)
        arguments = self.intervals, self._z, bands, self.transmission
        return self._layers.factor.band_sums(*arguments), intrinsic


def _around_sharp(
    wave: np.ndarray, corners: np.ndarray, low: float, high: float
) -> np.ndarray:
    """Return cuts 1 km/s apart, around `corners` and the close nodes of `wave`.

    Where the light changes within 100 km/s, a sightline's own intervals are too long.
    """
    step = 2.0**-18
    sharp = np.append(corners, wave[1:][wave[1:] < wave[:-1] * (1 + 88 * step)])
    numbers = np.unique(np.log(sharp[(sharp > low) & (sharp < high)]) // step)
    return np.exp(step * np.unique(numbers[:, None] + np.arange(-44, 45)))


def _within(ends: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the `edges` that lie in some band, given the `ends` of each."""
    blue, red = ends[:, np.argsort(ends[0])]
    red = np.maximum.accumulate(red)
    for i in np.flatnonzero(blue[1:] > red[:-1]):
        is_between = (edges > red[i] * (1 + 1e-12)) & (
            edges < blue[i + 1] * (1 - 1e-12)
        )
        edges = edges[~is_between]
    return edges
