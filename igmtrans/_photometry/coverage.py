"""The check, before a run, that a spectrum has the light that each band needs.

A spectrum gives none beyond its ends, and none to trust where it bridges bad pixels.
Many filters have tails far too faint to matter, so what might be missing is judged
against the flux that gets through the gas. A drop-out's red leak therefore counts.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._errors import Argument, Part, worded
from .._layers.draw import ROUNDED_LIMIT
from .._layers.intervals import FAINT
from .._numerics import SLACK, Curve, blocks
from .._terms.base import MeanTerm
from .._transmission.gas import Gas
from .._transmission.layers import Layers
from . import mean_flux
from .responses import Responses

# The share of the flux that may lie beyond a spectrum's ends, and in its bad pixels.
_BEYOND, _BRIDGED = 3e-4, 1e-6
# Missing light is taken to be as bright as any within this factor in wavelength.
_NEARBY = 1.25
# Fluxes are found at two redshifts in each such step of ln(1 + z).
_STEP = 2.0**-7
_BLOCK = 2**18
_EXTEND = (
    "Extend the spectrum or, if it has no flux there, load it with ",
    Argument("outside", "zero"),
    ".",
)


class _Holes(NamedTuple):
    """Rest-frame ranges in Å, as rows, that some spectra have no light to trust in."""

    ranges: np.ndarray
    bridged: bool

    @property
    def allowed(self) -> float:
        """The share of a band's flux that may be in them."""
        return _BRIDGED if self.bridged else _BEYOND

    def areas(self, responses: Responses, band: int, z: np.ndarray) -> np.ndarray:
        """Return a band's integral over each range, as (redshifts, ranges)."""
        ends = np.multiply.outer(self.ranges.T, 1 + z).transpose(0, 2, 1)
        return responses.integrals.areas(band, ends)[0]

    def meet(self, ends: np.ndarray, z_min: float, z_max: float) -> np.ndarray:
        """Tell, by range and band, which may meet between two redshifts."""
        low, high = self.ranges.T[..., None]
        return (low * (1 + z_min) < ends[1]) & (high * (1 + z_max) > ends[0])


class _NoContinuum(MeanTerm):
    """The darkest that absorbers can make a sightline below the Lyman limit."""

    _is_smooth = True

    def evaluate(self, wave: np.ndarray, z: float) -> np.ndarray:
        """Return the optical depth at each wavelength."""
        return np.where(wave < ROUNDED_LIMIT * (1 + z), np.inf, 0)


_NO_CONTINUUM = _NoContinuum()


def check_coverage(
    spectra: Sequence[Curve],
    responses: Responses,
    z: np.ndarray,
    gas: Gas,
    mean: bool,
    remedy: Sequence[Part] = _EXTEND,
) -> None:
    """Refuse any `z` at which a band's flux depends on light that is not known.

    That is judged through the `mean` gas, or else its darkest sightline. The `remedy`
    ends the message about a spectrum that is too short.
    """
    if not z.size:
        return
    blue, red = responses.blue / (1 + z.max()), responses.red / (1 + z.min())
    spectra = [s for s in spectra if s.gaps or s.wave[0] > blue or s.wave[-1] < red]
    if not mean and (gas.absorbers is not None or gas.random_terms):
        gas = gas._replace(terms=[*gas.terms, _NO_CONTINUUM])
    alike: dict[tuple[object, ...], list[Curve]] = {}
    for spectrum in spectra:
        alike.setdefault((spectrum.ends, spectrum.gaps), []).append(spectrum)
    for group in alike.values():
        low, high = group[0].ends
        beyond = np.array([[0, low * (1 - SLACK)], [high * (1 + SLACK), 1e100]])
        bridged = np.reshape(group[0].gaps, (-1, 2))
        for holes in (_Holes(beyond, False), _Holes(bridged, True)):
            if holes.meet(responses.ends, z.min(), z.max()).any():
                _check(group, holes, responses, z.ravel(), gas, remedy)


