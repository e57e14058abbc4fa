"""The command's numbers are the library's."""

import io
import json
import os
import re
import shutil
from dataclasses import replace
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

import igmtrans as igm

Model = igm.IGMTransmission
MEIKSIN = Model.preset("meiksin2006")
WING = "--neutral-fraction 0.5 --z-end 6"
SWITCHES = {
    **{
        f"--model {name}": Model.preset(name)
        for name in igm.list_presets()
        if name != "harrison2011"
    },
    "--no-absorbers": Model(None),
    "--model calibrated2027 --no-absorbers": Model(
        None, forest=None, diffuse=None, extra=[igm.Helium()]
    ),
    "--fixed-absorbers fixed.txt": Model(igm.FixedAbsorbers([6.4], [0.9])),
    "--distribution inoueiwata2008": Model(igm.InoueIwata2008()),
    "--lls-n0 0.5": Model(igm.Meiksin2006(n0=0.5)),
    "--lls-gamma -1 --lls-beta 2": Model(igm.Meiksin2006(gamma=-1, beta=2)),
    "--distribution inoueiwata2008 --lls-amplitude 300 --lls-z1 1 --lls-z2 3 "
    "--lls-gamma1 0.1 --lls-gamma2 2 --lls-gamma3 3 --lls-beta 1.4": Model(
        igm.InoueIwata2008(300, 1, 3, 0.1, 2, 3, 1.4)
    ),
    "--diffuse-amplitude 0": Model(diffuse=igm.DiffuseIGM(0)),
    "--model meiksin2006 --diffuse-amplitude 0.4": replace(
        MEIKSIN, diffuse=igm.MeiksinContinuum(0.4)
    ),
    "--model madau1995 --madau-lines 4": Model.preset("madau1995", n_lines=4),
    WING: Model(extra=[igm.DampingWing(0.5, 6)]),
    f"--model asada2025 {WING} --bubble-radius 500kpc --cosmology wmap9": Model.preset(
        "asada2025", extra=[igm.DampingWing(0.5, 6, 0.5 * u.Mpc, "WMAP9")]
    ),
}


def columns(text):
    return np.loadtxt(io.StringIO(text), ndmin=2).T


def is_resolved(model):
    return model.forest is None


@pytest.fixture
def fixed():
    Path("fixed.txt").write_text("1\n6.4 0.9\n")


@pytest.mark.usefixtures("fixed")
@pytest.mark.parametrize(("switch", "model"), SWITCHES.items(), ids=list(SWITCHES))
def test_each_switch(switch, model, run, photometry):
    drawn = not isinstance(model.absorbers, igm.FixedAbsorbers | None)
    draw = "--n 2 --seed 1" * drawn
    assert photometry(f"--z 6.5 {switch} {draw} --bands subaru_z").model == model

    grid = "--min-wavelength 6500AA --max-wavelength 0.93um --step 10nm"
    wave, found = columns(run(f"transmission --z 6.5 {grid} {switch}"))
    assert_array_equal(wave, np.arange(6500, 9301, 100))
    if is_resolved(model):
        expected = model.binned_transmission(np.arange(6450, 9351, 100) * u.AA, 6.5)
    else:
        expected = model.mean_transmission(wave * u.AA, 6.5)
    assert_array_equal(found, expected.value)
    assert np.any(found != Model().mean_transmission(wave * u.AA, 6.5).value)


def row(text, name, which=0):
    return re.findall(rf"^  {name}  +(.*)", text, re.MULTILINE)[which].split()


def test_summary_is_that_of_the_seed_it_reports(run, camera):
    text = run("colors --z 3")
    seed = int(re.search(r"10,000, seed (\d+)", text)[1])
    result = camera().simulate(3, 10_000, seed)
    a, b = result.bands[:2]
    color, k = result.color(a, b).value, result.k_correction(a).value
    expected = [
        (result.intrinsic_magnitude(a) - result.intrinsic_magnitude(b))[0].value,
        color.mean(),
        color.std(),
        *np.percentile(color, [16, 50, 84], method="inverted_cdf"),
        (result.mean_flux_magnitude(a) - result.mean_flux_magnitude(b)).value,
    ]
    assert row(text, f"{a} - {b}") == [f"{x:.3f}" for x in expected] + ["0"]
    assert row(text, a)[1] == f"{k.mean():.3f}"
    assert row(text, a, 1)[1] == f"{result.mean_magnitude(a).value:.3f}"


