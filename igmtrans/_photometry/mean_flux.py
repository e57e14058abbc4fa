"""The mean and covariance of many templates' band fluxes, as matrix products.

At each redshift, `BandWeights` gives a band as weights on the templates' nodes. The
covariance over sightlines is W C W^T. W holds a spectrum's mean flux by band and bin of
wavelength, and C is the covariance of T / <T> between those bins, which all spectra
share. Fluxes are f_nu in erg/s/cm^2/Hz at 10 pc.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._numerics import Curve, blocks
from .._parallel import Runner
from .._transmission.gas import relative_covariance
from .._transmission.layers import Layers
from .responses import Responses
from .weights import BandWeights

# Spectra on different grids are put on one until they hold this many values.
_STACK_SIZE = 2**23
# Redshifts in a task: enough to feed a matrix product, and fewer if their weights would
# be too many. Tasks do not depend on the workers, so neither do the results.
_REDSHIFTS, _WEIGHTS = 32, 2**22
# Up to this many spectra need no BLAS, whose rounding depends on the other redshifts.
_FEW_SPECTRA = 4
# Spectra whose covariance is found at once, so that W stays in the processor's cache.
_SPECTRA = 256


class Stack(NamedTuple):
    """Spectra on one rest-frame grid in Å, as photons/s/cm^2/Å in (spectra, nodes)."""

    wave: np.ndarray
    photons: np.ndarray


def _union(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the wavelengths of two grids; `a` itself if they are the same."""
    return a if a is b or np.array_equal(a, b) else np.union1d(a, b)


def stacks_of(spectra: Sequence[Curve]) -> Iterator[Stack]:
    """Yield runs of the spectra, each on a grid that has the nodes of all in it."""
    first, wave = 0, spectra[0].wave
    for i, spectrum in enumerate(spectra):
        joint = _union(wave, spectrum.wave)
        wider = joint.size > min(wave.size, spectrum.wave.size)
        if wider and joint.size * (i - first + 1) > _STACK_SIZE:
            yield _stack(spectra[first:i], wave)
            first, joint = i, spectrum.wave
        wave = joint
    yield _stack(spectra[first:], wave)


def _stack(spectra: Sequence[Curve], wave: np.ndarray) -> Stack:
    rows = [s.values if s.wave.size == wave.size else s.at(wave) for s in spectra]
    return Stack(wave, np.array(rows))


# Takes spectra, bands, gas and ascending redshifts. Returns an array whose first two
# axes are the spectrum and the redshift.
Task = Callable[[Stack, Responses, Layers, np.ndarray], np.ndarray]


def fill(
    out: np.ndarray,
    task: Task,
    stacks: Iterable[Stack],
    responses: Responses,
    layers: Layers,
    z: np.ndarray,
    runner: Runner | None = None,
    advance: Callable[[int], None] = lambda count: None,
) -> np.ndarray:
    """Fill and return `out`, as (spectra, redshifts, ...), with what a `task` gives.

    `z` is 1-D, and NaN where it is masked. `advance` is told of each stack's progress
    through the redshifts.
    """
    runner = runner or Runner(None, None)
    masked = np.isnan(z)
    out[:, masked] = np.nan
    # Each distinct redshift is done once, and neighbours use the same part of a table.
    order = np.argsort(z)[: z.size - np.count_nonzero(masked)]
    distinct, first, which = np.unique(z[order], return_index=True, return_inverse=True)
    bounds = np.append(first, order.size)
    done = 0
    for stack in stacks:
        own = out[done : done + len(stack.photons)]
        size = min(_REDSHIFTS, _WEIGHTS / (stack.wave.size * len(responses)))
        parts = list(blocks(distinct.size, size))
        tasks = ((stack, responses, layers, distinct[part]) for part in parts)
        for part, found in zip(parts, runner.map(task, tasks), strict=True):
            sources = slice(bounds[part.start], bounds[part.stop])
            own[:, order[sources]] = found[:, which[sources] - part.start]
            advance(int(sources.stop - sources.start))
        advance(z.size - order.size)
        done += len(stack.photons)
    return out


def through_gas(
    stack: Stack, responses: Responses, layers: Layers, z: np.ndarray
) -> np.ndarray:
    """Return the mean flux, as (spectra, redshifts, bands)."""
    return with_and_without_gas(stack, responses, layers, z, (True,))[..., 0]


