"""A wire's sections from the K matrices: each is a gap and the defect behind it.

A contact may excite every mode, and far more strongly than a defect does. So each has reaches of
its own, which count from the contact, through all defects on the way.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ensemble._util.compiled import compiled
from ensemble.core.blocks import Array
from ensemble.core.draws import Draws
from ensemble.transport.contacts import LEFT, RIGHT, Contact
from ensemble.transport.engines.bloch.basis import embedded
from ensemble.transport.engines.bloch.engine import Bloch
from ensemble.transport.engines.bloch.gaps import Gaps, factor_of, powers_of
from ensemble.transport.engines.bloch.gauge import open_columns
from ensemble.transport.engines.bloch.prepared import falling, reaches
from ensemble.transport.joining import cut_down, two_way
from ensemble.transport.sections import (
    ENTRIES_AT_ONCE,
    LEFT_WAVES,
    RIGHT_WAVES,
    START,
    End,
    Sections,
)

# Rows of the reaches: between defects, from each contact to a defect, and from one to the other.
_INNER, _FROM_LEFT, _FROM_RIGHT, _ACROSS = range(4)


class _Table(NamedTuple):
    gaps: Gaps
    reaches: Array  # of the waves
    matrices: Array  # S of each scatterer
    channels: Array  # which of the engine's modes the open waves are: to the left, and to the right
    placements: Array
    spans: Array


class BlochCutter:
    """Of a doubled wire's open channels it keeps the wire's own."""

    def __init__(self, engine: Bloch, spacing: int) -> None:
        gaps, wire = engine.prepared.gaps, engine.wire
        n, channels = len(gaps.reach), engine.own_channels
        self._modes = leftward, rightward = [np.r_[some, gaps.channels : n] for some in channels]
        rows, columns = np.r_[leftward, n + rightward], np.r_[rightward, n + leftward]
        matrices = np.empty((len(wire.wire.scatterers), len(rows), len(rows)), complex)
        for matrix, k in zip(matrices, engine.prepared.matrices, strict=True):
            matrix[:] = _scattering(k, gaps.channels)[np.ix_(rows, columns)]
        distances, ideal = np.full((4, n), -1.0), End(two_way(wire.channels), wire.channels)
        distances[_INNER], self.ends = gaps.reach, [(ideal, ideal)]
        if wire.faces:
            self.ends = list(self._contacts(engine))
            gaps = self._with_reaches(engine, matrices, distances)
        pieces = channels, wire.wire.placements, wire.wire.spans
        self._table = _Table(gaps, distances[:, rightward].copy(), matrices, *pieces)

    def _contacts(self, engine: Bloch) -> Iterator[tuple[End, End]]:
        ports, wire = engine.ports(), engine.wire
        waves = [x / np.sqrt(wire.scale) for x in (ports.incoming, ports.outgoing)]
        changes = [np.eye(len(wire.a0))] * 2
        if wire.wire.is_complex:  # to the doubled wire's amplitudes, which carry twice the flux
            waves = [x / np.sqrt(2) for x in waves]
            triples = zip(
                engine.basis.waves, self._modes[::-1], (ports.incoming, ports.outgoing), strict=True
            )
            changes = [np.linalg.lstsq(x[:, own], embedded(y), 0.0)[0] / 2 for x, own, y in triples]
        inverses = list(map(np.linalg.pinv, changes)) if wire.wire.is_complex else changes

        def end(contact: Contact, side: int) -> End:
            matrix, own = contact.scattering(waves[side], waves[1 - side]), contact.channels
            matrix = np.vstack([matrix[:own], changes[side] @ matrix[own:]])
            return End.of(np.hstack([matrix[:, :own], matrix[:, own:] @ inverses[1 - side]]), own)

        for left, right in wire.every_pair_of_contacts():
            yield end(left, LEFT), end(right, RIGHT)

    def _with_reaches(self, engine: Bloch, matrices: Array, distances: Array) -> Gaps:
        """Fills in the contacts' distances."""
        ready, modes = engine.prepared, self._modes[1]

        def strengths(sizes: Array) -> Array:
            return np.bincount(modes, sizes, len(ready.gaps.reach))

        left, right = (
            strengths(np.max([_sizes(end.matrix)[end.channels :] for end in side], axis=0))
            for side in zip(*self.ends, strict=True)
        )
        of_defects = np.max([np.zeros(matrices.shape[1]), *map(_sizes, matrices)], axis=0)
        taken, sent = map(strengths, np.split(of_defects, 2))
        powers, none = ready.gaps.dense_powers, (0 * left, 0 * left)
        for row, pair in enumerate([(left, taken), (sent, right), (left, right)], start=_FROM_LEFT):
            more, reach, _ = reaches(ready.basis, pair, none, ready.cut.tolerance)
            distances[row], powers = falling(reach, ready.basis), max(powers, more, key=len)
        table = powers_of(ready.gaps.log_factors, distances.max(axis=0))
        return ready.gaps._replace(powers=table, dense_powers=powers)

    def sections(self, draws: Draws, row: int, lengths: Array) -> Iterator[Sections]:
        drawn, counts = draws.batch[row], draws.counts[row].astype(np.int64)
        cursor = np.zeros(3, np.int64)
        while cursor[1] < len(counts):
            yield _sections(self._table, drawn.placements, drawn.gaps, counts, lengths, cursor)


def _sizes(matrix: Array) -> Array:
    """How strongly each wave is sent or taken."""
    return np.maximum(abs(matrix).max(axis=0), abs(matrix).max(axis=1))


