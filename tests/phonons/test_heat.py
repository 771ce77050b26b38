"""Stores of phonons: the heat conductance, its error budget, and ZT."""

import numpy as np
import pytest
from scipy import constants
from scipy.spatial import KDTree

import ensemble
from ensemble import Campaign, EnsembleWarning, InputError
from ensemble.planning.resuming import stored_experiment
from ensemble.store.files import Folder
from ensemble.store.format.manifest import read_manifest
from tests.campaigns import chunks
from tests.phonons.helpers import ACENE, HEAVY, QUANTUM, RIBBON, ROUGH, TUBE, VACANCY, tables
from tests.schedulers import assert_reduces_without_the_users_scheduler

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
KT = constants.k / constants.e  # eV for each K


def campaign(temperatures=(300,), sampling=None, statistics=None, sweep=None, **keys):
    given = tables(**keys)
    given["sampling"] |= sampling or {}
    statistics = {"temperatures": temperatures} | (statistics or {})
    return Campaign(**given, statistics=statistics, sweep=sweep)


def by_group_velocities(store, temperatures):
    """κ = Σ ∫ c(ω) |v| dk / 2π over k > 0, which needs no band edge and no transmission."""
    lead = stored_experiment(Folder(store), read_manifest(Folder(store))).system.wire.lead
    own, onward, total = lead.onsite.h.toarray(), lead.coupling.h.toarray(), 0
    for phase in np.exp(1j * np.pi * (np.arange(400) + 0.5) / 400):
        squares, modes = np.linalg.eigh(own + phase * onward + onward.T / phase)
        slopes = np.diag(modes.conj().T @ (1j * phase * onward - 1j * onward.T / phase) @ modes)
        x = np.outer(QUANTUM * squares**0.5, 1 / (KT * np.array(temperatures)))
        total += abs(QUANTUM * slopes / 2 / squares**0.5) @ (x / 2 / np.sinh(x / 2)) ** 2
    return total * np.pi / 400 * constants.k * constants.e / constants.h


@pytest.mark.slow
@pytest.mark.parametrize("wire", [TUBE, RIBBON, {"chirality": [4, 2]}])
def test_an_ideal_wire_has_four_quanta_in_the_cold_and_all_its_bands_when_warm(wire, run, tmp_path):
    summary = ensemble.reduce(run(campaign([0, 0.05, 2, 100, 1000], wire=wire))).isel(length=-1)
    heat, quantum = (
        summary.mean_heat_conductance.values,
        (np.pi * constants.k) ** 2 / 3 / constants.h,
    )
    assert heat[:3] == pytest.approx(4 * quantum * np.array([0, 0.05, 2]), rel=1e-4, abs=0)
    expected = by_group_velocities(tmp_path / "store.zarr", [100, 1000])
    assert heat[3:] == pytest.approx(expected, rel=2e-3, abs=0)
    assert summary.ideal_heat_conductance.values == pytest.approx(heat, rel=1e-6, abs=0)


@pytest.mark.slow
def test_the_default_grid_follows_a_long_wire_and_grows_with_the_temperature(
    run, tmp_path, computed
):
    keys = {"wire": RIBBON | {"width": 3}, "terms": [HEAVY | {"mass": 40}], "cells": 200}
    cold = run(campaign([20], **keys))
    assert 16 * KT * 20 < cold.energy.max() < 20 * KT * 20 and cold.energy.min() == 1e-5
    stored, usual = cold.log_transmission.load(), run(campaign([20, 300], **keys))
    assert usual.log_transmission.sel(energy=cold.energy).equals(stored)
    summary = ensemble.reduce(usual).isel(length=-1).compute()
    assert (summary.mean_heat_conductance < [0.8, 0.2] * summary.ideal_heat_conductance).all()
    fine = run(campaign([20, 300], {"refinement": 4}, **keys))
    assert fine.sizes["energy"] == pytest.approx(4 * usual.sizes["energy"], abs=8)
    # Simpson's rule would gain nothing: T is ragged. So this is the plain sum.
    x = fine.energy / (KT * summary.temperature)
    integrand = np.exp(fine.log_transmission.isel(length=-1)) * (x / 2 / np.sinh(x / 2)) ** 2
    expected = (integrand.integrate("energy") + 4e-5) * constants.k * constants.e / constants.h
    ratio = summary.mean_heat_conductance / expected.mean("realization")
    assert ratio.values == pytest.approx(1, abs=0.03)  # of four wires, whose resonances differ
    assert ensemble.verify(tmp_path / "store.zarr", samples=3).passed


