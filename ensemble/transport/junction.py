"""A centre with any number of arms: the transmission between every pair of leads.

Each arm is swept from its lead towards the centre, with its ideal runs decimated. The centre is
then solved once, with the arms' last equations, and the waves are followed back out to the leads.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
import scipy.linalg as la

from ensemble.core.blocks import Array, Block, Realization, Wire, dagger
from ensemble.transport import leads
from ensemble.transport.algebra import Breakdown, Elimination
from ensemble.transport.chain import Chain, Link
from ensemble.transport.methods import pivoted, rda
from ensemble.transport.mirror import backwards, mirrored
from ensemble.transport.modes import Modes
from ensemble.transport.solver import ASIDE, Fallback, solver_at


class _Arm:
    """Seen from its lead: waves to the right come in, and waves to the left go out."""

    def __init__(self, wire: Wire, energy: float, modes: list[Modes]) -> None:
        self.chain = Chain(wire, energy)
        self.waves = leads.waves_of(modes)
        self.levels = rda.Levels(self.chain.a0, self.chain.a1)
        self.start = pivoted.start(self.waves)
        complete = np.hstack([self.waves.leftward, self.waves.rightward])
        self.outgoing = np.linalg.inv(complete)[: self.waves.channels]

    def sweep(
        self, realization: Realization, count: int, decimate: bool
    ) -> tuple[list[pivoted.Front], list[Link]]:
        run = self.levels.run if decimate else self.chain.every_layer
        links, exit = list[Link](), self.chain.a1
        for segment in self.chain.segments(backwards(realization, count), run):
            links += segment.links
            exit = segment.exit
        if count:  # the first gap, and the ideal layer at the centre
            links += run(exit, int(realization.gaps[0]) + 1)
        fronts = [self.start]
        for link in links:
            fronts.append(pivoted.absorb(fronts[-1], link))
        return fronts, links


class JunctionSolver:
    """`step` is how far the energy was moved, in eV."""

    def __init__(
        self,
        centre: Block,
        couplings: Sequence[Block],
        wires: Sequence[Wire],
        energy: float,
        decimate: bool = True,
    ) -> None:
        # An arm's defects need the step that they would need in a plain wire.
        step = max((solver_at(wire, energy, "pivoted").step for wire in wires), key=abs)
        inward = [mirrored(wire) for wire in wires]
        further, modes = leads.offset_with_modes([wire.lead for wire in inward], energy + step)
        self.step = step + further
        self._energy = energy + self.step
        self._blocks = (centre, couplings, wires)
        self._decimate = decimate
        self._arms = [_Arm(w, self._energy, m) for w, m in zip(inward, modes, strict=True)]
        self._centre = centre.at(self._energy)
        self._couplings = [block.at(self._energy) for block in couplings]
        self.channels = np.array([arm.waves.channels for arm in self._arms])

    def solve(
        self, realizations: Sequence[Realization], counts: Sequence[int]
    ) -> tuple[Array, Fallback]:
        """ln T[target, source], with each arm's first `counts` defects. Its diagonal is ln R."""
        if self._decimate:
            with suppress(Breakdown):
                return self._solve(realizations, counts, True), Fallback.NONE
        with suppress(Breakdown):
            fallback = Fallback.PIVOTED if self._decimate else Fallback.NONE
            return self._solve(realizations, counts, False), fallback
        return self._aside._solve(realizations, counts, False), Fallback.STEPPED_ASIDE

    @cached_property
    def _aside(self) -> "JunctionSolver":
        """Off a state that is bound at exactly this energy."""
        for step in (ASIDE, -ASIDE):
            solver = JunctionSolver(*self._blocks, self._energy + step, decimate=False)
            if (solver.channels == self.channels).all():
                return solver
        raise Breakdown("no energy nearby has the same channels")

    def _solve(
        self, realizations: Sequence[Realization], counts: Sequence[int], decimate: bool
    ) -> Array:
        arms = self._arms
        result = np.full((len(self._arms),) * 2, -np.inf)
        if not self.channels.any():
            return result
        swept = [
            a.sweep(r, c, decimate) for a, r, c in zip(arms, realizations, counts, strict=True)
        ]
        lasts = [fronts[-1] for fronts, _ in swept]
        forces = [dagger(c) / last.scale for c, last in zip(self._couplings, lasts, strict=True)]
        top = np.hstack([self._centre, *self._couplings]) / lasts[0].scale
        to_centre = np.vstack([last.n @ force for last, force in zip(lasts, forces, strict=True)])
        system = np.vstack(
            [top, np.hstack([to_centre, la.block_diag(*(last.m for last in lasts))])]
        )
        sources = la.block_diag(np.zeros((len(top), 0)), *(last.source for last in lasts))
        sizes = np.cumsum([len(top), *(len(last.m) for last in lasts)])[:-1]
        centre, *waves = np.vsplit(Elimination(system).solution(sources), sizes)

        owner = np.repeat(np.arange(len(arms)), self.channels)  # of each column
        for target in np.flatnonzero(self.channels):
            fronts, links = swept[target]
            driven = np.eye(len(owner))[owner == target]
            state = np.vstack([waves[target], forces[target] @ centre])
            logs = np.array([last.log_size for last in lasts])[owner]
            for front, link in zip(fronts[-2::-1], links[::-1], strict=True):
                state, logs = pivoted.step_back(front, link, state, logs, driven)
            # A wave's flux is in proportion to its lead's scale.
            scales = np.array([last.scale for last in lasts])
            flux = (
                (abs(arms[target].outgoing @ state) ** 2).sum(axis=0)
                * scales[target]
                / scales[owner]
            )
            with np.errstate(divide="ignore"):
                np.logaddexp.at(result[target], owner, np.log(flux) + 2 * logs)
        return result
