"""The ideal wire's bands, finely enough to count its states; and the electrons of its dopants."""

from functools import lru_cache

import numpy as np
from ase import Atoms

from ensemble.core.blocks import Array
from ensemble.core.filling import Filling
from ensemble.models.bands import levels_at, whole_zone
from ensemble.models.system import System

_STRAIGHT = 1e-7, 1e-4  # eV: how far a band may bend within a step, at the Fermi level and at most
_SHELLS = np.array([0, 2, 10, 18, 28, 36, 46, 54, 78, 86])  # electrons in closed ones


@lru_cache(maxsize=4)
def filling_of(system: System, low: float, high: float, refines: bool = True) -> Filling:
    """Between these energies, from the Fermi level. Steps are halved where a band there bends."""
    lead = system.wire.lead
    k, bands = whole_zone(lead, system.bands)
    known = dict(zip(k.tolist(), bands - system.fermi_energy, strict=True))
    steps = list(zip(k[:-1].tolist(), k[1:].tolist(), strict=True)) if refines else []
    while steps:
        start, stop = steps.pop()
        ends = np.array([known[start], known[stop]])
        slack = np.ptp(ends, axis=0) + 0.05
        if (is_near := (ends.max(axis=0) + slack > low) & (ends.min(axis=0) - slack < high)).any():
            middle = (start + stop) / 2
            levels = known[middle] = levels_at(lead, middle) - system.fermi_energy
            # Halving has left a quarter of a smooth band's bend.
            allowed = 4 * np.clip(0.003 * abs(levels), *_STRAIGHT)
            if (abs(levels - ends.mean(axis=0)) > allowed)[is_near].any():
                steps += [(start, middle), (middle, stop)]
    k = np.array(sorted(known))
    shares = np.diff(k) / np.ptp(k) * system.spin_degeneracy / system.layer_length
    return Filling.of_bands(shares, np.array([known[x] for x in k]), low, high)


def whole_filling(system: System) -> Filling:
    """Rough, and of all bands."""
    levels = system.bands - system.fermi_energy
    return filling_of(system, min(levels.min(), 0) - 1e3, max(levels.max(), 0) + 1e3, False)


def valence(numbers: Array) -> Array:
    """Of elements of the main groups."""
    return numbers - _SHELLS[np.searchsorted(_SHELLS, numbers) - 1]


def donated_by_defects(system: System) -> float:
    """The mean of a defect's further valence electrons, if it replaces atoms one for one."""
    if system.geometry is None:
        return 0.0

    def surplus(atoms: Atoms, units: int) -> int:
        ideal = np.tile(system.geometry.lattice.unit.numbers, units)  # type: ignore[union-attr]
        is_one_for_one = (atoms.numbers > 1).sum() == (ideal > 1).sum() and len(atoms) == len(ideal)
        return int(valence(atoms.numbers).sum() - valence(ideal).sum()) if is_one_for_one else 0

    each = np.array([surplus(patch.atoms, patch.units) for patch in system.geometry.patches], float)
    return float(system.weights @ each[system.wire.placements[:, 0]])
