"""Products with the coupling C between two slices, of which a large one is mostly zeros."""

import numpy as np

from ensemble._util.compiled import compiled
from ensemble._util.lanes import LANES, load_first, load_one, spread, store_first
from ensemble.core.blocks import Array
from ensemble.transport.engines.linalg import transpose

_SMALL = 5000  # entries, below which the zeros cost less than finding them
_SPARSE = 0.5  # the share of entries up to which a loop beats BLAS
_GROUP = 4  # columns that are taken together: the orbitals of an atom couple to the same others

Groups = tuple[Array, Array, Array]  # for each: how many rows it fills, those, and their entries


class Coupling:
    def __init__(self, matrix: Array) -> None:
        groups = _by_group(np.ascontiguousarray(matrix)) if matrix.size >= _SMALL else None
        self.matrix = matrix
        self._groups = groups if groups and groups[0].mean() < _SPARSE * len(matrix) else None

    def carried(self, states: Array) -> Array:
        """Cᵀ states"""
        if self._groups is None:
            return self.matrix.T @ states
        return _carried(self._groups, np.ascontiguousarray(states))[: self.matrix.shape[1]]

    def self_energy(self, green: Array) -> Array:
        """Cᵀ G C, for a symmetric G."""
        half = self.carried(green)
        return self.carried(half.T if self._groups is None else _transposed(half))


@compiled
def _by_group(matrix: Array) -> Groups:
    counts = np.zeros(-(-matrix.shape[1] // _GROUP), np.int64)
    rows = np.empty((len(counts), len(matrix)), np.int32)
    for i in range(len(matrix)):
        for j in range(matrix.shape[1]):
            group = j // _GROUP
            if matrix[i, j] and not (counts[group] and rows[group, counts[group] - 1] == i):
                rows[group, counts[group]] = i
                counts[group] += 1
    values = np.zeros((len(counts), counts.max(), _GROUP))
    for j in range(matrix.shape[1]):
        for entry in range(counts[j // _GROUP]):
            values[j // _GROUP, entry, j % _GROUP] = matrix[rows[j // _GROUP, entry], j]
    return counts, rows, values


@compiled
def _carried(groups: Groups, states: Array) -> Array:
    counts, rows, values = groups
    out = np.empty((_GROUP * len(counts), states.shape[1]))
    for group in range(len(counts)):
        own = values[group]
        for j in range(0, states.shape[1], LANES):
            width = states.shape[1] - j
            s0 = s1 = s2 = s3 = spread(0.0)
            for entry in range(counts[group]):
                row = load_first(states, rows[group, entry], j, width)
                s0 += load_one(own, entry, 0) * row
                s1 += load_one(own, entry, 1) * row
                s2 += load_one(own, entry, 2) * row
                s3 += load_one(own, entry, 3) * row
            for i, total in enumerate((s0, s1, s2, s3)):
                store_first(out, _GROUP * group + i, j, width, total)
    return out


@compiled
def _transposed(matrix: Array) -> Array:
    out = np.empty(matrix.shape[::-1])
    transpose((out, 0, 0), (matrix, 0, 0), len(matrix), len(out))
    return out
