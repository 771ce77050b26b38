"""Keeps a bounded number of tiles in flight, and stores each as it comes back."""

import copy
import uuid
from collections import Counter, deque
from contextlib import suppress
from typing import Any

from distributed import Client, KilledWorker
from rich.console import Console

from ensemble.core.blocks import Array
from ensemble.errors import InputError, UnfinishedError
from ensemble.execution import tasks
from ensemble.execution.pending import Pending
from ensemble.execution.pool import Pool
from ensemble.execution.progress import Bar
from ensemble.experiment.job import Job, code_version
from ensemble.store.results import Outcome, Results, Survey, Tile
from ensemble.structures.relax import Relaxation

_ATTEMPTS = 3
_MOST_DEADLY = 5  # tiles that kill their workers, with none finished in between
_MORE_MEMORY = "Give each worker more, and see the workers' logs"
_TILES_PER_THREAD = 3  # one running, one waiting, one on its way back


def _checked_client(pool: Pool, count: int, memory: float) -> Client:
    client = pool.client(count, memory)
    for worker, found in client.run(code_version, on_error="return").items():
        if not isinstance(found, OSError):  # one that has just died is no obstacle
            own = found if isinstance(found, str) else f"none that loads ({found})"
            tasks.refuse_other_version(own, code_version(), worker)
    return client


def relax(pool: Pool, console: Console, jobs: list[tuple[Relaxation, Any]]) -> list[Any]:
    """Each with its calculator. Those that finish are remembered, even if another one fails."""
    client = _checked_client(pool, len(jobs), 0)
    results = {}
    with Bar(console, len(jobs), "relaxations") as bar, Pending(pool, client, bar) as pending:
        for index, (relaxation, calculator) in enumerate(jobs):
            # A copy, because workers in this process would share the calculator's state.
            pending.send(index, tasks.relax, relaxation, copy.deepcopy(calculator), code_version())
        while pending:
            for index, result in pending.arrivals():
                relaxation = jobs[index][0]
                if isinstance(result, InputError):
                    raise InputError(*result.args)
                if isinstance(result, BaseException):
                    raise UnfinishedError(f"Relaxing the {relaxation.label} failed: {result!r}.")
                relaxation.remember(*result)
                results[index] = result
            pending.tick(len(results))
    return [results[index] for index in range(len(jobs))]


class Driver:
    """Computes the `missing` tiles, one in each row. Seconds are the workers'."""

    def __init__(self, job: Job, results: Results, survey: Survey, missing: Array) -> None:
        self._job = job
        self._results = results
        self._survey = survey
        self._total = len(missing)
        self._fresh = (Tile(*row.tolist()) for row in missing)
        self._again = deque[Tile]()
        self._attempts = Counter[Tile]()
        self._deadly = set[Tile]()
        self.stored = 0
        self.failures: list[str] = []
        self.seconds = self.solver_seconds = 0.0

    def run(self, pool: Pool, worker_memory: float, console: Console) -> None:
        client = _checked_client(pool, self._total, worker_memory)
        name = f"ensemble-{uuid.uuid4().hex}"
        # A worker that dies just now misses nothing: its successor gets the job when it joins.
        with suppress(OSError):
            client.register_plugin(tasks.Delivery(self._job, name))
        with Bar(console, self._total, "tiles") as bar, Pending(pool, client, bar) as pending:
            try:
                self._keep_busy(pending, name)
            except KeyboardInterrupt:
                self._settle(pending.arrivals(wait=0))
                raise
        with suppress(OSError, ValueError):
            client.unregister_worker_plugin(name)

    def _keep_busy(self, pending: Pending, name: str) -> None:
        while (done := self.stored + len(self.failures)) < self._total:
            pending.tick(done)
            while len(pending) < _TILES_PER_THREAD * max(pending.threads, 1):
                tile = self._again.popleft() if self._again else next(self._fresh, None)
                if tile is None:
                    break
                span = (tile.start, tile.stop, self._results.energies_of(tile))
                pending.send(tile, tasks.compute_tile, span, name, code_version())
            self._settle(pending.arrivals())
        pending.tick(done)

    def _settle(self, arrivals: list[tuple[Tile, Any]]) -> None:
        for tile, result in arrivals:
            if isinstance(result, Outcome):
                self._results.write(tile, result, self._survey)
                self.stored += 1
                self._deadly.clear()
                self.seconds += result.seconds
                self.solver_seconds += result.solver_seconds
            elif isinstance(result, tasks.VersionError):
                raise InputError(*result.args)
            else:
                self._failed(tile, result)

    def _failed(self, tile: Tile, error: BaseException) -> None:
        cause = f"{type(error).__name__}: {str(error)[:400]}"
        if isinstance(error, KilledWorker | MemoryError):
            what = "its workers die" if isinstance(error, KilledWorker) else cause
            cause = f"{what}, most likely for lack of memory. {_MORE_MEMORY}"
            self._deadly.add(tile)
            if len(self._deadly) >= _MOST_DEADLY:
                raise UnfinishedError(
                    "One tile after another kills its worker, most likely for lack of memory. "
                    f"Finished tiles are kept. {_MORE_MEMORY}."
                )
        self._attempts[tile] += 1
        if self._attempts[tile] < _ATTEMPTS:
            self._again.append(tile)
            return
        energies = self._job.energies[self._results.energies_of(tile)]
        self.failures.append(
            f"realizations {tile.start} to {tile.stop - 1} at {energies[0]:g} to "
            f"{energies[-1]:g} eV: {cause}"
        )
