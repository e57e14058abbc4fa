"""Statistics of magnitudes, some of which may be infinite."""

from collections.abc import Sequence
from html import escape
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

_COLUMNS = ("intrinsic", "mean", "std", "p16", "p50", "p84", "of_mean_flux")


class Summary(Table):
    """A table that is shown with a line of `note` below it; a part of it is not."""

    note = ""

    def _noted(self, text: str) -> str:
        return f"{text}\n{self.note}" if self.note else text

    def __str__(self) -> str:
        return self._noted(super().__str__())

    def __repr__(self) -> str:
        return self._noted(super().__repr__())

    def _repr_html_(self) -> str:
        page = super()._repr_html_()
        return f"{page}<p>{escape(self.note)}</p>" if self.note else page

    def pprint(self, *args: Any, **kwargs: Any) -> None:
        """Print the table, and then the note."""
        super().pprint(*args, **kwargs)
        if self.note:
            print(self.note)


def of_mean_flux(magnitudes: np.ndarray) -> float:
    """Return the magnitude of the mean flux."""
    if not magnitudes.size:
        return np.nan
    if not np.isfinite(brightest := float(magnitudes.min())):
        return brightest
    return brightest - 2.5 * np.log10(np.mean(10 ** (0.4 * (brightest - magnitudes))))


def _row(
    name: str, values: np.ndarray, intrinsic: np.ndarray, stacked: float
) -> list[object]:
    finite, defined = values[np.isfinite(values)], values[~np.isnan(values)]
    moments, spread = [np.nan] * 2, [np.nan] * 3
    if finite.size:
        # Measured from one of them, equal values have no scatter at all.
        offsets = finite - finite[0]
        moments = [finite[0] + offsets.mean(), offsets.std()]
    if defined.size:
        # Methods that interpolate give NaN beside an infinity.
        spread = list(np.percentile(defined, [16, 50, 84], method="inverted_cdf"))
    unabsorbed = intrinsic.mean() if intrinsic.size else np.nan
    return [name, unabsorbed, *moments, *spread, stacked, values.size - finite.size]


def summary(
    labels: Sequence[str],
    magnitudes: np.ndarray,
    intrinsic: np.ndarray,
    pairs: Sequence[tuple[int, int]],
) -> Summary:
    """Return the table that `Photometry.summary` describes."""
    m, m0 = (array.reshape(len(labels), -1) for array in (magnitudes, intrinsic))
    stack = [of_mean_flux(values) for values in m]
    with np.errstate(invalid="ignore"):
        rows = [_row(f"mag {x}", m[i], m0[i], stack[i]) for i, x in enumerate(labels)]
        for a, b in pairs:
            name = f"color {labels[a]} - {labels[b]}"
            rows.append(_row(name, m[a] - m[b], m0[a] - m0[b], stack[a] - stack[b]))
        for i, label in enumerate(labels):
            k = m[i] - m0[i]
            rows.append(_row(f"k {label}", k, np.zeros(1), of_mean_flux(k) + 0.0))
    table = Summary(rows=rows, names=("quantity", *_COLUMNS, "n_opaque"))
    for name in _COLUMNS:
        table[name].unit, table[name].format = u.mag, ".3f"
    return table
