"""The defects that a population's wires have yet to meet, drawn as they are needed.

Given its past, each wire's future has exactly the distribution that it has in `disorder.placing`.
"""

import numpy as np
from scipy.special import gammaln

from ensemble._util.compiled import compiled
from ensemble.core.blocks import Array
from ensemble.disorder.placing import Disorder, choose_sorted
from ensemble.transport.methods.walk import NEVER


class Future:
    """Independent defects and gaps, as with a probability."""

    def __init__(self, disorder: Disorder, size: int, rng: np.random.Generator) -> None:
        self._disorder, self._rng = disorder, rng
        self._thresholds = np.cumsum(disorder.weights)[:-1]

    def select(self, parents: Array) -> None:
        """Wire i becomes a copy of wire parents[i]."""

    def draw(self, rows: Array, count: int, is_first: bool = False) -> tuple[Array, Array]:
        """The next placements of these wires, and the gap before each. NEVER where none is left."""
        disorder, shape = self._disorder, (len(rows), count)
        if not disorder.density:
            return np.zeros(shape, np.int64), np.full(shape, NEVER)
        with np.errstate(divide="ignore"):
            rate = np.log1p(1 / np.float64(disorder.mean_free))
        free = np.minimum(self._rng.standard_exponential(shape) / rate, disorder.layers)
        placements = np.searchsorted(self._thresholds, self._rng.random(shape), "right")
        return placements, free.astype(np.int64) + disorder.min_gap * (not is_first)


class CountedFuture(Future):
    """A fixed count, with all arrangements equally likely.

    A wire knows how many defects of each length are left, because they decide its free layers.
    """

    def __init__(self, disorder: Disorder, size: int, rng: np.random.Generator) -> None:
        super().__init__(disorder, size, rng)
        self._spans, kinds = np.unique(disorder.spans, return_inverse=True)
        self._shares = np.bincount(kinds, disorder.weights) / disorder.weights.sum()
        self._order = np.argsort(kinds, kind="stable")
        self._thresholds = np.cumsum(disorder.weights[self._order])
        self._ends = np.cumsum(np.bincount(kinds))
        self._left = rng.multinomial(disorder.count, self._shares, size)
        self._room = disorder.layers - (disorder.count - 1) * disorder.min_gap
        self._free = self._room - self._left @ self._spans
        self._used = np.zeros(size, np.int64)  # free layers that earlier gaps took

    def select(self, parents: Array) -> None:
        self._left, self._free, self._used = (
            x[parents] for x in (self._left, self._free, self._used)
        )
        if len(self._spans) > 1:
            self._refresh()

    def _refresh(self) -> None:
        """Copies get further defects of their own, by a Metropolis step that is rarely refused."""
        count, left = self._disorder.count, self._left.sum(axis=1)

        def log_weight(free: Array) -> Array:
            """The arrangements of the rest, over those of the whole wire."""
            whole = free + self._used
            return (
                gammaln(free + left + 1)
                - gammaln(free + 1)
                - gammaln(whole + count + 1)
                + gammaln(whole + 1)
            )

        others = self._rng.multinomial(left, self._shares)
        free = self._free + (self._left - others) @ self._spans
        gain = log_weight(np.maximum(free, 0)) - log_weight(self._free)
        is_taken = (free >= 0) & (gain > -self._rng.standard_exponential(len(free)))
        self._left[is_taken], self._free[is_taken] = others[is_taken], free[is_taken]

    def draw(self, rows: Array, count: int, is_first: bool = False) -> tuple[Array, Array]:
        rng, left, free = self._rng, self._left[rows], self._free[rows]
        there = left.sum(axis=1)
        taken = np.minimum(there, count)
        # The free layers before the last of these defects, which are then shared out evenly.
        total = rng.binomial(free, rng.beta(np.maximum(taken, 1), there + 1 - taken)) * (taken > 0)
        gaps = _shared_out(total, taken, count, rng.integers(0, 2**63, len(rows), np.uint64))
        tables = (self._shares, self._thresholds, self._ends, self._order)
        placements = _from_the_urn(left, rng.random((len(rows), count)), *tables)
        self._left[rows], self._free[rows] = left, free - total
        self._used[rows] += total
        return placements, gaps + self._disorder.min_gap * (not is_first)


def future_of(disorder: Disorder, size: int, rng: np.random.Generator) -> Future:
    return (CountedFuture if disorder.count else Future)(disorder, size, rng)


@compiled
def _shared_out(totals: Array, parts: Array, width: int, keys: Array) -> Array:
    """Each total as a sum of so many numbers from 0 on, all such sums equally likely."""
    found, bars = np.full((len(totals), width), NEVER), np.empty(width, np.int64)
    for i in range(len(totals)):
        if parts[i]:
            choose_sorted(keys[i], totals[i] + parts[i] - 1, bars[: parts[i] - 1])
            bars[parts[i] - 1] = totals[i] + parts[i] - 1
            for j in range(parts[i]):
                found[i, j] = bars[j] - bars[j - 1] - 1 if j else bars[0]
    return found


@compiled
def _from_the_urn(
    left: Array, draws: Array, shares: Array, thresholds: Array, ends: Array, order: Array
) -> Array:
    """Takes a length out of `left`. The draw's remainder picks a placement of that length."""
    found = np.zeros(draws.shape, np.int64)
    for i in range(len(draws)):
        there = left[i].sum()
        for j in range(min(there, draws.shape[1])):
            draw, kind = draws[i, j] * (there - j), 0
            while draw >= left[i, kind]:
                draw -= left[i, kind]
                kind += 1
            first, last = ends[kind - 1] if kind else 0, ends[kind] - 1
            value = thresholds[last] - shares[kind] * draw / left[i, kind]
            found[i, j] = order[first + np.searchsorted(thresholds[first:last], value)]
            left[i, kind] -= 1
    return found
