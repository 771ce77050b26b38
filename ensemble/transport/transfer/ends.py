"""Where the solutions begin and end. Both are given on the two sides of a cut in a lead.

A complex wire begins with the waves that leave to the left, and carries their amplitudes g. A real
wire stays real with standing waves, a cos + b sin. Its solutions have b = 0 and a = g, and beside
them it carries one with b = 1 and a = r for each channel. Nothing comes in from the left if a = ib.
"""

import numpy as np
import scipy.linalg as la

from ensemble.core.blocks import Array, dagger
from ensemble.transport.algebra import Breakdown
from ensemble.transport.bloch.prepared import phases
from ensemble.transport.problem import OpenWire

_SINGULAR = 1e-9


class Ends:
    """`before` and `after` are the orbitals that couple across the cut, on its two sides."""

    def __init__(self, wire: OpenWire, before: Array, after: Array, is_real: bool) -> None:
        waves, size, p = wire.waves, len(wire.a0), wire.channels
        self.sines = p * is_real
        coupling, states = wire.a1[:, after] / waves.scale, waves.leftward
        if is_real:
            turned = waves.rightward[:, :p] * np.exp(1j * phases(p, 1))
            closed = np.hstack([states[:, p:].real, states[:, p:].imag])
            closed = np.linalg.svd(closed, full_matrices=False)[0][:, : size - p]
            states, sines = np.hstack([turned.real, closed]), turned.imag
        # φ = A1 ψ_next ties the modes' amplitudes to the next layer.
        tie = np.hstack([states[size:], -coupling])
        free = _null_space(tie)
        if is_real:
            free = np.hstack([np.linalg.lstsq(tie, -sines[size:])[0], free])
        first = states[:size] @ free[:size]
        first[:, : self.sines] += sines[:size] if is_real else 0
        self.start = np.vstack([first[before], free[size:], free[:p]])

        # Behind the cut, the equations hold for waves that leave, and one that comes in.
        def misfit(states: Array) -> Array:
            return np.vstack(
                [wire.a0 @ states[:size] / waves.scale + states[size:], -states[after]]
            )

        rows = dagger(_null_space(dagger(misfit(waves.rightward))))
        inward = la.block_diag(dagger(wire.a1[before]) / waves.scale, np.eye(len(after)))
        self._conditions, self._sources = rows @ inward, -rows @ misfit(waves.leftward[:, :p])

    def amplitudes(self, waves: Array) -> Array:
        """t from the right to the left, for each of these snapshots."""
        p, sines = self._sources.shape[1], self.sines
        orbitals, g = waves[:, :-p, sines:], waves[:, -p:, sines:]
        if sines:
            g = np.linalg.solve(waves[:, -p:, :sines] - 1j * np.eye(p), g)
            orbitals = orbitals - waves[:, :-p, :sines] @ g
        return g @ np.linalg.solve(self._conditions @ orbitals, self._sources[None])


def _null_space(matrix: Array) -> Array:
    _, sizes, right = np.linalg.svd(matrix)
    if not sizes[-1] > _SINGULAR * sizes[0]:
        raise Breakdown("a state is bound in the lead at this energy")
    return dagger(right[len(matrix) :])
