"""A device that is given as atoms, with the cell of its lead."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ensemble.core.blocks import Array, Scatterer, Wire
from ensemble.core.draws import Realization
from ensemble.device import bent
from ensemble.device.device import Device, Given
from ensemble.device.request import ModelChoice, Request, contacts_of, model_choice
from ensemble.errors import WARNING, EnsembleWarning, InputError
from ensemble.models import atomistic, slicing
from ensemble.models.contact_atoms import CONTACT, TWISTED
from ensemble.models.model import Model
from ensemble.models.terms.applying import in_wire, mover, without_rotations
from ensemble.models.terms.base import HamiltonianTerm
from ensemble.models.terms.peierls import Peierls
from ensemble.spec.limits import MOST_ORBITALS
from ensemble.structures import changed_atoms, surroundings, wires
from ensemble.structures.bonds import close_pairs, refuse_overlaps
from ensemble.structures.cells import in_one_piece
from ensemble.structures.files import (
    Expected,
    StructureFile,
    check_units,
    read_structure,
    read_unchecked,
)
from ensemble.structures.fit import best_motion
from ensemble.structures.geometry import RIGHT_LEAD, Geometry
from ensemble.structures.lattice import (
    CHARGE_POTENTIAL,
    Lattice,
    Patch,
    carried,
    plain,
    potentials_of,
)
from ensemble.structures.recognition import Stretches, lead_from_header, lead_in_header, recognize
from ensemble.structures.rounding import last_digit
from ensemble.structures.symmetry import Defect
from ensemble.systems.charges import Charging
from ensemble.systems.tasks import Preparation, prepare_here

_SAME_HEIGHT = 1e-3  # Å


def from_atoms(structure: Any, lead: Any, model: dict[str, Any], request: Request) -> Device:
    request.refuse_options("atoms", "k", "threshold", "align")
    choice = model_choice(model, {})
    expected = choice.model.expected(choice.bond)
    lead_name = "The lead"
    if isinstance(lead, Path):
        lead, lead_name = _read_lead(lead, request, expected), str(lead)
    elif lead is None:
        request.refuse_options("a structure whose header describes its lead", "period")
    elif not isinstance(lead, Atoms) or not len(lead):
        raise InputError(f"lead = {lead!r:.60} is no structure. Give atoms or a file.")
    if isinstance(structure, Path):
        file = StructureFile(structure, request.format, request.elements, request.units)
        element = None if lead is None else expected.in_wire(lead).element
        atoms, source = read_unchecked(file, element), str(structure)
        choice = model_choice(model, atoms.info)
        check_units(atoms, file, choice.model.expected(choice.bond).longest_bond)
    elif isinstance(structure, Atoms) and len(structure):
        if lead_name == "The lead":
            request.refuse_options(
                "atoms that are not read from a file", "format", "elements", "units"
            )
        atoms, source = structure, "The structure"
        choice = model_choice(model, atoms.info)
    else:
        raise InputError(f"{structure!r:.60} is no structure. Give atoms, a file, or matrices.")
    with_contacts, own = atoms, np.arange(len(atoms))
    sides = np.zeros(len(atoms), int) if request.contacts else None
    if contacts := contacts_of(atoms.info):
        own, faces = _wire_and_faces(atoms, source)
        sides = (atoms := atoms[np.r_[own, faces]]).arrays[CONTACT]
    if not choice.keeps_potentials:
        if atoms.info.get(changed_atoms.HOLDS_CHARGES):
            raise InputError(
                f"{source} holds its dopants' potentials, which belong to its own model. Leave out "
                "the model, or export a wire of the model that you want."
            )
        atoms = atoms.copy()
        atoms.arrays.pop(CHARGE_POTENTIAL, None)
    if lead is None:
        whole = in_one_piece(atoms, np.array([0, 0, 1]))
        whole = whole[: bent.ends_of(atoms, source)[0]] if RIGHT_LEAD in atoms.info else whole
        lead, lead_name = lead_from_header(whole, source), f"The lead of {source}"
    elif known := surroundings.of(atoms):
        (lead := lead.copy()).info = known
    wire = wires.periodic(lead, lead_name, request.axis, period=request.period)
    elements = wire.lattice.unit.symbols.species() | atoms.symbols.species()
    hamiltonian, field = choice.model.model(elements, choice.bond), request.field_table(atoms.info)
    terms = field.terms(True, hamiltonian.spin_degeneracy) if field else []
    if len(surroundings.sides_of(atoms)):
        _refuse_with_sides(source, choice, terms, request)
    if not all(term.keeps_rotations for term in terms):
        wire = wire._replace(lattice=wire.lattice.in_whole_cells())
    if field:
        wire = wire._replace(notes=(*wire.notes, *field.direction_notes(wire.lattice, lead_name)))
    device = _device(atoms, wire, choice, hamiltonian, terms, source, sides)
    fermi = device.fermi_energy if choice.fermi_energy is None else choice.fermi_energy
    given = device.given and device.given._replace(atoms=with_contacts, own=own)
    return replace(device, fermi_energy=fermi, contacts=contacts, given=given)


def _refuse_with_sides(
    source: str, choice: ModelChoice, terms: list[HamiltonianTerm], request: Request
) -> None:
    if choice.model.has_charges or any(isinstance(term, Peierls) for term in terms):
        raise InputError(f"{source} has periodic sides, and so takes no charges and no field.")
    if choice.fermi_energy is None and request.fermi_energy is None:
        raise InputError(
            f"{source} has periodic sides, and its one k does not tell the crystal's Fermi level "
            "in this model. Give `fermi_energy`."
        )


def _wire_and_faces(atoms: Atoms, source: str) -> tuple[Array, Array]:
    """Of an exported wire: its own atoms, and the ideal layer with which each contact begins.

    The solver puts the contacts back. Those layers show the lead, and where the wire ends: its own
    outermost atoms may be missing, moved or shifted in energy.
    """
    if CONTACT not in atoms.arrays or RIGHT_LEAD in atoms.info or atoms.info.get(TWISTED):
        raise InputError(
            f"{source} has contacts on a wire that is bent or chiral, "
            f"or lacks the column `{CONTACT}`, so they cannot be cut off again. Export "
            "the wire from a campaign without contacts, and give those here."
        )
    sides, (period, _), faces = atoms.arrays[CONTACT], lead_in_header(atoms, source), []
    if not (sides == 0).any():
        raise InputError(
            f"{source} has no wire: its column `{CONTACT}` is never 0. Export it again."
        )
    for sign in (-1, 1):
        members = np.flatnonzero(sides == sign)
        outwards = sign * atoms.positions[members, 2]
        faces.append(members[outwards < outwards.min(initial=np.inf) + period - _SAME_HEIGHT])
    return np.flatnonzero(sides == 0), np.concatenate(faces)


def _read_lead(path: Path, request: Request, expected: Expected) -> Atoms:
    """What is said of the device's file serves for the lead's too, as far as it needs it."""
    options = product((None, request.format), (None, request.elements), (None, request.units))
    for keys in dict.fromkeys(options):
        with suppress(InputError):
            return read_structure(StructureFile(path, *keys), expected)
    return read_structure(StructureFile(path), expected)


def _device(
    given: Atoms,
    wire: wires.GivenWire,
    choice: ModelChoice,
    model: Model,
    terms: list[HamiltonianTerm],
    source: str,
    sides: Array | None,
) -> Device:
    """`sides` is given for a wire between contacts: see `recognize`. Its own atoms come first."""
    lattice, notes = wire.lattice, list(wire.notes)
    size = atomistic.units_within(lattice, model.cutoff)
    if (orbitals := size * model.counts(lattice.unit).sum()) > MOST_ORBITALS:
        raise InputError(
            f"A layer of the lead has {orbitals:,} orbitals, and the most is {MOST_ORBITALS:,}."
        )
    charging = Charging.of(choice.model, model, lattice, Preparation(prepare_here, notes))
    lead = charging.wire.lattice if charging else lattice
    if _brings_potentials(given):
        lattice, charging = lead, None
    system, length = atomistic.build_system(lead, model), size * lattice.shift
    changed = changed_atoms.read(given, source)
    if RIGHT_LEAD in given.info:
        stretches = bent.as_one_patch(given, lattice, size, source)
    else:
        atoms = plain(in_one_piece(given, lattice.frame[2, :3]))
        heights = np.sort(atoms.positions @ lattice.frame[2, :3])
        if np.diff(heights).max(initial=0) > model.cutoff:
            raise _two_pieces(source, heights[np.diff(heights).argmax()] - heights[0], model)
        step = max(wire.rounding, last_digit(given))
        margin = int(np.ceil(charging.margin / length)) if charging else 1
        are_changed = changed.are_changed if changed else False
        recognized = recognize(atoms, lattice, size, source, step, margin, are_changed, sides)
        framed, placed = carried(atoms, lattice.frame), recognized.atoms[: len(atoms)]
        rotation = best_motion(framed.positions, placed.positions)[0] if terms else np.eye(3)
        count = len(atoms) if sides is None else int((sides == 0).sum())
        stretches = recognized.stretches(count, sides is not None and not charging)
        stretches = stretches._replace(rotation=rotation)

    for start, patch, _ in stretches.patches:
        refuse_overlaps(source, patch.atoms)
        model.check(patch.atoms)
        _check_one_piece(lattice, patch, model, source, start * length - stretches.origin)
    defects = [
        Defect(f"defect {n + 1}", patch) for n, (_, patch, _) in enumerate(stretches.patches)
    ]
    notes += (x for x in atomistic.model_notes(lead, model, defects) if x.startswith(WARNING))
    scatterers = tuple(
        atomistic.build_scatterer(lead, size, model, defect.patch)[0]
        for defect in (charging.charged(defects) if charging else defects)
    )
    layer_sites = np.flatnonzero(model.counts(lead.units(0, size)))
    in_layers = stretches.on_sites[:, layer_sites[system.wire.lead.as_scatterer.orbital_sites]]
    if changed:
        scatterers = tuple(_changed(scatterers, changed, stretches, model, in_layers))
    for scatterer in scatterers:
        slicing.refuse_indefinite_overlap(source, system.wire.lead, scatterer)
    if lattice.twist and not model.is_isotropic:
        raise InputError("In a chiral wire, model.hopping cannot depend on a bond's direction.")
    centre = lattice.units(0, size).positions[:, 2].mean()
    positions = (centre + np.array(stretches.given) * length - stretches.origin) / 10
    chain = Wire(system.wire.lead, scatterers)
    realization, trailing, places, owners = _in_a_row(chain, stretches, model, in_layers)
    device = Device(
        chain, realization, trailing, system.fermi_energy, places, owners, positions, tuple(notes)
    )
    added = stretches.given.start, stretches.layers - stretches.given.stop
    whole = Given(given, np.arange(len(given)), stretches.placed, lattice)
    device = replace(
        device, spin_degeneracy=model.spin_degeneracy, ideal=system, added=added, given=whole
    )
    patches = tuple(patch for _, patch, _ in stretches.patches)
    return _with_terms(device, terms, Geometry(lattice, size, 1, patches, model.inert), stretches)


def _brings_potentials(atoms: Atoms) -> bool:
    """Those of an exported wire count even if they are all 0."""
    is_exported = "realization" in atoms.info and CHARGE_POTENTIAL in atoms.arrays
    holds_dopants = atoms.info.get(changed_atoms.HOLDS_CHARGES)
    return bool(is_exported or holds_dopants or potentials_of(atoms).any())


def _changed(
    scatterers: Sequence[Scatterer],
    changed: changed_atoms.ChangedAtoms,
    stretches: Stretches,
    model: Model,
    in_layers: Array,
) -> Iterator[Scatterer]:
    """`in_layers` has the atom of each orbital in each ideal layer."""
    padded = np.pad(in_layers, [(1, 1), (0, 0)], constant_values=-1)
    patches = zip(stretches.patches, stretches.indices, scatterers, strict=True)
    for (start, patch, _), indices, scatterer in patches:
        around = padded[[start, start + scatterer.layers + 1]]
        yield changed.applied(scatterer, indices[model.counts(patch.atoms) > 0], around)


def _with_terms(
    device: Device, terms: list[HamiltonianTerm], geometry: Geometry, stretches: Stretches
) -> Device:
    if not terms:
        return device
    sites = geometry.site_positions()
    if stretches.unbent is not None:
        sites[0] = stretches.unbent[geometry.are_sites(geometry.patches[0].atoms)]
    for term in terms:
        wire = device.wire
        if not term.keeps_rotations:
            term, wire = term.turned(stretches.rotation), without_rotations(wire)
        device = replace(
            device,
            wire=in_wire(wire, term, sites, mover(geometry)),
            places=np.repeat(device.places, term.spins),
            atoms=np.repeat(device.atoms, term.spins),
            spin_degeneracy=device.spin_degeneracy // term.spins,
        )
    return device


def _in_a_row(
    wire: Wire, stretches: Stretches, model: Model, in_layers: Array
) -> tuple[Realization, int, Array, Array]:
    """The scatterers with their gaps, the layers behind them, and each orbital's place and atom."""

    def ideal(start: int, stop: int) -> Array:
        layers = np.repeat(np.arange(start, stop), wire.lead.size)
        return np.array([layers, in_layers[start:stop].ravel()])

    gaps, parts, position = [], [], 0
    patches = zip(stretches.patches, stretches.indices, wire.scatterers, strict=True)
    for (start, patch, layers), indices, scatterer in patches:
        orbitals = np.flatnonzero(model.counts(patch.atoms))[scatterer.sites]
        parts += [ideal(position, start), np.array([layers[orbitals], indices[orbitals]])]
        gaps.append(start - position)
        position = start + scatterer.layers
    every, atoms = np.hstack([*parts, ideal(position, stretches.layers)])
    # The layers that were added to complete the ends are not reported.
    places = np.where(np.isin(every, stretches.given), every - stretches.given.start, -1)
    atoms[atoms >= len(stretches.placed)] = -1  # a contact's
    realization = Realization(np.arange(len(gaps)), np.array(gaps, np.int64))
    return realization, stretches.layers - position, places, atoms


