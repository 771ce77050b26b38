"""What the kernel carries along a wire, and the transmission that follows from it.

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

from ensemble._util.compiled import compiled_in_place
from ensemble.core.blocks import Array
from ensemble.transport import grading
from ensemble.transport.bloch.blas import compile_once
from ensemble.transport.bloch.division import Buffers, buffers_for, divide_plainly
from ensemble.transport.grading import Grading

# Standing waves have poles. Passing one costs digits, but never more than the tolerance allows.
GROWTH_LIMIT = 1e7
NO_RETURN = -40.0  # ln σ, below which nothing comes back to the left lead


class Work(NamedTuple):
    state: Array  # p rows of τᵀ, the probe, τᵀ again if t is wanted, then the rows of R
    q: Array
    log_sigma: Array  # one number
    waves: Array
    bounce: Array
    factors: Array
    small: Array
    buffers: Buffers
    grading: Grading  # of the second τᵀ


def workspace(modes: int, channels: int, with_amplitudes: bool) -> Work:
    compile_once()
    square = (channels * (1 + with_amplitudes) + 1 + modes, modes)
    return Work(
        np.zeros(square),
        np.zeros((channels, channels)),
        np.zeros(1),
        np.zeros(square),
        np.zeros(square),
        np.zeros((3, modes)),
        np.zeros((3, channels, channels), complex),
        buffers_for(*square),
        Grading.start(channels, float),
    )


def aside_of(work: Work) -> Work:
    """With a second state, of the open channels only."""
    p = len(work.q)
    return work._replace(state=np.zeros((first_of_r(work.state) + p, p)))


@compiled_in_place
def first_of_r(state: Array) -> int:
    return state.shape[0] - state.shape[1]


@compiled_in_place
def begin(work: Work) -> None:
    """Nothing lies to the left: a = a0 and b0 = b."""
    p, top = len(work.q), first_of_r(work.state)
    work.log_sigma[0], work.grading.resolved[0] = 0.0, p
    for i in range(p):
        work.state[p, i] = work.grading.logs[i] = 0.0
        for j in range(p):
            work.q[i, j] = work.state[top + i, j] = 0.0
            work.state[i, j] = work.grading.mixing[i, j] = i == j
            if top > p + 1:
                work.state[p + 1 + i, j] = i == j


@compiled_in_place
def settle(state: Array, log_sigma: Array, p: int, kept: int) -> float:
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
        log_sigma[0] += np.log(size)
        for i in range(p + 1):
            for j in range(kept):
                state[i, j] /= size
    return probe / size


@compiled_in_place
def close(state: Array, q: Array, log_sigma: float, small: Array) -> tuple[float, complex]:
    """With an ideal lead to the right: t = 2σ W τ (1 - iQ + σ² τᵀ W τ)⁻¹, W = (1 - iR)⁻¹.

    Gives ln T and the determinant of both denominators, and leaves t / 2σ in `small[2]`.
    """
    p, top = len(q), first_of_r(state)
    rows = small[0]
    matrix = small[1]
    out = small[2]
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
            total += out[i, j].real ** 2 + out[i, j].imag ** 2
    return np.log(4 * total) + 2 * log_sigma, determinant


@compiled_in_place
def log_transmission(state: Array, q: Array, log_sigma: float, small: Array) -> float:
    """NaN if a pole of the standing waves is too close."""
    growth = 0.0
    for i in range(len(q)):
        growth += abs(state[first_of_r(state) + i, i]) + abs(q[i, i])
    if not growth < GROWTH_LIMIT * max(1.0, -log_sigma):
        return np.nan
    return close(state, q, log_sigma, small)[0]


def snapshot_shape(channels: int) -> tuple[int, int]:
    return 5 * channels + 2, channels


@compiled_in_place
def take_snapshot(work: Work, target: Array) -> None:
    """The open channels' part of τᵀ, its graded copy, R, Q and the grading."""
    p, top = len(work.q), first_of_r(work.state)
    weight = np.exp(2 * work.log_sigma[0]) if work.log_sigma[0] > NO_RETURN else 0.0
    for j in range(p):
        for i in range(p):
            target[i, j] = np.sqrt(weight) * work.state[i, j]
            target[p + i, j] = work.state[p + 1 + i, j]
            target[2 * p + i, j] = work.state[top + i, j]
            target[3 * p + i, j] = work.q[i, j]
            target[4 * p + i, j] = work.grading.mixing[i, j]
        target[5 * p, j], target[5 * p + 1, j] = work.grading.logs[j], work.grading.resolved[0]


def amplitudes(snapshots: Array) -> tuple[Array, Array]:
    """t as in `log_transmission`, at any scale, and the logarithms of its singular values."""
    p = snapshots.shape[-1]
    tau, graded, r, q, mixing, rest = np.split(snapshots, p * np.arange(1, 6), axis=-2)
    w = np.linalg.inv(np.eye(p) - 1j * r)
    returning = np.linalg.inv(np.eye(p) - 1j * q + tau @ w @ tau.mT)
    return grading.product(w @ graded.mT, rest[..., 0, :], mixing.mT @ returning, rest[..., 1, :])
