"""The Python in docs/extending.md and docs/models.md is run as it stands."""

import json
import os
import re
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

import ensemble
from ensemble.disorder.terms import TERMS
from ensemble.execution.jobs import Jobs
from ensemble.execution.profile import Profile
from ensemble.execution.queues import QUEUES
from ensemble.models.pi import PiModel
from ensemble.observables import OBSERVABLES
from ensemble.spec.defects import DEFECTS
from ensemble.spec.wires import WIRES
from tests.dense import Exported
from tests.support import REFERENCE, ROOT, atoms_transmission
from tests.test_combinations import (
    ENERGY,
    assert_bins_match,
    assert_matches_a_dense_inverse,
    assert_populations_match_plain_wires,
    campaign_of,
    term,
)

FEW = {"realizations": 3, "energies": [0.4], "lengths": 2}


@pytest.fixture
def example(tmp_path, monkeypatch):
    """Runs the code under a heading, and gives its names. The tables of kinds are restored."""
    monkeypatch.chdir(tmp_path)

    def run(page, heading, **names):
        section = (ROOT / "docs" / page).read_text().split(f"## {heading}\n")[1].split("\n## ")[0]
        for block in re.findall(r"```python\n(.*?)```", section, re.DOTALL):
            exec(block, names := names | {"__name__": "example"})
        return SimpleNamespace(**names)

    with (
        mock.patch.dict(TERMS),
        mock.patch.dict(OBSERVABLES),
        mock.patch.dict(QUEUES),
        mock.patch.dict(WIRES),
        mock.patch.dict(DEFECTS),
    ):
        yield run


def test_a_disorder_term(example, run, tmp_path):
    example("extending.md", "A disorder term")
    terms = [{"kind": "binary", "shift": "500 meV"}]
    data = run(disorder={"terms": terms}, sweep={"disorder.terms[1].share": [0.25]}, sampling=FEW)
    (point,) = tmp_path.glob("store.zarr/0.25-*")
    atoms = ensemble.export(point, 1)
    shifts = atoms.arrays["onsite"]
    # Three standard errors of 3,600 sites.
    assert set(shifts) == {0, 0.5} and (shifts > 0).mean() == pytest.approx(0.25, abs=0.025)
    expected = np.log(atoms_transmission(atoms, PiModel(), 0.4))
    assert float(data.log_transmission[0, 1, 0, -1]) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
def test_disorder_off_the_diagonal(example, run, tmp_path):
    example("extending.md", "Disorder off the diagonal")
    campaign = campaign_of(["rare", "resolved"], **term(kind="weak-bonds", share=0.2, strength=0.6))
    stored, store = run(campaign).load().isel(realization=1, length=-1), tmp_path / "store.zarr"
    atoms = ensemble.export(store, 1)
    assert set(atoms.arrays["coupling_h"].ravel()) == {0.6, 1}
    wire = Exported(atoms, campaign, 0.0)
    assert_matches_a_dense_inverse(stored, wire.eigenvalues(ENERGY))
    assert_bins_match(stored, wire)
    assert_populations_match_plain_wires(store, campaign)
    alone = ensemble.transmit(atoms, ENERGY).log_transmission
    assert alone.item() == pytest.approx(stored.log_transmission.item())
    assert ensemble.verify(store, samples=1).passed


def test_an_observable(example, run):
    example("extending.md", "An observable")
    data = run(sampling=FEW | {"observables": ["andreev", "eigenvalues"]})
    values = np.exp(data.log_transmission_eigenvalue)
    expected = (2 * values**2 / (2 - values) ** 2).sum("channel")
    np.testing.assert_allclose(data.andreev_conductance, expected)
    np.testing.assert_allclose(
        ensemble.reduce(data).mean_andreev_conductance, expected.mean("realization")
    )


def test_a_queue(example, tmp_path, monkeypatch):
    example("extending.md", "A queue")
    for name, says in (("msub", "Moab.12"), ("checkjob", "job Moab.12\nState: Hold")):
        (tmp_path / name).write_text(f"#!/bin/sh\necho '{says}'\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    times = iter(range(0, 10**6, 20))
    jobs = Jobs(Profile(kind="moab", jobs=1), "tcp://127.0.0.1:1", tmp_path, lambda: next(times))
    for _ in range(2):
        jobs.step({}, 1)
    assert jobs.awaited == "held in the queue: 1 job"
    assert "walltime=01:00:00" in (tmp_path / "job.sh").read_text()


def test_a_kind_of_wire(example, run):
    example("extending.md", "A kind of wire")
    wire, defects = {"kind": "chain", "chirality": None}, [{"kind": "substitution", "onsite": 1}]
    data = run(wire=wire, defects=defects, sampling=FEW)
    velocity = 4 * 2.7**2 - 0.4**2
    assert float(data.defect_transmission[0, 0]) == pytest.approx(velocity / (velocity + 1))


def test_a_kind_of_defect(example, run, tmp_path):
    example("extending.md", "A kind of defect")
    run(defects=[{"kind": "dipole", "shift": 0.7}], sampling=FEW)
    shifts = ensemble.export(tmp_path / "store.zarr", 0).arrays["onsite"]
    assert (shifts == 0.7).sum() == (shifts == -0.7).sum() == 12


@pytest.mark.parametrize(
    "heading", ["Arrays", "A function for the hoppings", "A function for the disorder"]
)
def test_a_model_in_python(heading, example, run):
    campaign = example("models.md", heading, ensemble=ensemble, np=np).campaign
    few = ensemble.Campaign(
        **dict(campaign) | {"sampling": dict(campaign.sampling) | {"realizations": 2}}
    )
    data = run(few)
    assert (data.log_transmission[..., -1] < np.log(data.channels) - 1e-3).all()


def test_a_lead_from_kwant_gives_kwants_transmission(example):
    """The lead is a record of a real one: see workflows/references/kwant_lead.py."""
    kwant = json.loads((REFERENCE / "kwant-lead.json").read_text())

    def recorded(name):
        return lambda params: np.tensordot([1, 1j], kwant[name], 1)

    lead = SimpleNamespace(**{n: recorded(n) for n in ("cell_hamiltonian", "inter_cell_hopping")})
    wire = example("models.md", "A lead from Kwant", np=np).from_kwant(lead, period=2.46)
    h0, h1, shifts = wire["h0"], wire["h1"], np.zeros((3, len(wire["h0"])))
    for cell, site, shift in kwant["shifts"]:
        shifts[cell, site] = shift
    upper = np.kron(np.eye(3, k=1), h1)
    h = np.kron(np.eye(3), h0) + upper + upper.conj().T + np.diag(shifts.ravel())
    found = ensemble.transmit({"h0": h0, "h1": h1, "h": h}, kwant["energies"])
    assert found.transmission.values == pytest.approx(kwant["transmission"], rel=1e-8)
    campaign = ensemble.Campaign(wire=wire, disorder={"cells": 10, "anderson": 1.0})
    assert campaign.wire.period == 2.46
