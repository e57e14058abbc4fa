"""The forests' mean transmission, against direct integration along the path."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from independent import MERGED_EDGE, Steepening, only
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import make_interp_spline

import igmtrans as igm
from igmtrans import _hydrogen
from igmtrans._forest import mean
from igmtrans._forest.lattice import BIN_WIDTH

C = 299792.458
KM_S = u.km / u.s
# Rest wavelengths in Å: the far ultraviolet, the edge, the lines' sides, and wings.
REST = [20, 300, 700, 880, 905, 911.9, 912.4, 914, 937.7, 972.4, 1000, 1025.6, 1025.8]
REST += [1100, 1213, 1215.2, 1215.6, 1215.75, 1215.9, 1217, 1230, 1250, 1400, 3000]
# Observed wavelengths in Å: the same features for gas at z = 0, 1.2 and 4.7.
OBSERVED = [3, 40, 600, 912, 1025.7, 1215.6, 1216, 2006, 2674.5, 5200, 6929.3]


def wavelengths(z):
    return np.sort(np.append(np.multiply(REST, 1 + z), OBSERVED))


@cache
def absorbed_integral(b, fixed, log_columns):
    """Return the integral of 1 - exp(-N σ) over ln(rest wavelength), for each N."""
    step = b / C / 5
    among_lines = step * np.arange(-0.01 // step, 0.30 // step)
    beyond = 500 * step * np.expm1(np.arange(1, 500 * np.log(0.03 / step)) / 500)
    edges = np.log(MERGED_EDGE) + np.concatenate(
        [among_lines[0] - beyond[::-1], among_lines, among_lines[-1] + beyond]
    )
    # Two Gauss points in each interval.
    points = (1 + np.array([-1, 1]) / np.sqrt(3)) / 2
    rest = np.exp(edges[:-1, None] + np.outer(np.diff(edges), points)).ravel()
    t = np.zeros(1) if fixed else np.arange(-0.7, 2.8, 0.25)
    weights, removed = np.exp(-4 * t - np.exp(-4 * t)), 0
    for each, weight in zip(b * np.exp(t), weights / weights.sum(), strict=True):
        tau = np.outer(_hydrogen.cross_section(rest, each), 10 ** np.array(log_columns))
        removed -= weight * np.expm1(-np.minimum(tau, 50))
    running = np.cumsum((removed[::2] + removed[1::2]) * np.diff(edges)[:, None] / 2, 0)
    return make_interp_spline(edges[1:], running)


def column_quadrature(*log_edges):
    """Return log10 of column densities, and their weights in cm^-2."""
    nodes, weights = np.polynomial.legendre.leggauss(4)
    edges = np.union1d(log_edges, np.arange(log_edges[0], log_edges[-1], 0.5))
    half = np.diff(edges)[:, None] / 2
    log_columns = (edges[:-1, None] + half * (1 + nodes)).ravel()
    return tuple(log_columns), (half * weights).ravel() * np.log(10) * 10**log_columns


def integrate(density, log_edges, b, wave, low, high):
    """Return the effective depth of independent absorbers between two redshifts.

    The rate is linear between 2,000 redshifts, and is integrated by parts.
    """
    log_columns, weights = column_quadrature(*log_edges)
    once = absorbed_integral(b, True, log_columns)
    twice, x = once.antiderivative(), np.linspace(*np.log1p([low, high]), 2000)
    columns, z = np.broadcast_arrays(10 ** np.array(log_columns), np.expm1(x)[:, None])
    rates = density(columns, z) * (1 + z) * weights
    slopes = np.diff(rates, axis=0) / (x[1] - x[0])
    return np.array(
        [
            rates[0] @ once(at - x[0])
            - rates[-1] @ once(at - x[-1])
            - np.sum(slopes * np.diff(twice(at - x), axis=0))
            for at in np.log(wave)
        ]
    )


def integrate_clustered(forest, wave, z):
    """Return the effective depth of `Calibrated2026`, in 32 steps to a bin."""
    clustering = forest._table().clustering
    log_columns, weights = column_quadrature(12, 14, 16, 18, 20.3, 22.5)
    columns = 10 ** np.array(log_columns)
    running = absorbed_integral(forest.doppler.value, False, log_columns)
    source, width = np.log1p(z), clustering.clump_width * BIN_WIDTH
    # Distances in front of the source. A clump's centre may lie behind it.
    edges = np.minimum(
        np.arange(-32, 32 * source / BIN_WIDTH + 1) / 32 * BIN_WIDTH, source
    )
    middles = (edges[:-1] + edges[1:]) / 2
    gas = np.expm1(source - np.maximum(middles, 0))
    rates = forest.density(columns, gas[:, None]) * (1 + gas[:, None]) * weights
    share, clumps, _ = clustering.parameters(gas)
    share = share * np.clip((source - middles) / BIN_WIDTH - 1, 0, 1)
    clumped, clumps = rates * np.outer(share, columns < 1e16), clumps / BIN_WIDTH
    bins, length = (
        np.maximum(middles // BIN_WIDTH, 0).astype(int),
        clustering.patch_bins,
    )
    patches = source - (np.arange(bins[-1] + length) + 1 - length / 2) * BIN_WIDTH
    patches = clustering.patch_share(np.expm1(np.maximum(patches, 0))) / length

    def depth(rest):
        def up_to(distance):
            return running(rest + np.maximum(distance, 0))

        alone = ((rates - clumped) * np.diff(up_to(edges), axis=0)).sum(axis=1)
        across = up_to(middles + width / 2) - up_to(middles - width / 2)
        t = (clumped * across).sum(axis=1) / (clumps * width)
        by_bin = np.bincount(bins, alone + clumps * np.diff(edges) * t / (1 + t))
        t = patches * np.convolve(by_bin, np.ones(length))
        return by_bin.sum() - np.sum(t - np.log1p(t))

    return np.array([depth(rest) for rest in np.log(wave) - source])


def assert_within_target(forest, wave, z, depth):
    found = only(forest).mean_transmission(wave * u.AA, z)
    assert_allclose(found, np.exp(-depth), rtol=0, atol=1e-4)


@pytest.mark.parametrize("z", [0.002, 1.201, 3, 4.705, 7, 12])
def test_a_published_forest_is_exact_at_its_breaks(z):
    forest, wave = igm.Inoue2014Resolved(), wavelengths(z)
    depth = integrate(forest.density, (12, 23), 28, wave, 0, z)
    assert_within_target(forest, wave, z, depth)


@pytest.mark.parametrize(
    ("z", "gamma", "b", "velocity"),
    [(0.001, 1, 23, 700), (3, 1, 23, 700), (3, -1, 23, 100), (6, -30, 200, 20_000)],
)
def test_power_laws_with_circumgalactic_gas(z, gamma, b, velocity):
    far, near = (12, 19.03, 1.6, 8.8, gamma), (13, 21, 1.381, 6.716, 1)
    forest = igm.PowerLawForest(
        igm.PowerLaw(*far), igm.PowerLaw(*near), velocity * KM_S, b * KM_S, True
    )
    wave, border, depth = wavelengths(z), max((1 + z) / (1 + velocity / C) - 1, 0), 0
    for (*ends, beta, log_a, slope), span in ((far, (0, border)), (near, (border, z))):

        def density(column, gas, beta=beta, log_a=log_a, slope=slope):
            return 10**log_a * column**-beta * (1 + gas) ** slope

        depth += integrate(density, ends, b, wave, *span) if span[1] else 0
    assert_within_target(forest, wave, z, depth)


@pytest.mark.parametrize("z", [0.002, 0.3, 2, 4.5, 7, 12])
def test_a_user_s_density(z):
    forest, wave = Steepening(), wavelengths(z)
    depth = integrate(forest.density, (12, 22), 23, wave, 0, z)
    # Steps of 8 km/s limit the accuracy on a steep side of the source's Ly-alpha.
    steep = (abs(wave / (1 + z) - 1215.67) < 0.3) & (z > 5)
    assert_within_target(forest, wave[~steep], z, depth[~steep])
    found = only(forest).mean_transmission(wave[steep] * u.AA, z)
    assert_allclose(found, np.exp(-depth[steep]), rtol=0, atol=1e-3)


@pytest.mark.parametrize("z", [2, 6])
def test_clumps_and_patches_away_from_the_source_s_lines(z):
    forest = igm.Calibrated2026()
    wave = np.array([3, 40, 600, *np.multiply([880, 1070, 1180, 1230], 1 + z)])
    found = only(forest).mean_transmission(wave * u.AA, z)
    expected = np.exp(-integrate_clustered(forest, wave, z))
    assert_allclose(found, expected, rtol=0, atol=3e-4)


def test_the_calibrated_mean_equals_the_sum_made_for_each_source():
    path = Path(__file__).parents[1] / "reference" / "calibrated_mean.csv"
    z, wave, expected = np.loadtxt(path, delimiter=",", skiprows=1, unpack=True)
    model = igm.IGMTransmission.preset("calibrated2026")
    for source in np.unique(z):
        found = model.mean_transmission(wave[z == source] * u.AA, source)
        assert_allclose(found, expected[z == source], rtol=0, atol=1e-4)


def test_the_calibrated_circumgalactic_gas():
    wave, border = wavelengths(3), 4 * np.exp(-700 / C) - 1
    bare, full = (
        igm.Calibrated2026(cgm=cgm)._mean_depth(wave, 3) for cgm in (False, True)
    )
    same = igm.PowerLaw(13, 21, beta=1.381, log_amplitude=6.716, gamma=1)
    layer = igm.PowerLawForest(same, doppler=21.5 * KM_S)
    expected = layer._mean_depth(wave, 3) - layer._mean_depth(wave, border)
    assert_allclose(full - bare, expected, rtol=5e-4, atol=1e-6)


def test_a_mean_depends_on_nothing_that_was_asked_before(monkeypatch):
    table = igm.Calibrated2026()._table()
    wave = np.geomspace(100, 4000, 500)
    redshifts = np.random.default_rng(1).uniform(0, 0.4, 12).tolist()
    first = mean.TableMean(table, True)
    expected = [first.depth(wave, z) for z in redshifts]
    # This one is shared by threads, and has room for few curves.
    monkeypatch.setattr(mean, "_MOST_BYTES", 3 * 70_000)
    second = mean.TableMean(table, True)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda z: second.depth(wave, z), redshifts[::-1]))
    assert_array_equal(found[::-1], expected)
    assert len(second._curve._kept) == 3
    assert_array_equal(first.depth(wave[300:310], redshifts[0]), expected[0][300:310])


def test_a_narrow_feature_is_not_blurred_and_no_gas_beyond_the_source_is_read():
    asked = []

    class Overdense(Steepening):
        def density(self, column, z):
            asked.append(z.max())
            return super().density(column, z) * (
                1 + 3 * np.exp(-(((z - 1) / 0.05) ** 2))
            )

    forest, wave = Overdense(), 1215.67 * np.linspace(1.9, 2.1, 21)
    for z in (0.99, 1.03, 1.5):
        found = only(forest).effective_optical_depth(wave * u.AA, z)
        assert max(asked) < z + 0.01
        # Linear interpolation between nodes, 0.007 apart, is the only error.
        assert_allclose(
            found, integrate(forest.density, (12, 22), 23, wave, 0, z), 0.01
        )


def test_the_mean_has_a_derivative_in_redshift_for_a_fitter():
    model, wave = igm.IGMTransmission.preset("calibrated2026"), [3600, 4862.7] * u.AA
    at, *beyond = model.mean_transmission(wave, 3 + np.array([0, 1e-9, 1e-7])).value
    assert_allclose((beyond[0] - at) / 1e-9, (beyond[1] - at) / 1e-7, rtol=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_any_power_laws_give_a_depth_that_adds_and_grows_with_redshift(seed):
    rng = np.random.default_rng(seed)
    low, middle, high = np.sort(rng.uniform(8, 24, 3))
    law = rng.uniform(0.5, 2.5), rng.uniform(5, 15), rng.choice([-50, -1, 0, 3, 50])
    whole, parts = (
        igm.PowerLawForest(
            [igm.PowerLaw(*ends, *law) for ends in each], fixed_doppler=True
        )
        for each in ([(low, high)], [(low, middle), (middle, high)])
    )
    wave, z = (
        np.geomspace(1e-3, 1e9, 400) * u.AA,
        [0, 1e-9, *np.sort(rng.uniform(0, 20, 3))],
    )
    found = only(whole).mean_transmission(wave, z).value
    assert np.all((found >= 0) & (found <= 1))
    assert np.all(np.diff(found, axis=0) < 1e-6)
    assert_allclose(only(parts).mean_transmission(wave, z), found, rtol=0, atol=1e-5)
