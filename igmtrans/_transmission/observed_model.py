"""An astropy model as a spectrograph sees it: what `Spectrograph.fittable` returns."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import repeat
from typing import Any, Self

import astropy.units as u
import numpy as np
from astropy.modeling import Fittable1DModel, Model, Parameter

from .. import _checks
from .._arrays import unit_of
from .._errors import warn
from .model_tree import on_grid, parts_of, tree_of
from .pixel_grid import PixelGrid
from .pixels import from_linear

# Plain wavelengths below this many Å were surely meant in another unit.
SHORTEST = 100
# The names that astropy's models give to a parameter that is a wavelength.
_CENTRES = ("mean", "x_0", "x_break")
# A wavelength is that of a pixel if it is within this fraction of the pixel's width.
_SAME_PIXEL = 0.02


class Observed1D(Fittable1DModel):
    """A model of a spectrum, smoothed and averaged over a spectrograph's pixels.

    Users do not construct it: `Spectrograph.fittable` does, and describes it.
    """

    # `evaluate` converts its own input. This also stops astropy from taking the type
    # annotations for units.
    input_units = return_units = None
    # A parameter is one value for the whole spectrum, whatever the number of pixels.
    standard_broadcasting = False
    _param_names: tuple[str, ...] = ()

    # While a fitter works with plain numbers, these hold the units that it took off:
    # those of the wavelengths and of the flux, and the model with its own.
    _plain_unit, _flux_unit, _with_units = u.AA, None, None

    def __init__(self, model: Model, grid: PixelGrid) -> None:
        if not isinstance(model, Model) or isinstance(model, Observed1D):
            raise TypeError(
                "fittable takes an unsmoothed astropy model, such as PowerLaw1D() * "
                f"Transmission1D(3), not {model!r:.60}."
            )
        if (model.n_inputs, model.n_outputs, len(model)) != (1, 1, 1):
            raise ValueError(
                "fittable takes a single model of one input, the wavelength, and one "
                "output, the flux."
            )
        super().__init__(name=model.name, meta=model.meta)
        self._model, self._grid = model.copy(), grid
        self._order = np.argsort(grid.wave)
        # As in astropy's compound models, the parameters are those of the parts.
        for name in model.param_names:
            setattr(self, name, getattr(self._model, name))
        self._param_names = model.param_names
        self._initialize_slices()
        _warn_of_plain_microns(model, grid.nodes[0])

    @property
    def param_names(self) -> tuple[str, ...]:
        """The names of the parameters, which are those of `model`."""
        return self._param_names

    @property
    def model(self) -> Model:
        """The spectrum before the spectrograph, which shares these parameters."""
        return self._model

    @property
    def eqcons(self) -> list[Callable[..., float]]:
        """The equality constraints, which are those of `model`."""
        return self._model.eqcons

    @property
    def ineqcons(self) -> list[Callable[..., float]]:
        """The inequality constraints, which are those of `model`."""
        return self._model.ineqcons

    def __getitem__(self, key: int | str) -> Model:
        # So that a tie may be written as lambda m: m["line"].mean.
        return self._model[key]

    def __call__(self, *inputs: Any, **options: Any) -> np.ndarray:
        """Return the flux in the pixels with the given centres."""
        if options or len(inputs) != 1:
            return super().__call__(*inputs, **options)
        # astropy's general route would add a fifth to each step of a sampler.
        values = (_value(getattr(self, name)) for name in self.param_names)
        return self.evaluate(*inputs, *values)

    def evaluate(self, x: Any, *parameters: Any) -> np.ndarray:
        """Return the flux in the pixels whose centres are `x`, for any parameters."""
        pixels = self._pixels(x)
        model = self._model if self._with_units is None else self._with_units
        values = []
        for name, value in zip(self.param_names, parameters, strict=True):
            unit = getattr(model, name).unit
            is_stripped = unit is not None and not isinstance(value, u.Quantity)
            values.append(u.Quantity(value, unit, subok=True) if is_stripped else value)
            if getattr(value, "size", 1) != 1:
                raise ValueError(
                    f"{name} must be one number, not an array of {value.size}. "
                    "Evaluate one spectrum's parameters at a time."
                )
        flux, unit = on_grid(self._grid, tree_of(model, iter(values)))
        flux = from_linear(self._grid.matrix @ flux, unit)[pixels]
        if self._with_units is None:
            unit = self._flux_unit if unit is None else unit
            return flux if unit is None else u.Quantity(flux, unit, subok=True)
        return flux if unit is None else unit.to(self._flux_unit or u.one, flux)

    def _pixels(self, x: Any) -> np.ndarray | slice:
        """Return the index of the pixel at each of the wavelengths `x`."""
        centres = self._grid.wave
        wave = angstroms_of(x, self._plain_unit)
        if np.array_equal(wave, centres):
            return slice(None)
        ranks = np.interp(wave, centres[self._order], np.arange(centres.size))
        pixels = self._order[np.rint(ranks).astype(np.intp)]
        allowed = _SAME_PIXEL * self._grid.widths[pixels]
        if np.any(wrong := np.abs(wave / centres[pixels] - 1) > allowed):
            raise ValueError(
                f"The spectrograph has no pixel at {wave[wrong].flat[0]:g} Å. Call the "
                "model at spectrograph.wavelength, or at some of those; plain numbers "
                "are in Å. For other wavelengths, its attribute 'model' is unsmoothed."
            )
        return pixels

    def _parameter_units_for_data_units(self, *units: Any) -> dict[str, u.UnitBase]:
        # astropy fits data with units only to models that have this method.
        return {}

    def without_units_for_data(self, **data: Any) -> Self:
        """Return a copy that takes and gives plain numbers in the units of the data.

        Each parameter becomes a plain number in its own unit, in which its bounds are.
        """
        # A fit to plain data leaves the units off.
        result = self.with_units_from_data()
        result._plain_unit = unit_of(data[self.inputs[0]]) or u.AA
        result._flux_unit = unit_of(data[self.outputs[0]])
        for name in self.param_names:
            parameter = getattr(result, name)
            if hasattr(parameter, "restore_fixed_unit"):
                parameter.restore_fixed_unit()
        result._with_units = result._model.copy()
        for name in self.param_names:
            parameter = getattr(result, name)
            parameter._set_unit(None, force=True)
            if parameter.tied and self._has_units:
                parameter.tied = partial(_tied_value, name)
        return result

    def with_units_from_data(self, **data: Any) -> Self:
        """Undo `without_units_for_data` when a fit is done."""
        result = self.copy()
        original = self._model if self._with_units is None else self._with_units
        for name in self.param_names:
            parameter, own = getattr(result, name), getattr(original, name)
            parameter._set_unit(own.unit, force=True)
            parameter.tied = own.tied
        result._plain_unit, result._with_units = u.AA, None
        return result


def angstroms_of(x: Any, plain_unit: u.UnitBase) -> np.ndarray:
    """Return a model's input in Å: a Quantity, or plain numbers in `plain_unit`."""
    if getattr(x, "unit", None) is not None:
        return _checks.wavelengths(x)
    if plain_unit is u.AA:  # the usual step of a fit, which a Quantity would slow down
        return _checks.angstroms(np.asarray(x, float))
    return _checks.wavelengths(np.asarray(x) * plain_unit)


