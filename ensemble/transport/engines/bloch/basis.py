"""A real basis of the lead's modes, in which a run of ideal layers is almost diagonal.

A state on a layer is X a + Y b, with wronskian(X, Y) = 1. For the p open channels, X and Y are
the cosine and the sine wave, and a layer rotates (a, b) by the wave number. For the others, X dies
out to the right and Y to the left: a layer takes a to Λ a, and b, leftwards, to Λᵀ b.

A complex λ and its conjugate share two real columns, the *partners*, with a 2 × 2 block in Λ.
Modes without good eigenvectors, usually the fastest, stay together in one dense block.

A complex wire is taken as a real one of twice the size: [[Re A, -Im A], [Im A, Re A]] is A ⊕ A* in
another basis. Both parts transmit equally.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise

import numpy as np
import scipy.linalg as la
from scipy import sparse

from ensemble.core.blocks import Array, Block, Lead, Scatterer, Wire, largest
from ensemble.transport.algebra import Breakdown
from ensemble.transport.modes import Modes, wronskian

_CONDITION_LIMIT = 1e4
_BY_COLUMN = ("x", "y", "factors", "angles", "partners")
DENSE_BELOW = (0.0, 1e-6, 1e-3, 0.03, 0.2, 0.5, 1.0)  # |λ|: the first that works is taken


@dataclass(frozen=True, eq=False)
class Basis:
    """Columns are ordered: open channels, evanescent modes, dense block."""

    x: Array
    y: Array
    factors: Array  # λ; 1 in the dense block
    angles: Array  # the phase that one rotation adds
    partners: Array  # offset to the partner's column: +1, -1 or 0
    channels: int
    dense: Array  # Λ of the last columns

    def shifted(self, phases: Array) -> "Basis":
        """With other origins for the cosine waves. That moves the poles of a K matrix."""
        x, y, opened = self.x.copy(), self.y.copy(), slice(self.channels)
        waves = (x[:, opened] + 1j * y[:, opened]) * np.exp(1j * phases)
        x[:, opened], y[:, opened] = waves.real, waves.imag
        return replace(self, x=x, y=y)

    @property
    def waves(self) -> tuple[Array, Array]:
        """Those that go or decay to the right, and those to the left."""
        x, y, p = self.x, self.y, self.channels
        opened = x[:, :p] + 1j * y[:, :p]
        return np.hstack([opened, x[:, p:]]), np.hstack([opened.conj(), y[:, p:]])

    def runs(self, first: int, stop: int) -> list[slice]:
        """These columns, cut where their sector changes."""
        changes = np.diff(abs(self.angles[first:stop]), prepend=-1, append=-1).nonzero()[0]
        return [slice(*ends) for ends in pairwise((first + changes).tolist())]

    def steps(self) -> Iterator[tuple[slice, Array]]:
        """Λ as blocks along its diagonal. The first is complex, and for the open channels."""
        n, p = len(self.factors), self.channels
        first, columns, whole = n - len(self.dense), np.arange(n), np.zeros((n, n))
        whole[columns, columns + self.partners] = self.factors.imag
        whole[columns, columns], whole[first:, first:] = self.factors.real, self.dense
        yield slice(0, p), np.diag(self.factors[:p])
        for run in self.runs(p, first) + self.runs(first, n):
            yield run, whole[run, run]

    def ordered(self, order: Array) -> "Basis":
        """`order` keeps partners together, and moves evanescent modes only. It may end early."""
        kept = slice((order >= len(self.factors) - len(self.dense)).sum())
        columns = {name: getattr(self, name)[..., order] for name in _BY_COLUMN}
        return replace(self, dense=self.dense[kept, kept], **columns)


def real_basis(modes: list[Modes]) -> Basis:
    """For a real lead."""
    closed = [closed_part(sector, *_diagonalize(sector.decay)) for sector in modes]
    return assembled(modes, closed)


def assembled(modes: list[Modes], closed: list[Basis]) -> Basis:
    """From each sector's waves, and its evanescent modes."""
    parts = [
        part
        for sector, closed_modes in zip(modes, closed, strict=True)
        for part in (_open(sector), closed_modes)
    ]
    sizes = [(p.channels, len(p.factors) - p.channels - len(p.dense), len(p.dense)) for p in parts]
    basis = Basis(
        **{name: np.hstack([getattr(part, name) for part in parts]) for name in _BY_COLUMN},
        channels=sum(part.channels for part in parts),
        dense=la.block_diag(*(part.dense for part in parts)),
    ).ordered(np.argsort(np.repeat([0, 1, 2] * len(parts), np.ravel(sizes)), kind="stable"))
    # Near a crossing of bands, rounding mixes their waves. That is harmless if flux is conserved.
    x, y = basis.x[:, : basis.channels], basis.y[:, : basis.channels]
    x[:], y[:] = conserving_flux(x, y, 1e-6)
    return basis


def conserving_flux(x: Array, y: Array, most: float) -> list[Array]:
    """The nearest columns with wronskian(X, Y) = 1, if that is off by no more than `most`."""
    waves, expected = np.hstack([x, y]), np.kron([[0, 1], [-1, 0]], np.eye(x.shape[1]))
    if not largest(error := wronskian(waves, waves) - expected) < most:
        raise Breakdown("the modes do not conserve flux")
    return np.hsplit(waves + waves @ expected @ error / 2, 2)


