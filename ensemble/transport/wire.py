"""A wire between two leads of its own kind, and the methods that can solve it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from ensemble.core.blocks import Array, Draws, Wire
from ensemble.core.scattering import Amplitudes, Scattering
from ensemble.transport import potential
from ensemble.transport.algebra import Breakdown
from ensemble.transport.bloch.solver import Bloch
from ensemble.transport.chain import Segment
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

    def sweep(self, segments: Iterable[Segment], wanted: Array) -> Iterator[Amplitudes]:
        return pivoted.sweep(segments, wanted, self.wire.a0, self.wire.waves)

    def solve_one(self, draws: Sequence[Draws], row: int, result: Scattering) -> None:
        wire, (own,) = self.wire, draws
        segments, counts = wire.segments(own.batch[row], self.ideal_run), own.counts[row]
        if own.potential:
            segments, counts = potential.segments(wire, own, row)
        found = self.sweep(segments, np.isin(np.arange(1, counts[-1] + 1), counts))
        done, amplitudes = 0, (np.eye(wire.channels), 0.0)
        for column, count in enumerate(counts):
            if count > done:
                done, amplitudes = count, next(found)
            result.put((row, column), amplitudes)
        if not (result.log_transmission[row] < np.log(wire.channels) + 1e-6).all():
            raise Breakdown("T exceeds the number of channels")


class _Recursive(_Pivoted):
    """The paper's schemes: FIS or RDS, through every layer or with the ideal runs decimated."""

    def __init__(
        self, scheme: Callable[..., Iterator[Amplitudes]], setting: Setting, decimate: bool = False
    ) -> None:
        super().__init__(setting)
        wire = self.wire
        if decimate or scheme is rds.sweep:
            wire.levels[2]  # a singular cell shows at once
        self._scheme, self._terminals = scheme, wire.terminals
        if decimate:
            self.ideal_run = wire.levels.run
        if decimate and "rda" in setting.asked:  # as a fallback, it keeps the more exact leads
            with suppress(Breakdown):
                self._terminals = rda.terminals(wire.wire.lead, wire.energy, wire.terminals)
                self.leads_from_rda = True

    def sweep(self, segments: Iterable[Segment], wanted: Array) -> Iterator[Amplitudes]:
        return self._scheme(segments, wanted, self.wire.a0, *self._terminals)


_METHODS = {
    "bloch": Step(Bloch, "rgf-rda"),
    "rgf-rda": Step(partial(_Recursive, fis.sweep, decimate=True), "rgf-fis"),
    "rgf-rda-rds": Step(partial(_Recursive, rds.sweep, decimate=True), "rgf-fis"),
    "rgf-rds": Step(partial(_Recursive, rds.sweep), "rgf-fis"),
    "rgf-fis": Step(partial(_Recursive, fis.sweep), "pivoted"),
    "pivoted": Step(_Pivoted),
}
# The pivoted iteration is not compiled, so moving the energy is the cheaper way out.
_WITH_POTENTIAL = {"anderson": Step(CompiledIteration), "pivoted": Step(_Pivoted)}
