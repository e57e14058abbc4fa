"""From a table to a filter's response per photon."""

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
    take_count_line,
)
from .raw_table import RawTable, shown
from .units import is_flux, parse_unit

_NAMES = r"t|r|s|trans\w*|throughput|thru\w*|resp\w*|efficiency|sensitivity|pass"
# The digits are the SVO Filter Profile Service's codes.
_DETECTORS = {"0": "energy", "1": "photon", "energy": "energy", "photon": "photon"}
_NOISE = 0.05  # of the peak: how far below zero a measured response may dip
_FINE_STEP = 1e-3  # in ln(wavelength)


def _counts_energy(table: RawTable, detector: str | None) -> bool:
    if detector not in (None, "photon", "energy"):
        raise worded(
            ValueError,
            Argument("detector"),
            f" must be 'photon' or 'energy', not {detector!r}.",
        )
    # DETECTOR often names a chip instead, and may do so by number.
    named = table.meta.get("detector", "").lower()
    is_type = named.startswith(("energy", "photon"))
    stated = table.meta.get("detectortype", named if is_type else "")
    own = _DETECTORS.get(stated.strip().lower().removesuffix(".0")[:6])
    if stated and not own and not detector:
        raise refusal(
            table,
            f"the detector type {shown(stated)} is unknown. Give ",
            Argument("detector", "photon"),
            " or ",
            Argument("detector", "energy"),
            ".",
        )
    return (detector or own) == "energy"


def _per_photon(
    wavelength: np.ndarray, per_energy: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Divide by wavelength, adding rows where the result is not nearly straight."""
    first, last = np.log(wavelength[[0, -1]])
    extra = np.exp(np.arange(first, last, _FINE_STEP)[1:])
    row = np.searchsorted(wavelength, extra).clip(1, wavelength.size - 1)
    is_wide = np.diff(np.log(wavelength)) > 2 * _FINE_STEP
    grid = np.union1d(wavelength, extra[is_wide[row - 1]])
    response = np.interp(grid, wavelength, per_energy) / grid
    return grid, response * (per_energy.max() / response.max())


def response_curve(
    table: RawTable,
    wavelength_unit: Any = None,
    detector: str | None = None,
    columns: Columns = None,
    count_line: bool | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return ascending Angstroms, and the response per photon at each."""
    take_count_line(table, count_line)
    x, y = pick_columns(table, columns, _NAMES, "response")
    wavelength = angstroms(table, x, wavelength_unit)
    unit = parse_unit(y.unit)
    if is_logarithm(y) or is_flux(unit) or unit in (u.mag, u.dex):
        raise table.error(
            f"column {shown(y.name)} is a logarithm or a flux, not a linear response."
        )
    table.require(np.abs(y.values) < 1e100, y, "a response must be a finite number")
    peak = y.values.max()
    if peak < 1e-100:
        raise table.error("the response is nowhere above zero.")
    table.require(y.values >= -_NOISE * peak, y, "a response must not be negative")
    wavelength, response = in_order(table, wavelength, y.values.clip(0))

    # Magnitudes do not depend on the scale, so this only makes the curve a fraction.
    if unit == u.percent or 1.5 < peak <= 101:
        response /= 100
    elif peak > 101:
        response /= peak
    if _counts_energy(table, detector):
        return _per_photon(wavelength, response)
    return wavelength, response
