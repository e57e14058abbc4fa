"""Pipelines' products: flags, air, FITS images, spectra in rows, binary tables."""

import re
import sys
from pathlib import Path

import astropy.units as u
import h5py
import numpy as np
import pandas as pd
import pytest
import specutils
from astropy.cosmology import Planck18
from astropy.io import fits
from astropy.nddata import InverseVariance
from astropy.table import Table
from astropy.wcs import WCS

import igmtrans as igm
from igmtrans._readers.catalogs import read_catalog

MORE = Path(__file__).resolve().parents[3] / "shared" / "more_files"
WAVE = np.linspace(5000, 5090, 10)
ONES = np.ones(10)
BAD = np.arange(10) == 4
GAP = [[5030, 5050]]
AXIS = {"CRVAL1": 5000.0, "CRPIX1": 1, "CDELT1": 10.0, "CUNIT1": "Angstrom"}


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def more():
    if not MORE.is_dir():
        pytest.skip("needs other people's files in ../shared/more_files")
    return MORE


def load(source, **options):
    return igm.load_spectrum(source, **{"z": 0, **options})


def span(spectrum):
    return spectrum.waverange.value.tolist()


def jy(spectrum, wavelength=5020):
    return spectrum(wavelength, flux_unit="Jy").value


def gaps(spectrum):
    return np.round(spectrum.meta["igmtrans"].get("gaps", []), 6).tolist()


def near(value, rel=1e-5):
    return pytest.approx(value, rel=rel, abs=0)


def refusal(source, **options):
    with pytest.raises(igm.FileFormatError) as caught:
        load(source, **options)
    return str(caught.value)


def table(**columns):
    return Table({"wave": WAVE * u.AA, "flux": ONES * u.Jy, **columns})


def table_hdu(columns, name="", **header):
    hdu = fits.BinTableHDU(Table(columns), name=name)
    hdu.header.update(header)
    return hdu


def image(data, name="", **header):
    hdu = fits.ImageHDU(np.asarray(data), name=name)
    hdu.header.update(header)
    return hdu


def saved(*hdus, **header):
    primary = fits.PrimaryHDU()
    primary.header.update(header)
    fits.HDUList([primary, *hdus]).writeto("file.fits", overwrite=True)
    return "file.fits"


# Headings and advice


@pytest.mark.parametrize(
    ("heading", "scale"),
    [
        ("flux_micro_Jy", 1e-6),
        ("flux nano Jy", 1e-9),
        ("flux (milli-Jansky)", 1e-3),
        ("flux_nanoJy", 1e-9),
        ("f_nu_Jy", 1),
    ],
)
def test_prefix_in_a_heading(heading, scale):
    assert jy(load(Table({"wave_nano_meters": WAVE / 10, heading: ONES}))) == near(
        scale
    )


@pytest.mark.parametrize(
    "heading",
    [
        "flux_u_Jy",
        "flux_mu_Jy",
        "flux_n_Jy",
        "flux m Jy",
        "flux_micro (Jy)",
        "flux in thousands (Jy)",
    ],
)
def test_part_of_a_unit_is_never_dropped(heading):
    for spelt in (heading, heading.upper(), heading.title()):
        assert "flux_unit=..." in refusal(Table({"wave": WAVE * u.AA, spelt: ONES}))


def test_number_that_names_no_column_is_no_position():
    source = Table({"wave": WAVE * u.AA, "2": ONES * u.Jy, "0": 2 * ONES * u.Jy})
    assert "'1' does not pick" in refusal(source, columns=("wave", "1"))
    assert jy(load(source, columns=("wave", 1))) == near(1)


# Flags


