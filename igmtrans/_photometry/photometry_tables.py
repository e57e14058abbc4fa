"""What a `Photometry` holds, to and from tables and files."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Column, Table

from .. import _checks
from .._random import as_array
from .._readers.files import PathLike
from .._saving import container
from .._sightlines.origin import Origin
from .._sightlines.sampling import Indices


class Contents(NamedTuple):
    """Magnitudes by band and source; `intrinsic` has one source if `z` is 0-D."""

    z: np.ndarray
    magnitudes: np.ndarray
    intrinsic: np.ndarray
    indices: Indices | None
    origin: Origin
    inputs: dict[str, Any]


def _names(labels: Iterable[str]) -> list[str]:
    """Return names that FITS allows, and can tell apart in any letter case."""
    names: list[str] = []
    for label in labels:
        name = stem = re.sub(r"[^A-Za-z0-9]", "_", label)[:48]
        number = 1
        while name.lower() in map(str.lower, names):
            number += 1
            name = f"{stem}_{number}"
        names.append(name)
    return names


def to_table(contents: Contents) -> Table:
    """Return a row for each source."""
    z, magnitudes, intrinsic, indices, origin, inputs = contents
    shape, names = magnitudes.shape[1:], _names(inputs["filters"])
    layout = {"shape": list(shape), "columns": names}
    if not z.ndim:
        # As text, because JSON has no infinity.
        layout["common"] = [repr(x) for x in (float(z), *intrinsic.ravel().tolist())]
    columns = [Column(np.broadcast_to(z, shape).ravel(), "z")]
    if indices is not None:
        columns.insert(0, Column(as_array(indices), "sightline"))
    with np.errstate(invalid="ignore"):
        groups = {"mag": magnitudes, "k": magnitudes - intrinsic}
    for prefix, array in (
        groups | ({"intrinsic": intrinsic} if z.ndim else {})
    ).items():
        for name, values in zip(names, array, strict=True):
            columns.append(Column(values.ravel(), f"{prefix}_{name}", unit=u.mag))
    record = origin.record() | inputs | {"layout": layout}
    return Table(columns, meta=container.header(record), copy=False)


def write(contents: Contents, path: PathLike, overwrite: bool) -> None:
    """Save the table."""
    container.write_table(to_table(contents), "Photometry", path, overwrite)


def read(path: PathLike) -> Contents:
    """Read a saved table."""
    return container.read_result(path, "Photometry", _from_table)


def _from_table(table: Table, record: dict[str, Any]) -> Contents:
    origin, layout = Origin.of(record), record.pop("layout")
    own = origin.record()
    inputs = {key: item for key, item in record.items() if key not in own}
    for key in {"igm", "system", "references"} - inputs.keys():
        raise KeyError(key)
    shape = (len(inputs["filters"]), *layout["shape"])

    def stacked(prefix: str) -> np.ndarray:
        columns = [table[f"{prefix}_{name}"].value for name in layout["columns"]]
        return np.array(columns, float).reshape(shape)

    if "common" in layout:
        source, *common = map(float, layout["common"])
        z = _checks.redshifts(source)
        intrinsic = np.reshape(common, shape[:1] + (1,) * (len(shape) - 1))
    else:
        z = _checks.redshifts(table["z"].value).reshape(shape[1:])
        intrinsic = stacked("intrinsic")
    drawn = inputs["igm"] == "sightlines"
    indices = np.array(table["sightline"], np.int64) if drawn else None
    return Contents(z, stacked("mag"), intrinsic, indices, origin, inputs)
