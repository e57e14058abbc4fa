"""Find the parameters of `Calibrated2027` that come closest to some measurements."""

from collections.abc import Iterator
from typing import NamedTuple

import astropy.units as u
import numpy as np
from scipy.optimize import least_squares, lsq_linear

from igmtrans import Calibrated2027
from igmtrans._forest.calibrated import RANGES, VELOCITY_RANGES

from .measurements import Measurements
from .misfit import penalties, perturbed, predict, residuals
from .theory import Theory

# Round first guesses, so that a fit owes nothing to the values that it replaces.
# Parameters that are not here are assumed, and keep their defaults.
START = {
    "weak": 5000,
    "weak_gamma": 2.5,
    "forest": 300,
    "forest_gamma": 4,
    "strong": 15,
    "strong_gamma": 3,
    "limit": 0.7,
    "limit_gamma": 2.5,
    "damped": 0.7,
    "damped_gamma": 2.5,
    "slowing": 0.5,
    "local": 15,
    "local_redshift": 1.5,
    "forest_rise_redshift": 6.5,
    "strong_rise_redshift": 6,
    "rise_width": 0.3,
    "clump_rate": 3,
    "clump_gamma": 4,
    "patch_redshift": 5.5,
    "doppler": 22,
    "clump_width": 300,
}
# The step of a derivative, as a share of the first guess. A stack is computed in single
# precision, so it cannot be much smaller.
_STEP = 1e-3
# The search for a member ends when a step promises to gain less than this in χ².
_SETTLED, _MOST_STEPS = 1.0, 20

Values = dict[str, float]


class Fit(NamedTuple):
    """The best values and their formal errors, with velocities in km/s.

    `slopes` holds the derivatives of `residuals`, with a column for each parameter.
    """

    values: Values
    errors: Values
    slopes: np.ndarray


def forest_with(values: Values) -> Calibrated2027:
    """Return the forest with some parameters, whose velocities are in km/s."""
    units = dict.fromkeys(VELOCITY_RANGES, u.km / u.s)
    return Calibrated2027(
        **{name: x * units.get(name, 1) for name, x in values.items()}
    )


def _named(x: np.ndarray) -> Values:
    return dict(zip(START, x.tolist(), strict=True))


def _bounds() -> np.ndarray:
    return np.transpose([(RANGES | VELOCITY_RANGES)[name] for name in START])


def _misfits(x: np.ndarray, points: Measurements) -> tuple[np.ndarray, np.ndarray]:
    """Return the `residuals` and the `penalties` of all the points."""
    theory = Theory(forest_with(_named(x)))
    each = [(*pair, predict(theory, *pair)) for pair in points.items()]
    return (
        np.concatenate([residuals(*kind) for kind in each]),
        np.concatenate([penalties(*kind) for kind in each]),
    )


def fit(points: Measurements, start: Values | None = None) -> Fit:
    """Return the fit to some points, from `START` or from a `start` nearer to it."""
    scale = np.array([*START.values()], float)
    first = np.array([(start or START)[name] for name in START], float)

    def misfit(x: np.ndarray) -> np.ndarray:
        return np.concatenate(_misfits(x, points))

    def slopes(x: np.ndarray) -> np.ndarray:
        steps = _STEP * scale * np.where(x + _STEP * scale > _bounds()[1], -1, 1)
        here = misfit(x)
        return (
            np.transpose([misfit(x + step) - here for step in np.diag(steps)]) / steps
        )

    best = least_squares(misfit, first, slopes, _bounds(), x_scale=scale, ftol=1e-4)
    scaled = best.jac * scale
    errors = scale * np.sqrt(np.diag(np.linalg.pinv(scaled.T @ scaled)))
    count = sum(map(len, points.values()))
    return Fit(_named(best.x), _named(errors), best.jac[:count])


def members(best: Fit, points: Measurements, n: int, seed: int) -> Iterator[Values]:
    """Yield `n` fits to the points, each time `perturbed` afresh.

    A member answers the perturbation alone: the best fit's residuals are subtracted
    from its own. That keeps the pull of the penalties as it is at the best fit, where
    they would otherwise tie a member to the noise of single points.
    """
    at_best = _misfits(np.array([*best.values.values()]), points)[0]
    for rng in np.random.default_rng(seed).spawn(n):
        yield _refit(best, perturbed(points, rng), at_best)


def _refit(best: Fit, points: Measurements, target: np.ndarray) -> Values:
    """Return the values whose residuals are nearest to `target`, by Broyden's method.

    It starts from the best fit's derivatives, and corrects them with each step.
    """
    x, scale = (np.array([*each.values()], float) for each in (best.values, START))
    slopes, reach = best.slopes * scale, 1.0
    misfit = _misfits(x, points)[0] - target
    for _ in range(_MOST_STEPS):
        room = tuple((_bounds() - x) / scale)
        linear = lsq_linear(slopes, -misfit, room, method="bvls")
        if misfit @ misfit - 2 * linear.cost < _SETTLED:
            break
        step = reach * linear.x
        trial = np.clip(x + step * scale, *_bounds())
        found = _misfits(trial, points)[0] - target
        slopes += np.outer(found - misfit - slopes @ step, step) / (step @ step)
        if found @ found < misfit @ misfit:
            x, misfit, reach = trial, found, min(2 * reach, 1)
        else:
            reach /= 2
    return _named(x)
