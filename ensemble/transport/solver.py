"""One wire or junction at one energy, and the one ladder of fallbacks.

A method that cannot be set up hands the energy to the one that takes over from it, and a method
that fails on a realization hands over that realization. Below the last rung, the energy is moved.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from typing import TypeVar

import numpy as np

from ensemble.core.blocks import Array, OnEverySite, Wire
from ensemble.core.draws import Draws
from ensemble.core.phonons import frequencies
from ensemble.core.scattering import Fallback, Scattering
from ensemble.errors import InputError
from ensemble.transport.algebra import Breakdown
from ensemble.transport.amplitudes import Wanted
from ensemble.transport.choice import METHODS, Method, choose
from ensemble.transport.circuit import Centre, Circuit
from ensemble.transport.contacted import BetweenPorts, InSections
from ensemble.transport.contacts import LEFT, RIGHT
from ensemble.transport.dephasing.circuit import Dephased
from ensemble.transport.dephasing.splitters import Inelastic
from ensemble.transport.engine import Engine, Needs
from ensemble.transport.modes import lead_modes
from ensemble.transport.reference.methods import eigenvalues_alone
from ensemble.transport.wire import OpenWire, Waves

_Gathered = TypeVar("_Gathered")

DEFAULT_TOLERANCE = 1e-10
PROMISED = 1e-6  # of max(1, |ln T|), at the default tolerance
OFFSET = 1e-7  # eV; for phonons, of ω² itself
NUDGES = (1e-14, -1e-14, 2e-14)  # eV: they change the rounding, and hardly the true T
_STEPS = (0.0, OFFSET, -OFFSET, 1e-6, -1e-6)  # off a band edge
_NARROW = 100  # orbitals
_BOUND = 1e-9  # eV from an atom's own level
_BLOCKED, _UNBLOCKED = 1e-24, 1e-20  # transmission eigenvalues: rounding noise, and more than that


@dataclass(frozen=True, eq=False)
class Problem:
    wires: Sequence[Wire]  # the wire, or each arm
    on_sites: Sequence[OnEverySite] = ()  # likewise
    centre: Centre | None = None
    mostly_touching: bool = False
    inelastic: Inelastic | None = None
    potentials: tuple[float, ...] = (0.0,)  # of the wire beside its contacts. Several give an axis.
    amplitudes: bool = False  # whether t will be asked for
    has_phonons: bool = False

    def unit(self, energy: float) -> float:
        """That of a step off this energy. ω² spans nine decades, so for phonons it is relative."""
        return energy if self.has_phonons else 1.0

    @cached_property
    def needs(self) -> Needs:
        return Needs(
            bool(self.on_sites),
            not any(x.removes or x.changes_bonds or x.has_cap for x in self.on_sites),
            any(wire.touching for wire in self.wires),
            self.mostly_touching,
            all(wire.lead.size == 1 for wire in self.wires),
            any(any(wire.ends) for wire in self.wires),
            sections=bool(self.inelastic),
            amplitudes=self.amplitudes,
            narrow=all(wire.lead.size <= _NARROW for wire in self.wires),
            removes=any(x.removes or x.absent.any() for x in self.on_sites),
        )

    def opened(self, energy: float, scales: Sequence[float] = ()) -> list[OpenWire]:
        return [
            OpenWire(
                wire,
                energy,
                lead_modes(wire.lead, energy, scale, self.has_phonons),
                on_sites,
                bool(self.centre),
                self.potentials,
            )
            for wire, on_sites, scale in zip_longest(self.wires, self.on_sites, scales)
        ]


def method_behind(problem: Problem, first: str, fallback: Fallback) -> str:
    """The one that solved a realization, at an energy whose method is `first`."""
    names = choose(problem.needs._replace(only_shifts=False), first).ladder
    return names[{Fallback.NONE: 0, Fallback.REAL_SPACE: min(1, len(names) - 1)}.get(fallback, -1)]


def solver_at(
    problem: Problem,
    energy: float,
    method: str = "auto",
    tolerance: float = DEFAULT_TOLERANCE,
    selects: bool = False,
) -> "Solver":
    """At this energy, or 1e-7 eV above if a defect reflects a channel perfectly just here.

    A vacancy does so at E = 0. Two of them then give T = 0, which would come out as rounding noise.
    """
    ladder = choose(problem.needs._replace(selects=selects), method).ladder
    solver, unit = Solver(problem, energy, ladder, tolerance), problem.unit(energy)
    levels = (abs(arm.a0.diagonal()).min() for arm in solver.arms)
    leaves_bound_states = any(x.removes for x in problem.on_sites) and min(levels) < _BOUND * unit
    if (leaves_bound_states or solver.least_eigenvalue < _BLOCKED) and not solver.offset:
        moved = Solver(problem, energy, ladder, tolerance, OFFSET * unit)
        if moved.is_like(solver) and moved.least_eigenvalue > _UNBLOCKED:
            return moved
    return solver


class Solver:
    """`method` is the one in use, and `offset` how far the energy was moved, in eV."""

    def __init__(
        self,
        problem: Problem,
        energy: float,
        ladder: list[str],
        tolerance: float,
        offset: float = 0,
    ) -> None:
        self._problem = problem
        self._energy = energy
        self._names = ladder
        self._tolerance = tolerance
        further, self.arms = _off_band_edges(problem, energy + offset)
        self.offset, self._circuits = offset + further, dict[str, Circuit | None]()
        # Of the ideal wire, or of each arm; and the most that can pass between two contacts.
        self.channels = np.array([arm.channels for arm in self.arms]).squeeze(
            () if problem.centre else 0
        )
        self.ranks = np.minimum.outer(self.channels, self.channels)
        self._most = (self.channels.max(),) * 2
        if self.arms[0].faces:
            counts = self.arms[0].contact_channels
            self.ranks, self._most = (
                counts.min(axis=1).squeeze(),
                (counts[0, RIGHT], counts[0, LEFT]),
            )
        self.circuit: Circuit | None
        self.method, self.circuit = next(self._ladder(), (ladder[0], None))

    def is_like(self, other: "Solver") -> bool:
        """Whether both have the same channels. A weak one of a contact may come and go."""
        is_open = (self.ranks > 0) == (other.ranks > 0)
        return bool((self.channels == other.channels).all() and is_open.all())

    @property
    def first(self) -> Engine | None:
        return self.circuit.engines[0] if self.circuit else None

    def _ladder(self) -> Iterator[tuple[str, Circuit]]:
        """The methods that can be set up. Each is set up once, when it is first needed."""
        for name in self._names if self.ranks.any() else ():
            if name not in self._circuits:
                self._circuits[name] = None
                with suppress(Breakdown):
                    self._circuits[name] = self._set_up(METHODS[name])
            if circuit := self._circuits[name]:
                yield name, circuit

    def _set_up(self, method: Method) -> Circuit:
        engines = [method.engine(arm, self._tolerance, self._names[0]) for arm in self.arms]
        # Only open channels lose their phase, so a wave that tunnels through a gap keeps it.
        if self._problem.inelastic and self.arms[0].channels:
            return Dephased(engines[0], method.cutter, self._problem.inelastic)
        if self.arms[0].faces and not method.engine.takes_contacts:
            return InSections(engines[0], method.cutter)
        if len(self.arms[0].electrodes) > 1:
            return BetweenPorts(engines)
        return Circuit(engines, self._problem.centre)

    def solve(self, draws: Sequence[Draws], amplitudes: bool = False) -> Scattering:
        """`draws` has an entry for each arm. With `amplitudes`, t and r are wanted too."""
        ranks, (rows, columns) = self.ranks, self._most
        shape, attempts = (*draws[0].counts.shape, *ranks.shape), self._attempts()
        result = Scattering.blank(shape, ranks, (rows, columns) if amplitudes else None)
        with np.errstate(all="ignore"):
            unsolved, most = np.arange(shape[0] if ranks.any() else 0), np.log(ranks)
            while len(unsolved):
                result.fallback[unsolved], circuit = next(attempts)
                some = [drawn.of(unsolved) for drawn in draws]
                ends, index = circuit.solve(some, Wanted(amplitudes, amplitudes))
                is_possible = (ends.log_transmission <= most + 1e-6).reshape(len(ends[0]), -1)
                is_solved = (ends.is_trusted & is_possible.all(axis=1))[index].all(axis=1)
                solved, index = unsolved[is_solved], index[is_solved]
                result.log_transmission[solved] = np.minimum(ends.log_transmission, most)[index]
                if amplitudes:
                    result.put(solved, ends.through[index], ends.left[index])
                if ends.log_sizes is not None:
                    result.log_sizes[solved] = ends.log_sizes[index]
                unsolved = unsolved[~is_solved]
        return result

    @np.errstate(divide="ignore")
    def inside(
        self,
        draws: Draws,
        gather: Callable[[Iterator[Waves]], _Gathered],
        eigenchannel: int | None = None,
    ) -> _Gathered:
        """Something of the waves in one wire, from the first method that can give them."""
        ((stretch, _),) = draws.stretches(np.ones((1, 1), bool), 1)
        for _, circuit in self._attempts():
            with suppress(Breakdown):
                return gather(circuit.engines[0].waves(stretch, eigenchannel))
        raise AssertionError

    def _attempts(self) -> Iterator[tuple[Fallback, Circuit]]:
        circuit: Circuit | None
        for name, circuit in self._ladder():
            later = Fallback.PIVOTED if name == "pivoted" else Fallback.REAL_SPACE
            while circuit:
                yield Fallback.NONE if name == self.method else later, circuit
                circuit = circuit.stricter
        if last := self.nearby.circuit:
            yield Fallback.ENERGY_OFFSET, last
        raise Breakdown("no method gives a trustworthy number")

    @cached_property
    def nearby(self) -> "Solver":
        """The last method of the ladder, off a state that is bound at exactly this energy."""
        for step in (OFFSET, -OFFSET):
            offset = self.offset + step * self._problem.unit(self._energy)
            moved = Solver(self._problem, self._energy, self._names[-1:], self._tolerance, offset)
            if moved.is_like(self):
                return moved
        raise Breakdown("no energy nearby has the same channels")

    @cached_property
    def defect_eigenvalues(self) -> list[Array]:
        """For each arm, (scatterers, channels): the transmission eigenvalues of each alone."""
        by_arm = []
        for number, arm in enumerate(self.arms):
            values = self.circuit.engines[number].defect_eigenvalues if self.circuit else None
            if values is None:
                values = np.zeros((len(arm.wire.scatterers), arm.channels))
                for index, scatterer in enumerate(arm.wire.scatterers if arm.channels else ()):
                    try:
                        values[index] = eigenvalues_alone(arm, scatterer)
                    except Breakdown:
                        values[index] = eigenvalues_alone(self.nearby.arms[number], scatterer)
            by_arm.append(np.minimum(values, 1))
        return by_arm

    @property
    def least_eigenvalue(self) -> float:
        return float(
            min(defect_eigenvalue.min(initial=1.0) for defect_eigenvalue in self.defect_eigenvalues)
        )


def _off_band_edges(problem: Problem, energy: float) -> tuple[float, list[OpenWire]]:
    """The smallest step to an energy where T is defined, and the wires there."""
    for step in np.multiply(_STEPS, problem.unit(energy)).tolist():
        try:
            return step, problem.opened(energy + step)
        except Breakdown as error:
            cause = error
    where, move = f"{energy:.9g} eV (absolute), and 1e-6 eV", "1e-4 eV"
    if problem.has_phonons:
        where, move = f"ħω = {frequencies(energy):.9g} eV, and a millionth of that", "a thousandth"
    raise InputError(
        f"The ideal wire has {cause} at {where} to either side too, so T is not defined there. "
        f"Leave this energy out, or move it by {move}."
    )
