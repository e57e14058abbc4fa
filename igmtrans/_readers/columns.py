"""What filters and spectra share: which two columns, in what units and order."""

import re
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from .._arrays import same_unit
from .._errors import Argument, FileFormatError, Part, worded
from .astropy_tables import from_table
from .reading import Reading, choose, say_which
from .repeats import SEVERAL_CURVES, Repeats, is_ordered
from .table import (
    FLAGS,
    UNCERTAINTY,
    UNGROUP,
    Column,
    CountLine,
    RawTable,
    UnsuitedArgumentError,
    cell_text,
    meta_key,
    name_key,
    shown,
)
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
# For each argument: what its unit measures, a test of the unit, and the usual choices.
_UNITS = {
    "wavelength_unit": (
        "wavelength",
        is_spectral,
        "'Angstrom', 'nm', 'um', 'Hz' or 'Ry'",
    ),
    "flux_unit": (
        "flux density",
        lambda unit: is_flux(unit) or is_nu_f_nu(unit),
        "'flam' or 'Lsun/Angstrom' (per wavelength), 'fnu', 'uJy' or 'ABmag' (per "
        "frequency), or 'erg/s/cm2' (nu f_nu), with any factor, as in '1e-17 flam'",
    ),
}
_NOT_A_LENGTH = r"(.*_)?(freq.*|nu|ν|energy|wave_?number)(_.*)?"
_LARGEST_LOGARITHM = 50
# Angstroms. A filter is judged by its centre, and a spectrum by any part of it.
_POSSIBLE_FILTER, _POSSIBLE_SPECTRUM = (700, 1e7), (500, 3e5)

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


# The 2011 format's first line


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
    ordered = is_ordered(rest)
    usual = 1 <= second <= 1e10 and float(np.log10(second)).is_integer()  # 1, 10, ...
    if first == rest.size:
        could_be_row = ordered and _leads_into(first, rest, 2)
        if usual != could_be_row:
            return usual
        reading.ask(
            "count_line",
            table.place(0),
            "this may be a row, or the count of the rows and a wavelength multiplier. ",
            *say_which("count_line", False, True),
        )
        raise reading.refusal()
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


def _refuse_stacked_curves(table: RawTable) -> None:
    """Refuse a table in which a column runs through the same grid again and again."""
    for column in table.columns[:100]:
        values = column.values
        size = int(np.argmax(values[1:] == values[0])) + 1 if len(table) > 1 else 0
        grid = values[:size]
        if size > 4 and is_ordered(grid) and np.array_equal(grid, values[size:][:size]):
            raise table.error(SEVERAL_CURVES, size)


def _ask_columns(reading: Reading, table: RawTable, what: str) -> FileFormatError:
    """Ask for the columns, and for each unit that none of them states."""
    _refuse_stacked_curves(table)
    cause = f"cannot tell the wavelength and the {what} among the {table.choices()}"
    advice = "Give both, by name or by position from 0."
    reading.ask("columns", table.label, f"{table.conflict or cause}. {advice}")
    reading.comments = table.notes
    for argument in ("wavelength_unit", "flux_unit")[: 1 + (what == "flux")]:
        stated = table.meta.get(meta_key(argument)) or table.count_line
        if not (stated or argument in reading.options):
            units = (parse_unit(column.unit) for column in table.columns[:100])
            if not any(map(_UNITS[argument][1], units)):
                ask_unit(reading, table, argument)
    is_observed = any("obs" in table.columns[i].key for i in table.matching(WAVELENGTH))
    if is_observed and what == "flux" and "z" not in reading.options:
        cause = "wavelengths in the observed frame need the redshift, and others z = 0."
        reading.ask("z", table.label, cause)
    return reading.refusal()


