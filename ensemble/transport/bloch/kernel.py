"""The loop over a realization's defects. `state` describes what it carries."""

from typing import NamedTuple

import numpy as np

from ensemble._util.compiled import compiled_in_place
from ensemble.core.blocks import Array
from ensemble.transport.bloch.blas import copy, product
from ensemble.transport.bloch.division import divide
from ensemble.transport.bloch.gaps import Gaps, Kept, cross_gap, modes_across
from ensemble.transport.bloch.state import (
    NO_RETURN,
    Work,
    begin,
    first_of_r,
    log_transmission,
    settle,
    take_snapshot,
)
from ensemble.transport.grading import orthonormalize


class Halves(NamedTuple):
    """The defects, cut in two, and their close pairs. See pairs.py."""

    counts: Array  # of each scatterer's through-waves: slow and kept
    entrances: Array
    exits: Array  # U
    pairs: Array

    @classmethod
    def none(cls) -> "Halves":
        return cls(np.zeros((0, 2), np.int64), *[np.zeros((0, 0, 0))] * 3)


@compiled_in_place
def cross_defect(work: Work, k: Array, before: Kept, after: Kept, limit: float) -> bool:
    """[X1; X2] = [τᵀ; t R] (1 - r R)⁻¹, then τᵀ ← X1 tᵀ, R ← r' + X2 tᵀ and Q += σ² X1 r τ.

    False where a sharp resonance or a cancellation magnifies errors by more than `limit` |ln T|.
    """
    state, x, w = work.state, work.waves, work.bounce
    p, right = len(work.q), len(k) // 2
    (s, n), (next_slow, next_kept) = before, after
    top, fast = first_of_r(state), n - s
    rows = top + next_slow

    copy((x, 0, 0), (state, 0, 0), top, n)
    product((x, top, 0), (k, right, 0), (state, top, 0), (next_slow, n, s), fast > 0, 1.0, 0.0)
    product((w, 0, 0), (k, 0, 0), (state, top, 0), (s, n, s), fast > 0, -1.0, 0.0)
    if fast:  # r R has no fast-fast block, so the fast modes drop out without a solve
        product((x, top, s), (k, right, 0), (state, top, s), (next_slow, s, fast), False, 1.0, 0.0)
        product((w, 0, s), (k, 0, 0), (state, top, s), (s, s, fast), False, 1.0, 0.0)
        product((w, s, 0), (k, s, 0), (state, top, 0), (fast, s, s), False, 1.0, 0.0)
        product((w, 0, 0), (w, 0, s), (w, s, 0), (s, fast, s), False, -1.0, 1.0)
        product((x, 0, 0), (x, 0, s), (w, s, 0), (rows, fast, s), False, 1.0, 1.0)
    for i in range(s):
        w[i, i] += 1.0
    resonance = divide(x, rows, w, s, work.buffers)
    if fast:
        product((x, 0, s), (x, 0, 0), (w, 0, s), (rows, s, fast), False, 1.0, 1.0)

    if work.log_sigma[0] > NO_RETURN:
        weight = np.exp(2 * work.log_sigma[0])
        product((w, 0, 0), (state, 0, 0), (k, 0, 0), (p, n, s), False, 1.0, 0.0)
        product((w, 0, s), (state, 0, 0), (k, 0, s), (p, s, fast), False, 1.0, 0.0)
        product((work.q, 0, 0), (w, 0, 0), (x, 0, 0), (p, n, p), True, weight, 1.0)
    product((state, 0, 0), (x, 0, 0), (k, 0, right), (rows, n, next_kept), False, 1.0, 0.0)
    for i in range(next_slow):
        row, reflection = state[top + i], k[right + i, right:]
        for j in range(next_kept):
            row[j] += reflection[j]
    _symmetrize(state, next_slow)
    if top > p + 1:
        orthonormalize(state[p + 1 : top], next_kept, work.grading)
    magnification = settle(state, work.log_sigma, p, next_kept)
    return resonance + magnification < limit * max(1.0, -2 * work.log_sigma[0])


