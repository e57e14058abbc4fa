"""Writing a file whole or not at all, and ECSV and FITS to and from tables."""

import csv
import errno
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from astropy.table import Table

from .._errors import Remedy, worded
from .._readers.files import PathLike, is_fits, lines, read_head, unpacked
from .._unit_text import ASTROPY_LOCK

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# numpy and astropy report a short write in these words, and with no errno.
_SHORT_WRITE = re.compile(r"requested and \d+ written|enough space|No space left")

ECSV, FITS = "ascii.ecsv", "fits"
MOST_FITS_COLUMNS = 999

_FORMATS = {".ecsv": ECSV, ".fits": FITS, ".fit": FITS}
_FITS_BLOCK = 2880  # bytes
# A float as astropy writes it, with 15 significant digits or more.
_FULL_NUMBER = re.compile(
    rb" -?(nan|inf|[0.]*[1-9](\.?\d){14,}(?P<exponent>e[-+]\d\d)?)\Z"
)
_LONGEST_FIELD = 2**31 - 1
_SCRATCH = ".igmtrans-{}.tmp"
_MOST_TRIES = 20


class _NoRoomError(OSError):
    """A file did not fit; the message names it."""


def check_target(path: PathLike, overwrite: bool) -> Path:
    """Refuse a path that cannot be written, or must not be."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {target.parent}. Create it first.")
    if os.path.lexists(target) and not overwrite:
        raise worded(
            FileExistsError,
            f"{target} exists. Choose another name, or ",
            Remedy("overwrite", "pass overwrite=True"),
            ".",
        )
    return target


@contextmanager
def atomic(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path, which becomes `path` if the block ends without error."""
    target = check_target(path, overwrite).resolve()
    scratch = target.with_name(_SCRATCH.format(secrets.token_hex(8)))
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if not overwrite:
            try:
                # Unlike a rename, a link fails if the name was taken meanwhile.
                os.link(scratch, target)
                return
            except OSError:
                check_target(target, overwrite)
        scratch.replace(target)
    except _NoRoomError:  # of another file, written within this block
        raise
    except OSError as error:
        if error.errno in _NO_ROOM or _SHORT_WRITE.search(str(error)):
            raise _no_room(path, error) from error
        if error.filename is not None and str(error.filename) == str(scratch):
            error.filename = os.fspath(path)
        raise
    finally:
        with suppress(OSError):
            scratch.unlink()


def remove_scratch(folder: Path) -> None:
    """Remove the scratch files that killed processes have left in a folder.

    One that is still being written cannot be told from those, so `save` starts again.
    """
    for path in folder.glob(_SCRATCH.format("*")):
        with suppress(OSError):
            path.unlink()


def _no_room(path: PathLike, cause: OSError) -> OSError:
    """Return the error for a full disk or quota, which names the user's `path`."""
    reason = f" ({cause.strerror})" if cause.strerror else ""
    error = _NoRoomError(
        f"There is no room for {os.fspath(path)}{reason}: the disk is full, or a quota "
        "or a limit on the size of files is reached. Make room, or save elsewhere."
    )
    error.errno = cause.errno or errno.ENOSPC
    return error


def format_of(path: PathLike) -> str:
    """Return astropy's name for the format that the ending of `path` asks for."""
    if (suffix := Path(path).suffix.lower()) not in _FORMATS:
        raise ValueError(
            f"Cannot tell the format of {os.fspath(path)}: end it in .ecsv or .fits."
        )
    return _FORMATS[suffix]


def save(table: Table, path: PathLike, overwrite: bool) -> None:
    """Write a table, whole or not at all."""
    chosen = format_of(path)
    if chosen == FITS and len(table.columns) > MOST_FITS_COLUMNS:
        raise ValueError(
            f"{os.fspath(path)} would have {len(table.columns):,} columns, and FITS "
            f"holds {MOST_FITS_COLUMNS}. End the name in .ecsv."
        )
    if chosen == ECSV and not len(table):
        # astropy cannot read back a column of vectors that has no rows.
        table = Table([column.ravel() for column in table.itercols()], meta=table.meta)
    for _ in range(_MOST_TRIES - 1):
        with suppress(FileNotFoundError):  # as after another run's `remove_scratch`
            return _write(table, path, chosen, overwrite)
    return _write(table, path, chosen, overwrite)


def _write(table: Table, path: PathLike, chosen: str, overwrite: bool) -> None:
    with atomic(path, overwrite) as scratch, ASTROPY_LOCK:
        if chosen == FITS:
            table.write(scratch, format=FITS)
        else:  # given a path, astropy would use the locale's encoding
            with scratch.open("w", encoding="utf-8", newline="") as file:
                table.write(file, format=ECSV)


def saved_format(path: PathLike) -> str | None:
    """Tell ECSV and FITS by their first bytes, whether or not they are gzipped."""
    head = read_head(path, 256)
    if is_fits(head):
        return FITS
    return ECSV if b"%ECSV" in head.replace(b"\0", b"") else None


def load(file: Path, chosen: str) -> tuple[Table, bool]:
    """Return the table in a file, and whether the file ends as a whole one does."""
    with unpacked(file, "max_saved_size", "Save it in parts") as stream:
        if chosen == FITS:
            if stream.seek(0, os.SEEK_END) % _FITS_BLOCK:
                raise ValueError("it is cut short")
            stream.seek(0)
            options = {"mask_invalid": False, "unit_parse_strict": "silent"}
            with ASTROPY_LOCK:
                return Table.read(stream, format=FITS, hdu=1, **options), True
        data = stream.read()
    text = _text_lines(data, str(file))
    with ASTROPY_LOCK:
        # A vector is one field to the csv module, which has a low limit on those.
        usual = csv.field_size_limit(_LONGEST_FIELD)
        try:
            table = Table.read(text, format=ECSV)
        finally:
            csv.field_size_limit(usual)
    return table, _ends_whole(data)


def _ends_whole(data: bytes) -> bool:
    """Tell whether text ends in a newline, or in a number that has all its digits."""
    if data.rstrip(b"\0").endswith((b"\n", b"\r")):
        return True
    if not (last := _FULL_NUMBER.search(data[-40:])):
        return False
    # Where other rows end in an exponent, this one may have lost its own.
    return bool(last["exponent"]) or not re.search(rb"e[-+]\d+[\r\n]", data)


def _text_lines(data: bytes, label: str) -> list[str]:
    """Return the lines of an ECSV file, which is UTF-8 unless it was saved again."""
    # The reader of users' tables limits a line to less than a vector may take, so it
    # serves only for a file that was put into another encoding.
    if b"\0" not in data:
        with suppress(UnicodeDecodeError):
            return [line.decode("utf-8-sig") for line in data.splitlines()]
    return [line for _, line in lines(data, label)]
