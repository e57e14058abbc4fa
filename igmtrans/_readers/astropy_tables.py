"""Tables in memory, and text formats that astropy reads: ECSV, VOTable, IPAC, MRT."""

import io
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
from astropy.io import ascii as astropy_ascii
from astropy.io import votable
from astropy.table import MaskedColumn, Table

from .._arrays import unpack
from .._errors import FileFormatError
from .files import check_rows, lines, nonblank_lines
from .table import (
    QUALIFIED_FLAGS,
    Column,
    RawTable,
    cell_text,
    meta_key,
    name_key,
    parsing,
    shown,
    truth_values,
)
from .text_cells import TEXT, split, to_number, typed
from .text_header import Names, role_of
from .units import split_heading

Numbered = list[tuple[int, str]]  # lines, each with its number

_HEAD = 5000  # lines within which a format must show itself
_LONGEST_DESCRIPTION = 200  # characters; astropy's patterns are slow on long ones
_MOST_CELLS_PER_BYTE = 10  # so that a short file cannot claim a huge table
_MRT_MARK = re.compile(r"byte-by-byte description", re.IGNORECASE)
_MRT_RULE = re.compile(r"(-{6,}|={7,})\s*")
_VIZIER_MARK = re.compile(r"#(RESOURCE=|Column\t)|#.*VizieR Astronomical Server")
_VIZIER_RULE = re.compile(r"-+(?:([\t;|])-+(?:\1-+)*)?\s*")
_SEXTRACTOR_COLUMN = re.compile(r"\s*([0-9]{1,6})\s+([^\W\d][-\w]*)")


def _cell_value(cell: Any) -> float | None:
    """Return the number in a cell of text or of Python objects, if it has one."""
    if isinstance(cell, str | bytes):
        text = cell_text(cell)
        return None if "," in text else to_number(text)
    return float(cell) if isinstance(cell, Real | Decimal) else None


def to_column(data: Any, heading: str = "") -> Column:
    """Copy any array or table column, with NaN where it is masked."""
    name, unit = split_heading(heading)
    values, own, masked, _ = unpack(data, heading or "an array")
    unit, mask = unit if own is None else own, False if masked is None else masked
    kind, is_flag = values.dtype.kind, re.fullmatch(QUALIFIED_FLAGS, name_key(name))
    first_text, cells = None, None
    if kind in "USO" and values.ndim == 1:
        texts, values = values, np.array(list(map(_cell_value, values)), float)
        if is_flag:
            values = truth_values(texts, values)
        for row in np.flatnonzero(np.isnan(values) & ~np.asarray(mask, bool)):
            if texts[row] is not None and _cell_value(texts[row]) is None:
                first_text = (int(row), cell_text(texts[row]))
                break
    elif kind not in "iuf" and not (kind == "b" and is_flag):
        cells = values if kind == "b" and values.ndim == 1 else None  # for flags=
        values, first_text = np.full(values.shape[:1], np.nan), (0, "not numeric")
        mask = False
    with np.errstate(invalid="ignore"):  # signalling NaNs
        values = np.where(mask, np.nan, values.astype(float))
    return Column(values, name, unit, first_text, cells)


def plain_meta(meta: Mapping[Any, Any]) -> dict[str, str]:
    """Return the single values among a table's metadata, as `RawTable` keeps them."""
    return {
        meta_key(key): str(value)
        for key, value in meta.items()
        # Without its digits, a key such as Z1 would pass for a redshift.
        if isinstance(value, str | int | float)
        and not re.fullmatch(r"[zZ][\d_]+", str(key))
    }


def from_table(table: Table, label: str) -> RawTable:
    """Copy an astropy table. One row of arrays counts as columns."""
    columns = []
    for number, (name, data) in enumerate(table.columns.items(), 1):
        # By this word, the IVOA's descriptors mark a wavelength in air.
        ucd = table.meta.get(f"TUCD{number}") or (data.info.meta or {}).get("ucd")
        if len(table) == 1 and data.shape == (1,) and np.ndim(data[0]) == 1:
            data = MaskedColumn([data[0]], unit=data.unit)  # of variable length
        columns.append(to_column(data, name))
        columns[-1].in_air = "obs.atmos" in str(ucd).lower()
        columns[-1].description = str(data.info.description or "")
    if len(table) == 1 and any(column.values.size > 1 for column in columns):
        size = max(column.values.size for column in columns)
        columns = [column for column in columns if column.values.size == size]
        for column in columns:
            column.values = column.values[0]
    for column in columns:
        if column.values.ndim != 1:
            column.values = np.full(len(column.values), np.nan)
            column.first_text = (0, "an array")
    result = RawTable(label, columns, meta=plain_meta(table.meta), source=table)
    for key in ("comments", "COMMENT"):
        if isinstance(notes := table.meta.get(key), list):
            result.notes = [*result.notes, *map(str, notes)]
    check_rows(len(result), label)
    return result


