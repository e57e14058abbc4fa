"""The contract of a population of absorbers."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np

from .._layers.base import Layer
from .._layers.draw import ROUNDED_LIMIT, Draw
from .._layers.factor import Factor
from .._values import register
from .systems import SystemsFactor

# The kinds of gas that a population or a mean term can stand for.
FOREST, THIN_GAS, THICK_GAS = "forest", "thin gas", "Lyman limit systems"
ALL_GAS = frozenset({FOREST, THIN_GAS, THICK_GAS})


@register
class Absorbers(Layer):
    """Base class of every population of absorbers.

    For one of your own, subclass `LLSDistribution` or `ResolvedForest`. The rest of
    igmtrans treats a population by what these attributes declare, never by its class.

    Attributes
    ----------
    is_random : bool
        Whether one sightline differs from the next.
    is_resolved : bool
        Whether a sightline lists every absorber, each with its Lyman lines.
    gas_included : frozenset of str
        Which of ``"forest"``, ``"thin gas"`` and ``"Lyman limit systems"`` it stands
        for. A model refuses a mean term that stands for the same gas.
    lyman_limit : float
        The wavelength of the Lyman limit in Å, as the population rounds it.
    continuum_power : float
        Below its Lyman limit, an absorber's optical depth goes as this power of the
        wavelength. By default it is 3; hydrogen's true cross-section is nearer 2.75.
    """

    is_random: ClassVar[bool] = True
    is_resolved: ClassVar[bool] = False
    gas_included: ClassVar[frozenset[str]] = frozenset()
    lyman_limit: ClassVar[float] = ROUNDED_LIMIT
    continuum_power: ClassVar[float] = 3.0
    # Whether a sightline lists its strong absorbers, and has the rest in velocity bins.
    _is_broadband: ClassVar[bool] = False

    def _validate(self) -> None:
        """Refuse parameters that a user's subclass has set wrongly."""

    @abstractmethod
    def _mean_count(self, z: np.ndarray) -> np.ndarray:
        """Return the mean number of absorbers listed in front of sources at `z`."""

    @abstractmethod
    def _draw(
        self, z: np.ndarray, counters: np.ndarray, z_range: tuple[float, float]
    ) -> Draw:
        """Draw a sightline for each counter, towards one source or one for each.

        A counter is where a sightline's random numbers start; see `_random`.
        Absorbers below ``z_range[0]`` may be left out. ``z_range[1]`` is the highest
        source of the whole run, so that every chunk makes the same tables.
        """

    def _as_seen(self, draw: Draw, z: np.ndarray) -> Draw:
        """Return listed absorbers as they absorb the light of sources at `z`.

        `z` has the shape () or (n,). A source may ionise the absorbers near it.
        """
        return replace(draw, continuum_power=self.continuum_power)

    def _mean_continuum(self, wave: np.ndarray, z: float) -> np.ndarray:
        """Return the part of `_mean_depth` from the Lyman continuum of the IGM."""
        return self._mean_depth(wave, z)

    def _breaks(self, z: float) -> np.ndarray:
        """Return the wavelengths in Å at which the mean jumps or has a kink."""
        return np.array([self.lyman_limit * (1 + z)])

    def _incidence(self, z: np.ndarray, tau: float) -> np.ndarray:
        """Return dN/dz of the absorbers with a Lyman-limit depth of `tau` or more."""
        raise ValueError(f"{type(self).__name__} defines no incidence per redshift.")

    def _covariance(self, z: float, blue: float) -> tuple[np.ndarray, np.ndarray]:
        """Return ascending bin edges from `blue` Å, and the covariance of T / <T>."""
        raise ValueError(
            f"The covariance behind {type(self).__name__} has no formula. Draw "
            "sightlines with simulate, and take the covariance of their fluxes."
        )

    @property
    def _is_smooth(self) -> bool:
        return True

    def _evolves_smoothly(self) -> bool:
        return False

    def _factor(self, label: str) -> Factor:
        return SystemsFactor(self.continuum_power)

    def _relative_transmission(
        self, draw: Draw, z: np.ndarray, bins: np.ndarray | int
    ) -> np.ndarray:
        """Return T / <T> of broadband sightlines, as (bins from the red, rows)."""
        raise TypeError(f"{type(self).__name__} draws only lists of absorbers.")

    def _line_step(self) -> float | None:
        """Return a step in ln(wavelength) that resolves its lines, if it has any."""
        return None
