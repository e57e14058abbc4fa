"""An astropy model, part by part, averaged over the intervals of a spectrograph."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.modeling import CompoundModel, Model

from .._arrays import unit_of
from .pixel_grid import PixelGrid
from .pixels import to_linear

ARITHMETIC = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
}
# The names that astropy's models give to a line's width.
_WIDTHS = ("stddev", "sigma", "fwhm", "fwhm_G", "fwhm_L", "gamma", "width")
# Where a line is cut, in widths from its centre: finely in the core, and far into a
# Lorentzian's wings. A box has its sides at half a width.
_LINE_CUTS, _BOX_CUTS = np.sinh(np.linspace(-7, 7, 113)), np.array([-0.5, 0.5])
_LINE_STEPS = np.gradient(_LINE_CUTS)
# The grid alone resolves a line whose width is this many steps.
_RESOLVED = 3
# The packages whose models are smooth, unless they are tables or have such a width.
_KNOWN = ("astropy.", "synphot.")


class _Part(NamedTuple):
    """A model that is not a sum, product or chain, with values for its parameters."""

    model: Model
    values: list[Any]

    @property
    def is_ours(self) -> bool:
        """Whether its values are those of a transmission in `igmtrans.modeling`."""
        module = getattr(self.model.evaluate, "__module__", None)
        return str(module).startswith("igmtrans.modeling")

    def flux(self, x: Any) -> Any:
        """Return the model at `x`, which is plain Å, or what the model before it gave.

        This is astropy's call, less the steps that would slow each step of a fit.
        """
        model, values = self
        if self.is_ours and type(x) is np.ndarray:
            return model._transmission(x, *values)
        if (units := model.input_units) and (unit := units[model.inputs[0]]):
            if unit_of(x) or unit.is_equivalent(u.AA, u.spectral()):
                x = _with_unit(x).to(unit, u.spectral())
        elif any(u.AA.is_equivalent(v.unit) for v in values if hasattr(v, "unit")):
            x = _with_unit(x)
        if isinstance(model, CompoundModel):  # such as one with a fixed input
            model = model.copy()
            model.parameters = [np.asarray(value).item() for value in values]
            return model(x)
        if type(model).prepare_inputs is not Model.prepare_inputs:
            (x,), _ = model.prepare_inputs(x)
        raw = []
        for name, value in zip(model.param_names, values, strict=True):
            setter = getattr(model, name)._setter
            raw.append(value if setter is None else setter(value))
        try:
            flux = model.evaluate(x, *raw)
        except (u.UnitsError, AttributeError):
            # A user's model may need a Quantity without saying so.
            flux = model.evaluate(_with_unit(x), *raw)
        if (units := model.return_units) and units[model.outputs[0]] != u.one:
            return u.Quantity(flux, units[model.outputs[0]], subok=True)
        return flux

    def cuts(self, edges: np.ndarray) -> np.ndarray | None:
        """Return the wavelengths in Å at which to cut the intervals between `edges`.

        They move with the model's jumps and lines. None means that these are not known.
        """
        model, values = self
        if hasattr(model, "_cuts_for_spectrograph"):
            return model._cuts_for_spectrograph(edges, *values)
        module = type(model).__module__
        # That of compound models is also that of custom_model's classes.
        if not module.startswith(_KNOWN) or module == CompoundModel.__module__:
            return None
        if hasattr(model, "lookup_table"):
            return _in_angstroms(model.points[0])
        named = dict(zip(model.param_names, values, strict=True))
        centre = named.get("mean", named.get("x_0"))
        widths = [abs(named[name]) for name in _WIDTHS if name in named]
        if centre is None or not widths:
            return np.empty(0)
        width = sum(widths[1:], widths[0])
        sides = _in_angstroms(centre + width * _BOX_CUTS)
        i = min(max(edges.searchsorted(sides[0]), 1), edges.size - 1)
        span, step = abs(sides[1] - sides[0]), edges[i] - edges[i - 1]
        cuts = _LINE_CUTS[(span * _LINE_STEPS < step) & (span < _RESOLVED * step)]
        if "width" in named:
            cuts = np.append(cuts, _BOX_CUTS)
        return _in_angstroms(centre + width * cuts)


class _Pair(NamedTuple):
    """Two models, and astropy's operator between them."""

    op: str
    left: _Part | _Pair
    right: _Part | _Pair


def tree_of(model: Model, values: Iterator[Any]) -> _Part | _Pair:
    """Return a model's tree, with the next of the parameters' `values` in its parts."""
    is_compound = isinstance(model, CompoundModel)
    if is_compound and model.op in (*ARITHMETIC, "|") and model.left.n_outputs == 1:
        return _Pair(
            model.op, tree_of(model.left, values), tree_of(model.right, values)
        )
    return _Part(model, [next(values) for _ in model.param_names])


