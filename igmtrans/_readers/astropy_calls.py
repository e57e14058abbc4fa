"""Calling astropy's readers from any thread, without their warnings or errors."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from .._errors import FileFormatError, LimitError
from .raw_table import shown

# astropy swaps the process's warning filters as it works on a table or a unit. Two
# threads that do so at once can leave them swapped for good.
ASTROPY_LOCK = threading.RLock()

_thread = threading.local()


class _MatchesIfQuiet(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return getattr(_thread, "is_quiet", False)


class _InQuietThread(Warning, metaclass=_MatchesIfQuiet):
    """As the category of a filter, it matches every warning within `quietly`."""


@contextmanager
def quietly() -> Iterator[None]:
    """Hide this thread's warnings.

    ``catch_warnings`` would hide those of other threads too, and could do so for good.
    """
    if getattr(_thread, "is_quiet", False):
        yield
        return
    with ASTROPY_LOCK:
        warnings.simplefilter("ignore", _InQuietThread)
        filters = warnings.filters
        _thread.is_quiet = True
        try:
            yield
        finally:
            _thread.is_quiet = False
            with suppress(ValueError):  # another thread has reset the filters
                filters.remove(("ignore", None, _InQuietThread, None, 0))  # type: ignore[attr-defined]


@contextmanager
def parsing(label: str, kind: str) -> Iterator[None]:
    """Turn whatever astropy raises on a damaged file into one line of ours."""
    try:
        with quietly():  # units and values are checked later
            yield
    except (FileFormatError, LimitError):
        raise
    except Exception as error:
        reason = shown(" ".join(str(error).split()), 160)
        raise FileFormatError(f"{label} is not valid {kind}: {reason}.") from error
