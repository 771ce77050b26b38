"""A wire at one energy: its blocks A = E S - H, and its two contacts."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ensemble.core.blocks import Array, Block, OnEverySite, Wire
from ensemble.transport.contacts import Contact, ideal_leads
from ensemble.transport.electrodes import Face
from ensemble.transport.modes import Modes

_NEAR_A_LEVEL = 1e-3  # of the coupling


class Link(NamedTuple):
    coupling: Array  # from the block before
    onsite: Array


class Waves(NamedTuple):
    """What a wire's contacts send into some blocks that are alike. Σ |ψ|² is 2 G Γ G†."""

    link: Link
    sides: list[Array]  # from the left and from the right, as (blocks, channels, orbitals)
    wronskians: Array | None  # of those with each other, unconjugated, if all blocks are real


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
    """`is_arm` says that its left contact may send in any wave, as a junction's centre does.

    Its bands may be moved by any of the `potentials`, beside those of its contacts. The energy is
    measured in the wire, so that only the contacts change with them.
    """

    def __init__(
        self,
        wire: Wire,
        energy: float,
        modes: list[Modes],
        on_sites: OnEverySite | None = None,
        is_arm: bool = False,
        potentials: Sequence[float] = (0.0,),
    ) -> None:
        super().__init__(wire, energy)
        self.modes, self.on_sites, self.is_arm = modes, on_sites, is_arm
        self.scale, self.channels = modes[0].scale, sum(sector.channels for sector in modes)
        self.faces, self.electrodes = list[Face](), list[list[Array]]()
        if any(wire.ends):
            self.faces = [
                Face(end, side, wire.lead, energy, self.scale) for side, end in enumerate(wire.ends)
            ]
            self.electrodes = [[face.matrix(u) for face in self.faces] for u in potentials]

    @property
    def is_near_bound_states(self) -> bool:
        """Missing atoms leave them at an atom's own level. They block channels almost wholly, which
        magnifies the errors of the weaker waves."""
        may_lack_atoms = self.wire.scatterers or (self.on_sites and self.on_sites.removes)
        return bool(may_lack_atoms) and abs(self.a0.diagonal()).min() < _NEAR_A_LEVEL * self.scale

    @cached_property
    def leads(self) -> tuple[Contact, Contact]:
        """The ideal wire, going on to the left and to the right."""
        return ideal_leads(self.modes, not self.wire.lead.is_complex)

    @cached_property
    def contacts(self) -> list[Contact]:
        """For the first potential."""
        return next(self.every_pair_of_contacts())

    def every_pair_of_contacts(self) -> Iterator[list[Contact]]:
        for matrices in self.electrodes:
            yield [face.ports.behind(x) for face, x in zip(self.faces, matrices, strict=True)]
        if not self.electrodes:
            yield list(self.leads)

    @property
    def contact_channels(self) -> Array:
        """(potentials, sides)"""
        if not self.electrodes:
            return np.full((1, 2), self.channels)
        ports = [face.ports.channels for face in self.faces]
        return np.array([[len(matrix) for matrix in pair] for pair in self.electrodes]) - ports
