import inspect
import json
import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.modeling.models import PowerLaw1D
from astropy.table import Table
from escape_cases import EMPTY, NARROW, WALLS, WINDOWS
from measure_coverage import GRID, UNIFORM, Analyst, inside, predict, shared_trials
from scipy import integrate, stats
from synphot import ConstFlux1D, SourceSpectrum

import igmtrans as igm
from igmtrans._analysis.flux_ratios import RatioSimulator
from igmtrans._analysis.posterior import Posterior, shared_likelihood_table

# Flat in f_nu, as photons.
FLAT = SourceSpectrum(PowerLaw1D(amplitude=1, x_0=1000, alpha=1))
FIXED = igm.IGMTransmission(igm.FixedAbsorbers([2], [1]))
MEAN_FOREST = "ignore:The model's forest is a mean"
P = np.array([0.025, 0.16, 0.5, 0.84, 0.975])


def infer(ratio, error, z=3, spectrum=FLAT, **options):
    options = WINDOWS | {"model": EMPTY, "rng": 1} | options
    return igm.escape_fraction(ratio, error, z, spectrum, **options)


def stepped(blue, red, below=1):
    """Return a table that is flat in f_nu on each side of the Lyman limit."""
    wave = np.arange(blue, red + 1)
    return wave * u.AA, np.where(wave <= 912, below, 1) * u.Jy


def assert_normal(result, mean, sigma, maximum=1):
    law = stats.truncnorm(-mean / sigma, (maximum - mean) / sigma, mean, sigma)
    np.testing.assert_allclose(result.quantile(P), law.ppf(P), atol=2e-3 * sigma)
    np.testing.assert_allclose(result.pdf(law.ppf(P)), law.pdf(law.ppf(P)), rtol=5e-3)


def assert_density(result, density, tolerance=1e-4):
    f = np.linspace(0, 1, 21)
    parts = [integrate.quad(density, a, a + 0.05)[0] for a in f[:-1]]
    expected = np.cumsum([0, *parts]) / sum(parts)
    np.testing.assert_allclose(result.cdf(f), expected, atol=tolerance)


@pytest.mark.parametrize(
    ("ratio", "error", "maximum"),
    [(0.3, 0.05, 1), (-0.04, 0.02, 1), (0.3, 1e-4, 1), (1.4, 0.3, 2), (0.5, 10, 1)],
)
def test_with_no_igm_the_posterior_is_a_truncated_normal(ratio, error, maximum):
    assert_normal(infer(ratio, error, maximum=maximum), ratio, error, maximum)


def test_a_sample_gives_the_weighted_mean():
    ratio, error = np.array([0.2, 0.26, 0.1]), np.array([0.01, 0.04, 0.1])
    result = infer(ratio, error, [2, 3, 2])
    mean = np.average(ratio, weights=error**-2)
    assert_normal(result, mean, np.sum(error**-2) ** -0.5)
    np.testing.assert_allclose(result.to_table()["p50"][:2], ratio[:2], atol=1e-5)


def test_f_lambda_differs_by_the_squared_pivot_wavelengths():
    def pivot_squared(a, b):
        return (b**2 - a**2) / 2 / np.log(b / a)

    factor = pivot_squared(1450, 1550) / pivot_squared(880, 910)
    assert_normal(infer(0.6, 0.1, flux="f_lambda"), 0.6 / factor, 0.1 / factor)
    flat = SourceSpectrum(ConstFlux1D, amplitude=1 * u.Unit("erg / (s cm2 AA)"))
    assert_normal(infer(0.6, 0.1, spectrum=flat, flux="f_lambda"), 0.6, 0.1)


def test_a_known_absorber_divides_the_ratio_by_its_transmission():
    model = igm.IGMTransmission(
        igm.FixedAbsorbers([2.95], [1]), forest=None, diffuse=None
    )
    edge = 912 * 3.95
    dimmed = integrate.quad(lambda w: np.exp(-((w / edge) ** 3)) / w, 3520, edge)[0]
    passed = (dimmed + np.log(3640 / edge)) / np.log(3640 / 3520)
    assert_normal(infer(0.2, 0.05, model=model, n=100), 0.2 / passed, 0.05 / passed)


