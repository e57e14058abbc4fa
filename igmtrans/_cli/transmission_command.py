"""``igmtrans transmission``: curves of transmission against wavelength."""

import math
import sys
from argparse import Namespace
from typing import Any

import numpy as np

from .._sightlines.containers import Sightlines
from .._sightlines.origin import Origin
from .._version import __version__
from . import flags, model_flags, outputs, report
from . import scene as scenes
from .messages import blame, printable
from .scene import Grid, Scene

_BLUE, _RED = 700, 1300  # Å, in the source's frame
_BROADBAND_STEP = 12.2  # Å in that frame: 3,000 km/s at Lyman alpha


def register(commands: Any) -> None:
    """Add the subcommand."""
    parser = flags.add_command(
        commands,
        "transmission",
        run,
        "(--z Z [Z ...] | --replay FILE) [options]",
        "the exact mean transmission, or that of sightlines",
    )
    n_help = "draw this many sightlines (default: none, for the exact mean)"
    scenes.add_flags(parser, n_help).add_argument(
        "--average", nargs=0, help="write the mean of the sightlines, rather than each"
    )
    add = parser.add_argument_group("wavelengths").add_argument
    step = "1AA, or about 3,000 km/s for broadband sightlines"
    scenes.add_grid_flags(add, f"{_BLUE}AA times 1 + z", f"{_RED}AA times 1 + z", step)
    outputs.add_flags(parser, "the table rather than print it")
    model_flags.add_flags(parser)
    parser.shorten_help(
        "--z --model --n --seed --average --min-wavelength --max-wavelength --step "
        "--output --plot",
        "--z 3 --model calibrated2027 --plot mean.png",
    )


def run(args: Namespace) -> None:
    """Do what the flags ask."""
    scene = scenes.build(args)
    _check(args, scene)
    low, high = _BLUE * (1 + np.min(scene.z)), _RED * (1 + np.max(scene.z))
    # Rounded, or 1300 * 4.2 would reach the next Å.
    wavelengths = Grid.of(args, round(low, 6), round(high, 6), _step(args, scene))
    outputs.check(args)

    sightlines = scene.sightlines() if args.n or args.replay else None
    values = (
        _values(args, scene, sightlines, wavelengths) if _needs_values(args) else None
    )
    outputs.save(args, "--save-sightlines", sightlines)
    if args.output and values is not None:
        _save(args, scene, sightlines, wavelengths, values)
    if args.plot:
        sample_mean = values if args.average else None
        report.save_transmission_figure(
            args, scene, sightlines, wavelengths, sample_mean
        )

    drawn = (None, None) if sightlines is None else (len(sightlines), sightlines.seed)
    settings = list(report.settings(args, scene, *drawn))
    if args.output or args.plot or values is None:
        print(report.aligned(settings, left=(0, 1)))
    else:
        columns = (
            f"observed wavelength (Angstrom), transmission ({_meaning(args, scene)})"
        )
        _print([*settings, ("Columns", columns)], wavelengths, values)


def _step(args: Namespace, scene: Scene) -> float:
    """Return the default step in Å, on which the model's sightlines hold."""
    if (args.n or args.replay) and scene.model._gas.is_broadband:
        return math.ceil(_BROADBAND_STEP * (1 + np.max(scene.z)))
    return 1.0


def _needs_values(args: Namespace) -> bool:
    """Tell whether the table is wanted; a figure alone draws its own few curves."""
    return bool(args.output or args.average or not args.plot)


def _check(args: Namespace, scene: Scene) -> None:
    """Refuse flags that do not go together."""
    if not (args.n or args.replay):
        unused = ["--seed", "--average", "--save-sightlines", *scenes.PROGRESS_FLAGS]
        flags.refuse(args, unused, "has no effect on the exact mean, without --n")
    if not _needs_values(args):
        flags.refuse(args, scenes.PROGRESS_FLAGS, "has no effect with --plot alone")
    users = ["--neutral-fraction", "--patchy-neutral-fraction", "--quasar-m1450"]
    if not flags.given(args, users):
        why = "has no effect without a damping wing or --quasar-m1450"
        flags.refuse(args, ["--cosmology"], why)
    if scene.is_listed:
        flags.refuse(args, ["--average"], "would mix the redshifts. Give one --z")
    if np.ndim(scene.z) and (args.n or args.replay):
        flags.refuse(args, ["--plot"], "needs sightlines at a single redshift")


def _values(
    args: Namespace, scene: Scene, sightlines: Sightlines | None, wavelengths: Grid
) -> np.ndarray:
    """Return the transmission to write, as (wavelengths,) or (curves, wavelengths)."""
    if sightlines is None and scene.is_listed:
        return np.array([wavelengths.transmission(scene.model, z) for z in scene.z])
    if sightlines is None:
        return wavelengths.transmission(scene.model, scene.z)
    show = scenes.progress(args)
    return wavelengths.sampled(scene.model, sightlines, bool(args.average), show)


def _meaning(args: Namespace, scene: Scene) -> str:
    """Say what the values are."""
    what = "exact mean"
    if args.n or args.replay:
        what = "mean of the sightlines" if args.average else "each sightline"
    if scene.is_listed:
        what += " for each redshift in turn"
    if scene.model._gas.forest_varies:
        return f"{what}, averaged over the pixel centred on each wavelength"
    return f"{what}, at each wavelength"


def _save(
    args: Namespace,
    scene: Scene,
    sightlines: Sightlines | None,
    wavelengths: Grid,
    values: np.ndarray,
) -> None:
    """Write the table of `_values` to ``--output``, with a record of the run."""
    from astropy.table import Table

    from .._saving import container

    origin = Origin(model=scene.model)
    if sightlines is not None:
        origin = sightlines._origin.seen_through(scene.model)
    record = origin.record() | {
        "z": np.asarray(scene.z).tolist(),
        "n": None if sightlines is None else len(sightlines),
        "replay": args.replay,
        "transmission": _meaning(args, scene),
        "references": list(scene.model.references),
    }
    # One column of vectors, since FITS allows only 999 columns.
    columns = {"wavelength": wavelengths.wavelength, "transmission": values.T}
    table = Table(columns, meta=container.header(record), copy=False)
    with blame("--output"):
        container.write_table(table, "Transmission", args.output, bool(args.overwrite))


def _print(
    settings: list[tuple[str, str]], wavelengths: Grid, values: np.ndarray
) -> None:
    """Print the `settings` as comments, and then a row for each wavelength."""
    print(f"# igmtrans {__version__}")
    for title, text in settings:
        print(f"# {title}: {printable(text)}")
    rows = np.atleast_2d(values).T
    for wave, row in zip(wavelengths.wavelength.value, rows, strict=True):
        sys.stdout.write(" ".join(map(repr, [float(wave), *row.tolist()])) + "\n")
