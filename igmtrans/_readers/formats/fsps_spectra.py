"""FSPS's ``.spec``: two counts, a line of wavelengths, and two lines for each age."""

from functools import partial

import astropy.units as u

from ..curve_choice import age_name
from ..raw_table import Column, RawTable
from ..reading import Convention
from .curve_file import CurveFile, Entry, Format, Line, is_comment, numbers_in

_CONVENTION = Convention(0, (1,), 1, u.AA, flux_unit=u.Lsun / u.Hz, log_flux=False)
_PROPERTIES = 4  # log10 of the age in years, the mass, the luminosity and the SFR


def _read(
    file: CurveFile, count: int, wavelengths: Line, fluxes: Line
) -> tuple[RawTable, Convention]:
    columns = [
        Column(file.numbers(wavelengths, count, "the wavelengths"), "wavelength"),
        Column(file.numbers(fluxes, count, "the spectrum"), "flux"),
    ]
    return RawTable(file.label, columns), _CONVENTION


def _entries(file: CurveFile, forced: bool) -> list[Entry]:
    head = [text for _, text in file.head if not is_comment(text)][:3]
    sizes = head[0].split() if len(head) == 3 else []
    if len(sizes) != 2 or not all(n.isdecimal() and len(n) < 10 for n in sizes):
        return []
    ages, count = map(int, sizes)
    is_marked = any("log(age) log(mass)" in text for _, text in file.head)
    widths = [len(numbers_in(text) or ()) for text in head[1:]]
    if not (forced or is_marked or widths == [count, _PROPERTIES]):
        return []
    counts, wavelengths, *rest = (x for x in file.lines() if not is_comment(x[1]))
    if len(rest) != 2 * ages:
        raise file.error(counts, f"a count of ages that suits {len(rest):,} more lines")
    entries = []
    for properties, fluxes in zip(rest[::2], rest[1::2], strict=True):
        log_age = file.numbers(properties, _PROPERTIES, "the first a log age")[0]
        if not 0 <= log_age < 12:
            raise file.error(properties, "log10 of an age in years")
        read = partial(_read, file, count, wavelengths, fluxes)
        entries.append(Entry(read, age_name(10**log_age)))
    return entries


FORMAT = Format("fsps", "spectrum", "the counts of ages and wavelengths", _entries)
