"""Operation counts, against the paper's formulas. They need no clock."""

import tracemalloc
from math import log2

import numpy as np
import pytest

from ensemble.core.draws import Batch
from ensemble.systems.building import build
from ensemble.transport.algebra import counting
from ensemble.transport.reference import paper
from tests.campaigns import small
from tests.support import (
    after_every_defect,
    open_energy,
    random_wire,
    realization,
    solved,
    solver_at,
)

WIRE = random_wire(5)


def counted(method, gap):
    """Two defects with a gap between them. Also N, the blocks with the two that hold the leads."""
    solver, drawn = (
        solver_at(WIRE, open_energy(WIRE), method),
        Batch.of(realization([0, 1], [0, gap])),
    )
    solved(solver, drawn, np.array([[2]]))  # what is set up on the way is paid only once
    with counting() as counts:
        solved(solver, drawn, np.array([[2]]))
    blocks = 2 + gap + sum(len(each.slices) for each in WIRE.scatterers[:2])
    # The first block is inverted once for all wires. Closing inverts the last one, and multiplies
    # for the trace, without counting.
    return counts["inversions"] + 1 + ("rds" not in method), counts["multiplications"] + 1, blocks


@pytest.mark.parametrize("gap", [1, 10, 117])
def test_fis_and_rds_take_the_papers_operations_and_one_more_for_the_trace(gap):
    inversions, multiplications, n = counted("rgf-fis", gap)
    assert (inversions, multiplications) == (n, 3 * n - 3 + 1)
    inversions, multiplications, n = counted("rgf-rds", gap)
    assert (inversions, multiplications) == (n, 6 * n - 9 + 1)


@pytest.mark.parametrize("k", [2, 5, 9])
def test_the_rda_takes_one_inversion_and_six_multiplications_a_level(k):
    (wire,) = solver_at(WIRE, open_energy(WIRE), "pivoted").arms
    with counting() as counts:
        paper.Levels(wire.a0, wire.a1)[k - 1]
    assert (counts["inversions"], counts["multiplications"]) == (k - 1, 6 * k - 6)


@pytest.mark.parametrize("gap", [*range(4, 40), 255, 256, 1000])
def test_a_decimated_run_takes_no_more_than_the_papers_operations(gap):
    *touching, _ = counted("rgf-fis", 0)
    inversions, multiplications = np.subtract(counted("rgf-rda", gap)[:2], touching)
    assert inversions == (gap - 1).bit_count() + 1 <= 2 * int(log2(gap))
    assert multiplications == 3 * inversions <= 14 * log2(gap / 3) + 35


@pytest.mark.parametrize("method", ["rgf-fis", "rgf-rds", "rgf-rda", "bloch"])
def test_memory_does_not_grow_with_the_cells(method):
    wire = random_wire(5, size=24)
    solver, peaks = solver_at(wire, open_energy(wire), method), []
    for gap in (1500, 150, 1500):
        tracemalloc.start()
        after_every_defect(solver, realization([0, 1], [0, gap]))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 1350 * 24**2 * 16 / 20  # far less than a block for each cell


def test_long_defects_are_divided_and_each_block_is_stored_once(skf):
    defects = [{"kind": "divacancy", "relax": "dftb"}]
    wire = build(small(wire={"chirality": [10, 10]}, model={"kind": "dftb"}, defects=defects)).wire
    assert (len(wire.placements), len(wire.scatterers)) == (60, 6)
    assert all(len(each.slices) == each.layers for each in wire.scatterers)
