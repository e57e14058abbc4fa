"""Band integrals on plain arrays. Workers need this, and not synphot."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._config import check_limit
from .._numerics import gauss, log_grid
from .._transmission.gas import STEP, Gas

_PLANCK = 6.62607015e-27  # erg s
# A spectrum may fall short of a band by rounding, and by no more.
_SLACK = 1e-7
_FEWEST_CELLS = 256


class Curve(NamedTuple):
    """Values at ascending wavelengths in Å: linear between them, zero outside."""

    name: str
    wave: np.ndarray
    values: np.ndarray

    @property
    def ends(self) -> tuple[float, float]:
        """The first and last wavelengths."""
        return self.wave[0], self.wave[-1]

    def at(self, wave: np.ndarray) -> np.ndarray:
        """Return the values at `wave`, whose ends may be off by rounding."""
        values = np.interp(wave, self.wave, self.values)
        ends = self.wave[0] * (1 - _SLACK), self.wave[-1] * (1 + _SLACK)
        start, stop = np.searchsorted(wave, ends)
        values[:start] = values[stop:] = 0
        return values


class Cells(NamedTuple):
    """A band cut into cells; the last axis of each array runs over the spectra."""

    edges: np.ndarray
    # Each cell's share of the mean f_nu, in erg/s/cm^2/Hz at 10 pc, through the gas.
    flux: np.ndarray
    # What that would be if the cell were everywhere as bright as at its blue edge.
    start: np.ndarray
    # The sum of `flux` if there were no gas.
    intrinsic: np.ndarray


def total(cells: np.ndarray) -> np.ndarray:
    """Sum over cells, pairwise however many spectra there are."""
    return np.ascontiguousarray(cells.T).sum(axis=1)


class Engine:
    """Spectra in rest-frame photons/s/cm^2/Å, and photon-counting bands."""

    def __init__(self, spectra: Sequence[Curve], bands: Sequence[Curve]) -> None:
        self.spectra, self.bands = spectra, bands
        self.shape = len(bands), len(spectra)
        self.positive = np.array([curve.values.min() >= 0 for curve in spectra])
        self._knots = reduce(_union, (curve.wave for curve in spectra))
        self._norms, widths = [], []
        for band in bands:
            wave, weights = gauss(log_grid(*band.ends, 2.0**-5, band.wave), 2)
            area = (weights * band.at(wave) / wave).sum()
            self._norms.append(_PLANCK / area)
            widths.append(area / band.values.max())
        # The narrowest band's equivalent width in ln(wavelength).
        self.narrowest = min(widths)

    def check_coverage(self, z: np.ndarray) -> None:
        """Refuse redshifts at which a spectrum does not cover a band."""
        for source in {z.min(), z.max()} if z.size else ():
            for spectrum in self.spectra:
                low, high = spectrum.wave[[0, -1]] * (1 + source)
                for band in self.bands:
                    blue, red = band.ends
                    gaps = [(blue, min(low, red))] * int(blue < low * (1 - _SLACK))
                    gaps += [(max(high, blue), red)] * int(red > high * (1 + _SLACK))
                    if gaps:
                        missing = " and ".join(f"{a:.6g} to {b:.6g}" for a, b in gaps)
                        raise ValueError(
                            f"At z = {source:g} the spectrum {spectrum.name!r} does "
                            f"not cover the band {band.name!r}: it lacks the observed "
                            f"range {missing} Å, since its rest range is "
                            f"{spectrum.wave[0]:.6g} to {spectrum.wave[-1]:.6g} Å. "
                            "Extend the spectrum, with zeros if it has no flux there."
                        )

    def knots(self, band: Curve, z: float) -> list[np.ndarray]:
        """Return the wavelengths between which response and spectra are linear."""
        blue, red = band.ends
        start, stop = np.searchsorted(self._knots, (blue / (1 + z), red / (1 + z)))
        found = [band.wave, self._knots[start:stop] * (1 + z)]
        if red < blue * (1 + _FEWEST_CELLS * STEP):
            found.append(np.linspace(blue, red, _FEWEST_CELLS + 1))
        return found

    def cells(self, gas: Gas, z: float, mean: bool) -> list[Cells]:
        """Cut each band into cells, and find their flux through the mean terms."""
        found = []
        for i, band in enumerate(self.bands):
            edges = gas.grid(*band.ends, z, mean, *self.knots(band, z))
            clear = gas.clearness((edges[:-1] + edges[1:]) / 2, z, mean)
            found.append(self.integrate(i, edges, z, clear))
        return found

    def integrate(
        self, i: int, edges: np.ndarray, z: float, clear: np.ndarray
    ) -> Cells:
        """Integrate band `i` over cells that lie between its `knots`."""
        size = 32 * edges.size * len(self.spectra)
        check_limit(
            "max_array_size", size, "table entries", "Use fewer spectra at once"
        )
        rest = edges / (1 + z)
        photons = np.array([curve.at(rest) for curve in self.spectra])
        response = self.bands[i].at(edges)
        width = np.diff(edges) * self._norms[i]
        blue, red = response[:-1] * width, response[1:] * width
        # Exact for a product of two straight lines.
        both = (blue + red) / 6
        flux = photons[:, :-1] * (both + blue / 6) + photons[:, 1:] * (both + red / 6)
        start = photons[:, :-1] * (blue * clear)
        return Cells(edges, (flux * clear).T, start.T, flux.sum(axis=1))


def _union(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a if np.array_equal(a, b) else np.union1d(a, b)
