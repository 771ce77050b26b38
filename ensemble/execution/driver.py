"""Keeps a bounded number of tiles with the workers, and stores each as it comes back."""

import math
import uuid
from collections import Counter, deque
from contextlib import suppress
from itertools import islice
from typing import Any

from distributed import Client, KilledWorker
from rich.console import Console

from ensemble._util.source import code_version
from ensemble.errors import InputError, UnfinishedError
from ensemble.execution import tasks
from ensemble.execution.pending import Pending
from ensemble.execution.pool import Pool
from ensemble.execution.progress import Bar
from ensemble.experiment.job import Tiled
from ensemble.store.results import Inventory, Outcome, Results, Tile

_ATTEMPTS = 3
_MOST_DEADLY = 5  # tiles that kill their workers, with none finished in between
_MORE_MEMORY = "Give each worker more, and see the workers' logs"
_TASKS_PER_THREAD = 3  # one running, one waiting, one on its way back
_TASK_SECONDS, _TASK_BYTES, _MOST_IN_A_TASK = 0.25, 1 << 20, 200  # limits on sharing a task
_FEWEST_TASKS = 50  # for each thread, so that all end together


def checked_client(pool: Pool, count: int, memory: float) -> Client:
    client = pool.client(count, memory)
    for worker, answer in client.run(code_version, on_error="return").items():
        if not isinstance(answer, OSError):  # one that has just died is no obstacle
            their_version = answer if isinstance(answer, str) else f"none that loads ({answer})"
            tasks.refuse_other_version(their_version, code_version(), worker)
    return client


class Driver:
    """Computes what the first `realizations` lack. Seconds are the workers'."""

    def __init__(
        self, job: Tiled, results: Results, inventory: Inventory, realizations: int
    ) -> None:
        self._job = job
        self._results = results
        self._inventory = inventory
        self.total = sum(1 for _ in results.missing(inventory, realizations))
        self._fresh = results.missing(inventory, realizations)
        self._again = deque[Tile]()
        self._attempts = Counter[Tile]()
        self._deadly = set[Tile]()
        self._tiles_in_a_task = 1
        self.stored = 0
        self.failures: list[str] = []
        self.seconds = self.solver_seconds = 0.0

    def run(
        self, pool: Pool, worker_memory: float, console: Console, tile_seconds: float = math.inf
    ) -> None:
        """`tile_seconds` is what a tile is expected to take."""
        self._work_here(pool, tile_seconds)
        if not self._left:
            return
        client = checked_client(pool, self._left, worker_memory)
        name = f"ensemble-{uuid.uuid4().hex}"
        # A worker that dies just now misses nothing: its successor gets the job when it joins.
        with suppress(OSError):
            client.register_plugin(tasks.Delivery(self._job, name))
        with Bar(console, self.total, "tiles") as bar, Pending(pool, client, bar) as pending:
            try:
                self._keep_busy(pending, name)
            except KeyboardInterrupt:
                self._settle(pending.arrivals(wait=0))
                raise
        with suppress(OSError, ValueError):
            client.unregister_worker_plugin(name)

    @property
    def _left(self) -> int:
        return self.total - self.stored - len(self.failures)

    def _work_here(self, pool: Pool, tile_seconds: float) -> None:
        """While all that is left takes less time than starting workers would."""
        while self._left and self._left * tile_seconds < pool.seconds_here:
            tile = next(self._fresh)
            try:
                outcome = self._job.compute(*tile)
            except Exception:  # a worker tries it again, and reports the cause
                return self._again.append(tile)
            self._store(tile, outcome)
            pool.seconds_here -= (tile_seconds := outcome.seconds)

    def _keep_busy(self, pending: Pending, name: str) -> None:
        while self._left:
            pending.tick(self.total - self._left)
            threads = max(pending.threads, 1)
            while len(pending) < _TASKS_PER_THREAD * threads and (tiles := self._next(threads)):
                pending.send(tiles, tasks.compute_tiles, tiles, name, code_version())
            self._settle(pending.arrivals())
        pending.tick(self.total)

    def _next(self, threads: int) -> tuple[Tile, ...]:
        """One tile, or several very short ones: each task costs the driver some milliseconds."""
        if self._again:
            return (self._again.popleft(),)
        count = min(self._tiles_in_a_task, self._left // (_FEWEST_TASKS * threads))
        return tuple(islice(self._fresh, max(1, count)))

    def _settle(self, arrivals: list[tuple[tuple[Tile, ...], Any]]) -> None:
        for tiles, result in arrivals:
            if isinstance(result, list):
                for tile, outcome in zip(tiles, result, strict=True):
                    self._store(tile, outcome)
            elif isinstance(result, tasks.VersionError):
                raise InputError(*result.args)
            elif len(tiles) > 1:  # one by one, to find the culprit
                self._again += tiles
            else:
                self._failed(tiles[0], result)

    def _store(self, tile: Tile, outcome: Outcome) -> None:
        self._results.write(tile, outcome, self._inventory)
        self.stored += 1
        self._deadly.clear()
        self.seconds += outcome.seconds
        self.solver_seconds += outcome.solver_seconds
        size = sum(array.nbytes for array in outcome.values.values())
        fitting = min(_TASK_SECONDS * self.stored / (self.seconds + 1e-9), _TASK_BYTES / (size + 1))
        self._tiles_in_a_task = int(min(fitting, _MOST_IN_A_TASK))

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
        energies = self._job.energies[list(tile.energies)]
        self.failures.append(
            f"realizations {tile.start} to {tile.stop - 1} at {energies[0]:g} to "
            f"{energies[-1]:g} eV: {cause}"
        )
