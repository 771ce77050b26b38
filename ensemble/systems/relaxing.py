"""What the key `relax` of a wire or a defect asks for: whose forces, and which relaxation."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ensemble.core.blocks import Array
from ensemble.dftb import parameters
from ensemble.dftb.calculators import DftbCalculator
from ensemble.dftb.tersoff import tersoff
from ensemble.errors import WARNING, InputError
from ensemble.spec.defects.base import DefectClass, DefectTable, Host
from ensemble.spec.defects.named import RelaxableDefect
from ensemble.spec.models.base import ModelTable
from ensemble.structures.bonds import bonds, piece_count
from ensemble.structures.lattice import Lattice, Patch
from ensemble.structures.symmetry import Defect
from ensemble.structures.wires import GivenWire
from ensemble.systems.ideal_wire import WireRelaxation
from ensemble.systems.lone_relaxation import LoneRelaxation
from ensemble.systems.relaxation import Relaxation
from ensemble.systems.supercell import SupercellRelaxation
from ensemble.systems.tasks import Preparation, Preparer

log = logging.getLogger("ensemble")


@dataclass(frozen=True, eq=False)
class ForceChoice:
    relax: Any
    model: ModelTable  # has DFTB's parameters and charges
    elements: set[str]

    @property
    def name(self) -> str | None:
        """Equal for equal forces. None for a user's calculator, whose results are not cached."""
        if self.relax != "dftb":
            return "tersoff" if self.relax == "tersoff" else None
        name = "dftb " + parameters.fingerprint(self.model.dftb_set, self.elements)
        return (
            f"{name} {self.model.charge_order}{self.model.third_order}"
            if self.model.has_charges
            else name
        )

    def calculator(self) -> Any:
        if self.relax == "dftb":
            derivatives, damping = self.model.third_order
            calculator = DftbCalculator(
                self.model.dftb_set,
                charges=self.model.charge_order,
                hubbard_derivatives=derivatives,
                damping_exponent=damping,
            )
            calculator.settings(self.elements)
            return calculator
        if self.relax == "tersoff":
            return tersoff(self.elements)
        if isinstance(self.relax, str):
            raise InputError(f"The relaxation needs its {self.relax}. Pass that from Python.")
        return self.relax


def relaxed_wire(wire: GivenWire, forces: ForceChoice, preparer: Preparer | None) -> GivenWire:
    task, work = WireRelaxation(wire.lattice, forces.name), Preparation(preparer, [])
    lattice = task.result(*work.finished({task: forces.calculator}))
    periods = f"from {wire.lattice.period:.4f} to {lattice.period:.4f} Å"
    notes = work.notes or [f"The ideal wire is relaxed, which takes its period {periods}."]
    return GivenWire(lattice, wire.rounding, (*wire.notes, *notes))


def relaxed_defects(
    classes: Sequence[tuple[DefectTable, DefectClass]],
    host: Host,
    work: Preparation,
    starts: dict[int, Patch] | None = None,
) -> list[Defect]:
    """Each class comes with its table. One that is not to be relaxed stays as it is.

    `starts` has, by index, the geometries that some of them go on from.
    """
    relaxations, calculators = dict[int, Relaxation](), {}
    for index, (table, built) in enumerate(classes):
        if isinstance(table, RelaxableDefect) and table.relax != "none":
            elements = {*built.defect.patch.atoms.symbols, *host.lattice.unit.symbols}
            forces = ForceChoice(table.relax, host.model, elements)
            relaxations[index] = task = _relaxation(table, built, host, forces)
            if starts and index in starts and isinstance(task, LoneRelaxation):
                relaxations[index] = replace(task, start=starts[index])
            calculators[relaxations[index]] = forces.calculator
    defects, results = [built.defect for _, built in classes], work.finished(calculators)
    name = parameters.set_name(host.model.dftb_set)
    if name and any(str(relaxation.forces).startswith("dftb") for relaxation in calculators):
        log.info(parameters.citation(name))
    for (index, relaxation), result in zip(relaxations.items(), results, strict=True):
        defects[index] = relaxation.result(result)
        if not relaxation.site.atoms:
            patches = classes[index][1].defect.patch, result.patch
            host.notes.append(_rebonding_in_words(relaxation.defect, *patches, host.lattice))
        if "transmission_change" in defects[index].details:
            host.notes.append(_margin_in_words(defects[index]))
    return defects


def _relaxation(
    table: RelaxableDefect, built: DefectClass, host: Host, forces: ForceChoice
) -> Relaxation:
    assert built.site is not None and built.recipe is not None
    given, name = (built.defect.label, host.lattice, built.site, built.recipe), forces.name
    limits = (table.fmax, table.relax_steps, table.relax_margin)
    needs_leads = host.is_relaxed or host.model.has_charges or table.converged_by
    if built.recipe.is_held or not needs_leads:
        return SupercellRelaxation(*given, name, *limits)
    if table.relax == "dftb" or not table.converged_by:
        is_neutral = table.relax == "dftb" and host.model.keeps_defects_neutral
        return LoneRelaxation(*given, name, *limits, is_neutral=is_neutral)
    # Forces without electrons have no T of their own, so the campaign's model gives it.
    model = host.model.name(forces.elements, host.bond)
    name = f"{name} {model}" if name and model else None
    return LoneRelaxation(*given, name, *limits, host.model.model(forces.elements, host.bond))


def _rebonding_in_words(label: str, given: Patch, relaxed: Patch, lattice: Lattice) -> str:
    """Nothing says which bonds a user's own structure should keep."""

    def bonds_and_pieces(patch: Patch) -> Array:
        atoms = lattice.surrounded(patch, lattice.units_across(3.0))
        return np.array([len(bonds(atoms)) - patch.units * per_unit, piece_count(atoms)])

    longer, shorter = (lattice.units(0, lattice.units_across(6.0) + n) for n in (1, 0))
    per_unit = len(bonds(longer)) - len(bonds(shorter))
    gained, loose = bonds_and_pieces(relaxed) - bonds_and_pieces(given)
    text = f"Relaxing {label} changes the number of its bonds by {gained}."
    if loose <= 0:
        return text
    return f"{WARNING}{text} A part of it has come off. Check its start, or set model.charges."


def _margin_in_words(defect: Defect) -> str:
    text = (
        f"The {defect.label} is relaxed with a margin of {defect.details['margin']:.0f} Å. Its T "
        f"changed by {defect.details['transmission_change']:.2g} when the margin last grew."
    )
    if defect.details["has_settled"]:
        return text
    return f"{WARNING}{text} So it has not settled: most likely it has a sharp resonance."
