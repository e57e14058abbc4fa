"""The covariance of band fluxes over sightlines, for many spectra at once.

It is W C W^T, where W holds a spectrum's mean flux by band and cell of wavelength, and
C is the covariance of T / <T> between those cells, which all spectra share.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._numerics import blocks
from .._transmission.scatter import relative_covariance
from .band_weights import Pieces, Weigher

# Spectra in a step, so that its W stays in the processor's cache.
_SPECTRA = 256


class _Band(NamedTuple):
    """What turns rows of a table into a band's mean flux in the cells that it spans."""

    position: int
    cells: slice
    weights: csr_array


def covariance(weigher: Weigher, photons: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return it in (erg/s/cm^2/Hz)^2 at 10 pc, by spectrum, `z`, band and band."""
    count = len(weigher.responses)
    result = np.zeros((z.size, count, count, len(photons)))
    problems = []
    for source in z.tolist():
        edges, shared = relative_covariance(weigher.gas.absorbers, source, weigher.blue)
        pieces = weigher.pieces(source, edges) if shared.size else []
        bands = [
            _in_cells(i, band, edges)
            for i, band in enumerate(pieces)
            if band.start[0] < edges[-1]
        ]
        problems.append((sorted(bands, key=lambda band: band.cells.start), shared))

    used = max((b.weights.shape[1] for own, _ in problems for b in own), default=0)
    for part in blocks(len(photons), _SPECTRA):
        by_row = np.ascontiguousarray(photons[part, :used].T)
        for out, (bands, shared) in zip(result, problems, strict=True):
            _contract(out[..., part], bands, shared, by_row)
    return np.moveaxis(result, -1, 0)


def _in_cells(position: int, pieces: Pieces, edges: np.ndarray) -> _Band:
    """Sum a band's pieces within the cells between `edges`."""
    inside = slice(0, pieces.start.searchsorted(edges[-1]))
    start, row, lower, upper, clear = (values[inside] for values in pieces)
    cell = edges.searchsorted(start, "right") - 1
    weights = csr_array(
        (
            np.column_stack([lower * clear, upper * clear]).ravel(),
            np.column_stack([row, row + 1]).ravel(),
            2 * cell.searchsorted(np.arange(cell[0], cell[-1] + 2)),
        )
    )
    weights.sum_duplicates()
    return _Band(position, slice(int(cell[0]), int(cell[-1]) + 1), weights)


def _contract(
    out: np.ndarray, bands: list[_Band], shared: np.ndarray, by_row: np.ndarray
) -> None:
    """Fill `out`, by band, band and spectrum; `bands` ascend in their first cell."""
    fluxes = [band.weights @ by_row[: band.weights.shape[1]] for band in bands]
    for i, band in enumerate(bands):
        # The matrix is symmetric, so only this band and later ones are wanted.
        first, stop = band.cells.start, max(other.cells.stop for other in bands[i:])
        spread = shared[first:stop, band.cells] @ fluxes[i]
        for other, flux in zip(bands[i:], fluxes[i:], strict=True):
            own = spread[other.cells.start - first : other.cells.stop - first]
            value = np.einsum("cs,cs->s", own, flux)
            out[band.position, other.position] = value
            out[other.position, band.position] = value
