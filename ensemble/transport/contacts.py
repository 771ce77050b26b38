"""What lies beyond each end of a wire, in the limit η → 0.

A contact is given by the states (ψ, φ) that it allows on the wire's outermost layer, as in
modes.py. With the amplitudes `a` that come in through its channels, and any `o`:

    state = outgoing o + incoming a        amplitudes that leave = readout o + direct a

Unlike a self-energy, this has no pole where the lead holds an end state. All channels carry the
same flux. Those of an ideal lead are its Bloch waves, in the order that core/scattering.py states.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.linalg as la

from ensemble.core.blocks import Array, dagger, largest
from ensemble.transport.algebra import Breakdown, solve_each
from ensemble.transport.modes import Modes

LEFT, RIGHT = range(2)


@dataclass(frozen=True, eq=False)
class Contact:
    outgoing: Array
    incoming: Array
    readout: Array
    direct: Array
    # Whether the outgoing states are the incoming ones' conjugates, followed by real ones.
    is_real: bool = False

    @classmethod
    def of_waves(cls, outgoing: Array, incoming: Array, is_real: bool = False) -> Self:
        """The first outgoing states are the channels."""
        size, channels = outgoing.shape[1], incoming.shape[1]
        return cls(outgoing, incoming, np.eye(channels, size), np.zeros((channels,) * 2), is_real)

    @classmethod
    def absorbing(cls, size: int) -> Self:
        """On the left, with a channel for each orbital. Any other contact can be put behind it."""
        waves = np.vstack([np.eye(size), 1j * np.eye(size)])
        return cls.of_waves(waves.conj(), waves, is_real=True)

    @property
    def channels(self) -> int:
        return len(self.readout)

    @cached_property
    def equations(self) -> tuple[Array, Array, complex]:
        """Orthonormal rows that are 0 on the outgoing states; the rows that give what those send
        into the channels; and det(outgoing, X) / det(first rows × X), which is one for all X."""
        size = self.outgoing.shape[1]
        unitary, triangle = np.linalg.qr(self.outgoing, mode="complete")
        leaving = self.readout @ np.linalg.solve(triangle[:size], dagger(unitary[:, :size]))
        factor = np.linalg.det(unitary) * triangle.diagonal().prod()
        return np.ascontiguousarray(unitary[:, size:].conj()).T, leaving, factor

    @cached_property
    def drive(self) -> Array:
        """What the first of those rows give for the incoming states."""
        return self.equations[0] @ self.incoming

    @cached_property
    def solved_equations(self) -> tuple[Array, Array, Array, Array]:
        """The same conditions as state[pivots] + X state[others]. Gives those, X, and the drive."""
        conditions = self.equations[0]
        pivots, others = np.split(la.qr(conditions, mode="r", pivoting=True)[1], 2)
        both = np.linalg.solve(
            conditions[:, pivots], np.hstack([conditions[:, others], self.drive])
        )
        return pivots, others, *map(np.asfortranarray, np.hsplit(both, [len(others)]))  # type: ignore[return-value]

    def explicit(self, pole: float) -> tuple[Array, Array, Array, Array]:
        """F, U, V and Q in φ = F ψ + U a, where the amplitudes V ψ + Q a leave.

        Up to the layer's own block, F is the self-energy. It breaks down if that passes `pole`.
        """
        (psi, phi), (psi_in, phi_in) = np.vsplit(self.outgoing, 2), np.vsplit(self.incoming, 2)
        try:
            f, v = np.vsplit(np.vstack([phi, self.readout]) @ np.linalg.inv(psi), [len(psi)])
        except np.linalg.LinAlgError:
            raise Breakdown("the lead holds an end state") from None
        if not largest(f) < pole:
            raise Breakdown("the lead holds an end state")
        return f, phi_in - f @ psi_in, v, self.direct - v @ psi_in

    def scattering(self, away: Array, towards: Array) -> Array:
        """Between its channels and these waves, which span all states, and go from it and to it."""
        system, given = np.hstack([self.outgoing, -away]), np.hstack([-self.incoming, towards])
        own, sent = np.vsplit(solve_each(system[None], given[None])[0], 2)
        leaving = self.readout @ own
        leaving[:, : self.channels] += self.direct
        return np.vstack([leaving, sent])

    def behind(self, matrix: Array) -> Self:
        """With a scattering matrix put behind its channels. Those are the last of that one's."""
        own = len(matrix) - self.channels
        (direct, taken), (sent, returned) = (np.hsplit(x, [own]) for x in np.vsplit(matrix, [own]))
        outgoing = self.outgoing + self.incoming @ returned @ self.readout
        return type(self)(outgoing, self.incoming @ sent, taken @ self.readout, direct)

    def with_force(self, f: Array) -> Self:
        """With F from another calculation."""
        psi = np.vsplit(self.outgoing, 2)[0]
        return replace(self, outgoing=np.vstack([psi, f @ psi]), is_real=False)


def ideal_leads(modes: list[Modes], is_real: bool) -> tuple[Contact, Contact]:
    """The left one and the right one."""

    def dying(side: str) -> list[Array]:
        parts = [(sector.sector.paired, sector.in_full(getattr(sector, side))) for sector in modes]
        return [2**0.5 * np.hstack([x.real, x.imag]) if paired else x for paired, x in parts]

    rightward = _channels(modes, 1)
    leftward = rightward.conj() if is_real else _channels(modes, -1)
    return (
        Contact.of_waves(np.hstack([leftward, *dying("growing")]), rightward, is_real),
        Contact.of_waves(np.hstack([rightward, *dying("decaying")]), leftward, is_real),
    )


def _channels(modes: list[Modes], direction: int) -> Array:
    waves, factors = [], []
    for sector in modes:
        # In a paired sector, time reversal turns a wave around into a channel of the other one.
        goes_along = sector.rightward == (direction > 0)
        full, chosen = sector.in_full(sector.waves), goes_along | sector.sector.paired
        waves.append(np.where(goes_along, full, full.conj())[:, chosen])
        factors.append(np.where(goes_along, sector.factors, sector.factors.conj())[chosen])
    order = np.argsort((direction * np.angle(np.hstack(factors))).round(9), kind="stable")
    states = np.hstack(waves)[:, order]
    sizes = abs(states[: len(states) // 2])
    first_large = states[(sizes > 0.55 * sizes.max(axis=0)).argmax(axis=0), range(len(order))]
    return states * abs(first_large) / first_large / np.sqrt(modes[0].scale)


def standing_phases(channels: int, gauge: int) -> Array:
    """Origins for standing waves: multiples of the golden angle miss the poles of symmetry."""
    return gauge * np.pi * (3 - np.sqrt(5)) * np.sqrt(np.arange(1, channels + 1))
