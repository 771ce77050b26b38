"""The forward iteration, compiled, in a form that can pause, and that keeps its determinant.

    g' = (A - C† g C)⁻¹        u' = -g' C† u        det ← det / det g'

It serves the estimates that need more than ln T, wherever the Bloch solver does not apply.
"""

from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from ensemble._util.compiled import compiled
from ensemble.core.blocks import ABSENT, Array, Wire, dagger
from ensemble.transport.bloch.division import divide_plainly
from ensemble.transport.chain import Chain
from ensemble.transport.leads import Waves, terminal

POSITION, PIECE, DEFECTS, STOP = range(
    4
)  # a cursor: layers, the last piece, defects and stops done
_FIRST, _SLICES, _ENTRY, _EXIT, _SPAN, _SITES = range(6)
_SMALL = 10  # orbitals, up to which plain loops are fastest
NEVER = 1 << 60  # the layer of a defect that does not come


class Layout(NamedTuple):
    """Where each block lies in one flat array. Block 0 is the right lead's first layer."""

    blocks: Array  # offset, rows, columns, and the offset of its sites (-1 if it has none)
    sites: Array
    pieces: Array  # each placement, and last the ideal layer. Slices and couplings alternate.
    touching: Array  # the coupling between two placements


class Leads(NamedTuple):
    green: Array  # g of the left lead's last layer
    source: Array  # u there, for each incoming channel
    self_energy: Array  # of the right lead
    outgoing: Array  # t = outgoing u


class Front(NamedTuple):
    green: Array
    source: Array
    scales: Array  # the powers of two of `source` and of `determinant`
    determinant: Array  # one number
    cursor: Array


class Outputs(NamedTuple):
    """For each stop: t and the determinant, and their powers of two."""

    amplitudes: Array
    determinants: Array
    scales: Array


def leads_of(waves: Waves, a0: Array) -> Leads:
    # Disorder lifts the ideal wire's end states, so a large Σ is a simple pole here.
    left = terminal(waves.leftward, waves, a0, pole=1e9)
    right = terminal(waves.rightward, waves, pole=1e9)
    green = np.linalg.inv(a0 - left.self_energy)
    return Leads(green, green @ left.channels, right.self_energy, dagger(right.channels))


def _flattened(wire: Wire, energy: float) -> tuple[Layout, Array]:
    chain, matrices, blocks, sites = Chain(wire, energy), list[Array](), [], list[int]()
    size = 0

    def added(matrix: Array, own: Array | None = None) -> int:
        nonlocal size
        blocks.append((size, *matrix.shape, -1 if own is None else len(sites)))
        matrices.append(matrix.ravel())
        sites.extend(() if own is None else own)
        size += matrix.size
        return len(blocks) - 1

    def inside(slices: list[Array], couplings: list[Array], own: Array | None) -> tuple[int, ...]:
        ends = np.cumsum([len(each) for each in slices])
        own, first = np.arange(ends[-1]) if own is None else own, len(blocks)
        for index, part in enumerate(np.split(own, ends[:-1])):
            if index:
                added(couplings[index - 1])
            added(slices[index], part)
        return first, len(slices), int(own.max()) + 1

    added(chain.a0)
    shared = [
        inside(
            [block.at(energy) for block in each.slices],
            [block.at(energy) for block in each.couplings[1:-1]],
            each.sites,
        )
        for each in wire.scatterers
    ]
    pieces, count = [], len(wire.placements)
    for placement, (index, _) in enumerate(wire.placements):
        segment, (first, slices, atoms) = chain.defect(placement), shared[index]
        ends = added(next(segment.links).coupling), added(segment.exit)
        pieces.append((first, slices, *ends, wire.scatterers[index].layers, atoms))
    (first, _, atoms), coupling = inside([chain.a0], [], wire.lead.sites), added(chain.a1)
    pieces.append((first, 1, coupling, coupling, 1, atoms))
    touching, known = np.full((count, count), -1), {}
    for a, b in product(range(count), repeat=2) if wire.touching else ():
        (left, turns), (right, more) = wire.placements[[a, b]]
        if (key := (left, right, (more - turns) % wire.lead.order)) not in known:
            known[key] = added(wire.touching[key].at(energy))
        touching[a, b] = known[key]
    layout = Layout(np.array(blocks), np.array(sites, np.int64), np.array(pieces), touching)
    return layout, np.concatenate(matrices)


@lru_cache(maxsize=2)
def _linear_in_energy(wire: Wire) -> tuple[Layout, Array, Array]:
    layout, at_zero = _flattened(wire, 0.0)
    return layout, at_zero, _flattened(wire, 1.0)[1] - at_zero


