"""From a table to a spectrum's photon flux."""

from typing import Any

import astropy.units as u
import numpy as np

from .curves import (
    Columns,
    angstroms,
    in_order,
    is_logarithm,
    pick_columns,
    settle_unit,
    take_count_line,
    unit_error,
)
from .table import Column, RawTable
from .units import FLAM, LUMINOSITY, is_flux, is_luminosity, parse_unit, to_photlam

_NAMES = r"flux\w*|f|l|[fl]_?(lam|lambda|λ|nu|ν)|photlam|lum|luminosity|spec|spectrum"
_LEAST_LUMINOSITY = 1e20  # erg/s/Angstrom; far above any flux, far below any star


def _must_be_logarithms(wavelength: np.ndarray, values: np.ndarray) -> bool:
    """Tell whether values make sense only as log10 of a cgs flux or luminosity."""
    if values.max() < -3:
        return True
    # No real spectrum stays this close to its peak over so wide a range.
    is_wide = wavelength.max() >= 5 * wavelength.min()
    return is_wide and 30 <= np.median(values) < values.max() <= 50


def _is_log(table: RawTable, wavelength: np.ndarray, y: Column, unit: Any) -> bool:
    """Decide between log10 and linear flux, or ask."""
    if y.key.startswith("ln"):
        raise table.error("the flux is a natural logarithm; give log10 or linear flux.")
    if is_logarithm(y):
        return True
    values = y.values[np.isfinite(y.values)]
    largest = np.abs(values).max(initial=0)
    if largest < 1e-5 or largest > 400:
        return False  # as logarithms, these would be flat or would overflow
    if table.count_line:
        if _must_be_logarithms(wavelength, values):
            return True
    elif is_luminosity(unit) and largest * unit.decompose().scale < 1e12:
        pass  # too faint for a star
    elif values.max() > -3 if y.unit else not _must_be_logarithms(wavelength, values):
        return False
    raise table.error(
        f"values from {values.min():g} to {values.max():g} may be the flux or its "
        "log10. Say which with log_flux=False or log_flux=True.",
        0,
    )


def flux_curve(
    table: RawTable,
    wavelength_unit: Any = None,
    flux_unit: Any = None,
    log_flux: bool | None = None,
    columns: Columns = None,
    count_line: bool | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return ascending Angstroms, and photons/s/cm2/Angstrom at each."""
    if log_flux not in (None, True, False):
        raise ValueError(f"log_flux must be True, False or None, not {log_flux!r}.")
    take_count_line(table, count_line)
    x, y = pick_columns(table, columns, _NAMES, "flux")
    wavelength = angstroms(table, x, wavelength_unit)
    y.unit = (
        y.unit if is_flux(parse_unit(y.unit)) else table.meta.get("fluxunit", y.unit)
    )
    unit = settle_unit(table, y.unit, flux_unit, "flux_unit", is_flux)
    if unit is None and (y.unit or not table.count_line):
        example = "flux_unit='flam', 'Jy' or 'erg/s/Angstrom'"
        raise unit_error(table, y.unit, "flux density", example)
    table.require(~np.isnan(y.values), y, "a flux must be a number")

    with np.errstate(all="ignore"):
        values = y.values
        if isinstance(unit, u.FunctionUnitBase):
            if log_flux is not None and log_flux != isinstance(unit, u.DexUnit):
                raise table.error(f"log_flux={log_flux} does not suit the unit {unit}.")
            values, unit = (values * unit).physical.value, unit.physical_unit
        elif _is_log(table, wavelength, y, unit) if log_flux is None else log_flux:
            values = 10**values
        if unit is None:  # the 2011 format holds f_lambda or L_lambda, in cgs
            unit = LUMINOSITY if values.max() > _LEAST_LUMINOSITY else FLAM
        photons = to_photlam(wavelength, values, unit)
    table.require(np.abs(photons) < 1e300, y, "a flux must be finite")
    return in_order(table, wavelength, photons)
