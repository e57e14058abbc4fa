"""Transmission of the intergalactic medium: sightlines, curves and colours."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from ._absorbers.calibrated import Calibrated2026
from ._absorbers.fixed import FixedAbsorbers
from ._absorbers.forest_models import (
    Inoue2008Resolved,
    Inoue2014Resolved,
    PowerLaw,
    PowerLawForest,
)
from ._absorbers.lls import LLSDistribution
from ._absorbers.lls_models import InoueIwata2008, Meiksin2006
from ._absorbers.population import Absorbers
from ._absorbers.resolved_forest import ResolvedForest
from ._broadband.broadband_forest import BroadbandForest
from ._config import conf
from ._errors import DataNotFoundError, FileFormatError, IGMWarning, LimitError
from ._mean_terms.asada import AsadaCGM
from ._mean_terms.damping_wing import DampingWing
from ._mean_terms.inoue import InoueContinuum, InoueForest
from ._mean_terms.madau import MadauContinuum, MadauForest
from ._mean_terms.mean_term import MeanTerm
from ._mean_terms.meiksin import DiffuseIGM, MeiksinContinuum, MeiksinForest
from ._mean_terms.voigt_absorber import VoigtAbsorber
from ._sightlines.containers import Sightline, Sightlines
from ._transmission.forest_statistics import flux_power, optical_depth_distribution
from ._transmission.igm_transmission import IGMTransmission
from ._transmission.presets import Preset, list_presets
from ._version import __version__

if _TYPE_CHECKING:
    from . import modeling as modeling
    from . import plot as plot
    from ._analysis.escape import EscapeFraction, escape_fraction
    from ._analysis.selection import Selection, selection_fraction
    from ._filter_list import list_filters
    from ._filters import load_filter
    from ._photometry.photometer import Photometer
    from ._photometry.photometry_result import Photometry
    from ._photometry.template_grid import TemplateGrid
    from ._sources.galaxy_spectrum import galaxy
    from ._sources.power_law_spectrum import power_law
    from ._sources.quasar_spectrum import quasar
    from ._spectra import bpass, load_spectrum, starburst99, vega

# These wait until they are used, because synphot takes a second to import.
_LAZY = {
    "EscapeFraction": "_analysis.escape",
    "Photometer": "_photometry.photometer",
    "Photometry": "_photometry.photometry_result",
    "Selection": "_analysis.selection",
    "TemplateGrid": "_photometry.template_grid",
    "galaxy": "_sources.galaxy_spectrum",
    "power_law": "_sources.power_law_spectrum",
    "quasar": "_sources.quasar_spectrum",
    "bpass": "_spectra",
    "escape_fraction": "_analysis.escape",
    "list_filters": "_filter_list",
    "load_filter": "_filters",
    "load_spectrum": "_spectra",
    "selection_fraction": "_analysis.selection",
    "starburst99": "_spectra",
    "vega": "_spectra",
}

__all__ = [
    "Absorbers",
    "AsadaCGM",
    "BroadbandForest",
    "Calibrated2026",
    "DampingWing",
    "DataNotFoundError",
    "DiffuseIGM",
    "EscapeFraction",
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
    "ResolvedForest",
    "Selection",
    "Sightline",
    "Sightlines",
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
    "optical_depth_distribution",
    "power_law",
    "quasar",
    "selection_fraction",
    "starburst99",
    "vega",
]


def __dir__() -> list[str]:
    return __all__


if not _TYPE_CHECKING:  # so that type checkers still catch a misspelt name

    def __getattr__(name: str) -> object:
        if name in ("modeling", "plot"):
            return _import_module(f".{name}", __name__)
        if name not in _LAZY:
            raise AttributeError(f"module 'igmtrans' has no attribute {name!r}")
        return getattr(_import_module(f".{_LAZY[name]}", __name__), name)
