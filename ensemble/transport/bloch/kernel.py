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
from ensemble.compiled import compiled
from ensemble.transport.bloch.blas import divide, divide_small, product

# Standing waves have poles. Passing one costs digits, but never more than the tolerance allows.
_GROWTH_LIMIT = 1e8


class Gaps(NamedTuple):
    """How the modes cross ideal layers. See Basis and Truncation."""

    channels: int
    log_factors: Array
    angles: Array
    partners: Array
    reach: Array
    bounce_reach: Array
    dense_powers: Array


class Work(NamedTuple):
    state: Array  # rows :p are τᵀ, and the rows after them R
    q: Array
    log_sigma: Array  # one number
    waves: Array
    bounce: Array
    factors: Array
    pivots: Array
    small: Array


def workspace(modes: int, channels: int) -> Work:
    square = (modes + channels, modes)
    return Work(
        np.zeros(square),
        np.zeros((channels, channels)),
        np.zeros(1),
        np.zeros(square),
        np.zeros(square),
        np.zeros((2, modes)),
        np.zeros((1, modes), np.int32),
        np.zeros((3, channels, channels), complex),
    )


@compiled
def begin(work: Work) -> None:
    """Nothing lies to the left: a = a0 and b0 = b."""
    p = len(work.q)
    work.log_sigma[0] = 0.0
    for i in range(p):
        for j in range(p):
            work.q[i, j], work.state[i, j], work.state[p + i, j] = 0.0, i == j, 0.0


@compiled
def modes_across(gaps: Gaps, layers: int) -> tuple[int, int]:
    """`slow` and `kept` for so many ideal layers."""
    slow = kept = gaps.channels
    while kept < len(gaps.reach) and gaps.reach[kept] >= layers - 1:
        kept += 1
    while slow < kept and gaps.bounce_reach[slow] >= layers - 1:
        slow += 1
    # Splitting a few modes in two costs more than it saves.
    return (kept if kept <= 8 else slow), kept


@compiled
def cross_defect(work: Work, k: Array, before: tuple[int, int], after: tuple[int, int]) -> None:
    """[X1; X2] = [τᵀ; t R] (1 - r R)⁻¹, then τᵀ ← X1 tᵀ, R ← r' + X2 tᵀ and Q += σ² X1 r τ."""
    state, x, w = work.state, work.waves, work.bounce
    p, right = len(work.q), len(k) // 2
    (s, n), (next_slow, next_kept) = before, after
    fast, rows = n - s, p + next_slow

    for i in range(p):
        for j in range(n):
            x[i, j] = state[i, j]
    product((x, p, 0), (k, right, 0), (state, p, 0), (next_slow, n, s), True, 0.0)
    product((w, 0, 0), (k, 0, 0), (state, p, 0), (s, n, s), True, 0.0)
    if fast:  # w = r R has no fast-fast block, so the fast modes drop out without a solve
        product((x, p, s), (k, right, 0), (state, p, s), (next_slow, s, fast), False, 0.0)
        product((w, 0, s), (k, 0, 0), (state, p, s), (s, s, fast), False, 0.0)
        product((w, s, 0), (k, s, 0), (state, p, 0), (fast, s, s), False, 0.0)
        product((w, 0, 0), (w, 0, s), (w, s, 0), (s, fast, s), False, 1.0)
        product((x, 0, 0), (x, 0, s), (w, s, 0), (rows, fast, s), False, 1.0)
    for i in range(s):
        for j in range(s):
            w[i, j] = -w[i, j]
        w[i, i] += 1.0
    divide(x, rows, w, s, work.pivots)
    if fast:
        product((x, 0, s), (x, 0, 0), (w, 0, s), (rows, s, fast), False, 1.0)

    if work.log_sigma[0] > -40:  # beyond that, nothing returns to the left lead
        product((w, 0, 0), (state, 0, 0), (k, 0, 0), (p, n, s), False, 0.0)
        product((w, 0, s), (state, 0, 0), (k, 0, s), (p, s, fast), False, 0.0)
        weight = np.exp(2 * work.log_sigma[0])
        for i in range(p):
            for j in range(p):
                for mode in range(n):
                    work.q[i, j] += weight * w[i, mode] * x[j, mode]
    for i in range(rows):
        for j in range(next_kept):
            state[i, j] = k[right + i - p, right + j] if i >= p else 0.0
    product((state, 0, 0), (x, 0, 0), (k, 0, right), (rows, n, next_kept), False, 1.0)


