"""No package of igmtrans reaches into another's underscore attributes.

The types are not known here, so the test goes by names: a package may use an underscore
attribute only if it defines one of that name itself.
"""

import ast
from collections import defaultdict
from pathlib import Path

import igmtrans as igm

# Public in the standard library, despite their look.
STANDARD = {"_asdict", "_exit", "_fields", "_make", "_replace"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in STANDARD


def is_own(node):
    """Say whether an attribute is taken from the object at hand."""
    return ast.unparse(node.value) in ("self", "cls", "super()", "type(self)")


def defined_names(tree):
    for node in ast.walk(tree):
        is_assigned = isinstance(getattr(node, "ctx", None), ast.Store)
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.keyword) and node.arg:  # as in self._set(_rows=...)
            yield node.arg
        elif isinstance(node, ast.Name) and is_assigned:
            yield node.id
        elif isinstance(node, ast.Attribute) and is_assigned and is_own(node):
            yield node.attr


def used_names(tree):
    """Yield the line and name of each attribute of another object, and each import."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and not is_own(node):
            yield node.lineno, node.attr
        elif isinstance(node, ast.ImportFrom) and node.module:
            for alias in node.names:
                yield node.lineno, alias.name
        elif isinstance(node, ast.Call) and len(node.args) > 1:
            by_name = ast.unparse(node.func) in ("getattr", "hasattr", "setattr")
            if by_name and isinstance(node.args[1], ast.Constant):
                yield node.lineno, node.args[1].value


def offenders(root):
    packages = defaultdict(dict)
    for path in sorted(root.rglob("*.py")):
        file = path.relative_to(root)
        packages[file.parts[0]][file] = ast.parse(path.read_text(encoding="utf-8"))
    modules = {path.stem for path in root.iterdir()}

    found = []
    for trees in packages.values():
        allowed = modules.union(*(defined_names(tree) for tree in trees.values()))
        for file, tree in trees.items():
            for line, name in sorted(used_names(tree)):
                if is_private(name) and name not in allowed:
                    found.append(f"{file.as_posix()}:{line}: {name}")
    return found


def test_each_way_of_reaching_in_is_seen(tmp_path):
    (tmp_path / "owner.py").write_text(
        "class Model:\n    def __init__(self, other):\n        self._gas = other._gas\n"
    )
    (tmp_path / "user.py").write_text(
        "from .owner import _table\n"
        "model._gas\n"
        "model._gas = None\n"
        "getattr(model, '_gas')\n"
        "model.gas, model.__dict__, row._replace(z=1)\n"
    )
    assert offenders(tmp_path) == [
        "user.py:1: _table",
        "user.py:2: _gas",
        "user.py:3: _gas",
        "user.py:4: _gas",
    ]


def test_no_package_reaches_into_another():
    found = offenders(Path(igm.__file__).parent)
    assert not found, "\n".join(["Ask the owner for a plain function:", *found])