def _scattering(k: Array, channels: int) -> Array:
    """An open channel has a = α + β and b = i (α - β), where α goes to the right."""
    opened, (given, given_out) = open_columns(len(k), channels), np.ones((2, len(k)), complex)
    given[opened[channels:]], given_out[opened[channels:]] = -1j, 1j
    sent, sent_out = np.repeat([1j, 1], channels), np.repeat([-1j, 1], channels)
    out, coupled = k * given, k[:, opened] * given_out[opened]
    out[opened, opened] -= sent
    leaving = np.linalg.solve(np.diag(sent_out) - coupled[opened], out[opened])
    out += coupled @ leaving
    out[opened] = leaving
    return out


@compiled
def _waves(table: _Table, row: int, steps: int, fewest: int) -> int:
    while fewest < table.reaches.shape[1] and table.reaches[row, fewest] >= steps:
        fewest += 1
    return fewest


@compiled
def _sections(
    table: _Table, placements: Array, gaps: Array, counts: Array, lengths: Array, cursor: Array
) -> Sections:
    """From the cursor on, which has the next defect, the next stop, and the layers passed."""
    first, first_stop, layer = cursor
    most = min(counts[-1] - first, ENTRIES_AT_ONCE) + len(counts) - first_stop
    rows, steps = np.empty((most, 3), np.int64), np.empty((most, 2), np.int64)
    centres, ends = np.zeros(most), np.full(most, -1.0)
    before = layer - table.spans[placements[first - 1]] / 2 if first else 0.0
    j, stop, count, total = first, first_stop, 0, 0
    while stop < len(counts) and (total < ENTRIES_AT_ONCE or j == first or counts[stop] == j):
        row, length = rows[count], int(lengths[stop])
        row[START], row[LEFT_WAVES] = total, _behind(table, gaps, counts, lengths, j, stop, layer)
        # The waves at a contact are those on the layer beyond the wire's end.
        steps[count, 0], steps[count, 1] = length - layer + (not j), j
        if counts[stop] == j:
            # Those at the left contact are the same for all that follows it.
            waves = _at_end(table, length, layer, j) if j else row[LEFT_WAVES]
            row[LEFT_WAVES] = row[RIGHT_WAVES] = waves
            ends[count], stop = lengths[stop], stop + 1
        else:
            steps[count, 0], span = gaps[j] - (j > 0), table.spans[placements[j]]
            layer += gaps[j] + span
            centres[count], j = layer - span / 2, j + 1
            row[RIGHT_WAVES] = _behind(table, gaps, counts, lengths, j, stop, layer)
        count, total = count + 1, total + (row[LEFT_WAVES] + row[RIGHT_WAVES]) ** 2
    cursor[0], cursor[1], cursor[2] = j, stop, layer
    entries = np.empty(total, np.complex128)
    for index in range(count):
        (total, left, right), j = rows[index], steps[index, 1]
        rotations = table.placements[placements[j - 1], 1] if j else 0
        section = two_way(left) if ends[index] >= 0 else table.matrices[0]
        if ends[index] < 0:
            scatterer, frame = table.placements[placements[j]]
            section = cut_down(table.matrices[scatterer], table.reaches.shape[1], left, right)
            rotations -= frame
        _cross_gap(section, table, left, steps[index, 0], rotations)
        for entry in section.ravel():
            entries[total], total = entry, total + 1
    is_first = not first and not first_stop
    return Sections(entries, rows[:count], centres[:count], ends[:count], before, is_first)


@compiled
def _at_end(table: _Table, length: int, layer: int, defects: int) -> int:
    """The waves between the last defect, which ends at this layer, and the contact."""
    p, row = table.channels.shape[1], _FROM_RIGHT if defects else _ACROSS
    return _waves(table, row, length - layer + (not defects), p)


@compiled
def _behind(
    table: _Table, gaps: Array, counts: Array, lengths: Array, defects: int, stop: int, layer: int
) -> int:
    """The waves behind so many defects, for all that may come next. `stop` is the next one."""
    waves, length = table.channels.shape[1], int(lengths[stop])
    if counts[stop] == defects:
        waves = _at_end(table, length, layer, defects)
    if defects < counts[-1]:
        waves = _waves(table, _FROM_LEFT + 0 * waves, layer + gaps[defects], waves)
    if 0 < defects < counts[-1]:
        waves = _waves(table, _INNER + 0 * waves, gaps[defects] - 1, waves)
        while counts[stop] == defects:
            stop += 1
        waves = _waves(table, _FROM_RIGHT + 0 * waves, int(lengths[stop]) - layer, waves)
    return waves


@compiled
def _cross_gap(section: Array, table: _Table, n: int, steps: int, rotations: int) -> None:
    """Its first n columns are multiplied by the gap's Λ, and its first n rows by Λᵀ."""
    gaps, p = table.gaps, table.channels.shape[1]
    shift = gaps.channels - p
    dense = len(gaps.reach) - gaps.dense_powers.shape[1] - shift
    for side in range(2):
        rows = section.T if side else section
        if n > dense and steps:
            old = rows[dense:n].copy()
            rows[dense:n] = 0
            for i in range(n - dense if steps < len(gaps.dense_powers) else 0):
                for k in range(n - dense):
                    power = gaps.dense_powers[steps, i, k]
                    for j in range(len(section) if power else 0):
                        rows[dense + i, j] += power * old[k, j]
        for i in range(n):
            mode = table.channels[side, i] if i < p else i + shift
            factor, partner = factor_of(gaps, mode, steps, rotations), gaps.partners[mode]
            for j in range(len(section) if partner >= 0 else 0):
                if partner:
                    own, other = rows[i, j], rows[i + 1, j]
                    rows[i, j] = factor.real * own - factor.imag * other
                    rows[i + 1, j] = factor.real * other + factor.imag * own
                else:
                    rows[i, j] *= factor if i < p else complex(factor.real)
