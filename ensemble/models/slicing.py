"""Dividing a defect into the shortest slices of which only neighbours couple."""

from itertools import pairwise

import numpy as np
import scipy.linalg as la
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from ensemble.core.blocks import Array, Block, Lead, Scatterer
from ensemble.models.bands import indefinite_overlap


def pattern(block: Block) -> sparse.csr_array:
    return sparse.csr_array((abs(block.h) + abs(block.s)) != 0)


def divide(
    onsite: Block, left: Block, right: Block, first: Array | None = None, last: Array | None = None
) -> list[Array]:
    """The orbitals of each slice, by their distance from the left end in the graph of couplings.

    The masks `first` and `last` name more orbitals that the outer slices must hold.
    """
    first = (pattern(left).sum(axis=0) > 0) | (False if first is None else first)
    last = (pattern(right).sum(axis=1) > 0) | (False if last is None else last)
    if not first.any():
        return [np.arange(onsite.size)]
    depth = dijkstra(pattern(onsite), indices=np.flatnonzero(first), unweighted=True, min_only=True)
    deepest = depth[last & np.isfinite(depth)].min(initial=depth[np.isfinite(depth)].max())
    depth = np.minimum(depth, deepest)
    return np.split(
        np.argsort(depth, kind="stable"), np.cumsum(np.bincount(depth.astype(int)))[:-1]
    )


def scatterer(
    onsite: Block, left: Block, right: Block, slices: list[Array], layers: int, sites: Array | None
) -> Scatterer:
    # Ordered once, because picking scattered columns costs as much as the whole matrix is wide.
    order = np.concatenate(slices)
    whole = onsite.part(order, order)
    ranges = [slice(*ends) for ends in pairwise(np.cumsum([0, *map(len, slices)]))]

    def part(rows: slice, columns: slice) -> Block:
        return Block(whole.h[rows, columns], whole.s[rows, columns])

    couplings = (
        left.part(np.arange(left.size), slices[0]),
        *(part(a, b) for a, b in pairwise(ranges)),
        right.part(slices[-1], np.arange(right.h.shape[1])),
    )
    parts = tuple(part(span, span) for span in ranges)
    return Scatterer(parts, couplings, layers, order if sites is None else sites[order])


def refuse_indefinite_overlap(what: str, lead: Lead, defect: Scatterer) -> None:
    """Block Cholesky through the defect and three ideal layers on each side."""
    ideal = [(lead.coupling, lead.onsite)] * 2
    inside = zip(defect.couplings, (*defect.slices, lead.onsite), strict=True)
    pivot = lead.onsite.s.toarray()
    for coupling, onsite in (*ideal, *inside, *ideal, ideal[0]):
        try:
            factor = la.cho_factor(pivot)
        except la.LinAlgError:
            raise indefinite_overlap(what, la.eigvalsh(pivot)[0]) from None
        link = coupling.s.toarray()
        pivot = onsite.s.toarray() - link.conj().T @ la.cho_solve(factor, link)
