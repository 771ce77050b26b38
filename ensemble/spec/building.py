"""From ideal wires and their tables of defects to systems, with relaxation in between."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ensemble.models import atomistic, parameters
from ensemble.models.model import Model
from ensemble.models.system import WARNING, Junction, System
from ensemble.spec.defects.base import DefectClass, Host
from ensemble.spec.limits import check_layer
from ensemble.structures.lattice import Patch
from ensemble.structures.relax import Relaxation
from ensemble.structures.wires import GivenWire

if TYPE_CHECKING:
    from ensemble.spec.campaign import Campaign

log = logging.getLogger("ensemble")

_NO_CHARGES = (
    f"{WARNING}DFTB transport has no self-consistent charges here, so a dopant or an adsorbate "
    "lacks the potential of its charge. A nitrogen atom then reflects 4 to 15 times too little, "
    "and ξ comes out too long. For such defects, take the Hamiltonian from DFT (docs/matrices.md)."
)

# Runs relaxations, each with its calculator, wherever it likes, and has each remembered.
Relaxer = Callable[[list[tuple[Relaxation, Any]]], list[tuple[Patch, int]]]


def relax_here(jobs: list[tuple[Relaxation, Any]]) -> list[tuple[Patch, int]]:
    results = []
    for relaxation, calculator in jobs:
        results.append(relaxation.run(calculator))
        relaxation.remember(*results[-1])
    return results


def build(campaign: "Campaign", relaxer: Relaxer | None = relax_here) -> System | Junction:
    """Without a relaxer, stand-ins take the place of relaxations that are not at hand."""
    return campaign.body.build(campaign, relaxer)


def arms_of(
    campaign: "Campaign",
    wires: list[GivenWire],
    relaxer: Relaxer | None,
    others: Iterable[str] = (),
) -> tuple[list[System], Model]:
    """Also the model, which covers the elements `others` too."""
    bond, elements, arms = campaign.body.bond, set(others), []
    for (lattice, _, notes), (tables, _) in zip(wires, campaign.contents, strict=True):
        expected = campaign.model.expected(bond).in_wire(lattice.unit)
        host = Host(lattice, expected, campaign.model.parameters, list(notes))
        classes = [(table.classes(host), table.weight) for table in tables]
        patches = [each.defect.patch.atoms for own, _ in classes for each in own]
        elements = elements.union(lattice.unit.symbols, *(atoms.symbols for atoms in patches))
        arms.append((host, classes))
        is_doped = any(
            atoms.symbols.species() - lattice.unit.symbols.species() for atoms in patches
        )
        if campaign.model.kind == "dftb" and (
            is_doped or any(t.kind == "adsorbate" for t in tables)
        ):
            host.notes.append(_NO_CHARGES)
    # Before any relaxation, so that a missing element is refused at once.
    model = campaign.model.model(elements, bond)
    for lattice, *_ in wires:
        layer = atomistic.units_per_layer(lattice, model) * int(model.counts(lattice.unit).sum())
        check_layer(campaign, layer)
    systems = []
    for host, classes in arms:
        every = [each for own, _ in classes for each in own]
        atomistic.check(host.lattice, model, [each.defect for each in every])
        relaxed = _relaxed(every, host, relaxer)
        shares = [atomistic.Share([each.final(relaxed) for each in own], w) for own, w in classes]
        system = atomistic.build_system(host.lattice, model, shares, campaign.disorder.min_gap == 0)
        systems.append(replace(system, notes=tuple(dict.fromkeys((*system.notes, *host.notes)))))
    return systems, model


def _relaxed(
    classes: list[DefectClass], host: Host, relaxer: Relaxer | None
) -> dict[Relaxation, tuple[Patch, int]]:
    wanted = {each.relaxation: each.calculator for each in classes if each.relaxation}
    found = {relaxation: kept for relaxation in wanted if (kept := relaxation.cached())}
    jobs = [(each, calculator()) for each, calculator in wanted.items() if each not in found]
    if jobs and relaxer:
        log.info("Relaxing: %s.", ", ".join(relaxation.label for relaxation, _ in jobs))
        found |= zip((relaxation for relaxation, _ in jobs), relaxer(jobs), strict=True)
    elif jobs:
        host.notes.append(f"{len(jobs)} relaxations run first. These figures use stand-ins.")
    name = parameters.set_name(host.parameters)
    if name and any(str(relaxation.forces).startswith("dftb") for relaxation in wanted):
        log.info(parameters.citation(name))
    return {each: found.get(each) or each.estimate() for each in wanted}
