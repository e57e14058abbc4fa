"""Quantiles of Lyman-limit depth, from a density that a user states."""

import numpy as np

from .._numerics import gauss
from .densities import Function

_STEP = 2.0**-9
# Depths beyond these are clear, or opaque, at any wavelength.
_CLEAREST, _DARKEST = 1e-8, 1e30
# The share of systems in a factor of e at an end, above which a law diverges.
_MOST_IN_TAIL = 1e-3


def depth_quantiles(
    density: Function, low: float, high: float, p: np.ndarray, name: str
) -> np.ndarray:
    """Return the depths below which the fractions `p` lie, from `low` to `high`."""
    start, stop = np.log([max(low, _CLEAREST), min(high, _DARKEST)])
    edges = np.linspace(start, stop, max(int((stop - start) / _STEP), 1024))
    log_tau, weights = gauss(edges, 2)
    tau = np.exp(log_tau)
    with np.errstate(over="ignore"):
        shares = (density(tau) * tau * weights).reshape(-1, 2).sum(axis=1)
    below = np.append(0, np.cumsum(shares))
    if not below[-1]:
        raise ValueError(f"{name} is zero for every depth from {low:g} to {high:g}.")
    below /= below[-1]
    if high > _DARKEST and np.interp(stop - 1, edges, below) < 1 - _MOST_IN_TAIL:
        raise ValueError(
            f"{name} falls too slowly to be integrated to infinite depth. Make it "
            "at least as steep as tau**-1.1, or set an upper end in depth_range."
        )
    if low < _CLEAREST and np.interp(start + 1, edges, below) > _MOST_IN_TAIL:
        raise ValueError(
            f"{name} rises too quickly towards zero depth to be integrated. Set the "
            f"lower end of depth_range to {_CLEAREST:g} or more."
        )
    return np.exp(np.interp(p, below, edges))
