"""The forward iteration with pivoting across blocks: the method of last resort.

A wire that is cut can hold an end state, as a zigzag tube does at E = 0. There g and Σ have poles
at once, and the forward iteration loses digits as their product. This one carries n equations on
the last block's state x = (ψ, φ), where φ = C ψ_next / scale, instead of their solution. They have
no poles, and cost about three times as much.

Each step writes x = K y + L x_next, adds the equations E y + F x_next = 0, and eliminates y.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate
from typing import Any

import numpy as np
import scipy.linalg as la
from numpy.linalg import matrix_power

from ensemble.core.blocks import Array, Electrode, dagger, largest
from ensemble.transport.algebra import Breakdown, Elimination
from ensemble.transport.amplitudes import Wanted
from ensemble.transport.contacts import Contact
from ensemble.transport.modes import pencil_of
from ensemble.transport.reference.paper import Front
from ensemble.transport.wire import Link, OpenWire, Waves

_LONGEST_RUN = 1024  # layers whose waves are in memory at once
_FRONT_BYTES = 2**28
_WAVES_AT_ONCE = 1 << 21  # numbers. A metal has a channel for nearly every orbital.


class Propagator:
    """Ideal layers crossed in one step, by the lead's modes.

    In a run, the state on layer j is R Fʲ c + L Gᵏ⁻ʲ d, with R and L the rightward and the leftward
    states. Each part is followed the way that it goes, so nothing grows. Unlike the RDA, this
    inverts no piece of the wire, and so works at E = 0 in the π band too.
    """

    def __init__(self, wire: OpenWire) -> None:
        self._a0, (self.left, self.right) = wire.a0, (lead.outgoing for lead in wire.leads)
        m, n = pencil_of(wire.a0 / wire.scale, wire.a1 / wire.scale)
        self.onward = _factor(n @ self.right, m @ self.right)  # F
        self.backward = _factor(m @ self.left, n @ self.left)  # G
        inverse = np.linalg.inv(np.hstack([self.right, self.left]))
        self.right_part, self.left_part = np.vsplit(inverse, 2)  # they take c and d out of a state

    def run(self, entry: Array, layers: int) -> Iterator["Link | Run"]:
        yield Link(entry, self._a0)
        for done in range(1, layers, _LONGEST_RUN):
            yield Run(self, min(layers - done, _LONGEST_RUN))


def _factor(before: Array, after: Array) -> Array:
    factor = np.linalg.lstsq(before, after, rcond=None)[0]
    if not largest(before @ factor - after) < 1e-11 * largest(before):
        raise Breakdown("the modes do not keep apart")
    return factor


@dataclass(frozen=True, eq=False)
class Run:
    """More ideal layers, after an ideal layer. Its y is c."""

    modes: Propagator
    layers: int

    @cached_property
    def powers(self) -> tuple[Array, Array]:
        """Fᵏ, and L Gᵏ times the rows that give d."""
        modes, k = self.modes, self.layers
        backward = modes.left @ matrix_power(modes.backward, k) @ modes.left_part
        return matrix_power(modes.onward, k), backward

    def parts(self, most: int) -> list["Run"]:
        return [Run(self.modes, min(most, self.layers - x)) for x in range(0, self.layers, most)]

    def waves(self, c: Array, last: Array) -> Array:
        """(layers, columns, orbitals), from c and the last layer's state."""
        modes, size = self.modes, len(c)
        forth = _series(modes.onward, modes.onward @ c, self.layers) @ modes.right[:size].T
        back = _series(modes.backward, modes.left_part @ last, self.layers) @ modes.left[:size].T
        return forth + back[::-1]


def _series(factor: Array, columns: Array, count: int) -> Array:
    """[j, i] is factorʲ times column i, for j below `count`."""
    rows, power = columns.T, factor.T
    while len(rows) < count * columns.shape[1]:
        rows, power = np.vstack([rows, rows @ power]), power @ power
    return rows.reshape(-1, *columns.T.shape)[:count]


def _substituted(rows: Array, step: Link | Run, scale: float) -> tuple[Array, Array]:
    """rows K and rows L."""
    if isinstance(step, Run):
        return rows @ step.modes.right, rows @ step.powers[1]
    (psi, phi), size = np.hsplit(rows, 2), len(step.onsite)
    return psi, np.hstack([phi @ step.coupling / scale, np.zeros((len(rows), size))])


def _eliminated(front: Front, step: Link | Run, scale: float) -> tuple[Elimination, Array]:
    """The equations that hold y: its own columns, and the columns of (x_next, source)."""
    if isinstance(step, Run):
        e, f = step.powers[0], -step.modes.right_part
    else:
        e = dagger(step.coupling) / scale
        f = np.hstack([step.onsite / scale, np.eye(len(step.onsite))])
    panel, rest = _substituted(front.equations, step, scale)
    rest = np.block([[rest, front.source], [f, np.zeros((len(f), front.source.shape[1]))]])
    return Elimination(np.vstack([panel, e])), rest


def start(contact: Contact, wanted: Wanted) -> Front:
    rows, leaving, _ = contact.equations
    q = contact.direct - leaving @ contact.incoming
    return Front.first(rows + 0j, rows @ contact.incoming, leaving, q, wanted)


