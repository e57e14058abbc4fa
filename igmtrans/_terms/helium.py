"""The mean absorption by the helium in a forest's absorbers.

The first functions are the published formulae. `_HeliumTable` integrates them along
the path to a source, once for all redshifts.
"""

from __future__ import annotations

import math
import threading
from dataclasses import dataclass
from functools import lru_cache
from typing import cast

import numpy as np
from scipy.special import gamma, gammainc

from .. import _papers
from .._background import photoionization_rate
from .._forest.base import ResolvedForest
from .._forest.broadband import BroadbandForest
from .._forest.calibrated import Calibrated2027
from .._forest.lattice import BIN_WIDTH, position_of
from .._forest.table import ForestTable
from .._hydrogen import (
    LIMIT_CROSS_SECTION,
    STRENGTHS,
    WAVELENGTHS,
    continuum_cross_section,
)
from .._numerics import cubic
from .._values import register
from .base import BatchTerm

_HC = 12398.42  # eV Å
# The fits of Verner et al. 1996: E₀ in eV, σ₀ in 1e-18 cm^2, y_a, P, y_w, y₀ and y₁.
HE_I = (13.61, 949.2, 1.469, 3.188, 2.039, 0.4434, 2.136)
HE_II = (1.720, 1.369e4, 32.88, 2.963, 0, 0, 0)
# The ionisation edges, and He II's Lyman lines from red to blue, in Å.
HE_I_EDGE, HE_II_EDGE = _HC / 24.59, _HC / 54.42
_LINES = WAVELENGTHS / 4.00178
# Helium atoms for each of hydrogen.
_Y = 0.082
# The recombination coefficients to H I, He I and He II at 2e4 K, in cm^3/s.
_ALPHA_H, _ALPHA_1, _ALPHA_2 = 2.588e-13, 2.685e-13, 1.395e-12


def cross_section(rest: np.ndarray, fit: tuple[float, ...]) -> np.ndarray:
    """Return an ion's cross-section in cm^2, at `rest` Å below its edge."""
    e0, sigma0, ya, p, yw, y0, y1 = fit
    x = _HC / rest / e0 - y0
    y = np.hypot(x, y1)
    shape = ((x - 1) ** 2 + yw**2) * y ** (p / 2 - 5.5) * (1 + np.sqrt(y / ya)) ** -p
    return 1e-18 * sigma0 * shape


def thin_ratio(z: np.ndarray) -> np.ndarray:
    """Return η₀ = N(He II) / N(H I) in thin gas: our fit to Faucher-Giguère 2020."""
    return np.maximum(55, 100 * ((1 + z) / 3.7) ** 3.5)


