"""synphot spectra and bandpasses as plain tables that are linear between their rows."""

import hashlib
from typing import Any, NamedTuple

import numpy as np
from synphot import Empirical1D

from .._config import check_limit
from .._numerics import log_grid
from .linear_curves import Curve
from .model_features import feature_ranges, probes

# How far a table may stray from its model, halfway between two rows and elsewhere.
_TOLERANCE, _MISSED = 1e-5, 1e-4
# The first step in ln(wavelength), and the one at which a jump counts as located, which
# is finer in a model that has narrow features.
_FIRST_STEP, _FINE, _FINEST = 2.0**-9, 1e-9, 1e-12
# Values this far below the peak count as zero.
_NEGLIGIBLE = 1e-40


def tabulate_band(band: Any, label: str) -> Curve:
    """Return a response from where it first rises to where it last falls."""
    if isinstance(band.model, Empirical1D):
        wave, response = _table(band.model)
    elif (known := np.append(_waveset(band), feature_ranges(band.model))).size:
        wave, response = _follow(band, known.min(), known.max(), label)
    else:
        raise ValueError(
            f"The band {label!r} has no range of wavelengths. Multiply it by a Box1D."
        )
    if not np.any(response > 0) or np.any(response < 0):
        raise ValueError(
            f"The response of the band {label!r} must be above zero somewhere, and "
            "never below."
        )
    first, last = np.flatnonzero(response)[[0, -1]]
    inside = slice(max(first - 1, 0), last + 2)
    return Curve(label, wave[inside], response[inside])


def tabulate_spectrum(spectrum: Any, low: float, high: float) -> Curve:
    """Return the photon flux over the range it covers, or from `low` to `high` Å."""
    name = spectrum.meta["igmtrans"]["name"]
    gaps = tuple(map(tuple, spectrum.meta["igmtrans"].get("gaps", ())))
    if isinstance(spectrum.model, Empirical1D):
        return Curve(name, *_table(spectrum.model), gaps)
    start, stop, _ = _coverage(spectrum.model)
    start, stop = start or min(low, stop / 2), stop if stop < np.inf else high
    if start >= stop:
        raise ValueError(f"The tables in the spectrum {name!r} share no wavelengths.")
    return Curve(name, *_follow(spectrum, start, stop, name), gaps)


def provenance_of(source: Any) -> dict[str, Any]:
    """Return the name, source and references of a loaded spectrum or band."""
    return dict(source.meta["igmtrans"])


def describe_curve(provenance: dict[str, Any], curve: Curve) -> dict[str, Any]:
    """Return what a result records of an input: enough to tell it from any other."""
    digest = hashlib.sha256(np.array([curve.wave, curve.values], "<f8").tobytes())
    return {**provenance, "sha256": digest.hexdigest()}


def _table(model: Any) -> tuple[np.ndarray, np.ndarray]:
    return np.array(model.points[0], float), np.array(model.lookup_table, float)


def _waveset(curve: Any) -> np.ndarray:
    # The property refuses a sample set that dips below zero, as a wide Gaussian's can.
    from synphot.models import get_waveset

    wave = get_waveset(curve.model)
    wave = np.empty(0) if wave is None else np.unique(wave)
    return wave[wave > 0]


class _Range(NamedTuple):
    """Where no table in a model is extrapolated, and whether it tapers to zero."""

    start: float = 0
    stop: float = np.inf
    tapered: bool = False


def _coverage(model: Any) -> _Range:
    if isinstance(model, Empirical1D):
        wave, values = _table(model)
        return _Range(wave.min(), wave.max(), not values[[0, -1]].any())
    if model.n_submodels == 1:
        return _Range()
    a, b = _coverage(model.left), _coverage(model.right)
    shared = max(a.start, b.start), min(a.stop, b.stop)
    if model.op not in ("+", "-"):
        return _Range(*shared, any(x == (*shared, True) for x in (a, b)))
    # What tapers at both ends, such as a line, adds nothing to a sum beyond them.
    if a.tapered and b.tapered:
        return _Range(min(a.start, b.start), max(a.stop, b.stop), True)
    return b if a.tapered else a if b.tapered else _Range(*shared)


def _follow(
    curve: Any, low: float, high: float, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """Sample a model until straight lines between the samples follow it."""

    def evaluate(wave: np.ndarray) -> np.ndarray:
        if not wave.size:
            return wave
        # A black body overflows, harmlessly, far out in its tail.
        with np.errstate(all="ignore"):
            values = np.broadcast_to(curve(wave).value, wave.shape)
        if not np.isfinite(values).all():
            where = wave[np.argmin(np.isfinite(values))]
            raise ValueError(f"{name!r} is not finite at {where:g} Å.")
        return values

    wave = log_grid(low, high, _FIRST_STEP, _waveset(curve))
    values = evaluate(wave)
    # A feature narrower than a step shows only where the model's parts point to it.
    suspects = probes(curve.model, low, high)
    expected = evaluate(suspects)
    floor = _NEGLIGIBLE * np.abs(np.append(values, expected)).max()
    steps, located = np.arange(wave.size - 1), _FINE
    while steps.size:
        # Halve each step over which the model is not straight.
        steps = steps[wave[steps + 1] > wave[steps] * (1 + located)]
        new = (wave[steps] + wave[steps + 1]) / 2
        found = evaluate(new)
        error = np.abs(found - (values[steps] + values[steps + 1]) / 2)
        wrong = error > _TOLERANCE * np.abs(found) + floor
        if not wrong.any():
            new, found = suspects, expected
            steps = np.searchsorted(wave, new) - 1
            error = np.abs(found - np.interp(new, wave, values))
            nearby = np.maximum(np.abs(values[steps]), np.abs(values[steps + 1]))
            wrong = error > _MISSED * nearby + floor
            wrong &= wave[steps + 1] > wave[steps] * (1 + located)
            located = _FINEST
        places = steps[wrong] + 1
        wave = np.insert(wave, places, new[wrong])
        values = np.insert(values, places, found[wrong])
        check_limit("max_grid_size", wave.size, f"points in {name!r}", "Tabulate it")
        places += np.arange(places.size)
        steps = np.union1d(places - 1, places)
    changes = values[1:] != values[:-1]
    needed = np.append(True, changes) | np.append(changes, True)
    return wave[needed], values[needed]
