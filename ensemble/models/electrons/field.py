"""The potentials on a patch's atoms, from their own charges and from those of the leads."""

import numpy as np
from scipy.spatial import KDTree

from ensemble.core.blocks import Array
from ensemble.errors import InputError
from ensemble.models.electrons.ideal import IdealWire
from ensemble.models.electrons.settings import Dftb
from ensemble.structures.lattice import CHARGE_POTENTIAL, Patch
from ensemble.structures.loads import Loads, resultant

_NEAR_FIELD = 20.0  # Å of each lead whose charges count one by one
_MOST_ATOMS = 5000  # their pairs take 3 GB


class Field:
    def __init__(self, dftb: Dftb, ideal_wire: IdealWire, patch: Patch) -> None:
        lattice, ideal = ideal_wire.lattice, ideal_wire.surplus
        units = lattice.units_across(_NEAR_FIELD) if ideal.any() else 0
        self._outer = np.tile(ideal, units)
        self._inner = slice(len(self._outer), len(self._outer) + len(patch.atoms))
        self._atoms = lattice.surrounded(patch, units)
        if len(self._atoms) > _MOST_ATOMS:
            raise InputError(
                f"{len(self._atoms):,} atoms would have to be self-consistent together, and the "
                f"most is {_MOST_ATOMS:,}. Use a thinner wire, shorter margins or fewer defects."
            )
        self._interaction = dftb.interaction(self._atoms)
        self.gamma = self._interaction.gamma[self._inner, self._inner]
        self._distant = self.as_in_the_wire = np.zeros(len(patch.atoms))
        if units:  # the rest of the leads gives what the same sum lacks in the ideal wire
            wire = lattice.units(-units, patch.units + units)
            charges = np.resize(ideal, len(wire))
            lack = wire.arrays[CHARGE_POTENTIAL] - dftb.interaction(wire).potentials(charges)
            sites = KDTree(wire.positions).query(patch.straightened(lattice))[1]
            self._distant = lack[sites]
            self.as_in_the_wire = np.where(
                wire.numbers[sites] == patch.atoms.numbers, charges[sites], 0
            )

    def potentials(self, q: Array) -> Array:
        every = self._interaction.potentials(np.r_[self._outer, q, self._outer])
        return every[self._inner] + self._distant

    def loads(self, q: Array) -> Loads:
        forces = self._interaction.forces(np.r_[self._outer, q, self._outer])
        far = slice(self._inner.stop, None)
        return Loads(forces[self._inner], resultant(forces[far], self._atoms.positions[far]))
