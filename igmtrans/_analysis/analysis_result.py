"""What the result of an analysis remembers, and how it is shown."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from html import escape
from typing import Any

from astropy.table import Table

from .._saving.container import header
from .._sightlines.origin import Recorded

ONE_SIGMA = 0.6827


class Analysis(Recorded, ABC):
    """A result that is shown as a table."""

    @abstractmethod
    def to_table(self) -> Table:
        """Return the result as a table."""

    def _table(self, columns: dict[str, Any], **results: Any) -> Table:
        return Table(columns, meta=header(self.meta | results))

    def _repr_html_(self) -> str:
        # Formats are for display only, since they would also round a text file.
        table = self.to_table()
        for name, column in table.columns.items():
            if column.dtype.kind == "f" and name not in self._inputs:
                column.format = ".4g"
        return f"<p>{escape(repr(self)[1:-1])}</p>{table._repr_html_()}"


def describe_function(function: Callable[..., Any]) -> dict[str, str | None]:
    """Return the name of a user's function, and its source if that can be found."""
    try:
        source = inspect.getsource(function)
    except (OSError, TypeError, SyntaxError):
        source = None
    return {"name": function_name(function), "source": source}


def function_name(function: Callable[..., Any]) -> str:
    """Return what to call a user's function."""
    return getattr(function, "__qualname__", None) or repr(function)
