"""For every kind of wire and defect, the stored T is that of a sparse solve on its atoms."""

import ase.io
import numpy as np
import pytest
from ase.build import nanotube
from ase.calculators.emt import EMT
from scipy.spatial.transform import Rotation

import ensemble
from ensemble import Campaign, InputError
from ensemble.experiment.experiment import Experiment
from ensemble.spec.building import build
from ensemble.spec.toml_files import read_toml
from ensemble.structures.bonds import neighbours
from tests.campaigns import small
from tests.support import REFERENCE, ROOT, after_every_defect, atoms_transmission, slow_but

DFTB = {"kind": "dftb"}
RIBBON = {"kind": "ribbon", "chirality": None}
DIAGONAL = REFERENCE / "dftb" / "tube-4-4-divacancy-diag.extxyz"
FOUR = {"chirality": [4, 4]}
VACANCY, DIVACANCY = {"kind": "vacancy"}, {"kind": "divacancy"}
RELAXED = DIVACANCY | {"relax": "dftb"}
CONVERGED = RELAXED | {"relax_margin": "converged"}
SHIFT = {"kind": "substitution", "onsite": 2.0}
ADSORBATES = [{"kind": "adsorbate", "element": each} for each in ("H", "OH", "O")]
CASES = {
    "mixture": {"defects": [VACANCY, DIVACANCY, SHIFT | {"weight": 2}, {"kind": "stone-wales"}]},
    "zigzag": {"wire": {"chirality": [6, 0]}, "defects": [VACANCY, DIVACANCY]},
    "chiral": {"wire": {"chirality": [4, 1]}, "defects": [VACANCY, DIVACANCY, SHIFT]},
    "chiral-twofold": {"wire": {"chirality": [4, 2]}, "sampling": {"energies": [1.3]}},
    "chiral-touching": {"wire": {"chirality": [4, 1]}, "disorder": {"cells": 6, "min_gap": 0}},
    "long-cutoff": {"model": {"cutoff": 4.0, "decay": 3.0}, "disorder": {"cells": 61}},
    "relaxed": {
        "wire": FOUR,
        "model": {"decay": 3.37},
        "defects": [RELAXED],
        "disorder": {"cells": 50},
    },
    "touching": {
        "wire": FOUR,
        "defects": [RELAXED],
        "disorder": {"cells": 32, "min_gap": 0},
        "solver": {"method": "bloch"},
    },
    "touching-auto": {"disorder": {"cells": 13, "min_gap": 0}},
    "probability": {"disorder": {"count": None, "probability": 0.2}},
    "anderson": {"defects": None, "disorder": {"count": None, "anderson": 1.5}},
    "anderson-zigzag": {
        "wire": {"chirality": [6, 0]},
        "disorder": {"anderson": 1.0, "min_gap": 0},
        "sampling": {"energies": [0.0, 0.3]},
    },
    "armchair-ribbon": {"wire": RIBBON | {"width": 5}, "defects": [VACANCY, DIVACANCY]},
    "zigzag-ribbon": {"wire": RIBBON | {"edge": "zigzag", "width": 4}},
    "dftb-file": {
        "wire": FOUR,
        "model": DFTB,
        "defects": [{"kind": "structure", "file": DIAGONAL}],
    },
    "dftb-chemistry": {
        "model": DFTB,
        "defects": [*ADSORBATES, {"kind": "substitution", "element": "N"}],
    },
    "dftb-touching": {
        "wire": FOUR,
        "model": DFTB,
        "defects": [RELAXED],
        "disorder": {"cells": 40, "min_gap": 0},
    },
    "dftb-anderson": {"model": DFTB, "defects": [ADSORBATES[0]], "disorder": {"anderson": 0.5}},
    "dftb-chiral": {"wire": {"chirality": [4, 1]}, "model": DFTB, "disorder": {"cells": 14}},
    "dftb-long-cutoff": {"model": DFTB | {"cutoff": 5.2}, "disorder": {"cells": 60}},
    "dftb-ribbon": {
        "wire": RIBBON | {"width": 5},
        "model": DFTB,
        "defects": [VACANCY | {"site": "edge"}],
        "sampling": {"energies": [0.7]},
    },
    "passivated": {"defects": [VACANCY | {"passivate": "H"}, DIVACANCY | {"passivate": "H"}]},
    "bent": {
        "wire": FOUR,
        "model": {"decay": 3.37},
        "defects": [CONVERGED],
        "disorder": {"cells": 130, "count": 3, "anderson": 0.3},
    },
    "dftb-bent-touching": {
        "wire": FOUR,
        "model": DFTB,
        "defects": [CONVERGED | {"orientation": "diagonal"}],
        "disorder": {"cells": 50, "count": 4, "min_gap": 0},
        "solver": {"method": "bloch"},
    },
    "dftb-charged-ribbon": {
        "wire": RIBBON | {"edge": "zigzag", "width": 2},
        "model": DFTB | {"charges": "dftb3", "charge_margin": 4},
        "defects": [{"kind": "substitution", "element": "N"}],
        "disorder": {"cells": 50},
    },
    "dftb-bent-chiral": {
        "wire": {"chirality": [4, 1], "relax": "dftb"},
        "model": DFTB | {"charges": "dftb2", "charge_margin": 4},
        "defects": [ADSORBATES[0] | {"relax": "dftb"}],
        "disorder": {"cells": 20, "count": 4},
    },
    "dftb-zigzag-ribbon": {"wire": RIBBON | {"edge": "zigzag", "width": 3}, "model": DFTB},
}


