"""A defect's K matrix: how it ties the modes of the ideal layers on its two sides.

    b_left = r a_left + tᵀ b_right        a_right = t a_left + r' b_right

K = [[r, tᵀ], [t, r']] is the scattering matrix of standing waves: real and symmetric.

It comes from the recursive Green's function method, in real arithmetic. Each lead is cut off at the
defect. It then has a reflection K₀ and a surface Green's function, and its modes couple to the
defect through B. With G the Green's function of the defect between both, K = K₀ - B G Bᵀ.

Near a pole, and for defects that touch, it comes from a `Relation`, at three times the cost.
"""

from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dgetrf, dgetri

from ensemble.core.blocks import Array, Lead, Scatterer, Wire, largest
from ensemble.core.draws import IDEAL
from ensemble.transport.algebra import Breakdown, Elimination
from ensemble.transport.engines.bloch.basis import Basis
from ensemble.transport.engines.bloch.couplings import Coupling
from ensemble.transport.engines.bloch.gauge import open_part
from ensemble.transport.engines.bloch.images import Images
from ensemble.transport.wire import Chain, Link

_ORTHONORMAL_EVERY = 8  # blocks. Through a long defect, the equations would grow parallel.
_POLE = 1e3  # an entry of G, times the scale. Products with G lose digits as its square.
_HALF, _SAFER = 64, 30.0  # the least size of half a block, and its further distance from a pole
_WIDEST = 3  # slices that may be joined to step over a pole


class _Side(NamedTuple):
    """All to one side of a block, as that block's neighbour sees it."""

    green: Array
    ports: Array  # the block's amplitudes for each incoming mode
    reflection: Array


def k_matrices(wire: Wire, energy: float, scale: float, basis: Basis) -> list[Array]:
    ends = None
    with suppress(Breakdown):
        ends = _cut_leads(wire.lead.onsite.at(energy) / scale, basis)

    def of(scatterer: Scatterer) -> Array:
        with suppress(Breakdown):
            if ends:
                return _between(*ends, scatterer, energy, scale)
        return solved(equations(wire.lead, scatterer, energy, scale), basis)

    matrices, originals = [], cache(lambda index: of(wire.originals[index]))
    images = Images(wire.lead, energy, scale, basis) if wire.originals else None
    for scatterer, image in zip_longest(wire.scatterers, wire.images):
        with suppress(Breakdown):
            if images and image:
                matrices.append(images.matrix(originals(image.original), image))
                continue
        matrices.append(of(scatterer))
    return matrices


def _inverse(matrix: Array, scale: float = 1.0) -> Array:
    factors, pivots, is_singular = dgetrf(matrix.T)
    inverse = dgetri(factors, pivots, 64 * len(matrix), True)[0].T
    if is_singular or not scale * largest(inverse) < _POLE:
        raise Breakdown("a block is nearly singular")
    return inverse


