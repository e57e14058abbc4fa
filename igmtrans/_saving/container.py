"""The container of saved results: an ECSV or FITS table with a record in its header.

The record is one JSON string, because FITS holds neither nested nor non-ASCII values.
"""

import json
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from astropy.table import Table

from .._config import check_limit
from .._errors import FileFormatError, Remedy, worded
from .._readers.files import PathLike, lines
from .atomic import atomic

FORMAT_VERSION = 1
_FORMATS = {".ecsv": "ascii.ecsv", ".fits": "fits", ".fit": "fits"}

Result = TypeVar("Result")


def header(record: dict[str, Any]) -> dict[str, Any]:
    """Return table metadata that holds `record` and survives any format."""
    text = json.dumps(record, separators=(",", ":"))
    # FITS gives these a meaning where it continues a string on the next card.
    for mark in "'&\x7f":
        text = text.replace(mark, f"\\u{ord(mark):04x}")
    plain = {key.upper(): record[key] for key in ("seed", "system") if record.get(key)}
    return plain | {"IGMTRANS": text}


def format_of(path: PathLike) -> str:
    """Return astropy's name for the format that the ending of `path` asks for."""
    if (suffix := Path(path).suffix.lower()) not in _FORMATS:
        raise ValueError(
            f"Cannot tell the format of {os.fspath(path)}: end it in .ecsv or .fits."
        )
    return _FORMATS[suffix]


def write_table(table: Table, kind: str, path: PathLike, overwrite: bool) -> None:
    """Save a table, whose metadata is a `header`, as a result of this `kind`."""
    chosen = format_of(path)
    table.meta.update(IGMKIND=kind, IGMFMT=FORMAT_VERSION, IGMROWS=len(table))
    with atomic(path, overwrite) as scratch:
        table.write(scratch, format=chosen)


def check_version(version: Any, path: PathLike) -> None:
    """Refuse a file from a later release."""
    if version != FORMAT_VERSION:
        raise FileFormatError(
            f"{os.fspath(path)} has format version {version!r:.20}, and this release "
            f"reads version {FORMAT_VERSION}. Upgrade igmtrans."
        )


def saved_format(path: PathLike) -> str | None:
    """Tell ECSV and FITS by their first bytes."""
    file = Path(path).expanduser()
    if file.exists() and not file.is_file():
        raise FileFormatError(f"{file} is a folder, pipe or device, not a file.")
    with file.open("rb") as stream:
        head = stream.read(256)
    if head.startswith(b"SIMPLE  ="):
        return "fits"
    return "ascii.ecsv" if b"%ECSV" in head.replace(b"\0", b"") else None


def read_result(
    path: PathLike, kind: str, build: Callable[[Table, dict[str, Any]], Result]
) -> Result:
    """Return what `build` makes of the table and record in a saved file."""
    label = os.fspath(path)
    table = _parse(Path(path).expanduser(), label)
    if (found := table.meta.get("IGMKIND")) != kind:
        if found in ("Sightlines", "Photometry"):
            remedy = Remedy(f"read_{found}", f"Use {found}.read")
            raise worded(FileFormatError, f"{label} holds {found}. ", remedy, ".")
        raise worded(
            FileFormatError,
            f"{label} was not saved by ",
            Remedy(f"write_{kind}", f"{kind}.write"),
            ". Open it with astropy's Table.read.",
        )
    check_version(table.meta.get("IGMFMT"), path)
    try:
        if (rows := table.meta["IGMROWS"]) != len(table):
            raise ValueError(f"it has {len(table)} of its {rows} rows")
        if table.has_masked_values:
            raise ValueError("it has empty cells")
        return build(table, json.loads(table.meta["IGMTRANS"]))
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise _damaged(label, error) from error


def _parse(file: Path, label: str) -> Table:
    if (chosen := saved_format(file)) is None:
        raise FileFormatError(
            f"{label} is neither ECSV nor FITS, as saved results are."
        )
    check_limit(
        "max_saved_size", file.stat().st_size, f"bytes in {label}", "Save it in parts"
    )
    try:
        with warnings.catch_warnings():
            # A file that is cut short only draws a warning from astropy.
            warnings.simplefilter("error", UserWarning)
            if chosen == "fits":
                with file.open("rb") as stream:
                    return Table.read(stream, format=chosen, hdu=1, mask_invalid=False)
            data = file.read_bytes()
            if not data.rstrip(b"\0").endswith((b"\n", b"\r")):
                raise ValueError("it may be cut short; if not, end its last line")
            return Table.read([line for _, line in lines(data, label)], format=chosen)
    except Exception as error:  # astropy's readers raise many kinds
        raise _damaged(label, error) from error


def _damaged(label: str, error: Exception) -> FileFormatError:
    reason = f"{error} is missing" if isinstance(error, KeyError) else str(error)
    reason = " ".join(reason.split())[:200].rstrip(".")
    return FileFormatError(
        f"{label} is damaged or was edited: {reason}. Restore it, or open it with "
        "astropy's Table.read."
    )
