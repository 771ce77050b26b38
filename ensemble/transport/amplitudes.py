"""From what an engine has carried along a wire to its scattering matrix.

At a stop, every engine has the same thing: all solutions of the wire so far, as their states on its
last layer. With the amplitudes `a` that drive them from the left, and any c:

    state = W c + σ_in P a        the left contact gets  b = σ_out G c + Q a

The scales σ are kept as logarithms. ln T comes from G, so P and Q are carried only if they matter.

The rows of G soon point the same way, and what tells them apart drowns in rounding. So for the
small transmission eigenvalues a copy is kept orthonormal, as for Lyapunov exponents:

    σ_out G = mixing × diag(exp(logs)) × orthonormal rows
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ensemble._util.compiled import compiled_in_place
from ensemble.core.blocks import Array
from ensemble.transport.algebra import solve_each
from ensemble.transport.contacts import Contact

# A ledger's numbers: ln σ; the determinant's power of two; and from OWN on those of the engine.
LOG_OUT, LOG_IN, POWER, OWN = range(4)
_LOST = 1e-8  # of the largest amplitude: what one step may take from a wave
_PLAIN = 10.0  # the range of `logs` that a plain SVD can take
_WINDOW = 30.0  # of `logs`. What lies beyond it changes an eigenvalue by about exp(-30).


class Wanted(NamedTuple):
    """Beside ln T."""

    amplitudes: bool = False
    eigenvalues: bool = False  # needs the amplitudes
    determinant: bool = False


class Amplitudes(NamedTuple):
    """Along the stops. Without `Wanted.amplitudes`, t' is in any basis that is smooth in E."""

    log_transmission: Array  # NaN where the engine broke down
    is_trusted: Array
    back: Any = None  # t', from the right to the left, over exp(log_back)
    log_back: Any = None
    through: Any = None  # t, likewise
    log_through: Any = None
    left: Any = None  # r, for waves from the left
    right: Any = None  # r'
    log_sizes: Any = None  # the singular values of t at any scale, if they are known better
    determinant: Any = None  # of E S - H - Σ over 2^power, and over a smooth function of E
    power: Any = None

    @classmethod
    def mapped(cls, function: Callable[..., Array], *parts: "Amplitudes") -> "Amplitudes":
        fields = zip(*parts, strict=True)
        return cls._make(None if same[0] is None else function(*same) for same in fields)

    def at(self, stops: Array | slice) -> "Amplitudes":
        return self.mapped(lambda values: values[stops], self)

    def in_basis(self, left: tuple[Array, Array], right: tuple[Array, Array]) -> "Amplitudes":
        """For each side, the matrices from the new incoming waves, and to the new outgoing ones."""
        return self._replace(
            back=left[1] @ self.back @ right[0],
            through=right[1] @ self.through @ left[0],
            left=left[1] @ self.left @ left[0],
            right=right[1] @ self.right @ right[0],
        )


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
        if not size > _LOST * scale:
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


