"""From the text of a column's cells to whole numbers, numbers or text."""

import re

import numpy as np
from astropy.table import Column, MaskedColumn

from .._config import check_limit
from .cells import to_number

_EMPTY = ("", "-", "--", "---", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None")
_WHOLE = re.compile(r"[-+]?[0-9]+")
# As a number, an id would lose its leading zeros, or its last digits.
_ID = re.compile(r"0[0-9]+|[-+]?[0-9]{16,}")


def typed(cells: np.ndarray) -> Column:
    """Return a column of numbers, masked where empty, if that loses nothing."""
    text = cells.tolist()
    empty = np.array([cell in _EMPTY for cell in text], bool)
    values = _numbers([cell for cell in text if cell not in _EMPTY])
    if values is None:
        width = max(map(len, text), default=1)
        what = "characters in a column"
        check_limit("max_array_size", width * len(text), what, "Shorten its cells")
        return Column(np.array(text, str))
    if not empty.any():
        return Column(values)
    column = MaskedColumn(np.zeros(len(text), values.dtype), mask=True)
    column[~empty] = values
    return column


def _numbers(cells: list[str]) -> np.ndarray | None:
    if cells and all(map(_WHOLE.fullmatch, cells)):
        if any(cell[0] == "0" and len(cell) > 1 for cell in cells):
            return None
        try:
            return np.array(list(map(int, cells)), np.int64)
        except (OverflowError, ValueError):
            return None
    values = []
    for cell in cells:
        if (value := to_number(cell)) is None or _ID.fullmatch(cell):
            return None
        values.append(value)
    return np.array(values, float)
