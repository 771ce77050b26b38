"""The forward iteration through layers with random on-site energies, compiled."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ensemble._util.compiled import compiled
from ensemble.core.blocks import Array, Realization, dagger
from ensemble.transport.algebra import Breakdown
from ensemble.transport.chain import Chain, Link
from ensemble.transport.leads import Waves, terminal
from ensemble.transport.methods import fis, pivoted

Potential = Callable[[int], Array]  # n -> the energies of the next n sites along the wire

_SITES_AT_ONCE = 1 << 16  # bounds the memory


def sweep(
    chain: Chain,
    realization: Realization,
    potential: Potential,
    stops: Array,
    waves: Waves,
    plainly: bool = False,
) -> Array:
    """ln T of the first `stops` layers. A defect that a stop would cut is left out.

    `plainly` does without the compiled loops, to check them.
    """
    spans = chain.wire.spans
    ends = realization.ends(spans)
    starts = np.append(ends - spans[realization.placements], stops[-1])
    walk = _Walk(chain, potential, waves)
    walk.stops = np.minimum(stops, starts[np.searchsorted(ends, stops, side="right")])
    walk.result = np.full(len(stops), np.log(waves.channels))
    through_layers = walk.layer_by_layer if plainly else walk.through_layers
    previous = None
    for placement, gap, end in zip(realization.placements, realization.gaps, ends, strict=True):
        if end > walk.stops[-1]:
            break
        through_layers(gap)
        walk.through_defect(placement, None if gap else previous)
        previous = placement
    through_layers(walk.stops[-1] - walk.position)
    if np.isnan(walk.result).any():
        raise Breakdown("a block is singular")
    return walk.result


@lru_cache(maxsize=1)
def _ends(chain: Chain, waves: Waves) -> tuple[pivoted.Front, tuple[Any, ...], tuple[Array, ...]]:
    """What all realizations share: the first front, what it passes on, and the kernels' blocks."""
    # Disorder lifts the ideal wire's end states, so a large Σ is a simple pole here.
    right = terminal(waves.rightward, waves, pole=1e9)
    start = pivoted.start(waves)
    outgoing = dagger(right.channels) / np.sqrt(2 * waves.scale)
    blocks = chain.a0, chain.a1, right.self_energy, outgoing
    return start, pivoted.as_self_energy(start, chain.a1), blocks


