"""An observed spectrum's pixels, set up once to observe spectra and models."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._arrays import take
from .._config import check_limit
from .._hydrogen import LIGHT_SPEED
from .._numerics import blocks, cubic
from .._sightlines.containers import Sightline, SightlineBase, Sightlines
from .averaging import IN_PARTS, average, check_widths
from .gas import Gas
from .model import IGMTransmission, model_from
from .pixel_grid import PixelGrid
from .pixels import (
    ResolvingPower,
    check_one_arm,
    from_linear,
    pixel_bounds,
    sigma_at,
    take_flux,
    to_linear,
)
from .smoothing import Kernels, shape_of

if TYPE_CHECKING:
    from astropy.modeling import Model

# The values in a working array.
_BLOCK_VALUES = 2**18
# The default of the longest step of a Spectrograph's grid, in km/s.
_LONGEST_STEP = 100
# The parts into which `observe` cuts an interval, to multiply flux and transmission.
_PARTS = 4


class Spectrograph:
    """The pixels of an observed spectrum, behind a Gaussian line-spread function.

    Set it up once. Then evaluate any number of spectra on `grid` and pass them to
    `observe`, or wrap an astropy model with `fittable`.

    Parameters
    ----------
    wavelength : Quantity
        The observed centres of the pixels, in any spectral unit and order.
    resolving_power : float, tuple or callable
        Wavelength over the full width at half maximum of the line-spread function,
        from 1 to 1e7. It is a number; a table ``(wavelength, R)`` that covers the
        pixels, and is interpolated linearly; or a function of a Quantity.
    edges : Quantity, optional
        The edges of the pixels: one more than the pixels, or a pair for each pixel. By
        default they lie midway between the centres, except at a gap in the spectrum,
        where a pixel is as wide as its neighbours.
    step : Quantity, optional
        The longest step of `grid`, as a velocity; by default 100 km/s. Whatever it is,
        the grid resolves the line-spread function. For `observe`, it must be under a
        third of the full width at half maximum of the source's narrowest line.

    Notes
    -----
    The line-spread function is Gaussian in ln(wavelength), with the width that it has
    at the pixel's centre. A flat spectrum stays flat.

    Examples
    --------
    >>> import astropy.units as u
    >>> import numpy as np
    >>> import igmtrans as igm
    >>> pixels = [4800, 4850, 4900, 4950] * u.AA
    >>> spectrograph = igm.Spectrograph(pixels, resolving_power=50)
    >>> flux = 2 * u.uJy * np.ones(spectrograph.grid.size)
    >>> spectrograph.observe(flux, model="inoue2014", source=3).round(1)
    <Quantity [1.4, 1.6, 1.9, 2. ] uJy>
    """

    def __init__(
        self,
        wavelength: u.Quantity,
        resolving_power: ResolvingPower,
        *,
        edges: u.Quantity | None = None,
        step: u.Quantity | None = None,
    ) -> None:
        wave = _checks.wavelengths(wavelength)
        if wave.ndim != 1 or not wave.size:
            raise ValueError(
                "wavelength must be a list of the pixels' centres, but has the shape "
                f"{wave.shape}."
            )
        if edges is None:
            check_one_arm(wave)
        low, high = np.log(pixel_bounds(wave, edges))
        kernels = Kernels(low, high, sigma_at(resolving_power, wave))
        speed: float = _LONGEST_STEP
        if step is not None:
            speed = _checks.quantity(step, "step", u.km / u.s).value
            speed = _checks.parameter(speed, "step", above=0, note=" in km/s")
        self._grid = PixelGrid(wave, kernels, speed / LIGHT_SPEED)
        given = take(wavelength, "wavelength")
        self._wavelength = given.values << given.unit

    def __repr__(self) -> str:
        wave = self._grid.wave
        return (
            f"<Spectrograph: {wave.size} pixels from {wave.min():g} to "
            f"{wave.max():g} Å, on a grid of {self._grid.nodes.size}>"
        )

    @property
    def wavelength(self) -> u.Quantity:
        """The centres of the pixels, as they were given."""
        return self._wavelength.copy()

    @property
    def grid(self) -> u.Quantity:
        """The fine, ascending wavelengths in Å on which `observe` takes a spectrum.

        They reach past the pixels, as far as the line-spread function does.
        """
        return self._grid.nodes * u.AA

    def observe(
        self,
        flux: ArrayLike,
        *,
        model: IGMTransmission | str | None = None,
        source: ArrayLike | Sightline | Sightlines | None = None,
    ) -> np.ndarray:
        """Return a spectrum that is absorbed, smoothed, and averaged over each pixel.

        Give the IGM as `model` and `source`, rather than multiplying `flux` by it. Its
        jumps and lines are then integrated, wherever they lie between the samples.

        Parameters
        ----------
        flux : Quantity or array_like
            A flux density, with `grid` on its last axis. Magnitudes, such as
            ``u.ABmag``, are smoothed as fluxes. There is a warning if it varies so
            quickly that a pixel may be off by over 1% of the brightest.
        model : IGMTransmission or str, optional
            The IGM in front of the source, or the name of a preset.
        source : float, array_like, Sightline or Sightlines, optional
            Sightlines of `model`, or redshifts for its mean. Their shape broadcasts
            with the leading axes of `flux`.

        Returns
        -------
        Quantity or ndarray
            In the unit of `flux`, with the pixels on the last axis.
        """
        if (model is None) != (source is None):
            raise TypeError(
                "To absorb the spectrum, give both model= and source=, which is a "
                "redshift or the model's sightlines."
            )
        grid = self._grid
        values, unit = take_flux(flux).unmasked("flux")
        if values.shape[-1:] != grid.nodes.shape:
            raise ValueError(
                f"flux needs the {grid.nodes.size} wavelengths of the spectrograph's "
                f"grid on its last axis, but has the shape {values.shape}. Evaluate it "
                "at spectrograph.grid."
            )
        shape = _broadcast(
            values.shape[:-1], () if source is None else shape_of(source)
        )
        size = math.prod(shape) * grid.wave.size
        check_limit("max_array_size", size, "values", IN_PARTS)
        rows = values.reshape(-1, grid.nodes.size)
        parts = list(blocks(len(rows), _BLOCK_VALUES / grid.nodes.size))
        if any(grid.is_unresolved(to_linear(rows[part], unit)) for part in parts):
            other = "If it holds the IGM, pass that as model= and source= instead. "
            grid.warn_of_sampling("The flux", other if model is None else "")
        result = np.empty((*shape, grid.wave.size))
        seen = result.reshape(-1, grid.wave.size)
        if model is None:
            for part in parts:
                seen[part] = (grid.matrix @ to_linear(rows[part], unit).T).T
        else:
            which = np.arange(len(rows)).reshape(values.shape[:-1])
            gas = model_from(model)._gas
            for places, own, transmission in self._pairs(which, gas, source):
                light = _absorbed(to_linear(rows[own], unit), transmission)
                seen[places] = (grid.matrix @ light.T).T
        result = from_linear(result, unit)
        return result if unit is None else result << unit

    def _pairs(
        self, spectra: np.ndarray, gas: Gas, source: Any
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Broadcast the indices `spectra` with a `source`, and yield a few at a time.

        Each item has flat indices of the result, those of its spectra (one, if they are
        all the same), and the mean transmission in `_PARTS` parts of each interval.
        """
        grid = self._grid
        check_widths(gas, source, "A resolution element", grid.wave, grid.resolution)
        shape, ranks = shape_of(source), np.arange(grid.edges.size)
        size = _PARTS * grid.nodes.size
        edges = np.exp(np.interp(np.arange(size + 1) / _PARTS, ranks, grid.edges))
        sources = np.arange(math.prod(shape))
        spectrum, sightline = map(
            np.ravel, np.broadcast_arrays(spectra, sources.reshape(shape))
        )
        if not isinstance(source, SightlineBase):
            source = _checks.redshifts(source).ravel()
        for part in blocks(sources.size, 16 * _BLOCK_VALUES / size):
            some = source if isinstance(source, Sightline) else source[part]
            means = average(gas, some, lambda z: edges, size).reshape(-1, size)
            places = np.flatnonzero((sightline >= part.start) & (sightline < part.stop))
            for few in blocks(places.size, _BLOCK_VALUES / size):
                here = places[few]
                own = spectrum[here] if np.ptp(spectrum[here]) else spectrum[here[:1]]
                yield here, own, means[sightline[here] - part.start]

    def fittable(self, model: Model) -> Model:
        """Return an astropy model as this spectrograph sees it, for a fitter.

        Parameters
        ----------
        model : astropy.modeling.Model
            The spectrum as a function of observed wavelength, such as a continuum and
            a line times the models of `igmtrans.modeling`. Wavelengths among its
            parameters are Quantities, or plain numbers in Å. It is copied.

        Returns
        -------
        astropy.modeling.Model
            It has the parameters of `model`, with their names, units and constraints.
            Call or fit it at the centres of the pixels, or of some of them: a
            Quantity, or plain numbers in Å. Its attribute ``model`` is the unsmoothed
            model, with the same parameters.

        Notes
        -----
        The jumps and lines of `igmtrans.modeling`, astropy's line profiles and the rows
        of a ``Tabular1D`` are integrated however narrow they are. Any other model is
        sampled on `grid`, with a warning if the samples show it to be unresolved.

        Examples
        --------
        >>> import astropy.units as u
        >>> import numpy as np
        >>> from astropy.modeling import fitting, models
        >>> import igmtrans as igm
        >>> from igmtrans.modeling import Transmission1D
        >>> pixels = np.arange(4500, 5300, 20) * u.AA
        >>> spectrograph = igm.Spectrograph(pixels, resolving_power=100)
        >>> flux = spectrograph.fittable(models.Const1D(2) * Transmission1D(3))(pixels)
        >>> start = spectrograph.fittable(models.Const1D(1) * Transmission1D(2.95))
        >>> fitting.TRFLSQFitter()(start, pixels, flux).parameters.round(3)
        array([2., 3.])
        """
        # astropy.modeling is slow to import.
        from .observed_model import Observed1D

        return Observed1D(model, self._grid)


def _broadcast(spectra: tuple[int, ...], sources: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape to which some spectra and their sources broadcast."""
    try:
        return np.broadcast_shapes(spectra, sources)
    except ValueError:
        raise ValueError(
            f"The spectra have the shape {spectra} and source has {sources}, which do "
            "not broadcast. For each spectrum behind every source, pass flux[:, None]."
        ) from None


def _absorbed(flux: np.ndarray, transmission: np.ndarray) -> np.ndarray:
    """Return the mean product in each interval, for rows of `flux` at their middles.

    The rows of `transmission` have a mean for each of the `_PARTS` of an interval.
    """
    fine = cubic(flux, (np.arange(transmission.shape[1]) + 0.5) / _PARTS - 0.5)
    # A cubic overshoots in a line's far tail, and a negative flux has no magnitude.
    fine = np.maximum(fine, np.fmin.reduce(flux, axis=1, keepdims=True, initial=0))
    light = fine * transmission
    return light.reshape(len(light), -1, _PARTS) @ np.full(_PARTS, 1 / _PARTS)
