"""A spectrum's resolving power, pixel edges and flux, from what a user gives."""

import re
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import astropy.units as u
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from .. import _checks
from .._arrays import Taken, take
from .._errors import Argument, warn, worded
from .._numerics import SLACK

ResolvingPower = (
    float | tuple[u.Quantity, ArrayLike] | Callable[[u.Quantity], ArrayLike]
)

FWHM_IN_SIGMAS = np.sqrt(8 * np.log(2))
_LEAST_POWER, _MOST_POWER = 1, 1e7


def sigma_at(power: ResolvingPower, wave: np.ndarray) -> np.ndarray:
    """Return the Gaussian's standard deviation in ln(wavelength) at `wave`, in Å."""
    name = "resolving_power"
    if callable(power):
        values = _function_at(power, wave)
    elif (table := power_table(power)) is not None:
        values = _table_at(*table, wave)
    else:
        value = _checks.parameter(power, name, least=_LEAST_POWER, most=_MOST_POWER)
        values = np.full(wave.shape, value)
    good = (values >= _LEAST_POWER) & (values <= _MOST_POWER)
    if not good.all():
        i = np.argmin(good)
        raise worded(
            ValueError,
            Argument(name),
            f" is {values[i]:g} at {wave[i]:g} Å, but must be from {_LEAST_POWER} to "
            f"{_MOST_POWER:g} over the whole spectrum.",
        )
    return 1 / (values * FWHM_IN_SIGMAS)


