"""What filters and spectra share: two columns, a wavelength unit and an order."""

import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import astropy.units as u
import numpy as np

from .._errors import Argument, FileFormatError, IGMWarning, Part, worded
from .raw_table import (
    UNCERTAINTY,
    Column,
    CountLine,
    RawTable,
    UnsuitedArgumentError,
    shown,
)
from .units import is_spectral, parse_unit

Columns = Sequence[str | int] | None

# A vertical edge is two points this far apart, relative to their wavelength.
EDGE = 1e-10

_WAVELENGTH = (
    r"((rest|vacuum|vac)_?)?(wavelengths?|wavelen|wave|wav|wl|lambda|lam|λ|"
    r"frequency|freq|nu|spectral_axis)(_.*)?"
)
_NOT_A_LENGTH = r"(.*_)?(freq.*|nu|ν|energy|wave_?number)(_.*)?"
_ROW_NUMBER = r"|index|idx|id|row|unnamed_0"
# One whole word: "r" may be a band, and "trans_atm" one part of the whole.
_PLAIN_NAME = (
    r"(log(_?10)?_?)?+([^\W_]{2,}|[fl](?=_(lam|lambda|λ|nu|ν)))"
    r"(_(lam|lambda|λ|nu|ν|density|curve|total|rest|percent))*"
)


def refusal(table: RawTable, *parts: Part, row: int | None = None) -> FileFormatError:
    """Return the error for a table, from the parts of its message."""
    return worded(FileFormatError, f"{table.place(row)}: ", *parts)


def is_logarithm(column: Column) -> bool:
    """Tell whether a column's name says that it holds logarithms."""
    return bool(re.search(r"(^|_)(log|lg_|ln_|lnf|lnl)", column.key))


def _is_power_of_ten(value: float) -> bool:
    return 1 <= value <= 1e10 and float(np.log10(value)).is_integer()


def _leads_into(first: float, rest: np.ndarray, steps: float) -> bool:
    """Tell whether `first` comes within `steps` steps before ordered wavelengths."""
    gaps = np.diff(np.log(np.append(first, rest)))
    following = gaps[1:][gaps[1:] != 0]
    return bool(following.size) and 0 <= gaps[0] / following[0] <= steps


