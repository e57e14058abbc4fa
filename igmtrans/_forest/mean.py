"""The mean transmission of a forest, exp(-τ_eff), with no sampling.

Let K(q) be the mean fraction of light that one absorber removes at the offset q (see
`kernels`). Gas d bins in front of a source sees the light at q as q - d, so

    τ_eff(q) = ∫ k(source - d, q - d) dd,  with k = n K + ν t / (1 + t).

Here k is the effective optical depth per bin, n the unclumped absorbers per bin, ν the
clumps per bin, and t = m K, averaged over a clump's width, the depth of a mean clump.
Patches then lower τ_eff; see `table.patch_correction`.

`TableMean` does this integral for any density. `PowerLawGas` has it in closed form for
power laws in 1 + z, and so is exact at their breaks and for thin slabs of gas.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from .._hydrogen import CONTINUUM_EDGE
from .._numerics import cubic
from .kernels import (
    FINE,
    FINE_START,
    FINE_STOP,
    INNER,
    OFFSETS,
    REDDEST,
    KernelGrid,
    kernel_grid_of,
    kernels_of,
    moving_average,
    running_integral,
    tent_average,
)
from .lattice import (
    BIN_WIDTH,
    BoundedCache,
    between_nodes,
    offset_of,
    position_of,
    weakly,
)
from .table import ForestTable, clump_absorption, patch_depths


def mean_depth(table: ForestTable, wave: np.ndarray, z: float) -> np.ndarray:
    """Return τ_eff of a forest and its circumgalactic gas, for a source at `z`.

    `wave` holds ascending observed wavelengths in Å, and the result has its shape.
    """
    depth = mean_of(table, True).depth(wave, z)
    if table.cgm is not None:
        depth += _cgm_depth(table, wave, z)
    return depth


def rest_depth(table: ForestTable, wave: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return `mean_depth` at fixed rest wavelengths, with shape (z, wave).

    The redshifts ascend, and `wave` is observed for the first of them.
    """
    depth = mean_of(table, True).rest_depth(wave, z)
    for row, source in zip(depth, z.tolist(), strict=True) if table.cgm else ():
        row += _cgm_depth(table, wave * ((1 + source) / (1 + z[0])), source)
    return depth


def _cgm_depth(table: ForestTable, wave: np.ndarray, z: float) -> np.ndarray:
    """Return the circumgalactic gas's part of `mean_depth`."""
    cgm = table.cgm
    assert cgm is not None
    if cgm.replaces:
        raise ValueError(
            "A PowerLawForest with circumgalactic segments has no exact mean if it "
            "also has its own density or clustering. Leave out one of the two."
        )
    gas, far = _as_power_law(cgm.table, table.continuum_power), float(np.log1p(z))
    ends = np.array([max(far - cgm.extent * BIN_WIDTH, 0), far])
    return depth_of_slabs([PowerLawSlab(gas, ends, np.exp(gas.slope * ends))], wave)


# A curve of τ_eff is one array. It starts with the values at the edges of the fine
# steps, from FINE_START to FINE_STOP, and goes on with the whole offsets from REDDEST.
_FINE_POINTS = (FINE_STOP - FINE_START) * FINE + 1
# Among the whole offsets, those from FINE_START to FINE_STOP.
_LINED = slice(INNER.start - 1, INNER.stop + 1)
# The bytes of curves that a forest keeps: enough for every source from z = 0 to 13.
_MOST_BYTES = 56 * 2**20
# The most wavelengths for which it keeps the part of the work that z does not change.
_MOST_WAVELENGTHS = 2**17
# Sources often come in order of redshift, and a table is slow to read node by node.
_NODES_AHEAD = 31
# The lines of gas at z = 0 lie blueward of this offset from it, an observed 1300 Å.
_LOCAL_OFFSET, _WING_OFFSETS = -20, np.arange(REDDEST, 0.0)
# Whole offsets past the bluest, over which a curve is level, as interpolation needs.
_LEVEL = 4