def absorb(front: Front, step: Link | Run, scale: float) -> Front:
    elimination, rest = _eliminated(front, step, scale)
    rows, (of_y, seen) = elimination.remainder(rest), _substituted(front.seen, step, scale)
    # Beside a weakly bound state the equations would grow parallel, so they are kept orthonormal.
    orthonormal, triangle = la.qr(rows[:, : seen.shape[1]].T, mode="economic", check_finite=False)
    source = (
        np.linalg.solve(triangle.T, rows[:, seen.shape[1] :]) if front.source.size else rows[:, :0]
    )
    lost, echo = np.hsplit(elimination.inserted(of_y, rest), [seen.shape[1]])
    # What the equations already say is taken out, or it would hide how little else is seen.
    known = (seen - lost) @ orthonormal.conj()
    return front.following(
        orthonormal.T, source, seen - lost - known @ orthonormal.T, echo + known @ source
    )


def solutions(front: Front) -> Array:
    """[[P, W], [·, G]], as ledger.py has them."""
    rows = dagger(front.equations)
    states = np.hstack(
        [rows @ front.source, la.qr(rows, check_finite=False)[0][:, rows.shape[1] :]]
    )
    return np.vstack([states, front.seen @ states])


def waves(wire: OpenWire, steps: list[Any], eigenchannel: int | None) -> Iterator[Waves]:
    """In these steps but the last, an ideal layer. From the left all, or one eigenchannel.

    They are followed back from the right contact. Where not all fronts fit in memory, those
    between the kept ones are made again on the way.
    """
    (left, right), scale, kept = wire.contacts, wire.scale, []
    most = max(1, _WAVES_AT_ONCE // (len(wire.a0) * (left.channels + right.channels)))
    steps = [x for step in steps for x in (step.parts(most) if isinstance(step, Run) else [step])]
    front = start(left, Wanted(amplitudes=True))
    stride = 1 + front.equations.nbytes * len(steps) // _FRONT_BYTES
    for index, step in enumerate(steps):
        if index % stride == 0:
            kept.append(front)
        front = absorb(front, step, scale)
    incoming = np.pad(right.incoming, [(0, 0), (left.channels, 0)])
    driven = np.eye(left.channels, incoming.shape[1])
    misfit = front.source @ driven - front.equations @ incoming
    leaving = Elimination(front.equations @ right.outgoing).solution(misfit)
    state, split = incoming + right.outgoing @ leaving, left.channels
    if eigenchannel is not None:
        into = np.linalg.svd(right.readout @ leaving[:, :split], full_matrices=False)[2]
        chosen = dagger(into) @ np.eye(len(into), 1, -eigenchannel)  # 0 if it is not open
        mixing, split = la.block_diag(chosen, np.eye(right.channels)), 1
        state, driven = state @ mixing, driven @ mixing
    logs = _log_drive(front, driven, 0.0)  # column j stands for exp(logs[j]) times itself
    psi, phi = np.vsplit(state * np.exp(logs), 2)
    wronskians = scale * (psi.T @ phi - phi.T @ psi)[:split, split:]
    if wire.wire.is_complex or any(
        isinstance(x, Electrode) and x.is_complex for x in wire.wire.ends
    ):
        wronskians = None
    is_inside = False
    for index in reversed(range(len(kept))):
        steps_between = steps[index * stride : (index + 1) * stride]
        fronts = accumulate(steps_between[:-1], partial(absorb, scale=scale), initial=kept[index])
        for front, step in reversed(list(zip(fronts, steps_between, strict=True))):
            state, logs, inside = _step_back(front, step, scale, state, logs, driven)
            link = step if isinstance(step, Link) else Link(wire.a1, wire.a0)
            if is_inside:
                yield Waves(link, np.split(inside, [split], axis=1), wronskians)
            is_inside = True


def _log_drive(front: Front, driven: Array, otherwise: float) -> Array:
    return np.where(driven.any(axis=0), front.ledger.numbers[1], otherwise)


def _step_back(
    front: Front, step: Link | Run, scale: float, state: Array, logs: Array, driven: Array
) -> tuple[Array, Array, Array]:
    """The state on the front's block and its logs, from those behind the step; the waves in it."""
    drive = _log_drive(front, driven, -np.inf)
    common = np.nan_to_num(np.maximum(logs, drive), neginf=0.0)
    state, driven = state * np.exp(logs - common), driven * np.exp(drive - common)
    elimination, rest = _eliminated(front, step, scale)
    y = elimination.solution(rest @ np.vstack([-state, driven]))
    if isinstance(step, Run):
        inside, state = step.waves(y, state), step.modes.right @ y + step.powers[1] @ state
    else:
        inside = state[: len(step.onsite)].T[None]
        state = np.vstack([y, step.coupling / scale @ inside[0].T])
    # It is made to obey the front: rounding would start a wave that grows backwards.
    state -= dagger(front.equations) @ (front.equations @ state - front.source @ driven)
    norms, inside = abs(state).max(axis=0), np.exp(common)[:, None] * inside
    return state / np.where(norms, norms, 1.0), common + np.log(norms), inside
