"""A site profile, and the job script that it gives. docs/clusters.md describes every key."""

import re
import shlex
import sys
from pathlib import Path
from typing import Annotated, Any, ClassVar

from dask.utils import parse_bytes
from pydantic import StrictBool, ValidationError, field_validator

from ensemble.core.settings import Count, Folded, Listed
from ensemble.core.tables import Table, explained
from ensemble.execution.pool import WORKER_ENVIRONMENT
from ensemble.execution.queues import QUEUES
from ensemble.execution.queues.base import Resources, job_class
from ensemble.spec.toml_files import read_toml

# Dask would pause a worker at 80% of its memory, to wait for memory that nothing here ever frees.
_NEVER_PAUSE = {
    f"DASK_DISTRIBUTED__WORKER__MEMORY__{key}": "False" for key in ("TARGET", "SPILL", "PAUSE")
}


class Profile(Table):
    synonyms: ClassVar = {"partition": "queue", "project": "account"}

    kind: Annotated[str, Folded]
    queue: str | None = None
    account: str | None = None
    cores: Count = 1
    memory: str = "2 GB"
    walltime: str = "01:00:00"
    jobs: Count = 4
    interface: str | None = None
    worker_interface: str | None = None
    tls: StrictBool = True
    dashboard: str = "127.0.0.1:0"
    python: str = sys.executable
    folder: Path = Path("ensemble-jobs")
    parallel_environment: str = "smp"
    prologue: Annotated[tuple[str, ...], Listed] = ()
    directives: Annotated[tuple[str, ...], Listed] = ()

    @classmethod
    def from_file(cls, path: str | Path) -> "Profile":
        try:
            profile = cls.model_validate(read_toml(Path(path)))
        except ValidationError as error:
            raise explained(error, str(path)) from None
        # Unless it is named, the folder lies where the user works, not beside a shipped profile.
        start = Path(path).parent if "folder" in profile.model_fields_set else Path()
        return profile.model_copy(
            update={"folder": (start / profile.folder.expanduser()).absolute()}
        )

    @field_validator("kind")
    @classmethod
    def _is_a_queue(cls, value: str) -> str:
        if value not in QUEUES:
            raise ValueError(f"it must be one of {', '.join(QUEUES)}")
        return value

    @field_validator("queue", "account", "parallel_environment")
    @classmethod
    def _fits_a_directive(cls, value: str | None) -> str | None:
        # The queues do not agree on how to escape these.
        if value is not None and (not value.strip() or re.search(r"""['"\\]""", value)):
            raise ValueError("it cannot be empty, or hold a quote or a backslash")
        return value

    @field_validator("memory", mode="before")
    @classmethod
    def _has_a_unit(cls, value: Any) -> str:
        if not re.fullmatch(r"\d+(\.\d{1,2})?\s*[MGT](i?B)?", str(value).strip(), re.IGNORECASE):
            raise ValueError('it must be a string that gives a size with a unit, as in "4 GB"')
        return value.strip()

    @field_validator("walltime", mode="before")
    @classmethod
    def _is_a_duration(cls, value: Any) -> str:
        # An unquoted 01:00:00 arrives as a time of day.
        if (
            not re.fullmatch(r"(\d+-)?\d+:[0-5]\d:[0-5]\d", text := str(value).strip())
            or _seconds(text) < 60
        ):
            raise ValueError(
                'it must be "hours:minutes:seconds", and a minute or more. Queues read shorter '
                "forms in different ways"
            )
        return text

    @property
    def lifetime(self) -> int:
        """Seconds after which a worker retires. It leaves time to start and to hand over."""
        whole = _seconds(self.walltime)
        return whole - min(300, max(20, whole // 10))

    @property
    def worker_memory(self) -> float:
        return parse_bytes(self.memory) / self.cores

    def job(self, name: str, scheduler: str, folder: Path) -> Any:
        """A dask-jobqueue job. `folder` holds this run's certificate and logs."""
        queue = QUEUES[self.kind]
        quote, interface = shlex.quote, self.worker_interface or self.interface
        arguments = [
            "--lifetime",
            f"{self.lifetime}s",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
        ]
        arguments += ["--interface", quote(interface)] if interface else []
        if self.tls:
            files = {"ca-file": "certificate.pem", "cert": "certificate.pem", "key": "key.pem"}
            arguments += ["--protocol", "tls"]
            arguments += [
                f"--tls-{flag}={quote(str(folder / file))}" for flag, file in files.items()
            ]
        prologue = [f"exec >>{quote(str(folder / f'{name}.log'))} 2>&1"]
        prologue += [
            f"export {name}={x}" for name, x in (WORKER_ENVIRONMENT | _NEVER_PAUSE).items()
        ]
        prologue += [f"export {setting}" for setting in queue.environment]
        return job_class(queue.job_class)(
            scheduler=quote(scheduler),
            name=name,
            job_name="ensemble",
            cores=self.cores,
            processes=self.cores,
            memory=self.memory,
            python=queue.escaped(quote(self.python)),
            death_timeout=120,
            worker_extra_args=list(map(queue.escaped, arguments)),
            job_script_prologue=[*map(queue.escaped, prologue), *self.prologue],
            **queue.options(self._resources),
        )

    @property
    def _resources(self) -> Resources:
        return Resources(
            self.queue,
            self.account,
            self.cores,
            parse_bytes(self.memory),
            _seconds(self.walltime),
            self.parallel_environment,
            self.directives,
        )

    def script(self) -> str:
        address = f"{'tls' if self.tls else 'tcp'}://SCHEDULER:PORT"
        return str(self.job("ensemble-0", address, self.folder / "RUN").job_script())


def _seconds(walltime: str) -> int:
    days, _, clock = walltime.rpartition("-")
    hours, minutes, seconds = map(int, clock.split(":"))
    return ((int(days or 0) * 24 + hours) * 60 + minutes) * 60 + seconds
