"""Other codes' files load as they are, or after one refusal that says what to add."""

import gzip
import re
import warnings
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import igmtrans as igm

CASES = Path(__file__).parent / "cases"
REAL = Path(__file__).resolve().parents[3] / "shared" / "real_files"
SB99 = CASES / "sb99_two_ages.spectrum1"
SPHERE = 4 * np.pi * (10 * u.pc).to_value(u.cm) ** 2
FSPS = 1e-14 * 3.839e33 / SPHERE * 2.99792458e18 / 1500**2


@pytest.fixture
def real():
    if not REAL.is_dir():
        pytest.skip("needs other people's files in ../shared/real_files")
    return REAL


def flam(spectrum, wavelength=1500):
    return spectrum(wavelength, flux_unit="flam").value


def near(value, rel=1e-4):
    return pytest.approx(value, rel=rel, abs=0)


def in_box(spectrum, low, high, z=0):
    box = ([low, high] * u.AA, [1, 1])
    seen = igm.Photometer(spectrum, {"box": box}).observe_intrinsic(z)
    return seen.magnitude("box").value


def refusal(load, source, **options):
    with pytest.raises(igm.FileFormatError) as caught:
        load(source, **options)
    return str(caught.value)


def needed(message):
    """Return the arguments that a refusal asks for."""
    return re.findall(r"(\w+)=\.\.\.", message.partition("Fill in each")[2])


SPECTRA = [
    ("sb99_one_age.spectrum1", "starburst99", {}, 0.083577),
    ("sb99_two_ages.spectrum1", "starburst99", {"curve": 0}, 0.083577),
    ("sb99_two_ages.spectrum1", "starburst99", {"curve": 2 * u.Myr}, 0.0083577),
    ("fsps_toy.spec", "fsps", {"curve": 1e7 * u.yr}, FSPS),
    ("eazy_vector_flux.fits", "eazy", {"curve": 0}, 1e-15),
    ("eazy_vector_flux.fits", "eazy", {"curve": "z=3"}, 2e-15),
    ("sdss_loglam.fits", "sdss", {"z": 0}, 1e-15),
    ("cloudy_nufnu.con", "cloudy", {"curve": "trans", "wavelength_unit": "AA"}, 1e-15),
    ("cloudy_nufnu.con", "cloudy", {"columns": (0, 1), "wavelength_unit": "AA"}, 1e-15),
]


@pytest.mark.parametrize(("name", "form", "options", "expected"), SPECTRA)
def test_spectra_are_told_by_content(tmp_path, name, form, options, expected):
    path = tmp_path / "nameless"
    path.write_bytes(gzip.compress((CASES / name).read_bytes()))
    for forced in (None, form):
        spectrum = igm.load_spectrum(path, format=forced, **options)
        assert flam(spectrum) == near(expected)
        assert spectrum.meta["igmtrans"]["format"] == form


@pytest.mark.parametrize(
    "curve", [1, np.int64(1), "1", "2.01 Myr", "2Myr", "2e6 yr", 0.00205 * u.Gyr]
)
def test_curve_by_position_name_or_age(curve):
    spectrum = igm.load_spectrum(SB99, curve=curve)
    assert flam(spectrum) == near(0.0083577)
    assert spectrum.meta["igmtrans"]["curve"] == "2.01 Myr"


@pytest.mark.parametrize(
    "curve", [None, 2, -1, "old", 1.9 * u.Myr, np.inf * u.Myr, np.nan * u.Myr]
)
def test_no_such_curve_lists_the_ages(curve):
    assert "ages 0.01, 2.01 Myr" in refusal(igm.load_spectrum, SB99, curve=curve)


@pytest.mark.parametrize("curve", [2.0, True, 2 * u.m, [1, 2] * u.Myr])
def test_curve_of_the_wrong_type(curve):
    with pytest.raises(TypeError, match="curve must be a position"):
        igm.load_spectrum(SB99, curve=curve)


