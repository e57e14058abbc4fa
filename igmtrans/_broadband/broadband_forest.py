"""The population that stands in for a resolved forest on large scales."""

from dataclasses import dataclass, replace

import numpy as np

from .._absorbers.draw import Draw
from .._absorbers.hydrogen import LIMIT
from .._absorbers.lattice import RED_CELLS, position_of, redshift_at
from .._absorbers.population import ALL_GAS, Absorbers, Population
from .._absorbers.resolved_forest import ResolvedForest, table_of
from .._absorbers.table_draw import draw_by_group, sampler_of
from .._numerics import blocks
from .._values import references_of, register
from .cell_covariance import covariance
from .cell_curves import cell_edges, cell_of
from .cell_field import plan_of
from .cell_gas import CellGas, cell_gas_of

# Cells are planned in multiples of this, so that like requests share a plan.
_PLAN_STEP = 8
# Values worked on at once, to stay in the processor's cache.
_BLOCK = 2**16


def node_of(z: np.ndarray | float) -> np.ndarray:
    """Return the node whose gas a source at `z` is given, moved to its own frame."""
    return np.rint(position_of(z))


@register
@dataclass(frozen=True, eq=False, repr=False)
class BroadbandForest(Absorbers):
    r"""A resolved forest as a broad band sees it, at a small part of the cost.

    `IGMTransmission.broadband` makes one. It has the same mean, and the same
    statistics on scales above about 3,000 km/s, but no single lines. Its sightlines
    list the absorbers above 1e16 cm^-2, and keep the thinner gas as a random key.

    Parameters
    ----------
    forest : ResolvedForest
        The forest that it stands for.

    Notes
    -----
    A sightline's transmission is :math:`\langle T(\lambda) \rangle R`. The factor
    :math:`R` has a mean of 1, and is constant over cells of 1,000 km/s.

    Examples
    --------
    >>> import igmtrans as igm
    >>> igm.IGMTransmission.preset("inoue2014_resolved").broadband().absorbers
    BroadbandForest(forest=Inoue2014Resolved())
    """

    forest: ResolvedForest

    gas_included = ALL_GAS
    lyman_limit = LIMIT

    def __post_init__(self) -> None:
        if not isinstance(self.forest, ResolvedForest):
            raise TypeError(
                "forest must be a resolved forest, such as Inoue2014Resolved(), not "
                f"{self.forest!r:.60}."
            )

    @property
    def references(self) -> tuple[str, ...]:
        """The papers to cite for this model."""
        return references_of(self.forest)

    def _validate(self) -> None:
        Population(self.forest).validate()

    def _review(self, z: np.ndarray) -> None:
        Population(self.forest).review(z)

    def _expected(self, z: np.ndarray) -> np.ndarray:
        return sampler_of(table_of(self.forest)).expected(z, thick_only=True)

    def _draw(
        self, z: np.ndarray, counters: np.ndarray, z_range: tuple[float, float]
    ) -> Draw:
        sampler = sampler_of(table_of(self.forest))
        # Whole cells, so that the absorbers kept do not depend on where drawing stops.
        lowest = max(np.floor(position_of(z_range[0])), 1)

        def draw_at(node: float, own: np.ndarray) -> Draw:
            draw = sampler.draw_thick(node, min(lowest, node), own)
            if sampler.reaches_below(node, 1):
                draw = draw.keep(position_of(draw.z) >= 1)
            return replace(draw, keys=own)

        nodes = node_of(z)
        draw = draw_by_group(nodes, counters, draw_at)
        stretch, top = (1 + z) / (1 + redshift_at(nodes)), z
        if z.size > 1:
            stretch, top = stretch.repeat(draw.counts), z.repeat(draw.counts)
        return replace(draw, z=np.minimum((1 + draw.z) * stretch - 1, top))

    def _mean_depth(self, wave: np.ndarray, z: float) -> np.ndarray:
        return Population(self.forest).mean_depth(wave, z)

    def _mean_continuum(self, wave: np.ndarray, z: float) -> np.ndarray:
        return Population(self.forest).mean_continuum(wave, z)

    def _breaks(self, z: float) -> np.ndarray:
        return Population(self.forest).breaks(z)

    def _incidence(self, z: np.ndarray, tau: float) -> np.ndarray:
        return Population(self.forest).incidence(z, tau)

    def _evolves_smoothly(self) -> bool:
        return Population(self.forest).evolves_smoothly()

    def _covariance(self, z: float, blue: float) -> tuple[np.ndarray, np.ndarray]:
        cells = int(cell_of(np.array(blue), z)) + 1
        edges = np.append(cell_edges(z), 0)[cells::-1]
        return edges, self._field(z).covariance(cells)[::-1, ::-1].copy()

    def _field(self, z: float) -> "CellField":
        return CellField(cell_gas_of(table_of(self.forest)), int(node_of(z)))


class CellField:
    """The `Field` of the sources that share a node."""

    def __init__(self, gas: CellGas, node: int) -> None:
        self._gas, self._node = gas, node

    def _size(self, cells: int) -> int:
        return _PLAN_STEP * -(-max(cells, RED_CELLS + 1) // _PLAN_STEP)

    def ratios(self, draw: Draw, z: np.ndarray, cells: int) -> np.ndarray:
        """Return the first `cells`, with a column for each sightline."""
        found = np.ones((cells, draw.counts.size), np.float32)
        if not (self._node and cells):
            return found
        plan = plan_of(self._gas, self._node, self._size(cells))
        for rows in blocks(draw.counts.size, _BLOCK / plan.size):
            own = z[rows] if z.size > 1 else z
            found[:, rows] = plan.ratios(draw.rows(rows), own)[:cells]
        return found

    def covariance(self, cells: int) -> np.ndarray:
        """Return the covariance of `ratios` over all sightlines."""
        if not (self._node and cells):
            return np.zeros((cells, cells))
        plan = plan_of(self._gas, self._node, self._size(cells))
        return covariance(plan)[:cells, :cells]
