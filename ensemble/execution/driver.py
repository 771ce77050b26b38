"""Keeps a bounded number of tiles with the workers, and stores each as it comes back."""

import uuid
from collections import Counter, deque
from contextlib import suppress
from typing import Any

from distributed import Client, KilledWorker
from rich.console import Console

from ensemble.errors import InputError, UnfinishedError
from ensemble.execution import tasks
from ensemble.execution.pending import Pending
from ensemble.execution.pool import Pool
from ensemble.execution.progress import Bar
from ensemble.experiment.job import Tiled, code_version
from ensemble.store.results import Inventory, Outcome, Results, Tile

_ATTEMPTS = 3
_MOST_DEADLY = 5  # tiles that kill their workers, with none finished in between
_MORE_MEMORY = "Give each worker more, and see the workers' logs"
_TILES_PER_THREAD = 3  # one running, one waiting, one on its way back


def checked_client(pool: Pool, count: int, memory: float) -> Client:
    client = pool.client(count, memory)
    for worker, found in client.run(code_version, on_error="return").items():
        if not isinstance(found, OSError):  # one that has just died is no obstacle
            own = found if isinstance(found, str) else f"none that loads ({found})"
            tasks.refuse_other_version(own, code_version(), worker)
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
        self.stored = 0
        self.failures: list[str] = []
        self.seconds = self.solver_seconds = 0.0

    def run(self, pool: Pool, worker_memory: float, console: Console) -> None:
        client = checked_client(pool, self.total, worker_memory)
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

    def _keep_busy(self, pending: Pending, name: str) -> None:
        while (done := self.stored + len(self.failures)) < self.total:
            pending.tick(done)
            while len(pending) < _TILES_PER_THREAD * max(pending.threads, 1):
                tile = self._again.popleft() if self._again else next(self._fresh, None)
                if tile is None:
                    break
                pending.send(tile, tasks.compute_tile, tile, name, code_version())
            self._settle(pending.arrivals())
        pending.tick(done)

    def _settle(self, arrivals: list[tuple[Tile, Any]]) -> None:
        for tile, result in arrivals:
            if isinstance(result, Outcome):
                self._results.write(tile, result, self._inventory)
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
        energies = self._job.energies[list(tile.energies)]
        self.failures.append(
            f"realizations {tile.start} to {tile.stop - 1} at {energies[0]:g} to "
            f"{energies[-1]:g} eV: {cause}"
        )
