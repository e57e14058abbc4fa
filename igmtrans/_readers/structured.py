"""ECSV, FITS and VOTable through astropy's readers, and tables in memory."""

import io
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from astropy.io import fits, votable
from astropy.table import Table

from .._errors import Argument, FileFormatError, LimitError, Remedy, worded
from .cells import to_number
from .files import check_rows, lines
from .raw_table import Column, RawTable, meta_key, shown
from .units import split_heading


@contextmanager
def _reading(label: str, kind: str) -> Iterator[None]:
    """Turn whatever astropy raises on a damaged file into one line of ours."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # units and values are checked later
            yield
    except (FileFormatError, LimitError):
        raise
    except Exception as error:
        reason = shown(" ".join(str(error).split()), 160)
        raise FileFormatError(f"{label} is not valid {kind}: {reason}.") from error


def to_column(data: Any, heading: str = "") -> Column:
    """Copy an array, Quantity or table column, with NaN where it is masked."""
    name, unit = split_heading(heading)
    if str(getattr(data, "unit", None) or ""):
        unit = data.unit
    mask = getattr(data, "mask", False)
    values = np.asarray(getattr(data, "unmasked", data))
    if values.dtype.kind in "US" and values.ndim == 1:
        cells = (c.decode("latin-1") if isinstance(c, bytes) else c for c in values)
        values = np.array([None if "," in c else to_number(c) for c in cells], float)
    elif values.dtype.kind not in "iuf":
        return Column(np.full(values.shape[:1], np.nan), name, unit, (0, "not numeric"))
    with np.errstate(invalid="ignore"):  # signalling NaNs
        return Column(np.where(mask, np.nan, values.astype(float)), name, unit)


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
    meta = {
        meta_key(key): str(value)
        for key, value in table.meta.items()
        if isinstance(value, str | int | float)
    }
    result = RawTable(label, columns, meta=meta)
    check_rows(len(result), label)
    return result


def read_ecsv(data: bytes, label: str) -> RawTable:
    """Read ECSV. Its header is parsed as safe YAML."""
    filled = [(n, line.strip()) for n, line in lines(data, label) if line.strip()]
    with _reading(label, "ECSV"):
        table = Table.read([line for _, line in filled], format="ascii.ecsv")
        result = from_table(table, label)
    rows = [number for number, line in filled if not line.startswith("#")][1:]
    result.lines = rows if len(rows) == len(result) else None
    return result


def read_fits(data: bytes, label: str, hdu: int | str | None) -> RawTable:
    """Read the table in a FITS file, or the one that `hdu` picks."""
    # astropy loops over these counts, which the standard keeps below 1000.
    if re.search(rb"(NAXIS  |TFIELDS) = {1,70}\+?0{0,70}[1-9]\d{3}", data):
        raise FileFormatError(f"{label} is not valid FITS: its header is damaged.")
    with _reading(label, "FITS"), fits.open(io.BytesIO(data)) as file:
        tables = {}
        for index, part in enumerate(file):
            if part.size < 0:  # astropy would go back and read it again for ever
                raise ValueError("an extension has a negative size")
            if isinstance(part, fits.BinTableHDU | fits.TableHDU):
                tables[index] = part
        if not tables:
            raise worded(
                FileFormatError,
                f"{label} holds no FITS table. ",
                Remedy(
                    "fits_image",
                    "Read an image with specutils or astropy, and pass the result",
                ),
                ".",
            )
        chosen = [
            part
            for index, part in tables.items()
            if hdu is None or str(hdu).upper() in (str(index), part.name.upper())
        ]
        if len(chosen) != 1:
            names = ", ".join(f"{i} {shown(t.name)}" for i, t in [*tables.items()][:12])
            raise worded(
                FileFormatError,
                f"{label} has tables {names}. Pick one with ",
                Argument("hdu", ...),
                ".",
            )
        check_rows(chosen[0].header["NAXIS2"], label)
        table = Table.read(chosen[0], unit_parse_strict="silent")
        return from_table(table, label)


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
    with _reading(label, "VOTable"):
        file = votable.parse(io.BytesIO(text.encode()), verify="ignore")
        tables = list(file.iter_tables())
        if len(tables) != 1:
            raise FileFormatError(f"{label} holds {len(tables)} tables instead of one.")
        result = from_table(tables[0].to_table(use_names_over_ids=True), label)
        for item in file.iter_fields_and_params():
            if isinstance(item, votable.tree.Param):
                result.meta[meta_key(item.name)] = str(item.value)
    return result
