"""A survey's noise and colour cut, applied to simulated magnitudes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .. import _checks
from .._photometry.photometry_result import Photometry
from .noise import Noise


class _ByLabel(dict[str, np.ndarray]):
    def __missing__(self, label: str) -> np.ndarray:
        raise KeyError(_checks.unknown("band", label, self))


class Survey:
    """A cut and its noise, applied to templates that have these `shares`."""

    def __init__(
        self,
        cut: Callable[..., Any],
        noise: Noise | None,
        seed: int,
        shares: np.ndarray,
    ) -> None:
        self._cut, self._noise, self._seed, self._shares = cut, noise, seed, shares
        self._met_nan_at: set[float] = set()

    def select(self, templates: Sequence[Photometry], shifts: np.ndarray) -> np.ndarray:
        """Sum over sightlines the share selected, and its square, by magnitude.

        `shifts` is what to add to a source's magnitudes, by magnitude and template.
        """
        first, noise = templates[0], self._noise
        drawn = noise.draw(self._seed, first.indices) if noise else np.empty(0)
        present = {i: _values(t) for i, t in enumerate(templates) if self._shares[i]}
        # Added up in the same order as below, so that all of them make exactly 1.
        whole = np.cumsum(self._shares)[-1]
        sums = []
        for row in shifts:
            selected = np.zeros(len(first))
            for i, values in present.items():
                seen = values + row[i]
                if noise:
                    seen = noise.measure(seen, drawn)
                selected += self._shares[i] * self._passes(first, seen)
            selected /= whole
            sums.append((selected.sum(), np.square(selected).sum()))
        return np.transpose(sums)

    def _passes(self, chunk: Photometry, values: np.ndarray) -> np.ndarray:
        def note_nan(kind: str, flag: int) -> None:
            self._met_nan_at.add(float(chunk.z))

        by_label = _ByLabel(zip(chunk.bands, values, strict=True))
        with np.errstate(invalid="call", call=note_nan):
            passed = np.asarray(self._cut(by_label))
        if passed.dtype != bool or passed.shape != values.shape[1:]:
            raise TypeError(
                f"cut must return True or False for each of {values.shape[1]:,} "
                f"sources, but returned {passed.dtype} of shape {passed.shape}. Write "
                "it as, say, (m['U'] - m['G'] > 1) & (m['G'] - m['R'] < 1.2)."
            )
        return passed

    def doubts(self, model_is_random: bool) -> list[str]:
        """Word the reasons not to trust the fractions."""
        found = []
        if self._met_nan_at:
            found.append(
                f"The cut met NaN at {len(self._met_nan_at)} of the redshifts, from "
                f"z = {min(self._met_nan_at):g}, as when neither band of a colour has "
                "any flux. Every comparison with NaN is False. To replace such "
                "magnitudes with limits, give depths and a limit_sigma above 0."
            )
        if not (self._noise or model_is_random):
            found.append(
                "The model's sightlines are all alike and there is no noise, so each "
                "spectrum's fraction is 0 or 1 and its interval means nothing. Give "
                "depths, or a model with random absorbers, such as 'calibrated2026'."
            )
        return found


def _values(chunk: Photometry) -> np.ndarray:
    """Return magnitudes by band and sightline."""
    values = np.array([chunk.magnitude(i).value for i in range(len(chunk.bands))])
    if np.isnan(values).any():
        raise ValueError(
            f"At z = {chunk.z:g} the flux in a band is negative, and has no "
            "magnitude to cut on. Use a spectrum that is nowhere negative."
        )
    return values