@pytest.mark.parametrize("curve", [1, "toy/red.dat", "red.dat", "RED"])
def test_eazy_filter_by_position_or_name(curve):
    band = igm.load_filter(CASES / "eazy_filters.res", curve=curve)
    assert band([4000, 5750, 6000]).value.tolist() == [0, 0.5, 1]


def test_curves_of_one_file_make_one_photometer():
    bands = [igm.load_filter(CASES / "eazy_filters.res", curve=i) for i in (0, 1)]
    assert len(set(igm.Photometer("vega", bands).bands)) == 2


def test_curve_picks_a_column_of_any_table():
    table = Table({"wave": [4000, 5000] * u.AA, "g": [1, 1], "r": [0.5, 0.5]})
    for curve in ("r", 1):
        assert igm.load_filter(table, curve=curve)(4500) == 0.5
    with pytest.raises(ValueError, match="Give only one"):
        igm.load_filter(table, curve="r", columns=(0, 1))


def test_starburst99_columns_lines_and_figure(tmp_path):
    assert flam(igm.load_spectrum(SB99, curve=0, columns=(1, "LOG NEBULAR"))) == 0
    path = tmp_path / "run"
    path.write_text(
        " TIME [YR]   WAVELENGTH  LOG(LUMINOSITY)  NORMALIZED SPECTRUM\n"
        " .1E+05 1400.0 39.0 0.5\n .1E+05 1600.0 39.0 0.5\n"
    )
    assert flam(igm.load_spectrum(path)) == near(0.083577)
    assert "flux_unit=" in refusal(igm.load_spectrum, path, columns=(1, 3))
    path.write_text(
        "   LOG (TOTAL) [ERG/SEC/A]\n |------\nWAVELENGTH [A]  1Myr  100Myr\n"
        "1400.0 39.0 38.0\n1600.0 39.0 38.0\n"
    )
    assert flam(igm.load_spectrum(path, curve=0.1 * u.Gyr)) == near(0.0083577)


def test_arguments_that_these_files_once_needed_still_serve():
    options = {"wavelength_unit": "AA", "flux_unit": "erg/s/AA", "log_flux": True}
    one_age = CASES / "sb99_one_age.spectrum1"
    assert flam(igm.load_spectrum(one_age, columns=(1, 3), **options)) == near(0.083577)
    with pytest.warns(igm.IGMWarning, match="'cigale' are in 'Angstrom'"):
        band = igm.load_filter(CASES / "cigale_energy.dat", wavelength_unit="nm")
    assert band.pivot().value == near(36743)


def test_format_is_forced_or_switched_off(tmp_path):
    path = tmp_path / "template.dat"
    path.write_text("1400 2.0\n1600 2.0\n")
    assert flam(igm.load_spectrum(path, format="eazy")) == near(2)
    assert "does not suit format='sdss'" in refusal(
        igm.load_spectrum, path, format="sdss"
    )
    cigale = CASES / "cigale_energy.dat"
    assert "unit is not stated" in refusal(igm.load_filter, cigale, format="table")
    with pytest.raises(ValueError, match="'cigale', 'eazy' or 'table', not 'fsps'"):
        igm.load_filter(cigale, format="fsps")
    with pytest.raises(ValueError, match="format= is for files"):
        igm.load_filter(([4000, 5000] * u.AA, [1, 1]), format="eazy")


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("eazy_filters.res", "    3   6.50000e+03   0.00000e+00\n", "", "line 5"),
        ("eazy_filters.res", "    3   4.50000e+03   0.00000e+00\n", "", "line 5"),
        ("eazy_filters.res", "5.50000e+03", "x", "line 6"),
        ("fsps_toy.spec", "  2   6", "  3   6", "line 3"),
        ("fsps_toy.spec", " 1.0E-14\n", "\n", "line 8"),
        (SB99.name, " .20100E+07       20000.00      38.00000", "#", "cut short"),
        (SB99.name, "07        1500.00      38.0", "07  1500.00  *****", "line 19"),
    ],
)
def test_damaged_files_name_the_line(tmp_path, name, old, new, cause):
    text = (CASES / name).read_text()
    assert old in text
    (tmp_path / name).write_text(text.replace(old, new))
    load = igm.load_filter if "filters" in name else igm.load_spectrum
    assert cause in refusal(load, tmp_path / name, curve=1)


