"""Which evanescent modes matter across a gap.

A mode that one defect sends out with amplitude u, and that the next turns back into open channels
with amplitude v, changes the result by u v |λ|^m over m = M - 1 steps. Its *reach* is the largest
m at which that passes the tolerance. To bounce between two such modes a wave crosses the gap
twice, so the *bounce reach* is about half as long.
"""

from typing import NamedTuple

import numpy as np

from ensemble.core.blocks import Array, largest
from ensemble.transport.algebra import Breakdown
from ensemble.transport.bloch.basis import Basis

_MOST_POWERS = 200


class Truncation(NamedTuple):
    order: Array  # of the modes, by falling reach
    reach: Array  # in that order
    bounce_reach: Array
    dense_powers: Array  # N^m of the dense block, for every m within its reach
    strengths: Array  # how strongly a defect excites each mode: on its left, then on its right
    reflections: Array  # likewise, how strongly it reflects each


def truncate(basis: Basis, matrices: list[Array], tolerance: float) -> Truncation:
    n = len(basis.factors)
    p = basis.channels
    dense = len(basis.dense)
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
    reach, bounce = (np.maximum.accumulate(each[order][::-1])[::-1] for each in (reach, bounce))
    sizes = np.r_[v[order], u[order]], np.r_[at_left[order], at_right[order]]
    sizes[0][opened] = np.maximum(sizes[0][opened], 1.0)
    return Truncation(order, reach.copy(), np.minimum(bounce, reach), powers, *sizes)


def _powers(block: Array, weight: float) -> Array:
    powers, power = [], np.eye(len(block))
    while weight * largest(power) > 1:
        powers.append(power)
        power = power @ block
        if len(powers) > _MOST_POWERS:
            raise Breakdown("slowly decaying modes have no stable basis")
    return np.array(powers).reshape(len(powers), *block.shape)
