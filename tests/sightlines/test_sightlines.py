import pickle

import astropy.units as u
import numpy as np
import pytest
from independent import only

import igmtrans as igm
from igmtrans._sightlines import containers

MODEL = igm.IGMTransmission()


def test_a_sightline_does_not_depend_on_how_many_are_drawn():
    many = MODEL.sample(3, 50_000, rng=7)
    assert MODEL.sample(3, 10, rng=7) == many[:10]
    assert MODEL.sample(np.full(2000, 3.0), rng=7) == many[:2000]
    assert igm.Sightline.sample(igm.Meiksin2006(), 3, rng=7) == many[0]
    assert MODEL.sample(3, 10, rng=8) != many[:10]


@pytest.mark.parametrize(
    "rng", [None, 5, 2**200, np.random.SeedSequence(1), np.random.default_rng(1)]
)
def test_the_recorded_seed_reproduces_any_rng(rng):
    lines = MODEL.sample(3, 20, rng=rng)
    assert MODEL.sample(3, 20, rng=lines.seed) == lines


def test_a_generator_moves_on_and_agrees_with_its_seed():
    generator = np.random.default_rng(3)
    first, second = (MODEL.sample(3, 20, rng=generator) for _ in range(2))
    assert first == MODEL.sample(3, 20, rng=3)
    assert first != second


def test_global_random_state_is_not_used():
    state = np.random.get_state
    before = pickle.dumps(state())
    assert MODEL.sample(3, 20) != MODEL.sample(3, 20)
    assert pickle.dumps(state()) == before


@pytest.mark.parametrize(
    "key",
    [slice(2, 9), slice(None, None, -3), slice(5, 2), [7, 0, 7], np.arange(12) > 8],
)
def test_indexing_is_that_of_a_list(key):
    lines = MODEL.sample(np.linspace(0, 4, 12), rng=1)
    chosen = np.arange(12)[key]
    assert list(lines[key]) == [lines[i] for i in chosen]
    assert lines[key].indices.tolist() == chosen.tolist()
    assert lines[-1] == lines[11]
    with pytest.raises(IndexError, match="12"):
        lines[12]


def test_sightlines_can_be_put_together():
    lines = MODEL.sample(3, 9, rng=1)
    some = igm.Sightlines(line for line in lines if line.z.size > 2)
    assert some == lines[lines.counts > 2]
    assert (some.seed, some.z_source) == (1, 3)
    assert igm.Sightlines([lines[0], igm.Sightline(2)]).z_source.tolist() == [3, 2]


def test_table_has_a_row_for_each_absorber():
    lines = MODEL.sample(2, 30, rng=1)
    table = lines.to_table()
    assert np.array_equal(np.bincount(table["sightline"], minlength=30), lines.counts)
    assert np.array_equal(table["tau"], lines.tau)
    table["tau"][:] = 0
    assert lines.tau.min() >= 1


def test_absorbers_cannot_be_changed():
    with pytest.raises(ValueError, match="read-only"):
        MODEL.sample(3, 5, rng=1).tau[0] = 0


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ((-1, 5), ValueError, "redshift.*-1"),
        ((np.nan, 5), ValueError, "redshift.*nan"),
        (([1, np.inf],), ValueError, "item 1"),
        ((3,), TypeError, "Give n"),
        (([2, 3], 5), ValueError, "CatalogPhotometer"),
        ((3, 2.5), TypeError, "whole number"),
        ((3, -1), ValueError, "at least 0"),
        ((3, 5, -1), ValueError, "rng"),
        ((3, 10**8), igm.LimitError, "simulate"),
        ((3, 10**15), igm.LimitError, "simulate"),
    ],
)
def test_bad_requests(arguments, error, words):
    with pytest.raises(error, match=words):
        MODEL.sample(*arguments)


@pytest.mark.parametrize("gamma", [15, 40])
def test_a_runaway_distribution_is_refused_at_once(gamma):
    with pytest.raises(igm.LimitError, match="absorbers on a sightline"):
        igm.Sightline.sample(igm.Meiksin2006(gamma=gamma), 3)


def test_any_drawn_doppler_parameter_can_be_given_back():
    # The widest line that the law can draw, for its usual scale of 23 km/s.
    b = 23 * (2.0**-53) ** -0.25 * u.km / u.s
    line = igm.Sightline(3, [2.5], column_density=1e14 / u.cm**2, doppler=b)
    found = only(None).transmission([3000, 4255] * u.AA, line)
    assert np.all((found > 0.999) & (found <= 1))


def test_a_sample_is_the_same_however_much_room_was_claimed(monkeypatch):
    model = igm.IGMTransmission.preset("calibrated2026", extra=igm.HostAbsorber(20, 1))
    whole = model.sample(2, 300, rng=1)
    monkeypatch.setattr(containers, "_SIGHTLINES_AT_ONCE", 7)
    assert model.sample(2, 300, rng=1) == whole
    monkeypatch.setattr(igm.BroadbandForest, "_mean_count", lambda _, z: 0 * z)
    assert model.sample(2, 300, rng=1) == whole


def test_a_sample_that_memory_cannot_hold_is_refused_before_it_is_drawn(monkeypatch):
    monkeypatch.setattr(containers, "_WORKSPACE", 2**62)
    with pytest.raises(igm.LimitError, match="do not fit in memory"):
        igm.IGMTransmission().sample(3, 10**6)
