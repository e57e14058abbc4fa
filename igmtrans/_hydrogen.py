"""Hydrogen's atomic data, and its absorption cross-section.

`cross_section` is the one definition: the Voigt profiles of 39 Lyman lines, plus a
continuum. The lines beyond the last listed one crowd together with the same mean
cross-section as the continuum, so the continuum starts at `CONTINUUM_EDGE`, just
blueward of that line, and there is no gap between it and the Lyman limit.

`LineGrid` sums the same lines for many absorbers at once, to 1e-3 in transmission.
"""

from functools import cache

import numpy as np
from scipy.special import dawsn, wofz

from ._numerics import Locator, blocks, offsets_of

LIGHT_SPEED = 299792.458  # km/s
PLANCK = 6.62607015e-27  # erg s
# The Lyman limit, and the photoionisation cross-section there.
LIMIT = 911.8  # Å
LIMIT_CROSS_SECTION = 6.3e-18  # cm^2

_SERIES_LIMIT = 911.7534  # Å, where the lines converge
# The closed form of the strengths is for an infinitely heavy proton.
_REDUCED_MASS_FACTOR = 1.0005
# A line's rate to the ground state is this times f / wavelength**2, in Å^2/s.
_RATE_PER_STRENGTH = 6.6702e15 / 3
# sqrt(pi) e^2 / (m c), which times f wavelength / b is the central cross-section.
_PEAK_PER_STRENGTH = 1.497364e-15
_KM_PER_ANGSTROM = 1e-13

# Each line's upper level, wavelength in Å, oscillator strength, and decay rate in 1/s.
# Ly-alpha and Ly-beta take their tabulated values.
_n = np.arange(2.0, 41.0)
WAVELENGTHS = _SERIES_LIMIT / (1 - _n**-2)
WAVELENGTHS[:2] = 1215.6701, 1025.7223
STRENGTHS = _REDUCED_MASS_FACTOR * 2**8 / 3 * _n**5 * ((_n - 1) / (_n + 1)) ** (2 * _n)
STRENGTHS /= (_n**2 - 1) ** 4
STRENGTHS[:2] = 0.4164, 0.07912
# All decays over those to the ground state: a fit that is good to 1%.
_ALL_DECAYS = 1.3 - 0.85 * _n**-1.5
DECAY_RATES = _RATE_PER_STRENGTH * STRENGTHS / WAVELENGTHS**2 * _ALL_DECAYS
DECAY_RATES[:2] = 6.265e8, 1.897e8

# The continuum stands for the unlisted lines too, and so starts half a line spacing
# beyond the last listed one, at 912.31 Å.
CONTINUUM_EDGE = float(1.5 * WAVELENGTHS[-1] - 0.5 * WAVELENGTHS[-2])

# Divided by b in km/s, these are the cross-section at line centre and Voigt's a.
PEAKS = _PEAK_PER_STRENGTH * STRENGTHS * WAVELENGTHS
_DAMPING = DECAY_RATES * WAVELENGTHS * _KM_PER_ANGSTROM / (4 * np.pi)
_LINES = np.array([WAVELENGTHS, PEAKS, _DAMPING])
# Redward of this wavelength in Å, the lines above Ly-delta show only as a faint wing.
# One line with the same wing then stands for them, to 2e-6 of the cross-section.
_MERGED_FROM, _wings = 1100.0, PEAKS[4:] * _DAMPING[4:]
_merged = np.average(WAVELENGTHS[4:], weights=_wings), PEAKS[4:].sum()
_MERGED_LINES = np.column_stack([_LINES[:, :4], [*_merged, _wings.sum() / _merged[1]]])
# Past this many Doppler widths, two terms of a series give a profile to 1e-5.
_CORE = 25

# `LineGrid` follows a line out to this optical depth.
_LEAST_DEPTH = 1e-5
# Exponentials that underflow are slow.
_LARGEST_EXPONENT = 100
# The end and the step of the table of damping wings, in Doppler widths.
_TABLE_END, _TABLE_STEP = 128, 2.0**-8
# Values worked on at once, to stay in the processor's cache.
_PROFILE_BLOCK, _BLOCK = 40_000, 2**14


def cross_section(rest: np.ndarray, b: float, power: float = 3) -> np.ndarray:
    """Return an atom's whole cross-section in cm^2, lines and continuum.

    `rest` is a 1-D array of wavelengths in Å in the atom's frame, in any order, and
    `b` is the Doppler parameter in km/s. The continuum goes as the wavelength to this
    `power`. The result has the shape of `rest`.
    """
    return line_cross_section(rest, b) + continuum_cross_section(rest, power=power)


def continuum_cross_section(
    rest: np.ndarray, edge: float = CONTINUUM_EDGE, power: float = 3
) -> np.ndarray:
    """Return the continuum's cross-section in cm^2, at `rest` in Å of any shape.

    With ``edge=LIMIT`` it leaves out the merged lines, and is photoionisation alone.
    """
    return LIMIT_CROSS_SECTION * raised(rest / LIMIT, power) * (rest < edge)


def raised(x: np.ndarray, power: float) -> np.ndarray:
    """Return ``x**power``; a cube is several times quicker as a product."""
    return x * x * x if power == 3 else x**power


