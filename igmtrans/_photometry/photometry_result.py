"""Magnitudes, and what is derived from them."""

import os
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from .. import _checks
from .._random import as_array
from .._sightlines.origin import HasDistribution, Recorded
from . import magnitude_statistics, photometry_tables
from .photometry_tables import Contents

Band = str | int


class Photometry(Recorded, HasDistribution):
    """Magnitudes in several bands, as a `Photometer` returns them.

    A band is named by its label or its position. Values are in plain ``u.mag`` on the
    `system`, with one for each sightline or redshift. A band that no light reaches has
    the magnitude +inf, and a colour between two such bands is NaN.

    Examples
    --------
    >>> import astropy.units as u
    >>> import igmtrans as igm
    >>> camera = igm.Photometer(igm.bpass(10 * u.Myr), ["sdss_u", "sdss_g"])
    >>> camera.simulate(3, 1000, rng=1).color("sdss_u", "sdss_g").shape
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
    def z(self) -> Any:
        """The redshift of the source, or an array if there are several."""
        z = self._contents.z
        return z.copy() if z.ndim else float(z)

    @property
    def indices(self) -> np.ndarray | None:
        """The number of each sightline among those of its seed; None if not drawn."""
        indices = self._contents.indices
        return None if indices is None else as_array(indices).copy()

    def __len__(self) -> int:
        return self._contents.magnitudes[0].size

    def _position(self, band: Band) -> int:
        labels = self.bands
        if isinstance(band, int | np.integer) and -len(labels) <= band < len(labels):
            return int(band)
        if isinstance(band, str | os.PathLike):
            name = os.fspath(band)
            sources = [f["source"] for f in self._contents.inputs["filters"].values()]
            lower = [label.lower() for label in labels]
            for key, keys in ((name, labels), (name.lower(), lower), (name, sources)):
                if keys.count(key) == 1:
                    return keys.index(key)
        raise ValueError(_checks.unknown("band", band, labels))

    def magnitude(self, band: Band) -> u.Quantity:
        """Return the magnitudes through the IGM.

        Parameters
        ----------
        band : str or int
            The band.
        """
        return self._contents.magnitudes[self._position(band)] * u.mag

    def intrinsic_magnitude(self, band: Band) -> u.Quantity:
        """Return the magnitudes that the same sources would have with no IGM.

        Parameters
        ----------
        band : str or int
            The band.
        """
        values = self._contents.intrinsic[self._position(band)]
        return np.broadcast_to(values, self._contents.magnitudes.shape[1:]) * u.mag

    def color(self, a: Band, b: Band) -> u.Quantity:
        """Return the magnitudes in band `a` less those in band `b`.

        Parameters
        ----------
        a, b : str or int
            The bands.
        """
        with np.errstate(invalid="ignore"):
            return self.magnitude(a) - self.magnitude(b)

    def k_correction(self, band: Band) -> u.Quantity:
        """Return the IGM k-corrections: the magnitudes with the IGM less without.

        Parameters
        ----------
        band : str or int
            The band.
        """
        with np.errstate(invalid="ignore"):
            return self.magnitude(band) - self.intrinsic_magnitude(band)

    def mean_magnitude(self, band: Band) -> u.Quantity:
        """Return the mean of the magnitudes, which is +inf if any sightline is opaque.

        Parameters
        ----------
        band : str or int
            The band.
        """
        return self.magnitude(band).mean()

    def mean_flux_magnitude(self, band: Band) -> u.Quantity:
        """Return the magnitude of the mean flux, which is what a stack measures.

        Parameters
        ----------
        band : str or int
            The band.
        """
        return magnitude_statistics.of_mean_flux(self.magnitude(band).value) * u.mag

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
            The rank of each, over the number of all sightlines.
        """
        colors = np.sort(self.color(a, b).value, axis=None)
        colors = colors[~np.isnan(colors)]
        return colors * u.mag, np.arange(1, colors.size + 1) / max(len(self), 1)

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
            rest. The percentiles ``p16``, ``p50`` and ``p84`` include infinite values.
            ``of_mean_flux`` is the value that the mean fluxes give.
        """
        if colors is None:
            colors = [(i, i + 1) for i in range(len(self.bands) - 1)]
        pairs = [(self._position(a), self._position(b)) for a, b in colors]
        contents = self._contents
        table = magnitude_statistics.summary(
            self.bands, contents.magnitudes, contents.intrinsic, pairs
        )
        table.meta.update(system=self.system, n=len(self))
        return table

    def to_table(self) -> Table:
        """Return a table with a row for each sightline or redshift.

        Its columns are ``sightline`` (for drawn ones), ``z``, and for each band
        ``mag_<label>`` and ``k_<label>``, with ``intrinsic_<label>`` if redshifts
        differ. In these names, anything but letters and digits becomes ``_``.
        """
        return photometry_tables.to_table(self._contents)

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
    def read(cls, path: str | os.PathLike[str]) -> "Photometry":
        """Read a file saved by `write`, or a folder from `Photometer.simulate_to`.

        Parameters
        ----------
        path : str or path-like
            The file or folder.
        """
        from .run_folder import read_folder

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
