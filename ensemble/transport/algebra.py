"""Inversion and multiplication of blocks: guarded against breakdown, and countable."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from ensemble.core.blocks import Array, largest

_counts: ContextVar[Counter[str] | None] = ContextVar("counts", default=None)


class Breakdown(ArithmeticError):
    """This method cannot give a trustworthy number here. Another one may."""


@contextmanager
def counting() -> Iterator[Counter[str]]:
    """Count the "inversions" and "multiplications" of the real-space solvers."""
    counts: Counter[str] = Counter()
    token = _counts.set(counts)
    try:
        yield counts
    finally:
        _counts.reset(token)


def _count(operation: str) -> None:
    if (counts := _counts.get()) is not None:
        counts[operation] += 1


def multiply(left: Array, right: Array) -> Array:
    _count("multiplications")
    return left @ right


class Inverse:
    """g = A⁻¹, kept as LU factors.

    Near a pole at distance δ, products with an explicit inverse lose digits as 1/δ² or faster.
    Products through the factors lose them as 1/δ.
    """

    def __init__(self, matrix: Array) -> None:
        _count("inversions")
        self._size = largest(matrix)
        factorize = get_lapack_funcs("getrf", (matrix,))
        self._factors, self._pivots, singular = factorize(matrix)
        if singular:
            raise Breakdown("a block is singular")

    def times(self, right: Array, limit: float = np.inf) -> Array:
        """g right. Breaks down if it, or the condition that it reveals, passes `limit`."""
        _count("multiplications")
        solve = get_lapack_funcs("getrs", (self._factors, right))
        product = solve(self._factors, self._pivots, right)[0]
        growth = largest(product)
        if growth and not growth * max(1.0, self._size / largest(right)) < limit:
            raise Breakdown("a block is nearly singular")
        return product


class Elimination:
    """Removes unknowns from at least as many equations, with pivoting. `panel` is their columns."""

    def __init__(self, panel: Array, smallest: float = 1e-10) -> None:
        self._factors, swaps, _ = get_lapack_funcs("getrf", (panel,))(panel)
        if not abs(self._factors.diagonal()).min() > smallest:
            raise Breakdown("a state is bound at this energy")
        order = list(range(len(panel)))
        for row, other in enumerate(swaps.tolist()):
            order[row], order[other] = order[other], order[row]
        self._pivots = order[: len(swaps)]
        self._others = order[len(swaps) :]

    def remainder(self, rest: Array) -> Array:
        """The equations that are left, from the columns of all other unknowns."""
        top, bottom = np.vsplit(self._factors, [len(self._pivots)])
        weights = get_blas_funcs("trsm", (top,))(1.0, top, bottom, side=1, lower=1, diag=1)
        return rest[self._others] - weights @ rest[self._pivots]

    def solution(self, right_side: Array) -> Array:
        return self._solved(right_side[self._pivots], 0)

    def inserted(self, rows: Array, rest: Array) -> Array:
        """rows @ solution(rest), for few rows."""
        return self._solved(rows.T, 1).T @ rest[self._pivots]

    def _solved(self, columns: Array, transposed: int) -> Array:
        top, unpermuted = self._factors[: len(self._pivots)], np.arange(len(self._pivots))
        solve = get_lapack_funcs("getrs", (top, columns))
        return solve(top, unpermuted, columns, transposed)[0]


def solve_each(matrices: Array, right_sides: Array) -> Array:
    """Along a first axis. A matrix that is singular gives NaN."""
    try:
        return np.linalg.solve(matrices, right_sides)
    except np.linalg.LinAlgError:
        is_singular = (np.linalg.slogdet(matrices)[0] == 0)[:, None, None]
        return np.linalg.solve(np.where(is_singular, np.nan, matrices), right_sides)
