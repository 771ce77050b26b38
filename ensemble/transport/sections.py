"""A wire as the scattering matrices of its sections and its contacts, which an engine's *cutter*
gives. Each is [[r, t'], [t, r']], in waves whose first ones are the ideal wire's open channels.
"""

from typing import NamedTuple

import numpy as np

from ensemble._util.compiled import compiled
from ensemble.core.blocks import Array
from ensemble.transport.contacts import Contact
from ensemble.transport.joining import cut_down

ENTRIES_AT_ONCE = 1 << 20
START, LEFT_WAVES, RIGHT_WAVES = range(3)  # a row's columns


class Sections(NamedTuple):
    """Some of one wire, in their order. An *ending* leads from those before it to the contact."""

    entries: Array
    rows: Array
    centres: Array  # of each one's disorder, in layers; 0 if it has none
    lengths: Array  # of the wire that an ending ends; -1 for any other section
    centre_before: float
    is_first: bool


@compiled
def matrix_of(sections: Sections, index: int) -> Array:
    start, left, right = sections.rows[index]
    return sections.entries[start : start + (left + right) ** 2].reshape(left + right, left + right)


class End(NamedTuple):
    """A contact. Its channels are chosen so that the first n waves reach only the first n of them.

    What it reflects back into its channels is not kept.
    """

    matrix: Array  # as if it were on the left
    channels: int

    @classmethod
    def of(cls, matrix: Array, channels: int) -> "End":
        parts = matrix[channels:, :channels].T, matrix[:channels, channels:]
        sent, taken = (np.asarray(np.linalg.qr(part, mode="r")) for part in parts)
        blocks = [[np.zeros((len(taken),) * 2), taken], [sent.T, matrix[channels:, channels:]]]
        return cls(np.ascontiguousarray(np.block(blocks), complex), len(taken))

    @classmethod
    def in_waves(cls, contact: Contact, away: Array, towards: Array) -> "End":
        return cls.of(contact.scattering(away, towards), contact.channels)


@compiled
def at_left(end: End, n: int) -> Array:
    return cut_down(end.matrix, end.channels, min(n, end.channels), n)


@compiled
def at_right(end: End, n: int) -> Array:
    matrix = at_left(end, n)
    out, size = np.empty_like(matrix), len(matrix)
    for i in range(size):
        for j in range(size):
            out[(i + n) % size, (j + n) % size] = matrix[i, j]
    return out
