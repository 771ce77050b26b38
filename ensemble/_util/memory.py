"""How much memory there is to use: not the machine's, if a container or a job has less."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def shared_memory() -> float:
    """In bytes, for this process and its children together."""
    from distributed import system

    return min([system.MEMORY_LIMIT, *_own_cgroup_limits()])


def process_memory() -> float:
    """In bytes, for one process."""
    return min(shared_memory(), _address_space())


def _own_cgroup_limits() -> Iterator[int]:
    """Dask reads the root's limit, which is a container's. A batch job's lies further down."""
    with suppress(OSError, ValueError):
        for line in OWN_CGROUPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            group = Path(name.lstrip("/"))
            file = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (group, *group.parents) if controllers in ("", "memory") else ():
                with suppress(OSError, ValueError):  # "max" stands for no limit
                    yield int((CGROUPS / controllers / folder / file).read_text())


def _address_space() -> float:
    """What `ulimit -v` and `ulimit -d` allow. Libraries map more than they ever touch."""
    try:
        import resource
    except ImportError:
        return math.inf
    used = psutil.Process().memory_info()
    mapped = {resource.RLIMIT_AS: used.vms, resource.RLIMIT_DATA: getattr(used, "data", used.rss)}
    limits = {kind: resource.getrlimit(kind)[0] for kind in mapped}
    return min(
        (limit - max(0, mapped[kind] - used.rss) for kind, limit in limits.items() if limit > 0),
        default=math.inf,
    )
