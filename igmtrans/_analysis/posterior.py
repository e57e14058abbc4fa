"""The likelihood of a flux ratio, averaged over sightlines, and its posterior.

Throughout, f is the relative escape fraction. A *likelihood table* holds the natural
log of a likelihood at even steps of f from 0 to the prior's maximum. Its first row
uses every sightline, and each of its other `GROUPS` rows leaves out one group of them,
for the jackknife.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import log_ndtr, ndtr, softmax

from .. import _checks
from .._config import check_limit
from .._numerics import blocks, cubic

# The sampling error is a jackknife over this many groups of sightlines.
GROUPS = 10
# Grid steps in the smallest standard error of f that any sightline allows.
_STEPS_PER_SIGMA = 8
_FEWEST_LIKELIHOOD_STEPS, _FEWEST_POSTERIOR_STEPS = 32, 2**14
# The jackknife compares CDFs at this many quantiles.
_JACKKNIFE_QUANTILES = 512


def jackknife_groups(n: int) -> list[slice]:
    """Return the `GROUPS` slices into which `n` sightlines are divided."""
    ends = [i * n // GROUPS for i in range(GROUPS + 1)]
    return [slice(start, stop) for start, stop in pairwise(ends)]


class PredictedRatios(NamedTuple):
    """The flux ratio lyc / uv on each of n sightlines, which is ``slope * f + leak``.

    All values are dimensionless. For a stack, each item of the arrays is the mean over
    the sightlines of one simulated stack.
    """

    # The ratio from ionising light if f = 1, with shape (n,).
    slope: np.ndarray
    # The ratio from light above the Lyman limit that enters lyc, with shape (n,).
    leak: np.ndarray
    # The same two with no IGM.
    intrinsic_slope: float
    intrinsic_leak: float
    # The ratio of a spectrum that is flat in f_nu, with no IGM.
    flat: float
    # The forest's transmission in the window where it was measured, with shape (n,).
    forest: np.ndarray | None = None
    # The log-normal scatter, in dex, that each item of `slope` includes.
    scatter: float = 0

    def scaled_to(self, intrinsic_slope: float) -> PredictedRatios:
        """Return the ratios of the same source with more or less ionising light."""
        slope = self.slope * (intrinsic_slope / self.intrinsic_slope)
        return self._replace(slope=slope, intrinsic_slope=intrinsic_slope)


class Measurement(NamedTuple):
    """The flux ratio of a galaxy or a stack, with the ratios predicted for it."""

    ratio: float
    # One standard deviation of `ratio`.
    error: float
    upper_limit: bool
    predicted: PredictedRatios
    # How many galaxies `ratio` is the mean of.
    stack: int = 1
    # The least ratio / error with which the galaxy would have been in the sample.
    detected_above: float | None = None
    # The measured transmission of the forest, and its standard deviation.
    forest_transmission: float | None = None
    forest_error: float = np.inf

    @property
    def precision(self) -> float:
        """One over the standard error of f on the most transparent sightline."""
        # A scatter's tail is rare and smooth, so steps of up to its error will do.
        tail = min(10 ** (2 * self.predicted.scatter), _STEPS_PER_SIGMA)
        return float(self.predicted.slope.max()) / tail / self.error

    def signal_to_noise(self, f: float) -> float:
        """Return the highest ratio that any sightline predicts, over the error."""
        slope, leak = self.predicted.slope, self.predicted.leak
        return float((f * slope + leak).max()) / self.error

    def log_weights(self) -> np.ndarray:
        """Return the log-likelihood of the measured forest on each sightline."""
        if self.forest_transmission is None or self.predicted.forest is None:
            return np.zeros(self.predicted.slope.size)
        residuals = (
            self.forest_transmission - self.predicted.forest
        ) / self.forest_error
        return -0.5 * residuals**2

    def _residuals(
        self, ratio: float, f: float | np.ndarray, rows: slice = slice(None)
    ) -> np.ndarray:
        """Return (`ratio` - predicted) / error, with shape (*f.shape, sightlines)."""
        residuals = np.multiply.outer(f, -self.predicted.slope[rows] / self.error)
        residuals += (ratio - self.predicted.leak[rows]) / self.error
        return residuals

    def p_value(self, low: float, high: float) -> float:
        """Return the ratio's one-sided p-value, for the best f from `low` to `high`."""
        weights = softmax(self.log_weights())
        fainter = ndtr(self._residuals(self.ratio, low)) @ weights
        if self.upper_limit:
            return float(fainter)
        brighter = ndtr(-self._residuals(self.ratio, high)) @ weights
        if self.detected_above is not None and brighter:
            threshold = self.detected_above * self.error
            brighter /= ndtr(-self._residuals(threshold, high)) @ weights
        return float(min(fainter, brighter))

    def likelihood_table(self, maximum: float) -> np.ndarray:
        """Return the likelihood table up to `maximum`, of shape (1 + GROUPS, nodes).

        It is that of the ratio and the forest, for a galaxy that is not selected.
        """
        log_weights = self.log_weights()

        def log_likelihood(f: np.ndarray, rows: slice) -> np.ndarray:
            terms = self._residuals(self.ratio, f, rows)
            if self.upper_limit:
                terms = log_ndtr(terms)
            else:
                terms *= terms
                terms *= -0.5
            if self.forest_transmission is not None:
                terms += log_weights[rows]
            return terms

        return self._summed(log_likelihood, maximum)

    def detection_table(self, maximum: float) -> np.ndarray | None:
        """Return the same table for the chance of being in the sample, unless it is 1.

        The likelihood of a galaxy that was selected is `likelihood_table` less this.
        """
        if self.detected_above is None:
            return None
        threshold = self.detected_above * self.error
        return self._summed(
            lambda f, rows: log_ndtr(-self._residuals(threshold, f, rows)), maximum
        )

    def _summed(
        self, log_terms: Callable[[np.ndarray, slice], np.ndarray], maximum: float
    ) -> np.ndarray:
        """Return the table of a sum over sightlines, given the logs of its terms.

        `log_terms` takes values of f and some sightlines, and has a row for each f.
        """
        n = self.predicted.slope.size
        steps = _STEPS_PER_SIGMA * maximum * self.precision
        advice = "Check that the error is on the ratio's scale. Lower n or maximum"
        if self.predicted.scatter:
            advice += ", or intrinsic_scatter"
        check_limit("max_grid_size", steps, "escape fractions to try", advice)
        check_limit("max_array_size", steps * n, "terms in a likelihood", advice)
        f = np.linspace(0, maximum, max(int(steps), _FEWEST_LIKELIHOOD_STEPS) + 1)
        sums = np.empty((GROUPS, f.size))
        for i, rows in enumerate(jackknife_groups(n)):
            for part in blocks(f.size, 2**16 / (rows.stop - rows.start)):
                terms = log_terms(f[part], rows)
                peak = terms.max(axis=1)
                terms -= peak[:, None]
                # Beside the peak, single precision loses 1e-7 and halves the time.
                with np.errstate(over="ignore"):
                    total = np.exp(terms, dtype=np.float32).sum(axis=1)
                sums[i, part] = peak + np.log(total, dtype=float)
        kept = [sums, *(np.delete(sums, i, axis=0) for i in range(GROUPS))]
        return np.array([np.logaddexp.reduce(rows) for rows in kept])


