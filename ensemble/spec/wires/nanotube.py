"""A carbon nanotube of any chirality."""

import math
from typing import Any

from ensemble.core.settings import Chirality
from ensemble.spec.wires.base import AtomicWire
from ensemble.structures import wires


class Nanotube(AtomicWire):
    chirality: Chirality

    @property
    def diameter(self) -> float:
        """In nm."""
        n, m = self.chirality
        return self.bond * math.sqrt(3 * (n * n + n * m + m * m)) / (10 * math.pi)

    def cell_size(self) -> tuple[int, float]:
        return wires.tube_cell(*self.chirality, self.bond)

    def ideal_wire(self, campaign: Any, expected: Any) -> wires.GivenWire:
        return wires.GivenWire(wires.nanotube(*self.chirality, self.bond))
