"""The K matrix of a defect that is mirrored, flipped or shifted, from that of its original.

What leaves the image is what leaves the original, carried on and renamed: out ← O out. Flux is
conserved, so an evanescent mode comes in as Oᵀ, and its part of K becomes O K Oᵀ. O commutes with a
step along the wire, so it has small blocks along its diagonal.
"""

from typing import NamedTuple

import numpy as np

from ensemble.core.blocks import Array, Image, Lead, dagger, largest
from ensemble.transport.algebra import Breakdown
from ensemble.transport.engines.bloch.basis import Basis
from ensemble.transport.engines.bloch.gauge import mix_channels, open_part

_POLE = 1e5  # an entry of K


class _Block(NamedTuple):
    """Some modes that leave a defect on one side, and that an operation mixes among themselves."""

    columns: slice
    layers: Array  # their ψ on the two layers next to it, the nearer one first
    step: Array  # one layer further out, they are layers @ step
    readout: Array  # their amplitudes are readout[0] @ ψ on a layer + readout[1] @ ψ on the next


class Images:
    def __init__(self, lead: Lead, energy: float, scale: float, basis: Basis) -> None:
        a0, a1 = (block.at(energy) / scale for block in (lead.onsite, lead.coupling))
        (psi_x, phi_x), (psi_y, phi_y) = np.vsplit(basis.x, 2), np.vsplit(basis.y, 2)
        to_b = np.array([-phi_x.T - psi_x.T @ a0, -psi_x.T @ a1.T])
        to_a = np.array([phi_y.T, -psi_y.T @ a1])
        self._channels, self._sides = basis.channels, ([], [])  # type: ignore[var-annotated]
        for columns, step in basis.steps():
            sides = (psi_y, psi_x, step.T, to_b), (psi_x, psi_y, step, to_a)
            for blocks, (out, into, outward, readout) in zip(self._sides, sides, strict=True):
                psi = out[:, columns] + 1j * into[:, columns] if not blocks else out[:, columns]
                layers = np.vstack([psi, psi @ outward])
                blocks.append(_Block(columns, layers, outward, readout[:, columns]))

    def matrix(self, original: Array, image: Image) -> Array:
        if not image.sides:
            return original
        n, p = len(original) // 2, self._channels
        sources = (1, 0) if image.is_flipped else (0, 1)
        changes, opened = [], []
        for side, (source, orbitals) in enumerate(zip(sources, image.sides, strict=True)):
            for old, new in zip(self._sides[source], self._sides[side], strict=True):
                near, far = new.readout @ (orbitals @ old.layers)
                change = near + far @ old.step
                if not old.columns.start:
                    opened.append(change)
                    change = np.eye(p)
                start, stop = old.columns.start, old.columns.stop
                target, old_rows = (slice(start + n * x, stop + n * x) for x in (side, source))
                changes.append((target, old_rows, change))
        mixing, k = np.zeros((2 * p, 2 * p), complex), original
        mixing[:p, :p], mixing[p:, p:] = opened
        if not largest(mixing @ dagger(mixing) - np.eye(2 * p)) < 1e-11:
            raise Breakdown("the waves of a defect's image do not conserve flux")
        for _ in range(2):
            rows, k = k.T, np.empty(k.shape)
            for target, old_rows, change in changes:
                np.matmul(change, rows[old_rows], out=k[target])
        mix_channels(k, mixing)
        if not largest(open_part(k, p)) < _POLE:
            raise Breakdown("a defect's image is near a pole")
        return k
