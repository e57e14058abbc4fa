"""What the fittable models share: how they take units, from users and from fitters."""

from __future__ import annotations

from abc import abstractmethod
from contextlib import suppress
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any, Self

import astropy.units as u
import numpy as np
from astropy.modeling import CompoundModel, Fittable1DModel, Parameter
from astropy.modeling.models import Const1D
from numpy.typing import ArrayLike

from .. import _checks
from .._arrays import unit_of
from .._errors import warn
from .._numerics import groups
from .._transmission.model_tree import ARITHMETIC
from .._transmission.observed_model import SHORTEST, angstroms_of

# Whether a fitter is taking the units off a compound model that holds one of ours.
_WITHIN_OURS = ContextVar("within_ours", default=False)


class PlainParameter(Parameter):
    """One number in a `fixed_unit`, as are its bounds.

    astropy's bounds have no unit, and samplers such as emcee set plain numbers.
    """

    def __init__(self, *, fixed_unit: u.UnitBase = u.one, **kwargs: Any) -> None:
        self.fixed_unit = fixed_unit
        super().__init__(**kwargs)

    def plain(self, value: Any) -> float:
        """Return a value for this parameter as one number in the fixed unit."""
        if isinstance(value, float):
            return float(value)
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

    def restore_fixed_unit(self) -> None:
        """Convert to the fixed unit, if a compound model has assigned another."""
        if self.unit is not None:
            self.quantity = self.plain(self) * self.fixed_unit

    @property
    def bounds(self) -> tuple[float | None, float | None]:
        """The least and greatest values, in the fixed unit."""
        return super().bounds

    @bounds.setter
    def bounds(self, ends: Any) -> None:
        # astropy would drop a Quantity's unit without converting it.
        plain = [None if end is None else self.plain(end) for end in ends]
        Parameter.bounds.fset(self, plain)


