"""The contracts that all solvers meet.

A *problem* is a wire, a junction or one given device. It lists the *methods* that can solve it.
A method is set up for one energy, and then solves any number of realizations. Where it cannot give
a trustworthy number it raises Breakdown, or leaves NaN, and another takes over: see solver.py.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from ensemble.core.blocks import Array, Draws, Wire
from ensemble.core.scattering import Scattering
from ensemble.transport import leads
from ensemble.transport.algebra import Breakdown
from ensemble.transport.chain import Chain
from ensemble.transport.methods import rda
from ensemble.transport.modes import Modes


class Problem(Protocol):
    @property
    def wires(self) -> Sequence[Wire]:
        """The wire, or each arm as seen from its lead."""

    @property
    def axes(self) -> tuple[int, ...]:
        """The shape of its channel counts. ln T has these axes twice, for target and source."""

    @property
    def methods(self) -> Mapping[str, "Step"]:
        """By name, with the default first."""

    @property
    def removes_sites(self) -> bool:
        """Whether its disorder takes atoms away."""


class OpenWire(Chain):
    """A wire's blocks at one energy, with the waves in its leads."""

    def __init__(self, wire: Wire, energy: float, modes: list[Modes]) -> None:
        super().__init__(wire, energy)
        self.modes = modes
        self.channels = sum(each.channels for each in modes)
        self.levels = rda.Levels(self.a0, self.a1)

    @cached_property
    def waves(self) -> leads.Waves:
        return leads.waves_of(self.modes)

    @cached_property
    def terminals(self) -> tuple[leads.Terminal, ...]:
        left = leads.terminal(self.waves.leftward, self.waves, self.a0)
        return left, leads.terminal(self.waves.rightward, self.waves)


@dataclass(frozen=True, eq=False)
class Setting:
    """What a method is set up from."""

    problem: Any
    arms: list[OpenWire]
    asked: str  # the method that comes first
    tolerance: float


class Method(ABC):
    leads_from_rda = False
    defect_eigenvalues: Array | None = None  # of each scatterer alone, if it knows them anyway

    @property
    def deferred_seconds(self) -> float:
        """Of the set-up that it leaves until realizations need it, as far as it can tell by now."""
        return 0.0

    @abstractmethod
    def solve(self, draws: Sequence[Draws], rows: Array, result: Scattering) -> None:
        """Fill in these rows of the result. `draws` has an entry for each arm."""


class OneAtATime(Method):
    def solve(self, draws: Sequence[Draws], rows: Array, result: Scattering) -> None:
        for row in rows.tolist():
            with suppress(Breakdown, np.linalg.LinAlgError):
                self.solve_one(draws, row, result)
                continue
            result.log_transmission[row] = np.nan

    @abstractmethod
    def solve_one(self, draws: Sequence[Draws], row: int, result: Scattering) -> None: ...


class Step(NamedTuple):
    """One rung of the ladder of methods."""

    set_up: Callable[[Setting], Method]
    takes_over: str | None = None
