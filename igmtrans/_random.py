"""Random numbers that are a function of (seed, sightline, position) alone.

A generator with a state would tie a sightline to those drawn before it. Here each
number is the SplitMix64 hash (Steele, Lea & Flood 2014) of a counter, so any sightline
can be drawn on any worker, in any order. Seeds in saved files rely on every constant
in this module.
"""

import secrets
from typing import Any

import numpy as np

# What users may give as ``rng``.
Seed = (
    int | np.random.Generator | np.random.BitGenerator | np.random.SeedSequence | None
)

_GOLDEN = 0x9E3779B97F4A7C15
_LITERAL = 2**128


def resolve_seed(rng: Any) -> int:
    """Return an integer that, given as ``rng``, draws what `rng` draws now."""
    if rng is None:
        return secrets.randbits(63)
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            "rng must be None, an integer that is not negative, or a "
            f"numpy.random.Generator, not {rng!r:.60}."
        ) from None
    if isinstance(rng, int | np.integer):
        return int(rng)
    return _LITERAL + _draw_key(generator.bit_generator)


def _draw_key(source: np.random.BitGenerator) -> int:
    """Return 128 bits, from the only stream that NumPy promises never to change."""
    # Unlike random_raw, this has one width for every kind, and takes a half-used word.
    interface = source.ctypes
    with source.lock:
        words = [interface.next_uint32(interface.state) for _ in range(4)]
    return sum(word << (32 * place) for place, word in enumerate(words))


def streams(seed: int, indices: range | np.ndarray) -> np.ndarray:
    """Return the first counter of each of the sightlines `indices` of a seed."""
    key = seed - _LITERAL
    if not 0 <= key < _LITERAL:
        key = _draw_key(np.random.PCG64(seed))
    high, low = divmod(key, 2**64)
    state = as_array(indices).astype(np.uint64)
    state *= np.uint64(_GOLDEN)
    state += np.uint64(low)
    return _mix(_mix(state) ^ np.uint64(high))


def as_array(indices: range | np.ndarray) -> np.ndarray:
    """Return `indices` as an array, without iterating over a range."""
    if isinstance(indices, range):
        return np.arange(indices.start, indices.stop, indices.step)
    return indices


def substream(counters: np.ndarray, number: int) -> np.ndarray:
    """Return independent counters for the component `number` of a population."""
    return _mix(counters ^ stride(number + 1))


def stride(steps: int) -> np.uint64:
    """Return what to add to a counter to move it on by `steps` numbers."""
    return np.uint64(steps * _GOLDEN % 2**64)


def uniform(counters: np.ndarray, ahead: int = 0) -> np.ndarray:
    """Return the number in (0, 1) that lies `ahead` of each counter."""
    bits = _mix(counters + stride(ahead))
    # The top 52 bits become the mantissa of a float from 1 to 2.
    bits >>= np.uint64(12)
    bits |= np.uint64(0x3FF << 52)
    values = bits.view(float)
    values -= 1 - 2.0**-53
    return values


def random_bytes(counters: np.ndarray, count: int) -> np.ndarray:
    """Return the `count` numbers from each counter on, by number, counter and byte."""
    bits = _mix(np.arange(count, dtype=np.uint64)[:, None] * stride(1) + counters)
    return bits.astype("<u8", copy=False).view(np.uint8).reshape(*bits.shape, 8)


def _mix(bits: np.ndarray) -> np.ndarray:
    """Hash `bits` in place."""
    bits ^= bits >> np.uint64(30)
    bits *= np.uint64(0xBF58476D1CE4E5B9)
    bits ^= bits >> np.uint64(27)
    bits *= np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return bits
