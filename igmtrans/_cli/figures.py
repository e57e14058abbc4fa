"""``--plot``: figures that go straight to a file, and so need no display."""

from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._saving.atomic import atomic
from .._sightlines.containers import Sightlines
from .flags import UsageError
from .grid import Grid
from .messages import blame, printable
from .scene import Scene

if TYPE_CHECKING:
    from .._photometry.photometer import Photometer
    from .._photometry.photometry_result import Photometry

_FORMATS = (".png", ".pdf", ".svg")


def check(name: str) -> None:
    """Refuse a figure that could not be made."""
    if Path(name).suffix.lower() not in _FORMATS:
        raise UsageError(
            f"--plot: cannot tell the format of {name}: end it in .png, .pdf or .svg."
        )
    try:
        import_module("igmtrans.plot")
    except ImportError as error:
        raise UsageError(f"--plot: {error}") from error


def color_panels(scene: Scene, n_colors: int) -> tuple[bool, bool]:
    """Tell whether there is a spectrum to show, and a distribution of colours."""
    # The spectrum is seen through the model's mean, so that must be the right one.
    spectrum = not np.ndim(scene.z) and scene.has_own_mean
    return spectrum, bool(n_colors) and scene.has_spread


def colors(
    args: Namespace,
    scene: Scene,
    camera: "Photometer",
    result: "Photometry",
    pairs: Sequence[tuple[int, int]],
) -> None:
    """Save the spectrum among its filters, beside the cumulative colours."""
    from .. import plot

    spectrum, spread = color_panels(scene, len(pairs))
    figure, axes = _figure([6.6] * spectrum + [4.6 if spectrum else 6.6] * spread)
    if spectrum:
        plot.spectrum(camera, scene.z, ax=axes[0])
    if spread:
        for a, b in pairs:
            label = f"{result.bands[a]} − {result.bands[b]}"
            plot.color_cdf(result, a, b, label=label, ax=axes[-1])
        if len(pairs) > 1:
            axes[-1].set_xlabel(f"Colour ({result.system} mag)")
    title = printable(result.meta["spectrum"]["name"])
    if not np.ndim(scene.z):
        title += f" at z = {scene.z:g}"
    if spread:
        title += f": {len(result):,} sightlines"
    figure.suptitle(title, parse_math=False)
    _save(args, figure)


def transmission(
    args: Namespace,
    scene: Scene,
    lines: Sightlines | None,
    grid: Grid,
    sample_mean: np.ndarray | None,
) -> None:
    """Save the exact mean, with the spread of any sightlines."""
    from .. import plot

    figure, (ax,) = _figure([8])
    source, n = (scene.z, 0) if lines is None else (lines, None)
    label = None
    if not scene.has_own_mean:
        label = f"mean for {type(scene.model.absorbers).__name__}, not for this file"
    plot.transmission(scene.model, source, edges=grid.edges, n=n, label=label, ax=ax)
    if lines is not None and sample_mean is not None:
        label = f"mean of {len(lines):,} sightlines"
        ax.plot(
            grid.wavelength.value, sample_mean, c="#D55E00", lw=1, zorder=4, label=label
        )
        ax.legend(loc="upper left", fontsize="small")
    _save(args, figure)


def _figure(widths: list[float]) -> tuple[Any, Any]:
    """Return a figure and its row of axes, which are `widths` inches wide."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(sum(widths), 4.4), layout="constrained")
    return figure, figure.subplots(1, len(widths), width_ratios=widths, squeeze=False)[
        0
    ]


def _save(args: Namespace, figure: Any) -> None:
    with blame("--plot"), atomic(args.plot, bool(args.overwrite)) as scratch:
        figure.savefig(scratch, format=Path(args.plot).suffix[1:].lower(), dpi=150)
