"""Cells made finer wherever an optical depth is too steep for the midpoint rule."""

from collections.abc import Callable

import numpy as np

# The change, and the departure from a straight line, that a cell's depth may have.
_STEEP, _BENT = 0.02, 1e-4
# Nothing gets through at this depth, however it varies.
_DARK = 20.0
# Cells are not cut below this fraction of the wavelength, which locates a jump.
_FINEST = 1e-8
# Noise is steep everywhere, and cutting would never end.
_MOST = 200_000
_PROBES, _CUTS = np.array([1e-3, 0.5, 1 - 1e-3]), np.linspace(0, 1, 5)


def refine(edges: np.ndarray, depth: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Return `edges` and more; `depth` gives rows of depths at ascending points."""
    low, high, found = edges[:-1], edges[1:], [edges]
    while (wide := high - low > _FINEST * high).any():
        low, high = low[wide, None], high[wide, None]
        # The ends are probed from inside, so that a jump on an edge does not count.
        tau = depth((low + (high - low) * _PROBES).ravel())
        a, b, c = np.minimum(tau, _DARK).reshape(len(tau), -1, 3).transpose(2, 0, 1)
        rough = ((abs(c - a) > _STEEP) | (abs((a + c) / 2 - b) > _BENT)).any(axis=0)
        if np.count_nonzero(rough) > _MOST:
            break
        cuts = low[rough] + (high - low)[rough] * _CUTS
        found.append(cuts[:, 1:-1].ravel())
        low, high = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
    return np.unique(np.concatenate(found))
