"""Ideal wires: nanotubes, graphene ribbons, and any periodic structure."""

from math import gcd
from pathlib import Path

import numpy as np
from ase import Atoms, build

from ensemble.errors import InputError
from ensemble.structures.bonds import refuse_overlaps
from ensemble.structures.files import periodic_vector, read_structure, rotation_onto_z
from ensemble.structures.lattice import SAME_SITE, Lattice, bare, moved, rotation_about_z


def tube_cell(n: int, m: int, bond: float) -> tuple[int, float]:
    """The atoms in a tube's unit cell and its length, without building it."""
    squared, divisor = n * n + n * m + m * m, gcd(2 * n + m, 2 * m + n)
    return 4 * squared // divisor, 3 * bond * squared**0.5 / divisor


def nanotube(n: int, m: int, bond: float = 1.42) -> Lattice:
    name, cell = f"tube-{n}-{m}", build.nanotube(n, m, bond=bond)
    period = cell.cell[2, 2]
    if n == m or 0 in (n, m):
        return _cut_in_widest_gap(name, bare(cell.numbers, cell.positions), period)
    # The screw unit: the most level bond, and its copies around the axis.
    copies = gcd(n, m)
    units = len(cell) // (2 * copies)
    positions = (cell * (1, 1, 5)).positions - [0, 0, 2 * period]
    first = positions[np.argmin(np.linalg.norm(positions - cell.positions[0], axis=1))]
    bonded = positions[np.argsort(np.linalg.norm(positions - first, axis=1))[1:4]]
    pair = np.array([first, min(bonded, key=lambda other: abs(other[2] - first[2]))])
    unit = np.vstack([pair @ rotation_about_z(2 * np.pi * k / copies).T for k in range(copies)])
    shift = period / units
    for target in positions[abs(positions[:, 2] - first[2] - shift) < SAME_SITE]:
        twist = np.arctan2(target[1], target[0]) - np.arctan2(first[1], first[0])
        image = pair[1] @ rotation_about_z(twist).T + [0, 0, shift]
        if np.linalg.norm(positions - image, axis=1).min() < SAME_SITE:
            unit[:, 2] += shift / 2 - unit[:, 2].mean()
            return Lattice(name, bare([6] * len(unit), unit), shift, float(twist), units)
    raise AssertionError("every tube has a screw axis")


def ribbon(edge: str, width: int, bond: float = 1.42, hydrogen: bool = False) -> Lattice:
    """`width` counts dimer lines (armchair) or zigzag chains. The ribbon lies in the xz plane."""
    rows = width / 2 if edge == "armchair" else width
    cell = build.graphene_nanoribbon(rows, 1, type=edge, saturated=hydrogen, C_C=bond)
    return _centred(f"ribbon-{edge}-{width}", cell, np.eye(3), cell.cell[2, 2])


def structure(path: Path, axis: str | None = None, keep_cut: bool = False) -> Lattice:
    """With `keep_cut`, the cell holds the very atoms of the file, not their periodic images."""
    atoms = read_structure(path)
    vector = periodic_vector(atoms, path, axis)
    if vector is None:
        raise InputError(
            f"{path} has no periodic direction. Give it a cell vector along the wire, as in "
            'Lattice="0 0 0 0 0 0 0 0 2.46" pbc="F F T" in extended XYZ.'
        )
    atoms = _in_one_piece(atoms, vector)
    period = float(np.linalg.norm(vector))
    lattice = _centred("structure", atoms, rotation_onto_z(vector), period, keep_cut)
    if lattice.shift < 0.5:
        raise InputError(f"{path} has a period of {lattice.shift:.3g} Å. Give lengths in Å.")
    refuse_overlaps(str(path), lattice.units(0, 2))
    return lattice


def _in_one_piece(atoms: Atoms, along: np.ndarray) -> Atoms:
    """Undo the wrapping of a wire that lies across its box's sides."""
    atoms = atoms.copy()
    for axis in np.flatnonzero(atoms.pbc & (atoms.cell.rank == 3)):
        if not np.array_equal(atoms.cell[axis], along):
            fractions = atoms.get_scaled_positions(wrap=False)[:, axis]
            wraps = np.floor(fractions - _widest_gap(fractions, 1.0))
            atoms.positions -= np.outer(wraps - wraps[0], atoms.cell[axis])
    return atoms


def _centred(
    name: str, atoms: Atoms, rotation: np.ndarray, period: float, keep_cut: bool = False
) -> Lattice:
    plain = bare(atoms.numbers, atoms.positions, atoms.arrays.get("onsite", 0.0))
    centre = moved(plain, rotation).positions.mean(axis=0) * [1, 1, 0]
    unit = moved(plain, rotation, -centre)
    lattice = Lattice(name, unit, period) if keep_cut else _cut_in_widest_gap(name, unit, period)
    lattice.frame[:3, :3] = rotation
    lattice.frame[:3, 3] -= centre
    return lattice


def _widest_gap(values: np.ndarray, period: float) -> float:
    """The middle of the widest empty stretch; of equal ones, the one just before 0."""
    folded = np.sort((values + SAME_SITE * period) % period) - SAME_SITE * period
    widths = np.diff(folded, prepend=folded[-1] - period)
    widest = np.flatnonzero(widths > widths.max() - 1e-6 * period)[0]
    return float(folded[widest] - widths[widest] / 2)


def _cut_in_widest_gap(name: str, atoms: Atoms, period: float) -> Lattice:
    """No atom lies near a cell's ends, so that each belongs to one cell even when it moves."""
    cut = _widest_gap(atoms.positions[:, 2], period)
    atoms.positions[:, 2] = (atoms.positions[:, 2] - cut) % period
    frame = np.eye(4)
    frame[2, 3] = -cut
    order = np.argsort(atoms.positions[:, 2].round(6), kind="stable")
    return Lattice(name, atoms[order], float(period), frame=frame)
