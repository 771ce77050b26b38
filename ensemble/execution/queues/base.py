"""What every queue does: write a job's script, submit it, say how it is, and cancel it.

dask-jobqueue writes the scripts. The commands are run here, because their exit status alone does
not tell a queue that says no from one that does not answer.
"""

import re
import shlex
import subprocess
from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum, auto
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

TIMEOUT = 90.0  # s. The queues' own commands give up sooner.
_NO_ANSWER = re.compile(
    r"timed? ?out|not respond|no respon|is down|try(ing)? again|temporarily|connection (refused|"
    r"reset|fail)|(unable|cannot|can't|could ?n[o']t|failed) (to )?(contact|connect|reach|fetch|"
    r"find address|send|receiv)|communication|commlib|zero bytes|end of file",
    re.IGNORECASE,
)


class State(Enum):
    WAITING = auto()
    RUNNING = auto()
    HELD = auto()  # until somebody releases it
    FAILED = auto()  # it is still listed, and will never run
    GONE = auto()
    UNKNOWN = auto()  # the queue could not be asked


class Status(NamedTuple):
    state: State
    reason: str = ""


class NoAnswer(Exception):
    """The queue's server could not be reached. The same command may work later."""


class Rejected(Exception):
    """With the queue's own words."""


@dataclass(frozen=True)
class Resources:
    """What one job asks for."""

    queue: str | None
    account: str | None
    cores: int
    memory: int  # bytes
    seconds: int
    parallel_environment: str
    directives: tuple[str, ...]

    @property
    def clock(self) -> str:
        minutes, seconds = divmod(self.seconds, 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"

    def options(self, directives: list[str], account_flag: str) -> dict[str, Any]:
        """For a queue that takes directives as comments in a shell script."""
        account = [f"{account_flag} {shlex.quote(self.account)}"] if self.account else []
        return {
            "queue": self.queue and shlex.quote(self.queue),
            "walltime": self.clock,
            # The script writes its own log, so the queue's is not wanted.
            "job_extra_directives": ["-o /dev/null", *directives, *account, *self.directives],
        }


class Queue(ABC):
    job_class: str  # in dask-jobqueue
    no_such_job: str  # a pattern for what the status command says then
    environment: tuple[str, ...] = ()  # for its jobs, as NAME=VALUE

    @abstractmethod
    def options(self, asked: Resources) -> dict[str, Any]:
        """For `job_class`."""

    @abstractmethod
    def status_command(self, job_id: str) -> list[str]: ...

    @abstractmethod
    def read_status(self, output: str) -> Status:
        """Of a job that the queue still lists."""

    def job_arguments(self, job_id: str) -> list[str]:
        """How a command is told of this job."""
        return [job_id]

    def cancel_command(self, job: Any, job_id: str) -> list[str]:
        return [*shlex.split(job.cancel_command), *self.job_arguments(job_id)]

    def escaped(self, shell: str) -> str:
        """Shell text, as it must stand in the job's file."""
        return shell

    def explained(self, rejection: str) -> str:
        return rejection

    def submit(self, job: Any, script: Path) -> str:
        """Gives the job's id. Raises Rejected or NoAnswer."""
        script.write_text(job.job_script(), encoding="utf-8")
        line = shlex.split(job.submit_command)
        try:
            if getattr(job, "use_stdin", False):
                done = _run(line, script.read_text(encoding="utf-8"))
            else:
                done = _run([*line, str(script)])
        except OSError as error:
            raise Rejected(f"{line[0]} cannot be run on this machine: {error.strerror}") from None
        if done.returncode == 0 and (job_id := self.job_id(done.stdout)):
            return job_id
        if _NO_ANSWER.search(words := _words(done)):
            raise NoAnswer(words)
        raise Rejected(self.explained(words))

    @abstractmethod
    def job_id(self, output: str) -> str | None:
        """From what the submit command printed. Sites add lines of their own."""

    def status(self, job_id: str) -> Status:
        line = self.status_command(job_id)
        try:
            done = _run(line)
        except (OSError, NoAnswer) as error:
            return Status(State.UNKNOWN, str(error))
        if re.search(self.no_such_job, words := _words(done), re.IGNORECASE):
            return Status(State.GONE)
        if done.returncode or (not done.stdout.strip() and _NO_ANSWER.search(words)):
            return Status(State.UNKNOWN, words)
        return self.read_status(done.stdout.strip()) if done.stdout.strip() else Status(State.GONE)

    def cancel(self, job: Any, job_id: str) -> None:
        """Raises NoAnswer. A job that is gone already is no fault."""
        try:
            done = _run(self.cancel_command(job, job_id))
        except OSError as error:
            raise NoAnswer(str(error)) from None
        if done.returncode and _NO_ANSWER.search(words := _words(done)):
            raise NoAnswer(words)


@cache
def job_class(name: str) -> Any:
    """Importing dask-jobqueue would take over Ctrl-C, and fail outside the main thread."""
    module, _, attribute = name.partition(".")
    with mock.patch("signal.signal"):
        return getattr(import_module(f"dask_jobqueue.{module}"), attribute)


def first_match(output: str, *patterns: str) -> str | None:
    matches = (re.search(pattern, output, re.MULTILINE) for pattern in patterns)
    return next((match[1] for match in matches if match), None)


def _run(line: list[str], script: str = "") -> subprocess.CompletedProcess[str]:
    try:
        # In a session of its own, so that Ctrl-C cannot lose the id of a job that was taken.
        return subprocess.run(
            line,
            input=script,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=TIMEOUT,
            start_new_session=True,
        )
    except subprocess.TimeoutExpired:
        raise NoAnswer(f"{line[0]} gave no answer within {TIMEOUT:g} s") from None


def _words(done: subprocess.CompletedProcess[str]) -> str:
    text = " ".join(f"{done.stderr} {done.stdout}".split())[:500]
    return text or f"{done.args[0]} ended with status {done.returncode}, and no message"
