"""One call of a loader: its arguments, its doubts, and the curve that it picks."""

import re
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from numbers import Integral
from typing import Any, NamedTuple, Self

import astropy.units as u
import numpy as np

from .._errors import Argument, FileFormatError, Part, warn, worded
from .files import stem
from .table import shown

_AGE = re.compile(r"(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+) ?([kmg]?)yrs?", re.IGNORECASE)
_MYR = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}
_AGE_TOLERANCE = 0.03  # Starburst99 writes 2.01 Myr for 2 Myr
_MOST_AGES, _MOST_NAMES, _LONGEST_COMMENTS = 40, 14, 500  # in one message


class Convention(NamedTuple):
    """What a format fixes, though its files do not say it. Columns are by position."""

    wavelength: int | None = None
    values: tuple[int, ...] = ()  # the columns that hold a flux or a response
    default: int | None = None  # the one of them to read if none is picked
    wavelength_unit: Any = None
    flux_unit: Any = None
    log_flux: bool | None = None
    other_wavelengths: tuple[int, ...] = ()  # further columns in `wavelength_unit`
    is_observed: bool = False
    # A luminosity is per observed wavelength, and keeps its total when redshifted.
    has_redshifted_luminosity: bool = False


class _Blank:
    """An argument's value that the user has to fill in."""

    def __repr__(self) -> str:
        return "..."


class Reading:
    """One call of a loader, which gathers its doubts and raises them as one error.

    A step that is in doubt calls `ask`, and goes on only so that later steps can add
    their doubts. The error names the arguments to add, and never gives their values.
    """

    def __init__(self, options: Mapping[str, Any]) -> None:
        for name, value in options.items():
            if value is ...:  # from a call that was pasted as it stood
                raise worded(ValueError, "Give ", Argument(name), " a value for '...'.")
        self.options = {k: v for k, v in options.items() if v is not None}
        self.convention = Convention()
        self.curve = options.get("curve")  # None once it has picked a table
        self.record: dict[str, Any] = {}  # for meta["igmtrans"]
        self.is_luminosity = False  # set once the flux unit is known
        self.comments: Sequence[str] = ()  # the source's own, which may settle a doubt
        self._doubts: list[Part] = []
        self._needed: list[str] = []
        self._cautions: list[tuple[Part, ...]] = []

    def ask(self, argument: str, place: str, *doubt: Part) -> None:
        """Note a doubt that the `argument` would settle."""
        self._doubts += [" Also, " if self._doubts else f"{place}: ", *doubt]
        self._needed.append(argument)

    def caution(self, *parts: Part) -> None:
        """Note a warning, which is given at the end if the source could be read."""
        self._cautions.append(parts)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, _: object) -> None:
        # A fault that follows a doubt may be only that of the stand-in for its answer.
        if self._doubts and (error is None or type(error) is FileFormatError):
            raise self.refusal() from None
        if error is None:
            for caution in self._cautions:
                warn(*caution)

    def refusal(self) -> FileFormatError:
        """Return one error for all the doubts so far."""
        parts = list(self._doubts)
        if comments := " ".join(" | ".join(filter(None, self.comments)).split()):
            cut = "..." * (len(comments) > _LONGEST_COMMENTS)  # the last say the most
            parts.append(f" Its header says {cut + comments[-_LONGEST_COMMENTS:]!r}.")
        for i, name in enumerate(dict.fromkeys(self._needed)):
            parts += [
                ", " if i else " Fill in each '...', and add ",
                Argument(name, _Blank()),
            ]
        return worded(FileFormatError, *parts)


def say_which(name: str, first: object, second: object) -> tuple[Part, ...]:
    """Return the sentence that offers an argument's two values."""
    return "Say which with ", Argument(name, first), " or ", Argument(name, second), "."


