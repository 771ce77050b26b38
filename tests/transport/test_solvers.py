from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import unitary_group

from ensemble.core.blocks import Block, Lead, Scatterer, Wire
from ensemble.core.draws import Batch
from ensemble.transport.reference import paper
from tests.campaigns import experiment_of, solved_by
from tests.support import (
    METHODS,
    after_every_defect,
    chain,
    dense_lead,
    dense_transmission,
    lead_self_energies,
    open_energy,
    random_wire,
    realization,
    slow_but,
    solved,
    solver_at,
)

every_method = pytest.mark.parametrize("method", slow_but(METHODS, "bloch", "rgf-rda", "pivoted"))
wires = st.builds(random_wire, st.integers(0, 999), st.integers(1, 7), st.booleans(), st.booleans())
defect_lists = st.lists(st.tuples(st.integers(0, 2), st.integers(0, 12)), min_size=1, max_size=4)


def prefixes(whole):
    return [
        realization(whole.placements[:n], whole.gaps[:n])
        for n in range(1, len(whole.placements) + 1)
    ]


@every_method
@given(wires, defect_lists)
def test_solver_agrees_with_a_dense_inverse_after_every_defect(method, wire, defects):
    energy, whole = open_energy(wire), realization(*zip(*defects, strict=True))
    solver = solver_at(wire, energy, method)
    expected = [dense_transmission(wire, each, energy) for each in prefixes(whole)]
    found = np.exp(after_every_defect(solver, whole))
    assert solver.method == method
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-10)
    assert max(expected) <= solver.channels + 1e-8


@every_method
@pytest.mark.slow
def test_every_gap_from_0_to_70_agrees_with_a_dense_inverse(method):
    wire = random_wire(7)
    energy = open_energy(wire)
    solver, pairs = (
        solver_at(wire, energy, method),
        [realization([0, 1], [0, m]) for m in range(71)],
    )
    found, fallbacks = solved(solver, Batch.of(*pairs), np.full((71, 1), 2))
    expected = [dense_transmission(wire, each, energy) for each in pairs]
    np.testing.assert_allclose(np.exp(found[:, 0]), expected, rtol=1e-7)
    assert not fallbacks.any()


@pytest.mark.parametrize("complex_blocks", [False, True])
@pytest.mark.slow
def test_fast_solver_is_right_with_blocks_large_enough_for_blas(complex_blocks):
    wire = replace(random_wire(3, 40, complex_blocks), touching={})
    energy, whole = open_energy(wire), realization([0, 1, 2, 0, 1, 2], [0, 1, 9, 30, 3, 17])
    found, fallbacks = solved(solver_at(wire, energy), Batch.of(whole), np.array([[6]]))
    assert np.exp(found[0, 0]) == pytest.approx(dense_transmission(wire, whole, energy), rel=1e-7)
    assert not fallbacks.any()


@every_method
@given(wires)
def test_ideal_wire_transmits_exactly_its_channels(method, wire):
    lead, energy = wire.lead, open_energy(wire)
    ideal = Wire(lead, (Scatterer((lead.onsite,), (lead.coupling,) * 2),))
    left, _ = lead_self_energies(*dense_lead(lead), energy)
    channels = (np.linalg.eigvalsh(1j * (left - left.conj().T)) > 1e-6).sum()
    solver = solver_at(ideal, energy, method)
    assert solver.channels == channels
    found = after_every_defect(solver, realization([0, 0, 0], [0, 5, 200]))
    np.testing.assert_allclose(found, np.log(channels), atol=1e-8)


def transformed(wire, change, reverse=False):
    def defect(each):
        step = -1 if reverse else 1
        parts = (tuple(map(change, part))[::step] for part in (each.slices, each.couplings))
        return Scatterer(*parts)

    lead = Lead(change(wire.lead.onsite), change(wire.lead.coupling))
    contacts = {
        ((b, a, 0) if reverse else (a, b, 0)): change(block)
        for (a, b, _), block in wire.touching.items()
    }
    return Wire(lead, tuple(map(defect, wire.scatterers)), touching=contacts)


