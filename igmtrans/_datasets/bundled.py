"""Access to the arrays in ``igmtrans/data`` and to their provenance."""

import json
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np


@cache
def read_json(name: str) -> dict[str, Any]:
    """Return a bundled JSON file. The result is shared, so do not change it."""
    return json.loads((files("igmtrans") / "data" / name).read_bytes())


def read_arrays(name: str, *keys: str) -> list[np.ndarray]:
    """Return fresh float copies of arrays in a bundled ``.npz`` file."""
    with (files("igmtrans") / "data" / name).open("rb") as file, np.load(file) as npz:
        return [npz[key].astype(float) for key in keys]


def entry(name: str) -> dict[str, Any]:
    """Return the manifest's entry for a bundled file."""
    return read_json("manifest.json")["files"][name]


def filters() -> dict[str, dict[str, Any]]:
    """Return the manifest's entries for the filters, by name."""
    return entry("filters.npz")["filters"]


def origin(item: dict[str, Any], member: int = 0) -> str:
    """Say which file of which package a manifest entry was made from."""
    version = read_json("manifest.json")["packages"][item["package"]]["version"]
    return (
        f"{item['members'][member].rpartition('/')[2]} in {item['package']} {version}"
    )
