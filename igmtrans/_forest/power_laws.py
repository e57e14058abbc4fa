"""Resolved forests made of power laws, which are drawn and averaged in closed form."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np

from .. import _papers
from .._absorbers.lls import slope
from .._absorbers.lls_moments import continuum_depth
from .._absorbers.poisson import BrokenPowerLaw, RedshiftPowerLaw, draw_redshifts
from .._checks import parameter, quantity
from .._hydrogen import LIGHT_SPEED, LIMIT, LIMIT_CROSS_SECTION
from .._layers.base import Layer
from .._layers.draw import Draw, overlay
from .._numerics import gauss
from .._random import substream, uniform
from .._snapshot import overrides
from .._values import Model, is_ours, register
from .base import KM_S, ResolvedForest
from .kernels import KernelGrid, kernel_grid_of
from .lattice import BIN_WIDTH
from .mean import PowerLawGas, PowerLawSlab, depth_of_slabs
from .table import CircumgalacticGas, Doppler, ForestTable


class ColumnLaw:
    """A distribution of column densities N in cm^-2, with a power law in each range.

    It is continuous, and goes as ``N**-betas[i]`` from ``edges[i]`` to the next edge.
    """

    def __init__(
        self, edges: Sequence[float] | np.ndarray, betas: Sequence[float] | np.ndarray
    ) -> None:
        self._range = np.array([edges[0], edges[-1]], float)
        self._law = BrokenPowerLaw(edges[:-1], -np.asarray(betas), 1, at=edges[0])
        # The integral, in cm^-2, of the law that is 1 at the first edge.
        self.total = float(self._law.integral(self._range[1]))

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Return the column density in cm^-2 below which each fraction `p` lies."""
        return np.clip(self._law.inverse(p * self.total), *self._range)

    def density(self, column: np.ndarray) -> np.ndarray:
        """Return the probability density in cm^2, at each `column` in cm^-2."""
        inside = np.clip(column, *self._range)
        return np.where(inside == column, self._law.density(inside) / self.total, 0)

    def fraction_above(self, column: float) -> float:
        """Return the fraction of absorbers with at least this column, in cm^-2."""
        return 1 - float(self._law.integral(np.clip(column, *self._range))) / self.total

    @cached_property
    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Column densities in cm^-2, and weights that average over the law."""
        low, high = np.log(self._range)
        even = np.append(np.arange(low, high, 0.5), high)
        log_column, weights = gauss(np.union1d(even, np.log(self._law.knots)), 4)
        column = np.exp(log_column)
        return column, weights * column * self._law.density(column) / self.total


class Component(NamedTuple):
    """Absorbers whose redshifts and column densities are independent of each other."""

    redshifts: RedshiftPowerLaw
    columns: ColumnLaw
    # The stream of random numbers that draws them.
    stream: int
    # Whether they are circumgalactic, or else intergalactic.
    is_cgm: bool = False

    def slabs(
        self, low: float, high: float, grid: KernelGrid
    ) -> Iterator[PowerLawSlab]:
        """Yield the gas from redshift `low` to `high`, one power law at a time."""
        for start, stop, gamma in self.redshifts.pieces(low, high):
            z = np.array([start, stop])
            ends, rates = np.log1p(z), (1 + z) * self.redshifts.dn_dz(z)
            yield PowerLawSlab(_gas_of(self.columns, grid, gamma), ends, rates)


@lru_cache(maxsize=64)
def _gas_of(columns: ColumnLaw, grid: KernelGrid, gamma: float) -> PowerLawGas:
    """Return absorbers whose dN/dz goes as ``(1 + z)**gamma``."""
    return PowerLawGas(grid, _kernel_of(columns, grid), gamma + 1)


@lru_cache(maxsize=4)
def _kernel_of(columns: ColumnLaw, grid: KernelGrid) -> np.ndarray:
    """Return the mean fraction that one absorber removes, in each interval."""
    return grid.kernel(*columns.quadrature)


class Mixture:
    """A sum of components, with the closed forms of its draws and its mean.

    Within `cgm_velocity`, in km/s, of the source, the circumgalactic components take
    the place of the others. The methods are those of `Absorbers`, of the same names.
    """

    def __init__(self, components: list[Component], cgm_velocity: float) -> None:
        self._components, self._cgm_velocity = components, cgm_velocity
        self._intergalactic = [part for part in components if not part.is_cgm]

    def density(self, column: np.ndarray, z: np.ndarray, cgm: bool) -> np.ndarray:
        """Return d²n/dN dz in cm^2, of the circumgalactic gas or of the rest."""
        total = np.zeros(np.broadcast_shapes(column.shape, z.shape))
        for part in self._components:
            if part.is_cgm == cgm:
                total += part.redshifts.dn_dz(z) * part.columns.density(column)
        return total

    def _cgm_start(self, z: Any) -> Any:
        """Return the redshift where circumgalactic gas starts, for sources at `z`."""
        ratio = self._cgm_velocity / LIGHT_SPEED
        return np.maximum((z - ratio) / (1 + ratio), 0)

    def _ranges(self, z: Any) -> Iterator[tuple[Component, Any, Any]]:
        """Yield each component with its lowest and highest redshift, given `z`."""
        start = self._cgm_start(z)
        for part in self._components:
            yield (part, start, z) if part.is_cgm else (part, 0 * z, start)

    def mean_count(self, z: np.ndarray) -> np.ndarray:
        """Return the mean number of absorbers in front of each source at `z`."""
        counts = [
            part.redshifts.count(high) - part.redshifts.count(low)
            for part, low, high in self._ranges(z)
        ]
        return np.sum(counts, axis=0)

    def draw(self, z: np.ndarray, counters: np.ndarray, doppler: Doppler) -> Draw:
        """Draw a sightline for each counter, towards one source or one for each."""
        start = self._cgm_start(z)
        draws = []
        for part in self._components:
            # Intergalactic gas is drawn from the source down and then cut, so that
            # adding circumgalactic gas leaves it as it was.
            counts, found, owned = draw_redshifts(
                part.redshifts.count,
                part.redshifts.redshift,
                start if part.is_cgm else 0.0,
                z,
                substream(counters, part.stream),
            )
            column = part.columns.quantile(uniform(owned, 1))
            b = doppler.draw(owned, 2)
            draw = Draw(counts, found, LIMIT_CROSS_SECTION * column, column, b)
            if not part.is_cgm:
                highest = np.repeat(np.broadcast_to(start, counts.shape), counts)
                draw = draw.keep(found <= highest)
            draws.append(draw)
        return overlay(draws)

    def mean_depth(self, wave: np.ndarray, z: float, grid: KernelGrid) -> np.ndarray:
        """Return the effective optical depth at observed wavelengths in Å."""
        slabs = (
            slab
            for part, low, high in self._ranges(z)
            for slab in part.slabs(low, high, grid)
        )
        return depth_of_slabs(slabs, wave)

    def mean_continuum(self, wave: np.ndarray, z: float, power: float) -> np.ndarray:
        """Return `mean_depth` from the photoionisation of intergalactic gas alone."""
        tau = np.zeros(wave.size)
        for part in self._intergalactic:
            column, weights = part.columns.quadrature
            depths = LIMIT_CROSS_SECTION * column
            count = part.redshifts.count
            tau += continuum_depth(wave / LIMIT, z, count, depths, weights, power)
        return tau

    def incidence(self, z: np.ndarray, tau: float) -> np.ndarray:
        """Return dN/dz of intergalactic absorbers of Lyman-limit depth over `tau`."""
        column = tau / LIMIT_CROSS_SECTION
        each = [
            part.redshifts.dn_dz(z) * part.columns.fraction_above(column)
            for part in self._intergalactic
        ]
        return np.sum(each, axis=0)


@register
class ComponentForest(ResolvedForest):
    """A forest whose density is a sum of products of a law in z and a law in N.

    Its `Mixture` draws and averages it with no table. A user's subclass with its own
    density or clustering is no longer that mixture, and is tabulated like any forest.
    """

    @abstractmethod
    def _make_components(self) -> list[Component]:
        """Return the components, in the order in which released seeds draw them."""

    def _cgm_velocity(self) -> float:
        """Return how far the circumgalactic components reach, in km/s."""
        return 0.0

    @cached_property
    def _mixture(self) -> Mixture:
        return Mixture(self._make_components(), self._cgm_velocity())

    def _is_tabulated(self) -> bool:
        """Tell whether a subclass has made this a forest other than its mixture."""
        if getattr(self.density, "__func__", None) is not ComponentForest.density:
            return True
        return overrides(self, "clumps_and_patches") and bool(self._table().clustering)

    def _validate(self) -> None:
        super()._validate()
        kind = type(self)
        parent = next(base for base in kind.__mro__ if is_ours(base))
        inherited = kind.column_range is parent.column_range  # type: ignore[attr-defined]
        if not (
            (inherited and "column_range" not in vars(self)) or self._is_tabulated()
        ):
            raise TypeError(
                f"{parent.__name__} would ignore the column_range of {kind.__name__}. "
                f"Define density in the body of {kind.__name__}, even if it only "
                "returns super().density(column, z)."
            )

    def density(self, column: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return the number of absorbers per unit column density and unit redshift.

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
        column, z = np.asarray(column, float), np.asarray(z, float)
        return self._mixture.density(column, z, cgm=False)

    def _circumgalactic_gas(self) -> CircumgalacticGas | None:
        if not (velocity := self._cgm_velocity()):
            return None
        density = partial(self._mixture.density, cgm=True)
        table = ForestTable(density, self._columns(), self._doppler())
        extent = np.log1p(velocity / LIGHT_SPEED) / BIN_WIDTH
        return CircumgalacticGas(table, extent, replaces=True)

    def _mean_count(self, z: np.ndarray) -> np.ndarray:
        if self._is_tabulated():
            return super()._mean_count(z)
        return self._mixture.mean_count(z)

    def _draw(
        self, z: np.ndarray, counters: np.ndarray, z_range: tuple[float, float]
    ) -> Draw:
        if self._is_tabulated():
            return super()._draw(z, counters, z_range)
        return self._mixture.draw(z, counters, self._doppler())

    def _mean_depth(self, wave: np.ndarray, z: float) -> np.ndarray:
        if self._is_tabulated():
            return super()._mean_depth(wave, z)
        grid = kernel_grid_of(self._doppler(), self.continuum_power)
        return self._mixture.mean_depth(wave, z, grid)

    def _rest_depth(self, wave: np.ndarray, z: np.ndarray) -> np.ndarray:
        if self._is_tabulated():
            return super()._rest_depth(wave, z)
        return Layer._rest_depth(self, wave, z)

    def _mean_continuum(self, wave: np.ndarray, z: float) -> np.ndarray:
        if self._is_tabulated():
            return super()._mean_continuum(wave, z)
        return self._mixture.mean_continuum(wave, z, self.continuum_power)

    def _incidence(self, z: np.ndarray, tau: float) -> np.ndarray:
        if self._is_tabulated():
            return super()._incidence(z, tau)
        return self._mixture.incidence(z, tau)


@register
@dataclass(frozen=True, eq=False, repr=False)
class Inoue2014Resolved(ComponentForest):
    r"""The forest and damped absorbers of Inoue et al. 2014, each one drawn.

    Column densities run from 1e12 to 1e23 cm^-2, and b is 28 km/s. The absorbers are
    not clustered, so sightlines scatter less than real ones.

    Notes
    -----
    Each of two components has :math:`\partial^2 n / \partial N \partial z = f(z)\,
    g(N)`, with :math:`g \propto N^{-\beta} e^{-N / 10^{21}}` of unit integral and
    :math:`f` a broken power law in :math:`1 + z`. The forest has :math:`\beta = 1.7`,
    :math:`f(1.2) = 500`, and slopes 0.2, 2.7 and 4.5 with breaks at z = 1.2 and 4.7.
    Damped systems have :math:`\beta = 0.9`, :math:`f(2) = 1.1`, and slopes 1 and 2
    with a break at z = 2.

    **Range of validity.** It was made for z up to 6, and its authors claim it only for
    z > 0.5. Beyond that range the power laws continue.

    References
    ----------
    Inoue, Shimizu, Iwata & Tanaka 2014, MNRAS 442, 1805.
    """

    _papers = (_papers.INOUE2014,)
    column_range = (1e12, 1e23)
    doppler = 28 * KM_S

    def _make_components(self) -> list[Component]:
        # Short power laws follow the cut-off exp(-N / 1e21) to 2e-4 at N = 1e21.
        edges = 10 ** np.concatenate([np.arange(12, 17), np.linspace(17, 23, 385)])
        cut_off = np.diff(edges / 1e21) / np.diff(np.log(edges))
        forest = RedshiftPowerLaw((1.2, 4.7), (0.2, 2.7, 4.5), 500, at=1.2)
        damped = RedshiftPowerLaw((2,), (1, 2), 1.1, at=2)
        return [
            Component(forest, ColumnLaw(edges, 1.7 + cut_off), stream=0),
            Component(damped, ColumnLaw(edges, 0.9 + cut_off), stream=1),
        ]


@register
@dataclass(frozen=True, eq=False, repr=False)
class Inoue2008Resolved(ComponentForest):
    r"""The absorbers of Inoue & Iwata 2008, each one drawn.

    Column densities run from 1e12 to 1e22 cm^-2, and Doppler parameters follow the
    law given under `PowerLawForest`, with a scale of 23 km/s. The absorbers are not
    clustered, so sightlines scatter less than real ones.

    Notes
    -----
    :math:`\partial^2 n / \partial N \partial z = f(z)\, g(N)`. Here :math:`g \propto
    N^{-\beta}` has unit integral, and :math:`\beta` is 1.6 below 1.6e17 cm^-2 and 1.3
    above. :math:`f` is a broken power law in :math:`1 + z`, with :math:`f(1.2) = 400`
    and slopes 0.2, 2.5 and 4 with breaks at z = 1.2 and 4.

    **Range of validity.** It was made for z = 0 to 6. Beyond that the last power law
    continues.

    References
    ----------
    Inoue & Iwata 2008, MNRAS 387, 1681.
    """

    _papers = (_papers.INOUE2008,)
    fixed_doppler = False

    def _make_components(self) -> list[Component]:
        redshifts = RedshiftPowerLaw((1.2, 4), (0.2, 2.5, 4), 400, at=1.2)
        return [Component(redshifts, ColumnLaw((1e12, 1.6e17, 1e22), (1.6, 1.3)), 0)]


@register
@dataclass(frozen=True, eq=False, repr=False)
class PowerLaw(Model):
    """A segment of a `PowerLawForest`: ``d2n/dN dz = A * N**-beta * (1 + z)**gamma``.

    Parameters
    ----------
    log_n_min, log_n_max : float
        The range of column density N, as log10 of cm^-2, within 8 to 24.
    beta : float
        Slope in column density.
    log_amplitude : float
        The log10 of A, for N in cm^-2.
    gamma : float
        Slope in 1 + z.
    """

    log_n_min: float
    log_n_max: float
    beta: float
    log_amplitude: float
    gamma: float

    def __post_init__(self) -> None:
        low = parameter(self.log_n_min, "log_n_min", least=8, most=24)
        self._set(
            log_n_min=low,
            log_n_max=parameter(self.log_n_max, "log_n_max", above=low, most=24),
            beta=parameter(self.beta, "beta", least=-5, most=5),
            log_amplitude=parameter(
                self.log_amplitude, "log_amplitude", least=-150, most=150
            ),
            gamma=slope(self.gamma, "gamma"),
        )

    def _component(self, number: int, is_cgm: bool) -> Component:
        """Return these absorbers, as the segment `number` of their kind of gas."""
        columns = ColumnLaw((10**self.log_n_min, 10**self.log_n_max), (self.beta,))
        rate = 10 ** (self.log_amplitude - self.beta * self.log_n_min) * columns.total
        redshifts = RedshiftPowerLaw((), (self.gamma,), rate, at=0)
        return Component(redshifts, columns, 2 * number + is_cgm, is_cgm)


@register
@dataclass(frozen=True, eq=False, repr=False)
class PowerLawForest(ComponentForest):
    """A resolved forest of your own power laws, with optional circumgalactic gas.

    Parameters
    ----------
    segments : sequence of PowerLaw
        The intergalactic absorbers. Segments that overlap add.
    cgm : sequence of PowerLaw, optional
        The absorbers that take their place within `cgm_velocity` of the source.
    cgm_velocity : Quantity
        The extent of the circumgalactic gas.
    doppler : Quantity
        The scale b0 of the law ``p(b) = 4 b0**4 b**-5 exp(-(b0 / b)**4)`` of Doppler
        parameters, from 3 to 300 km/s.
    fixed_doppler : bool
        Give every absorber b = `doppler` instead.

    Notes
    -----
    **Range of validity.** It is that of your power laws, which are applied at every
    redshift from 0 to the source's. The absorbers are not clustered.

    Examples
    --------
    >>> import igmtrans as igm
    >>> thin = igm.PowerLaw(12, 15.2, beta=1.635, log_amplitude=9.305, gamma=2.5)
    >>> thick = igm.PowerLaw(15.2, 21, beta=1.463, log_amplitude=7.542, gamma=1)
    >>> forest = igm.PowerLawForest([thin, thick])
    >>> model = igm.IGMTransmission(forest)
    >>> print(f"{model.window_transmission(3.05):.3f}")
    0.351
    """

    segments: Sequence[PowerLaw]
    cgm: Sequence[PowerLaw] = ()
    cgm_velocity: u.Quantity = "700 km/s"
    doppler: u.Quantity = "23 km/s"
    fixed_doppler: bool = False

    def __post_init__(self) -> None:
        self._set(
            segments=_segments(self.segments, "segments"),
            cgm=_segments(self.cgm, "cgm"),
            cgm_velocity=quantity(self.cgm_velocity, "cgm_velocity", KM_S),
            doppler=quantity(self.doppler, "doppler", KM_S),
            fixed_doppler=bool(self.fixed_doppler),
        )
        parameter(self.doppler.value, "doppler in km/s", least=3, most=300)
        parameter(self.cgm_velocity.value, "cgm_velocity in km/s", most=30000)
        if not self.segments:
            raise ValueError("segments must hold at least one PowerLaw.")

    @property
    def column_range(self) -> tuple[float, float]:  # type: ignore[override]
        """The least and greatest column density of any segment, in cm^-2."""
        segments = (*self.segments, *self.cgm)
        least = min(segment.log_n_min for segment in segments)
        return 10**least, 10 ** max(segment.log_n_max for segment in segments)

    def _cgm_velocity(self) -> float:
        return float(self.cgm_velocity.value) if self.cgm else 0.0

    def _make_components(self) -> list[Component]:
        return [
            segment._component(number, is_cgm)
            for is_cgm, segments in ((False, self.segments), (True, self.cgm))
            for number, segment in enumerate(segments)
        ]


def _segments(value: Any, name: str) -> tuple[PowerLaw, ...]:
    """Return one `PowerLaw`, or a list of them, as a tuple."""
    items = tuple(value) if isinstance(value, list | tuple) else (value,)
    for item in items:
        if not isinstance(item, PowerLaw):
            raise TypeError(f"{name} must hold PowerLaw objects, not {item!r:.60}.")
    return items
