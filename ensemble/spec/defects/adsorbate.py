"""H or OH on top of an atom, or O across a bond."""

from dataclasses import replace
from functools import partial
from typing import ClassVar, Self

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from pydantic import field_validator, model_validator

from ensemble.errors import InputError
from ensemble.spec.defects.base import Host
from ensemble.spec.defects.named import NamedDefect, Orientation
from ensemble.structures.defects import Draft, Recipe, outward, pairs_of

_PUCKER = 0.35  # Å: a flat sheet would push an adsorbate off before it had time to rise


class Adsorbate(NamedDefect):
    synonyms: ClassVar = {"species": "element"}

    element: str
    orientation: Orientation = "any"

    @field_validator("element")
    @classmethod
    def _is_known(cls, value: str) -> str:
        if value.strip().upper() not in ("H", "OH", "O"):
            raise ValueError('an adsorbate is "H", "OH" or "O". Give others as kind = "structure"')
        return value.strip().upper()

    @model_validator(mode="after")
    def _keys_apply(self) -> Self:
        if self.element != "O":
            self.refuse(f"{self.element}, which sits on an atom", "orientation")
        return self

    @property
    def label(self) -> str:
        return f"{self.element} {super().label}"

    @property
    def recipe(self) -> Recipe:
        return Recipe(
            self.kind,
            partial(_adsorb, self.element),
            on_bonds=self.element == "O",
            needs_sp2=True,
            details=(self.element, 0.0),
        )

    def recipe_in(self, host: Host) -> Recipe:
        if self.element == "H" or self.relax != "dftb" or host.model.has_charges:
            return self.recipe
        cause = "Without self-consistent charges, an adsorbed oxygen fills its shell and drifts off"
        if self.converged_by:
            raise InputError(f'{cause}. For relax_margin = "converged", set model.charges too.')
        host.notes.append(f"{cause}. Its bonds are held at the sum of the covalent radii.")
        return replace(self.recipe, is_held=True)


def _adsorb(
    species: str, result: Draft, site: list[int], around: list[list[int]], reconstruct: bool
) -> None:
    atoms = result.atoms
    normal = outward(result.atoms, site, around)
    atoms.positions[site] += _PUCKER * reconstruct * normal
    length = covalent_radii[atoms.numbers[site[0]]] + covalent_radii[atomic_numbers[species[0]]]
    centre = atoms.positions[site].mean(axis=0)
    height = np.sqrt(length**2 - np.linalg.norm(atoms.positions[site[0]] - centre) ** 2)
    positions, first = [centre + height * normal], len(atoms)
    result.anchors = {(i, first) for i in site}
    result.required |= result.anchors
    if species == "OH":  # bent over a ring
        sideways = centre - atoms.positions[around[site[0]][0]]
        sideways -= (sideways @ normal) * normal
        positions.append(positions[0] + 0.30 * normal + 0.92 * sideways / np.linalg.norm(sideways))
        result.required.add((first, first + 1))
    if len(site) == 2:  # on a narrow tube the bond under an oxygen opens
        result.required -= pairs_of([site])
        result.allowed = pairs_of([site])
    result.add(species, positions, site[0])
