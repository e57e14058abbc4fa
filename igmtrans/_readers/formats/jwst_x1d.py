"""JWST's ``x1d.fits``: an observed spectrum for each slit, in microns and Jy."""

import astropy.units as u

from ..reading import Convention
from .curve_file import CurveFile, Entry, Format, observed

_FIXED = Convention(wavelength_unit=u.um, flux_unit=u.Jy)


def _entries(file: CurveFile, forced: bool) -> list[Entry]:
    marks = () if forced else ("surf_bright", "dq")
    entries = []
    for table in file.tables_with("wavelength", "flux", *marks):
        name = str(table.hdu.header.get("SLTNAME") or f"hdu {table.number}")
        entries.append(observed(file, table, "wavelength", _FIXED)._replace(name=name))
    return entries


FORMAT = Format("jwst", "spectrum", "FITS columns 'WAVELENGTH' and 'FLUX'", _entries)
