"""Terms that differ between sightlines: their draws, their mean, and their files."""

import astropy.units as u
import numpy as np
import pytest
from astropy.cosmology import Planck18, z_at_value
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.integrate import quad

import igmtrans as igm

LYMAN_ALPHA, LIGHT_SPEED = 1215.67, 299792.458
WING, HOST = igm.PatchyWing(0.6), igm.HostAbsorber(21, scatter=0.7)
preset = igm.IGMTransmission.preset


def alone(*terms):
    return igm.IGMTransmission(None, forest=None, diffuse=None, extra=terms)


def at_velocity(velocity, z):
    return LYMAN_ALPHA * (1 + z) * (1 + np.asarray(velocity) / LIGHT_SPEED) * u.AA


class Screen(igm.RandomTerm):
    """An exponentially distributed optical depth, blueward of a random wavelength."""

    n_uniform = 2

    def draw(self, uniform, z):
        return {"tau": -np.log(uniform[:, 0]), "edge": 1000 + 200 * uniform[:, 1]}

    def evaluate(self, wave, z, tau, edge):
        return np.where(wave < edge * (1 + z), tau, 0)


# Draws


@pytest.mark.parametrize(
    "name", ["harrison2011", "inoue2014", "calibrated2026", "inoue2008_resolved"]
)
def test_terms_leave_the_models_own_draws(name):
    plain = preset(name).sample(2, 3, rng=1)
    model = preset(name, extra=[Screen()])
    sightlines = model.sample(2, 3, rng=1)
    assert_array_equal(sightlines.z, plain.z)
    wave = 3 * np.array([880, 1050, 1100, 1150]) * u.AA
    tau, edge = (sightlines.parameters[key][:, None] for key in ("tau", "edge"))
    screen = np.exp(-tau * (wave.value < 3 * edge))
    expected = preset(name).transmission(wave, plain) * screen
    assert_allclose(model.transmission(wave, sightlines), expected, rtol=1e-12)
    assert_allclose(model.sample_mean(wave, sightlines), expected.mean(axis=0))


def test_each_term_has_its_own_stream():
    both = alone(WING, HOST).sample(8, 5000, rng=1).parameters
    for model in (alone(HOST), preset("calibrated2026", extra=[HOST, Screen()])):
        found = model.sample(8, 7, rng=1).parameters["log_column"]
        assert_array_equal(found, both["log_column"][:7])
    assert stats.kstest(both["log_column"], "norm", (21, 0.7)).pvalue > 0.01
    assert stats.spearmanr(both["log_column"], both["bubble_cmpc"]).pvalue > 0.01


def test_two_terms_of_one_class_are_independent_and_named_apart():
    drawn = alone(Screen(), Screen()).sample(3, 5000, rng=1).parameters
    assert stats.spearmanr(drawn["Screen.tau"], drawn["Screen_2.tau"]).pvalue > 0.01


def test_what_the_terms_draw_for_a_seed_never_changes():
    drawn = alone(WING, HOST).sample(8, 2, rng=2026).parameters
    assert_allclose(drawn["log_column"], [21.8743819456, 20.6007240686], rtol=1e-9)
    assert_allclose(drawn["bubble_cmpc"], [6.3574707512, 15.6863659072], rtol=1e-9)
    last = [drawn["islands_cmpc"][1, -1], drawn["gaps_cmpc"][1, -1]]
    assert_allclose(last, [68.6965426094, 16.4775405836], rtol=1e-9)


def test_a_catalogue_is_its_sources_one_by_one():
    model, z = preset("calibrated2026", extra=[WING, HOST]), [7.0, 9.0, 8.0]
    wave = np.linspace(9000, 14000, 50) * u.AA
    together = model.transmission(wave, model.sample(z, rng=4))
    for i, source in enumerate(z):
        one = model.sample(source, 3, rng=4)[i]
        assert one.parameters["islands_cmpc"].shape == (6,)
        assert_allclose(model.transmission(wave, one), together[i], rtol=1e-12)


