"""The covariance of T / <T> between the cells of broadband sightlines."""

import numpy as np

from .._absorbers.patches import patch_loads
from . import variates
from .cell_field import OVERLAP_LAW, Plan
from .cell_gas import PLACES

# Where ln(1 + relative variance) exceeds this, next to no light gets through.
_MOST = 200.0
# Terms of the series for patches, and the least share of the rates that a rank holds.
_TERMS, _LEAST_RANK = 8, 1e-4


def covariance(plan: Plan) -> np.ndarray:
    """Return the covariance of `Plan.ratios`, which is positive semi-definite.

    Independent parts add in ln(1 + covariance), and each adds a Gram matrix.
    """
    joint = _thick(plan)
    if plan.clustering is not None:
        depths = plan.patched_depths()
        loads = np.maximum(patch_loads(plan.clustering, plan.source, depths), 0)
        share = loads / (1 + loads)
        # Light comes mostly through thin patches, where thick absorbers are fewer.
        fewer = 1 - (loads * share).sum(axis=0) / np.maximum(depths.sum(axis=0), 1e-300)
        joint *= np.multiply.outer(fewer, fewer)
        for n in range(1, _TERMS + 1):
            power = share**n
            joint += power.T @ power / n
    for spread in np.sqrt(plan.path.thin["log_variance"]).transpose(1, 0, 2):
        rows = plan.channels_spread_out(spread)
        joint += rows.T @ rows
    joint[np.diag_indices_from(joint)] += variates.log_variance(
        OVERLAP_LAW, plan.overlap
    )
    shrink = np.sqrt(_MOST / np.maximum(joint.diagonal(), _MOST))
    return np.expm1(joint * np.multiply.outer(shrink, shrink))


def _thick(plan: Plan) -> np.ndarray:
    """Sum, over absorbers, the product of the fractions removed in two cells."""
    from scipy.linalg import toeplitz  # slow to import

    size, near = plan.size, plan.path.near
    removed = -np.expm1(-plan.gas.depths[..., :size]).reshape(-1, size)
    rates = np.tile(plan.path.thick / PLACES, PLACES)
    rates[: near.shape[1]] += np.hstack(list(near))
    if not rates.any():
        return np.zeros((size, size))
    # The rates are a few products of a function of the cell and one of the class.
    totals = np.maximum(rates.sum(axis=0), 1e-300)
    shares = rates / totals
    strength, by_cell = np.linalg.eigh(shares @ shares.T)
    first, second = np.triu_indices(size)
    upper = np.zeros((size, size))
    for rank in np.flatnonzero(strength > _LEAST_RANK**2 * strength[-1]):
        pair = (removed.T * (by_cell[:, rank] @ rates)) @ removed
        # Moving an absorber moves both cells, so the sum runs along diagonals.
        diagonals = np.zeros((size, size))
        diagonals[first, second - first] = pair[first, second]
        weights = np.pad(by_cell[:, rank], (0, size - len(rates)))
        upper += toeplitz(weights, np.zeros(size)) @ diagonals
    joint = np.empty((size, size))
    joint[first, second] = joint[second, first] = upper[first, second - first]
    return joint
