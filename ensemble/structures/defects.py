"""Named defects: their atoms before relaxation, and the bonds that they must have after it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii
from scipy.spatial.transform import Rotation

from ensemble.core.blocks import Array
from ensemble.structures.bonds import bonds, neighbours
from ensemble.structures.lattice import Lattice, Patch, bare, joined
from ensemble.structures.sites import Site

Bonds = set[tuple[int, int]]

_PENTAGON_BOND = 1.55  # Å, to start a relaxation from
_PUCKER = 0.35  # Å: a flat sheet would push an adsorbate off before it had time to rise


@dataclass(frozen=True)
class Recipe:
    kind: str
    element: str | None = None  # the substitute, or the adsorbate
    onsite: float = 0.0

    @property
    def on_bonds(self) -> bool:
        return self.kind in ("divacancy", "stone-wales") or (self.kind, self.element) == (
            "adsorbate",
            "O",
        )

    @property
    def needs_sp2(self) -> bool:
        return self.kind in ("adsorbate", "stone-wales")


@dataclass(eq=False)
class Draft:
    """A defect inside a stretch of ideal wire. Atoms keep their indices until `patch`."""

    atoms: Atoms
    unit_of: Array  # the unit that each atom belongs to
    required: Bonds
    allowed: Bonds = field(default_factory=set)
    anchors: Bonds = field(default_factory=set)  # from the wire to an adsorbate
    removed: set[int] = field(default_factory=set)

    def patch(self, start: int, stop: int, lattice: Lattice) -> Patch:
        inside = (start <= self.unit_of) & (self.unit_of < stop) & self.present
        return Patch(lattice.screwed(self.atoms[inside], -start), stop - start)

    @property
    def present(self) -> Array:
        return ~np.isin(np.arange(len(self.atoms)), list(self.removed))

    def wrong_bonds(self) -> tuple[int, int]:
        """How many bonds are missing, and how many are not meant to be."""
        index = np.flatnonzero(self.present)
        found = _pairs((index[i], index[j]) for i, j in bonds(self.atoms[index]))
        return len(self.required - found), len(found - self.required - self.allowed)


def _pairs(pairs: Iterable[Iterable[int]]) -> Bonds:
    return {(min(pair), max(pair)) for pair in map(tuple, pairs)}


def draft(
    lattice: Lattice, site: Site, recipe: Recipe, start: int, stop: int, reconstruct: bool
) -> Draft:
    """The defect within the units from `start` ≤ 0 to `stop`."""
    atoms = lattice.units(start, stop)
    size = len(lattice.unit)
    result = Draft(atoms, np.repeat(np.arange(start, stop), size), bonds(atoms))
    own = [i - start * size for i in site.atoms]
    around = neighbours(atoms)
    if recipe.kind in ("vacancy", "divacancy"):
        _remove(result, own, around, reconstruct)
    elif recipe.kind == "stone-wales":
        _rotate_bond(result, own, around)
    elif recipe.kind == "adsorbate":
        _adsorb(result, own, around, str(recipe.element), _PUCKER * reconstruct)
    else:
        atoms.arrays["onsite"][own] += recipe.onsite
        if recipe.element:
            atoms.numbers[own] = atomic_numbers[recipe.element]
    return result


def unrelaxed(lattice: Lattice, site: Site, recipe: Recipe) -> tuple[Patch, int]:
    """The shortest patch that holds the defect, and its first unit."""
    margin = lattice.units_across(4.0)
    result = draft(lattice, site, recipe, -margin, site.units + margin, reconstruct=False)
    lost = [int(result.unit_of[i]) for i in result.removed]  # a hydrogen may lie in the next unit
    start = min([0, *lost])
    stop = max([site.units - 1, *lost]) + 1
    if not len(result.patch(start, stop, lattice).atoms):
        stop += 1  # a block cannot be empty
    return result.patch(start, stop, lattice), start


def _remove(result: Draft, own: list[int], around: list[list[int]], reconstruct: bool) -> None:
    atoms = result.atoms
    hydrogens = {j for i in own for j in around[i] if atoms.numbers[j] == 1 != atoms.numbers[i]}
    result.removed = {*own, *hydrogens}
    result.required = {pair for pair in result.required if not result.removed & set(pair)}
    dangling = [[j for j in around[i] if j not in result.removed] for i in own]
    result.allowed = _pairs(combinations([j for each in dangling for j in each], 2))
    if not reconstruct or any(len(around[i]) > 3 for i in own):
        return
    closing = [pair for each in dangling for pair in combinations(each, 2)]
    if len(own) == 1:  # one pentagon: across the wire, where the atoms can follow most easily
        closing = sorted(closing, key=lambda pair: np.ptp(atoms.positions[list(pair), 2]).round(6))[
            :1
        ]
    elif len(closing) == 2:
        result.required |= _pairs(closing)
        result.allowed = set()
    for i, j in closing:
        vector = atoms.positions[j] - atoms.positions[i]
        pull = vector / 2 * (1 - _PENTAGON_BOND / np.linalg.norm(vector))
        atoms.positions[[i, j]] += [pull, -pull]


def _outward(atoms: Atoms, own: list[int], around: list[list[int]]) -> Array:
    """The normal of the sheet, away from the wire's axis."""
    patch = atoms.positions[[j for i in own for j in (i, *around[i])]]
    normal = np.linalg.svd(patch - patch.mean(axis=0))[2][-1]
    away = normal[:2] @ atoms.positions[own, :2].mean(axis=0)
    return normal * np.sign(away if abs(away) > 1e-6 else normal[np.argmax(abs(normal))])


def _rotate_bond(result: Draft, own: list[int], around: list[list[int]]) -> None:
    """By 90° in the sheet. Each of its atoms trades one neighbour with the other."""
    positions = result.atoms.positions
    middle = positions[own].mean(axis=0)
    turn = Rotation.from_rotvec(np.pi / 2 * _outward(result.atoms, own, around))
    positions[own] = middle + turn.apply(positions[own] - middle)
    others = [j for i in own for j in around[i] if j not in own]
    nearest = (min(own, key=lambda i: np.linalg.norm(positions[i] - positions[j])) for j in others)
    result.required -= _pairs((i, j) for i in own for j in others)
    result.required |= _pairs(zip(nearest, others, strict=True))


def _adsorb(
    result: Draft, own: list[int], around: list[list[int]], species: str, pucker: float
) -> None:
    """H and OH on top of an atom, O across a bond."""
    atoms = result.atoms
    normal = _outward(result.atoms, own, around)
    atoms.positions[own] += pucker * normal
    length = covalent_radii[atoms.numbers[own[0]]] + covalent_radii[atomic_numbers[species[0]]]
    centre = atoms.positions[own].mean(axis=0)
    height = np.sqrt(length**2 - np.linalg.norm(atoms.positions[own[0]] - centre) ** 2)
    positions, first = [centre + height * normal], len(atoms)
    result.anchors = {(i, first) for i in own}
    result.required |= result.anchors
    if species == "OH":  # bent over a ring
        sideways = centre - atoms.positions[around[own[0]][0]]
        sideways -= (sideways @ normal) * normal
        positions.append(positions[0] + 0.30 * normal + 0.92 * sideways / np.linalg.norm(sideways))
        result.required.add((first, first + 1))
    if len(own) == 2:  # on a narrow tube the bond under an oxygen opens
        result.required -= _pairs([own])
        result.allowed = _pairs([own])
    result.atoms = joined(atoms, bare([atomic_numbers[symbol] for symbol in species], positions))
    result.unit_of = np.append(result.unit_of, [result.unit_of[own[0]]] * len(positions))
