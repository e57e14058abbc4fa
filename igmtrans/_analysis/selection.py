"""The fraction of one spectrum, or of a population, that a colour cut selects."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple, TypeAlias

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from .. import _checks
from .._arrays import check_aligned
from .._config import check_limit
from .._errors import warn, warning_once
from .._parallel import Progress
from .._photometry.photometer import Photometer
from .._photometry.result import Photometry
from .._photometry.template_grid import TemplateGrid
from .._random import resolve_seed, streams, substream, uniform
from .._sightlines.origin import Origin
from .base import (
    as_mapping,
    check_run_size,
    describe_function,
    in_order,
    one_or_each,
    redshift_list,
)
from .selection_result import Selection

Weights: TypeAlias = ArrayLike | Mapping[str, float]

# Absolute magnitudes are in this rest-frame top-hat, in Å.
_ULTRAVIOLET = (1450, 1550)
# The noise's random stream, between those of populations and those of random terms.
_NOISE_STREAM = 2**32
_DEFAULT_DEPTH_SIGMA, _DEFAULT_LIMIT_SIGMA = 5, 1
# The most sightlines, and the most magnitudes, to hold at once.
_CHUNK_SIGHTLINES, _CHUNK_VALUES = 10**6, 2 * 10**7


@warning_once()
def selection_fraction(
    photometer: Photometer | TemplateGrid,
    cut: Callable[[Mapping[str, np.ndarray]], ArrayLike],
    z: ArrayLike,
    n: int = 10_000,
    rng: int | np.random.Generator | None = None,
    *,
    weights: Weights | Callable[[float, float], Weights] | None = None,
    magnitude: ArrayLike | u.Quantity | None = None,
    magnitudes: ArrayLike | u.Quantity | None = None,
    absolute_magnitudes: ArrayLike | u.Quantity | None = None,
    band: str | int | None = None,
    depths: Mapping[str, float | u.Quantity] | None = None,
    depth_sigma: float | None = None,
    limit_sigma: float | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Selection:
    """Return the fraction of sources that pass a colour cut, at each redshift.

    All templates and magnitudes share the sightlines and the noise, and every redshift
    uses the same seed. A result therefore does not depend on the others asked for, and
    the sampling errors of neighbours are correlated.

    Parameters
    ----------
    photometer : Photometer or TemplateGrid
        The spectrum or spectra, the bands and the model. All magnitudes are on its
        system.
    cut : callable
        Takes a mapping from each band's label to a plain array of magnitudes, and
        returns True or False for each source, judged on its own. A band with no flux
        is +inf. A colour between two such bands is NaN, which fails every comparison
        and gives a warning.
    z : float or array_like
        The redshifts of the source.
    n : int, optional
        The number of sightlines at each redshift. Their total may be up to 1e11.
    rng : int or numpy.random.Generator, optional
        The seed of both the sightlines and the noise. By default a fresh one, which
        the result keeps.
    weights : array_like, mapping or callable, optional
        How common each template of a `TemplateGrid` is, in order or by label (as in
        a dict or a pandas Series). They need not add up to 1. By default they are
        equal. A function is called as ``weights(z, magnitude)`` with each redshift and
        each of the magnitudes given, apparent or absolute, and returns the weights
        there. If no magnitude was given, that argument is None.
    magnitude : float, array_like or Quantity, optional
        The source's apparent magnitude in `band` with no IGM and no noise: one for
        all redshifts, or one for each. By default each source keeps the luminosity of
        its spectrum, and fades with distance.
    magnitudes : array_like or Quantity, optional
        In place of `magnitude`, a list of them, each tried at every redshift. The
        result has a row for each redshift and a column for each of these.
    absolute_magnitudes : array_like or Quantity, optional
        In place of `magnitudes` and `band`, a list of absolute AB magnitudes at a rest
        1500 Å (in a top-hat from 1450 to 1550 Å), after the spectrum's own dust. They
        are AB whatever the photometer's system. `Selection.redshift_distribution`
        needs them. A `ProximityZone` in the model keeps its own ``m1450`` for all.
    band : str or int, optional
        The photometer's band to which `magnitude` or `magnitudes` refers.
    depths : mapping, optional
        The limiting magnitude of every band, by label, as in a dict, a pandas Series or
        a table's row. Each flux then gets independent Gaussian noise that does not
        depend on the source's brightness.
    depth_sigma : float, optional
        The signal-to-noise ratio of a source at those depths; by default 5.
    limit_sigma : float, optional
        A noisy flux below this many standard deviations is a non-detection, and the
        cut sees the magnitude of that limit; by default 1. With 0, it sees +inf for
        fluxes that are not positive. This and `depth_sigma` need `depths`.
    workers, executor, progress : optional
        As for `Photometer.simulate`. The result does not depend on them.

    Returns
    -------
    Selection
        The fractions, their sampling errors, and the volume and counts that follow.

    Warns
    -----
    IGMWarning
        If nothing is random, as with a mean-only model and no `depths`, or if the cut
        meets NaN.

    Examples
    --------
    >>> import astropy.units as u
    >>> import igmtrans as igm
    >>> photometer = igm.Photometer(igm.bpass(100 * u.Myr), ["lsst_u", "lsst_g"])
    >>> def dropout(m):
    ...     return m["lsst_u"] - m["lsst_g"] > 1.2
    >>> igm.selection_fraction(photometer, dropout, [2, 3.5], rng=1).fraction
    array([0., 1.])
    """
    if not isinstance(photometer, Photometer | TemplateGrid):
        raise TypeError(
            "photometer must be an instance of Photometer or TemplateGrid, not "
            f"{photometer!r:.60}."
        )
    if not callable(cut):
        raise TypeError(f"cut must be a function of the magnitudes, not {cut!r:.60}.")
    check_aligned(z=z, magnitude=magnitude)
    z, n, seed = redshift_list(z), _checks.count(n, "n"), resolve_seed(rng)
    check_run_size(n, z)
    intrinsic = _per_template(photometer.observe_intrinsic(z))
    wanted, brightness = _checked_brightness(
        intrinsic,
        band,
        magnitude=magnitude,
        magnitudes=magnitudes,
        absolute_magnitudes=absolute_magnitudes,
    )
    fractions = _weights_of_each(photometer, weights, z, wanted)
    offsets = np.zeros(fractions.shape)
    if wanted is not None:
        own = _own_magnitudes(photometer, intrinsic, band, fractions.max(axis=1) > 0)
        offsets = wanted[..., None] - own[:, None, :]
    labels = tuple(photometer.bands)
    noise = _checked_noise(labels, photometer.system, depths, depth_sigma, limit_sigma)
    if noise and not brightness and photometer.cosmology is None:
        raise ValueError(
            "With cosmology=None the source lies at 10 pc, so depths mean nothing. "
            "Give magnitude and band, or a photometer with a cosmology."
        )

    survey = _Survey(cut, noise, seed)
    values_per_sightline = len(intrinsic) * len(labels)
    size = max(min(_CHUNK_SIGHTLINES, _CHUNK_VALUES // values_per_sightline), 1)
    options: dict[str, Any] = {"workers": workers, "executor": executor}
    sums = np.zeros((2, *offsets.shape[:2]))
    with Progress(n * z.size, progress) as bar:
        for i, source in enumerate(z):
            for chunk in photometer.simulate_chunks(
                source, n, seed, chunk_size=size, progress=False, **options
            ):
                templates = _per_template(chunk)
                sums[:, i] += survey.select(templates, offsets[i], fractions[i])
                bar.advance(len(templates[0]))
    model = photometer.model
    survey.warn_if_unreliable(model.absorbers is not None and model.absorbers.is_random)

    inputs = _record(photometer, intrinsic, weights, fractions) | {
        "z": z.tolist(),
        "n": n,
        "cut": describe_function(cut),
        "brightness": brightness,
        "noise": noise and noise._asdict(),
    }
    has_grid = magnitudes is not None or absolute_magnitudes is not None
    counts, squares = sums if has_grid else sums[..., 0]
    if isinstance(photometer, Photometer):
        counts, trials = counts.astype(np.int64), None
    else:
        trials = _effective_trials(counts, squares, n)
    origin = Origin(seed, model.absorbers, model)
    return Selection(counts, trials, origin, inputs, photometer.cosmology)


class _Survey:
    """A cut and its noise, applied to a population of templates."""

    def __init__(
        self, cut: Callable[..., Any], noise: _Noise | None, seed: int
    ) -> None:
        self._cut, self._noise, self._seed = cut, noise, seed
        self._met_nan_at: set[float] = set()
        self._saw_scatter = False

    def select(
        self, templates: Sequence[Photometry], offsets: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Return sums over sightlines of the weight selected, and of its square.

        `offsets` are added to each template's magnitudes. They and the `weights` have
        the shape (magnitudes, templates), and the result (2, magnitudes).
        """
        first, noise = templates[0], self._noise
        deviates = noise.draw(self._seed, first.indices) if noise else np.empty(0)
        present = {
            i: _magnitudes_of(t) for i, t in enumerate(templates) if weights[:, i].any()
        }
        self._saw_scatter |= any((m != m[:, :1]).any() for m in present.values())
        sums = []
        for row, shares in zip(offsets, weights, strict=True):
            selected = np.zeros(len(first))
            for i in np.flatnonzero(shares).tolist():
                seen = present[i] + row[i]
                if noise:
                    seen = noise.measure(seen, deviates)
                selected += shares[i] * self._passes(first, seen)
            # Added up in the same order as above, so that all of them make exactly 1.
            selected /= np.cumsum(shares)[-1]
            sums.append((selected.sum(), np.square(selected).sum()))
        return np.transpose(sums)

    def _passes(self, chunk: Photometry, values: np.ndarray) -> np.ndarray:
        """Return the cut's verdict on magnitudes of shape (bands, sightlines)."""

        def note_nan(kind: str, flag: int) -> None:
            self._met_nan_at.add(float(chunk.z))

        by_label = _ByLabel(zip(chunk.bands, values, strict=True))
        with np.errstate(invalid="call", call=note_nan):
            passed = np.asarray(self._cut(by_label))
        if passed.dtype != bool or passed.shape != values.shape[1:]:
            raise TypeError(
                f"cut must return True or False for each of {values.shape[1]:,} "
                f"sources, but returned {passed.dtype} of shape {passed.shape}. Write "
                "it as, say, (m['U'] - m['G'] > 1) & (m['G'] - m['R'] < 1.2)."
            )
        return passed

    def warn_if_unreliable(self, has_random_absorbers: bool) -> None:
        """Warn if the cut has met NaN, or if nothing in the run was random."""
        if self._met_nan_at:
            warn(
                f"The cut met NaN at {len(self._met_nan_at)} of the redshifts, from "
                f"z = {min(self._met_nan_at):g}, as when neither band of a colour has "
                "any flux. Every comparison with NaN is False. To replace such "
                "magnitudes with limits, give depths and a limit_sigma above 0."
            )
        # A random term may miss the bands, as a patchy wing does after reionisation.
        if not (self._noise or has_random_absorbers or self._saw_scatter):
            warn(
                "The model's sightlines are all alike and there is no noise, so each "
                "spectrum's fraction is 0 or 1 and its interval means nothing. Give "
                "depths, or a model with random absorbers, such as 'calibrated2027'."
            )


