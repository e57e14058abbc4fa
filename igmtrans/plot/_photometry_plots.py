"""Figures of photometry: spectra among filters, colours and completeness."""

from __future__ import annotations

from math import ceil
from typing import Any

import astropy.units as u
import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize, to_hex
from matplotlib.typing import ColorType
from numpy.typing import ArrayLike

from .. import _checks
from .._analysis.base import band_pair, check_run_size, instance, redshift_list
from .._analysis.selection import Selection
from .._errors import warning_once
from .._numerics import Curve, log_grid
from .._photometry.photometer import Photometer
from .._photometry.result import Band, Photometry
from .._random import resolve_seed
from .._readers.units import PHOTLAM
from . import _style

# The filters' peaks, as a fraction of the height of the axes.
_FILTER_HEIGHT = 0.25
# With more bands than this, their names would fill the axes.
_MOST_BAND_LABELS = 22
# The most redshifts that are written beside a track.
_MOST_REDSHIFT_LABELS = 8
# The part of viridis that is dark enough to show on white.
_DARK_ENOUGH = 0.85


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
    (source,), bands = photometer._curves, photometer._filters.curves
    pivots = [response.pivot for response in photometer._filters.responses]
    wave = _wavelengths(
        source, np.concatenate([_band_limits(band) for band in bands]), z
    )
    rest = wave / (1 + z)
    photons = source.at(rest) * PHOTLAM
    dimming = 10 ** (-0.4 * photometer._filters.distance_modulus(np.array(z)))
    flux = photons.to_value(u.nJy, u.spectral_density(rest * u.AA)) * (1 + z) * dimming
    absorbed = flux * photometer.model.mean_transmission(wave * u.AA, z).value

    ax = _style.axes(ax)
    ax.plot(wave, flux, c="0.65", lw=0.8, label=f"no IGM, z = {z:g}")
    through = "through the mean IGM"
    if _style.is_fixed(photometer.model):
        through = "with fixed absorbers"
    ax.plot(wave, absorbed, c="black", lw=0.9, label=through)
    for i, (band, color) in enumerate(zip(bands, _band_colors(pivots), strict=True)):
        ax.fill_between(
            band.wave,
            band.values * (_FILTER_HEIGHT / band.values.max()),
            transform=ax.get_xaxis_transform(),
            color=color,
            alpha=0.3,
        )
        ab = (seen.magnitude(i).value + photometer._filters.zero_points[i]) * u.ABmag
        name = _style.literal(band.name) if len(bands) <= _MOST_BAND_LABELS else None
        point = pivots[i], ab.to_value(u.nJy)
        ax.plot(*point, "o", c=color, mec="white", ms=8, label=name)
    ax.set(
        xlabel=_style.WAVELENGTH,
        ylabel=r"Flux density $f_\nu$ (nJy)",
        xlim=wave[[0, -1]],
    )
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


def _band_limits(band: Curve) -> np.ndarray:
    """Return the two wavelengths in Å between which a response is above 1% of peak."""
    return band.wave[band.values > 0.01 * band.values.max()][[0, -1]]


def _wavelengths(source: Curve, limits: np.ndarray, z: float) -> np.ndarray:
    """Return observed wavelengths in Å that span the bands' `limits`.

    They stay within the spectrum, and include each of its nodes.
    """
    rows = source.wave * (1 + z)
    low, high = max(0.9 * limits.min(), rows[0]), min(1.05 * limits.max(), rows[-1])
    return log_grid(low, high, np.log(high / low) / 2000, rows)


