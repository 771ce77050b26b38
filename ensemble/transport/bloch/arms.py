"""A junction on the Bloch solver.

The centre is one K matrix, a₀ = K b₀, on the modes of all arms. Each arm is swept outwards, so that
one pass gives every length. Its *ports* are the modes that reach its first defect. With Q, τ and R
as in state.py, W = (1 - iR)⁻¹ and L = σ W τ for each arm:

    S = 1 - 2W - 2i L G Lᵀ        G = (1 - K (Q + iσ τᵀ L))⁻¹ K
"""

from collections.abc import Sequence
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ensemble._util.compiled import compiled_in_place
from ensemble.core.blocks import Array, Draws, Realization, Wire, largest
from ensemble.core.scattering import Scattering
from ensemble.transport.algebra import Breakdown
from ensemble.transport.bloch import defects
from ensemble.transport.bloch.basis import real_basis
from ensemble.transport.bloch.blas import copy
from ensemble.transport.bloch.gaps import Gaps, cross_gap, modes_across
from ensemble.transport.bloch.kernel import cross_defect
from ensemble.transport.bloch.prepared import Prepared, phases
from ensemble.transport.bloch.recursion import k_matrices
from ensemble.transport.bloch.state import Work, begin, workspace
from ensemble.transport.leads import lead_modes
from ensemble.transport.problem import OneAtATime, Setting

_POLE = 1e5  # an entry of K, Q or R
_AT_ONCE = 1 << 20  # entries of the centre's matrices, over several lengths


class _Swept(NamedTuple):
    """Along the lengths. τ and R are those of the open channels."""

    q: Array
    tau: Array  # transposed
    r: Array
    log_sigma: Array


class _Arm:
    def __init__(self, wire: Wire, energy: float, tolerance: float) -> None:
        modes = lead_modes(wire.lead, energy)
        if wire.is_complex or not any(each.channels for each in modes):
            raise Breakdown("an arm has no real standing waves")
        basis, self.scale, self._placements = real_basis(modes), modes[0].scale, wire.placements
        basis = basis.shifted(phases(basis.channels, 1))
        # As a cluster can, the centre may excite modes that no defect does.
        matrices = k_matrices(wire, energy, self.scale, basis)
        self.prepared = Prepared(basis, matrices, tolerance, clusters=True)
        self._work = cache(partial(workspace, wire.lead.size, with_amplitudes=False))

    def swept(self, drawn: Realization, counts: Array) -> _Swept:
        gaps, p = self.prepared.gaps, self.prepared.gaps.channels
        ports = modes_across(gaps, drawn.gaps[0] + 1)[1] if counts[-1] else p
        shapes = (ports, ports), (ports, p), (p, p), ()
        found = _Swept(*(np.empty((len(counts), *shape)) for shape in shapes))
        wire, route = (gaps, self.prepared.matrices), self._placements[drawn.placements]
        is_sound = _sweep(self._work(ports), wire, route, drawn.gaps, counts, found)
        if not (is_sound and largest(found.q) + largest(found.r) < _POLE):
            raise Breakdown("a sharp resonance, a pole, or defects that touch")
        return found


