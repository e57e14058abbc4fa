"""The photometer: a spectrum behind sightlines, to magnitudes."""

from __future__ import annotations

import hashlib
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Any, Generic, TypeVar

import astropy.units as u
import numpy as np
from astropy.cosmology import FLRW
from astropy.units import Quantity
from numpy.typing import ArrayLike
from synphot import Empirical1D, SourceSpectrum, SpectralElement
from synphot.units import PHOTLAM

from .. import _checks
from .._errors import Argument, Remedy, warn, worded
from .._forest.lattice import position_of
from .._inputs.spectra import load_spectrum
from .._inputs.tabulate import (
    describe_curve,
    mark_absorbed,
    provenance_of,
    tabulate_spectrum,
    warn_if_absorbed,
)
from .._numerics import Curve, blocks, merged
from .._parallel import Progress, Runner
from .._sightlines.containers import Sightline, Sightlines
from .._sightlines.origin import Origin, Record
from .._sightlines.sampling import DrawnSightlines, Indices, Request, SightlineSource
from .._transmission.gas import NO_GAS, Gas
from .._transmission.layers import Layers
from .._transmission.model import IGMTransmission, model_from
from . import mean_flux, run_folder
from .cautions import LineFinder, Lines, warn_if_unresolved, warn_of_helium
from .coverage import check_coverage
from .filter_set import FilterLike, Filters, FilterSet, SpectrumLike
from .integrator import BandIntegrator
from .jobs import Advance, Job, check_size, no_sightlines
from .mean_flux import Stack, stacks_of
from .redshifts import (
    number_of_sources,
    request_of,
    source_redshifts,
    unmasked,
    warn_of_sentinels,
)
from .responses import SPAN
from .result import Photometry

Result = TypeVar("Result")

CHUNK_SIZE = 1_000_000
# How many sightlines of a resumed run are made again, to see that they agree.
_RECHECKED = 32
# The mean of up to this many spectra is taken from spans, if there are this many
# redshifts to each. Otherwise weights at each redshift cost less.
_FEW_SPECTRA, _PER_SPAN = 8, 27


class Instrument:
    """What every photometer has: bands, a model, and tables that it keeps."""

    _filters: FilterSet
    _model: IGMTransmission

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}

    @property
    def bands(self) -> Mapping[str, SpectralElement]:
        """The synphot bandpasses, by label."""
        return MappingProxyType(self._filters.bands)

    @property
    def model(self) -> IGMTransmission:
        """The model of the IGM."""
        return self._model

    @property
    def system(self) -> str:
        """``"AB"`` or ``"Vega"``."""
        return self._filters.system

    @property
    def cosmology(self) -> FLRW | None:
        """The astropy cosmology that gives distances, or None."""
        return self._filters.cosmology


