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
from ensemble.store.format.manifest import BINS, POPULATIONS, Annex, Manifest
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
        manifest.annexes = {name: replace(x, in_use=0) for name, x in manifest.annexes.items()}
        if experiment.campaign.sampling.rare_wires:
            self._populations()
        if experiment.windows:
            self._bins()
        for annex in (each for each in manifest.annexes.values() if not each.in_use):
            results = Results.of_annex(self.folder, manifest, annex)
            for key in results.inventory().damaged:  # they are computed when they are next needed
                results.folder.remove(key)
        manifest.write(self.folder)
        return self.computed

    @cached_property
    def _trial(self) -> Trial:
        return try_out(self.experiment, 1)

    def _annex(self, kind: str, size: float, load: Callable[..., trial.Load]) -> Annex:
        if found := self.manifest.annexes.get(Annex.name_of(kind, size)):
            return found
        own = load(self.experiment, self._trial, self.realizations)
        rows, columns = tiling.tile_shape(*own)
        # A tile's realizations share each bin's set-up, so it is never wide.
        return Annex(kind, size, 0, (rows, columns if kind == POPULATIONS else min(columns, 4)))

    def _fill(self, annex: Annex, job: Tiled, rows: int) -> None:
        before = self.manifest.annexes.get(annex.name, annex)
        annex = replace(annex, rows=max(annex.rows, rows), in_use=rows)
        if annex.kind == BINS:
            more = annex.rows * len(annex.bins) - before.rows * len(before.bins)
            needed = more * len(self.experiment.lengths) * len(self.experiment.arms) ** 2 * 104
            limits.check_disk(self.experiment.campaign, self.folder.path, needed)
        self.manifest.annexes[annex.name] = annex
        self.manifest.write(self.folder)
        results = Results.of_annex(self.folder, self.manifest, annex)
        results.ensure_metadata()
        self.computed += self.compute(job, results, rows)

    def _populations(self) -> None:
        size = estimates.population_size(self.experiment, self.realizations)
        count = estimates.population_count(self.realizations, size)
        log.info(f"Rare wires: {count:,} populations of {size:,} at each energy.")
        annex = self._annex(POPULATIONS, size, trial.of_populations)
        if not self._can_keep(annex, count):
            # Their chunks go first, so that a kill cannot leave them under the new description.
            for key in list(self.folder.files(annex.name)):
                self.folder.remove(key)
            annex = replace(annex, lengths=len(self.experiment.lengths))
        self._fill(annex, estimates.PopulationJob(self.experiment.job_in_one_pass, size), count)

    def _can_keep(self, annex: Annex, count: int) -> bool:
        """Populations are steered towards the wire's end, so a new length needs new ones.

        Those of an earlier release stay while they are whole and right, and are never added to.
        """
        manifest = self.manifest
        if annex.lengths or annex.rows < count:
            return annex.lengths == len(self.experiment.lengths)
        results = Results.of_annex(self.folder, manifest, annex)
        in_use = replace(manifest, annexes={annex.name: replace(annex, in_use=count)})
        is_whole = not results.is_missing(results.inventory(), count).any()
        return is_whole and len(manifest.grids) == 1 and not in_use.has_biased_populations

    def _bins(self) -> None:
        """The window widens until what lies outside it cannot matter to any wire."""
        experiment = self.experiment
        width = estimates.bin_width(experiment.campaign.statistics.temperatures)
        # Narrower bins that are there serve as well.
        width = min([width, *(x.size for x in self.manifest.annexes.values() if x.kind == BINS)])
        annex = self._annex(BINS, width, trial.of_bins)
        wanted = bins.within(experiment.windows, width, bins.FIRST_REACH)
        while True:
            every = wanted | set(annex.bins)
            estimates.check_bins(experiment.campaign, len(every), width)
            annex = replace(annex, bins=(*annex.bins, *sorted(every - set(annex.bins))))
            ends = width * min(annex.bins), width * (max(annex.bins) + 1)
            annex = replace(annex, channels=self._most_channels(*ends))
            log.info(f"Resonances: {len(annex.bins):,} bins from {ends[0]:g} to {ends[1]:g} eV.")
            self._fill(
                annex, estimates.BinJob(experiment.job, annex.centres, width), self.realizations
            )
            annex = self.manifest.annexes[annex.name]
            data = open_store(self.folder).isel(realization=slice(self.realizations))
            wanted = {i for own in wires_in(data) for i in bins.needed(own, experiment.windows)}
            if wanted <= set(annex.bins):
                return

    def _most_channels(self, low: float, high: float) -> int:
        """Near these energies. Further out, the thermal weight is negligible beside the tail's."""
        energies = self.experiment.system.fermi_energy + np.linspace(low - 0.5, high + 0.5, 400)
        bands = (whole_zone(arm.wire.lead, arm.bands)[1] for arm in self.experiment.arms)
        crossings = (
            np.diff(own > energies[:, None, None], axis=1).sum(axis=(1, 2)) for own in bands
        )
        return max(2, *(int(own.max()) for own in crossings))
