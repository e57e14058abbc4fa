"""The one rule for a wavelength that is given more than once."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import FileFormatError, warn

# A vertical edge is two points this far apart, relative to their wavelength.
EDGE = 1e-10
_LEAST_EDGE, _LARGEST_DEPARTURE = 0.05, 0.25  # of a curve's peak
SEVERAL_CURVES = (
    "the wavelengths start again, as if the table held several curves. Give one "
    "curve's rows as a pair of arrays, (wavelength[rows], values[rows]), or sort the "
    "rows if they are all of one curve."
)


def is_ordered(values: np.ndarray) -> bool:
    """Tell whether `values` never fall, or never rise."""
    return bool((values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all())


class Repeats:
    """Merges the values at repeated wavelengths, for one curve or for rows of them.

    They are averaged, with a warning if they differ much. But where the wavelengths are
    in order, a jump to or from zero is a vertical edge.

    Parameters
    ----------
    wave : ndarray, shape (columns,)
        Wavelengths in Å, in any order.
    place : callable, optional
        Names a column in a message, given its position.
    caution : callable, optional
        Gives the warning, which comes at most once.

    Attributes
    ----------
    wave : ndarray, shape (nodes,)
        The wavelengths as given if none is repeated, and otherwise distinct and
        ascending, with a node `EDGE` to each side of any repeat that could be an edge.
    """

    def __init__(
        self,
        wave: np.ndarray,
        place: Callable[[int], str] | None = None,
        caution: Callable[[str], None] = warn,
    ) -> None:
        self._given = self.wave = wave
        self._place = place or (lambda i: f"At {wave[i]:g} Å")
        self._caution: Callable[[str], None] | None = caution
        self._is_ordered = is_ordered(wave)
        self._order = np.argsort(wave, kind="stable")
        if self._is_ordered and wave.size and wave[0] > wave[-1]:
            self._order = np.arange(wave.size)[::-1]
        grid, starts, counts = np.unique(
            wave[self._order], return_index=True, return_counts=True
        )
        self._counts = counts[counts > 1]
        if not self._counts.size:
            return
        self._refuse_several_curves()
        nodes = np.where((counts > 1) & self._is_ordered, 3, 1)
        self.wave = np.repeat(grid, nodes)
        self._source = np.repeat(self._order[starts], nodes)
        self._middle = (np.cumsum(nodes) - nodes + nodes // 2)[counts > 1]
        self._repeated = self._order[np.repeat(counts > 1, counts)]
        if self._is_ordered:
            self.wave[self._middle - 1] *= 1 - EDGE
            self.wave[self._middle + 1] *= 1 + EDGE

    def merge(self, values: np.ndarray, scale: Any = 1.0) -> np.ndarray:
        """Return linear `values`, of shape (..., columns), at the nodes `wave`.

        A NaN yields to the other values at its wavelength. A difference is judged on
        ``values * scale``, which for a spectrum should be photon flux.
        """
        if not self._counts.size:
            return values
        scale = np.broadcast_to(scale, self._given.shape)
        peak = np.fmax.reduce(np.abs(values * scale), axis=-1, keepdims=True)
        own, scale = values[..., self._repeated].astype(float), scale[self._repeated]
        last = np.cumsum(self._counts) - 1
        first = last + 1 - self._counts
        used, edges = ~np.isnan(own), {}
        for side, end in ((-1, first), (1, last)) if self._is_ordered else ():
            inner = np.abs(own[..., end - side]) * scale[end]
            edges[side] = (own[..., end] == 0) & (inner > _LEAST_EDGE * peak)
            used[..., end] &= ~edges[side]
        with np.errstate(invalid="ignore"):
            share = own / np.add.reduceat(used, first, -1).repeat(
                self._counts, -1
            ).clip(1)
            mean = np.add.reduceat(np.where(used, share, 0), first, -1)
            mean[~np.logical_or.reduceat(used, first, -1)] = np.nan
            departure = np.abs(own - mean.repeat(self._counts, -1)) * scale
        far = used & (departure > _LARGEST_DEPARTURE * peak)
        if self._caution and far.any():
            worst = np.where(far, departure, 0).argmax() % self._repeated.size
            self._caution(
                f"{self._place(self._repeated[worst])}: this wavelength is repeated "
                "with a very different value, and the two were averaged. Is there more "
                "than one curve in the table?"
            )
            self._caution = None
        merged = values[..., self._source].astype(float, copy=False)
        merged[..., self._middle] = mean
        for side, is_edge in edges.items():
            merged[..., self._middle + side] = np.where(is_edge, 0, mean)
        return merged

    def curve(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return one curve's ascending wavelengths and values, with no spare node."""
        if not self._counts.size:
            self._refuse_several_curves()
            return self.wave[self._order], values[self._order]
        merged, kept = self.merge(values), np.ones(self.wave.size, bool)
        for side in (-1, 1) if self._is_ordered else ():
            beside = self._middle + side
            kept[beside] = merged[beside] != merged[self._middle]
        return self.wave[kept], merged[kept]

    def _refuse_several_curves(self) -> None:
        """Refuse long runs that cover the same range, which sorting would mix."""
        if self._is_ordered:
            return
        steps = np.diff(self._given)
        restarts = min(steps < 0, steps > 0, key=np.count_nonzero)
        run = np.append(0, np.cumsum(restarts))
        # Shuffled or misplaced rows make about two changes of run for each restart.
        if np.count_nonzero(np.diff(run[self._order])) > 4 * (run[-1] + 1):
            end = int(restarts.argmax()) + 1
            raise FileFormatError(f"{self._place(end)}: {SEVERAL_CURVES}")
