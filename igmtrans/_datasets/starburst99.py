"""The Starburst99 models of the 2011 data set, as plain arrays."""

import re

import numpy as np

from .._readers.curve_columns import EDGE
from .._readers.flux import flux_curve
from .._readers.units import LUMINOSITY
from . import original

REFERENCE = "Leitherer et al. 1999, ApJS 123, 3"

_AGES = (3, 10, 30, 100, 300, 600)  # Myr
_METALLICITIES = (0.004, 0.02, 0.04)
_SHORTEST = 91.0  # Angstrom


def _on_grid(value: float, grid: tuple[float, ...], what: str) -> float:
    for node in grid:
        if abs(value - node) <= 1e-6 * node:
            return node
    raise ValueError(
        f"The Starburst99 models have no {what} {value:g}; choose from "
        f"{', '.join(map(str, grid))}."
    )


def member(age: float, metallicity: float, continuous: bool) -> str:
    """Return the file of the model that is `age` Myr old."""
    return (
        f"starburstSpectra/{_on_grid(age, _AGES, 'age (Myr) of')}Myrs"
        f"{'C' if continuous else 'I'}"
        f"Z{_on_grid(metallicity, _METALLICITIES, 'metallicity')}.dat"
    )


def is_model(name: str) -> bool:
    """Tell whether a file of the data set is one of the 36 models."""
    return original.is_published(name) and bool(re.match(r"\w+/\d+Myrs", name))


def photon_flux(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return Angstroms and photons/s/cm2/Angstrom at 10 pc."""
    table = original.read(name)
    wavelength, flux = flux_curve(table, flux_unit=LUMINOSITY, log_flux=True)
    if wavelength[0] > _SHORTEST:  # old bursts leave out their negligible far end
        wavelength = np.append([_SHORTEST, wavelength[0] * (1 - EDGE)], wavelength)
        flux = np.append([0, 0], flux)
    return wavelength, flux
