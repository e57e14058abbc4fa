"""A model's gas, in the form that works on plain arrays of wavelength in Å.

On one sightline, the optical depths of three parts add:

    tau = absorbers (drawn) + mean terms (the same for all) + random terms (drawn).

The parts are independent, so their effective optical depths, -ln <exp(-tau)>, add too.
"""

from collections.abc import Sequence
from functools import partial
from itertools import combinations
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from .._absorbers.base import ALL_GAS, FOREST, ROUNDED_LIMIT, Absorbers
from .._config import check_limit
from .._errors import warn
from .._forest.base import resolving_step
from .._forest.broadband import NARROWEST
from .._forest.lattice import bin_edges
from .._hydrogen import LIGHT_SPEED, LIMIT, WAVELENGTHS
from .._layers.base import Layer
from .._layers.draw import Draw
from .._layers.quadrature import STEP, refine
from .._numerics import log_grid
from .._sightlines.containers import SightlineBase
from .._terms.base import MeanTerm
from .._terms.factors import parameters_of
from .._terms.random_term import RandomTerm, RandomTermMean, labelled
from .._values import describe, is_ours

# Lines of this Doppler parameter, in km/s, need no finer a grid than that.
_WIDEST_LINE = 400.0
# Where the mean transmission is below this, a forest has no lines left to see.
_OPAQUE_FOREST = 1e-3

KNOWN_ABSORBER = "To add a known absorber, use extra=[VoigtAbsorber(log_column, z)]."


