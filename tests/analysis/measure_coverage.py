"""Print escape fractions' coverage for tools/README.rst. Takes about 10 minutes.

Give "shared", "stack", "population" or "example" to print one part.
"""

import sys
import warnings
from functools import cache

import astropy.units as u
import numpy as np
from scipy.special import logsumexp

import igmtrans as igm
from igmtrans._analysis import escape, population
from igmtrans._analysis.flux_ratios import RatioSimulator
from igmtrans._analysis.posterior import Measurement, Posterior, shared_likelihood_table

Z = 3.1
WINDOWS = {"lyc": [880, 910] * u.AA, "uv": [1450, 1550] * u.AA}
GRID = np.linspace(0, 1, 2**12 + 1)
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
def simulate(model, n, seed, for_stacks=False):
    windows = [window.value for window in WINDOWS.values()]
    simulator = RatioSimulator(igm.bpass(10 * u.Myr), *windows, "f_nu", model, Z)
    return simulator.simulate(Z, n, seed, for_stacks, lambda done: None)


def predict(model, n, seed, stack=1):
    return simulate(model, n, seed, stack > 1).predict(stack)


class Analyst:
    """Does as escape_fraction does, without drawing the sightlines for every trial."""

    def __init__(self, predicted, error):
        self.predicted, self.error, self.known = predicted, error, {}

    def tables(self, ratios):
        # Rounding to a tenth of the error lets trials share their likelihoods.
        steps = np.rint(10 * ratios / self.error)
        for step in set(steps) - self.known.keys():
            galaxy = Measurement(
                step * self.error / 10, self.error, False, self.predicted
            )
            self.known[step] = galaxy.likelihood_table(1)[:1]
        return [self.known[step] for step in steps]

    def observe(self, f, true_slopes, rng):
        return self.tables(rng.normal(f * rng.choice(true_slopes, f.size), self.error))


def shared_trials(analyst, true_slopes, size, trials, rng):
    """Return the posterior's probability below a true f drawn from the prior."""
    below = []
    for f in rng.random(trials):
        tables = analyst.observe(np.full(size, f), true_slopes, rng)
        below.append(
            np.interp(
                f,
                GRID,
                Posterior.of(shared_likelihood_table(tables), GRID, UNIFORM).cdf,
            )
        )
    return np.array(below)


def population_samples(analyst, true_slopes, name, size, trials, rng):
    """Return a population's mean, and the likelihood tables of samples from it."""
    draw = POPULATIONS[name]
    samples = [
        analyst.observe(draw(rng, size), true_slopes, rng) for _ in range(trials)
    ]
    return draw(rng, 10**6).mean(), samples


def below_by_sampler(mean, sample, seed):
    """Return the probability below `mean`, just as shared=False finds it."""
    table = population.mean_likelihood_table(sample, [], UNIFORM, seed)
    return np.interp(mean, GRID, Posterior.of(table, GRID, UNIFORM).cdf)


def below_by_weighting(mean, samples, runs, rng):
    """Return the same for many samples at once, far sooner than one by one.

    They share the points from a few `runs` of the sampler on a broader posterior, that
    of a fifth of the average sample, and each gives them its own weights.
    """
    tables = {id(table): table for sample in samples for table in sample}
    rows = {key: row for row, key in enumerate(tables)}
    counts = np.zeros((len(rows), len(samples)))
    for column, sample in enumerate(samples):
        np.add.at(counts[:, column], [rows[id(table)] for table in sample], 1)
    broad = counts.mean(axis=1) / 5
    by_component = population._component_likelihoods(list(tables.values()), [], 0)

    def by_table(points):
        return np.log(population._mixtures(points) @ by_component)

    prior = population._PopulationPrior(np.ones(1))
    sums = np.full((2, len(samples)), -np.inf)
    for _ in range(runs):
        for points in population.sample_posterior(
            prior, lambda p: by_table(p) @ broad, rng
        ):
            logs = by_table(points) @ (counts - broad[:, None])
            is_below = points[:, 0] < mean
            sides = [logsumexp(logs[side], axis=0) for side in (is_below, ~is_below)]
            sums = np.logaddexp(sums, sides)
    return np.exp(sums[0] - np.logaddexp(*sums))


