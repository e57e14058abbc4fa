"""The protocol that every part of a model's gas implements."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._numerics import Curve
from .._snapshot import Snapshot
from .._values import Model, register
from .factor import Factor
from .intervals import FAINT, Intervals
from .mean_factor import MeanFactor

# The mean transmission of some gas, at ascending observed wavelengths in Å and one z.
Transmission = Callable[[np.ndarray, float], np.ndarray]


@register
class Layer(Model, ABC):
    """One part of the gas: a population of absorbers, a mean term or a random term.

    A layer has a mean, and perhaps a `Factor` for each sightline. A model's
    transmission is the product of its layers'. That is all that the photometry knows;
    ``_transmission/layers.py`` sorts a model's layers for it.

    Only `_mean_depth` must be written. Each other method has a general form, which a
    class replaces where it knows better. Wavelengths are ascending, observed and in Å.
    """

    @abstractmethod
    def _mean_depth(self, wave: np.ndarray, z: float) -> np.ndarray:
        """Return the effective optical depth, -ln <T>, for a source at `z`."""

    def _add(self, tau: np.ndarray, wave: np.ndarray, z: np.ndarray) -> None:
        """Add `_mean_depth` to `tau`, which has a row for each of `z`."""
        for row, source in zip(tau, z.tolist(), strict=True):
            row += self._mean_depth(wave, source)

    def _rest_depth(self, wave: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return `_mean_depth` by row of `z`, at fixed rest wavelengths.

        The redshifts are close and ascending, and `wave` holds for the first.
        """
        stretch = (1 + z) / (1 + z[0])
        pairs = zip(stretch.tolist(), z.tolist(), strict=True)
        return np.array([self._mean_depth(wave * x, source) for x, source in pairs])

    def _breaks(self, z: float) -> np.ndarray:
        """Return wavelengths, in any order, at which the mean jumps or bends."""
        return np.empty(0)

    @property
    def _is_smooth(self) -> bool:
        """Whether the mean is known to vary slowly between its breaks."""
        return False

    def _evolves_smoothly(self) -> bool:
        """Tell whether it also changes slowly with z, at each rest wavelength."""
        return self._is_smooth

    def _quick_mean(self, others: Transmission) -> Layer:
        """Return the layer that gives this one's mean soonest, many times over.

        `others` is the rest of the gas; where that is dark, less accuracy is needed.
        """
        return self

    def _mean_factor(self, blue: float, red: float) -> Factor:
        """Return the mean as a factor for many sources, from `blue` to `red`.

        It is asked for only if the mean may not evolve smoothly.
        """
        return MeanFactor(self._mean_depth, self._breaks, not self._is_smooth)

    def _factor(self, label: str) -> Factor | None:
        """Return the transmission of single sightlines, or None if all have the mean.

        The `label` is the name under which a `Draw` holds this layer's parameters.
        """
        return None

    def _warn_if_invalid(self, z: np.ndarray) -> None:
        """Warn or refuse, once a call, if anything is amiss for sources at `z`."""

    def _state(self) -> object:
        """Return what is equal at two times only if the layer's numbers are too."""
        if not self._snapshot.holds():
            vars(self).pop("_snapshot", None)
        return self._snapshot

    @cached_property
    def _snapshot(self) -> Snapshot:
        return Snapshot(self)


class RestFrameLayer(Layer):
    """A mean transmission that depends on the rest wavelength alone, as a table.

    A host's lines take tens of thousands of nodes, which are then found only once.
    Beyond its ends the `curve` keeps its last values.
    """

    def __init__(self, curve: Curve) -> None:
        self.curve = curve
        nodes = Intervals(curve.wave)
        values = np.interp(nodes.points, curve.wave, curve.values)[None]
        # The sides of saturated lines are too narrow to need following into the dark.
        self._bends = nodes.linear_edges(values, curve.wave[[0, -1]], FAINT, 1e-8)

    @property
    def _is_smooth(self) -> bool:
        return True

    def _mean_depth(self, wave: np.ndarray, z: float) -> np.ndarray:
        values = np.interp(wave / (1 + z), self.curve.wave, self.curve.values)
        with np.errstate(divide="ignore"):
            return -np.log(values)

    def _rest_depth(self, wave: np.ndarray, z: np.ndarray) -> np.ndarray:
        return self._mean_depth(wave, z[0])[None].repeat(z.size, axis=0)

    def _breaks(self, z: float) -> np.ndarray:
        return self._bends * (1 + z)

    def _state(self) -> object:
        return id(self)
