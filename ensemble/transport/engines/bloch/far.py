"""The step across a long gap and the defect behind it, for eight wires at once.

Between far defects only the open channels matter, and one wire's matrices are too small to fill a
vector. So each wire has a lane. The gap's rotations and the defect need only one division:

    A = cos R + sin        W = cos - sin R - r A        [X1; X2] = [τᵀ; A] W⁻¹

    τᵀ ← X1 tᵀ        R ← r' + t X2 tᵀ        Q += σ² X1 (sin + r cos) τ
"""

from typing import NamedTuple

import numpy as np

from ensemble._util.compiled import compiled_into_caller, compiled_step
from ensemble._util.lanes import LANES, Lanes, floor, larger, load, spread, store, where_greater
from ensemble.core.blocks import Array
from ensemble.transport.engines.bloch.gaps import Gaps, factor_of
from ensemble.transport.engines.bloch.state import (
    DOUBTFUL,
    ECHO,
    FAULT,
    GROWTH_LIMIT,
    NOISE,
    SIZE_LIMIT,
    TUBE,
    Work,
    rescale,
)
from ensemble.transport.engines.linalg import divide_in_lanes
from ensemble.transport.ledger import LOG_OUT, Storage

MOST_CHANNELS = 8  # With more, one wire fills the vectors by itself.


class Far(NamedTuple):
    """As in Work, with the lanes as the last axis."""

    ledgers: Array  # as rows. Q and the determinant are views of it.
    q: Array
    determinant: Array
    state: Array  # of the open channels
    steps: Array  # for each lane: m, the rotations, and the scatterer
    k: Array
    factors: Array  # cos and sin of each channel
    stack: Array  # W, X1, X2 and scratch
    sizes: Array  # of τ


def far_workspace(work: Work, storage: Storage) -> Far:
    """Without rows if the wires cannot use it."""
    (rows, p), ledgers = work.aside.shape, np.zeros((storage.ledger_size, LANES))
    views = storage.ledgers(ledgers.T)
    q, determinant = np.moveaxis(views.q, 0, -1), views.determinant.T
    p = p if len(q) == p <= MOST_CHANNELS else 0
    shapes = (rows * bool(p), p), (2 * p, 2 * p), (2, p), (rows + 2 * p, p), (1,)
    state, *others = (np.zeros((*shape, LANES)) for shape in shapes)
    return Far(ledgers, q, determinant, state, np.zeros((LANES, 3), np.int64), *others)


@compiled_step
def enter(far: Far, lane: int, work: Work) -> None:
    for i in range(len(far.ledgers)):
        far.ledgers[i, lane] = work.row[i]
    for i in range(len(far.state)):
        for j in range(len(far.q)):
            far.state[i, j, lane] = work.state[i, j]


@compiled_into_caller
def needs_rescaling(far: Far, lane: int) -> bool:
    is_graded, size = len(far.state) > 2 * len(far.q) + 1, far.sizes[0, lane]
    is_in_range = (
        1 / SIZE_LIMIT < size < SIZE_LIMIT and 1e-30 < abs(far.determinant[0, lane]) < 1e30
    )
    return is_graded or not is_in_range


@compiled_step
def take_out(far: Far, lane: int, work: Work) -> None:
    for i in range(len(far.ledgers)):
        work.row[i] = far.ledgers[i, lane]
    for i in range(len(far.state)):
        for j in range(len(far.q)):
            work.state[i, j] = far.state[i, j, lane]
    rescale(work.state, work.ledger, len(far.q), far.sizes[0, lane])


@compiled_into_caller
def _gather(far: Far, gaps: Gaps, matrices: Array, p: int) -> None:
    """The block tᵀ is not needed."""
    right, steps = matrices.shape[1] // 2, far.steps
    for i in range(p):
        for lane in range(LANES):
            factor = factor_of(gaps, i, steps[lane, 0], steps[lane, 1])
            far.factors[0, i, lane], far.factors[1, i, lane] = factor.real, factor.imag
        for j in range(p):
            for lane in range(LANES):
                k, row, column = (
                    matrices[steps[lane, 2]],
                    np.uint64(right + i),
                    np.uint64(right + j),
                )
                far.k[i, j, lane], far.k[p + i, j, lane] = k[i, j], k[row, j]
                far.k[p + i, p + j, lane] = k[row, column]


