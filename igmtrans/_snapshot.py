"""Telling quickly that nothing which a user's code can read has changed.

Tables that were made from a user's methods hold only while those give the same values.
Calling them again to find out is slow. A `Snapshot` instead lists what they can reach:
the object, its class, and their functions' closures and globals. While all of that is
as it was, so are their values.
"""

from __future__ import annotations

import dis
import sys
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from itertools import chain
from operator import is_
from types import (
    BuiltinFunctionType,
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any

import astropy.units as u
import numpy as np

from ._cosmology import is_cosmology
from ._values import is_ours

# Not np.generic: a row of a structured array is one, and changes with the array.
_IMMUTABLE = (
    type(None),
    int,
    float,
    complex,
    str,
    bytes,
    np.number,
    np.bool_,
    u.UnitBase,
)
# Their functions are taken to depend on their arguments alone.
_LIBRARIES = {"igmtrans", "numpy", "scipy", "astropy", "math", "abc", "builtins"}
# Code that uses one of these names may read a file, a generator or any variable.
_UNWATCHABLE = {
    *("open", "eval", "exec", "globals", "vars", "getattr", "input", "__import__"),
    *("load", "loadtxt", "genfromtxt", "fromfile", "memmap", "read", "io", "random"),
}
# Longer containers, and larger arrays, take longer to compare than to use.
_MOST_ITEMS, _MOST_BYTES = 1000, 2**20


class Snapshot:
    """What a model's methods can read, as it was when this was made.

    Attributes
    ----------
    code : list
        The user's classes and functions among that.
    """

    def __init__(self, model: object) -> None:
        # Functions that list some objects, each with what it listed.
        self._watched: list[tuple[Callable[[], Iterable[Any]], tuple[Any, ...]]] = []
        self._arrays: list[tuple[np.ndarray, tuple[Any, ...]]] = []
        self._seen: set[int] = set()
        self.code: list[type | FunctionType] = []
        self._holds = self._add(model)

    def holds(self) -> bool:
        """Tell whether the model is certain to be unchanged.

        It never is if it reaches something that cannot be watched, such as a file or
        an object of another library, nor once it has been seen to change.
        """
        self._holds = self._holds and self._is_unchanged()
        return self._holds

    def _is_unchanged(self) -> bool:
        for read, then in self._watched:
            now = tuple(read())
            if len(now) != len(then) or not all(map(is_, now, then)):
                return False
        return all(_contents(array) == then for array, then in self._arrays)

    def _watch(self, read: Callable[[], Iterable[Any]]) -> bool:
        """Add what `read` lists, and tell whether all of it can be watched."""
        values = tuple(read())
        self._watched.append((read, values))
        return len(values) <= _MOST_ITEMS and all(map(self._add, values))

    def _add(self, value: Any) -> bool:
        """Add a value and all that it reaches, and tell whether that was possible."""
        if isinstance(value, _IMMUTABLE) or id(value) in self._seen:
            return True
        self._seen.add(id(value))
        if type(value) in (np.ndarray, u.Quantity):
            if value.nbytes > _MOST_BYTES or value.dtype.hasobject:
                return False
            self._arrays.append((value, _contents(value)))
            return True
        if type(value) in (tuple, frozenset):
            return len(value) <= _MOST_ITEMS and all(map(self._add, value))
        if type(value) in (list, set):
            return self._watch(lambda: value)
        if type(value) is dict:
            return self._watch(lambda: chain(value, value.values()))
        if isinstance(value, property):
            return self._add(value.fget)
        if isinstance(value, cached_property):
            return self._add(value.func)
        if isinstance(value, staticmethod | classmethod):
            return self._add(value.__func__)
        if isinstance(value, MethodType):
            return self._add(value.__func__) and self._add(value.__self__)
        if isinstance(value, FunctionType):
            return self._add_function(value)
        if isinstance(value, BuiltinFunctionType | type(np.where)):
            return _is_library(value.__module__) and value.__name__ not in _UNWATCHABLE
        if isinstance(value, ModuleType):
            return _is_library(value.__name__) and "random" not in value.__name__
        if isinstance(value, type):
            own = [base for base in value.__mro__ if not _is_library_class(base)]
            self.code += own
            return all(self._add_attributes(base, _is_machinery) for base in own)
        if isinstance(value, np.ufunc):
            # np.frompyfunc hides a user's function in a ufunc of Python objects.
            return not all(loop.endswith("O") for loop in value.types)
        if isinstance(value, MemberDescriptorType) or is_cosmology(value):
            return True
        return hasattr(value, "_is_cache") and self._add_model(value)

    def _add_model(self, model: Any) -> bool:
        """Add a model's class and attributes, but none of igmtrans's own caches."""
        kind = type(model)
        members = {k: v for base in kind.__mro__[::-1] for k, v in vars(base).items()}
        caches = {
            name
            for name, member in members.items()
            if isinstance(member, cached_property) and _is_built_in(member.func)
        }
        options = members.get("__dataclass_params__")
        if is_ours(kind) and options is not None and options.frozen:
            # It cannot change, and has made its own arrays read-only.
            values = [v for k, v in vars(model).items() if k not in caches]
            return all(self._add(x) for x in values if not _is_read_only(x))
        slots = [k for k, v in members.items() if isinstance(v, MemberDescriptorType)]
        return self._add_attributes(model, caches.__contains__) and self._watch(
            lambda: [type(model), *(getattr(model, name, None) for name in slots)]
        )

    def _add_attributes(self, owner: Any, skip: Callable[[str], bool]) -> bool:
        """Add the attributes of a class or an object, but not the names to `skip`."""

        def read() -> list[Any]:
            items: Mapping[str, Any] = vars(owner).copy()
            return [x for pair in items.items() if not skip(pair[0]) for x in pair]

        return self._watch(read)

    def _add_function(self, function: FunctionType) -> bool:
        """Add what a function reads, apart from its arguments."""
        scope, cells = function.__globals__, function.__closure__ or ()
        if _is_library(scope.get("__name__")):
            # A library's closure may wrap a user's function, as a decorator's does.
            is_plain = not cells and function.__name__ not in _UNWATCHABLE
            return is_plain or _is_built_in(function)
        steps = list(_instructions(function.__code__))
        if any(
            step.opname == "IMPORT_NAME"
            or (step.opcode in dis.hasname and step.argval in _UNWATCHABLE)
            for step in steps
        ):
            return False
        names = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
        self._seen.add(id(function.__code__))
        self.code.append(function)
        try:
            return self._watch(
                lambda: [
                    *(function.__code__, function.__defaults__),
                    *(function.__kwdefaults__, function.__dict__),
                    *(cell.cell_contents for cell in cells),
                    *map(scope.get, names),
                ]
            )
        except ValueError:  # a variable of its closure has no value yet
            return False


def overrides(model: object, *methods: str) -> bool:
    """Tell whether any of a model's `methods` is a user's code, not igmtrans's."""
    functions = (getattr(getattr(model, name), "__func__", None) for name in methods)
    return not all(map(_is_built_in, functions))


def _is_built_in(function: Any) -> bool:
    """Tell whether a function is igmtrans's, whatever name a decorator gave it."""
    module = getattr(function, "__globals__", {}).get("__name__", "")
    return module.startswith("igmtrans.")


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _is_library_class(kind: type) -> bool:
    """Tell a library's class from one that it made for a user, as ``abc`` does."""
    module = sys.modules.get(kind.__module__) if _is_library(kind.__module__) else None
    return is_ours(kind) or getattr(module, kind.__name__, None) is kind


def _is_machinery(name: str) -> bool:
    """Tell the attributes that Python and dataclasses put on a class."""
    is_users = name.startswith(("__getattr", "__getitem__", "__call__"))
    return name.startswith(("__", "_abc_")) and not is_users


def _is_read_only(value: Any) -> bool:
    return isinstance(value, np.ndarray) and not value.flags.writeable


def _contents(array: np.ndarray) -> tuple[Any, ...]:
    unit = getattr(array, "unit", None)
    return array.shape, np.ndarray.tobytes(array), id(unit)


def _instructions(code: CodeType) -> Iterable[dis.Instruction]:
    """Yield the instructions of some code, and of the functions defined within it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)