def test_a_mean_model_has_no_scatter_or_seed(run, camera):
    text = run("colors --z 3 --model inoue2014")
    k = camera(model="inoue2014").observe_mean(3).k_correction(0).value
    assert row(text, "wfpc2_f300w") == ["0.000", f"{k:.3f}"]
    assert "seed" not in text


def test_opaque_sightlines_are_counted(attempt):
    line = "colors --z 6 --n 50 --seed 1 --bands galex_nuv sdss_z -o a.fits"
    status, text, err = attempt(line)
    assert (status, err.count("\n")) == (0, 1)
    assert "where helium absorbs" in err
    dark = np.isinf(igm.Photometry.read("a.fits").magnitude(0)).sum()
    assert dark > 0
    assert row(text, "galex_nuv - sdss_z")[-1] == str(dark)


def test_extreme_redshifts(run):
    assert row(run("colors --z 0 --n 5"), "wfpc2_f300w")[1] == "0.000"
    assert row(run("colors --z 20 --n 5"), "wfpc2_f606w")[-1] == "5"
    wave, values = columns(run("transmission --z 20"))
    assert values[wave == 1200 * 21] < 1e-9
    assert values[-1] == 1


def test_population_system_and_colors(run, camera, magnitudes):
    text = run(
        "colors --z 3 --n 9 --seed 123456789012345678901 --age 0.1Gyr --system vega "
        "--metallicity 0.008 --star-formation instantaneous --workers 2 -o a.ecsv "
        "--color sdss_u sdss_r --color sdss_g sdss_r"
    )
    spectrum = igm.bpass(100 * u.Myr, 0.008, "instantaneous")
    ours = camera(spectrum, ["sdss_u", "sdss_r", "sdss_g"], system="Vega")
    expected = ours.simulate(3, 9, 123456789012345678901)
    assert magnitudes(igm.Photometry.read("a.ecsv")) == magnitudes(expected)
    mean = expected.color("sdss_g", "sdss_r").mean().value
    assert row(text, "sdss_g - sdss_r")[1] == f"{mean:.3f}"


def test_own_files(photometry, camera, magnitudes):
    Path("band.dat").write_text("1 300 0\n2 350 0.8\n3 400 0\n")
    wave = np.geomspace(500, 9000, 60)
    np.savetxt("galaxy.dat", np.c_[wave / 1e4, -15 - wave / 3000])
    np.savetxt("star.dat", np.c_[wave, 3000 + wave / 15])
    found = photometry(
        "--z 3 --n 4 --seed 1 --bands band.dat sdss_g --filter-columns 1 2 "
        "--filter-wavelength-unit nm --filter-detector energy --filter-count-line no "
        "--spectrum galaxy.dat --spectrum-wavelength-unit um --spectrum-flux-unit flam "
        "--spectrum-log-flux yes --system Vega --vega star.dat "
        "--vega-wavelength-unit AA --vega-flux-unit Jy"
    )
    band = igm.load_filter(
        "band.dat", wavelength_unit="nm", detector="energy", columns=(1, 2)
    )
    galaxy = igm.load_spectrum(
        "galaxy.dat", wavelength_unit="um", flux_unit="flam", log_flux=True
    )
    star = igm.load_spectrum("star.dat", wavelength_unit="AA", flux_unit="Jy")
    ours = camera(galaxy, [band, "sdss_g"], system="Vega", vega=star)
    assert magnitudes(found) == magnitudes(ours.simulate(3, 4, 1))


