"""The Bloch solver at one energy: set up once, then run for any number of realizations."""

from functools import cached_property

import numpy as np

from ensemble.blocks import Array, Batch, Realization, Wire, largest
from ensemble.transport.algebra import Breakdown
from ensemble.transport.bloch import defects, kernel
from ensemble.transport.bloch.basis import Basis, real_basis
from ensemble.transport.bloch.real_form import doubled
from ensemble.transport.bloch.truncation import truncate
from ensemble.transport.chain import Chain
from ensemble.transport.leads import lead_modes
from ensemble.transport.modes import Modes

_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))  # never lands on the poles that symmetry causes
_GAUGES = 6
_LARGEST_OPEN, _LARGEST_CLOSED = 30.0, 3e7  # entries of K
_LEAST_TRANSMISSION = 1e-12  # K is accurate to about 1e-15 absolutely, not relatively


class BlochSolver:
    """Raises Breakdown where the basis or a defect's K matrix cannot be trusted."""

    def __init__(self, wire: Wire, energy: float, modes: list[Modes], tolerance: float) -> None:
        self._log_copies = 0.0
        if wire.is_complex:
            wire, self._log_copies = doubled(wire), np.log(2)
            modes = lead_modes(wire.lead, energy)
        self._wire, self._energy, self._tolerance = wire, energy, tolerance
        self._scale, self._basis = modes[0].scale, real_basis(modes)
        self._table = self._tabulate(first_gauge=1)

    @property
    def defect_transmissions(self) -> Array:
        """T of each scatterer alone."""
        return self._table.transmissions / np.exp(self._log_copies)

    def modes_across(self, layers: int) -> tuple[int, int]:
        return kernel.modes_across(self._table.gaps, layers)

    def solve(self, batch: Batch, counts: Array) -> Array:
        """ln T after counts[i, l] defects. A row that ends in NaN needs another method."""
        result = self._sweep(self._table, batch, counts)
        for index in np.flatnonzero(np.isnan(result[:, -1])):
            try:
                result[index] = self._again(batch[index], counts[index])
            except Breakdown:
                continue
        return result - self._log_copies

    def _again(self, realization: Realization, counts: Array) -> Array:
        if (realization.gaps[1:] == 0).any():
            return self._with_clusters(realization, counts)
        return self._sweep(self._spare_table, Batch.of(realization), counts[None])[0]

    @cached_property
    def _spare_table(self) -> "_Table":
        """Has its poles elsewhere."""
        return self._tabulate(first_gauge=1 + _GAUGES)

    def _tabulate(self, first_gauge: int) -> "_Table":
        equations = [self._equations(index) for index in range(len(self._wire.scatterers))]
        p, n = self._basis.channels, self._wire.lead.size
        opened = np.ix_(*[np.r_[:p, n : n + p]] * 2)
        matrices = [defects.k_matrix(each, self._gauge(first_gauge)) for each in equations]
        # Moving to another gauge is a change of rank 2p, so it needs no new solve.
        shifts = [self._phases(first_gauge + i) - self._phases(first_gauge) for i in range(_GAUGES)]
        sizes = [
            max((largest(defects.shifted(k[opened], shift)) for k in matrices), default=0.0)
            for shift in shifts
        ]
        best = int(np.argmin(np.maximum(sizes, _LARGEST_OPEN)))
        matrices = [defects.shifted(k, shifts[best]) for k in matrices]
        if not all(largest(k) < _LARGEST_CLOSED for k in matrices):
            raise Breakdown("a defect holds a bound state at this energy")
        return _Table(self._gauge(first_gauge + best), matrices, self._tolerance, self._wire)

    def _phases(self, gauge: int) -> Array:
        return gauge * _GOLDEN_ANGLE * np.sqrt(np.arange(1, self._basis.channels + 1))

    def _gauge(self, gauge: int) -> Basis:
        return self._basis.shifted(self._phases(gauge))

    def _equations(self, scatterer: int) -> Array:
        # A chain of its own, so that the dense blocks of one scatterer are held at a time.
        chain = Chain(Wire(self._wire.lead, self._wire.scatterers), self._energy)
        segment = chain.defect(scatterer)
        relation = defects.extend(None, segment.links, self._scale)
        return defects.close(relation, segment.exit, chain.a0, self._scale)

    def _sweep(self, table: "_Table", batch: Batch, counts: Array) -> Array:
        result = np.empty(counts.shape)
        work = kernel.workspace(self._wire.lead.size, self._basis.channels)
        arrays = (batch.kinds, batch.gaps, batch.offsets)
        counts = np.ascontiguousarray(counts, np.int64)
        kernel.sweep(work, table.gaps, table.matrices, self._wire.kinds, arrays, counts, result)
        return result

    def _with_clusters(self, realization: Realization, counts: Array) -> Array:
        """Defects that touch form one scatterer, decimated in real space."""
        table, p, chain = self._table, self._basis.channels, Chain(self._wire, self._energy)
        kinds, gaps, known = realization.kinds[: counts[-1]], realization.gaps, self._wire.kinds
        work = kernel.workspace(self._wire.lead.size, p)
        kernel.begin(work)
        values = np.full(len(kinds) + 1, np.log(p))
        before, relation, frame = (p, p), None, 0
        for j, kind in enumerate(kinds):
            is_last = j + 1 == len(kinds)
            touched = not is_last and gaps[j + 1] == 0
            if relation is None and not touched:
                k, turns = table.matrices[known[kind, 0]], known[kind, 1]
            else:
                segment = chain.defect(kind, None if relation is None else kinds[j - 1])
                relation = defects.extend(relation, segment.links, self._scale)
                if touched and j + 1 not in counts:
                    continue
                equations = defects.close(relation, segment.exit, chain.a0, self._scale)
                k, turns = table.cluster(equations), 0
            # Inside a cluster, T is taken on a copy: the next defect changes this one's K.
            own = kernel.Work(*(part.copy() for part in work)) if touched else work
            if j and (first := _cluster_start(gaps, j)):
                if not kernel.cross_gap(own, table.gaps, gaps[first], frame - turns, before):
                    raise Breakdown("a pole of the standing waves")
            after = (p, p) if is_last or touched else self.modes_across(gaps[j + 1])
            kernel.cross_defect(own, k, before, after)
            values[j + 1] = kernel.log_transmission(own)
            if not touched:
                before, relation, frame = after, None, turns
        if np.isnan(values).any():
            raise Breakdown("a pole of the standing waves")
        return values[counts]


