"""Wires and defects that users give as structure files."""

import ase.io
import numpy as np
import pytest
from ase.build import nanotube
from scipy.spatial.transform import Rotation

import ensemble
from ensemble import InputError
from ensemble.systems.building import build
from tests.campaign.kinds import ADSORBATES, DFTB, DIAGONAL, FOUR, VACANCY
from tests.campaigns import small


def from_file(atoms, tmp_path):
    atoms.write(tmp_path / "defect.extxyz")
    return {
        "wire": FOUR,
        "model": {"decay": 3},
        "defects": [{"kind": "structure", "file": tmp_path / "defect.extxyz"}],
    }


@pytest.mark.slow
def test_a_defect_file_may_be_in_any_order_shifted_turned_or_along_x(run, tmp_path):
    atoms = ase.io.read(DIAGONAL)
    expected = run(**from_file(atoms, tmp_path))
    shuffled = atoms[np.random.default_rng(1).permutation(len(atoms))]
    found = run(name="a.zarr", **from_file(shuffled, tmp_path))
    np.testing.assert_allclose(
        found.log_transmission, expected.log_transmission, rtol=1e-7, atol=1e-7
    )
    # Its ends are relaxed, and so do not tell exactly where it lay. Any motion gives the same fit.
    one, other = (
        run(name=f"{angle}.zarr", **from_file(moved_rigidly(shuffled, angle), tmp_path))
        for angle in (17, 140)
    )
    np.testing.assert_allclose(one.defect_transmission, other.defect_transmission, atol=1e-6)


def moved_rigidly(atoms, angle):
    atoms = atoms.copy()
    atoms.rotate(angle, "z")
    atoms.translate([20, angle, -0.615])
    atoms.rotate("z", "x", rotate_cell=True)
    return atoms


def test_a_rigid_motion_does_not_change_a_defect_whose_ends_are_ideal(run, tmp_path):
    system = build(small(**from_file(ase.io.read(DIAGONAL), tmp_path)))
    lattice, patch = system.geometry.lattice, system.geometry.patches[0]
    longer = lattice.padded(patch, lattice.units_per_cell, lattice.units_per_cell)
    atoms = longer.atoms.copy()
    atoms.cell, atoms.pbc = [0, 0, longer.units * lattice.shift], (False, False, True)
    expected = run(**from_file(atoms, tmp_path))
    found = run(name="moved.zarr", **from_file(moved_rigidly(atoms, 17), tmp_path))
    np.testing.assert_allclose(found.defect_transmission, expected.defect_transmission, atol=1e-6)


def test_a_defect_that_does_not_fit_or_overlaps_is_refused(run, tmp_path):
    atoms = ase.io.read(DIAGONAL)
    with pytest.raises(InputError, match="do not fit the wire"):
        run(**from_file(nanotube(5, 5, 3, bond=1.42), tmp_path))
    with pytest.raises(InputError, match="overlapping atoms"):
        run(**from_file(atoms + atoms[20:21], tmp_path))
    atoms.cell[2, 2] += 1
    with pytest.raises(InputError, match=r"3\.41 cells"):
        run(**from_file(atoms, tmp_path))


def test_a_wire_from_a_file_along_any_axis_is_the_built_in_one(run, tmp_path):
    cell = nanotube(6, 3, bond=1.42, vacuum=5)
    turn = Rotation.from_rotvec([0.3, 1.1, -0.4]).as_matrix()
    cell.positions, cell.cell, cell.pbc = cell.positions @ turn.T, cell.cell @ turn.T, True
    cell.write(tmp_path / "cell.traj")
    wire = {"kind": "structure", "chirality": None, "file": tmp_path / "cell.traj"}
    sampling = {"energies": [0.3], "realizations": 2}
    found = run(wire=wire, defects=[VACANCY], sampling=sampling)
    expected = run(name="b.zarr", wire={"chirality": [6, 3]}, defects=[VACANCY], sampling=sampling)
    np.testing.assert_allclose(
        found.defect_transmission, float(expected.defect_transmission[0, 0]), rtol=1e-7
    )
    assert found.sizes["band"] < 84  # its screw axis is found


@pytest.mark.slow
def test_turning_a_whole_structure_of_four_elements_keeps_its_transmission(run, skf, tmp_path):
    defects = [*ADSORBATES, {"kind": "substitution", "element": "N"}]
    run(model=DFTB, defects=defects, disorder={"cells": 40}, sampling={"realizations": 1})
    atoms = ensemble.export(tmp_path / "store.zarr", 0)
    assert set(atoms.symbols) == set("CHNO")
    lead = atoms[: atoms.info["lead_atoms"]]
    lead.cell, lead.pbc = [0, 0, atoms.info["period"]], (0, 0, 1)
    expected = ensemble.transmit(atoms, [0.3]).log_transmission
    for each in (atoms, lead):
        each.rotate(67, (1, 2, -0.5), rotate_cell=True)
    np.testing.assert_allclose(
        ensemble.transmit(atoms, [0.3], lead=lead).log_transmission, expected, atol=1e-7
    )
