"""From a table to a filter's response per photon."""

import re

import astropy.units as u
import numpy as np

from .columns import (
    angstroms,
    in_order,
    is_logarithm,
    pick_columns,
    pick_row,
    take_count_line,
)
from .flags import flags_of
from .reading import Reading, require_one_of, say_which
from .table import MASK, Column, RawTable, shown
from .units import is_flux, parse_unit

_NAMES = r"t|r|s|trans\w*|throughput|thru\w*|resp\w*|efficiency|sensitivity|pass"
# The digits are the SVO Filter Profile Service's codes.
_DETECTORS = {"0": "energy", "1": "photon", "energy": "energy", "photon": "photon"}
# These often name something else, such as a chip, and may do so by number.
_TYPE_KEYS = (
    "detector",
    "dettype",
    "dtype",
    "type",
    "filtertype",
    "transtype",
    "responsetype",
    "counting",
)
# A line that says how the curve counts, and nothing else.
_STATEMENT = re.compile(
    r"((filter|response|trans\w*|detector|curve)?[ _]?(type|counting)?[ :=]+)?"
    r"(counts |per (unit )?)?(?P<type>energy|photon)s?"
    r"([-_ ](counter|counting|weighted))?( (detector|response|curve|filter))?\.?"
)
_MENTION = re.compile(
    r"energy[-_ ](count|weight)|per[_ ](unit[_ ])?energy|counts energy"
)
_SAY_WHICH = say_which("detector", "photon", "energy")
_NOISE = 0.05  # of the peak: how far below zero a measured response may dip
_FINE_STEP = 1e-3  # in ln(wavelength)


def _stated_detectors(reading: Reading, table: RawTable) -> set[str]:
    """Return which of ``photon`` and ``energy`` the metadata and comments state."""
    texts = [table.meta.get(key, "").strip().lower() for key in _TYPE_KEYS]
    found = {text[:6] for text in texts if text.startswith(("energy", "photon"))}
    for note in table.notes:
        if match := _STATEMENT.fullmatch(note[:80].lower().strip(' \t,;"')):
            found.add(match["type"])
    stated = table.meta.get("detectortype", "")
    if own := _DETECTORS.get(stated.strip().lower().removesuffix(".0")[:6]):
        found.add(own)
    elif stated:
        cause = f"the detector type {shown(stated)} is unknown. "
        reading.ask("detector", table.label, cause, *_SAY_WHICH)
    return found


def _counts_energy(reading: Reading, table: RawTable, y: Column) -> bool:
    """Tell whether the response `y` is per unit energy, by the call or the file."""
    if detector := reading.options.get("detector"):
        return detector == "energy"
    stated = _stated_detectors(reading, table)
    if len(stated) > 1:
        cause = "it is said to count both photons and energy. "
        reading.ask("detector", table.label, cause, *_SAY_WHICH)
    remarks = (text for text in (*table.notes, y.name) if _MENTION.search(text.lower()))
    if not stated and (remark := next(remarks, None)):
        cause = f"says {shown(remark.strip(), 80)}, but is taken to count photons. "
        reading.caution(f"{table.label} {cause}", *_SAY_WHICH)
    return stated == {"energy"}


def _per_photon(
    wavelength: np.ndarray, per_energy: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return Angstroms and the response per photon, for one per unit energy.

    That is the response over the wavelength, scaled to the same peak. Rows are added
    where they are so far apart that the result would not be linear between them.
    """
    first, last = np.log(wavelength[[0, -1]])
    extra = np.exp(np.arange(first, last, _FINE_STEP)[1:])
    row = np.searchsorted(wavelength, extra).clip(1, wavelength.size - 1)
    is_wide = np.diff(np.log(wavelength)) > 2 * _FINE_STEP
    grid = np.union1d(wavelength, extra[is_wide[row - 1]])
    response = np.interp(grid, wavelength, per_energy) / grid
    return grid, response * (per_energy.max() / response.max())


def _refuse_masked(table: RawTable, y: Column) -> None:
    """Refuse a filter that has a masked row, since no response can stand for it."""
    for column in (table.columns[i] for i in table.matching(MASK)):
        if column is not y:
            usable = ~(np.abs(flags_of(table, column)) > 0)
            table.require(usable, column, f"a filter's {shown(column.name)} must be 0")


def read_response(reading: Reading, table: RawTable) -> tuple[np.ndarray, np.ndarray]:
    """Return ascending Angstroms, and the response per photon at each."""
    require_one_of("detector", reading.options.get("detector"), "photon", "energy")
    table = pick_row(reading, table)
    take_count_line(reading, table)
    x, y = pick_columns(reading, table, _NAMES, "response")
    wavelength = angstroms(reading, table, x)
    counts_energy = _counts_energy(reading, table, y)
    unit = parse_unit(y.unit)
    if is_logarithm(y) or is_flux(unit) or unit in (u.mag, u.dex):
        raise table.error(
            f"column {shown(y.name)} is a logarithm or a flux, not a linear response."
        )
    table.require(np.abs(y.values) < 1e100, y, "a response must be a finite number")
    _refuse_masked(table, y)
    peak = y.values.max()
    if peak < 1e-100:
        raise table.error("the response is nowhere above zero.")
    table.require(y.values >= -_NOISE * peak, y, "a response must not be negative")
    wavelength, response = in_order(reading, table, wavelength, y.values.clip(0))

    # Magnitudes do not depend on the scale, so this only makes the curve a fraction.
    if unit == u.percent or 1.5 < peak <= 101:
        response /= 100
    elif peak > 101:
        response /= peak
    if counts_energy:
        reading.record["converted"] = "from a response per unit energy"
        return _per_photon(wavelength, response)
    return wavelength, response
