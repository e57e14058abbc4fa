"""Which route serves a run, and how the run is cut into tasks for workers.

No result depends on where a run is cut, or on where its tasks run. Fluxes are the
band-averaged f_nu in erg/s/cm^2/Hz at 10 pc.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .. import _checks
from .._config import check_limit
from .._errors import Remedy
from .._layers.draw import Draw
from .._layers.factor import BandSums
from .._numerics import blocks
from .._parallel import Runner
from .._sightlines.sampling import DrawnSightlines, SightlineSource
from .._transmission.layers import Layers
from .integrator import BandIntegrator
from .weights import BandWeights

# Sizes, in absorbers, of a block and of a task. With smaller blocks, threads spend
# their time handing over Python's lock.
_BLOCK, _TASK = 2**18, 2**21

# Is told how many more sightlines are done.
Advance = Callable[[int], None]


def no_sightlines(z: np.ndarray) -> DrawnSightlines:
    """Return sources at `z`, of any shape, that are seen through the mean IGM."""
    return DrawnSightlines(z.ravel(), Draw.empty(z.size))


def check_size(z: Any, n: int, fluxes: int, advice: str | Remedy) -> None:
    """Refuse so many `fluxes` for each of `n` sources at a user's `z`, if too many."""
    if isinstance(z, list | tuple | range) or bool(getattr(z, "ndim", 0)):
        # A catalogue also holds its magnitudes with no IGM, and sorts its redshifts.
        check_limit("max_array_size", n * 2.0 * fluxes, "magnitudes", advice, 6.0 * n)
    else:
        check_limit("max_array_size", float(n) * fluxes, "magnitudes", advice)


class Job:
    """A user's choice of workers and of the size of their tasks."""

    def __init__(
        self, workers: int | None = None, executor: Any = None, size: int | None = None
    ) -> None:
        self.chunk_size = None if size is None else _checks.count(size, "chunk_size")
        self.runner = Runner(workers, executor)

    def template_fluxes(
        self,
        integrator: BandIntegrator,
        spectra: np.ndarray,
        sightlines: SightlineSource,
        advance: Advance,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each spectrum's flux behind every sightline, and with no IGM.

        Both have the shape (spectra, bands, sightlines), and are NaN where the redshift
        is. Sightlines to one redshift share one flux with no IGM.
        """
        z, n, layers = sightlines.z, len(sightlines), integrator.layers
        flux = np.empty((len(spectra), len(integrator.responses), n))
        parts = list(self._tasks(sightlines, layers, flux.shape[0] * flux.shape[1]))
        # Adaptive quadrature is quicker on a span's few intervals, even at one
        # redshift.
        prefers_span = (
            layers.factor.suits_spans and not layers.factor.is_piecewise_smooth
        )
        if not (z.ndim or (prefers_span and n) or not np.isfinite(spectra).all()):
            weights = BandWeights(
                integrator.wave, integrator.responses, layers, float(z)
            )
            sums, intrinsic = weights.band_sums(spectra * integrator.scale)
            tasks = ((sums, layers, sightlines.rows(part)) for part in parts)
            for part, found in zip(parts, self.runner.map(_summed, tasks), strict=True):
                flux[..., part] = found
                advance(part.stop - part.start)
            return flux, intrinsic[..., None]

        # Neighbours in redshift share their tables, and so their task.
        order, intrinsic = np.argsort(np.broadcast_to(z, n)), np.empty_like(flux)
        jobs = ((integrator, spectra, sightlines.rows(order[part])) for part in parts)
        results = self.runner.map(BandIntegrator.of_templates, jobs)
        for part, found in zip(parts, results, strict=True):
            flux[..., order[part]], intrinsic[..., order[part]] = found
            advance(part.stop - part.start)
        return flux, intrinsic if z.ndim else intrinsic[..., :1].copy()

    def _tasks(
        self, sightlines: SightlineSource, layers: Layers, outputs: int
    ) -> Iterator[slice]:
        """Return the rows of each task, given the number of fluxes for each."""
        if self.chunk_size is not None:
            return blocks(len(sightlines), self.chunk_size)
        # A Voigt profile costs far more than a Lyman limit, and a catalogue needs room
        # to work in.
        cost = sightlines.mean_count * (1 if layers.factor.suits_spans else 16)
        most = _TASK / (cost + outputs * (5 if sightlines.z.ndim else 1))
        if self.runner.workers > 1:
            share = len(sightlines) / (4 * self.runner.workers)
            most = min(most, max(share, most / 32))
        return blocks(len(sightlines), most)


def _summed(sums: BandSums, layers: Layers, sightlines: SightlineSource) -> np.ndarray:
    """Return the fluxes behind sightlines to one source, drawn a block at a time."""
    blue = sums.blue * (1 + float(sightlines.z))
    size = min(_BLOCK / (1 + sightlines.mean_count), sums.most_at_once)
    parts = (sightlines.rows(rows) for rows in blocks(len(sightlines), size))
    return np.concatenate([sums(layers.draw(part, blue)) for part in parts], axis=-1)
