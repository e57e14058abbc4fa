"""The factors of terms: a general one, and quicker ones for three of our own."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from .._hydrogen import WAVELENGTHS, cross_section
from .._layers.base import Layer
from .._layers.draw import Draw
from .._layers.factor import BLOCK, Factor
from .._layers.intervals import (
    FAINT,
    NEGLIGIBLE,
    OPAQUE,
    CurveIntegrals,
    Intervals,
    higher_of_pairs,
)
from .._layers.quadrature import (
    PROBES,
    STEP,
    Breaks,
    RowDepth,
    declared_breaks,
    fit_transmission,
    sharp_cuts,
)
from .._numerics import Curve, blocks, log_grid

# Arrays by name, each with a row for each sightline.
Parameters = dict[str, np.ndarray]

# The most that the logarithm of a host's cross-section may change between Gauss panels.
_HOST_STEP = 0.3
# The width in ln(wavelength) of a panel blueward of Ly-alpha, and the offsets from it
# that bound the panels redward of it.
_BLUE_PANEL, _RED_PANELS = 56 * STEP, STEP * 2.5 ** np.arange(12)
# A panel's Chebyshev points, from 0 to 1, and their barycentric weights.
_CHEBYSHEV = (1 - np.cos(np.linspace(0, np.pi, 9))) / 2
_BARYCENTRIC = np.array([0.5, -1, 1, -1, 1, -1, 1, -1, 0.5])
# The largest Chebyshev coefficient of the top order that an optical depth may have.
_TOP_COEFFICIENT = 1e-3


def parameters_of(label: str, parameters: Parameters) -> Parameters:
    """Return those of a `Draw` that belong to one term, by their own names."""
    keys = (key.partition(".") for key in parameters)
    return {name: parameters[f"{own}.{name}"] for own, _, name in keys if own == label}


class _Term(Protocol):
    """What a factor uses of a `RandomTerm`."""

    def _breaks(self, z: float) -> np.ndarray: ...

    def _depths(
        self, wave: np.ndarray, z: np.ndarray, parameters: Parameters
    ) -> Iterator[tuple[slice, np.ndarray]]: ...


class RandomTermFactor(Factor):
    """Any random term, whose parameters a `Draw` holds under a `label`."""

    is_stepped = is_piecewise_smooth = False
    # Whether a narrow feature may lie redward of Ly-alpha too.
    _anywhere = True

    def __init__(self, term: _Term, label: str) -> None:
        self._term, self._label = term, label

    def cuts(self, low: float, high: float, z: float) -> np.ndarray:
        """Return cuts that keep its narrow features apart."""
        return sharp_cuts(low, high, self._anywhere)

    def linear_fits(
        self, intervals: Intervals, z: np.ndarray, draw: Draw, others: np.ndarray
    ) -> np.ndarray:
        """Return its fits, by adaptive quadrature."""
        z = np.broadcast_to(z, len(others))
        drawn = parameters_of(self._label, draw.parameters)

        def depth(rows: np.ndarray, rest: np.ndarray) -> np.ndarray:
            sources = z[rows, None]
            if rest.ndim == 1 and not np.ptp(sources):
                sources = sources[:1]
            own = {name: values[rows] for name, values in drawn.items()}
            parts = self._term._depths(rest * (1 + sources), sources, own)
            return np.vstack([tau for _, tau in parts])

        others, breaks = higher_of_pairs(others), self._breaks(z, drawn)
        fits, left = self._first_pass(intervals, depth, others > NEGLIGIBLE, breaks)
        fit_transmission(fits, depth, intervals.edges, left, others, breaks)
        return fits

    def _breaks(self, z: np.ndarray, drawn: Parameters) -> Breaks:
        return declared_breaks(self._term._breaks, z)

    def _first_pass(
        self, intervals: Intervals, depth: RowDepth, wanted: np.ndarray, breaks: Breaks
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the fits that a quicker way can find, and the intervals it leaves."""
        return np.zeros((len(wanted), intervals.points.size)), wanted


