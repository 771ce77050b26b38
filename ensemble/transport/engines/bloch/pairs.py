"""Close pairs of defects, each combined once for an energy.

Across a gap of a layer or two every mode matters, but few waves get through a defect: t ≈ U Vᵀ,
with a few dozen *through-waves* as columns. So a defect is cut into an entrance and an exit,

    K_entrance = [[r, V], [Vᵀ, 0]]        K_exit = [[0, Uᵀ], [U, r']]

and one defect's exit, a short gap and the next one's entrance become one small K matrix, a *pair*.
"""

import time
from typing import NamedTuple

import numpy as np

from ensemble._util.compiled import compiled_in_place
from ensemble.core.blocks import Array, Wire, largest
from ensemble.core.draws import Stretch
from ensemble.transport.amplitudes import LOG_OUT
from ensemble.transport.engines.bloch import kernel
from ensemble.transport.engines.bloch.kernel import (
    Gaps,
    Kept,
    SplitDefects,
    cross_gap,
    modes_across,
)
from ensemble.transport.engines.bloch.prepared import Prepared
from ensemble.transport.engines.linalg import copy

_MOST_BYTES = 150e6
_FEWEST_MODES = 24  # in a layer. With fewer, a step's cost is not in its arithmetic.
_FEWEST_PAIRS = 5  # in a realization, for it to use them
_LONGEST_GAP = 4  # layers
_LARGEST = 1e3  # an entry of a pair's K. Nearer to a pole, the two defects stay apart.
_UNKNOWN, _APART = -2, -1


def most_bytes(wire: Wire) -> float:
    """That its pairs can take."""
    modes = wire.lead.size * (1 + wire.is_complex)
    count = _LONGEST_GAP * len(wire.scatterers) * len(wire.placements) * (1 + wire.is_complex)
    return min(_MOST_BYTES, 32.0 * count * modes**2) * (modes >= _FEWEST_MODES)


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
        self.split = SplitDefects.none()
        self._rows = np.zeros((0, 0, 0, 0), np.int64)  # by gap, both scatterers and the rotation
        self._is_set_up = False
        self._seconds: list[float] = []  # for each that was made

    @property
    def seconds_for_all(self) -> float:
        """Judged by those that were made so far."""
        return float(np.median(self._seconds or [0.0])) * len(self.split.pairs)

    def rows_for(self, batch: Stretch) -> Array:
        """For each defect, the row of its pair with the next one, or -1. Missing ones are made."""
        rows = np.full(len(batch.gaps), _APART)
        if self._prepared.matrices.shape[1] < 2 * _FEWEST_MODES:
            return rows
        if not self._is_set_up and len(_close(batch, _LONGEST_GAP)):
            self._set_up()
        if not len(self._rows) or not len(first := _close(batch, len(self._rows))):
            return rows
        (a, turns), (b, more) = (
            self._placements[batch.placements[j]].T for j in (first, first + 1)
        )
        keys = (batch.gaps[first + 1] - 1, a, b, (turns - more) % self._order)
        for key in np.unique(np.transpose(keys)[self._rows[keys] == _UNKNOWN], axis=0).tolist():
            began = time.perf_counter()
            self._rows[*key] = self._combined(len(self._seconds), *key)
            self._seconds.append(time.perf_counter() - began)
        rows[first] = self._rows[keys]
        return rows

    def _set_up(self) -> None:
        prepared, self._is_set_up = self._prepared, True
        waves = [_through_waves(k, prepared) for k in prepared.matrices]
        counts = np.array([(wave.slow, wave.u.shape[1]) for wave in waves])
        n, most = prepared.matrices.shape[1] // 2, counts[:, 1].max()
        turns = np.unique(self._placements[:, 1])
        for_a_gap = len(waves) ** 2 * len(np.unique((turns[:, None] - turns) % self._order))
        fitting = min(_LONGEST_GAP, int(_MOST_BYTES / (for_a_gap * 32 * most**2)))
        paired_cost = np.mean([_cost(count) for count in counts])
        longest = sum(
            _cost(modes_across(prepared.gaps, gap + 1)) > 2 * paired_cost for gap in range(fitting)
        )
        if not longest:
            return
        entrances, exits = prepared.matrices.copy(), np.zeros((len(waves), n, most))
        entrances[:, n:] = entrances[:, :, n:] = 0
        for entrance, exit, (u, v, _) in zip(entrances, exits, waves, strict=True):
            kept = u.shape[1]
            entrance[:n, n : n + kept], entrance[n : n + kept, :n], exit[:, :kept] = v, v.T, u
        pairs = np.zeros((longest * for_a_gap, 2 * most, 2 * most))
        self.split = SplitDefects(counts, entrances, exits, pairs)
        self._rows = np.full((longest, len(waves), len(waves), self._order), _UNKNOWN)
        self._works = [kernel.workspace(n, kept, 1)[0] for kept in counts[:, 1]]

    def _combined(self, row: int, steps: int, a: int, b: int, rotations: int) -> int:
        split, work = self.split, self._works[a]
        left, right, target = len(work.ledger.q), int(split.counts[b, 1]), split.pairs[row]
        exit, gap = (self._prepared.matrices[a], split.exits[a]), (steps + 1, rotations)
        if not _combine(work, self._prepared.gaps, exit, gap, split.entrances[b], (right, right)):
            return _APART
        middle, top = len(target) // 2, left + 1
        t = np.exp(work.ledger.numbers[LOG_OUT]) * work.state[:left, :right]
        inner, back = slice(middle, middle + right), work.state[top : top + right, :right]
        target[:left, :left] = (work.ledger.q + work.ledger.q.T) / 2
        target[inner, inner] = (back + back.T) / 2
        target[:left, inner], target[inner, :left] = t, t.T
        return row if largest(target) < _LARGEST else _APART


def _cost(modes: Kept) -> float:
    return float(modes[0] * modes[1] * (modes[0] + modes[1]))


def _close(batch: Stretch, longest: int) -> Array:
    """The first defects of the pairs with at most this gap, in realizations with enough of them."""
    is_close = (batch.gaps > 0) & (batch.gaps <= longest)
    is_close[batch.offsets[:-1][np.diff(batch.offsets) > 0]] = False
    second = np.flatnonzero(is_close)
    counts = np.diff(np.searchsorted(second, batch.offsets))
    return second[np.repeat(counts >= _FEWEST_PAIRS, counts)] - 1


@compiled_in_place
def _combine(
    work: kernel.Work,
    gaps: Gaps,
    exit: tuple[Array, Array],
    gap: tuple[int, int],
    entrance: Array,
    after: Kept,
) -> bool:
    """A short wire whose left lead is the first defect's through-waves."""
    (k, u), ports = exit, len(work.ledger.q)
    n, modes = len(u), modes_across(gaps, gap[0])
    work.ledger.numbers[LOG_OUT] = 0.0
    for i in range(ports):
        for j in range(n):
            work.state[i, j], work.state[ports, j] = u[j, i], 0.0
        for j in range(ports):
            work.ledger.q[i, j] = 0.0
    copy((work.state, ports + 1, 0), (k, n, n), modes[0], modes[1])
    return cross_gap(work, gaps, gap[0], gap[1], modes, True) and kernel.cross_defect(
        work, entrance, modes, after, _LARGEST
    )
