"""The solutions of the wire so far, and the operations on their columns."""

from typing import NamedTuple

import numpy as np

from ensemble._util.compiled import allocating, summing_in_place
from ensemble.core.blocks import Array
from ensemble.transport.grading import Grading, orthonormalize
from ensemble.transport.transfer.pattern import FIRST, FORWARD, ORBITALS, Pattern

NEW, KNOWN, MISSING = range(3)  # an orbital
# The cursor: three pieces in a row and their first rows; the next equation of the middle one; the
# columns, of which those from LOW to SPLIT are sine waves; the work since the last renormalization.
BEFORE, OWN, AFTER, ROWS, EQUATION, LOW, SPLIT, HIGH, AGE = 0, 1, 2, 3, 6, 7, 8, 9, 10
# The gauges: the largest squared row since then; ln of the rounding errors over |amplitudes|², and
# of the largest relative error that they have caused.
SIZE, NOISE, ERROR = range(3)

_EPSILON = 2.0**-53
_BLOCK = 24
_NO_ECHO = 1e-11  # amplitudes, below which nothing returns to the left lead any more


class Front(NamedTuple):
    """The last rows of `waves` are the amplitudes in the left lead: see ends.py."""

    waves: Array  # a row for each orbital of three pieces, and one of scratch
    status: Array
    shifts: Array
    cursor: Array
    gauges: Array
    grading: Grading  # without observables, only its first log is used: the amplitudes' scale
    live: Array  # scratch, for lists of rows


@summing_in_place
def live_rows(pattern: Pattern, front: Front) -> int:
    """Lists the rows that later equations need, and then the amplitudes. Gives their number."""
    cursor, starts, columns, status = front.cursor, pattern.starts, pattern.columns, front.status
    coming, count = cursor[EQUATION], 0
    entry = pattern.links[cursor[BEFORE], cursor[OWN], FORWARD]
    exit = pattern.links[cursor[OWN], cursor[AFTER], FORWARD]
    for place in (BEFORE, OWN, AFTER):
        first, base = (
            entry if place == BEFORE else pattern.pieces[cursor[OWN], FIRST],
            cursor[ROWS + place],
        )
        for i in range(pattern.pieces[cursor[place], ORBITALS]):
            if status[base + i] == KNOWN and (
                place == AFTER
                or (place == OWN and (i >= coming or starts[exit + i + 1] > starts[exit + i]))
                or (
                    starts[first + i + 1] > starts[first + i]
                    and columns[starts[first + i + 1] - 1] >= coming
                )
            ):
                front.live[count] = base + i
                count += 1
    for row in range(len(status) + 1, len(front.waves)):
        front.live[count] = row
        count += 1
    return count


@summing_in_place
def subtract(row: Array, other: Array, column: int) -> None:
    """So much of `other`, which is 1 in this column, that the row becomes 0 there."""
    factor = row[column]
    if factor != 0:
        for j in range(len(row)):
            row[j] -= factor * other[j]
        row[column] = 0


@summing_in_place
def pivot_on_largest(row: Array, start: int, stop: int) -> tuple[int, float]:
    """Divides the row by its largest entry among these. Gives that one's column and its size."""
    best, size = start, 0.0
    for j in range(start, stop):
        own = row[j].real ** 2 + row[j].imag ** 2
        if own > size:
            best, size = j, own
    if size > 0:
        inverse = np.conj(row[best]) * (1 / size)
        for j in range(len(row)):
            row[j] *= inverse
    return best, np.sqrt(size)


@summing_in_place
def constrain(pattern: Pattern, front: Front, scale: float) -> None:
    """Keeps the combinations for which the scratch row, a sum of terms of this scale, is 0."""
    waves, cursor = front.waves, front.cursor
    low, high = cursor[LOW], cursor[HIGH]
    equation = waves[len(front.status), low:high]
    column, size = pivot_on_largest(equation, cursor[SPLIT] - low, high - low)
    if not size > 1e-14 * scale:  # a state is bound at this energy
        front.gauges[ERROR] = np.inf
        return
    for index in range(live_rows(pattern, front)):
        row = waves[front.live[index], low:high]
        subtract(row, equation, column)
        row[column] = row[-1]
    cursor[HIGH] -= 1


@summing_in_place
def _reduce(block: Array, rows: int, pivots: Array) -> float:
    """Gauss-Jordan on some solutions. Gives the smallest pivot."""
    least = np.inf
    for k in range(len(block)):
        pivots[k], size = pivot_on_largest(block[k], 0, rows)
        least = min(least, size)
        for other in range(len(block)):
            if other != k:
                subtract(block[other], block[k], pivots[k])
    return least


@allocating
def renormalize(pattern: Pattern, front: Front, is_graded: bool) -> None:
    """Makes the solutions independent and of size 1, and measures what their growth has cost."""
    waves, cursor, live, gauges = front.waves, front.cursor, front.live, front.gauges
    count, solutions = live_rows(pattern, front), cursor[HIGH] - cursor[SPLIT]
    rows, width = count - len(front.grading.logs), cursor[HIGH] - cursor[LOW]
    # Transposed, and in reverse, so that the sine waves come last and never serve as pivots.
    work, last = np.empty((width, count), waves.dtype), cursor[HIGH] - 1
    for i in range(count):
        for j in range(width):
            work[j, i] = waves[live[i], last - j]
    pivots, least = np.empty(_BLOCK, np.int64), 1.0
    for start in range(0, solutions, _BLOCK):
        stop = min(start + _BLOCK, solutions)
        least = min(least, _reduce(work[start:stop], rows, pivots))
        if stop < width:
            _eliminate(work[stop:], work[start:stop], pivots)
    for i in range(count):
        for j in range(width):
            waves[live[i], last - j] = work[j, i]
    log_size = 2 * _rescale(front, is_graded)
    lost = np.log(_EPSILON * np.sqrt(gauges[SIZE]) / least)
    if log_size > -np.inf or not least > 0:
        gauges[NOISE] = max(gauges[NOISE], lost - log_size)
        gauges[ERROR] = max(gauges[ERROR], lost, gauges[NOISE] + log_size)
    gauges[SIZE], cursor[AGE] = 1.0, 0


@allocating
def _eliminate(rest: Array, block: Array, pivots: Array) -> None:
    factors = np.empty((len(rest), len(block)), rest.dtype)
    for i in range(len(rest)):
        for k in range(len(block)):
            factors[i, k] = rest[i, pivots[k]]
    flat, change = rest.ravel(), np.dot(factors, block).ravel()
    for i in range(len(flat)):
        flat[i] -= change[i]
    for i in range(len(rest)):
        for k in range(len(block)):
            rest[i, pivots[k]] = 0


@summing_in_place
def _rescale(front: Front, is_graded: bool) -> float:
    """Keeps the amplitudes from underflowing. Gives ln of their size."""
    cursor, logs, size = front.cursor, front.grading.logs, 0.0
    amplitudes, first, stop = front.waves[len(front.status) + 1 :], cursor[SPLIT], cursor[HIGH]
    if is_graded:
        orthonormalize(amplitudes, stop, front.grading)
        return float(logs[0])
    for row in amplitudes:
        for j in range(first, stop):
            size = max(size, row[j].real ** 2 + row[j].imag ** 2)
    size = np.sqrt(size)
    if cursor[LOW] < first and size > _NO_ECHO:
        return float(np.log(size))
    cursor[LOW] = first
    for row in amplitudes:
        for j in range(first, stop):
            row[j] *= 1 / max(size, 1e-300)
    logs[0] += np.log(size)
    return float(logs[0])
