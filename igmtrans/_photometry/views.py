"""All bands of a source at one redshift, ready for any number of sightlines."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from .._absorbers.draw import Draw
from .._transmission.curves import Curves
from .._transmission.gas import Gas
from .continuum import BandTable, Chain
from .engine import Engine, total


class SystemsView:
    """A source behind Lyman limit systems and mean terms."""

    def __init__(self, engine: Engine, gas: Gas, z: float) -> None:
        self._z = np.array(z)
        cells = engine.cells(gas, z, mean=False)
        self._tables = [BandTable(band, z, engine.positive) for band in cells]
        self.intrinsic = np.array([table.intrinsic for table in self._tables])
        blue = min(table.blue for table in self._tables)
        # Absorbers below this redshift touch no band, and need not be drawn.
        self.z_min = float(np.clip(0.999 * blue * (1 + z) - 1, 0, z))

    def flux(self, draw: Draw) -> Sequence[np.ndarray]:
        """Return each band's flux: a column for each spectrum, and one row or n."""
        return self.behind(Chain.of(draw, self._z))

    def behind(self, chain: Chain) -> Sequence[np.ndarray]:
        """Return `flux` for absorbers that are already in their source's frame."""
        return [table.flux(chain) for table in self._tables]


class ForestView:
    """A source behind a resolved forest, whose lines are summed on one fine grid."""

    z_min = 0.0

    def __init__(self, engine: Engine, gas: Gas, z: float) -> None:
        grids = [
            gas.grid(*band.ends, z, False, *engine.knots(band, z))
            for band in engine.bands
        ]
        edges = np.unique(np.concatenate(grids))
        self._curves = Curves(edges, cells=True)
        clear = gas.clearness(self._curves.wave, z, mean=False)
        self._bands, intrinsic = [], []
        for i, grid in enumerate(grids):
            start, stop = np.searchsorted(edges, grid[[0, -1]])
            cells = engine.integrate(i, edges[start : stop + 1], z, clear[start:stop])
            most = np.where(engine.positive, total(cells.flux), np.inf)
            # Unlike BLAS, a sparse product adds in the same order on any thread.
            self._bands.append((slice(start, stop), csr_array(cells.flux.T), most))
            intrinsic.append(cells.intrinsic)
        self.intrinsic = np.array(intrinsic)

    def flux(self, draw: Draw) -> Sequence[np.ndarray]:
        """Return each band's flux: a row for each sightline, a column per spectrum."""
        result = np.empty((len(self._bands), draw.counts.size, self.intrinsic.shape[1]))
        for rows, curves in self._curves.full(draw):
            for flux, (part, weights, most) in zip(result, self._bands, strict=True):
                flux[rows] = [np.minimum(weights @ row[part], most) for row in curves]
        return list(result)


View = SystemsView | ForestView


def view_of(engine: Engine, gas: Gas, z: float) -> View:
    """Return the view that suits the gas."""
    return (SystemsView if gas.line_step is None else ForestView)(engine, gas, z)
