"""A model's gas as the photometry sees it: a shared transmission, times a factor.

    T(sightline) = exp(-Σ τ of the shared layers) × factor(sightline)

For the mean IGM every layer is shared, and the factor is 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .._forest.factors import LinesFactor
from .._layers.base import Layer
from .._layers.draw import ROUNDED_LIMIT, Draw
from .._layers.factor import Factor, Product
from .._layers.quadrature import NEAR_LINES, STEP, refine
from .._numerics import merged, ranges
from .._sightlines.sampling import SightlineSource
from .gas import Gas

# The longest interval in ln(wavelength) for gas that is smooth between its breaks.
_LONGEST = 8 * STEP
_FIXED_CUTS = np.append(ROUNDED_LIMIT, NEAR_LINES)


@dataclass(frozen=True)
class SharedGas:
    """Layers whose mean applies to every sightline. Wavelengths are in Å at rest."""

    layers: Sequence[Layer]

    def depth(self, rest: np.ndarray, z: float) -> np.ndarray:
        """Return the effective optical depth at ascending wavelengths."""
        tau, wave, source = np.zeros((1, rest.size)), rest * (1 + z), np.array([z])
        for layer in self.layers:
            layer._add(tau, wave, source)
        return tau[0]

    def depths(self, rest: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return `depth` with a row for each of some close, ascending redshifts."""
        tau = np.zeros((z.size, rest.size))
        for layer in self.layers:
            tau += layer._rest_depth(rest * (1 + z[0]), z)
        return tau

    def edges(self, low: float, high: float, z: float, *cuts: np.ndarray) -> np.ndarray:
        """Return `low`, `high` and the `cuts` between, with all that the gas needs.

        Two Gauss points in each interval then resolve its transmission.
        """
        breaks = (layer._breaks(z) / (1 + z) for layer in self.layers)
        inner = np.concatenate([*cuts, _FIXED_CUTS, *breaks])
        edges = merged([low], inner[(inner > low) & (inner < high)], [high])
        sharp = SharedGas([layer for layer in self.layers if not layer._is_smooth])
        if not sharp.layers:
            return _no_longer_than(_LONGEST, edges)
        return refine(_no_longer_than(STEP, edges), partial(sharp.depth, z=z))


def _no_longer_than(step: float, edges: np.ndarray) -> np.ndarray:
    """Return `edges`, with each interval cut evenly to a `step` in ln(wavelength)."""
    long = np.flatnonzero(edges[1:] > edges[:-1] * np.exp(1.001 * step))
    lengths = np.log(edges[long + 1] / edges[long])
    counts = (lengths // step).astype(np.intp)
    offsets = ranges(np.ones_like(counts), counts) * (lengths / (counts + 1)).repeat(
        counts
    )
    return merged(edges, edges[long].repeat(counts) * np.exp(offsets))


class GasState(NamedTuple):
    """`Layer._state` of the layers that evolve smoothly, and of all the gas."""

    smooth: object
    whole: object


class Layers:
    """The layers of `gas`, sorted for its sightlines or for its `mean`.

    Attributes
    ----------
    shared : SharedGas
        What every sightline to one source has in common.
    factor : Factor
        What each sightline multiplies that by.
    """

    def __init__(self, gas: Gas, mean: bool) -> None:
        self.gas, self.mean = gas, mean
        others = partial(gas._replace(random_terms=()).transmission, mean=True)
        shared = []
        self._factors: list[Factor] = []
        if gas.line_step and not mean:  # also a user's own list of lines
            self._factors.append(LinesFactor(gas.line_step, gas.as_seen))
        for label, layer in gas.layers.items():
            if self._factors and layer is gas.absorbers:
                continue
            factor = None if mean else layer._factor(label)
            if factor is None or factor.is_relative:
                shared.append(layer._quick_mean(others))
            if factor is not None:
                self._factors.append(factor)
        self.shared, self.factor = SharedGas(shared), Product.of(self._factors)

    def __reduce__(self) -> tuple[Any, ...]:
        return Layers, (self.gas, self.mean)

    @cached_property
    def smooth(self) -> SharedGas:
        """The shared layers that sources at close redshifts can interpolate."""
        return SharedGas([x for x in self.shared.layers if x._evolves_smoothly()])

    def untabulated(self, blue: float, red: float) -> Factor:
        """Return all the gas but the `smooth`, as a factor from `blue` to `red` Å."""
        others = [x for x in self.shared.layers if not x._evolves_smoothly()]
        return Product.of(
            [*(x._mean_factor(blue, red) for x in others), *self._factors]
        )

    def draw(self, sightlines: SightlineSource, blue: float) -> Draw:
        """Return what the `factor` needs of sightlines, above an observed `blue` Å."""
        if not self._factors or blue == np.inf:
            return Draw.empty(len(sightlines))
        z = sightlines.z
        z_min = min(max(self.factor.z_min(blue), 0), z.max(initial=0))
        return self.factor.prepare(sightlines.draw(float(z_min)), z, blue)

    def state(self) -> GasState:
        """Return what changes if the gas does."""
        each = [(x._evolves_smoothly(), x._state()) for x in self.gas.layers.values()]
        smooth = [layer._state() for layer in self.smooth.layers]
        # The other layers' classes decide where the smooth ones are tabulated.
        classes = list(map(type, self.gas.layers.values()))
        return GasState((smooth, classes), (each, self.gas.line_step))
