"""The IGM as fittable astropy models of observed wavelength, to multiply together."""

from ._fittable_models import DampingWing1D, Transmission1D, VoigtAbsorber1D

__all__ = ["DampingWing1D", "Transmission1D", "VoigtAbsorber1D"]
