"""Workers, started when they are first needed."""

import logging
import math
import multiprocessing.resource_tracker
import os
import signal
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

from ensemble._util.memory import process_memory, shared_memory
from ensemble.errors import InputError

# Dask tells malloc to give memory back at once, and each fresh page then costs a fault.
WORKER_ENVIRONMENT = {"MALLOC_TRIM_THRESHOLD_": "268435456", "MALLOC_MMAP_THRESHOLD_": "33554432"}
# Apple's Accelerate can be limited only before it is loaded.
WORKER_ENVIRONMENT["VECLIB_MAXIMUM_THREADS"] = "1"
_START_SECONDS = 4.0  # that local workers take to load their libraries
SETTINGS = {
    # The scheduler lives in the driver, and its history would grow with the tiles.
    "distributed.admin.low-level-log-length": 100,
    "distributed.diagnostics.computations.max-history": 1,
    "distributed.diagnostics.computations.nframes": 0,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.large-graph-warning-threshold": "1GB",
    **{f"distributed.nanny.pre-spawn-environ.{k}": v for k, v in WORKER_ENVIRONMENT.items()},
}


class Pool:
    """A context manager. On leaving, it stops what it started, and nothing else."""

    worker_memory: float = math.inf  # bytes
    longest_task: float = math.inf  # s
    seconds_here = 0.0  # of work that the driver may still do itself, to spare starting workers

    def __init__(self) -> None:
        self._stack, self._client = ExitStack(), None
        self._scheduler: Any = None  # if it runs in this process

    def __enter__(self) -> "Pool":
        return self

    def __exit__(self, *_: object) -> None:
        # Dask logs a traceback for every connection that closes under it.
        with quiet("distributed", "tornado", "asyncio"):
            self._stack.close()

    def client(self, tasks: int, memory: float = 0.0) -> Client:
        """`memory` is what one of the `tasks` needs, in bytes."""
        if self._client is None:
            self._client, self.seconds_here = self._start(tasks, memory), 0.0
        return self._client

    def _start(self, tasks: int, memory: float) -> Client:
        raise NotImplementedError

    def awaited(self, tasks_left: int) -> str:
        """Called often while tasks are out. Says what keeps more workers from coming."""
        return ""

    def forget_tasks(self) -> None:
        """Our own scheduler would keep a note of every task, and has no setting against that."""
        with suppress(AttributeError, KeyError, TypeError):
            for span in list(self._scheduler.extensions["spans"].spans.values()):
                span._metadata["collections"].clear()

    def _own_cluster(self, **options: Any) -> Client:
        self._stack.enter_context(dask.config.set(SETTINGS))
        self._stack.enter_context(quiet("distributed"))
        scratch = self._stack.enter_context(
            tempfile.TemporaryDirectory(prefix="ensemble-", ignore_cleanup_errors=True)
        )
        self._stack.enter_context(dask.config.set(temporary_directory=scratch))
        with _deaf_children():
            cluster = self._stack.enter_context(
                LocalCluster(silence_logs=logging.CRITICAL, **options)
            )
            self._scheduler = cluster.scheduler
            return self._stack.enter_context(Client(cluster, set_as_default=False))


class LocalPool(Pool):
    """Every port is on loopback, and encrypted, because other users may share the machine."""

    def __init__(self, workers: int | None = None) -> None:
        super().__init__()
        if workers is not None and not 1 <= workers <= 16 * CPU_COUNT:
            raise InputError(
                f"workers = {workers} is not valid. This machine has {CPU_COUNT} cores."
            )
        self._workers = workers
        self.seconds_here = 0.0 if workers else _START_SECONDS
        self._memory = shared_memory()
        self.worker_memory = min(process_memory(), self._memory / (workers or 1))

    def _count(self, tasks: int, memory: float) -> int:
        return self._workers or max(
            1, min(CPU_COUNT, tasks, int(0.8 * self._memory / (memory or 1)))
        )

    def client(self, tasks: int, memory: float = 0.0) -> Client:
        cluster = (client := super().client(tasks, memory)).cluster
        if (count := self._count(tasks, memory)) > len(cluster.worker_spec):
            cluster.scale(count)
        return client

    def _start(self, tasks: int, memory: float) -> Client:
        self._stack.enter_context(_without_main_module())
        self._stack.enter_context(_environment_restored())
        return self._own_cluster(
            n_workers=self._count(tasks, memory),
            threads_per_worker=1,
            memory_limit=0,
            host="127.0.0.1",
            security=True,
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        )


class BorrowedPool(Pool):
    """Somebody else's cluster: a client, a scheduler's address, or a scheduler file."""

    def __init__(self, given: Client | str) -> None:
        super().__init__()
        self._given = given

    def _start(self, tasks: int, memory: float) -> Client:
        if not isinstance(self._given, str):
            return self._given
        where = "scheduler_file" if Path(self._given).is_file() else "address"
        try:
            client = Client(**{where: self._given}, timeout=15, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"No Dask scheduler answers at {self._given} ({error}). Check the address; for "
                "tls://, name the certificates in Dask's configuration."
            ) from None
        return self._stack.enter_context(client)


@contextmanager
def quiet(*names: str) -> Iterator[None]:
    loggers = [
        logging.getLogger(name)
        for name in list(logging.root.manager.loggerDict)
        if name.partition(".")[0] in names
    ]
    before = [logger.disabled for logger in loggers]
    for logger in loggers:
        logger.disabled = True
    try:
        yield
    finally:
        for logger, disabled in zip(loggers, before, strict=True):
            logger.disabled = disabled


@contextmanager
def _deaf_children() -> Iterator[None]:
    """Ctrl-C reaches the whole process group. The workers that start here ignore it."""
    if os.name == "nt":
        yield
        return
    multiprocessing.resource_tracker.ensure_running()  # its start would unblock the signal
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _without_main_module() -> Iterator[None]:
    """A spawned worker would run the user's script again, unless that has a __main__ guard."""
    main = vars(sys.modules["__main__"])
    before: dict[str, Any] = {name: main[name] for name in ("__file__", "__spec__") if name in main}
    main.update(dict.fromkeys(before))
    try:
        yield
    finally:
        main.update(before)


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Dask sets its workers' variables in this process."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in set(os.environ) - set(before):
            with suppress(KeyError):
                del os.environ[name]