class WingFactor(RandomTermFactor):
    """Slabs of neutral gas, whose depth is smooth between the `edges` of each row."""

    _anywhere = False

    def __init__(
        self, term: _Term, label: str, edges: Callable[[np.ndarray, Parameters], Breaks]
    ) -> None:
        super().__init__(term, label)
        self._edges = edges

    def _breaks(self, z: np.ndarray, drawn: Parameters) -> Breaks:
        (rows, rest), (more, edges) = super()._breaks(z, drawn), self._edges(z, drawn)
        return np.append(rows, more), np.append(rest, edges)

    def _first_pass(
        self, intervals: Intervals, depth: RowDepth, wanted: np.ndarray, breaks: Breaks
    ) -> tuple[np.ndarray, np.ndarray]:
        panels = self.table(intervals, partial(_Panels, intervals))
        return panels.transmission(depth, wanted, breaks)


class HostFactor(RandomTermFactor):
    """An absorber at the source, whose depth is its column times one cross-section."""

    _anywhere = False

    def __init__(self, term: _Term, label: str, doppler: float) -> None:
        super().__init__(term, label)
        self._doppler = doppler

    def _rule(self, intervals: Intervals) -> tuple[np.ndarray, csr_array]:
        """Return the cross-section in cm^2 at some points, and their fitting matrix."""
        # A rule that resolves the cross-section's logarithm suits any column density.
        low, high, cuts = intervals.edges[:-1], intervals.edges[1:], [intervals.edges]
        while (wide := high - low > 1e-7 * high).any():
            probes = low[wide, None] + (high - low)[wide, None] * PROBES
            logs = np.log(cross_section(probes.ravel(), self._doppler)).reshape(-1, 3)
            steep = np.ptp(logs, axis=1) > _HOST_STEP
            cuts.append(middle := probes[steep, 1])
            low = np.append(low[wide][steep], middle)
            high = np.append(middle, high[wide][steep])
        fine = Intervals(np.unique(np.concatenate(cuts)))
        fit = fine.fitting_matrix(intervals.edges)
        return cross_section(fine.points, self._doppler), fit

    def linear_fits(
        self, intervals: Intervals, z: np.ndarray, draw: Draw, others: np.ndarray
    ) -> np.ndarray:
        """Return its fits, from one rule for every column density."""
        sigma, fit = self.table(intervals, partial(self._rule, intervals))
        wanted = (higher_of_pairs(others) > NEGLIGIBLE).repeat(2, axis=1)
        used = np.flatnonzero(wanted.any(axis=0))
        fit = fit[used]
        points = np.flatnonzero(np.bincount(fit.indices, minlength=fit.shape[1]))
        fit, fits = fit[:, points], np.zeros(others.shape, others.dtype)
        column = 10 ** draw.parameters[f"{self._label}.log_column"].ravel()
        for rows in blocks(column.size, BLOCK / max(points.size, 1)):
            values = np.multiply.outer(sigma[points], -column[rows])
            np.exp(np.maximum(values, -OPAQUE, out=values), out=values)
            fits[rows, used] = (fit @ values).T
        return np.multiply(fits, wanted, out=fits)


class ForegroundFactor(Factor):
    """An `absorber` at the redshift `z`, whose transmission is one observed `curve`.

    It is needed from `blue` to `red` Å, and a little beyond.
    """

    is_stepped = is_piecewise_smooth = False

    def __init__(
        self, absorber: Layer, z: float, curve: Curve, blue: float, red: float
    ) -> None:
        self._absorber, self._z = absorber, z
        wave = log_grid(0.9 * blue, 1.1 * red, 1.0, curve.wave)
        values = np.interp(wave, curve.wave, curve.values)
        self._curve = CurveIntegrals([Curve(curve.name, wave, values)])

    def cuts(self, low: float, high: float, z: float) -> np.ndarray:
        """Return cuts at all the rest wavelengths that its lines may cross."""
        return log_grid(low, high, 12 * STEP)

    def linear_fits(
        self, intervals: Intervals, z: np.ndarray, draw: Draw, others: np.ndarray
    ) -> np.ndarray:
        """Return its fits, which are 1 for a source in front of it."""
        z, which = np.unique(np.broadcast_to(z, len(others)), return_inverse=True)
        fits = np.empty((z.size, intervals.points.size), others.dtype)
        for rows in blocks(z.size, BLOCK / 16 / intervals.edges.size):
            stretch = 1 + z[rows]
            weights = self._curve.weights(0, np.outer(intervals.edges, stretch))
            weights *= 2 / np.outer(intervals.widths, stretch)
            fits[rows, ::2], fits[rows, 1::2] = weights[0].T, weights[1].T
        if z[0] < self._z:
            # The absorber gives its own warning that it lies behind the source.
            self._absorber._mean_depth(intervals.points[:1], z[0])
            fits[z < self._z] = 1
        return fits[which]


