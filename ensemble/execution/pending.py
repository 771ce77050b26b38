"""Tasks that are out on the workers, and why workers that are there finish none."""

import queue
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any, Self

from dask.utils import key_split
from distributed import Client, Future

from ensemble._util.words import counted, duration, size
from ensemble.errors import UnfinishedError
from ensemble.execution.pool import Pool
from ensemble.execution.progress import Bar

_TICK = 0.5  # s
_FIRST_LOOK, _LOOK_INTERVAL = 5.0, 5.0  # s
_UNUSUAL = 120.0  # s without a result: twice the longest tile that is planned
_LONGEST_PAUSE = 90.0  # s


class Stalls:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._done, self._cause = -1, ""
        self._since = self._unpaused = self._next_look = 0.0

    def cause(self, done: int, workers: int) -> str:
        """Empty while all is well. Ends the run if every worker stays paused."""
        now = time.monotonic()
        if done != self._done or not workers:
            self._done, self._cause = done, ""
            self._since = self._unpaused = now
            self._next_look = now + _FIRST_LOOK
        elif now >= self._next_look:
            self._cause, self._next_look = self._look(now), now + _LOOK_INTERVAL
        return self._cause

    def _look(self, now: float) -> str:
        workers = list(self._client.scheduler_info(n_workers=-1)["workers"].values())
        paused = [worker for worker in workers if worker["status"] == "paused"]
        if len(paused) < len(workers) or not workers:
            self._unpaused = now
        if not paused:
            waited = now - self._since
            return f"nothing has finished for {duration(waited)}" if waited > _UNUSUAL else ""
        used, limit = paused[0]["metrics"]["memory"], paused[0]["memory_limit"] or 0
        cause = (
            f"Dask has paused {counted(len(paused), 'worker')} for lack of memory "
            f"({size(used)} in use, of {size(limit)})"
        )
        if now - self._unpaused > _LONGEST_PAUSE:
            raise UnfinishedError(
                f"{cause}, and none is left. Finished tiles are kept. Give each worker a quarter "
                "more than `ensemble plan` says, or set distributed.worker.memory.pause to false."
            )
        return cause


class Pending:
    """A context manager. On leaving, it cancels what is still out."""

    def __init__(self, pool: Pool, client: Client, bar: Bar) -> None:
        self._pool = pool
        self._client = client
        self._bar = bar
        self._out: dict[Future, Any] = {}
        self._arrived: queue.SimpleQueue[tuple[Future, Any]] = queue.SimpleQueue()
        self._next_tick = 0.0
        self._stalls = Stalls(client)
        self.threads = 0  # of all workers, at the last tick

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(Exception):  # the scheduler may be the very thing that failed
            self._client.cancel(list(self._out))

    def __len__(self) -> int:
        return len(self._out)

    def send(self, tag: Any, task: Callable[..., Any], *arguments: Any) -> None:
        future = self._client.submit(task, *arguments, pure=False)
        self._out[future] = tag
        self._client.loop.add_callback(self._fetch, future)

    async def _fetch(self, future: Future) -> None:
        """Dask's callbacks share one thread, where a lost result would hold up all the others."""
        try:
            self._arrived.put((future, await future))
        except BaseException as error:  # cancellation is not an Exception
            self._arrived.put((future, error))

    def arrivals(self, wait: float = _TICK) -> list[tuple[Any, Any]]:
        """Tags, each with a result or an error."""
        arrivals: list[tuple[Any, Any]] = []
        with suppress(queue.Empty):
            while True:
                future, result = self._arrived.get(timeout=0 if arrivals else wait)
                arrivals.append((self._out.pop(future), result))
                future.release()
        return arrivals

    def tick(self, done: int) -> None:
        """Now and then: count the workers, let the pool replace some, and show the progress."""
        if time.monotonic() < self._next_tick and done < self._bar.total:
            return
        try:
            if self._client.status != "running":
                raise OSError("it has closed")
            self.threads = sum(self._client.nthreads().values())
            stall = self._stalls.cause(done, self.threads)
        except (OSError, CancelledError) as error:
            raise UnfinishedError(
                f"The scheduler is lost ({error}). Finished tiles are kept."
            ) from None
        awaited = self._pool.awaited(self._bar.total - done)
        key_split.cache_clear()  # it would keep the last 100,000 tasks' keys alive
        self._pool.forget_tasks()
        self._bar.show(done, self.threads, "; ".join(filter(None, (stall, awaited))))
        self._next_tick = time.monotonic() + _TICK
