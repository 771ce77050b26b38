"""The Landauer integral on the energy grid, for each realization before any logarithm.

G = ∫ T(E) (-f') dE        S = -∫ T(E) (E - μ) (-f') dE / (e temperature G)

The current is I = V ∫ T(E) g(E) dE × 2e²/h, with a wider window g in place of -f'.
"""

from typing import NamedTuple

import numpy as np
from scipy import constants
from scipy.special import expit, log_expit

from ensemble.core.blocks import Array

BOLTZMANN = constants.k / constants.e  # eV/K
WINDOW = 8.0  # kT to each side of μ that a chosen grid covers: all but 0.07% of -f'
SPACING = 0.25  # kT between its energies
BIAS_STEPS = 5  # a bias counts as so many kT, where it sets the scale
_LEAST_COVERAGE = 0.5


class Window(NamedTuple):
    """g(E): -f' without a bias, and else the two leads' difference in f, over the bias."""

    temperature: float  # K
    potential: float  # eV
    bias: float = 0.0  # V

    def __str__(self) -> str:
        where = f"At {self.temperature:g} K and μ = {self.potential:g} eV"
        return f"{where}, with {self.bias:g} V" if self.bias else where

    @property
    def kt(self) -> float:
        return BOLTZMANN * self.temperature

    def ends(self, reach: float) -> tuple[float, float]:
        """`reach` kT beyond the leads' potentials."""
        half = abs(self.bias) / 2 + reach * self.kt
        return self.potential - half, self.potential + half

    def log_density(self, energies: Array) -> Array:
        """Above 0 K."""
        low, high = self.ends(0)
        drop = (high - low) / self.kt
        height = -np.expm1(-drop) / (high - low) if drop else 1 / self.kt
        return (
            np.log(height)
            + log_expit((energies - low) / self.kt)
            + log_expit((high - energies) / self.kt)
        )

    def log_share(self, lows: Array, highs: Array) -> Array:
        """A bound on the weight between these energies, above 0 K."""
        low, high = self.ends(0)
        return np.minimum(log_expit((highs - low) / self.kt), log_expit((high - lows) / self.kt))

    def share_below(self, energy: float) -> float:
        low, high = self.ends(0)
        if not self.temperature:
            return float(np.clip((energy - low) / (high - low), 0, 1))
        if high - low < 1e-6 * self.kt:
            return float(expit((energy - self.potential) / self.kt))
        first, second = np.logaddexp(0, (energy - np.array([low, high])) / self.kt)
        return float((first - second) * self.kt / (high - low))


def coverage(energies: Array, temperature: float, potential: float, bias: float = 0.0) -> float:
    """The share of the window that lies within the grid."""
    if not (temperature or bias):
        return float(energies.min() - potential <= 1e-9 and energies.max() - potential >= -1e-9)
    window = Window(temperature, potential, bias)
    return window.share_below(energies.max()) - window.share_below(energies.min())


def weights(
    energies: Array, temperature: float, potential: float, bias: float = 0.0
) -> Array | None:
    """Rows for G and for S in V/K. None if the grid misses most of the window."""
    if coverage(energies, temperature, potential, bias) < _LEAST_COVERAGE:
        return None
    order = np.argsort(energies)
    grid, kt = energies[order] - potential, BOLTZMANN * temperature
    steps = np.diff(grid)
    nodes: Array
    sizes: Array
    if not (temperature or bias):
        nodes = np.where(abs(grid).min() < 1e-9, grid[[abs(grid).argmin()]], 0.0)
        sizes = np.ones(1)
    elif steps.max() < kt and np.ptp(steps) < 1e-6 * steps.max():
        # On an even grid that resolves -f', the trapezoid rule converges exponentially.
        nodes = grid
        sizes = np.r_[0.5, np.ones(len(grid) - 2), 0.5]
    else:  # exact for T(E) drawn with straight lines, so that it tends to T(μ) as kT falls
        marks = np.add.outer([-bias / 2, bias / 2], kt * np.arange(-700, 701))
        edges = np.union1d(grid, np.clip(marks, grid[0], grid[-1]))
        points, shares = np.polynomial.legendre.leggauss(6)
        widths = np.diff(edges)[:, None]
        nodes = (edges[:-1, None] + widths * (points + 1) / 2).ravel()
        sizes = (widths * shares).ravel()
    if temperature:
        sizes = sizes * np.exp(Window(temperature, 0.0, bias).log_density(nodes))
    elif bias:
        sizes = sizes * (abs(nodes) < abs(bias) / 2)
    place = np.interp(nodes, grid, np.arange(len(grid)))
    below = place.astype(int)
    result = np.zeros((2, len(grid)))
    factors = np.ones_like(nodes), -nodes / (temperature or np.inf)
    for row, factor in zip(result, factors, strict=True):
        for index, share in ((below, 1 - (place - below)), (below + 1, place - below)):
            row[order] += np.bincount(index, sizes * factor * share, len(grid) + 1)[:-1]
    return result / result[0].sum()


def problems(energies: Array, temperature: float, potential: float, bias: float = 0.0) -> list[str]:
    """What is wrong with the grid for this average, with numbers."""
    window, grid, found = Window(temperature, potential, bias), np.sort(energies), []
    if (share := coverage(grid, *window)) < 0.99:
        outcome = ", so there is no result" if share < _LEAST_COVERAGE else ""
        low, high = window.ends(WINDOW)
        found.append(
            f"{window}, the energy window is too narrow: {grid[0]:g} to {grid[-1]:g} eV holds "
            f"{share:.0%} of the thermal weight{outcome}. Cover {low:.3g} to {high:.3g} eV."
        )
    (low, high), kt = window.ends(3), window.kt
    near = (grid[1:] > low + 1e-9) & (grid[:-1] < high - 1e-9)
    if (step := np.diff(grid)[near].max(initial=0)) > (scale := max(kt, abs(bias) / BIAS_STEPS)) * (
        1 + 1e-9
    ):
        remedy = f"Use steps of {SPACING * scale:.2g} eV." if scale else "Put μ on the grid."
        found.append(
            f"{window}, the energy grid is too coarse: its step is {step:.3g} eV and kT is "
            f"{kt:.3g} eV, so T(E) is interpolated. {remedy}"
        )
    return found


class Integral:
    """Σ weights T(E) for a block of realizations, relative to its largest term."""

    def __init__(self, rows: Array, shape: tuple[int, ...]) -> None:
        self._rows, self._log_unit = rows, np.full(shape, -1e300)
        self._sums = np.zeros((2, *shape))

    def add(self, energy: int, log_transmission: Array) -> None:
        weight, moment = self._rows[:, energy]
        if weight > 0:
            logs = log_transmission + np.log(weight)
            unit = np.maximum(self._log_unit, logs)  # NaN stays NaN
            term = np.exp(logs - unit)
            self._sums *= np.exp(self._log_unit - unit)
            self._sums[0] += term
            self._sums[1] += moment / weight * term
            self._log_unit = unit

    @property
    def log_conductance(self) -> Array:
        return np.log(self._sums[0]) + self._log_unit

    @property
    def seebeck(self) -> Array:
        return self._sums[1] / self._sums[0]