@pytest.mark.parametrize("suffix", ["ecsv", "fits"])
@pytest.mark.parametrize("name", ["inoue2014", "calibrated2026"])
def test_parameters_are_saved_and_replayed(tmp_path, name, suffix):
    table = igm.PatchyWing(([6, 9], [0.1, 0.8]), log_halo_mass=10.5)
    model = preset(name, extra=[table, HOST])
    drawn = model.sample([7, 8, 7.5], rng=1)[[2, 0]]
    drawn.write(tmp_path / f"drawn.{suffix}")
    read = igm.Sightlines.read(tmp_path / f"drawn.{suffix}")
    assert read == drawn
    assert read != model.sample([7.5, 7], rng=1)
    assert read.model == model
    wave = np.linspace(9800, 12000, 9) * u.AA
    assert_array_equal(
        read.model.transmission(wave, read), model.transmission(wave, drawn)
    )


def test_sightlines_of_several_seeds_can_be_joined():
    model = alone(HOST)
    members = [model.sample(7, 1, rng=seed)[0] for seed in (1, 2)]
    found = model.window_transmission(igm.Sightlines(members), [1220, 1230] * u.AA)
    assert_allclose(
        found[1], model.window_transmission(members[1], [1220, 1230] * u.AA)
    )
    other = alone(igm.HostAbsorber(22, 0.7)).sample(7, 1, rng=1)[0]
    with pytest.raises(ValueError, match="same random terms"):
        igm.Sightlines([members[0], other])


def test_sightlines_must_be_those_of_the_models_terms():
    wave, drawn = 1 * u.um, alone(WING, HOST).sample(7, 2, rng=1)
    alone(HOST, WING).transmission(wave, drawn)
    with pytest.raises(ValueError, match="not drawn with the model's random terms"):
        alone(igm.PatchyWing(0.3), HOST).transmission(wave, drawn)
    with pytest.raises(ValueError, match="not drawn with the model's random terms"):
        alone(HOST).transmission(wave, alone().sample(7, 2, rng=1))
    with pytest.warns(igm.IGMWarning, match="PatchyWing, which this model lacks"):
        alone(HOST).transmission(wave, drawn)


# The mean


def test_the_mean_of_a_users_term_is_the_closed_form():
    rest = np.linspace(900, 1300, 2001)
    expected = 1 - np.clip((1200 - rest) / 200, 0, 1) / 2
    found = alone(Screen()).mean_transmission(4 * rest * u.AA, 3)
    assert_allclose(found, expected, atol=1e-3)


def test_the_mean_finds_a_narrow_line_that_was_not_declared():
    class Line(igm.RandomTerm):
        def draw(self, uniform, z):
            return {"tau": -np.log(uniform[:, 0])}

        def evaluate(self, wave, z, tau):
            return tau * np.exp(-(((wave - 5003) / 3) ** 2))

    wave = np.linspace(4000, 6000, 4001)
    expected = 1 / (1 + np.exp(-(((wave - 5003) / 3) ** 2)))
    assert_allclose(
        alone(Line()).mean_transmission(wave * u.AA, 3), expected, atol=1e-3
    )


@pytest.mark.parametrize("rest", [880, 1025.7, 1100, 1215.67, 1219, 1230, 1300])
def test_the_mean_of_hosts_is_the_integral_over_columns(rest):
    sigma = igm.VoigtAbsorber(0).evaluate(np.array([rest]), 0)[0]

    def integrand(log_column):
        return stats.norm.pdf(log_column, 19, 2) * np.exp(-sigma * 10**log_column)

    expected = quad(integrand, 5, 30, points=[-np.log10(sigma)])[0]
    found = alone(igm.HostAbsorber(19, 2)).mean_transmission(8 * rest * u.AA, 7)
    assert found.value == pytest.approx(expected, abs=3e-4)


@pytest.mark.parametrize("x", [0.1, 0.6])
def test_sampled_means_converge_on_the_stated_mean(x):
    model = alone(igm.PatchyWing(x), igm.HostAbsorber(20, 0.7))
    wave = at_velocity([-20_000, -3000, 500, 1000, 3000, 10_000], 7)
    found = model.transmission(wave, model.sample(7, 200_000, rng=1)).mean(axis=0)
    assert_allclose(found, model.mean_transmission(wave, 7), rtol=0, atol=0.003)


def test_the_mean_at_a_wavelength_does_not_depend_on_the_others():
    model, wave = (
        preset("inoue2014", extra=[WING, HOST]),
        np.linspace(9500, 11000, 301) * u.AA,
    )
    together = model.mean_transmission(wave, 7)
    for i in (46, 60, 300):
        assert_allclose(model.mean_transmission(wave[i], 7), together[i], rtol=1e-12)


