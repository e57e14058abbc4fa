"""The relative escape fraction of ionising light, from measured flux ratios."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
from astropy.table import Table

from .. import _checks
from .._config import check_limit
from .._errors import IGMWarning
from .._progress import Progress
from .._random import resolve_seed
from .._sightlines.origin import Origin
from .._transmission.gas import gas_of
from .._transmission.igm_transmission import IGMTransmission
from .analysis_result import ONE_SIGMA, Analysis, function_name
from .arguments import central, one_or_each
from .posterior import GROUPS, Galaxy, Posterior, prior_density, prior_table
from .ratios import Experiment

Prior = Callable[[np.ndarray], Any] | None

_PERCENTILES = {"p16": 0.16, "p50": 0.5, "p84": 0.84, "p95": 0.95}
_DATA = ("z", "ratio", "error", "upper_limit")
_N, _N_RESOLVED = 10_000, 2000
_MOST_SAMPLING_ERROR = 0.02
# The signal-to-noise ratio up to which a mean forest keeps its coverage at z = 3.
_MOST_FOR_MEAN_FOREST = 2
# The chance that a sample which obeys the model is said not to.
_FALSE_ALARM = 1e-4


class EscapeFraction(Analysis):
    """The posterior of a relative escape fraction, as `escape_fraction` returns it.

    For a sample, this is the one value that all its galaxies are taken to share.
    """

    def __init__(
        self,
        galaxies: Sequence[Galaxy],
        tables: Sequence[np.ndarray],
        prior: Prior,
        origin: Origin,
        inputs: dict[str, Any],
    ) -> None:
        super().__init__(origin, inputs)
        self._galaxies, self._tables = galaxies, tables
        sharpness = float(np.linalg.norm([galaxy.sharpness for galaxy in galaxies]))
        self._posterior = Posterior.of(tables, sharpness, prior, inputs["maximum"])
        # Values rather than the function, which may change or refuse to be pickled.
        self._prior = prior_density(prior, self._posterior.grid)

    @property
    def sampling_error(self) -> float:
        """The largest standard error of `cdf` that the finite `n` causes."""
        return self._posterior.sampling_error

    def pdf(self, f: Any) -> Any:
        """Return the posterior density, which is zero outside the prior's range.

        Parameters
        ----------
        f : float or array_like
            Relative escape fractions.
        """
        grid, pdf, _, _ = self._posterior
        return np.interp(_checks.numbers(f, "f"), grid, pdf, left=0, right=0)

    def cdf(self, f: Any) -> Any:
        """Return the probability that the relative escape fraction is at most `f`.

        Parameters
        ----------
        f : float or array_like
            Relative escape fractions.
        """
        grid, _, cdf, _ = self._posterior
        return np.interp(_checks.numbers(f, "f"), grid, cdf)

    def quantile(self, p: Any) -> Any:
        """Return the relative escape fraction at which `cdf` is `p`.

        Parameters
        ----------
        p : float or array_like
            Probabilities: 0.5 gives the median, and 0.95 a 95% upper limit.
        """
        p = _checks.numbers(p, "p")
        _checks.require((p >= 0) & (p <= 1), p, "The probability p must be from 0 to 1")
        return self._posterior.quantile(p)

    def interval(self, level: float = ONE_SIGMA) -> tuple[float, float]:
        """Return the credible interval that leaves equal probability on each side.

        It never reaches zero, so for a non-detection quote a `quantile` instead.

        Parameters
        ----------
        level : float, optional
            The probability inside; by default that of one standard deviation.
        """
        lower, upper = self._posterior.quantile(central(level))
        return float(lower), float(upper)

    def to_table(self) -> Table:
        """Return a row for each galaxy taken on its own, with `meta` in the header.

        The data are ``z``, ``ratio``, ``error`` and ``upper_limit``. ``intrinsic`` is
        the ratio that the ionising light gives if all escapes and there is no IGM, and
        ``leak`` the mean ratio through the IGM if none escapes. ``p16``, ``p50``,
        ``p84``, ``p95`` and ``sampling_error`` describe the galaxy's own posterior.
        The header holds the same five for the whole sample.
        """
        grid = self._posterior.grid
        rows = []
        for galaxy, table in zip(self._galaxies, self._tables, strict=True):
            own = Posterior.of(
                [table],
                galaxy.sharpness,
                lambda f: np.interp(f, grid, self._prior),
                grid[-1],
            )
            _, leak, intrinsic = galaxy.predicted
            rows.append({"intrinsic": intrinsic, "leak": leak.mean(), **_summary(own)})
        columns = {key: self._inputs[key] for key in _DATA}
        columns |= {key: [row[key] for row in rows] for key in rows[0]}
        return self._table(columns, posterior=_summary(self._posterior))

    def __repr__(self) -> str:
        low, median, high, limit = self.quantile(list(_PERCENTILES.values()))
        size, prior = len(self._galaxies), self._inputs["prior"]
        who = "of one galaxy" if size == 1 else f"shared by {size:,} galaxies"
        return (
            f"<EscapeFraction {who}: median {median:.3f}, 68% in {low:.3f} to "
            f"{high:.3f}, 95% below {limit:.3f}; prior {prior['name']} from 0 to "
            f"{self._inputs['maximum']:g}>"
        )


def _summary(posterior: Posterior) -> dict[str, float]:
    values = posterior.quantile(np.array(list(_PERCENTILES.values()))).tolist()
    summary = dict(zip(_PERCENTILES, values, strict=True))
    return summary | {"sampling_error": posterior.sampling_error}


def escape_fraction(
    ratio: Any,
    error: Any,
    z: Any,
    spectrum: Any,
    *,
    lyc: Any,
    uv: Any,
    flux: Literal["f_nu", "f_lambda"],
    upper_limit: Any = False,
    model: IGMTransmission | str = "inoue2014_resolved",
    prior: Prior = None,
    maximum: float = 1,
    n: int | None = None,
    rng: Any = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> EscapeFraction:
    """Return the posterior of the relative escape fraction of a galaxy or a sample.

    The relative escape fraction is the factor that multiplies `spectrum` below 912 Å
    at rest, when the light above is left as it is. The likelihood of a ratio is
    Gaussian, and is averaged over the model's sightlines. The galaxies of a sample
    share one escape fraction, and each has a sightline of its own.

    With the default model this takes some 20 s of one core for each distinct redshift.

    Parameters
    ----------
    ratio : float or array_like
        The measured flux density in `lyc` over that in `uv`, for each galaxy. For a
        non-detection give the measured value, even if it is negative.
    error : float or array_like
        The standard deviation of `ratio`. The flux in `uv` must be well measured.
    z : float or array_like
        The redshift of each galaxy.
    spectrum : synphot.SourceSpectrum, or anything `load_spectrum` takes
        The intrinsic rest-frame spectrum. Its normalisation does not matter.
    lyc, uv : Quantity, or anything `load_filter` takes
        Two wavelengths are a top-hat window in the rest frame; a filter is in the
        observed frame. Both count photons. Light from above the Lyman limit that
        enters `lyc` is modelled, and is not scaled by the escape fraction.
    flux : {"f_nu", "f_lambda"}
        What `ratio` is a ratio of. Fluxes in Jy, or from AB magnitudes, are f_nu.
    upper_limit : bool or array_like, optional
        True where all that is known is that the measured value lay below `ratio`.
        `error` is still one standard deviation.
    model : IGMTransmission or str, optional
        The IGM, or the name of a preset. Unlike elsewhere, the default is a resolved
        forest: a mean one lacks scatter, and gives intervals that are too narrow.
    prior : callable, optional
        Takes an array of escape fractions and returns their finite prior density,
        which need not be normalised. By default it is uniform. The result's ``meta``
        holds a coarse table of it.
    maximum : float, optional
        The prior runs from 0 to this. A relative escape fraction can exceed 1.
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

    Warns
    -----
    IGMWarning
        If the model is a mean only, its forest is a mean and the data are precise
        enough for that to matter, `n` is too small for the data, or a galaxy is far
        from what the model predicts for every likely escape fraction.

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
    """
    data = _data(z, ratio, error, upper_limit)
    maximum = _checks.parameter(maximum, "maximum", least=1e-6)
    name = "uniform" if prior is None else function_name(prior)
    stated = {"name": name, **prior_table(prior, maximum)}
    redshifts = sorted(set(data["z"]))
    experiment = Experiment(spectrum, lyc, uv, flux, model)
    first = experiment.photometer(redshifts[0])
    model = first.model
    if n is None:
        n = _N_RESOLVED if gas_of(model).is_resolved else _N
    n, seed = _checks.count(n, "n", 10 * GROUPS), resolve_seed(rng)
    check_limit("max_array_size", 2 * n * len(redshifts), "ratios", "Lower n")
    # Sightlines that are all alike need only fill the groups.
    drawn = n if gas_of(model).is_random else GROUPS
    with Progress(drawn * len(redshifts), progress) as line:
        predicted = {
            source: experiment.ratios(
                source, drawn, seed, line.advance, workers=workers, executor=executor
            )
            for source in redshifts
        }
    galaxies = [
        Galaxy(value, sigma, is_limit, predicted[source])
        for source, value, sigma, is_limit in zip(*data.values(), strict=True)
    ]
    tables = [galaxy.log_likelihood(maximum) for galaxy in galaxies]
    inputs = experiment.record(first) | data
    inputs |= {"prior": stated, "maximum": maximum, "n": n}
    origin = Origin(seed, model.absorbers, model)
    result = EscapeFraction(galaxies, tables, prior, origin, inputs)
    for doubt in _doubts(result, galaxies, n):
        warnings.warn(doubt, IGMWarning, stacklevel=2)
    return result


def _data(z: Any, ratio: Any, error: Any, upper_limit: Any) -> dict[str, list[Any]]:
    """Return the measurements as lists with an item for each galaxy."""
    ratio, error = _checks.numbers(ratio, "ratio"), _checks.numbers(error, "error")
    _checks.require(np.isfinite(ratio), ratio, "ratio must be finite")
    good = (error > 0) & np.isfinite(error)
    _checks.require(good, error, "error must be finite and above 0")
    _checks.refuse_masked(upper_limit, "upper_limit")
    if (flags := np.asarray(upper_limit)).dtype != bool:
        raise TypeError(
            f"upper_limit must be True or False, not {upper_limit!r:.60}. The limit "
            "itself goes in ratio."
        )
    if ratio.ndim > 1 or not ratio.size:
        raise ValueError(
            f"ratio must be one number or a list of them, not of shape {ratio.shape}."
        )
    given = zip(_DATA, (_checks.redshifts(z), ratio, error, flags), strict=True)
    return {
        name: one_or_each(values, ratio.size, name, "ratio").tolist()
        for name, values in given
    }


def _doubts(result: EscapeFraction, galaxies: Sequence[Galaxy], n: int) -> list[str]:
    """Word the reasons not to trust a posterior."""
    found, model = [], result.model
    has_mean = model.forest is not None or model.diffuse is not None
    # The interval's width is no guide: a long tail can hide a peak that is too sharp.
    top = result.interval()[1]
    signal = np.linalg.norm([galaxy.signal_to_noise(top) for galaxy in galaxies])
    if has_mean and not gas_of(model).is_random:
        found.append(
            "The model is a mean only, or its absorbers are fixed, so the posterior "
            "leaves out the scatter between sightlines and is too narrow. "
            "Use a resolved forest, such as "
            "'inoue2014_resolved'."
        )
    elif has_mean and signal > _MOST_FOR_MEAN_FOREST:
        found.append(
            "The model's forest is a mean, and these data are precise enough for its "
            "missing scatter to matter, so the posterior is too narrow. Use a resolved "
            "forest, such as 'inoue2014_resolved'."
        )
    if result.sampling_error > _MOST_SAMPLING_ERROR:
        found.append(
            f"With {n:,} sightlines the posterior's probabilities are uncertain by "
            f"{result.sampling_error:.2f}. Raise n."
        )
    likely = result.interval(0.999)
    chances = np.array([galaxy.surprise(*likely) for galaxy in galaxies])
    if chances.min() < _FALSE_ALARM / chances.size:
        worst = int(chances.argmin())
        sample = chances.size > 1
        found.append(
            f"The ratio {galaxies[worst].ratio:g}{f' (item {worst})' * sample} is far "
            "from what the model gives for any escape fraction that the posterior "
            "allows. Check flux, the spectrum, the prior and maximum"
            f"{', and whether the galaxies can share one value' * sample}."
        )
    return found
