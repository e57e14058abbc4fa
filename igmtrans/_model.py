"""What every model shares: equality by value, a repr, and a form as plain data."""

import json
from typing import Any

import astropy.units as u
import numpy as np

from . import _cosmology

_BUILT_IN: dict[str, type["Model"]] = {}


class Model:
    """A value object whose parameters are its public instance attributes."""

    @property
    def references(self) -> tuple[str, ...]:
        """The papers to cite for this model."""
        return self._papers

    _papers: tuple[str, ...] = ()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if cls.__module__.startswith("igmtrans."):
            _BUILT_IN[cls.__name__] = cls

    def _parameters(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if not k.startswith("_")}

    def _set(self, **values: Any) -> None:
        """Store checked parameters on a frozen model."""
        vars(self).update(values)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and describe(self) == describe(other)

    def __hash__(self) -> int:
        return hash(json.dumps(describe(self), sort_keys=True))

    def __repr__(self) -> str:
        arguments = (f"{k}={_source(v)}" for k, v in self._parameters().items())
        return f"{type(self).__name__}({', '.join(arguments)})"


def _source(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_source, value))}{',' * (len(value) == 1)})"
    return repr(value if isinstance(value, Model) else describe(value))


def describe(value: Any) -> Any:
    """Return a model, or one of its parameters, as data that JSON can hold."""
    if isinstance(value, Model):
        kind = type(value)
        name = kind.__name__
        if _BUILT_IN.get(name) is not kind:
            name = f"{kind.__module__}.{kind.__qualname__}"
        return {"class": name, "parameters": describe(value._parameters())}
    if isinstance(value, u.Quantity):
        return f"{value.value.tolist()!r} {value.unit}"
    if isinstance(value, np.ndarray | np.generic):
        return describe(value.tolist())
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, dict):
        return {str(key): describe(item) for key, item in value.items()}
    if _cosmology.is_cosmology(value):
        return _cosmology.describe(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    return repr(value)


def rebuild(description: Any) -> Any:
    """Undo `describe`, or return None if that would take a class of the user's.

    Only igmtrans's own classes are ever built, so a file cannot run code.
    """
    try:
        return _rebuild(description)
    except _ForeignClassError:
        return None


class _ForeignClassError(Exception):
    pass


def _rebuild(data: Any) -> Any:
    if isinstance(data, list):
        return [_rebuild(item) for item in data]
    if not (isinstance(data, dict) and "class" in data):
        return data
    if data["class"] not in _BUILT_IN:
        raise _ForeignClassError
    parameters = {key: _rebuild(item) for key, item in data["parameters"].items()}
    return _BUILT_IN[data["class"]](**parameters)


def references_of(*models: Model | None) -> tuple[str, ...]:
    """Return the papers of all the `models`, each once."""
    found: list[str] = []
    for model in filter(None, models):
        papers = model.references
        found += [papers] if isinstance(papers, str) else papers
    return tuple(dict.fromkeys(found))
