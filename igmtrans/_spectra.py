"""Spectra: from a model grid, a file or an object to a synphot source."""

import os
import warnings
from collections.abc import Sequence
from copy import deepcopy
from numbers import Real
from typing import Any

import astropy.units as u
import numpy as np
from astropy.modeling.models import RedshiftScaleFactor
from synphot import Empirical1D, SourceSpectrum

from ._datasets import bpass as bpass_grid
from ._datasets import bundled, original
from ._datasets import starburst99 as starburst99_grid
from ._datasets.names import find_member, refuse_options, require_path, warn_if_hidden
from ._datasets.provenance import Provenance, submodels
from ._errors import Argument, IGMWarning, worded
from ._papers import HARRISON2011
from ._readers.columns import read_table
from ._readers.files import stem
from ._readers.flux import flux_curve
from ._readers.objects import from_arrays, from_model, from_object
from ._readers.raw_table import RawTable
from ._readers.units import FLAM, LUMINOSITY, PHOTLAM, to_photlam


def load_spectrum(
    source: Any,
    *,
    wavelength_unit: Any = None,
    flux_unit: Any = None,
    log_flux: bool | None = None,
    columns: Sequence[str | int] | None = None,
    count_line: bool | None = None,
    hdu: int | str | None = None,
    format: str | None = None,
    curve: int | str | u.Quantity | None = None,
    z: float | None = None,
    cosmology: Any = "Planck18",
    bad: str | None = None,
    outside: str | None = None,
) -> SourceSpectrum:
    """Return a spectrum in its rest frame, as seen from 10 pc.

    Parameters
    ----------
    source : str, path-like or object
        The path of a table; ``"vega"``; the name of a spectrum in the 2011 data set
        or its folder; an astropy table; a pair ``(wavelength, flux)``; or a synphot
        or specutils spectrum. One that carries a redshift is taken back to rest.
    wavelength_unit : str or `~astropy.units.Unit`, optional
        Needed if the source does not state it. Any spectral unit.
    flux_unit : str or `~astropy.units.Unit`, optional
        Needed if the source does not state it. A flux density such as ``"flam"``,
        ``"Jy"`` or ``"ABmag"`` is taken as seen from 10 pc, and a luminosity density
        such as ``"erg/s/Angstrom"`` is converted to that.
    log_flux : bool, optional
        Whether the values are log10 of the flux. Needed where they could be either.
    columns : pair of str or int, optional
        The wavelength and flux columns, by name or by position from 0. Needed to
        take a column named like ``wave_obs`` as the rest frame.
    count_line : bool, optional
        Whether a text file starts with the 2011 format's count and wavelength
        multiplier. `True` also accepts a count that disagrees with the rows.
    hdu : int or str, optional
        The extension to read from a FITS file that has several tables.

    Returns
    -------
    `synphot.SourceSpectrum`
        A new object. A table is linear in photon flux between its rows, keeps any
        negative flux, and covers exactly its ``waveset``. ``meta["igmtrans"]`` holds
        its ``name``, ``source`` and ``references``.

    Raises
    ------
    FileFormatError
        If a table is damaged or ambiguous.
    DataNotFoundError
        If a file of the 2011 data set is needed and cannot be had.
    """
    refuse_options(
        "this release", format=format, curve=curve, z=z, bad=bad, outside=outside
    )
    options: dict[str, Any] = {
        "wavelength_unit": wavelength_unit,
        "flux_unit": flux_unit,
        "log_flux": log_flux,
        "columns": columns,
        "count_line": count_line,
    }
    if isinstance(source, SourceSpectrum):
        refuse_options("a synphot spectrum", **options, hdu=hdu)
        return _from_synphot(source)
    if isinstance(source, str) and source.lower() == "vega":
        refuse_options("the bundled Vega", **options, hdu=hdu)
        warn_if_hidden("vega", original.SPECTRUM_FOLDERS)
        return vega()
    z = 0.0
    if member := find_member(source, original.SPECTRUM_FOLDERS):
        if starburst99_grid.is_model(member):
            refuse_options("a Starburst99 model", **options, hdu=hdu)
            return _starburst99(member, stem(member))
        table, record = original.load(member, hdu=hdu)
    elif isinstance(source, str | os.PathLike):
        names = map(stem, original.members(original.SPECTRUM_FOLDERS))
        require_path(source, "spectrum", ["vega", *names])
        table, record = read_table(source, hdu), Provenance.of_file(source)
    elif hasattr(source, "spectral_axis") and hasattr(source, "flux"):
        refuse_options("a specutils spectrum", hdu=hdu)
        table, z = _from_specutils(source)
        record = Provenance("spectrum", f"{type(source).__name__} object")
    else:
        refuse_options("a spectrum in memory", hdu=hdu)
        table = from_object(source, "spectrum")
        record = Provenance(table.meta.get("name", "spectrum"), table.label)
    wavelength, flux = flux_curve(table, **options)
    return record.attach(_tabulated(wavelength / (1 + z), flux))


