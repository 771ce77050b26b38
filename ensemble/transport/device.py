"""One given device: its long ideal runs are crossed by the lead's modes.

Passing through it from both ends also gives the density of states along it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, islice

import numpy as np

from ensemble.core.blocks import Array, Draws, Realization, Wire
from ensemble.core.scattering import Scattering
from ensemble.transport import leads
from ensemble.transport.algebra import Breakdown
from ensemble.transport.chain import Chain, Link
from ensemble.transport.methods import pivoted
from ensemble.transport.methods.runs import Propagator, Run
from ensemble.transport.mirror import backwards, mirrored
from ensemble.transport.problem import OneAtATime, Setting, Step

_LONGEST_RUN = 1024  # layers whose waves are in memory at once
_FRONT_BYTES = 2**28


@dataclass(frozen=True, eq=False)
class OneDevice:
    wire: Wire
    trailing: int | None = None  # the ideal layers after the last defect, if the density is wanted
    axes = ()
    removes_sites = False

    @property
    def wires(self) -> tuple[Wire]:
        return (self.wire,)

    @property
    def methods(self) -> dict[str, Step]:
        return {
            "modes": Step(partial(_Passing, True), "pivoted"),
            "pivoted": Step(partial(_Passing, False)),
        }


class _Passing(OneAtATime):
    def __init__(self, decimate: bool, setting: Setting) -> None:
        self._wire, self._trailing = setting.arms[0], setting.problem.trailing
        self._decimate = decimate

    def solve_one(self, draws: Sequence[Draws], row: int, result: Scattering) -> None:
        wire, drawn, trailing = self._wire, draws[0].batch[row], self._trailing
        from_left = _Passage(wire, wire.waves, drawn, trailing or 0, self._decimate)
        matrix = from_left.outgoing[: wire.channels]
        if np.linalg.norm(matrix, 2) * np.exp(from_left.log_size) > 1 + 5e-7:
            raise Breakdown("a transmission eigenvalue exceeds 1")
        result.put((row, 0), (matrix, from_left.log_size))
        if trailing is None:
            return
        mirror = Chain(mirrored(wire.wire), wire.energy)
        waves = leads.waves_of(leads.lead_modes(mirror.wire.lead, wire.energy))
        back = backwards(drawn, len(drawn.gaps))
        back.gaps[:1] = trailing
        last_gap = int(drawn.gaps[0]) if len(drawn.gaps) else trailing
        from_right = _Passage(mirror, waves, back, last_gap, self._decimate)
        both = (list(from_left.intensities())[::-1], list(from_right.intensities()))
        total = np.sum([np.concatenate([np.zeros(0), *blocks]) for blocks in both], axis=0)
        # G Γ G† / 2π, where a wave carries the flux 2 scale.
        result.density = total / (4 * np.pi * waves.scale)


def _steps(
    chain: Chain, realization: Realization, trailing: int, modes: Propagator | None
) -> Iterator[Link | Run]:
    """From the first layer of the device to the first layer of the right lead."""

    def ideal(entry: Array, layers: int) -> Iterator[Link | Run]:
        if modes is None:
            yield from chain.every_layer(entry, layers)
        else:
            yield Link(entry, chain.a0)
            for done in range(1, layers, _LONGEST_RUN):
                yield Run(modes, min(layers - done, _LONGEST_RUN))

    entry, previous = chain.a1, None
    for placement, gap in zip(realization.placements, realization.gaps.tolist(), strict=True):
        if gap:
            yield from ideal(entry, gap)
        defect = chain.defect(placement, None if gap else previous)
        yield from defect.links
        entry, previous = defect.exit, placement
    yield from ideal(entry, trailing + 1)


def _absorb(front: pivoted.Front, step: Link | Run) -> pivoted.Front:
    return step.absorb(front) if isinstance(step, Run) else pivoted.absorb(front, step)


class _Passage:
    """The waves that come from the left, swept through the device.

    Where not all fronts fit in memory, those between the kept ones are made again on the way back.
    """

    def __init__(
        self,
        chain: Chain,
        waves: leads.Waves,
        realization: Realization,
        trailing: int,
        decimate: bool,
    ) -> None:
        modes = Propagator(chain, waves) if decimate else None
        self._waves, self._steps = waves, list(_steps(chain, realization, trailing, modes))
        front = pivoted.start(waves)
        self._stride = 1 + 2 * front.m.nbytes * len(self._steps) // _FRONT_BYTES
        self._kept = []
        for index, step in enumerate(self._steps):
            if index % self._stride == 0:
                self._kept.append(front)
            front = _absorb(front, step)
        self.outgoing, self.log_size = pivoted.outgoing(front, waves), front.log_size

    def intensities(self) -> Iterator[Array]:
        """Σ |ψ|² on each block of the device, from the right."""
        return islice(self._from_the_lead(), 1, None)

    def _from_the_lead(self) -> Iterator[Array]:
        state = self._waves.rightward @ self.outgoing
        logs = np.full(self._waves.channels, self.log_size)
        for front, step in self._backwards():
            if isinstance(step, Run):
                state, logs, layers = step.step_back(front, state, logs)
                yield from layers[::-1]
            else:
                yield abs(state[: len(step.onsite)]) ** 2 @ np.exp(2 * logs)
                state, logs = pivoted.step_back(front, step, state, logs, np.eye(len(logs)))

    def _backwards(self) -> Iterator[tuple[pivoted.Front, Link | Run]]:
        """Each step, with the front before it."""
        for index in reversed(range(len(self._kept))):
            steps = self._steps[index * self._stride : (index + 1) * self._stride]
            fronts = list(accumulate(steps[:-1], _absorb, initial=self._kept[index]))
            yield from zip(fronts[::-1], steps[::-1], strict=True)
