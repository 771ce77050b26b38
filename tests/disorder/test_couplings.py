"""Disorder off the diagonal: random hoppings, and smooth potentials with an overlap."""

import numpy as np
import pytest
import scipy.linalg as la
from scipy import stats

from ensemble import EnsembleWarning
from tests.campaigns import experiment_of, solved_by
from tests.estimates.references import CHAIN
from tests.support import dense_lead


@pytest.mark.parametrize("overlap", [0.0, 0.2])
def test_random_hoppings_localize_a_chain_as_born_says(overlap):
    """A bond that is 1 + u times as strong reflects u² / sin²k, so ξ = 2 sin²k / ⟨u²⟩."""
    k, width, cells = 1.0, 0.1, 100_000
    energy = -2 * np.cos(k) / (1 + 2 * overlap * np.cos(k))
    experiment = experiment_of(
        wire=CHAIN | {"s1": [[overlap]], "fermi_energy": 0.0},
        disorder={"cells": cells, "terms": [{"kind": "hopping", "width": width}]},
        sampling={"energies": [energy], "lengths": 1},
    )
    logs = solved_by(experiment, "auto", 30).log_transmission
    expected = -cells * width**2 / 12 / np.sin(k) ** 2
    assert abs(logs.mean() - expected) < 3 * stats.sem(logs, axis=None) < 0.1 * -expected


def flat(potential):
    return [
        {"kind": "function", "function": lambda positions, rng: 0 * positions[:, 0] + potential}
    ]


def slowest_decay(lead, energy):
    """Of ln T for each layer, in a gap of the ideal wire."""
    h0, s0, h1, s1 = dense_lead(lead)
    a0, a1, one = energy * s0 - h0, energy * s1 - h1, np.eye(len(h0))
    pencil = np.block([[0 * one, one], [-a1.T, -a0]]), la.block_diag(one, a1)
    factors = abs(la.eigvals(*pencil))
    return 2 * np.log(factors[factors < 1].max())


@pytest.mark.parametrize(
    ("tables", "energy", "potential"),
    [
        ({"wire": CHAIN | {"s1": [[0.2]], "fermi_energy": 0.0}}, -1.2, 0.3),
        ({"wire": {"chirality": (8, 0)}, "model": {"kind": "dftb"}}, 0.6, 0.5),
    ],
    ids=["chain", "dftb"],
)
def test_a_flat_potential_moves_the_bands_by_itself(tables, energy, potential, request):
    """It lifts a band edge over the energy, where T falls as in the ideal wire's gap at E - V."""
    if "model" in tables:
        request.getfixturevalue("skf")
    experiment = experiment_of(
        disorder={"cells": 120, "terms": flat(potential)},
        sampling={"energies": [energy], "lengths": 2},
        **tables,
    )
    system, logs = experiment.system, solved_by(experiment, "auto").log_transmission
    expected = slowest_decay(system.wire.lead, system.fermi_energy + energy - potential)
    layers = experiment.job.disorders[0].layers
    assert np.diff(logs).item() == pytest.approx(expected * layers / 2, rel=1e-6)


def test_the_diagonal_rule_is_kept_on_request_and_warned_of(run):
    wire = CHAIN | {"s1": [[0.2]], "fermi_energy": 0.0, "chirality": None}
    disorder = {"count": None, "cells": 120, "terms": flat(0.5), "smooth": "diagonal"}
    sampling = {"realizations": 1, "energies": [-1.2], "lengths": 2}
    with pytest.warns(EnsembleWarning, match="shifts the diagonal of H alone"):
        data = run(wire=wire, defects=None, disorder=disorder, sampling=sampling)
    expected = -2 * np.arccosh((1.2 + 0.5) / (2 * (1 - 0.2 * 1.2)))
    assert np.diff(data.log_transmission).item() == pytest.approx(60 * expected)
