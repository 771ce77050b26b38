"""Starting or resuming a campaign."""

import logging
import time
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import xarray as xr
from distributed import Client
from rich.console import Console

from ensemble._util.threads import one_thread
from ensemble._util.words import counted, duration
from ensemble.analysis.lazy import reduce
from ensemble.campaign import planning
from ensemble.campaign.inspection import open
from ensemble.campaign.status import method_notes
from ensemble.errors import EnsembleWarning, InputError, UnfinishedError
from ensemble.execution import driver
from ensemble.execution.interrupts import interruptible
from ensemble.execution.pool import BorrowedPool, LocalPool, Pool
from ensemble.execution.profile import Profile
from ensemble.execution.progress import reporting
from ensemble.execution.queue_pool import QueuePool
from ensemble.experiment import storing
from ensemble.experiment.audit import audit, audit_in_words
from ensemble.experiment.experiment import Experiment
from ensemble.experiment.precision import realizations_for_target
from ensemble.models.system import warnings_among
from ensemble.spec import digests, identity, limits
from ensemble.spec.building import build
from ensemble.spec.campaign import Campaign, as_campaign, as_json
from ensemble.spec.defect_classes import Relaxer
from ensemble.spec.points import points
from ensemble.store import groups
from ensemble.store.files import Folder
from ensemble.store.format.manifest import Manifest, find_manifest
from ensemble.store.lock import locked
from ensemble.store.reading import combined, open_store
from ensemble.store.results import Results, Survey

log = logging.getLogger("ensemble")

_AUDIT_SHARE = 0.02  # of the run's time
_AUDIT_FLOOR = 0.5  # s
_AUDIT_SAMPLES = 20  # at most
_MOST_FAILURES = 100  # that are kept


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
    if sum(option is not None for option in (client, workers, cluster)) > 1:
        raise InputError(
            "The work can run in one place only. Give workers, a cluster or a scheduler."
        )
    pool: Pool = LocalPool(workers) if client is None else BorrowedPool(client)
    if cluster is not None:
        pool = QueuePool(Profile.from_file(cluster))
    with reporting(progress) as console, interruptible(), pool:
        runner = _Runner(pool, console)
        if campaign.sweep:
            runner.sweep(campaign, folder)
        else:
            start = runner.begin(campaign, folder)
            with locked(folder):
                runner.finish(start, folder)
    return open(store)


@dataclass
class _Start:
    experiment: Experiment
    manifest: Manifest


