from collections import namedtuple

import astropy.units as u
import measure_counts
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM, LambdaCDM, Planck18
from astropy.table import Table
from matplotlib.figure import Figure
from scipy import integrate, stats
from synphot import ConstFlux1D, SourceSpectrum

import igmtrans as igm
from igmtrans import plot

SPECTRA = {
    "flat": SourceSpectrum(ConstFlux1D, amplitude=-20 * u.ABmag),
    "red": SourceSpectrum(ConstFlux1D, amplitude=1e-3 * u.Unit("erg / (s cm2 AA)")),
}
BANDS = {"U": ([3299.5, 3300.5] * u.AA, [1, 1]), "R": ([6000, 7000] * u.AA, [1, 1])}
SYSTEMS = igm.IGMTransmission(forest=None, diffuse=None)
NOISY = {"band": "R", "depths": {"U": 27, "R": 26}}
NEAR = igm.Photometer(SPECTRA["flat"], BANDS, cosmology=None)
DARK = igm.Photometer(
    (np.arange(500, 2000) * u.AA, (np.arange(1500) > 1100) * 1.0 * u.Jy), BANDS
)
SKY = 4 * np.pi * u.sr


@pytest.fixture(scope="module")
def grid():
    return igm.TemplateGrid(SPECTRA, BANDS, model=SYSTEMS)


def dropout(m):
    return (m["U"] - m["R"] > 1) & (m["R"] < 26)


def detected(m):
    return m["R"] < 26


def everything(m):
    return np.isfinite(m["R"])


def share_of_dropouts(z):
    """The red template always passes, and the flat one behind any system."""
    return 1 - 0.75 * np.exp(-0.1 * ((1 + z) ** 2.5 - (3300 / 912) ** 2.5))


def behind_a_system(m):
    return m["U"] - m["R"] > 0.4


def test_a_population_is_the_weighted_sum_of_single_runs(grid):
    z, magnitudes = [2.8, 3.2], [24, 25.5, 26]
    weights = {"red": 1, "flat": 3}
    found = igm.selection_fraction(
        grid, dropout, z, 500, 1, weights=weights, magnitudes=magnitudes, **NOISY
    )
    expected = np.zeros((2, 3))
    for label, spectrum in SPECTRA.items():
        camera = igm.Photometer(spectrum, BANDS, model=SYSTEMS)
        for j, m in enumerate(magnitudes):
            one = igm.selection_fraction(
                camera, dropout, z, 500, 1, magnitude=m, **NOISY
            )
            expected[:, j] += weights[label] / 4 * one.fraction
    np.testing.assert_allclose(found.fraction, expected, rtol=1e-12)
    assert found.meta["weights"] == {"flat": 0.75, "red": 0.25}
    assert list(found.meta["spectra"]) == ["flat", "red"]
    row = found.to_table()[4]
    assert (row["z"], row["magnitude"]) == (3.2, 25.5)
    assert row["fraction"] == found.fraction[1, 1]
    assert "2 templates on 500 sightlines" in found._repr_html_()


def test_completeness_in_magnitude_follows_the_normal_law():
    camera = igm.Photometer(SPECTRA["flat"], BANDS, model=SYSTEMS)
    magnitudes = np.array([25.7, 26, 26.3])
    found = igm.selection_fraction(
        camera, detected, 3, 20_000, 1, magnitudes=magnitudes * u.ABmag, **NOISY
    )
    expected = stats.norm.cdf(5 * 10 ** (0.4 * (26 - magnitudes)) - 5)
    low, high = found.interval(0.9999)
    assert np.all((low < expected) & (expected < high))
    assert found.counts.dtype.kind == "i"


def test_sightlines_are_drawn_once_for_each_redshift(grid, capsys):
    options = {"magnitudes": [24, 25], "progress": True, **NOISY}
    igm.selection_fraction(grid, dropout, [3, 3.1, 3.2], 100, 1, **options)
    assert "300 of 300 sightlines" in capsys.readouterr().err


def test_copies_of_a_template_do_not_narrow_the_interval():
    flat = SPECTRA["flat"]
    one, many = (
        igm.selection_fraction(camera, behind_a_system, [2, 3], 300, 1)
        for camera in (
            igm.Photometer(flat, BANDS, model=SYSTEMS),
            igm.TemplateGrid([flat] * 7, BANDS, model=SYSTEMS),
        )
    )
    np.testing.assert_allclose(many.interval(), one.interval(), rtol=1e-9)


