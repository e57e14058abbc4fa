"""The resolved forests: two published ones, and the user's own power laws."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np

from .. import _papers
from .._checks import parameter, quantity
from .._values import Model, register
from .component_forest import ColumnLaw, Component, ComponentForest
from .densities import RedshiftPowerLaw
from .lls_models import slope
from .resolved_forest import KM_S


@register
@dataclass(frozen=True, eq=False, repr=False)
class Inoue2014Resolved(ComponentForest):
    r"""The forest and damped absorbers of Inoue et al. 2014, each one drawn.

    Column densities run from 1e12 to 1e23 cm^-2, and b is 28 km/s. The absorbers are
    not clustered, so sightlines scatter less than real ones.

    Notes
    -----
    Each of two components has :math:`\partial^2 n / \partial N \partial z = f(z)\,
    g(N)`, with :math:`g \propto N^{-\beta} e^{-N / 10^{21}}` of unit integral and
    :math:`f` a broken power law in :math:`1 + z`. The forest has :math:`\beta = 1.7`,
    :math:`f(1.2) = 500`, and slopes 0.2, 2.7 and 4.5 with breaks at z = 1.2 and 4.7.
    Damped systems have :math:`\beta = 0.9`, :math:`f(2) = 1.1`, and slopes 1 and 2
    with a break at z = 2.

    References
    ----------
    Inoue, Shimizu, Iwata & Tanaka 2014, MNRAS 442, 1805.
    """

    _papers = (_papers.INOUE2014,)
    column_range = (1e12, 1e23)
    doppler = 28 * KM_S

    def _make_components(self) -> list[Component]:
        # Short power laws follow the cut-off exp(-N / 1e21) to 2e-4 at N = 1e21.
        edges = 10 ** np.concatenate([np.arange(12, 17), np.linspace(17, 23, 385)])
        cut_off = np.diff(edges / 1e21) / np.diff(np.log(edges))
        forest = RedshiftPowerLaw((1.2, 4.7), (0.2, 2.7, 4.5), 500, at=1.2)
        damped = RedshiftPowerLaw((2,), (1, 2), 1.1, at=2)
        return [
            Component(forest, ColumnLaw(edges, 1.7 + cut_off), stream=0),
            Component(damped, ColumnLaw(edges, 0.9 + cut_off), stream=1),
        ]


@register
@dataclass(frozen=True, eq=False, repr=False)
class Inoue2008Resolved(ComponentForest):
    r"""The absorbers of Inoue & Iwata 2008, each one drawn.

    Column densities run from 1e12 to 1e22 cm^-2, and Doppler parameters follow the
    law given under `PowerLawForest`, with a scale of 23 km/s. The absorbers are not
    clustered, so sightlines scatter less than real ones.

    Notes
    -----
    :math:`\partial^2 n / \partial N \partial z = f(z)\, g(N)`. Here :math:`g \propto
    N^{-\beta}` has unit integral, and :math:`\beta` is 1.6 below 1.6e17 cm^-2 and 1.3
    above. :math:`f` is a broken power law in :math:`1 + z`, with :math:`f(1.2) = 400`
    and slopes 0.2, 2.5 and 4 with breaks at z = 1.2 and 4.

    References
    ----------
    Inoue & Iwata 2008, MNRAS 387, 1681.
    """

    _papers = (_papers.INOUE2008,)
    fixed_doppler = False

    def _make_components(self) -> list[Component]:
        redshifts = RedshiftPowerLaw((1.2, 4), (0.2, 2.5, 4), 400, at=1.2)
        return [Component(redshifts, ColumnLaw((1e12, 1.6e17, 1e22), (1.6, 1.3)), 0)]


@register
@dataclass(frozen=True, eq=False, repr=False)
class PowerLaw(Model):
    """A segment of a `PowerLawForest`: ``d2n/dN dz = A * N**-beta * (1 + z)**gamma``.

    Parameters
    ----------
    log_n_min, log_n_max : float
        The range of column density N, as log10 of cm^-2, within 8 to 24.
    beta : float
        Slope in column density.
    log_amplitude : float
        The log10 of A, for N in cm^-2.
    gamma : float
        Slope in 1 + z.
    """

    log_n_min: float
    log_n_max: float
    beta: float
    log_amplitude: float
    gamma: float

    def __post_init__(self) -> None:
        low = parameter(self.log_n_min, "log_n_min", least=8, most=24)
        self._set(
            log_n_min=low,
            log_n_max=parameter(self.log_n_max, "log_n_max", above=low, most=24),
            beta=parameter(self.beta, "beta", least=-5, most=5),
            log_amplitude=parameter(
                self.log_amplitude, "log_amplitude", least=-150, most=150
            ),
            gamma=slope(self.gamma, "gamma"),
        )

    def _component(self, number: int, near: bool) -> Component:
        columns = ColumnLaw((10**self.log_n_min, 10**self.log_n_max), (self.beta,))
        rate = 10 ** (self.log_amplitude - self.beta * self.log_n_min) * columns.total
        redshifts = RedshiftPowerLaw((), (self.gamma,), rate, at=0)
        return Component(redshifts, columns, 2 * number + near, near)


@register
@dataclass(frozen=True, eq=False, repr=False)
class PowerLawForest(ComponentForest):
    """A resolved forest of your own power laws, with optional circumgalactic gas.

    Parameters
    ----------
    segments : sequence of PowerLaw
        The intergalactic absorbers. Segments that overlap add.
    cgm : sequence of PowerLaw, optional
        The absorbers that take their place within `cgm_velocity` of the source.
    cgm_velocity : Quantity
        The extent of the circumgalactic gas.
    doppler : Quantity
        The scale b0 of the law ``p(b) = 4 b0**4 b**-5 exp(-(b0 / b)**4)`` of Doppler
        parameters, from 3 to 300 km/s.
    fixed_doppler : bool
        Give every absorber b = `doppler` instead.

    Examples
    --------
    >>> import igmtrans as igm
    >>> thin = igm.PowerLaw(12, 15.2, beta=1.635, log_amplitude=9.305, gamma=2.5)
    >>> thick = igm.PowerLaw(15.2, 21, beta=1.463, log_amplitude=7.542, gamma=1)
    >>> forest = igm.PowerLawForest([thin, thick])
    >>> model = igm.IGMTransmission(forest, forest=None, diffuse=None)
    >>> print(f"{model.window_transmission(3.05):.3f}")
    0.355
    """

    segments: Sequence[PowerLaw]
    cgm: Sequence[PowerLaw] = ()
    cgm_velocity: u.Quantity = "700 km/s"
    doppler: u.Quantity = "23 km/s"
    fixed_doppler: bool = False

    def __post_init__(self) -> None:
        self._set(
            segments=_segments(self.segments, "segments"),
            cgm=_segments(self.cgm, "cgm"),
            cgm_velocity=quantity(self.cgm_velocity, "cgm_velocity", KM_S),
            doppler=quantity(self.doppler, "doppler", KM_S),
            fixed_doppler=bool(self.fixed_doppler),
        )
        parameter(self.doppler.value, "doppler in km/s", least=3, most=300)
        parameter(self.cgm_velocity.value, "cgm_velocity in km/s", most=30000)
        if not self.segments:
            raise ValueError("segments must hold at least one PowerLaw.")

    @property
    def column_range(self) -> tuple[float, float]:  # type: ignore[override]
        """The least and greatest column density of any segment, in cm^-2."""
        segments = (*self.segments, *self.cgm)
        least = min(segment.log_n_min for segment in segments)
        return 10**least, 10 ** max(segment.log_n_max for segment in segments)

    def _near_velocity(self) -> float:
        return float(self.cgm_velocity.value) if self.cgm else 0.0

    def _make_components(self) -> list[Component]:
        return [
            segment._component(number, near)
            for near, segments in ((False, self.segments), (True, self.cgm))
            for number, segment in enumerate(segments)
        ]


def _segments(value: Any, name: str) -> tuple[PowerLaw, ...]:
    items = tuple(value) if isinstance(value, list | tuple) else (value,)
    for item in items:
        if not isinstance(item, PowerLaw):
            raise TypeError(f"{name} must hold PowerLaw objects, not {item!r:.60}.")
    return items
