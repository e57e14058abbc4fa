"""From a table to a spectrum's photon flux: its frame, bad pixels and flux unit."""

import re
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np

from .._errors import Argument
from .columns import (
    angstroms,
    ask_unit,
    in_order,
    is_logarithm,
    pick_columns,
    pick_row,
    settle_unit,
    take_count_line,
)
from .flags import bad_pixels
from .reading import Reading, require_one_of, say_which
from .repeats import EDGE
from .table import (
    DISTANCE_KEY,
    INSTRUMENT_KEY,
    REDSHIFT_KEY,
    Column,
    RawTable,
    shown,
)
from .text_cells import to_number
from .units import (
    FLAM,
    LUMINOSITY,
    is_flux,
    is_luminosity,
    is_nu_f_nu,
    is_spectral,
    parse_unit,
    to_photlam,
)

_LOG = r"(log(_?10)?_?)?"
_NU_F_NU = r"(nu|ν)_?[fl]_?(nu|ν)|(lam|lambda|λ)_?[fl]_?(lam|lambda|λ)"
_NAMES = (
    rf"flux\w*|f|l|[fl]_?(lam|lambda|λ|nu|ν)|{_NU_F_NU}|photlam|lum|luminosity|spec"
    "|spectrum"
)
# The headings that agree with the 2011 format's f_lambda or L_lambda.
_PER_ANGSTROM = rf"{_LOG}(flux|f|l|lum|luminosity|spec|spectrum)?_?(lam|lambda|λ)?"
_LEAST_LUMINOSITY = 1e20  # erg/s/Angstrom; far above any flux, far below any star

# Comments that give a redshift or a distance. In capitals, Z is a metallicity.
_SAID_REDSHIFT = re.compile(
    r"(?<![\w/])(z *[=:~≈]|(?i:(redshift|z_?(spec|phot|sys|em))( of| is| *[=:~≈])?)) *"
    r"[\d.]*[1-9]"
)
_SAID_DISTANCE = re.compile(
    r"\b(dist(ance)?|d_?l?|at)\b\D{0,12}(?P<size>\d[\d.e+]*) ?(?P<unit>[kmg]?pc)\b",
    re.IGNORECASE,
)
_SAID_FRAME = re.compile(r"\b(rest|observe[dr])[- _]?frame", re.IGNORECASE)

_SENTINELS = (-99, -999, -9999, -99999)  # what a table may hold for "no flux"

_ZERO_FROM, _ZERO_TO = 1.0, 1e9  # Angstrom: how far outside="zero" extends a table

# Interpolation is doubted between rows this far apart, in ln(wavelength), ...
_WIDE_STEP = 0.1
_LARGEST_BEND = 0.02  # ... if a power law would differ by this many magnitudes, ...
_REACHES_A_BAND = (900, 5e4)  # ... at these Angstroms, which reach an ordinary band.


class Flux(NamedTuple):
    """A spectrum's good pixels: ascending Angstroms, and photons/s/cm2/Angstrom."""

    wavelength: np.ndarray
    photons: np.ndarray
    bad: np.ndarray  # the wavelengths of the pixels that were left out


# The observed frame and the rest frame


def _stated_redshift(table: RawTable) -> float | None:
    """Return the redshift that a table's metadata give, if it is not 0."""
    keys = (key for key in table.meta if re.fullmatch(REDSHIFT_KEY, key))
    return next(filter(None, (to_number(table.meta[key]) for key in keys)), None)


def _looks_observed(reading: Reading, table: RawTable, x: Column) -> bool:
    """Tell whether the format, header or comments show an observed spectrum."""
    if reading.convention.is_observed:
        return True
    notes = [note[:200] for note in table.notes]
    frames = {word.lower() for note in notes for word in _SAID_FRAME.findall(note)}
    is_said = "rest" not in frames and (
        frames or any(map(_SAID_REDSHIFT.search, notes))
    )
    has_instrument = any(re.fullmatch(INSTRUMENT_KEY, key) for key in table.meta)
    is_sdss = x.key == "loglam" and table.matching("ivar")
    has_sign = is_said or has_instrument or is_sdss or _stated_redshift(table)
    return "rest" not in x.key and bool(has_sign)


def _stated_distance(table: RawTable) -> str | None:
    """Return the comment or keyword that gives a distance other than 10 pc."""
    for note in table.notes:
        said = _SAID_DISTANCE.search(note[:200])
        if said and (to_number(said["size"]), said["unit"].lower()) != (10, "pc"):
            return said[0]
    for key, value in table.meta.items():
        is_10_pc = re.fullmatch(r"[^1-9]*|10(\.0*)? ?pc", value.strip())
        if re.fullmatch(DISTANCE_KEY, key) and not is_10_pc:
            return f"{key} = {value}"
    return None


