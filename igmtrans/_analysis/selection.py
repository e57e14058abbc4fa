"""The fraction of sightlines that a colour cut selects."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from astropy.table import Table
from scipy.special import betaincinv

from .. import _checks
from .._errors import IGMWarning
from .._photometry.photometer import Photometer
from .._photometry.photometry_result import Band, Photometry
from .._random import resolve_seed
from .._sightlines.origin import Origin
from .._transmission.gas import gas_of
from .analysis_result import ONE_SIGMA, Analysis, describe_function
from .arguments import central, instance, one_or_each, redshift_list
from .noise import Noise

Cut = Callable[[Mapping[str, np.ndarray]], Any]


class Selection(Analysis):
    """The fraction selected at each redshift, as `selection_fraction` returns it."""

    def __init__(
        self, counts: np.ndarray, origin: Origin, inputs: dict[str, Any]
    ) -> None:
        super().__init__(origin, inputs)
        self._counts = counts

    @property
    def z(self) -> np.ndarray:
        """The redshifts."""
        return np.array(self._inputs["z"])

    @property
    def n(self) -> int:
        """The number of sightlines at each redshift."""
        return self._inputs["n"]

    @property
    def counts(self) -> np.ndarray:
        """The number selected at each redshift."""
        return self._counts.copy()

    @property
    def fraction(self) -> np.ndarray:
        """The fraction selected at each redshift."""
        return self._counts / self.n

    def interval(self, level: float = ONE_SIGMA) -> tuple[np.ndarray, np.ndarray]:
        """Return the sampling error of `fraction`, as a confidence interval.

        It holds the fraction of infinitely many sightlines at least as often as `level`
        says, and keeps a width where none or all are selected.

        Parameters
        ----------
        level : float, optional
            The confidence, from 0 to 1; by default that of one standard deviation.

        Returns
        -------
        lower, upper : ndarray
            The limits at each redshift.

        References
        ----------
        Clopper & Pearson 1934, Biometrika 26, 404.
        """
        (low, high), hits, misses = central(level), self._counts, self.n - self._counts
        lower = betaincinv(np.maximum(hits, 1), misses + 1, low)
        upper = betaincinv(hits + 1, np.maximum(misses, 1), high)
        return np.where(hits, lower, 0), np.where(misses, upper, 1)

    def to_table(self) -> Table:
        """Return a row for each redshift, with `meta` in the header.

        The columns are ``z``, ``counts``, ``fraction``, and the ``lower`` and ``upper``
        ends of the default `interval`.
        """
        lower, upper = self.interval()
        columns = {"z": self.z, "counts": self.counts, "fraction": self.fraction}
        return self._table(columns | {"lower": lower, "upper": upper})

    def __repr__(self) -> str:
        z, noise = self.z, "with" if self._inputs["noise"] else "without"
        where = f"z = {z[0]:g}" if z.size == 1 else f"each of {z.size} redshifts"
        return (
            f"<Selection by {self._inputs['cut']['name']} of {self.n:,} sightlines at "
            f"{where}, {noise} noise>"
        )


def selection_fraction(
    photometer: Photometer,
    cut: Cut,
    z: Any,
    n: int = 10_000,
    rng: Any = None,
    *,
    magnitude: Any = None,
    band: Band | None = None,
    depths: Mapping[str, Any] | None = None,
    depth_sigma: float | None = None,
    limit_sigma: float | None = None,
    workers: int | None = None,
    executor: Any = None,
) -> Selection:
    """Return the fraction of sightlines that pass a colour cut, at each redshift.

    Every redshift uses the same seed. Its result therefore does not depend on the
    others asked for, and the sampling errors of neighbours are correlated.

    Parameters
    ----------
    photometer : Photometer
        The spectrum, bands and model. All magnitudes are on its system.
    cut : callable
        Takes a mapping from each band's label to a plain array of magnitudes, and
        returns True or False for each source, judged on its own. A band with no flux
        is +inf. A colour between two such bands is NaN, which fails every comparison
        and draws a warning.
    z : float or array_like
        The redshifts of the source.
    n : int, optional
        The number of sightlines at each redshift.
    rng : int or numpy.random.Generator, optional
        The seed of both the sightlines and the noise. By default a fresh one, which
        the result keeps.
    magnitude : float, array_like or Quantity, optional
        The source's apparent magnitude in `band` with no IGM and no noise: one for
        all redshifts, or one for each. By default the source keeps the luminosity of
        the photometer's spectrum, and fades with distance.
    band : str or int, optional
        The photometer's band to which `magnitude` refers.
    depths : mapping, optional
        The limiting magnitude of every band, by label. Each flux then gets independent
        Gaussian noise that does not depend on the source's brightness.
    depth_sigma : float, optional
        The signal-to-noise ratio of a source at those depths; by default 5.
    limit_sigma : float, optional
        A noisy flux below this many standard deviations is a non-detection, and the
        cut sees the magnitude of that limit; by default 1. With 0, it sees +inf for
        fluxes that are not positive. This and `depth_sigma` need `depths`.
    workers, executor : optional
        As for `Photometer.simulate`. The result does not depend on them.

    Returns
    -------
    Selection

    Warns
    -----
    IGMWarning
        If nothing is random, as with a mean-only model and no `depths`, or if the cut
        meets NaN.

    Examples
    --------
    >>> import astropy.units as u
    >>> import igmtrans as igm
    >>> camera = igm.Photometer(igm.bpass(100 * u.Myr), ["lsst_u", "lsst_g"])
    >>> def dropout(m):
    ...     return m["lsst_u"] - m["lsst_g"] > 1.2
    >>> igm.selection_fraction(camera, dropout, [2, 3.5], rng=1).fraction
    array([0., 1.])
    """
    instance(photometer, Photometer, "photometer")
    if not callable(cut):
        raise TypeError(f"cut must be a function of the magnitudes, not {cut!r:.60}.")
    z, n, seed = redshift_list(z), _checks.count(n, "n"), resolve_seed(rng)
    bare = photometer.observe_intrinsic(z)
    shifts, brightness = _brightness(bare, magnitude, band)
    noise = _noise(bare, depths, depth_sigma, limit_sigma)
    if noise and not brightness and photometer.cosmology is None:
        raise ValueError(
            "With cosmology=None the source lies at 10 pc, so depths mean nothing. "
            "Give magnitude and band, or a photometer with a cosmology."
        )

    counts, undefined = np.zeros(z.size, np.int64), np.zeros(z.size, bool)
    for i, source in enumerate(z):
        for chunk in photometer.simulate_chunks(
            source, n, seed, workers=workers, executor=executor
        ):
            values = np.array([chunk.magnitude(key).value for key in chunk.bands])
            if np.isnan(values).any():
                raise ValueError(
                    f"At z = {source:g} the flux in a band is negative, and has no "
                    "magnitude to cut on. Use a spectrum that is nowhere negative."
                )
            values += shifts[i]
            if noise:
                values = noise.measure(values, seed, chunk.indices)
            passed, invalid = _apply(cut, chunk.bands, values)
            counts[i] += passed
            undefined[i] |= invalid
    if undefined.any():
        warnings.warn(
            f"The cut met NaN at {undefined.sum()} of the redshifts, from "
            f"z = {z[undefined].min():g}, as when neither band of a colour has any "
            "flux. Every comparison with NaN is False. To replace such magnitudes "
            "with limits, give depths and a limit_sigma above 0.",
            IGMWarning,
            stacklevel=2,
        )

    model = photometer.model
    if not (noise or gas_of(model).is_random):
        warnings.warn(
            "The model's sightlines are all alike and there is no noise, so each "
            "fraction is 0 or 1 and its interval means nothing. Give depths, or a "
            "model with random absorbers, such as 'harrison2011'.",
            IGMWarning,
            stacklevel=2,
        )
    inputs = photometer._record(0, "sightlines", model) | {
        "z": z.tolist(),
        "n": n,
        "cut": describe_function(cut),
        "brightness": brightness,
        "noise": noise and noise._asdict(),
    }
    return Selection(counts, Origin(seed, model.absorbers, model), inputs)


class _ByLabel(dict[str, np.ndarray]):
    def __missing__(self, label: str) -> np.ndarray:
        raise KeyError(_checks.unknown("band", label, self))


def _apply(cut: Cut, labels: tuple[str, ...], values: np.ndarray) -> tuple[int, bool]:
    """Return how many sources pass, and whether the cut's arithmetic made a NaN."""
    faults: list[str] = []
    with np.errstate(invalid="call", call=lambda kind, _: faults.append(kind)):
        passed = np.asarray(cut(_ByLabel(zip(labels, values, strict=True))))
    if passed.dtype != bool or passed.shape != values.shape[1:]:
        raise TypeError(
            f"cut must return True or False for each of {values.shape[1]:,} sources, "
            f"but returned {passed.dtype} of shape {passed.shape}. Write it as, say, "
            "(m['U'] - m['G'] > 1) & (m['G'] - m['R'] < 1.2)."
        )
    return int(passed.sum()), bool(faults)


