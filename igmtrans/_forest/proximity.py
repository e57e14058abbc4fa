"""A quasar's proximity zone: how strongly it ionises the gas in front of it."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, lru_cache, partial
from typing import TYPE_CHECKING, Any, Self

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from .. import _checks, _cosmology
from .._absorbers.base import Absorbers
from .._absorbers.free_path import mean_free_path
from .._background import photoionization_rate
from .._hydrogen import LIMIT, LIMIT_CROSS_SECTION, PLANCK
from .._values import Model, register
from .calibrated import Calibrated2026

if TYPE_CHECKING:
    from astropy.cosmology import FLRW

_MPC = 3.0856775814913673e24  # cm
# Gas nearer than this to the source, in Mpc, is taken to lie at this distance.
NEAREST = 1e-3
# The logarithms of the distances in Mpc at which the quasar's dimming is tabulated.
_LOG_DISTANCES = np.linspace(np.log(NEAREST), np.log(1e4), 400)
# The sources of the default background from z = 2.4 to 6.
_BACKGROUND_PAPERS = (
    "Becker & Bolton 2013, MNRAS 436, 1023",
    "Gaikwad et al. 2023, arXiv:2304.02038",
)


@register
@dataclass(frozen=True, eq=False, repr=False)
class ProximityZone(Model):
    r"""The ionisation of the gas in front of a quasar by the quasar's own light.

    Give it as ``proximity=`` to a model that has a resolved or broadband forest. Each
    absorber below 1e19 cm^-2 then has its column density divided by 1 + `omega`, in its
    lines and its continuum. A seed draws the same absorbers with and without the zone,
    and sightlines list them as they would be without it.

    Parameters
    ----------
    m1450 : float
        The quasar's absolute AB magnitude at a rest 1450 Å, from -35 to -10.
    euv_slope : float
        Beyond the Lyman limit, :math:`L_\nu` goes as this power of the frequency. It is
        from -5 to 0.
    background : Quantity or tuple, optional
        The photoionisation rate Γ of the ultraviolet background, in 1/s or the like:
        one value, or a table ``(z, Γ)`` that covers the sources and is interpolated in
        ln Γ. By default it follows measurements from z = 0 to 6, and falls as
        :math:`(1 + z)^{-6}` beyond.
    cosmology : astropy.cosmology.FLRW or str
        For the distance of gas from the quasar.

    Notes
    -----
    The quasar has :math:`L_\nu \propto \lambda^{0.61}` from 1450 Å to the Lyman limit,
    and :math:`L_\nu \propto \nu^{-\alpha}` beyond. At a proper distance r,

    .. math:: \omega = \frac{\sigma_{912} L_{912}}{4 \pi r^2 h (\alpha + 3) \Gamma}
       (1 + 0.39 t)^{-1.57}, \qquad
       \frac{dt}{dr} = \frac{(1 + \omega)^{-2/3}}{\lambda_\mathrm{mfp}} ,

    where :math:`\lambda_\mathrm{mfp}` is the forest's mean free path at the quasar's
    redshift. The last factor is a fit to the shadowing by the gas on the way.

    **Range of validity.** The zone's sizes agree with those measured near z = 6. It has
    no quasar lifetime, heating, overdense host or neutral IGM, and is not validated
    below a rest 912 Å. With the default background it grows again beyond z = 7, and
    gives a warning beyond 8. The manual's page on quasars has the comparison.

    Examples
    --------
    >>> import astropy.units as u
    >>> import igmtrans as igm
    >>> zone = igm.ProximityZone(-27)
    >>> model = igm.IGMTransmission.preset("calibrated2027", proximity=zone)
    >>> print(f"{model.window_transmission(6, [1200, 1215.67] * u.AA):.1f}")
    0.4
    """

    m1450: float
    _: KW_ONLY
    euv_slope: float = -1.7
    background: u.Quantity | tuple[ArrayLike, u.Quantity] | None = None
    cosmology: FLRW | str = "Planck18"

    _papers = ("Kulkarni, Worseck & Hennawi 2019, MNRAS 488, 1035",)
    # The forest of the model that calls `omega`; see `_in`.
    _forest = None

    def __post_init__(self) -> None:
        magnitude = _checks.magnitudes(self.m1450, "AB", "m1450")[()]
        absolute, slope = ", an absolute magnitude,", ", the power of frequency,"
        self._set(
            m1450=_checks.parameter(
                magnitude, "m1450", least=-35, most=-10, note=absolute
            ),
            euv_slope=_checks.parameter(
                self.euv_slope, "euv_slope", least=-5, most=0, note=slope
            ),
            background=_checked_background(self.background),
            cosmology=_cosmology.resolve(self.cosmology),
        )

    @property
    def references(self) -> tuple[str, ...]:
        """The papers to cite: for the quasar's spectrum, and the default background."""
        if self.background is not None:
            return self._papers
        return (*self._papers, *_BACKGROUND_PAPERS)

    def omega(
        self, distance: u.Quantity, z: float, forest: Absorbers | None = None
    ) -> u.Quantity:
        """Return the ratio of the quasar's photoionisation rate to the background's.

        A subclass may override this, as ``omega(self, distance, z)``, with any values
        above -1. Those below 0 make the gas more neutral, as in an overdense region.

        Parameters
        ----------
        distance : Quantity
            Proper distances from the quasar. Those under 1 kpc are taken as 1 kpc.
        z : float
            The quasar's redshift.
        forest : Absorbers, optional
            The forest whose mean free path dims the quasar, such as
            ``model.absorbers``. A model uses its own; otherwise the default is
            `Calibrated2026`.

        Returns
        -------
        Quantity
            Dimensionless, of the shape of `distance`.
        """
        if forest is not None or self._forest is None:
            self._check_redshifts(np.array(z := _checks.redshift(z)))
            bound = self._in(Calibrated2026() if forest is None else forest)
            return ProximityZone.omega(bound, distance, z)
        if not getattr(distance, "unit", u.one).is_equivalent(u.Mpc):
            raise u.UnitTypeError("distance needs a length's unit, as in 3 * u.Mpc.")
        r = _checks.numbers(distance.to_value(u.Mpc), "distance")
        _checks.require(r >= 0, r, "distance must not be negative")
        log_r = np.log(np.maximum(r, NEAREST))
        log_flux = np.interp(log_r, _LOG_DISTANCES, self._log_dimmed(float(z)))
        return np.exp(log_flux - 2 * log_r) << u.one

    def _in(self, forest: Absorbers) -> Self:
        """Return a copy whose `omega`, even through a subclass, uses this `forest`."""
        if not isinstance(forest, Absorbers):
            raise TypeError(f"forest must be a model's absorbers, not {forest!r:.60}.")
        bound = copy(self)
        vars(bound)["_forest"] = forest
        return bound

    @cached_property
    def _log_dimmed(self) -> Callable[[float], np.ndarray]:
        """For a redshift, it gives ln(ω r² / Mpc²) at the `_LOG_DISTANCES`."""
        return lru_cache(maxsize=64)(self._solve_dimming)

    def _solve_dimming(self, z: float) -> np.ndarray:
        """Return `_log_dimmed`, by iterating the integral for t until it settles."""
        forest: Any = self._forest
        luminosity = 10 ** (0.4 * (51.60 - self.m1450)) * (LIMIT / 1450) ** 0.61
        rate = LIMIT_CROSS_SECTION * luminosity / (PLANCK * (3 - self.euv_slope))
        at_one_mpc = rate / (4 * np.pi * _MPC**2) / self._background_at(z)
        depth = partial(forest._mean_continuum, z=z)
        path = mean_free_path(depth, forest.lyman_limit, z, self.cosmology)
        r, t = np.exp(_LOG_DISTANCES), np.zeros(_LOG_DISTANCES.size)
        while True:
            dimmed = at_one_mpc * (1 + 0.39 * t) ** -1.57
            slope = (1 + dimmed / r**2) ** (-2 / 3) / path
            last = t
            t = np.append(0, np.cumsum(np.diff(r) * (slope[1:] + slope[:-1]) / 2))
            if (t - last <= 1e-5 * (1 + t)).all():
                return np.log(dimmed)

    def _background_at(self, z: float) -> float:
        """Return Γ in 1/s. A table keeps its end values, for nodes just beyond it."""
        if self.background is None:
            return float(photoionization_rate(z))
        if isinstance(self.background, u.Quantity):
            return float(self.background.value)
        redshifts, rates = self.background
        redshifts = np.asarray(redshifts)
        return float(np.exp(np.interp(z, redshifts, np.log([x.value for x in rates]))))

    def _check_redshifts(self, z: np.ndarray) -> None:
        """Refuse sources outside a table of the background."""
        if isinstance(self.background, tuple):
            low, *_, high = np.asarray(self.background[0])
            rule = (
                f"The zone's background covers z = {low:g} to {high:g}, so z must too"
            )
            _checks.require((z >= low) & (z <= high), z, rule)


def _checked_background(given: Any) -> Any:
    """Return None, one rate in 1/s, or tuples of redshifts and of such rates."""
    if given is None:
        return None
    if not isinstance(given, list | tuple):
        return _checked_rate(given)
    if len(given) != 2 or np.ndim(given[0]) != 1 or not np.iterable(given[1]):
        raise ValueError("background must be one rate, or a table (z, rates).")
    z, rates = _checks.redshifts(given[0], "of the background"), list(given[1])
    if not (z.size == len(rates) > 1 and (np.diff(z) > 0).all()):
        raise ValueError(
            "A table for background needs two or more rising redshifts, and a rate for "
            "each."
        )
    return tuple(z.tolist()), tuple(map(_checked_rate, rates))


def _checked_rate(given: Any) -> u.Quantity:
    """Return one photoionisation rate in 1/s."""
    rate = _checks.quantity(given, "background", u.s**-1)
    note = " in 1/s, which is near 1e-12,"
    _checks.parameter(rate.value, "background", least=1e-20, most=1e-8, note=note)
    return rate
