"""Absorbers drawn from a `ForestTable`, clustered or not.

A sightline is the union of up to four Poisson processes in position x: strong
absorbers, thin absorbers outside clumps, clumps, and circumgalactic gas. Patches
multiply the rate of the first three. Each point gets its position by inverting the
cumulative mean count, and then its column density by inverting the CDF at a
neighbouring node.

Random numbers come from *counters* (see `_random`): one for each sightline, from which
each point gets its own. Of a point's numbers, 0 places it, 1 gives its column density
(or the size of a clump), 2 its Doppler parameter, and 3 its node.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._absorbers.poisson import poisson_points
from .._hydrogen import LIMIT_CROSS_SECTION
from .._layers.draw import Draw, concatenate, for_each, overlay
from .._numerics import accumulate_rows, groups, offsets_of
from .._random import stride, substream, uniform
from .lattice import LazyTable, position_of, redshift_at
from .table import ForestTable, patch_factors

# Each part of a sightline has its own stream of random numbers; patches have 0.
_STRONG, _UNCLUMPED, _CLUMPS, _MEMBERS, _CGM = 1, 2, 3, 4, 5
# How many random numbers belong to each absorber in a clump.
_PER_MEMBER = 3
# The entries of the guide table from which the search of a CDF starts.
_GUIDE_SIZE = 512

# A position x = ln(1 + z) / Δ for all the sightlines, or an array with one for each.
Position = float | np.ndarray


class TableSampler:
    """Draws sightlines through a table's gas, one for each of some counters."""

    def __init__(self, table: ForestTable) -> None:
        self._table = table
        self._thin = ColumnDistribution(table, table.thin)
        self._strong = ColumnDistribution(table, table.strong)
        self._all = ColumnDistribution(table, slice(0, table.columns.size))

    def draw(self, z: float, counters: np.ndarray) -> Draw:
        """Draw every absorber in front of a source at redshift `z`."""
        source = float(position_of(z))
        factors, span = self._patch_factors(source, 0, counters), (0, source)
        nodes = np.arange(int(source) + 2)
        thin_rates = self._thin.rates.at(nodes) * (1 - self._table.clump_share(nodes))
        strong = _draw_points(
            self._strong.rate(source), span, factors, counters, _STRONG
        )
        thin = _draw_points(LinearRate(thin_rates), span, factors, counters, _UNCLUMPED)
        parts = [
            self._absorbers(strong, self._strong),
            self._absorbers(thin, self._thin),
        ]
        if self._table.clustering is not None:
            parts.append(self._clump_members(source, factors, counters))
        draw = self._with_cgm(parts, source, counters, strong_only=False)
        # Rounding must not put an absorber behind its source.
        np.minimum(draw.z, z, out=draw.z)
        return draw

    def draw_strong(
        self, source: np.ndarray, lowest: np.ndarray, counters: np.ndarray
    ) -> Draw:
        """Draw only the strong absorbers between two whole nodes.

        Each is an array of integers, with one for all the sightlines or one for each.
        """
        factors, span = self._patch_factors(source, lowest, counters), (lowest, source)
        strong = _draw_points(
            self._strong.rate(source), span, factors, counters, _STRONG
        )
        parts = [self._absorbers(strong, self._strong)]
        return self._with_cgm(parts, source, counters, strong_only=True)

    def mean_count(self, z: np.ndarray, strong_only: bool = False) -> np.ndarray:
        """Return the mean number of absorbers in front of each source at `z`."""
        source = position_of(z)
        farthest = float(source.max(initial=0))
        rate = self._columns(strong_only).rate(farthest)
        total = rate.cumulative(source)
        if cgm := self._table.cgm:
            border = np.maximum(source - cgm.extent, 0)
            if cgm.replaces:
                total = rate.cumulative(border)
            rate = sampler_of(cgm.table)._columns(strong_only).rate(farthest)
            total += rate.cumulative(source) - rate.cumulative(border)
        return total

    def _columns(self, strong_only: bool) -> ColumnDistribution:
        """Return the column densities of the strong absorbers, or of all."""
        return self._strong if strong_only else self._all

    def _patch_factors(
        self, source: Position, lowest: Position, counters: np.ndarray
    ) -> np.ndarray | None:
        """Draw P between two positions, with shape (bins, sightlines), if clustered."""
        if self._table.clustering is None:
            return None
        bins = int(np.ceil(np.max(source - lowest, initial=1)))
        return patch_factors(self._table.clustering, source, counters, bins)

    def _absorbers(self, points: Points, columns: ColumnDistribution) -> Draw:
        """Give each point a column density and a Doppler parameter."""
        column = columns.quantile(points.node, uniform(points.counters, 1))
        b = self._table.doppler.draw(points.counters, 2)
        z = redshift_at(points.position)
        return Draw(points.counts, z, LIMIT_CROSS_SECTION * column, column, b)

    def _clump_members(
        self, source: float, factors: np.ndarray | None, counters: np.ndarray
    ) -> Draw:
        """Draw clumps and return their absorbers, which are not in redshift order."""
        table = self._table
        assert table.clustering is not None
        width = table.clustering.clump_width
        nodes = np.arange(int(source + width / 2) + 2)
        rates = table.clump_rate(nodes)
        mean_size = self._thin.rates.at(nodes) * table.clump_share(nodes) / rates
        # A clump centred just behind the source still reaches in front of it.
        clumps = _draw_points(
            LinearRate(rates), (0, source), factors, counters, _CLUMPS, width / 2
        )
        # A Poisson number whose mean is exponentially distributed is geometric.
        with np.errstate(divide="ignore"):
            decay = np.log1p(1 / mean_size)
        exponential = -np.log(uniform(clumps.counters, 1))
        sizes = (exponential / decay.take(clumps.node)).astype(np.intp)
        starts = offsets_of(sizes)
        rank = np.arange(starts[-1]) - starts[:-1].repeat(sizes)
        own = substream(clumps.counters, _MEMBERS).repeat(sizes)
        own += rank.astype(np.uint64) * stride(_PER_MEMBER)
        position = clumps.position.repeat(sizes) + width * (uniform(own) - 0.5)
        counts = np.diff(starts[offsets_of(clumps.counts)])
        members = Points(counts, position, clumps.node.repeat(sizes), own)
        draw = self._absorbers(members, self._thin)
        return draw.keep((position >= 0) & (position < source))

    def _with_cgm(
        self,
        parts: list[Draw],
        source: Position,
        counters: np.ndarray,
        strong_only: bool,
    ) -> Draw:
        """Merge the `parts` of some sightlines, and any circumgalactic gas."""
        if cgm := self._table.cgm:
            border = np.maximum(source - cgm.extent, 0)
            if cgm.replaces:
                z_border = redshift_at(np.atleast_1d(border))
                parts = [x.keep(x.z <= for_each(z_border, x.counts)) for x in parts]
            sampler = sampler_of(cgm.table)
            columns, span = sampler._columns(strong_only), (border, source)
            points = _draw_points(columns.rate(source), span, None, counters, _CGM)
            parts.append(sampler._absorbers(points, columns))
        return overlay(parts) if len(parts) > 1 else parts[0]


