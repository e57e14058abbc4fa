"""Distributions of Lyman limit systems: the base class, and the published ones."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks, _papers
from .._checks import call_checked, parameter, redshifts
from .._layers.draw import Draw, checked_power
from .._numerics import gauss
from .._random import uniform
from .._snapshot import overrides
from .._values import register
from .base import THICK_GAS, Absorbers
from .lls_moments import continuum_covariance, continuum_depth
from .poisson import (
    Function,
    IntegratedDensity,
    RedshiftPowerLaw,
    draw_redshifts,
    redshift_nodes,
)

# Depths stop at exp(this), which is opaque at any wavelength and still a float.
_LOG_OPAQUE = 460.0
# The step in ln(depth) on which a user's distribution of depths is integrated.
_STEP = 2.0**-9
# Depths beyond these are transparent, or opaque, at any wavelength.
_LEAST_DEPTH, _GREATEST_DEPTH = 1e-8, 1e30
# A distribution diverges if it has this fraction within a factor of e of such an end.
_MOST_IN_TAIL = 1e-3
# In the forest of Inoue & Iwata 2008, one in this many has a depth of 1 or more.
_ABSORBERS_PER_SYSTEM = 688.4


@register
class LLSDistribution(Absorbers):
    r"""Base class of distributions of Lyman limit systems.

    A subclass needs only `dn_dz`; it is then sampled and averaged numerically. It may
    also define `mean_count` and `redshift_at_count` in closed form, which is faster,
    and `depth_density` or `depth_quantile` for another law of depths.

    Attributes
    ----------
    beta : float
        Lyman-limit depths follow ``(beta - 1) * tau**-beta`` for ``tau >= 1``.
    depth_range : tuple of float
        The least and greatest depth that `depth_density` covers; by default 1 and
        infinity.
    continuum_power : float
        The power p in the formula below, from 2 to 4; by default 3.

    Notes
    -----
    The number of systems on a sightline is Poisson. One at :math:`z_i` adds the depth
    :math:`\tau_i [\lambda / 912 (1 + z_i)]^p` below its Lyman limit, for
    :math:`\lambda` in Å, and has no lines.

    Examples
    --------
    >>> import igmtrans as igm
    >>> class Linear(igm.LLSDistribution):
    ...     def dn_dz(self, z):
    ...         return 0.5 * z
    >>> print(f"{Linear().mean_count(4):.3f}")
    4.000
    """

    gas_included = frozenset({THICK_GAS})

    beta: float = 1.5
    depth_range: tuple[float, float] = (1.0, np.inf)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # A parent's closed forms are wrong once what they derive from is replaced. The
        # parent may be a user's, and they are public, so only the class can drop them.
        chain = ("dn_dz", "mean_count", "redshift_at_count")
        age = [
            next(i for i, base in enumerate(cls.__mro__) if name in vars(base))
            for name in chain
        ]
        for i in (1, 2):
            if age[i] > min(age[:i]):
                setattr(cls, chain[i], getattr(LLSDistribution, chain[i]))

    @abstractmethod
    def dn_dz(self, z: np.ndarray) -> ArrayLike:
        """Return the mean number of systems per unit redshift.

        Parameters
        ----------
        z : ndarray
            Redshifts. The method must work on a whole array.

        Returns
        -------
        ndarray
            The value of dN/dz at each redshift.
        """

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
        z = _checks.redshifts(z)
        return self._integrated(float(z.max(initial=0))).count(z)[()]

    def redshift_at_count(self, count: np.ndarray) -> np.ndarray:
        """Return the redshifts at which `mean_count` equals `count` (optional).

        Parameters
        ----------
        count : ndarray
            Mean numbers of systems.

        Returns
        -------
        ndarray
            A redshift for each.
        """
        raise NotImplementedError(f"{type(self).__name__} has no closed-form inverse.")

    def depth_density(self, tau: np.ndarray) -> ArrayLike:
        """Return how common each Lyman-limit depth is, on any scale (optional).

        Override this for a law of depths other than the power law of `beta`. It is
        normalised over `depth_range`, and inverted, for you.

        Parameters
        ----------
        tau : ndarray
            Depths within `depth_range`.

        Returns
        -------
        ndarray
            The number of systems per unit depth.
        """
        return (self.beta - 1) * np.asarray(tau, float) ** -self.beta

    def depth_quantile(self, p: np.ndarray) -> np.ndarray:
        """Return the Lyman-limit depth below which a fraction `p` of systems lie.

        Override this, rather than `depth_density`, if it has a closed form.

        Parameters
        ----------
        p : ndarray
            Fractions between 0 and 1.

        Returns
        -------
        ndarray
            A depth for each.
        """
        if self._has_depth_table():
            name = f"{type(self).__name__}.depth_density"
            density = self._checked("depth_density")
            return depth_quantiles(density, *self.depth_range, np.asarray(p), name)
        exponent = np.log(1 - np.asarray(p)) / (1 - self.beta)
        return np.exp(np.minimum(exponent, _LOG_OPAQUE))

    def _defines(self, hook: str) -> bool:
        """Tell whether a subclass has its own version of an optional method."""
        return getattr(type(self), hook) is not getattr(LLSDistribution, hook)

    def _has_depth_table(self) -> bool:
        """Tell whether the depths must be found by integrating `depth_density`."""
        other_range = tuple(self.depth_range) != LLSDistribution.depth_range
        return other_range or self._defines("depth_density")

    def _checked(self, hook: str) -> Function:
        """Wrap a method that may be the user's, to catch results that make no sense."""
        name = f"{type(self).__name__}.{hook}"
        constant = hook in ("dn_dz", "depth_density", "depth_quantile")
        return partial(
            call_checked, getattr(self, hook), name, may_be_constant=constant
        )

    def _integrated(self, z_max: float) -> IntegratedDensity:
        """Return the numerical integral of `dn_dz`, from 0 to `z_max`."""
        return IntegratedDensity(self._checked("dn_dz"), z_max)

    def _count_and_inverse(self, z_max: float) -> tuple[Function, Function]:
        """Return the mean count below a redshift up to `z_max`, and its inverse."""
        if not self._defines("mean_count"):
            table = self._integrated(z_max)
            return table.count, table.redshift
        count = self._checked("mean_count")
        if self._defines("redshift_at_count"):
            return count, self._checked("redshift_at_count")
        nodes = redshift_nodes(z_max)
        return count, lambda total: np.interp(total, count(nodes), nodes)

    def _depth_quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Return Lyman-limit depths, and weights that average over the systems."""
        self._validate()
        if not (self._defines("depth_quantile") or self._has_depth_table()):
            return _power_law_quadrature(float(self.beta))
        # Intervals that shrink towards both ends follow any tail; many, for any jump.
        tail = np.geomspace(1e-13, 2.0**-8, 60)
        edges = np.concatenate(
            [[0], tail, np.arange(2, 255) / 256, 1 - tail[::-1], [1]]
        )
        p, weights = gauss(edges, 4)
        return self._checked("depth_quantile")(p), weights

    def _validate(self) -> None:
        _checks.parameter(self.beta, "beta", above=1)
        checked_power(self.continuum_power)
        ends = _checks.numbers(self.depth_range, "depth_range")
        if ends.shape != (2,) or not 0 <= ends[0] < ends[1]:
            raise ValueError(
                "depth_range must be a least and a greater depth, such as (1, np.inf), "
                f"not {self.depth_range!r:.60}."
            )

    def _warn_if_invalid(self, z: np.ndarray) -> None:
        """Refuse closed forms of the user's that disagree with `dn_dz`."""
        if not (z.size and overrides(self, "mean_count", "redshift_at_count")):
            return
        at = z.max() * np.array([0.3, 0.7, 1])
        count, redshift = self._count_and_inverse(at[-1])
        expected = self._integrated(at[-1]).count(at)
        inside = expected[-1] * np.array([0.3, 0.7])
        for hook, found, wanted in (
            ("mean_count", lambda: count(at), expected),
            ("redshift_at_count", lambda: count(redshift(inside)), inside),
        ):
            if not np.allclose(found(), wanted, rtol=1e-3, atol=1e-9):
                raise ValueError(
                    f"{type(self).__name__}.{hook} disagrees with the integral of "
                    f"dn_dz, which is {expected[-1]:.6g} up to z = {at[-1]:g}. Correct "
                    "it, or leave it out."
                )

    def _evolves_smoothly(self) -> bool:
        # A user's dN/dz may have any bump.
        return not overrides(self, "dn_dz")

    def _mean_count(self, z: np.ndarray) -> np.ndarray:
        return self._count_and_inverse(float(z.max(initial=0)))[0](z)

    def _draw(
        self, z: np.ndarray, counters: np.ndarray, z_range: tuple[float, float]
    ) -> Draw:
        count, redshift = self._count_and_inverse(z_range[1])
        counts, found, owned = draw_redshifts(count, redshift, z_range[0], z, counters)
        quantile: Function = self.depth_quantile
        if self._defines("depth_quantile"):
            quantile = self._checked("depth_quantile")
        return Draw(counts, found, np.ascontiguousarray(quantile(uniform(owned, 1))))

    def _mean_depth(self, wave: np.ndarray, z: float) -> np.ndarray:
        count = self._count_and_inverse(z)[0]
        return continuum_depth(
            wave / self.lyman_limit,
            z,
            count,
            *self._depth_quadrature(),
            self.continuum_power,
        )

    def _covariance(self, z: float, blue: float) -> tuple[np.ndarray, np.ndarray]:
        count, limit = self._count_and_inverse(z)[0], self.lyman_limit * (1 + z)
        depths, power = self._depth_quadrature(), self.continuum_power
        return continuum_covariance(count, depths, limit, z, blue, power)

    def _incidence(self, z: np.ndarray, tau: float) -> np.ndarray:
        # Bisection finds the fraction of systems that are thinner than `tau`.
        quantile = self._checked("depth_quantile")
        low, high = 0.0, 1.0
        for _ in range(50):
            middle = (low + high) / 2
            if quantile(np.array([middle]))[0] >= tau:
                high = middle
            else:
                low = middle
        return self._checked("dn_dz")(z) * (1 - low)


