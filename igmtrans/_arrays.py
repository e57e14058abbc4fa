"""The one way in for a user's array, with its mask, unit and labels.

Containers of other packages are told by their attributes, so none is imported.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np

from ._unit_text import parse_unit

_NO_UNIT = ("", "1", "-", "none", "n/a", "unitless", "dimensionless")
_PLAIN = {float, int, np.float64}
_SI = {"(mass)": u.kg, "(length)": u.m, "(time)": u.s, "(temperature)": u.K, "1": u.one}


class Taken(NamedTuple):
    """An array apart from its container."""

    values: np.ndarray
    unit: Any = None  # an astropy unit, or None if there is none or it is dimensionless
    mask: np.ndarray | None = None  # shaped like `values`; None if nothing is masked
    labels: Any = None  # the pandas Index of the first axis, if there is one

    def unmasked(self, name: str) -> tuple[np.ndarray, Any]:
        """Return the values and the unit, or refuse them if any is masked."""
        if self.mask is not None:
            raise ValueError(f"{name} has masked values. Fill them or leave them out.")
        return self.values, self.unit


def take(
    given: Any, name: str, rows: slice | None = None, *, copy: bool = True
) -> Taken:
    """Return any array of real numbers as a float64 copy, with NaN where it is masked.

    With `rows`, only those are read. Without `copy`, unmasked values keep their dtype
    and may be a view of the user's array, which must be neither changed nor kept.
    """
    values, unit, mask, labels = unpack(given, name, rows)
    if values.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number or numbers, not {given!r:.60}.")
    if copy or mask is not None:
        values = values.astype(float)
        if mask is not None:
            values[mask] = np.nan
    return Taken(values, unit, mask, labels)


def unpack(given: Any, name: str, rows: slice | None = None) -> Taken:
    """Take an array of any dtype, text included, out of its container, with no copy."""
    unit, attrs = unit_of(given), _attrs(given)
    if rows is not None:
        given = getattr(given, "iloc", given)[rows]
    labels = labels_of(given)
    if isinstance(given, list | tuple):
        values, mask = _stacked(given, unit, name)
    elif _is_pandas(given):
        values, mask = _from_pandas(given)
    else:
        if _is_xarray(given):
            given = given.data
        if _is_pint(given):
            given = given.magnitude
        if hasattr(given, "__dask_graph__"):  # it shows its mask only once computed
            given = given.compute()
        mask = getattr(given, "mask", None)
        mask = mask if isinstance(mask, np.ndarray | np.bool_ | bool) else None
        is_nddata = hasattr(given, "uncertainty") and hasattr(given, "wcs")
        values = np.asanyarray(given.data if is_nddata else _under_mask(given))
        if mask is None and np.ma.is_masked(values):  # as netCDF4 gives them
            mask = np.ma.getmask(values)
        values, mask = _decoded(np.asarray(values), mask, attrs)
    if mask is None or values.dtype.names or not np.any(mask):
        return Taken(values, unit, None, labels)
    mask = np.array(np.broadcast_to(mask, values.shape), bool)
    return Taken(values, unit, mask, labels)


def _decoded(values: np.ndarray, mask: Any, attrs: Mapping[str, Any]) -> Any:
    """Return values and mask, once the packing of the CF conventions is undone."""
    if not attrs or values.dtype.kind not in "iuf":
        return values, mask
    for key in ("_FillValue", "missing_value"):
        marks = np.asarray(attrs.get(key, ""))
        if marks.dtype.kind in "iuf":
            marks = marks.astype(values.dtype) if values.dtype.kind == "f" else marks
            mask = np.isin(values, marks) | (False if mask is None else mask)
    if values.dtype.kind == "i" and "true" in str(attrs.get("_Unsigned")).lower():
        values = values.view(values.dtype.str.replace("i", "u"))
    if "scale_factor" in attrs or "add_offset" in attrs:
        scale = np.asarray(attrs.get("scale_factor", 1), float).item()
        offset = np.asarray(attrs.get("add_offset", 0), float).item()
        values = np.asarray(values.astype(float) * scale + offset)
    return values, mask


def unit_of(given: Any) -> Any:
    """Return a container's astropy unit, or None, without reading its values.

    A list has the unit of its first item. Text that is no unit gives an
    `~astropy.units.UnrecognizedUnit`, which converts to nothing.
    """
    if type(given) is np.ndarray:
        return None
    if isinstance(given, list | tuple):
        return unit_of(next((x for x in given if x is not np.ma.masked), None))
    if _is_pandas(given):  # where "unit" may be the name of a column
        unit = getattr(getattr(given, "dtype", None), "units", None)
    elif _is_xarray(given):
        unit = unit_of(getattr(given.variable, "_data", None))
    elif hasattr(given, "__dask_graph__") and not _is_pint(given):
        unit = unit_of(getattr(given, "_meta", None))
    elif (unit := getattr(given, "unit", None)) is None:
        # A numpy masked array hides the unit of a Quantity within it.
        unit = getattr(given, "units", getattr(given, "_unit", None))
    if unit is None:
        attrs = _attrs(given)
        keys = (key for key in attrs if str(key).lower() in ("unit", "units", "bunit"))
        if (unit := next((attrs[key] for key in keys), None)) is None:
            return None
    if not isinstance(unit, u.UnitBase | u.FunctionUnitBase):
        unit = _as_astropy(unit)
    is_none = isinstance(unit, u.CompositeUnit) and not unit.bases and unit.scale == 1
    return None if is_none else unit


def same_unit(first: Any, second: Any) -> bool:
    """Tell whether units agree to 0.1%, as packages' solar luminosities do."""
    if isinstance(first, u.UnitBase) and isinstance(second, u.UnitBase):
        return first.is_equivalent(second) and abs(first.to(second) - 1) < 1e-3
    return bool(first == second)


