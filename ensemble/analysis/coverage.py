"""Whether an energy grid holds all that conducts in a thermal window.

T(E) is at most the number of channels N(E). So the grid's *coverage* is its share of the ideal
wire's conductance, ∫ N(E) g(E) dE. A gap counts for nothing, however near to μ it is.
"""

from collections.abc import Iterable, Iterator
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from ensemble.analysis import thermal
from ensemble.analysis.moments import Moments, log_sum
from ensemble.analysis.options import Electrons
from ensemble.analysis.spin import conductance_per_transmission
from ensemble.analysis.thermal import BIAS_STEPS, SPACING, WINDOW, Weights, Window
from ensemble.core.blocks import Array
from ensemble.core.channels import Channels
from ensemble.core.filling import Filling

EDGES = ("band_edge", "channels_above_edge")
ENOUGH = 0.99
_LEAST_COVERAGE = 0.5
_MOST_WARNINGS = 4  # of a kind
_SLAB = 2.0  # kT
_SLOWEST_FALL = 0.9  # from one slab to the next
_CROSSINGS = 4.0
_RESOLVING = 2.0  # times the scale on which T(E) is smooth: the widest step that resolves it
_LEAVE_IT = "leave out sampling.energies, and run again"


class Flaw(Enum):
    NARROW = auto()
    COARSE = auto()
    OFF_AN_EDGE = auto()


def channels_in(wire: xr.Dataset) -> Channels | None:
    if not all(name in wire for name in EDGES):
        return None
    edges, above = (wire[name].values for name in EDGES)
    known = ~np.isnan(edges)
    return Channels(edges[known], above[known]) if known.any() else None


class Smoothness(NamedTuple):
    """With dephasing, T(E) is smooth on the scale ħv / L of the longest coherent paths."""

    filling: Filling
    channels: Channels
    spins: int
    coherence_length: float
    length: float  # of the wire, which a path crosses a few times at most

    def scale(self, window: Window) -> float:
        """In eV, with the window's mean velocity ħv = N / π D."""
        lows, highs, counts = self.channels.open_within(-np.inf, np.inf)
        warm = window._replace(bias=0.0, temperature=max(window.temperature, 1.0))
        conducting = self.spins * np.exp(warm.log_share(lows, highs)) @ counts
        density = self.filling.density(warm.potential, warm.temperature)
        path = min(self.coherence_length, _CROSSINGS * self.length)
        return conducting / (np.pi * density * path) if density > 1e-200 else np.inf


