"""RGF-RDS, the recursive decimation scheme (Teichert et al. 2017, section 3.2).

Every second block is decimated, then every second of the rest, until two are left. The pairs
are formed as the blocks arrive, so only log2 N of them are held at a time.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ensemble.core.blocks import Array, dagger
from ensemble.core.scattering import Amplitudes
from ensemble.transport.algebra import Inverse, multiply
from ensemble.transport.chain import Link, Segment, after_segments
from ensemble.transport.leads import Terminal
from ensemble.transport.methods import fis
from ensemble.transport.methods.decimation import Span, decimate


class _Piece(NamedTuple):
    span: Span
    last: Array  # the block that it ends on
    level: int = 0


def _join(before: _Piece, after: _Piece) -> _Piece:
    span = decimate(before.span, before.last, after.span).rescaled()
    return _Piece(span, after.last, before.level + 1)


def _reduce(links: Iterable[Link]) -> _Piece:
    stack: list[_Piece] = []
    for link in links:
        piece = _Piece(Span.bond(link.coupling), link.onsite)
        while stack and stack[-1].level == piece.level:
            piece = _join(stack.pop(), piece)
        stack.append(piece)
    piece = stack.pop()
    while stack:
        piece = _join(stack.pop(), piece)
    return piece


def _two_blocks(span: Span, a0: Array, left: Terminal, right: Terminal) -> Amplitudes:
    """One step of the forward iteration, from the first block to the last."""
    first = Inverse(a0 - left.self_energy + span.left)
    propagator = first.after(span.backward, fis.GROWTH_LIMIT)
    through = np.exp(2 * span.log_size) * multiply(propagator, span.forward)
    last = Inverse(a0 - right.self_energy + span.right - through)
    matrix = last.after(dagger(right.channels)) @ multiply(propagator, left.channels)
    return matrix, span.log_size


def sweep(
    segments: Iterable[Segment], wanted: Array, a0: Array, left: Terminal, right: Terminal
) -> Iterator[Amplitudes]:
    def advance(whole: _Piece | None, links: Iterable[Link]) -> _Piece | None:
        return _reduce(links) if whole is None else _join(whole, _reduce(links))

    def close(whole: _Piece | None, exit: Array) -> Amplitudes:
        assert whole is not None
        return _two_blocks(_join(whole, _Piece(Span.bond(exit), a0)).span, a0, left, right)

    return after_segments(segments, wanted, None, advance, close)
