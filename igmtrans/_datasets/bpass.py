"""Spectra of any age from the bundled BPASS grid, as plain arrays."""

import numpy as np

from . import bundled

# The grid's unit is BPASS's own solar luminosity, 0.5% above the IAU's.
_SOLAR_LUMINOSITY = 3.848e33  # erg/s
_BURST_MASS = 1e6  # Msun
_HALF_BIN = 0.05  # dex


def luminosity(
    age: float, metallicity: float, continuous: bool
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return Angstroms, erg/s/Angstrom and the metallicity's index, at `age` Myr."""
    wavelength, log_ages, metallicities, grid = bundled.read_arrays(
        "bpass.npz", "wavelength", "log_age", "metallicity", "luminosity"
    )
    matches = np.flatnonzero(np.isclose(metallicities, metallicity, rtol=1e-6, atol=0))
    if not matches.size:
        raise ValueError(
            f"The BPASS grid has no metallicity {metallicity:g}; choose from "
            f"{', '.join(f'{z:g}' for z in metallicities)} (mass fractions)."
        )
    youngest, oldest = 10 ** (log_ages[[0, -1]] - 6)
    if not youngest * (1 - 1e-9) <= age <= oldest * (1 + 1e-9):
        raise ValueError(
            f"The BPASS grid covers ages of {youngest:g} to {oldest:g} Myr, "
            f"not {age:g} Myr."
        )
    if continuous:
        # Each model stands for a bin of ages, the first of which starts at zero.
        edges = np.append(0, 10 ** (log_ages + _HALF_BIN))
        weights = np.diff(edges.clip(max=age * 1e6)) / _BURST_MASS
    else:
        log_age = np.log10(age) + 6
        weights = np.array(
            [np.interp(log_age, log_ages, row) for row in np.eye(log_ages.size)]
        )
    index = int(matches[0])
    return wavelength, weights @ grid[index] * _SOLAR_LUMINOSITY, index