def shared_fit_warns(sample):
    single = Posterior.of(shared_likelihood_table(sample), GRID, UNIFORM)
    return escape.contradicts_one_value(single, sample)


def inside(below, level):
    return np.mean(abs(below - 0.5) < level / 2)


def print_shared(true_slopes, rng):
    for size, error in (1, 0.01), (1, 0.05), (1, 0.15), (20, 0.01):
        for model in "calibrated2026_resolved", "calibrated2026", "harrison2011":
            analyst = Analyst(predict(model, 10_000, 1), error)
            below = shared_trials(analyst, true_slopes, size, 2000, rng)
            print(
                f"2000 samples of {size}, error {error}, {model}: 68% interval "
                f"{inside(below, 0.68):.3f}, 95% limit {np.mean(below < 0.95):.3f}",
                flush=True,
            )


def stack_trials(analyst, true_slopes, f, truths, rng):
    """Return the posterior's probability below each of the `truths`.

    `f` holds the galaxies' escape fractions, with a row for each stack.
    """
    means = np.mean(f * rng.choice(true_slopes, f.shape), axis=1)
    tables = analyst.tables(rng.normal(means, analyst.error))
    return np.array(
        [
            np.interp(truth, GRID, Posterior.of(table, GRID, UNIFORM).cdf)
            for truth, table in zip(truths, tables, strict=True)
        ]
    )


def print_stack(true_slopes, rng):
    for size, error in (5, 0.01), (30, 0.004), (124, 0.002):
        analyst = Analyst(predict("calibrated2026", 10_000, 1, size), error)
        truths = rng.random(2000)
        cases = {"one f": (np.repeat(truths[:, None], size, axis=1), truths)}
        for name in "exponential", "two-valued":
            f = POPULATIONS[name](rng, (2000, size))
            cases[name] = f, f.mean(axis=1)
        for name, (f, truths) in cases.items():
            below = stack_trials(analyst, true_slopes, f, truths, rng)
            print(
                f"2000 stacks of {size}, error {error}, {name}: 68% interval "
                f"{inside(below, 0.68):.3f}, 95% interval {inside(below, 0.95):.3f}",
                flush=True,
            )


def print_population(true_slopes, rng):
    analyst = Analyst(predict("calibrated2026", 40_000, 1), 0.02)
    for size in 30, 124:
        for name in POPULATIONS:
            mean, samples = population_samples(
                analyst, true_slopes, name, size, 1000, rng
            )
            below = below_by_weighting(mean, samples, 6, rng)
            gaps = [below_by_sampler(mean, samples[i], i) - below[i] for i in range(25)]
            warned = np.mean([shared_fit_warns(sample) for sample in samples])
            print(
                f"1000 samples of {size}, {name}: 68% interval "
                f"{inside(below, 0.68):.3f}, 95% interval {inside(below, 0.95):.3f}; "
                f"a shared fit warns in {warned:.3f}; on 25, the sampler differs by "
                f"{np.sqrt(np.mean(np.square(gaps))):.3f} rms",
                flush=True,
            )


def print_example(true_slopes, rng):
    f = np.where(np.arange(124) % 8 == 7, 0.9, 0.1)
    ratio = rng.normal(f * rng.choice(true_slopes, f.size), 0.02)
    setup = WINDOWS | {"flux": "f_nu", "model": "calibrated2026", "n": 40_000, "rng": 1}
    for shared in True, False:
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = igm.escape_fraction(
                ratio, 0.02, Z, igm.bpass(10 * u.Myr), shared=shared, **setup
            )
        print(f"True mean {f.mean():.3f}:", found, *(w.message for w in caught))


if __name__ == "__main__":
    studies = {
        "shared": print_shared,
        "stack": print_stack,
        "population": print_population,
        "example": print_example,
    }
    truth = predict("calibrated2026_resolved", 20_000, 2).slope
    for study in sys.argv[1:] or studies:
        studies[study](truth, np.random.default_rng(3))
