"""A user's forest keeps its tables for as long as they hold, and no longer."""

import pickle
import sys
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace

import astropy.units as u
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import igmtrans as igm
from igmtrans._snapshot import Snapshot

SCALE, SETTINGS, ARRAY, SPEED = 1.0, {"scale": [1.0]}, np.ones(2), [1.0] * u.km / u.s
OBJECT, SPLINE = SimpleNamespace(scale=1.0), CubicSpline([0, 1], [1.0, 1.0])
HERE, RECORDS = sys.modules[__name__], np.ones(1, [("scale", float)])
ROW = RECORDS[0]


def helper():
    return SCALE


WRAPPED, UFUNC = partial(helper), np.frompyfunc(lambda _: SCALE, 1, 1)


def with_default(scale=SETTINGS):
    return scale["scale"][0]


@dataclass(frozen=True)
class Empty(igm.Calibrated2026):
    pass


class Scaled(igm.ResolvedForest):
    size = 1.0

    def __call__(self):
        return SCALE

    def scale(self):
        return self.size

    def density(self, column, z):
        return self.scale() * 1e9 * column**-1.6


def set_global(patch, forest):
    patch.setattr(HERE, "SCALE", 2.0)


def set_item(patch, forest):
    patch.setitem(SETTINGS, "scale", [2.0])


WAYS = {
    "instance": (Scaled.scale, lambda patch, x: setattr(x, "size", 2.0)),
    "base class": (Scaled.scale, lambda patch, x: patch.setattr(Scaled, "size", 2.0)),
    "global": (lambda _: SCALE, set_global),
    "helper": (lambda _: helper(), set_global),
    "nested code": (lambda _: sum(SCALE for _ in [0]), set_global),
    "own module": (lambda _: HERE.SCALE, set_global),
    "by name": (lambda _: globals()["SCALE"], set_global),
    "wrapped": (lambda _: WRAPPED(), set_global),
    "ufunc": (lambda _: UFUNC(0), set_global),
    "called": (lambda forest: forest(), set_global),
    "row": (lambda _: ROW["scale"], lambda patch, x: RECORDS.fill(2)),
    "dict": (lambda _: SETTINGS["scale"][0], set_item),
    "default": (lambda _: with_default(), set_item),
    "array": (lambda _: ARRAY[0], lambda patch, x: ARRAY.fill(2)),
    "quantity": (lambda _: SPEED.value[0], lambda patch, x: SPEED.value.fill(2)),
    "object": (lambda _: OBJECT.scale, lambda patch, x: vars(OBJECT).update(scale=2)),
    "spline": (lambda _: SPLINE(0), lambda patch, x: SPLINE.c[-1].fill(2)),
}


@pytest.mark.parametrize(("scale", "change"), WAYS.values(), ids=WAYS)
def test_a_change_is_noticed_however_it_is_made(scale, change, monkeypatch):
    kind, z = type("Own", (Scaled,), {"scale": scale}), np.array([0.02])
    forest = kind()
    before, state = forest._mean_count(z), forest._state()
    assert forest._state() is state
    change(monkeypatch, forest)
    assert forest._mean_count(z) == pytest.approx(2 * before)
    # A new forest gets no table that was made before the change, or after its undoing.
    assert kind()._mean_count(z) == pytest.approx(kind().scale() * before)
    monkeypatch.undo()
    assert kind()._mean_count(z) == pytest.approx(kind().scale() * before)


@pytest.mark.parametrize("kind", [igm.Calibrated2027, Empty, Scaled])
def test_an_unchanged_forest_is_not_called_again_and_copies_share_its_table(kind):
    forest = kind()
    assert Snapshot(forest).holds()
    assert pickle.loads(pickle.dumps(forest))._state() is forest._state()


def test_forests_that_only_look_alike_do_not_share_a_table():
    def make(size):
        return type("Own", (Scaled,), {"scale": lambda _: size})()

    first, second = (make(size)._mean_count(np.array([0.02])) for size in (1, 2))
    assert second == pytest.approx(2 * first)
