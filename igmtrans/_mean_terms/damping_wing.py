"""The damping wing of a neutral intergalactic medium."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import astropy.units as u
import numpy as np

from .. import _cosmology, _papers
from .._checks import parameter, quantity, redshift
from .._values import register
from .mean_term import BatchTerm

_LYMAN_ALPHA = 1215.67  # Å


@register
@dataclass(frozen=True, eq=False, repr=False)
class DampingWing(BatchTerm):
    """Ly-alpha absorption by uniform neutral gas; a term for ``extra``.

    The gas fills the path from `z_end` to the edge of the source's ionised bubble.
    Light that resonates inside it has the Gunn-Peterson depth, and redder light is
    absorbed by its damping wing. A source in front of the gas is not absorbed.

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
    cosmology: Any = "Planck18"

    _papers = (_papers.MIRALDA1998,)

    def __post_init__(self) -> None:
        fraction = parameter(self.neutral_fraction, "neutral_fraction", least=0, most=1)
        self._set(
            neutral_fraction=fraction,
            z_end=redshift(self.z_end, "z_end"),
            bubble_radius=quantity(self.bubble_radius, "bubble_radius", u.Mpc),
            cosmology=_cosmology.resolve(self.cosmology),
        )
        if not (self.cosmology.Ob0 and self.cosmology.Om0):
            raise ValueError(
                "The cosmology of a DampingWing needs a baryon density: give it Ob0."
            )

    @cached_property
    def _depth_today(self) -> float:
        """The Gunn-Peterson depth of the gas, scaled to 1 + z = 1."""
        c = self.cosmology
        scale = (c.Ob0 / 0.044) * (c.h / 0.71) * (c.Om0 / 0.27) ** -0.5
        return float(self.neutral_fraction * 3.88e5 * scale / 7**1.5)

    def _edge(self, z: float) -> float:
        """Return 1 + z at the near edge of the bubble around a source at `z`."""
        length = float(self.bubble_radius / self.cosmology.hubble_distance) * (1 + z)
        if not length:
            return 1 + z

        # Runge-Kutta in the comoving distance, along which dz = -E(z) dD.
        def rate(at: float) -> float:
            return -float(self.cosmology.efunc(max(at, 0)))

        steps = min(int(50 * length * -rate(z) / (1 + z)) + 1, 1000)
        h = length / steps
        for _ in range(steps):
            a = rate(z)
            b = rate(z + h * a / 2)
            c = rate(z + h * b / 2)
            z += h * (a + 2 * b + 2 * c + rate(z + h * c)) / 6
        return 1 + z

    def _accumulate(self, tau: np.ndarray, wave: np.ndarray, z: np.ndarray) -> None:
        y, near = wave / _LYMAN_ALPHA, 1 + self.z_end
        for i in np.flatnonzero(z > self.z_end):
            far = self._edge(float(z[i]))
            if far <= near:
                continue
            # Beyond the last bound the wing is below 1e-14, and rounding exceeds it.
            start = np.searchsorted(y, near)
            wing, stop = np.searchsorted(y, [far, 1e3 * far], "right")
            tau[i, start:wing] += self._depth_today * y[start:wing] ** 1.5
            red = y[wing:stop]
            shape = (red / far) ** 1.5 * (_integral(far / red) - _integral(near / red))
            shape = np.clip(2.02e-8 / np.pi * shape, 0, 1)
            tau[i, wing:stop] += self._depth_today * far**1.5 * shape

    def breaks(self, z: float) -> np.ndarray:
        """Return the observed wavelengths, in Å, of Ly-alpha at the ends of the gas."""
        return _LYMAN_ALPHA * np.array([1 + self.z_end, self._edge(z)])


def _integral(x: np.ndarray) -> np.ndarray:
    """Return the integral of t^4.5 / (1 - t)^2 from 0 to `x`."""
    x = np.minimum(x, 1 - 1e-15)
    root = np.sqrt(x)
    series = x**4 / (1 - x) + 9 / 7 * x**3 + 9 / 5 * x**2 + 3 * x + 9
    return root * series - 9 * np.arctanh(root)
