"""Starburst99's ``.spectrum1`` and ``.uvline1``, whose ages follow one another."""

import re
from functools import partial
from itertools import pairwise

import astropy.units as u
import numpy as np

from ..curve_choice import age_name
from ..raw_table import Column, RawTable
from ..reading import Convention
from ..units import LUMINOSITY
from .curve_file import CurveFile, Entry, Format, numbers_in

_HEADING = re.compile(r"[#\s]*TIME\s+\[YR\]\s+WAVELENGTH\s+(\[A\]\s+)?LOG")
# By the number of columns: their names, and those that are log10 of erg/s/Angstrom.
_LAYOUTS = {
    5: (("TIME", "WAVELENGTH", "LOG TOTAL", "LOG STELLAR", "LOG NEBULAR"), (2, 3, 4)),
    4: (("TIME", "WAVELENGTH", "LOG(LUMINOSITY)", "NORMALIZED SPECTRUM"), (2,)),
}
_NO_LIGHT = -15


def _read(table: RawTable, rows: slice, usual: int) -> tuple[RawTable, Convention]:
    """Return the `rows` of one age, of which each age has the `usual` number."""
    if rows.stop == len(table) and rows.stop - rows.start < usual:
        cause = f"this age has {rows.stop - rows.start:,} rows, but the first {usual:,}"
        raise table.error(f"{cause}. The file is cut short.", rows.start)
    luminosities = _LAYOUTS[len(table.columns)][1]
    columns = [Column(column.values[rows], column.name) for column in table.columns]
    for position in luminosities:
        values = columns[position].values
        columns[position].values = np.where(values == _NO_LIGHT, -np.inf, values)
    lines = None if table.lines is None else table.lines[rows]
    convention = Convention(1, luminosities, 2, u.AA, None, LUMINOSITY, log_flux=True)
    return RawTable(table.label, columns, lines), convention


def _entries(file: CurveFile, forced: bool) -> list[Entry]:
    headings = [i for i, (_, text) in enumerate(file.head) if _HEADING.match(text)]
    if not headings and not forced:
        return []
    after = headings[0] + 1 if headings else 0
    widths = [len(numbers_in(text) or ()) for _, text in file.head[after : after + 3]]
    if not (known := [width for width in widths if width in _LAYOUTS]):
        return []
    table = file.rows(list(file.lines())[after:], _LAYOUTS[known[0]][0])
    for column in table.columns[:3]:
        table.require(np.isfinite(column.values), column, "a value must be a number")
    years = table.columns[0].values
    starts = [0, *(np.flatnonzero(years[1:] != years[:-1]) + 1).tolist(), len(table)]
    return [
        Entry(partial(_read, table, slice(a, b), starts[1]), age_name(years[a]))
        for a, b in pairwise(starts)
    ]


FORMAT = Format(
    "starburst99", "spectrum", "rows of time, wavelength and flux", _entries
)
