"""HTCondor."""

import re
from typing import Any

from ensemble.execution.queues.base import Queue, Resources, State, Status, first_match

_HELD = "5"
_STATES = {"2": State.RUNNING, "3": State.GONE, "4": State.GONE, "7": State.HELD}


class HTCondor(Queue):
    job_class = "htcondor.HTCondorJob"
    no_such_job = r"\A(?!)"  # it prints nothing

    def options(self, asked: Resources) -> dict[str, Any]:
        extra: dict[str, Any] = {"allowed_execute_duration": asked.seconds}
        if asked.account:
            extra["accounting_group"] = self.escaped(asked.account)
        for line in asked.directives:
            key, _, value = line.partition("=")
            extra[key.strip()] = value.strip()
        return {"disk": "1 GB", "job_extra_directives": extra}

    def escaped(self, shell: str) -> str:
        """It expands $(...) even inside quotes."""
        return shell.replace("$", "$(DOLLAR)")

    def job_id(self, output: str) -> str | None:
        cluster = first_match(output, r"submitted to cluster (\d+)")
        return cluster and f"{cluster}.0"

    def status_command(self, job_id: str) -> list[str]:
        return ["condor_q", job_id, "-af", "JobStatus", "HoldReason"]

    def read_status(self, output: str) -> Status:
        code, _, reason = output.partition(" ")
        if code != _HELD:
            return Status(_STATES.get(code, State.WAITING))
        # HTCondor holds a job where other queues would end it.
        is_meant = re.search("condor_hold|submitted on hold|spooling", reason, re.IGNORECASE)
        return Status(State.HELD, reason) if is_meant else Status(State.FAILED, f"held: {reason}")
