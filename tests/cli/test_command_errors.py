"""Bad flags and files end in one line that names the flag."""

import os
import re
from pathlib import Path

import pytest

import igmtrans as igm

# The two subcommands share the code of these flags, so one of them is tried.
SHARED = {
    "--z -1": "--z must be",
    "--z nan": "--z must be",
    "--z three": "--z: 'three' is not a number",
    "--z 3 --z 4": "--z is given twice",
    "--z 3 --see 1": "unrecognized arguments: --see",
    "--z 3 --n 0": "--n: '0' is not",
    "--z 3 --n 2.5": "--n: '2.5' is not",
    "--z 3 --n 1e30": "--n must be below",
    "--z 3 --n 2 --seed -1": "--seed: '-1' is not",
    "--z 3 --lls-beta 1": "--lls-beta must be greater than 1",
    "--z 3 --lls-z1 1": "--lls-z1 needs --distribution inoueiwata2008",
    "--z 3 --distribution inoueiwata2008 --lls-n0 1": "--lls-n0 needs",
    "--z 3 --distribution inoueiwata2008 --lls-z2 1": "--lls-z2, which",
    "--z 3 --no-absorbers --lls-beta 2": "--lls-beta has no effect",
    "--z 3 --no-absorbers --distribution meiksin2006": "not allowed with",
    "--z 3 --no-absorbers --n 5": "--n has no effect",
    "--z 3 --fixed-absorbers fixed.txt --seed 1": "--seed has no effect",
    "--z 3 --fixed-absorbers missing.txt": "--fixed-absorbers: missing.txt: No such",
    "--z 3 --model inoue14": "Did you mean 'inoue2014'",
    "--z 3 --model inoue2014 --n 5": "--n has no effect",
    "--z 3 --model inoue2014 --no-absorbers": "--no-absorbers does not apply",
    "--z 3 --model madau1995 --distribution meiksin2006": "--distribution does not",
    "--z 3 --model inoue2014_resolved --lls-beta 2": "--lls-beta does not apply",
    "--z 3 --model inoue2014_resolved --fixed-absorbers fixed.txt": "whole forest",
    "--z 3 --model inoue2014 --diffuse-amplitude 1": "--diffuse-amplitude needs",
    "--z 3 --diffuse-amplitude -1": "--diffuse-amplitude must be",
    "--z 3 --madau-lines 4": "--madau-lines needs",
    "--z 3 --model madau1995 --madau-lines 40": "--madau-lines must be",
    "--z 7 --z-end 6": "needs both --neutral-fraction and --z-end",
    "--z 7 --z-end 6 --neutral-fraction 2": "--neutral-fraction must be",
    "--z 7 --z-end -6 --neutral-fraction 1": "--z-end must be",
    "--z 7 --bubble-radius 1": "--bubble-radius: 1 needs a unit, as in 1Mpc",
    "--z 3 --cgm": "--cgm needs --model calibrated2026 or calibrated2026_resolved",
    "--z 3 --broadband": "--broadband needs a resolved forest",
    "--z 3 --model calibrated2026 --no-helium": "needs --model calibrated2027 or",
    "--z 3 --quasar-m1450 -27": "a forest to ionise, as in --model calibrated2027",
    "--z 3 --model calibrated2027 --quasar-m1450 20": "--quasar-m1450, an absolute",
    "--z 3 --model calibrated2027 --quasar-m1450 -27 --cgm": "--cgm is the gas around",
    "--z 3 --lls-beta x": "--help-all.",
    "--z 3 --model calibrated2026 --cgm --no-absorbers": "--cgm has no effect",
    "--z 3 --model calibrated2026 --lls-beta 2": "--lls-beta does not apply",
    "--z 3 --model calibrated2026 --fixed-absorbers fixed.txt": "whole forest",
    "--replay lines.fits --broadband": "--broadband has no effect with --replay",
    "--replay lines.fits --model calibrated2026": "counted twice",
    "--z 3 -1": "--z must be",
    "--z 3 --voigt-z 2": "--voigt-z needs --voigt-log-column",
    "--z 3 --voigt-log-column 1e21": "--voigt-log-column must be at most",
    "--z 3 --voigt-log-column 21 --voigt-z -1": "--voigt-z must be",
    "--z 3 --voigt-log-column 21 --voigt-doppler 30": "as in 30km/s",
    "--replay absorbers.dat --z 3 4": "--replay takes one --z",
    "--replay absorbers.dat": "Give it with --z",
    "--replay absorbers.dat --z 2": "behind a source at z = 2",
    "--replay lines.fits --z 4": "Leave --z out",
    "--replay lines.fits --seed 1": "--seed has no effect with --replay",
    "--replay lines.fits --lls-n0 1": "--lls-n0 has no effect with --replay",
    "--replay lines.fits --model inoue2014": "counted twice",
    "--replay lines.fits --model inoue2014_resolved": "counted twice",
    "--z 7 --patchy-z-end 6": "--patchy-z-end needs --patchy-neutral-fraction",
    "--z 7 --patchy-neutral-fraction 2": "--patchy-neutral-fraction: ",
    "--z 7 --host-log-column 21": "need both --host-log-column and --host-scatter",
    "--z 7 --host-log-column 21 --host-scatter -1": "--host-scatter: ",
    "--replay lines.fits --host-scatter 1": "--host-scatter cannot go with --replay",
}
BOTH = {
    "": "--z",
    "--z 3 --no-absorbers --save-sightlines a.fits": "--save-sightlines",
    "--z 3 --model inoue2014 --progress": "--progress has no effect",
    "--z 3 --step 5": "--step: 5 needs a unit, as in 5AA",
    "--z 3 --step 5Hz": "--step: 'Hz' is not a unit like AA",
    "--z 3 --overwrite": "--overwrite has no effect",
    "--z 3 -o ''": "--output: the name is empty",
    "--z 3 -o a.txt": "--output: Cannot tell the format",
    "--z 3 -o nowhere/a.fits": "--output: There is no folder",
    "--z 3 --plot a.fits": "--plot: cannot tell the format",
    "--z 3 --n 2 -o a.fits --save-sightlines ./a.fits": "which --output names",
    "--replay lines.fits -o lines.fits --overwrite": "which --replay names",
}
COLORS = {
    "--bands sdss_q": "--bands: There is no filter or file named 'sdss_q'. The nearest",
    "--color sdss_u sdss_q": "--color: There is no filter",
    "--bands sdss_u sdss_g sdss_u": "--bands names a band twice",
    "--bands band.dat": "run from 400 to 500",
    "--bands band.dat --filter-columns a b": "Give --filter-columns by name",
    "--filter-detector energy": "--filter-detector has no effect",
    "--spectrum short.csv": "does not cover the band 'wfpc2_f300w'",
    "--spectrum log.dat --spectrum-wavelength-unit AA --spectrum-flux-unit flam": (
        "--spectrum-log-flux no or --spectrum-log-flux yes"
    ),
    "--spectrum short.csv --age 3Myr": "--age needs --spectrum bpass",
    "--spectrum-flux-unit Jy": "--spectrum-flux-unit is for a file",
    "--spectrum vega --spectrum-hdu 1": "--spectrum-hdu is for files",
    "--spectrum bpas": "The nearest names are bpass,",
    "--spectrum starburst --age 3Myr": "The nearest names are starburst99,",
    "--spectrum short.csv --spectrum-hdu 1": "FITS file, so leave --spectrum-hdu out",
    "--system vega --vega short.csv --vega-hdu 1": "so leave --vega-hdu out",
    "--bands band.dat --filter-hdu 1": "not a FITS file, so leave --filter-hdu out",
    "--beta -2": "--beta needs --spectrum power_law",
    "--spectrum power_law --beta 50": "--beta must be at most",
    "--spectrum quasar --age 3Myr": "--age needs --spectrum bpass",
    "--spectrum quasar --spectrum-z 2": "--spectrum-z is for a file",
    "--spectrum powerlaw": "The nearest names are power_law",
    "--ebv -1": "--ebv must be at least 0",
    "--f-esc 10": "--f-esc must be at most 1",
    "--dust reddy2016": "--dust needs --ebv",
    "--ebv 0.1 --dust smc": "calzetti2000",
    "--lya-ew 20": "--lya-ew: 20 needs a unit",
    "--lya-fwhm 100km/s": "--lya-fwhm needs --lya-ew",
    "--skip-bad": "--skip-bad needs --catalog",
    "--filter a band.dat": "--filter a: band.dat",
    "--filter a band.dat --filter a band.dat": "--filter names a twice",
    "--filter a band.dat --bands sdss_u": "--filter a is in neither",
    "--filter a band.dat --filter-hdu 1 --filter-hdu 2": "twice for --filter a",
    "--filter-hdu 1 --filter a band.dat": "Put it after the --filter",
    "--bands band.dat log.dat": "put such flags after --filter NAME FILE",
    "4 --n 1e12": "give one --z at a time",
    "--age 10": "--age: 10 needs a unit",
    "--metallicity 0.02": "--metallicity: The BPASS grid has no",
    "--vega short.csv": "--vega needs --system vega",
    "--system vega --vega-flux-unit Jy": "--vega-flux-unit needs --vega",
    "--system vega --vega log.dat": "--vega-wavelength-unit",
    "--data-folder nowhere": "--data-folder: there is no folder",
    "--data-folder .": "--data-folder has no effect",
    "--data-folder . --spectrum starburst99": "Set --data-folder or IGMTRANS_DATA",
    "--n 1e12": "Use --stream",
    "--workers 0": "--workers must be",
    "--model madau1995 --workers 2": "--workers has no effect",
    "--catalog band.dat": "--z cannot go with --catalog",
    "--catalog-column z": "--catalog-column needs --catalog",
    "--chunk-size 5": "--chunk-size needs --stream",
    "--stream run -o a.fits": "--output cannot go with --stream",
    "--stream run --overwrite": "--overwrite has no effect",
    "--stream .": "--stream: . holds other files",
    "--step 5AA": "--step needs --java-folder",
    "--java-average": "--java-average needs --java-folder",
    "--java-folder band.dat": "is not a folder",
    "--java-folder out --bands sdss_u sdss_g": "needs two colours, not 1",
    "--java-folder out --model inoue2014_resolved": "resolved forest",
    "--java-folder out --model calibrated2026": "cannot hold a broadband",
    "--java-folder out --host-log-column 21 --host-scatter 1": "or random hosts",
}
TRANSMISSION = {
    "--seed 1": "--seed has no effect",
    "--average": "--average has no effect",
    "--cosmology WMAP9": "--cosmology has no effect",
    "--step 0AA": "--step in AA must be",
    "--step 1e-5AA": "Use a larger --step",
    "--min-wavelength 1um": "is above --max-wavelength",
    "--n 1e6": "--average",
    "4 --n 2 --average": "--average would mix",
}
CASES = {
    "": "Give a command",
    "colours": "choose from",
    "colors --catalog band.dat": "Give --catalog-column by name",
    "colors --catalog band.dat --catalog-hdu 1": "so leave --catalog-hdu out",
    **{f"{c} {k}": v for c in ("colors", "transmission") for k, v in BOTH.items()},
    **{f"colors {k}": v for k, v in SHARED.items()},
    **{f"colors --z 3 {k}": v for k, v in COLORS.items()},
    **{f"transmission --z 3 {k}": v for k, v in TRANSMISSION.items()},
}


