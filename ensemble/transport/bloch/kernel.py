"""The loop over a realization's defects. `state` describes what it carries."""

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
    if top > p + 1:
        orthonormalize(state[p + 1 : top], next_kept, work.grading)
    magnification = settle(state, work.log_sigma, p, next_kept)
    return resonance + magnification < limit * max(1.0, -2 * work.log_sigma[0])


@compiled_in_place
def sweep(
    work: Work,
    gaps: Gaps,
    matrices: Array,
    placements: Array,
    batch: tuple[Array, Array, Array],
    counts: Array,
    result: Array,
    snapshots: Array,
) -> None:
    """result[i, l] = ln T of wire i after counts[i, l] defects. `snapshots` give t, unless empty.

    A realization that a step does not trust, or whose defects touch, ends in NaN.
    """
    defects, layers, offsets = batch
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
                done += 1
                after = modes_across(gaps, layers[j + 1]) if j < last else (p, p)
                if not cross_defect(
                    work, matrices[placements[defects[j], 0]], before, after, limit
                ):
                    value = np.nan
                elif done == counts[index, column]:
                    value = log_transmission(work.state, work.q, work.log_sigma[0], work.small)
                    if len(snapshots):
                        take_snapshot(work, snapshots[index, column])
                if j < last:
                    rotations = placements[defects[j], 1] - placements[defects[j + 1], 1]
                    if layers[j + 1] == 0 or not cross_gap(
                        work, gaps, layers[j + 1], rotations, after
                    ):
                        value = np.nan
                before = after
            result[index, column] = value