class BasePhotometer(Instrument, ABC, Generic[Result]):
    """What `Photometer` and `TemplateGrid` share: spectra, bands and a model IGM."""

    _too_large = Remedy("stream", "Use simulate_chunks or simulate_to")
    _is_zero_outside = False

    def __init__(
        self,
        filters: FilterSet,
        model: IGMTransmission | str,
        spectra: Sequence[Curve],
        provenance: list[Record],
    ) -> None:
        self._model = model_from(model, "For no IGM, call observe_intrinsic.")
        self._filters, self._curves, self._provenance = filters, spectra, provenance
        self._kept: dict[bool, BandIntegrator] = {}
        _warn_of_other_distances(provenance, filters.settings["cosmology"])

    @cached_property
    def _stacks(self) -> list[Stack]:
        """The spectra in order, as few arrays."""
        return list(stacks_of(self._curves))

    def _band_fluxes(
        self, job: Job, layers: Layers, sightlines: SightlineSource, advance: Advance
    ) -> tuple[np.ndarray, ...]:
        """Return `Job.template_fluxes` of all the spectra."""
        found = []
        for i, (wave, photons) in enumerate(self._stacks):
            # Only the first stack keeps its tables, and counts for the progress.
            if not i and (kept := self._kept.get(layers.mean)) is not None:
                integrator = kept.renewed(layers)
            else:
                scale, responses = np.ones(wave.size), self._filters.responses
                integrator = BandIntegrator(wave, scale, responses, layers)
            if not i:
                self._kept[layers.mean] = integrator
            count = _ignore if i else advance
            found.append(job.template_fluxes(integrator, photons, sightlines, count))
        if len(found) == 1:
            return found[0]
        return tuple(map(np.concatenate, zip(*found, strict=True)))

    def _simulate(
        self,
        job: Job,
        gas: Gas,
        sightlines: SightlineSource,
        origin: Origin,
        indices: Indices,
        advance: Advance,
    ) -> list[Photometry]:
        """Return each spectrum's photometry behind the sightlines."""
        flux, intrinsic = self._band_fluxes(
            job, Layers(gas, mean=False), sightlines, advance
        )
        records, z = self._spectrum_records, sightlines.z
        each = self._filters.magnitudes(
            flux, intrinsic, z, records, self._model, origin, indices
        )
        return list(map(Photometry, each))

    @abstractmethod
    def _wrap(self, results: list[Photometry]) -> Result:
        """Return what a user gets, from the result for each spectrum."""

    @cached_property
    def _spectrum_records(self) -> list[Record]:
        # Checksums of many templates take as long as their fluxes, which need none.
        return list(map(describe_curve, self._provenance, self._curves))

    def _record(self, spectrum: int, igm: str, *models: Any) -> Record:
        """Return the inputs of the result for one spectrum, as plain data."""
        return self._filters.record(self._spectrum_records[spectrum], igm, *models)

    @property
    def references(self) -> tuple[str, ...]:
        """The papers to cite for exactly this model, and these spectra and filters."""
        return self._filters.references(self._provenance, self._model)

    def _check_size(self, z: Any, n: int, advice: str | Remedy) -> None:
        """Refuse a result for `n` sources at a user's `z`, if it would be too large."""
        check_size(z, n, len(self._curves) * len(self._filters.bands), advice)

    def _check_bands(self, z: np.ndarray, gas: Gas, mean: bool) -> None:
        """Refuse or warn, before any work, about what the bands need at `z`."""
        z, responses = unmasked(z), self._filters.responses
        if not self._is_zero_outside:
            check_coverage(self._curves, responses, z, gas, mean)
        warn_of_helium(responses, z, gas, self._stacks)
        if gas.is_broadband and not mean:
            self._warn_if_unresolved(z)

    def _check_run(self, z: np.ndarray) -> None:
        """Refuse or warn about sightlines to `z`."""
        self._check_bands(z, self._model._gas, mean=False)

    @cached_property
    def _lines(self) -> Lines:
        found = (LineFinder(w, np.ones(w.size)).strongest(x) for w, x in self._stacks)
        return Lines.of(found)

    def _warn_if_unresolved(self, z: np.ndarray, formula: bool = False) -> None:
        """Warn of light that is too narrow for the broadband form of the model."""
        warn_if_unresolved(self._filters.responses, z, self._lines, formula)

    def _origin(self, request: Request) -> Origin:
        return Origin(request.seed, request.absorbers, self._model)

    def _means(
        self,
        out: np.ndarray,
        task: mean_flux.Task,
        gas: Gas,
        z: np.ndarray,
        runner: Runner | None = None,
        progress: bool | None = None,
    ) -> np.ndarray:
        """Fill and return `out` by spectrum and redshift, for the 1-D `z`."""
        stacks, responses = self._stacks, self._filters.responses
        layers = Layers(gas, mean=True)
        with Progress(z.size * len(stacks), progress, what="redshifts") as meter:
            return mean_flux.fill(
                out, task, stacks, responses, layers, z, runner, meter.advance
            )

    def _observe_mean(self, z: ArrayLike, model: IGMTransmission | None) -> Result:
        """Return the photometry through the mean of a `model`, or with no IGM."""
        self._check_size(z, number_of_sources(z), "Take fewer redshifts at a time")
        z, gas = source_redshifts(z), NO_GAS if model is None else model._gas
        gas.warn_if_invalid(unmasked(z))
        self._check_bands(z, gas, mean=True)
        shape = len(self._curves), len(self._filters.bands)
        if shape[0] <= _FEW_SPECTRA and _is_dense(unmasked(z)):
            with Progress(z.size, None, what="redshifts") as meter:
                layers, sources = Layers(gas, mean=True), no_sightlines(z)
                found = self._band_fluxes(Job(), layers, sources, meter.advance)
        else:
            both = np.empty((2, *shape, z.size))
            task = mean_flux.with_and_without_gas
            self._means(both.transpose(1, 3, 2, 0), task, gas, z.ravel())
            found = both[0], both[1]
        flux, intrinsic = (array.reshape(*shape, *z.shape) for array in found)
        each = self._filters.magnitudes(
            flux, intrinsic, z, self._spectrum_records, model, Origin(model=model)
        )
        return self._wrap(list(map(Photometry, each)))

    def observe(
        self,
        sightlines: Sightline | Sightlines,
        *,
        workers: int | None = None,
        executor: Executor | None = None,
        chunk_size: int | None = None,
        progress: bool | None = None,
    ) -> Result:
        """Return the photometry behind each of the given sightlines.

        Parameters
        ----------
        sightlines : Sightline or Sightlines
            The absorbers, and the redshifts of the sources.
        workers, executor, chunk_size, progress : optional
            As for `simulate`.

        Returns
        -------
        Photometry
            A row for each sightline. A `TemplateGrid` gives a dict of them, by label.
        """
        gas = self._model._gas.along(sightlines)
        job = Job(workers, executor, chunk_size)
        drawn = DrawnSightlines(sightlines._z, sightlines._draw)
        warn_of_sentinels(drawn.z)
        self._check_size(drawn.z, len(drawn), self._too_large)
        self._check_run(drawn.z)
        origin = sightlines._origin.seen_through(self._model)
        with Progress(len(drawn), progress) as meter:
            found = self._simulate(
                job, gas, drawn, origin, sightlines._indices, meter.advance
            )
        if isinstance(sightlines, Sightline):
            found = [Photometry(result._contents.as_scalar()) for result in found]
        return self._wrap(found)

    def simulate(
        self,
        z: ArrayLike,
        n: int | None = None,
        rng: int | np.random.Generator | None = None,
        *,
        workers: int | None = None,
        executor: Executor | None = None,
        chunk_size: int | None = None,
        progress: bool | None = None,
    ) -> Result:
        """Return the magnitudes in each band behind random sightlines.

        This is ``observe(model.sample(z, n, rng))``, without keeping the absorbers. The
        numbers are the same, bit for bit, whatever the last four arguments are.

        Parameters
        ----------
        z : float or array_like
            The source's redshift, or a catalogue with one sightline for each. A masked
            redshift gives a row of NaN, and changes no other row.
        n : int, optional
            The number of sightlines, if `z` is a single redshift.
        rng : int or numpy.random.Generator, optional
            The seed. By default a fresh one, which the result keeps.
        workers : int, optional
            The number of threads, or -1 for every core. With an `executor`, the
            number of its workers to keep busy (32 unless given).
        executor : concurrent.futures.Executor or distributed.Client, optional
            Where to run the work.
        chunk_size : int, optional
            Sightlines in each task; by default chosen to suit the run.
        progress : bool, optional
            Show progress. By default long runs do, in a terminal or notebook.

        Returns
        -------
        Photometry
            A row for each sightline. A `TemplateGrid` gives a dict of them, by label.
        """
        job, gas = Job(workers, executor, chunk_size), self._model._gas
        self._check_size(z, number_of_sources(z, n), self._too_large)
        request = request_of(gas, z, n, rng)
        self._check_run(request.z)
        origin, indices = self._origin(request), request.indices
        with Progress(len(request), progress) as meter:
            found = self._simulate(job, gas, request, origin, indices, meter.advance)
        return self._wrap(found)

    def simulate_chunks(
        self,
        z: ArrayLike,
        n: int | None = None,
        rng: int | np.random.Generator | None = None,
        *,
        workers: int | None = None,
        executor: Executor | None = None,
        chunk_size: int = CHUNK_SIZE,
        progress: bool | None = None,
    ) -> Iterator[Result]:
        """Return the result of `simulate` in order, a chunk at a time.

        Parameters
        ----------
        z, n, rng, workers, executor : optional
            As for `simulate`.
        chunk_size : int, optional
            Sightlines in each chunk. Workers share the work of one chunk.
        progress : bool, optional
            As for `simulate`.

        Returns
        -------
        iterator of Photometry
            The chunks. A `TemplateGrid` gives a dict of them for each, by label.
        """
        job, size = Job(workers, executor), _checks.count(chunk_size, "chunk_size")
        request = self._chunked_request(z, n, rng, size)
        meter = Progress(len(request), progress)
        parts = blocks(len(request), size)
        return self._chunks(job, request, parts, self._origin(request), meter)

    def _chunked_request(self, z: Any, n: Any, rng: Any, size: int) -> Request:
        """Return the checked request of a run whose chunks have this `size`."""
        count = number_of_sources(z, n)
        self._check_size(z, min(size, count), self._too_large)
        if n is None:
            check_size(z, count, 0, "Work in parts")
        request = request_of(self._model._gas, z, n, rng)
        self._check_run(request.z)
        return request

    def _chunks(
        self,
        job: Job,
        request: Request,
        parts: Iterator[slice],
        origin: Origin,
        meter: Progress,
    ) -> Iterator[Result]:
        with meter:
            for part in map(request.rows, parts):
                gas, indices = self._model._gas, part.indices
                found = self._simulate(job, gas, part, origin, indices, meter.advance)
                yield self._wrap(found)

    def observe_mean(self, z: ArrayLike) -> Result:
        """Return the photometry through the mean IGM: the magnitudes of mean fluxes.

        Parameters
        ----------
        z : float or array_like
            Redshifts of the source. A masked one gives NaN. An array may be a whole
            catalogue. If its redshifts are closer than 300 km/s on average, they
            are interpolated, so a row may differ by 0.001 mag from its value alone.

        Returns
        -------
        Photometry
            In the shape of `z`. A `TemplateGrid` gives a dict of them, by label.
        """
        return self._observe_mean(z, self._model)

    def observe_intrinsic(self, z: ArrayLike) -> Result:
        """Return the photometry with no IGM.

        Parameters
        ----------
        z : float or array_like
            Redshifts of the source. A masked one gives NaN. An array may be a whole
            catalogue. If its redshifts are closer than 300 km/s on average, they
            are interpolated, so a row may differ by 0.001 mag from its value alone.

        Returns
        -------
        Photometry
            In the shape of `z`. A `TemplateGrid` gives a dict of them, by label.
        """
        return self._observe_mean(z, None)


