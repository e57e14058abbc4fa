"""Transmission at wavelengths of any shape and order."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import _checks
from .._absorbers.draw import Draw
from .._broadband.cell_curves import CellCurves, warn_if_narrow
from .._config import check_limit
from .._errors import Remedy
from .._numerics import blocks, groups, log_grid
from .._sightlines.containers import Lines, Sightline, bundle_of
from .gas import Gas
from .sightline_curves import Curves, edges_of

# Rest wavelengths in Å around the Lyman series, and a step that resolves its lines.
_BLUE, _RED, _LINE_STEP = 905.0, 1225.0, 2.0**-16


class Points:
    """A user's wavelengths, sorted for the kernels.

    If they are not a spectrum but a table of ours, they may be as close as they like.
    """

    def __init__(self, wavelength: Any, is_spectrum: bool = True) -> None:
        self._is_spectrum = is_spectrum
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
        gas.review(z)
        return self._restore(gas.depth(self._wave, z.ravel(), mean=True), z.shape)

    def curves(self, gas: Gas, lines: Lines) -> np.ndarray:
        """Return the transmission of each sightline."""
        gas, (draw, z, *_) = self._along(gas, lines), bundle_of(lines)
        n = draw.counts.size
        self._reserve(n)
        if z.ndim:
            result = gas.depth(self._wave, z, mean=False)
            smooth = np.exp(np.negative(result, out=result), out=result)
        else:
            result = np.empty((n, self._wave.size))
            smooth = gas.clearness(self._wave, float(z), mean=False)
            smooth = np.broadcast_to(smooth, result.shape)
        if gas.is_broadband:
            for rows, curves in self._broadband(gas, draw, z):
                result[rows] = curves * smooth[rows]
        else:
            for part, curves in Curves(self._wave).blocks(draw):
                width = curves.shape[1]
                np.multiply(curves, smooth[part, :width], out=result[part, :width])
                result[part, width:] = smooth[part, width:]
        return self._restore(result, () if isinstance(lines, Sightline) else (n,))

    def sample_mean(self, gas: Gas, lines: Lines) -> np.ndarray:
        """Return the mean of `curves`, a few sightlines at a time."""
        gas, (draw, z, *_) = gas.along(lines), bundle_of(lines)
        if not (n := draw.counts.size):
            raise ValueError("There are no sightlines to average.")
        total, grid = np.zeros(self._wave.size), Curves(self._wave)
        for part in blocks(n, 2**22 / max(self._wave.size, 256)):
            some, sources = draw.rows(part), z[part] if z.ndim else z
            smooth = np.exp(-gas.depth(self._wave, sources.reshape(-1), mean=False))
            smooth = np.broadcast_to(smooth, (part.stop - part.start, total.size))
            found = (
                self._broadband(gas, some, sources)
                if gas.is_broadband
                else grid.full(some)
            )
            for rows, curves in found:
                total += (curves * smooth[rows]).sum(axis=0)
        return self._restore(total / n, ())

    def _along(self, gas: Gas, lines: Lines) -> Gas:
        gas = gas.along(lines)
        if gas.is_broadband and self._is_spectrum:
            wave, z = np.unique(self._wave), float(bundle_of(lines).z.max(initial=0))
            warn_if_narrow("A pixel", wave[:-1], np.diff(np.log(wave)), z)
        return gas

    def _broadband(
        self, gas: Gas, draw: Draw, z: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield some rows of broadband sightlines, with their curves."""
        assert gas.absorbers is not None
        for source, rows in groups(np.broadcast_to(z, draw.counts.size)):
            grid = CellCurves(gas.absorbers, self._wave, source)
            for part, curves in grid.full(draw.rows(rows)):
                yield rows[part], curves


def tabulation(gas: Gas, source: Sightline | float) -> np.ndarray:
    """Return wavelengths in Å between which the transmission is linear to 1e-4."""
    if isinstance(source, Sightline):
        gas, z = gas.along(source), float(source.z_source)
        jumps = np.append(gas.breaks(z, mean=False), edges_of(bundle_of(source).draw))
    else:
        z, jumps = source, gas.breaks(source, mean=True)
    fine = [gas.grid(450, 1600 * (1 + z), z, False)]
    if gas.is_broadband:
        # Its mean has a step, as sharp as a line, at each line of z and of 0.
        for stretch in (1, 1 + z):
            fine.append(log_grid(_BLUE * stretch, _RED * stretch, _LINE_STEP))
    sides = np.sort(np.outer(jumps, [1 - 1e-9, 1 + 1e-9]), axis=None)
    return log_grid(1, 1e7 * (1 + z), 2.0**-7, *fine, sides)
