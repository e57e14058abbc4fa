"""The route for many redshifts: the integral of f T S for a block of rows in one span.

1. In each velocity bin of the rest frame, spectrum x transmission (f T) and the
   response (S) are reduced to linear fits. One dot product then gives a flux.
2. That misses only the product of the two fits' residuals, as when an emission line
   falls on a filter's edge. Their variances bound it (Cauchy-Schwarz), and the bins in
   which the bound is too large are integrated exactly.

Single precision halves the time. It costs about 1e-6 mag, and a flux that is absorbed
by over 100 mag underflows to zero. Every sum runs along one row in one order, so a
row's flux does not depend on the other rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._layers.intervals import FAINT, NEGLIGIBLE, ROOT_3, points_of
from .exact_bins import ExactBins
from .responses import SHIFTS, SPAN, BinnedResponse, Responses
from .row_transmission import RowTransmission, interpolated
from .span import NODES, Span

# The bins' errors may add in quadrature to this share of a band's flux. Each is a
# bound, and their signs are random.
_TOLERANCE = 3e-4

# One template's fits and variances at the redshift nodes of the span that it last met.
BinnedTemplate = dict[Span, np.ndarray]


class _Jumps(NamedTuple):
    """The row and bin of each jump in T, and the mean square of the f T that jumps."""

    row: np.ndarray
    bin: np.ndarray
    square: np.ndarray


class RowBlock:
    """Sources at `z`, which lie at each `place` across a `span`, from 0 to 1."""

    def __init__(
        self,
        span: Span,
        responses: Responses,
        z: np.ndarray,
        place: np.ndarray,
        transmission: RowTransmission,
    ) -> None:
        self.span, self._responses, self._transmission = span, responses, transmission
        self._exact = ExactBins(span, responses, z, transmission)
        # A higher redshift shifts the bands to the blue, by whole bins and a fraction.
        exact_shift = place * (SPAN * SHIFTS)
        shift = np.rint(exact_shift).astype(np.intp)
        self._shift = shift % SHIFTS, shift // SHIFTS
        # Adding a slope to f T makes up, to first order, for rounding that shift.
        self._tilt = (2 * ROOT_3 * (exact_shift - shift) / SHIFTS).astype(np.float32)

    def integrals(
        self, spectra: np.ndarray, cache: BinnedTemplate | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return ∫ f T S dλ and ∫ f S dλ over the rest frame, as (2, bands, rows).

        Also tell the rows that the span's intervals do not resolve. `spectra` has the
        shape (columns, rows), or (columns, 1) for a template that the rows share. Only
        that has a `cache`.
        """
        fits, variance = self._binned(spectra, cache)
        jumps = self._apply_pieces(fits[0], variance[0])
        flux = np.empty((2, len(self._responses), self._tilt.size))
        left_out = []
        for i, band in enumerate(self._responses.binned):
            flux[:, i], rows, bins = self._in_band(band, fits, variance, jumps)
            left_out.append((np.full(rows.size, i), rows, band.bins.start + bins))
        bands, rows, bins = np.hstack(left_out)
        exact, error = self._exact.integrals(bands, rows, bins, spectra)
        flux += exact
        return flux, (error > _allowed(flux)[0]).any(axis=0)

    def _binned(
        self, spectra: np.ndarray, cache: BinnedTemplate | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the linear fits to f T and to f in each bin, and their variances.

        The shapes are (2, rows, 2 * bins) and (2, rows, bins). T lacks its `pieces`.
        """
        span, transmission = self.span, self._transmission
        if cache is None or transmission.with_factor is not None:
            return span.binned(spectra, transmission.everywhere(), self._tilt)
        # A template is binned only at the span's nodes, and the rows interpolate that.
        if span not in cache:
            # The second half of the table is what a tilt of 1 adds.
            tilts = np.arange(2, dtype=np.float32).repeat(NODES)
            twice = np.tile(span.transmission, (2, 1))
            table = np.dstack(span.binned(spectra, twice, tilts))
            table[:, NODES:] -= table[:, :NODES]
            cache.clear()
            cache[span] = table.swapaxes(0, 1).reshape(2 * NODES, -1)
        nodes = np.column_stack([transmission.nodes, transmission.nodes[:, 1] + NODES])
        weights = np.column_stack([transmission.weights, self._tilt])
        both = interpolated(cache[span], nodes, weights)
        both = both.reshape(len(both), 2, -1).swapaxes(0, 1)
        return both[..., : span.bins.points.size], both[..., span.bins.points.size :]

    def _apply_pieces(self, fits: np.ndarray, variance: np.ndarray) -> _Jumps:
        """Multiply the fits to f T and their variances by T's `pieces`, in place."""
        if (pieces := self._transmission.pieces) is None:
            return _Jumps(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))
        row, rest, size = pieces.jumps
        bins = self.span.bins.edges.searchsorted(rest) - 1
        seen = (bins >= 0) & (bins < variance.shape[1]) & (size > NEGLIGIBLE)
        row, bins = row[seen], bins[seen]
        blue, red = fits[row, 2 * bins], fits[row, 2 * bins + 1]
        square = size[seen] ** 2 * (2 * (blue**2 + red**2) + variance[row, bins])
        values = pieces.at_points(self.span.bins)
        fits[:, : values.shape[1]] *= values
        variance[:, : values.shape[1] // 2] *= values[:, 1::2] ** 2
        return _Jumps(row, bins, square)

    def _in_band(
        self,
        band: BinnedResponse,
        fits: np.ndarray,
        variance: np.ndarray,
        jumps: _Jumps,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a band's two integrals by row, and the rows and bins left out of them.

        A bin is left out, for an exact integral, if the fits may be too coarse in it.
        """
        response, residual = band.fits[self._shift], band.variance[self._shift]
        fits = fits[..., 2 * band.bins.start : 2 * band.bins.stop]
        variance, count = variance[..., band.bins], residual.shape[1]
        flux = np.vecdot(fits, response)
        allowed = _allowed(flux) ** 2 + np.finfo(np.float32).tiny

        # The bins to leave out are numbered as row * count + bin.
        left_out = np.empty(0, np.intp)
        rows = np.flatnonzero((np.vecdot(variance, residual) > allowed).any(axis=0))
        if rows.size:
            errors = variance[:, rows] * residual[rows] / allowed[:, rows, None]
            row, bins = _worst_bins(np.maximum(*errors).clip(max=1))
            left_out = rows[row] * count + bins
        seen = (jumps.bin >= band.bins.start) & (jumps.bin < band.bins.stop)
        if seen.any():
            row, bins = jumps.row[seen], jumps.bin[seen] - band.bins.start
            blue, red = response[row, 2 * bins], response[row, 2 * bins + 1]
            square = jumps.square[seen] * ((blue**2 + red**2) / 2 + residual[row, bins])
            numbers = (row * count + bins)[square > allowed[0, row]]
            left_out = np.sort(np.append(left_out, numbers))
            left_out = left_out[np.diff(left_out, prepend=-1) > 0]

        if left_out.size:
            # Sum again without those bins: subtracting them would lose precision.
            response.ravel()[points_of(left_out)] = 0
            flux = np.vecdot(fits, response)
        return flux * band.peak, *np.divmod(left_out, count)


def _allowed(flux: np.ndarray) -> np.ndarray:
    """Return the error allowed in fluxes, whose first axis is with and without gas."""
    return _TOLERANCE * np.maximum(abs(flux), FAINT * abs(flux[1]))


def _worst_bins(errors: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the rows and bins of the largest `errors`; a row's rest sum to under 1."""
    worst = errors > 1 / 16
    left = np.flatnonzero(np.vecdot(errors, ~worst) > 1)
    worst[left] = errors[left] > 1 / errors.shape[1]
    return np.divmod(np.flatnonzero(worst), errors.shape[1])
