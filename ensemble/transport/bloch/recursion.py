"""A defect's K matrix from the recursive Green's function method, in real arithmetic.

Each lead is cut off at the defect. It then has a reflection K₀ and a surface Green's function, and
its modes couple to the defect through B. With G the Green's function of the defect between both,

    K = K₀ - B G Bᵀ

This takes a third of the operations of `defects.equations`, which takes over near a pole.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetri

from ensemble._util.compiled import vectorized
from ensemble.core.blocks import Array, Scatterer, Wire, largest
from ensemble.transport.algebra import Breakdown
from ensemble.transport.bloch import defects
from ensemble.transport.bloch.basis import Basis

_POLE = 1e3  # an entry of G, times the scale. Products with G lose digits as its square.
_SPARSE = 0.25  # the share of a coupling's entries up to which a loop beats BLAS
_WIDEST = 3  # slices that may be joined to step over a pole


class _Front(NamedTuple):
    """All to one side of a block, as that block's neighbour sees it."""

    green: Array
    ports: Array  # the block's amplitudes for each incoming mode
    reflection: Array


def k_matrices(wire: Wire, energy: float, scale: float, basis: Basis) -> list[Array]:
    ends = None
    with suppress(Breakdown):
        ends = _cut_leads(wire.lead.onsite.at(energy) / scale, basis)

    def k_matrix(scatterer: Scatterer) -> Array:
        with suppress(Breakdown):
            if ends:
                return _between(*ends, scatterer, energy, scale)
        return defects.k_matrix(defects.equations(wire.lead, scatterer, energy, scale), basis)

    return [k_matrix(each) for each in wire.scatterers]


def _inverse(matrix: Array) -> Array:
    factors, pivots, is_singular = dgetrf(matrix.T)
    inverse = dgetri(factors, pivots, 64 * len(matrix), True)[0].T
    if is_singular or not largest(inverse) < _POLE:
        raise Breakdown("a block is nearly singular")
    return inverse


def _cut_leads(a0: Array, basis: Basis) -> tuple[_Front, _Front]:
    (psi_x, phi_x), (psi_y, phi_y) = np.vsplit(basis.x, 2), np.vsplit(basis.y, 2)
    left = _cut_lead(psi_x, phi_x, psi_y, phi_y)
    return left, _cut_lead(psi_y, -phi_y - a0 @ psi_y, psi_x, -phi_x - a0 @ psi_x)


def _cut_lead(psi_in: Array, force_in: Array, psi_out: Array, force_out: Array) -> _Front:
    """From the modes' values on its last layer, and the force that they need from beyond it."""
    inverse = _inverse(force_out)
    green = -psi_out @ inverse
    ports = psi_in + green @ force_in
    # Equal in exact arithmetic, so this checks the modes and the inversion alike.
    if not largest(ports - inverse.T) < 1e-10 * max(1.0, largest(ports)) or largest(green) > _POLE:
        raise Breakdown("the cut lead holds an end state")
    return _Front(green, ports, -inverse @ force_in)


def _between(
    left: _Front, right: _Front, scatterer: Scatterer, energy: float, scale: float
) -> Array:
    def self_energy(inward: Array, front: _Front) -> Array:
        return _times(inward, _times(inward, front.green).T)

    entry, *onward = (block.at(energy) / scale for block in scatterer.couplings)
    front, matrix, joined = left, None, 0
    for index, (block, exit) in enumerate(zip(scatterer.slices, onward, strict=True)):
        onsite, size = block.at(energy) / scale, block.size
        if matrix is None:
            matrix = onsite - self_energy(entry.T, front)
            sources = _times(entry.T, front.ports)
        else:  # the slice before has a pole by itself, and is inverted together with this one
            matrix = np.block([[matrix, entry], [entry.T, onsite]])
            sources = np.pad(sources, [(0, size), (0, 0)])
        entry = np.pad(exit, [(len(matrix) - size, 0), (0, 0)]) if joined else exit
        if is_last := index + 1 == len(onward):
            matrix -= self_energy(entry, right)
        try:
            green = _inverse(matrix)
        except Breakdown:
            if is_last or (joined := joined + 1) == _WIDEST:
                raise
            continue
        ports = -(green @ sources)
        front, matrix, joined = _Front(green, ports, front.reflection + sources.T @ ports), None, 0
    sources = _times(entry, right.ports)
    t, back = sources.T @ front.ports, right.reflection - sources.T @ (front.green @ sources)
    return np.block([[_symmetric(front.reflection), t.T], [t, _symmetric(back)]])


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def _times(coupling: Array, matrix: Array) -> Array:
    if coupling.size < 1000 or np.count_nonzero(coupling) > _SPARSE * coupling.size:
        return coupling @ matrix
    return _sparse_product(np.ascontiguousarray(coupling), np.ascontiguousarray(matrix))


@vectorized
def _sparse_product(coupling: Array, matrix: Array) -> Array:
    result = np.zeros((len(coupling), matrix.shape[1]))
    for i in range(len(coupling)):
        for k in range(len(matrix)):
            factor = coupling[i, k]
            if factor:
                for j in range(matrix.shape[1]):
                    result[i, j] += factor * matrix[k, j]
    return result
