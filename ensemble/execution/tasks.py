"""The functions that run on workers."""

from typing import Any

from distributed import WorkerPlugin, get_worker

from ensemble._util.source import code_version
from ensemble._util.threads import one_thread
from ensemble.errors import InputError
from ensemble.experiment.job import Tiled
from ensemble.store.results import Outcome, Tile


class Delivery(WorkerPlugin):
    """Takes a job to each worker once, also to late ones. Scattered data would die with them."""

    def __init__(self, job: Tiled, name: str) -> None:
        self.job, self.name = job, name


class VersionError(InputError):
    """Ends the run, where any other error costs one tile."""


def refuse_other_version(actual: str, expected: str, worker: str) -> None:
    if actual != expected:
        raise VersionError(
            f"The worker {worker} has version {actual} of ensemble, and this run has {expected}. "
            "Install the same version everywhere, and restart the workers."
        )


def compute_tiles(tiles: tuple[Tile, ...], name: str, version: str) -> list[Outcome]:
    worker = get_worker()
    refuse_other_version(code_version(), version, worker.address)
    return [worker.plugins[name].job.compute(*tile) for tile in tiles]


def on_one_thread(version: str, function: Any, *arguments: Any) -> Any:
    refuse_other_version(code_version(), version, get_worker().address)
    with one_thread():
        return function(*arguments)
