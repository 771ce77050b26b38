"""One wire at one energy: choose a method, hand over where it breaks down, and keep the record."""

from collections.abc import Callable
from contextlib import suppress
from enum import IntEnum
from functools import cached_property, reduce

import numpy as np

from ensemble.core.blocks import Array, Batch, Realization, Scatterer, Wire
from ensemble.transport import leads
from ensemble.transport.algebra import Breakdown
from ensemble.transport.bloch.solver import BlochSolver
from ensemble.transport.chain import Chain
from ensemble.transport.methods import anderson, fis, pivoted, rda, rds

ANDERSON = "anderson"  # the compiled forward iteration
DEFAULT_TOLERANCE = 1e-10
ASIDE = 1e-7  # eV
_BLOCKED, _UNBLOCKED = 1e-24, 1e-20  # transmission eigenvalues: rounding noise, and more than that


class Fallback(IntEnum):
    """What one realization needed beyond the energy's method."""

    NONE = 0
    REAL_SPACE = 1
    PIVOTED = 2
    STEPPED_ASIDE = 3


def solver_at(
    wire: Wire, energy: float, method: str = "bloch", tolerance: float = DEFAULT_TOLERANCE
) -> "Solver":
    """At this energy, or 1e-7 eV aside if a defect reflects a channel perfectly just here.

    A vacancy does so at E = 0. Two of them then give T = 0, which would come out as rounding noise.
    """
    solver = Solver(wire, energy, method, tolerance)
    if solver.least_eigenvalue() < _BLOCKED and not solver.step:
        aside = Solver(wire, energy, method, tolerance, ASIDE)
        if aside.channels == solver.channels and aside.least_eigenvalue() > _UNBLOCKED:
            return aside
    return solver


