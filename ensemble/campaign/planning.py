"""What a campaign will cost, from a short trial, and the shape of its tiles."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.analysis import thermal
from ensemble.campaign import limits
from ensemble.campaign.building import build
from ensemble.campaign.campaign import Campaign, as_campaign, described, points
from ensemble.campaign.experiment import Experiment
from ensemble.campaign.job import draws, one_thread
from ensemble.campaign.limits import size
from ensemble.disorder.sampling import Disorder
from ensemble.errors import InputError
from ensemble.models.system import System
from ensemble.store.files import Folder

_TILE_BYTES = 8 << 20
_TILE_SECONDS = (
    0.5,
    20.0,
)  # at least, so that Dask's cost is small; at most, so that little is lost
_SETUP_SHARE = 0.05
_ROOM_TO_GROW = 256  # realizations that a tile may hold even if fewer are asked for
_TRIAL_SECONDS = 0.06


@dataclass(frozen=True)
class Estimate:
    """From the defects' own transmissions, as if each scattered alone. Lengths are in nm."""

    energy: float
    channels: int
    mean_free_path: float
    localization_length: float


@dataclass(frozen=True)
class PointPlan:
    labels: str  # its place in a sweep
    realizations: int
    energies: int
    length: float  # nm
    tile: tuple[int, int]  # realizations and energies
    tiles: int
    tile_seconds: float
    core_hours: float
    worker_memory: float  # bytes
    disk: float  # bytes
    estimates: tuple[Estimate, ...]
    notes: tuple[str, ...]

    def __str__(self) -> str:
        lines = [
            f"{self.labels}{': ' * bool(self.labels)}{self.realizations:,} realizations × "
            f"{self.energies:,} energies, {self.length:.6g} nm long",
            f"  tiles       {self.tiles:,} of {self.tile[0]:,} realizations × {self.tile[1]} "
            f"energies, about {self.tile_seconds:.2g} s each",
            f"  core-hours  {self.core_hours:.2g} ({duration(3600 * self.core_hours)} on one core "
            "of this machine)",
            f"  memory      {size(self.worker_memory)} for each worker",
            f"  disk        {size(self.disk)}",
        ]
        lines += [f"  at {each.energy:+.3f} eV: {self._verdict(each)}" for each in self.estimates]
        return "\n".join([*lines, *(f"  {note}" for note in self.notes)])

    def _verdict(self, estimate: Estimate) -> str:
        if not estimate.channels:
            return "no channel is open"
        xi = estimate.localization_length
        enough = (
            "the wire is long enough"
            if self.length >= 3 * xi
            else f"the wire is too short: use {3 * xi:.3g} nm or more"
        )
        mixing = " if the channels mix" * (estimate.channels > 1)
        if math.isinf(xi):
            return "the defects do not scatter"
        return (
            f"mean free path ≈ {estimate.mean_free_path:.3g} nm, ξ ≈ {xi:.3g} nm{mixing}; {enough}"
        )


@dataclass(frozen=True)
class Plan:
    """`print` it to read it. A campaign without a sweep has one point."""

    points: tuple[PointPlan, ...]

    @property
    def tiles(self) -> int:
        return sum(point.tiles for point in self.points)

    @property
    def core_hours(self) -> float:
        return sum(point.core_hours for point in self.points)

    @property
    def worker_memory(self) -> float:
        return max(point.worker_memory for point in self.points)

    @property
    def disk(self) -> float:
        return sum(point.disk for point in self.points)

    def __str__(self) -> str:
        total = (
            f"In all: {self.tiles:,} tiles, {self.core_hours:.2g} core-hours, {size(self.disk)} on "
            "disk"
        )
        return "\n".join([*map(str, self.points), *[total] * (len(self.points) > 1)])


def plan(campaign: Campaign | str | Path) -> Plan:
    """Check a campaign and estimate its tiles, core-hours, memory and disk. Nothing is stored."""
    found, campaign = [], as_campaign(campaign)
    for labels, point in points(campaign):
        limits.check_sizes(point)
        with one_thread():
            experiment = Experiment(point, build(point, relaxer=None))
        found.append(plan_point(experiment, described(labels), samples=5))
    result = Plan(tuple(found))
    limits.check_disk(campaign, Folder("."), result.disk)
    return result


def duration(seconds: float) -> str:
    for unit, length, limit in (("s", 1, 100), ("min", 60, 100), ("h", 3600, 48)):
        if seconds < length * limit:
            return (
                f"{seconds / length:.0f} {unit}"
                if seconds > 10 * length
                else f"{seconds / length:.1f} {unit}"
            )
    return f"{seconds / 86400:,.1f} days"


def worker_memory(experiment: Experiment) -> float:
    solvers = (
        limits.solver_memory(a.wire.lead.size, len(a.wire.scatterers), a.wire.is_complex)
        for a in experiment.arms
    )
    defects = sum(40 * each.mean_count for each in experiment.disorders)
    return (
        limits.INTERPRETER + sum(solvers) + 3 * len(experiment.packed) + 6 * _TILE_BYTES + defects
    )


def grid_problems(experiment: Experiment) -> list[str]:
    temperatures = experiment.campaign.statistics.temperatures
    pairs = ((t, mu) for t in temperatures for mu in experiment.potentials)
    return [problem for pair in pairs for problem in thermal.problems(experiment.energies, *pair)]


