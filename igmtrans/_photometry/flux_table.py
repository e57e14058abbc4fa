"""A user's rest wavelengths and rows of flux, checked without reading the flux."""

from __future__ import annotations

import hashlib
import mmap
from typing import Any

import astropy.units as u
import numpy as np

from .. import _checks
from .._arrays import same_unit, take, unit_of
from .._readers.repeats import EDGE, Repeats
from .._readers.units import is_flux, is_nu_f_nu, to_photlam
from .._sightlines.origin import Record
from .._unit_text import parse_unit

# Values of flux in a task, and in all the tasks that are under way at once.
_TASK, _UNDER_WAY = 2**23, 2**26


class Columns:
    """The rest wavelengths of a user's columns of flux, in any order, even repeated.

    Attributes
    ----------
    given, wave : ndarray
        The wavelengths in Å as the user gave them, and as distinct, ascending nodes.
    """

    def __init__(self, wavelength: Any) -> None:
        self.given = _checks.wavelengths(wavelength)
        if self.given.ndim != 1 or np.unique(self.given).size < 2:
            raise ValueError(
                "All the spectra must share one list of two or more rest wavelengths, "
                f"but the wavelengths have the shape {self.given.shape}."
            )
        self._repeats = Repeats(self.given)
        self._order: slice | np.ndarray = slice(None)
        nodes = self._repeats.wave
        if (steps := np.diff(nodes)).min() < 0:
            self._order = (
                slice(None, None, -1) if steps.max() < 0 else np.argsort(nodes)
            )
        self.wave = nodes[self._order]
        self._scales: dict[Any, np.ndarray] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Columns, (self.given * u.AA,)

    @property
    def is_in_order(self) -> bool:
        """Whether the columns are the nodes, or those reversed."""
        return self._repeats.wave is self.given and isinstance(self._order, slice)

    def scale(self, unit: Any) -> np.ndarray:
        """Return what turns linear values by node into photons/s/cm^2/Å at 10 pc."""
        if (scale := self._scales.get(unit)) is None:
            physical = getattr(unit, "physical_unit", unit)
            scale = to_photlam(self.wave, np.ones(self.wave.size), physical)
            self._scales = {unit: scale}
        return scale

    def to_nodes(self, values: np.ndarray, unit: Any) -> np.ndarray:
        """Return `values` in `unit`, by row and column, as linear values by node."""
        if isinstance(unit, u.FunctionUnitBase):
            with np.errstate(over="ignore"):
                values = unit.to_physical(values.astype(float))
        if self._repeats.wave is not self.given:
            scale = np.interp(self.given, self.wave, self.scale(unit))
            return self._repeats.merge(values, scale)
        return values[..., self._order]

    def from_nodes(self, weights: np.ndarray) -> np.ndarray:
        """Return `weights` by node as weights by column. Repeats share theirs."""
        if self.is_in_order:
            return weights[..., self._order]
        grid, which, counts = np.unique(
            self.given, return_inverse=True, return_counts=True
        )
        starts = self.wave.searchsorted(grid * np.where(counts > 1, 1 - 2 * EDGE, 1))
        return (np.add.reduceat(weights, starts, axis=-1) / counts)[..., which]


def checked_unit(flux_unit: Any) -> Any:
    """Return the unit that a user names, if it is a spectrum's."""
    unit = parse_unit(flux_unit)
    if not (is_flux(unit) or is_nu_f_nu(unit)):
        raise u.UnitsError(
            "flux_unit must be that of a flux or luminosity density, such as 'nJy' or "
            f"'Lsun/Angstrom', not {flux_unit!r:.60}."
        )
    return unit


