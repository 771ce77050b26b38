"""A complex wire as a real one of twice the size, so that one real kernel serves both.

[[Re A, -Im A], [Im A, Re A]] is A ⊕ A* in another basis. Both parts transmit equally.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse

from ensemble.core.blocks import Block, Lead, Scatterer, Wire


def _real(m: sparse.csr_array) -> sparse.csr_array:
    return sparse.block_array([[m.real, -m.imag], [m.imag, m.real]], format="csr")


def _doubled(block: Block) -> Block:
    return Block(_real(block.h), _real(block.s))


@lru_cache(maxsize=2)
def doubled(wire: Wire) -> Wire:
    lead, order = wire.lead, 4 * wire.lead.order
    # A phase is a symmetry too. Joined to the rotation, it splits the modes into those of A and
    # A*. A rotated defect gains that phase, which is only a gauge.
    phase = np.exp(2j * np.pi / order).round(15)
    rotation = phase * (sparse.eye_array(lead.size) if lead.rotation is None else lead.rotation)
    touching = {
        (a, b, turns % order): _doubled(Block(phase**turns * block.h, phase**turns * block.s))
        for (a, b, rotations), block in wire.touching.items()
        for turns in (rotations, rotations - lead.order)
    }
    return Wire(
        Lead(_doubled(lead.onsite), _doubled(lead.coupling), _real(rotation), order),
        tuple(
            Scatterer(tuple(map(_doubled, each.slices)), tuple(map(_doubled, each.couplings)))
            for each in wire.scatterers
        ),
        wire.placed,
        touching,
    )
