"""Users' classes, written in the several ways that people do."""

import pickle
from dataclasses import dataclass

import astropy.units as u
import numpy as np
import pytest
from independent import Bump, only
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

import igmtrans as igm

GALAXY = igm.bpass(10 * u.Myr)


class Private(igm.LLSDistribution):
    def __init__(self, n):
        self._n = n

    def dn_dz(self, z):
        return self._n


class Spline(igm.LLSDistribution):
    def __init__(self, n):
        self.curve = CubicSpline([0, 9], [n, n])

    def dn_dz(self, z):
        return self.curve(z)


@dataclass(frozen=True, slots=True)
class Slots(igm.LLSDistribution):
    n: float

    def dn_dz(self, z):
        return self.n


def on_the_class(beta):
    return type("OnTheClass", (Bump,), {"beta": 1 + beta})()


@pytest.mark.parametrize("make", [Private, Spline, Slots, on_the_class])
def test_parameters_are_recorded_wherever_they_are_kept(make):
    one, same, other = (only(make(n)).sample(3, 5, rng=1).meta for n in (1, 1, 2))
    assert one == same != other


@pytest.mark.parametrize("make", [Private, Spline, Slots])
def test_models_compare_by_value(make):
    model = only(make(1))
    model.mean_transmission(3000 * u.AA, 3)
    assert model == pickle.loads(pickle.dumps(model)) != only(make(2))


def test_changing_an_instance_does_not_rewrite_earlier_results():
    distribution = Private(1)
    result = igm.Photometer(GALAXY, ["sdss_u"], model=only(distribution)).simulate(3, 5)
    assert result.distribution is distribution
    distribution._n = 2
    assert result.meta["distribution"]["parameters"] == {"_n": 1}
    assert result.model is None


def test_beta_is_checked_again_if_it_is_changed():
    model = only(Bump())
    model.absorbers.beta = 0.5
    with pytest.raises(ValueError, match="beta"):
        model.mean_transmission(3000 * u.AA, 3)


def test_a_class_attribute_is_never_ignored():
    class Ignored(igm.Meiksin2006):
        n0 = 1.0

    @dataclass(frozen=True)
    class Honoured(igm.Meiksin2006):
        n0: float = 1.0

    with pytest.raises(TypeError, match="Pass n0="):
        Ignored()
    assert Honoured().mean_count(3) == pytest.approx(12.4)


@pytest.mark.parametrize(
    ("hooks", "words"),
    [
        ({"mean_count": lambda _, z: 2 * np.max(z)}, "one value for each"),
        ({"mean_count": lambda s, z: quad(s.dn_dz, 0, z)[0]}, "whole array"),
        ({"mean_count": lambda _, z: 4 * z}, "mean_count disagrees"),
        (
            {"mean_count": lambda _, z: 2 * z, "redshift_at_count": lambda _, n: n},
            "redshift_at_count disagrees",
        ),
    ],
)
def test_wrong_closed_forms_are_refused(hooks, words):
    model = only(type("Wrong", (Private,), hooks)(2))
    for call in (lambda: model.sample(3, 5), lambda: model.window_transmission(3)):
        with pytest.raises((TypeError, ValueError), match=words):
            call()


def test_right_closed_forms_draw_the_same_sightlines():
    hooks = {"mean_count": lambda _, z: 2 * z, "redshift_at_count": lambda _, n: n / 2}
    closed = only(type("Right", (Private,), hooks)(2)).sample(3, 50, rng=1)
    assert closed.z == pytest.approx(only(Private(2)).sample(3, 50, rng=1).z)


def test_a_run_is_not_resumed_with_other_code(tmp_path, monkeypatch):
    camera = igm.Photometer(GALAXY, ["sdss_u"], model=only(Bump()))
    camera.simulate_to(tmp_path, 3, 100, chunk_size=50)[0].unlink()
    monkeypatch.setattr(Bump, "dn_dz", lambda _, z: z)
    with pytest.raises(FileExistsError, match="has changed"):
        camera.simulate_to(tmp_path, 3, 100)
