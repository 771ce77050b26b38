"""Contacts, against a dense inverse of the exported atoms, closed forms, and other programs."""

import json
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg as la
from ase.build import nanotube
from hypothesis import given
from hypothesis import strategies as st

import ensemble
from tests.campaigns import atoms_of, experiment_of
from tests.dense import Exported
from tests.support import REFERENCE, self_energy
from tests.test_combinations import with_overlap

pytestmark = pytest.mark.slow

METAL = {"kind": "metal", "length": 1.2, "broadening": 0.3, "shift": -0.4}
DOPED = {"kind": "doped", "shift": -1.0}
SCREENED = {"screening_length": 0.15}
CONTACTS = {
    "metal": METAL,
    "doped": DOPED,
    "screened": {"left": METAL | SCREENED, "right": DOPED | SCREENED},
    "one side": {"right": METAL | SCREENED | {"broadening": 1e-4}},
}
WIRES = {
    "armchair": ({"wire": {"chirality": (3, 3)}}, 0.3),
    "zigzag": ({"wire": {"chirality": (5, 0)}}, 1.3),
    "in a gap": ({"wire": {"chirality": (5, 0)}}, 0.2),
    "chiral": ({"wire": {"chirality": (4, 1)}}, 0.3),
    "ribbon": ({"wire": {"kind": "ribbon", "edge": "armchair", "width": 5}}, 0.5),
    "field along it": ({"wire": {"chirality": (3, 3)}, "field": {"magnetic": 300}}, 0.7),
    "spin": (
        {"wire": {"chirality": (3, 3)}, "field": {"magnetic": [0, 300, 0], "zeeman": True}},
        0.3,
    ),
}


def contacted(wire, contacts, lengths=3, **disorder):
    tables, energy = WIRES[wire]
    return experiment_of(
        **tables,
        defects={"kind": "vacancy"},
        disorder={"length": 3.5, "count": 3} | disorder,
        sampling={"energies": [energy], "lengths": lengths},
        contacts=contacts,
    )


def assert_as_exported(experiment, method, overlap=0.0, wires=2):
    values = replace(experiment.job, method=method).compute(0, wires, [0]).values
    energy = experiment.system.fermi_energy + experiment.energies[0]
    for index, logs in enumerate(values["log_transmission"][:, 0]):
        for length, value in zip(experiment.lengths, logs, strict=True):
            wire = Exported(atoms_of(experiment, index, length), experiment.campaign, overlap)
            expected = wire.eigenvalues(energy)[1, 0].sum()
            assert np.exp(value) == pytest.approx(expected, rel=1e-6, abs=1e-13)
    assert not values["fallback"].any()


@pytest.mark.parametrize("contacts", CONTACTS)
@pytest.mark.parametrize("wire", WIRES)
def test_every_length_agrees_with_a_dense_inverse_of_its_atoms(wire, contacts, monkeypatch):
    with_overlap(monkeypatch, overlap := 0.1 * (contacts == "screened"))
    experiment = contacted(wire, CONTACTS[contacts])
    assert_as_exported(experiment, "auto", overlap)
    is_open = experiment.job.solver(0).ranks.any()
    assert experiment.job.solver(0).method == ("transfer" if "gap" in wire and is_open else "bloch")


@pytest.mark.parametrize(
    "method", ["transfer", "anderson", "rgf-rda", "rgf-rds", "pivoted", "modes"]
)
def test_every_method_takes_them(method):
    assert_as_exported(contacted("armchair", CONTACTS["screened"]), method)


@pytest.mark.parametrize("method", ["auto", "transfer", "rgf-rda"])
@pytest.mark.parametrize("wire", ["zigzag", "in a gap", "spin"])
def test_a_potential_of_the_channel_is_the_opposite_shift_of_the_contacts(wire, method):
    contacts, potentials = METAL | SCREENED, (-0.5, 0.0, 0.3)
    job = replace(contacted(wire, contacts).job, method=method, potentials=potentials)
    together = job.compute(0, 4, [0]).values["log_transmission"]
    for column, potential in enumerate(potentials):
        alone = contacted(wire, contacts | {"shift": METAL["shift"] - potential}).job
        expected = replace(alone, method="pivoted").compute(0, 4, [0]).values["log_transmission"]
        np.testing.assert_allclose(together[..., column], expected, atol=1e-7)


