"""The schemes of Teichert et al. 2017.

RGF-FIS (section 3.1), the forward iteration scheme, takes one block after the other:

    g_i = (A_i - C† g_{i-1} C)⁻¹        G_{1i} = -G_{1,i-1} C g_i

RGF-RDS (section 3.2), the recursive decimation scheme, removes a block i between two others:

    A_l -= C_li g C_il        A_r -= C_ri g C_ir        C_lr = -C_li g C_ir        g = A_i⁻¹

The RDA (section 3.3) does so in the ideal wire, whose level i has every 2^i-th layer left. Section
4 uses those levels for a device's ideal runs.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ensemble.core.blocks import Array, Lead, dagger, largest
from ensemble.transport.algebra import Breakdown, Inverse, multiply
from ensemble.transport.amplitudes import Wanted
from ensemble.transport.contacts import Contact
from ensemble.transport.ledger import Ledger, orthonormalize
from ensemble.transport.modes import coupling_scale
from ensemble.transport.wire import Link, OpenWire

POLE = 3e3  # a lead's Σ over its coupling. The forward iteration loses digits as its square.
_FIS_LIMIT = 1e7
# No lead broadens the blocks that are decimated, so they can be singular. Past this limit, the
# forward iteration takes over.
_RDS_LIMIT = 1e5
_MOST_LEVELS = 64


@dataclass(frozen=True, eq=False)
class Front:
    """The last block, with all that lies to its left folded in. For its wave x:

    equations x + (what the next block adds) = σ_in source a        b = σ_out seen x + Q a
    """

    equations: Array
    source: Array
    seen: Array  # with its graded copy below it
    ledger: Ledger

    @classmethod
    def first(cls, equations: Array, source: Array, seen: Array, q: Array, wanted: Wanted) -> Self:
        graded, sources = len(q) * wanted.eigenvalues, len(q) * wanted.amplitudes
        grading = np.zeros(graded), np.eye(graded, dtype=complex), np.full(1, float(graded))
        ledger = Ledger(np.zeros(2), np.ones(1), q[:, :sources] + 0j, *grading)
        return cls(equations, source[:, :sources], np.vstack([seen, seen[:graded]]), ledger)

    def following(
        self, equations: Array, source: Array, seen: Array, echo: Array, log_size: float = 0.0
    ) -> Self:
        """With `source` and `seen` brought to unit size. `echo` adds to Q, over both scales."""
        (numbers, one, q, *grading), ports = self.ledger, len(self.ledger.q)
        out, into = largest(seen[:ports]), 1.0
        if source.size:
            q, into = q + np.exp(numbers.sum()) * echo[:ports], largest(source)
        if len(seen) > ports:
            seen, grading = np.array(seen, complex, order="C"), [array.copy() for array in grading]
            orthonormalize(seen[ports:], seen.shape[1], *grading)
        seen[:ports] /= out or 1.0
        ledger = Ledger(numbers + (np.log([out, into]) + log_size), one, q, *grading)
        return type(self)(equations, source / (into or 1.0), seen, ledger)

    @cached_property
    def green(self) -> Inverse:
        return Inverse(self.equations)


def start(contact: Contact, scale: float, wanted: Wanted) -> Front:
    f, u, v, q = contact.explicit(POLE)
    return Front.first(-scale * f, scale * u, v, q, wanted)


def absorb(front: Front, link: Link, log_size: float = 0.0) -> Front:
    """One step of FIS, where the coupling is exp(log_size) times the link's."""
    back, propagator = dagger(link.coupling), front.green.times(link.coupling, _FIS_LIMIT)
    passed = multiply(back, propagator)
    pivot = link.onsite - (np.exp(2 * log_size) * passed if log_size else passed)
    seen = -multiply(front.seen, propagator)
    if not front.source.size:
        return front.following(pivot, np.empty((len(pivot), 0)), seen, seen, log_size)
    wave = front.green.times(front.source)
    return front.following(pivot, -back @ wave, seen, front.seen @ wave, log_size)


def solutions(front: Front, scale: float) -> Array:
    """[[P, W], [0, G]], as ledger.py has them."""
    size, sources = front.source.shape
    waves = np.zeros((2 * size + len(front.seen), sources + size), complex)
    np.fill_diagonal(waves[:size, sources:], 1)
    waves[size : 2 * size] = np.hstack([front.source, -front.equations]) * (1 / scale)
    waves[2 * size :, sources:] = front.seen
    return waves


@dataclass(frozen=True, eq=False)
class Span:
    """All that lies between two blocks, decimated."""

    forward: Array  # C_lr, the paper's α, over exp(log_size)
    backward: Array  # C_rl, the paper's β. At a complex energy it is not α†.
    left: Array | float = 0.0  # correction to A_l
    right: Array | float = 0.0  # correction to A_r
    log_size: float = 0.0

    @classmethod
    def bond(cls, coupling: Array) -> "Span":
        return cls(coupling, dagger(coupling))

    def rescaled(self) -> "Span":
        size = largest(self.backward)
        if size == 0 or size > 1e-20:
            return self
        return replace(
            self,
            forward=self.forward / size,
            backward=self.backward / size,
            log_size=self.log_size + np.log(size),
        )