def assert_store_matches_its_atoms(campaign, data, store, realization=1):
    atoms = ensemble.export(store, realization)
    model = campaign.model.model(set(atoms.symbols), campaign.body.bond)
    found = data.log_transmission[realization, :, -1].values
    assert np.isfinite(found).any()
    for energy, value in zip(data.energy.values, found, strict=True):
        if energy:  # the plain solve's leads have a pole at 0
            expected = atoms_transmission(atoms, model, energy + data.attrs["fermi_energy"])
            assert np.exp(value) == pytest.approx(expected, rel=2e-6, abs=1e-15)
    return atoms, found


@pytest.mark.parametrize(
    "name", slow_but(CASES, *(x for x in CASES if not x.startswith(("dftb-", "bent"))))
)
def test_stored_transmission_is_that_of_the_exported_atoms(name, run, request, tmp_path):
    if name.startswith("dftb"):
        request.getfixturevalue("skf")
    usual = {
        "disorder": {"cells": 30, "count": 6},
        "sampling": {"realizations": 2, "energies": [0.3]},
    }
    campaign = small(
        **CASES[name] | {key: table | CASES[name].get(key, {}) for key, table in usual.items()}
    )
    data = run(campaign)
    atoms, found = assert_store_matches_its_atoms(campaign, data, tmp_path / "store.zarr")
    atoms.write(tmp_path / "atoms.extxyz")
    again = ensemble.transmit(tmp_path / "atoms.extxyz", data.energy.values)
    np.testing.assert_allclose(again.log_transmission, found, rtol=1e-6, atol=2e-6)


@pytest.mark.parametrize("path", sorted((ROOT / "workflows").glob("*.toml")), ids=lambda p: p.stem)
@pytest.mark.slow
def test_example_campaigns_run_at_a_small_size(path, run, request, tmp_path):
    whole, given = Campaign.from_file(path), read_toml(path)
    if whole.model.kind == "dftb":
        request.getfixturevalue("skf")
    disorder = {
        "cells": 90 if whole.model.has_charges and "chiral" not in path.stem else 24,
        "anderson": whole.disorder.anderson,
    }
    disorder |= {"count": 2} if whole.defects else {}
    sampling = {
        "realizations": 2,
        "lengths": 2,
        "energies": given["sampling"].get("energies", [0.1]),
    }
    if isinstance(sampling["energies"], dict):
        sampling["energies"] = [0.1]
    sampling["energies"] = sampling["energies"][:1]
    changes = {"disorder": disorder, "sampling": sampling, "statistics": {}}
    if "chiral" in path.stem:  # a thinner one, which is also a semiconductor
        changes["wire"] = {"chirality": (4, 2)}
    if "field.magnetic" in given.get("sweep", {}):
        changes["sweep"] = {"field.magnetic": given["sweep"]["field.magnetic"][::11]}
    if whole.model.has_charges:  # with short margins
        changes["model"] = whole.model.model_copy(update={"charge_margin": 4.0})
        short = {"relax_margin": 4.0, "fmax": 0.1}
        changes["defects"] = [
            x.model_copy(update=short) if x.relax != "none" else x for x in whole.defects
        ]
    campaign = Campaign(**{k: v for k, v in whole if v} | changes)
    data = run(campaign)
    assert (np.isfinite(data.log_transmission) | (data.channels == 0)).all()
    if whole.wire and whole.wire.kind != "matrices" and not ("chiral" in path.stem or whole.sweep):
        assert_store_matches_its_atoms(campaign, data, tmp_path / "store.zarr")
    else:
        assert ensemble.verify(tmp_path / "store.zarr", samples=1).passed


