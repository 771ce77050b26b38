"""Relaxation in an endless wire: it converges, agrees with DFTB+, and goes on after a kill."""

import json
import re

import numpy as np
import pytest
from ase.neighborlist import neighbor_list
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import ensemble
from ensemble import InputError
from ensemble.structures import symmetry, wires
from ensemble.structures.bonds import neighbours
from ensemble.structures.lattice import Patch, motion_of
from ensemble.systems import lone_relaxation, tasks
from ensemble.systems.building import build
from tests.campaigns import small
from tests.support import REFERENCE, defect_transmissions

DFTBPLUS = json.loads((REFERENCE / "dftbplus-relaxed.json").read_text())
CONVERGED = {"relax": "dftb", "relax_margin": "converged"}
DIVACANCY = {"kind": "divacancy"} | CONVERGED
ACROSS = DIVACANCY | {"orientation": "perpendicular"}
WINDOW = np.linspace(-0.3, 0.3, 13)


def campaign(n, defect, wire=None, **model):
    wire, long = {"chirality": (n, n)} | (wire or {}), {"cells": 1000, "count": 5}
    return small(wire=wire, defects=[defect], model=model, disorder=long)


def bonds_near_the_pentagons(system):
    """The defect's middle is that of the four atoms that close its pentagons."""
    atoms = system.geometry.patches[0].atoms
    apart = atoms.get_all_distances()
    bonded = 1.0 * ((apart > 0) & (apart < 1.75))
    ten = np.flatnonzero(np.linalg.matrix_power(bonded, 5).diagonal())
    ring = ten[np.argsort(apart[np.ix_(ten, ten)].sum(axis=1))[:4]]
    distances = np.linalg.norm(atoms.positions - atoms.positions[ring].mean(axis=0), axis=1)
    i, j, lengths = neighbor_list("ijd", atoms, 1.9)
    near = distances < DFTBPLUS["near"]
    return np.sort(lengths[(i < j) & near[i] & near[j]])


@pytest.mark.slow
def test_the_relaxed_tube_and_its_free_divacancy_are_those_of_dftbplus(skf):
    system = build(campaign(4, ACROSS, charges="dftb2"))
    radii = np.linalg.norm(system.geometry.lattice.unit.positions[:, :2], axis=1)
    assert system.period == pytest.approx(DFTBPLUS["period"], abs=1e-3)
    np.testing.assert_allclose(radii, DFTBPLUS["radius"], atol=1e-3)
    # The target. A force of fmax = 0.02 eV/Å on a soft bond leaves a few 0.001 Å.
    np.testing.assert_allclose(bonds_near_the_pentagons(system), DFTBPLUS["free"], atol=0.01)


@pytest.mark.slow
def test_a_clamped_divacancy_with_charges_has_the_bonds_that_dftbplus_finds(skf):
    system = build(campaign(4, ACROSS | {"relax_margin": 7}, charges="dftb2", charge_margin=1))
    assert system.geometry.patches[0].motion is None
    # As above, and DFTB+'s cell is periodic where ours has leads.
    np.testing.assert_allclose(bonds_near_the_pentagons(system), DFTBPLUS["clamped"], atol=0.01)


@pytest.mark.parametrize("charges", ["none", "dftb2", "dftb3"])
@pytest.mark.parametrize("n", [4, 10])
def test_converged_divacancies_come_with_the_package(n, charges, request):
    asked = []

    def note(jobs):
        asked.extend(task.label for task, *_ in jobs)
        raise InterruptedError

    if charges == "none":  # then no parameter file is needed either
        system = build(campaign(n, DIVACANCY), note)
        assert max(own["transmission_change"] for own in system.details) < 0.01
        return
    request.getfixturevalue("skf")
    with pytest.raises(InterruptedError):
        build(campaign(n, DIVACANCY, charges=charges, cutoff=3.1), note)
    assert asked == ["self-consistency of the ideal wire"]


