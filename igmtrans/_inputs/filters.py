"""Filters: from a name, a file or an object to a synphot bandpass."""

from __future__ import annotations

import os
from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import astropy.units as u
import numpy as np
from astropy.modeling import CompoundModel
from astropy.table import MaskedColumn, Table
from synphot import Empirical1D, SpectralElement
from synphot.models import get_waveset

from .._errors import DataNotFoundError
from .._numerics import log_grid
from .._readers.bandpass import read_response
from .._readers.columns import caution_if_absurd
from .._readers.files import stem
from .._readers.objects import from_arrays, from_model, from_object, is_pandas
from .._readers.reading import Reading, check_curve
from .._readers.repeats import EDGE
from .._readers.table import RawTable
from . import bundled, names, original
from .bundled import Provenance, submodels
from .names import find_member, refuse_options, require_path, warn_if_hidden

_QUOTIENT_STEP = 1e-4  # in ln(wavelength)


def load_filter(
    source: object,
    *,
    wavelength_unit: str | u.UnitBase | None = None,
    detector: str | None = None,
    columns: Sequence[str | int] | None = None,
    count_line: bool | None = None,
    hdu: int | str | None = None,
    format: str | None = None,
    curve: int | str | None = None,
) -> SpectralElement:
    """Return a filter as a photon-counting bandpass.

    Parameters
    ----------
    source : str, path-like or object
        A name from `list_filters`, in any letter case; ``"original:<name>"`` for
        the curve of the 2011 program; the path of a file; an astropy or pandas table;
        a pair ``(wavelength, response)``; or a synphot, speclite or sedpy filter.
    wavelength_unit : str or `~astropy.units.Unit`, optional
        Needed if the source does not state it. Any spectral unit.
    detector : {"photon", "energy"}, optional
        What the tabulated response counts, whatever the source states. By default,
        what it states, or else photons. A response per unit energy is divided by
        wavelength.
    columns : pair of str or int, optional
        The wavelength and response columns, by name or by position from 0.
    count_line : bool, optional
        Whether a text file starts with the 2011 format's count and wavelength
        multiplier. `True` also accepts a count that disagrees with the rows.
    hdu : int or str, optional
        The extension to read from a FITS file that has several tables.
    format : {"cigale", "eazy", "table"}, optional
        The code whose format the file has, or ``"table"`` for neither, which also
        reads the plain columns under a broken header. By default it is told from the
        file's content.
    curve : int or str, optional
        One of a file's several filters: its position from 0, or its name.

    Returns
    -------
    `synphot.SpectralElement`
        A new object, linear between the rows of its table and zero outside them.
        ``meta["igmtrans"]`` holds its ``name``, ``source`` and ``references``, and
        ``converted`` if the response was per unit energy.

    Raises
    ------
    ValueError
        If the name is unknown. The message gives the nearest names.
    FileFormatError
        If a table is damaged or ambiguous.
    DataNotFoundError
        If a file of the 2011 data set is needed and cannot be had.

    Examples
    --------
    >>> import igmtrans as igm
    >>> round(float(igm.load_filter("sdss_g").pivot().value))
    4701
    """
    check_curve(curve)
    options = {
        "wavelength_unit": wavelength_unit,
        "detector": detector,
        "columns": columns,
        "count_line": count_line,
        "hdu": hdu,
        "format": format,
        "curve": curve,
    }
    if isinstance(source, SpectralElement):
        refuse_options("a synphot bandpass", **options)
        return _from_synphot(source)
    if isinstance(source, str) and (name := source.lower()) in bundled.filters():
        refuse_options(f"the bundled filter {name}", **options)
        warn_if_hidden(name, original.FILTER_FOLDERS)
        record = Provenance.of_bundled(name, bundled.filters()[name])
        return record.attach(_bandpass(*bundled.read_arrays("filters.npz", name)[0]))
    with Reading(options) as reading:
        if isinstance(source, str | os.PathLike):
            table, record = _read_named(reading, source)
        else:
            refuse_options("a filter in memory", hdu=hdu, format=format)
            table, record = _read_object(source)
        wavelength, response = read_response(reading, table)
        caution_if_absurd(reading, table.label, wavelength, response)
    record = names.named_for_curve(record, reading)
    return names.attach(_bandpass(wavelength, response), record, reading.record)


def _bandpass(wavelength: np.ndarray, response: np.ndarray) -> SpectralElement:
    """Return a bandpass from (n,) arrays of Å and response, zero beyond its ends."""
    # synphot extrapolates end values, so add a zero just beyond each nonzero end.
    if response[0]:
        wavelength = np.append(wavelength[0] * (1 - EDGE), wavelength)
        response = np.append(0, response)
    if response[-1]:
        wavelength = np.append(wavelength, wavelength[-1] * (1 + EDGE))
        response = np.append(response, 0)
    return SpectralElement(Empirical1D, points=wavelength, lookup_table=response)


