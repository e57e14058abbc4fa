"""The relative escape fraction of ionising light, from measured flux ratios."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Literal

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from .. import _checks
from .._arrays import check_aligned
from .._errors import warn, warning_once
from .._photometry.photometer import FilterLike, SpectrumLike
from .._random import resolve_seed
from .._sightlines.origin import Origin
from .._transmission.model import IGMTransmission
from .base import ONE_SIGMA, central_quantiles, function_name
from .escape_inputs import (
    checked_data,
    checked_detection,
    checked_forest,
    checked_scatter,
)
from .escape_result import EscapeFraction, PendingRows
from .flux_ratios import Sample
from .population import best_log_likelihood, mean_likelihood_table
from .posterior import (
    GROUPS,
    Measurement,
    Posterior,
    posterior_grid,
    prior_density,
    prior_record,
    resample,
    shared_likelihood_table,
)

_DEFAULT_N, _DEFAULT_N_RESOLVED = 10_000, 2000

# The thresholds of the warnings follow.
_MAX_SAMPLING_ERROR = 0.02
# The signal-to-noise ratio up to which a mean forest keeps its coverage at z = 3.
_MAX_SIGNAL_FOR_MEAN_FOREST = 2
# The probability that a sample which obeys the model is said to hold an outlier.
_FALSE_ALARM = 1e-4
# How much better, in log-likelihood, a spread of values may fit than a single one.
_MAX_GAIN_FROM_SPREAD = 6
# A posterior piles up if the top tenth of its range holds this much probability, and
# its density at the very top is this fraction of its peak.
_PILE_UP_PROBABILITY, _PILE_UP_HEIGHT = 0.2, 0.5
# The fraction of a band's light from above the Lyman limit that needs a real spectrum.
_MAX_LEAK_WITHOUT_SPECTRUM = 0.01
# A sightline that transmits less of the ionising light than this is opaque.
_OPAQUE = 1e-6
# A sample of this size looks selected if every galaxy has this signal-to-noise ratio.
_SIZEABLE_SAMPLE, _DETECTION = 10, 2
# The least effective number of sightlines that must match a measured forest.
_FEWEST_MATCHES = 10


@warning_once()
def escape_fraction(
    ratio: ArrayLike,
    error: ArrayLike,
    z: ArrayLike,
    spectrum: SpectrumLike | ArrayLike | Sequence[SpectrumLike | float],
    *,
    lyc: FilterLike | u.Quantity | Sequence[FilterLike | u.Quantity],
    uv: FilterLike | u.Quantity | Sequence[FilterLike | u.Quantity],
    flux: Literal["f_nu", "f_lambda"],
    upper_limit: ArrayLike = False,
    stack: ArrayLike = 1,
    shared: bool = True,
    detected_above: ArrayLike | None = None,
    forest: tuple[u.Quantity, ArrayLike, ArrayLike] | None = None,
    intrinsic_scatter: ArrayLike = 0,
    model: IGMTransmission | str = "inoue2014_resolved",
    prior: Callable[[np.ndarray], ArrayLike] | None = None,
    maximum: float = 1,
    n: int | None = None,
    rng: int | np.random.Generator | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> EscapeFraction:
    """Return the posterior of the relative escape fraction of galaxies or stacks.

    The relative escape fraction is the factor that multiplies `spectrum` below 912 Å
    at rest, when the light above is left as it is. The likelihood of a ratio is
    Gaussian, and is averaged over the model's sightlines. Each galaxy of a sample or a
    stack has a sightline of its own.

    Parameters
    ----------
    ratio : float or array_like
        The measured flux density in `lyc` over that in `uv`, for each galaxy or stack.
        For a non-detection give the measured value, even if it is negative.
    error : float or array_like
        The standard deviation of `ratio`. The flux in `uv` must be well measured.
    z : float or array_like
        The redshift of each galaxy, or the mean redshift of each stack.
    spectrum : synphot.SourceSpectrum, anything `load_spectrum` takes, float or list
        The intrinsic rest-frame spectrum. Its normalisation does not matter. A number
        is the intrinsic ratio: what `ratio` would be if all the ionising light escaped
        and there were no IGM. A list has a spectrum or a number for each galaxy.
    lyc, uv : Quantity, anything `load_filter` takes, or list
        Two wavelengths are a top-hat window in the rest frame; a filter is in the
        observed frame. Both count photons. Light from above the Lyman limit that
        enters `lyc` is modelled, and is not scaled by the escape fraction. A list has
        a window or filter for each galaxy.
    flux : {"f_nu", "f_lambda"}
        What `ratio` is a ratio of. Fluxes in Jy, or from AB magnitudes, are f_nu.
    upper_limit : bool or array_like, optional
        True where all that is known is that the measured value lay below `ratio`.
        `error` is still one standard deviation.
    stack : int or array_like, optional
        The number of galaxies that `ratio` is the mean of: one number for all ratios,
        or one for each. They share the redshift, spectrum and escape fraction. `error`
        is then the measurement error of the mean, without the scatter of the IGM.
    shared : bool, optional
        By default all the galaxies are taken to have one escape fraction. With False
        each has its own, and the posterior is of their population's mean; see Notes.
        False cannot be used with stacks.
    detected_above : float or array_like, optional
        The least ``ratio / error`` by which the galaxies were chosen, for all or for
        each. Each likelihood is divided by the chance of such a detection, so the
        result is for the parent sample, non-detections included. ``-np.inf`` says that
        there was no such selection. It cannot be used with stacks.
    forest : tuple, optional
        ``(window, transmission, error)``: two rest wavelengths from 912 to 1216 Å, each
        galaxy's measured mean transmission between them, and its standard deviation.
        Sightlines are weighted by how well they match. It needs a model whose forest
        varies, and cannot be used with stacks.
    intrinsic_scatter : float or array_like, optional
        The standard deviation in dex, up to 1, of a galaxy's ionising light about that
        of `spectrum`, which is the median. It is log-normal, and independent between
        galaxies, those of a stack included. Give one value, or one for each ratio.
    model : IGMTransmission or str, optional
        The IGM, or the name of a preset. Unlike elsewhere, the default is a resolved
        forest: a mean one lacks scatter, and gives intervals that are too narrow.
        ``"calibrated2027"`` is far faster, and its scatter is nearer the measured one.
    prior : callable, optional
        Takes an array of escape fractions and returns their finite prior density,
        which need not be normalised: for 1/f, make it zero below some least value. By
        default it is uniform. The result's ``meta`` holds a coarse table of it. With
        ``shared=False`` it is the prior of the mean.
    maximum : float, optional
        The prior runs from 0 to this. A relative escape fraction can exceed 1. With
        ``shared=False`` no galaxy's own fraction is above it.
    n : int, optional
        The number of sightlines at each redshift, which its galaxies share; at least
        100. By default 2,000 for a resolved forest, and otherwise 10,000.
    rng : int or numpy.random.Generator, optional
        The seed. By default a fresh one, which the result keeps.
    workers, executor, progress : optional
        As for `Photometer.simulate`. The result does not depend on them.

    Returns
    -------
    EscapeFraction
        The posterior, and a table of each galaxy's own.

    Warns
    -----
    IGMWarning
        If the model has too little scatter for the data, `n` is too small, or every
        sightline is opaque in `lyc`. If a ratio is far from what the model predicts,
        the sample contradicts one shared value, or the posterior piles up at `maximum`.
        If an intrinsic ratio looks inverted, or is given for a band that crosses the
        Lyman limit. If ten or more galaxies all pass 2σ and `detected_above` is not
        given, or few sightlines match a galaxy's `forest`. If `lyc` gets much of its
        light from below 504 Å and the model has no helium.

    Notes
    -----
    With ``shared=False``, and fractions in units of `maximum`, a population of mean μ
    has one or two components, with equal prior probability. The means of two components
    are uniform from 0 to μ and from μ to 1, and μ fixes their weights. A component of
    mean m is a beta distribution with the standard deviation 0.9 t² √(m (1 − m)), where
    its t is uniform from 0 to 1. All but μ is integrated out by seeded sampling, which
    leaves an error of about 0.01 in the probabilities, or 0.02 with `detected_above`.

    References
    ----------
    The relative escape fraction is that of Steidel, Pettini & Adelberger 2001,
    ApJ 546, 665.

    Examples
    --------
    >>> import astropy.units as u
    >>> import igmtrans as igm
    >>> result = igm.escape_fraction(
    ...     0.06, 0.02, 3.1, igm.bpass(10 * u.Myr), flux="f_nu",
    ...     lyc=[880, 910] * u.AA, uv=[1450, 1550] * u.AA, n=500, rng=1,
    ... )
    >>> print(f"{result.quantile(0.5):.2f}")
    0.25

    The mean ratio of a stack of 124 galaxies, with an intrinsic ratio of 0.311:

    >>> stacked = igm.escape_fraction(
    ...     0.021, 0.002, 3.05, 0.311, stack=124, flux="f_nu",
    ...     lyc=[880, 910] * u.AA, uv=[1450, 1550] * u.AA, rng=1,
    ...     model=igm.IGMTransmission.preset("calibrated2027", cgm=True),
    ... )
    >>> print("{:.2f} to {:.2f}".format(*stacked.interval()))
    0.15 to 0.19
    """
    check_aligned(
        ratio=ratio,
        error=error,
        z=z,
        spectrum=spectrum,
        lyc=lyc,
        uv=uv,
        upper_limit=upper_limit,
        stack=stack,
        detected_above=detected_above,
        intrinsic_scatter=intrinsic_scatter,
    )
    data = checked_data(z, ratio, error, upper_limit, stack)
    data |= checked_detection(data, detected_above)
    data |= checked_forest(data, forest, ratio=ratio, error=error, z=z)
    data |= checked_scatter(data, intrinsic_scatter)
    shared = _checks.flag(shared, "shared")
    if "stack" in data and not shared:
        raise ValueError(
            "shared=False needs the ratios of single galaxies, since a stack does not "
            "show how its galaxies differ. Leave it out: the one value that is fitted "
            "to a stack estimates its galaxies' mean."
        )
    maximum = _checks.parameter(maximum, "maximum", least=1e-6)
    prior_name = "uniform" if prior is None else function_name(prior)
    stated_prior = {"name": prior_name, **prior_record(prior, maximum)}
    sample = Sample(data, spectrum, lyc, uv, flux, model)
    model = sample.model
    if n is None:
        n = _DEFAULT_N_RESOLVED if model._gas.is_resolved else _DEFAULT_N
    n, seed = _checks.count(n, "n", 10 * GROUPS), resolve_seed(rng)
    # If all sightlines are the same, one for each jackknife group is enough.
    n_drawn = n if model._gas.is_random else GROUPS
    measurements = sample.measurements(
        n_drawn, seed, progress, workers=workers, executor=executor
    )

    unselected = [each.likelihood_table(maximum) for each in measurements]
    chances = [each.detection_table(maximum) for each in measurements]
    tables = [
        table if chance is None else table - chance
        for table, chance in zip(unselected, chances, strict=True)
    ]
    grid = posterior_grid(measurements, maximum)
    # Values rather than the function, which may change or refuse to be pickled.
    density = prior_density(prior, grid)
    if shared:
        joint_table = shared_likelihood_table(tables)
    else:
        detections = [chance for chance in chances if chance is not None]
        joint_table = mean_likelihood_table(unselected, detections, density, seed)
    posterior = Posterior.of(joint_table, grid, density)

    _check_intrinsic_ratios(measurements, sample.intrinsic_ratios)
    if detected_above is None:
        _check_selection(measurements)
    _check_forests(measurements, n)
    _check_sightlines(posterior, measurements, model, n)
    _check_fit(posterior, measurements, tables, shared)

    inputs = sample.record()
    inputs |= {"shared": shared, "prior": stated_prior, "maximum": maximum, "n": n}
    origin = Origin(seed, model.absorbers, model)
    return EscapeFraction(posterior, PendingRows(measurements, tables), origin, inputs)


def _check_intrinsic_ratios(
    measurements: Sequence[Measurement], intrinsic_ratios: Sequence[float | None]
) -> None:
    """Warn if intrinsic ratios that were given in place of spectra look wrong."""
    pairs = zip(measurements, intrinsic_ratios, strict=True)
    predictions = [each.predicted for each, ratio in pairs if ratio is not None]
    if bright := [p.intrinsic_slope for p in predictions if p.intrinsic_slope > p.flat]:
        warn(
            f"The intrinsic ratio {bright[0]:g} makes f_nu greater in lyc than in uv, "
            "which few stellar populations do. It is lyc over uv: for a published "
            "L1500/L900 of 3, give 1/3."
        )
    if any(p.intrinsic_leak > _MAX_LEAK_WITHOUT_SPECTRUM * p.flat for p in predictions):
        warn(
            "lyc takes in light from above the Lyman limit, which an intrinsic ratio "
            "does not describe, so it was taken to have the f_nu of uv. Give a "
            "spectrum, or choose a bluer band."
        )


def _check_selection(measurements: Sequence[Measurement]) -> None:
    """Warn if a sample seems to hold only the galaxies that were detected."""
    if any(each.upper_limit or each.stack > 1 for each in measurements):
        return
    least = min(each.ratio / each.error for each in measurements)
    if len(measurements) >= _SIZEABLE_SAMPLE and least >= _DETECTION:
        warn(
            f"All {len(measurements):,} galaxies are detected, at {least:.1f} sigma or "
            "more. If they were chosen for that, this escape fraction is too high: add "
            "the non-detections, or give the threshold as detected_above. If they were "
            "not, say so with detected_above=-np.inf."
        )


def _check_forests(measurements: Sequence[Measurement], n: int) -> None:
    """Warn if few of the `n` sightlines have a galaxy's measured forest."""
    for i, each in enumerate(measurements):
        if each.forest_transmission is None:
            return
        weights = softmax(each.log_weights())
        # A sightline may stand for several galaxies of different intrinsic ratios.
        matches = n / weights.size / np.square(weights).sum()
        if matches < _FEWEST_MATCHES:
            item = f" (item {i})" if len(measurements) > 1 else ""
            warn(
                f"Only about {matches:.0f} of {n:,} sightlines match the forest's "
                f"transmission of {each.forest_transmission:g}{item}. Check that it is "
                "relative to the unabsorbed continuum, and that its error includes the "
                "continuum's. If so, raise n."
            )
            return


