"""Contacts other than the ideal lead, as scattering matrices.

A contact pulls on some orbitals of the wire's outermost layer, its *face*, with a force f. There
ψ = a + b and f = -i (a - b) define waves a into the wire and b out of it. In those, every contact
is a unitary matrix with no poles, however weakly it couples. It is built from the outside inwards.
"""

from functools import cached_property

import numpy as np
import scipy.linalg as la

from ensemble._util.compiled import compiled
from ensemble.core.blocks import Array, Covering, Electrode, Lead, dagger, largest
from ensemble.core.sectors import sectors_of
from ensemble.transport.algebra import Breakdown
from ensemble.transport.contacts import LEFT, Contact, ideal_leads
from ensemble.transport.engines.linalg import compile_once, complex_product
from ensemble.transport.joining import divided, joined
from ensemble.transport.modes import Modes, lead_modes

_WEAKEST = 1e-12  # of a sector's strongest channel. A weaker one carries rounding noise.


class Face:
    """One end of a wire. Its ports are a contact with a channel for each orbital of the face."""

    def __init__(
        self, end: Electrode | Covering | None, side: int, lead: Lead, energy: float, scale: float
    ) -> None:
        compile_once(with_complex=True)
        self._end, self._side, self._lead = end or _IDEAL, side, lead
        self._energy, self._scale = energy, scale
        last = end.couplings[side - 1] if isinstance(end, Electrode) else lead.coupling
        self._orbitals = np.unique(last.entries[1 - side])

    @cached_property
    def ports(self) -> Contact:
        size, orbitals = self._lead.size, self._orbitals
        psi = np.eye(size)[:, np.r_[orbitals, np.setdiff1d(np.arange(size), orbitals)]]
        force = -1j * psi * (np.arange(size) < len(orbitals))

        def states(force: Array) -> Array:
            onsite = self._lead.onsite.at(self._energy) / self._scale
            phi = -onsite @ psi - force if self._side == LEFT else force
            return np.vstack([psi, phi]) / np.sqrt(self._scale)

        incoming = states(force)[:, : len(orbitals)]
        return Contact.of_waves(states(-force), incoming, not self._lead.is_complex)

    def matrix(self, potential: float) -> Array:
        """Between its channels and the ports, when the wire's bands are moved by this potential."""
        if isinstance(self._end, Electrode):
            parts = [self._of_electrode(self._end, potential)]
        else:
            # An ideal lead moves with the wire.
            shift = 0.0 if self._end is _IDEAL else self._end.shift - potential
            parts = self._of_covering(self._end, shift)
        (direct, taken, sent, returned), own = zip(*parts, strict=True), self._orbitals
        return np.block(
            [
                [la.block_diag(*direct), np.vstack(taken)[:, own]],
                [np.hstack(sent)[own], np.sum(returned, axis=0)[np.ix_(own, own)]],
            ]
        )

    def _inwards(self, coupling: Array) -> Array:
        """With the outer block's orbitals as rows."""
        return _plain((coupling if self._side == LEFT else dagger(coupling)) / self._scale)

    def _of_electrode(self, end: Electrode, potential: float) -> list[Array]:
        energy, step = self._energy + potential, 1 if self._side == LEFT else -1
        modes, couplings = lead_modes(end.lead, energy, self._scale), end.couplings[::step]
        onsite = end.lead.onsite.at(energy) / self._scale
        matrix = _of_lead(ideal_leads(modes, False)[self._side], self._side, onsite, self._scale)
        for coupling, block in zip(couplings, end.slices[::step], strict=False):
            matrix = _through(
                matrix, self._inwards(coupling.at(energy)), _plain(block.at(energy) / self._scale)
            )
        return _on_face(matrix, self._inwards(couplings[-1].at(energy - potential / 2)))

    def _of_covering(self, end: Covering, shift: float) -> list[list[Array]]:
        """For each sector, and for its conjugate. The shift is from the wire's own potential."""
        lead, parts = self._lead, []
        doped = [None] if end.layers else lead_modes(lead, self._energy - shift, self._scale)
        for number, sector in enumerate(sectors_of(lead)):
            direct, taken, sent, returned = self._in_sector(
                end, shift, number, doped[number * (not end.layers)]
            )
            basis = sector.basis
            parts.append(
                [direct, taken @ dagger(basis), basis @ sent, basis @ returned @ dagger(basis)]
            )
            if sector.paired:  # time reversal transposes S
                parts.append([parts[-1][index].T for index in (0, 2, 1, 3)])
        return parts

    def _in_sector(
        self, end: Covering, shift: float, number: int, modes: Modes | None
    ) -> list[Array]:
        sector, (overlap, from_outer, to_inner) = (
            sectors_of(self._lead)[number],
            self._screened[number],
        )
        a0, a1 = (
            _plain((self._energy * sector.s0 - sector.h0) / self._scale),
            self._inwards(self._energy * sector.s1 - sector.h1),
        )
        # What the shift of one of its two layers takes from a coupling.
        half, covered = shift / 2 * self._inwards(sector.s1), a0 - shift / self._scale * sector.s0
        if modes is None:
            loss = 0.5j * end.broadening / self._scale * np.eye(len(a0))
            matrix = _under_metal(a1 - 2 * half, covered + loss, end.layers)
        else:
            matrix = _of_lead(_sector_lead(modes, self._side), self._side, modes.a0, 1.0)
        potentials, outer = shift * end.screening[0], half
        if len(potentials):
            blocks = np.array([a0, overlap, a1, from_outer, to_inner])
            matrix, outer = _screened(matrix, blocks, half, potentials), potentials[-1] * from_outer
        return _on_face(matrix, a1 - outer)

    @cached_property
    def _screened(self) -> list[list[Array]]:
        """For each sector, what a potential with the screening's shape takes from a layer's own
        block, from its coupling inwards, and from the coupling that leads to it."""
        assert isinstance(self._end, Covering)
        lead, parts = self._lead, []
        shares = (
            self._end.screening[1][lead.as_scatterer.orbital_sites]
            if self._end.screening_layers
            else np.zeros(lead.size)
        )
        for sector in sectors_of(lead):
            shape, overlap = (
                dagger(sector.basis) * (shares / 2) @ sector.basis,
                self._inwards(sector.s1),
            )
            own = (shape @ sector.s0 + sector.s0 @ shape) / self._scale
            parts.append([own, shape @ overlap, overlap @ shape])
        return parts


