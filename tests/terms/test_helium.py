"""Helium against published values, and against its defining integral."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from independent import Steepening, only
from numpy.testing import assert_allclose, assert_array_equal

import igmtrans as igm
from igmtrans._hydrogen import WAVELENGTHS
from igmtrans._terms import helium

preset = igm.IGMTransmission.preset
# The worked values below are for this forest.
OLDER = igm.Helium(igm.Calibrated2026())


def test_cross_sections_of_verner_1996():
    found = [
        helium.cross_section(400, helium.HE_I),
        helium.cross_section(200, helium.HE_II),
    ]
    assert_allclose(found, [5.063e-18, 1.116e-18], rtol=5e-4)
    # He II is hydrogenic: a quarter of hydrogen's 6.30e-18 cm^2 at its edge.
    at_edge = helium.cross_section(helium.HE_II_EDGE, helium.HE_II)
    assert_allclose(at_edge, 6.30e-18 / 4, rtol=0.01)


def test_column_ratios():
    eta, zeta = helium.column_ratios(np.array([1e14, 1e16, 1e17, 1e18]), np.array(2.5))
    assert_allclose(eta, [82.4, 130, 103, 14.8], rtol=0.02)
    assert_allclose(zeta, [0.0009, 0.030, 0.111, 0.074], rtol=0.02)
    # Neutral gas has the cosmic abundance, and the thinnest has the optically thin η.
    eta, zeta = helium.column_ratios(np.array([1e8, 1e22, 1e24]), np.array(3.0))
    assert_allclose(zeta[1:], 0.082)
    assert_allclose(eta[0], 100 * (4 / 3.7) ** 3.5, rtol=1e-4)


def test_column_ratios_follow_the_slabs_of_haardt_and_madau_2012():
    path = Path(__file__).parents[3] / "shared/measured/helium/slabs_haardt2012.csv"
    if not path.exists():
        pytest.skip("needs the published figure, in ../shared/measured/helium")
    slabs = Table.read(path)
    rates = (slabs[f"gamma_{ion}"] for ion in ("HI", "HeI", "HeII"))
    eta, zeta = helium.slab_ratios(10 ** slabs["logN_HI"], *rates)
    ratio = np.where(slabs["quantity"] == "eta", eta, zeta) / slabs["value"]
    assert np.count_nonzero(abs(ratio - 1) < 0.22) >= len(slabs) - 1


def test_worked_values_of_the_continuum():
    found = OLDER.evaluate(np.array([1400, 1600, 1900, 2500]), 3)
    assert_allclose(found, [0.187, 0.147, 0.050, 0], rtol=0, atol=0.005)


def test_he_ii_lyman_alpha_follows_worseck_2016_and_2019():
    """The smooth gas was fitted to these medians, so this only guards the fit."""
    z = np.array([2.44, 2.6, 2.7, 2.78, 2.87])
    median, error = [1.27, 1.43, 1.95, 2.25, 2.62], [0.08, 0.11, 0.08, 0.13, 0.16]
    # The line is the jump in the depth at the source's own He II Ly-alpha.
    sides = 1215.6701 / 4.00178 * np.array([1 + 1e-7, 1 - 1e-7])
    for term in (igm.Helium(), OLDER):
        jump = np.ravel([np.diff(term.evaluate(sides * (1 + x), x)) for x in z])
        assert np.all(abs(jump - median) < 2 * np.array(error))
    assert_allclose(jump, [1.23, 1.61, 1.90, 2.17, 2.51], atol=0.006)


def direct_lines(forest, wave, z):
    gas = wave * 4.00178 / WAVELENGTHS - 1
    seen = (gas > 0) & (gas < z)
    gas = np.where(seen, gas, z)
    alpha = only(forest).lyman_alpha_depth(gas).value
    return np.diag(helium.line_depths(gas, alpha)) @ seen


def direct_continuum(forest, wave, z):
    """Sum over absorbers, in even steps between the redshifts of the two edges."""
    logs = np.linspace(*np.log(forest.column_range), 241)
    column = np.exp((logs[1:] + logs[:-1]) / 2)
    ends = np.clip([wave / 504.206 - 1, wave / 227.828 - 1, z], 0, z)
    total = 0
    for ionised, steps in enumerate(np.linspace(ends[:2], ends[1:], 81).T):
        gas = (steps[1:, None] + steps[:-1, None]) / 2
        rest = wave / (1 + gas)
        eta, zeta = helium.column_ratios(column, gas)
        own = zeta * helium.cross_section(rest, helium.HE_I)
        own += ionised * eta * helium.cross_section(rest, helium.HE_II)
        hydrogen = 6.3e-18 * (rest / 911.8) ** forest.continuum_power
        removed = np.exp(-column * hydrogen) - np.exp(-column * (hydrogen + own))
        pairs = (x.ravel() for x in np.broadcast_arrays(column, gas))
        counts = forest.density(*pairs).reshape(removed.shape) * column
        total += np.diff(steps) @ (counts * removed) @ np.diff(logs)
    return total


def test_worked_values_of_the_lines():
    found = [direct_lines(OLDER.forest, wave, 3.3) for wave in (950, 1100, 1200, 1300)]
    assert_allclose(found, [4.18, 3.25, 2.85, 4.73], rtol=0, atol=0.006)


@pytest.mark.parametrize(
    "forest", [igm.Calibrated2027(), igm.Inoue2014Resolved(), Steepening()], ids=repr
)
def test_the_table_is_the_integral(forest):
    rng = np.random.default_rng(1)
    rests = [30, 150, 227, 229, 240, 280, 303, 305, 400, 500]
    for z, rest in zip(rng.uniform(1, 3.4, len(rests)), rests, strict=True):
        wave = rest * (1 + z)
        expected = direct_lines(forest, wave, z) + direct_continuum(forest, wave, z)
        found = igm.Helium(forest).evaluate(np.array([wave]), z)
        assert_allclose(found, expected, rtol=3e-3, atol=2e-4)


def test_it_jumps_only_at_its_breaks():
    term, z = igm.Helium(), 2.5
    wave = np.geomspace(200, 520, 20_000) * (1 + z)
    between = np.diff(np.searchsorted(np.sort(term.breaks(z)), wave)) == 0
    steps = abs(np.diff(term.evaluate(wave, z)))
    assert steps[between].max() < 2e-3
    assert steps[~between].max() > 1


def test_dimming_of_a_flat_source_in_the_far_ultraviolet():
    source, z = igm.power_law(-2), [2.5, 3, 3.5, 4]
    # A term that says it is helium keeps the comparison free of the warning.
    nothing = type("Nothing", (igm.Helium,), {"evaluate": lambda self, wave, z: 0})()
    bare, full = (
        igm.Photometer(source, ["galex_fuv"], model=preset("calibrated2026", extra=[x]))
        .observe_mean(z)
        .magnitude("galex_fuv")
        for x in (nothing, OLDER)
    )
    assert_allclose((full - bare).value, [0.07, 0.17, 0.34, 1.28], rtol=0, atol=0.02)


def test_nothing_is_computed_where_it_cannot_reach(monkeypatch):
    monkeypatch.setattr(helium, "_table_for", None)
    model, bare = preset("calibrated2027"), preset("calibrated2027", helium=False)
    wave = np.linspace(504.3 * 4, 6000, 50) * u.AA
    assert_array_equal(*(x.mean_transmission(wave, [1, 3]) for x in (model, bare)))
    camera = igm.Photometer(igm.power_law(-2), ["lsst_u"], model=model)
    assert np.all(camera.simulate(3, 4, rng=1).k_correction("lsst_u") > 0)


def test_a_result_does_not_depend_on_earlier_calls_or_on_threads():
    term, wave = igm.Helium(igm.Inoue2014Resolved()), np.linspace(200, 1500, 40)
    z = [0, 0.001, 2, 0.7, 1.4, 2.01]
    helium._table_for.cache_clear()
    in_order = {x: term.evaluate(wave, x) for x in sorted(z)}
    helium._table_for.cache_clear()
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda x: term.evaluate(wave, x), z))
    assert_array_equal(found, [in_order[x] for x in z])
    assert not found[0].any()


def test_it_follows_a_user_s_forest_that_changes():
    class Scaled(Steepening):
        factor = 1

        def density(self, column, z):
            return self.factor * super().density(column, z)

    forest, wave = Scaled(), np.array([600.0])
    term = igm.Helium(forest)
    before = term.evaluate(wave, 0.5)
    forest.factor = 2
    assert before > 0
    assert_allclose(term.evaluate(wave, 0.5), 2 * before)


def test_a_preset_s_helium_is_that_of_its_own_forest():
    for name in ("calibrated2027", "calibrated2027_resolved"):
        (term,) = preset(name, strong=20, cgm=True).extra
        assert term == igm.Helium(igm.Calibrated2027(strong=20, cgm=True))
        assert preset(name, helium=False).extra == ()
    model = preset("calibrated2027")
    assert igm.Helium(model.absorbers) == igm.Helium() == model.extra[0]
    bare = preset("calibrated2027", helium=False)
    assert model.lyman_alpha_depth(3) == bare.lyman_alpha_depth(3)
    assert model.mean_free_path(3) == bare.mean_free_path(3)


def test_it_is_saved_and_rebuilt(tmp_path):
    model = preset("harrison2011", extra=[igm.Helium(igm.Inoue2014Resolved())])
    model.sample(1, 2, rng=1).write(tmp_path / "lines.ecsv")
    assert igm.Sightlines.read(tmp_path / "lines.ecsv").model == model
    assert pickle.loads(pickle.dumps(model)) == model
    assert "Haardt & Madau 2012, ApJ 746, 125" in model.references


def test_bad_use_is_named():
    with pytest.warns(igm.IGMWarning, match="both include the helium"):
        preset("calibrated2027", extra=[igm.Helium()])
    for forest in ("calibrated2027", igm.Meiksin2006(), igm.Calibrated2027):
        with pytest.raises(TypeError, match="forest must be a resolved or broadband"):
            igm.Helium(forest)
    with pytest.raises((TypeError, ValueError), match="helium"):
        preset("calibrated2027", helium="no")
    with pytest.raises(TypeError, match="no parameter 'helium'"):
        preset("calibrated2026", helium=True)
