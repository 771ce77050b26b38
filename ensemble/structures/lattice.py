"""An ideal wire along z: a unit of atoms, repeated by a shift along z and a twist about it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ase import Atoms
from scipy.spatial import KDTree

from ensemble.core.blocks import Array

SAME_SITE = 1e-3  # Å


def rotation_about_z(angle: float) -> Array:
    cos, sin = np.cos(angle), np.sin(angle)
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


def bare(numbers: Any, positions: Any, onsite: Any = 0.0) -> Atoms:
    """Atoms with no cell. `onsite` shifts the energies of an atom's orbitals, in eV."""
    atoms = Atoms(numbers=numbers, positions=positions)
    atoms.new_array("onsite", np.zeros(len(atoms)) + onsite)
    return atoms


def plain(atoms: Atoms) -> Atoms:
    return bare(atoms.numbers, atoms.positions, atoms.arrays.get("onsite", 0.0))


def joined(*parts: Atoms) -> Atoms:
    keys = ("numbers", "positions", "onsite")
    return bare(*(np.concatenate([part.arrays[key] for part in parts]) for key in keys))


def moved(atoms: Atoms, matrix: Array, shift: Any = 0.0) -> Atoms:
    return bare(atoms.numbers, atoms.positions @ matrix.T + shift, atoms.arrays["onsite"])


def matching(atoms: Atoms, other: Atoms, tolerance: float = SAME_SITE) -> Array | None:
    """For each atom, the same atom in `other`; None unless the two are the same structure."""
    if len(atoms) != len(other):
        return None
    distances, indices = KDTree(other.positions).query(atoms.positions)
    same = (
        (distances < tolerance).all()
        and (other.numbers[indices] == atoms.numbers).all()
        and np.allclose(other.arrays["onsite"][indices], atoms.arrays["onsite"])
    )
    return np.asarray(indices) if same else None


@dataclass(frozen=True, eq=False)
class Patch:
    """The atoms that stand in place of the units 0 to `units` - 1."""

    atoms: Atoms
    units: int


@dataclass(frozen=True, eq=False)
class Lattice:
    """The unit is the unit cell, but for chiral tubes: their unit is that of the screw axis."""

    name: str
    unit: Atoms
    shift: float  # Å
    twist: float = 0.0
    units_per_cell: int = 1
    frame: Array = field(default_factory=lambda: np.eye(4))  # from its file's coordinates to ours

    @property
    def period(self) -> float:
        return self.shift * self.units_per_cell

    def screwed(self, atoms: Atoms, units: int) -> Atoms:
        return moved(atoms, rotation_about_z(units * self.twist), [0, 0, units * self.shift])

    def in_file_frame(self, atoms: Atoms) -> Atoms:
        rotation, shift = self.frame[:3, :3], self.frame[:3, 3]
        return moved(atoms, rotation.T, -rotation.T @ shift)

    def units(self, start: int, stop: int) -> Atoms:
        return self.at_sites(np.arange(start * len(self.unit), stop * len(self.unit)))

    def at_sites(self, indices: Array) -> Atoms:
        """Sites are counted along the whole wire, from the first of unit 0."""
        steps, own = np.divmod(indices, len(self.unit))
        x, y, z = self.unit.positions[own].T
        plane = (x + 1j * y) * np.exp(1j * self.twist * steps)
        positions = np.column_stack([plane.real, plane.imag, z + self.shift * steps])
        return bare(self.unit.numbers[own], positions, self.unit.arrays["onsite"][own])

    def units_across(self, length: float) -> int:
        """Enough units that nothing before them is within `length` of anything after them."""
        extent = np.ptp(self.unit.positions[:, 2])
        return max(1, int(np.ceil((length + extent) / self.shift - 1)))

    def padded(self, patch: Patch, before: int, after: int) -> Patch:
        end = before + patch.units
        middle = self.screwed(patch.atoms, before)
        return Patch(
            joined(self.units(0, before), middle, self.units(end, end + after)), end + after
        )
