"""Picking one of a file's curves by its position, name or age."""

import re
from collections.abc import Sequence
from difflib import get_close_matches
from numbers import Integral
from typing import Any

import astropy.units as u
import numpy as np

from .._errors import Argument, FileFormatError, worded
from .files import stem
from .raw_table import shown
from .reading import Reading

_AGE = re.compile(r"(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+) ?([kmg]?)yrs?", re.IGNORECASE)
_MYR = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}
_AGE_TOLERANCE = 0.03  # Starburst99 writes 2.01 Myr for 2 Myr
_MOST_AGES, _MOST_NAMES = 40, 14  # in one message


def age_name(years: float) -> str:
    """Return the name of a curve of this age."""
    return f"{years / 1e6:.5g} Myr"


def _age_in(name: str) -> float:
    """Return the age in Myr that a name such as ``100Myr`` gives, or else NaN."""
    match = _AGE.fullmatch(name.strip()[:40])
    return float(match[1]) * _MYR[match[2].lower()] if match else np.nan


def check_curve(curve: Any) -> None:
    """Refuse what is neither a position, a name nor an age."""
    if isinstance(curve, u.Quantity):
        is_good = curve.isscalar and curve.unit.is_equivalent(u.yr)
    else:
        is_good = isinstance(curve, str | Integral | None) and type(curve) is not bool
    if not is_good:
        raise worded(
            TypeError,
            Argument("curve"),
            f" must be a position from 0, a name, or an age with its unit, not "
            f"{curve!r:.60}.",
        )


def _listing(names: Sequence[str], first: Sequence[int] = ()) -> str:
    """Describe the curves, with those in `first` if there is no room for all."""
    ages = [_age_in(name) for name in names]
    are_ages = not np.isnan(ages).any()
    most = _MOST_AGES if are_ages else _MOST_NAMES
    kept = sorted([*dict.fromkeys([*first, *range(len(names))])][:most])
    more = f" and {len(names) - len(kept):,} more" if len(kept) < len(names) else ""
    if are_ages:
        return f"ages {', '.join(f'{ages[i]:.4g}' for i in kept)} Myr{more}"
    return ", ".join(f"{i} {shown(names[i], 50)}" for i in kept) + more


def _named(names: Sequence[str], wanted: str) -> list[int]:
    """Return the curves of this name, or else those that have it as a file's name."""
    folded = wanted.lower()
    tests = (
        lambda name: name == wanted,
        lambda name: name.lower() == folded,
        lambda name: folded in (name.lower().rpartition("/")[2], stem(name).lower()),
    )
    for fits in tests:
        if found := [i for i, name in enumerate(names) if fits(name)]:
            return found
    return []


def _matches(names: Sequence[str], curve: Any) -> tuple[list[int], list[int]]:
    """Return the curves that `curve` picks, and those that come nearest."""
    if isinstance(curve, u.Quantity):
        age = float(curve.to_value(u.Myr))
    elif isinstance(curve, str):
        if found := _named(names, curve):
            return found, found
        if curve.isdecimal() and len(curve) < 20:
            return _matches(names, int(curve))
        if np.isnan(age := _age_in(curve)):
            near = [i for i, name in enumerate(names) if curve.lower() in name.lower()]
            close = get_close_matches(curve[:100], [name[:100] for name in names])
            return [], near or [i for i, name in enumerate(names) if name in close]
    else:
        return ([int(curve)] if 0 <= curve < len(names) else []), []
    with np.errstate(invalid="ignore"):
        distance = np.abs(np.array([_age_in(name) for name in names]) - age)
    order = np.argsort(distance).tolist()
    if not distance[order[0]] <= _AGE_TOLERANCE * age < np.inf:
        return [], order
    return np.flatnonzero(distance == distance[order[0]]).tolist(), order


def choose(reading: Reading, label: str, names: Sequence[str], likely: int = 0) -> int:
    """Return the position of the curve that the call picks among `names`."""
    curve, reading.curve = reading.curve, None
    if curve is None and len(names) == 1:
        return 0
    if curve is None:
        name = names[likely]
        guess = name if _named(names, name) == [likely] and len(name) < 60 else likely
        reading.ask(
            label,
            f"it holds {len(names):,} curves: {_listing(names, [likely])}. Pick one by "
            f"its {'name' if np.isnan(_age_in(name)) else 'age'} or position from 0, "
            "as in ",
            Argument("curve", guess),
            ".",
            curve=guess,
        )
        return likely
    found, nearest = _matches(names, curve)
    if len(found) != 1:
        raise worded(
            FileFormatError,
            f"{label}: ",
            Argument("curve", curve if isinstance(curve, str | int) else str(curve)),
            f" picks {len(found) or 'none'} of its curves: {_listing(names, nearest)}. "
            f"Give a name, an age within {_AGE_TOLERANCE:.0%}, or a position from 0 to "
            f"{len(names) - 1}.",
        )
    reading.record["curve"] = names[found[0]] or str(found[0])
    return found[0]
