"""Transmission curves of a whole model, at a user's wavelengths."""

from math import prod
from typing import Any

import astropy.units as u
import numpy as np

from .. import _checks
from .._config import check_limit
from .._errors import Remedy
from .._forest.broadband import BroadbandCurves
from .._forest.curves import AbsorberCurves
from .._layers.draw import Draw, edges_of
from .._numerics import blocks, groups, log_grid
from .._sightlines.containers import Sightline, SightlineBase
from .gas import Gas, refine

# Rest wavelengths in Å around the Lyman series, and a step that resolves its lines.
_BLUE, _RED, _LINE_STEP = 905.0, 1225.0, 2.0**-16


class Wavelengths:
    """A user's wavelengths, of any shape and order, and the transmission at them.

    Each result has the shape of the sources, followed by that of the wavelengths.
    """

    def __init__(self, wavelength: Any) -> None:
        wave = _checks.wavelengths(wavelength)
        self._shape, self._wave = wave.shape, wave.ravel()
        self._undo = None
        if (self._wave[1:] < self._wave[:-1]).any():
            self._wave, self._undo = np.unique(self._wave, return_inverse=True)

    def effective_depth(self, gas: Gas, z: Any) -> np.ndarray:
        """Return the effective optical depth for sources at `z`."""
        z = _checks.redshifts(z)
        self._check_size(z.size)
        gas.warn_if_invalid(z)
        return self._restore(gas.depth(self._wave, z.ravel(), mean=True), z.shape)

    def transmission(self, gas: Gas, sightlines: SightlineBase) -> np.ndarray:
        """Return the transmission of each sightline."""
        gas, draw, z = gas.along(sightlines), sightlines._draw, sightlines._z
        self._check_size(draw.counts.size)
        if gas.is_broadband:
            wave = np.unique(self._wave)
            # Each wavelength stands for a pixel that reaches to the next. One has none.
            widths = np.diff(np.log(wave)) if wave.size > 1 else np.zeros(wave.size)
            gas.warn_if_narrow("A pixel", wave[: widths.size], widths, z)
        shape = () if isinstance(sightlines, Sightline) else draw.counts.shape
        return self._restore(self._of_draw(gas, draw, z), shape)

    def sample_mean(self, gas: Gas, sightlines: SightlineBase) -> np.ndarray:
        """Return the mean of `transmission`, from a few sightlines at a time."""
        gas, draw, z = gas.along(sightlines), sightlines._draw, sightlines._z
        if not (n := draw.counts.size):
            raise ValueError("There are no sightlines to average.")
        total = np.zeros(self._wave.size)
        for rows in blocks(n, 2**22 / max(self._wave.size, 256)):
            total += self._of_draw(gas, draw.rows(rows), z[rows] if z.ndim else z).sum(
                axis=0
            )
        return self._restore(total / n, ())

    def _of_draw(self, gas: Gas, draw: Draw, z: np.ndarray) -> np.ndarray:
        """Return the transmission by sightline and sorted wavelength."""
        wave, n = self._wave, draw.counts.size
        result = np.empty((n, wave.size))
        # The terms come first, in a row for each sightline only if they differ.
        if z.ndim or gas.random_terms:
            for rows in blocks(n, 2**20 / max(wave.size, 1)):
                sources = z[rows] if z.ndim else z
                tau = gas.depth(wave, sources.reshape(-1), mean=False)
                if gas.random_terms:
                    tau = tau + gas.random_depth(wave, sources, draw.rows(rows))
                np.exp(-tau, out=result[rows])
            terms = result
        else:
            terms = np.broadcast_to(
                gas.transmission(wave, float(z), False), result.shape
            )

        if gas.absorbers is not None and gas.is_broadband:
            for source, members in groups(np.broadcast_to(z, n)):
                forest = BroadbandCurves(gas.absorbers, wave, source)
                for part, curves in forest.full(draw.rows(members)):
                    result[members[part]] = curves * terms[members[part]]
            return result
        for part, curves in AbsorberCurves(wave).blocks(gas.as_seen(draw, z)):
            width = curves.shape[1]
            np.multiply(curves, terms[part, :width], out=result[part, :width])
            result[part, width:] = terms[part, width:]
        return result

    def _check_size(self, rows: int) -> None:
        """Refuse a result of so many `rows` if it would be too large to hold."""
        advice = Remedy(
            "work_in_parts", "Work in parts, use sample_mean or a Photometer"
        )
        check_limit("max_array_size", rows * prod(self._shape), "values", advice)

    def _restore(self, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Give rows of `values` the user's order, and leading axes of a `shape`."""
        if self._undo is not None:
            values = values.take(self._undo, axis=-1)
        return values.reshape(shape + self._shape)


def extinction_curve(gas: Gas, source: Sightline | float) -> Any:
    """Return synphot's curve of a sightline, or of the mean to a redshift."""
    from synphot import Empirical1D
    from synphot.reddening import ExtinctionCurve

    wave = tabulation(gas, source) << u.AA
    if isinstance(source, Sightline):
        values = Wavelengths(wave).transmission(gas, source)
    else:
        values = np.exp(-Wavelengths(wave).effective_depth(gas, source))
    return ExtinctionCurve(Empirical1D, points=wave, lookup_table=values << u.one)


def tabulation(gas: Gas, source: Sightline | float) -> np.ndarray:
    """Return wavelengths in Å between which the transmission is linear.

    That holds to 1e-4, but only to a few per cent on the steep sides of resolved lines.
    """
    if isinstance(source, Sightline):
        gas, z = gas.along(source), float(source.z_source)
        jumps = np.append(gas.breaks(z, mean=False), edges_of(source._draw))
    else:
        z, jumps = source, gas.breaks(source, mean=True)
    fine = [gas.grid(450, 1600 * (1 + z), z, False)]
    if gas.random_terms and isinstance(source, Sightline):
        fine[0] = refine(
            fine[0], lambda x: gas.random_depth(x, source._z, source._draw)
        )
    if gas.is_broadband or gas.random_terms:
        # Their means have features as sharp as a line, at each line of z and of 0.
        # The saturated lines of a host have the steepest sides.
        step = _LINE_STEP / 2 if gas.random_terms else _LINE_STEP
        for stretch in (1, 1 + z):
            fine.append(log_grid(_BLUE * stretch, _RED * stretch, step))
    sides = np.sort(np.outer(jumps, [1 - 1e-9, 1 + 1e-9]), axis=None)
    return log_grid(1, 1e7 * (1 + z), 2.0**-7, *fine, sides)
