"""The kernel K: the mean fraction of light that one absorber removes.

K = <1 - exp(-N σ)> is a function of rest wavelength, averaged over Doppler parameters.
`Kernels` holds it on the lattice, for a few dozen column densities N. It is smooth in
ln N, so those serve as a basis for any table. `KernelGrid` gives it for one
distribution of N, on a grid that resolves the narrowest line.
"""

from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array

from .. import _hydrogen
from .._absorbers.lls_moments import absorbed_fraction
from .._hydrogen import CONTINUUM_EDGE, LIGHT_SPEED, LIMIT
from .._numerics import blocks, cubic
from .lattice import offset_of, wavelength_at
from .table import Doppler

# `Kernels` is zero outside these offsets, in bins: from 4.5 times Ly-alpha to 2 Å.
REDDEST, BLUEST = -450, 1900
OFFSETS = np.arange(REDDEST, BLUEST + 1)
# The lines lie between these offsets, where each bin is cut into FINE *fine steps*.
FINE_START, FINE_STOP, FINE = -8, 96, 128
# Among the OFFSETS, those that have fine steps on both sides.
INNER = slice(FINE_START + 1 - REDDEST, FINE_STOP - REDDEST)
# The offsets of the Lyman limit, and of the edge at which the continuum starts.
LIMIT_OFFSET, EDGE_OFFSET = offset_of(np.array([LIMIT, CONTINUUM_EDGE]), 0).tolist()
# The step in ln N between the column densities of the basis.
_BASIS_STEP = np.log(10) / 8
# A fine step resolves lines of this Doppler parameter, in km/s.
_RESOLVED_DOPPLER = 20
# Values worked on at once, to stay in the processor's cache.
_BLOCK = 2**15


def cross_section(
    wave: np.ndarray, b: np.ndarray, lines: bool = True, power: float = 3
) -> np.ndarray:
    """Return hydrogen's cross-section in cm^2, with shape (b, wave).

    `wave` holds rest wavelengths in Å, and `b` Doppler parameters in km/s. Without
    `lines`, it is that of photoionisation alone. The continuum goes as `wave` to this
    `power`.
    """
    if not lines:
        return np.tile(
            _hydrogen.continuum_cross_section(wave, LIMIT, power), (b.size, 1)
        )
    return np.array([_hydrogen.cross_section(wave, each, power) for each in b.tolist()])


def tent_average(fine: np.ndarray) -> np.ndarray:
    """Average values in fine steps under a tent two bins wide, at the INNER offsets.

    A tent is the weight that linear interpolation gives to the gas of one node. The
    last axis runs over the fine steps, and in the result over those offsets.
    """
    bins = fine.reshape(*fine.shape[:-1], -1, FINE)
    ramp = (np.arange(FINE, dtype=fine.dtype) + 0.5) / FINE**2
    rising, falling = (
        np.einsum("...i,i->...", bins, x) for x in (ramp, ramp[::-1].copy())
    )
    return rising[..., :-1] + falling[..., 1:]