def decimate(before: Span, onsite: Array, after: Span, limit: float = _RDS_LIMIT) -> Span:
    green = Inverse(onsite + before.right + after.left)
    to_left, to_right = green.times(before.backward, limit), green.times(after.forward, limit)
    return Span(
        forward=-multiply(before.forward, to_right),
        backward=-multiply(after.backward, to_left),
        left=before.left - np.exp(2 * before.log_size) * multiply(before.forward, to_left),
        right=after.right - np.exp(2 * after.log_size) * multiply(after.backward, to_right),
        log_size=before.log_size + after.log_size,
    )


class Decimated(NamedTuple):
    """Blocks in a row, of which only the last is left."""

    span: Span
    last: Array
    level: int = 0

    def joined(self, after: "Decimated") -> "Decimated":
        span = decimate(self.span, self.last, after.span).rescaled()
        return Decimated(span, after.last, self.level + 1)

    def behind(self, front: Front) -> Front:
        span, first = self.span, replace(front, equations=front.equations + self.span.left)
        return absorb(first, Link(span.forward, self.last + span.right), span.log_size)


def decimated(whole: Decimated | None, links: Iterable[Link]) -> Decimated | None:
    """RDS: every second block is decimated, then every second of the rest, until one is left.

    The pairs are formed as the blocks arrive, so only log2 N of them are held at a time.
    """
    stack = [whole._replace(level=-1)] if whole else []
    for link in links:
        piece = Decimated(Span.bond(link.coupling), link.onsite)
        while stack and stack[-1].level == piece.level:
            piece = stack.pop().joined(piece)
        stack.append(piece)
    while len(stack) > 1:
        stack[-2:] = [stack[-2].joined(stack[-1])]
    return stack[0] if stack else None


class Levels:
    """The lead's levels at a real energy. They are made once, and serve every run."""

    def __init__(self, a0: Array, a1: Array) -> None:
        self._a0, self._spans = a0, [Span.bond(a1)]

    def __getitem__(self, level: int) -> Span:
        while len(self._spans) <= level:
            self._spans.append(decimate(self._spans[-1], self._a0, self._spans[-1]))
        return self._spans[level]

    def run(self, entry: Array, layers: int) -> Iterator[Link]:
        """RGF+RDA: M ideal layers become one block for each binary digit 1 of M - 1, and one more.

        The run's own end layers play the paper's cells l and r, so that its corrections are those
        of the levels and cost no multiplication.
        """
        onsite, bonds = self._a0, layers - 1
        for span in (self[level] for level in range(bonds.bit_length()) if bonds >> level & 1):
            yield Link(entry, onsite + span.left)
            entry, onsite = span.forward, self._a0 + span.right
        yield Link(entry, onsite)


class GreensFunctions(NamedTuple):
    left: Array  # on the last layer of the wire that extends to the left
    right: Array  # on the first layer of the wire that extends to the right
    bulk: Array


def greens_functions(lead: Lead, energy: float) -> GreensFunctions:
    """Raises Breakdown unless the surface functions solve their own equations at the real energy.

    Only this iteration needs an η. In a device it would absorb, and look like localization.
    """
    scale = coupling_scale(lead, energy)
    z = energy + 1e-12j * scale
    h1 = lead.coupling.h.toarray()
    s1 = lead.coupling.s.toarray()
    a0 = z * lead.onsite.s.toarray() - lead.onsite.h.toarray()
    span = Span(z * s1 - h1, z * dagger(s1) - dagger(h1))
    for _ in range(_MOST_LEVELS):
        if largest(span.forward) + largest(span.backward) < 1e-13 * scale:
            break
        span = decimate(span, a0, span)
    else:
        raise Breakdown("the RDA does not converge")
    blocks = (a0 + span.right, a0 + span.left, a0 + span.left + span.right)
    greens = GreensFunctions(*map(np.linalg.inv, blocks))
    a0, a1 = lead.onsite.at(energy), lead.coupling.at(energy)
    for green, outward in ((greens.left, dagger(a1)), (greens.right, a1)):
        residual = (a0 - outward @ green @ dagger(outward)) @ green - np.eye(len(a0))
        if not largest(residual) < 1e-9:
            raise Breakdown("the RDA's surface Green's function fails its own equation")
    return greens


def contacts_by_rda(wire: OpenWire) -> list[Contact]:
    """The left and the right half-wire, if the RDA finds those that the modes lead to expect.

    Close to a band edge even a tiny η shifts Σ along the equation's near-null direction, where
    the residual does not show it.
    """
    greens, a1 = greens_functions(wire.wire.lead, wire.energy), wire.a1
    forces = (dagger(a1) @ greens.left @ a1 - wire.a0, -a1 @ greens.right @ dagger(a1))
    contacts = []
    for force, lead in zip(forces, wire.leads, strict=True):
        expected = wire.scale * lead.explicit(POLE)[0]
        widths = np.sort(abs(np.linalg.eigvalsh(1j * (force - dagger(force)))))
        if not largest(change := force - expected) < 1e-9 * widths[-lead.channels]:
            raise Breakdown("the RDA's η is too large for this energy")
        # Γ stays that of the modes, which are the channels.
        contacts.append(lead.with_force((expected + (change + dagger(change)) / 2) / wire.scale))
    return contacts
