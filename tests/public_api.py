"""What the tests of docstrings need to know about public names."""

import ast
import inspect
from functools import cached_property
from textwrap import dedent

from api_pages import member_names


def public_methods(cls):
    """Return the functions behind a class's methods and properties, inherited too."""
    found = {}
    own, _ = member_names(cls)
    for name in own:
        member = getattr(cls, name)
        if isinstance(member, property):
            found[name] = member.fget
        elif isinstance(member, cached_property):
            found[name] = member.func
        elif inspect.isroutine(member):
            found[name] = getattr(member, "__func__", member)
    return found


def source_of(value):
    """Return the syntax tree of a class's or function's definition."""
    return ast.parse(dedent(inspect.getsource(value))).body[0]