def _check(
    spectra: Sequence[Curve],
    holes: _Holes,
    responses: Responses,
    z: np.ndarray,
    gas: Gas,
    remedy: Sequence[Part],
) -> None:
    """Check spectra that share their `holes`."""
    meets = holes.meet(responses.ends, z.min(), z.max())
    touched = np.flatnonzero(meets.any(axis=0)).tolist()
    z, doubtful = np.unique(z), []
    for i in touched:
        share = _shares(holes, responses, i, z)
        if share.max() > holes.allowed:
            raise _refusal(spectra[0], holes, responses, i, z[share.argmax()], remedy)
        doubtful.append(_worst_cases(z[share > 0], share[share > 0]))

    # Only faint tails are left, and those take fluxes to judge.
    z = np.unique(np.concatenate(doubtful))
    flux = np.empty((len(spectra), z.size, len(responses), 2))
    task, stacks = mean_flux.with_and_without_gas, mean_flux.stacks_of(spectra)
    mean_flux.fill(flux, task, stacks, responses, Layers(gas, True), z)
    levels = np.array([_brightest_near(spectrum, holes) for spectrum in spectra])
    for i in touched:
        through, intrinsic = abs(flux[:, :, i]).transpose(2, 0, 1)
        areas = holes.areas(responses, i, z)
        typical = intrinsic * areas.sum(axis=1) / responses[i].area
        missing = np.maximum(levels @ areas.T, typical)
        bad = missing > holes.allowed * np.maximum(through, FAINT * intrinsic)
        if bad.any():
            which, at = np.argwhere(bad)[0]
            raise _refusal(spectra[which], holes, responses, i, z[at], remedy)


def _shares(
    holes: _Holes, responses: Responses, band: int, z: np.ndarray
) -> np.ndarray:
    """Return the share of a band that lies in the holes, at ascending `z`."""
    areas = np.empty(z.size)
    for part in blocks(z.size, _BLOCK / len(holes.ranges)):
        meets = holes.meet(responses.ends, z[part][0], z[part][-1])[:, band]
        near = holes._replace(ranges=holes.ranges[meets])
        areas[part] = near.areas(responses, band, z[part]).sum(axis=1)
    return areas / responses[band].area


def _worst_cases(z: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Return from each step the redshift with the largest share, and the highest."""
    step = np.log1p(z) // _STEP
    last = np.diff(step, append=np.inf) > 0
    return np.append(z[last], z[np.lexsort((share, step))][last])


def _brightest_near(spectrum: Curve, holes: _Holes) -> list[float]:
    """Return the largest flux near each of the holes, in photons/s/cm^2/Å."""
    starts, stops = spectrum.wave.searchsorted(holes.ranges * [1 / _NEARBY, _NEARBY]).T
    return [
        abs(spectrum.values[start:stop]).max(initial=0)
        for start, stop in zip(starts, stops, strict=True)
    ]


def _refusal(
    spectrum: Curve,
    holes: _Holes,
    responses: Responses,
    index: int,
    z: float,
    remedy: Sequence[Part],
) -> ValueError:
    """Return the error for a band that needs light from the `holes` at `z`."""
    band = responses[index].curve
    subject = f"At z = {z:g} the spectrum {spectrum.name!r}"
    if holes.bridged:
        low, high = holes.ranges[holes.areas(responses, index, np.array([z])).argmax()]
        return worded(
            ValueError,
            f"{subject} has bad pixels in the band {band.name!r}, as from {low:.6g} to "
            f"{high:.6g} Å in its rest frame. To draw a straight line across them, "
            "load it with ",
            Argument("bad", "interpolate"),
            ".",
        )
    (blue, red), (first, last) = band.ends, spectrum.ends
    lacking = []
    if blue < first * (1 + z) * (1 - SLACK):
        lacking.append(f"{blue:.6g} to {min(first * (1 + z), red):.6g}")
    if red > last * (1 + z) * (1 + SLACK):
        lacking.append(f"{max(last * (1 + z), blue):.6g} to {red:.6g}")
    return worded(
        ValueError,
        f"{subject} does not cover the band {band.name!r}: it lacks the observed range "
        f"{' and '.join(lacking)} Å, since its rest range is {first:.6g} to "
        f"{last:.6g} Å. ",
        *remedy,
    )
