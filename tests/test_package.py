import ast
import subprocess
import sys
from pathlib import Path

import pytest

import igmtrans as igm

PACKAGE = Path(igm.__file__).parent
# A layer may import those above it here, and the helper modules, which import none.
LAYERS = [
    "_readers",
    "_saving",
    "_datasets",
    "_filters",
    "_filter_list",
    "_spectra",
    "_absorbers",
    "_broadband",
    "_mean_terms",
    "_sources",
    "_sightlines",
    "_transmission",
    "modeling",
    "_photometry",
    "_analysis",
    "plot",
    "_cli",
    "__main__",
    "__init__",
]


def imported_layers(path):
    package = path.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = package[: len(package) - node.level + 1]
            for alias in node.names:
                yield (*base, *(node.module or alias.name).split("."))[0]


def test_imports_flow_one_way():
    rank = {layer: i for i, layer in enumerate(LAYERS)}
    backward = [
        (path.name, layer)
        for path in PACKAGE.rglob("*.py")
        for layer in imported_layers(path)
        if rank.get(layer, -1)
        > rank.get(path.relative_to(PACKAGE).with_suffix("").parts[0], -1)
    ]
    assert not backward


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


@pytest.mark.parametrize("name", sorted(set(igm.__all__) - {"__version__"}))
def test_public_names_are_documented(name):
    value = getattr(igm, name)
    assert value.__doc__
    members = vars(value).items() if isinstance(value, type) else ()
    methods = [m for key, m in members if callable(m) and not key.startswith("_")]
    assert all(m.__doc__ for m in methods if type(m).__name__ == "function")


def test_only_plot_and_modeling_are_public_modules():
    modules = {path.stem for path in PACKAGE.iterdir() if not path.name.startswith("_")}
    assert modules - {"modeling"} == {"data", "plot", "py"}
