"""The compiled loop over a wire's gaps and defects.

All that lies to the left of an ideal layer is one real symmetric matrix. It ties the standing
waves (a0, b0) in the left lead to the modes (a, b) on that layer:

    b0 = Q a0 + σ τᵀ b        a = σ τ a0 + R b

The scale σ is carried as a logarithm. Across a gap, `kept` modes matter and the first `slow` of
them bounce. Only the rows R[:slow, :kept] are formed: the rest mirrors them, or is negligible.

One more column of τ is a probe. It is fed noise of τ's own size at every defect, so its size over
τ's shows how far the wire has magnified the errors of earlier steps.

Across M ideal layers, τ ← Λ^m τ and R ← Λ^m R Λᵀ^m, with m = M - 1. Amplitudes are in each defect's
own frame, so the phases of the rotations between two defects join those of Λ.
"""

from typing import NamedTuple

import numpy as np

from ensemble._util.compiled import compiled_in_place, compiled_into_caller
from ensemble.core.blocks import Array
from ensemble.core.draws import Stretch
from ensemble.transport.amplitudes import (
    LOG_IN,
    LOG_OUT,
    OWN,
    Ledger,
    Storage,
    abs2,
    assign,
    multiply_determinant,
    orthonormalize,
)
from ensemble.transport.engines.linalg import (
    Buffers,
    buffers_for,
    compile_once,
    copy,
    divide,
    divide_plainly,
    product,
)

# Standing waves have poles. Passing one costs digits, but never more than the tolerance allows.
GROWTH_LIMIT = 1e7
NO_RETURN = -40.0  # ln σ, below which nothing comes back to the left lead
# In the ledger: the modes that the state holds; the steps m since the last defect and its frame,
# and the same from the left contact to the first one, or -1; and what has gone wrong.
SLOW, KEPT, STEPS, FRAME, FIRST_STEPS, FIRST_FRAME, FAULT = range(OWN, OWN + 7)
DOUBTFUL, BROKEN = 1, 2

Kept = tuple[int, int]  # slow and kept


class Gaps(NamedTuple):
    """How the modes cross ideal layers. See Basis and Truncation."""

    channels: int
    log_factors: Array
    angles: Array
    partners: Array
    reach: Array
    bounce_reach: Array
    dense_powers: Array
    sensitivity_limit: float  # how far the wire may magnify what truncation has dropped
    detuning: Array  # adds to each wave number. Apart from it, a small change keeps its digits.


class SplitDefects(NamedTuple):
    """The defects, cut in two, and their close pairs. See pairs.py."""

    counts: Array  # of each scatterer's through-waves: slow and kept
    entrances: Array
    exits: Array  # U
    pairs: Array

    @classmethod
    def none(cls) -> "SplitDefects":
        return cls(np.zeros((0, 2), np.int64), *[np.zeros((0, 0, 0))] * 3)


class Work(NamedTuple):
    row: Array  # holds the ledger and the state
    ledger: Ledger
    state: Array  # a row of τᵀ for each port, the probe, τᵀ again if it is graded, and R
    waves: Array
    bounce: Array
    aside: Array  # a state of the open channels only, for a wire that ends within a pair
    factors: Array
    small: Array
    buffers: Buffers


def workspace(modes: int, ports: int, channels: int, graded: int = 0) -> tuple[Work, Storage]:
    """Nothing lies to the left: a = a0 and b0 = b."""
    compile_once()
    square = (ports + 1 + graded + modes, modes)
    storage = Storage(float, (ports, ports), graded, (float, *square))
    row, ledger, (state,) = storage.new()
    state[:ports, :ports], state[ports + 1 :][:graded, :graded] = np.eye(ports), np.eye(graded)
    ledger.numbers[[SLOW, KEPT, FIRST_STEPS]] = ports, ports, -1
    shapes = square, square, (square[0] - modes + channels, channels), (3, modes)
    small, buffers = np.zeros((3, channels, channels), complex), buffers_for(*square)
    waves, bounce, aside, factors = map(np.zeros, shapes)
    return Work(row, ledger, state, waves, bounce, aside, factors, small, buffers), storage


@compiled_in_place
def first_of_r(state: Array) -> int:
    return state.shape[0] - state.shape[1]


