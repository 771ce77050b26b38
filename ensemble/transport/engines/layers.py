"""The forward iteration, compiled. Stores call it "anderson".

The last block has the equation Â ψ + C ψ' = U a, and the left contact gets b = V ψ + Q a. One step
to the next block is a Schur complement:

    [[-U', Â'], [δQ, V']] = [[0, A'], [0, 0]] - [[C†], [V]] Â⁻¹ [-U, C]
"""

from typing import Any, NamedTuple

import numpy as np

from ensemble._util.compiled import allocating, compiled_in_place, compiled_into_caller
from ensemble.core.blocks import Array
from ensemble.core.draws import Change, Stretch
from ensemble.transport.amplitudes import Amplitudes, Wanted
from ensemble.transport.closing import closed
from ensemble.transport.contacts import LEFT, Contact
from ensemble.transport.engines import sparse
from ensemble.transport.engines.linalg import divide_plainly, lapack_divide
from ensemble.transport.engines.sparse import LayerEngine, Pattern, Work, change_of, value_of
from ensemble.transport.ledger import (
    OWN,
    Ledger,
    Storage,
    abs2,
    assign,
    multiply_determinant,
    rebalance,
)
from ensemble.transport.wire import OpenWire

_SIZE, _GROWTH = OWN, OWN + 1  # of the last block; the largest of an inverse times its block
_GROWTH_LIMIT = 1e8
_POLE = 1e9  # of a lead's Σ. Disorder lifts the ideal wire's end states, so it is a simple one.
_SMALL = 10  # orbitals, up to which plain loops are fastest


class LastBlock(NamedTuple):
    row: Array  # holds all the others
    ledger: Ledger
    matrix: Array  # [[-U, Â], [0, V]], over the scale
    missing: Array


class Layers(LayerEngine):
    def __init__(self, wire: OpenWire, tolerance: float, asked: str = "auto") -> None:
        super().__init__(wire, tolerance)
        self.contacts[LEFT].explicit(_POLE)

    def _begin(self, left: Contact, wanted: Wanted) -> tuple[Any, Array]:
        pattern, ports, (f, u, v, q) = self.pattern(complex), left.channels, left.explicit(_POLE)
        most, lead = pattern.slices[:, sparse.ORBITALS].max(), pattern.lead
        sources, graded = ports * wanted.amplitudes, ports * (wanted.eigenvalues and ports > 1)
        shape = (most + ports + graded, sources + most)
        storage = Storage(complex, (ports, sources), graded, (complex, *shape), (float, most))
        front, spare = (
            LastBlock(row, ledger, *more) for row, ledger, more in (storage.new(), storage.new())
        )
        size = front.ledger.numbers[_SIZE] = pattern.slices[sparse.FROM_CONTACT, sparse.ORBITALS]
        front.matrix[:size, sources:][:, :size], front.missing[:] = np.eye(size), 1
        rows, columns = np.r_[lead, most : shape[0]], np.r_[:sources, sources + lead]
        seen = np.pad(np.vstack([v, v[:graded]]), [(0, 0), (sources, 0)])
        front.matrix[np.ix_(rows, columns)] = np.vstack([-np.hstack([u[:, :sources], f]), seen])
        front.missing[lead], front.ledger.q[:] = 0, q[:, :sources]
        return Work(pattern, (front, spare), storage, wanted, None), front.row[None].copy()

    def _run(self, work: Work, program: Array, stretch: Stretch, states: Any, out: Any) -> None:
        _run(work.pattern, work.fronts, self.wire.scale, program, stretch, states, out)

    def close(self, stops: Any, right: Contact) -> Amplitudes:
        ledger, waves, work = stops
        amplitudes = closed(ledger, waves, right, work.wanted)
        is_tame = ledger.numbers[:, _GROWTH] < _GROWTH_LIMIT
        return amplitudes._replace(is_trusted=amplitudes.is_trusted & is_tame)


@compiled_in_place
def _run(
    pattern: Pattern,
    fronts: tuple[LastBlock, LastBlock],
    scale: float,
    program: Array,
    stretch: Stretch,
    states: tuple[Array, Array, Array],
    out: tuple[Array, Array],
) -> None:
    (old, parents, new), front, change = states, fronts[0], stretch.change
    for step in program:
        if step[0] == sparse.LOAD:
            assign(front.row, old[parents[step[1]]], len(front.row))
        elif step[0] == sparse.SAVE:
            assign(new[step[1]], front.row, len(front.row))
        elif step[0] == sparse.FORK:
            assign(fronts[1].row, front.row, len(front.row))
            front, change = fronts[1], stretch.endings
        elif step[0] == sparse.RECORD:
            assign(out[0][step[1]], front.row, out[0].shape[1])
            _record(pattern.lead, front.matrix, front.missing, out[1][step[1]])
            front, change = fronts[0], stretch.change
        elif not _through_sites(pattern, front, scale, step, change):
            for repeat in range(step[1]):
                of_slice = change_of(pattern, change, step, repeat)
                _absorb(pattern, front, scale, pattern.slices[step[0]], of_slice)


@compiled_in_place
def _record(lead: Array, matrix: Array, missing: Array, waves: Array) -> None:
    """c is ψ, and φ = U a - Â ψ. An orbital that is missing has ψ = 0 and any φ."""
    most = len(missing)
    size, sources = len(lead), matrix.shape[1] - most
    for i in range(len(waves) - size):
        row, sign = (matrix[lead[i]], -1) if i < size else (matrix[most + i - size], 1)
        for j in range(sources + size):
            waves[size + i, j] = sign * row[j if j < sources else sources + lead[j - sources]]
    for i in range(size):
        waves[i, sources + i] = 1 - missing[lead[i]]


