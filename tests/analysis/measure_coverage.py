"""Print the manual's coverage figures for escape fractions. Takes a few minutes."""

import astropy.units as u
import numpy as np

import igmtrans as igm
from igmtrans._analysis.posterior import Galaxy, Posterior
from igmtrans._analysis.ratios import Experiment

RESOLVED = "inoue2014_resolved"
# Galaxies in a sample, the error of each, and trials.
CASES = [(1, 0.01, 800), (1, 0.05, 800), (1, 0.15, 800), (20, 0.01, 200)]


def predict(model, n, seed):
    windows = [880, 910] * u.AA, [1450, 1550] * u.AA
    experiment = Experiment(igm.bpass(10 * u.Myr), *windows, "f_nu", model)
    return experiment.ratios(3.1, n, seed, lambda done: None)


def covers(f, ratios, error, predicted):
    """Do as escape_fraction does, without drawing the sightlines for every trial."""
    galaxies = [Galaxy(ratio, error, False, predicted) for ratio in ratios]
    tables = [galaxy.log_likelihood(1) for galaxy in galaxies]
    sharpness = np.linalg.norm([galaxy.sharpness for galaxy in galaxies])
    posterior = Posterior.of(tables, sharpness, None, 1)
    low, high, limit = posterior.quantile(np.array([0.16, 0.84, 0.95]))
    return low < f < high, f < limit, posterior.sampling_error


def main():
    true, rng = predict(RESOLVED, 4000, 2).slope, np.random.default_rng(3)
    models = {name: predict(name, 2000, 1) for name in (RESOLVED, "harrison2011")}
    for size, error, trials in CASES:
        f = rng.random(trials)
        data = rng.normal(f[:, None] * rng.choice(true, (trials, size), False), error)
        for name, predicted in models.items():
            found = [covers(f[i], data[i], error, predicted) for i in range(trials)]
            inside, below, sampling = np.mean(found, axis=0)
            print(
                f"{trials} samples of {size}, error {error}, {name}: 68% interval "
                f"{inside:.3f}, 95% limit {below:.3f}, sampling error {sampling:.3f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