@compiled_into_caller
def modes_across(gaps: Gaps, layers: int) -> Kept:
    slow = kept = gaps.channels
    while kept < len(gaps.reach) and gaps.reach[kept] >= layers - 1:
        kept += 1
    while slow < kept and gaps.bounce_reach[slow] >= layers - 1:
        slow += 1
    # Splitting a few modes in two costs more than it saves.
    return (kept if kept <= 8 else slow), kept


@compiled_into_caller
def cross_gap(
    work: Work, gaps: Gaps, layers: int, rotations: int, modes: Kept, turns: bool
) -> bool:
    """False if a pole came too close. Unless it `turns`, the open channels' phases are left out."""
    state, p, top, (slow, kept) = work.state, gaps.channels, first_of_r(work.state), modes
    steps = layers - 1
    cos = work.factors[0]
    sin = work.factors[1]
    log_sigma = work.ledger.numbers[LOG_OUT]
    for i in range(kept):
        if gaps.partners[i] < 0:
            cos[i], sin[i] = cos[i - 1], 0.0
        else:
            phase = steps * gaps.log_factors[i].imag + rotations * gaps.angles[i]
            phase += steps * gaps.detuning[i]
            cos[i], sin[i] = np.cos(phase), np.sin(phase)
            if i >= p:
                size = np.exp(steps * gaps.log_factors[i].real)
                cos[i], sin[i] = size * cos[i], size * sin[i] * gaps.partners[i]
    if kept > p:
        _decay(state, work.factors, gaps.partners, p, slow, kept)
    if gaps.dense_powers.shape[1] and kept == len(gaps.reach):
        _decay_densely(state, work.waves, gaps.dense_powers[steps], top, kept)
    growth, weight = 0.0, np.exp(2 * log_sigma) if log_sigma > NO_RETURN else 0.0
    for i in range(slow):
        growth += abs(state[top + i, i])
    for i in range(p if turns else 0):
        work.ledger.determinant[0] *= cos[i] - sin[i] * state[top + i, i]
        growth += _rotate(state, work.ledger.q, weight, i, cos[i], sin[i], modes)
    return growth < GROWTH_LIMIT * max(1.0, -log_sigma)


@compiled_in_place
def _decay(state: Array, factors: Array, partners: Array, p: int, slow: int, kept: int) -> None:
    """The closed modes' Λ^m has a diagonal, entries just above it, and minus those below."""
    top = first_of_r(state)
    diagonal, above, mixed = factors[0, p:kept], factors[1, p:kept], factors[2, p:kept]
    for i in range(top + slow):
        row = state[i, p:kept]
        # Without branches, for vector instructions. A mode's partner is on one side of it at most.
        ahead, behind = row[1:], mixed[1:]
        for j in range(len(row)):
            mixed[j] = diagonal[j] * row[j]
        for j in range(len(ahead)):
            mixed[j] += above[j] * ahead[j]
        for j in range(len(ahead)):
            behind[j] -= above[j] * row[j]
        for j in range(len(row)):
            row[j] = mixed[j]
    for i in range(p, slow):
        first, second = state[top + i], state[top + i + partners[i]]
        c, s = factors[0, i], factors[1, i]
        if partners[i] == 0:
            for j in range(kept):
                first[j] *= c
        elif partners[i] > 0:
            for j in range(kept):
                first[j], second[j] = c * first[j] + s * second[j], c * second[j] - s * first[j]


@compiled_in_place
def _decay_densely(state: Array, spare: Array, power: Array, top: int, n: int) -> None:
    size, first = len(power), n - len(power)
    product((spare, 0, 0), (state, 0, first), (power, 0, 0), (top + n, size, size), True, 1.0, 0.0)
    copy((state, 0, first), (spare, 0, 0), top + n, size)
    product((spare, 0, 0), (power, 0, 0), (state, top + first, 0), (size, size, n), False, 1.0, 0.0)
    copy((state, top + first, 0), (spare, 0, 0), size, n)


@compiled_into_caller
def _rotate(
    state: Array, q: Array, weight: float, channel: int, cos: float, sin: float, modes: Kept
) -> float:
    """(a, b) ← (a cos + b sin, b cos - a sin) in one channel: a rank-one change. Gives its size."""
    p, top, (slow, kept) = len(q), first_of_r(state), modes
    pivot_row = state[top + channel]
    diagonal = pivot_row[channel]
    inverse = 1.0 / (cos - sin * diagonal)
    for i in range(p):
        for j in range(p):
            q[i, j] += weight * sin * inverse * state[i, channel] * state[j, channel]
    for i in range(top + slow):
        if i != top + channel:
            row = state[i]
            scaled = row[channel] * inverse
            for j in range(kept):
                row[j] += sin * scaled * pivot_row[j]
            row[channel] = scaled
    for j in range(kept):
        pivot_row[j] *= inverse
    pivot_row[channel] = (cos * diagonal + sin) * inverse
    return abs(inverse) + abs(pivot_row[channel])


