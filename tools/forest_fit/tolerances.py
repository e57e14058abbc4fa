"""Where each kind of measurement is scored, and how close a model should come."""

from typing import NamedTuple

import numpy as np
from astropy.table import Table


class Tolerance(NamedTuple):
    """A model passes within a `fraction` of a value, or within some `sigmas` of it."""

    title: str
    redshifts: tuple[float, float]
    fraction: float
    sigmas: float = 2


TOLERANCES = {
    "mean": Tolerance("Ly-alpha depth", (2.2, 5.9), 0.05),
    "sightlines": Tolerance("Scatter of F", (5.0, 5.9), 0.25, 0),
    "power": Tolerance("Flux power", (2.4, 4.4), 0.25, 0),
    "mean_free_path": Tolerance("Mean free path", (2.4, 6.0), 0.25),
    "paths": Tolerance("Paths fitted to stacks", (2.4, 6.0), 0.25),
    "spectra": Tolerance("Stacked spectra", (0, np.inf), 0),
    "lls": Tolerance("Lyman limit systems", (0.5, 5.1), 0.25),
    "dla": Tolerance("Damped systems", (0.5, 5.0), 0.25),
    "columns": Tolerance("Column densities", (0, np.inf), 10**0.3 - 1),
}
# The wavenumbers in s/km, and the log10 column densities in cm^-2, that are scored.
WAVENUMBERS = 0.0012, 0.0502
LOG_COLUMNS = 13, 21.5


def scored(kind: str, table: Table) -> np.ndarray:
    """Tell which points are scored."""
    inside = _within(table["z"], TOLERANCES[kind].redshifts)
    if kind == "power":
        inside &= _within(table["k"], WAVENUMBERS)
    if kind == "columns":
        inside &= _within((table["low"] + table["high"]) / 2, LOG_COLUMNS)
    return inside


def relative_miss(kind: str, table: Table, model: np.ndarray) -> np.ndarray:
    """Return each point's miss, as a share of what its tolerance allows."""
    tolerance = TOLERANCES[kind]
    value, up, down = (np.array(table[name]) for name in ("value", "up", "down"))
    error = np.where(model > value, up, down)
    miss = abs(model - value)
    if kind == "columns":
        # These are compared in the logarithm.
        miss = abs(np.log(model / value))
        return miss / np.maximum(
            np.log1p(tolerance.fraction), tolerance.sigmas * error / value
        )
    share = miss / np.maximum(tolerance.fraction * value, tolerance.sigmas * error)
    if kind == "mean":
        # It is enough to agree with one data set at each redshift.
        z = np.array(table["z"])
        return np.where(z[:, None] == z, share, np.inf).min(axis=1, initial=np.inf)
    return share


def _within(values: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    return np.array((values >= limits[0]) & (values <= limits[1]))
