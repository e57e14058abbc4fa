"""From a table to a spectrum's photon flux."""

import re
from typing import Any

import astropy.units as u
import numpy as np

from .._errors import Argument, worded
from .curve_columns import (
    Columns,
    angstroms,
    in_order,
    is_logarithm,
    pick_columns,
    refusal,
    settle_unit,
    take_count_line,
    unit_error,
)
from .raw_table import Column, RawTable, shown
from .units import (
    FLAM,
    LUMINOSITY,
    is_flux,
    is_luminosity,
    is_spectral,
    parse_unit,
    to_photlam,
)

_NAMES = r"flux\w*|f|l|[fl]_?(lam|lambda|λ|nu|ν)|photlam|lum|luminosity|spec|spectrum"
# The headings that agree with the 2011 format's f_lambda or L_lambda.
_PER_ANGSTROM = (
    r"(log(_?10)?_?)?(flux|f|l|lum|luminosity|spec|spectrum)?_?(lam|lambda|λ)?"
)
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
    raise refusal(
        table,
        f"values from {values.min():g} to {values.max():g} may be the flux or its "
        "log10. Say which with ",
        Argument("log_flux", False),
        " or ",
        Argument("log_flux", True),
        ".",
        row=0,
    )


def _require_rest_frame(table: RawTable, x: Column) -> None:
    """Refuse wavelengths that the headings mark as observed."""
    has_rest = any(
        c is not x and "rest" in c.key and is_spectral(parse_unit(c.unit))
        for c in table.columns[:100]
    )
    if "obs" in f"{x.key} {x.unit}".lower() or (has_rest and "rest" not in x.key):
        raise refusal(
            table,
            f"{shown(x.name)} seems to be in the observed frame, but a spectrum must "
            "be in its rest frame. Divide it by 1 + z, or pick the rest wavelength "
            f"and the flux among the {table.choices()}, as in ",
            Argument("columns", (0, 1)),
            ".",
        )


def _stated_unit(table: RawTable, y: Column, flux_unit: Any) -> Any:
    """Return the flux unit of the column or of the whole table, which must agree."""
    general = table.meta.get("fluxunit")
    if not general or not str(y.unit or ""):
        return general or y.unit
    units = parse_unit(y.unit), parse_unit(general)
    both = f"the flux unit is stated as {shown(general)} and as {shown(y.unit)}"
    if all(map(is_flux, units)):
        if units[0] != units[1]:
            raise table.error(f"{both}. Remove the wrong one.")
    elif flux_unit is None:  # the one that is not understood may be a factor
        raise refusal(
            table,
            f"{both}. Remove one, or confirm the unit with ",
            Argument("flux_unit", ...),
            ".",
        )
    return y.unit if is_flux(units[0]) else general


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
        raise worded(
            ValueError,
            Argument("log_flux"),
            f" must be True, False or None, not {log_flux!r}.",
        )
    take_count_line(table, count_line)
    x, y = pick_columns(table, columns, _NAMES, "flux")
    if columns is None:
        _require_rest_frame(table, x)
    wavelength = angstroms(table, x, wavelength_unit)
    y.unit = _stated_unit(table, y, flux_unit)
    unit = settle_unit(table, y.unit, flux_unit, "flux_unit", is_flux)
    is_2011 = table.count_line and not y.unit and re.fullmatch(_PER_ANGSTROM, y.key)
    if unit is None and not is_2011:
        example = Argument("flux_unit", "flam"), ", 'Jy' or 'erg/s/Angstrom'"
        raise unit_error(table, y.unit, "flux density", *example)
    table.require(~np.isnan(y.values), y, "a flux must be a number")

    with np.errstate(all="ignore"):
        values = y.values
        if isinstance(unit, u.FunctionUnitBase):
            if log_flux is not None and log_flux != isinstance(unit, u.DexUnit):
                raise refusal(
                    table,
                    Argument("log_flux", log_flux),
                    f" does not suit the unit {unit}.",
                )
            values, unit = (values * unit).physical.value, unit.physical_unit
        elif _is_log(table, wavelength, y, unit) if log_flux is None else log_flux:
            values = 10**values
        if unit is None:  # the 2011 format holds f_lambda or L_lambda, in cgs
            unit = LUMINOSITY if values.max() > _LEAST_LUMINOSITY else FLAM
        photons = to_photlam(wavelength, values, unit)
    table.require(np.abs(photons) < 1e300, y, "a flux must be finite")
    return in_order(table, wavelength, photons)
