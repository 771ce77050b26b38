"""The Bloch engine on an interval of energies.

The lead's modes at the nodes are ordered and scaled so that each is a smooth function. A defect's K
matrix has poles on the real axis, so its form with outgoing waves is interpolated, where o are the
open channels on both sides and c the closed ones:

    S = (1 - iK_oo)⁻¹ (1 + iK_oo)        U = (1 - iK_oo)⁻¹ K_oc        V = K_cc + Re(i K_co U)

The determinant is the product of all that the kernel divides by. Unlike 1 / det t it has no pole
where a defect reflects a channel. A doubled wire gives its square.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la
from scipy.optimize import linear_sum_assignment

from ensemble.core.blocks import Array, Wire
from ensemble.transport.algebra import Breakdown
from ensemble.transport.amplitudes import Amplitudes
from ensemble.transport.contacts import Contact, standing_phases
from ensemble.transport.engine import Engine
from ensemble.transport.engines.bloch.basis import (
    DENSE_BELOW,
    Basis,
    assembled,
    closed_part,
    conserving_flux,
    diagonalized,
)
from ensemble.transport.engines.bloch.defects import k_matrices
from ensemble.transport.engines.bloch.engine import Bloch, real_form
from ensemble.transport.engines.bloch.gaps import powers_of
from ensemble.transport.engines.bloch.gauge import calm_shift, open_columns, shifted
from ensemble.transport.engines.bloch.grading import graded
from ensemble.transport.engines.bloch.local import LocalDefects
from ensemble.transport.engines.bloch.prepared import Prepared, truncate
from ensemble.transport.intervals import Interval, coefficients, smooth, value
from ensemble.transport.modes import Modes
from ensemble.transport.wire import OpenWire

_TOLERANCE = 1e-6  # of the modes that are dropped. They are the same ones throughout.
_GRADED = 1e-10  # less, because a resonance elsewhere in the interval may excite them far more
_GAUGES = 12
_EQUAL = 1e-10  # λ of modes that symmetry makes equal


class BlochInterval(Interval):
    def __init__(self, engine: type[Engine], nodes: list[OpenWire], tolerance: float) -> None:
        super().__init__(engine, nodes, tolerance)
        (self.real, *_), modes = zip(*map(real_form, nodes), strict=True)
        bases, self.loses_sign = _aligned_bases(modes), nodes[0].wire.is_complex
        p = bases[0].channels
        bases = [x.shifted(standing_phases(p, 1)) for x in bases]
        bases, forms = _reduced_forms(self.real, nodes, bases)
        n = len(bases[0].factors)
        s, u, v = (smooth(list(values), 1.0) for values in zip(*forms, strict=True))
        self._delays = coefficients(
            np.unwrap([np.angle(np.linalg.det(x[0])) for x in forms], axis=0) / 2
        )
        middle, factors = bases[len(bases) // 2], np.array([basis.factors for basis in bases])
        sizes = [
            abs(c) + _around(abs(a), abs(b), open_columns(2 * n, p))
            for a, b, c in zip(s[0], u[0], v[0], strict=True)
        ]
        weakest = max(np.linalg.svd(s[0][:, p:, :p], compute_uv=False)[:, 0].min(initial=1), 1e-4)
        slowest = replace(middle, factors=abs(factors).max(axis=0))
        cut = truncate(slowest, sizes, _TOLERANCE * weakest, nodes[0].is_arm)
        both, ordered = np.r_[cut.order, cut.order + n], middle.ordered(cut.order)
        self._opened = open_columns(len(both), p)
        self._s, self._u = s, np.ascontiguousarray(u[..., both])
        self._v = np.ascontiguousarray(v[..., both, :][..., both])
        self.states = coefficients(np.array([[x.x, x.y] for x in bases]))[..., cut.order]
        is_zero = abs(ordered.factors) <= 1e-300
        ratios = factors[:, cut.order] / np.where(is_zero, 1, ordered.factors)
        self._changes = coefficients(np.log(np.where(is_zero | (ratios == 0), 1, ratios)))
        dense = slice(cut.dense_powers.shape[1])
        self._dense = coefficients(np.array([basis.dense[dense, dense].T for basis in bases]))
        # Every mode that is kept also bounces: dropping that would depend on the gauge.
        gaps = cut.gaps(ordered, self.real.lead.order, np.inf)._replace(bounce_reach=cut.reach)
        self._prepared = Prepared(ordered, self._v, gaps, self._v, cut, LocalDefects.none())

    @property
    def _uses_leads(self) -> bool:
        """A plain wire is closed in the engine's own modes."""
        return self._middle.is_arm

    def phase(self, layers: int, counts: Array) -> float:
        ideal = max(
            0.0, layers - counts @ [scatterer.layers for scatterer in self._middle.wire.scatterers]
        )
        waves = abs(self._changes[1, : len(self._opened) // 2].imag).sum()
        return float(
            (waves * ideal + counts @ abs(self._delays[1])) * (1 if self.loses_sign else 2)
        )

    def _standing(self, x: float) -> tuple[Array, Array, Array]:
        """Each scatterer's K, the gauge that keeps them small, and each one's factor for D."""
        left, _, right = np.linalg.svd(value(self._s, x))
        # Interpolation conserves flux only nearly. These two steps mend that in every gauge alike.
        s, u = left @ right, value(self._u, x)
        u = (u + s @ u.conj()) / 2
        gauges = np.exp(
            1j * standing_phases(len(self._opened) // 2, 1) * np.arange(_GAUGES)[:, None]
        )
        turns = np.hstack([gauges, gauges.conj()])[:, None]
        halves = (np.eye(len(self._opened)) + turns[..., None] * s * turns[..., None, :]) / 2
        # No singular value exceeds 1, so none is below the determinant.
        determinants = np.linalg.det(halves)
        best = abs(determinants).min(axis=1, initial=1).argmax()
        inverse = np.linalg.inv(halves[best])  # 1 - iK_oo
        u = turns[best, ..., None] * u
        mixed = (inverse @ u).real
        k = value(self._v, x) + mixed.mT @ np.ascontiguousarray(u.imag)
        k[:, self._opened], k[:, :, self._opened] = mixed, mixed.mT
        k[:, self._opened[:, None], self._opened] = -inverse.imag
        # Over det(1 - iK_oo), less its smooth phase. Only a sign is left of that phase.
        factors = determinants[best]
        signs = np.sign((factors * np.exp(-1j * value(self._delays, x))).real)
        return k, gauges[best], signs * abs(factors)

    def at(self, x: float) -> Engine:
        (matrices, gauge, factors), gaps = self._standing(x), self._prepared.gaps
        change, dense = value(self._changes, x), value(self._dense, x)
        powers = np.empty_like(gaps.dense_powers)
        for step in range(len(powers)):
            powers[step] = powers[step - 1] @ dense if step else np.eye(len(dense))
        logs = np.array([gaps.log_factors[0], change])
        gaps = gaps._replace(
            log_factors=logs, powers=powers_of(logs, gaps.reach), dense_powers=powers
        )
        ready = self._prepared._replace(matrices=matrices, gaps=gaps, factors=factors)
        return _Interpolated(self, x, ready, gauge)


class _Interpolated(Bloch):
    def __init__(self, interval: BlochInterval, x: float, ready: Prepared, gauge: Array) -> None:
        self._use(interval.wire_at(x), interval.real, ready, _TOLERANCE)
        self._states, self._x, self._gauge = interval.states, x, np.angle(gauge)

    @cached_property
    def basis(self) -> Basis:
        """Smooth in x, unlike the gauge. A junction would absorb any flux that it lost."""
        x, y = value(self._states, self._x)
        for most in (1e-2, 1e-4):
            x, y = conserving_flux(x, y, most)
        return replace(self.prepared.basis, x=x, y=y)

    def close(self, stops: Any, right: Contact) -> Amplitudes:
        amplitudes = super().close(stops, right)
        turns = np.exp(1j * (self._gauge[:, None] - self._gauge))
        return (
            amplitudes._replace(back=amplitudes.back * turns)
            if amplitudes.through is None
            else amplitudes
        )


def _reduced_forms(
    wire: Wire, nodes: list[OpenWire], bases: list[Basis]
) -> tuple[list[Basis], list[tuple[Array, Array, Array]]]:
    """Each node's basis, and its S, U and V. The middle one grades the dense block for all."""
    middle, p, grading = len(nodes) // 2, bases[0].channels, None
    reduced, forms = list(bases), {}
    for i in sorted(range(len(nodes)), key=lambda i: i != middle):
        matrices = k_matrices(wire, nodes[i].energy, nodes[i].scale, bases[i])
        if i == middle and len(bases[i].dense) and matrices and not nodes[i].is_arm:
            shift = calm_shift(matrices, p)
            grading = graded(bases[i], [shifted(k, shift) for k in matrices], _GRADED)
        if grading:
            reduced[i], matrices = (
                grading.of_basis(bases[i]),
                list(map(grading.of_matrix, matrices)),
            )
        n = len(reduced[i].factors)
        forms[i] = _outgoing(np.reshape(matrices, (-1, 2 * n, 2 * n)), open_columns(2 * n, p))
    return reduced, [forms[i] for i in range(len(nodes))]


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
    matrix = np.zeros((u.shape[1],) * 2)
    matrix[opened], matrix[:, opened] = u, u.T
    matrix[opened[:, None], opened] = s
    return matrix


def _aligned_bases(modes: Any) -> list[Basis]:
    """For each node, given each node's sectors. Raises Breakdown unless they are smooth."""
    sectors = [list(at_nodes) for at_nodes in zip(*modes, strict=True)]
    waves = zip(*map(_aligned_waves, sectors), strict=True)
    closed = zip(*map(_aligned_closed, sectors), strict=True)
    return [assembled(list(a), list(b)) for a, b in zip(waves, closed, strict=True)]


def _matched(overlaps: Array) -> Array:
    """For each of the middle node's modes, the one here that is most like it."""
    return linear_sum_assignment(abs(overlaps * np.linalg.inv(overlaps).T), maximize=True)[1]


def _are_equal(factors: list[Array]) -> Array:
    """At every node, and not by a crossing."""
    return np.all(
        [abs(factor[:, None] - factor) <= _EQUAL * abs(factor) for factor in factors], axis=0
    )


def _aligned_waves(sector: list[Modes]) -> list[Modes]:
    """Each wave keeps its flux, and takes the phase that is nearest to the middle node's."""
    middle = sector[len(sector) // 2]
    if not middle.waves.size:
        return sector
    dual = np.linalg.pinv(middle.waves)
    orders = [_matched(dual @ node.waves) for node in sector]
    factors = [node.factors[order] for node, order in zip(sector, orders, strict=True)]
    mask, aligned = _are_equal(factors) & (middle.rightward[:, None] == middle.rightward), []
    for at_node, order, factor in zip(sector, orders, factors, strict=True):
        if (at_node.rightward[order] != middle.rightward).any():
            raise Breakdown("a wave turns around")
        phases = la.polar(dual @ at_node.waves[:, order] * mask)[0]
        waves = at_node.waves[:, order] @ phases.conj().T
        aligned.append(replace(at_node, waves=waves, factors=factor, rightward=middle.rightward))
    smooth([node.waves for node in aligned])
    return aligned


def _aligned_closed(sector: list[Modes]) -> list[Basis]:
    """Where two fast modes meet they have no smooth basis, but the block that holds both has."""
    for bound in DENSE_BELOW:
        with suppress(Breakdown, np.linalg.LinAlgError):
            aligned = _with_dense_below(bound, sector)
            smooth([node.x for node in aligned])
            smooth([node.y for node in aligned])
            return aligned
    raise Breakdown("the evanescent modes are not smooth")


def _with_dense_below(bound: float, sector: list[Modes]) -> list[Basis]:
    parts = [diagonalized(node.decay, bound) for node in sector]
    if len({(len(factors), len(dense)) for _, factors, dense in parts}) > 1:
        raise Breakdown("a mode crosses the bound")
    middle = len(sector) // 2
    slow, size = len(parts[middle][1]), len(parts[middle][0])
    if not size:
        return [closed_part(node, *part) for node, part in zip(sector, parts, strict=True)]
    dual = np.linalg.pinv(sector[middle].decaying @ parts[middle][0])
    overlaps = [dual @ node.decaying @ part[0] for node, part in zip(sector, parts, strict=True)]
    orders = [np.r_[_matched(overlap[:slow, :slow]), slow:size] for overlap in overlaps]
    factors = [part[1][order[:slow]] for part, order in zip(parts, orders, strict=True)]
    mask = la.block_diag(_are_equal(factors), np.ones((size - slow,) * 2))
    aligned = []
    for at_node, (vectors, _, dense), factor, overlap, order in zip(
        sector, parts, factors, overlaps, orders, strict=True
    ):
        if (
            not at_node.sector.paired
            and (np.sign(factor.imag) != np.sign(factors[middle].imag)).any()
        ):
            raise Breakdown("two modes meet")
        scales = overlap[:, order] * mask
        back = np.linalg.inv(scales)
        dense = scales[slow:, slow:] @ dense @ back[slow:, slow:]
        dense = dense if at_node.sector.paired else dense.real
        aligned.append(closed_part(at_node, vectors[:, order] @ back, factor, dense))
    return aligned
