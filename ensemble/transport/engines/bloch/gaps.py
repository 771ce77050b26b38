"""The step across the ideal layers between two defects.

Across M of them, τ ← Λ^m τ and R ← Λ^m R Λᵀ^m, with m = M - 1. Amplitudes are in each defect's own
frame, so the phases of the rotations between two defects join those of Λ.

Gaps are whole numbers, so λ^m comes from a table of m's last two digits in base 64.
"""

from typing import NamedTuple

import numpy as np

from ensemble._util.compiled import compiled, compiled_in_place, compiled_into_caller, compiled_step
from ensemble._util.lanes import LANES, load_first, store_first
from ensemble.core.blocks import Array
from ensemble.transport.engines.bloch.state import ECHO, GROWTH_LIMIT, Kept, Work, first_of_r
from ensemble.transport.engines.linalg import copy, product, transpose
from ensemble.transport.ledger import LOG_OUT

_BITS = 6
_BASE = 1 << _BITS


class Gaps(NamedTuple):
    """How the modes cross ideal layers. See Basis and Truncation."""

    channels: int
    log_factors: Array  # ln λ, as two rows that add up: a small change keeps its digits apart
    powers: Array  # λ^m, for m = 0 … 63 and for 64 times those
    turns: Array  # the phase factors of each number of rotations
    partners: Array
    reach: Array
    bounce_reach: Array
    dense_powers: Array  # of the transposed block
    sensitivity_limit: float  # how far the wire may magnify what truncation has dropped


@compiled
def powers_of(log_factors: Array, reach: Array) -> Array:
    powers = np.zeros((2 * _BASE, len(reach)), np.complex128)
    for row in range(len(powers)):
        steps = row if row < _BASE else (row - _BASE) * _BASE
        for mode in range(len(reach)):
            if steps <= reach[mode]:
                powers[row, mode] = _power(log_factors, mode, steps)
    return powers


@compiled_step
def _power(log_factors: Array, mode: int, steps: int) -> complex:
    return np.exp(steps * log_factors[0, mode]) * np.exp(steps * log_factors[1, mode])


@compiled_into_caller
def factor_of(gaps: Gaps, mode: int, steps: int, rotations: int) -> complex:
    low, high = steps & _BASE - 1, steps >> _BITS & _BASE - 1
    factor = gaps.powers[low, mode] * gaps.powers[_BASE + high, mode] * gaps.turns[rotations, mode]
    if steps >= _BASE**2:
        factor *= _power(gaps.log_factors, mode, steps - low - _BASE * high)
    return factor


@compiled_into_caller
def is_far(gaps: Gaps, layers: int) -> bool:
    """Whether only the open channels cross so many."""
    return len(gaps.reach) == gaps.channels or gaps.reach[gaps.channels] < layers - 1


@compiled_in_place
def modes_across(gaps: Gaps, layers: int) -> Kept:
    slow = kept = gaps.channels
    while kept < len(gaps.reach) and gaps.reach[kept] >= layers - 1:
        kept += 1
    while slow < kept and gaps.bounce_reach[slow] >= layers - 1:
        slow += 1
    # Splitting a few modes in two costs more than it saves.
    return (kept if kept <= LANES else slow), kept


@compiled_step
def cross_gap(
    work: Work, gaps: Gaps, layers: int, rotations: int, modes: Kept, turns: bool
) -> bool:
    """False if a pole came too close. Unless it `turns`, the open channels' phases are left out."""
    state, p, top, (slow, kept) = work.state, gaps.channels, first_of_r(work.state), modes
    factors, numbers = work.factors, work.ledger.numbers
    for i in range(p, kept):
        factor = factor_of(gaps, i, layers - 1, rotations)
        factors[0, i], factors[1, i] = factor.real, factor.imag * (gaps.partners[i] > 0)
    decay_columns(state, top + slow, factors, p, kept)
    decay_rows(state, factors, gaps.partners, p, modes)
    first_dense = len(gaps.reach) - gaps.dense_powers.shape[1]
    if kept > first_dense and layers > 1:
        _decay_densely(work, gaps.dense_powers[layers - 1], first_dense, slow, kept)
    growth = 0.0
    for i in range(slow):
        growth += abs(state[top + i, i])
    for i in range(p if turns else 0):
        factor = factor_of(gaps, i, layers - 1, rotations)
        cos, sin = factor.real, factor.imag
        work.ledger.determinant[0] *= cos - sin * state[top + i, i]
        growth += _rotate(state, work.ledger.q, numbers[ECHO], i, cos, sin, modes)
    return growth < GROWTH_LIMIT * max(1.0, -numbers[LOG_OUT])