def labels_of(given: Any) -> Any:
    """Return the pandas Index of the rows of a pandas or xarray object, or None."""
    if _is_pandas(given):
        return getattr(given, "index", None)
    if _is_xarray(given) and given.dims:
        return given.indexes.get(given.dims[0])
    return None


def check_aligned(**arguments: Any) -> None:
    """Refuse arguments that are paired by position, if their labels say otherwise.

    Labels that only count the rows from 0 contradict nothing but a shuffle of them.
    """
    seen: dict[str, Any] = {}
    for name, given in arguments.items():
        if (labels := labels_of(given)) is None:
            continue
        for other, theirs in seen.items():
            if len(labels) != len(theirs) or labels.equals(theirs):
                continue
            ours, theirs = labels.to_flat_index(), theirs.to_flat_index()
            shared = ours.isin(theirs)
            is_same = shared.all() and theirs.isin(ours).all()
            counts = any(np.array_equal(x, np.arange(len(x))) for x in (ours, theirs))
            if is_same or (not counts and not ours[shared].equals(theirs[shared])):
                raise ValueError(
                    f"{other} and {name} have the same labels in different orders, and "
                    f"would be paired by position. Give {name}.loc[{other}.index], or "
                    "plain arrays if the positions are right."
                )
        seen[name] = labels


def _is_pandas(given: Any) -> bool:
    return hasattr(type(given), "isna") and hasattr(type(given), "to_numpy")


def _is_xarray(given: Any) -> bool:
    return hasattr(type(given), "variable") and hasattr(type(given), "dims")


def _is_pint(given: Any) -> bool:
    return hasattr(type(given), "magnitude") and hasattr(type(given), "units")


def _under_mask(given: Any) -> Any:
    return given.unmasked if hasattr(type(given), "unmasked") else given


def _attrs(given: Any) -> Mapping[str, Any]:
    """Return the attributes of an array of xarray, HDF5 or zarr."""
    attrs = getattr(given, "attrs", None)
    return attrs if isinstance(attrs, Mapping) and not _is_pandas(given) else {}


def _as_astropy(unit: Any) -> Any:
    """Return the astropy unit for text, or for a unit of unyt or pint."""
    if isinstance(unit, np.ndarray) and unit.size == 1:
        unit = unit.item()
    text = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)
    if text.strip().lower() in _NO_UNIT:
        return None
    if hasattr(unit, "dimensionality"):  # pint, whose symbols are astropy's
        text = f"{unit:~}"
    spelt = parse_unit(text)
    if hasattr(unit, "base_value"):  # unyt, whose solar units are not astropy's
        powers = {str(k): n for k, n in unit.dimensions.as_powers_dict().items()}
        if unit.base_offset or not powers.keys() <= _SI.keys():
            return spelt or u.UnrecognizedUnit(text)
        si = math.prod((_SI[k] ** float(n) for k, n in powers.items()), start=u.one)
        exact = u.Unit(float(unit.base_value) * si)
        if not isinstance(spelt, u.UnitBase) or not spelt.is_equivalent(exact):
            return exact
        ratio = exact.to(spelt)
        return spelt if abs(ratio - 1) < 1e-9 else u.Unit(ratio * spelt)
    return u.UnrecognizedUnit(text) if spelt is None else spelt


def _from_pandas(given: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the values and the mask, in which NA is set and a plain NaN is not."""
    dtypes = set(given.dtypes) if given.ndim == 2 else {given.dtype}
    if all(isinstance(dtype, np.dtype) and dtype.kind != "O" for dtype in dtypes):
        return np.asarray(given), None
    mask = np.asarray(given.isna())
    kinds = {dtype.kind for dtype in dtypes}
    if kinds <= set("iuf"):
        return given.to_numpy(dtype=float, na_value=np.nan), mask
    if kinds == {"b"}:
        return given.to_numpy(dtype=bool, na_value=False), mask
    return np.asarray(given), mask


def _stacked(items: Any, unit: Any, name: str) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the values and the mask of a list's items, converted to one `unit`."""
    if unit is None and set(map(type, items)) <= _PLAIN:
        return np.array(items), None
    parts, arrays = [unpack(item, name) for item in items], []
    for i, (item, part) in enumerate(zip(items, parts, strict=True)):
        values = part.values
        if values.shape != parts[0].values.shape:
            raise ValueError(
                f"The items of {name} must have one shape, but item {i} has "
                f"{values.shape} and the first {parts[0].values.shape}."
            )
        if part.unit is not unit and item is not np.ma.masked:
            if unit is None or part.unit is None or not part.unit.is_equivalent(unit):
                raise u.UnitsError(
                    f"The items of {name} must have units that convert to each other, "
                    f"but one has {unit or 'none'} and another {part.unit or 'none'}."
                )
            values = part.unit.to(unit, values.astype(float))
        if i and part.labels is not None:
            check_aligned(**{f"{name}[0]": items[0], f"{name}[{i}]": item})
        arrays.append(values)
    if all(part.mask is None for part in parts):
        return np.array(arrays), None
    masks = [
        np.zeros(p.values.shape, bool) if p.mask is None else p.mask for p in parts
    ]
    return np.array(arrays), np.array(masks)
