"""The absorbers of many sightlines as flat arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._checks import parameter
from .._hydrogen import CONTINUUM_EDGE, raised
from .._numerics import offsets_of, ranges

# With this many absorbers each, sightlines are quicker to merge one at a time.
_LONG = 400
# An optical depth that is opaque at any wavelength, yet far from overflow.
DEEPEST = 1e200
# The Lyman limit in Å, as the papers on Lyman limit systems round it.
ROUNDED_LIMIT = 912.0


@dataclass(frozen=True, eq=False)
class Draw:
    """What was drawn on n sightlines.

    `counts`, of shape (n,), is the number of absorbers on each. The absorbers' arrays
    are flat, in order of sightline and then of ascending redshift `z`. `tau` is the
    optical depth at the Lyman limit. A forest's absorbers also have a `column` density
    in cm^-2 and a `doppler` parameter in km/s.

    A broadband sightline lists only its thick absorbers. It has one of the n `keys`,
    which seeds the random numbers of its thin gas. `parameters` are what a model's
    random terms drew, with a row for each sightline. Below its Lyman limit, an
    absorber's optical depth goes as the `continuum_power` of the wavelength.
    """

    counts: np.ndarray
    z: np.ndarray
    tau: np.ndarray
    column: np.ndarray | None = None
    doppler: np.ndarray | None = None
    keys: np.ndarray | None = None
    parameters: dict[str, np.ndarray] = field(default_factory=dict, kw_only=True)
    continuum_power: float = field(default=3.0, kw_only=True)

    @classmethod
    def empty(cls, n: int) -> "Draw":
        """Return `n` sightlines with nothing on them."""
        return cls(np.zeros(n, np.intp), np.empty(0), np.empty(0))

    @classmethod
    def of(
        cls,
        counts: np.ndarray,
        values: Sequence[np.ndarray],
        keys: np.ndarray | None,
        parameters: dict[str, np.ndarray],
    ) -> "Draw":
        """Return sightlines with these `values`, in the order of that property."""
        return replace(cls(counts, *values), keys=keys, parameters=parameters)

    @cached_property
    def offsets(self) -> np.ndarray:
        """Where each sightline's absorbers start, and where the last one's end."""
        return offsets_of(self.counts)

    @property
    def owner(self) -> np.ndarray:
        """The index of each absorber's sightline."""
        return np.repeat(np.arange(self.counts.size), self.counts)

    @property
    def values(self) -> tuple[np.ndarray, ...]:
        """The arrays that have one item per absorber."""
        arrays = (self.z, self.tau, self.column, self.doppler)
        return tuple(array for array in arrays if array is not None)

    def absorbers_on(self, rows: slice | np.ndarray) -> slice | np.ndarray:
        """Return where the absorbers of some `rows` lie in the flat arrays."""
        if isinstance(rows, slice):
            return slice(self.offsets[rows.start], self.offsets[rows.stop])
        return ranges(self.offsets[rows], self.counts[rows])

    def rows(self, rows: slice | np.ndarray) -> "Draw":
        """Return some of the sightlines; a slice needs explicit ends and no step."""
        counts, where = self.counts[rows], self.absorbers_on(rows)
        keys = None if self.keys is None else self.keys[rows]
        parameters = {name: array[rows] for name, array in self.parameters.items()}
        return self._with(counts, [x[where] for x in self.values], keys, parameters)

    def keep(self, mask: np.ndarray) -> "Draw":
        """Return the same sightlines with only the absorbers in `mask`."""
        dropped = np.flatnonzero(~mask)
        if not dropped.size:
            return self
        counts = self.counts - np.diff(np.searchsorted(dropped, self.offsets))
        values = [array[mask] for array in self.values]
        return self._with(counts, values, self.keys, self.parameters)

    def _with(
        self,
        counts: np.ndarray,
        values: Sequence[np.ndarray],
        keys: np.ndarray | None,
        parameters: dict[str, np.ndarray],
    ) -> "Draw":
        """Return other sightlines, whose continuum has the same power."""
        z, tau, column, doppler = (*values, None, None)[:4]
        assert z is not None
        assert tau is not None
        arrays = counts, z, tau, column, doppler, keys
        return Draw(
            *arrays, parameters=parameters, continuum_power=self.continuum_power
        )


