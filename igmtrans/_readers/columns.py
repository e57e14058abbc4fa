"""What filters and spectra share: which two columns, in what units and order."""

import re
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table

from .._errors import Argument, Part, worded
from .astropy_tables import from_table
from .reading import Reading, choose
from .repeats import Repeats, is_ordered
from .table import (
    FLAGS,
    UNCERTAINTY,
    UNGROUP,
    Column,
    CountLine,
    RawTable,
    UnsuitedArgumentError,
    cell_text,
    name_key,
    shown,
    truth_values,
)
from .text_cells import is_missing
from .units import is_flux, is_nu_f_nu, is_spectral, parse_unit

# The names of a column of wavelengths or frequencies.
WAVELENGTH = (
    r"((log(_?10)?|ln)_?)?((rest|air|vacuum|vac|obs|observed)_?)?"
    r"(wavelengths?|wavelen|wave|a?wav|wl|lambda|lam|λ|frequency|freq|"
    r"nu(?!_[fl]_?nu)|spectral_axis)(?!_[fl]_?lam)(_.*)?"
)
_ROW_NUMBER = r"|index|idx|id|row|unnamed_0"
# One whole word: "r" may be a band, and "trans_atm" one part of the whole.
_PLAIN_NAME = (
    r"(log(_?10)?_?)?+([^\W_]{2,}|[fl](?=_(lam|lambda|λ|nu|ν)))"
    r"(_[fl](?=_(lam|λ|nu|ν)))?(_(lam|lambda|λ|nu|ν|density|curve|total|rest|percent))*"
)
_UNIT_EXAMPLES = {
    "wavelength_unit": "'Angstrom', 'nm' or 'Hz'",
    "flux_unit": "'flam', 'Jy' or 'erg/s/Angstrom'",
}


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
# Tables that start or end further in the infrared are hardly ever written in nm.
_LAST_START_IN_NM, _LAST_END_IN_NM = 2.5e4, 5.5e4
# Numbers from 2.9 to 4.5, read as microns, may be log10 of 800 to 30,000 Angstrom.
_MICRONS_OR_LOG_ANGSTROMS = (2.9e4, 4.5e4)

_AIR = re.compile(r"(?<![a-z])(air(wave\w*)?|awav)(?![a-z])", re.IGNORECASE)
_SAID_IN_AIR = re.compile(
    r"(all |the )*(air wavelengths?|wavelengths?( are| is)?( given)?:? in air)\b",
    re.IGNORECASE,
)
_SHORTEST_IN_AIR = 2000  # Angstrom; by convention, shorter wavelengths are in vacuum
# The columns that name the curves of a table which has one in each row, the best first.
_CURVE_NAMES = ("(source|target|obj|object)_?id", "id|name", "(sp)?order|segment")


def is_logarithm(column: Column) -> bool:
    """Tell whether a column's name says that it holds logarithms."""
    return bool(re.search(r"(^|_)(log|lg_|ln_|ln[flw])", column.key))


def flags_of(table: RawTable, column: Column) -> np.ndarray:
    """Return a flag column as numbers, with NaN for an empty cell."""
    if column.cells is not None:
        values = truth_values(column.cells, column.values)
        unknown = np.flatnonzero(np.isnan(values))
        texts = ((int(row), str(column.cells[row])) for row in unknown)
    else:
        values = column.values
        texts = (text for text in [column.first_text] if text)
    for row, text in texts:
        if not is_missing(text) and text.lower() != "nan":
            raise table.error(
                f"column {shown(column.name)} marks bad pixels, but {shown(text)} is "
                "not a number, True or False. Correct it, or rename the column.",
                row,
            )
    return values


# The 2011 format's first line


def _is_power_of_ten(value: float) -> bool:
    """Tell whether `value` is a usual multiplier: 1, 10, 100 and so on."""
    return 1 <= value <= 1e10 and float(np.log10(value)).is_integer()


