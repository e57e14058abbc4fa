"""A run cut into tasks, whose results do not depend on where the cuts fall."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import prod

import numpy as np

from .._absorbers.draw import Draw
from .._absorbers.population import ROUNDED_LIMIT
from .._numerics import blocks
from .._parallel import Runner
from .._sightlines.sampling import Request
from .._transmission.gas import Gas
from .band_integrals import Engine
from .broadband_catalogue import broadband_catalogue
from .broadband_flux import warn_of_narrow_bands
from .redshift_lattice import catalogue_flux
from .single_redshift import View, view_of

# Sizes, in absorbers, of a step and of a task. With smaller steps, threads spend their
# time handing over Python's lock.
_BLOCK, _TASK = 2**18, 2**21


@dataclass(frozen=True)
class Given:
    """Sightlines that are already drawn, in the shape of a `Request`."""

    z: np.ndarray
    absorbers: Draw

    def __len__(self) -> int:
        return self.absorbers.counts.size

    @property
    def load(self) -> float:
        """The mean number of absorbers on a sightline."""
        return self.absorbers.z.size / max(len(self), 1)

    def rows(self, rows: slice | np.ndarray) -> "Given":
        """Return some of the sightlines."""
        return Given(self.z[rows] if self.z.ndim else self.z, self.absorbers.rows(rows))

    def draw(self, z_min: float = 0.0) -> Draw:
        """Return the absorbers."""
        return self.absorbers


Source = Request | Given


def magnitudes(flux: np.ndarray) -> np.ndarray:
    """Return AB magnitudes: +inf for no flux, and NaN for less."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return -2.5 * np.log10(np.ascontiguousarray(flux)) - 48.6


def _one_redshift(view: View, source: Source) -> np.ndarray:
    bands, spectra = view.intrinsic.shape
    result = np.empty((spectra, bands, len(source)))
    size = min(_BLOCK / (1 + source.load), view.most_at_once)
    for rows in blocks(len(source), size):
        for band, flux in enumerate(view.flux(source.rows(rows).draw(view.z_min))):
            result[:, band, rows] = magnitudes(flux).T
    return result


def _catalogue(engine: Engine, gas: Gas, source: Source) -> tuple[np.ndarray, ...]:
    if gas.is_broadband:
        return tuple(map(magnitudes, broadband_catalogue(engine, gas, source)))
    # The margin allows for a lattice node that lies above the source.
    blue = 0.98 * min(band.wave[0] for band in engine.bands)
    draw = source.draw(max(blue / ROUNDED_LIMIT - 1, 0))
    return tuple(map(magnitudes, catalogue_flux(engine, gas, source.z, draw)))


class Job:
    """AB magnitudes at 10 pc behind sightlines, for every spectrum and band."""

    def __init__(
        self, engine: Engine, gas: Gas, runner: Runner, chunk_size: int | None
    ) -> None:
        self._engine, self._gas = engine, gas
        self._runner, self._chunk_size = runner, chunk_size

    def _parts(self, source: Source) -> Iterator[slice]:
        if self._chunk_size is not None:
            return blocks(len(source), self._chunk_size)
        # A line costs far more than an edge, and a catalogue needs room to work in.
        weight = source.load * (16 if self._gas.is_resolved else 1)
        weight += prod(self._engine.shape) * (5 if source.z.ndim else 1)
        most = _TASK / weight
        if self._runner.workers > 1:
            share = len(source) / (4 * self._runner.workers)
            most = min(most, max(share, most / 32))
        return blocks(len(source), most)

    def run(
        self, source: Source, advance: Callable[[int], None]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return magnitudes with and without the IGM, by spectrum, band and source."""
        bands, spectra = self._engine.shape
        result = np.empty((spectra, bands, len(source)))
        parts = list(self._parts(source))
        if self._gas.is_broadband:
            warn_of_narrow_bands(self._engine, source.z)
        if not source.z.ndim:
            view = view_of(self._engine, self._gas, float(source.z))
            tasks = ((view, source.rows(part)) for part in parts)
            for part, found in zip(
                parts, self._runner.map(_one_redshift, tasks), strict=True
            ):
                result[..., part] = found
                advance(part.stop - part.start)
            return result, magnitudes(view.intrinsic).T[..., None]

        # Neighbours in redshift share their tables.
        order, intrinsic = np.argsort(source.z), np.empty_like(result)
        sorted_tasks = ((self._engine, self._gas, source.rows(order[p])) for p in parts)
        for part, pair in zip(
            parts, self._runner.map(_catalogue, sorted_tasks), strict=True
        ):
            for whole, values in zip((result, intrinsic), pair, strict=True):
                whole[..., order[part]] = np.moveaxis(values, -1, 0)
            advance(part.stop - part.start)
        return result, intrinsic
