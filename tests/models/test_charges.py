"""DFTB with self-consistent charges and k-points, against the real DFTB+."""

import json

import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr, Hartree
from hypothesis import given
from hypothesis import strategies as st

from ensemble import DftbCalculator, InputError
from ensemble.dftb import coulomb, mixing
from ensemble.dftb.parameters import known_sets
from tests.campaigns import experiment_of
from tests.support import REFERENCE

DFTBPLUS = json.loads((REFERENCE / "dftbplus-charges.json").read_text())


def structure(name, **options):
    case = DFTBPLUS[name]
    atoms = Atoms(case["symbols"], case["positions"], cell=[0, 0, case["period"]])
    atoms.pbc = (False, False, name == "wire")
    atoms.calc = DftbCalculator(**{"kpts": case["kpts"]} | options)
    return atoms


@pytest.mark.parametrize("order", ["none", "dftb2", "dftb3"])
@pytest.mark.parametrize("name", ["molecule", "wire"])
def test_energy_forces_and_charges_match_dftbplus(name, order, skf):
    atoms, expected = structure(name, charges=order), DFTBPLUS[name][order]
    energy, forces = atoms.get_potential_energy() / Hartree, atoms.get_forces() * Bohr / Hartree
    assert energy == pytest.approx(expected["mermin_energy"][0], abs=1e-5)
    np.testing.assert_allclose(forces.ravel(), expected["forces"], rtol=0, atol=1e-5)
    np.testing.assert_allclose(atoms.get_charges(), expected["gross_atomic_charges"], atol=1e-4)


def test_forces_are_the_gradient_of_the_free_energy(skf):
    atoms = structure("wire", charges="dftb3", kpts=3)
    forces, energies = atoms.get_forces(), []
    direction = np.random.default_rng(0).normal(size=forces.shape)
    for step in (1e-5, -2e-5):
        atoms.positions += step * direction
        energies.append(atoms.get_potential_energy())
    assert np.diff(energies)[0] / 2e-5 == pytest.approx((forces * direction).sum(), abs=1e-4)


@pytest.mark.slow
def test_a_supercell_at_gamma_and_a_wire_wrapped_in_a_box_are_the_same_wire(skf):
    cell = structure("wire", charges="dftb2", kpts=3)
    longer, boxed = cell * (1, 1, 3), cell.copy()
    longer.calc = DftbCalculator(charges="dftb2")
    assert longer.get_potential_energy() / 3 == pytest.approx(cell.get_potential_energy(), abs=1e-6)
    boxed.cell, boxed.pbc = [25, 25, cell.cell[2, 2]], True
    boxed.rotate("z", "x", rotate_cell=True)
    boxed.wrap()
    boxed.calc = DftbCalculator(charges="dftb2", kpts=3)
    np.testing.assert_allclose(boxed.get_charges(), cell.get_charges(), atol=1e-7)


@given(st.floats(0.1, 30), st.floats(-30, 30), st.floats(3, 40))
def test_a_wires_coulomb_sum_is_the_sum_over_its_images(across, along, period):
    images = period * np.arange(1, 200_001)
    both = 1 / np.hypot(across, along + images) + 1 / np.hypot(across, along - images)
    expected = 1 / np.hypot(across, along) + (both - 2 / images).sum()
    found = coulomb._coulomb(np.array([[0, across, along]]), np.array([0, 0, period]))
    assert found[0] == pytest.approx(expected, abs=1e-7)


def test_charges_that_do_not_converge_are_refused_with_the_cause(skf, monkeypatch):
    monkeypatch.setattr(mixing, "_MOST_ITERATIONS", 3)
    with pytest.raises(InputError, match=r"do not converge.*atom \d+ still changes.*smearing"):
        structure("molecule", charges="dftb2").get_potential_energy()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"charges": "scc"}, '"dftb2" or "dftb3"'),
        ({"charges": "dftb3", "parameters": "mio"}, "not fitted"),
        ({"kpts": 0}, "whole number"),
        ({"kpts": 4}, "not periodic"),
    ],
)
def test_settings_that_cannot_be_right_are_refused(options, message, skf):
    with pytest.raises(InputError, match=message):
        Atoms("H2", [[0, 0, 0], [0, 0, 0.75]], calculator=DftbCalculator(**options)).get_forces()


def test_the_default_calculator_keeps_the_name_that_stores_know_it_by():
    assert dict(DftbCalculator().parameters) == {"parameters": "3ob", "smearing": 0.086}


THIRD_ORDER = {
    "hubbard_derivatives": {"C": -0.1492, "H": -0.1857, "N": -0.1535, "O": -0.1575},
    "damping_exponent": 4.0,
}


def test_dftb3_takes_the_derivatives_that_a_set_lacks(skf, monkeypatch):
    monkeypatch.setitem(known_sets()["3ob"], "hubbard_derivatives", {"C": -0.1492})
    monkeypatch.setitem(known_sets()["3ob"], "damping", 1.0)
    with pytest.raises(InputError, match=r"Hubbard derivative of H.*hubbard_derivatives = \{ H"):
        structure("molecule", charges="dftb3").get_potential_energy()
    energy = structure("molecule", charges="dftb3", **THIRD_ORDER).get_potential_energy()
    expected = DFTBPLUS["molecule"]["dftb3"]["mermin_energy"][0]
    assert energy / Hartree == pytest.approx(expected, abs=1e-5)


def test_a_campaigns_own_derivatives_reach_its_charges(skf):
    def onsite(**model):
        ribbon = {"kind": "ribbon", "width": 3}
        experiment = experiment_of(wire=ribbon, model=model, disorder={"cells": 2})
        return experiment.system.wire.lead.onsite.h.toarray()

    usual = onsite(charges="dftb3")
    np.testing.assert_allclose(onsite(charges="dftb3", **THIRD_ORDER), usual, atol=1e-9)
    assert abs(onsite(charges="dftb3", damping_exponent=5) - usual).max() > 1e-3
    with pytest.raises(InputError, match="damping_exponent, such as"):
        onsite(charges="dftb3", parameters="mio", hubbard_derivatives={"C": -0.15, "H": -0.19})
    with pytest.raises(InputError, match='applies with charges = "dftb3"'):
        onsite(charges="dftb2", **THIRD_ORDER)


@pytest.mark.slow
def test_a_donor_level_at_the_fermi_energy_converges_or_gets_a_remedy(skf, monkeypatch):
    tables = {
        "wire": {"kind": "ribbon", "width": 3},
        "model": {"charges": "dftb2", "charge_margin": 5},
        "defects": {
            "kind": "substitution",
            "element": "N",
            "site": "interior",
            "relax": "dftb",
            "fmax": 0.1,
        },
        "disorder": {"cells": 30, "count": 2},
    }
    with monkeypatch.context() as patch:
        patch.setattr("ensemble.systems.charges._TOLERANCE", 0.0)
        with pytest.raises(InputError, match=r"do not converge.*Raise model\.charge_margin"):
            experiment_of(**tables)
    assert 0 < experiment_of(**tables).system.details[0]["potential_cut"] < 2
