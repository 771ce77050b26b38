"""Wires that are cut from crystals."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene, mx2
from ase.neighborlist import neighbor_list
from hypothesis import given, settings
from hypothesis import strategies as st

from ensemble import Campaign, InputError
from ensemble.models.system import warnings_among
from ensemble.structures import crystals, wires
from ensemble.structures.cutting import Shape, cut
from ensemble.structures.lattice import matching, moved
from ensemble.structures.recognition import Sites
from ensemble.systems.building import build

INDEX = st.integers(-2, 2)


def periodic(lattice):
    atoms = lattice.unit
    return Atoms(atoms.numbers, atoms.positions, cell=[0, 0, lattice.period], pbc=[0, 0, 1])


def wire_of(**keys):
    campaign = Campaign(wire={"kind": "crystal"} | keys, disorder={"cells": 9})
    return campaign.wire.ideal_wire(campaign, campaign.model.expected(1.42))


@pytest.mark.parametrize(
    ("edge", "direction"), [("zigzag", (1, 0)), ("zigzag", (1, -1)), ("armchair", (-2, 1))]
)
@pytest.mark.parametrize("width", [4, 7])
def test_graphene_gives_the_ribbons_that_ase_builds(edge, direction, width):
    ours = wire_of(material="graphene", direction=direction, repeat=width).lattice
    theirs = wires.ribbon(edge, width)
    assert ours.period == pytest.approx(theirs.period)
    one, other = (np.sort(neighbor_list("d", periodic(x), 30.0)) for x in (ours, theirs))
    np.testing.assert_allclose(one, other, atol=1e-9)
    assert abs(ours.unit.positions[:, 1]).max() < 1e-12


@settings(max_examples=8)
@given(st.tuples(INDEX, INDEX, INDEX).filter(any), st.floats(11, 15), st.booleans())
def test_a_silicon_wire_has_four_bonds_on_every_atom_and_two_at_least_to_silicon(
    direction, size, is_round
):
    shape = Shape(diameter=size) if is_round else Shape(width=[size])
    wire = cut(crystals.material("Si"), direction, shape, hydrogen=True).lattice
    atoms, is_silicon = periodic(wire), wire.unit.numbers == 14
    i, j = neighbor_list("ij", atoms, {("Si", "Si"): 2.4, ("Si", "H"): 1.5})
    assert (np.bincount(i) == np.where(is_silicon, 4, 1)).all()
    assert np.bincount(i, is_silicon[j])[is_silicon].min() >= 2
    steps = np.divide(direction, np.gcd.reduce(direction))
    assert wire.period == pytest.approx(5.431 * np.linalg.norm(steps) / (2 - steps.sum() % 2))
    volume = size**2 * (np.pi / 4 if is_round else 1) * wire.period
    assert 0.6 < is_silicon.sum() / (8 * volume / 5.431**3) < 1.25  # whole rows, less dangling ones
    plain = cut(crystals.material("Si"), direction, shape, hydrogen=False).lattice.unit
    np.testing.assert_allclose(plain.positions, wire.unit.positions[is_silicon])


def test_a_primitive_cell_gives_the_wire_that_the_cubic_one_does():
    one = wire_of(material="Si", direction="<111>", diameter="12 Å", passivate="none").lattice
    other = wire_of(file=bulk("Si", a=5.431), direction=[1, 1, 1], diameter=1.2).lattice
    distances = (np.sort(neighbor_list("d", periodic(x), 9.0)) for x in (one, other))
    np.testing.assert_allclose(*distances, atol=1e-9)


def test_a_files_cell_says_where_the_cut_runs_and_dangling_atoms_go():
    sheet = graphene(a=2.46, vacuum=8)
    sheet.set_scaled_positions([(0, 0, 0.5), (1 / 3, 2 / 3, 0.5)])  # each edge has an atom too many
    assert len(wire_of(file=sheet, repeat=5).lattice.unit) == 8
    assert len(wire_of(file=sheet, width="1.07 nm").lattice.unit) == 8


def test_a_sheet_that_its_box_wraps_is_put_together():
    sheet = mx2(vacuum=7)
    wrapped = moved(wire_of(file=sheet, repeat=3).lattice.unit, np.eye(3))
    sheet.positions[:, 2] -= sheet.cell[2, 2] / 2
    sheet.pbc = True
    sheet.wrap()
    assert matching(wire_of(file=sheet, repeat=3).lattice.unit, wrapped) is not None
    assert wrapped.get_chemical_formula() == "Mo3S6"


def test_crowded_hydrogen_is_warned_of():
    wire = cut(crystals.material("diamond"), None, Shape(diameter=8), hydrogen=True)
    assert "only 0.77 Å apart" in warnings_among(wire.notes)[0]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"material": "GaAs", "diameter": 1}, "one of Si, Ge, diamond, graphene, h-BN"),
        ({"material": "Si"}, "is a bulk crystal. Give `repeat` as two"),
        ({"material": "Si", "repeat": 2}, "is a bulk crystal"),
        ({"material": "Si", "diameter": 0.3}, "too thin"),
        ({"material": "Si", "diameter": 1e5}, "atoms for each period"),
        ({"material": "Si", "width": 1, "diameter": 1}, "size once"),
        ({"material": "Si", "width": [1, 1e30]}, r"wire.width\[2\] = 1e\+30 .* at most"),
        ({"material": "Ge", "diameter": 0.8}, "has Si, H, and no Ge"),
        ({"material": "graphene", "diameter": 1}, "is a sheet"),
        ({"material": "graphene", "repeat": 3, "direction": [0, 1, 1]}, "leaves graphene"),
        ({"material": "graphene", "repeat": 3, "direction": [0, 0, 0]}, "not all 0"),
        ({"material": "graphene", "repeat": 3, "k": [0, 0.1, 0]}, "does not apply to open"),
        ({"material": "graphene", "repeat": 1, "sides": "periodic", "k": [1, 0, 0]}, "part along"),
        ({"file": Atoms("C2", [(0, 0, 0), (1.4, 0, 0)]), "repeat": 3}, "repeats in no direction"),
        ({"repeat": 3}, "either a `file` or a `material`"),
    ],
)
def test_what_cannot_be_cut_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        build(Campaign(wire={"kind": "crystal"} | keys, disorder={"cells": 9}))


@pytest.mark.parametrize("chirality", [(4, 2), (6, 3), (6, 5), (5, 5)])
def test_each_site_of_a_tube_is_found_under_its_own_index(chirality):
    lattice, indices = wires.nanotube(*chirality), np.arange(-400, 1200)
    offsets, found = Sites(lattice).nearest(lattice.positions_at(indices) + 0.1)
    assert (found == indices).all() and offsets == pytest.approx(0.1)