def pick_columns(
    reading: Reading, table: RawTable, names: str, what: str
) -> tuple[Column, Column]:
    """Return the wavelengths, and the column of `what`, whose name matches `names`."""
    if (columns := reading.options.get("columns")) is not None:
        if reading.curve is not None:
            _refuse_stacked_curves(table)
            both = Argument("columns", ...), " and ", Argument("curve", ...)
            raise worded(ValueError, *both, " both pick a column here. Give only one.")
        return _given_columns(table, columns)
    convention = reading.convention
    if convention.wavelength is not None:
        first, choices = convention.wavelength, list(convention.values)
        if reading.curve is None and convention.default is not None:
            return table.columns[first], table.columns[convention.default]
    elif table.conflict:
        raise _ask_columns(reading, table, what)
    else:
        x, y = _candidates(table, names)
        if reading.curve is None and len(x) == len(y) == 1:
            return table.columns[x.pop()], table.columns[y.pop()]
        first = min(x, default=0)
        choices = sorted(_value_columns(table, {first}))
        is_clear = len(x) == 1 or (not x and is_ordered(table.columns[0].values))
        if reading.curve is None or not is_clear or not choices:
            raise _ask_columns(reading, table, what)
    headings = [table.columns[i].name for i in choices]
    second = choices[choose(reading, table.label, headings)]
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
    _, fits, choices = _UNITS[argument]
    if not fits(unit):
        fault = f" is not a unit like {choices}."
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
    if not same_unit(own, unit) and getattr(own, "physical_unit", None) != unit:
        cause = f"{table.label}: its own unit is {shown(own)}, but "
        named = Argument(argument, ...)
        advice = f" is {shown(unit)}. Leave ", named, " out, or correct the source."
        raise worded(UnsuitedArgumentError, cause, named, *advice)
    return own


def ask_unit(
    reading: Reading,
    table: RawTable,
    argument: str,
    column: Column | None = None,
    stated: Any = None,
) -> None:
    """Ask for a unit that is missing, or is `stated` but cannot be used."""
    what, _, choices = _UNITS[argument]
    cause = f"the {what} unit is not stated"
    if str(stated or ""):
        cause = f"{shown(stated)} is not a known {what} unit"
    if column and (values := column.values[np.isfinite(column.values)]).size:
        cause += f", and the values run from {values.min():g} to {values.max():g}"
    place = table.place(0 if table.is_text else None)
    reading.ask(argument, place, f"{cause}. Usual units are {choices}.")
    reading.comments = table.notes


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


def _to_angstroms(values: np.ndarray, unit: Any) -> np.ndarray:
    """Return Angstroms for `values` in any spectral `unit`."""
    with np.errstate(all="ignore"):
        if not unit.is_equivalent(u.AA):
            return (values * unit).to_value(u.AA, u.spectral())
        # 400 nm would otherwise fall short of a band that starts at 4000 Angstrom.
        return values * float(f"{unit.to(u.AA):.14g}")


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
    for key, value in (("airorvac", "air"), ("vacuum", "false")):
        if table.meta.get(key, "").strip().lower() == value:
            return True
    notes = [note[:200] for note in table.notes]
    has_vacuum = any("vacuum" in note.lower() for note in notes)
    return any(map(_SAID_IN_AIR.match, notes)) and not has_vacuum


def angstroms(
    reading: Reading,
    table: RawTable,
    column: Column,
    unused: np.ndarray | None = None,
) -> np.ndarray:
    """Return a column of any spectral coordinate as vacuum wavelengths in Angstroms.

    The column may hold wavelengths, frequencies or energies, or their logarithms. A row
    that is `unused` is not checked, and gets NaN if it has no believable wavelength.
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
        ask_unit(reading, table, "wavelength_unit", column, stated)
        unit = u.AA  # only to go on
    wavelength = _to_angstroms(values, unit)
    good = (wavelength > 1e-30) & (wavelength < 1e30)
    table.require(good | unused, column, "a wavelength must be a positive number")
    # Pipelines fill an unused row with 0, or with rounding error.
    shortest = wavelength[~unused].min(initial=np.inf)
    wavelength = np.where(good & (wavelength > shortest / 100), wavelength, np.nan)
    if _is_in_air(table, column):
        reading.record["wavelengths"] = "converted from air"
        return air_to_vacuum(wavelength)
    return wavelength


def caution_if_absurd(
    reading: Reading,
    label: str,
    wavelength: np.ndarray,
    response: np.ndarray | None = None,
) -> None:
    """Warn of a curve that lies where none is wanted, which a wrong unit explains."""
    low, high = wavelength[[0, -1]]
    what, (least, most), span = (
        "spectrum",
        _POSSIBLE_SPECTRUM,
        f"{low:.6g} to {high:.6g}",
    )
    if response is not None:
        what, (least, most) = "filter", _POSSIBLE_FILTER
        low = high = np.median(wavelength[response >= response.max() / 2])
    if high >= least and low <= most:
        return
    advice: list[Part] = ["Check the unit of its wavelengths."]
    if (given := reading.options.get("wavelength_unit")) is not None:
        advice = ["Is ", Argument("wavelength_unit", str(given)), " right?"]
    reading.caution(
        f"{label}: the {what} spans {span} Å, far from the ultraviolet, optical and "
        "infrared. ",
        *advice,
    )
