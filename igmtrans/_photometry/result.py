"""Magnitudes, and what is derived from them."""

from __future__ import annotations

import os
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import MaskedColumn, Table
from numpy.typing import ArrayLike

from .. import _checks
from .._random import as_array
from .._sightlines.origin import HasDistribution, Recorded
from . import photometry_tables
from .filter_set import bundled_zero_point
from .photometry_tables import Contents
from .run_folder import read_folder

Band = str | int

_AB_OF_NANOJANSKY = 31.4
_COLUMNS = ("intrinsic", "mean", "std", "p16", "p50", "p84", "of_mean_flux")
_STEADY_FOREST = (
    "This model's Lyman forest is the same on every sightline, so the scatter is too "
    "small; the model 'calibrated2027' has one that varies."
)
_TERMS_ALONE = (
    "The scatter includes the random terms, but this model's Lyman forest is the same "
    "on every sightline; the model 'calibrated2027' has one that varies."
)


class Photometry(Recorded, HasDistribution):
    """Magnitudes and fluxes in several bands.

    You do not construct one: `Photometer`, `TemplateGrid`, `observe_catalog` and `read`
    return it.

    A band is named by its label or its position. Values are in plain ``u.mag`` on the
    `system`, with one for each sightline or redshift. A band that no light reaches has
    the magnitude +inf, and a colour between two such bands is NaN. A source whose
    redshift was masked is NaN throughout, and is left out of every statistic. So is a
    source whose own spectrum is NaN in one of the bands.

    ``photometry[rows]``, with a slice, a mask or indices, is the `Photometry` of those
    rows of `to_table`. It keeps the seed, and the `indices` of their sightlines.

    Examples
    --------
    >>> import astropy.units as u
    >>> import igmtrans as igm
    >>> photometer = igm.Photometer(igm.bpass(10 * u.Myr), ["sdss_u", "sdss_g"])
    >>> photometer.simulate(3, 1000, rng=1).color("sdss_u", "sdss_g").shape
    (1000,)
    """

    def __init__(self, contents: Contents) -> None:
        super().__init__(contents.origin, contents.inputs)
        self._contents = contents

    @property
    def bands(self) -> tuple[str, ...]:
        """The labels of the bands."""
        return tuple(self._contents.inputs["filters"])

    @property
    def system(self) -> str:
        """``"AB"`` or ``"Vega"``."""
        return self._contents.inputs["system"]

    @property
    def z(self) -> float | np.ndarray:
        """The redshift of the source, or an array of several with NaN if masked."""
        z = self._contents.z
        return z.copy() if z.ndim else float(z)

    @property
    def indices(self) -> np.ndarray | None:
        """The number of each sightline among those of its seed; None if not drawn."""
        indices = self._contents.indices
        return None if indices is None else as_array(indices).copy()

    def __len__(self) -> int:
        return self._contents.magnitudes[0].size

    def __getitem__(self, rows: Any) -> Photometry:
        shape = self._contents.magnitudes.shape[1:]
        if not shape:
            raise TypeError("This Photometry is of one source, and has no rows.")
        _checks.refuse_masked(rows, "The choice of rows")
        if type(rows) is int and 0 <= rows < len(self):  # so that a loop is not slow
            return Photometry(self._contents.rows(np.array(rows)))
        numbers: np.ndarray = np.arange(len(self))
        if np.shape(rows) == shape and np.asarray(rows).dtype == bool:
            numbers = numbers.reshape(shape)
        if (chosen := numbers[rows]).ndim > 1:
            raise IndexError("Index a Photometry with one slice, mask or list of rows.")
        return Photometry(self._contents.rows(chosen))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        # Without this, NumPy would take a result that has rows for a nested list.
        held = np.empty((), object)
        held[()] = self
        return held

    def _position(self, band: Band) -> int:
        labels = self.bands
        if isinstance(band, int | np.integer) and -len(labels) <= band < len(labels):
            return int(band)
        if isinstance(band, str | os.PathLike):
            name = os.fspath(band)
            filters = self._contents.inputs["filters"].values()
            for key, keys in (
                (name, labels),
                (name.lower(), [label.lower() for label in labels]),
                (name, [record["source"] for record in filters]),
                (name, [record["name"] for record in filters]),
            ):
                if keys.count(key) == 1:
                    return keys.index(key)
        raise ValueError(_checks.unknown("band", band, labels))

    def _unmasked(self, values: np.ndarray) -> np.ndarray:
        """Return `values`, whose last axes run over sources, less the masked ones.

        A source is masked if it has no redshift, or if its spectrum left a flux
        unknown.
        """
        contents = self._contents
        masked = np.isnan(contents.z)
        if contents.z.ndim:
            unknown = np.isnan(contents.magnitudes) & np.isnan(contents.intrinsic)
            if contents.negative_flux is not None:
                unknown &= contents.negative_flux == 0
            masked = masked | unknown.any(axis=0)
        return values[..., ~masked] if masked.any() else values

    def magnitude(self, band: Band) -> u.Quantity:
        """Return the magnitudes through the IGM.

        Parameters
        ----------
        band : str or int
            The band.

        Returns
        -------
        Quantity
            In mag, one for each source.
        """
        return self._contents.magnitudes[self._position(band)] * u.mag

    def flux(self, band: Band) -> u.Quantity:
        """Return the mean f_nu in a band through the IGM, on either `system`.

        Parameters
        ----------
        band : str or int
            The band.

        Returns
        -------
        Quantity
            In nJy, one for each source. It is 0 where the magnitude is +inf. A negative
            flux is given as it is, though its magnitude is NaN.

        Notes
        -----
        Files saved before release 0.3.0 hold neither negative fluxes, which are then
        NaN, nor Vega's zero points, which are found again if the band is a bundled one.
        """
        i = self._position(band)
        ab = self._contents.magnitudes[i] + self._zero_point(i)
        flux = 10 ** (0.4 * (_AB_OF_NANOJANSKY - ab))
        if (negative := self._contents.negative_flux) is not None:
            flux = np.where(negative[i] < 0, negative[i], flux)
        return flux * u.nJy

    def _zero_point(self, position: int) -> float:
        """Return the AB magnitude that is 0 on the `system`, in one band."""
        inputs = self._contents.inputs
        if self.system == "AB":
            return 0.0
        if "zero_points" in inputs:
            return inputs["zero_points"][position]
        return bundled_zero_point(inputs, self.bands[position])

    def intrinsic_magnitude(self, band: Band) -> u.Quantity:
        """Return the magnitudes that the same sources would have with no IGM.

        Parameters
        ----------
        band : str or int
            The band.

        Returns
        -------
        Quantity
            In mag, one for each source.
        """
        values = self._contents.intrinsic[self._position(band)]
        return np.broadcast_to(values, self._contents.magnitudes.shape[1:]) * u.mag

    def color(self, a: Band, b: Band) -> u.Quantity:
        """Return the magnitudes in band `a` less those in band `b`.

        Parameters
        ----------
        a, b : str or int
            The bands.

        Returns
        -------
        Quantity
            In mag, one for each source.
        """
        with np.errstate(invalid="ignore"):
            return self.magnitude(a) - self.magnitude(b)

    def k_correction(self, band: Band) -> u.Quantity:
        """Return the IGM k-corrections: the magnitudes with the IGM less without.

        Parameters
        ----------
        band : str or int
            The band.

        Returns
        -------
        Quantity
            In mag, one for each source.
        """
        with np.errstate(invalid="ignore"):
            return self.magnitude(band) - self.intrinsic_magnitude(band)

    def mean_magnitude(self, band: Band) -> u.Quantity:
        """Return the mean of the magnitudes, which is +inf if any sightline is opaque.

        Parameters
        ----------
        band : str or int
            The band.

        Returns
        -------
        Quantity
            One value, in mag.
        """
        values = self._unmasked(self.magnitude(band).value)
        return (values.mean() if values.size else np.nan) * u.mag

    def mean_flux_magnitude(self, band: Band) -> u.Quantity:
        """Return the magnitude of the mean flux, which is what a stack measures.

        Negative fluxes count in the mean. If that is negative too, this is NaN.

        Parameters
        ----------
        band : str or int
            The band.

        Returns
        -------
        Quantity
            One value, in mag.
        """
        i = self._position(band)
        values, negative = self._contents.magnitudes[i], self._negative_magnitudes(i)
        return of_mean_flux(self._unmasked(values), self._unmasked(negative)) * u.mag

    def _negative_magnitudes(self, position: int) -> np.ndarray:
        """Return the magnitude of minus each negative flux, and +inf for the others."""
        if (negative := self._contents.negative_flux) is None:
            return np.broadcast_to(np.inf, self._contents.magnitudes.shape[1:])
        with np.errstate(divide="ignore"):
            ab = _AB_OF_NANOJANSKY - 2.5 * np.log10(abs(negative[position]))
        return np.asarray(ab - self._zero_point(position))

    def color_cdf(self, a: Band, b: Band) -> tuple[u.Quantity, np.ndarray]:
        """Return the cumulative distribution of a colour.

        Parameters
        ----------
        a, b : str or int
            The bands.

        Returns
        -------
        color : Quantity
            The colours in ascending order. Those that are NaN are left out.
        fraction : ndarray
            The rank of each, over the number of sightlines that are not masked.
        """
        every = np.sort(self._unmasked(self.color(a, b).value), axis=None)
        colors = every[~np.isnan(every)]
        return colors * u.mag, np.arange(1, colors.size + 1) / max(every.size, 1)

    def summary(self, colors: Sequence[tuple[Band, Band]] | None = None) -> Table:
        """Return statistics of each magnitude, colour and k-correction.

        Parameters
        ----------
        colors : sequence of pairs, optional
            The colours; by default those of neighbouring bands.

        Returns
        -------
        Table
            ``intrinsic`` is the value with no IGM (its mean, for a catalogue). ``mean``
            and ``std`` are taken over the finite values, and ``n_opaque`` counts the
            sources with no flux. The percentiles ``p16``, ``p50`` and ``p84`` include
            infinite values. ``of_mean_flux`` is the value that the mean fluxes give.
            If negative fluxes leave some sources without a value, the column
            ``n_negative`` counts them; they enter only the ``of_mean_flux`` of
            magnitudes and colours. The ``meta`` has the ``system``, the number ``n`` of
            sources used, ``n_masked`` if any were left out, and a ``note`` if the
            model's forest is the same on every sightline. The note is also printed
            below the whole table.
        """
        if colors is None:
            colors = [(i, i + 1) for i in range(len(self.bands) - 1)]
        pairs = [(self._position(a), self._position(b)) for a, b in colors]
        magnitudes = self._unmasked(self._contents.magnitudes)
        intrinsic = self._unmasked(self._contents.intrinsic)
        stack = [self.mean_flux_magnitude(i).value for i in range(len(self.bands))]
        table = _summary(self.bands, magnitudes, intrinsic, pairs, stack)
        used = magnitudes[0].size
        table.meta.update(system=self.system, n=used)
        if used < len(self):
            table.meta["n_masked"] = len(self) - used
        if note := forest_note(self):
            table.note = table.meta["note"] = note
        return table

    def to_table(self, *, fluxes: bool = False) -> Table:
        """Return a table with a row for each sightline or redshift.

        Parameters
        ----------
        fluxes : bool, optional
            Add each band's `flux`, in nJy, as ``flux_<label>``.

        Returns
        -------
        Table
            Its columns are ``sightline`` (for drawn ones), ``z``, and for each band
            ``mag_<label>`` and ``k_<label>``, with ``intrinsic_<label>`` if redshifts
            differ. In these names, anything but letters and digits becomes ``_``. The
            row of a masked redshift is masked, but for ``sightline``.
        """
        table = photometry_tables.to_table(self._contents)
        if _checks.flag(fluxes, "fluxes"):
            for i, name in enumerate(photometry_tables.band_names(self._contents)):
                table[f"flux_{name}"] = self.flux(i).ravel()
        masked = np.isnan(self._contents.z).ravel()
        if masked.any():
            for name in table.colnames:
                if name != "sightline":
                    table[name] = MaskedColumn(
                        table[name], mask=masked, fill_value=np.nan
                    )
        return table

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Save `to_table`, with `meta` in its header.

        Parameters
        ----------
        path : str or path-like
            A name that ends in ``.ecsv`` or ``.fits``.
        overwrite : bool
            Replace an existing file.
        """
        photometry_tables.write(self._contents, path, overwrite)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Photometry:
        """Read a file saved by `write`, or a folder from `Photometer.simulate_to`.

        Parameters
        ----------
        path : str or path-like
            The file or folder.

        Returns
        -------
        Photometry
            The result as it was saved.
        """
        place = Path(path).expanduser()
        return cls(
            read_folder(place) if place.is_dir() else photometry_tables.read(path)
        )

    def __repr__(self) -> str:
        what = {"mean": "through the mean IGM", "none": "with no IGM"}.get(
            self._contents.inputs["igm"], f"on {len(self):,} sightlines"
        )
        z = self._contents.z
        where = f"{z.size:,} redshifts" if z.ndim else f"z = {z:g}"
        return (
            f"<Photometry ({self.system}) {what} at {where}: {', '.join(self.bands)}>"
        )

    def _repr_html_(self) -> str:
        drawn = self._contents.indices is not None and len(self) > 1
        table = self.summary() if drawn else self.to_table()
        return f"<p>{escape(repr(self)[1:-1])}</p>{table._repr_html_()}"


def forest_note(result: Photometry) -> str | None:
    """Return a line to show if the sightlines all lie behind the same forest."""
    model = result.model
    if result._contents.indices is None or model is None:
        return None
    if model._gas.forest_varies:
        return None
    return _TERMS_ALONE if model._gas.random_terms else _STEADY_FOREST


class Summary(Table):
    """A table that is shown with a line of `note` below it; a part of it is not."""

    note = ""

    def _noted(self, text: str) -> str:
        return f"{text}\n{self.note}" if self.note else text

    def __str__(self) -> str:
        return self._noted(super().__str__())

    def __repr__(self) -> str:
        return self._noted(super().__repr__())

    def _repr_html_(self) -> str:
        page = super()._repr_html_()
        return f"{page}<p>{escape(self.note)}</p>" if self.note else page

    def pprint(self, *args: Any, **kwargs: Any) -> None:
        """Print the table, and then the note."""
        super().pprint(*args, **kwargs)
        if self.note:
            print(self.note)


def of_mean_flux(magnitudes: np.ndarray, negative: ArrayLike = np.inf) -> float:
    """Return the magnitude of the mean flux, or NaN if that is negative.

    `negative` is the magnitude of minus the flux where that is negative, or else +inf.
    """
    if not magnitudes.size:
        return np.nan
    is_negative = np.isfinite(negative)
    magnitudes = np.where(is_negative, negative, magnitudes)
    if not np.isfinite(brightest := float(magnitudes.min())):
        return brightest
    fluxes = np.where(is_negative, -1, 1) * 10 ** (0.4 * (brightest - magnitudes))
    with np.errstate(divide="ignore", invalid="ignore"):
        return brightest - 2.5 * np.log10(fluxes.mean())


def _row(
    name: str,
    values: np.ndarray,
    intrinsic: np.ndarray,
    stacked: float,
    is_opaque: np.ndarray,
) -> list[object]:
    """Return one row of a summary, from 1-D arrays in mag."""
    finite, defined = values[np.isfinite(values)], values[~np.isnan(values)]
    moments, spread = [np.nan] * 2, [np.nan] * 3
    if finite.size:
        # Measured from one of them, equal values have no scatter at all.
        offsets = finite - finite[0]
        moments = [finite[0] + offsets.mean(), offsets.std()]
    if defined.size:
        # Methods that interpolate give NaN beside an infinity.
        spread = list(np.percentile(defined, [16, 50, 84], method="inverted_cdf"))
    intrinsic = intrinsic[~np.isnan(intrinsic)]
    unabsorbed = intrinsic.mean() if intrinsic.size else np.nan
    n_opaque = np.count_nonzero(is_opaque)
    n_negative = values.size - finite.size - n_opaque
    return [name, unabsorbed, *moments, *spread, stacked, n_opaque, n_negative]


def _summary(
    labels: Sequence[str],
    magnitudes: np.ndarray,
    intrinsic: np.ndarray,
    pairs: Sequence[tuple[int, int]],
    stack: Sequence[float],
) -> Summary:
    """Return `Photometry.summary`; `stack` has each band's magnitude of mean flux."""
    m, m0 = (array.reshape(len(labels), -1) for array in (magnitudes, intrinsic))
    dark, rows = np.isinf(m), []
    with np.errstate(invalid="ignore"):
        for i, label in enumerate(labels):
            rows.append(_row(f"mag {label}", m[i], m0[i], stack[i], dark[i]))
        for a, b in pairs:
            name = f"color {labels[a]} - {labels[b]}"
            colors = m[a] - m[b], m0[a] - m0[b], stack[a] - stack[b]
            rows.append(_row(name, *colors, dark[a] | dark[b]))
        for i, label in enumerate(labels):
            k = m[i] - m0[i]
            stacked = of_mean_flux(k[~np.isnan(k)]) + 0.0
            rows.append(_row(f"k {label}", k, np.zeros(1), stacked, dark[i]))
    table = Summary(rows=rows, names=("quantity", *_COLUMNS, "n_opaque", "n_negative"))
    if not table["n_negative"].any():
        del table["n_negative"]
    for name in _COLUMNS:
        table[name].unit, table[name].format = u.mag, ".3f"
    return table