def test_pixels_resolve_a_hosts_lines():
    model = alone(igm.HostAbsorber(14, 0.5, doppler=10 * u.km / u.s))
    sightlines, edges = model.sample(3, 3, rng=1), np.array([4855, 4870]) * u.AA
    fine = np.linspace(*edges, 30_001)
    lost = 1 - model.transmission(fine, sightlines).mean(axis=1)
    assert_allclose(
        1 - model.binned_transmission(edges, sightlines)[:, 0], lost, rtol=0.02
    )


def test_pixels_find_an_edge_that_moves():
    model, edges = alone(Screen()), np.arange(4000, 4801, 10.0)
    sightlines = model.sample(3, 20, rng=1)
    tau, edge = (sightlines.parameters[key][:, None] for key in ("tau", "edge"))
    covered = np.clip((4 * edge - edges[:-1]) / 10, 0, 1)
    found = model.binned_transmission(edges * u.AA, sightlines)
    assert_allclose(found, 1 + covered * np.expm1(-tau), rtol=0, atol=1e-3)


def test_the_mean_synphot_curve_resolves_a_weak_host():
    model, wave = (
        alone(igm.HostAbsorber(17.2, 0.7)),
        np.linspace(4855, 4870, 777) * u.AA,
    )
    assert_allclose(
        model.to_synphot(3)(wave), model.mean_transmission(wave, 3), atol=3e-3
    )


# PatchyWing and HostAbsorber


def test_the_warning_names_the_farthest_extrapolation():
    with pytest.warns(igm.IGMWarning, match="as far as 5.4"):
        alone(igm.PatchyWing(0.5)).sample([5.9, 5.4, 3], rng=1)


def test_no_neutral_gas_absorbs_nothing_and_all_is_the_uniform_wing():
    wave = np.linspace(5000, 20_000, 3001) * u.AA
    uniform = alone(igm.DampingWing(1, 5.3)).mean_transmission(wave, 7)
    for x, expected in ((0, np.ones(wave.size)), (1, uniform)):
        for given in (x, ([5, 8], [x, x])):
            model = alone(igm.PatchyWing(given))
            found = model.transmission(wave, model.sample(7, 4, rng=1))
            assert_allclose(found, np.tile(expected, (4, 1)), rtol=0, atol=1e-9)
            assert_allclose(model.mean_transmission(wave, 7), expected, atol=1e-9)


def test_a_host_with_no_scatter_is_a_voigt_absorber():
    wave, model = np.linspace(3000, 6000, 999) * u.AA, alone(igm.HostAbsorber(20.5, 0))
    expected = alone(igm.VoigtAbsorber(20.5)).mean_transmission(wave, 3)
    assert_allclose(model.transmission(wave, model.sample(3, 1, rng=1)[0]), expected)
    assert_allclose(model.mean_transmission(wave, 3), expected)


def test_a_sightline_is_the_integral_through_its_islands():
    sightline = alone(WING).sample(8, 1, rng=3)[0]
    drawn = sightline.parameters
    lengths = np.column_stack([drawn["islands_cmpc"], drawn["gaps_cmpc"]]).ravel()
    distances = np.cumsum([drawn["bubble_cmpc"], *lengths]) * u.Mpc
    source = Planck18.comoving_distance(8)
    z = z_at_value(Planck18.comoving_distance, source - distances).value
    slabs = [*zip(z[1::2], z[::2], [1] * 6, strict=False), (5.3, z[-1], 0.6)]

    y = 9 * 1222 / LYMAN_ALPHA
    scale = Planck18.Ob0 / 0.044 * Planck18.h / 0.71 * (Planck18.Om0 / 0.27) ** -0.5
    tau = sum(
        x * quad(lambda t: t**4.5 / (1 - t) ** 2, (1 + low) / y, (1 + high) / y)[0]
        for low, high, x in slabs
    )
    tau *= 3.88e5 * scale * (y / 7) ** 1.5 * 2.02e-8 / np.pi
    tau *= 1 - 0.28 * np.sqrt(0.4) * (8 / 9) ** 1.2
    found = alone(WING).transmission(y * LYMAN_ALPHA * u.AA, sightline)
    assert -np.log(found.value) == pytest.approx(tau, rel=2e-3)


