"""The forward iteration through layers with random on-site energies, compiled."""

from collections.abc import Sequence
from copy import copy
from functools import partial
from itertools import count

import numpy as np

from ensemble._util.compiled import compiled
from ensemble.core.blocks import Array, Draws, dagger
from ensemble.core.scattering import Scattering
from ensemble.transport.grading import Grading
from ensemble.transport.leads import terminal
from ensemble.transport.methods import pivoted
from ensemble.transport.potential import Linker, Route
from ensemble.transport.problem import OneAtATime, Setting

_SPREAD = 5.0  # in ln: how far the channels may draw apart before they are made orthonormal again


class CompiledIteration(OneAtATime):
    """Runs of layers go through a kernel, and defects through the pivoted iteration."""

    def __init__(self, setting: Setting) -> None:
        self._wire = wire = setting.arms[0]
        # Disorder lifts the ideal wire's end states, so a large Σ is a simple pole here.
        right = terminal(wire.waves.rightward, wire.waves, pole=1e9)
        outgoing = dagger(right.channels) / np.sqrt(2 * wire.waves.scale)
        self._blocks = wire.a0, wire.a1, right.self_energy, outgoing
        self._linker = Linker(setting.problem.every_site, wire.energy)
        self._start = pivoted.start(wire.waves)
        self._incident = pivoted.as_self_energy(self._start, wire.a1)

    def solve_one(self, draws: Sequence[Draws], row: int, result: Scattering) -> None:
        wire, route, linker = self._wire, Route(self._wire.wire, draws[0], row), copy(self._linker)
        stops, sites = route.stops, wire.wire.lead.as_scatterer.orbital_sites
        grading = None if result.amplitudes is None else Grading.start(wire.channels)
        put = partial(grading.put, result) if grading else result.put
        for column in np.flatnonzero(stops == 0).tolist():
            put((row, column), (np.eye(wire.channels), 0.0))
        front, exit, step = self._start, wire.a1, 4 if grading else stops[-1]
        while (done := route.done) < stops[-1]:
            pieces, energies = route.take(max(1, min(step, route.ideal_run)))
            own = slice(*np.searchsorted(stops, [done, route.done], "right"))
            if pieces[0] != route.ideal:
                front = pivoted.absorb_all(front, linker.links(pieces, energies))
                front, exit = grading.graded(front) if grading else front, linker.exit
                for column in range(own.start, own.stop):
                    put((row, column), pivoted.amplitudes(front, exit, wire.a0, wire.waves))
                continue
            logs, shifts = result.log_transmission[row, own], energies.reshape(len(pieces), -1)
            shifts = shifts if len(sites) == 1 else shifts.take(sites, axis=1)
            matrices = np.empty((len(logs) * bool(grading), wire.channels, wire.channels), complex)
            front = self._through(front, exit, shifts, stops[own] - done, logs, matrices)
            exit, linker = wire.a1, copy(self._linker)
            if grading:
                for column, matrix, log in zip(count(own.start), matrices, logs):
                    put((row, column), (matrix, log / 2 - np.log(np.linalg.norm(matrix))))
                before = grading.logs.copy()
                front = grading.graded(front)
                spread = np.nan_to_num(np.ptp(grading.logs - before), nan=_SPREAD) + 1e-9
                step = int(np.clip(len(pieces) * _SPREAD / spread, 1, min(2 * step, stops[-1])))

    def _through(
        self, front: pivoted.Front, exit: Array, shifts: Array, *outputs: Array
    ) -> pivoted.Front:
        size, scale = len(self._wire.a0), self._wire.waves.scale
        is_first = front is self._start
        *incident, log_size = self._incident if is_first else pivoted.as_self_energy(front, exit)
        blocks = tuple(np.ascontiguousarray(m, complex) for m in (*self._blocks, *incident))
        kernel = _through_sites if size == 1 else _through_layers
        pivot, source, log_size = kernel(blocks, log_size, shifts, *outputs)
        return pivoted.Front(pivot / scale, np.eye(size), source / scale, log_size, scale)


@compiled
def _through_layers(
    blocks: tuple[Array, ...],
    log_size: float,
    shifts: Array,
    stops: Array,
    result: Array,
    matrices: Array,
) -> tuple[Array, Array, float]:
    """Fills in ln T and t at the `stops`. Gives g⁻¹, the source and its log size at the end."""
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
            if len(matrices):
                matrices[stop] = matrix
            stop += 1
    return last


@compiled
def _through_sites(
    blocks: tuple[Array, ...],
    log_size: float,
    shifts: Array,
    stops: Array,
    result: Array,
    matrices: Array,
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
            if len(matrices):
                matrices[stop, 0, 0] = 1.0
            stop += 1
    return np.full((1, 1), pivot), np.full((1, 1), np.sqrt(last_weight) + 0j), last_log_size
