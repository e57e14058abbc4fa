"""From a table to a spectrum's photon flux."""

import re
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np

from .._errors import Argument, Part
from .bad_pixels import SENTINELS, bad_pixels, sentinels
from .curve_columns import (
    in_order,
    is_logarithm,
    pick_columns,
    settle_unit,
    take_count_line,
    unit_doubt,
)
from .frames import check_frame
from .raw_table import Column, RawTable, shown
from .reading import Reading, require_one_of
from .units import (
    FLAM,
    LUMINOSITY,
    is_flux,
    is_luminosity,
    is_nu_f_nu,
    parse_unit,
    to_photlam,
)
from .wavelengths import angstroms

_LOG = r"(log(_?10)?_?)?"
_NU_F_NU = r"(nu|ν)_?[fl]_?(nu|ν)|(lam|lambda|λ)_?[fl]_?(lam|lambda|λ)"
_NAMES = (
    rf"flux\w*|f|l|[fl]_?(lam|lambda|λ|nu|ν)|{_NU_F_NU}|photlam|lum|luminosity|spec"
    "|spectrum"
)
# The headings that agree with the 2011 format's f_lambda or L_lambda.
_PER_ANGSTROM = rf"{_LOG}(flux|f|l|lum|luminosity|spec|spectrum)?_?(lam|lambda|λ)?"
_PER_HERTZ = rf"{_LOG}(flux|f|l|lum)_?(nu|ν)(_.*)?"
_NO_SCALE = r"arb|relative|norm|^a\.?u\.?$|^-+$"
_LEAST_LUMINOSITY = 1e20  # erg/s/Angstrom; far above any flux, far below any star
_LEAST_FLAM = 1e-23  # AB 36 in the optical, but a bright galaxy as a cgs f_nu


class Flux(NamedTuple):
    """A spectrum on ascending Angstroms, in photons/s/cm2/Angstrom."""

    wavelength: np.ndarray
    photons: np.ndarray
    bad: np.ndarray  # the wavelengths of the pixels that were left out


def _must_be_logarithms(wavelength: np.ndarray, values: np.ndarray) -> bool:
    """Tell whether values make sense only as log10 of a cgs flux or luminosity."""
    if values.max() < -3:
        return True
    # No real spectrum stays this close to its peak over so wide a range.
    is_wide = wavelength.max() >= 5 * wavelength.min()
    return bool(is_wide and 30 <= np.median(values) < values.max() <= 50)


def _is_log(
    reading: Reading, table: RawTable, wavelength: np.ndarray, y: Column, unit: Any
) -> bool:
    """Decide between log10 and linear flux, or ask."""
    if y.key.startswith("ln"):
        raise table.error("the flux is a natural logarithm; give log10 or linear flux.")
    if is_logarithm(y):
        return True
    values = y.values[np.isfinite(y.values)]
    largest = np.abs(values).max(initial=0)
    if largest < 1e-5 or largest > 400:
        return False  # as logarithms, these would be flat or would overflow
    likely = _must_be_logarithms(wavelength, values)
    if table.count_line:
        if likely:
            return True
    elif is_luminosity(unit) and largest * unit.decompose().scale < 1e12:
        likely = likely or bool(values.max() > 20)  # too faint for a star as it is
    elif (values.max() > -3) if y.unit else not likely:
        return False
    reading.ask(
        table.place(0),
        f"values from {values.min():g} to {values.max():g} may be the flux or its "
        "log10. Say which with ",
        Argument("log_flux", False),
        " or ",
        Argument("log_flux", True),
        ".",
        log_flux=likely,
    )
    return likely


def _stated_unit(reading: Reading, table: RawTable, y: Column) -> Any:
    """Return the flux unit of the column or of the whole table, which must agree."""
    general = table.meta.get("fluxunit")
    if not general or not str(y.unit or ""):
        return general or y.unit
    units = parse_unit(y.unit), parse_unit(general)
    stated = y.unit if is_flux(units[0]) else general
    both = f"the flux unit is stated as {shown(general)} and as {shown(y.unit)}"
    if all(map(is_flux, units)):
        if units[0] != units[1]:
            raise table.error(f"{both}. Remove the wrong one.")
    elif units[0] is not None and units[0] == units[1]:
        pass
    elif "flux_unit" not in reading.options:  # one of them may be a factor
        advice = ". Remove one, or confirm the unit with ", Argument("flux_unit", ...)
        guess = str(stated) if is_flux(parse_unit(stated)) else ...
        reading.ask(table.label, both, *advice, ".", flux_unit=guess)
    return stated


def _is_named_nu_f_nu(y: Column) -> bool:
    return bool(re.fullmatch(rf"{_LOG}({_NU_F_NU})(_.*)?", y.key))


def _likely_unit(reading: Reading, wavelength: np.ndarray, y: Column) -> str:
    """Return the unit to advise, by the column's name and the size of its values."""
    if re.fullmatch(r"(ab_?)?mag(nitude)?(_ab)?|m_ab", y.key):
        return "ABmag"
    values = y.values[np.isfinite(y.values)]
    peak = values.max() if values.size else 1.0
    is_log = reading.options.get("log_flux")
    if is_log is None and values.size:
        is_log = is_logarithm(y) or _must_be_logarithms(wavelength, values)
    peak = 10 ** min(peak, 99) if is_log else peak
    is_per_hertz = re.fullmatch(_PER_HERTZ, y.key)
    if _is_named_nu_f_nu(y):
        return "erg/s" if peak > _LEAST_LUMINOSITY else "erg/s/cm2"
    if peak > _LEAST_LUMINOSITY:
        return "erg/s/Hz" if is_per_hertz else "erg/s/Angstrom"
    if is_per_hertz:
        return "Jy" if peak > 1e-15 else "fnu"
    if y.key == "photlam":
        return "photlam"
    return "fnu" if peak < _LEAST_FLAM and "lam" not in y.key else "flam"