def _tabulated_response(model: Empirical1D, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the wavelengths (Å) and responses of a tabulated model, checked."""
    with Reading({}) as reading:
        return read_response(reading, from_model(model, u.one, name))


def _from_synphot(band: SpectralElement) -> SpectralElement:
    """Return a checked copy of a user's bandpass, with its provenance."""
    origin, rest = names.synphot_record(band, "bandpass")
    if not isinstance(band.model, Empirical1D):
        result = SpectralElement(_zero_outside_tables(band.model, origin.name))
        return names.attach(result, origin, rest)
    table = _tabulated_response(band.model, origin.name)
    if "igmtrans" not in band.meta:  # otherwise it had its warning when it was made
        with Reading({}) as reading:
            caution_if_absurd(reading, origin.name, *table)
    return names.attach(_bandpass(*table), origin, rest)


def _zero_outside_tables(model: Any, name: str) -> Any:
    """Copy a model, with each table in it zero outside its own rows."""
    if isinstance(model, Empirical1D):
        # A factor in a product may exceed 1 without being in per cent.
        peak = np.nanmax(model.lookup_table)
        wavelength, response = _tabulated_response(model, name)
        return _bandpass(wavelength, response * (peak / response.max())).model
    if model.n_submodels == 1:
        return deepcopy(model)
    left, right = (
        _zero_outside_tables(part, name) for part in (model.left, model.right)
    )
    divisors = submodels(right) or [right]
    if model.op == "/" and any(isinstance(part, Empirical1D) for part in divisors):
        return _quotient(left, right, name)
    return CompoundModel(model.op, left, right)


def _quotient(band: Any, divisor: Any, name: str) -> Empirical1D:
    """Tabulate the model `band` divided by the model `divisor`, with 0 / 0 as zero."""
    sets = [get_waveset(model) for model in (band, divisor)]
    rows = np.concatenate([rows for rows in sets if rows is not None])
    rows = rows[rows > 0]
    grid = log_grid(rows.min(), rows.max(), _QUOTIENT_STEP, rows)
    numerator, denominator = np.broadcast_to(band(grid), grid.shape), divisor(grid)
    if (undefined := (numerator != 0) & (denominator == 0)).any():
        low, high = grid[undefined][[0, -1]]
        raise ValueError(
            f"The filter {name!r} is divided by a table that is zero, or has no rows, "
            f"at wavelengths from {low:.6g} to {high:.6g} Å where the filter is not "
            "zero. Extend the table, or cut the filter."
        )
    ratio = np.divide(
        numerator, denominator, out=np.zeros(grid.size), where=numerator != 0
    )
    return _bandpass(grid, ratio).model


def _read_named(reading: Reading, source: Any) -> tuple[RawTable, Provenance]:
    """Return the table and provenance of a 2011 filter's name, or of a file's path."""
    if isinstance(source, str):
        name = source.lower()
        if file := original.FILTERS.get(name.removeprefix(original.PREFIX)):
            for_files = {key: reading.options.get(key) for key in ("hdu", "format")}
            refuse_options(f"the 2011 filter {name}", **for_files)
            warn_if_hidden(name, original.FILTER_FOLDERS)
            return original.load(f"filters/{file}.dat", name)
    if member := find_member(source, original.FILTER_FOLDERS):
        return names.read_member(reading, member, "filter")
    known = [*bundled.filters(), *original.UNBUNDLED]
    known += map(stem, original.added(original.FILTER_FOLDERS))
    known += (original.PREFIX + name for name in original.FILTERS)
    require_path(source, "filter", known)
    return names.read_path(reading, source, "filter")


def _read_object(source: Any) -> tuple[RawTable, Provenance]:
    """Return the table and provenance of a filter in memory.

    speclite's and sedpy's filters count photons, and have their wavelengths in Å.
    """
    for package, attribute in (("speclite", "response"), ("sedpy", "transmission")):
        is_like = hasattr(source, "wavelength") and hasattr(source, attribute)
        if is_like and not is_pandas(source, "DataFrame"):
            name = str(getattr(source, "name", None) or "filter")
            table = from_arrays(source.wavelength, getattr(source, attribute), name)
            # A look-alike from elsewhere has to state its unit.
            if any(c.__module__.startswith(package) for c in type(source).__mro__):
                table.meta["wavelengthunit"] = "Angstrom"
            return table, Provenance(name, f"{type(source).__name__} object")
    table = from_object(source, "filter")
    return table, Provenance(table.meta.get("name", "filter"), table.label)


def list_filters(*, bundled_only: bool = False) -> list[str]:
    """Return the names that `load_filter` knows.

    Parameters
    ----------
    bundled_only : bool, optional
        Leave out the seven filters that need the 2011 data set, and the files that
        you have added to its ``filters`` folder.

    Returns
    -------
    list of str
        The names, sorted.
    """
    names = set(bundled.filters())
    if not bundled_only:
        names.update(original.UNBUNDLED)
        names.update(map(stem, original.added(original.FILTER_FOLDERS)))
    return sorted(names)


def filter_table() -> Table:
    """Return a table with a row for each named filter.

    ``min`` and ``max`` bound the response above 1% of its peak, in Å. They and
    ``pivot`` are masked where the curve would have to be downloaded. ``includes`` lists
    which of the optics, detector and atmosphere a bundled curve has besides the filter.
    """
    rows, wavelengths = [], []
    for name in list_filters():
        description = original.UNBUNDLED.get(name, "Added to the data folder")
        source, includes, band = "the 2011 data set", "not known", None
        if name in bundled.filters():
            entry, band = bundled.filters()[name], load_filter(name)
            description, includes = entry["description"], entry["includes"]
        elif original.folder():
            try:
                band = load_filter(name)
            except DataNotFoundError:
                pass
            except (ValueError, OSError) as error:
                source = f"cannot be read as it is: {error}"
        if band is None:
            wavelengths.append([np.nan] * 3)
        else:
            source = band.meta["igmtrans"]["source"]
            grid, response = band.model.points[0], band.model.lookup_table
            inside = grid[response >= 0.01 * response.max()]
            wavelengths.append([band.pivot().value, inside[0], inside[-1]])
        rows.append((name, description, includes, source))
    table = Table(rows=rows, names=("name", "description", "includes", "source"))
    for name, values in zip(
        ("pivot", "min", "max"), np.transpose(wavelengths), strict=True
    ):
        table[name] = MaskedColumn(
            values, mask=np.isnan(values), unit=u.AA, format=".0f"
        )
    return table["name", "description", "includes", "pivot", "min", "max", "source"]