class TableMean:
    """τ_eff of a `ForestTable`: with `lines`, or from photoionisation alone.

    A source on a node of the lattice has a curve of τ_eff against offset, and other
    sources interpolate linearly between two nodes, as the table's rates do. So nothing
    is assumed to be smooth in redshift, and a user's table is read only up to the first
    node beyond the source. A curve depends on its node alone, not on what was asked
    before.

    The curves continue the gas of z = 0 to negative redshift, so that their only steps
    are at the source's lines. That gas is the curve of node 0, which is subtracted.
    """

    def __init__(self, table: ForestTable, lines: bool) -> None:
        self._table = table
        kernels = kernels_of(
            table.column_range, table.doppler, lines, table.continuum_power
        )
        self._basis = kernels.basis.weights(table.columns)
        self._thin = slice(0, self._basis[table.thin].indices.max(initial=0) + 1)
        self._samples = kernels.samples
        # Single precision halves the time of the products. Long sums are in double.
        self._coarse = kernels.coarse.astype(np.float32)
        self._fine = kernels.fine.astype(np.float32)
        self._last = np.empty(0), np.empty(0), np.empty(0)
        self._curve = BoundedCache(weakly(self._new_curve), _MOST_BYTES)
        self._gas: list[_NodeGas] = []
        self._sums: list[_NodeSums] = []
        self._path = _Path(table)
        if table.clustering is not None:
            # A clump's width in fine steps, and K averaged over that width.
            self._clump_steps = round(table.clustering.clump_width * FINE)
            averaged = moving_average(kernels.fine[self._thin], self._clump_steps)
            self._clump_kernels = averaged.astype(np.float32)

    def depth(self, wave: np.ndarray, z: float) -> np.ndarray:
        """Return τ_eff for a source at `z`, at ascending observed wavelengths in Å."""
        if not (wave.size and z):
            return np.zeros(wave.size)
        source = float(position_of(z))
        node = int(source)
        below, above = self._curve(node), self._curve(node + 1)
        curve = np.subtract(above[: below.size], below, dtype=float)
        curve *= source - node
        curve += below

        observed, negative_z = self._at_zero_redshift(wave)
        depth = _look_up(curve, observed + source)
        depth[: negative_z.size] -= negative_z
        return np.maximum(depth, 0, out=depth)

    def rest_depth(self, wave: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return `depth` by ascending `z` and `wave`, which stretches with 1 + z."""
        sources, offsets = position_of(z), offset_of(wave, z[0])
        # The gas put at z < 0 has lines, which sweep through the source's frame. Away
        # from them it has a faint wing, which is linear between nodes.
        blue = np.count_nonzero(offsets - sources[0] > _LOCAL_OFFSET)

        def at_node(node: int) -> np.ndarray:
            depth = _look_up(self._curve(node).astype(float), offsets)
            wing = self._negative_z(offsets[blue:] - node)
            depth[blue : blue + wing.size] -= wing
            return depth

        depth = between_nodes(at_node, sources)
        for row, source in zip(depth, sources.tolist(), strict=True) if blue else ():
            lines = self._negative_z(offsets[:blue] - source)
            row[: lines.size] -= lines
        depth[z == 0] = 0
        return np.maximum(depth, 0, out=depth)

    def _at_zero_redshift(self, wave: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the offsets of `wave` at z = 0, and τ_eff of the gas put at z < 0.

        The depth stops at the last wavelength that is absorbed. A fit asks for the
        same wavelengths again and again, so the last answer is kept.
        """
        last_wave, observed, negative_z = self._last
        if not np.array_equal(wave, last_wave):
            observed = offset_of(wave, 0)
            negative_z = self._negative_z(observed)
            if wave.size <= _MOST_WAVELENGTHS:
                self._last = wave.copy(), observed, negative_z
        return observed, negative_z

    def _negative_z(self, observed: np.ndarray) -> np.ndarray:
        """Return τ_eff of the gas put at z < 0, at descending offsets from z = 0.

        It stops at the last of them that is absorbed.
        """
        curve, seen = self._curve(0), observed[observed > REDDEST]
        near = np.count_nonzero(seen > _LOCAL_OFFSET)
        # Far from its lines it has only a faint wing, for which straight lines serve.
        depth = np.interp(seen, _WING_OFFSETS, curve[_FINE_POINTS:][:-REDDEST])
        if near:
            depth[:near] = _look_up(curve.astype(float), seen[:near])
        return depth

    def _read_up_to(self, last: int) -> None:
        """Read the gas from the table, at least as far as the node `last`."""
        table = self._table
        if table.read_ahead:
            last += _NODES_AHEAD
        nodes = np.arange(len(self._gas), last + 1)
        # Unlike BLAS, sparse products add in the same order for any number of rows.
        unclumped, per_clump = (
            np.ascontiguousarray(part @ self._basis, np.float32)
            for part in table.split(nodes, table.rates.at(nodes))
        )
        clump_rate = table.clump_rate(nodes).tolist()
        self._gas += map(_NodeGas, unclumped, per_clump[:, self._thin], clump_rate)

    def _sum_up_to(self, last: int) -> None:
        """Extend the sums along the path as far as the node `last`."""
        if last >= len(self._gas):
            self._read_up_to(last)
        for gas in self._gas[len(self._sums) : last + 1]:
            self._sums.append(self._path.add_node(self._depth_per_bin(gas)))

    def _depth_per_bin(self, gas: "_NodeGas") -> np.ndarray:
        """Return k averaged under a tent two bins wide, at the OFFSETS."""
        depth = _summed(gas.unclumped, self._coarse)
        if self._table.clustering is not None:
            removed = clump_absorption(_summed(gas.per_clump, self._coarse))
            fine = clump_absorption(_summed(gas.per_clump, self._clump_kernels))
            removed[INNER] = tent_average(fine)
            depth += gas.clump_rate * removed
        # Away from the lines the kernels are values at points, not yet averages.
        curvature = np.diff(depth, 2) / 12
        curvature[INNER.start - 1 : INNER.stop - 1] = 0
        depth[1:-1] += curvature
        return depth

    def _new_curve(self, node: int) -> np.ndarray:
        """Return the curve of τ_eff for a source on a node."""
        self._sum_up_to(node)
        sums, (unclumped, per_clump, clump_rate) = self._sums[node], self._gas[node]
        fine_depth = _summed(unclumped, self._fine).astype(float)
        if (clustering := self._table.clustering) is not None:
            clumps = clump_absorption(_summed(per_clump, self._clump_kernels))
            fine_depth += clump_rate * clumps

        # The sum counts the whole tent of the source's node, half of which is behind.
        whole, depth = sums.total.astype(float), sums.own.astype(float)
        whole[: depth.size] -= depth / 2 + np.gradient(depth) / 6
        # Between whole offsets, the steps at the lines are those of the source's gas.
        behind = np.mean(fine_depth[:FINE] * (1 - (np.arange(FINE) + 0.5) / FINE))
        smooth = sums.total[_LINED] - behind
        smooth[1:] -= np.cumsum(np.append(tent_average(fine_depth), depth[INNER.stop]))
        fine = running_integral(fine_depth) + _subdivide(smooth)

        if clustering is None:
            fine += self._line_shape_terms(node, fine_depth)
        else:
            on_fine, on_whole = self._clumps_at_source(per_clump, clumps)
            fine += clump_rate * on_fine
            whole[: depth.size] += clump_rate * on_whole
            _subtract_patch_correction(fine, whole, sums.patch_correction)
        whole[_LINED] = fine[::FINE]
        return np.concatenate([fine, whole], dtype=np.float32)

    def _line_shape_terms(self, node: int, fine_depth: np.ndarray) -> np.ndarray:
        """Return second-order terms of τ_eff, at the edges of the fine steps.

        They matter only within 4 Å of the source's lines. A clustered forest goes
        without, since its patches are interpolated no better than that.
        """
        # The error of the midpoint rule, from k in each fine step.
        midpoint = np.pad(np.diff(fine_depth), 1, "edge") / (24 * FINE)
        # The rate's gradient puts a kink at each line, between the whole offsets.
        nearer = _summed(self._gas[max(node - 1, 0)].unclumped, self._fine)
        gradient = running_integral(fine_depth - nearer)
        kinks = running_integral((gradient[:-1] + gradient[1:]) / 2)
        return midpoint / self._samples**2 + _subdivide(kinks[::FINE]) - kinks

    def _clumps_at_source(
        self, per_clump: np.ndarray, absorbed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the change in τ_eff / ν because the source cuts through clumps.

        The integral counts whole every clump whose centre is in front of the source.
        Those within half a width are taken out. In their place come the clumps that
        straddle the source, of which any length is equally likely to lie in front.

        `absorbed` is t / (1 + t) in each fine step. The two results are at the edges of
        the fine steps, and at the whole offsets.
        """
        steps, width = self._clump_steps, self._clump_steps / FINE
        t = np.maximum(_summed(per_clump, self._coarse), 1e-300, dtype=float)
        on_whole = width * (1 - np.log1p(t) / t - clump_absorption(t) / 2)

        running = running_integral(np.pad(absorbed, (steps // 2, 0), "edge"))
        taken_out = running[steps // 2 :] - running[:_FINE_POINTS]
        kernel = np.pad(_summed(per_clump, self._fine) / steps, (steps, 0), "edge")
        # The trapezium rule for the mean of t / (1 + t), over the length in front.
        t, total = np.zeros((2, _FINE_POINTS), np.float32)
        for start in range(steps - 1, -1, -1):
            t += kernel[start : start + _FINE_POINTS]
            total += (part := clump_absorption(t))
        return width * (total - part / 2) / steps - taken_out, on_whole


mean_of = lru_cache(maxsize=8)(TableMean)


class _NodeGas(NamedTuple):
    """The absorbers at a node, on the basis of column densities."""

    # The number n per bin outside clumps.
    unclumped: np.ndarray
    # The number m in a mean clump, as far along the basis as thin gas reaches.
    per_clump: np.ndarray
    # The number ν of clumps per bin.
    clump_rate: float


def _summed(counts: np.ndarray, kernels: np.ndarray) -> np.ndarray:
    """Return K by offset, summed over `counts` of the basis's first columns."""
    # Unlike BLAS, this adds in the same order for any number of threads.
    return np.einsum("b,bi->i", counts, kernels[: counts.size])


class _NodeSums(NamedTuple):
    """Effective optical depths at whole offsets from REDDEST, for a node's source."""

    # The depth k of the node's own gas.
    own: np.ndarray
    # The sum of k over this node and all those in front, without patches.
    total: np.ndarray
    # By how much patches lower that, half a bin further to the blue.
    patch_correction: np.ndarray


class _Path:
    """Sums over the gas from z = 0 to a source, which moves out a node at a time.

    Light at a fixed observed wavelength is one offset bluer for each node further
    out. So the sums for a source are those for the one before, moved by one offset,
    plus the new gas.
    """

    def __init__(self, table: ForestTable) -> None:
        self._clustering, self._node = table.clustering, -1
        self._depth = self._total = self._correction = np.empty(0)
        # Row j is the depth of the j + 1 bins nearest the source, up to a whole patch.
        patch_bins = table.clustering.patch_bins if table.clustering else 0
        self._nearest = np.zeros((patch_bins, OFFSETS.size + _LEVEL), np.float32)

    def add_node(self, depth: np.ndarray) -> _NodeSums:
        """Move the source to the next node, whose gas has this k at the OFFSETS."""
        if self._node < 0:
            total = np.cumsum(np.pad(depth, (0, _LEVEL)), dtype=float)
            whole_patches = correction = np.zeros(total.size)
        else:
            total = np.concatenate([[0], self._total])
            total[: depth.size] += depth
            whole_patches = correction = np.concatenate([[0], self._correction])
        if self._node >= 0 and self._clustering is not None:
            # The depth y of each patch variate, if the nearest bin had a unit depth.
            weights = patch_depths(self._clustering, self._node + 1, np.ones((1, 1)))
            nearest = np.zeros((len(weights), total.size), np.float32)
            nearest[1:, 1:] = self._nearest[:-1]
            nearest[:, : depth.size] += (depth + self._depth) / 2
            y = weights.astype(np.float32) * nearest
            y -= np.log1p(y)
            # The source cuts short all but the last of these patches.
            whole_patches += y[-1]
            correction = whole_patches + y[:-1].sum(axis=0)
            self._nearest = nearest
        self._node += 1
        self._depth, self._total, self._correction = depth, total, whole_patches
        return _NodeSums(depth, total.astype(np.float32), correction.astype(np.float32))


def _subtract_patch_correction(
    fine: np.ndarray, whole: np.ndarray, correction: np.ndarray
) -> None:
    """Lower both parts of a curve in place, by a `correction` at the half offsets.

    The correction goes as the depth squared, and jumps where the depth does. So its
    square root is interpolated linearly in the depth, not in the offset.
    """
    root = np.sqrt(np.maximum(correction, 0), dtype=float)
    # The depth at the half offsets, from just before the fine steps to just after.
    before, after = whole[_LINED.start - 1 :][:2], whole[_LINED.stop - 1 :][:2]
    known = np.concatenate([[before.mean()], fine[FINE // 2 :: FINE], [after.mean()]])
    roots = root[_LINED.start - 1 : _LINED.stop]

    def at_fine_points(values: np.ndarray) -> np.ndarray:
        return values.repeat(FINE)[FINE // 2 :][:_FINE_POINTS]

    rise = np.diff(known)
    progress = fine - at_fine_points(known)
    progress /= at_fine_points(np.where(rise, rise, np.inf))
    np.clip(progress, 0, 1, out=progress)
    fine -= (at_fine_points(roots) + progress * at_fine_points(np.diff(roots))) ** 2
    whole[1:] -= ((root[:-1] + root[1:]) / 2) ** 2


def _look_up(curve: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Interpolate a curve of τ_eff at descending `offsets`, in bins."""
    index = offsets + (_FINE_POINTS - REDDEST)
    np.clip(index, _FINE_POINTS + 1, curve.size - 1, out=index)
    lined = slice(
        np.count_nonzero(offsets >= FINE_STOP - 1),
        np.count_nonzero(offsets > FINE_START + 1),
    )
    index[lined] = (offsets[lined] - FINE_START) * FINE
    return cubic(curve, index)


def _subdivide(values: np.ndarray) -> np.ndarray:
    """Interpolate linearly from whole offsets to the edges of the fine steps."""
    between = values[:-1, None] + np.outer(np.diff(values), np.arange(FINE) / FINE)
    return np.append(between, values[-1])


class PowerLawGas:
    """Independent absorbers whose rate per unit x = ln(1 + z) goes as exp(`slope` x).

    Endless such gas, of unit rate at its far end, has the effective optical depth

        W(u) = ∫ exp(-slope d) K(u + d) dd,  for d from 0 to infinity,

    where u is ln(rest wavelength) at that end. A layer is the difference of two.

    Parameters
    ----------
    grid : KernelGrid
        The intervals of u.
    kernel : ndarray, shape (intervals,)
        K in each, summed over the absorbers in a unit rate.
    slope : float
        One more than the power of 1 + z in dN/dz.
    """

    def __init__(self, grid: KernelGrid, kernel: np.ndarray, slope: float) -> None:
        self.grid, self.slope = grid, slope
        edges, widths = grid.edges, np.diff(grid.edges)
        parts = kernel * widths * exprel(-slope * widths)
        # Logarithms keep a steep slope from overflowing.
        logs = np.log(np.maximum(parts, 1e-300)) - slope * edges[:-1]
        if slope > 0:
            summed = np.append(np.logaddexp.accumulate(logs[::-1])[::-1], -np.inf)
            self.endless_depth = np.exp(summed + slope * edges)
        else:
            # W diverges. Minus the gas beyond the far end gives the same differences.
            summed = np.append(-np.inf, np.logaddexp.accumulate(logs))
            self.endless_depth = -np.exp(summed + slope * edges)


class PowerLawSlab(NamedTuple):
    """`PowerLawGas` between two redshifts."""

    gas: PowerLawGas
    # ln(1 + z) at the near end and the far end.
    ends: np.ndarray
    # The absorbers per unit ln(1 + z) at those ends.
    rates: np.ndarray


def depth_of_slabs(slabs: Iterable[PowerLawSlab], wave: np.ndarray) -> np.ndarray:
    """Return τ_eff of slabs with one distribution of b, at observed `wave` in Å."""
    # Slabs that meet share one interpolation.
    by_end: dict[float, np.ndarray] = {}
    for gas, (near, far), (near_rate, far_rate) in slabs:
        for end, rate in ((near, -near_rate), (far, far_rate)):
            by_end[end] = by_end.get(end, 0) + rate * gas.endless_depth
    depth = np.zeros(wave.size)
    if by_end:
        log_wave = gas.grid.clip(np.log(wave / CONTINUUM_EDGE))
        for end, endless_depth in by_end.items():
            depth += cubic(endless_depth, gas.grid.index(log_wave - end))
    return np.maximum(depth, 0, out=depth)


@lru_cache(maxsize=8)
def _as_power_law(table: ForestTable, continuum_power: float) -> PowerLawGas:
    """Return a table that is one power law in 1 + z, with a unit rate at z = 0."""
    first, second = table.rates.first(2)
    slope = float(np.log(second.sum() / first.sum())) / BIN_WIDTH
    grid = kernel_grid_of(table.doppler, continuum_power)
    return PowerLawGas(grid, grid.kernel(table.columns, first / BIN_WIDTH), slope)
