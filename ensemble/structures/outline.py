"""A wire laid flat for a picture: a tube is unrolled, and any other is seen from its broad side."""

from typing import NamedTuple

import numpy as np
from ase import Atoms

from ensemble.core.blocks import Array
from ensemble.structures.fit import AT_SITE
from ensemble.structures.lattice import Lattice
from ensemble.structures.recognition import Sites

_HOLLOW = 0.7  # the least of a tube's radii, over the largest
_MOST_SHIFTED = 0.2  # of the atoms. With more, their energies are disorder, and no defects.


class Outline(NamedTuple):
    """In nm, along the wire and across it."""

    atoms: Array
    defects: Array  # empty sites, and atoms that are foreign, displaced or shifted in energy
    girth: float  # of a tube; else 0


def outline(lattice: Lattice, placed: Array, atoms: Atoms) -> Outline:
    """`placed` has the atoms' positions in the straight wire, in the lattice's frame."""
    (offsets, index), unit = Sites(lattice).nearest(placed), lattice.unit
    is_near, kind = np.linalg.norm(offsets, axis=1) < AT_SITE, index % len(unit)
    is_shifted = atoms.arrays.get("onsite", np.zeros(len(atoms))) != unit.arrays["onsite"][kind]
    is_odd = ~is_near | (atoms.numbers != unit.numbers[kind])
    is_odd |= is_shifted & (is_shifted.mean() < _MOST_SHIFTED)
    empty = lattice.at_sites(np.setdiff1d(np.arange(index.min(), index.max()), index)).positions
    low, high = placed[:, 2].min(), placed[:, 2].max()
    empty = empty[abs(empty[:, 2] - (low + high) / 2) < (high - low - lattice.period) / 2]
    points = np.vstack([placed, placed[is_odd], empty])
    across, girth = _across(lattice, points[:, :2])
    flat = np.column_stack([points[:, 2] - low, across]) / 10
    return Outline(flat[: len(atoms)], flat[len(atoms) :], girth / 10)


def _across(lattice: Lattice, points: Array) -> tuple[Array, float]:
    section = lattice.units(0, lattice.units_per_cell).positions[:, :2]
    radii = np.linalg.norm(section, axis=1)
    sizes, directions = np.linalg.eigh(np.cov(section.T, bias=True))
    if radii.min() > _HOLLOW * radii.max() and sizes[0] > _HOLLOW * sizes[1]:
        return radii.mean() * np.arctan2(*points.T[::-1]), 2 * np.pi * radii.mean()
    return points @ directions[:, 1], 0.0
