"""The exact mean transmission of a Poisson population.

It is exp(-tau), where tau is the integral over redshift of dN/dz times the mean
fraction K that one absorber removes. K depends only on ln(wavelength) - ln(1 + z), so
tau is a convolution, and one FFT gives it at every wavelength.
"""

from functools import lru_cache

import numpy as np

from .._numerics import blocks, cubic
from .densities import Function

_STEP = 2.0**-11
_COARSE = 2.0**-7


def absorbed_fraction(
    strength: np.ndarray, depths: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return the weighted sum of 1 - exp(-strength * depths) for each strength."""
    result = np.empty(strength.size)
    for rows in blocks(strength.size, 2**16 / depths.size):
        terms = np.expm1(np.multiply.outer(-strength[rows], depths))
        result[rows] = -(terms * weights).sum(axis=1)
    return result


def cell_counts(count: Function, z: float, step: float) -> np.ndarray:
    """Return the mean counts in cells of ln(1 + z), from the source down to z = 0."""
    top = np.log1p(z)
    edges = np.expm1(top - step * np.arange(top // step + 2))
    return -np.diff(count(np.clip(edges, 0, z)))


def convolve(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the full convolution of two arrays."""
    size = a.size + b.size - 1
    unit = 2 ** max(size.bit_length() - 3, 0)
    padded = next(k * unit for k in (4, 5, 6, 8) if k * unit >= size)
    return np.fft.irfft(np.fft.rfft(a, padded) * np.fft.rfft(b, padded), padded)[:size]


@lru_cache(maxsize=32)
def _continuum_kernel(law: bytes, span: int) -> tuple[float, np.ndarray]:
    """Return K at the edge, and K less that value in cells down to -`span`."""
    depths, weights = np.frombuffer(law).reshape(2, -1)
    below = np.arange(0, span + 3 * _COARSE, _COARSE)
    coarse = absorbed_fraction(np.exp(-3 * below), depths, weights)
    middles = np.arange(_STEP / 2, span, _STEP)
    return coarse[0], cubic(coarse - coarse[0], middles / _COARSE)


def continuum_depth(
    x: np.ndarray, z: float, count: Function, depths: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return the effective optical depth of absorbers' Lyman continua.

    Parameters
    ----------
    x : ndarray
        Ascending wavelengths, in units of the Lyman limit.
    z : float
        The source's redshift.
    count : callable
        The mean number of absorbers below a redshift.
    depths, weights : ndarray
        A quadrature rule for the distribution of Lyman-limit depths.
    """
    tau = np.zeros(x.size)
    x = x[: np.searchsorted(x, 1 + z)]
    if not x.size:
        return tau
    position = np.log((1 + z) / x) / _STEP
    size = int(position[0]) + 4
    at_edge, kernel = _continuum_kernel(
        np.array([depths, weights]).tobytes(), 4 * int(size * _STEP / 4 + 1)
    )
    # The jump of K at the edge is integrated exactly; what is left is smooth.
    cells = cell_counts(count, z, _STEP)[:size]
    smooth = np.append(0, convolve(cells, kernel[:size])[:size])
    counts = count(np.append(np.clip(x - 1, 0, z), z))
    tau[: x.size] = at_edge * (counts[-1] - counts[:-1]) + cubic(smooth, position)
    return np.maximum(tau, 0)
