"""The base classes of mean terms: users', and our fits to forests and continua."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._absorbers.base import ROUNDED_LIMIT
from .._layers.base import Layer
from .._layers.factor import Factor
from .._layers.mean_factor import MeanFactor
from .._values import register


@register
class MeanTerm(Layer):
    """Base class of optical depths that are the same on every sightline.

    A subclass needs only `evaluate`. Give an instance to `IGMTransmission` as
    ``forest``, ``diffuse`` or in ``extra``.

    Attributes
    ----------
    gas_included : set of str
        The gas that the term stands for, from ``"forest"``, ``"thin gas"``,
        ``"Lyman limit systems"``, ``"neutral IGM"``, ``"host gas"`` and ``"helium"``.
        By default none. A model warns if two parts stand for the same gas.

    Examples
    --------
    >>> import astropy.units as u
    >>> import numpy as np
    >>> import igmtrans as igm
    >>> class Grey(igm.MeanTerm):
    ...     def evaluate(self, wave, z):
    ...         return np.where(wave < 1216 * (1 + z), 0.1, 0.0)
    >>> model = igm.IGMTransmission(None, forest=Grey(), diffuse=None)
    >>> model.effective_optical_depth([4000, 5000] * u.AA, z=3)
    <Quantity [0.1, 0. ]>
    """

    gas_included: frozenset[str] = frozenset()
    # Its Lyman limit in Å, if it absorbs in the continuum.
    _limit = ROUNDED_LIMIT

    @abstractmethod
    def evaluate(self, wave: np.ndarray, z: float) -> ArrayLike:
        """Return the optical depth at each wavelength.

        Parameters
        ----------
        wave : ndarray
            Observed wavelengths in Å: plain numbers, 1-D and ascending.
        z : float
            The source's redshift.

        Returns
        -------
        ndarray
            The depth at each wavelength: 0 or more.
        """

    def breaks(self, z: float) -> ArrayLike:
        """Return the observed wavelengths, in Å, of the term's jumps (optional).

        Integrals find jumps and steep slopes by themselves. The hook saves them that
        work, and reveals any feature narrower than 2.5e-4 of its wavelength.

        Parameters
        ----------
        z : float
            The source's redshift.

        Returns
        -------
        ndarray
            Wavelengths in Å, in any order.
        """
        return np.empty(0)

    def _breaks(self, z: float) -> np.ndarray:
        return np.asarray(self.breaks(z), float).ravel()

    def _mean_depth(self, wave: np.ndarray, z: float) -> np.ndarray:
        tau = np.zeros((1, wave.size))
        self._add(tau, wave, np.array([z]))
        return tau[0]

    def _add(self, tau: np.ndarray, wave: np.ndarray, z: np.ndarray) -> None:
        """Add the optical depth at `wave` in Å to `tau`, by source and wavelength."""
        name = f"{type(self).__name__}.evaluate"
        for row, source in zip(tau, z.tolist(), strict=True):
            values = _checks.numbers(self.evaluate(wave.copy(), source), name)
            if values.shape not in ((), wave.shape):
                raise ValueError(
                    f"{name} must return one depth for each of {wave.size} "
                    f"wavelengths, but returned the shape {values.shape}."
                )
            if not np.all(values >= 0):
                i = np.argmin(values >= 0)
                raise ValueError(
                    f"{name} gives the optical depth {values.flat[i]:g} at "
                    f"{wave[i]:g} Å for z = {source:g}; it must be 0 or more."
                )
            if not values.ndim and wave.size > 1:
                self._require_constant(wave, source, float(values))
            row += values

    def _require_constant(self, wave: np.ndarray, z: float, value: float) -> None:
        """Refuse one depth for all wavelengths, if some have another on their own."""
        for point in wave[[0, wave.size // 2, -1]]:
            alone = np.ravel(self.evaluate(np.full(2, point), z))[0]
            if not np.isclose(alone, value, rtol=1e-6, atol=0):
                raise ValueError(
                    f"{type(self).__name__}.evaluate gives the one depth {value:g} for "
                    f"many wavelengths, but {alone:g} for {point:g} Å alone. Write "
                    "np.maximum(a, b) for np.max([a, b]), and np.where for a choice."
                )


@register
class BatchTerm(MeanTerm):
    """A term of ours, which needs no checks and may share work between redshifts."""

    # Whether our own formula varies slowly between its breaks.
    _has_smooth_formula = False

    @property
    def _is_unchanged(self) -> bool:
        """Whether our formula holds, which it does not if a subclass has `evaluate`."""
        return type(self).evaluate is BatchTerm.evaluate

    @property
    def _is_smooth(self) -> bool:
        return self._has_smooth_formula and self._is_unchanged

    @abstractmethod
    def _accumulate(self, tau: np.ndarray, wave: np.ndarray, z: np.ndarray) -> None:
        """Add our formula at ascending `wave` in Å to `tau`, a row for each `z`."""

    def evaluate(self, wave: np.ndarray, z: float) -> np.ndarray:
        """Return the optical depth at each wavelength.

        Parameters
        ----------
        wave : ndarray
            Observed wavelengths in Å, as plain numbers.
        z : float
            The source's redshift.

        Returns
        -------
        ndarray
            The depth at each wavelength.
        """
        wave = _checks.numbers(wave, "wave, in Å,")
        order = np.argsort(wave, axis=None)
        tau = np.zeros((1, wave.size))
        self._accumulate(tau, wave.ravel()[order], np.array([_checks.redshift(z)]))
        return tau[0, np.argsort(order)].reshape(wave.shape)

    def _add(self, tau: np.ndarray, wave: np.ndarray, z: np.ndarray) -> None:
        if self._is_unchanged:
            self._accumulate(tau, wave, z)
        else:
            super()._add(tau, wave, z)

    def _mean_factor(self, blue: float, red: float) -> Factor:
        # None of our formulae has a narrow feature redward of Ly-alpha.
        return MeanFactor(self._mean_depth, self._breaks, not self._is_unchanged)


class Branch(NamedTuple):
    """A depth ``amplitude * y**power`` where low <= y < high, for y = wave / line."""

    line: float
    low: float
    high: float
    amplitude: float
    power: float


class _LineTable:
    """The sum of the k reddest lines, as coefficients of a few powers of wavelength.

    A source at z is absorbed by the lines redward of wave / (1 + z), so its redshift
    only picks k. The coefficients change where a line changes branch.
    """

    def __init__(self, branches: Iterable[Branch]) -> None:
        line, low, high, amplitude, power = np.array(list(branches)).T
        self.lines = np.unique(line)
        self.powers, which = np.unique(power.round(12), return_inverse=True)
        self.cuts = np.unique([line * low, line * high])[:-1]
        start = np.append(0, self.cuts)
        on = (start >= (line * low)[:, None]) & (start < (line * high)[:, None])
        table = np.zeros((self.powers.size, self.lines.size + 1, start.size))
        rank = self.lines.size - np.searchsorted(self.lines, line)
        np.add.at(table, (which, rank), on * (amplitude * line**-power)[:, None])
        self._coefficients = np.cumsum(table, axis=1)

    def add(self, tau: np.ndarray, wave: np.ndarray, z: np.ndarray) -> None:
        """Add the forest to `tau`, which has a row for each of `z`."""
        ends = np.searchsorted(wave, np.multiply.outer(1 + z, self.lines))
        wave = wave[: ends.max()]
        cuts, log_wave = np.searchsorted(wave, self.cuts), np.log(wave)
        if z.size < self.lines.size // 2:
            for row, end in zip(tau, ends, strict=True):
                self._add_one(row, log_wave, cuts, end)
        else:
            self._add_many(tau, log_wave, cuts, ends)

    def _add_one(
        self, tau: np.ndarray, log_wave: np.ndarray, cuts: np.ndarray, ends: np.ndarray
    ) -> None:
        """Add one source's forest; `cuts` and `ends` are pixels where it changes."""
        # The coefficients are constant over each run of pixels between these bounds.
        bounds = np.sort(np.concatenate([[0], cuts[cuts < ends[-1]], ends]))
        starts, runs = bounds[:-1], bounds[1:] - bounds[:-1]
        rank = ends.size - ends.searchsorted(starts, "right")
        found = self._coefficients[:, rank, cuts.searchsorted(starts, "right")]
        for power, coefficients in zip(self.powers, found, strict=True):
            if (used := coefficients.nonzero()[0]).size:
                first, last = used[0], used[-1] + 1
                pixels = slice(bounds[first], bounds[last])
                term = np.exp(power * log_wave[pixels])
                term *= coefficients[first:last].repeat(runs[first:last])
                tau[pixels] += term

    def _add_many(
        self, tau: np.ndarray, log_wave: np.ndarray, cuts: np.ndarray, ends: np.ndarray
    ) -> None:
        """Add many sources' forests, making the sum of the k reddest lines once."""
        size, count = log_wave.size, self.lines.size
        runs = np.diff(cuts, prepend=0, append=size)
        sums = np.zeros((count, size))
        for power, table in zip(self.powers, self._coefficients, strict=True):
            term = table[:0:-1].repeat(runs, axis=1)
            term *= np.exp(power * log_wave)
            sums += term
        pixel, rows = np.arange(size), np.arange(count) * size
        runs = np.diff(ends, axis=1, prepend=0)
        for row, run, end in zip(tau, runs, ends[:, -1].tolist(), strict=True):
            where = rows.repeat(run)
            where += pixel[:end]
            row[:end] += sums.take(where)


