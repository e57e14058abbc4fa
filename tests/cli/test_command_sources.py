"""Flags for sources, single clouds and readers give the library's numbers."""

import re
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table

import igmtrans as igm

KM_S = u.km / u.s
FLAT = "wave(AA) flux(Jy)\n" + "".join(f"{w} 1\n" for w in range(400, 3000, 20))
SOURCES = {
    "--spectrum quasar": lambda: igm.quasar(),
    "--spectrum power_law --beta -1.5": lambda: igm.power_law(-1.5),
    "--spectrum power_law --f-esc 0.1": lambda: igm.galaxy(igm.power_law(), f_esc=0.1),
    "--age 100Myr --ebv 0.15 --dust reddy2016 --lya-ew 2nm --lya-fwhm 500km/s "
    "--lya-offset 200km/s": lambda: igm.galaxy(
        igm.bpass(100 * u.Myr),
        ebv=0.15,
        dust="reddy2016",
        lya_ew=20 * u.AA,
        lya_fwhm=500 * KM_S,
        lya_offset=200 * KM_S,
    ),
}


@pytest.mark.parametrize("flags", SOURCES)
def test_sources(flags, photometry, camera, magnitudes):
    found = photometry(f"--z 3 --n 3 --seed 1 {flags}")
    expected = camera(SOURCES[flags]()).simulate(3, 3, 1)
    assert magnitudes(found) == magnitudes(expected)
    assert found.references == expected.references


def test_a_file_called_quasar_is_still_read(attempt):
    Path("quasar").write_text(FLAT)
    status, out, err = attempt("colors --z 3 --n 2 --spectrum quasar")
    assert status == 0
    assert "read from your file" in err
    assert out != attempt("colors --z 3 --n 2 --spectrum QUASAR").out


def test_a_cloud_is_added_and_a_replay_keeps_it(photometry, camera, magnitudes):
    flags = "--voigt-log-column 21 --voigt-z 2.8 --voigt-doppler 20km/s"
    found = photometry(f"--z 3 --n 3 --seed 1 {flags} --save-sightlines a.fits")
    model = igm.IGMTransmission(extra=[igm.VoigtAbsorber(21, 2.8, 20 * KM_S)])
    assert magnitudes(found) == magnitudes(camera(model=model).simulate(3, 3, 1))
    assert magnitudes(photometry("--replay a.fits")) == magnitudes(found)
    replaced = photometry("--replay a.fits --voigt-log-column 20")
    assert list(replaced.model.extra) == [igm.VoigtAbsorber(20)]


def test_each_filter_has_its_own_options(photometry, camera, magnitudes):
    Path("k.dat").write_text("lambda air pass\n3300 0 0\n3600 1 0.5\n3900 1 0\n")
    Path("l.dat").write_text("w s t\n400 0 0\n470 0.4 1\n550 0 0\n")
    Path("m.dat").write_text("0.55 0\n0.6 1\n0.7 0\n")
    found = photometry(
        "--z 3 --n 3 --seed 1 --bands u g m.dat --filter-wavelength-unit um "
        "--filter u k.dat --filter-columns lambda pass --filter-wavelength-unit AA "
        "--filter g l.dat --filter-columns w s --filter-wavelength-unit nm"
    )
    bands = [
        igm.load_filter("k.dat", columns=("lambda", "pass"), wavelength_unit="AA"),
        igm.load_filter("l.dat", columns=("w", "s"), wavelength_unit="nm"),
        igm.load_filter("m.dat", wavelength_unit="um"),
    ]
    assert found.bands == ("u", "g", "m")
    assert magnitudes(found) == magnitudes(camera(bands=bands).simulate(3, 3, 1))


def test_dust_on_a_spectrum_from_the_data_folder(run):
    Path("filters").mkdir()
    Path("uploadedSpectra").mkdir()
    Path("uploadedSpectra/mine.dat").write_text(FLAT)
    assert "mine" in run("colors --z 3 --n 2 --spectrum mine --data-folder . --ebv 0.1")


def test_two_curves_of_one_file(refused, photometry, camera, magnitudes):
    curve = "3 toy/{}.dat\n1 {} 0\n2 {} 1\n3 {} 0\n"
    text = curve.format("u", 3300, 3600, 3900) + curve.format("g", 4000, 4700, 5500)
    Path("FILTER.RES").write_text(text)
    assert "--filter-curve" in refused("colors --z 3 --bands FILTER.RES")
    found = photometry(
        "--z 3 --n 3 --seed 1 --filter g FILTER.RES --filter-curve 1 "
        "--filter u FILTER.RES --filter-curve toy/u.dat --filter-format eazy"
    )
    bands = [igm.load_filter("FILTER.RES", curve=i) for i in (1, 0)]
    assert magnitudes(found) == magnitudes(camera(bands=bands).simulate(3, 3, 1))


def test_digits_pick_an_echelle_order_by_its_number(photometry):
    wave, flux = np.linspace(4000, 9000, 50), np.ones(50)
    orders = {"SPORDER": [97, 0], "WAVELENGTH": [wave, wave] * u.AA}
    Table(orders | {"FLUX": [3631e-10 * flux, 3631e-8 * flux] * u.Jy}).write("x1d.fits")
    line = "--z 0 --model inoue2014 --spectrum x1d.fits --bands sdss_r --spectrum-curve"
    found = [photometry(line, order).magnitude(0).value.item() for order in (97, 0)]
    assert found == pytest.approx([25, 20], abs=1e-3)


def test_an_observed_spectrum_with_a_gap_follows_each_advice(refused, run):
    rows = [f"{w} {'nan' if w == 6000 else 3631e-10}\n" for w in range(4000, 9000, 20)]
    Path("seen.dat").write_text("wave(AA) flux(Jy)\n" + "".join(rows))
    line = "colors --z 3 --model inoue2014 --spectrum seen.dat --spectrum-z 3"
    line += " --cosmology WMAP9"
    assert "--spectrum-bad 'interpolate'" in refused(f"{line} --bands sdss_r")
    line += " --spectrum-bad interpolate --bands sdss_r"
    assert "--spectrum-outside 'zero'" in refused(f"{line} sdss_u")
    # 3631e-10 Jy is 25 AB, in any band and cosmology.
    assert re.search(r"Magnitudes\n +sdss_r +25.000 ", run(line))


def test_a_refusal_ends_in_the_flags_to_add(refused, run):
    rows = [f"{w} 3631e-10 1 {int(w > 2000)}\n" for w in range(1000, 9000, 20)]
    Path("bare.dat").write_text("wave f_nu f_nu_low flag\n" + "".join(rows))
    line = "colors --z 0 --model inoue2014 --spectrum bare.dat --bands sdss_r"
    advice = refused(line).partition("Fill in each '...', and add ")[2]
    line += " " + re.sub(r"\.\.\.,?", "{}", advice).format("0 1", "AA", "Jy")
    assert "--spectrum-flags 'ignore'" in refused(line)
    for flags in ("flag=1", "ignore"):
        found = run(f"{line} --spectrum-flags {flags}")
        assert re.search(r"Magnitudes\n +sdss_r +25.000 ", found)


def test_a_built_in_spectrum_can_be_zero_outside_its_range(refused, run):
    line = "colors --z 0 --model inoue2014 --spectrum quasar --bands nircam_f444w"
    assert "--spectrum-outside 'zero'" in refused(line)
    assert "inf" in run(f"{line} --spectrum-outside zero")
