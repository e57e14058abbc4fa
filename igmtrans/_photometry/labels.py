"""Bands or spectra, each under a label of its own."""

import os
from collections import Counter
from collections.abc import Mapping
from typing import Any

import astropy.units as u


def labelled(items: Any, load: Any, what: str) -> dict[str, Any]:
    """Load a mapping, list or single one of the things that `load` takes."""
    if isinstance(items, Mapping):
        for label in items:
            if not isinstance(label, str):
                raise TypeError(f"Labels of {what} must be strings, not {label!r:.60}.")
        found = {label: load(item) for label, item in items.items()}
    else:
        found = _numbered([load(item) for item in _members(items)])
    if not found:
        raise ValueError(f"{what} is empty. Give at least one.")
    return found


def _members(items: Any) -> list[Any]:
    is_pair = isinstance(items, tuple | list) and any(
        isinstance(item, u.Quantity) for item in items
    )
    if is_pair or isinstance(items, str) or hasattr(items, "colnames"):
        return [items]
    members: list[Any] = []
    for item in items if hasattr(items, "__iter__") else [items]:
        # A name given twice, as when two colours share a band, is one band.
        names = [m for m in members if isinstance(m, str | os.PathLike)]
        if not (isinstance(item, str | os.PathLike) and item in names):
            members.append(item)
    return members


def _numbered(curves: list[Any]) -> dict[str, Any]:
    """Label curves by their names, and number those that share one."""
    names = [curve.meta["igmtrans"]["name"] for curve in curves]
    found: dict[str, Any] = {}
    counts, taken = Counter(names), set(names)
    for name, curve in zip(names, curves, strict=True):
        label, number = name, 0
        while counts[name] > 1 and label in taken:
            number += 1
            label = f"{name}_{number}"
        taken.add(label)
        found[label] = curve
    return found