def _check_sightlines(
    posterior: Posterior,
    measurements: Sequence[Measurement],
    model: IGMTransmission,
    n: int,
) -> None:
    """Warn if the sightlines have too little scatter, are too few or are all opaque."""
    has_mean_gas = model.forest is not None or model.diffuse is not None
    # A random term near the source does not make up for the scatter of the IGM.
    igm_varies = model.absorbers is not None and model.absorbers.is_random
    # The interval's width is no guide: a long tail can hide a peak that is too sharp.
    upper = posterior.quantile(central_quantiles(ONE_SIGMA))[1]
    # The scatter that a mean forest lacks falls as the square root of a stack's size.
    signals = [each.signal_to_noise(upper) / each.stack**0.5 for each in measurements]
    remedy = "Use a model whose forest varies, such as 'calibrated2027'."
    if has_mean_gas and not igm_varies:
        warn(
            "The model's IGM is a mean only, or its absorbers are fixed, so the "
            "posterior leaves out the scatter between sightlines and is too narrow. "
            f"{remedy}"
        )
    elif has_mean_gas and np.linalg.norm(signals) > _MAX_SIGNAL_FOR_MEAN_FOREST:
        warn(
            "The model's forest is a mean, and these data are precise enough for its "
            f"missing scatter to matter, so the posterior is too narrow. {remedy}"
        )
    if posterior.sampling_error > _MAX_SAMPLING_ERROR:
        warn(
            f"With {n:,} sightlines the posterior's probabilities are uncertain by "
            f"{posterior.sampling_error:.2f}. Raise n."
        )
    predictions = [each.predicted for each in measurements]
    if all(p.slope.max() < _OPAQUE * p.intrinsic_slope for p in predictions):
        warn(
            "Every sightline is opaque to the ionising light in lyc, so the posterior "
            "is only the prior. Leave any absorber at the source, such as a "
            "HostAbsorber, out of the model: the escape fraction stands for that gas."
        )


