"""From a path to bytes, and from bytes to lines of text, within the size limits."""

import codecs
import gzip
import io
import os
import re
import stat
import zlib
from collections.abc import Iterator
from typing import BinaryIO

from .._config import check_limit, conf
from .._errors import FileFormatError

PathLike = str | os.PathLike[str]

SUFFIXES = (".dat", ".txt", ".csv", ".tsv", ".ecsv", ".fits", ".xml", ".vot", ".gz")

_LONGEST_LINE = 1_000_000
# UTF-32's marks come first because one of them begins with one of UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LOOK_ALIKES = str.maketrans(
    {"\u2212": "-", "\xa0": " ", "\ufeff": None, "\u200b": None, "\x1a": None}
)


def _legacy(error: UnicodeError) -> tuple[str, int]:
    # Code pages agree on digits. A unit that comes out garbled is asked for.
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("igmtrans.legacy", _legacy)


def is_url(text: str) -> bool:
    """Tell whether `text` is a web address; `pathlib` drops one of the slashes."""
    return bool(re.match(r"(https?|ftps?|s3|gs|file):[/\\]", text, re.IGNORECASE))


def is_fits(data: bytes) -> bool:
    """Tell whether a file that starts with `data` is FITS."""
    return data.startswith(b"SIMPLE  =")


def stem(path: PathLike) -> str:
    """Return a file's name less its ending; the dot in ``Z0.02`` starts none."""
    name = os.path.basename(path)
    while name.lower().endswith(SUFFIXES):
        name = name.rpartition(".")[0]
    return name


def read_bytes(path: PathLike) -> bytes:
    """Return the content of a local file, unpacked if it is gzipped."""
    name = os.fspath(path)
    if is_url(name):
        raise FileFormatError(
            f"{name} is an address, and is not fetched. Download it and give its path."
        )
    name = os.path.expanduser(name)
    status = os.stat(name)
    if not stat.S_ISREG(status.st_mode):
        raise FileFormatError(f"{name} is a folder, pipe or device, not a file.")
    _check_size(status.st_size, name)
    with open(name, "rb") as file:
        data = file.read()
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        return _read_within_limit(gzip.GzipFile(fileobj=io.BytesIO(data)), name)
    except (OSError, EOFError, zlib.error) as error:
        raise FileFormatError(f"{name} is a damaged gzip file: {error}.") from error


def _read_within_limit(stream: BinaryIO | gzip.GzipFile, name: str) -> bytes:
    data = io.BytesIO()
    while block := stream.read(min(2**20, conf.max_file_size + 1)):
        data.write(block)
        _check_size(data.tell(), f"{name}, unpacked,")
    return data.getvalue()


def _check_size(size: int, name: str) -> None:
    check_limit("max_file_size", size, f"bytes in {name}", "Use a smaller file")


def check_rows(rows: float, label: str) -> None:
    """Refuse a table that is too long."""
    check_limit("max_grid_size", rows, f"rows in {label}", "Use a shorter table")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    head = data[:400]
    for encoding, high in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high.count(0) > len(high) / 2:
            return encoding
    return "utf-8"


def lines(data: bytes, label: str) -> Iterator[tuple[int, str]]:
    """Yield each line with its number, whatever the encoding and line ending."""
    encoding = _encoding(data)
    errors = "igmtrans.legacy" if encoding == "utf-8" else "replace"
    check_rows(max(data.count(b"\n"), data.count(b"\r")) - 1, label)
    stream = io.TextIOWrapper(io.BytesIO(data), encoding, errors)
    for number, line in enumerate(iter(lambda: stream.readline(_LONGEST_LINE), ""), 1):
        if "\0" in line:
            raise FileFormatError(
                f"{label}, line {number}: this is not text. Save the table as plain "
                "columns, CSV, ECSV, FITS or VOTable."
            )
        if len(line) == _LONGEST_LINE:
            raise FileFormatError(
                f"{label}, line {number}: the line has {_LONGEST_LINE:,} characters "
                "or more. Write one row of the table on each line."
            )
        if not line.isascii() or "\x1a" in line:
            line = line.translate(_LOOK_ALIKES)
        yield number, line.rstrip("\n")
