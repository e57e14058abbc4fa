"""Sky-limited photometric noise."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from .._random import streams, substream, uniform

# Far above the numbers that the components of a population of absorbers take.
_STREAM = 2**32


class Noise(NamedTuple):
    """Each band's depth, its significance, and that of a non-detection's limit."""

    depths: Mapping[str, float]
    depth_sigma: float
    limit_sigma: float

    def measure(self, magnitudes: np.ndarray, seed: int, indices: Any) -> np.ndarray:
        """Return what a survey reports for `magnitudes`, by band and sightline."""
        counters = substream(streams(seed, indices), _STREAM)
        depths = np.array(list(self.depths.values()))[:, None]
        one_sigma = depths + 2.5 * np.log10(self.depth_sigma)
        signal = 10 ** (0.4 * (one_sigma - magnitudes))
        signal += [ndtri(uniform(counters, band)) for band in range(len(signal))]
        with np.errstate(divide="ignore"):
            return one_sigma - 2.5 * np.log10(np.maximum(signal, self.limit_sigma))
