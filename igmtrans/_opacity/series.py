"""Mean Lyman-series forests, in which each line is a broken power law."""

from abc import abstractmethod
from collections.abc import Iterable
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from .base import BatchTerm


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
        segment = np.searchsorted(self.cuts, wave, "right")
        log_wave = np.log(wave)
        terms = [
            (coefficients, np.exp(power * log_wave))
            for coefficients, power in zip(self._coefficients, self.powers, strict=True)
        ]
        ranks = np.arange(self.lines.size, 0, -1)
        runs = np.diff(ends, axis=1, prepend=0)
        if z.size < self.lines.size // 2:
            for row, run in zip(tau, runs, strict=True):
                end = run.sum()
                where = (ranks * (self.cuts.size + 1)).repeat(run) + segment[:end]
                row[:end] += sum(c.take(where) * p[:end] for c, p in terms)
            return
        # With many sources it pays to make every partial sum once.
        sums = np.empty((self.lines.size + 1, wave.size))
        for rank, start, end in zip(
            ranks, (0, *ends.min(0)), ends.max(0), strict=False
        ):
            part = slice(start, end)
            sums[rank, part] = sum(
                c[rank].take(segment[part]) * p[part] for c, p in terms
            )
        pixel = np.arange(wave.size)
        for row, run, end in zip(tau, runs, ends[:, -1].tolist(), strict=True):
            row[:end] += sums.take((ranks * wave.size).repeat(run) + pixel[:end])


_table_of = lru_cache(maxsize=16)(_Table)


class LineSeries(BatchTerm):
    """A forest given by its branches. It has no gas at negative redshift (y < 1)."""

    _gas = frozenset({"forest"})

    @abstractmethod
    def _branches(self) -> Iterable[Branch]: ...

    @cached_property
    def _table(self) -> _Table:
        return _table_of(tuple(self._branches()))

    def _accumulate(self, tau: np.ndarray, wave: np.ndarray, z: np.ndarray) -> None:
        self._table.add(tau, wave, z)

    def breaks(self, z: float) -> np.ndarray:
        """Return the observed wavelengths, in Å, at which a line ends or breaks."""
        return np.append(self._table.lines * (1 + z), self._table.cuts)
