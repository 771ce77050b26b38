"""A population on the Bloch solver. A step is a defect, and the gap after it.

The kernel's limit on magnified errors does not apply here. An error acts like a slightly different
wire, and the wires are random anyway.
"""

from typing import NamedTuple

import numpy as np

from ensemble._util.compiled import compiled_in_place
from ensemble.core.blocks import Array, Wire
from ensemble.disorder.placing import Disorder
from ensemble.estimates.rare.future import future_of
from ensemble.estimates.rare.population import tally
from ensemble.transport.bloch.blas import copy
from ensemble.transport.bloch.gaps import Gaps, cross_gap, modes_across
from ensemble.transport.bloch.kernel import cross_defect
from ensemble.transport.bloch.solver import Bloch
from ensemble.transport.bloch.state import Work, begin, close, first_of_r, workspace
from ensemble.transport.methods.walk import NEVER

_SLOW, _KEPT, _CLOCK, _STOP = range(4)


class _Paused(NamedTuple):
    """Each wire, just before its next defect."""

    states: Array
    q: Array
    log_sigma: Array
    cursors: Array


class BlochWires:
    longest_stage = 256

    def __init__(
        self, bloch: Bloch, wire: Wire, disorder: Disorder, size: int, rng: np.random.Generator
    ) -> None:
        self._bloch, self._placements, self._disorder = bloch, wire.placements, disorder
        modes, channels = bloch.prepared.matrices.shape[1] // 2, bloch.prepared.gaps.channels
        self._work = work = workspace(modes, channels, False)
        shapes = (work.state.shape, float), (work.q.shape, float), ((), float), ((4,), np.int64)
        self._now, self._next = (
            _Paused(*(np.zeros((size, *shape), dtype) for shape, dtype in shapes)) for _ in range(2)
        )
        self._future, self._parents = future_of(disorder, size, rng), np.arange(size)
        self._coming = self._future.draw(self._parents, 1, is_first=True)
        self._done = 0

    def select(self, parents: Array) -> None:
        self._future.select(parents)
        self._parents, self._coming = parents, (self._coming[0][parents], self._coming[1][parents])

    def advance(self, steps: int, log_weights: Array, sums: Array) -> tuple[Array, Array]:
        disorder, prepared, rows = self._disorder, self._bloch.prepared, np.arange(len(log_weights))
        drawn = zip(self._coming, self._future.draw(rows, steps), strict=True)
        defects, layers = (np.hstack(both) for both in drawn)
        ticks, stops = layers + disorder.spans[defects], disorder.stops
        if stops is None:
            ticks, stops = np.where(layers < NEVER, 1, NEVER), np.arange(1, disorder.count + 1)
        logs, doubling = np.full(len(rows), np.nan), np.log(self._bloch.copies)
        wire = (prepared.gaps, prepared.matrices, self._placements)
        route, tallies = (defects, layers, ticks, stops), (log_weights - doubling, sums)
        _advance(self._work, wire, self._now, self._parents, self._next, route, tallies, logs)
        self._now, self._next, self._parents = self._next, self._now, rows
        self._coming, self._done = (defects[:, -1:], layers[:, -1:]), self._done + steps
        cursors = self._now.cursors
        left = (stops[-1] - cursors[:, _CLOCK]) * disorder.density + max(
            disorder.count - self._done, 0
        )
        return logs - doubling, np.where(cursors[:, _STOP] < len(stops), left, np.nan)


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
