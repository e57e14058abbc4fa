"""Transmission averaged over pixels, or over a rest-frame window."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _checks
from .._config import check_limit
from .._errors import Remedy, warn
from .._forest.broadband import BroadbandCurves
from .._forest.curves import AbsorberCurves
from .._layers.draw import Draw
from .._layers.factor import Factor
from .._layers.intervals import Intervals
from .._numerics import groups
from .._sightlines.containers import Sightline, SightlineBase
from .._terms.random_term import labelled
from .gas import Gas

IN_PARTS = Remedy("work_in_parts", "Work in parts")
# The second difference of a transmission across an interval up to which it is linear.
_CURVATURE = 0.01
# Helium absorbs below this rest wavelength in Å. A model that lacks it gets a warning
# if more than this share of a window lies there.
HELIUM_EDGE, _HELIUM_SHARE = 504.0, 0.1


def average(
    gas: Gas,
    source: Any,
    edges_at: Callable[[float], np.ndarray],
    size: int,
    mix: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> np.ndarray:
    """Return the transmission averaged over pixels, evenly in wavelength.

    `source` holds sightlines, or redshifts for the mean IGM. `edges_at` gives the
    pixels' ascending edges in Å for a source's redshift. `mix` turns rows of pixels
    into the `size` values that are kept of each, which make the result's last axis.
    """
    is_mean = not isinstance(source, SightlineBase)
    if is_mean:
        z = _checks.redshifts(source)
        shape = z.shape
        gas.warn_if_invalid(z)
    else:
        gas, draw = gas.along(source), source._draw
        z = np.broadcast_to(source._z, draw.counts.shape)
        shape = () if isinstance(source, Sightline) else z.shape
    check_limit("max_array_size", z.size * size, "values", IN_PARTS)
    result = np.empty((z.size, size))
    factors = [x._factor(label) for label, x in labelled(gas.random_terms).items()]
    for redshift, rows in groups(z.ravel()) if size else ():
        edges = edges_at(redshift)
        grid = gas.grid(edges[0], edges[-1], redshift, is_mean, edges)
        middles, widths = (grid[:-1] + grid[1:]) / 2, np.diff(grid)
        weights = widths * gas.transmission(middles, redshift, is_mean)
        starts = np.searchsorted(grid, edges[:-1])
        totals = np.add.reduceat(widths, starts)
        if is_mean:
            result[rows] = mix(np.add.reduceat(weights, starts)[None] / totals)
            continue
        absorbers: AbsorberCurves | BroadbandCurves = AbsorberCurves(
            grid, averaged=True
        )
        if gas.absorbers is not None and gas.is_broadband:
            absorbers = BroadbandCurves(gas.absorbers, middles, redshift)
        own = gas.as_seen(draw.rows(rows), np.array(redshift))
        intervals = Intervals(grid / (1 + redshift))
        for part, block in absorbers.full(own):
            block *= weights
            if factors:
                block *= _through_random_terms(
                    gas, factors, intervals, redshift, own.rows(part)
                )
            result[rows[part]] = mix(np.add.reduceat(block, starts, axis=1) / totals)
    return np.minimum(result, 1, out=result).reshape(*shape, size)


def _through_random_terms(
    gas: Gas, factors: list[Factor], intervals: Intervals, z: float, draw: Draw
) -> np.ndarray:
    """Return the random terms' mean transmission by sightline and interval.

    The `intervals` are in the rest frame. The middle serves where the transmission is
    linear, and the terms' `factors` integrate the others.
    """
    source, edges = np.array(z), intervals.edges * (1 + z)
    middles = (edges[:-1] + edges[1:]) / 2
    ends, mean = (np.exp(-gas.random_depth(x, source, draw)) for x in (edges, middles))
    curved = abs(ends[:, :-1] + ends[:, 1:] - 2 * mean) > _CURVATURE
    if not curved.any():
        return mean
    fits = curved.repeat(2, axis=1).astype(float)
    for factor in factors:
        fits *= factor.linear_fits(intervals, source, draw, fits)
    return np.where(curved, np.maximum((fits[:, ::2] + fits[:, 1::2]) / 2, 0), mean)


def check_widths(
    gas: Gas, source: Any, what: str, blue: np.ndarray, widths: np.ndarray
) -> None:
    """Call `Gas.warn_if_narrow` for sightlines. The mean IGM is always right."""
    if isinstance(source, SightlineBase):
        gas.warn_if_narrow(what, blue, widths, source._z)


def binned(gas: Gas, edges: np.ndarray, source: Any) -> np.ndarray:
    """Return the transmission in pixels whose `edges`, in Å, may run either way."""
    steps = np.diff(edges.ravel())
    if edges.ndim != 1 or not steps.size or not (all(steps > 0) or all(steps < 0)):
        raise ValueError(
            "edges must be a list of two or more wavelengths that only rise or only "
            "fall: one more than there are pixels."
        )
    way = 1 if steps[0] > 0 else -1
    rising = edges[::way]
    check_widths(gas, source, "A pixel", rising[:-1], np.diff(np.log(rising)))
    return average(gas, source, lambda z: rising, steps.size)[..., ::way]


def windowed(gas: Gas, window: np.ndarray, source: Any) -> np.ndarray:
    """Return the transmission between two rest wavelengths in Å, for each source."""
    if window.shape != (2,) or window[0] == window[1]:
        raise ValueError(
            "window must be two different wavelengths, such as [880, 910] * u.AA."
        )
    window = np.sort(window)
    if isinstance(source, SightlineBase) and source._z.size:
        # The nearest source has the most transparent forest.
        z = source._z.min()
        gas.warn_if_narrow(
            "The window", window[:1] * (1 + z), np.diff(np.log(window)), z
        )
    found = average(gas, source, lambda z: window * (1 + z), 1)[..., 0]
    share = (HELIUM_EDGE - window[0]) / (window[1] - window[0])
    if share > _HELIUM_SHARE and not gas.has_helium:
        warn(
            f"{min(share, 1):.0%} of the window lies below a rest {HELIUM_EDGE:g} Å, "
            "where helium absorbs. This model has hydrogen alone, so its transmission "
            "is too high. Add extra=[Helium()], or use the preset 'calibrated2027'."
        )
    return found
