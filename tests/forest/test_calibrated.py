"""The calibrated forests against published figures, and against their own sightlines.

They were fitted to the tables that the figures come from. So these tests guard the
fit, with the scorecard's targets, and do not show that they predict.
"""

import dataclasses
import json
from itertools import chain

import astropy.units as u
import cited_figures as cited
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from independent import only
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad
from scipy.optimize import brentq

import igmtrans as igm
from igmtrans._forest.calibrated import RANGES, VELOCITY_RANGES
from igmtrans._values import describe, rebuild

preset = igm.IGMTransmission.preset
MODEL, OLDER = preset("calibrated2027_resolved"), preset("calibrated2026_resolved")
WITH_GAS = preset("calibrated2027_resolved", cgm=True)
BOTH = pytest.mark.parametrize("model", [MODEL, OLDER], ids=["2027", "2026"])
COSMOLOGY = FlatLambdaCDM(70, 0.3)
C, CROSS_SECTION, LIMIT = 299792.458, 6.3e-18, 911.8


def rows_of(papers):
    return list(chain(*papers.values()))


def assert_on_target(found, value, up, down, fraction):
    error = up if found > value else down
    assert abs(found - value) <= max(2 * error, fraction * value)


def assert_mean_is(values, expected):
    error = np.std(values, ddof=1) / np.sqrt(len(values))
    assert abs(np.mean(values) - expected) < 3.5 * error


@BOTH
def test_lyman_alpha_depth(model):
    for z, flux, error in rows_of(cited.MEAN_FLUX):
        found = model.lyman_alpha_depth(z).value
        assert_on_target(found, -np.log(flux), error / flux, error / flux, 0.05)
    # The local forest of Kirkman et al. 2007.
    z = np.array([0.1, 0.5, 1.0])
    absorbed = -np.expm1(-model.lyman_alpha_depth(z).value)
    assert_allclose(absorbed, 0.037 * ((1 + z) / 2) ** 1.01, rtol=0.1)


@BOTH
def test_mean_free_path(model):
    for z, *measured in rows_of(cited.MEAN_FREE_PATH):
        assert_on_target(model.mean_free_path(z, COSMOLOGY).value, *measured, 0.25)


@BOTH
def test_lyman_limit_and_damped_systems(model):
    for z, *measured in rows_of(cited.LIMIT_SYSTEMS):
        assert_on_target(model.lls_incidence(z, tau_min=2).value, *measured, 0.25)
    for z, count, error in cited.DAMPED_SYSTEMS:
        per_redshift = model.lls_incidence(z, tau_min=CROSS_SECTION * 10**20.3).value
        found = per_redshift * COSMOLOGY.efunc(z) / (1 + z) ** 2
        assert_on_target(found, count, error, error, 0.25)


@pytest.mark.parametrize("z", cited.POWER)
def test_flux_power(z):
    k, power, _ = np.transpose(cited.POWER[z])
    found = igm.flux_power(MODEL, z, k * u.s / u.km, n=400, rng=1, bin_width=0.3)
    assert_allclose(found.value, power, rtol=0.25)


def test_without_clumps_the_large_scales_have_too_little_power():
    k, power, _ = cited.POWER[3][0]
    even = only(igm.Calibrated2027(clump_share=0))
    found = igm.flux_power(even, 3, k * u.s / u.km, n=200, rng=1, bin_width=0.3)
    assert found.value < 0.75 * power


def test_scatter_between_stretches():
    z, measured = np.transpose(cited.SCATTER)
    depths = [igm.optical_depth_distribution(MODEL, at, n=150, rng=1) for at in z]
    found = np.array([np.exp(-tau.value).std(ddof=1) for tau in depths])
    # One bin of 37 to 64 sightlines is too noisy to judge alone.
    assert np.mean(found / measured) == pytest.approx(1, abs=0.25)
    assert np.all(np.diff(found) < 0)


