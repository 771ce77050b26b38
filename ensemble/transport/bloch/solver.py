"""The Bloch solver at one energy: set up once, then run for any number of realizations."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ensemble.core.blocks import Array, Batch, Draws, Realization
from ensemble.core.scattering import Scattering
from ensemble.transport.algebra import Breakdown
from ensemble.transport.bloch import defects, kernel, state
from ensemble.transport.bloch.basis import real_basis
from ensemble.transport.bloch.gaps import cross_gap, modes_across
from ensemble.transport.bloch.pairs import Pairs
from ensemble.transport.bloch.prepared import Prepared, phases
from ensemble.transport.bloch.real_form import doubled
from ensemble.transport.bloch.recursion import k_matrices
from ensemble.transport.chain import Chain
from ensemble.transport.leads import lead_modes
from ensemble.transport.problem import Method, Setting

_FINER = 1e-3  # times the tolerance, for a wire that magnifies errors
_FINEST = 1e-18  # a tolerance below rounding


class _Cluster(NamedTuple):
    k: Array
    rotations: int
    first: int  # its defects
    stop: int
    is_whole: bool


class Bloch(Method):
    """Raises Breakdown where the basis or a defect's K matrix cannot be trusted."""

    def __init__(self, setting: Setting) -> None:
        (own,), self.copies = setting.arms, 1
        wire, energy, modes = own.wire, own.energy, own.modes
        if wire.is_complex:
            wire, self.copies = doubled(wire), 2
            modes = lead_modes(wire.lead, energy)
        self._wire, self._energy, self._scale = wire, energy, modes[0].scale
        basis, self._tolerance = real_basis(modes), setting.tolerance
        basis = basis.shifted(phases(basis.channels, 1))
        matrices = k_matrices(wire, energy, self._scale, basis)
        self.prepared = Prepared(basis, matrices, setting.tolerance, bool(wire.touching))
        self.defect_eigenvalues = self.prepared.eigenvalues[:, :: self.copies]
        self._pairs = Pairs(self.prepared, wire)

    @property
    def deferred_seconds(self) -> float:
        return self._pairs.seconds_for_all

    def solve(self, draws: Sequence[Draws], rows: Array, result: Scattering) -> None:
        batch, counts, p = draws[0].batch, draws[0].counts, self.prepared.gaps.channels
        logs = np.empty(counts.shape)
        wanted = len(logs) * (result.amplitudes is not None)
        snapshots = np.zeros((wanted, counts.shape[1], *state.snapshot_shape(p)))
        self._sweep(self.prepared, batch, counts, logs, snapshots)
        for row in np.flatnonzero(np.isnan(logs[:, -1])).tolist():
            own = (counts[row : row + 1], logs[row : row + 1], snapshots[row : row + 1])
            with suppress(Breakdown):
                if (batch[row].gaps[1:] == 0).any():
                    self._with_clusters(batch[row], *own)
                    continue
                self._sweep(self._finer, Batch.of(batch[row]), *own)
                if np.isnan(logs[row, -1]):
                    self._sweep(self._untruncated, Batch.of(batch[row]), *own)
        result.log_transmission[rows] = logs[rows] - np.log(self.copies)
        if result.amplitudes is not None and result.log_sizes is not None:
            rows = rows[~np.isnan(logs[rows, -1])]
            matrices, sizes = state.amplitudes(snapshots[rows])
            # The real form of a complex wire has each singular value twice.
            result.log_sizes[rows] = sizes = sizes[..., :: self.copies]
            diagonal = np.exp(sizes)[..., None] * np.eye(sizes.shape[-1])
            result.amplitudes[rows] = diagonal if self.copies > 1 else matrices

    @cached_property
    def _finer(self) -> Prepared:
        tolerance = max(_FINER * self._tolerance, _FINEST)
        return Prepared(self.prepared.basis, list(self.prepared.matrices), tolerance)

    @cached_property
    def _untruncated(self) -> Prepared:
        """Drops nothing that a double can hold, and has its poles elsewhere."""
        return Prepared(self.prepared.basis, list(self.prepared.matrices), _FINEST, first_gauge=7)

    def _workspace(self, snapshots: Array) -> state.Work:
        return state.workspace(
            self._wire.lead.size, self.prepared.gaps.channels, bool(len(snapshots))
        )

    def _sweep(self, prepared: Prepared, batch: Batch, counts: Array, *outputs: Array) -> None:
        is_first, work = prepared is self.prepared, self._workspace(outputs[1])
        paired = self._pairs.rows_for(batch) if is_first else np.full(len(batch.gaps), -1)
        kernel.sweep(
            work,
            state.aside_of(work),
            (prepared.gaps, prepared.matrices, self._pairs.halves, self._wire.placements),
            (batch.placements, batch.gaps, paired, batch.offsets),
            np.ascontiguousarray(counts, np.int64),
            *outputs,
        )

    def _clusters(self, realization: Realization, counts: Array) -> Iterator[_Cluster]:
        """Defects that touch form one scatterer, decimated in real space.

        Where T is wanted inside a cluster, the part up to there comes first.
        """
        chain = Chain(self._wire, self._energy)
        known = self._wire.placements
        placements = realization.placements[: counts[-1]]
        gaps = realization.gaps[: counts[-1]]
        for first, stop in pairwise([0, *np.flatnonzero(gaps[1:]) + 1, len(gaps)]):
            if stop - first == 1:
                scatterer, rotations = known[placements[first]]
                yield _Cluster(self.prepared.matrices[scatterer], rotations, first, stop, True)
                continue
            relation = None
            for j in range(first, stop):
                segment = chain.defect(placements[j], placements[j - 1] if j > first else None)
                relation = defects.extend(relation, segment.links, self._scale)
                if j + 1 == stop or j + 1 in counts:
                    equations = defects.close(relation, segment.exit, chain.a0, self._scale)
                    yield _Cluster(self.prepared.cluster(equations), 0, first, j + 1, j + 1 == stop)

    def _with_clusters(
        self, realization: Realization, rows: Array, logs: Array, snapshots: Array
    ) -> None:
        """`rows`, `logs` and `snapshots` are as for `_sweep`, with this one realization."""
        gaps, (counts,) = self.prepared.gaps, rows
        p = self.prepared.gaps.channels
        work = self._workspace(snapshots)
        values = np.full(counts[-1] + 1, np.log(p))
        before = (p, p)
        frame = 0
        state.begin(work)

        def record(own: state.Work, defects: int) -> None:
            for target in (
                snapshots[0, slice(*np.searchsorted(counts, [defects, defects + 1]))]
                if len(snapshots)
                else ()
            ):
                state.take_snapshot(own, target)

        record(work, 0)
        for k, rotations, first, stop, is_whole in self._clusters(realization, counts):
            own = work if is_whole else copy.deepcopy(work)
            goes_on = is_whole and stop < counts[-1]
            after = modes_across(gaps, realization.gaps[stop]) if goes_on else (p, p)
            if first and not cross_gap(
                own, gaps, realization.gaps[first], frame - rotations, before
            ):
                raise Breakdown("a pole of the standing waves")
            is_sound = kernel.cross_defect(own, k, before, after, gaps.sensitivity_limit)
            values[stop] = state.log_transmission(own.state, own.q, own.log_sigma[0], own.small)
            if not is_sound or np.isnan(values[stop]):
                raise Breakdown("a sharp resonance")
            record(own, stop)
            if is_whole:
                before, frame = after, rotations
        logs[0] = values[counts]
