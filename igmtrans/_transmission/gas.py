"""A model's parts, and what can be asked of them with plain arrays."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._absorbers.hydrogen import LIMIT, WAVELENGTHS
from .._absorbers.lls import LLSDistribution
from .._absorbers.population import Absorbers
from .._absorbers.resolved_forest import ResolvedForest
from .._config import check_limit
from .._mean_terms.mean_term import MeanTerm
from .._numerics import log_grid
from .._sightlines.containers import Lines
from .refine import refine

# The step in ln(wavelength) on which the midpoint rule is good to 1e-5.
STEP = 2.0**-12


class Gas(NamedTuple):
    """Absorbers and mean terms; `line_step` resolves lines if there are any."""

    absorbers: Absorbers | None
    terms: Sequence[MeanTerm]
    line_step: float | None = None

    @classmethod
    def of(cls, absorbers: Absorbers | None, terms: Sequence[MeanTerm]) -> "Gas":
        """Put the parts together, unless that counts some gas twice."""
        taken: dict[str, Any] = {}
        resolved = isinstance(absorbers, ResolvedForest)
        if resolved:
            taken = dict.fromkeys(
                ("forest", "thin gas", "Lyman limit systems"), absorbers
            )
        elif isinstance(absorbers, LLSDistribution):
            taken = {"Lyman limit systems": absorbers}
        for term in terms:
            for kind in sorted(term._gas & taken.keys()):
                fix = (
                    "forest=None, diffuse=None" if resolved else "None for one of them"
                )
                raise ValueError(
                    f"{type(taken[kind]).__name__} and {type(term).__name__} both "
                    f"include the {kind}, so that gas would be counted twice. "
                    f"Pass {fix}."
                )
            taken |= dict.fromkeys(term._gas, term)
        return cls(absorbers, terms, getattr(absorbers, "_step", None))

    @property
    def is_resolved(self) -> bool:
        """Whether every absorber is drawn, with its lines."""
        return self.line_step is not None

    @property
    def is_random(self) -> bool:
        """Whether one sightline differs from the next."""
        return isinstance(self.absorbers, LLSDistribution | ResolvedForest)

    @property
    def forest_varies(self) -> bool:
        """Whether the Lyman lines, too, differ from one sightline to the next."""
        return self.is_resolved

    @property
    def steep(self) -> "Gas":
        """The terms that may vary quickly, such as damping wings and users' own."""
        return Gas(None, [term for term in self.terms if not term._gentle])

    def along(self, lines: Any) -> "Gas":
        """Return the gas for these sightlines, or refuse them."""
        if not isinstance(lines, Lines):
            raise TypeError(
                f"Expected a Sightline or Sightlines, not {lines!r:.60}. Draw them "
                "with model.sample(z, n); for the mean IGM, use a method named so."
            )
        resolved = lines._draw.column is not None
        if resolved and not self.is_resolved:
            raise ValueError(
                "These sightlines come from a resolved forest, and the model is not "
                "one, so gas would be counted twice. Use the model that drew them."
            )
        if self.line_step is not None:
            if not resolved:
                raise ValueError(
                    "The model is a resolved forest, but these sightlines hold no "
                    "forest. Draw them with model.sample."
                )
            theirs = getattr(lines.distribution, "_step", np.inf)
            return self._replace(line_step=min(self.line_step, theirs))
        if self.absorbers is None and lines.z.size:
            raise ValueError(
                "The model has absorbers=None, but these sightlines hold absorbers. "
                "Give the model their distribution, or draw them with model.sample."
            )
        Gas.of(lines.distribution, self.terms)
        return self

    def depth(self, wave: np.ndarray, z: np.ndarray, mean: bool) -> np.ndarray:
        """Return the terms' depth at ascending `wave`, with a row for each of `z`.

        With `mean`, the effective depth of the absorbers is included.
        """
        tau = np.zeros((z.size, wave.size))
        if not tau.size:
            return tau
        for term in self.terms:
            term._add(tau, wave, z)
        if mean and self.absorbers is not None:
            for row, source in zip(tau, z.tolist(), strict=True):
                row += self.absorbers._mean_depth(wave, source)
        return tau

    def clearness(self, wave: np.ndarray, z: float, mean: bool) -> np.ndarray:
        """Return exp(-`depth`) for one source."""
        return np.exp(-self.depth(wave, np.array([z]), mean)[0])

    def breaks(self, z: float, mean: bool) -> np.ndarray:
        """Return the wavelengths at which `depth` jumps or has a kink."""
        found = [np.asarray(term.breaks(z), float).ravel() for term in self.terms]
        if mean and self.absorbers is not None:
            found.append(self.absorbers._breaks(z))
        return np.concatenate([[Absorbers._limit * (1 + z)], *found])

    def grid(
        self,
        low: float,
        high: float,
        z: float,
        mean: bool,
        *knots: np.ndarray,
        step: float = STEP,
    ) -> np.ndarray:
        """Return cell edges from `low` to `high` that resolve the transmission."""
        extra = [self.breaks(z, mean)]
        start, stop = max(low, 0.99 * LIMIT), min(high, 1.02 * WAVELENGTHS[0] * (1 + z))
        if self.line_step is not None and start < stop:
            size = np.log(stop / start) / self.line_step
            check_limit("max_grid_size", size, "cells", "Use a narrower range")
            extra.append(log_grid(start, stop, self.line_step))
        return self.refined(log_grid(low, high, step, *knots, *extra), np.array([z]))

    def refined(self, edges: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Cut cells where a term is steep; `edges` stretch with 1 + z from ``z[0]``."""
        steep = self.steep
        if not steep.terms:
            return edges

        def depth(wave: np.ndarray) -> np.ndarray:
            rows = [
                steep.depth(wave * (1 + x) / (1 + z[0]), x, False) for x in z[:, None]
            ]
            return np.concatenate(rows)

        return refine(edges, depth)


class HasParts(Protocol):
    """The parts of an `IGMTransmission`, which is defined on top of this module."""

    @property
    def absorbers(self) -> Absorbers | None:
        """What differs between sightlines."""

    @property
    def forest(self) -> MeanTerm | None:
        """The mean lines."""

    @property
    def diffuse(self) -> MeanTerm | None:
        """The mean continuum."""

    @property
    def extra(self) -> Sequence[MeanTerm]:
        """Any further terms."""


def gas_of(model: HasParts) -> Gas:
    """Return a model's parts in the form that the kernels take."""
    terms = (model.forest, model.diffuse, *model.extra)
    return Gas.of(model.absorbers, [term for term in terms if term is not None])
