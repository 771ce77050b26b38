"""Random numbers that depend on the seed and a realization's index alone.

The stream is part of the store's format, so it is spelt out here: NumPy may change its own.
It is SplitMix64 (Steele, Lea and Flood, 2014), whose n-th number needs none of the earlier ones.
"""

from collections.abc import Callable

import numpy as np

from ensemble._util.compiled import compiled
from ensemble.core.blocks import Array

PLACEMENTS, GAPS, POTENTIAL = range(3)  # what a stream is for
PURPOSES = 3


@compiled
def number(key: np.uint64, position: int) -> np.uint64:
    z = np.uint64(key) + np.uint64(position + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@compiled
def uniform(key: np.uint64, position: int) -> float:
    """In [0, 1)."""
    return float(np.int64(number(key, position) >> np.uint64(11))) * 2.0**-53


@compiled
def key_of(seed: int, index: int, purpose: int) -> np.uint64:
    return number(number(number(np.uint64(seed), 0), index), purpose)


@compiled
def _centred(seed: int, index: int, purpose: int, start: int, count: int, width: float) -> Array:
    key = key_of(seed, index, purpose)
    values = np.empty(count)
    for i in range(count):
        values[i] = width * (uniform(key, start + i) - 0.5)
    return values


def potential(seed: int, index: int, arm: int, width: float) -> Callable[[int], Array]:
    """n -> the next n on-site energies along the wire, uniform in ±width / 2."""
    position = 0

    def following(count: int) -> Array:
        nonlocal position
        position += count
        return _centred(seed, index, arm * PURPOSES + POTENTIAL, position - count, count, width)

    return following