sampler_of = lru_cache(maxsize=16)(TableSampler)


def draw_by_group(
    labels: np.ndarray, counters: np.ndarray, draw: Callable[[float, np.ndarray], Draw]
) -> Draw:
    """Return a sightline for each counter, with one call for each distinct label.

    `labels` holds one redshift for all the sightlines, or one for each, and
    ``draw(label, counters)`` draws those that share a label.
    """
    if labels.size == 1 or not counters.size:
        return draw(float(labels.max(initial=0)), counters)
    found = list(groups(labels))
    joined = concatenate([draw(label, counters[rows]) for label, rows in found])
    return joined.rows(np.argsort(np.concatenate([rows for _, rows in found])))


class Points(NamedTuple):
    """The points of a Poisson process on several sightlines, in order of sightline."""

    # The number of points on each sightline.
    counts: np.ndarray
    # For each point: its position x in bins, the node whose distribution of column
    # densities it takes, and the counter of its random numbers.
    position: np.ndarray
    node: np.ndarray
    counters: np.ndarray


def _draw_points(
    rate: LinearRate,
    span: tuple[Position, Position],
    factors: np.ndarray | None,
    counters: np.ndarray,
    stream: int,
    overhang: float = 0,
) -> Points:
    """Draw a Poisson process over a `span` of positions, which ends at the source.

    The patch `factors`, of shape (bins, sightlines), multiply the rate in each bin from
    the source down. The first of those bins reaches `overhang` bins behind the source.
    """
    lowest, source = span
    counters = substream(counters, stream)
    # A point is drawn as the mean count between it and the source.
    if factors is None:
        at_lowest, at_source = (rate.cumulative(np.atleast_1d(end)) for end in span)
        counts, from_source, own = poisson_points(counters, at_source - at_lowest)
        cumulative = for_each(at_source, counts) - from_source
    else:
        edges = np.maximum(source - np.arange(len(factors) + 1)[:, None], lowest)
        edges[0] += overhang
        at_edges = rate.cumulative(edges)
        # Each sightline's own mean count from the source to each edge.
        patched = np.zeros((len(edges), counters.size))
        np.multiply(factors, at_edges[:-1] - at_edges[1:], out=patched[1:])
        accumulate_rows(patched)
        counts, from_source, own = poisson_points(counters, patched[-1])
        sightline = np.repeat(np.arange(counters.size), counts)
        gas_bin = _search_columns(patched[:-1], sightline, from_source)
        index = gas_bin * counters.size + sightline
        within_bin = (from_source - patched.take(index)) / factors.take(index)
        cumulative = (
            at_edges.take(index if np.size(source) > 1 else gas_bin) - within_bin
        )
    return Points(counts, *rate.invert(cumulative, uniform(own, 3)), own)


