"""What a run shows to people: its settings, its summary and its figure.

Figures go straight to a file, and so need no display.
"""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._readers.table import counted
from .._sightlines.containers import Sightlines
from .flags import UsageError
from .messages import blame, printable
from .scene import Grid, Scene

if TYPE_CHECKING:
    from astropy.table import Table

    from .._photometry.photometer import Photometer
    from .._photometry.result import Photometry


_COLUMNS = {
    "intrinsic": "no IGM",
    "mean": "mean",
    "std": "scatter",
    "p16": "16%",
    "p50": "50%",
    "p84": "84%",
    "of_mean_flux": "mean flux",
    "n_opaque": "opaque",
}
_SINGLE_COLUMNS = {"intrinsic": "no IGM", "of_mean_flux": "with IGM"}
_TITLES = {"color": "Colours", "k": "IGM k-corrections", "mag": "Magnitudes"}
_NOTES = """\
mean, scatter: of the magnitudes, leaving out the sightlines counted as opaque
mean flux: the value for the flux averaged over all sightlines, as in a stack"""

_FIGURE_FORMATS = (".png", ".pdf", ".svg")
_WIDE, _NARROW = 6.6, 4.6  # inches
_PERCENTILES = ("p16", "p50", "p84")


def aligned(rows: Sequence[Sequence[str]], left: Sequence[int] = (0,)) -> str:
    """Return `rows` as text, aligned to the right but for the columns in `left`."""
    texts = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if i in left else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in texts
    )


def settings(
    args: Namespace, scene: Scene, n: int | None, seed: int | None
) -> Iterator[tuple[str, str]]:
    """Yield the facts of a run over `n` sightlines, each under a heading."""
    z, model = scene.z, scene.model
    yield "Redshift", _describe_redshifts(scene)
    if skipped := np.ma.count_masked(z):
        yield "Skipped", f"{skipped:,} of {z.size:,} rows, which have no redshift"
    if args.replay and model.absorbers is None and model._gas.random_terms:
        yield "Absorbers", f"none; the random terms are replayed from {args.replay}"
    elif args.replay:
        yield "Absorbers", f"replayed from {args.replay}"
    elif args.fixed_absorbers:
        yield "Absorbers", f"fixed, from {args.fixed_absorbers}"
    else:
        yield "Absorbers", repr(model.absorbers) if model.absorbers else "none drawn"
    yield "Mean terms", ", ".join(map(repr, model._gas.terms)) or "none"
    if model.proximity is not None:
        yield "Proximity", repr(model.proximity)
    if model._gas.random_terms:
        yield "Random terms", ", ".join(map(repr, model._gas.random_terms))
    if n is not None and (scene.is_random or args.replay):
        count = f"{n - skipped:,}"
        if scene.is_listed:
            count = f"{n // z.size:,} at each redshift"
        yield "Sightlines", count if seed is None else f"{count}, seed {seed}"


def _describe_redshifts(scene: Scene) -> str:
    """Return the sources' redshifts as text: each one, or a catalogue's range."""
    z = scene.z
    if scene.is_listed or not np.ndim(z):
        return " ".join(f"{item:.15g}" for item in np.atleast_1d(z))
    text = f"{counted(np.ma.count(z), 'source')} from {z.min():g} to {z.max():g}"
    if scene.catalog and scene.catalog.column:
        text += f", in column {scene.catalog.column!r}"
    return text


def heading(args: Namespace, scene: Scene, result: "Photometry", n: int) -> str:
    """Return the lines that say what the photometry of `n` sightlines is of."""
    meta = result.meta
    system = result.system + (f" ({meta['vega']['name']})" if args.vega else "")
    rows = [
        ("Spectrum", meta["spectrum"]["name"]),
        *settings(args, scene, n, result.seed),
        ("Magnitudes", f"{system}, at the distance in {meta['cosmology']}"),
    ]
    return aligned(rows, left=(0, 1))


def summary(
    scene: Scene, result: "Photometry", pairs: Sequence[tuple[int, int]]
) -> str:
    """Return `Photometry.summary` as text, for each redshift that ``--z`` lists."""
    from .._photometry.result import forest_note

    if scene.is_listed:
        tables = zip(scene.z, _summaries_by_redshift(scene, result, pairs), strict=True)
        blocks = [
            _summary_text(table, scene.has_spread, f"z = {z:g}") for z, table in tables
        ]
    else:
        blocks = [_summary_text(result.summary(pairs), scene.has_spread)]
    notes = []
    if scene.has_spread:
        notes.append(_NOTES)
    if np.ndim(scene.z) and not scene.is_listed:
        notes.append("The statistics are over all sources, whatever their redshifts.")
    if note := forest_note(result):
        notes.append(note)
    if notes:
        blocks.append("\n".join(notes))
    return "\n\n".join(blocks)


def _summaries_by_redshift(
    scene: Scene, result: "Photometry", pairs: Sequence[tuple[int, int]]
) -> list["Table"]:
    """Return the statistics at each listed redshift, whose rows follow one another."""
    size = len(result) // scene.z.size
    return [result[i : i + size].summary(pairs) for i in range(0, len(result), size)]