class Walk(NamedTuple):
    """A wire at one energy."""

    layout: Layout
    values: Array
    leads: Leads

    @classmethod
    def of(cls, wire: Wire, energy: float, leads: Leads, offset: float = 0.0) -> "Walk":
        """A small `offset` from the energy keeps its own digits."""
        layout, at_zero, slope = _linear_in_energy(wire)
        values = (at_zero + energy * slope + offset * slope).astype(complex)
        values[: leads.self_energy.size] -= leads.self_energy.ravel()
        return cls(layout, values, Leads(*(np.ascontiguousarray(x, complex) for x in leads)))

    def fronts(self, count: int) -> Front:
        """Of so many wires, each in the left lead. Every array has one more axis for them."""
        (size, channels), most = self.leads.source.shape, self.layout.blocks[:, 1:3].max()
        green, source = (np.zeros((count, most, n), complex) for n in (most, channels))
        green[:, :size, :size], source[:, :size] = self.leads.green, self.leads.source
        cursor = np.tile([0, len(self.layout.pieces) - 1, 0, 0], (count, 1))
        return Front(green, source, np.zeros((count, 2)), np.ones((count, 1), complex), cursor)

    def outputs(self, *shape: int) -> Outputs:
        channels = self.leads.source.shape[1]
        amplitudes = np.zeros((*shape, channels, channels), complex)
        return Outputs(amplitudes, np.zeros(shape, complex), np.zeros((*shape, 2)))

    def sites_within(self, layers: int) -> int:
        """At most, in so many layers and a defect that begins in them."""
        pieces = self.layout.pieces
        return int(
            layers * (pieces[:, _SITES] / pieces[:, _SPAN]).max() + pieces[:, _SITES].max() + 1
        )


@compiled
def one_of(fronts: Front, i: int) -> Front:
    green, source, scales, determinant, cursor = fronts
    return Front(green[i], source[i], scales[i], determinant[i], cursor[i])


@compiled
def scratch_for(front: Front) -> Array:
    return np.zeros(
        (4, len(front.green), max(len(front.green), front.source.shape[1])), np.complex128
    )


@compiled
def _absorb_large(c: Array, pivot: Array, front: Front) -> None:
    before, size = c.shape
    back = np.ascontiguousarray(c.conj().T)
    pivot -= back @ (np.ascontiguousarray(front.green[:before, :before]) @ c)
    if not np.isfinite(pivot).all():
        front.determinant[0] = front.source[0, 0] = np.nan
        return
    phase, log_size = np.linalg.slogdet(pivot)
    power = np.floor(log_size / np.log(2))
    front.determinant[0] *= phase * np.exp(log_size - power * np.log(2))
    front.scales[1] += power
    green = np.ascontiguousarray(np.linalg.inv(pivot))
    front.source[:size] = -(green @ (back @ np.ascontiguousarray(front.source[:before])))
    front.green[:size, :size] = green


@compiled
def _absorb(
    walk: Walk, coupling: int, onsite: int, shifts: Array, site: int, front: Front, scratch: Array
) -> None:
    values, blocks, sites = walk.values, walk.layout.blocks, walk.layout.sites
    c, before, size = blocks[coupling, 0], blocks[coupling, 1], blocks[coupling, 2]
    a, own = blocks[onsite, 0], blocks[onsite, 3] if len(shifts) else -1
    green, source, channels = front.green, front.source, front.source.shape[1]
    if before == size == 1:
        pivot = values[a] - abs2(values[c]) * green[0, 0]
        shift = shifts[site + sites[own]] if own >= 0 else 0.0
        pivot = 1.0 if shift == ABSENT else pivot - shift
        green[0, 0] = 0.0 if shift == ABSENT else pivot.conjugate() * (1 / abs2(pivot))
        for k in range(channels):
            source[0, k] *= -green[0, 0] * values[c].conjugate()
        front.determinant[0] *= pivot
    else:
        matrix = scratch[0]
        for i in range(size):
            for j in range(size):
                matrix[i, j] = values[a + i * size + j]
        link = scratch[3].reshape(-1)[: before * size].reshape(before, size)
        for i in range(before):
            for j in range(size):
                link[i, j] = values[c + i * size + j]
        for i in range(size if own >= 0 else 0):
            matrix[i, i] -= shifts[site + sites[own + i]]
            if shifts[site + sites[own + i]] == ABSENT:  # a lone orbital stands in for it
                matrix[i, :size], matrix[:size, i], link[:, i], matrix[i, i] = 0, 0, 0, 1
        if max(before, size) > _SMALL:
            _absorb_large(link, matrix[:size, :size].copy(), front)
        else:
            _absorb_small(link, scratch, front)
        for i in range(size if own >= 0 else 0):
            green[i, i] *= shifts[site + sites[own + i]] != ABSENT
    largest = 0.0
    for i in range(size):
        for k in range(channels):
            largest = max(largest, abs2(source[i, k]))
    if not 1e-40 < largest < 1e40 and 0 < largest < np.inf:
        power = np.floor(np.log2(largest) / 2)
        source[:size] *= 2.0**-power
        front.scales[0] += power
    if not 1e-40 < abs2(front.determinant[0]) < 1e40:
        power = np.floor(np.log2(abs(front.determinant[0])))
        front.determinant[0] *= 2.0**-power
        front.scales[1] += power


