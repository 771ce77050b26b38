"""T(E) of some wires over one bin of energies, as its mean and its Chebyshev moments.

The moments give ∫ T(E) g(E) dE for any g that is smooth across the bin, so one transport run serves
every temperature and chemical potential.

A bin is divided into intervals on which the engine's set-up is smooth. They shrink by themselves
towards a band edge, where the modes go as √E. An interval is divided into panels, by how far its
waves turn.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1

from ensemble.averages.quadrature import Integrals, Samples, integrals, with_signs
from ensemble.core.blocks import Array
from ensemble.core.draws import Draws
from ensemble.core.moments import MOMENTS
from ensemble.transport.algebra import Breakdown
from ensemble.transport.amplitudes import Amplitudes, Wanted
from ensemble.transport.choice import METHODS, choose
from ensemble.transport.circuit import Centre, Circuit
from ensemble.transport.intervals import Interval
from ensemble.transport.modes import coupling_scale
from ensemble.transport.solver import DEFAULT_TOLERANCE, Problem

_NODES = (7, 15)  # of an interval
_SLIVER = 1e-8  # eV. Narrower intervals are lost in the rounding of the energy.
_MOST_FAILURES = 600
_MOST_PHASE = 44.0  # radians across half a panel
_GOOD = 3e-3  # a panel's relative error
_MOST_HALVINGS = 5
_EASY_HALVINGS = 2  # are tried anyway: |D| varies less in a shorter panel, which saves digits
_SLIVER_RISK = 100.0  # times its share of the bin: what a sliver that is left out may hold


class Spectrum(NamedTuple):
    """Along (realizations, lengths), and for a junction (target, source)."""

    log_mean: Array
    moments: Array  # one more axis: ∫ T Tₖ / ∫ T, from k = 1 on
    error: Array  # of the mean, relative


class Wires(NamedTuple):
    """The realizations, and what is expected of each."""

    batches: Callable[[int], Iterator[tuple[slice, list[Draws]]]]  # with so many numbers a length
    shape: tuple[int, ...]
    contents: Sequence[
        tuple[int, Array]
    ]  # of each arm: its layers, and the count of each scatterer


def nodes_for(phase: float) -> tuple[int, int]:
    """Panels, and nodes in each, for waves that turn so far. Bessel's Jₙ sets the margin."""
    panels = max(1, int(np.ceil(phase / (2 * _MOST_PHASE))))
    half = 1.03 * phase / (2 * panels)
    return panels, max(20, int(half + 9 * half ** (1 / 3)) + 5)


def spectrum(problem: Problem, method: str, low: float, high: float, wires: Wires) -> Spectrum:
    *others, last = choose(problem.needs._replace(determinant=True), method).ladder
    with np.errstate(all="ignore"):
        for name in others:
            with suppress(Breakdown):
                return _spectrum(problem, low, high, wires, name)
        return _spectrum(problem, low, high, wires, last)


def _set_up(problem: Problem, name: str, low: float, high: float) -> list[Interval]:
    """One for each arm, or none in a gap."""
    scales = [coupling_scale(wire.lead, max(abs(low), abs(high))) for wire in problem.wires]
    for count in _NODES:
        nodes = [
            problem.opened(x, scales) for x in (low + high) / 2 + (high - low) / 2 * chebpts1(count)
        ]
        channels = {tuple(x.channels for arm in node for x in arm.modes) for node in nodes}
        if len(channels) > 1:
            break
        if not any(channels.pop()):
            if any(arm.channels for end in (low, high) for arm in problem.opened(end, scales)):
                break
            return []
        has_closed_arm, arms = not all(arm.channels for arm in nodes[0]), zip(*nodes, strict=True)
        needs = problem.needs._replace(determinant=True, closed_arm=has_closed_arm)
        method = METHODS[choose(needs, name).ladder[0]]
        with suppress(Breakdown, np.linalg.LinAlgError):
            return [method.interval(method.engine, list(arm), DEFAULT_TOLERANCE) for arm in arms]
    raise Breakdown("a band edge, or a sharp resonance of a defect")


def _intervals(
    problem: Problem, name: str, low: float, high: float
) -> Iterator[tuple[float, float, list[Interval]]]:
    """Those that conduct. A sliver that could not be set up has no arms."""
    left, failures = [(low, high)], 0
    while left:
        low, high = left.pop()
        try:
            if arms := _set_up(problem, name, low, high):
                yield low, high, arms
        except Breakdown:
            if (failures := failures + 1) > _MOST_FAILURES:
                raise
            if high - low < _SLIVER:
                yield low, high, []
            else:
                left += [((low + high) / 2, high), (low, (low + high) / 2)]


