"""From a campaign's tables to its system."""

from dataclasses import replace

from ase import Atoms

from ensemble.experiment.experiment import energies_of
from ensemble.models import atomistic, matrices, parameters
from ensemble.models.dftb import DftbModel
from ensemble.models.junctions import build_junction
from ensemble.models.model import Model
from ensemble.models.pi import NEIGHBOUR_RANGE, PiModel
from ensemble.models.system import Junction, System
from ensemble.spec.campaign import Campaign
from ensemble.spec.defect_classes import DefectClasses, Relaxer, relax_here
from ensemble.spec.importing import read_matrices
from ensemble.spec.limits import check_layer
from ensemble.spec.tables import JunctionTable, ModelTable, WireTable
from ensemble.structures import wires
from ensemble.structures.cells import in_one_piece
from ensemble.structures.files import Expected, read_structure
from ensemble.structures.lattice import joined, plain
from ensemble.structures.wires import GivenWire

DFTB_CUTOFF = 3.0  # Å: past carbon's third neighbours


def build(campaign: Campaign, relaxer: Relaxer | None = relax_here) -> System | Junction:
    """Without a relaxer, stand-ins take the place of relaxations that are not at hand."""
    touching, wire = campaign.disorder.min_gap == 0, campaign.wire
    if wire and wire.kind == "matrices":
        ideal, defects = read_matrices(wire, campaign.defects, energies_of(campaign))
        check_layer(campaign, ideal.size * len(ideal.couplings))
        weights = [table.weight for table in campaign.defects]
        return matrices.build_system(ideal, defects, weights, touching)
    expected = expected_of(campaign.model, bond_of(campaign))
    others, given = set[str](), _wires_of(campaign, expected)
    if campaign.junction:
        centre = _centre(campaign.junction, given, expected)
        others = set(centre.symbols)
    arms = [
        DefectClasses(each.lattice, tables, campaign.model, expected)
        for each, (tables, _) in zip(given, campaign.contents, strict=True)
    ]
    # Before any relaxation, so that a missing element is refused at once.
    model = make_model(
        campaign.model, others.union(*(arm.elements for arm in arms)), bond_of(campaign)
    )
    for lattice, *_ in given:
        layer = atomistic.units_per_layer(lattice, model) * int(model.counts(lattice.unit).sum())
        check_layer(campaign, layer)
    systems = []
    for arm, each in zip(arms, given, strict=True):
        system = atomistic.build_system(arm.lattice, model, arm.shares(model, relaxer), touching)
        systems.append(replace(system, notes=(*each.notes, *system.notes, *arm.notes)))
    if wire is None:
        return build_junction(centre, systems, model)
    return _with_fermi_energy(systems[0], wire)


def _with_fermi_energy(system: System, wire: WireTable) -> System:
    return system if wire.fermi_energy is None else replace(system, fermi_energy=wire.fermi_energy)


def _wires_of(campaign: Campaign, expected: Expected) -> list[GivenWire]:
    wire = campaign.wire
    if wire is None:
        assert campaign.junction is not None
        files = [arm.structure_file for arm in campaign.junction.arms]
        return [wires.periodic(read_structure(f, expected), str(f), keep_cut=True) for f in files]
    if wire.chirality:
        return [GivenWire(wires.nanotube(*wire.chirality, wire.bond))]
    if wire.width:
        hydrogen = campaign.model.kind == "dftb"
        return [GivenWire(wires.ribbon(wire.edge, wire.width, wire.bond, hydrogen))]
    atoms = read_structure(wire.structure_file, expected)
    return [wires.periodic(atoms, str(wire.file), wire.axis, period=wire.period)]


def _centre(table: JunctionTable, arms: list[GivenWire], expected: Expected) -> Atoms:
    lattices = [arm.lattice for arm in arms]
    expected = expected.in_wire(joined(*(lattice.unit for lattice in lattices)))
    atoms = read_structure(table.structure_file, expected)
    return plain(in_one_piece(atoms, *(lattice.frame[2, :3] for lattice in lattices)))


def expected_of(table: ModelTable, bond: float) -> Expected:
    return Expected(longest_bond=_cutoff(table, bond) if table.kind == "pi" else 0.0)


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
