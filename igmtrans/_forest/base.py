"""The base class of forests in which every absorber is drawn, with its lines.

A forest states its absorbers' density, and optionally their clustering. This module
checks those and turns them into a `ForestTable`, from which the rest is computed.
"""

from __future__ import annotations

import json
from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._absorbers.base import ALL_GAS, Absorbers
from .._checks import call_checked
from .._errors import warn
from .._hydrogen import (
    CONTINUUM_EDGE,
    LIGHT_SPEED,
    LIMIT,
    LIMIT_CROSS_SECTION,
    WAVELENGTHS,
)
from .._layers.draw import Draw, checked_power
from .._snapshot import Snapshot, overrides
from .._values import describe, register
from .binned import BinnedForest, binned_forest_of
from .fluctuations import covariance
from .lattice import BIN_VELOCITY, BIN_WIDTH, bin_edges, bin_of, node_of
from .mean import mean_depth, mean_of, rest_depth
from .sampling import draw_by_group, sampler_of
from .table import CLUMP_STEPS, CircumgalacticGas, Clustering, Doppler, ForestTable

KM_S = u.km / u.s
# The bounds on any forest's column densities, in cm^-2.
LEAST_COLUMN, MOST_COLUMN = 1e8, 1e24
# The mean has a sharp edge at each of the source's Lyman lines. Each pair holds some
# lines, and the velocities at which integrals sample their edges, in units of the
# Doppler parameter. Above z = 5, a band's only light may lie among the weaker lines.
_EDGE_SAMPLES = (
    (WAVELENGTHS[:4], np.arange(-16, 17) / 3),
    (WAVELENGTHS[4:14], np.arange(-3, 4)),
)

# The entries of `clumps_and_patches`, and values for them that cluster nothing.
_CLUMP_KEYS = ("clump_share", "clump_rate", "clump_width")
_PATCH_KEYS = ("patchiness", "patch_length")
_NO_CLUSTERING = {
    "clump_share": 0,
    "clump_rate": 1,
    "clump_width": 50 * KM_S,
    "patchiness": 0,
    "patch_length": 2000 * KM_S,
}
# The bounds on the two lengths, in km/s.
CLUSTERING_VELOCITIES = {"clump_width": (50, 1000), "patch_length": (2000, 30000)}
# The most clumps per 1,000 km/s. Each is drawn, even if it holds no absorber.
_MOST_CLUMPS = 5000


