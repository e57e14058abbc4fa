"""The damping wing of a neutral intergalactic medium."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from .. import _cosmology, _papers
from .._checks import parameter, quantity, redshift
from .._values import register
from .base import BatchTerm

if TYPE_CHECKING:
    from astropy.cosmology import FLRW

ROUNDED_LYMAN_ALPHA = 1215.67  # Å
# Its decay rate over 4 pi times its frequency.
_DAMPING = 2.02e-8
# The Gunn-Peterson depth of neutral gas at this 1 + z, in this cosmology.
_DEPTH, _ONE_PLUS_Z = 3.88e5, 7
_OB0, _H, _OM0 = 0.044, 0.71, 0.27
# This many times redder than the line, the wing is below 1e-14 and rounding exceeds it.
_WING_END = 1e3
# The steps across a bubble for each unit of ln(1 + z), and the most to take.
_STEP_RATE, _MOST_STEPS = 50, 1000


@register
@dataclass(frozen=True, eq=False, repr=False)
class DampingWing(BatchTerm):
    r"""Ly-alpha absorption by uniform neutral gas; a term for ``extra``.

    The gas fills the path from `z_end` to the edge of the source's ionised bubble.
    Light that resonates inside it has the Gunn-Peterson depth, and redder light is
    absorbed by its damping wing. A source in front of the gas is not absorbed.

    With *y* the wavelength over 1215.67 Å, and :math:`s_b` and :math:`s_e` the values
    of 1 + z at the bubble's edge and at `z_end`, the wing (:math:`y > s_b`) is

    .. math::

       \tau = x_\mathrm{HI}\,\tau_\mathrm{GP}\,\frac{2.02\times10^{-8}}{\pi}
              \Big(\frac{y}{s_b}\Big)^{3/2}
              \int_{s_e/y}^{s_b/y} \frac{t^{9/2}}{(1 - t)^2}\,dt ,

       \tau_\mathrm{GP} = 3.88\times10^5\,\frac{\Omega_b}{0.044}\,\frac{h}{0.71}
              \Big(\frac{\Omega_m}{0.27}\Big)^{-1/2} \Big(\frac{s_b}{7}\Big)^{3/2} .

    Parameters
    ----------
    neutral_fraction : float
        The fraction of hydrogen that is neutral, from 0 to 1.
    z_end : float
        The redshift at which reionisation ends.
    bubble_radius : Quantity, optional
        The proper (not comoving) radius of the ionised bubble.
    cosmology : astropy.cosmology.FLRW or str, optional
        It needs a baryon density. The default is Planck18.

    Notes
    -----
    The formula assumes a matter-dominated universe, so it holds above about z = 3. Real
    reionisation is patchy, and a typical galaxy's wing is far weaker; see `PatchyWing`.

    The line has the profile of Rayleigh scattering. At a rest 1220 to 1250 Å its depth
    is 5 to 22% below a Lorentzian's, so codes that use one fit a lower neutral
    fraction.

    References
    ----------
    Miralda-Escudé 1998, ApJ 501, 15.

    Examples
    --------
    >>> import astropy.units as u
    >>> import igmtrans as igm
    >>> model = igm.IGMTransmission(extra=[igm.DampingWing(1, z_end=6)])
    >>> print(f"{model.mean_transmission(8 * 1230 * u.AA, z=7):.2f}")
    0.81
    """

    neutral_fraction: float
    z_end: float
    bubble_radius: u.Quantity = "0 Mpc"
    cosmology: FLRW | str = "Planck18"

    gas_included = frozenset({"neutral IGM"})
    _papers = (_papers.MIRALDA1998,)

    def __post_init__(self) -> None:
        fraction = parameter(self.neutral_fraction, "neutral_fraction", least=0, most=1)
        self._set(
            neutral_fraction=fraction,
            z_end=redshift(self.z_end, "z_end"),
            bubble_radius=quantity(self.bubble_radius, "bubble_radius", u.Mpc),
            cosmology=_cosmology.resolve(self.cosmology),
        )
        if not (self._flrw.Ob0 and self._flrw.Om0):
            raise ValueError(
                "The cosmology of a damping wing needs a baryon density: give it Ob0."
            )

    @property
    def _flrw(self) -> Any:
        """The cosmology, which is no longer a name once the term is made."""
        return self.cosmology

    @cached_property
    def _depth_today(self) -> float:
        """The Gunn-Peterson depth of the gas, scaled to 1 + z = 1."""
        c = self._flrw
        scale = (c.Ob0 / _OB0) * (c.h / _H) * (c.Om0 / _OM0) ** -0.5
        return float(self.neutral_fraction * _DEPTH * scale / _ONE_PLUS_Z**1.5)

    def _edge(self, z: float) -> float:
        """Return 1 + z at the near edge of the bubble around a source at `z`."""
        length = self.bubble_radius.value / self._flrw.hubble_distance.to_value(u.Mpc)
        length *= 1 + z
        if not length:
            return 1 + z

        # Runge-Kutta in the comoving distance, along which dz = -E(z) dD.
        def rate(at: float) -> float:
            return -float(self._flrw.efunc(max(at, 0)))

        a = rate(z)
        steps = min(int(_STEP_RATE * length * -a / (1 + z)) + 1, _MOST_STEPS)
        h = length / steps
        for step in range(steps):
            if step:
                a = rate(z)
            b = rate(z + h * a / 2)
            c = rate(z + h * b / 2)
            z += h * (a + 2 * b + 2 * c + rate(z + h * c)) / 6
        return 1 + z

    def _accumulate(self, tau: np.ndarray, wave: np.ndarray, z: np.ndarray) -> None:
        start = np.searchsorted(wave, ROUNDED_LYMAN_ALPHA * (1 + self.z_end))
        for row, source in zip(tau, z.tolist(), strict=True):
            if source > self.z_end and (edge := self._edge(source) - 1) > self.z_end:
                row[start:] += self.slab_depth(wave[start:], self.z_end, edge)

    def slab_depth(
        self, wave: ArrayLike, z_low: ArrayLike, z_high: ArrayLike
    ) -> np.ndarray:
        """Return the optical depth of this gas if it filled other ranges of redshift.

        Use it to build a term out of slabs. The arguments broadcast against each other,
        and `z_end` and `bubble_radius` play no part.

        Parameters
        ----------
        wave : array_like
            Observed wavelengths in Å, as plain numbers.
        z_low, z_high : array_like
            The ends of each slab. One whose `z_high` is not above `z_low` is empty.

        Returns
        -------
        ndarray
            The optical depth of each slab at each wavelength.
        """
        y = np.divide(wave, ROUNDED_LYMAN_ALPHA)
        near, far = np.add(1, z_low), np.add(1, z_high)
        is_filled = far > near
        # The optical depth over the Gunn-Peterson depth of gas at 1 + z = y.
        share = np.asarray((y >= near) & (y <= far) & is_filled, float)
        in_wing = (y > far) & (y < _WING_END * far) & is_filled
        if in_wing.all():
            share += _wing(near / y, far / y)
        elif in_wing.any():
            share[in_wing] = _wing(
                *(np.broadcast_to(s / y, share.shape)[in_wing] for s in (near, far))
            )
        share *= self._depth_today * y * np.sqrt(y)
        return share

    def breaks(self, z: float) -> np.ndarray:
        """Return the wavelengths of Ly-alpha at the two ends of the gas.

        Parameters
        ----------
        z : float
            The source's redshift.

        Returns
        -------
        ndarray
            Observed wavelengths in Å.
        """
        return ROUNDED_LYMAN_ALPHA * np.array([1 + self.z_end, self._edge(z)])


def _wing(near: np.ndarray, far: np.ndarray) -> np.ndarray:
    """Return a wing's optical depth over the Gunn-Peterson depth, from 0 to 1.

    `near` and `far` are Ly-alpha's wavelengths at the slab's ends, over the light's.
    """
    return np.clip(_DAMPING / np.pi * (_integral(far) - _integral(near)), 0, 1)


def _integral(x: np.ndarray) -> np.ndarray:
    """Return the integral of t^4.5 / (1 - t)^2 from 0 to each `x`, which is below 1."""
    root, pole = np.sqrt(x), 1 / np.maximum(1 - x, 1e-15)
    series = 9 + x * (3 + x * (9 / 5 + x * (9 / 7 + x * pole)))
    return root * series - 4.5 * np.log(np.square(1 + root) * pole)
