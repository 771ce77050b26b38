"""A wire as seen from its other end."""

from functools import lru_cache

import numpy as np

from ensemble.core.blocks import Block, Lead, Realization, Scatterer, Wire


def _backward(block: Block) -> Block:
    return Block.coupling(block.h.conj().T, block.s.conj().T)


@lru_cache(maxsize=8)
def mirrored(wire: Wire) -> Wire:
    lead = wire.lead
    return Wire(
        Lead(lead.onsite, _backward(lead.coupling), lead.rotation, lead.order),
        tuple(
            Scatterer(each.slices[::-1], tuple(map(_backward, each.couplings[::-1])), each.layers)
            for each in wire.scatterers
        ),
        wire.placed,
        {
            (b, a, -rotations % lead.order): _backward(c)
            for (a, b, rotations), c in wire.touching.items()
        },
    )


def backwards(realization: Realization, count: int) -> Realization:
    """Its first `count` defects, from the last to the first."""
    gaps = np.append(0, realization.gaps[1:count][::-1])[:count]
    return Realization(realization.placements[:count][::-1], gaps)
