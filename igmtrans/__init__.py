"""Transmission of the intergalactic medium: sightlines, curves and colours."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from ._absorbers.fixed import FixedAbsorbers
from ._absorbers.forests import (
    Inoue2008Resolved,
    Inoue2014Resolved,
    PowerLaw,
    PowerLawForest,
)
from ._absorbers.lls import LLSDistribution
from ._absorbers.published import InoueIwata2008, Meiksin2006
from ._config import conf
from ._errors import DataNotFoundError, FileFormatError, IGMWarning, LimitError
from ._opacity.asada import AsadaCGM
from ._opacity.base import MeanTerm
from ._opacity.damping import DampingWing
from ._opacity.inoue import InoueContinuum, InoueForest
from ._opacity.madau import MadauContinuum, MadauForest
from ._opacity.meiksin import DiffuseIGM, MeiksinContinuum, MeiksinForest
from ._sightlines.containers import Sightline, Sightlines
from ._transmission.model import IGMTransmission
from ._transmission.presets import Preset, list_presets
from ._version import __version__

if _TYPE_CHECKING:
    from ._filters import list_filters, load_filter
    from ._photometry.photometer import Photometer, TemplateGrid
    from ._photometry.result import Photometry
    from ._spectra import bpass, load_spectrum, starburst99, vega

# These wait until they are used, because synphot takes a second to import.
_LAZY = {
    "Photometer": "_photometry.photometer",
    "Photometry": "_photometry.result",
    "TemplateGrid": "_photometry.photometer",
    "bpass": "_spectra",
    "list_filters": "_filters",
    "load_filter": "_filters",
    "load_spectrum": "_spectra",
    "starburst99": "_spectra",
    "vega": "_spectra",
}

__all__ = [
    "AsadaCGM",
    "DampingWing",
    "DataNotFoundError",
    "DiffuseIGM",
    "FileFormatError",
    "FixedAbsorbers",
    "IGMTransmission",
    "IGMWarning",
    "Inoue2008Resolved",
    "Inoue2014Resolved",
    "InoueContinuum",
    "InoueForest",
    "InoueIwata2008",
    "LLSDistribution",
    "LimitError",
    "MadauContinuum",
    "MadauForest",
    "MeanTerm",
    "Meiksin2006",
    "MeiksinContinuum",
    "MeiksinForest",
    "Photometer",
    "Photometry",
    "PowerLaw",
    "PowerLawForest",
    "Preset",
    "Sightline",
    "Sightlines",
    "TemplateGrid",
    "__version__",
    "bpass",
    "conf",
    "list_filters",
    "list_presets",
    "load_filter",
    "load_spectrum",
    "starburst99",
    "vega",
]


def __dir__() -> list[str]:
    return __all__


if not _TYPE_CHECKING:  # so that type checkers still catch a misspelt name

    def __getattr__(name: str) -> object:
        if name == "plot":
            return _import_module(".plot", __name__)
        if name not in _LAZY:
            raise AttributeError(f"module 'igmtrans' has no attribute {name!r}")
        return getattr(_import_module(f".{_LAZY[name]}", __name__), name)
