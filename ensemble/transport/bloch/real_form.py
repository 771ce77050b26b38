"""A complex wire as a real one of twice the size, so that one real kernel serves both.

[[Re A, -Im A], [Im A, Re A]] is A ⊕ A* in another basis. Both parts transmit equally.
"""

from functools import lru_cache

from scipy import sparse

from ensemble.core.blocks import Block, Lead, Scatterer, Wire


def _doubled(block: Block) -> Block:
    parts = ([[m.real, -m.imag], [m.imag, m.real]] for m in (block.h, block.s))
    return Block(*(sparse.block_array(part, format="csr") for part in parts))


@lru_cache(maxsize=2)
def doubled(wire: Wire) -> Wire:
    if wire.lead.order > 1:
        raise ValueError("a complex wire cannot have rotated defects")
    # Multiplication by i is a symmetry of order 4. It splits the modes into those of A and A*.
    rotation = sparse.kron(
        [[0.0, -1.0], [1.0, 0.0]], sparse.eye_array(wire.lead.size), format="csr"
    )
    return Wire(
        Lead(_doubled(wire.lead.onsite), _doubled(wire.lead.coupling), rotation, 4),
        tuple(
            Scatterer(tuple(map(_doubled, each.slices)), tuple(map(_doubled, each.couplings)))
            for each in wire.scatterers
        ),
        wire.placed,
        {pair: _doubled(block) for pair, block in wire.touching.items()},
    )
