"""The arguments of `escape_fraction`, checked and with an item for each galaxy."""

import os
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np

from .. import _checks
from .._absorbers.base import ROUNDED_LIMIT
from .._arrays import check_aligned
from .._hydrogen import WAVELENGTHS
from .._inputs.filters import load_filter
from .base import one_or_each

# What is known of each galaxy or stack, as the result's table names it. All but the
# first four are left out if they were not given.
DATA_COLUMNS = (
    "z",
    "ratio",
    "error",
    "upper_limit",
    "stack",
    "detected_above",
    "forest_transmission",
    "forest_error",
    "intrinsic_scatter",
)
FOREST_WINDOW = "forest_window_angstrom"
# Past this a squared residual could overflow. Catalogues use such values as flags.
_HUGE_RATIO = 1e30
# A stack of more galaxies than this is a mistake, since no survey has so many.
_LARGEST_STACK = 1e12
# The greatest intrinsic scatter, in dex, whose tail the sightlines can sample.
_MOST_SCATTER = 1

Data = dict[str, list[Any]]


def checked_data(z: Any, ratio: Any, error: Any, upper_limit: Any, stack: Any) -> Data:
    """Return a list for each argument, with an item for each measured ratio.

    If every ratio is that of a single galaxy, there is no list for ``stack``.
    """
    ratio, error = _checks.numbers(ratio, "ratio"), _checks.numbers(error, "error")
    _checks.require(np.isfinite(ratio), ratio, "ratio must be finite")
    _checks.require(
        abs(ratio) < _HUGE_RATIO, ratio, "ratio must be a ratio of two fluxes"
    )
    good = (error > 0) & np.isfinite(error)
    _checks.require(good, error, "error must be finite and above 0")
    _checks.refuse_masked(upper_limit, "upper_limit")
    if (flags := np.asarray(upper_limit)).dtype != bool:
        raise TypeError(
            f"upper_limit must be True or False, not {upper_limit!r:.60}. The limit "
            "itself goes in ratio."
        )
    if ratio.ndim > 1 or not ratio.size:
        raise ValueError(
            f"ratio must be one number or a list of them, not of shape {ratio.shape}."
        )
    columns = {"z": _checks.redshifts(z), "ratio": ratio, "error": error}
    columns["upper_limit"] = flags

    stack = _checks.numbers(stack, "stack")
    good = (stack >= 1) & (stack <= _LARGEST_STACK) & (stack == np.rint(stack))
    rule = f"stack must be a whole number of galaxies, from 1 to {_LARGEST_STACK:g}"
    _checks.require(good, stack, rule)
    stack = one_or_each(stack.astype(np.int64), ratio.size, "stack", "ratio")
    if stack.max() > 1:
        columns["stack"] = stack
        if columns["z"].size > ratio.size:
            raise ValueError(
                f"z has {columns['z'].size} values, but a stack has one redshift. Give "
                "its galaxies' mean redshift, or split them into stacks by redshift."
            )
    return {
        name: one_or_each(values, ratio.size, name, "ratio").tolist()
        for name, values in columns.items()
    }


def checked_detection(data: Data, detected_above: Any) -> Data:
    """Return each galaxy's threshold of detection, which is None where it had none."""
    if detected_above is None:
        return {}
    if "stack" in data:
        raise ValueError(
            "detected_above needs the ratios of single galaxies, since a stack's mean "
            "does not show which of them were near the threshold. Give each galaxy's."
        )
    given = _checks.numbers(detected_above, "detected_above")
    threshold = one_or_each(given, len(data["z"]), "detected_above", "ratio")
    rule = "detected_above must be a signal-to-noise ratio, or -inf for no selection"
    _checks.require(threshold < np.inf, threshold, rule)
    if ((threshold > -np.inf) & data["upper_limit"]).any():
        raise ValueError(
            "A galaxy that was chosen for its detection cannot be an upper limit. If "
            "the sample includes its non-detections, leave detected_above out."
        )
    signal = np.divide(data["ratio"], data["error"])
    _checks.require(
        signal >= threshold - 1e-9,
        signal,
        "Each galaxy's ratio / error must reach detected_above, by which it was chosen",
    )
    return {"detected_above": [None if x == -np.inf else x for x in threshold.tolist()]}


