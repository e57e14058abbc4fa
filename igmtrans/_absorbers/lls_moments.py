"""The exact mean and covariance of the transmission behind Lyman continua.

The mean is exp(-τ_eff), where τ_eff is the integral over redshift of dN/dz times the
mean fraction K that one absorber removes. K depends only on ln(wavelength) - ln(1 + z),
so τ_eff is a convolution, and one FFT gives it at every wavelength.

For absorbers that are a Poisson process, the transmissions at two wavelengths have

    <T1 T2> = <T1> <T2> exp(E),  E = ∫ (dN/dz) <(1 - e^-τ1)(1 - e^-τ2)> dz,

where the inner mean is over one absorber's optical depths τ1 and τ2.
"""

from functools import lru_cache

import numpy as np

from .._numerics import blocks, cubic
from .poisson import Function

# The steps in ln(wavelength) of the convolution, and of the table of K behind it.
_STEP, _KERNEL_STEP = 2.0**-11, 2.0**-7
# The covariance's intervals of ln(wavelength). The variance starts from zero at the
# source's limit, so they start narrow there, and widen by a fixed ratio.
_NARROWEST, _GROWTH, _WIDEST = 2.0**-13, 0.125, 2.0**-6
# The step, in the logarithm of the distance from the limit, on which they are laid out.
_TABLE_STEP = 2.0**-6
# E grows by up to one for each absorber, so an interval holds the edges of at most
# this many, until so many lie in front that no light is left to scatter.
_MOST_EDGES, _DARK_COUNT = 0.125, 40.0
# The step in ln(depth) on which absorbers are sorted, and the depths that count as
# transparent and as opaque.
_DEPTH_STEP, _TRANSPARENT, _OPAQUE = 1 / 16, 1e-6, 40.0
# E never exceeds the effective depth, so beyond this the mean flux underflows.
_LARGEST_EXPONENT = 300.0


