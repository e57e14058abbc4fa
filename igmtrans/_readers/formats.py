"""From a path to the one table that holds a filter or a spectrum.

Each code's format is a function that recognises the code's files and returns an `Entry`
for each curve in them. `FORMATS` lists these functions in the order in which they are
tried. A file that none of them recognises is read as a general table, or as a FITS
image.
"""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from itertools import islice, pairwise
from numbers import Real
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table

from .._errors import Argument, FileFormatError, parts_of, worded
from .astropy_tables import from_table, plain_meta
from .binary_tables import (
    Extension,
    extensions_of,
    has_extensions,
    has_wavelength_axis,
    image_column,
    is_parquet,
    listing,
    pick_table,
    wavelength_axis,
)
from .columns import WAVELENGTH, row_names
from .files import OWN_READER, PathLike, is_fits, nonblank_lines, read_bytes
from .reading import Convention, Reading, age_name, choose, require_one_of
from .table import (
    FLAGS,
    QUALIFIED_FLAGS,
    TRUTH,
    Column,
    RawTable,
    name_key,
    parsing,
    shown,
)
from .text_cells import to_number
from .text_table import parse_any, read_plain
from .units import FLAM, LUMINOSITY, NU_F_NU, is_spectral, parse_unit

Line = tuple[int, str]  # a line's number and text
Curve = tuple[RawTable, Convention]

GENERAL = "table"  # the value of format= that switches the codes' formats off
_HEAD = 60  # lines within which a format must show itself


class CurveFile:
    """The content of a file, as lines of text or as tables and images."""

    def __init__(self, data: bytes, label: str, hdu: int | str | None) -> None:
        self.data, self.label, self.hdu = data, label, hdu
        self.is_text = not (has_extensions(data) or is_parquet(data))

    def lines(self) -> Iterator[Line]:
        """Yield the lines that are not blank, trimmed, each with its number."""
        if self.is_text:
            for number, line in nonblank_lines(self.data, self.label):
                yield number, line.strip()

    @cached_property
    def head(self) -> list[Line]:
        """The first of the `lines`."""
        return list(islice(self.lines(), _HEAD))

    @cached_property
    def extensions(self) -> list[Extension]:
        """Every table and image of a FITS or HDF5 file."""
        return extensions_of(self.data, self.label) if has_extensions(self.data) else []

    @property
    def images(self) -> list[Extension]:
        """Every FITS image."""
        return [extension for extension in self.extensions if not extension.columns]

    def tables_with(self, *columns: str) -> list[Extension]:
        """Return the tables that have these columns, and that `hdu` allows."""
        return [
            table
            for table in self.extensions
            if set(columns) <= set(table.columns)
            and (self.hdu is None or table.is_picked_by(self.hdu))
        ]

    def table(self, parse: Callable[..., RawTable] | None = None) -> RawTable:
        """Read the file as one table, in any of the general formats unless told."""
        parse = parse or partial(parse_any, hdu=self.hdu)
        table = parse(self.data, self.label)
        texts = {
            i: c.first_text[1] for i, c in enumerate(table.columns) if c.first_text
        }
        has_flags = texts.keys() & table.matching(QUALIFIED_FLAGS)
        if table.is_text and (
            has_flags or TRUTH.keys() & map(str.lower, texts.values())
        ):
            return parse(self.data, self.label, keep_text=True)
        return table

    def rows(self, rows: Sequence[Line], names: Sequence[str]) -> RawTable:
        """Read some lines as a table whose columns have these `names`."""
        text, last = [], 1
        for number, line in rows:  # blank lines keep the numbers in messages right
            text.append("\n" * (number - last) + line)
            last = number
        table = parse_any("".join(text).encode(), self.label)
        first = next((row for row in rows if not _is_comment(row[1])), rows[0])
        is_whole = table.lines is not None and table.lines[0] == first[0]
        if len(table.columns) != len(names) or not is_whole:
            raise self.error(first, f"a row of {len(names)} numbers")
        for column, name in zip(table.columns, names, strict=True):
            column.name, column.unit = name, None
        return table

    def numbers(self, line: Line, count: int, what: str) -> np.ndarray:
        """Read a line of `count` numbers."""
        values = _numbers_in(line[1])
        if values is None or len(values) != count:
            raise self.error(line, f"{count:,} numbers, {what}")
        return np.array(values)

    def error(self, line: Line, expected: str) -> FileFormatError:
        """Return the error for a line that is not what the format has there."""
        return FileFormatError(
            f"{self.label}, line {line[0]}: expected {expected}, not {shown(line[1])}. "
            "Is the file damaged or cut short?"
        )


