"""What `Photometer` and `TemplateGrid` share: everything but the number of spectra."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Generic, TypeVar

import numpy as np

from .. import _checks, _cosmology
from .._config import check_limit
from .._errors import IGMWarning, Remedy
from .._filters import load_filter
from .._numerics import blocks, groups
from .._parallel import Runner
from .._progress import Progress
from .._sightlines.containers import Sightline, Sightlines
from .._sightlines.origin import Origin
from .._sightlines.sampling import Indices, Request
from .._spectra import load_spectrum
from .._transmission.gas import Gas, gas_of
from .._transmission.igm_transmission import IGMTransmission
from .._values import Model, references_of
from .band_integrals import Engine
from .distance import distance_modulus
from .labels import labelled
from .masked_redshifts import SkippingJob, known, request_of, source_redshifts
from .photometry_result import Photometry
from .photometry_tables import Contents
from .tabulate import describe_curve, tabulate_band, tabulate_spectrum
from .tasks import Given, Job, Source, magnitudes

Result = TypeVar("Result")

CHUNK_SIZE = 1_000_000
DEFAULT_MODEL = IGMTransmission()
_SYSTEMS = {"ab": "AB", "vega": "Vega"}
_NO_GAS = Gas(None, ())


class Instrument(ABC, Generic[Result]):
    """Spectra seen through bands and a model of the IGM."""

    def __init__(
        self,
        spectra: Sequence[Any],
        bands: Any,
        model: IGMTransmission | str,
        system: str,
        vega: Any,
        cosmology: Any,
    ) -> None:
        if isinstance(model, str):
            model = IGMTransmission.preset(model)
        if not isinstance(model, IGMTransmission):
            raise TypeError(
                f"model must be an IGMTransmission or a preset's name, not "
                f"{model!r:.60}. For no IGM, call observe_intrinsic."
            )
        if str(system).lower() not in _SYSTEMS:
            raise ValueError(_checks.unknown("system", system, _SYSTEMS.values()))
        self._model, self._system = model, _SYSTEMS[system.lower()]
        if vega is not None and self._system != "Vega":
            raise ValueError("vega is used only with system='Vega'. Pass that too.")
        self._cosmology = None if cosmology is None else _cosmology.resolve(cosmology)
        self._bands = labelled(bands, load_filter, "bands")

        responses = [tabulate_band(band, key) for key, band in self._bands.items()]
        blue = min(curve.wave[0] for curve in responses)
        red = max(curve.wave[-1] for curve in responses)
        bluest = blue / (2 + _checks.MAX_REDSHIFT)
        curves = [tabulate_spectrum(spectrum, bluest, red) for spectrum in spectra]
        self._engine = Engine(curves, responses)
        self._spectrum_records = list(map(describe_curve, spectra, curves))
        filters = map(describe_curve, self._bands.values(), responses)
        self._inputs: dict[str, Any] = {
            "system": self._system,
            "filters": dict(zip(self._bands, filters, strict=True)),
            "vega": None,
            "cosmology": self._cosmology and _cosmology.describe(self._cosmology),
        }

        self._vega, self._zero_points = None, np.zeros(len(responses))
        if self._system == "Vega":
            self._vega = load_spectrum("vega" if vega is None else vega)
            curve = tabulate_spectrum(self._vega, blue, red)
            self._inputs["vega"] = describe_curve(self._vega, curve)
            star = Engine([curve], responses)
            star.check_coverage(np.zeros(1))
            self._zero_points = _smooth(star, _NO_GAS, np.zeros(1))[0][0, :, 0]
            if not np.isfinite(self._zero_points).all():
                dark = responses[np.argmin(np.isfinite(self._zero_points))].name
                raise ValueError(f"Vega has no flux in the band {dark!r}. Use AB.")

    @abstractmethod
    def _wrap(self, results: list[Photometry]) -> Result:
        """Return the results, of which there is one for each spectrum."""

    @property
    def bands(self) -> Mapping[str, Any]:
        """The synphot bandpasses, by label."""
        return MappingProxyType(self._bands)

    @property
    def model(self) -> IGMTransmission:
        """The model of the IGM."""
        return self._model

    @property
    def system(self) -> str:
        """``"AB"`` or ``"Vega"``."""
        return self._system

    @property
    def cosmology(self) -> Any:
        """The astropy cosmology that gives distances, or None."""
        return self._cosmology

    @property
    def references(self) -> tuple[str, ...]:
        """The papers to cite for exactly this model, and these spectra and filters."""
        return self._cite(self._spectrum_records, self._model)

    def _cite(self, spectra: list[dict[str, Any]], *models: Any) -> tuple[str, ...]:
        records = [*spectra, *self._inputs["filters"].values(), self._inputs["vega"]]
        papers = [paper for r in records if r for paper in r["references"]]
        return tuple(dict.fromkeys([*references_of(*models), *papers]))

    def _record(self, spectrum: int, igm: str, *models: Any) -> dict[str, Any]:
        """Return the inputs of one result."""
        own = self._spectrum_records[spectrum]
        papers = list(self._cite([own], *models))
        return {"igm": igm, "spectrum": own, **self._inputs, "references": papers}

    def _results(
        self,
        z: np.ndarray,
        found: tuple[np.ndarray, np.ndarray],
        shape: tuple[int, ...],
        indices: Indices | None,
        origin: Origin,
        igm: str,
    ) -> Result:
        """Put AB magnitudes at 10 pc on the system and at their distance."""
        shift = distance_modulus(self._cosmology, np.nan_to_num(z)).ravel()
        shift = shift - self._zero_points[:, None]
        for array in found:
            array += shift
        # A NaN anywhere makes the minimum NaN.
        masked = np.isnan(z).ravel()
        counted = ~masked if masked.any() else True
        lowest = [a.min(axis=(0, 2), initial=0, where=counted) for a in found]
        lost = np.isnan(np.minimum(*lowest))
        if lost.any():
            warnings.warn(
                f"The flux in the band {list(self._bands)[np.argmax(lost)]!r} is "
                "negative, so some magnitudes are NaN.",
                IGMWarning,
                stacklevel=4,
            )
        models = [origin.model]
        if indices is not None:
            # Given sightlines need not come from the model's own absorbers.
            known = isinstance(origin.distribution, Model)
            models = [
                origin.distribution if known else None,
                *gas_of(self._model).terms,
            ]
        common, n_bands = shape if z.ndim else (1,) * len(shape), len(self._bands)
        results = []
        for i, (absorbed, intrinsic) in enumerate(zip(*found, strict=True)):
            arrays = (
                absorbed.reshape(n_bands, *shape),
                intrinsic.reshape(n_bands, *common),
            )
            inputs = self._record(i, igm, *models)
            results.append(Photometry(Contents(z, *arrays, indices, origin, inputs)))
        return self._wrap(results)

    def _reserve(self, z: np.ndarray, n: int) -> None:
        """Refuse, before any work, a run that cannot be done."""
        self._engine.check_coverage(known(z))
        check_limit(
            "max_array_size",
            float(n) * np.prod(self._engine.shape) * (2 if z.ndim else 1),
            "magnitudes",
            Remedy("stream", "Use simulate_chunks or simulate_to"),
        )

    def _run(
        self, job: Job, source: Source, progress: bool | None
    ) -> tuple[np.ndarray, np.ndarray]:
        self._reserve(source.z, len(source))
        with Progress(len(source), progress) as line:
            return job.run(source, line.advance)

    def _job(self, gas: Gas, workers: Any, executor: Any, size: Any = None) -> Job:
        size = None if size is None else _checks.count(size, "chunk_size")
        return SkippingJob(self._engine, gas, Runner(workers, executor), size)

    def _origin(self, request: Request) -> Origin:
        return Origin(request.seed, request.absorbers, self._model)

    def _drawn(
        self, request: Request, found: tuple[np.ndarray, np.ndarray], origin: Origin
    ) -> Result:
        shape = (len(request),)
        return self._results(
            request.z, found, shape, request.indices, origin, "sightlines"
        )

    def observe(
        self,
        sightlines: Sightline | Sightlines,
        *,
        workers: int | None = None,
        executor: Any = None,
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
        """
        job = self._job(
            gas_of(self._model).along(sightlines), workers, executor, chunk_size
        )
        source = Given(sightlines._z, sightlines._draw)
        found = self._run(job, source, progress)
        origin = sightlines._origin.seen_through(self._model)
        shape = () if isinstance(sightlines, Sightline) else (len(source),)
        return self._results(
            source.z, found, shape, sightlines._indices, origin, "sightlines"
        )

    def simulate(
        self,
        z: Any,
        n: int | None = None,
        rng: Any = None,
        *,
        workers: int | None = None,
        executor: Any = None,
        chunk_size: int | None = None,
        progress: bool | None = None,
    ) -> Result:
        """Return ``observe(model.sample(z, n, rng))`` without keeping the absorbers.

        The numbers are the same, bit for bit, whatever the last four arguments are.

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
        """
        job = self._job(gas_of(self._model), workers, executor, chunk_size)
        request = request_of(self._model.absorbers, z, n, rng)
        origin = self._origin(request)
        return self._drawn(request, self._run(job, request, progress), origin)

    def simulate_chunks(
        self,
        z: Any,
        n: int | None = None,
        rng: Any = None,
        *,
        workers: int | None = None,
        executor: Any = None,
        chunk_size: int = CHUNK_SIZE,
        progress: bool | None = None,
    ) -> Iterator[Result]:
        """Yield the result of `simulate` in order, a chunk at a time.

        Parameters
        ----------
        z, n, rng, workers, executor, progress
            As for `simulate`.
        chunk_size : int, optional
            Sightlines in each chunk. Workers share the work of one chunk.
        """
        job = self._job(gas_of(self._model), workers, executor)
        request = request_of(self._model.absorbers, z, n, rng)
        size = _checks.count(chunk_size, "chunk_size")
        self._reserve(request.z, min(size, len(request)))
        line = Progress(len(request), progress)
        parts = blocks(len(request), size)
        return self._chunks(job, request, parts, self._origin(request), line)

    def _chunks(
        self,
        job: Job,
        request: Request,
        parts: Iterator[slice],
        origin: Origin,
        line: Progress,
    ) -> Iterator[Result]:
        with line:
            for part in map(request.rows, parts):
                yield self._drawn(part, job.run(part, line.advance), origin)

    def observe_mean(self, z: Any) -> Result:
        """Return the photometry through the mean IGM: the magnitudes of mean fluxes.

        Parameters
        ----------
        z : float or array_like
            Redshifts of the source. A masked one gives NaN.
        """
        z = source_redshifts(z)
        self._reserve(z, z.size)
        if self._model.absorbers is not None:
            self._model.absorbers._review(known(z))
        found = _smooth(self._engine, gas_of(self._model), z.ravel())
        return self._results(z, found, z.shape, None, Origin(model=self._model), "mean")

    def observe_intrinsic(self, z: Any) -> Result:
        """Return the photometry with no IGM.

        Parameters
        ----------
        z : float or array_like
            Redshifts of the source. A masked one gives NaN.
        """
        z = source_redshifts(z)
        self._reserve(z, z.size)
        found = _smooth(self._engine, _NO_GAS, z.ravel())
        return self._results(z, found, z.shape, None, Origin(), "none")


def engine_of(instrument: Instrument[Any]) -> Engine:
    """Return a photometer's or grid's spectra and bands as plain tables."""
    return instrument._engine


def zero_points_of(instrument: Instrument[Any]) -> np.ndarray:
    """Return each band's AB magnitude less that on the instrument's system."""
    return instrument._zero_points


def inputs_of(instrument: Instrument[Any], spectrum: int = 0) -> dict[str, Any]:
    """Return what a result of drawn sightlines records, for one of the spectra."""
    return instrument._record(spectrum, "sightlines", instrument.model)


def _smooth(engine: Engine, gas: Gas, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return AB magnitudes with the mean IGM and without, by spectrum, band and z."""
    flux = np.full((2, *engine.shape[::-1], z.size), np.nan)
    places = np.flatnonzero(~np.isnan(z))
    for source, rows in groups(z[places]):
        for band in range(len(engine.bands)):
            cells = engine.exact(gas, band, source, mean=True)
            pair = np.array([cells.flux[0].sum(axis=-1), cells.intrinsic[0]])
            flux[:, :, band, places[rows]] = pair[..., None]
    return magnitudes(flux[0]), magnitudes(flux[1])