def moving_average(fine: np.ndarray, steps: int) -> np.ndarray:
    """Average each row over an even number of fine `steps`, centred on each step."""
    runs, size = np.pad(fine, ((0, 0), (steps // 2, steps // 2)), "edge"), fine.shape[1]
    # The window's ends lie at the middles of steps, which therefore count half.
    total, start, length = (runs[:, steps:] - runs[:, :size]) / 2, 0, 1
    # Runs that double in length make up the sum sooner than a running sum does.
    while length <= steps:
        if steps & length:
            total += runs[:, start : start + size]
            start += length
        runs, length = runs[:, :-length] + runs[:, length:], 2 * length
    return total / steps


def running_integral(fine: np.ndarray) -> np.ndarray:
    """Return the integral over offset of values in fine steps, at the steps' edges."""
    return np.concatenate([[0], np.cumsum(fine, dtype=float)]) / FINE


class ColumnBasis:
    """Column densities in cm^-2, `columns`, that are even in ln N and span a range."""

    def __init__(self, column_range: tuple[float, float]) -> None:
        low, high = np.log(column_range) / _BASIS_STEP
        self._range, self._first = column_range, np.floor(low) - 1
        self.columns = np.exp(_BASIS_STEP * np.arange(self._first, np.floor(high) + 3))

    def weights(self, columns: np.ndarray) -> csr_array:
        """Return the weights of cubic interpolation, with shape (columns, basis)."""
        position = np.log(columns) / _BASIS_STEP - self._first
        first = position.astype(np.intp) - 1
        t = position - first
        weights = np.array(
            [
                -(t - 1) * (t - 2) * (t - 3) / 6,
                t * (t - 2) * (t - 3) / 2,
                -t * (t - 1) * (t - 3) / 2,
                t * (t - 1) * (t - 2) / 6,
            ]
        )
        rows = (first[:, None] + np.arange(4)).ravel()
        matrix = (weights.T.ravel(), rows, 4 * np.arange(columns.size + 1))
        return csr_array(matrix, shape=(columns.size, self.columns.size))

    def counts(self, columns: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Move `counts` of any `columns`, of shape (rows, n), on to the basis.

        `counts` has one more axis in front, and the result has the shape (that, rows,
        basis). Below the range, an absorber is so thin that only its column matters.
        """
        inside, size = np.clip(columns, *self._range), self.columns.size
        weights = self.weights(inside.ravel())
        shares = weights.data * np.minimum(columns / inside, 1).repeat(4)
        where = weights.indices + size * np.arange(len(columns)).repeat(
            4 * inside[0].size
        )
        found = [
            np.bincount(where, x.repeat(4) * shares, len(columns) * size)
            for x in counts
        ]
        return np.reshape(found, (len(counts), -1, size))


class Kernels:
    """K on the lattice: with `lines`, or from photoionisation alone.

    The continuum goes as the wavelength to this `power`.

    Attributes
    ----------
    basis : ColumnBasis
        The column densities.
    fine : ndarray, shape (basis, fine steps)
        The mean of K in each fine step, from FINE_START to FINE_STOP.
    samples : int
        The number of points in each fine step from which that mean is found.
    coarse : ndarray, shape (basis, OFFSETS)
        K at each whole offset. At the INNER ones it is the `tent_average`.
    """

    def __init__(
        self,
        column_range: tuple[float, float],
        doppler: Doppler,
        lines: bool,
        power: float,
    ) -> None:
        self.basis = ColumnBasis(column_range)
        self._lines, self._power = lines, power
        # Without lines, one Doppler parameter is as good as many.
        law = doppler if lines else doppler._replace(fixed=True)
        self._b, self._weights = law.quadrature(0.2)
        self.samples = parts = int(np.ceil(_RESOLVED_DOPPLER / doppler.b))
        steps = np.arange(FINE_START * FINE * parts, FINE_STOP * FINE * parts)
        fine = self._at((steps + 0.5) / (FINE * parts))
        self.fine = fine.reshape(len(fine), -1, parts).mean(axis=-1)
        self.coarse = self._at(OFFSETS)
        self.coarse[:, INNER] = tent_average(self.fine)

    def _at(self, offsets: np.ndarray) -> np.ndarray:
        """Return K at offsets in bins, with shape (basis, offsets)."""
        sections = cross_section(
            wavelength_at(offsets), self._b, self._lines, self._power
        )
        kernels = np.empty((self.basis.columns.size, offsets.size))
        for kernel, column in zip(kernels, self.basis.columns, strict=True):
            for part in blocks(offsets.size, _BLOCK / self._b.size):
                # Exponentials that underflow are slow.
                exponent = np.maximum(-column * sections[:, part], -50)
                np.expm1(exponent, out=exponent)
                kernel[part] = np.einsum("b,bi->i", -self._weights, exponent)
        return kernels


kernels_of = lru_cache(maxsize=6)(Kernels)


# In u = ln(rest wavelength / CONTINUUM_EDGE), the range of the lines, and of the grid.
_LINES, _ENDS = (-0.01, 0.31), (-22.0, 10.0)
# Light that is observed at a lower u than this is not absorbed. The grid reaches
# further, to where the most distant gas allowed sees that light.
_BLUEST_OBSERVED = -12.0
# Beyond the lines, the grid's step grows by a factor of e in this many steps.
_GROWTH_STEPS = 500
# The table of K against ln(σ / cm^2): its first and last values, and its step.
_LOG_SECTIONS = (-90.0, -20.0, 1 / 16)


class KernelGrid:
    """Intervals of u = ln(rest wavelength / CONTINUUM_EDGE), from blue to red.

    Among the lines they are even, and a fifth of the Doppler parameter or less. Beyond
    them they widen smoothly, so that interpolation can treat all `edges` as even.
    """

    def __init__(self, doppler: Doppler, power: float) -> None:
        self._step = 2.0 ** np.floor(np.log2(min(doppler.b / 5, 10) / LIGHT_SPEED))
        first, last = np.round(self._steps_from_edge(np.array(_ENDS)))
        self._first, steps = first, np.arange(first, last + 1)
        even = np.clip(steps, *np.divide(_LINES, self._step))
        widened = _GROWTH_STEPS * np.sinh((steps - even) / _GROWTH_STEPS)
        self.edges = self._step * (even + widened)

        b, self._weights = doppler.quadrature(0.15)
        middles = CONTINUUM_EDGE * np.exp((self.edges[:-1] + self.edges[1:]) / 2)
        sections = cross_section(middles, b, power=power)
        self._log_sections = np.log(np.maximum(sections, 1e-300))

    def _steps_from_edge(self, u: np.ndarray) -> np.ndarray:
        """Return how many intervals each `u` lies from u = 0, with its sign."""
        even = np.clip(u, *_LINES)
        widened = np.arcsinh((u - even) / (_GROWTH_STEPS * self._step))
        return even / self._step + _GROWTH_STEPS * widened

    def index(self, u: np.ndarray) -> np.ndarray:
        """Return the fractional index among the `edges` of each `u`."""
        return self._steps_from_edge(u) - self._first

    def clip(self, u: np.ndarray) -> np.ndarray:
        """Limit observed `u` to where K changes, so that every frame is on the grid."""
        return np.clip(u, _BLUEST_OBSERVED, self.edges[-1])

    def kernel(self, columns: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Return K in each interval, summed over `counts` of `columns` in cm^-2."""
        least, _, step = _LOG_SECTIONS
        table = absorbed_fraction(np.exp(np.arange(*_LOG_SECTIONS)), columns, counts)
        kernel = np.zeros(self.edges.size - 1)
        for weight, log_section in zip(self._weights, self._log_sections, strict=True):
            kernel += weight * cubic(table, np.maximum(log_section - least, 0) / step)
        # From the value at each middle to the mean over the interval.
        kernel[1:-1] += np.diff(kernel, 2) / 24
        return kernel


kernel_grid_of = lru_cache(maxsize=4)(KernelGrid)
