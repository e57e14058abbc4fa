"""A population that states another power for its Lyman continuum."""

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose

import igmtrans as igm

REST = np.array([450.0, 600, 750, 860])
SEGMENTS = [igm.PowerLaw(14, 19, beta=1.4, log_amplitude=6, gamma=1)]


class Systems(igm.Meiksin2006):
    continuum_power = 2.25


class Fixed(igm.FixedAbsorbers):
    continuum_power = 2.25


class Mixture(igm.PowerLawForest):
    continuum_power = 2.25


class Tabulated(igm.Calibrated2026):
    continuum_power = 2.25


def alone(absorbers):
    return igm.IGMTransmission(absorbers, forest=None, diffuse=None)


def test_a_listed_system_falls_as_the_power():
    model, wave = alone(Fixed([2.5], [3])), REST * 3.5 * u.AA
    expected = np.exp(-3 * (REST / 912) ** 2.25)
    assert_allclose(model.mean_transmission(wave, 3), expected, 1e-12)
    line = model.sample(3, 1)[0]
    assert_allclose(model.transmission(wave, line), expected, 1e-12)
    edges = wave[1] * [0.9999, 1.0001]
    assert_allclose(model.binned_transmission(edges, line), expected[1], 1e-6)


@pytest.mark.parametrize("broadband", [False, True])
@pytest.mark.parametrize(
    "forest", [Mixture(SEGMENTS, cgm=SEGMENTS), Tabulated(cgm=True)], ids=type
)
def test_a_forests_sightlines_have_its_mean(forest, broadband):
    model, wave = igm.IGMTransmission(forest), REST * 3 * u.AA
    model = model.broadband() if broadband else model
    lines = model.sample(2, 20_000 if broadband else 500, rng=1)
    found = model.transmission(wave, lines).value
    error = found.std(axis=0) / len(lines) ** 0.5
    mean = model.mean_transmission(wave, 2).value
    assert (abs(found.mean(axis=0) - mean) < 4 * error + 0.003 * broadband).all()


@pytest.mark.parametrize("kind", [Mixture, Tabulated])
def test_a_forests_continuum_is_the_integral_over_its_density(kind):
    forest = kind(SEGMENTS) if kind is Mixture else kind(clump_share=0, patchiness=0)
    # Below an observed 912 Å, no gas has a line.
    wave, z = np.array([500.0, 850]), (np.arange(400) + 0.5) / 400
    edges = np.geomspace(*forest.column_range, 2001)
    column = np.sqrt(edges[1:] * edges[:-1])[:, None]
    counts = forest.density(column, z) * np.diff(edges)[:, None] / 400
    sigma = 6.3e-18 * (wave[:, None, None] / (1 + z) / 911.8) ** 2.25
    expected = (counts * -np.expm1(-column * sigma)).sum(axis=(1, 2))
    found = igm.IGMTransmission(forest).effective_optical_depth(wave * u.AA, 1)
    assert_allclose(found, expected, 2e-3)
    assert_allclose(forest._mean_continuum(wave, 1), expected, 2e-3)


def test_systems_have_the_mean_and_covariance_of_their_sightlines():
    model = alone(Systems())
    edges, covariance = model.absorbers._covariance(2, 1300)
    # The covariance is stated at the middles of its bins.
    bins = edges.searchsorted(REST * 3) - 1
    wave = np.sqrt(edges[bins] * edges[bins + 1])
    found = model.transmission(wave * u.AA, model.sample(2, 200_000, rng=1)).value
    mean = model.mean_transmission(wave * u.AA, 2).value
    assert_allclose(found.mean(axis=0), mean, atol=0.003)
    assert_allclose(covariance[np.ix_(bins, bins)], np.cov((found / mean).T), 0.03)


@pytest.mark.parametrize("power", [-2.75, 0, np.nan, "2.75"])
@pytest.mark.parametrize(
    ("base", "arguments"),
    [(igm.Meiksin2006, ()), (igm.Calibrated2026, ()), (igm.FixedAbsorbers, (2, 1))],
)
def test_an_impossible_power_is_refused(base, arguments, power):
    kind = type("Mine", (base,), {"continuum_power": power})
    with pytest.raises((ValueError, TypeError), match="continuum_power"):
        igm.IGMTransmission(kind(*arguments))
