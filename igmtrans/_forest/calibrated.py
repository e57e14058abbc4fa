"""A clustered forest, fitted to measurements from z = 0 to 6.1."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, partial

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from .. import _papers
from .._checks import flag, parameter
from .._values import describe, is_ours, register
from .base import CLUSTERING_VELOCITIES, KM_S, ResolvedForest, bins_in, velocity_within
from .calibrated_members import TABLE
from .lattice import BIN_VELOCITY
from .table import CircumgalacticGas, Clustering, Doppler, ForestTable

# The column densities, as log10 of cm^-2, at which the five counts are stated.
_ANCHORS = np.array([12, 14, 16, 18, 20.3])
# Above the last, the count per ln N falls as this power, and is cut off exponentially.
_DAMPED_SLOPE, _DAMPED_CUT_OFF = -0.3, 2.5e21
# 1 + z at which the counts are stated; where they stop growing, and how sharply.
_PIVOT, _SATURATION, _SATURATION_SHARPNESS = 4.0, 8.0, 30
# The power of N in the local forest's count per ln N, and the width in redshift over
# which that forest takes over.
_LOCAL_SLOPE, _LOCAL_WIDTH = -0.65, 0.2
# The factors by which the forest, and the strong lines, rise through reionisation.
_FOREST_RISE, _STRONG_RISE = 4.0, 25.0
# The patchiness through reionisation, as a fraction of the greatest that is allowed,
# and the width in redshift of its rise.
_PEAK_PATCHINESS, _PATCH_RISE_WIDTH = 0.95, 0.45
# The redshift at which clumps and patches fade away, and the width of that.
_FADE_REDSHIFT, _FADE_WIDTH = 7.2, 0.3
# Clumps evolve slowly, so the broadband form finds their variance at one node in this
# many. Released seeds rely on the value.
_CLUMP_NODE_STEP = 8
# Circumgalactic gas, as in Steidel et al. 2018: A and β of d²n/dN dz = A N^-β (1 + z),
# the range of N in cm^-2, and the extent in km/s.
_CGM_AMPLITUDE, _CGM_BETA, _CGM_COLUMNS = 10**6.716, 1.381, (1e13, 1e21)
_CGM_VELOCITY = 700.0

# The least and greatest value of each plain parameter.
RANGES = {
    "weak": (1, 1e4),
    "weak_gamma": (-2, 6),
    "forest": (1, 1e3),
    "forest_gamma": (1, 7),
    "strong": (0.01, 100),
    "strong_gamma": (1, 7),
    "limit": (1e-3, 10),
    "limit_gamma": (-2, 6),
    "damped": (1e-3, 10),
    "damped_gamma": (-2, 6),
    "slowing": (0, 2),
    "local": (1, 100),
    "local_redshift": (0, 3),
    "forest_rise_redshift": (5, 12),
    "strong_rise_redshift": (5, 12),
    "rise_width": (0.05, 2),
    "clump_share": (0, 1),
    "clump_rate": (0.1, 50),
    "clump_gamma": (-2, 6),
    "patchiness": (0, 1),
    "patch_redshift": (3, 12),
}
# The same for those in km/s.
VELOCITY_RANGES = {"doppler": (10, 100), **CLUSTERING_VELOCITIES}


@register
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Calibrated2026(ResolvedForest):
    r"""A clustered forest, from thin lines to damped systems, fitted to measurements.

    It is the population of the presets ``"calibrated2026_resolved"`` and
    ``"calibrated2026"``. The defaults were fitted from z = 0 to 6.1.

    Parameters
    ----------
    weak, weak_gamma : float
        Absorbers per unit ln N and per unit ln(1 + z) at z = 3, for a column density N
        of 1e12 cm^-2; and the power of 1 + z with which that count grows there.
    forest, forest_gamma : float
        The same at 1e14 cm^-2. Power laws in N join the five counts.
    strong, strong_gamma : float
        The same at 1e16 cm^-2.
    limit, limit_gamma : float
        The same at 1e18 cm^-2.
    damped, damped_gamma : float
        The same at 2e20 cm^-2.
    slowing : float
        The first three counts, and the clumps, grow as :math:`g^{\gamma - s \ln g}`,
        where :math:`g = (1 + z) / 4` and :math:`s` is this number.
    local : float
        The count at 1e14 cm^-2 and z = 0. Up to 1e16 cm^-2, the local forest's counts
        go as :math:`(1 + z) N^{-0.65}`.
    local_redshift : float
        The middle of the change to the local forest.
    forest_rise_redshift, strong_rise_redshift : float
        The middle of the rise through reionisation, which multiplies `forest` by 4,
        `strong` by 25 and `limit` by 5.
    rise_width : float
        The width of that rise in redshift.
    clump_rate, clump_gamma : float
        Clumps per 1,000 km/s at z = 3, and the power of 1 + z with which that grows.
    patch_redshift : float
        The middle of the rise of `patchiness` to 95% of its greatest value.
    doppler : Quantity
        The scale of the distribution of Doppler parameters under `ResolvedForest`.
    clump_width : Quantity
        The length of a clump, as a velocity; it is rounded to 16 km/s.
    clump_share : float
        The fraction of absorbers below 1e16 cm^-2 that lie in clumps. It is assumed:
        the data fix only its combination with `clump_rate`.
    patchiness : float
        The standard deviation, at low redshift, of a factor that multiplies the rate
        of all absorbers over long stretches, the patches. It cannot exceed the square
        root of 1,000 km/s over `patch_length`. It is assumed.
    patch_length : Quantity
        The length of a patch, as a velocity; it is rounded to 1,000 km/s. It is
        assumed.
    cgm : bool
        Add the circumgalactic gas of Steidel et al. 2018 within 700 km/s of the
        source. It was measured around star-forming galaxies at z = 3.

    Notes
    -----
    An absorber outside clumps removes a mean fraction :math:`K(\lambda)` of the light.
    A clump of :math:`m` absorbers on average removes :math:`t / (1 + t)`, where
    :math:`t` is :math:`mK` averaged over its width. So for :math:`n` absorbers outside
    clumps and :math:`\nu` clumps, each per unit :math:`\ln(1 + z)`, and before patches,

    .. math:: \tau_\mathrm{eff} = \int \left(nK + \frac{\nu t}{1 + t}\right)
       d\ln(1 + z) .

    The manual's page "How the forest is computed" derives this, and the patches' part.

    **Range of validity.** The model holds for gas from z = 0 to 6.1, with column
    densities from 1e12 to 3e22 cm^-2. At higher redshift nothing was fitted: the gas
    turns uniformly opaque, and stops evolving near z = 9. It has hydrogen alone, so it
    overstates the transmission below a rest 504 Å, where helium absorbs. It has no
    metal lines or damping wing of a neutral IGM; for a quasar, add a `ProximityZone`.
    The manual's page on the calibration has the data, and says where the model misses
    them.

    Examples
    --------
    >>> import igmtrans as igm
    >>> smooth = igm.Calibrated2026(clump_share=0)
    >>> smooth
    Calibrated2026(clump_share=0.0)
    >>> model = igm.IGMTransmission(smooth)
    >>> usual = igm.IGMTransmission.preset("calibrated2026_resolved")
    >>> bool(model.lyman_alpha_depth(3) > usual.lyman_alpha_depth(3))
    True
    """

    # The fitted values and their formal errors.
    weak: float = 6621.0  # ± 460
    weak_gamma: float = 2.514  # ± 0.31
    forest: float = 350.1  # ± 9.4
    forest_gamma: float = 4.107  # ± 0.15
    strong: float = 13.72  # ± 0.65
    strong_gamma: float = 2.691  # ± 0.29
    limit: float = 0.7035  # ± 0.038
    limit_gamma: float = 2.009  # ± 0.12
    damped: float = 0.6267  # ± 0.012
    damped_gamma: float = 2.444  # ± 0.12
    slowing: float = 0.2551  # ± 0.2
    local: float = 15.86  # ± 0.77
    local_redshift: float = 1.413  # ± 0.16
    forest_rise_redshift: float = 6.302  # ± 0.097
    strong_rise_redshift: float = 6.09  # ± 0.14
    rise_width: float = 0.376  # ± 0.03
    clump_rate: float = 3.46  # ± 0.17
    clump_gamma: float = 4.531  # ± 0.24
    patch_redshift: float = 5.458  # ± 0.035
    doppler: u.Quantity = "21.5 km/s"  # ± 0.2
    clump_width: u.Quantity = "282.6 km/s"  # ± 7.8
    # These were assumed.
    clump_share: float = 0.6
    patchiness: float = 0.03
    patch_length: u.Quantity = "8000 km/s"
    cgm: bool = False

    column_range = (1e12, 10**22.5)
    fixed_doppler = False
    _papers = _papers.CALIBRATION

    def __post_init__(self) -> None:
        for name, (least, most) in RANGES.items():
            value = parameter(getattr(self, name), name, least=least, most=most)
            self._set(**{name: value})
        for name, (least, most) in VELOCITY_RANGES.items():
            self._set(**{name: velocity_within(getattr(self, name), name, least, most)})
        self._set(cgm=flag(self.cgm, "cgm"))
        note = ", for this patch_length,"
        parameter(
            self.patchiness, "patchiness", most=self._most_patchiness(), note=note
        )

    def __repr__(self) -> str:
        # Only this is short. A saved record holds every parameter, and so keeps its
        # meaning if the defaults are refitted.
        if not is_ours(type(self)):
            return super().__repr__()
        given, usual = (describe(x)["parameters"] for x in (self, type(self)()))
        changed = (f"{k}={v!r}" for k, v in given.items() if v != usual[k])
        return f"{type(self).__name__}({', '.join(changed)})"

    @property
    def references(self) -> tuple[str, ...]:
        """The papers to cite for this model: those of the data it was fitted to."""
        return (*self._papers, _papers.STEIDEL2018) if self.cgm else self._papers

    def density(self, column: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return the mean number of absorbers per unit column density and redshift.

        Parameters
        ----------
        column : ndarray
            H I column densities in cm^-2, as plain numbers.
        z : ndarray
            Redshifts, one for each column density.

        Returns
        -------
        ndarray
            The density in cm^2, without circumgalactic gas.
        """
        column, z = np.broadcast_arrays(np.asarray(column, float), np.asarray(z, float))
        redshifts, which = np.unique(z, return_inverse=True)
        log_counts, which = np.log(self._counts(redshifts)), which.reshape(z.shape)
        # Power laws join the counts at the anchors.
        index = np.interp(np.log10(column), _ANCHORS, np.arange(_ANCHORS.size))
        low = np.minimum(index.astype(np.intp), _ANCHORS.size - 2)
        start, stop = log_counts[low, which], log_counts[low + 1, which]
        count = np.exp(start + (index - low) * (stop - start))
        # Beyond the last anchor, damped systems follow a Schechter function.
        last = 10 ** _ANCHORS[-1]
        damped = np.maximum(column, last)
        count *= (damped / last) ** _DAMPED_SLOPE
        count *= np.exp((last - damped) / _DAMPED_CUT_OFF)
        least, most = self.column_range
        in_range = (column >= least) & (column <= most)
        return np.where(in_range, count / column / (1 + z), 0)

    def clumps_and_patches(self, z: np.ndarray) -> dict[str, ArrayLike]:
        """Return how the absorbers cluster at each redshift.

        Parameters
        ----------
        z : ndarray
            Redshifts of the gas.

        Returns
        -------
        dict
            The five entries listed under `ResolvedForest.clumps_and_patches`. They
            evolve from the parameters of the same names: `clump_rate` holds at z = 3,
            and `clump_share` and `patchiness` at low redshift.
        """
        share, rate, patchiness = self._evolved(np.asarray(z, float), self.clump_rate)
        return {
            "clump_share": share,
            "clump_rate": rate,
            "clump_width": self.clump_width,
            "patchiness": patchiness,
            "patch_length": self.patch_length,
        }

    def _evolved(self, z: np.ndarray, clump_rate: float) -> np.ndarray:
        """Return s, ν and σ_P of `Clustering`, with shape (3, *z.shape).

        `clump_rate` is ν at z = 3, per any length; the result is per the same length.
        """
        # Clumps and patches fade away where all the gas is opaque.
        fading = expit((_FADE_REDSHIFT - z) / _FADE_WIDTH)
        # Clumps stop becoming rarer where the local forest takes over.
        above = np.logaddexp(0, (z - self.local_redshift) / _LOCAL_WIDTH)
        growth = _growth(self.local_redshift + _LOCAL_WIDTH * above)
        rate = clump_rate * self._evolution(growth, self.clump_gamma)
        # Patchiness rises through reionisation.
        peak = max(_PEAK_PATCHINESS * self._most_patchiness(), self.patchiness)
        rise = expit((z - self.patch_redshift) / _PATCH_RISE_WIDTH)
        patchiness = self.patchiness + (peak - self.patchiness) * rise
        return np.array([self.clump_share * fading, rate, patchiness * fading])

    def _counts(self, z: np.ndarray) -> np.ndarray:
        """Return absorbers per unit ln N and ln(1 + z), with shape (anchors, z)."""
        growth = _growth(z)
        forest_rise = self._rise(z, self.forest_rise_redshift, _FOREST_RISE)
        strong_rise = self._rise(z, self.strong_rise_redshift, _STRONG_RISE)
        weak = self.weak * self._evolution(growth, self.weak_gamma)
        forest = self.forest * self._evolution(growth, self.forest_gamma) * forest_rise
        strong = self.strong * self._evolution(growth, self.strong_gamma) * strong_rise
        limit = self.limit * growth**self.limit_gamma * np.sqrt(strong_rise)
        damped = self.damped * growth**self.damped_gamma
        # At low redshift the first three pass, in the logarithm, to the local forest's.
        local_shape = 10 ** (_LOCAL_SLOPE * (_ANCHORS[:3, None] - _ANCHORS[1]))
        local = self.local * local_shape * (1 + z)
        weight = expit((self.local_redshift - z) / _LOCAL_WIDTH)
        thin = local**weight * np.array([weak, forest, strong]) ** (1 - weight)
        return np.vstack([thin, limit, damped])

    def _evolution(self, growth: np.ndarray, gamma: float) -> np.ndarray:
        """Return the factor g^(γ - slowing ln g) on a count, for each `growth` g."""
        return growth ** (gamma - self.slowing * np.log(growth))

    def _rise(self, z: np.ndarray, middle: float, factor: float) -> np.ndarray:
        """Return a logistic step from 1 to `factor` at the redshift `middle`."""
        return 1 + (factor - 1) * expit((z - middle) / self.rise_width)

    def _most_patchiness(self) -> float:
        """Return the greatest σ_P that keeps the patch factor positive, 1 / √M."""
        return bins_in(self.patch_length) ** -0.5

    def _clustering(self) -> Clustering | None:
        clustering = super()._clustering()
        is_own = type(self).clumps_and_patches is Calibrated2026.clumps_and_patches
        if clustering is None or not is_own:
            return clustering
        # Our own functions are smooth and need no checks. Converting the rate before
        # it is evolved keeps released seeds the same to the last bit.
        per_bin = self.clump_rate * BIN_VELOCITY / 1000
        parameters = partial(self._evolved, clump_rate=per_bin)
        return clustering._replace(parameters=parameters, node_step=_CLUMP_NODE_STEP)

    def _circumgalactic_gas(self) -> CircumgalacticGas | None:
        if not self.cgm:
            return None
        table = _cgm_table(self._doppler())
        return CircumgalacticGas(table, _CGM_VELOCITY / BIN_VELOCITY, replaces=False)


