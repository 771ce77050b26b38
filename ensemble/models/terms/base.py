"""What a term of the Hamiltonian says: the symmetry that it breaks, and what it does to a block.

It must be the same for every layer, and for every defect wherever that lies along the wire.
"""

from abc import ABC, abstractmethod

from ensemble.core.blocks import Array, Block


class HamiltonianTerm(ABC):
    spins = 1  # the orbitals that it makes of each one, next to each other

    @property
    def keeps_rotations(self) -> bool:
        """About the axis. Without them a chiral wire's layer is its whole unit cell."""
        return True

    @abstractmethod
    def on(self, block: Block, left: Array, right: Array) -> Block:
        """With the positions of its rows' orbitals and of its columns', in Å."""

    def turned(self, rotation: Array) -> "HamiltonianTerm":
        """As it is seen in a frame whose coordinates are `rotation` times ours."""
        return self

    def into_arm(self, block: Block, left: Array, right: Array, frame: Array) -> Block:
        """As `on`, where the right side has the term as it is `turned` into this frame."""
        return self.on(block, left, right)
