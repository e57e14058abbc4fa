"""Spectra: from a model grid, a file or an object to a synphot source."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from copy import deepcopy
from numbers import Real
from typing import Any

import astropy.units as u
import numpy as np
from astropy.cosmology import FLRW
from astropy.modeling import CompoundModel
from astropy.modeling.models import RedshiftScaleFactor
from numpy.typing import ArrayLike
from synphot import Empirical1D, SourceSpectrum

from .. import _checks, _cosmology
from .._errors import Argument, worded
from .._papers import HARRISON2011
from .._readers.columns import caution_if_absurd
from .._readers.files import stem
from .._readers.objects import from_model, from_object, from_specutils, is_specutils
from .._readers.reading import Reading, check_curve, require_one_of
from .._readers.spectrum import (
    Flux,
    apply_bad_and_outside,
    caution_if_coarse,
    caution_of_redshift,
    read_flux,
    to_rest,
)
from .._readers.table import RawTable
from .._readers.units import FLAM, LUMINOSITY, PHOTLAM, to_photlam
from . import bundled, names, original
from .bundled import Provenance, submodels
from .names import find_member, refuse_options, require_path, warn_if_hidden


def load_spectrum(
    source: object,
    *,
    wavelength_unit: str | u.UnitBase | None = None,
    flux_unit: str | u.UnitBase | u.FunctionUnitBase | None = None,
    log_flux: bool | None = None,
    columns: Sequence[str | int] | None = None,
    count_line: bool | None = None,
    hdu: int | str | None = None,
    format: str | None = None,
    curve: int | str | u.Quantity | None = None,
    z: float | None = None,
    cosmology: FLRW | str | None = "Planck18",
    flags: Mapping[str | int, ArrayLike] | str | None = None,
    bad: str | None = None,
    outside: str | None = None,
) -> SourceSpectrum:
    """Return a spectrum in its rest frame, as seen from 10 pc.

    Parameters
    ----------
    source : str, path-like or object
        The path of a file; ``"vega"``; the name of a spectrum in the 2011 data set
        or its folder; an astropy or pandas table; a pair ``(wavelength, flux)``; or a
        synphot or specutils spectrum, or a ``SpectrumCollection``. One that carries a
        redshift is taken back to rest.
    wavelength_unit : str or `~astropy.units.Unit`, optional
        Needed if the source does not state it. Any spectral unit.
    flux_unit : str or `~astropy.units.Unit`, optional
        Needed if the source does not state it. A flux density such as ``"flam"``,
        ``"Jy"`` or ``"ABmag"`` is taken as seen from 10 pc, and a luminosity density
        such as ``"erg/s/Angstrom"`` is converted to that. ``"erg/s/cm2"`` and
        ``"erg/s"`` mean frequency times the density per frequency.
    log_flux : bool, optional
        Whether the values are log10 of the flux. Needed where they could be either.
    columns : pair of str or int, optional
        The wavelength and flux columns, by name or by position from 0. Needed to
        take a column named like ``wave_obs`` as the rest frame.
    count_line : bool, optional
        Whether a text file starts with the 2011 format's count and wavelength
        multiplier. `True` also accepts a count that disagrees with the rows.
    hdu : int or str, optional
        The table or image to read from a FITS or HDF5 file that has several.
    format : str, optional
        One of ``"starburst99"``, ``"eazy"``, ``"fsps"``, ``"cloudy"``, ``"cigale"``,
        ``"sdss"``, ``"pypeit"``, ``"jwst"``, ``"dja"`` and ``"jades"``, or ``"table"``
        for none of them, which also reads the plain columns under a broken header. By
        default it is told from the file's content.
    curve : int, str or `~astropy.units.Quantity`, optional
        One of several spectra: its position from 0; as text, its name or its source's
        id; or an age within 3% of its own.
    z : float, optional
        The redshift at which the spectrum was observed. It is taken to rest and to
        10 pc, so that `Photometer.observe_intrinsic` at `z` gives the observed
        magnitudes. With 0 the table stays as it is, whatever the source says.
    cosmology : `~astropy.cosmology.FLRW`, str or None, optional
        For the distance to `z`; give the photometer the same. With None that is 10 pc.
    flags : dict or "ignore", optional
        Which flag columns to use, and the value or values that mark a good pixel in
        each, as in ``{"DATAQUAL": 1}``; or ``"ignore"`` to use none. By default they
        are found by name, and mean what the file says of them, or else their names.
    bad : {"interpolate"}, optional
        Let bands cross pixels that are NaN, masked or flagged, along a straight line
        between their neighbours. By default a photometer refuses such a band.
    outside : {"zero"}, optional
        Take the flux beyond the table as zero. By default a photometer refuses a band
        that the table does not cover.

    Returns
    -------
    `synphot.SourceSpectrum`
        A new object. A table is linear in photon flux between its rows, keeps any
        negative flux, and covers exactly its ``waveset``. ``meta["igmtrans"]`` holds
        its ``name``, ``source`` and ``references``, and any ``gaps``: the ranges of
        bad pixels, in rest-frame Angstroms.

    Raises
    ------
    FileFormatError
        If a table is damaged or ambiguous.
    DataNotFoundError
        If a file of the 2011 data set is needed and cannot be had.

    Notes
    -----
    An observed spectrum or a composite of them, such as that of Vanden Berk et al.
    (2001) or Shapley et al. (2003), has passed through the IGM already. A photometer
    absorbs it a second time below 1216 Angstrom, except in `observe_intrinsic`.

    Examples
    --------
    >>> import astropy.units as u
    >>> import numpy as np
    >>> import igmtrans as igm
    >>> wavelength = np.linspace(3000, 9000, 601) * u.AA
    >>> seen = igm.load_spectrum((wavelength, np.full(601, 24) * u.ABmag), z=3)
    >>> photometer = igm.Photometer(seen, ["lsst_r"])
    >>> print(f"{photometer.observe_intrinsic(3).magnitude('lsst_r').value:.2f}")
    24.00
    """
    check_curve(curve)
    require_one_of("bad", bad, "interpolate")
    require_one_of("outside", outside, "zero")
    for_tables = {
        "wavelength_unit": wavelength_unit,
        "flux_unit": flux_unit,
        "log_flux": log_flux,
        "columns": columns,
        "count_line": count_line,
        "hdu": hdu,
        "format": format,
        "curve": curve,
        "flags": flags,
    }
    z = None if z is None else _checks.redshift(z)
    options = for_tables | {"z": z, "bad": bad, "outside": outside}
    reading = Reading(options)
    if z and not (isinstance(cosmology, str) and cosmology == "Planck18"):
        reading.options["cosmology"] = cosmology
    with reading:
        if isinstance(source, SourceSpectrum):
            refuse_options("a synphot spectrum", **for_tables)
            return _from_synphot(reading, source)
        if (named := _named(source, for_tables | {"z": z or None})) is not None:
            return _from_synphot(reading, named) if outside else named
        table, origin, own_z = _table_of(reading, source)
        flux = read_flux(reading, table)
        caution_if_absurd(reading, table.label, flux.wavelength)
        flux = _at_rest(reading, flux, own_z)
        if "format" not in reading.record:  # a code's own grid is not the user's doing
            caution_if_coarse(reading, table.label, flux)
        spectrum = _to_synphot(reading, flux)
        origin = names.named_for_curve(origin, reading)
        return names.attach(spectrum, origin, reading.record)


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

    Examples
    --------
    >>> import astropy.units as u
    >>> import igmtrans as igm
    >>> igm.bpass(10 * u.Myr).meta["igmtrans"]["name"]
    'BPASS 10 Myr, Z=0.002, continuous'
    """
    myr, continuous = _population(age, metallicity, star_formation)
    wavelength, power, index = bundled.luminosity(myr, metallicity, continuous)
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
    return _starburst99(original.starburst99_member(myr, metallicity, continuous), name)


