"""Sky-limited photometric noise."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from .. import _checks
from .._random import streams, substream, uniform
from .arguments import in_order

# Far above the numbers that the components of a population of absorbers take.
_STREAM = 2**32
_DEPTH_SIGMA, _LIMIT_SIGMA = 5, 1


class Noise(NamedTuple):
    """Each band's depth, its significance, and that of a non-detection's limit."""

    depths: Mapping[str, float]
    depth_sigma: float
    limit_sigma: float

    def draw(self, seed: int, indices: Any) -> np.ndarray:
        """Return the noise in standard deviations, by band and sightline."""
        counters = substream(streams(seed, indices), _STREAM)
        return ndtri([uniform(counters, band) for band in range(len(self.depths))])

    def measure(self, magnitudes: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        """Return what a survey reports for `magnitudes`, by band and sightline."""
        depths = np.array(list(self.depths.values()))[:, None]
        one_sigma = depths + 2.5 * np.log10(self.depth_sigma)
        signal = 10 ** (0.4 * (one_sigma - magnitudes)) + drawn
        with np.errstate(divide="ignore"):
            return one_sigma - 2.5 * np.log10(np.maximum(signal, self.limit_sigma))


def noise_of(
    bands: Sequence[str],
    system: str,
    depths: Any,
    depth_sigma: float | None,
    limit_sigma: float | None,
) -> Noise | None:
    """Check a user's description of the noise; None means that there is none."""
    if depths is None:
        if depth_sigma is not None or limit_sigma is not None:
            raise TypeError(
                "depth_sigma and limit_sigma apply only with depths, without which "
                "there is no noise. Give depths, or leave them out."
            )
        return None
    depth_sigma = _DEPTH_SIGMA if depth_sigma is None else depth_sigma
    limit_sigma = _LIMIT_SIGMA if limit_sigma is None else limit_sigma
    depth_sigma = _checks.parameter(depth_sigma, "depth_sigma", above=0)
    limit_sigma = _checks.parameter(limit_sigma, "limit_sigma", least=0)
    if not isinstance(depths, Mapping):
        raise TypeError(
            f"depths must map each band's label to a magnitude, not {depths!r:.60}."
        )
    checked = {}
    for label, given in zip(
        bands, in_order(depths, bands, "depths", "band"), strict=True
    ):
        name = f"The depth of {label!r}"
        depth = _checks.magnitudes(given, system, name)
        checked[label] = _checks.parameter(depth, name)
    return Noise(checked, depth_sigma, limit_sigma)
