"""A quasar's proximity zone."""

import pickle
import weakref
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM, Planck18
from independent import Steepening, hydrogen_cross_section
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import igmtrans as igm
from igmtrans._forest.binned import binned_forest_of
from igmtrans._forest.mean import mean_of

FOREST = igm.Calibrated2026()
ROUND = FlatLambdaCDM(70, 0.3)
ZONE = igm.ProximityZone(-27, cosmology=ROUND)
PLAIN, QUASAR = igm.IGMTransmission(FOREST), igm.IGMTransmission(FOREST, proximity=ZONE)
NEAR_ALPHA = [1200, 1215.67] * u.AA


class Uniform(igm.ProximityZone):
    value = 3.0

    def omega(self, distance, z):
        return self.value


class Overdense(igm.ProximityZone):
    def omega(self, distance, z):
        return np.where(distance < 6 * u.Mpc, -0.75, 0)


@pytest.mark.parametrize(
    ("z", "expected"),
    [
        (3, [41.5, 4.60, 0.403, 0.0402]),
        (5.1, [70.0, 7.63, 0.551, 0.0278]),
        (6, [241, 25.7, 1.278, 0.0206]),
    ],
)
def test_omega_has_its_reference_values(z, expected):
    found = igm.ProximityZone(-27).omega([1, 3, 10, 30] * u.Mpc, z)
    assert_allclose(found, expected, 0.01)


def test_omega_solves_its_equation_with_the_forests_own_path():
    forest = igm.Inoue2014Resolved()
    path = igm.IGMTransmission(forest).mean_free_path(5).value
    # Γ at 1 Mpc is 3.509e-11/s for M = -27 and a slope of -1.7.
    undimmed = 3.509e-11 * 10**0.4 * 4.7 / 4 / 2e-13

    def omega(r, t):
        return undimmed / r**2 * (1 + 0.39 * t) ** -1.57

    def slope(r, t):
        return (1 + omega(r, t)) ** (-2 / 3) / path

    r = np.array([1, 30, 100])
    t = solve_ivp(slope, (1e-3, 100), [0], t_eval=r, rtol=1e-8).y[0]
    table = [4, 6], [4e-13, 1e-13] / u.s
    for background in (2e-13 / u.s, table):
        zone = igm.ProximityZone(-28 * u.ABmag, euv_slope=-1, background=background)
        assert_allclose(zone.omega(r * u.Mpc, 5, forest), omega(r, t), 2e-3)


@pytest.mark.parametrize(
    ("z", "expected", "changes"),
    [
        (3, 0.80, {"sdss_u": -0.04, "sdss_g": -0.02}),
        (5.1, 0.55, {"sdss_r": -0.10, "sdss_i": -0.12}),
        (6, 0.42, {"sdss_i": -0.20, "sdss_z": -0.11}),
        (6.5, 0.35, {"lsst_z": -0.38, "euclid_vis": -0.37}),
    ],
)
def test_the_mean_and_the_magnitudes_have_their_reference_values(z, expected, changes):
    assert abs(QUASAR.window_transmission(z, NEAR_ALPHA) - expected) < 0.02
    near, far = (
        igm.Photometer(igm.quasar(), list(changes), model=model).observe_mean(z)
        for model in (QUASAR, PLAIN)
    )
    found = [(near.magnitude(band) - far.magnitude(band)).value for band in changes]
    assert_allclose(np.ravel(found), list(changes.values()), atol=0.02)


def test_a_seed_draws_the_same_absorbers_and_each_is_thinned():
    assert QUASAR.sample([2, 3], rng=1) == PLAIN.sample([2, 3], rng=1)
    assert QUASAR.broadband().sample(3, 9, rng=1) == PLAIN.broadband().sample(3, 9, 1)

    sources, z = (3, 3.02), np.array([2.9, 2.97, 2.99, 2.995])
    column, wave = np.array([1e15, 2e19, 1e18, 1e16]), np.linspace(3500, 4900, 9000)
    given, thinned = [], []
    for source in sources:
        r = (source - z) / (1 + source) * ROUND.hubble_distance / ROUND.efunc(source)
        factor = np.where(column < 1e19, 1 + ZONE.omega(r, source).value, 1)
        for lines, own in ((given, column), (thinned, column / factor)):
            line = {"column_density": own / u.cm**2, "doppler": 25 * u.km / u.s}
            lines.append(igm.Sightline(source, z, **line))
    found = QUASAR.transmission(wave * u.AA, igm.Sightlines(given))
    assert_allclose(
        found, PLAIN.transmission(wave * u.AA, igm.Sightlines(thinned)), 1e-9
    )