def _magnitudes_of(chunk: Photometry) -> np.ndarray:
    """Return plain magnitudes, with shape (bands, sightlines)."""
    values = np.array([chunk.magnitude(i).value for i in range(len(chunk.bands))])
    if np.isnan(values).any():
        raise ValueError(
            f"At z = {chunk.z:g} the flux in a band is negative, and has no "
            "magnitude to cut on. Use a spectrum that is nowhere negative."
        )
    return values


class _Noise(NamedTuple):
    """A survey's Gaussian noise in flux.

    `depths` are the magnitudes, by band, at which the signal-to-noise ratio is
    `depth_sigma`. A flux below `limit_sigma` standard deviations is a non-detection.
    """

    depths: Mapping[str, float]
    depth_sigma: float
    limit_sigma: float

    def draw(self, seed: int, indices: Any) -> np.ndarray:
        """Return standard normal deviates, with shape (bands, sightlines)."""
        counters = substream(streams(seed, indices), _NOISE_STREAM)
        return ndtri([uniform(counters, band) for band in range(len(self.depths))])

    def measure(self, magnitudes: np.ndarray, deviates: np.ndarray) -> np.ndarray:
        """Return noisy magnitudes or limits, from true ones and the `deviates`.

        All three have shape (bands, sightlines).
        """
        depths = np.array(list(self.depths.values()))[:, None]
        one_sigma = depths + 2.5 * np.log10(self.depth_sigma)
        signal = 10 ** (0.4 * (one_sigma - magnitudes)) + deviates
        with np.errstate(divide="ignore"):
            return one_sigma - 2.5 * np.log10(np.maximum(signal, self.limit_sigma))


