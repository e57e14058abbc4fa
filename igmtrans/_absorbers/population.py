"""What the rest of the package asks of a population of absorbers."""

from abc import ABC, abstractmethod

import numpy as np

from .._values import Model, register
from .draw import Draw


@register
class Absorbers(Model, ABC):
    """A population of discrete absorbers."""

    # The wavelength of the Lyman limit in Å, as the population's paper rounds it.
    _limit = 912.0

    def _validate(self) -> None:
        """Refuse parameters that a user's subclass has set wrongly."""

    def _review(self, z: np.ndarray) -> None:
        """Warn or refuse, once a call, if anything is amiss for sources at `z`."""

    @abstractmethod
    def _expected(self, z: np.ndarray) -> np.ndarray:
        """Return the mean number of absorbers in front of sources at `z`."""

    @abstractmethod
    def _draw(
        self, z: np.ndarray, counters: np.ndarray, z_range: tuple[float, float]
    ) -> Draw:
        """Draw a sightline for each counter, towards one source or one for each.

        Absorbers below ``z_range[0]`` may be left out. ``z_range[1]`` is the highest
        source of the whole run, so that every chunk makes the same tables.
        """

    @abstractmethod
    def _mean_depth(self, wave: np.ndarray, z: float) -> np.ndarray:
        """Return -ln of the mean transmission at ascending wavelengths in Å."""

    def _mean_continuum(self, wave: np.ndarray, z: float) -> np.ndarray:
        """Return `_mean_depth` from the Lyman continuum of intergalactic gas alone."""
        return self._mean_depth(wave, z)

    def _breaks(self, z: float) -> np.ndarray:
        """Return the wavelengths in Å at which the mean jumps or has a kink."""
        return np.array([self._limit * (1 + z)])

    def _incidence(self, z: np.ndarray, tau: float) -> np.ndarray:
        """Return dN/dz of the absorbers with a Lyman-limit depth of `tau` or more."""
        raise ValueError(f"{type(self).__name__} defines no incidence per redshift.")
