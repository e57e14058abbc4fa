"""The entry point: it runs a subcommand, and turns every ending into a status."""

import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from .._errors import IGMWarning
from .._version import __version__
from . import colors_command, listings, scene, transmission_command
from .flags import Parser, UsageError
from .heartbeat import heartbeat
from .messages import explain, has_remedy, say

# What a shell reports of a program that SIGINT or SIGPIPE ended.
_INTERRUPTED, _PIPE_CLOSED = 130, 141
_HIGH_REDSHIFTS = "mask_redshifts"


def build_parser() -> Parser:
    """Return the parser of the whole command."""
    parser = Parser(
        prog="igmtrans",
        description="Transmission of the intergalactic medium, and its effect on "
        "the colours of galaxies.",
        epilog="Start with: igmtrans colors --z 3",
    )
    parser.add_argument(
        "--version", action="version", version=f"igmtrans {__version__}"
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for module in (colors_command, transmission_command, listings):
        module.register(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with `argv`, or else ``sys.argv``; return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _brief_warnings():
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
    try:
        args = build_parser().parse_args(argv)
    except SystemExit:  # after --help or --version
        return
    if "run" not in args:
        raise UsageError("Give a command, as in 'igmtrans colors --z 3', or --help.")
    with heartbeat(scene.progress(args)):
        args.run(args)


@contextmanager
def _brief_warnings() -> Iterator[None]:
    """Show each warning once, on one line."""
    shown: set[str] = set()

    def show(message: Warning | str, *where: Any, **more: Any) -> None:
        text = message if isinstance(message, str) else explain(message)
        # The catalogue's reader and the photometer may doubt the same redshifts.
        topic = _HIGH_REDSHIFTS if has_remedy(message, _HIGH_REDSHIFTS) else text
        if topic not in shown:
            shown.add(topic)
            say(f"warning: {text}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", IGMWarning)
        warnings.showwarning = show
        yield
