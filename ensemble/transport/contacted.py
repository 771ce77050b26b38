"""Wires whose scattering matrix is found first, and then put between their contacts.

That serves all potentials of a gate at once, and an engine that takes no contacts itself.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, Self

import numpy as np

from ensemble._util.compiled import compiled
from ensemble.core.blocks import Array
from ensemble.core.draws import Draws
from ensemble.transport.algebra import Breakdown
from ensemble.transport.amplitudes import Amplitudes, Wanted
from ensemble.transport.circuit import Circuit, along
from ensemble.transport.engine import Engine
from ensemble.transport.engines.linalg import compile_once
from ensemble.transport.joining import corner, joined, two_way
from ensemble.transport.ledger import abs2
from ensemble.transport.sections import (
    ENTRIES_AT_ONCE,
    LEFT_WAVES,
    RIGHT_WAVES,
    End,
    Sections,
    at_left,
    at_right,
    matrix_of,
)


class InSections(Circuit):
    """One wire after the other, from the sections that a class like Cutter gives."""

    def __init__(self, engine: Engine, cutter: Any, spacing: int = 0) -> None:
        compile_once(with_complex=True)
        super().__init__([engine], None)
        self._cutter = cutter(engine, spacing)

    def _with(self, engine: Engine) -> Self:
        return type(self)(engine, type(self._cutter))

    @cached_property
    def stricter(self) -> Self | None:
        with suppress(Breakdown):
            if engine := self.engines[0].stricter():
                return self._with(engine)
        return None

    @np.errstate(all="ignore")
    def solve(self, draws: Sequence[Draws], wanted: Wanted) -> tuple[Amplitudes, Array]:
        wire, shape = self.engines[0].wire, draws[0].counts.shape
        wires = draws[0].filled(wire.wire.spans) if wire.faces else draws[0]
        logs = np.full((*shape, len(self._cutter.ends)), np.nan)
        for row, lengths in enumerate(wires.lengths_in_layers(wire.wire.spans)):
            with suppress(Breakdown):
                logs[row] = self._logs(self._cutter.sections(wires, row, lengths), len(lengths))
        return _by_stop(logs)

    def _logs(self, parts: Iterator[Sections], stops: int) -> Array:
        """ln T, as (stops, potentials). Raises Breakdown."""
        logs, state = [], None
        for sections in parts:
            state = state or _nothing_yet(sections.rows[0, LEFT_WAVES])
            state, wires, log_sizes, resonances = _ended(sections, *state)
            pairs = [_between(wires, log_sizes, *ends) for ends in self._cutter.ends]
            values, magnifications = np.transpose(pairs, (1, 2, 0))
            limit = self.engines[0].most_magnification * np.maximum(1, -values)
            if (magnifications + resonances[:, None] > limit).any():
                raise Breakdown("a sharp resonance magnifies the engine's errors")
            logs.append(values)
        return np.vstack(logs)


class BetweenPorts(Circuit):
    """From any engine, with the ports of the wire's faces as its contacts."""

    def __init__(self, engines: Sequence[Engine], centre: None = None) -> None:
        super().__init__(engines, None)
        self._ports = left, right = [face.ports for face in engines[0].wire.faces]
        self._ends = [
            [
                End.of(matrix, len(matrix) - x.channels)
                for matrix, x in zip(pair, (left, right), strict=True)
            ]
            for pair in engines[0].wire.electrodes
        ]

    @np.errstate(all="ignore")
    def solve(self, draws: Sequence[Draws], wanted: Wanted) -> tuple[Amplitudes, Array]:
        (engine,), (left, right), (rows, stops) = self.engines, self._ports, draws[0].counts.shape
        wires, size = draws[0].filled(engine.wire.wire.spans), left.channels + right.channels
        logs, step = np.empty((rows, stops, len(self._ends))), ENTRIES_AT_ONCE // (stops * size**2)
        for some in np.split(np.arange(rows), range(step or 1, rows, step or 1)):
            mask = np.ones((len(some), stops), bool)
            s = along(engine, left, wires.of(some), mask, Wanted(amplitudes=True), right)
            matrices = np.block([[s.left, s.back], [s.through, s.right]]).astype(complex)
            table = np.full((len(matrices), 3), [size**2, left.channels, right.channels])
            table[:, 0] *= np.arange(len(table))
            ended, log_sizes = (
                (matrices.ravel(), table),
                np.column_stack([s.log_through, s.log_back]),
            )
            values = np.transpose([_between(ended, log_sizes, *ends)[0] for ends in self._ends])
            logs[some] = np.where(s.is_trusted[:, None], values, np.nan).reshape(
                len(some), stops, -1
            )
        return _by_stop(logs)


