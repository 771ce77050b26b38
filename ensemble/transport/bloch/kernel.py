"""The loop over a realization's defects.

All that lies to the left of an ideal layer is one real symmetric matrix. It ties the standing
waves (a0, b0) in the left lead to the modes (a, b) on that layer:

    b0 = Q a0 + σ τᵀ b        a = σ τ a0 + R b

The scale σ is carried as a logarithm. Across a gap, `kept` modes matter and the first `slow` of
them bounce. Only the rows R[:slow, :kept] are formed: the rest is their mirror image, or negligible.
"""

from typing import NamedTuple

import numpy as np

from ensemble.blocks import Array
from ensemble.compiled import compiled_in_place
from ensemble.transport.bloch.blas import compile_once, copy, product
from ensemble.transport.bloch.division import Room, divide, divide_plainly, room_for

# Standing waves have poles. Passing one costs digits, but never more than the tolerance allows.
_GROWTH_LIMIT = 1e8
_NO_RETURN = -40.0  # ln σ, below which nothing comes back to the left lead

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
    sensitivity_limit: float  # how far a step may magnify what truncation has dropped


class Work(NamedTuple):
    state: Array  # rows :p are τᵀ, and the rows after them R
    q: Array
    log_sigma: Array  # one number
    waves: Array
    bounce: Array
    factors: Array
    room: Room
    small: Array


def workspace(modes: int, channels: int) -> Work:
    compile_once()
    square = (modes + channels, modes)
    return Work(
        np.zeros(square),
        np.zeros((channels, channels)),
        np.zeros(1),
        np.zeros(square),
        np.zeros(square),
        np.zeros((3, modes)),
        room_for(*square),
        np.zeros((3, channels, channels), complex),
    )


@compiled_in_place
def begin(work: Work) -> None:
    """Nothing lies to the left: a = a0 and b0 = b."""
    p = len(work.q)
    work.log_sigma[0] = 0.0
    for i in range(p):
        for j in range(p):
            work.q[i, j], work.state[i, j], work.state[p + i, j] = 0.0, i == j, 0.0


@compiled_in_place
def modes_across(gaps: Gaps, layers: int) -> Kept:
    """`slow` and `kept` for so many ideal layers."""
    slow = kept = gaps.channels
    while kept < len(gaps.reach) and gaps.reach[kept] >= layers - 1:
        kept += 1
    while slow < kept and gaps.bounce_reach[slow] >= layers - 1:
        slow += 1
    # Splitting a few modes in two costs more than it saves.
    return (kept if kept <= 8 else slow), kept


@compiled_in_place
def cross_defect(work: Work, gaps: Gaps, k: Array, before: Kept, after: Kept) -> bool:
    """[X1; X2] = [τᵀ; t R] (1 - r R)⁻¹, then τᵀ ← X1 tᵀ, R ← r' + X2 tᵀ and Q += σ² X1 r τ.

    False where a sharp resonance or a cancellation makes the dropped modes matter.
    """
    state, x, w = work.state, work.waves, work.bounce
    p, right = len(work.q), len(k) // 2
    (s, n), (next_slow, next_kept) = before, after
    fast, rows, size = n - s, p + next_slow, _largest(state, p, p)

    copy((x, 0, 0), (state, 0, 0), p, n)
    product((x, p, 0), (k, right, 0), (state, p, 0), (next_slow, n, s), fast > 0, 1.0, 0.0)
    product((w, 0, 0), (k, 0, 0), (state, p, 0), (s, n, s), fast > 0, -1.0, 0.0)
    if fast:  # r R has no fast-fast block, so the fast modes drop out without a solve
        product((x, p, s), (k, right, 0), (state, p, s), (next_slow, s, fast), False, 1.0, 0.0)
        product((w, 0, s), (k, 0, 0), (state, p, s), (s, s, fast), False, 1.0, 0.0)
        product((w, s, 0), (k, s, 0), (state, p, 0), (fast, s, s), False, 1.0, 0.0)
        product((w, 0, 0), (w, 0, s), (w, s, 0), (s, fast, s), False, -1.0, 1.0)
        product((x, 0, 0), (x, 0, s), (w, s, 0), (rows, fast, s), False, 1.0, 1.0)
    for i in range(s):
        w[i, i] += 1.0
    resonance = divide(x, rows, w, s, work.room)
    if fast:
        product((x, 0, s), (x, 0, 0), (w, 0, s), (rows, s, fast), False, 1.0, 1.0)

    if work.log_sigma[0] > _NO_RETURN:
        product((w, 0, 0), (state, 0, 0), (k, 0, 0), (p, n, s), False, 1.0, 0.0)
        product((w, 0, s), (state, 0, 0), (k, 0, s), (p, s, fast), False, 1.0, 0.0)
        product(
            (work.q, 0, 0),
            (w, 0, 0),
            (x, 0, 0),
            (p, n, p),
            True,
            np.exp(2 * work.log_sigma[0]),
            1.0,
        )
    product((state, 0, 0), (x, 0, 0), (k, 0, right), (rows, n, next_kept), False, 1.0, 0.0)
    for i in range(next_slow):
        row, reflection = state[p + i], k[right + i, right:]
        for j in range(next_kept):
            row[j] += reflection[j]
    sensitivity = resonance + size / _largest(state, p, p)
    return sensitivity < gaps.sensitivity_limit * max(1.0, -2 * work.log_sigma[0])


