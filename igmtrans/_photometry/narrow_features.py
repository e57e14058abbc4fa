"""The flux that a lattice of redshifts can step over without a sign of it.

As a source's redshift grows, its spectrum slides across a band. An edge in either
leaves a step or a kink in the flux, which the lattice sees. But a narrow line that
crosses a narrow notch or spike changes the flux for less than one step, and then
changes it back. So the narrow parts of both are found beforehand, and correlated.
"""

from collections.abc import Sequence

import numpy as np

from .._absorbers.population import ROUNDED_LIMIT
from .coverage import FAINT
from .linear_curves import Curve, Response

# Each step of the lattice is cut into bins. A feature is narrow if it comes and goes
# within a window of them: one step, and a bin on each side. That is a power of two.
_BINS, _WINDOW = 6, 8
# The ripples of a real spectrum and band meet with random signs, so many small
# coincidences count for this multiple of their sum in quadrature.
_RANDOM_SIGNS = 3
# The share of a band's flux that may come and go between two nodes.
_UNSEEN = 5e-4
# A line below the Lyman limit is taken to get through this much better than its band.
_HEADROOM = 10


def unseen_flux(
    spectra: Sequence[Curve], response: Response, step: float, cells: np.ndarray
) -> np.ndarray:
    """Return how much unabsorbed flux may come and go between two nodes.

    `cells` are the sources' ascending values of ``ln(1 + z) // step``. The axes of the
    result are the side of the Lyman limit (below, above), the source and the spectrum.
    """
    blue, red = (int(np.log(end) // step) for end in response.ends)
    notches = _narrow_response(response, step, blue, red + 1)
    # Within a cell, the light of one rest-frame step falls on two observed steps.
    notches = np.maximum(np.append(notches, 0), np.append(0, notches))
    result = np.zeros((2, cells.size, len(spectra)))
    if not notches.any():
        return result

    first, stop = blue - 1 - int(cells[-1]), red + 1 - int(cells[0])
    below = np.arange(first, stop) < np.log(ROUNDED_LIMIT) // step
    distinct, which = np.unique(cells[-1] - cells, return_inverse=True)
    stretch = np.exp((cells + 1) * step)
    for i, spectrum in enumerate(spectra):
        lines = _narrow_light(spectrum, step, first, stop)
        for side, light in zip(result, (lines * below, lines * ~below), strict=True):
            most = _correlation(light, notches, distinct)
            peak = light.max() + 1e-300
            squares = _correlation((light / peak) ** 2, notches**2, distinct)
            likely = _RANDOM_SIGNS * peak * np.sqrt(squares)
            side[:, i] = np.minimum(most, likely)[which] * stretch
    return result


def may_hide(unseen: np.ndarray, flux: np.ndarray, intrinsic: np.ndarray) -> np.ndarray:
    """Tell for which sources the `unseen_flux` could matter."""
    below, above = unseen
    clear = np.minimum(_HEADROOM * flux / (intrinsic + 1e-300), 1)
    allowed = _UNSEEN * np.maximum(flux, FAINT * intrinsic)
    return ((below * clear + above > allowed) | (below > _UNSEEN * intrinsic)).any(
        axis=1
    )


def _correlation(light: np.ndarray, band: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    if 4 * shifts.size > shifts[-1]:
        return np.correlate(light, band)[shifts]
    return np.array([light[i : i + band.size] @ band for i in shifts.tolist()])


def _narrow_response(
    response: Response, step: float, first: int, stop: int
) -> np.ndarray:
    """Return the largest narrow spike or notch in each step, from `first` to `stop`."""
    wave, starts = _bins(response.curve, step, first, stop)
    values = response.curve.at(wave)
    ends = np.append(values[starts[1:]], values[-1])
    highest = np.maximum(np.maximum.reduceat(values, starts), ends)
    lowest = np.minimum(np.minimum.reduceat(values, starts), ends)
    narrow = np.maximum(_peaks(highest), _peaks(-lowest))
    return narrow.reshape(-1, _BINS).max(axis=1)


def _narrow_light(spectrum: Curve, step: float, first: int, stop: int) -> np.ndarray:
    """Return the photons in narrow emission or absorption lines, in each step."""
    wave, starts = _bins(spectrum, step, first, stop)
    values, widths = spectrum.at(wave), np.diff(wave)
    spans = np.add.reduceat(widths, starts)
    level = np.add.reduceat(widths * (values[:-1] + values[1:]) / 2, starts) / spans
    narrow = np.maximum(_peaks(level), _peaks(-level)) * spans[_WINDOW:-_WINDOW]
    return narrow.reshape(-1, _BINS).sum(axis=1)


def _bins(
    curve: Curve, step: float, first: int, stop: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return a curve's rows among bins' edges, with a margin, and each bin's start."""
    numbers = np.arange(first * _BINS - _WINDOW, stop * _BINS + _WINDOW + 1)
    edges = np.exp(numbers * (step / _BINS))
    rows = curve.wave[slice(*curve.wave.searchsorted(edges[[0, -1]]))]
    wave = np.sort(np.append(edges, rows), kind="stable")
    return wave, wave.searchsorted(edges[:-1])


def _peaks(values: np.ndarray) -> np.ndarray:
    """Return by how much values exceed every level that they hold for a whole window.

    A window is lost from each end.
    """
    held = values
    for extreme in (np.minimum, np.maximum):
        # Doubling the reach each time covers the window in a few passes.
        for shift in 2 ** np.arange(_WINDOW.bit_length() - 1):
            held = extreme(held[:-shift], held[shift:])
    return values[_WINDOW:-_WINDOW] - held[1:-1]
