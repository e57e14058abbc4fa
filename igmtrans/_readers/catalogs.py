"""Catalogues of sources with their redshifts, and lists of absorbers."""

import os
import re
from array import array
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from astropy.table import Table

from .._config import check_limit
from .._errors import Argument, FileFormatError, Remedy, warn, worded
from .files import PathLike, read_bytes
from .table import UNCERTAINTY, Column, RawTable, by_name_or_position, counted, shown
from .text_cells import Numbers, find_delimiter, scan, split, typed
from .text_table import parse_any
from .units import parse_unit

# The names that are taken without asking, when there is only one of them.
_REDSHIFT = r"(z|redshift)(_?(spec|phot|best|source|src|sys|em|qso))?|(spec|photo?)_?z"
_CODES_REDSHIFT = (
    r"((lp|ez|eazy|bpz)_)?(z|redshift)_?(spec|phot|best|peak|a|b|ml|map|med|median|mean"
    r"|mode|true|red|grism|sp|ph|pdf|hel|helio|cmb|obs)|redshifts"
)
_LIKE_REDSHIFT = r"(.*_)?(z(?!one)|(spec|photo?|grism|bp)z).*|.*redshift.*"
# A z-band measurement, a logarithm, or a remark on a redshift.
_NOT_REDSHIFT = (
    r".*(mag|flux|band|err|warn|flag|qual|conf).*|(log(10)?|ln)_z"
    r"|(.*_)?z?(m|f|ab|q|lo|low|hi|high|min|max|[lu]\d\d|chi2|type|ref)(_.*)?"
)
# Beside one of these, "z" may be a band or a coordinate.
_LETTERS = r"[ugrixyjhk]|ks"
_MAGNITUDES = r".*mag.*|(.*_)?[ugriy](_.*)?"

_SENTINEL = 99  # surveys write this or more, or a negative number, for "no redshift"
_DOUBTFUL_SENTINELS = (9.99, 9.999, 9.9999)
_HIGHEST_LIKELY = 20  # well beyond any known galaxy
_LIKELY_MAGNITUDE = 12  # a median above this is no survey's redshift


class Catalog(NamedTuple):
    """Redshifts, masked where a row has none; their column's name; all the columns."""

    z: np.ndarray
    column: str
    table: Table | None


def read_catalog(
    path: PathLike,
    column: str | int | None = None,
    *,
    hdu: int | str | None = None,
    skip_bad: bool = False,
    keep_columns: bool = False,
) -> Catalog:
    """Read a catalogue, with one redshift for each of its rows.

    Without `column`, it must have one unnamed column, or one that is named as a
    redshift and no other that could be meant. A row with no redshift is refused, or
    with `skip_bad` masked. The `Catalog.table` is made only with `keep_columns`.
    """
    table = parse_any(read_bytes(path), os.fspath(path), hdu, keep_text=keep_columns)
    if not len(table):
        raise table.error("the table has no rows.")
    z = _redshift_column(table) if column is None else table.select(column, "column")
    table.check_count("Correct or remove the count")

    good = _is_redshift(z.values)
    if not good.all() and not (skip_bad and good.any()):
        raise _missing_redshift_error(table, z, good)
    _warn_of_unlikely(table, z, good)
    if empty := table.empty_lines:
        warn(
            f"{table.label}, line {empty[0]}: every cell is empty, so it was left out "
            f"({counted(len(empty), 'such line')} in all). If it is a source, write "
            "nan for its redshift."
        )
    values = z.values.copy()
    if not good.all():
        values = np.ma.masked_array(np.where(good, values, 0), ~good)
    whole = _all_columns(table) if keep_columns else None
    return Catalog(values, z.name, whole)


def _is_redshift(values: np.ndarray) -> np.ndarray:
    """Tell for each value whether it is a redshift, and not a mark for none."""
    return (values >= 0) & (values < _SENTINEL)


def _redshift_column(table: RawTable) -> Column:
    """Return the column of redshifts, if names and values leave no doubt."""
    advice = by_name_or_position("column")
    if table.conflict:
        cause = f"{table.label}, {table.conflict}, or pick the column. "
        raise worded(FileFormatError, cause, *advice)
    found = _only_redshift_column(table)
    if found is None:
        cause = f"cannot tell which, if any, of the {table.choices()} is the redshift. "
        raise table.error([cause, *advice])
    values = found.values[_is_redshift(found.values)]
    is_among_bands = found.key == "z" and table.matching(_MAGNITUDES)
    if is_among_bands and values.size and np.median(values) > _LIKELY_MAGNITUDE:
        cause = f"the column {found.name!r} holds values like {np.median(values):.3g}, "
        doubt = "so it seems to be a magnitude and not the redshift. "
        raise table.error([cause, doubt, *advice])
    return found


