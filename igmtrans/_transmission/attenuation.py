"""An observed spectrum of any kind, seen through the IGM."""

import re
import sys
from contextlib import suppress
from copy import deepcopy
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.utils.masked import Masked
from scipy.sparse import csr_array

from .. import _checks
from .._arrays import check_aligned
from .._config import check_limit
from .._errors import warn
from .._numerics import SLACK, blocks, log_grid
from .._sightlines.containers import Sightline, Sightlines
from .averaging import average, check_widths
from .curves import Wavelengths, extinction_curve
from .gas import Gas
from .pixels import (
    FWHM_IN_SIGMAS,
    ResolvingPower,
    from_linear,
    pixel_bounds,
    power_table,
    refuse_bare_magnitudes,
    sigma_at,
    take_flux,
    to_linear,
)
from .smoothing import Kernels, divide

# The power of the transmission by which each kind of astropy uncertainty scales.
_UNCERTAINTY_POWERS = {"std": 1, "var": 2, "ivar": -2}
# The rest wavelengths in Å over which a formula is tabulated.
_FORMULA_RANGE = (100, 1e5)
# The longest step in ln(wavelength) between the rows of a synphot table.
_TABLE_STEP = 2.0**-9
# In each standard deviation of the line-spread function: the intervals of the
# quadrature, and the rows of a smoothed synphot spectrum.
_DENSITY, _ROWS_PER_SIGMA = 24, 10
# The values in a working array.
_BLOCK_VALUES = 2**22
# Two redshifts are those of one source if 1 + z differs by less than this fraction.
_SAME_REDSHIFT = 0.005
# The recorded names of power_law and galaxy, which are in the rest frame.
_TEMPLATE_NAME = re.compile(r"^power law, beta=|, (E\(B-V\)|f_esc|Ly-alpha EW)=")


def attenuate(
    gas: Gas,
    references: tuple[str, ...],
    spectrum: Any,
    source: float | Sightline,
    resolving_power: ResolvingPower | None,
) -> Any:
    """Do the work of `IGMTransmission.attenuate`, for a model's gas and papers."""
    if isinstance(source, Sightlines):
        raise TypeError("attenuate takes one sightline, such as sightlines[0].")
    if not isinstance(source, Sightline):
        source = _checks.redshift(source, "source")
    observation = _Observation(gas, source, resolving_power)
    # A synphot spectrum can exist only if synphot, which is slow to load, has loaded.
    synphot = sys.modules.get("synphot")
    if synphot and isinstance(spectrum, synphot.SourceSpectrum):
        return _through_synphot(observation, spectrum, references)
    if hasattr(spectrum, "spectral_axis") and hasattr(spectrum, "flux"):
        return _through_specutils(observation, spectrum)
    if isinstance(spectrum, tuple | list) and len(spectrum) == 2:
        return _through_pair(observation, *spectrum)
    raise TypeError(
        "spectrum must be a specutils Spectrum, a synphot SourceSpectrum or a pair "
        f"(wavelength, flux), not a {type(spectrum).__name__}."
    )


