"""Bad pixels, frames, counting and coarse tables, in every kind of source."""

from pathlib import Path

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
import specutils
from astropy.cosmology import WMAP9, Planck18
from astropy.io import fits
from astropy.nddata import InverseVariance, StdDevUncertainty
from astropy.table import MaskedColumn, Table
from astropy.utils.masked import Masked
from synphot import (
    BlackBodyNorm1D,
    Box1D,
    Empirical1D,
    SourceSpectrum,
    SpectralElement,
)

import igmtrans as igm

CASES = Path(__file__).parent / "cases"
WAVE = np.arange(3000.0, 6001, 10) * u.AA
FLAT = np.full(WAVE.size, 1.0) * u.uJy  # 23.9 AB
BAD = np.abs(WAVE.value - 4500) < 15
SPIKED = np.where(BAD, 1e4 * u.uJy, FLAT)
HOLED = np.where(BAD, np.nan, FLAT)


def box(low, high):
    return [low, high] * u.AA, [1, 1]


def in_box(spectrum, low, high, z=0, **options):
    camera = igm.Photometer(spectrum, {"box": box(low, high)}, **options)
    return camera.observe_intrinsic(z).magnitude("box").value


def ab(value):
    return pytest.approx(value, abs=1e-3)


def flagged(flux=SPIKED, **columns):
    return Table({"wave": WAVE, "flux": flux, **columns})


def saved(table, form):
    if form == "csv":
        table.rename_columns(["wave", "flux"], ["wave (AA)", "flux (uJy)"])
    table.write(f"spectrum.{form}")
    return f"spectrum.{form}"


def synphot_table(flux, **options):
    table = {"points": WAVE, "lookup_table": flux, "keep_neg": True}
    return SourceSpectrum(Empirical1D, **table, **options)


def of_specutils(flux=SPIKED, wave=WAVE, **options):
    return specutils.Spectrum(spectral_axis=wave, flux=flux, **options)


def written_by_specutils():
    error = StdDevUncertainty(FLAT.value)
    of_specutils(mask=BAD, uncertainty=error).write("s.fits", format="tabular-fits")
    return "s.fits"


def with_remark(remark, flags):
    hdu = fits.BinTableHDU(flagged(DATAQUAL=flags))
    hdu.header.comments["TTYPE3"] = remark
    hdu.writeto("s.fits")
    return "s.fits"


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


