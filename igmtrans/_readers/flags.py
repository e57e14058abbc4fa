"""Which pixels of a spectrum are bad, by its flags, weights and errors."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import Argument, worded
from .reading import Reading
from .table import FLAGS, GOOD, QUALITY, Column, RawTable, shown, truth_values
from .text_cells import is_missing, to_number

_WEIGHT = r"(flux_?)?(ivar|inv_?var|inverse_variance|weights?|wht)(_flux)?"
_ERROR = (
    r"(flux_?)?(err|error|unc|uncertainty|sig|sigma|var|variance)"
    r"|(e|err|error|sigma)_flux"
)
# What a file says of a flag, as in "1=good" or "bad: 0".
_VALUE = r"(?<![\w.!<>])(?P<value>-?\d{1,9}|true|false)\b"
_SENSE = r"\b(?P<sense>good|ok|usable|valid|bad|invalid|masked)\b"
_STATEMENTS = (
    rf"(?<!bit ){_VALUE}( *[=:] *| (for|if|is|means|marks) (an? )?){_SENSE}",
    rf"{_SENSE}( pixels?)?( *[=:] *| (is|are|have) ){_VALUE}",
)
_ADVICE = (
    " Give the column and its value for a good pixel with ",
    Argument("flags", ...),
    ", or use no flags with ",
    Argument("flags", "ignore"),
    ".",
)


def flags_of(table: RawTable, column: Column) -> np.ndarray:
    """Return a flag column as numbers, with NaN for an empty cell."""
    values, texts = column.values, [column.first_text] if column.first_text else []
    if column.cells is not None:
        values = truth_values(column.cells, values)
        texts = [
            (int(i), str(column.cells[i])) for i in np.flatnonzero(np.isnan(values))
        ]
    for row, text in texts:
        if not is_missing(text) and text.lower() != "nan":
            raise table.error(
                f"column {shown(column.name)} marks bad pixels, but {shown(text)} is "
                "not a number, True or False. Correct it, or rename the column.",
                row,
            )
    return values


def _companions(table: RawTable, x: Column, y: Column, pattern: str) -> list[Column]:
    """Return the columns that describe the flux `y`, and are named like `pattern`.

    Their names may also have words of the flux's name. So ``OPT_MASK`` and
    ``OPT_FLAM_IVAR`` belong to ``OPT_FLAM``, but ``BOX_MASK`` does not.
    """
    others = (column for column in table.columns if column is not x and column is not y)
    return [column for column in others if _is_named(column, y, pattern)]


def _is_named(column: Column, y: Column, pattern: str) -> bool:
    """Tell whether a name, with or without the words of `y`'s, matches `pattern`."""
    own = "_".join(w for w in column.key.split("_") if w not in y.key.split("_"))
    return any(re.fullmatch(pattern, key) for key in (column.key, own))


def _stated_bad(table: RawTable, column: Column) -> np.ndarray | None:
    """Tell which rows a flag marks as bad, if the source says what its values mean."""
    name = re.compile(rf"\b{re.escape(column.name)}\b", re.IGNORECASE)
    remarks = [column.description, *filter(name.search, table.notes)]
    text = "; ".join(remark[:200] for remark in remarks).lower()
    for pattern in _STATEMENTS:
        said: dict[bool, list[float]] = {True: [], False: []}
        for match in re.finditer(pattern, text):
            value = {"true": "1", "false": "0"}.get(match["value"], match["value"])
            said[match["sense"] in ("good", "ok", "usable", "valid")].append(int(value))
        # "1=bad" alone does not clear the other values that are not zero.
        if (said[True] or 0 in said[False]) and not {*said[True]} & {*said[False]}:
            flags = flags_of(table, column)
            good = (
                np.isin(flags, said[True])
                if said[True]
                else ~np.isin(flags, said[False])
            )
            return ~good & ~np.isnan(flags)
    return None


