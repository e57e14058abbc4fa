"""From a catalogue's spectra and sightlines to its band fluxes.

Band fluxes are the band-averaged f_nu in erg/s/cm^2/Hz at 10 pc.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple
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
from .row_transmission import RowTransmission
from .rows import BinnedTemplate, RowBlock
from .span import Span
from .weights import BandWeights

# The most bytes of spans that an integrator keeps.
_MOST_BYTES = 2**27
# The most templates whose binned form is kept from one block of rows to the next.
_MOST_TEMPLATES = 64
# Each spectrum is scaled to peak near this power of two, so that its square fits in
# single precision even where it is 1e30 times fainter.
_PEAK_EXPONENT = 40


class _Neighbours(NamedTuple):
    """A few sources at close redshifts, with their sightlines."""

    rows: np.ndarray
    z: np.ndarray
    draw: Draw
    # What integrates them together, or None if each needs weights of its own.
    row_block: RowBlock | None
    # The nodes of their spectra that the bands can see.
    columns: slice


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
    """

    def __init__(
        self, wave: np.ndarray, scale: np.ndarray, responses: Responses, layers: Layers
    ) -> None:
        self.wave, self.scale, self.responses = wave, scale, responses
        self.layers, self._state, self._key = layers, layers.state(), uuid4().hex
        self._spans: dict[int, Span] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        # Tables are not sent to a worker, which keeps its own from task to task.
        parts = self.wave, self.scale, self.responses, self.layers
        return _received, (self._key, *parts)

    def renewed(self, layers: Layers) -> BandIntegrator:
        """Return one for the gas as it now is, with those tables that still hold."""
        if (state := layers.state()) == self._state:
            return self
        integrator = BandIntegrator(self.wave, self.scale, self.responses, layers)
        if state.smooth == self._state.smooth:
            integrator._spans = self._spans
        return integrator

    @cached_property
    def find_lines(self) -> LineFinder:
        """What finds the narrow emission lines of these spectra."""
        return LineFinder(self.wave, self.scale)

    def of_rows(self, spectra: np.ndarray, sightlines: SightlineSource) -> np.ndarray:
        """Return band fluxes with and without the IGM, as (2, bands, sources).

        `spectra` has a row for each source. A NaN redshift gives NaN.
        """
        band_flux = np.full((2, len(self.responses), len(sightlines)), np.nan)
        for sources in self._with_transmission(sightlines, are_templates=False):
            own = spectra[sources.rows, sources.columns]
            band_flux[..., sources.rows] = self._integrate(own, sources, None)
        return band_flux

    def of_templates(
        self, spectra: np.ndarray, sightlines: SightlineSource
    ) -> np.ndarray:
        """Return every spectrum's band fluxes, as (2, spectra, bands, sources)."""
        shape = 2, len(spectra), len(self.responses), len(sightlines)
        band_flux = np.full(shape, np.nan)
        caches: list[BinnedTemplate] = [{} for _ in spectra[:_MOST_TEMPLATES]]
        for sources in self._with_transmission(sightlines, are_templates=True):
            for i, spectrum in enumerate(spectra[:, None, sources.columns]):
                cache = caches[i] if i < len(caches) else {}
                found = self._integrate(spectrum, sources, cache)
                band_flux[:, i][..., sources.rows] = found
        return band_flux

    def _with_transmission(
        self, sightlines: SightlineSource, are_templates: bool
    ) -> Iterator[_Neighbours]:
        """Draw the sightlines, and yield a few sources at a time in redshift order."""
        z, factor = np.broadcast_to(sightlines.z, len(sightlines)), self._untabulated
        # NaN is sorted to the end, and left out.
        order = np.argsort(z, kind="stable")[: np.count_nonzero(~np.isnan(z))]
        # As many sightlines are drawn at once as have their absorbers fit in the cache.
        for drawn in blocks(order.size, 4 * BLOCK / (100 + sightlines.mean_count)):
            rows = order[drawn]
            draw = self.layers.draw(sightlines.rows(rows), self.responses.blue)
            if not factor.suits_spans:
                yield _Neighbours(rows, z[rows], draw, None, slice(None))
                continue
            numbers, places = np.divmod(position_of(z[rows]) / SPAN, 1)
            for number, members in groups(numbers):
                span = self._span(int(number))
                # So many rows stay in the processor's cache.
                size = BLOCK / max(span.bins.widths.size, span.fine.points.size / 8)
                if are_templates and factor.is_piecewise_smooth:
                    size = 4 * BLOCK / span.bins.widths.size
                for few in blocks(members.size, max(size, 8)):
                    some = slice(members[0] + few.start, members[0] + few.stop)
                    redshift, place, part = z[rows[some]], places[some], draw.rows(some)
                    transmission = RowTransmission(span, factor, redshift, place, part)
                    block = RowBlock(
                        span, self.responses, redshift, place, transmission
                    )
                    yield _Neighbours(rows[some], redshift, part, block, span.columns)

    @cached_property
    def _untabulated(self) -> Factor:
        """All the gas that a span does not tabulate."""
        return self.layers.untabulated(self.responses.blue, self.responses.red)

    def _span(self, number: int) -> Span:
        """Return a span's tables, which are kept while there is room."""
        if (span := self._spans.get(number)) is None:
            gas = self.layers.smooth, self._untabulated
            span = Span(number, self.wave, self.scale, self.responses, *gas)
            held = list(self._spans.items())
            while held and span.bytes + sum(x.bytes for _, x in held) > _MOST_BYTES:
                self._spans.pop(held.pop(0)[0], None)
            self._spans[number] = span
        return span

    def _integrate(
        self, spectra: np.ndarray, sources: _Neighbours, cache: BinnedTemplate | None
    ) -> np.ndarray:
        """Return the band fluxes of some `sources`, as (2, bands, sources).

        `spectra` holds their `columns`, with a row for each. Or it is one template for
        them all, which has a `cache`. A flux is NaN where its band responds to a value
        that is not finite.
        """
        lowest = spectra.min(axis=1).astype(float)
        peak = np.maximum(spectra.max(axis=1), -lowest)
        if not np.isfinite(peak).all():
            bad = ~np.isfinite(spectra)
            flux = self._integrate(np.where(bad, 0, spectra), sources, cache)
            flux[:, self._responds_to(bad, self.wave[sources.columns], sources.z)] = (
                np.nan
            )
            return flux

        if sources.row_block is None:
            flux = self._with_own_weights(spectra, sources, np.arange(sources.z.size))
        else:
            flux, unresolved = _in_single_precision(
                spectra, peak, sources.row_block, cache
            )
            # The integral was over the rest frame, and dλ_obs = (1 + z) dλ_rest.
            flux *= 1 + sources.z
            if (rows := np.flatnonzero(unresolved)).size:
                flux[..., rows] = self._with_own_weights(spectra, sources, rows)

        # Neither rounding nor a broadband sightline may add flux, or make it negative.
        unabsorbed = np.maximum(flux[1], 0)
        bounded = np.clip(flux[0], 0, unabsorbed), unabsorbed
        return np.where(lowest >= 0, bounded, flux)

    def _with_own_weights(
        self, spectra: np.ndarray, sources: _Neighbours, rows: np.ndarray
    ) -> np.ndarray:
        """Return the band fluxes of some `rows`, by the route for one redshift."""
        wave, scale = self.wave[sources.columns], self.scale[sources.columns]
        flux = np.empty((2, len(self.responses), rows.size))
        is_template = len(spectra) == 1
        for z, members in groups(sources.z[rows]):
            weights = BandWeights(wave, self.responses, self.layers, z)
            for some in [members] if is_template else members[:, None]:
                spectrum = spectra if is_template else spectra[rows[some]]
                sums, intrinsic = weights.band_sums(spectrum * scale)
                flux[0][:, some] = sums(sources.draw.rows(rows[some]))[0]
                flux[1][:, some] = intrinsic.T
        return flux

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


def _in_single_precision(
    spectra: np.ndarray,
    peak: np.ndarray,
    block: RowBlock,
    cache: BinnedTemplate | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return `RowBlock.integrals` of spectra that are scaled for single precision."""
    # Scaling by a power of two is exact.
    exponent = np.maximum(np.frexp(peak)[1] - _PEAK_EXPONENT, -1000)
    scaled = np.empty(spectra.shape, np.float32)
    with np.errstate(all="ignore"):
        np.multiply(spectra, np.ldexp(1.0, -exponent)[:, None], out=scaled)
        flux, unresolved = block.integrals(scaled.T.copy(), cache)
    return flux * np.ldexp(block.span.unit, exponent), unresolved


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
