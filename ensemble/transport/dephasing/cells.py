"""Sections and splitters, joined into cells.

A cell's scattering matrix has the waves on its left, the ports of its reservoirs, and the waves on
its right. Cells end where few waves cross, so close defects are combined once for all lengths.
"""

from typing import NamedTuple

import numpy as np

from ensemble._util.compiled import compiled
from ensemble.core.blocks import Array
from ensemble.transport.dephasing.sections import (
    ENDS,
    FORKS,
    LEFT_WAVES,
    RIGHT_WAVES,
    ROLE,
    START,
    Sections,
)
from ensemble.transport.dephasing.splitters import Inelastic, splitter
from ensemble.transport.engines.linalg import complex_product, divide_plainly, lapack_divide

# A row's columns, beside the waves on its left.
SIZE, SPLITTERS, IS_ENDING = 0, 2, 3
_FEWEST_PORTS = 16, 48  # of a cell that ends where only the open channels cross, and of any other
_SMALL = 10  # waves, up to which plain loops are fastest


class Cells(NamedTuple):
    """Along the wire. An ending follows the cells before it that are none."""

    entries: Array
    rows: Array
    turned: Array  # of each splitter: see `splitter`


@compiled
def put(target: Array, place: tuple[int, int], source: Array, part: tuple[int, ...]) -> None:
    """`part` is the source's first row and column, and how many of each."""
    for i in range(part[2]):
        into, values = target[place[0] + i, place[1] :], source[part[0] + i, part[1] :]
        for j in range(part[3]):
            into[j] = values[j]


@compiled
def joined(first: Array, own: int, second: Array, n: int) -> Array:
    """Across n waves, which come behind `own` others in the first, and first in the second.

    With [[q, v], [u, r']] and [[r, t'], [t, q']], that is

        [[q, 0], [t u, q']] + [[v], [t r']] (1 - r r')⁻¹ [r u, t']
    """
    rest, zero = len(second) - n, 0 * n
    size = own + rest
    out = np.zeros((size, size), np.complex128)
    returned = np.empty((n + rest, own + n), np.complex128)
    left, right = np.empty((size, n), np.complex128), np.empty((n, size), np.complex128)
    bounce = np.empty((n, n), np.complex128)
    complex_product((returned, 0, 0), (second, 0, 0), (first, own, 0), (n + rest, n, own + n), 0.0)
    put(out, (zero, zero), first, (zero, zero, own, own))
    put(out, (own, zero), returned, (n, zero, rest, own))
    put(out, (own, own), second, (n, n, rest, rest))
    put(left, (zero, zero), first, (zero, own, own, n))
    put(left, (own, zero), returned, (n, own, rest, n))
    put(right, (zero, zero), returned, (zero, zero, n, own))
    put(right, (zero, own), second, (zero, n, n, rest))
    for i in range(n):
        for j in range(n):
            bounce[i, j] = (i == j) - returned[i, own + j]
    if n <= _SMALL:
        divide_plainly(left, size, bounce, n)
    else:
        lapack_divide(left, size, bounce, n, np.empty((1, n), np.int32))
    complex_product((out, 0, 0), (left, 0, 0), (right, 0, 0), (size, n, size), 1.0)
    return out


@compiled
def _split(cell: Array, own: int, n: int, p: int, kept: float, lost: float) -> Array:
    """With a splitter on its right, behind which n waves go on. Its new ports are those of the
    waves to the right, and of those to the left."""
    c, s, right, zero = np.sqrt(kept), np.sqrt(lost), own + 2 * p, 0 * n
    out = np.zeros((right + n, right + n), np.complex128)
    put(out, (zero, zero), cell, (zero, zero, own, own))
    put(out, (zero, right), cell, (zero, own, own, n))
    put(out, (right, zero), cell, (own, zero, n, own))
    put(out, (right, right), cell, (own, own, n, n))
    for k in range(p):
        for i in range(len(out)):
            out[own + k, i], out[right + k, i] = s * out[right + k, i], c * out[right + k, i]
    for k in range(p):
        for i in range(len(out)):
            out[i, own + p + k], out[i, right + k] = s * out[i, right + k], c * out[i, right + k]
        out[own + k, own + k] = out[own + p + k, own + p + k] = -c
        out[right + k, own + k] = out[own + p + k, right + k] = s
    return out


@compiled
def two_way(n: int) -> Array:
    """The cell that does nothing."""
    out = np.zeros((2 * n, 2 * n), np.complex128)
    for i in range(n):
        out[i, n + i] = out[n + i, i] = 1
    return out


@compiled
def merged(sections: Sections, inelastic: Inelastic, p: int) -> Cells:
    """The wire has p open channels."""
    count, left = len(sections.rows), sections.rows[0, LEFT_WAVES]
    # The wire since the last cell, and its copy on the way to the contact.
    cell, centre, shares, splitters = two_way(left), sections.centre_before, np.empty(count), 0
    trunk, trunk_centre, trunk_splitters = cell, centre, splitters
    matrices, rows, turned = [cell], np.empty((count + 1, 4), np.int64), [0.0]
    for index in range(count + 1):
        role = sections.rows[index, ROLE] if index < count else 0
        if role != ENDS:
            cell, centre, splitters = trunk, trunk_centre, trunk_splitters
        is_whole = index == count
        if not is_whole:
            n, first = sections.rows[index, LEFT_WAVES], sections.rows[index, START]
            size = n + sections.rows[index, RIGHT_WAVES]
            section = sections.entries[first : first + size**2].reshape(size, size)
            if sections.centres[index] > centre:
                kept, lost, shares[splitters] = splitter(
                    inelastic, sections.centres[index] - centre
                )
                cell = _split(cell, left + 2 * p * splitters, n, p, kept, lost)
                centre, splitters = sections.centres[index], splitters + 1
            ports = 2 * p * splitters
            is_whole = not role and ports >= max(_FEWEST_PORTS[int(n > p)], 2 * n)
            if not is_whole:
                cell = joined(cell, left + ports, section, n)
        if is_whole or role & ENDS:
            row = rows[len(matrices) - 1]
            row[SIZE], row[LEFT_WAVES], row[SPLITTERS] = len(cell), left, splitters
            row[IS_ENDING] = not is_whole
            matrices.append(cell)
            for number in range(splitters):
                turned.append(shares[number])
        if is_whole:
            cell, left, splitters = section, n, 0
        if not role & (FORKS | ENDS):
            trunk, trunk_centre, trunk_splitters = cell, centre, splitters
    rows, total = rows[: len(matrices) - 1], 0
    for row in rows:
        total += row[SIZE] ** 2
    entries, total = np.empty(total, np.complex128), 0
    for matrix in matrices[1:]:
        for entry in matrix.ravel():
            entries[total], total = entry, total + 1
    return Cells(entries, rows, np.array(turned)[1:])
