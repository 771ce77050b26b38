"""Starting or resuming a campaign."""

import hashlib
import logging
import math
import re
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from distributed import Client
from rich.console import Console

from ensemble.analysis.decay import Verdict
from ensemble.analysis.lazy import reduce
from ensemble.campaign import driver, identity, limits, planning, storing
from ensemble.campaign.building import Relaxer, build
from ensemble.campaign.campaign import Campaign, as_campaign, as_json, described, points
from ensemble.campaign.experiment import Experiment
from ensemble.campaign.inspection import audit_in_words, method_notes
from ensemble.campaign.interrupts import interruptible
from ensemble.campaign.job import one_thread
from ensemble.campaign.progress import reporting
from ensemble.campaign.verification import audit
from ensemble.clusters.pool import BorrowedPool, LocalPool, Pool
from ensemble.clusters.profile import Profile
from ensemble.clusters.queue import QueuePool
from ensemble.errors import EnsembleWarning, InputError, UnfinishedError
from ensemble.store import groups
from ensemble.store.files import Folder
from ensemble.store.lock import locked
from ensemble.store.manifest import Manifest, find_manifest
from ensemble.store.reading import combined, open_store
from ensemble.store.results import Results, Survey

log = logging.getLogger("ensemble")

_AUDIT_SHARE, _AUDIT_FLOOR, _AUDIT_SAMPLES = 0.02, 0.5, 20  # of the run's time; s; at most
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
    the profile `cluster` describes, or on so many local `workers`: by default one for each core.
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
    return open_store(folder)


def point_name(labels: dict[str, Any]) -> str:
    """By its values, so that a sweep can gain more of them."""
    readable = re.sub(r"[^A-Za-z0-9.]+", "-", "-".join(map(str, labels.values()))).strip("-.")
    return f"{readable[:60]}-{hashlib.sha256(described(labels).encode()).hexdigest()[:6]}"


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
        named = {point_name(labels): (labels, point) for labels, point in points(campaign)}
        disk = 0.0
        for name, (_, point) in named.items():  # a bad last point must not cost the others' time
            self._experiment(point, folder / name, None)
            if not find_manifest(folder / name):
                disk += limits.disk_size(point, point.sampling.realizations)
        limits.check_disk(campaign, folder, disk)
        failures = []
        with locked(folder):
            Manifest(
                as_json(campaign), points=list(named), coordinates=campaign.sweep.coordinates
            ).write(folder)
            groups.withdraw(folder, "summary")
            groups.write_group(folder, "", xr.Dataset(attrs={"points": list(named)}))
            summaries = []
            for name, (labels, point) in named.items():
                log.info("Point %s", described(labels))
                try:
                    summaries.append(self.finish(self.begin(point, folder / name), folder / name))
                except _FailedTiles as error:
                    failures.append(f"At {described(labels)}: {error}")
            if failures:
                raise UnfinishedError(" ".join(failures))
            groups.replace_group(folder, "summary", combined(summaries, campaign.sweep.coordinates))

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
            identity.refuse_difference(
                campaign, manifest, folder, identity.sources(campaign, experiment.arms, manifest)
            )
        return experiment, manifest

    def begin(self, campaign: Campaign, folder: Folder) -> _Start:
        """All that can be refused is refused here, before anything is written."""
        experiment, manifest = self._experiment(
            campaign, folder, driver.relaxer(self._pool, self._console)
        )
        remedy = "Give the workers more memory, or start fewer."
        limits.check_memory(
            campaign,
            "A worker",
            planning.worker_memory(experiment),
            remedy,
            self._pool.worker_memory,
        )
        if manifest is None:
            plan = planning.plan_point(experiment)
            log.info("%s", plan)
            manifest = storing.new_manifest(experiment, plan.tile, plan.tile_seconds)
            manifest.sources = identity.sources(campaign, experiment.arms)
        if manifest.tile_seconds > self._pool.longest_task:
            raise InputError(
                f"A tile takes about {planning.duration(manifest.tile_seconds)}, too long for the "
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
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", EnsembleWarning)
                dataset = open_store(folder).isel(realization=slice(realizations))
                summary = reduce(dataset).compute(scheduler="synchronous")
            if (more := _realizations_for_target(campaign, summary, realizations)) == realizations:
                break
            realizations = more
        summary.attrs["warnings"] = [
            str(each.message) for each in caught if each.category is EnsembleWarning
        ]
        groups.replace_group(folder, "summary", summary)
        if computed or manifest.audit is None:
            seconds = max(_AUDIT_FLOOR, _AUDIT_SHARE * (time.monotonic() - began))
            manifest.audit = audit(
                experiment, results, survey, _AUDIT_SAMPLES, seconds, campaign.sampling.seed
            )
            manifest.write(folder)
        for note in (*method_notes(results, manifest), audit_in_words(manifest.audit)):
            log.info("%s", note)
        failed = (
            []
            if manifest.audit["passed"]
            else [audit_in_words(manifest.audit) + " Lower solver.tolerance."]
        )
        for message in (*summary.attrs["warnings"], *failed):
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
        tally = driver.Tally()
        kept = int(((survey.filled > 0) & ~results.is_missing(survey, realizations)).sum())
        log.info(
            "%s: %s tiles are there, %s to compute.",
            results.folder,
            f"{kept:,}",
            f"{len(missing):,}",
        )
        if len(missing):
            memory = planning.worker_memory(experiment)
            tally = driver.compute(
                self._pool, experiment.job, results, survey, missing, memory, self._console
            )
        manifest.failures = tally.failures[:_MOST_FAILURES]
        manifest.write(results.folder)
        if tally.failures:
            raise _FailedTiles(
                f"{len(tally.failures):,} tiles kept failing, and the others are stored. The "
                f"first: {tally.failures[0]}. `ensemble status` lists them."
            )
        if tally.seconds:
            share = tally.solver_seconds / tally.seconds
            log.info(
                "The tiles took %s, %.0f%% of it in the solver.",
                planning.duration(tally.seconds),
                100 * share,
            )
        return tally.tiles


class _FailedTiles(UnfinishedError):
    """The other points of a sweep can go on."""


def _realizations_for_target(campaign: Campaign, summary: xr.Dataset, realizations: int) -> int:
    """The same steps on every resume, because each looks at the first so many realizations only."""
    target = campaign.sampling.target_error
    most = limits.most_realizations(campaign)
    if not target:
        return realizations
    relative = (summary.localization_length_error / summary.localization_length).values
    is_unsure = (summary.localization_status == Verdict.TOO_FEW_REALIZATIONS).values
    worst = float(np.fmax.reduce(np.where(is_unsure, 0.5, relative)))
    if math.isnan(worst):
        warnings.warn(
            "target_error is not pursued: no energy has a reliable ξ.",
            EnsembleWarning,
            stacklevel=4,
        )
    elif worst > target and realizations == most:
        warnings.warn(
            f"ξ is known to {worst:.1%} at worst, short of target_error = {target:g}, after "
            f"{most:,} realizations. Raise max_realizations.",
            EnsembleWarning,
            stacklevel=4,
        )
    elif worst > target:
        more = min(most, 16 * realizations, math.ceil(1.1 * realizations * (worst / target) ** 2))
        log.info(
            "ξ is known to %.1f%% at worst. Going on to %s realizations.", 100 * worst, f"{more:,}"
        )
        return more
    return realizations