def _is_comment(line: str) -> bool:
    """Tell whether a trimmed line is a comment."""
    return line.startswith("#")


def _numbers_in(line: str) -> list[float] | None:
    """Return the numbers on a line, or None if it has anything else."""
    values = []
    for word in line.split():
        if (value := to_number(word)) is None:
            return None
        values.append(value)
    return values


class Entry(NamedTuple):
    """One curve of a file. It has a `name` if the format can hold several."""

    read: Callable[[], Curve]
    name: str = ""
    source_id: str = ""  # by which curve= can pick it too


def _only(table: RawTable, convention: Convention) -> list[Entry]:
    """Return the entries of a file that has one table, which has been read."""
    return [Entry(lambda: (table, convention))]


class Format(NamedTuple):
    """One code's kind of file."""

    name: str  # the value of format=
    holds: str  # "filter" or "spectrum"
    layout: str  # what its files have, for a message
    # It finds no entries in another kind of file. The flag is set if format= names it.
    entries: Callable[[CurveFile, bool], list[Entry]]


# Filters


def _cigale_filter(file: CurveFile, forced: bool) -> list[Entry]:
    """Find CIGALE's filter, whose second comment is ``photon`` or ``energy``."""
    texts = [text for _, text in file.head]
    comments = [text.lstrip("# \t").lower() for text in texts if _is_comment(text)]
    rows = [text for text in texts if not _is_comment(text)]
    if not rows or len(_numbers_in(rows[0]) or ()) != 2:
        return []
    if not forced and (len(comments) < 3 or comments[1] not in ("photon", "energy")):
        return []
    # A heading or a stated unit shows that someone has adapted the file.
    table = file.table()
    if is_spectral(parse_unit(table.columns[0].unit)) or "wavelengthunit" in table.meta:
        return _only(table, Convention())
    table = file.rows(list(file.lines())[texts.index(rows[0]) :], ["", ""])
    table.notes = comments
    return _only(table, Convention(0, (1,), 1, u.AA))


_EAZY_TITLE = re.compile(r"([0-9]{1,9})\s+(\S+).*")
_EAZY_COLUMNS = ("index", "wavelength", "response")


def _is_eazy_title(text: str) -> bool:
    """Tell whether a line is a count of rows followed by a filter's name."""
    return bool(_EAZY_TITLE.fullmatch(text)) and _numbers_in(text) is None


def _eazy_filters(file: CurveFile, forced: bool) -> list[Entry]:
    """Find EAZY's ``FILTER.RES``: for each filter a title, then numbered rows."""
    head = [text for _, text in file.head if not _is_comment(text)]
    if len(head) < 3 or not _is_eazy_title(head[0]):
        return []
    if not forced and is_spectral(parse_unit(head[0].split()[1])):
        return []  # the 2011 format's count and unit
    starts = [(_numbers_in(text) or [])[:-2] for text in head[1:3]]
    if not forced and starts != [[1], [2]]:
        return []
    lines = [line for line in file.lines() if not _is_comment(line[1])]
    entries, start = [], 0

    def read(rows: list[Line]) -> Curve:
        return file.rows(rows, _EAZY_COLUMNS), Convention(1, (2,), 2, u.AA)

    while start < len(lines):
        title = _EAZY_TITLE.fullmatch(lines[start][1])
        if not title or not _is_eazy_title(title[0]):
            raise file.error(lines[start], "the count and name of the next curve")
        count = int(title[1])
        rows = lines[start + 1 : start + 1 + count]
        if not rows or len(rows) < count:
            raise file.error(lines[start], f"the count of the {len(rows):,} rows left")
        entries.append(Entry(partial(read, rows), title[2]))
        start += 1 + count
    return entries


# Models

