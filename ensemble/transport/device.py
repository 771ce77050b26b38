"""One device in detail: its transmission eigenvalues, and the density of states along it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from math import isqrt

import numpy as np

from ensemble.blocks import Array, Realization, Wire, dagger
from ensemble.transport import leads, pivoted
from ensemble.transport.algebra import Breakdown
from ensemble.transport.chain import Link
from ensemble.transport.mirror import mirrored
from ensemble.transport.solver import Solver, solver_at


@dataclass(frozen=True, eq=False)
class Detail:
    step: float
    log_eigenvalues: Array  # of t† t, falling; one for each channel
    density: Array | None  # -Im G_ii / π for each orbital along the chain, per eV and spin

    @property
    def log_transmission(self) -> float:
        return float(np.logaddexp.reduce(self.log_eigenvalues, initial=-np.inf))

    @property
    def fano_factor(self) -> float:
        """Σ T (1 - T) / Σ T"""
        if self.log_transmission == -np.inf:
            return np.nan
        shares = np.exp(self.log_eigenvalues - self.log_transmission)
        return float(shares @ -np.expm1(self.log_eigenvalues)) + 0.0


def examine(
    wire: Wire, realization: Realization, energy: float, trailing: int | None = None
) -> Detail:
    """With `trailing`, the ideal layers after the last defect, the density is wanted too."""
    solver = solver_at(wire, energy, "pivoted")
    for decimate in (True, False):
        with suppress(Breakdown):
            return _examine(solver, realization, trailing, decimate, energy)
    return _examine(solver.aside, realization, trailing, False, energy)


def _examine(
    solver: Solver, realization: Realization, trailing: int | None, decimate: bool, asked: float
) -> Detail:
    chain, waves = solver.chain, solver.waves
    links = None if trailing is None else _every_link(solver, realization, trailing)
    density = None if links is None else np.zeros(sum(len(link.onsite) for link in links[:-1]))
    if not solver.channels:
        return Detail(solver.step, np.zeros(0), density)
    front, exit = pivoted.start(waves), chain.a1
    for segment in chain.segments(
        realization, solver.levels.run if decimate else chain.every_layer
    ):
        for link in segment.links:
            front = pivoted.absorb(front, link)
        exit = segment.exit
    matrix, log_size = pivoted.amplitudes(front, exit, chain.a0, waves)
    with np.errstate(divide="ignore"):
        log_eigenvalues = 2 * (np.log(np.linalg.svd(matrix, compute_uv=False)) + log_size)
    if log_eigenvalues[0] > 1e-6:
        raise Breakdown("a transmission eigenvalue exceeds 1")
    if links is not None:
        onsites = [link.onsite for link in links[-2::-1]] + [chain.a0]
        back = [
            Link(dagger(link.coupling), onsite)
            for link, onsite in zip(links[::-1], onsites, strict=True)
        ]
        other = leads.waves_of(leads.lead_modes(mirrored(Wire(chain.wire.lead)).lead, chain.energy))
        from_left, from_right = (
            list(_intensities(*each)) for each in ((links, waves), (back, other))
        )
        # G Γ G† / 2π, where a wave carries the flux 2 scale.
        density = np.concatenate([np.zeros(0), *from_left[::-1]]) + np.concatenate(
            [np.zeros(0), *from_right]
        )
        density /= 4 * np.pi * waves.scale
    return Detail(chain.energy - asked, np.minimum(log_eigenvalues, 0.0), density)


def _every_link(solver: Solver, realization: Realization, trailing: int) -> list[Link]:
    """From the first layer of the device to the first layer of the right lead."""
    chain, exit = solver.chain, solver.chain.a1
    links = [Link(chain.a1, chain.a0)] * int(realization.gaps[:1].sum())
    for segment in chain.segments(realization, chain.every_layer):
        links += segment.links
        exit = segment.exit
    return [*links, *chain.every_layer(exit, trailing + 1)]


def _intensities(links: list[Link], waves: leads.Waves) -> Iterator[Array]:
    """Σ |ψ|² over the waves that come from the left, for each block but the last, from the right.

    Only every √N-th front is kept. Those between are made again on the way back.
    """
    stride = isqrt(len(links))
    front = pivoted.start(waves)
    kept = []
    for index, link in enumerate(links):
        if index % stride == 0:
            kept.append(front)
        front = pivoted.absorb(front, link)
    state = waves.rightward @ pivoted.outgoing(front, waves)
    driven = np.eye(waves.channels)
    logs = np.full(waves.channels, front.log_size)
    for first in range(0, len(links), stride)[::-1]:
        fronts, own = [kept.pop()], links[first : first + stride]
        for link in own[:-1]:
            fronts.append(pivoted.absorb(fronts[-1], link))
        for offset in range(len(own) - 1, -1 if first else 0, -1):
            state, logs = pivoted.step_back(fronts[offset], own[offset], state, logs, driven)
            yield abs(state[: len(fronts[offset].m)]) ** 2 @ np.exp(2 * logs)