def _leads_into(first: float, rest: np.ndarray, steps: float) -> bool:
    """Tell whether `first` comes within `steps` steps before ordered wavelengths."""
    gaps = np.diff(np.log(np.append(first, rest)))
    following = gaps[1:][gaps[1:] != 0]
    return bool(following.size) and 0 <= gaps[0] / following[0] <= steps


@np.errstate(all="ignore")  # the values are checked later
def _first_row_is_count(reading: Reading, table: RawTable) -> bool:
    """Tell the 2011 format's ``count multiplier`` from an ordinary first row."""
    first, second = (float(column.values[0]) for column in table.columns)
    rest = table.columns[0].values[1:]
    if not (first.is_integer() and first > 0 and second > 0):
        return False
    ordered, usual = is_ordered(rest), _is_power_of_ten(second)
    if first == rest.size:
        could_be_row = ordered and _leads_into(first, rest, 2)
        if usual != could_be_row:
            return usual
        reading.ask(
            table.place(0),
            "this may be a row, or the count of the rows and a wavelength multiplier. "
            "Say which with ",
            Argument("count_line", False),
            " or ",
            Argument("count_line", True),
            ".",
            count_line=not usual,
        )
        return not usual
    # A wrong count must not become a point of the curve.
    if not usual or rest.size < 4:
        return False
    if ordered:
        return not _leads_into(first, rest, 30)
    return not rest.min() / 2 <= first <= rest.max() * 2


def take_count_line(reading: Reading, table: RawTable) -> None:
    """Move a count and wavelength multiplier out of the rows, and check the count."""
    count_line = reading.options.get("count_line")
    is_plain = table.is_text and len(table.columns) == 2 and not table.count_line
    is_headed = table.matching(WAVELENGTH) or reading.convention.wavelength is not None
    if is_plain and count_line is None and not is_headed:
        is_count = _first_row_is_count(reading, table)
    else:
        is_count = is_plain and bool(count_line)
    if is_count and table.lines is not None:
        count, multiplier = (column.values[0] for column in table.columns)
        good = np.array([1e-30 < multiplier < 1e30])
        table.require(good, table.columns[1], "the multiplier must be positive")
        table.count_line = CountLine(table.lines[0], count, u.Unit(multiplier * u.AA))
        table.lines = table.lines[1:]
        for column in table.columns:
            column.values = column.values[1:]
            if column.first_text:
                column.first_text = (column.first_text[0] - 1, column.first_text[1])
    if not count_line:
        advice: list[Part] = ["If none is missing, pass ", Argument("count_line", True)]
        if is_count:
            advice += ["; if this line is a row, ", Argument("count_line", False)]
        table.check_count(*advice)


# Which row and which columns


def row_names(table: Table) -> list[str]:
    """Return a name for each row of a table that has a curve in each."""
    for pattern in _CURVE_NAMES:
        for name, column in table.columns.items():
            if re.fullmatch(pattern, name_key(name)) and column.shape == (len(table),):
                return [cell_text(cell).strip() for cell in column]
    return [f"row {row}" for row in range(len(table))]


def pick_row(reading: Reading, table: RawTable) -> RawTable:
    """Return the curve that the call picks, if each row holds one; or else `table`."""
    source = table.source
    if source is None or len(source) < 2:
        return table
    vectors = [name_key(c) for c in source.colnames if np.ndim(source[c][0]) == 1]
    if len(vectors) < 2 or not any(re.fullmatch(WAVELENGTH, key) for key in vectors):
        return table
    row = choose(reading, table.label, row_names(source))
    return from_table(source[row : row + 1], table.label)


def _is_plainly_named(column: Column) -> bool:
    """Tell whether a name is one whole word, with no qualifier such as ``_lo``."""
    name = column.name.removesuffix(str(column.unit or ""))
    return bool(re.fullmatch(_PLAIN_NAME, name_key(name)))


def _given_columns(table: RawTable, columns: Any) -> tuple[Column, Column]:
    """Return the wavelength and value columns that ``columns=`` picks."""
    if isinstance(columns, str) or np.shape(columns) != (2,):
        rule = f" must be a pair, such as (0, 1), not {columns!r}."
        raise worded(ValueError, Argument("columns"), rule)
    first, second = (table.select(which, "columns") for which in columns)
    if first is second:
        fault = " picks the same column twice."
        raise worded(ValueError, Argument("columns", columns), fault)
    return first, second


