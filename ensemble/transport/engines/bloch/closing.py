"""ln T of wires that end in an ideal lead, eight at a time:

    t = 2σ W τ (1 - iQ + σ² τᵀ W τ)⁻¹        W = (1 - iR)⁻¹

Wires that are in lanes anyway are closed there. The others' states join a queue.
"""

from typing import NamedTuple

import numpy as np

from ensemble._util.compiled import compiled_into_caller, compiled_step
from ensemble._util.lanes import (
    LANES,
    as_complex,
    larger,
    load,
    spread,
    squared_size,
    store,
    where_greater,
)
from ensemble.core.blocks import Array
from ensemble.transport.engines.bloch.state import (
    DOUBTFUL,
    ECHO,
    FAULT,
    GROWTH_LIMIT,
    TUBE,
    first_of_r,
)
from ensemble.transport.engines.linalg import divide_in_lanes
from ensemble.transport.ledger import LOG_OUT


class Stops(NamedTuple):
    """An array without rows is not wanted."""

    sizes: Array  # T / 4σ²
    log_sigmas: Array
    faults: Array
    ledgers: Array
    states: Array  # their open channels' part
    closings: Array  # t / 2σ as one row, and then the determinant that closing adds


class Ends(NamedTuple):
    """Wires in lanes, and the stop that each is at, or -1."""

    stops: Array
    numbers: Array  # as in the ledger
    q: Array
    state: Array  # τᵀ in its first rows, and R in its last
    stack: Array

    @classmethod
    def around(cls, numbers: Array, q: Array, state: Array) -> "Ends":
        p = state.shape[1]
        return cls(np.full(LANES, -1), numbers, q, state, np.zeros((2 * p + 1, p, 2, LANES)))

    @classmethod
    def queue(cls, p: int) -> "Ends":
        return cls.around(*(np.zeros((*x, LANES)) for x in ((ECHO + 1,), (p, p), (2 * p, p))))


@compiled_step
def join(queue: Ends, stop: int, numbers: Array, q: Array, state: Array) -> bool:
    """Gives whether the queue is full."""
    p, top, lane = len(queue.q), first_of_r(state), 0
    while queue.stops[lane] >= 0:
        lane += 1
    for i in range(p):
        for j in range(p):
            queue.q[i, j, lane], queue.state[i, j, lane] = q[i, j], state[i, j]
            queue.state[p + i, j, lane] = state[top + i, j]
    for number in (LOG_OUT, FAULT, ECHO):
        queue.numbers[number, lane] = numbers[number]
    queue.stops[lane] = stop
    return lane + 1 == LANES


@compiled_step
def close(ends: Ends, out: Stops) -> None:
    if len(ends.q) == TUBE:
        _close(ends, out, np.int64(TUBE))  # type: ignore[arg-type]
    else:
        _close(ends, out, len(ends.q))


@compiled_into_caller
def _close(ends: Ends, out: Stops, p: int) -> None:
    stops, numbers, q, state, stack = ends
    top, growth = len(state) - p, spread(0.0)
    for i in range(p):
        growth += abs(load(state, top + i, i)) + abs(load(q, i, i))
        for j in range(p):
            store(stack, i, j, as_complex(i == j, 0 - load(state, top + i, j)))
            store(stack, p + i, j, as_complex(load(state, i, j), 0.0))
    determinant = divide_in_lanes(stack, p, 2 * p, as_complex(1.0, 0.0))
    for i in range(p):
        for j in range(p):
            total = as_complex(0.0, 0.0)
            for c in range(p):
                total += load(stack, p + i, c) * load(state, j, c)
            entry = as_complex(i == j, 0 - load(q, i, j))
            store(stack, i, j, entry + load(numbers, ECHO, 0) * total)
        for j in range(i):
            below, above = load(stack, p + i, j), load(stack, p + j, i)
            store(stack, p + i, j, above)
            store(stack, p + j, i, below)
    store(stack, 2 * p, 0, divide_in_lanes(stack, p, 2 * p, determinant))
    size, fault = spread(0.0), load(numbers, FAULT, 0)
    for i in range(p):
        for j in range(p):
            size += squared_size(load(stack, p + i, j))
    limit = GROWTH_LIMIT * larger(0 - load(numbers, LOG_OUT, 0), 1.0)
    store(
        stack, 0, 0, as_complex(size, where_greater(limit, growth, fault, larger(fault, DOUBTFUL)))
    )
    for lane in range(LANES):
        stop, stops[lane] = stops[lane], -1
        if stop < 0:
            continue
        out.sizes[stop], out.faults[stop] = stack[0, 0, 0, lane], stack[0, 0, 1, lane]
        out.log_sigmas[stop] = numbers[LOG_OUT, lane]
        for entry in range(p * p + 1 if len(out.closings) else 0):
            parts = stack[p + entry // p, entry % p]
            out.closings[stop, entry] = complex(parts[0, lane], parts[1, lane])