def plan_point(experiment: Experiment, labels: str = "", samples: int = 1) -> PointPlan:
    """Looks at `samples` energies, and at more if no channel is open at those."""
    campaign = experiment.campaign
    energies = len(experiment.energies)
    limits.check_memory(
        campaign,
        "A worker",
        worker_memory(experiment),
        "Use a thinner wire, or fewer kinds of defects.",
    )
    setup, each, estimates = _trial(experiment, samples)
    realizations = campaign.sampling.realizations
    row_bytes = (limits.disk_size(campaign, 1) - 8) / energies
    rows, columns = campaign.solver.tile or tile_shape(
        realizations, energies, setup, each, row_bytes
    )
    columns = min(columns, energies)
    limits.check_memory(
        campaign, "A tile", 4 * rows * columns * row_bytes, "Make solver.tile smaller."
    )
    grid = -(-realizations // rows), -(-energies // columns)
    if grid[0] * grid[1] > limits.MOST_TILES:
        raise InputError(
            f"The campaign has {grid[0] * grid[1]:,} tiles, and would take "
            f"{duration(realizations * energies * each)} on one core. The most is "
            f"{limits.MOST_TILES:,}. Split it."
        )
    notes = [note for arm in experiment.arms for note in arm.notes] + grid_problems(experiment)
    if campaign.sampling.target_error:
        notes.append(
            f"target_error may raise this to {limits.most_realizations(campaign):,} realizations."
        )
    return PointPlan(
        labels,
        realizations,
        energies,
        experiment.length,
        (rows, columns),
        grid[0] * grid[1],
        columns * (setup + min(rows, realizations) * each),
        energies * (grid[0] * setup + realizations * each) / 3600,
        worker_memory(experiment),
        grid[0] * rows * (grid[1] * columns * row_bytes + 8) + len(experiment.packed),
        estimates,
        tuple(dict.fromkeys(notes)),
    )


def tile_shape(
    realizations: int, energies: int, setup: float, each: float, row_bytes: float
) -> tuple[int, int]:
    """`setup` is paid for each energy of a tile, and `each` for each realization at each energy."""
    seconds = float(np.clip(realizations * energies * each / 32, *_TILE_SECONDS))
    # Where solving is as cheap as drawing, several energies share the drawing.
    columns = min(energies, 4) if each < 1e-3 else 1
    rows = max(seconds / columns, min(setup / _SETUP_SHARE, 3 * _TILE_SECONDS[1]), setup) / each
    rows = max(
        1, int(min(rows, _TILE_BYTES / columns / row_bytes, max(realizations, _ROOM_TO_GROW)))
    )
    if rows < realizations:
        rows = -(-realizations // -(-realizations // rows))  # even tiles
    more = min(seconds / (setup + min(rows, realizations) * each), _TILE_BYTES / rows / row_bytes)
    chunks = -(-energies // max(1, int(more)))
    return rows, -(-energies // chunks)


def _timed(work: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - began, result


def _trial(experiment: Experiment, samples: int) -> tuple[float, float, tuple[Estimate, ...]]:
    """Seconds for the set-up and for one realization, and estimates at the energies tried."""
    job = experiment.job
    by_energy = np.argsort(experiment.energies)
    spread = by_energy[np.linspace(0, len(by_energy) - 1, 5).round().astype(int)]
    estimates, setups, costs = [], [], list[float]()
    with one_thread():
        for number, energy in enumerate(dict.fromkeys(spread[[2, 0, 4, 1, 3]])):
            if number >= samples and costs:
                break
            seconds, solver = _timed(job.solver, energy)
            if isinstance(experiment.system, System) and job.disorders[0].mean_count:
                estimates.append(_estimate(experiment, energy, job.records(solver)))
            if np.any(solver.channels):
                setups.append(seconds)
                costs.append(_realization_seconds(solver, job.disorders))
    estimates.sort(key=lambda each: each.energy)
    return float(np.median(setups or [seconds])), float(np.mean(costs or [1e-5])), tuple(estimates)


def _realization_seconds(solver: Any, disorders: tuple[Disorder, ...]) -> float:
    """Times a short piece of the wire, then longer and more, until that takes a while."""

    def work(share: float, realizations: int) -> None:
        for draw in draws(tuple(_shortened(each, share) for each in disorders), 0, realizations):
            draw.solved_by(solver)

    shares = (
        4 / each.mean_count if each.mean_count and not each.anderson else 16 / each.layers
        for each in disorders
    )
    share, realizations = min(1.0, max(shares)), 1
    work(share, 1)  # compiles
    while (
        seconds := _timed(work, share, realizations)[0]
    ) < _TRIAL_SECONDS and realizations < 4096:
        share, realizations = (min(1.0, 4 * share), 1) if share < 1 else (1.0, 4 * realizations)
    return seconds / share / realizations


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


def _estimate(experiment: Experiment, energy: int, records: dict[str, Any]) -> Estimate:
    """For ℓ, resistances add. For ξ, ln T adds, and N channels stretch it by (N + 1) / 2."""
    system, channels = experiment.arms[0], records["channels"]
    share = records["defect_transmission"] / max(channels, 1)
    per_nm = (
        np.bincount(system.classes, system.weights)
        * experiment.disorders[0].mean_count
        / experiment.length
    )
    with np.errstate(divide="ignore"):
        share = np.where(share > 1 - 1e-10, 1.0, share)
        path = 1 / (per_nm @ (1 / share - 1))
        xi = (channels + 1) / abs(per_nm @ np.log(share))
    return Estimate(float(experiment.energies[energy]), channels, float(path), float(xi))
