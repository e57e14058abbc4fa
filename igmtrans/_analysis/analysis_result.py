"""What the result of an analysis remembers, and how it is shown and saved."""

import inspect
import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from html import escape
from typing import Any, ClassVar, Self

from astropy.table import Table

from .._saving import container
from .._sightlines.origin import Origin, Recorded

ONE_SIGMA = 0.6827


class Analysis(Recorded, ABC):
    """A result that is shown, and saved, as a table."""

    # What a saved file says that it holds.
    _kind: ClassVar[str]

    @abstractmethod
    def to_table(self) -> Table:
        """Return the result as a table."""

    def _to_saved(self) -> Table:
        """Return a table from which `_from_saved` can make the result again."""
        return self.to_table()

    @classmethod
    @abstractmethod
    def _from_saved(cls, table: Table, origin: Origin, inputs: dict[str, Any]) -> Self:
        """Undo `_to_saved`; `inputs` is the rest of the record in its header."""

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Save `to_table`, with `meta` and all else that `read` needs in its header.

        Parameters
        ----------
        path : str or path-like
            A name that ends in ``.ecsv`` or ``.fits``.
        overwrite : bool, optional
            Replace an existing file.
        """
        container.write_table(self._to_saved(), self._kind, path, overwrite)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        """Read a file saved by `write`.

        Parameters
        ----------
        path : str or path-like
            The file.

        Returns
        -------
        Selection or EscapeFraction
            The result as it was saved, of the class on which this is called.
        """
        return container.read_result(path, cls._kind, cls._from_record)

    @classmethod
    def _from_record(cls, table: Table, record: dict[str, Any]) -> Self:
        origin = Origin.of(record)
        own = origin.record()
        inputs = {key: item for key, item in record.items() if key not in own}
        return cls._from_saved(table, origin, inputs)

    def _table(self, columns: dict[str, Any], **results: Any) -> Table:
        return Table(columns, meta=container.header(self.meta | results))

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
