"""The posterior of a relative escape fraction, and its table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from .. import _checks
from .._config import check_limit
from .._sightlines.origin import Origin
from .base import ONE_SIGMA, Analysis, central_quantiles
from .escape_inputs import DATA_COLUMNS
from .posterior import Measurement, Posterior, posterior_grid

_PERCENTILES = {"p16": 0.16, "p50": 0.5, "p84": 0.84, "p95": 0.95}
_FITTED_COLUMNS = ("intrinsic", "leak", *_PERCENTILES, "sampling_error")


class PendingRows(NamedTuple):
    """Measurements and their likelihood tables, to be fitted singly when needed."""

    measurements: Sequence[Measurement]
    tables: Sequence[np.ndarray]

    def fit(self, joint: Posterior) -> dict[str, list[float]]:
        """Return `_FITTED_COLUMNS` for each one, with the `joint` posterior's prior."""
        rows = []
        for measurement, table in zip(self.measurements, self.tables, strict=True):
            grid = posterior_grid([measurement], joint.grid[-1])
            own = Posterior.of(table, grid, np.interp(grid, joint.grid, joint.prior))
            predicted = measurement.predicted
            row = {
                "intrinsic": predicted.intrinsic_slope,
                "leak": predicted.leak.mean(),
            }
            rows.append(row | _summary(own))
        return {key: [row[key] for row in rows] for key in _FITTED_COLUMNS}


