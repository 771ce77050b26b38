"""The Bloch solver on an interval of energies, giving t and the wire's denominator D.

D is the product of all that the kernel divides by. Unlike 1 / det t it has no pole where a defect
reflects a channel. A defect's K matrix has poles on the real axis, so its form with outgoing waves
is interpolated, where o are the open channels on both sides and c the closed ones:

    S = (1 - iK_oo)⁻¹ (1 + iK_oo)        U = (1 - iK_oo)⁻¹ K_oc        V = K_cc + Re(i K_co U)
"""

from dataclasses import replace

import numpy as np

from ensemble._util.compiled import compiled_in_place
from ensemble.core.blocks import Array, Draws, Wire
from ensemble.estimates.resolved import chebyshev
from ensemble.estimates.resolved.alignment import aligned_bases
from ensemble.estimates.resolved.intervals import smooth
from ensemble.estimates.resolved.quadrature import Samples
from ensemble.transport.bloch.gaps import Gaps, cross_gap, modes_across
from ensemble.transport.bloch.kernel import cross_defect
from ensemble.transport.bloch.prepared import phases
from ensemble.transport.bloch.recursion import k_matrices
from ensemble.transport.bloch.state import Work, begin, close, workspace
from ensemble.transport.bloch.truncation import truncate
from ensemble.transport.modes import Modes

_TOLERANCE = 1e-6  # of the modes that are dropped. They are the same ones throughout.
_GAUGES = 12


