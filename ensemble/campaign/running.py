"""Starting or resuming a campaign."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import xarray as xr
from distributed import Client

from ensemble.campaign.budgeting import repair_budget
from ensemble.campaign.inspection import open
from ensemble.errors import InputError, UnfinishedError
from ensemble.execution.interrupts import interruptible
from ensemble.execution.pool import BorrowedPool, LocalPool, Pool
from ensemble.execution.profile import Profile
from ensemble.execution.progress import reporting
from ensemble.execution.queue_pool import QueuePool
from ensemble.execution.runner import FailedTiles, Runner, Start
from ensemble.experiment import identity
from ensemble.planning.resuming import experiment_in
from ensemble.spec import limits
from ensemble.spec.campaign import Campaign, as_campaign
from ensemble.spec.idle_keys import warn_of_idle_keys
from ensemble.spec.points import coordinates, points
from ensemble.store import consolidation, groups
from ensemble.store.files import Folder
from ensemble.store.format.manifest import Manifest, find_manifest
from ensemble.store.integrity import damaged_budget
from ensemble.store.lock import locked
from ensemble.store.reading import combined

log = logging.getLogger("ensemble")


def run(
    campaign: Campaign | str | Path,
    store: str | Path,
    client: Client | str | None = None,
    *,
    workers: int | None = None,
    cluster: str | Path | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Start or resume a campaign, write its summary, and return `ensemble.open(store)`.

    The work runs on `client` (a Dask client, or a scheduler's address), through the queue that
    the profile `cluster` describes, or on local `workers`: by default one for each core.
    Raises InputError for bad input, and UnfinishedError if work is left; the same call resumes.
    """
    campaign, folder = as_campaign(campaign), Folder(store)
    with runner_on(client, workers, cluster, progress) as runner:
        run_with(runner, campaign, folder)
    return open(store)


@contextmanager
def runner_on(
    client: Client | str | None, workers: int | None, cluster: str | Path | None, progress: bool
) -> Iterator[Runner]:
    if sum(option is not None for option in (client, workers, cluster)) > 1:
        raise InputError(
            "The work can run in one place only. Give workers, a cluster or a scheduler."
        )
    pool: Pool = LocalPool(workers) if client is None else BorrowedPool(client)
    if cluster is not None:
        pool = QueuePool(Profile.from_file(cluster))
    with reporting(progress) as console, interruptible(), pool:
        yield Runner(pool, console)


def run_with(runner: Runner, campaign: Campaign, folder: Folder) -> None:
    folder.refuse_packed()
    warn_of_idle_keys(campaign)
    campaign = identity.by_the_rules_of(find_manifest(folder), campaign)
    if campaign.sweep:
        _sweep(runner, campaign, folder)
    else:
        start = runner.begin(campaign, folder)
        with locked(folder):
            _finish(runner, start, folder)


def _finish(runner: Runner, start: Start, folder: Folder) -> xr.Dataset:
    has_damaged_budget = start.found and damaged_budget(folder, start.found)
    summary = runner.finish(start, folder)
    if has_damaged_budget:
        repair_budget(runner, start.experiment.campaign, folder)
    return summary


def _sweep(runner: Runner, campaign: Campaign, folder: Folder) -> None:
    if stored := find_manifest(folder):
        identity.refuse_difference(campaign, stored, folder, {})
    every, disk = points(campaign), 0.0
    for at_point, _, name in every:  # a bad last point must not cost the others' time
        experiment_in(folder / name, manifest := find_manifest(folder / name), at_point, None)
        disk += 0 if manifest else limits.disk_size(at_point, at_point.sampling.realizations)
    limits.check_disk(campaign, folder.path, disk)
    names, axes = [point.name for point in every], coordinates(campaign, every)
    summaries, failures = [], []
    with locked(folder):
        consolidation.withdraw(folder)
        Manifest(identity.as_stored(campaign), points=names, coordinates=axes).write(folder)
        groups.withdraw(folder, "summary")
        groups.write_root(folder, {"points": names})
        for at_point, label, name in every:
            log.info("Point %s", label)
            try:
                summaries.append(
                    _finish(runner, runner.begin(at_point, folder / name), folder / name)
                )
            except FailedTiles as error:
                failures.append(f"At {label}: {error}")
        if failures:
            raise UnfinishedError(" ".join(failures))
        groups.replace_group(folder, "summary", combined(summaries, axes))
        consolidation.consolidate(folder)