def _flagged(
    reading: Reading, table: RawTable, column: Column, y: Column, weighted: Any
) -> np.ndarray:
    """Tell for each row whether a flag marks it as bad, by the file or by its name.

    `weighted` tells which rows have a positive inverse variance, or is None.
    """
    # HST's header says which bits are serious. For JWST only the lowest is.
    serious = to_number(table.meta.get("sdqflags", ""))
    serious = 1 if table.matching("surf_bright") else serious
    if column.key == "dq" and serious is not None and 0 <= serious < 2**32:
        bits = np.nan_to_num(flags_of(table, column), posinf=0, neginf=0) % 2**32
        return bits.astype(np.int64) & int(serious) > 0
    if (stated := _stated_bad(table, column)) is not None:
        return stated
    if _is_named(column, y, GOOD):
        return flags_of(table, column) == 0
    is_grade = _is_named(column, y, QUALITY)
    if is_grade and not (column.values == 0).any():  # then it has no one meaning
        return np.zeros(len(table), bool)
    flags = flags_of(table, column)
    marked, is_binary = np.abs(flags) > 0, np.isin(flags, (0, 1)).all()
    found = f"column {shown(column.name)} is not 0 in "
    found += (
        "every row" if marked.all() else f"{marked.sum():,} of {marked.size:,} rows"
    )
    is_weighed = weighted is not None and is_binary and "mask" in column.key.split("_")
    if is_weighed and marked[weighted].mean() > 0.5 and not marked[~weighted].any():
        if weighted.all() and not marked.all():
            taken = "which were taken as the good pixels."
            reading.caution(f"{table.label}: {found}, {taken}", *_ADVICE)
        return ~marked
    if marked.all() or (is_grade and is_binary and marked.mean() > 0.5):
        raise table.error(
            [f"{found}, which may be the good or the bad ones.", *_ADVICE]
        )
    if marked.mean() > 0.5:
        reading.caution(f"{table.label}: {found}, which were taken as bad.", *_ADVICE)
    return marked


def _given_bad(table: RawTable, given: Any) -> np.ndarray:
    """Tell which rows are bad by the call's ``flags``."""
    bad = np.zeros(len(table), bool)
    if isinstance(given, str) and given == "ignore":
        return bad
    is_mapping = isinstance(given, Mapping)
    if not is_mapping or any(
        np.array(x).dtype.kind not in "biuf" for x in given.values()
    ):
        rule = f" must be 'ignore' or a dict like {{'DATAQUAL': 1}}, not {given!r:.60}."
        raise worded(ValueError, Argument("flags"), rule)
    for which, good in given.items():
        bad |= ~np.isin(flags_of(table, table.select(which, "flags")), good)
    return bad


def bad_pixels(reading: Reading, table: RawTable, x: Column, y: Column) -> np.ndarray:
    """Tell for each row whether its flux `y` is missing or flagged."""
    bad, weighted = np.zeros(len(table), bool), None
    # A model may fill these columns with zeros, which then mark nothing.
    unfilled = []
    for column in _companions(table, x, y, _WEIGHT):
        if (column.values > 0).any():
            weighted = column.values > 0
            bad |= ~weighted
        else:
            unfilled.append(column)
    for column in _companions(table, x, y, _ERROR):
        if ((column.values > 0) & (column.values < np.inf)).any():
            bad |= ~np.isfinite(column.values) | (column.values < 0)
            bad |= (column.values == 0) & (y.values == 0)
        else:
            unfilled.append(column)
    is_dark = not np.nan_to_num(y.values).any()
    if unfilled and (is_dark or reading.convention.is_observed):
        reading.caution(
            f"{table.label}: no pixel has a usable {shown(unfilled[0].name)}, so the "
            f"spectrum seems to hold no measurement. Its flux"
            f"{', which is 0 throughout,' if is_dark else ''} was taken as it is."
        )
    if "flags" in reading.options:
        bad |= _given_bad(table, reading.options["flags"])
    else:
        for column in _companions(table, x, y, FLAGS):
            bad |= _flagged(reading, table, column, y, weighted)
    if y.first_text and not is_missing(y.first_text[1]):  # a typing slip, not a gap
        is_other_row = np.arange(bad.size) != y.first_text[0]
        table.require(bad | is_other_row, y, "a flux must be a number")
    bad |= np.isnan(y.values)
    if np.count_nonzero(~bad) < 2 <= len(table):
        table.require(~np.isnan(y.values), y, "a flux must be a number")
        raise table.error(["fewer than two of its pixels are good.", *_ADVICE])
    return bad
