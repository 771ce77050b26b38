"""Why workers that are there finish nothing."""

import time

from distributed import Client

from ensemble._util.words import counted, duration, size
from ensemble.errors import UnfinishedError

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
        paused = [each for each in workers if each["status"] == "paused"]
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
