"""From ideal wires and their tables of defects to systems, with relaxation and charges between."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

from ase.data import chemical_symbols

from ensemble.core.blocks import Array
from ensemble.disorder.hosts import Hosts
from ensemble.errors import WARNING
from ensemble.models import atomistic, parameters
from ensemble.models.candidates import Candidates
from ensemble.models.model import Model
from ensemble.models.system import Junction, System
from ensemble.preparation.tasks import Preparation, Preparer, prepare_here
from ensemble.spec.charging import Charging
from ensemble.spec.defects.base import DefectClass, Host
from ensemble.spec.limits import check_layer
from ensemble.structures.lattice import Lattice
from ensemble.structures.symmetry import Defect
from ensemble.structures.wires import GivenWire

if TYPE_CHECKING:
    from ensemble.spec.campaign import Campaign

log = logging.getLogger("ensemble")

_NO_CHARGES = (
    f"{WARNING}DFTB transport has no self-consistent charges here, so a dopant or an adsorbate "
    "lacks the potential of its charge. A nitrogen atom then reflects 4 to 15 times too little, "
    'and ξ comes out too long. Set model.charges = "dftb3" (for 3ob) or "dftb2".'
)
_UNSCREENED = (
    f"{WARNING}An alloy's element has no self-consistent charges. If it is a dopant, it scatters "
    "too little: nitrogen in a tube 4 to 15 times. Add its potential with `onsite`, or dope with "
    "[[defects]] and model.charges."
)


def build(campaign: "Campaign", preparer: Preparer | None = prepare_here) -> System | Junction:
    """Without a preparer, stand-ins take the place of what is not at hand."""
    return campaign.body.build(campaign, preparer)


def arms_of(
    campaign: "Campaign",
    wires: list[GivenWire],
    preparer: Preparer | None,
    others: Iterable[str] = (),
) -> tuple[list[System], Model]:
    """Also the model, which covers the elements `others` too."""
    table, bond, elements, arms = campaign.model, campaign.body.bond, set(others), []
    is_relaxed = campaign.body.relaxed_by(campaign) != "none"
    for (lattice, _, notes), (tables, _) in zip(wires, campaign.contents, strict=True):
        host = Host(lattice, table, bond, is_relaxed, list(notes))
        classes = [(each.classes(host), each.weight) for each in tables]
        added = {x for own, _ in classes for each in own for x in each.defect.patch.atoms.symbols}
        elements |= {*lattice.unit.symbols, *added}
        arms.append((host, classes))
        elements |= (extra := {chemical_symbols[x] for x in _added_atoms(campaign, lattice)})
        is_doped = added - set(lattice.unit.symbols) or any(t.kind == "adsorbate" for t in tables)
        if table.kind == "dftb" and not table.has_charges:
            host.notes.extend([_NO_CHARGES] * bool(is_doped) + [_UNSCREENED] * bool(extra - {"H"}))
    # Before any relaxation, so that a missing element is refused at once.
    model = table.model(elements, bond)
    for lattice, *_ in wires:
        layer = atomistic.units_per_layer(lattice, model) * int(model.counts(lattice.unit).sum())
        check_layer(campaign, layer)
    systems = []
    for host, classes in arms:
        lattice, every = host.lattice, [each for own, _ in classes for each in own]
        atomistic.check(lattice, model, [each.defect for each in every])
        defects = _relaxed(every, host, work := Preparation(preparer, host.notes))
        if charging := Charging.of(table, model, lattice, work):
            defects = charging.charged([charging.with_margin(each) for each in defects])
            lattice = charging.wire.lattice
        shares = [atomistic.Share([defects.pop(0) for _ in own], w) for own, w in classes]
        whole_cells = not all(term.keeps_rotations for term in campaign.hamiltonian_terms())
        cells = lattice.in_whole_cells() if whole_cells else lattice
        if whole_cells and lattice.units_per_cell > 1:
            cause = "In a field across a chiral wire, a layer is its whole unit cell. "
            check_layer(campaign, int(model.counts(cells.unit).sum()), cause, is_complex=True)
        candidates, touching = None, campaign.disorder.min_gap == 0
        if added_atoms := _added_atoms(campaign, cells):
            candidates = Candidates(Hosts.of(cells, 1, model.inert), added_atoms)
        system = atomistic.build_system(lattice, model, shares, touching, candidates, whole_cells)
        systems.append(replace(system, notes=tuple(dict.fromkeys((*system.notes, *host.notes)))))
    return systems, model


def _added_atoms(campaign: "Campaign", lattice: Lattice) -> dict[int, Array]:
    """Those of all disorder terms together."""
    hosts, found = Hosts.of(lattice, 1, campaign.model.inert), dict[int, Array]()
    for term in campaign.disorder.terms or ():
        for number, mask in term.added_atoms(hosts).items():
            found[number] = mask | found.get(number, False)
    return found


def _relaxed(classes: list[DefectClass], host: Host, work: Preparation) -> list[Defect]:
    wanted = {each.relaxation: each.calculator for each in classes if each.relaxation}
    results = dict(zip(wanted, work.finished(wanted), strict=True))
    name = parameters.set_name(host.model.parameters)
    if name and any(str(relaxation.forces).startswith("dftb") for relaxation in wanted):
        log.info(parameters.citation(name))
    found = [
        each.relaxation.result(results[each.relaxation]) if each.relaxation else each.defect
        for each in classes
    ]
    for defect in found:
        if "transmission_change" in defect.details:
            host.notes.append(_margin_in_words(defect))
    return found


def _margin_in_words(defect: Defect) -> str:
    text = (
        f"The {defect.label} is relaxed with a margin of {defect.details['margin']:.0f} Å. Its T "
        f"changed by {defect.details['transmission_change']:.2g} when the margin last grew."
    )
    if defect.details["has_settled"]:
        return text
    return f"{WARNING}{text} So it has not settled: most likely it has a sharp resonance."
