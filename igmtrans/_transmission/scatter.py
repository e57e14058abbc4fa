"""How the transmission scatters between sightlines, as one matrix for each redshift."""

import numpy as np

from .._absorbers.population import Absorbers, Population
from .._broadband.broadband_forest import BroadbandForest


def relative_covariance(
    absorbers: Absorbers | None, z: float, blue: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return cells of wavelength, and the covariance of T / <T> between them.

    Parameters
    ----------
    absorbers : Absorbers or None
        What differs between sightlines.
    z : float
        The source's redshift.
    blue : float
        The shortest observed wavelength that matters, in Å.

    Returns
    -------
    edges : ndarray
        N + 1 ascending observed wavelengths in Å, the first at or below `blue`.
        Nothing varies redward of the last. If N is 0, nothing varies at all.
    covariance : ndarray
        N by N, symmetric and positive semi-definite.
    """
    if absorbers is None or not absorbers.is_random or not z:
        return np.array([blue]), np.zeros((0, 0))
    if absorbers.is_resolved:
        # No band sees single lines.
        absorbers = BroadbandForest(absorbers)  # type: ignore[arg-type]
    return Population(absorbers).covariance(z, blue)
