"""A cell's thin gas, reduced to two random numbers.

The first sets its Ly-alpha, and as much of its other lines and its continuum as goes
with that. The second sets the rest of its continuum, and what goes with that.
"""

import numpy as np

from .._absorbers.kernels import EDGE_OFFSET
from .._numerics import groups
from . import variates
from .line_statistics import GROUPS, Moments

# The first offset whose cell lies wholly in the Lyman continuum. The last group of
# lines is in the cell before, of which this share is continuum.
CONTINUUM = int(GROUPS[-1]) + 1
_EDGE_SHARE = CONTINUUM - 0.5 - EDGE_OFFSET
_TINY = 1e-300


def cell_type(lags: int) -> np.dtype:
    """Return what is kept of a cell. Channels are the groups, then the continuum."""
    channels = GROUPS.size + 1
    return np.dtype(
        [
            # The law of each number, and the depth that it adds in each channel.
            ("law", np.intp, 2),
            ("scale", float, (2, channels)),
            # What the `variates` functions of these names give, for both together.
            ("log_mean", float, GROUPS.size),
            ("log_variance", float, (2, channels)),
            # The effective depth in each channel.
            ("depth", float, channels),
            # By group and lag, c of the thin gas and of thicker, narrow lines.
            ("overlap", np.float32, (GROUPS.size, lags)),
            # The part of that which sightlines have with no further noise.
            ("covered", float, GROUPS.size),
        ]
    )


def thin_cells(moments: Moments, narrow: np.ndarray, step: float) -> np.ndarray:
    """Return a record for each cell; `narrow` is c of the thicker lines."""
    cells = np.zeros(len(narrow), cell_type(narrow.shape[-1]))
    own, with_alpha = (
        np.maximum(np.log1p(step * np.expm1(c).sum(axis=-1)), 0)
        for c in (moments.own, moments.with_alpha)
    )
    # The first two columns of a Cholesky factor, pivoting on Ly-alpha and the limit.
    alpha = np.sqrt(own[:, :1]) + _TINY
    first = np.minimum(with_alpha / alpha, np.sqrt(own))
    variance = np.maximum(moments.limit_variance[:, None], 0)
    first_limit = np.clip(moments.with_limit[:, :1] / alpha, 0, np.sqrt(variance))
    second_limit = np.sqrt(np.maximum(variance - first_limit**2, 0)) + _TINY
    second = (moments.with_limit - first * first_limit).clip(0)
    second = np.minimum(second, second_limit * np.sqrt((own - first**2).clip(0)))
    spreads = np.stack(
        [
            np.hstack([first, first_limit]),
            np.hstack([second / second_limit, second_limit]),
        ],
        axis=1,
    )
    cells["depth"] = np.column_stack([moments.depth, moments.limit])
    for values in (spreads, cells["depth"]):
        values[..., -2] += _EDGE_SHARE * values[..., -1]

    # Gas cannot have a negative depth, which bounds how symmetric a law may be.
    room = moments.depth[:, 0] / alpha[:, 0]
    rest = moments.limit - room * first_limit[:, 0]
    rooms = room, np.minimum(rest / second_limit[:, 0], 1e3)
    cells["law"] = laws = variates.law_above(np.column_stack(rooms))
    flat = spreads.reshape(laws.size, -1)
    for law, rows in groups(laws.ravel()):
        flat[rows] = variates.scale_for(int(law), flat[rows])
    cells["scale"] = scales = flat.reshape(spreads.shape)
    means = variates.log_mean(laws[..., None], scales)
    cells["log_mean"] = means[..., :-1].sum(axis=1)
    doubled = variates.log_mean(laws[..., None], 2 * scales)
    cells["log_variance"] = np.maximum(doubled - 2 * means, 0)
    cells["overlap"] = moments.own + narrow
    cells["covered"] = cells["log_variance"][..., :-1].sum(axis=1)
    cells["covered"] += step * narrow.sum(axis=-1)
    return cells
