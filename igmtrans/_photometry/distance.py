"""Distance moduli, fast enough for a catalogue."""

from typing import Any

import numpy as np

from .._numerics import cubic

_STEP = 2.0**-6


def distance_modulus(cosmology: Any, z: np.ndarray) -> np.ndarray:
    """Return 5 log10(D_L / 10 pc) to 1e-6 mag; zero at z = 0 or with no cosmology."""
    if cosmology is None or not z.size:
        return np.zeros(z.shape)
    # astropy integrates for each redshift, so interpolate D_L / z on a fixed lattice.
    position = np.log1p(z.ravel()) / _STEP
    nodes = np.arange(max(int(position.min()) - 1, 1), int(position.max()) + 5)
    table = np.full(nodes[-1] + 1, cosmology.hubble_distance.to_value("pc"))
    at = np.expm1(nodes * _STEP)
    table[nodes] = np.abs(cosmology.luminosity_distance(at).to_value("pc")) / at
    distance = (cubic(table, position) * z.ravel()).reshape(z.shape)
    return 5 * np.log10(np.where(z > 0, distance, 10) / 10)
