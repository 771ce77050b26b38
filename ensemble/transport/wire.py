"""A wire between two leads of its own kind, and the methods that can solve it."""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from ensemble.core.blocks import Draws, OnEverySite, Wire
from ensemble.core.scattering import Scattering
from ensemble.transport.algebra import Breakdown
from ensemble.transport.bloch.solver import Bloch
from ensemble.transport.grading import Grading
from ensemble.transport.methods import fis, pivoted, rda, rds
from ensemble.transport.methods.anderson import CompiledIteration
from ensemble.transport.potential import Linker, Route
from ensemble.transport.problem import OneAtATime, Setting, Step
from ensemble.transport.transfer.method import Transfer


@dataclass(frozen=True, eq=False)
class PlainWire:
    wire: Wire
    every_site: OnEverySite | None = None
    axes = ()

    @property
    def wires(self) -> tuple[Wire]:
        return (self.wire,)

    @property
    def methods(self) -> dict[str, Step]:
        if not (own := self.every_site):
            return _METHODS
        last = {"pivoted": Step(_EveryLayer)}
        if own.removes or own.has_cap:
            plain = Step(partial(_EveryLayer, is_pivoted=False), "pivoted")
            return {"transfer": Step(Transfer, "pivoted"), "rgf-fis": plain} | last
        # The pivoted iteration is not compiled, so moving the energy is the cheaper way out.
        forward = {"anderson": Step(CompiledIteration)}
        transfer = {"transfer": Step(Transfer, "anderson")} if self.wire.lead.size > 1 else {}
        return transfer | forward | last

    @property
    def removes_sites(self) -> bool:
        return bool(self.every_site and self.every_site.removes)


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


class _EveryLayer(OneAtATime):
    """The forward iteration, pivoted or plain, with disorder on every site."""

    def __init__(self, setting: Setting, is_pivoted: bool = True) -> None:
        self._wire = wire = setting.arms[0]
        self._linker = Linker(setting.problem.every_site, wire.energy)
        self._sites = setting.problem.every_site
        self._scheme: Any = pivoted if is_pivoted else fis
        self._start = (
            pivoted.start(wire.waves) if is_pivoted else fis.start(wire.a0, wire.terminals[0])
        )
        self._right = wire.waves if is_pivoted else wire.terminals[1]

    def solve_one(self, draws: Sequence[Draws], row: int, result: Scattering) -> None:
        wire, scheme, linker = self._wire, self._scheme, copy(self._linker)
        route, front = Route(self._sites.wire, draws[0], row), self._start
        grading = None if result.amplitudes is None else Grading.start(wire.channels)
        for column in range(len(route.stops)):
            for link in linker.up_to(route, column):
                front = scheme.absorb(front, link)
                front = grading.graded(front) if grading else front
            (*cap, last), is_cut = linker.ending(route.cap(column))
            capped = scheme.absorb_all(front, cap)
            matrix, log_size = scheme.amplitudes(capped, last.coupling, wire.a0, self._right)
            found = matrix, -np.inf if is_cut else log_size
            (partial(grading.put, result) if grading else result.put)((row, column), found)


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