def test_only_the_ionising_part_of_a_straddling_band_is_scaled():
    band = ([3300, 3900] * u.AA, [1, 1])
    share = np.log(3648 / 3300) / np.log(3900 / 3300)
    result = infer(0.6, 0.03, lyc=band, uv="sdss_i")
    assert_normal(result, (0.6 - (1 - share)) / share, 0.03 / share)
    row = result.to_table()[0]
    assert (row["intrinsic"], row["leak"]) == pytest.approx((share, 1 - share), 1e-4)


def test_an_upper_limit_is_the_chance_of_measuring_less():
    result = infer(0.1, 0.05, upper_limit=True)
    assert_density(result, lambda f: stats.norm.cdf(0.1, f, 0.05))


def test_the_prior_multiplies_the_likelihood():
    result = infer(0.3, 0.2, prior=lambda f: np.exp(-f / 0.1))
    assert_normal(result, 0.3 - 0.2**2 / 0.1, 0.2)
    normalized = infer(0.3, 0.2, prior=lambda f: np.exp(-f / 0.1) / f.size)
    assert normalized.interval() == pytest.approx(result.interval())
    step = infer(0.3, 10, prior=lambda f: (f > 0.25) & (f < 0.5))
    assert step.interval(1) == pytest.approx((0.25, 0.5), abs=1e-4)


@pytest.mark.parametrize(("mean", "sigma"), [(0.1, 0.1), (0.123, 0.002)])
def test_the_record_tabulates_the_prior(mean, sigma):
    record = infer(0.1, 0.05, prior=stats.norm(mean, sigma).pdf).meta["prior"]
    law = stats.truncnorm(-mean / sigma, (1 - mean) / sigma, mean, sigma)
    assert record.keys() == {"name", "f", "density"}
    assert len(record["f"]) <= 30
    np.testing.assert_allclose(record["density"], law.pdf(record["f"]), 1e-5, 1e-12)
    assert max(record["density"]) == pytest.approx(law.pdf(mean), rel=0.01)


def test_opaque_or_clear_sightlines_give_a_mixture():
    ratio, z = np.array([0.01, 0.09]), np.array([3, 4])
    clear = np.exp(-2 * (1 + z) * (1 - 800 / 912))

    def likelihood(f):
        lit, dark = stats.norm.pdf(ratio, [[f], [0]], 0.05)
        return np.prod(clear * lit + (1 - clear) * dark)

    result = infer(ratio, 0.05, z, model=WALLS, n=50_000, **NARROW)
    assert 0 < result.sampling_error < 0.004
    assert_density(result, likelihood, 4 * result.sampling_error)


@pytest.mark.filterwarnings(MEAN_FOREST)
def test_sampling_error_is_the_scatter_between_seeds():
    model = igm.IGMTransmission()
    runs = [infer(0.1, 0.05, model=model, n=4000, rng=seed) for seed in range(25)]
    scatter = np.std([run.cdf(np.linspace(0, 1, 50)) for run in runs], axis=0, ddof=1)
    stated = np.mean([run.sampling_error for run in runs])
    # Three standard errors of a deviation from 25 values.
    assert scatter.max() == pytest.approx(stated, rel=3 / np.sqrt(2 * 24))


