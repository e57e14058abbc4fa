"""Text for people: what a run was, and the summary of its photometry."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._transmission.gas import gas_of
from .messages import printable
from .scene import Scene

if TYPE_CHECKING:
    from .._photometry.photometry_result import Photometry

_COLUMNS = {
    "intrinsic": "no IGM",
    "mean": "mean",
    "std": "scatter",
    "p16": "16%",
    "p50": "50%",
    "p84": "84%",
    "of_mean_flux": "mean flux",
}
_NOTES = """\
mean, scatter: of the magnitudes, leaving out the sightlines counted as opaque
mean flux: the value for the flux averaged over all sightlines, as in a stack"""


def aligned(rows: Sequence[Sequence[str]], left: Sequence[int] = (0,)) -> str:
    """Return a table of text whose columns, but for those in `left`, end in line."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if i in left else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in cells
    )


def setting(
    args: Namespace, scene: Scene, n: int | None, seed: int | None
) -> Iterator[tuple[str, str]]:
    """Yield the facts of a run over `n` sightlines, each under a heading."""
    z, model = scene.z, scene.model
    if np.ndim(z):
        column = f", in column {scene.column!r}" * bool(scene.column)
        yield "Redshift", f"{z.size:,} sources from {z.min():g} to {z.max():g}{column}"
    else:
        yield "Redshift", f"{z:.15g}"
    if args.replay:
        yield "Absorbers", f"replayed from {args.replay}"
    elif args.fixed_absorbers:
        yield "Absorbers", f"fixed, from {args.fixed_absorbers}"
    else:
        yield "Absorbers", repr(model.absorbers) if model.absorbers else "none drawn"
    yield "Mean terms", ", ".join(map(repr, gas_of(model).terms)) or "none"
    if n is not None and (scene.is_random or args.replay):
        yield "Sightlines", f"{n:,}" + f", seed {seed}" * (seed is not None)


def heading(args: Namespace, scene: Scene, result: "Photometry", n: int) -> str:
    """Return what the photometry of `n` sightlines is of."""
    meta = result.meta
    system = result.system + (f" ({meta['vega']['name']})" if args.vega else "")
    rows = [
        ("Spectrum", meta["spectrum"]["name"]),
        *setting(args, scene, n, result.seed),
        ("Magnitudes", f"{system}, at the distance in {meta['cosmology']}"),
    ]
    return aligned(rows, left=(0, 1))


def summary(
    result: "Photometry", pairs: Sequence[tuple[int, int]], spread: bool
) -> str:
    """Return `Photometry.summary` as text; with no `spread`, one value for each row."""
    columns = (
        _COLUMNS if spread else {"intrinsic": "no IGM", "of_mean_flux": "with IGM"}
    )
    titles = {"color": "Colours", "k": "IGM k-corrections", "mag": "Magnitudes"}
    table = result.summary(pairs)
    rows = [["", *columns.values(), *["opaque"] * spread]]
    for kind, title in titles.items():
        entries = [row for row in table if row["quantity"].startswith(f"{kind} ")]
        rows += [[title] + [""] * (len(rows[0]) - 1)] * bool(entries)
        for entry in entries:
            name = entry["quantity"].removeprefix(f"{kind} ")
            values = [f"{entry[column]:z.3f}" for column in columns]
            rows.append([f"  {name}", *values, *[f"{entry['n_opaque']:,}"] * spread])
    notes = f"\n\n{_NOTES}" * spread
    if np.ndim(result.z):
        notes += "\nThe statistics are over all sources, whatever their redshifts."
    return aligned(rows) + notes