class EnergyGrid:
    """Energies in any order, with the ideal wire's channels on them and beyond them."""

    smoothness: Smoothness | None = None
    has_contacts = False  # then the wire's gap conducts too

    def __init__(self, energies: Array, channels: Array | None, ideal: Channels | None) -> None:
        """`channels` is negative or NaN where it is not known yet."""
        self.energies, self._order = energies, np.argsort(energies)
        guess = np.ones(len(energies)) if ideal is None else ideal.at(energies)
        self.channels = guess if channels is None else np.where(channels >= 0, channels, guess)
        self._rising, self._open = energies[self._order], self.channels[self._order]
        self._knows_bands = ideal is not None
        if ideal is None:  # then a band may begin right behind the grid
            edges = np.r_[-np.inf, self._rising]
            ideal = Channels(edges, np.r_[self._open[0], self._open].astype(float))
            ideal.above[[0, -1]] = ideal.above[[0, -1]].clip(1)
        self.ideal = ideal

    @classmethod
    def of(cls, wire: xr.Dataset) -> Self:
        """Of one wire, or of one pair of a junction's leads."""
        counts = [wire[name].values for name in ("channels", "target_channels") if name in wire]
        ideal = channels_in(wire)
        if ideal and "target_band_edge" in wire:
            target = channels_in(xr.Dataset({name: wire[f"target_{name}"] for name in EDGES}))
            ideal = ideal.shared_with(target or ideal)
        grid = cls(wire.energy.values, np.min(counts, axis=0) if counts else None, ideal)
        grid.has_contacts = float(wire.get("has_contacts", 0)) == 1
        coherence = float(wire.get("coherence_length", np.inf))
        if coherence < np.inf and ideal and (filling := Electrons.of(wire).filling):
            spins = round(2 * conductance_per_transmission(wire))
            grid.smoothness = Smoothness(filling, ideal, spins, coherence, float(wire.length.max()))
        return grid

    def every_second(self) -> tuple[Array, "EnergyGrid"]:
        """Their indices too. Those at which a channel opens or closes all stay."""
        changes = np.diff(self._open) != 0
        stays = (
            (np.arange(len(self._open)) % 2 == 0) | np.r_[changes, False] | np.r_[False, changes]
        )
        kept = self._order[stays]
        return kept, EnergyGrid(self.energies[kept], self.channels[kept], self.ideal)

    @cached_property
    def _outside(self) -> list[tuple[Array, Array, Array]]:
        sides = (-np.inf, self._rising[0]), (self._rising[-1], np.inf)
        return [self.ideal.open_within(*side) for side in sides]

    def log_outside(self, window: Window) -> Array:
        """What the ideal wire conducts below the grid, and above it."""
        return np.array([log_sum(np.log(n) + window.log_share(a, b)) for a, b, n in self._outside])

    def weighted(self, window: Window) -> tuple[Weights | None, float]:
        """The weights and the coverage. There are no weights if it misses most of the window.

        What is missing is taken to transmit the same share of its channels as the rest.
        """
        first, last = self._rising[[0, -1]]
        if window.is_sharp:
            log_share = 0.0 if first - 1e-9 <= window.potential <= last + 1e-9 else -np.inf
        else:
            log_share = float(window.log_share(first, last))
        if log_share == -np.inf:
            return None, 0.0
        weighting = thermal.weights(self._rising, window)
        weighting = weighting.scaled(log_share - log_sum(weighting.logs))
        with np.errstate(divide="ignore", over="ignore"):
            inside = log_sum(weighting.logs + np.log(self._open))
            outside = -np.inf if window.is_sharp else log_sum(self.log_outside(window))
            coverage = 1.0 if outside == -np.inf else float(1 / (1 + np.exp(outside - inside)))
        if coverage < _LEAST_COVERAGE:
            return None, coverage
        ranks = np.argsort(self._order)
        stretches: Any = tuple(map(np.concatenate, zip(*self._outside, strict=True)))
        logs, levers, squares = (x[ranks] for x in weighting[:3])
        beyond = thermal.beyond(window, stretches, 1 - coverage)
        return Weights(logs - np.log(coverage), levers, squares, beyond), coverage

    @cached_property
    def _conducting(self) -> Array:
        """For each step between two energies, whether a channel is open anywhere in it."""
        within = self.ideal.open_within(*self._rising[[0, -1]] + [1e-12, -1e-12])[:2]
        is_open = (self._open[:-1] + self._open[1:] > 0) | bool(self.has_contacts)
        if self._knows_bands:  # a whole band may lie between two energies
            is_open[np.searchsorted(self._rising, np.mean(within, axis=0)) - 1] = True
        return is_open

    def flaws(self, window: Window) -> Iterator[tuple[Flaw, str]]:
        """What is wrong with the grid for this average, with numbers."""
        grid, gap = self._rising, self.ideal.distance_from(*window.ends(0))
        if (share := self.weighted(window)[1]) < ENOUGH:
            outcome = ", so there is no result" if share < _LEAST_COVERAGE else ""
            low, high = window.ends(WINDOW, gap)
            yield (
                Flaw.NARROW,
                f"{window}, the energy window is too narrow: {grid[0]:g} to {grid[-1]:g} eV holds "
                f"{share:.0%} of the thermal weight of the open channels{outcome}. Cover {low:.3g} "
                f"to {high:.3g} eV, or {_LEAVE_IT}.",
            )
        low, high = window.ends(3, gap)
        near = (grid[1:] > low + 1e-9) & (grid[:-1] < high - 1e-9) & self._conducting
        scale = max(window.kt, abs(window.bias) / BIAS_STEPS)
        if (step := np.diff(grid)[near].max(initial=0)) > scale * (1 + 1e-9):
            remedy = f"Use steps of {SPACING * scale:.2g} eV." if scale else "Put μ on the grid."
            yield (
                Flaw.COARSE,
                f"{window}, the energy grid is too coarse: its step is {step:.3g} eV and kT is "
                f"{window.kt:.3g} eV, so T(E) is interpolated. {remedy}",
            )
        elif (
            self.smoothness
            and not window.is_sharp
            and step > _RESOLVING * (smooth := self.smoothness.scale(window))
        ):
            yield (
                Flaw.COARSE,
                f"{window}, the energy grid does not resolve T(E): its step is {step:.3g} eV, and "
                f"with this dephasing T changes within {smooth:.2g} eV. ⟨G⟩ is right, but each "
                "wire's G is noisy, and ⟨ln G⟩ too low. Give sampling.energies with that step.",
            )
        if share >= _LEAST_COVERAGE and not window.is_sharp:
            yield from self._edges_between_energies(window)

    def _edges_between_energies(self, window: Window) -> Iterator[tuple[Flaw, str]]:
        grid, changes = self._rising, abs(np.diff(self._open))
        if not changes.any():
            return
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = window.log_share(grid[:-1], grid[1:])
            total = log_sum(shares + np.log((self._open[:-1] + self._open[1:]) / 2))
            doubts = np.exp(shares + np.log(changes / 2) - total)
        if doubts.sum() > 1 - ENOUGH:
            at = doubts.argmax()
            yield (
                Flaw.OFF_AN_EDGE,
                f"{window}, a band edge lies between the energies {grid[at]:g} and "
                f"{grid[at + 1]:g} eV, so G may be off by {doubts.sum():.0%}. Put an energy "
                f"just to each side of it, or {_LEAVE_IT}.",
            )

    def problems(self, windows: Iterable[Window]) -> list[str]:
        """The first few flaws of each kind."""
        by_flaw: dict[Flaw, list[str]] = {flaw: [] for flaw in Flaw}
        for flaw, message in (flaw for window in windows for flaw in self.flaws(window)):
            by_flaw[flaw].append(message)
        return [message for flawed in by_flaw.values() for message in first_warnings(flawed)]