class _Observation(NamedTuple):
    """A source behind the IGM, and the resolving power at which it is seen, if any."""

    gas: Gas
    source: float | Sightline
    power: ResolvingPower | None

    @property
    def z(self) -> float:
        """The source's redshift."""
        source = self.source
        return float(source.z_source) if isinstance(source, Sightline) else source

    @property
    def has_forest(self) -> bool:
        """Whether the sightline has its own forest, which a pixel must average over."""
        return isinstance(self.source, Sightline) and self.gas.forest_varies

    def absorb(
        self, wave: np.ndarray, edges: Any, flux: np.ndarray, masked: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `flux` after the IGM, and the transmission of each pixel.

        The pixels are at `wave`, in Å, with any `edges` that the user gave. The linear
        `flux` and the flags `masked` have the shape (spectra, pixels).
        """
        if self.power is None:
            transmission = self._pixel_transmission(wave, edges)
            return flux * transmission, transmission
        kernels = self._kernels(wave, edges)
        # Of two pixels at one wavelength, the first belongs with those before it.
        ranks = np.arange(wave.size)
        order = np.lexsort((ranks if wave[0] < wave[-1] else -ranks, wave))
        rows = _bridged(wave[order], flux[:, order], masked[:, order])
        smooth, transmission = self.smooth(kernels, wave[order], rows)
        np.copyto(smooth, flux, where=~np.isfinite(flux))
        return smooth, transmission

    def _pixel_transmission(self, wave: np.ndarray, edges: Any) -> np.ndarray:
        """Return the transmission at each pixel's centre, or its mean over a forest."""
        gas, source = self.gas, self.source
        if not isinstance(source, Sightline):
            return np.exp(-Wavelengths(wave << u.AA).effective_depth(gas, source))
        if not self.has_forest:
            return Wavelengths(wave << u.AA).transmission(gas, source)
        low, high = pixel_bounds(wave, edges)
        check_widths(gas, source, "A pixel", low, np.log(high / low))
        ends = np.union1d(low, high)
        means = average(gas, source, lambda z: ends, ends.size - 1)
        return means[np.searchsorted(ends, low)]

    def _kernels(self, wave: np.ndarray, edges: Any) -> Kernels:
        """Return a Gaussian at each pixel, which behind a forest fills the pixel."""
        assert self.power is not None
        low, high = np.log(pixel_bounds(wave, edges))
        x, sigma = np.log(wave), sigma_at(self.power, wave)
        if not self.has_forest:
            return Kernels(x, x, sigma)
        # The top-hat makes up, in quadrature, what the FWHM lacks of the pixel's width.
        share = np.sqrt(np.maximum(1 - (FWHM_IN_SIGMAS * sigma / (high - low)) ** 2, 0))
        return Kernels(x + share * (low - x), x + share * (high - x), sigma)

    def smooth(
        self, kernels: Kernels, wave: np.ndarray, flux: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the product of `flux` and the transmission under each of `kernels`.

        `flux` has the shape (spectra, wavelengths). It is linear between ascending
        `wave`, in Å, and keeps its end values beyond. The smoothed transmission alone
        is returned too.
        """
        gas = self.gas
        widths = np.hypot(kernels.high - kernels.low, FWHM_IN_SIGMAS * kernels.sigma)
        blue = np.exp(kernels.low)
        check_widths(gas, self.source, "A resolution element", blue, widths)
        knots = np.union1d(wave, gas.breaks(self.z, mean=False))
        result, transmission = np.empty((len(flux), blue.size)), np.empty(blue.size)
        for pixels, some in kernels.in_blocks():
            to_pixels, to_nodes = self._matrices(some, wave, knots)
            transmission[pixels] = to_pixels @ to_nodes.sum(axis=1)
            # For many spectra it pays to leave out the nodes, if they are the finer.
            if len(flux) > 16 and np.ptp(to_nodes.indices) < to_nodes.shape[0]:
                matrices = [to_pixels @ to_nodes]
            else:
                matrices = [to_nodes, to_pixels]
            size = max(wave.size, matrices[0].shape[0])
            for part in blocks(len(flux), _BLOCK_VALUES / size):
                values = flux[part].T
                for matrix in matrices:
                    values = matrix @ values
                result[part, pixels] = values.T
        return result, transmission

    def _matrices(
        self, kernels: Kernels, wave: np.ndarray, knots: np.ndarray
    ) -> tuple[csr_array, csr_array]:
        """Return the matrices (pixels, nodes) and (nodes, `wave`) of `smooth`.

        The quadrature's intervals are cut at the `knots`, in Å, so that the flux is
        straight across each piece. The light that passes through a piece is shared
        between the two nearest nodes, which keeps a narrow line's flux and place.
        """
        quadrature = kernels.quadrature(_DENSITY)
        edges = np.exp(quadrature.edges)
        edges = np.union1d(edges, knots[(knots > edges[0]) & (knots < edges[-1])])
        middles, widths = (edges[:-1] + edges[1:]) / 2, np.diff(np.log(edges))
        means = average(self.gas, self.source, lambda z: edges, middles.size)
        shares = _interpolation(np.log(middles), quadrature.nodes).T
        shares = _scaled(shares.tocsr(), 1 / quadrature.widths)
        to_nodes = shares @ _scaled(_interpolation(middles, wave), means * widths)
        weights = quadrature.matrix()
        return _scaled(weights, 1 / (weights @ (shares @ widths))), to_nodes


def _interpolation(x: np.ndarray, nodes: np.ndarray) -> csr_array:
    """Return the matrix that does ``np.interp(x, nodes, values)`` to any values."""
    position = np.interp(x, nodes, np.arange(nodes.size))
    left = np.minimum(position.astype(np.intp), nodes.size - 2)
    share = position - left
    weights, columns = np.column_stack([1 - share, share]), left[:, None] + [0, 1]
    starts = 2 * np.arange(x.size + 1)
    return csr_array((weights.ravel(), columns.ravel(), starts), (x.size, nodes.size))


def _scaled(matrix: csr_array, factors: np.ndarray) -> csr_array:
    """Multiply each row of a `matrix` by one of `factors`, in place, and return it."""
    matrix.data *= factors.repeat(np.diff(matrix.indptr))
    return matrix


def _bridged(wave: np.ndarray, flux: np.ndarray, masked: np.ndarray) -> np.ndarray:
    """Draw straight lines across the bad pixels of each row of `flux`, in place."""
    bad = masked | ~np.isfinite(flux)
    flux[bad] = 0
    for i in np.flatnonzero(bad.any(axis=1) & ~bad.all(axis=1)):
        flux[i] = np.interp(wave, wave[~bad[i]], flux[i, ~bad[i]])
    return flux


def _absorb(
    observation: _Observation, wavelength: Any, values: np.ndarray, unit: Any, mask: Any
) -> np.ndarray:
    """Absorb `values`, in `unit`, in place along their last axis.

    Return the factor by which the standard deviation of each pixel changes.
    """
    wave = _checks.wavelengths(wavelength)
    if wave.ndim != 1 or not wave.size or values.shape[-1:] != wave.shape:
        raise ValueError(
            "A spectrum needs a list of wavelengths, and a flux for each along its "
            f"last axis, but their shapes are {wave.shape} and {values.shape}."
        )
    # A specutils axis has this only if it was given edges; bin_edges may be a guess.
    edges = getattr(wavelength, "_bin_edges", None)
    masked = np.broadcast_to(np.asarray(mask, bool), values.shape)
    flux, transmission = observation.absorb(
        wave,
        edges,
        to_linear(values, unit).reshape(-1, wave.size),
        masked.reshape(-1, wave.size),
    )
    values[...] = from_linear(flux, unit).reshape(values.shape)
    # An uncertainty in magnitudes is relative to the flux already.
    return np.ones(wave.size) if isinstance(unit, u.LogUnit) else transmission


def _through_pair(
    observation: _Observation, wavelength: Any, flux: Any
) -> tuple[Any, Any]:
    """Return a copy of a pair of arrays, with the flux absorbed."""
    values, unit, mask, _ = take_flux(flux)
    if values.ndim == 1:
        check_aligned(wavelength=wavelength, flux=flux)
    if isinstance(flux, np.ndarray):
        flux = flux.astype(float)
    else:  # another package's container, whose unit and mask are kept in astropy's
        flux = values.astype(float) if unit is None else values.astype(float) << unit
        flux = flux if mask is None else Masked(flux, mask)
    bad = False if mask is None else mask
    _absorb(observation, wavelength, np.asarray(flux), unit, bad)
    return deepcopy(wavelength), flux


def _through_specutils(observation: _Observation, spectrum: Any) -> Any:
    """Return an absorbed copy of a specutils Spectrum or SpectrumCollection."""
    from .._inputs.tabulate import mark_absorbed, warn_if_absorbed

    result = deepcopy(spectrum)
    flux, wavelength = result.flux, spectrum.spectral_axis
    # In a collection each spectrum has its own wavelengths, along the last axis.
    axis = getattr(result, "spectral_axis_index", -1) if wavelength.ndim == 1 else -1
    if hasattr(wavelength, "_bin_edges"):  # which a copy loses
        result.spectral_axis._bin_edges = wavelength._bin_edges.copy()

    def last(array: Any) -> np.ndarray:
        return np.moveaxis(np.broadcast_to(np.asarray(array), flux.shape), axis, -1)

    if flux.dtype.kind != "f":
        raise TypeError("The spectrum's flux must be floating-point numbers.")
    refuse_bare_magnitudes(flux.unit)
    if observation.z:
        warn_if_absorbed(spectrum)
        own = np.ravel(u.Quantity(getattr(wavelength, "redshift", 0)).value)
        _warn_of_other_redshift(own[own != 0], observation.z)
        mark_absorbed(result, observation.z)
    values = np.moveaxis(np.asarray(getattr(result, "data", flux)), axis, -1)
    mask = last(False if result.mask is None else result.mask)
    factors = np.empty(wavelength.shape)
    for i in np.ndindex(wavelength.shape[:-1]):
        own = wavelength[i] if i else wavelength
        factors[i] = _absorb(observation, own, values[i], flux.unit, mask[i])
    if (uncertainty := result.uncertainty) is None:
        return result
    if uncertainty.uncertainty_type not in _UNCERTAINTY_POWERS:
        warn(
            "The spectrum's uncertainty is of no known kind, so it was not scaled. "
            "Give it as a StdDevUncertainty, VarianceUncertainty or InverseVariance."
        )
        return result
    errors = last(uncertainty.array)
    with np.errstate(all="ignore"):
        scaled = errors * factors ** _UNCERTAINTY_POWERS[uncertainty.uncertainty_type]
    # An inverse variance of 0, like a variance of infinity, marks a pixel with no data.
    scaled = np.where((errors == 0) | np.isinf(errors), errors, scaled)
    uncertainty.array = np.moveaxis(scaled, -1, axis)
    return result


def _through_synphot(
    observation: _Observation, spectrum: Any, references: tuple[str, ...]
) -> Any:
    """Return a synphot spectrum after the IGM, with a record that says so.

    The model's `references` are added to it.
    """
    from astropy.modeling.models import RedshiftScaleFactor, Scale
    from synphot import Empirical1D, SourceSpectrum

    from .._inputs.bundled import submodels
    from .._inputs.tabulate import mark_absorbed

    z, parts = observation.z, submodels(spectrum.model) or [spectrum.model]
    if z:
        # synphot redshifts a model by putting the inverse of the redshift before it.
        shifts = [p.z.value for p in parts if isinstance(p, RedshiftScaleFactor)]
        _warn_of_frame(spectrum, 1 / (1 + np.array(shifts)) - 1, z)
    is_table = all(
        isinstance(p, (RedshiftScaleFactor, Scale, Empirical1D)) for p in parts
    )
    if observation.power is None and not is_table:
        result = spectrum * _curve_for(observation, spectrum)
    else:
        wave, flux = _absorbed_table(observation, spectrum, is_table)
        result = SourceSpectrum(
            Empirical1D, points=wave, lookup_table=flux, keep_neg=True, fill_value=0
        )
    result.meta = deepcopy(spectrum.meta)
    if record := result.meta.get("igmtrans"):
        record["name"] += f", through the IGM from z={z:g}"
        papers = [*record["references"], *references]
        record["references"] = list(dict.fromkeys(papers))
        if "gaps" in record:
            gaps = np.multiply(record["gaps"], 1 + spectrum.z)
            record["gaps"] = gaps.tolist()
    if z:
        mark_absorbed(result, z)
    return result


def _warn_of_frame(spectrum: Any, own: np.ndarray, z: float) -> None:
    """Warn if a synphot spectrum, with parts at the redshifts `own`, is not at `z`."""
    from .._inputs.tabulate import absorbed_at, warn_if_absorbed

    if absorbed_at(spectrum):
        warn_if_absorbed(spectrum)
        return
    _warn_of_other_redshift(own, z)
    record = spectrum.meta.get("igmtrans")
    if own.size or not record:
        return
    # Only our templates cite papers. A user's file may be in any frame, unless
    # load_spectrum took it to rest from a redshift.
    if record["references"] or record.get("z") or _TEMPLATE_NAME.search(record["name"]):
        warn(
            f"{record['name']!r} is in the rest frame, but attenuate takes its "
            f"wavelengths as observed. First set spectrum.z = {z:g}."
        )


def _warn_of_other_redshift(own: np.ndarray, z: float) -> None:
    """Warn if a spectrum has redshifts of its `own`, and none is the source's `z`."""
    if own.size and np.abs(own - z).min() > _SAME_REDSHIFT * (1 + z):
        warn(
            f"The spectrum is at z = {own[0]:g}, but the IGM is that in front of a "
            f"source at z = {z:g}. Give both the same redshift."
        )


def _curve_for(observation: _Observation, spectrum: Any) -> Any:
    """Return the transmission as a synphot curve, with rows at a formula's features.

    synphot integrates a product on its tables' rows, and would miss a narrow line.
    """
    from synphot import Empirical1D

    curve = extinction_curve(observation.gas, observation.source)
    rows = curve.waveset.value
    # A formula that cannot be tabulated can still be multiplied.
    with suppress(ValueError):
        rows = np.union1d(rows, _photon_table(spectrum, observation.z, False)[0])
    return type(curve)(Empirical1D, points=rows, lookup_table=curve.model(rows))


def _absorbed_table(
    observation: _Observation, spectrum: Any, is_table: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return wavelengths in Å, and a synphot spectrum's absorbed photon flux."""
    wave, flux = _photon_table(spectrum, observation.z, is_table)
    (low, high), power = wave[[0, -1]], observation.power
    if power is None:
        curve = extinction_curve(observation.gas, observation.source)
        rows = log_grid(low, high, _TABLE_STEP, wave, curve.waveset.value)
        return rows, spectrum.model(rows) * curve.model(rows)
    # A spectrograph sees nothing beyond the table of its resolving power.
    if (table := power_table(power)) and table[0][0] < high and table[0][-1] > low:
        low, high = max(low, table[0][0]), min(high, table[0][-1])
    coarse = log_grid(low, high, _TABLE_STEP)
    sigma = sigma_at(power, coarse)
    counts = (
        _ROWS_PER_SIGMA * np.diff(np.log(coarse)) / np.minimum(sigma[:-1], sigma[1:])
    )
    advice = "Use a lower resolving power, or a pair (wavelength, flux) of your pixels"
    # A row is a sum over a few hundred nodes, so time runs out before memory does.
    check_limit("max_array_size", 60 * counts.sum(), "working values", advice)
    x = divide(np.log(coarse), counts, advice)
    rows = np.exp(x)
    rows[[0, -1]] = low, high
    kernels = Kernels(x, x, sigma_at(power, rows))
    return rows, observation.smooth(kernels, wave, flux[None])[0][0]


def _photon_table(
    spectrum: Any, z: float, is_table: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return wavelengths in Å that resolve a synphot spectrum, and its flux at them.

    The flux is in photons, as synphot gives it. The wavelengths span the spectrum's own
    tables, and `_FORMULA_RANGE` at the redshift `z` if a formula shines beyond them.
    """
    from .._inputs.tabulate import covered_range, follow, waveset_of

    def inside(low: float, high: float) -> tuple[float, float]:
        # Undoing a redshift could round an end of a table to just outside it.
        return low * (1 + 1e-14), high * (1 - 1e-14)

    if is_table:
        rows = waveset_of(spectrum)
        wave = log_grid(*inside(rows[0], rows[-1]), _TABLE_STEP, rows)
        return wave, spectrum.model(wave)
    low, high = np.multiply(_FORMULA_RANGE, 1 + z)
    start, stop = covered_range(spectrum.model)
    if not 0 < start < stop:
        return follow(spectrum, low, high, "The spectrum")
    wave, flux = follow(spectrum, min(low, start), max(high, stop), "The spectrum")
    if flux[(wave < start * (1 - SLACK)) | (wave > stop * (1 + SLACK))].any():
        return wave, flux
    # A table that is zero outside its rows has cut off the formula that it multiplies.
    return follow(spectrum, *inside(start, stop), "The spectrum")