def _only_redshift_column(table: RawTable) -> Column | None:
    """Return the one column that is named as a redshift and has no rival, if any."""
    others = {*table.matching(_NOT_REDSHIFT), *table.matching(UNCERTAINTY)}
    alike = set(table.matching(_LIKE_REDSHIFT)) - others
    if len(table.columns) == 1:
        named = [0] if alike or not table.columns[0].name else []
    else:
        named = table.matching(_REDSHIFT)
        named += [i for i in table.matching(_CODES_REDSHIFT) if i not in named]
    # A column with no redshift in it, such as a z_spec that is all -1, is no rival.
    filled = {
        i for i in {*alike, *named} if _is_redshift(table.columns[i].values).any()
    }
    first = next((i for i in named if i in filled), named[0] if named else None)
    if first is None:
        return None
    column = table.columns[first]
    if re.search(r"mag|^ab$|jy|pc|km", str(column.unit or ""), re.IGNORECASE):
        return None
    letters = table.matching(_LETTERS) if column.key == "z" else []
    if any(table.columns[i].is_numeric for i in letters):
        return None
    # Nor is a copy of the same numbers.
    for rival in (table.columns[i] for i in filled):
        if not np.array_equal(rival.values, column.values, equal_nan=True):
            return None
    return column


def _missing_redshift_error(
    table: RawTable, z: Column, good: np.ndarray
) -> FileFormatError:
    """Return the error for the first row whose redshift is not `good`."""
    row = int(np.argmin(good))
    cell = table.quote(z, row)
    rule = f"below {_SENTINEL}" if z.values[row] >= _SENTINEL else "0 or more"
    cause = f"a redshift must be {rule}, but it is {cell}. "
    if not good.any():
        advice = ["No row has one in this column. Give another as "]
        return table.error([cause, *advice, Argument("column", ...), "."], row)
    count = (
        f"Rows with no redshift: {np.count_nonzero(~good):,} of {len(table):,}. "
        "Correct them, or give them empty rows with "
    )
    return table.error([cause, count, Argument("skip_bad", True), "."], row)


def _warn_of_unlikely(table: RawTable, z: Column, good: np.ndarray) -> None:
    """Warn of redshifts that are more likely magnitudes, or marks such as 9.999."""
    unlikely = z.values > _HIGHEST_LIKELY
    for sentinel in _DOUBTFUL_SENTINELS:
        unlikely |= abs(z.values - sentinel) < 1e-6  # as a 32-bit number, too
    if (rows := np.flatnonzero(unlikely & good)).size:
        warn(
            f"{table.place(rows[0])}: {z.values[rows[0]]:g} was taken as a redshift "
            f"({counted(rows.size, 'such value')} in all). If it is a magnitude, or "
            "stands for a missing value, ",
            Remedy("mask_redshifts", "correct it or leave its cell empty"),
            ".",
        )


def _all_columns(table: RawTable) -> Table:
    """Return the catalogue as its file has it, text and long whole numbers included."""
    whole = table.source
    # One row of arrays is read as columns.
    if whole is not None and len(whole) == len(table):
        return Table(whole.columns, copy=False)
    columns = {}
    for position, column in enumerate(table.columns):
        name = column.name or f"column_{position}"
        while name in columns:
            name += f"_{position}"
        columns[name] = column.values if column.cells is None else typed(column.cells)
    result = Table(columns, copy=False)
    for kept, column in zip(result.itercols(), table.columns, strict=True):
        # The ending of a name, as in "z_a", is too little to go by.
        if column.unit and not column.name.endswith(str(column.unit)):
            kept.unit = parse_unit(column.unit)
    return result


# Lists of absorbers

_ABSORBER_REDSHIFT = r"(z|redshift)(_?(abs|lls|i))?"
_OPTICAL_DEPTH = r"(tau|τ|optical_depth|depth)(_?(l|ll|lls|912|i))?"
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


def _checked_absorbers(
    table: RawTable, z: Column, tau: Column
) -> tuple[np.ndarray, np.ndarray]:
    """Return each absorber's redshift and Lyman-limit optical depth, if valid."""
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
    table = parse_any(read_bytes(path), os.fspath(path))
    if table.conflict:
        raise FileFormatError(f"{table.label}, {table.conflict}.")
    if len(table.columns) == 1 and table.columns[0].values.tolist() == [0]:
        return np.empty(0), np.empty(0)  # a count of zero, and so no rows
    for index in table.matching(r"sightline.*"):
        if np.unique(table.columns[index].values).size > 1:
            remedy = Remedy("read_Sightlines", "Use Sightlines.read")
            raise table.error(["this holds several sightlines. ", remedy, "."])
    z, tau = table.matching(_ABSORBER_REDSHIFT), table.matching(_OPTICAL_DEPTH)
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
    return _checked_absorbers(table, table.columns[z[0]], table.columns[tau[0]])


def _java_lines(data: bytes, label: str) -> Iterator[tuple[int, str, int | None]]:
    """Yield each line's number and text, and its value if that is one integer."""
    for number, text, is_comment, _ in scan(data, label):
        if not is_comment:
            match = _INTEGER.fullmatch(text.strip().strip('",;'))
            yield number, text, int(match[1]) if match else None


def read_java_sightlines(path: PathLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Read the 2011 program's ``absorbers.dat``.

    Return the number of absorbers on each sightline, and then the redshift and the
    Lyman-limit optical depth of every absorber, in the file's order.
    """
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
    return np.array(counts), *_checked_absorbers(
        RawTable(label, [z, tau], places), z, tau
    )
