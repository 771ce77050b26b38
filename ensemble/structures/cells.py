"""A structure's periodic box: which way the wire runs in it, and undoing its wrapping."""

import numpy as np
from ase import Atoms
from ase.data import covalent_radii

from ensemble.core.blocks import Array
from ensemble.errors import InputError
from ensemble.structures.bonds import BONDED, bonded_to
from ensemble.structures.lattice import SAME_SITE, bare, moved

AXES = {"x": 0, "y": 1, "z": 2, "a": 0, "b": 1, "c": 2}


def periodic_vector(atoms: Atoms, source: str, axis: str | None = None) -> Array | None:
    """The cell vector along the wire: the named one, the only periodic one, or the bonded one."""
    if axis is not None:
        vector = atoms.cell[AXES[axis]]
        return vector if vector.any() else None
    present = atoms.cell.lengths() > 0
    directions = np.flatnonzero(present & atoms.pbc).tolist()
    if len(directions) != 1:
        directions = bonded_directions(atoms, directions or np.flatnonzero(present).tolist())
    if len(directions) > 1:
        raise InputError(
            f"{source} is bonded along {len(directions)} cell vectors, so it is not a wire. Add "
            "vacuum around it, or name the direction with `axis`."
        )
    return atoms.cell[directions[0]] if directions else None


def bonded_directions(atoms: Atoms, among: list[int]) -> list[int]:
    """The cell vectors along which the atoms bond to their images, with no vacuum between."""
    plain = bare(atoms.numbers, atoms.positions)
    return [
        d
        for d in among
        if len(bonded_to(plain, moved(plain, np.eye(3), atoms.cell[d])))
        and _vacuum(atoms, d) is None
    ]


def in_one_piece(atoms: Atoms, *axes: Array, is_cell: bool = False) -> Atoms:
    """Undo the wrapping of a wire that lies across its box's sides.

    Cell vectors along the `axes` are left alone: a gap there is a gap in the wire. A wire's own
    cell is cut in its widest gap even if that is no vacuum.
    """
    whole = atoms.copy()
    for direction in np.flatnonzero(atoms.cell.lengths() > 0).tolist():
        vector = atoms.cell[direction]
        cosines = [vector @ axis / np.linalg.norm(vector) / np.linalg.norm(axis) for axis in axes]
        if abs(np.array(cosines)).max(initial=0) > 0.999:
            continue
        fractions = atoms.cell.scaled_positions(atoms.positions)[:, direction]
        cut = widest_gap(fractions, 1.0)[0] if is_cell else _vacuum(atoms, direction)
        if atoms.pbc[direction] and cut is not None:
            wraps = np.floor(fractions - cut)
            if np.ptp(wraps):
                # Files that share a frame keep it, with the wire at a corner or in the middle.
                wraps += np.floor((fractions - wraps).mean() + 0.25)
                whole.positions -= np.outer(wraps, vector)
    return whole


def _vacuum(atoms: Atoms, direction: int) -> float | None:
    """Where along a cell vector there is a gap that no bond can cross, as a fraction."""
    inverse = np.linalg.pinv(atoms.cell.complete()[:])[:, direction]
    middle, width = widest_gap(atoms.positions @ inverse, 1.0)
    longest_bond = 2 * BONDED * covalent_radii[atoms.numbers].max()
    return middle if width / np.linalg.norm(inverse) > longest_bond else None


def widest_gap(values: Array, period: float) -> tuple[float, float]:
    """The widest empty stretch's middle and width; of equal ones, the one just before 0."""
    folded = np.sort((values + SAME_SITE * period) % period) - SAME_SITE * period
    widths = np.diff(folded, prepend=folded[-1] - period)
    widest = np.flatnonzero(widths > widths.max() - 1e-6 * period)[0]
    return float(folded[widest] - widths[widest] / 2), float(widths[widest])


def rotation_onto_z(vector: Array) -> Array:
    """The shortest rotation that takes `vector` to +z."""
    unit = vector / np.linalg.norm(vector)
    if unit[2] < 0:
        half_turn = np.diag([1.0, -1.0, -1.0])
        return rotation_onto_z(half_turn @ unit) @ half_turn
    cross = np.array([[0, 0, -unit[0]], [0, 0, -unit[1]], [unit[0], unit[1], 0]])
    return np.eye(3) + cross + cross @ cross / (1 + unit[2])