@pytest.mark.parametrize("zone", [igm.ProximityZone(-23), Overdense(-23)], ids=type)
def test_the_mean_of_independent_absorbers_is_the_double_integral(zone):
    forest, z = type("Dense", (Steepening,), {"column_range": (1e12, 1e20)})(), 5
    drop = np.append(np.arange(0.5, 3000), np.arange(3005, 60_000, 10)) * 5e-6
    step = np.where(drop < 0.015, 5e-6, 5e-5)
    gas, scale = (1 + z) * (1 - drop) - 1, Planck18.hubble_distance / Planck18.efunc(z)
    own = {"forest": forest} if type(zone) is igm.ProximityZone else {}
    factor = 1 + np.asarray(zone.omega(drop * scale, z, **own))
    column = 10 ** np.arange(12.05, 20, 0.1)[:, None]
    counts = forest.density(column, gas) * column * np.log(10**0.1) * (1 + z) * step
    seen = np.where(column < 1e19, column / factor, column)
    rest = np.array([905, 911, 1024.5, 1190, 1204, 1213, 1215, 1215.6])
    expected = [
        (
            counts * -np.expm1(-seen * hydrogen_cross_section(x / (1 - drop), 23, 60))
        ).sum()
        for x in rest
    ]
    model = igm.IGMTransmission(forest, proximity=zone)
    found = model.mean_transmission(rest * (1 + z) * u.AA, z)
    assert_allclose(found, np.exp(np.negative(expected)), atol=0.003)


@pytest.mark.parametrize("value", [3, -0.5])
def test_a_uniform_omega_is_a_forest_of_scaled_columns(value):
    class Thin(igm.Calibrated2026):
        column_range = (1e12, 1e15)

    class Scaled(igm.Calibrated2026):
        column_range = (1e12 / (1 + value), 1e15 / (1 + value))

        def density(self, column, z):
            return Thin().density(column * (1 + value), z) * (1 + value)

    zone = type("Own", (Uniform,), {"value": value})(-27)
    near, scaled = (
        igm.IGMTransmission(Thin(), proximity=zone),
        igm.IGMTransmission(Scaled()),
    )
    wave, window = np.geomspace(2000, 7500, 3000) * u.AA, [1100, 1200] * u.AA
    found, expected = (x.mean_transmission(wave, 4.9) for x in (near, scaled))
    assert_allclose(found, expected, atol=0.005)
    found, expected = (
        x.window_transmission(x.sample(4.9, 2000, rng=1), window).std()
        for x in (near.broadband(), scaled.broadband())
    )
    assert_allclose(found, expected, 0.05)


@pytest.mark.parametrize(("z", "n"), [(3, 200), (6.5, 60)])
def test_sightlines_have_the_exact_mean_and_the_broadband_form_their_scatter(z, n):
    model = replace(QUASAR, proximity=igm.ProximityZone(-28))
    sightlines = model.sample(z, n, rng=2)
    for rest in (1215.67, 911.8):
        edges = rest * (1 + z) * np.exp(np.arange(-4000, 1, 200) / 3e5) * u.AA
        found = model.binned_transmission(edges, sightlines).value
        miss = found.mean(axis=0) - model.binned_transmission(edges, z).value
        assert (abs(miss) < np.maximum(4 * found.std(axis=0) / n**0.5, 0.005)).all()
    broadband = model.broadband()
    resolved = model.window_transmission(sightlines, NEAR_ALPHA).value
    found = broadband.window_transmission(
        broadband.sample(z, 4000, 1), NEAR_ALPHA
    ).value
    assert found.std() == pytest.approx(resolved.std(), rel=0.1 + 3 / np.sqrt(2 * n))
    assert_allclose(found.mean(), model.window_transmission(z, NEAR_ALPHA), 0.01)


def test_the_zones_sizes_have_their_reference_values():
    sightlines, edges = PLAIN.sample(6, 60, rng=1), 7 * 1215.67 + np.arange(-420, 11)
    distance = np.arange(411) / (7 * 1215.67) * ROUND.hubble_distance / ROUND.efunc(6)
    for magnitude, median in ((-25, 2.1), (-27, 4.5), (-29, 10.0)):
        model = replace(QUASAR, proximity=replace(ZONE, m1450=magnitude))
        flux = model.binned_transmission(edges * u.AA, sightlines).value[:, ::-1]
        smooth = np.lib.stride_tricks.sliding_window_view(flux, 20, 1).mean(axis=2)
        sizes = distance.value[(smooth < 0.1).argmax(axis=1)]
        # The reference's 10%, and twice the error of a median.
        error = 1.25 * sizes.std() / np.sqrt(sizes.size)
        assert abs(np.median(sizes) - median) < 0.1 * median + 2 * error


def test_the_default_zone_warns_where_it_is_too_large():
    with pytest.warns(igm.IGMWarning, match="too large"):
        QUASAR.broadband().sample(8.1, 1)
    replace(QUASAR, proximity=Overdense(-27)).broadband().sample(8.1, 1)