def _by_stop(logs: Array) -> tuple[Amplitudes, Array]:
    """As Circuit.solve gives them, from (realizations, lengths, potentials)."""
    values, index = logs.reshape(-1, logs.shape[2]), np.arange(logs[..., 0].size)
    is_trusted = np.isnan(values).sum(axis=1) == 0
    return Amplitudes(values if logs.shape[2] > 1 else values[:, 0], is_trusted), index.reshape(
        logs.shape[:2]
    )


def _nothing_yet(waves: int) -> tuple[Array, int, float, float]:
    return two_way(waves), waves, 0.0, 1.0


@compiled
def _extended(wire: Array, left: int, echo: float, section: Array, n: int) -> tuple[Array, float]:
    """The wire's t and t' lack a common factor, whose square is `echo`. Also gives their size."""
    reflection = corner(wire, 0 * left, left)
    for i in range(left):
        wire[i, :left] = 0
    out, size = joined(wire, left, section, n), 1e-300
    for i in range(left):
        for j in range(left):
            wire[i, j], out[i, j] = reflection[i, j], reflection[i, j] + echo * out[i, j]
        for j in range(left, len(out)):
            size = max(size, abs2(out[i, j]), abs2(out[j, i]))
    return out, np.sqrt(size)


@compiled
def _ended(
    sections: Sections, wire: Array, left: int, log_size: float, resonance: float
) -> tuple[tuple[Array, int, float, float], tuple[Array, Array], Array, Array]:
    """The wire so far; and at each stop its matrix, ln of what its t and t' lack, and by how much
    its amplitude has ever risen. That is how far a resonance magnifies errors."""
    stops, total = 0, 0
    rows = np.empty((len(sections.rows), 3), np.int64)
    for index, length in enumerate(sections.lengths):
        total += (left + sections.rows[index, RIGHT_WAVES]) ** 2 * (length >= 0)
    entries, total = np.empty(total, np.complex128), 0
    log_sizes, resonances = np.empty((len(rows), 2)), np.empty(len(rows))
    for index, length in enumerate(sections.lengths):
        section, n = matrix_of(sections, index), sections.rows[index, LEFT_WAVES]
        longer, size = _extended(wire, left, np.exp(2 * log_size), section, n)
        if length >= 0:
            rows[stops, 0], rows[stops, 1], rows[stops, 2] = total, left, len(longer) - left
            log_sizes[stops, 0] = log_sizes[stops, 1] = log_size
            resonances[stops], stops = resonance, stops + 1
            for entry in longer.ravel():
                entries[total], total = entry, total + 1
            continue
        for i in range(left):
            for j in range(left, len(longer)):
                longer[i, j], longer[j, i] = longer[i, j] / size, longer[j, i] / size
        wire, log_size, resonance = longer, log_size + np.log(size), max(1.0, resonance * size**2)
    ended = entries, rows[:stops]
    return (wire, left, log_size, resonance), ended, log_sizes[:stops], resonances[:stops]


@compiled
def _between(
    wires: tuple[Array, Array], log_sizes: Array, left: End, right: End
) -> tuple[Array, Array]:
    """ln T, and T over the wire's own."""
    entries, rows = wires
    logs, gains = np.empty(len(rows)), np.empty(len(rows))
    for index in range(len(rows)):
        start, before, behind = rows[index]
        size, own, total = before + behind, 0.0, 0.0
        wire = entries[start : start + size**2].reshape(size, size)
        echo, first = np.exp(log_sizes[index, 0] + log_sizes[index, 1]), at_left(left, before)
        channels = len(first) - before
        whole = joined(
            first,
            channels,
            _extended(wire, before, echo, at_right(right, behind), behind)[0],
            before,
        )
        for i in range(channels, len(whole)):
            for j in range(channels):
                total += abs2(whole[i, j])
        for i in range(before, size):
            for j in range(before):
                own += abs2(wire[i, j])
        logs[index], gains[index] = np.log(total) + 2 * log_sizes[index, 0], total / own
    return logs, gains
