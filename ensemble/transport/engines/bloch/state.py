"""What the Bloch engine carries along a wire.

All that lies to the left of an ideal layer is one real symmetric matrix. It ties the standing
waves (a0, b0) in the left lead to the modes (a, b) on that layer:

    b0 = Q a0 + σ τᵀ b        a = σ τ a0 + R b

The scale σ is carried as a logarithm. Across a gap, `kept` modes matter and the first `slow` of
them bounce. Only the rows R[:slow, :kept] are formed: the rest mirrors them, or is negligible.

One more column of τ is a probe. It is fed noise of τ's own size at every defect, so its size over
τ's shows how far the wire has magnified the errors of earlier steps.
"""

from typing import NamedTuple

import numpy as np

from ensemble._util.compiled import compiled_step
from ensemble.core.blocks import Array
from ensemble.transport.engines.linalg import Buffers, buffers_for, compile_once
from ensemble.transport.ledger import (
    LOG_OUT,
    OWN,
    Ledger,
    Storage,
    multiply_determinant,
    orthonormalize,
)

# Standing waves have poles. Passing one costs digits, but never more than the tolerance allows.
GROWTH_LIMIT = 1e7
SIZE_LIMIT = 1e3  # of τ, and of its inverse
NOISE = 1e6 * np.pi  # times a number near 1: the digits behind the point are as good as random
_NO_RETURN = -40.0  # ln σ, below which nothing comes back to the left lead
# In the ledger: the modes that the state holds; the steps m since the last defect and its frame,
# and the same from the left contact to the first one, or -1; what has gone wrong; and σ², or 0.
SLOW, KEPT, STEPS, FRAME, FIRST_STEPS, FIRST_FRAME, FAULT, ECHO = range(OWN, OWN + 8)
DOUBTFUL, BROKEN = 1, 2
TUBE = 2  # channels of a metallic one. Given as a constant, loops over them are unrolled.

Kept = tuple[int, int]  # slow and kept


class Work(NamedTuple):
    row: Array  # holds the ledger and the state
    ledger: Ledger
    state: Array  # a row of τᵀ for each port, the probe, τᵀ again if it is graded, and R
    waves: Array
    bounce: Array
    aside: Array  # a state of the open channels only, for a wire that ends within a pair
    factors: Array
    buffers: Buffers


def workspace(modes: int, ports: int, channels: int, graded: int = 0) -> tuple[Work, Storage]:
    """Nothing lies to the left: a = a0 and b0 = b."""
    compile_once()
    square = (ports + 1 + graded + modes, modes)
    storage = Storage(float, (ports, ports), graded, (float, *square))
    row, ledger, (state,) = storage.new()
    state[:ports, :ports], state[ports + 1 :][:graded, :graded] = np.eye(ports), np.eye(graded)
    ledger.numbers[[SLOW, KEPT, FIRST_STEPS, ECHO]] = ports, ports, -1, 1
    shapes = square, square, (square[0] - modes + channels, channels), (2, modes)
    waves, bounce, aside, factors = map(np.zeros, shapes)
    return Work(row, ledger, state, waves, bounce, aside, factors, buffers_for(*square)), storage


@compiled_step
def first_of_r(state: Array) -> int:
    return state.shape[0] - state.shape[1]


@compiled_step
def is_within(magnification: float, limit: float, numbers: Array) -> bool:
    """The promise is relative to ln T, so a long wire may magnify its errors more."""
    return magnification < limit * max(1.0, -2 * numbers[LOG_OUT])


@compiled_step
def rescale(state: Array, ledger: Ledger, kept: int, size: float) -> None:
    """After a defect: keeps τ, which has this size, and the determinant near 1."""
    p, top, numbers = len(ledger.q), first_of_r(state), ledger.numbers
    if top > p + 1:
        orthonormalize(state[p + 1 : top], kept, ledger.logs, ledger.mixing, ledger.resolved)
    multiply_determinant(ledger, 1.0)
    if not 1 / SIZE_LIMIT < size < SIZE_LIMIT:
        numbers[LOG_OUT] += np.log(size)
        numbers[ECHO] = np.exp(2 * numbers[LOG_OUT]) if numbers[LOG_OUT] > _NO_RETURN else 0.0
        for i in range(p + 1):
            for j in range(kept):
                state[i, j] /= size
