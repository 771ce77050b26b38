"""The step that RDS and RDA share: remove the block i between the blocks l and r.

A_l -= C_li g C_il        A_r -= C_ri g C_ir        C_lr = -C_li g C_ir        g = A_i⁻¹
"""

from dataclasses import dataclass, replace

import numpy as np

from ensemble.core.blocks import Array, dagger, largest
from ensemble.transport.algebra import Inverse, multiply

# No lead broadens these blocks, so they can be singular. Past this limit, the forward iteration
# takes over.
GROWTH_LIMIT = 1e5


@dataclass(frozen=True, eq=False)
class Span:
    """All that lies between two blocks, decimated."""

    forward: Array  # C_lr, the paper's α, over exp(log_size)
    backward: Array  # C_rl, the paper's β. At a complex energy it is not α†.
    left: Array | float = 0.0  # correction to A_l
    right: Array | float = 0.0  # correction to A_r
    log_size: float = 0.0

    @classmethod
    def bond(cls, coupling: Array) -> "Span":
        return cls(coupling, dagger(coupling))

    def rescaled(self) -> "Span":
        size = largest(self.backward)
        if size == 0 or size > 1e-20:
            return self
        return replace(
            self,
            forward=self.forward / size,
            backward=self.backward / size,
            log_size=self.log_size + np.log(size),
        )


def decimate(before: Span, onsite: Array, after: Span, limit: float = GROWTH_LIMIT) -> Span:
    green = Inverse(onsite + before.right + after.left)
    from_left = green.after(before.forward, limit)
    from_right = green.after(after.backward, limit)
    return Span(
        forward=-multiply(from_left, after.forward),
        backward=-multiply(from_right, before.backward),
        left=before.left - np.exp(2 * before.log_size) * multiply(from_left, before.backward),
        right=after.right - np.exp(2 * after.log_size) * multiply(from_right, after.forward),
        log_size=before.log_size + after.log_size,
    )
