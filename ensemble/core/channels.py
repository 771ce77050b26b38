"""How many channels the ideal wire has at any energy: a step at each band edge."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from ensemble.core.blocks import Array

_FLAT = 1e-11  # eV between two wave numbers
_SAME_EDGE = 2e-8  # eV: two bands that cross, or that symmetry makes equal

# (index of the wave number, band, 1 for a minimum or -1 for a maximum) -> its energy
Extremum = Callable[[int, int, int], float]


class Channels(NamedTuple):
    edges: Array  # rising, in eV. The first may be -inf.
    above: Array  # the channels just above each. There are none below the first.

    @classmethod
    def of_bands(cls, k: Array, bands: Array, extremum: Extremum | None = None) -> Self:
        """Each minimum in the zone opens a channel, and each maximum closes one.

        `bands` is (wave numbers, bands). If k begins at 0, the other half is its mirror image.
        Without `extremum`, the edges are those of the samples, and so lie just inside the bands.
        """
        last = len(k) - 1
        ring = np.arange(last) if k[0] < 0 else np.r_[:last, last:0:-1]
        energies, steps = [], []
        for band, values in enumerate(bands[ring].T):
            rises = np.roll(values, -1) - values
            moving = np.flatnonzero(abs(rises) > _FLAT)
            signs = np.sign(rises[moving]).astype(int)
            turns = signs != np.roll(signs, 1)
            for index, sign in zip(ring[moving[turns]], signs[turns], strict=True):
                energies.append(extremum(index, band, sign) if extremum else bands[index, band])
                steps.append(sign)
        order = np.argsort(energies)
        edges = np.array(energies)[order]
        is_last = np.diff(edges, append=np.inf) > _SAME_EDGE
        above = np.cumsum(np.array(steps, int)[order])
        return cls._without_repeats(edges[is_last], above[is_last])

    @classmethod
    def _without_repeats(cls, edges: Array, above: Array) -> Self:
        is_step = np.diff(above, prepend=0) != 0
        return cls(edges[is_step], above[is_step])

    def at(self, energies: Array) -> Array:
        return np.append(0, self.above)[np.searchsorted(self.edges, energies, "right")]

    def shared_with(self, other: "Channels") -> Self:
        """The most that can pass between two leads."""
        edges = np.union1d(self.edges, other.edges)
        return self._without_repeats(edges, np.minimum(self.at(edges), other.at(edges)))

    def open_within(self, low: float, high: float) -> tuple[Array, Array, Array]:
        """The start, the end and the channels of each stretch that conducts."""
        starts = np.maximum(self.edges, low)
        stops = np.minimum(np.append(self.edges[1:], np.inf)[: len(starts)], high)
        is_open = (self.above > 0) & (starts < stops)
        return starts[is_open], stops[is_open], self.above[is_open]

    def distance_from(self, low: float, high: float) -> float:
        """From these energies to the nearest open channel; 0 if no channel ever opens."""
        starts, stops, _ = self.open_within(-np.inf, np.inf)
        distances = np.maximum(starts - high, low - stops).clip(0)
        return float(distances.min()) if len(distances) else 0.0
