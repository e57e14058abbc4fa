"""One sightline, and many."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, TypeVar, overload

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._absorbers.base import Absorbers
from .._absorbers.fixed import FixedAbsorbers
from .._config import check_limit
from .._errors import LimitError, Remedy, warn, worded
from .._hydrogen import LIGHT_SPEED, LIMIT_CROSS_SECTION
from .._layers.draw import Draw, concatenate
from .._numerics import blocks
from .._random import Seed, as_array
from .origin import HasDistribution, Origin
from .sampling import Indices, Request, pick

if TYPE_CHECKING:
    from astropy.table import Table


_ABSORBERS_AT_ONCE, _SIGHTLINES_AT_ONCE = 2**17, 2**15
# The bytes that must be left for drawing, once the result has its own.
_WORKSPACE = 2**28
_SIMULATE = Remedy("simulate", "Use Photometer.simulate, which does not keep them")
# The unit of each property of a line, and the least and greatest value in it.
# The law of Doppler parameters has a long tail, and what it draws must be accepted.
_RANGES = {
    "column_density": (u.cm**-2, 1e8, 1e24),
    "doppler": (u.km / u.s, 1, LIGHT_SPEED),
}


class SightlineBase(HasDistribution):
    """What `Sightline` and `Sightlines` share."""

    _draw: Draw
    _z: np.ndarray
    _indices: Indices

    @classmethod
    def _make(cls, draw: Draw, z: np.ndarray, indices: Indices, origin: Origin) -> Self:
        made = object.__new__(cls)
        made._draw, made._z, made._indices, made._origin = draw, z, indices, origin
        return made

    @property
    def z_source(self) -> float | np.ndarray:
        """The redshift of the source; an array if each sightline has its own."""
        return _read_only(self._z) if self._z.ndim else float(self._z)

    @property
    def z(self) -> np.ndarray:
        """The absorbers' redshifts, ascending within a sightline."""
        return _read_only(self._draw.z)

    @property
    def tau(self) -> np.ndarray:
        """The absorbers' optical depths at the Lyman limit."""
        return _read_only(self._draw.tau)

    @property
    def column_density(self) -> u.Quantity | None:
        """The absorbers' H I column densities, or None for Lyman limit systems."""
        column = self._draw.column
        return None if column is None else _read_only(column) << u.cm**-2

    @property
    def doppler(self) -> u.Quantity | None:
        """The absorbers' Doppler parameters, or None for Lyman limit systems."""
        b = self._draw.doppler
        return None if b is None else _read_only(b) << u.km / u.s

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        """What the model's random terms drew, by name, with a row for each sightline.

        A single `Sightline` has no such axis. If two terms use one name, it starts with
        the class of each, as in ``"HostAbsorber_2.log_column"``.
        """
        names = [key.partition(".")[2] for key in self._draw.parameters]
        row = 0 if isinstance(self, Sightline) else slice(None)
        return {
            name if names.count(name) == 1 else key: _read_only(values)[row]
            for name, (key, values) in zip(
                names, self._draw.parameters.items(), strict=True
            )
        }

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SightlineBase) or type(other) is not type(self):
            return NotImplemented
        ours, theirs = (
            (np.broadcast_to(x._z, len(x._indices)), x._draw.counts, *x._draw.values)
            for x in (self, other)
        )
        if not np.array_equal(self._draw.keys, other._draw.keys):  # type: ignore[arg-type]
            return False
        first, second = self._draw.parameters, other._draw.parameters
        if first.keys() != second.keys() or not all(
            np.array_equal(first[key], second[key]) for key in first
        ):
            return False
        return len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))


OneOrMany = TypeVar("OneOrMany", bound=SightlineBase)


