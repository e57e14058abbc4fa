"""The bundled filters, spectra, manifest and licences."""

import hashlib
import json
import re
from importlib.resources import files
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from synphot import Observation

import igmtrans as igm
from igmtrans._inputs.filters import filter_table

DATA = files("igmtrans") / "data"
MANIFEST = json.loads((DATA / "manifest.json").read_bytes())
SHARED = Path(__file__).resolve().parents[3] / "shared"
BUNDLED = igm.list_filters(bundled_only=True)


def l_nu(spectrum, low, high):
    """The mean luminosity density over a range of Angstroms, in erg/s/Hz."""
    f_nu = spectrum(np.arange(low, high) * u.AA, flux_unit=u.Jy).mean()
    return (f_nu * 4 * np.pi * (10 * u.pc) ** 2).to_value("erg/(s Hz)")


@pytest.mark.parametrize("name", MANIFEST["files"])
def test_files_match_their_checksums(name):
    digest = hashlib.sha256((DATA / name).read_bytes()).hexdigest()
    assert digest == MANIFEST["files"][name]["sha256"]


def test_manifest_lists_every_file_and_filter():
    present = {path.name for path in DATA.iterdir() if path.is_file()}
    assert present == {*MANIFEST["files"], "manifest.json", "original_index.json"}
    with (DATA / "filters.npz").open("rb") as file, np.load(file) as arrays:
        assert sorted(arrays) == BUNDLED


def test_every_source_ships_its_licence():
    entries = dict(MANIFEST["files"])
    entries |= entries.pop("filters.npz")["filters"]
    assert {e["package"] for e in entries.values()} == set(MANIFEST["packages"])
    wording = {
        "MIT": "Permission is hereby granted",
        "BSD-3-Clause": "Redistribution and use",
    }
    for package in MANIFEST["packages"].values():
        notice = (DATA / package["notice"]).read_text(encoding="utf-8")
        assert wording[package["license"]] in notice


def test_data_leave_room_in_a_5_mb_wheel():
    assert sum(len((DATA / name).read_bytes()) for name in MANIFEST["files"]) < 4e6


def test_every_filter_is_a_fraction_that_is_zero_outside():
    for name in BUNDLED:
        band = igm.load_filter(name)
        low, high = band.waverange
        assert not band(u.Quantity([low / 2, low, high, high * 2])).value.any(), name
        assert 0 < band.model.lookup_table.max() <= 1, name
        assert band.model.lookup_table.min() == 0, name
        assert band.meta["igmtrans"]["name"] == name


def test_space_filters_lie_at_the_wavelength_in_their_name():
    # Long-pass and double-width filters are not named for their middle.
    numbered = {n: m for n in BUNDLED if (m := re.search(r"_f(\d{3})[wm]?$", n))}
    assert len(numbered) > 50
    for name, match in numbered.items():
        is_infrared = name.startswith(("nic", "nir", "roman", "wfc3_f0", "wfc3_f1"))
        nominal = int(match[1]) * (100 if is_infrared else 10)
        pivot = igm.load_filter(name).pivot().value
        assert pivot == pytest.approx(nominal, rel=0.06), name


@pytest.mark.parametrize(
    ("name", "pivot", "tolerance"),
    [
        # As the SVO Filter Profile Service gives them for the whole system.
        ("nicmos_f110w", 11200, 1),
        ("nicmos_f160w", 16041, 1),
        # Those of the CLASH survey's curve and of the 2011 program's.
        ("acs_f850lp", 9032, 6),
        ("ukidss_y", 10315, 6),
        # The filter alone has its pivot at 6812, and a peak of 0.98.
        ("wfc3_f350lp", 5846, 30),
        ("wfc3_f438w", 4326, 6),
        # That of hostphot's curve for the second chip.
        ("wfc3_f218w", 2221, 1),
    ],
)
def test_a_curve_is_the_whole_system(name, pivot, tolerance):
    band = igm.load_filter(name)
    assert band.pivot().value == pytest.approx(pivot, abs=tolerance)
    assert band.tpeak() < 0.3


def test_uvot_has_the_pivots_of_the_svo_filter_profile_service():
    pivots = [igm.load_filter(f"uvot_uv{b}").pivot().value for b in ("w2", "m2", "w1")]
    assert pivots == pytest.approx([2054.6, 2246.4, 2580.7], rel=0.002)


def test_niriss_counts_its_filter_once():
    # The filter alone is at half of its peak here. Counted twice, it gives a quarter.
    for name, edges in ("f140m", [13320, 14800]), ("f380m", [37260, 39310]):
        band = igm.load_filter(f"niriss_{name}")
        assert (band(edges) / band.tpeak()).value == pytest.approx(0.5, abs=0.08)


def test_narrow_and_medium_bands_lie_at_the_wavelength_in_their_name():
    numbered = {n: m for n in BUNDLED if (m := re.search(r"_(?:ia|nb?)(\d{3})$", n))}
    assert len(numbered) == 24
    for name, match in numbered.items():
        pivot = igm.load_filter(name).pivot().to_value(u.nm)
        assert pivot == pytest.approx(int(match[1]), abs=3), name


def test_euclid_vis_includes_the_detector_and_says_that_it_is_a_fit():
    band = igm.load_filter("euclid_vis")
    # The SVO Filter Profile Service's pivot. Without the detector it is 7248.
    assert band.pivot().value == pytest.approx(7103, abs=5)
    assert "fit of the detector" in band.meta["igmtrans"]["source"]


