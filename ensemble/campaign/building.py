"""From a campaign's tables to its system."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ase import Atoms

from ensemble.campaign.campaign import Campaign
from ensemble.campaign.limits import check_layer
from ensemble.campaign.tables import DefectTable, ModelTable, WireTable
from ensemble.errors import InputError
from ensemble.models import atomistic, matrices, parameters, sisl_files
from ensemble.models.atomistic import Share
from ensemble.models.calculators import DftbCalculator, tersoff
from ensemble.models.dftb import DftbModel
from ensemble.models.junctions import build_junction
from ensemble.models.model import Model
from ensemble.models.pi import NEIGHBOUR_RANGE, PiModel
from ensemble.models.system import Junction, System
from ensemble.structures import sites, wires
from ensemble.structures.defects import Recipe, unrelaxed
from ensemble.structures.files import read_structure
from ensemble.structures.fit import fit_structure
from ensemble.structures.lattice import Lattice, Patch, plain
from ensemble.structures.relax import Relaxation
from ensemble.structures.symmetry import Defect

log = logging.getLogger("ensemble")

DFTB_CUTOFF = 3.0  # Å: past carbon's third neighbours

# Runs relaxations, each with its calculator, wherever it likes, and has each remembered.
Relaxer = Callable[[list[tuple[Relaxation, Any]]], list[tuple[Patch, int]]]


def relax_here(jobs: list[tuple[Relaxation, Any]]) -> list[tuple[Patch, int]]:
    results = []
    for relaxation, calculator in jobs:
        results.append(relaxation.run(calculator))
        relaxation.remember(*results[-1])
    return results


def build(campaign: Campaign, relaxer: Relaxer | None = relax_here) -> System | Junction:
    """Without a relaxer, stand-ins take the place of relaxations that are not at hand."""
    touching, wire = campaign.disorder.min_gap == 0, campaign.wire
    if wire and wire.kind == "matrices":
        return _from_matrices(wire, campaign.defects, touching)
    others, lattices = set[str](), lattices_of(campaign)
    if campaign.junction:
        centre = plain(read_structure(campaign.junction.file))
        others = set(centre.symbols)
    arms = [
        _Defects(lattice, tables, campaign.model)
        for lattice, (tables, _) in zip(lattices, campaign.contents, strict=True)
    ]
    # Before any relaxation, so that a missing element is refused at once.
    model = make_model(
        campaign.model, others.union(*(arm.elements for arm in arms)), bond_of(campaign)
    )
    for lattice in lattices:
        layer = atomistic.units_per_layer(lattice, model) * int(model.counts(lattice.unit).sum())
        check_layer(campaign, layer)
    systems = []
    for arm in arms:
        system = atomistic.build_system(arm.lattice, model, arm.shares(model, relaxer), touching)
        systems.append(replace(system, notes=(*system.notes, *arm.notes)))
    if wire is None:
        return build_junction(centre, systems, model)
    return (
        systems[0]
        if wire.fermi_energy is None
        else replace(systems[0], fermi_energy=wire.fermi_energy)
    )


def lattices_of(campaign: Campaign) -> list[Lattice]:
    wire = campaign.wire
    if wire is None:
        assert campaign.junction is not None
        return [
            wires.periodic(read_structure(arm.file), str(arm.file), keep_cut=True)
            for arm in campaign.junction.arms
        ]
    if wire.chirality:
        return [wires.nanotube(*wire.chirality, wire.bond)]
    if wire.width:
        return [wires.ribbon(wire.edge, wire.width, wire.bond, campaign.model.kind == "dftb")]
    assert wire.file is not None
    return [wires.periodic(read_structure(wire.file), str(wire.file), wire.axis)]


def bond_of(campaign: Campaign) -> float:
    table = campaign.wire or campaign.junction
    assert table is not None
    return table.bond


def cutoff_of(campaign: Campaign) -> float:
    return _cutoff(campaign.model, bond_of(campaign))


def _cutoff(table: ModelTable, bond: float) -> float:
    return table.cutoff or (DFTB_CUTOFF if table.kind == "dftb" else NEIGHBOUR_RANGE * bond)


def make_model(table: ModelTable, elements: set[str], bond: float) -> Model:
    if table.kind == "dftb":
        return DftbModel(parameters.load_tables(table.parameters, elements), _cutoff(table, bond))
    model = PiModel(table.hopping, table.decay, bond, _cutoff(table, bond))
    model.counts(Atoms(sorted(elements)))
    return model


class _Defects:
    """The symmetry classes of a wire's defects."""

    def __init__(self, lattice: Lattice, tables: Sequence[DefectTable], model: ModelTable) -> None:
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
            fit = fit_structure(lattice, table.file)
            self.notes.append(
                f"The ends of {table.file.name} are up to {fit.misfit:.2f} Å from ideal."
            )
            return [(Defect(table.label, fit.patch), None)]
        recipe = Recipe(table.kind, table.element, table.onsite or 0.0)
        everywhere = sites.site_classes(lattice, recipe.on_bonds)
        possible = [site for site in everywhere if site.coordination <= 3 or not recipe.needs_sp2]
        alike = Counter(site.orientation for site in possible)
        found = []
        for site in sites.chosen(possible, table.orientation, table.site, f"The {table.label}"):
            rank = [other for other in possible if other.orientation == site.orientation].index(
                site
            ) + 1
            words = (table.label, site.orientation, str(rank) * (alike[site.orientation] > 1))
            label = " ".join(filter(None, words))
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
        if any(t.relax == "dftb" for t in self.tables) and (
            name := parameters.set_name(self.parameters)
        ):
            log.info(parameters.citation(name))

        def final(defect: Defect, r: Relaxation | None) -> Defect:
            return (
                self._marked(defect.label, r.site, *(relaxed[r] or r.estimate())) if r else defect
            )

        return [
            Share([final(*entry) for entry in each], table.weight)
            for table, each in zip(self.tables, self.classes, strict=True)
        ]


def _from_matrices(wire: WireTable, tables: Sequence[DefectTable], touching: bool) -> System:
    assert wire.file is not None

    def periodic(path: Path) -> sisl_files.Periodic:
        return sisl_files.read_periodic(path, wire.axis, wire.k, wire.threshold)

    if wire.needs_sisl:
        ideal = sisl_files.ideal_cell(source := periodic(wire.file))
    else:
        ideal = matrices.ideal_cell(matrices.Arrays.read(wire.file, matrices.WIRE_ARRAYS))
    defects, notes = [], list(ideal.notes)
    for table in tables:
        assert table.file is not None
        if is_npz := table.file.suffix.lower() == ".npz":
            arrays = matrices.Arrays.read(table.file, matrices.DEFECT_ARRAYS)
            defect = matrices.defect_cells(arrays, table.label, ideal)
        elif wire.needs_sisl:
            defect = sisl_files.defect_cells(periodic(table.file), source, table.label)
        else:
            raise InputError(f"{table.file} must be an .npz file, as the wire's file is.")
        defect, note = matrices.aligned(
            defect, ideal, not is_npz if table.align is None else table.align
        )
        defects.append(defect)
        notes += [note] if note else []
    system = matrices.build_system(ideal, defects, [table.weight for table in tables], touching)
    fermi = system.fermi_energy if wire.fermi_energy is None else wire.fermi_energy
    return replace(system, notes=tuple(notes), fermi_energy=fermi)
