"""Dividing a range of energies into intervals on which a solver's set-up is smooth.

On such an interval the set-up is made at a few energies and interpolated. That is cheap, and it
leaves no rounding noise from one energy to the next: it is the exact set-up of a slightly different
wire. Intervals shrink by themselves towards a band edge, where the modes go as √E.
"""

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np
from numpy.polynomial.chebyshev import chebpts1

from ensemble.core.blocks import Array, Draws, Lead, largest
from ensemble.core.sectors import sectors_of
from ensemble.estimates.resolved import chebyshev
from ensemble.estimates.resolved.quadrature import Samples
from ensemble.transport.algebra import Breakdown
from ensemble.transport.leads import coupling_scale
from ensemble.transport.modes import Modes, find_modes

_NODES = (7, 15)
_SMOOTH = 2e-6  # the last coefficient, over the largest
_SLIVER = 1e-8  # eV. Narrower intervals are lost in the rounding of the energy.
_MOST_FAILURES = 600


class Interval(Protocol):
    """x runs from -1 to 1."""

    channels: int

    def phase(self, layers: int, counts: Array) -> float:
        """How far all channels' phases turn across it, in a wire with so many of each scatterer."""

    def samples(self, x: float, draws: Draws) -> Samples:
        """Along (realizations, lengths)."""


def smooth(values: list[Array], least: float = 0.0) -> Array:
    """The coefficients of values at the nodes. They count as at least as large as `least`."""
    if len({each.shape for each in values}) > 1:
        raise Breakdown("the modes change")
    series = chebyshev.coefficients(np.array(values))
    if not largest(series[-1]) + largest(series[-2]) / 30 <= _SMOOTH * max(largest(series), least):
        raise Breakdown("the set-up is not smooth")
    return series


SetUp = Callable[[Array, list[list[Modes]]], Interval]  # from the nodes' energies and modes


def _on(lead: Lead, low: float, high: float, set_up: SetUp) -> Interval | None:
    """None in a gap."""
    scale = coupling_scale(lead, max(abs(low), abs(high)))

    def modes_at(energy: float) -> list[Modes]:
        return [find_modes(sector, energy, scale) for sector in sectors_of(lead)]

    for count in _NODES:
        energies = (low + high) / 2 + (high - low) / 2 * chebpts1(count)
        modes = [modes_at(energy) for energy in energies]
        channels = {tuple(each.channels for each in own) for own in modes}
        if len(channels) > 1:
            break
        if not any(channels.pop()):
            if any(each.channels for end in (low, high) for each in modes_at(end)):
                break
            return None
        try:
            return set_up(energies, modes)
        except (Breakdown, np.linalg.LinAlgError):
            continue
    raise Breakdown("a band edge, or a sharp resonance of a defect")


def intervals(
    lead: Lead, low: float, high: float, set_up: SetUp
) -> Iterator[tuple[float, float, Interval | None]]:
    """Those that conduct. A sliver that could not be set up has None."""
    left, failures = [(low, high)], 0
    while left:
        low, high = left.pop()
        try:
            if found := _on(lead, low, high, set_up):
                yield low, high, found
        except Breakdown:
            if (failures := failures + 1) > _MOST_FAILURES:
                raise
            if high - low < _SLIVER:
                yield low, high, None
            else:
                left += [((low + high) / 2, high), (low, (low + high) / 2)]