def _ask_unit(
    reading: Reading, table: RawTable, wavelength: np.ndarray, y: Column
) -> Any:
    """Ask for the flux unit, and return the likeliest."""
    place, cause = unit_doubt(table, y.unit, "flux density")
    stated = str(y.unit or "")
    guess: Any
    if is_nu_f_nu(parse_unit(y.unit)):
        guess = stated
        advice: list[Part] = [
            f"{shown(y.unit)} is per neither wavelength nor frequency. If the values "
            "are nu f_nu, confirm it with ",
            Argument("flux_unit", guess),
            "; otherwise give their whole unit.",
        ]
    elif stated and not re.search(_NO_SCALE, stated.lower()):
        # It has some unit, so no usual one can be advised.
        guess = ...
        advice = [
            f"{cause}. Spell it with ",
            Argument("flux_unit", ...),
            ", like 'uJy', 'ABmag' or '1e-17 erg/s/cm2/Angstrom'.",
        ]
    else:
        guess = _likely_unit(reading, wavelength, y)
        advice = [
            f"{cause}. Give it, as in ",
            Argument("flux_unit", guess),
            "; colours depend on whether it is per wavelength ('flam', 'Lsun/Angstrom')"
            " or per frequency ('fnu', 'uJy'), and magnitudes on its scale too.",
        ]
    reading.ask(place, *advice, flux_unit=guess)
    return FLAM if guess is ... else parse_unit(guess)


def _is_usual_column(reading: Reading, table: RawTable, y: Column) -> bool:
    return any(y is table.columns[i] for i in reading.convention.values)


def _unit(reading: Reading, table: RawTable, wavelength: np.ndarray, y: Column) -> Any:
    """Return the flux unit, or None where the 2011 format leaves it to the values."""
    y.unit = _stated_unit(reading, table, y)
    own = parse_unit(y.unit)
    # Without such a name, erg/s/cm2 may be the flux in a bin, or a unit cut short.
    if not is_flux(own) and not (is_nu_f_nu(own) and _is_named_nu_f_nu(y)):
        own = None
    fixed = None
    if _is_usual_column(reading, table, y) and not y.unit:
        fixed = reading.convention.flux_unit
    unit = settle_unit(reading, table, "flux_unit", own, fixed)
    if unit is None:
        is_2011 = table.count_line and not y.unit and re.fullmatch(_PER_ANGSTROM, y.key)
        return None if is_2011 else _ask_unit(reading, table, wavelength, y)
    if own is None and _is_named_nu_f_nu(y) and not is_nu_f_nu(unit):
        reading.caution(
            f"{table.label}: column {shown(y.name)} is named as nu f_nu, but ",
            Argument("flux_unit", ...),
            " makes it a flux density. For nu f_nu, give a unit such as 'erg/s/cm2'.",
        )
    return unit


def read_flux(reading: Reading, table: RawTable) -> Flux:
    """Return the spectrum in a table, in the frame of its wavelengths."""
    log_flux = reading.options.get("log_flux")
    require_one_of("log_flux", log_flux, True, False)
    take_count_line(reading, table)
    x, y = pick_columns(reading, table, _NAMES, "flux")
    check_frame(reading, table, x)
    bad = bad_pixels(reading, table, x, y)
    wavelength = angstroms(reading, table, x, unused=bad)
    if np.count_nonzero(~bad) < 2:
        table.require(~np.isnan(y.values), y, "a flux must be a number")
        raise table.error("fewer than two of its pixels are not flagged as bad.")
    y.values = np.where(bad, np.nan, y.values)
    unit = _unit(reading, table, wavelength[~bad], y)
    if log_flux is None and _is_usual_column(reading, table, y):
        log_flux = reading.convention.log_flux

    with np.errstate(all="ignore"):
        values = y.values
        if isinstance(unit, u.FunctionUnitBase):
            if log_flux is not None and log_flux != isinstance(unit, u.DexUnit):
                unsuited = f" does not suit the unit {unit}."
                raise table.error([Argument("log_flux", log_flux), unsuited])
            if isinstance(unit, u.MagUnit):  # as a logarithm, such a mark is no light
                bad |= np.isin(values, SENTINELS)
            values, unit = (values * unit).physical.value, unit.physical_unit
        else:
            if log_flux is None:
                log_flux = _is_log(reading, table, wavelength[~bad], y, unit)
            if log_flux:
                values = 10**values
            else:
                bad |= sentinels(values)
        if unit is None:  # the 2011 format holds f_lambda or L_lambda, in cgs
            unit = LUMINOSITY if np.nanmax(values) > _LEAST_LUMINOSITY else FLAM
        photons = to_photlam(wavelength, values, unit)
    if reading.options.get("z") and is_luminosity(unit):
        cause = "it holds a luminosity, which is not observed, so leave "
        raise table.error([cause, Argument("z", ...), " out."])
    table.require(bad | (np.abs(photons) < 1e300), y, "a flux must be finite")
    grid, photons = in_order(reading, table, wavelength, photons, np.flatnonzero(~bad))
    return Flux(grid, photons, wavelength[bad & ~np.isnan(wavelength)])


def flux_curve(table: RawTable, **options: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return ascending Angstroms, and photons/s/cm2/Angstrom at each."""
    with Reading(options) as reading:
        flux = read_flux(reading, table)
    return flux.wavelength, flux.photons
