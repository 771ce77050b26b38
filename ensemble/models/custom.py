"""A user's own tight-binding model: one orbital on each atom, and a function for the hoppings."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase.data import chemical_symbols

from ensemble._util import hashing
from ensemble.core.blocks import Array, largest
from ensemble.core.settings import called
from ensemble.errors import InputError
from ensemble.models.model import Model
from ensemble.structures.geometry import Geometry
from ensemble.structures.lattice import rotation_about_z

_HYDROGEN = 1


@dataclass
class CustomModel(Model):
    hopping: Any  # (symbol, symbol, vectors from the first atom to the second in Å) -> eV
    cutoff: float
    levels: dict[str, float]  # on-site energies by element

    def __post_init__(self) -> None:
        self.inert = () if "H" in self.levels else (_HYDROGEN,)

    def orbitals(self, number: int) -> int:
        return int(number not in self.inert)

    def energies(self, number: int) -> Array:
        return np.full(self.orbitals(number), self.levels.get(chemical_symbols[number], 0.0))

    def electrons(self, number: int) -> float:
        return self.orbitals(number)

    def pair_blocks(self, first: int, second: int, vectors: Array) -> Array:
        a, b = chemical_symbols[first], chemical_symbols[second]
        values = self._values(a, b, vectors)
        noise = 1e-9 * largest(values)
        if (error := largest(values - self._values(b, a, -vectors))) > noise:
            raise InputError(
                f"model.hopping is not Hermitian: from {a} to {b} and back, it differs by "
                f"{error:.3g} eV. Make hopping(a, b, vectors) equal hopping(b, a, -vectors)."
            )
        # Defects that differ by a rotation share their blocks, and so do a chiral tube's layers.
        if largest(values - self._values(a, b, vectors @ rotation_about_z(1.0))) > noise:
            self.is_isotropic = False
        return np.array([values, np.zeros_like(values)])[:, :, None, None]

    def _values(self, a: str, b: str, vectors: Array) -> Array:
        return called("model.hopping", self.hopping, (a, b, vectors.copy()), len(vectors), "pair")

    def digest(self, geometries: Sequence[Geometry]) -> str:
        """Of the hoppings in the wire and around each defect."""
        values = []
        for geometry in geometries:
            parts = [geometry.lattice.units(0, 2 * geometry.units_per_layer)]
            parts += [geometry.between_ideal_layers(i)[0] for i in range(len(geometry.patches))]
            values += [self.onsite(atoms).h.tocsr().sorted_indices().data for atoms in parts]
        return hashing.of_arrays(np.round(each, 9) for each in values)
