"""What the analyses share: the base of their results, and checks of arguments."""

from __future__ import annotations

import inspect
import os
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from html import escape
from numbers import Integral
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from astropy.table import Table

from .. import _checks
from .._arrays import labels_of
from .._errors import LimitError
from .._saving import container
from .._sightlines.origin import Origin, Recorded

# The probability within one standard deviation of a normal distribution's mean.
ONE_SIGMA = 0.6827
# Memory does not limit a run that is counted in chunks, but time does.
_MOST_SIGHTLINES = 10**11

T = TypeVar("T")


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
        """Return the result from `_to_saved`, and the `inputs` in its header."""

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
        """Return the result from a saved table and the `record` in its header."""
        origin = Origin.of(record)
        own = origin.record()
        inputs = {key: item for key, item in record.items() if key not in own}
        return cls._from_saved(table, origin, inputs)

    def _table(self, columns: dict[str, Any], **results: Any) -> Table:
        """Return a table of `columns`, with `meta` and the `results` in its header."""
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
    """Return the name of a user's function, or its repr if it has none."""
    return getattr(function, "__qualname__", None) or repr(function)


def instance(value: Any, kind: type[T], name: str) -> T:
    """Return `value`, and refuse it unless it is an instance of `kind`."""
    if not isinstance(value, kind):
        raise TypeError(
            f"{name} must be an instance of {kind.__name__}, not {value!r:.60}."
        )
    return value


def redshift_list(z: Any) -> np.ndarray:
    """Return one or more redshifts as a 1-D array."""
    array = np.atleast_1d(_checks.redshifts(z))
    if array.ndim != 1 or not array.size:
        raise ValueError(
            f"z must be one redshift or a list of them, not of shape {array.shape}."
        )
    return array


def check_run_size(n: int, z: np.ndarray) -> None:
    """Refuse, before any work, too many sightlines: `n` at each of the redshifts."""
    if n * z.size > _MOST_SIGHTLINES:
        advice = "Lower n" if z.size == 1 else "Lower n or use fewer redshifts"
        raise LimitError(
            f"{n * z.size:,} sightlines is past the limit of {_MOST_SIGHTLINES:,} in "
            f"one call, which would take days. {advice}."
        )


def band_pair(pair: Any, name: str) -> tuple[Any, Any]:
    """Return the two bands of a colour or a ratio."""
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(
            f"{name} must be two bands, such as ('sdss_u', 'sdss_g'), not {pair!r:.60}."
        )
    return pair[0], pair[1]


def one_or_each(values: np.ndarray, size: int, name: str, each: str) -> np.ndarray:
    """Return an array of shape (size,), from one value or one for `each` item."""
    if values.shape not in ((), (size,)):
        raise ValueError(
            f"{name} must be one value or one for each {each} ({size}), but has the "
            f"shape {values.shape}."
        )
    return np.broadcast_to(values, size).copy()


def as_mapping(given: Any, name: str) -> Mapping[Any, Any] | None:
    """Return values that carry labels as a mapping, and None for those that do not.

    Labels are the keys of a mapping, the fields of a table's row, record or named
    tuple, and the index of a pandas Series or xarray DataArray. An index of integers
    only counts rows, so it is not a set of labels.
    """
    if isinstance(given, Mapping):
        return given
    if hasattr(given, "_asdict"):
        return given._asdict()
    if fields := getattr(getattr(given, "dtype", None), "names", None):
        if isinstance(given, Table) or getattr(given, "ndim", 0) > 0:
            if len(given) != 1:
                raise ValueError(f"{name} has {len(given)} rows. Give one of them.")
            given = given[0]
        return {field: given[field] for field in fields}
    labels = labels_of(given) if getattr(given, "ndim", None) == 1 else None
    if labels is None or all(isinstance(label, Integral) for label in labels):
        return None
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise ValueError(f"{name} has the label {repeated[0]!r} more than once.")
    return dict(zip(labels, given.to_numpy(), strict=True))


def in_order(
    given: Mapping[str, Any], labels: Sequence[str], name: str, kind: str
) -> list[Any]:
    """Return a mapping's values in the order of `labels`, which must be its keys."""
    for label in given:
        if label not in labels:
            raise ValueError(_checks.unknown(kind, label, labels))
    for label in labels:
        if label not in given:
            raise ValueError(f"{name} lacks the {kind} {label!r}. Give one for each.")
    return [given[label] for label in labels]


def central_quantiles(level: Any) -> np.ndarray:
    """Return the CDF at the two ends of a central interval that holds `level`."""
    level = _checks.parameter(level, "level (a probability)", above=0, most=1)
    return 0.5 + np.array([-0.5, 0.5]) * level