def read_ecsv(data: bytes, label: str) -> RawTable:
    """Read ECSV. Its header is parsed as safe YAML."""
    filled = [(n, line.strip()) for n, line in nonblank_lines(data, label)]
    with parsing(label, "ECSV"):
        table = Table.read([line for _, line in filled], format="ascii.ecsv")
        result = from_table(table, label)
    rows = [number for number, line in filled if not line.startswith("#")][1:]
    result.lines = rows if len(rows) == len(result) else None
    return result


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
    with parsing(label, "VOTable"):
        file = votable.parse(io.BytesIO(text.encode()), verify="ignore")
        tables = list(file.iter_tables())
        if len(tables) != 1:
            raise FileFormatError(f"{label} holds {len(tables)} tables instead of one.")
        result = from_table(tables[0].to_table(use_names_over_ids=True), label)
        for item in file.iter_fields_and_params():
            if isinstance(item, votable.tree.Param):
                result.meta[meta_key(item.name)] = str(item.value)
    return result


# The fixed-width and tab-separated tables of surveys and journals


def survey_reader(data: bytes, label: str) -> Callable[[bytes, str], RawTable] | None:
    """Return the reader of the survey's format that a file has, if it has one."""
    head = [line for _, line in islice(nonblank_lines(data, label), _HEAD)]
    plain = [line for line in head if not line.startswith(("#", "\\"))]
    if _is_ipac(plain[:5], has_keywords=any(line[0] == "\\" for line in head)):
        return _read_ipac
    if any(map(_MRT_MARK.match, plain)):
        return _read_mrt
    if any(map(_VIZIER_MARK.match, head)) and any(
        map(_VIZIER_RULE.fullmatch, plain[1:10])
    ):
        return _read_vizier
    return None


def _is_ipac(first: list[str], has_keywords: bool) -> bool:
    """Tell bars in the header alone from a table that has them in every row."""
    barred = [bool(re.fullmatch(r"\|.*\|\s*", line)) for line in first]
    if all(barred) or not barred[0] or first[barred.index(False)].startswith("|"):
        return False
    is_typed = barred[1] and bool(re.search("[a-zA-Z]", first[1]))
    return is_typed or has_keywords or "|" not in "".join(first[1:])


def _read_fixed_width(
    reader_class: Any, header: Numbered, rows: Numbered, label: str, kind: str
) -> RawTable:
    """Read fixed-width `rows` with one of astropy's readers, once they line up."""
    if not rows:
        raise FileFormatError(f"{label}: the table has no rows.")
    head = [line for _, line in header]
    reader = astropy_ascii.get_reader(reader_cls=reader_class)
    with parsing(label, kind):
        reader.header.get_cols(head)
        spans = [(column.start, column.end) for column in reader.header.cols]
        size = sum(len(line) for _, line in (*header, *rows))
        if len(spans) * len(rows) > _MOST_CELLS_PER_BYTE * size:
            raise ValueError("the rows are far shorter than the header says")
    _refuse_shifted_rows(rows, spans, label)
    reader = astropy_ascii.get_reader(reader_cls=reader_class)
    with parsing(label, kind):
        table = reader.read([*head, *(line for _, line in rows)])
        if len(table) != len(rows):
            raise ValueError(f"only {len(table):,} of {len(rows):,} lines are rows")
    return replace(from_table(table, label), lines=[number for number, _ in rows])


def _refuse_shifted_rows(
    rows: Numbered, spans: Iterable[tuple[int, int]], label: str
) -> None:
    """Refuse text between the columns, which astropy would cut off a number."""
    gaps, end = [], 0
    for start, stop in sorted(spans):
        if start > end:
            gaps.append(slice(end, start))
        end = max(end, stop)
    gaps.append(slice(end, None))
    for number, line in rows:
        if "\t" in line or any(line[gap].strip(" |") for gap in gaps):
            raise FileFormatError(
                f"{label}, line {number}: {shown(line.strip())} does not line up with "
                "the columns that the header gives. Restore its spaces."
            )