@pytest.mark.slow
def test_the_summary_is_the_mean_of_the_wires_in_the_cross_section_of_a_tube(run, cli, tmp_path):
    data = run(campaign([30, 300], terms=[HEAVY], sampling={"observables": ["eigenvalues"]}))
    summary, each = ensemble.reduce(data), data.ensemble.wires()
    for name in ("heat_conductance", "heat_conductivity"):
        error = each[name].std("realization", ddof=1) / 2
        assert (summary[f"mean_{name}"] / each[name].mean("realization")).values == pytest.approx(1)
        assert (summary[f"mean_{name}_error"] / error).values == pytest.approx(1)
    radius = np.hypot(*ensemble.export(tmp_path / "store.zarr", 0).positions[0, :2]) / 10
    area = each.heat_conductance / each.heat_conductivity * each.length * 1e9
    assert area.values == pytest.approx(2 * np.pi * radius * 0.335, rel=0.02)  # chords are shorter
    assert "mean_conductance" not in summary and data.energy.long_name == "phonon energy ħω"
    for kind in ("conductance", "heat-conductivity", "mean-free-path", "bands", "transmission"):
        assert cli("plot", "store.zarr", "--kind", kind)[0] == 0
    assert "conductivity (W/m K)" in cli("reduce", "store.zarr", "-o", "summary.nc")[1]
    for arguments, cause in (
        (("reduce", "store.zarr", "--biases", "0.1"), "no chemical potential"),
        (("picture", "store.zarr"), "These are phonons"),
    ):
        assert cause in cli(*arguments)[1]
    with pytest.raises(InputError, match="the whole dataset"):
        ensemble.reduce(data.log_transmission)
    assert_reduces_without_the_users_scheduler(data)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("energies", "words", "is_known"),
    [
        ([0.01, 0.05, 0.1], "above the highest energy", False),
        ([1e-4, 0.05, 0.1, 0.19], "within one step", False),
        ({"start": 0.009, "stop": 0.2, "step": 0.004}, "still scatter at the lowest", True),
    ],
)
def test_a_grid_that_cannot_give_the_heat_conductance_says_so(energies, words, is_known, run):
    data = run(campaign(terms=[HEAVY | {"mass": 100}], energies=energies, cells=100))
    with pytest.warns(EnsembleWarning, match=words):
        summary = ensemble.reduce(data).compute()
    assert summary.mean_heat_conductance.notnull().all() == is_known


@pytest.mark.slow
def test_converge_gives_the_shift_that_a_longer_cutoff_makes(client, run, skf):
    keys = {"wire": ACENE, "terms": [HEAVY | {"mass": 100}], "cells": 36}
    keys["energies"] = np.geomspace(1e-4, 0.21, 40).tolist()
    short, longer = (
        campaign([20], model={"forces": "dftb", "cutoff": x}, **keys) for x in (3.9, 5.85)
    )
    budget = ensemble.converge(short, client=client, progress=False)
    shifts = budget.data["shift"].sel(temperature=20)
    heat = [
        ensemble.reduce(run(x, f"{i}.zarr")).mean_heat_conductance
        for i, x in enumerate((short, longer))
    ]
    assert shifts.sel(setting="cutoff") == pytest.approx((heat[1] / heat[0]).values[0, -1] - 1)
    assert (abs(shifts.sel(setting=["cutoff", "energy grid"])) > 1e-3).all()
    assert "how far the heat conductance moves" in budget.report and "3.9 → 5.85 Å" in budget.report


GROWING = {
    "defects": {
        "wire": {"chirality": [4, 4]},
        "defects": [VACANCY],
        "probability": 0.08,
        "cluster_length": 6,
        "profile": [[0, 0.5], [9, 1]],
    },
    "edges": {"wire": RIBBON, "terms": [ROUGH, HEAVY]},
}


@pytest.mark.slow
@pytest.mark.parametrize("keys", GROWING.values(), ids=GROWING)
def test_a_store_grows_and_resumes_without_its_forces(keys, run, client, tmp_path, monkeypatch):
    run(campaign([0], energies=[0.02], cells=30, **keys))
    more = {"realizations": 6, "lengths": 4, "observables": ["eigenvalues"]}
    longer = campaign([0], more, energies=[1e-5, 0.02], cells=60, **keys)
    fresh = run(longer, "fresh.zarr").load()
    monkeypatch.setattr("ensemble.systems.building.build_phonons", None)
    chunks(tmp_path / "store.zarr")[0].write_bytes(b"damaged")
    grown = run(longer)
    assert grown.log_transmission.values == pytest.approx(fresh.log_transmission.values, abs=1e-8)
    total = np.exp(grown.log_transmission_eigenvalue).sum("channel")
    assert total.values == pytest.approx(np.exp(grown.log_transmission.values), rel=1e-8)
    assert ensemble.verify(tmp_path / "store.zarr", samples=4).passed


ELECTRONS = {"model": {"kind": "pi"}, "statistics": {"chemical_potentials": [0.1, 0.2]}}
SAME = {
    "edges": {"wire": RIBBON, "terms": [ROUGH], "cells": None, "length": 12},
    "defects": {
        "wire": {"chirality": [4, 4]},
        "defects": [VACANCY],
        "probability": 0.1,
        "cells": 40,
    },
}