def first_warnings(messages: list[str]) -> list[str]:
    """Of one kind, each about another window."""
    *first, last = messages[:_MOST_WARNINGS] or [""]
    if (more := len(messages) - _MOST_WARNINGS) > 0:
        return [*first, f"{last} So it is for {more:,} more of the temperatures, μ and biases."]
    return messages


class Tails:
    """The share of G that lies beyond the grid, judged by the wires' own T(E).

    In a long wire T may rise faster than g falls, or the only band on the grid may be localized.
    The shares of the two outermost slabs of energies are continued as a geometric series. That,
    or else a grid's end in a gap, is bounded by what the channels out there could add.
    """

    def __init__(self, grid: EnergyGrid, window: Window, weights: Weights, log_spin: float) -> None:
        energies, self._log_bounds = grid.energies, grid.log_outside(window) + log_spin
        depths = np.array([energies - energies.min(), energies.max() - energies])
        slabs = (depths / (_SLAB * window.kt) + 1e-6) // 1
        # For each side, the outer slab and the inner one.
        self._logs = np.where(slabs[:, None] == np.arange(2)[:, None], weights.logs, -np.inf)
        self._is_used = self._logs.max(axis=(0, 1)) > -np.inf
        self._has_trend = (grid.channels[depths.argmin(axis=1)] > 0) & (slabs == 1).any(axis=1)
        self._shares = Moments((2, 3))

    def begin(self, rows: int) -> None:
        self._sums = np.full((rows, 2, 2), -np.inf)

    def add(self, energy: int, logs: Array) -> None:
        """Each wire's ln T."""
        if self._is_used[energy]:
            self._sums = np.logaddexp(self._sums, logs[:, None, None] + self._logs[..., energy])

    def end(self, logs: Array) -> None:
        """Each wire's ln G."""
        bounds = 1 / (1 + np.exp(logs[:, None] - self._log_bounds))
        shares = np.dstack([np.exp(self._sums - logs[:, None, None]), bounds])
        self._shares.add(np.where(np.isfinite(logs)[:, None, None], shares, np.nan))

    @property
    def missing(self) -> float:
        outer, inner, bound = np.nan_to_num(self._shares.mean).T
        fall = np.fmin(outer / inner, _SLOWEST_FALL)
        rest = outer * fall / (1 - fall)
        return min(
            1.0, np.where(self._has_trend, np.minimum(rest / (1 + rest), bound), bound).sum()
        )
