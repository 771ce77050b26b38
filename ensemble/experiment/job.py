"""What a worker needs to compute any tile of a campaign. It never sees the store."""

import hashlib
import time
from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from ensemble import version
from ensemble._util.threads import one_thread
from ensemble.core.blocks import Array, Batch
from ensemble.disorder.placing import Disorder
from ensemble.models.system import Junction, System
from ensemble.store.format.system import unpack
from ensemble.store.results import METHOD_CODES, Outcome
from ensemble.transport.junction import JunctionSolver
from ensemble.transport.solver import Solver, solver_at

_REUSED_DEFECTS = 1 << 20  # a tile of no more is drawn once for all its energies


@cache
def code_version() -> str:
    """The release and a hash of its source, because two checkouts can share a release."""
    digest = hashlib.sha256()
    for path in sorted(Path(version.__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{version.__version__}+{digest.hexdigest()[:8]}"


@dataclass(frozen=True, eq=False)
class Job:
    packed: bytes
    disorders: tuple[Disorder, ...]  # one for a wire, one for each arm of a junction
    energies: Array  # from the Fermi level
    method: str
    tolerance: float

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def system(self) -> System | Junction:
        return unpack(self.packed)

    def solver(self, energy: int, method: str | None = None) -> Solver | JunctionSolver:
        system, method = self.system, method or self.method
        absolute = system.fermi_energy + self.energies[energy]
        if isinstance(system, System):
            return solver_at(system.wire, absolute, method, self.tolerance)
        wires = [arm.wire for arm in system.arms]
        return JunctionSolver(system.centre, system.couplings, wires, absolute, method != "pivoted")

    def compute(self, start: int, stop: int, energies: range) -> Outcome:
        began, solving = time.perf_counter(), 0.0
        pair = (len(self.disorders),) * 2 if isinstance(self.system, Junction) else ()
        values = np.empty((stop - start, len(energies), self.disorders[0].outputs, *pair))
        fallback = np.zeros(values.shape[:2], np.int8)
        records = []
        size = (stop - start) * sum(each.mean_count for each in self.disorders)
        kept = list(draws(self.disorders, start, stop)) if size < _REUSED_DEFECTS else None
        with one_thread():
            for column, energy in enumerate(energies):
                solving -= time.perf_counter()
                solver = self.solver(energy)
                records.append(self.records(solver))
                solving += time.perf_counter()
                for draw in kept or draws(self.disorders, start, stop):
                    rows = slice(draw.first - start, draw.first - start + len(draw.batches[0]))
                    solving -= time.perf_counter()
                    result = draw.solved_by(solver)
                    solving += time.perf_counter()
                    values[rows, column], fallback[rows, column] = result
                del solver  # before the next one is set up
        if np.isnan(values).any():
            raise ArithmeticError("the solver gave NaN")
        stacked = {name: np.array([each[name] for each in records]) for name in records[0]}
        return Outcome(values, fallback, stacked, time.perf_counter() - began, solving)

    def records(self, solver: Solver | JunctionSolver) -> dict[str, Any]:
        found = {"channels": solver.channels, "energy_step": solver.step}
        if isinstance(solver, JunctionSolver):
            return found | {"method": METHOD_CODES.index(self.method), "leads_from_rda": 0}
        assert isinstance(self.system, System)
        one_of_each = np.unique(self.system.classes, return_index=True)[1]
        return found | {
            "method": METHOD_CODES.index(solver.method),
            "leads_from_rda": solver.leads_from_rda,
            "defect_transmission": solver.defect_eigenvalues[
                self.system.wire.placements[one_of_each, 0]
            ].sum(axis=1),
        }


@dataclass(frozen=True, eq=False)
class Draw:
    """Some realizations in a row, with each arm's defects and their counts at every length."""

    disorders: tuple[Disorder, ...]
    first: int
    batches: list[Batch]
    counts: list[Array]

    def solved_by(
        self, solver: Solver | JunctionSolver, lengths: int | None = None
    ) -> tuple[Array, Array]:
        """ln T at the first so many lengths, and each realization's fallback."""
        disorder = self.disorders[0]
        batch = self.batches[0]
        counts = self.counts[0][:, :lengths]
        if isinstance(solver, JunctionSolver):
            rows = [self._junction(solver, row, lengths) for row in range(len(batch))]
        elif disorder.anderson:
            rows = [
                solver.solve_anderson(
                    each,
                    partial(disorder.potential, self.first + row),
                    (each.ends(disorder.spans) if disorder.stops is None else disorder.stops)[
                        :lengths
                    ],
                )
                for row, each in enumerate(batch)
            ]
        else:
            return solver.solve(batch, counts)
        return np.array([row[0] for row in rows]), np.array([row[1] for row in rows])

    def _junction(self, solver: JunctionSolver, row: int, lengths: int | None) -> tuple[Array, Any]:
        arms = [batch[row] for batch in self.batches]
        counts = np.column_stack([each[row, :lengths] for each in self.counts])
        distinct, index = np.unique(counts, axis=0, return_inverse=True)
        values, fallbacks = zip(*(solver.solve(arms, each) for each in distinct), strict=True)
        return np.array(values)[index], max(fallbacks)


def draws(disorders: tuple[Disorder, ...], start: int, stop: int) -> Iterator[Draw]:
    size = min(each.batch_size for each in disorders)
    for first in range(start, stop, size):
        batches = [each.batch(first, min(first + size, stop)) for each in disorders]
        counts = [each.counts(batch) for each, batch in zip(disorders, batches, strict=True)]
        yield Draw(disorders, first, batches, counts)
