"""Growing wires together, and resampling them so that those that carry ⟨T⟩ are not lost.

Each wire has a weight W, at first 1/n, and the estimate at a length is Σ W T. Between stages, wires
are copied with probabilities π ∝ W ψ, and a copy gets the weight W / (n π). That keeps the estimate
unbiased for any ψ, even one that is tuned on the population itself.

The best ψ is the mean of T that a wire will end with. With x = -ln T, which spreads like a random
walk that has the variance V still to come, that is about

    ψ = exp(-x/2 - x²/2V - V/8)
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import logsumexp

from ensemble._util.compiled import compiled_in_place
from ensemble.core.blocks import Array

_STAGE_VARIANCE = 1.0  # of ln T
_LEAST_VARIANCE = 8.0  # T ≤ 1 blurs the walk's end by about so much
_EVEN_ENOUGH = 0.9  # effective share of the wires, above which they are not resampled


class Wires(Protocol):
    """A population at one energy. Its steps are defects or layers."""

    longest_stage: int

    def advance(self, steps: int, log_weights: Array, sums: Array) -> tuple[Array, Array]:
        """Tallies each length that a wire passes. Gives ln T, and the steps left or NaN."""

    def select(self, parents: Array) -> None: ...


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


def estimate(wires: Wires, size: int, lengths: int, rng: np.random.Generator) -> Estimate:
    sums, lost = np.zeros((3, lengths)), np.zeros(lengths)
    sums[0] = -np.inf
    log_weights, before = np.full(size, -np.log(size)), np.zeros(size)
    steps, walked, spread, variance = 1, 0, 0.0, 0.0
    while True:
        tallied = sums[:2].copy()
        logs, left = wires.advance(steps, log_weights, sums)
        lost[(sums[:2] != tallied).any(axis=0)] = variance
        if not (alive := np.isfinite(logs + left + log_weights)).any():
            break
        walked, change = walked + steps, (logs - before)[alive].var()
        spread += change
        to_come, depth = spread / walked * left, np.maximum(-logs, 0)
        log_psi = logs / 2 - depth**2 / (2 * (to_come + _LEAST_VARIANCE)) - to_come / 8
        log_shares = np.where(alive, log_weights + log_psi, -np.inf)
        shares = np.exp(log_shares := log_shares - logsumexp(log_shares))
        if shares @ shares * size * _EVEN_ENOUGH > 1:
            variance += shares @ shares - 1 / alive.sum()
            parents = _systematic(shares, np.argsort(logs), rng.random())
            wires.select(parents)
            log_weights = log_weights[parents] - log_shares[parents] - np.log(size)
            logs = logs[parents]
        wanted = _STAGE_VARIANCE * walked / max(spread, 1e-300)
        before, steps = logs, int(np.clip(wanted, 1, min(2 * steps, wires.longest_stage)))
    with np.errstate(divide="ignore", invalid="ignore"):
        last = np.nan_to_num(sums[2] / sums[1] ** 2, nan=1.0)
        return Estimate(sums[0] + np.log(sums[1]), 1 / (lost + last))


def _systematic(shares: Array, order: Array, offset: float) -> Array:
    """Evenly spaced along wires that are in order of T, which adds almost no noise."""
    order = order[shares[order] > 0]
    marks = (offset + np.arange(len(shares))) / len(shares)
    return order[np.searchsorted(np.cumsum(shares[order])[:-1], marks, "right")]