def parts_of(tree: _Part | _Pair) -> Iterator[_Part]:
    """Yield the parts that are added or multiplied, from left to right."""
    if isinstance(tree, _Part):
        yield tree
    elif tree.op in ARITHMETIC:
        yield from parts_of(tree.left)
        yield from parts_of(tree.right)


def _cuts(tree: _Part | _Pair, edges: np.ndarray, unknown: list[_Part]) -> np.ndarray:
    """Return `_Part.cuts` for a tree, and add the parts that have none to `unknown`."""
    if isinstance(tree, _Part):
        if (found := tree.cuts(edges)) is None:
            unknown.append(tree)
        return np.empty(0) if found is None else found
    left = _cuts(tree.left, edges, unknown)
    if tree.op != "|":
        return np.append(left, _cuts(tree.right, edges, unknown))
    # If the first of a chain changes the wavelengths, as a redshift does, undo it.
    moved = _flux(tree.left, edges)
    if (unit := unit_of(moved)) and not unit.is_equivalent(u.AA, u.spectral()):
        return left
    moved = _in_angstroms(moved)
    if not (moved[0] > 0 and np.all(np.diff(moved) > 0)):
        return left
    return np.append(left, np.interp(_cuts(tree.right, moved, unknown), moved, edges))


def _flux(
    tree: _Part | _Pair, x: Any, watch: Callable[[_Part, Any], None] | None = None
) -> Any:
    """Return a tree's value at `x`, and show that of each part to `watch`."""
    if isinstance(tree, _Part):
        flux = tree.flux(x)
        if watch is not None:
            watch(tree, flux)
        return flux
    left = _flux(tree.left, x, watch)
    if tree.op == "|":
        return _flux(tree.right, left, watch)
    if tree.op == "*" and isinstance(tree.right, _Part) and tree.right.is_ours:
        # Behind neutral gas there is often no light left for a host's lines to absorb.
        right, lit = np.zeros(x.shape), np.broadcast_to(np.asarray(left) != 0, x.shape)
        right[lit] = tree.right.flux(x[lit])
        return left * right
    return ARITHMETIC[tree.op](left, _flux(tree.right, x, watch))


def on_grid(grid: PixelGrid, tree: _Part | _Pair) -> tuple[np.ndarray, Any]:
    """Return the linear flux in each interval of the grid, and the model's unit.

    The intervals are cut into pieces at the model's jumps and across its lines. The
    result then changes smoothly as those move, which a fitter needs to find them.
    """
    edges, unknown = grid.edges, list[_Part]()
    wave, widths = np.exp(edges), np.diff(edges)
    cuts = _cuts(tree, wave, unknown)
    # A stable sort merges the sorted runs quickly.
    ends = np.append(edges, np.log(cuts[(cuts > wave[0]) & (cuts < wave[-1])]))
    order = np.argsort(ends, kind="stable")
    ends, firsts = ends[order], np.flatnonzero(order < edges.size - 1)
    middles, lengths = (ends[:-1] + ends[1:]) / 2, np.diff(ends)

    def light_of(flux: Any) -> np.ndarray:
        return to_linear(np.asarray(flux), getattr(flux, "unit", None)) * lengths

    def watch(part: _Part, flux: Any) -> None:
        if any(part is other for other in unknown):
            means = np.add.reduceat(light_of(flux), firsts) / widths
            if grid.is_unresolved(means[None]):
                grid.warn_of_sampling(type(part.model).__name__)

    flux = _flux(tree, np.exp(middles), watch if unknown else None)
    pieces = light_of(flux)
    light = np.add.reduceat(pieces, firsts)
    # An interval shares its light with a neighbour so that the centroid is kept.
    cut = np.flatnonzero(np.diff(firsts[1:]) > 1) + 1
    moments = np.add.reduceat(pieces * middles, firsts)[cut]
    moments = (moments - light[cut] * edges[cut]) / widths[cut] - light[cut] / 2
    ways = np.where((moments > 0) == (light[cut] > 0), 1, -1)
    light[cut] -= ways * moments
    np.add.at(light, cut + ways, ways * moments)
    return light / widths, getattr(flux, "unit", None)


def _with_unit(x: Any) -> u.Quantity:
    """Return a Quantity as it is, and plain numbers as Å."""
    return x if unit_of(x) else np.asarray(x) << u.AA


def _in_angstroms(x: Any) -> np.ndarray:
    """Return plain Å, or a Quantity in any spectral unit, as plain Å."""
    return x.to_value(u.AA, u.spectral()) if unit_of(x) else np.asarray(x)
