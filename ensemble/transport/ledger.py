"""What an engine carries along a wire.

At a stop, every engine has the same thing: all solutions of the wire so far, as their states on its
last layer. With the amplitudes `a` that drive them from the left, and any c:

    state = W c + σ_in P a        the left contact gets  b = σ_out G c + Q a

The scales σ are kept as logarithms. ln T comes from G, so P and Q are carried only if they matter.

The rows of G soon point the same way, and what tells them apart drowns in rounding. So for the
small transmission eigenvalues a copy is kept orthonormal, as for Lyapunov exponents:

    σ_out G = mixing × diag(exp(logs)) × orthonormal rows
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ensemble._util.compiled import compiled_in_place
from ensemble.core.blocks import Array

# A ledger's numbers: ln σ; the determinant's power of two; and from OWN on those of the engine.
LOG_OUT, LOG_IN, POWER, OWN = range(4)
LOST = 1e-8  # of the largest amplitude: what one step may take from a wave


class Ledger(NamedTuple):
    """All but W, P and G. That of many stops has one more axis in front."""

    numbers: Array
    determinant: Array  # one number
    q: Array
    logs: Array
    mixing: Array
    resolved: Array  # one number: how many of the eigenvalues can be trusted


class Storage:
    """One wire's ledger and an engine's further arrays, as views of one row of doubles."""

    def __init__(self, dtype: type, q: tuple[int, int], graded: int, *more: tuple) -> None:
        """Each of `more` is a dtype and a shape."""
        self._parts: list[Any] = [(float, OWN + 8), (dtype, 1), (dtype, *q), (float, graded)]
        self._parts += [(dtype, graded, graded), (float, 1), *more]
        sizes = (np.dtype(kind).itemsize // 8 * math.prod(shape) for kind, *shape in self._parts)
        self._starts = np.cumsum([0, *sizes]).tolist()
        self.ledger_size = self._starts[len(Ledger._fields)]

    def new(self) -> tuple[Array, Ledger, list[Array]]:
        views = self._views(row := np.zeros(self._starts[-1]), len(self._parts))
        ledger = Ledger(*views[: len(Ledger._fields)])
        ledger.determinant[0], ledger.resolved[0] = 1, len(ledger.logs)
        np.fill_diagonal(ledger.mixing, 1)
        return row, ledger, views[len(ledger) :]

    def ledgers(self, rows: Array) -> Ledger:
        return Ledger(*self._views(rows, len(Ledger._fields)))

    def _views(self, rows: Array, count: int) -> list[Array]:
        parts = zip(self._parts[:count], self._starts, self._starts[1:], strict=False)
        return [
            rows[..., start:stop].view(kind).reshape(*rows.shape[:-1], *shape)
            for (kind, *shape), start, stop in parts
        ]


@compiled_in_place
def assign(target: Array, source: Array, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@compiled_in_place
def abs2(value: Any) -> float:
    return value.real**2 + value.imag**2


@compiled_in_place
def multiply_determinant(ledger: Ledger, factor: Any) -> None:
    ledger.determinant[0] *= factor
    if not 1e-60 < abs2(ledger.determinant[0]) < 1e60:
        power = np.floor(np.log2(abs(ledger.determinant[0])))
        ledger.determinant[0] *= 2.0**-power
        ledger.numbers[POWER] += power


@compiled_in_place
def rebalance(ledger: Ledger, matrix: Array, rows: Array, columns: tuple[int, int, int]) -> None:
    """Brings P and G to unit size, and moves into Q what has gathered where they cross.

    The matrix is [[P, W], [·, G]], with G and its graded copy as its last rows. `rows` are those
    of P and W, and `columns` are where P begins, where W does, and where that ends.
    """
    (low, split, high), numbers, ports = columns, ledger.numbers, len(ledger.q)
    seen = matrix[len(matrix) - ports - len(ledger.logs) :]
    weight, out, into = np.exp(numbers[LOG_OUT] + numbers[LOG_IN]), 0.0, 0.0
    for i in range(len(seen)):
        for j in range(low, split):
            if i < ports:
                ledger.q[i, j] += weight * seen[i, j]
            seen[i, j] = 0
    for row in seen[:ports]:
        for j in range(split, high):
            out = max(out, abs2(row[j]))
    for row in seen[:ports]:
        for j in range(split, high):
            row[j] *= 1 / np.sqrt(max(out, 1e-300))
    for i in rows:
        for j in range(low, split):
            into = max(into, abs2(matrix[i, j]))
    for i in rows:
        for j in range(low, split):
            matrix[i, j] *= 1 / np.sqrt(max(into, 1e-300))
    numbers[LOG_OUT] += np.log(out) / 2
    numbers[LOG_IN] += np.log(into) / 2
    if len(ledger.logs):
        orthonormalize(seen[ports:], high, ledger.logs, ledger.mixing, ledger.resolved)


@compiled_in_place
def orthonormalize(rows: Array, columns: int, logs: Array, mixing: Array, resolved: Array) -> None:
    """Gram-Schmidt on the first `columns`, with the wave that is truly largest first."""
    count, scale = len(logs), 0.0
    for i in range(count):
        best, size = i, 0.0
        for j in range(i, count):
            total = 0.0
            for c in range(columns):
                total += abs2(rows[j, c])
            norm = np.sqrt(total)
            scale = max(scale, norm)
            if j == i or logs[j] + np.log(norm) > logs[best] + np.log(size):
                best, size = j, norm
        logs[i], logs[best] = logs[best], logs[i]
        for c in range(columns):
            rows[i, c], rows[best, c] = rows[best, c], rows[i, c]
        for c in range(count):
            mixing[c, i], mixing[c, best] = mixing[c, best], mixing[c, i]
        if not size > LOST * scale:
            resolved[0] = min(resolved[0], i)
        logs[i] += np.log(size)
        if not logs[i] > -np.inf:
            continue
        for c in range(columns):
            rows[i, c] /= size
        for j in range(i + 1, count):
            overlap = 0 * rows[i, 0]
            for c in range(columns):
                overlap += rows[j, c] * np.conj(rows[i, c])
            for c in range(columns):
                rows[j, c] -= overlap * rows[i, c]
            for c in range(count):
                mixing[c, i] += mixing[c, j] * overlap * np.exp(min(logs[j] - logs[i], 700.0))
