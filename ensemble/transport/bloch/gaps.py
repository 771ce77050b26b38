"""Carrying the state across a run of M ideal layers: τ ← Λ^m τ and R ← Λ^m R Λᵀ^m, m = M - 1.

Amplitudes are in each defect's own frame, so the phases of the rotations between two defects join
those of Λ.
"""

from typing import NamedTuple

import numpy as np

from ensemble._util.compiled import compiled_in_place
from ensemble.core.blocks import Array
from ensemble.transport.bloch.blas import copy, product
from ensemble.transport.bloch.state import GROWTH_LIMIT, NO_RETURN, Work, first_of_r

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


@compiled_in_place
def modes_across(gaps: Gaps, layers: int) -> Kept:
    slow = kept = gaps.channels
    while kept < len(gaps.reach) and gaps.reach[kept] >= layers - 1:
        kept += 1
    while slow < kept and gaps.bounce_reach[slow] >= layers - 1:
        slow += 1
    # Splitting a few modes in two costs more than it saves.
    return (kept if kept <= 8 else slow), kept


@compiled_in_place
def cross_gap(work: Work, gaps: Gaps, layers: int, rotations: int, modes: Kept) -> bool:
    """False if a pole came too close. The buffers keep the determinant of the denominators."""
    state = work.state
    p, top = gaps.channels, first_of_r(state)
    slow, kept = modes
    steps = layers - 1
    cos = work.factors[0]
    sin = work.factors[1]
    log_sigma = work.log_sigma[0]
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
    growth = 0.0
    weight = np.exp(2 * log_sigma) if log_sigma > NO_RETURN else 0.0
    for i in range(slow):
        growth += abs(state[top + i, i])
    work.buffers.determinant[0] = 1.0
    for channel in range(p):
        work.buffers.determinant[0] *= cos[channel] - sin[channel] * state[top + channel, channel]
        growth += _rotate(state, work.q, weight, channel, cos[channel], sin[channel], modes)
    return growth < GROWTH_LIMIT * max(1.0, -log_sigma)


@compiled_in_place
def _decay(state: Array, factors: Array, partners: Array, p: int, slow: int, kept: int) -> None:
    """The closed modes' Λ^m has a diagonal, entries just above it, and minus those below."""
    top = first_of_r(state)
    diagonal = factors[0, p:kept]
    above = factors[1, p:kept]
    mixed = factors[2, p:kept]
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
    size = len(power)
    first = n - size
    product((spare, 0, 0), (state, 0, first), (power, 0, 0), (top + n, size, size), True, 1.0, 0.0)
    copy((state, 0, first), (spare, 0, 0), top + n, size)
    product((spare, 0, 0), (power, 0, 0), (state, top + first, 0), (size, size, n), False, 1.0, 0.0)
    copy((state, top + first, 0), (spare, 0, 0), size, n)


@compiled_in_place
def _rotate(
    state: Array, q: Array, weight: float, channel: int, cos: float, sin: float, modes: Kept
) -> float:
    """(a, b) ← (a cos + b sin, b cos - a sin) in one channel: a rank-one change. Gives its size."""
    p, top, (slow, kept) = len(q), first_of_r(state), modes
    own = state[top + channel]
    diagonal = own[channel]
    inverse = 1.0 / (cos - sin * diagonal)
    for i in range(p):
        for j in range(p):
            q[i, j] += weight * sin * inverse * state[i, channel] * state[j, channel]
    for i in range(top + slow):
        if i != top + channel:
            row = state[i]
            scaled = row[channel] * inverse
            for j in range(kept):
                row[j] += sin * scaled * own[j]
            row[channel] = scaled
    for j in range(kept):
        own[j] *= inverse
    own[channel] = (cos * diagonal + sin) * inverse
    return abs(inverse) + abs(own[channel])
