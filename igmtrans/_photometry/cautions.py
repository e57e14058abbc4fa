"""Warnings that a model is used for light that it was not made for."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._errors import Remedy, warn
from .._forest.broadband import NARROWEST
from .._forest.lattice import LYMAN_ALPHA, wavelength_at
from .._layers.intervals import Intervals
from .._numerics import merged
from .._transmission.averaging import HELIUM_EDGE
from .._transmission.gas import Gas
from .mean_flux import Stack
from .responses import Responses

# The most that one emission line in the forest may add to a band's continuum.
_MOST_LINE = 0.25


class Lines(NamedTuple):
    """Narrow emission lines: rest wavelengths and equivalent widths, in Å."""

    spectrum: np.ndarray
    rest: np.ndarray
    width: np.ndarray

    @classmethod
    def none(cls) -> Lines:
        """Return no lines."""
        return cls(np.empty(0, np.intp), np.empty(0), np.empty(0))

    @classmethod
    def of(cls, parts: Iterable[Lines]) -> Lines:
        """Return the lines of all the `parts`."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class LineFinder:
    """Finds narrow lines from the Lyman limit to Ly-alpha, in spectra on one grid.

    A line is the light in 1,000 km/s above that in the brighter 1,000 km/s beside it.
    The arguments are those of `BandIntegrator`.
    """

    def __init__(self, wave: np.ndarray, scale: np.ndarray) -> None:
        self._edges = edges = wavelength_at(np.arange(87.5, -2, -0.5))
        fine = Intervals(merged(edges, wave[(wave > edges[0]) & (wave < edges[-1])]))
        fits = fine.fitting_matrix(edges) @ fine.interpolation_matrix(wave, scale)
        means = fits[::2] + fits[1::2]
        self._columns = slice(
            fits.indices.min(initial=0), fits.indices.max(initial=0) + 1
        )
        self._means = (means[:-1] + means[1:])[:, self._columns]

    def __call__(self, spectra: np.ndarray) -> Lines:
        """Return the lines above 1 Å in spectra of the shape (rows, nodes)."""
        light = self._means @ np.nan_to_num(spectra[:, self._columns].T, posinf=0)
        continuum = np.maximum(np.maximum(light[:-4], light[4:]), 0)
        excess = (light[2:-2] - continuum) * (self._edges[4:-2] - self._edges[2:-4])[
            :, None
        ]
        place, spectrum = np.nonzero(excess > continuum)
        with np.errstate(divide="ignore", over="ignore"):
            widths = excess[place, spectrum] / continuum[place, spectrum]
        return Lines(spectrum, self._edges[3:-3][place], np.minimum(widths, 1e30))

    def strongest(self, spectra: np.ndarray) -> Lines:
        """Return the strongest line at each wavelength, among all the spectra."""
        lines = self(spectra)
        order = np.argsort(-lines.width)
        first = order[np.unique(lines.rest[order], return_index=True)[1]]
        return Lines(*(values[first] for values in lines))


def warn_if_unresolved(
    responses: Responses,
    z: np.ndarray,
    lines: Lines,
    formula: bool = False,
    paired: bool = False,
) -> None:
    """Warn of light that is too narrow for a broadband model to give its scatter.

    That is a filter in the forest under 3,000 km/s wide, or one of the `lines` that
    adds over a quarter to a band. Each spectrum is at all of `z`, or if `paired` at its
    own. With `formula`, it is for the covariance, which is always broadband.
    """
    if (highest := np.fmax.reduce(z, initial=0)) == 0:
        return
    if paired:
        z = np.nan_to_num(z[lines.spectrum], nan=-1)
    elif lines.rest.size:
        # One redshift in each 150 km/s stands for the rest.
        z = z[~np.isnan(z)]
        z = z[np.unique(np.log1p(z) // 2.0**-11, return_index=True)[1], None]
    else:
        z = np.empty(0)
    found = []
    observed = lines.rest * (1 + z)
    for i, (curve, pivot, width, area) in enumerate(responses):
        if width < NARROWEST and pivot * (1 - width) < LYMAN_ALPHA * (1 + highest):
            found.append((curve.name, highest))
        elif lines.width.max(initial=0) * (1 + highest) > _MOST_LINE * pivot * width:
            added = lines.width * (1 + z) * responses.integrals.at(i, observed) / area
            if added.max() > _MOST_LINE:
                source = np.broadcast_to(z, added.shape).flat[added.argmax()]
                found.append((curve.name, source))
    if not found:
        return
    kind, fix = "a broadband model", "Use"
    if formula:
        kind, fix = "the covariance's formula", "Draw sightlines from"
    listed = ", ".join(f"{band!r} at z = {at:.4g}" for band, at in found[1:])
    also = f"The same is true of {listed}. " if listed else ""
    warn(
        f"At z = {found[0][1]:.4g} the light in the band {found[0][0]!r} is too narrow "
        f"for {kind}, which has no single lines: the filter, or a strong emission line "
        f"in it, is under about 3,000 km/s wide. {also}The mean is right, but the "
        f"scatter may be too small by 0.02 mag or more. {fix} a resolved model, such "
        "as 'calibrated2027_resolved'."
    )


def warn_of_helium(
    responses: Responses, z: np.ndarray, gas: Gas, stacks: Iterable[Stack]
) -> None:
    """Warn if gas with no helium lets much of a band's light through below 504 Å.

    That is a tenth of the light that arrives, unless it is dimmed by over 7.5 mag.
    """
    if HELIUM_EDGE * (1 + z.max(initial=0)) < responses.blue:
        return
    z = z[HELIUM_EDGE * (1 + z) > responses.quantiles.min()]
    if not (z.size and gas.layers) or gas.has_helium:
        return
    # The mean of random terms is slow to find, and a few sources stand for the rest.
    gas = gas._replace(random_terms=())
    picks = np.unique(np.linspace(0, z.size - 1, 6).astype(np.intp))
    for source in np.unique(np.partition(z, picks)[picks]).tolist():
        bands = np.flatnonzero(responses.quantiles[:, 0] < HELIUM_EDGE * (1 + source))
        for band in bands:
            observed = responses.quantiles[band]
            rest = observed / (1 + source)
            mean = gas.transmission(observed, source, True)
            for wave, photons in stacks:
                node = np.minimum(wave.searchsorted(rest), wave.size - 1)
                light = abs(photons[:, node]) * (rest >= wave[0])
                below = light @ (mean * (rest < HELIUM_EDGE))
                if (below > np.maximum(0.1 * light @ mean, 1e-3 * light.sum(1))).any():
                    warn(
                        f"At z = {source:.4g}, much of the light in the band "
                        f"{responses[band].curve.name!r} is below a rest 504 Å, where "
                        "helium absorbs. The model has no helium, so that flux is an "
                        "upper limit. ",
                        Remedy(
                            "helium", "Use 'calibrated2027', or add extra=[Helium()]"
                        ),
                        ".",
                    )
                    return
