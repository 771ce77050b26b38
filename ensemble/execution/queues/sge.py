"""Grid Engine."""

import shlex
from typing import Any

from ensemble.execution.queues.base import Queue, Resources, State, Status, first_match

# MB for each core. h_vmem limits the virtual memory of all the job's processes together, and a
# worker and its watcher map about 700 MB that they never touch.
_ONLY_MAPPED = 1000


class GridEngine(Queue):
    job_class = "sge.SGEJob"
    no_such_job = "jobs? do(es)? not exist"

    # Each thread would map an arena or a buffer of its own, and never fill it.
    environment = ("MALLOC_ARENA_MAX=2", "OPENBLAS_NUM_THREADS=1")

    def options(self, asked: Resources) -> dict[str, Any]:
        share = -(-asked.memory // (asked.cores << 20))
        directives = [
            "-S /bin/bash",  # many sites ignore the script's first line, and start csh
            f"-pe {shlex.quote(asked.parallel_environment)} {asked.cores}",
        ]
        if not any("h_vmem" in line for line in asked.directives):
            directives.append(f"-l h_vmem={share + _ONLY_MAPPED}M")
        return asked.options(directives, "-P")

    def job_id(self, output: str) -> str | None:
        return first_match(output, r"Your job (\d+)", r"^(\d+)\s*$")

    def status_command(self, job_id: str) -> list[str]:
        return ["qstat", "-j", job_id]

    def read_status(self, output: str) -> Status:
        if reason := first_match(output, r"^error reason\s*\d*:\s*(.*)"):
            return Status(State.FAILED, reason)
        return Status(State.RUNNING if first_match(output, r"^(usage)") else State.WAITING)
