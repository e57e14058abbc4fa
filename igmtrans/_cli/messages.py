"""The library's errors and warnings, worded from their parts for the shell."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

import astropy.units as u

from .._errors import Argument, Part, Remedy, parts_of
from .._readers.reading import Call

# By the key of each `Remedy`, what to do from a shell instead.
ADVICE = {
    "data_folder": "Set --data-folder or IGMTRANS_DATA",
    "fits_image": "Save the image as a table of wavelength and flux first",
    "give_z": "Give it with --z",
    "mask_redshifts": "correct it, or in a catalogue blank it and add --skip-bad",
    "overwrite": "add --overwrite",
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
    text = "".join(map(_word, parts_of(error)))
    if isinstance(error, ArithmeticError | LookupError | AttributeError) or not text:
        return f"Unexpected {type(error).__name__}: {text}. Please report this."
    return text


def has_remedy(message: Warning | str, key: str) -> bool:
    """Tell whether a warning gives the advice that has this `key`."""
    parts = () if isinstance(message, str) else parts_of(message)
    return any(isinstance(part, Remedy) and part.key == key for part in parts)


def _word(part: Part) -> str:
    if isinstance(part, Call):
        words = (
            f"{_word(g)} ..." if g.value is ... else _word(g) for g in part.guesses
        )
        return f" If that is right, add {' '.join(words)}"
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