def shared_likelihood_table(tables: Sequence[np.ndarray]) -> np.ndarray:
    """Return the likelihood table of one f that all the measurements share."""
    finest = max(table.shape[1] for table in tables)
    total = np.zeros((len(tables[0]), finest))
    for table in tables:
        total += resample(table, finest)
    return total


def resample(table: np.ndarray, size: int) -> np.ndarray:
    """Interpolate the last axis of an evenly spaced `table` on to `size` even nodes."""
    return cubic(table, np.linspace(0, table.shape[-1] - 1, size))


def posterior_grid(measurements: Sequence[Measurement], maximum: float) -> np.ndarray:
    """Return even values of f up to `maximum` that resolve the joint posterior."""
    precision = float(np.linalg.norm([each.precision for each in measurements]))
    # An even number, so that every second node makes a grid to check against.
    steps = 2 * int(2 * _STEPS_PER_SIGMA * maximum * precision)
    steps = max(steps, _FEWEST_POSTERIOR_STEPS)
    check_limit("max_grid_size", steps * GROUPS, "values", "Lower maximum")
    return np.linspace(0, maximum, steps + 1)


class Posterior(NamedTuple):
    """The posterior density and CDF of f, at each node of an even `grid` from 0."""

    grid: np.ndarray
    pdf: np.ndarray
    cdf: np.ndarray
    # The largest standard error of `cdf` due to the finite number of sightlines.
    sampling_error: float
    # Its two factors: the prior on `grid`, and the first row of the likelihood table.
    prior: np.ndarray
    log_likelihood: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray, grid: np.ndarray, prior: np.ndarray) -> Posterior:
        """Return the posterior from a likelihood `table` and a `prior` on `grid`."""
        with np.errstate(divide="ignore"):
            log_density = resample(table[0], grid.size) + np.log(prior)
        density = np.exp(log_density - log_density.max())
        area = cumulative_trapezoid(density, initial=0)
        cdf = area / area[-1]
        coarse_area = cumulative_trapezoid(density[::2], dx=2, initial=0)
        if np.abs(coarse_area / area[-1] - cdf[::2]).max() > 0.01:
            raise ValueError(
                f"The posterior changes too fast for steps of {grid[1]:.2g}. Use a "
                "smoother prior or a lower maximum, and check ratio and error."
            )
        pdf = density / (area[-1] * grid[1])
        return cls(grid, pdf, cdf, _jackknife(table, cdf), prior, table[0].copy())

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Return the lowest f at which the CDF reaches `p`, in the shape of `p`."""
        first = np.searchsorted(self.cdf, 0, "right")
        above = np.maximum(np.searchsorted(self.cdf, p), first)
        low, high = self.cdf[above - 1], self.cdf[above]
        return self.grid[above - 1] + self.grid[1] * (p - low) / (high - low)


def _jackknife(table: np.ndarray, cdf: np.ndarray) -> float:
    """Return the largest standard error of `cdf`, which comes from ``table[0]``."""
    if len(table) == 1:
        return 0.0
    # Each other row of the table reweights evenly spaced quantiles of the posterior.
    levels = (np.arange(_JACKKNIFE_QUANTILES) + 0.5) / _JACKKNIFE_QUANTILES
    nodes = (np.searchsorted(cdf, levels) - 0.5) * (table.shape[1] - 1) / (cdf.size - 1)
    log_weights = cubic(table[1:] - table[0], nodes)
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    cdfs = np.cumsum(weights, axis=1)
    return float(np.sqrt(GROUPS - 1) * (cdfs / cdfs[:, -1:]).std(axis=0).max())


def prior_density(
    prior: Callable[[np.ndarray], Any] | None, grid: np.ndarray
) -> np.ndarray:
    """Return a user's prior density at each f of `grid`, not normalised."""
    if prior is None:
        return np.ones(grid.size)
    if not callable(prior):
        raise TypeError(
            f"prior must be a function that gives a density, not {prior!r:.60}. For a "
            "scipy distribution, pass its pdf."
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        values = _checks.call_checked(
            # Times 1, so that a step written as a comparison is a number.
            lambda f: np.asarray(prior(f)) * 1,
            "prior",
            grid,
            may_be_constant=False,
            elementwise=False,  # since a prior may normalise itself
        )
    if not values.any():
        raise ValueError(f"prior is zero everywhere from 0 to maximum = {grid[-1]:g}.")
    return values


def prior_record(
    prior: Callable[[np.ndarray], Any] | None, maximum: float
) -> dict[str, list[float]]:
    """Return about 30 values of f and the normalised prior density there, for meta."""
    grid = np.linspace(0, maximum, 20_001)
    density = prior_density(prior, grid)
    area = cumulative_trapezoid(density, initial=0)
    # Even steps alone could miss a narrow prior, so its deciles are added.
    deciles = np.searchsorted(area / area[-1], np.arange(1, 10) / 10 - 1e-9)
    rows = np.union1d(np.arange(0, grid.size, 1000), deciles)
    density = density / (area[-1] * grid[1])
    return {"f": grid[rows].round(12).tolist(), "density": density[rows].tolist()}