@pytest.mark.parametrize(
    "columns",
    [
        {"OPT_MASK": BAD},
        {"OPT_FLAM_IVAR": 1.0 - BAD},
        {"OPT_FLAM_SIG": np.where(BAD, np.nan, 1)},
        {"OPT_MASK": ~BAD, "OPT_FLAM_IVAR": 1.0 - BAD},
        {"mask": 1 - BAD, "ivar": 1.0 - BAD},
    ],
)
def test_flags_that_share_the_name_of_the_flux(columns):
    flux = np.where(BAD, 99, 1) * u.Jy
    other = {"BOX_MASK": WAVE > 5070, "OPT_COUNTS_IVAR": 1.0 * (WAVE > 5010)}
    source = Table({"OPT_WAVE": WAVE * u.AA, "OPT_FLAM": flux, **columns, **other})
    spectrum = load(source, columns=("OPT_WAVE", "OPT_FLAM"))
    assert gaps(spectrum) == GAP
    assert span(spectrum) == [5000, 5090]


def test_mask_of_good_pixels_that_the_weights_do_not_confirm():
    assert gaps(load(table(mask=ONES, ivar=ONES))) == []
    with pytest.warns(igm.IGMWarning, match="taken as the good pixels"):
        assert gaps(load(table(mask=~BAD, ivar=ONES))) == GAP


@pytest.mark.parametrize("filler", [0, -1, 1e-13, np.inf])
def test_flagged_row_is_not_validated(filler):
    source = table(ivar=1.0 - (WAVE == 5000))
    source["wave"][0] = filler
    assert span(load(source)) == [5010, 5090]
    assert gaps(load(source, outside="zero")) == []
    source["ivar"][0] = 1
    if filler != 1e-13:
        assert "a wavelength must be" in refusal(source)


@pytest.mark.parametrize("name", ["ivar", "err"])
def test_wholly_flagged_spectrum_warns(name):
    with pytest.warns(igm.IGMWarning, match="seems to hold no measurement"):
        load(table(flux=0 * ONES * u.Jy, **{name: 0 * ONES}))


def test_only_serious_bits_of_an_hst_flag():
    columns = table(DQ=np.where(BAD, 4, 1024))
    assert gaps(load(saved(table_hdu(columns, SDQFLAGS=31743)))) == GAP
    assert gaps(load(saved(table_hdu(columns), SDQFLAGS=31743))) == GAP
    assert gaps(load(saved(table_hdu(columns, SDQFLAGS=0)))) == []


# Frames


@pytest.mark.parametrize("key", ["ZSPEC", "Z_SPEC", "HIERARCH universe.redshift"])
@pytest.mark.parametrize("is_primary", [False, True])
def test_redshift_in_a_header_is_named(key, is_primary):
    header = {key: 2.5}
    hdu = table_hdu(table(), **({} if is_primary else header))
    with pytest.warns(igm.IGMWarning, match=r"observed spectrum.*z=2\.5,"):
        igm.load_spectrum(saved(hdu, **(header if is_primary else {})))


def in_text(head):
    np.savetxt("air.dat", np.column_stack([WAVE, ONES]), header=head)
    return "air.dat"


def in_votable():
    source = table(wave=WAVE / 10 * u.nm)
    source["wave"].meta["ucd"] = "em.wl;obs.atmos"
    source.write("air.xml", format="votable")
    return "air.xml"


IN_AIR = {
    "name": lambda: Table({"wave_air": WAVE * u.AA, "flux": ONES * u.Jy}),
    "phrase": lambda: in_text("Air_wavelength(AA) flux(Jy)"),
    "comment": lambda: in_text("Wavelengths are in air\nwave(AA) flux(Jy)"),
    "UCD": lambda: saved(table_hdu(table(), TUCD1="em.wl;obs.atmos")),
    "VOTable": in_votable,
    "keyword": lambda: saved(table_hdu(table(), AIRORVAC="air")),
    "primary keyword": lambda: saved(table_hdu(table()), AIRORVAC="AIR"),
    "not vacuum": lambda: saved(image(ONES, BUNIT="Jy", **AXIS), VACUUM=False),
    "axis": lambda: saved(image(ONES, CTYPE1="AWAV", BUNIT="Jy", **AXIS)),
    "specutils": lambda: specutils.Spectrum(
        flux=ONES * u.Jy, wcs=WCS({"CTYPE1": "AWAV", **AXIS})
    ),
}