@lru_cache(maxsize=32)
def _power_law_quadrature(beta: float) -> tuple[np.ndarray, np.ndarray]:
    """Return Lyman-limit depths, and weights that average over ``tau**-beta``."""
    # Intervals of ln(tau), out to where the law has died or no light gets through.
    index = beta - 1
    width = min(1.5, 3 / index)
    edges = np.arange(0, min(95, 36 / index) + width, width)
    log_tau, weights = gauss(edges)
    weights = weights * index * np.exp(-index * log_tau)
    return (
        np.exp(np.append(log_tau, edges[-1])),
        np.append(weights, np.exp(-index * edges[-1])),
    )


def depth_quantiles(
    density: Function, low: float, high: float, p: np.ndarray, name: str
) -> np.ndarray:
    """Return the Lyman-limit depth below which each fraction `p` of systems lies.

    The depths follow `density` from `low` to `high`. Errors call it by `name`.
    """
    start, stop = np.log([max(low, _LEAST_DEPTH), min(high, _GREATEST_DEPTH)])
    edges = np.linspace(start, stop, max(int((stop - start) / _STEP), 1024))
    log_tau, weights = gauss(edges, 2)
    tau = np.exp(log_tau)
    with np.errstate(over="ignore"):
        counts = (density(tau) * tau * weights).reshape(-1, 2).sum(axis=1)
    below = np.append(0, np.cumsum(counts))
    if not below[-1]:
        raise ValueError(f"{name} is zero for every depth from {low:g} to {high:g}.")
    below /= below[-1]
    if high > _GREATEST_DEPTH and np.interp(stop - 1, edges, below) < 1 - _MOST_IN_TAIL:
        raise ValueError(
            f"{name} falls too slowly to be integrated to infinite depth. Make it "
            "at least as steep as tau**-1.1, or set an upper end in depth_range."
        )
    if low < _LEAST_DEPTH and np.interp(start + 1, edges, below) > _MOST_IN_TAIL:
        raise ValueError(
            f"{name} rises too quickly towards zero depth to be integrated. Set the "
            f"lower end of depth_range to {_LEAST_DEPTH:g} or more."
        )
    return np.exp(np.interp(p, below, edges))


def slope(value: float, name: str) -> float:
    """Check the slope of a power law; a steeper one would overflow."""
    return parameter(value, name, least=-50, most=50)


@register
class _PowerLawSystems(LLSDistribution):
    """Systems whose dN/dz is a broken power law in 1 + z."""

    @abstractmethod
    def _make_law(self) -> RedshiftPowerLaw:
        """Return dN/dz."""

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

    def _count_and_inverse(self, z_max: float) -> tuple[Function, Function]:
        if type(self).redshift_at_count is not _PowerLawSystems.redshift_at_count:
            return super()._count_and_inverse(z_max)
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

    Notes
    -----
    **Range of validity.** With these defaults, the preset ``meiksin2006`` agrees with
    the tables attributed to Meiksin from z = 1.5 to 6.5. The power law continues to
    any redshift.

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

    Notes
    -----
    **Range of validity.** It was made for z = 0 to 6. Beyond that the last power law
    continues.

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
