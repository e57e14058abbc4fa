"""The mean free path of ionising light."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._numerics import gauss

# The distances tried, as fractions of the drop in ln(1 + z) to the observer.
_FRACTIONS = np.geomspace(1, 1e-9, 2048)


def mean_free_path(
    depth: Callable[[np.ndarray], np.ndarray], limit: float, z: float, cosmology: Any
) -> float:
    """Return the proper Mpc from a source at `z` to where the continuum's depth is 1.

    `depth` gives its effective optical depth at ascending observed wavelengths in Å,
    and `limit` is the Lyman limit in Å. The path is infinite if it passes z = 0.
    """
    drop = np.log1p(z) * _FRACTIONS
    tau = depth(limit * (1 + z) * np.exp(-drop))
    if not np.any(tau >= 1):
        return np.inf
    i = min(np.flatnonzero(tau >= 1)[-1], drop.size - 2)
    reach = np.interp(1, tau[[i + 1, i]], drop[[i + 1, i]])
    nodes, weights = gauss(np.array([0, reach]), 16)
    rate = cosmology.inv_efunc((1 + z) * np.exp(-nodes) - 1)
    return float(cosmology.hubble_distance.to_value("Mpc") * (weights * rate).sum())