def _check_frame(reading: Reading, table: RawTable, x: Column) -> None:
    """Make sure that the wavelengths `x` are taken to rest once, and only once."""
    z = reading.options.get("z")
    if z and re.search(r"(^|_)rest", x.key):
        cause = f"{shown(x.name)} is at rest already, so leave "
        raise table.error([cause, Argument("z", ...), " out."])
    if z is not None:
        return
    at_rest = [
        i
        for i, c in enumerate(table.columns[:100])
        if c is not x and "rest" in c.key and is_spectral(parse_unit(c.unit))
    ]
    is_named_observed = "obs" in f"{x.key} {x.unit}".lower()
    is_doubtful = is_named_observed or (at_rest and "rest" not in x.key)
    if is_doubtful and "columns" not in reading.options:
        cause = (
            f"{shown(x.name)} seems to be in the observed frame. Give its redshift, "
        )
        other = (
            f"or pick the rest wavelength and flux among the {table.choices()} with "
        )
        reading.ask("z", table.label, cause, other, Argument("columns", ...), ".")
    elif _looks_observed(reading, table, x):
        # A bare Z may be a metallicity, so its value is not advised.
        stated = 0 if "z" in table.meta else _stated_redshift(table) or 0
        reading.caution(
            f"{table.label} seems to be an observed spectrum, but is taken as in its "
            "rest frame and seen from 10 pc. Give its redshift as ",
            Argument("z", stated if 0 < stated < 30 else ...),
            ", or ",
            Argument("z", 0),
            " to keep it as it is.",
        )
    elif not reading.is_luminosity and (distance := _stated_distance(table)):
        reading.caution(
            f"{table.label} says {shown(distance)}, but is taken as seen from 10 pc. "
            "Multiply the spectrum by (distance / 10 pc)**2, or give its redshift as ",
            Argument("z", ...),
            ". With ",
            Argument("z", 0),
            " it stays as it is, with no warning.",
        )


def _is_sentinel(flux: np.ndarray) -> np.ndarray:
    """Tell which linear fluxes are a mark such as -999, far below all the others."""
    marks = np.isin(flux, _SENTINELS)
    others = flux[~marks & np.isfinite(flux)]
    return marks & (flux < 10 * others.min(initial=0))


def _gaps_in(grid: np.ndarray, bad: np.ndarray) -> list[list[float]]:
    """Return the neighbours in `grid` that enclose `bad` pixels, all in Angstroms."""
    bad = bad[(bad > grid[0]) & (bad < grid[-1])]
    above = np.searchsorted(grid, bad)
    above = np.unique(above[grid[above] != bad])
    return np.column_stack([grid[above - 1], grid[above]]).tolist()


# The flux and its unit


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
    cause = f"values from {values.min():g} to {values.max():g} may be the flux or its"
    choices = say_which("log_flux", False, True)
    reading.ask("log_flux", table.place(0), f"{cause} log10. ", *choices)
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
        reading.ask("flux_unit", table.label, f"{both}. Give the whole unit.")
    return stated


def _is_named_nu_f_nu(y: Column) -> bool:
    """Tell whether a column is named like ``nuFnu`` or ``lambda_f_lambda``."""
    return bool(re.fullmatch(rf"{_LOG}({_NU_F_NU})(_.*)?", y.key))


def _is_formats_flux(reading: Reading, table: RawTable, y: Column) -> bool:
    """Tell whether `y` is a column whose flux unit the file's format fixes."""
    return any(y is table.columns[i] for i in reading.convention.values)


def _flux_unit(reading: Reading, table: RawTable, y: Column) -> Any:
    """Return the flux unit, or None where the 2011 format leaves it to the values."""
    y.unit = _stated_unit(reading, table, y)
    own = parse_unit(y.unit)
    # Without such a name, erg/s/cm2 may be the flux in a bin, or a unit cut short.
    if not is_flux(own) and not (is_nu_f_nu(own) and _is_named_nu_f_nu(y)):
        own = None
    fixed = None
    if _is_formats_flux(reading, table, y) and not y.unit:
        fixed = reading.convention.flux_unit
    unit = settle_unit(reading, table, "flux_unit", own, fixed)
    if unit is None:
        if table.count_line and not y.unit and re.fullmatch(_PER_ANGSTROM, y.key):
            return None
        ask_unit(reading, table, "flux_unit", y, y.unit)
        return FLAM  # only to go on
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
    table = pick_row(reading, table)
    take_count_line(reading, table)
    x, y = pick_columns(reading, table, _NAMES, "flux")
    bad = bad_pixels(reading, table, x, y)
    wavelength = angstroms(reading, table, x, unused=bad)
    y.values = np.where(bad, np.nan, y.values)
    unit = _flux_unit(reading, table, y)
    if log_flux is None and _is_formats_flux(reading, table, y):
        log_flux = reading.convention.log_flux

    with np.errstate(all="ignore"):
        values = y.values
        if isinstance(unit, u.FunctionUnitBase):
            if log_flux is not None and log_flux != isinstance(unit, u.DexUnit):
                unsuited = f" does not suit the unit {unit}."
                raise table.error([Argument("log_flux", log_flux), unsuited])
            if isinstance(unit, u.MagUnit):  # as a logarithm, such a mark is no light
                bad |= np.isin(values, _SENTINELS)
            values, unit = (values * unit).physical.value, unit.physical_unit
        else:
            if log_flux is None:
                log_flux = _is_log(reading, table, wavelength[~bad], y, unit)
            if log_flux:
                values = 10**values
            else:
                bad |= _is_sentinel(values)
        if unit is None:  # the 2011 format holds f_lambda or L_lambda, in cgs
            unit = LUMINOSITY if np.nanmax(values) > _LEAST_LUMINOSITY else FLAM
        photons = to_photlam(wavelength, values, unit)
    reading.is_luminosity = is_luminosity(unit)
    _check_frame(reading, table, x)
    is_known = reading.convention.has_redshifted_luminosity
    if reading.options.get("z") and reading.is_luminosity and not is_known:
        raise table.error(
            [
                "it holds a luminosity, and only a flux can be taken to rest. If its "
                "wavelengths are at rest, give ",
                Argument("z", 0),
                ". If they are observed, pick a column of flux, or take the table to "
                "rest yourself.",
            ]
        )
    table.require(bad | (np.abs(photons) < 1e300), y, "a flux must be finite")
    grid, photons = in_order(reading, table, wavelength, photons, np.flatnonzero(~bad))
    return Flux(grid, photons, wavelength[bad & ~np.isnan(wavelength)])