def checked_forest(data: Data, forest: Any, **others: Any) -> Data:
    """Return the forest's window in Å, and each galaxy's transmission and its error.

    `others` are the user's arguments with which those are paired by position.
    """
    if forest is None:
        return {}
    if "stack" in data:
        raise ValueError(
            "forest describes one sightline, and a stack has many. Leave it out, or "
            "give the ratio and the forest of each galaxy."
        )
    if not isinstance(forest, tuple | list) or len(forest) != 3:
        raise TypeError(
            "forest must be (window, transmission, error), such as "
            f"([1173, 1213] * u.AA, 0.7, 0.03), not {forest!r:.60}."
        )
    window = np.sort(_checks.wavelengths(forest[0], "The forest's window"), axis=None)
    blue, red = ROUNDED_LIMIT, np.ceil(WAVELENGTHS[0])
    if window.size != 2 or not blue - 1e-6 <= window[0] < window[1] <= red + 1e-6:
        raise ValueError(
            "The forest's window must be two different rest-frame wavelengths from "
            f"{blue:g} to {red:g} Å, such as [1173, 1213] * u.AA, not "
            f"{forest[0]!s:.60}."
        )
    check_aligned(**others, **{"forest[1]": forest[1], "forest[2]": forest[2]})
    size = len(data["z"])
    measured = np.atleast_1d(_checks.numbers(forest[1], "The forest's transmission"))
    if measured.shape != (size,):
        raise ValueError(
            f"Each galaxy has its own sightline, so forest needs a transmission for "
            f"each ratio ({size}), but has the shape {np.shape(forest[1])}."
        )
    error = _checks.numbers(forest[2], "The forest's error")
    error = one_or_each(error, size, "The forest's error", "ratio")
    good = (error > 0) & np.isfinite(error)
    _checks.require(good, error, "The forest's error must be finite and above 0")
    _checks.require(
        abs(measured - 0.5) < 0.5 + 5 * error,
        measured,
        "The forest's transmission must be from 0 to 1, within 5 times its error (for "
        "a galaxy that has none, give 0.5 with an error of 100)",
    )
    return {
        FOREST_WINDOW: window.tolist(),
        "forest_transmission": measured.tolist(),
        "forest_error": error.tolist(),
    }


def checked_scatter(data: Data, scatter: Any) -> Data:
    """Return the scatter of each intrinsic ratio in dex, unless all are 0."""
    if getattr(scatter, "unit", None) == u.dex:
        scatter = scatter.value
    given = _checks.numbers(scatter, "intrinsic_scatter (in dex)")
    dex = one_or_each(given, len(data["z"]), "intrinsic_scatter", "ratio")
    rule = f"intrinsic_scatter must be from 0 to {_MOST_SCATTER} dex"
    _checks.require((dex >= 0) & (dex <= _MOST_SCATTER), dex, rule)
    return {"intrinsic_scatter": dex.tolist()} if dex.any() else {}


def _is_number(item: Any) -> bool:
    """Tell whether `item` is a single real number, with or without a unit."""
    if isinstance(item, np.ndarray):
        return item.ndim == 0 and item.dtype.kind in "iuf"
    return isinstance(item, int | float | np.integer | np.floating)


def _first(item: Any) -> Any:
    """Return the first item of an array, list or column, and None for anything else."""
    has_items = isinstance(item, Collection) and getattr(item, "ndim", 1) > 0
    return next(iter(item), None) if has_items else None


def _is_list(given: Any) -> bool:
    """Tell a list, array or column from a name, a table or any other one object."""
    if isinstance(given, np.ndarray):
        return given.ndim > 0 and not given.dtype.names
    return isinstance(given, list | tuple) or hasattr(given, "to_list")


def _is_curve(given: Any) -> bool:
    """Tell the pair (wavelength, values), which is one curve, from a list of two."""
    starts = [_first(item) for item in given]
    if len(starts) != 2 or not all(map(_is_number, starts)):
        return False
    # Values are never lengths, as the ends of a second window are.
    return not (
        isinstance(starts[1], u.Quantity) and starts[1].unit.is_equivalent(u.AA)
    )


def is_list_of_spectra(given: Any) -> bool:
    """Tell a list with a spectrum or ratio for each galaxy from one curve."""
    return _is_list(given) and not _is_curve(given)


def is_list_of_bands(given: Any) -> bool:
    """Tell a list with a band for each galaxy from one window or one curve."""
    if not _is_list(given):
        return False
    return not all(map(_is_number, given)) and not _is_curve(given)


def as_intrinsic_ratio(item: Any) -> float | None:
    """Return a number that is given in place of a spectrum, or None for a spectrum."""
    _checks.refuse_masked(item, "spectrum")
    if not _is_number(item):
        return None
    return _checks.parameter(item, "spectrum", above=0, note=" (an intrinsic ratio)")


def load_band(given: Any, name: str) -> Any:
    """Return a synphot bandpass, or the two ends of a rest-frame window in Å."""
    scalars = isinstance(given, tuple | list) and not any(map(np.ndim, given))
    if not (scalars or (isinstance(given, np.ndarray) and not given.dtype.names)):
        return load_filter(given)
    window = _checks.wavelengths(given, name)
    if window.shape != (2,) or window[0] == window[1]:
        raise ValueError(
            f"{name} must be a filter, or two different rest-frame wavelengths such "
            f"as [880, 910] * u.AA, not {given!r:.60}."
        )
    return np.sort(window)


def is_window(band: Any) -> bool:
    """Tell whether a band from `load_band` is a rest-frame window."""
    return isinstance(band, np.ndarray)


class _Distinct(NamedTuple):
    """The distinct `values` of an argument, and the index of each galaxy's own."""

    values: list[Any]
    chosen: list[int]


def load_distinct(items: list[Any], load: Callable[[Any], Any]) -> _Distinct:
    """Load each distinct one of `items` once."""
    positions: dict[Any, int] = {}
    values: list[Any] = []
    chosen = []
    for item in items:
        key: Any = id(item)
        if isinstance(item, str | os.PathLike):
            key = os.fspath(item)
        elif isinstance(item, u.Quantity):
            key = (item.unit, item.value.tobytes())
        if key not in positions:
            positions[key] = len(values)
            values.append(load(item))
        chosen.append(positions[key])
    return _Distinct(values, chosen)