WITH_BAD_PIXELS = {
    "mask": lambda: flagged(mask=BAD),
    "mask in FITS": lambda: saved(flagged(mask=BAD), "fits"),
    "mask in ECSV": lambda: saved(flagged(mask=BAD), "ecsv"),
    "mask in CSV": lambda: saved(flagged(mask=BAD), "csv"),
    "blank in CSV": lambda: saved(flagged(MaskedColumn(SPIKED, mask=BAD)), "csv"),
    "ivar": lambda: flagged(ivar=1.0 - BAD),
    "dq": lambda: flagged(DQ=16 * BAD),
    "flag": lambda: flagged(flux_flag=1 * BAD),
    "good": lambda: flagged(good=~BAD),
    "stated in FITS": lambda: with_remark("Data quality: 1=good, 0=bad", 1 * ~BAD),
    "stated as grades": lambda: with_remark("0 = bad, 1 = OK, 2 = good", 2 * ~BAD),
    "stated by the bad": lambda: with_remark("bad: 0", 7 * ~BAD),
    "stated as usual": lambda: with_remark("0 for good, bit 1 = bad", 2 * BAD),
    "stated in ECSV": lambda: saved(
        flagged(mask=Table.Column(~BAD, description="True if good")), "ecsv"
    ),
    "stated in a comment": lambda: Table(
        flagged(flag=1 * ~BAD), meta={"comments": ["flag: 1 means good"]}
    ),
    "zero error": lambda: flagged(FLAT * ~BAD, err=0.1 * ~BAD),
    "zero variance": lambda: flagged(FLAT * ~BAD, var=0.1 * ~BAD),
    "negative error": lambda: flagged(err=np.where(BAD, -1, 0.1)),
    "weight": lambda: flagged(weight=1.0 - BAD),
    "quality": lambda: flagged(data_quality=4 * BAD),
    "magnitude of -99": lambda: (WAVE, np.where(BAD, -99, 23.9) * u.ABmag),
    "sentinel": lambda: (WAVE, np.where(BAD, -999 * u.uJy, FLAT)),
    "NaN": lambda: (WAVE, HOLED),
    "NaN, descending": lambda: (WAVE[::-1], HOLED[::-1]),
    "no wavelength": lambda: (np.append(WAVE, np.nan), np.append(HOLED, np.nan)),
    "Masked": lambda: (WAVE, Masked(SPIKED, BAD)),
    "pandas": lambda: pd.DataFrame(
        {"wave_AA": WAVE.value, "flux_uJy": SPIKED.value, "mask": BAD}
    ),
    "pandas NA": lambda: (WAVE, pd.Series(HOLED.value, dtype="Float64", name="f_uJy")),
    "specutils mask": lambda: of_specutils(mask=BAD),
    "specutils ivar": lambda: of_specutils(uncertainty=InverseVariance(1.0 - BAD)),
    "specutils file": written_by_specutils,
    "synphot": lambda: synphot_table(HOLED),
    "synphot product": lambda: synphot_table(HOLED / 2) * 2,
    "loaded and scaled": lambda: igm.load_spectrum((WAVE, HOLED / 2)) * 2,
}


@pytest.mark.parametrize("kind", WITH_BAD_PIXELS)
def test_bad_pixels_are_never_used(kind):
    source = WITH_BAD_PIXELS[kind]()
    spectrum = igm.load_spectrum(source)
    assert spectrum.meta["igmtrans"]["gaps"] == [[4480, 4520]]
    assert spectrum(4500, flux_unit="uJy").value == pytest.approx(1, 1e-4)
    for again in (source, spectrum):
        record = igm.load_spectrum(again, bad="interpolate").meta["igmtrans"]
        assert "gaps" not in record
        assert record["bad"] == "interpolate"


def test_only_a_band_that_touches_bad_pixels_is_refused():
    path = with_remark("1=good, 0=bad", 1 * ~BAD)
    assert in_box(path, 5000, 5500) == ab(23.9)
    with pytest.raises(ValueError, match="bad='interpolate'"):
        in_box(path, 4000, 5000)
    assert in_box(igm.load_spectrum(path, bad="interpolate"), 4000, 5000) == ab(23.9)


def test_bad_pixels_at_an_end_are_neither_bridged_nor_made_zero():
    path = CASES / "nan_edge.csv"
    assert in_box(path, 1500, 1502) == ab(0)
    with pytest.raises(ValueError, match="cover"):
        in_box(igm.load_spectrum(path, bad="interpolate"), 1300, 1500)
    with pytest.raises(ValueError, match="bad='interpolate'"):
        in_box(igm.load_spectrum(path, outside="zero"), 1300, 1500)


def test_columns_that_mark_nothing():
    zeros = np.zeros(WAVE.size)
    table = flagged(FLAT * ~BAD, err=zeros, ivar=zeros, and_mask=zeros + 1)
    assert "gaps" not in igm.load_spectrum(table).meta["igmtrans"]


def test_mask_that_may_mark_the_good_pixels():
    with pytest.warns(igm.IGMWarning, match="298 of 301 rows.*taken as bad.*flags="):
        igm.load_spectrum(flagged(FLAT, mask=~BAD))
    with pytest.raises(igm.FileFormatError, match="every row"):
        igm.load_spectrum(flagged(mask=BAD | True))
    with pytest.raises(igm.FileFormatError, match="'perhaps' is not a number"):
        igm.load_spectrum(flagged(mask=np.where(BAD, "perhaps", "False")))


