"""Where the default solver's time goes, how it compares with the others, and how it grows."""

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
    times,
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
    (arm,), ready = solver.arms, solver.first.prepared
    apart = Batch(batch.placements, np.maximum(batch.gaps, 5), batch.offsets)
    parts: dict[str, Callable[[], float]] = {
        "Set-up: the lead's modes": partial(
            timed, lambda: real_basis(lead_modes(arm.wire.lead, arm.energy))
        ),
        "Set-up: six K matrices of 320 × 320": partial(
            timed, lambda: k_matrices(arm.wire, arm.energy, arm.scale, ready.basis)
        ),
        "Set-up: ranking the modes": partial(
            timed, lambda: prepared(ready.basis, list(ready.matrices), job.tolerance, False)
        ),
        "The realizations": lambda: 1000 * sweep_seconds(solver, batch),
        f"The same without the {(batch.gaps < 5).mean():.0%} of gaps below five cells": lambda: (
            1000 * sweep_seconds(solver, apart)
        ),
    }
    found = alternating(parts.values(), 7)
    return table("Part | Time", [[*pair] for pair in zip(parts, map(seconds, found), strict=True)])


def methods() -> str:
    rows = []
    for n, case in ((n, case) for n in (4, 10) for case in "BC"):
        job, row = tube(n, *CASES[case]), [case, f"({n},{n})"]
        for method in ("rgf-fis", "rgf-rda", "bloch"):
            many = 1 if method != "bloch" else 1000 if case == "B" else 100
            solver, batch = job.solver(0, method), job.disorders[0].batch(0, many)
            if method != "rgf-fis":  # what they set up on the way is paid only once
                sweep_seconds(solver, batch)
            row.append(seconds(sweep_seconds(solver, batch, 1 if n == 10 else 3)))
        rows.append(row)
    return table("Case | Tube | `rgf-fis` | `rgf-rda` | `bloch`", rows)


def converged_defects() -> str:
    """Both with a cutoff of 5 Å, and so with the same layers."""
    rows, settled = [], {"relax_margin": "converged"}
    for n, cells in ((4, 10_000), (4, 3000), (10, 10_000)):
        short = _job(campaign(n, cells, 100, model={"cutoff": 5.0}))
        long = _job(
            campaign(n, cells, 100, model={"cutoff": 5.0, "charges": "dftb3"}, defects=settled)
        )
        drawn, measures = long.disorders[0].batch(0, 30), []
        for job in (short, long):
            batch = Batch(
                drawn.placements % len(job.system.wire.placements), drawn.gaps, drawn.offsets
            )
            measures.append(partial(sweep_seconds, job.solver(0), batch))
        each = alternating(measures, 3)
        setups = [timed(partial(job.solver, 0)) for job in (short, long)]
        gap = f"{2 * drawn.gaps.mean():.0f}"
        rows.append(
            [
                f"({n},{n})",
                gap,
                *map(seconds, each),
                times(each[1] / each[0]),
                *map(seconds, setups),
            ]
        )
    header = (
        "Tube | Mean gap (cells) | Short | Converged | Ratio | Set-up, short | Set-up, converged"
    )
    return table(header, rows)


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
