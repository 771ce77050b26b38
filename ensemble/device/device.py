"""A given device, as a wire with one realization."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from ase import Atoms

from ensemble._util.words import counted
from ensemble.core.blocks import Array, Wire
from ensemble.core.draws import Realization
from ensemble.errors import WARNING, InputError
from ensemble.models.system import System
from ensemble.spec.contacts import ContactsTable
from ensemble.structures.lattice import Lattice
from ensemble.systems.contacts import with_contacts


class Given(NamedTuple):
    atoms: Atoms
    own: Array  # the indices of those that are not a contact's
    placed: Array  # those in the straight wire, in the lattice's frame
    lattice: Lattice
    has_places: bool = True  # or else they are a matrix's sites, laid out for a picture


@dataclass(frozen=True, eq=False)
class Device:
    wire: Wire
    realization: Realization
    trailing: int  # ideal layers after the last defect
    fermi_energy: float
    places: Array  # for each orbital along the chain, where its density is counted; -1: nowhere
    atoms: Array  # and its atom, likewise. Of matrices, each orbital counts as one.
    positions: Array | None  # of those places, in nm; None if they are orbitals
    notes: tuple[str, ...] = ()
    spin_degeneracy: int = 2
    ideal: System | None = None  # its wire, before any field
    added: tuple[int, int] = (0, 0)  # ideal layers at each end, which the user did not give
    contacts: ContactsTable | None = None  # that its file names
    given: Given | None = None
    potential: float = 0.0  # eV, by which a gate moves it beside its contacts

    @property
    def atom_count(self) -> int:
        return len(self.given.own) if self.given else int(self.atoms.max()) + 1

    def between(self, contacts: ContactsTable) -> "Device":
        assert self.ideal is not None
        has_matrices = any(side.kind == "matrices" for side in contacts.sides)
        if has_matrices and self.ideal.geometry:
            raise InputError(
                "A contact of matrices needs a device of matrices. Use metal or doped."
            )
        if has_matrices and self.ideal.wire.lead.size < self.wire.lead.size:
            raise InputError("A contact of matrices takes no field. Put that into all matrices.")
        known = replace(self.ideal, fermi_energy=self.fermi_energy)
        contacted, gaps = with_contacts(known, contacts), self.realization.gaps.copy()
        left = min(self.added[0], gaps[0] if len(gaps) else self.trailing)
        gaps[:1] -= left
        trailing = self.trailing - left * (not len(gaps))
        right, size = min(self.added[1], trailing), self.wire.lead.size
        notes = (*self.notes, *contacted.notes[len(known.notes) :])
        if further := sum(self.added) - left - right:
            notes += (
                f"{WARNING}The contacts lie {counted(further, 'layer')} further apart than the "
                "structure's ends, since its charges or its bend reach beyond those.",
            )
        kept = slice(left * size, len(self.places) - right * size)
        return replace(
            self,
            wire=replace(self.wire, ends=contacted.wire.ends),
            realization=Realization(self.realization.placements, gaps),
            trailing=trailing - right,
            places=self.places[kept],
            atoms=self.atoms[kept],
            notes=notes,
        )
