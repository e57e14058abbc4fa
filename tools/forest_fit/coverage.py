"""How many unfitted measurements lie within the range of a preset's ensemble.

Sampling each member would take long, and its noise would widen the range. So a member's
prediction is the preset's own, moved by the difference between the two in closed form.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy.stats import norm

import igmtrans as igm

from .predictions import Prediction, predict


def within_range(point: Prediction, members: np.ndarray) -> np.ndarray:
    """Tell which measurements lie in the central 95% of `members` plus their errors.

    `members` holds predictions, with shape (members, measurements).
    """
    below = norm.cdf(np.array(point.measured), members, np.array(point.error))
    return abs(below.mean(axis=0) - 0.5) < 0.475


def coverage(
    model: igm.IGMTransmission,
    members: Sequence[igm.IGMTransmission],
    sampled: Sequence[Prediction],
    folder: Path,
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each name and `within_range`, for the `sampled` predictions of `model`.

    Measurements that come without errors are left out.
    """
    own, *others = (
        {each.name: np.array(each.model) for each in predict(x, folder, None, 0)}
        for x in (model, *members)
    )
    for point in sampled:
        if np.isnan(point.error).any():
            continue
        centre, each = own[point.name], np.array([x[point.name] for x in others])
        found = np.array(point.model)
        moved = found + each - centre if point.is_color else found * each / centre
        yield point.name, within_range(point, moved)
