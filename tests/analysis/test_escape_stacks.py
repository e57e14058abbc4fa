import astropy.units as u
import measure_coverage as study
import numpy as np
import pytest
from escape_cases import EMPTY, NARROW, WALLS, WINDOWS, assert_posterior
from scipy import stats

import igmtrans as igm

F = np.linspace(0, 1, 2001)


def binomial_likelihood(ratio, error, z, stack, is_limit=False):
    """Return the likelihood at each of F, summed over the transparent sightlines."""
    count = np.arange(stack + 1)[:, None]
    chance = stats.binom.pmf(count, stack, np.exp(-2 * (1 + z) * (1 - 800 / 912)))
    law = stats.norm(F * count / stack, error)
    return np.sum(chance * (law.cdf(ratio) if is_limit else law.pdf(ratio)), axis=0)


def assert_within_sampling_error(result, likelihood):
    assert 0 < result.sampling_error < 0.015
    assert_posterior(result, likelihood, 4 * result.sampling_error)


@pytest.mark.parametrize(
    ("stack", "is_limit"), [(2, False), (7, True), (124, False), (4000, False)]
)
def test_opaque_or_transparent_sightlines_give_a_binomial(stack, is_limit):
    error = 0.05 / np.sqrt(stack)
    options = NARROW | {"model": WALLS, "rng": 1, "upper_limit": is_limit}
    result = igm.escape_fraction(0.15, error, 3, 1.0, stack=stack, **options)
    likelihood = binomial_likelihood(0.15, error, 3, stack, is_limit)
    assert_within_sampling_error(result, likelihood)


def test_stacks_and_single_galaxies_multiply():
    rows = [(0.15, 0.02, 3, 30), (0.1, 0.02, 4, 9), (0.4, 0.1, 3, 1)]
    ratio, error, z, stack = zip(*rows, strict=True)
    options = NARROW | {"model": WALLS, "rng": 1, "stack": stack}
    result = igm.escape_fraction(ratio, error, z, 1.0, **options)
    likelihood = np.prod([binomial_likelihood(*row) for row in rows], axis=0)
    assert_within_sampling_error(result, likelihood)
    assert list(result.to_table()["stack"]) == result.meta["stack"] == [30, 9, 1]
    assert "shared by 3 stacks of 40 galaxies in all" in repr(result)
    again = igm.escape_fraction(ratio, error, z, 1.0, workers=2, **options)
    assert again.interval() == result.interval()


def test_a_stack_of_one_is_a_galaxy():
    options = NARROW | {"model": WALLS, "rng": 1}
    stack = igm.escape_fraction(0.2, 0.1, 3, 1.0, stack=1, **options)
    galaxy = igm.escape_fraction(0.2, 0.1, 3, 1.0, **options)
    assert (stack.meta, stack.interval()) == (galaxy.meta, galaxy.interval())


def test_with_no_igm_a_stack_is_as_precise_as_its_error():
    result = igm.escape_fraction(0.3, 0.05, 3, 1.0, stack=50, model=EMPTY, **WINDOWS)
    assert_posterior(result, stats.norm.pdf(0.3, F, 0.05), 1e-4)


def test_a_stack_of_124_galaxies_at_z_3():
    model = igm.IGMTransmission.preset("calibrated2026", cgm=True)
    options = WINDOWS | {"model": model, "rng": 1}
    result = igm.escape_fraction(0.021, 0.002, 3.05, 0.311, stack=124, **options)
    low, high = result.interval()
    assert result.quantile(0.5) == pytest.approx(0.167, abs=0.005)
    assert (high - low) / 2 == pytest.approx(0.02, abs=0.003)
    assert "of a stack of 124 galaxies" in repr(result)


def test_a_filter_across_the_limit_agrees_with_stacks_drawn_one_by_one():
    """Here the leak varies with the slope, and the forest also dims the uv band."""
    stars, z, stack, trials = igm.bpass(10 * u.Myr), 3.2, 12, 4000
    bands, ratios = {"lyc": "sdss_u", "uv": ([4200, 5400] * u.AA, [1, 1])}, []
    for f_esc in 0, 1:
        spectrum = igm.galaxy(stars, f_esc=f_esc)
        camera = igm.Photometer(spectrum, bands, model="calibrated2026")
        colors = camera.simulate(z, stack * trials, rng=2).color("lyc", "uv").value
        ratios.append(np.mean(10 ** (-0.4 * colors.reshape(trials, stack)), axis=1))
    predicted = ratios[0] + F[:, None] * (ratios[1] - ratios[0])
    ratio = predicted[800].mean()
    options = bands | {"flux": "f_nu", "model": "calibrated2026", "rng": 1}
    result = igm.escape_fraction(ratio, 0.003, z, stars, stack=stack, **options)
    # The direct sum's own error is at most that of a proportion.
    error = np.hypot(result.sampling_error, 0.5 / np.sqrt(trials))
    likelihood = stats.norm.pdf(ratio, predicted, 0.003).mean(axis=1)
    assert_posterior(result, likelihood, 3 * error)


def test_a_resolved_forest_gives_the_same_stack_as_its_broadband_form():
    options = WINDOWS | {"stack": 50, "rng": 1}
    broadband, resolved = (
        igm.escape_fraction(0.03, 0.004, 2.5, 0.3, model=model, n=n, **options)
        for model, n in (("calibrated2026", None), ("calibrated2026_resolved", 400))
    )
    error = np.hypot(resolved.sampling_error, broadband.sampling_error)
    assert error < 0.01
    assert abs(resolved.cdf(F) - broadband.cdf(F)).max() < 4 * error


def test_intervals_cover_on_mock_stacks():
    rng, stack, trials = np.random.default_rng(6), 20, 600
    true_slopes = study.predict("calibrated2026", 20_000, 2).slope
    analyst = study.Analyst(study.predict("calibrated2026", 10_000, 1, stack), 0.02)
    truths = rng.random(trials)
    f = np.repeat(truths[:, None], stack, axis=1)
    below = study.stack_trials(analyst, true_slopes, f, truths, rng)
    for level in 0.68, 0.95:
        error = np.sqrt(level * (1 - level) / trials)
        assert abs(study.inside(below, level) - level) < 3 * error


def test_sampling_error_is_the_scatter_between_seeds():
    options = NARROW | {"model": WALLS, "stack": 40, "n": 2000}
    runs = [
        igm.escape_fraction(0.15, 0.01, 3, 1.0, rng=i, **options) for i in range(20)
    ]
    scatter = np.std([run.cdf(F) for run in runs], axis=0, ddof=1).max()
    stated = np.mean([run.sampling_error for run in runs])
    # Three standard errors of a deviation from 20 values.
    assert scatter == pytest.approx(stated, rel=3 / np.sqrt(2 * 19))


def test_stacks_that_disagree_are_not_advised_to_use_shared_false():
    with pytest.warns(igm.IGMWarning, match="not share one value.*each stack on its"):
        igm.escape_fraction([0.1, 0.6], 0.02, 3, 1.0, stack=9, model=EMPTY, **WINDOWS)
