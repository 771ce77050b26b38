"""The forward iteration with pivoting across blocks: the method of last resort.

A wire that is cut can hold an end state, as a zigzag tube does at E = 0. There g and Σ have poles
at once, and the forward iteration loses digits as their product. This one carries the equations

    M χ + N φ = exp(log_size) s        (χ: the wave on the last block; φ = C χ_next / scale)

instead of their solution. They have no poles, and cost about three times as much.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import scipy.linalg as la

from ensemble.core.blocks import Array, Scatterer, Wire, dagger, largest
from ensemble.core.scattering import Amplitudes
from ensemble.transport.algebra import Breakdown, Elimination
from ensemble.transport.chain import Chain, Link, Segment, after_segments
from ensemble.transport.leads import Waves


@dataclass(frozen=True, eq=False)
class Front:
    m: Array
    n: Array
    source: Array  # a column for each channel of the left lead
    log_size: float
    scale: float


def start(waves: Waves) -> Front:
    """On a layer of the left lead: an incoming wave, plus anything that goes left."""
    size = waves.leftward.shape[1]
    rows = dagger(np.linalg.qr(waves.leftward, mode="complete")[0][:, size:])
    incoming = waves.rightward[:, : waves.channels]
    return Front(rows[:, :size], rows[:, size:], rows @ incoming, 0.0, waves.scale)


def _equations(front: Front, link: Link) -> tuple[Elimination, Array]:
    """Those that hold the last χ: its own columns, and the columns of (χ_next, φ_next, source)."""
    coupling = link.coupling / front.scale
    onsite = link.onsite / front.scale
    before, size = coupling.shape
    rest = np.zeros((before + size, 2 * size + front.source.shape[1]), complex)
    rest[:before, :size] = front.n @ coupling
    rest[:before, 2 * size :] = front.source
    rest[before:, :size] = onsite
    rest[before:, size : 2 * size] = np.eye(size)
    return Elimination(np.vstack([front.m, dagger(coupling)])), rest


def absorb(front: Front, link: Link) -> Front:
    return advanced(front, *_equations(front, link))


def absorb_all(front: Front, links: Iterable[Link]) -> Front:
    return reduce(absorb, links, front)


def advanced(front: Front, elimination: Elimination, rest: Array) -> Front:
    """The next front: what the elimination leaves of the equations."""
    rows = elimination.remainder(rest)
    size = len(rows)
    # Beside a weakly bound state the equations would grow parallel, so they are kept orthonormal.
    orthonormal, triangle = la.qr(rows[:, : 2 * size].T, mode="economic", check_finite=False)
    m, n = np.hsplit(orthonormal.T, 2)
    source = la.solve_triangular(triangle, rows[:, 2 * size :], trans="T", check_finite=False)
    norm = largest(source)
    log_size = front.log_size + np.log(norm) if norm else -np.inf
    return Front(m, n, source / (norm or 1.0), log_size, front.scale)


def outgoing(last: Front, waves: Waves) -> Array:
    """Amplitudes in the right lead, open channels first, for a front on an ideal layer."""
    elimination = Elimination(np.hstack([last.m, last.n]) @ waves.rightward)
    return elimination.solution(last.source)


def amplitudes(front: Front, exit: Array, a0: Array, waves: Waves) -> Amplitudes:
    """The transmission matrix and its log size, with the right lead behind one ideal layer."""
    last = absorb(front, Link(exit, a0))
    return outgoing(last, waves)[: waves.channels], last.log_size


def step_back(
    front: Front, link: Link, state: Array, logs: Array, driven: Array
) -> tuple[Array, Array]:
    """The state (χ, φ) on the front's block, from that on the next one.

    Column j stands for exp(logs[j]) times itself, and is fed by the source times `driven[:, j]`.
    """
    elimination, rest = _equations(front, link)
    state, driven, logs = on_one_scale(front, state, logs, driven)
    wave = elimination.solution(rest @ np.vstack([-state, driven]))
    state = np.vstack([wave, link.coupling / front.scale @ state[: len(link.onsite)]])
    return settled(front, state, logs, driven)


def on_one_scale(
    front: Front, state: Array, logs: Array, driven: Array
) -> tuple[Array, Array, Array]:
    """Each column of the state and of the drive over the larger one's size, and that size's log."""
    own = np.where(driven.any(axis=0), front.log_size, -np.inf)
    common = np.nan_to_num(np.maximum(logs, own), neginf=0.0)
    return state * np.exp(logs - common), driven * np.exp(own - common), common


def settled(front: Front, state: Array, logs: Array, driven: Array) -> tuple[Array, Array]:
    """Normalized, and made to obey the front: rounding would start a wave that grows backwards."""
    rows = np.hstack([front.m, front.n])
    state = state - dagger(rows) @ (rows @ state - front.source @ driven)
    norms = np.abs(state).max(axis=0)
    with np.errstate(divide="ignore"):
        return state / np.where(norms, norms, 1.0), logs + np.log(norms)


def as_self_energy(front: Front, coupling: Array) -> tuple[Array, Array, float]:
    """The self-energy, the source and its log size that the next block receives."""
    size = coupling.shape[1]
    passed = absorb(front, Link(coupling, np.zeros((size, size))))
    solved = Elimination(passed.n, smallest=1e-9).solution(np.hstack([passed.m, passed.source]))
    if not largest(solved) < 1e9:
        raise Breakdown("the wire holds an end state at this energy")
    return -front.scale * solved[:, :size], front.scale * solved[:, size:], passed.log_size


def sweep(
    segments: Iterable[Segment],
    wanted: Array,
    a0: Array,
    waves: Waves,
    advance: Callable[[Front, Iterator[Link]], Front] = absorb_all,
) -> Iterator[Amplitudes]:
    close = partial(amplitudes, a0=a0, waves=waves)
    return after_segments(segments, wanted, start(waves), advance, close)


def eigenvalues_alone(chain: Chain, waves: Waves, scatterer: Scatterer) -> Array:
    """The transmission eigenvalues of one defect in the ideal wire."""
    # A chain of its own, so that the dense blocks of one scatterer are held at a time.
    segment = Chain(Wire(chain.wire.lead, (scatterer,)), chain.energy).defect(0)
    front = absorb_all(start(waves), segment.links)
    matrix, log_size = amplitudes(front, segment.exit, chain.a0, waves)
    return np.linalg.svd(matrix, compute_uv=False) ** 2 * np.exp(2 * log_size)
