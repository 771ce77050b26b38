"""Where Wannier90's functions are, when its files give an image of that place, or a false one."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from ensemble.core.blocks import Array
from ensemble.importers.periodic import Periodic

_SLANTED = 1e-4  # a cosine


def slanted_pairs(cell: Array, at_gamma: Array) -> list[tuple[int, int]]:
    """Of the cell vectors that are not at right angles, and of which one is sampled at Γ alone."""
    units = cell / np.linalg.norm(cell, axis=1)[:, None]
    every = combinations(range(3), 2)
    return [
        (a, b) for a, b in every if at_gamma[[a, b]].any() and abs(units[a] @ units[b]) > _SLANTED
    ]


def on_their_atoms(centres: Array, cell: Array, pair: tuple[int, int], atoms: Array) -> Array:
    """The centres of `_tb.dat`, in a box that is slanted across the wire.

    They are Σ w b φ over three vectors b, with each phase φ = b·r taken within ±π. If the phases'
    sum is then off by 2π, the centre is off by 2π w b, which is no vector of the lattice.
    """
    first, second = 2 * np.pi * np.linalg.pinv(cell[list(pair)]).T
    for _ in range(20):  # to the two shortest
        first, second = sorted((first, second), key=lambda b: b @ b)
        second = second - round(first @ second / (first @ first)) * first
    second = -second if first @ second > 0 else second
    vectors = np.array([first, second, -first - second])
    projector = np.linalg.pinv(vectors) @ vectors
    products = np.einsum("mi,mj->ijm", vectors, vectors).reshape(9, 3)
    weights = np.linalg.lstsq(products, projector.ravel())[0]
    slips = np.outer([0, 1, -1], 2 * np.pi * weights[2] * vectors[2])
    centres_on_atoms = np.empty_like(centres)
    for index, centre in enumerate(centres):
        candidates = centre + slips[:, None]
        wraps = np.round((atoms - candidates) @ np.linalg.inv(cell))
        distances = np.linalg.norm(candidates + wraps @ cell - atoms, axis=-1)
        best = np.unravel_index(distances.argmin(), distances.shape)
        centres_on_atoms[index] = (
            candidates[best[0], 0] + wraps[best][list(pair)] @ cell[list(pair)]
        )
    return centres_on_atoms


def at_their_couplings(periodic: Periodic) -> Periodic:
    """Move each centre by whole cells, so that the strong couplings are the short ones."""
    assert periodic.cell is not None and periodic.positions is not None
    n, weights = periodic.orbitals, abs(periodic.values[0]) ** 2
    pairs = periodic.rows * n + periodic.columns
    strength = np.bincount(pairs, weights, n * n).reshape(n, n)
    fractions = periodic.bond_fractions
    moments = np.stack([np.bincount(pairs, weights * x, n * n) for x in fractions.T], axis=-1)
    tree = minimum_spanning_tree(sparse.csr_array(-np.triu(strength, 1)))
    shifts, placed = np.zeros((n, 3)), np.zeros(n, bool)
    while not placed.all():
        order, parents = breadth_first_order(tree, placed.argmin(), directed=False)
        placed[order] = True
        for j, i in zip(order[1:], parents[order[1:]], strict=True):
            shifts[j] = shifts[i] - np.round(moments[i * n + j] / strength[i, j])
    return replace(periodic, positions=periodic.positions + shifts @ periodic.cell)