@pytest.mark.parametrize("kind", IN_AIR)
def test_air_is_converted(kind):
    spectrum = load(IN_AIR[kind]())
    assert span(spectrum)[0] == pytest.approx(5001.39, abs=0.006)
    assert spectrum.meta["igmtrans"]["wavelengths"] == "converted from air"
    assert span(igm.load_spectrum(spectrum)) == span(spectrum)


def test_air_at_known_lines_and_where_it_is_not_converted():
    # Mg II and H alpha in air and in vacuum, as NIST lists them.
    band = igm.load_filter(Table({"wave_air": [2795.528, 6562.80] * u.AA, "T": [1, 1]}))
    assert band.waveset.value[1:-1] == pytest.approx([2796.352, 6564.61], abs=0.005)
    far_uv = Table({"wave_air": [1500, 1501] * u.AA, "flux": [1, 1] * u.Jy})
    assert span(load(far_uv)) == [1500, 1501]
    assert span(load(table(wave_air=(WAVE - 1) * u.AA, airmass=ONES))) == [5000, 5090]
    head = "Air wavelengths were converted to vacuum\nwave(AA) flux(Jy)"
    assert span(load(in_text(head))) == [5000, 5090]


def test_cigale_luminosity_is_on_observed_wavelengths():
    rest = 1e30 * u.W / u.nm
    columns = {"wavelength": WAVE / 10 * u.nm, "Fnu": ONES * u.mJy}
    columns["L_lambda_total"] = ONES * rest / 2
    path = saved(table_hdu(columns, **{"HIERARCH universe.redshift": "1.0"}))
    spectrum = load(path, z=1, columns=("wavelength", "L_lambda_total"))
    at_10_pc = (rest / (4 * np.pi * (10 * u.pc) ** 2)).to_value("erg/(s cm2 AA)")
    assert spectrum(2510, flux_unit="flam").value == near(at_10_pc)
    assert jy(load(path)) == near(1e-3)
    assert jy(load(path, z=1, curve="L_lambda_total"), 2510) == jy(spectrum, 2510)
    assert "give z=0" in refusal(path, z=1, format="table", columns=(0, 2))


# Codes and pipelines


def cloudy(*blocks, end="#" * 27, mesh=(3.04e-9, 0.5, 0.7)):
    text = (
        "#Cont  nu\tincident\ttrans\tDiffOut\tnet trans\treflc\ttotal\treflin\toutlin"
    )
    text += "\tlineID\tcont\tnLine\n"
    for flux in blocks:
        for energy, label in zip(mesh, ["    ", "H  1", "He 2"], strict=True):
            numbers = "\t".join([f"{energy:.5e}", *[f"{flux:.3e}"] * 8])
            text += f"{numbers}\t{label}\t{label}\t1.00\n"
        text += end + "\n"
    Path("model.cont").write_text(text)
    return "model.cont"


def nu_f_nu(spectrum):
    wavelength = spectrum.waverange[0]
    return (spectrum(wavelength, flux_unit="flam") * wavelength).value


def test_cloudy_iterations_and_grids():
    path = cloudy(1, 2, 3)
    assert span(load(path, curve="total"))[0] == near(911.267 / 0.7)
    assert nu_f_nu(load(path, curve="total")) == near(3)
    assert nu_f_nu(load(path, curve="total iteration 1")) == near(1)
    path = cloudy(1, 2, end="#" * 27 + " GRID_DELIMIT -- grid")
    assert "picks none" in refusal(path, curve="total")
    assert nu_f_nu(load(path, curve="total model 1")) == near(2)
    Path(path).write_text("".join(Path(path).read_text().splitlines(True)[:-2]))
    assert "line 6: the 2 rows from here" in refusal(path, curve=0)
    message = refusal(cloudy(1, mesh=(0.1, 0.5, 0.7)), curve="total")
    assert message.endswith("add wavelength_unit=...")


