"""Joining wires to a centre. The centre's and the arms' files share one frame."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from ase import Atoms

from ensemble.core.blocks import Block
from ensemble.errors import InputError
from ensemble.models import slicing
from ensemble.models.bands import indefinite_overlap
from ensemble.models.model import Model
from ensemble.models.system import Junction, System
from ensemble.structures.bonds import close_pairs, refuse_overlaps
from ensemble.structures.lattice import joined


def build_junction(centre: Atoms, arms: Sequence[System], model: Model) -> Junction:
    """Each arm's first layer is its cell where the file puts it, and stays ideal."""
    firsts, seconds, couplings = [], [], []
    for number, arm in enumerate(arms, start=1):
        assert arm.geometry is not None
        lattice, size = arm.geometry.lattice, arm.geometry.units_per_layer
        firsts.append(lattice.in_file_frame(lattice.units(0, size)))
        seconds.append(lattice.in_file_frame(lattice.units(size, 6 * size)))
        block = model.coupling(centre, firsts[-1])
        rotation = model.rotation(firsts[-1], lattice.frame[:3, :3].T)
        couplings.append(Block.coupling(block.h @ rotation, block.s @ rotation))
        if not slicing.pattern(block).nnz:
            raise InputError(
                f"Arm {number} has no coupling to the junction. Its file must hold the cell next "
                "to the junction, in the same frame, with the cell vector pointing away."
            )
    refuse_overlaps("The junction with its arms", joined(centre, *firsts, *seconds))
    model.check(joined(centre, *firsts))
    apart = [(centre, second) for second in seconds]
    apart += combinations(map(joined, firsts, seconds), 2)
    for one, other in apart:
        if len(vectors := close_pairs(one, other, model.cutoff)[2]):
            raise InputError(
                f"An arm couples to another, or past its first layer to the junction: two atoms are"
                f" {np.linalg.norm(vectors, axis=1).min():.2f} Å apart, within the cutoff of "
                f"{model.cutoff:.3g} Å. Move the arms' first cells into the junction's file."
            )
    if (lowest := np.linalg.eigvalsh(model.onsite(joined(centre, *firsts)).s.toarray())[0]) <= 0:
        raise indefinite_overlap("The junction", lowest)
    if not model.is_isotropic:
        raise InputError("In a junction, model.hopping must depend on the distance alone.")
    return Junction(
        model.onsite(centre), tuple(couplings), tuple(arms), arms[0].fermi_energy, centre
    )
