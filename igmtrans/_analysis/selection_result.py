"""The completeness of a colour cut, and the volumes and counts that follow from it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import astropy.units as u
import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike
from scipy.special import betaincinv

from .. import _checks, _cosmology
from .._arrays import take
from .._numerics import gauss, log_grid
from .._sightlines.origin import Origin
from .base import ONE_SIGMA, Analysis, central_quantiles

_WHOLE_SKY = 4 * np.pi * u.sr
# The widest intervals of the integrals over ln(1 + z) and over magnitude.
_VOLUME_STEP, _MAGNITUDE_STEP = 0.1, 0.1


class Selection(Analysis):
    """The fraction that a cut selects, as `selection_fraction` returns it.

    Arrays have a value for each redshift. If a grid of `magnitudes` was given, apparent
    or absolute, they have a row for each redshift and a column for each magnitude.

    You do not construct this class: call `selection_fraction`, or `read` a saved
    result.
    """

    _kind = "Selection"

    def __init__(
        self,
        counts: np.ndarray,
        trials: np.ndarray | None,
        origin: Origin,
        inputs: dict[str, Any],
        cosmology: Any,
    ) -> None:
        super().__init__(origin, inputs)
        # For templates, `trials` is how many single sources would be as precise.
        self._counts, self._trials = counts, trials
        self._cosmology = cosmology

    @property
    def z(self) -> np.ndarray:
        """The redshifts."""
        return np.array(self._inputs["z"])

    @property
    def magnitudes(self) -> np.ndarray | None:
        """The grid of apparent or of absolute magnitudes, or None if there is none."""
        grid = _magnitude_grid(self._inputs)
        return None if grid is None else np.array(grid)

    @property
    def _is_absolute(self) -> bool:
        return "absolute_magnitudes" in (self._inputs["brightness"] or {})

    @property
    def n(self) -> int:
        """The number of sightlines at each redshift."""
        return self._inputs["n"]

    @property
    def counts(self) -> np.ndarray:
        """The number of sightlines selected; for templates, its weighted mean."""
        return self._counts.copy()

    @property
    def fraction(self) -> np.ndarray:
        """The fraction selected, which is also called the completeness."""
        return self._counts / self.n

    def interval(self, level: float = ONE_SIGMA) -> tuple[np.ndarray, np.ndarray]:
        """Return the sampling error of `fraction`, as a confidence interval.

        It holds the fraction of infinitely many sightlines at least as often as `level`
        says, and keeps a width where none or all are selected.

        Templates share their sightlines, so they are not separate trials. For them the
        number of trials is p (1 − p) / (s² + 1/n) times `n`, and at least `n`. Here p
        is `fraction`, and s² the variance between sightlines of the weight selected.

        Parameters
        ----------
        level : float, optional
            The confidence, from 0 to 1; by default that of one standard deviation.

        Returns
        -------
        lower : ndarray
            The lower limits, in the shape of `fraction`.
        upper : ndarray
            The upper limits.

        References
        ----------
        Clopper & Pearson 1934, Biometrika 26, 404.
        """
        low, high = central_quantiles(level)
        trials = self.n if self._trials is None else self._trials
        hits = self._counts * (trials / self.n)
        misses = (self.n - self._counts) * (trials / self.n)
        lower = betaincinv(np.where(hits, hits, 1), misses + 1, low)
        upper = betaincinv(hits + 1, np.where(misses, misses, 1), high)
        return np.where(hits, lower, 0), np.where(misses, upper, 1)

    def effective_volume(self, area: u.Quantity) -> u.Quantity:
        r"""Return the comoving volume, weighted by the fraction selected.

        .. math:: V = \Omega \int C(z) \, \frac{dV}{dz \, d\Omega} \, dz

        Ω is the area and C is `fraction`, taken as linear between the redshifts. The
        integral runs from the least of them to the greatest, so for a cut's whole
        volume `fraction` must fall to zero at both ends. The cosmology is the
        photometer's.

        Parameters
        ----------
        area : Quantity
            The survey's solid angle, such as ``10 * u.deg**2``.

        Returns
        -------
        Quantity
            In Mpc³: one value, or one for each of `magnitudes`. The number of sources
            selected is this times their comoving density.
        """
        if not isinstance(area, str | u.Quantity):
            raise u.UnitTypeError(
                f"area needs a unit: write {area!r:.60} * u.deg**2 or {area!r:.60} * "
                "u.arcmin**2, whichever you mean."
            )
        area = _checks.quantity(area, "area", u.deg**2)
        if area > _WHOLE_SKY * (1 + 1e-4):
            raise ValueError(
                f"area is {area:.6g}, which is more than the whole sky "
                f"({_WHOLE_SKY.to(u.deg**2):.0f})."
            )
        if self._cosmology is None:
            raise ValueError(
                "A volume needs a cosmology, and the photometer had cosmology=None. "
                "Give it one, such as astropy.cosmology.Planck18."
            )
        order = np.argsort(self.z)
        z = self.z[order]
        if z.size < 2 or not np.diff(z).all():
            raise ValueError(
                "A volume needs two or more redshifts, none of them repeated. Give "
                "selection_fraction a grid, such as z=np.arange(2, 4.5, 0.05)."
            )
        nodes, widths = gauss(log_grid(1 + z[0], 1 + z[-1], _VOLUME_STEP, 1 + z) - 1, 4)
        cosmology = _cosmology.resolve(self._cosmology)
        shells = area * cosmology.differential_comoving_volume(nodes) * widths
        return (shells @ _interpolated(nodes, z, self.fraction[order])).to(u.Mpc**3)

    def redshift_distribution(
        self, luminosity_function: Callable[[np.ndarray, float], ArrayLike | u.Quantity]
    ) -> u.Quantity:
        r"""Return the number of sources selected, per unit redshift and square degree.

        .. math:: \frac{dN}{dz \, d\Omega} = \frac{dV}{dz \, d\Omega}
                  \int \phi(M, z) \, C(M, z) \, dM

        C is `fraction`, taken as linear between the ``absolute_magnitudes`` that were
        given to `selection_fraction`. The integral runs from the least of them to the
        greatest, so to count every source they must reach so faint that none is
        selected. The cosmology is the photometer's.

        Parameters
        ----------
        luminosity_function : callable
            Takes a plain array of absolute AB magnitudes at 1500 Å and one redshift,
            and returns φ, the number of sources per comoving volume and magnitude: as
            a Quantity, or as plain numbers in Mpc⁻³ mag⁻¹.

        Returns
        -------
        Quantity
            The value of dN/dz at each of `z`, in deg⁻². Its integral is the number of
            sources per square degree.
        """
        if not callable(luminosity_function):
            raise TypeError(
                "luminosity_function must be a function of (M, z), not "
                f"{luminosity_function!r:.60}."
            )
        given = self.magnitudes if self._is_absolute else None
        if given is None or np.ptp(given) == 0:
            raise ValueError(
                "A redshift distribution needs two or more absolute magnitudes. Give "
                "selection_fraction a grid, such as "
                "absolute_magnitudes=np.arange(-24, -17, 0.25)."
            )
        magnitudes, columns = np.unique(given, return_index=True)
        steps = np.arange(magnitudes[0], magnitudes[-1], _MAGNITUDE_STEP)
        nodes, widths = gauss(np.union1d(magnitudes, steps), 4)
        density = np.array(
            [_number_density(luminosity_function, nodes, z) for z in self.z.tolist()]
        )
        fraction = _interpolated(nodes, magnitudes, self.fraction.T[columns]).T
        shells = _cosmology.resolve(self._cosmology).differential_comoving_volume(
            self.z
        )
        return (shells * ((density * fraction) @ widths) / u.Mpc**3).to(u.deg**-2)

    def to_table(self) -> Table:
        """Return a row for each redshift, or for each redshift and magnitude.

        Returns
        -------
        Table
            The columns are ``z``, ``magnitude`` or ``absolute_magnitude`` if there is a
            grid of them, ``counts``, ``fraction``, and the ``lower`` and ``upper`` ends
            of the default `interval`. Templates add the number of ``trials`` behind
            that interval. The header holds `meta`.
        """
        columns = {"z": self.z}
        if self.magnitudes is not None:
            z, magnitude = np.meshgrid(self.z, self.magnitudes, indexing="ij")
            name = "absolute_magnitude" if self._is_absolute else "magnitude"
            columns = {"z": z, name: magnitude}
        lower, upper = self.interval()
        columns |= {"counts": self.counts, "fraction": self.fraction}
        columns |= {"lower": lower, "upper": upper}
        if self._trials is not None:
            columns["trials"] = self._trials
        return self._table({name: values.ravel() for name, values in columns.items()})

    @classmethod
    def _from_saved(cls, table: Table, origin: Origin, inputs: dict[str, Any]) -> Self:
        shape = [len(inputs["z"])]
        if (grid := _magnitude_grid(inputs)) is not None:
            shape.append(len(grid))
        trials = None
        if "weights" in inputs:
            trials = np.array(table["trials"], float).reshape(shape)
        counts = np.array(table["counts"], np.int64 if trials is None else float)
        return cls(counts.reshape(shape), trials, origin, inputs, inputs["cosmology"])

    def __repr__(self) -> str:
        z, noise = self.z, "with" if self._inputs["noise"] else "without"
        what = f"{self.n:,} sightlines"
        if "weights" in self._inputs:
            what = f"{len(self._inputs['weights']):,} templates on {what}"
        where = f"z = {z[0]:g}" if z.size == 1 else f"each of {z.size} redshifts"
        if self.magnitudes is not None:
            kind = "absolute " * self._is_absolute
            where += f" and {self.magnitudes.size} {kind}magnitudes"
        return (
            f"<Selection by {self._inputs['cut']['name']} of {what} at {where}, "
            f"{noise} noise>"
        )


def _magnitude_grid(inputs: dict[str, Any]) -> list[float] | None:
    """Return the apparent or absolute magnitudes that were tried at every redshift."""
    brightness = inputs["brightness"] or {}
    return brightness.get("magnitudes", brightness.get("absolute_magnitudes"))


def _interpolated(x: np.ndarray, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolate linearly along the first axis of `values`, from `nodes` to `x`."""
    return np.apply_along_axis(lambda column: np.interp(x, nodes, column), 0, values)


def _number_density(
    function: Callable[..., Any], magnitudes: np.ndarray, z: float
) -> np.ndarray:
    """Return a user's luminosity function in Mpc^-3 mag^-1, at each of `magnitudes`."""
    name = "luminosity_function"

    def plain(magnitudes: np.ndarray) -> np.ndarray:
        values, unit = take(function(magnitudes, z), name).unmasked(name)
        if unit is None:
            return values
        for known in u.Mpc**-3 / u.mag, u.Mpc**-3:
            if unit.is_equivalent(known):
                return values * unit.to(known)
        raise u.UnitsError(
            f"{name} must return a number per comoving volume and magnitude, as in "
            f"1 / (Mpc3 mag), but has the unit {unit}."
        )

    return _checks.call_checked(plain, f"At z = {z:g}, {name}", magnitudes)