class _Walk:
    stops: Array
    result: Array

    def __init__(self, chain: Chain, potential: Potential, waves: Waves) -> None:
        self.chain, self.potential, self.waves = chain, potential, waves
        self.start, self.incident, self.blocks = _ends(chain, waves)
        self.front, self.exit, self.position = self.start, chain.a1, 0

    def through_defect(self, placement: int, touching: int | None) -> None:
        scatterer = self.chain.wire.scatterers[self.chain.wire.placements[placement, 0]]
        orbitals = sum(block.size for block in scatterer.slices)
        shifts = self._shifts(scatterer.sites, orbitals, 1)[0]
        segment = self.chain.defect(placement, touching)
        for coupling, onsite in segment.links:
            own, shifts = np.split(shifts, [len(onsite)])
            self.front = pivoted.absorb(self.front, Link(coupling, onsite - np.diag(own)))
        self._arrive(segment.exit, scatterer.layers)

    def layer_by_layer(self, layers: int) -> None:
        lead = self.chain.wire.lead
        for _ in range(layers):
            onsite = self.chain.a0 - np.diag(self._shifts(lead.sites, lead.size, 1)[0])
            self.front = pivoted.absorb(self.front, Link(self.exit, onsite))
            self._arrive(self.chain.a1, 1)

    def _arrive(self, exit: Array, layers: int) -> None:
        self.exit, self.position = exit, self.position + layers
        if (here := self.stops == self.position).any():
            closed = pivoted.amplitudes(self.front, self.exit, self.chain.a0, self.waves)
            self.result[here] = fis.log_transmission(*closed)

    def through_layers(self, layers: int) -> None:
        lead = self.chain.wire.lead
        kernel = _through_sites if lead.size == 1 else _through_layers
        while layers > 0:
            count = min(layers, max(1, _SITES_AT_ONCE // lead.size))
            if self.front is not self.start:
                self.incident = pivoted.as_self_energy(self.front, self.exit)
            *incident, log_size = self.incident
            own = slice(
                *np.searchsorted(self.stops, [self.position, self.position + count], "right")
            )
            pivot, source, log_size = kernel(
                tuple(
                    np.ascontiguousarray(matrix, complex) for matrix in (*self.blocks, *incident)
                ),
                log_size,
                self._shifts(lead.sites, lead.size, count),
                self.stops[own] - self.position,
                self.result[own],
            )
            scale, self.exit = self.waves.scale, self.chain.a1
            self.front = pivoted.Front(
                pivot / scale, np.eye(lead.size), source / scale, log_size, scale
            )
            self.position, layers = self.position + count, layers - count

    def _shifts(self, sites: Array | None, orbitals: int, repeats: int) -> Array:
        """(repeats, orbitals). All orbitals of an atom move together."""
        count = orbitals if sites is None else int(sites.max()) + 1
        energies = self.potential(repeats * count).reshape(repeats, count)
        return energies if count == orbitals == 1 or sites is None else energies.take(sites, axis=1)


@compiled
def _through_layers(
    blocks: tuple[Array, ...], log_size: float, shifts: Array, stops: Array, result: Array
) -> tuple[Array, Array, float]:
    """Fills `result` at the `stops`. Returns g⁻¹, the source and its log size on the last layer."""
    a0, a1, right_self_energy, outgoing, self_energy, source = blocks
    n, stop = len(a0), 0
    backward = np.ascontiguousarray(a1.conj().T)
    columns = np.empty((n, n + source.shape[1]), np.complex128)
    columns[:, :n] = a1
    for layer in range(len(shifts)):
        pivot = a0 - self_energy
        for orbital in range(n):
            pivot[orbital, orbital] -= shifts[layer, orbital]
        last = (pivot, source, log_size)
        columns[:, n:] = source
        passed = backward @ np.linalg.solve(pivot, columns)
        size = np.abs(passed[:, n:]).max()
        self_energy = passed[:, :n].copy()
        source = passed[:, n:] / -max(size, 1e-300)
        log_size += np.log(size)
        while stop < len(stops) and stops[stop] == layer + 1:
            matrix = outgoing @ np.linalg.solve(a0 - self_energy - right_self_energy, source)
            result[stop] = np.log((np.abs(matrix) ** 2).sum()) + 2 * log_size
            stop += 1
    return last


@compiled
def _through_sites(
    blocks: tuple[Array, ...], log_size: float, shifts: Array, stops: Array, result: Array
) -> tuple[Array, Array, float]:
    """The same for one orbital a layer, where the source's phase does not matter."""
    a0, a1, right_self_energy, outgoing, self_energy, source = blocks
    onsite, hopping = a0[0, 0].real, abs(a1[0, 0]) ** 2
    sigma = self_energy[0, 0]
    weight = abs(source[0, 0]) ** 2
    stop = 0
    for site in range(len(shifts)):
        pivot = onsite - shifts[site, 0] - sigma
        last_weight, last_log_size = weight, log_size
        ratio = hopping / (pivot.real**2 + pivot.imag**2)
        sigma = complex(ratio * pivot.real, -ratio * pivot.imag)
        weight = weight * ratio
        if weight < 1e-100:
            log_size, weight = log_size + np.log(weight) / 2, 1.0
        while stop < len(stops) and stops[stop] == site + 1:
            out = abs(outgoing[0, 0] / (onsite - sigma - right_self_energy[0, 0])) ** 2
            result[stop] = np.log(out * weight) + 2 * log_size
            stop += 1
    return np.full((1, 1), pivot), np.full((1, 1), np.sqrt(last_weight) + 0j), last_log_size
