"""The Landauer integral on the energy grid, for each realization before any logarithm.

G = ∫ T(E) (-f') dE        S = -∫ T(E) (E - μ) (-f') dE / (e temperature G)

The current is I = V ∫ T(E) g(E) dE × 2e²/h, with a wider window g in place of -f'. Weights are held
as logarithms: in a cold semiconductor, all that conducts lies a thousand kT from μ.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_expit

from ensemble.core.blocks import Array
from ensemble.core.filling import BOLTZMANN

WINDOW = 8.0  # kT of open channels that a chosen grid covers to each side: all but 0.07% of G
SPACING = 0.25  # kT between its energies
BIAS_STEPS = 5  # a bias counts as so many kT, where it sets the scale
_PANELS = np.r_[0, 2.0 ** np.arange(7), -(2.0 ** np.arange(7))]  # kT from where g is largest
_GAUSS = np.polynomial.legendre.leggauss(6)
_HEADROOM = 200.0  # ln of how far a sum's terms may exceed its unit


class Window(NamedTuple):
    """g(E): -f' without a bias, and else the two leads' difference in f, over the bias."""

    temperature: float  # K
    potential: float  # eV
    bias: float = 0.0  # V

    def __str__(self) -> str:
        where = f"At {self.temperature:g} K and μ = {self.potential + 0.0:g} eV"
        return f"{where}, with {self.bias:g} V" if self.bias else where

    @property
    def kt(self) -> float:
        return BOLTZMANN * self.temperature

    @property
    def is_sharp(self) -> bool:
        """Whether it picks T(μ) alone."""
        return not (self.temperature or self.bias)

    def ends(self, reach: float, gap: float = 0.0) -> tuple[float, float]:
        """`reach` kT beyond the leads' potentials. Above 0 K, a `gap` in eV comes on top."""
        half = abs(self.bias) / 2 + reach * self.kt + (gap if self.temperature else 0.0)
        return self.potential - half, self.potential + half

    def log_density(self, energies: Array) -> Array:
        low, high = self.ends(0)
        if not self.temperature:
            return np.where((low < energies) & (energies < high), -np.log(high - low), -np.inf)
        drop = (high - low) / self.kt
        height = -np.expm1(-drop) / (high - low) if drop else 1 / self.kt
        return (
            np.log(height)
            + log_expit((energies - low) / self.kt)
            + log_expit((high - energies) / self.kt)
        )

    def log_share(self, lows: Any, highs: Any) -> Array:
        """Of the weight, between these energies."""
        lows, highs = np.asarray(lows) - self.potential, np.asarray(highs) - self.potential
        is_above = lows > -highs  # g is even, and its lower tail keeps its digits
        with np.errstate(all="ignore"):
            near = self._log_below(np.where(is_above, -lows, highs))
            far = self._log_below(np.where(is_above, -highs, lows))
            return np.where(near > far, near + np.log(-np.expm1(far - near)), -np.inf)

    def _log_below(self, offsets: Array) -> Array:
        bias = abs(self.bias)
        if not self.temperature:
            return np.log(np.clip(offsets / bias + 0.5, 0, 1))
        x, drop = np.minimum(offsets / self.kt, 50 + bias / self.kt), bias / self.kt
        if drop < 1e-6:
            return log_expit(x)
        y = x + drop / 2 + np.log(-np.expm1(-drop)) + log_expit(drop / 2 - x)
        return np.where(y < -30, y, np.log(np.logaddexp(0, y))) - np.log(drop)


class Beyond(NamedTuple):
    """What conducts beyond the energies that were solved, judged by the ideal wire."""

    share: float = 0.0
    lever: float = 0.0
    square: float = 0.0

    def spread(self, levers: Array, squares: Array) -> Array:
        """The variance of the levers, from their mean and mean square within."""
        within, beyond = squares - levers**2, self.square - 2 * self.lever * levers + levers**2
        return np.maximum((1 - self.share) * within + self.share * beyond, 0)


class Response(NamedTuple):
    """Along (realizations, lengths)."""

    log_conductance: Array
    seebeck: Array  # V/K
    lorenz: Array  # the heat conductance over G × temperature, in V²/K²
    errors: Any = None  # of bins: relative, from rounding, from wide bins, and from the tails


def beyond(window: Window, stretches: tuple[Array, Array, Array], share: float) -> Beyond:
    """From the start, the end and the channels of each stretch beyond."""
    if not (window.temperature and len(stretches[0]) and share):
        return Beyond()
    lows, highs, channels = (x[:, None] for x in stretches)
    edges = (np.clip(window.potential, lows, highs) + window.kt * np.sort(_PANELS)).clip(
        lows, highs
    )
    nodes = edges[:, :-1, None] + np.diff(edges)[..., None] * (_GAUSS[0] + 1) / 2
    with np.errstate(divide="ignore"):
        logs = np.log((channels * np.diff(edges))[..., None] * _GAUSS[1]) + window.log_density(
            nodes
        )
    terms, levers = np.exp(logs - logs.max()), (window.potential - nodes) / window.temperature
    return Beyond(share, *(float((terms * x).sum() / terms.sum()) for x in (levers, levers**2)))