def _checked_noise(
    bands: Sequence[str],
    system: str,
    depths: Any,
    depth_sigma: float | None,
    limit_sigma: float | None,
) -> _Noise | None:
    """Return the noise that a user's arguments describe, or None if there is none."""
    if depths is None:
        if depth_sigma is not None or limit_sigma is not None:
            raise TypeError(
                "depth_sigma and limit_sigma apply only with depths, without which "
                "there is no noise. Give depths, or leave them out."
            )
        return None
    depth_sigma = _DEFAULT_DEPTH_SIGMA if depth_sigma is None else depth_sigma
    limit_sigma = _DEFAULT_LIMIT_SIGMA if limit_sigma is None else limit_sigma
    depth_sigma = _checks.parameter(depth_sigma, "depth_sigma", above=0)
    limit_sigma = _checks.parameter(limit_sigma, "limit_sigma", least=0)
    if (by_band := as_mapping(depths, "depths")) is None:
        raise TypeError(
            f"depths must map each band's label to a magnitude, not {depths!r:.60}."
        )
    checked = {}
    for label, given in zip(
        bands, in_order(by_band, bands, "depths", "band"), strict=True
    ):
        name = f"The depth of {label!r}"
        depth = _checks.magnitudes(given, system, name)
        checked[label] = _checks.parameter(depth, name)
    return _Noise(checked, depth_sigma, limit_sigma)


