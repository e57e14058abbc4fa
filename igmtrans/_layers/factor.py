"""What differs between sightlines: a factor on the transmission that they share."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.sparse import csr_array

from .._numerics import blocks
from .draw import Draw
from .intervals import Intervals

Table = TypeVar("Table")

# Values of a factor that are worked on at once, so that they stay in the cache.
BLOCK = 2**17
_NONE = np.empty(0)


class BandFlux(NamedTuple):
    """One band's f_nu through the shared gas, at the Gauss points that it covers."""

    # The first of those points.
    start: int
    # In erg/s/cm^2/Hz at 10 pc, with the shape (spectra, points).
    flux: np.ndarray
    # The most that any sightline can give, by spectrum. It is the flux with no gas, or
    # infinite for a spectrum that is somewhere negative.
    most: np.ndarray


class BandSums(Protocol):
    """What turns the sightlines of one source into band fluxes."""

    # The rest wavelength in Å below which no light matters.
    blue: float
    # How many sightlines to draw at once.
    most_at_once: float

    def __call__(self, draw: Draw) -> np.ndarray:
        """Return f_nu in erg/s/cm^2/Hz at 10 pc, as (spectra, bands, sightlines)."""


class Pieces(Protocol):
    """The factor of some rows, where it is smooth apart from a few jumps.

    Wavelengths are in Å at rest. No `Intervals` that it is given may straddle a cut.
    """

    @property
    def jumps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row, wavelength and size of each, in order of row and wavelength."""

    def at_points(self, intervals: Intervals) -> np.ndarray:
        """Return it by row and point, as far to the red as it differs from 1."""

    def at(self, rows: np.ndarray, rest: np.ndarray) -> np.ndarray:
        """Return it for each of `rows`, at wavelengths of the shape (..., rows)."""


class Factor:
    """A layer's transmission on each sightline, in the rest frame of its source.

    A subclass writes `linear_fits`. The other methods have general forms, which it
    replaces where it knows a quicker way. This class itself is the factor 1.

    Everywhere, `z` holds the sources' redshifts, with the shape () or (n,), and `draw`
    is what `prepare` made of their n sightlines.

    Attributes
    ----------
    is_relative : bool
        Whether it is T / <T>, which multiplies the layer's mean and may exceed 1.
    is_stepped : bool
        Whether it is constant between its `cuts`.
    suits_spans : bool
        Whether sources at close redshifts gain from sharing one grid of intervals.
    is_piecewise_smooth : bool
        Whether it is smooth within each velocity bin, apart from a few jumps that it
        can list. It then has `pieces`.
    is_drawn_by_redshift : bool
        Whether sightlines are much quicker to `prepare` in order of redshift.
    """

    is_relative = False
    is_stepped = True
    suits_spans = True
    is_piecewise_smooth = True
    is_drawn_by_redshift = False

    def cuts(self, low: float, high: float, z: float) -> np.ndarray:
        """Return rest wavelengths in Å at which intervals in this range should end."""
        return _NONE

    def z_min(self, blue: float) -> float:
        """Return the redshift below which no absorber reaches an observed `blue` Å."""
        return np.inf

    def prepare(self, draw: Draw, z: np.ndarray, blue: float) -> Draw:
        """Return what the other methods need of sightlines, from `blue` Å on."""
        return draw

    def linear_fits(
        self, intervals: Intervals, z: np.ndarray, draw: Draw, others: np.ndarray
    ) -> np.ndarray:
        """Return its linear fits, by sightline and point.

        `others` is the transmission of the rest of the gas, in the same shape. Where
        that is negligible, the method may return 0.
        """
        return np.ones(others.shape)

    def pieces(self, z: np.ndarray, draw: Draw) -> Pieces | None:
        """Return it as `Pieces`, or None if it is 1."""
        return None

    def segments(self, intervals: Intervals) -> np.ndarray:
        """Return a number for each point, the same wherever the factor is the same.

        They rise or fall along the points, and are -1 at the red end where it is 1.
        """
        size = intervals.points.size
        return np.full(size, -1) if self.is_stepped else np.arange(size)

    def by_segment(
        self, intervals: Intervals, z: np.ndarray, draw: Draw, others: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield slices of one source's sightlines, and their (segments, rows) values.

        `others` is the shared transmission at each point.
        """
        for rows in blocks(draw.counts.size, BLOCK / others.size):
            shared = np.broadcast_to(others, (rows.stop - rows.start, others.size))
            yield rows, self.linear_fits(intervals, z, draw.rows(rows), shared).T

    def band_sums(
        self,
        intervals: Intervals,
        z: float,
        bands: Sequence[BandFlux],
        others: np.ndarray,
    ) -> BandSums:
        """Return the quickest way from sightlines to one source to their fluxes."""
        return WeightedSums(self, intervals, z, bands, others)

    def table(self, intervals: Intervals, build: Callable[[], Table]) -> Table:
        """Return what `build` gives, which is kept as long as the intervals are."""
        if (found := intervals.tables.get(self)) is None:
            found = intervals.tables[self] = build()
        return found


