"""A redshifted spectrum among its filters."""

import astropy.units as u
import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex

from .. import _checks
from .._analysis.arguments import instance
from .._numerics import log_grid
from .._photometry.band_integrals import Curve
from .._photometry.distance import distance_modulus
from .._photometry.instrument import engine_of, zero_points_of
from .._photometry.photometer import Photometer
from .._readers.units import PHOTLAM
from . import _style

# The filters' peaks, as a fraction of the height of the axes.
_HEIGHT = 0.25
# With more bands than this, their names would fill the axes.
_MOST_NAMED = 22


def spectrum(photometer: Photometer, z: float, *, ax: Axes | None = None) -> Axes:
    """Draw a photometer's spectrum with and without the mean IGM, and its filters.

    The spectrum is the observed f_nu in nJy, at the distance that the photometer's
    cosmology gives. The filters are all scaled to one height. A point at the pivot
    wavelength of each gives its mean f_nu through the mean IGM.

    Parameters
    ----------
    photometer : Photometer
        The spectrum, bands and model.
    z : float
        The source's redshift.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    instance(photometer, Photometer, "photometer")
    z = _checks.redshift(z)
    seen = photometer.observe_mean(z)
    engine = engine_of(photometer)
    (source,), bands = engine.spectra, engine.bands
    pivots = [response.pivot for response in engine.responses]
    wave = _wavelengths(source, np.concatenate([_core(band) for band in bands]), z)
    rest = wave / (1 + z)
    photons = source.at(rest) * PHOTLAM
    dimming = 10 ** (-0.4 * distance_modulus(photometer.cosmology, np.array(z)))
    flux = photons.to_value(u.nJy, u.spectral_density(rest * u.AA)) * (1 + z) * dimming
    absorbed = flux * photometer.model.mean_transmission(wave * u.AA, z).value

    ax = _style.axes(ax)
    ax.plot(wave, flux, c="0.65", lw=0.8, label=f"no IGM, z = {z:g}")
    through = "through the mean IGM"
    if _style.is_fixed(photometer.model.absorbers):
        through = "with fixed absorbers"
    ax.plot(wave, absorbed, c="black", lw=0.9, label=through)
    for i, (band, color) in enumerate(zip(bands, _band_colors(pivots), strict=True)):
        ax.fill_between(
            band.wave,
            band.values * (_HEIGHT / band.values.max()),
            transform=ax.get_xaxis_transform(),
            color=color,
            alpha=0.3,
        )
        ab = (seen.magnitude(i).value + zero_points_of(photometer)[i]) * u.ABmag
        name = _style.literal(band.name) if len(bands) <= _MOST_NAMED else None
        point = pivots[i], ab.to_value(u.nJy)
        ax.plot(*point, "o", c=color, mec="white", ms=8, label=name)
    ax.set(xlabel=_style.WAVELENGTH, ylabel=r"$f_\nu$ (nJy)", xlim=wave[[0, -1]])
    if flux.max() > 0:
        # Headroom for the legend.
        ax.set_ylim(min(flux.min(), 0), 1.35 * flux.max())
    _style.legend_above(ax, columns=3)
    return ax


def _band_colors(pivots: list[float]) -> list[str]:
    """Return the palette less its black; for more bands, a ramp by wavelength."""
    if len(pivots) < len(_style.PALETTE):
        return list(_style.PALETTE[: len(pivots)])
    ranks = np.argsort(np.argsort(pivots))
    # The ramp's last tenth is a yellow that is faint on white.
    ramp = mpl.colormaps["plasma"](0.9 * ranks / ranks.max())
    return [to_hex(tuple(color)) for color in ramp]


def _core(band: Curve) -> np.ndarray:
    """Return the wavelengths between which a response is above 1% of its peak."""
    return band.wave[band.values > 0.01 * band.values.max()][[0, -1]]


def _wavelengths(source: Curve, cores: np.ndarray, z: float) -> np.ndarray:
    """Return a grid around the `cores`, within the spectrum and on all its rows."""
    rows = source.wave * (1 + z)
    low, high = max(0.9 * cores.min(), rows[0]), min(1.05 * cores.max(), rows[-1])
    return log_grid(low, high, np.log(high / low) / 2000, rows)
