"""What is done to a spectrum's table once it is read, on plain arrays."""

import numpy as np

from .._errors import Argument
from .bad_pixels import gaps_in
from .curve_columns import EDGE
from .flux import Flux
from .reading import Reading

_ZERO_FROM, _ZERO_TO = 1.0, 1e9  # Angstrom: how far outside="zero" extends a table

# Interpolation is doubted between rows this far apart, in ln(wavelength), ...
_WIDE_STEP = 0.1
_LARGEST_BEND = 0.02  # ... if a power law would differ by this many magnitudes, ...
_SEEN = (900, 5e4)  # ... at these Angstroms, which reach an ordinary band.


def to_rest(flux: Flux, z: float, brighter: float = 1) -> Flux:
    """Take a spectrum to rest. Photons per Angstrom change with the distance alone."""
    return Flux(flux.wavelength / (1 + z), flux.photons * brighter, flux.bad / (1 + z))


def zero_outside(flux: Flux) -> Flux:
    """Extend a table with zeros, which begin beyond any bad pixels at its ends."""
    wavelength = flux.wavelength
    if not flux.photons[[0, -1]].any() and (
        wavelength[0] <= _ZERO_FROM and wavelength[-1] >= _ZERO_TO
    ):
        return flux
    first = flux.bad.min(initial=wavelength[0]) * (1 - EDGE)
    last = flux.bad.max(initial=wavelength[-1]) * (1 + EDGE)
    below, above = [min(_ZERO_FROM, first / 2), first], [last, max(_ZERO_TO, 2 * last)]
    return flux._replace(
        wavelength=np.concatenate([below, wavelength, above]),
        photons=np.pad(flux.photons, 2),
    )


def finish(reading: Reading, flux: Flux) -> Flux:
    """Apply ``bad`` and ``outside`` to a spectrum at rest, and record its gaps."""
    record = reading.record
    if reading.options.get("bad"):
        if record.pop("gaps", None) or flux.bad.size:
            record["bad"] = "interpolate"
        flux = flux._replace(bad=np.empty(0))
    if reading.options.get("outside"):
        flux, record["outside"] = zero_outside(flux), "zero"
    if gaps := gaps_in(flux.wavelength, flux.bad):
        record["gaps"] = sorted([*record.get("gaps", []), *gaps])
    return flux


def caution_if_coarse(reading: Reading, label: str, flux: Flux) -> None:
    """Warn if a straight line between two rows is far from a power law through them."""
    low, high = flux.wavelength[:-1], flux.wavelength[1:]
    counts = (np.log(high / low) > _WIDE_STEP) & (high > _SEEN[0]) & (low < _SEEN[1])
    counts &= (flux.photons[:-1] > 0) & (flux.photons[1:] > 0)
    bridged = [start for start, _ in gaps_in(flux.wavelength, flux.bad)]
    steps = np.flatnonzero(counts & ~np.isin(low, bridged))
    low, high = low[steps], high[steps]
    first, second = flux.photons[steps], flux.photons[steps + 1]
    # Both are taken at the middle of each step in ln(wavelength).
    part = (np.sqrt(low * high) - low) / (high - low)
    straight = first + part * (second - first)
    bend = np.abs(
        2.5 * np.log10(straight) - 1.25 * (np.log10(first) + np.log10(second))
    )
    if bend.max(initial=0) > _LARGEST_BEND:
        worst = bend.argmax()
        reading.caution(
            f"{label}: the table is so coarse that the choice of interpolation "
            f"matters. Between the rows at {low[worst]:.6g} and {high[worst]:.6g} Å it "
            f"is linear in photon flux, {bend[worst]:.2f} mag from a power law. "
            "Tabulate it more finely."
        )


def caution_of_redshift(reading: Reading, z: float, has_axis: bool) -> None:
    """Warn that an object's own redshift was undone, with no distance."""
    # synphot keeps no trace of whether it has scaled a table by a power of 1 + z.
    reading.caution(
        f"The spectrum has z = {z:g} and was taken back to its rest frame. That keeps "
        "its colours, but its flux may be off by a power of 1 + z. If it is an "
        "observed spectrum, pass ",
        Argument("z", float(f"{z:.12g}")),
        " to keep its magnitudes too. If you had divided its wavelengths by 1 + z "
        "already, it was taken to rest twice: ",
        *(["pass ", Argument("z", 0), "."] if has_axis else ["set its z to 0."]),
    )
