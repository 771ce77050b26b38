"""The potentials of self-consistent charges, for an ideal wire and for each of its defects.

They are found once, with the transport's own H and S.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from ase.data import chemical_symbols
from scipy.spatial import KDTree

from ensemble._util import hashing
from ensemble.core.blocks import Array
from ensemble.dftb.ideal import IdealElectrons, IdealWire
from ensemble.dftb.leads import Leads
from ensemble.dftb.model import DftbModel
from ensemble.dftb.neutrality import ROOM_TEMPERATURE, settled
from ensemble.dftb.settings import Dftb
from ensemble.disorder.terms.dopants import FrozenPotential
from ensemble.errors import WARNING
from ensemble.models.model import Model
from ensemble.spec.models.base import ModelTable
from ensemble.spec.models.electrons import DftbTable
from ensemble.structures import symmetry
from ensemble.structures.bonds import are_hosts
from ensemble.structures.lattice import Lattice, Patch, bare, potentials_of
from ensemble.structures.recognition import Sites
from ensemble.structures.sites import site_classes
from ensemble.structures.symmetry import Defect
from ensemble.systems.tasks import SECONDS, Preparation, Progress, Task, digest, seconds_for

_OFF_SITE = 0.3  # Å
_LARGE_CUT = 0.05  # eV
_TOLERANCE = 1e-5  # electrons
_LONG_STRETCH = 2500  # atoms


@dataclass(frozen=True, eq=False)
class WirePotentials(Task):
    lattice: Lattice
    model: str  # names its parameters, its cutoff and its charges
    label = "self-consistency of the ideal wire"

    @property
    def file_name(self) -> str:
        return f"{self.lattice.name}-charges-{digest(self.lattice, self.model)}.npz"

    def stand_in(self) -> Progress:
        return _as_progress(IdealWire(self.lattice, np.zeros(len(self.lattice.unit)), 0.0))

    def advance(self, tools: Dftb, progress: Progress | None) -> Progress:
        return _as_progress(IdealElectrons(tools, self.lattice).wire(self.lattice))

    def result(self, progress: Progress) -> IdealWire:
        return IdealWire(replace(self.lattice, unit=progress.patch.atoms), **progress.values)


def _as_progress(wire: IdealWire) -> Progress:
    values = wire._asdict()
    return Progress(Patch(values.pop("lattice").unit, 1), values=values)


@dataclass(frozen=True, eq=False)
class DefectPotentials(Task):
    """The charges of all the patch's atoms respond."""

    defect: str  # its label
    wire: IdealWire
    patch: Patch
    model: str
    is_neutral: bool = False

    @property
    def label(self) -> str:  # type: ignore[override]
        return f"self-consistency of the {self.defect}"

    @property
    def file_name(self) -> str:
        lattice, atoms = self.wire.lattice, self.patch.atoms
        motion = 0 if self.patch.motion is None else self.patch.motion
        of_atoms = hashing.of_arrays(
            [atoms.numbers, atoms.positions, atoms.arrays["onsite"], motion]
        )
        details = self.model, of_atoms, self.patch.units, *["neutral"] * self.is_neutral
        return f"{lattice.name}-charges-{digest(lattice, *details)}.npz"

    def stand_in(self) -> Progress:
        return Progress(
            self.patch, values={SECONDS: seconds_for(self.wire.lattice, self.patch, 50)}
        )

    def advance(self, tools: Dftb, progress: Progress | None) -> Progress:
        lattice, patch, ideal = self.wire.lattice, self.patch.atoms, len(self.wire.surplus)
        # The leads screen as grounded contacts would. A wire with a gap does not, so a defect that
        # may be charged gets a longer stretch, of which the middle is kept.
        more = min(self.patch.units, max(0, _LONG_STRETCH - len(patch)) // (2 * ideal))
        more *= not (self.wire.screens or self.is_neutral)
        stretch = lattice.padded(self.patch, more, more)
        leads = Leads(tools, self.wire, stretch, is_rough=False)
        remedy = (
            f"They are those of the {self.defect}. Raise model.charge_margin, which gives the "
            "charge more room, or model.cutoff. Dangling bonds may need `passivate`."
        )
        defect = settled(leads, stretch, None, _TOLERANCE, remedy, self.is_neutral)
        potentials = potentials_of(defect.charged.atoms)[more * ideal :][: len(patch)]
        order = np.argsort(self.patch.straightened(lattice)[:, 2])
        ends = potentials[[order[:ideal], order[-ideal:]]].mean(axis=1)
        values = {"potential_cut": abs(ends - potentials_of(lattice.unit).mean()).max()}
        atoms = bare(patch.numbers, patch.positions, patch.arrays["onsite"], potentials)
        return Progress(replace(self.patch, atoms=atoms), values=values)


@dataclass(frozen=True, eq=False)
class Charging:
    wire: IdealWire
    margin: float  # Å
    dftb: Dftb
    name: str
    work: Preparation
    is_neutral: bool

    @classmethod
    def of(
        cls, table: ModelTable, model: Model, lattice: Lattice, work: Preparation
    ) -> Self | None:
        """None for a model without charges."""
        if not (
            isinstance(table, DftbTable) and isinstance(model, DftbModel) and table.has_charges
        ):
            return None
        dftb = Dftb.of(model, ROOM_TEMPERATURE, table.charges, table.parameters, table.third_order)
        name = table.name({element for element, _ in model.tables}, 0.0)
        task = WirePotentials(lattice, name)
        wire = task.result(*work.finished({task: lambda: dftb}))
        is_neutral = table.keeps_defects_neutral and not wire.screens
        return cls(wire, table.charge_margin, dftb, name, work, is_neutral)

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

    def charged(self, defects: list[Defect], in_alloy: bool = False) -> list[Defect]:
        tasks = [
            DefectPotentials(defect.label, self.wire, defect.patch, self.name, self.is_neutral)
            for defect in defects
        ]
        results = self.work.finished(dict.fromkeys(tasks, lambda: self.dftb))
        charged = [
            replace(defect, patch=result.patch, details=_together(defect.details, result.values))
            for defect, result in zip(defects, results, strict=True)
        ]
        if cuts := [defect for defect in charged if "potential_cut" in defect.details]:
            worst = max(cuts, key=lambda defect: defect.details["potential_cut"])
            could_be_neutral = not (in_alloy or self.is_neutral or self.wire.screens)
            self.work.notes.append(_cut_in_words(worst, could_be_neutral))
        return charged

    def frozen(self, number: int, eligible: Array) -> FrozenPotential:
        """Of this element in place of each of the unit's hosts that is `eligible`."""
        lattice, symbol = self.wire.lattice, chemical_symbols[number]
        hosts, size = np.flatnonzero(are_hosts(lattice.unit)), len(lattice.unit)
        sites = [x for x in site_classes(lattice, False) if x.atoms[0] in hosts[eligible]]
        units, dopants = int(np.ceil(self.margin / lattice.shift)), []
        for site in sites:
            atoms = lattice.units(0, 2 * units + 1)
            atoms.numbers[units * size + site.atoms[0]] = number
            dopants.append(Defect(f"alloy's {symbol}", Patch(atoms, 2 * units + 1)))
        sums, counts = np.zeros((size, (2 * units + 1) * size)), np.zeros((size, 1))
        ideal, ideal_atoms = potentials_of(lattice.units(0, 2 * units + 1)), Sites(lattice)
        for site, dopant in zip(sites, self.charged(dopants, in_alloy=True), strict=True):
            for matrix in symmetry.operations(lattice):
                image = symmetry.image(lattice, dopant.patch, matrix).atoms
                places = ideal_atoms.nearest(image.positions)[1]
                host = places[units * size + site.atoms[0]] % size
                sums[host, places] += potentials_of(image) - ideal[places]
                counts[host] += 1
        values = (sums / counts.clip(1))[hosts].reshape(len(hosts), -1, size)
        return FrozenPotential(number, lattice, values)


def _together(relaxation: dict[str, float], charges: dict[str, float]) -> dict[str, float]:
    return {key: relaxation.get(key, 0) + charges.get(key, 0) for key in relaxation | charges}


def _cut_in_words(defect: Defect, could_be_neutral: bool) -> str:
    cut = defect.details["potential_cut"]
    text = f"The potential of the {defect.label} is cut where {1000 * cut:.0f} meV of it are left."
    if cut < _LARGE_CUT:
        return text
    remedy = "Set model.neutral_defects = true, or raise" if could_be_neutral else "Raise"
    return (
        f"{WARNING}{text} The wire screens it poorly, and the tail that is dropped would scatter "
        "slow electrons: distrust energies that are within a few times that value of a band edge. "
        f"{remedy} model.charge_margin."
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
