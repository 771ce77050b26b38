"""The compiled loop over the wires of a stretch.

A wire *walks* by itself while its gaps are short. Where both gaps beside its next defect are long,
it takes a lane, and waits there until all lanes have such a step to make. Which steps are made in
lanes depends on the wire alone, and a lane's result does not depend on the others.
"""

from typing import NamedTuple

import numpy as np

from ensemble._util.compiled import compiled_in_place, compiled_into_caller, compiled_step, inlined
from ensemble._util.lanes import LANES
from ensemble.core.blocks import Array
from ensemble.core.draws import Stretch
from ensemble.transport.engines.bloch import far
from ensemble.transport.engines.bloch.closing import Ends, Stops, close, join
from ensemble.transport.engines.bloch.far import Far, far_workspace
from ensemble.transport.engines.bloch.gaps import Gaps, cross_gap, is_far, modes_across
from ensemble.transport.engines.bloch.local import LocalDefects, cross_local
from ensemble.transport.engines.bloch.scattering import cross_defect, leave
from ensemble.transport.engines.bloch.state import (
    BROKEN,
    DOUBTFUL,
    FAULT,
    FIRST_FRAME,
    FIRST_STEPS,
    FRAME,
    KEPT,
    SLOW,
    STEPS,
    Work,
    first_of_r,
    is_within,
)
from ensemble.transport.engines.linalg import copy
from ensemble.transport.ledger import LOG_IN, LOG_OUT, Storage, assign

WIRE, DEFECT, STOP = range(3)  # of a lane's cursor: its wire or -1, and what comes next there


class SplitDefects(NamedTuple):
    """The defects, cut in two, and their close pairs. See pairs.py."""

    counts: Array  # of each scatterer's through-waves: slow and kept
    entrances: Array
    exits: Array  # U and Uᵀ
    pairs: Array

    @classmethod
    def none(cls) -> "SplitDefects":
        empty = np.zeros((0, 0, 0))
        return cls(np.zeros((0, 2), np.int64), empty, empty[None], empty)


class Pieces(NamedTuple):
    """What the wires are made of."""

    gaps: Gaps
    matrices: Array
    factors: Array  # of each scatterer, for the determinant
    placements: Array
    local: LocalDefects
    split: SplitDefects
    paired: Array  # each defect's pair with the next one, or -1


class Bench(NamedTuple):
    work: Work
    far: Far
    in_lanes: Ends
    queue: Ends
    cursors: Array

    @classmethod
    def around(cls, work: Work, storage: Storage) -> "Bench":
        lanes, queue = far_workspace(work, storage), Ends.queue(work.aside.shape[1])
        in_lanes = Ends.around(lanes.ledgers, lanes.q, lanes.state)
        return cls(work, lanes, in_lanes, queue, np.full((LANES, 3), -1))


@compiled_in_place
def sweep(
    bench: Bench, pieces: Pieces, stretch: Stretch, states: tuple[Array, Array, Array], out: Stops
) -> None:
    """Defects must not touch."""
    (work, lanes, _, queue, cursors), (old, parents, new) = bench, states
    begun = waiting = staying = 0  # the last has a bit for each lane
    while waiting or begun < len(parents):
        waiting = 0
        for lane in range(LANES):
            cursor = cursors[lane]
            if not staying >> lane & 1:
                if cursor[WIRE] >= 0:
                    far.take_out(lanes, lane, work)
                while cursor[WIRE] >= 0 or begun < len(parents):
                    if cursor[WIRE] < 0:
                        assign(work.row, old[parents[begun]], _used(work, old[parents[begun]]))
                        cursor[WIRE], cursor[DEFECT] = begun, stretch.offsets[begun]
                        cursor[STOP], begun = stretch.stop_offsets[begun], begun + 1
                    if _walk(bench, pieces, stretch, cursor, out):
                        far.enter(lanes, lane, work)
                        break
                    if len(new):
                        assign(new[cursor[WIRE]], work.row, _used(work, work.row))
                    cursor[WIRE] = -1
            waiting += cursor[WIRE] >= 0
        staying = _step_in_lanes(bench, pieces, stretch, out) if waiting else 0
    close(queue, out)


@inlined
def _step_in_lanes(bench: Bench, pieces: Pieces, stretch: Stretch, out: Stops) -> int:
    """Gives a bit for each wire that can stay for another. Such a one may pass one plain stop."""
    lanes, cursors, numbers, gaps = bench.far, bench.cursors, bench.far.ledgers, pieces.gaps
    for lane in range(LANES):
        if cursors[lane, WIRE] >= 0:
            defect = cursors[lane, DEFECT]
            scatterer, frame = pieces.placements[stretch.placements[defect]]
            lanes.steps[lane, 0] = int(numbers[STEPS, lane]) + stretch.gaps[defect] - 1
            lanes.steps[lane, 1] = int(numbers[FRAME, lane]) - frame
            lanes.steps[lane, 2] = scatterer
            lanes.determinant[0, lane] *= pieces.factors[scatterer]
            numbers[STEPS, lane], numbers[FRAME, lane], cursors[lane, DEFECT] = 0, frame, defect + 1
        else:
            lanes.steps[lane, 0] = lanes.steps[lane, 1] = lanes.steps[lane, 2] = 0
    far.cross(lanes, gaps, pieces.matrices)
    staying, has_stops = 0, False
    for lane in range(LANES):
        wire, defect, stop = cursors[lane, WIRE], cursors[lane, DEFECT], cursors[lane, STOP]
        if wire < 0 or far.needs_rescaling(lanes, lane):
            continue
        passed, end = defect - stretch.offsets[wire], stretch.stop_offsets[wire + 1]
        if stretch.counts[stop] == passed:
            if len(out.ledgers) or stop + 1 == end or stretch.counts[stop + 1] == passed:
                continue
            bench.in_lanes.stops[lane], cursors[lane, STOP] = stop, stop + 1
            has_stops = True
        staying |= _lies_alone(gaps, stretch, wire, defect, stretch.gaps[defect]) << lane
    if has_stops:
        close(bench.in_lanes, out)
    return staying


