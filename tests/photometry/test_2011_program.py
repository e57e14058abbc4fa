"""Figures from the Java program, and from direct integration of its inputs."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from independent import only
from numpy.testing import assert_allclose

import igmtrans as igm

TERMS = {
    "tau_forest": only(forest=igm.MeiksinForest()),
    "tau_diffuse": only(diffuse=igm.DiffuseIGM()),
    "tau_lls_meiksin2006": only(igm.Meiksin2006()),
    "tau_lls_inoueiwata2008": only(igm.InoueIwata2008()),
}


@pytest.mark.parametrize("column", TERMS)
def test_mean_terms(reference, column):
    for rows in Table.read(reference / "mean_terms.csv").group_by("z").groups:
        wave = rows["wavelength"] * u.AA
        error = TERMS[column].effective_optical_depth(wave, rows["z"][0]) - rows[column]
        assert np.all(np.abs(error) <= 1e-6 * np.maximum(rows[column], 1))


@pytest.mark.filterwarnings("ignore:.*behind the source")
def test_fixed_photometry(reference, original):
    model = igm.IGMTransmission(igm.FixedAbsorbers.read(original / "input.dat"))
    vega = next(original.rglob("VegaLCB.dat"))
    for row in Table.read(reference / "fixed_photometry.csv"):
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