def vega() -> SourceSpectrum:
    """Return the CALSPEC spectrum of Vega.

    It is ``alpha_lyr_stis_011`` [1]_.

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
    """Return a synphot table of photons/s/cm2/Angstrom at these Angstroms."""
    return SourceSpectrum(
        Empirical1D,
        points=wavelength,
        lookup_table=photlam,
        keep_neg=True,
        fill_value=0,
    )


def _to_synphot(reading: Reading, flux: Flux) -> SourceSpectrum:
    """Return a synphot table of a spectrum, with ``bad`` and ``outside`` applied."""
    flux = apply_bad_and_outside(reading, flux)
    return _tabulated(flux.wavelength, flux.photons)


def _starburst99(member: str, name: str) -> SourceSpectrum:
    """Return the Starburst99 model in this file of the 2011 data set."""
    references = [original.LEITHERER1999, HARRISON2011]
    spectrum = _tabulated(*original.starburst99_flux(member))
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


def _named(source: object, options: dict[str, Any]) -> SourceSpectrum | None:
    """Return Vega or one of the Starburst99 models, if `source` names one."""
    if isinstance(source, str) and source.lower() == "vega":
        refuse_options("the bundled Vega", **options)
        warn_if_hidden("vega", original.SPECTRUM_FOLDERS)
        return vega()
    member = find_member(source, original.SPECTRUM_FOLDERS)
    if member and original.is_starburst99(member):
        refuse_options("a Starburst99 model", **options)
        return _starburst99(member, stem(member))
    return None


def _table_of(reading: Reading, source: Any) -> tuple[RawTable, Provenance, float]:
    """Return a source's table, its origin, and the redshift that it carries."""
    if member := find_member(source, original.SPECTRUM_FOLDERS):
        return *names.read_member(reading, member, "spectrum"), 0
    if isinstance(source, str | os.PathLike):
        known = map(stem, original.members(original.SPECTRUM_FOLDERS))
        require_path(source, "spectrum", ["vega", *known])
        return *names.read_path(reading, source, "spectrum"), 0
    for_files = {name: reading.options.get(name) for name in ("hdu", "format")}
    if not is_specutils(source):
        refuse_options("a spectrum in memory", **for_files)
        table = from_object(source, "spectrum")
        return table, Provenance(table.meta.get("name", "spectrum"), table.label), 0
    refuse_options("a specutils spectrum", **for_files)
    table, own_z = from_specutils(reading, source)
    return table, Provenance("spectrum", f"{type(source).__name__} object"), own_z