def drawn(kind: type[OneOrMany], request: Request, model: Any = None) -> OneOrMany:
    """Draw and keep all the sightlines of a request, which may be for a `model`."""
    n = len(request)
    check_limit("max_array_size", n, "sightlines", _SIMULATE)
    total = request.mean_count * n
    if request.z.ndim and request.absorbers is not None:
        count = request.absorbers._mean_count
        total = sum(count(request.z[rows]).sum() for rows in blocks(n, 2**20))
    numbers = n * sum(term._n_uniform for term in request.terms)
    check_limit("max_array_size", numbers, "parameters of random terms", _SIMULATE)
    check_limit("max_absorbers", total, "absorbers", _SIMULATE)
    size = min(_ABSORBERS_AT_ONCE / (1 + request.mean_count), _SIGHTLINES_AT_ONCE)
    draw = request.draw() if n <= size else _in_parts(request, size, total)
    origin = Origin(request.seed, request.absorbers, model)
    return kind._make(draw, request.z, request.indices, origin)


def _in_parts(request: Request, size: float, total: float) -> Draw:
    """Draw `size` sightlines at a time, into arrays for about `total` absorbers.

    The memory is claimed first, so that a sample which cannot fit is refused at once.
    """
    n, sample = len(request), request.rows(slice(0, 1)).draw()
    numbers = n * sum(values.size for values in sample.parameters.values())
    check_limit("max_array_size", numbers, "parameters of random terms", _SIMULATE)

    def by_sightline(draw: Draw) -> list[np.ndarray]:
        keys = [] if draw.keys is None else [draw.keys]
        return [draw.counts, *draw.parameters.values(), *keys]

    try:
        whole = [np.empty((n, *x.shape[1:]), x.dtype) for x in by_sightline(sample)]
        values = [np.empty(int(1.02 * total)) for _ in sample.values]
        np.empty(_WORKSPACE, np.uint8)
    except MemoryError:
        problem = f"{n:,} sightlines do not fit in memory. "
        raise worded(LimitError, problem, _SIMULATE, ".") from None
    stop = 0
    for rows in blocks(n, size):
        part = request.rows(rows).draw()
        for array, own in zip(whole, by_sightline(part), strict=True):
            array[rows] = own
        start, stop = stop, stop + part.z.size
        for i, own in enumerate(part.values):
            if stop > values[i].size:
                values[i] = np.pad(values[i], (0, stop - values[i].size + stop // 16))
            values[i][start:stop] = own
    keys = None if sample.keys is None else whole.pop()
    parameters = dict(zip(sample.parameters, whole[1:], strict=True))
    return Draw.of(whole[0], [array[:stop] for array in values], keys, parameters)


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


class Sightline(SightlineBase):
    """The absorbers in front of one source.

    Parameters
    ----------
    z_source : float
        The source's redshift.
    z : array_like, optional
        The absorbers' redshifts. Any behind the source are left out, with a warning.
    tau : array_like, optional
        Their depths at the Lyman limit. They then absorb in the continuum only.
    column_density : Quantity, optional
        In place of `tau`, their H I column densities. They then have every Lyman line
        too, and stand for all the gas: use them with a resolved model, or with
        ``IGMTransmission(None, forest=None, diffuse=None)``.
    doppler : Quantity, optional
        With `column_density`, their Doppler parameters: one for all, or one for each,
        of at least 1 km/s.

    Examples
    --------
    >>> import igmtrans as igm
    >>> igm.Sightline(3, z=[2.9, 2.5], tau=[0.9, 4]).tau
    array([4. , 0.9])
    >>> import astropy.units as u
    >>> columns, b = [1e14, 2e20] / u.cm**2, 25 * u.km / u.s
    >>> igm.Sightline(3, [2.9, 2.5], column_density=columns, doppler=b)
    <Sightline to z = 3, 2 absorbers>
    """

    def __init__(
        self,
        z_source: float,
        z: ArrayLike = (),
        tau: ArrayLike = (),
        *,
        column_density: u.Quantity | None = None,
        doppler: u.Quantity | None = None,
    ) -> None:
        source = _checks.redshift(z_source, "z_source")
        if column_density is None and doppler is None:
            self._draw = Request.of(FixedAbsorbers(z, tau), source, 1, 0).draw()
        elif np.size(tau):
            raise TypeError("Give tau, or column_density and doppler, but not both.")
        else:
            self._draw = line_list(source, z, column_density, doppler)
        self._z, self._indices, self._origin = np.array(source), range(1), Origin()

    @property
    def z_source(self) -> float:
        """The redshift of the source."""
        return float(self._z)

    @classmethod
    def sample(cls, distribution: Absorbers | None, z: float, rng: Seed = None) -> Self:
        """Draw one sightline: the first that `Sightlines.sample` gives for `rng`.

        Parameters
        ----------
        distribution : Absorbers or None
            The population to draw from.
        z : float
            The source's redshift.
        rng : int or numpy.random.Generator, optional
            The seed. By default a fresh one, which is kept as `seed`.

        Returns
        -------
        Sightline
            Its absorbers.
        """
        return drawn(cls, Request.of(distribution, _checks.redshift(z), 1, rng))

    def __repr__(self) -> str:
        return f"<Sightline to z = {self.z_source:g}, {self.z.size} absorbers>"


class Sightlines(SightlineBase, Sequence[Sightline]):
    """A sequence of `Sightline`, held as flat arrays.

    An integer index gives a `Sightline`; a slice, mask or list gives `Sightlines`.

    Parameters
    ----------
    sightlines : iterable of Sightline
        The members. To draw them, use `sample`.

    Examples
    --------
    >>> import igmtrans as igm
    >>> sightlines = igm.Sightlines.sample(igm.Meiksin2006(), z=3, n=100_000, rng=1)
    >>> print(f"{sightlines.counts.mean():.1f}")
    3.1
    """

    def __init__(self, sightlines: Iterable[Sightline]) -> None:
        members = list(sightlines)
        if not members or not all(isinstance(m, Sightline) for m in members):
            raise TypeError("Sightlines takes one or more Sightline objects.")
        if len({m.doppler is None for m in members}) > 1:
            raise ValueError("Sightlines cannot mix resolved forests with others.")
        if any(m._draw.keys is not None for m in members) and any(
            m.meta["distribution"] != members[0].meta["distribution"] for m in members
        ):
            raise ValueError("Broadband sightlines must all come from one forest.")
        first = members[0]
        if any(
            m._draw.parameters.keys() != first._draw.parameters.keys()
            or (m._draw.parameters and m._origin.extra != first._origin.extra)
            for m in members
        ):
            raise ValueError("Sightlines must all come from the same random terms.")
        z = np.array([m.z_source for m in members])
        self._draw = concatenate([m._draw for m in members])
        self._z = z if np.ptp(z) else np.array(z[0])
        self._indices, self._origin = range(z.size), Origin()
        if members[0].seed is not None and all(
            m._origin == members[0]._origin for m in members
        ):
            self._indices = np.array([m._indices[0] for m in members])
            self._origin = members[0]._origin
        elif self._draw.keys is not None or self._draw.parameters:
            self._origin = replace(members[0]._origin, seed=None)

    @classmethod
    def sample(
        cls,
        distribution: Absorbers | None,
        z: ArrayLike,
        n: int | None = None,
        rng: Seed = None,
    ) -> Self:
        """Draw sightlines. Sightline i of a seed is the same whatever `n` is.

        Parameters
        ----------
        distribution : Absorbers or None
            The population to draw from.
        z : float or array_like
            The source's redshift, or one for each sightline.
        n : int, optional
            The number of sightlines, if `z` is a single redshift.
        rng : int or numpy.random.Generator, optional
            The seed. By default a fresh one, which is kept as `seed`.

        Returns
        -------
        Sightlines
            Their absorbers.
        """
        return drawn(cls, Request.of(distribution, z, n, rng))

    @property
    def counts(self) -> np.ndarray:
        """The number of absorbers on each sightline."""
        return _read_only(self._draw.counts)

    @property
    def indices(self) -> np.ndarray:
        """The number of each sightline among those of its seed."""
        return _read_only(as_array(self._indices))

    def __len__(self) -> int:
        return len(self._indices)

    @overload
    def __getitem__(self, key: int) -> Sightline: ...
    @overload
    def __getitem__(self, key: slice | np.ndarray | list[int]) -> Self: ...
    def __getitem__(self, key: Any) -> Any:
        rows: slice | np.ndarray
        if isinstance(key, int | np.integer):
            if not -len(self) <= key < len(self):
                raise IndexError(f"There is no sightline {key} among {len(self)}.")
            i = int(key) % len(self)
            z = np.array(self._z[i] if self._z.ndim else self._z)
            rows = slice(i, i + 1)
            return Sightline._make(
                self._draw.rows(rows), z, self._indices[rows], self._origin
            )
        if isinstance(key, slice) and (span := range(len(self))[key]).step == 1:
            rows = slice(span.start, max(span.start, span.stop))
        elif (rows := np.arange(len(self))[key]).ndim != 1:
            raise IndexError("Index Sightlines with an integer, slice, mask or list.")
        z = self._z[rows] if self._z.ndim else self._z
        indices = pick(self._indices, rows)
        return self._make(self._draw.rows(rows), z, indices, self._origin)

    def __repr__(self) -> str:
        where = f"z = {self._z:g}" if not self._z.ndim else "their own redshifts"
        return f"<{len(self):,} Sightlines to {where}, {self.z.size:,} absorbers>"

    def to_table(self) -> Table:
        """Return a table with a row for each absorber.

        Returns
        -------
        Table
            Its columns are ``sightline`` (the position, from 0), ``z_source``, ``z``
            and ``tau``. A forest adds ``column_density`` and ``doppler``, and a
            broadband one the ``key`` of each sightline's thin gas. Each of the
            `parameters` is repeated for every absorber of its sightline.
        """
        from .tables import to_table

        return to_table(self._draw, self._z, self._indices, self._origin)

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Save `to_table`, with a row of NaN for each sightline that has no absorber.

        Parameters
        ----------
        path : str or path-like
            A name that ends in ``.ecsv`` or ``.fits``.
        overwrite : bool
            Replace an existing file.
        """
        from .tables import write

        write(self._draw, self._z, self._indices, self._origin, path, overwrite)

    @classmethod
    def read(cls, path: str | os.PathLike[str], z: float | None = None) -> Self:
        """Read a file saved by `write`, or the 2011 program's ``absorbers.dat``.

        Parameters
        ----------
        path : str or path-like
            The file.
        z : float, optional
            The source's redshift, which ``absorbers.dat`` does not hold.

        Returns
        -------
        Sightlines
            Those that were saved.
        """
        from .tables import read

        return cls._make(*read(path, z))


def line_list(source: float, z: Any, column_density: Any, doppler: Any) -> Draw:
    """Return one sightline with the given lines that lie in front of a `source`."""
    z = np.atleast_1d(_checks.redshifts(z, "of an absorber"))
    if z.ndim != 1:
        raise ValueError(f"z must be a list of redshifts, not of shape {z.shape}.")
    column = _each(column_density, "column_density", z.size)
    b = _each(doppler, "doppler", z.size)
    if behind := np.count_nonzero(z > source):
        warn(
            f"{behind} of the {z.size} absorbers, up to z = {z.max():g}, lie behind "
            f"the source at z = {source:g} and are left out."
        )
    kept = np.lexsort((column, z))[: z.size - behind]
    values = z, LIMIT_CROSS_SECTION * column, column, b
    return Draw(np.array([kept.size]), *(array[kept] for array in values))


def _each(given: Any, name: str, size: int) -> np.ndarray:
    """Return a value for each of `size` absorbers."""
    unit, least, most = _RANGES[name]
    if given is None:
        raise TypeError(f"Give column_density and doppler together; {name} is missing.")
    if getattr(given, "unit", None) is None:
        raise u.UnitTypeError(f"{name} needs a unit: write {name} * u.Unit('{unit}').")
    _checks.refuse_masked(given, name)
    values = np.asarray(given.unit.to(unit, np.asarray(given, float)))
    if values.shape not in ((), (size,)):
        raise ValueError(
            f"{name} must be one value or one for each absorber ({size}), but has the "
            f"shape {values.shape}."
        )
    rule = f"{name} must be from {least:g} to {most:g} {unit}, and not a logarithm"
    _checks.require((values >= least) & (values <= most), values, rule)
    return np.broadcast_to(values, size)
