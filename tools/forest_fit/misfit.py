"""The weighted residuals of a forest from the measurements."""

from typing import NamedTuple

import numpy as np
from astropy.table import Table, vstack

from .measurements import (
    COLUMN_REDSHIFT,
    LOG_DAMPED,
    LOG_LIMIT,
    LOG_THICK,
    STRETCH,
    Measurements,
    kirkman_depth,
)
from .stacks import stack_paths, stack_ratios
from .stretch_scatter import relative_scatter
from .theory import Theory
from .tolerances import relative_miss, scored


class _Weighting(NamedTuple):
    """How much one kind of measurement counts in the fit."""

    # A fractional error added to each point's, as data sets disagree beyond theirs.
    floor: float
    weight: float
    # The weight of what a point's miss exceeds its tolerance by.
    miss_cost: float
    # The fractional error that all the points of one data set are assumed to share.
    shared: float


# The weights favour what colours depend on.
_WEIGHTINGS = {
    "mean": _Weighting(0.01, 1.0, 25, 0.03),
    "sightlines": _Weighting(0.03, 2.0, 0, 0.05),
    "power": _Weighting(0.05, 0.6, 0, 0.05),
    "mean_free_path": _Weighting(0.06, 1.5, 20, 0.15),
    "paths": _Weighting(0.06, 1.5, 20, 0.15),
    # What these share is the tilt in their covariance.
    "spectra": _Weighting(0.03, 1.5, 0, 0),
    "lls": _Weighting(0.05, 1.5, 20, 0.1),
    "dla": _Weighting(0.05, 2.0, 20, 0.1),
    "columns": _Weighting(0.2, 1.5, 20, 0.2),
}
# The data sets that share less than others of their kind.
_SHARED = {"DESI": 0.07, "SDSS_remeasured": 0.07}
# A miss starts to cost at this share of its tolerance.
_MARGIN = 0.9
# No smooth curve meets both Becker et al.'s depth here and Bosman et al.'s at z = 5.
_CONFLICTING_REDSHIFT = 4.65
# Points of a power spectrum closer than this in ln k share one point's weight.
_POWER_SPACING = 0.23
# Kirkman's law, as points with fractional errors. It meets the surveys above z = 2 only
# with a kink, so its last points count less.
_LOW_REDSHIFTS = np.array([0.1, 0.4, 0.7, 1.0, 1.3, 1.6])
_LOW_ERRORS = np.array([0.04, 0.04, 0.04, 0.04, 0.06, 0.1])


def fitted_points(measurements: Measurements) -> Measurements:
    """Return the points to fit, each with a ``weight``."""
    points = {kind: table.copy() for kind, table in measurements.items()}
    points["sightlines"] = relative_scatter(points["sightlines"])
    depth = kirkman_depth(_LOW_REDSHIFTS)
    error = depth * _LOW_ERRORS
    low = Table({"z": _LOW_REDSHIFTS, "value": depth, "up": error, "down": error})
    low["set"] = "kirkman2007"
    points["mean"] = vstack([low, points["mean"]])
    for kind, table in points.items():
        table["weight"] = _WEIGHTINGS[kind].weight
    points["power"] = power = points["power"].group_by(["set", "z"])
    spacing = np.concatenate([np.gradient(np.log(x["k"])) for x in power.groups])
    power["weight"] *= np.sqrt(np.minimum(spacing / _POWER_SPACING, 1))
    return points


def predict(theory: Theory, kind: str, table: Table) -> np.ndarray:
    """Return the forest's value at each point of one kind, with a row for each version.

    Only the Ly-alpha depth has two: without thick absorbers, as the surveys give it,
    and with them, as a model states it.
    """
    z = np.array(table["z"])
    if kind == "mean":
        return np.array([theory.depth(z, LOG_THICK), theory.depth(z)])
    if kind == "sightlines":
        values = theory.scatter(z, STRETCH)
    elif kind == "power":
        values = theory.power(z, np.array(table["k"]))
    elif kind == "mean_free_path":
        values = theory.mean_free_path(z)
    elif kind == "paths":
        values = stack_paths(theory.model, table)
    elif kind == "spectra":
        values = stack_ratios(theory.model, table)
    elif kind == "columns":
        edges = np.array(table["low"]), np.array(table["high"])
        values = 10 ** theory.log_density(COLUMN_REDSHIFT, *edges)
    else:
        values = theory.count(z, {"lls": LOG_LIMIT, "dla": LOG_DAMPED}[kind])
    return values[None]


def residuals(kind: str, table: Table, versions: np.ndarray) -> np.ndarray:
    """Return each point's weighted misfit, for the `versions` that `predict` gives."""
    value, up, down, weight = (
        np.array(table[name]) for name in ("value", "up", "down", "weight")
    )
    miss, floor = np.log(versions.mean(axis=0) / value), _WEIGHTINGS[kind].floor
    if "loadings" in table.colnames:
        loadings = np.array(table["loadings"])
        covariance = loadings @ loadings.T + floor**2 * np.eye(miss.size)
        return weight * np.linalg.solve(np.linalg.cholesky(covariance), miss)
    error = np.where(miss > 0, np.log1p(up / value), down / value)
    return weight * miss / np.hypot(error, floor)


def penalties(kind: str, table: Table, versions: np.ndarray) -> np.ndarray:
    """Return the cost of each scored point's miss of its tolerance, in each version."""
    aimed = scored(kind, table)
    if kind == "mean":
        aimed &= np.array(table["z"]) != _CONFLICTING_REDSHIFT
    misses = np.concatenate([relative_miss(kind, table, x)[aimed] for x in versions])
    return _WEIGHTINGS[kind].miss_cost * np.maximum(misses - _MARGIN, 0)


def perturbed(points: Measurements, rng: np.random.Generator) -> Measurements:
    """Return the points, moved by their own errors and by an offset for each set."""
    moved = {kind: table.copy() for kind, table in points.items()}
    for kind, table in moved.items():
        if "loadings" in table.colnames:
            loadings = np.array(table["loadings"])
            shift = loadings @ rng.standard_normal(loadings.shape[1])
        else:
            value, up, down = (np.array(table[x]) for x in ("value", "up", "down"))
            shift = rng.normal(0, (np.log1p(up / value) + down / value) / 2)
        for name in np.unique(table["set"]):
            shared = _SHARED.get(name, _WEIGHTINGS[kind].shared)
            shift[table["set"] == name] += rng.normal(0, shared)
        for name in ("value", "up", "down"):
            table[name] *= np.exp(shift)
    return moved