def test_a_population_s_interval_covers_and_is_not_far_too_wide(grid):
    runs = [
        igm.selection_fraction(grid, behind_a_system, 3, 400, seed, weights=[3, 1])
        for seed in range(150)
    ]
    low, high = np.array([run.interval() for run in runs])[..., 0].T
    covered = np.mean((low < share_of_dropouts(3)) & (share_of_dropouts(3) < high))
    assert covered > 0.6827 - 3 * np.sqrt(0.68 * 0.32 / len(runs))
    clear = (1 - share_of_dropouts(3)) / 0.75
    error = 0.75 * np.sqrt(clear * (1 - clear) / 400)
    assert 1 < np.mean(high - low) / (2 * error) < 1.1


def test_all_of_any_weights_make_exactly_one():
    many = igm.TemplateGrid([SPECTRA["flat"]] * 11, BANDS, model=SYSTEMS)
    for weights in np.random.default_rng(1).lognormal(0, 3, (10, 11)):
        found = igm.selection_fraction(many, everything, 3, 7, 1, weights=weights)
        assert (found.fraction, found.interval()[1]) == (1, 1)


@pytest.mark.parametrize("cosmology", [Planck18, LambdaCDM(70, 0.3, 0.5)])
@pytest.mark.parametrize("z", [[0, 4], [3.5, 2, 2.7]])
def test_a_cut_that_takes_everything_has_the_comoving_volume(cosmology, z):
    grid = igm.TemplateGrid(SPECTRA, BANDS, model=SYSTEMS, cosmology=cosmology)
    volume = igm.selection_fraction(grid, everything, z, 5).effective_volume(
        u.deg**2 * 3
    )
    whole = cosmology.comoving_volume(max(z)) - cosmology.comoving_volume(min(z))
    assert volume.unit == u.Mpc**3
    assert u.isclose(volume, whole * (3 * u.deg**2 / SKY), rtol=1e-7)


def test_the_volume_is_weighted_by_the_fraction(grid):
    cosmology = FlatLambdaCDM(70, 1)
    grid = igm.TemplateGrid(SPECTRA, BANDS, model=SYSTEMS, cosmology=cosmology)
    z = np.linspace(2.7, 3.5, 17)
    found = igm.selection_fraction(
        grid, behind_a_system, z, 20_000, 1, weights=[3, 1], magnitudes=[24, 25], band=1
    )

    def shell(z):
        return 4 * (1 - (1 + z) ** -0.5) ** 2 * (1 + z) ** -1.5 * share_of_dropouts(z)

    expected = integrate.quad(shell, 2.7, 3.5)[0] * cosmology.hubble_distance**3
    # Three times the relative error of each fraction.
    assert u.allclose(found.effective_volume(1 * u.sr), [1, 1] * expected, rtol=0.01)


@pytest.mark.parametrize(
    ("z", "area", "cosmology", "error", "words"),
    [
        (
            [2, 3],
            10,
            Planck18,
            u.UnitTypeError,
            r"needs a unit: write 10 \* u.deg\*\*2 or",
        ),
        ([2, 3], 1 * u.deg, Planck18, u.UnitsError, "must be in deg2"),
        ([2, 3], -1 * u.sr, Planck18, ValueError, "at least 0"),
        ([2, 3], 50_000 * u.deg**2, Planck18, ValueError, "whole sky"),
        (3, SKY, Planck18, ValueError, "two or more"),
        ([2, 3, 2], SKY, Planck18, ValueError, "repeated"),
        ([2, 3], SKY, None, ValueError, "needs a cosmology"),
    ],
)
def test_a_volume_that_cannot_be_had_is_refused(z, area, cosmology, error, words):
    camera = igm.Photometer(SPECTRA["flat"], BANDS, cosmology=cosmology)
    with pytest.raises(error, match=words):
        igm.selection_fraction(camera, everything, z, 1).effective_volume(area)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"weights": [1]}, ValueError, r"each template \(2\)"),
        ({"weights": [1, -1]}, ValueError, "not negative"),
        ({"weights": [1, np.nan]}, ValueError, "finite"),
        ({"weights": [0, 0]}, ValueError, "all zero"),
        ({"weights": {"flat": 1}}, ValueError, "lacks the template 'red'"),
        ({"weights": {"flat": 1, "Red": 1}}, ValueError, "Did you mean 'red'"),
        ({"magnitudes": [25]}, TypeError, "magnitudes and band together"),
        ({"magnitudes": [25], "magnitude": 25, "band": "R"}, TypeError, "not both"),
        ({"magnitudes": 25, "band": "R"}, ValueError, "give magnitude"),
        ({"magnitudes": [], "band": "R"}, ValueError, "list"),
        ({"magnitudes": [1] * u.Jy, "band": "R"}, u.UnitsError, "Jy"),
        ({"weights": lambda z, m: [z - 4, 1]}, ValueError, r"weights\(3.0, None\)"),
        ({"weights": lambda z, m: None}, TypeError, "must return a weight"),
        ({"absolute_magnitudes": [-20], "band": "R"}, TypeError, "leave band out"),
        ({"absolute_magnitudes": [-20], "magnitudes": [25]}, TypeError, "not both"),
        ({"absolute_magnitudes": -20}, ValueError, "put it in a list"),
        ({"absolute_magnitudes": [-20], "photometer": NEAR}, ValueError, "distances"),
        ({"absolute_magnitudes": [-20], "photometer": DARK}, ValueError, "rest 1500"),
        ({"photometer": "lsst_u"}, TypeError, "Photometer or TemplateGrid"),
    ],
)
def test_a_bad_population_is_named(grid, options, error, words):
    with pytest.raises(error, match=words):
        igm.selection_fraction(**{"photometer": grid, "cut": dropout, "z": 3} | options)


