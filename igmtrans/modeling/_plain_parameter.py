"""A parameter that takes Quantities, and keeps plain numbers."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.modeling import Parameter

from .. import _checks


class PlainParameter(Parameter):
    """One number in a `fixed_unit`, as are its bounds.

    astropy's bounds have no unit, and samplers such as emcee set plain numbers.
    """

    def __init__(self, *, fixed_unit: u.UnitBase = u.one, **kwargs: Any) -> None:
        self.fixed_unit = fixed_unit
        super().__init__(**kwargs)

    def plain(self, value: Any) -> float:
        """Return a value for this parameter as one number in the fixed unit."""
        if type(value) is np.ndarray and value.shape == (1,) and value.dtype == float:
            return value.item()  # as astropy passes it at every step of a fit
        if isinstance(value, Parameter):
            value = value.value if value.unit is None else value.quantity
        if isinstance(value, u.Quantity) and self.fixed_unit != u.one:
            if not value.unit.is_equivalent(self.fixed_unit):
                raise u.UnitsError(
                    f"{self.name} must be in {self.fixed_unit} or the like, "
                    f"not {value}."
                )
            value = value.to_value(self.fixed_unit)
        array = _checks.numbers(value, self.name)
        if array.size != 1:
            raise ValueError(
                f"{self.name} must be one number, not an array of {array.size}."
            )
        return array.item()

    @property
    def bounds(self) -> tuple[float | None, float | None]:
        """The least and greatest values, in the fixed unit."""
        return super().bounds

    @bounds.setter
    def bounds(self, ends: Any) -> None:
        # astropy would drop a Quantity's unit without converting it.
        plain = [None if end is None else self.plain(end) for end in ends]
        Parameter.bounds.fset(self, plain)