_STARBURST99_HEADING = re.compile(r"[#\s]*TIME\s+\[YR\]\s+WAVELENGTH\s+(\[A\]\s+)?LOG")
# By the number of columns: their names, and those that are log10 of erg/s/Angstrom.
_STARBURST99_LAYOUTS = {
    5: (("TIME", "WAVELENGTH", "LOG TOTAL", "LOG STELLAR", "LOG NEBULAR"), (2, 3, 4)),
    4: (("TIME", "WAVELENGTH", "LOG(LUMINOSITY)", "NORMALIZED SPECTRUM"), (2,)),
}
_STARBURST99_ZERO = -15  # what it writes as the logarithm of no light


def _read_starburst99_age(table: RawTable, rows: slice, usual: int) -> Curve:
    """Read the `rows` of one age, which should have the `usual` number of rows."""
    if rows.stop == len(table) and rows.stop - rows.start < usual:
        cause = f"this age has {rows.stop - rows.start:,} rows, but the first {usual:,}"
        raise table.error(f"{cause}. The file is cut short.", rows.start)
    luminosities = _STARBURST99_LAYOUTS[len(table.columns)][1]
    columns = [Column(column.values[rows], column.name) for column in table.columns]
    for position in luminosities:
        values = columns[position].values
        columns[position].values = np.where(
            values == _STARBURST99_ZERO, -np.inf, values
        )
    lines = None if table.lines is None else table.lines[rows]
    convention = Convention(1, luminosities, 2, u.AA, LUMINOSITY, log_flux=True)
    return RawTable(table.label, columns, lines), convention


def _starburst99_output(file: CurveFile, forced: bool) -> list[Entry]:
    """Find Starburst99's ``.spectrum1`` or ``.uvline1``, with age after age."""
    headings = [
        i for i, (_, text) in enumerate(file.head) if _STARBURST99_HEADING.match(text)
    ]
    if not headings and not forced:
        return []
    after = headings[0] + 1 if headings else 0
    widths = [len(_numbers_in(text) or ()) for _, text in file.head[after : after + 3]]
    if not (known := [width for width in widths if width in _STARBURST99_LAYOUTS]):
        return []
    table = file.rows(list(file.lines())[after:], _STARBURST99_LAYOUTS[known[0]][0])
    for column in table.columns[:3]:
        table.require(np.isfinite(column.values), column, "a value must be a number")
    years = table.columns[0].values
    starts = [0, *(np.flatnonzero(years[1:] != years[:-1]) + 1).tolist(), len(table)]
    return [
        Entry(
            partial(_read_starburst99_age, table, slice(a, b), starts[1]),
            age_name(years[a]),
        )
        for a, b in pairwise(starts)
    ]


_STARBURST99_FIGURE_TITLE = re.compile(r"[#\s]*LOG\b[^\[]{0,40}\[ERG/SEC/A\]")
_STARBURST99_FIGURE_HEADING = re.compile(r"[#\s]*WAVELENGTH\s+\[A\]\s+(?=\d)")
_STARBURST99_AGE = re.compile(r"(?<![\d.])[\d.]+ ?[MG]yr")


def _starburst99_figure(file: CurveFile, forced: bool) -> list[Entry]:
    """Find Starburst99's published ``fig*.dat``, which has a column for each age."""
    if not forced and not any(
        _STARBURST99_FIGURE_TITLE.match(text) for _, text in file.head
    ):
        return []
    for position, (_, text) in enumerate(file.head[:-1]):
        ages = _STARBURST99_AGE.findall(text)
        if ages and _STARBURST99_FIGURE_HEADING.match(text):
            found = file.rows(list(file.lines())[position + 1 :], ["WAVELENGTH", *ages])
            fluxes = tuple(range(1, len(ages) + 1))
            return _only(found, Convention(0, fluxes, None, u.AA, LUMINOSITY, True))
    return []


# FSPS has its own solar luminosity, 0.3% above the IAU's.
_FSPS = Convention(
    0, (1,), 1, u.AA, u.Unit(3.839e33 * u.erg / u.s / u.Hz), log_flux=False
)
_FSPS_PROPERTIES = 4  # log10 of the age in years, the mass, the luminosity and the SFR