@compiled
def cross_gap(work: Work, gaps: Gaps, layers: int, turns: int, modes: tuple[int, int]) -> bool:
    """τ ← Λ^m τ and R ← Λ^m R Λᵀ^m for m = layers - 1. False if a pole came too close.

    Amplitudes are in each defect's own frame, so the phases of the `turns` between the two
    defects join those of Λ.
    """
    state, p, (slow, kept), steps = work.state, gaps.channels, modes, layers - 1
    real, imag = work.factors[0], work.factors[1]
    for i in range(kept):
        if gaps.partners[i] < 0:
            real[i], imag[i] = real[i - 1], -imag[i - 1]
        else:
            phase = steps * gaps.log_factors[i].imag + turns * gaps.angles[i]
            size = np.exp(steps * gaps.log_factors[i].real) if i >= p else 1.0
            real[i], imag[i] = size * np.cos(phase), size * np.sin(phase)
    _decay(state, gaps.partners, real, imag, p, slow, kept)
    dense = gaps.dense_powers.shape[1]
    if dense and kept == len(gaps.reach):
        _decay_densely(work, gaps.dense_powers[steps], kept)
    limit = _GROWTH_LIMIT * max(1.0, -work.log_sigma[0])
    growth = 0.0
    for i in range(slow):
        growth += abs(state[p + i, i])
    for channel in range(p):
        growth += _rotate(work, channel, real[channel], imag[channel], slow, kept)
    _rescale(work, kept)
    return growth < limit


@compiled
def _decay(
    state: Array, partners: Array, real: Array, imag: Array, p: int, slow: int, kept: int
) -> None:
    for i in range(p + slow):
        for j in range(p, kept):
            if partners[j] == 0:
                state[i, j] *= real[j]
            elif partners[j] > 0:
                one, two = state[i, j], state[i, j + 1]
                state[i, j] = real[j] * one + imag[j] * two
                state[i, j + 1] = real[j] * two - imag[j] * one
    for i in range(p, slow):
        first, second, c, s = state[p + i], state[p + i + partners[i]], real[i], imag[i]
        if partners[i] == 0:
            for j in range(kept):
                first[j] *= c
        elif partners[i] > 0:
            for j in range(kept):
                first[j], second[j] = c * first[j] + s * second[j], c * second[j] - s * first[j]


@compiled
def _decay_densely(work: Work, power: Array, n: int) -> None:
    state, spare, p, size = work.state, work.waves, len(work.q), len(power)
    first = n - size
    product((spare, 0, 0), (state, 0, first), (power, 0, 0), (p + n, size, size), True, 0.0)
    for i in range(p + n):
        for j in range(size):
            state[i, first + j] = spare[i, j]
    product((spare, 0, 0), (power, 0, 0), (state, p + first, 0), (size, size, n), False, 0.0)
    for i in range(size):
        for j in range(n):
            state[p + first + i, j] = spare[i, j]


@compiled
def _rotate(work: Work, channel: int, cos: float, sin: float, slow: int, kept: int) -> float:
    """(a, b) ← (a cos + b sin, b cos - a sin) in one channel: a rank-one change. Gives its size."""
    state, p = work.state, len(work.q)
    own = state[p + channel]
    diagonal = own[channel]
    inverse = 1.0 / (cos - sin * diagonal)
    if work.log_sigma[0] > -40:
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


@compiled
def _rescale(work: Work, kept: int) -> None:
    size = 0.0
    for i in range(len(work.q)):
        for j in range(kept):
            size = max(size, abs(work.state[i, j]))
    if not 1e-3 < size < 1e3:
        work.log_sigma[0] += np.log(size)
        for i in range(len(work.q)):
            for j in range(kept):
                work.state[i, j] /= size


@compiled
def log_transmission(work: Work) -> float:
    """With an ideal lead to the right: t = 2σ W τ (1 - iQ + σ² τᵀ W τ)⁻¹, W = (1 - iR)⁻¹."""
    state, p = work.state, len(work.q)
    rows, matrix, out = work.small[0], work.small[1], work.small[2]
    growth, weight = 0.0, np.exp(2 * work.log_sigma[0])
    for i in range(p):
        growth += abs(state[p + i, i]) + abs(work.q[i, i])
        for j in range(p):
            rows[i, j], matrix[i, j] = state[i, j], complex(1.0 * (i == j), -state[p + i, j])
    divide_small(rows, p, matrix, p)
    for i in range(p):
        for j in range(p):
            out[j, i], matrix[i, j] = rows[i, j], complex(1.0 * (i == j), -work.q[i, j])
            for channel in range(p):
                matrix[i, j] += weight * rows[i, channel] * state[j, channel]
    divide_small(out, p, matrix, p)
    total = 0.0
    for i in range(p):
        for j in range(p):
            total += out[i, j].real ** 2 + out[i, j].imag ** 2
    if not growth < _GROWTH_LIMIT * max(1.0, -work.log_sigma[0]):
        return np.nan
    return np.log(4 * total) + 2 * work.log_sigma[0]


@compiled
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

    A realization that passes too close to a pole, or whose defects touch, ends in NaN.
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
                cross_defect(work, matrices[kinds[defects[j], 0]], before, after)
                if done == counts[index, column]:
                    value = log_transmission(work)
                if j < last:
                    turns = kinds[defects[j], 1] - kinds[defects[j + 1], 1]
                    if layers[j + 1] == 0 or not cross_gap(work, gaps, layers[j + 1], turns, after):
                        value = np.nan
                before = after
            result[index, column] = value