def power_table(power: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """Return a table's ascending wavelengths in Å and its R, or None if it is none."""
    if not (isinstance(power, tuple | list) and len(power) == 2):
        return None
    wave = _checks.wavelengths(power[0], "resolving_power[0]")
    values = _checks.numbers(power[1], "resolving_power[1]")
    rows, order = np.unique(wave, return_index=True)
    if not (wave.shape == values.shape == rows.shape and rows.size > 1):
        raise worded(
            ValueError,
            "As a table, ",
            Argument("resolving_power"),
            " needs two or more wavelengths, all different, and an R for each, but "
            f"their shapes are {wave.shape} and {values.shape}.",
        )
    return rows, values[order]


def _table_at(rows: np.ndarray, values: np.ndarray, wave: np.ndarray) -> np.ndarray:
    """Return the resolving power at `wave`, from a table with `rows` in Å."""
    outside = (wave < rows[0] * (1 - SLACK)) | (wave > rows[-1] * (1 + SLACK))
    if outside.any():
        raise worded(
            ValueError,
            "The table of ",
            Argument("resolving_power"),
            f" covers {rows[0]:g} to {rows[-1]:g} Å, but there is a pixel at "
            f"{wave[outside][0]:g} Å. Extend the table, or leave such pixels out.",
        )
    return np.interp(wave, rows, values)


def _function_at(function: Callable[..., Any], wave: np.ndarray) -> np.ndarray:
    """Return the resolving power at `wave`, in Å, from a user's function."""
    # scipy's interpolators keep their table as x, and drop the unit of their argument.
    rows: Any = getattr(function, "x", None)
    has_plain_table = type(rows) is np.ndarray and wave.size
    if has_plain_table and (rows.max() < wave.min() or rows.min() > wave.max()):
        warn(
            Argument("resolving_power"),
            f" interpolates between {rows.min():g} and {rows.max():g}, but is given "
            f"{wave.min():g} to {wave.max():g} Å, and ignores their unit. Give it as a "
            "table, such as (wavelength * u.um, R).",
        )
    given = function(wave * u.AA)
    if isinstance(given, u.Quantity) and given.unit.is_equivalent(u.one):
        given = given.to_value(u.one)
    values = _checks.numbers(given, "What resolving_power returns")
    if values.shape not in ((), wave.shape):
        rule = f" must return one value for each of {wave.size} wavelengths."
        raise worded(ValueError, Argument("resolving_power"), rule)
    return np.broadcast_to(values, wave.shape)


def pixel_bounds(wave: np.ndarray, edges: Any = None) -> np.ndarray:
    """Return the blue and red ends in Å, of shape (2, n), of pixels at `wave`, in Å.

    `edges` is what a user gave for them, if anything.
    """
    if edges is None:
        ascending, undo = np.unique(wave, return_inverse=True)
        if ascending.size < 2:
            raise ValueError(
                "To average over its pixels or to smooth it, a spectrum needs two or "
                "more different wavelengths."
            )
        return _inferred_bounds(ascending)[:, undo]
    edges = _checks.wavelengths(edges, "edges")
    if edges.shape == (wave.size + 1,):
        edges = sliding_window_view(edges, 2)
    if edges.shape != (wave.size, 2):
        raise ValueError(
            f"edges needs the shape ({wave.size + 1},) or ({wave.size}, 2) for "
            f"{wave.size} pixels, but has {edges.shape}."
        )
    low, high = bounds = np.sort(edges).T
    if (bad := (wave < low) | (wave > high) | (low == high)).any():
        i = np.argmax(bad)
        raise ValueError(
            f"Each pixel's edges must lie on either side of it, but the pixel at "
            f"{wave[i]:g} Å has edges at {low[i]:g} and {high[i]:g} Å."
        )
    return bounds


def check_one_arm(wave: np.ndarray) -> None:
    """Refuse or warn of pixels that overlap, whose centres do not give their widths."""
    advice = "Make one Spectrograph for each arm or order, or give the pixels' edges."
    ascending = np.sort(wave)
    if (repeats := ascending[1:][np.diff(ascending) == 0]).size:
        raise ValueError(
            f"There is more than one pixel at {repeats[0]:g} Å, as where two arms "
            f"overlap. {advice}"
        )
    # Arms that are put end to end make a few long runs, each in order.
    rises = np.diff(wave) > 0
    turns = np.flatnonzero(rises != (2 * rises.sum() > rises.size)) + 1
    if 0 < len(turns) < wave.size / 10:
        spans = sorted((run.min(), run.max()) for run in np.split(wave, turns))
        for (_, stop), (start, _) in pairwise(spans):
            if start < stop:
                warn(
                    f"Two runs of pixels overlap from {start:g} Å, as two arms do, so "
                    f"the pixels there are taken to be narrower than they are. {advice}"
                )
                return


def _inferred_bounds(wave: np.ndarray) -> np.ndarray:
    """Return `pixel_bounds` for ascending `wave`: midpoints, except across a gap."""
    spacing = np.diff(wave)
    nearby = np.sort(sliding_window_view(np.pad(spacing, 4, "reflect"), 9))
    typical = nearby[:, 4]
    # Among even pixels a single missing one shows; among uneven ones, only a wide gap.
    is_even = nearby[:, 2] > 0.8 * typical
    is_gap = spacing > np.where(is_even, 1.5, 10) * typical
    half = np.where(is_gap, typical, spacing) / 2
    high = np.append(wave[:-1] + half, wave[-1] + half[-1])
    first = max(wave[0] - half[0], wave[0] / 2)
    low = np.append(first, np.where(is_gap, wave[1:] - half, high[:-1]))
    return np.array([low, high])


def take_flux(flux: Any) -> Taken:
    """Return a user's flux apart from its container, if it is a kind that scales."""
    taken = take(flux, "The flux", copy=False)
    refuse_bare_magnitudes(taken.unit)
    is_pure_number = taken.unit is None and isinstance(flux, u.Quantity)
    return taken._replace(unit=u.one) if is_pure_number else taken


def refuse_bare_magnitudes(unit: Any) -> None:
    """Refuse a logarithmic unit that names no linear one, such as mag / arcsec2."""
    if isinstance(unit, u.UnrecognizedUnit):  # as a table's column may have
        is_bare = re.search(r"mag(?!g)|dex", unit.name.lower()) is not None
    else:
        bases = unit.bases if isinstance(unit, u.UnitBase) else ()
        is_bare = any(base.is_equivalent(u.mag) for base in bases)
    if is_bare:
        raise u.UnitsError(
            f"The flux is in {unit}, with no zero point. Give it in a linear unit, or "
            "in one such as u.ABmag or u.mag(u.AB / u.arcsec**2)."
        )


def to_linear(values: np.ndarray, unit: Any) -> np.ndarray:
    """Return plain `values` in `unit` as fluxes, if they are magnitudes or the like."""
    return unit.to_physical(values) if isinstance(unit, u.LogUnit) else values


def from_linear(flux: np.ndarray, unit: Any) -> np.ndarray:
    """Undo `to_linear`; no flux is an infinite magnitude."""
    with np.errstate(divide="ignore"):
        return unit.from_physical(flux) if isinstance(unit, u.LogUnit) else flux
