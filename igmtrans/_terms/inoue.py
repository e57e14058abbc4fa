"""The mean forest and continuum of Inoue et al. 2014."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .. import _papers
from .._values import register
from .base import Branch, Continuum, LineSeries

# The range of y and the power of each column of the table: forest, then damped.
_COLUMNS = (
    *((1, 2.2, 1.2), (2.2, 5.7, 3.7), (5.7, np.inf, 5.5)),
    *((1, 3, 2), (3, np.inf, 3)),
)
# Past this ratio of 1 + z to x, the fit for damped absorbers falls as gas is added.
_TURNOVER = 18.5
# The values of 1 + z at which the continuum's formulae change.
_CASES = np.array([2.2, 3, 5.7])


@register
@dataclass(frozen=True, eq=False, repr=False)
class InoueForest(LineSeries):
    r"""The mean absorption in 39 Lyman lines, by forest and damped absorbers.

    Line *j* absorbs where :math:`y_j = \lambda / \lambda_j` is from 1 to 1 + z:

    .. math::

       \tau = \sum_j \big[A_j^\mathrm{forest}\,y_j^{\,p}
                         + A_j^\mathrm{damped}\,y_j^{\,q}\big] .

    The power *p* is 1.2 below y = 2.2, 3.7 up to 5.7, and 5.5 above. The power *q* is 2
    below y = 3, and 3 above. Each piece has its own amplitude, from the paper's table.

    Notes
    -----
    **Range of validity.** It was made for z up to 6, and its authors claim it only for
    z > 0.5. Beyond that range the power laws continue.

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
    r"""The mean Lyman continuum of all absorbers, by the fit of Inoue et al. 2014.

    With s = 1 + z, and *x* the wavelength over 911.8 Å, the depth for x < s is
    :math:`\tau_\mathrm{forest} + \tau_\mathrm{damped}`:

    .. math::

       \tau_\mathrm{forest} = \begin{cases}
       0.3248\,(x^{1.2} - s^{-0.9} x^{2.1}) & s < 2.2 \\
       0.02545\,s^{1.6} x^{2.1} + 0.3248\,x^{1.2} - 0.2496\,x^{2.1}
           & x < 2.2 \le s < 5.7 \\
       0.02545\,(s^{1.6} x^{2.1} - x^{3.7}) & 2.2 \le x,\ s < 5.7 \\
       a\,s^{3.4} x^{2.1} + 0.3248\,x^{1.2} - 0.0314\,x^{2.1} & x < 2.2,\ 5.7 \le s \\
       a\,s^{3.4} x^{2.1} + 0.2182\,x^{2.1} - 0.02545\,x^{3.7}
           & 2.2 \le x < 5.7 \le s \\
       a\,(s^{3.4} x^{2.1} - x^{5.5}) & 5.7 \le x
       \end{cases}

    with :math:`a = 5.221\times10^{-4}`, and

    .. math::

       \tau_\mathrm{damped} = \begin{cases}
       0.2113\,s^2 - 0.07661\,s^{2.3} x^{-0.3} - 0.1347\,x^2 & s < 3 \\
       d + 0.634 - 0.1347\,x^2 - 0.2905\,x^{-0.3} & x < 3 \le s \\
       d - 0.02916\,x^3 & 3 \le x
       \end{cases}

    with :math:`d = 0.04696\,s^3 - 0.01779\,s^{3.3} x^{-0.3}`.

    Notes
    -----
    **Range of validity.** It was made for z up to 6, and its authors claim it only for
    z > 0.5. Beyond that range the power laws continue.

    Below an observed 911.8 Å the depth keeps its value there. The part due to damped
    absorbers stops growing where the fit would turn over, at rest wavelengths below
    49 Å.

    References
    ----------
    Inoue, Shimizu, Iwata & Tanaka 2014, MNRAS 442, 1805.
    """

    _papers = (_papers.INOUE2014,)
    gas_included = frozenset({"thin gas", "Lyman limit systems"})
    _limit = 911.8

    def _fit(self, x: np.ndarray, s: np.ndarray) -> np.ndarray:
        depth = np.zeros((s.size, x.size))
        cases = _CASES.searchsorted(s[:, 0], "right")
        for case in set(cases.tolist()):
            rows = cases == case
            own = s[rows]
            seen = np.maximum(x[: x.searchsorted(own.max())], 1)
            depth[rows, : seen.size] = _forest(seen, own) + _damped(seen, own)
        return depth


def _forest(x: np.ndarray, s: np.ndarray) -> np.ndarray:
    """Return the forest's depth, for x of shape (m,) and s of (n, 1) in one case."""
    x21 = x**2.1
    if s[0] < 2.2:
        return 0.3248 * (x**1.2 - s**-0.9 * x21)
    if s[0] < 5.7:
        return 0.02545 * s**1.6 * x21 + np.where(
            x < 2.2, 0.3248 * x**1.2 - 0.2496 * x21, -0.02545 * x**3.7
        )
    return 5.221e-4 * s**3.4 * x21 + np.where(
        x < 2.2,
        0.3248 * x**1.2 - 0.0314 * x21,
        np.where(x < 5.7, 0.2182 * x21 - 0.02545 * x**3.7, -5.221e-4 * x**5.5),
    )


def _damped(x: np.ndarray, s: np.ndarray) -> np.ndarray:
    """Return the damped absorbers' depth, with the arguments of `_forest`."""
    x03 = x**-0.3
    if s[0] < 3:
        return 0.2113 * s**2 - 0.07661 * s**2.3 * x03 - 0.1347 * x**2
    if s.max() > _TURNOVER:
        s = np.minimum(s, _TURNOVER * x)
    d = 0.04696 * s**3 - 0.01779 * s**3.3 * x03
    return d + np.where(x < 3, 0.634 - 0.1347 * x**2 - 0.2905 * x03, -0.02916 * x**3)
