"""The line-spread function and pixels as a matrix: the package's one smoother.

With x = ln(wavelength), pixel j records

    F_j = ∫ f(x) K_j(x) dx / ∫ K_j(x) dx,

where K_j is a Gaussian convolved with a top-hat that spans the pixel. `Kernels` does
the integrals by the midpoint rule, as one sparse matrix. `Spectrograph` keeps that
matrix. `attenuate` and `smoothed_transmission` make it for a block of pixels at a time,
with a top-hat of no width where they sample the smoothed spectrum at points.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtr

from .. import _checks
from .._config import check_limit
from .._numerics import blocks, offsets_of, ranges
from .._sightlines.containers import Sightline, SightlineBase
from .averaging import IN_PARTS, average, check_widths
from .gas import Gas
from .pixels import (
    FWHM_IN_SIGMAS,
    ResolvingPower,
    sigma_at,
)

# The Gaussian is cut off this many standard deviations from its centre.
_REACH = 5
# The intervals in a kernel's standard deviation, for a mean transmission in each.
_AVERAGE_DENSITY = 16
# The most by which an interval may be wider than its neighbour, as a fraction.
_GROWTH = 0.005
# The pixels whose matrix is made at once, and the values in a working array.
_BLOCK_PIXELS, _BLOCK_VALUES = 2**13, 2**15


class Kernels(NamedTuple):
    """For each pixel, a top-hat from `low` to `high` convolved with a Gaussian.

    The ends and the standard deviation `sigma` are 1-D arrays in ln(wavelength / Å).
    """

    low: np.ndarray
    high: np.ndarray
    sigma: np.ndarray

    def in_blocks(self) -> Iterator[tuple[np.ndarray, Kernels]]:
        """Yield the indices and the kernels of a few neighbouring pixels at a time."""
        order = np.argsort(self.low, kind="stable")
        for part in blocks(order.size, _BLOCK_PIXELS):
            yield order[part], Kernels(*(array[order[part]] for array in self))

    def quadrature(self, density: float, longest: float = np.inf) -> Quadrature:
        """Return `density` intervals to each kernel's standard deviation, or more.

        No interval within a kernel is wider than `longest`, in ln(wavelength). A gap
        that no kernel reaches is one interval.
        """
        spread = np.sqrt(self.sigma**2 + (self.high - self.low) ** 2 / 12)
        steps = np.minimum(spread / density, longest)
        # The midpoint rule cannot follow a top-hat's side that is sharper than a step.
        sigma = np.maximum(self.sigma, 0.7 * steps)
        start, stop = self.low - _REACH * sigma, self.high + _REACH * sigma
        edges = _intervals(start - 3 * steps, stop + 3 * steps, steps)
        return Quadrature(self._replace(sigma=sigma), edges)


class Quadrature:
    """The midpoint rule for `kernels`, between ascending `edges` in ln(wavelength)."""

    def __init__(self, kernels: Kernels, edges: np.ndarray) -> None:
        self._kernels, self.edges = kernels, edges
        self.nodes, self.widths = (edges[:-1] + edges[1:]) / 2, np.diff(edges)

    def matrix(self) -> csr_array:
        """Return the weights, of shape (pixels, intervals); each row sums to 1."""
        low, high, sigma = self._kernels
        ends = [low - _REACH * sigma, high + _REACH * sigma]
        first, stop = np.searchsorted(self.nodes, ends)
        offsets = offsets_of(stop - first)
        advice = "Use fewer pixels at a time, or a longer step"
        # Each weight has an index too, and the spectra need at least as much room.
        check_limit("max_array_size", 4 * offsets[-1], "working values", advice)
        weights = np.empty(offsets[-1])
        columns = np.empty(offsets[-1], np.intp)
        for part in blocks(low.size, _BLOCK_VALUES * low.size / offsets[-1]):
            own = slice(offsets[part.start], offsets[part.stop])
            counts = stop[part] - first[part]
            columns[own] = node = ranges(first[part], counts)
            values = self._profiles(part, counts, self.nodes[node]) * self.widths[node]
            totals = np.add.reduceat(values, offsets[part] - own.start)
            weights[own] = values / totals.repeat(counts)
        return csr_array((weights, columns, offsets), (low.size, self.nodes.size))

    def _profiles(self, part: slice, counts: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return some kernels, on any scale, each at its `counts` points of `x`."""
        low, high, sigma = (array[part] for array in self._kernels)
        distance = (x - ((low + high) / 2).repeat(counts)) / sigma.repeat(counts)
        half_width = (high - low) / (2 * sigma)
        if not half_width.any():
            return np.exp(-0.5 * distance**2)
        # So narrow a top-hat changes nothing, and a narrower one would lose digits.
        half_width = np.maximum(half_width, 1e-4).repeat(counts)
        return ndtr(half_width - abs(distance)) - ndtr(-half_width - abs(distance))