CHAIN = {"kind": "matrices", "h0": [[0.0]], "h1": [[-1.0]], "period": 10.0}


def transmission(energies, cells=10, **tables):
    sampling = {"energies": energies, "lengths": 1}
    job = experiment_of(
        **{"wire": CHAIN} | tables, disorder={"cells": cells}, sampling=sampling
    ).job
    return job.compute(0, 1, range(len(energies))).values["log_transmission"].ravel()


@pytest.mark.parametrize("cells", [1, 10, 3000])
def test_a_chain_tunnels_through_its_gap_as_through_a_square_barrier(cells):
    """The barrier has one more site on each side. Far below 1e-308, ln T keeps its digits."""
    energy, shift, width = -2.3, -1.0, cells + 2
    k, kappa = np.arccos(-(energy - shift) / 2), np.arccosh(-energy / 2)
    log_sinh = kappa * width + np.log(-np.expm1(-2 * kappa * width) / 2)
    expected = -np.logaddexp(
        0, 2 * (np.log(abs(shift) / (2 * np.sin(k) * np.sinh(kappa))) + log_sinh)
    )
    logs = transmission([energy], cells, contacts={"kind": "doped", "shift": shift})
    assert logs == pytest.approx([expected], rel=1e-9)


def test_a_long_weak_metal_contact_reflects_least():
    """An endless one has the self-energy of a chain at E + iΓ/2."""
    for broadening in (1e-3, 0.1, 2.0):
        metal = {"kind": "metal", "length": 1e5, "broadening": broadening}
        inside, outside = np.exp(1j * np.arccos(-np.array([0.5 + 0.5j * broadening, 0.5]) / 2))
        inside = min(inside, 1 / inside, key=abs)
        expected = 1 - abs((inside - outside) / (inside - outside.conj())) ** 2
        assert np.exp(transmission([0.5], contacts={"left": metal})) == pytest.approx([expected])


@given(st.integers(0, 10**6), st.sampled_from(["left", "right"]), st.floats(-0.3, 0.3))
def test_a_lead_and_an_interface_of_matrices_agree_with_a_dense_inverse(seed, side, potential):
    rng, energy = np.random.default_rng(seed), 0.4
    h0, h = (x + x.T for x in (0.2 * rng.normal(size=(2, 2)), rng.normal(size=(3, 3))))
    to_lead, to_wire = rng.normal(size=(2, 3)), rng.normal(size=(3, 1))
    couplings = (to_lead, to_wire) if side == "left" else (to_wire.T, to_lead.T)
    own = {
        "kind": "matrices",
        "lead": {"h0": h0, "h1": -np.eye(2), "period": 1.0},
        "interface": {"h": h, "h_left": couplings[0], "h_right": couplings[1]},
    }
    sampling = {"energies": [energy], "lengths": 1}
    job = experiment_of(
        wire=CHAIN, disorder={"cells": 2}, sampling=sampling, contacts={side: own}
    ).job
    value = replace(job, potentials=(potential,)).compute(0, 1, [0]).values["log_transmission"]

    whole = la.block_diag(h0, h, potential * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1))
    whole[:2, 2:5], whole[2:5, 5:6] = to_lead, to_wire
    whole = np.triu(whole) + np.triu(whole, 1).T
    sigmas = (
        self_energy(h0, np.eye(2), -np.eye(2), 0 * h0, energy + potential),
        -np.exp(1j * np.arccos(-energy / 2)),
    )
    matrix = (
        (energy + potential) * np.eye(9)
        - whole
        - la.block_diag(sigmas[0], np.zeros((6, 6)), sigmas[1])
    )
    row = np.linalg.inv(matrix)[-1, :2]
    expected = (
        -2 * sigmas[1].imag * (row @ (1j * (sigmas[0] - sigmas[0].conj().T)) @ row.conj()).real
    )
    assert np.exp(value.item()) == pytest.approx(expected, rel=1e-6)


@pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
@pytest.mark.parametrize("side", ["left", "right"])
def test_an_interface_from_siesta_matches_tbtrans(side, sisl):
    folder = REFERENCE / "siesta"
    tbtrans = json.loads((folder / "transmission.json").read_text())
    own = {"kind": "matrices", "lead": folder / "wire.TSHS", "interface": folder / "nitrogen.TSHS"}
    wire = {"kind": "matrices", "file": folder / "wire.TSHS"}
    logs = transmission(tbtrans["energies"], 12, wire=wire, contacts={side: own})
    alone = ensemble.transmit(folder / "wire.TSHS", tbtrans["energies"], contacts={side: own})
    for values in (np.exp(logs), alone.transmission.values):
        assert values == pytest.approx(tbtrans["own_ends"], abs=1e-5)