def test_sdss_v_units():
    columns = {"FLUX": 2 * ONES, "LOGLAM": np.log10(WAVE), "IVAR": ONES}
    units = {"TUNIT1": "10^-17 ergs/s/cm^2/Angs", "TUNIT2": "log10(Angs)"}
    for form in (None, "table"):
        spectrum = load(saved(table_hdu(columns, "COADD", **units)), format=form)
        assert span(spectrum) == near([5000, 5090])
        assert spectrum(5020, flux_unit="flam").value == near(2e-17)


def test_pypeit():
    counts = {"OPT_WAVE": WAVE, "OPT_COUNTS": ONES, "OPT_MASK": ~BAD}
    box = {"BOX_WAVE": WAVE + 1, "BOX_FLAM": 3 * ONES, "BOX_MASK": ONES > 0}
    fluxed = table_hdu({**counts, "OPT_FLAM": 2 * ONES, **box}, "SPAT0001")
    path = saved(fluxed, table_hdu(counts, "SPAT0002"))
    spectrum = load(path, curve="SPAT0001")
    assert spectrum(5020, flux_unit="flam").value == near(2e-17)
    assert gaps(spectrum) == GAP
    spectrum = load(path, hdu=1, columns=("BOX_WAVE", "BOX_FLAM"))
    assert spectrum(5020, flux_unit="flam").value == near(3e-17)
    assert gaps(spectrum) == []
    assert "'counts' is not a known flux density unit" in refusal(path, curve=1)


def x1d(flux, **more):
    rows = np.shape(flux)[:-1]
    wave = np.where(np.isnan(flux), np.nan, WAVE / 1e4)
    flags = np.zeros((*rows, WAVE.size), int)
    return {"WAVELENGTH": wave, "FLUX": flux, "SURF_BRIGHT": flux, "DQ": flags, **more}


def test_slits_that_are_named_by_numbers():
    slits = [
        table_hdu(x1d(flux * ONES), "EXTRACT1D", SLTNAME=name, SOURCEID=source)
        for flux, name, source in [(1, "2", 4711), (2, "0", 815), (3, "71", 42)]
    ]
    path = saved(*slits)
    assert "none of its curves: 0 '2' (source '4711')" in refusal(path, curve="1")
    for curve, flux in [("2", 1), ("815", 2), ("71", 3), (1, 2)]:
        assert jy(load(path, curve=curve)) == near(flux)
    with pytest.warns(igm.IGMWarning, match="2 was taken as a position"):
        assert jy(load(path, curve=2)) == near(3)


def test_jwst_slitless_has_a_source_in_each_row():
    flux = np.array([ONES, np.where(WAVE > 5060, np.nan, 2)])
    exposure = table_hdu(x1d(flux, SOURCE_ID=[31, 17]), "EXTRACT1D")
    spectrum = load(saved(exposure), curve="17")
    assert (jy(spectrum), span(spectrum)) == (near(2), near([5000, 5060]))
    path = saved(exposure, table_hdu(x1d(3 * flux, SOURCE_ID=[31, 17]), "EXTRACT1D"))
    assert "picks 2 of its curves" in refusal(path, curve="17")
    for options in ({"curve": "17", "hdu": 2}, {"curve": "17 in hdu 2"}):
        assert jy(load(path, **options)) == near(6)


