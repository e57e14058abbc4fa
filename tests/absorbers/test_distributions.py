import astropy.units as u
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from independent import Bump, mean_depth, only
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad

import igmtrans as igm

DISTRIBUTIONS = [
    igm.Meiksin2006(),
    igm.Meiksin2006(n0=2, gamma=-1, beta=2),
    igm.Meiksin2006(gamma=-1 + 1e-12, beta=3.5),
    igm.Meiksin2006(beta=1.01),
    igm.InoueIwata2008(),
    igm.InoueIwata2008(z1=2, z2=2, gamma1=-1, gamma3=-1),
    Bump(),
]
# Each test of a law fails by chance this rarely, and is seeded besides.
CHANCE = 1e-4


def test_published_mean_counts():
    assert_allclose(igm.Meiksin2006().mean_count([3, 8]), [3.1, 24.2])
    assert_allclose(igm.InoueIwata2008().mean_count([3, 8]), [3.24655, 87.7224], 2e-6)


@pytest.mark.parametrize("distribution", DISTRIBUTIONS, ids=repr)
class TestEachDistribution:
    def test_mean_count_is_the_integral(self, distribution):
        expected = quad(distribution.dn_dz, 0, 5.3, points=[1.2, 2, 4])[0]
        assert_allclose(distribution.mean_count(5.3), expected, 1e-9)

    def test_counts_are_poisson(self, distribution):
        counts = igm.Sightlines.sample(distribution, 4.5, 50_000, rng=1).counts
        law = stats.poisson(distribution.mean_count(4.5))
        low, high = int(law.ppf(0.002)), int(law.isf(0.002))
        seen = np.bincount(counts.clip(low, high) - low)
        expected = np.diff([0, *law.cdf(np.arange(low, high)), 1]) * counts.size
        assert stats.chisquare(seen, expected).pvalue > CHANCE

    def test_redshifts_and_depths_follow_their_laws(self, distribution):
        lines = igm.Sightlines.sample(distribution, 4.5, 20_000, rng=2)
        rank = distribution.mean_count(lines.z) / distribution.mean_count(4.5)
        assert stats.kstest(rank, "uniform").pvalue > CHANCE
        # Depths too large for a float are held at an opaque value.
        rare, held = (
            lines.tau ** (1 - distribution.beta),
            1e199 ** (1 - distribution.beta),
        )
        assert (
            stats.kstest(rare[rare > held], "uniform", (held, 1 - held)).pvalue > CHANCE
        )
        assert stats.pearsonr(rank, rare).pvalue > CHANCE

    def test_exact_mean_is_the_defining_integral(self, distribution):
        wave = np.array([30, 700, 912, 2000, 3900, 4900, 5015.9])
        tau = only(distribution).effective_optical_depth(wave * u.AA, 4.5).value
        expected = [mean_depth(distribution, w, 4.5) for w in wave]
        assert_allclose(tau, expected, rtol=1e-6, atol=1e-6)


def test_share_of_clear_sightlines():
    n = 200_000
    clear = np.sum(igm.Sightlines.sample(igm.Meiksin2006(), 3, n, rng=3).counts == 0)
    assert stats.binomtest(int(clear), n, np.exp(-3.1)).pvalue > CHANCE


def test_counts_have_no_cap():
    counts = igm.Sightlines.sample(igm.InoueIwata2008(), 8, 5000, rng=4).counts
    assert abs(counts.mean() - 87.7224) < 4 * np.sqrt(87.7224 / 5000)
    above = stats.poisson(87.7224).sf(100)
    assert stats.binomtest(int(np.sum(counts > 100)), 5000, above).pvalue > CHANCE


def test_neighbouring_sightlines_and_seeds_are_independent():
    a, b = (
        igm.Sightlines.sample(igm.Meiksin2006(), 4, 10**5, s).counts for s in (0, 1)
    )
    for x, y in ((a, b), (a[1:], a[:-1]), (a[1:], b[:-1]), (a[:-1], b[1:])):
        assert stats.pearsonr(x, y).pvalue > CHANCE


