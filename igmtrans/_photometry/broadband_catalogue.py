"""Fluxes of sources that each have their own redshift, behind broadband sightlines.

The sources at one node of the lattice share everything but the mean fluxes.
Those are found at six redshifts across the node, and each source's flux is
interpolated between them. Where the six show that a band is not smooth enough, the span
is cut finer, and at last the source is integrated on its own.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import Protocol

import numpy as np

from .._absorbers.draw import Draw
from .._absorbers.lattice import CELL, position_of, redshift_at
from .._absorbers.population import Population
from .._broadband.broadband_forest import node_of
from .._numerics import blocks, cubic, groups, newton
from .._transmission.gas import Gas
from .band_integrals import Engine
from .broadband_flux import BroadbandView, CellWeights, exact_weights, ratios_of
from .coverage import FAINT
from .narrow_features import may_hide, unseen_flux

_LAYERS, _CUTS, _DEPTH = 6, 4, 3
# The step of a catalogue's grid in ln(wavelength).
_STEP = 2.0**-11
# A smooth forest's mean is found at every so many nodes, and is cubic between them.
_STRIDE = 4
# Those nodes see the bands moved by less than this factor.
_REACH = 1.05
# The largest fourth difference allowed; across a kink the error is a third of it.
_ROUGH = 1.5e-3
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


def broadband_catalogue(engine: Engine, gas: Gas, lines: Sightlines) -> np.ndarray:
    """Return fluxes with and without the IGM, by band, ascending z and spectrum."""
    bands, spectra = engine.shape
    result = np.empty((2, bands, lines.z.size, spectra))
    if gas.has_foreground_lines:
        for z, rows in groups(lines.z):
            view = BroadbandView(engine, gas, z)
            result[0][:, rows] = view.flux(lines.rows(rows).draw(view.z_min))
            result[1][:, rows] = view.intrinsic[:, None]
        return result
    for part in blocks(spectra, _SPECTRA):
        whole = part.stop - part.start == spectra
        some = engine if whole else Engine(engine.spectra[part], engine.bands)
        mean = _ForestMean(some, gas)
        unseen = _unseen(some, range(bands), 1, lines.z)
        for node, members in groups(node_of(lines.z)):
            at_node = _Node(some, gas, mean, node)
            for block in blocks(members.size, at_node.most_at_once):
                rows = members[block]
                found = at_node.flux(lines.rows(rows), unseen[:, :, rows])
                result[:, :, rows, part] = found
    return result


def _unseen(
    engine: Engine, bands: Iterable[int], span: float, z: np.ndarray
) -> np.ndarray:
    """Return each band's `unseen_flux`, for layers across a `span` of cells."""
    step = CELL * span / (_LAYERS - 1)
    cells = (np.log1p(z) // step).astype(int)
    responses = (engine.responses[i] for i in bands)
    return np.array([unseen_flux(engine.spectra, r, step, cells) for r in responses])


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
        self.most_at_once = 8 * self._weights.most_at_once

    def flux(self, lines: Sightlines, unseen: np.ndarray) -> np.ndarray:
        """Return what `broadband_catalogue` does, for these sources."""
        draw = lines.draw(self._weights.z_min(float(redshift_at(np.array(self._node)))))
        ratios = ratios_of(self._gas, draw, lines.z, self._cells)
        return self._refined(self._bands, self._span, lines.z, ratios, _DEPTH, unseen)

    def _refined(
        self,
        bands: tuple[int, ...],
        span: tuple[float, float],
        z: np.ndarray,
        ratios: np.ndarray,
        depth: int,
        unseen: np.ndarray | None = None,
    ) -> np.ndarray:
        if not depth:
            return _exact(self._engine, self._gas, bands, z, ratios)
        if unseen is None:
            unseen = _unseen(self._engine, bands, _CUTS ** (depth - _DEPTH), z)
        weights, line = self._layers(bands, *span)
        flux = weights.flux(_padded(ratios, weights.cells))
        free = np.broadcast_to(weights.intrinsic[..., None], flux.shape)
        # By layer, with or without the IGM, band, source and spectrum.
        values = np.stack([flux, free]).transpose(2, 0, 1, 4, 3)
        place = (position_of(z) - span[0]) / (span[1] - span[0])
        found, ripple = newton(values, (_LAYERS - 1) * place[:, None])
        scale = np.maximum(np.abs(found), FAINT * np.abs(found[1]))
        # An emission line traces ripples in the band that are finer than a step.
        rough = (ripple * (1 + 6 * line[:, None]) > _ROUGH * scale).any(axis=(0, 3))
        # Interpolation must turn neither darkness nor absorption into light.
        np.copyto(found[0], np.clip(found[0], 0, found[1]), where=self._engine.positive)
        cuts = np.linspace(*span, _CUTS + 1).tolist()
        piece = np.clip(place * _CUTS, 0, _CUTS - 1).astype(int)
        for i, band in enumerate(bands):
            left = np.flatnonzero(rough[i] | may_hide(unseen[i], *np.abs(found[:, i])))
            for number, rows in groups(piece[left]):
                finer, own = (cuts[int(number)], cuts[int(number) + 1]), left[rows]
                again = self._refined((band,), finer, z[own], ratios[:, own], depth - 1)
                found[:, i, own] = again[:, 0]
        return found

    def _make_layers(
        self, bands: tuple[int, ...], low: float, high: float
    ) -> tuple[CellWeights, np.ndarray]:
        """Return weights across a span, and the share of each band in its top cell."""
        positions = np.linspace(low, high, _LAYERS)
        z = redshift_at(positions)
        terms = self._gas._replace(absorbers=None)
        engine = self._engine
        edges = engine.shared_grid(self._gas, bands, z, _STEP)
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


def _exact(
    engine: Engine, gas: Gas, bands: tuple[int, ...], z: np.ndarray, ratios: np.ndarray
) -> np.ndarray:
    """Return what `_Node.flux` does, with weights made for each source."""
    found = np.empty((2, len(bands), z.size, engine.shape[1]))
    for source, rows in groups(z):
        weights = exact_weights(engine, gas, bands, source)
        flux = weights.flux(_padded(ratios[:, rows], weights.cells))
        found[0][:, rows] = flux[:, 0].transpose(0, 2, 1)
        found[1][:, rows] = weights.intrinsic
    return found


class _ForestMean:
    """The forest's mean depth, interpolated in redshift if it is smooth in that."""

    def __init__(self, engine: Engine, gas: Gas) -> None:
        self._gas = gas._replace(terms=())
        self._blue = min(band.wave[0] for band in engine.bands) / _REACH
        self._red = max(band.wave[-1] for band in engine.bands) * _REACH
        assert gas.absorbers is not None
        self._smooth = Population(gas.absorbers).evolves_smoothly()
        self._at = lru_cache(maxsize=8)(self._tabulate)

    def _tabulate(self, node: float) -> tuple[np.ndarray, np.ndarray]:
        z = redshift_at(np.array([node]))
        wave = self._gas.grid(self._blue, self._red, z[0], True)
        return wave / (1 + z), self._gas.depth(wave, z, True)[0]

    def depths(
        self, node: float, rest: np.ndarray, positions: np.ndarray
    ) -> np.ndarray:
        """Return it at `rest` wavelengths, for sources at `positions` near a node."""
        if not self._smooth:
            return self._gas.stretched_depth(
                rest * (1 + redshift_at(positions[0])), redshift_at(positions), True
            )
        first = max(node // _STRIDE - 1, 0)
        total = np.zeros((positions.size, rest.size))
        for i, share in enumerate(cubic(np.eye(4), positions / _STRIDE - first)):
            total += share[:, None] * np.interp(rest, *self._at(_STRIDE * (first + i)))
        return np.maximum(total, 0)


def _padded(ratios: np.ndarray, cells: int) -> np.ndarray:
    """Return at least `cells` rows; those added hold next to none of the light."""
    return np.pad(ratios, ((0, max(cells - len(ratios), 0)), (0, 0)))