class _Panels:
    """Runs of a `grid`'s intervals, over which a damping wing may be a polynomial."""

    def __init__(self, grid: Intervals) -> None:
        blue = log_grid(grid.edges[0], grid.edges[-1], _BLUE_PANEL)
        red = WAVELENGTHS[0] * np.exp(np.append(0, _RED_PANELS))
        bounds = np.concatenate([blue[blue < WAVELENGTHS[0]], red, grid.edges[[0, -1]]])
        # The index in the grid of each panel's first edge, and of the last one's end.
        starts = grid.edges.searchsorted(bounds).clip(max=grid.edges.size - 1)
        self._starts = np.unique(starts)
        self._edges = grid.edges[self._starts]
        ends = np.log(self._edges)
        nodes = ends[:-1, None] + np.diff(ends)[:, None] * _CHEBYSHEV
        # The panels' Chebyshev points in Å, with shape (panels, 9).
        self._nodes = np.exp(nodes)

        panel = np.arange(len(nodes)).repeat(2 * np.diff(self._starts))
        gaps = np.log(grid.points)[:, None] - nodes[panel]
        shares = _BARYCENTRIC / np.where(gaps == 0, 1e-100, gaps)
        shares /= shares.sum(axis=1, keepdims=True)
        columns = _CHEBYSHEV.size * panel[:, None] + np.arange(_CHEBYSHEV.size)
        offsets = _CHEBYSHEV.size * np.arange(panel.size + 1)
        self._to_points = csr_array((shares.ravel(), columns.ravel(), offsets))

    def transmission(
        self, depth: RowDepth, wanted: np.ndarray, breaks: Breaks
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return exp(-`depth`) by row and point, and the intervals still `wanted`.

        A panel is done if it is opaque, or if its depth is a polynomial. The
        transmission is left at 0 in the others.
        """
        starts, nodes = self._starts, self._nodes
        tried = np.logical_or.reduceat(wanted, starts[:-1], axis=1)
        panel = self._edges.searchsorted(breaks[1], "right") - 1
        inside = (panel >= 0) & (panel < len(nodes))
        tried[breaks[0][inside], panel[inside]] = False
        rows = np.arange(len(wanted))
        tau = np.full((rows.size, *nodes.shape), OPAQUE)

        def evaluate(panels: np.ndarray, points: slice) -> None:
            if (used := np.flatnonzero(panels.any(axis=0))).size:
                found = np.minimum(depth(rows, nodes[used, points].ravel()), 1e30)
                tau[:, used, points] = found.reshape(rows.size, used.size, -1)

        # A panel's ends and middle show whether it is opaque.
        evaluate(tried & (nodes[:, 0] < WAVELENGTHS[0]), np.s_[::4])
        opaque = tried & (tau[..., ::4].min(axis=-1) > OPAQUE)
        evaluate(tried & ~opaque, np.s_[:])
        least = np.minimum(tau.min(axis=-1), OPAQUE)
        opaque |= tried & (least > -2 * np.log(NEGLIGIBLE))
        top = abs((tau * _BARYCENTRIC).sum(axis=-1)) / (_CHEBYSHEV.size - 1)
        tolerance = _TOP_COEFFICIENT * np.minimum(1 + FAINT * np.exp(least), 100)
        polynomial = tried & ~opaque & (top < tolerance)

        values = np.zeros((rows.size, 2 * wanted.shape[1]))
        if polynomial.any():
            tau[~polynomial] = OPAQUE
            first = 2 * starts[polynomial.any(axis=0).argmax()]
            found = self._to_points[first:] @ -tau.reshape(rows.size, -1).T
            found = np.exp(np.clip(found, -OPAQUE, 0, out=found), out=found).T
            kept = polynomial.repeat(2 * np.diff(starts), axis=1)[:, first:]
            np.multiply(found, kept, out=values[:, first:])
        return values, wanted & ~(polynomial | opaque).repeat(np.diff(starts), axis=1)
