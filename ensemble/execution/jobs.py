"""Keeping as many jobs in a queue as the work needs, through the queue's bad moments."""

import itertools
import logging
import shlex
import time
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ensemble._util.words import counted, duration
from ensemble.errors import EnsembleWarning, InputError, UnfinishedError
from ensemble.execution.profile import Profile
from ensemble.execution.queues import QUEUES
from ensemble.execution.queues.base import NoAnswer, Rejected, State, Status

log = logging.getLogger("ensemble")

_SILENCE = 10.0  # s without a worker before a job is replaced; a nanny restarts one sooner
_FIRST_QUERY, _QUERY_INTERVAL, _SECOND_LOOK = 10.0, 30.0, 5.0  # s
_FIRST_PAUSE, _LONGEST_PAUSE = 5.0, 300.0  # s
_PATIENCE = 3600.0  # s of failed submissions, with no job left, before the run ends
_MOST_FALSE_STARTS = 3
_COMMANDS_PER_STEP = 10
_WORDING = {
    State.WAITING: "waiting in the queue",
    State.UNKNOWN: "waiting in the queue",
    State.RUNNING: "started, and not yet connected",
    State.HELD: "held in the queue",
}


@dataclass
class _Job:
    job: Any
    id: str
    next_query: float
    status: Status = Status(State.WAITING)  # noqa: RUF009
    last_seen: float | None = None  # when it last had a worker


class _BackOff:
    """Each failure in a row doubles the pause before the next try."""

    def __init__(self) -> None:
        self.succeed()

    def succeed(self) -> None:
        self.cause, self.since, self.until, self._pause = "", 0.0, 0.0, _FIRST_PAUSE

    def fail(self, now: float, cause: str) -> None:
        self.since = self.since if self.cause else now
        self.cause, self.until = cause, now + self._pause
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)


