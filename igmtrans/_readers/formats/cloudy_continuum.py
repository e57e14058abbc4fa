"""Cloudy's ``save continuum``: nu f_nu, against a unit that the user chose."""

import re

import astropy.units as u
import numpy as np

from ..reading import Convention
from ..units import NU_F_NU
from .curve_file import CurveFile, Entry, Format

_HEADING = re.compile(r"#\s*Cont\s+nu\s+incident\b")
_NOT_FLUXES = ("lineID", "cont", "nLine")
_LEAST_LUMINOSITY = 1e25  # erg/s, which a model with a luminosity may be saved in
# Cloudy's mesh starts at 1e-8 or 3.04e-9 Ry, by version: 9.1e10 or 3.0e11 Angstrom.
_MESH_STARTS = np.array([9.11e10, 2.998e11])


def _likely_unit(values: np.ndarray) -> str:
    """Return the unit in which the first row is the start of the mesh, if any."""
    for name in ("Ry", "um", "Angstrom", "nm", "eV", "keV", "Hz"):
        with np.errstate(all="ignore"):
            first = (values[0] * u.Unit(name)).to_value(u.AA, u.spectral())
        if np.isclose(first, _MESH_STARTS, rtol=0.02).any():
            return name
    # The rows always rise in energy, and Rydbergs are the default.
    return "Ry" if values[0] < values[-1] else "Angstrom"


def _entries(file: CurveFile, forced: bool) -> list[Entry]:
    headings = [text for _, text in file.head if _HEADING.match(text)]
    if file.is_fits or not (forced or headings):
        return []
    table = file.table()
    # Only tabs part the names, some of which hold spaces.
    names = headings[0].lstrip("# ").split("\t") if headings else []
    if len(names) == len(table.columns):
        for column, name in zip(table.columns, names, strict=True):
            column.name = name.strip()
    fluxes = tuple(
        i
        for i, column in enumerate(table.columns[1:9], 1)
        if column.is_numeric and column.name not in _NOT_FLUXES
    )
    if not fluxes:
        return []
    peak = max(np.nanmax(table.columns[i].values) for i in fluxes)
    convention = Convention(
        wavelength=0,
        values=fluxes,
        likely_unit=_likely_unit(table.columns[0].values),
        flux_unit=u.erg / u.s if peak > _LEAST_LUMINOSITY else NU_F_NU,
        log_flux=False,
    )
    return [Entry(lambda: (table, convention))]


FORMAT = Format("cloudy", "spectrum", "columns of nu f_nu", _entries)