def absorbed_fraction(
    strength: np.ndarray, depths: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return K, the mean fraction of light removed, for each of a 1-D `strength`.

    An absorber's optical depth is `strength` times one of `depths`: for example a
    cross-section times a column density. `weights` average over the `depths`.
    """
    result = np.empty(strength.size)
    for rows in blocks(strength.size, 2**16 / depths.size):
        terms = np.expm1(np.multiply.outer(-strength[rows], depths))
        result[rows] = -(terms * weights).sum(axis=1)
    return result


def _counts_per_step(count: Function, z: float, step: float) -> np.ndarray:
    """Return the mean count in each `step` of ln(1 + z), from the source to z = 0."""
    top = np.log1p(z)
    edges = np.expm1(top - step * np.arange(top // step + 2))
    return -np.diff(count(np.clip(edges, 0, z)))


def _convolve(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the full convolution of two 1-D arrays, by FFT."""
    size = a.size + b.size - 1
    unit = 2 ** max(size.bit_length() - 3, 0)
    padded = next(k * unit for k in (4, 5, 6, 8) if k * unit >= size)
    return np.fft.irfft(np.fft.rfft(a, padded) * np.fft.rfft(b, padded), padded)[:size]


@lru_cache(maxsize=32)
def _continuum_kernel(law: bytes, span: int, power: float) -> tuple[float, np.ndarray]:
    """Return K at an absorber's edge, and K less that in each step to the blue.

    `law` holds the depths and weights of the quadrature, as bytes that can be a key.
    `span` is how far the steps go, in ln(wavelength).
    """
    depths, weights = np.frombuffer(law).reshape(2, -1)
    below = np.arange(0, span + 3 * _KERNEL_STEP, _KERNEL_STEP)
    coarse = absorbed_fraction(np.exp(-power * below), depths, weights)
    middles = np.arange(_STEP / 2, span, _STEP)
    return coarse[0], cubic(coarse - coarse[0], middles / _KERNEL_STEP)


def continuum_depth(
    x: np.ndarray,
    z: float,
    count: Function,
    depths: np.ndarray,
    weights: np.ndarray,
    power: float,
) -> np.ndarray:
    """Return the effective optical depth of absorbers' Lyman continua.

    Parameters
    ----------
    x : ndarray
        Ascending wavelengths, in units of the Lyman limit.
    z : float
        The source's redshift.
    count : callable
        The mean number of absorbers below a redshift.
    depths, weights : ndarray
        A quadrature rule for the distribution of Lyman-limit depths.
    power : float
        The power of the wavelength in an absorber's optical depth.
    """
    tau = np.zeros(x.size)
    x = x[: np.searchsorted(x, 1 + z)]
    if not x.size:
        return tau
    position = np.log((1 + z) / x) / _STEP
    size = int(position[0]) + 4
    at_edge, kernel = _continuum_kernel(
        np.array([depths, weights]).tobytes(), 4 * int(size * _STEP / 4 + 1), power
    )
    # The jump of K at the edge is integrated exactly; what is left is smooth.
    per_step = _counts_per_step(count, z, _STEP)[:size]
    smooth = np.append(0, _convolve(per_step, kernel[:size])[:size])
    counts = count(np.append(np.clip(x - 1, 0, z), z))
    tau[: x.size] = at_edge * (counts[-1] - counts[:-1]) + cubic(smooth, position)
    return np.maximum(tau, 0)


def continuum_covariance(
    count: Function,
    quadrature: tuple[np.ndarray, np.ndarray],
    limit: float,
    z: float,
    blue: float,
    power: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return n + 1 ascending edges in Å, and the (n, n) covariance of T / <T>.

    The edges run from `blue`, or just below, to the observed Lyman `limit` of the
    source at `z`, both in Å. `count` gives the mean count below a redshift, and
    `quadrature` holds Lyman-limit depths and their weights. An absorber's optical
    depth goes as the wavelength to this `power`.
    """
    if blue >= limit:
        return np.array([blue]), np.zeros((0, 0))

    def in_front(log_x: np.ndarray) -> np.ndarray:
        """Count the absorbers with edges below x, the wavelength over `limit`."""
        return count(np.clip((1 + z) * np.exp(log_x) - 1, 0, z))

    # A fine table of the count between each wavelength and the source's limit.
    span = np.log(limit / blue)
    steps = np.arange(np.log1p((span + _WIDEST) / _NARROWEST) / _TABLE_STEP + 1)
    below = _NARROWEST * np.expm1(steps * _TABLE_STEP)
    counts = in_front(-below)
    log_edges = -_interval_edges(below, counts[0] - counts, span)[::-1]
    log_x = (log_edges[:-1] + log_edges[1:]) / 2

    # An absorber adds the depth c x^power below its edge. Sort those between each
    # interval's middle and the next by c, and sum the ones that reach each interval.
    bounds = np.append(log_x, 0)
    log_c, fractions = _strengths(*quadrature, power * (bounds[:-1] + bounds[1:]) / 2)
    between = np.maximum(np.diff(in_front(bounds)), 0)[:, None] * fractions
    reaching = np.cumsum(between[::-1], axis=0)[::-1]
    removed = -np.expm1(-np.outer(np.exp(power * log_x), np.exp(log_c)))
    # The absorbers common to two intervals are those that reach the redder one.
    exponent = np.triu(removed @ (removed * reaching).T)
    exponent += np.triu(exponent, 1).T

    dark = exponent.diagonal() > _LARGEST_EXPONENT
    exponent[dark] = exponent[:, dark] = 0
    return limit * np.exp(log_edges), np.expm1(exponent)


def _interval_edges(below: np.ndarray, counts: np.ndarray, span: float) -> np.ndarray:
    """Return edges in ln(limit / wavelength), from 0 to `span` or just beyond.

    `counts` is the mean count of absorbers' edges up to each distance `below`.
    """
    # Each rule asks for a number of intervals per unit length, and the strictest wins.
    near = np.diff(np.log1p(below * (_GROWTH / _NARROWEST))) / _GROWTH
    crowded = np.diff(np.minimum(counts, _DARK_COUNT)) / _MOST_EDGES
    needed = np.maximum(np.maximum(near, crowded), np.diff(below) / _WIDEST)
    intervals = np.append(0, np.cumsum(needed))
    edges = np.interp(np.arange(int(intervals[-1]) + 2), intervals, below)
    return edges[: np.searchsorted(edges, span, "right") + 1]


def _strengths(
    depths: np.ndarray, weights: np.ndarray, log_edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes in ln c, and the fraction of absorbers at each.

    The fractions have a row for each of `log_edges`, which is ln x^power at an edge.
    """
    highest = np.log(_OPAQUE) - log_edges[0] + _DEPTH_STEP
    log_depths = np.minimum(np.log(np.maximum(depths, _TRANSPARENT)), highest)
    log_c = np.arange(log_depths.min(), highest + 2 * _DEPTH_STEP, _DEPTH_STEP)

    # Sharing each weight between two nodes keeps the mean of ln(depth).
    node, past = np.divmod((log_depths - log_c[0]) / _DEPTH_STEP, 1)
    pairs = np.append(node, node + 1).astype(int)
    shared = np.append(weights * (1 - past), weights * past)
    running = np.cumsum(np.bincount(pairs, shared, log_c.size + 1))[: log_c.size]

    # Since c = depth / edge^power, an edge only shifts that distribution.
    weaker = np.interp(
        log_c + log_edges[:, None],
        np.append(log_c[0] - _DEPTH_STEP, log_c),
        np.append(0, running / weights.sum()),
    )
    weaker[:, -1] = 1
    return log_c, np.maximum(np.diff(weaker, axis=1, prepend=0), 0)
