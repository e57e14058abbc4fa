"""An astropy cosmology to and from plain data; imports it only when one is needed."""

import sys
from typing import Any

import astropy.units as u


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
        else:
            plain[key] = value if value is None else float(value)
    return plain


def resolve(value: Any) -> Any:
    """Return the cosmology that `value` is, or that `describe` made it from."""
    import astropy.cosmology as cosmologies

    if isinstance(value, cosmologies.FLRW):
        return value
    if isinstance(value, str) and value in cosmologies.realizations.available:
        return getattr(cosmologies, value)
    if isinstance(value, dict):
        kind = getattr(cosmologies, str(value.get("cosmology")), None)
        if isinstance(kind, type) and issubclass(kind, cosmologies.FLRW):
            return kind(
                **{
                    key: u.Quantity(*item) if isinstance(item, list) else item
                    for key, item in value.items()
                    if key != "cosmology"
                }
            )
    raise TypeError(
        "cosmology must be an astropy cosmology, such as astropy.cosmology.Planck18, "
        f"or the name of one, not {value!r:.60}."
    )
