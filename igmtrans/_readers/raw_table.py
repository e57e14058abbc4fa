"""The table of numbers that every format is read into."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from .._errors import FileFormatError

# Grouped digits that cannot be a decimal comma or two cells of a CSV row.
GROUPED = re.compile(
    r"(?<![\d.,])[1-9]\d{0,2}"
    r"(?:(?:,\d{3})+\.\d+|(?:\.\d{3})+,\d+|([,.])\d{3}(?:\1\d{3})+"
    r"|(?:['’ \u2009\u202f]\d{3})+(?:[.,]\d+)?)(?!\d)"
)
UNGROUP = "has a thousands separator. Save the file without them."
UNCERTAINTY = r"(.*_)?(e|.*err|.*error|unc.*|sig(?!nal).*|std|i?var.*|flag|mask)(_.*)?"


class UnsuitedArgumentError(FileFormatError):
    """The file can be read only without the reader's `argument`."""

    argument = ""

    @classmethod
    def of(cls, argument: str, message: str) -> "UnsuitedArgumentError":
        """Return the error to raise."""
        error = cls(message)
        error.argument = argument
        return error


def shown(text: object, width: int = 40) -> str:
    """Quote a piece of a file so that a message stays one short line."""
    text = str(text)
    return repr(text if len(text) <= width else text[:width] + "...")


@dataclass
class Column:
    """One column, with NaN wherever a cell is not a number."""

    values: np.ndarray
    name: str = ""
    unit: Any = None  # as the source states it: text, a Unit or None
    first_text: tuple[int, str] | None = None  # row and content of such a cell

    @property
    def key(self) -> str:
        """The name in lower case, with one underscore between words."""
        return "_".join(re.findall(r"[^\W_]+", self.name.lower()))

    @property
    def is_numeric(self) -> bool:
        """Whether any cell is a number."""
        return not np.isnan(self.values).all()


@dataclass
class CountLine:
    """A line before the rows that gives their number, as the 2011 formats have."""

    line: int
    count: float
    unit: Any = None


@dataclass
class RawTable:
    """Columns, and what it takes to point at a row in a message."""

    label: str
    columns: list[Column]
    lines: Sequence[int] | None = None
    meta: dict[str, str] = field(default_factory=dict)  # keys: lower-case letters
    count_line: CountLine | None = None
    is_text: bool = False  # plain columns or CSV
    title: str = ""  # the line above the rows, if it does not name the columns

    def __len__(self) -> int:
        return len(self.columns[0].values) if self.columns else 0

    def place(self, row: int | None = None) -> str:
        """Name the source, and the line or row if there is one."""
        if row is None:
            return self.label
        if self.lines is None:
            return f"{self.label}, row {row + 1}"
        return f"{self.label}, line {self.lines[row]}"

    def error(self, message: str, row: int | None = None) -> FileFormatError:
        """Return the error to raise."""
        return FileFormatError(f"{self.place(row)}: {message}")

    def require(self, good: np.ndarray, column: Column, rule: str) -> None:
        """Refuse the first row that is not `good`, quoting its cell in `column`."""
        if good.all():
            return
        row = int(np.argmin(good))
        cell = f"{column.values[row]:g}"
        if column.first_text and column.first_text[0] == row:
            cell = shown(column.first_text[1]) if column.first_text[1] else "missing"
            if GROUPED.fullmatch(column.first_text[1].lstrip("+-")):
                raise self.error(f"{cell} {UNGROUP}", row)
        raise self.error(f"{rule}, but it is {cell}. Correct or remove the row.", row)

    def check_count(self, advice: str) -> None:
        """Refuse a count line that disagrees with the rows."""
        head = self.count_line
        if head and head.count != len(self):
            raise FileFormatError(
                f"{self.label}, line {head.line}: the count is {head.count:g}, but "
                f"{len(self)} rows follow. {advice}."
            )

    def matching(self, pattern: str) -> list[int]:
        """Return the columns whose whole `Column.key` matches."""
        return [i for i, c in enumerate(self.columns) if re.fullmatch(pattern, c.key)]

    def choices(self) -> str:
        """Describe the columns for a message."""
        count = len(self.columns)
        if not any(column.name for column in self.columns):
            return f"{count} unnamed column{'s' * (count != 1)}"
        names = ", ".join(shown(column.name, 20) for column in self.columns[:12])
        return f"columns {names}{', ...' * (count > 12)}"

    def select(self, which: str | int, argument: str) -> Column:
        """Return the column with this name, or this position counted from 0."""
        found: list[Column] = []
        if isinstance(which, str):
            key = Column(np.empty(0), which).key
            found = [c for c in self.columns if c.name == which]
            found = found or [c for c in self.columns if key and c.key == key]
            if not found and which.isdecimal():
                which = int(which)
        if isinstance(which, Integral) and 0 <= int(which) < len(self.columns):
            found = [self.columns[int(which)]]
        if len(found) != 1:
            raise self.error(
                f"{which!r} does not pick one of the {self.choices()}. Give "
                f"{argument}= by name, or by position from 0."
            )
        return found[0]


def meta_key(key: object) -> str:
    """Fold ``WAVELENGTH_UNIT`` and ``WavelengthUnit`` into one key."""
    return re.sub("[^a-z]", "", str(key).lower())
