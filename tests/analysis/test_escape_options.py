"""Selection by detection, a measured forest, and scatter in the intrinsic ratio."""

import astropy.units as u
import measure_options as study
import numpy as np
import pytest
from escape_cases import EMPTY, WINDOWS, assert_posterior
from scipy import stats
from scipy.special import betainc

import igmtrans as igm

pytestmark = pytest.mark.filterwarnings(
    "ignore:With .* sightlines", "ignore:.*piles up"
)

FOREST = [1173, 1213] * u.AA
F = np.linspace(0, 1, 501)


def infer(ratio, error, intrinsic=1.0, **options):
    options = WINDOWS | {"model": EMPTY, "rng": 1} | options
    return igm.escape_fraction(ratio, error, 3.2, intrinsic, **options)


@pytest.mark.parametrize("threshold", [3, 12])
def test_a_selected_ratio_is_a_truncated_normal(threshold):
    ratio, error = (threshold + np.array([0, 0.4, 1.5, -1])) * 0.03, 0.03
    thresholds = np.array([threshold] * 3 + [-np.inf])
    result = infer(ratio, error, detected_above=thresholds)
    signal = F[:, None] / error
    each = stats.truncnorm.pdf(ratio / error, thresholds - signal, np.inf, signal)
    assert_posterior(result, each.prod(axis=1), 2e-4)
    table = result.to_table()
    assert list(table["detected_above"]) == list(thresholds)
    alone = infer(ratio[1], error, detected_above=threshold)
    assert table["p50"][1] == pytest.approx(alone.quantile(0.5))


@pytest.mark.parametrize(("dex", "error"), [(0.2, 0.02), (0.05, 0.002), (0.5, 0.05)])
def test_the_scatter_is_log_normal_and_independent_between_galaxies(dex, error):
    ratio, deviates = np.array([0.2, 0.25]), np.linspace(-6, 6, 1501)
    result = infer(ratio, error, intrinsic_scatter=dex * u.dex)
    predicted = np.multiply.outer(F, 10 ** (dex * deviates))
    each = [
        stats.norm.pdf(r, predicted, error) @ stats.norm.pdf(deviates) for r in ratio
    ]
    assert_posterior(result, np.prod(each, axis=0), 1e-3)


def test_the_scatter_of_a_stack_averages_down_about_a_higher_mean():
    result = infer(0.3, 0.002, intrinsic_scatter=0.2, stack=400)
    law = stats.lognorm(0.2 * np.log(10))
    error = np.hypot(0.002, F * law.std() / 20)
    # So large a stack is normal to 0.005 in probability.
    tolerance = 3 * result.sampling_error + 0.005
    assert_posterior(result, stats.norm.pdf(0.3, F * law.mean(), error), tolerance)


def test_no_scatter_changes_nothing():
    assert infer(0.1, 0.05, intrinsic_scatter=0).meta == infer(0.1, 0.05).meta


@pytest.fixture(scope="module")
def drawn():
    """The two transmissions on the first sightlines of seed 1, without photometry."""
    model = igm.IGMTransmission.preset("calibrated2027")
    lines = model.sample(3.2, 1000, rng=1)
    return [model.window_transmission(lines, w).value for w in (WINDOWS["lyc"], FOREST)]


@pytest.mark.parametrize(
    "options", [{}, {"detected_above": 2, "intrinsic_scatter": 0.1}]
)
def test_a_forest_weights_the_sightlines(drawn, options):
    lyc, forest = drawn
    ratio, measured = [0.05, 0.08], np.quantile(forest, [0.1, 0.9])
    options = options | {"model": "calibrated2027", "n": 1000}
    result = infer(ratio, 0.02, 0.3, forest=(FOREST, measured, 0.03), **options)
    deviates, weights = np.polynomial.hermite_e.hermegauss(9)
    factors = 10 ** (options.get("intrinsic_scatter", 0) * deviates)
    law = stats.norm(F[::5, None, None] * 0.3 * lyc[:, None] * factors, 0.02)
    chance = (law.sf(0.02 * options.get("detected_above", -np.inf)) @ weights).sum(1)
    each = [
        law.pdf(r) @ weights @ stats.norm.pdf(t, forest, 0.03) / chance
        for r, t in zip(ratio, measured, strict=True)
    ]
    # The two windows weight their wavelengths a little differently.
    assert_posterior(result, np.interp(F, F[::5], np.prod(each, axis=0)), 0.01)
    assert list(result.to_table()["forest_transmission"]) == list(measured)
    assert result.meta["forest_window_angstrom"] == [1173, 1213]


