"""T at each stop of one wire, from its cells.

Every flux depends on what lies to its right. So from each stop, one pass goes back until the wire
looks as it did from the stop before, and the elimination goes forward again from there.
"""

import numpy as np

from ensemble._util.compiled import compiled
from ensemble.core.blocks import Array
from ensemble.transport.dephasing.cells import IS_ENDING, SIZE, SPLITTERS, Cells
from ensemble.transport.dephasing.front import at_contact, through_cell, transmission
from ensemble.transport.engines.linalg import complex_product
from ensemble.transport.joining import corner, joined, put, two_way
from ensemble.transport.sections import LEFT_WAVES

_SAME = 1e-10  # of the absorption behind a cut
_KEPT = 8  # fronts for each doubling of the distance from the wire's end


@compiled
def _absorption(cell: Array, left: int, behind: Array) -> Array:
    """Ω before a cell, as V† V + T† Ω T."""
    n, rows, zero = len(behind), len(cell) - left, 0 * left
    images, back = np.empty((rows, left), np.complex128), np.empty((left, rows), np.complex128)
    put(images, (zero, zero), cell, (left, zero, rows - n, left))
    through = cell, len(cell) - n, 0
    complex_product((images, rows - n, 0), (behind, 0, 0), through, (n, n, left), 0.0)
    for i in range(rows):
        for j in range(left):
            back[j, i] = np.conj(cell[left + i, j])
    out = np.empty((left, left), np.complex128)
    complex_product((out, 0, 0), (back, 0, 0), (images, 0, 0), (left, rows, left), 0.0)
    return out


@compiled
def _looks_alike(now: tuple[Array, Array], then: tuple[Array, Array]) -> bool:
    """Both are R and Ω. The less is absorbed, the more a resonance can make of a change."""
    change = 0.0
    for i in range(len(now[0])):
        for j in range(len(now[0])):
            change += abs(now[0][i, j] - then[0][i, j]) + abs(now[1][i, j] - then[1][i, j])
    return change <= _SAME * min(1.0, now[1][0, 0].real) * len(now[0])


@compiled
def transmissions(cells: Cells, p: int, stops: int) -> tuple[Array, float]:
    """And how badly flux is conserved."""
    first, zero = cells.rows[0, LEFT_WAVES], 0 * p
    nothing = np.zeros((first, first), np.complex128)
    # For each cut: the cell behind it, what lies to its left, and what lay to its right when its
    # front was made. Only some fronts are kept, in `usable`.
    wire, lefts = [(nothing, cells.turned, first)], [nothing]
    rights, fronts, usable = [(nothing, nothing)], [at_contact(first)], [0]
    out, misfit, entry, share, stop = np.empty(stops), 0.0, 0, 0, 0
    for row in cells.rows:
        size, left, ports = row[SIZE], row[LEFT_WAVES], 2 * p * row[SPLITTERS]
        cell = cells.entries[entry : entry + size**2].reshape(size, size)
        wire[-1] = cell, cells.turned[share : share + row[SPLITTERS]], left
        entry, share, n = entry + size**2, share + row[SPLITTERS], size - left - ports
        if not row[IS_ENDING]:
            lefts.append(corner(joined(lefts[-1], zero, cell, left), ports, n))
            wire.append(wire[-1])
            rights.append(rights[0])
            fronts.append(fronts[0])
            continue

        end = cut = len(wire) - 1
        right = np.zeros((n, n), np.complex128), at_contact(n).sent
        passed = [(nothing, nothing)]
        while True:
            (cell, turned, left), probe = wire[cut], two_way(len(right[0]))
            n = len(right[0])
            put(probe, (zero, zero), right[0], (zero, zero, n, n))
            cell = joined(cell, left + 2 * p * len(turned), probe, n)
            passed.append((cell, right[1]))
            right = corner(cell, zero, left), _absorption(cell, left, right[1])
            if usable[-1] == cut:
                if not cut or _looks_alike(right, rights[cut]):
                    break
                fronts[usable.pop()] = fronts[0]
            rights[cut], cut = right, cut - 1

        front = fronts[cut]
        while cut <= end:
            cell, absorption = passed.pop()
            front, error = through_cell(front, cell, lefts[cut], absorption, wire[cut][1], p)
            misfit, cut = misfit if error <= misfit else error, cut + 1
            if cut <= end and end - cut < _KEPT * (cut & -cut):
                fronts[cut] = front
                usable.append(cut)
        for index in range(len(usable) - 1, 0, -1):
            if end - usable[index] >= _KEPT * (usable[index] & -usable[index]):
                fronts[usable.pop(index)] = fronts[0]
        out[stop], stop = transmission(front), stop + 1
    return out, misfit
