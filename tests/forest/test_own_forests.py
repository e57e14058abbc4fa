"""Populations that users write, with public names only."""

import pickle
from concurrent.futures import ProcessPoolExecutor

import astropy.units as u
import numpy as np
import pytest
from astropy.cosmology import Planck18
from independent import Bump, Steepening, magnitudes, only
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.integrate import dblquad, quad
from scipy.special import voigt_profile

import igmtrans as igm
from igmtrans._forest.lattice import redshift_at

KM_S = u.km / u.s


def _unit_law(beta):
    def law(column):
        return column**-beta * np.exp(-column / 1e21)

    total = quad(lambda t: law(np.exp(t)) * np.exp(t), np.log(1e12), np.log(1e23))[0]
    return lambda column: law(column) / total


class Inoue(igm.ResolvedForest):
    """Equations 4 to 7 of Inoue et al. 2014, written out again."""

    column_range = (1e12, 1e23)
    doppler = 28 * KM_S

    def density(self, column, z):
        s = 1 + z
        middle = (s / 2.2) ** np.where(z < 1.2, 0.2, 2.7)
        forest = np.where(z < 4.7, middle, (5.7 / 2.2) ** 2.7 * (s / 5.7) ** 4.5)
        damped = (s / 3) ** np.where(z < 2, 1, 2)
        return 500 * forest * FOREST(column) + 1.1 * damped * DAMPED(column)


FOREST, DAMPED = _unit_law(1.7), _unit_law(0.9)


@pytest.mark.parametrize("z", [0.5, 3, 6])
def test_inoues_density_gives_the_presets_mean(z):
    wave = np.geomspace(100, 1500 * (1 + z), 20_000) * u.AA
    preset = igm.IGMTransmission.preset("inoue2014_resolved")
    found = only(Inoue()).mean_transmission(wave, z)
    assert_allclose(found, preset.mean_transmission(wave, z), atol=0.003)


def test_the_continuum_of_a_density_that_is_not_separable():
    forest, z, x = Steepening(), 3, 3.5

    def removed(log_column, gas):
        column = np.exp(log_column)
        share = -np.expm1(-6.3e-18 * column * (x / (1 + gas)) ** 3)
        return forest.density(column, gas) * column * share

    expected = dblquad(removed, x - 1, z, np.log(1e12), np.log(1e22), epsrel=1e-6)[0]
    # The mean free path is where the continuum's depth is 1.
    scaled = type("Scaled", (Steepening,), {})
    scaled.density = lambda _, column, gas: forest.density(column, gas) / expected
    path = only(scaled()).mean_free_path(z, "Planck18").to_value(u.Mpc)
    distance = Planck18.lookback_distance([x - 1, z]).to_value(u.Mpc)
    assert path == pytest.approx(np.diff(distance)[0], rel=2e-3)


def test_absorbers_follow_the_density():
    forest, n = Steepening(), 60
    lines = only(forest).sample(2.5, n, rng=1)
    z_edges, log_edges = [0, 1, 1.8, 2.5], np.log([1e12, 3e12, 1e14, 1e16, 1e22])
    found = np.histogram2d(
        lines.z, np.log(lines.column_density.value), [z_edges, log_edges]
    )[0]

    def per_log(t, z):
        return forest.density(np.exp(t), z) * np.exp(t)

    expected = n * np.array(
        [
            [
                dblquad(per_log, *z_edges[i : i + 2], *log_edges[j : j + 2])[0]
                for j in range(4)
            ]
            for i in range(3)
        ]
    )
    assert stats.chi2.sf(((found - expected) ** 2 / expected).sum(), found.size) > 1e-4
    assert_array_equal(lines.doppler, 23 * KM_S)
    incidence = quad(per_log, np.log(2 / 6.3e-18), np.log(1e22), args=(2,))[0]
    assert only(forest).lls_incidence(2, 2).value == pytest.approx(incidence, rel=1e-6)


