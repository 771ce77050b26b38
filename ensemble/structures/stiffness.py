"""A rough force field of bonds, angles and torsions, whose Hessian guides a relaxation.

    P = Bᵀ B        B = ∂q/∂x

Each coordinate q is scaled by the root of its spring constant. No rigid motion changes any of them,
so P knows how softly a long wire bends, and the number of steps hardly grows with its length.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from scipy import sparse

from ensemble.core.blocks import Array
from ensemble.structures.bonds import close_pairs, neighbours

_BOND, _FALL = 27.0, 6.0  # eV/Å² at the sum of the covalent radii, and its exponent beyond that
_ANGLE, _TORSION = 6.0, 0.3  # eV, for an angle's cosine and a torsion's sine
_REACH = 1.75  # times the sum of the covalent radii
_STRAIGHT = -0.95  # a cosine, beyond which an angle holds nothing
_STEP = 1e-5  # Å


def _length(points: Array) -> Array:
    return np.linalg.norm(points[:, 1] - points[:, 0], axis=1)


def _directions(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _cosine(points: Array) -> Array:
    arms = _directions(np.diff(points, axis=1))
    return -(arms[:, 0] * arms[:, 1]).sum(axis=1)


def _torsion_sine(points: Array) -> Array:
    arms = _directions(np.diff(points, axis=1))
    normals = _directions(np.cross(arms[:, :2], arms[:, 1:]))
    return (np.cross(normals[:, 0], normals[:, 1]) * arms[:, 1]).sum(axis=1)


class Springs:
    """Between the atoms as they are bonded now. `loose` marks those that they may fail to hold."""

    def __init__(self, atoms: Atoms) -> None:
        radii, around = covalent_radii[atoms.numbers], neighbours(atoms)
        i, j, vectors = close_pairs(atoms, None, 2 * _REACH * radii.max())
        stretch = np.linalg.norm(vectors, axis=1) / (radii[i] + radii[j])
        pairs, stretch = np.column_stack([i, j])[stretch < _REACH], stretch[stretch < _REACH]
        angles = [(a, b, c) for b, bonded in enumerate(around) for a, c in combinations(bonded, 2)]
        triples = np.array(angles, int).reshape(-1, 3)
        is_straight = _cosine(atoms.positions[triples]) < _STRAIGHT
        bent = {
            tuple(direction)
            for row in triples[~is_straight].tolist()
            for direction in (row, row[::-1])
        }
        torsions = [(a, b, c, d) for a, b, c in bent for d in around[c] if (b, c, d) in bent]
        chains = np.array(sorted(x for x in torsions if x[0] < x[3]), int).reshape(-1, 4)
        self._terms: list[tuple[Callable[[Array], Array], Array, Array]] = [
            (_length, pairs, np.sqrt(_BOND * np.exp(_FALL * (1 - stretch)))),
            (_cosine, triples, np.full(len(triples), _ANGLE**0.5)),
            (_torsion_sine, chains, np.full(len(chains), _TORSION**0.5)),
        ]
        self.loose = np.array([not bonded for bonded in around])
        self.loose[triples[is_straight]] = True

    def values(self, positions: Array) -> Array:
        return np.concatenate(
            [root * q(positions[atom_rows]) for q, atom_rows, root in self._terms]
        )

    def strain(self, change: Array) -> float:
        """The largest change of a length in Å, or of an angle in radians."""
        return float(abs(change / np.concatenate([root for *_, root in self._terms])).max())

    def jacobian(self, positions: Array) -> sparse.csr_array:
        parts = []
        for q, atom_rows, root in self._terms:
            points, size = positions[atom_rows], 3 * atom_rows.shape[1]
            steps = _STEP * np.eye(size).reshape(size, -1, 3)
            slopes = np.transpose([q(points + d) - q(points - d) for d in steps]) / (2 * _STEP)
            columns = (3 * atom_rows[:, :, None] + np.arange(3)).ravel()
            entries = (
                (root[:, None] * slopes).ravel(),
                columns,
                size * np.arange(len(atom_rows) + 1),
            )
            parts.append(sparse.csr_array(entries, (len(atom_rows), positions.size)))
        return sparse.csr_array(sparse.vstack(parts))
