"""Random terms for the era of reionisation: patchy neutral gas, and the host's own.

Their public methods are also examples of how to write a `RandomTerm`. The private ones
are fast paths, which hold for any subclass that keeps `evaluate`.
"""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from functools import cached_property, lru_cache
from numbers import Real
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from astropy.constants import c as speed_of_light
from numpy.typing import ArrayLike
from scipy.special import logit, ndtri

from .._layers.base import Layer, RestFrameLayer, Transmission
from .._layers.factor import Factor
from .._layers.quadrature import Breaks
from .._snapshot import overrides
from .._values import register
from .damping_wing import ROUNDED_LYMAN_ALPHA, DampingWing
from .factors import HostFactor, WingFactor
from .random_term import AveragedTerm, Parameters, RandomTerm, RandomTermMean
from .voigt_absorber import VoigtAbsorber

if TYPE_CHECKING:
    from astropy.cosmology import FLRW

# The number of neutral islands, and their mean length in comoving Mpc.
_ISLANDS, _ISLAND_LENGTH = 6, 25.5
# A length in comoving Mpc that reaches past the end of any neutral gas.
_ENDLESS = 1e5
# The ranges of the simulations to which the laws were fitted.
_FITTED = {
    "z": (6, 11),
    "neutral_fraction": (0.06, 0.95),
    "log_halo_mass": (10.25, 11.5),
}


