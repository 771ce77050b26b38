"""The compiled loop over pieces and their equations."""

from typing import NamedTuple

import numpy as np

from ensemble._util.compiled import summing_in_place
from ensemble.core.blocks import ABSENT, Array
from ensemble.transport.transfer.front import (
    AFTER,
    AGE,
    BEFORE,
    EQUATION,
    ERROR,
    HIGH,
    KNOWN,
    LOW,
    MISSING,
    NEW,
    OWN,
    ROWS,
    SIZE,
    Front,
    constrain,
    renormalize,
)
from ensemble.transport.transfer.pattern import (
    BACKWARD,
    FIRST,
    FORWARD,
    ORBITALS,
    SITES,
    Pattern,
)
from ensemble.transport.transfer.rows import add_rows

_WEAK = 30.0  # an equation's largest entry over that of a new orbital, which is then no pivot
_ELIMINATION_AGE = 16  # what a piece with eliminations counts for


class Limits(NamedTuple):
    """When the solutions are renormalized."""

    growth: float
    age: int
    is_graded: bool


class Terms(NamedTuple):
    """Scratch: the rows in one equation, and their factors."""

    rows: Array
    factors: Array


class Snapshots(NamedTuple):
    """For each stop, the front as the right lead meets it."""

    rows: Array  # which ones: those of the last ideal layer but one, and of the last
    waves: Array  # those rows and the amplitudes
    gauges: Array
    logs: Array
    mixing: Array
    resolved: Array


@summing_in_place
def _set_free(pattern: Pattern, front: Front, row: int) -> None:
    waves, cursor = front.waves, front.cursor
    column = cursor[HIGH]
    for place in (BEFORE, OWN, AFTER):
        first = cursor[ROWS + place]
        waves[first : first + pattern.pieces[cursor[place], ORBITALS], column] = 0
    waves[len(front.status) :, column] = 0
    waves[row, :column], waves[row, column] = 0, 1
    front.status[row], cursor[HIGH] = KNOWN, column + 1


@summing_in_place
def _equations(pattern: Pattern, front: Front, terms: Terms, growth: float) -> bool:
    """Of the middle piece. It pauses, and gives False, when the solutions have grown too much."""
    (rows, factors), status, cursor = terms, front.status, front.cursor
    starts, columns, values, waves = pattern.starts, pattern.columns, pattern.values, front.waves
    first, own = pattern.pieces[cursor[OWN], FIRST], cursor[ROWS + OWN]
    blocks = (
        (pattern.links[cursor[BEFORE], cursor[OWN], BACKWARD], cursor[ROWS + BEFORE]),
        (first, own),
        (pattern.links[cursor[OWN], cursor[AFTER], FORWARD], cursor[ROWS + AFTER]),
    )
    for i in range(cursor[EQUATION], pattern.pieces[cursor[OWN], ORBITALS]):
        if status[own + i] == MISSING:
            continue
        rows[0], factors[0], count = own + i, pattern.diagonal[first + i] - front.shifts[own + i], 1
        for block, base in blocks:
            for entry in range(starts[block + i], starts[block + i + 1]):
                rows[count], factors[count] = base + columns[entry], values[entry]
                count += status[rows[count]] != MISSING
        pivot, best, largest, new = -1, 0.0, 0.0, 0
        for k in range(count):
            size = factors[k].real ** 2 + factors[k].imag ** 2
            largest = max(largest, size)
            if status[rows[k]] == NEW:
                new += 1
                if size > best:
                    pivot, best = k, size
        target, scale = len(status), 1 + 0 * factors[0]
        if best * _WEAK**2 > largest:
            target, scale, count = rows[pivot], -np.conj(factors[pivot]) * (1 / best), count - 1
            rows[pivot], factors[pivot], status[target], new = (
                rows[count],
                factors[count],
                KNOWN,
                new - 1,
            )
        for k in range(count):
            factors[k] *= scale
            if new and status[rows[k]] == NEW:
                _set_free(pattern, front, rows[k])
        for k in range(count, count + 3):  # terms come in threes
            rows[k], factors[k] = rows[0], 0
        span, size = (cursor[LOW], cursor[HIGH]), 0.0
        for k in range(0, max(count, 1), 3):
            three = (
                (rows[k], rows[k + 1], rows[k + 2]),
                (factors[k], factors[k + 1], factors[k + 2]),
            )
            size = add_rows(waves, target, span, three[0], three[1], k > 0)
        cursor[EQUATION] = i + 1
        if target == len(status):
            constrain(pattern, front, np.sqrt(largest))
            cursor[AGE], size = cursor[AGE] | _ELIMINATION_AGE - 1, size / max(largest, 1e-300)
            if front.gauges[ERROR] == np.inf:
                return False
        front.gauges[SIZE] = max(front.gauges[SIZE], size)
        if size > growth**2:
            return False
    cursor[EQUATION] = pattern.pieces[cursor[OWN], ORBITALS]
    return True


