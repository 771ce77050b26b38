"""The ideal wire's states near its Fermi level, and the electrons that fill them in rigid bands."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import scipy

from ensemble.core.blocks import Array

BOLTZMANN = 1.380649e-23 / 1.602176634e-19  # eV/K
_NARROWEST = 1e-9  # eV: a flat band's width
_COLDEST = 1.0  # K, for the density of states, which has steps from one segment to the next
_MARGIN = 8.0  # kT, that the known energies must reach beyond μ


class Filling(NamedTuple):
    """The bands as straight segments. The first has no states, and spans the energies that are
    known. Beyond those, results are NaN."""

    lows: Array  # eV from the Fermi level, which no segment crosses
    highs: Array
    states: Array  # per nm, with spin

    @classmethod
    def of_bands(cls, shares: Array, bands: Array, low: float, high: float) -> Self:
        """`bands` is (wave numbers, bands), and each step between two holds so many states."""
        lows, highs = np.sort([bands[:-1], bands[1:]], axis=0)
        highs = np.maximum(highs, lows + _NARROWEST)
        slopes = np.tile(shares[:, None] / (highs - lows), (2, 1))
        lows, highs = (np.vstack([x.clip(low, 0), x.clip(0, high)]) for x in (lows, highs))
        states, is_left = slopes * (highs - lows), highs > lows
        return cls(
            np.r_[low, lows[is_left]], np.r_[high, highs[is_left]], np.r_[0, states[is_left]]
        )

    def _knows(self, potential: float, temperature: float) -> float:
        margin = _MARGIN * BOLTZMANN * temperature
        return (
            1.0
            if self.lows[0] <= potential - margin <= potential + margin <= self.highs[0]
            else np.nan
        )

    def _carriers(self, potential: float, temperature: float) -> tuple[float, float]:
        are_holes, kt = self.highs <= 0, max(BOLTZMANN * temperature, 1e-15)
        depths = potential - self.lows, potential - self.highs
        deep, shallow = np.where(are_holes, np.negative(depths[::-1]), depths)
        filled = kt * (np.logaddexp(0, deep / kt) - np.logaddexp(0, shallow / kt))
        counts = self.states * (filled / (self.highs - self.lows)).clip(0, 1)
        return float(counts[~are_holes].sum()), float(counts[are_holes].sum())

    def carriers(self, potential: float, temperature: float) -> Array:
        """Electrons above the Fermi level, and holes below it, per nm."""
        return np.multiply(
            self._carriers(potential, temperature), self._knows(potential, temperature)
        )

    def excess(self, potential: float, temperature: float) -> float:
        electrons, holes = self._carriers(potential, temperature)
        return electrons - holes

    def density(self, potential: float, temperature: float) -> float:
        """dn/dμ, per eV and nm."""
        kt = BOLTZMANN * max(temperature, _COLDEST)
        lows, highs = (self.lows - potential) / kt, (self.highs - potential) / kt
        # f(low) - f(high), with no difference of two numbers near 1.
        shares = -np.expm1(lows - highs) * np.exp(-np.logaddexp(0, lows) - np.logaddexp(0, -highs))
        density = (self.states / (self.highs - self.lows)) @ shares
        return float(density * self._knows(potential, temperature))

    def potential_where(self, rising: Callable[[float], float]) -> float:
        """The μ at which this is 0; NaN if it is not among the known energies."""
        if not rising(self.lows[0]) < 0 < rising(self.highs[0]):
            return np.nan
        if rising(0.0) == 0:  # in a cold gap, any μ would do
            return 0.0
        return float(scipy.optimize.brentq(rising, self.lows[0], self.highs[0], xtol=1e-13))

    def potential_for(self, excess: float, temperature: float) -> float:
        potential = self.potential_where(lambda mu: self.excess(mu, temperature) - excess)
        return round(potential, 11) * self._knows(potential, temperature)
