"""The one reader of tables, which tells their formats by content."""

import os

from .._errors import Argument, FileFormatError
from .files import PathLike, is_fits, lines, read_bytes
from .plain_table import read_plain
from .raw_table import RawTable, UnsuitedArgumentError
from .structured import read_ecsv, read_fits, read_votable
from .survey_tables import survey_reader


def parse_any(
    data: bytes, label: str, hdu: int | str | None = None, keep_text: bool = False
) -> RawTable:
    """Read the content of a file, whose `RawTable.conflict` the caller must heed."""
    if is_fits(data):
        return read_fits(data, label, hdu)
    if hdu is not None:
        advice = (", so leave ", Argument("hdu", ...), " out.")
        raise UnsuitedArgumentError.of("hdu", f"{label} is not a FITS file", *advice)
    first = next((line.strip() for _, line in lines(data, label) if line.strip()), "")
    if first.startswith("<"):
        return read_votable(data, label)
    if first.lstrip("# ").startswith("%ECSV"):
        return read_ecsv(data, label)
    if read := survey_reader(data, label):
        return read(data, label)
    return read_plain(data, label, keep_text)


def parse_table(data: bytes, label: str, hdu: int | str | None = None) -> RawTable:
    """Read the content of a file in any of the formats."""
    table = parse_any(data, label, hdu)
    if table.conflict:
        raise FileFormatError(f"{label}, {table.conflict}.")
    return table


def read_table(path: PathLike, hdu: int | str | None = None) -> RawTable:
    """Read a local file in any of the formats."""
    return parse_table(read_bytes(path), os.fspath(path), hdu)
