"""Measuring a campaign's numerical errors, by running it with each setting tightened in turn."""

import logging
import tempfile
import warnings
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import xarray as xr
from distributed import Client

from ensemble._util import hashing
from ensemble._util.words import duration
from ensemble.analysis import budget
from ensemble.campaign.planning import planned_experiment
from ensemble.campaign.running import run_with, runner_on
from ensemble.core.blocks import Array
from ensemble.errors import EnsembleWarning, InputError
from ensemble.execution.runner import Runner
from ensemble.experiment import tightening
from ensemble.experiment.resuming import experiment_in
from ensemble.experiment.tiling import plan_point
from ensemble.spec.campaign import Campaign, as_campaign
from ensemble.spec.points import points
from ensemble.store import consolidation, groups
from ensemble.store.files import Folder
from ensemble.store.format.layout import BUDGET, TIGHTENED
from ensemble.store.format.manifest import find_manifest
from ensemble.store.lock import locked
from ensemble.store.reading import open_store, open_summary

log = logging.getLogger("ensemble")


@dataclass(frozen=True)
class ErrorBudget:
    """`print` it to read it. Of a sweep, `data` has the dimension `point`."""

    data: xr.Dataset
    report: str

    def __str__(self) -> str:
        return self.report


def converge(
    campaign: Campaign | str | Path,
    store: str | Path | None = None,
    client: Client | str | None = None,
    *,
    workers: int | None = None,
    cluster: str | Path | None = None,
    progress: bool = True,
) -> ErrorBudget:
    """How far ξ moves when each numerical setting is tightened: see docs/convergence.md.

    It runs or resumes the campaign first, and keeps its own runs and its result in the `store`.
    That is by default the one beside the campaign's file, or without a file a temporary one. The
    other arguments are those of `run`.
    """
    campaign = as_campaign(campaign)
    with ExitStack() as stack:
        if store is None and Path(campaign.source).is_file():
            store = Path(campaign.source).with_suffix(".zarr")
        folder = Folder(store or stack.enter_context(tempfile.TemporaryDirectory()))
        runner = stack.enter_context(runner_on(client, workers, cluster, progress))
        folder.refuse_packed()
        log.info("%s", cost_in_words(campaign, folder))
        run_with(runner, campaign, folder)
        with locked(folder), consolidation.suspended(folder):
            found = {
                label: _budget(runner, own, folder / name if name else folder)
                for own, label, name in points(campaign)
            }
    words = (f"{label}\n{each.report}".lstrip() for label, each in found.items())
    data = xr.concat([*found.values()], "point", join="outer").assign_coords(point=[*found])
    data = data if campaign.sweep else found[""]
    return ErrorBudget(data, "\n\n".join(words))


def cost_in_words(campaign: Campaign, root: Folder) -> str:
    """Of all runs, whether or not they are done. Nothing is written."""
    if campaign.junction:
        raise InputError("A junction has no ξ, and so no error budget. Converge one of its arms.")
    seconds = dict[str, float]()
    for own, _, name in points(campaign):
        folder = root / name if name else root
        manifest = find_manifest(folder)
        whole = experiment_in(folder, manifest, own, None) if manifest else planned_experiment(own)
        seconds["the campaign itself"] = (
            seconds.get("the campaign itself", 0) + plan_point(whole).seconds
        )
        for setting, each in tightening.tightened(whole, own.sampling.realizations).items():
            with suppress(InputError):  # its row will give the cause
                if each.campaign:
                    cost = plan_point(planned_experiment(each.campaign)).seconds
                    seconds[setting] = seconds.get(setting, 0) + cost
    lines = [f"  {name:<21} {duration(cost)}" for name, cost in seconds.items()]
    total = duration(sum(seconds.values()))
    return "\n".join(
        [f"The error budget takes about {total} on one core, less what is done:", *lines]
    )


def _budget(runner: Runner, campaign: Campaign, folder: Folder) -> xr.Dataset:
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
    for setting, (other, change, remedy) in tightening.tightened(experiment, count).items():
        slopes = None
        try:
            if other:
                log.info("Tightening the %s: %s.", setting, change)
                name = f"{setting.replace(' ', '-')}-{hashing.of_bytes(remedy.encode())[:6]}"
                # A few of the same wires must not choose another range to fit.
                fitted = summary if other.sampling.realizations < count else None
                slopes = _run(runner, other, folder / TIGHTENED / name, energies, fitted)
        except InputError as error:
            change = f"{change}. {error}"
        rows.append(budget.Row(setting, change, remedy, slopes))
    data = open_store(folder).isel(realization=slice(count)).sel(energy=energies)
    starts, stops = summary.fit_start.values, summary.fit_stop.values
    later = budget.slopes_of(data, (starts + stops) / 2, stops)
    remedy = "lengthen the wire, or begin statistics.fit_range later"
    rows.append(budget.Row("fit range", "its second half", remedy, later))
    found = budget.budget_of(summary, budget.slopes_of(data, starts, stops), rows)
    found.attrs["report"] = budget.budget_in_words(found)
    with consolidation.suspended(folder):
        groups.replace_group(folder, BUDGET, found)
    return found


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
        summary = runner.finish(runner.begin(campaign, folder), folder).sel(energy=energies)
    data = open_store(folder).isel(realization=slice(campaign.sampling.realizations))
    ranges = summary if fitted is None else fitted
    return budget.slopes_of(
        data.sel(energy=energies), ranges.fit_start.values, ranges.fit_stop.values
    )
