"""One driver with 200 workers, and with a million tiles."""

import asyncio
import logging
import multiprocessing
import tempfile
import threading
import time
from array import array
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
from common import chain, in_fresh_process, megabytes, seconds
from distributed import Client, Worker, get_worker
from distributed.security import Security
from pages import table
from rich.console import Console

import ensemble
from ensemble.execution import driver
from ensemble.execution.pool import Pool
from ensemble.experiment import storing
from ensemble.experiment.experiment import Experiment
from ensemble.store.files import Folder
from ensemble.store.results import Outcome, Results
from ensemble.systems.building import build

PROCESSES, IN_A_PROCESS, KILLED = 10, 20, 2
TILE_SECONDS, TILES_FOR_A_WORKER = 10.0, 15
_ENERGIES = 50


@dataclass(frozen=True)
class Sleeper:
    """A job whose tiles only take their time, give or take a fifth, and note when they ran."""

    outcome: Outcome
    energies: np.ndarray
    seconds: float
    log: Path

    def compute(self, start: int, stop: int, energies: list[int]) -> Outcome:
        began = time.time()
        if self.seconds:
            time.sleep(self.seconds * np.random.default_rng([start, *energies]).uniform(0.8, 1.2))
            with self.log.open("a") as file:
                print(get_worker().name, began, time.time(), file=file)
        return self.outcome._replace(seconds=time.time() - began)


def _serve(address: str, security: Security, first: int, count: int) -> None:
    async def serve() -> None:
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
        names = range(first, first + count)
        started = (Worker(address, name=n, nthreads=1, security=security, **options) for n in names)
        await asyncio.gather(*(each.finished() for each in await asyncio.gather(*started)))

    logging.disable()
    asyncio.run(serve())


class LightPool(Pool):
    """Real Dask workers over TLS, as a queue starts them, but many in each process."""

    def __init__(self, processes: int, workers: int) -> None:
        super().__init__()
        self._shape, self.processes = (processes, workers), []

    def _start(self, tasks: int, memory: float) -> Client:
        security, (processes, workers) = Security.temporary(), self._shape
        client = self._own_cluster(
            n_workers=0, host="127.0.0.1", security=security, dashboard_address="127.0.0.1:0"
        )
        for index in range(processes):
            arguments = (client.cluster.scheduler_address, security, index * workers, workers)
            process = multiprocessing.get_context("spawn").Process(target=_serve, args=arguments)
            process.start()
            self._stack.callback(process.kill)
            self.processes.append(process)
        client.wait_for_workers(processes * workers)
        return client


def _drive(pool: Pool, folder: Path, tiles: int, tile_seconds: float, rows: int) -> None:
    """The real driver and a real store. A tile has `rows` realizations and 100 lengths."""
    realizations = rows * tiles // _ENERGIES
    own = chain(realizations, _ENERGIES, 100, (rows, 1))
    experiment = Experiment.of(own, build(own))
    manifest = storing.new_manifest(experiment, (rows, 1), tile_seconds)
    results = storing.prepare(Folder(folder / "s.zarr"), manifest, experiment, realizations)
    outcome = experiment.job.compute(0, rows, [0])
    job = Sleeper(outcome, experiment.energies, tile_seconds, folder / "log")
    work = driver.Driver(job, results, results.inventory(), realizations)
    work.run(pool, 0, Console(quiet=True))
    assert work.stored == tiles and not work.failures


def workers() -> str:
    count, deaths = PROCESSES * IN_A_PROCESS, {}

    def kill(index: int) -> None:
        pool.processes[index].kill()
        deaths[index] = time.time()

    with tempfile.TemporaryDirectory() as name, LightPool(PROCESSES, IN_A_PROCESS) as pool:
        pool.client(count)
        for index in range(KILLED):
            threading.Timer((4.3 + 4 * index) * TILE_SECONDS, kill, [index]).start()
        began, cpu = time.time(), time.process_time()
        _drive(pool, Path(name), count * TILES_FOR_A_WORKER, TILE_SECONDS, 1000)
        load = (time.process_time() - cpu) / (time.time() - began)
        _, starts, stops = np.loadtxt(Path(name, "log")).T

    def idle(end: float) -> str:
        """What a killed worker was doing counts as idle."""
        alive = sum(min(end, deaths.get(i, end)) - starts.min() for i in range(PROCESSES))
        busy = (np.minimum(stops, end) - np.minimum(starts, end)).sum()
        return f"{1 - busy / (IN_A_PROCESS * alive):.1%}"

    row = [count, KILLED * IN_A_PROCESS, idle(starts.max()), idle(stops.max()), f"{load:.0%}"]
    return table(
        "Workers | Killed | Idle until the last tile starts | Idle until it ends | "
        "The driver's share of a core",
        [row],
    )


def _watched(work: object, *arguments: object) -> np.ndarray:
    """At every hundredth tile: the driver's CPU time, and its resident memory."""
    write, stamps, written = Results.write, array("d"), iter(range(10**9))

    def stamped(*given: object) -> None:
        write(*given)
        if not next(written) % 100:
            stamps.extend((time.process_time(), psutil.Process().memory_info().rss))

    with mock.patch.object(Results, "write", stamped):
        work(*arguments)
    return np.reshape(stamps, (-1, 2))


def _one_in_a_task(tiles: int, rows: int) -> np.ndarray:
    with (
        tempfile.TemporaryDirectory() as name,
        LightPool(1, 4) as pool,
        mock.patch.object(driver, "_MOST_IN_A_TASK", 1),
    ):
        return _watched(_drive, pool, Path(name), tiles, 0, rows)


def _a_million() -> tuple[np.ndarray, float]:
    """Also the seconds to find what is missing, as a resumed run does."""
    with tempfile.TemporaryDirectory() as name:
        with LightPool(1, 4) as pool:
            stamps = _watched(_drive, pool, Path(name), 10**6, 0, 1)
        began = time.process_time()
        assert ensemble.status(Path(name, "s.zarr")).done == 10**6
        return stamps, time.process_time() - began


def _row(what: str, stamps: np.ndarray) -> list[str]:
    cpu, memory = stamps[len(stamps) // 5 :].T
    rate = 100 * (len(cpu) - 1) / np.ptp(cpu)
    return [what, megabytes(memory[0]), megabytes(memory[-1]), f"{rate:,.0f}"]


_HEADER = "Tiles | Memory after a fifth | At the end | Stored in a CPU second"


def tasks() -> str:
    small, large = (in_fresh_process(_one_in_a_task, *x)[0] for x in ((20_000, 1), (600, 10_000)))
    return table(_HEADER, [_row("20,000 tiny ones", small), _row("600 of 8 MB", large)])


def million() -> str:
    (stamps, scan), peak = in_fresh_process(_a_million)
    return (
        f"{table(_HEADER, [_row('1,000,000 tiny ones', stamps)])}\n\nReading them all again, as "
        f"`status` and a resumed run do, takes {seconds(scan)} of CPU time. The peak memory, with "
        f"that, is {megabytes(peak)}."
    )
