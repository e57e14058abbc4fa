"""The likelihood of the mean escape fraction of galaxies that each have their own.

Escape fractions here are in units of the prior's maximum. The population is a mixture
of one or two beta distributions, its *components*; `escape_fraction` states their
priors. Sequential Monte Carlo integrates out everything but the mean. `posterior`
defines a likelihood table.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import brentq
from scipy.sparse import csr_array
from scipy.special import betainc, logsumexp

from .._config import check_limit
from .._numerics import blocks
from .posterior import resample

# Intervals of the escape fraction, narrow near 0 and 1 as a beta distribution there is.
_EDGES = np.sin(np.linspace(0, np.pi / 2, 201)) ** 2
_CENTRES = (_EDGES[:-1] + _EDGES[1:]) / 2
# A component's standard deviation over the greatest that its mean allows.
_SCATTERS = 0.9 * np.linspace(0, 1, 16) ** 2
# A likelihood, over the galaxy's greatest, that is lost in rounding.
_FLOOR = 1e-14
# The same for the chance of detection. It is far higher, so that a population of which
# nothing would be detected is not made likely by the ratio of the two.
_DETECTION_FLOOR = 1e-7
# The standard deviation of the kernel density estimate, over the interquartile range.
_BANDWIDTH = 0.12
_FEWEST_NODES = 1025
_EM_STEPS = 200
# This keeps the sampler's random numbers apart from others of the same seed.
_STREAM = 1

_PARTICLES = 1000
# Each tempering step keeps this effective sample size, as a fraction of the particles.
_EFFECTIVE_FRACTION = 0.6
_MOVES_PER_TEMPERING = 8
# At the end, the particles are recorded this often, with this many moves in between.
_RECORDS, _MOVES_PER_RECORD = 16, 8


def mean_likelihood_table(
    tables: Sequence[np.ndarray],
    detections: Sequence[np.ndarray],
    prior: np.ndarray,
    seed: int,
) -> np.ndarray:
    """Return the likelihood table of the population's mean, from the galaxies' own.

    `detections` are the tables of the chance of detection, for the galaxies that were
    chosen by it. Each is averaged over the population, and then divides the likelihood.
    `prior` is the mean's density on a fine, even grid. It only guides the samples, and
    is divided out of the result.
    """
    size = (len(tables) + len(detections)) * _SCATTERS.size * _CENTRES.size
    check_limit("max_array_size", size, "likelihoods", "Use fewer galaxies")
    # The prior's probability in each step of its grid.
    mean_prior = prior[:-1] + prior[1:]
    mean_prior /= mean_prior.sum()
    powers = np.repeat([1, -1], [len(tables), len(detections)])
    whole = _component_likelihoods(tables, detections, 0)
    records = sample_posterior(
        _PopulationPrior(mean_prior),
        lambda points: _log_likelihood(_mixtures(points), whole, powers),
        np.random.default_rng([_STREAM, seed]),
    )
    # Leaving out some sightlines changes little, so the same samples serve, reweighted.
    mixtures, log_likelihoods = [_mixtures(points) for points in records], []
    for row in range(len(tables[0])):
        by_component = _component_likelihoods(tables, detections, row)
        log_likelihoods.append(
            np.concatenate([_log_likelihood(m, by_component, powers) for m in mixtures])
        )
    return _log_density_over_prior(
        records[..., 0].ravel(),
        np.array(log_likelihoods) - log_likelihoods[0],
        mean_prior,
    )


def best_log_likelihood(tables: Sequence[np.ndarray]) -> float:
    """Return nearly the highest log-likelihood of any distribution of fractions."""
    likelihoods = np.array([_interval_likelihoods(table[0]) for table in tables])
    weights = np.full(_CENTRES.size, 1 / _CENTRES.size)
    # Expectation-maximisation: each step raises the likelihood.
    for _ in range(_EM_STEPS):
        weights *= (1 / (likelihoods @ weights)) @ likelihoods / len(likelihoods)
        weights += _FLOOR
    return float(
        np.log(likelihoods @ weights).sum() + sum(table[0].max() for table in tables)
    )


def _interval_likelihoods(table: np.ndarray) -> np.ndarray:
    """Return the mean likelihood over its peak, in each interval between `_EDGES`.

    `table` is one row of a likelihood table.
    """
    size = max(table.size, _FEWEST_NODES)
    likelihood = np.exp(resample(table, size) - table.max())
    area = cumulative_trapezoid(likelihood, initial=0)
    edges = _EDGES * (size - 1)
    means = np.diff(np.interp(edges, np.arange(size), area)) / np.diff(edges)
    return np.maximum(means, _FLOOR)


@cache
def _components() -> np.ndarray:
    """Return the probability of each interval, for a grid of beta distributions.

    The shape is (scatters × means, intervals), for `_SCATTERS` and `_CENTRES`.
    """
    mean = _CENTRES[:, None]
    rows = [np.eye(_CENTRES.size)]
    for scatter in _SCATTERS[1:]:
        total = scatter**-2 - 1
        rows.append(np.diff(betainc(mean * total, (1 - mean) * total, _EDGES)))
    return np.concatenate(rows)


def _neighbours(position: np.ndarray, size: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the index and weight of the two nodes about each fractional index."""
    below = np.minimum(position.astype(np.intp), size - 2)
    past = position - below
    return [(below, 1 - past), (below + 1, past)]


