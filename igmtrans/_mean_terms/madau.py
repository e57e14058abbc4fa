"""The mean forest and continuum of Madau 1995."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .. import _papers
from .._checks import count, parameter
from .._values import register
from .fitted_continuum import Continuum
from .line_series import Branch, LineSeries

_AMPLITUDES = (
    *(3.6, 1.7, 1.1846, 0.9410, 0.7960, 0.6967, 0.6236, 0.5665, 0.5200),
    *(0.4817, 0.4487, 0.4200, 0.3947, 0.3720, 0.3520, 0.3334, 0.31644),
)
# Past this ratio of 1 + z to x, the fit for thick absorbers falls as gas is added.
_TURNOVER = 12.33


@register
@dataclass(frozen=True, eq=False, repr=False)
class MadauForest(LineSeries):
    """The mean absorption in the Lyman lines, after Madau 1995.

    Parameters
    ----------
    n_lines : int
        How many lines to keep, from 1 to 17. synphot's ``etau_madau`` keeps 4,
        with amplitudes for Ly-gamma and Ly-delta that differ from these by 1%.

    References
    ----------
    Madau 1995, ApJ 441, 18.
    """

    n_lines: int = 17

    _papers = (_papers.MADAU1995,)

    def __post_init__(self) -> None:
        self._set(n_lines=count(self.n_lines, "n_lines"))
        parameter(self.n_lines, "n_lines", most=len(_AMPLITUDES))

    def _branches(self) -> Iterator[Branch]:
        for n, amplitude in enumerate(_AMPLITUDES[: self.n_lines], start=2):
            yield Branch(911.7525 / (1 - 1 / n**2), 1, np.inf, amplitude / 1000, 3.46)


@register
@dataclass(frozen=True, eq=False, repr=False)
class MadauContinuum(Continuum):
    """The mean Lyman continuum of all absorbers, by the fit of Madau 1995.

    Below an observed 912 Å the depth keeps its value there. The part due to thick
    absorbers stops growing where the fit would turn over, at rest wavelengths below
    74 Å.

    References
    ----------
    Madau 1995, ApJ 441, 18.
    """

    _papers = (_papers.MADAU1995,)
    _gas = frozenset({"thin gas", "Lyman limit systems"})

    def _fit(self, x: np.ndarray, s: np.ndarray) -> np.ndarray:
        x = np.maximum(x, 1)
        thin = 0.25 * x**3 * (s**0.46 - x**0.46)
        if s.max() > _TURNOVER:
            s = np.minimum(s, _TURNOVER * x)
        return (
            thin
            + 9.4 * x**1.5 * (s**0.18 - x**0.18)
            - 0.7 * x**3 * (x**-1.32 - s**-1.32)
            - 0.023 * (s**1.68 - x**1.68)
        )
