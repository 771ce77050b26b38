"""How the default solver compares with the plain ones, and how its cost grows."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import (
    CASES,
    WORKFLOWS,
    campaign,
    in_fresh_process,
    megabytes,
    per_realization,
    seconds,
    sweep_seconds,
    table,
    timed,
    times,
    tube,
)

from ensemble import Campaign
from ensemble.experiment.experiment import Experiment
from ensemble.models.system import Piece
from ensemble.spec.building import build
from ensemble.transport.bloch.gaps import modes_across


def against_real_space() -> str:
    rows = []
    for case, n in ((case, n) for case in "DC" for n in (4, 10)):
        fast = tube(n, *CASES[case])
        plain = tube(n, *CASES[case], solver={"method": "rgf-rda"})
        sweep = sweep_seconds(plain.solver(0), plain.disorders[0].batch(0, 3))
        slow = sweep + timed(lambda job=plain: job.solver(0)) / 1000
        quick = per_realization(fast, repeats=1)
        rows.append([case, f"({n},{n})", seconds(slow), seconds(quick), times(slow / quick)])
    return table("Case | Tube | RGF+RDA | Default | Speed-up", rows)


def _operations(solver: object, batch: object) -> float:
    """Those of the products and the solve in kernel.cross_defect."""
    gaps, total = solver.first.prepared.gaps, 0.0
    for each in batch:
        ends = [(gaps.channels,) * 2]
        modes = np.array(ends + [modes_across(gaps, m) for m in each.gaps[1:]] + ends, float)
        (s, n), (next_slow, next_kept) = modes[:-1].T, modes[1:].T
        fast, rows = n - s, gaps.channels + 1 + next_slow
        products = (next_slow + s) * n * s + (next_slow + 3 * s + 2 * rows) * s * fast
        total += 2 * (products + s**3 / 3 + rows * s**2 + rows * n * next_kept).sum()
    return total / len(batch)


def kernel() -> str:
    rows, matrix = [], np.full((400, 400), 1 + 0.5j)
    peak = 8 * 400**3 / min(timed(lambda: matrix @ matrix) for _ in range(40))
    for n in (4, 10):
        job = tube(n, *CASES["C"])
        solver = job.solver(0)
        batch = job.disorders[0].batch(0, 100)
        rate = _operations(solver, batch) / sweep_seconds(solver, batch, 3)
        ideal = job.solver(0, "rgf-fis"), tube(n, 400, 2).disorders[0].batch(0, 1)
        ideal[1].gaps[:] = 0, 390
        step = sweep_seconds(*ideal, 3) / 400
        setup = timed(lambda job=job: job.solver(0), 7)
        rows.append(
            [
                f"({n},{n})",
                seconds(setup),
                f"{setup / step:.0f}",
                f"{rate / 1e9:.1f}",
                f"{rate / peak:.0%}",
            ]
        )
    header = (
        "Tube | Set-up | In steps of RGF-FIS | Kernel in case C (GFlop/s) | Of the product rate"
    )
    return (
        f"{table(header, rows)}\n\nThe machine multiplies complex 400 × 400 matrices at "
        f"{peak / 1e9:.1f} GFlop/s."
    )


def with_length() -> str:
    rows = []
    for cells, count, realizations in (
        (10_000, 100, 1000),
        (100_000, 100, 1000),
        (100_000, 1000, 1000),
        (10_000, 1000, 20),
        (4_065_847, 40_658, 10),
    ):
        time, memory = in_fresh_process(per_realization, tube(10, cells, count), realizations, 1)
        rows.append(
            [f"{cells:,}", f"{count:,}", f"{realizations:,}", seconds(time), megabytes(memory)]
        )
    return table("Cells of (10,10) | Defects | Realizations | Time for each | Peak memory", rows)


def with_diameter() -> str:
    rows = []
    for chirality in ((5, 5), (10, 10), (15, 15), (20, 20), (30, 30), (6, 5)):
        disorder = {"cells": None, "length": 2460, "count": 100}
        tables = {"wire": {"chirality": chirality}, "disorder": disorder}
        sampling = {"energies": [0.7 if chirality == (6, 5) else 0.1]}
        own = campaign(4, 1, 1, "none", sampling=sampling, **tables)
        job = Experiment.of(own, build(own)).job
        solver = job.solver(0)
        batch = job.disorders[0].batch(0, 40)
        setup = timed(lambda job=job: job.solver(0))
        wire = job.system.wire
        rows.append(
            [
                "({},{})".format(*chirality),
                wire.lead.size,
                len(wire.placements),
                seconds(setup),
                seconds(sweep_seconds(solver, batch, 3)),
            ]
        )
    return table(
        "Tube | Orbitals in a layer | Positions | Set-up for an energy | One realization", rows
    )


def auto() -> str:
    rows = []
    for what, cells, count, min_gap, realizations in (
        ("one realization of case A", 100, 10, 1, 1),
        ("one realization with one defect", 20, 1, 1, 1),
        ("defects as dense as they fit", 120, 20, 1, 3),
        ("dense defects that may touch", 100, 20, 0, 3),
        ("dilute defects that may touch", 400, 20, 0, 3),
    ):
        for n in (4, 10):
            tables = {"disorder": {"min_gap": min_gap}, "sampling": {"realizations": realizations}}
            system = build(campaign(n, cells, count, **tables))
            found = {}
            for method in ("auto", "bloch", "rgf-rda", "rgf-fis"):
                job = Experiment.of(
                    campaign(n, cells, count, solver={"method": method}, **tables), system
                ).job
                found[method] = min(
                    per_realization(job, realizations, 1) for _ in range(5 if n == 4 else 2)
                )
            best = min(list(found)[1:], key=found.get)
            rows.append(
                [
                    what,
                    f"({n},{n})",
                    best,
                    seconds(found[best]),
                    f"{found['auto'] / found[best]:.2f}",
                ]
            )
    return table("Campaign | Tube | Best method | Its time | `auto` over the best", rows)


def _command(*arguments: object) -> float:
    line = [sys.executable, "-m", "ensemble", *map(str, arguments)]
    return timed(lambda: subprocess.run(line, check=True, capture_output=True))


def others() -> str:
    chain = Campaign.from_file(WORKFLOWS / "anderson-chain.toml")
    rate = chain.disorder.cells / per_realization(Experiment.of(chain, build(chain)).job)
    tube_file = campaign(10, 25_000, 10, model={"kind": "pi"})
    job = Experiment.of(tube_file, system := build(tube_file)).job
    atoms = system.atoms([Piece(job.disorders[0].batch(0, 1)[0], 25_000)])
    with tempfile.TemporaryDirectory() as name:
        atoms[np.random.default_rng(1).permutation(len(atoms))].write(
            path := Path(name, "tube.extxyz")
        )
        transmit = _command("transmit", path, "--energies", "0,0.6")
        density = _command("transmit", path, "--energies", "0,0.6", "--ldos", Path(name, "d.csv"))
        first = ["run", WORKFLOWS / "first.toml", "--store"]
        _command(*first, Path(name, "a.zarr"))
        before = _kernel_files()
        began = _command(*first, Path(name, "b.zarr"))
    rows = [
        [
            "Anderson chain, 20,000 sites, with drawing the energies",
            f"{rate / 1e6:.0f} million sites a second",
        ],
        [f"`transmit` on {len(atoms):,} shuffled atoms, π band, two energies", seconds(transmit)],
        ["The same with the density of states", seconds(density)],
        ["`ensemble --help`", seconds(min(_command("--help") for _ in range(5)))],
        [
            "A second `ensemble run workflows/first.toml`",
            f"{seconds(began)}, {len(_kernel_files() - before)} kernels compiled",
        ],
    ]
    return table("What | Result", rows)


def _kernel_files() -> set:
    from ensemble._util.compiled import cache_folder

    return {(path, path.stat().st_mtime_ns) for path in cache_folder().rglob("*.nbc")}
