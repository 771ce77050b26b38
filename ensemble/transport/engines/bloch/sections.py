"""A wire's sections for dephasing: each is a gap and the defect behind it, from its K matrix."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ensemble._util.compiled import compiled
from ensemble.core.blocks import Array
from ensemble.core.draws import Draws
from ensemble.transport.dephasing.sections import (
    ENDS,
    ENTRIES_AT_ONCE,
    FORKS,
    LEFT_WAVES,
    RIGHT_WAVES,
    ROLE,
    START,
    Sections,
)
from ensemble.transport.dephasing.splitters import Inelastic
from ensemble.transport.engines.bloch.engine import Bloch
from ensemble.transport.engines.bloch.gaps import Gaps, factor_of, modes_across
from ensemble.transport.engines.bloch.gauge import open_columns


class _Table(NamedTuple):
    gaps: Gaps
    matrices: Array  # S of each scatterer
    channels: Array  # which of the engine's modes the open ones are: to the left, and to the right
    placements: Array
    spans: Array


class BlochCutter:
    """Of a doubled wire's open channels it keeps the wire's own."""

    def __init__(self, engine: Bloch, inelastic: Inelastic) -> None:
        gaps, wire = engine.prepared.gaps, engine.wire.wire
        n, channels = len(gaps.reach), engine.own_channels
        leftward, rightward = (np.r_[some, gaps.channels : n] for some in channels)
        rows, columns = np.r_[leftward, n + rightward], np.r_[rightward, n + leftward]
        matrices = np.empty((len(wire.scatterers), len(rows), len(rows)), complex)
        for matrix, k in zip(matrices, engine.prepared.matrices, strict=True):
            matrix[:] = _scattering(k, gaps.channels)[np.ix_(rows, columns)]
        self._table = _Table(gaps, matrices, channels, wire.placements, wire.spans)

    def sections(self, draws: Draws, row: int, lengths: Array) -> Iterator[Sections]:
        drawn, counts = draws.batch[row], draws.counts[row].astype(np.int64)
        cursor = np.zeros(3, np.int64)
        while cursor[1] < len(counts):
            yield _sections(self._table, drawn.placements, drawn.gaps, counts, lengths, cursor)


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
def _waves_across(table: _Table, layers: int) -> int:
    return modes_across(table.gaps, layers)[1] - table.gaps.channels + table.channels.shape[1]


@compiled
def _sections(
    table: _Table, placements: Array, gaps: Array, counts: Array, lengths: Array, cursor: Array
) -> Sections:
    """From the cursor on, which has the next defect, the next stop, and the layers passed."""
    p, (first, stop, layer) = table.channels.shape[1], cursor
    most = min(counts[-1] - first, ENTRIES_AT_ONCE) + len(counts) - stop
    rows, centres, defects = np.empty((most, 4), np.int64), np.empty(most), np.full(most, -1)
    before = layer - table.spans[placements[first - 1]] / 2 if first else 0.0
    j, count, total = first, 0, 4 * p * p  # the right contact comes first
    while stop < len(counts) and (total < ENTRIES_AT_ONCE or j == first):
        row = rows[count]
        row[START], row[LEFT_WAVES], row[RIGHT_WAVES], row[ROLE] = 0, p, p, FORKS | ENDS
        if counts[stop] == j:
            centres[count], stop = lengths[stop], stop + 1
        else:
            layer += gaps[j] + table.spans[placements[j]]
            centres[count], defects[count] = layer - table.spans[placements[j]] / 2, j
            row[START], row[ROLE] = total, 0
            row[LEFT_WAVES] = _waves_across(table, gaps[j]) if j else p
            row[RIGHT_WAVES] = _waves_across(table, gaps[j + 1]) if j + 1 < counts[-1] else p
            j, total = j + 1, total + (row[LEFT_WAVES] + row[RIGHT_WAVES]) ** 2
        count += 1
    cursor[0], cursor[1], cursor[2] = j, stop, layer
    entries = np.zeros(total, np.complex128)
    for i in range(p):
        entries[2 * p * i + p + i] = entries[2 * p * (p + i) + i] = 1
    for index in range(count):
        j, start, left = defects[index], rows[index, START], rows[index, LEFT_WAVES]
        if j >= 0:
            size, (scatterer, frame) = (
                left + rows[index, RIGHT_WAVES],
                table.placements[placements[j]],
            )
            section = entries[start : start + size**2].reshape(size, size)
            source = table.matrices[scatterer]
            for i in range(size):
                values = source[i if i < left else len(source) // 2 + i - left]
                for k in range(size):
                    section[i, k] = values[k if k < left else len(source) // 2 + k - left]
            if j:  # phases next to the contact change nothing
                rotations = table.placements[placements[j - 1], 1] - frame
                _cross_gap(section, table, left, gaps[j] - 1, rotations)
    return Sections(entries, rows[:count], centres[:count], before)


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
            for i in range(n - dense):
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
