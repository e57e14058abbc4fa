"""Calls to methods that a user wrote, checked for results that make no sense."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _checks


def call_checked(
    function: Callable[..., Any],
    name: str,
    *arguments: np.ndarray,
    may_be_constant: bool = True,
) -> np.ndarray:
    """Return a function of equally shaped arrays: finite, and not negative."""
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
    if values.size > 1:
        _require_elementwise(function, name, arguments, values)
    return values


def _call(function: Callable[..., Any], name: str, arguments: Any) -> np.ndarray:
    try:
        # Copies, in case the method works in place.
        found = function(*(array.copy() for array in arguments))
    except (TypeError, ValueError) as error:
        error.add_note(f"{name} is called with a whole array of values.")
        raise
    return _checks.numbers(found, name)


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
