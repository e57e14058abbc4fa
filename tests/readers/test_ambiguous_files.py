"""A file that is damaged or ambiguous is refused with the cause, the line and a fix."""

import astropy.units as u
import pytest

import igmtrans as igm

ROWS = "4000 0.1\n4100 0.5\n4200 0.7\n4300 0.5\n4400 0.1\n"
HEAD = "wavelength(AA) response\n"
FLUX_HEAD = "wavelength(AA) flux(erg/s/cm2/A)\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "mine.dat"


def refusal(load, path, text, **options):
    path.write_text(text, encoding="utf-8")
    with pytest.raises(igm.FileFormatError) as caught:
        load(path, **options)
    message = str(caught.value)
    assert message.startswith(str(path))
    assert "\n" not in message
    return message


@pytest.mark.parametrize(
    ("text", "cause", "fix"),
    [
        (ROWS, "line 1: the wavelength unit is not stated", {"wavelength_unit": "AA"}),
        ("wave(vac) T\n" + ROWS, "line 2: 'vac' is not", {"wavelength_unit": "AA"}),
        ("# filter J\n" + ROWS, "line 2: the wavelength", {"wavelength_unit": "AA"}),
        ("# Filter A\n" + ROWS, "line 2: the wavelength", {"wavelength_unit": "AA"}),
        (
            "wave x10 (nm),T\n" + ROWS.replace(" ", ","),
            "x10",
            {"wavelength_unit": "AA"},
        ),
        ("6 1\n" + ROWS, "line 1: the count is 6, but 5 rows", {"count_line": True}),
        ("# x\n4\n" + ROWS, "line 2: the count is 4, but 5", {"count_line": True}),
        ("5 1\n" + ROWS.replace("\n", " 9\n"), "line 1: expected 3 values", None),
        ("5\n" + ROWS.replace("\n", " 9\n"), "3 unnamed columns", {"columns": (0, 1)}),
        (
            "wave(AA) trans_1 trans_2\n" + ROWS.replace("\n", " 9\n"),
            "'trans_1', 'trans_2'",
            {"columns": ("wave", "trans_1")},
        ),
    ],
)
def test_ambiguous_filter_names_the_argument_that_settles_it(path, text, cause, fix):
    message = refusal(igm.load_filter, path, text)
    assert cause in message
    if fix:
        assert f"{next(iter(fix))}=" in message
        assert igm.load_filter(path, **fix)(4200 * u.AA) == 0.7


def test_first_row_that_may_be_a_count(path):
    text = "3 1\n4 1\n5 1\n6 1\n"
    assert "line 1: this may be a row" in refusal(igm.load_filter, path, text)
    as_row = igm.load_filter(path, count_line=False, wavelength_unit="um")
    assert as_row(3.5 * u.um) == 1
    with pytest.warns(igm.IGMWarning, match="spans 4 to 6 Å"):
        as_count = igm.load_filter(path, count_line=True)
    assert as_count([3.5, 4.5]).value.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no rows of numbers"),
        ("Not found\n", "no rows of numbers"),
        ("<html><body>404</body></html>", "not valid VOTable"),
        ("PK\3\4\0\0\1\2\3\4", "line 1: this is not text"),
        (HEAD + "4000 1\n", "at least two rows"),
        (HEAD + "4000 1\n4000 1\n", "two different wavelengths"),
        (HEAD + "4000 0\n5000 0\n", "nowhere above zero"),
        (HEAD + ROWS.replace("0.7", "O.7"), "line 4: a response must be a finite"),
        (HEAD + ROWS.replace("0.7", "nan"), "line 4: a response must be a finite"),
        (HEAD + ROWS.replace("0.7", "-99"), "line 4: a response must not be negative"),
        (HEAD + ROWS.replace(" 0.7", ""), "line 4: expected 2 values"),
        (HEAD + ROWS.replace("4200", "-4200"), "line 4: a wavelength must be"),
        (HEAD + ROWS.replace("4000", "4OOO"), "line 2: a wavelength must be"),
        (HEAD + ROWS.replace("4000 0.1", "4000 0.1 7"), "line 2: expected 2 values"),
        (ROWS.replace("4000 0.1", "4000 0.1 edge"), "line 1: expected 2 values"),
        (HEAD + ROWS.replace("4200", "4,200"), "line 4: the comma in '4,200'"),
        (HEAD + "4,000 1\n5,000 1\n", "line 2: the comma in '4,000'"),
        (HEAD + ROWS * 2 + ROWS.replace("0.", "0.9"), "line 7: the wavelengths start"),
        (HEAD + "900 0\n1.000 1\n1.100 0\n", "line 3: 1.000 has a thousands"),
        ("5 0\n" + ROWS, "unit is not stated"),
        ("# wavelength unit: nm\n" + HEAD + ROWS, "stated as Angstrom and as nm"),
        ("log_wave(AA) T\n" + ROWS, "is a logarithm"),
        (FLUX_HEAD + ROWS, "not a linear response"),
    ],
)
def test_damaged_filter(path, text, cause):
    assert cause in refusal(igm.load_filter, path, text)