@compiled_in_place
def cross_gap(work: Work, gaps: Gaps, layers: int, turns: int, modes: Kept) -> bool:
    """τ ← Λ^m τ and R ← Λ^m R Λᵀ^m for m = layers - 1. False if a pole came too close.

    Amplitudes are in each defect's own frame, so the phases of the `turns` between the two
    defects join those of Λ.
    """
    state, p, (slow, kept), steps = work.state, gaps.channels, modes, layers - 1
    real, imag = work.factors[0], work.factors[1]
    for i in range(p, kept):
        if gaps.partners[i] < 0:
            real[i], imag[i] = real[i - 1], 0.0
        else:
            size, phase = np.exp(steps * gaps.log_factors[i].real), _phase(gaps, i, steps, turns)
            real[i], imag[i] = size * np.cos(phase), size * np.sin(phase) * gaps.partners[i]
    if kept > p:
        _decay(work, gaps.partners, slow, kept)
    dense = gaps.dense_powers.shape[1]
    if dense and kept == len(gaps.reach):
        _decay_densely(work, gaps.dense_powers[steps], kept)
    limit = _GROWTH_LIMIT * max(1.0, -work.log_sigma[0])
    growth = 0.0
    for i in range(slow):
        growth += abs(state[p + i, i])
    for channel in range(p):
        phase = _phase(gaps, channel, steps, turns)
        growth += _rotate(work, channel, np.cos(phase), np.sin(phase), slow, kept)
    _rescale(work, kept)
    return growth < limit


@compiled_in_place
def _phase(gaps: Gaps, mode: int, steps: int, turns: int) -> float:
    return steps * gaps.log_factors[mode].imag + turns * gaps.angles[mode]


@compiled_in_place
def _decay(work: Work, partners: Array, slow: int, kept: int) -> None:
    """Λ^m has `real` on its diagonal, `above` just above it, and minus that just below."""
    state, p = work.state, len(work.q)
    real, above, spare = work.factors[0], work.factors[1], work.factors[2]
    for i in range(p):
        real[i], above[i] = 1.0, 0.0
    for i in range(p + slow):
        row, mixed = state[i, :kept], spare[:kept]
        # Without branches, for vector instructions. A mode's partner is on one side of it at most.
        for j in range(kept):
            mixed[j] = real[j] * row[j]
        ahead, behind = row[1:], mixed[1:]
        for j in range(kept - 1):
            mixed[j] += above[j] * ahead[j]
        for j in range(kept - 1):
            behind[j] -= above[j] * row[j]
        for j in range(kept):
            row[j] = mixed[j]
    for i in range(p, slow):
        first, second, c, s = state[p + i], state[p + i + partners[i]], real[i], above[i]
        if partners[i] == 0:
            for j in range(kept):
                first[j] *= c
        elif partners[i] > 0:
            for j in range(kept):
                first[j], second[j] = c * first[j] + s * second[j], c * second[j] - s * first[j]


@compiled_in_place
def _decay_densely(work: Work, power: Array, n: int) -> None:
    state, spare, p, size = work.state, work.waves, len(work.q), len(power)
    first = n - size
    product((spare, 0, 0), (state, 0, first), (power, 0, 0), (p + n, size, size), True, 1.0, 0.0)
    copy((state, 0, first), (spare, 0, 0), p + n, size)
    product((spare, 0, 0), (power, 0, 0), (state, p + first, 0), (size, size, n), False, 1.0, 0.0)
    copy((state, p + first, 0), (spare, 0, 0), size, n)