@pytest.mark.parametrize("form", [None, "fits", "ecsv", "parquet", "hdf5", "ragged"])
def test_any_table_with_a_spectrum_in_each_row(form):
    source = Table({"order": [97, 98], "wave": [WAVE, WAVE + 100] * u.AA})
    source["flux"] = [ONES, 2 * ONES] * u.Jy
    if form == "ragged":
        for name in ("wave", "flux"):
            cells = np.array([source[name][0][:5], source[name][1]], object)
            source[name] = Table.Column(cells, unit=source[name].unit)
        form = "fits"
    if form:
        extra = {"path": "orders", "serialize_meta": True} if form == "hdf5" else {}
        source.write(f"orders.{form}", **extra)
        source = f"orders.{form}"
    assert "2 curves: 0 '97', 1 '98'" in refusal(source)
    spectrum = load(source, curve="98")
    assert (jy(spectrum, 5120), span(spectrum)) == (near(2), [5100, 5190])


def test_specutils_objects_with_several_spectra():
    flux, ivar = [ONES, 2 * ONES] * u.Jy, InverseVariance([ONES, 1.0 - BAD])
    parts = {"flux": flux, "uncertainty": ivar, "mask": np.zeros((2, 10), bool)}
    plate = specutils.Spectrum(spectral_axis=WAVE * u.AA, **parts)
    collection = specutils.SpectrumCollection.from_spectra([plate[0], plate[1]])
    for source in (plate, collection):
        assert "it holds 2 curves" in refusal(source)
        assert jy(load(source, curve=1)) == near(2)
        assert gaps(load(source, curve=1)) == GAP
    with pytest.raises(TypeError, match=r"spectra\[0\]"):
        load(specutils.SpectrumList([plate[0], plate[1]]))


# FITS images

IRAF = {"CTYPE1": "LINEAR", "WAT1_001": "wtype=linear units=Angstroms", "CRPIX1": 1}


@pytest.mark.parametrize(
    ("header", "ends"),
    [
        (AXIS, [5000, 5090]),
        (AXIS | {"CTYPE1": "WAVE", "CRPIX1": 3, "CUNIT1": "nm"}, [49800, 50700]),
        (AXIS | {"CTYPE1": "WAVE-LOG"}, [5000, 5000 * np.exp(90 / 5000)]),
        (AXIS | {"PC1_1": -2.0}, [4820, 5000]),
        (AXIS | {"PC001001": 2.0}, [5000, 5180]),
        (AXIS | {"CRVAL1": "5000", "CTYPE2": "RA---TAN", "CDELT2": 0}, [5000, 5090]),
        (IRAF | {"CRVAL1": 5000, "PC1_1": 10}, [5000, 5090]),
        (
            AXIS | {"CTYPE1": "VOPT", "CUNIT1": "km/s", "RESTWAV": 5e-7, "CRVAL1": 0},
            [5000, 5000 * (1 + 90 / 299792.458)],
        ),
        (IRAF | {"CRVAL1": 5000, "CDELT1": 1, "CD1_1": 10}, [5000, 5090]),
        (IRAF | {"CRVAL1": 3.7, "CD1_1": 1e-3, "DC-FLAG": 1}, [10**3.7, 10**3.709]),
    ],
)
def test_axis_of_an_image(header, ends):
    flux = image(ONES, BUNIT="10**(-20)*erg/s/cm**2/Angstrom", **header)
    spectrum = load(saved(flux))
    assert span(spectrum) == near(ends, 1e-9)
    assert spectrum(ends[0] + 1, flux_unit="flam").value == near(1e-20)


@pytest.mark.parametrize(
    "more",
    [
        {"CTYPE1": "WAVE-V2W", "RESTWAV": 4e-7},
        {"CTYPE1": "WAVE-A2W"},
        {"CTYPE1": "WAVE", "PC1_2": 0.3, "CRPIX2": 1},
    ],
)
def test_axis_is_that_of_astropy_from_the_whole_header(more):
    rows = image([ONES, ONES], BUNIT="Jy", **AXIS | more)
    metres, _ = WCS(rows.header).wcs_pix2world([0, 9], [1, 1], 0)
    assert span(load(saved(rows), curve=1)) == near(metres * 1e10, 1e-12)