@pytest.mark.parametrize("wire", ["armchair", "in a gap", "ribbon", "spin"])
def test_transmit_takes_them_from_an_export_or_as_an_option(wire, run, tmp_path):
    (tables, energy), contacts = WIRES[wire], CONTACTS["screened"]
    data = run(
        ensemble.Campaign(
            **tables,
            defects={"kind": "vacancy"},
            disorder={"length": 12, "count": 2},
            sampling={"energies": [energy], "lengths": 1, "realizations": 1},
            contacts=contacts,
        )
    )
    atoms = ensemble.export(tmp_path / "store.zarr", 0)
    atoms.write(tmp_path / "wire.extxyz")
    bare = atoms[atoms.arrays["contact"] == 0]
    bare.info = {key: value for key, value in bare.info.items() if "contact" not in key}
    for result in (
        ensemble.transmit(tmp_path / "wire.extxyz", energy),
        ensemble.transmit(bare, energy, contacts=contacts),
    ):
        assert result.log_transmission.item() == pytest.approx(
            data.log_transmission.values.item(), abs=1e-5
        )
        assert result.eigenvalue.sum() == pytest.approx(result.transmission.item())
    atoms.arrays["contact"][:] = 1
    with pytest.raises(ensemble.InputError, match="has no wire"):
        ensemble.transmit(atoms, energy)


DENSE = {
    "vacancies": {"defects": {"kind": "vacancy"}, "disorder": {"count": 3}},
    "rotated bonds": {"defects": {"kind": "stone-wales"}, "disorder": {"count": 2}},
    "anderson": {"disorder": {"anderson": 1.0}},
    "hopping": {"disorder": {"terms": [{"kind": "hopping", "width": 0.4}]}},
}


@pytest.mark.parametrize("name", DENSE)
@pytest.mark.parametrize(("wire", "contacts"), [("armchair", "screened"), ("zigzag", "one side")])
def test_transmit_gives_the_stored_value_if_disorder_reaches_them(
    name, wire, contacts, run, tmp_path
):
    (tables, energy), own = WIRES[wire], DENSE[name]
    tables = tables | own | {"disorder": own["disorder"] | {"length": 3}}
    sampling = {"energies": [energy], "lengths": 1, "realizations": 4}
    data = run(ensemble.Campaign(**tables, sampling=sampling, contacts=CONTACTS[contacts]))
    wires = (ensemble.export(tmp_path / "store.zarr", index) for index in range(4))
    found = [ensemble.transmit(atoms, energy).log_transmission.item() for atoms in wires]
    np.testing.assert_allclose(found, data.log_transmission[:, 0, 0], atol=1e-5)


def test_they_lie_at_a_structures_ends_even_if_those_are_not_ideal():
    cell, tube = nanotube(3, 3, bond=1.42), nanotube(3, 3, 8, bond=1.42)
    ideal = ensemble.transmit(tube, 0.3, lead=cell, contacts=METAL).transmission.item()
    tube.arrays["onsite"] = np.full(len(tube), 1e-9)
    found = ensemble.transmit(tube, 0.3, lead=cell, contacts=METAL).transmission.item()
    assert found == pytest.approx(ideal, rel=1e-6)


def test_converged_defects_keep_their_digits_beside_an_abrupt_metal(skf):
    """The metal excites fast modes that no defect does, and the first defect lies close to it."""
    job = experiment_of(
        wire={"chirality": (4, 4)},
        model={"kind": "dftb", "cutoff": 5.0},
        defects={"kind": "divacancy", "relax": "dftb"},
        disorder={"cells": 40, "count": 4},
        sampling={"energies": [0.1], "lengths": 8},
        contacts=METAL,
    ).job
    fast, exact = (replace(job, method=x).compute(0, 6, [0]).values for x in ("auto", "pivoted"))
    assert job.solver(0).method == "bloch" and not fast["fallback"].any()
    np.testing.assert_allclose(fast["log_transmission"], exact["log_transmission"], atol=1e-7)
