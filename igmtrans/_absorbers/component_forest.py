"""Resolved forests made of power laws, which are drawn and averaged in closed form."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from .._numerics import cubic, gauss
from .._random import substream, uniform
from .._values import is_ours, register
from .densities import BrokenPowerLaw, Function, RedshiftPowerLaw, draw_redshifts
from .draw import Draw, overlay
from .forest_table import Doppler, ForestTable, NearGas
from .hydrogen import LIGHT_SPEED, LIMIT, LIMIT_CROSS_SECTION
from .kernels import cross_section
from .lattice import CELL
from .poisson_mean import absorbed_fraction, cell_counts, continuum_depth, convolve
from .resolved_forest import ResolvedForest, resolving_step

_HOOKS = ("_expected", "_draw", "_mean_depth", "_mean_continuum", "_incidence")


class ColumnLaw:
    """Column densities in cm^-2 that follow N**-betas[i] between `edges`."""

    def __init__(
        self, edges: Sequence[float] | np.ndarray, betas: Sequence[float] | np.ndarray
    ) -> None:
        self._range = np.array([edges[0], edges[-1]], float)
        self._law = BrokenPowerLaw(edges[:-1], -np.asarray(betas), 1, at=edges[0])
        self.total = float(self._law.integral(self._range[1]))

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Return the column density below which a fraction `p` lie."""
        return np.clip(self._law.inverse(p * self.total), *self._range)

    def density(self, column: np.ndarray) -> np.ndarray:
        """Return the fraction per unit column density."""
        inside = np.clip(column, *self._range)
        return np.where(inside == column, self._law.density(inside) / self.total, 0)

    def above(self, column: float) -> float:
        """Return the fraction with at least this column density."""
        return 1 - float(self._law.integral(np.clip(column, *self._range))) / self.total

    @cached_property
    def rule(self) -> tuple[np.ndarray, np.ndarray]:
        """Column densities and weights that average over the law."""
        low, high = np.log(self._range)
        even = np.append(np.arange(low, high, 0.5), high)
        log_column, weights = gauss(np.union1d(even, np.log(self._law.knots)), 4)
        column = np.exp(log_column)
        return column, weights * column * self._law.density(column) / self.total


class Component:
    """Absorbers with independent redshifts and column densities.

    `stream` picks their random numbers; `near` marks circumgalactic gas.
    """

    def __init__(
        self,
        redshifts: RedshiftPowerLaw,
        columns: ColumnLaw,
        stream: int,
        near: bool = False,
    ) -> None:
        self.redshifts, self.columns = redshifts, columns
        self.stream, self.near = stream, near