def _at_rest(reading: Reading, flux: Flux, own_z: float = 0) -> Flux:
    """Take a spectrum to rest from the caller's redshift, or else from its own."""
    z = reading.options.get("z")
    if z is None:
        if own_z:
            caution_of_redshift(reading, own_z, has_axis=True)
        return to_rest(flux, own_z)
    if not z:
        return flux
    if own_z and not np.isclose(own_z, z, rtol=1e-3):
        cause = f"The spectrum has z = {own_z:g}, but "
        reading.caution(cause, Argument("z", z), " was used instead.")
    if reading.is_luminosity:  # which is as seen from 10 pc already
        reading.record["z"] = z
        return to_rest(flux, z)
    cosmology, flux_factor = reading.options.get("cosmology", "Planck18"), 1.0
    if cosmology is not None:
        cosmology = _cosmology.resolve(cosmology)
        flux_factor = float(cosmology.luminosity_distance(z) / (10 * u.pc)) ** 2
        cosmology = _cosmology.describe(cosmology)
    reading.record |= {"z": z, "cosmology": cosmology}
    return to_rest(flux, z, flux_factor)


def _table_in(model: Empirical1D, name: str) -> Flux:
    """Return the table of a synphot model, with NaN as a bad pixel."""
    with Reading({"log_flux": False}) as reading:
        return read_flux(reading, from_model(model, PHOTLAM, name))


def _from_synphot(reading: Reading, source: SourceSpectrum) -> SourceSpectrum:
    """Return a copy of a synphot spectrum in its rest frame, with our record."""
    spectrum, own_z = deepcopy(source), source.z
    spectrum.z = 0
    if any(isinstance(m, RedshiftScaleFactor) for m in submodels(spectrum.model)):
        raise ValueError(
            "This spectrum was made from one with z != 0, so it would be redshifted "
            "twice. Scale or combine spectra while their z is 0."
        )
    origin, reading.record = names.synphot_record(spectrum, "spectrum")
    model, z = spectrum.model, reading.options.get("z")
    if own_z and not z:
        caution_of_redshift(reading, own_z, has_axis=False)
    if z:
        _require_observed_table(model, reading.record, own_z)
    if not isinstance(model, Empirical1D):
        if (treated := _retabulated(reading, model, origin.name)) is not model:
            spectrum = SourceSpectrum(treated, meta=spectrum.meta)
        return names.attach(spectrum, origin, reading.record)
    flux = _table_in(model, origin.name)
    if z:
        seen = flux.wavelength * (1 + own_z)
        # synphot scales the flux of a redshifted table by one factor, or not at all.
        factor = 1 / (1 + own_z) if source.z_type == "conserve_flux" else 1
        flux = Flux(seen, flux.photons * factor, flux.bad * (1 + own_z))
        flux = _at_rest(reading, flux, own_z)
        if gaps := reading.record.get("gaps"):
            reading.record["gaps"] = (np.array(gaps) * (1 + own_z) / (1 + z)).tolist()
    if "igmtrans" not in source.meta:  # otherwise it had its warnings when it was made
        caution_if_absurd(reading, origin.name, flux.wavelength)
        caution_if_coarse(reading, origin.name, flux)
    spectrum = _to_synphot(reading, flux)
    return names.attach(spectrum, origin, reading.record)


def _require_observed_table(model: Any, record: dict[str, Any], own_z: float) -> None:
    """Refuse ``z=`` for a spectrum that is at rest already, or is no table."""
    if record.get("z") and not own_z:
        cause = f"This spectrum was taken to rest from z = {record['z']:g} already. "
        raise worded(ValueError, cause, "Leave ", Argument("z", ...), " out.")
    if not isinstance(model, Empirical1D):
        raise worded(
            ValueError,
            Argument("z", ...),
            " is for a table, not for a synphot model or product. Give its values, as "
            "in (spectrum.waveset, spectrum(spectrum.waveset)).",
        )


def _retabulated(reading: Reading, model: Any, name: str) -> Any:
    """Apply ``bad`` and ``outside`` to each table in a model that needs it."""
    if isinstance(model, Empirical1D):
        has_gaps = np.isnan(model.lookup_table).any()
        if not (has_gaps or reading.options.keys() & {"bad", "outside"}):
            return model
        return _to_synphot(reading, _table_in(model, name)).model
    if model.n_submodels == 1:
        return model
    left = _retabulated(reading, model.left, name)
    # Zeros in a divisor would make the flux infinite.
    right = model.right if model.op == "/" else _retabulated(reading, model.right, name)
    if left is model.left and right is model.right:
        return model
    return CompoundModel(model.op, left, right)
