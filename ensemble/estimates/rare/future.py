"""The defects that a population's wires have yet to meet, drawn as they are needed.

Given its past, each wire's future has exactly the distribution that it has in `disorder.placing`.
With a probability, defects and gaps are independent. With a fixed count, a wire knows how many
defects of each length are left, because they decide its free layers.
"""

import math
from typing import NamedTuple

import numpy as np

from ensemble._util.compiled import compiled
from ensemble.core.blocks import Array
from ensemble.disorder.placing import Disorder, choose_sorted
from ensemble.transport.methods.walk import NEVER


class Future(NamedTuple):
    defects: int  # with a fixed count
    rate: float  # with a probability: of a gap's geometric distribution. Otherwise 0.
    layers: int
    min_gap: int
    spans: Array  # each length that a defect can have
    shares: Array  # of each length
    order: Array  # the placements, by length
    thresholds: Array  # their cumulative weights
    ends: Array  # of each length among them
    stock: Array  # for each wire: the defects left of each length; free layers left, and used

    @classmethod
    def of(cls, disorder: Disorder, size: int, rng: np.random.Generator) -> "Future":
        spans, kinds = np.unique(disorder.spans, return_inverse=True)
        shares, order = np.bincount(kinds, disorder.weights), np.argsort(kinds, kind="stable")
        stock, rate = np.zeros((size, len(spans) + 2), np.int64), 0.0
        if disorder.count:
            stock[:, :-2] = rng.multinomial(disorder.count, shares / shares.sum(), size)
            room = disorder.layers - (disorder.count - 1) * disorder.min_gap
            stock[:, -2] = room - stock[:, :-2] @ spans
        elif disorder.density:
            rate = math.log1p(1 / disorder.mean_free) if disorder.mean_free else math.inf
        tables = spans, shares + 0.0, order, np.cumsum(disorder.weights[order])
        numbers = disorder.count, rate, disorder.layers, disorder.min_gap
        return cls(*numbers, *tables, np.cumsum(np.bincount(kinds)), stock)


@compiled
def draw(
    future: Future, rng: np.random.Generator, rows: Array, count: int, is_first: bool
) -> tuple[Array, Array]:
    """The next placements of these wires, and the gap before each. NEVER where none is left."""
    placements, gaps = np.zeros((len(rows), count), np.int64), np.full((len(rows), count), NEVER)
    for i, row in enumerate(rows):
        if future.defects:
            _from_stock(future, rng, future.stock[row], placements[i], gaps[i])
        for j in range(count if future.rate else 0):
            gaps[i, j] = min(rng.standard_exponential() / future.rate, future.layers)
            placements[i, j] = _placement(future, 0, len(future.order), rng.random())
    return placements, gaps + (0 if is_first else future.min_gap)


@compiled
def _placement(future: Future, first: int, stop: int, value: float) -> int:
    while first + 1 < stop:
        middle = (first + stop) // 2
        first, stop = (middle, stop) if future.thresholds[middle - 1] <= value else (first, middle)
    return int(future.order[first])


@compiled
def _from_stock(
    future: Future, rng: np.random.Generator, stock: Array, placements: Array, gaps: Array
) -> None:
    there = stock[:-2].sum()
    taken = min(there, len(gaps))
    if taken == 0:
        return
    # The free layers before the last of these defects. All ways to share them are equally likely.
    total = rng.binomial(stock[-2], rng.beta(float(taken), float(there + 1 - taken)))
    stock[-2], stock[-1] = stock[-2] - total, stock[-1] + total
    if taken > 1:
        choose_sorted(np.uint64(rng.random() * 2.0**53), total + taken - 1, gaps[: taken - 1])
    gaps[taken - 1] = total + taken - 1
    for j in range(taken - 1, 0, -1):
        gaps[j] -= gaps[j - 1] + 1
    for j in range(taken):  # a length from the stock; the draw's remainder picks the placement
        value, kind = rng.random() * (there - j), 0
        while value >= stock[kind]:
            value, kind = value - stock[kind], kind + 1
        first, stop = future.ends[kind - 1] if kind else 0, future.ends[kind]
        value = future.thresholds[stop - 1] - future.shares[kind] * value / stock[kind]
        placements[j] = _placement(future, first, stop, value)
        stock[kind] -= 1


@compiled
def select(future: Future, rng: np.random.Generator, parents: Array) -> None:
    """Wire i becomes a copy of wire parents[i]. Copies of one wire are next to each other."""
    before, others = future.stock.copy(), np.empty(len(future.spans), np.int64)
    for i, parent in enumerate(parents):
        for k in range(before.shape[1]):
            future.stock[i, k] = before[parent, k]
        if future.defects and len(others) > 1 and i and parent == parents[i - 1]:
            _refresh(future, rng, future.stock[i], others)


@compiled
def _refresh(future: Future, rng: np.random.Generator, stock: Array, others: Array) -> None:
    """A copy gets further defects of its own, by a Metropolis step that is rarely refused."""
    left = there = stock[:-2].sum()
    free, weight = stock[-2], 1.0
    for kind, share in enumerate(future.shares):
        is_last = kind + 1 == len(others)
        others[kind] = left if is_last else rng.binomial(left, min(share / weight, 1.0))
        left, weight = left - others[kind], max(weight - share, 1e-300)
        free += (stock[kind] - others[kind]) * future.spans[kind]
    # The weight is the number of arrangements of the rest, over that of the whole wire.
    ratio = 1.0 if free >= 0 else 0.0
    for layers in range(max(0, min(free, stock[-2])) + 1, max(free, stock[-2]) + 1):
        factor = (1 + there / layers) / (1 + future.defects / (layers + stock[-1]))
        ratio *= factor if free > stock[-2] else 1 / factor
    if rng.random() < ratio:
        stock[-2] = free
        for kind, count in enumerate(others):
            stock[kind] = count