@register
class ComponentForest(ResolvedForest):
    """A forest whose density is a sum of products of a law in z and a law in N.

    It needs no table: it is drawn by inverting those laws, and its mean is a
    convolution.
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # The components no longer describe a subclass with a density of its own.
        if "density" in vars(cls):
            for hook in _HOOKS:
                setattr(cls, hook, getattr(ResolvedForest, hook))

    def _validate(self) -> None:
        super()._validate()
        kind = type(self)
        if is_ours(kind) or kind._draw is not ComponentForest._draw:
            return
        parent = next(base for base in kind.__mro__ if is_ours(base))
        for name in ("density", "column_range"):
            if name in vars(self) or getattr(kind, name) is not getattr(parent, name):
                raise TypeError(
                    f"{parent.__name__} would ignore the {name} of {kind.__name__}. "
                    f"Define density in the body of {kind.__name__}, even if it only "
                    "returns super().density(column, z)."
                )

    @abstractmethod
    def _make_components(self) -> list[Component]: ...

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
        return self._density(np.asarray(column, float), np.asarray(z, float), False)

    def _density(self, column: np.ndarray, z: np.ndarray, near: bool) -> np.ndarray:
        total = np.zeros(np.broadcast_shapes(column.shape, z.shape))
        for part in self._components:
            if part.near == near:
                total += part.redshifts.dn_dz(z) * part.columns.density(column)
        return total

    def _near_gas(self) -> NearGas | None:
        if not (velocity := self._near_velocity()):
            return None
        density = partial(self._density, near=True)
        table = ForestTable(density, self._columns(), self._doppler())
        return NearGas(table, np.log1p(velocity / LIGHT_SPEED) / CELL, replaces=True)

    def _near_velocity(self) -> float:
        """Return the velocity in km/s within which the near components take over."""
        return 0.0

    @cached_property
    def _components(self) -> list[Component]:
        return self._make_components()

    def _border(self, z: np.ndarray) -> np.ndarray:
        """Return the redshift at which circumgalactic gas starts."""
        ratio = self._near_velocity() / LIGHT_SPEED
        return np.maximum((z - ratio) / (1 + ratio), 0)

    def _counts(self, z: np.ndarray) -> Iterator[tuple[Component, Function]]:
        """Yield each component with its mean count below a redshift, for a source."""
        border = self._border(z)
        for part in self._components:
            low, high = (border, z) if part.near else (np.zeros_like(z), border)

            def count(
                x: np.ndarray,
                law: RedshiftPowerLaw = part.redshifts,
                low: np.ndarray = low,
                high: np.ndarray = high,
            ) -> np.ndarray:
                return law.count(np.clip(x, low, high)) - law.count(low)

            yield part, count

    def _expected(self, z: np.ndarray) -> np.ndarray:
        return np.sum([count(z) for _, count in self._counts(z)], axis=0)

    def _draw(
        self, z: np.ndarray, counters: np.ndarray, z_range: tuple[float, float]
    ) -> Draw:
        doppler = self._doppler()
        border = self._border(z)
        draws = []
        for part in self._components:
            # Distant gas is drawn from the source down and then cut, so that adding
            # circumgalactic gas leaves it as it was.
            counts, found, owned = draw_redshifts(
                part.redshifts.count,
                part.redshifts.redshift,
                border if part.near else 0.0,
                z,
                substream(counters, part.stream),
            )
            column = part.columns.quantile(uniform(owned, 1))
            b = doppler.draw(owned, 2)
            draw = Draw(counts, found, LIMIT_CROSS_SECTION * column, column, b)
            if not part.near:
                tops = np.repeat(np.broadcast_to(border, counts.shape), counts)
                draw = draw.keep(found <= tops)
            draws.append(draw)
        return overlay(draws)

    def _mean_depth(self, wave: np.ndarray, z: float) -> np.ndarray:
        if not (wave.size and z):
            return np.zeros(wave.size)
        step = self._line_step()
        position = np.log(LIMIT * (1 + z) / wave) / step
        first, last = int(position[-1]) - 3, int(position[0]) + 3
        tau = np.zeros(last - first + 1)
        for part, count in self._counts(np.array(z)):
            cells = np.trim_zeros(cell_counts(count, z, step), "b")
            if cells.size:
                offset = (0.5 - np.arange(first - cells.size + 1, last + 1)) * step
                kernel = np.interp(offset, *_kernel(part.columns, *self._doppler()))
                tau += convolve(cells, kernel)[cells.size - 1 : kernel.size]
        return np.maximum(cubic(tau, position - first), 0)

    def _mean_continuum(self, wave: np.ndarray, z: float) -> np.ndarray:
        tau = np.zeros(wave.size)
        for part in self._components:
            if not part.near:
                column, weights = part.columns.rule
                depths = LIMIT_CROSS_SECTION * column
                tau += continuum_depth(
                    wave / LIMIT, z, part.redshifts.count, depths, weights
                )
        return tau

    def _incidence(self, z: np.ndarray, tau: float) -> np.ndarray:
        column = tau / LIMIT_CROSS_SECTION
        parts = [part for part in self._components if not part.near]
        return np.sum(
            [part.redshifts.dn_dz(z) * part.columns.above(column) for part in parts],
            axis=0,
        )


@lru_cache(maxsize=8)
def _cross_sections(b: float, fixed: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return ln(wavelength / limit), cross-sections for several b, and weights."""
    step = resolving_step(b)
    fine = (np.arange(-0.01 // step, 0.31 // step) + 0.5) * step
    spread = np.expm1(np.arange(1, 1400) * 0.004) * 0.1
    offset = np.concatenate([fine[0] - spread[::-1], fine, fine[-1] + spread])

    each, weights = Doppler(b, fixed).rule(0.15)
    return offset, cross_section(LIMIT * np.exp(offset), each), weights


@lru_cache(maxsize=16)
def _kernel(columns: ColumnLaw, b: float, fixed: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return ln(wavelength / limit) and the mean fraction that one absorber removes."""
    offset, sigma, weights = _cross_sections(b, fixed)
    low, step = -90.0, 1 / 16
    table = absorbed_fraction(np.exp(np.arange(low, -20, step)), *columns.rule)
    position = np.maximum(np.log(np.maximum(sigma, 1e-300)) - low, 0) / step
    return offset, (weights[:, None] * cubic(table, position)).sum(axis=0)