def _fsps(file: CurveFile, forced: bool) -> list[Entry]:
    """Find FSPS's ``.spec``: two counts, the wavelengths, and two lines an age."""
    head = [text for _, text in file.head if not _is_comment(text)][:3]
    sizes = head[0].split() if len(head) == 3 else []
    if len(sizes) != 2 or not all(n.isdecimal() and len(n) < 10 for n in sizes):
        return []
    ages, count = map(int, sizes)
    is_marked = any("log(age) log(mass)" in text for _, text in file.head)
    widths = [len(_numbers_in(text) or ()) for text in head[1:]]
    if not (forced or is_marked or widths == [count, _FSPS_PROPERTIES]):
        return []
    counts, wavelengths, *rest = (x for x in file.lines() if not _is_comment(x[1]))
    if len(rest) != 2 * ages:
        raise file.error(counts, f"a count of ages that suits {len(rest):,} more lines")

    def read(fluxes: Line) -> Curve:
        x = Column(file.numbers(wavelengths, count, "the wavelengths"), "wavelength")
        y = Column(file.numbers(fluxes, count, "the spectrum"), "flux")
        return RawTable(file.label, [x, y]), _FSPS

    entries = []
    for properties, fluxes in zip(rest[::2], rest[1::2], strict=True):
        log_age = file.numbers(properties, _FSPS_PROPERTIES, "the first a log age")[0]
        if not 0 <= log_age < 12:
            raise file.error(properties, "log10 of an age in years")
        entries.append(Entry(partial(read, fluxes), age_name(10**log_age)))
    return entries


_EAZY = Convention(0, (1,), 1, u.AA, FLAM, log_flux=False)


def _read_eazy_template(table: Table, label: str, element: int) -> Curve:
    """Read the template for one redshift, which is an element of each vector."""
    names = [name.lower() for name in table.colnames]
    shape = table.columns[names.index("flux")].shape
    columns = [
        column[:, element] if column.ndim == 2 and column.shape == shape else column
        for column in table.itercols()
    ]
    x, y = names.index("wave"), names.index("flux")
    values = (y, *(i for i, name in enumerate(names) if name in ("continuum", "dered")))
    convention = _EAZY._replace(wavelength=x, values=values, default=y)
    return from_table(Table(columns), label), convention


def _eazy_template(file: CurveFile, forced: bool) -> list[Entry]:
    """Find an EAZY template: Angstroms and f_lambda, as FITS or as bare text."""
    if file.is_text:
        # Nothing tells EAZY's text from any other two columns.
        if not forced or len((text := file.table()).columns) != 2:
            return []
        return _only(text, _EAZY)
    for extension in file.tables_with("wave", "flux"):
        if forced or "NZ" in extension.header or "dered" in extension.columns:
            table = extension.load()
            flux = table.columns[extension.columns.index("flux")]
            if flux.ndim != 2 or len(table) < 2:
                return [Entry(partial(_read_eazy_template, table, file.label, 0))]
            redshifts = [table.meta.get(f"Z{i}") for i in range(flux.shape[1])]
            read = partial(_read_eazy_template, table, file.label)
            return [
                Entry(
                    partial(read, i), f"z={z:.3g}" if isinstance(z, Real) else f"Z{i}"
                )
                for i, z in enumerate(redshifts)
            ]
    return []


_CLOUDY_HEADING = re.compile(r"#\s*Cont\s+nu\s+incident\b")
_CLOUDY_NUMBERS = 9  # columns: the mesh and eight spectra. Labels of lines follow.
_CLOUDY_LEAST_LUMINOSITY = 1e25  # erg/s; a smaller nu f_nu is taken as erg/s/cm2
# Cloudy's mesh starts at 1e-8 or 3.04e-9 Ry, by version: 9.1e10 or 3.0e11 Angstrom.
_CLOUDY_MESH_STARTS = np.array([9.11e10, 2.998e11])


def _cloudy_mesh_unit(mesh: np.ndarray) -> Any:
    """Return the unit in which a column starts as Cloudy's mesh does, or else None."""
    for unit in (u.Ry, u.um, u.AA, u.nm, u.eV, u.keV, u.Hz):
        with np.errstate(all="ignore"):
            first, last = (mesh[[0, -1]] * unit).to_value(u.AA, u.spectral())
        if first > last and np.isclose(first, _CLOUDY_MESH_STARTS, rtol=0.02).any():
            return unit
    return None


