"""length = "auto": a few wires are lengthened until they show their ξ."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ensemble._util.threads import one_thread
from ensemble._util.words import first_few, nanometres
from ensemble.errors import InputError
from ensemble.experiment.experiment import Experiment
from ensemble.experiment.job import Job
from ensemble.store.format.manifest import Grid

log = logging.getLogger("ensemble")

_WIRES = 32
_CLEAR_FALL = 4.0  # of ⟨ln T⟩ over a wire's second half. That gives ξ to about 12%.
_LENGTH = 6.0  # in ξ. A fit needs 2, and is straight from about 1.5 on.
_MOST_DEFECTS = 1e5
_MOST_WORK = 2e7  # layers × orbitals², with a potential on every site

# Runs `localization_layers` for these energies of a job, wherever it likes.
Pilot = Callable[[Job, Sequence[int]], list[float]]


def localization_layers(job: Job, energies: Sequence[int]) -> list[float]:
    """ξ in layers at each energy, or NaN where there is none within reach."""
    with one_thread():
        return [_at(job, energy) for energy in energies]


def _at(job: Job, energy: int) -> float:
    solver, (disorder,) = job.solver(energy), job.disorders
    if not solver.channels or (solver.least_eigenvalue > 1 - 1e-10 and not disorder.terms):
        return math.nan
    if disorder.terms:
        layers, most = 64, max(1e5, _MOST_WORK / len(solver.arms[0].a0) ** 2)
    else:
        layers, most = round(8 / disorder.density), _MOST_DEFECTS / disorder.density
    while layers < 3 * most:
        longer = replace(disorder, layers=2 * layers, stops=np.array([layers, 2 * layers]))
        parts = [
            solver.solve(draws).log_transmission for _, draws in job.draws([longer], 0, _WIRES)
        ]
        logs = np.concatenate(parts)
        if (is_whole := logs[:, 1] > -np.inf).mean() < 0.5:
            break
        middle, end = logs[is_whole].mean(axis=0)
        if middle - end > _CLEAR_FALL and middle < 0:
            return float(2 * layers / (middle - end))
        layers *= 3
    return math.nan


def found_grid(experiment: Experiment, energies: Sequence[int], pilot: Pilot) -> Grid | None:
    """One that is long enough at these energies. None if none of them has a ξ."""
    (arm,) = experiment.arms
    layer = arm.layer_length
    lengths = layer * np.array(pilot(experiment.job, energies))
    if without := [f"{e:g}" for e in experiment.energies[list(energies)][np.isnan(lengths)]]:
        log.info(
            f"The pilot run finds no ξ at {first_few(without, 5)} eV: T is 0, or does not decay."
        )
    if np.isnan(lengths).all():
        return None
    count = experiment.campaign.sampling.lengths
    needed = max(_LENGTH * np.nanmax(lengths), layer * max(20, 4 * arm.wire.spans.max(initial=0)))
    digit = 10.0 ** (math.floor(math.log10(needed)) - 1)
    length = round(math.ceil(needed / digit) * digit, 9)
    log.info(
        f"The pilot run finds ξ of up to {nanometres(np.nanmax(lengths))}, "
        f"which needs {nanometres(length)}."
    )
    return Grid(None, length, count)


def with_found_length(experiment: Experiment, energies: Sequence[int], pilot: Pilot) -> Experiment:
    if (grid := found_grid(experiment, energies, pilot)) is None:
        raise InputError(
            f'{experiment.campaign.source}: length = "auto" finds no ξ: at these energies no '
            "channel is open, or T does not decay. Choose other energies, or give a length."
        )
    return replace(experiment, grids=[grid])