_table_of = lru_cache(maxsize=16)(_LineTable)


@register
class LineSeries(BatchTerm):
    """A forest given by its branches. It has no gas at negative redshift (y < 1)."""

    gas_included = frozenset({"forest"})
    _has_smooth_formula = True

    @abstractmethod
    def _branches(self) -> Iterable[Branch]:
        """Return the power laws that make up the optical depth of each Lyman line."""

    @cached_property
    def _table(self) -> _LineTable:
        return _table_of(tuple(self._branches()))

    def _accumulate(self, tau: np.ndarray, wave: np.ndarray, z: np.ndarray) -> None:
        self._table.add(tau, wave, z)

    def breaks(self, z: float) -> np.ndarray:
        """Return the wavelengths at which a line ends or changes its power law.

        Parameters
        ----------
        z : float
            The source's redshift.

        Returns
        -------
        ndarray
            Observed wavelengths in Å.
        """
        ends, cuts = self._table.lines * (1 + z), self._table.cuts
        return np.append(ends, cuts[cuts < ends[-1]])


@register
class Continuum(BatchTerm):
    """A term that absorbs below the source's Lyman limit."""

    _limit = 912.0
    _has_smooth_formula = True

    @abstractmethod
    def _fit(self, x: np.ndarray, s: np.ndarray) -> np.ndarray:
        """Return the depth at x = wave / limit for a column of s = 1 + z, if x < s."""

    def _accumulate(self, tau: np.ndarray, wave: np.ndarray, z: np.ndarray) -> None:
        s = 1 + z[:, None]
        x = wave / self._limit
        x = x[: np.searchsorted(x, s.max())]
        # Rounded coefficients can leave a fit just below zero.
        tau[:, : x.size] += np.maximum(self._fit(x, s), 0) * (x < s)

    def breaks(self, z: float) -> np.ndarray:
        """Return the wavelength of the source's Lyman limit.

        Parameters
        ----------
        z : float
            The source's redshift.

        Returns
        -------
        ndarray
            Observed wavelengths in Å.
        """
        return np.array([self._limit * (1 + z)])
