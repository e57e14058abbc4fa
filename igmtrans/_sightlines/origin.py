"""What a result remembers of how it was made."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from .._absorbers.base import Absorbers
from .._forest.ionized import without_zone
from .._values import Model, describe, rebuild
from .._version import __version__

if TYPE_CHECKING:
    import igmtrans

# Plain data, such as JSON holds.
Record = dict[str, Any]


@dataclass(frozen=True)
class Origin:
    """A seed, the distribution drawn from, and the whole model if there was one.

    A model of a user's class that comes from a file stays a description.
    """

    seed: int | None = None
    distribution: Any = None
    model: Any = None
    version: str = __version__
    # Taken at once, because a user's object may be changed afterwards.
    _described: dict[str, Any] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        # A proximity zone is the model's, and changes nothing that is drawn.
        object.__setattr__(self, "distribution", without_zone(self.distribution))
        parts = {"distribution": self.distribution, "model": self.model}
        object.__setattr__(self, "_described", describe(parts))

    def part(self, name: str) -> Any:
        """Return the distribution or model; its description, if it has changed."""
        value, then = getattr(self, name), self._described[name]
        return value if describe(value) == then else then

    def drew(self, absorbers: Any) -> bool:
        """Tell whether the sightlines came from `absorbers`, as they now are."""
        return self._described["distribution"] == describe(without_zone(absorbers))

    @property
    def extra(self) -> list[Any]:
        """The descriptions of the model's ``extra`` terms, as they were at the time."""
        model = self._described["model"]
        return [] if model is None else model["parameters"]["extra"]

    def seen_through(self, model: Any) -> Origin:
        """Return the origin of these sightlines' light through another `model`.

        The model that repeats such a run has the absorbers that were really drawn.
        """
        drawn = self.part("distribution")
        if self.seed is not None and model.absorbers != drawn:
            if isinstance(drawn, dict):
                model = describe(model)
                model["parameters"]["absorbers"] = drawn
            else:
                model = replace(model, absorbers=drawn)
        return Origin(self.seed, drawn, model)

    def record(self) -> dict[str, Any]:
        """Return this as plain data."""
        return {
            # Text, because a seed can be longer than a JSON or FITS integer.
            "seed": None if self.seed is None else str(self.seed),
            **deepcopy(self._described),
            "version": self.version,
        }

    @classmethod
    def of(cls, record: dict[str, Any]) -> Origin:
        """Undo `record`."""
        seed = None if record["seed"] is None else int(record["seed"])
        distribution, model = (
            rebuild(record[key]) or record[key] for key in ("distribution", "model")
        )
        return cls(seed, distribution, model, record["version"])


class HasOrigin:
    """Public access to an `Origin`."""

    _origin: Origin

    @property
    def seed(self) -> int | None:
        """The integer that, given as ``rng``, draws the same sightlines again."""
        return self._origin.seed

    @property
    def model(self) -> igmtrans.IGMTransmission | None:
        """The `IGMTransmission` used, or None if it is unknown or has changed.

        A file holds only the name and parameters of a class of your own, in `meta`.
        """
        return _usable(self._origin.part("model"))

    @property
    def meta(self) -> Record:
        """The model, seed, inputs and igmtrans version, as plain data."""
        return self._origin.record()


class HasDistribution(HasOrigin):
    """An origin whose population of absorbers is worth showing."""

    @property
    def distribution(self) -> Absorbers | None:
        """The population drawn from, or None if that is unknown.

        A file holds only the name and parameters of a class of your own, in `meta`.
        """
        return _usable(self._origin.part("distribution"))


class Recorded(HasOrigin):
    """A result, which also records its inputs and the papers to cite."""

    def __init__(self, origin: Origin, inputs: dict[str, Any]) -> None:
        self._origin, self._inputs = origin, inputs

    @property
    def meta(self) -> Record:
        """The model, seed, inputs and igmtrans version, as plain data."""
        return self._origin.record() | deepcopy(self._inputs)

    @property
    def references(self) -> tuple[str, ...]:
        """The papers to cite for exactly the model, spectrum and filters used."""
        return tuple(self._inputs["references"])


def _usable(value: Any) -> Any:
    return value if isinstance(value, Model) else None