def test_a_forest_runs_on_other_processes():
    for model in (only(Steepening()), only(Steepening()).broadband()):
        camera = igm.Photometer(igm.bpass(10 * u.Myr), ["sdss_u"], model=model)
        with ProcessPoolExecutor(1) as pool:
            there = camera.simulate(2.5, 4, rng=1, executor=pool, chunk_size=2)
        assert_array_equal(
            magnitudes(there), magnitudes(camera.simulate(2.5, 4, rng=1))
        )


def test_a_changed_density_is_never_answered_from_a_table(monkeypatch):
    model = only(Steepening())
    before, law = model.lyman_alpha_depth(2), Steepening.density
    monkeypatch.setattr(Steepening, "density", lambda *a: 2 * law(*a))
    assert model.lyman_alpha_depth(2).value == pytest.approx(2 * before.value)


class Overdense(Steepening):
    centre, width, excess = 2.3, 0.05, 0

    def density(self, column, z):
        inside = abs(z - self.centre) < self.width
        return super().density(column, z) * (1 + self.excess * inside)


@pytest.mark.filterwarnings("ignore:.*changes too quickly")
def test_a_change_over_a_short_range_is_seen():
    used = Overdense()
    for centre in (2.25, 2.3, 2.35, 2.4):
        used.excess = 0
        only(used).window_transmission(2.5)
        fresh = Overdense()
        for forest in (used, fresh):
            forest.centre, forest.width, forest.excess = centre, 0.02, 10
        assert only(used).window_transmission(2.5) == only(fresh).window_transmission(
            2.5
        )


def test_an_unchanged_density_keeps_its_table():
    sizes = []

    class Counted(Steepening):
        def density(self, column, z):
            sizes.append(z.size)
            return super().density(column, z)

    model = only(Counted())
    model.lyman_alpha_depth(2)
    first = sum(sizes)
    model.lyman_alpha_depth(2)
    assert sum(sizes) - first < first / 4


@pytest.mark.parametrize("centre", [2.3, 2.303, 2.306])
def test_a_feature_that_the_table_misses_gets_a_warning(centre):
    settings = {"centre": centre, "width": 0.002, "excess": 100}
    model = only(type("Spike", (Overdense,), settings)())
    with pytest.warns(igm.IGMWarning, match=r"too quickly near z = 2\.[23]"):
        model.window_transmission(2.5)
    with pytest.warns(igm.IGMWarning, match="too quickly"):
        model.broadband().sample(2.5, 1)
    # It does not matter to a source in front of it, and a single step is harmless.
    model.sample(2, 1)
    settings = {"centre": centre + 1, "width": 1, "excess": 100}
    only(type("Step", (Overdense,), settings)()).sample(2.6, 1)


def test_a_published_forest_refuses_what_it_would_ignore():
    class Law:
        def density(self, column, z):
            return column**-2.0

    class Thin(igm.Inoue2014Resolved):
        column_range = (1e12, 1e17)

    class Cut(Thin):
        def density(self, column, z):
            return super().density(column, z)

    mixed = only(type("Mixed", (Law, igm.Inoue2014Resolved), {})())
    assert mixed.lls_incidence(3).value == pytest.approx(6.3e-18, rel=1e-3, abs=0)
    with pytest.raises(TypeError, match="ignore the column_range"):
        only(Thin())
    assert only(Cut()).sample(3, 5, rng=1).column_density.value.max() < 1e17


def test_own_density_with_circumgalactic_segments_has_no_mean():
    law = [igm.PowerLaw(13, 21, beta=1.381, log_amplitude=6.716, gamma=1)]
    own = type("Own", (igm.PowerLawForest,), {"density": lambda _, n, z: n**-2.0})
    with pytest.raises(ValueError, match="no exact mean"):
        only(own(law, law, cgm_velocity=700 * KM_S)).window_transmission(3)


def test_the_forests_depth_is_whole_at_zero_redshift():
    found = igm.IGMTransmission.preset("inoue2014_resolved").lyman_alpha_depth(0)
    formula = igm.IGMTransmission.preset("inoue2014").lyman_alpha_depth(0)
    assert found.value == pytest.approx(formula.value, rel=0.05)


