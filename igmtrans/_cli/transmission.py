"""``igmtrans transmission``: curves of transmission against wavelength."""

import sys
from argparse import Namespace
from typing import Any

import numpy as np

from .._sightlines.containers import Sightlines
from .._sightlines.origin import Origin
from .._version import __version__
from . import flags, grid, model, outputs, report
from . import scene as scenes
from .messages import blame, printable
from .scene import Scene

_BLUE, _RED = 700, 1300  # Å, in the source's frame


def register(commands: Any) -> None:
    """Add the subcommand."""
    parser = flags.add_command(
        commands,
        "transmission",
        run,
        "(--z Z | --replay FILE) [options]",
        "the exact mean transmission, or that of sightlines",
    )
    n_help = "draw this many sightlines (default: none, for the exact mean)"
    scenes.add_flags(parser, n_help).add_argument(
        "--average", nargs=0, help="write the mean of the sightlines, rather than each"
    )
    add = parser.add_argument_group("wavelengths").add_argument
    grid.add_flags(add, f"{_BLUE}AA times 1 + z", f"{_RED}AA times 1 + z")
    outputs.add_flags(parser, "the table rather than print it")
    model.add_flags(parser)


def run(args: Namespace) -> None:
    """Do what the flags ask."""
    scene = scenes.build(args)
    sampled = bool(args.n or args.replay)
    if not sampled:
        unused = ["--seed", "--average", "--save-sightlines", *scenes.PROGRESS]
        flags.refuse(args, unused, "has no effect on the exact mean, which has no --n")
    if args.neutral_fraction is None:
        flags.refuse(args, ["--cosmology"], "has no effect without a damping wing")
    low, high = _BLUE * (1 + np.min(scene.z)), _RED * (1 + np.max(scene.z))
    # Rounded, or 1300 * 4.2 would reach the next Å.
    wavelengths = grid.Grid.of(args, round(low, 6), round(high, 6))
    outputs.check(args)

    lines = scene.sightlines() if sampled else None
    if lines is None:
        what, values = "exact mean", wavelengths.transmission(scene.model, scene.z)
    else:
        what = "mean of the sightlines" if args.average else "each sightline"
        show = scenes.progress(args)
        values = wavelengths.sampled(scene.model, lines, bool(args.average), show)
    where = "at each wavelength"
    if model.is_resolved(scene.model):
        where = "averaged over the pixel centred on each wavelength"

    outputs.save(args, "--save-sightlines", lines)
    if args.output:
        _save(args, scene, lines, wavelengths, values, f"{what}, {where}")
    else:
        _print(args, scene, lines, wavelengths, values, f"{what}, {where}")


def _save(
    args: Namespace,
    scene: Scene,
    lines: Sightlines | None,
    wavelengths: grid.Grid,
    values: np.ndarray,
    meaning: str,
) -> None:
    from astropy.table import Table

    from .._storage import tables

    origin = Origin(model=scene.model)
    if lines is not None:
        origin = Origin(lines.seed, lines.distribution, scene.model)
    record = origin.record() | {
        "z": np.asarray(scene.z).tolist(),
        "n": None if lines is None else len(lines),
        "replay": args.replay,
        "transmission": meaning,
        "references": list(scene.model.references),
    }
    # One column of vectors, since FITS allows only 999 columns.
    columns = {"wavelength": wavelengths.wavelength, "transmission": values.T}
    table = Table(columns, meta=tables.header(record), copy=False)
    with blame("--output"):
        tables.write_table(table, "Transmission", args.output, bool(args.overwrite))


def _print(
    args: Namespace,
    scene: Scene,
    lines: Sightlines | None,
    wavelengths: grid.Grid,
    values: np.ndarray,
    meaning: str,
) -> None:
    drawn = (None, None) if lines is None else (len(lines), lines.seed)
    print(f"# igmtrans {__version__}")
    for title, text in report.setting(args, scene, *drawn):
        print(f"# {title}: {printable(text)}")
    print(f"# Columns: observed wavelength in Angstrom, then transmission: {meaning}")
    rows = np.atleast_2d(values).T
    for wave, row in zip(wavelengths.wavelength.value, rows, strict=True):
        sys.stdout.write(" ".join(map(repr, [float(wave), *row.tolist()])) + "\n")