def simulated_ratios(f, error, rng):
    """Observe flat sources at z = 3 behind absorbers drawn here, not by the library."""
    x = np.geomspace(880, 910, 401) * 4 / 912
    x = np.sqrt(x[1:] * x[:-1])
    thin = 0.07553 * x**4.4 * (x**-1.5 - 4**-1.5)
    # Each Lyman line n of the forest absorbs at y = wavelength / its own.
    n = np.arange(2, 32)[:, None]
    y = x * 912 / 911.75 * (1 - 1 / n**2)
    first = [1, 0.34827, 0.17932, 0.10872, 0.072242, 0.050852, 0.037336, 0.028266]
    strength = np.vstack([*first, *(first[-1] * 720 / (n[8:] ** 3 - n[8:]))])
    strength = strength * np.where(n == 2, 1, np.cbrt(y / 4))
    smooth = thin + np.sum(strength * 0.00211 * y**3.7 * (y < 4), axis=0)
    passed = []
    for count in rng.poisson(0.1 * (4**2.5 - 1), f.size):
        s = rng.uniform(1, 4**2.5, (count, 1)) ** 0.4
        tau = rng.random((count, 1)) ** -2 * (x / s) ** 3 * (x < s)
        passed.append(np.exp(-smooth - tau.sum(axis=0)).mean())
    return rng.normal(f * np.reshape(passed, f.shape), error)


def assert_covered(truth, p16, p84, p95):
    within, below = np.mean((p16 < truth) & (truth < p84)), np.mean(truth < p95)
    print(f"{truth.size} trials: 68% interval {within:.3f}, 95% limit {below:.3f}")
    for found, stated in ((within, 0.68), (below, 0.95)):
        assert abs(found - stated) < 3 * np.sqrt(stated * (1 - stated) / truth.size)


@pytest.mark.filterwarnings(MEAN_FOREST)
def test_coverage_for_single_galaxies():
    rng = np.random.default_rng(2011)
    truth = rng.random(800)
    ratio = simulated_ratios(truth, 0.05, rng)
    limit = ratio < 0.1
    options = {"model": igm.IGMTransmission(), "n": 2000, "upper_limit": limit}
    with pytest.warns(igm.IGMWarning, match="share one value|Raise n"):
        table = infer(np.where(limit, 0.1, ratio), 0.05, **options).to_table()
    assert_covered(truth, table["p16"], table["p84"], table["p95"])


def test_coverage_for_samples():
    rng = np.random.default_rng(2012)
    truth = rng.random(150)
    ratios = simulated_ratios(np.repeat(truth[:, None], 8, axis=1), 0.1, rng)
    windows = (WINDOWS[key].value for key in ("lyc", "uv"))
    simulator = RatioSimulator(FLAT, *windows, "f_nu", igm.IGMTransmission(), 3)
    predicted = simulator.simulate(3, 10_000, 1, False, lambda done: None).predict()
    analyst = Analyst(predicted, 0.1)
    found = [
        Posterior.of(shared_likelihood_table(analyst.tables(sample)), GRID, UNIFORM)
        for sample in ratios
    ]
    levels = np.array([0.16, 0.84, 0.95])
    assert_covered(truth, *np.transpose([each.quantile(levels) for each in found]))


@pytest.mark.filterwarnings("ignore:With 600 sightlines", "ignore:.*share one value")
def test_coverage_of_the_default_model_for_resolved_sightlines():
    stars, z, trials = igm.bpass(10 * u.Myr), 3.1, 300
    bands = {key: (WINDOWS[key] * (1 + z), [1, 1]) for key in ("lyc", "uv")}
    camera = igm.Photometer(stars, bands, model="inoue2014_resolved")
    clear = 10 ** (-0.4 * camera.simulate(z, trials, rng=2).color("lyc", "uv").value)
    rng = np.random.default_rng(2014)
    truth = rng.random(trials)
    ratio = rng.normal(truth * clear, 0.01)
    result = igm.escape_fraction(ratio, 0.01, z, stars, n=600, rng=1, **WINDOWS)
    table = result.to_table()
    assert_covered(truth, table["p16"], table["p84"], table["p95"])


