"""Transmission at wavelengths of any shape and order."""

from typing import Any

import numpy as np

from .. import _checks
from .._config import check_limit
from .._errors import Remedy
from .._numerics import blocks, log_grid
from .._sightlines.containers import Lines, Sightline
from .gas import Gas
from .sightline_curves import Curves, edges_of


class Points:
    """A user's wavelengths, sorted for the kernels."""

    def __init__(self, wavelength: Any) -> None:
        wave = _checks.wavelengths(wavelength)
        self._shape, self._wave = wave.shape, wave.ravel()
        self._undo = None
        if np.any(self._wave[1:] < self._wave[:-1]):
            self._wave, self._undo = np.unique(self._wave, return_inverse=True)

    def _reserve(self, rows: int) -> None:
        check_limit(
            "max_array_size",
            rows * np.prod(self._shape, dtype=float),
            "values",
            Remedy("work_in_parts", "Work in parts, use sample_mean or a Photometer"),
        )

    def _restore(self, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        if self._undo is not None:
            values = values.take(self._undo, axis=-1)
        return values.reshape(shape + self._shape)

    def depth(self, gas: Gas, z: Any) -> np.ndarray:
        """Return the effective depth for sources at `z`."""
        z = _checks.redshifts(z)
        self._reserve(z.size)
        if gas.absorbers is not None:
            gas.absorbers._review(z)
        return self._restore(gas.depth(self._wave, z.ravel(), mean=True), z.shape)

    def curves(self, gas: Gas, lines: Lines) -> np.ndarray:
        """Return the transmission of each sightline."""
        gas, n = gas.along(lines), lines._draw.counts.size
        self._reserve(n)
        if lines._z.ndim:
            result = gas.depth(self._wave, lines._z, mean=False)
            smooth = np.exp(np.negative(result, out=result), out=result)
        else:
            result = np.empty((n, self._wave.size))
            smooth = gas.clearness(self._wave, lines.z_source, mean=False)
            smooth = np.broadcast_to(smooth, result.shape)
        for rows, curves in Curves(self._wave).blocks(lines._draw):
            width = curves.shape[1]
            np.multiply(curves, smooth[rows, :width], out=result[rows, :width])
            result[rows, width:] = smooth[rows, width:]
        return self._restore(result, () if isinstance(lines, Sightline) else (n,))

    def sample_mean(self, gas: Gas, lines: Lines) -> np.ndarray:
        """Return the mean of `curves`, a few sightlines at a time."""
        gas, n = gas.along(lines), lines._draw.counts.size
        if not n:
            raise ValueError("There are no sightlines to average.")
        total, grid = np.zeros(self._wave.size), Curves(self._wave)
        for part in blocks(n, 2**22 / max(self._wave.size, 256)):
            z = lines._z[part] if lines._z.ndim else lines._z.reshape(1)
            smooth = np.exp(-gas.depth(self._wave, z, mean=False))
            smooth = np.broadcast_to(smooth, (part.stop - part.start, total.size))
            for rows, curves in grid.full(lines._draw.rows(part)):
                total += (curves * smooth[rows]).sum(axis=0)
        return self._restore(total / n, ())


def tabulation(gas: Gas, source: Sightline | float) -> np.ndarray:
    """Return wavelengths in Å between which the transmission is linear to 1e-4."""
    if isinstance(source, Sightline):
        gas, z = gas.along(source), source.z_source
        jumps = np.append(gas.breaks(z, mean=False), edges_of(source._draw))
    else:
        z, jumps = source, gas.breaks(source, mean=True)
    fine = gas.grid(450, 1600 * (1 + z), z, False)
    sides = np.sort(np.outer(jumps, [1 - 1e-9, 1 + 1e-9]), axis=None)
    return log_grid(1, 1e7 * (1 + z), 2.0**-7, fine, sides)
