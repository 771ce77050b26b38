"""Hamiltonians that hold spin: G counts each spin once, and disorder does not tell them apart."""

import json

import numpy as np
import pytest

import ensemble
from ensemble import Campaign, EnsembleWarning, InputError
from ensemble.models.bands import levels_at
from tests.campaigns import experiment_of, solved_by
from tests.estimates.references import CHAIN
from tests.models.wannier_files import Model, chain
from tests.support import REFERENCE

REAL = REFERENCE / "siesta-spin"
SIESTA = json.loads((REAL / "results.json").read_text())
# Spin-orbit coupling in a chain only turns the spin as it goes, so T is twice the plain one.
TURN = np.array([[np.cos(0.4), 1j * np.sin(0.4)], [1j * np.sin(0.4), np.cos(0.4)]])
RASHBA = CHAIN | {"h0": np.zeros((2, 2)), "h1": -TURN, "spin_degeneracy": 1}
DISORDER = {"cells": 60, "anderson": 1.5}


def log_transmissions(wire):
    experiment = experiment_of(wire=wire, disorder=DISORDER, sampling={"energies": [0.3]})
    return solved_by(experiment, "auto", 3).log_transmission


@pytest.mark.filterwarnings("ignore:.*changes its T")
@pytest.mark.parametrize("spin", ["polarized", "non-colinear", "spin-orbit"])
def test_a_magnetic_chain_matches_tbtrans_whichever_way_its_spins_point(spin, sisl, tmp_path):
    for name in ("wire.TSHS", "carbon.TSHS"):
        own = sisl.get_sile(REAL / name).read_hamiltonian()
        if spin != "polarized":
            own = own.transform(spin=spin.replace("colinear", "collinear"))
            turn = np.kron(np.eye(own.no), TURN)
            blocks = turn @ own.Hk(format="sc:array") @ np.kron(np.eye(own.n_s), turn.conj().T)
            for i, j in own.iter_nnz():
                (a, b), (c, d) = blocks[2 * i : 2 * i + 2, 2 * j : 2 * j + 2]
                parts = a.real, d.real, b.real, b.imag, a.imag, d.imag, c.real, c.imag
                own[i, j] = (*parts[: own.dim - 1], own[i, j][-1])
        own.write(tmp_path / name)
    options = {"lead": tmp_path / "wire.TSHS", "align": False}
    found = ensemble.transmit(tmp_path / "carbon.TSHS", SIESTA["energies"], **options)
    np.testing.assert_allclose(2 * found.conductance, SIESTA["transmission"], atol=1e-4)


@pytest.mark.usefixtures("sisl")
def test_a_spin_spiral_has_siestas_bands_at_k_and_at_minus_k():
    wire = {"kind": "matrices", "file": REAL / "spiral.TSHS"}
    lead = experiment_of(wire=wire, disorder=DISORDER).system.wire.lead
    found = [levels_at(lead, 2 * np.pi * k) for k in (0.2, -0.2)]
    np.testing.assert_allclose(found, SIESTA["spiral_bands"], atol=2e-4)
    assert abs(found[0] - found[1]).max() > 1 and (lead.sites == np.arange(24) // 2).all()


@pytest.mark.usefixtures("sisl")
def test_a_defect_with_spin_needs_a_wire_with_spin():
    with pytest.raises(InputError, match="both with spin"):
        ensemble.transmit(REAL / "carbon.TSHS", 0.1, lead=REFERENCE / "siesta/wire.TSHS")


@pytest.mark.slow
def test_disorder_is_the_same_for_both_spins(tmp_path):
    np.savez(tmp_path / "w.npz", **{k: x for k, x in RASHBA.items() if k != "kind"})
    spinors = Model({0: np.zeros((2, 2)), 1: -TURN}, np.zeros((2, 3)), 10.0)
    files = (
        {"file": tmp_path / "w.npz", "orbitals_per_site": 2},
        {"file": spinors.write(tmp_path, "w", "spinors = true")},
    )
    for keys in files:
        found = log_transmissions({"kind": "matrices"} | keys)
        np.testing.assert_allclose(found, log_transmissions(CHAIN) + np.log(2), atol=1e-6)
    with pytest.raises(InputError, match="orbitals_per_site = 2"):
        log_transmissions(RASHBA)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
@pytest.mark.thorough
def test_every_conductance_counts_spin_once(run):
    more = {
        "disorder": DISORDER | {"anderson": 0.8},
        "sampling": {"realizations": 200, "lengths": 2, "thermal": "resolved", "rare_wires": True}
        | {"energies": [-0.2, -0.1, 0, 0.1, 0.2]},
        "statistics": {"temperatures": [0, 300], "biases": [0.05]},
    }
    plain = run(Campaign(wire=CHAIN, **more), "plain.zarr")
    one_spin = run(Campaign(wire=CHAIN | {"spin_degeneracy": 1, "orbitals_per_site": 1}, **more))
    np.testing.assert_allclose(one_spin.log_conductance, plain.log_conductance - np.log(2))
    whole, half = (ensemble.reduce(each).compute() for each in (plain, one_spin))
    for name in ("mean_conductance", "typical_conductance", "mean_current", "typical_current"):
        np.testing.assert_allclose(2 * half[name], whole[name])
    np.testing.assert_allclose(half.resistance, 2 * whole.resistance)
    for name in ("mean_transmission", "seebeck_coefficient"):
        np.testing.assert_allclose(half[name], whole[name])


def test_one_spin_from_wannier90_is_pointed_out(tmp_path):
    with pytest.warns(EnsembleWarning, match="spin_degeneracy = 1"):
        ensemble.transmit(chain().write(tmp_path, "w", "spin = down"), 0.1)