def _ignore(count: int) -> None:
    """Show no progress."""


def _is_dense(z: np.ndarray) -> bool:
    """Tell whether there are enough distinct redshifts to repay making their spans."""
    z = np.unique(z)
    return z.size > _PER_SPAN * np.unique(position_of(z) // SPAN).size


def load_unabsorbed(spectrum: SpectrumLike) -> SourceSpectrum:
    """Return `load_spectrum` of a source, with a warning if it is absorbed already."""
    warn_if_absorbed(spectrum)
    return load_spectrum(spectrum)


def tabulate_spectra(
    spectra: Sequence[SourceSpectrum], filters: FilterSet
) -> tuple[list[Curve], list[Record]]:
    """Return each spectrum's table in photons/s/cm^2/Å, and where it came from."""
    blue, red = filters.responses.blue, filters.responses.red
    bluest = blue / (2 + _checks.MAX_REDSHIFT)
    curves = [tabulate_spectrum(spectrum, bluest, red) for spectrum in spectra]
    return curves, [provenance_of(spectrum) for spectrum in spectra]


def _warn_of_other_distances(records: list[Record], cosmology: Any) -> None:
    """Warn of an observed spectrum that another cosmology brought to 10 pc."""
    for record in records:
        if record.get("z") and record.get("cosmology", cosmology) != cosmology:
            warn(
                f"The spectrum {record['name']!r} was loaded at z = {record['z']:g} "
                "with another cosmology, so its magnitudes here are not the observed "
                "ones. Give the same ",
                Argument("cosmology"),
                " to both.",
            )
            return


class Photometer(BasePhotometer[Photometry]):
    """A spectrum seen through the IGM and a set of photon-counting bands.

    Magnitudes are within 0.001 mag of the exact integral up to 10 mag of absorption.
    Beyond that, fluxes are good to 1e-7 of the unabsorbed flux, and a flux that cannot
    be told from zero gives +inf.

    ===================  ==============================================================
    Method               What it gives
    ===================  ==============================================================
    `simulate`           Magnitudes behind random sightlines, to one source or to each
                         source of a catalogue
    `simulate_chunks`    The same a chunk at a time, for runs too large for memory
    `simulate_to`        The same saved to a folder, so that the run can be resumed
    `observe`            Magnitudes behind sightlines that you have drawn or read
    `observe_mean`       Magnitudes through the mean IGM
    `observe_intrinsic`  Magnitudes with no IGM
    `observed_spectrum`  The redshifted, dimmed and absorbed spectrum, for synphot
    `normalized`         A photometer whose spectrum has a given magnitude in a band
    ===================  ==============================================================

    For many spectra use `TemplateGrid`, and for a spectrum for each source
    `CatalogPhotometer`.

    Parameters
    ----------
    spectrum : synphot.SourceSpectrum, or anything `load_spectrum` takes
        In the rest frame, as seen from 10 pc. It must cover every band.
    bands : list or mapping
        Whatever `load_filter` takes, or a mapping from labels to that, such as a dict
        or a pandas Series.
    model : IGMTransmission or str, optional
        The IGM, or the name of a preset.
    system : {"AB", "Vega"}, optional
        The magnitude system.
    vega : synphot.SourceSpectrum, optional
        The spectrum that defines Vega magnitudes; by default `vega`.
    cosmology : astropy.cosmology.FLRW, str or None, optional
        For the luminosity distance. With None, or at z = 0, that is 10 pc.

    Examples
    --------
    A Lyman-break galaxy at z = 3.2 with i = 24.5, behind 10,000 sightlines:

    >>> import astropy.units as u
    >>> import numpy as np
    >>> import igmtrans as igm
    >>> galaxy = igm.galaxy(igm.bpass(100 * u.Myr), ebv=0.15, f_esc=0.1)
    >>> bands = ["lsst_u", "lsst_g", "lsst_i"]
    >>> photometer = igm.Photometer(galaxy, bands, model="calibrated2027")
    >>> photometer = photometer.normalized(24.5, "lsst_i", z=3.2)
    >>> result = photometer.simulate(3.2, 10_000, rng=1)
    >>> color = result.color("lsst_u", "lsst_g")
    >>> np.percentile(color, [16, 50, 84]).round(1)
    <Quantity [2.3, 2.4, 2.5] mag>

    The same galaxy through the mean IGM, at three redshifts:

    >>> photometer.observe_mean([2.5, 3, 3.5]).color("lsst_u", "lsst_g").round(1)
    <Quantity [0.5, 1.3, 5. ] mag>
    """

    def __init__(
        self,
        spectrum: SpectrumLike,
        bands: Filters,
        *,
        model: IGMTransmission | str = "harrison2011",
        system: str = "AB",
        vega: SpectrumLike | None = None,
        cosmology: FLRW | str | None = "Planck18",
    ) -> None:
        self._spectrum = load_unabsorbed(spectrum)
        filters = FilterSet(bands, system, vega, cosmology)
        super().__init__(filters, model, *tabulate_spectra([self._spectrum], filters))

    def _wrap(self, results: list[Photometry]) -> Photometry:
        return results[0]

    @property
    def spectrum(self) -> SourceSpectrum:
        """The synphot spectrum, in the rest frame as seen from 10 pc."""
        return self._spectrum

    def __repr__(self) -> str:
        name = self._spectrum_records[0]["name"]
        return f"<Photometer ({self.system}) of {name}: {', '.join(self.bands)}>"

    def _with(self, spectrum: SpectrumLike, bands: Filters) -> Photometer:
        return Photometer(
            spectrum,
            bands,
            model=self.model,
            system=self.system,
            vega=self._filters.vega,
            cosmology=self.cosmology,
        )

    def normalized(
        self,
        magnitude: float | Quantity,
        band: FilterLike,
        z: float,
        *,
        through_igm: bool = False,
    ) -> Photometer:
        """Return a photometer whose spectrum is scaled to a magnitude in a band.

        Parameters
        ----------
        magnitude : float or Quantity
            On this photometer's system: a number, or in ``u.mag``, or in ``u.ABmag`` or
            synphot's ``VEGAMAG``, whichever fits.
        band : str, or anything `load_filter` takes
            One of this photometer's labels, or any other filter.
        z : float
            The redshift at which the source has that magnitude.
        through_igm : bool, optional
            Match the magnitude through the mean IGM, rather than with no IGM.

        Returns
        -------
        Photometer
            One with the same bands, model, system and cosmology.
        """
        given = _checks.magnitudes(magnitude, self.system, "magnitude")
        wanted = _checks.parameter(given, "magnitude")
        z = _checks.redshift(z)
        if isinstance(band, str) and band in self.bands:
            probe = self._with(self.spectrum, {band: self.bands[band]})
        else:
            probe = self._with(self.spectrum, [band])
        seen = probe.observe_mean(z) if through_igm else probe.observe_intrinsic(z)
        excess = float(seen.magnitude(0).value) - wanted
        if not abs(excess) < 500:
            raise ValueError(
                f"The source has no flux in {seen.bands[0]!r} at z = {z:g}, so it "
                "cannot be scaled there. Choose a redder band."
            )
        factor = 10 ** (0.4 * excess)
        scaled = self._with(self.spectrum * factor, self.bands)
        record = self._spectrum_records[0]
        scaled._spectrum_records[0].update(
            name=record["name"],
            source=record["source"],
            scale=factor * record.get("scale", 1),
        )
        return scaled

    def observed_spectrum(self, source: float | Sightline) -> SourceSpectrum:
        """Return the spectrum as it is observed: redshifted, dimmed and absorbed.

        A synphot ``Observation`` of it through one of the bands gives the magnitude of
        `observe_mean` or of `observe`, to 0.003 mag.

        Parameters
        ----------
        source : float or Sightline
            The source's redshift, for the mean IGM, or one sightline.

        Returns
        -------
        synphot.SourceSpectrum
            A table by observed wavelength, over the range that the spectrum covers. Its
            own ``z`` is 0, since it is redshifted already.

        Examples
        --------
        >>> import astropy.units as u
        >>> import igmtrans as igm
        >>> from synphot import Observation
        >>> photometer = igm.Photometer(igm.bpass(10 * u.Myr), ["sdss_g"])
        >>> photometer = photometer.normalized(25, "sdss_g", z=3.5, through_igm=True)
        >>> seen = photometer.observed_spectrum(3.5)
        >>> Observation(seen, photometer.bands["sdss_g"]).effstim(u.ABmag).round(2)
        <Magnitude 25. mag(AB)>
        """
        transmission = self._model.to_synphot(source)
        z = source._z if isinstance(source, Sightline) else _checks.redshifts(source)
        (curve,), nodes = self._curves, transmission.waveset.value
        wave = curve.wave * (1 + z)
        wave = merged(wave, nodes[(nodes > wave[0]) & (nodes < wave[-1])])
        photons = curve.at(wave / (1 + z)) * transmission(wave).value
        photons *= 10 ** (-0.4 * self._filters.distance_modulus(z))
        table = {"points": wave * u.AA, "lookup_table": photons * PHOTLAM}
        spectrum = SourceSpectrum(Empirical1D, **table, keep_neg=True)
        mark_absorbed(spectrum, float(z))
        return spectrum

    def simulate_to(
        self,
        folder: str | os.PathLike[str],
        z: ArrayLike,
        n: int | None = None,
        rng: int | np.random.Generator | None = None,
        *,
        workers: int | None = None,
        executor: Executor | None = None,
        chunk_size: int | None = None,
        progress: bool | None = None,
    ) -> list[Path]:
        """Save the result of `simulate` a chunk at a time, or resume doing so.

        The folder gets ``run.json`` and a FITS table for each chunk. If it holds an
        unfinished run with the same settings, only the missing or damaged chunks are
        made. `Photometry.read` opens one chunk, or the whole folder.

        Parameters
        ----------
        folder : str or path-like
            A new or empty folder, or that of the run to resume.
        z : float or array_like
            The source's redshift, or a catalogue, in which some may be masked.
        n : int, optional
            The number of sightlines, if `z` is a single redshift.
        rng : int or numpy.random.Generator, optional
            The seed. By default a fresh one, or that of the run which is resumed.
        workers : int, optional
            The number of threads, or of an executor's workers, as for `simulate`.
        executor : concurrent.futures.Executor or distributed.Client, optional
            Where to run the work.
        chunk_size : int, optional
            Sightlines in each file: a million, or what the resumed run has.
        progress : bool, optional
            Show progress. By default long runs do, in a terminal or notebook.

        Returns
        -------
        list of Path
            The chunks' files, in order.
        """
        job = Job(workers, executor)
        place = Path(folder).expanduser()
        begun = run_folder.read_plan(place) or {}
        if rng is None and begun:
            rng = int(begun["seed"])
        if chunk_size is None:
            chunk_size = begun.get("chunk_size", CHUNK_SIZE)
        size = _checks.count(chunk_size, "chunk_size")
        request = self._chunked_request(z, n, rng, size)
        n = len(request)
        if n > size * run_folder.MOST_PARTS:
            raise worded(
                ValueError,
                f"{n:,} sightlines in chunks of {size:,} make more than "
                f"{run_folder.MOST_PARTS:,} files. Raise ",
                Argument("chunk_size"),
                ".",
            )
        origin = self._origin(request)
        plan = origin.record() | self._record(0, "sightlines", self.model)
        digest = hashlib.sha256(np.ascontiguousarray(request.z, "<f8").data).hexdigest()
        where = f"sha256:{digest}" if request.z.ndim else float(request.z)
        run_folder.claim(place, plan | {"z": where, "n": n, "chunk_size": size})

        parts = dict(run_folder.parts_of(place, n, size))
        kept, missing = run_folder.survey(place)
        # The settings cannot show a change in a user's code, but its numbers do.
        for path in kept:
            if few := _first_sources(request.rows(parts[path])):
                gas = self._model._gas
                (again,) = self._simulate(job, gas, few, origin, few.indices, _ignore)
                run_folder.check_part(path, again._contents)
                break
        done = sum(parts[path].stop - parts[path].start for path in kept)
        meter = Progress(n, progress, done)
        chunks = self._chunks(
            job, request, (parts[path] for path in missing), origin, meter
        )
        for chunk, path in zip(chunks, missing, strict=True):
            # A file that is there is damaged, or is this chunk from a twin of the run.
            with suppress(FileExistsError):
                chunk.write(path, overwrite=path.exists())
        return list(parts)


def _first_sources(request: Request) -> Request:
    """Return a few of the sightlines whose redshifts are not masked."""
    if not request.z.ndim:
        return request.rows(slice(0, _RECHECKED))
    return request.rows(np.flatnonzero(~np.isnan(request.z))[:_RECHECKED])
