"""A realization with a random energy on every site, as a chain of blocks."""

from collections.abc import Iterator

import numpy as np

from ensemble.core.blocks import Array, Draws
from ensemble.transport.chain import Chain, Link, Segment


class ShiftedChain:
    """Hands out one realization's pieces from the left, each with the next sites' energies."""

    def __init__(self, chain: Chain, draws: Draws, row: int) -> None:
        assert draws.potential is not None
        self._chain, self._potential, self._site = chain, draws.potential(row), 0
        self._realization = drawn = draws.batch[row]
        spans = chain.wire.spans[drawn.placements]
        self._ends, counts = drawn.ends(chain.wire.spans), draws.counts[row]
        stops = self._ends[counts - 1] if draws.stops is None else draws.stops
        # A defect that a stop would cut is left out, with its sites.
        self.stops = np.minimum(stops, np.append(self._ends - spans, stops[-1])[counts])
        self.pieces = self.stops - np.append(0, np.cumsum(spans - 1))[counts]  # before each stop

    def __iter__(self) -> Iterator[tuple[int, Segment | None]]:
        """Layers and what stands in them: a defect, or None for a run that needs `shifts`."""
        wire, drawn, position, previous = self._chain.wire, self._realization, 0, None
        for placement, gap, end in zip(drawn.placements, drawn.gaps, self._ends, strict=True):
            if end > self.stops[-1]:
                break
            yield gap, None
            scatterer = wire.scatterers[wire.placements[placement, 0]]
            sizes = np.cumsum([block.size for block in scatterer.slices])
            shifts = np.split(self._shifts(scatterer.sites, sizes[-1], 1)[0], sizes[:-1])
            plain = self._chain.defect(placement, None if gap else previous)
            pairs = zip(plain.links, shifts, strict=True)
            links = (Link(link.coupling, link.onsite - np.diag(own)) for link, own in pairs)
            yield scatterer.layers, Segment(links, plain.exit)
            position, previous = end, placement
        yield self.stops[-1] - position, None

    def shifts(self, layers: int) -> Array:
        """(layers, orbitals), of the next ideal layers."""
        lead = self._chain.wire.lead
        return self._shifts(lead.sites, lead.size, layers)

    def _shifts(self, sites: Array | None, orbitals: int, repeats: int) -> Array:
        """All orbitals of an atom move together."""
        count = orbitals if sites is None else int(sites.max()) + 1
        energies = self._potential(self._site, repeats * count).reshape(repeats, count)
        self._site += repeats * count
        return energies if count == orbitals == 1 or sites is None else energies.take(sites, axis=1)


def segments(chain: Chain, draws: Draws, row: int) -> tuple[Iterator[Segment], Array]:
    """One for each defect and each ideal layer, and how many of them lie within each length."""
    shifted = ShiftedChain(chain, draws, row)

    def pieces() -> Iterator[Segment]:
        entry = chain.a1
        for layers, defect in shifted:
            if defect:
                yield defect
                entry = defect.exit
            for _ in range(0 if defect else layers):
                onsite = chain.a0 - np.diag(shifted.shifts(1)[0])
                yield Segment(iter([Link(entry, onsite)]), chain.a1)
                entry = chain.a1

    return pieces(), shifted.pieces
