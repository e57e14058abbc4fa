"""Poisson processes of unit rate, one for each sightline."""

import numpy as np

from .._numerics import offsets_of
from .._random import stride, uniform

# Each point owns four random numbers: its gap, and three for its properties.
_NUMBERS = 4
# With fewer sightlines than this left, one point per step is mostly call overhead.
_CROWD = 1024
# Walks of this mean length are quicker to take one at a time.
_LONG = 1000


def poisson_points(
    counters: np.ndarray, length: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Walk from 0 to `length` in exponential gaps, once for each counter.

    The counts are exactly Poisson, and a shorter walk gives the first points of a
    longer one. `length` holds one value, or one for each counter.

    Returns
    -------
    counts, position, counter : ndarray
        The points of each walk, farthest first. ``uniform(counter, k)`` for k = 1, 2
        and 3 are free for a point's properties.
    """
    if counters.size and length.mean() > _LONG:
        return _one_at_a_time(counters, np.broadcast_to(length, counters.shape))
    return _side_by_side(counters, length)


def _enough_steps(length: float, deviations: float) -> int:
    """Return a number of steps that will most likely cover `length`."""
    length = max(length, 0)
    return int(length + deviations * length**0.5) + 4


def _one_at_a_time(
    counters: np.ndarray, length: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take each walk in turn, so that its arrays stay in the cache."""
    steps = np.empty(0, np.uint64)
    points, owned = [], []
    for counter, end in zip(counters, length.tolist(), strict=True):
        width = _enough_steps(end, 3)
        while True:
            if steps.size < width:
                steps = np.arange(width, dtype=np.uint64) * stride(_NUMBERS)
            grid = steps[:width] + counter
            path = uniform(grid)
            np.negative(np.log(path, out=path), out=path)
            np.cumsum(path, out=path)
            if not path[-1] < end:
                break
            width += _enough_steps(end - path[-1], 3)
        count = np.searchsorted(path, end)
        points.append(path[:count][::-1])
        owned.append(grid[:count][::-1])
    counts = np.array([walk.size for walk in points], np.intp)
    return counts, np.concatenate(points), np.concatenate(owned)


def _side_by_side(
    counters: np.ndarray, length: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take all the walks together, dropping each as it ends."""
    counts = np.zeros(counters.size, np.intp)
    walk = np.arange(counters.size)
    position = np.zeros(counters.size)
    shared = length.size == 1
    found: list[tuple[np.ndarray, int | np.ndarray, np.ndarray, np.ndarray]] = []
    rank = 0
    while walk.size:
        if walk.size >= _CROWD:
            position = position - np.log(uniform(counters))
            going = np.flatnonzero(position < length)
            walk, position = walk.take(going), position.take(going)
            counters = counters.take(going)
            found.append((walk, rank, position, counters))
            width = 1
            counts[walk] = rank + 1
        else:
            width = _enough_steps(float(np.max(length - position)), 2)
            steps = np.arange(width, dtype=np.uint64) * stride(_NUMBERS)
            grid = counters[:, None] + steps
            path = -np.log(uniform(grid))
            path[:, 0] += position
            np.cumsum(path, axis=1, out=path)
            inside = path < length.reshape(-1, 1)
            row, column = np.nonzero(inside)
            found.append((walk[row], rank + column, path[inside], grid[inside]))
            counts[walk] += inside.sum(axis=1)
            going = np.flatnonzero(inside[:, -1])
            walk, position, counters = walk[going], path[going, -1], counters[going]
        if not shared:
            length = length.take(going)
        counters = counters + stride(_NUMBERS * width)
        rank += width

    offsets = offsets_of(counts)
    last = offsets[1:] - 1
    points = np.empty(offsets[-1])
    owned = np.empty(offsets[-1], np.uint64)
    for walks, ranks, positions, starts in found:
        where = last.take(walks) - ranks
        points[where] = positions
        owned[where] = starts
    return counts, points, owned
