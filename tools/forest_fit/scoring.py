"""Compare any model with the fitted measurements, as an observer would measure it."""

import warnings
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table

import igmtrans as igm

from .measurements import (
    COSMOLOGY,
    LOG_DAMPED,
    STRETCH,
    Measurements,
    distance_per_redshift,
)
from .stacks import stack_paths, stack_ratios
from .tolerances import TOLERANCES, relative_miss, scored

# Hydrogen's cross-section at the Lyman limit, in cm^2.
_CROSS_SECTION = 6.3e-18
# The scatter is pooled over this many neighbouring bins of redshift.
_POOLED = 3


class Score(NamedTuple):
    """One row of the scorecard: its points, and a model's value at each."""

    kind: str
    points: Table
    model: np.ndarray

    @property
    def ratio(self) -> np.ndarray:
        """The model over the measurement."""
        return self.model / np.array(self.points["value"])

    @property
    def missed(self) -> np.ndarray:
        """Which points are outside the tolerance."""
        with np.errstate(divide="ignore"):
            return relative_miss(self.kind, self.points, self.model) > 1

    @property
    def rms(self) -> float:
        """The root mean square of the fractional difference."""
        return float(np.sqrt(np.mean((self.ratio - 1) ** 2)))

    def by_set(self) -> list["Score"]:
        """Return the score of each data set alone."""
        names = np.array(self.points["set"])
        each = names == np.unique(names)[:, None]
        return [Score(self.kind, self.points[rows], self.model[rows]) for rows in each]

    def offsets(self) -> str:
        """Return the range, mean and r.m.s. of the model over the measurements."""
        return (
            f"model over measured {self.ratio.min():.2f} to {self.ratio.max():.2f}, "
            f"mean {self.ratio.mean():.3f}, r.m.s. {self.rms:.1%}"
        )

    def summary(self) -> str:
        """Return the row as a line of text."""
        title, total = TOLERANCES[self.kind].title, len(self.points)
        within = total - np.count_nonzero(self.missed)
        return f"{title}: {within} of {total} within tolerance; {self.offsets()}"


def score(
    model: igm.IGMTransmission, kind: str, measurements: Measurements, n: int, seed: int
) -> Score | None:
    """Return a row of the scorecard, or None if the model has no such quantity.

    Where sightlines are needed, `n` are drawn at each redshift.
    """
    points = measurements[kind][scored(kind, measurements[kind])]
    z, rng = np.array(points["z"]), np.random.default_rng(seed)
    if kind == "mean":
        return Score(kind, points, model.lyman_alpha_depth(z).value)
    if kind == "mean_free_path":
        return Score(kind, points, model.mean_free_path(z, COSMOLOGY).value)
    if kind == "paths":
        return Score(kind, points, stack_paths(model, points))
    if kind == "spectra":
        return Score(kind, points, stack_ratios(model, points))
    if model.absorbers is None:
        return None
    if kind == "lls":
        return Score(kind, points, model.lls_incidence(z, tau_min=2).value)
    if kind == "dla":
        return Score(kind, points, _count(model, z, LOG_DAMPED))
    if model.forest is not None:
        # The forest is a mean, the same on every sightline.
        return None
    if kind == "columns":
        return Score(kind, points, np.array([_density(model, row) for row in points]))
    if kind == "sightlines":
        return _scatter(model, points, n, rng)
    if not is_resolved(model):
        return None
    return Score(kind, points, sampled_power(model, z, np.array(points["k"]), n, rng))


def _count(model: igm.IGMTransmission, z: np.ndarray, log_column: float) -> np.ndarray:
    """Return dN/dz of the absorbers above a log10 column density in cm^-2."""
    return model.lls_incidence(z, tau_min=_CROSS_SECTION * 10**log_column).value


def _density(model: igm.IGMTransmission, row: Table.Row) -> float:
    """Return the column density distribution f(N, X), in cm^2, over one row's bin."""
    z, low, high = row["z", "low", "high"]
    between = _count(model, z, low) - _count(model, z, high)
    return between / (10**high - 10**low) / distance_per_redshift(z)


def _scatter(
    model: igm.IGMTransmission, stretches: Table, n: int, rng: np.random.Generator
) -> Score:
    """Return the score of the standard deviation of F between stretches."""
    # A stretch with no light detected is put at half its limit.
    flux = np.array(stretches["flux"] * (1 - stretches["is_limit"] / 2))
    bins = np.unique(np.array(stretches["z"]))
    measured, found = [], []
    for z in bins:
        measured.append(flux[stretches["z"] == z].var(ddof=1))
        found.append(sampled_flux(model, z, STRETCH, n, rng, LOG_DAMPED).var(ddof=1))
    points = Table({"z": _pooled(bins), "value": np.sqrt(_pooled(measured))})
    points["up"] = points["down"] = 0.0
    points["set"] = stretches["set"][0]
    return Score("sightlines", points, np.sqrt(_pooled(found)))


def _pooled(values: np.ndarray | list[float]) -> np.ndarray:
    """Return the running mean over neighbouring bins of redshift."""
    return np.convolve(values, np.full(_POOLED, 1 / _POOLED), "valid")


def is_resolved(model: igm.IGMTransmission) -> bool:
    """Tell whether a model draws every line of the forest."""
    return model._gas.is_resolved


def sampled_flux(
    model: igm.IGMTransmission,
    z: float,
    length: float | u.Quantity,
    n: int,
    rng: np.random.Generator,
    max_log_column: float | None = None,
) -> np.ndarray:
    """Return the Ly-alpha transmission F of up to `n` stretches around `z`."""
    with warnings.catch_warnings():
        # The darkest stretches add nothing to the mean or the variance of F.
        warnings.filterwarnings(
            "ignore", "Many of these stretches have an optical depth"
        )
        depths = igm.optical_depth_distribution(
            model, z, length, n=n, rng=rng, max_log_column=max_log_column
        )
    return np.exp(-depths.value)


def sampled_power(
    model: igm.IGMTransmission,
    z: np.ndarray,
    k: np.ndarray,
    n: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return the flux power in km/s at pairs of `z` and `k` (s/km), without DLAs."""
    power = np.empty(z.size)
    for redshift in np.unique(z):
        here = z == redshift
        wavenumbers = k[here] * u.s / u.km
        power[here] = igm.flux_power(model, redshift, wavenumbers, n=n, rng=rng).value
    return power