@compiled_step
def decay_columns(state: Array, rows: int, factors: Array, p: int, kept: int) -> None:
    """The closed modes' Λ^m has a diagonal, entries just above it, and minus those below.

    The first two are the rows of `factors`, which are 0 for the open channels.
    """
    for i in range(rows if kept > p else 0):
        behind = load_first(state, i, p - 1, kept - p)
        for j in range(p, kept, LANES):
            width = kept - j
            mixed = load_first(factors, 0, j, width) * load_first(state, i, j, width)
            mixed += load_first(factors, 1, j, width) * load_first(state, i, j + 1, width - 1)
            mixed -= load_first(factors, 1, j - 1, width) * behind
            behind = load_first(state, i, j + LANES - 1, width - LANES)
            store_first(state, i, j, width, mixed)


@compiled_step
def decay_rows(state: Array, factors: Array, partners: Array, p: int, modes: Kept) -> None:
    top, (slow, kept) = first_of_r(state), modes
    for i in range(p, slow):
        cos, sin, own, other = factors[0, i], factors[1, i], top + i, top + i + partners[i]
        for j in range(0, kept if other >= own else 0, LANES):
            first, second = (
                load_first(state, own, j, kept - j),
                load_first(state, other, j, kept - j),
            )
            store_first(state, own, j, kept - j, cos * first + sin * second)
            if other > own:
                store_first(state, other, j, kept - j, cos * second - sin * first)


@compiled_step
def _decay_densely(work: Work, power: Array, first: int, slow: int, kept: int) -> None:
    """Either all of the block's modes that are kept bounce, or none."""
    state, spare, top, size = work.state, work.waves, first_of_r(work.state), kept - first
    product((spare, 0, 0), (state, 0, first), (power, 0, 0), (top + slow, size, size), 1.0, 0.0)
    copy((state, 0, first), (spare, 0, 0), top + slow, size)
    if slow > first:
        transpose((work.bounce, 0, 0), (power, 0, 0), size, size)
        rows = state, top + first, 0
        product((spare, 0, 0), (work.bounce, 0, 0), rows, (size, size, kept), 1.0, 0.0)
        copy(rows, (spare, 0, 0), size, kept)


@compiled_into_caller
def _rotate(
    state: Array, q: Array, echo: float, channel: int, cos: float, sin: float, modes: Kept
) -> float:
    """(a, b) ← (a cos + b sin, b cos - a sin) in one channel: a rank-one change. Gives its size."""
    p, top, (slow, kept) = len(q), first_of_r(state), modes
    pivot = top + channel
    diagonal = state[pivot, channel]
    inverse = 1.0 / (cos - sin * diagonal)
    for i in range(p if echo else 0):
        for j in range(p):
            q[i, j] += echo * sin * inverse * state[i, channel] * state[j, channel]
    for i in range(top + slow):
        if i != pivot:
            scaled = state[i, channel] * inverse
            for j in range(0, kept, LANES):
                change = sin * scaled * load_first(state, pivot, j, kept - j)
                store_first(state, i, j, kept - j, load_first(state, i, j, kept - j) + change)
            state[i, channel] = scaled
    for j in range(0, kept, LANES):
        store_first(state, pivot, j, kept - j, load_first(state, pivot, j, kept - j) * inverse)
    state[pivot, channel] = (cos * diagonal + sin) * inverse
    return abs(inverse) + abs(state[pivot, channel])
