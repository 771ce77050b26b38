"""Close pairs of defects, each combined once for an energy.

Across a gap of a layer or two every mode matters, but few waves get through a defect: t ≈ U Vᵀ,
with a few dozen *through-waves* as columns. So a defect is cut into an entrance and an exit,

    K_entrance = [[r, V], [Vᵀ, 0]]        K_exit = [[0, Uᵀ], [U, r']]

and one defect's exit, a short gap and the next one's entrance become one small K matrix, a *pair*.
"""

import time
from typing import NamedTuple

import numpy as np

from ensemble._util.compiled import compiled
from ensemble.core.blocks import Array, Wire
from ensemble.core.draws import Stretch
from ensemble.transport.engines.bloch.gaps import Gaps, cross_gap, modes_across
from ensemble.transport.engines.bloch.prepared import Prepared
from ensemble.transport.engines.bloch.scattering import cross_defect
from ensemble.transport.engines.bloch.state import ECHO, Kept, Work, is_within, workspace
from ensemble.transport.engines.bloch.sweep import SplitDefects
from ensemble.transport.engines.linalg import copy
from ensemble.transport.ledger import LOG_OUT

_MOST_BYTES, _FEWEST_BYTES = 300e6, 20e6
_SCATTERER_BYTES = 240  # over the modes squared: its K matrices, and a long one's own blocks
_FEWEST_MODES = 24  # in a layer. With fewer, a step's cost is not in its arithmetic.
_FEWEST_PAIRS = 5  # in a realization, for it to use them
_LONGEST_GAP = 4  # layers
_LARGEST = 1e3  # an entry of a pair's K. Nearer to a pole, the two defects stay apart.
_UNKNOWN, _APART = -2, -1


def most_bytes(wire: Wire) -> float:
    """That its pairs can take. The more its scatterers need, the less is left for them."""
    modes = wire.lead.size * (1 + wire.is_complex)
    count = _LONGEST_GAP * len(wire.scatterers) * len(wire.placements) * (1 + wire.is_complex)
    room = max(_FEWEST_BYTES, _MOST_BYTES - _SCATTERER_BYTES * len(wire.scatterers) * modes**2)
    return min(room, 32.0 * count * modes**2) * (modes >= _FEWEST_MODES)


class _Through(NamedTuple):
    u: Array
    v: Array
    slow: int  # those that can bounce


def _through_waves(k: Array, prepared: Prepared) -> _Through:
    """From the SVD of t, weighted by how strongly a neighbouring defect excites each mode."""
    n, tolerance = len(k) // 2, prepared.cut.tolerance
    leftward, rightward = np.split(prepared.cut.strengths, 2)
    at_left, at_right = np.split(prepared.cut.reflections, 2)
    t = k[n:, :n]
    left, sizes, right = np.linalg.svd(leftward[:, None] * t * rightward)
    kept = max(prepared.gaps.channels, int((sizes > tolerance).sum()))
    sizes = np.maximum(sizes[:kept], tolerance)
    # No division by the weights, which symmetry can make zero.
    u = (t * rightward) @ right[:kept].T / np.sqrt(sizes)
    v = (t.T * leftward) @ left[:, :kept] / np.sqrt(sizes)
    bounces = sizes * np.maximum(at_left @ u**2, at_right @ v**2) > tolerance
    return _Through(u, v, max(prepared.gaps.channels, np.flatnonzero(bounces).max(initial=0) + 1))


