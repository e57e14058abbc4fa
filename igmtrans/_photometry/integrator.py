"""From spectra and sightlines to band fluxes, by one of the two routes.

`BandIntegrator._fluxes` follows a row of a catalogue to its flux. Fluxes are the
band-averaged f_nu in erg/s/cm^2/Hz at 10 pc.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any
from uuid import uuid4

import numpy as np

from .._forest.lattice import position_of
from .._layers.draw import Draw
from .._layers.factor import BLOCK, Factor
from .._numerics import blocks, groups
from .._sightlines.sampling import SightlineSource
from .._transmission.layers import Layers
from .cautions import LineFinder
from .responses import SPAN, Responses
from .rows import RowBlock
from .span import Span
from .weights import BandWeights

# The most bytes of spans that an integrator keeps.
_MOST_KEPT = 2**27
# Each spectrum is scaled to peak near this power of two, so that its square fits in
# single precision even where it is 1e30 times fainter.
_PEAK_EXPONENT = 40


class BandIntegrator:
    """Bands and gas, ready for any spectra that share their wavelengths.

    Parameters
    ----------
    wave : ndarray, shape (nodes,)
        The spectra's ascending rest wavelengths in Å. Beyond them a spectrum is zero.
    scale : ndarray, shape (nodes,)
        What turns a spectrum's values into photons/s/cm^2/Å at 10 pc.
    responses : Responses
        The bands.
    layers : Layers
        The gas.
    earlier : BandIntegrator, optional
        One with the same first three arguments, whose tables are taken over if the gas
        has not changed.
    """

    def __init__(
        self,
        wave: np.ndarray,
        scale: np.ndarray,
        responses: Responses,
        layers: Layers,
        earlier: BandIntegrator | None = None,
    ) -> None:
        self.wave, self.scale, self.responses = wave, scale, responses
        self.layers, self._state, self._key = layers, layers.state(), uuid4().hex
        self._spans: dict[int, Span] = {}
        if earlier is not None and earlier._state[0] == self._state[0]:
            self._spans = earlier._spans
            if earlier._state == self._state:
                vars(self).update(vars(earlier))

    def __reduce__(self) -> tuple[Any, ...]:
        # Tables are not sent to a worker, which keeps its own from task to task.
        return _received, (
            self._key,
            self.wave,
            self.scale,
            self.responses,
            self.layers,
        )

    @cached_property
    def find_lines(self) -> LineFinder:
        """What finds the narrow emission lines of these spectra."""
        return LineFinder(self.wave, self.scale)

    def of_rows(self, spectra: np.ndarray, sightlines: SightlineSource) -> np.ndarray:
        """Return each source's flux with and without the IGM, as (2, bands, sources).

        `spectra` has a row for each source. A NaN redshift gives NaN.
        """
        return self._fluxes(spectra, sightlines, are_shared=False)[:, 0]

    def of_templates(
        self, spectra: np.ndarray, sightlines: SightlineSource
    ) -> np.ndarray:
        """Return `of_rows` for each spectrum, as (2, spectra, bands, sources)."""
        return self._fluxes(spectra, sightlines, are_shared=True)

    def _fluxes(
        self, spectra: np.ndarray, sightlines: SightlineSource, are_shared: bool
    ) -> np.ndarray:
        """Return `of_templates` if the sources share the `spectra`, or `of_rows`."""
        count = len(spectra) if are_shared else 1
        z = np.broadcast_to(sightlines.z, len(sightlines))
        flux = np.full((2, count, len(self.responses), z.size), np.nan)
        kept: list[Any] = [{} if are_shared else None for _ in range(count)]
        # Neighbours in redshift share their tables. NaN is sorted to the end.
        order = np.argsort(z, kind="stable")[: np.count_nonzero(~np.isnan(z))]
        for drawn in blocks(order.size, 4 * BLOCK / (100 + sightlines.mean_count)):
            # 1. Draw the sightlines, as far to the blue as any band reaches.
            draw = self.layers.draw(sightlines.rows(order[drawn]), self.responses.blue)
            position = position_of(z[order[drawn]]) / SPAN
            for number, part in self._blocks(position, are_shared):
                rows, own, block = order[drawn][part], draw.rows(part), None
                columns = slice(None)
                if self._factor.shares_grid:
                    # 2. Find the rows' transmission: their span's, times their factor.
                    span, place = self._span(number), position[part] - number
                    block = RowBlock(
                        span, self.responses, self._factor, z[rows], place, own
                    )
                    columns = span.columns
                # 3. Integrate spectrum x transmission x response.
                for i in range(count):
                    values = spectra[[i] if are_shared else rows, columns]
                    found = self._integrate(
                        values, columns, z[rows], own, block, kept[i]
                    )
                    flux[:, i][..., rows] = found
        return flux

    @cached_property
    def _factor(self) -> Factor:
        """All the gas that a span does not tabulate."""
        return self.layers.beyond_smooth(self.responses.blue, self.responses.red)

    def _span(self, number: int) -> Span:
        """Return a span's tables, which are kept while there is room."""
        if (span := self._spans.get(number)) is None:
            arguments = self.wave, self.scale, self.responses, self.layers.smooth
            span = Span(number, *arguments, self._factor)
            held = list(self._spans.items())
            while held and span.bytes + sum(x.bytes for _, x in held) > _MOST_KEPT:
                self._spans.pop(held.pop(0)[0], None)
            self._spans[number] = span
        return span

    def _blocks(
        self, position: np.ndarray, are_shared: bool
    ) -> list[tuple[int, slice]]:
        """Cut ascending positions into blocks that lie in one span and in cache."""
        found = []
        for number, members in groups(np.floor(position)):
            size = BLOCK / self.wave.size
            if self._factor.shares_grid:
                span = self._span(int(number))
                size = min(
                    BLOCK / span.bins.widths.size, 8 * BLOCK / span.fine.points.size
                )
                if are_shared and self._factor.has_pieces:  # no fine points are used
                    size = 4 * BLOCK / span.bins.widths.size
            for part in blocks(members.size, max(size, 8)):
                start = int(members[0])
                found.append(
                    (int(number), slice(start + part.start, start + part.stop))
                )
        return found

    def _integrate(
        self,
        spectra: np.ndarray,
        columns: slice,
        z: np.ndarray,
        draw: Draw,
        block: RowBlock | None,
        kept: Any,
    ) -> np.ndarray:
        """Return a block's fluxes as (2, bands, rows), given its spectra's `columns`.

        They are NaN where a band responds to a value that is not finite.
        """
        lowest = spectra.min(axis=1).astype(float)
        peak = np.maximum(spectra.max(axis=1), -lowest)
        if not np.isfinite(peak).all():
            bad = ~np.isfinite(spectra)
            flux = self._integrate(
                np.where(bad, 0, spectra), columns, z, draw, block, kept
            )
            flux[:, self._responds_to(bad, self.wave[columns], z)] = np.nan
            return flux

        flux, left = np.empty((2, len(self.responses), z.size)), np.arange(z.size)
        if block is not None:
            # Scaling by a power of two is exact.
            exponent = np.maximum(np.frexp(peak)[1] - _PEAK_EXPONENT, -1000)
            scaled = np.empty(spectra.shape, np.float32)
            with np.errstate(all="ignore"):
                np.multiply(spectra, np.ldexp(1.0, -exponent)[:, None], out=scaled)
                flux, doubtful = block.integrals(scaled.T.copy(), kept)
            flux *= np.ldexp(self.scale[columns].max() * (1 + z), exponent)
            left = np.flatnonzero(doubtful)

        # A row that shared intervals do not resolve gets weights of its own.
        for source, members in groups(z[left]) if left.size else ():
            weights = BandWeights(
                self.wave[columns], self.responses, self.layers, source
            )
            rows = left[members]
            for some in rows.reshape(rows.size if len(spectra) > 1 else 1, -1):
                row = spectra[some] if len(spectra) > 1 else spectra
                sums, intrinsic = weights.band_sums(row * self.scale[columns])
                flux[0][:, some], flux[1][:, some] = (
                    sums(draw.rows(some))[0],
                    intrinsic.T,
                )

        # Neither rounding nor a broadband sightline may add flux, or make it negative.
        unabsorbed = np.maximum(flux[1], 0)
        return np.where(
            lowest >= 0, [np.clip(flux[0], 0, unabsorbed), unabsorbed], flux
        )

    def _responds_to(
        self, bad: np.ndarray, wave: np.ndarray, z: np.ndarray
    ) -> np.ndarray:
        """Tell, by band and row, where a band responds to `bad` values at `wave`."""
        bad = np.broadcast_to(bad, (z.size, wave.size))
        # A run of bad values spoils the spectrum from the node before to the one after.
        row, node = np.nonzero(np.diff(bad, prepend=False, append=False))
        ends = np.array([node[::2] - 1, node[1::2]]).clip(0, wave.size - 1)
        spoiled = wave[ends] * (1 + z[row[::2]])
        responds = np.zeros((len(self.responses), z.size), bool)
        for band, found in enumerate(responds):
            found[row[::2][self.responses.integrals.areas(band, spoiled)[0] > 0]] = True
        return responds


# The integrators that this process was sent last, by their keys.
_RECEIVED: dict[str, BandIntegrator] = {}


def _received(key: str, *arguments: Any) -> BandIntegrator:
    """Return an unpickled `BandIntegrator`: the same one again, while a run lasts."""
    if (found := _RECEIVED.get(key)) is None:
        found = BandIntegrator(*arguments)
        found._key = key
        for old in list(_RECEIVED)[:-1]:
            _RECEIVED.pop(old, None)
        _RECEIVED[key] = found
    return found