@warning_once()
def color_color(
    photometer: Photometer,
    z: ArrayLike,
    x: tuple[Band, Band],
    y: tuple[Band, Band],
    *,
    n: int = 1000,
    rng: int | np.random.Generator | None = None,
    percentiles: tuple[float, float] = (16, 84),
    label: str | None = None,
    color: ColorType | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the track of the median colours with redshift, with bars for their scatter.

    A sightline that is opaque in one band has an infinite colour, and counts in the
    percentiles. An infinite median or end of a bar is drawn as a triangle beyond all
    the finite ones. A sightline that is opaque in both bands of a colour has none: it
    is left out, and the legend says so.

    Parameters
    ----------
    photometer : Photometer
        The spectrum, bands and model.
    z : array_like
        The redshifts of the points. Up to eight of them are written beside the track,
        where there is room.
    x, y : pair of str or int
        The two bands of the colour on each axis.
    n : int, optional
        The number of sightlines at each redshift.
    rng : int or numpy.random.Generator, optional
        The seed, which is the same at each redshift.
    percentiles : pair of float, optional
        The ends of the bars.
    label : str, optional
        The track's entry in the legend.
    color : matplotlib colour, optional
        For the track.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    instance(photometer, Photometer, "photometer")
    z, pairs = np.sort(redshift_list(z)), (band_pair(x, "x"), band_pair(y, "y"))
    n, seed = _checks.count(n, "n"), resolve_seed(rng)
    check_run_size(n, z)
    low, high = _style.percentile_pair(percentiles)
    probe = photometer.observe_intrinsic(z[[0, -1]])
    names = [_color_name(probe, *pair) for pair in pairs]
    # By axis, then percentile (low, median, high), then redshift.
    found = np.full((2, 3, z.size), np.nan)
    undefined = np.zeros((z.size, n), bool)
    for i, source in enumerate(z):
        result = photometer.simulate(source, n, seed)
        colors = np.array([result.color(*pair).value for pair in pairs])
        undefined[i] = np.isnan(colors).any(axis=0)
        if (kept := colors[:, ~undefined[i]]).size:
            ranks = [low, 50, high]
            found[..., i] = np.percentile(kept, ranks, axis=1, method="inverted_cdf").T
    xs, ys = map(_on_scale, found)

    ax = _style.axes(ax)
    style = _style.main_style(ax, color)
    color = style["color"]
    name = f"median, {low:g}–{high:g}% range" if label is None else label
    finite = np.isfinite(found[:, 1]).all(axis=0).tolist()
    name = _style.literal(name)
    ax.plot(xs[1], ys[1], "o-", ms=4, markevery=finite, label=name, **style)
    # Lines, unlike errorbar's collections, keep the legend off them.
    ax.plot(xs[[0, 2]], ys[[1, 1]], xs[[1, 1]], ys[[0, 2]], c=color, alpha=0.45)
    _mark_infinite(ax, found, xs, ys, color)
    if (affected := undefined.any(axis=1)).any():
        worst = _style.percentage(undefined[undefined.sum(axis=1).argmax()])
        first = z[affected][0]
        note = f"opaque in both bands (omitted): up to {worst}, from z = {first:.4g}"
        ax.plot([], [], " ", label=note)
    ax.set(xlabel=names[0], ylabel=names[1])
    ax.margins(x=0.12, y=0.08)
    ax.autoscale_view()
    for i in range(0, z.size, ceil(z.size / _MOST_REDSHIFT_LABELS)):
        if not undefined[i].all():
            _style.label_point(ax, f"z = {z[i]:.4g}", xs[1, i], ys[1, i])
    _style.legend(ax)
    return ax


def _on_scale(values: np.ndarray) -> np.ndarray:
    """Move infinite values to just beyond the finite ones."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0, 0)
    gap = max(0.1 * (high - low), 0.5)
    return np.clip(values, low - gap, high + gap)


def _mark_infinite(
    ax: Axes, found: np.ndarray, xs: np.ndarray, ys: np.ndarray, color: Any
) -> None:
    """Put a triangle, pointing off the scale, wherever `found` is infinite.

    `found` has shape (axes, 3 percentiles, redshifts), and `xs` and `ys` are its two
    rows after `_on_scale`.
    """
    name: str | None = "infinite colour (opaque in one band)"
    for values, x, y, markers in (
        (found[1], xs[[1, 1, 1]], ys, "^v"),
        (found[0], xs, ys[[1, 1, 1]], "><"),
    ):
        for marker, end in zip(markers, (np.inf, -np.inf), strict=True):
            if (off := values == end).any():
                ax.plot(x[off], y[off], marker, c=color, mfc="white", label=name)
                name = None


def color_cdf(
    photometry: Photometry,
    a: Band,
    b: Band,
    *,
    label: str | None = None,
    color: ColorType | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the cumulative distribution function (CDF) of a colour over sightlines.

    Sightlines that are opaque in `a` have no finite colour, so the curve ends below 1
    by their fraction, which the legend gives. Those opaque in `b` alone lift its start.

    Parameters
    ----------
    photometry : Photometry
        The magnitudes behind a sample of sightlines.
    a, b : str or int
        The bands of the colour ``a - b``.
    label : str, optional
        The curve's entry in the legend.
    color : matplotlib colour, optional
        For the curve.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    instance(photometry, Photometry, "photometry")
    if photometry.indices is None or not len(photometry):
        raise ValueError(
            f"{photometry!r} holds no sightlines. Use Photometer.simulate or observe."
        )
    colors, fraction = photometry.color_cdf(a, b)
    finite = np.isfinite(colors.value)
    # Sources whose redshift is masked have no sightline.
    known = np.broadcast_to(~np.isnan(photometry.z), len(photometry))
    every = np.ravel(photometry.color(a, b).value)[known]
    start = np.count_nonzero(every == -np.inf) / max(every.size, 1)
    x, y = colors.value[finite], fraction[finite]
    if x.size:
        x, y = np.append(x[0], x), np.append(start, y)
    if label is None:
        where = "" if np.ndim(photometry.z) else f" at z = {photometry.z:g}"
        label = f"{every.size:,} sightlines{where}"
    if (lost := ~np.isfinite(every)).any():
        label = f"{label} ({_style.percentage(lost)} with no finite colour)"

    ax = _style.axes(ax)
    style = _style.main_style(ax, color)
    ax.plot(x, y, drawstyle="steps-post", label=_style.literal(label), **style)
    ax.set(xlabel=_color_name(photometry, a, b), ylim=(0, 1.02))
    ax.set_ylabel("Cumulative fraction of sightlines")
    _style.legend(ax, "lower right")
    return ax


def _color_name(result: Photometry, a: Band, b: Band) -> str:
    """Return the axis label for the colour ``a - b``."""
    first, second = (result.bands[result._position(band)] for band in (a, b))
    return _style.literal(f"{first} − {second} ({result.system} mag)")


def completeness(
    selection: Selection,
    *,
    label: str | None = None,
    color: ColorType | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the completeness against redshift, with a line for each magnitude.

    The band about each line is its 68% sampling error. Up to seven magnitudes are named
    in the legend, and more than that get a colour bar.

    Parameters
    ----------
    selection : Selection
        What `~igmtrans.selection_fraction` returned.
    label : str, optional
        The selection's entry in the legend, which goes before each magnitude.
    color : matplotlib colour, optional
        For every line. Magnitudes are then told apart by their dashes.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    instance(selection, Selection, "selection")
    order = np.argsort(selection.z)
    z, magnitudes, meta = selection.z[order], selection.magnitudes, selection.meta
    fraction, lower, upper = (
        values[order].reshape(z.size, -1).T
        for values in (selection.fraction, *selection.interval())
    )
    ax = _style.axes(ax)
    names, colors = [label], [color] * len(fraction)
    if magnitudes is not None:
        band, unit = meta["brightness"].get("band"), f"{meta['system']} mag"
        if band is None:  # they are absolute magnitudes
            band, unit = "M1500", "AB mag"
        start = "" if label is None else f"{label}, "
        names = [f"{start}{band} = {magnitude:g} {unit}" for magnitude in magnitudes]
        if color is None and magnitudes.size > len(_style.PALETTE):
            colors = _color_bar(ax, magnitudes, f"{start}{band} ({unit})")
            names = [None] * magnitudes.size

    dashed = color is not None and magnitudes is not None
    for i, name in enumerate(names):
        style = _style.main_style(ax, colors[i], dashed)
        if name is not None:
            style["label"] = _style.literal(name)
        ax.plot(z, fraction[i], marker="o" if z.size == 1 else None, **style)
        ax.fill_between(z, lower[i], upper[i], color=style["color"], alpha=0.3, lw=0)
    ax.set(xlabel="Source redshift", ylabel="Completeness", ylim=(-0.02, 1.02))
    if names[0] is not None:
        _style.legend(ax)
    return ax


def _color_bar(ax: Axes, magnitudes: np.ndarray, title: str) -> list[ColorType | None]:
    """Add a colour bar, and return the colour of each magnitude on it."""
    shades = mpl.colormaps["viridis"](np.linspace(0, _DARK_ENOUGH, 256))
    scale = ScalarMappable(
        Normalize(magnitudes.min(), magnitudes.max()), ListedColormap(shades)
    )
    ax.figure.colorbar(scale, ax=ax, label=_style.literal(title))
    return [tuple(shade) for shade in scale.to_rgba(magnitudes)]
