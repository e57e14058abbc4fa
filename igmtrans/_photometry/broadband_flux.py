"""Band fluxes behind broadband sightlines: mean fluxes in cells, times their ratios.

In a catalogue, the sources at one node of the lattice share everything but the mean
fluxes. Those are found at six redshifts across the node, and each source's flux is
interpolated between them. Where the six show that a band is not smooth enough, the span
is cut finer, and at last the source is integrated on its own.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from .._absorbers.draw import Draw
from .._absorbers.lattice import position_of, redshift_at
from .._absorbers.population import Population
from .._broadband.broadband_forest import node_of
from .._broadband.cell_curves import cell_of, warn_if_narrow
from .._numerics import blocks, cubic, groups, newton
from .._transmission.gas import Gas
from .band_integrals import Cells, Engine

# The blue end of a band is left out where it holds less than these shares of its mean
# flux, and of its flux with no gas.
_OF_MEAN, _OF_INTRINSIC = 1e-7, 1e-20
# The gas that a cell of wavelength depends on reaches this many cells further.
_MARGIN = 12
# Cells of all the sightlines that are worked on at once.
_BLOCK = 2**17

_LAYERS, _CUTS, _DEPTH = 6, 4, 3
# The step of a catalogue's grid in ln(wavelength).
_STEP = 2.0**-11
# The forest's mean is found at every so many nodes, and is cubic between them.
_STRIDE = 4
# Those nodes see the bands moved by less than this factor.
_REACH = 1.05
# The largest fourth difference allowed; across a kink the error is a third of it.
_ROUGH = 1.5e-3
# Past 10 mag of absorption, errors count against the unabsorbed flux.
_FAINT = 1e-4
# More spectra than this at once would take too much memory in a catalogue.
_SPECTRA = 16


class Sightlines(Protocol):
    """Sightlines that are drawn on demand, or are given."""

    @property
    def z(self) -> np.ndarray:
        """The redshifts of their sources."""

    def rows(self, rows: slice | np.ndarray) -> "Sightlines":
        """Return some of them."""

    def draw(self, z_min: float = 0.0) -> Draw:
        """Return their absorbers, at least down to `z_min`."""


def warn_of_narrow_bands(engine: Engine, z: np.ndarray) -> None:
    """Warn of each band that is too narrow for broadband sightlines to `z`."""
    for band, response in zip(engine.bands, engine.responses, strict=True):
        what, width = f"The band {band.name!r}", np.array([response.width])
        warn_if_narrow(what, band.wave[:1], width, float(z.max(initial=0)))


class CellWeights:
    """Mean fluxes by band, layer of redshift, spectrum and cell; `z` is the first."""

    def __init__(self, bands: Iterable[Cells], z: float, positive: np.ndarray) -> None:
        summed, intrinsic = [], []
        for band in bands:
            cell = cell_of((band.edges[:-1] + band.edges[1:]) / 2, z)
            starts = np.flatnonzero(np.diff(cell, prepend=-2))
            flux = np.add.reduceat(band.flux, starts, axis=-1)
            running = np.cumsum(np.abs(flux), axis=-1)
            least = _OF_MEAN * running[..., -1] + _OF_INTRINSIC * abs(band.intrinsic)
            flux[running < least[..., None]] = 0
            summed.append((cell[starts], flux))
            intrinsic.append(band.intrinsic)
        self.intrinsic = np.array(intrinsic)
        self._positive = positive
        # The first column is the light redward of every cell.
        columns = max(cell[0] for cell, _ in summed) + 2
        dense = np.zeros((*self.intrinsic.shape, columns))
        for weights, (cell, flux) in zip(dense, summed, strict=True):
            weights[..., cell + 1] = flux
        self._steady = dense[..., :1]
        varying = dense[..., 1:].reshape(self.intrinsic.size, columns - 1)
        self.cells = int(np.flatnonzero(varying.any(axis=0)).max(initial=-1)) + 1
        # Unlike BLAS, a sparse product adds in the same order for any sightlines.
        self._matrix = csr_array(varying[:, : self.cells])

    def z_min(self, z: float) -> float:
        """Return the redshift below which no gas matters."""
        return float(redshift_at(np.maximum(position_of(z) - self.cells - _MARGIN, 0)))

    def flux(self, ratios: np.ndarray) -> np.ndarray:
        """Return fluxes by band, layer, spectrum and sightline."""
        flux = self._matrix @ ratios[: self.cells].astype(float)
        flux = flux.reshape(*self.intrinsic.shape, ratios.shape[1]) + self._steady
        most = np.where(self._positive, self.intrinsic, np.inf)
        return np.minimum(flux, most[..., None], out=flux)


def exact_weights(
    engine: Engine, gas: Gas, bands: Sequence[int], z: float
) -> CellWeights:
    """Return the mean fluxes of some bands for a source at `z`."""
    found = (
        next(
            engine.integrate(
                gas, [i], np.array([z]), True, engine.grid(gas, i, z, False)
            )
        )
        for i in bands
    )
    return CellWeights(found, z, engine.positive)


def _ratios(gas: Gas, draw: Draw, z: np.ndarray, cells: int) -> np.ndarray:
    assert gas.absorbers is not None
    return Population(gas.absorbers).field(float(z.flat[0])).ratios(draw, z, cells)


class BroadbandView:
    """A source at one redshift behind broadband sightlines."""

    def __init__(self, engine: Engine, gas: Gas, z: float) -> None:
        self._gas, self._z = gas, np.array(z)
        self._weights = exact_weights(engine, gas, range(engine.shape[0]), z)
        self.intrinsic = self._weights.intrinsic[:, 0]
        self.z_min = self._weights.z_min(z)
        self.most_at_once = _BLOCK // (self._weights.cells + _MARGIN)

    def flux(self, draw: Draw) -> Sequence[np.ndarray]:
        """Return each band's flux: a row for each sightline, a column per spectrum."""
        ratios = _ratios(self._gas, draw, self._z, self._weights.cells)
        return [band[0].T for band in self._weights.flux(ratios)]


