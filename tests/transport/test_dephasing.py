"""Dephasing, against closed forms and against one dense system of all waves."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ensemble.core.blocks import Wire
from ensemble.core.draws import Batch, Draws
from ensemble.experiment.pieces import pieces_of
from ensemble.transport.dephasing import front
from ensemble.transport.dephasing.splitters import Inelastic, splitter
from ensemble.transport.solver import Problem, solver_at
from tests.campaigns import experiment_of
from tests.dense_dephasing import dephased_transmission
from tests.support import (
    chain,
    dense_transmission,
    open_energy,
    random_wire,
    realization,
    whole_matrix,
)

pytestmark = pytest.mark.slow


def solved(wire, drawn, energy, rates, method="auto", counts=None, trailing=3):
    """T after each of the counts of defects, and so many more layers at most."""
    counts = np.array([len(drawn.gaps)] if counts is None else counts)
    trailing = np.minimum(np.append(drawn.gaps, trailing)[counts], trailing)
    solver = solver_at(Problem([wire], inelastic=Inelastic(*rates)), energy, method)
    result = solver.solve([Draws(Batch.of(drawn), counts[None], trailing[None])])
    assert not result.fallback.any() and solver.method == method.replace("auto", "bloch")
    return np.exp(result.log_transmission[0])


def apart(wire):
    return replace(wire, touching={})


def dense(wire, drawn, energy, rates, trailing=3):
    """With a splitter behind the first layer of each gap."""
    matrix, size = whole_matrix(wire, drawn, energy), wire.lead.size
    sizes = [sum(x.size for x in wire.scatterers[kind].slices) for kind in drawn.placements]
    cuts = np.append(0, np.cumsum(drawn.gaps * size + sizes)) + size
    cuts[1:] += size
    ends = drawn.ends(wire.spans)
    # Defects that touch count as one, at the middle of them all.
    is_first = np.append(True, drawn.gaps[1:] > 0)
    is_last = np.append(is_first[1:], True)
    starts = (ends - wire.spans[drawn.placements])[is_first]
    centres = np.r_[0, (starts + ends[is_last]) / 2, ends[-1] + trailing]
    cuts = cuts[np.append(True, is_last)]
    return dephased_transmission(matrix, wire.lead, energy, cuts, np.diff(centres), *rates)


@given(st.floats(0, 1e3), st.floats(0, 1e3), st.floats(1e-9, 1e3))
def test_a_splitter_never_turns_more_than_it_takes(dephasing, backscattering, length):
    kept, lost, turned = splitter(Inelastic(dephasing, backscattering), length)
    assert kept + lost == pytest.approx(1) and 0 <= turned <= 1
    if dephasing >= backscattering:
        assert kept == pytest.approx(np.exp(-length * (dephasing + backscattering)))


@pytest.mark.parametrize("method", ["auto", "transfer"])
@pytest.mark.parametrize("rates", [(0.1, 0), (0.1, 0.01), (0, 0.01), (1e-3, 0.3), (50, 1e-9)])
def test_an_ideal_wire_has_ohms_law_whatever_its_dephasing(rates, method):
    drawn = realization([0] * 20, np.arange(1, 21))
    values = solved(apart(chain([0.0])), drawn, 0.7, rates, method, range(21), trailing=1)
    lengths = np.append(0, np.cumsum(drawn.gaps + 1)) + 1
    np.testing.assert_allclose(1 / values, 1 + lengths * rates[1], rtol=1e-10)


def test_strong_dephasing_adds_the_resistances_in_series():
    heights, rng = np.array([0.3, 1.5, 300.0]), np.random.default_rng(0)
    drawn = realization(rng.integers(0, 3, 500), rng.integers(1, 9, 500))
    resistances = heights[drawn.placements] ** 2 / (4 - 0.7**2)
    expected = 1 + 0.002 * ((drawn.gaps + 1).sum() + 3) + resistances.sum()
    assert 1 / solved(apart(chain(heights)), drawn, 0.7, (100, 0.002)) == pytest.approx(expected)


def test_without_dephasing_the_coherent_transmission_returns_however_small():
    wire, rng = apart(random_wire(3, 3)), np.random.default_rng(1)
    drawn, energy = realization(rng.integers(0, 3, 20), rng.integers(1, 5, 20)), open_energy(wire)
    expected = dense_transmission(wire, drawn, energy)
    assert expected < 1e-12
    assert solved(wire, drawn, energy, (1e-28, 0)) == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("method", ["auto", "transfer", "anderson", "rgf-rda", "pivoted"])
@given(st.integers(0, 10**6), st.integers(1, 5), st.booleans(), st.floats(-4, 0), st.floats(-4, 0))
def test_random_blocks_agree_with_the_dense_system(method, seed, size, is_complex, one, other):
    wire, rng, rates = (
        random_wire(seed, size, is_complex),
        np.random.default_rng(seed),
        (one, other),
    )
    wire, least = (apart(wire), 1) if method == "auto" else (wire, 0)
    drawn = realization(rng.integers(0, 3, 14), rng.integers(least, 5, 14))
    energy, rates = open_energy(wire), np.power(10, rates)
    values = solved(wire, drawn, energy, rates, method, [5, 14], trailing=1)
    for count, value in zip((5, 14), values, strict=True):
        part = realization(drawn.placements[:count], drawn.gaps[:count])
        trailing = min(1, np.append(drawn.gaps, 1)[count])
        assert value == pytest.approx(dense(wire, part, energy, rates, trailing), rel=1e-6, abs=0)


def test_backscattering_alone_never_gives_a_negative_transmission():
    """A resistor between the reservoirs would: it has to be negative where ℓ < L_φ."""
    rng = np.random.default_rng(2)
    for _ in range(300):
        drawn = realization([0] * 30, 1 + rng.geometric(1 / 66, 30))
        assert 0 < solved(apart(chain([1.5])), drawn, 0.7, (0, 0.01)) < 1 / 10


TUBE = {"wire": {"chirality": (4, 4)}, "defects": {"kind": "divacancy"}}
CASES = {
    "tube": TUBE,
    "many channels": TUBE | {"sampling": {"energies": [2.5]}},
    "chiral": TUBE | {"wire": {"chirality": (4, 1)}},
    "field along it": TUBE | {"field": {"magnetic": 200}},
    "field across it": TUBE | {"field": {"magnetic": [0, 300, 0], "zeeman": True}},
    "dense block": TUBE | {"model": {"kind": "pi", "decay": 2, "cutoff": 3.9}},
}


def job_of(tables, cells, inelastic, lengths=4, **disorder):
    sampling = {"energies": [0.2], "lengths": lengths} | tables.get("sampling", {})
    own = {"disorder": {"cells": cells} | disorder, "sampling": sampling, "inelastic": inelastic}
    return experiment_of(**tables | own).job


def logs_of(job, method="auto", wires=2):
    values = replace(job, method=method).compute(0, wires, [0]).values
    assert not values["fallback"].any()
    return values["log_transmission"][:, 0]


@pytest.mark.parametrize("name", CASES)
def test_the_modes_of_a_tube_give_what_its_layers_do(name):
    inelastic = {"dephasing_length": 10, "mean_free_path": 70}
    job = job_of(CASES[name], 300, inelastic, probability=0.08)
    assert job.solver(0).method == "bloch"
    np.testing.assert_allclose(logs_of(job), logs_of(job, "pivoted"), atol=1e-7)


@pytest.mark.parametrize("disorder", [{"probability": 0.02}, {"anderson": 3.0}], ids=str)
def test_a_length_does_not_depend_on_the_others(disorder):
    tables = TUBE if "probability" in disorder else {"wire": TUBE["wire"]}
    many, one = (job_of(tables, 4000, {"dephasing_length": 5}, n, **disorder) for n in (40, 1))
    np.testing.assert_allclose(logs_of(many)[:, -1:], logs_of(one), atol=1e-9)


def test_the_front_does_not_grow_with_the_wire(monkeypatch):
    """With 14 channels its groups cannot be folded, so the oldest must be dropped."""
    from ensemble.transport.dephasing import circuit, network

    sizes, steps = [], []

    def recorded(*arguments):
        following = front.through_cell(*arguments)
        sizes.append(len(following[0].fluxes))
        return following

    monkeypatch.setattr(network, "through_cell", recorded)
    monkeypatch.setattr(circuit, "transmissions", network.transmissions.py_func)
    tables = TUBE | {"wire": {"chirality": (8, 8)}, "sampling": {"energies": [2.6]}}
    for cells in (4000, 8000):
        logs_of(
            job_of(tables, cells, {"dephasing_length": 4}, cells // 400, probability=0.04), wires=1
        )
        steps.append(len(sizes))
    assert max(sizes) < 100 and steps[1] - steps[0] < 2.4 * steps[0]


def test_a_field_lifts_weak_localization_only_while_the_phase_is_kept():
    ribbon = {"wire": {"kind": "ribbon", "edge": "zigzag", "width": 8}}
    ribbon["sampling"] = {"energies": [2.5]}

    def gain(dephasing_length, wires):
        inelastic = {"dephasing_length": dephasing_length}
        fields = ({}, {"field": {"magnetic": [0, 200, 0]}})
        jobs = (job_of(ribbon | x, 40, inelastic, 1, anderson=2.5) for x in fields)
        gains = np.diff([np.exp(logs_of(job, wires=wires)) for job in jobs], axis=0)
        return gains.mean(), gains.std() / wires**0.5

    (coherent, error), (dephased, other_error) = gain(1e4, 600), gain(0.5, 20)
    assert coherent > 5 * error and abs(dephased) + 3 * other_error < coherent / 5


TERMS = {
    "anderson": {"kind": "anderson", "width": 3.0},
    "hopping": {"kind": "hopping", "width": 0.6},
    "vacancies": {"kind": "vacancies", "fraction": 0.06},
    "alloy": {"kind": "alloy", "fraction": 0.2, "onsite": 1.5},
}


@pytest.mark.parametrize("method", ["auto", "anderson"])
@pytest.mark.parametrize("name", TERMS)
def test_disorder_on_every_site_agrees_with_the_dense_system_of_its_atoms(name, method):
    """A missing atom stays in the dense system, with an energy that no wave can reach."""
    cells, inelastic = 12, {"dephasing_length": 1.5, "mean_free_path": 5.0, "spacing": 0.01}
    experiment = experiment_of(
        wire={"kind": "ribbon", "edge": "zigzag", "width": 3},
        disorder={"cells": cells, "terms": [TERMS[name]]},
        sampling={"energies": [2.0], "lengths": 1},
        inelastic=inelastic,
    )
    lead, layer = experiment.system.wire.lead, experiment.system.layer_length
    (piece,), size = pieces_of(experiment, 0, None), lead.size
    ideal = Wire(lead, (lead.as_scatterer,))
    matrix = whole_matrix(ideal, realization([0], [cells - 1]), 2.0)
    shifts, missing = piece.on_sites.shifts, piece.on_sites.missing
    matrix -= np.diag(np.pad(shifts + (1e11 * missing if len(missing) else 0), size))
    for (i, j), factor in zip(piece.pairs + size, piece.factors[0], strict=True):
        matrix[[i, j], [j, i]] *= factor
    # The first splitter, before the first layer, and the last one stand for half a layer each.
    lengths, rates = np.r_[0.5, np.ones(cells - 1), 0.5], (layer / 1.5, layer / 5.0)
    cuts = size * np.r_[1 : cells + 1, cells + 2]
    expected = dephased_transmission(matrix, lead, 2.0, cuts, lengths, *rates)
    assert np.exp(logs_of(experiment.job, method, 1).item()) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "term",
    [
        {"kind": "rough-edge", "depth": 2.0, "correlation_length": 4.0},
        {"kind": "alloy", "fraction": 0.1, "element": "N"},
        {"kind": "gaussian", "density": 0.1, "strength": 1.0, "range": 2.0},
    ],
    ids=lambda term: term["kind"],
)
@pytest.mark.parametrize("method", ["auto", "anderson"])
def test_atoms_that_the_lead_lacks_return_to_the_coherent_wire(term, method, skf):
    tables = {"wire": {"kind": "ribbon", "edge": "armchair", "width": 6}, "model": {"kind": "dftb"}}
    tables |= {"defects": {"kind": "vacancy", "site": "interior"}, "sampling": {"energies": [1.2]}}
    tables["contacts"] = {"kind": "metal", "length": 1, "broadening": 0.5}
    job = job_of(tables, 12, {"dephasing_length": 1e14, "spacing": 0.8}, 3, count=1, terms=[term])
    coherent = logs_of(replace(job, inelastic=None), "pivoted")
    np.testing.assert_allclose(logs_of(job, method), coherent, atol=1e-6)


@pytest.mark.parametrize("dephasing_length", [300, 3000, 1e5])
def test_the_chosen_spacing_stands_for_a_splitter_at_every_layer(dephasing_length):
    tables = {"wire": {"kind": "matrices", "h0": [[0]], "h1": [[-1]], "period": 10}}
    inelastic = {"dephasing_length": dephasing_length}
    jobs = [job_of(tables, 3000, inelastic | x, 1, anderson=0.5) for x in ({}, {"spacing": 1})]
    differences = np.diff([logs_of(job, wires=400) for job in jobs], axis=0)
    # The seed's probes choose 2 to 32 layers, and a wire scatters by 0.001 for each of them. So the
    # bound of the mean is at least three standard errors.
    assert 0 < differences.std() < 0.04 and abs(differences.mean()) < 0.005


@pytest.mark.parametrize("method", ["auto", "transfer"])
def test_contacts_add_in_series_to_a_wire_with_strong_dephasing(method):
    tables = {"wire": {"kind": "matrices", "h0": [[0]], "h1": [[-1]], "period": 10}}
    tables |= {
        "defects": {"kind": "matrices", "h": [[1.5]]},
        "contacts": {"kind": "doped", "shift": -1},
    }
    job = job_of(tables, 200, {"dephasing_length": 1e-3, "mean_free_path": 50}, 1, count=7)
    k, other = np.arccos(-np.array([0.2, 1.2]) / 2)
    step = 4 * np.sin(k) * np.sin(other) / abs(np.exp(1j * k) - np.exp(-1j * other)) ** 2
    expected = 1 + 200 / 50 + 7 * (1.5 / (2 * np.sin(k))) ** 2 + 2 * (1 / step - 1)
    np.testing.assert_allclose(np.exp(-logs_of(job, method)), expected)
