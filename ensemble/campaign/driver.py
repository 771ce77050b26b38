"""Keeps a bounded number of tiles in flight, and stores each as it comes back."""

import copy
import queue
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from dask.utils import key_split
from distributed import Client, Future
from rich.console import Console

from ensemble.blocks import Array
from ensemble.campaign import tasks
from ensemble.campaign.job import Job, code_version
from ensemble.campaign.progress import Bar
from ensemble.clusters.pool import Pool
from ensemble.errors import InputError, UnfinishedError
from ensemble.store.results import Outcome, Results, Survey, Tile

_ATTEMPTS = 3
_TILES_PER_THREAD = 3  # one running, one waiting, one on its way back
_TICK = 0.5  # s


@dataclass
class Tally:
    """What a run did. Seconds are the workers'."""

    tiles: int = 0
    seconds: float = 0.0
    solver_seconds: float = 0.0
    failures: list[str] = field(default_factory=list)


class _Flight:
    """Tasks that are out. Results are fetched aside, so that a lost one never blocks the driver."""

    def __init__(self, pool: Pool, client: Client, bar: Bar, total: int) -> None:
        self._pool = pool
        self.client = client
        self._bar = bar
        self._total = total
        self.out: dict[Future, Any] = {}
        self._arrived: queue.SimpleQueue[tuple[Future, Any]] = queue.SimpleQueue()
        self._next_tick, self._waiting, self.threads = 0.0, "", 0

    def send(self, future: Future, tag: Any) -> None:
        self.out[future] = tag
        future.add_done_callback(self._fetch)

    def _fetch(self, future: Future) -> None:
        try:
            self._arrived.put((future, future.result()))
        except BaseException as error:  # cancellation is not an Exception
            self._arrived.put((future, error))

    def tick(self, done: int) -> None:
        if time.monotonic() > self._next_tick or done == self._total:
            try:
                if self.client.status != "running":
                    raise OSError("it has closed")
                self.threads = sum(self.client.nthreads().values())
            except (OSError, CancelledError) as error:
                raise UnfinishedError(
                    f"The scheduler is lost ({error}). Finished tiles are kept."
                ) from None
            self._waiting = self._pool.tend(self._total - done)
            key_split.cache_clear()  # it would keep the last 100,000 tasks' keys alive
            self._next_tick = time.monotonic() + _TICK
            self._bar.show(done, self.threads, self._waiting)

    def arrivals(self, wait: float = _TICK) -> list[tuple[Any, Any]]:
        """Tags, each with a result or an error."""
        found: list[tuple[Any, Any]] = []
        with suppress(queue.Empty):
            while True:
                future, result = self._arrived.get(timeout=0 if found else wait)
                found.append((self.out.pop(future), result))
                future.release()
        return found

    def abandon(self) -> None:
        with suppress(Exception):
            self.client.cancel(list(self.out))


def _checked_client(pool: Pool, count: int, memory: float) -> Client:
    client = pool.client(count, memory)
    for worker, found in client.run(code_version, on_error="return").items():
        if not isinstance(found, OSError):  # one that has just died is no obstacle
            own = found if isinstance(found, str) else f"none that loads ({found})"
            tasks.refuse_other_version(own, code_version(), worker)
    return client


def relaxer(pool: Pool, console: Console) -> Callable[[list[tuple[Any, Any]]], list[Any]]:
    def relax(jobs: list[tuple[Any, Any]]) -> list[Any]:
        results = {}
        with Bar(console, len(jobs), "relaxations") as bar:
            flight = _Flight(pool, _checked_client(pool, len(jobs), 0), bar, len(jobs))
            try:
                for index, (relaxation, calculator) in enumerate(jobs):
                    # A copy, because workers in this process would share the calculator's state.
                    arguments = relaxation, copy.deepcopy(calculator), code_version()
                    flight.send(flight.client.submit(tasks.relax, *arguments, pure=False), index)
                while flight.out:
                    for index, result in flight.arrivals():
                        if isinstance(result, InputError):
                            raise InputError(*result.args)
                        if isinstance(result, BaseException):
                            raise UnfinishedError(
                                f"Relaxing the {jobs[index][0].label} failed: {result!r}."
                            )
                        jobs[index][0].remember(*result)
                        results[index] = result
                    flight.tick(len(results))
            finally:
                flight.abandon()
        return [results[index] for index in range(len(jobs))]

    return relax


def compute(
    pool: Pool,
    job: Job,
    results: Results,
    survey: Survey,
    missing: Array,
    memory: float,
    console: Console,
) -> Tally:
    client = _checked_client(pool, len(missing), memory)
    name = f"ensemble-{uuid.uuid4().hex}"
    # A worker that dies just now misses nothing: its successor gets the job when it joins.
    with suppress(OSError):
        client.register_plugin(tasks.Delivery(job, name))
    tally, attempts = Tally(), Counter[Tile]()
    fresh = (Tile(*row.tolist()) for row in missing)
    again = deque[Tile]()
    sent = 0

    def energies(tile: Tile) -> range:
        return range(results.energies)[tile.column * results.columns :][: results.columns]

    def settle(tile: Tile, result: Any) -> None:
        if isinstance(result, Outcome):
            results.write(tile, result, survey)
            tally.tiles += 1
            tally.seconds += result.seconds
            tally.solver_seconds += result.solver_seconds
            return
        if isinstance(result, tasks.VersionError):
            raise InputError(*result.args)
        attempts[tile] += 1
        if attempts[tile] < _ATTEMPTS:
            again.append(tile)
            return
        own = job.energies[list(energies(tile))]
        tally.failures.append(
            f"realizations {tile.start} to {tile.stop - 1} at {own[0]:g} to {own[-1]:g} eV: "
            f"{type(result).__name__}: {str(result)[:400]}"
        )

    with Bar(console, len(missing), "tiles") as bar:
        flight = _Flight(pool, client, bar, len(missing))
        try:
            while (done := tally.tiles + len(tally.failures)) < len(missing):
                flight.tick(done)
                room = _TILES_PER_THREAD * max(flight.threads, 1) - len(flight.out)
                tiles = [
                    t for _ in range(room) if (t := again.popleft() if again else next(fresh, None))
                ]
                for tile in tiles:
                    span = (tile.start, tile.stop, energies(tile))
                    key = (name, sent := sent + 1)
                    flight.send(
                        client.submit(tasks.compute_tile, span, name, code_version(), key=key), tile
                    )
                for arrival in flight.arrivals():
                    settle(*arrival)
            flight.tick(done)
        except KeyboardInterrupt:
            for tile, result in flight.arrivals(wait=0):
                settle(tile, result)
            raise
        finally:
            flight.abandon()
    with suppress(OSError, ValueError):
        client.unregister_worker_plugin(name)
    return tally
