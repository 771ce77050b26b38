"""Statistics over realizations, gathered a block at a time. NaN means not computed yet."""

import numpy as np

from ensemble.core.blocks import Array

JACKKNIFE_GROUPS = 16


def log_sum(logs: Array) -> float:
    """ln Σ exp. SciPy's takes ten times as long for a few values."""
    return float(np.logaddexp.reduce(logs, initial=-np.inf))


class Moments:
    """Sums of powers about the first value seen, which keeps them well conditioned.

    A value of -inf makes the mean -inf.
    """

    def __init__(self, shape: tuple[int, ...], powers: int = 2) -> None:
        self.count = np.zeros(shape)
        self._infinite = np.zeros(shape, bool)
        self._origin = np.zeros(shape)
        self._sums = np.zeros((powers, *shape))

    def add(self, values: Array) -> None:
        finite = np.isfinite(values)
        if (fresh := self.count == 0).any():
            first = np.take_along_axis(values, finite.argmax(axis=0)[None], axis=0)[0]
            self._origin = np.where(fresh & np.isfinite(first), first, self._origin)
        offsets = values - self._origin
        if finite.all():
            self.count += len(values)
        else:
            offsets[~finite] = 0
            self.count += (~np.isnan(values)).sum(axis=0)
            self._infinite |= np.isinf(values).any(axis=0)
        power = offsets
        for index in range(len(self._sums)):
            power = power * offsets if index else power
            self._sums[index] += power.sum(axis=0)

    def scale(self, factor: Array) -> None:
        """As if every value so far had been multiplied."""
        self._origin *= factor
        for index in range(len(self._sums)):
            self._sums[index] *= factor ** (index + 1)

    @property
    def mean(self) -> Array:
        return np.where(self._infinite, -np.inf, self._origin + self._sums[0] / self.count)

    @property
    def variance(self) -> Array:
        spread = np.maximum(self._sums[1] - self._sums[0] ** 2 / self.count, 0)
        return np.where(self._infinite | (self.count < 2), np.nan, spread / (self.count - 1))

    @property
    def error(self) -> Array:
        return np.sqrt(self.variance / self.count)

    @property
    def variance_error(self) -> Array:
        n, (a, b, c, d) = self.count, self._sums / self.count
        fourth = d - 4 * a * c + 6 * a**2 * b - 3 * a**4
        return np.sqrt(np.maximum(fourth - self.variance**2 * (n - 3) / (n - 1), 0) / n)


class ArithmeticMean:
    """Of exp(values), held relative to the largest so far, so that it cannot underflow."""

    def __init__(self, size: int) -> None:
        self._moments = Moments((size,))
        self._log_unit = np.full(size, -1e300)
        self._groups = np.zeros((2, JACKKNIFE_GROUPS, size))  # sums and counts

    def add(self, logs: Array) -> None:
        unit = np.fmax(self._log_unit, np.fmax.reduce(logs, axis=0))
        factor = np.exp(self._log_unit - unit)
        self._log_unit = unit
        self._moments.scale(factor)
        self._groups[0] *= factor
        self._moments.add(values := np.exp(logs - unit))
        known = ~np.isnan(values)
        values[~known] = 0
        for group in range(JACKKNIFE_GROUPS):
            rows = slice(group, None, JACKKNIFE_GROUPS)
            self._groups[:, group] += values[rows].sum(axis=0), known[rows].sum(axis=0)

    @property
    def count(self) -> Array:
        return self._moments.count

    @property
    def log_mean(self) -> Array:
        sums, counts = self._groups.sum(axis=1)
        return np.log(sums / counts) + self._log_unit

    @property
    def relative_error(self) -> Array:
        return np.where(self._moments.error == 0, 0.0, self._moments.error / self._moments.mean)

    @property
    def effective_count(self) -> Array:
        """(Σ x)² / Σ x²: how many realizations the mean really rests on."""
        n = self._moments.count
        return n / (1 + np.nan_to_num(self.relative_error) ** 2 * np.maximum(n - 1, 0))

    @property
    def log_means_without_each_group(self) -> Array:
        groups = self._groups[:, self._groups[1].any(axis=1)]
        others = 1 - np.eye(groups.shape[1])
        sums, counts = np.einsum("gh,phl->pgl", others, groups)
        return np.log(sums / counts) + self._log_unit