def _intervals(start: np.ndarray, stop: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return ascending edges, at most `steps` apart from each start to its stop."""
    ends = np.concatenate([start, stop])
    order = np.argsort(ends, kind="stable")
    ends, steps = ends[order], np.tile(steps, 2)[order]
    is_covered = np.cumsum(np.where(order < start.size, 1, -1))[:-1] > 0
    # The step changes slowly, so that a narrow kernel among wide ones keeps its own.
    rise = _GROWTH * (ends - ends[0])
    steps = np.minimum(
        np.minimum.accumulate(steps - rise) + rise,
        np.minimum.accumulate((steps + rise)[::-1])[::-1] - rise,
    )
    counts = is_covered * np.diff(ends) / np.minimum(steps[:-1], steps[1:])
    gap_ends = ends[:-1][~is_covered], ends[1:][~is_covered]
    advice = "Use fewer pixels, a lower resolving power or a longer step"
    return np.unique(np.concatenate([divide(ends, counts, advice), *gap_ends]))


def divide(x: np.ndarray, counts: np.ndarray, advice: str) -> np.ndarray:
    """Return points that span `x`, with about `counts` steps between each two of it."""
    position = np.append(0, np.cumsum(counts))
    check_limit("max_grid_size", position[-1], "wavelengths", advice)
    return np.interp(np.linspace(0, position[-1], int(position[-1]) + 2), position, x)


def smoothed(
    gas: Gas, wave: np.ndarray, source: Any, power: ResolvingPower
) -> np.ndarray:
    """Return the transmission under a Gaussian at each of `wave`, in Å, of any shape.

    The result has the axes of `source`, which is redshifts or sightlines, first.
    """
    x, sigma = np.log(wave.ravel()), sigma_at(power, wave.ravel())
    check_widths(
        gas, source, "A resolution element", wave.ravel(), sigma * FWHM_IN_SIGMAS
    )
    shape = shape_of(source)
    check_limit("max_array_size", np.prod(shape) * x.size, "values", IN_PARTS)
    result = np.empty((*shape, x.size))
    for pixels, kernels in Kernels(x, x, sigma).in_blocks():
        result[..., pixels] = _smoothed_block(gas, source, kernels)
    return result.reshape(shape + wave.shape)


def shape_of(source: Any) -> tuple[int, ...]:
    """Return the shape of an array of redshifts, or of sightlines."""
    if isinstance(source, SightlineBase):
        return () if isinstance(source, Sightline) else source._draw.counts.shape
    return _checks.redshifts(source, "source").shape


def _smoothed_block(gas: Gas, source: Any, kernels: Kernels) -> np.ndarray:
    """Return the transmission under a few kernels, which make the last axis."""
    quadrature = kernels.quadrature(_AVERAGE_DENSITY)
    edges, matrix = np.exp(quadrature.edges), quadrature.matrix()
    size = kernels.low.size
    return average(gas, source, lambda z: edges, size, lambda rows: (matrix @ rows.T).T)
