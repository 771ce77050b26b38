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
_PARTNERS = 2**20  # positions for each later site of a pair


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


@compiled
def _at(starts: Array, keys: Array, positions: Array) -> Array:
    values = np.empty(len(positions))
    for i, position in enumerate(positions):
        values[i] = uniform(keys[np.searchsorted(starts, position, side="right")], position)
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

    def at(self, positions: Array) -> Array:
        return _at(np.zeros(0, np.int64), np.array([self._key]), positions)

    def of_pairs(self, earlier: Array, later: Array) -> Array:
        """A number in [0, 1) for each pair of sites."""
        return self.at(later * _PARTNERS + later - earlier)

    def normal(self, first: int, count: int) -> Array:
        """The standard normal quantiles of those numbers."""
        return np.asarray(ndtri(np.maximum(self.uniform(first, count), 2.0**-54)))

    def generator(self) -> np.random.Generator:
        """NumPy's own, for users. Its numbers may change with NumPy's release."""
        return np.random.Generator(np.random.PCG64(int(self._key)))


class Spliced(Stream):
    """One whose unread numbers can be replaced. Nothing that has happened depends on those."""

    def __init__(self, key: np.uint64) -> None:
        self._starts, self._keys, self._unread = np.zeros(0, np.int64), np.array([key]), -(2**62)

    def renewed(self, key: np.uint64) -> "Spliced":
        other = Spliced(key)
        other._starts, other._unread = np.append(self._starts, self._unread), self._unread
        other._keys = np.append(self._keys, key)
        return other

    def at(self, positions: Array) -> Array:
        self._unread = positions.max(initial=self._unread - 1) + 1
        return _at(self._starts, self._keys, positions)

    def uniform(self, first: int, count: int, scale: float = 1.0, offset: float = 0.0) -> Array:
        return scale * (self.at(np.arange(first, first + count)) + offset)