def test_argument_may_not_contradict_the_file(path):
    message = refusal(igm.load_filter, path, HEAD + ROWS, wavelength_unit="nm")
    assert "own unit is 'Angstrom', but wavelength_unit= is 'nm'" in message
    message = refusal(igm.load_spectrum, path, FLUX_HEAD + ROWS, flux_unit="Jy")
    assert "flux_unit= is 'Jy'" in message


def test_log_or_linear_flux_is_asked_for(path):
    message = refusal(igm.load_spectrum, path, "5 1\n" + ROWS)
    assert "line 2: values from 0.1 to 0.7 may be the flux or its log10" in message
    for log_flux, expected in ((False, 0.7), (True, 10**0.7)):
        assert f"log_flux={log_flux}" in message
        spectrum = igm.load_spectrum(path, log_flux=log_flux)
        assert spectrum(4200, flux_unit="flam").value == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "argument"),
    [
        ("wave(AA) flux\n" + ROWS, "flux_unit="),
        ("wave(AA) flam\n" + ROWS, "flux_unit="),
        ("wave(AA) flux(counts)\n" + ROWS, "flux_unit="),
        ("wave(AA) flux(erg/s/cm2)\n" + ROWS, "flux_unit="),
        ("wave(AA) flux(mag)\n" + ROWS, "flux_unit="),
        ("wave(AA) flux(u Jy)\n" + ROWS, "flux_unit="),
        ("wave(AA) flux(MJY)\n" + ROWS, "flux_unit="),
        ("wave(AA) flux*1e17(erg/s/cm2/A)\n" + ROWS, "flux_unit="),
        ("wave(AA)\tflux*1e17 erg/s/cm2/A\n" + ROWS, "flux_unit="),
        (FLUX_HEAD + ROWS.replace(" 0", " -17"), "log_flux="),
        ("wave(AA) L(erg/s/A)\n" + ROWS.replace(" 0", " 38"), "log_flux="),
    ],
)
def test_flux_is_never_guessed(path, text, argument):
    message = refusal(igm.load_spectrum, path, text)
    assert "line 2" in message
    assert argument in message


def test_overflow_is_refused(path):
    message = refusal(igm.load_spectrum, path, "2 1\n900 1\n999 500\n", log_flux=True)
    assert "line 3: a flux must be finite" in message


def test_very_different_values_at_one_wavelength_warn(path):
    path.write_text(HEAD + ROWS + "4400 0.9\n")
    with pytest.warns(igm.IGMWarning, match=r"line [67]: this wavelength is repeated"):
        assert igm.load_filter(path)(4400 * u.AA) == 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wavelength_unit": "kg"}, "wavelength_unit='kg' is not a unit like"),
        ({"detector": "ccd"}, "'photon' or 'energy'"),
        ({"columns": "ab"}, "must be a pair"),
        ({"columns": (0, 0)}, "same column twice"),
        ({"columns": (0, 2)}, "2 does not pick one"),
    ],
)
def test_bad_arguments(path, options, message):
    path.write_text(HEAD + ROWS)
    with pytest.raises(ValueError, match=message):
        igm.load_filter(path, **options)


def test_missing_file_and_folder(path):
    with pytest.raises(FileNotFoundError, match=r"mine\.dat"):
        igm.load_filter(str(path))
    with pytest.raises(igm.FileFormatError, match="not a file"):
        igm.load_spectrum(path.parent)


def table(heading):
    """Return a CSV whose second column peaks at 0.7, and the others at 0.9."""
    more = ",0.9" * (heading.count(",") - 1)
    return f"{heading}\n" + ROWS.replace(" ", ",").replace("\n", f"{more}\n")


@pytest.mark.parametrize(
    "heading",
    [
        "wavelength_AA,u,g,r,i,z",
        "wave[AA],filter,T_atm,total",
        "wave[AA],filter,trans_atm,total",
        "wave[AA],p,s",
        "wave[AA],signal,T",
    ],
)
def test_a_letter_or_a_part_is_not_picked_among_other_columns(path, heading):
    assert "columns=" in refusal(igm.load_filter, path, table(heading))
    assert igm.load_filter(path, columns=(0, 1))(4200 * u.AA) == 0.7


