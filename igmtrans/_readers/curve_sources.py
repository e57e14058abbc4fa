"""From a path to the one table of a filter or spectrum, through its format."""

import os
import re

from .._errors import Argument, FileFormatError, worded
from .curve_choice import choose
from .curve_columns import WAVELENGTH
from .files import PathLike, read_bytes
from .formats import FORMATS
from .formats.curve_file import CurveFile, Entry
from .raw_table import RawTable, name_key
from .reading import Reading, require_one_of
from .structured import list_tables, pick_table

GENERAL = "table"  # the value of format= for plain columns, CSV, ECSV, FITS and VOTable


def format_names(holds: str) -> list[str]:
    """Return the values of ``format`` for a ``"filter"`` or a ``"spectrum"``."""
    return [*sorted({form.name for form in FORMATS if form.holds == holds}), GENERAL]


def _entries(reading: Reading, file: CurveFile, holds: str) -> list[Entry]:
    """Return the tables that a code's format finds in the file, if it has one."""
    wanted = reading.options.get("format")
    forms = [f for f in FORMATS if f.holds == holds and wanted in (None, f.name)]
    for form in forms:
        if entries := form.entries(file, wanted is not None):
            reading.record["format"] = form.name
            return entries
    if wanted not in (None, GENERAL):
        raise worded(
            FileFormatError,
            f"{file.label} does not suit ",
            Argument("format", wanted),
            f", whose files have {', or '.join(form.layout for form in forms)}.",
        )
    return []


def _fits_table(reading: Reading, file: CurveFile) -> RawTable:
    tables, hdu = file.tables, file.hdu
    if hdu is None and len(tables) > 1:
        curves = (
            table
            for table in tables
            if any(re.fullmatch(WAVELENGTH, name_key(name)) for name in table.columns)
        )
        hdu = next(curves, tables[0]).number
        doubt = f"it has tables {list_tables(tables)}. Pick one, as in "
        reading.ask(file.label, doubt, Argument("hdu", hdu), ".", hdu=hdu)
    return pick_table(tables, file.label, hdu).read(file.label)


def read_curve_file(reading: Reading, path: PathLike, holds: str) -> RawTable:
    """Return the table that the call picks, and note the conventions of its format."""
    require_one_of("format", reading.options.get("format"), *format_names(holds))
    file = CurveFile(read_bytes(path), os.fspath(path), reading.options.get("hdu"))
    if file.hdu is not None and not file.is_fits:
        return file.table()  # which refuses the argument
    if not (entries := _entries(reading, file, holds)):
        return _fits_table(reading, file) if file.is_fits else file.table()
    entry = entries[0]
    if entry.name:
        entry = entries[choose(reading, file.label, [e.name for e in entries])]
    table, reading.convention = entry.read()
    return table
