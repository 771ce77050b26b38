"""All that the kernel reads: the scatterers' K matrices, and which modes matter across a gap.

A mode that one defect sends out with amplitude u, and that the next turns back into open channels
with amplitude v, changes the result by u v |λ|^m over m = M - 1 steps. Its *reach* is the largest
m at which that passes the tolerance. To bounce between two such modes a wave crosses the gap
twice, so the *bounce reach* is about half as long.
"""

from typing import NamedTuple

import numpy as np

from ensemble.core.blocks import Array, largest
from ensemble.transport.algebra import Breakdown
from ensemble.transport.contacts import standing_phases
from ensemble.transport.engines.bloch import defects
from ensemble.transport.engines.bloch.basis import Basis
from ensemble.transport.engines.bloch.kernel import Gaps

_GAUGES = 6
_LARGEST_OPEN, _LARGEST_CLOSED = 30.0, 1e8  # entries of K
_LEAST_TRANSMISSION = 1e-12  # K is accurate to about 1e-15 absolutely, not relatively
_SENSITIVITY = (2e3, 5e7)  # that a step may have: at the default tolerance, and with no truncation
_MOST_POWERS = 200


class Prepared(NamedTuple):
    basis: Basis  # with the modes ordered by their reach
    matrices: Array
    gaps: Gaps
    factors: Array  # of each scatterer, for the determinant
    cut: "Truncation"
    eigenvalues: Array | None = None  # of each scatterer


def prepared(
    basis: Basis, matrices: list[Array], tolerance: float, any_wave: bool, first_gauge: int = 0
) -> Prepared:
    """In a gauge where no K is near a pole. See `truncate` for `any_wave`."""
    n, p = len(basis.factors), basis.channels
    shift = _calm_shift(matrices, p, first_gauge)
    basis, matrices = basis.shifted(shift), [defects.shifted(k, shift) for k in matrices]
    eigenvalues = np.reshape([_checked(k, p, _LEAST_TRANSMISSION) for k in matrices], (-1, p))
    cut = truncate(
        basis, matrices, tolerance * np.sqrt(eigenvalues[:, 0].min(initial=1.0)), any_wave
    )
    both, ordered = np.r_[cut.order, cut.order + n], np.empty((len(matrices), 2 * n, 2 * n))
    for target, k in zip(ordered, matrices, strict=True):
        k[both].take(both, axis=1, out=target)
    basis, limit = basis.ordered(cut.order), float(np.clip(2e-7 / tolerance, *_SENSITIVITY))
    return Prepared(basis, ordered, cut.gaps(basis, limit), np.ones(len(ordered)), cut, eigenvalues)


def cluster(equations: Array, basis: Basis) -> Array:
    """K of defects that touch."""
    _checked(k := defects.solved(equations, basis), basis.channels, np.sqrt(_LEAST_TRANSMISSION))
    return k


def _calm_shift(matrices: list[Array], channels: int, first_gauge: int) -> Array:
    """The first gauge that keeps the open channels' K small, or else the best."""
    shifts = [standing_phases(channels, first_gauge + index) for index in range(_GAUGES)]
    opened = [defects.open_part(k, channels) for k in matrices]
    sizes = [max((largest(defects.shifted(k, s)) for k in opened), default=0.0) for s in shifts]
    return shifts[np.argmin(np.maximum(sizes, _LARGEST_OPEN))]


def _checked(k: Array, channels: int, least: float) -> Array:
    """Its transmission eigenvalues."""
    if not largest(k) < _LARGEST_CLOSED:
        raise Breakdown("a defect holds a bound state at this energy")
    eigenvalues = defects.eigenvalues(k, channels)
    if not eigenvalues[0] > least:
        raise Breakdown("a defect transmits almost nothing")
    return eigenvalues


class Truncation(NamedTuple):
    order: Array  # of the modes, by falling reach
    reach: Array  # in that order
    bounce_reach: Array
    dense_powers: Array  # N^m of the dense block, for every m within its reach
    strengths: Array  # how strongly a defect excites each mode: on its left, then on its right
    reflections: Array  # likewise, how strongly it reflects each
    tolerance: float

    def gaps(self, ordered: Basis, limit: float) -> Gaps:
        logs = np.log(np.maximum(abs(ordered.factors), 1e-300)) + 1j * np.angle(ordered.factors)
        modes = ordered.channels, logs, ordered.angles, ordered.partners
        return Gaps(*modes, self.reach, self.bounce_reach, self.dense_powers, limit, 0 * logs.real)


def truncate(basis: Basis, matrices: list[Array], tolerance: float, any_wave: bool) -> Truncation:
    """`any_wave` allows for a cluster or a centre, which may excite modes that no defect does."""
    n, p, dense = len(basis.factors), basis.channels, len(basis.dense)
    matrices = [*matrices, np.ones((2 * n, 2 * n))] if any_wave else matrices
    opened = np.r_[:p, n : n + p]
    partner = np.arange(n) + basis.partners
    both = np.r_[partner, partner + n]
    strength, reflection = np.zeros(2 * n), np.zeros(2 * n)
    for k in matrices:
        strength = np.maximum(strength, np.linalg.norm(k[:, opened], axis=1))
        reflection = np.maximum(reflection, np.r_[abs(k[:n, :n]).max(1), abs(k[n:, n:]).max(1)])
    # A mode is also fed by the other evanescent modes, even where symmetry bars the direct way.
    direct = np.minimum(strength, 1.0)
    for k in matrices:
        strength = np.maximum(strength, (abs(k) * direct).max(axis=1))
    v, u = np.split(np.maximum(strength, strength[both]), 2)
    at_left, at_right = np.split(np.maximum(reflection, reflection[both]), 2)

    closed = slice(p, n - dense)
    rate = -np.log(np.maximum(abs(basis.factors[closed]), 1e-300))
    reach, bounce = np.full(n, np.inf), np.full(n, np.inf)
    with np.errstate(divide="ignore"):
        reach[closed] = np.log((u * v)[closed] / tolerance) / rate
        bounced = np.maximum(u * u * at_left, v * v * at_right)
        bounce[closed] = np.log(bounced[closed] / tolerance) / (2 * rate)
    powers = _powers(
        basis.dense, np.linalg.norm(u[n - dense :]) * np.linalg.norm(v[n - dense :]) / tolerance
    )
    reach[n - dense :] = bounce[n - dense :] = len(powers) - 1
    order = np.r_[:p, p + np.argsort(-reach[closed], kind="stable"), n - dense : n]
    reach, bounce = (
        np.maximum.accumulate(distances[order][::-1])[::-1] for distances in (reach, bounce)
    )
    sizes = np.r_[v[order], u[order]], np.r_[at_left[order], at_right[order]]
    sizes[0][opened] = np.maximum(sizes[0][opened], 1.0)
    return Truncation(order, reach.copy(), np.minimum(bounce, reach), powers, *sizes, tolerance)


def _powers(block: Array, weight: float) -> Array:
    powers, power = [], np.eye(len(block))
    while weight * largest(power) > 1:
        powers.append(power)
        power = power @ block
        if len(powers) > _MOST_POWERS:
            raise Breakdown("slowly decaying modes have no stable basis")
    return np.array(powers).reshape(len(powers), *block.shape)
