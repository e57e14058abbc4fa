"""A power-law spectrum."""

import astropy.units as u
from synphot import SourceSpectrum
from synphot.models import PowerLawFlux1D
from synphot.units import FLAM

from .. import _checks
from .._datasets.provenance import Provenance

_PIVOT, _MAGNITUDE = 1500 * u.AA, -20 * u.ABmag


def power_law(beta: float = -2) -> SourceSpectrum:
    r"""Return the spectrum :math:`f_\lambda \propto \lambda^\beta`.

    It has no Lyman break of its own. Pass it to `galaxy` for one, or for dust and
    Ly-alpha emission.

    Parameters
    ----------
    beta : float, optional
        The slope, from -10 to 10. At -2 the spectrum is flat in frequency, and all its
        AB colours are zero.

    Returns
    -------
    synphot.SourceSpectrum
        At every wavelength, with an absolute AB magnitude of -20 at 1500 Å.

    Examples
    --------
    >>> import astropy.units as u
    >>> import igmtrans as igm
    >>> igm.power_law(-1)([1500, 15000] * u.AA, flux_unit=u.ABmag).round(2)
    <Magnitude [-20. , -22.5] mag(AB)>
    """
    beta = _checks.parameter(beta, "beta", least=-10, most=10)
    amplitude = _MAGNITUDE.to(FLAM, u.spectral_density(_PIVOT))
    spectrum = SourceSpectrum(
        PowerLawFlux1D, amplitude=amplitude, x_0=_PIVOT, alpha=-beta
    )
    source = f"synphot PowerLawFlux1D, f_lambda ~ lambda**{beta:g}"
    return Provenance(f"power law, beta={beta:g}", source).attach(spectrum)
