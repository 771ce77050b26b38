"""A wire at one energy: its blocks A = E S - H, and its two contacts."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

from ensemble.core.blocks import Array, Block, OnEverySite, Wire
from ensemble.transport.contacts import Contact, attached, ideal_leads
from ensemble.transport.modes import Modes


class Link(NamedTuple):
    coupling: Array  # from the block before
    onsite: Array


class Chain:
    """Each distinct block is formed once."""

    def __init__(self, wire: Wire, energy: float) -> None:
        self.wire, self.energy, self._dense = wire, energy, dict[Block, Array]()
        self.a0, self.a1 = self.dense(wire.lead.onsite), self.dense(wire.lead.coupling)

    def dense(self, block: Block) -> Array:
        if block not in self._dense:
            self._dense[block] = block.at(self.energy)
        return self._dense[block]

    def links(self, before: int, piece: int) -> Iterator[Link]:
        for part in self.wire.slices(before, piece):
            yield Link(self.dense(part.coupling), self.dense(part.onsite))


class OpenWire(Chain):
    """`is_arm` says that its left contact may send in any wave, as a junction's centre does."""

    def __init__(
        self,
        wire: Wire,
        energy: float,
        modes: list[Modes],
        on_sites: OnEverySite | None = None,
        is_arm: bool = False,
    ) -> None:
        super().__init__(wire, energy)
        self.modes, self.on_sites, self.is_arm = modes, on_sites, is_arm
        self.scale, self.channels = modes[0].scale, sum(sector.channels for sector in modes)
        self._electrodes = [
            attached(end, side, wire.lead, energy, self.scale) if end else None
            for side, end in enumerate(wire.ends)
        ]

    @cached_property
    def leads(self) -> tuple[Contact, Contact]:
        """The ideal wire, going on to the left and to the right."""
        return ideal_leads(self.modes, not self.wire.lead.is_complex)

    @cached_property
    def contacts(self) -> list[Contact]:
        return [
            electrode or lead for electrode, lead in zip(self._electrodes, self.leads, strict=True)
        ]
