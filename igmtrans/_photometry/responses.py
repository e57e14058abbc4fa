"""The bands' responses S, scaled so that their integral with a photon flux is f_nu."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._forest.lattice import BIN_WIDTH, LYMAN_ALPHA, wavelength_at
from .._hydrogen import PLANCK
from .._layers.intervals import ROOT_3, CurveIntegrals, Intervals, at_gauss_points
from .._layers.quadrature import STEP
from .._numerics import Curve, gauss, log_grid, merged

NANOJANSKY = 1e-32  # erg/s/cm^2/Hz
# The width in velocity bins of a span: a range of ln(1 + z) whose sources share tables.
SPAN = 8
# The shifts of a response that are tabulated per bin.
SHIFTS = 64


class Response(NamedTuple):
    """One band."""

    # S in erg s, by observed wavelength in Å.
    curve: Curve
    # The pivot wavelength in Å, which turns the band's mean f_nu into f_lambda.
    pivot: float
    # The equivalent width in ln(wavelength), and ∫ S dλ in erg s Å.
    width: float
    area: float

    @classmethod
    def of(cls, band: Curve) -> Response:
        """Return that of a photon counter, whose response has any scale."""
        wave, weights = gauss(log_grid(*band.ends, 2.0**-5, band.wave), 2)
        weights = weights * band.at(wave)
        norm = (weights / wave).sum()
        curve = band._replace(values=band.values * (PLANCK / norm))
        pivot = float(np.sqrt((weights * wave).sum() / norm))
        return cls(
            curve, pivot, norm / band.values.max(), weights.sum() * PLANCK / norm
        )

    def corners(self) -> np.ndarray:
        """Return the ends, and the nodes in Å at which S jumps or turns sharply."""
        wave, values = self.curve.wave, self.curve.values
        beside = [self.curve.at(wave * (1 + x)) for x in (-STEP, STEP)]
        bend = abs(sum(beside) - 2 * values)
        is_sharp = bend > 0.05 * (values + 1e-3 * values.max())
        return np.concatenate([wave[:1], wave[is_sharp], wave[-1:]])


class Responses(list[Response]):
    """All the bands of a photometer. Wavelengths are observed, and in Å.

    Attributes
    ----------
    ends : ndarray, shape (2, bands)
        Each band's first and last wavelengths.
    blue, red : float
        The shortest and the longest of those.
    """

    def __init__(self, bands: Sequence[Response]) -> None:
        super().__init__(bands)
        self.ends = np.transpose([band.curve.ends for band in bands])
        self.blue, self.red = float(self.ends.min()), float(self.ends.max())

    def __reduce__(self) -> tuple[Any, ...]:
        return Responses, (list(self),)

    @cached_property
    def integrals(self) -> CurveIntegrals:
        """The exact integrals of S."""
        return CurveIntegrals([band.curve for band in self])

    @cached_property
    def corners(self) -> np.ndarray:
        """The `Response.corners` of every band."""
        return merged(*(band.corners() for band in self))

    @cached_property
    def nodes(self) -> np.ndarray:
        """The wavelengths between which every band is linear."""
        return merged(*(band.curve.wave for band in self))

    @cached_property
    def quantiles(self) -> np.ndarray:
        """Wavelengths that share each band's area evenly, as (bands, 64)."""
        shares, found = (np.arange(64) + 0.5) / 64, []
        for i, (curve, _, _, area) in enumerate(self):
            running = np.cumsum(self.integrals.areas(i, curve.wave))
            found.append(np.interp(shares * area, np.append(0, running), curve.wave))
        return np.array(found)

    @cached_property
    def binned(self) -> list[BinnedResponse]:
        """Each band in the velocity bins of the rest frame."""
        first = bins_between(self.blue, self.red).start - SPAN
        return [BinnedResponse(band.curve, first) for band in self]


def bins_between(blue: float, red: float) -> range:
    """Return the bins, counted redward from Ly-alpha, that hold `blue` to `red` Å.

    The forest's offsets count blueward, so a bin's offset is minus its number.
    """
    low, high = np.log(np.array([blue, red]) / LYMAN_ALPHA) / BIN_WIDTH
    return range(int(np.floor(low)), int(np.floor(high)) + 1)


class BinnedResponse:
    """A band's response, divided by its `peak`, in the rest-frame bins of a span.

    Attributes
    ----------
    bins : slice
        The bins of a `Span` that the band can see. The bluest bin is `first` for the
        span that starts at z = 0.
    fits : ndarray, shape (SHIFTS, SPAN + 2, 2 * bins)
        The linear fits, for a source whose distance from the span's start is a
        fraction of a bin (the first axis) plus whole bins (the second).
    variance : ndarray, shape (SHIFTS, SPAN + 2, bins)
        The residual variance about them.
    """

    def __init__(self, curve: Curve, first: int) -> None:
        observed, self.peak = bins_between(*curve.ends), curve.values.max()
        bins = range(observed.start - SPAN, observed.stop)
        self.bins = slice(bins.start - first, bins.stop - first)
        count = len(bins) + SPAN + 1
        edges = wavelength_at(-bins.start - np.arange((count + 1) * SHIFTS) / SHIFTS)
        fine = Intervals(merged(edges, curve.wave))
        values = np.interp(fine.points, curve.wave, curve.values, 0, 0) / self.peak
        (mean, square), (slope, _), _ = fine.fit(np.array([values, values**2]), edges)

        # A bin is a run of these short steps, whose widths grow by a constant factor.
        ends = np.expm1(BIN_WIDTH * np.arange(SHIFTS + 1) / SHIFTS)
        ends /= ends[-1]
        share = np.diff(ends)
        in_slope = share * ROOT_3 * (ends[:-1] + ends[1:] - 1)
        slope = np.correlate(mean, in_slope) + np.correlate(slope, share**2)
        mean = np.correlate(mean, share)
        variance = np.correlate(square, share) - mean**2 - slope**2
        # A source lies between two shifts, so take the largest of the neighbours.
        variance = np.pad(np.maximum(variance, 0), 1)
        variance = np.max([variance[:-2], variance[1:-1], variance[2:]], axis=0)

        mean, slope, variance = (
            x.reshape(count, SHIFTS).T.astype(np.float32, order="C")
            for x in (mean, slope, variance)
        )
        fits = at_gauss_points(mean, slope)
        self.fits = sliding_window_view(fits, 2 * len(bins), axis=1)[:, ::2]
        self.variance = sliding_window_view(variance, len(bins), axis=1)
