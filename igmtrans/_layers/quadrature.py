"""Linear fits to any transmission that differs from row to row, by adaptive rules."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._hydrogen import WAVELENGTHS
from .._numerics import blocks, log_grid
from .factor import BLOCK
from .intervals import FAINT, OPAQUE, ROOT_3, at_gauss_points

# A function of some ascending rows, of shape (k,), and rest wavelengths in Å, of shape
# (k, m), that returns the optical depth in the shape of the wavelengths.
RowDepth = Callable[[np.ndarray, np.ndarray], np.ndarray]
# Rows and rest wavelengths in Å, each of shape (k,), at which a depth may jump.
Breaks = tuple[np.ndarray, np.ndarray]

# The step in ln(wavelength) on which the midpoint rule is good to 1e-5.
STEP = 2.0**-12
# An interval's ends are probed from inside, so that a jump on an edge does not count.
PROBES = np.array([1e-4, 0.5, 1 - 1e-4])
# Rest wavelengths in Å that resolve the source's Lyman lines, and a wing on Ly-alpha.
_OFFSETS = np.append(np.arange(-12, 16) * STEP / 2, np.geomspace(8 * STEP, 0.1, 32))
NEAR_LINES = np.sort(np.append(WAVELENGTHS[0] * np.exp(_OFFSETS), WAVELENGTHS[1:]))

# A subinterval is cut into four if its transmission departs from a straight line by
# enough to change the interval's mean by this share, but only so many times.
_CURVATURE, _MOST_CUTS = 5e-4, 7
# An interval is refined if its optical depth changes by more than the first of these,
# or departs from a straight line by more than the second.
_MOST_CHANGE, _MOST_BEND = 0.02, 1e-4
# Intervals are not refined below this fraction of the wavelength, which locates a jump.
_FINEST = 1e-8
# Noise changes quickly everywhere, so refining stops at this many intervals.
_MOST_INTERVALS = 200_000


def sharp_cuts(low: float, high: float, anywhere: bool) -> np.ndarray:
    """Return rest wavelengths in Å that keep any two sharp features apart.

    Unless they may lie `anywhere`, they are taken to lie at or blueward of Ly-alpha.
    """
    if anywhere:
        return log_grid(low, high, 2 * STEP, NEAR_LINES)
    forest = max(low, min(high, 1.02 * WAVELENGTHS[0]))
    return np.append(log_grid(low, forest, 4 * STEP), NEAR_LINES)


def declared_breaks(breaks: Callable[[float], ArrayLike], z: np.ndarray) -> Breaks:
    """Return the observed `breaks` of a source at each of `z`, at rest."""
    found = {x: np.ravel(breaks(x)) / (1 + x) for x in set(z.tolist())}
    each = [found[source] for source in z.tolist()]
    return np.arange(z.size).repeat([x.size for x in each]), np.concatenate(each)


def refine(edges: np.ndarray, depth: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Return ascending `edges` with more, until the midpoint rule suits each interval.

    `depth` takes ascending wavelengths, and gives one or more rows of optical depth.
    """
    probes, quarters = np.array([1e-3, 0.5, 1 - 1e-3]), np.linspace(0, 1, 5)
    low, high, found = edges[:-1], edges[1:], [edges]
    while (wide := high - low > _FINEST * high).any():
        low, high = low[wide, None], high[wide, None]
        # Nothing gets through a depth of 20, however it varies.
        tau = np.minimum(depth((low + (high - low) * probes).ravel()), 20)
        a, b, c = tau.reshape(-1, len(low), 3).transpose(2, 0, 1)
        rough = (abs(c - a) > _MOST_CHANGE) | (abs((a + c) / 2 - b) > _MOST_BEND)
        rough = rough.any(axis=0)
        if np.count_nonzero(rough) > _MOST_INTERVALS:
            break
        cuts = low[rough] + (high - low)[rough] * quarters
        found.append(cuts[:, 1:-1].ravel())
        low, high = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
    return np.unique(np.concatenate(found))


