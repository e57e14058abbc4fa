"""Cosmologies as plain data, and distances. astropy.cosmology loads only if needed."""

import sys
from numbers import Real
from typing import Any

import astropy.units as u
import numpy as np

from ._numerics import blocks, cubic

# The step in ln(1 + z) on which distances are tabulated.
_STEP = 2.0**-6
_BLOCK = 2**16


def is_cosmology(value: Any) -> bool:
    """Tell a cosmology without paying for the import of astropy.cosmology."""
    module = sys.modules.get("astropy.cosmology")
    return module is not None and isinstance(value, module.Cosmology)


def describe(cosmology: Any) -> str | dict[str, Any]:
    """Return the name of one of astropy's own cosmologies, or else its parameters."""
    from astropy.cosmology import realizations

    name = cosmology.name
    if name in realizations.available and cosmology == getattr(realizations, name):
        return name
    plain = {"cosmology": type(cosmology).__name__, "name": name}
    for key, value in cosmology.parameters.items():
        if isinstance(value, u.Quantity):
            plain[key] = [value.value.tolist(), str(value.unit)]
        elif isinstance(value, Real):
            plain[key] = float(value)
        else:
            plain[key] = None if value is None else str(value)
    if _astropy_class(plain["cosmology"]) is not type(cosmology):
        # This key makes the model that holds it stay a description when it is read.
        plain["class"] = plain["cosmology"]
    return plain


def marked(data: dict[str, Any]) -> dict[str, Any]:
    """Mark a user's cosmology as `describe` does, where release 0.1.0 saved none."""
    name = data.get("cosmology")
    if isinstance(name, str) and "H0" in data and _astropy_class(name) is None:
        return data | {"class": name}
    return data


def _astropy_class(name: str) -> type | None:
    import astropy.cosmology as cosmologies

    kind = getattr(cosmologies, name, None)
    return (
        kind if isinstance(kind, type) and issubclass(kind, cosmologies.FLRW) else None
    )


def _parameter(saved: Any) -> Any:
    from astropy.cosmology.units import redshift

    if not isinstance(saved, list):
        return saved
    value, unit = saved
    # astropy cannot parse the name of this unit of its own.
    return u.Quantity(value, redshift if unit == "redshift" else unit)


def resolve(value: Any) -> Any:
    """Return the cosmology that `value` is, or that `describe` made it from."""
    import astropy.cosmology as cosmologies

    if isinstance(value, cosmologies.FLRW):
        return value
    if isinstance(value, str) and value in cosmologies.realizations.available:
        return getattr(cosmologies, value)
    if isinstance(value, dict):
        if "class" in value:
            raise TypeError(
                f"This describes a cosmology of your own class, {value['class']}, "
                "which is never built from a file. Pass the cosmology itself."
            )
        if kind := _astropy_class(str(value.get("cosmology"))):
            return kind(
                **{
                    key: _parameter(item)
                    for key, item in value.items()
                    if key != "cosmology" and item is not None
                }
            )
    raise TypeError(
        "cosmology must be an astropy cosmology, such as astropy.cosmology.Planck18, "
        f"or the name of one, not {value!r:.60}."
    )


class Distances:
    """A cosmology's distance moduli, to 1e-6 mag; with None they are all zero.

    astropy integrates for each redshift, so D_L / z is kept on a fixed lattice.
    """

    def __init__(self, cosmology: Any) -> None:
        self._cosmology, self._table = cosmology, np.empty(0)

    def modulus(self, z: np.ndarray) -> np.ndarray:
        """Return 5 log10(D_L / 10 pc) in the shape of `z`. It is zero at z = 0."""
        if self._cosmology is None or not z.size:
            return np.zeros(z.shape)
        if z.size > _BLOCK:  # a large catalogue has no room for the temporary arrays
            parts = [self.modulus(z.ravel()[part]) for part in blocks(z.size, _BLOCK)]
            return np.concatenate(parts).reshape(z.shape)
        position = np.log1p(z) / _STEP
        nodes = np.arange(max(int(position.min()) - 1, 0), int(position.max()) + 5)
        table = self._table
        if nodes[-1] >= table.size or not table[nodes].all():
            table = np.pad(table, (0, max(nodes[-1] + 1 - table.size, 0)))
            table[0] = self._cosmology.hubble_distance.to_value("pc")
            at = np.expm1((nodes := nodes[table[nodes] == 0]) * _STEP)
            table[nodes] = (
                abs(self._cosmology.luminosity_distance(at).to_value("pc")) / at
            )
            self._table = table
        distance = cubic(table, position) * z
        return 5 * np.log10(np.where(z > 0, distance, 10) / 10)
