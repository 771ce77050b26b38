"""Contacts, against a dense inverse of the exported atoms, closed forms, and other programs."""

from dataclasses import replace

import numpy as np
import pytest

from tests.campaigns import atoms_of, experiment_of
from tests.dense import Exported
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
