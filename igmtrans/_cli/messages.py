"""What the command writes to stderr: errors, warnings and signs of life.

The library's errors and warnings are reworded from their parts, so that they name flags
in place of Python arguments.
"""

import sys
import threading
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stderr
from contextvars import ContextVar
from typing import Any, TextIO

import astropy.units as u

from .._errors import Argument, IGMWarning, Part, Remedy, parts_of

# By the key of each `Remedy`, what to do from a shell instead.
ADVICE = {
    "helium": "Use --model calibrated2027",
    "data_folder": "Set --data-folder or IGMTRANS_DATA",
    "give_z": "Give it with --z",
    "mask_redshifts": "correct it, or in a catalogue blank it and add --skip-bad",
    "overwrite": "add --overwrite",
    "own_reader": "Save the spectrum as a table of wavelength and flux first",
    "raise_limit": "",
    "read_EscapeFraction": "Give a file of --save-sightlines",
    "read_Photometry": "Give a file of --save-sightlines",
    "read_Selection": "Give a file of --save-sightlines",
    "read_Sightlines": "Give it to --replay",
    "simulate": "Lower --n, or ask for no output that needs every absorber",
    "stream": "Use --stream",
    "work_in_parts": "Use a larger --step, a lower --n, or --average",
    "write_Photometry": "--output or --stream",
    "write_Sightlines": "--save-sightlines",
}

# Arguments that mean the same flag wherever the command meets them.
_FLAGS = {
    "bad": "--spectrum-bad",
    "chunk_size": "--chunk-size",
    "n": "--n",
    "outside": "--spectrum-outside",
    "rng": "--seed",
    "workers": "--workers",
    "z": "--z",
}
_SWITCHES = ("--skip-bad",)  # flags that take no value
_flags: ContextVar[Mapping[str, str]] = ContextVar("flags", default=_FLAGS)

# The seconds of silence that `heartbeat` allows: more than between lines of progress.
SILENCE = 12.0
# The key of the advice on redshifts that look like flags.
_HIGH_REDSHIFTS = "mask_redshifts"


class _Reworded(Exception):
    """An error whose message already names its flag."""


def printable(text: object) -> str:
    """Escape whatever in a user's text would break a line or steer a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def say(text: str) -> None:
    """Write one line to stderr."""
    print("igmtrans:", printable(" ".join(text.split())), file=sys.stderr)


def explain(error: BaseException) -> str:
    """Return the message of an error or warning, with advice that suits a shell."""
    if isinstance(error, OSError) and error.strerror:
        place = f"{error.filename}: " if error.filename else ""
        return f"{place}{error.strerror}."
    if isinstance(error, MemoryError):
        return "Out of memory. Lower --n, or use --stream."
    text = "".join(map(_reword, parts_of(error)))
    if isinstance(error, ArithmeticError | LookupError | AttributeError) or not text:
        return f"Unexpected {type(error).__name__}: {text}. Please report this."
    return text


def _has_remedy(message: Warning | str, key: str) -> bool:
    """Tell whether a warning gives the advice that has this `key`."""
    parts = () if isinstance(message, str) else parts_of(message)
    return any(isinstance(part, Remedy) and part.key == key for part in parts)


def _reword(part: Part) -> str:
    """Return one part of a message as a user of the shell should read it."""
    if isinstance(part, Remedy):
        return ADVICE.get(part.key, part.text)
    if not isinstance(part, Argument) or part.name not in _flags.get():
        return str(part)
    flag = _flags.get()[part.name]
    if part.value is None or part.value is ... or flag in _SWITCHES:
        return flag
    return f"{flag} {_as_typed(part.value)}"


def _as_typed(value: object) -> str:
    """Spell an argument's value as it would follow its flag."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, tuple | list):
        return " ".join(map(_as_typed, value))
    if isinstance(value, u.Quantity):
        return f"{value.value:g}{value.unit}".replace(" ", "")
    return repr(value)


@contextmanager
def blame(
    flag: str = "", names: Mapping[str, str] | None = None, hint: str = ""
) -> Iterator[None]:
    """Attribute errors to a `flag`, and spell the `names` of arguments as flags.

    The `hint` follows an error that names one of them.
    """
    names = names or {}
    token = _flags.set({**_flags.get(), **names})
    try:
        yield
    except (ValueError, TypeError, OSError) as error:
        text = explain(error)
        if flag and not text.startswith("--"):
            text = f"{flag}: {text}"
        arguments = (p.name for p in parts_of(error) if isinstance(p, Argument))
        if hint and any(name in names for name in arguments):
            text = f"{text} ({hint})"
        raise _Reworded(text) from error
    finally:
        _flags.reset(token)


@contextmanager
def brief_warnings() -> Iterator[None]:
    """Show each warning once, on one line."""
    shown: set[str] = set()

    def show(message: Warning | str, *where: Any, **more: Any) -> None:
        text = message if isinstance(message, str) else explain(message)
        # The catalogue's reader and the photometer may doubt the same redshifts.
        topic = _HIGH_REDSHIFTS if _has_remedy(message, _HIGH_REDSHIFTS) else text
        if topic not in shown:
            shown.add(topic)
            say(f"warning: {text}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", IGMWarning)
        warnings.showwarning = show
        yield


class _WatchedStream:
    """A stream that remembers when it was last written to."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self.last_write, self.is_mid_line = time.monotonic(), False

    def write(self, text: str) -> int:
        if text:
            self.last_write, self.is_mid_line = time.monotonic(), text[-1] != "\n"
        return self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def heartbeat(show: bool | None) -> Iterator[None]:
    """Break any long silence on stderr; with `show` None, only on a terminal."""
    if show is None:
        show = bool(sys.stderr and sys.stderr.isatty())
    if not show:
        yield
        return
    stream: Any = _WatchedStream(sys.stderr)
    start, done = time.monotonic(), threading.Event()

    def watch() -> None:
        while not done.wait(SILENCE / 10):
            now = time.monotonic()
            if now - stream.last_write >= SILENCE:
                fresh = "\n" if stream.is_mid_line else ""
                stream.write(f"{fresh}still working after {now - start:.0f} s\n")
                stream.flush()

    thread = threading.Thread(target=watch, daemon=True)
    with redirect_stderr(stream):
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