def bpass(
    age: u.Quantity, metallicity: float = 0.002, star_formation: str = "continuous"
) -> SourceSpectrum:
    """Return a BPASS population with binaries, from the bundled grid.

    Starlight only, for an initial mass function of slope -2.35 up to 300 solar
    masses [1]_ [2]_.

    Parameters
    ----------
    age : `~astropy.units.Quantity`
        From 1 Myr to 1 Gyr. Between the grid's steps of 0.1 dex, a burst's flux is
        interpolated linearly in log age.
    metallicity : {0.002, 0.008}, optional
        Mass fraction of metals. It is not interpolated.
    star_formation : {"continuous", "instantaneous"}, optional
        One solar mass a year for `age`, or a burst of 1e6 solar masses `age` ago.

    Returns
    -------
    `synphot.SourceSpectrum`
        From 1 to 100,000 Angstrom, in the rest frame, as seen from 10 pc.

    References
    ----------
    .. [1] Eldridge et al. 2017, PASA 34, e058
    .. [2] Stanway & Eldridge 2018, MNRAS 479, 75
    """
    myr, continuous = _population(age, metallicity, star_formation)
    wavelength, power, index = bpass_grid.luminosity(myr, metallicity, continuous)
    spectrum = _tabulated(wavelength, to_photlam(wavelength, power, LUMINOSITY))
    name = f"BPASS {myr:g} Myr, Z={metallicity:g}, {star_formation}"
    return Provenance.of_bundled(name, bundled.entry("bpass.npz"), index).attach(
        spectrum
    )


def starburst99(
    age: u.Quantity, metallicity: float = 0.02, star_formation: str = "continuous"
) -> SourceSpectrum:
    """Return one of the 36 Starburst99 models of the 2011 data set.

    Stars and nebular continuum, for a Salpeter initial mass function from 1 to 100
    solar masses [1]_. The file is read from the data folder, or else downloaded.

    Parameters
    ----------
    age : `~astropy.units.Quantity`
        3, 10, 30, 100, 300 or 600 Myr. Other ages are refused.
    metallicity : {0.004, 0.02, 0.04}, optional
        Mass fraction of metals.
    star_formation : {"continuous", "instantaneous"}, optional
        One solar mass a year for `age`, or a burst of 1e6 solar masses `age` ago.

    Returns
    -------
    `synphot.SourceSpectrum`
        From 91 to 1,600,000 Angstrom, in the rest frame, as seen from 10 pc. Old
        bursts, tabulated from 230 or 506 Angstrom, are zero below that.

    Raises
    ------
    DataNotFoundError
        If the file is not in the data folder, or cannot be downloaded.

    References
    ----------
    .. [1] Leitherer et al. 1999, ApJS 123, 3
    """
    myr, continuous = _population(age, metallicity, star_formation)
    name = f"Starburst99 {myr:g} Myr, Z={metallicity:g}, {star_formation}"
    return _starburst99(starburst99_grid.member(myr, metallicity, continuous), name)