def _cloudy_side_by_side(file: CurveFile, table: RawTable) -> RawTable:
    """Return a table that repeats its mesh as one with columns for each repeat.

    Cloudy appends each iteration, and each model of a grid. The columns of a lone
    model's last iteration keep their names, and the others are named like
    ``total iteration 1`` or ``total model 0``. A model of a grid has only its last.
    """
    mesh, *spectra = table.columns
    starts = np.flatnonzero(mesh.values == mesh.values[0])
    if starts.size < 2 or table.lines is None:
        return table
    size = int(starts[1])
    for start, stop in pairwise([*starts.tolist(), len(table)]):
        if not np.array_equal(mesh.values[start:stop], mesh.values[:size]):
            cause = f"the {stop - start:,} rows from here do not repeat the mesh of"
            raise table.error(f"{cause} the first {size:,}. Is it cut short?", start)
    for column in table.columns:
        table.require(~np.isnan(column.values), column, "a value must be a number")
    ends = [number for number, text in file.lines() if "GRID_DELIMIT" in text]
    models = np.searchsorted(ends, np.asarray(table.lines)[starts])
    if models[0] != models[-1]:
        blocks = {f" model {m}": start for m, start in zip(models, starts, strict=True)}
    else:
        earlier = enumerate(starts[:-1], 1)
        blocks = {"": starts[-1]} | {f" iteration {n}": start for n, start in earlier}
    columns = [Column(mesh.values[:size], mesh.name, mesh.unit)]
    for suffix, first in blocks.items():
        rows = slice(first, first + size)
        columns += [Column(c.values[rows], c.name + suffix) for c in spectra]
    return RawTable(table.label, columns)


def _cloudy(file: CurveFile, forced: bool) -> list[Entry]:
    """Find Cloudy's ``save continuum``: nu f_nu, against a unit that its user chose."""
    headings = [line for line in file.head if _CLOUDY_HEADING.match(line[1])]
    if not file.is_text or not (forced or headings):
        return []
    # Only tabs part the columns, since names and labels may hold spaces.
    heading_line, heading = headings[0] if headings else (0, "")
    names = heading.lstrip("# ").split("\t")[:_CLOUDY_NUMBERS]
    rows = [
        (number, "\t".join(text.split("\t")[:_CLOUDY_NUMBERS]))
        for number, text in file.lines()
        if number > heading_line and not _is_comment(text)
    ]
    if len(names) > 1 and rows and "\t" in rows[0][1]:
        table = file.rows(rows, [name.strip() for name in names])
    else:
        table = file.table()
        table.columns = table.columns[:_CLOUDY_NUMBERS]
    table = _cloudy_side_by_side(file, table)
    fluxes = [i for i, column in enumerate(table.columns) if i and column.is_numeric]
    if not fluxes:
        return []
    peak = max(np.nanmax(table.columns[i].values) for i in fluxes)
    mesh = table.columns[0].values
    convention = Convention(
        wavelength=0,
        values=tuple(fluxes),
        wavelength_unit=_cloudy_mesh_unit(mesh),
        flux_unit=u.erg / u.s if peak > _CLOUDY_LEAST_LUMINOSITY else NU_F_NU,
        log_flux=False,
    )
    return _only(table, convention)


def _cigale_model(file: CurveFile, forced: bool) -> list[Entry]:
    """Find CIGALE's ``best_model.fits``, whose wavelengths are observed."""

    def read(extension: Extension) -> Curve:
        table = extension.read(file.label)
        convention = _convention_of(table, "wavelength", "fnu", u.nm, None)
        return table, convention._replace(
            values=tuple(table.matching("(?!wavelength$).*")),  # each states its unit
            is_observed=False,  # its header has the redshift, which may be 0
            has_redshifted_luminosity=True,
        )

    found = file.tables_with("wavelength", "fnu", "l_lambda_total")
    return [Entry(partial(read, extension)) for extension in found[:1]]


# Observed spectra

_FLAM_1E17 = u.Unit(1e-17 * FLAM)


