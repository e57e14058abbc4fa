"""The tables that sources at close redshifts share, in their rest frame."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from .._forest.lattice import redshift_at, wavelength_at
from .._layers.factor import Factor
from .._layers.intervals import (
    FAINT,
    NEGLIGIBLE,
    OPAQUE,
    Intervals,
    points_of,
)
from .._numerics import merged
from .._transmission.layers import SharedGas
from .responses import SPAN, Responses, bins_between

# The redshifts across a span at which the transmission is tabulated.
NODES = 4 * SPAN + 1
# A bin is not subdivided if the transmission in it keeps this close to its linear fit,
# whose slope is below the second number. Both are shares of its mean there.
_MOST_RESIDUAL, _MOST_SLOPE = 2e-4, 0.02
# This share of a fit's square counts as residual variance, for the rounding of a shift.
_SHIFT_VARIANCE = 2e-3


class Span:
    """The tables for one *span*: a range of redshift that is `SPAN` velocity bins wide.

    The rest frame is cut into velocity bins. A bin is *subdivided* where the
    transmission may not be linear across it.

    Parameters
    ----------
    number : int
        Which span it is, from z = 0.
    wave, scale : ndarray, shape (nodes,)
        As for `BandIntegrator`.
    responses : Responses
        The bands.
    smooth : SharedGas
        The gas that is tabulated.
    factor : Factor
        The rest of the gas.

    Attributes
    ----------
    bins, coarse, fine : Intervals
        The bins; the intervals in which the transmission is linear; and those in which
        a spectrum is too. In a subdivided bin, `coarse` and `fine` are the same.
    starts : ndarray, shape (bins + 1,)
        The first fine interval of each bin.
    coarse_of : ndarray, shape (fine intervals,)
        The coarse interval that holds each fine one.
    transmission : ndarray, shape (NODES, points of `coarse`)
        That of the `smooth` gas.
    columns : slice
        The nodes of the spectra that the bins need.
    interpolation : csr_array, shape (points of `fine`, columns)
        What turns those into photon flux, in units of `unit` photons/s/cm^2/Å.
    unit : float
        That unit.
    bytes : int
        About how much memory it takes.
    """

    def __init__(
        self,
        number: int,
        wave: np.ndarray,
        scale: np.ndarray,
        responses: Responses,
        smooth: SharedGas,
        factor: Factor,
    ) -> None:
        # The bins that the bands can see, and the spectra's nodes that those need.
        seen = bins_between(responses.blue, responses.red)
        numbers = np.arange(
            seen.start - SPAN * (number + 1), seen.stop - SPAN * number + 1
        )
        self.bins = Intervals(wavelength_at(-numbers))
        z = redshift_at(SPAN * (number + np.linspace(0, 1, NODES)))
        edges = self.bins.edges
        start = min(max(int(wave.searchsorted(edges[0])) - 1, 0), wave.size - 2)
        self.columns = slice(start, max(wave.searchsorted(edges[-1]) + 1, start + 2))
        wave, scale = wave[self.columns], scale[self.columns]

        # The intervals in which the gas is linear, and then the spectra too.
        resolving = smooth.edges(edges[0], edges[-1], z[0], edges)
        cuts, subdivided = self._cuts(Intervals(resolving), z, smooth, factor)
        self.fine = Intervals(
            merged(cuts, wave[(wave > edges[0]) & (wave < edges[-1])])
        )
        self.starts = self.fine.index_of(edges)
        starts_coarse = subdivided.repeat(np.diff(self.starts))
        self._subdivided_points = np.flatnonzero(starts_coarse.repeat(2))
        starts_coarse[self.starts[:-1]] = True
        self.coarse = Intervals(self.fine.edges[np.append(starts_coarse, True)])
        self.coarse_of = np.cumsum(starts_coarse) - 1

        # The table of the transmission, from points that resolve the subdivided bins.
        inner = resolving[1:-1]
        inner = inner[
            subdivided[edges.searchsorted(inner).clip(1, subdivided.size) - 1]
        ]
        samples = Intervals(merged(self.coarse.edges, inner))
        values = np.exp(-np.minimum(smooth.depths(samples.points, z), OPAQUE))
        fits = samples.fitting_matrix(self.coarse.edges) @ values.T
        self.transmission = fits.T.astype(np.float32, order="C")

        self.unit = scale.max()
        self._make_matrices(wave, scale / self.unit, subdivided)
        # Each layer that is not smooth may keep a table like that of the transmission.
        tables = self.transmission.nbytes * (1 if factor.is_piecewise_smooth else 3)
        self.bytes = tables + 200 * self.fine.points.size

    def _cuts(
        self, probes: Intervals, z: np.ndarray, smooth: SharedGas, factor: Factor
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return edges between which the gas is linear, and which bins to subdivide."""
        edges = self.bins.edges
        values = np.exp(-np.minimum(smooth.depths(probes.points, z[::4]), OPAQUE))
        # A rare sightline may be far brighter than a mean that it is relative to.
        floor = NEGLIGIBLE if factor.is_relative else FAINT
        mean, slope, residual = probes.fit(values, edges)
        mean += floor
        curved = (residual > _MOST_RESIDUAL * mean) | (abs(slope) > _MOST_SLOPE * mean)
        cuts = probes.linear_edges(values, edges, floor)
        if not factor.is_piecewise_smooth:
            own = factor.cuts(edges[0], edges[-1], z[0])
            cuts = merged(cuts, own[(own > edges[0]) & (own < edges[-1])])
        has_cuts = np.diff(Intervals(cuts).index_of(edges)) > 1
        return cuts, curved.any(axis=0) | has_cuts

    def _make_matrices(
        self, wave: np.ndarray, scale: np.ndarray, subdivided: np.ndarray
    ) -> None:
        """Make the matrices with which `binned` fits f T in each bin."""
        fine, widths = self.fine, self.bins.widths
        self.interpolation = fine.interpolation_matrix(wave, scale)
        # This bounds the square of a spectrum that is linear between its nodes.
        squares = fine.interpolation_matrix(wave, scale**2)
        fits = fine.fitting_matrix(self.bins.edges)
        fits.data *= self.bins.weights.repeat(np.diff(fits.indptr))
        weights = fine.weights * widths.repeat(2 * np.diff(self.starts))
        means = csr_array((weights, np.arange(weights.size), 2 * self.starts))
        self._fit_spectrum = (fits @ self.interpolation).astype(np.float32)
        self._mean_square = (means @ squares).astype(np.float32)

        # In subdivided bins, f T is formed at each point before it is fitted.
        self._subdivided, points = np.flatnonzero(subdivided), self._subdivided_points
        self._bin_points = points_of(self._subdivided).ravel()
        self._interpolate = self.interpolation[points].astype(np.float32)
        self._fit_product = fits[self._bin_points][:, points].astype(np.float32)
        self._mean_product = means[self._subdivided][:, points].astype(np.float32)
        self._coarse_points = 2 * self.coarse_of[points // 2] + points % 2
        self._first_points = points_of(self.coarse_of[self.starts[:-1]]).ravel()

    def binned(
        self, spectra: np.ndarray, transmission: np.ndarray, tilt: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the linear fits to f T and to f in each bin, and their residuals.

        `spectra` has the shape (columns, rows) or (columns, 1), and `transmission` is
        by row and point of `coarse`. Each row's `tilt` times the mean is added to the
        slope. The fits, of shape (2, rows, 2 * bins), are times their Gauss weights in
        Å. The variances, of shape (2, rows, bins), are times the bins' squared widths.
        """
        rows, bins = len(transmission), self.bins.widths.size
        fits = np.empty((2, rows, 2 * bins), np.float32)
        variance = np.empty((2, rows, bins), np.float32)
        fits[1], variance[1] = _tilted_fits_and_variance(
            self._fit_spectrum @ spectra, self._mean_square @ spectra**2, tilt
        )
        in_bins = transmission.take(self._first_points, axis=1)
        np.multiply(fits[1], in_bins, out=fits[0])
        np.multiply(in_bins[:, ::2], in_bins[:, 1::2], out=variance[0])
        variance[0] *= variance[1]

        product = transmission.T[self._coarse_points]
        product *= self._interpolate @ spectra
        found = _tilted_fits_and_variance(
            self._fit_product @ product, self._mean_product @ product**2, tilt
        )
        fits[0][:, self._bin_points], variance[0][:, self._subdivided] = found
        return fits, variance


def _tilted_fits_and_variance(
    fits: np.ndarray, mean_square: np.ndarray, tilt: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return one function's fits by row and point, and its variances by row and bin.

    Its `fits` and `mean_square` come by point or bin and by row, and are overwritten.
    """
    blue, red = fits[::2], fits[1::2]
    mean_square -= (2 - 2 * _SHIFT_VARIANCE) * (blue * blue + red * red)
    slope = (blue + red) * (tilt / 2)
    if slope.shape != blue.shape:
        fits = fits.repeat(tilt.size, axis=1)
    fits[::2] -= slope
    fits[1::2] += slope
    return fits.T, mean_square.T
