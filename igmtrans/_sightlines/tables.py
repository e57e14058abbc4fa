"""Sightlines to and from tables and files."""

import os
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from .. import _checks
from .._absorbers.fixed import checked_absorbers
from .._errors import Argument, FileFormatError, Remedy, worded
from .._layers.draw import Draw
from .._random import as_array
from .._readers.catalogs import read_java_sightlines
from .._readers.files import PathLike
from .._saving import container
from .._saving.user_columns import distinct, plain_name
from .origin import Origin
from .sampling import Indices

Parts = tuple[Draw, np.ndarray, Indices, Origin]

_UNITS = {"z": None, "tau": None, "column_density": u.cm**-2, "doppler": u.km / u.s}


def to_table(draw: Draw, z: np.ndarray, indices: Indices, origin: Origin) -> Table:
    """Return a row for each absorber."""
    owner, n = draw.owner, draw.counts.size
    record = origin.record() | {"n": n, "z_source": None if z.ndim else float(z)}
    columns = {"sightline": owner, "z_source": np.broadcast_to(z, n)[owner]}
    columns |= dict(zip(_UNITS, draw.values, strict=False))
    if not np.array_equal(numbers := as_array(indices), np.arange(n)):
        columns["index"] = numbers[owner]
    if draw.keys is not None:
        columns["key"] = draw.keys.view(np.int64)[owner]
    if draw.parameters:
        names = distinct(map(plain_name, draw.parameters))
        record["parameters"] = dict(zip(draw.parameters, names, strict=True))
        for name, values in zip(names, draw.parameters.values(), strict=True):
            columns[name] = values[owner]
    units = {name: unit for name, unit in _UNITS.items() if name in columns}
    return Table(columns, units=units, meta=container.header(record))


def write(
    draw: Draw,
    z: np.ndarray,
    indices: Indices,
    origin: Origin,
    path: PathLike,
    overwrite: bool,
) -> None:
    """Save sightlines; a row of NaN keeps the place of one that is empty."""
    gaps = draw.offsets[:-1][draw.counts == 0]
    values = [np.insert(array, gaps, np.nan) for array in draw.values]
    padded = Draw.of(np.maximum(draw.counts, 1), values, draw.keys, draw.parameters)
    table = to_table(padded, z, indices, origin)
    container.write_table(table, "Sightlines", path, overwrite)


def read(path: PathLike, z: float | None) -> Parts:
    """Read a saved file or an ``absorbers.dat``."""
    if container.saved_format(path) is None:
        return _read_java(path, z)
    parts = container.read_result(path, "Sightlines", _from_table)
    if z is not None and np.any(parts[1] != _checks.redshift(z)):
        raise worded(
            ValueError,
            f"{os.fspath(path)} holds its own source redshift, which is not {z}. "
            "Leave ",
            Argument("z"),
            " out.",
        )
    return parts


def _from_table(table: Table, record: dict[str, Any]) -> Parts:
    table = table[np.lexsort((table["z"], table["sightline"]))]
    numbers, first = np.unique(table["sightline"].value, return_index=True)
    if numbers.size != record["n"] or np.any(numbers != np.arange(numbers.size)):
        raise ValueError(f"it does not have the sightlines 0 to {record['n'] - 1}")
    names = list(_UNITS)[: 4 if "doppler" in table.colnames else 2]
    values = [np.array(table[name], float) for name in names]
    keys = None
    if "key" in table.colnames:
        keys = np.array(table["key"], np.int64)[first].view(np.uint64)
    parameters = {
        key: np.array(table[name], float)[first]
        for key, name in record.get("parameters", {}).items()
    }
    draw = Draw.of(np.diff(first, append=len(table)), values, keys, parameters)
    draw = draw.keep(~(np.isnan(draw.z) & np.isnan(draw.tau)))
    checked_absorbers(draw.z, draw.tau)
    for name, array in zip(names[2:], draw.values[2:], strict=True):
        _checks.require(
            (array > 0) & (array < np.inf), array, f"{name} must be positive"
        )

    z = record["z_source"]
    z = _checks.redshifts(table["z_source"].value[first] if z is None else z)
    sources = np.broadcast_to(z, numbers.size)
    if np.any(table["z_source"] != sources[table["sightline"]]):
        raise ValueError("its z_source column is not consistent")
    _checks.require(draw.z <= sources[draw.owner], draw.z, "z must not exceed z_source")
    indices: Indices = range(numbers.size)
    if "index" in table.colnames:
        indices = np.array(table["index"], np.int64)[first]
    return draw, z, indices, Origin.of(record)


def _read_java(path: PathLike, z: float | None) -> Parts:
    label = os.fspath(path)
    draw = Draw(*read_java_sightlines(path))
    if z is None:
        raise worded(
            FileFormatError,
            f"{label} is the 2011 program's list of absorbers, which does not hold the "
            "source's redshift. ",
            Remedy("give_z", "Give it as z="),
            ".",
        )
    source = _checks.redshift(z)
    if draw.z.max(initial=0) > source:
        raise ValueError(
            f"{label} has an absorber at z = {draw.z.max():g}, behind a source at "
            f"z = {source:g}. Give the redshift of the run that wrote it."
        )
    order = np.lexsort((draw.z, draw.owner))
    draw = Draw(draw.counts, draw.z[order], draw.tau[order])
    return draw, np.array(source), range(draw.counts.size), Origin()
