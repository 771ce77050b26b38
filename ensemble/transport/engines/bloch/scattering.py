"""The step across a defect, with its K matrix [[r, tᵀ], [t, r']]."""

import numpy as np

from ensemble._util.compiled import compiled_into_caller, compiled_step, inlined
from ensemble.core.blocks import Array
from ensemble.transport.engines.bloch.state import ECHO, NOISE, Kept, Work, first_of_r, rescale
from ensemble.transport.engines.linalg import clear, copy, divide, product, transpose


@compiled_step
def cross_defect(work: Work, k: Array, before: Kept, after: Kept) -> float:
    """[X1; X2] = [τᵀ; t R] (1 - r R)⁻¹, then τᵀ ← X1 tᵀ, R ← r' + X2 tᵀ and Q += σ² X1 r τ.

    Gives the factor by which a sharp resonance or a cancellation magnifies errors.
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
    if fast:
        _without_fast_modes(work, k, before)
    product((x, top, 0), (k, right, 0), (state, top, 0), (next_slow, n, s), 1.0, 0.0)
    product((w, 0, 0), (k, 0, 0), (state, top, 0), (s, s, s), -1.0, 1.0 if fast else 0.0)
    for i in range(s):
        w[i, i] += 1.0
    resonance = divide(x, rows, w, s, work.buffers)
    if fast:  # their columns: [τᵀ; 0] + ([0; t] + X r) F
        clear((w, 0, 0), top, s)
        copy((w, top, 0), (k, right, 0), next_slow, s)
        product((w, 0, 0), (x, 0, 0), (k, 0, 0), (rows, s, s), 1.0, 1.0)
        clear((x, top, s), next_slow, fast)
        product((x, 0, s), (w, 0, 0), (state, top, s), (rows, s, fast), 1.0, 1.0)

    if numbers[ECHO]:
        product((w, 0, 0), (state, 0, 0), (k, 0, 0), (p, n, s), 1.0, 0.0)
        product((w, 0, s), (state, 0, 0), (k, 0, s), (p, s, fast), 1.0, 0.0)
        transpose((w, p, 0), (x, 0, 0), p, n)
        product((ledger.q, 0, 0), (w, 0, 0), (w, p, 0), (p, n, p), numbers[ECHO], 1.0)
    copy((state, top, 0), (k, right, right), next_slow, next_kept)
    product((state, 0, 0), (x, 0, 0), (k, 0, right), (top, n, next_kept), 1.0, 0.0)
    product((state, top, 0), (x, top, 0), (k, 0, right), (next_slow, n, next_kept), 1.0, 1.0)
    return resonance + settle(work, after)


@inlined
def _without_fast_modes(work: Work, k: Array, modes: Kept) -> None:
    """With R = [[A, F], [Fᵀ, 0]], r R has no fast-fast block, so they drop out without a solve.

    With E = F r_fs, A becomes (1 + E) A, τᵀ gains τ_fᵀ r_fs A, and 1 - r A gains -Eᵀ.
    """
    state, w, minus_e, (s, n) = work.state, work.bounce, work.buffers.factors, modes
    top = first_of_r(state)
    mirror(state, modes)
    product((w, 0, 0), (state, 0, s), (k, s, 0), (top, n - s, s), 1.0, 0.0)
    product((work.waves, 0, 0), (w, 0, 0), (state, top, 0), (top, s, s), 1.0, 1.0)
    product((minus_e, 0, 0), (state, top, s), (k, s, 0), (s, n - s, s), -1.0, 0.0)
    copy((w, 0, 0), (state, top, 0), s, s)
    product((state, top, 0), (minus_e, 0, 0), (w, 0, 0), (s, s, s), -1.0, 1.0)
    transpose((w, 0, 0), (minus_e, 0, 0), s, s)


@compiled_step
def settle(work: Work, modes: Kept) -> float:
    """After a defect's division. Gives how far the wire has magnified its errors so far."""
    _symmetrize(work.state, modes[0])
    work.ledger.determinant[0] *= work.buffers.determinant[0]
    size, magnification = _feed_probe(work.state, len(work.ledger.q), modes[1])
    rescale(work.state, work.ledger, modes[1], size)
    return magnification


@compiled_step
def leave(work: Work, target: Array, k: Array, exit: Array, before: Kept, after: Kept) -> None:
    """From a defect's through-waves to the modes behind it: τᵀ ← τᵀ Uᵀ and R ← r' + U R Uᵀ.

    `exit` is U and Uᵀ.
    """
    state, x, u, back = work.state, work.waves, exit[0], exit[1]
    (s, n), (next_slow, next_kept) = before, after
    top, right = first_of_r(state), len(k) // 2
    mirror(state, before)
    copy((x, 0, 0), (state, 0, 0), top, n)
    product((x, top, 0), (u, 0, 0), (state, top, 0), (next_slow, n, s), 1.0, 0.0)
    product((x, top, s), (u, 0, 0), (state, top, s), (next_slow, s, n - s), 1.0, 0.0)
    copy((target, top, 0), (k, right, right), next_slow, next_kept)
    product((target, 0, 0), (x, 0, 0), (back, 0, 0), (top, n, next_kept), 1.0, 0.0)
    product((target, top, 0), (x, top, 0), (back, 0, 0), (next_slow, n, next_kept), 1.0, 1.0)
    _symmetrize(target, next_slow)


@compiled_into_caller
def mirror(state: Array, modes: Kept) -> None:
    """Forms the fast modes' rows of R, as far as they are not negligible."""
    top, (slow, kept) = first_of_r(state), modes
    transpose((state, top + slow, 0), (state, top, slow), slow, kept - slow)


@compiled_step
def _symmetrize(state: Array, slow: int) -> None:
    """The steps use R and Rᵀ as one. A difference between them would grow at every pole."""
    r = state[first_of_r(state) :]
    for i in range(slow):
        for j in range(i):
            r[i, j] = r[j, i] = (r[i, j] + r[j, i]) / 2


@compiled_into_caller
def _feed_probe(state: Array, p: int, kept: int) -> tuple[float, float]:
    """Gives the size of τ, and the magnification so far."""
    size = probe = 0.0
    for j in range(min(p, kept)):
        probe = max(probe, abs(state[p, j]))
        for i in range(p):
            size = max(size, abs(state[i, j]))
    for j in range(min(p, kept)):
        digits = NOISE * state[j, j] / size
        state[p, j] += 2 * size * (digits - np.floor(digits) - 0.5)
    return size, probe / size