@pytest.mark.parametrize(
    ("model", "z", "n"),
    [(MODEL, 1, 400), (MODEL, 3, 300), (WITH_GAS, 3, 300), (MODEL, 5, 100)],
    ids=["z=1", "z=3", "z=3, cgm", "z=5"],
)
def test_sampled_mean_is_the_stated_mean(model, z, n):
    # tools/forest_fit/convergence.py is the long form of this test.
    sightlines = model.sample(z, n, rng=z)
    for window in [(1080, 1180), (880, 910)] * u.AA:
        stated = model.window_transmission(z, window).value
        assert_mean_is(model.window_transmission(sightlines, window).value, stated)


def continuum_depths(sightlines, z):
    """Return each sightline's depth for light that reaches the Lyman limit at `z`."""
    return np.array(
        [
            np.sum(x.tau * ((1 + z) / (1 + x.z)) ** 2.75, where=x.z > z)
            for x in sightlines
        ]
    )


@pytest.fixture(scope="module")
def distant():
    return MODEL.sample(6, 150, rng=6)


def test_sampled_forest_is_the_stated_one_at_redshift_6(distant):
    window = [1080, 1180] * u.AA
    stated = MODEL.window_transmission(6, window).value
    assert_mean_is(MODEL.window_transmission(distant, window).value, stated)


def test_sampled_continuum_falls_by_e_over_the_mean_free_path(distant):
    def proper_distance(z):
        return (COSMOLOGY.lookback_distance(6) - COSMOLOGY.lookback_distance(z)).value

    path = MODEL.mean_free_path(6, COSMOLOGY).value
    z = brentq(lambda z: proper_distance(z) - path, 5, 6)
    assert_mean_is(np.exp(-continuum_depths(distant, z)), np.exp(-1))


def test_a_dark_forest_goes_with_a_dark_continuum(distant):
    # Both come from the gas within 5,000 km/s of the source.
    window = 1215.67 * np.array([1 - 5000 / C, 1]) * u.AA
    forest = MODEL.window_transmission(distant, window).value
    depth = continuum_depths(distant, 7 * (1 - 5000 / C) - 1)
    # Unrelated quantities would give 0 ± 0.08.
    assert stats.spearmanr(forest, depth).statistic < -0.3


def steidel_gas(z_source, weight):
    """Integrate over the gas within 700 km/s, as Steidel et al. 2018 describe it."""
    nearest = (1 + z_source) * (1 - 700 / C) - 1

    def at(z):
        def per_log(x):
            return 10**6.716 * np.exp(-0.381 * x) * weight(np.exp(x), z)

        return (1 + z) * quad(per_log, np.log(1e13), np.log(1e21))[0]

    return quad(at, nearest, z_source)[0]


def test_circumgalactic_gas_adds_its_continuum():
    wave = 890 * 4

    def removed(column, z):
        return -np.expm1(-column * CROSS_SECTION * (wave / (LIMIT * (1 + z))) ** 2.75)

    bare, full = (x.effective_optical_depth(wave * u.AA, 3) for x in (MODEL, WITH_GAS))
    assert (full - bare).value == pytest.approx(steidel_gas(3, removed), rel=0.01)


def test_circumgalactic_gas_adds_its_absorbers_near_the_source_alone():
    def counts(model, low, high):
        found = []
        for sightline in model.sample(1, 1000, rng=1):
            velocity = C * (1 - sightline.z) / 2
            chosen = (velocity >= low) & (velocity < high)
            found.append(np.sum(sightline.column_density.value[chosen] > 1e13))
        return np.array(found)

    near, far = (
        counts(WITH_GAS, *span) - counts(MODEL, *span)
        for span in [(0, 700), (705, 1400)]
    )
    assert_mean_is(near, steidel_gas(1, lambda column, z: 1))
    assert abs(far.mean()) < 0.1 * near.mean()


@BOTH
def test_the_forest_turns_opaque_smoothly(model):
    z = np.arange(5, 9.01, 0.1)
    depth = model.lyman_alpha_depth(z).value
    growth = np.diff(np.log(depth))
    assert np.all((growth > 0) & (growth < 0.12))
    assert np.abs(np.diff(growth)).max() < 0.025
    assert np.all(model.lyman_alpha_depth([7, 8, 20]).value > [10, 15, 15])


