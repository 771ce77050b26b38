"""The runs of an error budget, each with one setting tightened, in a finished store."""

import logging
import warnings

import xarray as xr

from ensemble._util import hashing
from ensemble.analysis import budget
from ensemble.analysis.heat import holds_phonons
from ensemble.analysis.lazy import wires
from ensemble.analysis.loading import loaded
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
    summary = open_summary(folder)
    if not campaign.has_phonons:
        summary = summary.sel(energy=list(tightening.energies_to_try(experiment)))
    words, variable, *_ = budget.quantity_of(summary)
    if not (summary[variable] > 0).any():
        raise InputError(
            f"{campaign.source} has no reliable {words.removeprefix('the ')}, and so no error "
            "budget. `ensemble run` says why. For ξ, most often the wire must be longer."
        )
    count, rows = int(summary.realizations.max()), []
    groups.write_group(folder, TIGHTENED, xr.Dataset())
    for setting, (other, change, remedy) in tightening.tightened(experiment, count).items():
        shares = None
        try:
            if other:
                log.info("Tightening the %s: %s.", setting, change)
                name = f"{setting.replace(' ', '-')}-{hashing.of_bytes(remedy.encode())[:6]}"
                # The same wires must not choose another range to fit.
                keeps_range = setting == tightening.SAME_WIRES
                shares = _run(runner, other, folder / TIGHTENED / name, summary, keeps_range)
        except InputError as error:
            change = f"{change}. {error}"
        rows.append(budget.Row(setting, change, remedy, shares))
    data = open_store(folder).isel(realization=slice(count))
    lengths = experiment.lengths_of(experiment.longest_grid)  # those that the tightened runs have
    data = data.sel(length=lengths, method="nearest")
    if not campaign.has_phonons:
        later = summary.assign(fit_start=(summary.fit_start + summary.fit_stop) / 2)
        remedy = "lengthen the wire, or begin statistics.fit_range later"
        rows.append(budget.Row("fit range", "its second half", remedy, _shares(data, later)))
    measured = budget.budget_of(summary, _shares(data, summary), rows)
    measured.attrs["report"] = budget.budget_in_words(measured)
    with consolidation.suspended(folder):
        groups.replace_group(folder, BUDGET, measured)
    return measured


def _shares(data: xr.Dataset, summary: xr.Dataset) -> Array:
    """Each realization's, at the summary's temperatures, or at its energies and in its ranges."""
    if holds_phonons(data):
        heat = wires(data.isel(length=[-1]), temperatures=summary.temperature.values)
        return loaded(heat.heat_conductance)[..., 0]
    data = data.sel(energy=summary.energy.values)
    return budget.slopes_of(data, summary.fit_start.values, summary.fit_stop.values)


def _run(
    runner: Runner, campaign: Campaign, folder: Folder, usual: xr.Dataset, keeps_range: bool
) -> Array:
    """Gives its realizations' shares. `usual` is the summary that they are compared with."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EnsembleWarning)  # the campaign itself has given them
        start = runner.begin(campaign, folder)
        summary = runner.finish(start, folder)
    data = open_store(folder).isel(realization=slice(campaign.sampling.realizations))
    data = data.sel(length=start.experiment.lengths_of(grid_of(campaign)), method="nearest")
    if keeps_range or campaign.has_phonons:
        return _shares(data, usual)
    return _shares(data, summary.sel(energy=usual.energy.values))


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