@register
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Calibrated2027(Calibrated2026):
    """The clustered forest of `Calibrated2026`, refitted in the Lyman continuum.

    It is the population of the presets ``"calibrated2027_resolved"`` and
    ``"calibrated2027"``, which add `Helium` to it. An absorber's continuum falls as
    the wavelength to the power 2.75, which is within 2% of hydrogen's cross-section
    down to 400 Å. The mean free paths were fitted in the way that they were measured.

    Parameters
    ----------
    weak, weak_gamma, forest, forest_gamma, strong, strong_gamma : float
        The counts at z = 3 of absorbers of 1e12, 1e14 and 1e16 cm^-2, and their powers
        of 1 + z. `Calibrated2026` defines these and all the other parameters.
    limit, limit_gamma, damped, damped_gamma : float
        The same at 1e18 and 2e20 cm^-2.
    slowing, local, local_redshift : float
        The curvature of that evolution, and the forest at low redshift.
    forest_rise_redshift, strong_rise_redshift, rise_width : float
        The rise through reionisation.
    clump_rate, clump_gamma, patch_redshift : float
        The number of clumps, and the redshift at which patches grow.
    doppler, clump_width : Quantity
        The scale of the Doppler parameters, and the length of a clump.
    clump_share, patchiness : float
        The strengths of clumps and patches, which are assumed.
    patch_length : Quantity
        The length of a patch, which is assumed.
    cgm : bool
        Add the circumgalactic gas of Steidel et al. 2018 within 700 km/s of the
        source. It was measured around star-forming galaxies at z = 3.

    Notes
    -----
    **Range of validity.** It is that of `Calibrated2026`: gas from z = 0 to 6.1. The
    manual's page on the calibration has the data, and says where the model misses
    them. `IGMTransmission.ensemble` gives the uncertainty of the fit.

    Examples
    --------
    >>> import igmtrans as igm
    >>> igm.Calibrated2027(clump_share=0)
    Calibrated2027(clump_share=0.0)
    """

    # The fitted values and their formal errors; see tools/forest_fit/README.rst.
    weak: float = 6811.0  # ± 460
    weak_gamma: float = 2.652  # ± 0.23
    forest: float = 337.2  # ± 8.8
    forest_gamma: float = 3.888  # ± 0.051
    strong: float = 15.16  # ± 0.59
    strong_gamma: float = 3.398  # ± 0.2
    limit: float = 0.7515  # ± 0.031
    limit_gamma: float = 2.082  # ± 0.11
    damped: float = 0.6252  # ± 0.012
    damped_gamma: float = 2.434  # ± 0.11
    slowing: float = 0.2979  # ± 0.18
    local: float = 16.01  # ± 0.85
    local_redshift: float = 1.393  # ± 0.16
    forest_rise_redshift: float = 6.225  # ± 0.092
    strong_rise_redshift: float = 6.367  # ± 0.12
    rise_width: float = 0.4148  # ± 0.018
    clump_rate: float = 3.541  # ± 0.18
    clump_gamma: float = 4.631  # ± 0.24
    patch_redshift: float = 5.45  # ± 0.034
    doppler: u.Quantity = "21.49 km/s"  # ± 0.2
    clump_width: u.Quantity = "283.3 km/s"  # ± 8

    continuum_power = 2.75
    _papers = (*_papers.CALIBRATION, _papers.GAO2025)


def ensemble_values() -> list[dict[str, float | u.Quantity]]:
    """Return the fitted parameters of each member of `Calibrated2027`'s ensemble."""
    names, *rows = (line.split() for line in TABLE.strip().splitlines())
    units = dict.fromkeys(VELOCITY_RANGES, KM_S)
    return [
        {
            name: float(x) * units.get(name, 1)
            for name, x in zip(names, row, strict=True)
        }
        for row in rows
    ]


def _growth(z: np.ndarray) -> np.ndarray:
    """Return g = (1 + z) / 4, levelling off so that sightlines stay of bounded size."""
    power = _SATURATION_SHARPNESS
    return (1 + z) * (1 + ((1 + z) / _SATURATION) ** power) ** (-1 / power) / _PIVOT


@cache
def _cgm_table(doppler: Doppler) -> ForestTable:
    """Return the table of Steidel et al.'s circumgalactic absorbers."""

    def density(column: np.ndarray, z: np.ndarray) -> np.ndarray:
        return _CGM_AMPLITUDE * column**-_CGM_BETA * (1 + z)

    return ForestTable(density, _CGM_COLUMNS, doppler)
