"""Reasons not to trust an escape fraction, worded as warnings."""

from collections.abc import Sequence

import numpy as np

from .._transmission.gas import gas_of
from .._transmission.igm_transmission import IGMTransmission
from .analysis_result import ONE_SIGMA
from .arguments import central
from .escape_population import best_log_likelihood
from .posterior import Galaxy, Posterior, resample

_MOST_SAMPLING_ERROR = 0.02
# The signal-to-noise ratio up to which a mean forest keeps its coverage at z = 3.
_MOST_FOR_MEAN_FOREST = 2
# The chance that a sample which obeys the model is said to hold a stray galaxy.
_FALSE_ALARM = 1e-4
# How much better, in log-likelihood, a spread of values may fit than a single one.
_MOST_GAIN_FROM_SPREAD = 6
# A posterior piles up if the top tenth of its range holds this much probability, and
# its density at the very top is this share of its peak.
_PILE, _PILE_HEIGHT = 0.2, 0.5
# The share of a band's light from above the Lyman limit that needs a real spectrum.
_MOST_PLAIN_LEAK = 0.01


def about_plain_ratios(
    galaxies: Sequence[Galaxy], plain_ratios: Sequence[float | None]
) -> list[str]:
    """Word what looks wrong with intrinsic ratios given in place of spectra."""
    pairs = zip(galaxies, plain_ratios, strict=True)
    plain = [galaxy.predicted for galaxy, ratio in pairs if ratio is not None]
    found = []
    if bright := [p.intrinsic for p in plain if p.intrinsic > p.flat]:
        found.append(
            f"The intrinsic ratio {bright[0]:g} makes f_nu greater in lyc than in uv, "
            "which few stellar populations do. It is lyc over uv: for a published "
            "L1500/L900 of 3, give 1/3."
        )
    if any(p.intrinsic_leak > _MOST_PLAIN_LEAK * p.flat for p in plain):
        found.append(
            "lyc takes in light from above the Lyman limit, which an intrinsic ratio "
            "does not describe, so it was taken to have the f_nu of uv. Give a "
            "spectrum, or choose a bluer band."
        )
    return found


def about_sightlines(
    posterior: Posterior, galaxies: Sequence[Galaxy], model: IGMTransmission, n: int
) -> list[str]:
    """Word how the sightlines fall short: too alike, or too few."""
    found = []
    has_mean = model.forest is not None or model.diffuse is not None
    # The interval's width is no guide: a long tail can hide a peak that is too sharp.
    top = posterior.quantile(central(ONE_SIGMA))[1]
    signal = np.linalg.norm([galaxy.signal_to_noise(top) for galaxy in galaxies])
    remedy = "Use a model whose forest varies, such as 'calibrated2026'."
    if has_mean and not gas_of(model).is_random:
        found.append(
            "The model is a mean only, or its absorbers are fixed, so the posterior "
            f"leaves out the scatter between sightlines and is too narrow. {remedy}"
        )
    elif has_mean and signal > _MOST_FOR_MEAN_FOREST:
        found.append(
            "The model's forest is a mean, and these data are precise enough for its "
            f"missing scatter to matter, so the posterior is too narrow. {remedy}"
        )
    if posterior.sampling_error > _MOST_SAMPLING_ERROR:
        found.append(
            f"With {n:,} sightlines the posterior's probabilities are uncertain by "
            f"{posterior.sampling_error:.2f}. Raise n."
        )
    return found


def about_fit(
    posterior: Posterior,
    galaxies: Sequence[Galaxy],
    tables: Sequence[np.ndarray],
    shared: bool,
) -> list[str]:
    """Word how the data disagree with the fit, as one warning, since causes overlap."""
    maximum = posterior.grid[-1]
    sharing = shared and len(galaxies) > 1
    sentences = []
    low, high = posterior.quantile(central(0.999)) if shared else (0, maximum)
    chances = np.array([galaxy.surprise(low, high) for galaxy in galaxies])
    if chances.min() < _FALSE_ALARM / chances.size:
        worst = int(chances.argmin())
        item = f" (item {worst})" if len(galaxies) > 1 else ""
        also = ", and whether the galaxies can share one value" if sharing else ""
        sentences.append(
            f"The ratio {galaxies[worst].ratio:g}{item} is far from what the model "
            "gives for any escape fraction that the posterior allows. Check flux, the "
            f"spectrum, the prior and maximum{also}."
        )
    if sharing and contradicts_one_value(posterior, tables):
        sentences.append(
            "The galaxies do not share one value: their ratios differ by more than "
            "the sightlines and errors explain, so this posterior may lie far from "
            "their mean. For that mean, pass shared=False."
        )
    in_top_tenth = 1 - np.interp(0.9 * maximum, posterior.grid, posterior.cdf)
    if in_top_tenth > _PILE and posterior.pdf[-1] > _PILE_HEIGHT * posterior.pdf.max():
        sentences.append(
            f"The posterior piles up at maximum = {maximum:g}, so that bound, and not "
            "the data, sets its upper end. A relative escape fraction can exceed 1: "
            "raise maximum, or quote a lower limit."
        )
    return [" ".join(sentences)] if sentences else []


def contradicts_one_value(posterior: Posterior, tables: Sequence[np.ndarray]) -> bool:
    """Tell whether some spread of values fits far better than the best single one."""
    single = resample(posterior.log_likelihood, posterior.grid.size).max()
    return bool(best_log_likelihood(tables) - single > _MOST_GAIN_FROM_SPREAD)
