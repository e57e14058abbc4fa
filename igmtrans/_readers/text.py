"""Plain columns and CSV: finding the header and the rows among the lines."""

import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from .._errors import FileFormatError
from .cells import (
    Numbers,
    content,
    find_delimiter,
    is_missing,
    is_number,
    split,
    to_number,
)
from .raw_table import GROUPED, UNGROUP, Column, CountLine, RawTable, meta_key, shown
from .units import is_spectral, parse_unit, split_heading

_HEAD = 2000  # lines within which the rows must begin
_SAMPLE = 40
_RULE = re.compile(r"[-=_*+|,;\s]{3,}")
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|median):?", re.IGNORECASE)
_SETTING = re.compile(
    r"\W*(wavelength.?unit|flux.?unit|detector(?:.?type)?)s?[\s:=,;]+(\S.*)",
    re.IGNORECASE,
)


class _Line(NamedTuple):
    number: int
    text: str
    is_comment: bool


class _Layout(NamedTuple):
    """How a typical row looks: its delimiter, and which cells are numbers."""

    delimiter: str | None
    numeric: tuple[bool, ...]

    def cells(self, text: str) -> list[str]:
        """Split a line, less the empty cells that spreadsheets pad it with."""
        cells = split(text, self.delimiter)
        while len(cells) > len(self.numeric) and not cells[-1]:
            cells.pop()
        return cells

    def is_row(self, text: str) -> bool:
        """Tell whether a line has numbers, and no words, where rows have numbers."""
        cells = self.cells(text)
        if len(cells) != len(self.numeric):
            return len(cells) > 1 and all(map(is_number, cells))
        own = self._numeric_cells(cells)
        return any(map(is_number, own)) and all(
            is_number(c) or is_missing(c) for c in own
        )

    def is_damaged_row(self, text: str) -> bool:
        """Tell whether a line just above the rows is more a row than a title."""
        cells = self.cells(text)
        if len(cells) != len(self.numeric):
            return bool(re.fullmatch(r"[-+.\deE\s,;]+", text)) or any(
                self._has_numbers(cells, step) for step in (1, -1)
            )
        own = self._numeric_cells(cells)
        return any(map(is_number, own)) or all(
            is_missing(cell) or re.match(r"[-+.]?\d", cell) for cell in own
        )

    def _has_numbers(self, cells: list[str], step: int) -> bool:
        """Tell whether cells counted from one end have numbers where rows do."""
        pairs = zip(cells[::step], self.numeric[::step], strict=False)
        own = [cell for cell, numeric in pairs if numeric]
        return bool(own) and all(map(is_number, own))

    def _numeric_cells(self, cells: list[str]) -> list[str]:
        return [c for c, numeric in zip(cells, self.numeric, strict=True) if numeric]

    def headings(self, text: str) -> list[str] | None:
        """Split a line into one heading for each column, if it can be."""
        spaced = re.split(r"\s{2,}|\t", text.strip())
        own = [self.cells(text)] if self.delimiter or '"' in text else []
        for cells in (*own, _words(text), spaced, split(text, ",")):
            if len(cells) == len(self.numeric):
                return cells
        return None


def _words(text: str) -> list[str]:
    """Split at white space, but keep a unit in brackets with the word before it."""
    words: list[list[str]] = []
    depth = 0
    for word in text.split():
        follows_name = words and word[0] in "([" and words[-1][0][0] not in "(["
        if depth > 0 or follows_name:
            words[-1].append(word)
        else:
            words.append([word])
        depth += sum(map(word.count, "([")) - sum(map(word.count, ")]"))
    return [" ".join(parts) for parts in words]


