"""The mean forest and continuum of Inoue et al. 2014."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .. import _papers
from .._values import register
from .fitted_continuum import Continuum
from .line_series import Branch, LineSeries

# The range of y and the power of each column of the table: forest, then damped.
_COLUMNS = (
    *((1, 2.2, 1.2), (2.2, 5.7, 3.7), (5.7, np.inf, 5.5)),
    *((1, 3, 2), (3, np.inf, 3)),
)
# Past this ratio of 1 + z to x, the fit for damped absorbers falls as gas is added.
_TURNOVER = 18.5


@register
@dataclass(frozen=True, eq=False, repr=False)
class InoueForest(LineSeries):
    """The mean absorption in 39 Lyman lines, by forest and damped absorbers.

    References
    ----------
    Inoue, Shimizu, Iwata & Tanaka 2014, MNRAS 442, 1805.
    """

    _papers = (_papers.INOUE2014,)

    def _branches(self) -> Iterator[Branch]:
        table = np.loadtxt(Path(__file__).parents[1] / "data" / "inoue2014_lines.txt")
        for line, *amplitudes in table.tolist():
            for amplitude, (low, high, power) in zip(amplitudes, _COLUMNS, strict=True):
                yield Branch(line, low, high, amplitude, power)


@register
@dataclass(frozen=True, eq=False, repr=False)
class InoueContinuum(Continuum):
    """The mean Lyman continuum of all absorbers, by the fit of Inoue et al. 2014.

    Below an observed 911.8 Å the depth keeps its value there. The part due to damped
    absorbers stops growing where the fit would turn over, at rest wavelengths below
    49 Å.

    References
    ----------
    Inoue, Shimizu, Iwata & Tanaka 2014, MNRAS 442, 1805.
    """

    _papers = (_papers.INOUE2014,)
    _gas = frozenset({"thin gas", "Lyman limit systems"})
    _limit = 911.8

    def _fit(self, x: np.ndarray, s: np.ndarray) -> np.ndarray:
        x = np.maximum(x, 1)
        return _forest(x, s) + _damped(x, s)


def _forest(x: np.ndarray, s: np.ndarray) -> np.ndarray:
    # Each case of the paper is (a function of s) x^2.1 plus a function of x.
    case = np.searchsorted([2.2, 5.7], s[:, 0], "right")
    factor = np.choose(
        case[:, None], [-0.3248 * s**-0.9, 0.02545 * s**1.6, 5.221e-4 * s**3.4]
    )
    common, near, middle = x**2.1, 0.3248 * x**1.2, -0.02545 * x**3.7
    far = np.where(x < 5.7, 0.2182 * common + middle, -5.221e-4 * x**5.5)
    rest = [
        near,
        np.where(x < 2.2, near - 0.2496 * common, middle),
        np.where(x < 2.2, near - 0.0314 * common, far),
    ]
    return factor * common + np.array(rest)[case]


def _damped(x: np.ndarray, s: np.ndarray) -> np.ndarray:
    high = s >= 3
    if s.max() > _TURNOVER:
        s = np.minimum(s, _TURNOVER * x)
    common, near = x**-0.3, -0.1347 * x**2
    rest = [near, np.where(x < 3, 0.634 + near - 0.2905 * common, -0.02916 * x**3)]
    constant = np.where(high, 0.04696 * s**3, 0.2113 * s**2)
    factor = np.where(high, 0.01779 * s**3.3, 0.07661 * s**2.3)
    return constant - factor * common + np.array(rest)[high[:, 0].astype(int)]
