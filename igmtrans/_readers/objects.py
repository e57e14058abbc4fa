"""Curves that are already in memory: tables, and pairs of arrays."""

from typing import Any

import astropy.units as u
from astropy.table import Table

from .._errors import FileFormatError
from .files import check_rows
from .raw_table import RawTable
from .structured import from_table, to_column


def _joined(items: Any) -> Any:
    """Make one Quantity of a list of them."""
    is_list = isinstance(items, list | tuple)
    has_units = is_list and any(isinstance(item, u.Quantity) for item in items)
    return u.Quantity(items, subok=True) if has_units else items


def from_arrays(wavelength: Any, values: Any, label: str) -> RawTable:
    """Copy two arrays, with their units if they have any."""
    try:
        x, y = map(_joined, (wavelength, values))
        table = RawTable(label, [to_column(x, "wavelength"), to_column(y)])
    except (TypeError, ValueError) as error:
        raise FileFormatError(
            f"{label}: expected two 1-D arrays of numbers, each with one unit."
        ) from error
    first, second = (column.values.shape for column in table.columns)
    if len(first) != 1 or first != second:
        raise table.error(
            f"expected two 1-D arrays of one length, not shapes {first} and {second}."
        )
    check_rows(len(table), label)
    return table


def from_model(model: Any, unit: Any, label: str) -> RawTable:
    """Copy the table of a synphot ``Empirical1D``, whose values are in `unit`."""
    table = from_arrays(model.points[0] * u.AA, model.lookup_table * unit, label)
    if model.method != "linear":
        raise table.error(
            f"method={model.method!r} would be lost, as tables are interpolated "
            "linearly. Give the curve's values on a fine grid."
        )
    return table


def from_object(source: Any, what: str) -> RawTable:
    """Copy an astropy table or a pair of arrays that holds a `what`."""
    if isinstance(source, Table):
        return from_table(source, "table")
    if isinstance(source, tuple | list) and len(source) == 2:
        return from_arrays(source[0], source[1], "arrays")
    raise TypeError(
        f"Cannot make a {what} from this {type(source).__name__}. Give a name, a path, "
        f"a synphot {what}, a table, or a pair of arrays (wavelength, values)."
    )
