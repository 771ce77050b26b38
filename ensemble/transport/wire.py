"""A wire between two leads of its own kind, and the methods that can solve it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from ensemble.core.blocks import Draws, Wire
from ensemble.core.scattering import Scattering
from ensemble.transport import potential
from ensemble.transport.algebra import Breakdown
from ensemble.transport.bloch.solver import Bloch
from ensemble.transport.grading import Grading
from ensemble.transport.methods import fis, pivoted, rda, rds
from ensemble.transport.methods.anderson import CompiledIteration
from ensemble.transport.problem import OneAtATime, Setting, Step


@dataclass(frozen=True, eq=False)
class PlainWire:
    wire: Wire
    has_potential: bool = False  # on every site, so that no layer is ideal
    axes = ()

    @property
    def wires(self) -> tuple[Wire]:
        return (self.wire,)

    @property
    def methods(self) -> dict[str, Step]:
        return _WITH_POTENTIAL if self.has_potential else _METHODS


class _Pivoted(OneAtATime):
    def __init__(self, setting: Setting) -> None:
        self.wire = setting.arms[0]
        self.ideal_run = self.wire.every_layer
        self.scheme: ModuleType = pivoted

    @property
    def leads(self) -> Sequence[Any]:
        return (self.wire.waves,)

    def solve_one(self, draws: Sequence[Draws], row: int, result: Scattering) -> None:
        wire, (own,) = self.wire, draws
        segments, counts = wire.segments(own.batch[row], self.ideal_run), own.counts[row]
        if own.potential:
            segments, counts = potential.segments(wire, own, row)
        wanted, grading, graded = np.isin(np.arange(1, counts[-1] + 1), counts), None, []
        # RDS works from both ends, and so has no front to keep orthonormal.
        if result.amplitudes is not None and self.scheme is not rds:
            grading = Grading.start(wire.channels)
            graded = [lambda front, links: grading.graded(self.scheme.absorb_all(front, links))]
        found = self.scheme.sweep(segments, wanted, wire.a0, *self.leads, *graded)
        done, amplitudes = 0, (np.eye(wire.channels), 0.0)
        put = partial(grading.put, result) if grading else result.put
        for column, count in enumerate(counts):
            if count > done:
                done, amplitudes = count, next(found)
            put((row, column), amplitudes)
        if not (result.log_transmission[row] < np.log(wire.channels) + 1e-6).all():
            raise Breakdown("T exceeds the number of channels")


class _Recursive(_Pivoted):
    """The paper's schemes: FIS or RDS, through every layer or with the ideal runs decimated."""

    def __init__(self, scheme: ModuleType, setting: Setting, decimate: bool = False) -> None:
        super().__init__(setting)
        wire = self.wire
        if decimate or scheme is rds:
            wire.levels[2]  # a singular cell shows at once
        self.scheme, self._terminals = scheme, wire.terminals
        if decimate:
            self.ideal_run = wire.levels.run
        if decimate and "rda" in setting.asked:  # as a fallback, it keeps the more exact leads
            with suppress(Breakdown):
                self._terminals = rda.terminals(wire.wire.lead, wire.energy, wire.terminals)
                self.leads_from_rda = True

    @property
    def leads(self) -> Sequence[Any]:
        return self._terminals


_METHODS = {
    "bloch": Step(Bloch, "rgf-rda"),
    "rgf-rda": Step(partial(_Recursive, fis, decimate=True), "rgf-fis"),
    "rgf-rda-rds": Step(partial(_Recursive, rds, decimate=True), "rgf-fis"),
    "rgf-rds": Step(partial(_Recursive, rds), "rgf-fis"),
    "rgf-fis": Step(partial(_Recursive, fis), "pivoted"),
    "pivoted": Step(_Pivoted),
}
# The pivoted iteration is not compiled, so moving the energy is the cheaper way out.
_WITH_POTENTIAL = {"anderson": Step(CompiledIteration), "pivoted": Step(_Pivoted)}