def test_a_subclass_of_a_published_forest_may_change_its_density():
    class Doubled(igm.Inoue2014Resolved):
        def density(self, column, z):
            return 2 * super().density(column, z)

    plain = only(igm.Inoue2014Resolved()).lyman_alpha_depth(2).value
    assert only(Doubled()).lyman_alpha_depth(2).value == pytest.approx(
        2 * plain, rel=1e-3
    )


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"column_range": (12, 22)}, "not as a logarithm"),
        ({"column_range": (1e15, 1e14)}, "greater than"),
        ({"doppler": 23}, "needs a unit"),
        ({"doppler": 1 * KM_S}, "at least 3"),
        ({"density": lambda _, column, z: 1 - z}, "not negative"),
        ({"density": lambda _, column, z: np.max(z) / column**2}, "element by element"),
    ],
)
def test_a_wrong_forest_is_refused(settings, words):
    with pytest.raises((ValueError, TypeError), match=words):
        only(type("Wrong", (Steepening,), settings)()).sample(2, 1)


@pytest.mark.parametrize("columns", [(1e12, 1e14), (1e17, 1e20)])
def test_a_forest_may_have_only_thin_or_only_thick_absorbers(columns):
    model = only(type("Part", (Steepening,), {"column_range": columns})())
    for own, n in ((model, 100), (model.broadband(), 2000)):
        found = own.window_transmission(own.sample(2.5, n, rng=1)).value
        error = found.std() / np.sqrt(n)
        assert abs(found.mean() - model.window_transmission(2.5)) < 4 * error


def test_pickles_hold_no_tables():
    for name in ("harrison2011", "inoue2014_resolved", "calibrated2026"):
        model = igm.IGMTransmission.preset(name)
        size = len(pickle.dumps(model))
        model.window_transmission(model.sample(2, 1))
        model.window_transmission(2)
        assert len(pickle.dumps(model)) == size < 2000


def test_a_population_is_what_it_declares():
    """A new kind is not taken for a fixed one, nor for one with no forest."""

    class Declared(igm.FixedAbsorbers):
        is_random = True
        gas_included = frozenset({"thin gas"})

    with pytest.raises(ValueError, match="counted twice"):
        igm.IGMTransmission(Declared([1], [1]))
    result = igm.escape_fraction(
        *(0.05, 0.03, 2.5, igm.bpass(10 * u.Myr)),
        lyc=[880, 910] * u.AA,
        uv=[1450, 1550] * u.AA,
        flux="f_nu",
        model=only(Steepening()).broadband(),
        n=2000,
        rng=1,
    )
    assert 0 < result.sampling_error < 0.02


class TestDepthDensity:
    def test_a_power_law_is_the_built_in_one(self):
        stated = type("Stated", (Bump,), {"depth_density": lambda _, t: 7 * t**-1.5})
        plain, own = only(type("Plain", (Bump,), {"beta": 1.5})()), only(stated())
        assert_allclose(own.sample(3, 99, 1).tau, plain.sample(3, 99, 1).tau, 1e-4)
        wave = [1500, 3000, 3600] * u.AA
        assert_allclose(
            own.mean_transmission(wave, 3), plain.mean_transmission(wave, 3), 1e-5
        )

    def test_a_lognormal_over_its_own_range(self):
        law = stats.lognorm(1.2, scale=2)
        hooks = {"depth_density": lambda _, t: law.pdf(t), "depth_range": (0, np.inf)}
        model = only(type("Lognormal", (Bump,), hooks)())
        assert stats.kstest(model.sample(3, 3000, rng=1).tau, law.cdf).pvalue > 1e-4
        share = model.lls_incidence(2, 2).value / model.absorbers.dn_dz(np.array(2.0))
        assert share == pytest.approx(0.5, abs=1e-5)

    def test_a_law_that_does_not_converge_is_refused(self):
        model = only(type("Flat", (Bump,), {"depth_density": lambda _, t: 1 / t})())
        with pytest.raises(ValueError, match="depth_range"):
            model.sample(3, 10)

    @pytest.mark.parametrize("slope", [-1.5, -0.9])
    def test_a_law_that_piles_up_at_zero_depth_is_refused(self, slope):
        hooks = {"depth_density": lambda _, t: t**slope, "depth_range": (0, 10)}
        with pytest.raises(ValueError, match="lower end of depth_range"):
            only(type("Piled", (Bump,), hooks)()).sample(3, 10)


