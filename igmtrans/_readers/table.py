"""The table of numbers that every source is read into, and what readers share."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from .._errors import Argument, FileFormatError, LimitError, Part, worded
from .._unit_text import quietly

# Grouped digits that cannot be a decimal comma or two cells of a CSV row.
GROUPED = re.compile(
    r"(?<![\d.,])[1-9]\d{0,2}"
    r"(?:(?:,\d{3})+\.\d+|(?:\.\d{3})+,\d+|([,.])\d{3}(?:\1\d{3})+"
    r"|(?:['’ \u2009\u202f]\d{3})+(?:[.,]\d+)?)(?!\d)"
)
UNGROUP = "has a thousands separator. Save the file without them."
# Patterns for names are matched against the whole of a `name_key`.
UNCERTAINTY = r"(.*_)?(e|.*err|.*error|unc.*|sig(?!nal).*|std|i?var.*|flag|mask)(_.*)?"
_MOST_NAMES = 12  # of columns, in one message

# Keys of `RawTable.meta` that only an instrument's product has, or that are redshifts.
INSTRUMENT_KEY = r"telescop|instrume|grating|plateid|exptime"
REDSHIFT_KEY = r"z(spec|phot|best|sys|em|qso|src|obj)?|(spec|photo?)z|.*redshift"
DISTANCE_KEY = r"(lum(inosity)?)?dist(ance)?([kmg]?pc)?|dlum"

# Whole names, since SDSS's and_mask and or_mask also mark pixels that are usable.
MASK = r"((flux|pixel|pix|is)_?)?(mask|masked|bad|bad_?pix(el)?s?|dq|bpm)"
# A quality flag marks bad pixels only if some pixel has 0.
QUALITY = r"((flux|pixel|pix|data)_?)?(flags?|qual|quality)"
GOOD = r"(is_?)?(good|valid|gpm)(_?pix(el)?s?)?"
FLAGS = f"{MASK}|{QUALITY}|{GOOD}"
# Such a name with other words, as in OPT_MASK.
QUALIFIED_FLAGS = f"(.*_)?({FLAGS})(_.*)?"

TRUTH = {"true": 1.0, "t": 1.0, "yes": 1.0, "false": 0.0, "f": 0.0, "no": 0.0}


class UnsuitedArgumentError(FileFormatError):
    """The file can be read only without the reader's `argument`."""

    argument = ""  # which `worded` sets


def shown(text: object, width: int = 40) -> str:
    """Quote a piece of a file so that a message stays one short line."""
    text = str(text)
    return repr(text if len(text) <= width else text[:width] + "...")


