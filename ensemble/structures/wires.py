"""Ideal wires: nanotubes, graphene ribbons, and any periodic structure."""

from math import gcd

import numpy as np
from ase import Atoms, build

from ensemble.errors import InputError
from ensemble.structures.bonds import refuse_overlaps
from ensemble.structures.files import periodic_vector, rotation_onto_z
from ensemble.structures.lattice import (
    SAME_SITE,
    Lattice,
    bare,
    matching,
    moved,
    plain,
    rotation_about_z,
)

_LONG_CELL = 8.0  # Å
_EXACT = 1e-5  # Å


def tube_cell(n: int, m: int, bond: float) -> tuple[int, float]:
    """The atoms in a tube's unit cell and its length, without building it."""
    squared = n * n + n * m + m * m
    divisor = gcd(2 * n + m, 2 * m + n)
    return 4 * squared // divisor, 3 * bond * squared**0.5 / divisor


def nanotube(n: int, m: int, bond: float = 1.42) -> Lattice:
    name = f"tube-{n}-{m}"
    cell = build.nanotube(n, m, bond=bond)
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


def periodic(atoms: Atoms, source: str, axis: str | None = None, keep_cut: bool = False) -> Lattice:
    """With `keep_cut`, the cell holds these very atoms, and none of their periodic images."""
    vector = periodic_vector(atoms, source, axis)
    if vector is None:
        raise InputError(
            f"{source} has no periodic direction. Give it a cell vector along the wire, as in "
            'Lattice="0 0 0 0 0 0 0 0 2.46" pbc="F F T" in extended XYZ.'
        )
    if (period := float(np.linalg.norm(vector))) < 0.5:
        raise InputError(f"{source} has a period of {period:.3g} Å. Give lengths in Å.")
    lattice = _centred(
        "structure", _in_one_piece(atoms, vector), rotation_onto_z(vector), period, keep_cut
    )
    refuse_overlaps(source, lattice.units(0, 2))
    return lattice if keep_cut or period < _LONG_CELL else _by_screw_axis(lattice)


def _by_screw_axis(lattice: Lattice) -> Lattice:
    """The shortest unit that a shift and a twist repeat. The cell itself if there is none."""
    cell, period = lattice.unit, lattice.shift
    plane, heights = cell.positions[:, :2] @ [1, 1j], cell.positions[:, 2]
    anchor = np.argmax(abs(plane))
    rises = (heights - heights[anchor]) % period
    alike = (abs(abs(plane) - abs(plane[anchor])) < _EXACT) & (rises > SAME_SITE)
    for target in np.flatnonzero(alike)[np.argsort(rises[alike], kind="stable")]:
        units = round(period / rises[target])
        if units < 2 or len(cell) % units or abs(units * rises[target] - period) > SAME_SITE:
            continue
        # A whole cell ends where it began.
        turns = round(units * np.angle(plane[target] * plane[anchor].conj()) / (2 * np.pi))
        unit = cell[heights < period / units]
        screw = Lattice(
            lattice.name, unit, period / units, 2 * np.pi * turns / units, units, lattice.frame
        )
        if matching(screw.units(0, units), cell, _EXACT) is not None:
            return screw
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
    centre = moved(plain(atoms), rotation).positions.mean(axis=0) * [1, 1, 0]
    unit = moved(plain(atoms), rotation, -centre)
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