@pytest.mark.parametrize("spectrum", [igm.bpass(100 * u.Myr), igm.quasar()])
def test_euclid_vis_gives_the_magnitudes_of_the_curve_that_it_was_fitted_to(spectrum):
    path = SHARED / "more_files" / "euclid_vis_svo.dat"
    if not path.exists():
        pytest.skip("needs the SVO Filter Profile Service's curve")
    bands = {"ours": "euclid_vis", "svo": igm.load_filter(path, wavelength_unit="AA")}
    photometer = igm.Photometer(spectrum, bands, model="inoue2014")
    # By z = 7 only the red leak is left.
    result = photometer.observe_mean(np.append([1, 3, 4], np.arange(5, 7.01, 0.05)))
    assert abs(result.color("ours", "svo").value).max() < 0.03


def test_the_manual_compares_every_filter_with_a_second_source():
    page = Path(__file__).parents[2] / "docs" / "filter_checks.txt"
    if not page.exists():
        pytest.skip("needs the manual's sources")
    assert [line.split()[0] for line in page.read_text().splitlines()[1:]] == BUNDLED


def test_names_ignore_case_and_each_call_gives_a_new_curve():
    igm.load_filter("SDSS_G").model.lookup_table[:] = 0
    assert igm.load_filter("sdss_g")(4700 * u.AA) > 0.3


def test_unknown_name_suggests_the_nearest():
    with pytest.raises(ValueError, match=r"'wfpc2_f300'.*nearest.* are wfpc2_f300w"):
        igm.load_filter("wfpc2_f300")
    with pytest.raises(ValueError, match=r"nearest names are vega"):
        igm.load_spectrum("vgea")


def test_reading_options_are_not_ignored_for_a_name():
    with pytest.raises(ValueError, match="detector= is for files"):
        igm.load_filter("sdss_g", detector="energy")
    with pytest.raises(ValueError, match="flux_unit= is for files"):
        igm.load_spectrum("vega", flux_unit="Jy")


def test_filter_table_masks_what_would_take_a_download():
    table = filter_table()
    assert list(table["name"]) == igm.list_filters()
    masked = table["pivot"].mask
    assert list(table["name"][~masked]) == BUNDLED
    assert masked.sum() == 7
    known = table[~masked]
    for row in known:
        parts = set(row["includes"].split(", "))
        assert parts <= {"optics", "detector", "atmosphere"} or parts == {"not known"}
    assert all((known["min"] < known["pivot"]) & (known["pivot"] < known["max"]))


def test_vega_has_its_standard_flux():
    # CALSPEC ties Vega to 3.47e-9 erg/s/cm2/Angstrom at 5557.5 Angstrom.
    flux = igm.vega()(np.arange(5545, 5571) * u.AA, flux_unit="flam").value
    assert flux.mean() == pytest.approx(3.47e-9, rel=0.005)


@pytest.mark.parametrize(
    ("band", "offset"),
    [
        # The offsets that VISTA's surveys use.
        ("vista_z", 0.502),
        ("vista_y", 0.600),
        ("vista_j", 0.916),
        ("vista_h", 1.366),
        ("vista_ks", 1.827),
        # Hewett et al. 2006, table 7, where Vega is 0.
        ("ukidss_z", 0.528),
        ("ukidss_y", 0.634),
        ("ukidss_j", 0.938),
        ("ukidss_h", 1.379),
        ("ukidss_k", 1.9),
    ],
)
def test_ab_magnitude_of_vega(band, offset):
    observed = Observation(igm.vega(), igm.load_filter(band))
    assert observed.effstim(u.ABmag).value == pytest.approx(offset, abs=0.03)


@pytest.mark.parametrize("metallicity", [0.002, 0.008])
def test_bpass_ultraviolet_suits_one_solar_mass_a_year(metallicity):
    # Kennicutt 1998 has 7.1e27 for a Salpeter function down to 0.1 solar masses.
    # Binaries, fewer dwarfs and fewer metals make BPASS two or three times brighter.
    luminosity = l_nu(igm.bpass(100 * u.Myr, metallicity), 1450, 1520)
    assert 1.5 < luminosity / 7.1e27 < 3


def test_bpass_continuous_is_the_integral_of_bursts():
    wave = [800, 1500, 5000] * u.AA
    ages = np.geomspace(10, 100, 21)
    bursts = [igm.bpass(a * u.Myr, 0.002, "instantaneous")(wave).value for a in ages]
    gain = igm.bpass(100 * u.Myr)(wave) - igm.bpass(10 * u.Myr)(wave)
    # One solar mass a year is one burst of 1e6 in each Myr.
    np.testing.assert_allclose(gain.value, np.trapezoid(bursts, ages, axis=0), 0.02)


def test_bpass_age_may_have_any_unit():
    wave = [900, 1500] * u.AA
    np.testing.assert_allclose(igm.bpass(1 * u.Gyr)(wave), igm.bpass(1e9 * u.yr)(wave))


@pytest.mark.parametrize(
    ("grid", "arguments", "error", "message"),
    [
        (igm.bpass, (10,), TypeError, r"10 \* u.Myr"),
        (igm.bpass, (2 * u.Gyr,), ValueError, "1 to 1000 Myr, not 2000"),
        (igm.bpass, (np.nan * u.Myr,), ValueError, "not nan"),
        (igm.bpass, (10 * u.Myr, 0.02), ValueError, "0.002, 0.008"),
        (igm.bpass, (10 * u.Myr, "solar"), TypeError, "metallicity"),
        (igm.bpass, (10 * u.Myr, 0.002, "burst"), ValueError, "'instantaneous'"),
        (igm.starburst99, (20 * u.Myr,), ValueError, "3, 10, 30, 100, 300, 600"),
        (igm.starburst99, (10 * u.Myr, 0.008), ValueError, "0.004, 0.02, 0.04"),
    ],
)
def test_grids_refuse_what_they_do_not_hold(grid, arguments, error, message):
    with pytest.raises(error, match=message):
        grid(*arguments)