class FluxTable:
    """One spectrum, or a row for each source, with a value in each of the `columns`.

    `unit` is that of plain numbers, or None. A unit of the flux's own takes its place.

    Attributes
    ----------
    unit : Unit
        That of the flux.
    rows : int or None
        The number of spectra, or None for a 1-D flux.
    """

    def __init__(self, flux: Any, columns: Columns, unit: Any) -> None:
        if isinstance(flux, tuple | list):
            flux = flux or np.empty((0, columns.given.size))
        self._flux, self._columns, own = flux, columns, unit_of(flux)
        self.unit = unit if own is None else own
        if not (self.unit is unit is not None or _is_spectral(own, unit)):
            has = "has no unit" if own is None else f"has the unit {own}"
            raise u.UnitsError(
                f"flux must be a flux or luminosity density, but {has}. Give a "
                "Quantity, or name the unit of plain numbers, as in "
                "flux_unit='erg/s/Hz'."
            )
        self.rows = _row_count(flux, columns.given)

    def read(self, rows: slice | None = None) -> np.ndarray:
        """Return consecutive rows as linear values by node, with NaN where masked."""
        if (pages := _memory_map(self._flux)) and hasattr(mmap, "MADV_DONTNEED"):
            # Pages that have been read would count as memory in use.
            pages.madvise(mmap.MADV_DONTNEED)
        values, unit, _, _ = take(self._flux, "flux", rows, copy=False)
        # The rows of a list may differ in their units.
        if unit is not None and unit != self.unit:
            values = unit.to(self.unit, values)
        return self._columns.to_nodes(np.atleast_2d(values), self.unit)

    def rows_in_task(self, workers: int, is_local: bool) -> int:
        """Return how many rows to read at a time, for workers here or elsewhere."""
        values = min(_TASK, _UNDER_WAY / (2 * workers + 2))
        is_view = isinstance(self._flux, np.ndarray) and not hasattr(self._flux, "mask")
        is_view &= not isinstance(self.unit, u.FunctionUnitBase)
        if is_view and is_local and workers == 1 and self._columns.is_in_order:
            # Nothing is copied, and more rows share each span of redshift.
            values = _UNDER_WAY / (4 if _memory_map(self._flux) else 2)
        size = max(int(values / self._columns.given.size), 1)
        if workers > 1:
            size = min(size, max((self.rows or 0) // (2 * workers), size // 8, 1))
        # HDF5, zarr and Dask read a whole chunk of their own to give any part of it.
        chunks = getattr(self._flux, "chunksize", getattr(self._flux, "chunks", None))
        if chunks and isinstance(chunks[0], int) and 0 < chunks[0] <= 4 * size:
            size = max(size // chunks[0], 1) * chunks[0]
        return size

    def record(self, intrinsic: np.ndarray) -> Record:
        """Return what a result records of the spectra, given their band fluxes.

        A checksum of the spectra would take longer than their photometry. So it covers
        the wavelengths, and the fluxes with no IGM.
        """
        digest = hashlib.sha256(np.ascontiguousarray(self._columns.given, "<f8").data)
        digest.update(np.ascontiguousarray(intrinsic, "<f8").tobytes())
        return {
            "name": "spectrum" if self.rows is None else f"{self.rows} spectra",
            "source": "arrays",
            "references": [],
            "unit": str(self.unit),
            "sha256": digest.hexdigest(),
        }


def _is_spectral(own: Any, named: Any) -> bool:
    """Tell whether a flux's `own` unit is a spectrum's; nu f_nu must be `named`."""
    return own is not None and (is_flux(own) or same_unit(own, named))


def _row_count(flux: Any, wave: np.ndarray) -> int | None:
    """Return the number of spectra, if `flux` has a column for each of `wave`."""
    shape = getattr(flux, "shape", None)
    if isinstance(flux, tuple | list):
        shape = len(flux), *np.shape(flux[0])
    if shape is None or getattr(getattr(flux, "dtype", None), "kind", "f") not in "fiu":
        raise TypeError(f"flux must be an array of real numbers, not {flux!r:.60}.")
    if tuple(shape) == wave.shape:
        return None
    if tuple(shape[1:]) != wave.shape:
        fix = " Give flux.T." if tuple(shape[:-1]) == wave.shape else ""
        raise ValueError(
            f"flux must have a row for each source and a column for each of the "
            f"{wave.size:,} wavelengths, but has the shape {tuple(shape)}.{fix}"
        )
    if np.isnan(shape[0]):
        raise ValueError(
            "The Dask array's length is unknown. Call compute_chunk_sizes."
        )
    return int(shape[0])


def _memory_map(flux: Any) -> mmap.mmap | None:
    """Return the read-only memory map that holds `flux`, if there is one."""
    read_only = False
    while isinstance(flux, np.ndarray):
        read_only |= isinstance(flux, np.memmap) and flux.mode == "r"
        flux = flux.base
    return flux if read_only and isinstance(flux, mmap.mmap) else None
