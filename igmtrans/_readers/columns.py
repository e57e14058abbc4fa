"""The one reader of tables, which tells formats by content, and redshift catalogues."""

import os
import re

import numpy as np

from .files import PathLike, lines, read_bytes
from .raw_table import UNCERTAINTY, RawTable, UnsuitedArgumentError
from .structured import read_ecsv, read_fits, read_votable
from .text import read_text

_REDSHIFT = r"(z|redshift)(_?(spec|phot|best|source|src|sys|em|qso))?|(spec|photo?)_?z"
_LIKE_REDSHIFT = r"(.*_)?(z(?!one)|(spec|photo?|grism|bp)z).*|.*redshift.*"
# A z-band measurement, or a remark on a redshift.
_NOT_REDSHIFT = (
    r".*(mag|flux|band|err|warn|flag|qual|conf).*"
    r"|(.*_)?z?(m|f|ab|q|lo|low|hi|high|min|max|[lu]\d\d|chi2|type|ref)(_.*)?"
)
# Beside one of these, "z" may be a band or a coordinate.
_LETTERS = r"[ugrixyjhk]|ks"


def parse_table(data: bytes, label: str, hdu: int | str | None = None) -> RawTable:
    """Read the content of a file in any of the formats."""
    if data.startswith(b"SIMPLE  ="):
        return read_fits(data, label, hdu)
    if hdu is not None:
        message = f"{label} is not a FITS file, so leave hdu= out."
        raise UnsuitedArgumentError.of("hdu", message)
    first = next((line.strip() for _, line in lines(data, label) if line.strip()), "")
    if first.startswith("<"):
        return read_votable(data, label)
    if first.lstrip("# ").startswith("%ECSV"):
        return read_ecsv(data, label)
    return read_text(data, label)


def read_table(path: PathLike, hdu: int | str | None = None) -> RawTable:
    """Read a local file in any of the formats."""
    return parse_table(read_bytes(path), os.fspath(path), hdu)


def _redshift_column(table: RawTable) -> int | None:
    """Return the position of the redshifts, if the names leave no doubt."""
    others = {*table.matching(_NOT_REDSHIFT), *table.matching(UNCERTAINTY)}
    alike = set(table.matching(_LIKE_REDSHIFT)) - others
    if len(table.columns) == 1:
        found = [0] if alike or not table.columns[0].name else []
    else:
        found = table.matching(_REDSHIFT)
    if len(found) != 1:
        return None
    column = table.columns[found[0]]
    if re.search(r"mag|^ab$|jy|pc|km", str(column.unit or ""), re.IGNORECASE):
        return None
    if column.key == "z":
        alike.update(table.matching(_LETTERS))
    if any(table.columns[i].is_numeric for i in alike - {found[0]}):
        return None
    return found[0]


def read_catalog(
    path: PathLike, column: str | int | None = None, *, hdu: int | str | None = None
) -> tuple[np.ndarray, str]:
    """Return a catalogue's redshifts, and the name of their column if it has one.

    Without `column`, it must have one unnamed column, or one that is named as a
    redshift and no other that could be meant.
    """
    table = read_table(path, hdu)
    if column is None and (column := _redshift_column(table)) is None:
        raise table.error(
            f"cannot tell which, if any, of the {table.choices()} is the redshift. "
            "Give column= by name, or by position from 0."
        )
    z = table.select(column, "column")
    if not len(table):
        raise table.error("the table has no rows.")
    table.check_count("Correct or remove the count")
    table.require(
        np.isfinite(z.values) & (z.values >= 0), z, "a redshift must be 0 or more"
    )
    return z.values.copy(), z.name