def test_broadband_sightlines_cover_resolved_galaxies_and_a_mean_forest_does_not():
    truth, trials = predict("calibrated2026_resolved", 600, 2).slope, 600
    found = {}
    for model in "calibrated2026", "harrison2011":
        analyst = Analyst(predict(model, 2000, 1), 0.01)
        below = shared_trials(analyst, truth, 1, trials, np.random.default_rng(5))
        found[model] = inside(below, 0.68), np.mean(below < 0.95)
    # Three standard errors, from the trials and the true sightlines that they share.
    stated = np.array([0.68, 0.95])
    tolerance = 3 * np.sqrt(2 * stated * (1 - stated) / trials)
    assert np.all(abs(found["calibrated2026"] - stated) < tolerance)
    assert np.any(abs(found["harrison2011"] - stated) > tolerance)


def test_precise_data_through_a_broadband_forest_give_no_warning():
    assert infer(0.1, 0.01, model="calibrated2026").meta["n"] == 10_000


def test_a_mean_forest_serves_for_noisy_data():
    assert infer(0.2, 0.3, model="harrison2011").meta["n"] == 10_000


def test_galaxies_at_one_redshift_share_sightlines_and_progress_counts_all(capsys):
    options = {"model": "harrison2011", "n": 2000, "progress": True}
    infer([0.1, 0.1, 0.1], 1, [3, 3.2, 3], **options)
    assert "4,000 of 4,000 sightlines" in capsys.readouterr().err


def test_the_default_is_2000_resolved_sightlines():
    # At a low redshift, where they are cheap.
    result = igm.escape_fraction(0.3, 0.1, 0.1, FLAT, rng=1, **WINDOWS)
    assert result.model == igm.IGMTransmission.preset("inoue2014_resolved")
    assert result.meta["n"] == 2000


