"""A centre with any number of arms: the transmission between every pair of leads.

The fast method is in bloch/arms.py. In real space, each arm is swept from its lead towards the
centre, with its ideal runs decimated. The centre is then solved once, with the arms' last
equations, and the waves are followed back out to the leads.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate, product, zip_longest

import numpy as np
import scipy.linalg as la

from ensemble.core.blocks import Array, Block, Draws, OnEverySite, Wire, dagger, largest
from ensemble.core.scattering import Amplitudes, Scattering
from ensemble.transport.algebra import Breakdown, Elimination
from ensemble.transport.bloch.arms import Outwards
from ensemble.transport.chain import Link
from ensemble.transport.methods import pivoted
from ensemble.transport.mirror import backwards, mirrored
from ensemble.transport.potential import Linker, Route
from ensemble.transport.problem import OneAtATime, OpenWire, Setting, Step

_LARGEST_GREEN = 1e5  # times the block. An explicit inverse loses digits as the square of that.


@dataclass(frozen=True, eq=False)
class Branches:
    """Each arm runs outwards, from one ideal layer that couples to the centre."""

    centre: Block
    couplings: Sequence[Block]
    outward: Sequence[Wire]
    every_site: Sequence[OnEverySite] = ()  # of each arm

    @cached_property
    def wires(self) -> list[Wire]:
        return [mirrored(wire) for wire in self.outward]

    @property
    def axes(self) -> tuple[int]:
        return (len(self.outward),)

    @property
    def methods(self) -> dict[str, Step]:
        dilute = {
            "bloch": Step(Outwards, "rgf-rda"),
            "rgf-rda": Step(partial(_Inwards, decimate=True), "pivoted"),
        }
        by_layer = {"pivoted": Step(_Inwards), "rgf-fis": Step(_ByGreensFunctions, "pivoted")}
        return ({} if self.every_site else dilute) | by_layer

    @property
    def removes_sites(self) -> bool:
        return any(own.removes for own in self.every_site)


class _Arm:
    """Seen from its lead: waves to the right come in, and waves to the left go out."""

    def __init__(self, inward: OpenWire, sites: OnEverySite | None, decimate: bool) -> None:
        self._inward, self._sites, self.is_cut = inward, sites, False
        self._linker = sites and Linker(sites, inward.energy)
        self._run = inward.levels.run if decimate else inward.every_layer
        self.start = pivoted.start(waves := inward.waves)
        complete = np.hstack([waves.leftward, waves.rightward])
        self.outgoing = np.linalg.inv(complete)[: waves.channels]

    def links(self, draws: Draws, row: int, column: int) -> list[Link]:
        """From the lead to the ideal layer at the centre."""
        links, exit = list[Link](), self._inward.a1
        if self._sites and (linker := copy(self._linker)):
            route = Route(self._sites.wire, draws, row)
            links = list(linker.up_to(route, column))
            ending, self.is_cut = linker.ending(route.cap(column))
            couplings = [dagger(link.coupling) for link in (*links, *ending)]
            onsites = [self._inward.a0, *(link.onsite for link in (*links, *ending))]
            return list(map(Link, couplings, onsites))[::-1]
        drawn, count = draws.batch[row], draws.counts[row, column]
        for segment in self._inward.segments(backwards(drawn, count), self._run):
            links += segment.links
            exit = segment.exit
        return [*links, *self._run(exit, int(drawn.gaps[0]) + 1)] if count else []


class _Inwards(OneAtATime):
    def __init__(self, setting: Setting, decimate: bool = False) -> None:
        problem, energy = setting.problem, setting.arms[0].energy
        pairs = zip_longest(setting.arms, problem.every_site)
        self._arms = [_Arm(inward, sites, decimate) for inward, sites in pairs]
        self._centre = problem.centre.at(energy)
        self._couplings = [block.at(energy) for block in problem.couplings]
        self._channels = np.array([arm.channels for arm in setting.arms])

    def solve_one(self, draws: Sequence[Draws], row: int, result: Scattering) -> None:
        """The diagonal of ln T[target, source] is ln R."""
        counts = np.column_stack([each.counts[row] for each in draws])
        for column in range(len(counts)):
            if not column or draws[0].potential or (counts[column] != counts[column - 1]).any():
                pairs = zip(self._arms, draws, strict=True)
                found = list(self._amplitudes([arm.links(own, row, column) for arm, own in pairs]))
            for pair, amplitudes in zip(product(range(len(draws)), repeat=2), found, strict=True):
                is_cut = pair[0] != pair[1] and any(self._arms[i].is_cut for i in pair)
                result.put((row, column, *pair), (amplitudes[0], -np.inf) if is_cut else amplitudes)

    def _amplitudes(self, links: list[list[Link]]) -> Iterator[Amplitudes]:
        """For each target, and for each source."""
        arms = self._arms
        fronts = [
            list(accumulate(own, pivoted.absorb, initial=arm.start))
            for arm, own in zip(arms, links, strict=True)
        ]
        lasts = [own[-1] for own in fronts]
        forces = [dagger(c) / last.scale for c, last in zip(self._couplings, lasts, strict=True)]
        top = np.hstack([self._centre, *self._couplings]) / lasts[0].scale
        to_centre = np.vstack([last.n @ force for last, force in zip(lasts, forces, strict=True)])
        system = np.vstack(
            [top, np.hstack([to_centre, la.block_diag(*(last.m for last in lasts))])]
        )
        sources = la.block_diag(np.zeros((len(top), 0)), *(last.source for last in lasts))
        sizes = np.cumsum([len(top), *(len(last.m) for last in lasts)])[:-1]
        centre, *waves = np.vsplit(Elimination(system).solution(sources), sizes)

        owner = np.repeat(np.arange(len(arms)), self._channels)  # of each column
        scales = np.array([last.scale for last in lasts])
        for target, arm in enumerate(arms):
            driven = np.eye(len(owner))[owner == target]
            state = np.vstack([waves[target], forces[target] @ centre])
            logs = np.array([last.log_size for last in lasts])[owner]
            steps = zip(fronts[target][-2::-1], links[target][::-1], strict=True)
            for front, link in steps if self._channels[target] else ():
                state, logs = pivoted.step_back(front, link, state, logs, driven)
            # A wave's flux is in proportion to its lead's scale.
            matrix = arm.outgoing @ state * np.sqrt(scales[target] / scales[owner])
            for own in owner == np.arange(len(arms))[:, None]:
                common = logs[own].max(initial=-1e300)
                yield matrix[:, own] * np.exp(logs[own] - common), common


class _ByGreensFunctions(_Inwards):
    """RGF-FIS along each arm, and Fisher and Lee's S = 1 - i w† G w.

    An arm carries its last g, u = G_{i0} w, v = w† G_{0i} and r = w† G_{00} w.
    """

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._leads = [(arm.a0, arm.terminals[0]) for arm in setting.arms]

    def _amplitudes(self, links: list[list[Link]]) -> Iterator[Amplitudes]:
        centre, arms = self._centre + 0j, []
        for (a0, lead), own, coupling in zip(self._leads, links, self._couplings, strict=True):
            g, w = _inverse(a0 - lead.self_energy), lead.channels
            u, v, r, log_size = g @ w, dagger(w) @ g, dagger(w) @ g @ w, 0.0
            for c, onsite in own:
                g, passed = _inverse(onsite - dagger(c) @ g @ c), v @ c
                u, v = -g @ (dagger(c) @ u), -passed @ g
                r = r - passed @ u * np.exp(2 * log_size)
                size = max(largest(u), largest(v), 1e-150)
                u, v, log_size = u / size, v / size, log_size + np.log(size)
            centre -= coupling @ g @ dagger(coupling)
            arms.append((coupling @ u, v @ dagger(coupling), r, log_size))
        green = _inverse(centre)
        for target, source in product(arms, repeat=2):
            matrix, log_size = target[1] @ green @ source[0], target[3] + source[3]
            if target is source:
                matrix = np.eye(len(matrix)) - 1j * (source[2] + matrix * np.exp(log_size))
            yield matrix, 0.0 if target is source else log_size


def _inverse(block: Array) -> Array:
    inverse = np.linalg.inv(block)
    if not largest(inverse) * largest(block) < _LARGEST_GREEN:
        raise Breakdown("a block is nearly singular")
    return inverse
