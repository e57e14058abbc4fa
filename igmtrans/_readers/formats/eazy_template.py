"""EAZY's templates: Angstroms and f_lambda on any scale, as FITS or as bare text."""

from functools import partial

import astropy.units as u
from astropy.table import Table

from ..raw_table import RawTable
from ..reading import Convention
from ..structured import from_table
from ..units import FLAM
from .curve_file import CurveFile, Entry, Format


def _convention(wavelength: int, flux: int, others: tuple[int, ...] = ()) -> Convention:
    fluxes = (flux, *others)
    return Convention(wavelength, fluxes, flux, u.AA, flux_unit=FLAM, log_flux=False)


def _read(table: Table, label: str, element: int) -> tuple[RawTable, Convention]:
    """Read the template for one redshift, which is an element of each vector."""
    names = [name.lower() for name in table.colnames]
    shape = table.columns[names.index("flux")].shape
    columns = [
        column[:, element] if column.ndim == 2 and column.shape == shape else column
        for column in table.itercols()
    ]
    others = tuple(i for i, name in enumerate(names) if name in ("continuum", "dered"))
    convention = _convention(names.index("wave"), names.index("flux"), others)
    return from_table(Table(columns), label), convention


def _entries(file: CurveFile, forced: bool) -> list[Entry]:
    if not file.is_fits:
        # Nothing tells EAZY's text from any other two columns.
        if not forced or len((text := file.table()).columns) != 2:
            return []
        return [Entry(lambda: (text, _convention(0, 1)))]
    for extension in file.tables_with("wave", "flux"):
        if forced or "NZ" in extension.hdu.header or "dered" in extension.columns:
            table = extension.astropy_table(file.label)
            flux = table.columns[extension.columns.index("flux")]
            if flux.ndim != 2 or len(table) < 2:
                return [Entry(partial(_read, table, file.label, 0))]
            redshifts = [table.meta.get(f"Z{i}") for i in range(flux.shape[1])]
            return [
                Entry(
                    partial(_read, table, file.label, i),
                    f"z={z:.3g}" if isinstance(z, int | float) else f"Z{i}",
                )
                for i, z in enumerate(redshifts)
            ]
    return []


FORMAT = Format("eazy", "spectrum", "two columns, or 'wave' and 'flux'", _entries)