def _summary_text(table: "Table", spread: bool, corner: str = "") -> str:
    """Lay a summary out; with no `spread`, it has one value for each quantity."""
    columns = _COLUMNS if spread else _SINGLE_COLUMNS
    rows = [[corner, *columns.values()]]
    for kind, title in _TITLES.items():
        entries = [row for row in table if row["quantity"].startswith(f"{kind} ")]
        if entries:
            rows.append([title] + [""] * len(columns))
        for entry in entries:
            name = entry["quantity"].removeprefix(f"{kind} ")
            texts = [
                format(entry[c], "," if c == "n_opaque" else "z.3f") for c in columns
            ]
            rows.append([f"  {name}", *texts])
    return aligned(rows)


def check_figure(name: str) -> None:
    """Refuse a figure that could not be made."""
    if Path(name).suffix.lower() not in _FIGURE_FORMATS:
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
    return spectrum, n_colors > 0 and (scene.has_spread or scene.is_listed)


def save_colors_figure(
    args: Namespace,
    scene: Scene,
    photometer: "Photometer",
    result: "Photometry",
    pairs: Sequence[tuple[int, int]],
) -> None:
    """Save the spectrum among its filters, beside the cumulative colours."""
    from .. import plot

    spectrum, spread = color_panels(scene, len(pairs))
    figure, axes = _new_figure([_WIDE, _NARROW] if spectrum and spread else [_WIDE])
    if spectrum:
        plot.spectrum(photometer, scene.z, ax=axes[0])
    if scene.is_listed:
        _draw_tracks(scene, result, pairs, axes[-1])
    elif spread:
        for a, b in pairs:
            label = f"{result.bands[a]} − {result.bands[b]}"
            plot.color_cdf(result, a, b, label=label, ax=axes[-1])
        if len(pairs) > 1:
            axes[-1].set_xlabel(f"Colour ({result.system} mag)")
    title = printable(result.meta["spectrum"]["name"])
    if not np.ndim(scene.z):
        title += f" at z = {scene.z:g}"
    if scene.is_listed and scene.has_spread:
        title += f": {len(result) // scene.z.size:,} sightlines at each redshift"
    elif spread and not scene.is_listed:
        title += f": {len(result) - np.ma.count_masked(scene.z):,} sightlines"
    figure.suptitle(title, parse_math=False)
    _save_figure(args, figure)


def _draw_tracks(
    scene: Scene, result: "Photometry", pairs: Sequence[tuple[int, int]], ax: Any
) -> None:
    """Draw each colour's median against redshift, with bars from 16% to 84%."""
    from ..plot._style import legend_above, literal

    tables = _summaries_by_redshift(scene, result, pairs)
    order = np.argsort(scene.z)
    for index, (a, b) in enumerate(pairs):
        rows = [tables[i][len(result.bands) + index] for i in order]
        values = np.array([[row[key] for row in rows] for key in _PERCENTILES])
        low, median, high = np.where(np.isfinite(values), values, np.nan)
        label = literal(f"{result.bands[a]} − {result.bands[b]}")
        bars = [median - low, high - median]
        ax.errorbar(scene.z[order], median, bars, fmt="o-", capsize=3, label=label)
    ax.set(xlabel="Source redshift", ylabel=f"Colour ({result.system} mag)")
    legend_above(ax)


def save_transmission_figure(
    args: Namespace,
    scene: Scene,
    sightlines: Sightlines | None,
    grid: Grid,
    sample_mean: np.ndarray | None,
) -> None:
    """Save the exact mean, with the spread of any sightlines."""
    from .. import plot
    from ..plot._style import legend_above

    figure, (ax,) = _new_figure([8])
    if scene.is_listed:
        for z in scene.z:
            label = f"mean at z = {z:g}"
            plot.transmission(scene.model, z, edges=grid.edges, n=0, label=label, ax=ax)
        _save_figure(args, figure)
        return
    source, n = (scene.z, 0) if sightlines is None else (sightlines, None)
    name = None
    if not scene.has_own_mean:
        name = f"mean for {type(scene.model.absorbers).__name__}, not for this file"
    plot.transmission(scene.model, source, edges=grid.edges, n=n, label=name, ax=ax)
    if sightlines is not None and sample_mean is not None:
        label = f"mean of {len(sightlines):,} sightlines"
        ax.plot(
            grid.wavelength.value, sample_mean, c="#D55E00", lw=1, zorder=4, label=label
        )
        legend_above(ax)
    _save_figure(args, figure)


def _new_figure(widths: list[float]) -> tuple[Any, Any]:
    """Return a figure and its row of axes, which are `widths` inches wide."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(sum(widths), 4.4), layout="constrained")
    rows = figure.subplots(1, len(widths), width_ratios=widths, squeeze=False)
    return figure, rows[0]


def _save_figure(args: Namespace, figure: Any) -> None:
    """Write a figure to the file of ``--plot``, whole or not at all."""
    from .._saving.files import atomic

    with blame("--plot"), atomic(args.plot, bool(args.overwrite)) as scratch:
        figure.savefig(scratch, format=Path(args.plot).suffix[1:].lower(), dpi=150)
