"""One campaign without a sweep, from its checks to its summary."""

import logging
import math
import time
import warnings
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import xarray as xr
from rich.console import Console

from ensemble._util.words import counted, duration
from ensemble.analysis.lazy import reduce
from ensemble.errors import EnsembleWarning, InputError, UnfinishedError
from ensemble.execution import driver, preparing
from ensemble.execution.estimates import Estimates
from ensemble.execution.pool import Pool
from ensemble.experiment import digests, storing
from ensemble.experiment.audit import audit
from ensemble.experiment.experiment import Experiment
from ensemble.experiment.job import Tiled
from ensemble.models.system import warnings_among
from ensemble.planning import pilot, tiling
from ensemble.planning.precision import realizations_for_target, widened
from ensemble.planning.resuming import experiment_in, lengthened
from ensemble.spec import limits
from ensemble.spec.campaign import Campaign
from ensemble.spec.tables import AUTO
from ensemble.store import consolidation, groups
from ensemble.store.files import Folder
from ensemble.store.format.manifest import Manifest, find_manifest
from ensemble.store.notes import audit_in_words, method_notes, unheeded_method
from ensemble.store.reading import open_store
from ensemble.store.results import Inventory, Results

log = logging.getLogger("ensemble")

_AUDIT_SHARE = 0.02  # of the run's time
_AUDIT_FLOOR = 0.5  # s
_AUDIT_SAMPLES = 20  # at most
_MOST_FAILURES = 100  # that are kept


class FailedTiles(UnfinishedError):
    """The other points of a sweep can go on."""


class Start(NamedTuple):
    experiment: Experiment
    manifest: Manifest
    found: Manifest | None  # in the store, before the lock was taken


