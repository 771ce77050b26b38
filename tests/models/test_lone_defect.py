"""DFTB between two leads, against plain diagonalization, which is checked against DFTB+."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from scipy.special import expit

from ensemble import DftbCalculator
from ensemble.dftb.band_inverse import Band
from ensemble.dftb.ideal import IdealElectrons, strained
from ensemble.dftb.leads import Leads, fermi_poles
from ensemble.dftb.lone_defect import LoneDefect
from ensemble.dftb.model import DftbModel
from ensemble.structures import wires
from ensemble.structures.bonds import close_pairs
from ensemble.structures.lattice import Patch, bare, joined, motion_of, potentials_of

PHENYLENE = wires.ribbon("armchair", 3, hydrogen=True)  # has charges of its own, and a wide gap


def periodic(atoms, length, **options):
    atoms.cell, atoms.pbc = [0, 0, length], (False, False, True)
    atoms.calc = DftbCalculator(**options)
    return atoms


def settled(lattice, patch, **options):
    dftb = DftbCalculator(**options).settings({*lattice.unit.symbols, *patch.atoms.symbols})
    dftb = replace(dftb, model=DftbModel(dftb.model.tables, 6.0))
    wire = IdealElectrons(dftb, lattice).wire(lattice)
    defect = LoneDefect(Leads(dftb, wire, patch, is_rough=False), patch)
    defect.settle(None, 1e-6, "")
    return wire, defect


@given(
    st.sampled_from([0.026, 0.086, 0.3]),
    st.sampled_from([35.0, 50.0, 1000.0]),
    st.lists(st.floats(-35, 300), min_size=50, max_size=50),
)
def test_the_poles_sum_to_the_fermi_function(smearing, depth, levels):
    levels, (poles, weights) = np.array(levels), fermi_poles(smearing, depth, 1e-8)
    f, weighted, _ = (weights @ (1 / (poles[:, None] - levels))).real
    assert (poles.imag > 0).all()
    np.testing.assert_allclose(f, expit(-levels / smearing), rtol=0, atol=1e-6)
    np.testing.assert_allclose(weighted, levels * expit(-levels / smearing), rtol=0, atol=1e-4)


@given(st.integers(1, 260), st.integers(0, 130), st.integers(0, 10**6))
def test_the_inverse_within_the_band_is_that_of_the_whole_matrix(size, width, seed):
    rng = np.random.default_rng(seed)
    rows, columns = np.triu_indices(size)
    inside = columns - rows <= rng.integers(0, width + 1, size)[rows]
    rows, columns = rows[inside], columns[inside]
    matrix = np.zeros((size, size), complex)
    values = rng.normal(size=len(rows)) + 0.3j * (rows == columns)
    matrix[rows, columns] = matrix[columns, rows] = values
    band = Band(size, rows, columns, complex)
    band.values[band.places(rows, columns)] = values
    band.invert()
    expected = np.linalg.inv(matrix)[rows, columns]
    np.testing.assert_allclose(band.values[band.places(rows, columns)], expected, atol=1e-9)


@pytest.mark.parametrize("lattice", [wires.nanotube(4, 1), PHENYLENE], ids=["chiral", "ribbon"])
def test_a_screw_unit_has_the_energy_forces_and_charges_of_the_whole_cell(lattice, skf):
    options, units = {"charges": "dftb3", "smearing": 0.3}, lattice.units_per_cell
    dftb = DftbCalculator(**options).settings(set(lattice.unit.symbols))
    electrons = IdealElectrons(dftb, lattice)
    found, surplus = electrons.stressed(lattice), electrons.wire(lattice).surplus
    three = (strained(lattice, strain) for strain in (0, -1e-4, 1e-4))
    cells = [periodic(x.units(0, units), x.period, kpts=16, **options) for x in three]
    energy, shorter, longer = (cell.get_potential_energy() / units for cell in cells)
    assert found.energy == pytest.approx(energy, abs=1e-5)
    assert found.by_strain == pytest.approx((longer - shorter) / 2e-4, abs=1e-3)
    np.testing.assert_allclose(found.forces, cells[0].get_forces()[: len(surplus)], atol=1e-4)
    np.testing.assert_allclose(-surplus, cells[0].get_charges()[: len(surplus)], atol=1e-5)


@pytest.mark.parametrize("lattice", [wires.nanotube(4, 1), PHENYLENE], ids=["chiral", "ribbon"])
def test_an_ideal_stretch_between_leads_has_the_ideal_wires_potentials(lattice, skf):
    units = lattice.units_across(8.0)
    wire, defect = settled(lattice, Patch(lattice.units(0, units), units), charges="dftb3")
    expected = potentials_of(wire.lattice.units(0, units))
    np.testing.assert_allclose(potentials_of(defect.charged.atoms), expected, atol=1e-4)
    assert lattice is not PHENYLENE or np.ptp(expected) > 0.3


@pytest.mark.parametrize("charges", ["none", "dftb3"])
def test_loads_in_a_bent_wire_are_those_in_a_long_molecule(charges, skf):
    atoms, size = PHENYLENE.units(0, 4), len(PHENYLENE.unit)
    atoms.positions[size:-size] += np.random.default_rng(1).normal(0, 0.04, (2 * size, 3))
    rotation, middle = Rotation.from_rotvec([0.04, 0.02, -0.05]).as_matrix(), np.array([0, 0, 12])
    motion = motion_of(rotation, middle - rotation @ middle + [0.03, 0.02, -0.05])
    atoms.positions[-size:] = atoms.positions[-size:] @ rotation.T + motion[:3, 3]
    patch = Patch(atoms, 4, motion)
    found = settled(PHENYLENE, patch, charges=charges)[1].loads()

    molecule = PHENYLENE.surrounded(patch, 6)
    longer = PHENYLENE.surrounded(patch, 7)
    caps = []  # a hydrogen on each bond that an end cuts
    for beyond in (longer[:size], longer[-size:]):
        i, _, vectors = close_pairs(molecule, beyond, 1.6)
        caps.append(bare([1] * len(i), molecule.positions[i] + 0.76 * vectors))
    molecule = joined(caps[0], molecule, caps[1])
    molecule.calc, first = DftbCalculator(charges=charges), len(caps[0]) + 6 * size
    forces, far = molecule.get_forces(), slice(first + 4 * size, None)
    np.testing.assert_allclose(found.on_atoms, forces[first : far.start], atol=5e-3)
    torque = np.cross(molecule.positions[far], forces[far]).sum(axis=0)
    # The molecule ends where the wire goes on. This sums the forces above over 60 atoms.
    np.testing.assert_allclose(found.on_far_side, np.r_[forces[far].sum(0), torque], atol=0.02)
    assert abs(torque).max() > 1


@pytest.mark.slow
def test_rounding_does_not_grow_along_a_long_band():
    """A strip with second neighbours, close to the real axis."""
    rng, size, width = np.random.default_rng(0), 3000, 70
    rows, columns = np.nonzero(
        np.triu(np.ones((size, size), bool)) & ~np.triu(np.ones((size, size), bool), width)
    )
    values = rng.normal(size=(7, width))[rows % 7, columns - rows] + 0.05j * (rows == columns)
    matrix = np.zeros((size, size), complex)
    matrix[rows, columns] = matrix[columns, rows] = values
    band = Band(size, rows, columns, complex)
    band.values[band.places(rows, columns)] = values
    band.invert()
    expected = np.linalg.solve(matrix, np.eye(size, width))[:width]
    np.testing.assert_allclose(band.matrix[:width, :width], expected, atol=1e-9)
