"""What the packages hand to each other: a wire as blocks of H and S, and its realizations.

At energy E every block enters as A = E S - H. A coupling has the left block's orbitals as rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import scipy  # which loads scipy.sparse when it is first used: `status` needs only the types here
from numpy.typing import NDArray

Array = NDArray[Any]
Potential = Callable[[int, int], Array]  # (first site, count) -> their on-site energies, in eV
ABSENT = np.inf  # the energy of a site that has no atom


def dagger(matrix: Array) -> Array:
    return matrix.conj().T


def largest(matrix: Array) -> float:
    return float(np.abs(matrix).max(initial=0.0))


@dataclass(frozen=True, eq=False)
class Block:
    h: scipy.sparse.csr_array
    s: scipy.sparse.csr_array

    @classmethod
    def onsite(cls, h: Any, s: Any = None) -> Self:
        return cls(
            scipy.sparse.csr_array(h),
            scipy.sparse.csr_array(np.eye(np.shape(h)[0]) if s is None else s),
        )

    @classmethod
    def coupling(cls, h: Any, s: Any = None) -> Self:
        return cls(
            scipy.sparse.csr_array(h), scipy.sparse.csr_array(np.shape(h) if s is None else s)
        )

    def at(self, energy: float) -> Array:
        return energy * self.s.toarray() - self.h.toarray()

    def part(self, rows: Array, columns: Array) -> Block:
        return Block(self.h[rows][:, columns], self.s[rows][:, columns])

    @property
    def size(self) -> int:
        return int(self.h.shape[0])

    @property
    def is_complex(self) -> bool:
        return "c" in (self.h.dtype.kind, self.s.dtype.kind)


@dataclass(frozen=True, eq=False)
class Lead:
    """The ideal wire, one layer of it. Only neighbouring layers couple."""

    onsite: Block
    coupling: Block
    rotation: scipy.sparse.csr_array | None = (
        None  # a symmetry: real, orthogonal, and commutes with all blocks
    )
    order: int = 1  # the rotation is by 2π / order
    sites: Array | None = None  # each orbital's atom; without it every orbital is a site

    @property
    def size(self) -> int:
        return self.onsite.size

    @property
    def is_complex(self) -> bool:
        return self.onsite.is_complex or self.coupling.is_complex

    @property
    def has_overlap(self) -> bool:
        return bool(self.coupling.s.count_nonzero()) or self.onsite.s.count_nonzero() > self.size

    @property
    def as_scatterer(self) -> Scatterer:
        return Scatterer((self.onsite,), (self.coupling,) * 2, 1, self.sites)


@dataclass(frozen=True, eq=False)
class Scatterer:
    """A defect as a chain of slices. The outer couplings lead to ideal layers."""

    slices: tuple[Block, ...]
    couplings: tuple[Block, ...]  # one more than slices
    layers: int = 1  # how many ideal layers it replaces
    sites: Array | None = None  # as in Lead, over all slices

    @property
    def orbital_sites(self) -> Array:
        size = sum(block.size for block in self.slices)
        return np.arange(size) if self.sites is None else self.sites


@dataclass(frozen=True, eq=False)
class Wire:
    """A lead and all that can stand in it. A *placement* is a scatterer, rotated about z."""

    lead: Lead
    scatterers: tuple[Scatterer, ...] = ()
    placed: tuple[tuple[int, int], ...] | None = None  # (scatterer, rotations); default: (each, 0)
    # (left scatterer, right scatterer, right's rotations - left's) -> the coupling between them
    touching: dict[tuple[int, int, int], Block] = field(default_factory=dict)

    @property
    def placements(self) -> Array:
        """(placements, 2): scatterer and rotations."""
        placements = self.placed or [(index, 0) for index in range(len(self.scatterers))]
        return np.array(placements, dtype=np.int64).reshape(-1, 2)

    @property
    def spans(self) -> Array:
        """The layers that each placement takes."""
        return np.array([each.layers for each in self.scatterers], np.int64)[self.placements[:, 0]]

    @property
    def pieces(self) -> list[Scatterer]:
        """What a realization is made of: each placement, and last the ideal layer."""
        return [*(self.scatterers[i] for i in self.placements[:, 0]), self.lead.as_scatterer]

    def between(self, left: int, right: int) -> Block | None:
        """The coupling of two pieces. None for defects that never touch."""
        placements, rotation = self.placements, self.lead.rotation
        if min(left, right) == len(placements):
            return self.lead.coupling
        if max(left, right) < len(placements):
            (a, turns), (b, more) = placements[[left, right]]
            return self.touching.get((a, b, (more - turns) % self.lead.order))
        index, turns = placements[min(left, right)]
        block = self.scatterers[index].couplings[0 if right < left else -1]
        # A rotated defect keeps its own orbitals. Only its outer couplings change.
        for _ in range(turns):
            assert rotation is not None
            parts = (rotation @ m if right < left else m @ rotation.T for m in (block.h, block.s))
            block = Block.coupling(*parts)
        return block

    @property
    def is_complex(self) -> bool:
        blocks = [block for each in self.scatterers for block in each.slices + each.couplings]
        return self.lead.is_complex or any(b.is_complex for b in (*blocks, *self.touching.values()))


@dataclass(frozen=True, eq=False)
class OnEverySite:
    """A wire with no ideal layers: each site has an energy of its own, or is ABSENT.

    Its blocks hold every atom that may be there, such as both elements of an alloy.
    """

    wire: Wire
    ideal: Array  # the energies that make a layer ideal
    removes: bool = False  # whether a site may be ABSENT
    has_cap: bool = False  # as in Draws


@dataclass(frozen=True, eq=False)
class Realization:
    placements: Array  # of each defect, from the left
    gaps: Array  # the ideal layers before each defect

    def ends(self, spans: Array) -> Array:
        """The layer after each defect."""
        return np.cumsum(self.gaps + spans[self.placements])


@dataclass(frozen=True, eq=False)
class Batch:
    """Realizations laid end to end, for compiled loops."""

    placements: Array
    gaps: Array
    offsets: Array  # realization i owns the defects offsets[i]:offsets[i + 1]

    @classmethod
    def of(cls, *realizations: Realization) -> Self:
        return cls(
            np.concatenate([each.placements for each in realizations]).astype(np.int64),
            np.concatenate([each.gaps for each in realizations]).astype(np.int64),
            np.cumsum([0, *(len(each.placements) for each in realizations)]),
        )

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, index: int) -> Realization:
        own = slice(self.offsets[index], self.offsets[index + 1])
        return Realization(self.placements[own], self.gaps[own])

    def __iter__(self) -> Iterator[Realization]:
        return (self[index] for index in range(len(self)))


@dataclass(frozen=True, eq=False)
class Draws:
    """Some realizations of one wire or arm, and the rising lengths at which T is wanted."""

    batch: Batch
    counts: Array  # (realizations, lengths): the defects that lie wholly within each length
    stops: Array | None = None  # those lengths, in layers; None: each ends with its last defect
    potential: Callable[[int], Potential] | None = None  # for each realization
    # Smooth disorder must not end abruptly. (realization, stop) -> the energies in its *cap*: a
    # fixed number of layers behind that stop, in which the wire returns to the ideal one.
    cap: Callable[[int, int], Array] | None = None

    def of(self, rows: Array) -> Draws:
        """These realizations only."""
        potential, cap = self.potential, self.cap
        return Draws(
            Batch.of(*map(self.batch.__getitem__, rows)),
            self.counts[rows],
            self.stops,
            potential and (lambda row: potential(rows[row])),
            cap and (lambda row, stop: cap(rows[row], stop)),
        )

    def up_to(self, lengths: int) -> Draws:
        stops = None if self.stops is None else self.stops[:lengths]
        return replace(self, counts=self.counts[:, :lengths], stops=stops)