class Product(Factor):
    """Two or more factors together."""

    is_stepped = is_piecewise_smooth = False

    def __init__(self, factors: Sequence[Factor]) -> None:
        self._factors = factors
        self.is_relative = any(f.is_relative for f in factors)
        self.suits_spans = all(f.suits_spans for f in factors)
        self.is_drawn_by_redshift = any(f.is_drawn_by_redshift for f in factors)

    @staticmethod
    def of(factors: Sequence[Factor]) -> Factor:
        """Return the product of any number of factors."""
        if len(factors) > 1:
            return Product(factors)
        return factors[0] if factors else Factor()

    def cuts(self, low: float, high: float, z: float) -> np.ndarray:
        """Return the cuts of them all."""
        return np.concatenate([f.cuts(low, high, z) for f in self._factors])

    def z_min(self, blue: float) -> float:
        """Return the lowest that any needs."""
        return min(factor.z_min(blue) for factor in self._factors)

    def prepare(self, draw: Draw, z: np.ndarray, blue: float) -> Draw:
        """Let each prepare the sightlines in turn."""
        for factor in self._factors:
            draw = factor.prepare(draw, z, blue)
        return draw

    def linear_fits(
        self, intervals: Intervals, z: np.ndarray, draw: Draw, others: np.ndarray
    ) -> np.ndarray:
        """Return the product of their fits; each is told of those before it."""
        product: Any = 1
        for factor in self._factors:
            product = product * factor.linear_fits(intervals, z, draw, others * product)
        return product


class WeightedSums:
    """The `BandSums` of any factor: its value in each segment times the flux there."""

    def __init__(
        self,
        factor: Factor,
        intervals: Intervals,
        z: float,
        bands: Sequence[BandFlux],
        others: np.ndarray,
    ) -> None:
        self._factor, self._arguments = factor, (intervals, np.array(z))
        self._others = others
        segments = factor.segments(intervals)
        end = int(np.count_nonzero(segments >= 0))
        first, redward, rows = end, [], []
        for start, flux, _ in bands:
            count = min(max(end - start, 0), flux.shape[1])
            redward.append(flux[:, count:].sum(axis=1))
            own = segments[start : start + count]
            starts = np.flatnonzero(np.diff(own, prepend=-1))
            summed = np.add.reduceat(flux[:, :count], starts, axis=1)
            if factor.is_relative and count:
                # The blue end is left out where it holds next to none of the mean flux.
                running = np.cumsum(abs(summed), axis=1)
                summed *= running > 1e-7 * (running[:, -1] + abs(redward[-1]))[:, None]
            if (lit := np.flatnonzero(summed.any(axis=0))).size:
                first = min(first, start + int(starts[lit[0]]))
            rows += [(row[row != 0], own[starts][row != 0]) for row in summed]
        self.blue = float(intervals.points[first]) if first < end else np.inf
        self._redward = np.array(redward)[..., None]
        self._most = np.array([band.most for band in bands])[..., None]
        weights, columns = (np.concatenate(x) for x in zip(*rows, strict=True))
        offsets = np.cumsum([0, *(row[0].size for row in rows)])
        size = int(columns.max(initial=-1)) + 1
        # Unlike BLAS, a sparse product adds in the same order for any sightlines.
        self._matrix = csr_array((weights, columns, offsets), (len(rows), size))
        self.most_at_once = BLOCK / (size + 1) if factor.is_relative else np.inf

    def __call__(self, draw: Draw) -> np.ndarray:
        """Return f_nu in erg/s/cm^2/Hz at 10 pc, as (spectra, bands, sightlines)."""
        flux = np.zeros((self._matrix.shape[0], draw.counts.size))
        if size := self._matrix.shape[1]:
            parts = self._factor.by_segment(*self._arguments, draw, self._others)
            for rows, values in parts:
                flux[:, rows] = self._matrix @ values[:size].astype(float, copy=False)
        flux = flux.reshape(*self._most.shape[:2], -1) + self._redward
        # Neither rounding nor a high T / <T> may add light, or make it negative.
        least = np.where(self._most < np.inf, 0, -np.inf)
        return np.clip(flux, least, self._most, out=flux).swapaxes(0, 1)
