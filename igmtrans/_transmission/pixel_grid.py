"""The fine grid on which a spectrograph samples a spectrum, and its way to pixels."""

from typing import Any, Self

import numpy as np
from scipy.ndimage import correlate1d
from scipy.special import binom

from .._errors import warn
from .._hydrogen import LIGHT_SPEED
from .pixels import FWHM_IN_SIGMAS
from .smoothing import Kernels

# The intervals of the grid in each standard deviation of a kernel.
_GRID_DENSITY = 8
# The 16th difference, which is 0 for a resolved spectrum. It is scaled so that it sums
# to the most that sampling can lose: all of a one-point spike, or half a jump.
_HIGH_PASS = binom(16, np.arange(17)) * (-1) ** np.arange(17) / 2**16
# The fraction of the brightest pixel that may be in doubt without a warning.
_MOST_DOUBT = 0.01


class PixelGrid:
    """Intervals, at most `step` in ln(wavelength), that resolve the pixels' `kernels`.

    Attributes
    ----------
    wave, widths, resolution : ndarray, shape (pixels,)
        Each pixel's centre in Å; and in ln(wavelength) its width, and that added in
        quadrature to the FWHM of the line-spread function.
    edges, nodes : ndarray
        The intervals' ends in ln(wavelength / Å), and their middles in Å.
    matrix : csr_array, shape (pixels, intervals)
        What turns the flux in the intervals into that in the pixels.
    """

    def __init__(self, wave: np.ndarray, kernels: Kernels, step: float) -> None:
        quadrature = kernels.quadrature(_GRID_DENSITY, step)
        self.edges, self.matrix = quadrature.edges, quadrature.matrix()
        self.nodes = np.exp(quadrature.nodes)
        self.wave, self.widths = wave, kernels.high - kernels.low
        self.resolution = np.hypot(self.widths, FWHM_IN_SIGMAS * kernels.sigma)
        # Each interval's share of the mean pixel.
        self._shares = self.matrix.sum(axis=0) / wave.size

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # It never changes, and fitters copy their model often.
        return self

    def is_unresolved(self, rows: np.ndarray) -> bool:
        """Tell whether any row of linear flux on the grid has a jump or a spike."""
        with np.errstate(invalid="ignore"):
            doubt = np.abs(correlate1d(rows, _HIGH_PASS, output=float, mode="nearest"))
            # Most spectra pass this: the doubt in all pixels, against the mean pixel.
            total = doubt @ self._shares * self.wave.size
            unsure = ~(total <= _MOST_DOUBT * np.abs(rows @ self._shares))
        if not unsure.any():
            return False
        worst, brightest = (
            np.fmax.reduce(np.abs(self.matrix @ x[unsure].T)) for x in (doubt, rows)
        )
        return bool(np.any(worst > _MOST_DOUBT * brightest))

    def warn_of_sampling(self, what: str, other_remedy: str = "") -> None:
        """Warn that the grid does not resolve a spectrum, and name a shorter step."""
        step = np.diff(self.edges)[self._shares > 0].max() * LIGHT_SPEED
        warn(
            f"{what} has a jump or a line that the spectrograph's steps of up to "
            f"{step:.3g} km/s do not resolve, so its light depends on where it falls "
            f"between them. {other_remedy}For a finer grid, make the Spectrograph with "
            f"step={float(f'{step / 10:.1g}'):g} * u.km / u.s, or less."
        )
