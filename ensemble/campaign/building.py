"""From a campaign's tables to its system."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ase import Atoms

from ensemble.campaign.campaign import Campaign
from ensemble.campaign.defect_classes import DefectClasses, Relaxer, relax_here
from ensemble.campaign.limits import check_layer
from ensemble.campaign.tables import DefectTable, ModelTable, WireTable
from ensemble.errors import InputError
from ensemble.models import atomistic, matrices, parameters, sisl_files
from ensemble.models.dftb import DftbModel
from ensemble.models.junctions import build_junction
from ensemble.models.model import Model
from ensemble.models.pi import NEIGHBOUR_RANGE, PiModel
from ensemble.models.system import Junction, System
from ensemble.structures import wires
from ensemble.structures.files import read_structure
from ensemble.structures.lattice import Lattice, plain

DFTB_CUTOFF = 3.0  # Å: past carbon's third neighbours


def build(campaign: Campaign, relaxer: Relaxer | None = relax_here) -> System | Junction:
    """Without a relaxer, stand-ins take the place of relaxations that are not at hand."""
    touching, wire = campaign.disorder.min_gap == 0, campaign.wire
    if wire and wire.kind == "matrices":
        return _from_matrices(wire, campaign.defects, touching)
    others, lattices = set[str](), _lattices_of(campaign)
    if campaign.junction:
        centre = plain(read_structure(campaign.junction.file))
        others = set(centre.symbols)
    arms = [
        DefectClasses(lattice, tables, campaign.model)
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
    return _with_fermi_energy(systems[0], wire)


def _with_fermi_energy(system: System, wire: WireTable) -> System:
    return system if wire.fermi_energy is None else replace(system, fermi_energy=wire.fermi_energy)


def _lattices_of(campaign: Campaign) -> list[Lattice]:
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
    return _with_fermi_energy(replace(system, notes=tuple(notes)), wire)
