"""Work that the workers do before any tile: relaxations, charges, and the pilot run."""

import copy
import logging
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from rich.console import Console

from ensemble._util.source import code_version
from ensemble.errors import InputError, UnfinishedError
from ensemble.execution import tasks
from ensemble.execution.driver import checked_client
from ensemble.execution.pending import Pending
from ensemble.execution.pool import Pool
from ensemble.execution.progress import Bar
from ensemble.experiment.job import Job
from ensemble.planning import pilot
from ensemble.systems.tasks import Job as PreparationJob
from ensemble.systems.tasks import Progress

log = logging.getLogger("ensemble")

Call = tuple[Any, ...]  # a function and its arguments

_MOST_PILOTS = 64  # each carries the whole job
_SHOWN_EVERY = 10.0  # s


def _results(
    pool: Pool,
    console: Console,
    unit: str,
    calls: list[tuple[str, Call]],
    follow_up: Callable[[int, Any], Call | None] = lambda index, result: None,
) -> list[Any]:
    """Each call has a name for messages. `follow_up` sees each result, and may go on from it."""
    client, results = checked_client(pool, len(calls), 0), {}
    with Bar(console, len(calls), unit) as bar, Pending(pool, client, bar) as pending:
        for index, (_, call) in enumerate(calls):
            pending.send(index, tasks.on_one_thread, code_version(), *call)
        while pending:
            for index, result in pending.arrivals():
                if isinstance(result, InputError):
                    raise InputError(*result.args)
                if isinstance(result, BaseException):
                    raise UnfinishedError(f"{calls[index][0]} failed: {result!r}.")
                results[index] = result
                if further := follow_up(index, result):
                    pending.send(index, tasks.on_one_thread, code_version(), *further)
            pending.tick(len(calls) - len(pending))
    return [results[index] for index in range(len(calls))]


def prepare(pool: Pool, console: Console, jobs: list[PreparationJob]) -> list[Progress]:
    """Every result on the way is remembered here, where the next run looks for it."""
    shown = [time.monotonic()] * len(jobs)

    def call(index: int, progress: Progress | None) -> Call:
        task, tools, _ = jobs[index]
        # A copy, because workers in this process would share a calculator's state.
        return task.advance, copy.deepcopy(tools), progress

    def follow_up(index: int, progress: Progress) -> Call | None:
        jobs[index][0].remember(progress)
        if progress.doing and time.monotonic() - shown[index] > _SHOWN_EVERY:
            log.info("The %s: %s.", jobs[index][0].label, progress.doing)
            shown[index] = time.monotonic()
        return call(index, progress) if progress.doing else None

    for task, _, progress in jobs:
        if progress:
            log.info("Going on with the %s: %s.", task.label, progress.doing)
        else:
            log.info("Beginning the %s.", task.label)
    calls = [(f"The {job[0].label}", call(index, job[2])) for index, job in enumerate(jobs)]
    return _results(pool, console, "prepared", calls, follow_up)


def localization_layers(
    pool: Pool, console: Console, job: Job, energies: Sequence[int]
) -> list[float]:
    parts = np.array_split(energies, min(len(energies), _MOST_PILOTS))
    calls = [
        (f"Part {n + 1} of the pilot run", (pilot.localization_layers, job, part.tolist()))
        for n, part in enumerate(parts)
    ]
    return [value for part in _results(pool, console, "pilot runs", calls) for value in part]