def test_starburst99_and_original_filters(original, photometry, camera, magnitudes):
    bands = ["original:wfpc2_f300w", "palomar_g"]
    found = photometry(
        "--z 3 --n 4 --seed 1 --spectrum starburst99 --age 30Myr --system vega "
        "--vega VegaLCB --bands",
        *bands,
    )
    ours = camera(igm.starburst99(30 * u.Myr), bands, system="Vega", vega="VegaLCB")
    assert magnitudes(found) == magnitudes(ours.simulate(3, 4, 1))


def test_files_added_to_a_data_folder(run, photometry, camera, magnitudes):
    for part in ("filters", "uploadedSpectra"):
        Path("data", part).mkdir(parents=True)
    Path("data/filters/mine.dat").write_text("3 10\n300 0\n350 0.8\n400 0\n")
    rows = "".join(f"{wave},900\n" for wave in range(50, 300, 5))
    Path("data/uploadedSpectra/flat.dat").write_text(f"w (nm),f (Jy)\n{rows}")
    line = "--z 3 --n 4 --seed 1 --data-folder data --spectrum flat --bands mine"
    ours = camera("data/uploadedSpectra/flat.dat", ["data/filters/mine.dat"])
    assert magnitudes(photometry(line)) == magnitudes(ours.simulate(3, 4, 1))
    assert re.search(r"^mine +3\d{3} ", run("filters --data-folder data"), re.MULTILINE)
    assert igm.conf.data_folder == ""


@pytest.mark.parametrize("name", ["a.ecsv", "a.fits"])
def test_curves_of_sightlines(run, name):
    line = "transmission --z 3 --n 1200 --seed 5 --step 100AA"
    assert "seed 5" in run(f"{line} -o {name}")
    table = Table.read(name)
    wave = table["wavelength"].quantity
    expected = Model().transmission(wave, Model().sample(3, 1200, 5)).value
    assert_array_equal(wave, np.arange(2800, 5201, 100) * u.AA)
    assert_array_equal(table["transmission"].T, expected)
    assert json.loads(table.meta["IGMTRANS"])["seed"] == "5"
    assert_array_equal(columns(run(line))[1:], expected)
    mean = columns(run(f"{line} --average"))[1]
    assert_allclose(mean, expected.mean(axis=0), rtol=1e-12)


def test_resolved_sightlines_are_pixel_averages(run):
    text = run(
        "transmission --z 3 --model inoue2014_resolved --n 2 --seed 1 "
        "--min-wavelength 4500AA --max-wavelength 4520AA --step 2AA"
    )
    model, (wave, *found) = Model.preset("inoue2014_resolved"), columns(text)
    sightlines = model.sample(3, 2, 1)
    expected = model.binned_transmission(np.arange(4499, 4522, 2) * u.AA, sightlines)
    assert_array_equal(found, expected.value)
    assert (
        np.abs(found - model.transmission(wave * u.AA, sightlines).value).max() > 0.05
    )
    assert "averaged over the pixel" in text


def test_grid_keeps_its_last_point(run):
    wave = columns(run("transmission --z 3.2"))[0]
    assert_array_equal(wave, np.arange(2940, 5461))
    ends = "--min-wavelength 400nm --max-wavelength 4000.3AA"
    wave = columns(run(f"transmission --z 3 {ends} --step 0.1AA"))[0]
    assert wave.tolist() == [4000, 4000.1, 4000.2, 4000.3]


@pytest.mark.parametrize(
    "switch",
    [
        "--model meiksin2006 --neutral-fraction 1 --z-end 2.5 --lls-n0 1",
        "--model inoue2008_resolved",
    ],
)
def test_replay_keeps_the_model_that_drew_it(switch, run, photometry, magnitudes):
    first = photometry(f"--z 3 --n 2 {switch} --save-sightlines lines.fits")
    again = photometry("--replay lines.fits")
    assert (again.model, again.seed) == (first.model, first.seed)
    assert magnitudes(again) == magnitudes(first)
    drawn = run(f"transmission --z 3 --n 2 {switch} --step 50AA --seed {first.seed}")
    replayed = run("transmission --replay lines.fits --step 50AA")
    assert_array_equal(columns(replayed), columns(drawn))