_IDEAL = Covering(0.0, 0.0, 0, 0.0, np.zeros(0))


def _plain(matrix: Array) -> Array:
    return np.ascontiguousarray(matrix, complex)


def _sector_lead(modes: Modes, side: int) -> Contact:
    is_incoming = modes.rightward == (side == LEFT)
    dying = modes.growing if side == LEFT else modes.decaying
    return Contact.of_waves(
        np.hstack([modes.waves[:, ~is_incoming], dying]), modes.waves[:, is_incoming]
    )


def _of_lead(lead: Contact, side: int, onsite: Array, scale: float) -> Array:
    """Between its channels and the waves ψ = a + b, φ = i (a - b) on its last layer, where φ is
    the force from the wire's side. Its channels carry a flux of 1 / scale."""
    one = np.eye(len(onsite))
    forces = (1j * one, -1j * one) if side == LEFT else (-onsite - 1j * one, -onsite + 1j * one)
    return _plain(lead.scattering(*(np.vstack([one, force]) / np.sqrt(scale) for force in forces)))


@compiled
def _of_block(coupling: Array, onsite: Array) -> Array:
    """With the coupling C that leads to it: (A + i C† C + i) ψ = -2 C† a + 2i b'.

    Then b = a + i C ψ goes back, and a' = ψ - b' goes on.
    """
    (before, n), size = coupling.shape, len(coupling) + len(onsite)
    seen, driving = np.zeros((size, n), np.complex128), np.zeros((n, size), np.complex128)
    out, matrix = np.zeros((size, size), np.complex128), np.empty((n, n), np.complex128)
    for j in range(n):
        for i in range(before):
            seen[i, j], driving[j, i] = 1j * coupling[i, j], -2 * np.conj(coupling[i, j])
        seen[before + j, j], driving[j, before + j] = 1, 2j
    complex_product((matrix, 0, 0), (driving, 0, 0), (seen, 0, 0), (n, before, n), 0.0)
    for i in range(n):
        for j in range(n):
            matrix[i, j] = onsite[i, j] - 0.5 * matrix[i, j] + 1j * (i == j)
    for i in range(size):
        out[i, i] = 1 if i < before else -1
    divided(seen, matrix)
    complex_product((out, 0, 0), (seen, 0, 0), (driving, 0, 0), (size, n, size), 1.0)
    return out


@compiled
def _through(matrix: Array, coupling: Array, onsite: Array) -> Array:
    return joined(matrix, len(matrix) - len(coupling), _of_block(coupling, onsite), len(coupling))


@compiled
def _screened(matrix: Array, blocks: Array, first: Array, potentials: Array) -> Array:
    """`blocks` are A0 and A1, each followed by what the potential takes from it."""
    coupling, onsite = np.empty_like(first), np.empty_like(first)
    for k, potential in enumerate(potentials):
        for i in range(len(first)):
            for j in range(len(first)):
                outer = potentials[k - 1] * blocks[3, i, j] if k else first[i, j]
                coupling[i, j] = blocks[2, i, j] - outer - potential * blocks[4, i, j]
                onsite[i, j] = blocks[0, i, j] - potential * blocks[1, i, j]
        matrix = _through(matrix, coupling, onsite)
    return matrix


def _under_metal(coupling: Array, onsite: Array, layers: int) -> Array:
    """The metal takes what is not reflected, so its channels are those that make S unitary."""
    n, run = len(onsite), _of_block(coupling, onsite)
    reflection = _of_block(coupling[:0], onsite)
    for digit in f"{layers - 1:b}"[::-1]:
        reflection = joined(reflection, 0, run, n) if digit == "1" else reflection
        run = joined(run, n, run, n)
    if not np.isfinite(reflection).all():
        raise Breakdown("a bound state under the metal")
    left, sizes, right = np.linalg.svd(reflection)
    losses = np.sqrt((1 - sizes**2) * (1 - sizes**2 > 1e-14))
    return np.block([[-np.diag(sizes), losses[:, None] * right], [left * losses, reflection]])


def _on_face(matrix: Array, coupling: Array) -> list[Array]:
    """Its four blocks, with no more channels than reach the face."""
    n = coupling.shape[1]
    matrix = _through(matrix, coupling, np.zeros((n, n), complex))
    if not largest(matrix) < 1 + 1e-6:
        raise Breakdown("a state that is bound in a contact")
    own = len(matrix) - n
    sent, sizes, into = np.linalg.svd(matrix[own:, :own], full_matrices=False)
    out, others, taken = np.linalg.svd(matrix[:own, own:], full_matrices=False)
    kept = slice(int((sizes > _WEAKEST * sizes.max(initial=0)).sum()))
    direct = dagger(out[:, kept]) @ matrix[:own, :own] @ dagger(into[kept])
    return [direct, (others[:, None] * taken)[kept], (sent * sizes)[:, kept], matrix[own:, own:]]