class BlochInterval:
    def __init__(self, wire: Wire, energies: Array, modes: list[list[Modes]]) -> None:
        bases, scale = aligned_bases(modes), modes[0][0].scale
        middle = bases[len(bases) // 2]
        n, self.channels = len(middle.factors), (p := middle.channels)
        bases = [basis.shifted(phases(p, 1)) for basis in bases]
        self._wire, self._opened = wire, np.r_[:p, n : n + p]
        forms = [
            _outgoing(np.array(k_matrices(wire, energy, scale, basis)), self._opened)
            for energy, basis in zip(energies, bases, strict=True)
        ]
        s, u, v = (smooth(list(own), 1.0) for own in zip(*forms, strict=True))
        self._delays = chebyshev.coefficients(
            np.unwrap([np.angle(np.linalg.det(own[0])) for own in forms], axis=0) / 2
        )
        factors = np.array([basis.factors for basis in bases])
        slowest = replace(middle, factors=abs(factors).max(axis=0))
        sizes = [
            abs(v[0][i]) + _around(abs(s[0][i]), abs(u[0][i]), self._opened)
            for i in range(len(s[0]))
        ]
        weakest = np.linalg.svd(s[0][:, p:, :p], compute_uv=False)[:, 0].min()
        cut = truncate(slowest, sizes, _TOLERANCE * max(weakest, 1e-4))
        both, ordered = np.r_[cut.order, cut.order + n], middle.ordered(cut.order)
        self._s, self._u = s, np.ascontiguousarray(u[..., both])
        self._v = np.ascontiguousarray(v[..., both, :][..., both])
        reference = np.where(abs(ordered.factors) > 1e-300, ordered.factors, 1e-300)
        ratios = np.where(reference == 1e-300, 1, factors[:, cut.order] / reference)
        self._changes = chebyshev.coefficients(np.log(np.where(ratios, ratios, 1)))
        self._dense = chebyshev.coefficients(np.array([basis.dense for basis in bases]))
        # Every mode that is kept also bounces: dropping that would depend on the gauge.
        reaches = cut.reach, cut.reach, cut.dense_powers
        self._gaps = Gaps(
            p, np.log(reference), ordered.angles, ordered.partners, *reaches, np.inf, np.zeros(n)
        )
        self._work = workspace(n, p, False)

    def phase(self, layers: int, counts: Array) -> float:
        ideal = max(0.0, layers - counts @ [each.layers for each in self._wire.scatterers])
        waves = abs(self._changes[1, : self.channels].imag).sum()
        return float(2 * (waves * ideal + counts @ abs(self._delays[1])))

    def _standing(self, x: float) -> tuple[Array, Array, Array]:
        """Each scatterer's K, the gauge that keeps them small, and each one's factor for D."""
        left, _, right = np.linalg.svd(chebyshev.value(self._s, x))
        # Interpolation conserves flux only nearly. These two steps mend that in every gauge alike.
        s, u = left @ right, chebyshev.value(self._u, x)
        u = (u + s @ u.conj()) / 2
        gauges = np.exp(1j * phases(self.channels, 1) * np.arange(_GAUGES)[:, None])
        turns = np.hstack([gauges, gauges.conj()])[:, None]
        shifted = (np.eye(2 * self.channels) + turns[..., None] * s * turns[..., None, :]) / 2
        # No singular value exceeds 1, so none is below the determinant.
        determinants = np.linalg.det(shifted)
        best = abs(determinants).min(axis=1).argmax()
        inverse = np.linalg.inv(shifted[best])  # 1 - iK_oo
        u = turns[best, ..., None] * u
        mixed = (inverse @ u).real
        k = chebyshev.value(self._v, x) + mixed.mT @ np.ascontiguousarray(u.imag)
        k[:, self._opened], k[:, :, self._opened] = mixed, mixed.mT
        k[:, self._opened[:, None], self._opened] = -inverse.imag
        # Over det(1 - iK_oo), less its smooth phase. Only a sign is left of that phase.
        factors = determinants[best]
        signs = np.sign((factors * np.exp(-1j * chebyshev.value(self._delays, x))).real)
        return k, gauges[best], signs * abs(factors)

    def samples(self, x: float, draws: Draws) -> Samples:
        matrices, gauge, factors = self._standing(x)
        change, dense = chebyshev.value(self._changes, x), chebyshev.value(self._dense, x)
        powers = np.empty_like(self._gaps.dense_powers)
        for step in range(len(powers)):
            powers[step] = powers[step - 1] @ dense if step else np.eye(len(dense))
        gaps = self._gaps._replace(
            log_factors=self._gaps.log_factors + change.real,
            dense_powers=powers,
            detuning=change.imag.copy(),
        )
        shape, p, batch = draws.counts.shape, self.channels, draws.batch
        found = Samples(
            np.empty((*shape, p, p), complex),
            np.empty(shape),
            np.empty(shape, complex),
            np.empty(shape),
        )
        wire = (gaps, matrices, factors, self._wire.placements)
        _sweep(self._work, wire, (batch.placements, batch.gaps, batch.offsets), draws.counts, found)
        return found._replace(amplitudes=found.amplitudes * np.outer(gauge, gauge.conj()))


def _outgoing(k: Array, opened: Array) -> tuple[Array, Array, Array]:
    """S, U and V of each scatterer. U and V have zeros in the open channels' places."""
    inside = k[:, opened[:, None], opened]
    resolvent = np.linalg.inv(np.eye(len(opened)) - 1j * inside)
    k[:, :, opened] = 0
    mixed = k[:, opened]
    k[:, opened] = 0
    u = resolvent @ mixed
    return 2 * resolvent - np.eye(len(opened)), u, k - mixed.mT @ np.ascontiguousarray(u.imag)


def _around(s: Array, u: Array, opened: Array) -> Array:
    found = np.zeros((u.shape[1],) * 2)
    found[opened], found[:, opened] = u, u.T
    found[opened[:, None], opened] = s
    return found


@compiled_in_place
def _sweep(
    work: Work,
    wire: tuple[Gaps, Array, Array, Array],
    batch: tuple[Array, Array, Array],
    counts: Array,
    found: Samples,
) -> None:
    (gaps, matrices, factors, placements), (defects, layers, offsets) = wire, batch
    p, last_divisor = gaps.channels, work.buffers.determinant
    for index in range(len(counts)):
        begin(work)
        before, j, product, power = (p, p), offsets[index], 1.0, 0.0
        for column in range(counts.shape[1]):
            while j < offsets[index] + counts[index, column]:
                own = placements[defects[j]]
                if j > offsets[index]:
                    cross_gap(work, gaps, layers[j], placements[defects[j - 1], 1] - own[1], before)
                    product *= last_divisor[0]
                after = modes_across(gaps, layers[j + 1]) if j + 1 < offsets[index + 1] else (p, p)
                cross_defect(work, matrices[own[0]], before, after, np.inf)
                product *= last_divisor[0] * factors[own[0]]
                if not 1e-30 < abs(product) < 1e30:
                    step = np.floor(np.log2(abs(product)))
                    product, power = product * 2.0**-step, power + step
                before, j = after, j + 1
            closing = close(work.state, work.q, work.log_sigma[0], work.small)[1]
            found.determinants[index, column], found.powers[index, column] = (
                product * closing,
                power,
            )
            found.log_sizes[index, column] = work.log_sigma[0]
            for a in range(p):
                for b in range(p):
                    found.amplitudes[index, column, a, b] = 2 * work.small[2, a, b]
