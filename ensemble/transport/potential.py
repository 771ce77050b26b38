"""A realization with disorder on every site: its pieces in order, and their blocks."""

from collections.abc import Iterator
from copy import copy
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ensemble.core.blocks import ABSENT, Array, Draws, OnEverySite, Wire
from ensemble.transport.chain import Chain, Link

_SITES_AT_ONCE = 1 << 16  # bounds the memory


@lru_cache(maxsize=16)
def _sizes(wire: Wire) -> tuple[Array, Array]:
    """The sites of each piece, and the layers of each placement."""
    return np.array([each.orbital_sites.max() + 1 for each in wire.pieces]), wire.spans


class Route:
    """Hands out one realization's pieces from the left, as indices into `Wire.pieces`."""

    def __init__(self, wire: Wire, draws: Draws, row: int) -> None:
        assert draws.potential is not None
        self._potential, self._cap, self._row = draws.potential(row), draws.cap, row
        self._sites, spans = _sizes(wire)
        drawn, counts = draws.batch[row], draws.counts[row]
        ends, spans = drawn.ends(spans), spans[drawn.placements]
        layers = ends[counts - 1] if draws.stops is None else draws.stops
        # A defect that a stop would cut is left out, with its sites.
        self._layers = np.minimum(layers, np.append(ends - spans, layers[-1])[counts])
        skipped = np.append(0, np.cumsum(spans - 1))
        self.stops = self._layers - skipped[counts]  # the pieces within each length
        self._defects, self._placements = ends - skipped[1:] - 1, drawn.placements
        self.ideal, self.done, self._site = len(self._sites) - 1, 0, 0

    @property
    def ideal_run(self) -> int:
        """The ideal layers that come next."""
        coming = self._defects[np.searchsorted(self._defects, self.done) :][:1]
        return int(coming.min(initial=self.stops[-1])) - self.done

    def take(self, count: int) -> tuple[Array, Array]:
        """The next pieces, at most so many, and the energies of their sites."""
        count = min(count, max(1, _SITES_AT_ONCE // self._sites[-1]))
        pieces = np.full(count, self.ideal)
        own = slice(*np.searchsorted(self._defects, [self.done, self.done + count]))
        pieces[self._defects[own] - self.done] = self._placements[own]
        energies = self._potential(self._site, int(self._sites[pieces].sum()))
        self.done, self._site = self.done + count, self._site + len(energies)
        return pieces, energies

    def cap(self, column: int) -> Array:
        """The energies in the layers between this length and the right lead."""
        return self._cap(self._row, int(self._layers[column])) if self._cap else np.zeros(0)


class Linker:
    """Turns pieces into a chain of blocks, beginning behind an ideal layer."""

    def __init__(self, own: OnEverySite, energy: float) -> None:
        self._own, self._chain, self._pieces = own, Chain(own.wire, energy), own.wire.pieces
        self._between = lru_cache(lambda a, b: own.wire.between(a, b).at(energy))  # type: ignore[union-attr]
        self._last = len(self._pieces) - 1
        self._present = own.ideal[self._pieces[-1].orbital_sites] < ABSENT
        self._clusters = np.zeros(self._present.sum(), int)  # 0 is that of the left lead

    def links(self, pieces: Array, energies: Array) -> Iterator[Link]:
        for index in pieces.tolist():
            piece, coupling = self._pieces[index], self._between(self._last, index)
            self._last, shifts = index, energies[piece.orbital_sites]
            energies = energies[piece.orbital_sites.max() + 1 :]
            for block, onward in zip(piece.slices, piece.couplings[1:], strict=True):
                yield self._link(coupling, self._chain.dense(block), shifts[: block.size])
                coupling, shifts = self._chain.dense(onward), shifts[block.size :]

    @property
    def exit(self) -> Array:
        """The coupling to an ideal layer, where no site is absent."""
        return self._between(self._last, len(self._pieces) - 1)

    def up_to(self, route: Route, column: int) -> Iterator[Link]:
        while route.done < route.stops[column]:
            yield from self.links(*route.take(route.stops[column] - route.done))

    def ending(self, cap: Array) -> tuple[list[Link], bool]:
        """Up to and with an ideal layer, and whether the wire is cut through. It stays as it is."""
        own, energies = copy(self), np.append(cap, self._own.ideal)
        pieces = np.full(len(energies) // len(self._own.ideal), len(self._pieces) - 1)
        return list(own.links(pieces, energies)), bool(own._clusters.all())

    def _link(self, coupling: Array, onsite: Array, shifts: Array) -> Link:
        if not self._own.removes:
            return Link(coupling, onsite - np.diag(shifts))
        present = shifts < ABSENT
        coupling = coupling[self._present][:, present]
        onsite = onsite[present][:, present] - np.diag(shifts[present])
        if len(coupling) < len(self._clusters):
            coupling = np.zeros((1, len(onsite)))
        if not len(onsite):  # a lone orbital stands in for a block that is gone
            coupling, onsite = np.zeros((len(coupling), 1)), np.ones((1, 1))
        self._present, self._clusters = present, _joined(self._clusters, coupling, onsite)
        return Link(coupling, onsite)


def _joined(clusters: Array, coupling: Array, onsite: Array) -> Array:
    """The cluster of each orbital of the next block."""
    first = clusters.max() + 1
    (before, entered), (one, other) = np.nonzero(coupling), np.nonzero(onsite)
    ends = np.r_[clusters[before], first + one], first + np.r_[entered, other]
    graph = sparse.coo_array((np.ones(len(ends[0])), ends), (first + len(onsite),) * 2)
    return np.asarray(connected_components(graph, directed=False)[1][first:])