@summing_in_place
def _append(
    pattern: Pattern, front: Front, terms: Terms, limits: Limits, piece: int, energies: Array
) -> None:
    """Takes the equations of the last piece, now that it is known what follows it."""
    cursor, first = front.cursor, pattern.pieces[piece, FIRST]
    cursor[AFTER], cursor[EQUATION], base = piece, 0, cursor[ROWS + AFTER]
    for i in range(pattern.pieces[piece, ORBITALS]):
        front.shifts[base + i] = energy = energies[pattern.sites[first + i]]
        front.status[base + i] = MISSING if energy == ABSENT else NEW
    while front.gauges[ERROR] < np.inf:
        is_done = _equations(pattern, front, terms, limits.growth)
        if not is_done or cursor[AGE] >= limits.age:
            renormalize(pattern, front, limits.is_graded)
        if is_done:
            break
    cursor[BEFORE], cursor[OWN], cursor[AGE] = cursor[OWN], piece, cursor[AGE] + 1
    cursor[ROWS + AFTER], cursor[ROWS + BEFORE] = cursor[ROWS + BEFORE], cursor[ROWS + OWN]
    cursor[ROWS + OWN] = base


@summing_in_place
def _assign(target: Array, source: Array) -> None:
    for i in range(target.size):
        target.flat[i] = source.flat[i]


@summing_in_place
def assign(target: Front, source: Front) -> None:
    _assign(target.waves, source.waves)
    _assign(target.status, source.status)
    _assign(target.shifts, source.shifts)
    _assign(target.cursor, source.cursor)
    _assign(target.gauges, source.gauges)
    _assign(target.grading.logs, source.grading.logs)
    _assign(target.grading.mixing, source.grading.mixing)
    _assign(target.grading.resolved, source.grading.resolved)


@summing_in_place
def _record(front: Front, out: Snapshots, stop: int) -> None:
    cursor, waves, chosen = front.cursor, out.waves[stop], out.rows
    for i in range(len(waves)):
        is_orbital = i < len(chosen)
        row = cursor[ROWS + chosen[i, 0]] + chosen[i, 1] if is_orbital else i - len(waves)
        for j in range(waves.shape[1]):
            waves[i, j] = 0 if is_orbital and j < cursor[LOW] else front.waves[row, j]
    _assign(out.gauges[stop], front.gauges)
    _assign(out.logs[stop], front.grading.logs)
    _assign(out.mixing[stop], front.grading.mixing)
    _assign(out.resolved[stop], front.grading.resolved)


@summing_in_place
def advance(
    pattern: Pattern,
    fronts: tuple[Front, Front],
    terms: Terms,
    limits: Limits,
    route: tuple[Array, Array, Array, Array],
    out: Snapshots,
) -> None:
    """The route has pieces, their energies, the stops among them, and each stop's last layers."""
    (pieces, energies, stops, endings), (front, spare) = route, fronts
    ideal, site, stop = len(pattern.pieces) - 1, 0, 0
    for done in range(len(pieces) + 1):
        while stop < len(stops) and stops[stop] == done:
            assign(spare, front)
            for first in range(0, endings.shape[1], pattern.pieces[ideal, SITES]):
                _append(pattern, spare, terms, limits, ideal, endings[stop, first:])
            _record(spare, out, stop)
            stop += 1
        if done < len(pieces):
            _append(pattern, front, terms, limits, pieces[done], energies[site:])
            site += pattern.pieces[pieces[done], SITES]
