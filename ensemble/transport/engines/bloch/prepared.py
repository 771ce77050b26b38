"""All that the kernel reads: the scatterers' K matrices, and which modes matter across a gap.

A mode that one defect sends out with amplitude u, and that the next turns back into open channels
with amplitude v, changes the result by u v |λ|^m over m = M - 1 steps. Its *reach* is the largest
m at which that passes the tolerance. To bounce between two such modes a wave crosses the gap
twice, so the *bounce reach* is about half as long.
"""

from typing import NamedTuple

import numpy as np

from ensemble.core.blocks import Array, Wire, largest
from ensemble.transport.algebra import Breakdown
from ensemble.transport.engines.bloch import defects
from ensemble.transport.engines.bloch.basis import Basis
from ensemble.transport.engines.bloch.gaps import Gaps, powers_of
from ensemble.transport.engines.bloch.gauge import calm_shift, open_columns, shifted
from ensemble.transport.engines.bloch.grading import graded
from ensemble.transport.engines.bloch.local import LocalDefects, local_defects

_LARGEST = 1e8  # an entry of K
_LEAST_TRANSMISSION = 1e-12  # K is accurate to about 1e-15 absolutely, not relatively
_NEARLY_BLOCKED, _ROUNDING = 1e-4, 1e-16  # transmission eigenvalues
_SENSITIVITY = (2e3, 5e7)  # that a step may have: at the default tolerance, and with no truncation
_MOST_POWERS = 200
_LOCAL = 0.1  # times the tolerance: the error of each entry of a K that is taken to be of low rank


class Prepared(NamedTuple):
    basis: Basis  # with the modes ordered by their reach
    matrices: Array
    gaps: Gaps
    factors: Array  # of each scatterer, for the determinant
    cut: "Truncation"
    local: LocalDefects
    eigenvalues: Array | None = None  # of each scatterer


def prepared(
    basis: Basis,
    matrices: list[Array],
    wire: Wire,
    tolerance: float,
    any_wave: bool,
    first_gauge: int = 0,
    keeps_all: bool = False,
) -> Prepared:
    """In a gauge where no K is near a pole. See `truncate` for the two flags."""
    p, limit = basis.channels, float(np.clip(2e-7 / tolerance, *_SENSITIVITY))
    shift = calm_shift(matrices, p, first_gauge)
    basis, matrices = basis.shifted(shift), [shifted(k, shift) for k in matrices]
    eigenvalues = np.reshape([_checked(k, p, _LEAST_TRANSMISSION) for k in matrices], (-1, p))
    tolerance *= _weakest_amplitude(eigenvalues)
    if len(basis.dense) and matrices and not any_wave:
        grading = graded(basis, matrices, -1.0 if keeps_all else tolerance)
        basis, matrices = grading.of_basis(basis), [grading.of_matrix(k) for k in matrices]
    cut = truncate(basis, matrices, tolerance, any_wave, keeps_all)
    both = np.r_[cut.order, cut.order + len(basis.factors)]
    ordered = np.empty((len(matrices), len(both), len(both)))
    for target, k in zip(ordered, matrices, strict=True):
        k[both].take(both, axis=1, out=target, mode="clip")  # the default mode copies twice
    basis = basis.ordered(cut.order)
    gaps = cut.gaps(basis, wire.lead.order, limit)
    layers = [scatterer.layers for scatterer in wire.scatterers]
    local = local_defects(basis, ordered, layers * (not keeps_all), _LOCAL * tolerance)
    return Prepared(basis, ordered, gaps, np.ones(len(ordered)), cut, local, eigenvalues)


def _weakest_amplitude(eigenvalues: Array) -> float:
    """What a dropped mode competes with. Each defect's eigenvalues fall.

    That is the best channel of the worst defect. But where a defect blocks a channel almost wholly,
    the next may block the other, and then T rests on what leaks through.
    """
    leak = np.clip(eigenvalues.min(initial=1.0), _ROUNDING, _NEARLY_BLOCKED) / _NEARLY_BLOCKED
    return float(np.sqrt(eigenvalues[:, 0].min(initial=1.0) * leak))


def cluster(equations: Array, basis: Basis) -> Array:
    """K of defects that touch."""
    _checked(k := defects.solved(equations, basis), basis.channels, np.sqrt(_LEAST_TRANSMISSION))
    return k


def _checked(k: Array, channels: int, least: float) -> Array:
    """Its transmission eigenvalues."""
    if not largest(k) < _LARGEST:
        raise Breakdown("a defect holds a bound state at this energy")
    eigenvalues = defects.eigenvalues(k, channels)
    if not eigenvalues[0] > least:
        raise Breakdown("a defect transmits almost nothing")
    return eigenvalues