@compiled_in_place
def _symmetrize(state: Array, slow: int) -> None:
    """The steps use R and Rᵀ as one. A difference between them would grow at every pole."""
    top = first_of_r(state)
    for i in range(slow):
        for j in range(i):
            state[top + i, j] = state[top + j, i] = (state[top + i, j] + state[top + j, i]) / 2


@compiled_in_place
def _leave(work: Work, target: Array, k: Array, u: Array, before: Kept, after: Kept) -> None:
    """From a defect's through-waves to the modes behind it: τᵀ ← τᵀ Uᵀ and R ← r' + U R Uᵀ."""
    state, x = work.state, work.waves
    (s, n), (next_slow, next_kept) = before, after
    top, right = first_of_r(state), len(k) // 2
    copy((x, 0, 0), (state, 0, 0), top, n)
    product((x, top, 0), (u, 0, 0), (state, top, 0), (next_slow, n, s), True, 1.0, 0.0)
    product((x, top, s), (u, 0, 0), (state, top, s), (next_slow, s, n - s), False, 1.0, 0.0)
    copy((target, top, 0), (k, right, right), next_slow, next_kept)
    product((target, 0, 0), (x, 0, 0), (u, 0, 0), (top, n, next_kept), True, 1.0, 0.0)
    product((target, top, 0), (x, top, 0), (u, 0, 0), (next_slow, n, next_kept), True, 1.0, 1.0)
    _symmetrize(target, next_slow)


@compiled_in_place
def sweep(
    work: Work,
    aside: Work,
    wire: tuple[Gaps, Array, Halves, Array],
    batch: tuple[Array, Array, Array, Array],
    counts: Array,
    result: Array,
    snapshots: Array,
) -> None:
    """result[i, l] = ln T of wire i after counts[i, l] defects. `snapshots` give t, unless empty.

    `aside` shares all with `work` but its state, which is for a wire that ends within a pair.
    A realization that a step does not trust, or whose defects touch, ends in NaN.
    """
    (gaps, matrices, halves, placements), (defects, layers, paired, offsets) = wire, batch
    p, limit = gaps.channels, gaps.sensitivity_limit
    for index in range(len(counts)):
        begin(work)
        before, done, value = (p, p), 0, np.log(p)
        first, last = offsets[index], offsets[index] + counts[index, -1] - 1
        for column in range(counts.shape[1]):
            if len(snapshots) and not done:
                take_snapshot(work, snapshots[index, column])
            elif len(snapshots):  # unless there is a further defect
                copy(
                    (snapshots[index, column], 0, 0),
                    (snapshots[index, column - 1], 0, 0),
                    snapshots.shape[2],
                    p,
                )
            while done < counts[index, column] and value == value:
                j = first + done
                own, done = placements[defects[j], 0], done + 1
                follows, precedes = j > first and paired[j - 1] >= 0, j < last and paired[j] >= 0
                after = modes_across(gaps, layers[j + 1]) if j < last and not precedes else (p, p)
                k, reached, behind = matrices[own], after, aside if precedes else work
                if follows or precedes:
                    k = halves.pairs[paired[j - 1]] if follows else halves.entrances[own]
                    reached = halves.counts[own, 0], halves.counts[own, 1]
                if not cross_defect(work, k, before, reached, limit):
                    value = np.nan
                    break
                is_wanted = done == counts[index, column]
                if is_wanted if precedes else follows:
                    _leave(work, behind.state, matrices[own], halves.exits[own], reached, after)
                if is_wanted:
                    value = log_transmission(behind.state, work.q, work.log_sigma[0], work.small)
                    if len(snapshots):
                        take_snapshot(behind, snapshots[index, column])
                if j < last and not precedes:
                    rotations = placements[defects[j], 1] - placements[defects[j + 1], 1]
                    if layers[j + 1] == 0 or not cross_gap(
                        work, gaps, layers[j + 1], rotations, after
                    ):
                        value = np.nan
                before = reached if precedes else after
            result[index, column] = value