@pytest.mark.filterwarnings(MEAN_FOREST)
def test_a_result_is_reproduced_from_its_record(tmp_path):
    options = {"model": "harrison2011", "uv": "sdss_r", "n": 4000}
    first = infer([0.1, 0.2], 0.05, rng=None, prior=lambda f: 1 - f, **options)
    first = pickle.loads(pickle.dumps(first))
    first.to_table().write(tmp_path / "escape.fits")
    record = json.loads(Table.read(tmp_path / "escape.fits").meta["IGMTRANS"])
    assert record["lyc"] == {"rest_window_angstrom": [880, 910]}
    assert (record["uv"]["name"], record["flux"]) == ("sdss_r", "f_nu")
    f, density = (np.array(record["prior"][key]) for key in ("f", "density"))
    np.testing.assert_allclose(density, 2 * (1 - f), atol=1e-9)
    assert record["version"] == igm.__version__
    assert set(first.model.references) < set(first.references)
    data = (record[key] for key in ("ratio", "error", "z"))
    seed = int(record["seed"])
    again = infer(*data, rng=seed, prior=lambda f: 1 - f, workers=2, **options)
    assert again.quantile(0.5) == record["posterior"]["p50"]
    assert "shared by 2 galaxies" in again._repr_html_()


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((1.5, 0.05), {}, "1.5 is far from"),
        ((-0.3, 0.05), {}, "-0.3 is far from"),
        (([0.1, 0.1, 0.7], 0.05), {}, r"item 2.*share one value"),
        ((0.98, 0.05), {}, "piles up at maximum = 1,"),
        ((2.1, 0.1), {"maximum": 2}, "piles up at maximum = 2,"),
        (([0.97] * 9, 0.05), {"shared": False}, "piles up"),
        (([0.1, 0.2, 1.5], 0.05), {"shared": False}, r"item 2.*and maximum\.$"),
        ((0.3, 0.05, 3, 3), {}, "give 1/3"),
        ((0.6, 0.03, 3, 0.5), {"lyc": "sdss_u"}, "Give a spectrum"),
        ((0.1, 0.05), {"model": "inoue2014"}, "mean only.*'calibrated2027'"),
        ((0.1, 0.05), {"model": FIXED}, "absorbers are fixed"),
        ((0.1, 0.01), {"model": "inoue2014_resolved", "n": 100}, "Raise n"),
        ((0.1, 0.01), {"model": "harrison2011"}, "forest is a mean"),
        ((0.0, 0.01), {"model": "harrison2011"}, "forest is a mean"),
        (([0.2] * 9, 0.3), {"model": "harrison2011"}, "forest is a mean"),
    ],
)
def test_a_doubtful_posterior_draws_a_warning(arguments, options, words):
    with pytest.warns(igm.IGMWarning, match=words):
        infer(*arguments, **options)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"ratio": np.nan}, ValueError, "ratio must be finite"),
        ({"ratio": 1e160}, ValueError, "a ratio of two fluxes"),
        ({"ratio": []}, ValueError, "list"),
        ({"ratio": 3 * u.nJy}, u.UnitsError, "nJy"),
        ({"error": 0}, ValueError, "above 0"),
        ({"error": 1e-12}, igm.LimitError, "ratio's scale"),
        ({"z": [3, 4]}, ValueError, "each ratio"),
        ({"upper_limit": 0.1}, TypeError, "goes in ratio"),
        ({"flux": "Jy"}, ValueError, "f_nu, f_lambda"),
        ({"lyc": (880, 910)}, u.UnitTypeError, "lyc needs a unit"),
        ({"lyc": 900 * u.AA}, ValueError, "two different"),
        ({"lyc": [3520, 3640] * u.AA}, ValueError, "window in the rest frame"),
        ({"uv": "sdss_u"}, ValueError, "uv must get its light from above"),
        ({"prior": stats.uniform()}, TypeError, "pass its pdf"),
        ({"prior": lambda f: 1 / f}, ValueError, r"prior\(0\) is inf"),
        ({"prior": lambda f: 0 * f}, ValueError, "zero everywhere"),
        ({"prior": lambda f: 1 / (f + 1e-7)}, ValueError, "smoother prior"),
        ({"shared": "no"}, TypeError, "True or False"),
        ({"spectrum": 0}, ValueError, "intrinsic ratio.*greater than 0"),
        ({"spectrum": np.nan}, ValueError, "finite"),
        ({"spectrum": 1 * u.Jy}, u.UnitsError, "plain number"),
        ({"spectrum": np.ma.array([0.3], mask=True)}, ValueError, "masked"),
        ({"spectrum": [0.3, 0.2]}, ValueError, r"each ratio \(1\).*list of 2"),
        ({"uv": ["sdss_r", "sdss_i"]}, ValueError, "uv must be one for all"),
        ({"n": 10}, ValueError, "at least 100"),
        ({"n": 10**13, "model": "harrison2011"}, igm.LimitError, "Lower n"),
        ({"stack": 0}, ValueError, "whole number of galaxies.*got 0"),
        ({"stack": 2.5}, ValueError, "whole number of galaxies.*got 2.5"),
        ({"stack": np.inf}, ValueError, "whole number of galaxies"),
        ({"stack": True}, TypeError, "stack must be a number"),
        ({"stack": [5, 6]}, ValueError, "stack must be one value or one for each"),
        ({"stack": 2, "z": [3, 3.2]}, ValueError, "mean redshift"),
        ({"stack": 5, "shared": False}, ValueError, "single galaxies"),
        ({"spectrum": stepped(900, 2000)}, ValueError, "not cover"),
        ({"spectrum": stepped(500, 2000, below=0)}, ValueError, "both sides"),
    ],
)
def test_bad_input_is_named(options, error, words):
    with pytest.raises(error, match=words):
        infer(**{"ratio": 0.1, "error": 0.05} | options)


@pytest.mark.parametrize("flux", ["f_nu", "f_lambda"])
def test_an_intrinsic_ratio_divides_the_measured_one(flux):
    result = infer(0.1, 0.02, spectrum=0.25, flux=flux)
    assert_normal(result, 0.4, 0.08)
    assert result.to_table()["intrinsic"][0] == 0.25
    assert result.meta["spectrum"] == {"intrinsic_ratio": 0.25}


