"""⟨T⟩ of long wires. They grow together, and are resampled so that those that carry it are kept.

Each wire has a weight W, at first 1/n, and the estimate at a length is Σ W T. Between stages, wires
are copied with probabilities π ∝ W ψ, and a copy gets the weight W / (n π). That keeps the estimate
unbiased for any ψ, even one that is tuned on the population itself.

The best ψ is the mean of T that a wire will end with. Now x = -ln T is a random walk, with the
variance V and the drift V/2 still to come, that is kept from 0 by T ≤ 1. So ψ is exp(-x) times the
chance that a walk with the opposite drift stays clear of a wall:

    ψ = exp(-x) [Φ((y - V/2) / √V) - exp(y) Φ(-(y + V/2) / √V)]        y = x + ln 16

The wall's place gives a long chain's exact ψ ∝ y exp(-x/2). A ψ that falls too fast with x would
give a few wires huge weights.

In a junction each arm has its own populations. For two leads, the wires of their two arms are
paired at random, and the other arms are plain wires. Reflections come from plain wires alone.

An engine's doubts do not matter here. A rounding error acts like a slightly different wire, and the
wires are random anyway.
"""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ensemble._util.compiled import compiled, compiled_in_place
from ensemble.core.blocks import Array
from ensemble.disorder.placing import Disorder
from ensemble.disorder.sites import SiteTable
from ensemble.disorder.stages import STOP, StagedDraws
from ensemble.disorder.stream import number, uniform
from ensemble.transport.amplitudes import Amplitudes, Wanted
from ensemble.transport.circuit import Circuit
from ensemble.transport.contacts import LEFT, RIGHT
from ensemble.transport.engine import Engine

_STAGE_VARIANCE = 1.0  # of ln T
_WALL = math.log(16)
_TIE = 1e-6  # in ln T. Rounding must not order equal wires, or machines would choose other ones.
_EVEN_ENOUGH = 0.9  # effective share of the wires, above which they are not resampled
_LONGEST_STAGE = 256  # defects
_SITES_AT_ONCE = 1 << 21
# Of a population: its stages and steps so far; the variance of ln T in them; that which resampling
# has added; and the steps of its last stage.
_STAGES, _STEPS, _VARIANCE, _LOST, _LAST = range(5)

Arm = tuple[Disorder, SiteTable | None]