def require_one_of(name: str, value: object, *choices: object) -> None:
    """Refuse an argument that is neither None nor one of the `choices`."""
    if value is None or (np.isscalar(value) and value in choices):
        return
    *others, last = map(repr, choices)
    listed = f"{', '.join(others)} or {last}" if others else last
    raise worded(ValueError, Argument(name), f" must be {listed}, not {value!r}.")


# Picking one of several curves


def age_name(years: float) -> str:
    """Return the name, such as ``2.01 Myr``, of a curve that is `years` old."""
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


def _listing(
    names: Sequence[str], first: Sequence[int] = (), ids: Sequence[str] = ()
) -> str:
    """List the curves for a message, with those in `first` if not all have room."""
    ages = [_age_in(name) for name in names]
    are_ages = not np.isnan(ages).any()
    most = _MOST_AGES if are_ages else _MOST_NAMES
    kept = sorted([*dict.fromkeys([*first, *range(len(names))])][:most])
    more = f" and {len(names) - len(kept):,} more" if len(kept) < len(names) else ""
    if are_ages:
        return f"ages {', '.join(f'{ages[i]:.4g}' for i in kept)} Myr{more}"
    items = {i: f"{i} {shown(names[i], 50)}" for i in kept}
    for i in kept:
        if ids and ids[i] and ids[i] not in names[i].split():
            items[i] += f" (source {shown(ids[i], 20)})"
    return ", ".join(items.values()) + more


def _named(names: Sequence[str], wanted: str) -> list[int]:
    """Return the positions of the curves with this name, or this file name."""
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


def _with_id(ids: Sequence[str], wanted: str) -> list[int]:
    """Return the positions of the curves whose source has this id."""
    return [i for i, own in enumerate(ids) if own and own == wanted]


def _matches(
    names: Sequence[str], ids: Sequence[str], curve: Any
) -> tuple[list[int], list[int]]:
    """Return the positions of the curves that `curve` picks, and of the nearest."""
    if isinstance(curve, u.Quantity):
        age = float(curve.to_value(u.Myr))
    elif isinstance(curve, str):
        if found := _named(names, curve) or _with_id(ids, curve):
            return found, found
        # Where curves go by numbers, text such as "1" is never a position.
        are_numbered = any(name.isdecimal() for name in (*names, *ids))
        if curve.isdecimal() and len(curve) < 20 and not are_numbered:
            return _matches(names, ids, int(curve))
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


def choose(
    reading: Reading, label: str, names: Sequence[str], ids: Sequence[str] = ()
) -> int:
    """Return the position of the curve that the call's ``curve`` picks, or ask.

    A curve goes by its name, or else by its source's id, if there are `ids`.
    """
    curve, reading.curve = reading.curve, None
    if curve is None:
        if len(names) > 1:
            listed = f"it holds {len(names):,} curves: {_listing(names, (), ids)}."
            way = "name" if np.isnan(_age_in(names[0])) else "age"
            reading.ask(
                "curve", label, f"{listed} Pick one by {way} or position from 0."
            )
        return 0
    found, nearest = _matches(names, ids, curve)
    if len(found) != 1:
        raise worded(
            FileFormatError,
            f"{label}: ",
            Argument("curve", curve if isinstance(curve, str | int) else str(curve)),
            f" picks {len(found) or 'none'} of its curves: "
            f"{_listing(names, nearest, ids)}. Give a name, an age within "
            f"{_AGE_TOLERANCE:.0%}, or a position from 0 to {len(names) - 1}.",
        )
    text = str(curve)
    namesakes = {*_with_id(names, text), *_with_id(ids, text)} - {found[0]}
    if namesakes and text.isdecimal():
        how = "name" if isinstance(curve, str) else "position"
        reading.caution(
            f"{label}: {text} was taken as a {how}, and picks the first of these, but "
            f"the second also goes by it: {found[0]} {shown(names[found[0]])}, "
            f"{min(namesakes)} {shown(names[min(namesakes)])}."
        )
    reading.record["curve"] = names[found[0]] or str(found[0])
    return found[0]
