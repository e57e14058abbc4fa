"""Checks on the arguments that the analyses and the figures share."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from .. import _checks

Kind = TypeVar("Kind")


def instance(value: Any, kind: type[Kind], name: str) -> Kind:
    """Return `value` if it is a `kind`."""
    if not isinstance(value, kind):
        raise TypeError(
            f"{name} must be an instance of {kind.__name__}, not {value!r:.60}."
        )
    return value


def redshift_list(z: Any) -> np.ndarray:
    """Return one or more redshifts as a 1-D array."""
    array = np.atleast_1d(_checks.redshifts(z))
    if array.ndim != 1 or not array.size:
        raise ValueError(
            f"z must be one redshift or a list of them, not of shape {array.shape}."
        )
    return array


def band_pair(pair: Any, name: str) -> tuple[Any, Any]:
    """Return the two bands of a colour or a ratio."""
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(
            f"{name} must be two bands, such as ('sdss_u', 'sdss_g'), not {pair!r:.60}."
        )
    return pair[0], pair[1]


def one_or_each(values: np.ndarray, size: int, name: str, each: str) -> np.ndarray:
    """Return `size` values, from one for all or one for `each`."""
    if values.shape not in ((), (size,)):
        raise ValueError(
            f"{name} must be one value or one for each {each} ({size}), but has the "
            f"shape {values.shape}."
        )
    return np.broadcast_to(values, size).copy()


def in_order(
    given: Mapping[str, Any], labels: Sequence[str], name: str, kind: str
) -> list[Any]:
    """Return the values of a mapping that must have exactly these `labels`."""
    for label in given:
        if label not in labels:
            raise ValueError(_checks.unknown(kind, label, labels))
    for label in labels:
        if label not in given:
            raise ValueError(f"{name} lacks the {kind} {label!r}. Give one for each.")
    return [given[label] for label in labels]


def central(level: Any) -> np.ndarray:
    """Return the two quantiles that enclose the probability `level`."""
    level = _checks.parameter(level, "level (a probability)", above=0, most=1)
    return 0.5 + np.array([-0.5, 0.5]) * level
