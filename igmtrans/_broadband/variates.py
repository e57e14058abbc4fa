"""Skewed random numbers of zero mean and unit variance, drawn with one byte each.

Each law is a gamma distribution cut into 256 equally likely levels. With so few, the
mean of exp(-a x) is a plain sum, and a sightline can be scaled to its exact mean.
"""

from functools import cache

import numpy as np
from scipy.special import gammainc, gammaincinv

LEVELS = 256
# The shapes of the gamma distributions. A law of shape k stays above -sqrt(k).
SHAPES = 2.0 ** np.arange(-6, 8.5, 0.5)
_SCALES = np.geomspace(1e-4, 8, 256)


@cache
def levels() -> np.ndarray:
    """Return the values of each law, by shape and level."""
    shape = SHAPES[:, None]
    edges = gammaincinv(shape, np.arange(LEVELS + 1) / LEVELS)
    values = np.diff(gammainc(shape + 1, edges))
    values -= values.mean(axis=1, keepdims=True)
    return (values / values.std(axis=1, keepdims=True)).astype(np.float32)


def law_above(room: np.ndarray) -> np.ndarray:
    """Return the least skewed law that never falls below minus `room`."""
    squared = np.maximum(room, 0) ** 2
    return np.maximum(np.searchsorted(SHAPES, squared, "right") - 1, 0)


def log_mean(law: np.ndarray | int, scale: np.ndarray) -> np.ndarray:
    """Return the logarithm of the mean of exp(-scale * x)."""
    return np.log(np.exp(-scale[..., None] * levels()[law]).mean(axis=-1))


def log_variance(law: np.ndarray | int, scale: np.ndarray) -> np.ndarray:
    """Return ln(1 + V), where V is the relative variance of exp(-scale * x)."""
    return np.maximum(log_mean(law, 2 * scale) - 2 * log_mean(law, scale), 0)


@cache
def _spreads(law: int) -> np.ndarray:
    return np.maximum.accumulate(np.sqrt(log_variance(law, _SCALES)))


def scale_for(law: int, spread: np.ndarray) -> np.ndarray:
    """Return the scale at which `log_variance` is the square of `spread`."""
    return np.interp(spread, np.append(0, _spreads(law)), np.append(0, _SCALES))


@cache
def series() -> np.ndarray:
    """Return the terms of `log_mean` in the powers 2 to 5 of a small scale, by law."""
    m3, m4, m5 = (np.mean(levels().astype(float) ** n, axis=1) for n in (3, 4, 5))
    terms = [np.full(m3.size, 1 / 2), -m3 / 6, (m4 - 3) / 24, (10 * m3 - m5) / 120]
    return np.transpose(terms)
