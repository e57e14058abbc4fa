"""Fluxes of sources that each have their own redshift.

With its absorbers held still in its own frame, a source's flux is a smooth function of
ln(1 + z). So tables are made only on a lattice of redshifts, and each source is
interpolated between the six nearest. Where those six show that a band is not smooth
enough, or a narrow feature could lie between them, it moves to a finer lattice, and at
last gets a table of its own. The lattices are fixed, so a source's flux does not depend
on the other sources.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._absorbers.draw import Draw
from .._numerics import blocks, groups, newton
from .._transmission.gas import Gas
from .band_integrals import Engine
from .band_table import FLOOR, BandTable, Chain
from .coverage import FAINT
from .narrow_features import may_hide, unseen_flux
from .single_redshift import ForestView, exact_table


class _Lattice(NamedTuple):
    step: float  # in ln(1 + z)
    cell: float  # in ln(wavelength)
    run: int  # how many steps share a grid
    # The largest fourth difference allowed. Across a kink or a jump the error is a
    # third of it; the coarse lattice also needs room for ripples that it cannot see.
    rough: float


_LATTICES = (
    _Lattice(2.0**-10, 2.0**-11, 24, 5e-4),
    _Lattice(2.0**-11, 2.0**-11, 24, 1.5e-3),
    _Lattice(2.0**-13, 2.0**-12, 4, 1.5e-3),
)
_NODES = 6
# A run's tables would take too much memory for more spectra, or more rows of them.
_SPECTRA, _ROWS = 16, 2**18


def catalogue_flux(engine: Engine, gas: Gas, z: np.ndarray, draw: Draw) -> np.ndarray:
    """Return fluxes with and without the IGM, by band, ascending `z` and spectrum."""
    bands, spectra = engine.shape
    result = np.empty((2, bands, z.size, spectra))
    if gas.is_resolved:
        for source, rows in groups(z):
            view = ForestView(engine, gas, source)
            result[0][:, rows] = view.flux(draw.rows(rows))
            result[1][:, rows] = view.intrinsic[:, None]
        return result
    for part in blocks(spectra, min(_SPECTRA, _ROWS / engine.knots.size)):
        whole = part.stop - part.start == spectra
        some = engine if whole else Engine(engine.spectra[part], engine.bands)
        _fill(result[..., part], some, gas, z, draw)
    return result


def _fill(out: np.ndarray, engine: Engine, gas: Gas, z: np.ndarray, draw: Draw) -> None:
    options = () if engine.knots.size > _ROWS or gas.has_foreground_lines else _LATTICES
    # A narrow band could step over a spectral line without a sign of it.
    usable = [[x for x in options if x.step <= r.width / 16] for r in engine.responses]
    broad = [i for i, lattices in enumerate(usable) if _LATTICES[0] in lattices]
    rough = np.ones((len(usable), z.size), bool)
    if broad:
        out[:, broad], rough[broad] = _on(_LATTICES[0], engine, gas, broad, z, draw)
    for band, lattices in enumerate(usable):
        left = np.flatnonzero(rough[band])
        for lattice in lattices[band in broad :]:
            values, bad = _on(lattice, engine, gas, [band], z[left], draw.rows(left))
            out[:, band, left] = values[:, 0]
            left = left[bad[0]]
        for source, rows in groups(z[left]):
            table = exact_table(engine, gas, band, source)
            chain = Chain.of(draw.rows(left[rows]), np.array(source))
            out[0, band, left[rows]] = table.flux(chain)[0]
            out[1, band, left[rows]] = table.intrinsic


def _on(
    lattice: _Lattice,
    engine: Engine,
    gas: Gas,
    bands: Sequence[int],
    z: np.ndarray,
    draw: Draw,
) -> tuple[np.ndarray, np.ndarray]:
    """Return fluxes from one lattice, and which bands and sources are too rough."""
    position = np.log1p(z) / lattice.step
    first = np.maximum(position.astype(int) - (_NODES // 2 - 1), 0)
    chain = Chain.of(draw, z)
    result = np.empty((2, len(bands), z.size, engine.shape[1]))
    rough = np.empty((len(bands), z.size), bool)
    for base in np.unique(first // lattice.run) * lattice.run:
        rows = slice(*np.searchsorted(first, (base, base + lattice.run)))
        nodes = np.expm1((base + np.arange(lattice.run + _NODES - 1)) * lattice.step)
        own, layer = chain.rows(rows.start, rows.stop), first[rows] - base
        for i, cells in enumerate(engine.shared(gas, bands, nodes, lattice.cell)):
            table = BandTable(cells, nodes[0], engine.positive)
            free = table.intrinsic[layer + np.arange(_NODES)[:, None]]
            values = np.stack([table.flux(own, layer, _NODES), free], axis=1)
            found, ripple = newton(values, (position[rows] - first[rows])[:, None])
            flux, intrinsic = found
            scale = np.maximum(np.abs(found), FAINT * np.abs(intrinsic))
            # An emission line traces ripples in the band that are finer than a step.
            light = np.abs(cells.flux)
            line = (light.max(axis=-1) / (light.sum(axis=-1) + 1e-300))[layer + 2]
            rough[i, rows] = (ripple * (1 + 6 * line) > lattice.rough * scale).any(
                axis=(0, 2)
            )
            # Interpolation must turn neither darkness nor absorption into light.
            flux[np.abs(flux) < np.minimum(ripple[0], FLOOR * intrinsic)] = 0
            np.copyto(flux, np.clip(flux, 0, intrinsic), where=engine.positive)
            result[:, i, rows] = found
    if z.size:
        cell = position.astype(int)
        for i, band in enumerate(bands):
            response = engine.responses[band]
            unseen = unseen_flux(engine.spectra, response, lattice.step, cell)
            rough[i] |= may_hide(unseen, *np.abs(result[:, i]))
    return result, rough