class Solver:
    """`method` is the one in use, `step` how far the energy was moved, in eV."""

    def __init__(
        self, wire: Wire, energy: float, method: str, tolerance: float, step: float = 0.0
    ) -> None:
        further, (self._modes,) = leads.offset_with_modes([wire.lead], energy + step)
        self.step = step + further
        self.chain = Chain(wire, energy + step + further)
        self.channels = sum(each.channels for each in self._modes)
        self.method, self.leads_from_rda = method, False
        self.levels = rda.Levels(self.chain.a0, self.chain.a1)
        if not self.channels or method in (ANDERSON, "pivoted"):
            return
        if method == "bloch":
            try:
                self.bloch = BlochSolver(wire, self.chain.energy, self._modes, tolerance)
                return
            except Breakdown:
                self.method = "rgf-rda"
        if self.method != "rgf-fis":
            try:
                self.levels[2]  # a singular cell shows at once
            except Breakdown:
                self.method = "rgf-fis"
        try:
            terminals = self.terminals
        except Breakdown:
            self.method = "pivoted"
        if "rda" in method and self.method == method:
            with suppress(Breakdown):
                self.terminals = rda.terminals(wire.lead, self.chain.energy, terminals)
                self.leads_from_rda = True

    @cached_property
    def waves(self) -> leads.Waves:
        return leads.waves_of(self._modes)

    @cached_property
    def terminals(self) -> tuple[leads.Terminal, ...]:
        left = leads.terminal(self.waves.leftward, self.waves, self.chain.a0)
        return left, leads.terminal(self.waves.rightward, self.waves)

    def solve(self, batch: Batch, counts: Array) -> tuple[Array, Array]:
        """ln T[i, l] with the first counts[i, l] defects in place, and each row's Fallback."""
        fallbacks = np.zeros(len(batch), np.int8)
        if not self.channels:
            return np.full(counts.shape, -np.inf), fallbacks
        if self.method == "bloch":
            result = self.bloch.solve(batch, counts)
        else:
            result = np.full(counts.shape, np.nan)
        for row in np.flatnonzero(np.isnan(result[:, -1])).tolist():
            result[row], fallbacks[row] = self._in_real_space(batch[row], counts[row])
        return np.minimum(result, np.log(self.channels)), fallbacks

    def solve_anderson(
        self, realization: Realization, potential: Callable[[], anderson.Potential], stops: Array
    ) -> tuple[Array, Fallback]:
        """ln T of the first `stops` layers. `potential()` starts the on-site energies anew."""
        if not self.channels:
            return np.full(len(stops), -np.inf), Fallback.NONE

        def attempt(solver: Solver) -> Array:
            plainly = self.method != ANDERSON
            return anderson.sweep(
                solver.chain, realization, potential(), stops, solver.waves, plainly
            )

        try:
            result, fallback = attempt(self), Fallback.NONE
        except (Breakdown, np.linalg.LinAlgError):
            result = attempt(self.aside)
            fallback = Fallback.STEPPED_ASIDE
        return np.minimum(result, np.log(self.channels)), fallback

    @cached_property
    def defect_eigenvalues(self) -> Array:
        """(scatterers, channels): the transmission eigenvalues of each alone."""
        wire = self.chain.wire
        if not self.channels:
            return np.zeros((len(wire.scatterers), 0))
        if self.method == "bloch":
            return np.minimum(self.bloch.defect_eigenvalues, 1)
        found = np.empty((len(wire.scatterers), self.channels))
        for index, scatterer in enumerate(wire.scatterers):
            try:
                found[index] = self._alone(scatterer)
            except Breakdown:
                found[index] = self.aside._alone(scatterer)
        return np.minimum(found, 1)

    def _alone(self, scatterer: Scatterer) -> Array:
        segment = Chain(Wire(self.chain.wire.lead, (scatterer,)), self.chain.energy).defect(0)
        front = reduce(pivoted.absorb, segment.links, pivoted.start(self.waves))
        matrix, log_size = pivoted.amplitudes(front, segment.exit, self.chain.a0, self.waves)
        return np.linalg.svd(matrix, compute_uv=False) ** 2 * np.exp(2 * log_size)

    def least_eigenvalue(self) -> float:
        return float(self.defect_eigenvalues.min(initial=1.0))

    @cached_property
    def aside(self) -> "Solver":
        """The same wire, off a state that is bound at exactly this energy."""
        for step in (ASIDE, -ASIDE):
            solver = Solver(self.chain.wire, self.chain.energy, "pivoted", DEFAULT_TOLERANCE, step)
            if solver.channels == self.channels:
                return solver
        raise Breakdown("no energy nearby has the same channels")

    def _in_real_space(self, realization: Realization, counts: Array) -> tuple[Array, Fallback]:
        attempts = {"pivoted": Fallback.PIVOTED, self.method: Fallback.NONE}
        if self.method == "bloch":
            attempts = {"pivoted": Fallback.PIVOTED, "rgf-rda": Fallback.REAL_SPACE}
        elif self.method == ANDERSON:
            attempts = {"pivoted": Fallback.NONE}
        for method, fallback in reversed(attempts.items()):
            with suppress(Breakdown):
                return self._sweep(method, realization, counts), fallback
        return self.aside._sweep("pivoted", realization, counts), Fallback.STEPPED_ASIDE

    def _sweep(self, method: str, realization: Realization, counts: Array) -> Array:
        run = self.levels.run if "rda" in method else self.chain.every_layer
        wanted = np.isin(np.arange(1, counts[-1] + 1), counts)
        segments = self.chain.segments(realization, run)
        if method == "pivoted":
            values = pivoted.sweep(segments, wanted, self.chain.a0, self.waves)
        else:
            finish = rds.sweep if method.endswith("rds") else fis.sweep
            values = finish(segments, wanted, self.chain.a0, *self.terminals)
        result = np.append(np.log(self.channels), values)[counts]
        if not (result < np.log(self.channels) + 1e-6).all():
            raise Breakdown("T exceeds the number of channels")
        return result
