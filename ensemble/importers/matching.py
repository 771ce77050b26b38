"""Finding the wire's orbitals among those of a supercell."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

from ensemble.core.blocks import Array
from ensemble.errors import InputError
from ensemble.importers.periodic import Periodic
from ensemble.structures.fit import AT_SITE


def matched(
    supercell: Periodic, wire: Periodic, along: int, cells: int, per_layer: int
) -> tuple[Periodic, Array]:
    """The supercell with its orbitals between its two ends, and where the wire's are in it.

    The second is an index for each cell and each of the wire's orbitals. It is filled for two
    layers at each end, and is -1 elsewhere and for an orbital that is not there.
    """
    assert supercell.cell is not None and wire.positions is not None
    vector = supercell.cell[along] / cells
    sites = wire.positions + np.arange(cells)[:, None, None] * vector
    depth = np.minimum(np.arange(cells), np.arange(cells)[::-1])
    is_end, wanted = depth < per_layer, depth < 2 * per_layer

    index, homes = _assigned(supercell, wire, sites, wanted)
    if (lacking := np.argwhere(index[is_end] < 0)).size:
        cell, orbital = np.flatnonzero(is_end)[lacking[0, 0]], lacking[0, 1]
        refusal = InputError(
            f"The ends of {supercell.path} do not fit the wire: cell {cell} has no orbital within "
            f"{AT_SITE} Å of {np.round(sites[cell, orbital], 2).tolist()}, and no other origin "
            f"fits. It needs {2 * per_layer} ideal cells in a row, rotated as the wire's are, and "
            "with the same orbitals."
        )
        sites = sites + _best_origin(supercell, wire, sites, depth, is_end, along)
        index, homes = _assigned(supercell, wire, sites, wanted)
        if (index[is_end] < 0).any():
            raise refusal

    others = np.setdiff1d(np.arange(supercell.orbitals), index)
    middle = sites.mean(axis=(0, 1)) @ np.linalg.inv(supercell.cell)[:, along]
    homes[others, along] = np.round(middle - supercell.fractions[others, along])
    return supercell.relabelled(homes), index


def _ranks(periodic: Periodic) -> Array:
    return np.zeros(periodic.orbitals) if periodic.ranks is None else periodic.ranks


def _assigned(
    supercell: Periodic, wire: Periodic, sites: Array, wanted: Array
) -> tuple[Array, Array]:
    """One orbital for each site, also where several share a centre, and each orbital's home."""
    assert supercell.cell is not None
    fractions, targets = supercell.fractions, sites[wanted] @ np.linalg.inv(supercell.cell)
    is_other = _ranks(wire)[:, None] != _ranks(supercell)
    distances = []
    for cell in targets:
        steps = cell[:, None] - fractions
        lengths = np.linalg.norm((steps - steps.round()) @ supercell.cell, axis=-1)
        distances.append(np.where(is_other, AT_SITE, np.minimum(lengths, AT_SITE)))
    costs = np.vstack(distances)
    rows, columns = linear_sum_assignment(costs**2)
    close = costs[rows, columns] < AT_SITE
    rows, columns = rows[close], columns[close]
    assignment, homes = np.full(len(costs), -1), np.zeros((supercell.orbitals, 3), int)
    assignment[rows] = columns
    homes[columns] = np.round(targets.reshape(-1, 3)[rows] - fractions[columns])
    index = np.full(sites.shape[:2], -1)
    index[wanted] = assignment.reshape(-1, wire.orbitals)
    return index, homes


def _best_origin(
    supercell: Periodic, wire: Periodic, sites: Array, depth: Array, is_end: Array, along: int
) -> Array:
    """The shift of the sites that puts all that is not ideal far from the ends."""
    assert supercell.cell is not None and supercell.positions is not None
    inverse = np.linalg.inv(supercell.cell)
    images = np.array(list(product((-1, 0, 1), repeat=3)))
    origins = supercell.fractions[_ranks(supercell) == 0] % 1
    tree = KDTree(((origins + images[:, None]) @ supercell.cell).reshape(-1, 3))
    fractions = sites[:, _ranks(wire) == 0] @ inverse
    shifts = origins - fractions[0, 0]
    shifts -= shifts.round()
    weights = (depth.max() - depth + 0.1) ** 2
    scores = np.full(len(shifts), np.inf)
    for number, shift in enumerate(shifts):
        distances = np.minimum(tree.query((fractions + shift) % 1 @ supercell.cell)[0], AT_SITE)
        if distances[is_end].max() < AT_SITE:
            scores[number] = weights @ (distances**2).sum(axis=1) / weights.max()
    # Of those that are about as good, the one that keeps the file's own ends.
    moves = np.where(scores <= 2 * scores.min() + 1e-4, abs(shifts[:, along]), np.inf)
    return shifts[moves.argmin()] @ supercell.cell


def in_cell_order(supercell: Periodic, wire: Periodic, vector: Array) -> tuple[Periodic, Periodic]:
    """Without centres: both, with all functions of a cell on one centre, cell after cell."""
    cells, rest = divmod(supercell.orbitals, wire.orbitals)
    length = cells if supercell.cell is None else np.linalg.norm(supercell.cell, axis=1)
    length = length / (1 if supercell.cell is None else np.linalg.norm(vector))
    if rest or not np.isclose(length, cells, atol=0.1).any():
        raise InputError(
            f"{supercell.path} has {supercell.orbitals} Wannier functions, which is not "
            f"{wire.orbitals} for each cell, so their centres are needed. Put the .win and the "
            "_centres.xyz (write_xyz = true) beside the wire's file and the defect's."
        )
    positions = np.outer(np.arange(supercell.orbitals) // wire.orbitals, vector)
    cell = supercell.cell
    if cell is None:
        is_along = np.arange(3) == abs(vector).argmax()
        cell = np.where(is_along[:, None], cells * vector, 1e3 * np.eye(3))
    return (
        replace(supercell, cell=cell, positions=positions),
        replace(wire, positions=np.zeros((wire.orbitals, 3))),
    )
