"""A defect's K matrix: how it ties the modes of the ideal layers on its two sides.

    b_left = r a_left + tᵀ b_right        a_right = t a_left + r' b_right

K = [[r, tᵀ], [t, r']] is the scattering matrix of standing waves: real and symmetric.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ensemble.core.blocks import Array, Lead, Scatterer, Wire, largest
from ensemble.transport.algebra import Breakdown, Elimination
from ensemble.transport.bloch.basis import Basis
from ensemble.transport.chain import Chain, Link

_ORTHONORMAL_EVERY = 8  # blocks. Through a long defect, the equations would grow parallel.


class Relation(NamedTuple):
    """Equations on the left layer's state, the block before last and the last block.

    The last block's own equation is not among them yet: it needs the coupling onward.
    Blocks are eliminated with pivoting across their equations, so none has to be invertible.
    """

    rows: Array
    before: int  # columns of the block before last
    link: Link  # the last block, over scale


def extend(relation: Relation | None, links: Iterable[Link], scale: float) -> Relation:
    """Append blocks to a relation, or to the left layer alone, where φ = C χ."""
    for count, (coupling, onsite) in enumerate(links, start=1):
        link = Link(coupling / scale, onsite / scale)
        n = len(coupling)
        if relation is None:
            relation = Relation(np.hstack([np.zeros((n, n)), np.eye(n), -link.coupling]), 0, link)
        else:
            relation = _step(relation, link)
        if count % _ORTHONORMAL_EVERY == 0:
            relation = relation._replace(rows=np.linalg.qr(relation.rows.T)[0].T)
    assert relation is not None
    return relation


def _step(relation: Relation, onward: Link) -> Relation:
    """Add the last block's equation, then eliminate the block before it."""
    rows, before, (entry, onsite) = relation
    count, width = rows.shape
    last = width - len(onsite)
    system = np.zeros((count + len(onsite), width + onward.coupling.shape[1]))
    system[:count, :width] = rows
    system[count:, last:] = np.hstack([onsite, onward.coupling])
    if not before:  # the block before is the left layer itself, and stays
        system[count:, : len(entry)] = entry.T
        return Relation(system, len(onsite), onward)
    first = last - before
    system[count:, first:last] = entry.T
    rest = np.hstack([system[:, :first], system[:, last:]])
    return Relation(Elimination(system[:, first:last]).remainder(rest), len(onsite), onward)


def close(relation: Relation, exit: Array, a0: Array, scale: float) -> Array:
    """2n equations on the states of the two ideal layers, side by side."""
    relation = extend(relation, [Link(exit, a0)], scale)
    return _step(relation, Link(np.eye(len(a0)), a0)).rows


def equations(lead: Lead, scatterer: Scatterer, energy: float, scale: float) -> Array:
    """Of one defect between ideal layers."""
    # A chain of its own, so that the dense blocks of one scatterer are held at a time.
    chain = Chain(Wire(lead, (scatterer,)), energy)
    segment = chain.defect(0)
    return close(extend(None, segment.links, scale), segment.exit, chain.a0, scale)


def k_matrix(equations: Array, basis: Basis) -> Array:
    left, right = np.hsplit(equations, 2)
    outputs = np.hstack([left @ basis.y, right @ basis.x])
    return symmetric_solution(outputs, np.hstack([left @ basis.x, right @ basis.y]))


def symmetric_solution(outputs: Array, inputs: Array) -> Array:
    """K, from equations on both. Any further unknowns come first among the outputs."""
    try:
        k = -np.linalg.solve(outputs, inputs)[-inputs.shape[1] :]
    except np.linalg.LinAlgError:
        raise Breakdown("a defect holds a bound state at this energy") from None
    # The two halves come from independent columns, so their symmetry checks modes and solve alike.
    if not largest(k - k.T) < 1e-8 * max(1.0, largest(k)):
        raise Breakdown("a defect's K matrix does not conserve flux")
    return (k + k.T) / 2


def shifted(k: Array, phases: Array) -> Array:
    """K in the basis `basis.shifted(phases)`: (a, b) ← (a cos - b sin, b cos + a sin)."""
    if not phases.any():
        return k
    n, k = len(k) // 2, k.copy()
    # K gives b from a on the left, and a from b on the right: hence the two signs.
    for index, angle in (*enumerate(phases), *enumerate(-phases, start=n)):
        cos = np.cos(angle)
        sin = np.sin(angle)
        column = k[index].copy()
        pivot = cos - sin * column[index]
        k += np.outer(sin / pivot * column, column)
        k[index] = k[:, index] = column / pivot
        k[index, index] = (cos * column[index] + sin) / pivot
    return k


def open_part(k: Array, channels: int) -> Array:
    opened = np.r_[:channels, len(k) // 2 : len(k) // 2 + channels]
    return k[np.ix_(opened, opened)]


def eigenvalues(k: Array, channels: int) -> Array:
    """Of t† t for the defect alone, falling, from the open channels' S = (1 - iK)⁻¹ (1 + iK)."""
    resolvent = np.linalg.inv(np.eye(2 * channels) - 1j * open_part(k, channels))
    return 4 * np.linalg.svd(resolvent[channels:, :channels], compute_uv=False) ** 2