def test_a_shorter_length_holds_the_disorder_within_it(run, tmp_path):
    data = run(disorder={"cells": 40, "count": 5}, defects=[SHIFT], sampling={"energies": [0.3]})
    atoms, model = (
        ensemble.export(tmp_path / "store.zarr", 3),
        small().model.model({"C"}, 1.42),
    )
    heights, shifts = atoms.positions[:, 2] - atoms.info["wire_start"], atoms.arrays["onsite"]
    for index, length in enumerate(data.length.values):
        atoms.arrays["onsite"] = shifts * (heights < 10 * length)
        assert np.count_nonzero(atoms.arrays["onsite"]) == data.defect_count[3, index]
        expected = atoms_transmission(atoms, model, 0.3)
        assert np.exp(float(data.log_transmission[3, 0, index])) == pytest.approx(
            expected, rel=1e-7
        )


@pytest.mark.parametrize("chirality", [(4, 4), (10, 10), (9, 0), (6, 3)])
def test_a_divacancy_takes_every_bond_once_and_its_atoms_are_bonded(chirality):
    system = build(small(wire={"chirality": chirality}))
    geometry, bonds = system.geometry, set()
    for scatterer, turns in system.wire.placements:
        ideal = geometry.lattice.units(0, geometry.patches[scatterer].units).positions
        present = geometry.rotated(scatterer, turns).atoms.positions
        first, second = ideal[np.linalg.norm(ideal[:, None] - present, axis=-1).min(axis=1) > 0.1]
        # Rolling up a narrow tube shortens a bond: in (4,4), by 0.016 Å.
        assert np.linalg.norm(first - second) == pytest.approx(1.42, abs=0.02)
        bonds.add(tuple((first + second).round(3) + 0.0))
    assert len(bonds) == len(system.weights) == 1.5 * system.wire.lead.size
    np.testing.assert_allclose(system.weights, 1 / len(bonds))


def assert_reconstructed(system):
    lattice = system.geometry.lattice
    margin = lattice.units_across(5.0)
    for patch in system.geometry.patches:
        around = neighbours(lattice.padded(patch, margin, margin).atoms)
        first = margin * len(lattice.unit)
        assert {len(each) for each in around[first : first + len(patch.atoms)]} == {3}
        assert len(patch.atoms) == patch.units * len(lattice.unit) - 2


@pytest.mark.parametrize("n", [4, 10])
def test_shipped_divacancies_are_reconstructed_and_need_no_files(n):
    system = build(small(wire={"chirality": (n, n)}, defects=[RELAXED]), preparer=pytest.fail)
    assert sorted(system.labels) == [
        f"divacancy {x}" for x in ("diagonal-1", "diagonal-2", "perpendicular")
    ]
    assert list(np.bincount(system.classes)) == [2 * n] * 3
    assert_reconstructed(system)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chirality", "relax"), [((9, 0), "dftb"), ((6, 3), "dftb"), ((4, 4), "tersoff")]
)
def test_every_atom_of_a_relaxed_divacancy_has_three_bonds(chirality, relax, skf):
    assert_reconstructed(
        build(small(wire={"chirality": chirality}, defects=[DIVACANCY | {"relax": relax}]))
    )


