"""Spectra: from a model grid, a file or an object to a synphot source."""

from typing import Any

import astropy.units as u
import numpy as np
from synphot import Empirical1D, SourceSpectrum
from synphot.units import FLAM

from ._datasets import bpass as bpass_grid
from ._datasets import bundled

_SPHERE = 4 * np.pi * (10 * u.pc).to_value(u.cm) ** 2


def _bundled(
    wavelength: np.ndarray, flux: np.ndarray, name: str, file: str, member: int = 0
) -> SourceSpectrum:
    entry = bundled.entry(file)
    spectrum = SourceSpectrum(
        Empirical1D, points=wavelength, lookup_table=flux * FLAM, fill_value=0
    )
    spectrum.meta["igmtrans"] = {
        "name": name,
        "source": bundled.origin(entry, member),
        "references": list(entry["references"]),
    }
    return spectrum


def bpass(
    age: Any, metallicity: float = 0.002, star_formation: str = "continuous"
) -> SourceSpectrum:
    """Return a BPASS binary population as seen from 10 pc."""
    myr = age.to_value(u.Myr)
    continuous = {"continuous": True, "instantaneous": False}[star_formation]
    wavelength, power, member = bpass_grid.luminosity(myr, metallicity, continuous)
    name = f"BPASS {myr:g} Myr, Z={metallicity:g}, {star_formation}"
    return _bundled(wavelength, power / _SPHERE, name, "bpass.npz", member)


def vega() -> SourceSpectrum:
    """Return the CALSPEC spectrum of Vega."""
    wavelength, flux = bundled.read_arrays("vega.npz", "wavelength", "flux")
    return _bundled(wavelength, flux, "Vega", "vega.npz")