def _tied_value(name: str, stripped: Observed1D) -> Any:
    """Return a tied parameter in its own unit, while a fitter has the units off."""
    model: Any = stripped._with_units
    model.parameters, tied = stripped.parameters, getattr(model, name)
    unit = tied.unit or getattr(tied, "fixed_unit", u.one)
    with suppress(u.UnitsError, TypeError, AttributeError):
        found = tied.tied(model)
        return u.Quantity(_value(found), subok=True).to_value(unit)
    # The tie was written for plain numbers, so give it those of its kind in one unit.
    before = stripped.parameters.copy()
    for other in model.param_names:
        own = getattr(model, other)
        if own.unit is not None and own.unit.is_equivalent(unit):
            getattr(stripped, other).value = own.quantity.to_value(unit)
    found = _value(tied.tied(stripped))
    stripped.parameters = before
    return found.to_value(unit) if unit_of(found) else found


def _value(x: Any) -> Any:
    """Return a parameter as a number or a Quantity, and anything else as it is."""
    if not isinstance(x, Parameter):
        return x
    return x.value if x.unit is None else x.quantity


def _warn_of_plain_microns(model: Model, bluest: float) -> None:
    """Warn of a plain wavelength among the parameters that cannot be in Å."""
    for part, _ in (
        parts_of(tree_of(model, repeat(0))) if bluest > 10 * SHORTEST else ()
    ):
        for name in set(_CENTRES) & set(part.param_names):
            parameter = getattr(part, name)
            # A power law's pivot may be anywhere, and is 1 by default.
            is_pivot = name == "x_0" and "alpha" in part.param_names
            is_short = np.all((parameter.value > 0) & (parameter.value < SHORTEST))
            if is_short and parameter.unit is None and not is_pivot:
                warn(
                    f"The {name} of {type(part).__name__} is {parameter.value}, and "
                    "plain wavelengths are in Å. If it is in µm, give it and the "
                    "model's width as Quantities."
                )