class _Growth:
    """Some populations of one wire or arm. They share each call, and nothing else."""

    def __init__(self, engine: Engine, arm: Arm, keys: Array, size: int, resamples: bool) -> None:
        (disorder, table), is_arm, wires = arm, engine.wire.is_arm, len(keys) * size
        left = engine.ports() if is_arm else engine.contacts[LEFT]
        wanted = Wanted(amplitudes=is_arm)
        self._engine, self._keys, self._resamples = engine, keys, resamples
        self._states, self._draws = engine.start(wires, left, wanted), StagedDraws(*arm, keys, size)
        self._most_stops = max(1, 8 * engine.most_stops(left, wanted) // size)
        self._longest = (
            max(1, _SITES_AT_ONCE // max(2048, size * table.sizes[-1])) if table else _LONGEST_STAGE
        )
        self.log_weights = np.full((len(keys), size), -np.log(size))
        self._logs, self.totals = np.zeros((2, len(keys), size)), np.zeros((len(keys), 5))
        self.sums = _no_sums(len(keys), disorder.outputs)

    def grow(self, until: int) -> Amplitudes:
        """All wires to the end of the first so many lengths. Gives their amplitudes there."""
        engine, draws, shape = self._engine, self._draws, self.log_weights.shape
        while (is_due := (draws.cursors[:, STOP] < until).reshape(shape)).any():
            # A wire that has ended has been counted. An arm is counted with the other arms.
            left = np.where(is_due | engine.wire.is_arm, draws.left.reshape(shape), np.nan)
            left[:] = left if self._resamples else np.nan
            so_far, goes_on = (self.totals, self.log_weights, self._logs), is_due.sum(axis=1) > 0
            parents, steps, keys = _resample(*so_far, left, self._keys, goes_on, self._longest)
            engine.select(self._states, parents)
            draws.select(parents)
            is_copy = np.append(False, parents[1:] == parents[:-1])
            stretch, lengths = draws.stretch(keys, steps, is_copy, until, self._most_stops)
            amplitudes = engine.close(engine.advance(self._states, stretch), engine.contacts[RIGHT])
            logs, ends = amplitudes.log_transmission, stretch.stop_offsets[1:] - 1
            _tally_stage(
                self.sums, self.totals, self.log_weights, logs, lengths, stretch.stop_offsets
            )
            self._logs[1] = logs[ends].reshape(shape)
        return amplitudes.at(ends)


@np.errstate(all="ignore")
def means(circuit: Circuit, arms: Sequence[Arm], keys: Array, size: int) -> tuple[Array, Array]:
    """For each key's population and each length: ln ⟨T⟩, and its effective wires.

    So many wires would give its relative variance if each had a variance of 1.
    """
    if circuit.centre:
        sums = _of_junction(circuit, arms, keys, size)
    else:
        growth = _Growth(circuit.engines[0], arms[0], keys, size, resamples=True)
        growth.grow(arms[0][0].outputs)
        sums = growth.sums
    largest, total, squares, lost = np.moveaxis(sums, -1, 0)
    return largest + np.log(total), 1 / (lost + np.nan_to_num(squares / total**2, nan=1.0))


def _of_junction(circuit: Circuit, arms: Sequence[Arm], keys: Array, size: int) -> Array:
    def growth(index: int) -> _Growth:
        arm_keys = np.array([number(key, -1 - index) for key in keys], np.uint64)
        return _Growth(
            circuit.engines[index % count], arms[index % count], arm_keys, size, index < count
        )

    count, generators = len(arms), [np.random.default_rng([key, 1]) for key in keys]
    growths = [growth(index) for index in range(2 * count)]  # the resampled ones, then plain ones
    sums = _no_sums(len(keys), arms[0][0].outputs, count, count)
    firsts = size * np.arange(len(keys))[:, None]
    for length in range(sums.shape[1]):
        ends = [growth.grow(length + 1) for growth in growths]
        logs = circuit.joined(ends[count:]).log_transmission.reshape(len(keys), size, count, count)
        lost = np.zeros((len(keys), count, count))
        for a, b in combinations(range(count), 2):
            order = firsts + np.array([generator.permutation(size) for generator in generators])
            chosen = {a: ends[a], b: ends[b].at(order.ravel())}
            joined = circuit.joined([chosen.get(x, ends[count + x]) for x in range(count)])
            weights = (
                growths[a].log_weights + growths[b].log_weights.ravel()[order] + 2 * np.log(size)
            )
            for pair in ((a, b), (b, a)):
                logs[:, :, *pair] = joined.log_transmission[:, *pair].reshape(-1, size) + weights
                lost[:, *pair] = growths[a].totals[:, _LOST] + growths[b].totals[:, _LOST]
        largest = np.fmax.reduce(logs, axis=1, initial=-1e300)
        terms = np.nan_to_num(np.exp(logs - largest[:, None]))
        sums[:, length] = np.stack(
            [largest - np.log(size), terms.sum(axis=1), (terms**2).sum(axis=1), lost], -1
        )
    return sums


def _no_sums(*shape: int) -> Array:
    """The last axis: the largest ln(W T), Σ W T and Σ (W T)² over that, and the variance lost."""
    return np.tile([-np.inf, 0, 0, 0], (*shape, 1))


@compiled_in_place
def _tally_stage(
    sums: Array, totals: Array, log_weights: Array, logs: Array, lengths: Array, offsets: Array
) -> None:
    for wire in range(log_weights.size):
        population, i = divmod(wire, log_weights.shape[1])
        for stop in range(offsets[wire], offsets[wire + 1]):
            log_term = log_weights[population, i] + logs[stop]
            for tally in sums[population, lengths[stop, 0] : lengths[stop, 1]]:
                if log_term > tally[0]:
                    factor = np.exp(tally[0] - log_term)
                    tally[0], tally[1], tally[2] = (
                        log_term,
                        tally[1] * factor + 1,
                        tally[2] * factor**2 + 1,
                    )
                elif log_term > -np.inf:
                    term = np.exp(log_term - tally[0])
                    tally[1], tally[2] = tally[1] + term, tally[2] + term**2
                tally[3] = totals[population, _LOST]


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
def _resample(
    totals: Array,
    log_weights: Array,
    logs: Array,
    left: Array,
    keys: Array,
    is_due: Array,
    longest: int,
) -> tuple[Array, Array, Array]:
    """From ln T before and after the last stage, and the steps that each wire has left, or NaN.

    Gives the wires' parents, and each population's steps and key for the next stage.
    """
    parents, size = np.arange(left.size).reshape(left.shape), left.shape[1]
    steps, keys = np.zeros(len(keys), np.int64), keys.copy()
    for index in np.flatnonzero(is_due):
        total, weights, now = totals[index], log_weights[index], logs[1, index]
        keys[index], total[_STAGES] = number(keys[index], int(total[_STAGES])), total[_STAGES] + 1
        alive = np.flatnonzero(np.isfinite(now + left[index] + weights))
        if len(alive) and total[_LAST]:
            total[_STEPS] += total[_LAST]
            total[_VARIANCE] += (now - logs[0, index])[alive].var()
            log_shares = np.full(size, -np.inf)
            for k in alive:
                to_come = total[_VARIANCE] / total[_STEPS] * left[index, k]
                log_shares[k] = weights[k] + now[k] + _log_survival(max(-now[k], 0.0), to_come)
            log_shares -= log_shares.max()
            shares = np.exp(log_shares)
            unevenness = (shares**2).sum() / shares.sum() ** 2
            if unevenness * size * _EVEN_ENOUGH > 1:
                total[_LOST] += unevenness - 1 / len(alive)
                order = alive[np.argsort(np.rint(now[alive] / _TIE), kind="mergesort")]
                chosen = _systematic(shares / shares.sum(), order, uniform(keys[index], size))
                weights[:] = (weights + np.log(shares.sum() / size) - log_shares)[chosen]
                now[:], parents[index] = now[chosen], index * size + chosen
        enough = _STAGE_VARIANCE * total[_STEPS] / total[_VARIANCE] if total[_VARIANCE] else np.inf
        steps[index] = total[_LAST] = int(max(1.0, min(enough, 4 * total[_LAST], longest)))
        logs[0, index] = now
    return parents.ravel(), steps, keys


@compiled
def _systematic(shares: Array, order: Array, offset: float) -> Array:
    """Evenly spaced along wires that are in order of T, which adds almost no noise."""
    place, passed, chosen, parents = 0, 0.0, order[0], np.empty(len(shares), np.int64)
    for i in range(len(parents)):
        while place < len(order) and passed <= (offset + i) / len(parents):
            chosen = order[place] if shares[order[place]] else chosen
            place, passed = place + 1, passed + shares[order[place]]
        parents[i] = chosen
    return parents
