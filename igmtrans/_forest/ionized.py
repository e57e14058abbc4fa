"""A forest as its source's proximity zone leaves it.

`IonizedForest` is the population that a model with a zone hands on. It draws what its
forest draws, and applies the zone wherever that gas absorbs: to the listed absorbers,
to the exact mean (see `zone_mean`), and to the bins of the broadband form.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._absorbers.base import Absorbers
from .._errors import warn
from .._hydrogen import CONTINUUM_EDGE, WAVELENGTHS
from .._layers.draw import Draw
from .._numerics import groups
from .._snapshot import Snapshot, overrides
from . import zone_mean
from .base import ResolvedForest
from .binned import BinnedForest, binned_forest_of
from .broadband import BroadbandForest
from .lattice import BIN_WIDTH, between_nodes, offset_of, position_of, redshift_at
from .proximity import NEAREST, ProximityZone
from .table import INTERVAL_WIDTH, SHIELDED_COLUMN, Doppler, ForestTable

# The mean's factor is worked out at nodes this far apart, and nearer where need be:
# where ln(1 + ω) changes by more than the first number between two, or departs from a
# straight line by more than the second.
_NODE_STEP, _MOST_CHANGE, _MOST_CURVATURE = 8, 0.3, 0.005
# The default zone shrinks up to z = 7, as measured ones do, and then grows again.
_HIGHEST_Z = 8
# Integrals sample the zone at these distances in bins, blueward of these wavelengths.
_BREAK_DISTANCES = np.append(np.geomspace(1 / 32, 1 / 2, 9), np.arange(6, 48) / 8)
_BREAK_ORIGINS = np.append(WAVELENGTHS[:3], CONTINUUM_EDGE)


def with_zone(absorbers: Absorbers | None, zone: Any) -> Absorbers:
    """Return a model's `absorbers` in its proximity `zone`, or refuse the two."""
    if not isinstance(zone, ProximityZone):
        raise TypeError(
            "proximity must be a ProximityZone, such as ProximityZone(-27), or None, "
            f"not {zone!r:.60}."
        )
    if isinstance(absorbers, BroadbandForest):
        return BroadbandForest(with_zone(absorbers.forest, zone))  # type: ignore[arg-type]
    if not isinstance(absorbers, ResolvedForest):
        raise ValueError(
            "A proximity zone thins the absorbers of a forest, and this model draws "
            "none. Use the preset 'calibrated2027', or 'calibrated2027_resolved' or "
            "'inoue2014_resolved' for single lines."
        )
    if absorbers._circumgalactic_gas() is not None:
        raise ValueError(
            "A proximity zone cannot go with circumgalactic gas, which was measured "
            "around galaxies and not quasars. Leave out cgm."
        )
    return IonizedForest(absorbers, zone)


def without_zone(absorbers: Any) -> Any:
    """Undo `with_zone`; anything else is returned as it is."""
    if isinstance(absorbers, IonizedForest):
        return absorbers.forest
    if isinstance(absorbers, BroadbandForest):
        forest = without_zone(absorbers.forest)
        return absorbers if forest is absorbers.forest else BroadbandForest(forest)
    return absorbers


@dataclass(frozen=True, eq=False, repr=False)
class IonizedForest(ResolvedForest):
    """A resolved `forest`, whose sources each have this proximity `zone`."""

    forest: ResolvedForest
    zone: ProximityZone

    def _as_seen(self, draw: Draw, z: np.ndarray) -> Draw:
        self._check_sources(z)
        draw = super()._as_seen(draw, z)
        if draw.column is None:
            return draw
        thinning, factors = self._state(), np.ones(draw.z.size)
        for source, rows in groups(np.broadcast_to(z, draw.counts.shape)):
            own: slice | np.ndarray = slice(None)
            if rows.size < draw.counts.size:
                own = draw.absorbers_on(rows)
            if (gas := draw.z[own]).size:
                factors[own] += thinning.omega((source - gas) / (1 + source), source)
        factors[draw.column >= SHIELDED_COLUMN] = 1
        return replace(draw, tau=draw.tau / factors, column=draw.column / factors)

    def _mean_depth(self, wave: np.ndarray, z: float) -> np.ndarray:
        factor = self._state().depth_factor(wave, np.array([z]))[0]
        return self.forest._mean_depth(wave, z) * factor

    def _rest_depth(self, wave: np.ndarray, z: np.ndarray) -> np.ndarray:
        return self.forest._rest_depth(wave, z) * self._state().depth_factor(wave, z)

    def _breaks(self, z: float) -> np.ndarray:
        inside = np.outer(
            _BREAK_ORIGINS * (1 + z), np.exp(-BIN_WIDTH * _BREAK_DISTANCES)
        )
        return np.union1d(self.forest._breaks(z), inside)

    def _shifts(self, node: int) -> tuple[int, ...]:
        return self._state().shifts(node)

    def _binned(self) -> BinnedForest:
        # Its range of column densities must hold the thinned gas too.
        return binned_forest_of(_widened(self._table()))

    def _warn_if_invalid(self, z: np.ndarray) -> None:
        self.forest._warn_if_invalid(z)
        self._check_sources(z)
        is_default = self.zone.background is None and not overrides(self.zone, "omega")
        if is_default and z.max(initial=0) > _HIGHEST_Z:
            warn(
                f"Above z = {_HIGHEST_Z:g}, a proximity zone is too large: its "
                "background is extrapolated from z = 6, and it has no neutral IGM to "
                "ionise. Give background=, or override omega."
            )

    def _check_sources(self, z: np.ndarray) -> None:
        self.zone._check_redshifts(z)

    def _state(self) -> _Thinning:
        """Return the zone's tables, made anew if it or the forest may have changed."""
        if not self._thinning.holds():
            vars(self).pop("_thinning", None)
        return self._thinning

    @cached_property
    def _thinning(self) -> _Thinning:
        return _Thinning(self.forest, self.zone)

    # The rest is the forest's own.

    @property
    def continuum_power(self) -> float:  # type: ignore[override]
        """The power of the wavelength in the forest's Lyman continuum."""
        return self.forest.continuum_power

    def density(self, column: np.ndarray, z: np.ndarray) -> ArrayLike:
        """Return the forest's density far from the source."""
        return self.forest.density(column, z)

    def _table(self) -> ForestTable:
        return self.forest._table()

    def _validate(self) -> None:
        self.forest._validate()

    def _doppler(self) -> Doppler:
        return self.forest._doppler()

    def _mean_count(self, z: np.ndarray) -> np.ndarray:
        return self.forest._mean_count(z)

    def _draw(
        self, z: np.ndarray, counters: np.ndarray, z_range: tuple[float, float]
    ) -> Draw:
        return self.forest._draw(z, counters, z_range)


