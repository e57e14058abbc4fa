"""Starburst99's published ``fig*.dat``, which have a column for each age."""

import re

import astropy.units as u

from ..reading import Convention
from ..units import LUMINOSITY
from .curve_file import CurveFile, Entry, Format

_TITLE = re.compile(r"[#\s]*LOG\b[^\[]{0,40}\[ERG/SEC/A\]")
_HEADING = re.compile(r"[#\s]*WAVELENGTH\s+\[A\]\s+(?=\d)")
_AGE = re.compile(r"(?<![\d.])[\d.]+ ?[MG]yr")


def _entries(file: CurveFile, forced: bool) -> list[Entry]:
    if not forced and not any(_TITLE.match(text) for _, text in file.head):
        return []
    for position, (_, text) in enumerate(file.head[:-1]):
        if _HEADING.match(text) and (ages := _AGE.findall(text)):
            rows = list(file.lines())[position + 1 :]
            found = file.rows(rows, ["WAVELENGTH", *ages])
            fluxes = tuple(range(1, len(ages) + 1))
            convention = Convention(0, fluxes, None, u.AA, None, LUMINOSITY, True)
            break
    else:
        return []
    return [Entry(lambda: (found, convention))]


FORMAT = Format("starburst99", "spectrum", "a column for each age", _entries)