def labelled_forms(values):
    """Return a dict in each of the other forms that carry labels."""
    pandas = pytest.importorskip("pandas")
    table = Table([values])
    named = namedtuple("Named", values)(**values)
    return [pandas.Series(values), table, table[0], table.as_array()[0], named]


def test_labelled_weights_and_depths_are_matched_by_label(grid):
    def run(weights, depths):
        options = {"weights": weights, "depths": depths, "magnitude": 25, "band": "R"}
        return igm.selection_fraction(grid, dropout, 3, 100, 1, **options)

    # Both are in the opposite order to the grid's.
    weights, depths = {"red": 9, "flat": 1}, {"R": 26, "U": 27}
    expected = run(weights, depths)
    assert expected.meta["weights"] == pytest.approx({"flat": 0.1, "red": 0.9})
    for given in zip(labelled_forms(weights), labelled_forms(depths), strict=True):
        found = run(*given)
        assert (found.meta, found.fraction) == (expected.meta, expected.fraction)


def test_a_series_is_used_by_position_only_if_its_index_counts_rows(grid):
    pandas = pytest.importorskip("pandas")

    def run(z=3, **options):
        return igm.selection_fraction(grid, dropout, z, 10, 1, **options)

    assert run(weights=pandas.Series([1, 3])).meta["weights"]["red"] == 0.75
    with pytest.raises(ValueError, match="no template 'old'"):
        run(weights=pandas.Series({"old": 1, "young": 3}))
    with pytest.raises(ValueError, match="'red' more than once"):
        run(weights=pandas.Series([1, 2, 3], ["red", "flat", "red"]))
    z, magnitude = pandas.Series([3, 3.5]), pandas.Series([25, 24])
    with pytest.raises(ValueError, match=r"magnitude\.loc\[z\.index\]"):
        run(z, magnitude=magnitude.sort_values(), band="R")


def test_one_spectrum_takes_no_weights():
    camera = igm.Photometer(SPECTRA["flat"], BANDS)
    with pytest.raises(TypeError, match="TemplateGrid"):
        igm.selection_fraction(camera, dropout, 3, weights=[1])


@pytest.mark.parametrize("size", [2, 9])
def test_the_plot_has_a_line_for_each_magnitude(grid, size):
    magnitudes = np.linspace(24, 26, size)
    found = igm.selection_fraction(
        grid, dropout, [3.2, 2.8, 3], 50, 1, magnitudes=magnitudes, **NOISY
    )
    ax = plot.completeness(found, ax=Figure().subplots())
    for line, column in zip(ax.lines, found.fraction.T, strict=True):
        assert line.get_xydata().T.tolist() == [[2.8, 3, 3.2], list(column[[1, 2, 0]])]
    if size == 2:
        assert ax.get_legend().get_texts()[1].get_text() == "R = 26 AB mag"
    else:
        assert ax.figure.axes[1].get_ylabel() == "R (AB mag)"


def test_the_plot_of_one_magnitude_takes_a_label(grid):
    found = igm.selection_fraction(grid, behind_a_system, [2.8, 3], 50, 1)
    ax = plot.completeness(found, label="mine", color="k", ax=Figure().subplots())
    assert [(x.get_label(), x.get_color()) for x in ax.lines] == [("mine", "k")]