class Jobs:
    """`folder` takes the scripts and the logs, and `scheduler` is the address for the workers."""

    def __init__(
        self,
        profile: Profile,
        scheduler: str,
        folder: Path,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._profile = profile
        self._scheduler = scheduler
        self._folder = folder
        self._clock = clock
        self._queue = QUEUES[profile.kind]
        self._jobs = dict[str, _Job]()
        self._to_cancel = list[_Job]()
        self._numbers = itertools.count()
        self._asking, self._submitting, self._cancelling = _BackOff(), _BackOff(), _BackOff()
        self._false_starts, self._has_submitted = 0, False

    def step(self, workers: dict[str, bool], tasks_left: int) -> None:
        """`workers` has the names of the jobs that are connected, and whether each is busy."""
        now = self._clock()
        for name, job in list(self._jobs.items()):
            if name in workers:
                job.last_seen, self._false_starts = now, 0
            elif job.last_seen is not None and now - job.last_seen > _SILENCE:
                log.info("Job %s has ended.", job.id)
                self._drop(name)
        due = [
            n for n, job in self._jobs.items() if job.last_seen is None and job.next_query <= now
        ]
        for name in due[:_COMMANDS_PER_STEP]:
            if self._clock() >= self._asking.until:
                self._ask(name, bool(workers))

        wanted = min(self._profile.jobs, -(-tasks_left // self._profile.cores))
        idle = [name for name in self._jobs if not workers.get(name)]
        idle.sort(key=lambda name: self._jobs[name].last_seen is not None)
        for name in idle[: max(0, len(self._jobs) - max(wanted, 1))]:
            self._drop(name)
        if self._clock() >= self._cancelling.until:
            self._cancel()
        for _ in range(min(wanted - len(self._jobs), _COMMANDS_PER_STEP)):
            if self._clock() >= self._submitting.until:
                self._submit(bool(workers))

    @property
    def awaited(self) -> str:
        """What keeps more workers from coming."""
        pending = (job.status for job in self._jobs.values() if job.last_seen is None)
        parts = [
            f"{_WORDING.get(state, 'ended')}: {counted(count, 'job')}"
            + (f" ({reason})" if reason else "")
            for (state, reason), count in Counter(pending).items()
        ]
        parts += [call.cause for call in (self._submitting, self._asking) if call.cause]
        return "; ".join(parts)

    def close(self) -> None:
        for name in list(self._jobs):
            self._drop(name)
        for pause in (0, 1, 3):
            time.sleep(pause if self._to_cancel else 0)
            self._cancel()
        if self._to_cancel:
            lines = (
                self._queue.cancel_command(job_id.job, job_id.id) for job_id in self._to_cancel
            )
            warnings.warn(
                f"The queue does not answer ({self._cancelling.cause}), so jobs are left in it. "
                "They end by themselves within minutes of starting. To remove them sooner: "
                f"{'; '.join(map(shlex.join, lines))}",
                EnsembleWarning,
                stacklevel=2,
            )

    def _submit(self, has_workers: bool) -> None:
        name = f"ensemble-{next(self._numbers)}"
        job = self._profile.job(name, self._scheduler, self._folder)
        try:
            job_id = self._queue.submit(job, self._folder / "job.sh")
        except NoAnswer as error:
            cause = f"the queue does not answer, and is tried again: {error}"
        except OSError as error:
            cause = f"no job script can be written to {self._folder}: {error.strerror}"
        except Rejected as error:
            if not self._has_submitted:
                raise InputError(
                    f"The queue rejected the job. Check the profile. It says: {error}"
                ) from None
            # The same script was taken before, so this is a limit on jobs, or a passing fault.
            cause = f"the queue takes no more jobs for now: {error}"
        else:
            self._jobs[name] = _Job(job, job_id, self._clock() + _FIRST_QUERY)
            self._has_submitted = True
            self._submitting.succeed()
            return
        now = self._clock()
        self._submitting.fail(now, cause)
        if self._jobs or has_workers:
            self._submitting.since = now
        elif now - self._submitting.since > _PATIENCE:
            raise UnfinishedError(
                f"No job could be submitted for {duration(_PATIENCE)}: {cause}. Finished tiles are "
                "kept. Run the same command when the queue is back."
            )

    def _ask(self, name: str, has_workers: bool) -> None:
        job = self._jobs[name]
        status = self._queue.status(job.id)
        now = self._clock()
        if status.state == State.UNKNOWN:
            self._asking.fail(
                now, f"the queue cannot be asked, and is tried again: {status.reason}"
            )
            self._jobs[name] = self._jobs.pop(name)  # the others get their turn first
            return
        self._asking.succeed()
        # A queue may not list a job that it has only just taken, so it must say so twice.
        is_over = status.state == State.FAILED or status.state == job.status.state == State.GONE
        job.status = status
        job.next_query = now + (_SECOND_LOOK if status.state == State.GONE else _QUERY_INTERVAL)
        if not is_over:
            return
        log.info("Job %s did not start: %s.", job.id, status.reason or "it has left the queue")
        self._drop(name)
        self._false_starts += 1
        if self._false_starts >= _MOST_FALSE_STARTS and not has_workers:
            last = "(none)"
            with suppress(OSError):
                last = (self._folder / f"{name}.log").read_text(errors="replace").strip()[-400:]
            said = f"The queue says: {status.reason}. " if status.reason else ""
            raise UnfinishedError(
                f"{self._false_starts} jobs in a row ended before their workers connected. {said}"
                "Check `python`, `interface` and `folder` in the profile. The last log says: "
                f"{last}"
            )

    def _drop(self, name: str) -> None:
        self._to_cancel.append(self._jobs.pop(name))

    def _cancel(self) -> None:
        try:
            while self._to_cancel:
                self._queue.cancel(self._to_cancel[0].job, self._to_cancel[0].id)
                del self._to_cancel[0]
            self._cancelling.succeed()
        except NoAnswer as error:
            self._cancelling.fail(self._clock(), str(error))