@pytest.mark.parametrize("form", ["fits", "csv"])
def test_the_caller_says_which_flags_are_good(form):
    path = saved(flagged(quality=1 * ~BAD, keep=~BAD, grade=np.where(BAD, 9, 2)), form)
    with pytest.raises(igm.FileFormatError, match=r"good or the bad ones.*flags="):
        igm.load_spectrum(path)
    for flags in {"QUALITY": 1}, {"keep": True}, {4: [1, 2]}:
        spectrum = igm.load_spectrum(path, flags=flags, bad="interpolate")
        assert in_box(spectrum, 4000, 5000) == ab(23.9)
    assert igm.load_spectrum(path, flags="ignore").waveset.size == WAVE.size


def test_slip_in_a_flux_is_no_bad_pixel():
    Path("s.csv").write_text("wave (AA),flux (Jy)\n1000,1\n1010,l.O\n1020,1\n1030,1\n")
    with pytest.raises(igm.FileFormatError, match="line 3: a flux must be a number"):
        igm.load_spectrum("s.csv", bad="interpolate")


def test_masked_row_of_a_filter_is_refused():
    with pytest.raises(igm.FileFormatError, match="row 150: a filter's 'mask'"):
        igm.load_filter(Table({"wave": WAVE, "response": FLAT.value, "mask": BAD}))


@pytest.mark.parametrize(
    "make", [lambda: (WAVE, FLAT), lambda: synphot_table(FLAT / 2) * 2]
)
def test_no_flux_outside(make):
    with pytest.raises(ValueError, match="cover"):
        in_box(make(), 1500, 6000)
    # The table fills half of the box in ln(wavelength).
    spectrum = igm.load_spectrum(make(), outside="zero")
    assert in_box(spectrum, 1500, 6000) == ab(23.9 + 2.5 * np.log10(2))


def test_no_flux_outside_a_named_spectrum():
    assert in_box(igm.load_spectrum("vega", outside="zero"), 800, 850) == np.inf