def test_replay_under_other_mean_terms(attempt, photometry, camera, magnitudes):
    sightlines = Model(igm.InoueIwata2008(), extra=[igm.DampingWing(1, 2)]).sample(
        3, 5, 1
    )
    sightlines.write("lines.ecsv")
    wing = "--neutral-fraction 0.1 --z-end 2.9"
    found = photometry(f"--replay lines.ecsv --diffuse-amplitude 0.01 {wing}")
    terms = {"diffuse": igm.DiffuseIGM(0.01), "extra": [igm.DampingWing(0.1, 2.9)]}
    model = replace(sightlines.model, **terms)
    assert found.model == model
    assert magnitudes(found) == magnitudes(camera(model=model).observe(sightlines))
    status, _, err = attempt("colors --replay lines.ecsv --model meiksin2006 -o a.fits")
    assert status == 0
    assert "warning: --model meiksin2006 discards" in err
    assert repr(sightlines.model.extra[0]) in err
    found = igm.Photometry.read("a.fits")
    assert found.model == replace(MEIKSIN, absorbers=igm.InoueIwata2008())


class Steep(igm.LLSDistribution):
    def dn_dz(self, z):
        return 0.02 * (1 + z) ** 3.5


def test_replay_of_the_users_distribution(run, attempt, photometry, camera, magnitudes):
    wing = igm.DampingWing(0.5, 2.5)
    model = Model(Steep(), diffuse=igm.DiffuseIGM(0.2), extra=[wing])
    sightlines = model.sample(3, 20, 1)
    sightlines.write("lines.fits")
    found = photometry("--replay lines.fits --plot a.png")
    assert magnitudes(found) == magnitudes(camera(model=model).observe(sightlines))

    run("transmission --replay lines.fits --step 50AA -o curves.ecsv --plot b.png")
    saved = Table.read("curves.ecsv")
    expected = model.transmission(saved["wavelength"].quantity, sightlines).value
    assert_array_equal(saved["transmission"].T, expected)
    assert "Steep" in str(saved.meta)
    assert "FixedAbsorbers" not in str(saved.meta)

    err = attempt("colors --replay lines.fits --model harrison2011").err
    assert err.endswith(f"with: DiffuseIGM(amplitude=0.2), {wing!r}.\n")


def test_filter_flags_pass_over_a_file_that_they_do_not_suit(
    photometry, refused, camera, magnitudes
):
    Path("bare.dat").write_text("3300 0\n3600 0.8\n3900 0\n")
    Table({"wave": [400, 450, 500] * u.nm, "T": [0, 0.8, 0]}).write("nm.fits")
    bands = [
        igm.load_filter("nm.fits"),
        igm.load_filter("bare.dat", wavelength_unit="AA"),
    ]
    line = "--z 3 --n 2 --seed 1 --filter-wavelength-unit AA --filter-hdu 1 --bands"
    found = photometry(f"{line} nm.fits bare.dat")
    assert magnitudes(found) == magnitudes(camera(bands=bands).simulate(3, 2, 1))
    assert "its own unit is 'nm'" in refused(f"colors {line} nm.fits sdss_g")


@pytest.mark.skipif(os.name == "nt", reason="Windows forbids such a name")
def test_a_file_name_cannot_add_a_row(run, fixed):
    shutil.copy("fixed.txt", name := "a\n1 2\x1b.txt")
    text = run("transmission --z 7 --step 100AA --fixed-absorbers", name)
    assert r"a\n1 2\x1b.txt" in text
    assert columns(text)[0, 0] == 5600


def test_listings(run):
    text = run("presets")
    for name, preset in igm.list_presets().items():
        (entry,) = (e for e in text.split("\n\n") if e.startswith(f"{name}\n"))
        assert preset.references
        assert all(paper in entry for paper in preset.references)
        assert "z = {} to {}".format(*preset.calibrated_range) in entry
    rows = run("filters").split("\n\n")[0].splitlines()[1:]
    assert [row.split()[0] for row in rows] == igm.list_filters()
    assert "optics, detector, atmosphere" in rows[igm.list_filters().index("sdss_g")]