class Gas(NamedTuple):
    """The absorbers, mean terms and random terms of a model.

    `line_step` is a step in ln(wavelength) that resolves Voigt lines, if there are any.
    In every method, ``mean=True`` asks about the mean over sightlines. ``mean=False``
    asks about one sightline, whose absorbers and random terms the caller adds.
    """

    absorbers: Absorbers | None
    terms: Sequence[MeanTerm]
    line_step: float | None = None
    random_terms: Sequence[RandomTerm] = ()

    @classmethod
    def of(
        cls, absorbers: Absorbers | None, terms: Sequence[MeanTerm | RandomTerm | None]
    ) -> "Gas":
        """Sort a model's parts; a term that is None is left out."""
        mean = [term for term in terms if isinstance(term, MeanTerm)]
        random = tuple(term for term in terms if isinstance(term, RandomTerm))
        return cls(absorbers, mean, _line_step(absorbers), random)

    @property
    def is_resolved(self) -> bool:
        """Whether the sightlines list every absorber, each with its Lyman lines."""
        return self.line_step is not None  # also a user's own list of lines

    @property
    def is_broadband(self) -> bool:
        """Whether the sightlines have a forest, but no single lines."""
        return self.absorbers is not None and self.absorbers._is_broadband

    @property
    def has_helium(self) -> bool:
        """Whether some part of the gas stands for helium."""
        return any("helium" in _declared_gas(x) for x in self.layers.values())

    @property
    def is_random(self) -> bool:
        """Whether one sightline differs from the next."""
        return bool(self.random_terms or (self.absorbers and self.absorbers.is_random))

    @property
    def forest_varies(self) -> bool:
        """Whether the Lyman lines, too, differ from one sightline to the next."""
        has_lines = self.is_resolved or self.is_broadband
        return has_lines and self.absorbers is not None

    @property
    def layers(self) -> dict[str, Layer]:
        """Every part, by the label under which a `Draw` holds its parameters."""
        unnamed = [part for part in (self.absorbers, *self.terms) if part is not None]
        numbered = {str(i): layer for i, layer in enumerate(unnamed)}
        return {**numbered, **labelled(self.random_terms)}

    def depth(self, wave: np.ndarray, z: np.ndarray, mean: bool) -> np.ndarray:
        """Return the optical depth by source and wavelength, for 1-D `z` and `wave`.

        It is that of the mean terms, or with `mean` the effective optical depth of all
        the gas. `wave` ascends.
        """
        tau = np.zeros((z.size, wave.size))
        if not tau.size:
            return tau
        for term in self.terms:
            term._add(tau, wave, z)
        if not mean:
            return tau
        if self.absorbers is not None:
            self.absorbers._add(tau, wave, z)
        for random_term in self.random_terms:
            others = self._replace(random_terms=())
            for row, source in zip(tau, z.tolist(), strict=True):
                rest = partial(others.transmission, z=source, mean=True)
                row += RandomTermMean(random_term, source, rest).depth(wave)
        return tau

    def as_seen(self, draw: Draw, z: np.ndarray) -> Draw:
        """Return listed absorbers as they absorb the light of sources at `z`."""
        return draw if self.absorbers is None else self.absorbers._as_seen(draw, z)

    def random_depth(self, wave: np.ndarray, z: np.ndarray, draw: Draw) -> np.ndarray:
        """Return the random terms' optical depth by sightline and wavelength.

        `wave` has the shape (m,) or (n, m) for n sightlines, and `z` is () or (n,).
        """
        tau = np.zeros((draw.counts.size, wave.shape[-1]))
        for label, term in labelled(self.random_terms).items():
            parameters = parameters_of(label, draw.parameters)
            for rows, own in term._depths(wave, z, parameters):
                tau[rows] += own
        return tau

    def transmission(self, wave: np.ndarray, z: float, mean: bool) -> np.ndarray:
        """Return exp(-`depth`) at each wavelength, for one source."""
        return np.exp(-self.depth(wave, np.array([z]), mean)[0])

    def breaks(self, z: float, mean: bool) -> np.ndarray:
        """Return the wavelengths at which the transmission jumps or has a kink."""
        found = [term._breaks(z) for term in (*self.terms, *self.random_terms)]
        if self.absorbers is not None and (mean or self.is_broadband):
            found.append(self.absorbers._breaks(z))
        if self.is_broadband and not mean:
            found.append(bin_edges(z)[::-1])
        return np.concatenate([[ROUNDED_LIMIT * (1 + z)], *found])

    def grid(
        self,
        low: float,
        high: float,
        z: float,
        mean: bool,
        *knots: np.ndarray,
        step: float = STEP,
    ) -> np.ndarray:
        """Return the edges of intervals from `low` to `high` that resolve the gas.

        The edges ascend, include the `knots`, and are at most `step` apart in
        ln(wavelength).
        """
        extra = [self.breaks(z, mean)]
        start, stop = max(low, 0.99 * LIMIT), min(high, 1.02 * WAVELENGTHS[0] * (1 + z))
        if self.line_step is not None and not mean and start < stop:
            size = np.log(stop / start) / self.line_step
            check_limit("max_grid_size", size, "intervals", "Use a narrower range")
            extra.append(log_grid(start, stop, self.line_step))
        edges = log_grid(low, high, step, *knots, *extra)
        if sharp := [term for term in self.terms if not term._is_smooth]:
            depth = partial(Gas(None, sharp).depth, z=np.array([z]), mean=False)
            return refine(edges, depth)
        return edges

    def warn_if_invalid(self, z: np.ndarray) -> None:
        """Warn or refuse if some of the gas does not hold for sources at `z`."""
        for layer in self.layers.values():
            layer._warn_if_invalid(z)

    def warn_if_narrow(
        self, what: str, blue: np.ndarray, widths: np.ndarray, z: np.ndarray
    ) -> None:
        """Warn if broadband sightlines to `z` are asked about single lines.

        The request has `widths` in ln(wavelength), which start at `blue`. Where the
        forest is opaque, as it is above z = 6.5, there are no lines to miss.
        """
        if self.absorbers is None or not self.is_broadband:
            return
        narrow = np.flatnonzero(widths < NARROWEST)
        if not (narrow.size and z.any()):
            return
        narrow = narrow[np.argsort(blue.ravel()[narrow])]
        blue, widths = blue.ravel()[narrow], widths.ravel()[narrow]
        # The source with the longest forest comes first, and usually settles it.
        sources = np.unique(np.quantile(z[z > 0], np.linspace(0, 1, 9), method="lower"))
        for source in sources[::-1].tolist():
            in_forest = blue[: blue.searchsorted(WAVELENGTHS[0] * (1 + source))]
            tau = self.absorbers._mean_depth(in_forest, source)
            if (seen := np.flatnonzero(tau < -np.log(_OPAQUE_FOREST))).size:
                least = widths[seen].min() * LIGHT_SPEED
                width = f"only {least:,.0f} km/s" if least >= 1 else "under 1 km/s"
                warn(
                    f"{what} is {width} wide, too narrow for a broadband model, which "
                    "has no single lines. The mean is right, but the scatter between "
                    "sightlines is not: that needs light spread over 3,000 km/s or "
                    "more. Use a resolved model, such as 'calibrated2027_resolved'."
                )
                return

    def along(self, sightlines: Any) -> "Gas":
        """Return the gas for these sightlines, or refuse them if they do not fit."""
        if not isinstance(sightlines, SightlineBase):
            raise TypeError(
                f"Expected a Sightline or Sightlines, not {sightlines!r:.60}. Draw "
                "them with model.sample(z, n); for the mean IGM, use a method named so."
            )
        self._check_random_terms(sightlines)
        draw = sightlines._draw
        if draw.keys is not None or self.is_broadband:
            return self._along_broadband(sightlines)
        if draw.doppler is not None:
            return self._along_resolved(sightlines, draw.doppler)
        if self.is_resolved:
            raise ValueError(
                "The model is a resolved forest, but these sightlines hold no "
                f"forest. Draw them with model.sample. {KNOWN_ABSORBER}"
            )
        if self.absorbers is None and sightlines.z.size:
            raise ValueError(
                "The model has absorbers=None, but these sightlines hold absorbers. "
                "Give the model their distribution, or draw them with model.sample. "
                f"{KNOWN_ABSORBER}"
            )
        if (drawn := sightlines.distribution) is not self.absorbers:
            check_double_counting(drawn, self.terms)
        return self

    def _check_random_terms(self, sightlines: SightlineBase) -> None:
        """Refuse sightlines whose parameters were not drawn by these random terms."""
        held = {key.partition(".")[0] for key in sightlines._draw.parameters}
        terms = labelled(self.random_terms)
        if terms and not (terms.keys() <= held and self._drew(sightlines)):
            raise ValueError(
                "These sightlines were not drawn with the model's random terms "
                f"({', '.join(terms)}), as they now are. Draw them with model.sample: "
                "the same seed keeps the same absorbers."
            )
        if unused := sorted(held - terms.keys()):
            warn(
                f"These sightlines were drawn with {', '.join(unused)}, which this "
                "model lacks, so that gas is left out. If that is meant, draw them "
                "with this model: the same seed keeps the same absorbers."
            )

    def _drew(self, sightlines: SightlineBase) -> bool:
        """Tell whether each class of random term had the same arguments in the draw."""
        by_class = itemgetter("class")
        ours = [describe(term) for term in self.random_terms]
        classes = set(map(by_class, ours))
        theirs = [x for x in sightlines._origin.extra if by_class(x) in classes]
        return sorted(ours, key=by_class) == sorted(theirs, key=by_class)

    def _along_resolved(self, sightlines: SightlineBase, doppler: np.ndarray) -> "Gas":
        """Return the gas with a step that resolves these `doppler`, in km/s."""
        is_empty = self.absorbers is None and not any(map(_built_in_gas, self.terms))
        if not (self.is_resolved or is_empty):
            raise ValueError(
                "These sightlines come from a resolved forest, and the model is not "
                "one, so gas would be counted twice. Use the model that drew them, or "
                "for a list of your own IGMTransmission(None, forest=None, "
                "diffuse=None)."
            )
        steps = [self.line_step, _line_step(sightlines.distribution)]
        if sightlines.seed is None or not any(steps):
            steps.append(resolving_step(doppler.min(initial=_WIDEST_LINE)))
        # A model with no absorbers takes the power of the continuum from theirs.
        drawn = sightlines.distribution
        absorbers = self.absorbers or (drawn if _line_step(drawn) else None)
        return self._replace(absorbers=absorbers, line_step=min(filter(None, steps)))

    def _along_broadband(self, sightlines: SightlineBase) -> "Gas":
        """Return the gas, if both it and the sightlines are of one broadband forest."""
        if sightlines._draw.keys is None:
            raise ValueError(
                "The model is a broadband one, but these sightlines are not. Draw them "
                f"with model.sample, or use the model that drew them. {KNOWN_ABSORBER}"
            )
        # Their thin gas is made again from a key, which only the same forest can do.
        if not (self.is_broadband and sightlines._origin.drew(self.absorbers)):
            raise ValueError(
                "These sightlines come from a broadband model, and hold only part of "
                "their gas without it. Use the model that drew them, or one with the "
                "same absorbers."
            )
        return self


