"""EAZY's ``FILTER.RES``: for each curve a count and a name, then numbered rows."""

import re
from functools import partial

import astropy.units as u

from ..raw_table import RawTable
from ..reading import Convention
from ..units import is_spectral, parse_unit
from .curve_file import CurveFile, Entry, Format, Line, is_comment, numbers_in

_TITLE = re.compile(r"([0-9]{1,9})\s+(\S+).*")
_COLUMNS = ("index", "wavelength", "response")


def _read(file: CurveFile, rows: list[Line]) -> tuple[RawTable, Convention]:
    return file.rows(rows, _COLUMNS), Convention(1, (2,), 2, u.AA)


def _is_title(text: str) -> bool:
    return bool(_TITLE.fullmatch(text)) and numbers_in(text) is None


def _entries(file: CurveFile, forced: bool) -> list[Entry]:
    head = [text for _, text in file.head if not is_comment(text)]
    if len(head) < 3 or not _is_title(head[0]):
        return []
    if not forced and is_spectral(parse_unit(head[0].split()[1])):
        return []  # the 2011 format's count and unit
    starts = [(numbers_in(text) or [])[:-2] for text in head[1:3]]
    if not forced and starts != [[1], [2]]:
        return []
    lines = [line for line in file.lines() if not is_comment(line[1])]
    entries, start = [], 0
    while start < len(lines):
        title = _TITLE.fullmatch(lines[start][1])
        if not title or not _is_title(title[0]):
            raise file.error(lines[start], "the count and name of the next curve")
        count = int(title[1])
        rows = lines[start + 1 : start + 1 + count]
        if not rows or len(rows) < count:
            raise file.error(lines[start], f"the count of the {len(rows):,} rows left")
        entries.append(Entry(partial(_read, file, rows), title[2]))
        start += 1 + count
    return entries


FORMAT = Format("eazy", "filter", "a count and a name above each curve", _entries)
