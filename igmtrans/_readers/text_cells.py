"""From bytes to the lines of a plain table, and from lines to cells and numbers."""

import csv
import re
from array import array
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from astropy.table import Column, MaskedColumn

from .._config import check_limit
from .._errors import FileFormatError
from .files import lines
from .table import shown

# A spreadsheet's "#N/A" is a missing value, not a comment.
_HASH = r"#(?!N/A|VALUE!|REF!|DIV/0!|NUM!|NAME\?)"
_COMMENT = re.compile(rf'\s*"?(?:{_HASH}|[!%\\]|//|;+\s*(?=[^\W\d][^;]*$))[#!%]*')
_TRAILING_COMMENT = re.compile(rf"\s(?:{_HASH}|!|//)")
_QUOTED = re.compile(r'(?<![^\s,;|])"[^"]*(?:""[^"]*)*"')
# A lone pair of quotes is how CSV marks a missing value in a table of one column.
_BLANK = re.compile(r'(?!""$)[\s,;|"]*')
# A quote opens a cell only at its start: 5" is a length, and " alone means ditto.
_OPENS_CELL = re.compile(r'(?<![^\s,;|])"[^\s,;|]')
_CLOSES_CELL = re.compile(r'(?:[^"]|"")*+"(?![^\s,;|])')
_MARKED_ID = re.compile(r'\s*"?(?:[#!%\\;]|//)\w')
_NO_CONTENT = re.compile(r"sep=.|```\w*")  # Excel's hint, and Markdown's fence
_LONGEST_CELL = 30  # lines
TEXT = np.dtypes.StringDType()

_MISSING = re.compile(
    r"|-+|\?+|\.\.\.|n[/.]?a\.?|null|none|unknown|missing|indef|#.*", re.IGNORECASE
)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")