def slab_ratios(
    column: np.ndarray, rate_h: np.ndarray, rate_1: np.ndarray, rate_2: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return η = N(He II) / N and ζ = N(He I) / N, as in Haardt & Madau 2012.

    `column` is N, of H I, in cm^-2. The rates are those of photoionisation of H I, He I
    and He II, in 1/s. The arguments broadcast.
    """

    def shielding(t: np.ndarray) -> np.ndarray:
        return (1 + 4 / 3 * t ** (-4 / 3) * gamma(4 / 3) * gammainc(4 / 3, t)) / 2

    electrons = 3e-3 * (column / 10**17.2 * rate_h / 1e-12) ** (2 / 3)
    t = LIMIT_CROSS_SECTION * column
    thin = _Y * _ALPHA_2 / _ALPHA_H * rate_h / rate_2
    r_h = rate_h * shielding(t) / (electrons * _ALPHA_H)
    r_2 = rate_2 * shielding(thin * t / 4) / (electrons * _ALPHA_2)
    # The positive root u of a = u + r_2 u / (1 + u / 4), free of cancellation.
    a = _Y / 4 * r_h * t / (1 + 0.02 * t)
    b = 1 + r_2 - a / 4
    root = abs(b) + np.sqrt(b**2 + a)
    eta = 4 * np.where(b > 0, 2 * a / root, 2 * root) / t
    return eta, eta * electrons * _ALPHA_1 / rate_1


def column_ratios(column: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `slab_ratios` in the background at `z`, which broadcasts with `column`."""
    rate = photoionization_rate(z)
    rates = rate, 0.55 * rate, _Y * _ALPHA_2 / _ALPHA_H * rate / thin_ratio(z)
    eta, zeta = slab_ratios(column, *rates)
    # From 1e19 to 1e22 cm^-2 the gas turns neutral, and ζ goes to the abundance.
    neutral = np.clip(np.log10(column / 1e19) / 3, 0, 1)
    partly = slab_ratios(np.array(1e19), *rates)[1] ** (1 - neutral) * _Y**neutral
    return eta, np.where(neutral > 0, partly, zeta)


def line_depths(z: np.ndarray, alpha_depth: np.ndarray) -> np.ndarray:
    """Return the effective optical depth in He II's lines, with shape (lines, z).

    `alpha_depth` is that in hydrogen's Ly-alpha, of the gas at each `z`.
    """
    strengths = STRENGTHS * WAVELENGTHS / (STRENGTHS[0] * WAVELENGTHS[0])
    x = np.outer(strengths, thin_ratio(z) / 4)
    absorbers = 2.06 * alpha_depth * np.log1p(0.588 * x**0.652)
    return absorbers + 0.033 * x * ((1 + z) / 3.7) ** 4.5


@register
@dataclass(frozen=True, eq=False, repr=False)
class Helium(BatchTerm):
    r"""The mean absorption by helium: its two continua, and the Lyman lines of He II.

    It absorbs below a rest wavelength of 504 Å, and strongly below 304 Å. Give it to
    any model in ``extra``. The ``"calibrated2027"`` presets have it already.

    Parameters
    ----------
    forest : ResolvedForest or BroadbandForest, optional
        The hydrogen absorbers that hold the helium; by default `Calibrated2027`. Their
        own absorption is not included, nor is helium in circumgalactic gas.

    Notes
    -----
    An absorber of H I column density *N* holds :math:`\zeta N` of He I and
    :math:`\eta N` of He II, which depend on *N* and on the ultraviolet background. The
    continua add

    .. math:: \tau = \int dz \int dN\,\frac{\partial^2 n}{\partial N \partial z}\,
       e^{-N\sigma_\mathrm{HI}}
       \left[1 - e^{-N(\zeta\sigma_\mathrm{HeI} + \eta\sigma_\mathrm{HeII})}\right] .

    He II's 39 lines follow the forest's Ly-alpha optical depth. They include smooth
    gas, whose amount was fitted to the He II Ly-alpha forest at z = 2.4 to 2.9.

    **Range of validity.** It is the same on every sightline, so a sightline has no
    helium edges or lines of its own. That leaves a band's mean flux right to 0.01 mag,
    and a single clear sightline off by about 0.25 mag. He I is uncertain by a factor
    of two, and its lines are left out. Helium's reionisation is not patchy, and the
    source does not ionise it.

    References
    ----------
    Haardt & Madau 2012, ApJ 746, 125; Verner et al. 1996, ApJ 465, 487.

    Examples
    --------
    >>> import astropy.units as u
    >>> import igmtrans as igm
    >>> model = igm.IGMTransmission.preset("inoue2014", extra=[igm.Helium()])
    >>> alone = igm.IGMTransmission.preset("inoue2014")
    >>> wavelength = [1150, 1600, 2500] * u.AA
    >>> with_helium = model.mean_transmission(wavelength, z=3)
    >>> (with_helium / alone.mean_transmission(wavelength, z=3)).round(2)
    <Quantity [0.09, 0.87, 1.  ]>
    """

    forest: ResolvedForest | BroadbandForest | None = None

    _papers = (_papers.HAARDT2012, _papers.VERNER1996)
    gas_included = frozenset({"helium"})
    _has_smooth_formula = True

    def __post_init__(self) -> None:
        forest = Calibrated2027() if self.forest is None else self.forest
        if isinstance(forest, BroadbandForest):
            forest = forest.forest
        if not isinstance(forest, ResolvedForest):
            raise TypeError(
                "forest must be a resolved or broadband forest, such as "
                f"Inoue2014Resolved(), or None, not {forest!r:.60}."
            )
        forest._validate()
        self._set(forest=forest)

    def _accumulate(self, tau: np.ndarray, wave: np.ndarray, z: np.ndarray) -> None:
        table, forest = None, cast(ResolvedForest, self.forest)
        for row, source in enumerate(z.tolist()):
            if reached := wave.searchsorted(HE_I_EDGE * (1 + source)):
                table = table or _table_for(forest._table())
                tau[row, :reached] += table.depth(forest, wave[:reached], source)

    def breaks(self, z: float) -> np.ndarray:
        """Return the wavelengths of the source's helium edges and He II lines.

        Parameters
        ----------
        z : float
            The source's redshift.

        Returns
        -------
        ndarray
            Observed wavelengths in Å.
        """
        return _BREAKS * (1 + z)


_BREAKS = np.sort([HE_I_EDGE, HE_II_EDGE, *_LINES])
# The table's step in ln(1 + z) and in ln(wavelength) is 0.005. Both edges lie on it.
_TO_HE_II = 160
_STEP = float(np.log(HE_I_EDGE / HE_II_EDGE)) / _TO_HE_II
# Rest wavelengths are counted in steps blueward of He I's edge, as far as 1 Å. The
# continuum's opacity is computed at one step in this many, and interpolated.
_LAST, _STRIDE = 1248, 32
_EVEN = np.arange(_LAST + 1.0)
_AT_LINES = np.log(HE_I_EDGE / _LINES) / _STEP
# A point on each side of a line lets linear interpolation follow its jump.
_POINTS = np.unique([*_EVEN, *(_AT_LINES - 1e-9), *(_AT_LINES + 1e-9)])[::-1]
_REST = HE_I_EDGE * np.exp(-_STEP * _POINTS)
_LINES_PASSED = _AT_LINES.searchsorted(_POINTS)
# Redshifts are added this many at a time. One source, this many steps behind the last
# of them, sees them all between its Ly-alpha and its Ly-beta.
_AT_ONCE, _BEHIND = 24, 6
# The step between column densities, in dex.
_COLUMN_STEP = 0.2


class _HeliumTable:
    """Helium's effective optical depth, by the source's redshift and rest wavelength.

    Node i is at ln(1 + z) = i `_STEP`, and sources interpolate linearly between nodes.
    So the jumps at the lines of gas at z = 0, below an observed 304 Å, are blurred
    over a step. Nodes are added as they are needed, always in the same runs.

    Equal forests share one, so the methods are given a `forest` of these `absorbers`.
    """

    def __init__(self, absorbers: ForestTable) -> None:
        # What an absorber removes is smooth in N, so few column densities are needed.
        # The basis shares out the table's many intervals between those.
        low, high = absorbers.column_range
        steps = max(math.ceil(math.log10(high / low) / _COLUMN_STEP), 3)
        place = steps * np.log(absorbers.columns / low) / math.log(high / low)
        self._columns = np.geomspace(low, high, steps + 1)
        self._rates, self._basis = absorbers.rates, cubic(np.eye(steps + 1), place)
        self._lock = threading.Lock()
        # A row for each node, at the wavelengths `_REST`. At z = 0 there is no gas.
        self._rows = [np.zeros(_REST.size)]
        # The continuum's depth for the last node, and the lines' for each node's gas.
        self._continuum = np.zeros(_EVEN.size)
        self._lines = np.zeros((_LINES.size, 0))

    def depth(self, forest: ResolvedForest, wave: np.ndarray, z: float) -> np.ndarray:
        """Return the depth for a source at `z`, at ascending observed Å."""
        node, share = divmod(math.log1p(z) / _STEP, 1)
        node = int(node)
        if node + 2 > len(self._rows):
            with self._lock:
                while node + 2 > len(self._rows):
                    self._extend(forest)
        rest = wave / (1 + z)
        first = max(int(_REST.searchsorted(rest[0])) - 1, 0)
        below = self._rows[node][first:]
        curve = self._rows[node + 1][first:] - below
        curve *= share
        curve += below
        return np.interp(rest, _REST[first:], curve)

    def _extend(self, forest: ResolvedForest) -> None:
        """Add the next run of nodes."""
        nodes = len(self._rows) + np.arange(_AT_ONCE)
        rows, continuum = self._line_rows(forest, nodes), self._continuum.copy()
        # Light is a step bluer in the frame of the next node, and has crossed its gas.
        per_step = self._continuum_per_step(forest, nodes)
        for row, added in zip(rows, per_step, strict=True):
            continuum[1:] = continuum[:-1] + added
            row += np.interp(_POINTS, _EVEN, continuum)
        self._continuum = continuum
        self._rows += list(rows)

    def _continuum_per_step(
        self, forest: ResolvedForest, nodes: np.ndarray
    ) -> np.ndarray:
        """Return the depth of the step in front of each node, by step of wavelength."""
        z = np.expm1(_STEP * (nodes[:, None] - 0.5))
        before, share = np.divmod(position_of(z), 1)
        near, far = (self._rates.at(before[:, 0].astype(int) + i) for i in (0, 1))
        rates = (near + share * (far - near)) * _STEP / BIN_WIDTH
        counts = np.einsum("zi,ni->zn", rates, self._basis)
        eta, zeta = column_ratios(self._columns, z)
        parts = []
        for first, last in ((0, _TO_HE_II), (_TO_HE_II, _LAST)):
            steps = np.arange(first, last + 1, _STRIDE)
            rest = HE_I_EDGE * np.exp(-_STEP * steps)[:, None, None]
            helium = zeta * cross_section(rest, HE_I)
            if first == _TO_HE_II:
                helium += eta * cross_section(rest, HE_II)
            removed = -np.expm1(-np.minimum(self._columns * helium, 50))
            # The forest has removed the rest already, by its own law.
            hydrogen = continuum_cross_section(rest, power=forest.continuum_power)
            removed *= np.exp(-np.minimum(self._columns * hydrogen, 50))
            depth = np.einsum("wzn,zn->zw", removed, counts)
            parts.append(cubic(depth, (np.arange(last - first) + 0.5) / _STRIDE))
        return np.maximum(np.hstack(parts), 0)

    def _line_rows(self, forest: ResolvedForest, nodes: np.ndarray) -> np.ndarray:
        """Return the lines' depth for a source at each node, at `_REST`."""
        # The interpolation reaches one node beyond the last source.
        last = nodes[-1] + 1
        z = np.expm1(_STEP * np.arange(self._lines.shape[1], last + 1))
        # There is no gas below z = 0, so at z = 0 itself half of each line is missing.
        wave = WAVELENGTHS[0] * (1 + np.maximum(z, 1e-3))
        alpha = forest._mean_depth(wave, math.expm1(_STEP * (last + _BEHIND)))
        self._lines = np.hstack([self._lines, line_depths(z, alpha)])

        # Light p steps blueward of the edge of a source at node i is observed i - p
        # steps redward of it. Sum the reddest lines at each such observed step.
        observed = np.arange(-_TO_HE_II - 1, last + 1)
        gas = np.arange(self._lines.shape[1])
        each = [
            np.interp(observed + at, gas, depths, left=0)
            for at, depths in zip(_AT_LINES, self._lines, strict=True)
        ]
        sums = np.cumsum([0 * observed, *each], axis=0)
        place = np.maximum(nodes[:, None] - _POINTS - observed[0], 0)
        place += _LINES_PASSED * observed.size
        return np.interp(place, np.arange(sums.size), sums.ravel())


_table_for = lru_cache(maxsize=8)(_HeliumTable)