# From the table to the spectrum at rest


def to_rest(flux: Flux, z: float, flux_factor: float = 1) -> Flux:
    """Take a spectrum at redshift `z` to rest, and multiply it by `flux_factor`.

    Photons per Angstrom change only with distance, so that factor is the square of the
    luminosity distance in units of 10 pc.
    """
    return Flux(
        flux.wavelength / (1 + z), flux.photons * flux_factor, flux.bad / (1 + z)
    )


def zero_outside(flux: Flux) -> Flux:
    """Extend a table with zeros, which begin beyond any bad pixels at its ends."""
    wavelength = flux.wavelength
    if not flux.photons[[0, -1]].any() and (
        wavelength[0] <= _ZERO_FROM and wavelength[-1] >= _ZERO_TO
    ):
        return flux
    first = flux.bad.min(initial=wavelength[0]) * (1 - EDGE)
    last = flux.bad.max(initial=wavelength[-1]) * (1 + EDGE)
    below, above = [min(_ZERO_FROM, first / 2), first], [last, max(_ZERO_TO, 2 * last)]
    return flux._replace(
        wavelength=np.concatenate([below, wavelength, above]),
        photons=np.pad(flux.photons, 2),
    )


def apply_bad_and_outside(reading: Reading, flux: Flux) -> Flux:
    """Apply ``bad`` and ``outside`` to a spectrum at rest, and record its gaps."""
    record = reading.record
    if reading.options.get("bad"):
        if record.pop("gaps", None) or flux.bad.size:
            record["bad"] = "interpolate"
        flux = flux._replace(bad=np.empty(0))
    if reading.options.get("outside"):
        flux, record["outside"] = zero_outside(flux), "zero"
    if gaps := _gaps_in(flux.wavelength, flux.bad):
        record["gaps"] = sorted([*record.get("gaps", []), *gaps])
    return flux


def caution_if_coarse(reading: Reading, label: str, flux: Flux) -> None:
    """Warn if a straight line between two rows is far from a power law through them."""
    low, high = flux.wavelength[:-1], flux.wavelength[1:]
    counts = (
        (np.log(high / low) > _WIDE_STEP)
        & (high > _REACHES_A_BAND[0])
        & (low < _REACHES_A_BAND[1])
    )
    counts &= (flux.photons[:-1] > 0) & (flux.photons[1:] > 0)
    bridged = [start for start, _ in _gaps_in(flux.wavelength, flux.bad)]
    steps = np.flatnonzero(counts & ~np.isin(low, bridged))
    low, high = low[steps], high[steps]
    first, second = flux.photons[steps], flux.photons[steps + 1]
    # Both are taken at the middle of each step in ln(wavelength).
    part = (np.sqrt(low * high) - low) / (high - low)
    straight = first + part * (second - first)
    bend = np.abs(
        2.5 * np.log10(straight) - 1.25 * (np.log10(first) + np.log10(second))
    )
    if bend.max(initial=0) > _LARGEST_BEND:
        worst = bend.argmax()
        reading.caution(
            f"{label}: the table is so coarse that the choice of interpolation "
            f"matters. Between the rows at {low[worst]:.6g} and {high[worst]:.6g} Å it "
            f"is linear in photon flux, {bend[worst]:.2f} mag from a power law. "
            "Tabulate it more finely."
        )


def caution_of_redshift(reading: Reading, z: float, has_axis: bool) -> None:
    """Warn that an object's own redshift was undone, with no distance."""
    # synphot keeps no trace of whether it has scaled a table by a power of 1 + z.
    reading.caution(
        f"The spectrum has z = {z:g} and was taken back to its rest frame. That keeps "
        "its colours, but its flux may be off by a power of 1 + z. If it is an "
        "observed spectrum, pass ",
        Argument("z", float(f"{z:.12g}")),
        " to keep its magnitudes too. If you had divided its wavelengths by 1 + z "
        "already, it was taken to rest twice: ",
        *(["pass ", Argument("z", 0), "."] if has_axis else ["set its z to 0."]),
    )