def test_functions_that_are_not_vectorised_are_refused():
    class Systems(igm.LLSDistribution):
        def dn_dz(self, z):
            return np.max([0.25 * (1 + z) ** 1.5, 0.1 * (1 + z) ** 2])

    class Term(igm.MeanTerm):
        def evaluate(self, wave, z):
            return np.max([wave / 1e4, 0 * wave])

    with pytest.raises(ValueError, match=r"np\.maximum"):
        Systems().mean_count(3)
    with pytest.raises(ValueError, match=r"np\.maximum"):
        only(None, Term()).mean_transmission([3000, 4000] * u.AA, 3)


def test_a_damped_system_with_no_line_warns():
    model = igm.IGMTransmission(igm.FixedAbsorbers([3.2], [6.3e4]))
    with pytest.warns(igm.IGMWarning, match="VoigtAbsorber"):
        model.mean_transmission(4.2 * 1220 * u.AA, 3.2)
    with pytest.warns(igm.IGMWarning, match="no lines"):
        igm.Sightline(3.2, [3.2], [6.3e4])
    # Deeper than any real system, it stands for a wall.
    igm.Sightline(3.2, [3.2], [1e9])


class TestListOfLines:
    def line(self, z=(2.9,), column=1e14, b=8):
        return igm.Sightline(3, z, column_density=column / u.cm**2, doppler=b * KM_S)

    @pytest.mark.parametrize("name", [None, "inoue2014_resolved"])
    def test_a_line_is_a_voigt_profile(self, name):
        model = igm.IGMTransmission.preset(name) if name else only(None)
        centre, velocity = 1215.6701 * 3.9, np.linspace(-150, 150, 6001)
        wave = centre / (1 - velocity / 299792.458)
        profile = voigt_profile(velocity, 8 / np.sqrt(2), 6.06e-3)
        expected = np.exp(-1e14 * 2.654e-15 * 0.4164 * 1215.6701 * profile)
        assert_allclose(
            model.transmission(wave * u.AA, self.line()), expected, atol=1e-3
        )
        mean = model.binned_transmission(wave[[0, -1]] * u.AA, self.line())
        assert mean[0].value == pytest.approx(expected.mean(), abs=1e-4)

    def test_it_is_sorted_and_saved(self, tmp_path):
        line = self.line([2.9, 2.5], np.array([1e14, 1e18]))
        assert_allclose(line.tau, [6.3, 6.3e-4])
        igm.Sightlines([line]).write(tmp_path / "line.ecsv")
        assert igm.Sightlines.read(tmp_path / "line.ecsv")[0] == line

    def test_bad_lists(self):
        with pytest.warns(igm.IGMWarning, match="behind the source"):
            assert self.line([2.9, 3.1]).z.tolist() == [2.9]
        with pytest.raises(ValueError, match="not a logarithm"):
            self.line(column=14)
        with pytest.raises(u.UnitTypeError, match="needs a unit"):
            igm.Sightline(3, [2], column_density=[1e14], doppler=20 * KM_S)
        with pytest.raises(TypeError, match="doppler is missing"):
            igm.Sightline(3, [2], column_density=[1e14] / u.cm**2)
        with pytest.raises(ValueError, match="counted twice"):
            igm.IGMTransmission().window_transmission(self.line())


@pytest.mark.parametrize("forest", [igm.Calibrated2026(cgm=True), Inoue()], ids=type)
@pytest.mark.parametrize("node", [0, 80.4])
def test_the_mean_at_fixed_rest_wavelengths_is_that_at_each_redshift(forest, node):
    z, rest = redshift_at(node + np.arange(9) / 4), np.geomspace(500, 5000, 900)
    expected = [forest._mean_depth(rest * (1 + x), x) for x in z.tolist()]
    assert_allclose(forest._rest_depth(rest * (1 + z[0]), z), expected, atol=1e-7)
