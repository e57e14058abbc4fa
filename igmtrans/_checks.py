"""Checks that turn users' values, and their functions' results, into plain arrays."""

import operator
import sys
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from typing import Any

import astropy.units as u
import numpy as np

from ._arrays import take, unit_of, unpack
from ._config import check_limit
from ._errors import Argument, Part, worded

MAX_REDSHIFT = 1e4
MIN_WAVELENGTH, MAX_WAVELENGTH = 1e-6, 1e15
_SCALARS = (float, np.float64, int)


def numbers(values: Any, name: str) -> np.ndarray:
    """Return a float copy of real, dimensionless, unmasked `values`."""
    kind = type(values)
    if kind in _SCALARS or (kind is np.ndarray and values.dtype.kind in "iuf"):
        return np.array(values, float)  # as in every step of a fit
    array, unit = take(values, name).unmasked(name)
    if unit is not None and str(unit) != "redshift":
        raise u.UnitsError(f"{name} must be a plain number, but has the unit {unit}.")
    return array


def refuse_masked(values: Any, name: str) -> None:
    """Refuse an array of any type in which any value is masked."""
    if isinstance(values, list | tuple):  # whose items need not be alike
        for item in values:
            refuse_masked(item, name)
    elif type(values) not in (*_SCALARS, bool, np.ndarray, u.Quantity):
        unpack(values, name).unmasked(name)


def require(good: np.ndarray, values: np.ndarray, *rule: Part) -> None:
    """Raise with the `rule` and the first of `values` that is not `good`."""
    if not np.all(good):
        where = int(np.argmin(good))
        place = f" (item {where})" if values.size > 1 else ""
        got = _digits(float(values.flat[where]))
        raise worded(ValueError, *rule, f", but got {got}{place}.")


def _digits(value: float) -> str:
    """Spell a number briefly, but never round it onto the bound that it broke."""
    brief = f"{value:g}"
    return brief if float(brief) == value or value != value else repr(value)


def redshifts(z: Any, name: str = "z") -> np.ndarray:
    """Return redshifts of any shape as a float array."""
    if isinstance(z, float) and 0 <= z <= MAX_REDSHIFT:  # as in every step of a fit
        return np.array(z)
    array = numbers(z, name)
    require(
        (array >= 0) & (array <= MAX_REDSHIFT),
        array,
        "The redshift ",
        Argument(name),
        f" must be a number from 0 to {MAX_REDSHIFT:g}",
    )
    return array


def redshift(z: Any, name: str = "z") -> float:
    """Return a single redshift."""
    array = redshifts(z, name)
    if array.ndim:
        raise ValueError(f"{name} must be one redshift, not an array of {array.size}.")
    return float(array)


def parameter(
    value: Any,
    name: str,
    *,
    above: float = -np.inf,
    least: float = -np.inf,
    most: float = np.inf,
    note: str = "",
) -> float:
    """Return one finite number within the bounds; a `note` follows its `name`."""
    if type(value) is float and above < value < np.inf and least <= value <= most:
        return value  # with no arrays, since a fit makes new models at every step
    array = numbers(value, name)
    if array.ndim:
        raise ValueError(f"{name} must be one number, not an array of {array.size}.")
    require(np.isfinite(array), array, Argument(name), f"{note} must be finite")
    require(
        array > above, array, Argument(name), f"{note} must be greater than {above:g}"
    )
    require(array >= least, array, Argument(name), f"{note} must be at least {least:g}")
    require(array <= most, array, Argument(name), f"{note} must be at most {most:g}")
    return float(array)


def magnitudes(values: Any, system: str, name: str) -> np.ndarray:
    """Return magnitudes on a `system`, given as numbers or with a fitting unit."""
    unit = unit_of(values)
    stated = _system_of(unit)
    if stated not in (None, system):
        raise u.UnitsError(
            f"{name} is in {stated} magnitudes ({unit}), but the system is {system}. "
            f"Convert it, or make the photometer with system={stated!r}."
        )
    if stated or unit == u.mag:
        values = take(values, name).unmasked(name)[0]
    array = numbers(values, f"{name} ({system})")
    require(abs(array) <= 200, array, f"{name} must be from -200 to 200 mag")
    return array


def _system_of(unit: Any) -> str | None:
    if unit == u.ABmag:
        return "AB"
    # Nobody has synphot's unit without having paid for its import.
    synphot_units = sys.modules.get("synphot.units")
    return "Vega" if synphot_units and unit == synphot_units.VEGAMAG else None


