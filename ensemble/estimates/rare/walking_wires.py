"""A population in real space, where the Bloch solver does not apply. A step is a layer."""

import numpy as np

from ensemble._util.compiled import compiled
from ensemble.core.blocks import Array, Realization
from ensemble.disorder.placing import Disorder
from ensemble.disorder.sites import Sites, SiteTable
from ensemble.disorder.stream import Stream
from ensemble.disorder.terms.base import energies_of
from ensemble.estimates.rare.future import Future, draw, select
from ensemble.estimates.rare.population import Population, end_stage, tally
from ensemble.transport.methods import walk
from ensemble.transport.methods.walk import DEFECTS, NEVER, POSITION, STOP, Front, Outputs, Walk

SITES_AT_ONCE = 1 << 21


def fresh_energies(disorder: Disorder, rng: np.random.Generator, wires: int, sites: int) -> Array:
    """The terms must give each site a value of its own, whatever its position."""
    seed, terms = int(rng.integers(2**63)), enumerate(disorder.terms)
    chain = Sites(SiteTable.of_one_site(), Realization(*np.zeros((2, 0), int)), 0)
    energies = energies_of([(term, Stream(seed, 0, i)) for i, (_, term) in terms], chain)
    return energies(0, wires * sites).reshape(wires, sites)


def grow(own: Walk, disorder: Disorder, population: Population, rng: np.random.Generator) -> None:
    wires, steps = _Wires(own, disorder, len(population.parents), rng), 1
    while steps:
        logs, left = wires.advance(steps, population.log_weights, population.sums)
        steps = min(end_stage(population, logs, left, steps, rng.random()), wires.longest_stage)
        wires.select(population.parents)


class _Wires:
    def __init__(self, own: Walk, disorder: Disorder, size: int, rng: np.random.Generator) -> None:
        self._walk, self._disorder, self._rng = own, disorder, rng
        self.longest_stage = max(1, SITES_AT_ONCE // (size * own.sites_within(1)))
        self._fronts, self._future = own.fronts(size), Future.of(disorder, size, rng)
        self._defects, self._starts = np.zeros((2, size, 1), np.int64)
        self._draw(np.arange(size), is_first=True)
        self._stops = (
            (disorder.stops, POSITION)
            if disorder.stops is not None
            else (np.arange(1, disorder.count + 1), DEFECTS)
        )
        self._work = own.fronts(1), own.outputs(len(self._stops[0]) + 1)
        self._until = 0

    def _draw(self, rows: Array, is_first: bool) -> None:
        """The next defect of each. Ideal sites stand in place of one that would cross the end."""
        self._defects[rows], gaps = draw(self._future, self._rng, rows, 1, is_first)
        starts = self._fronts.cursor[rows, POSITION, None] + gaps
        ends = starts + np.append(self._disorder.spans, 0)[self._defects[rows]]
        self._starts[rows] = np.where(ends > self._disorder.layers, NEVER, starts)

    def select(self, parents: Array) -> None:
        if self._future.defects:
            select(self._future, self._rng, parents)
        self._fronts = Front(*(each[parents] for each in self._fronts))
        self._defects, self._starts = self._defects[parents], self._starts[parents]

    def _shifts(self, wires: int, layers: int) -> Array:
        sites = self._walk.sites_within(layers) * bool(self._disorder.terms)
        return fresh_energies(self._disorder, self._rng, wires, sites)

    def advance(self, steps: int, log_weights: Array, sums: Array) -> tuple[Array, Array]:
        """Tallies each length that a wire passes. Gives ln T, and the steps left or NaN."""
        self._until += steps
        cursors, rows = self._fronts.cursor, np.arange(len(log_weights))
        logs = np.full(len(rows), np.nan)
        while len(rows):  # each pauses after a defect, to learn of the next one
            layers = max(0, self._until - cursors[rows, POSITION].min())
            route = (self._defects, self._starts, self._shifts(len(rows), layers), self._until)
            tallies = (log_weights, sums, logs)
            rows = rows[
                _advance(self._walk, self._fronts, rows, route, self._stops, self._work, tallies)
            ]
            if len(rows):
                self._draw(rows, is_first=False)
        disorder = self._disorder
        left = disorder.layers - cursors[:, POSITION]
        if disorder.count and not disorder.terms:  # then only the defects that are left matter
            left = (disorder.count - cursors[:, DEFECTS]) * disorder.layers / disorder.count
        return logs, np.where(cursors[:, STOP] < len(self._stops[0]), left, np.nan)


@compiled
def _log_transmission(out: Outputs, column: int) -> float:
    total = 0.0
    for value in out.amplitudes[column].flat:
        total += walk.abs2(value)
    return np.log(total) + np.log(4) * out.scales[column, 0]


@compiled
def _advance(
    own: Walk,
    fronts: Front,
    rows: Array,
    route: tuple[Array, Array, Array, int],
    stops: tuple[Array, int],
    work: tuple[Front, Outputs],
    tallies: tuple[Array, Array, Array],
) -> Array:
    """Gives a mask of the rows that have passed their defect."""
    (defects, starts, shifts, until), (log_weights, sums, logs) = route, tallies
    spare, out, last = walk.one_of(work[0], 0), work[1], len(stops[0])
    scratch, has_passed = walk.scratch_for(spare), np.zeros(len(rows), np.bool_)
    marks = stops[0], stops[1], np.zeros((last, 0))
    for index, i in enumerate(rows):
        front = walk.one_of(fronts, i)
        first, ahead = front.cursor[STOP], (defects[i], starts[i], shifts[index], until)
        has_passed[index] = walk.advance(own, front, ahead, marks, (spare, scratch), out)
        for column in range(first, front.cursor[STOP]):
            tally(sums, column, log_weights[i] + _log_transmission(out, column))
        if not has_passed[index]:
            walk.close(own, front, marks[2][0], (spare, scratch), out, last)
            logs[i] = _log_transmission(out, last)
    return has_passed