def line_cross_section(rest: np.ndarray, b: float) -> np.ndarray:
    """Return the listed lines' part of `cross_section`, in cm^2."""
    sigma, is_red = np.empty(rest.size), rest > _MERGED_FROM
    sigma[is_red] = _sum_of_lines(rest[is_red], b, _MERGED_LINES)
    sigma[~is_red] = _sum_of_lines(rest[~is_red], b, _LINES)
    return sigma


def _sum_of_lines(rest: np.ndarray, b: float, lines: np.ndarray) -> np.ndarray:
    """Return the cross-section in cm^2 at `rest` in Å, of `lines` like `_LINES`."""
    sigma = np.empty(rest.size)
    if not rest.size:
        return sigma
    centres, peaks, a = lines[0], lines[1] / b, lines[2] / b
    wings = peaks * a / np.sqrt(np.pi)
    for part in blocks(rest.size, _PROFILE_BLOCK / centres.size):
        # The squared distance from each line's centre, in Doppler widths of frequency.
        square = np.multiply.outer(centres * (LIGHT_SPEED / b), 1 / rest[part])
        square -= LIGHT_SPEED / b
        square *= square
        core = np.flatnonzero(square < _CORE**2)
        line, pixel = np.divmod(core, square.shape[1])
        profile = wofz(np.sqrt(square.take(core)) + 1j * a[line]).real
        sigma[part] = np.bincount(pixel, peaks[line] * profile, square.shape[1])

        square.put(core, np.inf)
        inverse = np.reciprocal(square, out=square)
        sigma[part] += np.einsum("i,ij->j", wings, inverse)
        inverse *= inverse
        sigma[part] += np.einsum("i,ij->j", wings * (1.5 - a * a), inverse)
    return sigma


def line_profiles(velocity: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return each line's cross-section in cm^2, at km/s from its own centre.

    The last axis of `velocity` runs over the lines. `b`, in km/s, broadcasts with it.
    """
    return PEAKS / b * wofz((velocity + 1j * _DAMPING) / b).real


@cache
def _wing_table() -> np.ndarray:
    """Return (1 + x^2) H1(x), at the middle of each step of x in Doppler widths.

    Voigt's function H(a, x) is exp(-x^2) + a H1(x) + O(a^2).
    """
    x = np.arange(_TABLE_STEP / 2, _TABLE_END, _TABLE_STEP)
    return (1 + x**2) * 2 / np.sqrt(np.pi) * (2 * x * dawsn(x) - 1)


class LineGrid:
    """Ascending wavelengths in Å, on which absorbers' lines are summed."""

    def __init__(self, wave: np.ndarray) -> None:
        self._wave = wave
        self._wavenumber = 1 / wave
        self._locate = Locator(wave)

    def depth(self, z: np.ndarray, column: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return the optical depth in the Lyman lines of the given absorbers.

        `z`, `column` in cm^-2 and the Doppler parameter `b` in km/s have a value for
        each absorber. The result has one for each wavelength.
        """
        tau = np.zeros(self._wave.size)
        # Several lines at a time keep the arrays in cache and the calls few.
        step = max(_BLOCK // max(z.size, 1), 1)
        for first in range(0, WAVELENGTHS.size, step):
            lines = slice(first, first + step)
            centre = np.multiply.outer(WAVELENGTHS[lines], 1 + z)
            peak = np.multiply.outer(PEAKS[lines], column / b)
            wing = peak * np.multiply.outer(_DAMPING[lines], 1 / b)
            core = np.log(np.maximum(peak / _LEAST_DEPTH, 1))
            reach = np.sqrt(np.maximum(core, wing / (np.sqrt(np.pi) * _LEAST_DEPTH)))
            reach *= b / LIGHT_SPEED
            start = self._locate((centre / (1 + reach)).ravel())
            stop = self._locate((centre / np.maximum(1 - reach, 1e-30)).ravel())
            seen = np.flatnonzero(stop > start)
            c_over_b = np.tile(LIGHT_SPEED / b, len(centre))
            self._add(
                tau,
                *(a.take(seen) for a in (start, stop, centre, c_over_b, peak, wing)),
            )
        return tau

    def _add(
        self,
        tau: np.ndarray,
        start: np.ndarray,
        stop: np.ndarray,
        centre: np.ndarray,
        c_over_b: np.ndarray,
        peak: np.ndarray,
        wing: np.ndarray,
    ) -> None:
        """Add to `tau` the optical depth of each line, from pixel `start` to `stop`.

        The other arrays also have a value for each line: its observed `centre` in Å,
        c / b, the `peak` depth of its Gaussian core, and that times Voigt's a.
        """
        widths = stop - start
        offsets = offsets_of(widths)
        cuts = np.unique(np.searchsorted(offsets, np.arange(0, offsets[-1], _BLOCK)))
        shift, scale = start - offsets[:-1], centre * c_over_b
        for first, last in zip(cuts, np.append(cuts, widths.size)[1:], strict=True):
            part = slice(first, last)
            width = widths[part]
            pixel = shift[part].repeat(width)
            pixel += np.arange(offsets[first], offsets[last])
            x = self._wavenumber.take(pixel)
            x *= scale[part].repeat(width)
            x -= c_over_b[part].repeat(width)
            np.abs(x, out=x)
            depth = _wing_table().take((x / _TABLE_STEP).astype(np.intp), mode="clip")
            depth *= wing[part].repeat(width)
            x *= x
            depth /= x + 1
            np.exp(-np.minimum(x, _LARGEST_EXPONENT, out=x), out=x)
            x *= peak[part].repeat(width)
            depth += x
            np.add.at(tau, pixel, depth)