def checked_power(power: float) -> float:
    """Return a population's `continuum_power`, if the tables can hold it."""
    note = ", the power of the wavelength in the Lyman continuum,"
    return parameter(power, "continuum_power", least=2, most=4, note=note)


def for_each(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Spread one value, or one for each sightline, over their `counts` of absorbers."""
    return values if values.size == 1 else values.repeat(counts)


def edges_of(draw: Draw) -> np.ndarray:
    """Return the observed wavelengths, in Å, at which the absorbers' continua start."""
    return (ROUNDED_LIMIT if draw.column is None else CONTINUUM_EDGE) * (1 + draw.z)


def running_sums(draw: Draw, edges: np.ndarray) -> np.ndarray:
    """Return the sum of tau / edge^p over each absorber and those beyond it.

    Just below each of the `edges`, the optical depth is that times wavelength^p, where
    p is the `continuum_power`.
    """
    sums = np.minimum(draw.tau, DEEPEST)
    sums /= raised(edges, draw.continuum_power)
    return sums_onward(sums, draw.counts)


def sums_onward(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Add to each item, in place, those after it in its run; runs have `counts`."""
    redder = np.repeat(np.cumsum(counts), counts) - np.arange(1, sums.size + 1)
    # A cumsum over all sightlines would lose thin absorbers beside a thick one.
    shift, most = 1, counts.max(initial=0)
    while shift < most:
        sums[:-shift] += sums[shift:] * (redder[:-shift] >= shift)
        shift *= 2
    return sums


def concatenate(draws: Sequence[Draw]) -> Draw:
    """Return the sightlines of `draws`, one after another."""
    if len(draws) == 1:
        return draws[0]
    fields = zip(*((draw.counts, *draw.values) for draw in draws), strict=True)
    counts, *values = (np.concatenate(arrays) for arrays in fields)
    keys = [draw.keys for draw in draws if draw.keys is not None]
    parameters = {
        name: np.concatenate([draw.parameters[name] for draw in draws])
        for name in draws[0].parameters
    }
    joined_keys = np.concatenate(keys) if keys else None
    return draws[0]._with(counts, values, joined_keys, parameters)


def overlay(draws: Sequence[Draw]) -> Draw:
    """Return sightlines that each hold their absorbers from all of `draws`."""
    counts = np.sum([draw.counts for draw in draws], axis=0)
    if counts.sum() > _LONG * counts.size:
        return Draw.of(counts, _merge_each(draws, offsets_of(counts)), None, {})
    owner = np.concatenate([draw.owner for draw in draws])
    joined = concatenate(draws)
    order = np.lexsort((joined.z, owner))
    return Draw.of(counts, [array[order] for array in joined.values], None, {})


def _merge_each(draws: Sequence[Draw], offsets: np.ndarray) -> list[np.ndarray]:
    """Return the values of `overlay`, whose sightlines start at `offsets`."""
    fields = list(zip(*(draw.values for draw in draws), strict=True))
    merged = [np.empty(offsets[-1]) for _ in fields]
    starts = [draw.offsets.tolist() for draw in draws]
    for i in range(offsets.size - 1):
        parts = [slice(own[i], own[i + 1]) for own in starts]
        # A stable sort merges the sorted runs of redshifts in linear time.
        order = np.argsort(_join(fields[0], parts), kind="stable")
        for arrays, whole in zip(fields, merged, strict=True):
            row = whole[offsets[i] : offsets[i + 1]]
            _join(arrays, parts).take(order, out=row, mode="clip")
    return merged


def _join(arrays: Sequence[np.ndarray], parts: Sequence[slice]) -> np.ndarray:
    return np.concatenate([x[part] for x, part in zip(arrays, parts, strict=True)])
