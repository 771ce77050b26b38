"""Which atoms are bonded, and which are too close."""

from itertools import product

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from scipy.spatial import KDTree

from ensemble.core.blocks import Array
from ensemble.errors import InputError

BONDED = 1.25  # times the sum of the covalent radii: 1.9 Å for carbon
_OVERLAPPING = 0.55


def close_pairs(left: Atoms, right: Atoms | None, reach: float) -> tuple[Array, Array, Array]:
    """Indices i, j and the vectors from i to j. Within one structure, each pair once."""
    if right is None:
        i, j = KDTree(left.positions).query_pairs(reach, output_type="ndarray").T
        right = left
    else:
        trees = KDTree(left.positions), KDTree(right.positions)
        pairs = trees[0].sparse_distance_matrix(trees[1], reach, output_type="ndarray")
        i, j = pairs["i"], pairs["j"]
    return i, j, right.positions[j] - left.positions[i]


def periodic_pairs(atoms: Atoms, reach: float) -> tuple[Array, Array, Array]:
    """Each pair once, images included. ASE's own list takes longer than a DFTB step."""
    cell = atoms.cell.complete()
    home = Atoms(positions=atoms.get_positions(wrap=True))
    extents = (np.ceil(reach * np.linalg.norm(cell.reciprocal(), axis=1)) * atoms.pbc).astype(int)
    pairs = [close_pairs(home, None, reach)]
    for image in product(*(range(-n, n + 1) for n in extents)):
        if image > (0, 0, 0):
            pairs.append(
                close_pairs(home, Atoms(positions=home.positions + image @ cell[:]), reach)
            )
    i, j, vectors = map(np.concatenate, zip(*pairs, strict=True))
    return i, j, vectors


def _within(left: Atoms, right: Atoms | None, factor: float) -> tuple[Array, Array, Array]:
    radii = covalent_radii[left.numbers], covalent_radii[(left if right is None else right).numbers]
    i, j, vectors = close_pairs(
        left, right, factor * sum(radius.max(initial=0) for radius in radii)
    )
    distances = np.linalg.norm(vectors, axis=1)
    close = distances < factor * (radii[0][i] + radii[1][j])
    return i[close], j[close], distances[close]


def bonds(atoms: Atoms) -> set[tuple[int, int]]:
    i, j, _ = _within(atoms, None, BONDED)
    return set(zip(i.tolist(), j.tolist(), strict=True))


def bonded_to(atoms: Atoms, others: Atoms) -> Array:
    """The indices of the atoms that have a bond to one of the others."""
    return np.unique(_within(atoms, others, BONDED)[0])


def neighbours(atoms: Atoms) -> list[list[int]]:
    neighbours: list[list[int]] = [[] for _ in range(len(atoms))]
    for i, j in sorted(bonds(atoms)):
        neighbours[i].append(j)
        neighbours[j].append(i)
    return neighbours


def refuse_overlaps(what: str, atoms: Atoms, others: Atoms | None = None) -> None:
    i, j, distances = _within(atoms, others, _OVERLAPPING)
    if len(i):
        worst = distances.argmin()
        others = atoms if others is None else others
        where = ", ".join(f"{x:.2f}" for x in atoms.positions[i[worst]])
        raise InputError(
            f"{what} has overlapping atoms: {atoms.symbols[i[worst]]} and "
            f"{others.symbols[j[worst]]} are {distances[worst]:.3f} Å apart, near ({where}). "
            "Remove one of them, and check that lengths are in Å."
        )