def closed(
    ledger: Ledger, waves: Array, right: Contact, wanted: Wanted, standing: int | None = None
) -> Amplitudes:
    """`waves` is [[P, W], [·, G]] for each stop. Without P, nothing more returns to the left.

    A real engine's first `standing` ports are standing waves, a cos + b sin. Then what comes in is
    (a - ib) / 2, and what leaves is (a + ib) / 2.
    """
    (conditions, leaving, factor), p = right.equations, right.channels
    ports, size = ledger.q.shape[1], conditions.shape[1]
    sources = waves.shape[2] - size // 2
    states, seen = waves[:, :size], waves[:, size:]
    log_out, log_in = ledger.numbers[:, LOG_OUT], ledger.numbers[:, LOG_IN]
    echo = np.exp(log_out + log_in)[:, None, None]
    misfits = _applied(conditions, states)
    drive = np.broadcast_to(right.drive, (len(waves), size // 2, p))
    matrices = [misfits[..., sources:]]
    # Columns: for the waves from the right, and for those from the left.
    c = solve_each(matrices[0], np.concatenate([drive, -misfits[..., :sources]], axis=-1))
    b = _times(seen[..., sources:], c)
    back, q = b[:, :ports, :p], ledger.q
    q = q + echo * (b[..., p:] + seen[..., :sources])[:, :ports] if sources else q
    amplitudes, returning = Amplitudes(log_out, log_out, back, log_out), np.eye(ports)
    if wanted.amplitudes:
        sent = _applied(leaving, states)
        out = sent[..., sources:] @ c
        reflected = out[..., :p] + right.direct - leaving @ right.incoming
        through = out[..., p:] + sent[..., :sources]
        amplitudes = amplitudes._replace(
            through=through, log_through=log_in, left=q, right=reflected
        )
    if standing is not None:
        is_open = np.arange(ports) < standing
        matrices.append(np.eye(ports) - q * 1j * is_open)
        if wanted.amplitudes:
            returning = solve_each(matrices[1], np.eye(ports)[None])
        back, turns = solve_each(matrices[1], back), np.where(is_open, 1j, 1)[:, None]
        amplitudes = amplitudes._replace(back=turns * back)
        if wanted.amplitudes:
            q, bounced = returning @ q * (1 + is_open), amplitudes.through * 1j * is_open
            amplitudes = amplitudes._replace(
                through=amplitudes.through * (1 + is_open) + bounced @ q,
                left=np.diag(is_open) + turns * q,
                right=amplitudes.right + echo * bounced @ back,
            )
    if 0 < len(ledger.logs.T) == p:
        sound = np.isfinite(b).all(axis=(1, 2)) & np.isfinite(returning).all(axis=(-2, -1))
        factors = returning @ ledger.mixing, ledger.logs, b[:, ports:, :p], ledger.resolved
        amplitudes = amplitudes._replace(log_sizes=np.full((len(b), p), np.nan))
        amplitudes.log_sizes[sound] = log_singular_values(*(factor[sound] for factor in factors))
    if wanted.determinant:
        determinant = np.prod([np.linalg.det(matrix) for matrix in matrices], axis=0)
        determinant *= factor * ledger.determinant[:, 0]
        amplitudes = amplitudes._replace(determinant=determinant, power=ledger.numbers[:, POWER])
    logs = 2 * (np.log(np.linalg.norm(amplitudes.back, axis=(1, 2))) + log_out)
    return amplitudes._replace(log_transmission=logs, is_trusted=~np.isnan(logs))


def _times(left: Array, right: Array) -> Array:
    """left @ right for a complex `right`. The left one stays real if it is."""
    if np.iscomplexobj(left):
        return left @ right
    return (left @ np.ascontiguousarray(right).view(float)).view(complex)


def _applied(rows: Array, states: Array) -> Array:
    """rows @ states, which stay real if they are."""
    if np.iscomplexobj(states):
        return np.tensordot(states, rows, (1, 1)).mT
    return _times(states.mT, rows.T.astype(complex, copy=False)).mT


def log_singular_values(left: Array, logs: Array, right: Array, resolved: Array) -> Array:
    """Of left × diag(exp(logs)) × right, over exp(max logs), for each along a first axis."""
    logs = np.maximum(logs, -1e300)
    logs = logs - logs.max(axis=-1, keepdims=True)
    matrix, falling = (left * np.exp(logs)[..., None, :]) @ right, -np.sort(-logs)
    if logs.shape[-1] == 2:
        sizes = _two_sizes(left, matrix, right)
    else:
        sizes = np.linalg.svd(matrix, compute_uv=False) / np.exp(np.maximum(falling, -_PLAIN))
        if (is_wide := falling[..., -1] < -_PLAIN).any():
            sizes[is_wide] = _graded_sizes(left[is_wide], logs[is_wide], right[is_wide])
    scale = np.linalg.norm(left, axis=(-2, -1)) * np.linalg.norm(right, axis=(-2, -1))
    is_sound = (np.arange(logs.shape[-1]) < resolved) & (sizes > _LOST * scale[..., None])
    is_sound[..., 0] = True
    is_sound = np.logical_and.accumulate(is_sound & (falling > -1e299), -1)
    return np.where(is_sound, falling + np.log(sizes), -np.inf)


def _two_sizes(left: Array, matrix: Array, right: Array) -> Array:
    """As below, for a metallic tube's two channels: their product is the determinant."""
    squares, (first, second) = (abs(matrix) ** 2).sum(axis=1).T, matrix.T
    split = np.hypot(squares[0] - squares[1], 2 * abs((first * second.conj()).sum(axis=0)))
    largest = np.sqrt((squares[0] + squares[1] + split) / 2)
    a, b = (abs(x[:, 0, 0] * x[:, 1, 1] - x[:, 0, 1] * x[:, 1, 0]) for x in (left, right))
    return np.column_stack([largest, a * b / largest])


def _graded_sizes(left: Array, logs: Array, right: Array) -> Array:
    """Each singular value over its own factor: from the product with the far factors drawn in."""
    order = np.argsort(-logs)
    falling = np.take_along_axis(logs, order, -1)
    # With triangular factors the product's entries fall along its diagonal, and an SVD then finds
    # even its small singular values to many digits.
    upper: Any
    lower: Any
    upper, lower = (
        np.linalg.qr(np.take_along_axis(factor, order[:, None], -1), mode="r")
        for factor in (left, right.mT)
    )
    near = np.exp(np.clip(falling[:, None] - falling[..., None], -_WINDOW, _WINDOW))
    windows = (upper[:, None] * near[:, :, None]) @ lower.mT[:, None]
    return np.linalg.svd(windows, compute_uv=False).diagonal(axis1=-2, axis2=-1)
