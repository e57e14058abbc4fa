"""Photometry of a catalogue in which each source has its own spectrum."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, Literal

import astropy.units as u
import numpy as np
from astropy.cosmology import FLRW
from numpy.typing import ArrayLike

from .. import _checks
from .._arrays import check_aligned, same_unit, unit_of
from .._config import check_limit
from .._errors import Argument, warn
from .._layers.draw import Draw
from .._numerics import Curve, blocks, log_grid
from .._parallel import Progress, Runner
from .._readers.reading import require_one_of
from .._sightlines.origin import Origin
from .._sightlines.sampling import DrawnSightlines, Indices, Request, SightlineSource
from .._transmission.averaging import IN_PARTS
from .._transmission.gas import Gas
from .._transmission.layers import Layers
from .._transmission.model import IGMTransmission, model_from
from .cautions import Lines, warn_if_unresolved, warn_of_helium
from .coverage import check_coverage
from .filter_set import Filters, FilterSet, SpectrumLike
from .flux_table import Columns, FluxTable, checked_unit
from .integrator import BandIntegrator
from .jobs import Advance, Job, check_size, no_sightlines
from .mean_flux import Stack
from .photometer import Instrument
from .redshifts import (
    number_of_sources,
    request_of,
    source_redshifts,
    unmasked,
    warn_of_sentinels,
)
from .responses import NANOJANSKY
from .result import Photometry
from .weights import BandWeights

# Sightlines that are drawn ahead of their spectra, and in one task.
_DRAWN_AHEAD, _DRAWN_IN_TASK = 2**16, 2**10
# Evenly spaced rows of a catalogue that are searched for narrow emission lines.
_SEARCHED = 2**11
# Rows in a task, if each needs weights of its own and so takes milliseconds.
_SLOW_ROWS = 64
_EXTEND = (
    "Extend the spectra or, if they have no flux there, give ",
    Argument("outside", "zero"),
    ".",
)


class CatalogPhotometer(Instrument):
    """Photometry through the IGM for any spectra on one grid of rest wavelengths.

    It is set up once and keeps its tables, so that a fitter or a simulator can call it
    again and again. It can be pickled, and shared by threads. A model of your own that
    changes between calls is noticed.

    ================  =================================================================
    Method            What it gives
    ================  =================================================================
    `simulate`        Magnitudes of a catalogue, each row behind its own sightline, or
                      of one spectrum behind many sightlines
    `observe_mean`    The same through the mean IGM
    `matrix`          The plain array whose product with a spectrum is its band fluxes
    ================  =================================================================

    Parameters
    ----------
    wavelength : Quantity
        The spectra's rest wavelengths, in any order. The photon flux is linear between
        them, and is averaged where one is repeated. They must cover every band at every
        redshift that is asked for.
    bands : list or mapping
        Whatever `load_filter` takes, or a mapping from labels to that.
    model : IGMTransmission or str
        The IGM, or the name of a preset, such as ``"calibrated2027"``.
    flux_unit : Unit or str, optional
        The unit of a flux that has none: a flux density as seen from 10 pc, or a
        luminosity density such as ``"erg/s/Hz"``. `matrix` needs it.
    outside : {"zero"}, optional
        Take the spectra to have no flux beyond the ends of `wavelength`.
    system : {"AB", "Vega"}, optional
        The magnitude system.
    vega : synphot.SourceSpectrum, optional
        The spectrum that defines Vega magnitudes; by default `vega`.
    cosmology : astropy.cosmology.FLRW, str or None, optional
        For the luminosity distance. With None, or at z = 0, that is 10 pc.

    Examples
    --------
    >>> import astropy.units as u
    >>> import numpy as np
    >>> import igmtrans as igm
    >>> wavelength = np.geomspace(500, 4000, 1000) * u.AA
    >>> bands = ["lsst_g", "lsst_i"]
    >>> camera = igm.CatalogPhotometer(
    ...     wavelength, bands, model="calibrated2027", flux_unit="erg/s/Hz"
    ... )
    >>> flux = np.full((3, 1000), 1e28)
    >>> camera.simulate(flux, [2.5, 3.0, 3.5], rng=1).magnitude("lsst_i").round(1)
    <Quantity [26.8, 27.2, 27.4] mag>
    >>> (camera.matrix(3.2, n=200, rng=1) @ flux[0]).shape
    (200, 2)
    """

    def __init__(
        self,
        wavelength: u.Quantity,
        bands: Filters,
        *,
        model: IGMTransmission | str,
        flux_unit: u.UnitBase | str | None = None,
        outside: Literal["zero"] | None = None,
        system: str = "AB",
        vega: SpectrumLike | None = None,
        cosmology: FLRW | str | None = "Planck18",
    ) -> None:
        advice = "For no IGM, read intrinsic_magnitude from any result."
        self._model, self._columns = model_from(model, advice), Columns(wavelength)
        self._unit = None if flux_unit is None else checked_unit(flux_unit)
        require_one_of("outside", outside, "zero")
        self._is_zero_outside = outside is not None
        self._filters = FilterSet(bands, system, vega, cosmology)
        # A spectrum that is flat in f_nu stands for them all in the checks.
        wave = log_grid(self._columns.wave[0], self._columns.wave[-1], 2.0**-5)
        self._flat = Curve("flux", wave, 1 / wave)
        self._kept: dict[tuple[bool, Any], BandIntegrator] = {}

    def __repr__(self) -> str:
        size, bands = self._columns.given.size, ", ".join(self.bands)
        return f"<CatalogPhotometer ({self.system}) for {size:,} wavelengths: {bands}>"

    @property
    def wavelength(self) -> u.Quantity:
        """The rest wavelengths in Å, in the order in which they were given."""
        return self._columns.given * u.AA

    @property
    def references(self) -> tuple[str, ...]:
        """The papers to cite for exactly this model and these filters."""
        return self._filters.references([], self._model)

    def simulate(
        self,
        flux: ArrayLike,
        z: ArrayLike,
        n: int | None = None,
        rng: int | np.random.Generator | None = None,
        *,
        workers: int | None = None,
        executor: Executor | None = None,
        chunk_size: int | None = None,
        progress: bool | None = None,
    ) -> Photometry:
        """Return the magnitudes of spectra behind random sightlines.

        Row *i* is behind sightline *i* of ``model.sample(z, n, rng)``, and is within
        0.001 mag of the exact integral. The numbers are the same, bit for bit, whatever
        `workers`, `executor` and `chunk_size` are.

        Parameters
        ----------
        flux : array_like or Quantity
            A row for each source and a column for each wavelength, or one spectrum. It
            may be anything that slices like an array, such as a memory map or an HDF5,
            zarr or Dask array, and is read a block of rows at a time. A unit of its own
            takes the place of ``flux_unit``.
        z : float or array_like
            The redshift of each row. A masked one gives a row of NaN, and changes no
            other. One spectrum may have one redshift, or many.
        n : int, optional
            The number of sightlines, for one spectrum at one redshift.
        rng : int or numpy.random.Generator, optional
            The seed. By default a fresh one, which the result keeps.
        workers : int, optional
            The number of threads, or -1 for every core. With an `executor`, the number
            of its workers to keep busy (32 unless given).
        executor : concurrent.futures.Executor or distributed.Client, optional
            Where to run the work.
        chunk_size : int, optional
            Rows in each block that is read; by default chosen to suit the run.
        progress : bool, optional
            Show progress. By default long runs do, in a terminal or notebook.

        Returns
        -------
        Photometry
            A row for each sightline. Where a band responds to a flux that is NaN,
            infinite or masked, that row has NaN in that band, and there is one warning.
        """
        spectra, gas = self._spectra(flux, z, n), self._model._gas
        sightlines, layers = request_of(gas, z, n, rng), Layers(gas, mean=False)
        job = Job(workers, executor, chunk_size)
        band_flux = self._band_fluxes(spectra, layers, sightlines, job, progress)
        origin = Origin(sightlines.seed, sightlines.absorbers, self._model)
        return self._result(
            spectra, band_flux, sightlines.z, origin, sightlines.indices
        )

    def observe_mean(
        self,
        flux: ArrayLike,
        z: ArrayLike,
        *,
        workers: int | None = None,
        executor: Executor | None = None,
        chunk_size: int | None = None,
        progress: bool | None = None,
    ) -> Photometry:
        """Return the magnitudes of spectra through the mean IGM.

        Parameters
        ----------
        flux, z : array_like
            As for `simulate`.
        workers, executor, chunk_size, progress : optional
            As for `simulate`. They do not change the numbers.

        Returns
        -------
        Photometry
            In the shape of `z`.
        """
        spectra, gas = self._spectra(flux, z, None), self._model._gas
        z, job = source_redshifts(z), Job(workers, executor, chunk_size)
        gas.warn_if_invalid(unmasked(z))
        sources = no_sightlines(z) if z.ndim else DrawnSightlines(z, Draw.empty(1))
        found = self._band_fluxes(
            spectra, Layers(gas, mean=True), sources, job, progress
        )
        band_flux = [x.reshape(1, len(self.bands), *z.shape) for x in found]
        return self._result(spectra, band_flux, z, Origin(model=self._model), None)

    def matrix(
        self,
        z: float,
        n: int | None = None,
        rng: int | np.random.Generator | None = None,
    ) -> np.ndarray:
        """Return the matrix that turns a spectrum into band fluxes, at one redshift.

        ``matrix(z) @ spectrum`` is the mean f_nu in nJy in each band, at the source's
        distance, for a spectrum of plain numbers in ``flux_unit``. It is the way into
        JAX, PyTorch and template fits.

        Parameters
        ----------
        z : float
            The source's redshift.
        n : int, optional
            The number of sightlines. By default the IGM is the mean.
        rng : int or numpy.random.Generator, optional
            The seed, which draws the same sightlines as in `simulate`.

        Returns
        -------
        ndarray
            Of shape (bands, wavelengths), or (n, bands, wavelengths) for sightlines.

        Notes
        -----
        A matrix never sees the spectrum. So it cannot warn of an emission line that is
        too narrow for a broadband model, nor limit the flux behind a rare, very clear
        broadband sightline to that with no IGM, as `simulate` does.
        """
        if self._unit is None or isinstance(self._unit, u.FunctionUnitBase):
            raise u.UnitsError(
                "matrix needs the linear unit of the spectra that it will multiply. "
                "Make the CatalogPhotometer with one, as in flux_unit='erg/s/Hz'."
            )
        if n is None and rng is not None:
            raise ValueError("Give n, the number of sightlines, or leave rng out.")
        gas, responses = self._model._gas, self._filters.responses
        source = np.array(_checks.redshift(z))
        warn_of_sentinels(source)
        layers = Layers(gas, mean=n is None)
        self._check_bands(source.reshape(1), gas, layers.mean)
        weights = BandWeights(self._columns.wave, responses, layers, float(source))
        dimming = 10 ** (-0.4 * self._filters.distance_modulus(source)) / NANOJANSKY
        scale = dimming * self._columns.scale(self._unit)
        if n is None:
            gas.warn_if_invalid(source)
            return self._columns.from_nodes(weights.matrix() * scale)
        request = Request.of(gas.absorbers, source, n, rng, gas.random_terms)
        size = float(len(request)) * len(responses) * scale.size
        check_limit("max_array_size", size, "weights", "Take fewer sightlines")
        if layers.factor.is_relative:
            warn_if_unresolved(responses, source.reshape(1), Lines.none())
        return self._columns.from_nodes(weights.matrices(request, scale))

    def _spectra(self, flux: Any, z: Any, n: Any) -> FluxTable:
        """Return the checked `flux`, if it goes with a user's `z` and `n`."""
        table = FluxTable(flux, self._columns, self._unit)
        if table.rows is not None and (np.shape(z) != (table.rows,) or n is not None):
            fix = " For one redshift, give np.full(len(flux), z)." * (not np.ndim(z))
            fix += " n is for one spectrum, as a 1-D flux." * (n is not None)
            raise ValueError(
                f"z must hold a redshift for each of the {table.rows:,} rows of flux, "
                f"and has the shape {np.shape(z)}.{fix}"
            )
        check_size(z, number_of_sources(z, n), len(self.bands), IN_PARTS)
        if table.rows is not None:
            check_aligned(flux=flux, z=z)
        return table

    def _check_bands(self, z: np.ndarray, gas: Gas, mean: bool) -> None:
        """Refuse or warn if the bands need light that the spectra or the model lack."""
        flat, responses = self._flat, self._filters.responses
        if not self._is_zero_outside:
            check_coverage([flat], responses, z, gas, mean, _EXTEND)
        warn_of_helium(responses, z, gas, [Stack(flat.wave, flat.values[None])])

    def _integrator(self, layers: Layers, unit: Any) -> BandIntegrator:
        """Return the last one for sightlines or for the mean, if it still holds."""
        if (kept := self._kept.get((layers.mean, unit))) is None:
            wave, scale = self._columns.wave, self._columns.scale(unit)
            kept = BandIntegrator(wave, scale, self._filters.responses, layers)
        integrator = kept.renewed(layers)
        other = {key: x for key, x in self._kept.items() if key[0] != layers.mean}
        self._kept = other | {(layers.mean, unit): integrator}
        return integrator

    def _band_fluxes(
        self,
        spectra: FluxTable,
        layers: Layers,
        sightlines: SightlineSource,
        job: Job,
        progress: bool | None,
    ) -> Sequence[np.ndarray]:
        """Return f_nu at 10 pc with and without the IGM, each (1, bands, sources)."""
        z, integrator = sightlines.z, self._integrator(layers, spectra.unit)
        self._check_bands(unmasked(z), layers.gas, layers.mean)
        with Progress(len(sightlines), progress, what="sources") as meter:
            advance = meter.advance
            if spectra.rows is None:
                one = spectra.read()
                band_flux = job.template_fluxes(integrator, one, sightlines, advance)
                is_relative = layers.factor.is_relative
                lines = integrator.find_lines(one) if is_relative else Lines.none()
            else:
                band_flux, lines = _by_block(
                    spectra, integrator, sightlines, job, advance
                )
        if layers.factor.is_relative:
            paired = spectra.rows is not None
            warn_if_unresolved(integrator.responses, z.ravel(), lines, paired=paired)
        _warn_of_missing_flux(band_flux[1][0], z, list(self.bands))
        return band_flux

    def _result(
        self,
        spectra: FluxTable,
        band_flux: Sequence[np.ndarray],
        z: np.ndarray,
        origin: Origin,
        indices: Indices | None,
    ) -> Photometry:
        """Return the magnitudes of `_band_fluxes`, at the sources' distances."""
        absorbed, intrinsic = band_flux
        records = [spectra.record(intrinsic)]
        (contents,) = self._filters.magnitudes(
            absorbed, intrinsic, z, records, self._model, origin, indices
        )
        return Photometry(contents)