def test_a_catalogue_has_each_source_s_own_count():
    z = np.tile([0, 2, 5], 20_000)
    lines = igm.Sightlines.sample(Bump(), z, rng=5)
    expected = Bump().mean_count([0, 2, 5])
    error = np.abs(lines.counts.reshape(-1, 3).mean(axis=0) - expected)
    assert np.all(error <= 4 * np.sqrt(expected / 20_000))
    assert np.all(lines.z <= np.repeat(z, lines.counts))


def test_a_jump_in_a_user_s_density_is_followed():
    class Slab(igm.LLSDistribution):
        def dn_dz(self, z):
            return np.where((z > 2.1) & (z < 2.13), 100.0, 0.0)

    assert_allclose(Slab().mean_count(3), 3, 1e-8)
    z = igm.Sightlines.sample(Slab(), 3, 5000, rng=1).z
    assert stats.kstest(z, "uniform", (2.1, 0.03)).pvalue > CHANCE


def test_overriding_dn_dz_drops_the_parent_s_closed_forms():
    class Doubled(igm.Meiksin2006):
        def dn_dz(self, z):
            return 2 * super().dn_dz(z)

    assert_allclose(Doubled().mean_count(3), 6.2)
    counts = igm.Sightlines.sample(Doubled(), 3, 10_000, rng=1).counts
    assert abs(counts.mean() - 6.2) < 4 * np.sqrt(6.2 / 10_000)


def test_another_law_of_depths():
    class Equal(igm.Meiksin2006):
        def depth_quantile(self, p):
            return np.full_like(p, 2.0)

    assert np.all(igm.Sightlines.sample(Equal(), 3, 100, rng=1).tau == 2)

    def absorbed(z):
        return 0.25 * (1 + z) ** 1.5 * (1 - np.exp(-2 * (3000 / 912 / (1 + z)) ** 3))

    tau = only(Equal()).effective_optical_depth(3000 * u.AA, 3)
    assert_allclose(tau, quad(absorbed, 3000 / 912 - 1, 3)[0], 1e-6)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: igm.Meiksin2006(beta=1), "beta must be greater than 1"),
        (lambda: igm.InoueIwata2008(beta=0.5), "beta must be greater than 1"),
        (lambda: igm.Meiksin2006(n0=-1), "n0"),
        (lambda: igm.Meiksin2006(gamma=np.nan), "gamma must be finite"),
        (lambda: igm.InoueIwata2008(z1=5), "z2"),
        (lambda: igm.FixedAbsorbers([1, 2], [1]), "same length"),
        (lambda: igm.FixedAbsorbers([1], [-1]), "tau"),
        (lambda: only(type("Flat", (Bump,), {"beta": 1})()), "beta"),
        (
            lambda: type("Less", (Bump,), {"dn_dz": lambda _, z: 1 - z})().mean_count(
                2
            ),
            "Less.dn_dz",
        ),
    ],
)
def test_bad_parameters(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def test_fixed_absorbers_behind_the_source_are_left_out():
    fixed = igm.FixedAbsorbers([3.5, 2, 1], [5, 0.5, 2])
    with pytest.warns(igm.IGMWarning, match="1 of the 3"):
        lines = igm.Sightlines.sample(fixed, 3, 4)
    assert all(line == igm.Sightline(3, [1, 2], [2, 0.5]) for line in lines)
    with pytest.warns(igm.IGMWarning, match="behind"):
        tau = only(fixed).effective_optical_depth([2000, 3000] * u.AA, 3)
    assert_allclose(tau, [0.5 * (2000 / 2736) ** 3, 0])


@settings(max_examples=40)
@given(st.floats(0, 5), st.floats(-3, 4), st.floats(1.05, 6), st.floats(0, 7))
def test_any_power_law_draws_ordered_absorbers(n0, gamma, beta, z):
    lines = igm.Sightlines.sample(igm.Meiksin2006(n0, gamma, beta), z, 3, rng=1)
    for line in lines:
        assert np.all(np.diff([0, *line.z, z]) >= 0)
        assert np.all((line.tau >= 1) & np.isfinite(line.tau))
