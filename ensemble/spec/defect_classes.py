"""From the tables [[defects]] to one structure for each symmetry class, relaxed if asked."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

from ensemble.errors import InputError
from ensemble.models import atomistic, parameters
from ensemble.models.atomistic import Share
from ensemble.models.calculators import DftbCalculator, tersoff
from ensemble.models.model import Model
from ensemble.spec.tables import DefectTable, ModelTable
from ensemble.structures import sites
from ensemble.structures.defects import Recipe, unrelaxed
from ensemble.structures.files import Expected, read_structure
from ensemble.structures.fit import fit_structure
from ensemble.structures.lattice import Lattice, Patch
from ensemble.structures.relax import Relaxation
from ensemble.structures.symmetry import Defect

log = logging.getLogger("ensemble")

# Runs relaxations, each with its calculator, wherever it likes, and has each remembered.
Relaxer = Callable[[list[tuple[Relaxation, Any]]], list[tuple[Patch, int]]]


def relax_here(jobs: list[tuple[Relaxation, Any]]) -> list[tuple[Patch, int]]:
    results = []
    for relaxation, calculator in jobs:
        results.append(relaxation.run(calculator))
        relaxation.remember(*results[-1])
    return results


class DefectClasses:
    """The symmetry classes of a wire's defects."""

    def __init__(
        self, lattice: Lattice, tables: Sequence[DefectTable], model: ModelTable, expected: Expected
    ) -> None:
        self.expected = expected.in_wire(lattice.unit)
        self.lattice = lattice
        self.tables = tables
        self.parameters = model.parameters
        self.notes: list[str] = []
        self.classes = [self._classes(table) for table in tables]

    @property
    def elements(self) -> set[str]:
        patches = (defect.patch.atoms for each in self.classes for defect, _ in each)
        return set(self.lattice.unit.symbols).union(*(set(atoms.symbols) for atoms in patches))

    def _classes(self, table: DefectTable) -> list[tuple[Defect, Relaxation | None]]:
        lattice = self.lattice
        if table.file:
            atoms = read_structure(table.structure_file, self.expected)
            fit = fit_structure(lattice, atoms, str(table.file))
            self.notes.append(
                f"The ends of {table.file.name} are up to {fit.misfit:.2f} Å from ideal."
            )
            return [(Defect(table.label, fit.patch), None)]
        recipe = Recipe(table.kind, table.element, table.onsite or 0.0)
        everywhere = sites.site_classes(lattice, recipe.on_bonds)
        possible = [site for site in everywhere if site.coordination <= 3 or not recipe.needs_sp2]
        found = []
        for site in sites.chosen(possible, table.orientation, table.site, f"The {table.label}"):
            label = _label(table, site, possible)
            patch, first = unrelaxed(lattice, site, recipe)
            relaxation = None
            if table.relax != "none":
                forces = self._forces(table, set(patch.atoms.symbols) | set(lattice.unit.symbols))
                relaxation = Relaxation(
                    label,
                    lattice,
                    site,
                    recipe,
                    forces,
                    table.fmax,
                    table.relax_steps,
                    table.relax_margin,
                )
            found.append((self._marked(label, site, patch, first), relaxation))
        return found

    def _marked(self, label: str, site: sites.Site, patch: Patch, first: int) -> Defect:
        marker = self.lattice.screwed(site.marker(self.lattice).atoms, -first)
        return Defect(label, patch, Patch(marker, patch.units))

    def _forces(self, table: DefectTable, elements: set[str]) -> str | None:
        if table.relax == "dftb":
            return "dftb " + parameters.fingerprint(self.parameters, elements)
        return "tersoff" if table.relax == "tersoff" else None

    def _calculator(self, table: DefectTable, defect: Defect) -> Any:
        elements = set(defect.patch.atoms.symbols) | set(self.lattice.unit.symbols)
        if table.relax == "dftb":
            calculator = DftbCalculator(self.parameters)
            calculator.load(elements)
            return calculator
        if table.relax == "tersoff":
            return tersoff(elements)
        if isinstance(table.relax, str):
            raise InputError(f"The {defect.label} needs its {table.relax}. Pass that from Python.")
        return table.relax

    def shares(self, model: Model, relaxer: Relaxer | None) -> list[Share]:
        entries = [
            (t, d, r) for t, each in zip(self.tables, self.classes, strict=True) for d, r in each
        ]
        atomistic.check(self.lattice, model, [defect for _, defect, _ in entries])
        if any(r and r.holds_oxygen for _, _, r in entries):
            self.notes.append(
                "An adsorbed oxygen's bonds are held at the sum of the covalent radii while the "
                "rest relaxes. Non-self-consistent DFTB would let it drift off."
            )
        relaxed = {r: r.cached() for _, _, r in entries if r}
        jobs = [(r, self._calculator(t, d)) for t, d, r in entries if r and not relaxed[r]]
        if jobs and relaxer:
            log.info("Relaxing: %s.", ", ".join(relaxation.label for relaxation, _ in jobs))
            for (relaxation, _), result in zip(jobs, relaxer(jobs), strict=True):
                relaxed[relaxation] = result
        elif jobs:
            self.notes.append(f"{len(jobs)} relaxations run first. These figures use stand-ins.")
        name = parameters.set_name(self.parameters)
        if name and any(table.relax == "dftb" for table in self.tables):
            log.info(parameters.citation(name))

        def final(defect: Defect, relaxation: Relaxation | None) -> Defect:
            if relaxation is None:
                return defect
            patch, first = relaxed[relaxation] or relaxation.estimate()
            return self._marked(defect.label, relaxation.site, patch, first)

        return [
            Share([final(*entry) for entry in each], table.weight)
            for table, each in zip(self.tables, self.classes, strict=True)
        ]


def _label(table: DefectTable, site: sites.Site, possible: list[sites.Site]) -> str:
    """Sites of the same orientation are numbered."""
    alike = [other for other in possible if other.orientation == site.orientation]
    number = str(alike.index(site) + 1) if len(alike) > 1 else ""
    return " ".join(filter(None, (table.label, site.orientation, number)))