NO_GAS = Gas(None, ())


def _line_step(absorbers: Absorbers | None) -> float | None:
    """Return a step in ln(wavelength) that resolves a forest's lines, if it has any."""
    return absorbers._line_step() if isinstance(absorbers, Absorbers) else None


def check_double_counting(
    absorbers: Absorbers | None, terms: Sequence[MeanTerm | RandomTerm]
) -> None:
    """Refuse two parts of a model that stand for the same gas, or warn of them.

    What a user's own term declares, and the gas near the source, get only a warning,
    because two such terms may be meant to share the gas between them.
    """
    parts = [part for part in (absorbers, *terms) if part is not None]
    for first, second in combinations(parts, 2):
        if not (twice := _declared_gas(first) & _declared_gas(second)):
            continue
        problem = (
            f"{type(first).__name__} and {type(second).__name__} both include the "
            f"{min(twice)}, so that gas"
        )
        if twice & _built_in_gas(first) & _built_in_gas(second):
            has_forest = first is absorbers and FOREST in first.gas_included
            fix = "forest=None, diffuse=None" if has_forest else "None for one of them"
            raise ValueError(f"{problem} would be counted twice. Pass {fix}.")
        warn(f"{problem} is counted twice. Leave one of them out.")


def _declared_gas(part: Any) -> frozenset[str]:
    """Return the kinds of gas that a part says it stands for."""
    given: Any = part.gas_included or ()
    return frozenset([given] if isinstance(given, str) else given)


def _built_in_gas(part: Absorbers | MeanTerm | RandomTerm) -> frozenset[str]:
    """Return the intergalactic gas that a part is certain to hold."""
    if isinstance(part, Absorbers):
        return _declared_gas(part)
    ours: Any = next(base for base in type(part).__mro__ if is_ours(base))
    return ours.gas_included & ALL_GAS & _declared_gas(part)


def relative_covariance(
    absorbers: Absorbers | None, z: float, blue: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return N + 1 edges of bins, and the N by N covariance of T / <T> between them.

    The edges are ascending observed wavelengths in Å, for a source at `z`. The first is
    at or below `blue`, and nothing varies redward of the last. If N is 0, nothing
    varies at all.
    """
    if absorbers is None or not absorbers.is_random or not z:
        return np.array([blue]), np.zeros((0, 0))
    return absorbers._covariance(z, blue)
