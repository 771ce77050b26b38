"""From what an engine has carried along a wire (see ledger.py) to its scattering matrix."""

from typing import Any

import numpy as np

from ensemble.core.blocks import Array
from ensemble.transport.algebra import solve_each
from ensemble.transport.amplitudes import Amplitudes, Wanted
from ensemble.transport.contacts import Contact
from ensemble.transport.ledger import LOG_IN, LOG_OUT, LOST, POWER, Ledger

_PLAIN = 10.0  # the range of `logs` that a plain SVD can take
_MANY_PORTS = 16  # from which on a stop is worth closing by itself
_NOISE = 1e-13  # of the largest row of G
_WINDOW = 30.0  # of `logs`. What lies beyond it changes an eigenvalue by about exp(-30).


def closed(
    ledger: Ledger, waves: Array, right: Contact, wanted: Wanted, standing: int | None = None
) -> Amplitudes:
    """`waves` is [[P, W], [·, G]] for each stop. Without P, nothing more returns to the left.

    A real engine's first `standing` ports are standing waves, a cos + b sin. Then what comes in is
    (a - ib) / 2, and what leaves is (a + ib) / 2.
    """
    if ledger.q.shape[1] >= _MANY_PORTS and not any(wanted):
        echoes = np.exp(ledger.numbers[:, LOG_OUT] + ledger.numbers[:, LOG_IN])
        stops = zip(ledger.q, echoes, waves, strict=True)
        sizes = [_size_of_back(*stop, right, standing) for stop in stops]
        logs = 2 * (np.log(sizes) + ledger.numbers[:, LOG_OUT])
        return Amplitudes(logs, ~np.isnan(logs))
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


def _size_of_back(
    q: Array, echo: float, waves: Array, right: Contact, standing: int | None
) -> float:
    """‖t'‖ at one stop of a wide wire. It is solved for the few rows of G that still differ."""
    pivots, others, weights, drive = right.solved_equations
    size, sources = 2 * len(pivots), q.shape[1]
    (p, w), (crossed, g) = (np.hsplit(rows, [sources]) for rows in np.vsplit(waves, [size]))
    mixing, rows = _few_rows(g)
    misfits = w[pivots].T + _times(w[others].T, weights.T)
    rows = solve_each(misfits[None], rows.T[None] + 0j)[0].T
    if standing is not None:
        if echo:
            returned = _times(p[pivots].T, rows.T) + _times(p[others].T, (rows @ weights).T)
            q = q + echo * (crossed - _times(mixing, returned.T))
        matrix = np.eye(len(q)) - q * 1j * (np.arange(len(q)) < standing)
        mixing = solve_each(matrix[None], mixing[None] + 0j)[0]
    return float(np.linalg.norm(mixing @ (rows @ drive)))


def _few_rows(g: Array) -> tuple[Array, Array]:
    """Two factors of G, by Gram-Schmidt with pivoting. What is left is rounding noise."""
    rest, columns, rows = g.copy(), [], []
    sizes = np.vecdot(rest, rest).real
    least = _NOISE**2 * sizes.max()
    for _ in range(len(g) // 4 if least > 0 else 0):
        rows.append(rest[sizes.argmax()] / sizes.max() ** 0.5)
        columns.append(rest @ rows[-1].conj())
        rest -= columns[-1][:, None] * rows[-1]
        if (sizes := np.vecdot(rest, rest).real).max() < least:
            return np.transpose(columns), np.array(rows)
    return np.eye(len(g)), g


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
    is_sound = (np.arange(logs.shape[-1]) < resolved) & (sizes > LOST * scale[..., None])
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
