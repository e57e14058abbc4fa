"""From a path to bytes, and from bytes to lines of text, within the size limits."""

import codecs
import gzip
import io
import os
import re
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

from .._config import check_limit, conf
from .._errors import FileFormatError, Remedy, worded

PathLike = str | os.PathLike[str]

SUFFIXES = (".dat", ".txt", ".csv", ".tsv", ".ecsv", ".fits", ".xml", ".vot", ".gz")

# The way in for a file whose format we do not read.
OWN_READER = Remedy(
    "own_reader",
    "Read it with specutils or with the code that wrote it, and pass the spectrum, or "
    "a pair of arrays (wavelength, values)",
)

_LONGEST_LINE = 1_000_000
# UTF-32's marks come first because one of them begins with one of UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LOOK_ALIKES = str.maketrans(
    {"\u2212": "-", "\xa0": " ", "\ufeff": None, "\u200b": None, "\x1a": None}
)


def _decode_as_cp1252(error: UnicodeError) -> tuple[str, int]:
    """Decode bytes that are not UTF-8 as Windows-1252, whatever the locale."""
    # Code pages agree on digits. A unit that comes out garbled is asked for.
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("igmtrans.legacy", _decode_as_cp1252)


def is_url(text: str) -> bool:
    """Tell whether `text` is a web address, even if `pathlib` dropped a slash."""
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


@contextmanager
def _stream(path: PathLike) -> Iterator[BinaryIO | gzip.GzipFile]:
    """Open a local file for reading, and unpack it on the way if it is gzipped."""
    name = os.fspath(path)
    if is_url(name):
        raise FileFormatError(
            f"{name} is an address, and is not fetched. Download it and give its path."
        )
    name = os.path.expanduser(name)
    if not stat.S_ISREG(os.stat(name).st_mode):
        raise FileFormatError(f"{name} is a folder, pipe or device, not a file.")
    with open(name, "rb") as file:
        if not file.peek(2).startswith(b"\x1f\x8b"):
            yield file
            return
        try:
            yield gzip.GzipFile(fileobj=file)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise FileFormatError(f"{name} is a damaged gzip file: {error}.") from error


def read_head(path: PathLike, size: int) -> bytes:
    """Return the first `size` bytes of a local file, unpacked if it is gzipped."""
    with _stream(path) as stream:
        return stream.read(size)


@contextmanager
def unpacked(path: PathLike, setting: str, advice: str) -> Iterator[BinaryIO]:
    """Open a local file, which is unpacked into memory if it is gzipped.

    Its size in bytes, packed and unpacked, must be within the limit ``conf.<setting>``.
    Otherwise the error gives the `advice`.
    """
    name = os.fspath(path)
    with _stream(path) as stream:
        size = os.fstat(stream.fileno()).st_size
        check_limit(setting, size, f"bytes in {name}", advice)
        if not isinstance(stream, gzip.GzipFile):
            yield stream
            return
        content = io.BytesIO()
        while block := stream.read(min(2**20, getattr(conf, setting) + 1)):
            content.write(block)
            check_limit(setting, content.tell(), f"bytes in {name}, unpacked,", advice)
    content.seek(0)
    yield content


def read_bytes(path: PathLike) -> bytes:
    """Return the content of a user's file, unpacked if it is gzipped."""
    with unpacked(path, "max_file_size", "Use a smaller file") as stream:
        return stream.read()


def check_rows(rows: float, label: str) -> None:
    """Refuse a table that has more `rows` than ``conf.max_grid_size``."""
    check_limit("max_grid_size", rows, f"rows in {label}", "Use a shorter table")


def _encoding(data: bytes) -> str:
    """Return the encoding that a byte-order mark or zero bytes show, or UTF-8."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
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
            cause = "this is not text, FITS, Parquet or HDF5"
            place = f"{label}, line {number}"
            raise worded(FileFormatError, f"{place}: {cause}. ", OWN_READER, ".")
        if len(line) == _LONGEST_LINE:
            raise FileFormatError(
                f"{label}, line {number}: the line has {_LONGEST_LINE:,} characters "
                "or more. Write one row of the table on each line."
            )
        if not line.isascii() or "\x1a" in line:
            line = line.translate(_LOOK_ALIKES)
        yield number, line.rstrip("\n")


def nonblank_lines(data: bytes, label: str) -> Iterator[tuple[int, str]]:
    """Yield each line that is not blank, with its number."""
    return ((number, line) for number, line in lines(data, label) if line.strip())
