"""Transmission of the intergalactic medium: sightlines, curves and colours."""

from importlib import import_module
from typing import Any

from ._config import conf
from ._errors import DataNotFoundError, FileFormatError, IGMWarning, LimitError
from ._version import __version__

_LAZY = {
    "load_filter": "_filters",
    "list_filters": "_filters",
    "load_spectrum": "_spectra",
    "bpass": "_spectra",
    "starburst99": "_spectra",
    "vega": "_spectra",
}

__all__ = [
    "DataNotFoundError",
    "FileFormatError",
    "IGMWarning",
    "LimitError",
    "__version__",
    "conf",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'igmtrans' has no attribute {name!r}")
    return getattr(import_module(f".{_LAZY[name]}", __name__), name)