@allocating
def _dense(pattern: Pattern, first: int, bonds: Array, rows: Array, columns: Array) -> Array:
    """A block, with zeros where a row or a column is missing."""
    block = np.zeros((len(rows), len(columns)), np.complex128)
    for i in range(len(rows)):
        for entry in range(pattern.starts[first + i], pattern.starts[first + i + 1]):
            if not (rows[i] or columns[pattern.columns[entry]]):
                block[i, pattern.columns[entry]] = value_of(pattern, entry, bonds)
    return block


@allocating
def _absorb(pattern: Pattern, front: LastBlock, scale: float, table: Array, change: Change) -> None:
    matrix, ledger, most = front.matrix, front.ledger, len(front.missing)
    before, size, sources = int(ledger.numbers[_SIZE]), table[sparse.ORBITALS], ledger.q.shape[1]
    sites, missing = pattern.sites[table[sparse.INNER] :][:size], np.zeros(size)
    for i in range(size if len(change.missing) else 0):
        missing[i] = change.missing[sites[i]]
    coupling = _dense(pattern, table[sparse.FORWARD], change.bonds, front.missing[:before], missing)
    onsite = _dense(pattern, table[sparse.INNER], change.bonds, missing, missing)
    left = np.empty((size + len(matrix) - most, before), np.complex128)
    right = np.empty((before, sources + size), np.complex128)
    pivot = matrix[:before, sources:].copy()
    block, inverse = 1.0, 0.0
    for k in range(before):
        for i in range(len(left)):
            left[i, k] = (
                np.conj(coupling[k, i]) / scale
                if i < size
                else matrix[most + i - size, sources + k]
            )
        for j in range(sources + size):
            right[k, j] = matrix[k, j] if j < sources else coupling[k, j - sources] / scale
        block = max(block, abs2(pivot[k, k]))
    if before <= _SMALL:
        multiply_determinant(ledger, divide_plainly(left, len(left), pivot, before))
    else:
        swaps = np.empty((1, before), np.int32)
        multiply_determinant(ledger, lapack_divide(left, len(left), pivot, before, swaps))
    passed = left @ right
    for i in range(len(left)):
        for j in range(sources + size):
            matrix[i if i < size else most + i - size, j] = -passed[i, j]
    for i in range(size):
        onsite[i, i] -= change.shifts[sites[i]] if len(change.shifts) else 0.0
        onsite[i, i] = scale if missing[i] else onsite[i, i]  # a lone orbital stands in for it
        for j in range(size):
            matrix[i, sources + j] += onsite[i, j] / scale
        for k in range(before):
            inverse = max(inverse, abs2(left[i, k]))
        front.missing[i] = missing[i]
    growth = np.sqrt(block * inverse) if before > 1 else 0.0
    ledger.numbers[_SIZE], ledger.numbers[_GROWTH] = size, max(ledger.numbers[_GROWTH], growth)
    rebalance(ledger, matrix, np.arange(size), (0, sources, sources + size))


@compiled_into_caller
def _through_sites(
    pattern: Pattern, front: LastBlock, scale: float, step: Array, change: Change
) -> bool:
    """The same for a run of single orbitals, with one channel. False if it is none.

    Â is D / D_before and δQ is F / D_before, where D and F obey the chain's equation. That spares
    the divisions.
    """
    matrix, ledger, table = front.matrix, front.ledger, pattern.slices[step[0]]
    sources, first = ledger.q.shape[1], pattern.starts[table[sparse.FORWARD]]
    is_chain = table[sparse.ORBITALS] == ledger.numbers[_SIZE] == len(ledger.q) == 1
    if not is_chain or len(change.missing) or first == pattern.starts[table[sparse.FORWARD] + 1]:
        return False
    inner, done, bonds = pattern.starts[table[sparse.INNER]], 0, change.bonds[:0]
    shifts = change.shifts[step[2] + pattern.sites[table[sparse.INNER]] :]
    onsite, coupling = pattern.values[inner].real / scale, pattern.values[first] / scale
    while done < step[1]:
        seen, source = matrix[-1, sources], matrix[0, 0]
        d_before, d, f_before, f, passed = 1 + 0j, matrix[0, sources], 0j, -seen * source, 1 + 0j
        while done < step[1] and 1e-50 < abs2(d_before) < 1e50 and abs2(passed) > 1e-50:
            if len(change.bonds):
                bonds = change_of(pattern, change, step, done).bonds
                onsite = value_of(pattern, inner, bonds).real / scale
                coupling = value_of(pattern, first, bonds) / scale
            a, b = onsite - (shifts[done] if len(shifts) else 0.0) * (1 / scale), abs2(coupling)
            d_before, d = d, complex(a * d.real - b * d_before.real, a * d.imag - b * d_before.imag)
            if sources:
                f_before, f = f, a * f - b * f_before
            passed, done = -coupling * passed, done + 1
        green = np.conj(d_before) * (1 / abs2(d_before))
        matrix[0, 0], matrix[-1, 0] = source * np.conj(passed) * green, f_before * green
        matrix[0, sources], matrix[-1, sources] = d * green, seen * passed * green
        multiply_determinant(ledger, d_before)
        rebalance(ledger, matrix, pattern.starts[:1], (0, sources, sources + 1))
    return True
