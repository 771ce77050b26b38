"""An exported wire that its defects have bent, so that its right lead has moved as a rigid body."""

import numpy as np
from ase import Atoms

from ensemble.core.blocks import Array
from ensemble.errors import InputError
from ensemble.structures.fit import best_motion
from ensemble.structures.geometry import RIGHT_LEAD, UNBENT
from ensemble.structures.lattice import Lattice, Patch, carried, joined, motion_of, plain
from ensemble.structures.recognition import Stretches, recognize


def _unbent(atoms: Atoms) -> Array:
    return np.column_stack([atoms.arrays[name] for name in UNBENT])


def ends_of(atoms: Atoms, source: str) -> tuple[int, Array]:
    """The number of atoms in each ideal end, and the right one's motion."""
    try:
        count = int(atoms.info["lead_atoms"])
        motion = np.vstack([np.reshape(atoms.info[RIGHT_LEAD], (3, 4)), [0, 0, 0, 1]]).astype(float)
        is_whole = np.isfinite(_unbent(atoms)).all() and _unbent(atoms).shape == (len(atoms), 3)
    except (KeyError, TypeError, ValueError, OverflowError):
        count, motion, is_whole = 0, np.eye(4), False
    rotation = motion[:3, :3]
    is_rigid = np.allclose(rotation @ rotation.T, np.eye(3)) and np.linalg.det(rotation) > 0
    if not (0 < 2 * count <= len(atoms) and is_rigid and is_whole and np.isfinite(motion).all()):
        raise InputError(
            f"The header of {source} is damaged: `{RIGHT_LEAD}` must be a rotation and a shift, "
            f"beside `lead_atoms` and the columns `unbent_x` to `unbent_z`. Export it again."
        )
    return count, motion


def as_one_patch(given: Atoms, lattice: Lattice, size: int, source: str) -> Stretches:
    """The ends are recognized as those of a straight wire. All between them is taken as it is."""
    (count, motion), atoms = ends_of(given, source), plain(given)
    ends = joined(atoms[:count], carried(atoms[-count:], np.linalg.inv(motion)))
    stretches = recognize(ends, lattice, size, source, 0.0)
    # From the file's frame to the one in which the recognized atoms begin at unit 0.
    whole = lattice.screwed(stretches.atoms, -stretches.first_unit)
    framed = carried(ends, lattice.frame).positions
    placing = motion_of(*best_motion(framed, whole.positions[: len(ends)])) @ lattice.frame
    is_right = whole.positions[:, 2] > whole.positions[: len(ends), 2].mean()
    middle = Patch(atoms[count:-count], len(stretches.is_ideal) * size, motion).carried(placing)
    parts = whole[~is_right], middle.atoms, carried(whole[is_right], middle.motion)
    unbent = _unbent(given)[count:-count] @ placing[:3, :3].T + placing[:3, 3]
    heights = unbent[:, 2] - lattice.unit.positions[:, 2].mean()
    inside = (
        ((heights / lattice.shift).round() // size).clip(0, len(stretches.is_ideal) - 1).astype(int)
    )
    layers = np.r_[stretches.layer_of[~is_right], inside, stretches.layer_of[is_right]]
    patch = Patch(joined(*parts), middle.units, middle.motion)
    first, inner, last = np.split(np.arange(len(given)), [count, len(given) - count])
    of_ends = np.r_[first, last, np.full(len(whole) - len(ends), -1)]
    return stretches.stretches(len(ends))._replace(
        patches=[(0, patch, layers)],
        indices=[np.r_[of_ends[~is_right], inner, of_ends[is_right]]],
        placed=np.vstack([whole.positions[:count], unbent, whole.positions[count : len(ends)]]),
        rotation=placing[:3, :3] @ lattice.frame[:3, :3].T,
        unbent=np.vstack([whole.positions[~is_right], unbent, whole.positions[is_right]]),
    )
