"""The runs of an error budget, each with one setting tightened, in a finished store."""

import logging
import warnings

import xarray as xr

from ensemble._util import hashing
from ensemble.analysis import budget
from ensemble.core.blocks import Array
from ensemble.errors import EnsembleWarning, InputError
from ensemble.execution.runner import Runner
from ensemble.experiment import tightening
from ensemble.experiment.experiment import grid_of
from ensemble.planning.resuming import experiment_in
from ensemble.spec.campaign import Campaign
from ensemble.store import consolidation, groups, integrity
from ensemble.store.files import Folder
from ensemble.store.format.layout import BUDGET, TIGHTENED
from ensemble.store.format.manifest import find_manifest, read_manifest
from ensemble.store.reading import open_store, open_summary

log = logging.getLogger("ensemble")


def measure_budget(runner: Runner, campaign: Campaign, folder: Folder) -> xr.Dataset:
    experiment = experiment_in(folder, find_manifest(folder), campaign, None)
    energies = list(tightening.energies_to_try(experiment))
    summary = open_summary(folder).sel(energy=energies)
    if summary.localization_length.isnull().all():
        raise InputError(
            f"{campaign.source} has no reliable ξ, and so no error budget. `ensemble run` says "
            "why. Most often the wire must be longer."
        )
    count, rows = int(summary.realizations.max()), []
    groups.write_group(folder, TIGHTENED, xr.Dataset())
    lengths = experiment.lengths_of(experiment.longest_grid)
    for setting, (other, change, remedy) in tightening.tightened(experiment, count).items():
        slopes = None
        try:
            if other:
                log.info("Tightening the %s: %s.", setting, change)
                name = f"{setting.replace(' ', '-')}-{hashing.of_bytes(remedy.encode())[:6]}"
                # The same wires must not choose another range to fit.
                fitted = summary if setting == tightening.SAME_WIRES else None
                slopes = _run(runner, other, folder / TIGHTENED / name, energies, fitted)
        except InputError as error:
            change = f"{change}. {error}"
        rows.append(budget.Row(setting, change, remedy, slopes))
    data = open_store(folder).isel(realization=slice(count)).sel(energy=energies)
    data = data.sel(length=lengths, method="nearest")  # those that the tightened runs have
    starts, stops = summary.fit_start.values, summary.fit_stop.values
    later = budget.slopes_of(data, (starts + stops) / 2, stops)
    remedy = "lengthen the wire, or begin statistics.fit_range later"
    rows.append(budget.Row("fit range", "its second half", remedy, later))
    measured = budget.budget_of(summary, budget.slopes_of(data, starts, stops), rows)
    measured.attrs["report"] = budget.budget_in_words(measured)
    with consolidation.suspended(folder):
        groups.replace_group(folder, BUDGET, measured)
    return measured


def _run(
    runner: Runner,
    campaign: Campaign,
    folder: Folder,
    energies: list[float],
    fitted: xr.Dataset | None,
) -> Array:
    """Gives its realizations' slopes, over the range of `fitted` or else its own."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EnsembleWarning)  # the campaign itself has given them
        start = runner.begin(campaign, folder)
        summary = runner.finish(start, folder).sel(energy=energies)
    data = open_store(folder).isel(realization=slice(campaign.sampling.realizations))
    data = data.sel(length=start.experiment.lengths_of(grid_of(campaign)), method="nearest")
    ranges = summary if fitted is None else fitted
    return budget.slopes_of(
        data.sel(energy=energies), ranges.fit_start.values, ranges.fit_stop.values
    )


def repair_budget(runner: Runner, campaign: Campaign, folder: Folder) -> None:
    """Its runs resume, so only what is damaged in them is computed again."""
    log.info("The error budget in %s is damaged, and is made again.", folder)
    try:
        measure_budget(runner, campaign, folder)
    except InputError as error:
        warnings.warn(
            f"The damaged error budget is removed. {error}", EnsembleWarning, stacklevel=2
        )
    # What is still damaged belongs to settings that the campaign no longer has.
    left = integrity.damaged_budget(folder, read_manifest(folder))
    with consolidation.suspended(folder):
        for group in {BUDGET if x.startswith(BUDGET) else "/".join(x.split("/")[:2]) for x in left}:
            for key in list(folder.files(group)):
                folder.remove(key)
