"""The fraction that a cut selects, against redshift."""

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.typing import ColorType

from .._analysis.arguments import instance
from .._analysis.selection_result import Selection
from . import _style

# The part of viridis that is dark enough to show on white.
_DARK_ENOUGH = 0.85


def completeness(
    selection: Selection,
    *,
    label: str | None = None,
    color: ColorType | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the fraction selected against redshift, with a line for each magnitude.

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
        band, unit = meta["brightness"]["band"], f"{meta['system']} mag"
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
    ax.set(xlabel="Source redshift", ylabel="Fraction selected", ylim=(-0.02, 1.02))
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
