"""The one reader of tables, which tells formats by content, and redshift catalogues."""

import os

import numpy as np

from .._errors import FileFormatError
from .files import PathLike, lines, read_bytes
from .structured import read_ecsv, read_fits, read_votable
from .table import RawTable
from .text import read_text

_REDSHIFT = r"(z|redshift)(_?(spec|phot|best|source|src|sys|em|qso))?|(spec|photo?)_?z"


def parse_table(data: bytes, label: str, hdu: int | str | None = None) -> RawTable:
    """Read the content of a file in any of the formats."""
    if data.startswith(b"SIMPLE  ="):
        return read_fits(data, label, hdu)
    if hdu is not None:
        raise FileFormatError(f"{label} is not a FITS file, so leave hdu= out.")
    first = next((line.strip() for _, line in lines(data, label) if line.strip()), "")
    if first.startswith("<"):
        return read_votable(data, label)
    if first.lstrip("# ").startswith("%ECSV"):
        return read_ecsv(data, label)
    return read_text(data, label)


def read_table(path: PathLike, hdu: int | str | None = None) -> RawTable:
    """Read a local file in any of the formats."""
    return parse_table(read_bytes(path), os.fspath(path), hdu)


def read_redshifts(
    path: PathLike, column: str | int | None = None, *, hdu: int | str | None = None
) -> np.ndarray:
    """Return a catalogue's redshifts in the order of its rows.

    Without `column`, it must have a single column, or just one named like a redshift.
    """
    table = read_table(path, hdu)
    if column is None:
        found = [0] if len(table.columns) == 1 else table.matching(_REDSHIFT)
        if len(found) != 1:
            raise table.error(
                f"cannot tell which of the {table.choices()} is the redshift. "
                "Give column= by name, or by position from 0."
            )
        column = found[0]
    z = table.select(column, "column")
    if not len(table):
        raise table.error("the table has no rows.")
    table.check_count("Correct or remove the count")
    table.require(
        np.isfinite(z.values) & (z.values >= 0), z, "a redshift must be 0 or more"
    )
    return z.values.copy()