def _check_fit(
    posterior: Posterior,
    measurements: Sequence[Measurement],
    tables: Sequence[np.ndarray],
    shared: bool,
) -> None:
    """Warn if the data disagree with the fit: once, since the causes overlap."""
    maximum = posterior.grid[-1]
    is_shared_by_many = shared and len(measurements) > 1
    sentences = []
    low, high = posterior.quantile(central_quantiles(0.999)) if shared else (0, maximum)
    p_values = np.array([each.p_value(low, high) for each in measurements])
    if p_values.min() < _FALSE_ALARM / p_values.size:
        worst = int(p_values.argmin())
        item = f" (item {worst})" if len(measurements) > 1 else ""
        also = ", and whether the galaxies can share one value" * is_shared_by_many
        sentences.append(
            f"The ratio {measurements[worst].ratio:g}{item} is far from what the model "
            "gives for any escape fraction that the posterior allows. Check flux, the "
            f"spectrum, the prior and maximum{also}."
        )
    if is_shared_by_many and contradicts_one_value(posterior, tables):
        remedy = "For that mean, pass shared=False."
        if any(each.stack > 1 for each in measurements):
            remedy = "Fit each stack on its own, as the rows of to_table() do."
        sentences.append(
            "The galaxies do not share one value: their ratios differ by more than "
            "the sightlines and errors explain, so this posterior may lie far from "
            f"their mean. {remedy}"
        )
    in_top_tenth = 1 - np.interp(0.9 * maximum, posterior.grid, posterior.cdf)
    height = posterior.pdf[-1] / posterior.pdf.max()
    if in_top_tenth > _PILE_UP_PROBABILITY and height > _PILE_UP_HEIGHT:
        sentences.append(
            f"The posterior piles up at maximum = {maximum:g}, so that bound, and not "
            "the data, sets its upper end. A relative escape fraction can exceed 1: "
            "raise maximum, or quote a lower limit."
        )
    if sentences:
        warn(" ".join(sentences))


def contradicts_one_value(posterior: Posterior, tables: Sequence[np.ndarray]) -> bool:
    """Tell whether some spread of values fits far better than the best single one."""
    single = resample(posterior.log_likelihood, posterior.grid.size).max()
    return bool(best_log_likelihood(tables) - single > _MAX_GAIN_FROM_SPREAD)
