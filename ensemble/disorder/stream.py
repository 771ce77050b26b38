"""Random numbers that depend on the seed and a realization's index alone.

The stream is part of the store's format, so it is spelt out here: NumPy may change its own.
It is SplitMix64 (Steele, Lea and Flood, 2014), whose n-th number needs none of the earlier ones.
"""

import numpy as np
from scipy.special import ndtri

from ensemble._util.compiled import compiled
from ensemble.core.blocks import Array

PLACEMENTS, GAPS, POTENTIAL = range(3)  # what a stream is for
PURPOSES = 3  # for each arm
_TERMS = 2**32  # where the purposes of disorder terms begin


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
def _scaled(key: np.uint64, first: int, count: int, scale: float, offset: float) -> Array:
    values = np.empty(count)
    for i in range(count):
        values[i] = scale * (uniform(key, first + i) + offset)
    return values


def term_purpose(term: int | None, arm: int) -> int:
    """For an entry of [[disorder.terms]], counted from 0. None is the key `anderson`."""
    return arm * PURPOSES + POTENTIAL if term is None else _TERMS + 256 * term + arm


class Stream:
    """The numbers for one purpose, in one realization."""

    def __init__(self, seed: int, index: int, purpose: int) -> None:
        self._key = np.uint64(key_of(seed, index, purpose))

    def uniform(self, first: int, count: int, scale: float = 1.0, offset: float = 0.0) -> Array:
        """scale × (u + offset), for the numbers u in [0, 1) from the `first` on."""
        return _scaled(self._key, int(first), int(count), float(scale), float(offset))

    def normal(self, first: int, count: int) -> Array:
        """The standard normal quantiles of those numbers."""
        return np.asarray(ndtri(np.maximum(self.uniform(first, count), 2.0**-54)))

    def generator(self) -> np.random.Generator:
        """NumPy's own, for users. Its numbers may change with NumPy's release."""
        return np.random.Generator(np.random.PCG64(int(self._key)))