def _open(modes: Modes) -> Basis:
    """In a paired sector, a wave to the left is the conjugate of a channel of the other one."""
    chosen = modes.rightward | modes.sector.paired
    right, factors = modes.rightward[chosen], modes.factors[chosen]
    waves = modes.in_full(modes.waves[:, chosen])
    # Re and Im share the flux of a wave equally, whether or not its conjugate is in its sector.
    waves = np.where(right, waves, waves.conj())
    factors, angles = np.where(right, factors, factors.conj()), modes.sector.angle * (2 * right - 1)
    return Basis(waves.real, waves.imag, factors, angles, 0 * right, len(right), np.zeros((0, 0)))


def closed_part(modes: Modes, vectors: Array, factors: Array, dense: Array) -> Basis:
    """From a result of `diagonalized`."""
    paired, slow = modes.sector.paired, len(factors)
    partners = np.zeros(len(vectors), np.int64)
    if not paired:  # LAPACK lists conjugate eigenvalues together, the upper one first
        partners[:slow] = np.sign(factors.imag)
        vectors = np.where(partners < 0, -vectors.imag, vectors.real)
    x = modes.decaying @ vectors
    y = modes.growing @ np.linalg.inv(wronskian(x, modes.growing))
    # Equal norms make a and b comparable. Partners, and the dense block, scale as one.
    balance = np.linalg.norm(y, axis=0) / np.linalg.norm(x, axis=0)
    balance = (balance * balance[np.arange(len(balance)) + partners]) ** 0.25
    balance[slow:] = np.exp(np.log(balance[slow:]).mean()) if len(dense) else 1.0
    x = modes.in_full(x * balance)
    y = modes.in_full(y / balance)
    factors = np.append(factors, np.ones(len(dense))).astype(complex)
    angles = np.full(len(factors), modes.sector.angle)
    if not paired:
        return Basis(x, y, factors, angles, partners, 0, dense)
    return Basis(
        np.sqrt(2) * np.ascontiguousarray(x, complex).view(float),
        np.sqrt(2) * np.ascontiguousarray(y, complex).view(float),
        np.column_stack([factors, factors.conj()]).ravel(),
        np.column_stack([angles, -angles]).ravel(),
        np.tile([1, -1], len(factors)),
        0,
        as_real(dense),
    )


def as_real(matrix: Array) -> Array:
    """One of a paired sector, for the partners' amplitudes."""
    return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, 1], [-1, 0]])


def _diagonalize(decay: Array) -> tuple[Array, Array, Array]:
    for bound in DENSE_BELOW:
        with suppress(Breakdown):
            return diagonalized(decay, bound)
    raise Breakdown("the evanescent modes have no stable basis")


def diagonalized(decay: Array, bound: float) -> tuple[Array, Array, Array]:
    """V, λ and N with decay V = V (diag λ ⊕ N), for a well-conditioned V. N holds |λ| < `bound`."""
    if not decay.size:
        return decay, np.zeros(0), decay
    try:
        form, rotation, slow = la.schur(decay, sort=lambda z, imag=0.0: abs(z + 1j * imag) >= bound)
    except la.LinAlgError:
        raise Breakdown("the bound splits a cluster of modes") from None
    factors, eigenvectors = np.linalg.eig(form[:slow, :slow])
    vectors = np.eye(len(form), dtype=np.result_type(eigenvectors, form))
    vectors[:slow, :slow] = eigenvectors
    if 0 < slow < len(form):
        head, tail = form[:slow, :slow], form[slow:, slow:]
        vectors[:slow, slow:] = la.solve_sylvester(head, -tail, -form[:slow, slow:])
    if not (np.isfinite(vectors).all() and np.linalg.cond(vectors) < _CONDITION_LIMIT):
        raise Breakdown("the modes are almost parallel")
    return rotation @ vectors, factors, form[slow:, slow:]


def _real(m: sparse.csr_array) -> sparse.csr_array:
    return sparse.block_array([[m.real, -m.imag], [m.imag, m.real]], format="csr")


def _doubled(block: Block) -> Block:
    return Block(_real(block.h), _real(block.s))


@lru_cache(maxsize=2)
def doubled(wire: Wire) -> Wire:
    lead, order = wire.lead, 4 * wire.lead.order
    # A phase is a symmetry too. Joined to the rotation, it splits the modes into those of A and
    # A*. A rotated defect gains that phase, which is only a gauge.
    phase = np.exp(2j * np.pi / order).round(15)
    rotation = phase * (sparse.eye_array(lead.size) if lead.rotation is None else lead.rotation)
    touching = {
        (a, b, turns % order): _doubled(Block(phase**turns * block.h, phase**turns * block.s))
        for (a, b, rotations), block in wire.touching.items()
        for turns in (rotations, rotations - lead.order)
    }
    return Wire(
        Lead(_doubled(lead.onsite), _doubled(lead.coupling), _real(rotation), order),
        tuple(
            Scatterer(
                tuple(map(_doubled, scatterer.slices)), tuple(map(_doubled, scatterer.couplings))
            )
            for scatterer in wire.scatterers
        ),
        wire.placed,
        touching,
    )


def embedded(states: Array) -> Array:
    """States of a complex wire, as those of its doubled one."""
    return np.vstack([part for half in np.vsplit(states, 2) for part in (half, -1j * half)])


def extracted(states: Array) -> Array:
    """The part of a doubled wire's states that belongs to A."""
    real_psi, imaginary_psi, real_phi, imaginary_phi = np.vsplit(states, 4)
    return np.vstack([real_psi + 1j * imaginary_psi, real_phi + 1j * imaginary_phi])
