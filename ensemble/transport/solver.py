"""One problem at one energy, and the one ladder of fallbacks.

A method that cannot be set up hands the energy to the one that takes over from it, and a method
that fails on a realization hands over that realization. Below the last rung, the energy is moved.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from ensemble.core.blocks import Array, Draws
from ensemble.core.scattering import Fallback, Scattering
from ensemble.transport import leads
from ensemble.transport.algebra import Breakdown
from ensemble.transport.methods import pivoted
from ensemble.transport.problem import Method, OpenWire, Problem, Setting

DEFAULT_TOLERANCE = 1e-10
OFFSET = 1e-7  # eV
_BOUND = 1e-9  # eV from an atom's own level
_BLOCKED, _UNBLOCKED = 1e-24, 1e-20  # transmission eigenvalues: rounding noise, and more than that


def chosen_method(problem: Problem, asked: str) -> str:
    """The problem's default, unless a method that can solve it is asked for."""
    if asked.startswith("rgf") and asked not in problem.methods:
        # Where no layer is ideal, the forward iteration is all that is left of the paper's schemes.
        asked = "anderson" if "anderson" in problem.methods else "rgf-fis"
    return asked if asked in problem.methods else next(iter(problem.methods))


def _ladder_from(problem: Problem, first: str) -> Iterator[str]:
    name: str | None = first
    while name:
        yield name
        name = problem.methods[name].takes_over


def method_behind(problem: Problem, first: str, fallback: Fallback) -> str:
    """The one that solved a realization, at an energy whose method is `first`."""
    names = list(_ladder_from(problem, first))
    return names[{Fallback.NONE: 0, Fallback.REAL_SPACE: min(1, len(names) - 1)}.get(fallback, -1)]


def solver_at(
    problem: Problem, energy: float, method: str = "auto", tolerance: float = DEFAULT_TOLERANCE
) -> "Solver":
    """At this energy, or 1e-7 eV above if a defect reflects a channel perfectly just here.

    A vacancy does so at E = 0. Two of them then give T = 0, which would come out as rounding noise.
    """
    solver = Solver(problem, energy, method, tolerance)
    levels = (abs(arm.a0.diagonal()).min() for arm in solver.arms)
    leaves_bound_states = problem.removes_sites and min(levels) < _BOUND
    if (leaves_bound_states or solver.least_eigenvalue < _BLOCKED) and not solver.offset:
        moved = Solver(problem, energy, method, tolerance, OFFSET)
        if (moved.channels == solver.channels).all() and moved.least_eigenvalue > _UNBLOCKED:
            return moved
    return solver


class Solver:
    """`method` is the one in use, and `offset` how far the energy was moved, in eV."""

    def __init__(
        self, problem: Problem, energy: float, method: str, tolerance: float, offset: float = 0.0
    ) -> None:
        wires = problem.wires
        further, modes = leads.offset_with_modes([wire.lead for wire in wires], energy + offset)
        self._energy, self.offset = energy, offset + further
        self.arms = [
            OpenWire(wire, energy + offset + further, own)
            for wire, own in zip(wires, modes, strict=True)
        ]
        self.channels = np.reshape([arm.channels for arm in self.arms], problem.axes)
        self.method = chosen_method(problem, method)
        self._setting = Setting(problem, self.arms, self.method, tolerance)
        self._rungs: dict[str, Method | None] = {}
        self.first: Method | None = None
        if self.channels.any():
            self.method, self.first = next(self._ladder(), (self.method, None))

    def _ladder(self) -> Iterator[tuple[str, Method]]:
        """The methods that can be set up. Each is set up once, when it is first needed."""
        for name in _ladder_from(self._setting.problem, self.method):
            if name not in self._rungs:
                self._rungs[name] = None
                with suppress(Breakdown):
                    self._rungs[name] = self._setting.problem.methods[name].set_up(self._setting)
            if method := self._rungs[name]:
                yield name, method

    def solve(self, draws: Sequence[Draws], amplitudes: bool = False) -> Scattering:
        """`draws` has an entry for each arm. With `amplitudes`, t is wanted too."""
        ranks = np.minimum.outer(self.channels, self.channels)
        shape, most = (*draws[0].counts.shape, *ranks.shape), int(self.channels.max())
        result = Scattering(
            np.full(shape, np.nan if most else -np.inf),
            np.zeros((*shape, most, most), complex) if amplitudes else None,
            ranks,
            np.zeros(shape[0], np.int8),
            np.full((*shape, most), np.nan) if amplitudes else None,
        )
        rows, attempts = result.unsolved, self._attempts()
        while len(rows):
            result.fallback[rows], method = next(attempts)
            method.solve(draws, rows, result)
            rows = result.unsolved
        with np.errstate(divide="ignore"):
            np.minimum(result.log_transmission, np.log(ranks), out=result.log_transmission)
        return result

    def _attempts(self) -> Iterator[tuple[Fallback, Method]]:
        for name, method in self._ladder():
            later = Fallback.PIVOTED if name == "pivoted" else Fallback.REAL_SPACE
            yield Fallback.NONE if method is self.first else later, method
        if last := self.nearby.first:
            yield Fallback.ENERGY_OFFSET, last
        raise Breakdown("no method gives a trustworthy number")

    @cached_property
    def nearby(self) -> "Solver":
        """The last method of the ladder, off a state that is bound at exactly this energy."""
        setting = self._setting
        *_, last = _ladder_from(setting.problem, self.method)
        for step in (OFFSET, -OFFSET):
            moved = Solver(
                setting.problem, self._energy, last, setting.tolerance, self.offset + step
            )
            if (moved.channels == self.channels).all():
                return moved
        raise Breakdown("no energy nearby has the same channels")

    @cached_property
    def defect_eigenvalues(self) -> list[Array]:
        """For each arm, (scatterers, channels): the transmission eigenvalues of each alone."""
        if self.first and self.first.defect_eigenvalues is not None:
            return [np.minimum(self.first.defect_eigenvalues, 1)]
        found = [np.zeros((len(arm.wire.scatterers), arm.channels)) for arm in self.arms]
        for number, (arm, own) in enumerate(zip(self.arms, found, strict=True)):
            for index, scatterer in enumerate(arm.wire.scatterers if arm.channels else ()):
                try:
                    own[index] = pivoted.eigenvalues_alone(arm, arm.waves, scatterer)
                except Breakdown:
                    moved = self.nearby.arms[number]
                    own[index] = pivoted.eigenvalues_alone(moved, moved.waves, scatterer)
        return [np.minimum(own, 1) for own in found]

    @property
    def least_eigenvalue(self) -> float:
        return float(min(own.min(initial=1.0) for own in self.defect_eigenvalues))
