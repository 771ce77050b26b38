"""A wire's pieces as rows of one sparse matrix, each piece's equations in their cheapest order."""

from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ensemble.core.blocks import Array, Block, Scatterer, Wire

FIRST, ORBITALS, SITES = range(3)
FORWARD, BACKWARD = range(2)
_ROUNDING = 1e-14  # entries that a symmetry forbids


class Pattern(NamedTuple):
    """Row FIRST + i holds the couplings of a piece's orbital i within that piece."""

    pieces: Array
    links: Array  # [left, right]: the first row of left's FORWARD couplings, and right's BACKWARD
    starts: Array  # of each row
    columns: Array
    values: Array
    diagonal: Array
    sites: Array  # of each orbital, within its piece


class Layout(NamedTuple):
    pattern: Pattern  # with H and S along a first axis of `values` and `diagonal`
    order: Array  # of the ideal layer's orbitals
    width: int  # the most columns that the solutions need

    def at(self, energy: float, dtype: type) -> Pattern:
        values, diagonal = (
            (energy * s - h).astype(dtype) for h, s in (self.pattern.values, self.pattern.diagonal)
        )
        return self.pattern._replace(values=values, diagonal=diagonal)


def _mask(block: Block) -> sparse.csr_array:
    return sparse.csr_array(abs(block.h) + abs(block.s) > _ROUNDING)


def _whole(piece: Scatterer) -> Block:
    def assembled(part: str) -> sparse.csr_array:
        grid = np.full((len(piece.slices),) * 2, None)
        for i, block in enumerate(piece.slices):
            grid[i, i] = getattr(block, part)
            if i:
                grid[i - 1, i] = getattr(piece.couplings[i], part)
                grid[i, i - 1] = grid[i - 1, i].conj().T
        return sparse.block_array(grid, format="csr")

    return Block(assembled("h"), assembled("s"))


def _widened(coupling: Block, rows: int, columns: int) -> Block:
    """From the last slice and the first one to the whole pieces."""
    above, parts = rows - coupling.size, map(sparse.coo_array, (coupling.h, coupling.s))
    return Block.coupling(
        *(sparse.csr_array((m.data, (m.row + above, m.col)), (rows, columns)) for m in parts)
    )


def _cheapest_order(entry: Block, inner: Block, exit: Block) -> tuple[Array, int]:
    """Always the equation with the fewest new orbitals. Also gives the most that are open."""
    holds = sparse.hstack([_mask(inner) + sparse.eye_array(inner.size), _mask(exit)]).toarray() != 0
    is_new = np.ones(holds.shape[1], bool)
    is_new[_mask(entry).indices] = False
    counts, order, most = holds[:, is_new].sum(axis=1).astype(float), [], 0
    for done in range(inner.size):
        order.append(equation := int(counts.argmin()))
        counts -= holds[:, holds[equation] & is_new].sum(axis=1)
        counts[equation] = np.inf
        is_new &= ~holds[equation]
        most = max(most, int((~is_new).sum()) - done)
    return np.array(order), most


@lru_cache(maxsize=2)
def layout_of(wire: Wire) -> Layout:
    pieces = wire.pieces
    inner, ideal = [_whole(piece) for piece in pieces], len(pieces) - 1
    couplings = {
        (a, b): _widened(block, inner[a].size, inner[b].size)
        for a, b in product(range(len(pieces)), repeat=2)
        if (block := wire.between(a, b))
    }
    orders, widths = zip(
        *(
            _cheapest_order(couplings[ideal, i], x, couplings[i, ideal])
            for i, x in enumerate(inner)
        ),
        strict=True,
    )
    blocks = [block.part(order, order) for block, order in zip(inner, orders, strict=True)]
    diagonal = np.hstack([[x.h.diagonal(), x.s.diagonal()] for x in blocks])
    links, row = np.full((len(pieces), len(pieces), 2), -1), diagonal.shape[1]
    for (a, b), block in couplings.items():
        forward = block.part(orders[a], orders[b])
        blocks += [forward, Block.coupling(forward.h.conj().T, forward.s.conj().T)]
        links[a, b], row = (row, row + inner[a].size), row + inner[a].size + inner[b].size
    sizes, sites = [x.size for x in inner], [piece.orbital_sites for piece in pieces]
    starts, columns, values = _rows(blocks, len(pieces))
    pattern = Pattern(
        np.column_stack([np.cumsum(sizes) - sizes, sizes, [own.max() + 1 for own in sites]]),
        links,
        starts,
        columns,
        values,
        diagonal,
        np.concatenate([own[order] for own, order in zip(sites, orders, strict=True)]),
    )
    # Defects that touch open other orbitals than an ideal layer does.
    spare = 2 * max(len(set(_mask(x).indices)) for x in couplings.values()) * bool(wire.touching)
    return Layout(pattern, orders[-1], max(widths) + spare + 1)


def _rows(blocks: list[Block], square: int) -> tuple[Array, Array, Array]:
    """With rising columns. The first blocks are `square`, and lose their diagonals."""
    counts, columns, values = [], [], []
    for index, block in enumerate(blocks):
        i, j = _mask(block).sorted_indices().nonzero()
        i, j = (i[i != j], j[i != j]) if index < square else (i, j)
        counts.append(np.bincount(i, minlength=block.size))
        columns.append(j.astype(np.int64))
        values += [[block.h[i, j], block.s[i, j]]] if len(i) else []
    return np.cumsum(np.concatenate([[0], *counts])), np.concatenate(columns), np.hstack(values)
