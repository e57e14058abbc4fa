"""The DAWN JWST Archive's ``spec.fits``: an observed spectrum in microns and µJy."""

import astropy.units as u

from ..reading import Convention
from .curve_file import CurveFile, Entry, Format, observed

_FIXED = Convention(wavelength_unit=u.um, flux_unit=u.uJy)


def _entries(file: CurveFile, forced: bool) -> list[Entry]:
    for table in file.tables_with("wave", "flux", "err"):
        # Other pipelines use the extension's name too, and other units.
        is_dja = table.name == "SPEC1D" and "GRATING" in table.hdu.header
        if forced or is_dja:
            return [observed(file, table, "wave", _FIXED)]
    return []


FORMAT = Format("dja", "spectrum", "FITS columns 'wave', 'flux' and 'err'", _entries)
