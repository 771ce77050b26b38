"""A population on the Bloch solver. A step is a defect, and the gap after it.

The kernel's limit on magnified errors does not apply here. An error acts like a slightly different
wire, and the wires are random anyway.
"""

from typing import Any, NamedTuple

import numpy as np

from ensemble._util.compiled import compiled, compiled_in_place
from ensemble.core.blocks import Array, Wire
from ensemble.disorder.placing import Disorder
from ensemble.estimates.rare.future import Future, draw, select
from ensemble.estimates.rare.population import Population, end_stage, tally
from ensemble.transport.bloch.blas import copy
from ensemble.transport.bloch.gaps import Gaps, cross_gap, modes_across
from ensemble.transport.bloch.kernel import cross_defect
from ensemble.transport.bloch.solver import Bloch
from ensemble.transport.bloch.state import Work, begin, close, first_of_r, workspace
from ensemble.transport.methods.walk import NEVER

_SLOW, _KEPT, _CLOCK, _STOP = range(4)
_LONGEST_STAGE = 256


class _Paused(NamedTuple):
    """Each wire, just before its next defect."""

    states: Array
    q: Array
    log_sigma: Array
    cursors: Array


def grow(
    bloch: Bloch, wire: Wire, disorder: Disorder, own: Population, rng: np.random.Generator
) -> None:
    prepared, size = bloch.prepared, len(own.parents)
    work = workspace(prepared.matrices.shape[1] // 2, prepared.gaps.channels, False)
    shapes = (work.state.shape, float), (work.q.shape, float), ((), float), ((4,), np.int64)
    now, then = (_Paused(*(np.zeros((size, *x), dtype) for x, dtype in shapes)) for _ in range(2))
    # With T after every defect, the clock counts defects.
    clock: Any = (disorder.stops, disorder.spans, disorder.density)
    if disorder.stops is None:
        clock = (np.arange(1, disorder.count + 1), disorder.spans[:0], 0.0)
    blocks, future = (
        (prepared.gaps, prepared.matrices, wire.placements),
        Future.of(disorder, size, rng),
    )
    _grow(work, blocks, (now, then), own, future, rng, clock, np.log(bloch.copies))


@compiled
def _grow(
    work: Work,
    wire: tuple[Gaps, Array, Array],
    paused: tuple[_Paused, _Paused],
    own: Population,
    future: Future,
    rng: np.random.Generator,
    clock: tuple[Array, Array, float],
    doubling: float,
) -> None:
    """All stages in one call: those of a small population take microseconds."""
    (now, then), (stops, spans, density), rows = paused, clock, np.arange(len(own.parents))
    logs, left, steps, done = np.empty(len(rows)), np.empty(len(rows)), 1, 0
    defects, layers = draw(future, rng, rows, steps, done == 0)
    while steps:
        more, further = draw(future, rng, rows, steps, False)
        route = np.empty((3, len(rows), steps + 1), np.int64)
        for i, parent in enumerate(own.parents):
            for j in range(steps + 1):
                defect = route[0, i, j] = more[i, j - 1] if j else defects[parent, -1]
                gap = route[1, i, j] = further[i, j - 1] if j else layers[parent, -1]
                route[2, i, j] = gap + spans[defect] if len(spans) else 1 if gap < NEVER else NEVER
        tallies = own.log_weights - doubling, own.sums
        _advance(
            work, wire, now, own.parents, then, (route[0], route[1], route[2], stops), tallies, logs
        )
        now, then, defects, layers, done = then, now, more, further, done + steps
        for i, cursor in enumerate(now.cursors):
            left[i] = (stops[-1] - cursor[_CLOCK]) * density + max(future.defects - done, 0)
            left[i] = left[i] if cursor[_STOP] < len(stops) else np.nan
        steps = min(end_stage(own, logs - doubling, left, steps, rng.random()), _LONGEST_STAGE)
        select(future, rng, own.parents)


@compiled_in_place
def _advance(
    work: Work,
    wire: tuple[Gaps, Array, Array],
    now: _Paused,
    parents: Array,
    then: _Paused,
    route: tuple[Array, Array, Array, Array],
    tallies: tuple[Array, Array],
    logs: Array,
) -> None:
    """Through all the route's defects but the last. `ticks` lead from one's end to the next's."""
    (gaps, matrices, placements), (defects, layers, ticks, stops) = wire, route
    (log_weights, sums), p, top = tallies, gaps.channels, first_of_r(work.state)
    for i in range(len(parents)):
        parent, cursor = parents[i], now.cursors[parents[i]]
        before, clock, stop, value = (
            (cursor[_SLOW], cursor[_KEPT]),
            cursor[_CLOCK],
            cursor[_STOP],
            np.log(p),
        )
        if before[1]:
            copy((work.state, 0, 0), (now.states[parent], 0, 0), top + before[0], before[1])
            copy((work.q, 0, 0), (now.q[parent], 0, 0), p, p)
            work.log_sigma[0] = now.log_sigma[parent]
        else:
            begin(work)
            before = (p, p)
        for j in range(defects.shape[1]):
            while stop < len(stops) and stops[stop] < clock + ticks[i, j]:
                tally(sums, stop, log_weights[i] + value)
                stop += 1
            if stop == len(stops) or j + 1 == defects.shape[1]:
                break
            own, after = placements[defects[i, j]], modes_across(gaps, layers[i, j + 1])
            cross_defect(work, matrices[own[0]], before, after, np.inf)
            clock += ticks[i, j]
            if stops[stop] < clock + ticks[i, j + 1] or j + 2 == defects.shape[1]:
                value = close(work.state, work.q, work.log_sigma[0], work.small)[0]
            cross_gap(
                work, gaps, layers[i, j + 1], own[1] - placements[defects[i, j + 1], 1], after
            )
            before = after
        copy((then.states[i], 0, 0), (work.state, 0, 0), top + before[0], before[1])
        copy((then.q[i], 0, 0), (work.q, 0, 0), p, p)
        then.log_sigma[i], logs[i], cursor = work.log_sigma[0], value, then.cursors[i]
        cursor[_SLOW], cursor[_KEPT], cursor[_CLOCK], cursor[_STOP] = (
            before[0],
            before[1],
            clock,
            stop,
        )
