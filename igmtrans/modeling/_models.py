"""The fittable models. Each hands its parameters to the class that has the physics."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np

from .. import _checks, _cosmology
from .._hydrogen import _DAMPING, CONTINUUM_EDGE, LIGHT_SPEED, PEAKS, WAVELENGTHS
from .._terms import voigt_absorber
from .._terms.damping_wing import DampingWing
from .._terms.voigt_absorber import DOPPLER_RANGE, LOG_COLUMN_RANGE, VoigtAbsorber
from .._transmission.gas import Gas
from .._transmission.model import IGMTransmission, model_from
from .._values import is_ours
from ._base import AbsorptionModel, PlainParameter

if TYPE_CHECKING:
    from astropy.cosmology import FLRW


_REDSHIFTS = (0, _checks.MAX_REDSHIFT)
_KM_S = u.km / u.s
# Where a spectrograph cuts a Voigt line, in Doppler widths from its centre. It follows
# the wings to `_WING` km/s, beyond which its own grid resolves them.
_DOPPLER_WIDTHS = np.append(np.arange(0, 4, 0.4), 4 * 1.25 ** np.arange(32))
_WING, _BLACK = 400, 100
_HALF_SPACING = -np.gradient(WAVELENGTHS) / 2
# Each z is required, but has a default too: parallel_fit_dask resets every parameter.


class Transmission1D(AbsorptionModel):
    r"""The mean transmission of the IGM, with the source's redshift as its parameter.

    .. math:: T(\lambda) = \exp[-\tau_\mathrm{eff}(\lambda, z)]

    This is `~igmtrans.IGMTransmission.mean_transmission`. Call it with observed
    wavelengths: a Quantity, or plain numbers in Å. Random terms, such as a
    `~igmtrans.PatchyWing`, enter through their mean transmission.

    Parameters
    ----------
    z : float
        The source's redshift.
    model : IGMTransmission or str, optional
        The model of the IGM, or the name of a preset.
    **kwargs
        What every astropy model takes, such as ``fixed``, ``tied`` and ``bounds``.

    Notes
    -----
    The curve jumps at each Lyman line, and a fitter that follows gradients cannot see
    a jump move between two pixels. Fit through `~igmtrans.Spectrograph.fittable`,
    which averages over each jump.

    Examples
    --------
    >>> from astropy.modeling.models import PowerLaw1D
    >>> from igmtrans.modeling import Transmission1D
    >>> spectrum = PowerLaw1D(1, x_0=4400, alpha=2) * Transmission1D(3)
    >>> spectrum([3580, 4400]).round(3)
    array([0.782, 0.758])
    """

    z = PlainParameter(
        default=0, bounds=_REDSHIFTS, description="The source's redshift"
    )

    def __init__(
        self, z: float, model: IGMTransmission | str = "inoue2014", **kwargs: object
    ) -> None:
        self._igm = model_from(model)
        super().__init__(z, **kwargs)

    @property
    def model(self) -> IGMTransmission:
        """The model of the IGM, whose ``references`` are the papers to cite."""
        return self._igm

    def _depth(self, wave: np.ndarray, *values: float) -> np.ndarray:
        (z,) = values
        gas, z = self._igm._gas, _checks.redshift(z)
        gas.warn_if_invalid(np.array([z]))
        return _mean_depth(gas, wave, z)

    def _cuts_for_spectrograph(self, edges: np.ndarray, *values: Any) -> np.ndarray:
        gas, z = self._igm._gas, _checks.redshift(self._plain("z", values[0]))
        cuts = [gas.breaks(z, mean=True)]
        for term in gas.terms:
            if isinstance(term, VoigtAbsorber):
                rest = _across_lines(term.log_column, term.doppler.value)
                cuts.append(rest * (1 + (z if term.z is None else term.z)))
            elif not is_ours(type(term)):  # whose narrow features must be searched for
                own = Gas(None, [term]).grid(edges[0], edges[-1], z, False)
                cuts.append(own)
        return np.concatenate(cuts)


class DampingWing1D(AbsorptionModel):
    r"""The Ly-alpha damping wing of a partly neutral IGM.

    .. math:: T(\lambda) = \exp[-x_\mathrm{HI}\,\tau_1(\lambda)]

    Here :math:`\tau_1` is the depth of fully neutral gas, as `~igmtrans.DampingWing`
    gives it. Call the model with observed wavelengths: a Quantity, or plain numbers in
    Å. It has no forest, so multiply it by a `Transmission1D`.

    Parameters
    ----------
    z : float
        The source's redshift.
    neutral_fraction : float, optional
        The fraction of hydrogen that is neutral, from 0 to 1.
    bubble_radius : Quantity or float, optional
        The proper radius of the ionised bubble. It is kept as a number in Mpc.
    z_end : float, optional
        The redshift at which reionisation ends. A spectrum says little about it, so
        it is usually fixed.
    cosmology : astropy.cosmology.FLRW or str, optional
        It needs a baryon density.
    **kwargs
        What every astropy model takes, such as ``fixed``, ``tied`` and ``bounds``.

    References
    ----------
    Miralda-Escudé 1998, ApJ 501, 15.

    Examples
    --------
    >>> import astropy.units as u
    >>> from igmtrans.modeling import DampingWing1D
    >>> wing = DampingWing1D(7, neutral_fraction=1, z_end=6)
    >>> print(f"{wing(8 * 1230 * u.AA):.2f}")
    0.81
    """

    z = PlainParameter(
        default=0, bounds=_REDSHIFTS, description="The source's redshift"
    )
    neutral_fraction = PlainParameter(
        default=1, bounds=(0, 1), description="Of hydrogen"
    )
    bubble_radius = PlainParameter(
        default=0, bounds=(0, None), fixed_unit=u.Mpc, description="In proper Mpc"
    )
    z_end = PlainParameter(
        default=6, bounds=_REDSHIFTS, description="End of reionisation"
    )

    def __init__(
        self,
        z: float,
        neutral_fraction: float = 1,
        bubble_radius: u.Quantity | float = 0,
        z_end: float = 6,
        *,
        cosmology: FLRW | str = "Planck18",
        **kwargs: object,
    ) -> None:
        self._cosmology = _cosmology.resolve(cosmology)
        super().__init__(z, neutral_fraction, bubble_radius, z_end, **kwargs)

    def _depth(self, wave: np.ndarray, *values: float) -> np.ndarray:
        z, fraction, radius, z_end = values
        term = DampingWing(fraction, z_end, u.Quantity(radius, u.Mpc), self._cosmology)
        return _mean_depth(Gas(None, [term]), wave, _checks.redshift(z))


class VoigtAbsorber1D(AbsorptionModel):
    r"""One H I absorber, with all its Lyman lines and its continuum.

    .. math:: T(\lambda) = \exp[-N\,\sigma(\lambda / (1 + z), b)]

    The cross-section σ is that of `~igmtrans.VoigtAbsorber`. Call the model with
    observed wavelengths: a Quantity, or plain numbers in Å.

    Parameters
    ----------
    z : float
        The absorber's redshift.
    log_column : float, optional
        The base-10 logarithm of the H I column density *N* in cm^-2, from 0 to 25.
    doppler : Quantity or float, optional
        The Doppler parameter *b*. It is kept as a number in km/s, from 0.1 to 1000. A
        damped line says little about it, so it is usually fixed.
    **kwargs
        What every astropy model takes, such as ``fixed``, ``tied`` and ``bounds``.

    Examples
    --------
    >>> from igmtrans.modeling import VoigtAbsorber1D
    >>> VoigtAbsorber1D(3, log_column=21.5)([4900, 5000, 5200]).round(2)
    array([0.21, 0.89, 0.98])
    """

    z = PlainParameter(default=0, bounds=_REDSHIFTS, description="Absorber redshift")
    log_column = PlainParameter(
        default=20, bounds=LOG_COLUMN_RANGE, description="In cm^-2"
    )
    doppler = PlainParameter(
        default=30, bounds=DOPPLER_RANGE, fixed_unit=_KM_S, description="In km/s"
    )

    def __init__(
        self,
        z: float,
        log_column: float = 20,
        doppler: u.Quantity | float = 30,
        **kwargs: object,
    ) -> None:
        super().__init__(z, log_column, doppler, **kwargs)

    def _depth(self, wave: np.ndarray, *values: float) -> np.ndarray:
        rest = wave.ravel() / (1 + _checks.redshift(values[0]))
        log_column, doppler = voigt_absorber.checked(*values[1:])
        sigma = voigt_absorber.cross_section(rest, doppler)
        return 10**log_column * sigma.reshape(wave.shape)

    def _cuts_for_spectrograph(self, edges: np.ndarray, *values: Any) -> np.ndarray:
        z, *shape = map(self._plain, self.param_names, values)
        return _across_lines(*voigt_absorber.checked(*shape)) * (1 + z)


def _across_lines(log_column: float, doppler: float) -> np.ndarray:
    """Return rest wavelengths in Å that resolve an absorber's lines and its edge."""
    x = _DOPPLER_WIDTHS[
        : _DOPPLER_WIDTHS.searchsorted(max(_WING / doppler, 4), "right")
    ]
    offsets = np.multiply.outer(WAVELENGTHS, x * (doppler / LIGHT_SPEED))
    # Each line is followed halfway to the next, and not into a black core.
    profile = np.exp(-x * x) + np.multiply.outer(_DAMPING / doppler, 0.5 / (1 + x * x))
    depth = profile * (10**log_column / doppler * PEAKS[:, None])
    line, i = np.nonzero((offsets < _HALF_SPACING[:, None]) & (depth < _BLACK))
    centres, offsets = WAVELENGTHS[line], offsets[line, i]
    return np.concatenate([centres - offsets, centres + offsets, [CONTINUUM_EDGE]])


def _mean_depth(gas: Gas, wave: np.ndarray, z: float) -> np.ndarray:
    """Return the effective optical depth at `wave`, in Å, of any shape and order."""
    if wave.ndim == 1 and np.all(wave[1:] >= wave[:-1]):
        return gas.depth(wave, np.array([z]), mean=True)[0]
    order = np.argsort(wave, axis=None, kind="stable")
    tau = np.empty(wave.size)
    tau[order] = gas.depth(wave.take(order), np.array([z]), mean=True)[0]
    return tau.reshape(wave.shape)