@compiled_step
def cross(far: Far, gaps: Gaps, matrices: Array) -> None:
    """Marks the wires that magnify errors too much, as `cross_gap` and `cross_defect` do."""
    if len(far.q) == TUBE:
        _cross(far, gaps, matrices, np.int64(TUBE))  # type: ignore[arg-type]
    else:
        _cross(far, gaps, matrices, len(far.q))


@compiled_into_caller
def _cross(far: Far, gaps: Gaps, matrices: Array, p: int) -> None:
    _gather(far, gaps, matrices, p)
    state, k, stack, factors = far.state, far.k, far.stack, far.factors
    top, growth = len(state) - p, spread(0.0)
    a, spare = p + top, 2 * p + top  # rows of the stack
    for i in range(p):
        cos, sin = load(factors, 0, i), load(factors, 1, i)
        growth += abs(load(state, top + i, i))
        for j in range(p):
            store(stack, a + i, j, cos * load(state, top + i, j) + sin * (i == j))
            store(stack, i, j, cos * (i == j) - sin * load(state, top + i, j))
    for i in range(p):
        for j in range(p):
            store(stack, i, j, load(stack, i, j) - _entry(k, i, stack, a, j, p))
    for i in range(top):
        for j in range(p):
            store(stack, p + i, j, load(state, i, j))
    store(far.determinant, 0, 0, divide_in_lanes(stack, p, spare, load(far.determinant, 0, 0)))

    resonance, echo = spread(0.0), load(far.ledgers, ECHO, 0)
    for i in range(p):
        for j in range(p):
            resonance = larger(abs(_entry(k, i, stack, a, j, p) + (i == j)), resonance)
            total = load(factors, 1, i) * load(state, j, i)
            for c in range(p):
                total += load(k, i, c) * load(factors, 0, c) * load(state, j, c)
            store(stack, spare + i, j, total)
    for i in range(p):
        for j in range(p):
            store(far.q, i, j, load(far.q, i, j) + echo * _entry(stack, p + i, stack, spare, j, p))
            store(stack, i, j, _entry(k, p + i, stack, a, j, p))
    for i in range(top):
        for j in range(p):
            store(state, i, j, _dot(stack, p + i, k, p + j, p))
    for i in range(p):
        for j in range(i + 1):
            both = _dot(stack, i, k, p + j, p) + _dot(stack, j, k, p + i, p)
            store(state, top + i, j, load(k, p + i, p + j) + 0.5 * both)
            store(state, top + j, i, load(state, top + i, j))

    depth = larger(0 - load(far.ledgers, LOG_OUT, 0), 0.5)
    margin = 2 * gaps.sensitivity_limit * depth - resonance - _feed_probe(far, p)
    margin = where_greater(GROWTH_LIMIT * larger(depth, 1.0), growth, margin, 0.0)
    fault = where_greater(margin, 0, load(far.ledgers, FAULT, 0), DOUBTFUL)
    store(far.ledgers, FAULT, 0, fault)


@compiled_into_caller
def _entry(left: Array, row: int, right: Array, first: int, column: int, p: int) -> Lanes:
    """Of left × the square of `right` that begins with the row `first`."""
    total = load(left, row, 0) * load(right, first, column)
    for c in range(1, p):
        total += load(left, row, c) * load(right, first + c, column)
    return total


@compiled_into_caller
def _dot(left: Array, row: int, right: Array, other: int, p: int) -> Lanes:
    total = load(left, row, 0) * load(right, other, 0)
    for c in range(1, p):
        total += load(left, row, c) * load(right, other, c)
    return total


@compiled_into_caller
def _feed_probe(far: Far, p: int) -> Lanes:
    """Notes the size of τ, and gives the magnification so far."""
    state = far.state
    size = probe = spread(0.0)
    for j in range(p):
        probe = larger(abs(load(state, p, j)), probe)
        for i in range(p):
            size = larger(abs(load(state, i, j)), size)
    store(far.sizes, 0, 0, size)
    inverse = 1.0 / size
    for j in range(p):
        digits = NOISE * load(state, j, j) * inverse
        store(state, p, j, load(state, p, j) + 2 * size * (digits - floor(digits) - 0.5))
    return probe * inverse