class Weights(NamedTuple):
    """For each energy."""

    logs: Array  # of its weight in G
    levers: Array  # -(E - μ) / temperature, in V/K, as that weight samples it
    squares: Array  # the mean of their squares, likewise
    beyond: Beyond = Beyond()

    def scaled(self, log_factor: Any) -> "Weights":
        return self._replace(logs=self.logs + log_factor)


def weights(grid: Array, window: Window) -> Weights:
    """On rising energies, of which some lie in the window. Their sum is still to be normalized."""
    offsets, steps = grid - window.potential, np.diff(grid)
    with np.errstate(divide="ignore"):
        if window.is_sharp:
            nearest = int(abs(offsets).argmin())
            place = float(np.interp(0.0, offsets, np.arange(len(grid))))
            place = nearest if abs(offsets[nearest]) < 1e-9 else place
            return Weights(
                np.log((1 - abs(np.arange(len(grid)) - place)).clip(0)), 0 * grid, 0 * grid
            )
        if steps.max() >= window.kt or np.ptp(steps) >= 1e-6 * steps.max():
            return _of_straight_lines(offsets, window._replace(potential=0.0))
    # On an even grid that resolves -f', the trapezoid rule converges exponentially.
    sizes = np.r_[0.5, np.ones(len(grid) - 2), 0.5]
    levers = -offsets / window.temperature
    return Weights(np.log(sizes) + window.log_density(grid), levers, levers**2)


def _of_straight_lines(grid: Array, window: Window) -> Weights:
    """Exact for T(E) drawn with straight lines, so that G tends to T(μ) as kT falls."""
    is_wide = np.diff(grid) > window.kt
    peaks = np.r_[window.ends(0), grid[:-1][is_wide], grid[1:][is_wide]]
    edges = np.union1d(grid, np.add.outer(peaks, window.kt * _PANELS).clip(grid[0], grid[-1]))
    widths, below = np.diff(edges)[:, None], np.searchsorted(grid, edges[:-1], "right") - 1
    nodes = edges[:-1, None] + widths * (_GAUSS[0] + 1) / 2
    logs = np.log(widths * _GAUSS[1]) + window.log_density(nodes)
    rise = ((nodes - grid[below, None]) / np.diff(grid)[below, None]).clip(0, 1)
    logs = np.r_[logs + np.log1p(-rise), logs + np.log(rise)]
    owners, units = np.r_[below, below + 1], np.full(len(grid), -1e300)
    np.maximum.at(units, owners, logs.max(axis=1))
    terms = np.exp(logs - units[owners, None])
    sums = np.bincount(owners, terms.sum(axis=1))
    levers = -np.r_[nodes, nodes] / (window.temperature or np.inf)
    moments = (np.bincount(owners, (terms * x).sum(axis=1)) for x in (levers, levers**2))
    first, second = (moment / np.where(sums, sums, 1) for moment in moments)
    return Weights(np.log(sums) + units, first, second)


class Integral:
    """Σ weights T(E) for a block of realizations, relative to one of its large terms."""

    def __init__(self, weights: Weights, shape: tuple[int, ...]) -> None:
        self._weights, self._log_unit = weights, np.full(shape, -1e300)
        self._sums = np.zeros((3, *shape))

    def add(self, energy: int, log_transmission: Array) -> None:
        if (log_weight := self._weights.logs[energy]) > -np.inf:
            logs = log_transmission + log_weight
            if (is_larger := (term := logs - self._log_unit) > _HEADROOM).any():
                self._sums *= np.exp(np.where(is_larger, -term, 0))
                self._log_unit, term[is_larger] = np.where(is_larger, logs, self._log_unit), 0
            self._sums[0] += np.exp(term, out=term)
            self._sums[1] += term * self._weights.levers[energy]
            self._sums[2] += np.multiply(term, self._weights.squares[energy], out=term)

    def add_many(self, first: int, log_transmission: Array) -> None:
        """(realizations, energies from the first on, lengths)"""
        own = slice(first, first + log_transmission.shape[1])
        if len(used := np.flatnonzero(self._weights.logs[own] > -np.inf)):
            logs = log_transmission[:, used] + self._weights.logs[own][used, None]
            unit = np.fmax(self._log_unit, logs.max(axis=1))
            factors = np.array([0 * used + 1, *(x[own][used] for x in self._weights[1:3])])
            sums = np.einsum("rel,me->mrl", np.exp(logs - unit[:, None]), factors)
            self._sums, self._log_unit = self._sums * np.exp(self._log_unit - unit) + sums, unit

    @property
    def log_conductance(self) -> Array:
        return np.log(self._sums[0]) + self._log_unit

    @property
    def response(self) -> Response:
        levers, squares = self._sums[1:] / self._sums[0]
        return Response(self.log_conductance, levers, self._weights.beyond.spread(levers, squares))