@pytest.mark.parametrize(
    "options",
    [
        {"bad": "skip"},
        {"outside": "hold"},
        {"z": -1},
        {"bad": ["a"]},
        {"flags": 1},
        {"flags": {1: "a"}},
    ],
)
def test_bad_arguments(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        igm.load_spectrum((WAVE, FLAT), **options)


# Frames.


@pytest.mark.parametrize("cosmology", [Planck18, WMAP9, "WMAP9", None])
def test_observed_spectrum_keeps_its_magnitudes(cosmology):
    spectrum = igm.load_spectrum((WAVE, HOLED), z=2, cosmology=cosmology)
    assert spectrum.waverange.value.tolist() == [1000, 2000]
    assert np.allclose(spectrum.meta["igmtrans"]["gaps"], [[4480 / 3, 4520 / 3]])
    assert in_box(spectrum, 5000, 5500, 2, cosmology=cosmology) == ab(23.9)


def test_an_observed_spectrum_in_another_cosmology_warns():
    spectrum = igm.load_spectrum((WAVE, FLAT), z=2, cosmology=WMAP9)
    with pytest.warns(igm.IGMWarning, match="another cosmology"):
        found = in_box(spectrum, 5000, 5500, 2)
    assert found == ab(23.9 + (Planck18.distmod(2) - WMAP9.distmod(2)).value)


def test_absolute_magnitude_of_an_observed_spectrum():
    expected = 23.9 - Planck18.distmod(2).value + 2.5 * np.log10(3)
    assert in_box(igm.load_spectrum((WAVE, FLAT), z=2), 1400, 1600) == ab(expected)


@pytest.mark.parametrize("z_type", ["wavelength_only", "conserve_flux"])
@pytest.mark.parametrize("own_z", [0, 2])
def test_observed_synphot_table(own_z, z_type):
    source = synphot_table(FLAT, z=own_z, z_type=z_type)
    wave = 5000 * (1 + own_z)
    expected = source(wave, flux_unit=u.ABmag).value
    assert in_box(igm.load_spectrum(source, z=2), wave - 9, wave + 9, 2) == ab(expected)


def in_fits_of_a_telescope():
    primary = fits.PrimaryHDU()
    primary.header["TELESCOP"] = "HST"
    fits.HDUList([primary, fits.BinTableHDU(flagged(FLAT))]).writeto("seen.fits")
    return "seen.fits"


def under_comments(*comments):
    rows = "".join(f"{wave} 1\n" for wave in WAVE.value)
    head = "".join(f"# {comment}\n" for comment in comments)
    Path("seen.dat").write_text(f"{head}wave(AA) flux(uJy)\n{rows}")
    return "seen.dat"


@pytest.mark.parametrize(
    "make",
    [
        lambda: CASES / "sdss_loglam.fits",
        lambda: under_comments("z = 3.1"),
        lambda: under_comments("Redshift: 0.05"),
        lambda: under_comments("seen face-on, redshift 3, distance 25900 Mpc"),
        lambda: under_comments("A galaxy at z=2.5"),
        lambda: under_comments("Wavelengths are in the observed frame"),
        in_fits_of_a_telescope,
        lambda: Table(flagged(FLAT), meta={"GRATING": "PRISM"}),
        lambda: Table(flagged(FLAT), meta={"redshift": 2.0}),
        lambda: of_specutils(FLAT, meta={"header": {"TELESCOP": "SDSS"}}),
    ],
)
def test_observed_spectrum_is_not_taken_as_at_rest_in_silence(make):
    source = make()
    with pytest.warns(igm.IGMWarning, match="observed spectrum.*z=") as caught:
        spectrum = igm.load_spectrum(source)
    assert caught[0].filename == __file__
    for quiet in (spectrum, igm.load_spectrum(source, z=0)):
        assert igm.load_spectrum(quiet).waverange[0] == spectrum.waverange[0]


@pytest.mark.parametrize(
    "comments",
    [
        ["Z = 0.02"],
        ["z = 0.0"],
        ["redshift 0, at a distance of 10 pc"],
        ["Hz = 3"],
        ["z = 3.1", "taken to the rest frame"],
    ],
)
def test_comments_that_do_not_make_a_spectrum_observed(comments):
    assert in_box(under_comments(*comments), 4000, 5000) == ab(23.9)


@pytest.mark.parametrize(
    "make",
    [
        lambda: under_comments("seen face-on, distance 10 Mpc"),
        lambda: under_comments("rest frame", "D_L = 1.5e3 kpc"),
        lambda: Table(flagged(FLAT), meta={"DISTANCE": 7.5}),
    ],
)
def test_a_stated_distance_is_not_taken_as_10_pc_in_silence(make):
    with pytest.warns(igm.IGMWarning, match="says .*taken as seen from 10 pc"):
        igm.load_spectrum(make())
    assert in_box(igm.load_spectrum(make(), z=0), 4000, 5000) == ab(23.9)


def test_columns_named_for_a_frame():
    table = Table({"wave_obs": WAVE, "flux": FLAT})
    assert in_box(igm.load_spectrum(table, z=2), 4000, 5000, 2) == ab(23.9)
    table["sky"], table["flux_lo"] = FLAT, FLAT
    with pytest.raises(
        igm.FileFormatError, match=r"observed frame.*add columns=\.\.\., z="
    ):
        igm.load_spectrum(table)


def test_spectrum_is_not_taken_to_rest_twice():
    shifted = of_specutils(FLAT, WAVE / 3, redshift=2)
    with pytest.warns(igm.IGMWarning, match="taken to rest twice: pass z=0"):
        igm.load_spectrum(shifted)
    assert igm.load_spectrum(shifted, z=0).waverange.value.tolist() == [1000, 2000]
    with pytest.raises(ValueError, match="taken to rest from z = 2 already"):
        igm.load_spectrum(igm.load_spectrum((WAVE, FLAT), z=2), z=2)
    with pytest.raises(igm.FileFormatError, match="at rest already"):
        igm.load_spectrum(Table({"wave_rest": WAVE, "flux": FLAT}), z=2)
    with pytest.warns(igm.IGMWarning, match="has z = 2, but z=3.0 was used"):
        igm.load_spectrum(shifted, z=3)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("vega", "not for the bundled Vega"),
        (SourceSpectrum(BlackBodyNorm1D, temperature=1e4), "is for a table"),
        ((WAVE, FLAT.value * u.Lsun / u.Hz), "luminosity"),
    ],
)
def test_what_cannot_have_been_observed(source, cause):
    with pytest.raises(ValueError, match=cause):
        igm.load_spectrum(source, z=2)