def _cluster_start(gaps: Array, defect: int) -> int:
    while defect and gaps[defect] == 0:
        defect -= 1
    return defect


class _Table:
    """The scatterers' K matrices in one gauge, with the modes ordered by their reach."""

    def __init__(self, basis: Basis, matrices: list[Array], tolerance: float, wire: Wire) -> None:
        n, p = len(basis.factors), basis.channels
        self.transmissions = np.array([defects.transmission(k, p) for k in matrices])
        weakest = self.transmissions.min(initial=1.0)
        if not weakest > _LEAST_TRANSMISSION:
            raise Breakdown("a defect transmits almost nothing")
        # A cluster may excite modes that none of its members does.
        judged = [*matrices, np.ones((2 * n, 2 * n))] if wire.contacts else matrices
        cut = truncate(basis, judged, tolerance * np.sqrt(weakest))
        self.basis, both = basis.ordered(cut.order), np.r_[cut.order, cut.order + n]
        self.matrices = np.array([k[np.ix_(both, both)] for k in matrices]).reshape(
            -1, 2 * n, 2 * n
        )
        factors = self.basis.factors
        self.gaps = kernel.Gaps(
            p,
            np.log(np.maximum(abs(factors), 1e-300)) + 1j * np.angle(factors),
            self.basis.angles,
            self.basis.partners,
            cut.reach,
            cut.bounce_reach,
            cut.dense_powers,
        )

    def cluster(self, equations: Array) -> Array:
        k = defects.k_matrix(equations, self.basis)
        if not (
            largest(k) < _LARGEST_CLOSED
            and defects.transmission(k, self.basis.channels) > np.sqrt(_LEAST_TRANSMISSION)
        ):
            raise Breakdown("a cluster of defects transmits almost nothing, or holds a bound state")
        return k
