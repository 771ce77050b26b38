"""Whole wires and junctions, as loops over the engines' contract.

A junction's arms are swept outwards, so that one pass gives every length. Each begins with the
engine's *ports*, which take any wave. With the centre's scattering matrix S between all ports,

    T[a ← b] = ‖δ r'_a + t_a [(1 - S r)⁻¹ S]_ab t'_b‖²
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np
import scipy.linalg as la

from ensemble.core.blocks import Array, Block, dagger, largest
from ensemble.core.draws import Draws
from ensemble.transport.algebra import Breakdown, solve_each
from ensemble.transport.amplitudes import Amplitudes, Wanted
from ensemble.transport.contacts import LEFT, RIGHT, Contact
from ensemble.transport.engine import Engine

_POLE = 1e5  # an entry of the centre's S
_AT_ONCE = 1 << 19  # entries of the centre's matrices, over several stops


@dataclass(frozen=True, eq=False)
class Centre:
    """Each arm runs outwards, from one ideal layer that couples to the centre."""

    onsite: Block
    couplings: Sequence[Block]


def along(
    engine: Engine,
    left: Contact,
    draws: Draws,
    mask: Array,
    wanted: Wanted,
    right: Contact | None = None,
) -> Amplitudes:
    """At the lengths that the mask marks, wire after wire."""
    parts, states = [], None
    for stretch, count in draws.stretches(mask, engine.most_stops(left, wanted)):
        states = states or engine.start(len(stretch.before), left, wanted)
        amplitudes = engine.close(engine.advance(states, stretch), right or engine.contacts[RIGHT])
        parts.append(amplitudes.at(slice(count)))
        states = None if stretch.is_last else states
    return Amplitudes.chained(parts)


class Circuit:
    """The engine of a wire; or those of a junction's arms, and its centre."""

    def __init__(self, engines: Sequence[Engine], centre: Centre | None) -> None:
        self.engines, self.centre = engines, centre
        if centre:
            self._scattering, self._determinant, self._power = _scattering(centre, engines)

    @cached_property
    def stricter(self) -> Self | None:
        try:
            engines = [engine for first in self.engines if (engine := first.stricter())]
            return type(self)(engines, self.centre) if engines else None
        except Breakdown:
            return None

    @np.errstate(all="ignore")
    def solve(self, draws: Sequence[Draws], wanted: Wanted) -> tuple[Amplitudes, Array]:
        """For each distinct wire; and for each realization and length, which of those it is.

        `draws` has an entry for each arm. A junction's arrays gain the axes target and source.
        """
        (first, *_), mask = self.engines, np.ones(draws[0].counts.shape, bool)
        if first.wire.faces:
            draws = [draws[0].filled(first.wire.wire.spans)]
        elif not (draws[0].sites or wanted.amplitudes):
            # Ideal layers next to a lead change phases only.
            mask[:, 1:] = np.any([np.diff(drawn.counts) for drawn in draws], axis=0)
            draws = [drawn.trimmed(at_left=not self.centre) for drawn in draws]
        if not self.centre:
            amplitudes = along(first, first.contacts[LEFT], draws[0], mask, wanted)
            return amplitudes, np.cumsum(mask).reshape(mask.shape) - 1
        return self._of_junction(draws, mask, Wanted(True, False, wanted.determinant))

    def _of_junction(
        self, draws: Sequence[Draws], mask: Array, wanted: Wanted
    ) -> tuple[Amplitudes, Array]:
        """Realizations go together if their arms need equally many ports."""
        arms, index = list(zip(self.engines, draws, strict=True)), np.zeros(mask.shape, int)
        ports = np.transpose([engine.ports_across(arm.batch.first_gaps) for engine, arm in arms])
        parts, done = [], 0
        for counts in np.unique(ports, axis=0):
            alike = np.flatnonzero((ports == counts).all(axis=1))
            at_once = max(1, _AT_ONCE // (mask.shape[1] * counts.sum() ** 2))
            for rows in np.split(alike, range(at_once, len(alike), at_once)):
                ends = [
                    along(engine, engine.ports(count), arm.of(rows), mask[rows], wanted)
                    for (engine, arm), count in zip(arms, counts, strict=True)
                ]
                parts.append(self.joined(ends))
                index[rows] = done + np.cumsum(mask[rows]).reshape(len(rows), -1) - 1
                done += mask[rows].sum()
        return Amplitudes.chained(parts), index

    def joined(self, arms: Sequence[Amplitudes]) -> Amplitudes:
        """From each arm's, between its ports and its lead, along the same stops."""
        step = max(1, _AT_ONCE // sum(arm.left.shape[1] for arm in arms) ** 2)
        parts = (slice(first, first + step) for first in range(0, len(arms[0].left), step))
        return Amplitudes.chained([self._joined([arm.at(part) for arm in arms]) for part in parts])

    def _joined(self, arms: list[Amplitudes]) -> Amplitudes:
        sizes = [arm.left.shape[1] for arm in arms]
        firsts = np.cumsum([0, *(len(engine.wire.a0) for engine in self.engines)])
        ports = np.concatenate([a + np.arange(n) for a, n in zip(firsts, sizes, strict=False)])
        of_arm = [slice(stop - n, stop) for stop, n in zip(np.cumsum(sizes), sizes, strict=True)]
        centre = self._scattering[np.ix_(ports, ports)]
        bounce = [centre[:, part] @ arm.left for part, arm in zip(of_arm, arms, strict=True)]
        matrix = np.eye(len(ports)) - np.concatenate(bounce, axis=-1)
        inverse = solve_each(matrix, np.eye(len(ports))[None])
        green, resonance = inverse @ centre, abs(inverse).max(axis=(1, 2))
        shape, most = (len(matrix), len(arms), len(arms)), max(len(x.right[0]) for x in arms)
        blocks, logs = np.zeros((*shape, most, most), complex), np.zeros(shape)
        is_trusted = np.all([arm.is_trusted for arm in arms], axis=0)
        for (a, target), (b, source) in product(enumerate(arms), repeat=2):
            between, scale = green[:, of_arm[a], of_arm[b]], target.log_through + source.log_back
            block = target.through @ between @ source.back
            terms = _size(abs(target.through) @ abs(between) @ abs(source.back))
            if a == b:
                block = target.right + np.exp(scale)[:, None, None] * block
                scale, terms = np.zeros(len(block)), 1 + np.exp(scale) * terms
            blocks[:, a, b, : block.shape[1], : block.shape[2]], logs[:, a, b] = block, scale
            # A sharp resonance, or a cancellation, magnifies the engine's errors.
            limit = self.engines[0].most_magnification * np.maximum(1, -2 * scale)
            is_trusted &= ~(resonance * _size(block) + terms > limit * _size(block))
        joined = Amplitudes(
            2 * (np.log(_size(blocks)) + logs), is_trusted, blocks, logs, blocks, logs
        )
        joined = joined._replace(
            left=np.einsum("saaij->saij", blocks)[:, None].repeat(len(arms), 1)
        )
        if arms[0].determinant is None:
            return joined
        determinants = [np.linalg.det(matrix), *(arm.determinant for arm in arms)]
        return joined._replace(
            determinant=self._determinant * np.prod(determinants, axis=0),
            power=self._power + sum(arm.power for arm in arms),
        )


def _size(matrices: Array) -> Array:
    return np.linalg.norm(matrices, axis=(-2, -1))


def _scattering(centre: Centre, engines: Sequence[Engine]) -> tuple[Array, complex, float]:
    """S; and the determinant of the centre between the ports, as a factor and a power of two."""
    wires, ports = [engine.wire for engine in engines], [engine.ports() for engine in engines]
    couplings = [block.at(wires[0].energy) for block in centre.couplings]

    def equations(side: str) -> Array:
        """Of the centre and each arm's first layer."""
        inside, outside = [], []
        for wire, contact, coupling in zip(wires, ports, couplings, strict=True):
            psi, phi = np.vsplit(getattr(contact, side), 2)
            inside.append(coupling @ psi)
            outside.append(wire.a0 @ psi + wire.scale * phi)
        return np.vstack([np.hstack(inside), la.block_diag(*outside)])

    centre_columns = dagger(np.hstack([centre.onsite.at(wires[0].energy), *couplings]))
    system = np.hstack([centre_columns, equations("incoming")])
    factorize, solve = la.get_lapack_funcs(("getrf", "getrs"), (system,))
    factors, swaps, _ = factorize(system)
    scattering = -solve(factors, swaps, equations("outgoing"))[0][centre.onsite.size :]
    if not largest(scattering) < _POLE:
        raise Breakdown("the centre holds a bound state at this energy")
    pivots = factors.diagonal() * np.where(swaps == np.arange(len(swaps)), 1, -1)
    powers = np.log2(abs(pivots)).round()
    return scattering, np.prod(pivots * 2**-powers), powers.sum()
