"""A wire at one energy, and a realization of it as a block-tridiagonal chain."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, repeat
from typing import NamedTuple, TypeVar

from ensemble.core.blocks import Array, Block, Realization, Wire
from ensemble.core.scattering import Amplitudes
from ensemble.errors import InputError

State = TypeVar("State")


class Link(NamedTuple):
    coupling: Array  # from the block before
    onsite: Array


# (entry coupling, M) -> links that stand for M ≥ 1 ideal layers, and end on the last of them
IdealRun = Callable[[Array, int], Iterator[Link]]


@dataclass(frozen=True)
class Segment:
    """A gap and the defect after it."""

    links: Iterator[Link]
    exit: Array  # couples the last link to an ideal layer


class Chain:
    """The blocks A = E S - H. Each distinct block is formed once."""

    def __init__(self, wire: Wire, energy: float) -> None:
        self.wire, self.energy = wire, energy
        self.a0 = wire.lead.onsite.at(energy)
        self.a1 = wire.lead.coupling.at(energy)
        self._placements = wire.placements
        self._dense: dict[Block, Array] = {}

    def dense(self, block: Block) -> Array:
        if block not in self._dense:
            self._dense[block] = block.at(self.energy)
        return self._dense[block]

    def every_layer(self, entry: Array, layers: int) -> Iterator[Link]:
        return chain([Link(entry, self.a0)], repeat(Link(self.a1, self.a0), layers - 1))

    def defect(self, placement: int, touching: int | None = None) -> Segment:
        """A defect after an ideal layer, or after the placement that it is `touching`."""
        index, rotations = self._placements[placement]
        scatterer = self.wire.scatterers[index]
        couplings = [self.dense(block) for block in scatterer.couplings]
        # A rotated defect keeps its own orbitals. Only its outer couplings change.
        for _ in range(rotations):
            couplings[0] = self.wire.lead.rotation @ couplings[0]
            couplings[-1] = (self.wire.lead.rotation @ couplings[-1].T).T
        if touching is not None:
            couplings[0] = self._touching(touching, placement)
        return Segment(map(Link, couplings, map(self.dense, scatterer.slices)), couplings[-1])

    def segments(self, realization: Realization, ideal_run: IdealRun) -> Iterator[Segment]:
        """The chain that follows the left lead's last layer."""
        entry, previous = self.a1, None
        for placement, gap in zip(realization.placements, realization.gaps, strict=True):
            # Ideal layers before the first defect are part of the lead.
            run = ideal_run(entry, int(gap)) if gap and previous is not None else ()
            defect = self.defect(placement, None if gap else previous)
            yield Segment(chain(run, defect.links), defect.exit)
            entry, previous = defect.exit, placement

    def _touching(self, left: int, right: int) -> Array:
        (a, turns_a), (b, turns_b) = self._placements[left], self._placements[right]
        block = self.wire.touching.get((a, b, (turns_b - turns_a) % self.wire.lead.order))
        if block is None:
            raise InputError(
                f"Defects of placements {left} and {right} touch, but their coupling is not given. "
                "Keep an ideal cell between them."
            )
        return block.at(self.energy)


def after_segments(
    segments: Iterable[Segment],
    wanted: Array,
    state: State,
    advance: Callable[[State, Iterator[Link]], State],
    close: Callable[[State, Array], Amplitudes],
) -> Iterator[Amplitudes]:
    """A solver's t after each segment that is `wanted`."""
    for is_wanted, segment in zip(wanted, segments, strict=False):
        state = advance(state, segment.links)
        if is_wanted:
            yield close(state, segment.exit)