def test_a_population_s_chance_of_detection_is_averaged_before_it_divides():
    rng, size = np.random.default_rng(1), 20_000
    ratio, error = np.array([0.32, 0.4, 0.7]), 0.1
    mean = rng.random((size, 1))
    low = np.where(rng.random((size, 1)) < 0.5, mean, rng.uniform(0, mean))
    high, totals = rng.uniform(mean, 1), (0.9 * rng.random((2, size, 1)) ** 2) ** -2 - 1
    edges, centres = np.linspace(0, 1, 31), (np.arange(30) + 0.5) / 30
    a, b = np.diff(betainc([low, high] * totals, [1 - low, 1 - high] * totals, edges))
    shares = a + (b - a) * (mean - low) / (high - low)
    weights = np.prod(shares @ stats.norm.pdf(ratio, centres[:, None], error), axis=1)
    weights /= (shares @ stats.norm.sf(3 * error, centres, error)) ** ratio.size
    expected = np.cumsum(np.histogram(mean[:, 0], F, weights=weights)[0]) / sum(weights)
    result = infer(ratio, error, shared=False, detected_above=3)
    # Three times the error of the sampler and of this sum.
    error = np.hypot(0.01, 0.5 * np.linalg.norm(weights) / sum(weights))
    np.testing.assert_allclose(result.cdf(F[1:]), expected, atol=3 * error)


@pytest.mark.parametrize("threshold", [5, 15])
def test_a_high_threshold_does_not_make_a_dark_population_likely(threshold):
    ratio = 0.01 * (threshold + np.array([2, 3, 4, 3, 3]))
    result = infer(ratio, 0.01, shared=False, detected_above=threshold)
    # Half of the prior is one component, which lies near the ratios.
    assert result.cdf(0.002) < 0.05
    assert result.cdf(ratio.min() - 0.02) < 0.7


def test_galaxies_chosen_by_detection_draw_a_warning_and_the_remedy_works(drawn):
    ratio = np.random.default_rng(1).normal(0.15 * 0.3 * drawn[0], 0.01)
    ratio, options = ratio[ratio > 0.03][:30], {"model": "calibrated2027", "rng": 2}
    with pytest.warns(igm.IGMWarning, match="All 30 galaxies are.*detected_above"):
        assert infer(ratio, 0.01, 0.3, n=2000, **options).interval(0.997)[0] > 0.15
    low, high = infer(ratio, 0.01, 0.3, n=2000, detected_above=3, **options).interval(
        0.95
    )
    assert low < 0.15 < high < 0.2
    # None of these looks selected.
    infer([0.2] * 9, 0.05)
    infer([0.2] * 10 + [0.09], 0.05)
    infer([0.2] * 10, 0.05, stack=5)
    infer([0.2] * 10, 0.05, detected_above=-np.inf)


def test_a_forest_that_no_sightline_has_draws_a_warning():
    forest = FOREST, [0.6, 0.99], 0.02
    with pytest.warns(igm.IGMWarning, match=r"match the forest's.*0.99 \(item 1\)"):
        infer([0.1] * 2, 0.1, forest=forest, model="calibrated2027", n=500)


def test_intervals_cover_with_all_three_options():
    true, own = (study.sightlines("calibrated2027", 4000, seed) for seed in (2, 1))
    survey = study.Survey(true, own, **study.CASES["all three"])
    below = survey.shared_trials(1, 150, np.random.default_rng(1))
    assert stats.kstest(below, "uniform").pvalue > 0.003


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"detected_above": 3}, ValueError, r"must reach detected_above.*2 \(item 0"),
        ({"detected_above": np.nan}, ValueError, "signal-to-noise ratio, or -inf"),
        ({"detected_above": True}, TypeError, "must be a number"),
        ({"detected_above": [1, 1, 1]}, ValueError, "one for each ratio"),
        ({"detected_above": 1, "stack": 5}, ValueError, "single galaxies"),
        ({"detected_above": 1, "upper_limit": True}, ValueError, "an upper limit"),
        ({"forest": (FOREST, [0.6, 0.7], 0.1)}, ValueError, "whose forest varies"),
        ({"forest": (FOREST, [0.6, 0.7], 0.1), "stack": 5}, ValueError, "has many"),
        ({"forest": (FOREST, 0.6)}, TypeError, "window, transmission, error"),
        ({"forest": (FOREST, 0.6, 0.1)}, ValueError, "its own sightline"),
        ({"forest": (FOREST * 4.2, [0.6, 0.7], 0.1)}, ValueError, "912 to 1216"),
        ({"forest": ([880, 950] * u.AA, [0.6, 0.7], 0.1)}, ValueError, "912 to 1216"),
        ({"forest": ([1173, 1213], [0.6, 0.7], 0.1)}, u.UnitTypeError, "needs a unit"),
        ({"forest": (FOREST, [60, 70], 3)}, ValueError, "from 0 to 1"),
        ({"forest": (FOREST, [0.6, np.nan], 0.1)}, ValueError, "galaxy that has none"),
        ({"forest": (FOREST, [0.6, 0.7], 0)}, ValueError, "above 0"),
        ({"intrinsic_scatter": -0.1}, ValueError, "from 0 to 1 dex"),
        ({"intrinsic_scatter": 20}, ValueError, "from 0 to 1 dex"),
        ({"intrinsic_scatter": 0.2 * u.mag}, u.UnitsError, "in dex"),
    ],
)
def test_an_option_that_makes_no_sense_is_refused(options, error, words):
    with pytest.raises(error, match=words):
        infer([0.1, 0.2], 0.05, **options)
