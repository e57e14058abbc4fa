"""The IGM as fittable astropy models of observed wavelength, to multiply together."""

from .._values import publish as _publish
from ._models import DampingWing1D, Transmission1D, VoigtAbsorber1D

__all__ = ["DampingWing1D", "Transmission1D", "VoigtAbsorber1D"]

_publish(__name__, [globals()[name] for name in __all__])