def test_a_falling_neutral_fraction_lengthens_the_far_gaps():
    constant, falling = (
        alone(igm.PatchyWing(x)).sample(7, 2000, rng=1).parameters
        for x in (0.5, ([6, 7], [0.1, 0.5]))
    )
    assert_allclose(falling["bubble_cmpc"], constant["bubble_cmpc"])
    assert np.all(falling["gaps_cmpc"] >= constant["gaps_cmpc"])
    assert constant["gaps_cmpc"].mean() == pytest.approx(
        25.5, abs=4 * 25.5 / 12_000**0.5
    )


def errors_against_21cmfast(rows):
    """Return the model's less the simulation's percentiles of T, for halo rows."""
    errors = []
    rows = rows[~rows["log_Mh"].mask & (rows["quantity"] != "R_cMpc")]
    for group in rows.group_by(["log_Tvir", "z", "x_HI", "log_Mh"]).groups:
        z, x, mass = (float(group[name][0]) for name in ("z", "x_HI", "log_Mh"))
        model = alone(igm.PatchyWing(x, log_halo_mass=mass, z_end=z - 1))
        velocity = [int(name.removeprefix("tau_")) for name in group["quantity"]]
        curves = model.transmission(
            at_velocity(velocity, z), model.sample(z, 10_000, rng=1)
        )
        ours = np.percentile(curves.value, [95, 84, 50, 16, 5], axis=0)
        theirs = [np.exp(-group[f"p{p}"]) for p in (5, 16, 50, 84, 95)]
        errors.append(ours - theirs)
    return np.concatenate(errors, axis=None)


@pytest.mark.filterwarnings("ignore:PatchyWing was fitted")
def test_percentiles_meet_the_simulation_that_was_fitted(reference):
    rows = Table.read(reference / "patchy_21cmfast.csv")
    errors = errors_against_21cmfast(rows[rows["log_Tvir"] == 4.699])
    assert errors.size > 500
    assert np.sqrt(np.mean(errors**2)) < 0.02
    assert np.abs(errors).max() < 0.12


def test_the_reionisation_example_runs_with_no_warning():
    model = preset("calibrated2026", extra=[WING, HOST])
    wave = np.geomspace(6000, 20_000, 3000) * u.AA
    curves = model.transmission(wave, model.sample(8, 20, rng=1))
    assert curves[:, wave < 1200 * 9 * u.AA].max() < 1e-3
    assert curves[:, wave > 1230 * 9 * u.AA].std(axis=0)[0] > 0.05


class Borrowed(igm.RandomTerm):
    """A user's term with the public methods of one of ours, and no fast path."""

    def __init__(self, term):
        self.term, self.n_uniform = term, term.n_uniform

    def draw(self, uniform, z):
        return self.term.draw(uniform, z)

    def evaluate(self, wave, z, **parameters):
        return self.term.evaluate(wave, z, **parameters)

    def breaks(self, z):
        return self.term.breaks(z)


@pytest.mark.parametrize("term", [WING, HOST], ids=["wing", "host"])
def test_the_fast_paths_equal_what_the_public_methods_give(term):
    # A term's random numbers come from the name of its class.
    own = type(type(term).__name__, (Borrowed,), {})(term)
    bands = [([8500, 9500, 10_500] * u.AA, [0, 1, 0])]
    fast, general = (
        igm.Photometer(igm.power_law(), bands, model=preset("inoue2014", extra=x))
        .simulate([6.8, 7, 7.2], rng=1)
        .k_correction(0)
        for x in (term, own)
    )
    assert_allclose(fast, general, rtol=0, atol=5e-4)


@pytest.mark.parametrize(
    "depth",
    [
        lambda wave, z: wave < 1216 * (1 + z[0]),
        lambda wave, z: wave / wave.max(),
        lambda wave, z: np.random.default_rng().random(wave.shape),
    ],
    ids=["z[0]", "wave.max()", "random"],
)
def test_a_depth_that_depends_on_other_rows_or_wavelengths_is_refused(depth):
    class Leaky(igm.RandomTerm):
        def draw(self, uniform, z):
            return {"tau": uniform[:, 0]}

        def evaluate(self, wave, z, tau):
            return tau * depth(wave, z)

    model = preset("inoue2014", extra=Leaky())
    for call in (lambda: model.sample(3, 2), lambda: model.window_transmission(3)):
        with pytest.raises(
            ValueError, match=r"Leaky\.evaluate gave two optical depths"
        ):
            call()


