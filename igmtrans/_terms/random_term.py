"""The base class of terms that differ between sightlines, and their exact mean."""

from __future__ import annotations

import zlib
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._errors import warn
from .._layers.base import Layer, Transmission
from .._layers.factor import Factor
from .._layers.intervals import parabola_weights
from .._layers.mean_factor import MeanFactor
from .._numerics import Curve, blocks
from .._random import stride, substream, uniform
from .._snapshot import overrides
from .._values import register
from .factors import Parameters, RandomTermFactor

# The streams of random terms start here, far above those of any population.
_FIRST_STREAM = 2**32
# Optical depths that are evaluated at once, so that they stay in the cache.
_BLOCK = 2**15

# The mean is an average over the first of these numbers of Sobol points whose error in
# the transmission is small enough.
_POINTS, _SAMPLING_ERROR = (2**11, 2**14, 2**17), 7e-4
# It is interpolated between nodes, which start this far apart in ln(wavelength). An
# interval is halved while its middle is off by the tolerance, down to the narrowest.
_WIDEST, _TOLERANCE, _NARROWEST = 2.0**-4, 4e-4, 1e-10
# A few sightlines are searched for features, with this step in ln(wavelength).
_SEARCHED, _SEARCH_STEP, _FEATURE = 7, 2.0**-12, 1e-3
# A catalogue's means are found at this step in ln(1 + z), about 600 km/s. Their
# sampling and interpolation make them scatter by the second number.
_NODE_STEP, _NOISE = 2.0**-9, 1e-3


