"""The Zeeman energy, with spin quantized along the field: H ← H ± S g μB |B| / 2."""

from dataclasses import dataclass

import numpy as np
from scipy import constants, sparse

from ensemble.core.blocks import Array, Block
from ensemble.models.terms.base import HamiltonianTerm

_MAGNETON = constants.value("Bohr magneton in eV/T")


@dataclass(frozen=True)
class Zeeman(HamiltonianTerm):
    tesla: float
    g_factor: float
    spins = 2

    def on(self, block: Block, left: Array, right: Array) -> Block:
        shifts = np.diag([0.5, -0.5]) * self.g_factor * _MAGNETON * self.tesla
        h, s, split = (
            sparse.kron(sparse.coo_array(m), sparse.coo_array(spin), "csr")
            for m, spin in ((block.h, np.eye(2)), (block.s, np.eye(2)), (block.s, shifts))
        )
        return Block.coupling(h + split, s)
