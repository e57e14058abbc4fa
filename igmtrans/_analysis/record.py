"""What the result of an analysis remembers, and how it is shown."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import deepcopy
from html import escape
from typing import Any

from astropy.table import Table

from .._sightlines.origin import HasOrigin, Origin
from .._storage.tables import header

ONE_SIGMA = 0.6827


class Analysis(HasOrigin, ABC):
    """A result with a model, a seed and a record of its inputs."""

    def __init__(self, origin: Origin, inputs: dict[str, Any]) -> None:
        self._origin, self._inputs = origin, inputs

    @property
    def meta(self) -> dict[str, Any]:
        """The model, seed, inputs and igmtrans version, as plain data."""
        return self._origin.record() | deepcopy(self._inputs)

    @property
    def references(self) -> tuple[str, ...]:
        """The papers to cite for exactly the model, spectrum and filters used."""
        return tuple(self._inputs["references"])

    @abstractmethod
    def to_table(self) -> Table:
        """Return the result as a table."""

    def _table(self, columns: dict[str, Any], **results: Any) -> Table:
        table = Table(columns, meta=header(self.meta | results))
        for column in table.itercols():
            if column.dtype.kind == "f":
                column.format = ".4g"
        return table

    def _repr_html_(self) -> str:
        return f"<p>{escape(repr(self)[1:-1])}</p>{self.to_table()._repr_html_()}"


def describe_function(function: Callable[..., Any]) -> dict[str, str | None]:
    """Return the name of a user's function, and its source if that can be found."""
    try:
        source = inspect.getsource(function)
    except (OSError, TypeError, SyntaxError):
        source = None
    name = getattr(function, "__qualname__", None) or repr(function)
    return {"name": name, "source": source}
