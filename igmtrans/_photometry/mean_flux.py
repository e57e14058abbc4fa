"""Mean fluxes of many spectra at many redshifts, as matrix products."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from .._numerics import blocks
from .._parallel import Runner
from .._transmission.gas import Gas
from .band_weights import Pieces, Weigher
from .linear_curves import Response, Stack

# Redshifts in a task: enough to feed a matrix product, and fewer if their weights would
# be too many. Tasks do not depend on the workers, so neither do the results.
_REDSHIFTS, _WEIGHTS = 32, 2**22
# Up to this many spectra need no BLAS, whose rounding depends on the other redshifts.
_FEW_SPECTRA = 4

Task = Callable[[Weigher, np.ndarray, np.ndarray], np.ndarray]


def fill(
    out: np.ndarray,
    task: Task,
    stacks: Iterable[Stack],
    responses: Sequence[Response],
    gas: Gas,
    z: np.ndarray,
    runner: Runner | None = None,
    advance: Callable[[int], None] = lambda count: None,
) -> np.ndarray:
    """Fill and return `out`, by spectrum and redshift, with what a `task` gives.

    `z` is 1-D, and NaN where it is masked. `advance` is told of each stack's progress
    through the redshifts.
    """
    runner = runner or Runner(None, None)
    masked = np.isnan(z)
    out[:, masked] = np.nan
    # Each distinct redshift is done once, and neighbours share their rows of a table.
    order = np.argsort(z)[: z.size - np.count_nonzero(masked)]
    distinct, first, which = np.unique(z[order], return_index=True, return_inverse=True)
    bounds = np.append(first, order.size)
    done = 0
    for wave, photons in stacks:
        weigher, own = Weigher(responses, gas, wave), out[done : done + len(photons)]
        size = min(_REDSHIFTS, _WEIGHTS / (wave.size * len(responses)))
        parts = list(blocks(distinct.size, size))
        tasks = ((weigher, photons, distinct[part]) for part in parts)
        for part, found in zip(parts, runner.map(task, tasks), strict=True):
            sources = slice(bounds[part.start], bounds[part.stop])
            own[:, order[sources]] = found[:, which[sources] - part.start]
            advance(int(sources.stop - sources.start))
        advance(z.size - order.size)
        done += len(photons)
    return out


def through_gas(weigher: Weigher, photons: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return the mean f_nu in erg/s/cm^2/Hz at 10 pc, by spectrum, `z` and band."""
    bands = zip(*map(weigher.pieces, z.tolist()), strict=True)
    return np.stack([_weighed(photons, band, True) for band in bands], axis=-1)


def with_and_without_gas(
    weigher: Weigher, photons: np.ndarray, z: np.ndarray
) -> np.ndarray:
    """Return `through_gas`, and beside it on a last axis the flux with no gas."""
    result = np.empty((len(photons), z.size, len(weigher.responses), 2))
    for i, band in enumerate(zip(*map(weigher.pieces, z.tolist()), strict=True)):
        result[:, :, i, 0] = result[:, :, i, 1] = _weighed(photons, band, True)
        if any((pieces.clear != 1).any() for pieces in band):
            result[:, :, i, 1] = _weighed(photons, band, False)
    return result


def _weighed(photons: np.ndarray, band: Sequence[Pieces], absorbed: bool) -> np.ndarray:
    """Return the flux in one band, by spectrum and redshift."""
    runs = [(int(pieces.row[0]), pieces.weights(absorbed)) for pieces in band]
    if len(photons) <= _FEW_SPECTRA:
        sums = [(photons[:, i : i + w.size] * w).sum(axis=1) for i, w in runs]
        return np.transpose(sums)
    low, high = min(i for i, _ in runs), max(i + w.size for i, w in runs)
    matrix = np.zeros((len(runs), high - low))
    for row, (first, weights) in zip(matrix, runs, strict=True):
        row[first - low :][: weights.size] = weights
    return photons[:, low:high] @ matrix.T
