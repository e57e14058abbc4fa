"""Print the coverage of escape_fraction with detected_above, forest and scatter.

The mock galaxies lie behind one pool of resolved sightlines, and are analysed with
broadband sightlines of another seed. It takes about five minutes.
"""

from functools import cache

import numpy as np
from measure_coverage import GRID, POPULATIONS, UNIFORM, Z, inside, simulate
from scipy.special import ndtr, ndtri, softmax

import igmtrans as igm
from igmtrans._analysis import population
from igmtrans._analysis.flux_ratios import forest_transmission
from igmtrans._analysis.posterior import Measurement, Posterior, shared_likelihood_table

ERROR, FOREST_ERROR, WINDOW = 0.02, 0.03, (1173, 1213)
CASES = {
    "detected_above": {"threshold": 3},
    "forest": {"has_forest": True},
    "intrinsic_scatter": {"scatter": 0.2},
    "all three": {"threshold": 3, "has_forest": True, "scatter": 0.2},
}


@cache
def sightlines(name, n, seed):
    """Return the simulated ratios on some sightlines, and the forest on each."""
    model = igm.IGMTransmission.preset(name)
    return simulate(name, n, seed), forest_transmission(model, WINDOW, Z, n, seed)


class Survey:
    """Mock galaxies behind the `true` sightlines, analysed with the `own` ones."""

    def __init__(self, true, own, threshold=None, has_forest=False, scatter=0):
        self.slopes, self.forests = true[0].single.slope, true[1]
        self.threshold, self.has_forest, self.scatter = threshold, has_forest, scatter
        predicted = own[0].predict(1, scatter, own[1] if has_forest else None)
        self.galaxy = Measurement(0, ERROR, False, predicted, 1, threshold)
        chance = self.galaxy.detection_table(1)
        self.chance = None if chance is None else chance[:1]
        self.table = cache(self._table)

    def _table(self, ratio, forest):
        forest = forest if self.has_forest else None
        galaxy = self.galaxy._replace(
            ratio=ratio, forest_transmission=forest, forest_error=FOREST_ERROR
        )
        return galaxy.likelihood_table(1)[:1]

    def observe(self, draw, size, rng):
        """Return the likelihood tables of a sample; `draw` gives escape fractions."""
        parent = size if self.threshold is None else 200 * size + 2000
        rows = rng.integers(self.slopes.size, size=parent)
        factor = 10 ** rng.normal(0, self.scatter, parent)
        signal = draw(rng, parent) * self.slopes[rows] * factor / ERROR
        if self.threshold is None:
            signal = rng.normal(signal)
        else:
            chance = ndtr(signal - self.threshold)
            chosen = rng.choice(parent, size, p=chance / chance.sum())
            rows = rows[chosen]
            signal = signal[chosen] - ndtri(chance[chosen] * rng.random(size))
        forest = rng.normal(self.forests[rows], FOREST_ERROR) * self.has_forest
        # Rounding, which adds at most 1% to an error, lets trials share their tables.
        ratio = (np.floor(4 * signal) + 0.5) * ERROR / 4
        forest = np.rint(2 * forest / FOREST_ERROR) * FOREST_ERROR / 2
        return list(map(self.table, ratio, forest))

    def shared_trials(self, size, trials, rng):
        """Return the posterior's probability below a true f drawn from the prior."""
        below = []
        for f in rng.random(trials):
            tables = self.observe(lambda rng, n, f=f: np.full(n, f), size, rng)
            table = shared_likelihood_table(tables)
            if self.chance is not None:
                table -= size * self.chance
            below.append(np.interp(f, GRID, Posterior.of(table, GRID, UNIFORM).cdf))
        return np.array(below)

    def population_trials(self, choose, size, trials, rng, checked=0):
        """Return the same for the means of populations that `choose` gives.

        Weighted points of the prior stand in for the sampler, which is run on the first
        `checked` trials. The second result is its difference on those.
        """
        points = population._PopulationPrior(np.ones(1)).draw(20_000, rng)
        mixtures, below, gaps = population._mixtures(points), [], []
        detections = [] if self.chance is None else [self.chance]
        powers = np.append(np.ones(size), [-size] * len(detections))
        for i in range(trials):
            mean, draw = choose(rng)
            tables = self.observe(draw, size, rng)
            columns = population._component_likelihoods(tables, detections, 0)
            weights = softmax(population._log_likelihood(mixtures, columns, powers))
            below.append(weights[points[:, 0] < mean].sum())
            if i < checked:
                table = population.mean_likelihood_table(
                    tables, detections * size, UNIFORM, i
                )
                cdf = Posterior.of(table, GRID, UNIFORM).cdf
                gaps.append(np.interp(mean, GRID, cdf) - below[-1])
        return np.array(below), np.array(gaps)


def from_the_prior(rng):
    """Return the mean of a population drawn as escape_fraction states, and its draw."""
    mean = rng.random()
    low = mean if rng.random() < 0.5 else rng.uniform(0, mean)
    means = np.array([low, rng.uniform(mean, 1)])
    totals = (0.9 * rng.random(2) ** 2) ** -2 - 1

    def draw(rng, size):
        which = 1 * (rng.random(size) < (mean - low) / (means[1] - low))
        return rng.beta((means * totals)[which], ((1 - means) * totals)[which])

    return mean, draw


def named(name):
    """Return a function like `from_the_prior` that always gives one population."""
    mean = POPULATIONS[name](np.random.default_rng(0), 10**6).mean()
    return lambda rng: (mean, POPULATIONS[name])


def print_coverage(true, own):
    def report(case, what, below):
        rates = ", ".join(f"{inside(below, level):.1%}" for level in (0.68, 0.95))
        print(f"{case}, {what}, {below.size} trials: {rates}", flush=True)

    for case, options in CASES.items():
        survey, rng = Survey(true, own, **options), np.random.default_rng(3)
        for size in 1, 30:
            report(case, f"{size} sharing f", survey.shared_trials(size, 1000, rng))
        below, gaps = survey.population_trials(from_the_prior, 30, 1000, rng, 5)
        report(case, "30 from a population of the prior", below)
        print(f"  The sampler differs by at most {abs(gaps).max():.3f} on five.")
        if case == "detected_above":
            for name in "all alike", "exponential":
                below, _ = survey.population_trials(named(name), 30, 300, rng)
                report(case, f"30 from the population {name!r}", below)


if __name__ == "__main__":
    print_coverage(
        sightlines("calibrated2027_resolved", 20_000, 2),
        sightlines("calibrated2027", 20_000, 1),
    )