class Pairs:
    """Which ones are used depends on the realization alone, and not on the rest of its tile."""

    def __init__(self, prepared: Prepared, wire: Wire) -> None:
        self._prepared, self._placements, self._order = prepared, wire.placements, wire.lead.order
        self.split, self._most_bytes = SplitDefects.none(), most_bytes(wire)
        self._rows = np.zeros((0, 0, 0, 0), np.int64)  # by gap, both scatterers and the rotation
        self._is_set_up = False
        self.made, self._seconds = 0, list[float]()  # of a pair, in each batch that was made

    @property
    def seconds_for_all(self) -> float:
        """Judged by those that were made so far."""
        return float(np.median(self._seconds or [0.0])) * len(self.split.pairs)

    def rows_for(self, batch: Stretch) -> Array:
        """For each defect, the row of its pair with the next one, or -1. Missing ones are made."""
        rows = np.full(len(batch.gaps), _APART)
        if self._prepared.matrices.shape[1] < 2 * _FEWEST_MODES or len(self._prepared.local.rows):
            return rows
        if not self._is_set_up and len(_close(batch, _LONGEST_GAP)):
            self._set_up()
        if not len(self._rows) or not len(first := _close(batch, len(self._rows))):
            return rows
        (a, turns), (b, more) = (
            self._placements[batch.placements[j]].T for j in (first, first + 1)
        )
        keys = (batch.gaps[first + 1] - 1, a, b, (turns - more) % self._order)
        missing = np.unique(
            np.ravel_multi_index(keys, self._rows.shape)[self._rows[keys] == _UNKNOWN]
        )
        wanted = np.column_stack(np.unravel_index(missing, self._rows.shape))
        for left in np.unique(wanted[:, 1]):
            began, own = time.perf_counter(), wanted[wanted[:, 1] == left]
            shared = self._prepared.gaps, self._prepared.matrices[left], self.split, _LARGEST
            are_sound = _combine(self._works[left], *shared, own, self.made)
            self._rows[*own.T] = np.where(are_sound, self.made + np.arange(len(own)), _APART)
            self.made += len(own)
            self._seconds.append((time.perf_counter() - began) / len(own))
        rows[first] = self._rows[keys]
        return rows

    def _set_up(self) -> None:
        prepared, self._is_set_up = self._prepared, True
        waves = [_through_waves(k, prepared) for k in prepared.matrices]
        counts = np.array([(wave.slow, wave.u.shape[1]) for wave in waves])
        n, most = prepared.matrices.shape[1] // 2, counts[:, 1].max()
        turns = np.unique(self._placements[:, 1])
        for_a_gap = len(waves) ** 2 * len(np.unique((turns[:, None] - turns) % self._order))
        fitting = min(_LONGEST_GAP, int(self._most_bytes / (for_a_gap * 32 * most**2)))
        paired_cost = np.mean([_cost(count) for count in counts])
        longest = sum(
            _cost(modes_across(prepared.gaps, gap + 1)) > 2 * paired_cost for gap in range(fitting)
        )
        if not longest:
            return
        entrances, exits = prepared.matrices.copy(), np.zeros((len(waves), 2, n, n))
        entrances[:, n:] = entrances[:, :, n:] = 0
        for entrance, exit, (u, v, _) in zip(entrances, exits, waves, strict=True):
            kept = u.shape[1]
            entrance[:n, n : n + kept], entrance[n : n + kept, :n] = v, v.T
            exit[0, :, :kept], exit[1, :kept] = u, u.T
        pairs = np.zeros((longest * for_a_gap, 2 * most, 2 * most))
        self.split = SplitDefects(counts, entrances, exits, pairs)
        self._rows = np.full((longest, len(waves), len(waves), self._order), _UNKNOWN)
        self._works = [workspace(n, kept, 1)[0] for kept in counts[:, 1]]


def _cost(modes: Kept) -> float:
    return float(modes[0] * modes[1] * (modes[0] + modes[1]))


def _close(batch: Stretch, longest: int) -> Array:
    """The first defects of the pairs with at most this gap, in realizations with enough of them."""
    is_close = (batch.gaps > 0) & (batch.gaps <= longest)
    is_close[batch.offsets[:-1][np.diff(batch.offsets) > 0]] = False
    second = np.flatnonzero(is_close)
    counts = np.diff(np.searchsorted(second, batch.offsets))
    return second[np.repeat(counts >= _FEWEST_PAIRS, counts)] - 1


@compiled
def _combine(
    work: Work, gaps: Gaps, k: Array, split: SplitDefects, limit: float, keys: Array, first: int
) -> Array:
    """Pairs that begin with this K, into the rows from `first` on. Gives which of them are sound.

    Each is a short wire whose left lead is the first defect's through-waves.
    """
    state, q, numbers = work.state, work.ledger.q, work.ledger.numbers
    n, left, middle = len(k) // 2, len(q), split.pairs.shape[1] // 2
    are_sound = np.zeros(len(keys), np.bool_)
    for index in range(len(keys)):
        steps, a, b, rotations = keys[index]
        modes, right, pair = (
            modes_across(gaps, steps + 1),
            split.counts[b, 1],
            split.pairs[first + index],
        )
        numbers[LOG_OUT], numbers[ECHO] = 0.0, 1.0
        q.fill(0.0)
        state[left].fill(0.0)
        copy((state, 0, 0), (split.exits[a, 1], 0, 0), left, n)
        copy((state, left + 1, 0), (k, n, n), modes[0], modes[1])
        turns = steps >= 0  # always; but for a literal True, Numba would compile the step again
        is_sound = cross_gap(work, gaps, steps + 1, rotations, modes, turns)
        magnification = cross_defect(work, split.entrances[b], modes, (right, right))
        is_sound &= is_within(magnification, limit, numbers)
        sigma = np.exp(numbers[LOG_OUT])
        for i in range(left):
            for j in range(left):
                pair[i, j] = (q[i, j] + q[j, i]) / 2
            for j in range(right):
                pair[i, middle + j] = pair[middle + j, i] = sigma * state[i, j]
        copy((pair, middle, middle), (state, left + 1, 0), right, right)
        for entry in pair.ravel():
            is_sound &= abs(entry) < limit
        are_sound[index] = is_sound
    return are_sound
