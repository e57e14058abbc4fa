"""The statistics that observers measure in stretches of the Ly-alpha forest."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import astropy.units as u
import numpy as np

from .. import _checks, _cosmology
from .._config import check_limit
from .._errors import Argument, warn, worded
from .._forest.table import STRONG_COLUMN
from .._hydrogen import LIGHT_SPEED, LIMIT_CROSS_SECTION, WAVELENGTHS
from .._numerics import blocks
from .._sightlines.containers import Sightline, Sightlines, drawn
from .._sightlines.sampling import Request
from . import averaging
from .gas import Gas
from .model import IGMTransmission, model_from

if TYPE_CHECKING:
    from astropy.cosmology import FLRW


_KM_S = u.km / u.s
_ALPHA, _BETA = WAVELENGTHS[:2]
_DEFAULT_STRETCHES = 1000
# A source at this many times the gas's 1 + z sees it at a rest wavelength of 1105 Å,
# so the longest stretch (in km/s) is clear of both the source and its Ly-beta forest.
_SOURCE_FACTOR, _LONGEST = 1.1, 40_000
_ABSORBERS_AT_ONCE = 2**20
# Above this optical depth, light comes through gaps that a broadband model lacks.
_DARK_TAIL = 6

# A pixel spans at most this many radians of the highest k, so aliases are under 1%.
_PIXEL_PHASE = 0.5
_FEWEST_PIXELS, _FEWEST_WAVES, _HIGHEST_K = 64, 2, 10
# The tapered share of a stretch. Bare ends would leak power to the highest k.
_TAPER = 0.2
_POINTS_IN_BIN, _PIXELS_AT_ONCE = 65, 2**20


class _Stretch(NamedTuple):
    """Gas around the redshift `z`, from `low` to `high`."""

    z: float
    low: float
    high: float

    @property
    def velocity(self) -> float:
        """The length in km/s."""
        return LIGHT_SPEED * float(np.log1p(self.high) - np.log1p(self.low))


def flux_power(
    model: IGMTransmission | str,
    z: float,
    k: u.Quantity,
    *,
    length: float | u.Quantity = 20_000 * u.km / u.s,
    n: int | None = None,
    rng: int | np.random.Generator | None = None,
    sightlines: Sightline | Sightlines | None = None,
    max_log_column: float | None = 20.3,
    bin_width: float = 0.1,
    cosmology: FLRW | str = "Planck18",
) -> u.Quantity:
    r"""Return the one-dimensional power spectrum of the Ly-alpha forest.

    Parameters
    ----------
    model : IGMTransmission or str
        A model, or the name of a preset. Its ``extra`` and ``proximity`` are left out.
    z : float
        The redshift of the gas, at the middle of each stretch.
    k : Quantity
        Wavenumbers (2 pi over a velocity) in s/km or the like, of any shape. A
        stretch must hold two waves of the lowest.
    length : float or Quantity, optional
        The length of a stretch: a redshift interval, a velocity or a comoving length.
    n : int, optional
        How many stretches to draw, each from its own sightline; by default 1,000.
    rng : int or numpy.random.Generator, optional
        The seed.
    sightlines : Sightline or Sightlines, optional
        Sightlines to measure, in place of `n` and `rng`. The stretch must lie between
        the Ly-beta and Ly-alpha of each source.
    max_log_column : float or None, optional
        Leave out each stretch that holds an absorber above this log10 of the column
        density in cm^-2, as surveys leave out damped systems. None keeps all.
    bin_width : float, optional
        The power is averaged over a bin of this width, as a fraction of each `k`.
    cosmology : astropy.cosmology.FLRW or str, optional
        For a comoving `length`.

    Returns
    -------
    Quantity
        The power in km/s, with the shape of `k`. It is zero if the model's forest is
        the same on every sightline.

    See Also
    --------
    optical_depth_distribution : The scatter between whole stretches.

    Notes
    -----
    This is the power of :math:`\delta = F / \langle F \rangle - 1`, scaled so that

    .. math:: \langle \delta^2 \rangle = \frac{1}{\pi} \int_0^\infty P(k) \, dk .

    The mean transmission :math:`\langle F \rangle` is that of the stretches kept, with
    an exponential trend along them. There is no noise and no instrumental smoothing.
    The sampling error is about :math:`1 / \sqrt{n m}` of the power, where a bin holds
    :math:`m \ge 1` steps of 2 pi over the length.

    Examples
    --------
    >>> import astropy.units as u
    >>> import igmtrans as igm
    >>> k = [0.003, 0.03] * u.s / u.km
    >>> igm.flux_power("inoue2014_resolved", 3, k, n=200, rng=1).round()
    <Quantity [22., 10.] km / s>
    """
    gas, stretch = _forest_of(model), _stretch(z, length, cosmology)
    wavenumbers = _wavenumbers(k, stretch)
    bin_width = _checks.parameter(bin_width, "bin_width", least=0, most=1)
    highest = wavenumbers.max(initial=1 / stretch.velocity)
    _check_scale(gas, stretch, "Half a wave of the highest k", np.pi / highest)
    highest *= 1 + bin_width / 2
    widest = min(_PIXEL_PHASE / highest, stretch.velocity / _FEWEST_PIXELS)
    # With a power of two, the pixels share their edges with the grid of the lines.
    step = 2.0 ** np.floor(np.log2(widest / LIGHT_SPEED))
    first, last = np.log(_ALPHA * (1 + np.array([stretch.low, stretch.high]))) / step
    edges = np.exp(step * np.arange(np.ceil(first), np.floor(last) + 1))

    flux = _measure(gas, stretch, edges, n, rng, sightlines, max_log_column)
    if not len(flux):
        raise worded(
            ValueError,
            "No stretch is left to measure. Use more sightlines, or ",
            Argument("max_log_column"),
            "=None to keep those with damped systems.",
        )
    if not gas.forest_varies:
        return np.zeros(wavenumbers.shape) << _KM_S
    modes, power = _mean_power(flux, step * LIGHT_SPEED)
    across = 1 + bin_width * np.linspace(-0.5, 0.5, _POINTS_IN_BIN)
    result = np.empty(wavenumbers.size)
    for part in blocks(result.size, _PIXELS_AT_ONCE / _POINTS_IN_BIN):
        within = wavenumbers.reshape(-1, 1)[part] * across
        result[part] = np.interp(within, modes, power).mean(axis=1)
    return result.reshape(wavenumbers.shape) << _KM_S


def optical_depth_distribution(
    model: IGMTransmission | str,
    z: float,
    length: float | u.Quantity = 0.1,
    *,
    n: int | None = None,
    rng: int | np.random.Generator | None = None,
    sightlines: Sightline | Sightlines | None = None,
    max_log_column: float | None = None,
    cosmology: FLRW | str = "Planck18",
) -> u.Quantity:
    r"""Return the effective Ly-alpha optical depths of many stretches of forest.

    Parameters
    ----------
    model : IGMTransmission or str
        A model, or the name of a preset. Its ``extra`` and ``proximity`` are left out.
    z : float
        The redshift of the gas, at the middle of each stretch.
    length : float or Quantity, optional
        The length of a stretch: a redshift interval, a velocity or a comoving length.
    n : int, optional
        How many stretches to draw, each from its own sightline; by default 1,000.
    rng : int or numpy.random.Generator, optional
        The seed.
    sightlines : Sightline or Sightlines, optional
        Sightlines to measure, in place of `n` and `rng`. The stretch must lie between
        the Ly-beta and Ly-alpha of each source.
    max_log_column : float or None, optional
        Leave out each stretch that holds an absorber above this log10 of the column
        density in cm^-2, such as 20.3 for damped systems. By default all are kept.
    cosmology : astropy.cosmology.FLRW or str, optional
        For a comoving `length`.

    Returns
    -------
    Quantity
        One dimensionless depth for each stretch kept, in the order of the sightlines.
        It is infinite where no light gets through.

    See Also
    --------
    flux_power : The structure within stretches.
    IGMTransmission.lyman_alpha_depth : The depth of the mean transmission.

    Notes
    -----
    The depth is :math:`\tau_\mathrm{eff} = -\ln \bar{F}`, where :math:`\bar{F}` is the
    transmission of one stretch, averaged evenly in wavelength.

    Examples
    --------
    >>> import numpy as np
    >>> import igmtrans as igm
    >>> tau = igm.optical_depth_distribution("inoue2014_resolved", 5, n=50, rng=1)
    >>> np.percentile(tau, [16, 50, 84]).round(1)
    <Quantity [1.8, 1.9, 2.2]>
    """
    gas, stretch = _forest_of(model), _stretch(z, length, cosmology)
    _check_scale(gas, stretch, "The stretch", stretch.velocity)
    edges = _ALPHA * (1 + np.array([stretch.low, stretch.high]))
    flux = _measure(gas, stretch, edges, n, rng, sightlines, max_log_column)
    with np.errstate(divide="ignore"):
        tau = np.abs(np.log(flux[:, 0]))
    if gas.is_broadband and np.count_nonzero(tau > _DARK_TAIL) > 0.01 * tau.size:
        warn(
            f"Many of these stretches have an optical depth above {_DARK_TAIL}, where "
            "a broadband model has too few of the darkest. For that tail, use a "
            "resolved model, such as 'calibrated2027_resolved'."
        )
    return tau << u.one


def _forest_of(model: IGMTransmission | str) -> Gas:
    """Return the parts of a model that make its Ly-alpha forest."""
    model = model_from(model, "Give sightlines as sightlines=.")
    gas = Gas.of(model.absorbers, [model.forest])
    if not gas.terms and not gas.forest_varies:
        raise ValueError("This model has no forest to measure.")
    return gas


def _stretch(z: float, length: float | u.Quantity, cosmology: FLRW | str) -> _Stretch:
    """Return the stretch of a user's `length` around `z`."""
    z = _checks.redshift(z)
    given = u.Quantity(length) if isinstance(length, str) else length
    unit = getattr(given, "unit", u.one)
    size = _checks.parameter(getattr(given, "value", given), "length", above=0)
    halves = np.array([-size, size]) / 2
    if str(unit) in ("", "redshift"):
        ends = z + halves
    elif unit.is_equivalent(_KM_S):
        with np.errstate(over="ignore"):
            ends = (1 + z) * np.exp(unit.to(_KM_S, halves) / LIGHT_SPEED) - 1
    else:
        ends = _redshifts_at(z, halves * unit, _cosmology.resolve(cosmology))
    name = Argument("length")
    if ends[0] < 0:
        rule = f" of {length} around z = {z:g} reaches below z = 0. Shorten it."
        raise worded(ValueError, "A ", name, rule)
    stretch = _Stretch(z, *ends.tolist())
    if not 1 <= stretch.velocity <= _LONGEST * (1 + 1e-9):
        rule = (
            f" of {length} around z = {z:g} must span from 1 to {_LONGEST:,} km/s, "
            "the most that fits between a source's Ly-beta and Ly-alpha. A plain "
            "number is a redshift interval."
        )
        raise worded(ValueError, "A ", name, rule)
    return stretch


