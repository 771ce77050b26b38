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
        if (fresh := self.count == 0).any():
            first = np.take_along_axis(values, np.isfinite(values).argmax(axis=0)[None], axis=0)[0]
            self._origin = np.where(fresh & np.isfinite(first), first, self._origin)
        offsets = values - self._origin
        if np.isfinite(total := offsets.sum(axis=0)).all():
            self.count += len(values)
        else:
            offsets[~np.isfinite(values)] = 0
            total = offsets.sum(axis=0)
            self.count += (~np.isnan(values)).sum(axis=0)
            self._infinite |= np.isinf(values).any(axis=0)
        self._sums[0] += total
        power = offsets
        for index in range(1, len(self._sums)):
            power = power * offsets if index > 1 else power
            self._sums[index] += np.einsum("i...,i...->...", power, offsets)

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


class GroupedMean:
    """With the means that leave out one group of the realizations, for the jackknife."""

    def __init__(self, size: int) -> None:
        self.sums, self._counts = np.zeros((2, JACKKNIFE_GROUPS, size))

    def add(self, values: Array) -> None:
        for group in range(JACKKNIFE_GROUPS):
            rows = values[group::JACKKNIFE_GROUPS]
            if np.isnan(total := rows.sum(axis=0)).any():
                total = np.nansum(rows, axis=0)
                self._counts[group] -= np.isnan(rows).sum(axis=0)
            self.sums[group] += total
            self._counts[group] += len(rows)

    @property
    def count(self) -> Array:
        return self._counts.sum(axis=0)

    @property
    def mean(self) -> Array:
        return self.sums.sum(axis=0) / self.count

    @property
    def means_without_each_group(self) -> Array:
        is_used = self._counts.any(axis=1)
        others = 1 - np.eye(is_used.sum())
        sums, counts = (
            np.einsum("gh,hl->gl", others, x[is_used]) for x in (self.sums, self._counts)
        )
        return sums / counts


class ArithmeticMean:
    """Of exp(values), held relative to the largest so far, so that it cannot underflow."""

    def __init__(self, size: int) -> None:
        self._moments = Moments((size,))
        self._log_unit = np.full(size, -1e300)
        self._groups = GroupedMean(size)

    def add(self, logs: Array) -> None:
        unit = np.fmax(self._log_unit, np.fmax.reduce(logs, axis=0))
        factor = np.exp(self._log_unit - unit)
        self._log_unit = unit
        self._moments.scale(factor)
        self._groups.sums *= factor
        self._moments.add(values := np.exp(logs - unit))
        self._groups.add(values)

    @property
    def count(self) -> Array:
        return self._moments.count

    @property
    def log_mean(self) -> Array:
        return np.log(self._groups.mean) + self._log_unit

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
        return np.log(self._groups.means_without_each_group) + self._log_unit
