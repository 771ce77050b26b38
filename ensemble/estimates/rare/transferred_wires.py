"""A population on the transfer method, for disorder terms without defects. A step is a layer.

As on the Bloch solver, a rounding error acts like a slightly different wire, and needs no control.
"""

import numpy as np

from ensemble._util.compiled import compiled
from ensemble.core.blocks import Array
from ensemble.disorder.placing import Disorder
from ensemble.estimates.rare.population import Population, end_stage, tally
from ensemble.estimates.rare.walking_wires import SITES_AT_ONCE, fresh_energies
from ensemble.transport.grading import Grading
from ensemble.transport.transfer import kernel
from ensemble.transport.transfer.front import ERROR, Front
from ensemble.transport.transfer.method import Sweep
from ensemble.transport.transfer.pattern import Pattern

_SNAPSHOT_BYTES = 1 << 25


def grow(
    sweep: Sweep,
    limits: kernel.Limits,
    disorder: Disorder,
    own: Population,
    rng: np.random.Generator,
) -> None:
    size, stops, sites = len(own.parents), disorder.stops, len(sweep.last_layers) // 2
    assert stops is not None
    now, then = (_stacked(sweep.start, size) for _ in range(2))
    most_stops = max(1, _SNAPSHOT_BYTES // (size * sweep.snapshots(1).waves.nbytes))
    steps, done, passed = 1, 0, 0
    while steps:
        end = min(done + steps, stops[: passed + most_stops][-1])
        steps, reached = end - done, int(np.searchsorted(stops, end, "right"))
        marks = np.union1d(stops[passed:reached], end) - done
        route = (
            np.zeros(steps, np.int64),
            fresh_energies(disorder, rng, size, steps * sites),
            marks,
            np.tile(sweep.last_layers, (len(marks), 1)),
        )
        found = sweep.snapshots(size * len(marks))
        _advance(
            sweep.pattern,
            (now, then, sweep.fronts[1]),
            own.parents,
            sweep.terms,
            limits,
            route,
            found,
        )
        logs: Array = np.full(len(found.waves), -np.inf)
        if (is_sound := found.gauges[:, ERROR] < np.inf).any():
            t = sweep.ends.amplitudes(found.waves[is_sound])
            with np.errstate(divide="ignore"):
                logs[is_sound] = 2 * (
                    np.log(np.linalg.norm(t, axis=(1, 2))) + found.logs[is_sound, 0]
                )
        logs = logs.reshape(size, -1)
        _tally_all(own, logs, passed, np.searchsorted(marks, stops[passed:reached] - done))
        now, then, done, passed = then, now, end, reached
        left = np.full(size, float(stops[-1] - done) or np.nan)
        steps = end_stage(own, logs[:, -1].copy(), left, steps, rng.random()) if steps else 1
        steps = min(steps, max(1, SITES_AT_ONCE // (size * sites)))


def _stacked(front: Front, count: int) -> Front:
    def repeated(arrays: tuple[Array, ...]) -> list[Array]:
        return [np.repeat(each[None], count, axis=0) for each in arrays]

    waves, status, shifts, cursor, gauges = repeated(front[:5])
    return Front(
        waves, status, shifts, cursor, gauges, Grading(*repeated(front.grading)), front.live
    )


@compiled
def _one_of(fronts: Front, i: int) -> Front:
    waves, status, shifts, cursor, gauges, (logs, mixing, resolved), live = fronts
    grading = Grading(logs[i], mixing[i], resolved[i])
    return Front(waves[i], status[i], shifts[i], cursor[i], gauges[i], grading, live)


@compiled
def _advance(
    pattern: Pattern,
    fronts: tuple[Front, Front, Front],
    parents: Array,
    terms: kernel.Terms,
    limits: kernel.Limits,
    route: tuple[Array, Array, Array, Array],
    out: kernel.Snapshots,
) -> None:
    (now, then, spare), (pieces, energies, stops, endings) = fronts, route
    for i, parent in enumerate(parents):
        front, (a, b) = _one_of(then, i), (i * len(stops), (i + 1) * len(stops))
        kernel.assign(front, _one_of(now, parent))
        own = kernel.Snapshots(
            out.rows,
            out.waves[a:b],
            out.gauges[a:b],
            out.logs[a:b],
            out.mixing[a:b],
            out.resolved[a:b],
        )
        kernel.advance(
            pattern, (front, spare), terms, limits, (pieces, energies[i], stops, endings), own
        )


@compiled
def _tally_all(own: Population, logs: Array, first: int, marks: Array) -> None:
    for i in range(len(logs)):
        for column, mark in enumerate(marks):
            tally(own.sums, first + column, own.log_weights[i] + logs[i, mark])
