"""What the figures share: axes, colours, labels and percentiles."""

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

from .. import _checks
from .._analysis.arguments import instance

# Okabe & Ito's colour-blind-safe palette, without its yellow, which is faint on white.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", ":", "-.")
WAVELENGTH = "Observed wavelength (Å)"
_MAIN = "igmtrans"


def axes(ax: Axes | None) -> Axes:
    """Return `ax`, or the axes of a new pyplot figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(layout="constrained")[1]
    return instance(ax, Axes, "ax")


def main_style(ax: Axes, color: Any, dashed: bool = False) -> dict[str, Any]:
    """Return the style of a call's one main line, by which later calls count it."""
    drawn = sum(str(line.get_gid()).startswith(_MAIN) for line in ax.lines)
    chosen = PALETTE[drawn % len(PALETTE)] if color is None else color
    style = {"color": chosen, "gid": f"{_MAIN}-{drawn}"}
    return style | ({"linestyle": DASHES[drawn % len(DASHES)]} if dashed else {})


def literal(text: object) -> str:
    """Return `text` in the form that matplotlib shows unchanged."""
    text = str(text)
    if mpl.rcParams["text.parse_math"]:
        text = text.replace("$", r"\$")
    # A legend leaves out any label that starts with an underscore.
    return "\N{ZERO WIDTH SPACE}" * text.startswith("_") + text


def legend(ax: Axes, loc: Any = "best", columns: int = 1) -> None:
    """Show everything on `ax` that has a label."""
    ax.legend(loc=loc, ncols=columns, fontsize="small", framealpha=0.85)


def percentile_pair(percentiles: Any) -> tuple[float, float]:
    """Check the lower and upper percentiles of a band."""
    pair = _checks.numbers(percentiles, "percentiles")
    if pair.shape != (2,) or not 0 <= pair[0] < pair[1] <= 100:
        raise ValueError(
            "percentiles must be two rising numbers from 0 to 100, such as (16, 84), "
            f"not {percentiles!r:.60}."
        )
    return pair[0], pair[1]


def share(flags: np.ndarray) -> str:
    """Word the share of `flags` that are set, never rounding to none or all."""
    percent = 100 * flags.mean()
    if 99.5 <= percent < 100:
        return "over 99%"
    return f"{percent:.0f}%" if percent >= 10 else f"{percent:.2g}%"