def _value_columns(table: RawTable, x: set[int]) -> set[int]:
    """Return the numeric columns that are no wavelength, error, flag or row number."""
    numeric = {i for i, column in enumerate(table.columns) if column.is_numeric}
    others = {*table.matching(UNCERTAINTY), *table.matching(FLAGS)}
    if any(column.name for column in table.columns):
        others.update(table.matching(_ROW_NUMBER))
    return numeric - others - x


def _candidates(table: RawTable, names: str) -> tuple[set[int], set[int]]:
    """Return the positions of the columns that may be wavelengths, and values."""
    errors = set(table.matching(UNCERTAINTY))
    x = set(table.matching(WAVELENGTH)) - errors
    # One that is named as observed, as a logarithm or as in air is a last resort.
    x = x - set(table.matching(r"(log|ln|obs).*|(.*_)?air(_.*)?")) or x
    x = x or {
        i
        for i, c in enumerate(table.columns[:100])
        # The ending of a name, as in "filter_A", is too little to go by.
        if is_spectral(parse_unit(c.unit)) and not c.name.endswith(str(c.unit))
    }
    y = set(table.matching(rf"(log(_?10)?_?)?({names})(_.*)?")) - errors - x
    y -= set(table.matching(FLAGS))
    if len(table.columns) == 2:
        if len(x) != 1:
            x = {0, 1} - y if len(y) == 1 else {0}
        y = {0, 1} - x - set(table.matching(r"(.*_)?(err|error|uncertainty|ivar)"))
    elif len(y) == 1 and not _is_plainly_named(table.columns[min(y)]):
        y |= _value_columns(table, x)
    return x, y


def _likely_wavelength(reading: Reading, table: RawTable, x: set[int]) -> int:
    """Return the column that is named for the frame in use, or else is in order."""
    frame = "obs" if reading.options.get("z") else "rest"
    if x:
        return min(x, key=lambda i: (frame not in table.columns[i].key, i))
    ordered = [
        i
        for i, c in enumerate(table.columns[:100])
        if len(table) > 1 and is_ordered(c.values) and c.values[0] != c.values[-1]
    ]
    # A column of row numbers is in order too.
    counters = [np.arange(len(table)), np.arange(len(table)) + 1]
    for i in ordered:
        if not any(np.array_equal(table.columns[i].values, c) for c in counters):
            return i
    return 0


def _guess_columns(
    reading: Reading, table: RawTable, x: set[int], y: set[int], names: str, what: str
) -> tuple[Column, Column]:
    """Ask for the columns, and return the likeliest.

    `x` and `y` are the positions that `_candidates` found. A pair is advised only if no
    other column of values is as likely.
    """
    cause = f"cannot tell the wavelength and the {what} among the {table.choices()}. "
    first = _likely_wavelength(reading, table, x)
    others = y - {first} or _value_columns(table, x | {first})
    advice = cause + "Give both by name or position"
    if not others:
        raise table.error([f"{advice} with ", Argument("columns", ...), "."])
    # A whole name such as "flux" singles a column out, and a letter such as "r" not.
    named = {i for i in table.matching(names) if len(table.columns[i].key) > 1}
    named = {i for i in named if _is_plainly_named(table.columns[i])}
    likeliest = others & named or others
    second = min(likeliest, key=lambda i: (i < first, i))
    pair: tuple[Any, ...] = (first, second)
    own = tuple(table.columns[i].name for i in pair)
    every = [column.name for column in table.columns]
    if all(0 < len(name) < 40 and every.count(name) == 1 for name in own):
        pair = own
    # Three unnamed columns are nearly always wavelength, value and error.
    if len(likeliest) == 1 or (len(every) <= 3 and not any(every)):
        example = Argument("columns", pair)
        reading.ask(table.label, f"{advice}, as in ", example, ".", columns=pair)
    else:
        example = Argument("columns", ...)
        reading.ask(table.label, f"{advice} from 0, with ", example, ".", columns=...)
    if reading.curve is not None:  # the columns pick it instead
        del reading.options["curve"]
    return table.columns[first], table.columns[second]