def test_the_broadband_ratio_has_a_mean_of_one_and_its_stated_covariance():
    model, n = QUASAR.broadband(), 20_000
    absorbers, draw = model._gas.absorbers, model.sample(5, n, rng=1)._draw
    edges, covariance = absorbers._covariance(5, 890 * 6)
    ratios = absorbers._relative_transmission(draw, np.array(5.0), edges.size - 1)
    assert (abs(ratios.mean(axis=1) - 1) < 4 * ratios.std(axis=1) / n**0.5).all()
    assert_allclose(ratios.var(axis=1)[32:], covariance.diagonal()[::-1][32:], 0.1)
    plain = FOREST._covariance(5, 890 * 6)[1]
    assert covariance[-33, -33] < plain[-33, -33] / 4


def test_the_mean_at_fixed_rest_wavelengths_is_that_at_each_redshift():
    z, rest = np.linspace(5.95, 6.05, 7), np.linspace(880, 1230, 500)
    found = QUASAR._gas.absorbers._rest_depth(rest * (1 + z[0]), z)
    expected = [QUASAR.effective_optical_depth(rest * (1 + x) * u.AA, x) for x in z]
    assert_allclose(found, expected, atol=1e-7)


def test_a_subclass_may_build_on_omega_and_a_change_is_noticed(monkeypatch):
    class Flickering(igm.ProximityZone):
        share = 1

        def omega(self, distance, z):
            return self.share * super().omega(distance, z)

    def mean(zone):
        model = igm.IGMTransmission.preset("inoue2014_resolved", proximity=zone)
        return lambda: model.window_transmission(2, NEAR_ALPHA)

    own = mean(Flickering(-27))
    assert own() == mean(igm.ProximityZone(-27))()
    monkeypatch.setattr(Flickering, "share", 0)
    assert_allclose(own(), mean(None)(), 1e-6)


@pytest.mark.parametrize("background", [1e-12 / u.s, ([2, 4], [1e-12, 2e-12] / u.s)])
def test_a_zone_is_saved_and_cited(tmp_path, background):
    zone = igm.ProximityZone(
        -26, euv_slope=-1.4, background=background, cosmology=ROUND
    )
    model = replace(QUASAR.broadband(), proximity=zone)
    model.sample(3, 2, rng=1).write(tmp_path / "lines.ecsv")
    again = igm.Sightlines.read(tmp_path / "lines.ecsv")
    assert (
        again.model == model == pickle.loads(pickle.dumps(model)) != QUASAR.broadband()
    )
    assert again.distribution == model.absorbers
    assert set(model.references) > set(PLAIN.references)
    assert "proximity" not in repr(PLAIN) + str(PLAIN.sample(1, 1).meta)


def test_the_forests_own_statistics_leave_the_zone_out():
    for name in ("mean_free_path", "lyman_alpha_depth", "lls_incidence"):
        assert_array_equal(getattr(QUASAR, name)(3), getattr(PLAIN, name)(3))


def test_tables_that_their_caches_drop_are_freed_at_once():
    # Or else a loop over an ensemble would keep 100 MB for each member.
    model = QUASAR.broadband()
    model.window_transmission(model.sample(1, 1, rng=1))
    binned = QUASAR._gas.absorbers._binned()
    mean = mean_of(FOREST._table(), True)
    tables = [weakref.ref(x) for x in (binned, binned.statistics, mean)]
    del binned, mean
    binned_forest_of.cache_clear()
    mean_of.cache_clear()
    assert [table() for table in tables] == [None] * 3


def sampled(zone):
    return replace(PLAIN, proximity=zone).window_transmission(PLAIN.sample(1, 1))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: igm.ProximityZone(20), "absolute magnitude"),
        (lambda: igm.ProximityZone(-27, euv_slope=1.7), "power of frequency"),
        (lambda: igm.ProximityZone(-27, background=1e-12), "needs a unit"),
        (lambda: igm.ProximityZone(-27, background=0.8 / u.s), "near 1e-12"),
        (lambda: igm.ProximityZone(-27, background=([3, 2], [1, 2])), "rising"),
        (lambda: ZONE.omega(3, 6), "unit"),
        (lambda: igm.IGMTransmission(proximity=ZONE), "calibrated2027"),
        (lambda: igm.IGMTransmission.preset("inoue2014", proximity=ZONE), "draws none"),
        (lambda: igm.IGMTransmission(FOREST, proximity=-27), "a ProximityZone"),
        (lambda: replace(QUASAR, absorbers=igm.Calibrated2026(cgm=True)), "cgm"),
        (lambda: sampled(type("Own", (Uniform,), {"value": -1})(-27)), "above -1"),
        (
            lambda: sampled(replace(ZONE, background=([2, 4], [1e-12, 1e-12] / u.s))),
            "covers",
        ),
    ],
)
def test_what_makes_no_sense_is_refused(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