@compiled_in_place
def _rotate(work: Work, channel: int, cos: float, sin: float, slow: int, kept: int) -> float:
    """(a, b) ← (a cos + b sin, b cos - a sin) in one channel: a rank-one change. Gives its size."""
    state, p = work.state, len(work.q)
    own = state[p + channel]
    diagonal = own[channel]
    inverse = 1.0 / (cos - sin * diagonal)
    if work.log_sigma[0] > _NO_RETURN:
        weight = sin * inverse * np.exp(2 * work.log_sigma[0])
        for i in range(p):
            for j in range(p):
                work.q[i, j] += weight * state[i, channel] * state[j, channel]
    for i in range(p + slow):
        if i != p + channel:
            row = state[i]
            scaled = row[channel] * inverse
            for j in range(kept):
                row[j] += sin * scaled * own[j]
            row[channel] = scaled
    for j in range(kept):
        own[j] *= inverse
    own[channel] = (cos * diagonal + sin) * inverse
    return abs(inverse) + abs(own[channel])


@compiled_in_place
def _largest(matrix: Array, rows: int, columns: int) -> float:
    size = 0.0
    for i in range(rows):
        for j in range(columns):
            size = max(size, abs(matrix[i, j]))
    return size


@compiled_in_place
def _rescale(work: Work, kept: int) -> None:
    size = _largest(work.state, len(work.q), len(work.q))
    if not 1e-3 < size < 1e3:
        work.log_sigma[0] += np.log(size)
        for i in range(len(work.q)):
            for j in range(kept):
                work.state[i, j] /= size


@compiled_in_place
def log_transmission(work: Work) -> float:
    """With an ideal lead to the right: t = 2σ W τ (1 - iQ + σ² τᵀ W τ)⁻¹, W = (1 - iR)⁻¹."""
    state, p = work.state, len(work.q)
    rows, matrix, out = work.small[0], work.small[1], work.small[2]
    growth, weight = 0.0, np.exp(2 * work.log_sigma[0])
    for i in range(p):
        growth += abs(state[p + i, i]) + abs(work.q[i, i])
        for j in range(p):
            rows[i, j], matrix[i, j] = state[i, j], complex(1.0 * (i == j), -state[p + i, j])
    divide_plainly(rows, p, matrix, p)
    for i in range(p):
        for j in range(p):
            out[j, i], matrix[i, j] = rows[i, j], complex(1.0 * (i == j), -work.q[i, j])
            for channel in range(p):
                matrix[i, j] += weight * rows[i, channel] * state[j, channel]
    divide_plainly(out, p, matrix, p)
    total = 0.0
    for i in range(p):
        for j in range(p):
            total += out[i, j].real ** 2 + out[i, j].imag ** 2
    if not growth < _GROWTH_LIMIT * max(1.0, -work.log_sigma[0]):
        return np.nan
    return np.log(4 * total) + 2 * work.log_sigma[0]


@compiled_in_place
def sweep(
    work: Work,
    gaps: Gaps,
    matrices: Array,
    kinds: Array,
    batch: tuple[Array, Array, Array],
    counts: Array,
    result: Array,
) -> None:
    """result[i, l] = ln T of realization i after counts[i, l] defects.

    A realization that one of the steps does not trust, or whose defects touch, ends in NaN.
    """
    defects, layers, offsets = batch
    p = gaps.channels
    for index in range(len(counts)):
        begin(work)
        before, done, value = (p, p), 0, np.log(p)
        first, last = offsets[index], offsets[index] + counts[index, -1] - 1
        for column in range(counts.shape[1]):
            while done < counts[index, column] and value == value:
                j = first + done
                done += 1
                after = modes_across(gaps, layers[j + 1]) if j < last else (p, p)
                if not cross_defect(work, gaps, matrices[kinds[defects[j], 0]], before, after):
                    value = np.nan
                elif done == counts[index, column]:
                    value = log_transmission(work)
                if j < last:
                    turns = kinds[defects[j], 1] - kinds[defects[j + 1], 1]
                    if layers[j + 1] == 0 or not cross_gap(work, gaps, layers[j + 1], turns, after):
                        value = np.nan
                before = after
            result[index, column] = value
