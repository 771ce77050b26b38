"""PBS Pro and OpenPBS, and Torque, which has the same commands and asks for cores differently."""

import re
from typing import Any

from ensemble.execution.queues.base import Queue, Resources, State, Status, first_match

_STATES = {
    "R": State.RUNNING,
    **dict.fromkeys("HSU", State.HELD),
    **dict.fromkeys("CEFX", State.GONE),
}


class PbsPro(Queue):
    job_class = "pbs.PBSJob"
    no_such_job = "unknown job id|job has finished"

    def options(self, asked: Resources) -> dict[str, Any]:
        options = asked.options(["-e /dev/null", "-S /bin/bash"], "-A")
        if any(re.search(r"\b(select|nodes)=", line) for line in asked.directives):
            options["job_directives_skip"] = ["-l select=", "-l nodes="]
        return options

    def explained(self, rejection: str) -> str:
        hint = ' (Torque has no `select`: use kind = "torque" there)'
        is_torque = re.search("select|unknown resource", rejection, re.IGNORECASE)
        return rejection + hint if is_torque else rejection

    def job_id(self, output: str) -> str | None:
        return first_match(output, r"^(\d+(?:\.[\w.-]+)?)\s*$")

    def status_command(self, job_id: str) -> list[str]:
        return ["qstat", job_id]

    def read_status(self, output: str) -> Status:
        """The last line of the table ends with the state and the queue."""
        letter = "".join(output.splitlines()[-1].split()[-2:-1])
        return Status(_STATES.get(letter, State.WAITING))


class Torque(PbsPro):
    def options(self, asked: Resources) -> dict[str, Any]:
        request = f"nodes=1:ppn={asked.cores},mem={-(-asked.memory >> 20)}mb"
        return super().options(asked) | {"resource_spec": request}

    def explained(self, rejection: str) -> str:
        return rejection
