"""The Landauer integral from bins that hold every resonance, and its error.

A bin has the mean of T and its Chebyshev moments. With the window g = Σ aₖ Tₖ across the bin,

    ∫ T g dE = width × mean × Σ aₖ momentₖ

The error adds three bounds: the bins' own, the aₖ that are left out, and T ≤ channels outside the
bins.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.polynomial import chebyshev
from scipy.special import logsumexp

from ensemble.analysis import spin
from ensemble.analysis.coverage import channels_in
from ensemble.analysis.moments import log_sum
from ensemble.analysis.thermal import Beyond, Response, Window, beyond
from ensemble.core.blocks import Array
from ensemble.core.moments import MOMENTS

VARIABLES = ("log_bin_transmission", "bin_moments", "bin_error", "bin_width", "most_channels")
FIRST_REACH = 8.0  # kT
TAIL = 4e-3  # of G, that may lie outside the bins
MOST_BINS = 20_000
_LONGEST_REACH = 750.0  # kT, beyond a gap
_NODES = chebyshev.chebpts1(4 * MOMENTS)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_VALUES_AT_ONCE = 1 << 21


def ranges_within(windows: Iterable[Window], width: float, reach: float) -> list[range]:
    """The indices of the bins within `reach` kT of the windows. Bin i begins at i × width."""
    ranges = list[range]()
    for low, high in sorted(window.ends(reach) for window in windows):
        start, stop = math.floor(low / width), math.ceil(high / width)
        if ranges and start <= ranges[-1].stop:
            start, stop = ranges[-1].start, max(stop, ranges.pop().stop)
        ranges.append(range(start, stop))
    return ranges


def within(windows: Iterable[Window], width: float, reach: float) -> set[int]:
    return {index for span in ranges_within(windows, width, reach) for index in span}


def needed(data: xr.Dataset, windows: list[Window]) -> set[int]:
    """Bins that leave a negligible tail for every wire, or a step towards those."""
    indices, bins = set[int](), Bins(data, windows)
    least = np.full(len(windows), np.inf)
    for first in range(0, data.sizes["realization"], bins.rows):
        for index, block in enumerate(bins.integrals(slice(first, first + bins.rows))):
            logs = block.log_conductance - bins.log_spin
            least[index] = logs[np.isfinite(logs)].min(initial=least[index])
    for window, log_g, log_tail in zip(windows, least, bins.log_tails, strict=True):
        if not log_tail < log_g + np.log(TAIL) < np.inf:
            now = np.log(2 * bins.channels) - log_tail
            enough = np.log(2 * bins.channels / TAIL) - log_g if np.isfinite(log_g) else np.inf
            # G may still grow with the window, so it is not widened all at once.
            gap = bins.gap(window) / window.kt
            reach = min(enough, gap + 2 * max(now - gap, FIRST_REACH), gap + _LONGEST_REACH)
            indices |= within([window], bins.width, min(reach, MOST_BINS * bins.width / window.kt))
    return indices


class Bins:
    def __init__(self, wire: xr.Dataset, windows: list[Window]) -> None:
        self.log_spin = np.log(spin.conductance_per_transmission(wire))
        self._ideal = channels_in(wire)
        wire = wire[list(VARIABLES)].isel(bin=wire.bin_width.notnull().values)
        self._wire = wire = wire.transpose("realization", "bin", "length", "moment")
        self.width, self.channels = float(wire.bin_width.max()), float(wire.most_channels)
        self.rows = max(1, _VALUES_AT_ONCE // (wire.sizes["length"] * max(MOMENTS, len(windows))))
        centres = np.sort(wire.bin.values)
        breaks = np.flatnonzero(np.diff(centres) > 1.5 * self.width)
        lows = np.r_[-np.inf, centres[breaks], centres[-1]] + self.width / 2
        highs = np.r_[centres[0], centres[breaks + 1], np.inf] - self.width / 2
        self.log_tails = [
            np.log(self.channels) + logsumexp(w.log_share(lows, highs)) for w in windows
        ]
        self._beyond = [self._outside(window, lows, highs) for window in windows]
        self._weights = [self._series(window, wire.bin.values) for window in windows]
        # Only bins that reach an open channel can show that a wire is cut.
        self._end_in_a_gap = [
            bool(self.gap(w))
            and abs(centres - w.potential).max() < w.ends(0, self.gap(w))[1] - w.potential
            for w in windows
        ]

    def _outside(self, window: Window, lows: Array, highs: Array) -> Beyond:
        if self._ideal is None:
            return Beyond()
        parts = zip(*map(self._ideal.open_within, lows, highs), strict=True)
        stretches: Any = tuple(map(np.concatenate, parts))
        outside, whole = (
            log_sum(np.log(n) + window.log_share(a, b))
            for a, b, n in (stretches, self._ideal.open_within(-np.inf, np.inf))
        )
        return beyond(window, stretches, float(np.exp(outside - whole)))

    def gap(self, window: Window) -> float:
        """In eV, from the window to the nearest open channel."""
        return self._ideal.distance_from(*window.ends(0)) if self._ideal else 0.0

    def _series(self, window: Window, centres: Array) -> tuple[Array, Array, Array]:
        """For each bin: ln of a unit, the aₖ for G and two moments, and the size of the others."""
        energies = centres[:, None] + self.width / 2 * _NODES
        logs = window.log_density(energies)
        g = np.exp(logs - (unit := logs.max(axis=1))[:, None])
        levers = (window.potential - energies) / window.temperature
        series = np.array([g, g * levers, g * levers**2]) @ _TO_SERIES.T
        return (
            unit + np.log(self.width),
            series[..., :MOMENTS],
            abs(series[0, :, MOMENTS:]).sum(axis=1),
        )

    def _blocks(self, rows: slice) -> Iterator[tuple[int, Array, Array, Array]]:
        part = self._wire[list(VARIABLES[:3])].isel(realization=rows)
        step = max(1, _VALUES_AT_ONCE // max(1, part.bin_moments[:, 0].size))
        for first in range(0, part.sizes["bin"], step):
            block = part.isel(bin=slice(first, first + step)).compute(scheduler="synchronous")
            for offset in range(block.sizes["bin"]):
                logs, moments, error = (block[name].values[:, offset] for name in VARIABLES[:3])
                yield first + offset, logs, moments, error

    def integrals(self, rows: slice) -> list[Response]:
        """For each window."""
        shape = self._wire.log_bin_transmission[rows, 0].shape
        units = np.full((len(self._weights), *shape), -1e300)
        sums = np.zeros((len(self._weights), 5, *shape))
        with np.errstate(all="ignore"):
            for index, logs, moments, error in self._blocks(rows):
                for unit, total, (log_weight, series, rest) in zip(
                    units, sums, self._weights, strict=True
                ):
                    a = series[:, index]
                    g, s, q = a[:, :1, None] + np.einsum("wk,rlk->wrl", a[:, 1:], moments)
                    larger = np.maximum(unit, term := logs + log_weight[index])  # NaN stays NaN
                    total *= np.exp(unit - larger)
                    total += np.exp(term - larger) * np.array(
                        [g, s, q, error * abs(g), 0 * g + rest[index]]
                    )
                    unit[:] = larger
            blocks = []
            every = zip(units, sums, self.log_tails, self._end_in_a_gap, self._beyond, strict=True)
            for unit, (g, s, q, *errors), log_tail, ends_in_a_gap, outside in every:
                g = np.maximum(g, errors[1])
                logs = np.log(g) + unit
                relative = np.array([*(error / g for error in errors), np.exp(log_tail - logs)])
                relative[:, np.isneginf(logs)] = [[0], [0], [np.inf if ends_in_a_gap else 0]]
                blocks.append(
                    Response(logs + self.log_spin, s / g, outside.spread(s / g, q / g), relative)
                )
        return blocks
