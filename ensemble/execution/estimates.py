"""Filling a store's populations and bins, after its plain sample."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ensemble.analysis import bins
from ensemble.analysis.lazy import wires_in
from ensemble.experiment import estimates
from ensemble.experiment.experiment import Experiment
from ensemble.experiment.job import Tiled
from ensemble.models.bands import whole_zone
from ensemble.planning import tiling, trial
from ensemble.planning.trial import Trial, try_out
from ensemble.spec import limits
from ensemble.store.files import Folder
from ensemble.store.format.manifest import BINS, POPULATIONS, Estimate, Manifest
from ensemble.store.reading import open_store
from ensemble.store.results import Results

log = logging.getLogger("ensemble")


@dataclass
class Estimates:
    experiment: Experiment
    folder: Folder
    manifest: Manifest
    realizations: int
    compute: Callable[[Tiled, Results, int], int]  # a job's missing tiles, in so many rows
    computed: int = 0  # tiles

    def complete(self) -> int:
        """Gives the number of tiles that it computed."""
        experiment, manifest = self.experiment, self.manifest
        manifest.estimates = {name: replace(x, in_use=0) for name, x in manifest.estimates.items()}
        if experiment.campaign.sampling.rare_wires:
            self._populations()
        if experiment.windows:
            self._bins()
        for estimate in (
            estimate for estimate in manifest.estimates.values() if not estimate.in_use
        ):
            results = Results.of_estimate(self.folder, manifest, estimate)
            for key in results.inventory().damaged:  # they are computed when they are next needed
                results.folder.remove(key)
        manifest.write(self.folder)
        return self.computed

    @cached_property
    def _trial(self) -> Trial:
        return try_out(self.experiment, 1)

    def _estimate(self, kind: str, size: float, load: Callable[..., trial.Load]) -> Estimate:
        if stored := self.manifest.estimates.get(Estimate.name_of(kind, size)):
            return stored
        workload = load(self.experiment, self._trial, self.realizations)
        rows, columns = tiling.tile_shape(*workload)
        # A tile's realizations share each bin's set-up, so it is never wide.
        return Estimate(kind, size, 0, (rows, columns if kind == POPULATIONS else min(columns, 4)))

    def _fill(self, estimate: Estimate, job: Tiled, rows: int) -> None:
        before = self.manifest.estimates.get(estimate.name, estimate)
        estimate = replace(estimate, rows=max(estimate.rows, rows), in_use=rows)
        if estimate.kind == BINS:
            more = estimate.rows * len(estimate.bins) - before.rows * len(before.bins)
            needed = more * len(self.experiment.lengths) * len(self.experiment.arms) ** 2 * 104
            limits.check_disk(self.experiment.campaign, self.folder.path, needed)
        self.manifest.estimates[estimate.name] = estimate
        self.manifest.write(self.folder)
        results = Results.of_estimate(self.folder, self.manifest, estimate)
        results.ensure_metadata()
        self.computed += self.compute(job, results, rows)

    def _populations(self) -> None:
        size = estimates.population_size(self.experiment, self.realizations)
        count = estimates.population_count(self.realizations, size)
        log.info(f"Rare wires: {count:,} populations of {size:,} at each energy.")
        estimate = self._estimate(POPULATIONS, size, trial.of_populations)
        if not self._can_keep(estimate, count):
            # Their chunks go first, so that a kill cannot leave them under the new description.
            for key in list(self.folder.files(estimate.name)):
                self.folder.remove(key)
            estimate = replace(estimate, lengths=len(self.experiment.lengths))
        self._fill(estimate, estimates.PopulationJob(self.experiment.job_in_one_pass, size), count)

    def _can_keep(self, estimate: Estimate, count: int) -> bool:
        """Populations are steered towards the wire's end, so a new length needs new ones.

        Those of an earlier release stay while they are whole and right, and are never added to.
        """
        manifest = self.manifest
        if estimate.lengths or estimate.rows < count:
            return estimate.lengths == len(self.experiment.lengths)
        results = Results.of_estimate(self.folder, manifest, estimate)
        in_use = replace(manifest, estimates={estimate.name: replace(estimate, in_use=count)})
        is_whole = not results.is_missing(results.inventory(), count).any()
        return is_whole and len(manifest.grids) == 1 and not in_use.has_biased_populations

    def _bins(self) -> None:
        """The window widens until what lies outside it cannot matter to any wire."""
        experiment = self.experiment
        width = estimates.bin_width(experiment.campaign.statistics.temperatures)
        # Narrower bins that are there serve as well.
        width = min([width, *(x.size for x in self.manifest.estimates.values() if x.kind == BINS)])
        estimate = self._estimate(BINS, width, trial.of_bins)
        wanted = bins.within(experiment.windows, width, bins.FIRST_REACH)
        while True:
            every = wanted | set(estimate.bins)
            estimates.check_bins(experiment.campaign, len(every), width)
            estimate = replace(estimate, bins=(*estimate.bins, *sorted(every - set(estimate.bins))))
            ends = width * min(estimate.bins), width * (max(estimate.bins) + 1)
            estimate = replace(estimate, channels=self._most_channels(*ends))
            log.info(f"Resonances: {len(estimate.bins):,} bins from {ends[0]:g} to {ends[1]:g} eV.")
            self._fill(
                estimate,
                estimates.BinJob(experiment.job, estimate.centres, width),
                self.realizations,
            )
            estimate = self.manifest.estimates[estimate.name]
            data = open_store(self.folder).isel(realization=slice(self.realizations))
            wanted = {i for wire in wires_in(data) for i in bins.needed(wire, experiment.windows)}
            if wanted <= set(estimate.bins):
                return

    def _most_channels(self, low: float, high: float) -> int:
        """Near these energies. Further out, the thermal weight is negligible beside the tail's."""
        energies = self.experiment.system.fermi_energy + np.linspace(low - 0.5, high + 0.5, 400)
        bands = (whole_zone(arm.wire.lead, arm.bands)[1] for arm in self.experiment.arms)
        crossings = (
            np.diff(band > energies[:, None, None], axis=1).sum(axis=(1, 2)) for band in bands
        )
        return max(2, *(int(crossing.max()) for crossing in crossings))
