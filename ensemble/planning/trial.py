"""What a campaign costs, from a short trial: its plain sample, its populations and its bins."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numba.core import event

from ensemble._util.sampling import evenly_spread
from ensemble._util.threads import one_thread
from ensemble.analysis import bins
from ensemble.averages import populations
from ensemble.averages.bins import nodes_for
from ensemble.core.moments import MOMENTS
from ensemble.disorder.placing import Disorder
from ensemble.experiment import estimates
from ensemble.experiment.experiment import Experiment
from ensemble.experiment.job import Job
from ensemble.planning.pilot import Forecast, forecast

_TRIAL_SECONDS, _REPEATED_SECONDS = 0.03, 3.0
_TRIAL_WIRES = 4  # of a population
_SET_UPS = 9  # for each bin
_ZEROS = 1.2e-6  # s for each node and length, to find the resonances
_USUAL_REACH = 15.0  # kT


class Trial(NamedTuple):
    setup: float  # s, for each energy
    per_wire: float  # s, for each realization at each energy
    forecasts: tuple[Forecast, ...]
    channels: int  # the most that were met
    energy: int  # the last that was timed


class Load(NamedTuple):
    """As for the plain run: each column pays `setup`, and each row in it `per_wire`, in seconds."""

    rows: int
    columns: int
    setup: float
    per_wire: float
    row_bytes: float


def of_populations(experiment: Experiment, trial: Trial, realizations: int) -> Load:
    size = estimates.population_size(experiment, realizations)
    rows, leads = estimates.population_count(realizations, size), experiment.system.leads
    per_wire, job = 1.2 * trial.per_wire * (1 + leads), experiment.job
    if not all(term.is_local for _, term in job.disorders[0].terms):
        per_wire = max(per_wire, _seconds_in_stages(job, trial.energy))
    values = len(experiment.lengths) * (leads or 1) ** 2
    return Load(rows, len(experiment.energies), trial.setup, size * per_wire, 16 * values)


def _seconds_in_stages(job: Job, energy: int) -> float:
    """For a wire of a population. Where each is drawn by itself, its stages cost the most."""
    if (circuit := job.solver(energy, selects=True).circuit) is None:
        return 0.0

    def grow(share: float) -> None:
        arms = [(_shortened(arm, share), job.sites(arm.arm)) for arm in job.disorders]
        populations.means(circuit, arms, np.ones(1, np.uint64), _TRIAL_WIRES)

    share = min(1.0, 4 / min(disorder.layers for disorder in job.disorders))
    with one_thread():
        grow(share)  # compiles
        while (seconds := _timed(grow, share)[0]) < 20 * _TRIAL_SECONDS and share < 1:
            share = min(1.0, 4 * share)
    return seconds / share / _TRIAL_WIRES


def of_bins(experiment: Experiment, trial: Trial, realizations: int) -> Load:
    """The window is a guess: only the run shows how small G gets."""
    lengths = len(experiment.lengths) * len(experiment.arms) ** 2
    width = estimates.bin_width(experiment.campaign.statistics.temperatures)
    indices = np.array(sorted(bins.within(experiment.windows, width, _USUAL_REACH)))
    phases = estimates.phases_across(experiment, width, indices)
    nodes = np.mean([math.prod(nodes_for(phase)) if phase else 0 for phase in phases])
    per_wire = nodes * (trial.per_wire + _ZEROS * lengths) + 1e-5
    return Load(
        realizations, len(indices), _SET_UPS * trial.setup, per_wire, 8 * (MOMENTS + 1) * lengths
    )


def loads(experiment: Experiment, trial: Trial) -> dict[str, Load]:
    """By the key that asks for each."""
    sampling, by_key = experiment.campaign.sampling, {}
    if sampling.rare_wires:
        by_key["rare_wires"] = of_populations(experiment, trial, sampling.realizations)
    if experiment.windows:
        by_key["thermal"] = of_bins(experiment, trial, sampling.realizations)
    return by_key


def try_out(experiment: Experiment, samples: int) -> Trial:
    """At `samples` energies, and at more if no channel is open at those. One gives costs only."""
    job = experiment.job
    spread = evenly_spread(np.argsort(experiment.energies), 5)
    forecasts, setups, costs = [], [], list[float]()
    channels, timed = 1, 0
    with one_thread():
        for number, energy in enumerate(dict.fromkeys(spread[[2, 0, 4, 1, 3]])):
            if number >= samples and costs:
                break
            seconds, solver = _timed(job.solver, energy)
            channels = max(channels, int(solver.ranks.max()))
            if np.any(solver.ranks):
                timed = energy
                costs.append(_realization_seconds(job, solver))
                setups.append(seconds + (solver.first.deferred_seconds if solver.first else 0))
            is_disordered = job.disorders[0].terms or job.disorders[0].mean_count
            if samples > 1 and is_disordered and not job.system.leads:
                serves = job.method == "auto" and job.bare is job
                quickest = solver if serves else job.bare.solver(energy, "auto")
                forecasts.append(forecast(experiment, energy, quickest))
    forecasts.sort(key=lambda one: one.energy)
    setup = float(np.median(setups or [seconds]))
    return Trial(setup, float(np.mean(costs or [1e-5])), tuple(forecasts), channels, timed)


def _timed(work: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    """Without the time for compiling or loading kernels, which a worker pays only once."""
    compiling: list[float] = []
    began = time.perf_counter()
    with event.install_timer("numba:compiler_lock", compiling.append):
        result = work(*arguments)
    return max(time.perf_counter() - began - sum(compiling), 1e-6), result


def _realization_seconds(job: Job, solver: Any) -> float:
    """Times a short piece of the wire, then longer and more, until that takes a while."""

    def work(share: float, realizations: int) -> None:
        shorter = [_shortened(disorder, share) for disorder in job.disorders]
        for _, draws in job.draws(shorter, 0, realizations, job.matrix_size(solver)):
            job.measured(solver, draws)

    shares = (
        4 / disorder.mean_count
        if disorder.mean_count and not disorder.terms
        else 16 / disorder.layers
        for disorder in job.disorders
    )
    share, realizations = min(1.0, max(shares)), 1
    if not all(term.continues for _, term in job.disorders[0].terms):
        share = 1.0  # such a term may be made for this very length
    work(share, 1)  # compiles
    while True:
        seconds = _timed(work, share, realizations)[0]
        if seconds >= _TRIAL_SECONDS or realizations >= 4096:
            # The solver may have finished its set-up on the way, which is paid only once.
            if seconds < _REPEATED_SECONDS or (solver.first and solver.first.deferred_seconds):
                seconds = _timed(work, share, realizations)[0]
            if seconds >= _TRIAL_SECONDS / 2 or realizations >= 4096:
                return seconds / share / realizations
        if share < 1:
            share = min(1.0, 4 * share)
        else:
            realizations *= 4


def _shortened(disorder: Disorder, share: float) -> Disorder:
    if share == 1:
        return disorder
    count = round(disorder.count * share)
    needed = count * (int(disorder.spans.max(initial=0)) + disorder.min_gap)
    layers = max(1, needed, round(disorder.layers * share))
    outputs = max(1, round(disorder.outputs * share))
    return replace(
        disorder, layers=layers, count=count, stops=layers * np.arange(1, outputs + 1) // outputs
    )
