"""What calibrated2027 is and draws, which no later release may change.

The values in ``calibrated2027-0.4.0.json`` are the output of `pinned` under release
0.4.0. They are never remade.
"""

import hashlib
import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from test_released_draws import REQUESTS, fingerprint, thin_gas

import igmtrans as igm
from igmtrans._values import describe

preset = igm.IGMTransmission.preset
MODELS = {
    "resolved": lambda: preset("calibrated2027_resolved"),
    "resolved_cgm": lambda: preset("calibrated2027_resolved", cgm=True),
    "broadband": lambda: preset("calibrated2027"),
    "broadband_cgm": lambda: preset("calibrated2027", cgm=True),
}


def pinned(name):
    model = MODELS[name]()
    found = {request: fingerprint(model, request) for request in REQUESTS}
    if name.startswith("broadband"):
        found["thin gas"] = {"ratios": thin_gas(model)}
    return found


def digest_of_the_ensemble():
    forests = [x.absorbers for x in igm.IGMTransmission.ensemble("calibrated2027")]
    return hashlib.sha256(json.dumps(describe(forests)).encode()).hexdigest()


@pytest.fixture(scope="module")
def released():
    return json.loads((Path(__file__).parent / "calibrated2027-0.4.0.json").read_text())


@pytest.mark.parametrize("name", MODELS)
def test_a_seed_draws_the_released_gas(released, name):
    for request, found in pinned(name).items():
        expected = released[name][request]
        assert found.keys() == expected.keys()
        for key, values in expected.items():
            if key in ("counts", "keys"):
                assert found[key] == values
            else:
                # The tolerances are those of calibrated2026, which also uses float32.
                absolute = 2e-5 if key == "ratios" else 0
                assert_allclose(found[key], values, 1e-6, absolute, err_msg=key)


def test_the_fitted_values_and_the_ensemble_are_the_released_ones(released):
    assert describe(igm.Calibrated2027()) == released["forest"]
    assert digest_of_the_ensemble() == released["ensemble"]
