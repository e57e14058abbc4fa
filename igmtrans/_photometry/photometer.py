"""The photometer for one spectrum."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

import numpy as np
from astropy.cosmology import FLRW, Planck18
from astropy.table import Table
from astropy.units import Quantity
from numpy.typing import ArrayLike
from synphot import SourceSpectrum, SpectralElement

from .. import _checks
from .._errors import Argument, worded
from .._progress import Progress
from .._sightlines.sampling import Request
from .._spectra import load_spectrum
from .._transmission.gas import gas_of
from .._transmission.igm_transmission import IGMTransmission
from . import run_folder as folders
from .instrument import CHUNK_SIZE, DEFAULT_MODEL, Instrument
from .masked_redshifts import request_of
from .photometry_result import Photometry, contents_of

# Besides a synphot object, the usual ways to give a spectrum or a filter.
Tabulated: TypeAlias = str | os.PathLike[str] | Table | tuple[Quantity, ArrayLike]
SpectrumLike: TypeAlias = SourceSpectrum | Tabulated
FilterLike: TypeAlias = SpectralElement | Tabulated
Filters: TypeAlias = Sequence[FilterLike] | Mapping[str, FilterLike]

# How many sightlines of a resumed run are made again, to see that they agree.
_RECHECKED = 32


class Photometer(Instrument[Photometry]):
    """A spectrum seen through the IGM and a set of photon-counting bands.

    Magnitudes are within 0.001 mag of the exact integral up to 10 mag of absorption.
    Beyond that, fluxes are good to 1e-7 of the unabsorbed flux, and a flux that cannot
    be told from zero gives +inf.

    Parameters
    ----------
    spectrum : synphot.SourceSpectrum, or anything `load_spectrum` takes
        In the rest frame, as seen from 10 pc. It must cover every band.
    bands : list or mapping
        Whatever `load_filter` takes, or a mapping from labels to that.
    model : IGMTransmission or str, optional
        The IGM, or the name of a preset.
    system : {"AB", "Vega"}, optional
        The magnitude system.
    vega : synphot.SourceSpectrum, optional
        The spectrum that defines Vega magnitudes; by default `vega`.
    cosmology : astropy.cosmology.FLRW or None, optional
        For the luminosity distance. With None, or at z = 0, that is 10 pc.

    Examples
    --------
    >>> import astropy.units as u
    >>> import igmtrans as igm
    >>> camera = igm.Photometer(igm.bpass(10 * u.Myr), ["sdss_u", "sdss_i"])
    >>> print(camera.observe_mean(3).k_correction("sdss_i"))
    0.0 mag
    """

    def __init__(
        self,
        spectrum: SpectrumLike,
        bands: Filters,
        *,
        model: IGMTransmission | str = DEFAULT_MODEL,
        system: str = "AB",
        vega: SpectrumLike | None = None,
        cosmology: FLRW | str | None = Planck18,
    ) -> None:
        self._spectrum = load_spectrum(spectrum)
        super().__init__([self._spectrum], bands, model, system, vega, cosmology)

    def _wrap(self, results: list[Photometry]) -> Photometry:
        return results[0]

    @property
    def spectrum(self) -> SourceSpectrum:
        """The synphot spectrum, in the rest frame as seen from 10 pc."""
        return self._spectrum

    def __repr__(self) -> str:
        name = self._spectrum_records[0]["name"]
        return f"<Photometer ({self.system}) of {name}: {', '.join(self.bands)}>"

    def _with(self, spectrum: SpectrumLike, bands: Filters) -> "Photometer":
        return Photometer(
            spectrum,
            bands,
            model=self.model,
            system=self.system,
            vega=self._vega,
            cosmology=self.cosmology,
        )

    def normalized(
        self,
        magnitude: float | Quantity,
        band: FilterLike,
        z: float,
        *,
        through_igm: bool = False,
    ) -> "Photometer":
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
        job = self._job(gas_of(self.model), workers, executor)
        place = Path(folder).expanduser()
        begun = folders.read_plan(place) or {}
        if rng is None and begun:
            rng = int(begun["seed"])
        if chunk_size is None:
            chunk_size = begun.get("chunk_size", CHUNK_SIZE)
        size = _checks.count(chunk_size, "chunk_size")
        request = request_of(self.model.absorbers, z, n, rng)
        n = len(request)
        self._reserve(request.z, min(size, n))
        if n > size * folders.MOST_PARTS:
            raise worded(
                ValueError,
                f"{n:,} sightlines in chunks of {size:,} make more than "
                f"{folders.MOST_PARTS:,} files. Raise ",
                Argument("chunk_size"),
                ".",
            )
        origin = self._origin(request)
        plan = origin.record() | self._record(0, "sightlines", self.model)
        digest = hashlib.sha256(np.ascontiguousarray(request.z, "<f8").data).hexdigest()
        where = f"sha256:{digest}" if request.z.ndim else float(request.z)
        folders.claim(place, plan | {"z": where, "n": n, "chunk_size": size})

        parts = dict(folders.parts_of(place, n, size))
        kept, missing = folders.survey(place)
        # The settings cannot show a change in a user's code, but its numbers do.
        for path in kept:
            if few := _first_sources(request.rows(parts[path])):
                again = self._drawn(few, job.run(few, lambda count: None), origin)
                folders.check_part(path, contents_of(again))
                break
        done = sum(parts[path].stop - parts[path].start for path in kept)
        line = Progress(n, progress, done)
        chunks = self._chunks(
            job, request, (parts[path] for path in missing), origin, line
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
