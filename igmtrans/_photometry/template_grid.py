"""Many spectra behind the same sightlines."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from types import MappingProxyType
from typing import Any, Literal, TypeAlias

import astropy.units as u
import numpy as np
from astropy.cosmology import FLRW
from numpy.typing import ArrayLike
from synphot import SourceSpectrum

from .._arrays import take
from .._config import check_limit
from .._errors import Part, Remedy, warn
from .._inputs.bundled import Provenance
from .._inputs.spectra import load_spectrum
from .._numerics import Curve
from .._parallel import Runner
from .._readers.reading import Reading, require_one_of
from .._readers.spectrum import Flux, caution_if_coarse
from .._readers.units import PHOTLAM, is_flux
from .._transmission.model import IGMTransmission
from . import mean_flux
from .filter_set import Filters, FilterSet, SpectrumLike, labelled
from .flux_table import Columns
from .mean_flux import Stack
from .photometer import BasePhotometer, load_unabsorbed, tabulate_spectra
from .redshifts import number_of_sources, source_redshifts, unmasked
from .responses import NANOJANSKY
from .result import Photometry

Spectra: TypeAlias = (
    Sequence[SpectrumLike] | Mapping[str, SpectrumLike] | tuple[u.Quantity, u.Quantity]
)

# So many templates, with as many redshifts, look like a catalogue.
_MANY = 32
# Across a smaller step in ln(wavelength), the choice of interpolation never matters.
_FINE_STEP = 0.05


class TemplateGrid(BasePhotometer[dict[str, Photometry]]):
    """Many spectra behind the same sightlines, with the IGM's work done once.

    For a photometric-redshift likelihood, `flux_cube` and `flux_covariance` return
    plain arrays. `simulate`, `simulate_chunks`, `observe`, `observe_mean` and
    `observe_intrinsic` work as a `Photometer`'s do, and return a dict from each
    spectrum's label to its `Photometry`. There is no ``simulate_to`` or ``normalized``.

    Every spectrum is put at every redshift. To give each source of a catalogue its own
    spectrum, use `CatalogPhotometer`.

    Parameters
    ----------
    spectra : list, mapping or pair of Quantity
        A list of whatever `load_spectrum` takes, or a mapping from labels to that,
        such as a dict or a pandas Series. Or a pair ``(wavelength, flux)`` in the rest
        frame, where `flux` has a row for each template, and is a luminosity or is seen
        from 10 pc. The rows are labelled ``spectrum_1``, ``spectrum_2`` and so on.
    bands, model : optional
        As for `Photometer`.
    outside : {"zero"}, optional
        Take the spectra to have no flux beyond their ends.
    system, vega, cosmology : optional
        As for `Photometer`.

    Examples
    --------
    >>> import astropy.units as u
    >>> import igmtrans as igm
    >>> spectra = {"young": igm.bpass(3 * u.Myr), "old": igm.bpass(300 * u.Myr)}
    >>> grid = igm.TemplateGrid(spectra, ["sdss_u", "sdss_g"])
    >>> grid.simulate(3, 1000, rng=1)["old"]
    <Photometry (AB) on 1,000 sightlines at z = 3: sdss_u, sdss_g>
    """

    _too_large = Remedy("stream", "Use simulate_chunks")

    def __init__(
        self,
        spectra: Spectra,
        bands: Filters,
        *,
        model: IGMTransmission | str = "harrison2011",
        outside: Literal["zero"] | None = None,
        system: str = "AB",
        vega: SpectrumLike | None = None,
        cosmology: FLRW | str | None = "Planck18",
    ) -> None:
        self._spectra: Mapping[str, SourceSpectrum]
        require_one_of("outside", outside, "zero")
        if is_template_array(spectra):
            self._is_zero_outside = outside is not None
            array = self._spectra = TemplateArray(*spectra)
            filters = FilterSet(bands, system, vega, cosmology)
            provenance = [array.provenance(label) for label in array]
            super().__init__(filters, model, array.curves(), provenance)
            self._stacks = [array.stack]
        else:
            self._spectra = labelled(spectra, load_unabsorbed, "spectra")
            if outside:
                pairs = self._spectra.items()
                self._spectra = {k: load_spectrum(x, outside=outside) for k, x in pairs}
            filters = FilterSet(bands, system, vega, cosmology)
            tables = tabulate_spectra(list(self._spectra.values()), filters)
            super().__init__(filters, model, *tables)

    def _check_run(self, z: np.ndarray) -> None:
        if z.ndim and z.size == len(self._spectra) >= _MANY:
            warn(
                f"Each of the {z.size:,} templates is put at all {z.size:,} redshifts, "
                f"which makes {z.size**2:,} results. To give each source its own "
                "spectrum and redshift, use observe_catalog or a CatalogPhotometer."
            )
        super()._check_run(z)

    def _wrap(self, results: list[Photometry]) -> dict[str, Photometry]:
        return dict(zip(self._spectra, results, strict=True))

    @property
    def spectra(self) -> Mapping[str, SourceSpectrum]:
        """The synphot spectra, by label."""
        return MappingProxyType(self._spectra)

    def flux_cube(
        self,
        z: ArrayLike,
        *,
        workers: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> u.Quantity:
        """Return each template's flux through the mean IGM, by redshift and band.

        These are the fluxes of `observe_mean`, at the source's distance and good to
        0.001 mag. They do not depend on the magnitude system.

        Parameters
        ----------
        z : float or array_like
            Redshifts, in any order. A masked one gives NaN.
        workers, executor, progress : optional
            As for `simulate`. They do not change the numbers.

        Returns
        -------
        Quantity
            The mean f_nu in nJy. Its axes are the template, those of `z`, and the band.

        Examples
        --------
        >>> import astropy.units as u
        >>> import numpy as np
        >>> import igmtrans as igm
        >>> wave = np.geomspace(100, 20_000, 500) * u.AA
        >>> flux = (wave / wave[0]) ** np.array([[-0.5], [0], [0.5]]) * u.Jy
        >>> grid = igm.TemplateGrid((wave, flux), ["sdss_u", "sdss_g"])
        >>> grid.flux_cube([2, 2.5, 3, 3.5]).shape
        (3, 4, 2)
        """
        runner = Runner(workers, executor)
        return self._moment(1, mean_flux.through_gas, z, runner, progress)

    def flux_covariance(
        self,
        z: ArrayLike,
        *,
        workers: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> u.Quantity:
        """Return the covariance between bands of each template's flux over sightlines.

        No sightline is drawn, so there is no seed and no sampling noise. The result is
        positive semi-definite, and is zero if the model's sightlines are all alike.
        In a forest that varies, a band or an emission line that is too narrow for the
        broadband form gets a warning, even if the model is resolved. A model with a
        `RandomTerm` is refused.

        Parameters
        ----------
        z : float or array_like
            Redshifts, in any order. A masked one gives NaN.
        workers, executor, progress : optional
            As for `simulate`. They do not change the numbers.

        Returns
        -------
        Quantity
            The covariance about `flux_cube`, in nJy^2. Its axes are the template,
            those of `z`, a band and a band.

        Notes
        -----
        With W a template's mean flux by band and bin of wavelength, and C the
        covariance between bins of the transmission over its mean, this is

        .. math:: W C W^T.

        Examples
        --------
        >>> import astropy.units as u
        >>> import igmtrans as igm
        >>> grid = igm.TemplateGrid([igm.bpass(10 * u.Myr)], ["sdss_u", "sdss_g"])
        >>> grid.flux_covariance([3, 3.5, 4]).shape
        (1, 3, 2, 2)
        """
        runner = Runner(workers, executor)
        if terms := self._model._gas.random_terms:
            raise ValueError(
                f"The covariance behind {type(terms[0]).__name__} has no formula. Draw "
                "sightlines with simulate, and take the covariance of their fluxes."
            )
        return self._moment(2, mean_flux.covariance, z, runner, progress)

    def _moment(
        self,
        order: int,
        task: mean_flux.Task,
        z: ArrayLike,
        runner: Runner,
        progress: bool | None,
    ) -> u.Quantity:
        """Return a `task`'s products of `order` fluxes, at the source's distance."""
        bands, spectra = len(self.bands), len(self._curves)
        axes, n, gas = (bands,) * order, number_of_sources(z), self._model._gas
        check_limit(
            "max_array_size",
            float(n) * spectra * bands**order,
            f"values for {spectra:,} templates, {n:,} redshifts and {bands} bands",
            "Take fewer redshifts or templates at a time",
        )
        z = source_redshifts(z)
        gas.warn_if_invalid(unmasked(z))
        self._check_bands(z, gas, mean=True)
        if order == 2 and gas.forest_varies:
            self._warn_if_unresolved(unmasked(z), formula=True)
        result = np.empty((spectra, z.size, *axes))
        self._means(result, task, gas, z.ravel(), runner, progress)
        modulus = self._filters.distance_modulus(z.ravel())
        scale = 10 ** (-0.4 * modulus) / NANOJANSKY
        result *= (scale**order).reshape(z.size, *(1,) * order)
        return result.reshape(spectra, *z.shape, *axes) << u.nJy**order

    def __repr__(self) -> str:
        bands = ", ".join(self.bands)
        return f"<TemplateGrid ({self.system}) of {len(self.spectra)} spectra: {bands}>"


def is_template_array(spectra: Any) -> bool:
    """Tell whether `spectra` is a pair of wavelengths and rows of flux."""
    if not (isinstance(spectra, tuple | list) and len(spectra) == 2):
        return False
    wavelength, flux = spectra
    if getattr(wavelength, "ndim", None) != 1:
        return False
    if isinstance(flux, tuple | list):
        return bool(flux) and all(getattr(row, "ndim", None) == 1 for row in flux)
    return getattr(flux, "ndim", 0) > 1


class TemplateArray(Mapping[str, SourceSpectrum]):
    """A checked copy of rest-frame wavelengths and a row of flux for each template."""

    def __init__(self, wavelength: Any, flux: Any) -> None:
        columns = Columns(wavelength)
        photons = _photons(columns, flux)
        self.stack = Stack(columns.wave.copy(), photons)
        _warn_if_coarse(self.stack)
        self._rows = {f"spectrum_{i + 1}": i for i in range(len(photons))}
        self._built: dict[str, SourceSpectrum] = {}

    def curves(self) -> list[Curve]:
        """Return each template, as a view of the one array."""
        wave, photons = self.stack
        return [Curve(label, wave, photons[i]) for label, i in self._rows.items()]

    def provenance(self, label: str) -> dict[str, Any]:
        """Return the name, source and references of a template."""
        return {"name": label, "source": "arrays", "references": []}

    def __getitem__(self, label: str) -> SourceSpectrum:
        if label not in self._built:
            wave, photons = self.stack
            pair = wave * u.AA, photons[self._rows[label]] * PHOTLAM
            spectrum = load_spectrum(pair, log_flux=False)
            self._built[label] = Provenance(**self.provenance(label)).attach(spectrum)
        return self._built[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)


class _FirstCaution(Reading):
    """A reading that warns once, however many templates share a fault."""

    cautioned = False

    def caution(self, *parts: Part) -> None:
        """Note a warning, if it is the first."""
        if not self.cautioned:
            super().caution(*parts)
        self.cautioned = True


def _warn_if_coarse(stack: Stack) -> None:
    """Warn once if straight lines between the nodes are a poor guess at a template."""
    wide = np.flatnonzero(np.diff(np.log(stack.wave)) > _FINE_STEP)
    if not wide.size:
        return
    part = slice(wide[0], wide[-1] + 2)
    with _FirstCaution({}) as reading:
        for i, row in enumerate(stack.photons):
            flux = Flux(stack.wave[part], row[part], np.empty(0))
            caution_if_coarse(reading, f"Row {i} of flux", flux)


def _photons(columns: Columns, flux: Any) -> np.ndarray:
    """Return a new array of `flux` in photons/s/cm^2/Å, as (templates, nodes)."""
    values, unit = take(flux, "flux", copy=False).unmasked("flux")
    if unit is None or not is_flux(unit):
        has = "has no unit" if unit is None else f"has the unit {unit}"
        raise u.UnitsError(
            f"flux must be a flux or luminosity density, but {has}. Multiply it by "
            "its unit, as in flux * u.Jy or flux * u.erg / u.s / u.AA."
        )
    wave = columns.given
    if values.shape[1:] != wave.shape or not values.size:
        fix = " Give flux.T." if values.shape[:-1] == wave.shape else ""
        raise ValueError(
            f"flux must have a row for each template and a column for each of two or "
            f"more wavelengths, but has the shape {values.shape} for {wave.size} "
            f"wavelengths.{fix}"
        )
    with np.errstate(all="ignore"):
        values = columns.to_nodes(values, unit)
        photons = np.multiply(values, columns.scale(unit), order="C", dtype=float)
    if not (finite := np.isfinite(photons)).all():
        row, node = np.argwhere(~finite)[0]
        raise ValueError(
            f"flux must be finite, but is {values[row, node]:g} in row {row} at "
            f"{columns.wave[node]:g} Å."
        )
    return photons