class _PopulationPrior:
    """The prior of points (mean, lower mean, upper mean, lower t, upper t).

    Half of it has a lower mean above the mean, which stands for a single component. The
    components' own means are the parameters because precise data fix them, and the
    sampler could not follow that along a curve. `mean_prior` is the probability of the
    mean in each of many even intervals from 0 to 1.
    """

    def __init__(self, mean_prior: np.ndarray) -> None:
        self._mean_prior = mean_prior

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Return random points, with shape (size, 5)."""
        step = rng.choice(self._mean_prior.size, size, p=self._mean_prior)
        mean = (step + rng.random(size)) / self._mean_prior.size
        is_single = rng.random(size) < 0.5
        lower = np.where(is_single, rng.uniform(mean, 1), rng.uniform(0, mean))
        upper = rng.uniform(mean, 1)
        return np.column_stack([mean, lower, upper, rng.random((size, 2))])

    def density(self, points: np.ndarray) -> np.ndarray:
        """Return the unnormalised density of points of shape (n, 5), as (n,)."""
        inside = ((points > 0) & (points < 1)).all(axis=1)
        inside &= points[:, 2] > points[:, 0]
        mean, lower = points[inside, :2].T
        of_mean = self._mean_prior[(mean * self._mean_prior.size).astype(np.intp)]
        density = np.zeros(len(points))
        density[inside] = of_mean / np.where(lower < mean, mean, 1 - mean) / (1 - mean)
        return density


def _mixtures(points: np.ndarray) -> csr_array:
    """Return each point's weights of the `_components`, as (points, components)."""
    mean, lower, upper, *scatters = points.T
    fall, rise = np.maximum(mean - lower, 0), upper - mean
    # The weights that keep the mean.
    upper_weight = fall / (fall + rise)
    components = (mean - fall, 1 - upper_weight), (mean + rise, upper_weight)
    columns, weights = [], []
    for (centre, weight), scatter in zip(components, scatters, strict=True):
        place = np.interp(centre, _CENTRES, np.arange(_CENTRES.size))
        for i, a in _neighbours(scatter * (_SCATTERS.size - 1), _SCATTERS.size):
            for j, b in _neighbours(place, _CENTRES.size):
                columns.append(i * _CENTRES.size + j)
                weights.append(weight * a * b)
    starts = np.arange(mean.size + 1) * len(columns)
    entries = np.ravel(weights, "F"), np.ravel(columns, "F"), starts
    return csr_array(entries, shape=(mean.size, _SCATTERS.size * _CENTRES.size))


def _component_likelihoods(
    tables: Sequence[np.ndarray], detections: Sequence[np.ndarray], row: int
) -> np.ndarray:
    """Return a `row` of each table averaged over f, as (components, all the tables)."""
    columns = [_interval_likelihoods(table[row]) for table in tables]
    for table in detections:
        columns.append(np.maximum(_interval_likelihoods(table[row]), _DETECTION_FLOOR))
    return _components() @ np.transpose(columns)


def _log_likelihood(
    mixtures: csr_array, by_component: np.ndarray, powers: np.ndarray
) -> np.ndarray:
    """Return the whole sample's log-likelihood for each mixture, as (points,).

    Each column of `by_component` is a factor of the likelihood, with one of `powers`.
    """
    logs = mixtures @ by_component
    np.log(logs, out=logs)
    logs *= powers
    return logs.sum(axis=1)