def count(value: Any, name: str, least: int = 1) -> int:
    """Return a whole number; a float such as ``1e6`` is accepted."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be a whole number, not {value!r:.60}.")
    if value < least:
        rule = f" must be at least {least}, but got {value}."
        raise worded(ValueError, Argument(name), rule)
    return operator.index(value)


def flag(value: Any, name: str) -> bool:
    """Return True or False, and refuse anything else, such as the text "no"."""
    if not isinstance(value, bool | np.bool_):
        rule = f" must be True or False, not {value!r:.60}."
        raise worded(TypeError, Argument(name), rule)
    return bool(value)


def quantity(value: Any, name: str, unit: u.UnitBase) -> u.Quantity:
    """Return one value that is not negative, converted to `unit`."""
    if not isinstance(value, str | u.Quantity):
        raise u.UnitTypeError(
            f"{name} needs a unit: write {value!r} * u.Unit('{unit}')."
        )
    given = u.Quantity(value) if isinstance(value, str) else value
    if given.unit is not unit and not given.unit.is_equivalent(unit):
        raise u.UnitsError(f"{name} must be in {unit} or the like, but got {given}.")
    number = given.to_value(unit)
    if not (isinstance(number, float) and 0 <= number < np.inf):
        number = parameter(number, name, least=0, note=f" in {unit}")
    result = u.Quantity(number, unit)
    result.flags.writeable = False
    return result


def wavelengths(wavelength: Any, name: str = "wavelength") -> np.ndarray:
    """Return a copy, as floats in Å, of an array in any spectral unit."""
    size = getattr(wavelength, "size", 0)  # before a huge array is copied
    check_limit("max_grid_size", size, "wavelengths", "Use a coarser grid")
    if (unit := unit_of(wavelength)) is None:
        raise u.UnitTypeError(
            f"{name} needs a unit. If it is in Ångströms, write {name} * u.AA "
            "(after import astropy.units as u)."
        )
    if type(wavelength) is u.Quantity:  # as in every step of a fit
        array = np.array(wavelength, dtype=float)
    else:
        array = take(wavelength, name).unmasked(name)[0]
    if unit is not u.AA and unit != u.AA:
        if not unit.is_equivalent(u.AA, u.spectral()):
            raise u.UnitsError(
                f"{name} must be a wavelength, frequency or photon energy, "
                f"but has the unit {unit}."
            )
        with np.errstate(divide="ignore"):
            array = np.asarray(unit.to(u.AA, array, u.spectral()))
    return angstroms(array, name)


def angstroms(array: np.ndarray, name: str = "wavelength") -> np.ndarray:
    """Return a float array, if it holds wavelengths in Å."""
    if array.size and array.min() >= MIN_WAVELENGTH and array.max() <= MAX_WAVELENGTH:
        return array
    require(
        (array >= MIN_WAVELENGTH) & (array <= MAX_WAVELENGTH),
        array,
        f"{name} must be positive and finite "
        f"({MIN_WAVELENGTH:g} to {MAX_WAVELENGTH:g} Å)",
    )
    return array


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Word the refusal of a `name` that is not among `known`."""
    known = list(known)
    near = get_close_matches(str(name), known, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    return f"There is no {kind} {name!r}.{hint} Choose from: {', '.join(known)}."


def call_checked(
    function: Callable[..., Any],
    name: str,
    *arguments: np.ndarray,
    may_be_constant: bool = True,
    elementwise: bool = True,
) -> np.ndarray:
    """Return a user's `function` of equally shaped arrays, or refuse its values.

    They must be finite and not negative. If `elementwise`, each must depend on its own
    arguments alone.
    """
    shape = arguments[0].shape
    values = _call(function, name, arguments)
    if values.shape != shape and not (may_be_constant and not values.ndim):
        raise ValueError(
            f"{name} must return one value for each it is given, but returned "
            f"the shape {values.shape} for {shape}."
        )
    values = np.broadcast_to(values, shape)
    good = (values >= 0) & (values < np.inf)
    if not good.all():
        i = int(np.argmin(good))
        raise ValueError(
            f"{_spelt(name, arguments, i)} is {values.flat[i]:g}, but must be finite "
            "and not negative."
        )
    if elementwise and values.size > 1:
        _require_elementwise(function, name, arguments, values)
    return values


def _call(function: Callable[..., Any], name: str, arguments: Any) -> np.ndarray:
    try:
        # Copies, in case the method works in place.
        found = function(*(array.copy() for array in arguments))
    except (TypeError, ValueError) as error:
        error.add_note(f"{name} is called with a whole array of values.")
        raise
    return numbers(found, name)


def _require_elementwise(
    function: Callable[..., Any], name: str, arguments: Any, values: np.ndarray
) -> None:
    """Refuse a function whose value at one point depends on the other points."""
    for i in {0, values.size // 2, values.size - 1}:
        point = [np.full((2,) * array.ndim, array.flat[i]) for array in arguments]
        alone, among = _call(function, name, point).flat[0], values.flat[i]
        if not abs(alone - among) <= 1e-6 * among + 1e-12 * values.max():
            raise ValueError(
                f"{_spelt(name, arguments, i)} is {alone:g} on its own, but {among:g} "
                "among other values, so it does not work element by element. Write "
                "np.maximum(a, b) for np.max([a, b]), and np.where for a choice."
            )


def _spelt(name: str, arguments: Any, i: int) -> str:
    return f"{name}({', '.join(f'{array.flat[i]:g}' for array in arguments)})"