@pytest.mark.parametrize(
    "heading",
    ["wave[AA],T", "wave[AA],T,T_err", "wave[AA],R,index", "wave[AA],throughput,qe"],
)
def test_a_response_that_leaves_no_doubt(path, heading):
    path.write_text(table(heading))
    assert igm.load_filter(path)(4200 * u.AA) == 0.7


@pytest.mark.parametrize(
    ("heading", "cause"),
    [
        ("wave[A],best[Jy],f[Jy]", "cannot tell"),
        ("wave[A],best[Jy],log_f[Jy]", "cannot tell"),
        ("wave[A],best[Jy],flux_lo[Jy]", "cannot tell"),
        ("wave[A],flux_err[Jy]", "cannot tell"),
        ("wave_obs[A],flux[Jy]", "observed frame"),
        ("Observed wavelength (A),flux[Jy]", "observed frame"),
        ("wave_obs[A],flux[Jy],restframe[A]", "observed frame"),
        ("wave[A],flux[Jy],restframe[A]", "observed frame"),
    ],
)
def test_doubtful_spectrum_columns_have_to_be_chosen(path, heading, cause):
    message = refusal(igm.load_spectrum, path, table(heading))
    assert cause in message
    assert "columns=" in message
    spectrum = igm.load_spectrum(path, columns=(0, 1))
    assert spectrum(4200, flux_unit="Jy").value == pytest.approx(0.7)


@pytest.mark.parametrize(
    "heading",
    [
        "wave_rest[A],f_nu[Jy],sky",
        "wave[A],flux_Jy,quality",
        "wave[A],Flux density (Jy),sky",
        "# flux unit: Jansky\nwave[A],f[Jy]",
    ],
)
def test_a_flux_that_leaves_no_doubt(path, heading):
    path.write_text(table(heading))
    assert igm.load_spectrum(path)(4200, flux_unit="Jy").value == pytest.approx(0.7)


@pytest.mark.parametrize(
    ("head", "cause"),
    [
        ("# flux unit: Jy\nwave[A] flux[uJy]", "stated as 'Jy' and as 'uJy'"),
        ("# flux unit: Jy\n# flux unit: uJy\nwave[A] flux", "line 2: the flux unit"),
        ("# flux unit: Jy\nwave[A] flux[1e-6]", "flux_unit="),
        ("# flux unit: 1e-6\nwave[A] flux[Jy]", "flux_unit="),
        ("5\nwave fnu", "flux_unit="),
        ("5\nwave L_nu", "flux_unit="),
        ("5\nwave photlam", "flux_unit="),
        ("5\nnu flux", "wavelength_unit="),
    ],
)
def test_statements_of_the_unit_must_agree(path, head, cause):
    assert cause in refusal(igm.load_spectrum, path, f"{head}\n{ROWS}", log_flux=False)


@pytest.mark.parametrize(
    ("name", "unit"), [("flux", None), ("f_lambda", None), ("fnu", "fnu")]
)
def test_heading_under_a_count(path, name, unit):
    path.write_text(f"2\nwave {name}\n900 1e-28\n950 1e-28\n")
    flux = igm.load_spectrum(path, flux_unit=unit)(900, flux_unit=unit or "flam")
    assert flux.value * 1e28 == pytest.approx(1)


@pytest.mark.parametrize(
    "row",
    [
        '"{},000.5","2,000.5"',
        '"{},000.5",2.5',
        "{}.000,5;2.000,5",
        "{}'000.5,2'000.5",
        '"{},000,000","2,000,000"',
    ],
)
def test_thousands_separators_are_named(path, row):
    heading = "wave[A];flux[Jy]" if ";" in row else "wave[A],flux[Jy]"
    text = "\n".join([heading, *map(row.format, (1, 2, 3))])
    message = refusal(igm.load_spectrum, path, text)
    assert "line 2" in message
    assert "thousands separator" in message


@pytest.mark.parametrize("load", [igm.load_filter, igm.load_spectrum])
def test_hdu_is_for_fits_files_only(path, load):
    assert "not a FITS file, so leave hdu= out" in refusal(load, path, ROWS, hdu=1)
    with pytest.raises(ValueError, match="hdu= is for files in FITS format"):
        load(([4000, 5000] * u.AA, [1, 1]), hdu=1)
