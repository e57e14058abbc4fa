"""Figures of sightlines: their transmission, and their counts of absorbers."""

from __future__ import annotations

from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from .. import _checks
from .._analysis.base import instance
from .._config import check_limit
from .._forest.table import STRONG_COLUMN
from .._hydrogen import LIMIT_CROSS_SECTION
from .._sightlines.containers import Sightline, Sightlines
from .._transmission.model import IGMTransmission, model_from
from . import _style

_REST_RANGE = (600, 1300)  # Å


class _Defaults(NamedTuple):
    """How many sightlines to draw and to show singly, and the pixel in rest-frame Å."""

    sightlines: int
    singles: int
    pixel: int


_DEFAULTS = _Defaults(1000, 3, 1)
# These sightlines are slow to make, and crowd the figure.
_RESOLVED = _Defaults(100, 1, 4)
# Their scatter holds above 3,000 km/s, or 13 Å at 1300 Å.
_BROADBAND = _Defaults(1000, 1, 14)


def transmission(
    model: IGMTransmission | str,
    z_or_sightlines: float | Sightline | Sightlines,
    *,
    edges: u.Quantity | None = None,
    n: int | None = None,
    rng: int | np.random.Generator | None = None,
    percentiles: tuple[float, float] | None = (16, 84),
    singles: int | None = None,
    label: str | None = None,
    color: ColorType | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a model's mean transmission, its percentile band and single sightlines.

    Every curve is averaged over pixels, so for a resolved forest the width of the band
    depends on their size. A model with nothing random in it has only its mean.

    Parameters
    ----------
    model : IGMTransmission or str
        The model, or the name of a preset. The mean is its exact one, not that of the
        sightlines shown.
    z_or_sightlines : float, Sightline or Sightlines
        The source's redshift, or sightlines towards one source.
    edges : Quantity, optional
        Observed edges of the pixels; by default from 600 to 1300 Å at rest, every 1 Å,
        or every 4 Å for a resolved forest and every 14 Å for a broadband one.
    n : int, optional
        The number of sightlines to draw, or the most to use of those given; by default
        1,000, or 100 for a resolved forest. With 0, only the mean is shown.
    rng : int or numpy.random.Generator, optional
        The seed, if a redshift is given. With sightlines it is refused.
    percentiles : pair of float or None, optional
        The limits of the band, taken at each pixel; None for no band.
    singles : int, optional
        How many single sightlines to show; by default 3, or 1 if the forest varies.
    label : str, optional
        The mean's entry in the legend.
    color : matplotlib colour, optional
        For the mean and the band.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import igmtrans as igm
    >>> from matplotlib.figure import Figure
    >>> ax = igm.plot.transmission(igm.IGMTransmission(), 3, ax=Figure().subplots())
    >>> ax.figure.savefig("transmission.png")
    """
    model = model_from(model)
    gas = model._gas
    default_n, default_singles, pixel = (
        _RESOLVED if gas.is_resolved else _BROADBAND if gas.is_broadband else _DEFAULTS
    )
    n = _checks.count(default_n if n is None else n, "n", 0)
    singles = _checks.count(
        default_singles if singles is None else singles, "singles", 0
    )
    limits = None if percentiles is None else _style.percentile_pair(percentiles)
    z, sightlines = _sightlines(model, z_or_sightlines, n, rng)
    if edges is None:
        edges = np.arange(_REST_RANGE[0], _REST_RANGE[1] + 1, pixel) * (1 + z) * u.AA
    wave = _checks.wavelengths(edges, "edges")
    mean = model.binned_transmission(wave << u.AA, z).value
    curves = np.empty((0, mean.size))
    if sightlines is not None:
        used = sightlines if limits else sightlines[:singles]
        curves = model.binned_transmission(wave << u.AA, used).value
    middle = (wave[:-1] + wave[1:]) / 2

    ax = _style.axes(ax)
    # Models often agree over a range, where dashes let both be seen.
    style = _style.main_style(ax, color, dashed=True)
    what = "with fixed absorbers" if _style.is_fixed(model) else "model mean"
    name = f"{what}, z = {z:g}" if label is None else _style.literal(label)
    ax.plot(middle, mean, lw=1.8, zorder=3, label=name, **style)
    if limits and len(curves) > 1:
        name = f"{limits[0]:g}–{limits[1]:g}% range of {len(curves):,} sightlines"
        ax.fill_between(
            middle,
            *np.percentile(curves, limits, axis=0),
            color=style["color"],
            alpha=0.25,
            lw=0,
            label=_style.once(ax, name),
        )
    shown = curves[:singles]
    name = "single sightlines" if len(shown) > 1 else "single sightline"
    for i, curve in enumerate(shown):
        dashes = _style.DASHES[i % len(_style.DASHES)]
        ax.plot(middle, curve, dashes, c="0.25", lw=0.9, label=_style.once(ax, name))
    ax.set(xlabel=_style.WAVELENGTH, ylabel="Transmission", ylim=(-0.02, 1.04))
    ax.margins(x=0)
    _style.legend_above(ax)
    if ax.get_yscale() == "linear" and ax.get_ylim()[1] > 1.1:
        ax.set_yticks(np.linspace(0, 1, 6))  # none in the room made for the legend
    return ax


def _sightlines(
    model: IGMTransmission, source: Any, n: int, rng: Any
) -> tuple[float, Sightlines | None]:
    """Return the source's redshift, and at most `n` sightlines if they can differ."""
    if isinstance(source, Sightline):
        source = Sightlines([source])
    if not isinstance(source, Sightlines):
        z = _checks.redshift(source)
        return z, model.sample(z, n, rng) if model._gas.is_random and n else None
    if rng is not None:
        raise TypeError(
            "rng does not apply to sightlines that are already drawn. Leave it out, "
            "or give a redshift in their place."
        )
    redshifts = np.unique(source.z_source)
    if redshifts.size != 1:
        raise ValueError(
            f"The sightlines lead to {redshifts.size} redshifts, and a figure shows "
            "one. Pick them with sightlines[sightlines.z_source == z]."
        )
    model._gas.along(source)
    is_mean_only = model.absorbers is None and not model._gas.random_terms
    if is_mean_only or not (n and len(source)):
        return float(redshifts[0]), None
    # Evenly spread, so that a sorted sample keeps its percentiles.
    kept = min(n, len(source))
    return float(redshifts[0]), source[np.arange(kept) * len(source) // kept]


def absorber_counts(
    sightlines: Sightlines,
    *,
    bins: int = 20,
    tau_min: float = 1,
    label: str | None = None,
    color: ColorType | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the absorbers counted per unit redshift, and their distribution's dN/dz.

    Each count is divided by the redshift path that the sightlines cover in its bin, so
    their sources may differ. Bars are the square root of the count. The curve is drawn
    if the sightlines know their distribution, and leaves out circumgalactic gas.
    Gas in a model's ``extra`` terms, such as `~igmtrans.HostAbsorber`, is left out.

    Parameters
    ----------
    sightlines : Sightlines
        The sample.
    bins : int, optional
        The number of equal bins from z = 0 to the furthest source.
    tau_min : float, optional
        The least Lyman-limit depth to count.
    label : str, optional
        The sample's entry in the legend.
    color : matplotlib colour, optional
        For the points and the curve.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    instance(sightlines, Sightlines, "sightlines")
    bins = _checks.count(bins, "bins")
    check_limit("max_grid_size", bins, "bins", "Lower bins")
    tau_min = _checks.parameter(tau_min, "tau_min", above=0)
    least = LIMIT_CROSS_SECTION * STRONG_COLUMN
    if sightlines._draw.keys is not None and tau_min < 0.999 * least:
        raise ValueError(
            f"Broadband sightlines list only absorbers with a depth above {least:.2g}, "
            f"but tau_min is {tau_min:g}. Raise it, or use a resolved model."
        )
    sources = np.sort(np.broadcast_to(sightlines.z_source, len(sightlines)))
    if not sources.any():
        raise ValueError("There is nothing to count: give sightlines to above z = 0.")
    edges = np.linspace(0, sources.max(), bins + 1)
    counts = np.histogram(sightlines.z[sightlines.tau >= tau_min], edges)[0]
    # The redshift path of all the sightlines, from z = 0 to each edge.
    ended = np.searchsorted(sources, edges)
    to_edge = np.append(0, np.cumsum(sources))[ended] + (sources.size - ended) * edges
    path = np.diff(to_edge)
    middle, distribution = (edges[:-1] + edges[1:]) / 2, sightlines.distribution
    fixed = distribution is not None and not distribution.is_random

    ax = _style.axes(ax)
    style = _style.main_style(ax, color)
    name = f"{len(sightlines):,} sightlines" if label is None else _style.literal(label)
    ax.plot(middle, counts / path, "o", ms=4, label=name, **style)
    if not fixed:
        error = np.sqrt(counts) * [[-1], [1]]
        ax.vlines(middle, *((counts + error) / path), color=style["color"])
    if distribution is not None and not fixed:
        z = np.linspace(0, edges[-1], 400)
        name = _style.literal(f"{type(distribution).__name__} model")
        incidence = distribution._incidence(z, tau_min)
        ax.plot(z, incidence, c=style["color"], lw=1, label=name)
    ax.set(
        xlabel="Absorber redshift",
        ylabel=rf"$dN/dz$ ($\tau_\mathrm{{LL}} \geq {tau_min:g}$)",
    )
    _style.legend(ax, "upper left")
    return ax