@register
class RandomTerm(Layer):
    """Base class of optical depths that differ from one sightline to the next.

    A subclass writes `draw` and `evaluate`. Give an instance to any model in ``extra``.
    The model's own absorbers are drawn as before, and `Sightlines.parameters` holds
    what the term drew.

    Attributes
    ----------
    n_uniform : int
        How many uniform random numbers `draw` needs for each sightline; by default 1.
    gas_included : set of str
        The gas that the term stands for, as for `MeanTerm`.

    Notes
    -----
    A term's random numbers depend on the seed, the sightline and the name of its class.
    So changing its arguments, or adding a term of another class, leaves them the same.

    The mean transmission is the mean of ``exp(-tau)`` over up to 131,072 Sobol points.
    It needs no seed, and is good to about 0.002.

    Averages over pixels and bands find a jump wherever it lies on each sightline. A
    line narrower than about 70 km/s may be missed, unless `breaks` lists it.

    Examples
    --------
    >>> import astropy.units as u
    >>> import numpy as np
    >>> import igmtrans as igm
    >>> class GreyScreen(igm.RandomTerm):
    ...     def draw(self, uniform, z):
    ...         return {"tau": -np.log(uniform[:, 0])}
    ...
    ...     def evaluate(self, wave, z, tau):
    ...         return np.where(wave < 1216 * (1 + z), tau, 0)
    >>> model = igm.IGMTransmission(None, forest=None, diffuse=None, extra=GreyScreen())
    >>> model.sample(3, 1000, rng=1).parameters["tau"].shape
    (1000,)
    >>> model.mean_transmission([4000, 5000] * u.AA, z=3).round(3)
    <Quantity [0.5, 1. ]>
    """

    n_uniform = 1
    gas_included: frozenset[str] = frozenset()

    @abstractmethod
    def draw(self, uniform: np.ndarray, z: np.ndarray) -> Mapping[str, ArrayLike]:
        """Return the parameters of each sightline, made from uniform random numbers.

        It must use no other source of randomness, and treat each row on its own.

        Parameters
        ----------
        uniform : ndarray
            Numbers between 0 and 1, of shape ``(n, n_uniform)`` for n sightlines.
        z : ndarray
            The redshifts of their sources, of shape ``(n,)``.

        Returns
        -------
        dict
            Plain, finite numbers by name, each of shape ``(n,)`` or ``(n, k)``.
        """

    @abstractmethod
    def evaluate(
        self, wave: np.ndarray, z: np.ndarray, **parameters: np.ndarray
    ) -> ArrayLike:
        """Return the optical depth of each sightline at each wavelength.

        Every argument has two axes, and the first runs over sightlines, so that plain
        NumPy arithmetic gives the right shape. The first axis of `wave` or `z` has the
        length 1 if the sightlines share it.

        Parameters
        ----------
        wave : ndarray
            Observed wavelengths in Å, as plain numbers, of shape ``(n, m)``.
        z : ndarray
            The redshifts of the sources, of shape ``(n, 1)``.
        **parameters : ndarray
            What `draw` returned, each of shape ``(n, 1)`` or ``(n, k)``.

        Returns
        -------
        ndarray
            Optical depths of 0 or more, of shape ``(n, m)``.
        """

    def breaks(self, z: float) -> ArrayLike:
        """Return the wavelengths of jumps and narrow lines (optional).

        List those that lie at the same wavelength on every sightline.

        Parameters
        ----------
        z : float
            The source's redshift.

        Returns
        -------
        ndarray
            Observed wavelengths in Å, in any order.
        """
        return np.empty(0)

    def out_of_range(self, z: np.ndarray) -> str | None:
        """Return a warning if the term does not hold for some sources (optional).

        Parameters
        ----------
        z : ndarray
            The redshifts of the sources, in one dimension.

        Returns
        -------
        str or None
            The text of an `IGMWarning`, or None if all is well.
        """
        return None

    def _breaks(self, z: float) -> np.ndarray:
        return np.asarray(self.breaks(z), float).ravel()

    def _mean_depth(self, wave: np.ndarray, z: float) -> np.ndarray:
        return RandomTermMean(self, z, np.ones_like).depth(wave)

    def _quick_mean(self, others: Transmission) -> Layer:
        return AveragedTerm(self, others, anywhere=True)

    def _factor(self, label: str) -> Factor:
        return RandomTermFactor(self, label)

    def _warn_if_invalid(self, z: np.ndarray) -> None:
        if text := self.out_of_range(z.ravel()):
            warn(text)
        if z.size and overrides(self, "evaluate"):
            self._check_evaluate(np.linspace(z.min(), z.max(), _SEARCHED))

    def _check_evaluate(self, z: np.ndarray) -> None:
        """Refuse an `evaluate` whose values depend on more than their own arguments."""
        z = z * (1 - 1e-3 * np.arange(z.size))  # they must differ to show z[0]
        # Steps of 0.05% pass the usual edges, at Ly-alpha and the Lyman limit.
        near = np.outer([912, 1216], 1 + 5e-4 * np.arange(-16, 16))
        wave = np.outer(1 + z, np.union1d(np.geomspace(200, 4000, 192), near))
        halves = np.s_[:128, 128:]
        try:
            numbers = uniform(np.arange(z.size * self._n_uniform, dtype=np.uint64))
            drawn = self._checked_draw(numbers.reshape(z.size, -1), z)
            together = next(self._depths(wave, z, drawn))[1][-1]
            last = {key: values[-1:] for key, values in drawn.items()}
            alone = [next(self._depths(wave[-1, x], z[-1], last))[1] for x in halves]
        except Exception:  # the user's own request will show it, if it matters there
            return
        if not (same := np.isclose(np.hstack(alone)[0], together, 1e-6, 1e-9)).all():
            raise ValueError(
                f"{type(self).__name__}.evaluate gave two optical depths for one "
                f"sightline at {wave[-1, same.argmin()]:g} Å. Make each from its own "
                "wavelength and its own row of z and of the parameters, with no z[0], "
                "wave.max() or np.random."
            )

    def _checked_draw(self, numbers: np.ndarray, z: np.ndarray) -> Parameters:
        """Return what `draw` does, or refuse it. `z` is one redshift or one a row."""
        z = np.broadcast_to(z, len(numbers))
        found = self._parameters_of(numbers, z)
        if len(numbers):
            # This catches np.random, and statistics that are taken across sightlines.
            for key, last in self._parameters_of(numbers[-1:], z[-1:]).items():
                if not np.allclose(last, found[key][-1:], rtol=1e-6, atol=0):
                    raise ValueError(
                        f"{type(self).__name__}.draw gave two values of {key!r} for "
                        "one sightline. Make each row from the same row of uniform "
                        "and z alone, with no other random numbers."
                    )
        return found

    def _parameters_of(self, numbers: np.ndarray, z: np.ndarray) -> Parameters:
        """Return what `draw` does, as finite float arrays with a row a sightline."""
        name = f"{type(self).__name__}.draw"
        try:
            given = self.draw(numbers.copy(), z.copy())
        except (IndexError, ValueError) as error:
            error.add_note(
                f"{name} was given uniform numbers of the shape {numbers.shape}. For "
                "more columns, set n_uniform on the class."
            )
            raise
        if not (isinstance(given, Mapping) and given):
            raise TypeError(f"{name} must return a dict of arrays, not {given!r:.60}.")
        found = {}
        for key, values in given.items():
            if not (isinstance(key, str) and key.isidentifier()) or key in (
                "wave",
                "z",
            ):
                raise ValueError(
                    f"{name} returned the name {key!r}. Each must be a Python name "
                    "other than wave and z, since evaluate takes it as an argument."
                )
            found[key] = values = _checks.numbers(values, f"{key!r} from {name}")
            if values.ndim not in (1, 2) or len(values) != len(numbers):
                raise ValueError(
                    f"{name} must give {key!r} a row for each of {len(numbers)} "
                    f"sightlines, but gave it the shape {values.shape}."
                )
            rule = f"{key!r} from {name} must be finite"
            _checks.require(np.isfinite(values), values, rule)
        return found

    def _depths(
        self, wave: np.ndarray, z: np.ndarray, parameters: Parameters
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield some sightlines' rows, and their optical depths by row and wavelength.

        `wave` is in Å, of shape (m,) or (n, m), and `z` has the shape () or (n,).
        """
        wave, z = np.atleast_2d(wave), np.reshape(z, (-1, 1))
        n, m = len(next(iter(parameters.values()))), wave.shape[1]
        # A term may do the work that sightlines share once in each call.
        for rows in blocks(n if m else 0, max(_BLOCK / max(m, 1), 64)):
            size = rows.stop - rows.start
            own = {k: v[rows].reshape(size, -1).copy() for k, v in parameters.items()}
            at = (np.array(x[rows] if len(x) > 1 else x) for x in (wave, z))
            yield rows, self._checked_depth(self.evaluate(*at, **own), (size, m))

    def _checked_depth(self, given: ArrayLike, shape: tuple[int, int]) -> np.ndarray:
        """Return what `evaluate` gave, if it is optical depths of that `shape`."""
        name = f"{type(self).__name__}.evaluate"
        tau = _checks.numbers(given, f"The optical depth from {name}")
        if tau.shape != shape:
            raise ValueError(
                f"{name} must return a row for each of {shape[0]} sightlines and a "
                f"column for each of {shape[1]} wavelengths, but returned the shape "
                f"{tau.shape}."
            )
        if not tau.min() >= 0:
            raise ValueError(
                f"{name} gives the optical depth {tau.min():g}; it must be 0 or more."
            )
        return tau

    @property
    def _n_uniform(self) -> int:
        """The checked `n_uniform`."""
        return _checks.count(self.n_uniform, f"{type(self).__name__}.n_uniform")


def labelled(terms: Sequence[RandomTerm]) -> dict[str, RandomTerm]:
    """Return terms by the name of their class; a second of one class ends in ``_2``."""
    found, seen = {}, Counter[str]()
    for term in terms:
        seen[name := type(term).__name__] += 1
        found[name if seen[name] == 1 else f"{name}_{seen[name]}"] = term
    return found


def draw_parameters(
    terms: Sequence[RandomTerm], counters: np.ndarray, z: np.ndarray
) -> Parameters:
    """Return what the terms draw on each sightline, under the keys ``label.name``.

    `counters` start the sightlines' random numbers, and `z` has the shape () or (n,).
    """
    found = {}
    for label, term in labelled(terms).items():
        own = substream(counters, _FIRST_STREAM + zlib.crc32(label.encode()))
        steps = np.arange(term._n_uniform, dtype=np.uint64) * stride(1)
        for name, values in term._checked_draw(
            uniform(own[:, None] + steps), z
        ).items():
            found[f"{label}.{name}"] = values
    return found


class AveragedTerm(Layer):
    """A random term's mean, which keeps its work for the last few redshifts.

    `others` is the model's other gas, and `anywhere` is as for `MeanFactor`.
    """

    def __init__(self, term: RandomTerm, others: Transmission, anywhere: bool) -> None:
        self._term, self._others, self._anywhere = term, others, anywhere

    @cached_property
    def _means(self) -> Callable[[float], RandomTermMean]:
        term, others = self._term, self._others
        return lru_cache(4)(lambda z: RandomTermMean(term, z, partial(_at, others, z)))

    def _mean_depth(self, wave: np.ndarray, z: float) -> np.ndarray:
        return self._means(z).depth(wave)

    def _breaks(self, z: float) -> np.ndarray:
        return self._term._breaks(z)

    def _mean_factor(self, blue: float, red: float) -> Factor:
        ends = np.array([0.9 * blue, 1.1 * red])

        @lru_cache(256)
        def at_node(node: int) -> Curve:
            return self._means(np.expm1(node * _NODE_STEP)).curve(ends, is_range=True)

        def depth(wave: np.ndarray, z: float) -> np.ndarray:
            """Return the depth from the nodes, where it is smooth at an observed λ."""
            position = np.log1p(z) / _NODE_STEP
            if abs(position - (middle := round(position))) < 1e-6:
                return -np.log(at_node(middle).at(wave))
            start, middle = max(middle - 2, 0), max(middle, 1)
            table = np.array([at_node(start + i).at(wave) for i in range(5)])
            weights = parabola_weights(np.array([position - middle]))[0]
            tau = -np.log(np.clip(weights @ table[middle - start - 1 :][:3], 1e-300, 1))
            error = abs(np.diff(table, 3, axis=0)).max(axis=0) / 4
            if (rough := np.flatnonzero(error > _NOISE)).size:
                rough = rough[error[rough] * self._others(wave[rough], z) > _NOISE]
            if rough.size:
                tau[rough] = self._mean_depth(wave[rough], z)
            return tau

        # Where the mean is not smooth at a rest wavelength, `depth` has a second try.
        return MeanFactor(depth, self._breaks, self._anywhere, _NODE_STEP, _NOISE)


def _at(transmission: Transmission, z: float, wave: np.ndarray) -> np.ndarray:
    return transmission(wave, z)


class RandomTermMean:
    """The mean of exp(-tau) over a term's sightlines, for one source.

    It is a quasi-Monte Carlo integral over the uniform numbers. That is costly, so it
    is taken at nodes and interpolated. The nodes are fixed by the model and the
    redshift alone, so the mean at one wavelength does not depend on which others are
    asked for.

    `rest` gives the mean transmission of the model's other gas at ascending wavelengths
    in Å. Where that is low, fewer points reach the same error in the product.
    """

    def __init__(
        self, term: RandomTerm, z: float, rest: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self._term, self._z, self._rest = term, np.array(z), rest
        self._samples: dict[int, Parameters] = {}
        # The mean and its error at the nodes that have been found, by wavelength.
        self._known: dict[float, tuple[float, float]] = {}

    def _sample(self, n: int) -> Parameters:
        """Return the term's parameters at `n` Sobol points."""
        if n not in self._samples:
            points = _sobol_points(n, self._term._n_uniform)
            self._samples[n] = self._term._checked_draw(points, self._z)
        return self._samples[n]

    def depth(self, wave: np.ndarray) -> np.ndarray:
        """Return the effective optical depth at ascending wavelengths in Å."""
        sample = self._sample(_POINTS[0])
        if not any(np.ptp(values, axis=0).any() for values in sample.values()):
            first = {key: values[:1] for key, values in sample.items()}
            return next(self._term._depths(wave, self._z, first))[1][0]
        curve = self.curve(wave)
        return np.abs(np.log(np.interp(wave, curve.wave, curve.values)))

    def curve(self, wave: np.ndarray, is_range: bool = False) -> Curve:
        """Return the mean transmission at nodes that resolve it at `wave`, in Å.

        With `is_range`, they resolve it everywhere between the first and the last.
        """
        nodes = self._first_nodes(wave)
        above = np.searchsorted(nodes, wave, "right")
        above = np.arange(above[0], above[-1] + 1) if is_range else np.unique(above)
        low, high = nodes[above - 1], nodes[above]
        nodes = np.union1d(low, high)
        mean = self._at(nodes)[0]
        while low.size:
            middle = (low + high) / 2
            found, error = self._at(middle)
            curvature = np.abs(found - np.interp(middle, nodes, mean))
            curved = curvature > np.maximum(_TOLERANCE, error)
            curved &= high - low > _NARROWEST * high
            places = np.searchsorted(nodes, middle)
            nodes, mean = (
                np.insert(nodes, places, middle),
                np.insert(mean, places, found),
            )
            low = np.append(low[curved], middle[curved])
            high = np.append(middle[curved], high[curved])
            wanted = np.searchsorted(wave, low, "right") < np.searchsorted(wave, high)
            low, high = np.sort([low[wanted | is_range], high[wanted | is_range]])
        return Curve("mean", nodes, mean)

    def _first_nodes(self, wave: np.ndarray) -> np.ndarray:
        """Return nodes in Å around `wave`: even ones, breaks, and shared features."""
        sample = self._sample(_POINTS[0])
        few = {key: values[1 : 1 + _SEARCHED] for key, values in sample.items()}
        z, steps = float(self._z), round(_WIDEST / _SEARCH_STEP)
        first, last = np.log(wave[[0, -1]] / (1 + z)) // _WIDEST + [-1, 2]
        grid = (1 + z) * np.exp(
            _SEARCH_STEP * np.arange(steps * first, steps * last + 1)
        )
        curves = np.exp(-next(self._term._depths(grid, self._z, few))[1])
        is_node = np.arange(grid.size) % steps == 0
        for step in (1, 4, 16, 64):
            # A feature that moves between sightlines is smeared out in the mean.
            bends = np.abs(np.diff(curves[:, ::step], 2)) > _FEATURE
            is_node[step:-step:step] |= bends.mean(axis=0) > 0.5
        return np.union1d(grid[is_node], self._term.breaks(z))

    def _at(self, wave: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean transmission at each wavelength, and its sampling error."""
        new = [x for x in wave.tolist() if x not in self._known]
        found = zip(*self._integrated(np.array(new)), strict=True)
        self._known.update(zip(new, found, strict=True))
        mean, error = np.reshape([self._known[x] for x in wave.tolist()], (-1, 2)).T
        return mean, error

    def _integrated(self, wave: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what `_at` does, by summing over the Sobol points."""
        mean, error = np.empty(wave.size), np.empty(wave.size)
        rough = np.arange(wave.size)
        for n in _POINTS:
            if not rough.size:
                break
            # Each eighth of the points is spread evenly too, and shows the error.
            sums = np.zeros((8, rough.size))
            for rows, tau in self._term._depths(wave[rough], self._z, self._sample(n)):
                eighth = np.arange(rows.start, rows.stop) * 8 // n
                starts = np.flatnonzero(np.diff(eighth, prepend=-1))
                # Exponentials that underflow are slow.
                values = np.exp(-np.minimum(tau, 690))
                sums[eighth[starts]] += np.add.reduceat(values, starts)
            mean[rough] = sums.sum(axis=0) / n
            error[rough] = sums.std(axis=0) * np.sqrt(8) / n
            if (rough := rough[error[rough] > _SAMPLING_ERROR]).size:
                rough = rough[error[rough] * self._rest(wave[rough]) > _SAMPLING_ERROR]
        return mean, error


@lru_cache(maxsize=6)
def _sobol_points(n: int, dimensions: int) -> np.ndarray:
    """Return evenly spread points in the unit cube, of shape (n, dimensions)."""
    from scipy.stats import qmc  # slow to import

    return qmc.Sobol(dimensions, scramble=False).random(n) + 0.5 / n