@dataclass
class Runner:
    pool: Pool
    console: Console

    def begin(self, campaign: Campaign, folder: Folder) -> Start:
        """All that can be refused is refused here, before anything is written."""
        stored = manifest = find_manifest(folder)
        preparer = partial(preparing.prepare, self.pool, self.console)
        experiment = experiment_in(folder, stored, campaign, preparer)
        memory, remedy = tiling.worker_memory(experiment), tiling.memory_remedy(experiment)
        if memory > self.pool.worker_memory:  # more of it may be the remedy, unless none would do
            limits.check_memory(campaign, "A worker", memory, remedy)
        limits.check_workers(campaign, memory, self.pool.worker_memory)
        if campaign.disorder.length == AUTO:
            experiment = self._long_enough(experiment, stored, folder)
        if manifest is None:
            log.info("%s", plan := tiling.plan_point(experiment))
            limits.check_disk(campaign, folder.path, plan.disk)
            manifest = storing.new_manifest(experiment, plan.tile, plan.tile_seconds)
            manifest.sources = digests.sources(experiment)
        elif (asked := campaign.solver.tile) and asked[0] != manifest.chunks["realization"]:
            message = f"{campaign.source}: solver.tile has no effect on a store that exists."
            warnings.warn(f"{message} Remove it.", EnsembleWarning, stacklevel=3)
        if (seconds := _tile_seconds(experiment, manifest)) > self.pool.longest_task:
            raise InputError(
                f"A tile takes about {duration(seconds)}, too long for the profile's walltime. "
                "Raise that to three times as much or more."
            )
        return Start(experiment, manifest, stored)

    def _long_enough(
        self, experiment: Experiment, manifest: Manifest | None, folder: Folder
    ) -> Experiment:
        on_workers = partial(preparing.localization_layers, self.pool, self.console)
        if manifest is None:
            return pilot.with_found_length(experiment, range(len(experiment.energies)), on_workers)
        tried = len(manifest.energies) if manifest.campaign["disorder"].get("length") == AUTO else 0
        new = range(tried, len(experiment.energies))
        grid = pilot.found_grid(experiment, new, on_workers) if new else None
        is_short = grid and experiment.whole_length(grid) > experiment.length
        return lengthened(experiment, grid, folder) if grid and is_short else experiment

    def finish(self, start: Start, folder: Folder) -> xr.Dataset:
        """Under the lock. Gives the summary."""
        if find_manifest(folder) != start.found:  # another run came in between
            start = self.begin(start.experiment.campaign, folder)
        experiment, manifest, _ = start
        campaign, began, computed = experiment.campaign, time.monotonic(), 0
        realizations = campaign.sampling.realizations
        while True:
            compute = partial(self._compute, experiment, folder, manifest)
            limits.check_disk(
                campaign, folder.path, storing.growth(manifest, experiment, realizations)
            )
            results = storing.prepare(folder, manifest, experiment, realizations)
            inventory = _sound_inventory(results)
            storing.count_defects(results, inventory, experiment)
            computed += compute(experiment.job, results, realizations, inventory)
            summary = _summary(folder, realizations, experiment, is_plain=True)
            if wider := widened(experiment, summary):
                experiment = wider
                continue
            if (more := realizations_for_target(campaign, summary, realizations)) == realizations:
                break
            realizations = more
        computed += Estimates(experiment, folder, manifest, realizations, compute).complete()
        if experiment.windows and experiment.reservoirs.are_given:
            storing.write_conductances(folder, manifest, experiment, realizations)
        if experiment.windows or campaign.sampling.rare_wires:
            summary = _summary(folder, realizations, experiment, is_plain=False)
        groups.replace_group(folder, "summary", summary)
        if computed or manifest.audit is None:
            seconds = max(_AUDIT_FLOOR, _AUDIT_SHARE * (time.monotonic() - began))
            options = (_AUDIT_SAMPLES, seconds, campaign.sampling.seed)
            manifest.audit = audit(experiment, results, inventory, *options)
            manifest.write(folder)
        consolidation.consolidate(folder)
        for note in (*method_notes(results, inventory), audit_in_words(manifest.audit)):
            log.info("%s", note)
        for message in (*summary.attrs["warnings"], *unheeded_method(results)):
            warnings.warn(message, EnsembleWarning, stacklevel=3)
        if not manifest.audit["passed"]:
            message = f"{audit_in_words(manifest.audit)} Lower solver.tolerance, in a new store."
            warnings.warn(message, EnsembleWarning, stacklevel=3)
        return summary

    def _compute(
        self,
        experiment: Experiment,
        folder: Folder,
        manifest: Manifest,
        job: Tiled,
        results: Results,
        realizations: int,
        inventory: Inventory | None = None,
    ) -> int:
        inventory = inventory or _sound_inventory(results)
        work = driver.Driver(job, results, inventory, realizations)
        kept = int((inventory.begun & ~results.is_missing(inventory, realizations)).sum())
        log.info(f"{results.folder}: {kept:,} tiles are there, {work.total:,} to compute.")
        if work.total:
            seconds = _tile_seconds(experiment, manifest) if job is experiment.job else math.inf
            work.run(self.pool, tiling.worker_memory(experiment), self.console, seconds)
        manifest.failures = work.failures[:_MOST_FAILURES]
        manifest.write(folder)
        if work.failures:
            raise FailedTiles(
                f"{counted(len(work.failures), 'tile')} kept failing, and the others are stored. "
                f"The first: {work.failures[0]}. `ensemble status` lists them."
            )
        if work.seconds:
            share = work.solver_seconds / work.seconds
            spent = duration(work.seconds)
            log.info(f"The tiles took {spent}, {share:.0%} of it in the solver.")
        return work.stored


def _tile_seconds(experiment: Experiment, manifest: Manifest) -> float:
    """As planned, and longer if the wire has grown since."""
    return manifest.tile_seconds * experiment.length / experiment.whole_length(experiment.grids[0])


def _sound_inventory(results: Results) -> Inventory:
    inventory = results.inventory()
    for key in inventory.damaged:
        results.folder.remove(key)
    return inventory


def _summary(
    folder: Folder, realizations: int, experiment: Experiment, is_plain: bool
) -> xr.Dataset:
    """Of the first `realizations`. Warnings about it are kept as an attribute."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EnsembleWarning)
        dataset = open_store(folder).isel(realization=slice(realizations))
        dataset = dataset.drop_dims(["population", "bin"], errors="ignore") if is_plain else dataset
        summary = reduce(dataset).compute(scheduler="synchronous")
    messages = warnings_among(experiment.notes)
    messages += [str(warning.message) for warning in caught if warning.category is EnsembleWarning]
    return summary.assign_attrs(warnings=messages)
