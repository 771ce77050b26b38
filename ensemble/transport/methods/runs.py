"""Ideal layers crossed in one step, by the lead's modes.

In a run, the state on layer j is R Fʲ c + L Gᵏ⁻ʲ d, with R and L the rightward and the leftward
states. Each part is followed the way that it goes, so nothing grows. Unlike the RDA, this inverts
no piece of the wire, and so works at E = 0 in the π band too, and gives every layer's wave.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.linalg import matrix_power

from ensemble.core.blocks import Array, largest
from ensemble.transport.algebra import Breakdown, Elimination
from ensemble.transport.chain import Chain
from ensemble.transport.leads import Waves
from ensemble.transport.methods import pivoted
from ensemble.transport.modes import pencil_of


class Propagator:
    """F as `onward`, G as `backward`, and the rows that take c and d out of a state."""

    def __init__(self, chain: Chain, waves: Waves) -> None:
        self.right, self.left = waves.rightward, waves.leftward
        m, n = pencil_of(chain.a0 / waves.scale, chain.a1 / waves.scale)
        self.onward = _factor(n @ self.right, m @ self.right)
        self.backward = _factor(m @ self.left, n @ self.left)
        inverse = np.linalg.inv(np.hstack([self.right, self.left]))
        self.right_part, self.left_part = np.vsplit(inverse, 2)


def _factor(before: Array, after: Array) -> Array:
    factor = np.linalg.lstsq(before, after, rcond=None)[0]
    if not largest(before @ factor - after) < 1e-11 * largest(before):
        raise Breakdown("the modes do not keep apart")
    return factor


@dataclass(frozen=True, eq=False)
class Run:
    """More ideal layers, after an ideal layer."""

    modes: Propagator
    layers: int

    @cached_property
    def _powers(self) -> tuple[Array, Array]:
        """Fᵏ and L Gᵏ"""
        modes, k = self.modes, self.layers
        return matrix_power(modes.onward, k), modes.left @ matrix_power(modes.backward, k)

    def _equations(self, front: pivoted.Front) -> tuple[Elimination, Array]:
        """Those that hold c: its own columns, and the columns of (last state, source)."""
        modes, (onward, backward) = self.modes, self._powers
        rows = np.hstack([front.m, front.n])
        rest = np.block(
            [
                [rows @ backward @ modes.left_part, front.source],
                [-modes.right_part, np.zeros_like(front.source)],
            ]
        )
        return Elimination(np.vstack([rows @ modes.right, onward])), rest

    def absorb(self, front: pivoted.Front) -> pivoted.Front:
        return pivoted.advanced(front, *self._equations(front))

    def step_back(
        self, front: pivoted.Front, state: Array, logs: Array
    ) -> tuple[Array, Array, Array]:
        """As `pivoted.step_back`, and Σ |ψ|² by layer and orbital of the run."""
        modes, size = self.modes, len(front.m)
        state, driven, logs = pivoted.on_one_scale(front, state, logs, np.eye(len(logs)))
        elimination, rest = self._equations(front)
        c, d = elimination.solution(rest @ np.vstack([-state, driven])), modes.left_part @ state
        waves = _series(modes.onward, modes.onward @ c, self.layers) @ modes.right[:size].T
        waves += (_series(modes.backward, d, self.layers) @ modes.left[:size].T)[::-1]
        intensities = np.exp(2 * logs) @ abs(waves) ** 2
        first = modes.right @ c + self._powers[1] @ d
        return *pivoted.settled(front, first, logs, driven), intensities


def _series(factor: Array, columns: Array, count: int) -> Array:
    """[j, i] is factorʲ times column i, for j below `count`."""
    rows, power = columns.T, factor.T
    while len(rows) < count * columns.shape[1]:
        rows, power = np.vstack([rows, rows @ power]), power @ power
    return rows.reshape(-1, *columns.T.shape)[:count]
