"""T / <T> of broadband sightlines, for sources at one node of the lattice.

A cell of wavelength has the depths of the listed thick absorbers, of the two numbers of
each cell of thin gas, and of the patches. Lines of different gas that overlap within
the cell add variance beyond those, and one more number stands for that. The mean of
exp(-depth) has a closed form, and is divided out.

Cell c of wavelength starts at the offset ``c - RED_CELLS``. What is found in a cell
never depends on how many cells are asked for.
"""

from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array

from .._absorbers.draw import Draw
from .._absorbers.kernels import EDGE_OFFSET
from .._absorbers.lattice import CELL, RED_CELLS, position_of
from .._absorbers.patches import patch_factors, patch_relief
from .._numerics import accumulate_rows
from .._random import random_bytes, substream
from . import variates
from .cell_gas import PLACES, CellGas, Path
from .line_statistics import GROUPS
from .thin_cells import CONTINUUM

# Above the streams of the absorbers.
_STREAM = 16
# The law of the number that stands for overlapping lines.
OVERLAP_LAW = int(variates.law_above(np.array(2.0)))
# Ratios are kept below exp(this), in single precision. The mean is then next to zero.
_BRIGHTEST = 80.0
_FALL = 3 * CELL


class Plan:
    """Everything but the random numbers, for the first `size` cells of wavelength."""

    def __init__(self, gas: CellGas, source: int, size: int) -> None:
        self.gas, self.source, self.size = gas, source, size
        self.clustering = gas.table.clustering
        self.path: Path = gas.path(source, min(source, size))
        # The cells of thin gas whose Ly-alpha, and whose continuum, is in range.
        self.lined = min(source, size - RED_CELLS)
        self.ionising = max(min(source, size - RED_CELLS - CONTINUUM), 0)
        thin = self.path.thin[: self.lined]
        scales = [thin["scale"][:, 0], thin["scale"][:, 1]]
        if self.clustering is not None:
            scales.append(thin["depth"])
        self.matrix = self._matrix(np.array(scales))
        steps = np.arange(max(size - RED_CELLS - CONTINUUM, 0))
        self.falloff = np.exp(-_FALL * (steps + CONTINUUM - EDGE_OFFSET))

        self.overlap = variates.scale_for(OVERLAP_LAW, self._overlap_spread())
        log_mean = variates.log_mean(OVERLAP_LAW, self.overlap)
        log_mean += self.by_wavelength(thin["log_mean"])
        log_mean[RED_CELLS + CONTINUUM :] += self._continuum_log_mean()
        self.thick = self.spread_out(gas.removed(self.path.thick, size))
        log_mean -= self.thick.sum(axis=0)
        if gas.table.near is not None:
            near = gas.removed_near(self.path.near, size)
            log_mean -= self.spread_out(near).sum(axis=0)
        if self.clustering is not None:
            log_mean += patch_relief(self.clustering, source, self.patched_depths())
        self.log_mean = log_mean

    def _matrix(self, scales: np.ndarray) -> csr_array:
        """Return the map from numbers to lines' depths, and then to continua's."""
        cell = np.arange(self.lined)[:, None]
        rows = np.hstack([cell + GROUPS, cell + self.size - RED_CELLS])
        wanted = np.hstack([rows[:, :-1] < self.size - RED_CELLS, cell < self.ionising])
        values = scales.copy()
        # With this factor a continuum's sum over gas is a plain running sum.
        values[:, : self.ionising, -1] *= np.exp(_FALL * cell[: self.ionising, 0])
        columns = cell * len(scales) + np.arange(len(scales))[:, None, None]
        rows, columns, wanted = np.broadcast_arrays(rows, columns, wanted)
        shape = self.size - RED_CELLS + self.ionising, self.lined * len(scales)
        entries = values[wanted].astype(np.float32), (rows[wanted], columns[wanted])
        return csr_array(entries, shape=shape)

    def by_wavelength(self, values: np.ndarray) -> np.ndarray:
        """Sum `values`, by cell of gas and group of lines, in cells of wavelength."""
        total = np.zeros((self.size, *values.shape[2:]), values.dtype)
        for group, start in enumerate(RED_CELLS + GROUPS):
            part = total[start : start + len(values)]
            part += values[: len(part), group]
        return total

    def spread_out(self, rows: np.ndarray) -> np.ndarray:
        """Move row i, a function of offset, by i cells of wavelength."""
        count, width = len(rows), self.size + len(rows)
        padded = np.zeros((count, width + 1))
        padded[:, : rows.shape[1]] = rows
        return padded.ravel()[: count * width].reshape(count, width)[:, : self.size]

    def channels_spread_out(self, values: np.ndarray) -> np.ndarray:
        """Return `values`, by cell of gas and channel, by cell of wavelength."""
        rows = np.zeros((len(values), max(self.size, RED_CELLS + CONTINUUM)))
        rows[:, RED_CELLS + GROUPS] = values[:, :-1]
        rows[:, RED_CELLS + CONTINUUM :] = values[:, -1:] * self.falloff
        return self.spread_out(rows[:, : self.size])

    def patched_depths(self) -> np.ndarray:
        """Return the depths that patches multiply, by cell of gas and wavelength."""
        return self.thick + self.channels_spread_out(self.path.thin["depth"])

    def _overlap_spread(self) -> np.ndarray:
        thin = self.path.thin[: self.lined]
        joint = np.minimum(self.by_wavelength(thin["overlap"]), _BRIGHTEST)
        variance = self.gas.statistics.step * np.expm1(joint).sum(axis=1, dtype=float)
        missing = np.log1p(variance) - self.by_wavelength(thin["covered"])
        return np.sqrt(np.maximum(missing, 0))

    def _continuum_log_mean(self) -> np.ndarray:
        thin, powers = self.path.thin[: self.ionising], np.arange(2, 6)
        grown = thin["scale"][..., -1] * np.exp(_FALL * np.arange(len(thin)))[:, None]
        terms = np.zeros((self.falloff.size, powers.size))
        both = variates.series()[thin["law"]] * grown[..., None] ** powers
        terms[: len(thin)] = both.sum(axis=1)
        return (terms.cumsum(axis=0) * self.falloff[:, None] ** powers).sum(axis=1)

    def thin_depths(self, keys: np.ndarray) -> np.ndarray:
        """Return the depth of thin gas, less its mean, by cell and sightline."""
        blue, lined = self.size - RED_CELLS, self.lined
        level = random_bytes(substream(keys, _STREAM), blue)
        table = variates.levels()
        numbers = np.empty((self.matrix.shape[1], keys.size), np.float32)
        by_cell = numbers.reshape(lined, -1, keys.size)
        starts = variates.LEVELS * self.path.thin["law"][:lined]
        for i in (0, 1):
            by_cell[:, i] = table.take(level[:lined, :, i] + starts[:, i, None])
        if self.clustering is not None:
            by_cell[:, 2] = patch_factors(self.clustering, self.source, keys, lined) - 1
        found = self.matrix @ numbers
        depths, running = found[:blue], found[blue:]
        if self.ionising:
            accumulate_rows(running)
            falloff = self.falloff.astype(np.float32)[:, None]
            depths[CONTINUUM:][: len(running)] += falloff[: len(running)] * running
            depths[CONTINUUM + len(running) :] += falloff[len(running) :] * running[-1]
        overlap = table[OVERLAP_LAW].take(level[..., 2])
        overlap *= self.overlap[RED_CELLS:, None].astype(np.float32)
        depths += overlap
        return depths

    def thick_depths(self, draw: Draw, z: np.ndarray) -> np.ndarray:
        """Return the depth of the listed absorbers, by sightline and cell."""
        assert draw.column is not None
        sources = position_of(z)
        if sources.size > 1:
            sources = sources.repeat(draw.counts)
        distance = (PLACES * (sources - position_of(draw.z))).astype(np.intp)
        cell, place = np.divmod(distance, PLACES)
        start = self.size - np.minimum(cell, self.size)
        kind = self.gas.log_edges[1:-1].searchsorted(np.log(draw.column))
        windows = self.gas.windows(self.size)
        # With the fullest sightlines first, those with an nth absorber are one slice.
        order = np.argsort(-draw.counts, kind="stable")
        nearest = draw.offsets[1:].take(order) - 1
        reaching = np.cumsum(np.bincount(draw.counts)[::-1])[::-1][1:]
        depths = np.zeros((order.size, self.size), np.float32)
        for rank, count in enumerate(reaching.tolist()):
            which = nearest[:count] - rank
            depths[:count] += windows[place[which], kind[which], start[which]]
        return depths.take(np.argsort(order), axis=0)

    def ratios(self, draw: Draw, z: np.ndarray) -> np.ndarray:
        """Return T / <T> by cell and sightline."""
        assert draw.keys is not None
        depths = np.ascontiguousarray(self.thick_depths(draw, z).T)
        depths[RED_CELLS:] += self.thin_depths(draw.keys)
        shift = -self.log_mean.astype(np.float32)[:, None]
        np.subtract(shift, depths, out=depths)
        # Numbers near underflow are slow, so darker cells are made black.
        lit = depths > -_BRIGHTEST
        np.exp(np.clip(depths, -_BRIGHTEST, _BRIGHTEST, out=depths), out=depths)
        return np.multiply(depths, lit, out=depths)


plan_of = lru_cache(maxsize=16)(Plan)
