"""Where the default solver's time goes, and how it grows."""

from collections.abc import Callable
from functools import partial

import numpy as np
from common import (
    CASES,
    alternating,
    campaign,
    in_fresh_process,
    megabytes,
    per_realization,
    seconds,
    sweep_seconds,
    timed,
    tube,
)
from pages import table

from ensemble import Campaign
from ensemble.core.draws import Batch
from ensemble.experiment.experiment import Experiment
from ensemble.experiment.job import Job
from ensemble.systems.building import build
from ensemble.transport.engines.bloch.basis import real_basis
from ensemble.transport.engines.bloch.defects import k_matrices
from ensemble.transport.engines.bloch.prepared import prepared
from ensemble.transport.modes import lead_modes


def _job(own: Campaign) -> Job:
    return Experiment.of(own, build(own)).job


def profile() -> str:
    """Of case B on (10,10), for one energy and 1,000 realizations."""
    job = tube(10, *CASES["B"])
    solver, batch = job.solver(0), job.disorders[0].batch(0, 1000)
    (arm,) = solver.arms
    matrices = k_matrices(arm.wire, arm.energy, arm.scale, basis := real_basis(arm.modes))
    apart = Batch(batch.placements, np.maximum(batch.gaps, 5), batch.offsets)
    parts: dict[str, Callable[[], float]] = {
        "Set-up: the lead's modes": partial(
            timed, lambda: real_basis(lead_modes(arm.wire.lead, arm.energy))
        ),
        "Set-up: six K matrices of 320 × 320": partial(
            timed, lambda: k_matrices(arm.wire, arm.energy, arm.scale, basis)
        ),
        "Set-up: ranking the modes": partial(
            timed, lambda: prepared(basis, matrices, arm.wire, job.tolerance, False)
        ),
        "The realizations": lambda: 1000 * sweep_seconds(solver, batch),
        f"The same without the {(batch.gaps < 5).mean():.0%} of gaps below five cells": lambda: (
            1000 * sweep_seconds(solver, apart)
        ),
    }
    found = alternating(parts.values(), 7)
    return table("Part | Time", [[*pair] for pair in zip(parts, map(seconds, found), strict=True)])


def with_length() -> str:
    rows = []
    for cells, count, realizations in (
        (10_000, 100, 1000),
        (100_000, 100, 1000),
        (100_000, 1000, 200),
        (4_065_847, 40_658, 5),
    ):
        time, memory = in_fresh_process(per_realization, tube(10, cells, count), realizations, 1)
        rows.append(
            [f"{cells:,}", f"{count:,}", f"{realizations:,}", seconds(time), megabytes(memory)]
        )
    return table("Cells of (10,10) | Defects | Realizations | Time for each | Peak memory", rows)


def with_diameter() -> str:
    rows = []
    for chirality in ((5, 5), (10, 10), (20, 20), (30, 30), (6, 5)):
        disorder = {"cells": None, "length": 2460, "count": 100}
        tables = {"wire": {"chirality": chirality}, "disorder": disorder}
        sampling = {"energies": [0.7 if chirality == (6, 5) else 0.1]}
        job = _job(campaign(4, 1, 1, "none", sampling=sampling, **tables))
        solver, batch = job.solver(0), job.disorders[0].batch(0, 40)
        found = timed(partial(job.solver, 0), 3), sweep_seconds(solver, batch, 3)
        rows.append(["({},{})".format(*chirality), job.system.wire.lead.size, *map(seconds, found)])
    return table("Tube | Orbitals in a layer | Set-up for an energy | One realization", rows)
