"""Filters: from a name, a file or an object to a synphot bandpass."""

import os
from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import astropy.units as u
import numpy as np
from astropy.modeling import CompoundModel
from synphot import Empirical1D, SpectralElement

from ._datasets import bundled, original
from ._datasets.names import find_member, refuse_options, require_path, warn_if_hidden
from ._datasets.provenance import Provenance
from ._readers.columns import read_table
from ._readers.curve_columns import EDGE
from ._readers.files import stem
from ._readers.objects import from_arrays, from_model, from_object
from ._readers.raw_table import RawTable
from ._readers.response import response_curve


def load_filter(
    source: Any,
    *,
    wavelength_unit: Any = None,
    detector: str | None = None,
    columns: Sequence[str | int] | None = None,
    count_line: bool | None = None,
    hdu: int | str | None = None,
    format: str | None = None,
    curve: int | str | u.Quantity | None = None,
) -> SpectralElement:
    """Return a filter as a photon-counting bandpass.

    Parameters
    ----------
    source : str, path-like or object
        A name from `list_filters`, in any letter case; ``"original:<name>"`` for
        the curve of the 2011 program; the path of a table; an astropy table; a pair
        ``(wavelength, response)``; or a synphot, speclite or sedpy filter.
    wavelength_unit : str or `~astropy.units.Unit`, optional
        Needed if the source does not state it. Any spectral unit.
    detector : {"photon", "energy"}, optional
        What the tabulated response counts. By default, what the source states, or
        else photons. A response per unit energy is divided by wavelength.
    columns : pair of str or int, optional
        The wavelength and response columns, by name or by position from 0.
    count_line : bool, optional
        Whether a text file starts with the 2011 format's count and wavelength
        multiplier. `True` also accepts a count that disagrees with the rows.
    hdu : int or str, optional
        The extension to read from a FITS file that has several tables.

    Returns
    -------
    `synphot.SpectralElement`
        A new object, linear between the rows of its table and zero outside them.
        ``meta["igmtrans"]`` holds its ``name``, ``source`` and ``references``.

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
    refuse_options("this release", format=format, curve=curve)
    options: dict[str, Any] = {
        "wavelength_unit": wavelength_unit,
        "detector": detector,
        "columns": columns,
        "count_line": count_line,
    }
    if isinstance(source, SpectralElement):
        refuse_options("a synphot bandpass", **options, hdu=hdu)
        return _from_synphot(source)
    if isinstance(source, str) and (name := source.lower()) in bundled.filters():
        refuse_options(f"the bundled filter {name}", **options, hdu=hdu)
        warn_if_hidden(name, original.FILTER_FOLDERS)
        record = Provenance.of_bundled(name, bundled.filters()[name])
        return record.attach(_bandpass(*bundled.read_arrays("filters.npz", name)[0]))
    if isinstance(source, str | os.PathLike):
        table, record = _read(source, hdu)
    else:
        refuse_options("a filter in memory", hdu=hdu)
        table, record = _copy(source)
    return record.attach(_bandpass(*response_curve(table, **options)))


def _bandpass(wavelength: np.ndarray, response: np.ndarray) -> SpectralElement:
    # synphot holds end values for ever, and integrates across a gap to a far zero.
    if response[0]:
        wavelength = np.append(wavelength[0] * (1 - EDGE), wavelength)
        response = np.append(0, response)
    if response[-1]:
        wavelength = np.append(wavelength, wavelength[-1] * (1 + EDGE))
        response = np.append(response, 0)
    return SpectralElement(Empirical1D, points=wavelength, lookup_table=response)


def _from_synphot(band: SpectralElement) -> SpectralElement:
    record = Provenance.of_synphot(band, "bandpass")
    model = band.model
    if isinstance(model, Empirical1D):
        table = from_model(model, u.one, record.name)
        return record.attach(_bandpass(*response_curve(table)))
    return record.attach(SpectralElement(_bounded(model, record.name)))


def _bounded(model: Any, name: str) -> Any:
    """Copy a model, with each table in it zero outside its own rows."""
    if isinstance(model, Empirical1D):
        # A factor in a product may exceed 1 without being in per cent.
        peak = np.nanmax(model.lookup_table)
        wavelength, response = response_curve(from_model(model, u.one, name))
        return _bandpass(wavelength, response * (peak / response.max())).model
    if model.n_submodels == 1:
        return deepcopy(model)
    parts = (_bounded(part, name) for part in (model.left, model.right))
    return CompoundModel(model.op, *parts)


def _read(source: Any, hdu: int | str | None) -> tuple[RawTable, Provenance]:
    """Read a file of the 2011 data set by name, or any file by path."""
    if isinstance(source, str):
        name = source.lower()
        if file := original.FILTERS.get(name.removeprefix(original.PREFIX)):
            refuse_options(f"the 2011 filter {name}", hdu=hdu)
            warn_if_hidden(name, original.FILTER_FOLDERS)
            return original.load(f"filters/{file}.dat", name)
    if member := find_member(source, original.FILTER_FOLDERS):
        return original.load(member, hdu=hdu)
    names = [*bundled.filters(), *original.UNBUNDLED]
    names += map(stem, original.added(original.FILTER_FOLDERS))
    names += (original.PREFIX + name for name in original.FILTERS)
    require_path(source, "filter", names)
    return read_table(source, hdu), Provenance.of_file(source)


def _copy(source: Any) -> tuple[RawTable, Provenance]:
    """Copy a filter in memory. speclite's and sedpy's count photons, in Angstroms."""
    for package, attribute in (("speclite", "response"), ("sedpy", "transmission")):
        if hasattr(source, "wavelength") and hasattr(source, attribute):
            name = str(getattr(source, "name", None) or "filter")
            table = from_arrays(source.wavelength, getattr(source, attribute), name)
            # A look-alike from elsewhere has to state its unit.
            if any(c.__module__.startswith(package) for c in type(source).__mro__):
                table.meta["wavelengthunit"] = "Angstrom"
            return table, Provenance(name, f"{type(source).__name__} object")
    table = from_object(source, "filter")
    return table, Provenance(table.meta.get("name", "filter"), table.label)
