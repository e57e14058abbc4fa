"""The record of where a filter or spectrum came from."""

import os
from collections.abc import Iterable
from typing import Any, NamedTuple

from .._readers.files import PathLike, stem
from . import bundled


def submodels(model: Any) -> list[Any]:
    """Return the parts of a compound astropy model, or none for a simple one."""
    return [model[i] for i in range(model.n_submodels) if model.n_submodels > 1]


class Provenance(NamedTuple):
    """What ``meta["igmtrans"]`` holds."""

    name: str
    source: str
    references: Iterable[str] = ()

    def attach(self, curve: Any) -> Any:
        """Record this on a synphot object, and return the object."""
        references = list(dict.fromkeys(self.references))
        curve.meta["igmtrans"] = self._asdict() | {"references": references}
        return curve

    @classmethod
    def of_bundled(
        cls, name: str, entry: dict[str, Any], member: int = 0
    ) -> "Provenance":
        """Return the record of an entry in the manifest."""
        return cls(name, bundled.origin(entry, member), entry["references"])

    @classmethod
    def of_file(cls, path: PathLike) -> "Provenance":
        """Return the record of a user's file."""
        return cls(stem(path), os.fspath(path))

    @classmethod
    def of_synphot(cls, curve: Any, default_name: str) -> "Provenance":
        """Return a synphot object's record, or make one up from its model."""
        model = curve.model
        is_compound = model.n_submodels > 1
        kind = "synphot " + ("compound model" if is_compound else type(model).__name__)
        if "igmtrans" not in curve.meta:
            return cls(str(curve.meta.get("expr", default_name)), kind)
        own = cls(**curve.meta["igmtrans"])
        # Arithmetic hands the record on to a curve that it no longer describes.
        if is_compound and not own.source.startswith("synphot"):
            source = f"{kind}, from {own.source}"
            return cls(f"{own.name} (modified)", source, own.references)
        return own
