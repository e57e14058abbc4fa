"""The library's errors, reworded for someone who types flags."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

# Advice that only Python can follow, and what to do from a shell instead.
_ADVICE = {
    r"pass overwrite=True": "add --overwrite",
    r"Use simulate_chunks or simulate_to": "Use --stream",
    r"Use Photometer\.simulate, which does not keep them": (
        "Lower --n, or ask for no output that needs every absorber"
    ),
    r"Work in parts(, use sample_mean or a Photometer)?": (
        "Use a larger --step, a lower --n, or --average"
    ),
    r", or raise igmtrans\.conf\.\w+": "",
    r"Set IGMTRANS_DATA or igmtrans\.conf\.data_folder to": (
        "Set --data-folder or IGMTRANS_DATA to"
    ),
    r"Use Sightlines\.read": "Give it to --replay",
    r"holds Photometry\. Use Photometry\.read": "holds photometry, not sightlines",
    r"was not saved by Sightlines\.write": "was not saved by --save-sightlines",
    r"Give it as z=": "Give it with --z",
    r"Leave z out": "Leave --z out",
    r"^n must be": "--n must be",
    r"Raise chunk_size": "Raise --chunk-size",
}


class _Reworded(Exception):
    """An error whose message already names its flag."""


def printable(text: object) -> str:
    """Escape whatever in a user's text would break a line or steer a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def say(text: str) -> None:
    """Write one line to stderr."""
    print("igmtrans:", printable(" ".join(text.split())), file=sys.stderr)


def explain(error: Exception) -> str:
    """Return the message of an error, with advice that suits a shell."""
    text = str(error)
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: " * bool(error.filename) + f"{error.strerror}."
    elif isinstance(error, MemoryError):
        text = "Out of memory. Lower --n, or use --stream."
    elif isinstance(error, ArithmeticError | LookupError | AttributeError) or not text:
        text = f"Unexpected {type(error).__name__}: {text}. Please report this."
    for pattern, advice in _ADVICE.items():
        text = re.sub(pattern, advice, text)
    return text


@contextmanager
def blame(flag: str = "", names: dict[str, str] | None = None) -> Iterator[None]:
    """Attribute errors to a `flag`, and replace the `names` of arguments by flags."""
    try:
        yield
    except (ValueError, TypeError, OSError) as error:
        text = explain(error)
        for name, own in (names or {}).items():
            text = _rename(text, name, own)
        named = text.startswith("--") or not flag
        raise _Reworded(text if named else f"{flag}: {text}") from error


def _rename(text: str, name: str, flag: str) -> str:
    """Rewrite ``name=value`` as ``flag value``, and `name` where it is a subject."""

    def spell(match: re.Match[str]) -> str:
        example = match[1] or ""
        example = {"True": "yes", "False": "no"}.get(example, example)
        if example.startswith(("(", "[")):
            example = example[1:-1].replace(",", "")
        return f"{flag} {example}".rstrip()

    # Only these shapes, so that a file with such a word in its name keeps it.
    assignment = rf"(?<!\S){name}=(True|False|'[^']*'|\(.*?\)|\[.*?\]|(?=[ .]|$))"
    subject = rf"(^|(?<=redshift )){name}(?=( in \w+|, .*?,)? must )"
    return re.sub(subject, flag, re.sub(assignment, spell, text))
