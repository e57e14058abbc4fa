"""The calibrated and broadband models work with every output of the command."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose

import igmtrans as igm

preset = igm.IGMTransmission.preset
BANDS = ["sdss_u", "sdss_g"]
LINE = "--z 2.5 --bands sdss_u sdss_g --n 3 --seed 1"
MODELS = {
    "calibrated2026 --cgm": lambda: preset("calibrated2026", cgm=True),
    "calibrated2027 --quasar-m1450 -27": lambda: preset(
        "calibrated2027", proximity=igm.ProximityZone(-27)
    ),
    "calibrated2027_resolved --cgm --no-helium": lambda: preset(
        "calibrated2027_resolved", cgm=True, helium=False
    ),
    "inoue2014_resolved --broadband": lambda: preset("inoue2014_resolved").broadband(),
}


@pytest.mark.parametrize("model", MODELS)
def test_drawn_saved_replayed_and_streamed(model, run, photometry, camera, magnitudes):
    expected = camera(bands=BANDS, model=MODELS[model]()).simulate(2.5, 3, 1)
    results = [
        photometry(f"{LINE} --model {model} --save-sightlines a.fits"),
        photometry("--replay a.fits --bands sdss_u sdss_g"),
        photometry(f"--replay a.fits --bands sdss_u sdss_g --model {model}"),
    ]
    run(f"colors {LINE} --model {model} --stream run --chunk-size 2")
    for found in (*results, igm.Photometry.read("run")):
        assert magnitudes(found) == magnitudes(expected)
        assert found.model == expected.model


def test_broadband_sightlines_suit_no_other_model(run, refused):
    run(f"colors {LINE} --model calibrated2026 --save-sightlines a.ecsv --plot a.png")
    line = "colors --replay a.ecsv --model"
    assert "holds a broadband forest" in refused(f"{line} calibrated2026_resolved")
    assert "holds a broadband forest" in refused(f"{line} harrison2011")
    assert "Leave it out" in refused(f"{line} calibrated2026 --cgm")


def test_a_replay_keeps_changes_or_warns_of_losing_a_zone(run, attempt):
    line = "transmission --min-wavelength 4150AA --max-wavelength 4250AA --step 50AA"
    name = "--model inoue2014_resolved"
    drawn = f"{line} --z 2.5 {name} --n 2 --seed 1 --save-sightlines a.fits"
    assert "Proximity: ProximityZone(m1450=-27" in run(f"{drawn} --quasar-m1450 -27")
    run(f"{line} --replay a.fits --quasar-m1450 -29 --cosmology WMAP9 -o b.fits")
    zone = igm.ProximityZone(-29, cosmology="WMAP9")
    model = preset("inoue2014_resolved", proximity=zone)
    edges = np.arange(4125, 4300, 50) * u.AA
    expected = model.binned_transmission(edges, model.sample(2.5, 2, 1))
    assert_allclose(Table.read("b.fits")["transmission"].T, expected.value, rtol=1e-12)
    status, _, err = attempt(f"{line} --replay a.fits {name}")
    assert status == 0
    assert "discards" in err
    assert "ProximityZone(m1450=-27" in err


def test_the_built_in_quasar_has_the_luminosity_of_its_zone(photometry):
    line = "--z 2.5 --n 1 --model inoue2014_resolved --spectrum Quasar --bands sdss_z"
    usual, bright = (photometry(f"{line} {x}") for x in ("", "--quasar-m1450 -27.5"))
    assert_allclose((bright.magnitude(0) - usual.magnitude(0)).value, -1.5, atol=1e-3)
    assert "M1450=-27.5" in bright.meta["spectrum"]["name"]


def test_the_default_step_is_wide_enough_and_a_narrow_one_warns(run, attempt):
    line = "transmission --z 2.5 --model calibrated2026 --n 3 --seed 1"
    run(f"{line} -o a.fits --plot a.png")
    table = Table.read("a.fits")
    wave = table["wavelength"].quantity
    step = wave[1] - wave[0]
    edges = np.append(wave - step / 2, wave[-1] + step / 2)
    model = preset("calibrated2026")
    expected = model.binned_transmission(edges, model.sample(2.5, 3, 1))
    assert_allclose(table["transmission"].T, expected.value, rtol=1e-12)
    status, _, err = attempt(f"{line} --step 5AA")
    assert (status, err.count("\n")) == (0, 1)
    assert "too narrow" in err


@pytest.mark.parametrize(
    ("flags", "lines"),
    [("", 1), ("--model inoue2014", 1), ("3", 1), ("--model calibrated2026", 0)],
)
def test_a_summary_says_when_the_forest_does_not_vary(flags, lines, run):
    text = run(f"colors --bands sdss_u sdss_g --z 2.5 {flags}")
    notes = [line for line in text.splitlines() if "same on every sightline" in line]
    assert len(notes) == lines
    assert all("calibrated2027" in note for note in notes)