def test_file_added_to_the_data_folder_has_its_format_read(tmp_path):
    (tmp_path / "filters").mkdir()
    (tmp_path / "filters/mine.dat").write_text((CASES / "eazy_filters.res").read_text())
    with igm.conf.set_temp("data_folder", str(tmp_path)):
        assert igm.load_filter("mine", curve="red")(6000) == 1


def test_jwst_slits_and_dja(tmp_path):
    def extension(name, header, **columns):
        hdu = fits.BinTableHDU(Table(columns), name=name)
        hdu.header.update(header)
        return hdu

    wave, ones, path = np.linspace(1, 1.04, 5), np.ones(5), tmp_path / "jwst.fits"
    dq = [0, 4, 5, 0, 0]  # only the lowest bit says "do not use"
    common = {"WAVELENGTH": wave, "SURF_BRIGHT": ones, "DQ": dq}
    slits = [
        extension("EXTRACT1D", {"SLTNAME": name}, FLUX=jy * ones, **common)
        for name, jy in (("A", 1), ("B", 2))
    ]
    fits.HDUList([fits.PrimaryHDU(), *slits]).writeto(path)
    assert "0 'A', 1 'B'" in refusal(igm.load_spectrum, path)
    for options in ({"curve": "B"}, {"hdu": 2}):
        spectrum = igm.load_spectrum(path, z=0, **options)
        assert spectrum(1e4, flux_unit="Jy").value == near(2)
        assert np.allclose(spectrum.meta["igmtrans"]["gaps"], [[10100, 10300]])
    flux = np.array([0, 3, 3, 3, 3])
    dja = extension("SPEC1D", {"GRATING": "PRISM"}, wave=wave, flux=flux, err=flux / 9)
    fits.HDUList([fits.PrimaryHDU(), dja, slits[0].copy()]).writeto(
        path, overwrite=True
    )
    spectrum = igm.load_spectrum(path, z=0, format="dja")
    assert spectrum.waverange.value.tolist() == near([10100, 10400])
    assert spectrum(10200, flux_unit="uJy").value == near(3)


# One message, which names all that is missing and guesses none of it.


def test_one_message_names_all_that_is_missing(tmp_path):
    path = tmp_path / "mine.dat"
    path.write_text("# wave flux flux_lo sigma\n90 -16 -17 0.1\n95 -16 -17 0.1\n")
    message = refusal(igm.load_spectrum, path)
    assert needed(message) == ["columns", "wavelength_unit", "flux_unit"]
    message = refusal(igm.load_spectrum, path, columns=(0, 1))
    assert needed(message) == ["wavelength_unit", "flux_unit", "log_flux"]
    assert "run from 90 to 95" in message
    with pytest.raises(ValueError, match="Give columns a value"):
        igm.load_spectrum(path, columns=...)

    path, band = tmp_path / "two.fits", Table({"wave": [0.4, 0.5], "T": [1, 1]})
    tables = [fits.BinTableHDU(table) for table in (Table({"id": [1]}), band)]
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(path)
    assert needed(refusal(igm.load_filter, path)) == ["hdu", "wavelength_unit"]
    assert igm.load_filter(path, hdu=2, wavelength_unit="um")(4500) == 1