def _is_ordered(values: np.ndarray) -> bool:
    return bool((values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all())


@np.errstate(all="ignore")  # the values are checked later
def _first_row_is_count(table: RawTable) -> bool:
    """Tell the 2011 format's ``count multiplier`` from an ordinary first row."""
    first, second = (float(column.values[0]) for column in table.columns)
    rest = table.columns[0].values[1:]
    if not (first.is_integer() and first > 0 and second > 0):
        return False
    ordered, usual = _is_ordered(rest), _is_power_of_ten(second)
    if first == rest.size:
        could_be_row = ordered and _leads_into(first, rest, 2)
        if usual != could_be_row:
            return usual
        raise refusal(
            table,
            "this may be a row, or the count of the rows and a wavelength multiplier. "
            "Say which with ",
            Argument("count_line", False),
            " or ",
            Argument("count_line", True),
            ".",
            row=0,
        )
    # A wrong count must not become a point of the curve.
    if not usual or rest.size < 4:
        return False
    if ordered:
        return not _leads_into(first, rest, 30)
    return not rest.min() / 2 <= first <= rest.max() * 2


def take_count_line(table: RawTable, count_line: bool | None) -> None:
    """Move a count and wavelength multiplier out of the rows, and check the count."""
    is_plain = table.is_text and len(table.columns) == 2 and not table.count_line
    if is_plain and count_line is None and not table.matching(_WAVELENGTH):
        is_count = _first_row_is_count(table)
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
        try:
            table.check_count("")
        except FileFormatError as error:
            raise worded(FileFormatError, str(error)[:-1], *advice, ".") from None


def _is_plainly_named(column: Column) -> bool:
    name = column.name.removesuffix(str(column.unit or ""))
    return bool(re.fullmatch(_PLAIN_NAME, Column(column.values, name).key))


def pick_columns(
    table: RawTable, columns: Columns, names: str, what: str
) -> tuple[Column, Column]:
    """Return the wavelengths, and the column of `what`, whose name matches `names`."""
    if columns is not None:
        if isinstance(columns, str) or np.shape(columns) != (2,):
            raise worded(
                ValueError,
                Argument("columns"),
                f" must be a pair, such as (0, 1), not {columns!r}.",
            )
        first, second = (table.select(which, "columns") for which in columns)
        if first is second:
            raise worded(
                ValueError,
                Argument("columns", columns),
                " picks the same column twice.",
            )
        return first, second
    errors = set(table.matching(UNCERTAINTY))
    x = set(table.matching(_WAVELENGTH)) - errors or {
        i
        for i, c in enumerate(table.columns[:100])
        # The ending of a name, as in "filter_A", is too little to go by.
        if is_spectral(parse_unit(c.unit)) and not c.name.endswith(str(c.unit))
    }
    y = set(table.matching(rf"(log(_?10)?_?)?({names})(_.*)?")) - errors - x
    if len(table.columns) == 2:
        if len(x) != 1:
            x = {0, 1} - y if len(y) == 1 else {0}
        y = {0, 1} - x - set(table.matching(r"(.*_)?(err|error|uncertainty|ivar)"))
    elif len(y) == 1 and not _is_plainly_named(table.columns[min(y)]):
        numeric = {i for i, column in enumerate(table.columns) if column.is_numeric}
        y |= numeric - errors - x - set(table.matching(_ROW_NUMBER))
    if len(x) != 1 or len(y) != 1:
        raise refusal(
            table,
            f"cannot tell the wavelength and the {what} among the {table.choices()}. "
            "Give both by name or position, as in ",
            Argument("columns", (0, 1)),
            ".",
        )
    return table.columns[x.pop()], table.columns[y.pop()]


def settle_unit(
    table: RawTable, stated: Any, given: Any, argument: str, fits: Callable[[Any], bool]
) -> Any:
    """Return the unit that the source states or the caller gives, if either does."""
    own = parse_unit(stated)
    if given is None:
        return own if fits(own) else None
    unit = parse_unit(given)
    if not fits(unit):
        examples = {
            "wavelength_unit": "'Angstrom', 'nm' or 'Hz'",
            "flux_unit": "'flam', 'Jy' or 'erg/s/Angstrom'",
        }
        raise worded(
            ValueError,
            Argument(argument, str(given)),
            f" is not a unit like {examples[argument]}.",
        )
    if fits(own) and own != unit and getattr(own, "physical_unit", None) != unit:
        raise worded(
            UnsuitedArgumentError,
            f"{table.label}: its own unit is {shown(own)}, but ",
            Argument(argument, ...),
            f" is {shown(unit)}. Leave ",
            Argument(argument, ...),
            " out, or correct the source.",
        )
    return own if fits(own) else unit


def unit_error(table: RawTable, stated: Any, what: str, *example: Part) -> Exception:
    """Return the error for a unit that is missing or cannot be used."""
    cause = f"the {what} unit is not stated"
    if str(stated or ""):
        cause = f"{shown(stated)} is not a known {what} unit"
    row = 0 if table.is_text else None
    return refusal(table, f"{cause}. Give it, as in ", *example, ".", row=row)


def angstroms(table: RawTable, column: Column, wavelength_unit: Any) -> np.ndarray:
    """Return a column of wavelengths, frequencies or energies in Angstroms."""
    if len(table) < 2:
        raise table.error(f"a curve needs at least two rows, not {len(table)}.")
    if is_logarithm(column):
        raise table.error(f"{shown(column.name)} is a logarithm; give wavelengths.")
    head = table.count_line
    statements = [column.unit, table.meta.get("wavelengthunit"), head and head.unit]
    unit = None
    for stated in statements:
        own = parse_unit(stated)
        if unit is not None and is_spectral(own) and own != unit:
            raise table.error(f"the wavelength unit is stated as {unit} and as {own}.")
        unit = own if is_spectral(own) else unit
    unit = settle_unit(table, unit, wavelength_unit, "wavelength_unit", is_spectral)
    is_bare = not (column.unit or statements[1])
    if (
        unit is None
        and head
        and is_bare
        and not re.fullmatch(_NOT_A_LENGTH, column.key)
    ):
        unit = u.AA  # what a count alone means in the 2011 format
    if unit is None:
        example = Argument("wavelength_unit", "Angstrom")
        raise unit_error(table, column.unit or statements[1], "wavelength", example)
    with np.errstate(all="ignore"):
        wavelength = (column.values * unit).to_value(u.AA, u.spectral())
    good = (wavelength > 1e-30) & (wavelength < 1e30)
    table.require(good, column, "a wavelength must be a positive number")
    if not unit.is_equivalent(u.AA) or unit == u.AA:
        return wavelength
    # 400 nm would otherwise fall short of a band that starts at 4000 Angstrom.
    return column.values * float(f"{unit.to(u.AA):.14g}")


def _refuse_several_curves(table: RawTable, wavelength: np.ndarray) -> None:
    """Refuse long runs of rows that cover the same range, which sorting would mix."""
    steps = np.diff(wavelength)
    restarts = min(steps < 0, steps > 0, key=np.count_nonzero)
    run = np.append(0, np.cumsum(restarts))
    changes = np.count_nonzero(np.diff(run[np.argsort(wavelength, kind="stable")]))
    # Shuffled or misplaced rows make about two changes of run for each restart.
    if changes > 4 * (run[-1] + 1):
        raise table.error(
            "the wavelengths start again, as if the table held several curves. Keep "
            "one curve, or sort the rows if they are all of one.",
            int(restarts.argmax()) + 1,
        )


def in_order(
    table: RawTable, wavelength: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sort a curve, and average the values at a repeated wavelength.

    In ordered rows, a jump to or from zero at one wavelength is a vertical edge.
    """
    scale = np.abs(values).max()
    if _is_ordered(wavelength):
        jumps = np.flatnonzero(
            (np.diff(wavelength) == 0)
            & ((values[:-1] == 0) | (values[1:] == 0))
            & (np.abs(np.diff(values)) > 0.05 * scale)
        )
        outward = EDGE * np.sign(wavelength[-1] - wavelength[0])
        wavelength = wavelength.copy()
        wavelength[jumps[values[jumps] == 0]] *= 1 - outward
        wavelength[jumps[values[jumps] != 0] + 1] *= 1 + outward
    else:
        _refuse_several_curves(table, wavelength)
    grid, index, repeats = np.unique(
        wavelength, return_inverse=True, return_counts=True
    )
    if grid.size < 2:
        raise table.error("a curve needs at least two different wavelengths.")
    mean = np.bincount(index, values / repeats[index])
    departure = np.abs(values - mean[index])
    if departure.max() > 0.25 * scale:
        warnings.warn(
            f"{table.place(int(departure.argmax()))}: this wavelength is repeated with "
            "a very different value, and the two were averaged. Is there more than "
            "one curve in the table?",
            IGMWarning,
            stacklevel=5,
        )
    return grid, mean
