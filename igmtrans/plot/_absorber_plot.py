"""Counts of absorbers against redshift."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from .. import _checks
from .._absorbers.forest_table import THICK_COLUMN
from .._absorbers.hydrogen import LIMIT_CROSS_SECTION
from .._absorbers.population import Population
from .._analysis.arguments import instance
from .._sightlines.containers import Sightlines, bundle_of
from . import _style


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
    tau_min = _checks.parameter(tau_min, "tau_min", above=0)
    least = LIMIT_CROSS_SECTION * THICK_COLUMN
    if bundle_of(sightlines).draw.keys is not None and tau_min < 0.999 * least:
        raise ValueError(
            f"Broadband sightlines list only absorbers with a depth above {least:.2g}, "
            f"but tau_min is {tau_min:g}. Raise it, or use a resolved model."
        )
    sources = np.broadcast_to(sightlines.z_source, len(sightlines))
    if not sources.any():
        raise ValueError("There is nothing to count: give sightlines to above z = 0.")
    edges = np.linspace(0, sources.max(), bins + 1)
    counts = np.histogram(sightlines.z[sightlines.tau >= tau_min], edges)[0]
    path = np.diff([np.minimum(sources, edge).sum() for edge in edges])
    middle, law = (edges[:-1] + edges[1:]) / 2, sightlines.distribution
    fixed = _style.is_fixed(law)

    ax = _style.axes(ax)
    style = _style.main_style(ax, color)
    name = f"{len(sightlines):,} sightlines" if label is None else _style.literal(label)
    ax.plot(middle, counts / path, "o", ms=4, label=name, **style)
    if not fixed:
        error = np.sqrt(counts) * [[-1], [1]]
        ax.vlines(middle, *((counts + error) / path), color=style["color"])
    if law is not None and not fixed:
        z = np.linspace(0, edges[-1], 400)
        name = _style.literal(f"{type(law).__name__} formula")
        incidence = Population(law).incidence(z, tau_min)
        ax.plot(z, incidence, c=style["color"], lw=1, label=name)
    ax.set(
        xlabel="Absorber redshift", ylabel=f"dN/dz of absorbers with τ ≥ {tau_min:g}"
    )
    _style.legend(ax, "upper left")
    return ax