@pytest.mark.parametrize(
    ("comment", "row"),
    [
        ("wavelength (nm); brightness (scaled to one in V)", "{} 1"),
        ("column 2: total flux; lambda*F_lambda (W/m2)", "{} 3e-14"),
        ("", "{} 4e-22"),
        ("Alpha & Beta (2001, Journal 12, 34)", "{} 12 50"),
        ("Alpha Beta Gamma (2001)", "{} 12 50"),
        ("wave(AA) flux(erg/s/cm/A)", "{} 2e-20"),
    ],
)
def test_advice_quotes_the_file_and_fills_in_nothing(tmp_path, comment, row):
    path = tmp_path / "mine.dat"
    path.write_text(
        "\n".join([f"# {comment}", *map(row.format, range(3200, 9000, 50))])
    )
    message = refusal(igm.load_spectrum, path)
    assert comment in message
    assert "flux_unit" in needed(message)
    assert not re.search(r"=(?!\.\.\.)", message)
    assert ("3 unnamed columns" in message) == comment.startswith("Alpha")


def test_a_wrong_unit_that_makes_a_curve_absurd_warns():
    path = CASES / "microns_unlabelled.csv"
    band = igm.load_filter(path, wavelength_unit="um")
    camera = igm.Photometer(igm.bpass(10 * u.Myr), [band])
    assert camera.observe_mean(3).magnitude(0).value == pytest.approx(28.88, abs=0.005)
    with pytest.warns(igm.IGMWarning, match="spans 6.4 to 8.9 Å.*'Angstrom' right"):
        igm.load_filter(path, wavelength_unit="Angstrom")


def test_any_plain_table_has_a_way_in(tmp_path):
    path, rows = tmp_path / "band", "0.5, 0\n0.6, 0.8\n0.7, 0\n"
    path.write_text("# %ECSV 1.0\n# ---\n# no YAML\n# datatype:\nw, area\n" + rows)
    assert "give format='table'" in refusal(igm.load_filter, path)
    assert igm.load_filter(path, format="table", wavelength_unit="um")(6000) == 0.8
    path.write_text("# wave(nm), T\n# wave(um), T\n" + rows)
    message = refusal(igm.load_filter, path)
    assert "may be the heading" in message
    assert needed(message) == ["columns", "wavelength_unit"]
    assert igm.load_filter(path, columns=(0, 1), wavelength_unit="um")(6000) == 0.8


@pytest.mark.parametrize(
    "options", [{}, {"columns": (1, 2)}, {"columns": (1, 2), "curve": 1}]
)
def test_stacked_curves_are_sent_to_a_pair_of_arrays(tmp_path, options):
    path = tmp_path / "ages.dat"
    np.savetxt(path, [(age, w, 1e30) for age in (1, 2) for w in range(900, 2000, 100)])
    units = {"wavelength_unit": "AA", "flux_unit": "erg/s/AA"} if options else {}
    message = refusal(igm.load_spectrum, path, **options, **units)
    assert re.search("line 12: the wavelengths start again.*pair of arrays", message)


# Files as astronomers have them.


@pytest.mark.parametrize(
    ("name", "pivot", "curve"),
    [
        ("cigale_B_B90.dat", 4370.5, None),
        ("eazy_FILTER.RES", 4745.2, 1),
        ("eazy_FILTER.RES", 4002.2, 99),
    ],
)
def test_real_filters(real, name, pivot, curve):
    band = igm.load_filter(real / name, curve=curve)
    assert band.pivot().value == pytest.approx(pivot, abs=0.06)


