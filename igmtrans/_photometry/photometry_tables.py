"""What a `Photometry` holds, to and from tables and files."""

from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Column, Table

from .. import _checks
from .._random import as_array
from .._readers.files import PathLike
from .._saving import container, user_columns
from .._saving.files import FITS, MOST_FITS_COLUMNS
from .._saving.user_columns import UserColumns
from .._sightlines.origin import Origin
from .._sightlines.sampling import Indices, pick


class Contents(NamedTuple):
    """What a `Photometry` holds, as plain arrays.

    `magnitudes` and `intrinsic` have the shape (bands, ...), with the sources on the
    later axes; if `z` is 0-D, `intrinsic` has one source. A source whose redshift is
    masked has NaN for that and for its magnitudes. A negative flux has no magnitude, so
    `negative_flux` keeps it, in nJy and in the shape of `magnitudes`. That is 0 for all
    other sources, or None if there are none.
    """

    z: np.ndarray
    magnitudes: np.ndarray
    intrinsic: np.ndarray
    indices: Indices | None
    origin: Origin
    inputs: dict[str, Any]
    negative_flux: np.ndarray | None = None

    def as_scalar(self) -> "Contents":
        """Return the contents for one source, with no axis for the sources."""
        negative = self.negative_flux
        return self._replace(
            magnitudes=self.magnitudes[:, 0],
            intrinsic=self.intrinsic[:, 0],
            negative_flux=None if negative is None else negative[:, 0],
        )

    def rows(self, rows: np.ndarray) -> "Contents":
        """Return some sources by their rows in the table; a 0-D `rows` gives one."""

        def taken(array: np.ndarray) -> np.ndarray:
            return array.reshape(len(array), array[0].size)[:, rows]

        if self.z.ndim:
            z, intrinsic = np.array(self.z.ravel()[rows]), taken(self.intrinsic)
        else:
            z, intrinsic = self.z, self.intrinsic.reshape(-1, *(1,) * rows.ndim)
        indices, negative = self.indices, self.negative_flux
        return self._replace(
            z=z,
            magnitudes=taken(self.magnitudes),
            intrinsic=intrinsic,
            indices=None if indices is None else pick(indices, rows.ravel()),
            negative_flux=None if negative is None else taken(negative),
        )


def band_names(contents: Contents) -> list[str]:
    """Return each band's label as it stands in the names of columns."""
    labels = contents.inputs["filters"]
    return user_columns.distinct(map(user_columns.plain_name, labels))


def to_table(contents: Contents, extra: UserColumns | None = None) -> Table:
    """Return a row for each source, with the user's `extra` columns after ``z``."""
    table = _own_table(contents, as_vectors=False)
    _insert(table, extra, None)
    return table


def write(
    contents: Contents,
    path: PathLike,
    overwrite: bool,
    extra: UserColumns | None = None,
) -> None:
    """Save the table."""
    chosen = container.format_of(path)
    table = _own_table(contents, as_vectors=False)
    width = len(table.columns) + len(Table(extra, copy=False).columns)
    if chosen == FITS and width > MOST_FITS_COLUMNS:
        table = _own_table(contents, as_vectors=True)
    added = _insert(table, extra, chosen)
    container.write_table(table, "Photometry", path, overwrite, unread=added)


def _own_table(contents: Contents, as_vectors: bool) -> Table:
    """Return a column for each quantity and band, or a vector for each quantity."""
    z, magnitudes, intrinsic, indices, origin, inputs, negative_flux = contents
    shape = magnitudes.shape[1:]
    names = band_names(contents)
    layout: dict[str, Any] = {"shape": list(shape), "columns": names}
    with np.errstate(invalid="ignore"):
        groups = {"mag": magnitudes, "k": magnitudes - intrinsic}
    if z.ndim:
        groups["intrinsic"] = intrinsic
    else:
        # As text, because JSON has no infinity.
        layout["common"] = [repr(x) for x in (float(z), *intrinsic.ravel().tolist())]
    if negative_flux is not None:
        groups["negative_flux"] = negative_flux
        layout["negative_flux"] = True
    if as_vectors:
        layout["vectors"] = True

    columns = [Column(np.broadcast_to(z, shape).ravel(), "z")]
    if indices is not None:
        columns.insert(0, Column(as_array(indices), "sightline"))
    for prefix, array in groups.items():
        by_band = array.reshape(len(names), -1)
        unit = u.nJy if array is negative_flux else u.mag
        if as_vectors:
            columns.append(Column(by_band.T, prefix, unit=unit))
            continue
        for name, values in zip(names, by_band, strict=True):
            columns.append(Column(values, f"{prefix}_{name}", unit=unit))
    record = origin.record() | inputs | {"layout": layout}
    return Table(columns, meta=container.header(record), copy=False)


def _insert(table: Table, extra: UserColumns | None, chosen: str | None) -> list[str]:
    """Add a user's columns to `table`; return the names that they got."""
    if extra is None:
        return []
    columns = user_columns.beside(table, extra, chosen)
    # Never first, where ECSV would take an id such as #1 for a comment.
    place = table.colnames.index("z") + 1
    table.add_columns(columns, [place] * len(columns), copy=False)
    return [column.info.name for column in columns]


def read(path: PathLike) -> Contents:
    """Read a saved table."""
    return container.read_result(path, "Photometry", _from_table)


def _from_table(table: Table, record: dict[str, Any]) -> Contents:
    origin, layout = Origin.of(record), record.pop("layout")
    own = origin.record()
    inputs = {key: item for key, item in record.items() if key not in own}
    if missing := {"igm", "system", "references"} - inputs.keys():
        raise KeyError(min(missing))
    shape = (len(inputs["filters"]), *layout["shape"])

    def stacked(prefix: str) -> np.ndarray:
        if layout.get("vectors"):
            columns = table[prefix].value.T
        else:
            columns = [table[f"{prefix}_{name}"].value for name in layout["columns"]]
        return np.array(columns, float, order="C").reshape(shape)

    magnitudes, z = stacked("mag"), np.array(table["z"], float)
    if "common" in layout:
        source, *common = map(float, layout["common"])
        if not np.array_equal(z, np.full(z.shape, source), equal_nan=True):
            raise ValueError(f"its z column is not {source:g} throughout")
        z = np.array(source)
        intrinsic = np.reshape(common, shape[:1] + (1,) * (len(shape) - 1))
    else:
        z, intrinsic = z.reshape(shape[1:]), stacked("intrinsic")
    # Only a source with no magnitudes may lack a redshift.
    absent = np.isnan(z) & np.isnan(magnitudes).all(axis=0)
    _checks.redshifts(np.where(absent, 0, z))
    drawn = inputs["igm"] == "sightlines"
    indices = np.array(table["sightline"], np.int64) if drawn else None
    negative_flux = stacked("negative_flux") if "negative_flux" in layout else None
    return Contents(z, magnitudes, intrinsic, indices, origin, inputs, negative_flux)
