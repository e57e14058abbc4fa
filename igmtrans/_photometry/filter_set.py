"""Bands on a magnitude system, and the step from fluxes at 10 pc to magnitudes."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import astropy.units as u
import numpy as np
from astropy.table import Table
from astropy.units import Quantity
from numpy.typing import ArrayLike
from synphot import SourceSpectrum, SpectralElement

from .. import _checks, _cosmology
from .._errors import Argument, warn, worded
from .._inputs import bundled
from .._inputs.filters import load_filter
from .._inputs.spectra import load_spectrum
from .._inputs.tabulate import (
    describe_curve,
    provenance_of,
    tabulate_band,
    tabulate_spectrum,
)
from .._numerics import Curve, blocks
from .._sightlines.origin import Origin, Record
from .._sightlines.sampling import Indices
from .._transmission.gas import NO_GAS
from .._transmission.layers import Layers
from .._transmission.model import IGMTransmission
from .._values import Model, references_of
from .coverage import check_coverage
from .photometry_tables import Contents
from .responses import NANOJANSKY, Response, Responses
from .weights import BandWeights

# Besides a synphot object, the usual ways to give a spectrum or a filter.
Tabulated: TypeAlias = str | os.PathLike[str] | Table | tuple[Quantity, ArrayLike]
SpectrumLike: TypeAlias = SourceSpectrum | Tabulated
FilterLike: TypeAlias = SpectralElement | Tabulated
Filters: TypeAlias = Sequence[FilterLike] | Mapping[str, FilterLike]

_SYSTEMS = {"ab": "AB", "vega": "Vega"}
# Sources turned into magnitudes at a time, so that they stay in the processor's cache.
_BLOCK = 2**16


class FilterSet:
    """Bands, a magnitude system and a cosmology: all of a photometer but its spectra.

    The arguments are those of `Photometer`.

    Attributes
    ----------
    bands : dict
        The synphot bandpasses, by label.
    curves, responses : list of Curve, Responses
        Each band as a table, and as scaled to give the mean f_nu.
    zero_points : ndarray, shape (bands,)
        The AB magnitude of a source whose magnitude on the `system` is 0.
    """

    def __init__(self, bands: Any, system: str, vega: Any, cosmology: Any) -> None:
        if str(system).lower() not in _SYSTEMS:
            raise ValueError(_checks.unknown("system", system, _SYSTEMS.values()))
        self.system = _SYSTEMS[system.lower()]
        if vega is not None and self.system != "Vega":
            raise worded(
                ValueError,
                Argument("vega"),
                " is used only with ",
                Argument("system", "Vega"),
                ". Pass that too.",
            )
        self.cosmology = None if cosmology is None else _cosmology.resolve(cosmology)
        self.bands = labelled(bands, load_filter, "bands")
        self.curves = [tabulate_band(band, key) for key, band in self.bands.items()]
        self.responses = Responses([Response.of(curve) for curve in self.curves])
        self._distances = _cosmology.Distances(self.cosmology)

        provenance = map(provenance_of, self.bands.values())
        filters = map(describe_curve, provenance, self.curves)
        # What every result records of the set.
        self.settings: Record = {
            "system": self.system,
            "filters": dict(zip(self.bands, filters, strict=True)),
            "vega": None,
            "cosmology": self.cosmology and _cosmology.describe(self.cosmology),
        }
        self.vega = None
        self.zero_points = np.zeros(len(self.curves))
        if self.system == "Vega":
            self.vega = load_spectrum("vega" if vega is None else vega)
            star = tabulate_spectrum(self.vega, self.responses.blue, self.responses.red)
            self.zero_points = _zero_points(star, self.responses)
            self.settings["vega"] = describe_curve(provenance_of(self.vega), star)
            self.settings["zero_points"] = self.zero_points.tolist()

    def references(self, spectra: Iterable[Record], *models: Any) -> tuple[str, ...]:
        """Return the papers to cite for `models`, the `spectra`'s records and bands."""
        records = [*spectra, *self.settings["filters"].values(), self.settings["vega"]]
        papers = [paper for r in records if r for paper in r["references"]]
        return tuple(dict.fromkeys([*references_of(*models), *papers]))

    def record(self, spectrum: Record, igm: str, *models: Any) -> Record:
        """Return a result's inputs; `igm` is "sightlines", "mean" or "none"."""
        papers = list(self.references([spectrum], *models))
        return {"igm": igm, "spectrum": spectrum, **self.settings, "references": papers}

    def distance_modulus(self, z: np.ndarray) -> np.ndarray:
        """Return 5 log10(D_L / 10 pc) in the shape of `z`; 0 where that is NaN."""
        return self._distances.modulus(np.where(np.isnan(z), 0, z))

    def magnitudes(
        self,
        flux: np.ndarray,
        intrinsic: np.ndarray,
        z: np.ndarray,
        spectra: Sequence[Record],
        model: IGMTransmission | None,
        origin: Origin,
        indices: Indices | None = None,
    ) -> list[Contents]:
        """Return the apparent magnitudes of each spectrum, given its fluxes at 10 pc.

        Parameters
        ----------
        flux, intrinsic : ndarray, shape (spectra, bands, ...)
            The mean f_nu in erg/s/cm^2/Hz at 10 pc, with and without the IGM, for each
            source. If `z` is 0-D, the sources share one `intrinsic`, whose later axes
            have the length 1. Both arrays are overwritten.
        z : ndarray
            The redshift of all the sources or of each, with NaN where it is masked.
        spectra : sequence of dict
            What the results record of the spectra.
        model : IGMTransmission or None
            The IGM, if there was one.
        origin : Origin
            The seed, absorbers and model that repeat the result.
        indices : range or ndarray, optional
            The number of each sightline. By default the IGM was the mean.
        """
        modulus = self.distance_modulus(z)
        negative = self._negative_flux(flux, intrinsic, modulus)
        magnitudes = _to_magnitudes(flux, modulus, self.zero_points)
        intrinsic_magnitudes = _to_magnitudes(intrinsic, modulus, self.zero_points)

        models: list[Any] = [model]
        igm = "none" if model is None else "mean"
        if model is not None and indices is not None:
            # Given sightlines need not come from the model's own absorbers.
            drawn = origin.distribution
            terms = *model._gas.terms, *model._gas.random_terms
            models = [drawn if isinstance(drawn, Model) else None, *terms]
            models.append(model.proximity)
            igm = "sightlines"
        results = []
        for i, spectrum in enumerate(spectra):
            inputs = self.record(spectrum, igm, *models)
            arrays = z, magnitudes[i], intrinsic_magnitudes[i]
            results.append(Contents(*arrays, indices, origin, inputs, negative.get(i)))
        return results

    def _negative_flux(
        self, flux: np.ndarray, intrinsic: np.ndarray, modulus: np.ndarray
    ) -> dict[int, np.ndarray]:
        """Warn of negative fluxes, and return `Contents.negative_flux` by spectrum."""
        sources = tuple(range(2, flux.ndim))
        absorbed, unabsorbed = (
            np.fmin.reduce(array, axis=sources, initial=0) < 0
            for array in (flux, intrinsic)
        )
        if (in_band := (absorbed | unabsorbed).any(axis=0)).any():
            warn(
                f"The flux in the band {list(self.bands)[in_band.argmax()]!r} is "
                "negative, so some magnitudes are NaN. Photometry.flux has the fluxes."
            )
        return {
            i: np.fmin(flux[i], 0) * 10 ** (-0.4 * modulus) / NANOJANSKY
            for i in np.flatnonzero(absorbed.any(axis=1)).tolist()
        }


