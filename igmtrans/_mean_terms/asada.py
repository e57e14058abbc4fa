"""The circumgalactic damping wing of Asada et al. 2025."""

from dataclasses import dataclass

import numpy as np

from .. import _papers
from .._values import register
from .mean_term import BatchTerm

_DECAY_RATE = 6.255486e8  # 1/s
_FREQUENCY = 2.46607e15  # Hz
_WAVELENGTH = 2.99792458e10 / _FREQUENCY  # cm


@register
@dataclass(frozen=True, eq=False, repr=False)
class AsadaCGM(BatchTerm):
    """Damped Ly-alpha absorption by gas around sources at z >= 6.

    The column density rises with redshift from 10**19.8 to 10**21.6 cm^-2. Sources
    below z = 6 are not absorbed.

    References
    ----------
    Asada et al. 2025, ApJL 983, L2.
    """

    _papers = (_papers.ASADA2025,)

    def _accumulate(self, tau: np.ndarray, wave: np.ndarray, z: np.ndarray) -> None:
        for i in np.flatnonzero(z >= 6):
            column = 10 ** (18.001 + 3.5918 / (1 + np.exp(-1.8414 * (z[i] - 6))))
            r = _WAVELENGTH * 1e8 * (1 + z[i]) / wave
            profile = r**4 / (
                (2 * np.pi * _FREQUENCY * (r - 1)) ** 2 + _DECAY_RATE**2 * r**6 / 4
            )
            tau[i] += (
                column * 3 * (_WAVELENGTH * _DECAY_RATE) ** 2 / (8 * np.pi) * profile
            )
