"""Quantities by which a model can be set beside measurements."""

from typing import Any

import numpy as np

from .._absorbers.hydrogen import WAVELENGTHS
from .._absorbers.population import Population
from .._mean_terms.mean_term import Term
from .._numerics import gauss
from .gas import Gas

# A redshift that is many line widths from zero.
_NEAREST = 1e-3


def lyman_alpha_depth(gas: Gas, z: float) -> float:
    """Return the effective Ly-alpha depth of gas at `z`."""
    # There is no gas below z = 0, so at z = 0 itself half of each line is missing.
    if gas.forest_varies:
        z = max(z, _NEAREST)
    # A source 10% further off is clear of the gas, and its Ly-beta is still bluer.
    wave, source = WAVELENGTHS[:1] * (1 + z), np.array([1.1 * (1 + z) - 1])
    return float(gas.depth(wave, source, mean=gas.forest_varies)[0, 0])


def mean_free_path(gas: Gas, z: float, cosmology: Any) -> float:
    """Return the proper Mpc from a source at `z` to where the continuum depth is 1."""
    limit = (gas.absorbers or Term(gas.terms[0])).lyman_limit
    # Each distance is a drop in ln(1 + z); the farthest comes first.
    drop = np.log1p(z) * np.geomspace(1, 1e-9, 2048)
    wave = limit * (1 + z) * np.exp(-drop)
    tau = gas.depth(wave, np.array([z]), mean=False)[0]
    if gas.absorbers is not None:
        tau += Population(gas.absorbers).mean_continuum(wave, z)
    if not np.any(tau >= 1):
        return np.inf
    i = min(np.flatnonzero(tau >= 1)[-1], drop.size - 2)
    reach = np.interp(1, tau[[i + 1, i]], drop[[i + 1, i]])
    nodes, weights = gauss(np.array([0, reach]), 16)
    rate = cosmology.inv_efunc((1 + z) * np.exp(-nodes) - 1)
    return float(cosmology.hubble_distance.to_value("Mpc") * (weights * rate).sum())