class _Thinning:
    """A zone in one forest, by the node of its source.

    The costly tables are kept elsewhere, under the values of ω that they were made
    from. So little is lost when this must be made again.
    """

    def __init__(self, forest: ResolvedForest, zone: ProximityZone) -> None:
        self._forest, self._table = forest, forest._table()
        self._snapshot, self._zone = Snapshot(zone), zone._in(forest)
        self._profile, self.shifts = cache(self._sample), cache(self._bin_shifts)
        self._anchors = cache(self._find_anchors)

    def holds(self) -> bool:
        """Tell whether the zone and the forest are certain to be unchanged."""
        return self._snapshot.holds() and self._forest._table() is self._table

    def omega(self, drop: np.ndarray, z: float) -> np.ndarray:
        """Return the checked ω of gas at each `drop` in 1 + z, as a fraction of it."""
        cosmology: Any = self._zone.cosmology
        scale = cosmology.hubble_distance.to_value(u.Mpc) * cosmology.inv_efunc(z)
        distance = np.maximum(scale * drop, NEAREST)
        name = f"{type(self._zone).__name__}.omega"

        def factor(distance: np.ndarray) -> np.ndarray:
            found = _checks.numbers(self._zone.omega(distance << u.Mpc, z), name)
            _checks.require(found > -1, found, f"{name} must be above -1")
            return 1 + found

        try:
            return _checks.call_checked(factor, name, distance) - 1
        except u.UnitsError as error:
            error.add_note(f"{name} is given distances as a Quantity, in proper Mpc.")
            raise

    def _sample(self, node: int) -> bytes:
        """Return ln(1 + ω) at the `zone_mean.distances`, as bytes that can be a key."""
        drop = -np.expm1(-BIN_WIDTH * zone_mean.distances(node))
        return np.log1p(self.omega(drop, float(redshift_at(np.array(node))))).tobytes()

    def _find_anchors(self, node: int) -> tuple[int, int]:
        """Return the nodes between which the factor at `node` is interpolated."""
        # A user's gas may change at any node, and may not hold far beyond the source.
        step = _NODE_STEP if self._table.read_ahead and node >= 2 * _NODE_STEP else 1
        while past := node % step:
            low, step = node - past, step // 2
            near, middle, far = (
                np.frombuffer(self._profile(low + i * step)) for i in range(3)
            )
            middle, far = middle[: near.size], far[: near.size]
            is_slow = abs(far - near).max() <= _MOST_CHANGE
            if is_slow and abs((near + far) / 2 - middle).max() <= _MOST_CURVATURE:
                return low, low + 2 * step
        return node, node

    def depth_factor(self, wave: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return τ_eff over that with no zone, by `z` and stretching `wave`."""
        offsets = offset_of(wave, z[0])
        factors = zone_mean.depth_factors_of(self._table)

        @cache
        def at_anchor(node: int) -> np.ndarray:
            return np.interp(
                offsets, zone_mean.OFFSETS, factors(node, self._profile(node))
            )

        def at_node(node: int) -> np.ndarray:
            low, high = self._anchors(max(node, 1))
            if low == high:
                return at_anchor(low)
            past = (node - low) / (high - low)
            return at_anchor(low) + past * (at_anchor(high) - at_anchor(low))

        return between_nodes(at_node, position_of(z))

    def _bin_shifts(self, node: int) -> tuple[int, ...]:
        """Return how many intervals of column density the zone takes off each gas bin.

        Within a bin, 1 + ω is averaged as its inverse square root, as τ_eff nearly is.
        """
        distance = zone_mean.distances(node)
        thinning = np.frombuffer(self._profile(node))
        root = np.exp(-thinning / 2)
        pieces = np.diff(distance) * (root[:-1] + root[1:]) / 2
        means = np.bincount(distance[:-1].astype(np.intp), pieces)
        shifts = np.rint(-2 * np.log(means) / INTERVAL_WIDTH).astype(int)
        return tuple(np.trim_zeros(shifts, "b").tolist())


@lru_cache(maxsize=8)
def _widened(table: ForestTable) -> ForestTable:
    return table.with_column_range(zone_mean.wide_range(table))
