"""Sections and splitters, joined into cells.

A cell's scattering matrix has the waves on its left, the ports of its reservoirs, and the waves on
its right. Cells end where few waves cross, so close defects are combined once for all lengths.
"""

from typing import NamedTuple

import numpy as np

from ensemble._util.compiled import compiled
from ensemble.core.blocks import Array
from ensemble.transport.dephasing.splitters import Inelastic, splitter
from ensemble.transport.joining import joined, put, two_way
from ensemble.transport.sections import (
    LEFT_WAVES,
    RIGHT_WAVES,
    End,
    Sections,
    at_left,
    at_right,
    matrix_of,
)

# A row's columns, beside the waves on its left.
SIZE, SPLITTERS, IS_ENDING = 0, 2, 3
_FEWEST_PORTS = 16, 48  # of a cell that ends where only the open channels cross, and of any other


class Cells(NamedTuple):
    """Along the wire. An ending follows the cells before it that are none."""

    entries: Array
    rows: Array
    turned: Array  # of each splitter: see `splitter`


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
def _note(
    matrices: list[Array],
    rows: Array,
    turned: list[float],
    cell: Array,
    left: int,
    shares: Array,
    is_ending: bool,
) -> None:
    row = rows[len(matrices) - 1]
    row[SIZE], row[LEFT_WAVES], row[SPLITTERS], row[IS_ENDING] = (
        len(cell),
        left,
        len(shares),
        is_ending,
    )
    matrices.append(cell)
    for share in shares:
        turned.append(share)


@compiled
def merged(sections: Sections, inelastic: Inelastic, p: int, ends: tuple[End, End]) -> Cells:
    """The wire has p open channels."""
    count, left = len(sections.rows), sections.rows[0, LEFT_WAVES]
    cell, centre, shares, splitters = two_way(left), sections.centre_before, np.empty(count + 1), 0
    if sections.is_first:
        cell = at_left(ends[0], left)
        left = len(cell) - left
    # The wire since the last cell. At a stop, a copy of it goes on to the contact.
    trunk, trunk_centre, trunk_splitters = cell, centre, splitters
    matrices, rows, turned = [cell], np.empty((count + 1, 4), np.int64), [0.0]
    for index in range(count + 1):
        cell, centre, splitters = trunk, trunk_centre, trunk_splitters
        is_ending = index < count and sections.lengths[index] >= 0
        for step in range((index < count) + is_ending):
            n, place = sections.rows[index, LEFT_WAVES], sections.centres[index]
            if step:
                n, place = sections.rows[index, RIGHT_WAVES], sections.lengths[index]
            section = at_right(ends[1], n) if step else matrix_of(sections, index)
            if place > centre:
                kept, lost, shares[splitters] = splitter(inelastic, place - centre)
                cell = _split(cell, left + 2 * p * splitters, n, p, kept, lost)
                centre, splitters = place, splitters + 1
            ports = 2 * p * splitters
            if not is_ending and ports >= max(_FEWEST_PORTS[int(n > p)], 2 * n):
                _note(matrices, rows, turned, cell, left, shares[:splitters], is_ending)
                cell, left, splitters = section, n, 0
            else:
                cell = joined(cell, left + ports, section, n)
        if is_ending or index == count:
            _note(matrices, rows, turned, cell, left, shares[:splitters], is_ending)
        else:
            trunk, trunk_centre, trunk_splitters = cell, centre, splitters
    rows, total = rows[: len(matrices) - 1], 0
    for row in rows:
        total += row[SIZE] ** 2
    entries, total = np.empty(total, np.complex128), 0
    for matrix in matrices[1:]:
        for entry in matrix.ravel():
            entries[total], total = entry, total + 1
    return Cells(entries, rows, np.array(turned)[1:])
