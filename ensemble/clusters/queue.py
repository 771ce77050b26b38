"""Workers in a batch queue: as many jobs as the work needs, replaced as they end.

dask-jobqueue writes, submits and cancels the jobs. They are watched here, because its own
clusters miss a job that dies in the queue, and do not always replace one that expires.
"""

import itertools
import logging
import subprocess
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import dask
import psutil
from distributed import Client
from distributed.security import Security

from ensemble.clusters.pool import Pool
from ensemble.clusters.profile import Profile
from ensemble.clusters.tls import new_certificate, write_certificate
from ensemble.errors import InputError, UnfinishedError
from ensemble.words import counted

log = logging.getLogger("ensemble")

_STATUS = {
    "slurm": ["squeue", "-h", "-o", "%i", "-j"],
    "pbs": ["qstat"],
    "lsf": ["bjobs", "-noheader", "-o", "jobid stat"],
    "sge": ["qstat", "-j"],
    "htcondor": ["condor_q", "-af", "ClusterId"],
}
_SILENCE = 10.0  # s without a worker before a job is replaced; a nanny restarts one sooner
_MOST_FALSE_STARTS = 3


@dataclass
class _Job:
    job: Any
    last_seen: float | None = None
    next_query: float = field(default_factory=lambda: time.monotonic() + 10)
    misses: int = 0  # queries in a row at which the queue did not know it


class QueuePool(Pool):
    def __init__(self, profile: Profile) -> None:
        super().__init__()
        self._profile = profile
        self._jobs = dict[str, _Job]()
        self._numbers = itertools.count()
        self._false_starts, self._next_submission = 0, 0.0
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
        self._stack.callback(self._cancel_all)
        log.info("The jobs write their logs to %s.", self._folder)
        return client

    def tend(self, tasks_left: int) -> str:
        now, busy = time.monotonic(), set()
        for worker in list(self._cluster.scheduler.workers.values()):
            name = "-".join(str(worker.name).split("-")[:2])
            if name in self._jobs:
                self._jobs[name].last_seen, self._false_starts = now, 0
                busy |= {name} if worker.processing or worker.has_what else set()
        for name, job in list(self._jobs.items()):
            if job.last_seen is None:
                self._check_waiting(name, job, now)
            elif now - job.last_seen > _SILENCE:
                log.info("Job %s has ended.", job.job.job_id)
                self._cancel(name)

        wanted = min(self._profile.jobs, -(-tasks_left // self._profile.cores))
        idle = sorted(set(self._jobs) - busy, key=lambda name: self._jobs[name].last_seen or 0)
        for name in idle[: max(0, len(self._jobs) - max(wanted, 1))]:
            self._cancel(name)
        for _ in range(min(wanted - len(self._jobs), 10)):  # tiles are waiting to be stored
            if now >= self._next_submission:
                self._submit()
        waiting = sum(job.last_seen is None for job in self._jobs.values())
        return f"waiting in the queue: {counted(waiting, 'job')}"

    def _submit(self) -> None:
        name = f"ensemble-{next(self._numbers)}"
        job = self._profile.job(name, self._cluster.scheduler_address, self._folder)
        self._jobs[name] = _Job(job)  # first, so that an interrupt cannot lose it
        try:
            self._cluster.sync(job.start)
        except (OSError, RuntimeError, ValueError) as error:
            del self._jobs[name]
            message = str(error).rpartition("stderr:")[2].strip() or str(error).strip()
            if isinstance(error, FileNotFoundError):
                message = f"{job.submit_command.strip()} is not on this machine's PATH"
            if not self._jobs:
                raise InputError(
                    f"The queue rejected the job. Check the profile. It says: {message}"
                ) from None
            # Other jobs were taken, so this is a limit on their number, or a passing fault.
            log.info("The queue takes no more jobs for now. It says: %s", message)
            self._next_submission = time.monotonic() + 120

    def _check_waiting(self, name: str, job: _Job, now: float) -> None:
        if now < job.next_query:
            return
        job.misses = 0 if self._is_queued(job.job.job_id) else job.misses + 1
        job.next_query = now + (5 if job.misses else 30)
        if job.misses < 2:
            return
        self._cancel(name)
        self._false_starts += 1
        if self._false_starts >= _MOST_FALSE_STARTS and not self._cluster.scheduler.workers:
            last = "(none)"
            with suppress(OSError):
                last = (self._folder / f"{name}.log").read_text(errors="replace").strip()[-400:]
            raise UnfinishedError(
                f"{self._false_starts} jobs in a row ended before their workers connected. Check "
                f"`python`, `interface` and `folder` in the profile. The last log says: {last}"
            )

    def _is_queued(self, job_id: str) -> bool:
        try:
            answer = subprocess.run(
                [*_STATUS[self._profile.kind], job_id], capture_output=True, text=True, timeout=30
            )
        except (OSError, subprocess.TimeoutExpired):
            return True  # nothing is known against it
        words = answer.stdout.split()
        return answer.returncode == 0 and bool(words) and not {"DONE", "EXIT", "C"} & set(words)

    def _cancel_all(self) -> None:
        for name in list(self._jobs):
            self._cancel(name)

    def _cancel(self, name: str) -> None:
        self._cluster.sync(self._jobs.pop(name).job.close)
