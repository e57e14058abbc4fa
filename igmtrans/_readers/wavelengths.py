"""A curve's wavelengths: their unit, and whether it makes sense."""

import re
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np

from .._errors import Argument, Part
from .curve_columns import is_logarithm, is_ordered, settle_unit, unit_doubt
from .raw_table import UNGROUP, Column, RawTable, shown
from .reading import Reading
from .units import is_spectral, parse_unit

_NOT_A_LENGTH = r"(.*_)?(freq.*|nu|ν|energy|wave_?number)(_.*)?"
# In the order in which they are advised, where several make a usual curve.
_LENGTHS = ("Angstrom", "nm", "um", "m", "cm")
_OTHERS = ("Hz", "GHz", "THz", "eV", "keV", "Ry", "1/cm")
_LARGEST_LOGARITHM = 50

# Angstroms. A filter is judged by its centre, and a spectrum by any part of it.
_POSSIBLE_FILTER, _USUAL_FILTER = (700, 1e7), (1350, 3e5)
_POSSIBLE_SPECTRUM, _USUAL_SPECTRUM = (500, 3e5), (1300, 1e4)
_BLUEST_FILTER_TABLE = 900
_REMOTE = 1e5


class Span(NamedTuple):
    """Where a curve lies, in Angstroms. Only a filter has a `centre`."""

    low: float
    high: float
    centre: float | None

    @classmethod
    def of(cls, wavelength: np.ndarray, response: np.ndarray | None) -> "Span":
        """Return the span of a spectrum, or of a filter with this `response`."""
        centre = None
        if response is not None:
            response = np.nan_to_num(response)
            centre = float(np.median(wavelength[response >= response.max() / 2]))
        return cls(wavelength.min(), wavelength.max(), centre)

    @property
    def is_possible(self) -> bool:
        """Whether anyone could want such a curve seen through the IGM."""
        if self.centre is None:
            return self._overlaps(*_POSSIBLE_SPECTRUM)
        return _POSSIBLE_FILTER[0] <= self.centre <= _POSSIBLE_FILTER[1]

    @property
    def is_usual(self) -> bool:
        """Whether most curves are like it."""
        if self.centre is None:
            return self._overlaps(*_USUAL_SPECTRUM)
        is_inside = _USUAL_FILTER[0] <= self.centre <= _USUAL_FILTER[1]
        return is_inside and self.low >= _BLUEST_FILTER_TABLE

    @property
    def is_remote(self) -> bool:
        """Whether it lies so far in the infrared that it is advised only alone."""
        return not self.is_usual and self.low >= _REMOTE

    def _overlaps(self, low: float, high: float) -> bool:
        return self.high >= low and self.low <= high

    def __str__(self) -> str:
        return f"{self.low:.6g} to {self.high:.6g} Å"


def _converted(values: np.ndarray, unit: Any) -> np.ndarray:
    with np.errstate(all="ignore"):
        if not unit.is_equivalent(u.AA):
            return (values * unit).to_value(u.AA, u.spectral())
        # 400 nm would otherwise fall short of a band that starts at 4000 Angstrom.
        return values * float(f"{unit.to(u.AA):.14g}")


def _is_wavelength(values: np.ndarray) -> np.ndarray:
    return (values > 1e-30) & (values < 1e30)


def _plausible(
    column: Column, values: np.ndarray, response: np.ndarray | None, likely: str | None
) -> dict[str, Span]:
    """Return the span in each unit that makes a possible curve, the likeliest first."""
    good = _is_wavelength(values)
    if response is not None:
        good &= response > -np.inf
        response = response[good].clip(0)
    if not good.any():
        return {}
    groups = [_LENGTHS, _OTHERS]
    if re.fullmatch(_NOT_A_LENGTH, column.key) and not likely:
        groups.reverse()
    for names in groups:
        spans = {
            name: Span.of(_converted(values[good], u.Unit(name)), response)
            for name in ([likely, *names] if likely else names)
        }
        if possible := [name for name, span in spans.items() if span.is_possible]:
            possible.sort(key=lambda name: (name != likely, not spans[name].is_usual))
            others = [name for name in possible[1:3] if not spans[name].is_remote]
            return {name: spans[name] for name in [possible[0], *others]}
    return {}


