"""Work that the workers do before any tile: relaxations, and the pilot run."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from rich.console import Console

from ensemble.errors import InputError, UnfinishedError
from ensemble.execution import tasks
from ensemble.execution.driver import checked_client
from ensemble.execution.pending import Pending
from ensemble.execution.pool import Pool
from ensemble.execution.progress import Bar
from ensemble.experiment import pilot
from ensemble.experiment.job import Job, code_version
from ensemble.structures.relax import Relaxation

_MOST_PILOTS = 64  # each carries the whole job


def _results(
    pool: Pool, console: Console, unit: str, calls: dict[str, tuple[Callable[..., Any], ...]]
) -> Iterator[tuple[str, Any]]:
    """As they come. Each call is a function and its arguments, under a name for messages."""
    client = checked_client(pool, len(calls), 0)
    with Bar(console, len(calls), unit) as bar, Pending(pool, client, bar) as pending:
        for name, call in calls.items():
            pending.send(name, tasks.on_one_thread, code_version(), *call)
        while pending:
            for name, result in pending.arrivals():
                if isinstance(result, InputError):
                    raise InputError(*result.args)
                if isinstance(result, BaseException):
                    raise UnfinishedError(f"{name} failed: {result!r}.")
                yield name, result
            pending.tick(len(calls) - len(pending))


def relax(pool: Pool, console: Console, jobs: list[tuple[Relaxation, Any]]) -> list[Any]:
    """Each with its calculator. Those that finish are remembered, even if another one fails."""
    named = {f"Relaxation {n + 1}, of the {job[0].label},": job for n, job in enumerate(jobs)}
    # A copy, because workers in this process would share the calculator's state.
    calls: Any = {name: (each.run, copy.deepcopy(forces)) for name, (each, forces) in named.items()}
    found = {}
    for name, result in _results(pool, console, "relaxations", calls):
        named[name][0].remember(*result)
        found[name] = result
    return [found[name] for name in named]


def localization_layers(
    pool: Pool, console: Console, job: Job, energies: Sequence[int]
) -> list[float]:
    parts = np.array_split(energies, min(len(energies), _MOST_PILOTS))
    calls: Any = {
        f"Part {n + 1} of the pilot run": (pilot.localization_layers, job, part.tolist())
        for n, part in enumerate(parts)
    }
    found = dict(_results(pool, console, "pilot runs", calls))
    return [value for name in calls for value in found[name]]