def _two_pieces(source: str, height: float, model: Model) -> InputError:
    return InputError(
        f"{source} is in two pieces: about {height:.1f} Å from its left end, no two atoms within "
        f"the cutoff of {model.cutoff:.3g} Å join them. Close the gap, or raise the cutoff."
    )


def _check_one_piece(
    lattice: Lattice, patch: Patch, model: Model, source: str, height: float
) -> None:
    margin = lattice.units_across(model.cutoff)
    atoms = lattice.padded(patch, margin, margin).atoms
    outer = margin * len(lattice.unit)
    i, j, _ = close_pairs(atoms, None, model.cutoff)
    graph = sparse.coo_array((np.ones(len(i)), (i, j)), (len(atoms),) * 2)
    pieces = connected_components(graph, directed=False)[1]
    left = np.isin(pieces, pieces[:outer])
    right = np.isin(pieces, pieces[-outer:])
    if not (left & right).any():
        raise _two_pieces(
            source, height + atoms.positions[left, 2].max() - margin * lattice.shift, model
        )
    if strays := int((~left & ~right & (model.counts(atoms) > 0)).sum()):
        warnings.warn(
            f"{source} is in more than one piece: {strays} atoms couple to no part of the wire, "
            "and have no effect.",
            EnsembleWarning,
            stacklevel=2,
        )