@pytest.mark.slow
@pytest.mark.parametrize(("n", "charges"), [(4, "dftb3")])
def test_a_longer_margin_changes_little_and_the_diagonal_divacancies_agree(n, charges, skf):
    model = {"kind": "dftb", "charges": charges, "cutoff": 5.0}
    system = build(campaign(n, DIVACANCY, **model))
    found = dict(zip(system.labels, defect_transmissions(system, WINDOW), strict=True))
    # Each has settled to 0.01 only.
    np.testing.assert_allclose(
        found["divacancy diagonal-1"], found["divacancy diagonal-2"], atol=0.02
    )
    for label, details in list(zip(system.labels, system.details, strict=True))[:2]:
        longer = {"orientation": label.split()[1], "relax_margin": 1.5 * details["margin"]}
        other = build(campaign(n, DIVACANCY | longer, {"relax": "dftb"}, **model))
        # Twice the change at which a margin counts as converged.
        np.testing.assert_allclose(defect_transmissions(other, WINDOW)[0], found[label], atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wire", "relax", "energies"),
    [
        ({"chirality": (5, 5)}, "dftb", WINDOW),
        ({"chirality": (5, 2)}, "dftb", [-0.4, 0.4]),
        ({"chirality": (3, 3)}, "tersoff", WINDOW),
        ({"chirality": None, "kind": "ribbon", "width": 5}, "dftb", [-0.7, 0.7]),
    ],
)
def test_an_ideal_stretch_that_is_relaxed_like_a_defect_does_not_reflect(
    wire, relax, energies, skf
):
    nothing = {"kind": "substitution", "element": "C"} | CONVERGED | {"relax": relax}
    found = defect_transmissions(build(campaign(0, nothing, wire, charges="dftb3")), energies)
    assert (found.round() >= 1).all() and abs(found - found.round()).max() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("defect", "expected"),
    [
        ({"kind": "adsorbate", "element": "OH"}, {"O": ["CH"], "H": ["O"]}),
        ({"kind": "adsorbate", "element": "O", "orientation": "diagonal-1"}, {"O": ["CC"]}),
        ({"kind": "vacancy", "passivate": "H"}, {"H": ["C"] * 3}),
        ({"kind": "divacancy", "passivate": "H", "orientation": "diagonal-1"}, {"H": ["C"] * 4}),
    ],
)
def test_oxygen_and_hydrogen_stay_bound_with_nothing_held(defect, expected, skf):
    relaxed = defect | {"relax": "dftb", "relax_margin": 7}
    system = build(campaign(4, relaxed, {"relax": "dftb"}, charges="dftb3", charge_margin=1))
    atoms = system.geometry.patches[0].atoms
    around = ["".join(sorted(atoms.symbols[own])) for own in neighbours(atoms)]
    assert {e: [around[i] for i in atoms.symbols.search(e)] for e in expected} == expected
    assert not any("held" in note for note in system.notes)
    # The usual lengths: C-O from 1.36 (ether) to 1.5 Å, C-H 1.09 Å, O-H 0.97 Å.
    usual = {"CO": (1.36, 1.5), "CH": (1.05, 1.13), "HO": (0.95, 1.0)}
    for i, own in enumerate(neighbours(atoms)):
        for j in own:
            low, high = usual.get("".join(sorted(atoms.symbols[[i, j]])), (1.3, 1.65))
            assert low < atoms.get_distance(i, j) < high


@pytest.mark.slow
def test_an_adsorbate_on_a_ribbon_which_folds_easily_relaxes_in_few_steps(skf):
    ribbon = {"chirality": None, "kind": "ribbon", "width": 5, "relax": "dftb"}
    defect = {"kind": "adsorbate", "element": "H", "site": "interior", "relax": "dftb"}
    system = build(
        campaign(0, defect | {"relax_margin": 7, "relax_steps": 40}, ribbon, kind="dftb")
    )
    assert all(
        patch.far_rotation[2, 2] < np.cos(np.radians(2)) for patch in system.geometry.patches
    )