def both(run, electrons=None, **keys):
    """Only the phonons have isotopes, and those come first."""
    run(campaign(**keys | ELECTRONS | (electrons or {})), "e.zarr")
    run(campaign(**keys | {"terms": [HEAVY, *keys.get("terms", ())]}), "p.zarr")


@pytest.mark.slow
@pytest.mark.parametrize("keys", SAME.values(), ids=SAME)
def test_zt_joins_the_same_wires(keys, run, cli, tmp_path):
    both(run, **keys)
    stores = tmp_path / "e.zarr", tmp_path / "p.zarr"
    for index in range(3):  # two structures are the same if each atom has as many neighbours
        places = (ensemble.export(store, index).positions for store in stores)
        counts = [KDTree(x).query_ball_point(x, 1.9, return_length=True) for x in places]
        assert np.array_equal(*counts) and (counts[0] < 4).sum() > 4
    merit, (electrons, phonons) = ensemble.zt(*stores), (ensemble.open(x) for x in stores)
    one = electrons.ensemble.wires().isel(realization=2, chemical_potential=1, length=0).squeeze()
    lattice = phonons.ensemble.wires().heat_conductance.values[2, 0, 0]
    siemens = 2 * constants.e**2 / constants.h * one.conductance
    expected = (
        siemens * (1e-6 * one.seebeck_coefficient) ** 2 * 300 / (one.heat_conductance + lattice)
    )
    assert merit.zt.values[2, 0, 1, 0] == pytest.approx(float(expected), rel=1e-9)
    assert merit.mean_zt.values == pytest.approx(merit.zt.values.mean(axis=0))
    status, text = cli("zt", *stores, "-o", "zt.csv", "--plot", "zt.png", "--along", "length")
    assert not status and "⟨ZT⟩" in text and "mean_zt" in (tmp_path / "zt.csv").read_text()
    assert "and then one of phonons" in cli("zt", *stores[::-1])[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "electrons", "cause"),
    [
        ({}, {"sampling": {"seed": 2}}, "seeds differ"),
        ({}, {"wire": {"chirality": [6, 0]}}, "ideal wires differ"),
        ({}, {"cells": 22}, "lengths differ"),
        (SAME["edges"], {"terms": [ROUGH | {"depth": 2.1}]}, "removed or replaced atoms differ"),
        (SAME["edges"], {"terms": [{"kind": "anderson", "width": 1}, ROUGH]}, "in the same order"),
        (SAME["defects"], {"probability": 0.05}, "places differ"),
        (SAME["defects"], {"defects": [{"kind": "vacancy"}]}, "defects' lengths differ"),
    ],
)
def test_zt_refuses_different_wires(keys, electrons, cause, run, tmp_path):
    few = {"energies": [0.1], "temperatures": [0]}
    both(run, electrons, **keys | few)
    with pytest.raises(InputError, match=cause):
        ensemble.zt(tmp_path / "e.zarr", tmp_path / "p.zarr")


@pytest.mark.slow
def test_the_remedies_for_different_wires_work(run, skf, tmp_path):
    """A zigzag ribbon's phonons need layers of two cells, and DFTB's edges have hydrogen."""
    stores, zigzag = (
        (tmp_path / "e.zarr", tmp_path / "p.zarr"),
        RIBBON | {"edge": "zigzag", "width": 4},
    )
    keys = {"wire": zigzag, "energies": [0.1], "temperatures": [0]}
    for index, (layer, fills, cause) in enumerate(
        [
            (None, None, 'layer = "0.489 nm" for the electrons'),
            (0.489, None, "fill_holes"),
            (0.489, True, "above 0 K"),
        ]
    ):
        both(
            run,
            {"model": {"kind": "dftb"}, "layer": layer},
            terms=[ROUGH | {"fill_holes": fills}],
            **keys,
        )
        with pytest.raises(InputError, match=cause):
            ensemble.zt(*stores)
        for store in stores:
            store.rename(f"{store}{index}")


@pytest.mark.slow
def test_zt_of_a_sweep(run, tmp_path):
    sweep = {"chirality": [[3, 3], [4, 4]]}
    both(run, sweep=sweep, cells=None, length=5, anderson=2)
    merit = ensemble.zt(tmp_path / "e.zarr", tmp_path / "p.zarr").compute()
    phonons = ensemble.reduce(ensemble.open(tmp_path / "p.zarr"))
    assert (merit.mean_zt > 0).all() and merit.sizes["chirality"] == 2
    ratio = merit.mean_phonon_heat_conductance / phonons.mean_heat_conductance
    assert ratio.values == pytest.approx(1) and np.ptp(phonons.cross_section.values) > 0.1