class Truncation(NamedTuple):
    order: Array  # of the modes that cross any gap, by falling reach
    reach: Array  # in that order
    bounce_reach: Array
    dense_powers: Array  # Nᵀ^m of the dense block N, for every m within its reach
    strengths: Array  # how strongly a defect excites each mode: on its left, then on its right
    reflections: Array  # likewise, how strongly it reflects each
    tolerance: float

    def gaps(self, ordered: Basis, rotations: int, limit: float) -> Gaps:
        logs = np.zeros((2, len(self.order)), complex)
        logs[0] = np.log(np.maximum(abs(ordered.factors), 1e-300)) + 1j * np.angle(ordered.factors)
        turns = np.exp(1j * np.outer(np.arange(rotations), ordered.angles))
        modes = ordered.channels, logs, powers_of(logs, self.reach), turns, ordered.partners
        return Gaps(*modes, self.reach, self.bounce_reach, self.dense_powers, limit)


def truncate(
    basis: Basis, matrices: list[Array], tolerance: float, any_wave: bool, keeps_all: bool = False
) -> Truncation:
    """`any_wave` allows for a cluster or a centre, which may excite modes that no defect does.

    With `keeps_all`, the modes that cross no gap are kept too: a contact may need them.
    """
    n, p, dense = len(basis.factors), basis.channels, len(basis.dense)
    matrices = [*matrices, np.ones((2 * n, 2 * n))] if any_wave else matrices
    opened = open_columns(2 * n, p)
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

    powers, reach, bounce = reaches(basis, (u, v), (at_left, at_right), tolerance)
    closed = slice(p, n - dense)
    order = np.r_[:p, p + np.argsort(-reach[closed], kind="stable"), n - dense : n]
    reach, bounce = (falling(x, basis, order) for x in (reach, bounce))
    count = n if keeps_all else int((reach >= 0).sum())
    order, reach, dense = order[:count], reach[:count], max(0, count - n + dense)
    sizes = np.r_[v[order], u[order]], np.r_[at_left[order], at_right[order]]
    opened = open_columns(2 * count, p)
    sizes[0][opened] = np.maximum(sizes[0][opened], 1.0)
    bounce = np.minimum(bounce[:count], reach)
    return Truncation(
        order, reach.copy(), bounce, powers[:, :dense, :dense].copy(), *sizes, tolerance
    )


def falling(distances: Array, basis: Basis, order: Array | slice = slice(None)) -> Array:
    """Each mode's is raised to that of its partner, and of all that follow it in this order."""
    paired = np.maximum(distances, distances[np.arange(len(distances)) + basis.partners])
    return np.maximum.accumulate(paired[order][::-1])[::-1]


def reaches(
    basis: Basis, strengths: tuple[Array, Array], reflections: tuple[Array, Array], tolerance: float
) -> tuple[Array, Array, Array]:
    """The powers of the dense block's Nᵀ, and each mode's reach and bounce reach."""
    (u, v), (at_left, at_right), n = strengths, reflections, len(basis.factors)
    closed, last = slice(basis.channels, n - len(basis.dense)), slice(n - len(basis.dense), n)
    rate = -np.log(np.maximum(abs(basis.factors[closed]), 1e-300))
    reach, bounce = np.full(n, np.inf), np.full(n, np.inf)
    with np.errstate(divide="ignore"):
        reach[closed] = np.log((u * v)[closed] / tolerance) / rate
        bounced = np.maximum(u * u * at_left, v * v * at_right)
        bounce[closed] = np.log(bounced[closed] / tolerance) / (2 * rate)
    powers, reach[last], bounce[last] = _dense_reaches(
        basis.dense, u[last], v[last], at_left[last], at_right[last], tolerance
    )
    return powers, reach, bounce


def _dense_reaches(
    block: Array, u: Array, v: Array, at_left: Array, at_right: Array, tolerance: float
) -> tuple[Array, Array, Array]:
    """N mixes the modes. So from one step on, either all that are kept bounce, or none does."""
    powers, power = list[Array](), np.eye(len(block))
    reach, bounce = np.full((2, len(block)), -1.0)
    for steps in range(_MOST_POWERS):
        arriving, taken = u @ abs(power), abs(power) @ v
        if not (is_needed := np.maximum(v * arriving, u * taken) > tolerance).any():
            return np.reshape(powers, (len(powers), *block.shape)), reach, bounce
        reach[is_needed] = steps
        bounces = np.maximum(arriving**2 * at_left, taken**2 * at_right) > tolerance
        bounce[bounces.any() if steps else bounces] = steps
        powers.append(power)
        power = power @ block.T
    raise Breakdown("slowly decaying modes have no stable basis")
