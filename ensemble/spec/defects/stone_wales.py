"""A bond is rotated by 90° in the sheet."""

import numpy as np
from scipy.spatial.transform import Rotation

from ensemble.spec.defects.named import NamedDefect, Orientation
from ensemble.structures.defects import Draft, Recipe, outward, pairs_of


class StoneWales(NamedDefect):
    orientation: Orientation = "any"

    @property
    def recipe(self) -> Recipe:
        return Recipe(self.kind, _rotate_bond, on_bonds=True, needs_sp2=True)


def _rotate_bond(result: Draft, site: list[int], around: list[list[int]], _: bool) -> None:
    """Each of its atoms trades one neighbour with the other."""
    positions = result.atoms.positions
    middle = positions[site].mean(axis=0)
    rotation = Rotation.from_rotvec(np.pi / 2 * outward(result.atoms, site, around))
    positions[site] = middle + rotation.apply(positions[site] - middle)
    others = [j for i in site for j in around[i] if j not in site]
    nearest = (min(site, key=lambda i: np.linalg.norm(positions[i] - positions[j])) for j in others)
    result.required -= pairs_of((i, j) for i in site for j in others)
    result.required |= pairs_of(zip(nearest, others, strict=True))
