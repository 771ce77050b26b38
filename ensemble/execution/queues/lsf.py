"""LSF."""

from typing import Any

from ensemble.execution.queues.base import Queue, Resources, State, Status, first_match

_STATES = {
    "RUN": State.RUNNING,
    **dict.fromkeys(("PSUSP", "USUSP", "SSUSP"), State.HELD),
    **dict.fromkeys(("DONE", "EXIT", "ZOMBI"), State.GONE),
}


class Lsf(Queue):
    job_class = "lsf.LSFJob"
    no_such_job = r"job <\d+> is not found|no (unfinished )?job found"

    def options(self, asked: Resources) -> dict[str, Any]:
        return asked.options([], "-P") | {"walltime": asked.clock[:-3]}

    def job_id(self, output: str) -> str | None:
        return first_match(output, r"Job <(\d+)>")

    def status_command(self, job_id: str) -> list[str]:
        return ["bjobs", "-noheader", "-o", "jobid stat", job_id]

    def read_status(self, output: str) -> Status:
        return Status(_STATES.get(output.split()[-1], State.WAITING))
