"""The entry point: it runs a subcommand, and turns every ending into a status."""

import io
import os
import sys
from argparse import Namespace
from collections.abc import Sequence

import numpy as np

from .._transmission.presets import list_presets
from .._version import __version__
from . import colors_command, curve_flags, flags, scene, transmission_command
from .flags import Parser, UsageError
from .messages import brief_warnings, explain, heartbeat, say
from .report import aligned

# What a shell reports of a program that SIGINT or SIGPIPE ended.
_INTERRUPTED, _PIPE_CLOSED = 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with `argv`, or else ``sys.argv``; return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with brief_warnings():
            _run(argv)
        sys.stdout.flush()
    except BrokenPipeError:
        # Or else Python would fail again as it flushes on the way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except KeyboardInterrupt as stop:
        say(f"interrupted. {stop}")
        return _INTERRUPTED
    except Exception as error:
        say(f"error: {explain(error)}")
        return 2 if isinstance(error, UsageError) else 1
    return 0


def _run(argv: Sequence[str] | None) -> None:
    """Parse `argv`, and run its subcommand."""
    try:
        args = build_parser().parse_args(argv)
    except SystemExit:  # after --help or --version
        return
    if "run" not in args:
        raise UsageError("Give a command, as in 'igmtrans colors --z 3', or --help.")
    with heartbeat(scene.progress(args)):
        args.run(args)


def build_parser() -> Parser:
    """Return the parser of the whole command."""
    parser = Parser(
        prog="igmtrans",
        description="Transmission of the intergalactic medium, and its effect on "
        "the colours of galaxies.",
        epilog="Start with: igmtrans colors --z 3 --model calibrated2027",
    )
    parser.add_argument(
        "--version", action="version", version=f"igmtrans {__version__}"
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for module in (colors_command, transmission_command):
        module.register(commands)
    about = "list the bands that have names"
    filters = flags.add_command(commands, "filters", _list_filters, "[options]", about)
    curve_flags.add_folder_flag(filters.add_argument)
    about = "list the models of the IGM, with their ranges and references"
    flags.add_command(commands, "presets", _list_presets, "[-h]", about)
    return parser


def _list_filters(args: Namespace) -> None:
    """Print a table of the named bands, with their wavelengths in Å."""
    from .._inputs.filters import filter_table

    with curve_flags.data_folder(args):
        table = filter_table()
    rows = [["name", "pivot", "min", "max", "includes", "description"]]
    for entry in table:
        text, lengths = entry["description"], ["-"] * 3
        if entry["pivot"] is np.ma.masked:
            text += f" ({entry['source']})"
        else:
            lengths = [f"{entry[key]:.0f}" for key in ("pivot", "min", "max")]
        rows.append([entry["name"], *lengths, entry["includes"], text])
    print(aligned(rows, left=(0, 4, 5)))
    print(
        "\nWavelengths are in Angstrom; min and max bound the response above 1% of its"
        "\npeak. 'includes' is what a curve holds besides the filter itself. For any of"
        "\nthe Java program's 30 filters, original:NAME is its curve."
    )


def _list_presets(args: Namespace) -> None:
    """Print each preset's description, range of redshift and references."""
    for name, preset in list_presets().items():
        low, high = preset.calibrated_range
        print(f"{name}\n  {preset.description}")
        print(f"  Calibrated for sources at z = {low:g} to {high:g}")
        print(*(f"  {paper}" for paper in preset.references), sep="\n", end="\n\n")
