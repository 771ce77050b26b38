"""The table [junction]: a centre, and arms that are wires of their own."""

from typing import TYPE_CHECKING, Annotated

import numpy as np
from pydantic import Field

from ensemble.core.settings import Listed
from ensemble.models.junctions import build_junction
from ensemble.models.system import Junction
from ensemble.models.terms.applying import in_junction
from ensemble.preparation.tasks import Preparer
from ensemble.spec.building import arms_of
from ensemble.spec.defects import AnyDefect
from ensemble.spec.files import StructureKeys
from ensemble.spec.tables import AmountTable
from ensemble.spec.wires.base import Body
from ensemble.structures import wires
from ensemble.structures.cells import in_one_piece
from ensemble.structures.files import read_structure
from ensemble.structures.lattice import joined, plain

if TYPE_CHECKING:
    from ensemble.spec.campaign import Campaign


class ArmTable(AmountTable, StructureKeys):
    defects: Annotated[tuple[AnyDefect, ...], Listed] | None = None


class JunctionTable(Body, StructureKeys):
    arms: Annotated[tuple[ArmTable, ...], Field(min_length=2, max_length=16)]

    def build(self, campaign: "Campaign", preparer: Preparer | None) -> Junction:
        expected = campaign.model.expected(self.bond)
        files = [arm.structure_file for arm in self.arms]
        given = [wires.periodic(read_structure(f, expected), str(f), keep_cut=True) for f in files]
        expected = expected.in_wire(joined(*(arm.lattice.unit for arm in given)))
        atoms = read_structure(self.structure_file, expected)
        centre = plain(in_one_piece(atoms, *(arm.lattice.frame[2, :3] for arm in given)))
        arms, model = arms_of(campaign, given, preparer, set(centre.symbols))
        junction = build_junction(centre, arms, model)
        orbitals = np.repeat(centre.positions, model.counts(centre), axis=0)
        for term in campaign.hamiltonian_terms():
            junction = in_junction(junction, term, orbitals)
            orbitals = np.repeat(orbitals, term.spins, axis=0)
        return junction