def _number(value: object, name: str, least: float, most: float) -> float:
    """Return one plain number, or refuse it if it is not within a range."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be one plain number, not {value!r:.60}.")
    if not least <= float(value) <= most:
        raise ValueError(f"{name} must be from {least:g} to {most:g}, but got {value}.")
    return float(value)


@register
@dataclass(frozen=True, eq=False, repr=False)
class PatchyWing(RandomTerm):
    r"""The Ly-alpha damping wing of a patchy neutral IGM; a term for ``extra``.

    The source lies in an ionised bubble. Beyond it, six neutral islands alternate with
    ionised gaps, and uniform gas fills the rest of the path to `z_end`. Each has the
    profile of `DampingWing`. The laws are our fit to 21cmFAST simulations for z = 6 to
    11, neutral fractions of 0.06 to 0.95, and halos of 10**10.25 to 10**11.5 solar
    masses. Outside those ranges there is a warning. A neutral fraction of 0 gives no
    absorption, and 1 gives `DampingWing`.

    Each sightline has the parameters ``bubble_cmpc``, the distance to the first island,
    and the six lengths ``islands_cmpc`` and ``gaps_cmpc``, all in comoving Mpc.

    Parameters
    ----------
    neutral_fraction : float or tuple
        The volume-weighted neutral fraction, from 0 to 1, or a table ``(z, x)`` of it.
        A table is interpolated linearly, and falls to 0 at `z_end` if it stops short of
        that.
    log_halo_mass : float, optional
        The base-10 logarithm of the mass of the source's halo, in solar masses.
    z_end : float, optional
        The redshift at which reionisation ends.
    cosmology : astropy.cosmology.FLRW or str, optional
        It needs a baryon density.

    Notes
    -----
    With :math:`u = \ln[x / (1 - x)]`, :math:`m = \log_{10} M - 11` and
    :math:`t = \ln[(1 + z) / 8]` at the source, and a standard normal number *g*, the
    distance to the first island is

    .. math::

       R = R_{50} \max(1.19\,e^{\sigma g} - 0.19,\ 0), \qquad
       \sigma = 0.81 - 0.16\,m - 0.23\,t,

       \ln R_{50} = 2.92 - 0.935\,u + m\,(0.31 + 0.17\,u) + t\,(1.23 + 0.48\,u).

    The lengths of islands and gaps are exponential, with means of 25.5 and
    :math:`25.5\,(1 - x) / x` comoving Mpc. Neutral gas lies in voids, so its density is
    :math:`1 - 0.28 \sqrt{1 - x}\,[8 / (1 + z)]^{1.2}` times the mean. With a table, the
    gaps and the uniform gas take the local *x*, which the simulations did not test.

    Examples
    --------
    >>> import astropy.units as u
    >>> import numpy as np
    >>> import igmtrans as igm
    >>> model = igm.IGMTransmission.preset("inoue2014", extra=[igm.PatchyWing(0.5)])
    >>> sightlines = model.sample(z=7, n=10_000, rng=1)
    >>> transmission = model.transmission(8 * 1216.5 * u.AA, sightlines)
    >>> np.percentile(transmission, [16, 50, 84]).round(1)
    <Quantity [0.6, 0.8, 0.9]>
    """

    neutral_fraction: float | tuple[ArrayLike, ArrayLike]
    _: KW_ONLY
    log_halo_mass: float = 11
    z_end: float = 5.3
    cosmology: FLRW | str = "Planck18"

    n_uniform = 1 + 2 * _ISLANDS
    gas_included = DampingWing.gas_included
    references = (
        "Miralda-Escudé 1998, ApJ 501, 15",
        "Mesinger, Furlanetto & Cen 2011, MNRAS 411, 955",
        "Murray et al. 2020, JOSS 5, 2582",
    )

    def __post_init__(self) -> None:
        neutral = DampingWing(1, self.z_end, cosmology=self.cosmology)
        vars(self).update(
            neutral_fraction=_fraction_or_table(self.neutral_fraction),
            log_halo_mass=_number(self.log_halo_mass, "log_halo_mass", 7, 14),
            z_end=neutral.z_end,
            cosmology=neutral.cosmology,
        )

    def draw(self, uniform: np.ndarray, z: np.ndarray) -> dict[str, np.ndarray]:
        """Return the lengths of the bubble, the islands and the gaps, in comoving Mpc.

        Parameters
        ----------
        uniform, z : ndarray
            As for `RandomTerm.draw`.

        Returns
        -------
        dict
            The parameters ``bubble_cmpc``, ``islands_cmpc`` and ``gaps_cmpc``.
        """
        x = self._fraction_at(z)
        odds = logit(np.clip(x, 1e-9, 1 - 1e-9))
        m, t = self.log_halo_mass - 11, np.log((1 + z) / 8)
        log_median = 2.92 - 0.935 * odds + m * (0.31 + 0.17 * odds)
        log_median += t * (1.23 + 0.48 * odds)
        spread = np.exp((0.81 - 0.16 * m - 0.23 * t) * ndtri(uniform[:, 0]))
        bubble = np.exp(log_median) * np.maximum(1.19 * spread - 0.19, 0)
        bubble = np.select(
            [x == 0, x == 1], [_ENDLESS, 0], np.minimum(bubble, _ENDLESS)
        )

        lengths = -_ISLAND_LENGTH * np.log1p(-uniform[:, 1:])
        lengths *= self._history[1].min() < 1  # wholly neutral gas has no islands
        islands, gaps = lengths[:, 0::2], lengths[:, 1::2]
        distance = bubble.copy()
        for island, gap in zip(islands.T, gaps.T, strict=True):
            distance += island
            local = self._fraction_at(self._redshift_at(distance, z))
            gap[:] = np.minimum(gap * (1 - local) / np.maximum(local, 1e-30), _ENDLESS)
            distance += gap
        return {"bubble_cmpc": bubble, "islands_cmpc": islands, "gaps_cmpc": gaps}

    def evaluate(  # type: ignore[override]
        self,
        wave: np.ndarray,
        z: np.ndarray,
        bubble_cmpc: np.ndarray,
        islands_cmpc: np.ndarray,
        gaps_cmpc: np.ndarray,
    ) -> np.ndarray:
        """Return the optical depth of each sightline at each wavelength.

        Parameters
        ----------
        wave, z : ndarray
            As for `RandomTerm.evaluate`.
        bubble_cmpc, islands_cmpc, gaps_cmpc : ndarray
            What `draw` returned.

        Returns
        -------
        ndarray
            Optical depths, with a row for each sightline.
        """
        edges = self._edges(z, bubble_cmpc, islands_cmpc, gaps_cmpc)
        slabs: list[tuple[np.ndarray, np.ndarray, np.ndarray | float]] = [
            (edges[:, [i + 1]], edges[:, [i]], 1) for i in range(0, 2 * _ISLANDS, 2)
        ]
        # A neutral fraction that evolves is followed through the uniform gas in steps.
        steps = 1 if isinstance(self.neutral_fraction, float) else 4
        step = (edges[:, -1:] - self.z_end) / steps
        for low in (self.z_end + i * step for i in range(steps)):
            slabs.append((low, low + step, self._fraction_at(low + step / 2)))
        tau = sum(
            x * self._neutral.slab_depth(wave, low, high) for low, high, x in slabs
        )
        density = 1 - 0.28 * np.sqrt(1 - self._fraction_at(z)) * (8 / (1 + z)) ** 1.2
        return tau * np.maximum(density, 0)

    def breaks(self, z: float) -> np.ndarray:
        """Return the wavelengths of Ly-alpha at `z_end` and at the source.

        Parameters
        ----------
        z : float
            The source's redshift.

        Returns
        -------
        ndarray
            Observed wavelengths in Å.
        """
        return self._neutral.breaks(z)

    def out_of_range(self, z: np.ndarray) -> str | None:
        """Return a warning if any source lies outside the range of the fit.

        Parameters
        ----------
        z : ndarray
            The redshifts of the sources.

        Returns
        -------
        str or None
            The text of the warning, if there is one.
        """
        z = z[z > self.z_end]
        x = self._fraction_at(z)
        # With no neutral gas, or nothing else, the fit is not used.
        z, x = z[(x > 0) & (x < 1)], x[(x > 0) & (x < 1)]
        if z.max(initial=0) > (last := self._history[0, -1]):
            return (
                f"PatchyWing's table of neutral fractions ends at z = {last:g}, so its "
                f"last value was used up to z = {z.max():g}. Extend the table."
            )
        values = z, x, np.full(z.shape, self.log_halo_mass)
        for (name, (least, most)), given in zip(_FITTED.items(), values, strict=True):
            if (outside := given[(given < least) | (given > most)]).size:
                farthest = outside[abs(outside - (least + most) / 2).argmax()]
                return (
                    f"PatchyWing was fitted for {name} = {least:g} to {most:g}, and is "
                    f"extrapolated as far as {farthest:g}."
                )
        return None

    def _quick_mean(self, others: Transmission) -> Layer:
        return AveragedTerm(self, others, anywhere=overrides(self, "evaluate"))

    def _factor(self, label: str) -> Factor:
        if not overrides(self, "evaluate"):
            return WingFactor(self, label, self._island_breaks)
        return super()._factor(label)

    def _edges(
        self, z: np.ndarray, bubble: np.ndarray, islands: np.ndarray, gaps: np.ndarray
    ) -> np.ndarray:
        """Return the redshifts at which sightlines enter and leave neutral gas."""
        lengths = np.stack([islands, gaps], axis=-1).reshape(-1, 2 * _ISLANDS)
        return self._redshift_at(np.column_stack([bubble, lengths]).cumsum(axis=1), z)

    def _island_breaks(self, z: np.ndarray, drawn: Parameters) -> Breaks:
        """Return the rest wavelengths of Ly-alpha at each sightline's `_edges`."""
        lengths = (drawn[f"{name}_cmpc"] for name in ("bubble", "islands", "gaps"))
        edges = self._edges(z[:, None], *lengths)
        rest = ROUNDED_LYMAN_ALPHA * (1 + edges) / (1 + z[:, None])
        return np.arange(z.size).repeat(rest.shape[1]), rest.ravel()

    def _fraction_at(self, z: np.ndarray) -> np.ndarray:
        """Return the neutral fraction at each of the redshifts `z`."""
        return np.interp(z, *self._history)

    @cached_property
    def _history(self) -> np.ndarray:
        """A row of ascending redshifts, and a row of the neutral fraction at each."""
        if isinstance(self.neutral_fraction, float):
            return np.array([[0, np.inf], [self.neutral_fraction] * 2])
        table = np.array(self.neutral_fraction)
        return (
            np.hstack([[[self.z_end], [0]], table])
            if self.z_end < table[0, 0]
            else table
        )

    @cached_property
    def _neutral(self) -> DampingWing:
        """Wholly neutral gas of the mean density."""
        return DampingWing(1, self.z_end, cosmology=self.cosmology)

    @cached_property
    def _distances(self) -> tuple[np.ndarray, np.ndarray]:
        """Redshifts from `z_end` up, and their comoving distances from it in Mpc."""
        cosmology: FLRW = self.cosmology
        z = self.z_end + (1 + self.z_end) * np.expm1(np.arange(0, 10, 2e-3))
        steps = np.diff(z) * cosmology.inv_efunc((z[:-1] + z[1:]) / 2)
        return z, cosmology.hubble_distance.to_value(u.Mpc) * np.append(
            0, steps.cumsum()
        )

    def _redshift_at(self, distance: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return the redshift `distance` comoving Mpc in front of `z`, or `z_end`."""
        redshifts, distances = self._distances
        source = np.interp(z, redshifts, distances)
        return np.interp(source - distance, distances, redshifts)


def _fraction_or_table(given: object) -> float | tuple[tuple[float, ...], ...]:
    """Return a neutral fraction, or rows of ascending redshifts and their fractions."""
    if np.isscalar(given) or given is None or getattr(given, "ndim", 1) == 0:
        return _number(given, "neutral_fraction", 0, 1)
    try:
        z, x = (np.asarray(row, float) for row in given)  # type: ignore[attr-defined]
        order = np.argsort(z)
        is_table = z.ndim == 1 and z.shape == x.shape and all(np.diff(z[order]) > 0)
    except (TypeError, ValueError):
        is_table = False
    if not (is_table and z.size > 1):
        raise ValueError(
            "neutral_fraction must be a number, or a table (z, x) of two equally long "
            f"lists with two or more different redshifts, not {given!r:.60}."
        )
    return (
        tuple(_number(item, "z in the table (z, x)", 0, 1e4) for item in z[order]),
        tuple(_number(item, "neutral_fraction", 0, 1) for item in x[order]),
    )


@register
@dataclass(frozen=True, eq=False, repr=False)
class HostAbsorber(RandomTerm):
    """Hydrogen in the source's own galaxy, of random column density; for ``extra``.

    It is a `VoigtAbsorber` at the source's redshift. The base-10 logarithm of its
    column density is normal, and is each sightline's parameter ``log_column``. It holds
    at any redshift. Mason et al. (2026, A&A 705, A114) find a median of 20.8 in the era
    of reionisation. We know of no measured scatter, so there are no defaults.

    Parameters
    ----------
    log_column : float
        The median of log10 of the H I column density in cm^-2, from 0 to 25.
    scatter : float
        Its standard deviation in dex, from 0 to 5.
    doppler : Quantity, optional
        The Doppler parameter, from 0.1 to 1000 km/s.

    Examples
    --------
    >>> import igmtrans as igm
    >>> host = igm.HostAbsorber(21, scatter=0.7)
    >>> model = igm.IGMTransmission.preset("inoue2014", extra=[host])
    >>> log_column = model.sample(z=8, n=10_000, rng=1).parameters["log_column"]
    >>> print(f"{log_column.mean():.1f} ± {log_column.std():.1f}")
    21.0 ± 0.7
    """

    log_column: float
    scatter: float
    doppler: u.Quantity = "30.0 km/s"

    gas_included = frozenset({"host gas"})

    def __post_init__(self) -> None:
        median = VoigtAbsorber(self.log_column, doppler=self.doppler)
        vars(self).update(
            log_column=median.log_column,
            scatter=_number(self.scatter, "scatter", 0, 5),
            doppler=median.doppler,
        )

    def draw(self, uniform: np.ndarray, z: np.ndarray) -> dict[str, np.ndarray]:
        """Return log10 of each sightline's column density in cm^-2.

        Parameters
        ----------
        uniform, z : ndarray
            As for `RandomTerm.draw`.

        Returns
        -------
        dict
            The parameter ``log_column``.
        """
        return {"log_column": self.log_column + self.scatter * ndtri(uniform[:, 0])}

    def evaluate(  # type: ignore[override]
        self, wave: np.ndarray, z: np.ndarray, log_column: np.ndarray
    ) -> np.ndarray:
        """Return the optical depth of each sightline at each wavelength.

        Parameters
        ----------
        wave, z : ndarray
            As for `RandomTerm.evaluate`.
        log_column : ndarray
            What `draw` returned.

        Returns
        -------
        ndarray
            Optical depths, with a row for each sightline.
        """
        cross_section = self._one_atom.evaluate(wave / (1 + z), 0)
        return 10**log_column * cross_section

    def breaks(self, z: float) -> np.ndarray:
        """Return wavelengths that resolve the lines' cores and the continuum's edge.

        Parameters
        ----------
        z : float
            The source's redshift.

        Returns
        -------
        ndarray
            Observed wavelengths in Å.
        """
        velocities = self.doppler * np.linspace(-4, 4, 17)
        shifts = 1 + (velocities / speed_of_light).to_value(u.one)
        return np.outer(self._one_atom.breaks(z), shifts).ravel()

    def _quick_mean(self, others: Transmission) -> Layer:
        if overrides(self, "draw", "evaluate"):
            return super()._quick_mean(others)
        return _mean_host(HostAbsorber(self.log_column, self.scatter, self.doppler))

    def _factor(self, label: str) -> Factor:
        if not overrides(self, "evaluate"):
            return HostFactor(self, label, float(self.doppler.value))
        return super()._factor(label)

    @cached_property
    def _one_atom(self) -> VoigtAbsorber:
        """A column density of 1 cm^-2, whose optical depth is the cross-section."""
        return VoigtAbsorber(0, doppler=self.doppler)


@lru_cache(maxsize=8)
def _mean_host(host: HostAbsorber) -> RestFrameLayer:
    """Return the hosts' mean transmission, which is the same at every redshift."""
    mean = RandomTermMean(host, 0.0, np.ones_like)
    return RestFrameLayer(mean.curve(np.array([0.1, 1e7]), is_range=True))
