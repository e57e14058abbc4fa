"""Curves that are already in memory: tables, data frames and pairs of arrays."""

import re
import sys
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from .._arrays import check_aligned
from .._errors import FileFormatError
from .astropy_tables import from_table, plain_meta, to_column
from .files import check_rows
from .reading import Reading, choose
from .table import INSTRUMENT_KEY, REDSHIFT_KEY, RawTable
from .units import split_heading


def is_pandas(source: Any, kind: str) -> bool:
    """Tell a ``DataFrame`` or a ``Series`` without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(source, getattr(pandas, kind))


def from_arrays(wavelength: Any, values: Any, label: str) -> RawTable:
    """Copy two arrays, with their units if they have any."""
    check_aligned(wavelength=wavelength, values=values)
    try:
        table = RawTable(
            label, [to_column(wavelength, "wavelength"), to_column(values)]
        )
    except (TypeError, ValueError, u.UnitsError) as error:
        raise FileFormatError(
            f"{label}: expected two 1-D arrays of numbers, each with one unit."
        ) from error
    for column, given in zip(table.columns, (wavelength, values), strict=True):
        if is_pandas(given, "Series") and column.unit is None:
            column.unit = split_heading(str(given.name))[1]
    first, second = (column.values.shape for column in table.columns)
    if len(first) != 1 or first != second:
        raise table.error(
            f"expected two 1-D arrays of one length, not shapes {first} and {second}."
        )
    check_rows(len(table), label)
    return table


def from_model(model: Any, unit: Any, label: str) -> RawTable:
    """Copy the table of a synphot ``Empirical1D``, whose values are in `unit`."""
    table = from_arrays(model.points[0] * u.AA, model.lookup_table * unit, label)
    if model.method != "linear":
        raise table.error(
            f"method={model.method!r} would be lost, as tables are interpolated "
            "linearly. Give the curve's values on a fine grid."
        )
    return table


def is_specutils(source: Any) -> bool:
    """Tell a specutils spectrum or collection, without importing specutils."""
    has_parts = hasattr(source, "spectral_axis") and hasattr(source, "flux")
    return has_parts and not is_pandas(source, "DataFrame")


def from_specutils(reading: Reading, spectrum: Any) -> tuple[RawTable, float]:
    """Copy a specutils spectrum, and return it with the redshift that it carries.

    Its mask and uncertainty become columns. Of a ``SpectrumCollection``, or of a
    spectrum with 2-D flux, the call's ``curve`` picks one.
    """
    shape = spectrum.flux.shape
    if len(shape) > 2:
        raise FileFormatError(
            f"spectrum: its flux has shape {shape}. Index it to give one spectrum."
        )
    is_collection = np.ndim(spectrum.spectral_axis) == 2  # an axis for each spectrum
    pixel_axis = -1 if is_collection else getattr(spectrum, "spectral_axis_index", -1)
    row: Any = ...
    if len(shape) == 2:
        count = shape[1] if pixel_axis == 0 else shape[0]
        row = choose(reading, "spectrum", [f"row {i}" for i in range(count)])
        if is_collection:
            return from_specutils(reading, spectrum[row])

    def picked(array: Any) -> Any:
        whole = np.broadcast_to(array, shape, subok=True)
        return np.moveaxis(whole, pixel_axis, -1)[row]

    table = from_arrays(spectrum.spectral_axis, picked(spectrum.flux), "spectrum")
    table.columns[1].name = "flux"
    if (mask := getattr(spectrum, "mask", None)) is not None:
        table.columns.append(to_column(picked(mask), "masked"))
    if (uncertainty := getattr(spectrum, "uncertainty", None)) is not None:
        name = "ivar" if uncertainty.uncertainty_type == "ivar" else "error"
        table.columns.append(to_column(picked(uncertainty.array), name))
    axis_types = getattr(
        getattr(getattr(spectrum, "wcs", None), "wcs", None), "ctype", ()
    )
    table.columns[0].in_air = any(kind.startswith("AWAV") for kind in axis_types)

    redshift = getattr(spectrum, "redshift", None)
    own_z = 0.0 if redshift is None else float(redshift)
    header = (getattr(spectrum, "meta", None) or {}).get("header", {})
    if hasattr(header, "items") and not own_z:  # with a redshift, it has its warning
        signs = f"{INSTRUMENT_KEY}|{REDSHIFT_KEY}"
        meta = plain_meta(header)
        table.meta = {key: meta[key] for key in meta if re.fullmatch(signs, key)}
    return table, own_z


def _from_pandas(frame: Any) -> RawTable:
    """Copy a data frame, whose index is a column unless it just counts the rows."""
    columns = [
        to_column(series, "" if isinstance(name, int) else str(name))
        for name, series in frame.items()
    ]
    index = frame.index
    if index.name is not None or index.dtype.kind == "f":
        columns.insert(0, to_column(index.to_numpy(), str(index.name or "")))
    check_rows(len(frame), "table")
    return RawTable("table", columns, meta=plain_meta(frame.attrs))


def from_object(source: Any, what: str) -> RawTable:
    """Copy a table of astropy, numpy or pandas, or two arrays, that hold a `what`."""
    if is_pandas(source, "Series"):
        source = source.to_frame()
    if is_pandas(source, "DataFrame"):
        return _from_pandas(source)
    if isinstance(source, np.ndarray) and source.dtype.names:
        source = Table(source)
    if isinstance(source, Table):
        return from_table(source, "table")
    if isinstance(source, tuple | list) and any(map(is_specutils, source[:2])):
        raise TypeError(
            "This is a list of spectra. Give one of them, as in spectra[0]."
        )
    if isinstance(source, tuple | list) and len(source) == 2:
        return from_arrays(source[0], source[1], "arrays")
    raise TypeError(
        f"Cannot make a {what} from this {type(source).__name__}. Give a name, a path, "
        f"a synphot {what}, a table, or a pair of arrays (wavelength, values)."
    )
