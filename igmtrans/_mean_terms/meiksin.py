"""The forest and thin gas of Meiksin 2006 and of the 2011 program."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .. import _papers
from .._checks import parameter
from .._values import register
from .fitted_continuum import Continuum
from .line_series import Branch, LineSeries

_RATIOS = (1, 0.34827, 0.17932, 0.10872, 0.072242, 0.050852, 0.037336, 0.028266)


@register
@dataclass(frozen=True, eq=False, repr=False)
class MeiksinForest(LineSeries):
    """The mean absorption in 30 Lyman lines, after Meiksin 2006.

    Parameters
    ----------
    published : bool
        Follow the paper rather than the 2011 program. The program has a flatter
        Ly-alpha depth for gas below z = 1.2, and a steeper Ly-delta above z = 3.

    References
    ----------
    Meiksin 2006, MNRAS 365, 807; Harrison, Meiksin & Stock 2011, arXiv:1105.6208.
    """

    published: bool = False

    def __post_init__(self) -> None:
        self._set(published=bool(self.published))

    @property
    def references(self) -> tuple[str, ...]:
        """The papers to cite for this model."""
        return (_papers.MEIKSIN2006,) + (_papers.HARRISON2011,) * (not self.published)

    def _branches(self) -> Iterator[Branch]:
        middle = (0.00211, 3.7)
        laws = (middle if self.published else (0.0164, 1.1), middle, middle)
        for n in range(2, 32):
            ratio = _RATIOS[n - 2] if n <= 9 else _RATIOS[-1] * 720 / (n**3 - n)
            for (low, high), (amplitude, power) in zip(
                pairwise((1, 2.2, 4, 5, np.inf)), (*laws, (0.00058, 4.5)), strict=True
            ):
                flatter = low >= 4 and n <= (5 if self.published else 4)
                p = 0 if n == 2 else 1 / 6 if flatter else 1 / 3
                line = 911.75 / (1 - 1 / n**2)
                yield Branch(line, low, high, ratio * amplitude / 4**p, power + p)


@register
@dataclass(frozen=True, eq=False, repr=False)
class DiffuseIGM(Continuum):
    """The Lyman continuum of optically thin gas, as in the 2011 program.

    With x the wavelength over 912 Å, the depth is
    ``amplitude * x**4.4 * (max(x, 1)**-1.5 - (1 + z)**-1.5)``.

    Parameters
    ----------
    amplitude : float
        The normalisation.

    References
    ----------
    Harrison, Meiksin & Stock 2011, arXiv:1105.6208.
    """

    amplitude: float = 0.07553

    _papers = (_papers.HARRISON2011,)
    _gas = frozenset({"thin gas"})

    def __post_init__(self) -> None:
        self._set(amplitude=parameter(self.amplitude, "amplitude", least=0))

    def _fit(self, x: np.ndarray, s: np.ndarray) -> np.ndarray:
        gas = np.maximum(x, 1)
        thin = 1 / (gas * np.sqrt(gas)) - 1 / (s * np.sqrt(s))
        return self.amplitude * np.exp(4.4 * np.log(x)) * thin


@register
@dataclass(frozen=True, eq=False, repr=False)
class MeiksinContinuum(Continuum):
    """The Lyman continuum of optically thin gas, as published by Meiksin 2006.

    With x the wavelength over 912 Å, the depth is
    ``amplitude * x**3 * (1 / max(x, 1) - 1 / (1 + z))``.

    Parameters
    ----------
    amplitude : float
        The normalisation.

    References
    ----------
    Meiksin 2006, MNRAS 365, 807.
    """

    amplitude: float = 0.805

    _papers = (_papers.MEIKSIN2006,)
    _gas = frozenset({"thin gas"})

    def __post_init__(self) -> None:
        self._set(amplitude=parameter(self.amplitude, "amplitude", least=0))

    def _fit(self, x: np.ndarray, s: np.ndarray) -> np.ndarray:
        return self.amplitude * x**3 * (1 / np.maximum(x, 1) - 1 / s)
