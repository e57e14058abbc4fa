"""Published distributions of Lyman limit systems."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .. import _papers
from .._checks import parameter, redshifts
from .._values import register
from .densities import Function, RedshiftPowerLaw
from .lls import LLSDistribution

# In the forest of Inoue & Iwata 2008, one in this many has a depth of 1 or more.
_ABSORBERS_PER_SYSTEM = 688.4


def slope(value: float, name: str) -> float:
    """Check the slope of a power law; a steeper one would overflow."""
    return parameter(value, name, least=-50, most=50)


@register
class _PowerLawSystems(LLSDistribution):
    """Systems whose dN/dz is a broken power law in 1 + z."""

    @abstractmethod
    def _make_law(self) -> RedshiftPowerLaw: ...

    @cached_property
    def _law(self) -> RedshiftPowerLaw:
        return self._make_law()

    def dn_dz(self, z: ArrayLike) -> np.ndarray:
        """Return the mean number of systems per unit redshift.

        Parameters
        ----------
        z : float or array_like
            Redshifts.

        Returns
        -------
        float or ndarray
            The value of dN/dz at each redshift.
        """
        return self._law.dn_dz(redshifts(z))

    def mean_count(self, z: ArrayLike) -> np.ndarray:
        """Return the mean number of systems in front of a source.

        Parameters
        ----------
        z : float or array_like
            Redshifts of sources.

        Returns
        -------
        float or ndarray
            The integral of `dn_dz` from 0 to each redshift.
        """
        return self._law.count(redshifts(z))

    def redshift_at_count(self, count: np.ndarray) -> np.ndarray:
        """Return the redshifts at which `mean_count` equals `count`.

        Parameters
        ----------
        count : ndarray
            Mean numbers of systems.

        Returns
        -------
        ndarray
            A redshift for each.
        """
        return self._law.redshift(np.asarray(count, float))

    def _laws(self, z_max: float) -> tuple[Function, Function]:
        if type(self).redshift_at_count is not _PowerLawSystems.redshift_at_count:
            return super()._laws(z_max)
        # Our own closed forms need no checks. With no systems nothing is inverted.
        law = self._law
        return law.count, lambda total: law.redshift(total) if total.size else total


@register
@dataclass(frozen=True, eq=False, repr=False)
class Meiksin2006(_PowerLawSystems):
    """Lyman limit systems with ``dN/dz = n0 * (1 + z)**gamma``.

    Parameters
    ----------
    n0 : float
        Systems per unit redshift at z = 0.
    gamma : float
        Slope in 1 + z.
    beta : float
        Depths follow ``tau**-beta`` from 1 upward; it must exceed 1.

    References
    ----------
    Meiksin 2006, MNRAS 365, 807.

    Examples
    --------
    >>> import igmtrans as igm
    >>> print(f"{igm.Meiksin2006().mean_count(3):.2f}")
    3.10
    """

    n0: float = 0.25
    gamma: float = 1.5
    beta: float = 1.5

    _papers = (_papers.MEIKSIN2006,)

    def __post_init__(self) -> None:
        self._set(
            n0=parameter(self.n0, "n0", least=0),
            gamma=slope(self.gamma, "gamma"),
            beta=parameter(self.beta, "beta", above=1),
        )

    def _make_law(self) -> RedshiftPowerLaw:
        return RedshiftPowerLaw((), (self.gamma,), self.n0, at=0)


@register
@dataclass(frozen=True, eq=False, repr=False)
class InoueIwata2008(_PowerLawSystems):
    """Lyman limit systems whose dN/dz is a power law in 1 + z with two breaks.

    Parameters
    ----------
    amplitude : float
        Absorbers of every column density per unit redshift at `z1`. One in 688.4 of
        them is a Lyman limit system, whatever `beta` is.
    z1, z2 : float
        Redshifts of the breaks.
    gamma1, gamma2, gamma3 : float
        Slopes in 1 + z below, between and above the breaks.
    beta : float
        Depths follow ``tau**-beta`` from 1 upward; it must exceed 1.

    References
    ----------
    Inoue & Iwata 2008, MNRAS 387, 1681.
    """

    amplitude: float = 400
    z1: float = 1.2
    z2: float = 4.0
    gamma1: float = 0.2
    gamma2: float = 2.5
    gamma3: float = 4.0
    beta: float = 1.3

    _papers = (_papers.INOUE2008,)

    def __post_init__(self) -> None:
        z1 = parameter(self.z1, "z1", least=0)
        self._set(
            amplitude=parameter(self.amplitude, "amplitude", least=0),
            z1=z1,
            z2=parameter(self.z2, "z2", least=z1, note=", which lies above z1,"),
            gamma1=slope(self.gamma1, "gamma1"),
            gamma2=slope(self.gamma2, "gamma2"),
            gamma3=slope(self.gamma3, "gamma3"),
            beta=parameter(self.beta, "beta", above=1),
        )

    def _make_law(self) -> RedshiftPowerLaw:
        slopes = (self.gamma1, self.gamma2, self.gamma3)
        return RedshiftPowerLaw(
            (self.z1, self.z2),
            slopes,
            self.amplitude / _ABSORBERS_PER_SYSTEM,
            at=self.z1,
        )