class _Runner:
    def __init__(self, pool: Pool, console: Console) -> None:
        self._pool, self._console = pool, console

    def sweep(self, campaign: Campaign, folder: Folder) -> None:
        assert campaign.sweep is not None
        if stored := find_manifest(folder):
            identity.refuse_difference(campaign, stored, folder, {})
        every = points(campaign)
        names = [point.name for point in every]
        disk = 0.0
        for point in every:  # a bad last point must not cost the others' time
            _, manifest = self._experiment(point.campaign, folder / point.name, None)
            if manifest is None:
                disk += limits.disk_size(point.campaign, campaign.sampling.realizations)
        limits.check_disk(campaign, folder, disk)
        coordinates = campaign.sweep.coordinates
        summaries, failures = [], []
        with locked(folder):
            Manifest(as_json(campaign), points=names, coordinates=coordinates).write(folder)
            groups.withdraw(folder, "summary")
            groups.write_group(folder, "", xr.Dataset(attrs={"points": names}))
            for point in every:
                log.info("Point %s", point.label)
                own = folder / point.name
                try:
                    summaries.append(self.finish(self.begin(point.campaign, own), own))
                except _FailedTiles as error:
                    failures.append(f"At {point.label}: {error}")
            if failures:
                raise UnfinishedError(" ".join(failures))
            groups.replace_group(folder, "summary", combined(summaries, coordinates))

    def _experiment(
        self, campaign: Campaign, folder: Folder, relaxer: Relaxer | None
    ) -> tuple[Experiment, Manifest | None]:
        limits.check_sizes(campaign)
        manifest, packed = find_manifest(folder), None
        if manifest:
            identity.refuse_difference(campaign, manifest, folder, {})
            packed = groups.read_system(folder)
        else:
            limits.check_disk(
                campaign, folder, limits.disk_size(campaign, campaign.sampling.realizations)
            )
        with one_thread():
            experiment = Experiment(
                campaign, packed or build(campaign, relaxer), manifest and manifest.energies
            )
        if manifest:
            found = digests.sources(campaign, experiment.arms, manifest)
            if packed:
                with one_thread():
                    stored = experiment.arms[0]
                    settled = digests.settled_by_blocks(campaign, stored, manifest, folder, found)
                found = {key: value for key, value in found.items() if key not in settled}
            identity.refuse_difference(campaign, manifest, folder, found)
        return experiment, manifest

    def begin(self, campaign: Campaign, folder: Folder) -> _Start:
        """All that can be refused is refused here, before anything is written."""
        relaxer = partial(driver.relax, self._pool, self._console)
        experiment, manifest = self._experiment(campaign, folder, relaxer)
        limits.check_workers(campaign, planning.worker_memory(experiment), self._pool.worker_memory)
        if manifest is None:
            plan = planning.plan_point(experiment)
            log.info("%s", plan)
            manifest = storing.new_manifest(experiment, plan.tile, plan.tile_seconds)
            manifest.sources = digests.sources(campaign, experiment.arms)
        if manifest.tile_seconds > self._pool.longest_task:
            raise InputError(
                f"A tile takes about {duration(manifest.tile_seconds)}, too long for the "
                "profile's walltime. Raise that to three times as much or more."
            )
        return _Start(experiment, manifest)

    def finish(self, start: _Start, folder: Folder) -> xr.Dataset:
        """Under the lock. Gives the summary."""
        experiment, campaign = start.experiment, start.experiment.campaign
        manifest = find_manifest(folder) or start.manifest  # another run may have come between
        identity.refuse_difference(campaign, manifest, folder, start.manifest.sources)
        began = time.monotonic()
        computed = 0
        realizations = campaign.sampling.realizations
        while True:
            growth = realizations - manifest.realizations
            limits.check_disk(
                campaign, folder, limits.disk_size(campaign, growth) if growth > 0 else 0
            )
            results = storing.prepare(folder, manifest, experiment, realizations)
            survey = results.survey()
            for key in survey.damaged:
                folder.remove(key)
            storing.count_defects(results, survey, experiment)
            computed += self._compute(experiment, manifest, results, survey, realizations)
            summary = _summary(folder, realizations, experiment)
            if (more := realizations_for_target(campaign, summary, realizations)) == realizations:
                break
            realizations = more
        groups.replace_group(folder, "summary", summary)
        if computed or manifest.audit is None:
            seconds = max(_AUDIT_FLOOR, _AUDIT_SHARE * (time.monotonic() - began))
            manifest.audit = audit(
                experiment, results, survey, _AUDIT_SAMPLES, seconds, campaign.sampling.seed
            )
            manifest.write(folder)
        for note in (*method_notes(results, survey, manifest), audit_in_words(manifest.audit)):
            log.info("%s", note)
        for message in summary.attrs["warnings"]:
            warnings.warn(message, EnsembleWarning, stacklevel=3)
        if not manifest.audit["passed"]:
            message = f"{audit_in_words(manifest.audit)} Lower solver.tolerance."
            warnings.warn(message, EnsembleWarning, stacklevel=3)
        return summary

    def _compute(
        self,
        experiment: Experiment,
        manifest: Manifest,
        results: Results,
        survey: Survey,
        realizations: int,
    ) -> int:
        missing = results.missing(survey, realizations)
        kept = int(((survey.filled > 0) & ~results.is_missing(survey, realizations)).sum())
        log.info(f"{results.folder}: {kept:,} tiles are there, {len(missing):,} to compute.")
        work = driver.Driver(experiment.job, results, survey, missing)
        if len(missing):
            work.run(self._pool, planning.worker_memory(experiment), self._console)
        manifest.failures = work.failures[:_MOST_FAILURES]
        manifest.write(results.folder)
        if work.failures:
            raise _FailedTiles(
                f"{counted(len(work.failures), 'tile')} kept failing, and the others are stored. "
                f"The first: {work.failures[0]}. `ensemble status` lists them."
            )
        if work.seconds:
            share = work.solver_seconds / work.seconds
            spent = duration(work.seconds)
            log.info(f"The workers spent {spent} on tiles, {share:.0%} of it in the solver.")
        return work.stored


class _FailedTiles(UnfinishedError):
    """The other points of a sweep can go on."""


def _summary(folder: Folder, realizations: int, experiment: Experiment) -> xr.Dataset:
    """Of the first `realizations`. Warnings about it are kept as an attribute."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EnsembleWarning)
        dataset = open_store(folder).isel(realization=slice(realizations))
        summary = reduce(dataset).compute(scheduler="synchronous")
    messages = [message for arm in experiment.arms for message in warnings_among(arm.notes)]
    messages += [str(each.message) for each in caught if each.category is EnsembleWarning]
    return summary.assign_attrs(warnings=messages)
