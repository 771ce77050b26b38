"""Self-consistent charges in transport, against DFTB+ with open boundaries."""

import json
import warnings

import numpy as np
import pytest
from ase import Atoms
from ase.build import nanotube

import ensemble
from ensemble import EnsembleWarning, InputError
from ensemble.dftb import mixing
from ensemble.structures.lattice import potentials_of
from ensemble.systems.building import build
from tests.campaigns import small
from tests.support import REFERENCE, ROOT, defect_transmissions

pytestmark = pytest.mark.slow

OPEN = REFERENCE / "dftbplus-open"
NITROGEN = {"kind": "substitution", "element": "N"}
SHORT = {"kind": "dftb", "charges": "dftb2", "charge_margin": 5}


def system(wire, defect, **model):
    model = {"kind": "dftb", "charges": "dftb2"} | model
    return build(small(wire={"chirality": None} | wire, defects=[defect], model=model))


@pytest.mark.parametrize(
    ("cutoff", "allowed"), [(3.0, 0.15), pytest.param(5.0, 0.03, marks=pytest.mark.slow)]
)
def test_a_nitrogen_atom_reflects_as_in_dftbplus(cutoff, allowed, skf):
    energies, expected = np.loadtxt(OPEN / "nitrogen.txt").T
    doped = system({"chirality": (5, 5)}, NITROGEN, cutoff=cutoff)
    (found,), below = defect_transmissions(doped, energies), energies < 0.73
    # DFTB+ has no cutoff. Ours costs 12.5% at 3 Å, and 2.2% at 5 Å.
    np.testing.assert_allclose(2 - found[below], 2 - expected[below], rtol=allowed)
    # One step of the reference's grid.
    assert energies[found.argmin()] == pytest.approx(energies[expected.argmin()], abs=0.05)


@pytest.mark.parametrize("name", ["divacancy", "hydroxyl", "boron"])
def test_other_defects_and_sets_reflect_as_in_dftbplus(name, skf, tmp_path):
    case = json.loads((OPEN / f"{name}.json").read_text())
    length = case["cells"] * 1.42 * 3**0.5
    atoms = Atoms(case["symbols"], case["positions"], cell=[0, 0, length], pbc=(0, 0, 1))
    atoms.write(tmp_path / "defect.extxyz")
    defect = {"kind": "structure", "file": tmp_path / "defect.extxyz"}
    built = system({"chirality": (4, 4)}, defect, cutoff=5.0, parameters=case["parameters"])
    (found,) = defect_transmissions(built, case["energies"])
    # DFTB+ has no cutoff, and its leads begin elsewhere. That leaves up to 1.4%.
    np.testing.assert_allclose(2 - found, 2 - np.array(case["transmission"]), rtol=0.05, atol=2e-3)


def test_transmit_makes_a_given_structure_self_consistent(skf):
    cell, tube = nanotube(5, 5, bond=1.42), nanotube(5, 5, 5, bond=1.42)
    tube.symbols[45] = "N"
    energies, expected = np.loadtxt(OPEN / "nitrogen.txt")[[5, 21, 36]].T
    model = {"charges": "dftb2", "charge_margin": 8}
    found = ensemble.transmit(tube, energies, model=model, lead=cell).transmission
    # The default cutoff of 3 Å costs 12.5%.
    np.testing.assert_allclose(2 - found, 2 - expected, rtol=0.15)


@pytest.mark.parametrize(
    "term", [{"kind": "anderson", "width": 1.0}, {"kind": "vacancies", "fraction": 0.02}]
)
def test_transmit_leaves_an_exported_wires_disorder_unscreened(term, run, skf, tmp_path):
    sampling = {"energies": [0.3], "lengths": 1, "realizations": 1}
    tables = {"wire": {"chirality": (4, 4)}, "disorder": {"length": 2, "terms": [term]}}
    stored = run(ensemble.Campaign(**tables, model=SHORT, sampling=sampling)).log_transmission
    ensemble.export(tmp_path / "store.zarr", 0).write(path := tmp_path / "wire.extxyz")
    found = ensemble.transmit(path, 0.3).log_transmission.item()
    assert found == pytest.approx(stored.values.item(), abs=1e-5) and found < 0.69


def test_contacts_say_so_if_a_structures_charges_reach_beyond_its_ends(skf):
    cell, tube = nanotube(3, 3, bond=1.42), nanotube(3, 3, 4, bond=1.42)
    tube.symbols[15] = "N"
    contacts = {"kind": "doped", "shift": -0.5}
    with pytest.warns(EnsembleWarning) as caught:
        ensemble.transmit(tube, 0.3, model=SHORT, lead=cell, contacts=contacts)
    assert any("further apart than the structure's ends" in str(x.message) for x in caught)


def test_charges_are_found_once_kept_in_the_store_and_solved_by_the_fast_solver(run, skf, tmp_path):
    campaign = small(model=SHORT, defects=[NITROGEN], sampling={"realizations": 2})
    with warnings.catch_warnings():
        warnings.simplefilter("error", EnsembleWarning)
        data = run(campaign)
    assert (data.method == 0).all() and 0 < data.defect_potential_cut.item() < 0.05
    (patch, *_) = build(campaign, preparer=pytest.fail).geometry.patches
    atoms = ensemble.export(tmp_path / "store.zarr", 0)
    # The electronegative atom gains electrons, and its own charge repels them.
    on_nitrogen = potentials_of(patch.atoms)[patch.atoms.numbers == 7].item()
    np.testing.assert_array_equal(potentials_of(atoms)[atoms.numbers == 7], [on_nitrogen] * 12)
    assert abs(on_nitrogen) > 0.1


def test_a_wire_with_a_gap_says_how_much_of_a_dopants_potential_is_dropped(run, skf):
    wire = {"kind": "ribbon", "width": 3, "chirality": None}
    tables = {"wire": wire, "defects": [NITROGEN | {"site": "edge"}], "sampling": {"energies": [2]}}
    with pytest.warns(EnsembleWarning, match=r"cut where \d+ meV.*neutral_defects.*charge_margin"):
        near = run(model=SHORT, **tables).defect_potential_cut.item()
    far = run(name="far.zarr", model=SHORT | {"charge_margin": 18}, **tables).defect_potential_cut
    assert far.item() < near < 14.4 / 5  # no more than a bare charge gives


def test_a_dopant_without_charges_is_warned_of(run, skf):
    with pytest.warns(EnsembleWarning, match="too little.*model.charges"):
        run(model={"kind": "dftb"}, defects=[NITROGEN], sampling={"realizations": 2})


def test_charges_that_do_not_converge_are_refused_and_nothing_is_stored(
    run, skf, monkeypatch, tmp_path
):
    monkeypatch.setattr(mixing, "_MOST_ITERATIONS", 2)
    with pytest.raises(InputError, match=r"do not converge.*trade places.*O substitution"):
        run(model=SHORT, defects=[NITROGEN | {"element": "O"}])
    assert not (tmp_path / "store.zarr").exists()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"kind": "pi", "charges": "dftb2"}, "does not apply"),
        ({"kind": "dftb", "charges": "yes"}, "dftb2"),
        ({"charges": "dftb3", "parameters": "mio"}, "not fitted"),
    ],
)
def test_charges_that_cannot_be_right_are_refused(model, message, skf):
    with pytest.raises(InputError, match=message):
        build(small(model=model))


def test_a_junction_refuses_charges():
    tables = dict(ensemble.Campaign.from_file(ROOT / "workflows/t-junction.toml"))
    with pytest.raises(InputError, match="two leads of one wire"):
        ensemble.Campaign(**tables | {"model": SHORT})
