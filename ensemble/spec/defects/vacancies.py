"""One atom or two bonded ones are removed, with any hydrogen on them."""

from itertools import combinations

import numpy as np

from ensemble.spec.defects.named import NamedDefect, Orientation
from ensemble.structures.defects import Draft, Recipe, pairs_of

_PENTAGON_BOND = 1.55  # Å, to start a relaxation from


class Vacancy(NamedDefect):
    @property
    def recipe(self) -> Recipe:
        return Recipe(self.kind, _remove)


class Divacancy(NamedDefect):
    orientation: Orientation = "any"

    @property
    def recipe(self) -> Recipe:
        return Recipe(self.kind, _remove, on_bonds=True)


def _remove(result: Draft, own: list[int], around: list[list[int]], reconstruct: bool) -> None:
    atoms = result.atoms
    hydrogens = {j for i in own for j in around[i] if atoms.numbers[j] == 1 != atoms.numbers[i]}
    result.removed = {*own, *hydrogens}
    result.required = {pair for pair in result.required if not result.removed & set(pair)}
    dangling = [[j for j in around[i] if j not in result.removed] for i in own]
    result.allowed = pairs_of(combinations([j for each in dangling for j in each], 2))
    if not reconstruct or any(len(around[i]) > 3 for i in own):
        return
    closing = [pair for each in dangling for pair in combinations(each, 2)]
    if len(own) == 1:  # one pentagon: across the wire, where the atoms can follow most easily
        closing = sorted(closing, key=lambda pair: np.ptp(atoms.positions[list(pair), 2]).round(6))[
            :1
        ]
    elif len(closing) == 2:
        result.required |= pairs_of(closing)
        result.allowed = set()
    for i, j in closing:
        vector = atoms.positions[j] - atoms.positions[i]
        pull = vector / 2 * (1 - _PENTAGON_BOND / np.linalg.norm(vector))
        atoms.positions[[i, j]] += [pull, -pull]