def pick_columns(
    reading: Reading, table: RawTable, names: str, what: str
) -> tuple[Column, Column]:
    """Return the wavelengths, and the column of `what`, whose name matches `names`."""
    if (columns := reading.options.get("columns")) is not None:
        if reading.curve is not None:
            both = Argument("columns", ...), " and ", Argument("curve", ...)
            raise worded(ValueError, *both, " both pick a column here. Give only one.")
        return _given_columns(table, columns)
    convention = reading.convention
    if convention.wavelength is not None:
        first, choices = convention.wavelength, list(convention.values)
        if reading.curve is None and convention.default is not None:
            return table.columns[first], table.columns[convention.default]
    else:
        x, y = _candidates(table, names)
        if reading.curve is None and len(x) == len(y) == 1:
            return table.columns[x.pop()], table.columns[y.pop()]
        first = min(x, default=0)
        choices = sorted(_value_columns(table, {first}))
        is_clear = len(x) == 1 or (not x and is_ordered(table.columns[0].values))
        if reading.curve is None or not is_clear or not choices:
            return _guess_columns(reading, table, x, y, names, what)
    headings = [table.columns[i].name for i in choices]
    likely = headings.index("total") if "total" in headings else 0
    second = choices[choose(reading, table.label, headings, likely)]
    return table.columns[first], table.columns[second]


# Units and order


def settle_unit(
    reading: Reading, table: RawTable, argument: str, own: Any, fixed: Any
) -> Any:
    """Return the source's `own` unit, or else the caller's, or else the format's.

    `argument` is ``wavelength_unit`` or ``flux_unit``. The caller may not contradict
    the source, and is warned on contradicting the format's `fixed` unit.
    """
    if (given := reading.options.get(argument)) is None:
        return fixed if own is None else own
    unit = parse_unit(given)
    if argument == "wavelength_unit":
        fits = is_spectral(unit)
    else:
        fits = is_flux(unit) or is_nu_f_nu(unit)
    if not fits:
        fault = f" is not a unit like {_UNIT_EXAMPLES[argument]}."
        raise worded(ValueError, Argument(argument, str(given)), fault)
    if own is None:
        # A code's own solar luminosity may differ a little from astropy's.
        is_plain = isinstance(unit, u.UnitBase) and fixed is not None
        if is_plain and unit.is_equivalent(fixed) and abs(unit.to(fixed) - 1) < 0.01:
            return fixed
        if fixed is not None:
            reading.caution(
                f"{table.label}: files of the format {reading.record['format']!r} are "
                f"in {shown(fixed)}, but ",
                Argument(argument, str(given)),
                " was used instead.",
            )
        return unit
    if own != unit and getattr(own, "physical_unit", None) != unit:
        raise UnsuitedArgumentError.of(
            argument,
            f"{table.label}: its own unit is {shown(own)}, but ",
            Argument(argument, ...),
            f" is {shown(unit)}. Leave ",
            Argument(argument, ...),
            " out, or correct the source.",
        )
    return own


def unit_doubt(table: RawTable, stated: Any, what: str) -> tuple[str, str]:
    """Return the place and the cause, for a unit that is missing or cannot be used."""
    cause = f"the {what} unit is not stated"
    if str(stated or ""):
        cause = f"{shown(stated)} is not a known {what} unit"
    return table.place(0 if table.is_text else None), cause