def _convention_of(
    table: RawTable, wavelength: str, flux: str, wavelength_unit: Any, flux_unit: Any
) -> Convention:
    """Return the convention of an observed spectrum in the columns of these names."""
    names = [column.name.lower() for column in table.columns]
    if not {wavelength, flux} <= set(names):
        raise table.error("its wavelength and flux differ in length.")
    x, y = names.index(wavelength), names.index(flux)
    return Convention(x, (y,), y, wavelength_unit, flux_unit, False, is_observed=True)


def _read_observed(
    file: CurveFile, extension: Extension, wavelength: str, *units: Any
) -> Curve:
    """Read a FITS table's `wavelength` and ``flux``, which are in these `units`."""
    table = extension.read(file.label)
    return table, _convention_of(table, wavelength, "flux", *units)


def _sdss(file: CurveFile, forced: bool) -> list[Entry]:
    """Find SDSS's ``spec-*.fits``, whose spectrum is in the extension ``COADD``."""
    tables = file.tables_with("loglam", "flux", "ivar")
    # The single exposures follow it, and hdu= can pick one.
    is_sdss = forced or any(table.name == "COADD" for table in file.extensions)
    if not tables or not is_sdss:
        return []
    return [Entry(partial(_read_observed, file, tables[0], "loglam", u.AA, _FLAM_1E17))]


def _read_pypeit(file: CurveFile, extension: Extension) -> Curve:
    """Read one object or order: its optimal extraction, or else its boxcar."""
    table = extension.read(file.label)
    for column in table.columns:
        if column.key in ("opt_mask", "box_mask"):  # True for a good pixel
            column.name = column.name[:4] + "GOOD"
        elif column.key in ("opt_counts", "box_counts"):
            column.unit = "counts"
    method = "opt" if "opt_wave" in extension.columns else "box"
    flux = f"{method}_flam" if table.matching(f"{method}_flam") else f"{method}_counts"
    convention = _convention_of(table, f"{method}_wave", flux, u.AA, _FLAM_1E17)
    return table, convention._replace(
        values=tuple(table.matching("(opt|box)_flam")),
        other_wavelengths=tuple(table.matching("box_wave")),
    )


def _pypeit(file: CurveFile, forced: bool) -> list[Entry]:
    """Find PypeIt's ``spec1d``, which has a table for each object or echelle order."""
    tables = {
        table.number: table
        for method in ("opt", "box")
        for table in file.tables_with(f"{method}_wave", f"{method}_counts")
    }
    return [
        Entry(partial(_read_pypeit, file, table), table.name or f"hdu {number}")
        for number, table in sorted(tables.items())
    ]


def _jwst(file: CurveFile, forced: bool) -> list[Entry]:
    """Find JWST's ``x1d.fits``: a table for each slit, or a row for each source."""
    marks = () if forced else ("surf_bright", "dq")
    tables = file.tables_with("wavelength", "flux", *marks)

    def read_row(whole: Table, row: int) -> Curve:
        table = from_table(whole[row : row + 1], file.label)
        return table, _convention_of(table, "wavelength", "flux", u.um, u.Jy)

    entries = []
    for table in tables:
        if "source_id" in table.columns:  # a table for each exposure and order
            whole = table.load()
            for row, source in enumerate(row_names(whole)):
                name = f"{source} in hdu {table.number}" if tables[1:] else source
                read = partial(read_row, whole, row)
                entries.append(Entry(read, name, source))
        else:
            name = str(table.header.get("SLTNAME") or f"hdu {table.number}")
            read = partial(_read_observed, file, table, "wavelength", u.um, u.Jy)
            entries.append(Entry(read, name, str(table.header.get("SOURCEID") or "")))
    return entries


def _dja(file: CurveFile, forced: bool) -> list[Entry]:
    """Find the DAWN JWST Archive's ``spec.fits``, in microns and microjanskys."""
    for table in file.tables_with("wave", "flux", "err"):
        # Other pipelines use the extension's name too, and other units.
        if forced or (table.name == "SPEC1D" and "GRATING" in table.header):
            return [Entry(partial(_read_observed, file, table, "wave", u.um, u.uJy))]
    return []