@compiled
def abs2(value: complex) -> float:
    return value.real**2 + value.imag**2


@compiled
def _absorb_small(c: Array, scratch: Array, front: Front) -> None:
    (before, size), channels = c.shape, front.source.shape[1]
    green, source, pivot, passed, fed = (
        front.green,
        front.source,
        scratch[0],
        scratch[1],
        scratch[2],
    )
    for i in range(size):
        passed[i, :before], fed[i, :channels] = 0, 0
        for k in range(before):
            if c[k, i] != 0:
                for j in range(before):
                    passed[i, j] += c[k, i].conjugate() * green[k, j]
                for j in range(channels):
                    fed[i, j] -= c[k, i].conjugate() * source[k, j]
        for k in range(before):
            for j in range(size):
                pivot[i, j] -= passed[i, k] * c[k, j]
    for i in range(size):
        for j in range(size):
            green[i, j] = i == j
    front.determinant[0] *= divide_plainly(green, size, pivot, size)
    for i in range(size):
        for j in range(channels):
            source[i, j] = 0
            for k in range(size):
                source[i, j] += green[i, k] * fed[k, j]


@compiled
def close(
    walk: Walk, front: Front, cap: Array, work: tuple[Front, Array], out: Outputs, column: int
) -> None:
    """With the cap and the right lead behind the front, which stays as it is."""
    (spare, scratch), ideal = work, walk.layout.pieces[-1]
    exit = walk.layout.pieces[front.cursor[PIECE], _EXIT]
    size, outgoing = walk.layout.blocks[exit, 1], walk.leads.outgoing
    for i in range(size):
        for j in range(size):
            spare.green[i, j] = front.green[i, j]
        for j in range(len(outgoing)):
            spare.source[i, j] = front.source[i, j]
    spare.scales[0], spare.scales[1] = front.scales[0], front.scales[1]
    spare.determinant[0] = front.determinant[0]
    for site in range(0, len(cap), ideal[_SITES]):
        _absorb(walk, exit, ideal[_FIRST], cap, site, spare, scratch)
        exit = ideal[_EXIT]
    _absorb(walk, exit, 0, cap[:0], len(cap), spare, scratch)
    for i in range(len(outgoing)):
        for j in range(len(outgoing)):
            total = 0j
            for k in range(outgoing.shape[1]):
                total += outgoing[i, k] * spare.source[k, j]
            out.amplitudes[column, i, j] = total
    out.determinants[column] = spare.determinant[0]
    out.scales[column, 0], out.scales[column, 1] = spare.scales[0], spare.scales[1]


@compiled
def advance(
    walk: Walk,
    front: Front,
    route: tuple[Array, Array, Array, int],
    stops: tuple[Array, int, Array],
    work: tuple[Front, Array],
    out: Outputs,
) -> int:
    """Gives the number of defects passed. It pauses after the last one, or at the layer `until`.

    The route has the coming defects, their first layers, the coming sites' energies, and `until`.
    The stops are values of the cursor's POSITION or DEFECTS, each with its cap. A defect that a
    stop cuts is left out.
    """
    (defects, starts, shifts, until), (marks, clock, caps), scratch = route, stops, work[1]
    pieces, cursor = walk.layout.pieces, front.cursor
    ideal, passed, site = len(pieces) - 1, 0, 0
    while cursor[STOP] < len(marks):
        is_due = cursor[clock] >= marks[cursor[STOP]]
        if not is_due and (passed == len(defects) or cursor[POSITION] >= until):
            break
        piece = ideal if is_due or starts[passed] > cursor[POSITION] else defects[passed]
        end = cursor[POSITION] + pieces[piece, _SPAN]
        if is_due or (clock == POSITION and end > marks[cursor[STOP]]):
            close(walk, front, caps[cursor[STOP]], work, out, cursor[STOP])
            cursor[STOP] += 1
            continue
        last, first = cursor[PIECE], pieces[piece, _FIRST]
        coupling = pieces[piece, _ENTRY] if last == ideal else pieces[last, _EXIT]
        coupling = (
            coupling if last == ideal or piece == ideal else walk.layout.touching[last, piece]
        )
        for block in range(first, first + 2 * pieces[piece, _SLICES], 2):
            _absorb(walk, coupling, block, shifts, site, front, scratch)
            coupling = block + 1
        site += pieces[piece, _SITES]
        passed += piece != ideal
        cursor[DEFECTS] += piece != ideal
        cursor[POSITION], cursor[PIECE] = end, piece
    return passed