@pytest.mark.parametrize(
    "header",
    [{"CTYPE1": "MULTISPE"}, {"CTYPE1": "VRAD"}, {"DC-FLAG": 2}, {"DC-FLAG": -1}],
)
def test_axis_that_is_not_read(header):
    assert "with specutils" in refusal(saved(image(ONES, BUNIT="Jy", **AXIS | header)))


def test_images_beside_the_flux():
    flux = image(ONES, "DATA", BUNIT="Jy", **AXIS | {"CDELT1": 99.0})
    grid = image(WAVE * 1e-10, "WAVELENGTH", BUNIT="meter")
    sky = image(7 * ONES, "SKY", BUNIT="Jy")
    for flag in (image(np.where(BAD, np.nan, 1), "STAT"), image(1 * BAD, "DQ")):
        path = saved(flux, flag, sky, grid)
        assert (span(load(path)), gaps(load(path))) == (near([5000, 5090]), GAP)
    assert jy(load(path, hdu="SKY")) == near(7)
    assert "has extensions 1 'DATA', 2 'DQ'" in refusal(path, hdu=9)
    path = saved(image(1e-15 * ONES, "DATA"), image(0 * ONES, "GTO_FLAG"), grid)
    assert load(path)(5020, flux_unit="flam").value == near(1e-22)


def test_image_with_several_rows_or_no_units():
    rows = image([[ONES], [2 * ONES]], BUNIT="Jy", CTYPE1="LINEAR", **AXIS)
    assert jy(load(saved(rows), curve=1)) == near(2)
    bare = image(ONES * 1e-17, CRVAL1=5000, CRPIX1=1, CDELT1=10, CTYPE1="WAVE")
    assert "wavelength_unit=..., flux_unit=..." in refusal(saved(bare))


# Other binary files


def test_files_that_we_do_not_read_name_a_way_in():
    arms = [image(WAVE, "B_WAVELENGTH"), image([ONES, ONES], "B_FLUX")]
    desi = saved(table_hdu({"TARGETID": [1, 2]}, "FIBERMAP"), *arms)
    Path("bc03.ised").write_bytes(
        np.arange(9, dtype="<i4").tobytes() * 9 + b"\x07" * 400
    )
    with h5py.File("grid.hdf5", "w") as file:
        file["axes/ages"], file["spectra/wavelength"] = [1.0, 2], WAVE
        file["spectra/incident"] = np.ones((2, 3, 10))
    for path in (desi, "bc03.ised", "grid.hdf5"):
        assert re.search("specutils.*pair of arrays", refusal(path))


@pytest.mark.parametrize(
    ("stored", "attrs"),
    [
        (
            np.where(BAD, -32768, 500).astype("i2"),
            {"scale_factor": 1e-3, "add_offset": 0.5, "_FillValue": -32768},
        ),
        (np.where(BAD, 9.96921e36, 1).astype("f4"), {"_FillValue": 9.96921e36}),
        (
            np.where(BAD, -1, -56).astype("i1"),
            {"missing_value": -1, "_Unsigned": "true", "scale_factor": 0.005},
        ),
    ],
)
def test_packed_hdf5(stored, attrs):
    with h5py.File("packed.nc", "w") as file:
        file["wavelength"], file["flux"] = WAVE, stored
        file["wavelength"].attrs["units"] = "Angstrom"
        file["flux"].attrs.update(units="Jy", **attrs)
    assert (jy(load("packed.nc")), gaps(load("packed.nc"))) == (near(1), GAP)


def test_long_list_of_tables_says_that_it_is_cut():
    path = saved(*(table_hdu(table(), f"T{i}") for i in range(15)))
    assert "12 'T11' and 3 more, up to number 15" in refusal(path)


CATALOGUE = {"id": ["001", "\N{GREEK SMALL LETTER ALPHA}"], "redshift": [2.5, np.nan]}


def as_parquet():
    pd.DataFrame(CATALOGUE).to_parquet("catalogue")


