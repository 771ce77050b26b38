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
        """With its cluster, as in 7;name, if it went to a named one. Each has its own numbers."""
        named = first_match(output, r"batch job (\d+(?: on cluster \S+)?)", r"^(\d+(?:;\S+)?)\s*$")
        return named and named.replace(" on cluster ", ";")

    def job_arguments(self, job_id: str) -> list[str]:
        number, _, cluster = job_id.partition(";")
        return [number, f"--clusters={cluster}"] if cluster else [number]

    def status_command(self, job_id: str) -> list[str]:
        return ["squeue", "-h", "-o", "%T %r", "-j", *self.job_arguments(job_id)]

    def read_status(self, output: str) -> Status:
        lines = [line for line in output.splitlines() if line and not line.startswith("CLUSTER:")]
        if not lines:
            return Status(State.GONE)
        state, _, reason = lines[-1].partition(" ")
        reason = "" if reason == "None" else reason
        if state in _ENDED:
            return Status(State.GONE)
        if "launch failed" in reason.replace("_", " "):
            return Status(State.FAILED, reason)
        if reason.startswith("JobHeld") or state in ("SUSPENDED", "STOPPED"):
            return Status(State.HELD, reason)
        return Status(State.RUNNING) if state == "RUNNING" else Status(State.WAITING, reason)