class _ByLabel(dict[str, np.ndarray]):
    """The magnitudes that a cut is given, with a helpful error for a wrong label."""

    def __missing__(self, label: str) -> np.ndarray:
        raise KeyError(_checks.unknown("band", label, self))


def _per_template(found: Photometry | Mapping[str, Photometry]) -> list[Photometry]:
    """Return the photometry of each spectrum, whether there is one or a grid."""
    return [found] if isinstance(found, Photometry) else list(found.values())


def _effective_trials(counts: np.ndarray, squares: np.ndarray, n: int) -> np.ndarray:
    """Return how many single sources would give each fraction the same variance.

    `counts` and `squares` are the two sums of `_Survey.select`, over `n` sightlines.
    """
    fraction = counts / n
    # The 1/n allows for a kind of sightline so rare that none was drawn.
    variance = squares / n - fraction**2 + 1 / n
    return n * np.maximum(fraction * (1 - fraction) / variance, 1)


def _weights_of_each(
    photometer: Photometer | TemplateGrid,
    weights: Any,
    z: np.ndarray,
    magnitudes: np.ndarray | None,
) -> np.ndarray:
    """Return each template's fraction of the population, by redshift and magnitude.

    `magnitudes` has the shape (redshifts, magnitudes), and the result has a further
    axis for the templates.
    """
    grid = np.full((z.size, 1), None) if magnitudes is None else magnitudes
    if isinstance(photometer, Photometer):
        if weights is not None:
            raise TypeError(
                "weights are for the spectra of a TemplateGrid, and a Photometer has "
                "only one. Give a TemplateGrid, or leave weights out."
            )
        return np.ones((*grid.shape, 1))
    labels = list(photometer.spectra)
    shape = (*grid.shape, len(labels))
    if not callable(weights):
        return np.broadcast_to(_normalized_weights(labels, weights), shape)
    fractions = np.empty(shape)
    for i, j in np.ndindex(grid.shape):
        where = z.item(i), grid.item(i, j)
        try:
            if (found := weights(*where)) is None:
                raise TypeError("weights must return a weight for each template.")
            fractions[i, j] = _normalized_weights(labels, found)
        except (TypeError, ValueError) as error:
            error.add_note(f"This was in the call weights{where}.")
            raise
    return fractions


def _normalized_weights(labels: Sequence[str], weights: Any) -> np.ndarray:
    """Return a user's weights of the templates, in order and adding up to 1."""
    if weights is None:
        weights = np.ones(len(labels))
    elif (by_template := as_mapping(weights, "weights")) is not None:
        weights = in_order(by_template, labels, "weights", "template")
    values = _checks.numbers(weights, "weights")
    if values.shape != (len(labels),):
        raise ValueError(
            f"weights must have one value for each template ({len(labels)}), but has "
            f"the shape {values.shape}."
        )
    good = (values >= 0) & np.isfinite(values)
    _checks.require(good, values, "weights must be finite and not negative")
    if not values.any():
        raise ValueError("weights are all zero. Give some template a weight above 0.")
    values /= values.max()
    return values / values.sum()