def _redshifts_at(z: float, offsets: u.Quantity, cosmology: FLRW) -> np.ndarray:
    """Return the redshifts at comoving `offsets` from `z`, or some too far to use."""
    from astropy.cosmology.units import with_H0
    from scipy.integrate import cumulative_trapezoid

    try:
        offsets = offsets.to(u.Mpc, with_H0(cosmology.H0))
    except u.UnitsError:
        raise u.UnitsError(
            "length must be a redshift interval, a velocity or a comoving length, but "
            f"has the unit {offsets.unit}."
        ) from None
    nodes = (1 + z) * np.exp(np.linspace(-1, 1, 1001) * _LONGEST / LIGHT_SPEED) - 1
    distance = cumulative_trapezoid(cosmology.inv_efunc(nodes), nodes, initial=0)
    distance -= distance[nodes.size // 2]
    return np.interp((offsets / cosmology.hubble_distance).value, distance, nodes)


def _wavenumbers(k: u.Quantity, stretch: _Stretch) -> np.ndarray:
    """Return a user's wavenumbers in s/km."""
    _checks.refuse_masked(k, "k")
    if not getattr(k, "unit", u.one).is_equivalent(_KM_S**-1):
        raise u.UnitsError(
            "k needs the unit of one over a velocity. If it is in s/km, write "
            "k * u.s / u.km."
        )
    values = np.asarray(u.Quantity(k).to_value(_KM_S**-1), float)
    lowest = _FEWEST_WAVES * 2 * np.pi / stretch.velocity
    _checks.require(
        (values >= lowest) & (values <= _HIGHEST_K),
        values,
        Argument("k"),
        f" must be from {lowest:.3g} s/km (two waves in the ",
        Argument("length"),
        f" of a stretch) to {_HIGHEST_K} s/km",
    )
    return values


def _check_scale(gas: Gas, stretch: _Stretch, what: str, velocity: float) -> None:
    """Warn if a broadband model is asked about too small a scale, in km/s."""
    blue = np.array([_ALPHA * (1 + stretch.low)])
    source = np.array(_SOURCE_FACTOR * (1 + stretch.z) - 1)
    gas.warn_if_narrow(what, blue, np.array([velocity / LIGHT_SPEED]), source)


def _measure(
    gas: Gas,
    stretch: _Stretch,
    edges: np.ndarray,
    n: int | None,
    rng: int | np.random.Generator | None,
    sightlines: Sightline | Sightlines | None,
    max_log_column: float | None,
) -> np.ndarray:
    """Return the transmission between `edges`, with a row for each stretch kept."""
    thickest = np.inf
    if max_log_column is not None:
        limit = _checks.parameter(max_log_column, "max_log_column", least=8, most=30)
        thickest = LIMIT_CROSS_SECTION * 10**limit
        if gas.is_broadband and 10**limit < STRONG_COLUMN:
            raise worded(
                ValueError,
                "Broadband sightlines list only the absorbers above "
                f"{STRONG_COLUMN:g} cm^-2, so ",
                Argument("max_log_column", limit),
                " cannot be applied. Use a resolved model, such as "
                "'calibrated2027_resolved'.",
            )
    if sightlines is None:
        total = _checks.count(_DEFAULT_STRETCHES if n is None else n, "n")
        batches = _drawn(gas, stretch, total, rng)
    elif n is None and rng is None:
        given = _given(gas, stretch, sightlines)
        total, batches = len(given), iter([given])
    else:
        raise ValueError("Give either sightlines, or n and rng to draw them; not both.")
    size = total * (edges.size - 1)
    check_limit("max_array_size", size, "pixels", "Use fewer or shorter stretches")
    rows = []
    for sightlines in batches:
        flux = averaging.average(gas, sightlines, lambda z: edges, edges.size - 1)
        inside = (sightlines.z >= stretch.low) & (sightlines.z <= stretch.high)
        thick = np.flatnonzero(inside & (sightlines.tau > thickest))
        spoilt = np.searchsorted(np.cumsum(sightlines.counts), thick, "right")
        rows.append(np.delete(flux, spoilt, axis=0))
    return np.concatenate(rows)


def _drawn(
    gas: Gas, stretch: _Stretch, n: int, rng: int | np.random.Generator | None
) -> Iterator[Sightlines]:
    """Yield `n` sightlines through a stretch, a batch at a time."""
    request = Request.of(gas.absorbers, _SOURCE_FACTOR * (1 + stretch.z) - 1, n, rng)
    for rows in blocks(n, _ABSORBERS_AT_ONCE / (1 + request.mean_count)):
        yield drawn(Sightlines, request.rows(rows))


def _given(
    gas: Gas, stretch: _Stretch, sightlines: Sightline | Sightlines
) -> Sightlines:
    """Return a user's sightlines, if the stretch is in the Ly-alpha forest of each."""
    if isinstance(sightlines, Sightline):
        sightlines = Sightlines([sightlines])
    if isinstance(sightlines, Sightlines):
        # Like the other extra terms, random ones are left out.
        sightlines = copy(sightlines)
        sightlines._draw = replace(sightlines._draw, parameters={})
    gas.along(sightlines)
    sources = np.asarray(sightlines.z_source)
    farthest = (1 + stretch.low) * _ALPHA / _BETA - 1
    _checks.require(
        (sources >= stretch.high) & (sources <= farthest),
        sources,
        f"For gas from z = {stretch.low:.4f} to {stretch.high:.4f} to lie in the "
        "Ly-alpha forest of the ",
        Argument("sightlines"),
        f", their sources must be at z = {stretch.high:.4f} to {farthest:.4f}",
    )
    return sightlines


def _mean_power(flux: np.ndarray, pixel: float) -> tuple[np.ndarray, np.ndarray]:
    """Return wavenumbers and the mean power of rows of pixels `pixel` km/s wide."""
    from scipy.signal import periodogram

    mean, half = flux.mean(axis=0), flux.shape[1] // 2
    blue, red = mean[:half].mean(), mean[-half:].mean()
    if not min(blue, red) > np.sqrt(np.finfo(float).tiny):
        raise ValueError(
            "No light gets through these stretches, so they have no flux power. "
            "Use a lower z."
        )
    trend = (red / blue) ** (np.arange(mean.size) / (mean.size - half))
    trend *= mean.mean() / trend.mean()
    total = np.zeros(half + 1)
    for rows in blocks(len(flux), _PIXELS_AT_ONCE / mean.size):
        frequency, power = periodogram(
            flux[rows] / trend - 1, 1 / pixel, ("tukey", _TAPER), detrend=False
        )
        total += power.sum(axis=0)
    # scipy folds negative frequencies in; and averaging over a pixel smooths by a sinc.
    power = total / (2 * len(flux)) / np.sinc(frequency * pixel) ** 2
    return 2 * np.pi * frequency, power
