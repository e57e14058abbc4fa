"""Samples of a posterior of a few parameters.

This is sequential Monte Carlo (Del Moral, Doucet & Jasra 2006): points start in the
prior, and the likelihood is let in by steps, so that no peak has to be found first.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.optimize import brentq

_POINTS = 1000
# Each step in the likelihood's power keeps this share of the points effective.
_KEPT = 0.6
_MOVES_IN_A_STEP = 8
# At the end, the points are recorded this often, with this many moves in between.
_RECORDS, _MOVES_IN_A_RECORD = 16, 8


class Prior(Protocol):
    """A distribution of points, each of which is a row of parameters."""

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Return random points."""

    def density(self, points: np.ndarray) -> np.ndarray:
        """Return the density at any points, up to a constant factor."""


class _Swarm:
    """Points, with the log-likelihood of each."""

    def __init__(
        self,
        prior: Prior,
        log_likelihood: Callable[[np.ndarray], np.ndarray],
        rng: np.random.Generator,
    ) -> None:
        self._prior, self._log_likelihood, self._rng = prior, log_likelihood, rng
        self.points = prior.draw(_POINTS, rng)
        self.logs = log_likelihood(self.points)
        self.power = 0.0

    def _weights(self, step: float) -> np.ndarray:
        weights = np.exp(step * (self.logs - self.logs.max()))
        return weights / weights.sum()

    def cool(self) -> None:
        """Raise the power of the likelihood as far as the points can follow."""

        def to_spare(step: float) -> float:
            return 1 / np.square(self._weights(step)).sum() - _KEPT * _POINTS

        step = 1 - self.power
        if to_spare(step) >= 0:
            self.power = 1
        else:
            step = brentq(to_spare, 0, step)
            self.power += step
        marks = (np.arange(_POINTS) + self._rng.random()) / _POINTS
        chosen = np.searchsorted(np.cumsum(self._weights(step))[:-1], marks)
        self.points, self.logs = self.points[chosen], self.logs[chosen]

    def move(self, times: int) -> None:
        """Take Metropolis steps along differences between points (ter Braak 2006)."""
        rng, shape = self._rng, self.points.shape
        for _ in range(times):
            a, b = rng.integers(_POINTS, size=(2, _POINTS))
            # Steps of many lengths, along some of the axes, suit a peak of any shape.
            length = 10 ** rng.uniform(-0.8, 0.1, (_POINTS, 1))
            axes = rng.random(shape) < rng.uniform(0.3, 1, (_POINTS, 1))
            tried = self.points + length * axes * (self.points[a] - self.points[b])
            odds = self._prior.density(tried) / self._prior.density(self.points)
            inside = np.flatnonzero(odds)
            logs = self._log_likelihood(tried[inside])
            gain = self.power * (logs - self.logs[inside]) + np.log(odds[inside])
            taken = gain > -rng.exponential(size=inside.size)
            self.points[inside[taken]] = tried[inside[taken]]
            self.logs[inside[taken]] = logs[taken]


def sample_posterior(
    prior: Prior,
    log_likelihood: Callable[[np.ndarray], np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """Return samples by record, point and parameter."""
    swarm = _Swarm(prior, log_likelihood, rng)
    while swarm.power < 1:
        swarm.cool()
        swarm.move(_MOVES_IN_A_STEP)
    records = []
    for _ in range(_RECORDS):
        swarm.move(_MOVES_IN_A_RECORD)
        records.append(swarm.points.copy())
    return np.array(records)
