"""Growing wires together, and resampling them so that those that carry ⟨T⟩ are not lost.

Each wire has a weight W, at first 1/n, and the estimate at a length is Σ W T. Between stages, wires
are copied with probabilities π ∝ W ψ, and a copy gets the weight W / (n π). That keeps the estimate
unbiased for any ψ, even one that is tuned on the population itself.

The best ψ is the mean of T that a wire will end with. Now x = -ln T is a random walk, with the
variance V and the drift V/2 still to come, that is kept from 0 by T ≤ 1. So ψ is exp(-x) times the
chance that a walk with the opposite drift stays clear of a wall:

    ψ = exp(-x) [Φ((y - V/2) / √V) - exp(y) Φ(-(y + V/2) / √V)]        y = x + ln 16

The wall's place gives a long chain's exact ψ ∝ y exp(-x/2). A ψ that falls too fast with x would
give a few wires huge weights.
"""

import math
from typing import NamedTuple

import numpy as np

from ensemble._util.compiled import compiled, compiled_in_place
from ensemble.core.blocks import Array

_STAGE_VARIANCE = 1.0  # of ln T
_WALL = math.log(16)
_TIE = 1e-6  # in ln T. Rounding must not order equal wires, or machines would choose other ones.
_EVEN_ENOUGH = 0.9  # effective share of the wires, above which they are not resampled


class Estimate(NamedTuple):
    """For each length."""

    log_mean: Array
    effective: Array  # wires that would give this relative variance if each had a variance of 1


@compiled_in_place
def tally(sums: Array, column: int, log_term: float) -> None:
    """`sums` holds each length's largest ln(W T), and Σ W T and Σ (W T)² over that."""
    if log_term > sums[0, column]:
        factor = np.exp(sums[0, column] - log_term)
        sums[0, column] = log_term
        sums[1, column] = sums[1, column] * factor + 1
        sums[2, column] = sums[2, column] * factor**2 + 1
    elif log_term > -np.inf:
        term = np.exp(log_term - sums[0, column])
        sums[1, column] += term
        sums[2, column] += term**2


class Population(NamedTuple):
    """At one energy. Its steps are defects or layers."""

    sums: Array  # as in `tally`
    counted: Array  # the first two rows of those, before this stage
    lost: Array  # for each length: the relative variance that resampling had added by then
    log_weights: Array
    logs: Array  # ln T before this stage
    parents: Array
    totals: Array  # the steps so far; the variance of ln T in them; that which resampling added

    @classmethod
    def of(cls, size: int, lengths: int) -> "Population":
        sums, weights = np.zeros((3, lengths)), np.full(size, -np.log(size))
        sums[0] = -np.inf
        wires = weights, np.zeros(size), np.arange(size)
        return cls(sums, sums[:2].copy(), np.zeros(lengths), *wires, np.zeros(3))

    @property
    def estimate(self) -> Estimate:
        with np.errstate(divide="ignore", invalid="ignore"):
            last = np.nan_to_num(self.sums[2] / self.sums[1] ** 2, nan=1.0)
            return Estimate(self.sums[0] + np.log(self.sums[1]), 1 / (self.lost + last))


@compiled
def _scaled_tail(z: float) -> float:
    """Φ(-z) exp(z² / 2) for z ≥ 0, within 6%."""
    return math.sqrt(2 / math.pi) / (z + math.sqrt(z * z + 8 / math.pi))


@compiled
def _log_survival(x: float, variance: float) -> float:
    width, y = math.sqrt(variance) + 1e-3, x + _WALL
    a, b = (y - variance / 2) / width, (y + variance / 2) / width
    if a < 0:
        return math.log(_scaled_tail(-a) - _scaled_tail(b)) - a * a / 2
    return math.log1p(-math.exp(-a * a / 2) * (_scaled_tail(a) + _scaled_tail(b)))


@compiled
def end_stage(own: Population, logs: Array, left: Array, steps: int, offset: float) -> int:
    """Chooses the `parents`, from each wire's ln T and the steps that it has left, or NaN.

    Gives the steps of the next stage, or 0 at the end. `offset` is a uniform random number.
    """
    totals, size = own.totals, len(logs)
    for column in range(len(own.lost)):
        for row in range(2):
            if own.sums[row, column] != own.counted[row, column]:
                own.lost[column], own.counted[row, column] = totals[2], own.sums[row, column]
    alive = np.flatnonzero(np.isfinite(logs + left + own.log_weights))
    if not len(alive):
        return 0
    totals[0] += steps
    totals[1] += (logs - own.logs)[alive].var()
    log_shares = np.full(size, -np.inf)
    for k in alive:
        to_come = totals[1] / totals[0] * left[k]
        log_shares[k] = own.log_weights[k] + logs[k] + _log_survival(max(-logs[k], 0.0), to_come)
    log_shares -= log_shares.max()
    shares = np.exp(log_shares)
    total = shares.sum()
    unevenness, weights = (shares**2).sum() / total**2, own.log_weights.copy()
    for i in range(size):
        own.parents[i] = i
    if unevenness * size * _EVEN_ENOUGH > 1:
        totals[2] += unevenness - 1 / len(alive)
        order = np.argsort(np.rint(logs[alive] / _TIE), kind="mergesort")
        _systematic(shares / total, alive[order], offset, own.parents)
        weights += np.log(total / size) - log_shares
    for i, parent in enumerate(own.parents):
        own.log_weights[i], own.logs[i] = weights[parent], logs[parent]
    return int(max(1.0, min(_STAGE_VARIANCE * totals[0] / max(totals[1], 1e-300), 2.0 * steps)))


@compiled
def _systematic(shares: Array, order: Array, offset: float, parents: Array) -> None:
    """Evenly spaced along wires that are in order of T, which adds almost no noise."""
    place, passed, chosen = 0, 0.0, order[0]
    for i in range(len(parents)):
        while place < len(order) and passed <= (offset + i) / len(parents):
            chosen = order[place] if shares[order[place]] else chosen
            place, passed = place + 1, passed + shares[order[place]]
        parents[i] = chosen
