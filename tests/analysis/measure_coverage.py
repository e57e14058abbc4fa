"""Print the manual's coverage figures for escape fractions. Takes about 15 minutes.

Give "shared" or "population" to print one of the two tables.
"""

import sys
from functools import cache

import astropy.units as u
import numpy as np

import igmtrans as igm
from igmtrans._analysis import escape_doubts
from igmtrans._analysis.escape_population import mean_log_likelihood
from igmtrans._analysis.posterior import Galaxy, Posterior, joint
from igmtrans._analysis.ratios import Experiment

Z = 3.1
GRID = np.linspace(0, 1, 2**14 + 1)
UNIFORM = np.ones(GRID.size)
# Each takes a generator and a size. The last two are outside the fitted family.
POPULATIONS = {
    "all alike": lambda rng, size: np.full(size, 0.2),
    "exponential": lambda rng, size: np.minimum(rng.exponential(0.15, size), 1),
    "two-valued": lambda rng, size: np.where(rng.random(size) < 1 / 8, 0.9, 0.1),
    "three-valued": lambda rng, size: rng.choice(
        [0, 0.2, 0.7], size, p=[0.5, 0.3, 0.2]
    ),
    "log-normal": lambda rng, size: np.minimum(rng.lognormal(-2.5, 0.8, size), 1),
}


@cache
def predict(model, n, seed):
    windows = np.array([880.0, 910]), np.array([1450.0, 1550])
    experiment = Experiment(igm.bpass(10 * u.Myr), *windows, "f_nu", model, Z)
    return experiment.ratios(Z, n, seed, lambda done: None)


class Analyst:
    """Does as escape_fraction does, without drawing the sightlines for every trial."""

    def __init__(self, predicted, error):
        self.predicted, self.error, self.known = predicted, error, {}

    def tables(self, ratios):
        # Rounding to a tenth of the error lets trials share their likelihoods.
        steps = np.rint(10 * ratios / self.error)
        for step in set(steps) - self.known.keys():
            galaxy = Galaxy(step * self.error / 10, self.error, False, self.predicted)
            self.known[step] = galaxy.log_likelihood(1)[:1]
        return [self.known[step] for step in steps]

    def observe(self, f, true_slopes, rng):
        return self.tables(rng.normal(f * rng.choice(true_slopes, f.size), self.error))


def shared_trials(analyst, true_slopes, size, trials, rng):
    """Return the posterior's probability below a true f drawn from the prior."""
    below = []
    for f in rng.random(trials):
        tables = analyst.observe(np.full(size, f), true_slopes, rng)
        below.append(np.interp(f, GRID, Posterior.of(joint(tables), GRID, UNIFORM).cdf))
    return np.array(below)


def population_trials(analyst, true_slopes, name, size, trials, rng):
    """Return the probability below the true mean, and whether a shared fit warns."""
    mean = POPULATIONS[name](rng, 10**6).mean()
    below, warned = [], []
    for seed in range(trials):
        tables = analyst.observe(POPULATIONS[name](rng, size), true_slopes, rng)
        table = mean_log_likelihood(tables, UNIFORM, seed)
        below.append(np.interp(mean, GRID, Posterior.of(table, GRID, UNIFORM).cdf))
        single = Posterior.of(joint(tables), GRID, UNIFORM)
        warned.append(escape_doubts.contradicts_one_value(single, tables))
    return np.array(below), np.array(warned)


def inside(below, level):
    return np.mean(abs(below - 0.5) < level / 2)


def print_shared(true_slopes, rng):
    models = {
        "calibrated2026_resolved": 10_000,
        "calibrated2026": 10_000,
        "harrison2011": 10_000,
    }
    for size, error in (1, 0.01), (1, 0.05), (1, 0.15), (20, 0.01):
        for model, n in models.items():
            analyst = Analyst(predict(model, n, 1), error)
            below = shared_trials(analyst, true_slopes, size, 2000, rng)
            print(
                f"2000 samples of {size}, error {error}, {model}: 68% interval "
                f"{inside(below, 0.68):.3f}, 95% limit {np.mean(below < 0.95):.3f}",
                flush=True,
            )


def print_population(true_slopes, rng):
    analyst = Analyst(predict("calibrated2026", 40_000, 1), 0.02)
    for size in 30, 124:
        for name in POPULATIONS:
            below, warned = population_trials(
                analyst, true_slopes, name, size, 200, rng
            )
            print(
                f"200 samples of {size}, {name}: 68% interval {inside(below, 0.68):.3f}"
                f", 95% interval {inside(below, 0.95):.3f}; a shared fit warns in "
                f"{warned.mean():.3f}",
                flush=True,
            )


if __name__ == "__main__":
    studies = {"shared": print_shared, "population": print_population}
    truth = predict("calibrated2026_resolved", 20_000, 2).slope
    for study in sys.argv[1:] or studies:
        studies[study](truth, np.random.default_rng(3))