def counted(count: int, noun: str) -> str:
    """Spell a count with its noun, as in ``1 row`` and ``1,200 rows``."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def by_name_or_position(argument: str) -> tuple[Part, ...]:
    """Return the sentence that asks for a column."""
    return "Give ", Argument(argument, ...), " by name, or by position from 0."


def name_key(name: str) -> str:
    """Return a name in lower case, with one underscore between words."""
    return "_".join(re.findall(r"[^\W_]+", name.lower()))


@dataclass
class Column:
    """One column: `values` of shape (rows,), with NaN where a cell is no number."""

    values: np.ndarray
    name: str = ""
    unit: Any = None  # as the source states it: text, a Unit or None
    first_text: tuple[int, str] | None = None  # row and content of such a cell
    cells: np.ndarray | None = None  # the text of every cell, if it was asked for
    doubtful_names: tuple[str, ...] = ()  # from lines that may not be headings
    description: str = ""  # the source's own remark on the column
    in_air: bool = False  # the file's metadata say that these are air wavelengths

    @property
    def key(self) -> str:
        """The name in lower case, with one underscore between words."""
        return name_key(self.name)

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
    """The columns of a source as numbers, and where each row stands in its file."""

    label: str  # the path, or what a message calls an object
    columns: list[Column]
    lines: Sequence[int] | None = None  # the line of the file that each row is on
    meta: dict[str, str] = field(default_factory=dict)  # keys: lower-case letters
    count_line: CountLine | None = None
    is_text: bool = False  # plain columns or CSV
    title: str = ""  # the line above the rows, if it does not name the columns
    notes: Sequence[str] = ()  # every line above the rows, less its comment mark
    conflict: str = ""  # of two headings, which leaves the columns unnamed
    empty_lines: Sequence[int] = ()  # among the rows, with delimiters but no values
    source: Any = None  # the astropy Table that it was made from, text columns and all

    def __len__(self) -> int:
        return len(self.columns[0].values) if self.columns else 0

    def place(self, row: int | None = None) -> str:
        """Name the source, and the line or row if there is one."""
        if row is None:
            return self.label
        if self.lines is None:
            return f"{self.label}, row {row + 1}"
        return f"{self.label}, line {self.lines[row]}"

    def error(
        self, message: str | Sequence[Part], row: int | None = None
    ) -> FileFormatError:
        """Return the error to raise, from its text or a list of its parts."""
        parts = [message] if isinstance(message, str) else message
        return worded(FileFormatError, f"{self.place(row)}: ", *parts)

    def require(self, good: np.ndarray, column: Column, rule: str) -> None:
        """Refuse the first row that is not `good`, quoting its cell in `column`."""
        if good.all():
            return
        row = int(np.argmin(good))
        cell = self.quote(column, row)
        raise self.error(f"{rule}, but it is {cell}. Correct or remove the row.", row)

    def quote(self, column: Column, row: int) -> str:
        """Spell a bad cell for a message, unless its fault is a thousands separator."""
        if not column.first_text or column.first_text[0] != row:
            return f"{column.values[row]:g}"
        text = column.first_text[1]
        if GROUPED.fullmatch(text.lstrip("+-")):
            raise self.error(f"{shown(text)} {UNGROUP}", row)
        return shown(text) if text else "missing"

    def check_count(self, *advice: Part) -> None:
        """Refuse a count line that disagrees with the rows."""
        head = self.count_line
        if head and head.count != len(self):
            cause = f"the count is {head.count:g}, but {len(self)} rows follow. "
            place = f"{self.label}, line {head.line}: "
            raise worded(FileFormatError, place, cause, *advice, ".")

    def matching(self, pattern: str) -> list[int]:
        """Return the positions of the columns whose whole `Column.key` matches."""
        return [i for i, c in enumerate(self.columns) if re.fullmatch(pattern, c.key)]

    def choices(self) -> str:
        """Describe the columns for a message."""
        if not any(column.name for column in self.columns):
            return counted(len(self.columns), "unnamed column")
        names = [shown(column.name, 20) for column in self.columns[:_MOST_NAMES]]
        if len(self.columns) > _MOST_NAMES:
            names[-1] += f" and {len(self.columns) - _MOST_NAMES:,} more"
        return f"columns {', '.join(names)}"

    def select(self, which: str | int, argument: str) -> Column:
        """Return the column with this name, or this position counted from 0."""
        found: list[Column] = []
        if isinstance(which, str):
            key = name_key(which)
            found = [c for c in self.columns if c.name == which]
            found = found or [c for c in self.columns if key and c.key == key]
            if not found and which.isdecimal():
                # Beside a column named "2", "1" is a name that matches nothing.
                at_position = self.columns[int(which) : int(which) + 1]
                if not any(c.name.isdecimal() for c in at_position):
                    which = int(which)
            elif not found:
                found = [c for c in self.columns if which in c.doubtful_names]
        if isinstance(which, Integral) and 0 <= int(which) < len(self.columns):
            found = [self.columns[int(which)]]
        if len(found) != 1:
            cause = f"{which!r} does not pick one of the {self.choices()}. "
            raise self.error([cause, *by_name_or_position(argument)])
        return found[0]


def meta_key(key: object) -> str:
    """Fold ``WAVELENGTH_UNIT`` and ``WavelengthUnit`` into one key."""
    return re.sub("[^a-z]", "", str(key).lower())


def cell_text(cell: object) -> str:
    """Return a cell of a text or object column as text."""
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)


def truth_values(cells: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Return a flag column's `numbers`, with 1 and 0 for cells like True and False."""
    pairs = zip(map(cell_text, cells), numbers, strict=True)
    return np.array([TRUTH.get(cell.strip().lower(), n) for cell, n in pairs], float)


@contextmanager
def parsing(label: str, kind: str) -> Iterator[None]:
    """Turn whatever astropy raises on a damaged file into one line of ours."""
    try:
        with quietly():  # units and values are checked later
            yield
    except (FileFormatError, LimitError):
        raise
    except Exception as error:
        reason = shown(" ".join(str(error).split()), 160)
        raise FileFormatError(f"{label} is not valid {kind}: {reason}.") from error