def as_datasets():
    with h5py.File("catalogue", "w") as file:
        for name, values in CATALOGUE.items():
            file[f"photometry/{name}"] = values


@pytest.mark.parametrize(
    ("write", "module"), [(as_parquet, "pyarrow.parquet"), (as_datasets, "h5py")]
)
def test_binary_catalogue(write, module, monkeypatch):
    write()
    catalogue = read_catalog("catalogue", skip_bad=True, keep_columns=True)
    assert catalogue.z.tolist() == [2.5, None]
    assert list(catalogue.table["id"]) == CATALOGUE["id"]
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(igm.FileFormatError, match=f"pip install {module[:4]}"):
        read_catalog("catalogue")


def test_parquet_with_missing_cells():
    large = pd.array([2**60 + 1, None], dtype="Int64")
    pd.DataFrame({"z": [1.0, 2], "name": [None, "b"], "n": large}).to_parquet("file")
    found = read_catalog("file", keep_columns=True).table
    assert found["name"].tolist() == [None, "b"]
    assert found["n"].tolist() == [2**60 + 1, None]


def test_hdu_picks_a_table_of_an_hdf5_file():
    with h5py.File("two.h5", "w") as file:
        file["near/z"], file["far/z"] = [1.0], [6.0]
    with pytest.raises(igm.FileFormatError, match="tables 0 'far', 1 'near'"):
        read_catalog("two.h5")
    assert read_catalog("two.h5", hdu="near").z.tolist() == [1]


# Files as observers have them


@pytest.mark.parametrize(
    ("name", "options", "ends"),
    [
        ("pypeit_spec1d.fits", {"curve": 1}, [18648.7, 25192.2]),
        ("eso_vandels.fits", {}, [4802.6, 10300.7]),  # 4801.25 to 10297.86 in air
        ("image_linear.fits", {}, [6100, 10250]),
        ("image_loglinear.fits", {}, [3811.5, 10931.6]),
        ("image_muse.fits", {}, [4602.6, 7184.3]),
        # These two have flagged pixels at both ends.
        ("stis_echelle_x1d.fits", {"curve": 0}, [2087.8, 2122.5]),
        ("jades_z13_1D.fits", {}, [6051.5, 52901.8]),
    ],
)
def test_real_observed_spectra(more, name, options, ends):
    with pytest.warns(igm.IGMWarning, match="observed spectrum"):
        spectrum = igm.load_spectrum(more / name, **options)
    assert span(spectrum) == pytest.approx(ends, abs=0.06)


def test_real_cigale_model(more):
    box = {"box": ([6000, 7000] * u.AA, [1, 1])}
    for column in ("Fnu", "L_lambda_total"):
        path, columns = more / "cigale_best_model.fits", ("wavelength", column)
        spectrum = igm.load_spectrum(path, z=0.5133, columns=columns)
        seen = igm.Photometer(spectrum, box).observe_intrinsic(0.5133)
        # The luminosity is put at Planck18's distance, and not at the header's.
        ratio = Planck18.luminosity_distance(0.5133).to_value(u.m) / 9.060678e25
        shift = 0 if column == "Fnu" else 5 * np.log10(ratio)
        assert seen.magnitude("box").value == pytest.approx(23.577 + shift, abs=0.002)


def test_real_models_filters_and_catalogues(more):
    model = igm.load_spectrum(more / "cloudy_c17.cont", curve="total")
    assert span(model)[1] == near(911.267 / 3.04473e-09)
    with pytest.raises(igm.FileFormatError, match=r"add wavelength_unit=\.\.\.$"):
        igm.load_filter(more / "euclid_vis_svo.dat")
    for suffix, first in (("parquet", 0.0204), ("hdf5", 0.1227)):
        z = read_catalog(more / f"rail_catalogue.{suffix}").z
        assert (z.size, z[0]) == (100, pytest.approx(first, abs=5e-5))