@pytest.mark.parametrize(("line", "expected"), CASES.items(), ids=list(CASES))
def test_refusal(line, expected, refused):
    Path("fixed.txt").write_text("1\n2.5 3\n")
    Path("absorbers.dat").write_text("1\nk = 1\n2.5 3\n")
    Path("band.dat").write_text("400 0\n450 0.8\n500 0\n")
    Path("log.dat").write_text("100 -15\n1000 -15.5\n1500 -16\n")
    Path("short.csv").write_text("wave (AA),flux (Jy)\n1000,1000\n1125,1000\n")
    if "lines.fits" in line:
        igm.IGMTransmission().sample(3, 2, 1).write("lines.fits")
    before = sorted(os.listdir())
    message = refused(line)
    assert expected in message
    assert not re.search(r"\w=|igmtrans\.conf|Photometer|Unexpected", message)
    assert sorted(os.listdir()) == before


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("colors -o", "a.ecsv"),
        ("colors --save-sightlines", "a.fits"),
        ("colors --plot", "a.svg"),
        ("colors --java-folder . --seed 1 -o a.fits --plot", "a.png"),
        ("transmission -o", "a.fits"),
    ],
)
def test_nothing_is_replaced_unless_asked(line, name, refused, run, monkeypatch):
    Path(name).write_text("precious")
    with monkeypatch.context() as patch:
        patch.setattr(igm.Meiksin2006, "_draw", lambda *_: pytest.fail("work began"))
        assert "add --overwrite" in refused(f"{line} {name} --z 3 --n 2")
    assert os.listdir() == [name]
    assert Path(name).read_text() == "precious"
    run(f"{line} {name} --z 3 --n 2 --overwrite")
    assert Path(name).stat().st_size > 1000