@compiled_step
def _used(work: Work, row: Array) -> int:
    """The part of a saved state that holds anything."""
    return len(row) - (work.state.shape[1] - int(row[SLOW])) * work.state.shape[1]


@compiled_into_caller
def _gap_behind(stretch: Stretch, wire: int, defect: int) -> int:
    """As far as it is known. Behind a wire's end it has no end."""
    end = stretch.stop_offsets[wire + 1] - 1
    if defect + 1 < stretch.offsets[wire] + stretch.counts[end]:
        return stretch.gaps[defect + 1]
    return 1 << 60 if stretch.is_last else stretch.trailing[end]


@compiled_into_caller
def _lies_alone(gaps: Gaps, stretch: Stretch, wire: int, defect: int, gap: int) -> bool:
    behind = _gap_behind(stretch, wire, defect)
    return gap > 0 and is_far(gaps, gap) and is_far(gaps, behind)


@inlined
def _walk(bench: Bench, pieces: Pieces, stretch: Stretch, cursor: Array, out: Stops) -> bool:
    """Up to a step that is made in a lane, or else to the wire's end, which gives False."""
    work, (gaps, matrices, factors, placements, local, split, paired) = bench.work, pieces
    numbers, p, wire, j = work.ledger.numbers, gaps.channels, cursor[WIRE], cursor[DEFECT]
    first, end = stretch.offsets[wire], stretch.stop_offsets[wire + 1]
    last, behind = first + stretch.counts[end - 1] - 1, work.state
    before, steps = (int(numbers[SLOW]), int(numbers[KEPT])), int(numbers[STEPS])
    for stop in range(cursor[STOP], end):
        while j < first + stretch.counts[stop] and numbers[FAULT] < BROKEN:
            scatterer = placements[stretch.placements[j], 0]
            frame = placements[stretch.placements[j], 1]
            follows, precedes = j > first and paired[j - 1] >= 0, j < last and paired[j] >= 0
            is_first, is_sound = numbers[FIRST_STEPS] < 0, True
            gap, rotations = steps + stretch.gaps[j] + is_first, int(numbers[FRAME]) - frame
            if len(bench.far.state) and not is_first and _lies_alone(gaps, stretch, wire, j, gap):
                numbers[SLOW], numbers[KEPT], numbers[STEPS] = p, p, steps
                cursor[DEFECT], cursor[STOP] = j, stop
                return True
            if not gap:
                numbers[FAULT] = BROKEN
                break
            if is_first:
                numbers[FIRST_STEPS], numbers[FIRST_FRAME] = gap - 1, rotations
            if j == first:  # it was not known how long this gap would be
                slow, kept = modes_across(gaps, gap)
                before = min(slow, before[0]), min(kept, before[1])
            if not follows:
                is_sound = cross_gap(work, gaps, gap, rotations, before, not is_first)
            after = (p, p) if precedes else modes_across(gaps, _gap_behind(stretch, wire, j))
            k, reached, behind = matrices[scatterer], after, work.aside if precedes else work.state
            if follows or precedes:
                k = split.pairs[paired[j - 1]] if follows else split.entrances[scatterer]
                reached = split.counts[scatterer, 0], split.counts[scatterer, 1]
            work.ledger.determinant[0] *= factors[scatterer]
            if scatterer < len(local.rows):
                magnification = cross_local(work, local, scatterer, gaps.partners, before, after)
            else:
                magnification = cross_defect(work, k, before, reached)
            if not (is_sound and is_within(magnification, gaps.sensitivity_limit, numbers)):
                numbers[FAULT] = DOUBTFUL
            j, steps, numbers[FRAME] = j + 1, 0, frame
            if j == first + stretch.counts[stop] if precedes else follows:
                leave(work, behind, matrices[scatterer], split.exits[scatterer], reached, after)
            before = reached if precedes else after
        numbers[STEPS], numbers[LOG_IN] = steps + stretch.trailing[stop], numbers[LOG_OUT]
        top = first_of_r(behind)
        if join(bench.queue, stop, numbers, work.ledger.q, behind):
            close(bench.queue, out)
        if len(out.ledgers):
            assign(out.ledgers[stop], work.row, out.ledgers.shape[1])
        if len(out.states):
            copy((out.states[stop], 0, 0), (behind, 0, 0), top + p, p)
    numbers[SLOW], numbers[KEPT] = before
    return False