def with_and_without_gas(
    stack: Stack,
    responses: Responses,
    layers: Layers,
    z: np.ndarray,
    through: tuple[bool, ...] = (True, False),
) -> np.ndarray:
    """Return `through_gas`, and beside it on a last axis the flux with no gas."""
    wave, photons = stack
    each = (BandWeights(wave, responses, layers, source) for source in z.tolist())
    if len(photons) <= _FEW_SPECTRA:
        return np.array([weights.fluxes(photons) for weights in each]).transpose(
            2, 0, 3, 1
        )
    runs = [[run for x in through for run in weights.on_nodes(x)] for weights in each]
    flux = np.array([_band_flux(photons, band) for band in zip(*runs, strict=True)])
    return flux.reshape(len(through), len(responses), -1, z.size).transpose(2, 3, 1, 0)


def _band_flux(
    photons: np.ndarray, runs: Sequence[tuple[int, np.ndarray]]
) -> np.ndarray:
    """Return one band's f_nu as (spectra, redshifts), from its weights at each."""
    low, high = min(i for i, _ in runs), max(i + w.size for i, w in runs)
    matrix = np.zeros((len(runs), high - low))
    for row, (first, weights) in zip(matrix, runs, strict=True):
        row[first - low :][: weights.size] = weights
    return photons[:, low:high] @ matrix.T


class _BinnedBand(NamedTuple):
    """The matrix from a spectrum's nodes to a band's mean flux in the bins it spans."""

    position: int
    bins: slice
    weights: csr_array


def covariance(
    stack: Stack, responses: Responses, layers: Layers, z: np.ndarray
) -> np.ndarray:
    """Return the covariance of the flux, as (spectra, redshifts, bands, bands)."""
    wave, photons = stack
    result = np.zeros((z.size, len(responses), len(responses), len(photons)))
    problems: list[tuple[list[_BinnedBand], np.ndarray]] = []
    for source in z.tolist():
        edges, shared = relative_covariance(
            layers.gas.absorbers, source, responses.blue
        )
        if not shared.size:
            problems.append(([], shared))
            continue
        weights = BandWeights(wave, responses, layers, source, edges / (1 + source))
        # One more bin holds the light that is redward of them all, and does not vary.
        bins = (edges[1:] / (1 + source)).searchsorted(weights.intervals.points)
        matrices = enumerate(weights.by_segment(bins, edges.size))
        bands = [_binned(i, x[:-1]) for i, x in matrices if x.indptr[-2]]
        problems.append((sorted(bands, key=lambda band: band.bins.start), shared))

    used = max((b.weights.shape[1] for own, _ in problems for b in own), default=0)
    for part in blocks(len(photons), _SPECTRA):
        by_node = np.ascontiguousarray(photons[part, :used].T)
        for out, (bands, shared) in zip(result, problems, strict=True):
            _contract(out[..., part], bands, shared, by_node)
    return np.moveaxis(result, -1, 0)


def _binned(position: int, weights: csr_array) -> _BinnedBand:
    """Return the band at `position`, less the bins and nodes that it does not use."""
    used = np.flatnonzero(np.diff(weights.indptr))
    bins = slice(int(used[0]), int(used[-1]) + 1)
    return _BinnedBand(position, bins, weights[bins, : weights.indices.max() + 1])


def _contract(
    out: np.ndarray, bands: list[_BinnedBand], shared: np.ndarray, by_node: np.ndarray
) -> None:
    """Put W C W^T in `out`, which has the shape (bands, bands, spectra).

    `shared` is C, `by_node` the photon fluxes as (nodes, spectra), and the `bands`
    ascend in their first bin.
    """
    fluxes = [band.weights @ by_node[: band.weights.shape[1]] for band in bands]
    for i, band in enumerate(bands):
        # The matrix is symmetric, so only this band and later ones are wanted.
        first, stop = band.bins.start, max(other.bins.stop for other in bands[i:])
        spread = shared[first:stop, band.bins] @ fluxes[i]
        for other, flux in zip(bands[i:], fluxes[i:], strict=True):
            own = spread[other.bins.start - first : other.bins.stop - first]
            value = np.einsum("bs,bs->s", own, flux)
            out[band.position, other.position] = value
            out[other.position, band.position] = value