def _to_magnitudes(
    flux: np.ndarray, modulus: np.ndarray, zero_points: np.ndarray
) -> np.ndarray:
    """Return apparent magnitudes, in the place of `flux` if its layout allows.

    `flux` is f_nu in erg/s/cm^2/Hz at 10 pc, with the shape (spectra, bands, ...), and
    the distance `modulus` is for all the sources or for each. No flux gives +inf, and a
    negative flux gives NaN.
    """
    values = flux.reshape(*flux.shape[:2], -1)
    step = max(_BLOCK / (values.shape[0] * values.shape[1]), 1024)
    with np.errstate(divide="ignore", invalid="ignore"):
        for part in blocks(values.shape[2], step):
            # numpy's logarithm may round differently if the values are not contiguous.
            found = np.log10(np.ascontiguousarray(values[..., part]))
            found *= -2.5
            found -= 48.6
            own = modulus.reshape(-1)[part] if modulus.ndim else modulus
            np.add(found, own - zero_points[:, None], out=values[..., part])
    return values.reshape(flux.shape)


def _zero_points(vega: Curve, responses: Responses) -> np.ndarray:
    """Return Vega's AB magnitude in each band."""
    check_coverage([vega], responses, np.zeros(1), NO_GAS, True)
    weights = BandWeights(vega.wave, responses, Layers(NO_GAS, True), 0)
    flux = weights.fluxes(vega.values[None])[1]
    if not (flux > 0).all():
        dark = responses[int(np.argmin(flux > 0))].curve.name
        raise ValueError(f"Vega has no flux in the band {dark!r}. Use AB.")
    return _to_magnitudes(flux, np.zeros(()), np.zeros(flux.size))[0]


