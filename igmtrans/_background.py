"""The ultraviolet background, which sets how ionised intergalactic gas is."""

import numpy as np

# Hydrogen's photoionisation rate Γ in 1e-12/s, by redshift.
_RATES = {
    **{0: 0.036, 1: 0.68, 2: 1.14},  # Faucher-Giguère 2020
    0.4: 0.20,  # Gaikwad et al. 2017
    **{2.4: 1.04, 3.2: 0.79, 4: 0.85, 4.4: 0.96},  # Becker & Bolton 2013
    **{5: 0.56, 5.3: 0.40, 5.6: 0.32, 5.8: 0.178, 6: 0.145},  # Gaikwad et al. 2023
}
_REDSHIFTS, _VALUES = np.transpose(sorted(_RATES.items()))
# The power of 1 + z beyond the last. It was chosen to match quasars' proximity zones.
_LATE_POWER = -6


def photoionization_rate(z: np.ndarray | float) -> np.ndarray:
    """Return hydrogen's photoionisation rate Γ in 1/s, at redshifts of any shape."""
    measured = np.exp(np.interp(z, _REDSHIFTS, np.log(_VALUES)))
    beyond = np.maximum((1 + z) / (1 + _REDSHIFTS[-1]), 1)
    return 1e-12 * measured * beyond**_LATE_POWER
