"""The broadband form of a resolved forest: its mean, times a random factor in each bin.

A broadband sightline is a list of strong absorbers and a random key for the thin gas.
Its transmission is T = <T> R, and it is made in three steps:

1. `BroadbandForest._draw` draws the list and the key.
2. `BroadbandForest._relative_transmission` turns them into R, which is constant
   over each bin of wavelength. The physics of that is in `fluctuations`.
3. `BroadbandCurves` multiplies R by the resolved forest's exact mean <T>. A photometer
   skips the curve: a band's flux is the sum over bins of R times the bin's mean flux.

<T> R can exceed 1. A curve is capped at 1, and a band's flux at its value with no IGM.
The mean is exact before that.

The manual's page "How the forest is computed" has the derivation.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._absorbers.base import ALL_GAS, Absorbers
from .._hydrogen import LIGHT_SPEED, LIMIT
from .._layers.draw import Draw, concatenate, for_each
from .._layers.factor import Factor
from .._numerics import blocks
from .._values import references_of, register
from .base import ResolvedForest
from .factors import BinsFactor
from .fluctuations import relative_transmission
from .lattice import bin_of, node_of, position_of, redshift_at
from .sampling import sampler_of

# The scatter holds in ranges this wide in ln(wavelength): 3,000 km/s, less rounding.
NARROWEST = 2900 / LIGHT_SPEED
# How many values of whole curves are made at once, and how many sightlines are drawn
# at once if their sources differ.
_CURVE_VALUES_AT_ONCE, _SOURCES_AT_ONCE = 2**20, 256


@register
@dataclass(frozen=True, eq=False, repr=False)
class BroadbandForest(Absorbers):
    r"""A resolved forest as a broad band sees it, at a small part of the cost.

    `IGMTransmission.broadband` makes one. Its sightlines have no single lines: they
    list the absorbers above 1e16 cm^-2, and keep the thinner gas as a random key.

    Parameters
    ----------
    forest : ResolvedForest
        The forest that it stands for.

    Notes
    -----
    A sightline's transmission is :math:`\langle T(\lambda) \rangle R`. The factor
    :math:`R` has a mean of 1, and is constant over velocity bins of 1,000 km/s. The
    manual's page "How the forest is computed" derives it. The product is capped at 1.

    **Range of validity.** The mean is the resolved forest's, at any resolution. The
    scatter is that forest's for a smooth spectrum through a band at least 3,000 km/s
    wide, which has been checked for sources from z = 2.5 to 6. Use the resolved forest
    for a narrower band, for a band whose light is largely a narrow line at or blueward
    of Ly-alpha, and for the dark tail of the distribution at z > 5, where broadband
    sightlines are too bright.

    Examples
    --------
    >>> import igmtrans as igm
    >>> igm.IGMTransmission.preset("inoue2014_resolved").broadband().absorbers
    BroadbandForest(forest=Inoue2014Resolved())
    """

    forest: ResolvedForest

    _is_broadband = True
    gas_included = ALL_GAS
    lyman_limit = LIMIT

    def __post_init__(self) -> None:
        if not isinstance(self.forest, ResolvedForest):
            raise TypeError(
                "forest must be a resolved forest, such as Inoue2014Resolved(), not "
                f"{self.forest!r:.60}."
            )

    @property
    def references(self) -> tuple[str, ...]:
        """The papers to cite for this model."""
        return references_of(self.forest)

    @property
    def continuum_power(self) -> float:  # type: ignore[override]
        """The power of the wavelength in the forest's Lyman continuum."""
        return self.forest.continuum_power

    def _draw(
        self, z: np.ndarray, counters: np.ndarray, z_range: tuple[float, float]
    ) -> Draw:
        """Draw each sightline's strong absorbers, and keep its key for the thin gas.

        The key is the sightline's counter: the uint64 that seeds its random numbers.
        """
        table, nodes = self.forest._table(), node_of(z).astype(np.intp)
        sampler, cgm = sampler_of(table), table.cgm
        # Whole bins, so that the absorbers kept do not depend on where drawing stops.
        # None is drawn in the bin next to the observer, which may reach below z = 0.
        lowest = np.minimum(max(int(position_of(z_range[0])), 1), nodes)
        parts = list(blocks(z.size, _SOURCES_AT_ONCE)) if z.size > 1 else [slice(None)]
        draw = concatenate(
            [sampler.draw_strong(nodes[x], lowest[x], counters[x]) for x in parts]
        )
        if cgm is not None and (nodes - cgm.extent < 1).any():
            draw = draw.keep(position_of(draw.z) >= 1)
        # Move the absorbers with the source, from its node to its own redshift.
        stretch = for_each((1 + z) / (1 + redshift_at(nodes)), draw.counts)
        moved = np.minimum((1 + draw.z) * stretch - 1, for_each(z, draw.counts))
        return replace(draw, z=moved, keys=counters)

    def _relative_transmission(
        self, draw: Draw, z: np.ndarray, bins: np.ndarray | int
    ) -> np.ndarray:
        """Return R in the first `bins` from the red, with shape (bins, sightlines).

        `z` and `bins` are each for all the sightlines, or for each. Beyond its own
        `bins`, a sightline's R is finite but meaningless.
        """
        forest = self.forest
        forest._check_sources(z)
        return relative_transmission(forest._binned(), draw, z, bins, forest._shifts)

    def _factor(self, label: str) -> Factor:
        return BinsFactor(self)

    def _mean_count(self, z: np.ndarray) -> np.ndarray:
        """Return the mean number of strong absorbers in front of each source at `z`."""
        return sampler_of(self.forest._table()).mean_count(z, strong_only=True)

    # The rest is the resolved forest's own.

    def _validate(self) -> None:
        self.forest._validate()

    def _warn_if_invalid(self, z: np.ndarray) -> None:
        self.forest._warn_if_invalid(z)

    def _mean_depth(self, wave: np.ndarray, z: float) -> np.ndarray:
        return self.forest._mean_depth(wave, z)

    def _rest_depth(self, wave: np.ndarray, z: np.ndarray) -> np.ndarray:
        return self.forest._rest_depth(wave, z)

    def _mean_continuum(self, wave: np.ndarray, z: float) -> np.ndarray:
        return self.forest._mean_continuum(wave, z)

    def _covariance(self, z: float, blue: float) -> tuple[np.ndarray, np.ndarray]:
        return self.forest._covariance(z, blue)

    def _breaks(self, z: float) -> np.ndarray:
        return self.forest._breaks(z)

    def _incidence(self, z: np.ndarray, tau: float) -> np.ndarray:
        return self.forest._incidence(z, tau)

    def _evolves_smoothly(self) -> bool:
        return self.forest._evolves_smoothly()

    def _state(self) -> object:
        return self.forest._state()


class BroadbandCurves:
    """T = <T> R of sightlines to redshift `z`, at ascending wavelengths in Å."""

    def __init__(self, absorbers: Absorbers, wave: np.ndarray, z: float) -> None:
        self._absorbers, self._z = absorbers, np.array(z)
        self._mean = np.exp(-absorbers._mean_depth(wave, z))
        self._bin = bin_of(wave, z)

    def full(self, draw: Draw) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield slices of the sightlines, and their T of shape (rows, wavelengths)."""
        bins = int(self._bin.max(initial=-1)) + 1
        at_once = _CURVE_VALUES_AT_ONCE / max(self._bin.size, bins, 1)
        for rows in blocks(draw.counts.size, at_once):
            # The extra column is bin -1, for wavelengths redward of every bin.
            ratios = np.ones((rows.stop - rows.start, bins + 1))
            ratios[:, :-1] = self._absorbers._relative_transmission(
                draw.rows(rows), self._z, bins
            ).T
            curves = ratios.take(self._bin, axis=1)
            curves *= self._mean
            yield rows, np.minimum(curves, 1, out=curves)
