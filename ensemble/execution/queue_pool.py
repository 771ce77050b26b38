"""Workers in a batch queue.

The jobs are watched here, because dask-jobqueue's own clusters miss a job that dies in the queue,
and do not always replace one that expires. A thread does it, so that a slow queue never keeps the
driver from storing tiles.
"""

import logging
import tempfile
import threading
import time
from pathlib import Path

import dask
import psutil
from distributed import Client
from distributed.security import Security

from ensemble.errors import InputError
from ensemble.execution.jobs import Jobs
from ensemble.execution.pool import Pool
from ensemble.execution.profile import Profile
from ensemble.execution.tls import new_certificate, write_certificate

log = logging.getLogger("ensemble")

_STEP = 0.5  # s


class QueuePool(Pool):
    def __init__(self, profile: Profile) -> None:
        super().__init__()
        self._profile = profile
        self._tasks_left, self._awaited = 0, ""
        self._error: Exception | None = None
        self.worker_memory = profile.worker_memory
        self.longest_task = profile.lifetime / 2

    def _start(self, tasks: int, memory: float) -> Client:
        profile = self._profile
        if profile.interface and profile.interface not in psutil.net_if_addrs():
            raise InputError(
                f'interface = "{profile.interface}" does not exist on this machine. Use one of '
                f"{', '.join(psutil.net_if_addrs())}."
            )
        try:
            profile.folder.mkdir(parents=True, exist_ok=True)
            self._folder = Path(tempfile.mkdtemp(dir=profile.folder, prefix=time.strftime("%F-")))
        except OSError as error:
            raise InputError(
                f"{profile.folder} cannot be written: {error.strerror}. Set `folder` in the "
                "profile to a place that the jobs can see too."
            ) from None
        profile.script()  # so that its imports are done before a second thread runs
        security = None
        if profile.tls:
            self._stack.callback((self._folder / "key.pem").unlink, missing_ok=True)
            with dask.config.set(write_certificate(self._folder, *new_certificate())):
                security = Security(require_encryption=True)
        client = self._own_cluster(
            n_workers=0,
            security=security,
            **({"interface": profile.interface} if profile.interface else {"host": "0.0.0.0"}),
            dashboard_address=profile.dashboard,
        )
        self._cluster = client.cluster
        jobs, stop = Jobs(profile, self._cluster.scheduler_address, self._folder), threading.Event()
        watcher = threading.Thread(target=self._watch, args=(jobs, stop), daemon=True)
        watcher.start()
        for ending in (jobs.close, watcher.join, stop.set):  # they run in reverse
            self._stack.callback(ending)
        log.info("The jobs write their logs to %s.", self._folder)
        return client

    def awaited(self, tasks_left: int) -> str:
        self._tasks_left = tasks_left
        if self._error:
            raise self._error
        return self._awaited

    def _watch(self, jobs: Jobs, stop: threading.Event) -> None:
        try:
            while not stop.wait(_STEP):
                workers = dict[str, bool]()
                for worker in list(self._cluster.scheduler.workers.values()):
                    name = "-".join(str(worker.name).split("-")[:2])
                    workers[name] = bool(workers.get(name) or worker.processing or worker.has_what)
                jobs.step(workers, self._tasks_left)
                self._awaited = jobs.awaited
        except Exception as error:  # the driver raises it
            self._error = error
