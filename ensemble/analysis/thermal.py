"""The Landauer integral on the energy grid, for each realization before any logarithm.

G = ∫ T(E) (-f') dE        S = -∫ T(E) (E - μ) (-f') dE / (e temperature G)
"""

import numpy as np
from scipy import constants
from scipy.special import expit

from ensemble.core.blocks import Array

BOLTZMANN = constants.k / constants.e  # eV/K
WINDOW = 8.0  # kT to each side of μ that a chosen grid covers: all but 0.07% of -f'
SPACING = 0.25  # kT between its energies
_LEAST_COVERAGE = 0.5


def coverage(energies: Array, temperature: float, potential: float) -> float:
    """The share of -f' that lies within the grid."""
    low = energies.min() - potential
    high = energies.max() - potential
    if not temperature:
        return float(low <= 1e-9 and high >= -1e-9)
    return float(expit(high / (BOLTZMANN * temperature)) - expit(low / (BOLTZMANN * temperature)))


def weights(energies: Array, temperature: float, potential: float) -> Array | None:
    """Rows for G and for S in V/K. None if the grid misses most of the window."""
    if coverage(energies, temperature, potential) < _LEAST_COVERAGE:
        return None
    order = np.argsort(energies)
    grid, kt = energies[order] - potential, BOLTZMANN * temperature
    steps = np.diff(grid)
    nodes: Array
    sizes: Array
    if not temperature:
        nodes = np.where(abs(grid).min() < 1e-9, grid[[abs(grid).argmin()]], 0.0)
        sizes = np.ones(1)
    elif steps.max() < kt and np.ptp(steps) < 1e-6 * steps.max():
        # On an even grid that resolves -f', the trapezoid rule converges exponentially.
        nodes = grid
        sizes = np.r_[0.5, np.ones(len(grid) - 2), 0.5]
    else:  # exact for T(E) drawn with straight lines, so that it tends to T(μ) as kT falls
        edges = np.union1d(grid, np.clip(kt * np.arange(-700, 701), grid[0], grid[-1]))
        points, shares = np.polynomial.legendre.leggauss(6)
        widths = np.diff(edges)[:, None]
        nodes = (edges[:-1, None] + widths * (points + 1) / 2).ravel()
        sizes = (widths * shares).ravel()
    sizes = sizes * expit(nodes / kt) * expit(-nodes / kt) if temperature else sizes
    place = np.interp(nodes, grid, np.arange(len(grid)))
    below = place.astype(int)
    result = np.zeros((2, len(grid)))
    factors = np.ones_like(nodes), -nodes / (temperature or np.inf)
    for row, factor in zip(result, factors, strict=True):
        for index, share in ((below, 1 - (place - below)), (below + 1, place - below)):
            row[order] += np.bincount(index, sizes * factor * share, len(grid) + 1)[:-1]
    return result / result[0].sum()


def problems(energies: Array, temperature: float, potential: float) -> list[str]:
    """What is wrong with the grid for this average, with numbers."""
    where = f"At {temperature:g} K and μ = {potential:g} eV"
    kt = BOLTZMANN * temperature
    grid = np.sort(energies)
    found = []
    if (share := coverage(grid, temperature, potential)) < 0.99:
        outcome = ", so there is no result" if share < _LEAST_COVERAGE else ""
        found.append(
            f"{where}, the energy window is too narrow: {grid[0]:g} to {grid[-1]:g} eV holds "
            f"{share:.0%} of the thermal weight{outcome}. Cover "
            f"{potential - WINDOW * kt:.3g} to {potential + WINDOW * kt:.3g} eV."
        )
    near = (grid[1:] > potential - 3 * kt + 1e-9) & (grid[:-1] < potential + 3 * kt - 1e-9)
    if (step := np.diff(grid)[near].max(initial=0)) > kt:
        remedy = f"Use steps of {SPACING * kt:.2g} eV." if kt else "Put μ on the grid."
        found.append(
            f"{where}, the energy grid is too coarse: its step is {step:.3g} eV and kT is "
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