def fit_transmission(
    out: np.ndarray,
    depth: RowDepth,
    edges: np.ndarray,
    wanted: np.ndarray,
    others: np.ndarray,
    breaks: Breaks,
) -> None:
    """Put the fits to exp(-`depth`) in `out`, by row and point, where `wanted`.

    Simpson's rule cuts each row's interval as finely as that row needs, so a jump may
    lie anywhere. `edges` are in rest-frame Å. `wanted` is by row and interval, and so
    is `others`, the transmission of the rest of the gas, which sets the tolerance.
    """
    count, widths = edges.size - 1, np.diff(edges)

    def moments(
        owner: np.ndarray,
        low: np.ndarray,
        size: np.ndarray,
        tolerance: np.ndarray,
        cuts: int,
    ) -> np.ndarray:
        """Return ∫ T dx and ∫ T x dx over subintervals, with shape (2, subintervals).

        The arguments are as `_subintervals` gives them, after so many `cuts`.
        """
        if owner.size > BLOCK:
            parts = blocks(owner.size, BLOCK)
            return np.hstack(
                [moments(owner[p], low[p], size[p], tolerance[p], cuts) for p in parts]
            )
        row, interval = np.divmod(owner, count)
        x = low[:, None] + size[:, None] * PROBES
        tau = depth(row, edges[interval, None] + widths[interval, None] * x)
        blue, middle, red = np.exp(-np.minimum(tau, OPAQUE)).T
        if not cuts:
            highest = np.maximum(np.maximum(blue, middle), red)
            tolerance = tolerance * (highest + FAINT / others[row, interval])
        total = size * (blue + 4 * middle + red) / 6
        found = np.array([total, total * x[:, 1] + size * size * (red - blue) / 12])
        curved = np.flatnonzero(abs((blue + red) / 2 - middle) * size > tolerance)
        if curved.size and cuts < _MOST_CUTS:
            size = size[curved] / 4
            low = (low[curved, None] + size[:, None] * np.arange(4)).ravel()
            owner, size, tolerance = (
                values.repeat(4) for values in (owner[curved], size, tolerance[curved])
            )
            finer = moments(owner, low, size, tolerance, cuts + 1)
            found[:, curved] = sum(finer[:, quarter::4] for quarter in range(4))
        return found

    if not wanted.any():
        return
    owner, low, size = _subintervals(edges, wanted, breaks)
    found = moments(owner, low, size, np.full(owner.size, _CURVATURE), 0)
    run = np.cumsum(np.diff(owner, prepend=-1) > 0) - 1
    mean, first_moment = (np.bincount(run, values) for values in found)
    fits = at_gauss_points(mean, ROOT_3 * (2 * first_moment - mean))
    out.reshape(-1, 2)[np.flatnonzero(wanted)] = fits.reshape(-1, 2)


def _subintervals(
    edges: np.ndarray, wanted: np.ndarray, breaks: Breaks
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut each row's `wanted` intervals at its `breaks`.

    Return each subinterval's flat index in `wanted`, in ascending order, and its start
    and width in x, which runs from 0 to 1 across the interval.
    """
    count = edges.size - 1
    interval = edges.searchsorted(breaks[1], "right") - 1
    inside = (interval >= 0) & (interval < count)
    inside[inside] = wanted[breaks[0][inside], interval[inside]]
    row, interval, wave = breaks[0][inside], interval[inside], breaks[1][inside]
    whole = np.flatnonzero(wanted)
    owner = np.append(whole, row * count + interval)
    starts = (wave - edges[interval]) / np.diff(edges)[interval]
    low = np.append(np.zeros(whole.size), starts)
    order = np.lexsort((low, owner))
    owner, low = owner[order], low[order]
    high = np.append(np.where(owner[1:] > owner[:-1], 1, low[1:]), 1)
    return owner, low, high - low