def _jades(file: CurveFile, forced: bool) -> list[Entry]:
    """Find the NIRSpec team's ``1D.fits``, as JADES has: images in metres and W/m3."""
    images = {image.name: image for image in file.images}
    if not {"DATA", "WAVELENGTH"} <= set(images) or not (
        forced or "GTO_FLAG" in images
    ):
        return []
    wanted = "DATA" if file.hdu is None else file.hdu
    for image in file.images:
        if image.name.endswith("DATA") and image.is_picked_by(wanted):
            return _image_entries(file, image, u.m, u.W / u.m**3)
    return []


FORMATS = [
    Format("cigale", "filter", "rows of Angstroms and a response", _cigale_filter),
    Format("eazy", "filter", "a count and a name above each curve", _eazy_filters),
    Format("starburst99", "spectrum", "rows of time, Å and flux", _starburst99_output),
    Format("starburst99", "spectrum", "a column for each age", _starburst99_figure),
    Format("fsps", "spectrum", "the counts of ages and wavelengths", _fsps),
    Format("cloudy", "spectrum", "columns of nu f_nu", _cloudy),
    Format("cigale", "spectrum", "FITS columns 'Fnu', 'L_lambda_total'", _cigale_model),
    Format("sdss", "spectrum", "FITS columns 'loglam', 'flux', 'ivar'", _sdss),
    Format("pypeit", "spectrum", "FITS columns 'OPT_WAVE' or 'BOX_WAVE'", _pypeit),
    Format("jwst", "spectrum", "FITS columns 'WAVELENGTH' and 'FLUX'", _jwst),
    Format("dja", "spectrum", "FITS columns 'wave', 'flux' and 'err'", _dja),
    Format("jades", "spectrum", "FITS images 'DATA' and 'WAVELENGTH'", _jades),
    Format("eazy", "spectrum", "two columns, or 'wave' and 'flux'", _eazy_template),
]


# Any other FITS or HDF5 file

_FLUX_IMAGE = r"primary|sci|data|flux|spec|spectrum"
# By its name, the column that an image beside the flux becomes.
_COMPANION_IMAGES = {
    "ivar": "ivar",
    "error": "err|error|sig|sigma|noise|uncert|var|variance|stat",
    "": FLAGS,  # it keeps its own name
}


def _is_wavelength(name: str) -> bool:
    """Tell whether a column or an image is named as a spectral coordinate."""
    return bool(re.fullmatch(f"(.*_)?{WAVELENGTH}", name_key(name)))


def _image_entries(
    file: CurveFile,
    image: Extension,
    wavelength_unit: Any = None,
    flux_unit: Any = None,
) -> list[Entry]:
    """Return an entry for each row of a FITS image, or none if it has no wavelengths.

    An image of wavelengths beside it counts for more than the axis in its header, which
    may be only a linear approximation.
    """
    shape = image.shape
    others = [x for x in file.images if x is not image]
    grids = [
        x
        for x in others
        if re.fullmatch(WAVELENGTH, name_key(x.name)) and x.shape in (shape, shape[-1:])
    ]
    with parsing(file.label, "FITS"):
        has_axis = not grids and has_wavelength_axis(image)
    if len(shape) > 2 or not (has_axis or len(grids) == 1):
        return []
    # Where a file repeats its extensions' names, EXTVER says which belong together.
    version = image.header.get("EXTVER", 1)
    companions = [
        (x, name or x.name)
        for x in others
        for name, pattern in _COMPANION_IMAGES.items()
        if re.fullmatch(pattern, name_key(x.name))
        and x.shape == shape
        and x.header.get("EXTVER", 1) == version
    ]

    def read(row: int) -> Curve:
        with parsing(file.label, "FITS"):
            if has_axis:
                x = wavelength_axis(image, row, file.label)
            else:
                x = image_column(
                    grids[0], grids[0].name, row * (grids[0].shape == shape)
                )
            x.in_air |= str(image.header.get("CTYPE1")).upper().startswith("AWAV")
            columns = [x, image_column(image, "flux", row)]
            columns += [image_column(other, name, row) for other, name in companions]
            table = RawTable(file.label, columns, meta=plain_meta(image.header))
            table.notes = list(image.header.get("COMMENT", ()))
        return table, Convention(0, (1,), 1, wavelength_unit, flux_unit)

    if len(shape) == 1:
        return [Entry(partial(read, 0))]
    rows = range(len(image.load()))
    return [Entry(partial(read, row), f"row {row}") for row in rows]


