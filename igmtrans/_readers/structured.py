"""ECSV, FITS and VOTable through astropy's readers, and tables in memory."""

import io
import math
import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits, votable
from astropy.table import Table

from .._errors import Argument, FileFormatError, Remedy, worded
from .astropy_calls import parsing
from .bad_pixels import FLAGS, cell_text, truth_values
from .cells import to_number
from .files import check_rows, lines
from .raw_table import Column, RawTable, meta_key, name_key, shown
from .units import split_heading

# What a table takes from the primary header of its FITS file.
_INHERITED = ("TELESCOP", "INSTRUME", "DETECTOR")


def _cell_value(cell: Any) -> float | None:
    """Return the number in a cell of text or of Python objects, if it has one."""
    if isinstance(cell, str | bytes):
        text = cell_text(cell)
        return None if "," in text else to_number(text)
    return float(cell) if isinstance(cell, Real | Decimal) else None


def to_column(data: Any, heading: str = "") -> Column:
    """Copy an array, Quantity, Series or table column, with NaN where it is masked."""
    name, unit = split_heading(heading)
    if str(getattr(data, "unit", None) or ""):
        unit = data.unit
    mask = getattr(data, "mask", False)
    if callable(mask):  # a pandas Series has a method of that name
        mask = np.asarray(data.isna())
    values = np.asarray(getattr(data, "unmasked", data))
    kind, is_flag = values.dtype.kind, re.fullmatch(FLAGS, name_key(name))
    first_text = None
    if kind in "USO" and values.ndim == 1:
        cells, values = values, np.array(list(map(_cell_value, values)), float)
        if is_flag:
            values = truth_values(cells, values)
        for row in np.flatnonzero(np.isnan(values) & ~np.asarray(mask, bool)):
            if cells[row] is not None and _cell_value(cells[row]) is None:
                first_text = (int(row), cell_text(cells[row]))
                break
    elif kind not in "iuf" and not (kind == "b" and is_flag):
        return Column(np.full(values.shape[:1], np.nan), name, unit, (0, "not numeric"))
    with np.errstate(invalid="ignore"):  # signalling NaNs
        values = np.where(mask, np.nan, values.astype(float))
    return Column(values, name, unit, first_text)


def plain_meta(meta: Mapping[Any, Any]) -> dict[str, str]:
    """Return the single values among a table's metadata, as `RawTable` keeps them."""
    return {
        meta_key(key): str(value)
        for key, value in meta.items()
        # Without its digits, a key such as Z1 would pass for a redshift.
        if isinstance(value, str | int | float)
        and not re.fullmatch(r"[zZ]\d+", str(key))
    }


def from_table(table: Table, label: str) -> RawTable:
    """Copy an astropy table. One row of arrays counts as columns."""
    columns = [to_column(table[name], name) for name in table.colnames]
    if len(table) == 1 and any(column.values.size > 1 for column in columns):
        size = max(column.values.size for column in columns)
        columns = [column for column in columns if column.values.size == size]
        for column in columns:
            column.values = column.values[0]
    for column in columns:
        if column.values.ndim != 1:
            column.values = np.full(len(column.values), np.nan)
            column.first_text = (0, "an array")
    result = RawTable(label, columns, meta=plain_meta(table.meta), whole=table)
    for key in ("comments", "COMMENT"):
        if isinstance(notes := table.meta.get(key), list):
            result.notes = [*result.notes, *map(str, notes)]
    check_rows(len(result), label)
    return result


def read_ecsv(data: bytes, label: str) -> RawTable:
    """Read ECSV. Its header is parsed as safe YAML."""
    filled = [(n, line.strip()) for n, line in lines(data, label) if line.strip()]
    with parsing(label, "ECSV"):
        table = Table.read([line for _, line in filled], format="ascii.ecsv")
        result = from_table(table, label)
    rows = [number for number, line in filled if not line.startswith("#")][1:]
    result.lines = rows if len(rows) == len(result) else None
    return result


class Extension(NamedTuple):
    """One table of a FITS file, whose rows are read only on demand."""

    number: int
    name: str
    columns: list[str]  # in lower case
    primary: fits.Header
    hdu: Any

    def is_picked_by(self, hdu: int | str) -> bool:
        """Tell whether `hdu` is this table's number or name."""
        return str(hdu).upper() in (str(self.number), self.name.upper())

    def astropy_table(self, label: str) -> Table:
        """Read the rows, with the instrument that the primary header names."""
        with parsing(label, "FITS"):
            header = self.hdu.header
            check_rows(header["NAXIS2"], label)
            nulls = _mend_columns(header)
            table = Table.read(self.hdu, unit_parse_strict="silent")
            for position, null in nulls.items():
                column = table.columns[position]
                if column.dtype.kind == "f":
                    column[column == column.dtype.type(null)] = np.nan
            for key in _INHERITED:
                if key in self.primary:
                    table.meta.setdefault(key, self.primary[key])
            return table

    def read(self, label: str) -> RawTable:
        """Read the rows as numbers."""
        table = self.astropy_table(label)
        with parsing(label, "FITS"):
            return from_table(table, label)