class Outwards(OneAtATime):
    def __init__(self, setting: Setting) -> None:
        problem, energy = setting.problem, setting.arms[0].energy
        if any(block.is_complex for block in (problem.centre, *problem.couplings)):
            raise Breakdown("the centre has no real standing waves")
        self._arms = [_Arm(wire, energy, setting.tolerance) for wire in problem.outward]
        couplings = [block.at(energy) for block in problem.couplings]
        onsites = [each.a0 for each in setting.arms]
        self._k = self._centre(problem.centre.at(energy), couplings, onsites)
        self._firsts = np.cumsum([0, *map(len, onsites)])[:-1]

    def _centre(self, centre: Array, couplings: list[Array], onsites: list[Array]) -> Array:
        def equations(modes: str) -> Array:
            """Of the centre and each arm's first layer. A wave's flux goes as its lead's scale."""
            inside, outside = [], []
            for arm, coupling, onsite in zip(self._arms, couplings, onsites, strict=True):
                psi, phi = np.vsplit(getattr(arm.prepared.basis, modes) / np.sqrt(arm.scale), 2)
                inside.append(coupling @ psi)
                outside.append(onsite @ psi + arm.scale * phi)
            return np.vstack([np.hstack(inside), la.block_diag(*outside)])

        outputs = np.hstack([np.hstack([centre, *couplings]).T, equations("x")])
        k = defects.symmetric_solution(outputs, equations("y"))
        if not largest(k) < _POLE:
            raise Breakdown("the centre holds a bound state at this energy")
        return k

    def solve_one(self, draws: Sequence[Draws], row: int, result: Scattering) -> None:
        counts = np.column_stack([each.counts[row] for each in draws]).astype(np.int64)
        is_new = np.r_[True, (counts[1:] != counts[:-1]).any(axis=1)]
        swept = [
            arm.swept(own.batch[row], np.ascontiguousarray(wanted))
            for arm, own, wanted in zip(self._arms, draws, counts[is_new].T, strict=True)
        ]
        step = max(1, _AT_ONCE // sum(each.q.shape[1] for each in swept) ** 2)
        parts = [
            self._amplitudes([_Swept(*(x[first : first + step] for x in own)) for own in swept])
            for first in range(0, is_new.sum(), step)
        ]
        for pair in parts[0]:
            matrices, logs = (
                np.concatenate(own)[np.cumsum(is_new) - 1]
                for own in zip(*(part[pair] for part in parts), strict=True)
            )
            result.put((row, slice(None), *pair), (matrices, logs))

    def _amplitudes(self, swept: list[_Swept]) -> dict[tuple[int, int], tuple[Array, Array]]:
        """For each target and source, along the lengths."""
        sizes = [each.q.shape[1] for each in swept]
        ports = np.concatenate([a + np.arange(n) for a, n in zip(self._firsts, sizes, strict=True)])
        own = [slice(stop - n, stop) for stop, n in zip(np.cumsum(sizes), sizes, strict=True)]
        w = [np.linalg.inv(np.eye(each.r.shape[1]) - 1j * each.r) for each in swept]
        out = [a @ each.tau.mT for a, each in zip(w, swept, strict=True)]
        weights = [np.exp(2 * each.log_sigma)[:, None, None] for each in swept]
        k = self._k[np.ix_(ports, ports)]
        bounce = [
            k[:, part] @ (each.q + 1j * weight * each.tau @ leaving)
            for part, each, weight, leaving in zip(own, swept, weights, out, strict=True)
        ]
        inverse = np.linalg.inv(np.eye(len(k)) - np.concatenate(bounce, axis=-1))
        green, resonance, found = inverse @ k, abs(inverse).max(axis=(1, 2)), {}
        for a, b in product(range(len(swept)), repeat=2):
            between, logs = green[:, own[a], own[b]], swept[a].log_sigma + swept[b].log_sigma
            matrix = -2j * out[a] @ between @ out[b].mT
            terms = _size(abs(out[a]) @ abs(between) @ abs(out[b].mT))
            if a == b:
                matrix = np.eye(w[a].shape[1]) - 2 * w[a] + weights[a] * matrix
                logs, terms = 0 * logs, 1 + weights[a].ravel() * terms
            limit = self._arms[0].prepared.gaps.sensitivity_limit * np.maximum(1, -2 * logs)
            if not (resonance * _size(matrix) + terms < limit * _size(matrix)).all():
                raise Breakdown("a sharp resonance, or a cancellation")
            found[a, b] = matrix, logs
        return found


def _size(matrices: Array) -> Array:
    return np.linalg.norm(matrices, axis=(1, 2))


@compiled_in_place
def _sweep(
    work: Work, wire: tuple[Gaps, Array], route: Array, layers: Array, counts: Array, found: _Swept
) -> bool:
    """`route` has each defect's scatterer and rotations. The layer at the centre adds to a gap."""
    (gaps, matrices), ports, done, frame = wire, len(work.q), 0, 0
    p, before = gaps.channels, (ports, ports)
    begin(work)
    for column in range(len(counts)):
        while done < counts[column]:
            gap = layers[done] + (done == 0)
            after = modes_across(gaps, layers[done + 1]) if done + 1 < counts[-1] else (p, p)
            if not (
                gap > 0
                and cross_gap(work, gaps, gap, frame - route[done, 1], before)
                and cross_defect(
                    work, matrices[route[done, 0]], before, after, gaps.sensitivity_limit
                )
            ):
                return False
            before, frame, done = after, route[done, 1], done + 1
        copy((found.q[column], 0, 0), (work.q, 0, 0), ports, ports)
        copy((found.tau[column], 0, 0), (work.state, 0, 0), ports, p)
        copy((found.r[column], 0, 0), (work.state, ports + 1, 0), p, p)
        found.log_sigma[column] = work.log_sigma[0]
    return True
