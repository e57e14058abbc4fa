"""Lists of absorbers, and the sightlines that the 2011 program writes."""

import os
import re
from array import array
from collections.abc import Iterator
from itertools import islice

import numpy as np

from .._config import check_limit
from .._errors import FileFormatError, Remedy
from .any_table import read_table
from .cells import Numbers, find_delimiter, split
from .files import PathLike, read_bytes
from .raw_table import Column, RawTable, shown
from .text_lines import scan

_REDSHIFT = r"(z|redshift)(_?(abs|lls|i))?"
_DEPTH = r"(tau|τ|optical_depth|depth)(_?(l|ll|lls|912|i))?"
# A heading with spaces in its names, such as "z log N(HI)", is left as a title.
_OTHER_HEADING = re.compile(
    r"(?<![a-z])(log|(ln|n[ _(]*hi?|hi|b|doppler|density)(?![a-z]))"
    r"|^\W*(tau|τ|optical|depth)",
    re.IGNORECASE,
)
_NAMES_REDSHIFT = re.compile(
    r"^\W*(z|redshift)\w*\s+[^\s=]|\s(z\w*|redshift)\s*$", re.I
)
_INTEGER = re.compile(r"(?:k\s*=\s*)?(\d{1,18})(?:\.0*)?", re.IGNORECASE)


def _checked(table: RawTable, z: Column, tau: Column) -> tuple[np.ndarray, np.ndarray]:
    what = f"absorbers in {table.label}"
    check_limit("max_absorbers", len(table), what, "Split the file")
    for column, name in ((z, "a redshift"), (tau, "an optical depth")):
        good = np.isfinite(column.values) & (column.values >= 0)
        table.require(good, column, f"{name} must be a finite number, 0 or more")
    return z.values.copy(), tau.values.copy()


def _other_heading(table: RawTable) -> str:
    """Return a line above unnamed columns that calls them something else."""
    if not table.title:
        return ""
    earlier = [note for note in table.notes if _NAMES_REDSHIFT.search(note[:200])]
    for note in (table.title, *earlier):
        if _OTHER_HEADING.search(note[:200]):
            return note
    return ""


def read_absorber_list(path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """Return the redshifts and Lyman-limit optical depths of one sightline."""
    table = read_table(path)
    if len(table.columns) == 1 and table.columns[0].values.tolist() == [0]:
        return np.empty(0), np.empty(0)  # a count of zero, and so no rows
    for index in table.matching(r"sightline.*"):
        if np.unique(table.columns[index].values).size > 1:
            remedy = Remedy("read_Sightlines", "Use Sightlines.read")
            raise table.error(["this holds several sightlines. ", remedy, "."])
    z, tau = table.matching(_REDSHIFT), table.matching(_DEPTH)
    found = table.choices()
    # Under other names, the two may be swapped, or one may be a column density.
    if heading := _other_heading(table):
        found = f"the heading {shown(heading)}"
    elif len(table.columns) == 2 and not any(c.name or c.unit for c in table.columns):
        z, tau = [0], [1]
    if len(z) != 1 or len(tau) != 1:
        raise table.error(
            "expected two unnamed columns, or columns named z and tau, but found "
            f"{found}. Head the redshift z, and the Lyman-limit optical depth tau."
        )
    table.check_count("Correct or remove the count")
    return _checked(table, table.columns[z[0]], table.columns[tau[0]])


def _java_lines(data: bytes, label: str) -> Iterator[tuple[int, str, int | None]]:
    """Yield each line's number and text, and its value if that is one integer."""
    for number, text, is_comment, _ in scan(data, label):
        if not is_comment:
            match = _INTEGER.fullmatch(text.strip().strip('",;'))
            yield number, text, int(match[1]) if match else None


def read_java_sightlines(path: PathLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the counts, redshifts and depths in an ``absorbers.dat``, in its order."""
    label, data = os.fspath(path), read_bytes(path)
    rows = (text for _, text, integer in _java_lines(data, label) if integer is None)
    delimiter = find_delimiter(list(islice(rows, 40)))
    numbers = Numbers(label)
    counts, places, values = array("q"), array("q"), array("d")
    stream = _java_lines(data, label)

    def unexpected(line: tuple[int, str, int | None] | None, what: str) -> Exception:
        if line is None:
            return FileFormatError(f"{label} is cut short: it ends before {what}.")
        return FileFormatError(
            f"{label}, line {line[0]}: expected {what}, not {shown(line[1].strip())}. "
            "Each sightline is its number, a count, and that many rows of z and tau."
        )

    for heading in stream:
        sightline = len(counts) + 1
        # Its value is not checked: runs joined end to end start again from 1.
        if heading[2] is None or "=" in heading[1]:
            raise unexpected(heading, f"the number of sightline {sightline}")
        line = next(stream, None)
        if line is None or line[2] is None:
            raise unexpected(line, f"the count of sightline {sightline}")
        counts.append(line[2])
        for index in range(line[2]):
            line = next(stream, None)
            cells = [c for c in split(line[1], delimiter) if c] if line else []
            row = numbers.convert(line[0], cells) if line else []
            if line is None or len(row) != 2 or None in row:
                what = f"absorber {index + 1} of {counts[-1]} on sightline {sightline}"
                raise unexpected(line, what)
            values.extend(row)  # type: ignore[arg-type]
            places.append(line[0])
    if not counts:
        raise unexpected(None, "the first sightline")
    numbers.check()
    z, tau = map(Column, np.frombuffer(values).reshape(-1, 2).T)
    return np.array(counts), *_checked(RawTable(label, [z, tau], places), z, tau)