@pytest.mark.parametrize(
    ("name", "options", "box", "magnitude"),
    [
        ("sb99_salpeter.spectrum1", {"curve": 2 * u.Myr}, (1300, 1700), -15.892),
        ("sb99_salpeter.uvline1", {"curve": 0.01 * u.Myr}, (1300, 1700), -15.580),
        ("sb99_fig2b.dat", {"curve": 100 * u.Myr}, (1300, 1700), -19.050),
        ("eazy_fsps_alpha_bin0.fits", {"curve": 0}, (1300, 1700), -15.957),
        ("fsps_CSP.out.spec", {"curve": 0}, (1300, 1700), 7.903),
        ("sun_reference_stis_001.fits", {}, (4000, 5000), -26.354),
        ("sdss_spec-0266-51602-0013.fits", {"z": 0.1213}, (4000, 5000), 19.369),
        ("jwst_ceers_x1d.fits", {"z": 5, "bad": "interpolate"}, (2e4, 2.2e4), 26.490),
    ],
)
def test_real_spectra(real, name, options, box, magnitude):
    spectrum = igm.load_spectrum(real / name, **options)
    found = in_box(spectrum, *box, options.get("z", 0))
    assert found == pytest.approx(magnitude, abs=0.001)


def test_every_real_file_loads_after_one_refusal_at_most(real):
    # A wavelength at which each filter passes light, in Angstroms.
    filters = {"svo": 9e3, "vista": 16500, "cigale": 4e3, "eazy_FILTER": 4300}
    filters |= {"kcorrect": 3600, "lsst": 4800, "lephare": 4800}
    observed = {"dja": 2e4, "jwst": 2e4, "sdss": 5e3}
    # What a user has to add, having read the file.
    choices = {"columns": (0, 1), "flux_unit": "flam", "curve": 0, "log_flux": False}
    units = {"svo": "AA", "vista": "nm", "lsst": "nm"}
    paths = sorted(set(real.iterdir()) - {real / "SOURCES.tsv"})
    assert paths
    for path in paths:
        peak = next((x for k, x in filters.items() if path.name.startswith(k)), None)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            load = igm.load_filter if peak else igm.load_spectrum
            choices["wavelength_unit"] = units.get(path.name.partition("_")[0], "AA")
            try:
                curve = load(path)
            except igm.FileFormatError as error:
                curve = load(
                    path, **{name: choices[name] for name in needed(str(error))}
                )
        seen = observed.get(path.name.partition("_")[0])
        assert ["z=" in str(w.message) for w in caught] == ([True] if seen else [])
        assert curve(peak or seen or 1500).value > (0.05 if peak else 0), path.name


@pytest.mark.parametrize(
    ("name", "options", "wavelength", "unit", "value"),
    [
        ("beagle_spectrum.fits", {"flux_unit": "flam"}, 19522.804, "flam", 2.1715e-20),
        (
            "castor_elliptical.txt",
            {"wavelength_unit": "nm", "flux_unit": "flam"},
            5500,
            "flam",
            1,
        ),
        (
            "fsps_sun.sed",
            {"wavelength_unit": "AA", "flux_unit": "fnu"},
            4990,
            "fnu",
            3.70636e-22,
        ),
        (
            "gemini_standard.dat",
            {"columns": (0, 1), "wavelength_unit": "AA", "flux_unit": "ABmag"},
            3250,
            u.ABmag,
            9.58,
        ),
    ],
)
def test_real_files_that_do_not_state_their_units(
    real, name, options, wavelength, unit, value
):
    path = real.parent / "failing" / "files" / name
    assert needed(refusal(igm.load_spectrum, path)) == list(options)
    spectrum = igm.load_spectrum(path, z=0, **options)
    assert spectrum(wavelength, flux_unit=unit).value == near(value)


def test_real_files_with_flags_stacked_curves_or_a_broken_header(real):
    folder = real.parent / "failing" / "files"
    assert igm.load_spectrum(folder / "calspec_109vir.fits.gz").waveset.size == 6830
    path = folder / "maraston_three_ages.dat"
    assert "pair of arrays" in refusal(igm.load_spectrum, path)
    path = folder / "roman_area.ecsv"
    assert "format='table'" in refusal(igm.load_filter, path)
    band = igm.load_filter(path, format="table", curve="F087", wavelength_unit="um")
    assert band.pivot().value == near(igm.load_filter("roman_f087").pivot().value, 0.01)