def in_order(
    reading: Reading,
    table: RawTable,
    wavelength: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return a curve's `rows` as ascending, distinct Angstroms, and their values."""
    used = np.arange(wavelength.size) if rows is None else rows
    wavelength, values = wavelength[used], values[used]
    if not used.size or wavelength.min() == wavelength.max():
        raise table.error("a curve needs at least two different wavelengths.")
    repeats = Repeats(wavelength, lambda i: table.place(int(used[i])), reading.caution)
    return repeats.curve(values)


# Wavelengths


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
    def may_be_in_nm(self) -> bool:
        """Whether such a curve is written in nanometres often enough to matter."""
        if self.low >= _LAST_START_IN_NM or self.high >= _LAST_END_IN_NM:
            return False
        return self.is_usual or self.centre is None

    @property
    def is_remote(self) -> bool:
        """Whether it lies so far in the infrared that it is advised only alone."""
        return not self.is_usual and self.low >= _REMOTE

    def _overlaps(self, low: float, high: float) -> bool:
        """Tell whether any part of the curve is between `low` and `high` Angstroms."""
        return self.high >= low and self.low <= high

    def __str__(self) -> str:
        return f"{self.low:.6g} to {self.high:.6g} Å"


def _to_angstroms(values: np.ndarray, unit: Any) -> np.ndarray:
    """Return Angstroms for `values` in any spectral `unit`."""
    with np.errstate(all="ignore"):
        if not unit.is_equivalent(u.AA):
            return (values * unit).to_value(u.AA, u.spectral())
        # 400 nm would otherwise fall short of a band that starts at 4000 Angstrom.
        return values * float(f"{unit.to(u.AA):.14g}")


def _is_positive_and_finite(values: np.ndarray) -> np.ndarray:
    """Tell for each value whether it could be a wavelength in some unit."""
    return (values > 1e-30) & (values < 1e30)


def _possible_spans(
    column: Column,
    values: np.ndarray,
    response: np.ndarray | None,
    units: tuple[str, ...],
) -> dict[str, Span]:
    """Return the span in each unit that makes a possible curve, the likeliest first."""
    good = _is_positive_and_finite(values)
    if response is not None:
        good &= response > -np.inf
        response = response[good].clip(0)
    if not good.any():
        return {}
    groups = [_LENGTHS, _OTHERS]
    if re.fullmatch(_NOT_A_LENGTH, column.key):
        groups.reverse()
    for names in [units] if units else groups:
        spans = {
            name: Span.of(_to_angstroms(values[good], u.Unit(name)), response)
            for name in names
        }
        if possible := [name for name, span in spans.items() if span.is_possible]:
            possible.sort(key=lambda name: not spans[name].is_usual)
            others = [name for name in possible[1:3] if not spans[name].is_remote]
            return {name: spans[name] for name in [possible[0], *others]}
    return {}


def _is_rival(spans: dict[str, Span], unit: str) -> bool:
    """Tell whether a reading in `unit` is plausible beside the first and likeliest."""
    span, likeliest = spans[unit], next(iter(spans.values()))
    if not likeliest.is_usual:
        return True
    if unit == "nm":
        return span.may_be_in_nm
    # A spectrum that reaches past the Lyman limit may be one of the far ultraviolet.
    return span.is_usual or (span.centre is None and span.high > 912)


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
    likeliest, *others = spans
    advised = ... if any(_is_rival(spans, name) for name in others) else likeliest
    span, (least, most) = spans[likeliest], _MICRONS_OR_LOG_ANGSTROMS
    if (
        likeliest == "um"
        and span.centre is None
        and least < span.low < span.high < most
    ):
        advised = ...
        parts.append(
            "; if they are log10 of Angstroms, name the column 'loglam', or give a "
            "FITS image DC-FLAG = 1"
        )
    reading.ask(place, cause, *parts, ".", wavelength_unit=advised)
    return u.Unit(likeliest)


def _without_logarithm(
    table: RawTable, column: Column, unused: np.ndarray
) -> tuple[np.ndarray, Any]:
    """Return a column's values and unit, with any logarithm undone."""
    unit = parse_unit(column.unit)
    is_dex = isinstance(unit, u.DexUnit)
    if not (is_dex or is_logarithm(column)):
        return column.values, column.unit
    if np.any(np.abs(column.values[~unused]) > _LARGEST_LOGARITHM):
        raise table.error(
            f"{shown(column.name)} is a logarithm by its name, but not by its values. "
            "Correct the heading."
        )
    base = np.e if re.match(r"ln|log_?e_", column.key) else 10.0
    with np.errstate(over="ignore"):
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


def air_to_vacuum(air: np.ndarray) -> np.ndarray:
    """Return vacuum wavelengths for those in standard air, both in Angstroms.

    The refractive index is Edlén's as revised by Birch & Downs, in the form of Morton
    (2000, ApJS 130, 403). Wavelengths below 2000 Angstrom are returned unchanged.
    """
    vacuum = air
    for _ in range(3):  # the index is a function of the vacuum wavelength
        wavenumber_squared = (1e4 / np.maximum(vacuum, _SHORTEST_IN_AIR)) ** 2
        vacuum = air * (
            1
            + 8.34254e-5
            + 2.406147e-2 / (130 - wavenumber_squared)
            + 1.5998e-4 / (38.9 - wavenumber_squared)
        )
    return np.where(air >= _SHORTEST_IN_AIR, vacuum, air)


def _is_in_air(table: RawTable, column: Column) -> bool:
    """Tell whether a column's name, its file's header or a comment says "air"."""
    heading = f"{column.name} {column.unit or ''}"
    if "vac" in heading.lower() or re.fullmatch(_NOT_A_LENGTH, column.key):
        return False
    if column.in_air or _AIR.search(heading):
        return True
    if table.meta.get("airorvac", "").lower() == "air":
        return True
    notes = [note[:200] for note in table.notes]
    has_vacuum = any("vacuum" in note.lower() for note in notes)
    return any(map(_SAID_IN_AIR.match, notes)) and not has_vacuum


def angstroms(
    reading: Reading,
    table: RawTable,
    column: Column,
    response: np.ndarray | None = None,
    unused: np.ndarray | None = None,
) -> np.ndarray:
    """Return a column of any spectral coordinate as vacuum wavelengths in Angstroms.

    The column may hold wavelengths, frequencies or energies, or their logarithms. A
    filter gives its `response`, which helps to advise a missing unit. A row that is
    `unused` is not checked, and gets NaN if it has no believable wavelength.
    """
    if len(table) < 2:
        raise table.error(f"a curve needs at least two rows, not {len(table)}.")
    _refuse_grouped_digits(table, column.values)
    unused = np.zeros(len(table), bool) if unused is None else unused
    values, in_heading = _without_logarithm(table, column, unused)
    head, general = table.count_line, table.meta.get("wavelengthunit")
    unit = None
    for stated in (in_heading, general, head and head.unit):
        own = parse_unit(stated)
        if unit is not None and is_spectral(own) and own != unit:
            raise table.error(f"the wavelength unit is stated as {unit} and as {own}.")
        unit = own if is_spectral(own) else unit
    convention = reading.convention
    usual = (convention.wavelength, *convention.other_wavelengths)
    is_usual = any(i is not None and column is table.columns[i] for i in usual)
    fixed = convention.wavelength_unit if is_usual else None
    unit = settle_unit(reading, table, "wavelength_unit", unit, fixed)
    stated = in_heading or general
    is_length = not re.fullmatch(_NOT_A_LENGTH, column.key)
    if unit is None and head and not stated and is_length:
        unit = u.AA  # what a count alone means in the 2011 format
    if unit is None:
        used = np.where(unused, np.nan, values)
        spans = _possible_spans(column, used, response, convention.possible_units)
        unit = _ask_unit(reading, table, stated, spans)
    wavelength = _to_angstroms(values, unit)
    good = _is_positive_and_finite(wavelength)
    table.require(good | unused, column, "a wavelength must be a positive number")
    # Pipelines fill an unused row with 0, or with rounding error.
    shortest = wavelength[~unused].min(initial=np.inf)
    wavelength = np.where(good & (wavelength > shortest / 100), wavelength, np.nan)
    if _is_in_air(table, column):
        reading.record["wavelengths"] = "converted from air"
        return air_to_vacuum(wavelength)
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
