"""What every model shares: equality by value, a repr, and a form as plain data."""

from __future__ import annotations

import hashlib
import json
import pickle
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property, lru_cache
from inspect import isclass, isdatadescriptor, isfunction, ismemberdescriptor
from typing import Any, TypeVar

import astropy.units as u
import numpy as np

from . import _cosmology

_PLAIN = {type(None), bool, int, float, str}
_BUILT_IN: dict[str, type[Model]] = {}
Kind = TypeVar("Kind", bound=type["Model"])


def register(kind: Kind) -> Kind:
    """Mark a class as ours. Saved files know it by its bare name, which must last."""
    if _BUILT_IN.setdefault(kind.__name__, kind) is not kind:
        raise ValueError(f"A model named {kind.__name__} is registered already.")
    return kind


def is_ours(kind: type) -> bool:
    """Tell igmtrans's own classes from users' subclasses of them."""
    return _BUILT_IN.get(kind.__name__) is kind


@register
class Model:
    """A value object whose parameters are its attributes."""

    @property
    def references(self) -> tuple[str, ...]:
        """The papers to cite for this model."""
        return self._papers

    _papers: tuple[str, ...] = ()

    def _parameters(self) -> dict[str, Any]:
        if is_ours(type(self)):
            return {k: v for k, v in vars(self).items() if not k.startswith("_")}
        # A user may keep parameters on the class, in slots or under private names.
        names = list(vars(self))
        for base in type(self).__mro__:
            if not is_ours(base):
                names += [k for k, v in vars(base).items() if _is_setting(k, v)]
        return {
            name: getattr(self, name, None)
            for name in names
            if not self._is_cache(name)
        }

    def _is_cache(self, name: str) -> bool:
        return isinstance(getattr(type(self), name, None), cached_property)

    def __getstate__(self) -> object:
        # A worker can rebuild a cache faster than it can be sent with every task.
        state = super().__getstate__()
        kept = {k: v for k, v in vars(self).items() if not self._is_cache(k)}
        has_slots = isinstance(state, tuple)
        return (kept, state[1]) if has_slots else kept  # type: ignore[index]

    def _set(self, **values: Any) -> None:
        """Store checked parameters on a frozen model."""
        for name, value in values.items():
            # The inherited __init__ knows only its own defaults, and would hide this.
            default = self.__dataclass_fields__[name].default  # type: ignore[attr-defined]
            own = getattr(type(self), name, default)
            if (
                own is not default
                and not isdatadescriptor(own)
                and np.any(own != value)
            ):
                raise TypeError(
                    f"{type(self).__name__} sets {name} on the class, where it would "
                    f"be ignored. Pass {name}= as an argument instead."
                )
        vars(self).update(values)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and describe(self) == describe(other)

    def __hash__(self) -> int:
        return hash(json.dumps(describe(self), sort_keys=True))

    def __repr__(self) -> str:
        arguments = (f"{k}={_source(v)}" for k, v in self._parameters().items())
        return f"{type(self).__name__}({', '.join(arguments)})"


def _is_setting(name: str, value: Any) -> bool:
    machinery = name.startswith(("__", "_abc_")) or name in ("references", "_is_smooth")
    return not machinery and (
        ismemberdescriptor(value) or not hasattr(value, "__get__")
    )


def _source(value: Any) -> str:
    if isinstance(value, tuple):
        items = ", ".join(map(_source, value))
        return f"({items},)" if len(value) == 1 else f"({items})"
    return repr(value if isinstance(value, Model) else describe(value))


def describe(value: Any) -> Any:
    """Return a model, or one of its parameters, as data that JSON can hold."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, Model):
        kind = type(value)
        name = kind.__name__
        if not is_ours(kind):
            name = f"{kind.__module__}.{kind.__qualname__}"
        return {"class": name, "parameters": describe(value._parameters())}
    if isinstance(value, u.Quantity):
        return f"{value.value.tolist()!r} {_name_of(value.unit, id(value.unit))}"
    if isinstance(value, np.ndarray | np.generic):
        return describe(value.tolist())
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, set | frozenset):
        return describe(sorted(value, key=repr))
    if isinstance(value, dict):
        return {str(key): describe(item) for key, item in value.items()}
    if _cosmology.is_cosmology(value):
        return _cosmology.describe(value)
    if isinstance(value, int | float | str):
        return value
    if " at 0x" in repr(value):
        # An address says nothing of an object such as a spline, and its content does.
        with suppress(pickle.PicklingError, TypeError, AttributeError):
            digest = hashlib.sha256(pickle.dumps(value)).hexdigest()
            return f"<{type(value).__name__} with sha256 {digest}>"
    return repr(value)


@lru_cache(maxsize=64)
def _name_of(unit: u.UnitBase, identity: int) -> str:
    """Spell a unit, which is slow. Equal units may differ in name, hence `identity`."""
    return f"{unit}"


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


def publish(module: str, values: Iterable[Any]) -> None:
    """Give classes and functions the public `module` that help and tracebacks show."""
    for value in values:
        if isclass(value) or isfunction(value):
            value.__module__ = module
