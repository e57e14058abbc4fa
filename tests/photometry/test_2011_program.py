"""Figures from the Java program, and from direct integration of its inputs."""

from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from independent import only
from numpy.testing import assert_allclose

import igmtrans as igm

FIGURES = Path(__file__).parents[1] / "reference"
TERMS = {
    "tau_forest": only(forest=igm.MeiksinForest()),
    "tau_diffuse": only(diffuse=igm.DiffuseIGM()),
    "tau_lls_meiksin2006": only(igm.Meiksin2006()),
    "tau_lls_inoueiwata2008": only(igm.InoueIwata2008()),
}


@pytest.mark.parametrize("column", TERMS)
def test_mean_terms(column):
    for rows in Table.read(FIGURES / "mean_terms.csv").group_by("z").groups:
        wave = rows["wavelength"] * u.AA
        error = TERMS[column].effective_optical_depth(wave, rows["z"][0]) - rows[column]
        assert np.all(np.abs(error) <= 1e-6 * np.maximum(rows[column], 1))


def test_forest_of_the_java_program():
    # From its averageTransmission.dat, redward of every Lyman limit: nothing is random.
    found = igm.IGMTransmission().mean_transmission([4000, 4500, 5000] * u.AA, 3.2)
    assert_allclose(
        found, [0.70031848896284, 0.76527558182903, 0.67364284892292], 1e-12
    )


@pytest.mark.parametrize(
    ("absorbers", "count", "means"),
    [
        (igm.Meiksin2006(), 725, [0.0851, 0.1771, 0.4122]),
        (igm.InoueIwata2008(), 751, [0.0826, 0.1478, 0.3641]),
    ],
    ids=["meiksin", "inoue"],
)
def test_random_runs_of_the_java_program(absorbers, count, means):
    # Its total of absorbers and its mean transmission, on 200 sightlines to z = 3.2.
    expected = 200 * absorbers.mean_count(3.2)
    assert abs(count - expected) < 3 * np.sqrt(expected)

    model, wave = igm.IGMTransmission(absorbers), [3024, 3400, 3700] * u.AA
    scatter = model.transmission(wave, model.sample(3.2, 5000, rng=1)).std(axis=0)
    error = abs(model.mean_transmission(wave, 3.2) - means)
    assert np.all(error < 3 * scatter / np.sqrt(200))


@pytest.mark.parametrize(
    ("row", "bands"),
    [
        (0, ["wfpc2_f300w", "wfpc2_f450w"]),
        (1, ["wfpc2_f450w", "wfpc2_f606w"]),
        (4, ["acs_f435w", "acs_f606w"]),
        (6, ["acs_f606w", "acs_f775w"]),
        (7, ["acs_f775w", "acs_f850lp"]),
    ],
)
def test_bundled_vega_colours_are_near_those_of_the_2011_data(row, bands):
    figures = Table.read(FIGURES / "fixed_photometry.csv")[row]
    ab, vega = (
        igm.Photometer(igm.bpass(10 * u.Myr), bands, system=system)
        .observe_intrinsic(3)
        .color(*bands)
        for system in ("AB", "Vega")
    )
    # AB minus Vega does not depend on the galaxy. The bundled Vega and filters are
    # not those of 2011, and differ from them by a few per cent.
    expected = figures["intrinsic_color_ab"] - figures["intrinsic_color_vega"]
    assert_allclose((ab - vega).value, expected, rtol=0, atol=0.05)


@pytest.mark.filterwarnings("ignore:.*behind the source")
def test_fixed_photometry(original):
    model = igm.IGMTransmission(igm.FixedAbsorbers.read(original / "input.dat"))
    vega = next(original.rglob("VegaLCB.dat"))
    for row in Table.read(FIGURES / "fixed_photometry.csv"):
        spectrum = original / "starburstSpectra" / row["spectrum"]
        bands = [original / "filters" / row[name] for name in ("band_a", "band_b")]
        camera = igm.Photometer(spectrum, bands, model=model)
        other = igm.Photometer(spectrum, bands, system="Vega", vega=vega)
        found = [c.observe_intrinsic(row["z"]).color(0, 1) for c in (camera, other)]
        expected = list(row["intrinsic_color_ab", "intrinsic_color_vega", "k_a", "k_b"])
        for result in (
            camera.simulate(row["z"], 1),
            camera.simulate([row["z"]]),
            camera.observe_mean([row["z"]]),
        ):
            k = [result.k_correction(band)[0] for band in (0, 1)]
            assert_allclose(u.Quantity(found + k).value, expected, rtol=0, atol=1e-3)


@pytest.mark.parametrize("run", ["meiksin", "inoue"])
def test_original_runs_replay(reference, original, run):
    folder = reference / f"original_run_{run}"
    lines = igm.Sightlines.read(folder / "absorbers.dat", z=3.2)
    wave, expected = np.loadtxt(folder / "averageTransmission.dat").T
    error = abs(igm.IGMTransmission().sample_mean(wave * u.AA, lines).value - expected)
    assert np.mean(error < 1e-12) >= 0.9
    assert error.max() <= 0.011

    bands = ["palomar_un", "palomar_g", "palomar_r"]
    result = igm.Photometer(igm.starburst99(30 * u.Myr), bands).observe(lines)
    colors = [result.color(0, 1).value, result.color(1, 2).value]
    assert_allclose(
        colors, np.loadtxt(folder / "colours.dat", skiprows=1).T, rtol=0, atol=0.06
    )
    assert result.k_correction(2).min() >= 0


def test_absorbers_dat_needs_its_redshift(tmp_path):
    path = tmp_path / "absorbers.dat"
    path.write_text("1\nk = 2\n2.9 7.5\n2.1 2.5\n2\n0\n")
    lines = igm.Sightlines.read(path, z=3)
    assert list(lines) == [igm.Sightline(3, [2.1, 2.9], [2.5, 7.5]), igm.Sightline(3)]
    with pytest.raises(igm.FileFormatError, match="z="):
        igm.Sightlines.read(path)
    with pytest.raises(ValueError, match="behind"):
        igm.Sightlines.read(path, z=2.5)
