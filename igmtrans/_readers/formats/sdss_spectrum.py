"""SDSS's ``spec-*.fits``: the observed spectrum in the extension ``COADD``."""

import astropy.units as u

from ..reading import Convention
from ..units import FLAM
from .curve_file import CurveFile, Entry, Format, observed

_FIXED = Convention(wavelength_unit=u.AA, flux_unit=u.Unit(1e-17 * FLAM))


def _entries(file: CurveFile, forced: bool) -> list[Entry]:
    tables = file.tables_with("loglam", "flux", "ivar")
    # The single exposures follow it, and hdu= can pick one.
    is_sdss = forced or any(table.name == "COADD" for table in file.tables)
    if not tables or not is_sdss:
        return []
    return [observed(file, tables[0], "loglam", _FIXED)]


FORMAT = Format("sdss", "spectrum", "FITS columns 'loglam', 'flux', 'ivar'", _entries)
