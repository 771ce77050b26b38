"""An exported wire that its defects have bent, so that its right lead has moved as a rigid body."""

import numpy as np
from ase import Atoms

from ensemble.core.blocks import Array
from ensemble.errors import InputError
from ensemble.structures.fit import best_motion
from ensemble.structures.geometry import RIGHT_LEAD
from ensemble.structures.lattice import Lattice, Patch, carried, joined, motion_of, plain
from ensemble.structures.recognition import recognize


def ends_of(atoms: Atoms, source: str) -> tuple[int, Array]:
    """The number of atoms in each ideal end, and the right one's motion."""
    try:
        count = int(atoms.info["lead_atoms"])
        motion = np.vstack([np.reshape(atoms.info[RIGHT_LEAD], (3, 4)), [0, 0, 0, 1]]).astype(float)
    except (KeyError, TypeError, ValueError, OverflowError):
        count, motion = 0, np.eye(4)
    rotation = motion[:3, :3]
    is_rigid = np.allclose(rotation @ rotation.T, np.eye(3)) and np.linalg.det(rotation) > 0
    if not (0 < 2 * count <= len(atoms) and is_rigid and np.isfinite(motion).all()):
        raise InputError(
            f"The header of {source} is damaged: `{RIGHT_LEAD}` must be a rotation and a shift, "
            "beside `lead_atoms`. Export the wire again."
        )
    return count, motion


def as_one_patch(given: Atoms, lattice: Lattice, size: int, source: str) -> Patch:
    """The ends are recognized as those of a straight wire. All between them is taken as it is."""
    (count, motion), atoms = ends_of(given, source), plain(given)
    ends = joined(atoms[:count], carried(atoms[-count:], np.linalg.inv(motion)))
    found = recognize(ends, lattice, size, source, 0.0)
    # From the file's frame to the one in which the recognized atoms begin at unit 0.
    whole = lattice.screwed(found.atoms, -found.first_unit)
    framed = carried(ends, lattice.frame).positions
    placing = motion_of(*best_motion(framed, whole.positions[: len(ends)])) @ lattice.frame
    is_right = whole.positions[:, 2] > whole.positions[: len(ends), 2].mean()
    middle = Patch(atoms[count:-count], len(found.is_ideal) * size, motion).carried(placing)
    parts = whole[~is_right], middle.atoms, carried(whole[is_right], middle.motion)
    return Patch(joined(*parts), middle.units, middle.motion)
