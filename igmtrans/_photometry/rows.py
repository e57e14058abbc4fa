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

import numpy as np

from .._layers.draw import Draw
from .._layers.factor import Factor
from .._layers.intervals import FAINT, GAUSS_PLACES, NEGLIGIBLE, ROOT_3, points_of
from .._numerics import groups, ranges
from .responses import SHIFTS, SPAN, BinnedResponse, Responses
from .span import NODES, Span, between_nodes, mixed

# The bins' errors may add in quadrature to this share of a band's flux. Each is a
# bound, and their signs are random.
_TOLERANCE = 3e-4
_EXACT_AT_ONCE = 2**12


class RowBlock:
    """Sources at `z`, which lie at each `place` across a `span`, from 0 to 1.

    The `factor` is all the gas that the span does not tabulate, and `draw` is what it
    needs of the sources' sightlines.
    """

    def __init__(
        self,
        span: Span,
        responses: Responses,
        factor: Factor,
        z: np.ndarray,
        place: np.ndarray,
        draw: Draw,
    ) -> None:
        self._span, self._responses, self._stretch = span, responses, 1 + z
        exact = place * (SPAN * SHIFTS)
        shifts = np.rint(exact).astype(np.intp)
        self._shift = np.divmod(shifts, SHIFTS)[::-1]
        # Tilting f T makes up, to first order, for the rounding of the shift of S.
        self._tilt = (2 * ROOT_3 * (exact - shifts) / SHIFTS).astype(np.float32)
        self._nodes, self._shares = between_nodes(place)
        # A factor that is smooth within bins is applied after the binning, which is far
        # quicker. Any other multiplies the transmission before it.
        self._pieces = self._transmission = None
        if factor.has_pieces:
            self._pieces = factor.pieces(z, draw)
        else:
            self._transmission = mixed(span.transmission, self._nodes, self._shares)
            self._transmission *= factor.fits(span.coarse, z, draw, self._transmission)

    def integrals(
        self, spectra: np.ndarray, kept: dict[Span, np.ndarray] | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return ∫ f T S dλ and ∫ f S dλ as (2, bands, rows), and the doubtful rows.

        `spectra` has the shape (columns, rows). If the rows share one spectrum it is
        (columns, 1), and `kept` holds that spectrum's tables from block to block.
        """
        fits, variance = self._binned(spectra, kept)
        steps = self._apply_pieces(fits[0], variance[0])
        flux = np.empty((2, len(self._responses), self._stretch.size))
        left_out = []
        for i, band in enumerate(self._responses.binned):
            flux[:, i], rows, bins = self._in_band(band, fits, variance, steps)
            left_out.append((np.full(rows.size, i), rows, band.bins.start + bins))
        bands, rows, bins = np.hstack(left_out)
        # A host's lines give a bin hundreds of intervals, so take a few bins at a time.
        sizes = np.cumsum(np.diff(self._span.starts)[bins]) // _EXACT_AT_ONCE
        exact = np.empty((3, bins.size))
        for _, some in groups(sizes):
            exact[:, some] = self._exact(bands[some], rows[some], bins[some], spectra)
        entry, shape = bands * flux.shape[2] + rows, flux.shape[1:]
        exact = np.reshape(
            [np.bincount(entry, x, flux[0].size) for x in exact], (3, *shape)
        )
        flux += exact[:2]
        return flux, (exact[2] > _allowed(flux)[0]).any(axis=0)

    def _binned(
        self, spectra: np.ndarray, kept: dict[Span, np.ndarray] | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return what `Span.binned` does for these rows, without the `_pieces`."""
        span, transmission = self._span, self._transmission
        if transmission is None and kept is None:
            transmission = mixed(span.transmission, self._nodes, self._shares)
        if transmission is not None:
            return span.binned(spectra, transmission, self._tilt)
        assert kept is not None
        if span not in kept:
            # One spectrum is binned at the nodes alone, with no tilt and with a tilt of
            # 1.
            tilts = np.arange(2, dtype=np.float32).repeat(NODES)
            table = np.dstack(
                span.binned(spectra, np.tile(span.transmission, (2, 1)), tilts)
            )
            table[:, NODES:] -= table[:, :NODES]
            kept.clear()
            kept[span] = table.swapaxes(0, 1).reshape(2 * NODES, -1)
        nodes = np.column_stack([self._nodes, self._nodes[:, 1] + NODES])
        found = mixed(kept[span], nodes, np.column_stack([self._shares, self._tilt]))
        found = found.reshape(len(found), 2, -1).swapaxes(0, 1)
        return found[..., : span.bins.points.size], found[..., span.bins.points.size :]

    def _apply_pieces(
        self, fits: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Multiply the fits to f T and their variances by the `_pieces`, in place.

        Return the row and bin of each jump, and the mean square of the f T that jumps.
        """
        if self._pieces is None:
            return np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0)
        row, rest, size = self._pieces.jumps
        bins = self._span.bins.edges.searchsorted(rest) - 1
        seen = (bins >= 0) & (bins < variance.shape[1]) & (size > NEGLIGIBLE)
        row, bins = row[seen], bins[seen]
        blue, red = fits[row, 2 * bins], fits[row, 2 * bins + 1]
        square = size[seen] ** 2 * (2 * (blue**2 + red**2) + variance[row, bins])
        values = self._pieces.at_points(self._span.bins)
        fits[:, : values.shape[1]] *= values
        variance[:, : values.shape[1] // 2] *= values[:, 1::2] ** 2
        return row, bins, square

    def _in_band(
        self,
        band: BinnedResponse,
        fits: np.ndarray,
        variance: np.ndarray,
        steps: tuple[np.ndarray, ...],
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a band's integrals from the fits, and the rows and bins left out."""
        response, residual = band.fits[self._shift], band.variance[self._shift]
        fits = fits[..., 2 * band.bins.start : 2 * band.bins.stop]
        variance = variance[..., band.bins]
        flux = np.vecdot(fits, response)
        allowed = _allowed(flux) ** 2 + np.finfo(np.float32).tiny
        rows = np.flatnonzero((np.vecdot(variance, residual) > allowed).any(axis=0))
        left_out, count = rows, residual.shape[1]
        if rows.size:
            errors = variance[:, rows] * residual[rows] / allowed[:, rows, None]
            row, bins = _worst_bins(np.maximum(*errors).clip(max=1))
            left_out = rows[row] * count + bins
        row, bins, square = steps
        if (
            row.size
            and (seen := (bins >= band.bins.start) & (bins < band.bins.stop)).any()
        ):
            row, bins = row[seen], bins[seen] - band.bins.start
            power = (
                response[row, 2 * bins] ** 2 + response[row, 2 * bins + 1] ** 2
            ) / 2
            matters = square[seen] * (power + residual[row, bins]) > allowed[0, row]
            left_out = np.sort(np.append(left_out, (row * count + bins)[matters]))
            left_out = left_out[np.diff(left_out, prepend=-1) > 0]
        if left_out.size:
            # Sum again without those bins: subtracting them would lose precision.
            response.ravel()[points_of(left_out)] = 0
            flux = np.vecdot(fits, response)
        return flux * band.peak, *np.divmod(left_out, count)

    def _exact(
        self, band: np.ndarray, row: np.ndarray, bins: np.ndarray, spectra: np.ndarray
    ) -> np.ndarray:
        """Return the two `integrals` in each listed bin, band and row, and a bound.

        That is on the error where a factor and the response both bend within one
        interval. The shape is (3, listed).
        """
        span, size = self._span, bins.size
        # From here on, the lists have an entry for each part of those bins.
        counts = span.starts[bins + 1] - span.starts[bins]
        listed, interval = (
            np.arange(size).repeat(counts),
            ranges(span.starts[bins], counts),
        )
        which, edges = self._split(row[listed], interval)
        listed, interval = listed[which], interval[which]
        band, row = band[listed], row[listed]
        stretch, widths = self._stretch[row], edges[1] - edges[0]
        weights = (
            self._responses.integrals.weights(band, (edges * stretch))[:, 0] / stretch
        )
        points = edges[0] + GAUSS_PLACES[:, None] * widths

        matrix, source = span.interpolation, np.minimum(row, spectra.shape[1] - 1)
        node = matrix.indices[4 * interval]
        below, above = spectra[node, source], spectra[node + 1, source]
        shares = matrix.data.reshape(-1, 4).take(interval, axis=0).T
        photons = shares[::2] * below + shares[1::2] * above
        photons = _line(span.fine.points, 2 * interval, photons, points)
        first = 2 * span.coarse_of[interval]
        values = np.array([self._shared_at(row, first + i) for i in (0, 1)])
        transmission = _line(span.coarse.points, first, values, points)
        if self._pieces is not None:
            transmission *= self._pieces.at(row, points)

        flux, found = weights * photons, np.zeros((3, size))
        for i, product in enumerate((flux * transmission, flux)):
            found[i] = np.bincount(listed, product[0] + product[1])
        if self._transmission is None:
            return found
        beside = (first + np.array([[-1], [2]])).clip(0, span.coarse.points.size - 1)
        swing = np.ptp([*values, *self._transmission[row, beside]], axis=0)
        ends = self._responses.integrals.at(band, edges * stretch) * widths
        fitted = weights.sum(axis=0) + ROOT_3 * (weights - weights[::-1])
        bend = abs(ends - fitted).max(axis=0)
        found[2] = np.bincount(listed, abs(photons).max(axis=0) * bend * swing / 4)
        return found

    def _split(
        self, row: np.ndarray, interval: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Cut fine intervals at the bands' corners, and at the jumps of their rows.

        Return which of them each part came from, and the parts' edges as (2, parts).
        """
        edges = self._span.fine.edges[interval + np.arange(2)[:, None]]
        if self._transmission is not None:  # a factor's fit holds only for the whole
            return np.arange(row.size), edges
        corners, stretch = self._responses.corners, self._stretch[row]
        first, stop = corners.searchsorted(edges * stretch)
        cuts = corners[ranges(first, stop - first)] / stretch.repeat(stop - first)
        which, edges = _cut(edges, stop - first, cuts)
        if self._pieces is None or not self._pieces.jumps[0].size:
            return which, edges
        # The jumps are in order of row and then wavelength, as this key is.
        rows, rest, _ = self._pieces.jumps
        scale = 2 * max(rest.max(), self._span.bins.edges[-1])
        first, stop = (rows * scale + rest).searchsorted(row[which] * scale + edges)
        again, edges = _cut(edges, stop - first, rest[ranges(first, stop - first)])
        return which[again], edges

    def _shared_at(self, row: np.ndarray, point: np.ndarray) -> np.ndarray:
        """Return the transmission, without the `_pieces`, at coarse points of rows."""
        if self._transmission is not None:
            return self._transmission[row, point]
        table = self._span.transmission
        place = self._nodes[:, 0].take(row) * table.shape[1] + point
        shares = self._shares.take(row, axis=0).T
        nodes = table.take(place + table.shape[1] * np.arange(3)[:, None]) * shares
        return nodes[0] + nodes[1] + nodes[2]


def _allowed(flux: np.ndarray) -> np.ndarray:
    """Return the error allowed in fluxes, whose first axis is with and without gas."""
    return _TOLERANCE * np.maximum(abs(flux), FAINT * abs(flux[1]))


def _cut(
    edges: np.ndarray, counts: np.ndarray, cuts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return what `RowBlock._split` does, for intervals with `counts` of the `cuts`."""
    which = np.arange(counts.size).repeat(counts + 1)
    edges = edges.take(which, axis=1)
    before = np.flatnonzero(which[:-1] == which[1:])
    edges[1, before] = edges[0, before + 1] = cuts
    return which, edges


def _line(
    gauss: np.ndarray, first: np.ndarray, values: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Return at `points` the fits with `values` at the `gauss` points from `first`."""
    start = gauss.take(first)
    gradient = (values[1] - values[0]) / (gauss.take(first + 1) - start)
    return values[0] + gradient * (points - start)


def _worst_bins(errors: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the rows and bins of the largest `errors`; a row's rest sum to under 1."""
    worst = errors > 1 / 16
    left = np.flatnonzero(np.vecdot(errors, ~worst) > 1)
    worst[left] = errors[left] > 1 / errors.shape[1]
    return np.divmod(np.flatnonzero(worst), errors.shape[1])
