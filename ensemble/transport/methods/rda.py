"""The RDA (Teichert et al. 2017, section 3.3) and its use on the runs of a device (section 4).

Level i is the ideal wire with every 2^i-th layer left:

    α' = -α g α        β' = -β g β        g = (A0 + left + right)⁻¹
    left' = left - α g β        right' = right - β g α
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ensemble.core.blocks import Array, Lead, dagger, largest
from ensemble.transport.algebra import Breakdown
from ensemble.transport.chain import Link
from ensemble.transport.leads import Terminal, coupling_scale
from ensemble.transport.methods.decimation import Span, decimate

_MOST_LEVELS = 64


class Levels:
    """The lead's levels at a real energy. They are made once, and serve every run."""

    def __init__(self, a0: Array, a1: Array) -> None:
        self._a0, self._spans = a0, [Span.bond(a1)]

    def __getitem__(self, level: int) -> Span:
        while len(self._spans) <= level:
            self._spans.append(decimate(self._spans[-1], self._a0, self._spans[-1]))
        return self._spans[level]

    def forget(self) -> None:
        """For benchmarks that count the levels' own time."""
        del self._spans[1:]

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
    found = GreensFunctions(*map(np.linalg.inv, blocks))
    a0, a1 = lead.onsite.at(energy), lead.coupling.at(energy)
    for green, outward in ((found.left, dagger(a1)), (found.right, a1)):
        residual = (a0 - outward @ green @ dagger(outward)) @ green - np.eye(len(a0))
        if not largest(residual) < 1e-9:
            raise Breakdown("the RDA's surface Green's function fails its own equation")
    return found


def terminals(lead: Lead, energy: float, expected: tuple[Terminal, ...]) -> tuple[Terminal, ...]:
    """The left and the right half-wire, if the RDA finds those that the modes lead to expect.

    Close to a band edge even a tiny η shifts Σ along the equation's near-null direction, where
    the residual does not show it.
    """
    found = greens_functions(lead, energy)
    a1 = lead.coupling.at(energy)
    self_energies = (dagger(a1) @ found.left @ a1, a1 @ found.right @ dagger(a1))
    sides = []
    for self_energy, check in zip(self_energies, expected, strict=True):
        widths, vectors = np.linalg.eigh(1j * (self_energy - dagger(self_energy)))
        opened = slice(len(widths) - check.channels.shape[1], None)
        if not largest(self_energy - check.self_energy) < 1e-9 * widths[opened].min():
            raise Breakdown("the RDA's η is too large for this energy")
        sides.append(Terminal(self_energy, vectors[:, opened] * np.sqrt(widths[opened])))
    return tuple(sides)