# Units and tables.


@pytest.mark.parametrize(
    "wave",
    [
        {"loglam (AA)": np.log10(WAVE.value)},
        {"log10_wave (nm)": np.log10(WAVE.value / 10)},
        {"ln_lambda (AA)": np.log(WAVE.value)},
        {"wave": u.Dex(WAVE)},
        {"loglam": np.log10(WAVE.value), "wave": WAVE},
    ],
)
def test_logarithmic_wavelengths(wave):
    spectrum = igm.load_spectrum(Table({"flux": FLAT, **wave}))
    assert spectrum.waverange.value.tolist() == pytest.approx([3000, 6000])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("nuFnu (erg/s/cm2)", {}),
        ("nu_f_nu (mW/m2)", {}),
        ("lambda_f_lambda", {"flux_unit": "erg/s/cm2"}),
        ("flux (erg/s/cm2)", {"flux_unit": "erg/s/cm2"}),
    ],
)
def test_nu_f_nu(name, options):
    values = 1e-29 * WAVE.to_value(u.Hz, u.spectral())
    table = Table({name: values, "wave": WAVE, "sky": values})
    assert in_box(igm.load_spectrum(table, **options), 4000, 5000) == ab(23.9)


def test_nu_f_nu_given_as_a_density_warns():
    with pytest.warns(igm.IGMWarning, match="named as nu f_nu"):
        igm.load_spectrum(Table({"wave": WAVE, "nuFnu": FLAT.value}), flux_unit="flam")


@pytest.mark.parametrize("rows", [2, 10])
def test_coarse_table_warns(rows):
    wave, flux = np.geomspace(300, 2e4, rows) * u.AA, np.ones(rows) * u.uJy
    as_synphot = SourceSpectrum(Empirical1D, points=wave, lookup_table=flux)
    for source in ((wave, flux), as_synphot):
        with pytest.warns(igm.IGMWarning, match="choice of interpolation matters"):
            spectrum = igm.load_spectrum(source)
        igm.load_spectrum(spectrum)  # once is enough


def test_table_that_does_not_warn_is_good_to_the_threshold():
    wave = np.geomspace(300, 2e4, 18) * u.AA
    spectrum = igm.load_spectrum((wave, np.ones(18) * u.uJy))
    found = spectrum(np.geomspace(900, 2e4, 999), flux_unit=u.ABmag).value
    assert np.abs(found - 23.9).max() < 0.02
    # A flat f_lambda is a straight line in photon flux.
    igm.load_spectrum(([300, 2e4] * u.AA, [1e-17, 1e-17]), flux_unit="flam")


def test_absurd_wavelengths_warn_in_any_source():
    with pytest.warns(igm.IGMWarning, match="spectrum spans 0.3 to 0.6 Å"):
        igm.load_spectrum((WAVE.value / 1e4, FLAT), wavelength_unit="AA")
    with pytest.warns(igm.IGMWarning, match="filter spans 6 to 9 Å"):
        igm.load_filter(
            SpectralElement(Empirical1D, points=[6, 9], lookup_table=[1, 1])
        )