@every_method
@given(wires, defect_lists)
def test_transmission_is_the_same_from_either_end_and_in_any_basis(method, wire, defects):
    (kinds, gaps), energy = zip(*defects, strict=True), open_energy(wire)

    def last(other, kinds, gaps):
        return np.exp(
            after_every_defect(solver_at(other, energy, method), realization(kinds, gaps))[-1]
        )

    def rotated(block):
        rows, columns = (
            unitary_group.rvs(n, random_state=n) if n > 1 else np.eye(1) for n in block.h.shape
        )
        return Block.coupling(*(rows.conj().T @ m @ columns for m in (block.h, block.s)))

    expected = pytest.approx(last(wire, kinds, gaps), rel=1e-6, abs=1e-12)
    mirrored = transformed(wire, lambda b: Block.coupling(b.h.conj().T, b.s.conj().T), reverse=True)
    assert last(mirrored, kinds[::-1], (0, *gaps[:0:-1])) == expected
    assert last(transformed(wire, rotated), kinds, gaps) == expected


@every_method
def test_chain_with_overlap_conducts_from_minus_five_thirds_to_two_and_a_half(method):
    def at(energy):
        solver = solver_at(chain([0], overlap=0.1), energy, method)
        return after_every_defect(solver, realization([0, 0], [0, 40]))[-1]

    for energy in (-5 / 3 + 1e-5, -1, 0, 0.3, 2.5 - 1e-5):
        assert at(energy) == pytest.approx(0, abs=1e-8)
    for energy in (-10, -5 / 3 - 1e-5, 2.5 + 1e-5, 4):
        assert at(energy) == -np.inf


@every_method
def test_a_thousand_raised_sites_do_not_underflow(method):
    found = after_every_defect(
        solver_at(chain([3]), 0.0, method), realization([0] * 1000, [0] * 1000)
    )
    assert found[-1] == pytest.approx(-1924.04879254, abs=1e-7)


@every_method
def test_one_block_of_a_thousand_raised_sites_does_not_underflow(method):
    site = chain([3]).scatterers[0]
    wire = Wire(chain().lead, (Scatterer(site.slices * 1000, site.couplings[:1] * 1001, 1000),))
    found = after_every_defect(solver_at(wire, 0.0, method), realization([0], [0]))
    assert found[0] == pytest.approx(-1924.04879254, abs=1e-7)


@every_method
def test_a_cut_wire_gives_minus_infinity(method):
    nothing = Block.coupling([[0.0]])
    wire = Wire(chain().lead, (Scatterer((Block.onsite([[1.0]]),), (nothing, nothing)),))
    found = after_every_defect(solver_at(wire, 0.3, method), realization([0, 0], [0, 3]))
    assert (found == -np.inf).all()


def test_rda_gives_the_greens_functions_of_a_chain():
    found, energy = paper.greens_functions(chain().lead, 0.7), 0.7
    root = np.sqrt(4 - energy**2)
    assert found.left[0, 0] == found.right[0, 0] == pytest.approx((energy - 1j * root) / 2)
    assert found.bulk[0, 0] == pytest.approx(-1j / root)


def test_rda_tells_left_from_right_with_complex_blocks_and_overlap():
    wire = random_wire(11)
    energy = open_energy(wire)
    left, right = lead_self_energies(*dense_lead(wire.lead), energy)
    found, a0 = paper.greens_functions(wire.lead, energy), wire.lead.onsite.at(energy)
    for green, sigma in zip(found, (left, right, left + right), strict=True):
        np.testing.assert_allclose(green, np.linalg.inv(a0 - sigma), atol=1e-8)
    assert solver_at(wire, energy, "rgf-rda").first.leads_from_rda


def test_the_fast_solver_takes_a_defect_of_seventy_slices():
    """As the one that `ensemble init` asks for has, with its converged margin."""
    defect = {"kind": "divacancy", "relax": "dftb", "relax_margin": "converged"}
    tables = {"wire": {"chirality": (4, 4)}, "disorder": {"cells": 400, "count": 5}}
    experiment = experiment_of(**tables, defects=[defect], sampling={"energies": [0.1]})
    assert experiment.system.wire.spans.max() > 30 and experiment.job.solver(0).method == "bloch"
    found, expected = (solved_by(experiment, x, 2).log_transmission for x in ("auto", "rgf-fis"))
    np.testing.assert_allclose(found, expected, atol=1e-6)