@pytest.mark.parametrize("z", [7, 10, 20])
def test_distant_sightlines_are_dark_and_of_bounded_size(z):
    sightlines = MODEL.sample(z, 2, rng=1)
    assert sightlines.counts.max() < 250_000
    assert np.all(MODEL.window_transmission(sightlines, [1190, 1200] * u.AA) < 0.01)


@pytest.mark.parametrize("name", [*RANGES, *VELOCITY_RANGES])
def test_parameter_out_of_range_is_named(name):
    least, most = (RANGES | VELOCITY_RANGES)[name]
    unit = u.km / u.s if name in VELOCITY_RANGES else 1
    for value in (least - 1, most + 1, np.nan):
        with pytest.raises(ValueError, match=name):
            igm.Calibrated2026(**{name: value * unit})


def test_patchiness_is_limited_by_the_length_of_a_patch():
    igm.Calibrated2026(patchiness=0.4, patch_length=4000 * u.km / u.s)
    with pytest.raises(ValueError, match=r"patchiness.*patch_length"):
        igm.Calibrated2026(patchiness=0.4)


def test_a_velocity_needs_its_unit():
    with pytest.raises((TypeError, u.UnitsError), match="clump_width"):
        igm.Calibrated2026(clump_width=300)


@pytest.mark.parametrize("kind", [igm.Calibrated2026, igm.Calibrated2027])
def test_repr_has_only_what_was_changed(kind):
    assert repr(kind()) == f"{kind.__name__}()"
    forest = kind(doppler=25e3 * u.m / u.s, cgm=True)
    assert repr(forest) == f"{kind.__name__}(doppler='25.0 km / s', cgm=True)"
    assert eval(repr(forest), {kind.__name__: kind}) == forest


@pytest.mark.parametrize("form", ["", "_resolved"])
@pytest.mark.parametrize("year", [2026, 2027])
def test_saved_record_has_every_parameter(year, form, tmp_path):
    model = preset(f"calibrated{year}{form}")
    model.sample(1, 2, rng=1).write(tmp_path / "lines.ecsv")
    lines = igm.Sightlines.read(tmp_path / "lines.ecsv")
    record = lines.meta["distribution"]
    for field in dataclasses.fields(igm.Calibrated2026):
        assert f'"{field.name}":' in json.dumps(record)
    assert record == describe(model.absorbers)
    assert rebuild(record) == model.absorbers
    assert lines.model == model


def test_the_members_of_the_ensemble_scatter_about_the_fit():
    members = igm.IGMTransmission.ensemble("calibrated2027_resolved", cgm=True)
    assert len(set(members)) == len(members) >= 32
    for member in members:
        assert member.absorbers.cgm
        assert member.extra == (igm.Helium(member.absorbers),)
    for z, tau in [(3, 2), (4, 2), (3, 1000)]:
        counts = np.log([x.lls_incidence(z, tau).value for x in members])
        assert_mean_is(counts, np.log(MODEL.lls_incidence(z, tau).value))
        # Each survey of counts is given an offset of 10%, and there are a few.
        assert 0.03 < counts.std() < 0.2


def test_a_given_parameter_holds_in_every_member():
    members = igm.IGMTransmission.ensemble("calibrated2027", limit=1, helium=False)
    assert {(x.absorbers.forest.limit, x.extra) for x in members} == {(1, ())}


def test_what_a_preset_lacks_is_refused_with_advice():
    with pytest.raises(ValueError, match=r"no ensemble\. Use 'calibrated2027'"):
        igm.IGMTransmission.ensemble("calibrated2026")
    with pytest.raises(TypeError, match=r"use IGMTransmission\(absorbers\)"):
        preset("calibrated2026", absorbers=igm.Meiksin2006())
    with pytest.raises(TypeError, match=r"no parameter 'limits'.* limit, "):
        igm.IGMTransmission.ensemble("calibrated2027", limits=1)