@register
class ResolvedForest(Absorbers):
    r"""Base class of forests in which every absorber is drawn, with its Lyman lines.

    A subclass needs only `density`. It is then sampled, averaged exactly, saved and
    run on workers like any other model, and has a `~IGMTransmission.broadband` form.
    Use it as ``IGMTransmission(forest)``. For a clustered forest, also define
    `clumps_and_patches`.

    Attributes
    ----------
    column_range : tuple of float
        The least and greatest H I column density in cm^-2; by default 1e12 and 1e22.
    doppler : Quantity
        The Doppler parameter, from 3 to 300 km/s; by default 23 km/s.
    fixed_doppler : bool
        True, the default, gives every absorber that Doppler parameter. With False it
        is the scale :math:`b_0` of the distribution :math:`p(b) = 4 b_0^4 b^{-5}
        e^{-(b_0/b)^4}`.
    continuum_power : float
        The power of the wavelength in the cross-section below the Lyman limit, from 2
        to 4. By default it is 3; hydrogen's true cross-section is nearer 2.75.

    Notes
    -----
    Without clustering, the absorbers are a Poisson process. The mean transmission is
    :math:`e^{-\tau_\mathrm{eff}}`, with

    .. math:: \tau_\mathrm{eff}(\lambda) = \int_0^{z_s} dz \int dN\,
       \frac{\partial^2 n}{\partial N \partial z}
       \left[1 - e^{-N \sigma(\lambda / (1 + z))}\right]

    for hydrogen's cross-section :math:`\sigma`. The density is tabulated every
    0.025 dex in N and every 1,000 km/s in redshift, to just beyond the source. So a
    step in redshift may move by 500 km/s, and a feature only a few of those intervals
    wide may be missed or overcounted. In redshift, that gets a warning. The mean also
    blurs a feature by about 500 km/s more than sightlines do.

    Examples
    --------
    >>> import igmtrans as igm
    >>> class Steepening(igm.ResolvedForest):
    ...     def density(self, column, z):
    ...         return 2e-14 * (1 + z) ** 2.5 * (column / 1e14) ** -(1.5 + 0.05 * z)
    >>> model = igm.IGMTransmission(Steepening())
    >>> print(f"{model.lyman_alpha_depth(3):.2f}")
    0.30
    """

    is_resolved = True
    gas_included = ALL_GAS
    lyman_limit = LIMIT

    column_range: tuple[float, float] = (1e12, 1e22)
    doppler: u.Quantity = 23 * KM_S
    fixed_doppler: bool = True

    @abstractmethod
    def density(self, column: np.ndarray, z: np.ndarray) -> ArrayLike:
        """Return the number of absorbers per unit column density and unit redshift.

        Parameters
        ----------
        column : ndarray
            H I column densities in cm^-2, as plain numbers.
        z : ndarray
            Redshifts, one for each column density.

        Returns
        -------
        ndarray
            The density in cm^2 for each pair, as plain numbers.
        """

    def clumps_and_patches(self, z: np.ndarray) -> Mapping[str, ArrayLike]:
        r"""Return how the absorbers cluster. By default they do not.

        Define this method for a clustered forest. Clustering leaves the mean number of
        absorbers as `density` gives it, and raises the mean transmission.

        Parameters
        ----------
        z : ndarray
            Redshifts of the gas, which reach half a patch beyond the source.

        Returns
        -------
        dict
            The three entries for clumps, the two for patches, or all five. A plain
            number may be one value, or an array with a value for each redshift.

            ``"clump_share"``
                The fraction, from 0 to 1, of the absorbers below 1e16 cm^-2 that lie in
                clumps.
            ``"clump_rate"``
                The mean number of clumps per 1,000 km/s, above 0 and up to 5,000.
            ``"clump_width"``
                The length of a clump: one velocity from 50 to 1,000 km/s, as a
                Quantity. It is rounded to 16 km/s.
            ``"patchiness"``
                The standard deviation of a factor, of mean 1, that multiplies the rate
                of clumps and of all other absorbers. It is at most :math:`1/\sqrt{M}`,
                for patches of :math:`M \times 1000` km/s.
            ``"patch_length"``
                The length over which that factor is correlated: one velocity from 2,000
                to 30,000 km/s, as a Quantity. It is rounded to 1,000 km/s.

        Notes
        -----
        Clumps fall at random, and the mean number of absorbers in each is exponentially
        distributed. The manual's page "How the forest is computed" defines clumps and
        patches, and derives the mean transmission.

        Examples
        --------
        >>> import astropy.units as u
        >>> import igmtrans as igm
        >>> class Clumpy(igm.ResolvedForest):
        ...     def density(self, column, z):
        ...         return 2e-14 * (1 + z) ** 2.5 * (column / 1e14) ** -(1.5 + 0.05 * z)
        ...
        ...     def clumps_and_patches(self, z):
        ...         return {
        ...             "clump_share": 0.6,
        ...             "clump_rate": 1 + z,
        ...             "clump_width": 300 * u.km / u.s,
        ...         }
        >>> print(f"{igm.IGMTransmission(Clumpy()).lyman_alpha_depth(3):.2f}")
        0.28
        """
        return {}

    # Drawing, the mean and the incidence all come from the forest's table.

    def _draw(
        self, z: np.ndarray, counters: np.ndarray, z_range: tuple[float, float]
    ) -> Draw:
        return draw_by_group(z, counters, sampler_of(self._table()).draw)

    def _mean_count(self, z: np.ndarray) -> np.ndarray:
        return sampler_of(self._table()).mean_count(z)

    def _mean_depth(self, wave: np.ndarray, z: float) -> np.ndarray:
        return mean_depth(self._table(), wave, z)

    def _rest_depth(self, wave: np.ndarray, z: np.ndarray) -> np.ndarray:
        return rest_depth(self._table(), wave, z)

    def _mean_continuum(self, wave: np.ndarray, z: float) -> np.ndarray:
        return mean_of(self._table(), False).depth(wave, z)

    def _check_sources(self, z: np.ndarray) -> None:
        """Refuse sources at `z` whose effect on the gas is not defined."""

    def _shifts(self, node: int) -> tuple[int, ...]:
        """Return how a source on a node thins its gas; see `binned.Foreground`."""
        return ()

    def _binned(self) -> BinnedForest:
        """Return the gas averaged over bins, from which the broadband form is made."""
        return binned_forest_of(self._table())

    def _covariance(self, z: float, blue: float) -> tuple[np.ndarray, np.ndarray]:
        # No band sees single lines, so the broadband form's covariance serves.
        bins, node = int(bin_of(np.array(blue), z)) + 1, int(node_of(z))
        found = covariance(self._binned(), node, bins, self._shifts(node))
        return np.append(bin_edges(z), 0)[bins::-1], found[::-1, ::-1].copy()

    def _incidence(self, z: np.ndarray, tau: float) -> np.ndarray:
        table, log_least = self._table(), np.log(tau / LIMIT_CROSS_SECTION)
        edges = np.unique(np.maximum(table.log_edges, log_least))
        if edges.size < 2 or not z.size:
            return np.zeros(z.shape)
        return table.per_redshift(z.ravel(), edges).sum(axis=1).reshape(z.shape)

    def _breaks(self, z: float) -> np.ndarray:
        return _rest_breaks(self._table()) * (1 + z)

    def _evolves_smoothly(self) -> bool:
        # Whatever the density, the mean is continuous from node to node.
        return True

    def _line_step(self) -> float:
        return resolving_step(self._doppler().b)

    def _validate(self) -> None:
        if (kept := vars(self).get("_kept")) and kept.holds():
            return
        self._doppler()
        self._columns()
        checked_power(self.continuum_power)
        if overrides(self, "clumps_and_patches"):
            self._clustering()

    def _warn_if_invalid(self, z: np.ndarray) -> None:
        if not (overrides(self, "density") and z.any()):
            return
        if (where := self._table().undersampled_redshift(float(z.max()))) is not None:
            warn(
                f"{type(self).__name__}.density changes too quickly near z = "
                f"{where:.3f}. It is tabulated every 1,000 km/s, so the number of "
                "absorbers there is wrong by over 5%. Make the feature wider, or list "
                "its absorbers in a Sightline."
            )

    # The table, and the checked parts that it is made from.

    def _state(self) -> object:
        return self._table()

    def _table(self) -> ForestTable:
        """Return the forest's table, made anew if it or its code has changed."""
        if (kept := self._kept).holds():
            return kept.table
        # What cannot be watched, or has changed, may yet give the same values.
        snapshot = Snapshot(self)
        is_same = kept.owner is self and self._still_gives(kept.table)
        table = kept.table if is_same else self._new_table()
        vars(self)["_kept"] = _KeptTable(table, self, (snapshot,))
        return table

    @cached_property
    def _kept(self) -> _KeptTable:
        """The last table. Equal forests share one, as do a worker's copies."""
        snapshot = Snapshot(self)
        if not snapshot.holds():
            return _KeptTable(self._new_table(), self, (snapshot,))
        slot = _shared_slot(json.dumps(describe(self)), *snapshot.code)
        if slot and (shared := slot[0]).holds():
            return shared._replace(snapshots=(*shared.snapshots, snapshot))
        slot[:] = [kept := _KeptTable(self._new_table(), self, (snapshot,))]
        return kept

    def _still_gives(self, table: ForestTable) -> bool:
        """Tell, by trying the forest's methods, whether they still give this table."""
        then = table.column_range, table.doppler, _lengths(table.clustering)
        now = self._columns(), self._doppler(), _lengths(self._clustering())
        same_power = table.continuum_power == self.continuum_power
        return then == now and same_power and table.is_current()

    def _new_table(self) -> ForestTable:
        """Return an empty table of the forest, which fills as it is read."""
        return ForestTable(
            self._checked_density,
            self._columns(),
            self._doppler(),
            self._clustering(),
            self._circumgalactic_gas(),
            read_ahead=not overrides(self, "density", "clumps_and_patches"),
            continuum_power=checked_power(self.continuum_power),
        )

    def _checked_density(self, column: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return `density` in cm^2, if it is finite, not negative and of that shape."""
        return call_checked(self.density, f"{type(self).__name__}.density", column, z)

    def _columns(self) -> tuple[float, float]:
        """Return the checked `column_range`, as plain numbers in cm^-2."""
        if len(self.column_range) != 2:
            raise ValueError(
                "column_range must be two column densities, such as (1e12, 1e22), "
                f"not {self.column_range!r:.60}."
            )
        low, high = (
            end.to_value(u.cm**-2) if isinstance(end, u.Quantity) else end
            for end in self.column_range
        )
        name, note = "column_range", ", in cm^-2 and not as a logarithm,"
        low = _checks.parameter(low, name, least=LEAST_COLUMN, note=note)
        high = _checks.parameter(high, name, above=low, most=MOST_COLUMN, note=note)
        return low, high

    def _doppler(self) -> Doppler:
        """Return the checked distribution of Doppler parameters, in km/s."""
        b = velocity_within(self.doppler, "doppler", 3, 300).value
        return Doppler(float(b), bool(self.fixed_doppler))

    def _circumgalactic_gas(self) -> CircumgalacticGas | None:
        """Return the gas around the source, if there is any."""
        return None

    def _clustering(self) -> Clustering | None:
        """Return `clumps_and_patches` in the lattice's units, or None if empty."""
        given = self._clustering_entries(np.zeros(2))
        if not given:
            return None
        given = _NO_CLUSTERING | given
        width, length = (
            velocity_within(given[name], name, *CLUSTERING_VELOCITIES[name])
            for name in ("clump_width", "patch_length")
        )
        clump_width = round(width.value / BIN_VELOCITY * CLUMP_STEPS) / CLUMP_STEPS
        patch_bins = bins_in(length)
        # A new object each time, so that nothing cached for an old table is reused.
        parameters = partial(self._clustering_parameters, patch_bins=patch_bins)
        return Clustering(parameters, clump_width, patch_bins)

    def _clustering_entries(self, z: np.ndarray) -> dict[str, Any]:
        """Return `clumps_and_patches` at `z`, if it has the right keys."""
        name = f"{type(self).__name__}.clumps_and_patches"
        if not callable(self.clumps_and_patches):
            raise TypeError(f"{name} must be a method that takes redshifts z.")
        try:
            given = self.clumps_and_patches(z.copy())
        except (TypeError, ValueError) as error:
            error.add_note(f"{name} is called with a whole array of redshifts.")
            raise
        if not isinstance(given, Mapping):
            raise TypeError(f"{name} must return a dict, not {given!r:.60}.")
        for key in given:
            if key not in _NO_CLUSTERING:
                raise ValueError(
                    f"{name}: {_checks.unknown('key', key, _NO_CLUSTERING)}"
                )
        for keys in (_CLUMP_KEYS, _PATCH_KEYS):
            missing = [key for key in keys if key not in given]
            if 0 < len(missing) < len(keys):
                raise ValueError(
                    f"{name} lacks {' and '.join(missing)}. Give all of "
                    f"{', '.join(keys)}, or none of them."
                )
        return dict(given)

    def _clustering_parameters(self, z: np.ndarray, patch_bins: int) -> np.ndarray:
        """Return s, ν per bin and σ_P of `Clustering`, with shape (3, *z.shape)."""
        share = self._checked_entry("clump_share", 1, z)
        rate = self._checked_entry("clump_rate", _MOST_CLUMPS, z)
        # The bound itself is allowed, however the user's own square root was rounded.
        patchiness = self._checked_entry("patchiness", patch_bins**-0.5 + 1e-15, z)
        return np.array([share, rate * BIN_VELOCITY / 1000, patchiness])

    def _checked_entry(self, key: str, most: float, z: np.ndarray) -> np.ndarray:
        """Return one entry of `clumps_and_patches` at each `z`, if it is in range."""

        def entry(z: np.ndarray) -> Any:
            return (_NO_CLUSTERING | self._clustering_entries(z))[key]

        name = f"The {key} of {type(self).__name__}.clumps_and_patches"
        values = call_checked(entry, name, z)
        wrong, rule = values > most, f"at most {most:g}"
        if key == "clump_rate":
            wrong, rule = wrong | (values == 0), f"above 0 and {rule}"
        elif key == "patchiness":
            rule += " for this patch_length"
        if wrong.any():
            i = wrong.argmax()
            raise ValueError(
                f"{name}({z.flat[i]:g}) is {values.flat[i]:g}, but must be {rule}."
            )
        return values


class _KeptTable(NamedTuple):
    """A table, the forest that fills it, and the snapshots on which it relies."""

    table: ForestTable
    owner: ResolvedForest
    snapshots: tuple[Snapshot, ...]

    def holds(self) -> bool:
        """Tell whether the table is certain to be up to date."""
        return all(snapshot.holds() for snapshot in self.snapshots)


@lru_cache(maxsize=8)
def _shared_slot(description: str, *code: object) -> list[_KeptTable]:
    """Return a list in which forests that are alike keep their one table."""
    return []


@lru_cache(maxsize=8)
def _rest_breaks(table: ForestTable) -> np.ndarray:
    """Return ascending rest wavelengths in Å that resolve the steps in the mean."""
    # It steps down at each of the source's lines, over a few line widths.
    width = table.doppler.b / LIGHT_SPEED
    edges = [np.outer(lines, 1 + width * at).ravel() for lines, at in _EDGE_SAMPLES]
    rest = np.concatenate([*edges, [CONTINUUM_EDGE]])
    if table.cgm is not None:
        # It steps again where the circumgalactic gas ends.
        rest = np.append(rest, rest * np.exp(-table.cgm.extent * BIN_WIDTH))
    return np.sort(rest)


def _lengths(clustering: Clustering | None) -> tuple[float, int] | None:
    """Return the lengths of a clump and a patch in bins, if there is clustering."""
    return (clustering.clump_width, clustering.patch_bins) if clustering else None


def velocity_within(value: Any, name: str, least: float, most: float) -> u.Quantity:
    """Return one velocity in km/s, if it has a unit and lies within the bounds."""
    velocity = _checks.quantity(value, name, KM_S)
    _checks.parameter(
        float(velocity.value), name, least=least, most=most, note=" in km/s"
    )
    return velocity


def bins_in(length: u.Quantity) -> int:
    """Return the whole number of bins that is nearest to a `length` in km/s."""
    return round(length.value / BIN_VELOCITY)


def resolving_step(b: float) -> float:
    """Return a step in ln(wavelength) that resolves lines of this `b`, in km/s."""
    return 2.0 ** np.floor(np.log2(b / 5 / LIGHT_SPEED))