@pytest.mark.slow
def test_every_kind_of_defect_relaxes(run, skf, tmp_path):
    kinds = [
        VACANCY,
        {"kind": "stone-wales"},
        {"kind": "substitution", "element": "N"},
        *ADSORBATES,
    ]
    changes = {
        "disorder": {"cells": 70, "count": 8},
        "sampling": {"realizations": 2, "energies": [0.3]},
    }
    campaign = small(
        wire=FOUR, model=DFTB, defects=[each | {"relax": "dftb"} for each in kinds], **changes
    )
    assert_store_matches_its_atoms(campaign, run(campaign), tmp_path / "store.zarr")


def test_relaxations_run_on_the_cluster_once_and_match_the_reference(run, skf, tmp_path):
    defects = [RELAXED | {"orientation": "diagonal-1", "fmax": 0.01}]
    campaign = small(wire=FOUR, defects=defects, sampling={"realizations": 2})
    data = run(campaign)
    (patch,) = build(campaign, preparer=pytest.fail).geometry.patches[:1]
    spectra = (
        np.sort(a.get_all_distances(), axis=None) for a in (patch.atoms, ase.io.read(DIAGONAL))
    )
    # Two optimizers, each stopped at its force threshold. These are distances of up to 8 Å.
    np.testing.assert_allclose(*spectra, atol=0.05)
    assert list(data.defect_class.values) == ["divacancy diagonal-1"]


def test_any_ase_calculator_relaxes_and_failure_to_converge_is_refused(run):
    defects = [SHIFT | {"relax": EMT(), "relax_steps": 1, "fmax": 1e-6}]
    with pytest.raises(InputError, match="does not converge: after 1 steps"):
        run(defects=defects)
    data = run(defects=[defects[0] | {"fmax": 100, "relax_margin": 4.9}])
    assert data.sizes["atom"] == (5 + 2) * 12 and data.log_transmission.notnull().all()
    assert abs(data.band_energy).min() < 1e-3  # the crossing of the bands is drawn


def from_file(atoms, tmp_path):
    atoms.write(tmp_path / "defect.extxyz")
    return {
        "wire": FOUR,
        "model": {"decay": 3},
        "defects": [{"kind": "structure", "file": tmp_path / "defect.extxyz"}],
    }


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


@pytest.mark.parametrize(("n", "count"), [(4, 100), pytest.param(10, 25, marks=pytest.mark.slow)])
def test_fast_solver_is_within_its_promise_of_the_forward_iteration(n, count, run, skf):
    changes = {
        "wire": {"chirality": [n, n]},
        "model": DFTB,
        "defects": [RELAXED],
        "disorder": {"cells": 12 * count, "count": count},
        "sampling": {"realizations": 2, "energies": [-0.9, 0.1], "lengths": "every-defect"},
    }
    fast, plain = run(**changes), run(name="b.zarr", **changes, solver={"method": "rgf-fis"})
    assert not fast.method.any() and not fast.fallback.any()
    difference = abs(fast.log_transmission - plain.log_transmission)
    assert (difference <= 1e-6 * np.maximum(1, abs(plain.log_transmission))).all()


def test_fast_solver_keeps_its_promise_where_the_wire_magnifies_errors(skf):
    """At the crossing of the bands, realization 77 magnifies errors ten million times."""
    sampling = {"energies": [0.0], "lengths": "every-defect"}
    campaign = small(
        wire=FOUR,
        model=DFTB,
        defects=[RELAXED],
        disorder={"cells": 1000, "count": 100},
        sampling=sampling,
    )
    job = Experiment.of(campaign, build(campaign)).job
    drawn = job.disorders[0].batch(77, 78)[0]
    fast, plain = (after_every_defect(job.solver(0, m), drawn) for m in ("bloch", "rgf-fis"))
    assert (abs(fast - plain) <= 1e-6 * np.maximum(1, abs(plain))).all()


@pytest.mark.parametrize(
    ("defect", "is_charged"),
    [({"kind": "substitution", "element": "N"}, True), ({"kind": "vacancy"}, False)],
)
def test_a_dopant_in_dftb_is_said_to_lack_its_charge(defect, is_charged, skf):
    notes = build(small(model={"kind": "dftb"}, defects=[defect])).notes
    assert any(note.startswith("Warning: DFTB transport has no") for note in notes) == is_charged