@compiled_into_caller
def cross_defect(work: Work, k: Array, before: Kept, after: Kept, limit: float) -> bool:
    """[X1; X2] = [τᵀ; t R] (1 - r R)⁻¹, then τᵀ ← X1 tᵀ, R ← r' + X2 tᵀ and Q += σ² X1 r τ.

    False where a sharp resonance or a cancellation magnifies errors by more than `limit` |ln T|.
    """
    state = work.state
    x = work.waves
    w = work.bounce
    ledger = work.ledger
    numbers = work.ledger.numbers
    p, right = len(ledger.q), len(k) // 2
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

    if numbers[LOG_OUT] > NO_RETURN:
        weight = np.exp(2 * numbers[LOG_OUT])
        product((w, 0, 0), (state, 0, 0), (k, 0, 0), (p, n, s), False, 1.0, 0.0)
        if fast:
            product((w, 0, s), (state, 0, 0), (k, 0, s), (p, s, fast), False, 1.0, 0.0)
        product((ledger.q, 0, 0), (w, 0, 0), (x, 0, 0), (p, n, p), True, weight, 1.0)
    product((state, 0, 0), (x, 0, 0), (k, 0, right), (rows, n, next_kept), False, 1.0, 0.0)
    for i in range(next_slow):
        row, reflection = state[top + i], k[right + i, right:]
        for j in range(next_kept):
            row[j] += reflection[j]
    _symmetrize(state, next_slow)
    if top > p + 1:
        orthonormalize(state[p + 1 : top], next_kept, ledger.logs, ledger.mixing, ledger.resolved)
    magnification = _settle(state, numbers, p, next_kept)
    return resonance + magnification < limit * max(1.0, -2 * numbers[LOG_OUT])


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


@compiled_into_caller
def _settle(state: Array, numbers: Array, p: int, kept: int) -> float:
    """After a defect: keep τ near unit size, and feed the probe. Gives the magnification so far."""
    size = probe = 0.0
    for j in range(min(p, kept)):
        probe = max(probe, abs(state[p, j]))
        for i in range(p):
            size = max(size, abs(state[i, j]))
    for j in range(min(p, kept)):
        digits = 1e6 * np.pi * state[j, j] / size  # the far digits are as good as random
        state[p, j] += 2 * size * (digits - np.floor(digits) - 0.5)
    if not 1e-3 < size < 1e3:
        numbers[LOG_OUT] += np.log(size)
        for i in range(p + 1):
            for j in range(kept):
                state[i, j] /= size
    return probe / size


@compiled_into_caller
def _close(state: Array, q: Array, log_sigma: float, small: Array) -> tuple[float, complex]:
    """With an ideal lead to the right: t = 2σ W τ (1 - iQ + σ² τᵀ W τ)⁻¹, W = (1 - iR)⁻¹.

    Gives ln T and the determinant of both denominators, and leaves t / 2σ in `small[2]`.
    """
    p, top, rows, matrix, out = len(q), first_of_r(state), small[0], small[1], small[2]
    weight = np.exp(2 * log_sigma) if log_sigma > NO_RETURN else 0.0
    for i in range(p):
        for j in range(p):
            rows[i, j] = state[i, j]
            matrix[i, j] = complex(1.0 * (i == j), -state[top + i, j])
    determinant = divide_plainly(rows, p, matrix, p)
    for i in range(p):
        for j in range(p):
            out[j, i] = rows[i, j]
            matrix[i, j] = complex(1.0 * (i == j), -q[i, j])
            for channel in range(p):
                matrix[i, j] += weight * rows[i, channel] * state[j, channel]
    determinant *= divide_plainly(out, p, matrix, p)
    total = 0.0
    for i in range(p):
        for j in range(p):
            total += abs2(out[i, j])
    return np.log(4 * total) + 2 * log_sigma, determinant


class Stops(NamedTuple):
    """An array without rows is not wanted."""

    logs: Array  # ln T
    faults: Array
    ledgers: Array
    states: Array  # their open channels' part
    closings: Array  # t / 2σ as one row, and then the determinant that closing adds


