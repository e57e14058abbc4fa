"""One known absorber: a host galaxy's gas, or a system in the foreground."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import astropy.units as u
import numpy as np

from .._checks import parameter, quantity, redshift
from .._errors import warn
from .._hydrogen import CONTINUUM_EDGE, WAVELENGTHS, cross_section
from .._layers.base import Layer, RestFrameLayer, Transmission
from .._layers.factor import Factor
from .._layers.quadrature import refine
from .._numerics import Curve, log_grid
from .._values import register
from .base import BatchTerm
from .factors import ForegroundFactor

LOG_COLUMN_RANGE = (0.0, 25.0)
DOPPLER_RANGE = (0.1, 1000.0)  # km/s


@register
@dataclass(frozen=True, eq=False, repr=False)
class VoigtAbsorber(BatchTerm):
    r"""One H I absorber, with its Lyman lines and continuum; a term for ``extra``.

    Use it for the gas of a host galaxy or gamma-ray burst, or for a known system in the
    foreground. It adds to any model, and is the same on every sightline. For a column
    *N*, at the wavelength λ and frequency ν in the absorber's frame,

    .. math::

       \tau = N \sum_j \frac{\pi e^2}{m_e c} f_j\,V_j(\nu)
              + 6.3\times10^{-18}\,\mathrm{cm}^2\,N
              \Big(\frac{\lambda}{911.8\,\text{Å}}\Big)^3 ,

    where :math:`f_j` is a line's oscillator strength and :math:`V_j` its Voigt profile,
    of unit area. The sum has 39 lines. The second term is the continuum. It holds below
    912.3 Å, where the remaining lines merge into it.

    Parameters
    ----------
    log_column : float
        The base-10 logarithm of the H I column density in cm^-2, from 0 to 25.
    z : float, optional
        The absorber's redshift. By default it lies at the source, wherever that is.
        One behind the source is left out, with a warning.
    doppler : Quantity, optional
        The Doppler parameter *b*, from 0.1 to 1000 km/s.

    Notes
    -----
    **Range of validity.** Any redshift. The cube law is within 1% of the exact
    photoionisation cross-section at a rest 900 Å, and 8% below it at 700 Å.

    The damping wings are Lorentzian in frequency and are never cut off. That is the
    convention by which columns are measured. Far to the red the depth tends to
    3e-26 cm^2 times the column, where that of real gas fades to nothing: an error of
    0.3% in flux at ``log_column=23``. `DampingWing` has Rayleigh's profile instead,
    with which that column's depth at 1300 Å would be 0.52, and not 0.69.

    Examples
    --------
    >>> import astropy.units as u
    >>> import igmtrans as igm
    >>> host = igm.VoigtAbsorber(21.5)
    >>> model = igm.IGMTransmission.preset("inoue2014", extra=[host])
    >>> model.mean_transmission([4900, 5000, 5200] * u.AA, z=3).round(2)
    <Quantity [0.21, 0.89, 0.98]>
    """

    log_column: float
    z: float | None = None
    doppler: u.Quantity = "30.0 km/s"

    def __post_init__(self) -> None:
        doppler = quantity(self.doppler, "doppler", u.km / u.s)
        log_column = checked(self.log_column, doppler.value)[0]
        z = None if self.z is None else redshift(self.z)
        self._set(log_column=log_column, z=z, doppler=doppler)

    def _quick_mean(self, others: Transmission) -> Layer:
        if self.z is None and self._is_unchanged:
            return _at_rest(self.log_column, float(self.doppler.value))
        return self

    def _mean_factor(self, blue: float, red: float) -> Factor:
        if self.z is None or not self._is_unchanged:
            return super()._mean_factor(blue, red)
        curve = _at_rest(self.log_column, float(self.doppler.value)).curve
        wave = curve.wave * (1 + self.z)
        return ForegroundFactor(self, self.z, curve._replace(wave=wave), blue, red)

    def _accumulate(self, tau: np.ndarray, wave: np.ndarray, z: np.ndarray) -> None:
        column, b = 10**self.log_column, float(self.doppler.value)
        if self.z is None:
            for row, source in zip(tau, z.tolist(), strict=True):
                row += column * cross_section(wave / (1 + source), b)
            return
        in_front = z >= self.z
        if not in_front.all():
            warn(
                f"The VoigtAbsorber at z = {self.z:g} is left out for any source that "
                "it lies behind. With no z, it lies at the source."
            )
        tau[in_front] += column * cross_section(wave / (1 + self.z), b)

    def breaks(self, z: float) -> np.ndarray:
        """Return the wavelengths of the lines' centres and of the continuum's edge.

        Parameters
        ----------
        z : float
            The source's redshift.

        Returns
        -------
        ndarray
            Observed wavelengths in Å.
        """
        own = z if self.z is None else self.z
        return np.append(WAVELENGTHS, CONTINUUM_EDGE) * (1 + own)


@lru_cache(maxsize=8)
def _at_rest(log_column: float, doppler: float) -> RestFrameLayer:
    """Return the table of an absorber's transmission; `doppler` is in km/s."""

    def depth(rest: np.ndarray) -> np.ndarray:
        return 10**log_column * cross_section(rest, doppler)

    # A node on each side of a break lets straight lines follow a jump.
    sides = np.outer([*WAVELENGTHS, CONTINUUM_EDGE], [1 - 1e-9, 1 + 1e-9]).ravel()
    wave = refine(log_grid(1e-3, 1e12, 2.0**-9, sides), depth)
    return RestFrameLayer(Curve("absorber", wave, np.exp(-depth(wave))))


def checked(log_column: float, doppler: float) -> tuple[float, float]:
    """Return a log column density and a Doppler parameter in km/s, if within range."""
    least, most = LOG_COLUMN_RANGE
    log_column = parameter(log_column, "log_column", least=least, most=most)
    least, most = DOPPLER_RANGE
    doppler = parameter(doppler, "doppler", least=least, most=most, note=" in km/s")
    return log_column, doppler