def _symmetric_inverse(matrix: Array, scale: float) -> Array:
    """In two halves where that is safe, which takes half the time."""
    if (half := len(matrix) // 2) >= _HALF:
        with suppress(Breakdown):
            first, link = _inverse(matrix[:half, :half], _SAFER * scale), matrix[half:, :half]
            bridge, inverse = link @ first, np.empty_like(matrix)
            inverse[half:, half:] = _inverse(matrix[half:, half:] - bridge @ link.T, scale)
            inverse[half:, :half] = across = -inverse[half:, half:] @ bridge
            inverse[:half, half:], inverse[:half, :half] = across.T, first - bridge.T @ across
            if scale * largest(inverse) < _POLE:
                return inverse
    return _inverse(matrix, scale)


def _cut_leads(a0: Array, basis: Basis) -> tuple[_Side, _Side]:
    (psi_x, phi_x), (psi_y, phi_y) = np.vsplit(basis.x, 2), np.vsplit(basis.y, 2)
    left = _cut_lead(psi_x, phi_x, psi_y, phi_y)
    return left, _cut_lead(psi_y, -phi_y - a0 @ psi_y, psi_x, -phi_x - a0 @ psi_x)


def _cut_lead(psi_in: Array, force_in: Array, psi_out: Array, force_out: Array) -> _Side:
    """From the modes' values on its last layer, and the force that they need from beyond it."""
    inverse = _inverse(force_out)
    green = -psi_out @ inverse
    ports = psi_in + green @ force_in
    # Equal in exact arithmetic, so this checks the modes and the inversion alike.
    if not largest(ports - inverse.T) < 1e-10 * max(1.0, largest(ports)) or largest(green) > _POLE:
        raise Breakdown("the cut lead holds an end state")
    return _Side(green, ports, -inverse @ force_in)


def _between(left: _Side, right: _Side, scatterer: Scatterer, energy: float, scale: float) -> Array:
    """The blocks are not divided by the scale, so the leads' G is."""
    left, right = (x._replace(green=x.green / scale) for x in (left, right))
    couplings = (block.at(energy) for block in scatterer.couplings)
    entry, front, matrix, joined = next(couplings), left, None, 0
    for index, (block, exit) in enumerate(zip(scatterer.slices, couplings, strict=True)):
        onsite, size = block.at(energy), block.size
        if matrix is None:
            matrix, inward = onsite, Coupling(entry)
            matrix -= inward.self_energy(front.green)
            sources = inward.carried(front.ports)
        else:  # the slice before has a pole by itself, and is inverted together with this one
            matrix = np.block([[matrix, entry], [entry.T, onsite]])
            sources = np.pad(sources, [(0, size), (0, 0)])
        entry = np.pad(exit, [(len(matrix) - size, 0), (0, 0)]) if joined else exit
        if is_last := index + 1 == len(scatterer.slices):
            inward = Coupling(entry.T)
            matrix -= inward.self_energy(right.green)
        try:
            green = _symmetric_inverse(matrix, scale)
        except Breakdown:
            if is_last or (joined := joined + 1) == _WIDEST:
                raise
            continue
        ports = _product(green, sources, -1.0)
        reflection = _product(sources.T, ports, 1 / scale, front.reflection)
        front, matrix, joined = _Side(green, ports, reflection), None, 0
    sources = inward.carried(right.ports)
    t = _product(sources.T, front.ports, 1 / scale)
    back = _product(sources.T, front.green @ sources, -1 / scale, right.reflection)
    n, k = len(t), np.empty((2 * len(t),) * 2)
    k[:n, :n], k[:n, n:], k[n:, :n], k[n:, n:] = (
        _symmetric(front.reflection),
        t.T,
        t,
        _symmetric(back),
    )
    return k


def _product(left: Array, right: Array, factor: float, added: Array | None = None) -> Array:
    """added + factor × left right, in one pass."""
    is_flipped = not left.flags.c_contiguous
    rest = () if added is None else (1.0, added.T)
    return dgemm(factor, right.T, left if is_flipped else left.T, *rest, trans_b=is_flipped).T


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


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


def close(relation: Relation, chain: Chain, last: int, scale: float) -> Array:
    """2n equations on the states of the two ideal layers, side by side, after the piece `last`."""
    relation = extend(relation, chain.links(last, IDEAL), scale)
    return _step(relation, Link(np.eye(len(chain.a0)), chain.a0)).rows


def equations(lead: Lead, scatterer: Scatterer, energy: float, scale: float) -> Array:
    """Of one defect between ideal layers."""
    # A chain of its own, so that the dense blocks of one scatterer are held at a time.
    chain = Chain(Wire(lead, (scatterer,)), energy)
    return close(extend(None, chain.links(IDEAL, 0), scale), chain, 0, scale)


def solved(equations: Array, basis: Basis) -> Array:
    """K."""
    left, right = np.hsplit(equations, 2)
    outputs = np.hstack([left @ basis.y, right @ basis.x])
    try:
        k = -np.linalg.solve(outputs, np.hstack([left @ basis.x, right @ basis.y]))
    except np.linalg.LinAlgError:
        raise Breakdown("a defect holds a bound state at this energy") from None
    # The two halves come from independent columns, so their symmetry checks modes and solve alike.
    if not largest(k - k.T) < 1e-8 * max(1.0, largest(k)):
        raise Breakdown("a defect's K matrix does not conserve flux")
    return _symmetric(k)


def eigenvalues(k: Array, channels: int) -> Array:
    """Of t† t for the defect alone, falling, from the open channels' S = (1 - iK)⁻¹ (1 + iK)."""
    resolvent = np.linalg.inv(np.eye(2 * channels) - 1j * open_part(k, channels))
    return 4 * np.linalg.svd(resolvent[channels:, :channels], compute_uv=False) ** 2
