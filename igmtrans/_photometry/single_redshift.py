"""All bands of a source at one redshift, ready for any number of sightlines."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from .._absorbers.draw import Draw
from .._transmission.gas import Gas
from .._transmission.sightline_curves import Curves
from .band_integrals import Engine
from .band_table import BandTable, Chain
from .broadband_flux import BroadbandView


def exact_table(engine: Engine, gas: Gas, band: int, z: float) -> BandTable:
    """Return the table of one band for a source at `z`."""
    return BandTable(engine.exact(gas, band, z, mean=False), z, engine.positive)


class SystemsView:
    """A source behind Lyman limit systems and mean terms."""

    most_at_once = np.inf

    def __init__(self, engine: Engine, gas: Gas, z: float) -> None:
        self._z = np.array(z)
        self._tables = [exact_table(engine, gas, i, z) for i in range(engine.shape[0])]
        self.intrinsic = np.array([table.intrinsic[0] for table in self._tables])
        blue = min(table.blue for table in self._tables)
        # Absorbers below this redshift touch no band, and need not be drawn.
        self.z_min = float(np.clip(0.999 * blue * (1 + z) - 1, 0, z))

    def flux(self, draw: Draw) -> Sequence[np.ndarray]:
        """Return each band's flux: a column for each spectrum, and one row or n."""
        chain = Chain.of(draw, self._z)
        return [table.flux(chain)[0] for table in self._tables]


class ForestView:
    """A source behind a resolved forest, whose lines are summed on one fine grid."""

    z_min, most_at_once = 0.0, np.inf

    def __init__(self, engine: Engine, gas: Gas, z: float) -> None:
        bands = range(engine.shape[0])
        grids = [engine.grid(gas, i, z, False) for i in bands]
        # A stable sort merges sorted runs in linear time.
        edges = np.sort(np.concatenate(grids), kind="stable")
        edges = edges[np.append(True, edges[1:] > edges[:-1])]
        self._curves = Curves(edges, cells=True)
        self._bands, intrinsic = [], []
        for cells in engine.integrate(gas, bands, np.array([z]), False, edges):
            part = slice(*np.searchsorted(edges, cells.edges[[0, -1]]))
            most = np.where(engine.positive, cells.flux[0].sum(axis=-1), np.inf)
            # Unlike BLAS, a sparse product adds in the same order on any thread.
            self._bands.append((part, csr_array(cells.flux[0]), most))
            intrinsic.append(cells.intrinsic[0])
        self.intrinsic = np.array(intrinsic)

    def flux(self, draw: Draw) -> Sequence[np.ndarray]:
        """Return each band's flux: a row for each sightline, a column per spectrum."""
        result = np.empty((len(self._bands), draw.counts.size, self.intrinsic.shape[1]))
        for rows, curves in self._curves.full(draw):
            for flux, (part, weights, most) in zip(result, self._bands, strict=True):
                flux[rows] = [np.minimum(weights @ row[part], most) for row in curves]
        return list(result)


View = SystemsView | ForestView | BroadbandView


def view_of(engine: Engine, gas: Gas, z: float) -> View:
    """Return the view that suits the gas."""
    if gas.is_broadband:
        return BroadbandView(engine, gas, z)
    return (ForestView if gas.is_resolved else SystemsView)(engine, gas, z)
