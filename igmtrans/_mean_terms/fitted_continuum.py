"""Mean Lyman continua given by a fit."""

from abc import abstractmethod

import numpy as np

from .._values import register
from .mean_term import BatchTerm


@register
class Continuum(BatchTerm):
    """A term that absorbs below the source's Lyman limit."""

    _limit = 912.0
    _gentle = True

    @abstractmethod
    def _fit(self, x: np.ndarray, s: np.ndarray) -> np.ndarray:
        """Return the depth at x = wave / limit for a column of s = 1 + z, if x < s."""

    def _accumulate(self, tau: np.ndarray, wave: np.ndarray, z: np.ndarray) -> None:
        s = 1 + z[:, None]
        x = wave / self._limit
        x = x[: np.searchsorted(x, s.max())]
        # Rounded coefficients can leave a fit just below zero.
        tau[:, : x.size] += np.maximum(self._fit(x, s), 0) * (x < s)

    def breaks(self, z: float) -> np.ndarray:
        """Return the wavelength of the source's Lyman limit.

        Parameters
        ----------
        z : float
            The source's redshift.

        Returns
        -------
        ndarray
            Observed wavelengths in Å.
        """
        return np.array([self._limit * (1 + z)])
