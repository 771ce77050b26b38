"""The forces on a patch's atoms, and on the wire behind it."""

from typing import NamedTuple

import numpy as np

from ensemble.core.blocks import Array


class Loads(NamedTuple):
    """In eV/Å, and a torque in eV."""

    on_atoms: Array  # of the patch
    on_far_side: Array  # the force on the wire behind the patch, and the torque about the origin


def resultant(forces: Array, points: Array) -> Array:
    return np.r_[forces.sum(axis=0), np.cross(points, forces).sum(axis=0)]


def carried_load(load: Array, motion: Array) -> Array:
    """A force and its torque about the origin, moved along with what they act on."""
    force, torque = np.reshape(load, (2, 3)) @ motion[:3, :3].T
    return np.r_[force, torque + np.cross(motion[:3, 3], force)]
