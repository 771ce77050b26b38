"""SLURM."""

from typing import Any

from ensemble.execution.queues.base import Queue, Resources, State, Status, first_match

_ENDED = {
    "BOOT_FAIL",
    "CANCELLED",
    "COMPLETED",
    "COMPLETING",
    "DEADLINE",
    "FAILED",
    "NODE_FAIL",
    "OUT_OF_MEMORY",
    "PREEMPTED",
    "TIMEOUT",
}


class Slurm(Queue):
    job_class = "slurm.SLURMJob"
    no_such_job = "invalid job id"

    def options(self, asked: Resources) -> dict[str, Any]:
        return asked.options([], "-A")

    def job_id(self, output: str) -> str | None:
        return first_match(output, r"batch job (\d+)", r"^(\d+)(?:;\S+)?$")

    def status_command(self, job_id: str) -> list[str]:
        return ["squeue", "-h", "-o", "%T %r", "-j", job_id]

    def read_status(self, output: str) -> Status:
        state, _, reason = output.splitlines()[-1].partition(" ")
        reason = "" if reason == "None" else reason
        if state in _ENDED:
            return Status(State.GONE)
        if "launch failed" in reason.replace("_", " "):
            return Status(State.FAILED, reason)
        if reason.startswith("JobHeld") or state in ("SUSPENDED", "STOPPED"):
            return Status(State.HELD, reason)
        return Status(State.RUNNING) if state == "RUNNING" else Status(State.WAITING, reason)
