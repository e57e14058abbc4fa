"""What observers would measure in a clustered forest, with no sampling.

The gas is taken as uniform around each redshift. Then <T1 T2> = <T1><T2> exp(c), where
c has a closed form for unclustered absorbers, for clumps and for patches. Velocities
are in km/s. tools/scorecard.py finds the same quantities from sampled sightlines.
"""

from functools import cached_property, lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from igmtrans import Calibrated2027, IGMTransmission
from igmtrans._forest.kernels import cross_section
from igmtrans._forest.lattice import BIN_VELOCITY, LYMAN_ALPHA
from igmtrans._forest.table import STRONG_COLUMN, Doppler
from igmtrans._hydrogen import LIGHT_SPEED, LIMIT_CROSS_SECTION
from igmtrans._numerics import gauss

from .measurements import COSMOLOGY, LOG_DAMPED, distance_per_redshift

# Bins of log10 column density, with the round values that surveys cut at as edges.
_EDGES = np.arange(120, 226) / 10
_COLUMNS = 10 ** (_EDGES[:-1] + 0.05)
_THIN = _COLUMNS < STRONG_COLUMN
# The grid of velocities, and how many of its steps a thin line reaches to each side.
_STEP, _SIZE, _REACH = 8.0, 4096, 40
_LAGS = _STEP * np.arange(_SIZE // 2 + 1)
_WAVENUMBERS = 2 * np.pi * np.fft.rfftfreq(_SIZE, _STEP)


class _LineProfiles:
    """The absorption R(v) = 1 - exp(-tau) of a Ly-alpha line, by column density.

    Each attribute is averaged over the Doppler parameter, and has a row for each column
    density.
    """

    def __init__(self, doppler: Doppler) -> None:
        b, weights = doppler.quadrature(0.3)
        middle = _SIZE // 2
        velocity = _STEP * (np.arange(_SIZE) - middle)
        sections = cross_section(LYMAN_ALPHA * np.exp(velocity / LIGHT_SPEED), b)
        removed = -np.expm1(-np.minimum(_COLUMNS[:, None, None] * sections, 50))
        # The equivalent width, and the integral of R(v) R(v + lag), both in km/s.
        self.width = _STEP * removed.sum(axis=-1) @ weights
        spectrum = weights @ abs(np.fft.rfft(removed)) ** 2
        self.overlap = _STEP * np.fft.irfft(spectrum)[:, : _LAGS.size]
        # For thin lines, R(v) and R(v) R(v + lag) themselves.
        core = removed[_THIN, :, middle - _REACH : middle + _REACH + 1]
        self.profile = weights @ core
        lagged = _lagged(core, _REACH)
        self.pairs = np.einsum("b,nbv,nbvl->nvl", weights, core, lagged)


_profiles_of = lru_cache(maxsize=4)(_LineProfiles)


class Theory:
    """The statistics of a forest, as functions of redshift."""

    def __init__(self, forest: Calibrated2027) -> None:
        self._forest, self._table = forest, forest._table()
        self._clustering, self.model = self._table.clustering, IGMTransmission(forest)
        # Unrounded, so that the fit can find its slope.
        self._clump_steps = forest.clump_width.value / _STEP

    @cached_property
    def _profiles(self) -> _LineProfiles:
        return _profiles_of(self._table.doppler)

    def _rates(self, z: np.ndarray, max_log_column: float = np.inf) -> np.ndarray:
        """Return the absorbers per km/s, of shape (redshifts, column densities)."""
        density = self._forest.density(_COLUMNS, z[:, None])
        bins = np.log(10) * np.diff(_EDGES) * _COLUMNS * (_EDGES[:-1] < max_log_column)
        return density * bins * (1 + z[:, None]) / LIGHT_SPEED

    def _split(self, z: np.ndarray, max_log_column: float) -> tuple[np.ndarray, ...]:
        """Split the absorbers into the unclustered ones and those in clumps.

        The results are the unclustered absorbers per km/s, the clumps per km/s, and the
        mean count of each thin column density in one clump, with a row for each `z`.
        """
        rates = self._rates(z, max_log_column)
        clumped = rates * _THIN * self._clustering.clump_share(z)[:, None]
        clumps = self._clustering.clump_rate(z) / BIN_VELOCITY
        return rates - clumped, clumps, clumped[:, _THIN] / clumps[:, None]

    @cached_property
    def _clump_average(self) -> np.ndarray:
        """Return the matrix that averages a thin line over places in a clump."""
        half = int(self._clump_steps / 2) + _REACH + 2
        apart = np.arange(-half, half + 1) - np.arange(-_REACH, _REACH + 1)[:, None]
        inside = np.clip(self._clump_steps / 2 - abs(apart) + 0.5, 0, 1)
        return inside / self._clump_steps

    def _uniform_depth(
        self, unclustered: np.ndarray, clumps: np.ndarray, content: np.ndarray
    ) -> np.ndarray:
        """Return the Ly-alpha effective optical depth where the patch factor is 1."""
        clump_depth = content @ self._profiles.profile @ self._clump_average
        return unclustered @ self._profiles.width + clumps * _STEP * _mean_absorption(
            clump_depth
        ).sum(axis=1)

    def _patch_average(
        self, z: np.ndarray, depth: np.ndarray, count: np.ndarray
    ) -> np.ndarray:
        """Return -ln <exp(-factor * depth)>, averaged over the patch factor.

        The factor's random part is the mean of `count` exponential numbers.
        """
        share = self._clustering.patch_share(z)
        return (1 - share) * depth + count * np.log1p(share * depth / count)

    def depth(self, z: np.ndarray, max_log_column: float = np.inf) -> np.ndarray:
        """Return the Ly-alpha effective optical depth, up to a log column density."""
        uniform = self._uniform_depth(*self._split(z, max_log_column))
        return self._patch_average(z, uniform, self._clustering.patch_bins)

    def correlation(self, z: np.ndarray) -> np.ndarray:
        """Return the correlation of F / <F>, by redshift and lag, without DLAs."""
        unclustered, clumps, contents = self._split(z, LOG_DAMPED)
        depth = self._uniform_depth(unclustered, clumps, contents)[:, None]
        common = unclustered @ self._profiles.overlap
        for row, rate, content in zip(common, clumps, contents, strict=True):
            overlap = self._clump_overlap(content)
            row[: overlap.size] += rate * overlap
        bins = self._clustering.patch_bins
        shared = np.maximum(1 - _LAGS / BIN_VELOCITY / bins, 0)
        apart = 2 * self._patch_average(z[:, None], depth, bins)
        together = self._patch_average(z[:, None], 2 * depth - common, bins)
        # Two places share only some of the patches' numbers.
        steady = 1 - self._clustering.patch_share(z)[:, None]
        return np.expm1(shared * (apart - together) + (1 - shared) * steady * common)

    def _clump_overlap(self, content: np.ndarray) -> np.ndarray:
        """Return c at each lag, for one clump per km/s."""
        clump_depth = content @ self._profiles.profile @ self._clump_average
        lagged = _lagged(clump_depth, clump_depth.size)
        either = clump_depth[:, None] + lagged
        # Light that one absorber removes at both places is counted only once.
        pairs = np.tensordot(content, self._profiles.pairs, 1)
        either[:, :_REACH] -= self._clump_average.T @ pairs
        apart = _mean_absorption(clump_depth)[:, None] + _mean_absorption(lagged)
        return _STEP * (apart - _mean_absorption(either)).sum(axis=0)

    def power(self, z: np.ndarray, k: np.ndarray) -> np.ndarray:
        """Return the flux power in km/s at pairs of `z` and `k` in s/km."""
        redshifts, which = np.unique(z, return_inverse=True)
        spectra = _STEP * np.fft.hfft(self.correlation(redshifts))[:, : _LAGS.size]
        power = np.empty(z.size)
        for i, spectrum in enumerate(spectra):
            power[which == i] = np.interp(k[which == i], _WAVENUMBERS, spectrum)
        return power

    def scatter(self, z: np.ndarray, interval: float) -> np.ndarray:
        """Return the standard deviation of F over a redshift `interval`, over <F>."""
        length = (LIGHT_SPEED * interval / (1 + z))[:, None]
        weights = 2 * np.maximum(1 - _LAGS / length, 0) / length
        return np.sqrt(np.trapezoid(weights * self.correlation(z), _LAGS))

    def count(self, z: np.ndarray, min_log_column: float) -> np.ndarray:
        """Return the absorbers above a column density, per unit redshift."""
        above = self._rates(z) @ (_EDGES[:-1] >= min_log_column)
        return above * LIGHT_SPEED / (1 + z)

    def log_density(self, z: float, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return log10 f(N, X), in cm^2, averaged between log column densities."""
        columns = np.logspace(low, high, 17)
        number = np.trapezoid(self._forest.density(columns, z), columns, axis=0)
        return np.log10(number / (10**high - 10**low) / distance_per_redshift(z))

    def _continuum(self, z: np.ndarray, drop: np.ndarray) -> np.ndarray:
        """Return the continuum's effective optical depth for sources at `z`.

        It is that of light which reaches the Lyman limit after ln(1 + z) has fallen by
        `drop`. Both arguments and the result have the shape (m,).
        """
        parts, weights = gauss(np.array([0.0, 1.0]), 4)
        gas = ((1 + z[:, None]) * np.exp(-drop[:, None] * parts) - 1).ravel()
        power = self._forest.continuum_power
        section = LIMIT_CROSS_SECTION * np.exp(-power * drop[:, None] * (1 - parts))
        removed = -np.expm1(-section.reshape(-1, 1) * _COLUMNS)
        unclustered, clumps, content = self._split(gas, np.inf)
        clump_depth = (content * removed[:, _THIN]).sum(axis=1)
        opacity = (unclustered * removed).sum(axis=1) + clumps * _mean_absorption(
            clump_depth
        )
        uniform = LIGHT_SPEED * drop * (opacity.reshape(z.size, -1) @ weights)
        # The variance of the factor's mean along the path, over that at one place.
        bins = self._clustering.patch_bins
        span = LIGHT_SPEED * drop / BIN_VELOCITY / bins
        kept = np.where(span < 1, 1 - span / 3, (1 - 1 / (3 * span)) / span)
        return self._patch_average(
            (1 + z) * np.exp(-drop / 2) - 1, uniform, bins / kept
        )

    def mean_free_path(self, z: np.ndarray) -> np.ndarray:
        """Return the proper Mpc from sources above z = 2 to a continuum depth of 1."""
        drop = np.full(z.size, 0.01)
        for _ in range(5):
            drop = np.minimum(drop / self._continuum(z, drop), np.log1p(z))
        drops = np.linspace(0, drop, 9)
        rate = COSMOLOGY.inv_efunc((1 + z) * np.exp(-drops) - 1)
        return COSMOLOGY.hubble_distance.value * np.trapezoid(rate, drops, axis=0)


def _mean_absorption(clump_depth: np.ndarray) -> np.ndarray:
    """Return <1 - exp(-x depth)> for a clump whose amount x is exponential."""
    return clump_depth / (1 + clump_depth)


def _lagged(values: np.ndarray, lags: int) -> np.ndarray:
    """Return values[..., i + lag], with the lag on a new last axis."""
    padding = [(0, 0)] * (values.ndim - 1) + [(0, lags - 1)]
    return sliding_window_view(np.pad(values, padding), lags, axis=-1)