class AbsorptionModel(Fittable1DModel):
    """A transmission that depends on observed wavelength and on single numbers.

    Each of its parameters is a `PlainParameter`.
    """

    # `evaluate` converts its own input. This also stops astropy from taking the type
    # annotations for units.
    input_units = return_units = None

    # A fitter takes the unit off the wavelengths, and leaves it here while it works.
    _plain_unit = u.AA

    def __new__(cls, *values: Any, **kwargs: Any) -> Self:
        repair_long_products()  # here, so that it is also done for an unpickled model
        return super().__new__(cls)

    def __init__(self, *values: Any, **kwargs: Any) -> None:
        super().__init__(*map(self._plain, self.param_names, values), **kwargs)
        # So that a bad value is refused here, and not in the middle of a fit.
        self.evaluate([SHORTEST], *self.parameters)

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, u.Quantity) and name in self.param_names:
            value = self._plain(name, value)
        super().__setattr__(name, value)

    def _plain(self, name: str, value: Any) -> float:
        """Return a value for the parameter `name` as one number in its fixed unit."""
        return getattr(type(self), name).plain(value)

    @abstractmethod
    def _depth(self, wave: np.ndarray, *values: float) -> np.ndarray:
        """Return the optical depth at observed `wave`, in Å, of any shape and order."""

    def _cuts_for_spectrograph(self, edges: np.ndarray, *values: Any) -> np.ndarray:
        """Return wavelengths in Å at the curve's jumps and across its narrow lines.

        A spectrograph cuts its intervals there. Their `edges` are in Å too.
        """
        return np.empty(0)

    def evaluate(self, x: ArrayLike, *parameters: ArrayLike) -> np.ndarray:
        """Return the transmission for any parameters, leaving the model's own alone.

        Parameters
        ----------
        x : Quantity or array_like
            Observed wavelengths. Plain numbers are in Å.
        *parameters : float or array_like
            A value for each of ``param_names``. Arrays broadcast with `x`.

        Returns
        -------
        ndarray or Quantity
            The transmission: a dimensionless Quantity if `x` is a Quantity.
        """
        has_unit = getattr(x, "unit", None) is not None
        if has_unit and np.shape(x) == (1,) and not np.asarray(x)[0]:
            raise ValueError(
                "wavelength must be positive, but got 0. parallel_fit_dask passes 0 "
                "when it has data with units, to which it cannot fit a product: give "
                "it plain numbers and wavelengths in Å, or use Spectrograph.fittable."
            )
        wave = angstroms_of(x, self._plain_unit)
        if not has_unit and wave.size and wave.max() < SHORTEST:
            warn(
                "Plain wavelengths are taken to be in Å, but the longest is "
                f"{wave.max():g} Å. If they are in µm, multiply them by u.um."
            )
        if all(np.size(value) == 1 for value in parameters):
            transmission = self._transmission(wave, *parameters)
        else:
            transmission = np.exp(-self._broadcast_depth(wave, parameters))
        return transmission << u.one if has_unit else transmission

    def _transmission(self, wave: np.ndarray, *values: Any) -> np.ndarray:
        """Return `evaluate` for checked wavelengths in Å, and single values."""
        return np.exp(-self._depth(wave, *map(self._plain, self.param_names, values)))

    def _broadcast_depth(self, wave: np.ndarray, parameters: Any) -> np.ndarray:
        """Return `_depth` for arrays of parameters, as ``parallel_fit_dask`` gives."""
        arrays = np.broadcast_arrays(*parameters, subok=True)
        index = np.arange(arrays[0].size).reshape(arrays[0].shape)
        wave, index = np.broadcast_arrays(wave, index)
        tau = np.full(wave.shape, np.nan)
        for i, places in groups(index.ravel()):
            values = [array.flat[int(i)] for array in arrays]
            values = list(map(self._plain, self.param_names, values))
            # A fit that failed leaves NaN parameters.
            if not np.isnan(values).any():
                tau.flat[places] = self._depth(wave.flat[places], *values)
        return tau

    def _parameter_units_for_data_units(self, *units: Any) -> dict[str, u.UnitBase]:
        # astropy fits data with units only to models that have this method.
        return {}

    def without_units_for_data(self, **data: ArrayLike) -> Self:
        """Return a copy for astropy's fitters, which pass it data without its units.

        Parameters
        ----------
        **data : Quantity or array_like
            The data, by the names of the model's input and output.

        Returns
        -------
        Model
            A copy that takes plain numbers in the unit of the data's wavelengths.
        """
        model = self.copy()
        model._plain_unit = unit_of(data[self.inputs[0]]) or u.AA
        for name in self.param_names:
            getattr(model, name).restore_fixed_unit()
        return model

    def with_units_from_data(self, **data: ArrayLike) -> Self:
        """Undo `without_units_for_data` when a fit is done.

        Parameters
        ----------
        **data : Quantity or array_like
            The data, by the names of the model's input and output.

        Returns
        -------
        Model
            A copy that takes plain numbers in Å.
        """
        model = self.copy()
        model._plain_unit = u.AA
        return model


def _holds_ours(model: Any) -> bool:
    """Tell whether a model is one of ours, or is a compound model that holds one."""
    if isinstance(model, CompoundModel):
        return _holds_ours(model.left) or _holds_ours(model.right)
    return isinstance(model, AbsorptionModel)


@cache
def repair_long_products() -> None:
    """Keep astropy's fitters from crashing on a long product that holds one of ours.

    `CompoundModel.outputs_map` calls a dict when a sum or product starts with another
    (seen in astropy 8.0). The left operand builds the product, and the crash comes
    before any method of ours is called, so our models cannot avoid it by themselves.
    Every other compound model runs astropy's own code.
    """
    with suppress(TypeError):
        (Const1D() * Const1D() * Const1D()).outputs_map()
        return
    their_map = CompoundModel.outputs_map
    their_stripping = CompoundModel.without_units_for_data

    @wraps(their_map)
    def outputs_map(self: CompoundModel) -> dict[str, Any]:
        first = self
        if _WITHIN_OURS.get() or _holds_ours(self):
            while first.op in ARITHMETIC and isinstance(first.left, CompoundModel):
                first = first.left
        return their_map(first)

    # In (continuum + line + line) * ours, it is the sum that would crash.
    @wraps(their_stripping)
    def without_units_for_data(self: CompoundModel, **data: Any) -> Any:
        token = _WITHIN_OURS.set(_WITHIN_OURS.get() or _holds_ours(self))
        try:
            return their_stripping(self, **data)
        finally:
            _WITHIN_OURS.reset(token)

    CompoundModel.outputs_map = outputs_map
    CompoundModel.without_units_for_data = without_units_for_data