def _search_columns(
    table: np.ndarray, column: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Return, for each value, the last row of its `column` that does not exceed it.

    It is a binary search of all the `values` at once; each column of `table` ascends.
    """
    rows, columns = table.shape
    row = np.zeros(column.size, np.intp)
    while rows > 1:
        half = rows // 2
        row += half * (table.take((row + half) * columns + column) <= values)
        rows -= half
    return row


class LinearRate:
    """A mean count per bin, given at nodes 0, 1, ... and linear between them."""

    def __init__(self, rates: np.ndarray) -> None:
        self._rates = rates
        self._cumulative = np.append(0, np.cumsum((rates[:-1] + rates[1:]) / 2))

    def cumulative(self, position: np.ndarray) -> np.ndarray:
        """Return the mean count from z = 0 to each position, given in bins."""
        if position.dtype.kind == "i":
            return self._cumulative.take(position)
        node = position.astype(np.intp)
        fraction, low = position - node, self._rates[node]
        rise = self._rates[node + 1] - low
        return self._cumulative[node] + fraction * (low + fraction * rise / 2)

    def invert(self, count: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the position in bins at each cumulative `count`, and a node for it.

        The uniform number `p` picks the node below or above, in proportion to what
        each adds to the rate there. That makes the rate linear between nodes for
        every column density.
        """
        node = np.searchsorted(self._cumulative[1:-1], count, "left")
        rest = np.maximum(count - self._cumulative.take(node), 0)
        low, high = self._rates.take(node), self._rates.take(node + 1)
        rate = np.sqrt(np.maximum(low * low + 2 * (high - low) * rest, 0))
        fraction = np.minimum(2 * rest / np.maximum(low + rate, 1e-300), 1)
        return node + fraction, node + (p * rate < fraction * high)


class ColumnDistribution:
    """The distribution of column densities over some of a table's `intervals`.

    Attributes
    ----------
    rates : LazyTable, shape (nodes,)
        The mean number per bin of the absorbers in those intervals.
    """

    def __init__(self, table: ForestTable, intervals: slice) -> None:
        self._table, self._intervals = table, intervals
        self._log_edges = table.log_edges[intervals.start : intervals.stop + 1]
        self.rates = LazyTable(lambda at: table.rates.at(at)[:, intervals].sum(axis=1))
        self._cdf, self._guide = LazyTable(self._cdf_at), LazyTable(self._guide_at)

    def rate(self, source: Position) -> LinearRate:
        """Return the rate of these absorbers from z = 0 to the position `source`."""
        return LinearRate(self.rates.first(int(np.max(source, initial=0)) + 2))

    def quantile(self, node: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Return the column density in cm^-2 at which each `node`'s CDF equals `p`."""
        if not node.size:
            return np.empty(0)
        nodes, size = int(node.max()) + 1, self._log_edges.size
        cdf, target = self._cdf.first(nodes).ravel(), 2 * node + p
        # Find the first edge whose CDF is above the target. The guide table gives it,
        # or the one before, except where many edges share one entry of that table.
        entry = _GUIDE_SIZE * node + (_GUIDE_SIZE * p).astype(np.intp)
        edge = self._guide.first(nodes).take(entry).astype(np.intp)
        edge += cdf.take(edge, mode="clip") <= target
        missed = np.flatnonzero(cdf.take(edge, mode="clip") <= target)
        edge[missed] = cdf.searchsorted(target[missed], "right")
        np.minimum(edge, (node + 1) * size - 1, out=edge)
        low, high = cdf.take(edge - 1), cdf.take(edge)
        fraction = np.minimum((target - low) / np.maximum(high - low, 1e-300), 1)
        edge -= node * size
        start, stop = self._log_edges.take(edge - 1), self._log_edges.take(edge)
        return np.exp(start + fraction * (stop - start))

    def _cdf_at(self, nodes: np.ndarray) -> np.ndarray:
        """Return the CDF at each edge plus twice the node, with shape (nodes, edges).

        With that term the flattened table ascends, so one search serves all nodes.
        """
        rates = self._table.rates.at(nodes)[:, self._intervals]
        below = np.zeros((nodes.size, self._log_edges.size))
        np.cumsum(rates, axis=1, out=below[:, 1:])
        return below / np.maximum(below[:, -1:], 1e-300) + 2 * nodes[:, None]

    def _guide_at(self, nodes: np.ndarray) -> np.ndarray:
        """Return the index in the flattened CDF of evenly spaced probabilities.

        The result has shape (nodes, `_GUIDE_SIZE`).
        """
        targets = 2 * nodes[:, None] + np.arange(_GUIDE_SIZE) / _GUIDE_SIZE
        pairs = zip(self._cdf.at(nodes), targets, strict=True)
        edges = np.array([cdf.searchsorted(row, "right") for cdf, row in pairs])
        return (edges + self._log_edges.size * nodes[:, None]).astype(np.int32)
