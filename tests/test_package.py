import ast
import inspect
import json
import subprocess
import sys
import tomllib
from dataclasses import dataclass
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest
from api_pages import public_objects
from public_api import public_methods, source_of

import igmtrans as igm

PROJECT = Path(__file__).parents[1]
PACKAGE = Path(igm.__file__).parent


# A package may import only those before it. Modules at the top level import none.
LAYERS = [
    "_readers",
    "_saving",
    "_layers",
    "_absorbers",
    "_forest",
    "_terms",
    "_inputs",
    "_sightlines",
    "_transmission",
    "modeling",
    "_photometry",
    "_analysis",
    "plot",
    "_cli",
]


def module_name(path):
    parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


@pytest.fixture(scope="module")
def imports():
    """Our modules that each imports, inside functions and for type checkers too."""
    paths = {module_name(path): path for path in PACKAGE.rglob("*.py")}
    found = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found[name].update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                written = "." * node.level + (node.module or "")
                base = resolve_name(written, module_name(path.parent))
                members = (f"{base}.{alias.name}" for alias in node.names)
                found[name].update(x if x in paths else base for x in members)
    # A model draws sightlines, and they name its type for users' type checkers.
    found["igmtrans._sightlines.origin"].remove("igmtrans")
    return {name: modules & paths.keys() for name, modules in found.items()}


def test_imports_flow_one_way(imports):
    for name in imports.keys() - {"igmtrans", "igmtrans.__main__"}:
        layer, *imported = (x.split(".")[1] for x in (name, *imports[name]))
        later = LAYERS[LAYERS.index(layer) + 1 :] if layer in LAYERS else LAYERS
        assert not set(imported) & set(later), name


def test_no_circle_of_imports(imports):
    # A circle raises CycleError, which names its modules.
    order = list(TopologicalSorter(imports).static_order())
    # This import is inside a method.
    assert "igmtrans._readers.catalogs" in imports["igmtrans._absorbers.fixed"]
    assert len(order) == len(imports)


def test_physics_imports_nothing_heavy():
    code = (
        "import sys, astropy.units as u, igmtrans as igm\n"
        "for name in igm.list_presets():\n"
        "    model = igm.IGMTransmission.preset(name)\n"
        "    model.mean_transmission(1 * u.um, 1)\n"
        "    model.transmission(1 * u.um, model.sample(1, 1))\n"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"synphot", "matplotlib", "astropy.cosmology"} & set(loaded)


def test_every_package_has_its_layer():
    # One with none would count as a helper module, which any other may import.
    packages = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert packages <= set(LAYERS)


def written_docstring(value):
    """Return the docstring in the source, since a dataclass with none is given one."""
    return ast.get_docstring(source_of(value))


def test_a_dataclass_with_no_docstring_is_seen():
    @dataclass
    class Bare:
        depth: float

    assert Bare.__doc__
    assert written_docstring(Bare) is None


@pytest.mark.parametrize("name", public_objects())
def test_public_names_are_documented(name):
    value = public_objects()[name]
    assert written_docstring(value)
    members = public_methods(value) if inspect.isclass(value) else {}
    assert not [key for key, member in members.items() if not inspect.getdoc(member)]


def test_the_licence_includes_those_of_the_bundled_data():
    project = tomllib.loads((PROJECT / "pyproject.toml").read_text("utf-8"))
    manifest = json.loads((PACKAGE / "data" / "manifest.json").read_text("utf-8"))
    licences = {package["license"] for package in manifest["packages"].values()}
    stated = project["project"]["license"].split(" AND ")
    assert set(stated) == licences | {"BSD-3-Clause"}


def test_only_plot_and_modeling_are_public_modules():
    modules = {path.stem for path in PACKAGE.iterdir() if not path.name.startswith("_")}
    assert modules - {"modeling"} == {"data", "plot", "py"}


def test_the_photometry_names_no_class_of_model():
    models = {
        name
        for name in igm.__all__
        if inspect.isclass(value := getattr(igm, name))
        and issubclass(value, igm.Absorbers | igm.MeanTerm | igm.RandomTerm)
        and not inspect.isabstract(value)
    }
    for path in (PACKAGE / "_photometry").glob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        assert not names & (models | {"is_ours"}), path