def _brightness(
    bare: Photometry, magnitude: Any, band: Band | None
) -> tuple[np.ndarray, dict[str, Any] | None]:
    """Return what to add to all magnitudes at each redshift, and a record of why."""
    if magnitude is None and band is None:
        return np.zeros(len(bare)), None
    if magnitude is None or band is None:
        raise TypeError("Give magnitude and band together, or neither.")
    wanted = _checks.magnitudes(magnitude, bare.system, "magnitude")
    wanted = one_or_each(wanted, len(bare), "magnitude", "redshift")
    label = bare.bands[bare._position(band)]
    shifts = wanted - bare.magnitude(band).value
    if not (lit := np.isfinite(shifts)).all():
        raise ValueError(
            f"The source has no flux in {label!r} at z = {bare.z[~lit][0]:g}, so its "
            "magnitude cannot be set there. Choose a redder band."
        )
    return shifts, {"band": label, "magnitude": wanted.tolist()}


def _noise(
    bare: Photometry, depths: Any, depth_sigma: float | None, limit_sigma: float | None
) -> Noise | None:
    if depths is None:
        if depth_sigma is not None or limit_sigma is not None:
            raise TypeError(
                "depth_sigma and limit_sigma apply only with depths, without which "
                "there is no noise. Give depths, or leave them out."
            )
        return None
    depth_sigma = 5 if depth_sigma is None else depth_sigma
    limit_sigma = 1 if limit_sigma is None else limit_sigma
    depth_sigma = _checks.parameter(depth_sigma, "depth_sigma", above=0)
    limit_sigma = _checks.parameter(limit_sigma, "limit_sigma", least=0)
    if not isinstance(depths, Mapping):
        raise TypeError(
            f"depths must map each band's label to a magnitude, not {depths!r:.60}."
        )
    for label in depths.keys() - set(bare.bands):
        raise ValueError(_checks.unknown("band", label, bare.bands))
    checked = {}
    for label in bare.bands:
        if label not in depths:
            raise ValueError(f"depths lacks the band {label!r}. Give one for each.")
        name = f"The depth of {label!r}"
        depth = _checks.magnitudes(depths[label], bare.system, name)
        checked[label] = _checks.parameter(depth, name)
    return Noise(checked, depth_sigma, limit_sigma)