def _ask_unit(
    reading: Reading, table: RawTable, stated: Any, spans: dict[str, Span]
) -> Any:
    """Ask for the wavelength unit, and return the likeliest."""
    place, cause = unit_doubt(table, stated, "wavelength")
    if not spans:
        ending = ", though no usual unit makes a curve of these numbers."
        advice = Argument("wavelength_unit", ...)
        reading.ask(place, f"{cause}. Give ", advice, ending, wavelength_unit=...)
        return u.AA
    parts: list[Part] = []
    for name, span in spans.items():
        lead = "; with " if parts else ". With "
        parts += [lead, Argument("wavelength_unit", name), f" the rows span {span}"]
    likeliest = next(iter(spans))
    reading.ask(place, cause, *parts, ".", wavelength_unit=likeliest)
    return u.Unit(likeliest)


def _linear(table: RawTable, column: Column) -> tuple[np.ndarray, Any]:
    """Return a column's values and unit, with any logarithm undone."""
    unit = parse_unit(column.unit)
    is_dex = isinstance(unit, u.DexUnit)
    if not (is_dex or is_logarithm(column)):
        return column.values, column.unit
    if np.any(np.abs(column.values) > _LARGEST_LOGARITHM):
        raise table.error(
            f"{shown(column.name)} is a logarithm by its name, but not by its values. "
            "Correct the heading."
        )
    base = np.e if re.match(r"ln|log_?e_", column.key) else 10.0
    return base**column.values, unit.physical_unit if is_dex else column.unit


def _refuse_grouped_digits(table: RawTable, values: np.ndarray) -> None:
    """Refuse rows such as 900, 1.000, 1.100, which are in order only as thousands."""
    if not table.is_text or is_ordered(values) or not 100 <= values.max() < 1000:
        return
    is_small = values < 100
    regrouped = np.where(is_small, 1000 * values, values)
    if values.min() >= 1 and is_ordered(regrouped):
        row = int(is_small.argmax())
        raise table.error(f"{values[row]:.3f} {UNGROUP}", row)


def angstroms(
    reading: Reading,
    table: RawTable,
    column: Column,
    response: np.ndarray | None = None,
    unused: np.ndarray | None = None,
) -> np.ndarray:
    """Return wavelengths, frequencies or energies, or their logarithms, in Angstroms.

    A filter gives its `response`. A row that is `unused` may have NaN.
    """
    if len(table) < 2:
        raise table.error(f"a curve needs at least two rows, not {len(table)}.")
    _refuse_grouped_digits(table, column.values)
    values, in_heading = _linear(table, column)
    head, general = table.count_line, table.meta.get("wavelengthunit")
    unit = None
    for stated in (in_heading, general, head and head.unit):
        own = parse_unit(stated)
        if unit is not None and is_spectral(own) and own != unit:
            raise table.error(f"the wavelength unit is stated as {unit} and as {own}.")
        unit = own if is_spectral(own) else unit
    convention = reading.convention
    fixed = None
    if convention.wavelength is not None:
        is_usual_column = column is table.columns[convention.wavelength]
        fixed = convention.wavelength_unit if is_usual_column else None
    unit = settle_unit(reading, table, "wavelength_unit", unit, fixed)
    stated = in_heading or general
    is_length = not re.fullmatch(_NOT_A_LENGTH, column.key)
    if unit is None and head and not stated and is_length:
        unit = u.AA  # what a count alone means in the 2011 format
    if unit is None:
        spans = _plausible(column, values, response, convention.likely_unit)
        unit = _ask_unit(reading, table, stated, spans)
    wavelength = _converted(values, unit)
    good = _is_wavelength(wavelength)
    if unused is not None:
        good |= unused & np.isnan(values)
    table.require(good, column, "a wavelength must be a positive number")
    return wavelength


def caution_if_absurd(reading: Reading, label: str, span: Span) -> None:
    """Warn of a curve that lies where none is wanted, which a wrong unit explains."""
    if span.is_possible:
        return
    what = "spectrum" if span.centre is None else "filter"
    advice: list[Part] = ["Check the unit of its wavelengths."]
    if (given := reading.options.get("wavelength_unit")) is not None:
        advice = ["Is ", Argument("wavelength_unit", str(given)), " right?"]
    reading.caution(
        f"{label}: the {what} spans {span}, far from the ultraviolet, optical and "
        "infrared. ",
        *advice,
    )