# Warnings and errors


@pytest.mark.parametrize(
    ("term", "z", "text"),
    [
        (igm.PatchyWing(0.02), 7, "neutral_fraction = 0.06 to 0.95"),
        (igm.PatchyWing(0.5), 13, "z = 6 to 11"),
        (igm.PatchyWing(0.5, log_halo_mass=9), 7, "log_halo_mass"),
        (igm.PatchyWing(([6, 7], [0.1, 0.5])), 8, "ends at z = 7"),
    ],
)
def test_extrapolation_is_never_silent(term, z, text):
    for call in (lambda m: m.sample(z, 1), lambda m: m.mean_transmission(2 * u.um, z)):
        with pytest.warns(igm.IGMWarning, match=text):
            call(alone(term))
    assert alone(term).mean_transmission(0.5 * u.um, 3) == 1


class OwnForest(igm.MeanTerm):
    gas_included = frozenset({"forest"})

    def evaluate(self, wave, z):
        return np.zeros(wave.shape)


@pytest.mark.parametrize(
    ("name", "extra", "gas"),
    [
        ("inoue2014", [WING, igm.DampingWing(0.5, 5.3)], "neutral IGM"),
        ("asada2025", [HOST], "host gas"),
        ("asada2025", [igm.AsadaCGM()], "host gas"),
        ("inoue2014", [OwnForest()], "forest"),
        ("calibrated2026", [OwnForest()], "forest"),
    ],
)
def test_gas_that_is_counted_twice_gets_a_warning(name, extra, gas):
    with pytest.warns(igm.IGMWarning, match=f"both include the {gas}") as caught:
        preset(name, extra=extra)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda: igm.PatchyWing(1.2), "neutral_fraction must be from 0 to 1"),
        (lambda: igm.PatchyWing(np.nan), "neutral_fraction must be from 0 to 1"),
        (lambda: igm.PatchyWing("half"), "one plain number"),
        (lambda: igm.PatchyWing([0.2, 0.5]), r"table \(z, x\)"),
        (lambda: igm.PatchyWing(([0.1, 0.5], [6, 7])), "must be from 0 to 1"),
        (lambda: igm.PatchyWing(([7, 7], [0.1, 0.5])), "different redshifts"),
        (lambda: igm.PatchyWing(0.5, log_halo_mass=1e11), "log_halo_mass must be"),
        (lambda: igm.PatchyWing(0.5, z_end=-1), "z_end"),
        (lambda: igm.HostAbsorber(1e21, 0.5), "log_column must be at most 25"),
        (lambda: igm.HostAbsorber(21, -0.5), "scatter must be from 0 to 5"),
        (lambda: igm.HostAbsorber(21, 0.5, 30), "doppler needs a unit"),
    ],
)
def test_bad_arguments(make, text):
    with pytest.raises((TypeError, ValueError), match=text):
        make()


@pytest.mark.parametrize(
    ("method", "function", "text"),
    [
        ("draw", lambda s, p, z: p[:, 0], "must return a dict"),
        ("draw", lambda s, p, z: {"tau": 1.0}, "a row for each of 3 sightlines"),
        ("draw", lambda s, p, z: {"z": p[:, 0]}, "other than wave and z"),
        ("draw", lambda s, p, z: {"tau": np.inf * p[:, 0]}, "must be finite"),
        ("draw", lambda s, p, z: {"tau": p[:, 2]}, "set n_uniform"),
        ("draw", lambda s, p, z: {"tau": p[:, 0] / p[:, 0].sum()}, "two values"),
        ("evaluate", lambda s, wave, z, tau, edge: tau[:, 0], r"shape \(3,\)"),
        ("evaluate", lambda s, wave, z, tau, edge: -tau + 0 * wave, "0 or more"),
        ("evaluate", lambda s, wave, z, tau, edge: tau * np.nan * wave, "0 or more"),
    ],
)
def test_a_subclass_that_makes_no_sense_is_refused(method, function, text):
    model = alone(type("Wrong", (Screen,), {method: function})())
    with pytest.raises((TypeError, ValueError, IndexError), match=text):
        model.transmission([1, 2, 3] * u.um, model.sample(3, 3, rng=1))
