"""What a format is given, and what it returns."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..._errors import FileFormatError
from ..any_table import parse_any, parse_table
from ..bad_pixels import FLAGS
from ..cells import to_number
from ..files import is_fits, lines
from ..raw_table import RawTable, shown
from ..reading import Convention
from ..structured import Extension, fits_tables

Line = tuple[int, str]

_HEAD = 60  # lines within which a format must show itself


class CurveFile:
    """The content of a file, as lines or as FITS tables."""

    def __init__(self, data: bytes, label: str, hdu: int | str | None) -> None:
        self.data, self.label, self.hdu = data, label, hdu
        self.is_fits = is_fits(data)

    def lines(self) -> Iterator[Line]:
        """Yield the lines that are not blank, trimmed, each with its number."""
        if not self.is_fits:
            for number, line in lines(self.data, self.label):
                if line := line.strip():
                    yield number, line

    @cached_property
    def head(self) -> list[Line]:
        """The first of the `lines`."""
        return list(islice(self.lines(), _HEAD))

    @cached_property
    def tables(self) -> list[Extension]:
        """Every FITS table."""
        return fits_tables(self.data, self.label) if self.is_fits else []

    def tables_with(self, *columns: str) -> list[Extension]:
        """Return the FITS tables that have these columns, and that `hdu` allows."""
        return [
            table
            for table in self.tables
            if set(columns) <= set(table.columns)
            and (self.hdu is None or table.is_picked_by(self.hdu))
        ]

    def table(self) -> RawTable:
        """Read the file as one table, in any of the general formats."""
        table = parse_table(self.data, self.label, self.hdu)
        flags = (table.columns[i] for i in table.matching(FLAGS))
        if table.is_text and any(column.first_text for column in flags):
            return parse_any(self.data, self.label, keep_text=True)
        return table

    def rows(self, rows: Sequence[Line], names: Sequence[str]) -> RawTable:
        """Read some lines as a table whose columns have these `names`."""
        text, last = [], 1
        for number, line in rows:  # blank lines keep the numbers in messages right
            text.append("\n" * (number - last) + line)
            last = number
        table = parse_table("".join(text).encode(), self.label)
        first = next((row for row in rows if not is_comment(row[1])), rows[0])
        is_whole = table.lines is not None and table.lines[0] == first[0]
        if len(table.columns) != len(names) or not is_whole:
            raise self.error(first, f"a row of {len(names)} numbers")
        for column, name in zip(table.columns, names, strict=True):
            column.name, column.unit = name, None
        return table

    def numbers(self, line: Line, count: int, what: str) -> np.ndarray:
        """Read a line of `count` numbers."""
        values = numbers_in(line[1])
        if values is None or len(values) != count:
            raise self.error(line, f"{count:,} numbers, {what}")
        return np.array(values)

    def error(self, line: Line, expected: str) -> FileFormatError:
        """Return the error for a line that is not what the format has there."""
        return FileFormatError(
            f"{self.label}, line {line[0]}: expected {expected}, not {shown(line[1])}. "
            "Is the file damaged or cut short?"
        )


def is_comment(line: str) -> bool:
    """Tell whether a trimmed line is a comment."""
    return line.startswith("#")


def numbers_in(line: str) -> list[float] | None:
    """Return the numbers on a line, or None if it has anything else."""
    values = []
    for word in line.split():
        if (value := to_number(word)) is None:
            return None
        values.append(value)
    return values


class Entry(NamedTuple):
    """One table of a file. It has a `name` if the format can hold several."""

    read: Callable[[], tuple[RawTable, Convention]]
    name: str = ""


class Format(NamedTuple):
    """One code's kind of file."""

    name: str  # the value of format=
    holds: str  # "filter" or "spectrum"
    layout: str  # what its files have, for a message
    entries: Callable[[CurveFile, bool], list[Entry]]
    """Returns none for another kind of file. The flag is set if format= names it."""


def observed(
    file: CurveFile, extension: Extension, wavelength: str, units: Convention
) -> Entry:
    """Return the observed spectrum in a FITS table's `wavelength` and ``flux``."""

    def read() -> tuple[RawTable, Convention]:
        table = extension.read(file.label)
        names = [column.name.lower() for column in table.columns]
        if not {wavelength, "flux"} <= set(names):
            raise table.error("its wavelength and flux differ in length.")
        flux = names.index("flux")
        return table, units._replace(
            wavelength=names.index(wavelength),
            values=(flux,),
            default=flux,
            log_flux=False,
            is_observed=True,
        )

    return Entry(read)
