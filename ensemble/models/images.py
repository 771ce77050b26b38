"""Which scatterers are the same defect, mirrored, flipped or shifted within a layer.

Nothing is taken on trust. A scatterer counts as an image only if the atoms beside it, and the
blocks of the model, are those of the original to the last digits.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from ase import Atoms
from scipy import sparse
from scipy.spatial import KDTree

from ensemble.core.blocks import Array, Image, Scatterer, largest
from ensemble.models.model import Model
from ensemble.structures import symmetry
from ensemble.structures.lattice import (
    Lattice,
    Patch,
    carried,
    joined,
    potentials_of,
    rotation_about_z,
)

_EXACT = 1e-11  # Å or eV
# Across less than one layer, the ideal layers beside an original would couple. Up to two, a
# scatterer is solved as quickly as it is mirrored.
_FEWEST_LAYERS = 2


class Origin(NamedTuple):
    """A scatterer's patch is a defect's, after this operation and with so many ideal units."""

    defect: Patch
    matrix: Array
    before: int
    after: int

    def patch(self, lattice: Lattice) -> Patch:
        image = symmetry.image(lattice, self.defect, self.matrix)
        return lattice.padded(image, self.before, self.after)


def images_of(
    lattice: Lattice,
    size: int,
    model: Model,
    origins: Sequence[Origin],
    build: Callable[[Patch], Scatterer],
) -> tuple[tuple[Scatterer, ...], tuple[Image | None, ...]]:
    """The originals, and each scatterer as an image of one, or None. A layer has `size` units."""
    originals, images = list[Scatterer](), list[Image | None]([None] * len(origins))
    for defect in dict.fromkeys(origin.defect for origin in origins):
        if defect.units < _FEWEST_LAYERS * size:
            continue
        own = {index: origin for index, origin in enumerate(origins) if origin.defect is defect}
        matrices = {origin.matrix.tobytes(): origin.matrix for origin in own.values()}
        are_kept = {key: _is_kept(lattice, size, model, defect, m) for key, m in matrices.items()}
        found = {}
        for index, (_, matrix, before, after) in own.items():
            if np.array_equal(matrix, np.eye(3)) and not before + after:
                found[index] = Image(len(originals), False)
            elif are_kept[matrix.tobytes()] and (sides := _sides(lattice, size, model, own[index])):
                found[index] = Image(len(originals), bool(matrix[2, 2] < 0), sides)
        if len(found) > 1:
            originals.append(build(defect))
            images = [found.get(index, image) for index, image in enumerate(images)]
    return tuple(originals), tuple(images) if originals else ()


def _is_kept(lattice: Lattice, size: int, model: Model, defect: Patch, matrix: Array) -> bool:
    """Whether the operation only renames the orbitals of the defect and the layers beside it."""
    if np.array_equal(matrix, np.eye(3)):
        return True
    atoms, motion = lattice.surrounded(defect, 2 * size), symmetry.motion(lattice, defect, matrix)
    then, now = model.onsite(atoms), model.onsite(carried(atoms, motion))
    orbitals = model.rotation(atoms, motion[:3, :3])
    pairs = (then.h, now.h), (then.s, now.s)
    return all(largest((orbitals @ a - b @ orbitals).data) < _EXACT for a, b in pairs)


def _sides(
    lattice: Lattice, size: int, model: Model, origin: Origin
) -> tuple[sparse.csr_array, ...]:
    """The orbitals of the layer on its left and on its right, from the original's. Or none."""
    units, sides = origin.defect.units, []
    motion = symmetry.motion(lattice, Patch(lattice.unit, units), origin.matrix)
    sources = [(-size, -2 * size), (units, units + size)][:: 1 if motion[2, 2] > 0 else -1]
    for first, firsts in zip((-origin.before - size, units + origin.after), sources, strict=True):
        layers = [lattice.units(start, start + size) for start in firsts]
        rows = _rows(model, lattice.units(first, first + size), carried(joined(*layers), motion))
        if rows is None:
            return ()
        back = rotation_about_z(-first * lattice.twist) @ motion[:3, :3]
        turned = [
            model.rotation(layer, back @ rotation_about_z(start * lattice.twist))
            for layer, start in zip(layers, firsts, strict=True)
        ]
        sides.append(sparse.csr_array(sparse.block_diag(turned))[rows])
    return tuple(sides)


def _rows(model: Model, atoms: Atoms, among: Atoms) -> Array | None:
    """The place of each of their orbitals."""
    distances, same = KDTree(among.positions).query(atoms.positions)
    own, other = (
        np.array([x.numbers, x.arrays["onsite"], potentials_of(x)]) for x in (atoms, among[same])
    )
    is_same = max(distances.max(), largest(own - other)) < _EXACT
    return model.orbitals_of(among, same) if is_same else None