class EscapeFraction(Analysis):
    """The posterior of a relative escape fraction, as `escape_fraction` returns it.

    For a sample, this is the one value that all its galaxies are taken to share, or
    with ``shared=False`` the mean of the population that they come from.

    You do not construct this class: call `escape_fraction`, or `read` a saved result.
    """

    _kind = "EscapeFraction"

    def __init__(
        self,
        posterior: Posterior,
        rows: PendingRows | dict[str, list[float]],
        origin: Origin,
        inputs: dict[str, Any],
    ) -> None:
        super().__init__(origin, inputs)
        self._posterior, self._rows = posterior, rows

    @property
    def sampling_error(self) -> float:
        """The largest standard error of `cdf` that the finite `n` causes."""
        return self._posterior.sampling_error

    def pdf(self, f: ArrayLike) -> float | np.ndarray:
        """Return the posterior density, which is zero outside the prior's range.

        Parameters
        ----------
        f : float or array_like
            Relative escape fractions.

        Returns
        -------
        float or ndarray
            The probability per unit of `f`, in its shape.
        """
        grid, pdf = self._posterior.grid, self._posterior.pdf
        return np.interp(_checks.numbers(f, "f"), grid, pdf, left=0, right=0)

    def cdf(self, f: ArrayLike) -> float | np.ndarray:
        """Return the probability that the relative escape fraction is at most `f`.

        Parameters
        ----------
        f : float or array_like
            Relative escape fractions.

        Returns
        -------
        float or ndarray
            Probabilities, in the shape of `f`.
        """
        grid, cdf = self._posterior.grid, self._posterior.cdf
        return np.interp(_checks.numbers(f, "f"), grid, cdf)

    def quantile(self, p: ArrayLike) -> float | np.ndarray:
        """Return the relative escape fraction at which `cdf` is `p`.

        Parameters
        ----------
        p : float or array_like
            Probabilities: 0.5 gives the median, and 0.95 a 95% upper limit.

        Returns
        -------
        float or ndarray
            Relative escape fractions, in the shape of `p`.
        """
        p = _checks.numbers(p, "p")
        _checks.require((p >= 0) & (p <= 1), p, "The probability p must be from 0 to 1")
        return self._posterior.quantile(p)

    def interval(self, level: float = ONE_SIGMA) -> tuple[float, float]:
        """Return the credible interval that leaves equal probability on each side.

        It never reaches zero, so for a non-detection quote a `quantile` instead.

        Parameters
        ----------
        level : float, optional
            The probability inside; by default that of one standard deviation.

        Returns
        -------
        lower : float
            The relative escape fraction at the interval's lower end.
        upper : float
            That at its upper end.
        """
        lower, upper = self._posterior.quantile(central_quantiles(level))
        return float(lower), float(upper)

    def to_table(self) -> Table:
        """Return a row for each galaxy or stack on its own, with `meta` as header.

        Returns
        -------
        Table
            The data are ``z``, ``ratio``, ``error``, ``upper_limit`` and, where they
            were given, ``stack``, ``detected_above``, ``forest_transmission``,
            ``forest_error`` and ``intrinsic_scatter``. ``intrinsic`` is the ratio that
            the ionising light gives if all escapes and there is no IGM, and ``leak``
            the mean ratio through the IGM if none escapes. ``p16``, ``p50``, ``p84``,
            ``p95`` and ``sampling_error`` describe the row's own posterior, from the
            prior and its data alone. The header holds the same five for the sample.
        """
        return self._row_table()

    def _row_table(self, **results: Any) -> Table:
        """Return `to_table`, with further `results` in its header."""
        if isinstance(self._rows, PendingRows):
            self._rows = self._rows.fit(self._posterior)
        data = {key: self._inputs[key] for key in DATA_COLUMNS if key in self._inputs}
        if "detected_above" in data:  # whose -inf is None in the record, as in JSON
            thresholds = data["detected_above"]
            data["detected_above"] = [-np.inf if x is None else x for x in thresholds]
        columns = data | self._rows
        return self._table(columns, posterior=_summary(self._posterior), **results)

    def _to_saved(self) -> Table:
        # The posterior's two factors are far smaller to keep than it is.
        prior = self._posterior.prior
        factors = {
            "points": prior.size,
            "prior": None if (prior == 1).all() else prior.tolist(),
            "log_likelihood": self._posterior.log_likelihood.tolist(),
        }
        return self._row_table(factors=factors)

    @classmethod
    def _from_saved(cls, table: Table, origin: Origin, inputs: dict[str, Any]) -> Self:
        factors, summary = inputs.pop("factors"), inputs.pop("posterior")
        points = factors["points"]
        check_limit("max_grid_size", points, "values", "Check the file")
        prior = np.ones(points) if factors["prior"] is None else factors["prior"]
        posterior = Posterior.of(
            np.array([factors["log_likelihood"]], float),
            np.linspace(0, inputs["maximum"], points),
            np.array(prior, float),
        )._replace(sampling_error=summary["sampling_error"])
        rows = {key: np.array(table[key], float).tolist() for key in _FITTED_COLUMNS}
        return cls(posterior, rows, origin, inputs)

    def __repr__(self) -> str:
        percentiles = np.array(list(_PERCENTILES.values()))
        low, median, high, limit = self._posterior.quantile(percentiles)
        size, prior = len(self._inputs["z"]), self._inputs["prior"]
        if not self._inputs["shared"]:
            who = f"as a population's mean, from a sample of {size:,}"
        elif stacks := self._inputs.get("stack"):
            who = "of a stack" if size == 1 else f"shared by {size:,} stacks"
            who += f" of {sum(stacks):,} galaxies" + " in all" * (size > 1)
        elif size == 1:
            who = "of one galaxy"
        else:
            who = f"shared by {size:,} galaxies"
        return (
            f"<EscapeFraction {who}: median {median:.3f}, 68% in {low:.3f} to "
            f"{high:.3f}, 95% below {limit:.3f}; prior {prior['name']} from 0 to "
            f"{self._inputs['maximum']:g}>"
        )


def _summary(posterior: Posterior) -> dict[str, float]:
    """Return a posterior's percentiles and its sampling error, by column name."""
    values = posterior.quantile(np.array(list(_PERCENTILES.values()))).tolist()
    summary = dict(zip(_PERCENTILES, values, strict=True))
    return summary | {"sampling_error": posterior.sampling_error}
