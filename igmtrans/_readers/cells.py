"""From lines of text to cells, and from cells to numbers."""

import csv
import re
from collections.abc import Iterator, Sequence

from .._errors import FileFormatError
from .files import lines
from .raw_table import shown

# A spreadsheet's "#N/A" is a missing value, not a comment.
_HASH = r"#(?!N/A|VALUE!|REF!|DIV/0!|NUM!|NAME\?)"
_COMMENT = re.compile(rf'\s*"?(?:{_HASH}|[!%\\]|//|;+\s*(?=[^\W\d][^;]*$))[#!%]*')
_TRAILING_COMMENT = re.compile(rf"\s(?:{_HASH}|!|//)")
# A lone pair of quotes is how CSV marks a missing value in a table of one column.
_BLANK = re.compile(r'(?!""$)[\s,;|"]*')
_MISSING = re.compile(r"|-+|n/?a|null|none|#.*", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def content(data: bytes, label: str) -> Iterator[tuple[int, str, bool]]:
    """Yield the number and text of each line that has any, and if it is a comment."""
    for number, line in lines(data, label):
        if not line[:1].isdigit():
            if _BLANK.fullmatch(line) or re.fullmatch("sep=.", line):
                continue
            if marker := _COMMENT.match(line):
                yield number, line[marker.end() :], True
                continue
        if ("#" in line or "!" in line or "//" in line) and (
            marker := _TRAILING_COMMENT.search(line)
        ):
            line = line[: marker.start()]
        yield number, line, False


def split(line: str, delimiter: str | None) -> list[str]:
    """Return the trimmed cells of a line; a `delimiter` of None is white space."""
    if '"' in line and len(line) < csv.field_size_limit():
        if delimiter is None:
            line = " ".join(line.split())
        cells = next(
            csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True)
        )
    elif delimiter is None:
        return line.split()
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def to_number(cell: str) -> float | None:
    """Return a cell's value, allowing a decimal comma and Fortran's exponents."""
    if "_" in cell or len(cell) > 400 or cell.endswith(","):
        return None
    cell = cell.replace(",", ".")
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
        if 2 * sum(len(split(row.strip(" "), delimiter)) > 1 for row in rows) > len(
            rows
        ):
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