def _general_entries(reading: Reading, file: CurveFile, holds: str) -> list[Entry]:
    """Return the curves in the only table or image, or in the one that is picked."""
    hdu, label = file.hdu, file.label
    tables = [x for x in file.extensions if x.columns]
    curves = [table for table in tables if any(map(_is_wavelength, table.columns))]
    images = [x for x in file.images if not _is_wavelength(x.name)]
    if hdu is not None:
        if file.images and not any(x.is_picked_by(hdu) for x in file.extensions):
            cause = f"{label} has extensions {listing(file.extensions)}. Pick one with "
            raise worded(FileFormatError, cause, Argument("hdu", ...), ".")
        images = [image for image in images if image.is_picked_by(hdu)]
    elif curves or (tables and "columns" in reading.options):
        images = []
    else:
        main = [x for x in images if re.fullmatch(_FLUX_IMAGE, name_key(x.name))]
        images = main or images
    spectra = [(x, found) for x in images if (found := _image_entries(file, x))]
    if spectra:
        if len(spectra) > 1:
            listed = listing([image for image, _ in spectra])
            reading.ask("hdu", label, f"it has images {listed}. Pick one.")
        return spectra[0][1]

    # A picked image with no wavelengths, or tables that only stand beside the spectra.
    is_picked = hdu is not None or "columns" in reading.options
    has_arrays = not is_fits(file.data) or any(
        _is_wavelength(x.name) for x in file.images
    )
    is_image = (
        hdu is not None and images and not any(x.is_picked_by(hdu) for x in tables)
    )
    if not tables or is_image or (has_arrays and not curves and not is_picked):
        cause = (
            f"{label} holds no {holds} in a table or an image that igmtrans can read"
        )
        raise worded(FileFormatError, f"{cause}. ", OWN_READER, ".")
    if hdu is None and len(tables) > 1:
        reading.ask("hdu", label, f"it has tables {listing(tables)}. Pick one.")
        if len(curves) != 1:
            raise reading.refusal()
        hdu = curves[0].number
    table = pick_table(tables, label, hdu)
    return [Entry(lambda: (table.read(label), Convention()))]


# The way in


def _code_entries(reading: Reading, file: CurveFile, holds: str) -> list[Entry]:
    """Return the curves that a code's format finds in the file, if it has one."""
    wanted = reading.options.get("format")
    forms = [f for f in FORMATS if f.holds == holds and wanted in (None, f.name)]
    for form in forms:
        if entries := form.entries(file, wanted is not None):
            reading.record["format"] = form.name
            return entries
    if wanted not in (None, GENERAL):
        layout = f", whose files have {', or '.join(form.layout for form in forms)}."
        cause = f"{file.label} does not suit "
        raise worded(FileFormatError, cause, Argument("format", wanted), layout)
    return []


def _general_table(reading: Reading, file: CurveFile) -> RawTable:
    """Read one table, as plain columns if asked to and its own format is broken."""
    try:
        return file.table()
    except FileFormatError as error:
        try:
            plain = file.table(read_plain)
        except FileFormatError:
            raise error from error.__cause__
        if reading.options.get("format") == GENERAL:
            return plain
        advice = " To read it as plain columns, give ", Argument("format", GENERAL), "."
        raise worded(FileFormatError, *parts_of(error), *advice) from error


def read_curve_file(reading: Reading, path: PathLike, holds: str) -> RawTable:
    """Return the table that the call picks, and note the conventions of its format."""
    known = sorted({form.name for form in FORMATS if form.holds == holds})
    require_one_of("format", reading.options.get("format"), *known, GENERAL)
    file = CurveFile(read_bytes(path), os.fspath(path), reading.options.get("hdu"))
    if has_extensions(file.data):
        entries = _code_entries(reading, file, holds)
        entries = entries or _general_entries(reading, file, holds)
    elif file.hdu is not None:
        return file.table()  # which refuses the argument
    elif not (entries := _code_entries(reading, file, holds)):
        return _general_table(reading, file)
    entry = entries[0]
    if entry.name:
        names, ids = [e.name for e in entries], [e.source_id for e in entries]
        entry = entries[choose(reading, file.label, names, ids)]
    table, reading.convention = entry.read()
    return table