def bundled_zero_point(inputs: Record, label: str) -> float:
    """Return Vega's AB magnitude in a band of a result that did not record it.

    Releases before 0.3.0 saved only the names and checksums of the curves, so both the
    band and Vega must be ones that come with the package.
    """
    saved = inputs["filters"][label]
    if saved["name"] in bundled.filters():
        again = FilterSet({label: saved["name"]}, "Vega", None, None).settings
        pairs = (saved, again["filters"][label]), (inputs["vega"], again["vega"])
        if all(then["sha256"] == now["sha256"] for then, now in pairs):
            return again["zero_points"][0]
    raise ValueError(
        f"These Vega magnitudes were saved without their zero points, and the band "
        f"{label!r} or the spectrum of Vega is not among the bundled ones, so they "
        "cannot be turned into fluxes. Repeat the run, with the seed that it saved."
    )


def labelled(items: Any, load: Callable[[Any], Any], what: str) -> dict[str, Any]:
    """Return synphot objects by label, from one, a list or a mapping of `load`'s input.

    A pandas Series whose index is text counts as a mapping.
    """
    items = _with_its_labels(items, what)
    if isinstance(items, Mapping):
        for label in items:
            if not isinstance(label, str):
                raise TypeError(f"Labels of {what} must be strings, not {label!r:.60}.")
        found = {label: load(item) for label, item in items.items()}
    else:
        found = _numbered([load(item) for item in _members(items)])
    if not found:
        raise ValueError(f"{what} is empty. Give at least one.")
    return found


def _with_its_labels(items: Any, what: str) -> Any:
    """Return a Series or 1-D DataArray as a dict if text labels it; else `items`."""
    if getattr(items, "ndim", None) != 1:
        return items
    if hasattr(items, "to_series"):
        items = items.to_series()
    if not hasattr(items, "iloc") or not any(isinstance(x, str) for x in items.index):
        return items
    if items.index.has_duplicates:
        twice = items.index[items.index.duplicated()][0]
        raise ValueError(f"Two {what} have the label {twice!r}. Rename one.")
    return dict(items.items())


def _members(items: Any) -> list[Any]:
    """Return the curves in `items`, which may itself be a single curve."""
    is_pair = isinstance(items, tuple | list) and any(
        isinstance(item, u.Quantity) for item in items
    )
    is_table = hasattr(items, "colnames") or hasattr(items, "columns")
    if is_pair or is_table or isinstance(items, str):
        return [items]
    members: list[Any] = []
    for item in items if hasattr(items, "__iter__") else [items]:
        # A name given twice, as when two colours share a band, is one band.
        names = [m for m in members if isinstance(m, str | os.PathLike)]
        if not (isinstance(item, str | os.PathLike) and item in names):
            members.append(item)
    return members


def _numbered(curves: list[Any]) -> dict[str, Any]:
    """Label curves by their names, and number those that share one."""
    names = [curve.meta["igmtrans"]["name"] for curve in curves]
    found: dict[str, Any] = {}
    counts, taken = Counter(names), set(names)
    for name, curve in zip(names, curves, strict=True):
        label, number = name, 0
        while counts[name] > 1 and label in taken:
            number += 1
            label = f"{name}_{number}"
        taken.add(label)
        found[label] = curve
    return found
