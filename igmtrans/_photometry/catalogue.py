"""Fluxes of sources that each have their own redshift.

With its absorbers held still in its own frame, a source's flux is a smooth function of
ln(1 + z). So tables are made only on a lattice of redshifts, and each source is
interpolated between the five nearest. Where those five show that it is not smooth
enough, the source moves to a finer lattice, and at last gets a table of its own. The
lattices are fixed, so a source's flux does not depend on the other sources.
"""

import numpy as np

from .._absorbers.draw import Draw
from .._numerics import groups
from .._transmission.gas import Gas
from .continuum import FLOOR, Chain
from .engine import Engine
from .views import SystemsView, view_of

_LATTICES = (2.0**-9, 2.0**-11, 2.0**-13)
_NODES = 5
# Even across a kink or a jump, the error is below the largest third difference.
_ROUGH = 8e-4
# Past 10 mag of absorption, errors count against the unabsorbed flux.
_FAINT = 1e-4


def catalogue_flux(
    engine: Engine, gas: Gas, z: np.ndarray, draw: Draw
) -> tuple[np.ndarray, np.ndarray]:
    """Return fluxes with and without the IGM, by band, ascending `z` and spectrum."""
    bands, spectra = engine.shape
    result = np.empty((2, bands, z.size, spectra))
    left = np.arange(z.size)
    for step in _LATTICES if gas.line_step is None else ():
        # A narrow band could step over a spectral line without a sign of it.
        if left.size and step <= engine.narrowest / 16:
            values, good = _interpolate(engine, gas, z[left], draw.rows(left), step)
            result[:, :, left] = values
            left = left[~good]
    for source, rows in groups(z[left]):
        view = view_of(engine, gas, source)
        for band, flux in enumerate(view.flux(draw.rows(left[rows]))):
            result[0, band, left[rows]] = flux
        result[1][:, left[rows]] = view.intrinsic[:, None]
    return result[0], result[1]


def _interpolate(
    engine: Engine, gas: Gas, z: np.ndarray, draw: Draw, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return fluxes from one lattice, and which sources they are good for."""
    position = np.log1p(z) / step
    first = np.maximum(np.rint(position).astype(int) - _NODES // 2, 0)
    chain = Chain.of(draw, z)
    bands, spectra = engine.shape
    values = np.empty((_NODES, 2, bands, z.size, spectra))
    for node in np.unique(np.unique(first)[:, None] + np.arange(_NODES)).tolist():
        view = SystemsView(engine, gas, float(np.expm1(node * step)))
        start, stop = np.searchsorted(first, (node - _NODES + 1, node + 1))
        rows = np.arange(start, stop)
        place = node - first[start:stop]
        for band, flux in enumerate(view.behind(chain.rows(start, stop))):
            values[place, 0, band, rows] = flux
            values[place, 1, band, rows] = view.intrinsic[band]

    # Newton's form of the polynomial through the nodes.
    t = (position - first)[:, None]
    result, factor = values[0].copy(), np.ones_like(t)
    for order in range(1, _NODES):
        values = np.diff(values, axis=0)
        factor = factor * (t - order + 1) / order
        result += factor * values[0]
        if order == 3:
            roughness = np.abs(values).max(axis=0)
    flux, intrinsic = result
    scale = np.maximum(np.abs(result), _FAINT * np.abs(intrinsic))
    good = (roughness <= _ROUGH * scale).all(axis=(0, 1, 3))
    # Interpolation must not turn darkness into noise, or absorption into emission.
    flux[(np.abs(flux) < roughness[0]) & (np.abs(flux) < FLOOR * intrinsic)] = 0
    np.copyto(flux, np.clip(flux, 0, intrinsic), where=engine.positive)
    return result, good
