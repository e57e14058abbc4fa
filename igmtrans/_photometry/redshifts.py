"""A catalogue's redshifts, of which some may be masked."""

from dataclasses import replace
from typing import Any

import numpy as np

from .. import _checks
from .._arrays import take
from .._errors import Remedy, warn
from .._sightlines.sampling import Request
from .._transmission.gas import Gas

# No galaxy is known beyond this, while catalogues write 99 for "not measured".
HIGHEST_PLAUSIBLE = 20.0


def source_redshifts(z: Any) -> np.ndarray:
    """Return a user's redshifts, with NaN for those that are masked in an array."""
    values, unit, mask, _ = take(z, "z")
    if not values.ndim or str(unit or "redshift") != "redshift":
        values = _checks.redshifts(z)
    else:
        try:
            # Whatever lies under the mask is neither checked nor used.
            _checks.redshifts(values if mask is None else np.where(mask, 0, values))
        except ValueError as error:
            error.add_note(
                "To keep the rows of sources with no redshift, mask them, as in "
                "np.ma.masked_where(~(z >= 0), z)."
            )
            raise
    warn_of_sentinels(values)
    return values


def number_of_sources(z: Any, n: Any = None) -> int:
    """Return how many sources a user asks for, without reading or copying `z`."""
    if n is not None:
        return _checks.count(n, "n", least=0)
    if isinstance(z, list | tuple | range):
        return len(z)
    return int(np.prod(np.nan_to_num(getattr(z, "shape", ()))))


def warn_of_sentinels(z: np.ndarray) -> None:
    """Warn of values that are more likely flags or magnitudes than redshifts."""
    high = z > HIGHEST_PLAUSIBLE
    if not high.any():
        return
    first = int(np.argmax(high))
    which = f"z = {z.flat[first]:g}"
    if z.size > 1:
        which += f" (item {first}; {high.sum():,} of {z.size:,} in all)"
    warn(
        f"{which} is above {HIGHEST_PLAUSIBLE:g}, and was used as a redshift. If it "
        "is a magnitude, or stands for a missing value, ",
        Remedy(
            "mask_redshifts",
            f"correct it or mask it, as in np.ma.masked_greater(z, "
            f"{HIGHEST_PLAUSIBLE:g})",
        ),
        ".",
    )


def unmasked(z: np.ndarray) -> np.ndarray:
    """Return the redshifts that are not NaN, in one dimension."""
    return z[~np.isnan(z)]


def request_of(gas: Gas, z: Any, n: Any, rng: Any) -> Request:
    """Return `Request.of` a user's arguments, with NaN for masked redshifts.

    Those rows must be left out before any sightline is drawn.
    """
    z = source_redshifts(z)
    # A stand-in that moves neither the highest redshift nor the lowest.
    filled = np.where(np.isnan(z), unmasked(z).max(initial=0), z)
    return replace(Request.of(gas.absorbers, filled, n, rng, gas.random_terms), z=z)
