"""Band integrals on plain arrays. Workers need this, and not synphot."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._config import check_limit
from .._numerics import Locator, gauss, log_grid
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
    """A band cut into cells, with values by redshift, spectrum and cell."""

    # Observed wavelengths in Å, for the first of the redshifts.
    edges: np.ndarray
    # Each cell's share of the mean f_nu, in erg/s/cm^2/Hz at 10 pc, through the gas.
    flux: np.ndarray
    # What that would be if the cell were everywhere as bright as at its blue edge.
    start: np.ndarray
    # The sum of `flux` if there were no gas.
    intrinsic: np.ndarray


class Response:
    """A band, scaled so that its integral with a photon flux is the mean f_nu."""

    def __init__(self, band: Curve) -> None:
        wave, weights = gauss(log_grid(*band.ends, 2.0**-5, band.wave), 2)
        weights = weights * band.at(wave)
        area = (weights / wave).sum()
        # The wavelength in Å that turns the band's mean f_nu into f_lambda.
        self.pivot = float(np.sqrt((weights * wave).sum() / area))
        # The equivalent width in ln(wavelength).
        self.width = area / band.values.max()
        self._curve = band._replace(values=band.values * (_PLANCK / area))
        wave, values = band.wave, self._curve.values
        steps = np.diff(wave)
        self._below = np.append(0, np.cumsum(steps * (values[:-1] + values[1:]) / 2))
        self._slopes = np.append(np.diff(values) / steps, 0)
        self._locate = Locator(wave)
        sharp = (steps < STEP * wave[1:]) & (abs(np.diff(values)) > values.max() / 50)
        self.jumps = np.union1d(wave[:-1][sharp], wave[1:][sharp])

    def at(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the response at rows of `edges`, and its integral between them."""
        wave, values = self._curve.wave, self._curve.values
        inside = np.clip(edges, wave[0], wave[-1])
        row = self._locate(inside.ravel()).reshape(edges.shape) - 1
        past, before = inside - wave.take(row), values.take(row)
        response = before + past * self._slopes.take(row)
        below = self._below.take(row) + past * (before + response) / 2
        if values[0] or values[-1]:
            response *= abs(edges - inside) < _SLACK * inside
        return response, np.diff(below)


class Engine:
    """Spectra in rest-frame photons/s/cm^2/Å, and photon-counting bands."""

    def __init__(self, spectra: Sequence[Curve], bands: Sequence[Curve]) -> None:
        self.spectra, self.bands = spectra, bands
        self.shape = len(bands), len(spectra)
        self.positive = np.array([curve.values.min() >= 0 for curve in spectra])
        self.responses = [Response(band) for band in bands]
        self.knots = reduce(_union, (curve.wave for curve in spectra))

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

    def grid(self, gas: Gas, i: int, z: float, mean: bool) -> np.ndarray:
        """Return cell edges between which band `i` and the spectra are linear."""
        band = self.bands[i]
        blue, red = band.ends
        knots = [band.wave, self.knots * (1 + z)]
        if red < blue * (1 + _FEWEST_CELLS * STEP):
            knots.append(np.linspace(blue, red, _FEWEST_CELLS + 1))
        return gas.grid(blue, red, z, mean, *knots)

    def exact(self, gas: Gas, i: int, z: float, mean: bool) -> Cells:
        """Integrate band `i` for a source at `z`."""
        edges = self.grid(gas, i, z, mean)
        return next(self.integrate(gas, [i], np.array([z]), mean, edges))

    def shared(
        self, gas: Gas, bands: Sequence[int], z: np.ndarray, step: float
    ) -> Iterator[Cells]:
        """Integrate bands for close, ascending `z`, on one grid in the rest frame."""
        ratios = ((1 + z[0]) / (1 + z)).tolist()
        jumps = np.concatenate([self.responses[i].jumps for i in bands])
        # A gentle term's jumps keep their place in the rest frame, or are very small.
        moving = [
            np.append(gas.steep.breaks(source, False), jumps) * ratio
            for source, ratio in zip(z.tolist(), ratios, strict=True)
        ]
        knots = self.knots * (1 + z[0]), np.unique(np.concatenate(moving).round(9))
        blue = min(self.bands[i].wave[0] for i in bands) * ratios[-1]
        red = max(self.bands[i].wave[-1] for i in bands)
        edges = gas.grid(blue, red, z[0], False, *knots, step=step)
        return self.integrate(gas, bands, z, False, gas.refined(edges, z))

    def integrate(
        self,
        gas: Gas,
        bands: Sequence[int],
        z: np.ndarray,
        mean: bool,
        edges: np.ndarray,
    ) -> Iterator[Cells]:
        """Yield each band's cells; `edges` are for ``z[0]`` and stretch with 1 + z."""
        size = 32 * z.size * edges.size * len(self.spectra)
        check_limit("max_array_size", size, "table entries", "Use fewer spectra")
        stretch = (1 + z[:, None]) / (1 + z[0])
        middles = (edges[:-1] + edges[1:]) / 2 * stretch
        clear = np.array(
            [gas.clearness(*at, mean) for at in zip(middles, z.tolist(), strict=True)]
        )[:, None]
        photons = np.array([curve.at(edges / (1 + z[0])) for curve in self.spectra])
        widths = np.diff(edges)
        level = (photons[:, :-1] + photons[:, 1:]) / 2
        tilt, begin = np.diff(photons) * widths / 12, photons[:, :-1] * widths
        for i in bands:
            blue, red = self.bands[i].ends
            first = max(int(edges.searchsorted(blue / stretch[-1, 0], "right")) - 1, 0)
            last = min(int(edges.searchsorted(red)), widths.size)
            own, part = edges[first : last + 1], slice(first, last)
            response, areas = self.responses[i].at(own * stretch)
            response = (response * stretch)[:, None]
            # Exact for a product of two straight lines.
            flux = areas[:, None] * level[:, part] + np.diff(response) * tilt[:, part]
            start = response[..., :-1] * begin[:, part] * clear[..., part]
            yield Cells(own, flux * clear[..., part], start, flux.sum(axis=-1))


def _union(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a if np.array_equal(a, b) else np.union1d(a, b)