def test_each_galaxy_has_its_own_intrinsic_ratio():
    intrinsic = np.array([0.2, 0.5])
    for given in intrinsic, list(intrinsic), Table({"r": intrinsic})["r"]:
        result = infer(0.3 * intrinsic, 0.01, spectrum=given)
        assert_normal(result, 0.3, 0.01 / np.hypot(0.2, 0.5))


@pytest.mark.filterwarnings(MEAN_FOREST)
def test_a_mixed_sample_is_the_product_of_its_galaxies():
    table = stepped(500, 3000, below=0.3)
    columns = {
        "ratio": [0.05, 0.02, 0.04, 0.03],
        "z": [3.1, 3.3, 3.1, 3.4],
        "spectrum": [igm.bpass(10 * u.Myr), table, 0.3, 0.3],
        "lyc": ["wfc3_f336w", [850, 900] * u.AA, WINDOWS["lyc"], "wfc3_f336w"],
        "uv": np.array(["sdss_r", "sdss_i", "sdss_r", "sdss_r"]),
    }
    options = {"error": 0.02, "model": "harrison2011"}
    rows = [
        dict(zip(columns, r, strict=True)) for r in zip(*columns.values(), strict=True)
    ]
    alone = [infer(**row, **options) for row in rows]
    whole = infer(**columns, **options)
    assert_density(whole, lambda f: np.prod([one.pdf(f) for one in alone]))
    assert whole.meta["lyc"] == [one.meta["lyc"] for one in alone]
    assert set(whole.references) == {p for one in alone for p in one.references}


def test_two_windows_are_not_taken_for_one_curve():
    windows = [[880, 910], [700, 800]] * u.AA
    rising = ([500, 2000] * u.AA, [1, 1] * u.Unit("erg / (s cm2 AA)"))
    alone = [infer(0.05, 0.1, spectrum=rising, lyc=w).to_table() for w in windows]
    for given in windows, list(windows):
        both = infer([0.05, 0.05], 0.1, spectrum=rising, lyc=given).to_table()
        assert list(both["intrinsic"]) == [one["intrinsic"][0] for one in alone]


def test_a_spectrum_that_falls_short_at_one_redshift_is_named():
    short = igm.load_spectrum(stepped(700, 2200))
    name = short.meta["igmtrans"]["name"] = "short"
    band = ([3300, 3500] * u.AA, [1, 1])
    with pytest.raises(ValueError, match=f"z = 4 the spectrum '{name}' does not cover"):
        infer([0.1, 0.1], 0.05, [3, 4], short, lyc=band)


def test_a_text_file_is_not_rounded(tmp_path):
    result = infer(0.123456, 0.0123456, 3.12345)
    result.to_table().write(tmp_path / "escape.csv")
    row = Table.read(tmp_path / "escape.csv")[0]
    assert (row["ratio"], row["error"], row["z"]) == (0.123456, 0.0123456, 3.12345)
    assert row["p50"] == result.to_table()["p50"][0]
    assert "<td>3.12345</td>" in result._repr_html_()


def test_the_absorbers_cannot_be_mistaken_for_the_posterior():
    result = infer(0.1, 0.05)
    assert not hasattr(result, "distribution")
    assert (result.model, result.seed) == (EMPTY, 1)


def test_series_in_different_orders_are_refused():
    pandas = pytest.importorskip("pandas")
    ratio, error = pandas.Series({"a": 0.1, "b": 0.2}), pandas.Series({"b": 1, "a": 2})
    with pytest.raises(ValueError, match=r"error\.loc\[ratio\.index\]"):
        infer(ratio, error)
    assert infer(ratio, error.loc[ratio.index]).meta["error"] == [2, 1]


@pytest.mark.parametrize("function", [igm.escape_fraction, igm.selection_fraction])
def test_help_shows_a_short_signature(function):
    signature = inspect.signature(function)
    assert max(len(str(argument)) for argument in signature.parameters.values()) < 80


def test_probabilities_are_not_percentages():
    result = infer(0.1, 0.05)
    for method in (result.quantile, result.interval):
        with pytest.raises(ValueError, match="95"):
            method(95)
