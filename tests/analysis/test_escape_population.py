import astropy.units as u
import measure_coverage as study
import numpy as np
import pytest
from escape_cases import EMPTY, SYSTEMS, WINDOWS
from scipy import stats

import igmtrans as igm

pytestmark = pytest.mark.filterwarnings("ignore:With .* sightlines")

F = np.linspace(0, 1, 201)
# Three times the sampler's error, as the docstring states it.
TOLERANCE = 0.03


def infer(ratio, error, **options):
    options = WINDOWS | {"model": EMPTY, "rng": 1, "shared": False} | options
    return igm.escape_fraction(ratio, error, 3, 1.0, **options)


def test_a_few_galaxies_give_what_the_stated_family_does_by_brute_force():
    rng, size = np.random.default_rng(1), 400_000
    ratio, error = np.array([0.05, 0.1, 0.6]), 0.15
    mean = rng.random(size)
    low = np.where(rng.random(size) < 0.5, mean, rng.uniform(0, mean))
    high = rng.uniform(mean, 1)
    totals = (0.9 * rng.random((2, size)) ** 2) ** -2 - 1
    weight = np.ones(size)
    for measured in ratio:
        is_high = rng.random(size) < (mean - low) / (high - low)
        m, total = np.where(is_high, high, low), np.where(is_high, *totals)
        weight *= stats.norm.pdf(measured, rng.beta(m * total, (1 - m) * total), error)
    expected = np.cumsum(np.histogram(mean, F, weights=weight)[0]) / weight.sum()
    np.testing.assert_allclose(infer(ratio, error).cdf(F[1:]), expected, atol=TOLERANCE)


def test_two_sharp_values_leave_only_the_binomial_error():
    result = infer([0.1] * 150 + [0.7] * 50, 0.002, detected_above=-np.inf)
    expected = stats.beta(50.5, 150.5, 0.1, 0.6).cdf(F)
    np.testing.assert_allclose(result.cdf(F), expected, atol=TOLERANCE)
    assert "population's mean, from a sample of 200" in repr(result)


def test_data_that_say_nothing_give_back_the_prior():
    def prior(f):
        return f * (f < 1)

    result = infer([0.1, 0.2], 100, prior=prior, maximum=2)
    np.testing.assert_allclose(result.cdf(F), F**2, atol=TOLERANCE)
    assert result.pdf(1.01) == 0


@pytest.mark.parametrize("centre", [0.05, 0.9])
def test_a_narrow_prior_keeps_its_shape(centre):
    prior = stats.norm(centre, 0.002)
    result = infer([0.5] * 4, 3, prior=prior.pdf)
    f = prior.ppf(F[1:-1])
    np.testing.assert_allclose(result.cdf(f), F[1:-1], atol=TOLERANCE)


def test_the_mean_scales_with_maximum():
    ratio = np.array([0.05, 0.3, 0.1, 0.6])
    unit, triple = infer(ratio, 0.05), infer(3 * ratio, 0.15, maximum=3)
    np.testing.assert_allclose(triple.cdf(3 * F), unit.cdf(F), atol=TOLERANCE)


@pytest.fixture(scope="module")
def mixed():
    """Ratios of 124 galaxies, of which one in eight has f = 0.9 and the rest 0.1."""
    bands = {key: (WINDOWS[key] * 4, [1, 1]) for key in ("lyc", "uv")}
    camera = igm.Photometer(igm.bpass(10 * u.Myr), bands, model=SYSTEMS)
    passed = 10 ** (-0.4 * camera.simulate(3, 124, rng=2).k_correction("lyc").value)
    f = np.where(np.arange(124) % 8 == 7, 0.9, 0.1)
    return np.random.default_rng(2).normal(f * passed, 0.05)


def test_a_shared_fit_of_unlike_galaxies_warns_and_the_remedy_works(mixed):
    options = {"model": SYSTEMS, "n": 2000}
    with pytest.warns(igm.IGMWarning, match="do not share one value.*shared=False"):
        assert infer(mixed, 0.05, shared=True, **options).interval(0.99)[0] > 0.3
    result = infer(mixed, 0.05, **options)
    low, high = result.interval()
    assert 0.15 < low < 0.2 < high < 0.25
    again = infer(mixed, 0.05, workers=2, **options)
    assert again.interval() == (low, high)


def test_the_sampling_error_of_a_mean_is_the_scatter_between_seeds(mixed):
    runs = [infer(mixed[:40] / 3, 0.05, model=SYSTEMS, n=100, rng=i) for i in range(12)]
    scatter = np.std([run.cdf(F) for run in runs], axis=0, ddof=1).max()
    stated = np.hypot(np.mean([run.sampling_error for run in runs]), 0.01)
    # Three standard errors of a deviation from 12 values.
    assert scatter == pytest.approx(stated, rel=3 / np.sqrt(2 * 11))


@pytest.fixture(scope="module")
def analyst():
    return study.Analyst(study.predict("harrison2011", 4000, 1), 0.01)


@pytest.mark.parametrize("name", ["all alike", "exponential", "two-valued"])
def test_intervals_of_the_mean_cover_and_only_unlike_galaxies_warn(analyst, name):
    truth, rng = study.predict("harrison2011", 4000, 2).slope, np.random.default_rng(4)
    mean, samples = study.population_samples(analyst, truth, name, 40, 100, rng)
    below = study.below_by_weighting(mean, samples, 1, rng)
    for level in 0.68, 0.95:
        error = np.sqrt(level * (1 - level) / below.size)
        assert abs(study.inside(below, level) - level) < 3 * error
    # The sample whose probability an error in the sampler would move most.
    i = np.argmin(abs(below - 0.5))
    assert abs(study.below_by_sampler(mean, samples[i], 1) - below[i]) < 2 * TOLERANCE
    warned = np.mean([study.shared_fit_warns(sample) for sample in samples[:25]])
    assert warned < 0.05 if name == "all alike" else warned > 0.9