@pytest.mark.parametrize(
    ("key", "value"), [("TDISP3", "I2"), ("TUNIT3", "???"), ("TTYPE3", "flux")]
)
def test_fault_in_an_unused_fits_column(key, value):
    path = Path(saved(flagged(FLAT, other=SPIKED.value), "fits"))
    card = fits.Card(key, value).image.encode()
    if key == "TTYPE3":
        old = fits.Card(key, "other").image.encode()
    else:
        old, card = b"END".ljust(160), card + b"END".ljust(80)
    primary, rest = path.read_bytes()[:2880], path.read_bytes()[2880:]
    assert old in rest
    path.write_bytes(primary + rest.replace(old, card, 1))
    assert in_box(igm.load_spectrum(path, columns=(0, 1)), 4000, 5000) == ab(23.9)


# Filters.

PIVOTS = {"energy": 3674.3, "photon": 3724.4}


def test_cigale_filter_counts_as_it_says_unless_told_otherwise():
    band = igm.load_filter(CASES / "cigale_energy.dat")
    assert band.pivot().value == pytest.approx(PIVOTS["energy"], abs=0.06)
    assert "per unit energy" in igm.load_filter(band).meta["igmtrans"]["converted"]
    band = igm.load_filter(CASES / "cigale_energy.dat", detector="photon")
    assert band.pivot().value == pytest.approx(PIVOTS["photon"], abs=0.06)
    assert "converted" not in band.meta["igmtrans"]


def toy_band(**meta):
    wave, response = np.loadtxt(CASES / "cigale_energy.dat").T
    return Table({"wave (AA)": wave, "response": response}, meta=meta)


@pytest.mark.parametrize("counts", PIVOTS)
@pytest.mark.parametrize("remark", ["{}", "Type: {}", "{}-counting detector"])
@pytest.mark.parametrize("form", ["ascii.commented_header", "ascii.ecsv", "fits"])
def test_counting_that_a_comment_states(counts, remark, form):
    table = toy_band(comments=[remark.format(counts)])
    table.write("band", format=form)
    for source in ("band", table):
        pivot = igm.load_filter(source).pivot().value
        assert pivot == pytest.approx(PIVOTS[counts], abs=0.06)


def test_counting_that_is_in_doubt():
    with pytest.warns(igm.IGMWarning, match="taken to count photons"):
        igm.load_filter(toy_band(comments=["From an energy-counting bolometer, 1990"]))
    with pytest.raises(igm.FileFormatError, match="both photons and energy"):
        igm.load_filter(toy_band(comments=["photon"], TRANS_TYPE="energy"))


def test_pandas():
    frame = pd.DataFrame({"wavelength": [400, 450, 500], "response": [0, 0.8, 0]})
    sources = [
        frame,
        frame.astype(object),
        frame.set_index("wavelength"),
        frame.set_index("wavelength")["response"],
        (frame["wavelength"], frame["response"]),
        frame.to_records(index=False),
    ]
    for source in sources:
        assert igm.load_filter(source, wavelength_unit="nm")(4250) == 0.4


def test_band_divided_by_a_table():
    def table(low, high, values):
        return SpectralElement(Empirical1D, points=[low, high], lookup_table=values)

    top_hat = SpectralElement(Box1D, amplitude=1, x_0=4500, width=1000)
    for band in (table(4000, 5000, [1, 1]), top_hat):
        ratio = igm.load_filter(band / table(3000, 6000, [0.3, 0.6]))
        assert ratio([2000, 3500, 4500]).value.tolist() == pytest.approx(
            [0, 0, 1 / 0.45]
        )
        seen = igm.Photometer((WAVE, FLAT), [ratio]).observe_intrinsic(0)
        assert seen.magnitude(0).value == ab(23.9)
        with pytest.raises(ValueError, match=r"from 4800 to .*Extend the table"):
            igm.load_filter(band / table(3000, 4800, [1, 1]))