def schechter(magnitude, z):
    """A luminosity function that evolves, in Mpc^-3 mag^-1."""
    luminosity = 10 ** (-0.4 * (magnitude + 21))
    return 2e-3 * (4 / (1 + z)) ** 2 * luminosity**-0.6 * np.exp(-luminosity)


@pytest.mark.parametrize("system", ["AB", "Vega"])
def test_an_absolute_magnitude_is_ab_at_1500_angstroms(system):
    z, seen = np.array([2.0, 3.0]), []

    def watch(m):
        seen.append(m["R"][0])
        return everything(m)

    camera = igm.Photometer(SPECTRA["red"], BANDS, model=SYSTEMS, system=system)
    found = igm.selection_fraction(
        camera, watch, z, 1, absolute_magnitudes=[-21, -19] * u.ABmag
    )
    # Flat in f_lambda, so f_nu goes as the square of the pivot wavelength.
    pivot = np.sqrt((7000**2 - 6000**2) / 2 / np.log(7 / 6)) / (1 + z)
    expected = Planck18.distmod(z).value - 2.5 * np.log10((1 + z) * (pivot / 1500) ** 2)
    expected -= camera.observe_intrinsic(3).meta.get("zero_points", [0, 0])[1]
    np.testing.assert_allclose(seen, np.add.outer(expected, [-21, -19]).flat, atol=1e-3)
    assert list(found.to_table()["absolute_magnitude"]) == [-21, -19] * 2


@pytest.mark.parametrize(
    "brightness",
    [{"magnitudes": [24, 25.5], "band": "R"}, {"absolute_magnitudes": [-22, -20]}],
)
def test_a_function_gives_the_weights_at_each_redshift_and_magnitude(grid, brightness):
    name, magnitudes = next(iter(brightness.items()))

    def weights(z, magnitude):
        return {"red": z - 2.8, "flat": 1 + magnitude - magnitudes[0]}

    def run(z, weights, magnitudes):
        options = brightness | {name: magnitudes, "depths": NOISY["depths"]}
        return igm.selection_fraction(
            grid, dropout, z, 200, 1, weights=weights, **options
        )

    found = run([2.8, 3.2], weights, magnitudes)
    for i, j in np.ndindex(2, 2):
        z, magnitude = found.z[i], magnitudes[j]
        one = run(z, weights(z, magnitude), [magnitude])
        assert found.fraction[i, j] == one.fraction[0, 0]
        assert found.interval()[1][i, j] == one.interval()[1][0, 0]
        assert found.meta["weights"]["red"][i][j] == one.meta["weights"]["red"]
    assert "z - 2.8" in found.meta["weights_function"]["source"]


@pytest.mark.parametrize("unit", [1, 1e9 / u.Gpc**3, u.Mpc**-3 / u.mag])
def test_a_cut_that_takes_everything_counts_the_luminosity_function(grid, unit):
    z = np.array([3.0, 2.0])
    found = igm.selection_fraction(
        grid, everything, z, 1, absolute_magnitudes=[-18, -24, -20, -18]
    ).redshift_distribution(lambda m, z: schechter(m, z) * unit)
    density = [integrate.quad(schechter, -24, -18, (x,))[0] for x in z] / u.Mpc**3
    assert found.unit == u.deg**-2
    assert u.allclose(found, density * Planck18.differential_comoving_volume(z), 1e-8)


def test_a_redshift_distribution_is_that_of_a_mock_catalogue():
    counted, predicted, error = measure_counts.compare(
        "harrison2011", 0.5, 2000, 0.05, 0.25
    )
    assert predicted.max() > 15 * error.max()
    assert np.all(abs(counted - predicted) < 3.5 * error)


@pytest.mark.parametrize(
    ("options", "function", "error", "words"),
    [
        ({}, schechter, ValueError, "two or more absolute"),
        ({"magnitudes": [24, 25], "band": 1}, schechter, ValueError, "absolute"),
        ({"absolute_magnitudes": [-20, -20]}, schechter, ValueError, "two or more"),
        (None, 1e-3, TypeError, r"function of \(M, z\)"),
        (None, lambda m, z: m, ValueError, "At z = 3.*not negative"),
        (None, lambda m, z: 1e-3 / u.Mpc**2, u.UnitsError, "per comoving volume"),
        (None, lambda m, z: np.ones(2), ValueError, "one value for each"),
    ],
)
def test_counts_that_cannot_be_had_are_refused(grid, options, function, error, words):
    options = {"absolute_magnitudes": [-21, -20]} if options is None else options
    found = igm.selection_fraction(grid, everything, 3, 1, **options)
    with pytest.raises(error, match=words):
        found.redshift_distribution(function)
