"""What every method promises: t and r in one basis, any leads, and wires that can be copied."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ensemble
from ensemble.core.blocks import Block, Electrode, Lead
from ensemble.core.draws import IDEAL, Batch, Draws, Stretch
from ensemble.core.scattering import METHOD_NAMES
from ensemble.transport.amplitudes import Wanted
from ensemble.transport.contacts import LEFT, RIGHT
from tests.campaigns import small
from tests.support import (
    chain,
    dense_lead,
    dense_transmission,
    lead_self_energies,
    open_energy,
    random_wire,
    realization,
    solver_at,
    whole_matrix,
)

GAPS = st.lists(st.integers(1, 7), min_size=1, max_size=3)


def whole(drawn):
    return [Draws(Batch.of(drawn), np.array([[len(drawn.gaps)]]))]


def t_and_r(wire, energy, method, drawn):
    result = solver_at(wire, energy, method).solve(whole(drawn), amplitudes=True)
    t = result.amplitudes[0, 0] * np.exp(result.log_transmission.item() / 2)
    return t, result.reflection[0, 0]


@pytest.mark.parametrize("method", METHOD_NAMES)
def test_an_impurity_in_a_chain_has_the_amplitudes_of_the_textbook(method):
    """It lies 4 sites behind the left lead's last one, and 1 before the right lead's first."""
    k, shift = 1.1, 0.8
    t, r = t_and_r(chain([shift]), -2 * np.cos(k), method, realization([0], [3]))
    alone = 1 / (1 + 1j * shift / (2 * np.sin(k)))
    assert t.item() == pytest.approx(alone * np.exp(5j * k))
    assert r.item() == pytest.approx((alone - 1) * np.exp(8j * k))


@settings(max_examples=8)
@given(st.integers(0, 999), st.booleans(), GAPS)
def test_all_methods_give_the_same_t_and_r_and_those_conserve_the_flux(seed, is_complex, gaps):
    wire, drawn = random_wire(seed, 5, is_complex), realization(np.arange(len(gaps)), gaps)
    (t, r), *others = (t_and_r(wire, open_energy(wire), x, drawn) for x in METHOD_NAMES)
    np.testing.assert_allclose(t.conj().T @ t + r.conj().T @ r, np.eye(len(r)), atol=1e-7)
    for other in others:
        np.testing.assert_allclose(np.vstack(other), np.vstack([t, r]), atol=1e-7)


@pytest.mark.parametrize("method", ["auto", "anderson", "rgf-fis", "rgf-rda", "pivoted", "modes"])
@settings(max_examples=8)
@given(st.integers(0, 999), st.booleans(), GAPS)
def test_the_two_leads_may_differ_from_the_wire_and_each_other(method, seed, is_complex, gaps):
    wire, rng = random_wire(seed, 4, is_complex), np.random.default_rng(seed)
    energy, drawn = open_energy(wire), realization(np.arange(len(gaps)), gaps)

    def metal(size):
        h = rng.normal(size=(size, size)) / 4
        return Lead(Block.onsite(h + h.T + energy * np.eye(size)), Block.coupling(-np.eye(size)))

    leads, ties = (metal(2), metal(6)), (rng.normal(size=(2, 4)), rng.normal(size=(4, 6)))
    ends = tuple(Electrode(x, (Block.coupling(tie),)) for x, tie in zip(leads, ties, strict=True))
    result = solver_at(replace(wire, ends=ends), energy, method).solve(whole(drawn))

    matrix = np.pad(whole_matrix(wire, drawn, energy).astype(complex), (2, 6))
    matrix[:2, 2:6], matrix[-10:-6, -6:] = -ties[0], -ties[1]
    matrix[2:6, :2], matrix[-6:, -10:-6] = -ties[0].T, -ties[1].T
    left, right = (lead_self_energies(*dense_lead(x), energy)[i] for i, x in enumerate(leads))
    matrix[:2, :2] = leads[0].onsite.at(energy) - left
    matrix[-6:, -6:] = leads[1].onsite.at(energy) - right
    green, (a, b) = np.linalg.inv(matrix)[-6:, :2], (1j * (x - x.conj().T) for x in (left, right))
    expected = np.trace(b @ green @ a @ green.conj().T).real
    assert np.exp(result.log_transmission.item()) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("method", METHOD_NAMES)
def test_a_wire_that_is_closed_and_copied_goes_on_as_a_whole_one(method):
    wire = random_wire(3, 4, complex_blocks=False)
    engine = solver_at(wire, energy := open_energy(wire), method).first

    def one_defect_more(before, placements, gaps):
        each, rows = np.arange(len(gaps) + 1), map(np.array, (before, placements, gaps))
        stretch = Stretch(*rows, each, 0 * each[1:] + 1, 0 * each[1:], each, is_last=False)
        return engine.close(engine.advance(states, stretch), engine.contacts[RIGHT])

    states = engine.start(3, engine.contacts[LEFT], Wanted())
    one_defect_more([IDEAL] * 3, [0, 1, 2], [1, 2, 3])
    engine.select(states, np.array([2, 2, 0]))
    logs = one_defect_more([2, 2, 0], [0, 1, 1], [4, 2, 1]).log_transmission
    wires = ([2, 0], [3, 4]), ([2, 1], [3, 2]), ([0, 1], [1, 1])
    expected = [dense_transmission(wire, realization(*drawn), energy) for drawn in wires]
    np.testing.assert_allclose(np.exp(logs), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("tables", "line"),
    [
        ({}, "bloch: the defects lie in ideal wire"),
        ({"disorder": {"anderson": 1}}, 'transfer: "bloch" needs ideal layers'),
        ({"solver": {"method": "pivoted"}}, "pivoted: solver.method asks for it"),
    ],
)
def test_plan_prints_the_method_and_its_reason(tables, line, monkeypatch):
    monkeypatch.setattr("ensemble.planning.pilot._SECONDS", 0.01)
    assert line in str(ensemble.plan(small(**tables, sampling={"energies": [0.4]})))
