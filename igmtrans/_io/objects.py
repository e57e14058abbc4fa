"""Curves that are already in memory: tables, and pairs of arrays."""

from typing import Any

from astropy.table import Table

from .files import check_rows
from .structured import from_table, to_column
from .table import RawTable


def from_arrays(wavelength: Any, values: Any, label: str) -> RawTable:
    """Copy two arrays, with their units if they have any."""
    table = RawTable(label, [to_column(wavelength, "wavelength"), to_column(values)])
    first, second = (column.values.shape for column in table.columns)
    if len(first) != 1 or first != second:
        raise table.error(
            f"expected two 1-D arrays of one length, not shapes {first} and {second}."
        )
    check_rows(len(table), label)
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