def test_a_model_of_the_users_class_is_not_replaced_by_the_default(refused, attempt):
    class Mine(igm.DiffuseIGM):
        pass

    igm.IGMTransmission(diffuse=Mine()).sample(3, 2, 1).write("lines.fits")
    assert "Choose one with --model" in refused("colors --replay lines.fits")
    status, _, err = attempt("colors --replay lines.fits --model harrison2011")
    assert status == 0
    assert re.fullmatch(r"igmtrans: warning: .* discards .*with: \S+\.Mine\.\n", err)


@pytest.mark.parametrize(
    "bands",
    [
        "--bands filters/mine.ecsv sdss_r",
        "--color sdss_r ./filters/mine.ecsv",
        "--bands mine sdss_r --data-folder .",
        "--filter mine filters/mine.ecsv",
    ],
)
def test_an_output_never_replaces_a_filter(bands, refused):
    Path("filters").mkdir()
    Path("filters/mine.ecsv").write_text(text := "wave[nm] T\n400 0\n450 1\n500 0\n")
    message = refused(f"colors --z 3 --n 2 {bands} -o filters/mine.ecsv --overwrite")
    assert f"which {bands.split()[0]} names" in message
    assert Path("filters/mine.ecsv").read_text() == text


def test_a_warning_is_one_line_and_comes_once(attempt):
    Path("fixed.txt").write_text("2\n2.5 3\n3.8 1\n")
    status, _, err = attempt("colors --z 3 --fixed-absorbers fixed.txt --plot a.png")
    assert status == 0
    assert re.fullmatch(r"igmtrans: warning: 1 of the 2 fixed .* left out\.\n", err)


def test_a_wing_behind_the_source_changes_nothing_and_says_so(attempt, run):
    status, out, err = attempt("transmission --z 4 --neutral-fraction 1 --z-end 5")
    assert status == 0
    assert "changes nothing" in err
    assert out.split("# Columns")[1] == run("transmission --z 4").split("# Columns")[1]


def test_a_fault_of_our_own_is_one_line_too(refused, monkeypatch):
    monkeypatch.setattr(igm.IGMTransmission, "mean_transmission", lambda *_: {}["key"])
    assert "Unexpected KeyError" in refused("transmission --z 3")
