"""A repair to astropy, whose fitters crash on a product of four models with units.

`CompoundModel.outputs_map` calls a dict when a sum or product starts with another one
(seen in astropy 8.0). astropy builds the product, so our models cannot avoid that code.
"""

from typing import Any

from astropy.modeling import CompoundModel
from astropy.modeling.models import Const1D

_ARITHMETIC = ("+", "-", "*", "/", "**")


def repair_long_products() -> None:
    """Replace the crash, if this astropy has it, and leave every other case alone."""
    try:
        (Const1D() * Const1D() * Const1D()).outputs_map()
    except TypeError:
        original = CompoundModel.outputs_map

        def outputs_map(self: CompoundModel) -> dict[str, Any]:
            if self.op in _ARITHMETIC and isinstance(self.left, CompoundModel):
                return self.left.outputs_map()
            return original(self)

        CompoundModel.outputs_map = outputs_map
