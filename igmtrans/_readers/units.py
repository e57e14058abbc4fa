"""Which units suit a wavelength or a flux, and the unit in a column's heading."""

import re
from functools import lru_cache
from typing import Any

import astropy.units as u
import numpy as np

from .._unit_text import PREFIX
from .._unit_text import parse_unit as parse_unit

FLAM = u.erg / u.s / u.cm**2 / u.AA
PHOTLAM = u.photon / u.s / u.cm**2 / u.AA
LUMINOSITY = u.erg / u.s / u.AA
NU_F_NU = u.erg / u.s / u.cm**2

_SPHERE = 4 * np.pi * (10 * u.pc) ** 2
_DENSITIES = [
    quantum / u.s / u.cm**2 / step
    for quantum in (u.erg, u.photon)
    for step in (u.AA, u.Hz)
]
_WIDE_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")
# A factor in a column's name may multiply or divide, so its unit has to be asked for.
_FACTOR = re.compile(
    r"1e[-+]?\d|10[*^]|((?<![a-z])x|[×*/])\s*\d"
    rf"|(?<![a-z])({PREFIX}|hundred|thousand|million)(th)?s?(?![a-z])",
    re.IGNORECASE,
)
# Just before a unit, as in "flux_u_Jy" or "wave_per_cm", these may be part of it.
_PART_OF_UNIT = re.compile(r"[\s_]([uµμnmk]|mu|per|inv|inverse)$", re.IGNORECASE)


def is_spectral(unit: Any) -> bool:
    """Tell whether `unit` measures wavelength, frequency, wavenumber or energy."""
    # In a heading, "J" is a band and never the joule.
    if not isinstance(unit, u.UnitBase) or unit == u.J:
        return False
    return unit.is_equivalent(u.AA, u.spectral())


@lru_cache(100)  # slower to work out than a spectrum is to copy
def is_luminosity(unit: Any) -> bool:
    """Tell whether `unit` is a luminosity per wavelength or frequency, or nu L_nu."""
    return any(unit.is_equivalent(flux * u.cm**2) for flux in (*_DENSITIES, NU_F_NU))


@lru_cache(100)
def is_nu_f_nu(unit: Any) -> bool:
    """Tell whether `unit` suits nu f_nu or nu L_nu, or a logarithm of one."""
    unit = getattr(unit, "physical_unit", unit)
    return unit is not None and unit.is_equivalent((NU_F_NU, u.erg / u.s))


@lru_cache(100)
def is_flux(unit: Any) -> bool:
    """Tell whether `unit` is a flux or luminosity density, or a logarithm of one."""
    unit = getattr(unit, "physical_unit", unit)
    if unit is None or is_nu_f_nu(unit):
        return False
    return is_luminosity(unit) or any(map(unit.is_equivalent, _DENSITIES))


def to_photlam(wavelength: np.ndarray, values: np.ndarray, unit: Any) -> np.ndarray:
    """Return photons/s/cm2/Angstrom for `values` in `unit`, at these Angstroms.

    A luminosity is taken as seen from 10 pc, and nu f_nu is divided by wavelength.
    """
    flux = values * unit
    if is_luminosity(unit):
        flux = flux / _SPHERE
    if is_nu_f_nu(flux.unit):
        flux = flux / (wavelength * u.AA)
    return flux.to_value(PHOTLAM, u.spectral_density(wavelength * u.AA))


def split_heading(heading: str) -> tuple[str, str | None]:
    """Split ``Wavelength (nm)``, ``flux_Jy`` and the like into a name and a unit.

    If the name may hold part of the unit, as ``flux_u_Jy`` does, the whole heading is
    returned as the unit. It does not parse, and so the user is asked.
    """
    heading = heading.strip().translate(_WIDE_BRACKETS)
    if len(heading) > 120:
        return heading, None
    if heading.endswith((")", "]")):
        depth = 0
        for start in reversed(range(len(heading))):
            depth += (heading[start] in ")]") - (heading[start] in "([")
            if not depth:
                name, unit = heading[:start].strip(), heading[start + 1 : -1]
                if _FACTOR.search(name):
                    return name, heading
                if not re.fullmatch(r"log(_?10)?|ln", name, re.IGNORECASE):
                    return name, unit
                break
    # Of "flux erg/s/cm2/A" only the whole tail is the unit, so stop at a slash.
    for gap in re.finditer(r"[\s_/,]+", heading):
        tail = heading[gap.end() :]
        # These two more often name the quantity than its unit.
        parsed = None if tail.lower() in ("flam", "fnu") else parse_unit(tail)
        if isinstance(parsed, u.UnitBase) and (is_spectral(parsed) or is_flux(parsed)):
            name = heading[: gap.start()]
            is_partial = _FACTOR.search(name) or _PART_OF_UNIT.search(name)
            return heading, heading if is_partial else tail
        if "/" in gap[0] or re.match(r"[x×]?\d", tail):
            break
    return heading, None