def _log_density_over_prior(
    means: np.ndarray, log_weights: np.ndarray, mean_prior: np.ndarray
) -> np.ndarray:
    """Return the likelihood table of the mean, by a kernel density estimate.

    `means` are the samples of the posterior, with shape (samples,). `log_weights` has a
    row of their weights for each row of the table.
    """
    width = _BANDWIDTH * np.ptp(np.quantile(means, [0.25, 0.75]))
    # No finer than the prior is known.
    steps = min(int(2 / max(width, 1e-9)), mean_prior.size)
    width = max(width * steps, 1)
    nodes = np.arange(steps + 1)
    middles = (np.arange(mean_prior.size) + 0.5) * steps / mean_prior.size
    nearest = np.rint(middles).astype(int)
    sampled = nearest[(means * mean_prior.size).astype(np.intp)]
    filled, place = np.unique(sampled, return_inverse=True)
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    tiny = np.finfo(float).tiny
    counts = np.log([np.bincount(place, row) + tiny for row in weights])
    # Summed as logs, so that the tails stay smooth far beyond the last sample.
    density = np.empty((len(counts), nodes.size))
    for part in blocks(nodes.size, 2**16 / filled.size):
        kernel = -0.5 * ((nodes[part, None] - filled) / width) ** 2
        density[:, part] = logsumexp(counts[:, None] + kernel, axis=-1)
    # The prior is smoothed alike, so that its steps and the range's ends leave no mark.
    mass = np.bincount(nearest, mean_prior, nodes.size)
    mass = gaussian_filter1d(mass, width, mode="constant", truncate=8)
    return density - np.log(np.maximum(mass, tiny))


class _Particles:
    """Samples of prior × likelihood ** power, with the log-likelihood of each."""

    def __init__(
        self,
        prior: _PopulationPrior,
        log_likelihood: Callable[[np.ndarray], np.ndarray],
        rng: np.random.Generator,
    ) -> None:
        self._prior, self._log_likelihood, self._rng = prior, log_likelihood, rng
        self.points = prior.draw(_PARTICLES, rng)
        self.log_likelihoods = log_likelihood(self.points)
        self.power = 0.0

    def _weights(self, step: float) -> np.ndarray:
        """Return the particles' normalised weights if the power rose by `step`."""
        weights = np.exp(step * (self.log_likelihoods - self.log_likelihoods.max()))
        return weights / weights.sum()

    def temper(self) -> None:
        """Raise the power as far as the effective sample size allows, and resample."""

        def spare_particles(step: float) -> float:
            effective = 1 / np.square(self._weights(step)).sum()
            return effective - _EFFECTIVE_FRACTION * _PARTICLES

        step = 1 - self.power
        if spare_particles(step) >= 0:
            self.power = 1
        else:
            step = brentq(spare_particles, 0, step)
            self.power += step
        thresholds = (np.arange(_PARTICLES) + self._rng.random()) / _PARTICLES
        chosen = np.searchsorted(np.cumsum(self._weights(step))[:-1], thresholds)
        self.points = self.points[chosen]
        self.log_likelihoods = self.log_likelihoods[chosen]

    def move(self, times: int) -> None:
        """Take differential-evolution Metropolis steps (ter Braak 2006)."""
        rng, shape = self._rng, self.points.shape
        for _ in range(times):
            a, b = rng.integers(_PARTICLES, size=(2, _PARTICLES))
            # Steps of many lengths, along some of the axes, suit a peak of any shape.
            length = 10 ** rng.uniform(-0.8, 0.1, (_PARTICLES, 1))
            axes = rng.random(shape) < rng.uniform(0.3, 1, (_PARTICLES, 1))
            tried = self.points + length * axes * (self.points[a] - self.points[b])
            odds = self._prior.density(tried) / self._prior.density(self.points)
            inside = np.flatnonzero(odds)
            log_likelihoods = self._log_likelihood(tried[inside])
            change = log_likelihoods - self.log_likelihoods[inside]
            gain = self.power * change + np.log(odds[inside])
            taken = gain > -rng.exponential(size=inside.size)
            self.points[inside[taken]] = tried[inside[taken]]
            self.log_likelihoods[inside[taken]] = log_likelihoods[taken]


def sample_posterior(
    prior: _PopulationPrior,
    log_likelihood: Callable[[np.ndarray], np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """Return samples of the posterior, with shape (records, particles, 5).

    This is sequential Monte Carlo (Del Moral, Doucet & Jasra 2006): the particles start
    in the prior and the likelihood is tempered, so no peak has to be found first.
    """
    particles = _Particles(prior, log_likelihood, rng)
    while particles.power < 1:
        particles.temper()
        particles.move(_MOVES_PER_TEMPERING)
    records = []
    for _ in range(_RECORDS):
        particles.move(_MOVES_PER_RECORD)
        records.append(particles.points.copy())
    return np.array(records)
