"""T(E) of some wires over one bin of energies, as its mean and its Chebyshev moments.

The moments give ∫ T(E) g(E) dE for any g that is smooth across the bin, so one transport run serves
every temperature and chemical potential.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1

from ensemble.core.blocks import Array, Draws, Wire
from ensemble.core.moments import MOMENTS
from ensemble.estimates.resolved.bloch_interval import BlochInterval
from ensemble.estimates.resolved.intervals import Interval, intervals
from ensemble.estimates.resolved.quadrature import Integrals, Samples, integrals
from ensemble.estimates.resolved.walk_interval import WalkInterval
from ensemble.transport.algebra import Breakdown

_MOST_PHASE = 44.0  # radians across half a panel
_GOOD = 3e-3  # a panel's relative error
_MOST_HALVINGS = 5
_EASY_HALVINGS = 2  # are tried anyway: |D| varies less in a shorter panel, which saves digits
_SLIVER_RISK = 100.0  # times its share of the bin: what a sliver that is left out may hold


class Spectrum(NamedTuple):
    """Along (realizations, lengths)."""

    log_mean: Array
    moments: Array  # one more axis: ∫ T Tₖ / ∫ T, from k = 1 on
    error: Array  # of the mean, relative


class Wires(NamedTuple):
    """The realizations, and what is expected of each."""

    batches: Callable[[int], Iterator[tuple[slice, Draws]]]  # with so many numbers for each length
    shape: tuple[int, int]
    layers: int
    counts: Array  # of each scatterer
    is_dilute: bool  # whether the Bloch solver applies


def nodes_for(phase: float) -> tuple[int, int]:
    """Panels, and nodes in each, for waves that turn so far. Bessel's Jₙ sets the margin."""
    panels = max(1, int(np.ceil(phase / (2 * _MOST_PHASE))))
    half = 1.03 * phase / (2 * panels)
    return panels, max(20, int(half + 9 * half ** (1 / 3)) + 5)


def spectrum(wire: Wire, low: float, high: float, wires: Wires) -> Spectrum:
    if wires.is_dilute and not wire.is_complex:
        try:
            return _spectrum(wire, low, high, wires, BlochInterval)
        except Breakdown:
            pass
    return _spectrum(wire, low, high, wires, WalkInterval)


class _Sums:
    def __init__(self, shape: tuple[int, int]) -> None:
        self.log_unit, self.sums = np.full(shape, -1e300), np.zeros((*shape, MOMENTS + 1))

    def add(self, rows: Array, log_unit: Array, sums: Array) -> None:
        with np.errstate(divide="ignore"):
            size = np.log(np.maximum(abs(sums[..., 0]), sums[..., -1]))
        unit = np.maximum(self.log_unit[rows], log_unit + size)
        old, new = np.exp(self.log_unit[rows] - unit), np.exp(np.minimum(log_unit - unit, 700))
        self.sums[rows] = self.sums[rows] * old[..., None] + sums * new[..., None]
        self.log_unit[rows] = unit


def _spectrum(
    wire: Wire, low: float, high: float, wires: Wires, kind: Callable[..., Interval]
) -> Spectrum:
    total, lost = _Sums(wires.shape), 0.0
    for start, stop, interval in intervals(wire.lead, low, high, partial(kind, wire)):
        if interval is None:
            lost += (stop - start) / (high - low)
            continue
        place = (start + stop - low - high) / (high - low), (stop - start) / (high - low)
        panels, nodes = nodes_for(interval.phase(wires.layers, wires.counts))
        for rows, draws in wires.batches(nodes * (interval.channels**2 + 2)):
            for centre in (2 * np.arange(panels) + 1) / panels - 1:
                panel = _Panel(interval, place, nodes, centre, 1 / panels)
                panel.add_to(total, np.arange(rows.start, rows.stop), draws, _MOST_HALVINGS)
    # A mean that is lost in its error must not pass for a wire that is cut.
    mean = np.maximum(total.sums[..., 0], 1e-3 * total.sums[..., -1])
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.nan_to_num(total.sums[..., 1:] / mean[..., None])
        log_mean = np.log(mean / 2) + total.log_unit
    return Spectrum(log_mean, shares[..., :-1].clip(-1, 1), shares[..., -1] + _SLIVER_RISK * lost)


class _Panel(NamedTuple):
    interval: Interval
    place: tuple[float, float]  # the interval's centre and half width, in the bin
    nodes: int
    centre: float  # in the interval
    half_width: float

    def _integrals(self, draws: Draws) -> Integrals:
        points = self.centre + self.half_width * chebpts1(self.nodes)
        parts = zip(*(self.interval.samples(x, draws) for x in points), strict=True)
        curves = (np.reshape(own, (self.nodes, draws.counts.size, -1)) for own in parts)
        amplitudes, *rest = curves
        samples = Samples(amplitudes, *(np.ascontiguousarray(own[..., 0]) for own in rest))
        centre, half_width = (
            self.place[0] + self.place[1] * self.centre,
            self.place[1] * self.half_width,
        )
        found = integrals(samples, centre, half_width, self.interval.channels)
        return Integrals(*(own.reshape(*draws.counts.shape, *own.shape[1:]) for own in found))

    def add_to(self, total: _Sums, rows: Array, draws: Draws, halvings: int) -> None:
        """Each realization is refined by its own needs, so its tile does not matter."""
        log_unit, sums, can_improve = self._integrals(draws)
        can_improve |= halvings > _MOST_HALVINGS - _EASY_HALVINGS
        is_rough = (can_improve & ~(sums[..., -1] <= _GOOD * sums[..., 0])).any(axis=1) & (
            halvings > 0
        )
        total.add(rows[~is_rough], log_unit[~is_rough], sums[~is_rough])
        if is_rough.any():
            some, half = draws.of(np.flatnonzero(is_rough)), self.half_width / 2
            for centre in (self.centre - half, self.centre + half):
                halved = self._replace(centre=centre, half_width=half)
                halved.add_to(total, rows[is_rough], some, halvings - 1)