def _by_block(
    spectra: FluxTable,
    integrator: BandIntegrator,
    sightlines: SightlineSource,
    job: Job,
    advance: Advance,
) -> tuple[tuple[np.ndarray, np.ndarray], Lines]:
    """Read the `spectra` a block of rows at a time, and integrate each block.

    Return the band fluxes with and without the IGM, each as (1, bands, rows), and the
    emission lines of a sample of the rows.
    """
    z, runner, factor = sightlines.z, job.runner, integrator.layers.factor
    size = job.chunk_size or spectra.rows_in_task(runner.workers, runner.is_local)
    if not (factor.suits_spans or job.chunk_size):
        size = min(size, _SLOW_ROWS)
    stride, lines = z.size // _SEARCHED + 1, [Lines.none()]

    def tasks(batch: slice, drawn: SightlineSource) -> Iterator[tuple[Any, ...]]:
        """Yield the arguments of `of_rows`, reading each block only when asked."""
        for part in blocks(len(drawn), size):
            start = batch.start + part.start
            block = spectra.read(slice(start, batch.start + part.stop))
            if factor.is_relative:
                own = integrator.find_lines(block[::stride])
                lines.append(own._replace(spectrum=start + stride * own.spectrum))
            yield integrator, block, drawn.rows(part)

    band_flux, done = np.empty((2, 1, len(integrator.responses), z.size)), 0
    with _large_tasks(runner):
        for batch in blocks(z.size, size * max(_DRAWN_AHEAD // size, 1)):
            drawn = sightlines.rows(batch)
            if factor.is_drawn_by_redshift and len(drawn) > size:
                drawn = _drawn_by_redshift(integrator, drawn, runner)
            for found in runner.map(BandIntegrator.of_rows, tasks(batch, drawn)):
                band_flux[:, 0, :, done : done + found.shape[-1]] = found
                done += found.shape[-1]
                advance(found.shape[-1])
    return (band_flux[0], band_flux[1]), Lines.of(lines)


def _drawn_by_redshift(
    integrator: BandIntegrator, sightlines: SightlineSource, runner: Runner
) -> DrawnSightlines:
    """Return sightlines that are ready for their spectra, having drawn them in order.

    The spectra must be read in their own order, but these sightlines are many times
    quicker to draw in order of redshift. All that is kept of them is their parameters.
    """
    z, blue = sightlines.z, integrator.responses.blue
    # The highest source comes first, since it has the most parameters.
    order = np.argsort(z)[: unmasked(z).size][::-1]
    parts = [order[part][::-1] for part in blocks(order.size, _DRAWN_IN_TASK)]
    tasks = ((integrator.layers, sightlines.rows(rows), blue) for rows in parts)
    found: dict[str, np.ndarray] = {}
    for rows, draw in zip(parts, runner.map(Layers.draw, tasks), strict=True):
        for name, values in draw.parameters.items():
            if name not in found:
                found[name] = np.zeros((z.size, *values.shape[1:]), values.dtype)
            place: Any = rows, *map(slice, values.shape[1:])
            found[name][place] = values
    return DrawnSightlines(z, replace(Draw.empty(z.size), parameters=found))


def _large_tasks(runner: Runner) -> AbstractContextManager[Any]:
    """Return a context in which Dask does not warn that each task carries a block."""
    if not runner.is_dask:
        return nullcontext()
    import dask

    return dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"})


def _warn_of_missing_flux(flux: np.ndarray, z: np.ndarray, labels: list[str]) -> None:
    """Warn once of the rows whose `flux`, by band and row, could not be found."""
    missing = np.isnan(flux) & ~np.isnan(z.ravel())
    if (rows := np.flatnonzero(missing.any(axis=0))).size:
        band = labels[int(missing[:, rows[0]].argmax())]
        warn(
            f"{rows.size:,} of {missing.shape[1]:,} spectra have NaN, infinite or "
            "masked flux in a band, and so have NaN magnitudes there. The first is row "
            f"{rows[0]}, in {band!r}."
        )


def observe_catalog(
    spectra: tuple[u.Quantity, ArrayLike],
    z: ArrayLike,
    bands: Filters,
    *,
    model: IGMTransmission | str = "calibrated2026",
    rng: int | np.random.Generator | None = None,
    mean: bool = False,
    flux_unit: u.UnitBase | str | None = None,
    outside: Literal["zero"] | None = None,
    system: str = "AB",
    vega: SpectrumLike | None = None,
    cosmology: FLRW | str | None = "Planck18",
    workers: int | None = None,
    executor: Executor | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Photometry:
    """Return the photometry of sources that each have their own spectrum and redshift.

    This is a `CatalogPhotometer` that is used once. To call it many times, as a fitter
    does, make that instead: it keeps its tables.

    Parameters
    ----------
    spectra : tuple
        ``(wavelength, flux)``: rest wavelengths as for `CatalogPhotometer`, and a row
        of flux for each source as for its `~CatalogPhotometer.simulate`.
    z : array_like
        The redshift of each row. A masked one gives a row of NaN, and changes no other.
    bands : list or mapping
        Whatever `load_filter` takes, or a mapping from labels to that.
    model : IGMTransmission or str, optional
        The IGM, or the name of a preset.
    rng : int or numpy.random.Generator, optional
        The seed. By default a fresh one, which the result keeps.
    mean : bool, optional
        Use the mean IGM, in place of a sightline for each row.
    flux_unit, outside, system, vega, cosmology : optional
        As for `CatalogPhotometer`.
    workers, executor, chunk_size, progress : optional
        As for `CatalogPhotometer.simulate`. They do not change the numbers.

    Returns
    -------
    Photometry
        A row for each source. Where a band responds to a flux that is NaN, infinite or
        masked, that row has NaN in that band, and there is one warning.

    See Also
    --------
    Photometer : One spectrum, at many redshifts or behind many sightlines.
    TemplateGrid : Every one of many spectra, at every redshift.

    Examples
    --------
    >>> import astropy.units as u
    >>> import numpy as np
    >>> import igmtrans as igm
    >>> wavelength = np.geomspace(500, 4000, 1000)
    >>> slopes = np.array([[-0.5], [0.0], [0.5]])
    >>> flux = 1e28 * (wavelength / 1500) ** slopes * u.erg / u.s / u.Hz
    >>> mock = igm.observe_catalog(
    ...     (wavelength * u.AA, flux), [2.5, 3.0, 3.5], ["lsst_g", "lsst_i"], rng=1
    ... )
    >>> mock.magnitude("lsst_i").round(1)
    <Quantity [27. , 27.2, 27.4] mag>
    """
    if not (isinstance(spectra, tuple | list) and len(spectra) == 2):
        raise TypeError(
            "spectra must be a pair, (rest wavelength, flux), with a row of flux for "
            f"each source, not {spectra!r:.60}."
        )
    wavelength, flux = spectra
    camera = CatalogPhotometer(
        wavelength,
        bands,
        model=model,
        flux_unit=flux_unit,
        outside=outside,
        system=system,
        vega=vega,
        cosmology=cosmology,
    )
    own, named = unit_of(flux), camera._unit
    if own is not None and named is not None and not same_unit(own, named):
        raise u.UnitsError(
            f"flux has the unit {own}, but flux_unit is {named}. Leave flux_unit out."
        )
    if FluxTable(flux, camera._columns, named).rows is None:
        raise ValueError(
            "flux must have a row for each source, but is one spectrum. For one "
            "spectrum at many redshifts, use Photometer.simulate."
        )
    run: dict[str, Any] = {"workers": workers, "executor": executor}
    run |= {"chunk_size": chunk_size, "progress": progress}
    if not _checks.flag(mean, "mean"):
        return camera.simulate(flux, z, rng=rng, **run)
    if rng is not None:
        raise ValueError("mean=True draws no sightlines, so leave rng out.")
    return camera.observe_mean(flux, z, **run)