def vega() -> SourceSpectrum:
    """Return the CALSPEC spectrum of Vega, ``alpha_lyr_stis_011`` [1]_.

    Returns
    -------
    `synphot.SourceSpectrum`
        From 900 Angstrom to 299 microns, as seen from Earth.

    References
    ----------
    .. [1] Bohlin et al. 2020, AJ 160, 21
    """
    wavelength, flux = bundled.read_arrays("vega.npz", "wavelength", "flux")
    spectrum = _tabulated(wavelength, to_photlam(wavelength, flux, FLAM))
    return Provenance.of_bundled("Vega", bundled.entry("vega.npz")).attach(spectrum)


def _tabulated(wavelength: np.ndarray, photlam: np.ndarray) -> SourceSpectrum:
    return SourceSpectrum(
        Empirical1D,
        points=wavelength,
        lookup_table=photlam,
        keep_neg=True,
        fill_value=0,
    )


def _starburst99(member: str, name: str) -> SourceSpectrum:
    references = [starburst99_grid.REFERENCE, HARRISON2011]
    spectrum = _tabulated(*starburst99_grid.photon_flux(member))
    return Provenance(name, original.origin(member), references).attach(spectrum)


def _population(age: Any, metallicity: Any, star_formation: str) -> tuple[float, bool]:
    """Check a grid's arguments; return the age in Myr, and whether it is continuous."""
    if not (
        isinstance(age, u.Quantity) and age.isscalar and age.unit.is_equivalent(u.yr)
    ):
        rule = f" must be one time with its unit, as in 10 * u.Myr, not {age!r}."
        raise worded(TypeError, Argument("age"), rule)
    if not isinstance(metallicity, Real):
        rule = f" must be a number, not {metallicity!r}."
        raise worded(TypeError, Argument("metallicity"), rule)
    if star_formation not in ("continuous", "instantaneous"):
        rule = f" must be 'continuous' or 'instantaneous', not {star_formation!r}."
        raise worded(ValueError, Argument("star_formation"), rule)
    return float(age.to_value(u.Myr)), star_formation == "continuous"


def _warn_of_redshift(z: float) -> None:
    # synphot keeps no trace of whether it has scaled a table by a power of 1 + z.
    warnings.warn(
        f"The spectrum has z = {z:g} and was taken back to its rest frame. That keeps "
        "its colours, but its flux may be off by a power of 1 + z. Give it with z = 0, "
        "or scale it to a magnitude.",
        IGMWarning,
        stacklevel=4,
    )


def _from_synphot(spectrum: SourceSpectrum) -> SourceSpectrum:
    z = spectrum.z
    spectrum = deepcopy(spectrum)
    spectrum.z = 0
    if any(isinstance(m, RedshiftScaleFactor) for m in submodels(spectrum.model)):
        raise ValueError(
            "This spectrum was made from one with z != 0, so it would be redshifted "
            "twice. Scale or combine spectra while their z is 0."
        )
    if z:
        _warn_of_redshift(z)
    record = Provenance.of_synphot(spectrum, "spectrum")
    if isinstance(spectrum.model, Empirical1D):
        table = from_model(spectrum.model, PHOTLAM, record.name)
        spectrum = _tabulated(*flux_curve(table, log_flux=False))
    return record.attach(spectrum)


def _from_specutils(spectrum: Any) -> tuple[RawTable, float]:
    """Return the table of a specutils spectrum, and the redshift of its axis."""
    table = from_arrays(spectrum.spectral_axis, spectrum.flux, "spectrum")
    if (mask := np.asarray(getattr(spectrum, "mask", None), bool)).any():
        raise table.error("it is masked. Fill or drop it first.", int(np.argmax(mask)))
    z = getattr(spectrum, "redshift", None)
    z = 0.0 if z is None else float(z)
    if z:
        _warn_of_redshift(z)
    return table, z
