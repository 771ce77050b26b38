"""Giving an ideal wire and its defects the potentials of their self-consistent charges."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from ensemble.errors import WARNING
from ensemble.models.dftb import DftbModel
from ensemble.models.electrons.ideal import IdealWire
from ensemble.models.electrons.settings import Dftb
from ensemble.models.model import Model
from ensemble.preparation.potentials import SMEARING, DefectPotentials, WirePotentials
from ensemble.preparation.tasks import Preparation
from ensemble.spec.models import DftbTable, ModelTable
from ensemble.structures.lattice import Lattice, Patch
from ensemble.structures.symmetry import Defect

_OFF_SITE = 0.3  # Å
_LARGE_CUT = 0.05  # eV


@dataclass(frozen=True, eq=False)
class Charging:
    wire: IdealWire
    margin: float  # Å
    dftb: Dftb
    name: str
    work: Preparation

    @classmethod
    def of(
        cls, table: ModelTable, model: Model, lattice: Lattice, work: Preparation
    ) -> Self | None:
        """None for a model without charges."""
        if not (
            isinstance(table, DftbTable) and isinstance(model, DftbModel) and table.has_charges
        ):
            return None
        dftb = Dftb.of(model, SMEARING, table.charges, table.parameters, table.third_order)
        name = table.name({element for element, _ in model.tables}, 0.0)
        task = WirePotentials(lattice, name)
        wire = task.result(*work.finished({task: lambda: dftb}))
        return cls(wire, table.charge_margin, dftb, name, work)

    def with_margin(self, defect: Defect) -> Defect:
        lattice, patch, marker = self.wire.lattice, defect.patch, defect.marker
        heights = marker.atoms.positions[:, 2] if marker else _heights_of_the_fault(lattice, patch)
        spare = np.array([heights.min(), patch.units * lattice.shift - heights.max()])
        before, after = (
            np.ceil((self.margin - spare) / lattice.shift - 1e-6).clip(0).astype(int).tolist()
        )
        longer = lattice.padded(patch, before, after)
        if marker:
            marker = Patch(lattice.screwed(marker.atoms, before), longer.units)
        return replace(defect, patch=longer, marker=marker)

    def charged(self, defects: list[Defect]) -> list[Defect]:
        tasks = [DefectPotentials(each.label, self.wire, each.patch, self.name) for each in defects]
        results = self.work.finished(dict.fromkeys(tasks, lambda: self.dftb))
        found = [
            replace(each, patch=result.patch, details=_together(each.details, result.values))
            for each, result in zip(defects, results, strict=True)
        ]
        if cuts := [each for each in found if "potential_cut" in each.details]:
            worst = max(cuts, key=lambda each: each.details["potential_cut"])
            self.work.notes.append(_cut_in_words(worst))
        return found


def _together(relaxation: dict[str, float], charges: dict[str, float]) -> dict[str, float]:
    return {key: relaxation.get(key, 0) + charges.get(key, 0) for key in relaxation | charges}


def _cut_in_words(defect: Defect) -> str:
    cut = defect.details["potential_cut"]
    text = f"The potential of the {defect.label} is cut where {1000 * cut:.0f} meV of it are left."
    if cut < _LARGE_CUT:
        return text
    return (
        f"{WARNING}{text} The wire screens it poorly, and the tail that is dropped would "
        "scatter slow electrons. Raise model.charge_margin, and distrust energies that are within "
        "a few times that value of a band edge."
    )


def _heights_of_the_fault(lattice: Lattice, patch: Patch) -> np.ndarray:
    """Of the atoms that are not the ideal wire's, and of its empty sites."""
    both, heights = (patch.atoms, lattice.units(0, patch.units)), []
    for one, other in (both, both[::-1]):
        distances, nearest = KDTree(other.positions).query(one.positions)
        differs = (distances > _OFF_SITE) | (one.numbers != other.numbers[nearest])
        differs |= one.arrays["onsite"] != other.arrays["onsite"][nearest]
        heights += one.positions[differs, 2].tolist()
    return np.array(heights or [patch.units * lattice.shift / 2])
