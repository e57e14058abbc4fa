"""From lines of text to cells, and from cells to numbers."""

import csv
import re
from collections.abc import Sequence

from .._errors import FileFormatError
from .raw_table import shown

_MISSING = re.compile(
    r"|-+|\?+|\.\.\.|n[/.]?a\.?|null|none|unknown|missing|indef|#.*", re.IGNORECASE
)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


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