def _layout(lines: list[_Line], label: str) -> _Layout:
    texts = [line.text for line in lines if re.search(r"\d", line.text)]
    sample = texts[len(texts) // 2 :][-_SAMPLE:]
    delimiter = find_delimiter(sample)
    rows = [split(text, delimiter) for text in sample]
    rows = [cells for cells in rows if any(map(is_number, cells))]
    if not rows:
        for line in lines:
            for cell in split(line.text, delimiter):
                if GROUPED.fullmatch(cell.lstrip("+-")):
                    place = f"{label}, line {line.number}"
                    raise FileFormatError(f"{place}: {shown(cell)} {UNGROUP}")
        raise FileFormatError(
            f"{label}: found no rows of numbers. Save the table as plain columns, "
            "CSV, ECSV, FITS or VOTable."
        )
    width = Counter(map(len, rows)).most_common(1)[0][0]
    columns = zip(*(cells for cells in rows if len(cells) == width), strict=True)
    return _Layout(delimiter, tuple(any(map(is_number, c)) for c in columns))


def _count_line(line: _Line, layout: _Layout) -> CountLine | None:
    """Read a count, alone or followed by a unit, as in ``1177 A``."""
    cells = [cell for cell in split(line.text, layout.delimiter) if cell]
    cells = cells[0].split() if len(cells) == 1 else cells
    if line.is_comment or len(layout.numeric) == 1 or len(cells) not in (1, 2):
        return None
    count, unit = to_number(cells[0]), parse_unit(cells[-1])
    if count is None or not count.is_integer():
        return None
    if len(cells) == 1:
        return CountLine(line.number, count)
    return CountLine(line.number, count, unit) if is_spectral(unit) else None


def _unit_row(cells: list[str]) -> list[str] | None:
    """Return the units on a line such as ``nm %``, or None if it holds other words."""
    units = [cell[1:-1] if cell[:1] in ("(", "[") else cell for cell in cells]
    if len(cells) > 100 or not any(is_spectral(parse_unit(unit)) for unit in units):
        return None
    # "A" and "m" are words too, so they alone do not make a line of units.
    if len(cells[0]) > 1 and is_spectral(parse_unit(units[0])):
        return units
    for cell, unit in zip(cells, units, strict=True):
        parsed = parse_unit(unit)
        is_marked = unit != cell or is_missing(unit) or is_spectral(parsed)
        is_letter = len(unit) == 1 and unit.isalpha()
        if not is_marked and (parsed is None or is_letter):
            return None
    return units


def _header(above: list[_Line], layout: _Layout) -> list[tuple[str, str | None]]:
    """Return each column's name and unit, from the last lines above the rows."""
    plain = [line for line in above if not line.is_comment]
    for candidates in (plain, above):
        *_, upper, lower = (
            None,
            None,
            *(layout.headings(c.text) for c in candidates[-2:]),
        )
        if lower is None:
            continue
        if units := _unit_row(lower):
            return list(zip(upper or [""] * len(units), units, strict=True))
        return [split_heading(cell) for cell in lower]
    return [("", None)] * len(layout.numeric)


def _read_rows(
    rows: Iterable[tuple[int, str, bool]], layout: _Layout, label: str
) -> RawTable:
    width = len(layout.numeric)
    numbers = Numbers(label)
    values, places = array("d"), array("q")
    first_text: dict[int, tuple[int, str]] = {}
    for number, text, is_comment in rows:
        if is_comment:
            continue
        cells = layout.cells(text)
        if len(cells) != width:
            raise FileFormatError(
                f"{label}, line {number}: expected {width} value{'s' * (width > 1)} "
                f"like the other rows, not {shown(text.strip())}. Correct the line, or "
                "start it with #."
            )
        row = numbers.convert(number, cells)
        if None in row:
            for index, value in enumerate(row):
                if value is None:
                    first_text.setdefault(index, (len(places), cells[index]))
                    row[index] = np.nan
        values.extend(row)  # type: ignore[arg-type]
        places.append(number)
    numbers.check()
    if places and _SUMMARY.fullmatch(cells[0]):
        raise FileFormatError(
            f"{label}, line {places[-1]}: the row {shown(cells[0])} seems to sum up "
            "the others. Remove it, or start it with #."
        )
    grid = np.frombuffer(values).reshape(-1, width)
    columns = [Column(grid[:, i], first_text=first_text.get(i)) for i in range(width)]
    return RawTable(label, columns, places, is_text=True)


def _take_head(stream: Iterator[tuple[int, str, bool]]) -> list[_Line]:
    head: list[_Line] = []
    plain = 0
    for line in map(_Line._make, stream):
        if not line.is_comment or (plain < _HEAD and len(head) < 50 * _HEAD):
            head.append(line)
        plain += not line.is_comment
        if plain == _HEAD:
            break
    return head


def read_text(data: bytes, label: str) -> RawTable:
    """Read a table in which every row is a line."""
    stream = content(data, label)
    head = _take_head(stream)
    layout = _layout([line for line in head if not line.is_comment], label)
    plain = [i for i, line in enumerate(head) if not line.is_comment]
    if _count_line(head[plain[0]], layout):  # a spreadsheet pads it to look like a row
        del plain[0]
    start = next((i for i in plain if layout.is_row(head[i].text)), len(head))

    above = [line for line in head[:start] if not _RULE.fullmatch(line.text)]
    counts = [count for line in above if (count := _count_line(line, layout))]
    above = [line for line in above if not counts or line.number != counts[0].line]
    # Taking a damaged first row for a title would lose it in silence.
    while titles := [line for line in above[-_SAMPLE:] if not line.is_comment]:
        if not layout.is_damaged_row(titles[-1].text):
            break
        start = head.index(titles[-1], max(start - _HEAD, 0))
        del above[above.index(titles[-1], max(len(above) - _SAMPLE, 0)) :]

    table = _read_rows(chain(head[start:], stream), layout, label)
    if not len(table):
        raise table.error("found no rows of numbers that are alike.")
    table.count_line = counts[0] if counts else None
    for line in above:
        if setting := _SETTING.match(line.text[:200]):
            key, value = meta_key(setting[1]), setting[2].strip(" \t,;\"'")
            first = table.meta.setdefault(key, value)
            if key.endswith("unit") and parse_unit(first) != parse_unit(value):
                raise FileFormatError(
                    f"{label}, line {line.number}: the {setting[1].lower()} is stated "
                    f"as {shown(first)} and as {shown(value)}. Remove the wrong one."
                )
            table.meta[key] = value
    above = [line for line in above if not _SETTING.match(line.text[:200])]
    for column, heading in zip(table.columns, _header(above, layout), strict=True):
        column.name, column.unit = heading
    if above and not any(column.name for column in table.columns):
        table.title = above[-1].text.strip()
    table.columns = [column for column in table.columns if not _is_padding(column)]
    return table


def _is_padding(column: Column) -> bool:
    return (
        not column.name
        and column.first_text == (0, "")
        and bool(np.isnan(column.values).all())
    )