def _read_ipac(data: bytes, label: str) -> RawTable:
    """Read an IPAC table, whose header lines start with a bar."""
    filled = [(n, line) for n, line in nonblank_lines(data, label) if line[0] != "\\"]
    start = next(i for i, (_, line) in enumerate(filled) if line[0] not in "|#")
    header = [(n, line) for n, line in filled[:start] if line[0] == "|"]
    return _read_fixed_width(astropy_ascii.Ipac, header, filled[start:], label, "IPAC")


def _read_mrt(data: bytes, label: str) -> RawTable:
    """Read a journal's machine-readable table, whose rows follow its last rule."""
    filled = list(nonblank_lines(data, label))
    rules = [i for i, (_, line) in enumerate(filled) if _MRT_RULE.fullmatch(line)]
    start = rules[-1] + 1 if rules else 0
    header = [(n, line[:_LONGEST_DESCRIPTION]) for n, line in filled[:start]]
    if sum(bool(_MRT_MARK.match(line)) for _, line in header) > 1:
        raise FileFormatError(f"{label} describes several tables. Keep one.")
    return _read_fixed_width(astropy_ascii.Mrt, header, filled[start:], label, "MRT")


def _read_vizier(data: bytes, label: str) -> RawTable:
    """Read names, units, a rule and rows, with tabs, semicolons or bars between."""
    every = [(n, line) for n, line in lines(data, label) if line.strip(" ")]
    (rule, delimiter), *others = (
        (i, match[1] or "\t")
        for i, (_, line) in enumerate(every)
        if (match := _VIZIER_RULE.fullmatch(line))
    )
    if others:
        raise FileFormatError(
            f"{label}, line {every[others[0][0]][0]}: a second table begins. Keep one."
        )
    # The line of units may hold nothing but tabs.
    above = [line for _, line in every[:rule] if not line.startswith("#")]
    if not above:
        raise FileFormatError(f"{label}: found no names above the rule of dashes.")
    names, *units = above[-2:]
    width = names.count(delimiter) + 1
    rows = []
    for number, line in every[rule + 1 :]:
        fits = line.count(delimiter) + 1 == width
        is_blank = width > 1 and not line.strip(f" {delimiter}")
        if is_blank or (line.startswith("#") and not (fits and width > 1)):
            continue
        if not fits:
            raise FileFormatError(
                f"{label}, line {number}: expected {width} values like the heading, "
                f"not {shown(line.strip())}. Correct the line."
            )
        rows.append((number, line))
    with parsing(label, "VizieR"):
        cells = np.array([split(line, delimiter) for _, line in rows], TEXT)
        columns = map(typed, cells.reshape(len(rows), width).T)
        table = Table(list(columns), names=split(names, delimiter))
        stated = units[0].split(delimiter) if units else []
        for column, unit in zip(table.itercols(), stated, strict=False):
            column.unit = unit.strip()[:_LONGEST_DESCRIPTION] or None
    return replace(from_table(table, label), lines=[number for number, _ in rows])


def described_columns(comments: Sequence[str], width: int) -> Names | None:
    """Return the `width` columns that SExtractor's or MRT's comments describe."""
    comments = [comment[:_LONGEST_DESCRIPTION] for comment in comments]
    if any(map(_MRT_MARK.match, comments)):
        header, reader_class = comments, astropy_ascii.Mrt
    elif numbered := _sextractor_header(comments, width):
        header = [*numbered, " ".join(["0"] * width)]
        reader_class = astropy_ascii.SExtractor
    else:
        return None
    reader = astropy_ascii.get_reader(reader_cls=reader_class)
    try:
        with parsing("", ""):
            reader.header.get_cols(header)
    except FileFormatError:  # then they are comments like any others
        return None
    found = [(c.name, str(c.unit) if c.unit else None) for c in reader.header.cols]
    return found if len(found) == width else None


def _sextractor_header(comments: Sequence[str], width: int) -> list[str]:
    """Return the lines such as ``# 1 NUMBER``, unless they are numbered remarks."""
    found = [match for c in comments if (match := _SEXTRACTOR_COLUMN.match(c))]
    numbers = [int(match[1]) for match in found]
    if not found or numbers[0] != 1 or numbers[-1] > width:
        return []
    named = sum(match[2].isupper() or bool(role_of(match[2])) for match in found)
    is_ordered = numbers == sorted(set(numbers))
    if not is_ordered or 2 * named <= len(found) or len(found) < min(width, 2):
        return []
    return [f"# {match.string}" for match in found]