def _checked_brightness(
    intrinsic: Sequence[Photometry], band: str | int | None, **arguments: Any
) -> tuple[np.ndarray | None, dict[str, Any] | None]:
    """Return the magnitudes asked for, as (redshifts, magnitudes), and their record.

    `arguments` are the three ways to ask, and `intrinsic` is each template's photometry
    with no IGM. Both results are None if the sources keep their own luminosity.
    """
    first = intrinsic[0]
    given = {name: value for name, value in arguments.items() if value is not None}
    if not given and band is None:
        return None, None
    if len(given) > 1:
        raise TypeError(
            "Give {} or {}, not both: magnitude has one for each redshift, and the "
            "others are lists to try at every redshift.".format(*given)
        )
    name = next(iter(given), "magnitude")
    if name == "absolute_magnitudes":
        if band is not None:
            raise TypeError(f"{name} are at a rest 1500 Å, so leave band out.")
        system, record = "AB", {}
    elif not given or band is None:
        raise TypeError(f"Give {name} and band together, or neither.")
    else:
        system, record = first.system, {"band": first.bands[first._position(band)]}
    wanted = _checks.magnitudes(given[name], system, name)
    if name == "magnitude":
        wanted = one_or_each(wanted, len(first), name, "redshift")
        return wanted[:, None], record | {name: wanted.tolist()}
    if wanted.ndim != 1 or not wanted.size:
        single = "give magnitude" if record else "put it in a list"
        raise ValueError(
            f"{name} must be a list of them, not of shape {wanted.shape}. For a "
            f"single one, {single}."
        )
    size = len(first) * wanted.size * len(intrinsic)
    check_limit("max_array_size", size, "kinds of source", "Use fewer magnitudes")
    return np.tile(wanted, (len(first), 1)), record | {name: wanted.tolist()}


def _own_magnitudes(
    photometer: Photometer | TemplateGrid,
    intrinsic: Sequence[Photometry],
    band: str | int | None,
    is_used: np.ndarray,
) -> np.ndarray:
    """Return the templates' magnitudes with no IGM: in `band`, or else absolute ones.

    The result, like `is_used`, has the shape (redshifts, templates).
    """
    first = intrinsic[0]
    if band is not None:
        own = np.transpose([template.magnitude(band).value for template in intrinsic])
    elif photometer.cosmology is None:
        raise ValueError(
            "absolute_magnitudes need distances, and the photometer has "
            "cosmology=None. Give it one, such as astropy.cosmology.Planck18."
        )
    else:
        spectra = (
            [photometer.spectrum]
            if isinstance(photometer, Photometer)
            else photometer.spectra
        )
        window = {"1500 Å at rest": (_ULTRAVIOLET * u.AA, np.ones(2))}
        at_rest = TemplateGrid(spectra, window, cosmology=None).observe_intrinsic(0)
        absolute = [template.magnitude(0).value for template in at_rest.values()]
        own = np.broadcast_to(absolute, is_used.shape)
    if (dark := ~np.isfinite(own) & is_used).any():
        row, i = np.argwhere(dark)[0]
        who = "The source" if len(intrinsic) == 1 else f"The template in position {i}"
        if band is None:
            raise ValueError(
                f"{who} has no flux at a rest 1500 Å, so its absolute magnitude cannot "
                "be set there. Give magnitudes and band."
            )
        raise ValueError(
            f"{who} has no flux in {first.bands[first._position(band)]!r} at "
            f"z = {np.ravel(first.z)[row]:g}, so its magnitude cannot be set there. "
            "Choose a redder band."
        )
    return own


def _record(
    photometer: Photometer | TemplateGrid,
    intrinsic: Sequence[Photometry],
    weights: Any,
    fractions: np.ndarray,
) -> dict[str, Any]:
    """Return the spectra, their weights, the bands and the references as plain data."""
    record = intrinsic[0]._inputs | {"igm": "sightlines"}
    record["references"] = list(photometer.references)
    if isinstance(photometer, TemplateGrid):
        del record["spectrum"]
        spectra = [template._inputs["spectrum"] for template in intrinsic]
        record["spectra"] = dict(zip(photometer.spectra, spectra, strict=True))
        values = np.moveaxis(fractions, -1, 0) if callable(weights) else fractions[0, 0]
        record["weights"] = dict(zip(photometer.spectra, values.tolist(), strict=True))
        if callable(weights):
            record["weights_function"] = describe_function(weights)
    return record
