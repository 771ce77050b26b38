"""A short trial of a campaign: what it costs, and roughly what it will find."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ensemble._util.sampling import evenly_spread
from ensemble._util.threads import one_thread
from ensemble.disorder.placing import Disorder
from ensemble.experiment.experiment import Experiment
from ensemble.experiment.job import Job

_TRIAL_SECONDS = 0.06
_SAMPLING_SECONDS, _WIRES, _CLEAR_FALL = 1.0, 24, 4.0  # for ξ at each energy


@dataclass(frozen=True)
class Estimate:
    """From the defects' own transmissions, or from a few short wires. Lengths are in nm."""

    energy: float
    channels: int
    mean_free_path: float
    localization_length: float
    cut: tuple[float, float] | None = None  # the share of the wires that is cut within a length


class Trial(NamedTuple):
    setup: float  # s, for each energy
    each: float  # s, for each realization at each energy
    estimates: tuple[Estimate, ...]
    channels: int  # the most that were met


def try_out(experiment: Experiment, samples: int) -> Trial:
    """At `samples` energies, and at more if no channel is open at those."""
    job = experiment.job
    spread = evenly_spread(np.argsort(experiment.energies), 5)
    estimates, setups, costs = [], [], list[float]()
    channels = 1
    with one_thread():
        for number, energy in enumerate(dict.fromkeys(spread[[2, 0, 4, 1, 3]])):
            if number >= samples and costs:
                break
            seconds, solver = _timed(job.solver, energy)
            if job.disorders[0].terms and not job.system.leads:
                estimates += [_sampled(experiment, energy, solver)] if samples > 1 else []
            elif experiment.system.labels and job.disorders[0].mean_count:
                estimates.append(_estimate(experiment, energy, job.records(solver)))
            channels = max(channels, int(solver.channels.max()))
            if np.any(solver.channels):
                setups.append(seconds)
                costs.append(_realization_seconds(job, solver))
    estimates.sort(key=lambda each: each.energy)
    setup = float(np.median(setups or [seconds]))
    return Trial(setup, float(np.mean(costs or [1e-5])), tuple(estimates), channels)


def _timed(work: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - began, result


def _realization_seconds(job: Job, solver: Any) -> float:
    """Times a short piece of the wire, then longer and more, until that takes a while."""

    def work(share: float, realizations: int) -> None:
        shorter = [_shortened(each, share) for each in job.disorders]
        for _, draws in job.draws(shorter, 0, realizations, job.matrix_size(solver)):
            job.measured(solver, draws)

    shares = (
        4 / each.mean_count if each.mean_count and not each.terms else 16 / each.layers
        for each in job.disorders
    )
    share, realizations = min(1.0, max(shares)), 1
    if not all(term.continues for _, term in job.disorders[0].terms):
        share = 1.0  # such a term may be made for this very length
    work(share, 1)  # compiles
    while True:
        seconds = _timed(work, share, realizations)[0]
        if seconds >= _TRIAL_SECONDS or realizations >= 4096:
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


def _sampled(experiment: Experiment, energy: int, solver: Any) -> Estimate:
    """From a few wires, lengthened until they localize, or until the time is up."""
    job, channels = experiment.job, int(solver.channels)
    (disorder,), path, xi = job.disorders, np.inf, np.inf
    nm, deadline = experiment.length / disorder.layers, time.monotonic() + _SAMPLING_SECONDS
    can_grow = all(term.continues for _, term in disorder.terms)
    layers = max(16, 4 * disorder.cap_layers(job.sites(0))) if can_grow else disorder.layers
    if disorder.count and can_grow:  # as dense, in any length
        disorder = replace(disorder, count=0, density=disorder.count / disorder.layers)
    while channels:
        own = replace(disorder, layers=layers, stops=np.array([layers // 2, layers]))
        logs = np.vstack([solver.solve(x).log_transmission for _, x in job.draws([own], 0, _WIRES)])
        is_whole, half = np.isfinite(logs[:, 1]), nm * (layers - layers // 2)
        means = np.exp(logs).mean(axis=0)
        with np.errstate(all="ignore"):
            if path == np.inf or means[1] > channels / 2:  # resistances add
                path = half / max(np.diff(channels / means).item(), 1e-300)
            fall = -np.diff(logs[is_whole]).sum() / is_whole.sum()
        xi = 2 * half / fall if fall > 1 else (channels * job.system.spin_degeneracy / 2 + 1) * path
        if not fall < _CLEAR_FALL or not can_grow or time.monotonic() > deadline:
            break
        layers *= 2
    cut = 1 - is_whole.mean() if channels else 0.0
    return Estimate(
        float(experiment.energies[energy]),
        channels,
        path,
        xi if xi < 1e30 else np.inf,
        (cut, layers * nm) if cut else None,
    )


def _estimate(experiment: Experiment, energy: int, records: dict[str, Any]) -> Estimate:
    """For ℓ, resistances add. For ξ, ln T adds, and N channels stretch it by (N + 1) / 2."""
    system, channels = experiment.arms[0], int(records["channels"])
    share = records["defect_transmission"] / max(channels, 1)
    per_nm = (
        np.bincount(system.classes, system.weights)
        * experiment.job.disorders[0].mean_count
        / experiment.length
    )
    with np.errstate(divide="ignore"):
        share = np.where(share > 1 - 1e-10, 1.0, share)
        path = 1 / (per_nm @ (1 / share - 1))
        xi = (channels * system.spin_degeneracy / 2 + 1) / abs(per_nm @ np.log(share))
    return Estimate(float(experiment.energies[energy]), channels, float(path), float(xi))