class _Sums:
    def __init__(self, shape: tuple[int, ...]) -> None:
        self.log_unit, self.sums = np.full(shape, -1e300), np.zeros((*shape, MOMENTS + 1))

    def add(self, rows: Array, log_unit: Array, sums: Array) -> None:
        size = np.log(np.maximum(abs(sums[..., 0]), sums[..., -1]))
        unit = np.maximum(self.log_unit[rows], log_unit + size)
        old, new = np.exp(self.log_unit[rows] - unit), np.exp(np.minimum(log_unit - unit, 700))
        self.sums[rows] = self.sums[rows] * old[..., None] + sums * new[..., None]
        self.log_unit[rows] = unit


def _spectrum(problem: Problem, low: float, high: float, wires: Wires, name: str) -> Spectrum:
    total, lost = _Sums(wires.shape), 0.0
    for start, stop, arms in _intervals(problem, name, low, high):
        if not arms:
            lost += (stop - start) / (high - low)
            continue
        place = (start + stop - low - high) / (high - low), (stop - start) / (high - low)
        phase = sum(arm.phase(*content) for arm, content in zip(arms, wires.contents, strict=True))
        panels, nodes = nodes_for(phase * (2 if any(arm.loses_sign for arm in arms) else 1))
        for rows, draws in wires.batches(nodes * sum(arm.channels + 1 for arm in arms) ** 2):
            draws = [replace(drawn, kept={}) for drawn in draws]
            for middle in (2 * np.arange(panels) + 1) / panels - 1:
                panel = _Panel(arms, problem.centre, place, nodes, middle, 1 / panels)
                panel.add_to(total, np.arange(rows.start, rows.stop), draws, _MOST_HALVINGS)
    # A mean that is lost in its error must not pass for a wire that is cut.
    mean = np.maximum(total.sums[..., 0], 1e-3 * total.sums[..., -1])
    shares = np.nan_to_num(total.sums[..., 1:] / mean[..., None])
    log_mean = np.log(mean / 2) + total.log_unit
    return Spectrum(log_mean, shares[..., :-1].clip(-1, 1), shares[..., -1] + _SLIVER_RISK * lost)


class _Panel(NamedTuple):
    arms: list[Interval]
    centre: Centre | None
    place: tuple[float, float]  # the interval's middle and half width, in the bin
    nodes: int
    middle: float  # in the interval
    half_width: float

    def _integrals(self, draws: list[Draws]) -> Integrals:
        parts, indices = zip(
            *(
                Circuit([arm.at(x) for arm in self.arms], self.centre).solve(
                    draws, Wanted(determinant=True)
                )
                for x in self.middle + self.half_width * chebpts1(self.nodes)
            ),
            strict=True,
        )
        at = Amplitudes.mapped(lambda *values: np.array(values), *parts)
        shape, pairs = at.log_back.shape[1:], at.log_back[0, 0].size
        loses_sign = any(arm.loses_sign for arm in self.arms)
        determinants = with_signs(at.determinant, at.power) if loses_sign else at.determinant
        numerators = (
            at.back.reshape(self.nodes, shape[0] * pairs, -1),
            at.log_back.reshape(self.nodes, -1),
        )
        samples = Samples(*numerators, determinants.repeat(pairs, 1), at.power.repeat(pairs, 1))
        middle = self.place[0] + self.place[1] * self.middle
        half_width = self.place[1] * self.half_width
        integrated = integrals(samples, middle, half_width, max(arm.channels for arm in self.arms))
        return Integrals(
            *(values.reshape(*shape, *values.shape[1:])[indices[0]] for values in integrated)
        )

    def add_to(self, total: _Sums, rows: Array, draws: list[Draws], halvings: int) -> None:
        """Each realization is refined by its own needs, so its tile does not matter."""
        log_unit, sums, can_improve = self._integrals(draws)
        can_improve |= halvings > _MOST_HALVINGS - _EASY_HALVINGS
        needs_more = can_improve & ~(sums[..., -1] <= _GOOD * sums[..., 0]) & (halvings > 0)
        is_rough = needs_more.reshape(len(rows), -1).sum(axis=1) > 0
        total.add(rows[~is_rough], log_unit[~is_rough], sums[~is_rough])
        if is_rough.any():
            some = [drawn.of(np.flatnonzero(is_rough)) for drawn in draws]
            half = self.half_width / 2
            for middle in (self.middle - half, self.middle + half):
                halved = self._replace(middle=middle, half_width=half)
                halved.add_to(total, rows[is_rough], some, halvings - 1)