@pytest.mark.slow
def test_a_relaxation_shows_progress_and_after_a_kill_goes_on_to_the_same_atoms(
    run, skf, monkeypatch, tmp_path, caplog
):
    defect = {"kind": "vacancy", "passivate": "H", "relax": "dftb", "relax_margin": 4}
    tube = campaign(3, defect, {"relax": "dftb"})
    advance, calls = lone_relaxation.LoneRelaxation.advance, []

    def killed_at_the_second(task, tools, progress):
        calls.append(progress)
        if len(calls) == 2:
            raise MemoryError
        return advance(task, tools, progress)

    monkeypatch.setattr(lone_relaxation, "_STEPS_IN_A_CALL", 4)
    monkeypatch.setattr("ensemble.execution.preparing._SHOWN_EVERY", 0)
    expected = build(tube).geometry.patches[0]
    monkeypatch.setattr(tasks, "_cache_folder", lambda: tmp_path / "cache")
    monkeypatch.setattr(lone_relaxation.LoneRelaxation, "advance", killed_at_the_second)
    with pytest.raises(MemoryError):
        build(tube)
    monkeypatch.undo()
    monkeypatch.setenv("DFTB_PREFIX", str(skf))
    monkeypatch.setattr(lone_relaxation, "_STEPS_IN_A_CALL", 4)
    monkeypatch.setattr("ensemble.execution.preparing._SHOWN_EVERY", 0)
    monkeypatch.setattr(tasks, "_cache_folder", lambda: tmp_path / "cache")
    data = run(tube)
    assert re.search("Going on with the .*: margin 5 Å, step 4", caplog.text)
    assert "step 8, largest force" in caplog.text
    found = build(tube, preparer=pytest.fail).geometry.patches[0]
    np.testing.assert_array_equal(found.atoms.positions, expected.atoms.positions)
    assert data.defect_margin.item() == pytest.approx(2 * 10 * data.attrs["period"])


def test_a_margin_cannot_converge_in_a_wire_that_is_not_at_rest(skf):
    with pytest.raises(InputError, match=r"not at rest.*wire\.relax"):
        build(campaign(3, ACROSS, {"relax": "none"}))


@pytest.mark.parametrize(
    ("defect", "message"),
    [
        ({"kind": "vacancy", "relax_margin": "converged"}, "needs forces"),
        ({"kind": "vacancy", "relax_margin": "long"}, "converged"),
        ({"kind": "vacancy", "passivate": "F"}, '"H" or "none"'),
        ({"kind": "stone-wales", "passivate": "H"}, "does not apply"),
    ],
)
def test_keys_that_cannot_be_right_are_refused(defect, message):
    with pytest.raises(InputError, match=message):
        campaign(4, defect)


def test_long_defects_that_do_not_fit_name_their_margins():
    with pytest.raises(InputError, match=r"does not fit.*relax_margin"):
        ensemble.plan(
            small(wire={"chirality": (4, 4)}, defects=[DIVACANCY], disorder={"count": 30})
        )


@given(
    st.sampled_from([(3, 3), (5, 0), (4, 2)]),
    st.lists(st.floats(-0.2, 0.2), min_size=6, max_size=6),
    st.integers(0, 10**6),
)
def test_an_image_of_a_bent_patch_with_both_its_leads_is_the_same_structure(chirality, x, choice):
    lattice = wires.nanotube(*chirality)
    atoms, matrices = lattice.units(0, 3), symmetry.operations(lattice)
    atoms.rattle(0.1, seed=choice)
    patch = Patch(atoms, 3, motion_of(Rotation.from_rotvec(x[:3]).as_matrix(), x[3:]))
    image = symmetry.image(lattice, patch, matrices[choice % len(matrices)])
    both = (lattice.padded(each, 2, 2) for each in (patch, image))
    spectra = (np.sort(lattice.surrounded(p, 1).get_all_distances(), axis=None) for p in both)
    np.testing.assert_allclose(*spectra, atol=1e-9)
