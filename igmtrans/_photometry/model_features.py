"""Where an astropy model may have features too narrow for an even grid to find.

synphot's ``waveset`` knows only its own models, and hides an extinction table's rows.
"""

from collections.abc import Callable
from typing import Any

import astropy.units as u
import numpy as np
from astropy.modeling.models import Tabular1D

from .._numerics import log_grid

# Any parameter may be the centre of a line, of any width down to this fraction of it.
_NARROWEST = 2.0**-28
_OFFSETS = np.geomspace(_NARROWEST, 2.0**-8, 41)
_FAN = 1 + np.concatenate([-_OFFSETS, [0], _OFFSETS])
# A user's own function may hide a line anywhere, so it is searched with this step in
# ln(wavelength), which is 0.04 Å at Lyman alpha.
_SEARCH_STEP = 2.0**-15
_LIBRARIES = ("astropy.", "synphot.", "dust_extinction.", "igmtrans.")
_NOTHING = np.empty(0)


def probes(model: Any, low: float, high: float) -> np.ndarray:
    """Return ascending wavelengths in Å, between two, that would show any feature."""
    found = [_collect(model, _suspects)]
    if any(
        not part.evaluate.__module__.startswith(_LIBRARIES) for part in _parts(model)
    ):
        found.append(log_grid(low, high, _SEARCH_STEP))
    wave = np.unique(np.concatenate(found))
    return wave[(wave > low) & (wave < high)]


def feature_ranges(model: Any) -> np.ndarray:
    """Return wavelengths in Å around the bounded parts that have no ``waveset``."""

    def ends(part: Any) -> np.ndarray:
        if hasattr(part, "sampleset"):
            return _NOTHING
        return np.outer(_bounds(part), [1 - _NARROWEST, 1 + _NARROWEST]).ravel()

    wave = _collect(model, ends)
    return wave[(wave > 0) & (wave < np.inf)]


def _parts(model: Any) -> list[Any]:
    if model.n_submodels == 1:
        return [model]
    return _parts(model.left) + _parts(model.right)


def _collect(model: Any, of_part: Callable[[Any], np.ndarray]) -> np.ndarray:
    """Return the points that each part of a model gives, as inputs of the whole."""
    if model.n_submodels == 1:
        return of_part(model)
    left, right = _collect(model.left, of_part), _collect(model.right, of_part)
    if model.op == "|":
        right = _inputs_that_give(model.left, right)
    return np.append(left, right)


def _inputs_that_give(model: Any, outputs: np.ndarray) -> np.ndarray:
    """Undo a change of variable. A model that is none gives no inputs."""
    if not outputs.size or (model.n_inputs, model.n_outputs) != (1, 1):
        return _NOTHING
    try:
        inverse = model.inverse
    except NotImplementedError:
        return _NOTHING
    with np.errstate(all="ignore"):
        return _in_angstroms(inverse(outputs))


def _suspects(part: Any) -> np.ndarray:
    """Return the rows of a table, or points around a function's parameters and ends."""
    if isinstance(part, Tabular1D):
        return _in_angstroms(part.points[0])
    centres = np.append(part.parameters, _bounds(part))
    # A line may be centred on zero, and shifted into place by another part.
    widths = np.outer(centres, [-1, -0.5, -0.25, 0.25, 0.5])
    return np.append(np.outer(centres, _FAN), widths)


def _bounds(part: Any) -> np.ndarray:
    """Return the ends of the range outside which a part is zero, if it states them."""
    try:
        box = part.bounding_box
    except NotImplementedError:
        return _NOTHING
    if part.n_inputs != 1:
        return _NOTHING
    return np.concatenate([_in_angstroms(end) for end in box.bounding_box()])


def _in_angstroms(values: Any) -> np.ndarray:
    if isinstance(values, u.Quantity):
        if not values.unit.is_equivalent(u.AA, u.spectral()):
            return _NOTHING
        values = values.to_value(u.AA, u.spectral())
    return np.asarray(values, float).ravel()
