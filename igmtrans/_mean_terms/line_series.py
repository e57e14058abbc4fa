"""Mean Lyman-series forests, in which each line is a broken power law."""

from abc import abstractmethod
from collections.abc import Iterable
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from .._values import register
from .mean_term import BatchTerm


class Branch(NamedTuple):
    """A depth ``amplitude * y**power`` where low <= y < high, for y = wave / line."""

    line: float
    low: float
    high: float
    amplitude: float
    power: float


class _Table:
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
        # With many sources it pays to make every partial sum once.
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


_table_of = lru_cache(maxsize=16)(_Table)


@register
class LineSeries(BatchTerm):
    """A forest given by its branches. It has no gas at negative redshift (y < 1)."""

    _gas = frozenset({"forest"})
    _gentle = True

    @abstractmethod
    def _branches(self) -> Iterable[Branch]: ...

    @cached_property
    def _table(self) -> _Table:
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
        return np.append(self._table.lines * (1 + z), self._table.cuts)