@compiled_into_caller
def _record(work: Work, state: Array, out: Stops, stop: int) -> None:
    ledger = work.ledger
    numbers = work.ledger.numbers
    top = first_of_r(state)
    p = len(work.small[0])
    growth = 0.0
    for i in range(p):
        growth += abs(state[top + i, i]) + abs(ledger.q[i, i])
    is_near_a_pole = not growth < GROWTH_LIMIT * max(1.0, -numbers[LOG_OUT])
    out.faults[stop] = max(numbers[FAULT], DOUBTFUL if is_near_a_pole else 0)
    numbers[LOG_IN] = numbers[LOG_OUT]
    if len(out.ledgers):
        assign(out.ledgers[stop], work.row, out.ledgers.shape[1])
    if len(out.states):
        copy((out.states[stop], 0, 0), (state, 0, 0), top + p, p)
    if len(ledger.q) > p:  # an arm's further ports
        return
    out.logs[stop], determinant = _close(state, ledger.q, numbers[LOG_OUT], work.small)
    if len(out.closings):
        assign(out.closings[stop], work.small[2].flat, p * p)
        out.closings[stop, -1] = determinant


@compiled_in_place
def _used(work: Work, row: Array) -> int:
    """The part of a saved state that holds anything."""
    return len(row) - (work.state.shape[1] - int(row[SLOW])) * work.state.shape[1]


@compiled_in_place
def sweep(
    work: Work,
    wire: tuple[Gaps, Array, Array, Array, SplitDefects],
    stretch: Stretch,
    paired: Array,
    states: tuple[Array, Array, Array],
    out: Stops,
) -> None:
    """`paired` has each defect's pair with the next one, or -1. Defects must not touch."""
    (gaps, matrices, factors, placements, split), (old, parents, new) = wire, states
    numbers, layers, p = work.ledger.numbers, stretch.gaps, gaps.channels
    for index, parent in enumerate(parents):
        assign(work.row, old[parent], _used(work, old[parent]))
        first, end = stretch.offsets[index], stretch.stop_offsets[index + 1]
        j, last, behind = first, first + stretch.counts[end - 1] - 1, work.state
        before, steps = (int(numbers[SLOW]), int(numbers[KEPT])), int(numbers[STEPS])
        for stop in range(stretch.stop_offsets[index], end):
            while j < first + stretch.counts[stop] and numbers[FAULT] < BROKEN:
                scatterer = placements[stretch.placements[j], 0]
                frame = placements[stretch.placements[j], 1]
                follows, precedes = j > first and paired[j - 1] >= 0, j < last and paired[j] >= 0
                is_first, is_sound = numbers[FIRST_STEPS] < 0, True
                gap, rotations = steps + layers[j] + is_first, int(numbers[FRAME]) - frame
                if not gap:
                    numbers[FAULT] = BROKEN
                    break
                if is_first:
                    numbers[FIRST_STEPS], numbers[FIRST_FRAME] = gap - 1, rotations
                if j == first:  # it was not known how long this gap would be
                    slow, kept = modes_across(gaps, gap)
                    before = min(slow, before[0]), min(kept, before[1])
                if not follows:
                    is_sound = cross_gap(work, gaps, gap, rotations, before, not is_first)
                after = p, p
                if not (precedes or (j == last and stretch.is_last)):
                    after = modes_across(
                        gaps, layers[j + 1] if j < last else stretch.trailing[end - 1]
                    )
                k = matrices[scatterer]
                reached = after
                behind = work.aside if precedes else work.state
                if follows or precedes:
                    k = split.pairs[paired[j - 1]] if follows else split.entrances[scatterer]
                    reached = split.counts[scatterer, 0], split.counts[scatterer, 1]
                if not (
                    cross_defect(work, k, before, reached, gaps.sensitivity_limit) and is_sound
                ):
                    numbers[FAULT] = DOUBTFUL
                multiply_determinant(work.ledger, work.buffers.determinant[0] * factors[scatterer])
                j, steps, numbers[FRAME] = j + 1, 0, frame
                if j == first + stretch.counts[stop] if precedes else follows:
                    _leave(
                        work, behind, matrices[scatterer], split.exits[scatterer], reached, after
                    )
                before = reached if precedes else after
            numbers[STEPS] = steps + stretch.trailing[stop]
            _record(work, behind, out, stop)
        if len(new):
            numbers[SLOW], numbers[KEPT] = before
            assign(new[index], work.row, _used(work, work.row))