_EMPTY = ("", "-", "--", "---", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None")
_WHOLE = re.compile(r"[-+]?[0-9]+")
# As a number, an id would lose its leading zeros, or its last digits.
_ID = re.compile(r"0[0-9]+|[-+]?[0-9]{16,}")


class Line(NamedTuple):
    """A line; unlike `raw`, its `text` lacks a comment mark or a trailing comment."""

    number: int
    text: str
    is_comment: bool
    raw: str


class Blanks:
    """The numbers of the lines that hold nothing, and of those that have delimiters."""

    def __init__(self) -> None:
        self.every, self.delimited = array("q"), array("q")

    def add(self, number: int, raw: str) -> None:
        """Note one such line."""
        self.every.append(number)
        if re.search(r"[,;|\t]", raw):
            self.delimited.append(number)


def scan(data: bytes, label: str, blanks: Blanks | None = None) -> Iterator[Line]:
    """Yield each line that holds anything; the others go to `blanks`."""
    numbered = lines(data, label)
    if b'"' in data:
        numbered = _joined(numbered)
    for number, raw in numbered:
        if not raw[:1].isdigit():
            if _BLANK.fullmatch(raw) or _NO_CONTENT.fullmatch(raw):
                if blanks is not None:
                    blanks.add(number, raw)
                continue
            if marker := _COMMENT.match(raw):
                yield Line(number, raw[marker.end() :], True, raw)
                continue
        if "#" in raw or "!" in raw or "//" in raw:
            yield Line(number, _without_comment(raw), False, raw)
        else:
            yield Line(number, raw, False, raw)


def is_marked_id(line: Line) -> bool:
    """Tell whether a comment starts as a row with an id such as ``#1`` would."""
    return bool(_MARKED_ID.match(line.raw))


def _without_comment(raw: str) -> str:
    """Return a line less its trailing comment, which cannot start within quotes."""
    unquoted = _QUOTED.sub(lambda cell: "x" * len(cell[0]), raw)
    marker = _TRAILING_COMMENT.search(unquoted)
    return raw[: marker.start()] if marker else raw


def _ends_within_quotes(text: str) -> bool:
    """Tell whether a line opens a quoted cell that it does not close."""
    if text.count('"') % 2 == 0:
        return False
    return bool(_OPENS_CELL.search(_QUOTED.sub("x", text)))


def _joined(numbered: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Join the lines of a row in which a quoted cell holds line breaks."""
    ahead = deque(islice(numbered, _LONGEST_CELL))
    while ahead:
        number, text = ahead.popleft()
        ahead.extend(islice(numbered, _LONGEST_CELL - len(ahead)))
        while _ends_within_quotes(text) and not _COMMENT.match(text):
            quoted = (i for i, (_, line) in enumerate(ahead) if line.count('"') % 2)
            last = next(quoted, None)
            if last is None or not _CLOSES_CELL.match(ahead[last][1]):
                break
            text = "\n".join([text, *(ahead.popleft()[1] for _ in range(last + 1))])
        if not ahead:
            ahead.extend(islice(numbered, _LONGEST_CELL))
        yield number, text


# From a line to its cells and their numbers


def split(line: str, delimiter: str | None) -> list[str]:
    """Return the trimmed cells of a line; a `delimiter` of None is white space."""
    # A lone quote is a mark for inches or ditto.
    if line.count('"') > 1 and len(line) < csv.field_size_limit():
        if delimiter is None:
            line = " ".join(line.split())
        reader = csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True)
        try:
            cells = next(reader)
        except csv.Error:  # a line break, which this delimiter leaves outside quotes
            cells = line.split(delimiter)
    elif delimiter is None:
        return line.split()
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def to_number(cell: str) -> float | None:
    """Return a cell's value, allowing a decimal comma and Fortran's exponents."""
    if "_" in cell or len(cell) > 400 or cell.endswith(","):
        return None
    cell = cell.replace(",", ".").replace("\N{FULLWIDTH FULL STOP}", ".")
    try:
        return float(cell)
    except ValueError:
        pass
    # Fortran drops the letter from an exponent of three digits.
    cell = re.sub(r"[dD](?=[-+]?\d+$)", "e", cell)
    cell = re.sub(r"^([-+]?\d*\.\d+)([-+]\d{3})$", r"\1e\2", cell)
    try:
        return float(cell)
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    """Tell whether a cell holds a number."""
    return to_number(cell) is not None


def is_missing(cell: str) -> bool:
    """Tell whether a cell is empty, or holds a usual mark for that."""
    return bool(_MISSING.fullmatch(cell))


def find_delimiter(rows: Sequence[str]) -> str | None:
    """Return the delimiter of some rows of a table, or None for white space."""

    def numeric_rows(delimiter: str | None) -> int:
        filled = ([cell for cell in split(row, delimiter) if cell] for row in rows)
        return sum(len(cells) > 1 and all(map(is_number, cells)) for cells in filled)

    best = max((None, ";", ",", "|"), key=numeric_rows)
    if 2 * numeric_rows(best) > len(rows):
        return best
    for delimiter in ";|\t,":
        divided = sum(len(split(row.strip(" "), delimiter)) > 1 for row in rows)
        if 2 * divided > len(rows):
            return delimiter
    return best


class Numbers:
    """Converts rows of cells, and makes sure that their commas are decimal marks."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._comma: tuple[int, str] | None = None
        self._comma_is_decimal = False
        self._point = False

    def convert(self, line: int, cells: list[str]) -> list[float | None]:
        """Return the value of each cell, or None where it has none."""
        joined = "".join(cells)
        if "," not in joined and "_" not in joined:
            try:
                plain: list[float | None] = list(map(float, cells))
            except ValueError:
                pass
            else:
                self._point = self._point or "." in joined
                return plain
        values = list(map(to_number, cells))
        for cell, value in zip(cells, values, strict=True):
            if value is not None and "," in cell:
                self._comma = self._comma or (line, cell)
                self._comma_is_decimal |= not _MAYBE_THOUSANDS.fullmatch(cell)
            self._point |= value is not None and "." in cell
        return values

    def check(self) -> None:
        """Refuse commas or points that may be separating thousands."""
        if self._comma and (self._point or not self._comma_is_decimal):
            line, cell = self._comma
            raise FileFormatError(
                f"{self._label}, line {line}: the comma in {shown(cell)} may or may "
                "not be a decimal mark. Save the file with decimal points and no "
                "thousands separators."
            )


def typed(cells: np.ndarray) -> Column:
    """Return a column's text as numbers, masked where empty, if that loses nothing."""
    text = cells.tolist()
    empty = np.array([cell in _EMPTY for cell in text], bool)
    values = _as_numbers([cell for cell in text if cell not in _EMPTY])
    if values is None:
        width = max(map(len, text), default=1)
        what = "characters in a column"
        check_limit("max_array_size", width * len(text), what, "Shorten its cells")
        return Column(np.array(text, str))
    if not empty.any():
        return Column(values)
    column = MaskedColumn(np.zeros(len(text), values.dtype), mask=True)
    column[~empty] = values
    return column


def _as_numbers(cells: list[str]) -> np.ndarray | None:
    """Return cells as integers or floats, or None if any is text or an id."""
    if cells and all(map(_WHOLE.fullmatch, cells)):
        if any(cell[0] == "0" and len(cell) > 1 for cell in cells):
            return None
        try:
            return np.array(list(map(int, cells)), np.int64)
        except (OverflowError, ValueError):
            return None
    values = []
    for cell in cells:
        if (value := to_number(cell)) is None or _ID.fullmatch(cell):
            return None
        values.append(value)
    return np.array(values, float)
