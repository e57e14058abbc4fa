"""Transmission of the intergalactic medium: sightlines, curves and colours."""

import sys as _sys
from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from ._absorbers.base import Absorbers
from ._absorbers.fixed import FixedAbsorbers
from ._absorbers.lls import InoueIwata2008, LLSDistribution, Meiksin2006
from ._config import conf
from ._errors import DataNotFoundError, FileFormatError, IGMWarning, LimitError
from ._forest.base import ResolvedForest
from ._forest.broadband import BroadbandForest
from ._forest.calibrated import Calibrated2026, Calibrated2027
from ._forest.power_laws import (
    Inoue2008Resolved,
    Inoue2014Resolved,
    PowerLaw,
    PowerLawForest,
)
from ._forest.proximity import ProximityZone
from ._sightlines.containers import Sightline, Sightlines
from ._terms.asada import AsadaCGM
from ._terms.base import MeanTerm
from ._terms.damping_wing import DampingWing
from ._terms.helium import Helium
from ._terms.inoue import InoueContinuum, InoueForest
from ._terms.madau import MadauContinuum, MadauForest
from ._terms.meiksin import DiffuseIGM, MeiksinContinuum, MeiksinForest
from ._terms.random_term import RandomTerm
from ._terms.reionization import HostAbsorber, PatchyWing
from ._terms.voigt_absorber import VoigtAbsorber
from ._transmission.model import IGMTransmission
from ._transmission.presets import Preset, list_presets
from ._transmission.statistics import flux_power, optical_depth_distribution
from ._values import publish as _publish
from ._version import __version__

if _TYPE_CHECKING:
    from . import modeling as modeling
    from . import plot as plot
    from ._analysis.escape import EscapeFraction, escape_fraction
    from ._analysis.selection import Selection, selection_fraction
    from ._inputs.filters import list_filters, load_filter
    from ._inputs.galaxy import galaxy
    from ._inputs.quasar import power_law, quasar
    from ._inputs.spectra import bpass, load_spectrum, starburst99, vega
    from ._photometry.catalog import CatalogPhotometer, observe_catalog
    from ._photometry.photometer import Photometer
    from ._photometry.result import Photometry
    from ._photometry.template_grid import TemplateGrid
    from ._transmission.spectrograph import Spectrograph

# These wait until they are used, because synphot takes a second to import.
_LAZY = {
    "CatalogPhotometer": "_photometry.catalog",
    "EscapeFraction": "_analysis.escape",
    "Photometer": "_photometry.photometer",
    "Photometry": "_photometry.result",
    "Spectrograph": "_transmission.spectrograph",
    "observe_catalog": "_photometry.catalog",
    "Selection": "_analysis.selection",
    "TemplateGrid": "_photometry.template_grid",
    "galaxy": "_inputs.galaxy",
    "power_law": "_inputs.quasar",
    "quasar": "_inputs.quasar",
    "bpass": "_inputs.spectra",
    "escape_fraction": "_analysis.escape",
    "list_filters": "_inputs.filters",
    "load_filter": "_inputs.filters",
    "load_spectrum": "_inputs.spectra",
    "selection_fraction": "_analysis.selection",
    "starburst99": "_inputs.spectra",
    "vega": "_inputs.spectra",
}

__all__ = [
    "Absorbers",
    "AsadaCGM",
    "BroadbandForest",
    "Calibrated2026",
    "Calibrated2027",
    "CatalogPhotometer",
    "DampingWing",
    "DataNotFoundError",
    "DiffuseIGM",
    "EscapeFraction",
    "FileFormatError",
    "FixedAbsorbers",
    "Helium",
    "HostAbsorber",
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
    "PatchyWing",
    "Photometer",
    "Photometry",
    "PowerLaw",
    "PowerLawForest",
    "Preset",
    "ProximityZone",
    "RandomTerm",
    "ResolvedForest",
    "Selection",
    "Sightline",
    "Sightlines",
    "Spectrograph",
    "TemplateGrid",
    "VoigtAbsorber",
    "__version__",
    "bpass",
    "conf",
    "escape_fraction",
    "flux_power",
    "galaxy",
    "list_filters",
    "list_presets",
    "load_filter",
    "load_spectrum",
    "observe_catalog",
    "optical_depth_distribution",
    "power_law",
    "quasar",
    "selection_fraction",
    "starburst99",
    "vega",
]

_publish(__name__, [globals()[name] for name in __all__ if name not in _LAZY])


def __dir__() -> list[str]:
    return __all__


if not _TYPE_CHECKING:  # so that type checkers still catch a misspelt name

    def __getattr__(name: str) -> object:
        if name in ("modeling", "plot"):
            return _import_module(f".{name}", __name__)
        if name not in _LAZY:
            raise AttributeError(f"module 'igmtrans' has no attribute {name!r}")
        value = getattr(_import_module(f".{_LAZY[name]}", __name__), name)
        # Its module may have loaded other public names, such as the class of a result.
        modules = {k: _sys.modules.get(f"{__name__}.{v}") for k, v in _LAZY.items()}
        _publish(__name__, [getattr(m, k, None) for k, m in modules.items()])
        globals()[name] = value
        return value
