"""The definition of a band flux, written for clarity and not for speed."""

from collections.abc import Callable

import numpy as np

from .._hydrogen import PLANCK
from .._numerics import Curve


def band_flux(
    spectrum: Curve,
    band: Curve,
    z: float,
    transmission: Callable[[np.ndarray], np.ndarray],
    jumps: np.ndarray,
    step: float = 1e-5,
) -> float:
    """Return the band-averaged f_nu in erg/s/cm^2/Hz at 10 pc, by the midpoint rule.

        F = h ∫ N(λ / (1 + z)) T(λ) S(λ) dλ / ∫ S(λ) dλ / λ

    There is no factor of 1 + z, since the distance modulus is that of the luminosity
    distance, and stretching conserves photons. Every faster route must equal this to
    0.001 mag; ``tools/sweep.py`` holds them to it.

    Parameters
    ----------
    spectrum : Curve
        N, in photons/s/cm^2/Å at 10 pc, by rest wavelength in Å.
    band : Curve
        S, the response of a photon counter, by observed wavelength in Å.
    z : float
        The source's redshift.
    transmission : callable
        T, at ascending observed wavelengths in Å.
    jumps : ndarray
        Observed wavelengths in Å at which T is known to jump.
    step : float
        The longest step, in ln(wavelength).
    """
    blue, red = band.ends
    even = np.geomspace(blue, red, int(np.log(red / blue) / step) + 2)
    nodes = np.concatenate([even, band.wave, spectrum.wave * (1 + z), jumps])
    edges = np.unique(nodes.clip(blue, red))
    wave, widths = (edges[:-1] + edges[1:]) / 2, np.diff(edges)
    response = band.at(wave) * widths
    photons = spectrum.at(wave / (1 + z)) * transmission(wave)
    return PLANCK * (photons * response).sum() / (response / wave).sum()