def _mend_columns(header: fits.Header) -> dict[int, float]:
    """Keep one column's slip from spoiling the table; return each one's null value."""
    names, nulls = set(), {}
    for number in range(1, header["TFIELDS"] + 1):
        header.remove(f"TDISP{number}", ignore_missing=True, remove_all=True)
        name = header.get(f"TTYPE{number}")
        if not name or not isinstance(name, str) or name in names:
            header[f"TTYPE{number}"] = name = f"{name or 'col'}_{number}"
        names.add(name)
        if isinstance(null := header.get(f"TNULL{number}"), float):
            nulls[number - 1] = null
    return nulls


def fits_tables(data: bytes, label: str) -> list[Extension]:
    """Return the tables of a FITS file, which must have at least one."""
    # astropy loops over these counts, which the standard keeps below 1000.
    if re.search(rb"(NAXIS  |TFIELDS) = {1,70}\+?0{0,70}[1-9]\d{3}", data):
        raise FileFormatError(f"{label} is not valid FITS: its header is damaged.")
    tables = []
    with parsing(label, "FITS"):
        file = fits.open(io.BytesIO(data))  # in memory, so there is nothing to close
        for index, part in enumerate(file):
            if part.size < 0:  # astropy would go back and read it again for ever
                raise ValueError("an extension has a negative size")
            if isinstance(part, fits.BinTableHDU | fits.TableHDU):
                numbers = range(1, part.header["TFIELDS"] + 1)
                names = [str(part.header.get(f"TTYPE{n}", "")).lower() for n in numbers]
                tables.append(Extension(index, part.name, names, file[0].header, part))
    if not tables:
        advice = "Read an image with specutils or astropy, and pass the result"
        cause = f"{label} holds no FITS table. "
        raise worded(FileFormatError, cause, Remedy("fits_image", advice), ".")
    return tables


def list_tables(tables: Sequence[Extension]) -> str:
    """Describe the tables of a FITS file for a message."""
    return ", ".join(f"{table.number} {shown(table.name)}" for table in tables[:12])


def pick_table(tables: list[Extension], label: str, hdu: int | str | None) -> Extension:
    """Return the only table, or the one that `hdu` picks."""
    chosen = [table for table in tables if hdu is None or table.is_picked_by(hdu)]
    if len(chosen) != 1:
        cause = f"{label} has tables {list_tables(tables)}. Pick one with "
        raise worded(FileFormatError, cause, Argument("hdu", ...), ".")
    return chosen[0]


def read_fits(data: bytes, label: str, hdu: int | str | None) -> RawTable:
    """Read the table in a FITS file, or the one that `hdu` picks."""
    return pick_table(fits_tables(data, label), label, hdu).read(label)


def read_votable(data: bytes, label: str) -> RawTable:
    """Read the one table in a VOTable, with its PARAMs as metadata."""
    text = "\n".join(line for _, line in lines(data, label)).lstrip()
    text = re.sub(r"\A<\?xml[^>]*>", "", text)  # it may declare the old encoding
    if "<!ENTITY" in text or re.search(r"<(\w+:)?(STREAM|PARQUET)[^<]*href", text):
        raise FileFormatError(
            f"{label} refers to data held elsewhere, which is not fetched. Save the "
            "VOTable with its rows inside."
        )
    for size in re.findall(r"""\b(?:nrows|arraysize)\s*=\s*["']([\dx]+)""", text):
        check_rows(math.prod(float(n) for n in size.split("x") if n), label)
    with parsing(label, "VOTable"):
        file = votable.parse(io.BytesIO(text.encode()), verify="ignore")
        tables = list(file.iter_tables())
        if len(tables) != 1:
            raise FileFormatError(f"{label} holds {len(tables)} tables instead of one.")
        result = from_table(tables[0].to_table(use_names_over_ids=True), label)
        for item in file.iter_fields_and_params():
            if isinstance(item, votable.tree.Param):
                result.meta[meta_key(item.name)] = str(item.value)
    return result
