"""How the rows of a plain table look, and which lines look the same."""

import re
from collections import Counter
from typing import NamedTuple

from .._errors import FileFormatError
from .cells import find_delimiter, is_missing, is_number, split
from .raw_table import GROUPED, UNGROUP, shown
from .text_lines import Line

_SAMPLE = 40  # rows
_ANY_GAP = re.compile(r'[\s,;|"]+')


class Layout(NamedTuple):
    """How a typical row looks: its delimiter, and which cells are numbers."""

    delimiter: str | None
    numeric: tuple[bool, ...]

    def cells(self, text: str) -> list[str]:
        """Split a line, less the empty cells that spreadsheets pad it with."""
        cells = split(text, self.delimiter)
        if len(cells) == len(self.numeric):
            return cells
        while len(cells) > len(self.numeric) and not cells[-1]:
            cells.pop()
        if len(cells) != len(self.numeric) and self.delimiter is None:
            # Only tabs show where a cell is empty, or holds a space.
            tabbed = split(text, "\t")
            if len(tabbed) == len(self.numeric) > 1:
                return tabbed
        return cells

    def row(self, line: Line) -> list[str]:
        """Split a row, in which a name such as ``obj #1`` starts no comment."""
        cells = self.cells(line.text)
        if line.text is line.raw:
            return cells
        whole = self.cells(line.raw)
        is_cut = len(cells) < len(self.numeric)
        ends_in_text = self.delimiter is not None and not self.numeric[-1]
        if len(whole) == len(self.numeric) and (is_cut or ends_in_text):
            numbers = self._numeric_cells(whole)
            if all(is_number(cell) or not cell for cell in numbers):
                return whole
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


def _has_empty_tabbed_cells(sample: list[str], lines: list[Line]) -> bool:
    """Tell tabs that mark empty cells from tabs that only line columns up."""
    rows = [split(text, "\t") for text in sample]
    if len(set(map(len, rows))) != 1 or all(map(all, rows)):
        return False
    if any(" " in cell for cells in rows for cell in cells):
        return False
    every = (split(line.text, "\t") for line in lines)
    alike = [cells for cells in every if len(cells) == len(rows[0])]
    return all(map(any, zip(*alike, strict=True)))


def find_layout(lines: list[Line], label: str) -> Layout:
    """Return the layout of the later `lines`, which are the likeliest to be rows."""
    texts = [line.text for line in lines if re.search(r"\d", line.text)]
    sample = texts[len(texts) // 2 :][-_SAMPLE:]
    if not any(is_number(cell) for text in sample for cell in _ANY_GAP.split(text)):
        sample = texts[-_SAMPLE:]  # the digits were those of names
    delimiter = find_delimiter(sample)
    if delimiter is None and _has_empty_tabbed_cells(sample, lines):
        delimiter = "\t"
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
    return Layout(delimiter, tuple(any(map(is_number, c)) for c in columns))
