"""Our own exceptions and warning, and messages whose parts are data."""

from typing import Any, NamedTuple, TypeVar

from astropy.utils.exceptions import AstropyUserWarning


class FileFormatError(ValueError):
    """A file cannot be read, or is ambiguous; the message says how to fix it."""


class DataNotFoundError(FileNotFoundError):
    """A file of the 2011 data set is neither in a local folder nor downloadable."""


class LimitError(ValueError):
    """A request is past one of the limits in `igmtrans.conf`."""


class IGMWarning(AstropyUserWarning):
    """A result was computed, but perhaps not from what you meant."""


class Argument(NamedTuple):
    """An argument that a message names, which the command spells as its flag.

    It reads ``name``; with a `value`, ``name=value``; and with ``...``, ``name=``.
    """

    name: str
    value: Any = None

    def __str__(self) -> str:
        if self.value is None:
            return self.name
        return f"{self.name}={'' if self.value is ... else repr(self.value)}"


class Remedy(NamedTuple):
    """Advice for a Python user, and a `key` by which the command finds its own."""

    key: str
    text: str

    def __str__(self) -> str:
        return self.text


Part = str | Argument | Remedy
Error = TypeVar("Error", bound=Exception)


def worded(kind: type[Error], *parts: Part) -> Error:
    """Return an error or warning whose message is the `parts` joined.

    It keeps them as ``parts``, with the name of the first `Argument` as ``argument``
    and the text of the first `Remedy` as ``remedy``.
    """
    error = kind("".join(map(str, parts)))
    arguments = (part.name for part in parts if isinstance(part, Argument))
    remedies = (part.text for part in parts if isinstance(part, Remedy))
    vars(error).update(
        parts=parts, argument=next(arguments, None), remedy=next(remedies, None)
    )
    return error


def parts_of(error: BaseException) -> tuple[Part, ...]:
    """Return the parts of any error's message."""
    return getattr(error, "parts", (str(error),))
