"""From [contacts] to what a wire ends in."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ensemble.core.blocks import Array, Block, Covering, Electrode, Lead, largest
from ensemble.errors import WARNING, InputError
from ensemble.importers.periodic import blocks_along
from ensemble.importers.wire import read_periodic, read_wire, without_wrapping
from ensemble.models import matrices, slicing
from ensemble.models.bands import band_structure
from ensemble.models.site_tables import site_table
from ensemble.models.system import System
from ensemble.spec.contacts import SIDES, ContactsTable, DopedContact, MetalContact, OwnContact
from ensemble.spec.defects.matrices import MatrixDefect
from ensemble.spec.wires.matrices import MatrixWire
from ensemble.systems.matrices import cells

_SAME_OVERLAP = 1e-3
_SAME_BLOCK = 0.1  # eV


def with_contacts(system: System, table: ContactsTable | None) -> System:
    """Only the system's ideal wire matters."""
    if table is None or table.are_ideal:
        return system
    ends, notes = list[Covering | Electrode | None](), list(system.notes)
    for name, contact in zip(SIDES, table.sides, strict=True):
        if isinstance(contact, DopedContact):
            ends.append(_covering(system, contact, name == "left"))
        elif isinstance(contact, OwnContact):
            ends.append(_electrode(system, contact, name, notes))
        else:
            ends.append(None)
    wire = replace(system.wire, ends=tuple(ends))
    return replace(system, wire=wire, notes=tuple(dict.fromkeys(notes)))


def _covering(system: System, table: DopedContact, is_left: bool) -> Covering:
    sites, layer = site_table(system), system.layer_length
    heights = sites.rows.positions[-sites.sizes[-1] :, 2][~sites.absent] / 10
    depths = (0.5 + (heights - heights.mean()) / layer * (1 if is_left else -1)).clip(0)
    metal = (0.0, 0)
    if isinstance(table, MetalContact):
        metal = table.broadening, max(1, round(table.length / layer))
    return Covering(table.shift, *metal, table.screening_length / layer, depths.round(9))


def _electrode(system: System, table: OwnContact, side: str, notes: list[str]) -> Electrode:
    """The lead's Fermi level is put at the wire's, and so is that of a file from DFT."""
    name, (ideal, _) = f"contacts.{side}", cells(table.lead, [], None)
    if ideal.spin_degeneracy != system.spin_degeneracy:
        raise InputError(
            f"{name}.lead has spin_degeneracy = {ideal.spin_degeneracy}, and the wire has "
            f"{system.spin_degeneracy}. Give both with spin, or both without."
        )
    notes += (note for note in ideal.notes if note.startswith(WARNING))
    lead, rise = matrices.build_lead(ideal), system.fermi_energy - ideal.fermi_energy
    lead = Lead(_raised(lead.onsite, rise), _raised(lead.coupling, rise))
    band_structure(lead)  # refuses an overlap that is not positive definite
    outer = (lead, system.wire.lead)[:: 1 if side == "left" else -1]
    if table.interface is None:
        if lead.size != system.wire.lead.size:
            raise InputError(
                f"{name}.lead has {lead.size} orbitals in a layer, and the wire has "
                f"{system.wire.lead.size}, so the wire's own coupling cannot join them. Give "
                f"{name}.interface."
            )
        return Electrode(lead, (system.wire.lead.coupling,))
    if table.interface.is_periodic:
        onsite = _raised(_of_a_file(table.interface, table.lead), system.fermi_energy)
        given = dict[str, Block]()
        notes += _compared_ends(onsite, outer, f"{name}.interface")
    else:
        onsite, given = _of_arrays(table.interface, [x.size for x in outer])
    for end, neighbour in zip(SIDES, outer, strict=True):
        if end not in given and onsite.size < neighbour.size:
            raise InputError(
                f"{name}.interface has {onsite.size} orbitals, and cannot end with a layer of "
                f"{neighbour.size} on its {end}. Give its coupling as h_{end}, or add that layer."
            )
        given.setdefault(end, _at_end(neighbour.coupling, onsite.size, end))
    parts = onsite, given["left"], given["right"]
    inside = slicing.scatterer(*parts, slicing.divide(*parts), 1, None)
    return Electrode(lead, inside.couplings, inside.slices)


def _raised(block: Block, energy: float) -> Block:
    return Block.coupling(block.h + energy * block.s, block.s)


def _at_end(coupling: Block, size: int, end: str) -> Block:
    """To the first orbitals of so many, or from the last."""
    n = coupling.size
    if end == "left":
        return Block.coupling(*(m @ sparse.eye_array(n, size) for m in (coupling.h, coupling.s)))
    return Block.coupling(
        *(sparse.eye_array(size, n, k=n - size) @ m for m in (coupling.h, coupling.s))
    )


def _of_arrays(table: MatrixDefect, sizes: list[int]) -> tuple[Block, dict[str, Block]]:
    arrays = table.arrays("The interface", matrices.DEFECT_ARRAYS)
    onsite = matrices.as_block(arrays.pair(""))
    shapes = {"left": (sizes[0], onsite.size), "right": (onsite.size, sizes[1])}
    named = (end for end in SIDES if {f"h_{end}", f"s_{end}"} & arrays.arrays.keys())
    return onsite, {end: matrices.as_block(arrays.pair(f"_{end}", shapes[end])) for end in named}


def _of_a_file(table: MatrixDefect, lead: MatrixWire) -> Block:
    """One cell of it, without its couplings to the next. It lies as the lead's file does."""
    assert table.file is not None
    if not (lead.file and lead.is_periodic):
        raise InputError(f"{table.file} must be an .npz file, as its lead is given as arrays.")
    source = read_wire(lead.file, lead.axis, lead.k, lead.threshold, lead.period, lead.fermi_energy)
    periodic = read_periodic(table.file)
    if periodic.at_gamma[source.along] or periodic.fermi_energy is None or periodic.ranks is None:
        raise InputError(
            f"{table.file} cannot be an interface: that needs SIESTA's .TSHS or .HSX with its "
            "Fermi level, from more than one k-point along the wire. Or give arrays."
        )
    periodic = without_wrapping(periodic, source.along, source.k)
    return matrices.as_block(blocks_along(periodic, source.along, source.k)[0])


def _compared_ends(interface: Block, outer: tuple[Lead, ...], name: str) -> list[str]:
    """Refuses ends that are not the neighbours' layers, and notes those that have not settled."""
    notes = []
    for end, lead in zip(SIDES, outer, strict=True):
        own = np.arange(interface.size)[
            slice(lead.size) if end == "left" else slice(-lead.size, None)
        ]
        block = interface.part(own, own)
        if len(own) < lead.size or _difference(block.s, lead.onsite.s) > _SAME_OVERLAP:
            raise InputError(
                f"The {end} end of {name} is not a layer of what lies there: its {lead.size} "
                "orbitals have other overlaps. List the atoms as TranSIESTA wants them, with one "
                "whole layer first and one last, each in the order of its own file."
            )
        if (difference := _difference(block.h, lead.onsite.h)) > _SAME_BLOCK:
            notes.append(
                f"{WARNING}The {end} end of {name} differs from the layer that it joins by up to "
                f"{difference:.2g} eV, which scatters too. Add more layers there."
            )
    return notes


def _difference(one: Array, other: Array) -> float:
    return largest((one - other).data)  # type: ignore[arg-type]