def broadband_catalogue(engine: Engine, gas: Gas, lines: Sightlines) -> np.ndarray:
    """Return fluxes with and without the IGM, by band, source and spectrum."""
    bands, spectra = engine.shape
    result = np.empty((2, bands, lines.z.size, spectra))
    for part in blocks(spectra, _SPECTRA):
        whole = part.stop - part.start == spectra
        some = engine if whole else Engine(engine.spectra[part], engine.bands)
        mean = _ForestMean(some, gas)
        for node, members in groups(node_of(lines.z)):
            at_node = _Node(some, gas, mean, node)
            for block in blocks(members.size, at_node.most_at_once):
                rows = members[block]
                result[:, :, rows, part] = at_node.flux(lines.rows(rows))
    return result


class _Node:
    """The sources whose position on the lattice rounds to one node."""

    def __init__(
        self, engine: Engine, gas: Gas, mean: "_ForestMean", node: float
    ) -> None:
        self._mean = mean
        self._engine, self._gas, self._node = engine, gas, node
        self._bands = tuple(range(engine.shape[0]))
        self._span = max(node - 0.5, 0), node + 0.5
        self._layers = lru_cache(maxsize=64)(self._make_layers)
        self._weights = self._layers(self._bands, *self._span)[0]
        # A finer span can reach a little further into the blue.
        self._cells = self._weights.cells + 2
        self.most_at_once = 8 * _BLOCK // (self._cells + _MARGIN)

    def flux(self, lines: Sightlines) -> np.ndarray:
        """Return what `broadband_catalogue` does, for these sources."""
        draw = lines.draw(self._weights.z_min(float(redshift_at(np.array(self._node)))))
        ratios = _ratios(self._gas, draw, lines.z, self._cells)
        return self._refined(self._bands, self._span, lines.z, ratios, _DEPTH)

    def _refined(
        self,
        bands: tuple[int, ...],
        span: tuple[float, float],
        z: np.ndarray,
        ratios: np.ndarray,
        depth: int,
    ) -> np.ndarray:
        if not depth:
            return self._exact(bands, z, ratios)
        weights, line = self._layers(bands, *span)
        flux = weights.flux(_padded(ratios, weights.cells))
        free = np.broadcast_to(weights.intrinsic[..., None], flux.shape)
        # By layer, with or without the IGM, band, source and spectrum.
        values = np.stack([flux, free]).transpose(2, 0, 1, 4, 3)
        place = (position_of(z) - span[0]) / (span[1] - span[0])
        found, ripple = newton(values, (_LAYERS - 1) * place[:, None])
        scale = np.maximum(np.abs(found), _FAINT * np.abs(found[1]))
        # An emission line traces ripples in the band that are finer than a step.
        rough = (ripple * (1 + 6 * line[:, None]) > _ROUGH * scale).any(axis=(0, 3))
        # Interpolation must turn neither darkness nor absorption into light.
        np.copyto(found[0], np.clip(found[0], 0, found[1]), where=self._engine.positive)
        cuts = np.linspace(*span, _CUTS + 1).tolist()
        piece = np.clip(place * _CUTS, 0, _CUTS - 1).astype(int)
        for i, band in enumerate(bands):
            left = np.flatnonzero(rough[i])
            for number, rows in groups(piece[left]):
                finer, own = (cuts[int(number)], cuts[int(number) + 1]), left[rows]
                again = self._refined((band,), finer, z[own], ratios[:, own], depth - 1)
                found[:, i, own] = again[:, 0]
        return found

    def _exact(
        self, bands: tuple[int, ...], z: np.ndarray, ratios: np.ndarray
    ) -> np.ndarray:
        found = np.empty((2, len(bands), z.size, self._engine.shape[1]))
        for source, rows in groups(z):
            weights = exact_weights(self._engine, self._gas, bands, source)
            flux = weights.flux(_padded(ratios[:, rows], weights.cells))
            found[0][:, rows] = flux[:, 0].transpose(0, 2, 1)
            found[1][:, rows] = weights.intrinsic
        return found

    def _make_layers(
        self, bands: tuple[int, ...], low: float, high: float
    ) -> tuple[CellWeights, np.ndarray]:
        """Return weights across a span, and the share of each band in its top cell."""
        positions = np.linspace(low, high, _LAYERS)
        z = redshift_at(positions)
        terms = self._gas._replace(absorbers=None)
        engine, shrink = self._engine, (1 + z[0]) / (1 + z)
        jumps = np.concatenate([engine.responses[i].jumps for i in bands])
        moving = [
            np.append(terms.steep.breaks(x, False), jumps) * ratio
            for x, ratio in zip(z.tolist(), shrink, strict=True)
        ]
        blue = min(engine.bands[i].wave[0] for i in bands) * shrink[-1]
        red = max(engine.bands[i].wave[-1] for i in bands)
        knots = engine.knots * (1 + z[0]), np.concatenate(moving)
        edges = self._gas.grid(blue, red, z[0], False, *knots, step=_STEP)
        edges = terms.refined(edges, z)
        rest = (edges[:-1] + edges[1:]) / (2 + 2 * z[0])
        clear = np.exp(-self._mean.depths(self._node, rest, positions))[:, None]
        found, line = [], []
        for band in engine.integrate(terms, bands, z, False, edges):
            flux = (
                band.flux * clear[..., slice(*edges.searchsorted(band.edges[[0, -1]]))]
            )
            light = np.abs(flux[_LAYERS // 2])
            line.append(light.max(axis=-1) / (light.sum(axis=-1) + 1e-300))
            found.append(band._replace(flux=flux))
        return CellWeights(found, z[0], self._engine.positive), np.array(line)


class _ForestMean:
    """The forest's mean depth, which at one rest wavelength is smooth in redshift."""

    def __init__(self, engine: Engine, gas: Gas) -> None:
        self._gas = gas._replace(terms=())
        self._blue = min(band.wave[0] for band in engine.bands) / _REACH
        self._red = max(band.wave[-1] for band in engine.bands) * _REACH
        self._at = lru_cache(maxsize=8)(self._tabulate)

    def _tabulate(self, node: float) -> tuple[np.ndarray, np.ndarray]:
        z = redshift_at(np.array([node]))
        wave = self._gas.grid(self._blue, self._red, z[0], True)
        return wave / (1 + z), self._gas.depth(wave, z, True)[0]

    def depths(
        self, node: float, rest: np.ndarray, positions: np.ndarray
    ) -> np.ndarray:
        """Return it at `rest` wavelengths, for sources at `positions` near a node."""
        first = max(node // _STRIDE - 1, 0)
        total = np.zeros((positions.size, rest.size))
        for i, share in enumerate(cubic(np.eye(4), positions / _STRIDE - first)):
            total += share[:, None] * np.interp(rest, *self._at(_STRIDE * (first + i)))
        return np.maximum(total, 0)


def _padded(ratios: np.ndarray, cells: int) -> np.ndarray:
    """Return at least `cells` rows; those added hold next to none of the light."""
    return np.pad(ratios, ((0, max(cells - len(ratios), 0)), (0, 0)))
