"""A request for sightlines, any part of which can be drawn on its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import _checks
from .._absorbers.base import Absorbers
from .._config import check_limit
from .._layers.draw import Draw
from .._random import as_array, resolve_seed, streams
from .._terms.random_term import RandomTerm, draw_parameters

Indices = range | np.ndarray


def check_absorbers(value: Any, name: str) -> None:
    """Refuse anything but a population of absorbers, or None."""
    if isinstance(value, Absorbers):
        value._validate()
    elif isinstance(value, type) and issubclass(value, Absorbers):
        raise TypeError(f"{name} must be an instance: write {value.__name__}().")
    elif value is not None:
        raise TypeError(
            f"{name} must be a distribution such as Meiksin2006(), or None, "
            f"not {value!r:.60}. For a named model, use IGMTransmission.preset."
        )


def pick(indices: Indices, rows: slice | np.ndarray) -> Indices:
    """Return ``indices[rows]``, without ever expanding a whole range."""
    if isinstance(indices, range):
        if isinstance(rows, slice):
            return indices[rows]
        return indices.start + indices.step * rows
    return indices[rows]


@dataclass(frozen=True)
class Request:
    """The sightlines `indices` of a seed, towards one source (0-D `z`) or one each."""

    absorbers: Absorbers | None
    z: np.ndarray
    indices: Indices
    seed: int
    z_max: float
    # The mean number of absorbers towards the highest source.
    mean_count: float
    terms: Sequence[RandomTerm]

    @classmethod
    def of(
        cls,
        absorbers: Absorbers | None,
        z: Any,
        n: Any,
        rng: Any,
        terms: Sequence[RandomTerm] = (),
    ) -> "Request":
        """Check a user's arguments."""
        check_absorbers(absorbers, "distribution")
        z = _checks.redshifts(z)
        if z.ndim > 1:
            raise ValueError(f"z has the shape {z.shape}. Flatten it with z.ravel().")
        if z.ndim and n is not None:
            raise ValueError(
                "An array of z gives one sightline for each source, so leave n out "
                "(and pass the seed as rng=). For n of each, make one call for each "
                "redshift; a CatalogPhotometer keeps its set-up between calls."
            )
        if not z.ndim and n is None:
            raise TypeError("Give n, the number of sightlines, or an array of z.")
        n = z.size if z.ndim else _checks.count(n, "n", least=0)
        if n >= 2**63:
            raise ValueError(f"n must be below 2**63, but got {n:.3g}.")
        z_max, mean_count = float(z.max(initial=0)), 0.0
        if absorbers is not None:
            absorbers._warn_if_invalid(z)
            with np.errstate(over="ignore"):
                mean_count = float(absorbers._mean_count(np.array([z_max]))[0])
        for term in terms:
            term._warn_if_invalid(z)
        what = f"absorbers on a sightline to z = {z_max:g}"
        advice = "Check the redshift and the distribution"
        check_limit("max_absorbers", mean_count, what, advice)
        # One sightline cannot be cut into parts, and its photometry takes this room.
        check_limit("max_array_size", 32 * mean_count, f"values for the {what}", advice)
        return cls(absorbers, z, range(n), resolve_seed(rng), z_max, mean_count, terms)

    def __len__(self) -> int:
        return len(self.indices)

    def rows(self, rows: slice | np.ndarray) -> "Request":
        """Return the request for some of these sightlines."""
        z = self.z[rows] if self.z.ndim else self.z
        return replace(self, z=z, indices=pick(self.indices, rows))

    def draw(self, z_min: float = 0.0) -> Draw:
        """Return the absorbers, keys and random terms' parameters of these sightlines.

        Absorbers below the redshift `z_min` may be left out.
        """
        counters = streams(self.seed, as_array(self.indices))
        if self.absorbers is None:
            draw = Draw.empty(len(self))
        else:
            draw = self.absorbers._draw(
                self.z.reshape(-1), counters, (z_min, self.z_max)
            )
        if not self.terms:
            return draw
        return replace(draw, parameters=draw_parameters(self.terms, counters, self.z))


@dataclass(frozen=True)
class DrawnSightlines:
    """Sightlines that are already drawn, with the methods of a `Request`."""

    z: np.ndarray
    absorbers: Draw

    def __len__(self) -> int:
        return self.absorbers.counts.size

    @property
    def mean_count(self) -> float:
        """The mean number of absorbers on a sightline."""
        return self.absorbers.z.size / max(len(self), 1)

    def rows(self, rows: slice | np.ndarray) -> "DrawnSightlines":
        """Return some of the sightlines."""
        z = self.z[rows] if self.z.ndim else self.z
        return DrawnSightlines(z, self.absorbers.rows(rows))

    def draw(self, z_min: float = 0.0) -> Draw:
        """Return the absorbers, including those below `z_min`."""
        return self.absorbers


SightlineSource = Request | DrawnSightlines
