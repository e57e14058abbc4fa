"""A list of absorbers that is the same on every sightline."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._errors import warn
from .._layers.draw import Draw, checked_power
from .._numerics import ranges
from .._values import register
from .base import Absorbers

# The depth of 2e20 cm^-2, from which a system has a damped Ly-alpha line.
_DAMPED = 1260
# No real system is deeper than this, of 1e25 cm^-2. Such a depth means a plain wall.
_WALL = 6.3e7


def checked_absorbers(z: Any, tau: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the redshifts and depths of absorbers as two equally long 1-D arrays."""
    z = np.atleast_1d(_checks.redshifts(z, "of an absorber"))
    tau = np.atleast_1d(_checks.numbers(tau, "tau"))
    if z.ndim != 1 or z.shape != tau.shape:
        raise ValueError(
            "z and tau must be two lists of the same length, but have the shapes "
            f"{z.shape} and {tau.shape}."
        )
    good = (tau >= 0) & (tau < np.inf)
    _checks.require(good, tau, "An absorber's tau must be finite and not negative")
    return z, tau


@register
@dataclass(frozen=True, eq=False, repr=False)
class FixedAbsorbers(Absorbers):
    """Known absorbers; every sightline drawn from them is the same.

    They absorb in the Lyman continuum only. For a system with its lines, such as a
    damped one, use `VoigtAbsorber`. Those behind a source are left out, with a warning.

    Parameters
    ----------
    z : array_like
        Redshifts, in any order.
    tau : array_like
        Optical depths at the Lyman limit. They may be below 1.

    Notes
    -----
    **Range of validity.** Any redshift, and depths below 1260 (2e20 cm^-2), from which
    a real absorber has a damped Ly-alpha line.

    Examples
    --------
    >>> import igmtrans as igm
    >>> igm.FixedAbsorbers(z=[2.9, 2.5], tau=[0.9, 4])
    FixedAbsorbers(z=[2.5, 2.9], tau=[4.0, 0.9])
    """

    z: ArrayLike
    tau: ArrayLike

    is_random = False

    def __post_init__(self) -> None:
        z, tau = checked_absorbers(self.z, self.tau)
        order = np.lexsort((tau, z))
        self._set(z=z[order], tau=tau[order])
        self._z.flags.writeable = self._tau.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickled arrays come back writeable.
        return type(self), (self.z, self.tau)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> FixedAbsorbers:
        """Read redshifts and depths from a table, or a list of the 2011 program.

        Parameters
        ----------
        path : str or path-like
            The file.

        Returns
        -------
        FixedAbsorbers
            The absorbers that it lists.
        """
        from .._readers.catalogs import read_absorber_list

        return cls(*read_absorber_list(path))

    @property
    def _z(self) -> np.ndarray:
        """The ascending redshifts, typed as the array that they are."""
        return np.asarray(self.z)

    @property
    def _tau(self) -> np.ndarray:
        """The Lyman-limit depth at each of them."""
        return np.asarray(self.tau)

    def _validate(self) -> None:
        checked_power(self.continuum_power)

    def _warn_if_invalid(self, z: np.ndarray) -> None:
        nearest = z.min(initial=np.inf)
        if behind := np.count_nonzero(self._z > nearest):
            warn(
                f"{behind} of the {self._z.size} fixed absorbers, up to "
                f"z = {self._z[-1]:g}, lie behind the source at z = {nearest:g} and "
                "are left out."
            )
        damped = (self._tau >= _DAMPED) & (self._tau <= _WALL)
        damped &= self._z <= z.max(initial=-1)
        if damped.any():
            warn(
                f"The absorber at z = {self._z[damped][0]:g} is a damped system (tau = "
                f"{self._tau[damped][0]:g}), but a list of depths gives only the Lyman "
                "continuum, with no lines. For those, give it as a VoigtAbsorber."
            )

    def _evolves_smoothly(self) -> bool:
        # Their Lyman limits sweep through the source's rest frame.
        return False

    def _mean_count(self, z: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._z, z, "right")

    def _draw(
        self, z: np.ndarray, counters: np.ndarray, z_range: tuple[float, float]
    ) -> Draw:
        counts = np.broadcast_to(self._mean_count(z), counters.shape).copy()
        which = ranges(np.zeros_like(counts), counts)
        return Draw(counts, self._z[which], self._tau[which])

    def _mean_depth(self, wave: np.ndarray, z: float) -> np.ndarray:
        edges, power = self._breaks(z), self.continuum_power
        strength = self._tau[: edges.size] / edges**power
        redder = np.append(np.cumsum(strength[::-1])[::-1], 0)
        return redder[np.searchsorted(edges, wave, "right")] * wave**power

    def _breaks(self, z: float) -> np.ndarray:
        return self.lyman_limit * (1 + self._z[self._z <= z])
