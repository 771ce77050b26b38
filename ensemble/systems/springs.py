"""The force constants of a campaign's ideal wire and of its defects, each at a minimum."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from ase.data import covalent_radii

from ensemble.core.blocks import Array
from ensemble.errors import WARNING, InputError
from ensemble.importers.hessians import InWire
from ensemble.models.atomistic import Share, units_within
from ensemble.models.images import Origin
from ensemble.models.phonons import stability, sum_rules
from ensemble.models.phonons.model import IdealPhonons
from ensemble.models.phonons.springs import Springs, in_units, of_the_wire
from ensemble.spec.campaign import Campaign
from ensemble.spec.defects.base import DefectClass, DefectTable, Host
from ensemble.spec.defects.named import RelaxableDefect
from ensemble.spec.limits import check_layer
from ensemble.spec.models.phonons import PhononTable
from ensemble.structures.bonds import are_hosts, refuse_overlaps
from ensemble.structures.lattice import Patch
from ensemble.structures.symmetry import Defect
from ensemble.structures.wires import GivenWire
from ensemble.systems.force_constants import ForceConstants, Probe
from ensemble.systems.relaxing import ForceChoice, relaxed_defects, relaxed_wire
from ensemble.systems.tasks import SECONDS, Preparation, Preparer, prepare_here

CORRECTION = "sum_rule_correction"  # among a defect's details
# The default cutoff, in bonds: Tersoff's reach to second neighbours, or else past the sixth.
_SHORT_REACH, _LONG_REACH = 2.1, 3.5
_PUSH, _PUSHES = 0.3, 3  # Å along a soft mode, and how often


class _Measured(NamedTuple):
    defect: Defect
    springs: Springs
    soft: stability.SoftMode | None


class SpringFinder:
    """It relaxes the ideal wire first, unless a file has its force constants."""

    def __init__(self, campaign: Campaign, wire: GivenWire, preparer: Preparer | None) -> None:
        assert isinstance(campaign.model, PhononTable)
        self._campaign, self._table, self._unit = campaign, campaign.model, wire.lattice.unit
        self._is_tersoff = self._table.forces == "tersoff"
        if self._is_tersoff:  # which takes seconds, so even a plan has the real ones
            preparer = preparer or prepare_here
        bond = 2 * covalent_radii[self._unit.numbers[are_hosts(self._unit)]].max()
        usual = bond * (_SHORT_REACH if self._is_tersoff else _LONG_REACH)
        self.cutoff = self._table.cutoff or round(float(usual), 2)
        check_layer(campaign, 3 * len(self._unit) * units_within(wire.lattice, self.cutoff))
        if not self._table.file:
            wire = relaxed_wire(wire, self._forces(), preparer)
        self.lattice, self.notes, self.has_stand_ins = wire.lattice, list(wire.notes), False
        self._work = Preparation(preparer, self.notes)

    def _forces(self, others: Iterable[str] = ()) -> ForceChoice:
        return ForceChoice(self._table.forces, self._table.as_dftb, {*self._unit.symbols, *others})

    def _probe(self, others: Iterable[str] = ()) -> Probe:
        step = self._table.displacement or (1e-4 if self._is_tersoff else 0.01)
        return Probe(self._forces(others).name, self.cutoff, step)

    def _rows(self, tasks: list[ForceConstants]) -> list[tuple[Springs, float]]:
        """Each with the seconds that it will take, if it is a stand-in."""
        results = self._work.finished(
            {task: self._forces(task.patch.atoms.symbols).calculator for task in tasks}
        )
        self.has_stand_ins |= any(SECONDS in result.values for result in results)
        pairs = zip(tasks, results, strict=True)
        return [(task.result(result), result.values.get(SECONDS, 0.0)) for task, result in pairs]

    def of_wire(self) -> tuple[Springs, float]:
        """Also the correction that the sum rules have made."""
        lattice = self.lattice
        if self._table.file:
            source = InWire(self._table.hessian(lattice), lattice)
            self.cutoff = self._table.cutoff or min(2 * self.cutoff, max(source.reach, 2.0))
            rows = source.springs(self.cutoff)
        else:
            ((rows, _),) = self._rows([ForceConstants.of_wire(lattice, self._probe())])
        every, margin = of_the_wire(rows, lattice), lattice.units_across(self.cutoff)
        if not (every.averaged().second >= len(lattice.unit)).any():
            raise InputError(
                f"No force constant within {self.cutoff:g} Å joins the wire's cells. Raise "
                "model.cutoff, or check the cell vector."
            )
        springs, size = sum_rules.in_wire(given := every.averaged(), lattice), len(lattice.unit)
        own = in_units(springs, lattice, -margin, margin + 1).own_blocks((2 * margin + 1) * size)
        return springs, sum_rules.size_of_change(every, given, springs, own[margin * size :])

    def of_defects(self, ideal: IdealPhonons) -> tuple[list[Share], dict[Patch, Springs]]:
        """A relaxation may end on a saddle. It is then pushed off that, and goes on."""
        host = Host(self.lattice, self._table.as_dftb, self._campaign.body.bond, True, self.notes)
        tables = map(self._with_own_forces, self._campaign.defects)
        groups = [(table, table.classes(host)) for table in tables]
        classes = [(table, one) for table, group in groups for one in group]
        for _, one in classes:
            atoms = self.lattice.surrounded(one.defect.patch, ideal.margin)
            refuse_overlaps(f"The {one.defect.label}", atoms)
        every = self._measured(classes, host, ideal, {})
        for index, (table, one) in enumerate(classes):
            for _ in range(_PUSHES if getattr(table, "relax", "none") != "none" else 0):
                if soft := every[index].soft:
                    start = _pushed(every[index].defect.patch, soft.motion)
                    (every[index],) = self._measured([(table, one)], host, ideal, {0: start})
            if soft := every[index].soft:
                raise InputError(
                    f"The {one.defect.label} is unstable: {soft}. Relax it, with a longer "
                    "relax_margin or a lower fmax, or use other forces."
                )
        defects = iter(measured.defect for measured in every)
        shares = [Share([next(defects) for _ in group], table.weight) for table, group in groups]
        return shares, {measured.defect.patch: measured.springs for measured in every}

    def _with_own_forces(self, table: DefectTable) -> DefectTable:
        """The minimum of other forces would be none of these."""
        if isinstance(table, RelaxableDefect) and table.relax != "none":
            return table.model_copy(update={"relax": self._table.forces})
        self.notes.append(
            f"{WARNING}The {table.label} is not relaxed. Unless it is at rest as it is, its force "
            "constants are not those of a minimum. Add `relax`."
        )
        return table

    def _measured(
        self,
        classes: list[tuple[DefectTable, DefectClass]],
        host: Host,
        ideal: IdealPhonons,
        starts: dict[int, Patch],
    ) -> list[_Measured]:
        defects, tasks, found = relaxed_defects(classes, host, self._work, starts), [], []
        for defect in defects:
            patch = self.lattice.padded(defect.patch, ideal.margin, ideal.margin)
            probe, moved = self._probe(patch.atoms.symbols), np.arange(len(patch.atoms))
            tasks.append(ForceConstants(defect.label, self.lattice, patch, moved, probe))
        for defect, (springs, seconds) in zip(defects, self._rows(tasks), strict=True):
            model, change = ideal.around(Origin(defect.patch, np.eye(3), 0, 0), springs, 1)
            atoms = self.lattice.surrounded(defect.patch, ideal.margin)
            soft = stability.soft_mode(model.onsite(atoms).h.toarray(), atoms)
            details = defect.details | {CORRECTION: change}
            if seconds:
                details[SECONDS] = details.get(SECONDS, 0.0) + seconds
            soft = None if self.has_stand_ins else soft
            found.append(_Measured(replace(defect, details=details), springs, soft))
        return found


def _pushed(patch: Patch, motion: Array) -> Patch:
    """The `motion` also covers the ideal atoms on both sides."""
    atoms = patch.atoms.copy()
    own = motion[(len(motion) - len(atoms)) // 2 :][: len(atoms)]
    atoms.positions += (_PUSH * own / abs(motion).max()).round(4)
    return replace(patch, atoms=atoms)
